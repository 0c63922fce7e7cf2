"""Quantiles, by narrowing a bracket whose ends the distribution's own errors prove.

A level is below the quantile if P(Y <= level) plus its error is below p, and at or above it if P(Y <= level)
less its error is p or more. Each round asks for a grid within the bracket, and for both sides of the
likeliest answers: where the cdf interpolates to p, the roundest number, and any atom.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from spn.solvers.contract import Estimate
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.risk.distribution import Distribution
from spn.support.arrays import Floats

_ROUNDS, _GRID = 40, 30
_FARTHEST = 1e60


def quantile(law: Distribution, p: float, scales: Floats, tolerance: Tolerance, *, jumps: bool) -> Estimate:
    """`scales` has the likely size of each answer. `jumps` says that round numbers may be atoms."""
    searches = [_Search(p, *ends) for ends in zip(law.low, law.high, scales, law.atoms(), strict=True)]
    for _ in range(_ROUNDS):
        plans = [search.plan(tolerance, jumps) for search in searches]
        if not any(map(len, plans)):
            break
        levels = np.full((len(plans), max(map(len, plans))), np.nan)
        for row, plan in zip(levels, plans, strict=True):
            row[: len(plan)] = plan
        accuracy = min(search.accuracy for search, plan in zip(searches, plans, strict=True) if len(plan))
        # The smaller side keeps its digits. Where it is far larger than at the quantile, fewer will do.
        enough = Tolerance(accuracy, accuracy / min(p, 1 - p))
        value, error = law.chance(">" if p > 0.5 else "<=", levels, enough)
        excess = (1 - p) - value if p > 0.5 else value - p
        for search, plan, *found in zip(searches, plans, excess, error, strict=True):
            search.learn(plan, *(part[: len(plan)] for part in found))
    return Estimate(*np.array([search.result() for search in searches]).T)


class _Search:
    def __init__(self, p: float, low: float, high: float, scale: float, atoms: Floats) -> None:
        self.low, self.high, self._scale, self._atoms = low, high, scale, atoms
        self._p, self.accuracy = p, 1e-2 * min(p, 1 - p)
        self._known: dict[float, tuple[float, float]] = {}
        """By level: P(Y <= level) - p, and its error."""
        self._stalls = self._rounds = 0

    def plan(self, tolerance: Tolerance, round_atoms: bool) -> Floats:
        low, high = self.low, self.high
        if low == high or self._stalls >= 2:
            return np.empty(0)
        if not math.isfinite(high - low):
            return self._ladder()
        if self._rounds < 2 and len(self._known) < 2:  # the least value is often an atom, and is cheap to ask
            return np.array([low, *even_grid(low, high)] if self._rounds else [low])
        guess = self._guess()
        wanted = float(tolerance.desired(np.array(guess))) or float(tolerance.allowed(np.array(guess)))
        if self.result()[1] <= wanted:
            return np.empty(0)
        rise = self._known.get(high, (1 - self._p,))[0] - self._known.get(low, (-self._p,))[0]
        narrow = high - low < 0.05 * max(abs(low), abs(high))
        step = _power_of_ten(wanted) * (wanted // _power_of_ten(wanted)) / 2
        accuracy = rise / (high - low) * (step / 2 if narrow else max(step / 2, (high - low) / 1000))
        self.accuracy = max(min(1e-2 * min(self._p, 1 - self._p), accuracy), 1e-30)
        jumps = [
            *self._atoms[(low < self._atoms) & (self._atoms <= high)],
            *([high, _roundest(low, high)] if round_atoms else []),
        ]
        levels = [*even_grid(low, high)[:: 3 if narrow else 1], *jumps, *(jump - step for jump in jumps)]
        if narrow:
            centre = round(guess / step) * step
            levels += [centre + side * step * reach for side in (-1, 1) for reach in (1, 20)]
        tidy = np.unique([float(f"{level:.14g}") for level in levels])
        return np.unique([low, *tidy[(low < tidy) & (tidy < high)], high])

    def _ladder(self) -> Floats:
        """Away from 0, to where the bracket has no end yet."""
        sign, near = (1, self.low) if math.isfinite(self.low) else (-1, -self.high)
        unit = _power_of_ten(max(near, self._scale))
        if near > _FARTHEST or self._rounds > 20:
            return np.empty(0)
        rungs = np.outer([unit / 10, unit, unit * 10], [1, 1.5, 2, 3, 5, 7]).ravel()
        return np.sort(sign * np.r_[near, rungs[(rungs > near) & (rungs <= 5 * max(near, self._scale))]])

    def learn(self, levels: Floats, excess: Floats, error: Floats) -> None:
        if not len(levels):
            return
        width, self._rounds = self.high - self.low, self._rounds + 1
        for level, over, doubt in zip(levels.tolist(), excess, error, strict=True):
            if doubt <= self._known.get(level, (0, math.inf))[1] and math.isfinite(doubt):
                self._known[level] = over, doubt
            if over + doubt < 0:
                self.low = max(self.low, level)
            elif over - doubt >= 0:
                self.high = min(self.high, level)
        if not np.isfinite(error).any():
            self._stalls += 2
        elif len(levels) > 1 and math.isfinite(width) and self.high - self.low > 0.7 * width:
            self._stalls += 1

    def _guess(self) -> float:
        """Where the cdf is p, by a cubic through the nearest points if that falls between them."""
        points = sorted((level, over) for level, (over, _) in self._known.items())
        levels, excess = np.array(points).reshape(-1, 2).T
        after = int(np.count_nonzero((levels <= self.low) | ((levels < self.high) & (excess < 0))))
        for reach in (2, 1):
            near = slice(max(0, after - reach), after + reach)
            if 0 < after < len(levels) and (np.diff(excess[near]) > 0).all():
                guess = _lagrange(excess[near], levels[near])(0.0)
                if max(self.low, levels[after - 1]) <= guess <= min(self.high, levels[after]):
                    return guess
        return (self.low + self.high) / 2

    def result(self) -> tuple[float, float]:
        low, high = self.low, self.high
        if low == high or not math.isfinite(high - low):
            return (low, 0.0) if low == high else (low if math.isfinite(low) else high, math.inf)
        # A round end that a jump leads to is the likeliest place of that jump.
        rise = self._known.get(high, (1.0,))[0] - self._known.get(low, (0.0,))[0]
        jump = rise > 1e2 * min(self._p, 1 - self._p) * (high - low) / max(abs(high), abs(low))
        value = high if jump and _roundest(low, high) == high else self._guess()
        return value, max(value - low, high - value) * (1 + 1e-12)


def _lagrange(xs: Floats, ys: Floats) -> Callable[[float], float]:
    def at(x: float) -> float:
        weights = [np.prod((x - np.delete(xs, k)) / (xs[k] - np.delete(xs, k))) for k in range(len(xs))]
        return float(ys[0] + np.dot(weights, ys - ys[0]))

    return at


def _power_of_ten(x: float) -> float:
    return 10.0 ** math.floor(math.log10(max(x, 1e-300)))


def even_grid(low: float, high: float, count: int = _GRID) -> list[float]:
    """Of short decimals, on which the timer solver does best."""
    unit = _power_of_ten((high - low) / count)
    step = unit * next(digit for digit in (1, 2, 5, 10) if (high - low) / (unit * digit) <= 1.5 * count)
    return [float(f"{k * step:.14g}") for k in range(math.floor(low / step) + 1, math.ceil(high / step))]


def _roundest(low: float, high: float) -> float:
    """Above `low`, and up to `high`."""
    for digits in range(15):
        unit = _power_of_ten(max(abs(low), abs(high))) / 10**digits
        if low < (found := float(f"{math.floor(high / unit + 1e-9) * unit:.14g}")) <= high:
            return found
    return high
