"""Solving many points of one net on an executor."""

from __future__ import annotations

import pickle
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from spn.jit.kernels import leave_plain_python
from spn.net.model import Net, Params, checked_params, flatten
from spn.solvers.times import Times
from spn.solving.front import Request, method_for
from spn.solving.result import Result
from spn.support import progress
from spn.support.arrays import Floats
from spn.support.errors import SpnError, ToleranceError
from spn.support.executors import checked_executor, error_of, finished_tasks, local_processes, lost_worker
from spn.support.limits import Limits

# What a worker does: solve a run of points, and pack what came of them.

OK, TOLERANCE, FAILED, UNSOLVED = "ok", "tolerance", "failed", "unsolved"

_LONGEST_SECONDS = 1.0
_REHEARSAL = Limits(markings=20_000, memory_gb=0.25, effort=1e-3)

_kept = threading.local()


@dataclass(frozen=True)
class Job:
    """What all points share. A point is a row with a value for each name, or NaN to leave it alone."""

    net: Net
    names: tuple[str, ...]
    params: Mapping[str, float]
    options: Mapping[str, Any]
    """The arguments of `Request`."""
    checked: frozenset[int] = frozenset()
    """The points that share the work of one second opinion."""

    def request(self, **changes: Any) -> Request:
        return Request(self.net, reuse=True, explaining=False, **{**self.options, **changes})

    def params_at(self, row: Sequence[float]) -> dict[str, float]:
        return {**self.params, **{name: x for name, x in zip(self.names, row, strict=True) if x == x}}

    def with_options(self, **changes: Any) -> Job:
        return replace(self, options={**self.options, **changes})


def job_for(net: Net, times: Times, params: Params | None, **options: Any) -> Job:
    """Checks the request, and makes it plain data, so that it pickles and equal requests look alike."""
    if not isinstance(net, Net):
        flatten(net)  # refuses it, and says what to do
    measures = options["measures"]
    if isinstance(measures, Iterable) and not isinstance(measures, str):
        options["measures"] = dict(measures) if isinstance(measures, Mapping) else list(measures)
    request = Request(net, times, **options)
    options.update(
        times=request.times, tol=request.tol, rtol=request.rtol, limits=options["limits"] or Limits()
    )
    options["measures"] = options["measures"] or None
    options.update({name: int(options[name]) for name in ("runs", "seed") if options[name] is not None})
    return Job(net, (), checked_params(params), options)


def seed_note(seed: int | None) -> str:
    return f"the seed was {seed}; give it with --seed to repeat this result"


class Batch(NamedTuple):
    """Points that fared alike. Each array has a row for each of them."""

    indices: list[int]
    status: str
    message: str
    method: str | None = None
    notes: Sequence[str] = ()
    markings: Sequence[int | None] = ()
    measures: Sequence[tuple[str, Floats, Floats]] = ()
    """Names, values and errors."""


def solve_chunk(pickled_job: bytes, indices: list[int], rows: Floats) -> tuple[list[Batch], list[int], float]:
    """Gives the batches, the indices that it had no time for, and the seconds that it took."""
    if getattr(_kept, "pickled_job", None) != pickled_job:
        _kept.job = pickle.loads(pickled_job)
        _kept.request, _kept.pickled_job = _kept.job.request(), pickled_job
    return solve_rows(_kept.job, _kept.request, indices, rows)


def solve_rows(
    job: Job, request: Request, indices: list[int], rows: Floats
) -> tuple[list[Batch], list[int], float]:
    began, done = time.perf_counter(), 0
    groups: dict[tuple[Any, ...], list[tuple[int, Result | None]]] = {}
    for index, row in zip(indices, rows.tolist(), strict=True):
        checking = 1 / len(job.checked) if index in job.checked else 0.0
        status, message, result = _attempt(request, job.params_at(row), checking)
        kind = () if result is None else (result.method, result.notes, *result.value)
        groups.setdefault((status, message, kind), []).append((index, result))
        done += 1
        if time.perf_counter() - began > _LONGEST_SECONDS:
            break
    batches = [_packed(status, message, members) for (status, message, _), members in groups.items()]
    return batches, indices[done:], time.perf_counter() - began


def _attempt(
    request: Request, params: Mapping[str, float], checking: float
) -> tuple[str, str, Result | None]:
    try:
        return OK, "", request.solve(params, checking=checking)
    except ToleranceError as error:
        return TOLERANCE, error.message, error.result
    except SpnError as error:
        return FAILED, one_line(error), None
    except MemoryError:
        return UNSOLVED, "out of memory; set SPN_THREADS to solve fewer points at once", None
    except Exception as error:
        return FAILED, f"a bug in spn itself ({type(error).__name__}: {error}); please report it", None


def one_line(error: SpnError) -> str:
    return f"{error.location}: {error.message}" if error.location else error.message


def _packed(status: str, message: str, members: list[tuple[int, Result | None]]) -> Batch:
    indices = [index for index, _ in members]
    results = [result for _, result in members if result is not None]
    if not results:
        return Batch(indices, status, message)
    first = results[0]
    measures = [
        (name, np.array([r.value[name] for r in results]), np.array([r.error[name] for r in results]))
        for name in first.value
    ]
    return Batch(indices, status, message, first.method, first.notes, [r.markings for r in results], measures)


def load_kernels(job: Job, row: Sequence[float]) -> None:
    """A short solve whose result is dropped, so that forked workers need not each load or compile."""
    leave_plain_python()
    with progress.listening(None), suppress(Exception):
        params, method = job.params_at(row), job.options["method"]
        if method == "auto":  # which would turn to a long simulation, as it is given so little work
            method = method_for(job.request().flattened(params)[0], method)
        brief = {"runs": 2, "tol": None, "rtol": None} if method == "simulate" else {}
        job.request(limits=_REHEARSAL, method=method, **brief).solve(params, checking=0.0)


# Handing points to an executor in chunks, and carrying on when a worker dies.

_CHUNK_SECONDS = 0.15
_LARGEST_CHUNK = 2000
_FIRST_WINDOW = 64

_DIED = "the worker died at this point, twice, perhaps for want of memory"

Keep = Callable[[list[Batch]], None]


class Workers(ExitStack):
    """Solves points of a job on the given executor, or on local cores, which it starts when needed.

    A lone point is solved in this process, where it has all cores. So are points that take less than
    `patience` seconds together, which spares a small study the start of workers and the compiling of kernels.
    """

    def __init__(self, job: Job, executor: Executor | None, patience: float = 0.0) -> None:
        super().__init__()
        self._executor, self._local, self._patience = checked_executor(executor), executor is None, patience
        self._seconds = deque([0.0, 0.0], 2)  # of the last solves here; the very first includes imports
        self.change_to(job)

    def change_to(self, job: Job) -> None:
        if job is not getattr(self, "_job", None):
            self._job, self._pickled_job, self._request = job, pickle.dumps(job), job.request()

    def solve(
        self, rows: Floats, indices: Sequence[int], keep: Keep, meanwhile: Callable[[], object] = lambda: None
    ) -> None:
        """Each of these rows reaches `keep` exactly once, in no fixed order.

        `meanwhile` is called now and then while the workers are busy.
        """
        left = deque(indices)
        while self._local and left and (len(left) == 1 or len(left) * min(self._seconds) < self._patience):
            index = left.popleft()
            batches, _, seconds = solve_rows(self._job, self._request, [index], rows[[index]])
            self._seconds.append(seconds)
            keep(batches)
        if left:
            _Round(self, rows, left, keep).run(meanwhile)

    def submit(self, indices: list[int], rows: Floats, count: int) -> Future[Any]:
        if self._executor is None:
            load_kernels(self._job, rows[0].tolist())
            self._executor = self.enter_context(local_processes(count))
        try:
            return self._executor.submit(solve_chunk, self._pickled_job, indices, rows)
        except BrokenExecutor:  # a ProcessPoolExecutor does not outlive any of its workers
            self._executor = None
            return self.submit(indices, rows, count)


class _Chunk(NamedTuple):
    indices: list[int]
    sent: float


class _Round:
    def __init__(self, workers: Workers, rows: Floats, indices: Sequence[int], keep: Keep) -> None:
        self._workers, self._rows, self._keep, self._count = workers, rows, keep, len(indices)
        self._waiting = deque(indices)
        self._halves: list[list[int]] = []
        self._suspects: list[int] = []
        self._size, self._window = 1, _FIRST_WINDOW
        self._alone = False
        self._stopped = ""

    def run(self, meanwhile: Callable[[], Any]) -> None:
        with closing(finished_tasks(self._take, self._submit, meanwhile)) as tasks:
            for chunk, future in tasks:
                self._collect(chunk, future)
        if self._stopped:
            left = [*self._waiting, *self._suspects, *(index for half in self._halves for index in half)]
            self._keep([Batch(left, UNSOLVED, self._stopped)])

    def _take(self, running: int) -> _Chunk | None:
        """Points that were lost with a worker go last and alone, so that none is blamed for another."""
        if self._stopped or running >= self._window:
            return None
        if self._halves:
            indices = self._halves.pop()
        elif self._waiting:
            indices = [self._waiting.popleft() for _ in range(min(self._size, len(self._waiting)))]
        elif self._suspects and not running:
            indices, self._alone = [self._suspects.pop()], True
        else:
            return None
        return _Chunk(indices, time.monotonic())

    def _submit(self, chunk: _Chunk) -> Future[Any]:
        try:
            return self._workers.submit(chunk.indices, self._rows[chunk.indices], self._count)
        except Exception as error:  # the points that are already solved must not be lost with it
            refused: Future[Any] = Future()
            refused.set_exception(error)
            return refused

    def _collect(self, chunk: _Chunk, future: Future[Any]) -> None:
        indices, error = chunk.indices, error_of(future)
        if error is None:
            batches, rest, seconds = future.result()
            self._keep(batches)
            self._waiting.extendleft(reversed(rest))
            self._adapt(len(indices) - len(rest), seconds, time.monotonic() - chunk.sent)
        elif not lost_worker(error):
            self._waiting.extend(indices)
            reason = str(error).partition("\n")[0] or type(error).__name__
            self._stopped = self._stopped or f"the executor stopped working: {reason}"
        elif len(indices) > 1:
            self._halves += indices[len(indices) // 2 :], indices[: len(indices) // 2]
        elif self._alone:
            self._keep([Batch(indices, UNSOLVED, _DIED)])
        else:
            self._suspects += indices

    def _adapt(self, solved: int, seconds: float, round_trip: float) -> None:
        self._size = max(1, int(min(_LARGEST_CHUNK, _CHUNK_SECONDS * solved / max(seconds, 1e-6))))
        if round_trip < 2 * seconds:  # it hardly queued, so the executor may have idle workers
            self._window += 1
