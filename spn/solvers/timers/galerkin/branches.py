"""Delays as the clocks see them.

A timer that starts draws a branch of its law: all the atoms, or a row of pieces that do not overlap.
So a rare or far mode gets states and a mesh of its own. Atoms and edges are the branch's breaks. They
and all ages are whole numbers of one tick, so that sums of fixed delays are exact.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from spn.net.distributions import Distribution
from spn.net.flat import FlatNet
from spn.solvers.contract import Declined
from spn.solvers.distributions.instants import SAME_INSTANT, exact
from spn.solvers.distributions.laws import Law, Piece, law_of
from spn.solvers.transforms.ageing import stretched
from spn.support.arrays import Floats

Ticks = int | float
"""A whole number, or infinite."""

NEGLIGIBLE = 1e-280
"""A survival below this counts as 0; ratios of smaller ones would lose digits to underflow."""

_SHORTEST = 1e-120
# Normal scores of a piece's landmarks. Between two of them its density changes by a few e-folds at most.
_SCORES = np.sqrt(np.r_[np.arange(0, 2, 0.5) ** 2, np.arange(4, 100, 4), np.arange(100, 1290, 12)])


class Branch:
    def __init__(self, law: Law, ticks_per_unit: int) -> None:
        self.law, self.atomic, self._unit = law, not law.pieces, ticks_per_unit
        self._times = {round(exact(x) * ticks_per_unit): x for x in breaks_of(law)}
        self._breaks: list[Ticks] = [*sorted(self._times), math.inf]
        self.last: Ticks = self._breaks[-2] if law.high < math.inf else math.inf
        masses = [mass for _, mass in law.atoms]
        self._odds = {
            tick: (masses[i] / math.fsum(masses[i:]), math.fsum(masses[i + 1 :]) / math.fsum(masses[i:]))
            for i, tick in enumerate(self._times if masses else ())
        }
        self.narrowest = min((piece.width for piece in law.pieces), default=0.0)
        self.sharp = self.atomic or self.narrowest < law.median / 2
        """Whether it hands on the timing of its start."""
        self._survivals: dict[Ticks, float] = {}

    def time(self, age: Ticks) -> float:
        return self._times.get(age, age / self._unit)  # type: ignore[arg-type]

    def next_break(self, age: int) -> Ticks:
        return self._breaks[bisect_right(self._breaks, age)]

    def aged(self, age: int, span: int) -> int:
        """The age after a span that passes no break. One that ties with the next break is that break."""
        following = self.next_break(age)
        ties = following < math.inf and following - age - span <= SAME_INSTANT * following
        return int(following) if ties else age + span

    def snapped(self, age: int) -> int:
        """The break that ties with it, on either side; or else itself."""
        nearest = self.next_break(age - round(SAME_INSTANT * age) - 1)
        return int(nearest) if nearest - age <= SAME_INSTANT * age else age

    def odds(self, age: int) -> tuple[float, float]:
        """Of expiring at the instant at which this age is reached, and of going on."""
        return self._odds.get(age, (0.0, 1.0))

    def survival(self, age: int) -> float:
        """Leaves atoms aside, for which there is `odds`."""
        if age not in self._survivals:
            left = 1.0 if self.atomic else float(self.law.survival(self.time(age)))
            self._survivals[age] = left if left > NEGLIGIBLE else 0.0
        return self._survivals[age]

    def piece(self, age: int) -> Piece | None:
        """That which holds from this age to the next break."""
        return next((piece for piece in self.law.pieces if piece.low <= self.time(age) < piece.high), None)


class Branches:
    """Timers with one distribution have the same branches."""

    def __init__(self, net: FlatNet, timers: Iterable[int], times: Iterable[float]) -> None:
        delays: dict[int, Distribution] = {timer: delay for timer in timers if (delay := net.delays[timer])}
        breaks = [x for delay in set(delays.values()) for x in breaks_of(law_of(delay))]
        # Output times, and breaks past so many denominators, are rounded to far less than the tie rule.
        least = min((x for x in (*times, *breaks) if x > _SHORTEST), default=1.0)
        self.ticks_per_unit = 10 ** max(0, 20 - math.floor(math.log10(least)))
        for denominator in sorted({exact(x).denominator for x in breaks}):
            if self.ticks_per_unit < 1e150:
                self.ticks_per_unit = math.lcm(self.ticks_per_unit, denominator)
        self.all: list[Branch] = []
        self._delays, self._drawn = delays, dict[Distribution, list[tuple[int, float]]]()
        self.of_timer = {timer: self._branches_of(delay) for timer, delay in delays.items()}
        """The numbers of its branches, and their probabilities."""
        self._at_speed: dict[tuple[int, float], list[tuple[int, float]]] = {}

    def _branches_of(self, delay: Distribution) -> list[tuple[int, float]]:
        if delay not in self._drawn:
            parts, first = _parts(law_of(delay)), len(self.all)
            masses = [
                math.fsum([*(m for _, m in part.atoms), *(p.mass for p in part.pieces)]) for part in parts
            ]
            self._drawn[delay] = [(first + i, mass / math.fsum(masses)) for i, mass in enumerate(masses)]
            for part, mass in zip(parts, masses, strict=True):
                pieces = tuple(replace(piece, factor=piece.factor / mass) for piece in part.pieces)
                self.all.append(Branch(Law(part.atoms, pieces), self.ticks_per_unit))
        return self._drawn[delay]

    def converted(self, timer: int, branch: int, age: int, old: float, new: float) -> tuple[int, int]:
        """At the speed s, a delay X takes the time X / s. This gives a branch and an age at another speed."""
        if old == new:
            return branch, age
        for speed in (old, new):
            if (timer, speed) not in self._at_speed:
                delay = self._delays[timer]
                delay = delay if speed == 1 else Distribution.of(stretched(delay, 1 / speed), {})
                self._at_speed[timer, speed] = self._branches_of(delay)
        before, after = ([number for number, _ in self._at_speed[timer, speed]] for speed in (old, new))
        if len(before) != len(after):
            raise Declined("the edges of a delay differ only by rounding")
        branch = after[before.index(branch)]
        return branch, self.all[branch].snapped(round(age * exact(old) / exact(new)))

    def ticks(self, time: float) -> int:
        return round(exact(time) * self.ticks_per_unit)

    def time(self, ticks: Ticks) -> float:
        return ticks / self.ticks_per_unit


def breaks_of(law: Law) -> list[float]:
    edges = {edge for piece in law.pieces for edge in (piece.low, piece.high) if edge < math.inf}
    return sorted(edges | {delay for delay, _ in law.atoms})


def _parts(law: Law) -> list[Law]:
    rows: list[list[Piece]] = []
    for piece in sorted(law.pieces, key=lambda piece: piece.low):
        row = next((row for row in rows if row[-1].high == piece.low), None)
        if row is None:
            rows.append([piece])
        else:
            row.append(piece)
    continuous = [Law((), tuple(row)) for row in rows]
    return [Law(law.atoms), *continuous] if law.atoms else continuous


@lru_cache(maxsize=256)
def landmarks(piece: Piece) -> Floats:
    """Points between which Gauss's rule integrates the density: quantiles, and doublings from each end."""
    shares = piece.mass * ndtr(-_SCORES)
    low, high = np.array([piece.low, min(piece.high, 1e150)], float).view(np.int64)
    below, above = np.full(2 * len(shares), low), np.full(2 * len(shares), high)
    for _ in range(int(high - low).bit_length()):  # bisects the bits, which are ordered as the floats are
        middle = below + (above - below) // 2
        early, late = middle.view(np.float64).reshape(2, -1)
        past = np.r_[piece.between(piece.low, early) >= shares, piece.between(late, piece.high) <= shares]
        below, above = np.where(past, below, middle), np.where(past, middle, above)
    early, late = above.view(np.float64).reshape(2, -1)
    # Below a share of 1e-18, a panel's mass is all that counts, and that is taken from the cdf.
    early = early[shares > 1e-18 * piece.mass]
    first = max(early[-1] - piece.low, 1e-15 * piece.low, 1e-150)
    points = [
        early,
        late,
        piece.low + first * 2.0 ** np.arange(math.log2(max(late[-1] - piece.low, first) / first)),
    ]
    if piece.high < math.inf:
        points[1] = late[piece.high - late > 1e-15 * piece.high]
        if piece.powers[1] % 1:
            points.append(piece.high - (piece.high - piece.low) * 0.5 ** np.arange(1, 50))
    return np.unique(np.concatenate(points))


# The survival and density of a timer within one stage, and their quadrature.

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)

_ROUNDED = 4.5e-16
FADED = 1e-40


class Lifetime:
    """Functions of x, the time since the timer had this age, given that it reached it."""

    def __init__(self, branch: Branch, age: int) -> None:
        piece = branch.piece(age)
        assert piece is not None
        self.piece, self._age = piece, branch.time(age)
        self._later = sum(other.mass for other in branch.law.pieces if other.low >= piece.high)
        self._alive = branch.survival(age)
        self.landmarks = landmarks(piece) - self._age
        self.peaked = piece.high - piece.low > 4 * piece.width

    @cached_property
    def end(self) -> float:
        """From here on its survival is FADED."""
        return float(self.landmarks[self.survival(self.landmarks) < FADED].min(initial=math.inf))

    def _ages(self, x: ArrayLike) -> Floats:
        """An edge is hit exactly, whatever the rounding: a density may be unbounded there."""
        ages = self._age + np.asarray(x)
        return np.where(ages >= self.piece.high * (1 - 1e-15), self.piece.high, ages)

    def survival(self, x: ArrayLike) -> Floats:
        return (self.piece.between(self._ages(x), self.piece.high) + self._later) / self._alive

    def mass(self, start: ArrayLike, end: ArrayLike) -> Floats:
        return self.piece.between(self._ages(start), self._ages(end)) / self._alive

    def density(self, x: Floats) -> Floats:
        return np.nan_to_num(self.piece.pdf(self._age + x), posinf=0.0) / self._alive

    def score(self, x: Floats) -> Floats:
        """The normal score within the piece."""
        ages, piece = self._ages(x), self.piece
        before, after = (
            piece.between(piece.low, ages) / piece.mass,
            piece.between(ages, piece.high) / piece.mass,
        )
        return np.where(before < 0.5, ndtri(before), -ndtri(after))

    def fitted(self, edges: Floats, nodes: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The density at each panel's nodes, scaled to the mass that the cdf gives, and the mass amiss."""
        values, masses = self.density(nodes), self.mass(edges[:-1], edges[1:])
        found = (values * weights).sum(axis=1)
        # Where the cdf differs only by the rounding of the ages, a bounded density is the better guide.
        blur = _ROUNDED * (self._age + edges[1:]) * values.max(axis=1)
        masses = np.where((np.abs(found - masses) <= blur) & (min(self.piece.powers) >= 1), found, masses)
        values[found == 0] = 1.0
        return values / (values * weights).sum(axis=1)[:, None] * masses[:, None], np.abs(found - masses)


def gauss(edges: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights, a row for each panel."""
    halves = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + halves * (_NODES + 1), halves * _WEIGHTS
