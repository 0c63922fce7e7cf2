"""The plan for a net with general delays: its queries sorted into tasks, and a race of methods for each."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from spn.net.distributions import Distribution
from spn.net.expressions import Apply, Expr, Query
from spn.net.operators import COMPARISONS
from spn.solvers import refinement
from spn.solvers.contract import Declined, Estimate, Method, Problem
from spn.solvers.distributions.laws import law_of
from spn.solvers.numerics.budget import PER_MARKING
from spn.solvers.refinement import Choice, Node, Race, Split
from spn.solvers.timers.contract import Task
from spn.solvers.timers.galerkin import Galerkin
from spn.solvers.timers.lattice import LatticeMethod, phase_chain
from spn.solvers.timers.regenerative import regenerative_methods
from spn.solvers.timers.timed_net import TimedNet
from spn.statespace.program import Program, compile_net
from spn.statespace.reachability import explore
from spn.support.arrays import Floats
from spn.support.errors import LimitError
from spn.support.explanation import explain

MOST_MARKINGS = 400_000
_WIDEST_SCALE = 1e50

METHODS: dict[str, Callable[[Task], dict[str, Callable[[], Method]]]] = {
    "regenerative": regenerative_methods,
    "lattice": lambda task: {"lattice": partial(LatticeMethod, task)},
    "galerkin": lambda task: {"galerkin": partial(Galerkin, task)},
}
"""Each gives its contestants for a task: by name, what makes a `Method` or raises `Declined`."""


def timers(problem: Problem) -> Method:
    program = compile_net(problem.net)
    for delay in filter(None, problem.net.delays):
        _check_scale(delay)
    net = _timed_net(problem, program)

    def by_ages() -> Method:
        method = _Clipped(problem, [_raced(problem, task) for task in _tasks(problem, program, net)], net)
        method.remedies = () if problem.timer_step is None else ("leave --timer-step to the solver",)
        return method

    if problem.timer_step is None and problem.method not in METHODS:
        phases = Node.of("Erlang phases", problem, partial(phase_chain, problem, net))
        method: Method = Choice(phases, Node.of("ages", problem, by_ages))
    else:
        method = by_ages()
    method.markings = None if net is None else int((~net.graph.vanishing).sum())
    return method


def _raced(problem: Problem, task: Task) -> refinement.Task:
    def start() -> Method:
        notes = []
        if problem.timer_step is not None:
            try:
                forced = LatticeMethod(task, problem.timer_step)
                return Race(Node("lattice", task.shape, lambda: forced))
            except Declined as reason:
                notes.append(f"--timer-step was not used, since {reason}")
        names = [problem.method] if problem.method in METHODS else METHODS
        contestants = [pair for name in names for pair in METHODS[name](task).items()]
        race = Race(*(Node(name, task.shape, make) for name, make in contestants))
        race.notes = notes
        return race

    name = "one number each" if task.times is None else "over time"
    name += "" if task.queries[0].condition is None else ", up to a condition"
    return refinement.Task(Node(name, task.shape, start), task.queries)


class _Clipped(Split):
    """Moving a value into the range that it can have only brings it nearer."""

    def __init__(self, problem: Problem, tasks: list[refinement.Task], net: TimedNet | None) -> None:
        super().__init__(problem, tasks)
        self._ranges = {
            id(query): _range(query, None if net is None else net.readings[index][0])
            for index, query in enumerate(problem.net.queries)
        }

    def found(self, asked: Query | str) -> Estimate:
        found = super().found(asked)
        value = found.value.clip(*self._ranges[id(asked)])
        with np.errstate(invalid="ignore"):  # a value is off by at least what it is moved
            return Estimate(value, np.maximum(found.error, np.nan_to_num(np.abs(value - found.value))))


def _range(query: Query, rewards: Floats | None) -> tuple[float, float]:
    """`rewards` are by marking, if these are known."""
    if query.reward is None or query.transition is not None:
        return 0.0, 1.0 if query.kind in ("reached", "eventually") else math.inf
    if rewards is not None:
        least, most = rewards.min(), rewards.max()
    elif isinstance(query.reward, Apply) and query.reward.op in COMPARISONS:
        least, most = 0.0, 1.0
    else:
        return -math.inf, math.inf
    if query.kind in ("mean", "steady"):
        return least, most
    return -math.inf if least < 0 else 0.0, math.inf if most > 0 else 0.0


def _check_scale(delay: Distribution) -> None:
    law = law_of(delay)
    widths = [piece.width for piece in law.pieces]
    edges = [edge for piece in law.pieces for edge in (piece.low, piece.high) if edge < math.inf]
    points = [point for point in (*edges, *(atom for atom, _ in law.atoms)) if point]
    if not all(1 / _WIDEST_SCALE < scale < _WIDEST_SCALE for scale in widths + points):
        raise LimitError(
            f"{str(delay)[:80]} is too short, too narrow or too long for the timer solver, whose scales are"
            f" {1 / _WIDEST_SCALE:g} to {_WIDEST_SCALE:g}; check its arguments, or use --method simulate",
            delay.location,
        )


def _timed_net(problem: Problem, program: Program) -> TimedNet | None:
    """None past the limit on markings. Timing or symmetry may still keep the modes few."""
    try:
        graph = explore(program, problem.limits, labelled=True, most=MOST_MARKINGS)
    except LimitError:
        return None
    problem.budget.charge(PER_MARKING * graph.size)
    explain("exploring", markings=graph.size, outcome=None if graph.expanded == graph.size else "too many")
    return TimedNet(graph) if graph.expanded == graph.size else None


def _tasks(problem: Problem, program: Program, net: TimedNet | None) -> Iterator[Task]:
    alike: dict[tuple[bool, Expr | None], list[int]] = {}
    for index, query in enumerate(problem.net.queries):
        alike.setdefault((query.over_time, query.condition), []).append(index)
    for (over_time, _), members in alike.items():
        times = problem.times if over_time else None
        yield Task(
            program=program, members=tuple(members), times=times, limits=problem.limits, graph=lambda: net
        )
