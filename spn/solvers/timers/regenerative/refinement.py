"""Refining the renewal equations: shorter cells, longer tails or more markings, whichever errs most.

Levels differ in their cells, and the error is taken from the last three. That holds only where the first
could see every feature of the curve, so no cell is longer than the spread that the narrowest delay has
built up by then, nor than a few of the shortest stays. Early times get shorter cells of their own.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from spn.solvers.contract import Estimate, Method
from spn.solvers.distributions.instants import exact
from spn.solvers.numerics.budget import Allowance
from spn.solvers.timers.regenerative.over_time import Horizon, OverTime, common_divisor
from spn.solvers.timers.regenerative.renewal_equations import RenewalEquations
from spn.support.arrays import Floats

_TERMS = (6, 8, 10)  # of the first levels; later ones halve the cell
_JUMPS = 3  # in a first cell, at most
_SPAN = 12  # of the times that share their cells
_FIRST_TAIL, _LEAST_TAIL = 1e-14, 1e-35
_MOST_BEYOND = 1e-5  # a projection that loses more is not worth its other levels


class _Setting(NamedTuple):
    projection: int
    tail: float
    level: int


class _Run:
    """Some of the times."""

    def __init__(self, problem: OverTime, horizons: list[Horizon], rows: slice) -> None:
        self._problem, self._horizons, self.rows = problem, horizons, rows
        self._earlier: list[Floats] = []
        self.cost = math.inf
        self._plan(_Setting(0, _FIRST_TAIL, 0))

    def _plan(self, setting: _Setting) -> None:
        self._setting, horizon = setting, self._horizons[setting.projection]
        self._horizon = horizon._replace(times=horizon.times[self.rows])
        cell, levels = _first_cell(self._horizon), range(setting.level, max(setting.level + 1, len(_TERMS)))
        self._waiting = [
            RenewalEquations(
                self._horizon, cell / 2 ** max(0, level - 1), _TERMS[min(level, 2)], setting.tail
            )
            for level in levels
        ]
        self.cost = sum(equations.cost() for equations in self._waiting)

    def refine(self, wanted: Floats, allowance: Allowance) -> Estimate:
        allowance.foresee(self.cost / 2)
        (projection, tail, level), problem = self._setting, self._problem
        whole, values = projection + 1 == len(self._horizons), self._earlier[-2:] if level else []
        for equations in self._waiting:
            found = equations.curves(allowance)
            values.append(found.value)
            if not whole and not level and found.value[:, -1].max() > _MOST_BEYOND:
                self._plan(_Setting(projection + 1, tail, 0))
                return Estimate(np.zeros(wanted.shape), np.full(wanted.shape, math.inf))
        self._earlier, (first, second, third) = values, values[-3:]
        cells = 2 * np.maximum(np.abs(third - second), np.abs(second - first) / 16) + found.local
        estimate = problem.solve(
            self._horizon, Estimate(third, cells + found.rounding + found.cut), self.rows
        )

        own, most = slice(len(problem.owners)), problem.whole.most()[self.rows] * (not whole)
        cut = (found.cut[:, own] + found.cut[:, -1:] * most) * (tail > _LEAST_TAIL)
        parts = np.array([cells[:, own], cut, (np.abs(third) + cells)[:, -1:] * most])
        scales = np.maximum(wanted, 1e-14 * np.abs(estimate.value) + 1e-100)[:, problem.owners]
        counts = (parts > found.rounding[:, own]) & (estimate.error > 0)[:, problem.owners]
        shares = np.where(counts, parts / scales, 0.0).max(axis=(1, 2))
        finer = _Setting(projection, tail, max(level + 1, len(_TERMS)))
        self._plan(
            [finer, _Setting(projection, tail * 1e-8, 0), _Setting(projection + (not whole), tail, 0)][
                shares.argmax()
            ]
        )
        if not counts.any() and np.isfinite(estimate.error).all():
            self.cost = math.inf
        return estimate


class Refinement(Method):
    def __init__(self, problem: OverTime) -> None:
        times, horizons = problem.whole.times, list(problem.projections())
        shape = len(times), problem.queries
        self._best = Estimate(np.zeros(shape), np.full(shape, math.inf))
        self._runs, self._wanted, last = [], np.zeros(shape), len(times)
        while last and times[last - 1]:
            first = int(np.searchsorted(times, times[last - 1] / _SPAN))
            self._runs.append(_Run(problem, horizons, slice(first, last)))
            last = first
        if last:
            process = problem.whole.process
            start = (process.initial @ process.rates * ~problem.whole.integrals)[None]
            self._keep(slice(1), problem.solve(problem.whole, Estimate(start, 1e-14 * start), slice(1)))

    def _keep(self, rows: slice, found: Estimate) -> None:
        better = found.error < self._best.error[rows]
        for best, new in zip(self._best, found, strict=True):
            best[rows] = np.where(better, new, best[rows])

    def _next(self) -> _Run | None:
        """The cheapest of those with no result, or else of those that miss what is wanted."""
        able = [run for run in self._runs if run.cost < math.inf and self._best.error[run.rows].any()]
        needy = [run for run in able if (self._best.error > self._wanted)[run.rows].any()]
        unknown = [run for run in able if np.isinf(self._best.error[run.rows]).all()]
        return min(unknown or needy or able, key=lambda run: run.cost, default=None)

    def forecast(self, wanted: Floats) -> float:
        return run.cost if (run := self._next()) else math.inf

    def refine(self, wanted: Floats, allowance: Allowance) -> Estimate:
        self._wanted = np.where(np.isfinite(self._best.error), wanted, 0.0)
        if run := self._next():
            with np.errstate(all="ignore"):
                self._keep(run.rows, run.refine(self._wanted[run.rows], allowance))
        return Estimate(*np.array(self._best))


def _first_cell(horizon: Horizon) -> Fraction:
    process, first, last = horizon.process, float(horizon.times[0]), float(horizon.times[-1])
    laws, fastest = [law for law, _ in process.blocks], float(process.exits.max())
    longest = min(first / 2, _JUMPS / fastest if fastest else math.inf)
    fixed = [delay for law in laws for delay, _ in law.atoms]
    for law in laws:
        for piece in law.pieces:
            # A fixed delay passes a narrow feature on as it is.
            spread = 1.0 if fixed else max(1.0, math.sqrt(first / law.reach) / 2)
            longest = min(longest, 2 * piece.width * spread)
    edges = [edge for law in laws for piece in law.pieces for edge in (piece.low, piece.high)]
    breaks = [exact(point) for point in fixed + edges if 0 < point <= 2 * last]
    divisor = common_divisor(breaks) if breaks else Fraction(longest)
    return divisor / math.ceil(divisor / Fraction(longest))
