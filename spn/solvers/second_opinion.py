"""Simulation as a contestant: a check on errors that are only estimated, and the answer of last resort.

It runs the net as written, from a fixed seed, so it shares no reduction and no discretization with the
numerical methods. Its 95% intervals are widened to five standard errors.

1. A *quick* simulation, which takes about as long as the estimates did at most, makes plain runs only. It can
   miss a rare event, so it never gives a value or widens an error. It only raises a suspicion.
2. A *thorough* one follows if the quick one contradicts the numerical result, or if that result is too
   rough to be of use. It reaches rare events by splitting, and its estimate is reconciled with the
   numerical one.
3. While the two contradict each other, the numerical methods go on. If they cannot settle it, the error
   covers both.

While a method is untried or a number has no estimate, the numerical methods may use the whole budget, since a
first estimate is often a good one. If they then stay behind what simulation can do, they get half. Simulation
gets as much work again, so its error is within 2.5 * sqrt(2) = 3.5 times that of a 95% interval from all the
work.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from spn.net.expressions import Query
from spn.solvers.contract import Contest, Estimate, Problem, Solution
from spn.solvers.numerics.budget import Budget
from spn.solvers.plan import plan
from spn.solvers.refinement import (
    Choice,
    Node,
    Race,
    contradict,
    measure_slices,
    reconciled,
    solved,
    unknown,
)
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.parts import FIRST_LOOK
from spn.statespace.program import compile_net
from spn.statespace.reachability import explore
from spn.support.arrays import Bools, Floats
from spn.support.errors import LimitError, SpnError, listing
from spn.support.explanation import explain, explained
from spn.support.limits import Limits

WIDENING = 2.5  # from a 95% interval to five standard errors
_ROUGH = Tolerance(5e-3)  # what a short simulation gives
_RARE = 0.1  # the relative error that splitting soon gives, however small the value
_LEAST_QUICK, _USUAL_QUICK, _QUICK_SHARE = 5e6, 5e7, 0.02
_QUICK_PRICE = 5  # so few runs take that much longer for their work, as they have one core and their set-up
_LEAST_THOROUGH, _LEAST_ANSWER = 3e8, 3e9
_PATIENCE = 0.5
_WORTH = 1.5  # a smaller gain does not pay for as much work again


def solve_checked(problem: Problem, checking: float = 1.0) -> tuple[Solution, list[str]]:
    """With the measures that simulation had to answer.

    `checking` is this solve's share of one quick simulation; a study divides that among its points.
    """
    try:
        if problem.method == "simulate":
            return solved(problem, plan(problem)), []
        root = Node.of("solve", problem, partial(SecondOpinion, problem, checking))
        solution = solved(problem, root)
    except SpnError as error:
        if not isinstance(error, LimitError) and problem.method != "simulate":
            # Where the whole net soon shows the same, its message has the whole marking.
            with suppress(LimitError):
                explore(compile_net(problem.net), problem.limits, most=FIRST_LOOK)
        raise
    assert isinstance(root.method, SecondOpinion)
    declined = (node for node in root.below() if node.declined) if root.empty else ()
    notes = *solution.notes, *dict.fromkeys(f"{n.step.name} declined, since {n.reason}" for n in declined)
    return replace(solution, notes=tuple(notes)), root.method.simulated


class SecondOpinion(Race):
    """The numerical plan for a problem, and the simulation of it."""

    def __init__(self, problem: Problem, checking: float) -> None:
        self._problem, self._checking = problem, checking
        self._named = problem.method != "auto" or problem.timer_step is not None
        self._numerical = Node.of("numerical methods", problem, lambda: Choice(plan(problem)))
        super().__init__(self._numerical)
        self._quick: Estimate | None = None
        self._thorough: Estimate | None = None
        self._quick_work = self._thorough_work = 0.0
        self._due: tuple[Contest, Bools] | None = None
        self.pending = True
        self.simulated: list[str] = []
        """The measures that have some value from simulation."""

    def forecast(self, wanted: Floats) -> float:
        cost = self._numerical.forecast(self.asked_of(self._numerical, wanted))
        stalled = cost > self._patience()
        self._due = self._simulation_due(stalled=stalled)
        # A simulation is due whatever is left of the budget.
        return 0.0 if self._due else math.inf if stalled else cost

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        if self._due is None:
            self.give(self._numerical, wanted, budget, self._patience())
        elif self._due[0].thorough:
            self._thorough, self._thorough_work = self._simulation(*self._due), self._due[0].work
        else:
            self._quick = self._simulation(*self._due)
        if self._thorough is not None:
            self._reconcile(self._thorough)
        return self.estimate

    def _patience(self) -> float:
        """The work that the numerical methods may still have."""
        budget, own = self._problem.budget, self._numerical.estimate
        if not budget.unproven:
            return budget.unspent
        behind = self._rough() & np.isfinite(own.error) & (not self._named)
        if self._quick is not None:
            behind &= self._quick.error < np.abs(self._quick.value) / 2
        behind |= self._lacks_a_digit() & np.isfinite(own.error) & (not self._named)
        untried = (node.next_cost <= budget.unspent and not node.turns for node in self._numerical.below())
        if (behind.any() and not any(untried)) or (
            self._thorough is not None and contradict(own, self._thorough).any()
        ):
            return min(budget.unspent, _PATIENCE * budget.ceiling - budget.used)
        return budget.unspent

    def _may_answer(self) -> bool:
        """Not for a method that the user named, and not past a limit that the user lowered."""
        limits = self._problem.limits
        lowered = limits.markings < Limits.markings or limits.memory_gb < Limits.memory_gb
        return not (self._named or (lowered and self._numerical.refusal()))

    def _rough(self) -> Bools:
        value, error = self._numerical.estimate
        return (error > _ROUGH.allowed(value)) & (error > self._problem.tolerance.allowed(value))

    def _lacks_a_digit(self) -> Bools:
        """Not where proven methods have run to their end, since only rounding is then left."""
        (value, error), nodes = self._numerical.estimate, self._numerical.below()
        short = bool(self._problem.budget.unproven) or any(node.starved or node.declined for node in nodes)
        return (error > _RARE * np.abs(value)) & (error > self._problem.tolerance.allowed(value)) & short

    def _simulation_due(self, *, stalled: bool) -> tuple[Contest, Bools] | None:
        """Its terms, and the numbers that it is for."""
        problem, own = self._problem, self._numerical.estimate
        budget, effort = problem.budget, problem.limits.effort
        if budget.runs_mislead or not stalled or (budget.aiming and not (budget.unproven and self._checking)):
            return None
        if self._numerical.refusal() and not self._may_answer():
            return None
        if self._quick is None:
            asked = self._numerical.estimated() | (self._rough() & self._may_answer())
            work = max(
                _LEAST_QUICK,
                min(budget.unproven / _QUICK_PRICE, _USUAL_QUICK + _QUICK_SHARE * budget.unproven),
            )
            share = self._checking if budget.aiming else 1.0
            return (Contest(share * work, thorough=False), asked) if asked.any() else None
        asked, work = (
            contradict(own, self._thorough or self._quick),
            max(_LEAST_THOROUGH, 8 * self._quick_work),
        )
        if self._may_answer():
            answer = max(_LEAST_ANSWER * effort, budget.used)
            reach = self._quick.error * math.sqrt(self._quick_work / answer)
            better = np.where(np.isinf(reach), self._rough(), own.error > _WORTH * reach)
            better |= self._lacks_a_digit()
            if (better := better & (own.error > problem.tolerance.allowed(own.value))).any():
                asked, work = asked | better, max(work, answer)
        return (
            (Contest(work, thorough=True), asked) if asked.any() and work > 2 * self._thorough_work else None
        )

    def _simulation(self, contest: Contest, asked: Bools) -> Estimate:
        """A kind of measure that cannot be simulated does not keep the others from it."""
        problem, found = self._problem, unknown(len(asked))
        if not contest.thorough:
            self._quick_work = contest.work
        slices, groups = measure_slices(problem), dict[object, list[str]]()
        for name, at in slices.items():
            if asked[at].any():
                queries = problem.net.structure.queries_by_measure[name]
                groups.setdefault(frozenset(map(_kind_of_run, queries)), []).append(name)
        terms = replace(
            problem,
            method="simulate",
            seed=problem.seed or 0,
            tolerance=replace(problem.tolerance, aim=_RARE if problem.tolerance.aim else 0.0).scaled(
                1 / WIDENING
            ),
            contest=contest._replace(work=contest.work / len(groups)),
        )
        with explained(
            f"{'thorough' if contest.thorough else 'quick'} simulation", work=contest.work
        ) as facts:
            for names in groups.values():
                own = terms.afresh(net=problem.net.keeping(names))
                try:
                    measures = solved(own, plan(own)).measures
                except SpnError as refusal:
                    if self._numerical.empty and contest.thorough and not isinstance(refusal, LimitError):
                        raise
                    explain(f"declined, since {refusal.message}")
                    continue
                for name, (value, error) in measures.items():
                    found.value[slices[name]] = value
                    found.error[slices[name]] = np.where(np.isnan(error), np.inf, WIDENING * error)
            if contradict(self._numerical.estimate, found).any():
                facts["outcome"] = "contradicts the numerical result"
        return found

    def _reconcile(self, simulated: Estimate) -> None:
        own, slices = self._numerical.estimate, measure_slices(self._problem)
        clash = contradict(own, simulated)
        # A value of unknown worth is no answer, and a method that the user named is never replaced.
        simulated = simulated._replace(value=np.where(np.isinf(simulated.error), np.nan, simulated.value))
        self.estimate = reconciled([own, simulated], keep_first=not self._may_answer())
        taken = (self.estimate.value == simulated.value) & (simulated.error < own.error)
        self.simulated = [name for name, at in slices.items() if taken[at].any()]
        disputed = [f"`{name}`" for name, at in slices.items() if clash[at].any()]
        self.notes = []
        if self.simulated:
            declined = (node.reason for node in self._numerical.heeded() if node.declined)
            refusal = self._numerical.refusal()
            reason = refusal.message if refusal else next(declined, "no numerical method came close enough")
            names = listing([f"`{name}`" for name in self.simulated])
            self.notes.append(f"{names} had to be simulated, with five standard errors, since {reason}")
        if disputed:
            self.notes.append(
                f"simulation contradicts the numerical value of {listing(disputed)}; the error covers both"
            )


def _kind_of_run(query: Query) -> object:
    """Queries of one kind are read off the same runs."""
    if not query.plain:
        return id(query)
    return "over time" if query.over_time else "long run" if query.condition is None else query.condition
