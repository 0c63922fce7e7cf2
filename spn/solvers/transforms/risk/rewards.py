"""Choosing the method for the distribution of a reward Y = ∫ X dt.

| The reward                          | Method                                                      |
| is constant                         | A fixed value, or a passage time                            |
| runs until a condition, on a chain  | A change of time: divide every rate by X                    |
| runs up to time t, on a chain       | Sericola's recursion, unless that is too much work          |
| has two levels, for one threshold   | A timer with age memory, that runs at one of the levels     |
| changes once, as in a restoration   | A convolution of two passage times, if they are independent |
| any other                           | The change of time, made on Galerkin's equations            |

Under the change of time the reward is the clock (Beaudry, 1978), so Y is a passage time. Markings that earn
nothing become vanishing (Ciardo, Marie, Sericola and Trivedi, 1990). It needs X to keep one sign.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spn.net.expressions import MARKING, ONE, Expr, Number, Query
from spn.solvers.contract import Declined
from spn.solvers.transforms.dependence import dependence_of
from spn.solvers.transforms.editor import Editor, all_of, apply, arcs
from spn.solvers.transforms.risk.asking import Asker
from spn.solvers.transforms.risk.distribution import Distribution, Fixed, Scaled
from spn.solvers.transforms.risk.passage import Passage
from spn.solvers.transforms.risk.paths import stop_when
from spn.solvers.transforms.subnets import subnet
from spn.statespace.program import compile_net, exponential_rate
from spn.statespace.reachability import Graph, explore
from spn.statespace.space import readings, state_space
from spn.support.arrays import Floats

_MOST_MARKINGS = 1_000_000  # looked at for the levels of a reward
_GIVING_UP = 1e-90  # against any rate it is nothing, but where no reward is left to earn it ends the run


def distribution_of(asker: Asker, quantity: Query, *, one_level: bool) -> Distribution:
    """With `one_level`, it will be asked about one threshold only."""
    times = asker.problem.times
    if quantity.reward is None or not quantity.reward.reads & MARKING:
        return _of_constant(asker, quantity, asker.net.value(quantity.reward or ONE))
    cone = dependence_of(asker.net.structure)
    net = subnet(asker.net, *cone.split(cone.cone(cone.seeds(quantity))), {asker.name: quantity})
    asker, (quantity,) = replace(asker, problem=replace(asker.problem, net=net)), net.queries
    assert quantity.reward is not None
    graph, levels = _levels(asker, quantity)
    whole, chain = graph.expanded == graph.size, not graph.program.timers
    if whole and len(levels) <= 1:
        return _of_constant(asker, quantity, levels[0] if len(levels) else 0.0)
    if quantity.condition is not None:
        if levels.min(initial=0) < 0 < levels.max(initial=0):
            raise Declined("its reward has both signs")
        sign = -1.0 if levels.min(initial=0) < 0 else 1.0
        reward = apply("*", sign, quantity.reward)
        if chain:
            return Scaled(_time_changed(asker, reward, quantity.condition), sign)
    if not whole:
        raise Declined("the net has no bound, or too many markings")
    from spn.solvers.transforms.risk.restoration import restoration
    from spn.solvers.transforms.risk.sericola import Sericola
    from spn.solvers.transforms.risk.timed_rewards import TimeChanged, TimeSpent

    if quantity.condition is not None:
        if one_level and len(levels) == 2 and not levels.all():
            return Scaled(TimeSpent(asker, reward, quantity.condition), levels.sum())
        restored = restoration(asker, graph, sign, levels) if len(levels) == 2 and levels.all() else None
        return Scaled(restored or TimeChanged(asker, reward, quantity.condition), sign)
    if chain:
        space = state_space(graph, (), asker.problem.limits)
        rates = readings(graph.program, space.layout, space.packed)[0][0]
        assert rates is not None
        if (found := Sericola(space.chain, rates, times)).affordable(asker.problem.limits):
            return found
    # Measured from the level of the start, if that is an end, the likeliest atom lies at 0 and is exact.
    base, other = levels[[-1, 0] if net.value(quantity.reward, net.initial) == levels[-1] else [0, -1]]
    share = apply("/", apply("-", quantity.reward, base), other - base)
    if one_level and len(levels) == 2:
        return Scaled(TimeSpent(asker, share, None), other - base, base * times)
    return Scaled(TimeChanged(asker, share, None), other - base, base * times)


def _of_constant(asker: Asker, quantity: Query, reward: float) -> Distribution:
    if quantity.condition is None:
        return Fixed(reward * asker.problem.times)
    return Scaled(Passage(asker, quantity.condition), reward) if reward else Fixed(np.zeros(1))


def _levels(asker: Asker, quantity: Query) -> tuple[Graph, Floats]:
    """The rewards of the markings before the condition."""
    editor = Editor(asker.net)
    if quantity.condition is not None:
        stop_when(editor, quantity.condition)
    program = compile_net(editor.built(asker.net.measures))
    graph = explore(
        program, asker.problem.limits, most=min(_MOST_MARKINGS, asker.problem.limits.markings // 4)
    )
    tangible = graph.packed[: graph.expanded][~graph.vanishing[: graph.expanded]]
    rewards, stop = readings(program, graph.layout, tangible)[0]
    assert rewards is not None
    return graph, np.unique(rewards if stop is None else rewards[~stop])


def _time_changed(asker: Asker, reward: Expr, condition: Expr) -> Passage:
    editor = Editor(asker.net)
    ended, last = editor.place("nothing more to earn"), editor.outermost_priorities()[0]
    going = all_of(apply("not", ended), apply("not", condition))
    earning, idle = all_of(going, apply("!=", reward, 0)), all_of(going, apply("==", reward, 0))
    for number, t in enumerate(asker.net.transitions):
        if rate := exponential_rate(t):
            t = replace(t, kind="exp", delay=None)
            editor.transitions[number] = replace(
                t, guard=all_of(earning, t.guard), intensity=apply("/", rate, reward)
            )
            weight = apply("*", rate, editor.degree(t, t.servers))
            editor.add(
                replace(
                    t, kind="imm", guard=all_of(idle, t.guard), intensity=weight, servers=ONE, priority=last
                )
            )
    editor.new(
        "give up earning", "imm", outputs=arcs(ended), guard=idle, intensity=Number(_GIVING_UP), priority=last
    )
    return Passage(asker, apply("or", ended, condition), editor.built({}))
