"""Solving a net that has no bound, by cutting it ever further out.

`statespace.pumps` shows which places are open, and `cutting.cut` holds them back. The solver that is
passed answers the queries on the cut net, and tells how much weight lies near the cut; `cutting.share`
turns that into a term of the error. What no cut can show is read from the net itself: a query that runs
without end is trusted only once the cut lies past every threshold in the transitions, and each open
place is known to drain at all levels beyond it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spn.solvers.arithmetic import excess, measures_from, within
from spn.solvers.contract import Estimate, Problem, Solution
from spn.solvers.transforms.subnets import net_with
from spn.solvers.transforms.truncation.cut import Cut, volume
from spn.solvers.transforms.truncation.far_field import FarField
from spn.solvers.transforms.truncation.search import QUICK, stop_pumps, thorough
from spn.solvers.transforms.truncation.share import Trial, power_of, share
from spn.solvers.transforms.truncation.stability import NoCut, Stability
from spn.solvers.transforms.truncation.weights import Weights, rim_weights
from spn.statespace.program import compile_net
from spn.statespace.pumps import Pump
from spn.support.errors import LimitError
from spn.support.explanation import explained

Solver = Callable[[Problem], Solution]

_CHAIN_MARKINGS, _TIMED_MARKINGS = 2_000_000, 50_000  # of a cut net: about the limit on work, in all rounds
_AIMING = 0.02  # the part of those that an aim is worth, once the tolerance is met
_LEAST_GROWTH = 1.2  # a smaller step shows too little of how the weight falls
_NEGLIGIBLE = 1e-290
_FEW_MARKINGS = 2000
_FLAT = 0.15  # the power at which a doubling takes a tenth off the weight
_HEAVY_FROM = 256  # below this size, a sum of geometric tails can pass for a heavy one


class _Round(NamedTuple):
    """The lists follow the net's queries."""

    own: Solution
    """The cut net's, without the cut's share."""
    measures: dict[str, Estimate]
    trials: list[Trial]
    weights: list[Weights]
    unsettled: list[dict[int, float]]


def solve_truncated(problem: Problem, pump: Pump, solver: Solver) -> Solution:
    cut = Cut(problem.net)
    cut.stop(pump)
    return _Truncation(problem, solver, cut).run()


class _Truncation:
    def __init__(self, problem: Problem, solver: Solver, cut: Cut) -> None:
        self.problem, self.solver, self.cut, self.net = problem, solver, cut, problem.net
        self.timed = bool(compile_net(self.net).timers)
        if self.timed and problem.limits.markings < _FEW_MARKINGS:  # the timing may keep it within the limit
            self.problem = replace(problem, limits=replace(problem.limits, markings=_FEW_MARKINGS))
        self.most = problem.limits.effort * (_TIMED_MARKINGS if self.timed else _CHAIN_MARKINGS)
        self.accuracy = 1e-3 * problem.tolerance.figure  # asked of the weights
        self.powers: list[list[float]] = [[] for _ in self.net.queries]
        self.growth, self.stability = 2.0, self._stability(QUICK)

    def run(self) -> Solution:
        last: _Round | None = None
        while True:
            try:
                with explained(f"cut at {self.cut}"):
                    new = self._round(last)
            except NoCut:
                raise
            except LimitError:
                if self._finds_pumps(thorough(self.problem.limits)):
                    continue
                if last is None:
                    raise
                return self._judged(last, out_of_work=False)
            factors = self._factors(last, new)
            if not factors or not self._grow(new, factors):
                return self._judged(new, out_of_work=bool(factors))
            last = None if self._finds_pumps(QUICK) else new

    def _stability(self, entries: int) -> Stability:
        graph = stop_pumps(self.cut, entries)
        field = FarField(self.net, list(self.cut.sizes), graph)
        return Stability(self.problem, self.solver, self.cut, field, self.most)

    def _finds_pumps(self, entries: int) -> bool:
        known = self.cut.holds
        stop_pumps(self.cut, entries)
        if self.cut.holds != known:
            self.stability = self._stability(QUICK)
        return self.cut.holds != known

    def _round(self, last: _Round | None) -> _Round:
        net, times, sizes = self.net, self.problem.times, self.cut.sizes
        weights = rim_weights(self.problem, self.solver, self.cut, self.accuracy)
        unsettled = [self.stability.unsettled(*pair) for pair in zip(net.queries, weights, strict=True)]
        asked = {f"query {k}": query for k, query in enumerate(net.queries)}
        cut_net = net_with(net, self.cut.structure({**net.measures, **asked}))
        tolerance = self.problem.tolerance.scaled(0.5)
        own = self.solver(replace(self.problem, net=cut_net, tolerance=tolerance))
        trials, estimates = [], []
        for k, (name, query) in enumerate(asked.items()):
            trials.append(Trial(own.measures[name], weights[k].total, max(sizes.values()), self.growth))
            self.powers[k].append(power_of(last and last.trials[k], trials[k]))
            extra = share(query, last and last.trials[k], trials[k], self.stability, times)
            value, error = own.measures[name]
            estimates.append(Estimate(value, error + (math.inf if unsettled[k] else extra)))
        measures = measures_from(net, times, estimates)
        return _Round(own, measures, trials, weights, unsettled)

    def _factors(self, last: _Round | None, new: _Round) -> dict[int, float]:
        """By how much each size should grow; empty if a larger cut is not needed, or would not help."""
        factors: dict[int, float] = {}
        accuracies = []
        for name, measure in new.measures.items():
            over = excess(measure, self.problem.tolerance, aiming=True)
            over = over[measure.error > 1.5 * new.own.measures[name].error].max(initial=0.0)
            for query in self.net.structure.queries_by_measure[name] if over > 1 else ():
                k = self.net.queries.index(query)
                old, trial = last and last.trials[k], new.trials[k]
                if new.unsettled[k]:
                    wanted = new.unsettled[k]
                elif _improvable(old, trial) and not self._hopeless(last, new, k, over):
                    wanted = dict.fromkeys(new.weights[k].heaviest(), _factor(old, trial, over))
                else:
                    continue
                factors |= {place: max(factor, factors.get(place, 1)) for place, factor in wanted.items()}
                weight = min(1.0, float(trial.most[-1]))
                accuracies.append(weight / (20 * over) if over < math.inf else weight * min(weight, 1e-4))
        self.accuracy = max(_NEGLIGIBLE, min([1e-3 * self.problem.tolerance.figure, *accuracies]))
        return factors

    def _hopeless(self, last: _Round | None, new: _Round, k: int, over: float) -> bool:
        """Whether no cut within reach would bring query k's share down by this factor."""
        if last is None:
            return False
        powers, size = self.powers[k], new.trials[k].size
        if powers[-1] < _FLAT:
            missed = not any(within(each.own.measures, self.problem.tolerance) for each in (last, new))
            return missed or self.stability.field.explodes
        # The power keeps rising in a geometric tail, and settles in a heavy one.
        settled = len(powers) >= 4 and size >= _HEAVY_FROM and max(powers[-3:]) < 1.1 * min(powers[-3:])
        return settled and math.log(over) > powers[-1] * math.log(self.most / volume(self.cut.sizes)) / 2

    def _grow(self, new: _Round, factors: dict[int, float]) -> bool:
        most = self.most * (_AIMING if within(new.measures, self.problem.tolerance) else 1)
        room = min(most, self.problem.limits.markings) / (new.own.markings or volume(self.cut.sizes))
        shrink = min(1.0, room / math.prod(factors.values())) ** (1 / len(factors))
        self.growth = shrink * max(factors.values())
        if self.growth < _LEAST_GROWTH:
            return False
        for place, factor in factors.items():
            self.cut.sizes[place] = math.ceil(self.cut.sizes[place] * max(1.0, factor * shrink))
        return True

    def _judged(self, last: _Round, *, out_of_work: bool) -> Solution:
        for name, measure in last.measures.items():
            queries = self.net.structure.queries_by_measure[name]
            unsettled = any(last.unsettled[self.net.queries.index(query)] for query in queries)
            if unsettled or (np.isinf(measure.error) & np.isfinite(last.own.measures[name].error)).any():
                raise self.stability.refusal(name, any(not query.over_time for query in queries))
        return replace(
            last.own,
            measures=last.measures,
            markings=None,
            out_of_work=out_of_work,
        )


def _improvable(old: Trial | None, new: Trial) -> bool:
    """Not once the weight is 0, or stays at the floor that the solver's own error sets."""
    floored = old is not None and not (old.resolved or new.resolved) and new.most[-1] > old.most[-1] / 2
    return bool(new.most[-1] > _NEGLIGIBLE or (old is None and new.most[-1] > 0)) and not floored


def _factor(old: Trial | None, new: Trial, over: float) -> float:
    """What a geometric tail would need to lose so many times its weight, and a little more."""
    fall = power_of(old, new) * math.log(new.growth)
    return min(2.0, max(1.25, 1 + (1 - 1 / new.growth) * math.log(10 * over) / fall)) if fall else 2.0
