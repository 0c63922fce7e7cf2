"""The base of every kind of result.

A kind of result says what a reader sees (`_blocks`), what its flat table holds (`_records`), what its JSON
holds (`_json`) and how it is drawn (`_draw`). Text, HTML, CSV, pandas, JSON and plots follow from those.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from spn.render.figures import figure
from spn.render.tables import Block, Cell, blocks_html, blocks_text, csv_text, data_frame, json_text
from spn.support.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from spn.render.canvas import Canvas, GivenAxes

Records = tuple[Sequence[str], Iterable[Sequence[Cell]]]
"""A header and its rows."""

_ROWS_SHOWN = 30  # of one table, at a prompt or in a notebook: about a screen


class Report(ABC):
    """What every result can do. `print` shows its tables and `notes`, and so does a notebook."""

    notes: tuple[str, ...]
    """What a reader should know about the numbers."""

    @abstractmethod
    def _blocks(self, most_rows: int | None) -> Iterable[Block]:
        """Lines and tables. A table may leave out rows past `most_rows`."""

    @abstractmethod
    def _records(self) -> Records: ...

    @abstractmethod
    def _json(self) -> object: ...

    @abstractmethod
    def _draw(self, canvas: Canvas) -> None: ...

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
