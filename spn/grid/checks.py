"""What all grid studies check in their options and tables."""

from __future__ import annotations

import re
from collections.abc import Container, Iterator, Mapping, Sequence
from itertools import pairwise
from numbers import Integral, Real

from spn.support.errors import SpnError
from spn.support.reading import Cell, Row, Table, key, shown

HOURS_PER_YEAR = 8760

# Checking the numbers that a study is given as options.


def checked_amount(what: str, value: object, most: float = float("inf")) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= most or value == float("inf"):
        span = "of 0 or more" if most == float("inf") else f"from 0 to {most:g}"
        raise SpnError(f"{what} must be a number {span}, not {value!r}")
    return float(value)


def whole(what: str, value: object, least: int, most: int | None = None) -> int:
    if isinstance(value, Integral) and least <= int(value) and (most is None or int(value) <= most):
        return int(value)
    span = f"from {least:,} on" if most is None else f"from {least:,} to {most:,}"
    raise SpnError(f"{what} must be a whole number {span}, not {value!r}")


# Refusing the columns that a study does not read, although they would change its answer.
#
# The patterns match whole titles, in lower case and without spaces or punctuation.

_UNIT = "(in)?(h|hrs?|hours?|min|mins|minutes?|d|days?)?"
_MEAN = "(mean|average|avg|expected)?"
REPAIR_TIME = (
    f"{_MEAN}(mttr|ttr|(time|hours)to(repair|restore)|(repair|restoration|outage|down)(time|duration)"
    f"|repair(s|rate)?|outage(?=h)){_UNIT}"
)
SWITCHING_TIME = f"{_MEAN}switching(time)?{_UNIT}"
FAILED = "(is|has)?(failed|faulted|faulty|damaged|broken|down|outofservice)"
OPEN = "(is)?(normallyopen|open|tie|tieswitch)"
PROTECTION = "protection|fused?|fuses|breaker|recloser|switch|switches|disconnector|sectionali[sz]er"

_END = "(node|bus)?(id)?"
_NOTHING = {"", "0", "00", "no", "n", "false", "none"}


def refuse_unread(table: Table, remedies: Mapping[str, str], harmless: Container[str] = _NOTHING) -> None:
    """`remedies` says, by pattern, what to do. A column passes if all its cells are `harmless`."""
    for pattern, remedy in remedies.items():
        for position, title in table.unread.items():
            if re.fullmatch(pattern, key(title)) and any(key(r.at(position)) not in harmless for r in table):
                raise table.error(
                    f"the column {shown(title)} is not read, but would change the answer; {remedy};"
                    " if it means something else, give it another name"
                )


def refuse_branches(table: Table, lines: Sequence[Sequence[Row]], remedy: str) -> None:
    """Where the table says how its sections connect, the rows of each line must form a chain."""
    start, end = (_position(table, name + _END) for name in ("(from|start)", "(to|end)"))
    parent = _position(table, "(parent|fedby|fedfrom)(section)?(id)?")
    for rows in lines:
        if start is not None and end is not None:
            # A line may be written from either end, so the direction that holds longer counts.
            broken = max(_chained(rows, start, end), _chained(rows, end, start))
        elif parent is not None:
            broken = _chained(rows, parent, table.columns["section"])
        else:
            return
        if broken < len(rows):
            raise rows[broken].error(
                "section",
                f"this section does not continue that of row {rows[broken - 1].line}, so the table is not one"
                f" chain; {remedy}",
            )


def _position(table: Table, pattern: str) -> int | None:
    return next((at for at, title in table.unread.items() if re.fullmatch(pattern, key(title))), None)


def _chained(rows: Sequence[Row], start: int, end: int) -> int:
    """How many rows, from the first, each begin where the last one ended and lead somewhere new."""
    seen = {_name(rows[0].at(start)), _name(rows[0].at(end))}
    for count, (before, row) in enumerate(pairwise(rows), 1):
        near, far = _name(row.at(start)), _name(row.at(end))
        if (near and near != _name(before.at(end))) or (far and far in seen):
            return count
        seen.add(far)
    return len(rows)


def _name(cell: Cell) -> str:
    return str(cell).casefold().removesuffix(".0")


# Checking that a table holds each section of a line exactly once.


def in_section_order(rows: Sequence[Row], of: str = "") -> list[Row]:
    """Refuses numbers other than 1, 2, ... `of` names the line in messages."""
    by_number: dict[int, Row] = {}
    for row in rows:
        number = row.whole("section", minimum=1)
        if number in by_number:
            message = f"section {number}{of} is repeated from row {by_number[number].line}; keep one of them"
            raise row.error("section", message)
        by_number[number] = row
    numbers = sorted(by_number)
    for expected, number in enumerate(numbers, 1):
        if number != expected:
            message = f"section {expected}{of} is missing before section {number}; number them 1, 2, 3, ..."
            raise by_number[number].error("section", message)
    return [by_number[number] for number in numbers]


def distinct(table: Table, column: str) -> Iterator[tuple[Row, str]]:
    """Each row with its name, which no other row may have."""
    first: dict[str, Row] = {}
    for row in table:
        name = row.text(column)
        earlier = first.setdefault(name.casefold(), row)
        if earlier is not row:
            raise row.error(column, f"`{name}` is repeated from row {earlier.line}; keep one row for it")
        yield row, name
