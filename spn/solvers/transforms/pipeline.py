"""Whether a net is worth taking apart, and its solution if it is."""

from __future__ import annotations

from collections.abc import Hashable
from weakref import WeakKeyDictionary

from spn.net.flat import FlatNet, Structure
from spn.solvers.advice import advice
from spn.solvers.contract import Problem, Solution
from spn.solvers.transforms.census import check_parts, markings
from spn.solvers.transforms.dependence import Dependence, dependence_of
from spn.solvers.transforms.parts import Parts, Solver
from spn.support.errors import LimitError, SpnError

_SHAPES_KEPT = 64


def solve_apart(problem: Problem, solver: Solver, for_large: Solver | None = None) -> Solution:
    """`for_large` solves the parts that are not known to be small chains."""
    net, dependence, for_large = problem.net, dependence_of(problem.net.structure), for_large or solver
    if not net.queries or (dependence.irreducible and dependence.timers):
        return for_large(problem)
    if _shape(net, dependence) in _small.get(net.structure, ()):
        return solver(problem)
    parts = Parts(problem, solver, for_large)
    try:
        return _solve(parts)
    except LimitError:
        raise
    except SpnError:
        # Where the whole net soon shows the fault too, its message has the whole marking.
        parts.graph(frozenset(range(dependence.size)))
        raise


def _solve(parts: Parts) -> Solution:
    problem, net, dependence = parts.problem, parts.net, parts.dependence
    if (
        len(dependence.components) < 2
        and all(
            dependence.timers <= dependence.cone(dependence.seeds(q))
            for q in net.queries
            if dependence.timers
        )
        and parts.home(frozenset(range(dependence.size)))
    ):
        if dependence.timers:
            return parts.for_large(problem)
        known = _small.setdefault(net.structure, set())
        if len(known) >= _SHAPES_KEPT:
            known.clear()
        known.add(_shape(net, dependence))
        return parts.solver(problem)
    if dependence.irreducible:
        return parts.for_large(problem)
    from spn.solvers.transforms.plan import Plan  # a net that stays whole is spared the import

    check_parts(parts)
    plan = Plan(parts, lambda part: solve_apart(part, parts.solver, parts.for_large))
    measures = plan.measures()
    remedy = plan.advice() or advice(measures, problem.tolerance, out_of_work=False)
    return Solution(measures=measures, markings=markings(parts), advice=remedy, notes=plan.notes())


def _shape(net: FlatNet, dependence: Dependence) -> Hashable:
    """Values of the parameters that agree in this give one reachability graph."""
    switches = (net.value(intensity) > 0 for intensity in dependence.switches)
    return net.initial, *switches, *(net.parameters[name] for name in dependence.shaping)


_small: WeakKeyDictionary[Structure, set[Hashable]] = WeakKeyDictionary()
"""The shapes with which a net was found to be one small chain, so that a sweep need not look again."""
