"""Checking that a table holds each section of a line exactly once."""

from __future__ import annotations

from collections.abc import Sequence

from spn.support.reading import Row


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
