"""The distribution of a chain's reward Y(t) up to time t, by Sericola's method (2000).

Let the rewards be r_0 < ... < r_m, P the chain uniformized at rate q, and p0 its start. For s in [r_(j-1) t,
r_j t), and x its share of the way through that band,

    P(Y(t) > s) = Σ_k Σ_l Poisson(k; q t x) Poisson(l; q t (1 - x)) p0 b_j(k + l, k).

For a state whose reward r is r_j or more, b runs up through k and the bands, from 1:

    b_j(n, k) = ((r - r_j) b_j(n, k - 1) + (r_j - r_(j-1)) P b_j(n - 1, k - 1)) / (r - r_(j-1)).

For the other states it runs down, from 0:

    b_j(n, k) = ((r_(j-1) - r) b_j(n, k + 1) + (r_j - r_(j-1)) P b_j(n - 1, k)) / (r_j - r).

Every step is a mean of numbers from 0 to 1, so a small tail keeps its digits. The error is the Poisson mass
left out, and rounding. Y(t) has atoms only at the r_j t, and P(Y(t) < s) is the same formula for the reward
-r.
"""

from __future__ import annotations

import math

import numpy as np

from spn.jit.kernels import kernel
from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Estimate
from spn.solvers.distributions.instants import SAME_INSTANT
from spn.solvers.numerics.poisson import add_poisson, left_edge, right_edge
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.risk.distribution import OPPOSITE, Distribution, complement
from spn.statespace.chain import Chain
from spn.support.arrays import Floats, Ints
from spn.support.explanation import explain
from spn.support.limits import Limits

_WORK = 3e10  # multiplications at an effort of 1: under a minute
_TAIL = 5e-31  # a Poisson window leaves out less than this at each end


def _window(mean: float) -> range:
    return range(max(0, int(left_edge(mean, _TAIL))), int(right_edge(mean, _TAIL)) + 1 if mean else 1)


def _weights(mean: float) -> tuple[Ints, Floats]:
    window = _window(mean)
    chances = np.zeros(window.stop + 1)
    add_poisson(np.array([mean]), np.ones(1), 1e-10 * _TAIL, chances)
    return np.arange(window.start, window.stop), chances[window.start : -1]


class Sericola(Distribution):
    def __init__(self, chain: Chain, reward: Floats, times: Floats) -> None:
        self._chain, self._reward, self._times, self._levels = chain, reward, times, np.unique(reward)
        sources = np.repeat(np.arange(chain.size), np.diff(chain.starts))
        self._exits = np.bincount(sources, chain.rates, chain.size)
        self._rate = float(self._exits.max()) or 1 / max(float(times[-1]), 1.0)
        self.low, self.high = self._levels[0] * times, self._levels[-1] * times
        self._tables: dict[int, tuple[Ints, Floats]] = {}

    def affordable(self, limits: Limits) -> bool:
        windows = [_window(self._rate * time) for time in self._times]
        steps, bands, chain = windows[-1].stop, len(self._levels) - 1, self._chain
        kept = min(steps, sum(map(len, windows)))
        work = bands * steps**2 / 2 * (len(chain.targets) + 6 * chain.size)
        memory = 16 * bands * steps * (chain.size + kept)
        return work <= _WORK * limits.effort and memory <= limits.memory_bytes

    def atoms(self) -> Floats:
        return np.outer(self._times, self._levels[:16])

    def within(self, op: str, levels: Floats, tolerance: Tolerance) -> Estimate:
        value, error = np.full((2, *levels.shape), np.nan)
        for row, column in np.argwhere(~np.isnan(levels)):
            time, level = self._times[row], levels[row, column]
            atoms = self._levels * time
            on = atoms[np.abs(atoms - level) <= SAME_INSTANT * abs(level)]
            asked = OPPOSITE[op] if len(on) and "=" in op else op
            sign = 1 if ">" in asked else -1
            found = self._above(sign, time, sign * (on[0] if len(on) else level))
            value[row, column], error[row, column] = found if asked == op else complement(found)
        return Estimate(value, error)

    def _above(self, sign: int, time: float, level: float) -> Estimate:
        edges = np.sort(sign * self._levels) * time
        band = int(np.searchsorted(edges, level, "right")) - 1
        if band == len(edges) - 1:
            return Estimate(np.zeros(()), np.zeros(()))
        width, jumps = edges[band + 1] - edges[band], self._rate * time
        means = jumps * (level - edges[band]) / width, jumps * (edges[band + 1] - level) / width
        rows, table = self._table(sign)
        total = _window(jumps)
        (k, first), (rest, second) = map(_weights, means)
        value = 0.0
        for index, weight in zip(k.tolist(), first, strict=True):
            inside = (total.start <= index + rest) & (index + rest < total.stop)
            value += weight * (table[rows[index + rest[inside]], band, index] @ second[inside])
        # A value's steps back to n = 0, each of a few roundings. The rounding of the level and of the rewards
        # moves x by some roundings of the largest reward over the band's width, and the value is a polynomial
        # in x of the same degree n. Three windows each leave out two tails.
        sideways = np.abs(edges).max() / width
        depth = (
            total.stop * (np.diff(self._chain.starts).max() + 8 * (1 + sideways) + math.log(2 + jumps)) + 100
        )
        return Estimate(np.array(value), np.array(EPSILON * depth * value + 6 * _TAIL))

    def _table(self, sign: int) -> tuple[Ints, Floats]:
        """p0 b for the numbers of jumps that matter, and the row of each such number."""
        if sign not in self._tables:
            chain, wanted = self._chain, np.zeros(_window(self._rate * self._times[-1]).stop, np.bool_)
            for time in self._times:
                wanted[_window(self._rate * time).start : _window(self._rate * time).stop] = True
            rows = np.where(wanted, wanted.cumsum() - 1, -1)
            table = np.zeros((wanted.sum(), len(self._levels) - 1, len(wanted)))
            explain("Sericola's recursion", states=chain.size, levels=len(self._levels), steps=len(wanted))
            steps = chain.starts, chain.targets, chain.rates / self._rate, 1 - self._exits / self._rate
            levels = np.sort(sign * self._levels)
            _recur(*steps, chain.initial, sign * self._reward, levels, rows, table)
            self._tables[sign] = rows, table
        return self._tables[sign]


@kernel
def _recur(
    starts: Ints, targets: Ints, chances: Floats, staying: Floats, initial: Floats, reward: Floats,
    levels: Floats, rows: Ints, table: Floats,
) -> None:  # fmt: skip
    states, bands, steps = len(initial), len(levels) - 1, len(rows)
    old, new = np.zeros((states, bands, steps)), np.zeros((states, bands, steps))
    moved = np.zeros(steps)
    for n in range(steps):
        for i in range(states):
            r, carried = reward[i], 1.0
            own = np.searchsorted(levels, r)
            for turn in range(bands):
                j = turn if turn < own else bands - 1 - (turn - own)
                for k in range(n):
                    moved[k] = staying[i] * old[i, j, k]
                for arc in range(starts[i], starts[i + 1]):
                    chance, other = chances[arc], old[targets[arc], j]
                    for k in range(n):
                        moved[k] += chance * other[k]
                low, high, b = levels[j], levels[j + 1], new[i, j]
                if turn < own:
                    keep, take = (r - high) / (r - low), (high - low) / (r - low)
                    b[0] = carried
                    for k in range(n):
                        b[k + 1] = carried = _flushed(keep * carried + take * moved[k])
                else:
                    keep, take = (low - r) / (high - r), (high - low) / (high - r)
                    b[n] = carried = 0.0 if turn == own else carried
                    for k in range(n - 1, -1, -1):
                        b[k] = carried = _flushed(keep * carried + take * moved[k])
                if rows[n] >= 0 and initial[i]:
                    for k in range(n + 1):
                        table[rows[n], j, k] += initial[i] * b[k]
        old, new = new, old


@kernel
def _flushed(x: float) -> float:
    """Subnormal numbers are a hundred times slower."""
    return x if x > 1e-200 else 0.0
