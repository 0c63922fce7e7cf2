"""How nets and results show themselves. Their classes reach rendering through this module alone."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

from spn.render.plots import plot_result
from spn.render.results import (
    TIDY_COLUMNS,
    Table,
    caption,
    result_csv,
    result_json,
    result_table,
    tables,
    tidy_rows,
)
from spn.render.tables import data_frame
from spn.support.errors import SpnError

if TYPE_CHECKING:
    from pandas import DataFrame

    from spn.net.model import Net
    from spn.solvers.result import Result

__all__ = [
    "net_svg",
    "plot_result",
    "result_csv",
    "result_frame",
    "result_html",
    "result_json",
    "result_text",
]

_ROWS_SHOWN = 30
_NODES_SHOWN = 150


def net_svg(net: Net) -> str | None:
    """None for a net that is too large to take in, which then shows as text."""
    from spn.render.drawing import draw

    if len(net.places) + len(net.transitions) > _NODES_SHOWN:
        return None
    try:
        return draw(net).svg
    except SpnError:
        return None


def result_text(result: Result, *, whole: bool = False) -> str:
    table = result_table(result, None if whole else _ROWS_SHOWN)
    return (table + "".join(f"\nnote: {note}" for note in result.notes)).rstrip("\n")


def result_html(result: Result) -> str:
    lines = [caption(result), *(f"note: {note}" for note in result.notes)]
    parts = [*map(_html_table, tables(result, _ROWS_SHOWN)), *(f"<p>{escape(line)}</p>" for line in lines)]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html_table(table: Table) -> str:
    style = "text-align:left;white-space:pre;font-family:monospace"
    rows = [
        "<tr>" + "".join(f'<{tag} style="{style}">{escape(cell)}</{tag}>' for cell in row) + "</tr>"
        for tag, rows in (("th", [table.header]), ("td", table.rows))
        for row in rows
    ]
    return f"<table><thead>{rows[0]}</thead><tbody>{''.join(rows[1:])}</tbody></table>"


def result_frame(result: Result) -> DataFrame:
    return data_frame(tidy_rows(result), TIDY_COLUMNS).astype(dict.fromkeys(TIDY_COLUMNS[1:], float))
