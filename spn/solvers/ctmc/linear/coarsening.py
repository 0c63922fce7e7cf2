"""Double pairwise aggregation, as in Notay's multigrid: a chain a quarter the size with the same slow moves.

The rate from group I to group J is the sum of w[i] q[i, j] over their states, where w is a guess at the
distribution within I. The strength of a tie, and `_slowed`, are ours. No error rests on any of it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spn.jit.kernels import lean_kernel, signed
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.matrix import Matrices, from_sparse, rate_at, row_slices
from spn.statespace.chain import Chain
from spn.support.arrays import Floats, Ints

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
