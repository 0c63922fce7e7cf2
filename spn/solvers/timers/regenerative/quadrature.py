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
from spn.solvers.numerics import poisson
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.numerics.poisson import Jumps, add_poisson
from spn.solvers.numerics.squaring import Doubling
from spn.support.arrays import Floats, Ints
from spn.support.progress import report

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
    if not piece.shift:
        return piece  # with what it has worked out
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


# A small subordinated chain over its timer's delay, by scaling and squaring, however stiff it is.
#
# With X(t) as in `numerics.squaring`, the Legendre moments of X over a span follow from those over half of
# it, and the integrals over dyadic panels join in a binary tree. The work grows with the logarithm of the
# stiffness, and every entry keeps its relative accuracy. The scheme is ours.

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
    def __init__(self, moves: Floats, leaks: Floats, rewards: Floats, budget: Budget) -> None:
        exits, arcs = moves.sum(axis=1) + leaks.sum(axis=1), moves.nonzero()
        self._chain = chain = Doubling((arcs[0], arcs[1], moves[arcs]), exits, leaks, rewards)
        self._size, self._stochastic, self._columns = chain.size, chain.stochastic, chain.columns
        self._fastest, self._budget = float(exits.max()), budget
        self._doublings = 0

    @property
    def rounding(self) -> float:
        """As if the rates had changed by this much. The moments take six roundings more a doubling."""
        return self._chain.rounding(32, self._doublings) + 6 * UNIT * (self._doublings + 1)

    def over(self, law: Law) -> Outcome:
        if not self._fastest and (still := self._undisturbed(law)):
            return still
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

    def _undisturbed(self, law: Law) -> Outcome | None:
        """Where nothing moves, X(t) = [I | t columns], so only the mean of the delay counts."""
        time, error = math.fsum(delay * mass for delay, mass in law.atoms), 0.0
        for panels in map(panels_of, law.pieces):
            masses, slopes = panels.series[:, :2].T
            within = (panels.starts + panels.widths / 2) @ masses + panels.widths @ slopes / 6
            own = (
                panels.low * _mass(panels) + panels.unit * within + panels.end * panels.beyond + panels.excess
            )
            # The first panel has only its mass right, so its delays may be off by its width.
            time, error = time + own, max(error, panels.fit + panels.first / own + UNIT * len(masses))
        found = np.hstack([np.eye(self._size), time * self._columns]) if time < math.inf else None
        return None if found is None else Outcome(found, None, error)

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
        self._budget.spend(_POWERS * product + weights.size * entries / 10)
        return self._chain.series(step, weights)

    def _then(self, flow: Floats, later: Floats, masses: Floats) -> Floats:
        self._budget.spend(masses.size * product_cost(self._size, self._columns.shape[1]))
        return self._chain.then(flow, later, masses)

    def _doubled(self, flow: Floats) -> Floats:
        self._budget.spend(product_cost(self._size, self._columns.shape[1]))
        return self._chain.doubled(flow)

    def _hold(self, matrices: float) -> None:
        self._budget.hold(24 * (matrices + TERMS) * self._size * (self._size + self._columns.shape[1]))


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
