"""Compiling hot loops with numba, once, into a cache on disk.

Ctrl-C cannot stop a kernel, so each call does a bounded slice of work and returns to Python.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from spn.jit.cache import CheckedFiles, folder_for

Function = TypeVar("Function", bound=Callable[..., Any])

# Casts for kernels. An unsigned index spares the test for a negative one.
signed: Any = np.int64
unsigned: Any = np.uint64

_modules: set[str] = set()


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays. It releases the GIL."""
    return _compiled(function)


def lean_kernel(function: Function) -> Function:
    """Compile a function that allocates nothing: quicker to compile, and free of reference counts."""
    return _compiled(function, _nrt=False)


def inner_kernel(function: Function) -> Function:
    """Compile a small function that allocates nothing and that only kernels call, into its callers."""
    _modules.add(function.__module__)
    options: dict[str, Any] = {
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "_nrt": False,
        "forceinline": True,
    }
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def allow_in_kernels(*functions: Callable[..., Any], inlined: bool = False) -> None:
    """Let kernels call these plain functions, whose own module then has no need of numba."""
    for function in functions:
        register_jitable(error_model="numpy", _nrt=False, forceinline=inlined)(function)


def _compiled(function: Function, **options: Any) -> Function:
    options.update(nogil=True, no_cfunc_wrapper=True, forceinline=False)  # or a caller's is inherited
    config: Any = numba.config
    chosen = config.CACHE_DIR
    config.CACHE_DIR = folder_for(function.__module__, chosen)
    _modules.add(function.__module__)
    try:
        compiled: Any = numba.njit(cache=True, error_model="numpy", **options)(function)
        if not config.DISABLE_JIT:
            compiled._cache._cache_file.__class__ = CheckedFiles
        return cast(Function, compiled)
    except RuntimeError:  # no folder is writable
        return cast(Function, numba.njit(error_model="numpy", **options)(function))
    finally:
        config.CACHE_DIR = chosen


class _Announcer(event.Listener):
    announced = False

    def on_start(self, started: event.Event) -> None:
        if not self.announced and started.data["dispatcher"].py_func.__module__ in _modules:
            self.announced = True
            print("spn: compiling kernels; this happens once and takes some seconds", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
