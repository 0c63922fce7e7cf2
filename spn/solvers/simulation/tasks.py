"""A task makes a range of runs, wherever it is sent. Its outcome depends on nothing but itself."""

from __future__ import annotations

from dataclasses import dataclass, replace
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from spn.solvers.simulation.engine import layout
from spn.solvers.simulation.engine.inspection import Inspector, Stop, stop_of
from spn.solvers.simulation.engine.model import Model
from spn.solvers.simulation.engine.runs import advance
from spn.solvers.simulation.statistics.moments import Tally
from spn.support.arrays import Bools, Floats, Ints

NO_KICKS, EARLY_KICKS, LATE_KICKS, FAR_KICKS = range(-1, 3)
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
    kicks: int = NO_KICKS
    kick_range: tuple[int, int] = (1, 32)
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


class Probed(NamedTuple):
    """The probes that came to force something."""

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
        if reason in (layout.FIRING_FAULT, layout.WATCH_FAULT):
            return stop_of(
                state, "firing" if reason == layout.FIRING_FAULT else "watch", [int(run["culprit"])]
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


def probe(task: Task, cancelled: Event | None = None) -> Probed | None:
    """A probe that meets a fault is dropped: so far out, a sound model's rates may overflow."""
    model, state = _prepared(task, task.count)
    run, inspector = state.run[0], Inspector(model, state, task.effort)
    while not (cancelled and cancelled.is_set()):
        reason = advance(model.net, model.tables, state, int(run["work"]) + _SLICE)
        if reason in (layout.FIRING_FAULT, layout.WATCH_FAULT):
            inspector.drop()
        elif reason == layout.INSPECT:
            inspector.cut_short()
        elif reason == layout.FULL:
            made = state.odds[:, 0] > 0
            rows, odds = state.rows[made], state.odds[made]
            values = _batched(rows) if task.lead and len(rows) else rows
            return Probed(values, odds, int(run["work"]), state.watches["verdict"].copy())
    return None


def _prepared(task: Task, rows: int) -> tuple[Model, layout.State]:
    model = replace(task.model, net=_writable(task.model.net), tables=_writable(task.model.tables))
    state = model.new_state(rows, task.key)
    run = state.run[0]
    run["number"], run["rows"], run["patience"] = task.first, rows, task.patience
    run["lead"], run["kick_at"], run["keeping"] = task.lead, task.kicks, task.keeping
    run["least_kicks"], run["most_kicks"] = task.kick_range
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
