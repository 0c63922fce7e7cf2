"""Rows and values as aligned text, CSV and JSON."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from spn.net.text import number_text
from spn.support.errors import SpnError

if TYPE_CHECKING:
    from pandas import DataFrame

Cell = str | float | None

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def text_table(header: Sequence[str], rows: Iterable[Sequence[Cell]], *, left: int = 1) -> str:
    """Columns after the first `left` are aligned to the right. Floats get six digits."""
    lines = [[_shown(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(text_width, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])

    def padded(text: str, column: int) -> str:
        space = " " * (widths[column] - text_width(text))
        return text + space if column < left else space + text

    return "".join("  ".join(map(padded, line, range(len(line)))).rstrip() + "\n" for line in lines)


def text_width(text: str) -> int:
    """In cells of a terminal."""
    if text.replace("±", "").isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def _shown(cell: Cell) -> str:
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


def data_frame(data: Any, columns: Sequence[str] | None = None) -> DataFrame:
    try:
        from pandas import DataFrame
    except ImportError:
        raise SpnError("to_pandas needs pandas; install it with `pip install pandas`") from None
    return DataFrame(data, columns=columns)


def json_text(data: object) -> str:
    """Strict JSON: infinity is "inf" and an undefined number is null."""
    return json.dumps(plain_data(data), allow_nan=False) + "\n"


def plain_data(data: Any) -> Any:
    if hasattr(data, "tolist"):
        data = data.tolist()
    if isinstance(data, float) and not math.isfinite(data):
        return None if math.isnan(data) else str(data)
    if isinstance(data, Mapping):
        return {key: plain_data(value) for key, value in data.items()}
    return [plain_data(item) for item in data] if isinstance(data, list | tuple) else data
