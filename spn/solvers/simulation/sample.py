"""A sample of runs, made by tasks on any executor. What is kept of them does not grow with their number."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from threading import Event
from typing import Any, NamedTuple, TypeVar

import numpy as np

from spn.solvers.simulation import layout
from spn.solvers.simulation.delays import Laws
from spn.solvers.simulation.inspection import Inspector, Reason, Stop, stop_of
from spn.solvers.simulation.model import Model, with_laws
from spn.solvers.simulation.runs import advance
from spn.support import progress
from spn.support.arrays import Floats, Ints
from spn.support.errors import SpnError
from spn.support.executors import checked_executor, results_in_order
from spn.support.limits import usable_cores

Found = TypeVar("Found")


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

VALUE, DRIFT, CORRELATION = range(3)
"""The blocks of columns in the tally of long runs. One last column holds 1 / the time measured."""

SLICE, BUFFERED = 3_000_000, 1 << 16
_MOST_PARTS = 1 << 16  # of the laws that a task keeps
_FAR_LAG = 4
_FAR_ALLOWANCE = 1.5
_ERRORS: dict[int, Reason] = {
    layout.FIRING_ERROR: "firing",
    layout.WATCH_ERROR: "watch",
    layout.SPEED_ERROR: "speed",
    layout.TOO_MANY_TIMERS: "timers",
}


@dataclass(frozen=True, kw_only=True)
class Task:
    model: Model
    key: Ints
    effort: float
    groups: int = 0
    longest: int = 2**62
    """The work at which a run is given up, and the simulation with it."""
    waiting: float = math.inf
    """Likewise, for the work in which a run only waits for a condition."""
    first: int = 0
    count: int = 0
    patience: int = 8192
    """The work of a run before it is first inspected."""
    lead: int = 0
    """For a long run, the steps in a batch."""
    keeping: bool = False
    """Whether each run's own row is wanted. One infinite run then does not stand for all."""


class Outcome(NamedTuple):
    tally: Tally
    work: int
    learnt: Learnt
    chance_from: float
    late_deaths: int
    """Of long runs, those that came to a dead marking after their lead."""
    overdue: Ints
    rows: list[Floats]


class Learnt(NamedTuple):
    """What a task found out, so that later ones need not."""

    patience: int
    room: int
    laws: Laws | None
    watches: layout.Records

    def taught(self, task: Task) -> Task:
        model = task.model
        laws = self.laws if self.laws and len(self.laws.known) > len(model.laws.known) else model.laws
        model = replace(model, room=max(model.room, self.room), laws=laws)
        verdicts = np.where(self.watches["verdict"], self.watches["verdict"], model.watches["verdict"])
        return replace(task, model=model.with_verdicts(verdicts), patience=max(task.patience, self.patience))


class Cramped(Exception):
    """A task needs more room, and starts again."""


class Runner:
    """The arrays of a task, and the answers to what its kernel returns for."""

    def __init__(self, task: Task, rows: int, spare: int = 0) -> None:
        self._task, self.model, self._laws = task, task.model, task.model.laws
        self.net, self.tables, self.state = task.model.prepared(rows, task.key, spare)
        self.run = run = self.state.run[0]
        run["number"], run["rows"], run["patience"] = task.first, rows, task.patience
        run["lead"], run["keeping"] = task.lead, task.keeping

    def attend(self, reason: int) -> Stop | None:
        culprits = [int(self.run["culprit"])]
        if reason == layout.NEEDS_ROOM:
            raise Cramped
        if reason == layout.NEEDS_LAW:
            if len(self._laws.parts) > _MOST_PARTS and not self._laws.accuracy:  # a drawn delay needs no law
                self._laws = self._laws.forgetting()
            try:
                self._laws = self._laws.learning(self.state.sought, self.state.marking.tolist())
            except SpnError as error:
                stop = stop_of(self.model, self.state, "delay", culprits)
                return replace(stop, error=(error.message, error.location))
            self.tables = with_laws(self.tables, self._laws)
        return stop_of(self.model, self.state, _ERRORS[reason], culprits) if reason in _ERRORS else None

    def finished_rows(self) -> Floats:
        """Empties the buffer for the next runs, of which there are none if `run["rows"]` is then 0."""
        run, task = self.run, self._task
        rows = self.state.rows[: run["row"]].copy()
        self.state.rows[:] = 0.0
        run["row"], run["rows"] = 0, min(len(self.state.rows), task.first + task.count - run["number"])
        return rows

    def learnt(self) -> Learnt:
        laws = None if self._laws is self.model.laws else self._laws
        return Learnt(int(self.run["patience"]), self.model.room, laws, self.state.watches)


def with_room(job: Callable[[Task], Found], task: Task) -> Found:
    while True:
        try:
            return job(task)
        except Cramped:
            task = replace(task, model=replace(task.model, room=2 * task.model.room))


def perform(task: Task, cancelled: Event | None = None) -> Outcome | Stop | None:
    """None if it was cancelled."""
    return with_room(partial(_perform, cancelled), task)


def _perform(cancelled: Event | None, task: Task) -> Outcome | Stop | None:
    runner = Runner(task, min(task.count, max(1, BUFFERED // task.model.width)))
    run, state, tally, kept = runner.run, runner.state, None, []
    inspector = Inspector(task.model, state, task.effort, task.waiting)
    while not (cancelled and cancelled.is_set()):
        reason = advance(runner.net, runner.tables, state, int(run["work"]) + min(SLICE, task.longest))
        if reason != layout.FULL and run["work"] - run["began"] > task.longest:
            return stop_of(task.model, state, "costly", [])
        if stop := inspector.inspect() if reason == layout.INSPECT else runner.attend(reason):
            return stop
        if reason == layout.FULL:
            rows = runner.finished_rows()
            kept += [rows] if task.keeping else []
            first = int(run["number"]) - len(rows)
            tally = Tally.of(_batched(rows) if task.lead else rows, first, task.groups).after(tally)
            if not run["rows"]:
                chance_from, deaths = float(run["chance_from"]), int(run["late_deaths"])
                return Outcome(
                    tally, int(run["work"]), runner.learnt(), chance_from, deaths, state.overdue, kept
                )
    return None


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

FIRST_RUNS = 4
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


def shared_out(
    task: Task, start: int, end: int, work_per_run: float, least: float = _LEAST_TASK
) -> Iterator[Task]:
    """A task for each run while their work is not known."""
    work = max(min((end - start) * work_per_run / _TASKS_WANTED, _MOST_TASK), least)
    size = max(1, int(work / work_per_run)) if work_per_run else 1
    return (replace(task, first=first, count=min(size, end - first)) for first in range(start, end, size))


def key_of(seed: int | None, *purpose: int) -> Ints:
    return np.random.SeedSequence(seed, spawn_key=purpose).generate_state(4, np.uint64)


class Sample:
    tally: Tally

    def __init__(self, workers: Workers, task: Task) -> None:
        self._workers, self.task = workers, task
        self.count = self.work = self.late_deaths = 0
        self.chance_from = np.inf
        """Up to this time all runs are the same."""
        self.certain = np.ones(len(task.model.watches), np.bool_)
        """The watches that close before then."""
        self.overdue = np.zeros(len(task.model.net.transitions))
        self.rows: list[Floats] = []
        self.levels = np.outer([np.inf, -np.inf], np.ones(len(task.model.watches)))
        """The lowest and the highest reward of each watch."""

    @property
    def work_per_run(self) -> float:
        return self.work / max(self.count, 1)

    def extend_to(self, count: int) -> None:
        """In waves, each of which learns from those before what a run costs."""
        while self.count < count:
            end = min(count, max(FIRST_RUNS, self.count * _GROWTH))
            for outcome in self._workers.outcomes(shared_out(self.task, self.count, end, self.work_per_run)):
                self._workers.done += outcome.tally.count
                self._add(outcome)

    def _add(self, outcome: Outcome) -> None:
        self.tally = outcome.tally.after(self.tally if self.count else None)
        self.count, self.work = self.tally.count, self.work + outcome.work
        self.chance_from = min(self.chance_from, outcome.chance_from)
        self.certain &= outcome.learnt.watches["certain"] != 0
        self.late_deaths += outcome.late_deaths
        self.overdue += outcome.overdue
        self.rows += outcome.rows
        self.levels = widened(self.levels, outcome.learnt.watches)
        self.task = outcome.learnt.taught(self.task)


def widened(levels: Floats, watches: layout.Records) -> Floats:
    return np.array([np.minimum(levels[0], watches["lowest"]), np.maximum(levels[1], watches["highest"])])
