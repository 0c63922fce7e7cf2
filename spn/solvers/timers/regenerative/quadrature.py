"""Integrals of a chain's transition matrix against the distribution of a delay.

A density is replaced by polynomials that match it to a relative error on each of some dyadic panels. The
matrix has no negative entry, so each entry of the integral has that relative error too, however small it is.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from spn.solvers.distributions.laws import Law, Piece
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.numerics.poisson import Jumps, add_poisson
from spn.support.arrays import Floats

NEGLIGIBLE = 1e-150  # no product of two larger numbers is subnormal
TERMS = 16
NODES, WEIGHTS = legendre.leggauss(32)

_FIT_NODES, _FIT_WEIGHTS = legendre.leggauss(TERMS)
TO_SERIES = legendre.legvander(_FIT_NODES, TERMS - 1) * _FIT_WEIGHTS[:, None] * (np.arange(TERMS) + 0.5)
_CHECKS = np.r_[-1.0, (_FIT_NODES[1:] + _FIT_NODES[:-1]) / 2, 1.0]
_AT_CHECKS, AT_NODES = (legendre.legvander(x, TERMS - 1).T for x in (_CHECKS, NODES))
_FIT = 1e-13  # a few times what rounding leaves of a fit
_NARROWEST = 2.0**-40  # of a panel, beside its distance from 0
_FIRST = 100  # the first panel is so many halvings below the piece's width
_LAST = 400  # doublings; further out the density of a heavy tail is subnormal
_MOST_PANELS = 20_000


class Panels(NamedTuple):
    """A piece of a density from `low` on. Starts and widths are dyadic multiples of `unit`."""

    low: float
    unit: float
    starts: Floats
    widths: Floats
    series: Floats
    """For each panel, the Legendre series of its density times its width."""
    end: float
    """The panels cover no more than this, from `low`."""
    beyond: float
    """The probability of a later end."""
    excess: float
    """The mean time by which the delay passes the end."""
    fit: float
    first: float

    def error(self, fastest: float) -> float:
        """Relative, for a chain with no larger exit rate. The first panel has only its mass right."""
        return self.fit + fastest * self.first

    def until(self, horizon: float) -> Panels:
        """With the panels from a power of two on counted in `beyond` and `excess`."""
        if horizon >= self.end:
            return self
        end = max(horizon, 2.0 ** math.ceil(math.log2(self.unit * (self.starts + self.widths).min())))
        late = self.unit * self.starts >= end
        masses, slopes = self.series[late, :2].T
        middles = self.unit * (self.starts + self.widths / 2)[late] - end
        excess = middles @ masses + self.unit * self.widths[late] @ slopes / 6
        return self._replace(
            starts=self.starts[~late],
            widths=self.widths[~late],
            series=self.series[~late],
            end=end,
            beyond=self.beyond + masses.sum(),
            excess=self.excess + self.beyond * (self.end - end) + excess,
        )


@lru_cache(maxsize=64)
def panels_of(piece: Piece) -> Panels:
    """An unbounded piece is covered until it is negligible."""
    low, piece = piece.low, _unshifted(piece)
    bounded = piece.high < math.inf
    unit = piece.high - piece.low if bounded else 1.0
    finest = max(piece.width * 2.0**-_FIRST, _NARROWEST * piece.low, 1e-290)
    edges = 2.0 ** np.arange(min(math.frexp(finest / unit)[1], 0), 1 if bounded else _LAST)
    beyond = excess = 0.0
    if not bounded:
        tails = piece.between(piece.low + edges, math.inf)
        last = int(np.argmax((tails < NEGLIGIBLE) | (edges == edges[-1])))
        edges, beyond, excess = edges[: last + 1], float(tails[last]), piece.excess(piece.low + edges[last])
    with np.errstate(all="ignore"):
        starts, widths, series, fit = _fitted(piece, unit, np.r_[0.0, edges])
    total = math.fsum(series[:, 0])
    fit += 4 * abs(total + beyond - piece.mass) / piece.mass
    if 0 < excess < math.inf:  # it is extrapolated
        fit += 1e-11 * excess / (excess + float((starts + widths / 2) @ series[:, 0]))
    first = 0.0 if piece.low else unit * edges[0]
    return Panels(low, unit, starts, widths, series, unit * edges[-1], beyond, excess, fit, first)


def _unshifted(piece: Piece) -> Piece:
    return replace(piece, low=piece.low - piece.shift, high=piece.high - piece.shift, shift=0.0)


def _fitted(piece: Piece, unit: float, edges: Floats) -> tuple[Floats, Floats, Floats, float]:
    starts, widths = edges[:-1], np.diff(edges)
    found, worst, before = [], 0.0, np.full(len(starts), math.inf)
    while 0 < len(starts) <= _MOST_PANELS:
        left, span = piece.low + unit * starts, unit * widths
        points = left[:, None] + span[:, None] * (np.r_[_FIT_NODES, _CHECKS] + 1) / 2
        values = piece.pdf(np.minimum(points, piece.high)) * span[:, None]
        mass, series = piece.between(left, left + span), values[:, :TERMS] @ TO_SERIES
        least, most = values.min(axis=1), values.max(axis=1)
        # Rounding a point moves the delay by as little, which is no error of the density.
        # The move is a share UNIT (left + span) / span of the panel, and each of 16 values may have one.
        jitter = 16 * UNIT * (left + span) / span * (most - least)
        misfit = np.maximum(np.abs(series @ _AT_CHECKS - values[:, TERMS:]).max(axis=1) - jitter, 0) / least
        noisy = (misfit < 1e-8) & (misfit > before / 2)
        seen = np.abs(series[:, 0] - mass) <= 1e-6 * mass + 1e-13 * piece.mass + jitter
        smooth = seen & (most < 100 * least) & ((misfit <= _FIT) | noisy)
        empty = seen & (most < NEGLIGIBLE)
        flat = ~smooth & ((starts == 0) | (span <= _NARROWEST * left))
        series[flat] = mass[flat, None] * (np.arange(TERMS) == 0)
        kept = (smooth | flat) & ~empty
        found.append((starts[kept], widths[kept], series[kept]))
        worst = max(worst, misfit[smooth & kept].max(initial=0.0))
        split = ~(kept | empty)
        starts, widths = np.r_[starts[split], (starts + widths / 2)[split]], np.tile(widths[split] / 2, 2)
        before = np.tile(misfit[split], 2)
    # The misfit is sampled between the nodes, so it is doubled. A series is a sum of 16 sums of 16 terms.
    fit = math.inf if len(starts) else 2 * worst + 32 * UNIT
    starts, widths, series = (np.concatenate(column) for column in zip(*found, strict=True))
    return starts, widths, series, fit


def jumps_within(law: Law, rate: float, count: int) -> Jumps:
    """The mixed Poisson probabilities of uniformization (Grassmann; German's alpha factors)."""
    chances, excess, error = np.zeros(count + 1), 0.0, 0.0
    delays, masses = np.array(law.atoms, float).reshape(-1, 2).T.copy()
    excess += add_poisson(rate * delays, masses, 1e-60, chances)
    for piece in law.pieces:
        panels = panels_of(piece)
        error = max(error, panels.error(rate))
        far = count + 40 * math.sqrt(count) + 200  # a larger mean never has fewer events than `count`
        excess += add_poisson(*_nodes(panels, rate, far), 1e-60, chances)
        excess += add_poisson(
            np.array([rate * (panels.low + panels.end)]), np.array([panels.beyond]), 1e-60, chances
        )
        excess += rate * panels.excess
    total = math.fsum([*masses, *(piece.mass for piece in law.pieces)])
    return Jumps(chances * (total / chances.sum()), excess, error + UNIT * (64 + 16 * math.sqrt(count)))


def _nodes(panels: Panels, rate: float, far: float) -> tuple[Floats, Floats]:
    """Gauss's rule on parts of the panels that span a few deviations of the Poisson distribution at most."""
    lefts, spans = rate * (panels.low + panels.unit * panels.starts), rate * panels.unit * panels.widths
    parts = np.where(lefts < far, np.ceil(spans / (4 + 4 * np.sqrt(lefts))), 1).clip(1).astype(np.int64)
    panel = np.repeat(np.arange(len(parts)), parts)
    position = np.arange(len(panel)) - (np.cumsum(parts) - parts)[panel]
    within = (position[:, None] + (NODES + 1) / 2) / parts[panel, None]
    heights = legendre.legval(2 * within - 1, panels.series[panel].T[:, :, None], tensor=False)
    means = lefts[panel, None] + spans[panel, None] * within
    return means.ravel(), (heights * WEIGHTS / (2 * parts[panel, None])).ravel()
