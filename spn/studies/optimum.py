"""The result of an optimization, as text and as a plot."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spn.net.text import number_text
from spn.render.digits import with_error
from spn.render.plots import panel_grid
from spn.render.report import Records, Report
from spn.render.results import caption, result_blocks, result_data, tidy_rows
from spn.render.tables import Block, Sheet, Table
from spn.solving.result import Result
from spn.studies.sweep_result import Sweep, problem_data, sweep_records
from spn.support.arrays import Bools, Floats
from spn.support.errors import SpnError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from spn.render.canvas import Canvas


class Constraint(NamedTuple):
    """A constraint at the point that was chosen."""

    text: str
    left: float
    left_error: float
    right: float
    right_error: float
    met: bool
    """With the errors counted."""
    binding: bool
    """Whether it is what keeps the objective from being better."""


class Slice(NamedTuple):
    """The objective at the points tried along one parameter, with the others at their best values."""

    x: Floats
    value: Floats
    error: Floats
    feasible: Bools
    ruled_out: Floats
    """The values that a constraint on the parameters kept from being solved."""
    real: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Optimum(Report):
    """`params` has the best values found, and `optimum[measure]` and `error[measure]` the measures there.

    Its flat table has a row for each parameter and each measure.
    """

    objective: str
    maximized: bool
    params: dict[str, float]
    base: Result
    """The solve at `params`."""
    feasible: bool
    """If not, `params` is the point that came nearest to meeting the constraints."""
    constraints: tuple[Constraint, ...]
    searched: dict[str, tuple[float, float]]
    on_bound: dict[str, str]
    """`lower` or `upper`, for each parameter that lies at an end of what was searched."""
    flat: dict[str, tuple[float, float]]
    """How far each parameter alone was seen to move, with the objective worse by `flat_margin` at most."""
    flat_margin: float
    exhaustive: bool
    """Whether every combination was tried, so that the best found is the best."""
    solves: int
    tried: Sweep
    """A point for each set of values that was solved."""
    seed: int | None
    notes: tuple[str, ...]
    _slices: dict[str, Slice]

    @property
    def value(self) -> dict[str, Any]:
        return self.base.value

    @property
    def error(self) -> dict[str, Any]:
        return self.base.error

    @property
    def problems(self) -> dict[int, str]:
        """The message of each point that failed or missed its tolerance, by its position in `tried`."""
        return self.tried.problems

    def __getitem__(self, name: str) -> Any:
        return self.base[name]

    def _blocks(self, most_rows: int | None) -> Iterator[Block]:
        yield f"{caption(self.base)}, {self.solves:,} solves" + (
            "" if self.seed is None else f", seed {self.seed}"
        )
        yield _parameter_table(self)
        yield from result_blocks(self.base, most_rows)[1:]
        if self.constraints:
            rows = [(c.text, _number(*c[1:3]), _number(*c[3:5]), _verdict(c)) for c in self.constraints]
            yield Table(["constraint", "left", "right", "status"], rows)

    def _records(self) -> Records:
        chosen = (("parameter", name, None, x, None) for name, x in self.params.items())
        return ("kind", "name", "time", "value", "error"), [
            *chosen,
            *(("measure", *row) for row in tidy_rows(self.base)),
        ]

    def _json(self) -> object:
        fields = ("objective", "maximized", "feasible", "exhaustive", "solves", "seed", "params")
        data = {name: getattr(self, name) for name in fields} | result_data(self.base)
        data |= {name: getattr(self, name) for name in ("searched", "on_bound", "flat", "flat_margin")}
        return data | {
            "constraints": [c._asdict() for c in self.constraints],
            "problems": problem_data(self.tried),
        }

    def _draw(self, canvas: Canvas) -> None:
        if not self._slices:
            raise SpnError("there is nothing to plot, as each parameter has only one value")
        rows, columns = panel_grid(len(self._slices))
        canvas.resize(2.6 + 3.6 * columns, 1.0 + 3.1 * rows)
        for axes, name in zip(
            canvas.subplots(rows, columns, count=len(self._slices)), self._slices, strict=True
        ):
            _draw_slice(axes, self, name)

    def _sheets(self) -> Iterator[Sheet]:
        yield from super()._sheets()
        header = [
            "parameter",
            "best",
            "searched_from",
            "searched_to",
            "flat_from",
            "flat_to",
            "flat_margin",
            "on_bound",
        ]
        rows = [
            (
                name,
                x,
                *self.searched[name],
                *self.flat.get(name, (None, None)),
                self.flat_margin,
                self.on_bound.get(name),
            )
            for name, x in self.params.items()
        ]
        yield Sheet("choice", header, rows)
        if self.constraints:
            yield Sheet(
                "constraints",
                [*Constraint._fields[:5], "status"],
                [(*c[:5], _verdict(c)) for c in self.constraints],
            )
        yield Sheet("points tried", *sweep_records(self.tried))

    def _summary(self) -> list[str]:
        return [*super()._summary(), _heading(self)]

    def _meaning_of_errors(self) -> str:
        return self.base._meaning_of_errors()

    def _varied(self) -> dict[str, str]:
        word = "best" if self.feasible else "nearest"
        return {
            name: f"{word} found: {_text(x)}, in {_span(*self.searched[name])}"
            for name, x in self.params.items()
        }


def _text(x: float) -> str:
    return number_text(float(x))


def _span(low: float, high: float) -> str:
    return _text(low) if low == high else f"{_text(low)}..{_text(high)}"


def _number(value: float, error: float) -> str:
    return " ± ".join(filter(None, with_error(value, error))) if error else f"{value:.10g}"


def _verdict(constraint: Constraint) -> str:
    return "not met" if not constraint.met else "met, binding" if constraint.binding else "met"


def _heading(best: Optimum) -> str:
    if not best.feasible:
        return "nothing feasible was found; this point came nearest"
    extreme = f"the {'greatest' if best.maximized else 'least'} {best.objective}"
    return (
        f"{extreme} of all combinations"
        if best.exhaustive
        else f"{extreme} found; the search cannot rule out a better point"
    )


def _margin_text(best: Optimum) -> str:
    size = abs(np.asarray(best[best.objective]).item())
    share = 100 * best.flat_margin / size if size else np.inf
    return f"within {share:.2g}%" if 0.01 <= share < 100 else f"within {best.flat_margin:.2g}"


def _parameter_table(best: Optimum) -> Table:
    columns = {
        "parameter": list(best.params),
        "best" if best.feasible else "nearest": [_text(x) for x in best.params.values()],
        "searched": [_span(*ends) for ends in best.searched.values()],
    }
    if best.flat:
        columns[f"{best.objective} {_margin_text(best)}"] = [_span(*ends) for ends in best.flat.values()]
    columns["on a bound"] = [best.on_bound.get(name, "no") for name in best.params]
    return Table(list(columns), list(zip(*columns.values(), strict=True)), title=_heading(best))


def _draw_slice(axes: Axes, best: Optimum, name: str) -> None:
    """Far higher values are cut off, so that the shape around the optimum shows."""
    from matplotlib.ticker import MaxNLocator

    x, value, error, feasible, ruled_out, real = best._slices[name]
    value, error = (np.where(np.isfinite(part), part, np.nan) for part in (value, error))
    chosen, height = best.params[name], np.asarray(best[best.objective]).item()
    low, high = best.searched[name]
    if real and 0 < 30 * low <= high:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
    elif not (real or np.any(x % 1)):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=7))
    if name in best.flat and np.ptp(best.flat[name]):
        axes.axvspan(*best.flat[name], color="C2", alpha=0.15, lw=0, label=_margin_text(best))
    axes.plot(x, value, "C0", lw=1, alpha=0.6 if real else 0.25)
    axes.vlines(x, value - error, value + error, "C0", alpha=0.5)
    axes.plot(x[feasible], value[feasible], "C0o", markersize=3.5)
    if np.isfinite(value[~feasible]).any():
        axes.plot(x[~feasible], value[~feasible], "x", color="0.5", markersize=5, label="not feasible")
    if len(ruled_out):
        foot, along = np.full(len(ruled_out), 0.02), axes.get_xaxis_transform()
        axes.plot(ruled_out, foot, "|", color="C3", transform=along, label="ruled out", scaley=False)
    axes.plot(
        chosen, height, "C1*", markersize=13, label=f"{'best' if best.feasible else 'nearest'}: {chosen:.6g}"
    )
    distances = np.abs(value - height)[np.isfinite(value - height)]
    if len(distances) and distances.max() > (reach := 4 * float(np.quantile(distances, 0.75))) > 0:
        bottom, top = max(np.nanmin(value), height - reach), min(np.nanmax(value), height + reach)
        axes.set_ylim(bottom - 0.05 * (top - bottom), top + 0.05 * (top - bottom))
    axes.set(xlabel=name, ylabel=best.objective)
    axes.legend(fontsize="small")
