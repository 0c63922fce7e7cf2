"""Answering each query that is not plain, and the measures that are arithmetic on them."""

from __future__ import annotations

import math
import secrets
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spn.net.expressions import ONE, Query
from spn.net.text import number_text
from spn.solvers.advice import advice
from spn.solvers.arithmetic import errors_wanted, measures_from, within
from spn.solvers.contract import Estimate, Problem, Solution
from spn.solvers.timers.fallback import ROUGH, WIDENING
from spn.solvers.tolerance import SMALLEST_TOL, Tolerance
from spn.solvers.transforms.rewriting.editor import Editor
from spn.solvers.transforms.rewriting.lowering import markings_of, with_enough_servers
from spn.solvers.transforms.risk.asking import Asker, OutOfNumericalReach
from spn.solvers.transforms.risk.distribution import Distribution
from spn.solvers.transforms.risk.paths import firings_until, has_atoms, until
from spn.solvers.transforms.risk.quantiles import quantile
from spn.solvers.transforms.risk.rewards import distribution_of
from spn.solvers.transforms.risk.variance import variance
from spn.support.errors import LimitError, SpnError
from spn.support.explanation import explained

_ROUNDS = 3


def solve_with_risk(problem: Problem, solver: Callable[[Problem], Solution], method: str) -> Solution:
    """`solver` answers plain queries."""
    notes = []
    if method == "simulate" and problem.seed is None:
        problem = replace(problem, seed=secrets.randbelow(10**9))
        notes.append(f"the seed was {problem.seed}; give it with --seed to repeat this result")
    whole, by_measure = problem.net, problem.net.structure.queries_by_measure
    plain = [name for name in whole.measures if all(query.plain for query in by_measure[name])]
    problem = replace(problem, net=whole.keeping([name for name in whole.measures if name not in plain]))
    net, answers = problem.net, _Answers(Asker(problem, solver, method, notes=notes))
    estimates = [answers.of(query, problem.tolerance) for query in net.queries]
    for _ in range(_ROUNDS):
        measures = measures_from(net, problem.times, estimates)
        wanted = errors_wanted(problem, estimates, measures, aiming=False)
        for k, query in enumerate(net.queries if wanted else ()):
            (value, error), aim = estimates[k], (wanted or [])[k]
            # One that missed its own tolerance would miss a tighter one.
            if (error > aim).any() and within({"": estimates[k]}, answers.asked[query]):
                tol = float(np.nanmin(aim / np.maximum(1.0, np.nan_to_num(np.abs(value), posinf=1.0))))
                estimates[k] = answers.of(query, Tolerance(max(tol, SMALLEST_TOL)))
    measures = measures_from(net, problem.times, estimates)
    remedy = advice(measures, problem.tolerance, out_of_work=True, simulation=method != "simulate")
    if plain:
        own = solver(replace(problem, net=whole.keeping(plain)))
    else:
        own = Solution(
            measures={}, markings=None if method == "simulate" else markings_of(net, problem.limits)
        )
    notes = [*own.notes, *notes]
    return replace(
        own, measures=own.measures | measures, advice=own.advice or remedy, notes=tuple(dict.fromkeys(notes))
    )


class _Answers:
    def __init__(self, asker: Asker) -> None:
        self._asker = asker
        self._laws: dict[tuple[Query, bool], Distribution] = {}
        self.asked: dict[Query, Tolerance] = {}

    def of(self, query: Query, tolerance: Tolerance) -> Estimate:
        net, self.asked[query] = self._asker.net, tolerance
        name = next(name for name in net.measures if query in net.structure.queries_by_measure[name])
        asker = replace(self._asker, name=name)
        with explained(f"measure {name}"):
            if query.plain:
                return asker.ask(None, query, tolerance)
            if query.quantity is None:
                return (until if query.holding else firings_until)(asker, query, tolerance)
            level = _level(asker, query)
            if asker.method == "simulate" and (query.kind in Query.KINDS or query.quantity.reward):
                return _simulated(asker.problem, name, query, level, tolerance)
            return self._numerical_or_simulated(asker, query, level, tolerance)

    def _numerical_or_simulated(
        self, asker: Asker, query: Query, level: float, tolerance: Tolerance
    ) -> Estimate:
        rough, found = Tolerance(max(tolerance.figure, WIDENING * ROUGH)), None
        try:
            found = self._numerical(asker, query, level, tolerance)
            if asker.method == "simulate" or within({"": found}, rough):
                return found
            reason = "no resolution within reach is fine enough"
        except OutOfNumericalReach as fault:
            reason = str(fault)
        except LimitError:
            if asker.method == "simulate":
                raise
            reason = "the net is too large"
        brief = replace(
            asker.problem,
            seed=0,
            limits=replace(asker.problem.limits, effort=asker.problem.limits.effort / 6),
        )
        try:
            value, error = _simulated(brief, asker.name, query, level, rough.scaled(1 / WIDENING))
        except SpnError:
            if found is None:
                raise
            return found
        better = np.ones(len(value), np.bool_) if found is None else ~(found.error <= WIDENING * error)
        if better.any():
            asker.notes.append(f"`{asker.name}` was simulated, with five standard errors, since {reason}")
        own = found or Estimate(value, error)
        return Estimate(np.where(better, value, own.value), np.where(better, WIDENING * error, own.error))

    def _numerical(self, asker: Asker, query: Query, level: float, tolerance: Tolerance) -> Estimate:
        assert query.quantity is not None
        if query.kind == "variance":
            return variance(asker, query.quantity, tolerance)
        key = query.quantity, query.kind != "quantile"
        if key not in self._laws:
            self._laws[key] = distribution_of(asker, query.quantity, one_level=key[1])
        law = self._laws[key]
        if query.kind != "quantile":
            value, error = law.chance(query.kind, np.full((len(law.low), 1), level), tolerance)
            return Estimate(value[:, 0], error[:, 0])
        if query.over_time or (law.low == law.high).all():
            return quantile(law, level, law.high - law.low, tolerance, jumps=has_atoms(asker.net))
        scale = typical_size(asker, query.quantity)
        if scale == math.inf:
            if endless := _endless(law, level):
                return endless
            scale = 1.0
        return quantile(law, level, np.array([scale or 1.0]), tolerance, jumps=has_atoms(asker.net))


def typical_size(asker: Asker, quantity: Query) -> float:
    return abs(float(asker.ask(None, quantity, Tolerance(rtol=0.2)).value[-1]))


def _endless(law: Distribution, p: float) -> Estimate | None:
    """An infinite quantile, if too few runs have a finite value."""
    sign = 1.0 if law.high[0] == math.inf else -1.0
    value, error = law.chance("<" if sign > 0 else "<=", np.array([[sign * math.inf]]), Tolerance(1e-6))
    endless = (value + error < p) if sign > 0 else (value - error >= p)
    return Estimate(np.array([sign * math.inf]), np.zeros(1)) if endless.all() else None


def _level(asker: Asker, query: Query) -> float:
    level = asker.net.value(query.level or ONE)
    if query.kind == "quantile" and not 0 < level < 1:
        hint = f"; for {level:g}% write {level / 100:g}" if 1 < level < 100 else ""
        raise SpnError(
            f"a quantile needs a probability between 0 and 1, not {number_text(level)}{hint}", query.location
        )
    if math.isnan(level):
        raise SpnError(
            f"`{asker.name}` compares with an undefined value (as 0/0 is); mend it", query.location
        )
    return level


def _simulated(problem: Problem, name: str, query: Query, level: float, tolerance: Tolerance) -> Estimate:
    from spn.solvers.simulation.samples import sampled, statistic_of

    assert query.quantity is not None
    return with_enough_servers(
        Editor(problem.net).built({name: query.quantity}),
        lambda net: sampled(replace(problem, net=net, tolerance=tolerance), statistic_of(query, level)),
    )
