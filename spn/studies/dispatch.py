"""Handing points to an executor in chunks, and carrying on when a worker dies."""

from __future__ import annotations

import pickle
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

from spn.studies.batches import UNSOLVED, Batch, Job, load_kernels, solve_chunk, solve_rows
from spn.support.arrays import Floats
from spn.support.executors import checked_executor, error_of, finished_tasks, local_processes, lost_worker

_CHUNK_SECONDS = 0.15
_LARGEST_CHUNK = 2000
_FIRST_WINDOW = 64

_DIED = "the worker died at this point, twice, perhaps for want of memory"

Keep = Callable[[list[Batch]], None]


class Workers(ExitStack):
    """Solves points of one job on the given executor, or on local cores, which it starts when needed."""

    def __init__(self, job: Job, executor: Executor | None) -> None:
        super().__init__()
        self._job, self._pickled_job, self._executor = job, pickle.dumps(job), checked_executor(executor)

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

    def run(self) -> None:
        with closing(finished_tasks(self._take, self._submit)) as tasks:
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
        return self._workers.submit(chunk.indices, self._rows[chunk.indices], self._count)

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
