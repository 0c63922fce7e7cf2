"""Finding a model, reading it, and converting it to another format."""

from __future__ import annotations

import os
import re
import warnings
from pathlib import Path

from spn.formats.detection import MAX_FILE_BYTES, imported, is_foreign, refuse_text, writer_for
from spn.formats.settings import Settings
from spn.formats.spn_text import with_defaults
from spn.language.including import parse_file
from spn.net.model import Net, Params, checked_params, statements_of
from spn.support.errors import ConversionWarning, SpnError, did_you_mean
from spn.support.files import PathLike, decode, read_bytes, refuse_overwriting, shipped, write_atomically
from spn.support.limits import Limits


def models() -> dict[str, str]:
    """The text of each shipped model, by name. The text of a file that it includes is put in.

    >>> "tmr" in spn.models()
    True
    """

    def included(line: re.Match[str]) -> str:
        text = (shipped("models") / line[1]).read_text(encoding="utf-8")
        return f"# In place of {line[0]}:\n\n{text}\n# The end of {line[1]}."

    return {
        name: re.sub(r'(?m)^include "(.*)"$', included, path.read_text(encoding="utf-8"))
        for name, path in _shipped_models().items()
    }


def _shipped_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped("models").glob("*.spn"))}


def load(
    path: PathLike,
    *,
    params: Params | None = None,
    page: str | None = None,
    dialect: str | None = None,
    default_rate: float | None = None,
) -> Net:
    """Read a net from a file or, where there is no such file, the shipped model of that name.

    ORIS, GreatSPN, PIPE and PNML files are recognised by their content, and whatever an import has to
    change is told in a `ConversionWarning`. `params` become the net's defaults, and give templates their
    values. `page` chooses among a file's nets, `dialect` says which tool's reading of it is meant, and
    `default_rate` goes to transitions that have no timing.

    >>> spn.load("mm1k", params={"k": 3}).params["k"]
    3.0
    """
    params = checked_params(params)
    net, notes = read(path, Settings(params, page, dialect, default_rate))
    for note in notes:
        warnings.warn(f"{os.fspath(path)}: {note}", ConversionWarning, stacklevel=2)
    return with_defaults(net, params)


def convert(
    source: PathLike | Net,
    output: PathLike,
    *,
    params: Params | None = None,
    page: str | None = None,
    dialect: str | None = None,
    default_rate: float | None = None,
    limits: Limits | None = None,
) -> tuple[str, ...]:
    """Write a net as `.spn`, `.pnpro`, `.pnml`, `.xml`, `.prism` or `.drn`, by the ending of `output`.

    `source` and the options are those of `load`; `limits` apply where markings must be explored.
    Returns notes on whatever had to change. What the format cannot hold is an `SpnError`.

    >>> notes = spn.convert("mm1k", "queue.pnpro")
    >>> spn.load("queue.pnpro").places == spn.load("mm1k").places
    True
    """
    write = writer_for(_path_text(output))
    params = checked_params(params)
    settings = Settings(params, page, dialect, default_rate)
    if isinstance(source, Net):
        settings.check_unused("a Net")
    else:
        refuse_overwriting(_path_text(source), output)
    net, notes = (source, []) if isinstance(source, Net) else read(source, settings)
    if not isinstance(source, Net):
        for file in {s.location.file for s in statements_of(net) if s.location}:
            refuse_overwriting(file, output)  # an included one
    write_atomically(output, write(net, params, limits or Limits(), notes))
    return tuple(notes)


def read(path: PathLike, settings: Settings) -> tuple[Net, list[str]]:
    """The net, and the notes of its import."""
    file = path = _path_text(path)
    if (not os.path.exists(file) or os.path.isdir(file)) and (model := _shipped_model(file)):
        file, path = model.name, str(model)
    text, _ = decode(read_bytes(path, MAX_FILE_BYTES), file)
    if is_foreign(text):
        return imported(text, file, settings)
    try:
        net = parse_file(text, file, path)
    except SpnError:
        refuse_text(text, file)
        raise
    settings.check_unused("a .spn file")
    return net, []


def _shipped_model(file: str) -> Path | None:
    library, name = _shipped_models(), file.removesuffix(".spn")
    if name not in library and not os.path.dirname(file):
        hint = did_you_mean(name, library) or "; check the path, or see `spn models`"
        raise SpnError(f"there is no file or shipped model `{file}`{hint}")
    return library.get(name)


def _path_text(path: PathLike) -> str:
    if not isinstance(path, str | os.PathLike):
        raise SpnError(f"expected the path of a file, not {type(path).__name__}")
    return os.fspath(path)
