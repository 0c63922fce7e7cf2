"""Which queries follow from the marginals of independent parts, and how.

At one time the parts are independent, so any mean does, and so does the rate of entries.
 Long-run averages multiply only if all parts but
one converge. A first passage needs more than marginals, except in two cases: a condition that stays true
has been reached exactly when it holds, and the first of independent events has come unless none has.
Others are solved on the parts together, or lie between the bounds for rare events.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from spn.net.expressions import MARKING, ZERO, Apply, Expr, Query
from spn.solvers.contract import Estimate
from spn.solvers.refinement import Repeated
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.independent import Inseparable
from spn.solvers.transforms.independent.coincidences import Coincidence
from spn.solvers.transforms.independent.diagram import Call, Leaf, alternatives, diagram_of, truth
from spn.solvers.transforms.independent.entries import entering
from spn.solvers.transforms.independent.factors import (
    Factor,
    Product,
    independent_groups,
    product_of,
    timing_of,
)
from spn.solvers.transforms.independent.integrals import (
    Accumulated,
    FirstPassage,
    Integral,
    PeriodAverage,
    endless,
)
from spn.solvers.transforms.observers import COUNTED_AS
from spn.solvers.transforms.parts import SMALL, Parts, Solver
from spn.support.arrays import Bools

_FEW = 100_000  # markings that the chain solver takes in about a second
_MOST_WORK = 3e9  # markings times nodes: some ten seconds


class _AtOnce(Repeated):
    """One answer from each part, and the diagram. It adds no error but rounding to theirs."""

    name = "decision diagram"

    def __init__(self, product: Product, mean: Callable[[Tolerance], Estimate]) -> None:
        super().__init__(product.parts.problem.tolerance, proven=product.markovian)
        self._mean, self.notes = mean, product.notes

    def solve(self, tolerance: Tolerance) -> Estimate:
        return self._mean(tolerance)


Joint = _AtOnce | Integral | Coincidence


def joint_for(query: Query, measure: str, parts: Parts, again: Solver) -> Joint | None:
    """None, or `Inseparable`, where the parts must be solved together. `again` reduces a part in turn."""
    dependence = parts.dependence
    seeds = dependence.seeds(query)
    if len(seeds) < 2 or query.transition is not None:
        return None
    if parts.home(cone := dependence.cone(seeds)) and len(cone & dependence.timers) < 2:
        return None
    reward, condition, kind = query.reward, query.condition and truth(query.condition), query.kind
    if kind in COUNTED_AS:
        assert condition is not None
        product = None if reward else product_of(condition, measure, parts)
        product = product and entering(product, long_run=not query.over_time)
        kind = "accumulated" if query.over_time else "steady"
    elif condition is not None and not query.discount:
        return _passage(query, measure, parts, again)
    else:
        assert reward is not None
        product = product_of(reward, measure, parts) if condition is None else _earning(query, measure, parts)
    if not product:
        return None
    if kind in ("accumulated", "accumulated_until"):
        times = parts.problem.times if query.over_time else np.full(1, math.inf)
        return Accumulated(product, times, parts.net.value(query.discount or ZERO))
    if kind == "steady" and (product.at_instants or sum(not f.converges for f in product.factors) > 1):
        return PeriodAverage(product)
    return _AtOnce(product, partial(product.mean, kind))


def _passage(query: Query, measure: str, parts: Parts, again: Solver) -> Joint | None:
    assert query.condition is not None
    condition = truth(query.condition)
    if query.reward is not None:
        earning = _earning(query, measure, parts)
        return _first_passage(earning, falling=False) if earning else None
    product = _first_of(alternatives(condition), measure, parts, again)
    if product is None and (product := product_of(condition, measure, parts)) and not _stays_true(product):
        if not (first := _first_of(_each_enough(product), measure, parts, again)):
            return _of_repairable_parts(query, product)
        product = first
    if product is None:
        return None
    if query.kind != "time_to":
        return _AtOnce(product, partial(product.mean, "mean" if query.over_time else "steady"))
    waiting = replace(product, diagram=replace(product.diagram, values=1 - product.diagram.values))
    return _first_passage(waiting, falling=True) or _AtOnce(waiting, lambda _: endless(waiting))


def _of_repairable_parts(query: Query, product: Product) -> Joint | None:
    if product.markovian and (_are_few_together(product) or _are_few_before(product)):
        return None
    return Coincidence(product) if query.over_time else None


def _are_few_together(product: Product) -> bool:
    """The markings of the parts, with those that are alike lumped."""
    parts = product.parts
    alike = Counter((parts.kind(factor.nodes), parts.size(factor.nodes)) for factor in product.factors)
    if any(size == math.inf for _, size in alike):
        return False
    return math.prod(math.comb(int(size) + count - 1, count) for (_, size), count in alike.items()) <= _FEW


def _are_few_before(product: Product) -> bool:
    """The markings before the condition, or one step into it. The search goes no further."""
    shares, log_total = [], 0.0
    for factor in product.factors:
        if factor.classes is None:
            return False
        counts = np.bincount(factor.classes[factor.classes >= 0])[:, None]
        shares.append(Estimate(counts / counts.sum(), np.zeros(counts.shape)))
        log_total += math.log(counts.sum())
    before = replace(product.diagram, values=1 - product.diagram.values).mean(shares)
    work = len(product.factors) * sum(len(factor.nodes) for factor in product.factors)
    return math.log(max(float(before.value[0]), 1e-300) * work) + log_total <= math.log(_MOST_WORK)


def _earning(query: Query, measure: str, parts: Parts) -> Product | None:
    """What is earned until a condition, if that stays true or is discounted and never holds."""
    assert query.reward and query.condition
    condition = truth(query.condition)
    if query.discount and not condition.reads & MARKING:
        return product_of(query.reward, measure, parts) if parts.net.value(condition) == 0 else None
    stopping = product_of(condition, measure, parts)
    if not (stopping and _stays_true(stopping)):
        return None
    return product_of(Apply("if", (condition, ZERO, query.reward)), measure, parts)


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
        graph = parts.graph(cone, [event])
        factors.append(
            Factor(cone, [event], graph, timing_of(parts, graph), solver=again if compound else None)
        )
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
