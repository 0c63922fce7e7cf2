"""A solve's result as a table, CSV and JSON."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from spn.net.text import number_text
from spn.render.digits import digits_for, with_error
from spn.render.tables import Block, Sheet, Table, text_width

if TYPE_CHECKING:
    from spn.solving.result import Result

Item = TypeVar("Item")

TIDY_COLUMNS = ("measure", "time", "value", "error")

_PAGE_WIDTH = 110
_GAP = "..."


def curves(result: Result) -> list[str]:
    """The measures that run over time."""
    return [name for name, value in result.items() if not isinstance(value, float)]


def numbers(result: Result) -> list[str]:
    return [name for name, value in result.items() if isinstance(value, float)]


def tidy_rows(result: Result) -> Iterator[tuple[str, float | None, float, float]]:
    times = result.times.tolist()
    for name, value in result.items():
        if isinstance(value, float):
            yield name, None, value, result.error[name]
        else:
            for row in zip(times, value.tolist(), result.error[name].tolist(), strict=True):
                yield name, *row
    for found in result.likeliest:
        yield f"marking {_marking_text(found)}", found["time"], found["probability"], found["error"]


def _marking_text(found: dict[str, Any]) -> str:
    return "{" + ", ".join(f"{place}={tokens}" for place, tokens in found["marking"].items()) + "}"


def result_data(result: Result) -> dict[str, Any]:
    measures = {name: {"value": value, "error": result.error[name]} for name, value in result.items()}
    data = {"method": result.method, "markings": result.markings, "times": result.times, "measures": measures}
    return data | ({"likeliest": result.likeliest} if result.likeliest else {})


def result_blocks(result: Result, most_rows: int | None = None) -> list[Block]:
    return [caption(result), *_tables(result, most_rows, digits_for(result._tolerance.finest))]


def result_sheets(result: Result) -> Iterator[Sheet]:
    if names := curves(result):
        header = [title for name in names for title in (name, f"{name}_error")]
        columns = (part[name].tolist() for name in names for part in (result.value, result.error))
        yield Sheet("over time", ["time", *header], zip(result.times.tolist(), *columns, strict=True))
    if numbers(result) or not names:
        rows = ((name, result[name], result.error[name]) for name in numbers(result))
        yield Sheet("measures", ["measure", "value", "error"], rows)
    if found := result.likeliest:
        chances = (
            ("long run" if f["time"] is None else f["time"], f["probability"], f["error"], _marking_text(f))
            for f in found
        )
        yield Sheet("likeliest markings", ["time", "probability", "error", "marking"], chances)


def meaning_of_errors(result: Result) -> str:
    """For a reader who has not seen the manual."""
    asked = f" The {result._tolerance} was asked for." if 0 < result._tolerance.finest < math.inf else ""
    if result._intervals:
        return f"The values come from simulation, and their errors are {result._intervals}.{asked}"
    return f"Each error is a bound on the distance from the true value, or a cautious estimate.{asked}"


def beyond_tolerance(result: Result) -> list[str]:
    allowed = result._tolerance.allowed
    return [name for name, value in result.items() if np.any(result.error[name] > allowed(np.asarray(value)))]


def caption(result: Result) -> str:
    parts = [f"method {result.method}"]
    if result.markings is not None:
        parts.append(f"{result.markings:,} marking{'' if result.markings == 1 else 's'}")
    if result._intervals:
        parts.append(result._intervals)
    return ", ".join(parts)


def _tables(result: Result, most_rows: int | None, digits: int) -> Iterator[Table]:
    """Tables no wider than a page. Past `most_rows`, the middle times and measures are left out."""
    names, times = _ends(curves(result), most_rows), _ends(range(len(result.times)), most_rows)
    labels = [_GAP if at is None else number_text(result.times[at]) for at in times]

    def pair(name: str | None, at: int | None) -> tuple[str, str]:
        if name is None or at is None:
            return _GAP, ""
        return with_error(result[name][at], result.error[name][at], digits)

    if names:
        by_measure = [[name or _GAP, *aligned([pair(name, at) for at in times])] for name in names]
        pages = list(_pages(["time", *labels], by_measure))
        if len(pages) > 1 and len(times) < len(names):
            by_time = [
                [f"time {label}", *aligned([pair(name, at) for name in names])]
                for label, at in zip(labels, times, strict=True)
            ]
            pages = list(_pages(["measure", *(name or _GAP for name in names)], by_time))
        yield from pages
    if names := _ends(numbers(result), most_rows):
        pairs = [with_error(result[n], result.error[n], digits) if n else (_GAP, "") for n in names]
        yield from _pages(["measure", *(name or _GAP for name in names)], [["value", *aligned(pairs)]])
    if shown := [found for found in _ends(result.likeliest, most_rows) if found]:
        chances = aligned([with_error(found["probability"], found["error"], digits) for found in shown])
        labels = ["long run" if found["time"] is None else number_text(found["time"]) for found in shown]
        rows = list(zip(labels, chances, map(_marking_text, shown), strict=True))
        yield Table(["time", "probability", "marking"], rows)


def _ends(items: Sequence[Item], most: int | None) -> list[Item | None]:
    if most is None or len(items) <= most:
        return list(items)
    return [*items[: most // 2], None, *items[-(most // 2) :]]


def aligned(pairs: Sequence[tuple[str, str]]) -> list[str]:
    """Decimal points stand under each other, and so do the errors."""
    wholes = [len(value.partition(".")[0]) if value[-1].isdigit() else 0 for value, _ in pairs]
    point = max(wholes)
    values = [
        " " * (point - whole if whole else 0) + value for whole, (value, _) in zip(wholes, pairs, strict=True)
    ]
    width = max(map(len, values))
    return [f"{v:{width}} ± {error}" if error else v for v, (_, error) in zip(values, pairs, strict=True)]


def _pages(labels: list[str], columns: list[list[str]]) -> Iterator[Table]:
    pages: list[list[list[str]]] = []
    used, margin = _PAGE_WIDTH, max(map(text_width, labels))
    for column in columns:
        width = 2 + max(map(text_width, column))
        if used + width > _PAGE_WIDTH:
            pages.append([labels])
            used = margin
        pages[-1].append(column)
        used += width
    for page in pages:
        header, *rows = zip(*page, strict=True)
        yield Table(list(header), list(rows))
