"""Exact reductions of a net, made before any state space is built, and the cutting of a net with no bound."""

from collections.abc import Callable
from functools import partial

from spn.solvers.contract import Problem, Solution
from spn.solvers.transforms.lumping.solver import solve_counted
from spn.solvers.transforms.pipeline import solve_apart
from spn.solvers.transforms.truncation.solver import solve_truncated


def solve_reduced(problem: Problem, solver: Callable[[Problem], Solution]) -> Solution:
    counting = partial(solve_counted, solver=solver)
    return solve_apart(problem, solver, partial(solve_truncated, solver=counting))
