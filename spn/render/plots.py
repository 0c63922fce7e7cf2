"""Plotting a solve's result, with the panels and time axes that the plots of studies share."""

from __future__ import annotations

import math
from contextvars import ContextVar
from typing import TYPE_CHECKING

import numpy as np

from spn.net.lists import stem_of
from spn.render.digits import with_error
from spn.render.results import curves, numbers
from spn.solvers.curves import Curves, Spread, filled_in, spreads
from spn.support.arrays import Floats
from spn.support.errors import LimitError, SpnError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from spn.render.canvas import Canvas
    from spn.solving.result import Result

MAX_PANELS, MAX_PLOTTED = 48, 200
UPRIGHT = ContextVar("upright", default=False)
"""Whether the plot is for an upright sheet of paper, on which three panels side by side are hard to read."""

_UPRIGHT_PANELS = 8  # what such a sheet holds in two columns
_LEGEND_ENTRIES = 10  # as many as there are colours
_MARKED_POINTS = 12


def draw_result(canvas: Canvas, result: Result) -> None:
    """A panel for each measure over time, since units differ; the members of a family share one."""
    names = curves(result) or numbers(result)
    if not names:
        raise SpnError("there is nothing to plot; give times with --until (in Python, times=)")
    panels: dict[str, list[str]] = {}
    for name in names:
        panels.setdefault(stem_of(name), []).append(name)
    if len(panels) > MAX_PANELS or len(names) > MAX_PLOTTED:
        raise LimitError(
            f"a plot holds {MAX_PANELS} panels and {MAX_PLOTTED} measures at most; choose some with --measure"
        )
    problem, laws = result._problem, []
    if problem and not (canvas.given and curves(result)):
        last = {name: x[result.times.argmax()] if np.ndim(x) else x for name, x in result.items()}
        laws = spreads(problem, last)
    if not (curves(result) or laws):
        return _draw_numbers(canvas, result, panels)
    if not curves(result):
        panels = {}
    if len(canvas.given) == 1 and len(panels) > 1:
        panels = {"": names}
    rows, columns = panel_grid(len(panels) + len(laws))
    canvas.resize(2.6 + 3.2 * columns, 1.2 + 2.5 * rows)
    grid = canvas.subplots(rows, columns, count=len(panels) + len(laws))
    for axes, law in zip(grid[len(panels) :], laws, strict=True):
        _draw_law(axes, law, result)
    if not panels:
        return None
    times, at = np.unique(result.times, return_index=True)
    value, error = (np.array([part[n][at] for n in names]) for part in (result.value, result.error))
    asked = Curves(times, value, error)
    fine = filled_in(problem, names, asked, log=time_spans_decades(times)) if problem else asked
    for axes, (title, members) in zip(grid, panels.items(), strict=False):
        axes.set(title=title if len(members) > 1 else members[0], xlabel="time")
        _draw_curves(axes, {name: names.index(name) for name in members}, asked, fine)


def panel_grid(count: int) -> tuple[int, int]:
    columns = 3 if count == 3 else min(3, math.ceil(math.sqrt(count)))
    if UPRIGHT.get() and count <= _UPRIGHT_PANELS:
        columns = min(columns, 2)
    return math.ceil(count / columns), columns


def spans_decades(values: Floats) -> bool:
    """Whether sorted values are spread more evenly by ratio than by difference, over two decades."""
    if len(values) < 3 or not 0 < 100 * values[0] <= values[-1] < math.inf:
        return False
    return bool(np.median(values) < 0.15 * values[-1])


def time_spans_decades(times: Floats) -> bool:
    return spans_decades(times[times > 0])


def scale_time(axes: Axes, times: Floats) -> None:
    """Logarithmic where the sorted times span decades. Time 0 then gets a short linear stretch."""
    if not time_spans_decades(times):
        return
    if times[0] > 0:
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(times[1])), linscale=0.7)
    axes.xaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
    axes.xaxis.set_major_formatter(lambda x, _: f"{x:g}".replace("e+0", "e").replace("e-0", "e-"))


def _draw_curves(axes: Axes, rows: dict[str, int], asked: Curves, fine: Curves) -> None:
    """Lines go through the plot's own points, and dots mark the asked ones if they are few."""
    from matplotlib import colormaps

    scale_time(axes, asked.times)
    many, lines = len(rows) > _LEGEND_ENTRIES, []
    if many:
        axes.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.9, len(rows))))
    for name, row in rows.items():
        value, error = _finite(fine, row)
        lines += axes.plot(fine.times, value, "-" if fine.joined else ".", label=name)
        colour = lines[-1].get_color()
        if fine.joined:
            axes.fill_between(fine.times, value - error, value + error, color=colour, alpha=0.25, lw=0)
        if len(asked.times) <= _MARKED_POINTS or not fine.joined:
            value, error = _finite(asked, row)
            axes.scatter(asked.times, value, 14, color=colour, zorder=3)
            axes.vlines(asked.times, value - error, value + error, colour)
    if not fine.joined:
        axes.set_xlabel("time (samples only: the curve between them is not known)")
    if len(rows) > 1:
        shown = np.linspace(0, len(rows) - 1, 5 if many else len(rows)).round().astype(int)
        axes.legend([lines[k] for k in shown], [[*rows][k] for k in shown], fontsize="small", loc="best")


def _draw_law(axes: Axes, law: Spread, result: Result) -> None:
    value, error = _finite(law.curve, 0)
    axes.plot(law.curve.times, value)
    low, high = np.clip([value - error, value + error], 0, 1)
    axes.fill_between(law.curve.times, low, high, alpha=0.25, lw=0)
    quantity = "passage time" if law.kind == "time_to" else "accumulated reward"
    quantity += f" at time {result.times.max():g}" if law.kind == "accumulated" else ""
    title = ", ".join(list(law.marks)[:4])
    axes.set(xlabel=quantity, ylabel="probability of more", title=title, ylim=(-0.02, 1.02))
    marked = {name: mark for name, mark in list(law.marks.items())[:_LEGEND_ENTRIES] if math.isfinite(mark)}
    lines = [axes.axvline(mark, color=f"C{k}", ls="--", lw=1) for k, mark in enumerate(marked.values(), 1)]
    if lines:
        axes.legend(lines, [f"{name}: at {mark:.4g}" for name, mark in marked.items()], fontsize="small")


def _finite(found: Curves, row: int) -> list[Floats]:
    return [np.where(np.isfinite(part[row]), part[row], np.nan) for part in (found.value, found.error)]


def _draw_numbers(canvas: Canvas, result: Result, panels: dict[str, list[str]]) -> None:
    counts = [len(names) for names in panels.values()]
    canvas.resize(7.0, 0.3 + 0.45 * len(counts) + 0.3 * sum(counts))
    grid = canvas.subplots(len(panels), count=len(panels), height_ratios=counts)
    for axes, names in zip(grid, panels.values(), strict=True):
        pairs = np.array([(result[name], result.error[name]) for name in names])
        value, error = np.where(np.isfinite(pairs), pairs, 0).T
        axes.barh(names, value, xerr=error, height=0.6)
        axes.set_ylim(len(names) - 0.5, -0.5)
        texts = [" ± ".join(filter(None, with_error(*pair))) for pair in pairs]
        axes.secondary_yaxis("right").set_yticks(range(len(names)), texts)
