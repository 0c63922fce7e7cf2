"""The timer solver: sorts the queries into tasks, and refines those that miss the tolerance."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spn.net.distributions import Distribution
from spn.net.expressions import Apply, Expr, Query
from spn.net.operators import COMPARISONS
from spn.solvers.advice import advice
from spn.solvers.arithmetic import errors_wanted, measures_from, within
from spn.solvers.contract import Estimate, Problem, Solution
from spn.solvers.ctmc.solver import solve_ctmc
from spn.solvers.distributions.laws import law_of
from spn.solvers.numerics.budget import Allowance
from spn.solvers.timers.contract import Method, Task
from spn.solvers.timers.fallback import with_simulation
from spn.solvers.timers.galerkin import Galerkin
from spn.solvers.timers.lattice import lattice_method, solve_by_phases
from spn.solvers.timers.lattice.method import LatticeMethod
from spn.solvers.timers.race import Race
from spn.solvers.timers.regenerative import regenerative_method
from spn.solvers.timers.timed_net import TimedNet
from spn.statespace.program import Program, compile_net
from spn.statespace.reachability import explore
from spn.support.errors import LimitError

WORK = 4e10
MOST_MARKINGS = 400_000
_MOST_BYTES = 3 * 2**29  # the methods count their large arrays only
_WIDEST_SCALE = 1e50
# Once the tolerance is met, the aim at three digits gets this much work, or twice what was spent.
_AIMING_WORK = 1.5e9
_NO_LATTICE = "no lattice within --timer-step divides the delays and times, so the step was not used"


class _Entry(NamedTuple):
    task: Task
    methods: dict[str, Method]
    race: Race


def solve_timers(problem: Problem) -> Solution:
    program = compile_net(problem.net)
    if not program.timers:
        return solve_ctmc(problem)
    for delay in filter(None, problem.net.delays):
        _check_scale(delay)
    net = _timed_net(problem, program)
    markings = None if net is None else int((~net.graph.vanishing).sum())
    if net and problem.timer_step is None and (measures := solve_by_phases(problem, net)) is not None:
        return Solution(
            measures=measures, markings=markings, advice=advice(measures, problem.tolerance, out_of_work=True)
        )
    memory = problem.limits.memory_bytes
    purse = Allowance(WORK * problem.limits.effort, min(memory, max(_MOST_BYTES, memory - 3 * 2**30)))
    entries, notes = [], set()
    for task in _tasks(problem, program, net):
        forced = None if problem.timer_step is None else lattice_method(task, problem.timer_step)
        if problem.timer_step is not None and forced is None:
            notes.add(_NO_LATTICE)
        methods = {"lattice": forced} if forced else _methods(task)
        entries.append(_Entry(task, methods, Race(methods, task.shape, purse)))
    measures = _refined(problem, entries, purse)
    if net is None:
        unsolved = all(np.isinf(measure.error).all() for measure in measures.values())
        # Exploring the rest refuses a net with no bound, and names the places that grow.
        markings = (
            int((~explore(program, problem.limits).vanishing).sum()) if unsolved else _markings_seen(entries)
        )
    solution = Solution(measures=measures, markings=markings, notes=tuple(notes))
    if problem.timer_step is None:
        solution = with_simulation(problem, solution)
    return replace(
        solution,
        advice=advice(
            solution.measures,
            problem.tolerance,
            out_of_work=any(entry.race.starved for entry in entries),
            also=["leave --timer-step to the solver"] * (problem.timer_step is not None),
        ),
    )


def _methods(task: Task) -> dict[str, Method]:
    offers = {
        "regenerative": regenerative_method(task),
        "lattice": lattice_method(task),
        "Galerkin": Galerkin(task),
    }
    return {name: method for name, method in offers.items() if method}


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
    return TimedNet(graph) if graph.expanded == graph.size else None


def _markings_seen(entries: list[_Entry]) -> int | None:
    """Of a net that only its timing bounds."""
    seen = [
        method.tangible()
        for entry in entries
        for method in entry.methods.values()
        if isinstance(method, Galerkin | LatticeMethod)
    ]
    return len(set().union(*filter(None, seen))) or None


def _tasks(problem: Problem, program: Program, net: TimedNet | None) -> Iterator[Task]:
    alike: dict[tuple[bool, Expr | None], list[int]] = {}
    for index, query in enumerate(problem.net.queries):
        alike.setdefault((query.over_time, query.condition), []).append(index)
    for (over_time, _), members in alike.items():
        times = problem.times if over_time else None
        yield Task(
            program=program, members=tuple(members), times=times, limits=problem.limits, graph=lambda: net
        )


def _possible(query: Query, found: Estimate) -> Estimate:
    """Moving a probability into [0, 1] only brings it nearer."""
    test = isinstance(query.reward, Apply) and query.reward.op in COMPARISONS
    share = query.kind in ("reached", "eventually") or (query.kind in ("mean", "steady") and test)
    return found._replace(value=found.value.clip(0.0, 1.0)) if share else found


def _refined(problem: Problem, entries: list[_Entry], purse: Allowance) -> dict[str, Estimate]:
    limit = purse.work
    while True:
        by_query = {
            member: Estimate(race.estimate.value[:, column], race.estimate.error[:, column])
            for task, _, race in entries
            for column, member in enumerate(task.members)
        }
        estimates = [_possible(query, by_query[member]) for member, query in enumerate(problem.net.queries)]
        measures = measures_from(problem.net, problem.times, estimates)
        met = within(measures, problem.tolerance)
        if met:
            limit = min(limit, max(_AIMING_WORK * problem.limits.effort, 3 * purse.spent))
        wanted = errors_wanted(problem, estimates, measures, aiming=met)
        if wanted is None:
            return measures
        most, needy = (limit if met else purse.work) - purse.spent, []
        for task, _, race in entries:
            aims = np.column_stack([wanted[member] for member in task.members])
            if race.cost(most) < math.inf and (race.estimate.error > aims).any():
                needy.append((race, aims))
        if not needy:
            return measures
        race, aims = min(needy, key=lambda pair: pair[0].cost(most))
        race.refine(aims, most)
