"""What is left of a density after an age: each piece, given that the delay has lasted so long.

The curves of the rest come from the piece's own, with two exceptions that keep their digits. Just after the
age, a difference of the cdf would cancel, so the density is integrated. Far in the tail, where the survival
would underflow, the hazard is: the survival of the rest is exp(-∫ h), and its weight is kept as a logarithm.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from spn.net.decimals import add
from spn.solvers.distributions.families import from_hazard
from spn.solvers.distributions.pieces import Curve, Piece, areas_from_zero
from spn.support.arrays import Floats

_LEAST = 1e-278  # a survival whose digits begin to be lost to underflow
_FAR = 1e-30  # from here on, the rest is over before the hazard has grown much more than tenfold
_CANCELS = 0.01


def rest_of(piece: Piece, age: float) -> tuple[float, Piece | None]:
    """The logarithm of a factor, and a piece. Their product is the part above the age, moved back by it.

    Where there is no piece, the first is a bound on the logarithm of what has underflowed.
    """
    low, high = (add(edge, -age) if edge < math.inf else edge for edge in (piece.low, piece.high))
    if high <= 0:
        return -math.inf, None
    if low >= 0:
        return 0.0, replace(piece, low=low, high=high, shift=piece.shift - piece.low + low)
    start, end = age - piece.shift, piece.high - piece.shift
    with np.errstate(all="ignore"):
        below, above = (float(curve(np.full(1, start))[0]) for curve in (piece.cdf, piece.sf))
        if piece.tail and above < _FAR:
            weight = float(piece.tail.log_sf(np.full(1, start))[0])
            curves = _by_hazard(piece.tail.hazard, start)
        elif above > _LEAST:
            weight, curves = math.log(above), _by_differences(piece, start, end, high, below, above)
        else:
            return math.log(_LEAST) + math.log(piece.factor), None
    rest = Piece(*curves, 0.0, high, (1.0, piece.powers[1]), onset=piece.onset)
    return weight + math.log(piece.factor), rest


def _by_differences(
    piece: Piece, start: float, end: float, length: float, below: float, above: float
) -> tuple[Curve, Curve, Curve]:
    def ages(x: Floats) -> Floats:
        """The end is hit exactly, since the density may be unbounded there."""
        return np.where(x >= length, end, np.minimum(start + x, end))

    def slope(x: Floats) -> Floats:
        return piece.slope(ages(x)) / above

    def cdf(x: Floats) -> Floats:
        x = np.asarray(x, float)
        gone = piece.cdf(ages(x)) - below if below < above else above - piece.sf(ages(x))
        mass, near = np.array(gone / above), gone < _CANCELS * min(below, above)
        mass[near] = areas_from_zero(slope, x[near])
        return mass

    return cdf, lambda x: piece.sf(ages(x)) / above, slope


def _by_hazard(hazard: Curve, start: float) -> tuple[Curve, Curve, Curve]:
    def growth(u: Floats) -> Floats:
        """Of the cumulative hazard, with the logarithm of the age. It is smooth for every family."""
        ages = start * np.exp(u)
        return ages * hazard(ages)

    def cumulative(x: Floats) -> Floats:
        total = areas_from_zero(growth, np.log1p(np.asarray(x) / start))
        return np.where(np.isnan(total), math.inf, total)

    return from_hazard(cumulative, lambda x: hazard(start + x))
