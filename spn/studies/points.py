"""The points of a sweep, from the values to vary and from a table of scenarios."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from spn.language.parser import parse_number
from spn.support.arrays import Floats
from spn.support.errors import LimitError, Location, SpnError, did_you_mean
from spn.support.files import read_bytes
from spn.support.numeric import as_number
from spn.support.reading import (
    MAX_BYTES,
    Cell,
    Record,
    Row,
    Sheet,
    Table,
    Wanted,
    is_total,
    key,
    read_sheet,
    readings,
    shown,
)

# From the values to vary and the scenarios to a table of points.

MAX_POINTS = 1_000_000
LABEL = "scenario"

Vary = Mapping[str, Iterable[float]]
Scenarios = Iterable[Mapping[str, Any]]


class Points(NamedTuple):
    names: tuple[str, ...]
    rows: Floats
    """NaN where a scenario gives no value."""
    labels: tuple[str, ...] | None
    """The scenario of each point, where there are scenarios."""
    axes: dict[str, Floats]
    """The values that are varied one against the other."""


def points_from(vary: Vary | None, scenarios: Scenarios | None, known: Iterable[str]) -> Points:
    """Each scenario with every combination of the varied values. The last name changes fastest."""
    if not isinstance(vary, Mapping | None):
        raise SpnError("vary must map names to values, as in {'q': [0, 0.5, 1]}; for a table use scenarios=")
    if not vary and scenarios is None:
        raise SpnError("there is nothing to sweep; give --vary NAME=START:STOP:STEP or --scenarios TABLE")
    axes = {str(name): listed_values(str(name), values) for name, values in (vary or {}).items()}
    names, rows, labels = _scenario_rows([{}] if scenarios is None else scenarios, LABEL in known)
    for name in axes.keys() & set(names):
        raise SpnError(f"`{name}` is both varied and in the scenarios; keep one of them")
    each = math.prod(map(len, axes.values()))
    if len(rows) * each > MAX_POINTS:
        raise _too_many()
    for values in axes.values():
        rows = np.column_stack([np.repeat(rows, len(values), axis=0), np.tile(values, len(rows))])
    repeated = None if scenarios is None else tuple(label for label in labels for _ in range(each))
    return Points((*names, *axes), rows, repeated, axes)


def _too_many() -> LimitError:
    return LimitError(f"the study has over {MAX_POINTS:,} points; use larger steps, or split it")


def _listed(items: Iterable[Any]) -> list[Any]:
    listed = list(islice(items, MAX_POINTS + 1))
    if len(listed) > MAX_POINTS:
        raise _too_many()
    return listed


def listed_values(name: str, values: Any) -> Floats:
    is_list = isinstance(values, Iterable) and not isinstance(values, str | bytes)
    listed = _listed(values) if is_list and getattr(values, "shape", None) != () else [values]
    numbers = np.array([as_number(value, f"a value of `{name}`") for value in listed])
    if not listed or np.isnan(numbers).any():
        raise SpnError(f"`{name}` has {'an undefined value' if listed else 'no values'}; give it numbers")
    return numbers


def _scenario_rows(scenarios: Any, label_is_parameter: bool) -> tuple[tuple[str, ...], Floats, list[str]]:
    if hasattr(scenarios, "columns") and hasattr(scenarios, "to_dict"):
        scenarios = scenarios.to_dict("records")
    records = _listed(scenarios) if isinstance(scenarios, Iterable) else []
    if not records or not all(isinstance(record, Mapping) for record in records):
        raise SpnError("scenarios must be a DataFrame or a list such as [{'p': 1}, {'p': 0.5, 'q': 1}]")
    label = None if label_is_parameter else LABEL
    names = list({name: None for record in records for name in record if name != label})
    rows, labels = np.full((len(records), len(names)), np.nan), []
    for position, record in enumerate(records):
        given = record.get(label)
        labels.append(str(position + 1 if given is None or given != given else given))
        for column, name in enumerate(names):
            if record.get(name) is not None:
                rows[position, column] = as_number(record[name], f"`{name}` of scenario {labels[-1]}")
    return tuple(map(str, names)), rows, labels


# Reading a table of scenarios: a column for each parameter, and perhaps one of names.

_LABEL_TITLES = (LABEL, "name", "label", "case", "id")
_AS_IN_A_MODEL = re.compile(r"-?(inf|\d+ */ *\d+)")


class _Parameters(Wanted):
    """Any of the columns will do, and a title as written goes before one that only looks alike."""

    @cached_property
    def _titles(self) -> dict[str, str | None]:
        titles: dict[str, str | None] = {}
        for name in self.required:
            titles[key(name)] = None if key(name) in titles else name
        return titles | {name: name for name in self.required}

    def parameter(self, cell: Cell) -> str | None:
        written = unicodedata.normalize("NFC", "".join(str(cell).split()))
        return self._titles.get(written) or self._titles.get(key(cell))

    def score(self, record: Record) -> int:
        return len(set(map(self.parameter, record.cells)) - {None})

    def positions(self, header: Record, file: str) -> dict[str, int]:
        found: dict[str, int] = {}
        for position, name in enumerate(map(self.parameter, header.cells)):
            if name and found.setdefault(name, position) != position:
                raise SpnError(f"the header has `{name}` twice; remove one", Location(file, header.line))
        if not found:
            names = ", ".join(self.required[:12]) or "none"
            raise SpnError(f"found no header row that names a parameter; the net has {names}", Location(file))
        return found


def read_scenarios(
    file: str, parameters: Sequence[str], places: Sequence[str] = ()
) -> tuple[list[dict[str, float | str | None]], tuple[str, ...]]:
    """The rows, and notes. An empty cell leaves its parameter alone.

    A place gives way to any other title that looks like it.
    """
    taken = {*map(key, parameters), *_LABEL_TITLES}
    wanted = _Parameters([*parameters, *(place for place in places if key(place) not in taken)], ())
    sheet = read_sheet(read_bytes(file, MAX_BYTES), file, wanted)
    columns = wanted.positions(sheet.header, file)
    label = _label_column(sheet, wanted, file)
    labelled = {} if label is None or LABEL in columns else {LABEL: label}
    table = Table(file, sheet, columns | labelled, list(labelled))
    totals = [row for row in table if is_total(row.at(0)) or is_total(row.cell(LABEL))]
    kept = [row for row in table if row not in totals]
    if not kept:
        raise table.error("the table has no rows under its header; add some")
    if _sums_the_rest(kept, columns, bool(labelled)):
        totals.append(kept.pop())
    rows = [
        {name: _value(row, name) for name in columns}
        | {name: row.text(name) for name in labelled if row.has(name)}
        for row in kept
    ]
    notes = [
        f"{file}: row {row.line} holds totals and is left out; if it is a scenario, give it another name"
        for row in totals
    ]
    return rows, (*sheet.notes, *notes)


def _sums_the_rest(rows: list[Row], columns: Iterable[str], labelled: bool) -> bool:
    """Whether the last row alone has no name, and each of its numbers is the sum of those above it."""
    *above, last = rows
    if not labelled or len(above) < 2 or last.has(LABEL) or not all(row.has(LABEL) for row in above):
        return False
    sums = [(_value(last, name), sum(_value(row, name) or 0.0 for row in above)) for name in columns]
    return all(math.isclose(given, total, rel_tol=1e-6) for given, total in sums if given is not None)


def _label_column(sheet: Sheet, wanted: _Parameters, file: str) -> int | None:
    """Columns of text are remarks. One of numbers is refused, since it may be a misspelt parameter."""
    titled, textual = [], []
    for position, title in enumerate(sheet.header.cells):
        cells = [
            r.cells[position] for r in sheet.records if position < len(r.cells) and r.cells[position] != ""
        ]
        if wanted.parameter(title) or not cells:
            continue
        if key(title) in _LABEL_TITLES or (position == 0 and title == ""):
            titled.append(position)
        elif not any(map(_is_number, cells)):
            textual.append(position)
        else:
            hint = did_you_mean(str(title), wanted.required) or f"; remove it, or call it `{LABEL}`"
            raise SpnError(
                f"the column {shown(title)} is no parameter of the net{hint}",
                Location(file, sheet.header.line, position + 1),
            )
    titled.sort(key=lambda position: key(sheet.header.cells[position]) not in _LABEL_TITLES[:-1])
    return next(iter(titled + textual), None)


def _is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(_AS_IN_A_MODEL.fullmatch(cell) or readings(cell.rstrip("% ")))


def _value(row: Row, name: str) -> float | None:
    cell = row.cell(name)
    if isinstance(cell, str) and _AS_IN_A_MODEL.fullmatch(cell):
        value = parse_number(cell, "<scenarios>")
        if math.isnan(value):
            raise row.error(name, f"{shown(cell)} is undefined; write a number")
        return value
    if isinstance(cell, str) and cell.endswith("%"):
        return row.parsed(name, cell[:-1].rstrip()) / 100
    return row.number(name, minimum=-math.inf, maximum=math.inf) if row.has(name) else None
