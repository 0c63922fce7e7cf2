"""Derivatives from values that have errors, by extrapolating difference quotients from each side.

Central differences would give the mean of the two slopes at a kink, and no sign of it. Here each side has
its own Richardson table, and the result covers both. Everything works on arrays, entry by entry.
"""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Estimate
from spn.support.arrays import Floats

_FEWEST_STEPS = 3
_HIGHEST_ORDER = 6
_SAFETY = 2.0
_DIVERGING = 0.95


def first_step(x: float) -> float:
    """About an eighth of x, and a simple fraction if x is one, so that a timer lattice stays coarse."""
    if x == 0:
        return 1 / 8
    fraction = Fraction(x).limit_denominator(10_000)
    denominator = fraction.denominator if math.isclose(fraction, x, rel_tol=4 * EPSILON) else 0
    return 2.0 ** math.floor(math.log2(abs(x) * denominator / 8)) / denominator if denominator else abs(x) / 8


class Side:
    """The derivative from one side of x, given values at steps that halve."""

    def __init__(self, x: float, centre: Estimate) -> None:
        self._x, self._centre = x, centre
        shape = centre.value.shape
        self.slope, self.error = np.full(shape, np.nan), np.full(shape, np.inf)
        self.seen = np.zeros(shape, int)
        """How many steps have had a value."""
        self.cramped = np.zeros(shape, bool)
        """Whether a step has had none, as happens near the edge of the parameter's domain."""
        self.noise = np.zeros(shape)
        """What the solver's errors make of the last quotient; no finer step can do better."""
        self._steps: list[float] = []
        self._table: list[list[Estimate]] = []
        self._growing = np.zeros(shape, int)

    def add(self, x: float, sample: Estimate) -> None:
        """`sample` is NaN where there is no value at this x."""
        missing = np.isnan(sample.value)
        self.seen, self.cramped = self.seen + ~missing, self.cramped | missing
        with np.errstate(all="ignore"):
            self._extend(x - self._x, sample)
            if len(self._table) >= _FEWEST_STEPS:
                self._judge()

    def _extend(self, step: float, sample: Estimate) -> None:
        """A row of Neville's table. The errors in it are those of the values alone."""
        centre = self._centre
        slope = (sample.value - centre.value) / step
        rounding = 4 * EPSILON * (np.abs(sample.value) + np.abs(centre.value) + np.abs(self._x * slope))
        row = [Estimate(slope, (sample.error + centre.error + rounding) / abs(step))]
        self.noise = np.where(np.isnan(slope), 0.0, row[0].error)
        for order, coarser in enumerate(self._table[-1][:_HIGHEST_ORDER] if self._table else (), 1):
            weight, finer = step / (self._steps[-order] - step), row[-1]
            value = finer.value + weight * (finer.value - coarser.value)
            row.append(Estimate(value, (1 + weight) * finer.error + weight * coarser.error))
        self._steps.append(step)
        self._table = [*self._table[-2:], row]

    def _judge(self) -> None:
        slope, error = self._best_of_row(self._slowness())
        # A finer step has the last word: it may be the first to clear a kink.
        replaced = (error < self.error) | (np.abs(slope - self.slope) > error + self.error)
        diverging = self._growing >= 2
        self.slope = np.where(replaced, slope, self.slope)
        self.error = np.where(replaced, error, self.error)
        unknown = diverging | ~np.isfinite(self.error)
        self.slope = np.where(unknown, self._table[-1][0].value, self.slope)
        self.error = np.where(unknown, np.inf, self.error)

    def _slowness(self) -> Floats:
        """What is left of a geometric series per last term, at the rate at which the quotients settle."""
        first, second, third = (row[0] for row in self._table)
        earlier, later = second.value - first.value, third.value - second.value
        clear = np.abs(later) > second.error + third.error
        ratio = np.where(clear, later / earlier, 0.0)
        self._growing = np.where(ratio >= _DIVERGING, self._growing + 1, np.where(clear, 0, self._growing))
        return np.where(np.abs(ratio) < _DIVERGING, np.maximum(1.0, ratio / (1 - ratio)), np.inf)

    def _best_of_row(self, slowness: Floats) -> tuple[Floats, Floats]:
        oldest, above, row = self._table
        slope, error = row[0].value, np.full(slowness.shape, np.inf)
        for order, (entry, coarser) in enumerate(zip(row, above, strict=False)):
            # One difference can vanish by chance, so a second one stands behind it.
            if order < len(oldest):
                backing = np.abs(coarser.value - oldest[order].value) / 2 ** (order + 1)
            else:
                backing = np.abs(entry.value - row[order - 1].value)
            change = np.maximum(np.abs(entry.value - coarser.value), backing)
            total = _SAFETY * slowness * change + entry.error
            better = total < error
            slope, error = np.where(better, entry.value, slope), np.where(better, total, error)
        return slope, error


def combined(below: Side, above: Side) -> Estimate:
    """Covers both sides. One that the domain cramps counts only where it is the better, or disagrees."""
    with np.errstate(all="ignore"):
        agree = np.abs(below.slope - above.slope) <= below.error + above.error
        low = np.minimum(below.slope - below.error, above.slope - above.error)
        high = np.maximum(below.slope + below.error, above.slope + above.error)
        slope = (below.slope + above.slope) / 2
        error = np.maximum(high - slope, slope - low)
    for side, other in ((below, above), (above, below)):
        alone = (other.seen == 0) | (
            other.cramped & agree & (side.error < other.error) & (other.error < np.inf)
        )
        slope, error = np.where(alone, side.slope, slope), np.where(alone, side.error, error)
    known = np.isfinite(slope) & np.isfinite(error)
    return Estimate(np.where(known, slope, np.nan) + 0.0, np.where(known, error, np.inf))
