"""A part of a distribution that has a smooth density."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spn.support.arrays import Floats

Curve = Callable[[Floats], Floats]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_INFINITY, _TRIALS = np.float64(math.inf).view(np.int64), 1024


class Tail(NamedTuple):
    """Curves that keep their digits where the survival underflows. They need hold only that far out."""

    log_sf: Curve
    hazard: Curve


@dataclass(frozen=True)
class Piece:
    """`factor` times the part of a distribution, moved by `shift`, that lies between `low` and `high`."""

    cdf: Curve
    sf: Curve
    slope: Curve
    """The derivative of `cdf`."""
    low: float
    high: float
    powers: tuple[float, float] = (1.0, 1.0)
    """Within d of each end lies a mass that goes as d to this power."""
    shift: float = 0.0
    factor: float = 1.0
    onset: float = math.inf
    """A span within which the density rises from nothing, and which its quartiles do not show."""
    tail: Tail | None = None

    def pdf(self, x: ArrayLike) -> Floats:
        """The derivative of `between(low, x)`: with the factor and the shift, and 0 outside the piece."""
        at = np.asarray(x, float)
        inside = (self.low <= at) & (at <= self.high) & (at < math.inf)
        with np.errstate(all="ignore"):
            heights = self.slope(np.clip(np.where(inside, at, self.low), self.low, self.high) - self.shift)
        return np.where(inside, self.factor * np.maximum(heights, 0.0), 0.0)

    def between(self, start: ArrayLike, end: ArrayLike) -> Floats:
        """From whichever side keeps the digits of a small mass."""
        a, b = (np.clip(x, self.low, self.high) - self.shift for x in (start, end))
        with np.errstate(all="ignore"):
            upper = self.cdf(b)
            mass = np.where(upper < 0.5, upper - self.cdf(a), self.sf(a) - self.sf(b))
        return self.factor * np.maximum(mass, 0.0)

    @cached_property
    def mass(self) -> float:
        return float(self.between(self.low, self.high))

    @cached_property
    def width(self) -> float:
        """The span over which the density changes much; for a uniform one, its support."""
        shares = self.mass * np.array([0.25, 0.5, 0.75])
        first, median, third = least_where(lambda x: self.between(self.low, x) >= shares, 3)
        spread = 2 * min(float(third) - float(first), float(median) - self.low)
        return min(spread, max(self.onset, spread / 8))

    @cached_property
    def _marks(self) -> Floats:
        """Quantiles in both tails, which find a mode that is narrow and far from the ends."""
        shares = self.mass * 0.5 ** np.array([1, 2, 4, 7, 11, 16, 22, 29, 37, 46, 56])
        early = least_where(lambda x: self.between(self.low, x) >= shares, len(shares))
        return np.r_[early, least_where(lambda x: self.between(x, self.high) <= shares, len(shares))]

    def excess(self, x: float) -> float:
        """The integral of the mass above y, for y from x on."""
        start = max(x, self.low)
        if start >= self.high:
            return 0.0
        if self.high < math.inf:
            shares = np.r_[
                0.0, 0.5 ** np.arange(40, 4, -1), np.arange(1, 16) / 16, 1 - 0.5 ** np.arange(5, 41), 1.0
            ]
            edges, beyond = start + (self.high - start) * shares, 0.0
        else:
            edges = start + np.r_[0.0, max(self.width, start) * 2.0 ** np.arange(-40, 60, 0.25)]
            last, later = self.between(edges[-1] * np.array([1.0, 2.0]), math.inf)
            power = math.log2(last / later) if later else math.inf
            beyond = float(last * edges[-1]) / (power - 1) if power > 1 + 1e-9 else math.inf
        marks = self._marks
        edges = np.union1d(edges, marks[(edges[0] < marks) & (marks < edges[-1])])
        area = areas_under(lambda y: self.between(y, self.high), edges).sum()
        return self.mass * (start - x) + float(area) + beyond


def areas_under(curve: Curve, edges: Floats) -> Floats:
    """The integral over each interval, by Gauss's rule."""
    halves = np.diff(edges) / 2
    return curve(edges[:-1, None] + halves[:, None] * (_NODES + 1)) @ _WEIGHTS * halves


def areas_from_zero(curve: Curve, ends: Floats) -> Floats:
    """Likewise, from 0 to each end."""
    return curve(ends[..., None] / 2 * (_NODES + 1)) @ _WEIGHTS * ends / 2


def least_where(holds: Callable[[Floats], np.ndarray], count: int) -> Floats:
    """Searches the floats themselves, which from 0 on are ordered as their bits are.

    `holds` gets a column of trials for each answer. A call costs much the same for one trial as for hundreds.
    """
    bits = max(1, (_TRIALS // max(count, 1)).bit_length() - 1)
    low, ranks = np.full(count, -1), np.arange(1, 2**bits)[:, None]
    for shift in range(63 - bits, -bits, -bits):
        step = 1 << max(shift, 0)
        trials = np.minimum(low + step * ranks, _INFINITY)
        failing = np.logical_and.accumulate(~holds(trials.view(np.float64)) & (trials < _INFINITY))
        low = low + step * failing.sum(axis=0)
    return (low + 1).view(np.float64)
