"""The Markov renewal equations on one grid, by Galerkin's method in time (Brunner, 2004).

The flow y into each marking with a fresh timer obeys

    y(t) = integral of y(t - a) K(da),

where K takes mass through its subordinated chain to the next regeneration. A reward at the time t is the
integral of y(t - a) R(a), where R(a) is what one entry earns by the age a. Only y is approximated, by a
polynomial in each cell. That projection keeps the mass and the first moments, so it errs only where both y
and the worth of an entry have a kink in the same cell.

The paths on which every delay so far was an atom give y impulses, and the rewards jumps, which no polynomial
shows. If the cells divide the atoms, those impulses stay on the grid. Otherwise they are followed apart, at
exact instants, and feed the cells through the densities.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse import csr_array

from spn.jit.kernels import inner_kernel, lean_kernel, unsigned
from spn.solvers.distributions.instants import SAME_INSTANT, common_divisor
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.timers.regenerative.process import Horizon, Process, instants_of
from spn.solvers.timers.regenerative.renewal_kernel import (
    FIRES,
    MOST_EXPLICIT,
    STARTED,
    Grid,
    Kernel,
    Part,
    Piecewise,
    mirrored,
    ranges,
)
from spn.solvers.timers.timed_net import NO_TIMER
from spn.support.arrays import Bools, Floats, Ints
from spn.support.progress import report

PER_GENERATION = 2e5
"""The work of Python for one generation of impulses."""

_MOST_IMPULSES = 8_000_000
_FEW = 16  # impulses that are never spilled
_SETTLED = 1e-13
_MOST_SWEEPS = 400
_USUAL_SWEEPS = 12
_BATCH = 2_000_000  # numbers of the flow that are read at once
_PER_NUMBER_READ = 30
_SLICE = 1e8  # the work after which a kernel returns to Python
_FADED = 1e-200  # smaller entries are dropped, as subnormal numbers are slow
_STAGE = "cells of time"

Batch = tuple[Ints, Floats]
"""Cells in increasing order, and the flow by cell, marking and term. A cell that is left out has none."""


def _onward(process: Process) -> tuple[csr_array, csr_array]:
    """Where the mass that FIRES enters, and at what rates the mass that STAYS does."""
    carried = sparse.diags_array((process.timers == NO_TIMER).astype(float))
    return csr_array(process.fire + carried), process.leave


def _steps(process: Process, part: Part) -> tuple[Ints, Ints, Floats]:
    """The markings between which a regeneration leads, and the `combination` that gives its kernel."""
    ways = np.array([part.powers_times(arcs[part.states].toarray()) for arcs in _onward(process)])
    sources, targets = np.nonzero(ways.any(axis=(0, 1)))
    return part.states[sources], targets, ways[:, :, sources, targets]


# Reading the rewards.


class Earnings:
    """R, for the markings of one part."""

    def __init__(self, part: Part, integrals: Bools) -> None:
        self.part, self._integrals = part, integrals
        table, matrix = part.earnings(integrals)
        few = matrix.shape[1] <= max(len(matrix), 2 * MOST_EXPLICIT)
        self._table = Piecewise.trimmed(table.edges, table.series @ matrix if few else table.series)
        self._matrix = None if few else matrix
        self._jumps = np.r_[0.0, part.delays]

    def _combined(self, values: Floats) -> Floats:
        values = values if self._matrix is None else values @ self._matrix
        return values.reshape(*values.shape[:-1], len(self.part.states), len(self._integrals))

    def at(self, ages: Floats, time: float) -> Floats:
        """By age, marking and reward. An atom that falls at the same instant as `time` has fired."""
        latest = np.searchsorted(self._jumps, ages + SAME_INSTANT * time, "right") - 1
        return self._combined(
            self._table.at(np.where(latest < 0, ages, np.maximum(ages, self._jumps[latest])))
        )

    def weights(self, grid: Grid, lags: Ints, position: Fraction, time: float) -> Floats:
        """What each term of a flow so many cells ago gives at this share of a cell, by marking and reward."""
        cell, terms = float(grid.cell), grid.terms
        lows, highs = (lags - 1 + float(position)) * cell, (lags + float(position)) * cell
        moments = (
            self._table.moments(lows, highs, terms) * (mirrored(terms) / (highs - lows)[:, None])[..., None]
        )
        impulses = [self.at(ages, time) for ages in (highs, (lags + float(position - grid.origin)) * cell)]
        return np.concatenate([self._combined(moments), np.stack(impulses, axis=1)], axis=1)

    def past(self, grid: Grid) -> tuple[int, Floats]:
        """A lag beyond which the weights stay the same, and those weights."""
        if self.part.law is None:
            weights = self.weights(grid, np.zeros(1, np.int64), Fraction(1), 0.0)[0]
            return 0, weights if self.part.final else np.where(self._integrals, weights, 0.0)
        lag = int(self.part.reach / grid.cell) + 2
        return lag, self.weights(grid, np.full(1, lag + 1), Fraction(0), 0.0)[0]


class Readings:
    """The rewards at some times, summed over the flow as it is found."""

    def __init__(self, earnings: list[Earnings], grid: Grid, times: list[Fraction], rewards: int) -> None:
        self._parts, self._grid, self._times = [(own, *own.past(grid)) for own in earnings], grid, times
        late = 1 + Fraction(SAME_INSTANT)
        self.cells = np.array([int(time * late / grid.cell + grid.origin) for time in times], np.int64)
        self.by_term = np.zeros((len(times), grid.width, rewards))
        self.size = np.zeros((len(times), rewards))
        """Of the numbers that were summed."""
        self.nearby = np.zeros(len(times))
        """The mass that regenerates within a cell of each time."""
        self.entries, self.count = 0.0, 0
        """The mean number of regenerations, and the number of cells with any."""
        self.lost = self.doubt = 0.0
        """Those of the equations."""

    def add(self, cells: Ints, flows: Floats, budget: Budget) -> None:
        grid, terms = self._grid, self._grid.terms
        budget.spend(_PER_NUMBER_READ * flows.size)
        masses = np.r_[0.0, np.abs(flows[:, :, [0, STARTED]]).sum(axis=(1, 2)).cumsum()]
        self.nearby += (
            masses[np.searchsorted(cells, self.cells + 2)] - masses[np.searchsorted(cells, self.cells - 1)]
        )
        self.entries, self.count = self.entries + masses[-1], self.count + len(cells)
        for earnings, lag, past in self._parts:
            own = flows[:, earnings.part.states]
            some = own.any(axis=(1, 2))
            own, entered = own[some], cells[some]
            sizes = np.abs(own)
            sizes[:, :, :terms] = sizes[:, :, :terms].max(axis=2, keepdims=True)
            firsts, ends = (
                np.searchsorted(entered, self.cells - lag),
                np.searchsorted(entered, self.cells, "right"),
            )
            if past.any():
                old, last = firsts > 0, firsts[firsts > 0] - 1
                self.by_term[old] += np.einsum("csj,jsr->cjr", own, past).cumsum(axis=0)[last]
                self.size[old] += np.tensordot(sizes, np.abs(past), ((1, 2), (1, 0))).cumsum(axis=0)[last]
            for index in np.flatnonzero(ends > firsts).tolist():
                time, now, recent = self._times[index], self.cells[index], slice(firsts[index], ends[index])
                budget.spend(reading_cost(earnings.part, grid, ends[index] - firsts[index], past.shape[2]))
                position = max(time / grid.cell + grid.origin - int(now), Fraction(0))
                weights = earnings.weights(grid, now - entered[recent], position, float(time))
                self.by_term[index] += np.einsum("csj,cjsr->jr", own[recent], weights)
                self.size[index] += np.einsum("csj,cjsr->r", sizes[recent], np.abs(weights))


def reading_cost(part: Part, grid: Grid, cells: float, rewards: int) -> float:
    pieces = cells + part.segments * min(1.0, cells * float(grid.cell) / part.reach)
    columns = len(part.states) * rewards
    per_piece = 5000 if part.rate or (part.law and part.law.pieces) else 800
    return (
        3e5
        + pieces * (per_piece + 100 * min(columns, 200))
        + cells * grid.width * columns * (3 + part.powers / 8)
    )


# The impulses, where the cells do not divide the atoms.


class _Generation(NamedTuple):
    ticks: Ints
    states: Ints
    masses: Floats

    def where(self, chosen: Bools) -> _Generation:
        return _Generation(*(column[chosen] for column in self))


class Impulses:
    """The regenerations on the paths whose delays were all atoms, at instants that are whole ticks.

    Each impulse has a child for each atom, and children that coincide are merged. Once that takes more than
    the `work` given, the children are spilled: they are left to the cells.
    """

    def __init__(self, horizon: Horizon, parts: list[Part], work: float, tail: float, budget: Budget) -> None:
        self._horizon, process, atomic = (
            horizon,
            horizon.process,
            [part for part in parts if len(part.delays)],
        )
        self.until, last = horizon.times[-1], instants_of(horizon.times[-1:])[0][1]
        divisor = common_divisor([delay for part in atomic for delay in part.exact_delays])
        self.tick = max(divisor, last * process.size / 2**60)
        self.lost = self.needed = 0.0
        """The mass that was dropped as negligible, and the work that might spill nothing; 0 if none would."""
        self.draws = {id(part.law): 0 for part in atomic}
        """How often every spilled path has drawn from each law, at least."""
        self._tabulate(atomic)
        self._end, states = (int(last / self.tick) + 1) * process.size, np.flatnonzero(process.initial)
        now, found, count, spent = _Generation(0 * states, states, process.initial[states]), [], 0, 0.0
        spilled: list[_Generation] = []
        while len(now.ticks):
            found.append(now)
            count, now = count + len(now.ticks), now.where(np.diff(self._starts)[now.states] > 0)
            for part in atomic if not spilled else ():
                self.draws[id(part.law)] += bool(
                    (process.timers[now.states] == process.timers[part.states[0]]).all()
                )
            cost = min(self._costs(now)) if count < _MOST_IMPULSES else math.inf
            if spent + cost > work and len(now.ticks) > _FEW:
                if not spilled and cost < math.inf:
                    # The impulses of a generation grow at least as the root of the time.
                    ahead = max(1.0, self._end / process.size / (1 + np.median(now.ticks)))
                    self.needed = 2 * (spent + cost) * ahead**1.5
                # The few that stand far above the rest are jumps that the cells would blur.
                heavy = now.masses > 10 * np.sort(now.masses)[-_FEW]
                spilled.append(now.where(~heavy))
                now = now.where(heavy)
            spent += (cost := PER_GENERATION + min(self._costs(now)))
            budget.spend(cost)
            now = self._children(now)
            self.lost += now.masses[now.masses < 1e-6 * tail].sum()
            now = now.where(now.masses >= 1e-6 * tail)
            report(
                "instants",
                float(int(now.ticks.min(initial=self._end // process.size)) * self.tick),
                self.until,
            )
        budget.hold(100 * count)
        self.exact = _Generation(*map(np.concatenate, zip(*found, strict=True)))
        self.spilled = _Generation(*map(np.concatenate, zip(now, *spilled, strict=True)))
        """Those of `exact` whose children are not among them."""

    def _tabulate(self, parts: list[Part]) -> None:
        """The children's chances, as a sparse matrix. A key is a tick times the size, plus a marking."""
        process, columns = self._horizon.process, []
        for part in parts:
            sources, targets, combination = _steps(process, part)
            chances = part.atoms @ combination[FIRES]
            atom, pair = np.nonzero(chances)
            lags = np.array([round(delay / self.tick) for delay in part.exact_delays], np.int64)
            columns.append((sources[pair], lags[atom] * process.size + targets[pair], chances[atom, pair]))
        sources, keys, chances = map(np.concatenate, zip(*columns, strict=True))
        order = np.lexsort((keys, sources))
        self._starts = np.searchsorted(sources[order], np.arange(process.size + 1))
        self._keys, self._chances = keys[order], chances[order]

    def _range(self, now: _Generation) -> tuple[int, int]:
        """Of the children's keys."""
        keys = now.ticks * self._horizon.process.size
        low = int((keys + self._keys[self._starts[now.states]]).min(initial=self._end))
        high = int((keys + self._keys[self._starts[now.states + 1] - 1]).max(initial=low))
        return low, min(high + 1, self._end)

    def _costs(self, now: _Generation) -> tuple[float, float]:
        """Of merging the children in an array with a place for every key, and by sorting."""
        children, (low, high) = float(np.diff(self._starts)[now.states].sum()), self._range(now)
        parents = 100.0 * len(now.ticks)
        return (
            parents + 2 * children + 4.0 * (high - low) if high - low < 4 * _MOST_IMPULSES else math.inf,
            parents + 150 * children if children < _MOST_IMPULSES or len(now.ticks) <= _FEW else math.inf,
        )

    def _children(self, now: _Generation) -> _Generation:
        size, (in_place, by_sorting), (low, high) = (
            self._horizon.process.size,
            self._costs(now),
            self._range(now),
        )
        if in_place < by_sorting:
            sums, step = np.zeros(high - low), 1 + int(_SLICE / np.diff(self._starts).max())
            for first in range(0, len(now.ticks), step):
                ticks, states, masses = (column[first : first + step] for column in now)
                _scatter(ticks * size - low, states, masses, self._starts, self._keys, self._chances, sums)
            keys, masses = low + np.flatnonzero(sums), sums[sums != 0]
        else:
            parents, arcs = ranges(self._starts[now.states], self._starts[now.states + 1])
            keys, index = np.unique(now.ticks[parents] * size + self._keys[arcs], return_inverse=True)
            masses = np.bincount(index, now.masses[parents] * self._chances[arcs], len(keys)).astype(float)
        return _Generation(keys // size, keys % size, masses).where(keys < self._end)

    def rewards(self, earnings: list[Earnings], times: Floats, budget: Budget) -> Floats:
        process, _, integrals = self._horizon
        values = np.zeros((len(times), len(integrals)))
        for own in earnings:
            ticks, states, masses = self.exact.where(np.isin(self.exact.states, own.part.states))
            for index, (time, latest) in enumerate(instants_of(times)):
                due, whole = ticks <= int(latest / self.tick), int(time / self.tick)
                ages = ((whole - ticks[due]) + float(time / self.tick - whole)) * float(self.tick)
                if own.part.law:
                    # All that entered longer ago than the delay lasts has earned the same.
                    recent, size = ages <= own.part.reach, len(own.part.states)
                    rows, weights = np.searchsorted(own.part.states, states[due]), masses[due]
                    budget.spend(3e5 + 20 * len(ages) + recent.sum() * (100 + 30 * size * len(integrals)))
                    earned = own.at(np.r_[ages[recent], 2 * own.part.reach], float(time))
                    values[index] += weights[recent] @ earned[np.arange(len(earned) - 1), rows[recent]]
                    values[index] += np.bincount(rows[~recent], weights[~recent], size) @ earned[-1]
                else:
                    budget.spend(1e5 + 60 * len(ages))
                    ages, exits, rates = ages.clip(0), process.exits[states[due]], process.rates[states[due]]
                    stayed = np.where(exits > 0, -np.expm1(-exits * ages) / exits, ages)
                    both = masses[due] * np.array([stayed, np.exp(-exits * ages)]) @ rates
                    values[index] += np.where(integrals, *both)
        return values


@lean_kernel
def _scatter(
    offsets: Ints, states: Ints, masses: Floats, starts: Ints, keys: Ints, chances: Floats, sums: Floats
) -> None:
    for parent in range(len(offsets)):
        offset, mass = offsets[parent], masses[parent]
        for arc in range(starts[states[parent]], starts[states[parent] + 1]):
            if offset + keys[arc] >= len(sums):
                break
            sums[unsigned(offset + keys[arc])] += mass * chances[arc]


# Few markings: the kernel is multiplied out, and only the cells with a flow are visited.


class _Blocks(NamedTuple):
    """Matrices from the terms of one marking's flow to those of another's, in groups of one lag."""

    lags: Ints
    starts: Ints
    sources: Ints
    targets: Ints
    matrices: Floats


class _Cells(NamedTuple):
    numbers: Ints
    flows: Floats
    live: Bools
    """By cell and marking, whether there is a flow."""

    @classmethod
    def empty(cls, count: int, size: int, width: int) -> _Cells:
        return cls(
            np.zeros(count, np.int64), np.zeros((count, size, width)), np.zeros((count, size), np.bool_)
        )


class ExplicitEquations:
    """Impulses that are followed apart enter copies of their markings, which are never read.

    The first copy has the kernel without its atoms. The second, for the spilled ones, has only the atoms.
    """

    def __init__(self, process: Process, parts: list[Part], grid: Grid, tail: float) -> None:
        self._process, self._parts, self._grid, self._tail = process, parts, grid, tail
        self.lost = self.doubt = 0.0
        """The mass that was dropped as negligible, and the relative error from iteration."""

    def costs(self, cells: float) -> tuple[float, float]:
        """Of the kernel, and of the equations in so many cells."""
        process, width = self._process, self._grid.width
        fixed, blocks = 3e6 + (process.size * width) ** 3, process.size**2 / 2
        for part in self._parts:
            size, (lags, atoms), leave = (
                len(part.states),
                _lags_used(part, self._grid),
                process.leave[part.states],
            )
            ends = len(np.union1d(process.fire[part.states].indices, leave.indices))
            pairs = size * min(max(ends, 1), part.powers) if part.law else size + leave.nnz
            fixed += (
                3e6
                + (lags + part.segments) * (12_000 + 2000 * pairs)
                + (atoms + len(part.delays) / 10) * 2000 * pairs
            )
            blocks += (lags + atoms) * pairs
        return fixed, cells * (blocks * (width**2 / 3 + 10) + (10 + _PER_NUMBER_READ) * process.size * width)

    def flows(self, last: int, impulses: Impulses | None, budget: Budget) -> Iterator[Batch]:
        """Up to the cell `last`."""
        budget.spend(self.costs(0)[0])
        size, width = self._process.size, self._grid.width
        copies = 1 if impulses is None else 3 if len(impulses.spilled.ticks) else 2
        far, near, used = self._blocks(copies, budget)
        given, found = self._sources(impulses, used, budget), _Cells.empty(1024, copies * size, width)
        # For each lag the next cell to pass on; then the cells found, the sources used, and the cell reached.
        pointers, counts, totals = np.zeros(len(far.lags), np.int64), np.zeros(3, np.int64), np.zeros(2)
        entering, read = np.zeros((copies * size, width)), 0
        while counts[2] <= last:
            _march(far, near, given, found, pointers, counts, last, 1e-4 * self._tail, entering, totals)
            budget.spend(float(totals[0]))
            report(_STAGE, min(int(counts[2]), last), last)
            count, self.lost = int(counts[0]), float(totals[1])
            if counts[2] > last or count == len(found.numbers):
                yield found.numbers[read:count], found.flows[read:count, :size]
                first = int(pointers.min(initial=count))
                length = max(2 * (count - first), min(4 * count, _BATCH // entering.size), 64)
                budget.hold(8 * (length + 3 * count) * entering.size + far.matrices.nbytes)
                old, found = (
                    found,
                    _Cells.empty(length * (counts[2] <= last) + count - first, *entering.shape),
                )
                for new, column in zip(found, old, strict=True):
                    new[: count - first] = column[first:count]
                pointers, counts[0], read = pointers - first, count - first, count - first

    def _blocks(self, copies: int, budget: Budget) -> tuple[_Blocks, _Blocks, Bools]:
        """The kernel between cells, the solution within one, and the markings from which either leads."""
        process, grid, size, columns = self._process, self._grid, self._process.size, []
        for part in self._parts:
            sources, targets, combination = _steps(process, part)
            budget.hold(30 * min(copies, 2) * sum(_lags_used(part, grid)) * len(sources) * grid.width**2)
            # Each kernel serves these copies, as sources and as targets.
            uses = [(0, 0), (1, 0)], [(0, 0), (2, 0) if part.law else (1, 1)]
            for kernel, own in zip((part.continuous_kernel, part.atomic_kernel), uses, strict=True):
                lags, blocks = kernel(grid, combination)
                lag, pair = np.nonzero(np.abs(blocks).max(axis=(2, 3), initial=0.0) > 1e-10 * self._tail)
                matrices = blocks[lag, pair]
                columns += [
                    (lags[lag], sources[pair] + size * source, targets[pair] + size * target, matrices)
                    for source, target in own
                    if source < copies
                ]
        lags, sources, targets, matrices = map(np.concatenate, zip(*columns, strict=True))
        summed, near = np.zeros((copies * size, size, grid.width, grid.width)), lags == 0
        np.add.at(summed, (sources[near], targets[near]), matrices[near])
        within: Floats = summed.transpose(0, 2, 1, 3).reshape(copies * size * grid.width, -1)
        # M + M^2 + ... = M (I + M)(I + M^2)(I + M^4)..., which keeps the digits of small blocks.
        power = within[: within.shape[1]]
        for _ in range(64):
            within, power = within + within @ power, power @ power
            power[np.abs(power) < 1e-10 * self._tail] = 0.0
            if not power.any():
                break
        else:
            self.doubt = math.inf
        within = within.reshape(copies * size, grid.width, size, grid.width).transpose(0, 2, 1, 3)
        pairs = np.nonzero(within.any(axis=(2, 3)))
        return (
            _grouped(lags[~near], sources[~near], targets[~near], matrices[~near]),
            _grouped(0 * pairs[0], pairs[0], pairs[1], within[pairs]),
            np.bincount(sources, minlength=copies * size) > 0,
        )

    def _sources(self, impulses: Impulses | None, used: Bools, budget: Budget) -> _Cells:
        process, grid = self._process, self._grid
        if impulses is None:
            given = _Cells.empty(1, process.size, grid.width)
            given.flows[0, :, STARTED] = process.initial
            return given
        ticks, states, masses = map(np.concatenate, zip(impulses.exact, impulses.spilled, strict=True))
        states = states + process.size * np.repeat(
            [1, 2], [len(impulses.exact.ticks), len(impulses.spilled.ticks)]
        )
        ticks, states, masses = _Generation(ticks, states, masses).where(used[states])
        budget.spend(20 * len(impulses.exact.ticks) + 300 * len(ticks))
        ratio = impulses.tick / grid.cell
        on_grid = (ticks % min(ratio.denominator, 2**62) == 0) & (states < 2 * process.size)
        positions = ticks * float(ratio) + float(grid.origin)
        cells = np.where(on_grid, np.round(ticks * float(ratio)), np.floor(positions))
        numbers, index = np.unique(cells.astype(np.int64), return_inverse=True)
        given = _Cells.empty(len(numbers), len(used), grid.width)._replace(numbers=numbers)
        terms = legendre.legvander(2 * (positions - cells) - 1, grid.terms - 1).T
        for term, shares in ((STARTED, on_grid), *enumerate(np.where(on_grid, 0.0, terms))):
            sums = np.bincount(index * len(used) + states, masses * shares, len(numbers) * len(used))
            given.flows[:, :, term] = sums.reshape(-1, len(used))
        return given


def _lags_used(part: Part, grid: Grid) -> tuple[float, float]:
    """About how many, by the densities and by the atoms."""
    cell = float(grid.cell)
    atoms = min(2 * len(part.delays), np.ptp(part.delays) / cell + 2) if len(part.delays) else 0
    return np.diff(part.spans).sum() / cell + 2 if part.law else 1.0, atoms


def _grouped(lags: Ints, sources: Ints, targets: Ints, matrices: Floats) -> _Blocks:
    order = np.argsort(lags, kind="stable")
    distinct, starts = np.unique(lags[order], return_index=True)
    sources, targets = (states[order].astype(np.int64) for states in (sources, targets))
    return _Blocks(
        distinct, np.r_[starts, len(lags)], sources, targets, np.ascontiguousarray(matrices[order])
    )


@inner_kernel
def _pass_on(blocks: _Blocks, group: int, cells: _Cells, row: int, into: Floats) -> int:
    """Gives the number of blocks that had a flow."""
    width, count, flows, matrices = into.shape[1], 0, cells.flows, blocks.matrices
    for block in range(blocks.starts[group], blocks.starts[group + 1]):
        source, target = blocks.sources[block], blocks.targets[block]
        if cells.live[row, source]:
            count += 1
            for i in range(0, width, 2):
                one = other = 0.0
                for j in range(width):
                    one += flows[row, source, j] * matrices[block, j, i]
                    other += flows[row, source, j] * matrices[block, j, i + 1]
                into[target, i] += one
                into[target, i + 1] += other
    return count


@inner_kernel
def _store(entering: Floats, floor: float, found: _Cells, row: int) -> float:
    """Gives the size of what is dropped."""
    lost = 0.0
    for state in range(len(entering)):
        size = 0.0
        for term in range(entering.shape[1]):
            size += abs(entering[state, term])
        found.live[row, state] = live = size > floor
        lost += 0.0 if live else size
        for term in range(entering.shape[1]):
            found.flows[row, state, term] = entering[state, term] if live else 0.0
    return lost


@lean_kernel
def _march(
    far: _Blocks,
    near: _Blocks,
    given: _Cells,
    found: _Cells,
    pointers: Ints,
    counts: Ints,
    last: int,
    floor: float,
    entering: Floats,
    totals: Floats,
) -> None:
    """Goes to each cell that anything reaches. `totals` gets the work, and adds what is dropped."""
    (size, width), row, source, work = entering.shape, counts[0], counts[1], 0.0
    while row < len(found.numbers) and work < _SLICE:
        now = given.numbers[source] if source < len(given.numbers) else last + 1
        for group in range(len(pointers)):
            if pointers[group] < row:
                now = min(now, found.numbers[pointers[group]] + far.lags[group])
        counts[2] = now
        if now > last:
            break
        fed, blocks = source < len(given.numbers) and given.numbers[source] == now, 0
        for state in range(size):
            for term in range(width):
                entering[state, term] = given.flows[source, state, term] if fed else 0.0
        source += 1 if fed else 0
        for group in range(len(pointers)):
            if pointers[group] < row and found.numbers[pointers[group]] + far.lags[group] == now:
                blocks += _pass_on(far, group, found, pointers[group], entering)
                pointers[group] += 1
        _store(entering, 0.0, found, row)
        for group in range(len(near.lags)):
            blocks += _pass_on(near, group, found, row, entering)
        totals[1] += _store(entering, floor, found, row)
        found.numbers[row], live = now, False
        for state in range(size):
            live = live or found.live[row, state]
        row += 1 if live else 0
        work += blocks * (width * width / 3 + 10) + 3 * len(pointers) + 10 * size * width
    counts[0], counts[1], totals[0] = row, source, work


# Many markings: the kernel stays a polynomial in P, and each cell is solved by iteration.


class ImplicitEquations:
    def __init__(self, process: Process, parts: list[Part], grid: Grid, tail: float) -> None:
        self._process, self._parts, self._grid, self._tail = process, parts, grid, tail
        self.lost = self.doubt = 0.0

    @cached_property
    def _work(self) -> tuple[float, float, float]:
        """Of the kernels, of the history in one cell, and of one sweep within it."""
        process, width = self._process, self._grid.width
        arcs, kernels, history = np.diff(process.keep.indptr), 0.0, 1e5
        sweep = 6e4 + width * (process.leave.nnz + process.fire.nnz + 15.0 * process.size)
        for part in self._parts:
            size, cells, near = (
                len(part.states),
                _lags(part, self._grid),
                part.powers_within(float(self._grid.cell)),
            )
            power = width * (0.6 * arcs[part.states].sum() + 3 * size)
            kernels += 3e6 + (cells + part.segments) * (3e3 * part.powers + 2e4)
            history += 3e4 + part.powers * (power + cells * width * width * (2 + size / 6))
            sweep += 3e4 + near * (power + width * width * size / 6)
        return kernels, history, sweep

    def costs(self, cells: float) -> tuple[float, float]:
        kernels, history, sweep = self._work
        return kernels, cells * (history + _USUAL_SWEEPS * sweep)

    def flows(self, last: int, impulses: Impulses | None, budget: Budget) -> Iterator[Batch]:
        assert impulses is None
        process, grid, (kernels, history, _) = self._process, self._grid, self._work
        held = sum(
            (_lags(part, grid) + 1) * (2 * len(part.states) + 8 * grid.width * part.powers)
            + 4 * len(part.states) * part.powers
            for part in self._parts
        )
        budget.hold(8 * grid.width * held)
        budget.spend(kernels)
        self._memories = [_Memory(part, grid) for part in self._parts]
        self._onward = csr_array(sparse.vstack(_onward(process)).T)
        entering, batch = np.zeros((process.size, grid.width)), []
        for now in range(last + 1):
            budget.spend(history)
            earlier = np.zeros((2, *entering.shape))
            for memory in self._memories:
                earlier[:, memory.states] = memory.recall()
            source = self._onward @ earlier.reshape(-1, grid.width)
            if now == 0:
                source[:, STARTED] += process.initial
            entering = self._settled(source, entering, budget)
            for memory in self._memories:
                memory.store(entering)
            batch.append(entering)
            report(_STAGE, now, last)
            if now == last or len(batch) * entering.size > _BATCH:
                yield np.arange(now + 1 - len(batch), now + 1), np.array(batch)
                batch = []

    def _settled(self, source: Floats, guess: Floats, budget: Budget) -> Floats:
        """The flow that enters in a cell."""
        entering = np.hstack([guess[:, : self._grid.terms], source[:, self._grid.terms :]])
        floor, current = self._tail / len(source), np.empty((2, *entering.shape))
        for sweep in range(1, _MOST_SWEEPS):
            budget.spend(self._work[2])
            for memory in self._memories:
                current[:, memory.states] = memory.at_once(entering)
            change = source + self._onward @ current.reshape(-1, self._grid.width) - entering
            if (np.abs(change).max(axis=1) <= _SETTLED * np.abs(entering).max(axis=1) + floor / sweep).all():
                self.doubt += _SETTLED * (1 + abs(float(entering[:, 0].sum())))
                self.lost += self._tail
                return entering
            entering += change
        self.doubt = math.inf
        return 0 * entering


def _lags(part: Part, grid: Grid) -> int:
    return int(part.reach / float(grid.cell) * (1 + 8 * UNIT)) + 1 if part.law else 1


class _Memory:
    """What entered a part in the last cells, kept twice over so that the latest are always side by side."""

    def __init__(self, part: Part, grid: Grid) -> None:
        self.states, self._cells, width, powers = part.states, _lags(part, grid) + 1, grid.width, part.powers
        each = np.eye(2 * powers).reshape(powers, 2, -1).transpose(1, 0, 2)
        whole = np.zeros((self._cells + 1, 2 * powers, width, width))
        kernels: list[Kernel] = [part.continuous_kernel(grid, each), part.atomic_kernel(grid, each)]
        for lags, blocks in kernels:
            np.add.at(whole, lags, blocks)
        whole = whole.transpose(0, 2, 1, 3)
        self._near = whole[0, :, : 2 * part.powers_within(float(grid.cell))].reshape(width, -1).copy()
        self._far = whole[:0:-1].reshape(self._cells * width, -1).copy()
        jump = csr_array(part.jump.T)
        self._jump = jump.indptr.astype(np.uint32), jump.indices.astype(np.uint32), jump.data
        self._history, self._stored = np.zeros((2 * self._cells, width, len(self.states))), 0

    def store(self, entering: Floats) -> None:
        self._history[self._stored % self._cells :: self._cells] = entering[self.states].T
        self._stored += 1

    def recall(self) -> Floats:
        """What FIRES and STAYS in this cell, of what entered before it."""
        end, count = self._stored % self._cells + self._cells, min(self._stored, self._cells)
        latest = self._history[end - count : end].reshape(-1, len(self.states))
        return self._summed(latest.T @ self._far[len(self._far) - len(latest) :])

    def at_once(self, entering: Floats) -> Floats:
        return self._summed(entering[self.states] @ self._near)

    def _summed(self, by_power: Floats) -> Floats:
        size, width = len(self.states), len(self._near)
        sums = np.zeros((2, size, 2 * width))
        last = _horner(*self._jump, by_power.reshape(size, -1, 2 * width), sums)
        return sums[last].reshape(size, 2, width).transpose(1, 0, 2)


@lean_kernel
def _horner(starts: Ints, columns: Ints, values: Floats, by_power: Floats, sums: Floats) -> int:
    """Gives which of the two tables holds the result."""
    size, powers, width = by_power.shape
    side = 0
    for power in range(powers - 1, -1, -1):
        old, new, side = sums[side], sums[1 - side], 1 - side
        for row in range(size):
            for j in range(width):
                new[row, j] = by_power[row, power, j] if abs(by_power[row, power, j]) > _FADED else 0.0
            for entry in range(starts[row], starts[row + 1]):
                value, column = values[entry], columns[entry]
                for j in range(width):
                    new[row, j] += value * old[column, j]
    return side
