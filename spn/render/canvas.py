"""Where a result is drawn: on a figure of its own, or on the caller's axes."""

from __future__ import annotations

import io
import math
import threading
from collections.abc import Iterable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, ScalarFormatter

from spn.support.errors import SpnError

GivenAxes = Axes | Iterable[Axes]

_FONTS: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}  # TrueType, since publishers refuse Type 3
STYLE: Any = _FONTS | {
    "text.parse_math": False,  # names are text, whatever `$` they hold
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.3,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "savefig.dpi": 150,
}


class _OwnFigure(Figure):
    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with matplotlib.rc_context(_FONTS):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        """A notebook shows a figure by itself only once pyplot is loaded."""
        return picture(self, "png")

    def _show_once(self) -> None:
        """A notebook shows a cell's value, and would then show pyplot's open figures as well."""
        from IPython.display import publish_display_data
        from matplotlib import pyplot

        publish_display_data({"image/png": self._repr_png_(), "text/plain": repr(self)})
        pyplot.close(self)


def picture(figure: Figure, form: str) -> bytes:
    data = io.BytesIO()
    with matplotlib.rc_context(STYLE):
        figure.savefig(data, format=form)
    return data.getvalue()


class _InFull(Formatter):
    """Puts no offset or factor in the corner of an axis, which a reader would have to apply to each tick."""

    ticks = np.empty(0)

    def set_locs(self, locs: Any) -> None:
        self.ticks = np.unique(locs)

    def __call__(self, x: float, pos: int | None = None) -> str:
        ticks = self.ticks
        step = float(np.diff(ticks).min()) if len(ticks) > 1 else abs(x) or 1.0
        return self.fix_minus(_tick_text(x, step, float(np.abs(ticks).max(initial=0))))

    def format_data_short(self, value: float) -> str:
        return f"{value:.10g}"


def _tick_text(x: float, step: float, largest: float) -> str:
    """With the digits that tell it from the next tick."""
    place = math.floor(math.log10(step * 1.001))
    if abs(step / 10.0**place - round(step / 10.0**place)) > 0.01:  # a step such as 2.5
        place -= 1
    x = round(x, -place) + 0.0
    if 1e-3 <= largest < 1e7 or not largest:
        return f"{x:.{max(0, -place)}f}"
    if not x:
        return "0"
    mantissa, _, power = f"{x:.{max(0, math.floor(math.log10(abs(x))) - place)}e}".partition("e")
    return f"{mantissa}e{int(power)}"


class Canvas:
    """Hands out the panels of one plot. Only if it is `own` may a drawing put things on `figure` itself."""

    figure: Figure

    def __init__(self, ax: GivenAxes | None = None) -> None:
        self.own, self.axes = ax is None, list[Axes]()
        self.given: list[Axes] = [] if ax is None else list(np.ravel(np.array(ax, object)))
        if self.own:
            self.figure = _OwnFigure(figsize=(7.0, 4.2), layout="constrained")
        elif self.given and all(isinstance(axes, Axes) for axes in self.given):
            self.figure = self.given[0].figure.figure  # the second step leaves a subfigure
        else:
            raise SpnError("ax= takes matplotlib axes, such as those of `plt.subplots()`")

    def resize(self, width: float, height: float) -> None:
        """In inches. A caller's figure keeps its size."""
        if self.own:
            self.figure.set_size_inches(width, height)

    def subplots(
        self, rows: int = 1, columns: int = 1, *, count: int | None = None, squeeze: bool = True, **more: Any
    ) -> Any:
        """As `Figure.subplots`. With `count`, only the first cells get panels, and they come as a list."""
        needed = count or rows * columns
        if len(self.given) >= needed:
            self.axes = self.given[:needed]
        elif self.own:
            grid = self.figure.subplots(rows, columns, squeeze=False, **more)
            for spare in grid.flat[needed:]:
                spare.remove()
            self.axes = list(grid.flat[:needed])
        else:
            ratios = {key: more[key] for key in more.keys() & {"width_ratios", "height_ratios"}}
            self.axes = self._divided(rows, columns, needed, ratios)
        if count:
            return self.axes
        panels = np.array(self.axes, object).reshape(rows, columns)
        return panels if not squeeze else self.axes[0] if needed == 1 else panels.ravel()

    def _divided(self, rows: int, columns: int, needed: int, ratios: dict[str, Any]) -> list[Axes]:
        """The caller's one axes becomes the first panel, and the others share its room."""
        first, room = self.given[0], self.given[0].get_subplotspec()
        if len(self.given) > 1 or room is None:
            raise SpnError(f"this plot has {needed} panels, but ax= holds {len(self.given)}; give {needed}")
        gaps: Any = {} if self.figure.get_layout_engine() else {"wspace": 0.4, "hspace": 0.5}
        cells = room.subgridspec(rows, columns, **gaps, **ratios)
        first.set_subplotspec(cells[0])
        return [first, *(first.figure.add_subplot(cells[at]) for at in range(1, needed))]

    def finish(self) -> None:
        for axes in self.figure.axes if self.own else self.axes:
            for axis in (axes.xaxis, axes.yaxis):
                if type(axis.get_major_formatter()) is ScalarFormatter:
                    axis.set_major_formatter(_InFull())

    def hand_to_pyplot(self) -> None:
        """So that `plt.show()` shows it. Windows belong to the main thread."""
        if threading.current_thread() is threading.main_thread():
            from matplotlib import pyplot

            pyplot.figure(FigureClass=lambda **_: self.figure)  # type: ignore[arg-type]
            if "inline" in pyplot.get_backend():
                vars(self.figure)["_ipython_display_"] = self.figure._show_once  # type: ignore[attr-defined]
