"""A reward that changes its level once, beside an end that nothing else affects, as in a restoration.

The reward is a until a passage time S, and b from then on; the run ends at an independent passage time T.
With F the cdf of S, G the survival of T, and τ(s) = s + (y - a s) / b,

    P(Y > y) = G(y / a) - ∫ F(s) dG(τ(s)),  over s from 0 to y / a.

F and G are tabulated, each by one solve, and joined by straight lines. Where they may jump, each cell's exact
mean corrects that. The error is that of the tables; the changes when every second, fourth and eighth point is
used, as in `galerkin.levels`; and the products of jumps that meet, which are atoms of Y.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csgraph, csr_array

from spn.net.expressions import ZERO, Expr
from spn.net.flat import FlatNet
from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Declined, Estimate, Method
from spn.solvers.numerics.budget import Budget
from spn.solvers.timers.galerkin.levels import Level, estimate
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.dependence import dependence_of
from spn.solvers.transforms.editor import Editor, apply
from spn.solvers.transforms.risk.distribution import Distribution, Passage, complement
from spn.solvers.transforms.risk.paths import Asker
from spn.solvers.transforms.subnets import places_in
from spn.statespace.reachability import Graph
from spn.statespace.survey import values_in
from spn.support.arrays import Bools, Floats

_SECOND_ORDER = 0.25  # at best; a density that is unbounded at an edge gives less
_POINTS = 400, 1600, 6400


def restoration(asker: Asker, graph: Graph, sign: float, levels: Floats) -> Distribution | None:
    """If the net's one query has this shape. `graph` is whole, and stops at the condition."""
    (query,) = graph.program.net.queries
    assert query.reward and query.condition
    reward, ended = values_in(graph.program, graph.layout, graph.packed, graph.program.operands(query))
    ending = _ending(asker.net, query.reward, query.condition, graph, ended != 0)
    if ending is None:
        return None
    seen = [(reward == level) & (ended == 0) & ~graph.vanishing for level in levels]
    for first, then in ((0, 1), (1, 0)):
        if not _leads(graph, seen[then], seen[first]):
            editor = Editor(asker.net)
            for number in ending:
                editor.transitions[number] = replace(editor.transitions[number], guard=ZERO)
            switch = Passage(asker, apply("==", query.reward, levels[then]), editor.built({}))
            return _Restoration(
                asker, switch, Passage(asker, query.condition), *(sign * levels[[first, then]])
            )
    return None


def _ending(net: FlatNet, reward: Expr, condition: Expr, graph: Graph, ended: Bools) -> list[int] | None:
    """The transitions that lead to the condition, if they touch the rest only by making it hold for good."""
    dependence, transitions = dependence_of(net.structure), net.transitions
    places, cone = dependence.split(dependence.cone(dependence.seeds(condition)))
    timed = {dependence.places + t for t in cone if transitions[t].kind != "imm"}
    late = [t for t in cone if timed & dependence.cone([dependence.places + t])]
    for number in set(cone) - set(late):  # these fire at time 0, and must have no choice
        read = dependence.upstream[dependence.places + number]
        if any(dependence.downstream[place] - {place, dependence.places + number} for place in read):
            return None
    others = (dependence.places + t for t in range(len(transitions)) if t not in late)
    watched = {*places_in(reward), *(place for node in others for place in dependence.upstream[node])}
    watched |= {p for t in range(len(transitions)) if t not in late for p in _read_by_effects(net, t)}
    markings = graph.markings(slice(0, graph.size))
    for t in (transitions[number] for number in late):
        if not set(t.resets) <= set(late):
            return None
        if any(p in watched or p not in places for p in [*(a.place for a in t.inputs), *dict(t.updates)]):
            return None
        for place in (arc.place for arc in t.outputs if arc.place in watched):
            if not ended[markings[:, place] != net.initial[place]].all():
                return None
    return late


def _read_by_effects(net: FlatNet, number: int) -> list[int]:
    t = net.transitions[number]
    return list(places_in(*(arc.multiplicity for arc in t.outputs), *(value for _, value in t.updates)))


def _leads(graph: Graph, sources: Bools, targets: Bools) -> bool:
    arcs = csr_array((np.ones(len(graph.targets)), graph.targets, graph.starts), (graph.size,) * 2)
    distances = csgraph.dijkstra(arcs, indices=np.flatnonzero(sources), min_only=True, unweighted=True)
    return bool(np.isfinite(distances[targets]).any())


class _Table:
    """A cdf at even steps up to where it is 1 but for a trifle, or up to the horizon."""

    def __init__(self, passage: Passage, horizon: float, points: int, accuracy: float) -> None:
        self.horizon, self.points, self.accuracy = horizon, points, accuracy
        ladder = _round_up(horizon) * np.array([1e-4, 1e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7])
        left = passage.chance(">", ladder[None, 4:], Tolerance(accuracy / 4))
        if (left.value + left.error)[0, 0] <= accuracy:
            left = passage.chance(">", ladder[None], Tolerance(accuracy / 4))
        over = ladder[-left.value.size :][(left.value + left.error)[0] <= accuracy]
        step = _round_up(over.min(initial=horizon) / points)
        count = 8 * math.ceil(over.min(initial=horizon) / step / 8)
        self.times = np.array([float(f"{k * step:.12g}") for k in range(count + 1)])
        (self.cdf,), (errors,) = passage.chance("<=", self.times[None], Tolerance(accuracy))
        self.error = errors.max() + (accuracy if len(over) else 0.0)
        self._areas = passage.areas(self.times, Tolerance(accuracy * min(1.0, self.times[-1]) / 20))

    def shortfall(self, stride: int, at: Floats, rises: Floats) -> tuple[float, float]:
        """What straight lines miss of the cdf's integral against these rises; and its error."""
        if self._areas is None:
            return 0.0, 0.0
        times, errors = self.times[::stride], self._areas.error[::stride]
        weights = np.bincount(np.searchsorted(times, at), rises, len(times) + 1)[1:-1]
        return float(self._missed(stride) @ weights), np.abs(
            np.diff(weights, prepend=0, append=0)
        ) @ errors / times[1]

    def jumps(self, stride: int) -> Floats:
        """By the point at which a cell ends, about the largest jump in it and in each neighbour.

        A lone one makes its cell rise more than those two cells away. A comb of them rises evenly, but a
        cell's mean then lies up to half a tooth from the straight line.
        """
        cdf = self.cdf[::stride]
        rises = np.pad(np.diff(cdf), 3)
        own = np.pad(np.maximum(rises[2:-2] - np.maximum(rises[:-4], rises[4:]), 0.0), 1)
        if self._areas is not None:
            errors = self._areas.error[::stride]
            beyond = (
                np.abs(self._missed(stride)) - (errors[1:] + errors[:-1]) / self.times[stride] - self.error
            )
            own[2:-2] = np.maximum(own[2:-2], np.minimum(2 * beyond, np.diff(cdf)))
        return own[:-2] + own[1:-1] + own[2:]

    def _missed(self, stride: int) -> Floats:
        """By how much each cell's mean exceeds that of a straight line."""
        assert self._areas is not None
        cdf = self.cdf[::stride]
        return np.diff(self._areas.value[::stride]) / self.times[stride] - (cdf[1:] + cdf[:-1]) / 2

    def serves(self, horizon: float, points: int, accuracy: float) -> bool:
        return (
            horizon <= self.horizon <= 4 * horizon and points <= self.points and self.accuracy <= 4 * accuracy
        )


def _round_up(x: float) -> float:
    unit = 10.0 ** math.floor(math.log10(x))
    return next(unit * digit for digit in (1, 2, 5, 10) if unit * digit >= x)


class _Finer(Method):
    """Each turn takes tables of more points, and as accurate as is wanted."""

    def __init__(self, law: _Restoration, upper: bool, accuracy: float, ys: Floats) -> None:
        self._law, self._upper, self._accuracy, self._ys = law, upper, accuracy, ys
        self._points, self._cost = list(_POINTS), 0.0

    def forecast(self, wanted: Floats) -> float:
        return self._cost if self._points else math.inf

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        self._accuracy = max(min(self._accuracy, float(wanted.min()) / 4), 1e-14)
        found = self._law.survivals(self._ys, self._points.pop(0), self._accuracy)
        self._cost = budget.spent
        return found if self._upper else complement(found)


class _Restoration(Distribution):
    def __init__(self, asker: Asker, switch: Passage, end: Passage, before: float, after: float) -> None:
        self._asker, self._passages, self._a, self._b = asker, (switch, end), before, after
        self.low, self.high = np.zeros(1), np.full(1, np.inf)
        self._tables: list[_Table] = []

    def within(self, op: str, levels: Floats, tolerance: Tolerance) -> Estimate:
        if (levels == np.inf).any():
            raise Declined("it is compared with infinity")
        name, start = "one change of level", partial(_Finer, self, ">" in op, tolerance.figure / 8)
        value, error = np.full((2, *levels.shape), np.nan)
        asked = ~np.isnan(levels)
        value[asked], error[asked] = self._asker.curve(name, start, levels[asked], tolerance)
        return Estimate(value, error)

    def survivals(self, ys: Floats, points: int, accuracy: float) -> Estimate:
        top = ys.max() or 1.0
        horizons = top / self._a, top / min(self._a, self._b)
        if not (self._tables and self._tables[0].serves(horizons[0], points, accuracy)):
            pairs = zip(self._passages, horizons, strict=True)
            self._tables = [_Table(passage, horizon, points, accuracy) for passage, horizon in pairs]
        levels = []
        for stride in (8, 4, 2, 1):
            value, jumps = np.array([self._survival(y, stride) for y in ys]).T
            levels.append(
                Level(
                    value,
                    np.full(len(ys), 100 * EPSILON),
                    jumps,
                    np.zeros(len(ys), np.bool_),
                    None,
                    8 / stride,
                )
            )
        value, error = estimate(levels, 0.0, _SECOND_ORDER)
        return Estimate(value, error + self._tables[0].error + 2 * self._tables[1].error)

    def _survival(self, y: float, stride: int) -> tuple[float, float]:
        (s, switched), (t, ended) = ((table.times[::stride], table.cdf[::stride]) for table in self._tables)
        a, b = self._a, self._b
        cuts = np.unique(np.r_[0.0, y / a, s, (t * b - y) / (b - a)].clip(0.0, y / a))
        rising, falling = np.interp(cuts, s, switched), 1 - np.interp(cuts + (y - a * cuts) / b, t, ended)
        value = falling[-1] - (rising[1:] + rising[:-1]) / 2 @ np.diff(falling)
        middles = (cuts[1:] + cuts[:-1]) / 2
        of_f = self._tables[0].shortfall(stride, middles, np.diff(falling))
        of_g = self._tables[1].shortfall(stride, middles + (y - a * middles) / b, np.diff(rising))
        value -= of_f[0] + of_g[0]
        # Straight lines smear a jump of G. That matters where it meets a jump of F, or an end of the range.
        of_s, of_t = (table.jumps(stride) for table in self._tables)
        met = of_s[np.searchsorted(s, middles)] @ of_t[np.searchsorted(t, middles + (y - a * middles) / b)]
        at_ends = of_t[np.searchsorted(t, [y / a, y / b])] @ [1 - rising[-1], rising[0] + of_s[1]]
        return value, of_f[1] + of_g[1] + met + at_ends
