"""A growing set of independent runs.

How runs are split into tasks follows from counts of work alone, and outcomes are added up in the order
of their runs. So the result is the same on any number of threads and on any executor.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from threading import Event
from typing import Any

import numpy as np

from spn.solvers.simulation.engine.inspection import Stop
from spn.solvers.simulation.engine.layout import CHANCES
from spn.solvers.simulation.statistics.moments import Tally
from spn.solvers.simulation.tasks import Outcome, Task, perform
from spn.support import progress
from spn.support.arrays import Floats
from spn.support.executors import checked_executor, results_in_order
from spn.support.limits import usable_cores

_FIRST_RUNS = 4
_GROWTH = 64
_LEAST_TASK, _MOST_TASK = 1_000_000, 20_000_000
_TASKS_WANTED = 32
_REMOTE_TASKS = 256


class Stopped(Exception):
    def __init__(self, stop: Stop) -> None:
        self.stop = stop


class Workers:
    """The user's executor, or else a thread for each core."""

    def __init__(self, executor: Executor | None, room: int) -> None:
        """`room` is how many outcomes fit in memory."""
        self._own = None if executor else ThreadPoolExecutor(usable_cores(), "spn-simulation")
        self._executor = checked_executor(executor) or self._own
        self._window = min(room, _REMOTE_TASKS if executor else 4 * usable_cores())
        self.work = self.done = 0
        self.total: int | None = None

    def close(self) -> None:
        if self._own:
            self._own.shutdown(cancel_futures=True)

    def outcomes(self, tasks: Iterable[Task], job: Callable[..., Any] = perform) -> Generator[Any]:
        cancelled = Event() if self._own else None
        calls = ((task, cancelled) for task in tasks)
        try:
            with closing(results_in_order(self._executor, job, calls, self._report, self._window)) as results:
                for outcome in results:
                    if isinstance(outcome, Stop):
                        raise Stopped(outcome)
                    self.work += outcome.work
                    yield outcome
        finally:
            if cancelled:
                cancelled.set()

    def _report(self) -> None:
        progress.report("simulating", self.done, self.total)


class Sample:
    tally: Tally

    def __init__(self, workers: Workers, task: Task) -> None:
        self._workers, self._task = workers, task
        self.count = self._work = self.late_deaths = 0
        self.chance_from = np.inf
        """Up to this time all runs are the same."""
        self.certain = np.ones(len(task.model.watches), np.bool_)
        """The watches that close before then."""
        self.chances = np.zeros((len(CHANCES), len(task.model.items)))
        self.rows: list[Floats] = []
        self._levels = np.outer([np.inf, -np.inf], np.ones(len(task.model.watches)))

    @property
    def work_per_run(self) -> float:
        return self._work / max(self.count, 1)

    @property
    def task(self) -> Task:
        return self._task

    @property
    def reward_ranges(self) -> Floats:
        """How far each watch's reward was seen to move."""
        return np.maximum(self._levels[1] - self._levels[0], 0.0)

    @property
    def verdicts(self) -> Floats:
        return self._task.model.watches["verdict"]

    def extend_to(self, count: int) -> None:
        """In waves, each of which learns from those before what a run costs."""
        while self.count < count:
            end = min(count, max(_FIRST_RUNS, self.count * _GROWTH))
            for outcome in self._workers.outcomes(self._tasks(end)):
                self._workers.done += outcome.tally.count
                self._add(outcome)

    def _tasks(self, end: int) -> Iterator[Task]:
        task, start, size = self._task, self.count, 1
        if start:
            work = min(max((end - start) * self.work_per_run / _TASKS_WANTED, _LEAST_TASK), _MOST_TASK)
            size = max(1, int(work / self.work_per_run))
        return (replace(task, first=first, count=min(size, end - first)) for first in range(start, end, size))

    def _add(self, outcome: Outcome) -> None:
        self.tally = outcome.tally.after(self.tally if self.count else None)
        self.count, self._work = self.tally.count, self._work + outcome.work
        self.chance_from = min(self.chance_from, outcome.chance_from)
        self.certain &= outcome.certain
        self.late_deaths += outcome.late_deaths
        self.chances += outcome.chances
        self.rows += outcome.rows
        low, high = outcome.levels
        self._levels = np.array([np.minimum(self._levels[0], low), np.maximum(self._levels[1], high)])
        model = self._task.model.with_verdicts(self.verdicts + outcome.verdicts)
        self._task = replace(self._task, model=model, patience=max(self._task.patience, outcome.patience))
