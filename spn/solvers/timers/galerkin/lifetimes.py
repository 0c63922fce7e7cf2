"""The survival and density of a timer within one stage, and their quadrature."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from spn.solvers.timers.galerkin.branches import Branch, landmarks
from spn.support.arrays import Floats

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
