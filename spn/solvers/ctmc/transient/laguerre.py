"""Implicit Laguerre steps for large stiff chains. The series is classical; its bound and shifts are ours.

With the resolvent R = s / (s - Q) and W = 1 - R, the Laguerre polynomials give
exp(tQ) = sum over k of L[k](st) R W^k. Cut off before term d, the sum satisfies the forward equation but for
a multiple of v W^d, which is at hand. A Markov chain never magnifies an error, so a step from v errs by
at most |v W^d| times one plus the total variation of L[d] over the step.

There are two ways to multiply by R, whose s is called the shift. GTH elimination treats s as a rate of
leaving every state, and its rounding is estimated. Gauss-Seidel is bounded by its residual, which a resolvent
never magnifies, since it is a substochastic matrix.
"""

from __future__ import annotations

import math
from collections import deque
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from spn.jit.kernels import lean_kernel, unsigned
from spn.solvers.ctmc.linear.gth import Factors, eliminate
from spn.solvers.ctmc.transient.horizon import Attempts, Horizon
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import NEGLIGIBLE, UNIT, two_sum
from spn.solvers.numerics.matrix import Matrices, outflow, rate_at
from spn.support import progress
from spn.support.arrays import Floats, Ints

_TERMS, _FEWEST_TERMS = 32, 8  # of a step; each is a vector to keep
_LENGTHS = np.array([1.5, 3.0, 6.0])
"""Of a step, as multiples of 1 / s. Longer steps, or fewer terms, would not damp noise in the fast modes."""
_SHIFT_FACTOR = 8.0  # a power of 2 keeps shifts exact, and each new shift costs an elimination
_LOWER_AT = 100.0  # the product of time and shift at which a lower shift is first tried
_NOISE = 4e-14
"""The part of v W^d that is within this share of v counts as a relative error, and the rest as absolute."""
_STEP_ERRORS = (1e-13, 1e-25)
"""The absolute error allowed in one step: in a first pass, and in a second for tiny probabilities."""
_STEPS_PER_SHIFT, _SOLVES_PER_SHIFT = (
    16,
    200,
)  # _LOWER_AT / _LENGTHS[-1]; a low forecast of a dozen terms each


class _Step(NamedTuple):
    terms: Floats
    """The vectors v R W^k."""
    length: float
    relative: float
    absolute: float


def has_room(horizon: Horizon, budget: Budget) -> bool:
    """For the terms of a step in memory, and for the shifts in a double."""
    states = int(np.count_nonzero(~horizon.stop))
    return 0 < 8 * states * (_TERMS + 12) <= budget.memory_bytes / 2 and horizon.fastest <= 1e100


def march(horizon: Horizon, resolvent: Resolvent, budget: Budget) -> Attempts:
    for step_error in _STEP_ERRORS:
        values, errors = _march(horizon, _Stepper(horizon, resolvent, budget, step_error))
        yield values, errors
        if np.isinf(errors).any():
            return


def elimination_cost(horizon: Horizon, states: int, factoring: float) -> float:
    """From the work of one elimination, which is the sum of the squares of its rows' lengths."""
    return shift_count(horizon) * (
        factoring + _SOLVES_PER_SHIFT * _solve_cost(states, (states * factoring) ** 0.5)
    )


def _solve_cost(states: int, entries: float) -> float:
    return 1.5 * entries + 15 * states + 20_000


def shift_count(horizon: Horizon) -> float:
    return 2 + max(0.0, math.log(horizon.fastest, _SHIFT_FACTOR) + math.log(horizon.times[-1], _SHIFT_FACTOR))


class _Stepper:
    """Takes steps as long as accuracy allows, and lowers the shift s as the fast modes die away."""

    def __init__(self, horizon: Horizon, resolvent: Resolvent, budget: Budget, step_error: float) -> None:
        self.order, self._resolvent, self._budget = resolvent.order, resolvent, budget
        self._step_error = step_error
        self._terms = np.empty((_TERMS, len(self.order)))
        self.shift = math.ldexp(1.0, math.frexp(horizon.fastest)[1] + 1)
        self._before: deque[float] = deque(maxlen=_STEPS_PER_SHIFT)  # the work used before the last steps
        self._hold_until, self._failed = 0.0, False
        self._halfway, self._work = float(horizon.times[-1]) / 2, budget.left

    def affords(self, shifts: float) -> bool:
        before = self._budget.left
        cost = self._resolvent.prepare(self.shift, before / shifts)
        return cost is not None and shifts * (before - self._budget.left + _SOLVES_PER_SHIFT * cost) < before

    def step(self, mass: Floats, now: float, last_length: float) -> _Step | None:
        self._before.append(self._budget.used)
        if 0 < now < self._halfway:  # later shifts cost at least about half of what the last one did
            shifts = math.log(2 * self._halfway / now, _SHIFT_FACTOR)
            if shifts * (self._before[-1] - self._before[0]) / 2 > self._budget.left:
                return None
        ripe = now >= self._hold_until and now * self.shift >= _LOWER_AT
        if ripe and last_length == _LENGTHS[-1] and self.shift > 1e-100:
            self.shift /= _SHIFT_FACTOR
        # Steps lengthen, so the second half of the time costs less than the first, and is not given up.
        overdraft = self._work if now >= self._halfway else 0.0
        while (left := self._budget.left + overdraft) > 0 and self._resolvent.prepare(self.shift, left):
            step = self._expand(mass)
            if step is not None or self._failed:
                return step
            self.shift, self._hold_until = self.shift * _SHIFT_FACTOR, 1.5 * now
        return None

    def _expand(self, mass: Floats) -> _Step | None:
        variation, floor = _variations(), 1e-6 * self._step_error
        total, rest, noise = float(mass.sum()) or 1.0, mass.copy(), _NOISE * mass
        relative, absolute = np.zeros((2, len(_LENGTHS)))
        best = None
        for count, term in enumerate(self._terms, 1):
            error = self._resolvent.multiply(rest, term, mass, floor)
            self._budget.count("solves")
            if error is None:
                self._failed = True
                return None
            rest -= term
            # A solve's error enters its term, times L[k], and leaves the rest, from which L[k + 1] goes on.
            magnified = variation[count] + variation[count - 1]
            relative += max(error - floor, 0) / total * magnified
            absolute += floor * magnified
            if count < _FEWEST_TERMS:
                continue
            excess = float(np.maximum(np.abs(rest) - noise, 0.0).sum()) * variation[count]
            fit = np.flatnonzero(excess <= self._step_error)
            if len(fit) and (best is None or _LENGTHS[fit[-1]] > best.length):
                k = fit[-1]
                errors = relative[k] + _NOISE * variation[count, k], absolute[k] + excess[k]
                best = _Step(self._terms[:count], _LENGTHS[k], *errors)
                if k == len(_LENGTHS) - 1:
                    break
        return best


def _march(horizon: Horizon, stepper: _Stepper) -> tuple[Floats, Floats]:
    times, order, width = horizon.times, stepper.order, len(horizon.peaks)
    values = np.zeros((len(times), width))
    errors = np.full((len(times), 1 if horizon.rewards is None else width), np.inf)
    if not stepper.affords(shift_count(horizon)):
        return values, errors
    rewards = None if horizon.rewards is None else np.ascontiguousarray(horizon.rewards[:, order].T)
    summed = np.arange(width) < horizon.integrals
    most = horizon.most()
    mass, gathered = horizon.start[order], np.zeros(width)
    highest = np.zeros(width) if rewards is None else np.where(summed, 0.0, mass @ rewards)
    now, done, length, relative, absolute = 0.0, 0, 0.0, 0.0, 0.0
    while done < len(times) and (step := stepper.step(mass, now, length)) is not None:
        # The errors of the steps add up. Each is doubled below, as a margin for the part that is estimated.
        length, relative = step.length, relative + step.relative
        absolute += step.absolute + 1e-140 * len(mass)
        end = now + length / stepper.shift
        due = slice(done, done := int(np.searchsorted(times, end, side="right")))
        points = _laguerre(len(step.terms), (np.append(times[due], end) - now) * stepper.shift)
        if rewards is None:
            values[due, order], errors[due] = points[0][:-1] @ step.terms, 2 * (relative + absolute)
        else:
            earned = step.terms @ rewards
            found = np.where(summed, gathered + points[1] @ earned / stepper.shift, points[0] @ earned)
            # An error in proportion to the mass stays so to what that mass earned a little earlier.
            highs = np.maximum(highest, np.maximum.accumulate(np.abs(found)))
            values[due], errors[due] = found[:-1], 2 * (relative * highs[:-1] + absolute * most[due])
            gathered, highest = np.where(summed, found[-1], 0.0), highs[-1]
        mass, now = np.maximum(points[0][-1] @ step.terms, 0.0), end
        progress.report("stepping through time", min(now, times[-1]), times[-1])
    return np.maximum(values, 0.0), errors


def _laguerre(count: int, points: Floats) -> tuple[Floats, Floats]:
    """The first Laguerre polynomials and their integrals from 0, a row for each point."""
    values, integrals = np.ones((count + 1, len(points))), np.empty((count, len(points)))
    # L[k] - L[k + 1] is the integral of L[k], and has a recurrence free of cancellation.
    for k in range(count):
        integrals[k] = (points * values[k] + (k * integrals[k - 1] if k else 0.0)) / (k + 1)
        values[k + 1] = values[k] - integrals[k]
    return values[:count].T, integrals.T


@cache
def _variations() -> Floats:
    """One plus the total variation of each polynomial up to each step length.

    A sum over points misses a little at each turn of a polynomial. With 2,000 points that lie as its turns
    do, evenly in the square root, that is far below the 1% that is added.
    """
    points = np.union1d(_LENGTHS, np.linspace(0, math.sqrt(_LENGTHS[-1]), 2000) ** 2)
    sums = np.abs(np.diff(_laguerre(_TERMS + 1, points)[0], axis=0)).cumsum(axis=0)
    return 1 + 1.01 * sums[np.searchsorted(points, _LENGTHS) - 1].T


# Products with the resolvent

_MOST_SWEEPS = 300  # a solve that takes more has a fast cycle, and is left to elimination
_USUAL_SWEEPS = 4  # a low forecast, so that sweeps get their try


class Resolvent(Protocol):
    order: Ints
    """The states that the entries of a vector stand for."""

    def prepare(self, shift: float, work: float) -> float | None:
        """Gives the work of one product; None if preparing would take more than `work`."""

    def multiply(self, given: Floats, result: Floats, mass: Floats, floor: float) -> float | None:
        """Gives the sum of the errors that are small beside `mass`, or None on failure.

        Other errors sum to no more than `floor`.
        """


class ByElimination:
    def __init__(self, horizon: Horizon, order: Ints, budget: Budget) -> None:
        self.order, self._chain, self._budget = order, horizon.chain, budget
        self._stopping = outflow(horizon.chain, horizon.stop)[order]
        self._factors: Factors | None = None
        self._shift = self._cost = 0.0

    def prepare(self, shift: float, work: float) -> float | None:
        if shift != self._shift:
            self._factors, self._shift = None, shift
            self._factors = factors = eliminate(self._chain, self.order, self._budget, work, leak=shift)
            if factors is not None:
                factors.values[: factors.entries][factors.scales[: factors.entries] < 0] = 0.0
                self._cost = _solve_cost(len(self.order), factors.entries)
        return None if self._factors is None else self._cost

    def multiply(self, given: Floats, result: Floats, mass: Floats, floor: float) -> float | None:
        assert self._factors is not None
        self._budget.charge(self._cost)
        _substitute_signed(self._factors, self._shift, given, result)
        # Mass is conserved, so its loss shows any rounding that does not cancel.
        lost = given.sum() - result.sum() - (result * self._stopping).sum() / self._shift
        return float(UNIT * (8 + 2 * math.sqrt(self._factors.entries)) * np.abs(given).sum() + 4 * abs(lost))


class BySweeps:
    """Gauss-Seidel. Fast states do not slow it, unless they form cycles, and it needs no room for fill."""

    def __init__(self, horizon: Horizon, matrices: Matrices, budget: Budget) -> None:
        self.order, self._budget = np.arange(horizon.chain.size), budget
        stopping = outflow(horizon.chain, horizon.stop)
        self._terms = matrices.by_target, horizon.exits, horizon.stop, stopping
        self._cost = 1.5 * len(horizon.chain.targets) + 12 * horizon.chain.size + 2000
        self._shift = self._proven = 0.0

    def prepare(self, shift: float, work: float) -> float | None:
        self._shift = shift
        return _USUAL_SWEEPS * self._cost

    def multiply(self, given: Floats, result: Floats, mass: Floats, floor: float) -> float | None:
        if self._proven != self._shift:
            # A fast cycle with little mass could creep too slowly to be seen. A rough vector stirs it up.
            rough = mass * np.random.default_rng(0).random(len(mass))
            if self._sweep_until_still(rough, result, mass, floor) is None:
                return None
            self._proven = self._shift
        return self._sweep_until_still(given, result, mass, floor)

    def _sweep_until_still(self, given: Floats, result: Floats, mass: Floats, floor: float) -> float | None:
        result.fill(0.0)
        self._budget.charge(self._cost + 20_000)
        for _ in range(_MOST_SWEEPS):
            self._budget.charge(self._cost)
            still, error = _sweep_shifted(self._terms, self._shift, given, result, mass, floor / len(mass))
            if still:
                return error
        return None


@lean_kernel
def _substitute_signed(factors: Factors, shift: float, given: Floats, result: Floats) -> None:
    """Signs are mixed here, and no number needs to be wide."""
    (bounds, columns, values, _), size = factors, len(given)
    for row in range(size):
        result[row] = given[row] * shift
    for move in range(2 * size):
        row = move if move < size else 2 * size - 1 - move
        pivot = bounds[2 * row + 1]
        first, last, value = pivot + 1, bounds[2 * row + 2], result[row]
        if move >= size:
            first, last, value = bounds[2 * row], pivot, value / values[pivot]
            result[row] = value
        if abs(value) > NEGLIGIBLE * (shift if move < size else 1.0):
            for entry in range(unsigned(first), unsigned(last)):
                if columns[entry] < size:
                    result[columns[entry]] += value * values[entry]


@lean_kernel
def _sweep_shifted(
    terms: Any, shift: float, given: Floats, result: Floats, mass: Floats, floor: float
) -> tuple[bool, float]:
    """Says whether every entry stood still, and bounds the sum of the errors by that of the residual.

    A change in an entry leaves a residual of at most that change times the state's total rate.
    """
    matrix, exits, stop, stopping = terms
    still, residual, missing, lost, total = True, 0.0, 0.0, 0.0, 0.0
    for state in range(len(given)):
        if stop[state]:
            continue
        inflow = shift * given[state]
        size = abs(inflow)
        for entry in range(matrix.starts[state], matrix.starts[state + 1]):
            flow = rate_at(matrix, entry) * result[matrix.columns[entry]]
            inflow, size = inflow + flow, size + abs(flow)
        rate = shift + exits[state]
        value = inflow / rate if size > NEGLIGIBLE * shift else 0.0
        change = abs(value - result[state]) * rate
        still &= change <= UNIT * (16 * size + mass[state] * rate) + floor * shift
        # The second term is an estimate for the rounding of the row's own sum.
        result[state], residual = value, residual + change + 8 * UNIT * size
        missing, error = two_sum(missing, given[state] - value - value * stopping[state] / shift)
        lost, total = lost + error, total + mass[state] * (1 + stopping[state] / shift)
    missing += lost
    if not still and total > 0.0 and abs(missing) > 16 * UNIT * total:  # the slowest mode is the total mass
        for state in range(len(given)):
            result[state] += missing / total * mass[state]
    return still, residual / shift
