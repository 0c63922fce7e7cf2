"""A small subordinated chain over its timer's delay, by scaling and squaring, however stiff it is.

With X(t) as in `numerics.squaring`, the Legendre moments of X over a span follow from those over half of it,
and the integrals over dyadic panels join in a binary tree. The work grows with the logarithm of the
stiffness, and every entry keeps its relative accuracy. The scheme is ours.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from spn.solvers.distributions.laws import Law
from spn.solvers.numerics import poisson
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.numerics.squaring import Doubling
from spn.solvers.timers.regenerative.quadrature import (
    AT_NODES,
    NODES,
    TERMS,
    WEIGHTS,
    Panels,
    panels_of,
)
from spn.support.arrays import Floats, Ints
from spn.support.progress import report

_POWERS = 98  # 1 / 98! is negligible, and a short step expects one jump at most
_MOST_DOUBLINGS = 400
_HALVES = [
    (legendre.legvander((NODES + side) / 2, TERMS - 1).T * WEIGHTS / 2)
    @ AT_NODES.T
    * (np.arange(TERMS) + 0.5)
    for side in (-1, 1)
]


class Outcome(NamedTuple):
    mean: Floats
    """Of X at the end of the delay."""
    endless: Floats | None
    """Where the delay has no finite mean, the multiple of infinity that G has too."""
    error: float
    """Relative, from the density's fit."""


def product_cost(size: int, columns: int) -> float:
    return size * (size + columns) * (size / 20 + 4) + 300


def squaring_cost(law: Law, size: int, columns: int, fastest: float) -> float:
    products = 0.0
    if law.atoms:
        doublings = math.log2(2 + fastest * law.atoms[-1][0])
        products += _POWERS + doublings * (1 + len(law.atoms))
    for piece in law.pieces:
        panels = panels_of(piece)
        long = fastest * panels.unit * panels.widths > 1
        doublings = min(60, math.log2(2 + fastest * panels.end))
        products += 3 * _POWERS + doublings * (TERMS + 3) + min(400, 2 * int(long.sum()))
    return products * product_cost(size, columns) + 1e6 * (1 + 5 * len(law.pieces))


class Squaring:
    def __init__(self, moves: Floats, leaks: Floats, rewards: Floats, allowance: Allowance) -> None:
        exits, arcs = moves.sum(axis=1) + leaks.sum(axis=1), moves.nonzero()
        self._chain = chain = Doubling((arcs[0], arcs[1], moves[arcs]), exits, leaks, rewards)
        self._size, self._stochastic, self._columns = chain.size, chain.stochastic, chain.columns
        self._fastest, self._allowance = float(exits.max()), allowance
        self._doublings = 0

    @property
    def rounding(self) -> float:
        """As if the rates had changed by this much. The moments take six roundings more a doubling."""
        return self._chain.rounding(32, self._doublings) + 6 * UNIT * (self._doublings + 1)

    def over(self, law: Law) -> Outcome:
        mean, endless, error = np.zeros((self._size, self._size + self._columns.shape[1])), None, 0.0
        if law.atoms:
            mean += self.at(*np.array(law.atoms).T)
        for piece in law.pieces:
            panels, settled = panels_of(piece), None
            if piece.high == math.inf and (found := self._settling(panels.end)):
                panels, settled = panels.until(found[0]), found[1]
            part = self._tree(panels.unit, panels.starts, panels.widths, panels.series)
            if settled is not None:
                part += self.at(np.array([panels.end]), np.array([panels.beyond]))
                later = settled @ self._columns
                if panels.excess < math.inf:
                    part[:, self._size :] += panels.excess * later
                else:
                    endless = later
            elif panels.excess > 1e-100 * piece.width:
                error = math.inf
            if panels.low:
                part = self._then(self.at(np.array([panels.low]), np.ones(1)), part, np.array(_mass(panels)))
            mean += part
            error = max(error, panels.error(self._fastest))
        return Outcome(mean, endless, error)

    def at(self, times: Floats, masses: Floats) -> Floats:
        """The sum of X at these times, weighted."""
        unit = 2.0 ** math.frexp(times.max())[1]
        return self._tree(unit, times / unit, 0 * times, masses[:, None] * (np.arange(TERMS) == 0))

    def extend(self, ladder: list[Floats], first: float, rungs: int) -> None:
        """Makes the ladder hold X at `first`, at twice that, and so on."""
        self._hold(rungs / 3)
        while len(ladder) < rungs:
            ladder.append(self._doubled(ladder[-1]) if ladder else self.at(np.array([first]), np.ones(1)))
        self._doublings = max(self._doublings, rungs + round(math.log2(1 + first * self._fastest)))

    def _settling(self, end: float) -> tuple[float, Floats] | None:
        """A time from which no entry of E changes, and E then. None if that is after `end`."""
        time = 2.0 ** -math.frexp(self._fastest)[1]
        flow = self._series(time, poisson.table(np.ones(1), _POWERS))[0]
        for _ in range(_MOST_DOUBLINGS):
            if time > end and self._fastest:
                break
            before, flow, time = flow[:, : self._stochastic], self._doubled(flow), 2 * time
            if (np.abs(flow[:, : self._stochastic] - before) <= self.rounding * before).all():
                return time, flow[:, : self._size]
        return None

    def _tree(self, unit: float, starts: Floats, widths: Floats, series: Floats) -> Floats:
        """The integral of X against dyadic panels. Those of no width are atoms."""
        reach = 2.0 ** math.frexp(float((starts + widths).max(initial=0.0)))[1]
        span = min(reach, 2.0 ** -math.frexp(self._fastest * unit)[1]) if self._fastest else reach
        self._doublings = max(self._doublings, round(math.log2(reach / span)))
        short = widths <= span
        offsets = np.fmod(starts[short], span)
        places, cell = np.unique(starts[short] - offsets, return_inverse=True)
        weights = np.zeros((len(places), _POWERS))
        np.add.at(weights, cell, _short_weights(offsets / span, widths[short] / span, series[short]))
        masses = np.bincount(cell, series[short, 0], len(places)).astype(float)
        moments = _short_weights(np.zeros(TERMS), np.ones(TERMS), np.eye(TERMS))[
            : 0 if short.all() else TERMS
        ]
        stack = self._series(unit * span, np.vstack([poisson.table(np.ones(1), _POWERS), moments, weights]))
        flow, moments, sums = stack[0], stack[1 : 1 + len(moments)], stack[1 + len(moments) :]
        while span < reach:
            report("doublings of a delay", self._doublings - math.log2(reach / span), self._doublings)
            if (widths > span).any():
                first, second = (np.tensordot(half, moments, 1) for half in _HALVES)
                moments = first + self._then(flow, second, _HALVES[1][:, 0])
            late = np.fmod(places, 2 * span) > 0
            sums[late] = self._then(flow, sums[late], masses[late])
            flow, span = self._doubled(flow), 2 * span
            places, cell = np.unique(places - late * span / 2, return_inverse=True)
            masses = np.bincount(cell, masses, len(places)).astype(float)
            sums = _gathered(sums, cell, len(places))
            if (due := widths == span).any():
                self._hold(len(sums) + int(due.sum()))
                places, masses = np.r_[places, starts[due]], np.r_[masses, series[due, 0]]
                sums = np.concatenate([sums, np.tensordot(series[due], moments, 1)])
        return np.maximum(sums.sum(axis=0), 0.0)

    def _series(self, step: float, weights: Floats) -> Floats:
        self._hold(len(weights))
        entries, product = self._size * self._chain.width, product_cost(self._size, self._columns.shape[1])
        self._allowance.spend(_POWERS * product + weights.size * entries / 10)
        return self._chain.series(step, weights)

    def _then(self, flow: Floats, later: Floats, masses: Floats) -> Floats:
        self._allowance.spend(masses.size * product_cost(self._size, self._columns.shape[1]))
        return self._chain.then(flow, later, masses)

    def _doubled(self, flow: Floats) -> Floats:
        self._allowance.spend(product_cost(self._size, self._columns.shape[1]))
        return self._chain.doubled(flow)

    def _hold(self, matrices: float) -> None:
        self._allowance.hold(24 * (matrices + TERMS) * self._size * (self._size + self._columns.shape[1]))


def _mass(panels: Panels) -> float:
    return float(panels.series[:, 0].sum()) + panels.beyond


def _gathered(sums: Floats, cells: Ints, count: int) -> Floats:
    if count == len(cells) and (np.diff(cells) > 0).all():
        return sums
    into = np.zeros((count, *sums.shape[1:]))
    for cell, matrix in zip(cells.tolist(), sums, strict=True):
        into[cell] += matrix
    return into


def _short_weights(starts: Floats, widths: Floats, series: Floats) -> Floats:
    """The chance of each number of jumps, integrated over panels within one short step."""
    means, masses = starts[:, None] + widths[:, None] * (NODES + 1) / 2, series @ AT_NODES * WEIGHTS / 2
    return np.asarray(np.einsum("pn,pnk->pk", masses, poisson.table(means, _POWERS)))
