"""Aggregation multigrid, as the preconditioner of BiCGStab on a chain that mixes slowly.

Sweeps only carry news between neighbours, so their number grows with the chain's depth. A cycle sweeps,
solves for the residual on a coarser copy of the chain, adds that correction and sweeps again. It carries news
at every scale, and the number of cycles hardly grows at all. The cycle is textbook.

A coarser copy comes from double pairwise aggregation, as in Notay's multigrid, and is a quarter the size. The
rate from group I to group J is the sum of w[i] q[i, j] over their states, where w is a guess at the
distribution within I. The strength of a tie, and `_slowed`, are ours. The result carries no error: the caller
proves one.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spn.jit.kernels import lean_kernel, signed
from spn.solvers.ctmc.linear.bicgstab import Applied, Stop, bicgstab, dot
from spn.solvers.ctmc.linear.gauss_seidel import NO_SOURCE, Equations, sweep_cost
from spn.solvers.ctmc.linear.small_chain import SmallChain
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.matrix import Matrices, from_sparse, outflow, rate_at, row_slices
from spn.statespace.chain import Chain
from spn.support.arrays import Floats, Ints

_COARSEST = 96  # LAPACK factors so few states on one thread
_OVERSHOOT = 1.15  # coarse corrections fall short; with the slowing of the copies this must stay under 2
_PATIENCE = 24  # iterations without progress; about twice what a whole solve takes
_WORTH_KEEPING = 1e-4  # after such a reduction, a stall is likelier rounding, which a fresh start cures


class _Level:
    """One copy of the chain, which holds the next."""

    def __init__(self, matrices: Matrices, mass: Floats, budget: Allowance, work: float) -> None:
        """`work` is the cost of a sweep of the finest level, over the visits to the level above."""
        exits, self._spare = outflow(matrices.chain), np.empty(len(mass))
        balance = Equations(matrices.by_target, exits, budget)
        self.equations = {True: balance, False: Equations(matrices.by_source, exits, budget)}
        """By whether they run forward."""
        self._twice = 2 * balance.cost <= work
        if len(mass) <= _COARSEST:
            self._coarser = None
            self._direct = SmallChain(matrices.chain.generator().toarray(), budget)
            return
        for _ in range(2):
            balance.there_and_back(mass, self._spare, NO_SOURCE)
        mass = np.fmax(mass / mass.max(), 1e-100)
        chain, groups, within, mass = coarsen(matrices, exits, mass, budget)
        if 2 * chain.size > len(groups):  # every state has a partner, unless rates left the range of a double
            raise FloatingPointError
        rows, shape = np.arange(len(groups) + 1, dtype=np.int32), (len(groups), chain.size)
        spread, copy = (sparse.csr_array((w, groups, rows), shape) for w in (within, np.ones(len(groups))))
        self._transfers = {True: (copy.T, spread), False: (spread.T, copy)}
        self._coarser = _Level(Matrices(chain), mass, budget, work / 2 if self._twice else work)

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
    def __init__(self, matrices: Matrices, budget: Allowance) -> None:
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


class Coarsened(NamedTuple):
    chain: Chain
    groups: Ints
    """For each fine state, its coarse one."""
    within: Floats
    """Each fine state's share of its group."""
    mass: Floats


def coarsen(matrices: Matrices, exits: Floats, mass: Floats, budget: Allowance) -> Coarsened:
    """`mass` is a guess at the stationary distribution. It need only be right between neighbours."""
    budget.charge(_COST_PER_ARC * len(matrices.chain.targets))
    first = _pairs(matrices, exits)
    pair_mass, pair_flow = _totals(first, mass), _totals(first, mass * exits)
    halved = from_sparse(_lumped(matrices.chain, first, mass / pair_mass[first]))
    second = _pairs(Matrices(halved), pair_flow / pair_mass)
    groups, group_mass = second[first], _totals(second, pair_mass)
    rates = _lumped(halved, second, pair_mass / group_mass[second])
    rates = _slowed(rates, group_mass, _totals(second, pair_flow))
    return Coarsened(from_sparse(rates), groups, mass / group_mass[groups], group_mass)


def _pairs(matrices: Matrices, exits: Floats) -> Ints:
    groups, ties, count = np.full(len(exits), _UNGROUPED, np.int32), np.zeros(len(exits)), 0
    holding = 1 / exits
    for rows in row_slices(matrices.chain.starts):
        count = _pair(*matrices.by_source, *matrices.by_target, holding, ties, groups, count, *rows)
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
    starts: Ints,
    targets: Ints,
    codes: Ints,
    rates: Floats,
    entry_starts: Ints,
    sources: Ints,
    entry_codes: Ints,
    entry_rates: Floats,
    holding: Floats,
    ties: Floats,
    groups: Ints,
    count: int,
    first: int,
    last: int,
) -> int:
    """The tie between two states is the sum of each one's chance of jumping to the other.

    A state takes a free partner if that tie is strong, and else joins the group of its strongest tie.
    """
    for state in range(first, last):
        if groups[state] != _UNGROUPED:
            continue
        leaving = entering = 0.0
        for arc in range(starts[state], starts[state + 1]):
            chance = rate_at(codes, rates, arc) * holding[state]
            ties[targets[arc]] += chance
            leaving += chance
        for arc in range(entry_starts[state], entry_starts[state + 1]):
            chance = rate_at(entry_codes, entry_rates, arc) * holding[sources[arc]]
            ties[sources[arc]] += chance
            entering += chance
        closest = partner = state
        strongest = strongest_free = 0.0
        for side in range(2):
            bounds, others = (entry_starts, sources) if side else (starts, targets)
            for arc in range(bounds[state], bounds[state + 1]):
                other = signed(others[arc])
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
