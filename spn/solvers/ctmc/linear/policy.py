"""The choice between elimination and iteration, for the long run and first passages.

`stages` is a generator, which its caller leaves once the answer is good enough. So it reads from top to
bottom as what is tried first, and what next. No choice can make an error wrong: each method proves its own.

Costs are in the units of the budget, and each method forecasts its own. Where it is not known which of two
methods is cheaper, the first gets a share of the second's forecast, so a bad guess costs a small factor.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from spn.solvers.ctmc.linear.amd import COST_PER_ARC, amd_order
from spn.solvers.ctmc.linear.gauss_seidel import sweep_cost
from spn.solvers.ctmc.linear.gth import ENTRY_COST, Factors, eliminate
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.matrix import search_shape
from spn.statespace.chain import Chain
from spn.support.arrays import Ints
from spn.support.explanation import explain

SMALL = 200  # so few states take a few milliseconds to eliminate, in any order
_FEWEST_SWEEPS = 100  # kanban, polling and the philosophers take 80 to 100
MULTILEVEL_SWEEPS = 500  # about what a multilevel solve costs on the ring and the three queues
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
    chain: Chain, states: Ints, labels: Ints, budget: Budget, solves: int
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
    worthwhile, ample = _FEWEST_SWEEPS * sweep, MULTILEVEL_SWEEPS * sweep * (solves + 1)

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
        share = 1 if found.cost < budget.left else 0.6
        if factors := _eliminate(chain, found.order, budget, share * budget.left):
            yield Eliminated(found.order, factors)
            return

    # 4. Iteration with all the work that is left.
    budget.refused = True
    if solves:
        yield Iterate(inf)


def polishing(chain: Chain, budget: Budget) -> float:
    """The work for iteration after an elimination whose bound, which grows with the states, is too wide."""
    return min(budget.left / 4, 2 * MULTILEVEL_SWEEPS * sweep_cost(chain.size, len(chain.targets)))


def if_narrow(chain: Chain, order: Ints, budget: Budget, fill: float = _NARROW) -> Eliminated | None:
    """Last found, first out, one component after another, is all that a narrow or an acyclic chain needs."""
    work = fill * ENTRY_COST * (_arcs(chain, order) + len(order))
    factors = _eliminate(chain, order, budget, work, evenly=True)
    return factors and Eliminated(order, factors)


def _eliminate(
    chain: Chain, order: Ints, budget: Budget, work: float, evenly: bool = False
) -> Factors | None:
    with budget.metered(explain("GTH elimination", states=len(order))) as facts:
        factors = eliminate(chain, order, budget, min(work, budget.left), evenly=evenly)
        facts.update({"given_up": "for its fill"} if factors is None else {"nonzeros": factors.entries})
    return factors


def _arcs(chain: Chain, states: Ints) -> int:
    if len(states) == chain.size:
        return len(chain.targets)
    return int(chain.starts[states + 1].sum() - chain.starts[states].sum())
