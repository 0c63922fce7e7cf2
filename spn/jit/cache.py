"""The disk cache of compiled kernels.

Numba freezes every global that a kernel reads, but checks only the kernel's own file for changes. So a
module's kernels are kept in a folder named for its source and for all the source that it imports.
"""

from __future__ import annotations

import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

_IMPORT = re.compile(rb"^[ \t]*(?:from +([\w.]+) +import +(\([^)]*\)|.*)|import +([\w.]+))", re.MULTILINE)


def folder_for(module: str, root: str) -> str:
    """`root` is the user's choice of cache, or empty."""
    root = root or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(root, "spn", _fingerprint(module))


def is_cached(function: Callable[..., Any]) -> bool:
    """Whether numba has left an index for this kernel, found without loading numba."""
    folder = Path(folder_for(function.__module__, os.environ.get("NUMBA_CACHE_DIR", "")))
    return any(folder.glob(f"*/{Path(function.__code__.co_filename).stem}.{function.__name__}-*.nbi"))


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
