"""Handing points to an executor in chunks, and carrying on when a worker dies."""

from __future__ import annotations

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import ExitStack
from queue import SimpleQueue
from typing import Any

from spn.studies.batches import UNSOLVED, Batch, Job, load_kernels, solve_chunk, solve_rows
from spn.support.arrays import Floats
from spn.support.errors import SpnError
from spn.support.executors import local_processes, lost_worker

_CHUNK_SECONDS = 0.15
_LARGEST_CHUNK = 2000
_FIRST_WINDOW = 64

_DIED = "the worker died at this point, twice, perhaps for want of memory"

Keep = Callable[[list[Batch]], None]


class Workers(ExitStack):
    """Solves points of one job on the given executor, or on local cores, which it starts when needed."""

    def __init__(self, job: Job, executor: Executor | None) -> None:
        super().__init__()
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise SpnError(f"the executor must be a concurrent.futures.Executor, not {executor!r}")
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
        self._job, self._pickled_job, self._executor = job, pickle.dumps(job), executor

    def solve(self, rows: Floats, indices: Sequence[int], keep: Keep) -> None:
        """Each of these rows reaches `keep` exactly once, in no fixed order."""
        if self._executor is None and len(indices) == 1:
            keep(solve_rows(self._job, self._job.request(), list(indices), rows[list(indices)])[0])
        elif indices:
            _Round(self, rows, indices, keep).run()

    def submit(self, indices: list[int], rows: Floats, count: int) -> Future[Any]:
        if self._executor is None:
            load_kernels(self._job, rows[0].tolist())
            self._executor = self.enter_context(local_processes(count))
        try:
            return self._executor.submit(solve_chunk, self._pickled_job, indices, rows)
        except BrokenExecutor:  # a ProcessPoolExecutor does not outlive any of its workers
            self._executor = None
            return self.submit(indices, rows, count)


class _Round:
    def __init__(self, workers: Workers, rows: Floats, indices: Sequence[int], keep: Keep) -> None:
        self._workers, self._rows, self._keep, self._count = workers, rows, keep, len(indices)
        self._waiting = deque(indices)
        self._halves: list[list[int]] = []
        self._suspects: list[int] = []
        self._running: dict[Future[Any], tuple[list[int], float]] = {}
        self._finished: SimpleQueue[Future[Any]] = SimpleQueue()
        self._size, self._window = 1, _FIRST_WINDOW
        self._alone = False
        self._stopped = ""

    def run(self) -> None:
        try:
            while self._fill():
                self._collect(self._finished.get())
        finally:
            for future in self._running:
                future.cancel()
        if self._stopped:
            left = [*self._waiting, *self._suspects, *(index for half in self._halves for index in half)]
            self._keep([Batch(left, UNSOLVED, self._stopped)])

    def _fill(self) -> bool:
        """Points that were lost with a worker go last and alone, so that none is blamed for another."""
        while not self._stopped and len(self._running) < self._window and (self._halves or self._waiting):
            size = min(self._size, len(self._waiting))
            self._start(
                self._halves.pop() if self._halves else [self._waiting.popleft() for _ in range(size)]
            )
        if self._suspects and not (self._running or self._stopped):
            self._alone = True
            self._start([self._suspects.pop()])
        return bool(self._running)

    def _start(self, chunk: list[int]) -> None:
        try:
            future = self._workers.submit(chunk, self._rows[chunk], self._count)
        except Exception as fault:
            self._stop(chunk, fault)
        else:
            self._running[future] = chunk, time.monotonic()
            future.add_done_callback(self._finished.put)

    def _collect(self, future: Future[Any]) -> None:
        chunk, sent = self._running.pop(future)
        fault = CancelledError("its tasks were cancelled") if future.cancelled() else future.exception()
        if fault is None:
            batches, rest, seconds = future.result()
            self._keep(batches)
            self._waiting.extendleft(reversed(rest))
            self._adapt(len(chunk) - len(rest), seconds, time.monotonic() - sent)
        elif not lost_worker(fault):
            self._stop(chunk, fault)
        elif len(chunk) > 1:
            self._halves += chunk[len(chunk) // 2 :], chunk[: len(chunk) // 2]
        elif self._alone:
            self._keep([Batch(chunk, UNSOLVED, _DIED)])
        else:
            self._suspects += chunk

    def _adapt(self, solved: int, seconds: float, round_trip: float) -> None:
        self._size = max(1, int(min(_LARGEST_CHUNK, _CHUNK_SECONDS * solved / max(seconds, 1e-6))))
        if round_trip < 2 * seconds:  # it hardly queued, so the executor may have idle workers
            self._window += 1

    def _stop(self, chunk: Iterable[int], fault: BaseException) -> None:
        self._waiting.extend(chunk)
        reason = str(fault).partition("\n")[0] or type(fault).__name__
        self._stopped = self._stopped or f"the executor stopped working: {reason}"
