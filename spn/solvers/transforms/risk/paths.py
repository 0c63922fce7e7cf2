"""Measures of a path, as plain queries of a net that is edited to note what has happened."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from spn.net.expressions import ONE, ZERO, Expr, Query, Tokens
from spn.net.flat import FlatNet
from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Estimate, Method, Problem, Solution
from spn.solvers.distributions.laws import law_of, tail_index
from spn.solvers.refinement import Node, solved
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.counters import capped, caps_for
from spn.solvers.transforms.dependence import dependence_of
from spn.solvers.transforms.editor import Editor, all_of, apply, arcs
from spn.solvers.transforms.independent.factors import classes_of, independent_groups
from spn.solvers.transforms.linearity import summands
from spn.solvers.transforms.parts import Parts
from spn.solvers.transforms.rewriting import lowered
from spn.solvers.transforms.subnets import net_with
from spn.support.arrays import Floats


@dataclass
class Asker:
    problem: Problem
    solver: Callable[[Problem], Solution]
    name: str = "m"
    """Of the user's measure, for messages."""
    notes: list[str] = field(default_factory=list)

    @property
    def method(self) -> str:
        return self.problem.method

    @property
    def net(self) -> FlatNet:
        return self.problem.net

    def of(self, net: FlatNet) -> Asker:
        return replace(self, problem=replace(self.problem, net=net))

    def curve(
        self, name: str, start: Callable[[Floats], Method], levels: Floats, tolerance: Tolerance
    ) -> Estimate:
        """Refines a method for a probability at each of these levels, which it gets in rising order.

        On the clock of a reward its levels are times, so the problem is that of a curve over them.
        """
        times, positions = np.unique(levels, return_inverse=True)
        net = Editor(self.net).built({self.name: Query("reached", condition=ONE)})
        problem = replace(self.problem, net=net, times=times, tolerance=tolerance)
        value, error = solved(problem, Node.of(name, problem, partial(start, times))).measures[self.name]
        return Estimate(value[positions], error[positions])

    def ask(
        self, editor: Editor | None, measure: Expr, tolerance: Tolerance, times: Floats | None = None
    ) -> Estimate:
        """`times` may come in any order; by default they are the problem's."""
        distinct, positions = np.unique(self.problem.times if times is None else times, return_inverse=True)
        net = (editor or Editor(self.net)).built({self.name: measure})
        solution = self.solver(replace(self.problem, net=net, times=distinct, tolerance=tolerance))
        self.notes += solution.notes
        value, error = solution.measures[self.name]
        return Estimate(value, error) if times is None else Estimate(value[positions], error[positions])


# Until and `firings_until` stop the net where the path is decided.


def has_atoms(net: FlatNet) -> bool:
    unknown = not net.markovian and any(t.delay_reads_marking for t in net.transitions)
    return unknown or any(law_of(delay).atoms for delay in net.all_delays)


def stop_when(editor: Editor, condition: Expr) -> Tokens:
    """Stops the net in the first marking with this condition that a measure would see.

    That is one in which time passes. So the transition that stops it goes after every immediate one, and,
    where timers can tie, after every timer that is due.
    """
    stopped, last = editor.place("stopped by a measure"), editor.outermost_priorities()[0]
    for number in range(len(editor.transitions)):
        editor.extend(number, inhibitors=arcs(stopped))
    delay = apply("det", 0) if has_atoms(editor.net) else None
    ends = {"inhibitors": arcs(stopped), "outputs": arcs(stopped)}
    editor.new(
        "stop for a measure", "gen" if delay else "imm", guard=condition, delay=delay, priority=last, **ends
    )
    return stopped


def with_capped_counters(asker: Asker, *queries: Query) -> Asker:
    """A place that only counts no longer does once an edit reads it, so it must get its cap before."""
    net = asker.net
    caps = {} if asker.method == "simulate" else caps_for(net, dependence_of(net.structure), queries)
    return asker.of(net_with(net, capped(net.structure, caps))) if caps else asker


def until(asker: Asker, query: Query, tolerance: Tolerance) -> Estimate:
    """Once the net has stopped where neither holds, the condition never will."""
    assert query.condition and query.holding
    decided = apply("or", query.condition, apply("not", query.holding))
    asker = with_capped_counters(asker, Query("reached", condition=decided))
    editor = Editor(asker.net)
    stop_when(editor, all_of(apply("not", query.condition), apply("not", query.holding)))
    return asker.ask(editor, replace(query, holding=None), tolerance)


def firings_until(asker: Asker, query: Query, tolerance: Tolerance) -> Estimate:
    assert query.condition and query.transition is not None
    asker = with_capped_counters(asker, query)
    editor = Editor(asker.net)
    stopped = stop_when(editor, query.condition)
    if asker.method == "simulate":
        # Each firing leaves a token that takes one unit of time to go.
        tally = editor.place("firings to count")
        editor.extend(query.transition, outputs=arcs(tally))
        editor.new("count a firing", "gen", inputs=arcs(tally), delay=apply("det", 1))
        counted = Query("accumulated_until", apply(">", tally, 0), all_of(stopped, apply("not", tally)))
        return asker.ask(editor, counted, tolerance)
    rate = asker.ask(editor, Query("throughput", transition=query.transition), Tolerance(rtol=0.1))
    if rate.value[0] > rate.error[0]:
        return Estimate(np.full(1, np.inf), np.zeros(1))
    # Where the rate is not surely 0, a finite mean time to the stop still shows that the firings end.
    ending = Query("time_to", condition=stopped)
    sure = not np.any(rate) or np.isfinite(asker.ask(editor, ending, Tolerance(rtol=0.1))).all()
    # The solvers count firings as a reward rate, which leaves out those of time 0. So the net starts later.
    counted = Query("accumulated_until", ZERO, stopped, query.transition, query.location)
    editor = Editor(
        lowered(editor.built({asker.name: counted}), asker.problem.limits)
    )  # `first` needs time 0
    waiting = editor.place("before the start", 1)
    for number in range(len(editor.transitions)):
        editor.extend(number, inhibitors=arcs(waiting))
    editor.new("the start", "exp", inputs=arcs(waiting), intensity=ONE)
    value, error = asker.ask(editor, editor.net.measures[asker.name], tolerance)
    return Estimate(value, error if sure else np.full(1, np.inf))


# The variance of a reward Y = ∫ X dt, from plain queries of a net that marks a run with a tiny chance.
#
# A transition of rate εX puts a mark, once. The reward earned after it is
#
#     E ∫ X(t) (1 - exp(-εY(t))) dt = ε E[Y²] / 2 - ε² E[Y³] / 6 + ...,
#
# so 2 / ε times it tends to E[Y²]. The solvers keep the digits of small probabilities, so ε can be so small
# that the second term is below rounding. Unless Y has a bound, solving with larger ε shows that it is, or
# else by how much a heavy tail spoils the result. A reward of both signs gets a mark for each. The variances
# of independent terms add, so each term gets marks of its own, and the parts of the net stay apart. The
# scheme is ours.

_CHANCES = 1e-20, 1e-15, 1e-10  # of a mark, in a typical run that earns
_LARGEST = 1e150  # its square is still a number
_LIGHT_TAIL = 3  # with a third moment, the larger chance is off by 1e5 times as much as the smaller


def variance(asker: Asker, quantity: Query, tolerance: Tolerance) -> Estimate:
    asker, condition = with_capped_counters(asker, quantity), quantity.condition
    kind, whole = "accumulated" if quantity.over_time else "accumulated_until", quantity.reward or ONE
    rewards, largest = _independent_terms(asker, whole) if quantity.over_time else ([whole], math.inf)

    def marked(rate: float, share: float) -> Estimate:
        editor, variances = Editor(asker.net), []
        for reward in rewards:
            square = apply(
                "*", 2 / rate, Query(kind, _after_a_mark(editor, reward, condition, rate), condition)
            )
            variances.append(apply("-", square, apply("^", Query(kind, reward, condition), 2)))
        value, error = asker.ask(editor, apply("+", *variances), tolerance.scaled(share))
        return Estimate(np.maximum(value, 0.0), error + EPSILON * np.abs(value))

    if quantity.over_time and 0 < (most := largest * asker.problem.times[-1]) < math.inf:
        return marked(EPSILON / most, 0.3)  # the second term is at most ε max|Y| / 3 of the first
    sizes = apply("+", *(Query(kind, apply("abs", reward), condition) for reward in rewards))
    size = asker.ask(None, sizes, Tolerance(rtol=0.01))
    scale = float(size.value.max())
    if not 0 < scale < math.inf:
        return Estimate(size.value, np.where(size.error == 0, 0.0, np.inf))
    tail = math.inf if quantity.over_time else min(map(tail_index, asker.net.all_delays), default=math.inf)
    heavy = tail <= _LIGHT_TAIL or any(t.delay_reads_marking for t in asker.net.transitions)
    found = [marked(_CHANCES[0] / scale, 0.3)]
    # Where few runs earn, those earn far more than the mean: about E[Y²] / E|Y|. The mark must be rare in
    # them.
    while not heavy and 1e3 * scale < (large := float(found[0].value.max() / size.value.max())) < _LARGEST:
        scale, found = large, [marked(_CHANCES[0] / large, 0.3)]
    # With a light tail, the error of the check counts only 1e-4 times.
    found += [marked(c / scale, 0.3) for c in _CHANCES[1:]] if heavy else [marked(_CHANCES[1] / scale, 30)]
    value, error = found[0]
    change = np.abs(value - found[1].value)
    bias = (change + error + found[1].error) * 1e-4
    if heavy:
        with np.errstate(all="ignore"):
            ratio = np.nan_to_num(change / np.abs(found[1].value - found[2].value))
            rest = np.where(ratio < 0.9, 2 * change * ratio / (1 - ratio), np.inf)
        bias = np.where(
            change > error + found[1].error, np.maximum(rest, bias), change + error + found[1].error
        )
    return Estimate(value, error + np.where(np.isnan(bias), 0.0, bias))


def _independent_terms(asker: Asker, reward: Expr) -> tuple[list[Expr], float]:
    """Independent rewards whose sum is this one but for a constant, and a bound on each of them.

    Each is 0 in the initial marking, or the variance of `up` would be the small difference of large moments.
    """
    net, parts, terms = asker.net, Parts(asker.problem, asker.solver, asker.solver), summands(reward)
    rewards, largest = [], 0.0
    for cone, group in independent_groups(parts, terms):
        own = apply("+", *(terms[k] for k in group))
        start = net.value(own, net.initial)
        rewards.append(apply("-", own, start) if 0 < abs(start) < math.inf else own)
        graph = parts.graph(cone) if parts.size(cone) < math.inf else None
        values = classes_of(parts, cone, graph, rewards[-1:])[0] if graph else np.inf
        largest = np.maximum(largest, np.max(np.abs(values), initial=0.0))
    return rewards or [ZERO], largest


def _after_a_mark(editor: Editor, reward: Expr, condition: Expr | None, rate: float) -> Expr:
    """The reward, times the sign that it had when the mark was put."""
    gain, loss = editor.place("marked in a gain"), editor.place("marked in a loss")
    for mark, sign in ((gain, 1), (loss, -1)):
        editor.new(
            f"put the {mark.name}",
            "exp",
            inhibitors=arcs(gain, loss),
            outputs=arcs(mark),
            guard=condition and all_of(apply("not", condition)),
            intensity=apply("max", 0, apply("*", sign * rate, reward)),
        )
    return apply("*", reward, apply("-", gain, loss))
