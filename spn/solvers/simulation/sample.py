"""A sample of runs, made by tasks on any executor. What is kept of them does not grow with their number."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from spn.solvers.simulation import layout
from spn.solvers.simulation.inspection import Inspector, Stop, stop_of
from spn.solvers.simulation.layout import CHANCES
from spn.solvers.simulation.model import Model
from spn.solvers.simulation.runs import advance
from spn.support import progress
from spn.support.arrays import Bools, Floats, Ints
from spn.support.executors import checked_executor, results_in_order
from spn.support.limits import usable_cores


@dataclass(frozen=True)
class Tally:
    """Each array has an entry for each column of the runs' rows."""

    count: int
    mean: Floats
    squares: Floats
    cubes: Floats
    """Like `squares`, summed over the deviations from the mean."""
    least: Floats
    most: Floats
    groups: Floats
    """Sums over the runs whose numbers leave each remainder."""

    @classmethod
    def of(cls, rows: Floats, first: int, groups: int) -> Tally:
        """`first` is the number of the first row's run."""
        columns = np.ascontiguousarray(rows.T) if len(rows) > rows.shape[1] else rows.T
        sums = np.zeros((groups, len(columns)))
        with np.errstate(all="ignore"):
            mean = columns.mean(axis=1)
            deviations = columns - mean[:, None]
            squares = deviations * deviations
            for row in range(min(groups, len(rows))):
                sums[(first + row) % groups] = columns[:, row::groups].sum(axis=1)
            moments = squares.sum(axis=1), (squares * deviations).sum(axis=1)
        return cls(len(rows), mean, *moments, columns.min(axis=1), columns.max(axis=1), sums)

    def after(self, earlier: Tally | None) -> Tally:
        """Both together, by the pairwise formulas of Chan, Golub and LeVeque, and of Pébay."""
        if earlier is None:
            return self
        a, b = float(earlier.count), float(self.count)
        with np.errstate(all="ignore"):
            step = (self.mean - earlier.mean) / (a + b)
            between = step * step * (a + b) * a * b
            skew = between * step * (a - b) + 3 * step * (a * self.squares - b * earlier.squares)
            return Tally(
                earlier.count + self.count,
                earlier.mean + step * b,
                earlier.squares + self.squares + between,
                earlier.cubes + self.cubes + skew,
                np.minimum(earlier.least, self.least),
                np.maximum(earlier.most, self.most),
                earlier.groups + self.groups,
            )

    @property
    def value(self) -> Floats:
        """The mean, which one infinite run makes infinite."""
        with np.errstate(all="ignore"):
            finite = np.isfinite(self.least) & np.isfinite(self.most)
            return np.where(finite, np.clip(self.mean, self.least, self.most), self.least + self.most)

    @property
    def standard_error(self) -> Floats:
        return np.sqrt(self.squares / (self.count * (self.count - 1.0)))

    @property
    def group_sizes(self) -> Floats:
        groups = len(self.groups)
        return (self.count // groups + (np.arange(groups) < self.count % groups))[: self.count].astype(float)


# A task makes a range of runs, wherever it is sent. Its outcome depends on nothing but itself.

UNBIASED, BIASED_EARLY, BIASED_LATE, BIASED_FAR = range(-1, 3)
VALUE, DRIFT, CORRELATION = range(3)
"""The blocks of columns in the tally of long runs. One last column holds 1 / the time measured."""

_SLICE = 3_000_000
_BUFFERED = 1 << 16
_FAR_LAG = 4
_FAR_ALLOWANCE = 1.5


@dataclass(frozen=True, kw_only=True)
class Task:
    model: Model
    key: Ints
    groups: int
    effort: float
    longest: int = 2**62
    """The work at which a run is given up, and the simulation with it."""
    first: int = 0
    count: int = 0
    patience: int = 8192
    """The work of a run before it is first inspected."""
    lead: int = 0
    """For a long run, the steps in a batch."""
    biasing: int = UNBIASED
    biased_steps: tuple[int, int] = (1, 32)
    keeping: bool = False
    """Whether each run's own row is wanted. One infinite run then does not stand for all."""


class Outcome(NamedTuple):
    tally: Tally
    work: int
    patience: int
    chance_from: float
    certain: Bools
    verdicts: Floats
    late_deaths: int
    """Of long runs, those that came to a dead marking after their lead."""
    chances: Floats
    """For each of `layout.CHANCES` and each item."""
    levels: Floats
    """The lowest and the highest reward of each watch."""
    rows: list[Floats]


class Forced(NamedTuple):
    """The forced runs that came to force something."""

    rows: Floats
    odds: Floats
    work: int
    verdicts: Floats


def perform(task: Task, cancelled: Event | None = None) -> Outcome | Stop | None:
    """None if it was cancelled."""
    model, state = _prepared(task, min(task.count, max(1, _BUFFERED // task.model.width)))
    run, inspector, end = state.run[0], Inspector(model, state, task.effort), task.first + task.count
    tally, kept = None, []
    while not (cancelled and cancelled.is_set()):
        reason = advance(model.net, model.tables, state, int(run["work"]) + min(_SLICE, task.longest))
        if reason != layout.FULL and run["work"] - run["began"] > task.longest:
            return stop_of(state, "costly", [])
        if reason in (layout.FIRING_ERROR, layout.WATCH_ERROR):
            return stop_of(
                state, "firing" if reason == layout.FIRING_ERROR else "watch", [int(run["culprit"])]
            )
        if reason == layout.INSPECT and (stop := inspector.inspect()):
            return stop
        if reason == layout.FULL:
            rows, number = state.rows[: run["row"]], int(run["number"])
            kept += [rows.copy()] if task.keeping else []
            tally = Tally.of(_batched(rows) if task.lead else rows, number - len(rows), task.groups).after(
                tally
            )
            if number == end:
                learnt = int(run["patience"]), float(run["chance_from"]), state.watches["certain"] != 0
                verdicts = state.watches["verdict"].copy()
                chances = np.array([state.items[name] for name in layout.CHANCES], float)
                levels = np.array([state.watches["lowest"], state.watches["highest"]])
                return Outcome(
                    tally, int(run["work"]), *learnt, verdicts, int(run["late_deaths"]), chances, levels, kept
                )
            run["row"], run["rows"] = 0, min(len(state.rows), end - number)
    return None


def perform_forced(task: Task, cancelled: Event | None = None) -> Forced | None:
    """A forced run that meets an error is dropped: so far out, a sound model's rates may overflow."""
    model, state = _prepared(task, task.count)
    run, inspector = state.run[0], Inspector(model, state, task.effort)
    while not (cancelled and cancelled.is_set()):
        reason = advance(model.net, model.tables, state, int(run["work"]) + _SLICE)
        if reason in (layout.FIRING_ERROR, layout.WATCH_ERROR):
            inspector.drop()
        elif reason == layout.INSPECT:
            inspector.cut_short()
        elif reason == layout.FULL:
            made = state.odds[:, 0] > 0
            rows, odds = state.rows[made], state.odds[made]
            values = _batched(rows) if task.lead and len(rows) else rows
            return Forced(values, odds, int(run["work"]), state.watches["verdict"].copy())
    return None


def _prepared(task: Task, rows: int) -> tuple[Model, layout.State]:
    model = replace(task.model, net=_writable(task.model.net), tables=_writable(task.model.tables))
    state = model.new_state(rows, task.key)
    run = state.run[0]
    run["number"], run["rows"], run["patience"] = task.first, rows, task.patience
    run["lead"], run["bias_at"], run["keeping"] = task.lead, task.biasing, task.keeping
    run["least_biased"], run["most_biased"] = task.biased_steps
    return model, state


def _writable(arrays: Any) -> Any:
    """Arrays may arrive read-only, and numba would compile anew for those."""
    return type(arrays)(
        *(np.require(a, requirements=["C", "W"]) if isinstance(a, np.ndarray) else a for a in arrays)
    )


@np.errstate(all="ignore")
def _batched(rows: Floats) -> Floats:
    """From long runs' running totals to their averages, and two statistics that expose short batches.

    DRIFT is how far the batch before the measured ones lies from them. CORRELATION is above 0 on
    average if distant batches differ much more than neighbours do; a run's own level cancels in it.
    """
    length = rows[:, -1:]
    batches = np.diff(rows[:, :-1].reshape(len(rows), -1, layout.BATCHES + 2)) / length[:, :, None]
    value = batches[:, :, 1:].mean(axis=2)
    near, far = (((batches[:, :, lag:] - batches[:, :, :-lag]) ** 2).mean(axis=2) for lag in (1, _FAR_LAG))
    return np.hstack(
        [value, batches[:, :, 0] - value, far - _FAR_ALLOWANCE * near, 1 / (layout.BATCHES * length)]
    )


# A growing set of independent runs.
#
# How runs are split into tasks follows from counts of work alone, and outcomes are added up in the order
# of their runs. So the result is the same on any number of threads and on any executor.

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
