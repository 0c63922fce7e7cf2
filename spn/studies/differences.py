"""Derivatives from values that have errors, by extrapolating difference quotients from each side.

Central differences would give the mean of the two slopes at a kink, and no sign of it. Here each side has
its own Richardson table, and the result covers both. Everything works on arrays, entry by entry.

Where the net rules out a kink, one polynomial through both sides needs far fewer and looser solves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Estimate
from spn.solvers.tolerance import Tolerance
from spn.support.arrays import Bools, Floats

_HIGHEST_ORDER = 6
_SAFETY = 2.0
_BACKING = {4: 1 / 8, 5: 1 / 2}  # by the number of values
_CLEAR = 8.0
_DIVERGING = 0.95


def first_step(x: float, longest: float = math.inf) -> float:
    """About an eighth of x, and a simple fraction if x is one, so that a timer lattice stays coarse."""
    fraction, step = Fraction(x).limit_denominator(10_000), abs(x or 1) / 8
    if x and math.isclose(fraction, x, rel_tol=4 * EPSILON):
        step = 2.0 ** (fraction.numerator.bit_length() - 4) / fraction.denominator
    return step if step <= longest else step / 2.0 ** math.ceil(math.log2(step / longest))


def unknown(size: int) -> Estimate:
    return Estimate(*np.full((2, size), np.nan))


class Derivative:
    """Ask `next_points`, `add` each one's values in that order, and `settle`, until that says to stop."""

    def __init__(
        self,
        x: float,
        centre: Estimate,
        tolerance: Tolerance,
        longest: float = math.inf,
        least_order: float = math.inf,
    ) -> None:
        """`least_order` is that of the slowest term, h^order, that a quotient may have at an edge."""
        self._edge_ratio = 2.0**-least_order
        self.x, self.steps, self._first = x, 0, first_step(x, longest)
        self.below, self.above = Side(x, centre), Side(x, centre)
        self.estimate = unknown(len(centre.value))
        self.missed: Bools = np.isfinite(centre.value)
        self._centre, self._tolerance, self._open = centre, tolerance, self.missed

    def next_points(self, count: int) -> list[float]:
        """A pair for each of `count` further steps, each half the last."""
        steps = self._first / 2.0 ** np.arange(self.steps, self.steps + count)
        self.steps += count
        return [self.x + sign * step for step in steps.tolist() for sign in (-1, 1)]

    def add(self, x: float, sample: Estimate) -> None:
        """`sample` is NaN where there is no value at this x."""
        side, other = (self.below, self.above) if x < self.x else (self.above, self.below)
        side.add(x, sample, np.where(other.cramped & ~other.seen, self._edge_ratio, 0.0))

    def settle(self, *, check_lone_sides: bool, stepped: bool = False) -> bool:
        """Whether smaller steps could still help. An entry that is done stays as it is.

        A function that may be `stepped` is followed for as long as the errors of its values allow.
        """
        below, above = self.below, self.above
        self.estimate = Estimate(*np.where(self._open, _combined(below, above), self.estimate))
        value, error = self.estimate
        allowed, desired = _goals(self.x, self._centre, value, self._tolerance)
        self.missed = np.isfinite(self._centre.value) & ~(np.isfinite(error) & (error <= allowed))
        noise = np.maximum(below.noise, above.noise)
        # With no second side to bear it out, only finer steps can show a kink that is close by.
        unchecked = (stepped | (check_lone_sides & (below.cramped | above.cramped))) & (noise < allowed)
        self._open = self._open & (((self.missed | (error > desired)) & (noise < error)) | unchecked)
        return bool(self._open.any())

    def blurred(self) -> Bools:
        """Where the tolerance is missed with no sign of a kink or a jump."""
        with np.errstate(invalid="ignore"):
            apart = np.abs(self.below.slope - self.above.slope) > self.below.error + self.above.error
        return self.missed & np.isfinite(self.estimate.error) & ~apart


class Interpolation:
    """The derivative of a function that is known to be smooth. It is used as a `Derivative` is.

    It is the slope of the polynomial through all the values so far. Reliability measures are nearly powers of
    rates and times, so the polynomial is in the logarithms of both, wherever the values keep one sign. The
    error is twice what the last value changed, and at least a share of what the one before it did.
    """

    STEPS = (1 / 16, -1 / 16, 1 / 8, -1 / 8)  # of the logarithm of x

    def __init__(self, x: float, centre: Callable[[], Estimate], tolerance: Tolerance) -> None:
        """`centre` gives the value at x, which is not needed before the first others are in."""
        self.x, self.steps, self._centre, self._tolerance = x, 0, centre, tolerance
        self._nodes, self._samples = [0.0], list[Estimate]()
        self.estimate, self.missed = unknown(0), np.zeros(0, bool)
        self.met = False
        """Whether all entries are as accurate as is desired."""

    def next_points(self, count: int) -> list[float]:
        self.steps += count
        return [self.x * math.exp(step) for step in self.STEPS[self.steps - count : self.steps]]

    def add(self, x: float, sample: Estimate) -> None:
        if not np.isnan(sample.value).all():
            self._nodes.append(math.log(x / self.x))
            self._samples.append(sample)

    @np.errstate(all="ignore")
    def settle(self) -> bool:
        """Whether more values could still help."""
        nodes, more = self._nodes, self.steps < len(self.STEPS)
        if len(nodes) < 4 or min(nodes) * max(nodes) == 0:
            return more
        values, errors = np.array([centre := self._centre(), *self._samples]).transpose(1, 0, 2)
        logarithmic = (values * np.sign(values[0]) > 100 * errors).all(axis=0)
        errors = errors + 4 * EPSILON * np.abs(values)
        heights = np.where(logarithmic, np.log(values / values[0]), values - values[0])
        errors = np.where(logarithmic, errors / (np.abs(values) - errors), errors)
        weights = [_slope_weights(nodes[:count]) for count in range(len(nodes) - 2, len(nodes) + 1)]
        older, old, slope = (each @ heights[: len(each)] for each in weights)
        noise = np.abs(weights[-1]) @ errors + np.where(logarithmic, np.abs(slope) * errors[0], 0.0)
        change = np.maximum(np.abs(slope - old), _BACKING[len(nodes)] * np.abs(old - older))
        unit = np.where(logarithmic, values[0], 1.0) / self.x
        self.estimate = Estimate(slope * unit + 0.0, (_SAFETY * change + noise) * np.abs(unit))
        allowed, desired = _goals(self.x, centre, self.estimate.value, self._tolerance)
        wanted = np.isfinite(centre.value)
        self.missed = wanted & ~(self.estimate.error <= allowed)
        short = wanted & ~(self.estimate.error <= desired)
        self.met = not short.any()
        return more and not self.met and bool((noise * np.abs(unit) < desired)[short].all())


Slopes = Derivative | Interpolation


def _slope_weights(nodes: list[float]) -> Floats:
    """The slopes at 0, the first node, of Lagrange's polynomials."""
    weights = [math.prod(k / (k - j) for k in nodes[1:] if k != j) / j for j in nodes[1:]]
    return np.array([-sum(weights), *weights])


@np.errstate(all="ignore")
def _goals(x: float, centre: Estimate, slope: Floats, tolerance: Tolerance) -> tuple[Floats, Floats]:
    """The errors allowed and desired. They scale as the elasticity does, so a slope of 0 is not chased."""
    scale = np.fmax(np.abs(slope), np.abs(centre.value / x) if x else 0.0)
    allowed = np.fmax(tolerance.tol * np.fmax(1.0, scale), tolerance.rtol * np.abs(slope))
    return allowed, np.fmin(allowed, tolerance.aim * scale) if tolerance.aim else allowed


class Side:
    """The derivative from one side of x."""

    def __init__(self, x: float, centre: Estimate) -> None:
        self._x, self._centre = x, centre
        size = len(centre.value)
        self.slope, self.error = np.full(size, np.nan), np.full(size, np.inf)
        self.seen = np.zeros(size, bool)
        """Whether any step has had a value."""
        self.cramped = np.zeros(size, bool)
        """Whether any step has had none, as happens near the edge of the parameter's domain."""
        self.noise = np.zeros(size)
        """What the solver's errors make of the last quotient; no finer step can do better."""
        self._steps: list[float] = []
        self._table: list[list[Estimate]] = []
        self._ratios = np.zeros((_HIGHEST_ORDER + 1, size))
        self._growing = np.zeros(size, int)

    def add(self, x: float, sample: Estimate, least_ratio: Floats) -> None:
        """Successive changes are taken to shrink by `least_ratio` at best, whatever they seem to do."""
        missing = np.isnan(sample.value)
        self.seen, self.cramped = self.seen | ~missing, self.cramped | missing
        with np.errstate(all="ignore"):
            self._extend(x - self._x, sample)
            if len(self._table) == 3:
                self._judge(self._measure_convergence(), least_ratio)

    def _extend(self, step: float, sample: Estimate) -> None:
        """A row of Neville's table. The errors in it are those of the values alone."""
        centre = self._centre
        slope = (sample.value - centre.value) / step
        rounding = 4 * EPSILON * (np.abs(sample.value) + np.abs(centre.value) + np.abs(self._x * slope))
        rounding[(slope == 0) & (sample.error + centre.error == 0)] = 0.0  # the same exact value
        row = [Estimate(slope, (sample.error + centre.error + rounding) / abs(step))]
        self.noise = np.where(np.isfinite(slope), row[0].error, 0.0)
        for order, coarser in enumerate(self._table[-1][:_HIGHEST_ORDER] if self._table else (), 1):
            weight, finer = np.divide(step, self._steps[-order] - step), row[-1]
            value = finer.value + weight * (finer.value - coarser.value)
            row.append(Estimate(value, (1 + weight) * finer.error + weight * coarser.error))
        self._steps.append(step)
        self._table = [*self._table[-2:], row]

    def _measure_convergence(self) -> Bools:
        """Keeps each order's ratio of successive changes, and tells where one is slower than it should be."""
        slow = np.zeros(len(self.slope), bool)
        for order, (first, second, third) in enumerate(zip(*self._table, strict=False)):
            earlier, later = second.value - first.value, third.value - second.value
            noise = second.error + third.error
            ratio = np.where(np.isnan(earlier), 0.0, later / earlier)
            # A term such as h^1.5, which no order removes, is as slow in this one as in the last.
            remembered = np.maximum(self._ratios[order], self._ratios[max(0, order - 1)])
            remembered[np.abs(earlier) > 4 * (np.abs(later) + noise)] = 0.0
            clear = np.abs(later) > _CLEAR * noise
            self._ratios[order] = np.where(clear, ratio, remembered)
            slow |= clear & (ratio > 1.2 / 2 ** (order + 1))
            if order == 0:
                growing = np.where(ratio >= _DIVERGING, self._growing + 1, 0)
                self._growing = np.where(np.abs(later) > noise, growing, self._growing * (remembered > 0))
        return slow

    def _judge(self, slow: Bools, least_ratio: Floats) -> None:
        slope, error = self._best_of_row(least_ratio)
        # A finer step has the last word: it may be the first to clear a kink, or to show slow convergence.
        replaced = slow | (error < self.error) | (np.abs(slope - self.slope) > error + self.error)
        self.slope = np.where(replaced, slope, self.slope)
        self.error = np.where(self._growing >= 2, np.inf, np.where(replaced, error, self.error))

    def _best_of_row(self, least_ratio: Floats) -> tuple[Floats, Floats]:
        oldest, above, row = self._table
        slope, error = row[0].value, np.full(len(self.slope), np.inf)
        for order, (entry, coarser) in enumerate(zip(row, above, strict=False)):
            gain = 1 / np.maximum(least_ratio, 2.0 ** -(order + 1))
            # One change can vanish by chance, so a second one stands behind it.
            if order < len(oldest):
                backing, ratio = np.abs(coarser.value - oldest[order].value) / gain, self._ratios[order]
            else:
                backing, ratio = np.abs(entry.value - row[order - 1].value), self._ratios[order - 1]
            change = np.maximum(np.abs(entry.value - coarser.value), backing)
            # The changes to come are taken as a geometric series, and noise may hide part of this one.
            ratio = np.maximum(np.abs(ratio), 1 / gain)
            tail = np.where(ratio < _DIVERGING, ratio / (1 - ratio), np.inf)
            hidden = tail * (entry.error + coarser.error)
            total = _SAFETY * np.maximum(1.0, tail) * change + hidden + entry.error
            better = total < error
            slope, error = np.where(better, entry.value, slope), np.where(better, total, error)
        return slope, error


def _combined(below: Side, above: Side) -> Estimate:
    """Covers both sides. One that the domain cramps counts only where it is the better, or disagrees."""
    with np.errstate(all="ignore"):
        agree = np.abs(below.slope - above.slope) <= below.error + above.error
        slope = (below.slope + above.slope) / 2
        error = np.maximum(*(np.abs(side.slope - slope) + side.error for side in (below, above)))
    for side, other in ((below, above), (above, below)):
        outdone = other.cramped & agree & (side.error < other.error) & (other.error < np.inf)
        alone = outdone | ~other.seen
        slope, error = np.where(alone, side.slope, slope), np.where(alone, side.error, error)
    known = np.isfinite(slope) & np.isfinite(error)
    return Estimate(np.where(known, slope, np.nan) + 0.0, np.where(known, error, np.inf))
