"""Compiling kernels with numba, into the cache on disk. Only work that is not small imports this."""

from __future__ import annotations

import hashlib
import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import event
from numba.core.caching import IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from spn.jit import ahead, instructions
from spn.jit.cache import folder_for

_NOTICE = "spn: compiling kernels that are not in the cache yet; `spn compile` fills it ahead of time"

_ours: set[Callable[..., Any]] = set()


@global_compiler_lock
def dispatcher(
    function: Callable[..., Any], allocates: bool, inner: bool, helpers: dict[Callable[..., Any], bool]
) -> Any:
    """The compiled form, which numba loads or compiles at its first call. Kernels may call `helpers`."""
    for helper, inlined in list(helpers.items()):
        _allow(helper, inlined)
    return _dispatcher(function, allocates, inner)


@cache
def _allow(function: Callable[..., Any], inlined: bool) -> None:
    register_jitable(error_model="numpy", _nrt=False, forceinline=inlined, pipeline_class=_Callee)(function)


@cache
def _dispatcher(function: Callable[..., Any], allocates: bool, inner: bool) -> Any:
    _ours.add(function)
    # An option that is left out is inherited from the caller.
    options: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "forceinline": inner}
    if not allocates:
        options["_nrt"] = False
    if inner:
        options["no_cpython_wrapper"] = True
        return numba.njit(pipeline_class=_Callee, **options)(function)
    config: Any = numba.config
    chosen = config.CACHE_DIR
    config.CACHE_DIR = folder_for(function.__module__, chosen)
    try:
        compiled: Any = numba.njit(cache=True, nogil=True, **options)(function)
        if not config.DISABLE_JIT:
            compiled._cache._cache_file.__class__ = _CheckedFiles
        return compiled
    except RuntimeError:  # no folder is writable
        return numba.njit(nogil=True, **options)(function)
    finally:
        config.CACHE_DIR = chosen


class _Callee(Compiler):
    """For a function that only kernels call.

    Numba would optimize it and make machine code of it, and again as part of each of its callers in turn.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        state: Any = self.state
        state.library = _ToBeLinked(state.targetctx.codegen(), "callee")


class _ToBeLinked(JITCodeLibrary):
    _codegen: Any

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # Numba would now write to a variable of the machine code.
        no_code = SimpleNamespace(_engine=self._codegen._engine, set_env=lambda *_: None)
        self._finalized, self._codegen = True, no_code


def compile_once(compiled: Any, arguments: tuple[Any, ...], *, wait: bool) -> bool:
    """Compiles a kernel for these arguments, or loads it once another process that has begun on it is done.

    Without `wait` it leaves such a kernel alone, and gives False.
    """
    from filelock import FileLock, Timeout

    if not hasattr(compiled, "compile"):  # NUMBA_DISABLE_JIT is set
        return True
    function = compiled.py_func
    folder = folder_for(function.__module__, os.environ.get("NUMBA_CACHE_DIR", ""))
    with ExitStack() as held:
        if wait:
            _announcer.say()
            held.enter_context(ahead.helped())
        try:
            lock = FileLock(os.path.join(folder, f"{function.__name__}.lock"), timeout=-1 if wait else 0)
            held.enter_context(lock)
        except Timeout:
            return False
        except OSError:  # no folder is writable
            pass
        compiled.compile(tuple(map(compiled.typeof_pyval, arguments)))
    return True


class _CheckedFiles(IndexDataCacheFile):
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


class _Announcer(event.Listener):
    """Says that kernels are being compiled; a terminal also shows which, for as long as it takes."""

    count = depth = 0
    said = False

    def say(self) -> None:
        if not self.said:
            print(_NOTICE, file=sys.stderr)
        self.said = True

    def on_start(self, started: event.Event) -> None:
        function = started.data["dispatcher"].py_func
        if function in _ours:
            self.say()
            self.count, self.depth = self.count + 1, self.depth + 1
            self._show(f"kernel {self.count}: {function.__module__.removeprefix('spn.')}")

    def on_end(self, ended: event.Event) -> None:
        if ended.data["dispatcher"].py_func in _ours:
            self.depth -= 1
            if not self.depth:
                self._show("")

    def _show(self, text: str) -> None:
        if sys.stderr and sys.stderr.isatty():
            print(f"\r{text:70}\r", end="", file=sys.stderr, flush=True)


instructions.register()
_announcer = _Announcer()
event.register("numba:compile", _announcer)
