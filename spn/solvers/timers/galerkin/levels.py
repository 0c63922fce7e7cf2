"""What one resolution gives, and the error that a sequence of them supports.

Degree, cuts, depth and time steps all change from each level to the next, so no two share a distortion,
and the differences between levels show the error of the polynomials. What they could share all the same
has a term of its own: the cells of degree 0, rounding and iteration, and detail that is finer than the
cells of two clocks at once. Levels are compared as they are: clipped to [0, 1], they might agree.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spn.solvers.contract import Estimate
from spn.support.arrays import Floats

FEWEST = 3
ROUNDING = 2e-14

_QUICKEST, _SLOWEST = 0.15, 0.8
_FIRST_ORDER = 1.4  # room for a drift that is a little slower still
_STEADY = 0.3


class Witness(NamedTuple):
    """Numbers that must settle before a conclusion from the graph is believed, since a move may be false."""

    values: Floats
    stakes: Floats
    """For each, a row of the errors that it leaves until then."""


class Level(NamedTuple):
    value: Floats
    noise: Floats
    """From rounding and iteration."""
    tail: Floats
    """The most that the cells of degree 0 can matter."""
    unbounded: np.ndarray
    """The queries that are times, whose error is relative."""
    witness: Witness | None = None
    fineness: float = 1.0
    """The unknowns of all meshes together."""


def estimate(levels: Sequence[Level], sharpness: float, slowness: float) -> Estimate:
    """The differences are continued as a geometric series, at the slowest ratio lately seen, and doubled.

    With the changes d_0 (the latest), d_1, d_2 and a ratio r, the rest of the series is

        2 max_k(d_k r^k) max(1, r / (1 - r)).

    An error of first order is c / n for n unknowns, so it is (v - v') / (n / n' - 1) for an earlier level.
    """
    last = levels[-1]
    if len(levels) < FEWEST:
        return Estimate(last.value, np.full(last.value.shape, np.inf))
    values = [level.value for level in reversed(levels[-4:])]
    with np.errstate(all="ignore"):
        changes = [np.where(a == b, 0.0, np.abs(a - b)) for a, b in pairwise(values)]
        if len(changes) == 2:
            ratio = np.fmax(changes[0] / changes[1], 0.5)
        else:
            ratio = np.fmax(np.sqrt(changes[0] / changes[2]), changes[1] / changes[2])
        ratio = np.clip(np.nan_to_num(ratio), max(_QUICKEST, slowness), _SLOWEST)
        envelope = np.max([change * ratio**age for age, change in enumerate(changes)], axis=0)
        rest = 2 * envelope * np.maximum(1.0, ratio / (1 - ratio))
        if slowness and len(values) == 4:
            # A jump in the density leaves first order, whose drift shows best over several levels.
            gain = max(last.fineness / levels[-4].fineness - 1, 0.25)
            rest = np.fmax(rest, _FIRST_ORDER * np.abs(values[0] - values[3]) / gain)
        error = np.where(envelope > last.noise, max(1.0, sharpness) * rest, envelope) + last.noise + last.tail
        if last.witness is not None:
            seen = np.array([level.witness.values for level in levels[-FEWEST:] if level.witness])
            unsettled = ~(np.ptp(seen, axis=0) < _STEADY * seen[-1])
            error = error + last.witness.stakes[unsettled].sum(axis=0)
        vague = last.unbounded & (error > _STEADY * np.abs(last.value))
    return Estimate(last.value, np.where(vague | np.isnan(error), np.inf, error))


def plunging(levels: Sequence[Level]) -> bool:
    """Whether twice in a row every change has fallen tenfold, as they do once the cells hold all detail."""
    changes = [np.abs(one.value - other.value) for one, other in pairwise(levels[-4:])]
    fell = (later <= np.maximum(earlier / 10, 10 * levels[-1].noise) for earlier, later in pairwise(changes))
    return len(changes) == 3 and all(each.all() for each in fell)
