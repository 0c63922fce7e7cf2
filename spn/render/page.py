"""A result as one HTML page to hand over. It holds no script, and needs no other file."""

from __future__ import annotations

import re
from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import TYPE_CHECKING

from matplotlib import rc_context

from spn.net.flat import parameters_in
from spn.net.model import flatten
from spn.net.text import number_text
from spn.render.canvas import Canvas, picture
from spn.render.document import MADE_BY, Document
from spn.render.drawing import draw
from spn.render.plots import UPRIGHT
from spn.render.report import styled
from spn.render.tables import Block, Cell, Table, sentence_html, shown, text_width
from spn.support.errors import SpnError

if TYPE_CHECKING:
    from spn.render.report import Report

MOST_ROWS, MOST_BLOCKS, MOST_COLUMNS, MOST_LINES = 1000, 200, 200, 2000
"""The rows and columns of a table, the tables of a section, and the lines of a model."""
_MOST_CELLS = 60_000  # in a section; its tables share them
_LEAST_ROWS = 20
_MOST_UNFOLDED = 100  # places and transitions
_PAPER_WIDTH, _WRAPPED_WIDTH = 116, 40  # characters: across a printed page, and of a cell that may wrap
_PRINTED = 510, 680  # points: the room for a picture on A4 and on Letter
_LEGIBLE = 0.45  # the least scale at which a picture's labels can be read
_LARGEST_SVG = 1_500_000  # bytes; a browser labours over more
_ELSEWHERE = "a .csv, .json or .xlsx file holds more"


def page(report: Report) -> tuple[str, list[str]]:
    """The file, and notes on what it lacks."""
    parts = _Parts(document := Document(report))
    parameters = document.parameters
    results = parts.blocks(list(report._tables()))
    if "±" in results or "error</th>" in results:
        results += f'<p class="aside">{parts.text(report._meaning_of_errors())}</p>'
    sections = {
        "Inputs": parts.blocks([document.inputs] if document.inputs.rows else []),
        "Parameters": parts.blocks([_in_full(parameters)] if parameters and parameters.rows else []),
        "Results": results,
        "Plots": "".join(parts.plot(*plot) for plot in report._plots()),
        "Notes": parts.items(document.notes),
        "Model": parts.model(),
        "Input tables": parts.blocks(list(map(_in_full, document.data))),
    }
    alerts = (f"<p><strong>Warning:</strong> {parts.sentence(text)}</p>" for text in document.warnings)
    html = Template((files(__package__) / "report.html").read_text("utf-8")).substitute(
        title=parts.text(" of ".join(filter(None, (document.study, document.subject)))),
        made_by=MADE_BY,
        warnings=f'<div class="warning" role="alert">{"".join(alerts)}</div>' if document.warnings else "",
        sections="\n".join(
            f"<section><h2>{title}</h2>\n{body}</section>" for title, body in sections.items() if body
        ),
    )
    return html, document.left_out


def _in_full(table: Table) -> Table:
    """Inputs keep every digit."""
    return table._replace(
        rows=[[number_text(x) if isinstance(x, float) else x for x in r] for r in table.rows]
    )


class _Parts:
    def __init__(self, document: Document) -> None:
        self._document = document

    def text(self, text: str) -> str:
        return escape(self._document.private(text), quote=False)

    def sentence(self, text: str) -> str:
        return sentence_html(self._document.private(text))

    def items(self, texts: Sequence[str]) -> str:
        kept, gap = self._ends(texts, MOST_LINES, "notes")
        return f"<ul>{''.join(f'<li>{self.sentence(text)}</li>' for text in kept)}</ul>{gap}" if texts else ""

    def _lacking(self, text: str) -> str:
        if text not in self._document.left_out:
            self._document.left_out.append(text)
        return f'<p class="lacking">{self.sentence(text)}</p>'

    def _ends(self, items: Sequence, most: int, what: str) -> tuple[list, str]:
        """The first and the last, and a note on the others."""
        if len(items) <= most:
            return list(items), ""
        half = most // 2
        note = (
            f"the page leaves out the middle {len(items) - 2 * half:,} of {len(items):,} {what}; {_ELSEWHERE}"
        )
        return [*items[:half], *items[-half:]], self._lacking(note)

    def blocks(self, blocks: Sequence[Block]) -> str:
        kept, gap = self._ends(blocks, MOST_BLOCKS, "tables")
        tables = [block for block in kept if isinstance(block, Table)]
        most = MOST_ROWS
        while most > _LEAST_ROWS and _cells(tables, most) > _MOST_CELLS:
            most //= 2
        parts = [f"<p>{self.text(b)}</p>" if isinstance(b, str) else self._table(b, most) for b in kept]
        parts.insert(len(parts) // 2, gap)
        return "\n".join(filter(None, parts))

    def _table(self, table: Table, most: int) -> str:
        rows, gap = self._ends(table.rows, most, "rows of a table")
        columns, more = self._ends(range(len(table.header)), MOST_COLUMNS, "columns of a table")
        lines = [[self._document.private(shown(row[at])) for at in columns] for row in (table.header, *rows)]
        widths = [max(map(text_width, column)) for column in zip(*lines, strict=True)]
        kinds = [
            ' class="long"' if width > _WRAPPED_WIDTH and not any("±" in line[k] for line in lines)
            else "" if table.is_left(at) else ' class="right"'
            for k, (at, width) in enumerate(zip(columns, widths, strict=True))
        ]  # fmt: skip
        parts = []
        for number, chosen in enumerate(_across_pages(lines, widths)):
            head, *body = (
                "<tr>"
                + "".join(f"<{tag}{kinds[k]}>{escape(line[k], False)}</{tag}>" for k in chosen)
                + "</tr>\n"
                for tag, some in (("th", lines[:1]), ("td", lines[1:]))
                for line in some
            )
            if gap:
                body.insert(len(body) // 2, f'<tr><td colspan="{len(chosen)}">{gap}</td></tr>\n')
            title = table.title + " (continued)" * bool(number) if table.title else ""
            parts.append(
                f'<div class="table{" short" * (len(body) <= _LEAST_ROWS)}">'
                + (f"<h3>{self.text(title)}</h3>" if title else "")
                + f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table></div>"
            )
        return "\n".join(parts) + more

    def plot(self, caption: str, drawing: Callable[[Canvas], None]) -> str:
        outer = UPRIGHT.set(True)
        try:
            with styled(), rc_context({"svg.fonttype": "none", "svg.hashsalt": "spn"}):
                drawing(canvas := Canvas())
                canvas.finish()
                svg = picture(canvas.figure, "svg").decode()
                if len(svg) > _LARGEST_SVG:
                    data, size = b64encode(picture(canvas.figure, "png")).decode(), _size(svg)
                    svg = (
                        f'<svg viewBox="0 0 {size[0]} {size[1]}"><image width="100%" height="100%"'
                        f' href="data:image/png;base64,{data}"/></svg>'
                    )
        except SpnError as error:
            return self._lacking(f"a plot is left out: {error.message}")
        finally:
            UPRIGHT.reset(outer)
        return self._figure(svg, caption)

    def model(self) -> str:
        if (model := self._document.model) is None:
            return ""
        try:
            flat = flatten(model.net, model.params)
            fold = bool(flat.structure.parts) and len(flat.places) + len(flat.transitions) > _MOST_UNFOLDED
            svg = draw(model.net, params=model.params, symbolic=True, fold=fold).svg
            tokens = (name for place in flat.structure.places for name in parameters_in(place.tokens))
            drawn, table = {*flat.structure.sizes, *flat.places, *tokens}, self._document.parameters
            varied = table and any(name in drawn and value is None for name, value, _ in table.rows)
            diagram = self._figure(svg, _LEGEND + (_FOLDED if fold else "") + (_UNVARIED if varied else ""))
        except SpnError as error:
            diagram = self._lacking(f"the diagram is left out: {error.message.partition(';')[0]}")
        lines = self._document.text.splitlines()
        text = self.text("\n".join(lines[:MOST_LINES]))
        cut = (
            f"the page has the first {MOST_LINES:,} of the model's {len(lines):,} lines; a .xlsx file has all"
        )
        return f"{diagram}\n<pre>{text}</pre>{self._lacking(cut) if len(lines) > MOST_LINES else ''}"

    def _figure(self, svg: str, caption: str) -> str:
        """On a screen a large picture scrolls. On paper it shrinks to a page, or runs over several."""
        width, height = _size(svg)
        across = min(1.0, _PRINTED[0] / width)
        whole = min(across, _PRINTED[1] / height)
        printed = whole if whole >= _LEGIBLE else across
        body = _PREAMBLE.sub("", svg[svg.index(">", svg.index("<svg")) + 1 :])
        sizes = f"--width:{width:.0f}pt;--printed:{printed * width:.0f}pt"
        if printed < _LEGIBLE:
            caption += " This picture is too wide to read on paper; enlarge it on a screen."
        return (
            f'<figure><div><svg viewBox="0 0 {width} {height}" style="{sizes}">{body}</div>'
            + (f"<figcaption>{self.text(caption.strip())}</figcaption>" if caption else "")
            + "</figure>"
        )


_LEGEND = (
    "Circles are places, with their tokens at the start. A thin bar fires at once, a hollow bar after an"
    " exponential delay, and a thick bar after a general one. An arc that ends in a ring inhibits, and a"
    " dashed arc only reads."
)
_FOLDED = " The net is large, so each part is drawn as a closed box."
_UNVARIED = " The study varies a size or a number of tokens, and the diagram has that of the text below."
_PREAMBLE = re.compile(r"<metadata>.*?</metadata>|<style.*?</style>|<!--.*?-->", re.DOTALL)


def _size(svg: str) -> tuple[float, float]:
    width, height = map(float, svg.partition('viewBox="')[2].partition('"')[0].split()[2:])
    return width, height


def _cells(tables: Iterable[Table], most_rows: int) -> int:
    return sum(min(len(table.rows), most_rows) * min(len(table.header), MOST_COLUMNS) for table in tables)


def _across_pages(lines: Sequence[Sequence[Cell]], widths: Sequence[int]) -> Iterator[list[int]]:
    """The columns of each piece of a table that is wider than paper. Each has those that name the rows."""
    room = [2 + min(width, _WRAPPED_WIDTH) for width in widths]
    keys = 1
    while keys < len(room) - 1 and sum(room[: keys + 1]) <= _PAPER_WIDTH // 2:
        if len({tuple(line[:keys]) for line in lines}) == len(lines):
            break
        keys += 1
    chosen = list(range(min(keys, len(room))))
    for column in range(keys, len(room)):
        paired = column + 1 < len(room) and lines[0][column + 1] == "error"  # it stays beside its value
        if (
            len(chosen) > keys
            and sum(room[k] for k in chosen) + sum(room[column : column + 1 + paired]) > _PAPER_WIDTH
        ):
            yield chosen
            chosen = list(range(keys))
        chosen.append(column)
    yield chosen
