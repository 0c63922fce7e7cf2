"""The solver for Markovian nets: explore, remove vanishing markings, and question the chain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from spn.net.flat import FlatNet
from spn.solvers.advice import advice
from spn.solvers.arithmetic import EPSILON, errors_wanted, measures_from, within
from spn.solvers.contract import Estimate, Problem, Solution
from spn.solvers.ctmc import Inquiry
from spn.solvers.ctmc.complements import with_complements
from spn.solvers.ctmc.questions import Kind, Question
from spn.statespace.chain import Chain
from spn.statespace.program import Program, compile_net
from spn.statespace.reachability import Graph, explore
from spn.statespace.space import counted_transitions, past_all_conditions, readings, state_space
from spn.statespace.survey import rerated
from spn.support.arrays import Floats
from spn.support.errors import SpnError, listing
from spn.support.explanation import explain, explained

AS_REWARD_RATE = {"firings": "accumulated", "throughput": "steady"}

_GRAPHS_KEPT = 4
_ARCS_KEPT = 5_000_000


def solve_ctmc(problem: Problem) -> Solution:
    net = problem.net
    program = markovian_program(net)
    graph = _graph(problem, program)
    if halted := graph.halted:
        explain("exploring up to the condition", markings=graph.size)
    space = state_space(graph, counted_transitions(net.queries), problem.limits)
    del graph  # with vanishing markings, it is larger than the chain
    questions, offsets = [], []
    for query, (reward, stop) in zip(net.queries, readings(program, space.layout, space.packed), strict=True):
        if query.transition is not None:
            reward = space.firing_rates[query.transition]
        questions.append(Question(cast(Kind, AS_REWARD_RATE.get(query.kind, query.kind)), reward, stop))
        offsets.append(space.initial_firings[query.transition or 0] if query.kind == "firings" else 0.0)
    solution = solve_chain(problem, space.chain, questions, offsets)
    return replace(solution, markings=None) if halted else solution


def markovian_program(net: FlatNet) -> Program:
    program = compile_net(net)
    if program.timers:
        general = [net.transitions[t] for t in program.timers]
        names = listing([f"`{t.name}`" for t in general])
        raise SpnError(
            f"the net is no Markov chain, since it has general delays: {names};"
            " use --method timers or --method simulate",
            general[0].location,
        )
    return program


def measure_chain(
    problem: Problem, chain: Chain, questions: Sequence[Question], offsets: Sequence[float]
) -> dict[str, Estimate]:
    return solve_chain(problem, chain, questions, offsets).measures


def solve_chain(
    problem: Problem, chain: Chain, questions: Sequence[Question], offsets: Sequence[float]
) -> Solution:
    """`questions` follow the net's queries, and `offsets` are added to their answers."""
    net, questions, offsets = with_complements(problem.net, questions, offsets)
    problem, tolerance = problem if net is problem.net else replace(problem, net=net), problem.tolerance
    last: Sequence[Estimate] | None = None
    estimates: list[Estimate] = []
    measures: dict[str, Estimate] = {}
    aim_met = False

    def judge(answers: Sequence[Estimate], *, aiming: bool = False) -> list[Floats] | None:
        nonlocal last, estimates, measures, aim_met
        if answers is not last:
            estimates = [
                Estimate(e.value + offset, e.error + 4 * EPSILON * np.abs(e.value + offset)) if offset else e
                for e, offset in zip(answers, offsets, strict=True)
            ]
            last, measures = answers, measures_from(problem.net, problem.times, estimates)
            aim_met = within(measures, tolerance, aiming=True)
        return None if aim_met else errors_wanted(problem, estimates, measures, aiming=aiming)

    inquiry = Inquiry(chain, questions, problem.times, tolerance.figure, problem.limits)
    with explained("Markov chain", states=chain.size, arcs=len(chain.targets)):
        answers = inquiry.pursue(judge)
    if judge(answers) is not None:
        remedy = advice(measures, tolerance, out_of_work=inquiry.work.ran_out)
        return Solution(measures=measures, markings=chain.size, advice=remedy)
    if not aim_met:
        with explained("aiming at three digits of small values"):
            judge(inquiry.aim(partial(judge, aiming=True), answers))
    return Solution(measures=measures, markings=chain.size)


def _graph(problem: Problem, program: Program) -> Graph:
    """Reuses an earlier graph where only rates and weights differ. Several are kept: a 0 changes it."""
    halting = past_all_conditions(program)
    if problem.memo is None:
        return explore(program, problem.limits, halting=halting)
    earlier: list[Graph] = problem.memo.get("graphs", [])
    for known in earlier:
        if graph := rerated(known, program):
            return graph
    graph = explore(program, problem.limits, labelled=True, halting=halting)
    small = [known for known in earlier if len(known.targets) <= _ARCS_KEPT]
    problem.memo["graphs"] = [graph, *small[: _GRAPHS_KEPT - 1]]
    return graph
