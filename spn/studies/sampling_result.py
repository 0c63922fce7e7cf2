"""The result of an uncertainty study, as text and as a plot."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from spn.net.text import number_text
from spn.render.digits import with_error
from spn.render.plots import scale_time, spans_decades
from spn.render.report import Records, Report
from spn.render.results import aligned
from spn.render.tables import Block, Cell, Sheet, Table
from spn.solvers.contract import Estimate
from spn.studies.sobol import beyond_the_draws, mean_of, quantiles_of, shares_of
from spn.studies.sweep_result import Sweep, problem_data, problem_lines, shortfall, sweep_records
from spn.support.arrays import Bools, Floats
from spn.support.errors import LimitError, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from spn.render.canvas import Canvas

_COLUMNS = ("measure", "time", "statistic", "probability", "parameter", "value", "error")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Uncertainty(Report):
    """`mean[measure]`, `quantiles[measure][probability]` and `shares[measure][parameter]`, with their errors.

    Each is a float, or an array over `times`. Its flat table has a row for each of these numbers.
    """

    draws: dict[str, str]
    """The distribution of each parameter that was drawn."""
    seed: int
    times: Floats
    mean: dict[str, Any]
    mean_error: dict[str, Any]
    quantiles: dict[str, dict[float, Any]]
    quantiles_error: dict[str, dict[float, Any]]
    shares: dict[str, dict[str, Any]]
    """The part of the variance that would go, on average, if the parameter were known."""
    shares_error: dict[str, dict[str, Any]]
    samples: Sweep
    """A point for each draw: the parameters in `points`, the measures, and the `status`."""
    notes: tuple[str, ...]

    @property
    def problems(self) -> dict[int, str]:
        """The message of each draw that failed or missed its tolerance, by its position in `samples`."""
        return self.samples.problems

    def _blocks(self, most_rows: int | None) -> list[Block]:
        head = f"method {self.samples.method}, {len(self.samples.status):,} draws, seed {self.seed}"
        return [head, *_tables(self, most_rows)]

    def _records(self) -> Records:
        return _COLUMNS, _tidy_rows(self)

    def _json(self) -> object:
        measures = {
            name: {
                "mean": mean,
                "mean_error": self.mean_error[name],
                "quantiles": [
                    {"probability": p, "value": value, "error": self.quantiles_error[name][p]}
                    for p, value in self.quantiles[name].items()
                ],
                "shares": self.shares[name],
                "shares_error": self.shares_error[name],
            }
            for name, mean in self.mean.items()
        }
        head = {"method": self.samples.method, "seed": self.seed, "samples": len(self.samples.status)}
        tail = {"measures": measures, "problems": problem_data(self.samples)}
        return {**head, "draws": self.draws, "times": self.times, **tail}

    def _draw(self, canvas: Canvas) -> None:
        _draw_study(canvas, self)

    def _sheets(self) -> list[Sheet]:
        return [*super()._sheets(), Sheet("draws", *sweep_records(self.samples))]

    def _meaning_of_errors(self) -> str:
        return (
            "Each error is five standard errors of the sampling, with an allowance for what the draws may"
            " have missed, plus the solver's own error. It covers the true value 99 times in 100, or more."
        )

    def _warnings(self) -> list[str]:
        problems = [shortfall(self.samples, "draw"), *problem_lines(self.samples, 3)] if self.problems else []
        return [*super()._warnings(), *problems]

    def _varied(self) -> dict[str, str]:
        return {name: f"drawn from {text}" for name, text in self.draws.items()}


def uncertainty_from(
    samples: Sweep,
    cube: Floats,
    probed: Sweep,
    planned: int,
    probabilities: Floats,
    draws: dict[str, str],
    seed: int,
    notes: tuple[str, ...],
) -> Uncertainty:
    """`cube` has the draws' Sobol points, and `probed` the solves at the tail probes for `planned` draws."""
    fields: dict[str, dict[str, Any]] = {}
    remarks: dict[str, list[str]] = {}
    for name, solved in samples.items():
        values, errors, probes = (x.reshape(len(x), -1) for x in (solved, samples.error[name], probed[name]))
        found, tails = Estimate(values, errors), beyond_the_draws(values, probes, planned)
        mean, quantiles = mean_of(found, tails), quantiles_of(found, probabilities)
        shares = shares_of(cube, found, probes, planned)
        for field, estimate, keys in (
            ("mean", mean, None),
            ("quantiles", quantiles, probabilities.tolist()),
            ("shares", shares, draws),
        ):
            for title, array in zip((field, f"{field}_error"), estimate, strict=True):
                shaped = array if solved.ndim == 2 else array[..., 0].tolist()
                fields.setdefault(title, {})[name] = (
                    shaped if keys is None else dict(zip(keys, shaped, strict=True))
                )
        for remark, where in _remarks(found, tails, quantiles, shares).items():
            if where.any():
                remarks.setdefault(remark, []).append(f"`{name}`")
    notes += tuple(f"{listing(names)}: {remark}" for remark, names in remarks.items())
    return Uncertainty(draws=draws, seed=seed, times=samples.times, samples=samples, notes=notes, **fields)


def _remarks(draws: Estimate, tails: Floats, quantiles: Estimate, shares: Estimate) -> dict[str, Bools]:
    """Why a number is missing or has no finite error, and the columns where that is so."""
    values, errors = draws
    unknown, infinite = np.isnan(values).any(axis=0), np.isinf(values).any(axis=0)
    plain = ~(unknown | infinite)
    varies = plain & ((values - errors).max(axis=0) > (values + errors).min(axis=0))
    no_shares, no_mean = np.isnan(shares.value[0]), plain & np.isinf(tails).any(axis=0)
    return {
        "some draws have no value, so the errors allow for any value there, and there are no shares": unknown,
        "infinite at some draws, so there is no variance to share": infinite & ~unknown,
        "the tail is so heavy that the mean may be infinite; rely on the quantiles": no_mean,
        "the variance is infinite, or lost in the solver's errors, so it has no shares": (
            varies & no_shares & ~no_mean
        ),
        "a quantile lies too far out for so few draws; give more --samples": (
            plain & np.isfinite(errors).all(axis=0) & np.isinf(quantiles.error).any(axis=0)
        ),
    }


def _numbers(study: Uncertainty, name: str) -> Iterator[tuple[str, float | None, str | None, Estimate]]:
    """Each statistic of a measure, with its probability or its parameter, over the times."""

    def estimate(value: Any, error: Any) -> Estimate:
        return Estimate(np.atleast_1d(value), np.atleast_1d(error))

    yield "mean", None, None, estimate(study.mean[name], study.mean_error[name])
    for p, value in study.quantiles[name].items():
        yield "quantile", p, None, estimate(value, study.quantiles_error[name][p])
    for parameter, share in study.shares[name].items():
        yield "share", None, parameter, estimate(share, study.shares_error[name][parameter])


def _tidy_rows(study: Uncertainty) -> Iterator[tuple[Cell, ...]]:
    for name, mean in study.mean.items():
        numbers = list(_numbers(study, name))
        for at, time in enumerate(study.times.tolist() if np.ndim(mean) else [None]):
            for *labels, (value, error) in numbers:
                yield name, time, *labels, float(value[at]), float(error[at])


def _percent(p: float) -> str:
    return f"{100 * p:.10g}%"


def _texts(value: float, error: float) -> tuple[str, str]:
    """In a long tail an error can far exceed its value, which is then not rounded away to 0."""
    rounding = 0.05 * abs(value)
    return (
        (f"{value:.2g}", with_error(0.0, error + rounding)[1])
        if abs(value) < error < np.inf
        else with_error(value, error)
    )


def _tables(study: Uncertainty, most_rows: int | None) -> Iterator[Table]:
    """One number has a row for each statistic. A curve has a row for each time, and its shares apart."""
    for name, mean in study.mean.items():
        columns: dict[str, Estimate] = {}
        shares: dict[str, Estimate] = {}
        for _, p, parameter, estimate in _numbers(study, name):
            if parameter is None:
                columns["mean" if p is None else f"{_percent(p)} quantile"] = estimate
            elif len(study.draws) > 1 and not np.isnan(estimate.value).all():
                shares[f"share of {parameter}"] = estimate
        if not np.ndim(mean):
            ranked = columns | dict(sorted(shares.items(), key=lambda item: -item[1].value[0]))
            texts = aligned([_texts(value[0], error[0]) for value, error in ranked.values()])
            yield Table([name, "value"], list(zip(ranked, texts, strict=True)))
            continue
        shown = np.unique(
            np.linspace(0, len(mean) - 1, min(most_rows or len(mean), len(mean))).round()
        ).astype(int)
        times = [number_text(time) for time in study.times[shown].tolist()]
        for title, part in ((name, columns), (f"variance of {name}", shares)):
            cells = (
                aligned([_texts(value[at], error[at]) for at in shown.tolist()])
                for value, error in part.values()
            )
            if part:
                yield Table(["time", *part], list(zip(times, *cells, strict=True)), title=title)


# The plot: for each measure its distribution or its band, and beside that the shares.

_MOST_MEASURES, _MOST_BARS, _BINS = 24, 10, 40


def _draw_study(canvas: Canvas, study: Uncertainty) -> None:
    if len(study.mean) > _MOST_MEASURES:
        raise LimitError(f"this plot holds {_MOST_MEASURES} measures at most; choose some with --measure")
    # One axes of the caller's for each measure leaves no room for the shares.
    columns = 1 if len(study.draws) == 1 or len(canvas.given) == len(study.mean) else 2
    canvas.resize(2.6 + 4.0 * columns, 0.5 + 2.8 * len(study.mean))
    grid = canvas.subplots(len(study.mean), columns, squeeze=False, width_ratios=[3, 2][:columns])
    for (axes, *beside), (name, mean) in zip(grid, study.mean.items(), strict=True):
        at = int(study.times.argmax()) if np.ndim(mean) else 0
        when = f" at time {study.times[at]:g}" if np.ndim(mean) else ""
        if np.size(mean) > 1:
            axes.set_title(name)
            _draw_band(axes, study, name)
        else:
            axes.set_xlabel(name + when)
            _draw_histogram(axes, study, name)
        for other in beside:
            other.set(xlabel=f"share of the variance{when}", xlim=(0, 1))
            _draw_shares(other, {p: e for _, _, p, e in _numbers(study, name) if p is not None}, at)


def _draw_band(axes: Axes, study: Uncertainty, name: str) -> None:
    times, order = np.unique(study.times, return_index=True)

    def finite(curve: Floats) -> Floats:
        return np.where(np.isfinite(curve), curve, np.nan)[order]

    scale_time(axes, times)
    levels, marker = sorted(study.quantiles[name]), "o" if len(times) <= 12 else None
    curves = [finite(study.quantiles[name][p]) for p in levels]
    for low in range(len(levels) // 2):
        label = f"{_percent(levels[low])} to {_percent(levels[-1 - low])}"
        axes.fill_between(times, curves[low], curves[-1 - low], color="C0", alpha=0.25, lw=0, label=label)
    if len(levels) % 2:
        middle = len(levels) // 2
        axes.plot(times, curves[middle], "C0--", marker=marker, markersize=3, label=_percent(levels[middle]))
    axes.plot(times, finite(study.mean[name]), "C1", marker=marker, markersize=3, label="mean")
    axes.set_xlabel("time")
    axes.legend(fontsize="small")


def _draw_histogram(axes: Axes, study: Uncertainty, name: str) -> None:
    values = np.sort(study.samples[name].ravel())
    finite = values[np.isfinite(values)]
    if len(finite):
        low, high = float(finite[0]), float(finite[-1])
        if logarithmic := spans_decades(finite):
            axes.set_xscale("log")
        elif high - low <= 1e-9 * abs(high):
            low, high = low - (abs(low) or 1.0) / 20, high + (abs(high) or 1.0) / 20
        edges = (np.geomspace if logarithmic else np.linspace)(low, high, _BINS + 1)
        axes.stairs(np.histogram(finite, edges)[0] / len(values), edges, fill=True, alpha=0.4)
    if len(finite) < len(values):
        axes.set_title(f"{len(values) - len(finite):,} draws have no finite value", fontsize="medium")
    for _, p, parameter, (value, _error) in _numbers(study, name):
        if parameter is None and np.isfinite(value[0]):
            label = f"{'mean' if p is None else _percent(p)}: {value[0]:.4g}"
            style: Any = {"color": "C1"} if p is None else {"color": "C0", "ls": "--", "lw": 1}
            axes.axvline(value[0], label=label, **style)
    axes.set_ylabel("share of the draws")
    if axes.lines:
        axes.legend(fontsize="small")


def _draw_shares(axes: Axes, shares: Mapping[str, Estimate], at: int) -> None:
    known = {
        name: (value[at], error[at]) for name, (value, error) in shares.items() if value[at] == value[at]
    }
    names = sorted(known, key=known.__getitem__, reverse=True)[:_MOST_BARS]
    axes.barh(range(len(names)), [known[n][0] for n in names], 0.6, xerr=[known[n][1] for n in names] or None)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
    axes.grid(False, axis="y")
    if not names:
        axes.text(0.5, 0, "there are no shares", ha="center")
