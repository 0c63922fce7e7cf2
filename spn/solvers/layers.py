"""Which solver a net gets, and what lies around it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from importlib import import_module

from spn.net.flat import FlatNet
from spn.solvers.contract import Problem, Solution
from spn.solvers.transforms.reduced import solve_reduced
from spn.solvers.transforms.rewriting import lowered, solve_lowered

# A method's module, its function there and its default tolerance. It is imported when it is chosen.
METHODS = {
    "ctmc": ("spn.solvers.ctmc.solver", "solve_ctmc", 1e-8),
    "timers": ("spn.solvers.timers", "solve_timers", 1e-5),
    "simulate": ("spn.solvers.simulation", "simulate", math.inf),
}


def solve_problem(problem: Problem, method: str) -> Solution:
    """The layers around a solver, from the outside in: risk, `servers` and `first`, and reductions."""
    if not all(query.plain for query in problem.net.queries):
        from spn.solvers.ctmc.solver import markovian_program
        from spn.solvers.transforms.risk import solve_with_risk

        if method == "ctmc":
            markovian_program(lowered(problem.net, problem.limits))  # refuses a general delay
        return solve_with_risk(problem, partial(solve_plain, method=method, adapt=True), method)
    return solve_plain(problem, method)


def solve_plain(problem: Problem, method: str, *, adapt: bool = False) -> Solution:
    """With `adapt`, a chain may have got a timer for a measure."""
    module, function, _ = METHODS[method_for(problem.net, "auto") if adapt and method == "ctmc" else method]
    solver: Callable[[Problem], Solution] = getattr(import_module(module), function)
    simulating = method == "simulate"
    return solve_lowered(
        problem, solver if simulating else partial(solve_reduced, solver=solver), simulating=simulating
    )


def method_for(net: FlatNet, method: str) -> str:
    if method != "auto":
        return method
    return "timers" if any(delay.kind != "exponential" for delay in net.all_delays) else "ctmc"
