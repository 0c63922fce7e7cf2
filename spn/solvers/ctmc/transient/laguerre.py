"""Implicit Laguerre steps for large stiff chains. The series is classical; its bound and shifts are ours.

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

from spn.solvers.ctmc.transient.horizon import Attempts, Horizon
from spn.solvers.ctmc.transient.resolvents import Resolvent
from spn.solvers.numerics.budget import Allowance
from spn.support import progress
from spn.support.arrays import Floats

_TERMS, _FEWEST_TERMS = 32, 8  # of a step; each is a vector to keep
_LENGTHS = np.array([1.5, 3.0, 6.0])
"""Of a step, as multiples of 1 / s. Longer steps, or fewer terms, would not damp noise in the fast modes."""
_SHIFT_FACTOR = 8.0  # a power of 2 keeps shifts exact, and each new shift costs an elimination
_LOWER_AT = 100.0  # the product of time and shift at which a lower shift is first tried
_NOISE = 4e-14
"""The part of v W^d that is within this share of v counts as a relative error, and the rest as absolute."""
_STEP_ERRORS = (1e-13, 1e-25)
"""The absolute error allowed in one step: in a first pass, and in a second for tiny probabilities."""
_SOLVES_PER_SHIFT = 200  # a low forecast: _LOWER_AT / _LENGTHS[-1] steps of a dozen terms


class _Step(NamedTuple):
    terms: Floats
    """The vectors v R W^k."""
    length: float
    relative: float
    absolute: float


def has_room(horizon: Horizon, states: int, budget: Allowance) -> bool:
    """For the terms of a step in memory, and for the shifts in a double."""
    return 0 < 8 * states * (_TERMS + 12) <= budget.memory_bytes / 2 and horizon.fastest <= 1e100


def march(horizon: Horizon, resolvent: Resolvent, budget: Allowance, reserve: float) -> Attempts:
    for step_error in _STEP_ERRORS:
        values, errors = _march(horizon, _Stepper(horizon, resolvent, budget, reserve, step_error))
        yield values, errors
        if np.isinf(errors).any():
            return


def shift_count(horizon: Horizon) -> float:
    return 2 + max(0.0, math.log(horizon.fastest, _SHIFT_FACTOR) + math.log(horizon.times[-1], _SHIFT_FACTOR))


class _Stepper:
    """Takes steps as long as accuracy allows, and lowers the shift s as the fast modes die away."""

    def __init__(
        self, horizon: Horizon, resolvent: Resolvent, budget: Allowance, reserve: float, step_error: float
    ) -> None:
        self.order, self._resolvent, self._budget, self._reserve = resolvent.order, resolvent, budget, reserve
        self._step_error = step_error
        self._terms = np.empty((_TERMS, len(self.order)))
        self.shift = math.ldexp(1.0, math.frexp(horizon.fastest)[1] + 1)
        self._hold_until, self._failed = 0.0, False
        self._halfway, self._work = float(horizon.times[-1]) / 2, budget.left - reserve

    def affords(self, shifts: float) -> bool:
        before = self._budget.left
        cost = self._resolvent.prepare(self.shift, (before - self._reserve) / shifts)
        return (
            cost is not None
            and shifts * (before - self._budget.left + _SOLVES_PER_SHIFT * cost) < before - self._reserve
        )

    def step(self, mass: Floats, now: float, last_length: float) -> _Step | None:
        ripe = now >= self._hold_until and now * self.shift >= _LOWER_AT
        if ripe and last_length == _LENGTHS[-1] and self.shift > 1e-100:
            self.shift /= _SHIFT_FACTOR
        # Steps lengthen, so the second half of the time costs less than the first, and is not given up.
        reserve = self._reserve - self._work if now >= self._halfway else self._reserve
        while (left := self._budget.left - reserve) > 0 and self._resolvent.prepare(self.shift, left):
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
            self._budget.count(solves=1)
            if error is None:
                self._failed = True
                return None
            rest -= term
            magnified = variation[count] + variation[count - 1]
            relative, absolute = (
                relative + max(error - floor, 0) / total * magnified,
                absolute + floor * magnified,
            )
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
    # L[k] - L[k + 1] is the integral of L[k], and has a recurrence free of cancellation.
    for k in range(count):
        integrals[k] = (points * values[k] + (k * integrals[k - 1] if k else 0.0)) / (k + 1)
        values[k + 1] = values[k] - integrals[k]
    return values[:count].T, integrals.T


@cache
def _variations() -> Floats:
    """One plus the total variation of each polynomial up to each step length."""
    points = np.union1d(_LENGTHS, np.linspace(0, math.sqrt(_LENGTHS[-1]), 2000) ** 2)
    sums = np.abs(np.diff(_laguerre(_TERMS + 1, points)[0], axis=0)).cumsum(axis=0)
    return 1 + 1.01 * sums[np.searchsorted(points, _LENGTHS) - 1].T
