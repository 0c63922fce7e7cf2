"""A result as an Excel workbook: its tables with every digit, and then what they were made from."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count, islice
from typing import TYPE_CHECKING, Any

from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter

from spn.render.document import MADE_BY, Document
from spn.render.tables import Cell, Sheet, text_width

if TYPE_CHECKING:
    from spn.render.report import Report

MOST_CELLS = 2_000_000
"""In one sheet."""
_MOST_ROWS, _MOST_COLUMNS, _LONGEST_TEXT, _LONGEST_TITLE = 1_048_576, 16_384, 32_767, 31  # Excel's limits
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NOT_IN_TITLES = re.compile(r"[][\\/*?:'\x00-\x1f]")
_NUMBER_WIDTH, _WIDEST, _ROWS_MEASURED = 14, 100, 200
_BOLD, _WRAPPED = Font(bold=True), Alignment(wrap_text=True, vertical="top")


def workbook(report: Report) -> tuple[bytes, list[str]]:
    """The file, and notes on what it lacks."""
    document, book = Document(report), Workbook(write_only=True)
    book.properties.creator = MADE_BY
    has_errors = False
    for sheet in report._sheets():
        _add(book, document, sheet)
        has_errors |= any(title.endswith("error") for title in sheet.header)
    first_of_inputs = len(book.worksheets)
    if document.parameters and document.parameters.rows:
        _add(book, document, Sheet("parameters", document.parameters.header, document.parameters.rows))
    for table in document.data:
        _add(book, document, Sheet(f"input {table.title.rpartition('.')[0]}", table.header, table.rows))
    if document.text:
        _add(book, document, Sheet("model", ["text"], ([line] for line in document.text.splitlines())))
    about = _add(book, document, Sheet("about", ["item", "value"], _about(document, report, has_errors)))
    book.move_sheet(about.title, first_of_inputs - book.index(about))
    if document.warnings or document.left_out:  # it opens there; a script still finds the results first
        book.active = first_of_inputs
    file = io.BytesIO()
    book.save(file)
    return file.getvalue(), document.left_out


def _about(document: Document, report: Report, has_errors: bool) -> Iterator[Sequence[Cell]]:
    yield from (["WARNING", text] for text in document.warnings)
    yield from (["left out", text] for text in document.left_out)
    yield ["study", " of ".join(filter(None, (document.study, document.subject)))]
    yield ["made by", MADE_BY]
    yield from (["summary", line] for line in report._summary())
    if has_errors:
        yield ["errors", report._meaning_of_errors()]
    yield from document.inputs.rows
    yield from (["note", text] for text in document.notes)


def _add(book: Workbook, document: Document, table: Sheet) -> Any:
    sheet, rows = book.create_sheet(_title(table.name, book.sheetnames)), iter(table.rows)
    header, first = table.header[:_MOST_COLUMNS], list(islice(rows, _ROWS_MEASURED))
    for at, column in enumerate(zip(header, *first, strict=False), 1):
        widest = max(text_width(cell) if isinstance(cell, str) else _NUMBER_WIDTH for cell in column)
        sheet.column_dimensions[get_column_letter(at)].width = 2 + min(widest, _WIDEST)
    sheet.freeze_panes = "A2"

    def cells(row: Iterable[Cell]) -> list[Any]:
        return [_cell(sheet, document, value) for value in islice(row, _MOST_COLUMNS)]

    titles = cells(map(str, header))
    for title in filter(None, titles):
        title.font = _BOLD
    sheet.append(titles)
    most, rest = min(_MOST_ROWS - 2, MOST_CELLS // max(1, len(header))), chain(first, rows)
    for row in islice(rest, most):
        sheet.append(cells(row))
    for cut, held in (
        (next(rest, None) is not None, f"{most:,} rows"),
        (len(header) < len(table.header), f"{len(header):,} columns"),
    ):
        if cut:
            document.left_out.append(
                f"the sheet `{sheet.title}` has only its first {held}; CSV and JSON hold all"
            )
            sheet.append(cells(document.left_out[-1:]))
    return sheet


def _title(name: str, taken: list[str]) -> str:
    name = _NOT_IN_TITLES.sub(" ", _NOT_IN_XML.sub(" ", name)).strip() or "table"
    endings = chain([""], (f" {number}" for number in count(2)))
    titles = (name[: _LONGEST_TITLE - len(ending)] + ending for ending in endings)
    return next(title for title in titles if title.lower() not in map(str.lower, taken))


def _cell(sheet: Any, document: Document, value: Any) -> Any:
    """As in CSV, an undefined number is empty, and infinity is `inf`."""
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float) and not math.isfinite(value):
        value = None if math.isnan(value) else str(value)
    if isinstance(value, float) and float(f"{value:.16g}") != value:  # openpyxl would drop the last digit
        cell = WriteOnlyCell(sheet, repr(value))
        cell.data_type = "n"
        return cell
    if not isinstance(value, str):
        return value
    text = _NOT_IN_XML.sub(" ", document.private(value))
    if len(text) > _LONGEST_TEXT:
        text = text[: _LONGEST_TEXT - 20] + " ... (cut to fit)"
    cell = WriteOnlyCell(sheet, text)
    cell.data_type = "s"  # never a formula or an error code
    if text.startswith(("=", "+", "-", "@")):
        cell.quotePrefix = True  # nor does it become one when someone edits it
    if len(text) > _WIDEST:
        cell.alignment = _WRAPPED
    return cell
