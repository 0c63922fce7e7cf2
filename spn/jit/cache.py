"""The disk cache of compiled kernels.

Numba freezes every global that a kernel reads, but checks only the kernel's own file for changes. So a
module's kernels are kept in a folder named for its source and for all the source that it imports.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import IndexDataCacheFile

_IMPORT = re.compile(rb"^[ \t]*(?:from +([\w.]+) +import +(\([^)]*\)|.*)|import +([\w.]+))", re.MULTILINE)


def folder_for(module: str, root: str) -> str:
    """`root` is the user's choice of cache, or empty."""
    root = root or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(root, "spn", _fingerprint(module))


@cache
def _fingerprint(module: str) -> str:
    package = module.partition(".")[0]
    home = Path(sys.modules[package].__file__ or "").parent
    reached, waiting = set(), [module]
    while waiting:
        name = waiting.pop()
        if name not in reached and name.partition(".")[0] == package:
            reached.add(name)
            waiting += _source(home, name)[1]
    return hashlib.sha256(b"".join(_source(home, name)[0] for name in sorted(reached))).hexdigest()[:16]


@cache
def _source(home: Path, module: str) -> tuple[bytes, tuple[str, ...]]:
    """A module's digest and what it may import; nothing for a name that is no module."""
    stem = home.joinpath(*module.split(".")[1:])
    for path in (f"{stem}.py", f"{stem}/__init__.py"):
        if os.path.isfile(path):
            text = Path(path).read_bytes()
            return hashlib.sha256(text).digest(), tuple(_imported(text, home))
    return b"", ()


def _imported(text: bytes, home: Path) -> Iterator[str]:
    for origin, names, plain in _IMPORT.findall(text):
        module = (origin or plain).decode()
        yield module
        if module.startswith(home.name) and home.joinpath(*module.split(".")[1:]).is_dir():
            yield from (f"{module}.{name.decode()}" for name in re.findall(rb"\w+", names))


class CheckedFiles(IndexDataCacheFile):
    """A damaged file counts as missing, so that it is compiled and written again.

    Machine code can be damaged and still unpickle, so it carries a checksum.
    """

    def load(self, key: Any) -> Any:
        try:
            stored_key, payload, checksum = super().load(key)
            sound = stored_key == repr(key) and hashlib.sha256(payload).digest() == checksum
            return pickle.loads(payload) if sound else None
        except Exception:  # a damaged pickle can raise anything
            return None

    def save(self, key: Any, data: Any) -> None:
        payload = self._dump(data)
        super().save(key, (repr(key), payload, hashlib.sha256(payload).digest()))

    def _load_index(self) -> dict[Any, str]:
        try:
            index = super()._load_index()
            return {key: name for key, name in index.items() if re.fullmatch(r".*\.\d+\.nbc", name)}
        except Exception:
            return {}
