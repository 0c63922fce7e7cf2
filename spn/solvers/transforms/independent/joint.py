"""Which queries follow from the marginals of independent parts, and how.

At one time the parts are independent, so any mean does. Long-run averages multiply only if all parts but
one converge. A first passage needs more than marginals, except in two cases: a condition that stays true
has been reached exactly when it holds, and the first of independent events has come unless none has.
Others are solved on the parts together, stopped at the condition, or lie between the bounds for rare events.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import compress
from typing import Protocol

import numpy as np

from spn.net.expressions import ZERO, Apply, Expr, Query
from spn.solvers.contract import Estimate
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.independent.coincidences import Coincidence
from spn.solvers.transforms.independent.diagram import diagram_of
from spn.solvers.transforms.independent.factors import Factor, Product, independent_groups, product_of
from spn.solvers.transforms.independent.first_passage import FirstPassage
from spn.solvers.transforms.independent.integrals import Accumulated
from spn.solvers.transforms.independent.period_average import PeriodAverage
from spn.solvers.transforms.independent.stopping import Stopped, is_quick_together, is_worth_stopping
from spn.solvers.transforms.independent.terms import Call, Inseparable, Leaf, alternatives, truth
from spn.solvers.transforms.parts import SMALL, Parts, Solver
from spn.support.arrays import Bools


class Joint(Protocol):
    @property
    def method(self) -> str:
        """Its name, for `--explain`."""

    def estimate(self, tolerance: Tolerance) -> Estimate:
        """With a true error, whether or not it meets the tolerance. May raise `Inseparable`."""


def joint_for(query: Query, measure: str, parts: Parts, again: Solver) -> Joint | None:
    """None, or `Inseparable`, where the parts must be solved together. `again` reduces a part in turn."""
    dependence = parts.dependence
    seeds = dependence.seeds(query)
    if len(seeds) < 2 or query.transition is not None:
        return None
    if parts.home(cone := dependence.cone(seeds)) and len(cone & dependence.timers) < 2:
        return None
    if query.condition is not None:
        return _passage(query, measure, parts, again)
    assert query.reward is not None
    if not (product := product_of(query.reward, measure, parts)):
        return None
    if query.kind == "accumulated":
        return Accumulated(product, parts.problem.times) if parts.problem.times[-1] else _Known(0.0)
    if query.kind == "steady" and sum(not factor.converges for factor in product.factors) > 1:
        return PeriodAverage(product)
    return _AtOnce(product, query.kind)


@dataclass(frozen=True)
class _AtOnce:
    product: Product
    kind: str
    method = "decision diagram"

    def estimate(self, tolerance: Tolerance) -> Estimate:
        return self.product.diagram.mean(
            self.product.marginals(self.kind, self.product.shared_out(tolerance))
        )


@dataclass(frozen=True)
class _Known:
    value: float
    method = "known at once"

    def estimate(self, tolerance: Tolerance) -> Estimate:
        return Estimate(np.array([self.value]), np.zeros(1))


@dataclass(frozen=True)
class _MeanTime:
    """Infinite if the condition may never hold; `waiting` is 1 until it does."""

    waiting: Product
    passage: FirstPassage | None
    method = FirstPassage.method

    def estimate(self, tolerance: Tolerance) -> Estimate:
        try:
            if self.passage:
                return self.passage.estimate(tolerance)
        except Inseparable:
            pass
        never = _AtOnce(self.waiting, "steady").estimate(Tolerance(rtol=1e-3))
        if never.value[0] > never.error[0]:
            return _Known(math.inf).estimate(tolerance)
        raise Inseparable


def _passage(query: Query, measure: str, parts: Parts, again: Solver) -> Joint | None:
    assert query.condition is not None
    condition = truth(query.condition)
    if query.reward is not None:
        return _until(query.reward, condition, measure, parts)
    product = _first_of(alternatives(condition), measure, parts, again)
    if product is None and (product := product_of(condition, measure, parts)) and not _stays_true(product):
        if not (first := _first_of(_each_enough(product), measure, parts, again)):
            return _of_repairable_parts(query, product)
        product = first
    if product is None:
        return None
    if query.kind != "time_to":
        return _AtOnce(product, "mean" if query.over_time else "steady")
    waiting = replace(product, diagram=replace(product.diagram, values=1 - product.diagram.values))
    return _MeanTime(waiting, _first_passage(waiting, falling=True))


def _of_repairable_parts(query: Query, product: Product) -> Joint | None:
    if not any(factor.nodes & product.parts.dependence.timers for factor in product.factors):
        if is_quick_together(product):
            return None
        if is_worth_stopping(product):
            return Stopped(product, query)
    return Coincidence(product) if query.over_time else None


def _until(reward: Expr, condition: Expr, measure: str, parts: Parts) -> Joint | None:
    stopping = product_of(condition, measure, parts)
    if not (stopping and _stays_true(stopping)):
        return None
    earning = product_of(Apply("if", (condition, ZERO, reward)), measure, parts)
    return _first_passage(earning, falling=False) if earning else None


def _first_passage(product: Product, *, falling: bool) -> FirstPassage | None:
    if product.events:
        return FirstPassage(product, [np.array([False, True])] * len(product.factors), falling=falling)
    settled = [_last_classes(factor) for factor in product.factors]
    return (
        None if product.diagram.reachable(settled).any() else FirstPassage(product, settled, falling=falling)
    )


def _first_of(events: list[Expr], measure: str, parts: Parts, again: Solver) -> Product | None:
    """None unless the events fall into two or more independent groups."""
    events = [event for event in events if parts.dependence.seeds(event) or parts.net.value(event) != 0]
    groups = independent_groups(parts, events)
    if len(groups) < 2 or not all(cone for cone, _ in groups):
        return None
    factors = []
    for cone, members in groups:
        event = events[members[0]] if len(members) == 1 else Apply("or", tuple(events[k] for k in members))
        compound = len(parts.dependence.seeds(event)) > 1
        factors.append(Factor(cone, [event], parts.graph(cone, [event]), solver=again if compound else None))
    formula = Call("or", tuple(Leaf(part, 0) for part in range(len(factors))))
    return Product(
        parts, measure, factors, diagram_of(formula, [np.array([[0.0], [1.0]])] * len(factors)), True
    )


def _stays_true(product: Product) -> bool:
    if any(factor.classes is None for factor in product.factors):
        return False
    return product.diagram.never_falls([factor.moves() for factor in product.factors])


def _each_enough(product: Product) -> list[Expr]:
    """The classes that make the condition hold whatever the others do, if nothing else makes it hold."""
    harmless = product.diagram.harmless()
    if product.diagram.reachable(harmless).any():
        return []
    return [
        c for f, safe in zip(product.factors, harmless, strict=True) for c in compress(f.conditions, ~safe)
    ]


def _last_classes(factor: Factor) -> Bools:
    """Those that it cannot leave for good."""
    if factor.classes is None or len(factor.conditions) > SMALL // 8:
        raise Inseparable
    leads = np.eye(len(factor.conditions), dtype=bool)
    leads[tuple(factor.moves().T)] = True
    for via in range(len(leads)):
        leads |= leads[:, via, None] & leads[via]
    return np.asarray((leads <= leads.T).all(axis=1))
