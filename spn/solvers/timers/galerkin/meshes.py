"""Where to cut a stage into cells.

The polynomials carry the density divided by the survival, so they need not follow the law itself, only
what the rest of the net does to it. Cuts are spread evenly over a count of features, which at each x is
the densest of: doublings of x from the quickest time scale, normal scores of each law, and x itself.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from spn.solvers.numerics.budget import Allowance
from spn.solvers.timers.galerkin.lifetimes import Lifetime
from spn.support.arrays import Floats

# What counts as one feature. These and the schedule below were set on benchmarks/true_errors.
_SCORES, _RATIO, _EVEN = 1.7, 4.0, 1.5
_HIGHEST = 9
# Where the ends of stages race, the density has kinks on diagonals, and cells gain more than degrees do.
_HIGHEST_IF_KINKED = {0: 9, 1: 9, 2: 6}
_FARTHEST = 1e100


class Resolution(NamedTuple):
    level: int
    degree: int
    density: float
    """Cells for each feature."""
    extra: int
    """Further cells, so that a level at the same degree as the last has more."""
    grading: float
    """The first cell may be this many times shorter than the stage's median length."""
    onset: float
    """A peak's rise is followed from this many standard deviations before it."""
    depth: float
    """Where the survival is below 10^-depth, one last cell of degree 0 stands for the rest."""
    harmonics: float
    """How many are kept of each rhythm."""

    @classmethod
    def at(cls, level: int, dimension: int, *, kinked: bool) -> Resolution:
        """The more clocks run at once, the smaller the steps, so a level costs about thrice the last."""
        lowest = 3 if dimension <= 1 else 2 if dimension == 2 else 1
        highest = _HIGHEST_IF_KINKED.get(dimension, 4) if kinked else _HIGHEST
        degree, extra = min(lowest + level, highest), max(0, lowest + level - highest)
        if kinked and dimension <= 2:
            extra = max(extra, (level + 1) // 2)
        if dimension <= 1:
            return cls(
                level,
                degree,
                0.6 * 1.35**level,
                extra,
                1e30,
                4.0 + level / 2,
                12.0 + 3 * level,
                1.5 * 1.5**level,
            )
        if dimension == 2:
            return cls(
                level,
                degree,
                0.5 * 1.2**level * 1.1**extra,
                extra,
                3.0**level,
                2.0 + level / 3,
                6.0 + 2 * level,
                1.3**level,
            )
        return cls(
            level,
            degree,
            0.4 * 1.12 ** (level - extra),
            extra,
            1.5**level,
            1.5 + level / 3,
            5.0 + 1.5 * level,
            1.2**level,
        )


class Mesh(NamedTuple):
    cuts: Floats
    deep: bool
    """Whether the last cell is the one of degree 0."""


def mesh_for(
    lifetimes: Sequence[Lifetime],
    guides: Sequence[Lifetime],
    length: float,
    quickest: float,
    widest: float,
    resolution: Resolution,
    allowance: Allowance,
) -> Mesh:
    """`guides` are the timers whose expiries shape the density; `lifetimes` those that weight it."""
    if length == math.inf:
        length = min(lifetime.landmarks[-1] for lifetime in lifetimes)
        length = max(length, *(2 * lifetime.piece.width for lifetime in lifetimes))
    marks = np.concatenate([[0.0, length], *(guide.landmarks for guide in guides)])
    marks = np.unique(marks[(marks >= 0) & (marks <= length)])
    alive = math.prod((lifetime.survival(marks) for lifetime in lifetimes), start=np.ones(len(marks)))
    hazards = -np.log(np.maximum(alive, 1e-300))

    def outlived_by(share: float) -> float:
        return float(np.interp(-math.log(share), hazards, marks))

    extent = min(outlived_by(10.0**-resolution.depth), _FARTHEST)
    deep = extent < 0.9 * length
    extent = extent if deep else length
    first = max(min(quickest, outlived_by(0.98)), outlived_by(0.5) / resolution.grading)
    steps = np.linspace(0, 1, 33)
    grid = np.r_[
        marks[marks < extent], extent * steps, first * np.expm1(math.log1p(extent / first) * steps[:-1])
    ]
    grid = np.unique(grid)
    counts = [np.log1p(grid / first) / math.log(_RATIO), grid / extent * (0.0 if deep else _EVEN)]
    for guide in guides:
        if guide.peaked:
            early, median = np.interp(
                [-2.0, 0.0], np.clip(guide.score(guide.landmarks), -40, 40), guide.landmarks
            )
            lowest = -resolution.onset if early > median / 2 else 0.0
            counts.append(np.clip(guide.score(grid), lowest, -ndtri(10.0**-resolution.depth)) / _SCORES)
    features = np.r_[0.0, np.diff(counts, axis=1).max(axis=0).cumsum()]
    cells = max(1, round(features[-1] * resolution.density)) + resolution.extra
    cuts = np.unique(np.r_[np.interp(np.arange(cells) / cells * features[-1], features, grid), extent])
    # A rhythm needs even cells for as far as it is carried, which a long tail does not do.
    bulk = min(extent, outlived_by(0.5) + 2 * max((life.piece.width for life in lifetimes), default=0.0))
    parts = np.ceil(np.maximum(np.minimum(cuts[1:], bulk) - cuts[:-1], 0.0) / widest).clip(1)
    allowance.spend(30_000 * (parts.sum() + 2))
    allowance.hold(1_000 * resolution.degree**2 * parts.sum())
    ends = np.where(cuts[1:] > bulk + widest, np.maximum(cuts[:-1], bulk), cuts[1:])
    inner = [np.linspace(*cell, int(n) + 1) for *cell, n in zip(cuts, ends, parts, strict=False) if n > 1]
    cuts = np.unique(np.concatenate([cuts, *inner]))
    return Mesh(np.r_[cuts, length] if deep else cuts, deep)
