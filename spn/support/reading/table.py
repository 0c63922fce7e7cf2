"""A table whose cells are read as text or numbers, and whose faults name their row and column."""

from __future__ import annotations

import math
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cached_property

from spn.support.errors import Location, SpnError, listing
from spn.support.files import PathLike, read_bytes
from spn.support.reading.headers import Cell, Record, Wanted, key, shown
from spn.support.reading.numerals import readings
from spn.support.reading.sheets import MAX_BYTES, Sheet, read_sheet

LARGEST = 1e15
"""No quantity of a grid comes near it, and sums of products of such numbers stay finite."""

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f]")


def read_table(
    path: PathLike, required: Sequence[str], optional: Sequence[str] = (), *, labels: Sequence[str] = ()
) -> Table:
    """Read a CSV or xlsx file with at least one row.

    `labels` are the columns of names, where `1.2` says nothing about the table's decimal mark.
    """
    if not isinstance(path, str | os.PathLike):
        raise SpnError(f"a table is the path of a CSV or xlsx file, not a {type(path).__name__}")
    file, wanted = os.fspath(path), Wanted(required, optional)
    sheet = read_sheet(read_bytes(path, MAX_BYTES), file, wanted)
    table = Table(file, sheet, wanted.positions(sheet.header, file), labels)
    if not table.rows:
        raise table.error("the table has no rows under its header; add some")
    return table


def tidy_name(text: str) -> str:
    return unicodedata.normalize("NFC", " ".join(_CONTROLS.sub(" ", text).split()))


class Table:
    """Iterates over its rows. `columns` has the wanted columns that the file holds."""

    def __init__(self, file: str, sheet: Sheet, columns: dict[str, int], labels: Sequence[str]) -> None:
        self.file, self.columns = file, columns
        self._sheet, self._labels = sheet, labels
        self._titles = [(position, key(name)) for name, position in columns.items()]
        self.rows = [Row(self, record) for record in sheet.records if not self._repeats_header(record)]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def error(self, message: str) -> SpnError:
        """An error to raise about the table as a whole."""
        return SpnError(message, Location(self.file, self._sheet.header.line))

    @property
    def unread(self) -> dict[int, Cell]:
        """The titles of the other columns, by position."""
        used = self.columns.values()
        return {i: cell for i, cell in enumerate(self._sheet.header.cells) if cell != "" and i not in used}

    @property
    def notes(self) -> tuple[str, ...]:
        """Tells the user of a guessed encoding, and which columns were not read."""
        unread = [shown(title) for title in self.unread.values()]
        listed = listing(unread)
        return self._sheet.notes + ((f"{self.file}: columns not used: {listed}",) if unread else ())

    @cached_property
    def decimal_mark(self) -> str | None:
        """The mark that the table's unambiguous numbers agree on, if they do."""
        cells = {row.cell(column) for column in self.columns if column not in self._labels for row in self}
        read = (readings(cell.removesuffix("%").rstrip()) for cell in cells if isinstance(cell, str))
        marks = {mark for values in read if len(values) == 1 for mark in values}
        if not marks and self._sheet.delimiter == ",":
            return None if any("," in str(cell) for cell in cells) else "."
        return marks.pop() if len(marks) == 1 else None

    def _repeats_header(self, record: Record) -> bool:
        cells = record.cells
        return all(i < len(cells) and key(cells[i]) == title for i, title in self._titles)


class Row:
    """`line` is the row's number as an editor or a spreadsheet shows it."""

    __slots__ = ("_cells", "_table", "line")

    def __init__(self, table: Table, record: Record) -> None:
        self._table = table
        self.line, self._cells = record

    def error(self, column: str, message: str) -> SpnError:
        """An error to raise about one cell."""
        here = Location(self._table.file, self.line, self._table.columns.get(column, -1) + 1)
        return SpnError(f"row {self.line}, column `{column}`: {message}", here)

    def cell(self, column: str) -> Cell:
        try:
            return self._cells[self._table.columns[column]]
        except LookupError:
            return ""

    def at(self, position: int) -> Cell:
        return self._cells[position] if position < len(self._cells) else ""

    def has(self, column: str) -> bool:
        """Whether the column exists and this row has something in it."""
        return self.cell(column) != ""

    def text(self, column: str) -> str:
        """The cell with single spaces and composed accents. An empty one is refused."""
        cell = self._filled(column)
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0")
        return cell if cell.isascii() and cell.isalnum() else tidy_name(cell)

    def number(
        self,
        column: str,
        *,
        minimum: float = 0.0,
        maximum: float = LARGEST,
        default: float | None = None,
    ) -> float:
        """`default` stands for a column that the table lacks; an empty cell is always refused."""
        if default is not None and column not in self._table.columns:
            return default
        cell = self._filled(column)
        if isinstance(cell, float):
            value = cell
        elif maximum == 1 and cell.endswith("%"):
            value = self.parsed(column, cell[:-1].rstrip()) / 100
        else:
            value = self.parsed(column, cell)
        if value < minimum:
            fault = "is negative" if value < 0 else "is too small"
            raise self.error(column, f"{shown(cell)} {fault}; it must be {minimum:g} or more")
        if not value <= maximum:
            raise self.error(column, f"{shown(cell)} is too large; it can be {maximum:g} at most")
        return value + 0.0  # no negative zero

    def whole(self, column: str, *, minimum: float = 0, maximum: float = LARGEST) -> int:
        value = self.number(column, minimum=minimum, maximum=maximum)
        if value != math.floor(value):
            raise self.error(column, f"{shown(self.cell(column))} must be a whole number")
        return int(value)

    def parsed(self, column: str, text: str) -> float:
        """A number that is all or part of a cell."""
        if text.removeprefix("0.").isdecimal():  # no convention puts thousands after a lone 0
            return float(text)
        values = readings(text)
        if not values:
            raise self.error(column, f"{shown(text)} is not a number; write digits only, with no unit")
        if len(set(values.values())) == 1:
            return values.popitem()[1]
        if self._table.decimal_mark is None:
            small, large = sorted(values.values(), key=abs)
            raise self.error(
                column,
                f"{shown(text)} is ambiguous: its separator may mark decimals or thousands, and the rest of"
                f" the table does not settle which; write {large:.0f} or {small:.4f}",
            )
        return values[self._table.decimal_mark]

    def _filled(self, column: str) -> Cell:
        cell = self.cell(column)
        if cell == "":
            raise self.error(column, "the cell is empty; fill it in, or delete the row if it is not data")
        return cell
