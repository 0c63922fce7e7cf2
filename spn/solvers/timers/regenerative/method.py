"""The ways to solve a net with one timer at a time. Each is a contestant of its own."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from spn.solvers.contract import Declined, Estimate, Method
from spn.solvers.numerics.budget import Budget
from spn.solvers.timers.contract import Task
from spn.solvers.timers.regenerative.calendar import Calendar
from spn.solvers.timers.regenerative.delay_equations import DelayEquations
from spn.solvers.timers.regenerative.iteration import Iteration, Start, iteration_cost
from spn.solvers.timers.regenerative.long_run import LongRun, Means, embedded_cost, embedded_means
from spn.solvers.timers.regenerative.process import Horizon, OverTime, Process, pose
from spn.solvers.timers.regenerative.renewal import RenewalMethod
from spn.support.arrays import Floats, Ints

# For iteration: the share of the jumps to leave out, and the relative error to try for.
_LEVELS = ((1e-12, 1e-7), (1e-20, 1e-9), (1e-40, 1e-14))
_SMALL_WORK = 1e8  # where elimination takes less, even a forecast of iteration would cost as much


def regenerative_methods(task: Task) -> dict[str, Callable[[], Method]]:
    """By name, what makes each method or raises `Declined`."""
    if (times := task.times) is None:
        long_run = cache(lambda: LongRun(pose(task), task.queries))
        return {
            "embedded chain by elimination": lambda: _eliminating(task, long_run()),
            "embedded chain by iteration": lambda: _iterating(long_run()),
        }
    curves = cache(lambda: OverTime(pose(task), task.queries, times))
    return {
        "calendar": lambda: _fixed_delays(Calendar, curves()),
        "delay equations": lambda: _fixed_delays(DelayEquations, curves()),
        "renewal equations": lambda: RenewalMethod(curves()),
    }


class _Stage(NamedTuple):
    cost: float
    solve: Callable[[Budget], Estimate]


class _Stages(Method):
    """A method with a fixed list of ever more thorough solves."""

    def __init__(self, stages: Iterable[_Stage], process: Process) -> None:
        self._waiting, self._best = list(stages), Estimate(np.zeros(()), np.full((), math.inf))
        self._pace = 1.0  # what the last stage took of its forecast
        self.proven = not any(law.pieces for law in process.laws)  # the fit of a density is only sampled

    def forecast(self, wanted: Floats) -> float:
        return self._pace * self._waiting[0].cost if self._waiting and self._best.error.any() else math.inf

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        with np.errstate(all="ignore"):
            found = self._waiting[0].solve(budget)
        self._pace = budget.spent / max(self._waiting.pop(0).cost, 1.0)
        better = found.error < self._best.error
        self._best = Estimate(*(np.where(better, *pair) for pair in zip(found, self._best, strict=True)))
        return self._best


def _eliminating(task: Task, problem: LongRun) -> Method:
    def solve(budget: Budget) -> Estimate:
        return problem.solve(partial(embedded_means, budget=budget))

    if (cost := 1e6 + sum(map(embedded_cost, problem.parts()))) == math.inf:
        raise Declined("a timer runs in too many markings")
    return _Stages([_Stage(cost, solve)], problem.process)


def _iterating(problem: LongRun) -> Method:
    small = sum(map(embedded_cost, problem.parts())) < _SMALL_WORK
    starts: dict[int, Start] = {}

    def solve(tail: float, aim: float, budget: Budget) -> Estimate:
        def means(process: Process, classes: Ints) -> Means:
            start = starts.setdefault(id(process.keep), Start())
            return Iteration(process, classes, tail, start, budget).means(aim)

        return problem.solve(means)

    def cost(tail: float) -> float:
        return _SMALL_WORK if small else 1e7 + sum(iteration_cost(part, tail) for part in problem.parts())

    return _Stages((_Stage(cost(tail), partial(solve, tail, aim)) for tail, aim in _LEVELS), problem.process)


def _fixed_delays(form: type[Calendar | DelayEquations], problem: OverTime) -> Method:
    def solve(horizon: Horizon, equations: Calendar | DelayEquations, budget: Budget) -> Estimate:
        return problem.solve(horizon, equations.curves(budget))

    if any(law.pieces for law, _ in problem.whole.process.blocks):
        raise Declined("a delay has a density")
    forms = ((horizon, form(horizon)) for horizon in problem.projections())
    return _Stages(
        (_Stage(own.cost(), partial(solve, horizon, own)) for horizon, own in forms), problem.whole.process
    )
