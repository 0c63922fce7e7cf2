"""The base of every kind of result.

A kind of result says what a reader sees (`_blocks`), what its flat table holds (`_records`), what its JSON
holds (`_json`) and how it is drawn (`_draw`). Text, HTML, CSV, pandas, JSON and plots follow from those,
and so do a page and a workbook to hand over. Those also tell what the result was made from, which
`origin.reported` records. Importing this loads no matplotlib.
"""

from __future__ import annotations

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from spn.render.origin import Model, Origin
from spn.render.tables import Block, Cell, Sheet, blocks_html, blocks_text, csv_text, data_frame, json_text
from spn.support.errors import SpnError
from spn.support.files import PathLike, refuse_overwriting, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from spn.render.canvas import Canvas, GivenAxes

Records = tuple[Sequence[str], Iterable[Sequence[Cell]]]
"""A header and its rows."""
Plot = tuple[str, Callable[["Canvas"], None]]
"""A caption, which may be empty, and what draws it."""

_ROWS_SHOWN = 30  # of one table, at a prompt or in a notebook: about a screen


class Report(ABC):
    """What every result can do. `print` shows its tables and `notes`, and so does a notebook."""

    notes: tuple[str, ...]
    """What a reader should know about the numbers."""

    _origin = Origin()

    @abstractmethod
    def _blocks(self, most_rows: int | None) -> Iterable[Block]:
        """Lines and tables. A table may leave out rows past `most_rows`."""

    @abstractmethod
    def _records(self) -> Records: ...

    @abstractmethod
    def _json(self) -> object: ...

    @abstractmethod
    def _draw(self, canvas: Canvas) -> None: ...

    # What its page and its workbook hold, where a kind of result has more to give than the above.

    def _tables(self) -> Iterable[Block]:
        """Those of the page, whole. The page itself shortens and splits them."""
        return self._blocks(None)

    def _sheets(self) -> Iterable[Sheet]:
        return [Sheet("results", *self._records())]

    def _summary(self) -> Iterable[str]:
        """The lines that a workbook needs beside its sheets, such as the method and what the errors are."""
        return [block for block in self._blocks(_ROWS_SHOWN) if isinstance(block, str)]

    def _meaning_of_errors(self) -> str:
        """For a reader who has not seen the manual."""
        return (
            "Unless the results say otherwise, an error is a bound on the distance from the true value, or a"
            " cautious estimate of it; that of a simulated or sampled value is half of a confidence interval."
        )

    def _plots(self) -> Iterable[Plot]:
        return [("", self._draw)]

    def _warnings(self) -> Iterable[str]:
        """What a reader must see before any number, such as a missed tolerance."""
        return [self._origin.shortfall] if self._origin.shortfall else []

    def _model(self) -> Model | None:
        return self._origin.model

    def _varied(self) -> Mapping[str, str]:
        """The parameters that have no one value, each with a phrase such as "swept from 1 to 8"."""
        return {}

    def save(self, output: PathLike) -> tuple[str, ...]:
        """Write what the command's `--output` does: a .html page, a .xlsx workbook, .csv, .json or .txt.

        The page and the workbook also hold the inputs, the model and the notes. Returns a note on anything
        that was too large for the file, which the file holds as well.
        """
        if not isinstance(output, str | os.PathLike):
            raise SpnError(f"expected the path of a file, not {type(output).__name__}")
        ending, left_out = os.path.splitext(output)[1][1:].lower(), list[str]()
        texts = {"csv": self.to_csv, "json": self.to_json, "txt": self.to_text}
        content: str | bytes
        for source in self._origin.paths:
            refuse_overwriting(source, output)
        if ending in ("html", "htm"):
            from spn.render.page import page

            content, left_out = page(self)
        elif ending == "xlsx":
            from spn.render.workbook import workbook

            content, left_out = workbook(self)
        elif ending in texts:
            content = texts[ending]()
        else:
            raise SpnError(
                f"cannot tell the format of {os.fspath(output)}; end it in .html, .xlsx, .csv, .json or .txt"
            )
        write_atomically(output, content)
        return tuple(left_out)

    def to_text(self) -> str:
        """The tables that the command prints, without the notes."""
        return blocks_text(self._blocks(None))

    def to_csv(self) -> str:
        """The text of the command's `--format csv`: one flat table, whose numbers keep every digit."""
        return csv_text(*self._records())

    def to_json(self) -> str:
        """The text of the command's `--format json`. Infinity is "inf", and an undefined number is null."""
        return json_text(self._json())

    def to_pandas(self) -> DataFrame:
        """The rows and columns of `to_csv`, with NaN in an empty cell."""
        return data_frame(*self._records())

    def to_html(self) -> str:
        """The tables and the notes, as a fragment of a page."""
        return blocks_html([*self._blocks(None), *self._note_lines()])

    def plot(self, path: PathLike | None = None, *, ax: GivenAxes | None = None) -> Figure:
        """Draw the result, and return the matplotlib figure.

        `path` is a .svg, .png or .pdf file to save it in. Without a path, `plt.show()` shows the figure. `ax`
        is where to draw: one axes, whose room the panels then share, or one for each panel.
        """
        with figure(path, ax) as canvas:
            self._draw(canvas)
        return canvas.figure

    def _note_lines(self) -> list[str]:
        return [f"note: {note}" for note in self.notes]

    def _with_notes(self, text: str) -> str:
        return "\n".join([text, *self._note_lines()]).rstrip("\n")

    def __str__(self) -> str:
        return self._with_notes(self.to_text())

    def __repr__(self) -> str:
        return self._with_notes(blocks_text(self._blocks(_ROWS_SHOWN)))

    def _repr_html_(self) -> str:
        return blocks_html([*self._blocks(_ROWS_SHOWN), *self._note_lines()])


def plot_format(path: PathLike) -> str:
    """Call it before long work, so that a wrong suffix is refused at once."""
    if not isinstance(path, str | os.PathLike):
        raise SpnError(f"a plot's path is text, not {type(path).__name__}; to draw on axes, give ax=")
    suffix = os.fspath(path).lower().rpartition(".")[2]
    if suffix not in ("svg", "png", "pdf"):
        raise SpnError(f"cannot tell the format of the plot {os.fspath(path)}; end it in .svg, .png or .pdf")
    return suffix


@contextmanager
def styled() -> Iterator[None]:
    import matplotlib

    from spn.render.canvas import STYLE

    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


@contextmanager
def figure(path: PathLike | None, ax: GivenAxes | None = None) -> Iterator[Canvas]:
    """A canvas to draw on. At the end it is saved if there is a path, and else handed to pyplot."""
    from spn.render.canvas import Canvas, picture

    form = None if path is None else plot_format(path)
    with styled():
        canvas = Canvas(ax)
        yield canvas
        canvas.finish()
        if path is not None and form is not None:
            write_atomically(path, picture(canvas.figure, form))
    if path is None and ax is None:
        canvas.hand_to_pyplot()
