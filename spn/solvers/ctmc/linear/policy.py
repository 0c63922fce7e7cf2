"""Every choice among the methods for the long run and first passages, and the thresholds behind it.

    stages         elimination or iteration
    corrections    within iteration: sweeps, incomplete elimination, multilevel cycles or aggregation

Each is a generator, which its caller leaves once the answer is good enough. So it reads from top to bottom
as what is tried first, and what next. No choice can make an error wrong, since each method proves its own.

Costs are in the units of the budget, and each method forecasts its own. Where it is not known which of two
methods is cheaper, the first gets a share of the second's forecast, so a bad guess costs a small factor.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count
from math import inf
from typing import NamedTuple

import numpy as np

from spn.solvers.ctmc.linear.amd import COST_PER_ARC, amd_order
from spn.solvers.ctmc.linear.corrector import Choice, Method, Preconditioners
from spn.solvers.ctmc.linear.gauss_seidel import sweep_cost
from spn.solvers.ctmc.linear.gth import ENTRY_COST, Factors, eliminate
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.matrix import search_shape
from spn.statespace.chain import Chain
from spn.support.arrays import Ints

# Elimination or iteration

SMALL = 200  # so few states take a few milliseconds to eliminate, in any order
MANY_REWARDS = 4  # so many share a solve for the distribution and one for its bound, and the transposing
_FEWEST_SWEEPS = 100  # kanban, polling and the philosophers take 80 to 100
_MULTILEVEL_SWEEPS = 500  # about what a multilevel solve costs on the ring and the three queues
_DEARER = 2  # a unit of work takes so much longer in large factors than in sweeps
_FORECAST_EXCESS = 8  # one-way arcs often make elimination this much cheaper than its forecast
# Past both, the forecast always chose iteration on tandem, the ring and the three queues, and took up to a
# quarter of the time to say so.
_WIDE, _LARGE = 128, 30_000
_NARROW = 8  # entries of the factors for each arc and state; so few cost what ordering the states would
_TREE = 3  # as above; a wide component that has no fill stays under it, and others soon pass it


class Eliminated(NamedTuple):
    order: Ints
    factors: Factors


class Iterate(NamedTuple):
    work: float
    strict: bool = False
    """Elimination is affordable too, so iteration may not stop at fewer digits of a small value."""


def stages(
    chain: Chain, states: Ints, labels: Ints, budget: Allowance, solves: int
) -> Iterator[Iterate | Eliminated]:
    """`solves` is about how many iteration would need, or 0 if these states cannot be iterated."""
    # 1. Elimination with no ordering, of a small, narrow or acyclic chain.
    if len(states) <= SMALL and (factors := _eliminate(chain, states, budget, 1e8)):
        yield Eliminated(states, factors)
        return
    width = min(search_shape(chain).width, len(states))
    wide = solves and width >= _WIDE and len(states) >= _LARGE
    order, whole = states[::-1].copy(), bool((labels[states] == labels[states[0]]).all())
    order = order if whole else order[np.argsort(labels[order], kind="stable")]
    if done := if_narrow(chain, order, budget, _TREE if wide and whole else _NARROW):
        yield done
        return

    arcs = _arcs(chain, states)
    sweep = sweep_cost(len(states), arcs) if solves else inf
    worthwhile, ample = _FEWEST_SWEEPS * sweep, _MULTILEVEL_SWEEPS * sweep * (solves + 1)

    def at_most(amount: float) -> float:
        """A third of the work left, or more where the multilevel solves need it."""
        return min(amount, max(budget.left / 3, min(ample, 0.9 * budget.left)))

    # 2. Iteration, for as long as an ordering, and eliminating the widest layer of states alone, would take.
    #    A large, wide chain gets enough for multilevel cycles, and is spared an ordering if they succeed.
    widest = width**3 / 4
    given = max(COST_PER_ARC * arcs + widest, ample if wide else 0)
    if given > worthwhile:
        yield Iterate(at_most(given), strict=widest <= worthwhile)

    # 3. An ordering forecasts elimination's cost. Iteration gets that long, and then elimination runs.
    if found := amd_order(chain, states, budget, _FORECAST_EXCESS * budget.left):
        as_long = _DEARER * found.cost
        work = as_long if as_long > ample else found.cost / 4
        if work > max(worthwhile, 2 * given):
            yield Iterate(at_most(work), strict=found.cost < budget.left)
        if factors := _eliminate(
            chain, found.order, budget, budget.left * (1 if found.cost < budget.left else 0.6)
        ):
            yield Eliminated(found.order, factors)
            return

    # 4. Iteration with all the work that is left.
    budget.refused = True
    if solves:
        yield Iterate(budget.left)


def polishing(chain: Chain, budget: Allowance) -> float:
    """The work for iteration after an elimination whose bound, which grows with the states, is too wide."""
    return min(budget.left / 4, 2 * _MULTILEVEL_SWEEPS * sweep_cost(chain.size, len(chain.targets)))


def if_narrow(chain: Chain, order: Ints, budget: Allowance, fill: float = _NARROW) -> Eliminated | None:
    """Last found, first out, one component after another, is all that a narrow or an acyclic chain needs."""
    work = fill * ENTRY_COST * (_arcs(chain, order) + len(order))
    factors = _eliminate(chain, order, budget, work, evenly=True)
    return factors and Eliminated(order, factors)


def _eliminate(
    chain: Chain, order: Ints, budget: Allowance, work: float, evenly: bool = False
) -> Factors | None:
    with budget.meter("GTH elimination", states=len(order)) as facts:
        factors = eliminate(chain, order, budget, work, evenly=evenly)
        facts.update({"given_up": "for its fill"} if factors is None else {"nonzeros": factors.entries})
    return factors


def _arcs(chain: Chain, states: Ints) -> int:
    if len(states) == chain.size:
        return len(chain.targets)
    return int(chain.starts[states + 1].sum() - chain.starts[states].sum())


# Within iteration

# BiCGStab's residual stays flat for about as many iterations as the chain has layers, and then falls fast
# (polling, 13 to 16 stations). So its pace says nothing before that, and a shallow chain gets a long trial.
_LONG_TRIAL = _MULTILEVEL_SWEEPS // 4  # iterations, of two sweeps each
_SHORT_TRIAL = 24  # in a deeper chain only a drift beats multilevel cycles, and that shows at once
# Where most jumps take a state's fastest arc, as in a queue of repairs, a sweep carries news one layer on.
# From this depth, incomplete elimination is quicker on the cluster.
_FEW_PATHS, _LONG_PATH = 0.5, 36
_LAYERS_PER_ITERATION = 16  # of that method; the cluster takes 18 iterations at depth 250, and 30 at 500
_LOST_IN_ROUNDING = 1e-12  # a multilevel cycle cannot see a jump of less probability
_MOST_SWEEPS = 256  # in half an iteration, which then costs as much as a multilevel solve
_MULTILEVEL_BYTES_PER_ARC, _MULTILEVEL_BYTES_PER_STATE = 60, 200  # at the peak, while coarsening


def corrections(shared: Preconditioners, reserve: float) -> Iterator[Choice]:
    """The next is drawn when one fails. A solve begins with what served the last on the same chain."""
    states, arcs, budget = shared.matrices.chain.size, len(shared.matrices.chain.targets), shared.budget

    def multilevel_fits() -> bool:
        room = _MULTILEVEL_BYTES_PER_ARC * arcs + _MULTILEVEL_BYTES_PER_STATE * states <= budget.memory_bytes
        return room and _MULTILEVEL_SWEEPS * sweep_cost(states, arcs) <= budget.left - reserve

    # 1. Sweeps and then incomplete elimination, at three times their cost, while they promise to beat
    #    multilevel cycles. A deep chain gets only one of the two. Then cycles, unless they miss rare arcs.
    cycled = shared.last is Method.MULTILEVEL
    if shared.last in (Method.MULTILEVEL, Method.AGGREGATION):
        yield Choice(shared.last)
    elif not multilevel_fits():
        yield Choice(Method.SWEEPS)
    else:
        paths = shared.depth > _LONG_PATH and shared.likeliest_jump > _FEW_PATHS
        deep = paths or shared.depth > _LONG_TRIAL
        if not deep and shared.last is Method.SWEEPS:
            yield Choice(Method.SWEEPS, trial=_LONG_TRIAL, within=_MULTILEVEL_SWEEPS / 2)
        if shared.incomplete:
            crossing = _SHORT_TRIAL / 3 + shared.depth / _LAYERS_PER_ITERATION
            trial = min(crossing, _LONG_TRIAL / 3 if paths else _SHORT_TRIAL)
            spare = (budget.left - reserve) / 2
            yield Choice(Method.INCOMPLETE, trial=trial, within=_MULTILEVEL_SWEEPS / 6, spare=spare)
            shared.incomplete = None  # it has failed on this chain, and the next method needs its memory
        elif deep:
            yield Choice(Method.SWEEPS, trial=_SHORT_TRIAL, within=_MULTILEVEL_SWEEPS / 2)
        if cycled := not (shared.rarest_jump < _LOST_IN_ROUNDING and shared.aggregation):
            yield Choice(Method.MULTILEVEL)

    # 2. By turns: twice a better estimate of the blocks, if there are any, and more sweeps, which tame drift.
    sweeps = 1
    for turn in count(1):
        if turn == 3 and not cycled and multilevel_fits():
            yield Choice(Method.MULTILEVEL)
        if turn % 3 and shared.aggregation:
            shared.aggregation.sharpen()
        elif (sweeps := 4 * sweeps) > _MOST_SWEEPS:
            return
        yield Choice(Method.AGGREGATION if shared.aggregation else Method.SWEEPS, sweeps)
