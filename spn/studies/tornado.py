"""The tornado plot of a sensitivity study."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from spn.render.digits import with_error
from spn.render.plots import panel_grid
from spn.studies.sensitivity_result import Row, Sensitivity, heading, rankings
from spn.studies.sweep_plot import check_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from spn.render.canvas import Canvas

_MOST_BARS = 20
_RAISES, _LOWERS = "#d9730d", "#2f74b5"


def draw_tornado(canvas: Canvas, result: Sensitivity) -> None:
    """A panel for each measure, at the latest time."""
    check_panels(len(result.base))
    latest = (None, *result.base.times[np.argsort(result.base.times)[-1:]])
    panels = {rows[0].measure: rows for rows in rankings(result) if rows[0].time in latest}
    rows, columns = panel_grid(len(panels))
    bars = min(len(result.params), _MOST_BARS)
    canvas.resize(1.4 + 4.8 * columns, rows * (1.2 + 0.32 * bars))
    for axes, ranking in zip(canvas.subplots(rows, columns, count=len(panels)), panels.values(), strict=True):
        _draw(axes, ranking)


def _draw(axes: Axes, ranking: list[Row]) -> None:
    rows, measure = ranking[:_MOST_BARS], ranking[0]
    relative = abs(measure.value) > measure.error
    pairs = np.array([row[-2:] if relative else row[-4:-2] for row in rows], float)
    value, error = np.where(np.isfinite(pairs).all(axis=1, keepdims=True), pairs, 0.0).T
    places = range(len(rows))
    axes.barh(places, value, 0.65, xerr=error, color=np.where(value > 0, _RAISES, _LOWERS), ecolor="0.2")
    for place, (size, doubt) in enumerate(pairs):
        sign = -1 if value[place] < -error[place] else 1
        end = value[place] + sign * error[place]
        text = _text(size, doubt)
        if relative and rows[place].parameter_value == 0:  # its elasticity is 0, however much it matters
            text = f"derivative {_text(rows[place].derivative, rows[place].derivative_error)}"
        axes.annotate(
            text,
            (end, place),
            (4 * sign, 0),
            textcoords="offset points",
            ha="left" if sign > 0 else "right",
            va="center",
            fontsize="small",
        )
    reach = 1.45 * float(np.max(np.abs(value) + error)) or 1.0
    axes.axvline(0, color="0.2", linewidth=0.8)
    axes.set_yticks(places, [f"{row.parameter} = {row.parameter_value:.6g}" for row in rows])
    axes.grid(False, axis="y")
    axes.spines["left"].set_visible(False)
    axes.tick_params(axis="y", length=0)
    more = f" (top {len(rows)} of {len(ranking)})" if len(ranking) > len(rows) else ""
    axes.set(
        title=f"{heading(measure)}: {measure.value:.4g}{more}",
        xlabel="elasticity: % change for +1% of the parameter" if relative else "derivative",
        xlim=(-reach, reach),
        ylim=(len(rows) - 0.5, -0.5),
    )


def _text(value: float, error: float) -> str:
    if not (np.isfinite(value) and np.isfinite(error)):
        return "undefined"
    return f"{value:.3g}" if error <= 0.001 * abs(value) else " ± ".join(with_error(value, error))
