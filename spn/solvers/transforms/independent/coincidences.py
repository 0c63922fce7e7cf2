"""The probability that repairable parts are down together by a time, where that is rare.

Let N count the entries into the condition. Then E N - E[pairs of entries] <= P(N > 0) <= E N. The mean
is the textbook sum over parts of the integral of importance times failure frequency (Birnbaum; Vesely),
and needs only marginals. The bound on pairs is ours. Let H bound a part's hazard while up, and let m and r
bound its mean outage and the mean rest of one. It is down with a probability of at most q = H m, so
entries come at a rate of at most L, the sum of H times the products of q over its critical sets. A second
entry comes while one of the first's k outages lasts, or from new outages: pairs <= L t (k r sum H + L t / 2).
"""

from __future__ import annotations

import math
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from spn.net.distributions import Distribution
from spn.net.expressions import Apply, Query
from spn.solvers.contract import Estimate, Method
from spn.solvers.distributions.laws import law_of
from spn.solvers.numerics.budget import Budget
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.independent import Inseparable
from spn.solvers.transforms.independent.curves import round_step
from spn.solvers.transforms.independent.factors import Factor, Product
from spn.support.arrays import Floats

_MOST_PARTS = 300  # the importances cost their square
_GRIDS = (32, 128, 512)  # cells, even and graded alike; the first gives five digits for a Weibull life
_SLACK = 1.01  # for a hazard's rise within a cell
_NEVER = math.inf, math.inf
_WIDEST_GAP = 0.5  # between the two bounds, as a share of the upper one


class _Unit(NamedTuple):
    down: int
    """The class that it does not start in."""
    failures: list[int]
    hazard: Floats
    """Up to each time."""
    outage: float
    rest: float


class Coincidence(Method):
    """Each turn takes a finer grid, for as long as that matters beside the gap between the bounds."""

    name = "bounds for rare coincidences"

    def __init__(self, product: Product) -> None:
        self.notes, self._grids, self._cost = product.notes, list(_GRIDS), 0.0
        self._product, self._times, diagram = product, product.parts.problem.times, product.diagram
        if len(product.factors) > _MOST_PARTS or not self._times[-1]:
            raise Inseparable
        self._units = units = [_unit(factor, self._times) for factor in product.factors]
        up = [np.arange(2) != unit.down for unit in units]
        if diagram.reachable(up).any() or not diagram.never_falls(
            [np.array([[1 - u.down, u.down]]) for u in units]
        ):
            raise Inseparable
        odds = np.array([unit.hazard * unit.outage for unit in units])
        if not odds.sum(axis=0).max() < 1:
            raise Inseparable
        shares = [np.where(own[:, None], 1, q) / (1 + q) for own, q in zip(up, odds, strict=True)]
        importances = self._importances([Estimate(p, np.zeros(p.shape)) for p in shares])
        rate = sum(unit.hazard * np.add(*own) for unit, own in zip(units, importances, strict=True))
        entries = self._times * rate * np.prod(1 + odds, axis=0)
        lasting = (1 + self._most_down()) * max(unit.rest for unit in units)
        gap = lasting * sum(unit.hazard for unit in units) + entries / 2
        if not gap.max() < _WIDEST_GAP:
            raise Inseparable
        self._pairs, self._gap = entries * gap, float(gap[self._times > 0].min())

    def _most_down(self) -> float:
        """The most parts that can be down while the condition fails."""
        most = np.where(self._product.diagram.values == 0, 0.0, -np.inf)
        for level, unit in zip(reversed(self._product.diagram.levels), reversed(self._units), strict=True):
            most = (most[level] + (np.arange(2) == unit.down)).max(axis=1)
        return max(float(most[0]), 0.0)

    def _importances(self, marginals: list[Estimate]) -> list[Estimate]:
        """For each part, the probability that its failure would make the condition hold."""
        found, count = [], marginals[0].value.shape[1]
        twice = [Estimate(*np.tile(marginal, 2)) for marginal in marginals]
        for k, unit in enumerate(self._units):
            forced = np.repeat(np.eye(2)[:, [unit.down, 1 - unit.down]], count, axis=1)
            value, error = self._product.diagram.mean(
                [*twice[:k], Estimate(forced, 0 * forced), *twice[k + 1 :]]
            )
            found.append(Estimate(value[:count] - value[count:], error[:count] + error[count:]))
        return found

    def forecast(self, wanted: Floats) -> float:
        return self._cost if self._grids else math.inf

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        entries, roughness = self._entries(self._grids.pop(0), self._product.parts.problem.tolerance)
        found = Estimate(entries.value - self._pairs / 2, entries.error + roughness + self._pairs / 2)
        if np.all(roughness <= found.error / 4):
            self._grids.clear()
        self._cost = 2 * budget.spent
        return found

    def _entries(self, cells: int, tolerance: Tolerance) -> tuple[Estimate, Floats]:
        """By the trapezoidal rule for a Stieltjes integral, and its change from cells twice as long."""
        product, times = self._product, self._times
        first = min(min(unit.outage for unit in self._units), times[times > 0][0]) / 8
        spread = np.r_[np.geomspace(first, times[-1], cells)[:-1], np.linspace(0, times[-1], cells)[1:-1]]
        step = round_step(spread / (2 * cells))
        edges = np.unique(np.r_[0.0, np.rint(spread / step) * step, times])
        edges = edges[edges <= times[-1]]
        nodes = np.interp(np.arange(2 * len(edges) - 1) / 2, np.arange(len(edges)), edges)
        queries = []
        for factor, unit in zip(product.factors, self._units, strict=True):
            own = product.parts.dependence.split(factor.nodes)[1]
            counts = tuple(Query("firings", transition=own[t]) for t in unit.failures)
            failures = counts[0] if len(counts) == 1 else Apply("+", counts)
            queries.append([*(Query("mean", condition) for condition in factor.conditions), failures])
        # A sum much surer than the bound on pairs would gain nothing.
        rtol = max(min(tolerance.figure, tolerance.aim or math.inf), self._gap) / (4 + 4 * self._most_down())
        least = min(float(unit.hazard[times > 0][0]) * min(unit.outage, 8 * first) for unit in self._units)
        answers = [
            product.ask(factor, own, Tolerance(tol=rtol * least / 10, rtol=rtol), nodes)
            for factor, own in zip(product.factors, queries, strict=True)
        ]
        importances = self._importances([Estimate(value[:2], error[:2]) for value, error in answers])
        sums, at_end = np.zeros((3, len(edges) - 1)), np.zeros(len(edges))
        for (weight, doubt), (values, errors) in zip(importances, answers, strict=True):
            count, count_doubt = values[2], errors[2]
            fine, coarse = _trapezoids(weight, count), _trapezoids(weight[::2], count[::2])
            # Summed by parts, an error of a count weighs as much as the importance changes.
            noise = np.abs(_trapezoids(doubt, count)) + np.abs(_trapezoids(count_doubt, weight))
            fine, noise = fine[::2] + fine[1::2], noise[::2] + noise[1::2]
            sums += fine, noise, np.abs(fine - coarse)
            at_end += (count_doubt * (np.abs(weight) + doubt))[::2]
        stops = np.searchsorted(edges, times)
        value, noise, roughness = np.c_[np.zeros(3), sums.cumsum(axis=1)][:, stops]
        return Estimate(value, noise + at_end[stops]), roughness


def _trapezoids(height: Floats, position: Floats) -> Floats:
    return (height[:-1] + height[1:]) / 2 * np.diff(position)


def _unit(factor: Factor, times: Floats) -> _Unit:
    """Each outage must be a bounded run of delays that start with their markings."""
    from spn.solvers.timers.timed_net import TimedNet

    graph, classes = factor.graph, factor.classes
    if graph is None or classes is None or len(factor.conditions) != 2 or graph.vanishing.any():
        raise Inseparable
    transitions = graph.program.net.transitions
    if any(transitions[t].speed or transitions[t].delay_reads_marking for t in graph.program.timers):
        raise Inseparable
    net, down = TimedNet(graph), (classes != classes[0]).tolist()
    arcs = [(marking, firing) for marking in range(graph.size) for firing in net.firings(marking)]
    fails = {(f.transition, down[f.target] and not down[marking]) for marking, f in arcs}
    failures = sorted(t for t, failing in fails if failing)
    if not fails.isdisjoint((t, False) for t in failures):
        raise Inseparable
    hazards = np.zeros((graph.size, len(times)))
    stale: list[set[int]] = [set() for _ in down]
    for marking, f in arcs:
        stale[f.target] |= net.running(marking) - f.lost
        if f.transition in failures:
            hazards[marking] += f.intensity if f.timer < 0 else _hazard(net.timers[f.timer].delay, times)
    later = {m: [f.target for f in net.firings(m) if down[f.target]] for m in range(graph.size) if down[m]}
    moments: dict[int, tuple[float, float]] = {}
    try:
        for m in TopologicalSorter(later).static_order():
            fresh = [net.timers[k] for k in net.running(m) - stale[m] if not net.timers[k].age_memory]
            rate = sum(f.intensity for f in net.firings(m) if f.timer < 0)
            stays = [_moments(timer.delay) for timer in fresh] + [(1 / rate, 2 / rate**2) if rate else _NEVER]
            (mean, square), (more, more_square) = (
                min(stays),
                np.max([(0, 0), *(moments[n] for n in later[m])], axis=0),
            )
            if mean == math.inf:
                raise Inseparable
            moments[m] = mean + more, square + 2 * mean * more + more_square
    except CycleError:
        raise Inseparable from None
    mean, square = np.max(list(moments.values()), axis=0)
    if not (mean > 0 and np.isfinite(hazards).all()):
        raise Inseparable
    return _Unit(1 - int(classes[0]), failures, hazards.max(axis=0), mean, max(mean, square / (2 * mean)))


def _hazard(delay: Distribution, times: Floats) -> Floats:
    """The greatest up to each time, over narrow cells."""
    law, end = law_of(delay), times[-1]
    if any(atom <= end for atom, _ in law.atoms) or any(
        p.low < end and min(p.powers) < 1 for p in law.pieces
    ):
        raise Inseparable
    marks = np.r_[np.linspace(0, end, 1025), end * 2.0 ** np.arange(-40, 0, 1 / 16), times]
    if any(piece.low < end and piece.width < end / 64 for piece in law.pieces):
        raise Inseparable  # a peak might hide in a cell
    marks = np.unique(marks[marks <= end])
    marks = marks[np.r_[np.diff(marks) > 1e-9 * marks[1:], True]]
    with np.errstate(all="ignore"):
        rates = law.continuous_mass(marks[:-1], marks[1:]) / np.diff(marks) / law.survival(marks[1:])
    return _SLACK * np.maximum.accumulate(rates)[np.minimum(np.searchsorted(marks, times), len(rates) - 1)]


@lru_cache(64)
def _moments(delay: Distribution) -> tuple[float, float]:
    """Upper bounds on its mean and mean square, from the quantiles."""
    shares = np.r_[np.arange(64, 4, -1) / 64, 2.0 ** -np.arange(4, 200, 0.5)]
    tops, masses = law_of(delay).tail_quantile(shares[1:]), -np.diff(shares)
    return float(tops @ masses), float(np.minimum(tops, 1e150) ** 2 @ masses)
