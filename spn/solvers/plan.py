"""Choosing the methods for a problem. Each function below is one step, and hands on to the next.

    risk -> servers, delays and speeds -> independent parts -> observers -> truncation -> lumping -> states

The result is a tree of nodes, which `refinement.solved` refines and `--explain` prints. A method that needs
other nets solved, as a quantile or a truncation does, is given the steps after its own for that. Modules
are imported where they are chosen, since each costs start-up time.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from spn.net.flat import FlatNet
from spn.solvers.analysis import facts_of
from spn.solvers.contract import Declined, Method, Problem, Solution
from spn.solvers.refinement import Choice, Instead, Node, Planner, Whole, solver_of
from spn.solvers.transforms.ageing import aged_out, has_speed
from spn.solvers.transforms.dependence import dependence_of
from spn.solvers.transforms.lumping.orbits import by_orbits
from spn.solvers.transforms.lumping.solver import lumped
from spn.solvers.transforms.observers import is_observed, observed, without_idle_discounts
from spn.solvers.transforms.parts import Parts
from spn.solvers.transforms.rewriting import lowered
from spn.statespace.covering import Covering, plainly_bounded, self_covering, thorough


def plan(problem: Problem) -> Node:
    if (net := without_idle_discounts(problem.net)) is not problem.net:
        problem = replace(problem, net=net)
    if all(query.plain or is_observed(query) for query in net.queries):
        return _plain(problem)
    from spn.solvers.transforms.risk.measures import risk

    return Node.of("measures of risk", problem, partial(risk, problem, _plain))


def _plain(problem: Problem) -> Node:
    if problem.method == "simulate":
        return _observers(problem) or Node.of(
            "simulation", problem, partial(Whole, problem, _simulated, repeats=0)
        )
    return _written_out(problem, lowered(problem.net, problem.limits), _parts)


def _written_out(problem: Problem, net: FlatNet, planner: Planner) -> Node:
    if net is problem.net:
        return planner(problem)
    director = Choice if net.places == problem.net.places else Instead
    return Node.of("timers written out", problem, lambda: director(planner(replace(problem, net=net))))


def _observers(problem: Problem) -> Node | None:
    """An observer ties together all that it reads, so it comes only once the parts have been tried apart."""
    if not any(map(is_observed, problem.net.queries)):
        return None
    return Node.of("entries and discounts", problem, partial(observed, problem, plan))


def _simulated(problem: Problem) -> Solution:
    from spn.solvers.simulation.solver import simulate

    return simulate(problem)


def _parts(problem: Problem) -> Node:
    net, dependence = problem.net, dependence_of(problem.net.structure)
    if not net.queries or (dependence.irreducible and dependence.timers):
        return _truncation(problem)
    facts, parts = facts_of(net), Parts(problem, solver_of(states), solver_of(_truncation))
    if facts.small is None:
        facts.small = len(dependence.components) < 2 and bool(parts.home(frozenset(range(dependence.size))))
    if facts.small and not dependence.timers:
        return states(problem)
    if facts.small and all(dependence.timers <= dependence.cone(dependence.seeds(q)) for q in net.queries):
        return _truncation(problem)
    if dependence.irreducible:
        return _truncation(problem)
    from spn.solvers.transforms.apart import apart

    return Node.of("parts", problem, partial(apart, parts, states, _truncation, solver_of(_parts)))


def _truncation(problem: Problem) -> Node:
    if node := _observers(problem):
        return node
    net, facts = problem.net, facts_of(problem.net)
    if plainly_bounded(net):
        return _lumping(problem)
    if not facts.bounded and (covering := self_covering(net)):
        return Node.of("truncation", problem, partial(_truncated, problem, covering))
    facts.bounded = True

    def start() -> Method:
        whole = _lumping(problem)

        def if_too_large() -> Method:
            if not whole.empty or not (covering := self_covering(net, thorough(problem.limits))):
                raise Declined("no place is seen to grow without bound")
            return _truncated(problem, covering)

        return Choice(whole, Node.of("truncation", problem, if_too_large))

    return Node.of("the first that applies", problem, start)


def _truncated(problem: Problem, covering: Covering) -> Method:
    from spn.solvers.transforms.truncation.solver import truncated

    return truncated(problem, covering, solver_of(_lumping))


def _lumping(problem: Problem) -> Node:
    net, facts = lumped(problem)
    if net is problem.net:
        return _orbits(problem)
    smaller = replace(problem, net=net)
    return (
        Node.of("lumping", problem, lambda: Instead(_orbits(smaller)), **facts) if facts else _orbits(smaller)
    )


def _orbits(problem: Problem) -> Node:
    if (found := by_orbits(problem)) is None:
        return states(problem)
    from spn.solvers.ctmc.solver import markov_chain

    smaller = replace(problem, net=found.net)
    chain = partial(Node.of, "Markov chain", smaller, partial(markov_chain, smaller, found.explorer))
    return Node.of("lumping by orbits", problem, lambda: Instead(chain()), **found.facts)


def states(problem: Problem) -> Node:
    """The methods that build the state space of the net as it is."""
    if node := _observers(problem):
        return node
    if not any(t.delay_reads_marking or has_speed(t) for t in problem.net.transitions):
        return _states(problem)

    def start() -> Method:
        return Choice(_written_out(problem, aged_out(problem.net, problem.limits, wholly=True), _states))

    return Node.of("delays and speeds", problem, start)


def _states(problem: Problem) -> Node:
    if problem.net.markovian:
        from spn.solvers.ctmc.solver import markov_chain

        return Node.of("Markov chain", problem, partial(markov_chain, problem))
    from spn.solvers.timers.solver import timers

    return Node.of("general delays", problem, partial(timers, problem))


solve_plain = solver_of(_plain)
