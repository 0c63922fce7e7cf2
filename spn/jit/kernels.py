"""Hot loops, which run as plain Python while the work is small, and compiled by numba from then on.

A process starts in plain Python and counts its steps: turns of a `range`, calls, and bytes saved. When they
have cost about what loading the cached kernels would, it changes over for good; it holds out longer if they
would have to be compiled. Nobody can tell beforehand how long a call will take, so a plain call first saves
the arrays that it is given. If the steps run out, the arrays are put back and the compiled kernel does the
whole call.

The same happens if plain Python raises anything, as it does where its arithmetic is not the machine's: at a
division by zero, say, or at an overflow outside a kernel marked `wrapping`. So both ways give the same
numbers, but for the last bit of a sum that the compiler may reorder, or of a function such as `lgamma`.

Ctrl-C cannot stop a compiled kernel, so each call does a bounded slice of work and returns to Python.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from functools import cached_property, update_wrapper
from time import thread_time
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

from spn.jit.cache import is_cached
from spn.support.threads import has_shared_work

Function = TypeVar("Function", bound=Callable[..., Any])

# Casts for kernels. An unsigned index spares the test for a negative one.
signed: Any = np.int64
unsigned: Any = np.uint64

# A step takes 1 or 2 microseconds, loading numba and the kernels 0.5 s, and compiling for a solve over 10 s.
_STEPS_BEFORE_LOADING = 160_000
_STEPS_BEFORE_COMPILING = 700_000
_STEPS_PER_CALL, _STEPS_PER_LOOK = 10, 128
_SLOWEST_STEP = 4e-6  # seconds
_BYTES_PER_STEP = 4096
_MOST_BYTES = 2**24  # a call that is given more is not small

_helpers: dict[Callable[..., Any], bool] = {}


def kernel(function: Function) -> Function:
    """A function that may allocate arrays. Compiled, it releases the GIL."""
    return cast(Function, _Kernel(function, allocates=True))


def lean_kernel(function: Function) -> Function:
    """A function that allocates nothing: quicker to compile, and free of reference counts."""
    return cast(Function, _Kernel(function))


def inner_kernel(function: Function) -> Function:
    """A small function that allocates nothing and that only kernels call. It is compiled into its callers."""
    return cast(Function, _Kernel(function, inner=True))


def wrapping(function: Function) -> Function:
    """Above a kernel's decorator: its integers are meant to wrap around, as those of a hash do."""
    cast(_Kernel, function).wraps = True
    return function


def allow_in_kernels(*functions: Callable[..., Any], inlined: bool = False) -> None:
    """Let kernels call these plain functions, whose own module then has no need of this one."""
    _helpers.update(dict.fromkeys(functions, inlined))


def leave_plain_python() -> None:
    """From now on, this process runs compiled kernels."""
    with _meter.lock:
        _meter.plain = False


def compile_ahead(job: Callable[[], object]) -> None:
    """Runs a small job to learn the types of its kernels, and compiles those that no other process has taken.

    It begins with the last, since a process that has a use for them begins with the first.
    """
    calls: dict[_Kernel, tuple[Any, ...]] = {}
    _meter.plain, _meter.calls = True, calls
    try:
        job()
    finally:
        _meter.plain, _meter.calls = False, None
    for called, arguments in reversed(calls.items()):
        called.prepare(arguments, wait=False)


class _NotSmall(Exception):
    pass


class _Meter:
    def __init__(self) -> None:
        self.plain = True
        self.steps = self.next_look = 0
        self.seconds = self.began = 0.0  # of the calls so far, and the clock when this one began
        self.lock = threading.RLock()  # held during a plain call, so that no other sees what may be undone
        self.running: _Kernel | None = None
        self.calls: dict[_Kernel, tuple[Any, ...]] | None = None  # while it only learns their types

    def count(self, steps: int) -> None:
        self.steps += steps
        if self.steps >= self.next_look:
            self.look()

    def look(self) -> None:
        """Steps decide, as they are the same in every run. The clock catches work that they miss."""
        self.next_look = self.steps + _STEPS_PER_LOOK
        cost = max(self.steps, (self.seconds + thread_time() - self.began) / _SLOWEST_STEP)
        if self.calls is not None or cost <= _STEPS_BEFORE_LOADING:
            return
        if cost > _STEPS_BEFORE_COMPILING or cast(_Kernel, self.running).cached:
            raise _NotSmall

    def range(self, *bounds: int) -> Iterator[int]:
        for index in range(*bounds):
            self.count(1)
            yield index


_meter = _Meter()


class _Kernel:
    def __init__(self, function: Any, allocates: bool = False, inner: bool = False) -> None:
        update_wrapper(self, function)
        self.function, self.allocates, self.inner, self.wraps = function, allocates, inner, False
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if _meter.plain:
            with _meter.lock:
                if _meter.running:
                    _meter.count(1)
                    return self._plain(*arguments)
                # Threads are for large work, and undoing a call could undo what another thread wrote.
                alone = threading.current_thread() is threading.main_thread() and not has_shared_work()
                if _meter.plain and alone:
                    if _meter.calls is not None:
                        _meter.calls.setdefault(self, arguments)
                    try:
                        return self._attempt(arguments)
                    except Exception:
                        pass
                _meter.plain = False
        return (self._compiled or self.prepare(arguments))(*arguments)

    def prepare(self, arguments: tuple[Any, ...], *, wait: bool = True) -> Any:
        """The compiled form. Without `wait` it is None while another process compiles it."""
        from spn.jit.compiler import compile_once

        compiled = self._dispatcher()
        if is_cached(self.function) or compile_once(compiled, arguments, wait=wait):
            self._compiled = compiled
        return self._compiled

    def _attempt(self, arguments: tuple[Any, ...]) -> Any:
        """The call in plain Python. If it raises, it has changed nothing."""
        arrays: list[Any] = []
        saved: list[Any] = []
        try:
            _meter.running, _meter.began = self, thread_time()
            arguments = _as_in_numba(arguments, arrays)
            size = sum(array.nbytes for array in arrays)
            if size > _MOST_BYTES:
                raise _NotSmall
            _meter.steps += _STEPS_PER_CALL + len(arrays) + size // _BYTES_PER_STEP
            _meter.look()
            saved = [(array, array.copy()) for array in arrays if array.flags.writeable]
            with np.errstate(all="ignore", over="raise"):
                return _as_from_numba(self._plain(*arguments))
        except BaseException:
            for array, before in saved:
                array[...] = before
            raise
        finally:
            _meter.running = None
            _meter.seconds += thread_time() - _meter.began

    @cached_property
    def _plain(self) -> Callable[..., Any]:
        names = self.function.__globals__ | {"range": _meter.range}
        plain = FunctionType(self.function.__code__, names, argdefs=self.function.__defaults__)
        return np.errstate(over="ignore")(plain) if self.wraps else plain

    @cached_property
    def cached(self) -> bool:
        return is_cached(self.function)

    def _dispatcher(self) -> Any:
        from spn.jit.compiler import dispatcher

        return dispatcher(self.function, self.allocates, self.inner, _helpers)

    @property
    def _numba_type_(self) -> Any:
        """What numba takes this for, where another kernel calls it."""
        return self._dispatcher()._numba_type_

    def __reduce__(self) -> str:
        return self.function.__qualname__


class _Widening(np.ndarray):
    """Numba reckons with a narrow integer in 64 bits, where numpy would keep it narrow."""

    def __getitem__(self, index: Any) -> Any:
        entry = super().__getitem__(index)
        return entry if isinstance(entry, np.ndarray) else int(entry)


def _as_in_numba(value: Any, arrays: list[Any]) -> Any:
    """An argument that behaves as in a compiled kernel. The arrays in it are added to `arrays`."""
    if isinstance(value, tuple):
        return tuple.__new__(type(value), [_as_in_numba(each, arrays) for each in value])
    if isinstance(value, np.ndarray):
        arrays.append(value)
        if value.dtype.names:  # fields as attributes
            return value.view((np.record, value.dtype))
        return value.view(_Widening) if value.dtype.kind in "iu" and value.itemsize < 8 else value
    if isinstance(value, np.integer) and value.itemsize < 8:
        return int(value)
    return np.float64(value) if isinstance(value, float) else value


def _as_from_numba(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_as_from_numba, value))
    if isinstance(value, np.ndarray):
        return np.asarray(value)
    return value.item() if isinstance(value, np.generic) else value
