"""Finding a model and reading it."""

from __future__ import annotations

import os

from spn.language.parser import MAX_TEXT_BYTES, parse
from spn.net.model import Net
from spn.support.errors import SpnError, did_you_mean
from spn.support.files import PathLike, decode, read_bytes, shipped


def models() -> dict[str, str]:
    """The text of each shipped model, by name."""
    return {path.stem: path.read_text(encoding="utf-8") for path in sorted(shipped("models").glob("*.spn"))}


def load(path: PathLike) -> Net:
    """Read a net from a file or, where there is no such file, the shipped model of that name."""
    file = os.fspath(path)
    if not os.path.exists(file) or os.path.isdir(file):
        library, name = models(), file.removesuffix(".spn")
        if name in library:
            return parse(library[name], file=f"{name}.spn")
        if not os.path.dirname(file):
            hint = did_you_mean(name, library) or "; check the path, or see `spn models`"
            raise SpnError(f"there is no file or shipped model `{file}`{hint}")
    return parse(decode(read_bytes(file, MAX_TEXT_BYTES), file), file=file)
