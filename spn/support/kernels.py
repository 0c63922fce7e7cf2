"""Compiling hot loops with numba, once, into a cache on disk.

Ctrl-C cannot stop a kernel, so each call does a bounded slice of work and returns to Python.
"""

from __future__ import annotations

import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import intrinsic, is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

_fingerprints: dict[str, str] = {}


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays. It releases the GIL."""
    return _compiled(function)


def lean_kernel(function: Function) -> Function:
    """Compile a function that allocates nothing: quicker to compile, and free of reference counts."""
    return _compiled(function, _nrt=False)


def inner_kernel(function: Function) -> Function:
    """Compile a small function that allocates nothing and that only kernels call, into its callers."""
    _fingerprint(function)
    options: dict[str, Any] = {
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "_nrt": False,
        "forceinline": True,
    }
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def _out_of_line(_typing: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.void(), emit


out_of_line: Any = intrinsic(_out_of_line)
"""Called in a large kernel, keeps the compiler from copying it into each of its callers."""


def _compiled(function: Function, **options: Any) -> Function:
    options.update(nogil=True, no_cfunc_wrapper=True, forceinline=False)  # or a caller's is inherited
    config: Any = numba.config
    chosen = config.CACHE_DIR
    config.CACHE_DIR = os.path.join(chosen or _user_cache(), "spn", _fingerprint(function))
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy", **options)(function))
    except RuntimeError:  # no folder is writable
        return cast(Function, numba.njit(error_model="numpy", **options)(function))
    finally:
        config.CACHE_DIR = chosen


def _user_cache() -> str:
    return os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")


def _fingerprint(function: Callable[..., Any]) -> str:
    """Covers the modules whose kernels this one imports: numba's own check sees one file only."""
    module = function.__module__
    if module not in _fingerprints:
        callees = {value.py_func.__module__ for value in function.__globals__.values() if is_jitted(value)}
        digest = hashlib.sha256(Path(function.__code__.co_filename).read_bytes())
        for callee in sorted(callees):
            digest.update(_fingerprints.get(callee, "").encode())
        _fingerprints[module] = digest.hexdigest()[:16]
    return _fingerprints[module]


class _Announcer(event.Listener):
    announced = False

    def on_start(self, started: event.Event) -> None:
        if not self.announced and started.data["dispatcher"].py_func.__module__ in _fingerprints:
            self.announced = True
            print("spn: compiling kernels; this happens once and takes some seconds", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
