"""Implicit steps for large stiff chains, built on subtraction-free elimination.

With the resolvent R = s / (s - Q) and W = 1 - R, the Laguerre polynomials give
exp(tQ) = sum over k of L[k](st) R W^k. Cut off before term d, the sum satisfies the forward equation but for
a multiple of v W^d, which is at hand. A Markov chain never magnifies an error, so a step from v errs by
at most |v W^d| times one plus the total variation of L[d] over the step.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from spn.solvers.markov.elimination import Factors, eliminate
from spn.solvers.markov.horizon import Attempts, Horizon
from spn.solvers.markov.matrix import outflow
from spn.solvers.markov.rounding import NEGLIGIBLE, UNIT
from spn.solvers.markov.strategy import sparse_order
from spn.solvers.markov.work import Work
from spn.support import progress
from spn.support.arrays import Floats, Ints
from spn.support.kernels import lean_kernel

_TERMS = 32
_FEWEST_TERMS = 8
_LENGTHS = np.array([1.5, 3.0, 6.0])
"""Of a step, as multiples of 1 / s. Longer steps, or fewer terms, would not damp noise in the fast modes."""
_SHIFT_FACTOR = 8.0
_LOWER_AT = 100.0  # the product of time and shift at which a lower shift is first tried
_NOISE = 4e-14
"""The part of v W^d that is within this share of v counts as a relative error, and the rest as absolute."""
_STEP_ERRORS = (1e-13, 1e-25)
"""The absolute error allowed in one step: in a first pass, and in a second for tiny probabilities."""
_SOLVES_PER_SHIFT = 200


class _Step(NamedTuple):
    terms: Floats
    """The vectors v R W^k."""
    length: float
    relative: float
    absolute: float


def step_implicitly(horizon: Horizon, work: Work, allowance: float) -> Attempts:
    states = np.flatnonzero(~horizon.stop).astype(np.int32)
    if not len(states) or 8 * len(states) * (_TERMS + 12) > work.memory / 2 or horizon.fastest > 1e100:
        return
    reserve = work.left - allowance
    shifts = 2 + max(
        0.0, math.log(horizon.fastest, _SHIFT_FACTOR) + math.log(horizon.times[-1], _SHIFT_FACTOR)
    )
    order = sparse_order(horizon.chain, states, work, allowance / shifts)
    if order is not None:
        for step_error in _STEP_ERRORS:
            yield _march(horizon, _Stepper(horizon, order, work, reserve, step_error), shifts)


class _Stepper:
    """Takes steps as long as accuracy allows, and lowers the shift s as the fast modes die away."""

    def __init__(self, horizon: Horizon, order: Ints, work: Work, reserve: float, step_error: float) -> None:
        self.order, self._chain, self._work, self._reserve = order, horizon.chain, work, reserve
        self._step_error = step_error
        self._stopping = outflow(horizon.chain, horizon.stop)[order]
        self._terms = np.empty((_TERMS, len(order)))
        self.shift = math.ldexp(1.0, math.frexp(horizon.fastest)[1] + 1)
        self._factored, self._hold_until = 0.0, 0.0
        self._factors: Factors | None = None

    def affords(self, shifts: float) -> bool:
        before = self._work.left
        if self._factor() is None:
            return False
        return shifts * (before - self._work.left + _SOLVES_PER_SHIFT * self._cost) < before - self._reserve

    def step(self, mass: Floats, now: float, last_length: float) -> _Step | None:
        ripe = now >= self._hold_until and now * self.shift >= _LOWER_AT
        if ripe and last_length == _LENGTHS[-1] and self.shift > 1e-100:
            self.shift /= _SHIFT_FACTOR
        while self._work.left > self._reserve and (factors := self._factor()) is not None:
            if (step := self._expand(factors, mass)) is not None:
                return step
            self.shift, self._hold_until = self.shift * _SHIFT_FACTOR, 1.5 * now
        return None

    def _factor(self) -> Factors | None:
        if self._factored != self.shift:
            self._factors, self._factored = None, self.shift
            allowance = self._work.left - self._reserve
            self._factors = factors = eliminate(
                self._chain, self.order, self._work, allowance, leak=self.shift
            )
            if factors is not None:
                factors.values[: factors.entries][factors.levels[: factors.entries] < 0] = 0.0
                self._cost = 1.5 * factors.entries + 15 * len(self.order) + 20_000
        return self._factors

    def _expand(self, factors: Factors, mass: Floats) -> _Step | None:
        variation = _variations()
        total, rest, noise = float(mass.sum()), mass.copy(), _NOISE * mass
        solving = UNIT * (8 + 2 * math.sqrt(factors.entries))
        magnified = np.zeros(len(_LENGTHS))
        best = None
        for count, term in enumerate(self._terms, 1):
            self._work.spend(self._cost)
            size = float(np.abs(rest).sum())
            _resolve(factors.bounds, factors.columns, factors.values, self.shift, rest, term)
            if count == 1 and total > 0:  # mass is conserved, so its loss shows rounding that does not cancel
                solving += 4 * abs(term.sum() + (term * self._stopping).sum() / self.shift - total) / total
            rest -= term
            magnified += size / (total or 1.0) * (variation[count] + variation[count - 1])
            if count < _FEWEST_TERMS:
                continue
            excess = float(np.maximum(np.abs(rest) - noise, 0.0).sum())
            fit = np.flatnonzero(excess * variation[count] <= self._step_error)
            if len(fit) and (best is None or _LENGTHS[fit[-1]] > best.length):
                k = fit[-1]
                relative = _NOISE * variation[count, k] + solving * magnified[k]
                best = _Step(self._terms[:count], _LENGTHS[k], relative, excess * variation[count, k])
                if k == len(_LENGTHS) - 1:
                    break
        return best


def _march(horizon: Horizon, stepper: _Stepper, shifts: float) -> tuple[Floats, Floats]:
    times, order, width = horizon.times, stepper.order, len(horizon.peaks)
    values = np.zeros((len(times), width))
    errors = np.full((len(times), 1 if horizon.rewards is None else width), np.inf)
    if not stepper.affords(shifts):
        return values, errors
    rewards = None if horizon.rewards is None else np.ascontiguousarray(horizon.rewards[:, order].T)
    summed = np.arange(width) < horizon.integrals
    most = horizon.most()
    mass, gathered = horizon.start[order], np.zeros(width)
    highest = np.zeros(width) if rewards is None else ~summed * (mass @ rewards)
    now, done, length, relative, absolute = 0.0, 0, 0.0, 0.0, 0.0
    while done < len(times) and (step := stepper.step(mass, now, length)) is not None:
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
            gathered, highest = summed * found[-1], highs[-1]
        mass, now = np.maximum(points[0][-1] @ step.terms, 0.0), end
        progress.report("stepping through time", min(now, times[-1]), times[-1])
    return np.maximum(values, 0.0), errors


def _laguerre(count: int, points: Floats) -> tuple[Floats, Floats]:
    """The first Laguerre polynomials and their integrals from 0, a row for each point."""
    values, integrals = np.ones((count + 1, len(points))), np.empty((count, len(points)))
    for k in range(
        count
    ):  # L[k] - L[k + 1] is the integral of L[k], and has a recurrence free of cancellation
        integrals[k] = (points * values[k] + (k * integrals[k - 1] if k else 0.0)) / (k + 1)
        values[k + 1] = values[k] - integrals[k]
    return values[:count].T, integrals.T


@cache
def _variations() -> Floats:
    """One plus the total variation of each polynomial up to each step length."""
    points = np.union1d(_LENGTHS, np.linspace(0, math.sqrt(_LENGTHS[-1]), 2000) ** 2)
    sums = np.abs(np.diff(_laguerre(_TERMS + 1, points)[0], axis=0)).cumsum(axis=0)
    return 1 + 1.01 * sums[np.searchsorted(points, _LENGTHS) - 1].T


@lean_kernel
def _resolve(
    bounds: Ints, columns: Ints, values: Floats, shift: float, given: Floats, result: Floats
) -> None:
    """Multiply by the resolvent. Signs are mixed here, and no number needs to be wide."""
    size = len(given)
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
            for entry in range(np.uint64(first), np.uint64(last)):
                if columns[entry] < size:
                    result[columns[entry]] += value * values[entry]
