"""Noting the tables that a study reads, so that its report can show them as they were then."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from spn.support.reading import Table

_read: ContextVar[list[Table]] = ContextVar("tables read")


@contextmanager
def tables_read() -> Iterator[list[Table]]:
    outer = _read.set([])
    try:
        yield _read.get()
    finally:
        _read.reset(outer)


def noted(table: Table) -> Table:
    _read.get([]).append(table)
    return table
