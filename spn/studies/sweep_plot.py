"""Plotting a sweep: curves where there are few enough to tell apart, and heat maps elsewhere."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spn.render.digits import with_error
from spn.render.plots import MAX_PANELS, panel_grid, scale_time, spans_decades, time_spans_decades
from spn.studies.points import LABEL
from spn.support.arrays import Floats
from spn.support.errors import LimitError, SpnError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from spn.render.canvas import Canvas
    from spn.studies.sweep_result import Sweep

_LEGEND_ENTRIES = 10
_FEW = 4
_MARKED_POINTS = 15
_NAMED_SCENARIOS = 30
_CURVES_OVER_TIME = 60
_MOST_CURVES = 1000


class _Axis(NamedTuple):
    name: str
    values: Floats
    labels: Sequence[str] | None = None
    """Those of scenarios, whose values count from 1."""

    def label(self, at: int) -> str:
        return self.labels[at][:30] if self.labels else f"{self.name} = {self.values[at]:g}"


class _Panel(NamedTuple):
    """The arrays have an axis for each of `axes`, the first of which runs across."""

    title: str
    axes: list[_Axis]
    value: Any
    error: Any
    heat: tuple[float, float] | None = None
    """The range of colours, which the heat maps of one measure share."""

    @property
    def measure(self) -> str:
        return self.title.split()[0]


def draw_sweep(canvas: Canvas, sweep: Sweep) -> None:
    if not len(sweep):
        raise SpnError("there is nothing to plot; give times with --until (in Python, times=)")
    check_panels(len(sweep))
    panels = [panel for name in sweep for panel in _panels(sweep, name, MAX_PANELS // len(sweep))]
    rows, columns = panel_grid(len(panels))
    canvas.resize(2.2 + 4.2 * columns, 1.0 + 3.1 * rows)
    for axes, panel in zip(canvas.subplots(rows, columns, count=len(panels)), panels, strict=True):
        axes.set_title(panel.title)
        if panel.heat:
            _draw_heat(axes, panel)
        elif (
            panel.axes[0].labels
            and len(panel.value) <= _NAMED_SCENARIOS
            and panel.value[0].size <= _LEGEND_ENTRIES
        ):
            _draw_bars(axes, panel)
        else:
            _draw_curves(axes, panel)


def check_panels(count: int) -> None:
    if count > MAX_PANELS:
        raise LimitError(f"a plot holds {MAX_PANELS} measures at most; choose some with --measure")


def _panels(sweep: Sweep, name: str, room: int) -> list[_Panel]:
    whole = _whole(sweep, name)
    across, *others = whole.axes
    curves = whole.value[0].size
    over_time = across.name == "time" and sweep[name].ndim == 2
    if (
        curves <= (_CURVES_OVER_TIME if over_time else _LEGEND_ENTRIES - 2)
        or across.labels
        or others[0].labels
    ):
        return [whole]
    if over_time and len(others) > 1 and not others[1].labels:
        whole = _Panel(f"{name} at time {across.values[-1]:g}", others, whole.value[-1], whole.error[-1])
    if whole.value[0, 0].size > room or len(whole.axes[1].values) <= _FEW:
        return [whole]
    known = whole.value[np.isfinite(whole.value)]
    span = (known.min(), known.max()) if len(known) else (0.0, 1.0)
    return [
        _Panel(
            "\n".join(filter(None, [whole.title, _labels(whole.axes[2:], at)])),
            whole.axes[:2],
            whole.value[:, :, *at],
            whole.error[:, :, *at],
            span,
        )
        for at in np.ndindex(whole.value.shape[2:])
    ]


def _whole(sweep: Sweep, name: str) -> _Panel:
    """All of a measure, with each axis sorted, and without the axes that have one value."""
    axes = [_Axis(parameter, values) for parameter, values in sweep._axes.items()]
    if sweep.scenarios is not None:
        labels = sweep.scenarios[:: math.prod(len(axis.values) for axis in axes)]
        axes.insert(0, _Axis(LABEL, np.arange(1.0, len(labels) + 1), labels))
    elif not axes:  # the draws or the trials of another study
        axes.append(_Axis("point", np.arange(1.0, len(sweep.status) + 1)))
    timed = sweep[name].ndim == 2
    if timed:
        axes.append(_Axis("time", sweep.times))
    shape = [len(axis.values) for axis in axes]
    orders = [np.unique(axis.values, return_index=True)[1] for axis in axes]
    both: Any = np.array([sweep.value[name], sweep.error[name]]).reshape(2, *shape)
    both = np.where(np.isfinite(both), both, np.nan)[np.ix_(np.arange(2), *orders)]
    axes = [axis._replace(values=axis.values[order]) for axis, order in zip(axes, orders, strict=True)]
    ranked = sorted(range(len(axes)), key=lambda at: _rank(axes[at], timed and at == len(axes) - 1))
    kept = [axes[at] for at in ranked if len(axes[at].values) > 1] or [axes[ranked[0]]]
    value, error = both.transpose(0, *(at + 1 for at in ranked)).reshape(2, *(len(a.values) for a in kept))
    title = f"{name} at time {sweep.times[0]:g}" if timed and len(axes[-1].values) == 1 else name
    return _Panel(title, kept, value, error)


def _rank(axis: _Axis, is_time: bool) -> tuple[bool, int, int]:
    """Many times go first, then many values, then scenarios, a few values and a few times."""
    count = len(axis.values)
    place = 2 if axis.labels else (0 if is_time else 1) if count > _FEW else 4 if is_time else 3
    return count == 1, place, -count


def _labels(axes: Sequence[_Axis], at: Sequence[int]) -> str:
    return ", ".join(axis.label(position) for axis, position in zip(axes, at, strict=True))


def _series(panel: _Panel) -> list[tuple[int, ...]]:
    return list(product(*(range(len(axis.values)) for axis in panel.axes[1:])))


def _across(axes: Axes, axis: _Axis, *, curves: bool = True) -> Floats:
    from matplotlib.ticker import MaxNLocator

    axes.set_xlabel(axis.name)
    values = np.where(np.isfinite(axis.values), axis.values, np.nan)
    if axis.name == "time" and curves and time_spans_decades(values):
        scale_time(axes, values)
    elif spans_decades(axis.values):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
    elif not np.any(values % 1):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], nbins=7))
    return values


def _draw_curves(axes: Axes, panel: _Panel) -> None:
    x, series = _across(axes, panel.axes[0]), _series(panel)
    if len(series) > _LEGEND_ENTRIES:
        return _draw_bundle(axes, panel, x, series)
    marked = len(x) <= _MARKED_POINTS or panel.axes[0].labels
    lines = []
    for at in series:
        value, error = panel.value[:, *at], panel.error[:, *at]
        style: dict[str, Any] = {"linestyle": "none"} if panel.axes[0].labels else {}
        if len(at) == 2 and len(panel.axes[2].values) <= 4:
            style = {"color": f"C{at[0]}", "linestyle": ("-", "--", ":", "-.")[at[1]]} | style
        lines += axes.plot(x, value, marker="o" if marked else None, markersize=3.5, **style)
        colour = lines[-1].get_color()
        if marked:
            axes.vlines(x, value - error, value + error, colour)
        else:
            axes.fill_between(x, value - error, value + error, color=colour, alpha=0.25, lw=0)
    if len(series) > 1:
        _legend(axes, lines, panel, series)


def _legend(axes: Axes, handles: list[Any], panel: _Panel, series: list[tuple[int, ...]]) -> None:
    labels = [_labels(panel.axes[1:], at) for at in series]
    axes.legend(handles, labels, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def _draw_bundle(axes: Axes, panel: _Panel, x: Floats, series: list[tuple[int, ...]]) -> None:
    """Too many curves for a legend: their colour follows the second axis."""
    from matplotlib.collections import LineCollection

    if len(series) > _MOST_CURVES:
        axes.set_title(f"{panel.title} ({_MOST_CURVES:,} of {len(series):,} curves)")
        series = [series[int(at)] for at in np.linspace(0, len(series) - 1, _MOST_CURVES)]
    shade = panel.axes[1]
    scale = "log" if spans_decades(shade.values) else "linear"
    bundle = LineCollection([np.column_stack([x, panel.value[:, *at]]) for at in series], lw=1, norm=scale)
    bundle.set_array(shade.values[[at[0] for at in series]])
    axes.add_collection(bundle)
    axes.autoscale_view()
    others = ", ".join(axis.name for axis in panel.axes[2:])
    label = (f"a curve for each {others}; " if others else "") + _largest_error(panel)
    bar = axes.figure.colorbar(bundle, ax=axes, label=label, format="{x:g}")
    bar.ax.set_xlabel(shade.name)


def _draw_bars(axes: Axes, panel: _Panel) -> None:
    scenarios, series = panel.axes[0], _series(panel)
    height = 0.7 / len(series)
    bars = [
        axes.barh(
            scenarios.values + height * (step + 0.5) - 0.35,
            panel.value[:, *at],
            height,
            xerr=panel.error[:, *at],
        )
        for step, at in enumerate(series)
    ]
    axes.set_yticks(scenarios.values, [scenarios.label(at) for at in range(len(scenarios.values))])
    axes.set_ylim(len(scenarios.values) + 0.5, 0.5)
    axes.grid(False, axis="y")
    if len(series) > 1:
        _legend(axes, bars, panel, series)


def _draw_heat(axes: Axes, panel: _Panel) -> None:
    assert panel.heat is not None
    across, up = panel.axes
    _across(axes, across, curves=False)
    axes.set_ylabel(up.name)
    if spans_decades(up.values):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(False)
    shown = [np.isfinite(axis.values) for axis in panel.axes]
    edges = [_edges(axis.values[finite]) for axis, finite in zip(panel.axes, shown, strict=True)]
    low, high = panel.heat
    mesh = axes.pcolormesh(*edges, panel.value[np.ix_(*shown)].T, vmin=low, vmax=high, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label="\n".join(filter(None, [panel.measure, _largest_error(panel)])))


def _largest_error(panel: _Panel) -> str:
    errors = np.nan_to_num(panel.error[np.isfinite(panel.value)], nan=np.inf)
    return f"errors up to {with_error(0.0, errors.max())[1]}" if len(errors) else ""


def _edges(values: Floats) -> Floats:
    logarithmic = spans_decades(values)
    centres = np.log(values) if logarithmic else values
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    edges = (padded[:-1] + padded[1:]) / 2
    return np.exp(edges) if logarithmic else edges
