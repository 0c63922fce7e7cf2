"""Poisson probabilities, and bounds on their tails, for every method that counts the jumps of a chain.

Probabilities come from the ratio p(k + 1) / p(k) = mean / (k + 1), which neither overflows nor cancels when
it is run outwards from the mode (Fox and Glynn, 1988). In the bounds, N has the mean m, and e = -ln(tail).
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spn.jit.kernels import lean_kernel
from spn.solvers.numerics.compensated import UNIT
from spn.support.arrays import Floats


def right_edge(mean: float, tail: float) -> float:
    """N passes this with a chance below `tail`."""
    # Bernstein: P(N > m + x) < exp(-x² / (2m + 2x/3)), which is at most exp(-e) at x = sqrt(2em) + 2e/3.
    exponent = -math.log(tail)
    return mean + math.sqrt(2 * exponent * mean) + exponent * 2 / 3


def left_edge(mean: float, tail: float) -> float:
    """N stays under this with a chance below `tail`."""
    # Chernoff: P(N < m - x) < exp(-x² / 2m), which is exp(-e) at x = sqrt(2em).
    return mean - math.sqrt(-2 * math.log(tail) * mean)


def mean_beyond(count: int, tail: float) -> float:
    """The mean whose left edge is `count`."""
    # m - sqrt(2em) = count is a quadratic in sqrt(m).
    half = -math.log(tail) / 2
    return (math.sqrt(half) + math.sqrt(half + count)) ** 2


class Jumps(NamedTuple):
    """How many events of a Poisson process fall within a delay."""

    chances: Floats
    """Of each number. The last stands for all from there on."""
    excess: float
    """The mean number beyond the last."""
    error: float
    """Relative."""

    def cut(self, share: float) -> Jumps:
        """With the last number as small as leaves it no more than this chance."""
        count = min(len(self.chances) - 1, 1 + int(np.argmax(self.above <= share)))
        tail = self.chances[count:]
        excess = self.excess + float(tail @ np.arange(len(tail)))
        return Jumps(np.r_[self.chances[:count], tail.sum()], excess, self.error)

    @property
    def above(self) -> Floats:
        """The chance of more than each number."""
        return np.r_[np.cumsum(self.chances[:0:-1])[::-1], 0.0]


@lru_cache(maxsize=16)
def poisson_jumps(mean: float, tail: float) -> Jumps:
    chances = np.zeros(int(right_edge(mean, tail)) + 10)
    excess = add_poisson(np.array([mean]), np.ones(1), 1e-10 * tail, chances)
    # A weight rounds twice for each step from the mode, sqrt(mean) steps on average, and so does their sum.
    return Jumps(chances, excess, UNIT * (8 + 4 * math.sqrt(mean))).cut(tail)


@lean_kernel
def add_poisson(means: Floats, masses: Floats, floor: float, chances: Floats) -> float:
    """Adds Poisson distributions down to `floor`, and gives their excess over the last entry.

    Each is run outwards from its mode twice: for its sum, and then to add it.
    """
    last, excess = len(chances) - 1, 0.0
    for index in range(len(means)):
        mean, mass = means[index], masses[index]
        if mean > last + 40 * math.sqrt(last) + 200:
            chances[last] += mass
            excess += mass * (mean - last)
            continue
        scale, total = 0.0, 0.0
        for _ in range(2 if abs(mass) > floor else 0):
            for direction in (1, -1):
                count, weight = int(mean), 1.0
                while weight > floor * min(mean, 1.0) and count >= 0:
                    if direction == 1 or count < int(mean):
                        total += weight
                        chances[min(count, last)] += scale * weight
                        excess += scale * weight * max(count - last, 0)
                    weight *= mean / (count + 1) if direction == 1 else count / mean
                    count += direction
            scale = mass / total
    return excess


def table(means: Floats, count: int, floor: float = 1e-200) -> Floats:
    """The first `count` probabilities along a new last axis, with 0 for those below `floor`.

    They keep all their digits where the mean is near 1 or less, and lose about as many as a larger one has.
    """
    chances = np.zeros((means.size, count))
    _fill(np.maximum(means, 0.0).ravel(), floor, chances)
    return chances.reshape(*means.shape, count)


@lean_kernel
def _fill(means: Floats, floor: float, chances: Floats) -> None:
    last = chances.shape[1] - 1
    for row in range(len(means)):
        mean = means[row]
        mode = int(mean) if mean < last else last
        top = math.exp(mode * math.log(mean) - mean - math.lgamma(mode + 1.0) if mode else -mean)
        for direction in (1, -1):
            count, chance = mode, top
            while chance >= floor and 0 <= count <= last:
                chances[row, count] = chance
                chance *= mean / (count + 1) if direction == 1 else count / mean
                count += direction
