"""The result of a sensitivity study, as text and as a plot."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spn.net.text import number_text
from spn.render.digits import with_error
from spn.render.plots import panel_grid
from spn.render.report import Records, Report
from spn.render.results import aligned, caption
from spn.render.tables import Block, Table
from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Estimate
from spn.solving.result import Result
from spn.studies.differences import Slopes
from spn.studies.sweep_plot import check_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from spn.render.canvas import Canvas


# What a sensitivity study returns, and its table, CSV and JSON.

ByMeasure = dict[str, dict[str, Any]]

_FIELDS = ("derivative", "derivative_error", "elasticity", "elasticity_error")


class Row(NamedTuple):
    measure: str
    time: float | None
    parameter: str
    parameter_value: float
    value: float
    error: float
    derivative: float
    derivative_error: float
    elasticity: float
    elasticity_error: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity(Report):
    """`derivative[measure][parameter]` is a float, or an array over `base.times`; the others are alike.

    Each measure's parameters are ranked by the size of their elasticity, at the latest time. Its flat table
    has a row for each measure, time and parameter, and its plot is a tornado for each measure.
    """

    base: Result
    """The measures themselves."""
    params: dict[str, float]
    """The parameters that were differentiated by, and their values."""
    derivative: ByMeasure
    derivative_error: ByMeasure
    elasticity: ByMeasure
    """The relative change of the measure per relative change of the parameter."""
    elasticity_error: ByMeasure
    seed: int | None
    notes: tuple[str, ...]

    def _blocks(self, most_rows: int | None) -> list[Block]:
        head = caption(self.base) + ("" if self.seed is None else f", seed {self.seed}")
        return [head, *map(_table, rankings(self))]

    def _records(self) -> Records:
        return Row._fields, (row for rows in rankings(self) for row in rows)

    def _json(self) -> object:
        base = self.base
        measures = {
            name: {
                "value": base.value[name],
                "error": base.error[name],
                "parameters": {p: {f: getattr(self, f)[name][p] for f in _FIELDS} for p in ranked},
            }
            for name, ranked in self.derivative.items()
        }
        head = {"method": base.method, "markings": base.markings, "seed": self.seed, "times": base.times}
        return {**head, "params": self.params, "measures": measures}

    def _draw(self, canvas: Canvas) -> None:
        draw_tornado(canvas, self)


def sensitivity_from(
    base: Result, found: Mapping[str, Slopes], seed: int | None, notes: tuple[str, ...]
) -> Sensitivity:
    """`found` has each parameter's derivatives, those of all measures and times in one array."""
    fields: dict[str, ByMeasure] = {field: {} for field in _FIELDS}
    start = 0
    for name, value in base.items():
        timed = bool(np.ndim(value))
        part = slice(start, start := start + np.size(value))
        measure = Estimate(np.atleast_1d(value), np.atleast_1d(base.error[name]))
        by_parameter = {}
        for parameter, derivative in found.items():
            slope = Estimate(*(array[part] for array in derivative.estimate))
            by_parameter[parameter] = np.array([*slope, *_elasticity(derivative.x, slope, measure)])
        last = int(base.times.argmax()) if timed else 0
        ranked = sorted(found, key=lambda p: _rank(found[p].x, by_parameter[p][0, last]))
        for at, field in enumerate(_FIELDS):
            fields[field][name] = {
                p: by_parameter[p][at] if timed else by_parameter[p][at].item() for p in ranked
            }
    params = {parameter: derivative.x for parameter, derivative in found.items()}
    return Sensitivity(base=base, params=params, seed=seed, notes=notes, **fields)


def _elasticity(x: float, slope: Estimate, measure: Estimate) -> Estimate:
    size = np.abs(measure.value)
    with np.errstate(all="ignore"):
        value = np.where(size > 0, x * slope.value / measure.value + 0.0, np.nan)
        reach = (abs(x) * slope.error + np.abs(value) * measure.error) / (size - measure.error)
        error = np.where(size > measure.error, reach + 4 * EPSILON * np.abs(value), np.inf)
    unknown = np.where(np.isinf(slope.error) & (size > 0), np.inf, np.nan)
    return Estimate(value, np.where(np.isnan(value), unknown, error))


def _rank(x: float, derivative: float) -> tuple[float, float]:
    """By elasticity, which needs no division here. One that is unknown, as at a jump, goes first."""
    if np.isnan(derivative):
        return -np.inf, 0.0
    return -float(f"{abs(x * derivative):.6g}"), -abs(derivative) if x == 0 else 0.0


def rankings(result: Sensitivity) -> Iterator[list[Row]]:
    """The ranked rows of each measure at each time."""
    base = result.base
    for name, value in base.items():
        for at, time in enumerate(base.times.tolist()) if np.ndim(value) else [(0, None)]:
            measure = [float(np.atleast_1d(array[name])[at]) for array in (base.value, base.error)]
            rows = [
                Row(
                    name,
                    time,
                    p,
                    x,
                    *measure,
                    *(float(np.atleast_1d(getattr(result, f)[name][p])[at]) for f in _FIELDS),
                )
                for p, x in result.params.items()
            ]
            yield sorted(rows, key=lambda row: _rank(row.parameter_value, row.derivative))


def heading(row: Row) -> str:
    return row.measure if row.time is None else f"{row.measure} at time {number_text(row.time)}"


def _table(rows: list[Row]) -> Table:
    columns = (
        [row.parameter for row in rows],
        [f"{row.parameter_value:.10g}" for row in rows],
        aligned([with_error(row.derivative, row.derivative_error) for row in rows]),
        aligned([with_error(row.elasticity, row.elasticity_error) for row in rows]),
    )
    value = " ± ".join(filter(None, with_error(rows[0].value, rows[0].error)))
    header = ["parameter", "value", "derivative", "elasticity"]
    return Table(header, list(zip(*columns, strict=True)), title=f"{heading(rows[0])}: {value}")


# The tornado plot of a sensitivity study.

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
