"""The kernel of the Markov renewal equations, between polynomials on equal cells of time.

Let Q generate a subordinated chain, and P = I + Q / rate. Then exp(Qa) is the sum over k of p_k(a) P^k, where
p_k is the Poisson probability of k jumps by the age a. What enters with a fresh timer therefore

    fires with the density  f(a) exp(Qa),   and stays with the probability  S(a) exp(Qa),

where f and S are the delay's density and survival. The scalar functions f p_k and S p_k are tabulated once,
on segments of age that end at every atom and edge. Cells of time need not respect those: each integral over a
cell is summed over the segments that it meets. A stiff chain has more powers than entries, and then the
entries of exp(Qa) take the place of the p_k, and the matrices with a single 1 that of the P^k.

A flow is given in each cell by its Legendre moments, and then by two impulses. One is at the cell's start,
and one is as far into the cell as time 0 is into the first.
"""

from __future__ import annotations

import copy
import math
from fractions import Fraction
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse import csr_array

from spn.solvers.distributions.instants import exact
from spn.solvers.distributions.laws import Law
from spn.solvers.numerics import poisson
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.timers.regenerative.process import Process
from spn.solvers.timers.regenerative.quadrature import panels_of
from spn.support.arrays import Bools, Floats, Ints

FIRES, STAYS = range(2)
CARRIED, STARTED = -2, -1
"""Where the two impulses stand among the terms of a flow."""

MOST_EXPLICIT = 100
"""Markings for which the kernel is multiplied out."""

_FEW_POWERS = 200
_SHORT_SERIES = 40  # powers for one jump on average: 1 / 40! is below the least tail
_DEGREE = 24  # of the tables: a panel's 16 terms, and 8 for the Poisson probability beside them
_FAINT = 1e-130  # smaller probabilities are dropped, as subnormal products are slow
_AT_ONCE = 1_000_000  # numbers in one temporary array

_gauss = cache(legendre.leggauss)


class Grid(NamedTuple):
    cell: Fraction
    origin: Fraction
    """Where time 0 lies in the first cell, as a share of it."""
    terms: int

    @property
    def width(self) -> int:
        return self.terms + 2


class Piecewise(NamedTuple):
    """Functions of the age that are 0 before the first edge, and continuous from the right."""

    edges: Floats
    series: Floats
    """By segment, Legendre term and function."""

    @classmethod
    def trimmed(cls, edges: Floats, series: Floats) -> Piecewise:
        """Without the last terms, where they hold only rounding."""
        sizes = np.abs(series)
        needed = np.flatnonzero((sizes > 2e-14 * sizes.max(axis=1, keepdims=True)).any(axis=(0, 2)))
        return cls(edges, series[:, : needed.max(initial=0) + 1])

    def at(self, ages: Floats) -> Floats:
        _, degrees, columns = self.series.shape
        values = np.zeros((len(ages), columns))
        for part in _slices(len(ages), degrees * columns):
            segment = (np.searchsorted(self.edges, ages[part], "right") - 1).clip(0)
            low, high = self.edges[segment], self.edges[segment + 1]
            basis = legendre.legvander(2 * (ages[part].clip(0) - low) / (high - low) - 1, degrees - 1)
            values[part] = np.einsum("ad,adc->ac", basis, self.series[segment])
        return np.where(ages[:, None] >= 0, values, 0.0)

    def moments(self, lows: Floats, highs: Floats, terms: int) -> Floats:
        """By interval, the integral of each Legendre polynomial on it times each function."""
        edges, (_, degrees, columns) = self.edges, self.series.shape
        firsts = (np.searchsorted(edges, lows, "right") - 1).clip(0)
        intervals, segments = ranges(firsts, np.searchsorted(edges, highs))
        nodes, weights = _gauss((terms + degrees) // 2 + 1)
        moments = np.zeros((len(lows), terms, columns))
        for part in _slices(len(segments), (terms + degrees) * (columns + len(nodes))):
            interval, segment = intervals[part], segments[part]
            start = np.maximum(lows[interval], edges[segment])[:, None]
            span = np.minimum(highs[interval], edges[segment + 1])[:, None] - start
            outer, inner = (
                legendre.legvander(2 * ((start - low) + span * (nodes + 1) / 2) / (high - low) - 1, count - 1)
                for low, high, count in (
                    (lows[interval, None], highs[interval, None], terms),
                    (edges[segment, None], edges[segment + 1, None], degrees),
                )
            )
            products = (outer * (span * weights / 2)[..., None]).transpose(0, 2, 1) @ inner
            own, starts = np.unique(interval, return_index=True)
            moments[own] += np.add.reduceat(products @ self.series[segment], starts)
        return moments

    def integrated(self, steps: Floats) -> Floats:
        """The series of the integrals from 0, which also rise by `steps` at the start of each segment."""
        spans = np.diff(self.edges)[:, None]
        series = legendre.legint(self.series, lbnd=-1, axis=1) * spans[:, None] / 2
        totals = self.series[:-1, 0] * spans[:-1]
        series[:, 0] += np.cumsum(steps + np.pad(totals, ((1, 0), (0, 0))), axis=0)
        return np.asarray(series)


class Kernel(NamedTuple):
    lags: Ints
    """In cells, from the entry to what comes of it."""
    blocks: Floats
    """By lag, function, term of the entering flow and term of the flow that comes out."""


class Part:
    """The markings whose timers have one law, followed up to the age `reach`.

    Markings with no timer have no memory. So what is in them at a cell's end "fires" and enters anew, as the
    impulse at the next cell's start, and `reach` need be only a cell. That is spared if they are `final`:
    never left, and with no reward that is summed over time.
    """

    def __init__(
        self,
        process: Process,
        law: Law | None,
        states: Ints,
        reach: float,
        tail: float,
        *,
        final: bool = False,
    ) -> None:
        self.law, self.states, self.final, self._process, self._tail = law, states, final, process, tail
        self.rate = float(process.exits[states].max())
        self.reach = min(reach, law.outlasted_by(tail)) if law else reach
        self.powers = self.powers_within(self.reach)
        self.by_entries = process.size <= MOST_EXPLICIT and self.powers > max(_FEW_POWERS, len(states) ** 2)
        if self.by_entries:
            self.powers = len(states) ** 2
        self.leaves = bool(np.diff(process.leave.indptr)[states].any())
        atoms = np.array(law.atoms if law else (), float).reshape(-1, 2)
        self.delays, self._chances = atoms[atoms[:, 0] <= self.reach].T

    @property
    def exact_delays(self) -> list[Fraction]:
        return exact_delays(self.law)[: len(self.delays)] if self.law else []

    def without_atoms(self) -> Part:
        """The paths that draw one are lost."""
        other = copy.copy(self)
        other.atoms = 0 * self.atoms
        return other

    def powers_within(self, age: float) -> int:
        if not 0 < (mean := self.rate * age) < 50:
            return int(min(poisson.right_edge(mean, self._tail), 1e30)) + 1 if mean else 1
        return len(poisson.poisson_jumps(mean, self._tail).chances)

    @cached_property
    def jump(self) -> csr_array:
        """P."""
        rate, process, states = self.rate or 1.0, self._process, self.states
        return csr_array(
            process.keep[states][:, states] / rate + sparse.diags_array(1 - process.exits[states] / rate)
        )

    def powers_times(self, table: Floats) -> Floats:
        """P^k times a table with a row for each marking, for each k."""
        if self.by_entries:
            return np.eye(self.powers).reshape(-1, len(table), len(table)) @ table
        found = np.empty((self.powers, *table.shape))
        for power in range(self.powers):
            found[power], table = table, self.jump @ table
        return found

    def _chances_at(self, ages: Floats) -> Floats:
        """p_k along a new last axis, or else the entries of exp(Qa), by squaring."""
        if not self.by_entries:
            return poisson.table(self.rate * ages, self.powers, _FAINT)
        jump, (counts, rests) = (
            self.jump.toarray(),
            np.divmod(self.rate * np.r_[ages.ravel(), 1 / self.rate], 1.0),
        )
        counts[-1], rests[-1], powers = 0.0, 1.0, [np.eye(len(jump))]
        while len(powers) < _SHORT_SERIES:
            powers.append(powers[-1] @ jump)
        flows = np.tensordot(poisson.table(rests, _SHORT_SERIES, _FAINT), powers, 1)
        flows, square = flows[:-1], flows[-1]
        while counts.any():
            counts, odd = np.divmod(counts, 2.0)
            flows[odd[:-1] > 0] @= square
            square = square @ square
            flows[flows < _FAINT], square[square < _FAINT] = 0.0, 0.0
        return flows.reshape(*ages.shape, self.powers)

    @property
    def fit(self) -> float:
        """The relative error of the tables."""
        fits = [panels_of(piece).error(self.rate) for piece in self.law.pieces] if self.law else []
        # A series has 24 terms, each a sum of 24, and loses its last few where they are below 2e-14.
        # Each jump rounds a few times, or once for each marking where matrices are multiplied.
        roundings = 8 + len(self.states) if self.by_entries else 8
        return max(fits, default=0.0) + 1e-13 + roundings * UNIT * self.rate * self.reach

    @cached_property
    def spans(self) -> Floats:
        """The first and last ages of each stretch on which mass regenerates with a density."""
        if self.leaves:
            return np.array([[0.0, self.reach]])
        marks = [self._marks(index) for index in range(len(self.law.pieces if self.law else ()))]
        ends = np.array([(own.min(), own.max()) for own in marks if len(own)]).reshape(-1, 2)
        return np.minimum(ends[ends[:, 0] <= self.reach], self.reach)

    def _marks(self, index: int) -> Floats:
        """The ends of a piece's panels, as far as its mass counts."""
        assert self.law is not None
        piece = self.law.pieces[index]
        panels = panels_of(piece)
        ends = np.unique(panels.low + panels.unit * np.r_[panels.starts, panels.starts + panels.widths])
        counts = np.flatnonzero(piece.between(ends[:-1], ends[1:]) > 1e-3 * self._tail)
        return ends[counts[0] : counts[-1] + 2] if len(counts) else ends[:0]

    @cached_property
    def _edges(self) -> Floats:
        marks = [np.array([0.0, self.reach]), self.delays]
        marks += [self._marks(index) for index in range(len(self.law.pieces if self.law else ()))]
        if self.rate:
            # p_k is a power of the age at first, and later changes within a standard deviation.
            marks.append(min(self.reach, 1 / self.rate) / 8.0 ** np.arange(8))
            counts = np.arange(self._segments_for_jumps)
            marks.append((self._growth**counts if self.by_entries else (0.75 * counts) ** 2) / self.rate)
        edges = np.unique(np.concatenate(marks))
        return edges[edges <= self.reach]

    @property
    def segments(self) -> float:
        """About how many the tables have."""
        pieces = len(self.law.pieces) if self.law else 0
        return 2 + len(self.delays) + 80 * pieces + (8 + self._segments_for_jumps if self.rate else 0)

    @property
    def _segments_for_jumps(self) -> float:
        jumps = self.rate * self.reach
        return math.log(jumps, self._growth) if self.by_entries else math.sqrt(jumps) / 0.75

    @property
    def _growth(self) -> float:
        """Of the segments. A mode of n markings turns through n / pi radians at most while it falls by e."""
        return 1 + 0.5 / max(len(self.states), 2)

    @property
    def cost(self) -> float:
        """Of the tables."""
        return self.powers * (
            (4000 if self.by_entries else 1500) * self.segments + 30 * len(self.states) + 3e4
        )

    @cached_property
    def _tables(self) -> tuple[Piecewise, Piecewise]:
        """f p_k and S p_k."""
        edges, (nodes, weights) = self._edges, _gauss(_DEGREE)
        spans = np.diff(edges)[:, None]
        ages = edges[:-1, None] + spans * (nodes + 1) / 2
        density, survival = np.zeros_like(ages), np.ones_like(ages)
        if self.law:
            survival = self.law.survival(ages)
            density = sum((piece.pdf(ages) for piece in self.law.pieces), density)
            # Where a density is unbounded, some segments are a few floats wide, and only their mass counts.
            mass = self.law.continuous_mass(edges[:-1], edges[1:])[:, None]
            summed = (density @ weights)[:, None] * spans / 2
            scaled = np.where((summed > 0) & (summed < math.inf), density * mass / summed, mass / spans)
            density = np.where(np.abs(summed - mass) <= 1e-14, density, scaled)
            density[mass[:, 0] <= 1e-3 * self._tail] = 0.0
        to_series = legendre.legvander(nodes, _DEGREE - 1).T * weights * (np.arange(_DEGREE) + 0.5)[:, None]
        chances, edges = self._chances_at(ages), np.r_[edges, 1e300]
        fires, stays = (
            Piecewise(edges, np.pad(to_series @ (own[..., None] * chances), ((0, 1), (0, 0), (0, 0))))
            for own in (density, survival)
        )
        return fires, stays

    @cached_property
    def atoms(self) -> Floats:
        """By atom, its chance times p_k."""
        return self._chances[:, None] * self._chances_at(self.delays)

    def earnings(self, integrals: Bools) -> tuple[Piecewise, Floats]:
        """Functions of the age, and a matrix that combines them into each reward of each entering marking."""
        fires, stays = self._tables
        steps = np.zeros((len(fires.series), self.powers))
        steps[np.searchsorted(fires.edges, self.delays)] = self.atoms
        rates, impulses = self._process.rates[self.states], self._process.impulses[self.states]
        kinds = (
            (np.pad(stays.series, ((0, 0), (0, 1), (0, 0))), np.where(integrals, 0.0, rates)),
            (stays.integrated(0 * steps), np.where(integrals, rates, 0.0)),
            (fires.integrated(steps), np.where(integrals, impulses, 0.0)),
        )
        used = [kind for kind in kinds if kind[1].any()] or kinds[:1]
        series = np.concatenate([series for series, _ in used], axis=2)
        matrix = np.concatenate([self.powers_times(table).reshape(self.powers, -1) for _, table in used])
        return Piecewise(fires.edges, series), matrix

    def continuous_kernel(self, grid: Grid, combination: Floats) -> Kernel:
        """Of the densities. `combination` makes its functions of those for FIRES and STAYS, by power."""
        fires, stays = self._tables
        series = fires.series @ combination[FIRES]
        if self.leaves:
            series += stays.series @ combination[STAYS]
        table = Piecewise.trimmed(fires.edges, series)
        cell, terms = float(grid.cell), grid.terms
        if self.law:
            # A little more, since an edge's cell is found by a division and its ends by products.
            firsts, lasts = np.floor(self.spans / cell * [1 - 1e-15, 1 + 1e-15]).astype(np.int64).T
            cells = np.unique(ranges(firsts, lasts + 1)[1])
        else:
            cells = np.zeros(1, np.int64)
        lags, blocks = _between_cells(cells, table.moments(cells * cell, (cells + 1) * cell, 2 * terms), grid)
        impulses = {STARTED: float(grid.origin)} | ({} if self.law else {CARRIED: 0.0})
        for term, position in impulses.items():
            moments = table.moments((lags - position) * cell, (lags + 1 - position) * cell, terms)
            blocks[:, :, term, :terms] = moments.transpose(0, 2, 1)
        return Kernel(lags, blocks) if self.law else Kernel(lags[:1], blocks[:1])

    def atomic_kernel(self, grid: Grid, combination: Floats) -> Kernel:
        """Of the atoms, or of the cell's end if there is no timer. Impulses pass only atoms on the grid."""
        cell, terms, width = float(grid.cell), grid.terms, grid.width
        if self.law is None:
            survival = self._tables[STAYS]
            moments = (
                survival.moments(np.zeros(1), np.full(1, cell), terms)[0] * mirrored(terms)[:, None] / cell
            )
            ends = np.vstack([moments, survival.at(cell * np.array([1.0, float(1 - grid.origin)]))])
            blocks = np.zeros((1, combination.shape[2], width, width))
            blocks[0, :, :, CARRIED] = 0.0 if self.final else (ends @ combination[FIRES]).T
            return Kernel(np.ones(1, np.int64), blocks)
        counts = [delay / grid.cell for delay in self.exact_delays]
        whole = np.array([math.floor(count) for count in counts], np.int64)
        shares, weights = np.array([float(count % 1) for count in counts]), self.atoms @ combination[FIRES]
        between = shares > 0
        cells, index = np.unique(whole[between], return_inverse=True)
        moments = np.zeros((len(cells), 2 * terms, weights.shape[1]))
        polynomials = legendre.legvander(2 * shares[between] - 1, 2 * terms - 1)
        np.add.at(moments, index, polynomials[:, :, None] * weights[between, None])
        lags, blocks = _between_cells(cells, moments, grid)
        shifts = weights[~between, :, None, None] * np.eye(width)
        return Kernel(np.r_[lags, whole[~between]], np.concatenate([blocks, shifts]))


@lru_cache(maxsize=64)
def exact_delays(law: Law) -> list[Fraction]:
    return [exact(delay) for delay, _ in law.atoms]


def mirrored(terms: int) -> Floats:
    """Turns moments in time into a series in the age, which runs the other way."""
    return np.asarray((2 * np.arange(terms) + 1) * (-1.0) ** np.arange(terms))


def ranges(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """The members of these ranges in a row: which range each is of, and the member."""
    counts = (stops - starts).clip(0)
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (starts + counts - np.cumsum(counts))[owners]


def _slices(count: int, size: int) -> list[slice]:
    step = 1 + _AT_ONCE // max(size, 1)
    return [slice(first, first + step) for first in range(0, count, step)]


def _between_cells(cells: Ints, moments: Floats, grid: Grid) -> Kernel:
    """From the moments of the ages in these cells, twice as many as a flow has. Impulses are left at 0."""
    lags, terms = np.union1d(cells, cells + 1), grid.terms
    blocks = np.zeros((len(lags), moments.shape[2], grid.width, grid.width))
    for more, overlap in enumerate(_overlaps(terms)):
        blocks[np.searchsorted(lags, cells + more), :, :terms, :terms] += np.tensordot(
            moments, overlap, (1, 0)
        )
    return Kernel(lags, blocks)


@cache
def _overlaps(terms: int) -> Floats:
    """What each entering term gives to each moment, if the age is a whole number of cells and a share x.

    It lands that many cells on or one more. Both parts are Legendre series in x.
    """
    nodes, weights = _gauss(2 * terms)
    x, values = (nodes[:, None] + 1) / 2, np.zeros((2, 2 * terms, terms, terms))

    def basis(at: Floats) -> Floats:
        return np.asarray(legendre.legvander(2 * at - 1, terms - 1))

    for lag, (first, span) in enumerate([(0 * x, 1 - x), (1 - x, x)]):
        entries = first + span * (nodes + 1) / 2
        entering = basis(entries) * (2 * np.arange(terms) + 1) * (span * weights / 2)[..., None]
        values[lag] = entering.transpose(0, 2, 1) @ basis(entries + x - lag)
    to_series = legendre.legvander(nodes, 2 * terms - 1) * weights[:, None] * (np.arange(2 * terms) + 0.5)
    return np.asarray(np.einsum("xl,sxji->slji", to_series, values))
