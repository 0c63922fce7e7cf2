"""The solver for Markovian nets: explore, remove vanishing markings, and question the chain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from spn.net.flat import FlatNet, quoted
from spn.solvers.arithmetic import EPSILON, joined
from spn.solvers.contract import Estimate, Method, Problem
from spn.solvers.ctmc import Inquiry
from spn.solvers.ctmc.complements import with_complements
from spn.solvers.ctmc.questions import Kind, Question
from spn.solvers.numerics.budget import PER_MARKING, WORK, Allowance
from spn.solvers.refinement import Node, Split, Task, size_of, slices
from spn.statespace.chain import Chain
from spn.statespace.program import Program, compile_net
from spn.statespace.reachability import Graph, explore
from spn.statespace.space import counted_transitions, past_all_conditions, readings, state_space
from spn.statespace.survey import rerated
from spn.support.arrays import Floats
from spn.support.errors import LimitError, SpnError
from spn.support.explanation import explain

AS_REWARD_RATE = {"firings": "accumulated", "throughput": "steady"}

_GRAPHS_KEPT = 256
_ARCS_KEPT = 5_000_000


def markov_chain(problem: Problem) -> Method:
    net, limits = problem.net, problem.limits
    program = compile_net(net)
    try:
        graph = _graph(problem, program)
    except LimitError:
        problem.budget.spent += PER_MARKING * limits.markings
        raise
    problem.budget.spent += PER_MARKING * graph.size
    if halted := graph.halted:
        explain("exploring up to the condition", markings=graph.size)
    space = state_space(graph, counted_transitions(net.queries), limits)
    del graph  # with vanishing markings, it is larger than the chain
    questions, offsets = [], []
    for query, (reward, stop) in zip(net.queries, readings(program, space.layout, space.packed), strict=True):
        if query.transition is not None:
            reward = space.firing_rates[query.transition]
        questions.append(Question(cast(Kind, AS_REWARD_RATE.get(query.kind, query.kind)), reward, stop))
        offsets.append(space.initial_firings[query.transition or 0] if query.kind == "firings" else 0.0)
    method = measures_of_chain(problem, space.chain, questions, offsets)
    method.markings = None if halted else space.chain.size
    return method


def markovian_program(net: FlatNet) -> Program:
    program = compile_net(net)
    if program.timers:
        general = net.written_transitions(program.timers)
        raise SpnError(
            f"the net is no Markov chain, since it has general delays: {quoted(general)};"
            " use --method timers or --method simulate",
            next((t.location for t in general), None),
        )
    return program


def measures_of_chain(
    problem: Problem, chain: Chain, questions: Sequence[Question], offsets: Sequence[float]
) -> Method:
    """`questions` follow the net's queries, and `offsets` are added to their answers."""
    net, questions, offsets = with_complements(problem.net, questions, offsets)
    problem = problem if net is problem.net else replace(problem, net=net)
    start = partial(_Answers, problem, chain, questions, offsets)
    node = Node("generator", size_of(problem, net.queries), start, states=chain.size, arcs=len(chain.targets))
    return Split(problem, [Task(node, net.queries)])


class _Answers(Method):
    proven = True

    def __init__(
        self, problem: Problem, chain: Chain, questions: Sequence[Question], offsets: Sequence[float]
    ) -> None:
        self._inquiry = Inquiry(chain, questions, problem.times, problem.tolerance.figure, problem.limits)
        self._slices, self._offsets = slices(problem, problem.net.queries), offsets
        self._answers: list[Estimate] | None = None
        self._budget, self._gaining, self._price = (
            problem.budget,
            True,
            WORK * problem.limits.effort / self._inquiry.work.left,
        )

    def _needs(self, wanted: Floats) -> list[Floats]:
        inquiry, needs = self._inquiry, [wanted[at] for at in self._slices]
        if not self._budget.aiming:
            return needs
        given = zip(inquiry._questions, self._answers or (), needs, strict=True)
        return [inquiry._within_reach(*each, inquiry.work.spent) for each in given]

    def forecast(self, wanted: Floats) -> float:
        if self._answers is None:
            return 0.0
        hopeful = self._gaining and any(np.isfinite(need).any() for need in self._needs(wanted))
        return 0.0 if hopeful else math.inf

    def refine(self, wanted: Floats, allowance: Allowance) -> Estimate:
        inquiry, spent, before = self._inquiry, self._inquiry.work.spent, self._answers
        if before is not None:
            inquiry._tighten(self._needs(wanted))
        for group in inquiry._groups if allowance.aiming else ():
            group.forget()
        with inquiry.work.limited(allowance.left / self._price if allowance.aiming else math.inf):
            self._answers = inquiry.pursue(lambda _: None)
        self._gaining = before is None or any(a is not b for a, b in zip(before, self._answers, strict=True))
        allowance.spent += self._price * (inquiry.work.spent - spent)
        self.out_of_work = inquiry.work.ran_out
        shifted = (
            Estimate(e.value + offset, e.error + 4 * EPSILON * np.abs(e.value + offset)) if offset else e
            for e, offset in zip(self._answers, self._offsets, strict=True)
        )
        return joined(dict(enumerate(shifted)))  # type: ignore[arg-type]


def _graph(problem: Problem, program: Program) -> Graph:
    """Reuses an earlier graph where only rates and weights differ. Several are kept: a 0 changes it."""
    halting, kept = past_all_conditions(program), problem.graphs
    if kept is None:
        return explore(program, problem.limits, halting=halting)
    for known in kept:
        if graph := rerated(known, program):
            return graph
    graph = explore(program, problem.limits, labelled=True, halting=halting)
    small = [known for known in kept[:_GRAPHS_KEPT] if len(known.targets) <= _ARCS_KEPT]
    kept[:] = [graph, *small[: sum(np.cumsum([len(known.targets) for known in small]) <= 3 * _ARCS_KEPT)]]
    return graph
