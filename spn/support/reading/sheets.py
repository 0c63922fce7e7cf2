"""The header and rows of a text file or a workbook."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from spn.support.errors import LimitError, Location, SpnError
from spn.support.files import decode, plain_text
from spn.support.reading.headers import Cell, Record, Wanted, shown

MAX_BYTES = 64 * 2**20
MAX_ROWS = 500_000
_MAX_UNPACKED_BYTES = 4 * MAX_BYTES
_MAX_CELLS = 20_000_000
_SHEET_ROWS = 2**20
_DELIMITERS = ",;\t|"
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
    lines = io.StringIO(text).readlines()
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
