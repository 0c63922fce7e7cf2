"""Reading tables as people save them: the one reader of the grid studies and of scenarios."""

from __future__ import annotations

import csv
import difflib
import io
import math
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from spn.support.errors import LimitError, Location, SpnError, listing
from spn.support.files import PathLike, decode, plain_text, read_bytes
from spn.support.inputs import noted

if TYPE_CHECKING:
    from pandas import DataFrame

Source: TypeAlias = "PathLike | DataFrame"

# Finding the header row, and matching its cells to the columns that a study wants.

Cell = str | float

TITLE_ROWS = 200
_MISSPELT = 0.85
_TOTAL = re.compile("(grand|sub)?(total[es]?|totaal|sum(me|ma)?|gesamt)(ofall|all)?")


class Record(NamedTuple):
    line: int
    cells: Sequence[Cell]


def key(cell: Cell) -> str:
    """The same for `load_kw`, `Load (kW)` and `LOAD KW`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", str(cell)).casefold()))


def is_total(cell: Cell) -> bool:
    """Whether this is what a spreadsheet or its user calls a row of sums."""
    return bool(_TOTAL.fullmatch(key(cell)))


def shown(cell: Cell) -> str:
    """A cell, fit to quote in a message."""
    text = "".join(c if c.isprintable() else " " for c in str(cell)[:41])
    return f"`{text[:40]}{'...' if len(text) > 40 else ''}`"


@dataclass(frozen=True)
class Wanted:
    required: Sequence[str]
    optional: Sequence[str]
    exact: Sequence[str] = ()
    """More optional columns. A title that is only like one of them is let pass."""

    def score(self, record: Record) -> int:
        return len(set(map(key, self.required)).intersection(map(key, record.cells)))

    def likeliest_header(self, records: Iterable[Record]) -> Record:
        best = Record(0, ())
        for record in islice(records, TITLE_ROWS):
            best = max(best, record, key=self.score)
            if self.score(best) == len(self.required):
                break
        return best

    def positions(self, header: Record, file: str) -> dict[str, int]:
        """Where each wanted column stands. Refuses a header with one missing, doubled or misspelt."""
        if not self.score(header):
            raise SpnError(f"found no header row; it must name {', '.join(self.required)}", Location(file))
        here = Location(file, header.line)
        names = {key(name): name for name in (*self.required, *self.optional, *self.exact)}
        found: dict[str, int] = {}
        for position, cell in enumerate(header.cells):
            name = names.get(key(cell))
            if name in found:
                raise SpnError(f"the header has the column `{name}` twice; remove or rename one", here)
            if name:
                found[name] = position
        others = {key(cell): cell for cell in header.cells if key(cell) not in names}
        for name in (name for name in names.values() if name not in found and name not in self.exact):
            needed = name in self.required
            close = difflib.get_close_matches(key(name), others, 1, 0.6 if needed else _MISSPELT)
            if close:
                raise SpnError(
                    f"the header has {shown(others[close[0]])} but no column `{name}`; if that is the one,"
                    f" rename it and check its unit{'' if needed else ', and if not, give it another name'}",
                    here,
                )
            if needed:
                raise SpnError(
                    f"the header has no column `{name}`; it needs {', '.join(self.required)}", here
                )
        return found


# Numbers as they are written in different countries.

_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\uff0e": ".", "\uff0c": ","})


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    fraction = rf"(?:[{mark}]\d*)?"
    return re.compile(
        rf"[+-]?(?:(?:{thousands}|{lakhs}){fraction}|(?:\d+{fraction}|[{mark}]\d+)(?:[eE][+-]?\d+)?)"
    )


_CONVENTIONS = {
    ".": (_pattern(".", ","), re.compile("[, ']")),
    ",": (_pattern(",", "."), re.compile("[. ']")),
}


def readings(text: str) -> dict[str, float]:
    """The value under each decimal mark that makes sense of the text; `1,234` has two values."""
    text = text.translate(_SIGNS)
    return {
        mark: float(gaps.sub("", text).replace(",", "."))
        for mark, (pattern, gaps) in _CONVENTIONS.items()
        if pattern.fullmatch(text)
    }


# The header and rows of a text file or a workbook.

MAX_BYTES = 64 * 2**20
MAX_ROWS = 500_000
_MAX_UNPACKED_BYTES = 4 * MAX_BYTES
_MAX_CELLS = 20_000_000
_SHEET_ROWS = 2**20
_FRAME = "data frame"
_DELIMITERS = ",;\t|"
_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)  # around a table that was pasted from Markdown
_EXCEL_TEXT = re.compile(r'="(.*)"|\'([-+.,\d]+)')


class Sheet(NamedTuple):
    header: Record
    records: list[Record]
    delimiter: str
    """Empty for a workbook."""
    notes: tuple[str, ...] = ()


def read_sheet(data: bytes, file: str, wanted: Wanted) -> Sheet:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise SpnError("this is an old or encrypted Excel file; save it as xlsx or CSV", Location(file))
    if data.startswith(b"PK\x03\x04"):
        return _workbook_sheet(data, file, wanted)
    text, notes = decode(data, file)
    return _text_sheet(text, file, wanted)._replace(notes=tuple(notes))


def _filled(records: Iterable[Record], file: str) -> list[Record]:
    kept = list(islice((r for r in records if r.cells.count("") < len(r.cells)), MAX_ROWS + 1))
    if len(kept) > MAX_ROWS:
        raise LimitError(f"the table has over {MAX_ROWS:,} rows; split it", Location(file))
    return kept


def _trimmed(text: str) -> str:
    text = text.strip()
    marked = _EXCEL_TEXT.fullmatch(text) if text.startswith(("=", "'")) else None
    return (marked[1] or marked[2] or "").strip() if marked else text


def _text_sheet(text: str, file: str, wanted: Wanted) -> Sheet:
    lines = io.StringIO(_FENCE.sub("", text)).readlines()
    headers = {mark: wanted.likeliest_header(_leniently(lines, mark)) for mark in _DELIMITERS}
    delimiter = max(headers, key=lambda mark: wanted.score(headers[mark]))
    header = headers[delimiter]
    wanted.positions(header, file)
    records = _filled(_strictly(lines, delimiter, header, file), file)[1:]
    _check_widths(header, records, delimiter, file)
    return Sheet(header, records, delimiter)


def _leniently(lines: list[str], delimiter: str) -> Iterator[Record]:
    """Any line may start the header, whatever quotes a title leaves open."""
    for start, line in enumerate(lines):
        if line.strip():
            reader = csv.reader(lines[start : start + 20], delimiter=delimiter, skipinitialspace=True)
            try:
                yield Record(start + 1, [_trimmed(cell) for cell in next(reader)])
            except csv.Error:
                continue


def _strictly(lines: list[str], delimiter: str, header: Record, file: str) -> Iterator[Record]:
    padding = re.compile(f'" +(?=[{delimiter}\n]|$)')
    tidy = (padding.sub('"', line) if '"' in line else line for line in lines[header.line - 1 :])
    reader = csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = header.line
    try:
        for cells in reader:
            following = header.line + reader.line_num
            if following > line + 1 and any(_holds_a_row(cell, delimiter, header) for cell in cells):
                raise csv.Error
            yield Record(line, [_trimmed(cell) for cell in cells])
            line = following
    except csv.Error:
        message = f"row {line} has a quotation mark that does not enclose one cell; close or remove it"
        raise SpnError(message, Location(file, line)) from None


def _holds_a_row(cell: str, delimiter: str, header: Record) -> bool:
    """Two stray quotes make one valid cell of all the rows between them."""
    return any(part.count(delimiter) >= max(1, len(header.cells) - 1) for part in cell.split("\n")[1:])


def _check_widths(header: Record, records: list[Record], delimiter: str, file: str) -> None:
    """An unquoted comma in a cell shifts the rest of its row, perhaps into a column that is mostly empty."""
    width = max(position for position, cell in enumerate(header.cells, 1) if cell != "")
    widths = {len(cells) for _, cells in records}
    room_to_shift = delimiter == "," and any(len(c) < width or c[width - 1] == "" for _, c in records)
    for line, cells in records:
        spills = any(cells[len(header.cells) :]) or (
            any(cells[width:]) and (len(widths) > 1 and len(cells) > min(widths) and delimiter == ",")
        )
        if spills or (room_to_shift and len(cells) > max(len(header.cells), min(widths))):
            mark = "a tab" if delimiter.isspace() else f"`{delimiter}`"
            raise SpnError(
                f"row {line} has {len(cells)} cells but the header names {width}; put a cell that holds"
                f" {mark} in quotes, or name the extra column",
                Location(file, line),
            )


def _workbook_sheet(data: bytes, file: str, wanted: Wanted) -> Sheet:
    sheets = _worksheets(data, file)
    headers = {title: wanted.likeliest_header(records) for title, records in sheets.items()}
    complete = [title for title in headers if wanted.score(headers[title]) == len(wanted.required)]
    if len(complete) > 1:
        raise SpnError(
            f"the sheets {' and '.join(map(shown, complete[:2]))} both hold such a table; keep only one",
            Location(file),
        )
    title = max(headers, key=lambda title: wanted.score(headers[title]))
    header = headers[title]
    return Sheet(header, [record for record in sheets[title] if record.line > header.line], "")


def _worksheets(data: bytes, file: str) -> dict[str, list[Record]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise LimitError(f"{file} unpacks to over {_MAX_UNPACKED_BYTES >> 20} MB; save it as CSV")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {
                sheet.title: _filled(_worksheet_records(sheet, file), file) for sheet in book.worksheets
            }
    except (SpnError, MemoryError):
        raise
    except Exception:  # a damaged workbook raises whatever its zip or XML parser does
        raise SpnError(
            "this is not a readable xlsx workbook; save it as xlsx or CSV", Location(file)
        ) from None
    return sheets or {"": []}


def _worksheet_records(sheet: Any, file: str) -> Iterator[Record]:
    sheet.reset_dimensions()  # some programs state a size that leaves rows out
    cells = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(values)
        if cells > _MAX_CELLS or line > _SHEET_ROWS:
            raise LimitError(f"the sheet {shown(sheet.title)} of {file} is too large; keep only the table")
        yield Record(line, [_workbook_cell(value) for value in values])


def _workbook_cell(value: object) -> Cell:
    if isinstance(value, float):
        return value
    return "" if value is None else _trimmed(plain_text(str(value)))


def _frame_sheet(frame: DataFrame) -> Sheet:
    """Rows count from 1. An index that has a name is a column."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame

    def cell(value: Any, missing: bool) -> Cell:
        fraction = isinstance(value, Real) and not hasattr(value, "__index__")
        return "" if missing else _workbook_cell(float(str(value)) if fraction else value)

    # By column, since a row has one type, and a 0.1 of single precision is not that of double.
    columns = (map(cell, column.to_numpy(), column.isna()) for _, column in frame.items())
    records = (Record(line, cells) for line, cells in enumerate(zip(*columns, strict=True), 1))
    return Sheet(Record(0, [_workbook_cell(title) for title in frame.columns]), _filled(records, _FRAME), ",")


# A table whose cells are read as text or numbers, and whose errors name their row and column.

LARGEST = 1e15
"""No quantity of a grid comes near it, and sums of products of such numbers stay finite."""

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f]")


def is_table(source: object) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "columns")


def read_table(
    source: Source,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    labels: Sequence[str] = (),
    exact: Sequence[str] = (),
) -> Table:
    """Read a CSV or xlsx file, or a data frame of pandas, with at least one row.

    `labels` are the columns of names, where `1.2` says nothing about the table's decimal mark. `exact` are
    optional columns that an older table may have a near miss of, and must still open.
    """
    wanted = Wanted(required, optional, exact)
    if isinstance(source, str | os.PathLike):
        file = os.fspath(source)
        sheet = read_sheet(read_bytes(source, MAX_BYTES), file, wanted)
    elif hasattr(source, "columns") and hasattr(source, "isna"):
        file, sheet = _FRAME, _frame_sheet(source)
    else:
        kind = type(source).__name__
        raise SpnError(f"a table is the path of a CSV or xlsx file, or a data frame of pandas, not a {kind}")
    table = Table(file, sheet, wanted.positions(sheet.header, file), labels)
    if not table.rows:
        raise table.error("the table has no rows under its header; add some")
    return noted(table)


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
    def titles(self) -> Sequence[Cell]:
        return self._sheet.header.cells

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
            problem = "is negative" if value < 0 else "is too small"
            raise self.error(column, f"{shown(cell)} {problem}; it must be {minimum:g} or more")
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
