"""Whether to eliminate a set of states or to iterate on it, decided as the work goes on."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spn.solvers.markov.elimination import ENTRY_COST, Factors, eliminate
from spn.solvers.markov.krylov import sweep_cost
from spn.solvers.markov.ordering import front_width, plan
from spn.solvers.markov.work import Work
from spn.statespace.chain import Chain
from spn.support.arrays import Ints

SMALL = 200
"""So few states are eliminated in any order."""

_FEWEST_SWEEPS = 100
_FORECAST_EXCESS = 8  # one-way arcs often make elimination this much cheaper than its forecast


class Eliminated(NamedTuple):
    order: Ints
    factors: Factors


def stages(
    chain: Chain, states: Ints, labels: Ints, work: Work, *, iterable: bool
) -> Iterator[float | Eliminated]:
    """What to try next: an amount of work to spend on iteration, or at last the factors.

    Iteration gets a fraction of what elimination is expected to cost, so neither wastes much.
    """
    arcs = (
        len(chain.targets)
        if 2 * len(states) > chain.size
        else int((chain.starts[states + 1] - chain.starts[states]).sum())
    )
    worthwhile = _FEWEST_SWEEPS * sweep_cost(len(states), arcs) if iterable else np.inf

    # Last found, first out, one component after another: all that a narrow or an acyclic chain needs.
    order = states[::-1]
    order = order[np.argsort(labels[order], kind="stable")]
    factors = eliminate(chain, order, work, 8 * ENTRY_COST * (arcs + len(states)), evenly=True)
    if factors is None:
        del order
        guess = min(front_width(chain), len(states)) ** 3 / 4
        if guess > worthwhile:
            yield min(guess, work.left / 3)
        found = plan(chain, states, work, _FORECAST_EXCESS * work.left)
        if found is not None:
            if found.cost / 4 > max(worthwhile, 2 * guess):
                yield min(found.cost / 4, work.left / 3)
            order = found.order
            factors = eliminate(chain, order, work, work.left * (1 if found.cost < work.left else 0.6))
    if factors is not None:
        yield Eliminated(order, factors)
    elif iterable:
        yield work.left
