"""The points of a plot: enough of them that straight lines between them follow each curve.

A curve can jump or spike only where fixed delays, or the ends of a delay's range, add up to one instant. So
those instants get points, on both sides of a jump, beside an even grid and a geometric one for a quick start.
Then each gap is divided where a point lies off the line between its neighbours. The scheme is ours. It is a
search and no proof: each point has its error, but the line between two points has none.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from spn.net.expressions import Query
from spn.net.flat import FlatNet
from spn.solvers.contract import Problem
from spn.solvers.jumps import chained_sums
from spn.solvers.plan import solve_plain
from spn.solvers.second_opinion import WIDENING, solve_checked
from spn.solvers.tolerance import Tolerance
from spn.support.arrays import Bools, Floats
from spn.support.errors import SpnError

_SKETCH_ERROR, _SKETCH_EFFORT = 2e-3, 0.25  # a pixel of a plot; a plot takes up to four sketches
_EVEN, _GEOMETRIC = 100, 12
_MOST_POINTS = 6000  # several for each pixel across a page
_MOST_EDGES = 60  # ends of ranges only bend a curve, so the first few will do
_ROUNDS, _PARTS = 3, 5
_VISIBLE = 0.004  # of a curve's range: about the width of its line
_GLARING = 0.1
_PIXELS = 500  # across a panel
_BESIDE = 1e-4  # of the horizon: under a pixel


class Curves(NamedTuple):
    """A row of `value` and `error` for each measure."""

    times: Floats
    value: Floats
    error: Floats
    joined: bool = True
    """False where lines between the points might mislead."""


def sketched(problem: Problem, names: list[str], times: Floats, scale: float = 0.01) -> Curves | None:
    """These measures at other times, in order, well enough to draw a curve whose range is `scale`."""
    sketch = problem.afresh(net=problem.net.keeping(names), times=times)
    if problem.method == "simulate":  # a contestant makes the runs that its work allows
        tolerance = Tolerance(1e-12 if problem.contest else math.inf)
        sketch = replace(sketch, tolerance=tolerance, runs=min(problem.runs or 10**5, 10**5))
    elif problem.method == "timers" or not problem.net.markovian:  # a chain's digits cost little
        early = (times > 0) & (times < 0.999 * times[-1] / _EVEN)
        if early.any():  # they would hold a solver to their short steps all the way
            late = sketched(problem, names, times[~early], scale)
            start = late and sketched(problem, names, times[early], scale)
            return late and start and _merged(start, late)
        sketch = _rough_problem(sketch, max(_SKETCH_ERROR * scale, 1e-12))
    try:
        found = solve_checked(sketch, checking=0.0)[0].measures
    except SpnError:
        return None
    value, error = np.array([found[name] for name in names]).swapaxes(0, 1)
    return Curves(times, value, WIDENING * error if problem.contest else error)


def _rough_problem(problem: Problem, tol: float) -> Problem:
    limits = replace(problem.limits, effort=_SKETCH_EFFORT * problem.limits.effort)
    return problem.afresh(tolerance=Tolerance(tol), limits=limits)


def filled_in(problem: Problem, names: list[str], asked: Curves, *, log: bool) -> Curves:
    net = problem.net
    costly = net.all_delays and any(q.quantity and q.over_time for q in net.queries)  # a solve for each time
    if costly or len(asked.times) < 2:
        return asked._replace(joined=False)
    return traced(net, asked, partial(sketched, problem, names), log=log)


class Spread(NamedTuple):
    """The survival function of a quantity, and the measures that read it."""

    curve: Curves
    """Its `times` are values of the quantity."""
    kind: str
    marks: dict[str, float]
    """The value of the quantity that each measure is about; NaN if there is none."""


def spreads(problem: Problem, values: Mapping[str, float]) -> list[Spread]:
    """`values` are those of the problem's measures, at its last time."""
    net = problem.net
    readers: dict[Query, dict[str, float]] = {}
    for name, measure in net.measures.items():
        for query in net.structure.queries_by_measure[name]:
            if query.quantity:
                mark = math.nan if query.level is None else net.value(query.level)
                if query.kind == "quantile":
                    mark = values[name] if isinstance(measure, Query) else math.nan
                readers.setdefault(query.quantity, {})[name] = mark
    found = []
    for quantity, marks in readers.items():
        from spn.solvers.transforms.risk.paths import Asker
        from spn.solvers.transforms.risk.profile import profile

        asker = Asker(_rough_problem(replace(problem, times=problem.times[-1:]), _SKETCH_ERROR), solve_plain)
        levels, survival = profile(asker, quantity, [*filter(math.isfinite, marks.values())])
        found.append(Spread(Curves(levels, *survival), quantity.kind, marks))
    return found


def traced(
    net: FlatNet, asked: Curves, solve_at: Callable[[Floats, float], Curves | None], *, log: bool
) -> Curves:
    """`asked` has two times or more, in order. `solve_at` takes times and the range of the smallest curve."""
    first, last = asked.times[[0, -1]]
    fixed, edges, narrow = _delays(net, (last - first) / _EVEN)
    instants = _sums(fixed, last, _MOST_POINTS // 4)
    if len(instants) > _MOST_POINTS // 4:
        instants = chained_sums(net, _VISIBLE, last, _MOST_POINTS // 4)
    if len(instants) > _MOST_POINTS // 4:
        return asked._replace(joined=False)
    start = asked.times[asked.times > 0][0]
    grid = np.geomspace(start, last, _EVEN) if log else np.linspace(first, last, _EVEN + 1)
    # A lattice must divide every time, so general delays keep to multiples of about a pixel.
    grain = 10 ** np.floor(np.log10((last - first) / _PIXELS)) if len(edges) and not log else 0.0
    beside = grain or _short(_BESIDE * (instants if log else np.full(len(instants), last - first)), 1)
    bends = np.add.outer(instants, edges).ravel() if len(instants) * len(edges) < _MOST_POINTS // 4 else edges
    bends = np.r_[bends, _sums(np.r_[fixed, edges], last, _MOST_EDGES)]
    if not (len(fixed) or narrow or log):  # no spike can hide in a gap of the grid, and odd times are dear
        bends = np.empty(0)
    early = _short((last - first) * np.geomspace(_BESIDE, 1 / _EVEN, _GEOMETRIC), 1)
    jumps = np.r_[instants - beside, instants, instants + beside]
    wanted, found, vague = np.r_[_rounded(grid), early], asked, np.empty(0)
    for _ in range(1 + _ROUNDS):
        wanted = _short(np.r_[np.round(wanted / grain) * grain if grain else wanted, jumps, bends], 12)
        wanted = np.union1d(np.setdiff1d(wanted[(wanted > first) & (wanted < last)], found.times), vague)
        if not len(wanted) or (found is not asked and len(wanted) + len(found.times) > _MOST_POINTS):
            break
        # The asked points may have missed every spike, so they tell nothing of the range.
        if (more := solve_at(wanted, 1.0 if found is asked else _least_range(found))) is None:
            return found._replace(joined=found is not asked and not _rough(found, _GLARING, log).any())
        blind, found = found is asked, _merged(more, found)
        vague = more.times[(more.error > _VISIBLE * _ranges(found)[:, None]).any(axis=0) & blind]
        gaps = np.flatnonzero(_rough(found, _VISIBLE, log))
        parts = np.linspace(found.times[gaps], found.times[gaps + 1], _PARTS + 1).T
        wanted = _rounded(parts)[:, 1:-1].ravel()
    return found


def _ranges(curves: Curves) -> Floats:
    """Infinite for a curve that is flat."""
    y = np.where(np.isfinite(curves.value), curves.value, np.nan)
    span = np.fmax.reduce(y, axis=1) - np.fmin.reduce(y, axis=1)
    return np.where(
        span > 2 * curves.error.min(axis=1) + 1e-12 * np.fmax.reduce(abs(y), axis=1), span, np.inf
    )


def _least_range(curves: Curves) -> float:
    """In the units of a tolerance, which is relative above 1."""
    sizes = np.abs(np.where(np.isfinite(curves.value), curves.value, 0)).max(axis=1, initial=1)
    return float(np.min(_ranges(curves) / sizes, initial=1))


def _delays(net: FlatNet, gap: float) -> tuple[Floats, Floats, bool]:
    """The delays that have a probability of their own, and the ends of the ranges of the others.

    Also whether a range that lies past the first `gap` is narrow enough to fall between points so far apart.
    """
    from spn.solvers.distributions.laws import law_of

    laws = [law_of(delay) for delay in set(net.all_delays)]
    fixed = np.unique([delay for law in laws for delay, mass in law.atoms if mass >= _VISIBLE])
    edges = np.unique([edge for law in laws for piece in law.pieces for edge in (piece.low, piece.high)])
    narrow = any(
        piece.high > gap and piece.high - piece.low < 2 * gap for law in laws for piece in law.pieces
    )
    return fixed[fixed > 0], edges[(edges > 0) & np.isfinite(edges)], narrow


def _sums(delays: Floats, horizon: float, most: int) -> Floats:
    """Those of the fewest terms, up to the horizon; one more than `most` if there are more."""
    sums = newest = np.zeros(1)
    while len(newest) and len(sums) <= most:
        later = _short(np.add.outer(newest, delays).ravel(), 12)
        newest = np.setdiff1d(later[later <= horizon], sums)
        sums = np.r_[sums, newest]
    return sums[: most + 1]


def _short(times: Floats, digits: int) -> Floats:
    return np.array([float(f"{time:.{digits}g}") for time in times])


def _rounded(grid: Floats) -> Floats:
    """To a tenth of the spacing or finer, since timer solvers do best on short decimals."""
    if not grid.size:
        return grid
    with np.errstate(all="ignore"):
        unit = 10 ** np.floor(np.log10(np.gradient(grid, axis=-1)) - 0.7)
        return _short(np.where(unit > 0, np.round(grid / unit) * unit, grid).ravel(), 12).reshape(grid.shape)


def _merged(newer: Curves, older: Curves) -> Curves:
    times, value, error = (np.concatenate(pair, -1) for pair in zip(newer[:3], older[:3], strict=True))
    times, kept = np.unique(times, return_index=True)
    return Curves(times, value[:, kept], error[:, kept])


def _rough(curves: Curves, share: float, log: bool) -> Bools:
    """The gaps beside a point that is off its neighbours' line by `share` of the range."""
    x = np.log(np.maximum(curves.times, curves.times[1] / 10)) if log else curves.times
    gaps = np.diff(x)
    y = np.where(np.isfinite(curves.value), curves.value, np.nan)
    with np.errstate(all="ignore"):
        line = (y[:, :-2] * gaps[1:] + y[:, 2:] * gaps[:-1]) / (gaps[1:] + gaps[:-1])
        doubt = curves.error[:, 1:-1] + np.maximum(curves.error[:, :-2], curves.error[:, 2:])
        off = (np.abs(y[:, 1:-1] - line) > share * _ranges(curves)[:, None] + doubt).any(axis=0)
    return (np.r_[off, False] | np.r_[False, off]) & (gaps > 2 * _BESIDE * (x[-1] - x[0]))
