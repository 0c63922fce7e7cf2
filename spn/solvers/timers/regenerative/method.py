"""Where the regenerative formulas apply, and which of their forms to try next."""

from __future__ import annotations

import math
from bisect import insort
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from spn.solvers.contract import Estimate, Method
from spn.solvers.numerics.budget import Allowance, OutOfReach
from spn.solvers.timers.contract import Task
from spn.solvers.timers.regenerative.calendar import Calendar, on_a_calendar
from spn.solvers.timers.regenerative.delay_equations import DelayEquations
from spn.solvers.timers.regenerative.iteration import Iteration, Start, iteration_cost
from spn.solvers.timers.regenerative.long_run import LongRun, Means, embedded_cost, embedded_means
from spn.solvers.timers.regenerative.over_time import Horizon, OverTime
from spn.solvers.timers.regenerative.process import Posed, Process, one_at_a_time, pose
from spn.solvers.timers.regenerative.refinement import Refinement
from spn.support.arrays import Floats, Ints

# For iteration: the share of the jumps to leave out, and the relative error to try for.
_LEVELS = ((1e-12, 1e-7), (1e-20, 1e-9), (1e-40, 1e-14))


class _Attempt(NamedTuple):
    cost: float
    run: Callable[[Allowance], Estimate]
    last: bool = False
    """Whether the others cannot do better, if this one succeeds."""


class _Attempts(Method):
    """Runs the cheapest attempt that is left, and keeps the best of each number."""

    def __init__(self, task: Task, attempts: list[_Attempt]) -> None:
        self._waiting = sorted(attempts, key=attrgetter("cost"))
        self._best = Estimate(np.zeros(task.shape), np.full(task.shape, math.inf))

    def forecast(self, wanted: Floats) -> float:
        return self._waiting[0].cost if self._waiting and self._best.error.any() else math.inf

    def refine(self, wanted: Floats, allowance: Allowance) -> Estimate:
        if self.forecast(wanted) == math.inf:
            return self._best
        attempt, work = self._waiting.pop(0), allowance.left
        try:
            with np.errstate(all="ignore"):
                found = attempt.run(allowance)
        except OutOfReach:
            if allowance.most_held > allowance.memory_bytes:
                return self._best  # another attempt may need less memory
            insort(self._waiting, attempt._replace(cost=max(attempt.cost, work)), key=attrgetter("cost"))
            raise
        if attempt.last and np.isfinite(found.error).all():
            self._waiting.clear()
        self._best = Estimate(*np.where(found.error < self._best.error, found, self._best))
        return self._best


def regenerative_method(task: Task) -> Method | None:
    """None unless at most one timer runs at a time, and never pauses."""
    net = task.graph()
    if net is None or not one_at_a_time(net) or (posed := pose(task, net)) is None:
        return None
    if task.times is not None and any(law.pieces for law in posed.process.laws):
        return Refinement(OverTime(posed, task.queries, task.times))
    attempts = _long_run(task, posed) if task.times is None else _over_time(task, posed, task.times)
    return _Attempts(task, attempts) if attempts else None


def _long_run(task: Task, posed: Posed) -> list[_Attempt]:
    endless = sum(law.excess(0.0) == math.inf for law in posed.process.laws)
    if endless > 1 and posed.stop is None:
        return []  # the shares of two infinite means depend on their tails
    problem = LongRun(posed, task.queries)
    parts = problem.parts()
    starts: dict[int, Start] = {}

    def direct(allowance: Allowance) -> Estimate:
        return problem.solve(partial(embedded_means, allowance=allowance, limits=task.limits))

    def iterated(tail: float, aim: float, allowance: Allowance) -> Estimate:
        def means(process: Process, classes: Ints) -> Means:
            start = starts.setdefault(id(process.keep), Start())
            return Iteration(process, classes, tail, start, allowance).means(aim)

        return problem.solve(means)

    attempts = [_Attempt(1e6 + sum(map(embedded_cost, parts)), direct, last=True)]
    if attempts[0].cost > 1e8:
        for tail, aim in _LEVELS:
            cost = sum(iteration_cost(part, tail) for part in parts)
            attempts.append(_Attempt(cost, partial(iterated, tail, aim)))
    return attempts


def _over_time(task: Task, posed: Posed, times: Floats) -> list[_Attempt]:
    problem, attempts = OverTime(posed, task.queries, times), []

    def solved(horizon: Horizon, form: Calendar | DelayEquations, allowance: Allowance) -> Estimate:
        return problem.solve(horizon, form.curves(allowance))

    for horizon in problem.projections():
        forms: list[Calendar | DelayEquations] = [DelayEquations(horizon)]
        if on_a_calendar(horizon.process):
            forms.append(Calendar(horizon))
        for form in forms:
            last = horizon is problem.whole and form is forms[-1]
            attempts.append(_Attempt(form.cost(), partial(solved, horizon, form), last))
    return attempts
