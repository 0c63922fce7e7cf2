"""Rows and values as aligned text, HTML, CSV and JSON."""

from __future__ import annotations

import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

from spn.net.text import number_text
from spn.support.errors import SpnError

if TYPE_CHECKING:
    from pandas import DataFrame

Cell = str | float | None

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Table(NamedTuple):
    """A table for a reader. Columns after the first `left` are aligned to the right; by default none is."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    left: int | None = None
    title: str = ""

    def is_left(self, column: int) -> bool:
        return self.left is None or column < self.left


Block = str | Table


class Sheet(NamedTuple):
    """A table for a workbook. Its numbers are numbers, with each error in a column of its own."""

    name: str
    header: Sequence[str]
    rows: Iterable[Sequence[Cell]]


def blocks_text(blocks: Iterable[Block]) -> str:
    return "\n".join(f"{block}\n" if isinstance(block, str) else _text_table(block) for block in blocks)


def blocks_html(blocks: Iterable[Block]) -> str:
    parts = (f"<p>{escape(block)}</p>" if isinstance(block, str) else _html_table(block) for block in blocks)
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def sentence_html(message: str) -> str:
    """Messages start in lower case, have no full stop, and mark names with backticks."""
    if message.partition(" ")[0].isalpha():
        message = message[0].upper() + message[1:]
    return re.sub("`([^`]+)`", r"<code>\1</code>", escape(message.removesuffix("."), quote=False)) + "."


def _html_table(table: Table) -> str:
    def cell(tag: str, column: int, content: Cell) -> str:
        side = "left" if table.is_left(column) else "right"
        style = f"text-align:{side};white-space:pre;font-family:monospace"
        return f'<{tag} style="{style}">{escape(shown(content))}</{tag}>'

    head, *body = (
        "<tr>" + "".join(cell(tag, *entry) for entry in enumerate(row)) + "</tr>"
        for tag, rows in (("th", [table.header]), ("td", table.rows))
        for row in rows
    )
    title = f"<p>{escape(table.title)}</p>" if table.title else ""
    return f"{title}<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"


def _text_table(table: Table) -> str:
    lines = [[shown(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(text_width, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])

    def padded(text: str, column: int) -> str:
        space = " " * (widths[column] - text_width(text))
        return text + space if table.is_left(column) else space + text

    title = f"{table.title}\n" if table.title else ""
    return title + "".join("  ".join(map(padded, line, range(len(line)))).rstrip() + "\n" for line in lines)


def text_width(text: str) -> int:
    """In cells of a terminal."""
    if text.replace("±", "").isascii():
        return len(text)
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)


def shown(cell: Cell) -> str:
    if isinstance(cell, float):
        return "undefined" if math.isnan(cell) else f"{cell:.6g}"
    return "" if cell is None else "".join(c if c.isprintable() else " " for c in str(cell))


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    """Numbers keep every digit, an undefined one is empty, and no text can start a formula."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_csv_cell, row) for row in (header, *rows))
    return text.getvalue()


def _csv_cell(cell: Cell) -> Cell:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else number_text(cell)
    return "'" + cell if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell


def data_frame(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> DataFrame:
    try:
        from pandas import DataFrame
    except ImportError:
        raise SpnError("to_pandas needs pandas; install it with `pip install pandas`") from None
    cells = [[math.nan if cell is None else cell for cell in row] for row in rows]
    return DataFrame(cells, columns=list(header))


def json_text(data: object) -> str:
    """Strict JSON: infinity is "inf" and an undefined number is null."""
    try:
        return json.dumps(data, allow_nan=False) + "\n"  # a large result is spared a copy
    except (TypeError, ValueError):
        return json.dumps(plain_data(data), allow_nan=False) + "\n"


def flattened(data: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Cell]]:
    """Each value in nested data, with the keys that lead to it. Lists count from 1."""
    if isinstance(data, Mapping | list | tuple):
        for key, value in data.items() if isinstance(data, Mapping) else enumerate(data, 1):
            yield from flattened(value, (*path, str(key)))
    else:
        yield path, data


def plain_data(data: Any) -> Any:
    if hasattr(data, "tolist"):
        data = data.tolist()
    if isinstance(data, float) and not math.isfinite(data):
        return None if math.isnan(data) else str(data)
    if isinstance(data, Mapping):
        return {key: plain_data(value) for key, value in data.items()}
    return [plain_data(item) for item in data] if isinstance(data, list | tuple) else data
