"""Corrections from smaller copies of a chain that mixes slowly. They carry no error: the caller proves one.

*Aggregation multigrid* is a preconditioner of BiCGStab. Sweeps only carry news between neighbours, so their
number grows with the chain's depth. A cycle sweeps, solves for the residual on a coarser copy of the chain,
adds that correction and sweeps again. It carries news at every scale, and the number of cycles hardly grows
at all. The cycle is textbook.

A coarser copy comes from double pairwise aggregation, as in Notay's multigrid, and is a quarter the size. The
rate from group I to group J is the sum of w[i] q[i, j] over their states, where w is a guess at the
distribution within I. The strength of a tie, and `_slowed`, are ours.

*Aggregation-disaggregation* (Koury, McAllister and Stewart, 1984) is for a nearly decomposable chain, which
has blocks of states that only rare arcs leave. Sweeps estimate the distribution within each block, which
gives the rates between blocks, and that small chain is solved directly. How blocks are found, and sharing a
state among those it may end in, are ours.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs

from spn.jit.kernels import lean_kernel, signed
from spn.solvers.ctmc.linear.bicgstab import Applied, Stop, bicgstab, dot
from spn.solvers.ctmc.linear.gauss_seidel import NO_SOURCE, Equations, GaussSeidel, sweep_cost
from spn.solvers.ctmc.linear.gth import eliminate, occupation, shares_of
from spn.solvers.ctmc.linear.scc import STOPPED, classify
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.graphs import dijkstra
from spn.solvers.numerics.matrix import Matrices, Matrix, from_sparse, outflow, rate_at, row_slices
from spn.statespace.chain import Chain
from spn.support.arrays import Bools, Floats, Ints

_COARSEST = 96  # LAPACK factors so few states on one thread
_OVERSHOOT = 1.15  # coarse corrections fall short; with the slowing of the copies this must stay under 2
_PATIENCE = 24  # iterations without progress; about twice what a whole solve takes
_WORTH_KEEPING = 1e-4  # after such a reduction, a stall is likelier rounding, which a fresh start cures


class _SmallChain:
    """The singular equations of the coarsest level or of the blocks, by dense LU (textbook).

    Each solution is 0 in the likeliest state, or everywhere if it cannot be found.
    """

    def __init__(self, rates: Floats, budget: Budget) -> None:
        np.fill_diagonal(rates, 0.0)
        self._rates, self._budget = rates, budget
        self._exits = np.maximum(rates.sum(axis=1), 1e-300)
        self.shares = _stationary(rates, budget)
        self._anchor = self.shares.argmax()

    def masses(self, source: Floats) -> Floats:
        """An x with xQ + source = 0."""
        return self._solve(source.copy(), transposed=True) / self._exits

    def values(self, source: Floats) -> tuple[Floats, float]:
        """An h and a constant with Qh + source = constant."""
        offset = float(self.shares @ source)
        return self._solve((source - offset) / self._exits, transposed=False), offset

    @cached_property
    def _factors(self) -> tuple[Floats, Ints]:
        jumps = self._rates / self._exits[:, None]
        jumps[self._anchor] = jumps[:, self._anchor] = 0.0
        self._budget.charge(len(jumps) ** 3 / 10)
        return dgetrf(np.eye(len(jumps)) - jumps)[:2]

    def _solve(self, source: Floats, *, transposed: bool) -> Floats:
        self._budget.charge(len(source) ** 2)
        source[self._anchor] = 0.0
        solution = dgetrs(*self._factors, source, trans=transposed)[0]
        return solution if np.isfinite(solution).all() else np.zeros(len(source))


def _stationary(rates: Floats, budget: Budget) -> Floats:
    size, chain = len(rates), from_sparse(sparse.csr_array(rates))
    if classify(chain, np.zeros(size, np.bool_)).labels.tolist() == [1] * size:
        factors = eliminate(chain, np.arange(size, dtype=np.int32), budget, math.inf)
        if factors is not None:
            return shares_of(*occupation(factors, np.zeros(size)), np.zeros(size, np.int64))
    return np.full(size, 1 / size)


class _Level:
    """One copy of the chain, which holds the next."""

    def __init__(self, matrices: Matrices, mass: Floats, budget: Budget, work: float) -> None:
        """`work` is the cost of a sweep of the finest level, over the visits to the level above."""
        exits, self._spare = outflow(matrices.chain), np.empty(len(mass))
        balance = Equations(matrices.by_target, exits, budget)
        self.equations = {True: balance, False: Equations(matrices.by_source, exits, budget)}
        """By whether they run forward."""
        self._twice = 2 * balance.cost <= work
        if len(mass) <= _COARSEST:
            self._coarser = None
            self._direct = _SmallChain(matrices.chain.generator().toarray(), budget)
            return
        for _ in range(2):
            balance.there_and_back(mass, self._spare, NO_SOURCE)
        mass = np.fmax(mass / mass.max(), 1e-100)
        budget.charge(_COST_PER_ARC * len(matrices.chain.targets))
        chain, groups, coarse_mass = _coarsened(matrices, exits, mass)
        if 2 * chain.size > len(groups):  # every state has a partner, unless rates left the range of a double
            raise FloatingPointError
        rows, shape = np.arange(len(groups) + 1, dtype=np.int32), (len(groups), chain.size)
        weights = mass / coarse_mass[groups], np.ones(len(groups))
        spread, copy = (sparse.csr_array((w, groups, rows), shape) for w in weights)
        self._transfers = {True: (copy.T, spread), False: (spread.T, copy)}
        self._coarser = _Level(Matrices(chain), coarse_mass, budget, work / 2 if self._twice else work)

    def cycle(self, source: Floats, *, forward: bool) -> tuple[Floats, float]:
        """A rough solution, and the constant that must be taken from the source for there to be one."""
        if self._coarser is None:
            return (self._direct.masses(source), 0.0) if forward else self._direct.values(source)
        equations, x = self.equations[forward], np.zeros(len(source))
        down, up = self._transfers[forward]
        equations.there_and_back(x, self._spare, source)
        change, offset = self._coarser._correction(down @ equations.residual(x, self._spare, source), forward)
        x += up @ change
        equations.there_and_back(x, self._spare, source - offset)
        return x, offset

    def _correction(self, source: Floats, forward: bool) -> tuple[Floats, float]:
        """Two cycles, unless that would make this level cost more than the finest."""
        x, offset = self.cycle(source, forward=forward)
        if self._twice and self._coarser is not None:
            left = self.equations[forward].residual(x, np.empty(len(x)), source - offset)
            more, further = self.cycle(left, forward=forward)
            x, offset = x + more, offset + further
        return _OVERSHOOT * x, offset


class Hierarchy:
    def __init__(self, matrices: Matrices, budget: Budget) -> None:
        size, arcs = matrices.chain.size, len(matrices.chain.targets)
        self._budget = budget
        self._finest: _Level | None = None
        with np.errstate(all="ignore"), suppress(FloatingPointError):
            self._finest = _Level(matrices, np.ones(size), budget, sweep_cost(size, arcs))

    def solve(self, source: Floats, stop: Stop, *, forward: bool) -> Floats:
        if self._finest is None:
            return np.zeros(len(source))
        mean = 0.0 if forward else float(source.mean())
        residual, cycles = source - mean, _Cycles(self._finest, forward)
        shadow = residual / (np.abs(residual).max() or 1.0)
        about_mean = stop._replace(enough=lambda offset: stop.enough(mean + offset))
        return bicgstab(cycles, residual, shadow, about_mean, self._budget).x


class _Cycles:
    """The equations for BiCGStab, with a cycle as the preconditioner on their right."""

    deepest = 1e-8  # half of a double's digits, as a cycle's corrections are large and cancel

    def __init__(self, finest: _Level, forward: bool) -> None:
        self._finest, self._forward = finest, forward
        self.ranges = finest.equations[forward].ranges

    def apply(self, vector: Floats, total: float, image: Floats, against: Floats) -> Applied:
        change = self._finest.cycle(vector, forward=self._forward)[0]
        self._finest.equations[self._forward].residual(change, image, NO_SOURCE)
        offset = 0.0 if self._forward else float(image.mean())
        np.subtract(offset, image, out=image)
        return Applied(change, offset, dot(image, against), dot(image, image))

    def norm(self, residual: Floats) -> float:
        return float(np.abs(residual).sum() if self._forward else np.ptp(residual) / 2)

    def patience(self, improved: int, reduction: float) -> float:
        return _PATIENCE if reduction > _WORTH_KEEPING else _PATIENCE / 6


# Coarsening

_COST_PER_ARC = 80  # two pairings and half a dozen sparse products
_UNGROUPED = -1
_STRONG = 0.5  # of a state's strongest tie
_TRAP = 0.15  # a pair that is left by a smaller share of its jumps would hide a slow move inside a group
_MOST_SLOWING = 0.4  # with the cycle's overshoot, 1.15 / (1 - 0.4) stays under 2


def _coarsened(matrices: Matrices, exits: Floats, mass: Floats) -> tuple[Chain, Ints, Floats]:
    """The coarser chain, the group of each state, and the mass of each group.

    `mass` is a guess at the stationary distribution. It need only be right between neighbours.
    """
    first = _pairs(matrices, exits)
    pair_mass, pair_flow = _totals(first, mass), _totals(first, mass * exits)
    halved = from_sparse(_lumped(matrices.chain, first, mass / pair_mass[first]))
    second = _pairs(Matrices(halved), pair_flow / pair_mass)
    groups, group_mass = second[first], _totals(second, pair_mass)
    rates = _lumped(halved, second, pair_mass / group_mass[second])
    rates = _slowed(rates, group_mass, _totals(second, pair_flow))
    return from_sparse(rates), groups, group_mass


def _pairs(matrices: Matrices, exits: Floats) -> Ints:
    groups, ties, count = np.full(len(exits), _UNGROUPED, np.int32), np.zeros(len(exits)), 0
    holding = 1 / exits
    for rows in row_slices(matrices.chain.starts):
        count = _pair(matrices.by_source, matrices.by_target, holding, ties, groups, count, *rows)
    return groups


def _lumped(chain: Chain, groups: Ints, within: Floats) -> Any:
    index = np.int32 if len(chain.targets) < 2**31 else np.int64
    shape = (chain.size, int(groups.max()) + 1)
    shares = sparse.csr_array((within, groups, np.arange(chain.size + 1, dtype=index)), shape)
    into_groups = sparse.csr_array((chain.rates, groups[chain.targets], chain.starts.astype(index)), shape)
    rates = shares.T.tocsr() @ into_groups
    rates.data[rates.indices == np.repeat(np.arange(shape[1], dtype=index), np.diff(rates.indptr))] = 0.0
    rates.eliminate_zeros()
    return rates


def _slowed(rates: Any, mass: Floats, flow: Floats) -> Any:
    """Lumping keeps the speed of a drift, but speeds up diffusion, as a group is crossed in no time.

    So the flow that runs both ways between two groups is put in series with the flows inside them.
    """
    flows = sparse.diags_array(mass) @ rates
    inside = flow - flows.sum(axis=1)
    resistance = np.where(inside > 1e-6 * flow, 2 / inside, 0.0)
    mutual = flows.minimum(flows.T).tocsr()
    sources = np.repeat(np.arange(len(mass)), np.diff(mutual.indptr))
    delay = mutual.data * (resistance[sources] + resistance[mutual.indices])
    mutual.data *= np.minimum(delay / (1 + delay), _MOST_SLOWING) / mass[sources]
    return rates - mutual


def _totals(groups: Ints, amounts: Floats) -> Floats:
    return np.asarray(np.bincount(groups, amounts), np.float64)


@lean_kernel
def _pair(
    out: Matrix, into: Matrix, holding: Floats, ties: Floats, groups: Ints, count: int, first: int, last: int
) -> int:
    """The tie between two states is the sum of each one's chance of jumping to the other.

    A state takes a free partner if that tie is strong, and else joins the group of its strongest tie.
    """
    for state in range(first, last):
        if groups[state] != _UNGROUPED:
            continue
        leaving = entering = 0.0
        for arc in range(out.starts[state], out.starts[state + 1]):
            chance = rate_at(out, arc) * holding[state]
            ties[out.columns[arc]] += chance
            leaving += chance
        for arc in range(into.starts[state], into.starts[state + 1]):
            chance = rate_at(into, arc) * holding[into.columns[arc]]
            ties[into.columns[arc]] += chance
            entering += chance
        closest = partner = state
        strongest = strongest_free = 0.0
        for side in (out, into):
            for arc in range(side.starts[state], side.starts[state + 1]):
                other = signed(side.columns[arc])
                tie, ties[other] = ties[other], 0.0
                if tie > strongest:
                    closest, strongest = other, tie
                # Near ties go to the first in order, which keeps the groups of a regular chain regular.
                earlier = other < partner
                if groups[other] == _UNGROUPED and tie > strongest_free * (0.999 if earlier else 1.001):
                    partner, strongest_free = other, tie
        if strongest_free < _STRONG * strongest or leaving + entering < _TRAP:
            partner = state if leaving < _TRAP else closest
        if groups[partner] == _UNGROUPED:
            groups[partner], count = count, count + 1
        groups[state] = groups[partner]
    return count


# Aggregation-disaggregation

_MOST_BLOCKS = 800  # their dense chain is eliminated in a fifth of a second
_RARE = 0.03  # the first guess at a rare jump's probability, lowered while there are too many blocks
_BYTES_PER_ARC = 60  # the copies of the chain that are alive at once
_CYCLES = 10  # in one sharpening; not tuned, since the policy asks for more
_MOST_JUMPS = 300  # followed to see where a state ends; a safety stop


def find_blocks(matrices: Matrices, exits: Floats, budget: Budget) -> Aggregation | None:
    """Blocks form around the closed classes that remain when the rare arcs are taken away."""
    chain = matrices.chain
    if _BYTES_PER_ARC * len(chain.targets) > budget.memory_bytes:
        return None
    chances = chain.rates / np.repeat(exits, np.diff(chain.starts))
    threshold, rarest = _RARE, chances.min()
    while threshold > rarest and budget.unspent > 0:
        budget.charge(50 * len(chances))
        likely = chances >= threshold
        jumps = _some_arcs(chain, likely, chances)
        labels, closed, _ = classify(from_sparse(jumps), np.zeros(chain.size, np.bool_))
        if closed == 1:
            return None
        if closed <= _MOST_BLOCKS:
            members, fates = _fates(jumps, labels, budget)
            smoother = GaussSeidel(matrices.by_target, exits, budget, forward=True)
            leaving = _some_arcs(chain, ~likely, chain.rates) @ fates
            return Aggregation(members, fates, leaving, smoother, budget)
        threshold = np.max(chances, where=~likely, initial=0.0) / 4
    return None


class Aggregation:
    """Keeps an estimate of the distribution within each block, and of the rates between them."""

    def __init__(
        self, members: Ints, fates: Any, leaving: Any, smoother: GaussSeidel, budget: Budget
    ) -> None:
        self._members, self._fates, self._leaving = members, fates, leaving
        self._smoother, self._budget = smoother, budget
        self._mass, self._sweeps = np.ones(len(members)), 8

    def sharpen(self) -> None:
        """Aggregate and disaggregate in turn, longer at each call."""
        members = self._members
        for _ in range(_CYCLES):
            mass = np.maximum(self._smoother.smooth(self._mass, self._sweeps), 1e-140)
            totals = self._fates.T @ mass
            self._within = mass / totals[members]
            self._average = sparse.diags_array(1 / totals) @ self._fates.T @ sparse.diags_array(mass)
            self._between = _SmallChain((self._average @ self._leaving).toarray(), self._budget)
            self._budget.charge(30 * (self._fates.nnz + self._leaving.nnz) + 1e6)
            self._mass = self._within * np.maximum(self._between.shares, 1e-100)[members]
            if self._budget.unspent <= 0:
                break
        self._sweeps *= 2

    def correction(self, residual: Floats, *, forward: bool) -> Floats:
        """What cancels the residual's share in each block."""
        if forward:
            return self._within * self._between.masses(self._fates.T @ residual)[self._members]
        return np.asarray(self._fates @ self._between.values(self._average @ residual)[0])


def _some_arcs(chain: Chain, kept: Bools, weights: Floats) -> Any:
    starts = np.append(0, kept.cumsum())[chain.starts]
    return sparse.csr_array((weights[kept], chain.targets[kept], starts), (chain.size,) * 2)


def _fates(jumps: Any, labels: Ints, budget: Budget) -> tuple[Ints, Any]:
    """Each state's nearest closed class, counted from 0, and its chance of ending in each."""
    size, cores = len(labels), np.flatnonzero(labels > STOPPED)
    nearest = dijkstra(jumps.T, indices=cores, unweighted=True, min_only=True, return_predecessors=True)[2]
    members = labels[nearest] - 1
    fates = sparse.csr_array((np.ones(size), members, np.arange(size + 1)))
    totals = jumps.sum(axis=1)
    staying = sparse.diags_array(np.where(totals == 0, 1.0, 0.0))
    jumps = sparse.diags_array(1 / np.maximum(totals, 1e-300)) @ jumps + staying
    for _ in range(_MOST_JUMPS):
        budget.charge(10 * jumps.nnz * fates.nnz / size)
        fates, before = jumps @ fates, fates
        if abs(fates - before).max() < 1e-6 or fates.nnz > 10 * size or budget.unspent <= 0:
            break
    fates.data[fates.data > 1 - 1e-9] = 1.0  # a correction must be quite flat within a block
    return members, fates
