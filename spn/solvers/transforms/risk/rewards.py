"""Choosing the method for the distribution of a reward Y = ∫ X dt.

| The reward                          | Method                                                      |
| is constant                         | A fixed value, or a passage time                            |
| runs until a condition, and no      | A change of time: divide every rate by X, and multiply      |
| timer runs at two of its levels     | every delay by it                                           |
| runs up to time t, on a chain       | Sericola's recursion, unless that is too much work          |
| has two levels, for one threshold   | A timer with age memory, that runs at one of the levels     |
| changes once, as in a restoration   | A convolution of two passage times, if they are independent |
| any other                           | The change of time, made on Galerkin's equations            |

Under the change of time the reward is the clock (Beaudry, 1978), so Y is a passage time, and its atoms are
fixed instants, which the timer solver keeps. Markings that earn nothing become vanishing (Ciardo, Marie,
Sericola and Trivedi, 1990). It needs X to keep one sign.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spn.net.decimals import add, same
from spn.net.expressions import MARKING, ONE, Expr, Number, Query
from spn.net.flat import FlatNet
from spn.solvers.contract import Declined
from spn.solvers.distributions.laws import law_of
from spn.solvers.transforms.ageing import stretched
from spn.solvers.transforms.dependence import dependence_of
from spn.solvers.transforms.editor import Editor, all_of, apply, arcs
from spn.solvers.transforms.rewriting import lowered
from spn.solvers.transforms.risk.distribution import Distribution, Fixed, Passage, Scaled
from spn.solvers.transforms.risk.paths import Asker, stop_when, with_capped_counters
from spn.solvers.transforms.subnets import subnet
from spn.statespace.machine import elementwise
from spn.statespace.machine import levels as levels_of
from spn.statespace.program import compile_net, exponential_rate
from spn.statespace.reachability import Graph, explore
from spn.statespace.space import readings, state_space
from spn.statespace.survey import timer_masks
from spn.support.arrays import Bools, Floats

_MOST_MARKINGS = 1_000_000  # looked at for the levels of a reward
_GIVING_UP = 1e-90  # against any rate it is nothing, but where no reward is left to earn it ends the run


def distribution_of(asker: Asker, quantity: Query, *, one_level: bool) -> Distribution:
    """With `one_level`, it will be asked about one threshold only."""
    times, limits = asker.problem.times, asker.problem.limits
    if quantity.reward is None or not quantity.reward.reads & MARKING:
        return _of_constant(asker, quantity, asker.net.value(quantity.reward or ONE))
    cone = dependence_of(asker.net.structure)
    net = subnet(asker.net, *cone.split(cone.cone(cone.seeds(quantity))), {asker.name: quantity})
    asker = with_capped_counters(asker.of(lowered(net, limits)), *net.queries)
    net, (quantity,) = asker.net, asker.net.queries
    assert quantity.reward is not None
    if any(t.delay_reads_marking for t in net.transitions):
        raise Declined("a delay reads too many markings")
    survey = _survey(asker, quantity)
    graph, levels, condition = survey.graph, survey.levels, quantity.condition
    whole, chain = graph.expanded == graph.size, not graph.program.timers
    if whole and len(levels) <= 1:
        return _of_constant(asker, quantity, levels[0] if len(levels) else 0.0)
    if condition is not None:
        if levels.min(initial=0) < 0 < levels.max(initial=0):
            raise Declined("its reward has both signs")
        sign = -1.0 if levels.min(initial=0) < 0 else 1.0
        reward = apply("*", sign, quantity.reward)
        if (delays := {} if chain else _delays_as_rewards(net, survey)) is not None:
            return Scaled(_time_changed(asker, reward, condition, delays), sign)
    if not whole:
        raise Declined("the net has no bound, or too many markings")
    from spn.solvers.transforms.risk.restoration import restoration
    from spn.solvers.transforms.risk.sericola import Sericola
    from spn.solvers.transforms.risk.timed_rewards import TimeChanged, TimeSpent, spacing_of_atoms

    if condition is not None:
        if one_level and len(levels) == 2 and not levels.all():
            return Scaled(TimeSpent(asker, reward, condition), levels.sum())
        if len(levels) == 2 and levels.all() and (restored := restoration(asker, graph, sign, levels)):
            return Scaled(restored, sign)
        spacing = spacing_of_atoms(graph, survey.ended, levels, np.zeros(1))
        return Scaled(TimeChanged(asker, reward, condition, spacing), sign)
    if chain:
        space = state_space(graph, (), limits)
        if (found := Sericola(space.chain, survey.rewards[survey.earning], times)).affordable(limits):
            return found
    # Measured from the level of the start, if that is an end, the likeliest atom lies at 0 and is exact.
    base, other = levels[[-1, 0] if same(net.value(quantity.reward, net.initial), levels[-1]) else [0, -1]]
    span = add(other, -base)
    share = apply("/", apply("-", quantity.reward, base), span)
    if one_level and len(levels) == 2:
        return Scaled(TimeSpent(asker, share, None), span, base * times)
    spacing = spacing_of_atoms(graph, survey.ended, elementwise("-", levels, base), times) / abs(span)
    return Scaled(TimeChanged(asker, share, None, spacing), span, base * times)


def _of_constant(asker: Asker, quantity: Query, reward: float) -> Distribution:
    if quantity.condition is None:
        return Fixed(reward * asker.problem.times)
    return Scaled(Passage(asker, quantity.condition), reward) if reward else Fixed(np.zeros(1))


class _Survey(NamedTuple):
    """The markings before the condition. Rewards that are equal on paper are equal in it."""

    graph: Graph
    earning: Bools
    """The markings in which time may pass, and the condition does not hold."""
    ended: Bools
    rewards: Floats
    levels: Floats


def _survey(asker: Asker, quantity: Query) -> _Survey:
    editor, limits = Editor(asker.net), asker.problem.limits
    if quantity.condition is not None:
        stop_when(editor, quantity.condition)
    program = compile_net(editor.built(asker.net.measures))
    most = min(_MOST_MARKINGS, limits.markings // 4)
    graph = explore(program, limits, labelled=bool(program.timers), most=most)
    tangible = np.flatnonzero(~graph.vanishing[: graph.expanded])
    values, stop = readings(program, graph.layout, graph.packed[tangible])[0]
    assert values is not None
    earning, ended = np.zeros((2, graph.size), np.bool_)
    ended[tangible] = False if stop is None else stop
    earning[tangible] = ~ended[tangible]
    rewards, (distinct, positions) = np.zeros(graph.size), levels_of(values[earning[tangible]])
    rewards[earning] = distinct[positions]
    return _Survey(graph, earning, ended, rewards, distinct)


def _delays_as_rewards(net: FlatNet, survey: _Survey) -> dict[int, Expr | None] | None:
    """For each timer what it earns while it runs, as a delay; None for one that earns nothing.

    There is no such table if a timer runs at two levels, or if one that earns nothing has a rival.
    """
    graph, found = survey.graph, dict[int, Expr | None]()
    if graph.expanded < graph.size:
        return None
    enabled, alone = timer_masks(graph)[0][survey.earning], np.diff(graph.starts)[survey.earning] == 1
    for column, number in enumerate(graph.program.timers):
        levels = np.unique(np.abs(survey.rewards[survey.earning][enabled[:, column]]))
        if len(levels) > 1:
            return None
        if len(levels):
            delay = net.delays[number]
            assert delay is not None
            # A marking that is left at once is seen by no measure, which a vanishing one cannot imitate.
            if not levels[0] and (not alone[enabled[:, column]].all() or law_of(delay).cdf(0.0) > 0):
                return None
            found[number] = stretched(delay, float(levels[0])) if levels[0] else None
    return found


def _time_changed(asker: Asker, reward: Expr, condition: Expr, delays: dict[int, Expr | None]) -> Passage:
    editor = Editor(asker.net)
    ended, last = editor.place("nothing more to earn"), editor.outermost_priorities()[0]
    going = all_of(apply("not", ended), apply("not", condition))
    earning, idle = all_of(going, apply("!=", reward, 0)), all_of(going, apply("==", reward, 0))
    for number, t in enumerate(asker.net.transitions):
        at_once = replace(
            t, kind="imm", delay=None, speed=None, guard=all_of(idle, t.guard), servers=ONE, priority=last
        )
        if rate := exponential_rate(t):
            editor.transitions[number] = replace(
                t,
                kind="exp",
                delay=None,
                speed=None,
                guard=all_of(earning, t.guard),
                intensity=apply("/", rate, reward),
            )
            editor.add(replace(at_once, intensity=apply("*", rate, editor.degree(t, t.servers))))
        elif number in delays:
            delay = delays[number]
            editor.transitions[number] = replace(t, delay=delay) if delay else replace(at_once, intensity=ONE)
    editor.new(
        "give up earning", "imm", outputs=arcs(ended), guard=idle, intensity=Number(_GIVING_UP), priority=last
    )
    return Passage(asker, apply("or", ended, condition), editor.built({}))
