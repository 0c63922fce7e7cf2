"""The numerics of delay distributions. Each is a sum of atoms and of pieces with smooth densities."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from spn.net.decimals import add
from spn.net.distributions import Distribution
from spn.solvers.distributions.ageing import rest_of
from spn.solvers.distributions.densities import from_age, segments_of
from spn.solvers.distributions.families import FAMILIES
from spn.solvers.distributions.instants import SAME_INSTANT
from spn.solvers.distributions.pieces import Piece, least_where
from spn.support.arrays import Floats
from spn.support.errors import SpnError

__all__ = ["Law", "Piece", "law_of", "tail_index"]

_FAINT = 1e-100  # a density's cells end not far below this


@dataclass(frozen=True)
class Law:
    atoms: tuple[tuple[float, float], ...] = ()
    """Delays in increasing order, and their probabilities."""
    pieces: tuple[Piece, ...] = ()

    @cached_property
    def high(self) -> float:
        return max([*(delay for delay, _ in self.atoms), *(piece.high for piece in self.pieces)])

    @property
    def fixed(self) -> bool:
        return len(self.atoms) == 1 and not self.pieces

    @cached_property
    def above_zero(self) -> Law:
        """Given that the delay is not 0."""
        if not self.atoms or self.atoms[0][0] > 0:
            return self
        rest = float(self.survival(0.0))
        atoms = tuple((delay, mass / rest) for delay, mass in self.atoms[1:])
        return Law(atoms, tuple(replace(piece, factor=piece.factor / rest) for piece in self.pieces))

    @cached_property
    def median(self) -> float:
        return self.outlasted_by(0.5)

    @cached_property
    def reach(self) -> float:
        """Nearly every delay is over by then."""
        return self.high if self.high < math.inf else self.outlasted_by(1e-4)

    @cached_property
    def last_breakpoint(self) -> float:
        edges = [edge for piece in self.pieces for edge in (piece.low, piece.high) if edge < math.inf]
        return max(edges + [delay for delay, _ in self.atoms])

    def outlasted_by(self, share: float) -> float:
        if share not in self._outlasted:
            self._outlasted[share] = float(self.tail_quantile(share)[0])
        return self._outlasted[share]

    @cached_property
    def _outlasted(self) -> dict[float, float]:
        return {}

    def continuous_mass(self, start: ArrayLike, end: ArrayLike) -> Floats:
        nothing = np.zeros(np.broadcast_shapes(np.shape(start), np.shape(end)))
        return sum((piece.between(start, end) for piece in self.pieces), nothing)

    def cdf(self, x: ArrayLike) -> Floats:
        delays, masses = self._atom_arrays
        earlier = np.r_[0.0, masses.cumsum()]
        return self.continuous_mass(0.0, x) + earlier[np.searchsorted(delays, np.asarray(x), "right")]

    def survival(self, x: ArrayLike) -> Floats:
        """The probability of a delay above x."""
        delays, masses = self._atom_arrays
        later = np.r_[masses[::-1].cumsum()[::-1], 0.0]
        return self.continuous_mass(x, math.inf) + later[np.searchsorted(delays, np.asarray(x), "right")]

    def quantile(self, shares: ArrayLike) -> Floats:
        """The least x at which the cdf reaches each share."""
        u = np.atleast_1d(np.asarray(shares, float))
        small = np.maximum(u, 5e-324)
        return least_where(
            lambda x: np.where(u < 0.5, self.cdf(x) >= small, self.survival(x) <= 1 - u), len(u)
        )

    def tail_quantile(self, shares: ArrayLike) -> Floats:
        """The least x at which the survival is down to each share: `quantile(1 - share)`, for tiny shares."""
        p = np.atleast_1d(np.asarray(shares, float))
        return least_where(lambda x: self.survival(x) <= p, len(p))

    def excess(self, x: float) -> float:
        """The mean of max(0, delay - x), which may be infinite."""
        return sum(m * max(0.0, delay - x) for delay, m in self.atoms) + sum(p.excess(x) for p in self.pieces)

    @cached_property
    def _atom_arrays(self) -> tuple[Floats, Floats]:
        delays, masses = np.array(self.atoms, float).reshape(-1, 2).T
        return delays, masses


@lru_cache(maxsize=256)
def law_of(distribution: Distribution) -> Law:
    """Raises `SpnError` for a density that is none, and for a truncation that leaves nothing."""
    numbers, parts = distribution.numbers, [law_of(part) for part in distribution.parts]
    match distribution.kind:
        case "det" | "empirical":
            return _normalised([(delay, 1.0) for delay in numbers], [], distribution)
        case _ if distribution.degenerate:
            return Law(((numbers[0], 1.0),))
        case "shifted":
            (d,) = numbers
            pieces = [replace(p, low=p.low + d, high=p.high + d, shift=p.shift + d) for p in parts[0].pieces]
            return _normalised([(delay + d, mass) for delay, mass in parts[0].atoms], pieces, distribution)
        case "aged":
            return _aged(distribution)
        case "truncated":
            a, b = numbers
            inside = [
                (x, m) for x, m in parts[0].atoms if a * (1 - SAME_INSTANT) <= x <= b * (1 + SAME_INSTANT)
            ]
            return _normalised(inside, [_cut(piece, a, b) for piece in parts[0].pieces], distribution)
        case "mixture":
            weighted = list(zip(numbers, parts, strict=True))
            atoms = [(delay, w * mass) for w, part in weighted for delay, mass in part.atoms]
            pieces = [replace(p, factor=w * p.factor) for w, part in weighted for p in part.pieces]
            return _normalised(atoms, pieces, distribution)
        case "density":
            pieces = [
                Piece(s.cdf, s.sf, s.pdf, s.low, s.high, s.powers, factor=s.mass)
                for s in segments_of(distribution)
            ]
            return _normalised([], pieces, distribution)
    return _normalised([], FAMILIES[distribution.kind].pieces(*numbers), distribution)


def _aged(source: Distribution) -> Law:
    """X - A, given that X is above A. A life that has just reached its end has nothing left."""
    age, life = 0.0, source
    while life.kind == "aged":
        age, life = add(age, life.numbers[0]), life.parts[0]
    law = law_of(life)
    if not age:
        return law
    if life.kind == "density" and age < law.high and law.survival(age) < _FAINT:
        return law_of(from_age(life, age))
    if abs(law.high - age) <= SAME_INSTANT * age:
        return Law(((0.0, 1.0),))
    if law.high < age:
        raise SpnError(f"{str(source)[:80]} is older than this life can be; lower its age", source.location)
    atoms = [(add(x, -age), mass) for x, mass in law.atoms if x > age * (1 + SAME_INSTANT)]
    rests = [rest_of(piece, age) for piece in law.pieces]
    logs = [math.log(m) for _, m in atoms] + [w + math.log(p.mass) for w, p in rests if p and p.mass]
    top = max(logs, default=-math.inf)
    if not top > max((w + 35 for w, piece in rests if not piece), default=-math.inf):
        raise SpnError(
            f"{str(source)[:80]} lies too far in the tail to be computed; lower its age", source.location
        )
    pieces = [replace(p, factor=p.factor * math.exp(w - top)) for w, p in rests if p and p.mass]
    return _normalised([(x, math.exp(math.log(mass) - top)) for x, mass in atoms], pieces, source)


def _cut(piece: Piece, a: float, b: float) -> Piece:
    low, high = max(piece.low, a), min(piece.high, b)
    powers = piece.powers[0] if low == piece.low else 1.0, piece.powers[1] if high == piece.high else 1.0
    return replace(piece, low=low, high=high, powers=powers)


def _normalised(atoms: Iterable[tuple[float, float]], pieces: Iterable[Piece], source: Distribution) -> Law:
    merged: list[tuple[float, float]] = []
    for delay, mass in sorted(atoms):
        if merged and delay - merged[-1][0] <= SAME_INSTANT * delay:
            merged[-1] = (merged[-1][0], merged[-1][1] + mass)
        elif mass > 0:
            merged.append((delay, mass))
    kept = [piece for piece in pieces if piece.low < piece.high and piece.mass > 0]
    total = math.fsum([*(mass for _, mass in merged), *(piece.mass for piece in kept)])
    if not 1e-290 < total < math.inf:
        raise SpnError(f"{str(source)[:80]} leaves no probability; check its range", source.location)
    return Law(
        tuple((delay, mass / total) for delay, mass in merged),
        tuple(replace(piece, factor=piece.factor / total) for piece in kept),
    )


def tail_index(delay: Distribution | None) -> float:
    """Moments of this order and above are infinite."""
    if delay is None or (delay.kind == "truncated" and delay.numbers[1] < math.inf):
        return math.inf
    if delay.kind == "density":
        law = law_of(delay)
        far, farther = law.survival(max(law.median, law.last_breakpoint) * np.array([1e30, 1e31]))
        return round(math.log10(far / farther), 6) if farther else math.inf
    if delay.kind in FAMILIES:
        return FAMILIES[delay.kind].tail(*delay.numbers)
    return min(map(tail_index, delay.parts), default=math.inf)
