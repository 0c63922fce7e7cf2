"""Answering each query that is not plain, and the measures that are arithmetic on them."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from spn.net.expressions import ONE, Query
from spn.net.text import number_text
from spn.solvers.contract import Estimate, Method, Problem
from spn.solvers.refinement import Node, Planner, Repeated, Split, Task, size_of, solver_of
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.editor import Editor
from spn.solvers.transforms.observers import is_observed
from spn.solvers.transforms.risk.distribution import Distribution
from spn.solvers.transforms.risk.paths import Asker, firings_until, has_atoms, until, variance
from spn.solvers.transforms.risk.quantiles import quantile
from spn.solvers.transforms.risk.rewards import distribution_of
from spn.support.errors import SpnError


def risk(problem: Problem, planner: Planner) -> Method:
    """`planner` serves the measures that are plain, and the nets that are edited for the others."""
    net, by_measure = problem.net, problem.net.structure.queries_by_measure
    plain = [name for name in net.measures if all(q.plain or is_observed(q) for q in by_measure[name])]
    whole = planner(replace(problem, net=net.keeping(plain))) if plain else None
    tasks = [Task(whole, plain)] if whole else []
    laws: dict[tuple[Query, bool], Distribution] = {}
    for query in net.keeping([name for name in net.measures if name not in plain]).queries:
        name = next(name for name in net.measures if query in by_measure[name])
        start = partial(_Answer, Asker(problem, solver_of(planner), name), query, laws)
        tasks.append(Task(Node(f"measure {name}", size_of(problem, [query]), start), [query]))
    return Split(problem, tasks, whole)


class _Answer(Repeated):
    def __init__(self, asker: Asker, query: Query, laws: dict[tuple[Query, bool], Distribution]) -> None:
        """Queries of one quantity share its distribution, in `laws`."""
        problem = asker.problem
        super().__init__(problem.tolerance, proven=problem.net.markovian, repeats=0 if problem.contest else 3)
        self._asker, self._query, self._laws, self.notes = asker, query, laws, asker.notes

    def solve(self, tolerance: Tolerance) -> Estimate:
        asker, query = self._asker, self._query
        if query.plain or is_observed(query):
            return asker.ask(None, query, tolerance)
        if query.quantity is None:
            return (until if query.holding else firings_until)(asker, query, tolerance)
        level = _level(asker, query)
        if asker.method == "simulate" and (query.kind in Query.KINDS or query.quantity.reward):
            return _simulated(asker.problem, asker.name, query, level, tolerance)
        return self._numerical(asker, query, level, tolerance)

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
    from spn.solvers.simulation.quantities import sampled

    assert query.quantity is not None
    net = Editor(problem.net).built({name: query.quantity})
    return sampled(replace(problem, net=net, tolerance=tolerance), query, level)
