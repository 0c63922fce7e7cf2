"""A sweep's result: its text, the class, and how batches are gathered into it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from spn.net.model import flatten
from spn.net.text import number_text
from spn.render.digits import with_error
from spn.render.origin import value_text
from spn.render.report import Records, Report
from spn.render.results import aligned
from spn.render.tables import Block, Table
from spn.solving.result import UnknownMeasure
from spn.studies.dispatch import FAILED, OK, TOLERANCE, UNSOLVED, Batch, Job
from spn.studies.journal import Journal
from spn.studies.points import LABEL, Points
from spn.support.arrays import Floats
from spn.support.errors import LimitError, SpnError, did_you_mean

if TYPE_CHECKING:
    from spn.render.canvas import Canvas


# A sweep as a table, CSV and JSON, and what to say of its problems.

_ROWS_AT_ONCE = 20_000
_PROBLEMS_SHOWN = 10
_OUTCOMES = {FAILED: "failed", UNSOLVED: "went unsolved", TOLERANCE: "missed the tolerance"}


def columns(sweep: Sweep) -> dict[str, Any]:
    """Where two columns would share a name, the later one gets `_` added."""
    each = _rows_each(sweep)
    named = _keys(sweep)
    for name in sweep:
        for title, array in ((name, sweep.value[name]), (f"{name}_error", sweep.error[name])):
            named.append((title, array.ravel() if array.ndim == 2 else array.repeat(each)))
    if sweep.problems:
        messages = [sweep.problems.get(point, "") for point in range(len(sweep.status))]
        named += [("status", _texts(sweep.status, each)), ("message", _texts(messages, each))]
    table: dict[str, Any] = {}
    for title, column in named:
        while title in table:
            title += "_"
        table[title] = column
    return table


def _over_time(sweep: Sweep) -> bool:
    return any(array.ndim == 2 for array in sweep.values())


def _rows_each(sweep: Sweep) -> int:
    return len(sweep.times) if _over_time(sweep) else 1


def _texts(texts: Any, each: int) -> Any:
    return np.array(texts, object).repeat(each)


def _keys(sweep: Sweep) -> list[tuple[str, Any]]:
    """The columns that tell the rows apart."""
    each = _rows_each(sweep)
    keys = [] if sweep.scenarios is None else [(LABEL, _texts(sweep.scenarios, each))]
    keys += [(name, values.repeat(each)) for name, values in sweep.points.items()]
    return [*keys, ("time", np.tile(sweep.times, len(sweep.status)))] if _over_time(sweep) else keys


def _rows(table: Mapping[str, Any]) -> Iterator[tuple[Any, ...]]:
    for start in range(0, max(map(len, table.values()), default=0), _ROWS_AT_ONCE):
        yield from zip(*(c[start : start + _ROWS_AT_ONCE].tolist() for c in table.values()), strict=True)


def sweep_records(sweep: Sweep) -> Records:
    table = columns(sweep)
    return list(table), _rows(table)


def sweep_data(sweep: Sweep) -> dict[str, Any]:
    params = {name: values.tolist() for name, values in sweep.points.items()}
    measures = {name: (sweep.value[name].tolist(), sweep.error[name].tolist()) for name in sweep}
    points = [
        {
            LABEL: sweep.scenarios and sweep.scenarios[at],
            "params": {name: values[at] for name, values in params.items()},
            "status": status,
            "message": sweep.problems.get(at),
            "markings": sweep.markings[at],
            "measures": {name: {"value": v[at], "error": e[at]} for name, (v, e) in measures.items()},
        }
        for at, status in enumerate(sweep.status)
    ]
    return {"method": sweep.method, "seed": sweep.seed, "times": sweep.times, "points": points}


def sweep_blocks(sweep: Sweep, most_rows: int | None) -> list[Block]:
    """Past `most_rows`, the middle rows are left out."""
    each = _rows_each(sweep)
    shown = np.arange(len(sweep.status) * each)
    cut = most_rows // 2 if most_rows and len(shown) > most_rows else 0
    if cut:
        shown = np.r_[shown[:cut], shown[-cut:]]
    statuses = _texts(sweep.status, each)[shown].tolist()
    table = [[name, *map(_key_text, column[shown].tolist())] for name, column in _keys(sweep)]
    for name in sweep:
        at = shown if sweep[name].ndim == 2 else shown // each
        cells = zip(sweep[name].ravel()[at].tolist(), sweep.error[name].ravel()[at].tolist(), strict=True)
        pairs = [
            ("-", "") if status in (FAILED, UNSOLVED) else with_error(*cell)
            for status, cell in zip(statuses, cells, strict=True)
        ]
        table.append([name, *aligned(pairs)])
    if sweep.problems:
        table.append(["status", *statuses])
    header, *rows = zip(*table, strict=True)
    if cut:
        rows.insert(cut, ("...",) * len(header))
    return [_caption(sweep), Table(header, rows)]


def _key_text(key: str | float) -> str:
    return key if isinstance(key, str) else "-" if key != key else number_text(key)


def _caption(sweep: Sweep) -> str:
    count = len(sweep.status)
    caption = f"method {sweep.method}, {count:,} point{'' if count == 1 else 's'}"
    return caption if sweep.seed is None else f"{caption}, seed {sweep.seed}, 95% intervals"


def shortfall(sweep: Sweep, noun: str = "point") -> str:
    counts = Counter(sweep.status)
    parts = [f"{counts[status]:,} {outcome}" for status, outcome in _OUTCOMES.items() if counts[status]]
    return f"of {len(sweep.status):,} {noun}{'' if len(sweep.status) == 1 else 's'}, {' and '.join(parts)}"


def problem_lines(sweep: Sweep, most: int = _PROBLEMS_SHOWN) -> list[str]:
    """Points with the same message share a line."""
    by_message: dict[str, list[int]] = {}
    for at, message in sweep.problems.items():
        by_message.setdefault(message, []).append(at)
    lines = []
    for message, (first, *others) in list(by_message.items())[:most]:
        where = [f"{name}={_key_text(values[first])}" for name, values in sweep.points.items()]
        if sweep.scenarios is not None:
            where.insert(0, f"scenario {sweep.scenarios[first]!r}")
        lines.append(f"at {', '.join(where)}{f' and {len(others):,} more' if others else ''}: {message}")
    if len(by_message) > most:
        lines.append("JSON output holds the messages of all points")
    return lines


def problem_data(sweep: Sweep) -> list[dict[str, Any]]:
    """For the JSON of a study that does not list all its points."""
    return [
        {
            "params": {name: x[at] for name, x in sweep.points.items()},
            "status": sweep.status[at],
            "message": text,
        }
        for at, text in sweep.problems.items()
    ]


def few_notes(notes: Sequence[str]) -> tuple[str, ...]:
    """A note that holds a number may differ at each of thousands of points."""
    more = len(notes) - _PROBLEMS_SHOWN
    return (*notes[:_PROBLEMS_SHOWN], *([f"the solves have {more:,} more notes"] if more > 0 else []))


# What a sweep returns.


def known_measure(name: str, measures: Mapping[str, object]) -> str:
    if name not in measures:
        hint = did_you_mean(str(name), measures) or f"; it has {', '.join(measures) or 'none'}"
        raise UnknownMeasure(f"the study has no measure `{name}`{hint}")
    return name


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Report, Mapping[str, Floats]):
    """Maps each measure to an array: a row for each point and, if it runs over time, a column a time.

    Its flat table has a row for each point and time.
    """

    method: str
    seed: int | None
    """That of every point of a simulated sweep."""
    times: Floats
    points: dict[str, Floats]
    """The value of each swept parameter at each point."""
    scenarios: tuple[str, ...] | None
    """The name of each point's scenario, if there were scenarios."""
    value: dict[str, Floats]
    """NaN at a point that has no result, or not this measure."""
    error: dict[str, Floats]
    markings: tuple[int | None, ...]
    status: tuple[str, ...]
    """`ok`, `tolerance` (missed; the best result is kept), `failed`, or `unsolved` (worth another try)."""
    problems: dict[int, str]
    """The message of each point that is not `ok`, by its position."""
    notes: tuple[str, ...]
    _axes: dict[str, Floats]

    def __getitem__(self, name: str) -> Floats:
        return self.value[known_measure(name, self.value)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.value)

    def __len__(self) -> int:
        return len(self.value)

    __eq__ = object.__eq__

    def _blocks(self, most_rows: int | None) -> list[Block]:
        return sweep_blocks(self, most_rows)

    def _records(self) -> Records:
        return sweep_records(self)

    def _json(self) -> object:
        return sweep_data(self)

    def _draw(self, canvas: Canvas) -> None:
        from spn.studies.sweep_plot import draw_sweep

        draw_sweep(canvas, self)

    def _warnings(self) -> list[str]:
        return [*super()._warnings(), *([shortfall(self), *problem_lines(self)] if self.problems else [])]

    def _varied(self) -> dict[str, str]:
        phrases = dict.fromkeys(self.points, "as in each scenario")
        return phrases | {name: f"swept: {value_text(values)}" for name, values in self._axes.items()}


def only_points(sweep: Sweep, kept: list[int]) -> Sweep:
    arrays: dict[str, Any] = {
        field: {name: array[kept] for name, array in getattr(sweep, field).items()}
        for field in ("points", "value", "error")
    }
    part = replace(
        sweep,
        scenarios=sweep.scenarios and tuple(sweep.scenarios[at] for at in kept),
        markings=tuple(sweep.markings[at] for at in kept),
        status=tuple(sweep.status[at] for at in kept),
        problems={new: sweep.problems[at] for new, at in enumerate(kept) if at in sweep.problems},
        **arrays,
    )
    vars(part)["_origin"] = sweep._origin
    return part


# Gathering batches, in whatever order they come, into a sweep's result.

MAX_VALUES = 20_000_000


def check_size(points: int, values_each: int) -> None:
    if points * values_each > MAX_VALUES:
        raise LimitError(
            f"the study would hold over {MAX_VALUES:,} values; ask for fewer points, times or measures"
        )


class Tally:
    def __init__(self, job: Job, points: Points) -> None:
        self.job, self.points = job, points
        size = len(points.rows)
        self.count = 0
        self._status = np.full(size, UNSOLVED, object)
        self._messages = np.full(size, "the work was interrupted", object)
        self._markings = np.full(size, None, object)
        self._value: dict[str, Floats] = {}
        self._error: dict[str, Floats] = {}
        self._methods: set[str] = set()
        self._resumed: list[str] = []
        # Each with the first point that has it, so that the order of arrival leaves no trace.
        self._notes: dict[tuple[str, ...], int] = {}
        self._layouts: dict[tuple[str, ...], int] = {}

    def resume(self, journal: Journal) -> None:
        for batch in journal.batches():
            self.add(batch)
        self.count = len(self._status) - len(self.missing())
        if self.count:
            self._resumed = [
                f"{self.count:,} of {len(self._status):,} points came from the journal",
                *journal.notes,
            ]

    def missing(self) -> list[int]:
        return np.flatnonzero(self._status == UNSOLVED).tolist()

    def add(self, batch: Batch) -> None:
        at = np.array(batch.indices, int)
        for name, value, error in batch.measures:
            if name not in self._value:
                self._add_measure(name, value.shape[1:])
            self._value[name][at], self._error[name][at] = value, error
        if batch.method is not None:
            self._methods.add(batch.method)
            self._markings[at] = batch.markings
            layout = tuple(name for name, _, _ in batch.measures)
            for firsts, key in ((self._notes, tuple(batch.notes)), (self._layouts, layout)):
                firsts[key] = min(firsts.get(key, len(self._status)), *batch.indices)
        self._messages[at], self._status[at] = batch.message, batch.status
        self.count += len(at)

    def _add_measure(self, name: str, shape: tuple[int, ...]) -> None:
        size = len(self._status)
        check_size(size, sum(array[0].size for array in self._value.values()) + int(np.prod(shape)))
        self._error[name], self._value[name] = np.full((2, size, *shape), np.nan)

    def result(self, noted: float = math.inf) -> Sweep:
        """It has the notes of the first `noted` points."""
        names, options = self._measure_order(), self.job.options
        keys = sorted(
            (key for key, first in self._notes.items() if first < noted), key=self._notes.__getitem__
        )
        notes = [*(note for key in keys for note in key), *self._resumed]
        faulty = np.flatnonzero(self._status != OK).tolist()
        return Sweep(
            method=next(iter(self._methods)) if len(self._methods) == 1 else options["method"],
            seed=options["seed"] if options["method"] == "simulate" else None,
            times=options["times"],
            points=dict(zip(self.points.names, self._filled_rows().T, strict=True)),
            scenarios=self.points.labels,
            value={name: self._value[name] for name in names},
            error={name: self._error[name] for name in names},
            markings=tuple(self._markings),
            status=tuple(self._status),
            problems=dict(zip(faulty, self._messages[faulty], strict=True)),
            notes=tuple(dict.fromkeys(notes)),
            _axes=self.points.axes,
        )

    def _measure_order(self) -> list[str]:
        """Sizes change a family of measures. A new member goes after the one that it follows."""
        order: list[str] = []
        for layout in sorted(self._layouts, key=self._layouts.__getitem__):
            known, position = {name: at for at, name in enumerate(order)}, -1
            places: dict[str, tuple[int, int]] = {name: (at, -1) for name, at in known.items()}
            for step, name in enumerate(layout):
                position = known.get(name, position)
                places.setdefault(name, (position, step))
            order = sorted(places, key=places.__getitem__)
        return order

    def _filled_rows(self) -> Floats:
        """Where a scenario gives no value, the one that the net used."""
        job, rows = self.job, self.points.rows.copy()
        for index in np.flatnonzero(np.isnan(rows).any(axis=1) & (self._status != UNSOLVED)):
            with suppress(SpnError):
                flat = flatten(job.net, job.params_at(rows[index].tolist()))
                used = {**dict(zip(flat.places, flat.initial, strict=True)), **flat.parameters}
                rows[index] = [used.get(name, np.nan) for name in job.names]
        return rows
