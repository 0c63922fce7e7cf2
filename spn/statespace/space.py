"""The tangible markings of a Markovian net, their chain, and what its queries read in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spn.net.expressions import Query
from spn.statespace.chain import Chain
from spn.statespace.errors import query_error, timeless_trap
from spn.statespace.firing import IMMEDIATE, KIND, LARGEST
from spn.statespace.ordering import lexical_orders
from spn.statespace.packing import unpacked
from spn.statespace.program import Program
from spn.statespace.reachability import Graph, Halting
from spn.statespace.survey import intensities_in, values_in
from spn.statespace.vanishing import Trapped, tangible_chain
from spn.support.arrays import Bools, Floats, Ints
from spn.support.errors import SpnError
from spn.support.limits import Limits


@dataclass(frozen=True, eq=False)
class StateSpace:
    layout: Ints
    packed: Ints
    chain: Chain
    firing_rates: dict[int, Floats]
    """For each counted transition, in each marking."""
    initial_firings: dict[int, float]
    """For each counted transition, its expected firings at time 0."""

    def markings(self) -> Ints:
        return unpacked(self.layout, self.packed)


def state_space(graph: Graph, counted: Sequence[int], limits: Limits) -> StateSpace:
    """Immediate transitions are counted as the vanishing markings go, and timed ones in what is left."""
    program, kinds = graph.program, graph.program.arrays.transitions[:, KIND]
    immediate, timed = ([t for t in counted if (kinds[t] == IMMEDIATE) == kind] for kind in (True, False))
    rates = np.ascontiguousarray(intensities_in(program, graph.layout, graph.packed, immediate))
    at_start, packed = dict.fromkeys(counted, 0.0), graph.packed
    if graph.labels is None and not (program.arrays.immediates and graph.vanishing.any()):
        initial = np.zeros(graph.size)
        initial[0] = 1
        chain = Chain(graph.starts, graph.targets, graph.intensities, initial)
    else:
        try:
            chain = tangible_chain(graph, rates, limits)
        except Trapped as trap:
            raise _trap_error(graph, trap.nodes) from None
        at_start.update(zip(immediate, rates[0] * graph.vanishing[0], strict=True))
        tangible = np.flatnonzero(~graph.vanishing)
        rates, packed = rates[tangible], packed[tangible]
    chain = replace(chain, other_orders=partial(lexical_orders, program, graph.layout, packed))
    columns = [*rates.T, *intensities_in(program, graph.layout, packed, timed, tangible=True).T]
    by_transition = dict(zip(immediate + timed, map(np.ascontiguousarray, columns), strict=True))
    return StateSpace(graph.layout, packed, chain, by_transition, at_start)


def _trap_error(graph: Graph, states: list[int]) -> SpnError:
    net = graph.program.net
    weights = intensities_in(graph.program, graph.layout, graph.packed[states], range(len(net.transitions)))
    return timeless_trap(net, np.flatnonzero(weights.any(axis=0)).tolist(), graph.marking(states[0]))


def counted_transitions(queries: Sequence[Query]) -> list[int]:
    return sorted({query.transition for query in queries if query.transition is not None})


def past_all_conditions(program: Program) -> Halting | None:
    """If every query ends at a condition, none goes beyond a tangible marking in which all of them hold."""
    queries = program.net.queries
    if not queries or any(query.condition is None for query in queries):
        return None
    conditions = [program.operands(query)[1] for query in queries]
    return Halting(
        np.array(conditions, np.int64),
        lambda layout, packed: np.all(np.abs(values_in(program, layout, packed, conditions)) > 0, axis=0),
    )


def readings(program: Program, layout: Ints, packed: Ints) -> list[tuple[Floats | None, Bools | None]]:
    """For each query of the net, its reward and its condition in each of these markings."""
    queries = program.net.queries
    operands = [
        operand
        for query in queries
        for operand, part in zip(program.operands(query), (query.reward, query.condition), strict=True)
        if part is not None
    ]
    table = values_in(program, layout, packed, operands)
    suspect = table.size and not -LARGEST <= table.min() <= table.max() <= LARGEST
    rows = iter(table)
    found = []
    for query in queries:
        reward = None if query.reward is None else next(rows)
        condition = None if query.condition is None else next(rows)
        if suspect:
            bad = np.zeros(len(packed), np.bool_) if reward is None else ~(np.abs(reward) <= LARGEST)
            if condition is not None:
                bad = (bad & (condition == 0)) | np.isnan(condition)
                reward = None if reward is None else np.where(condition == 0, reward, 0.0)
            if bad.any():
                raise query_error(program.net, query, unpacked(layout, packed[bad][:1])[0].tolist())
        found.append((reward, None if condition is None else condition != 0))
    return found
