"""Erlang delays as exponential phases. A net with no other general delay is a Markov chain."""

from __future__ import annotations

from typing import cast

import numpy as np

from spn.net.decimals import whole
from spn.net.distributions import Distribution
from spn.solvers.contract import Declined, Method, Problem
from spn.solvers.ctmc.queries import ChainQuery, Kind
from spn.solvers.ctmc.solver import AS_REWARD_RATE, measures_of_chain
from spn.solvers.numerics.budget import PER_SITUATION, Budget, OutOfReach
from spn.solvers.timers.lattice.within_step import FREE, Phases, Role, Rules, StepGraph
from spn.solvers.timers.timed_net import TimedNet
from spn.statespace.space import counted_transitions

_MOST_PHASES = 500
_MOST_PHASES_ON_A_LATTICE = 6
_MOST_STATES = 200_000
_TOO_MANY = f"the markings and phases make over {_MOST_STATES:,} states"


def _phases(delay: Distribution) -> Phases | None:
    length = whole(delay.numbers[0]) if delay.kind in ("erlang", "gamma") else None
    return Phases(length, delay.numbers[1]) if length is not None and 1 <= length <= _MOST_PHASES else None


def _all_phases(net: TimedNet) -> list[Phases | None]:
    return [_phases(timer.delay) for timer in net.timers]


def phase_timers(net: TimedNet) -> dict[int, Phases]:
    """The timers whose phases cost less than their ages would."""
    found = enumerate(_all_phases(net))
    return {timer: p for timer, p in found if p and p.length <= _MOST_PHASES_ON_A_LATTICE}


def phase_chain(problem: Problem, net: TimedNet | None) -> Method:
    if net is None:
        raise Declined("the markings are too many")
    phases = _all_phases(net)
    if not all(phases):
        other = net.net.transitions[net.timers[phases.index(None)].transition].name
        raise Declined(f"the delay of `{other}` is not Erlang, with up to {_MOST_PHASES} phases")
    held = net.enabled | np.array([timer.age_memory for timer in net.timers], np.bool_)
    if np.exp(held @ np.log([own.length for own in phases if own])).sum() > _MOST_STATES:
        raise Declined(_TOO_MANY)
    queries, counted = problem.net.queries, counted_transitions(problem.net.queries)
    rules = Rules(net, tuple(map(Role, phases)), None, anchored=False)
    budget = Budget(10.0 * _MOST_STATES * PER_SITUATION, problem.limits.memory_bytes)
    graph = StepGraph(rules, counted, budget)
    try:
        graph.enter(rules.initial(FREE))
    except OutOfReach:
        raise Declined(_TOO_MANY) from None
    problem.budget.charge(budget.spent)
    reduced = graph.reduced(np.ones(2), problem.limits)
    chain_queries = []
    for query, (rewards, stop) in zip(queries, net.readings, strict=True):
        reward, offset = None if query.reward is None else rewards[reduced.markings], 0.0
        if query.transition is not None:
            column = counted.index(query.transition)
            reward = reduced.firings[:, 0, column].copy()
            offset = reduced.initial_firings[column] if query.over_time else 0.0
        kind = cast(Kind, AS_REWARD_RATE.get(query.kind, query.kind))
        chain_queries.append(
            ChainQuery(kind, reward, None if stop is None else stop[reduced.markings], offset)
        )
    return measures_of_chain(problem, reduced.chain, chain_queries)
