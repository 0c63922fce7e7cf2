"""The independent parts that an expression reads, and the classes of markings that it tells apart."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np

from spn.net.evaluation import is_whole
from spn.net.expressions import Apply, Expr, Number, Query, Tokens
from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Estimate
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.ageing import may_have_atoms
from spn.solvers.transforms.counters import CONDITIONS, never_negative
from spn.solvers.transforms.dependence import Nodes
from spn.solvers.transforms.independent import Inseparable
from spn.solvers.transforms.independent.diagram import Diagram, Separation, Term, ordered_diagram
from spn.solvers.transforms.independent.periodic import PeriodicPart
from spn.solvers.transforms.parts import Parts, Solver
from spn.solvers.transforms.subnets import places_in, rewritten
from spn.statespace.machine import levels
from spn.statespace.reachability import Graph
from spn.support.arrays import Floats, Ints

_MOST_CLASSES = 2048
_SECOND_LOOK = 200_000  # markings: a fraction of a second
_LEAST_SHARE = 1 / 16  # of the effort, for one of many parts


@dataclass(frozen=True, eq=False)
class Factor:
    nodes: Nodes
    conditions: list[Expr]
    """One for each class; or the one event of a part whose classes are "not yet" and "by now"."""
    graph: Graph | None
    """Perhaps of its first markings only."""
    periodic: PeriodicPart | None
    """None if it has no general delays, or if its graph is not complete."""
    classes: Ints | None = None
    """The class of each marking of a complete graph; -1 where it vanishes."""
    solver: Solver | None = None
    flows: Sequence[Expr] = ()
    """For some of its moves between classes, a rate in the marking or else the query of their entries."""
    jumps: Sequence[tuple[int, int]] = ()
    """The moves that it may make at known instants, where those count."""

    def queries(self, kind: str) -> list[Query]:
        """For each class and flow. Where a `mean` is asked of counted entries, it must be differentiated."""
        counted = "frequency" if kind == "steady" else "entries"
        rows = *self.conditions, *self.flows
        return [replace(e, kind=counted) if isinstance(e, Query) else Query(kind, e) for e in rows]

    @property
    def converges(self) -> bool:
        """Whether its probabilities surely have limits, and not only long-run averages."""
        if self.graph is None:
            return False
        if not any(may_have_atoms(self.graph.program.net, t) for t in self.graph.program.timers):
            return True
        return self.periodic is not None and (self.periodic.converges or self.periodic.period == 0)

    def moves(self) -> Ints:
        """The pairs of classes between which it can go in one step."""
        graph, classes = self.graph, self.classes
        if graph is None or classes is None:
            raise Inseparable
        sources = np.repeat(np.arange(graph.size), np.diff(graph.starts))
        # The last classes seen before each marking, spread through the vanishing ones.
        seen = classes[:, None] == np.arange(len(self.conditions))
        passing = graph.vanishing[graph.targets]
        while (fresh := passing & (seen[sources] & ~seen[graph.targets]).any(axis=1)).any():
            np.logical_or.at(seen, graph.targets[fresh], seen[sources[fresh]])
        arcs, before = np.nonzero(seen[sources[~passing]])
        pairs = np.unique(np.column_stack([before, classes[graph.targets[~passing]][arcs]]), axis=0)
        return pairs[pairs[:, 0] != pairs[:, 1]]


@dataclass(frozen=True, eq=False)
class Product:
    """A function of independent factors. `measure` names what it serves, in messages."""

    parts: Parts
    measure: str
    factors: list[Factor]
    diagram: Diagram
    events: bool = False
    """Whether the classes say if an event has come, in place of what holds now."""
    reordered: Callable[[Sequence[int]], Product] | None = None
    """The same function with the factors in another order; not for events."""
    notes: list[str] = field(default_factory=list)
    """Those of the parts' solvers."""
    pace: float | None = None
    """If the function is a rate of entries, about the most that it can be."""
    at_instants: Diagram | None = None
    """Then also the chance of an entry at a known instant, if there can be one."""

    def stakes(self, factor: Factor) -> Floats:
        """For each class and flow, the most by which the function changes with it."""
        spread = float(np.ptp(self.diagram.values)) if self.pace is None else self.pace
        return np.r_[np.full(len(factor.conditions), spread), np.ones(len(factor.flows))]

    @property
    def markovian(self) -> bool:
        return not any(factor.nodes & self.parts.dependence.timers for factor in self.factors)

    def kind(self, factor: Factor) -> Hashable:
        """The same for identical parts with the same classes."""
        return self.parts.asking(factor.nodes, {str(k): c for k, c in enumerate(factor.queries("mean"))})

    def ask(
        self, factor: Factor, queries: Sequence[Expr], tolerance: Tolerance, times: Floats | None = None
    ) -> Estimate:
        """A row for each query."""
        solution = self.parts.answers(
            factor.nodes,
            self.measure,
            queries,
            tolerance,
            times=times,
            share=self._share,
            solver=factor.solver,
        )
        self.notes.extend(note for note in solution.notes if note not in self.notes)
        return Estimate(*np.stack(list(solution.measures.values()), axis=1))

    @cached_property
    def _share(self) -> float:
        return max(1 / len({self.parts.kind(factor.nodes) for factor in self.factors}), _LEAST_SHARE)

    def marginal(
        self, factor: Factor, kind: str, tolerance: Tolerance, times: Floats | None = None
    ) -> Estimate:
        """A row for each class and flow.

        `kind` is `mean`, `steady` or `accumulated`; for events the first two are by now and ever.
        """
        if not self.events:
            return self.ask(factor, factor.queries(kind), tolerance, times)
        kind = {"mean": "reached", "steady": "eventually"}[kind]
        p, error = self.ask(factor, [Query(kind, None, factor.conditions[0])], tolerance, times)
        return Estimate(np.r_[1 - p, p], np.r_[np.where((p > 0) & (p < 0.5), error + EPSILON, error), error])

    def mean(self, kind: str, tolerance: Tolerance) -> Estimate:
        """At each time; or in the long run, if no two parts are periodic."""
        return self.diagram.mean([self.marginal(f, kind, self.shared_out(tolerance)) for f in self.factors])

    def shared_out(self, tolerance: Tolerance) -> Tolerance:
        """Relative errors add over the factors that matter at once, which are seldom many."""
        return tolerance.scaled(1 / (2 * min(len(self.factors), 16)))


def independent_groups(parts: Parts, expressions: Sequence[Expr]) -> list[tuple[Nodes, list[int]]]:
    """Independent cones, and the positions of the expressions that each holds.

    They share constant places, and a calendar if nothing can leave the order of its firings to chance.
    """
    dependence = parts.dependence
    seeds = [dependence.seeds(expression) for expression in expressions]
    for shared in (dependence.calendar, dependence.constants):
        groups = dependence.groups(seeds, shared)
        cones = [dependence.cone([seed for k in group for seed in seeds[k]]) for group in groups]
        uses = Counter(node for cone in cones for node in cone & shared if node >= dependence.places)
        if all(_keeps_order(parts, cone, uses) for cone in cones):
            break
    return list(zip(cones, groups, strict=True))


def _keeps_order(parts: Parts, cone: Nodes, uses: Counter[int]) -> bool:
    transitions = parts.dependence.split(cone)[1]
    shared = {k for k, t in enumerate(transitions) if uses[parts.dependence.places + t] > 1}
    return not shared or bool((part := parts.periodic(parts.graph(cone))) and part.orders(shared))


def product_of(expression: Expr, measure: str, parts: Parts) -> Product | None:
    """None if it reads one part only."""
    constants, initial = parts.dependence.constants, parts.net.initial
    expression = rewritten(
        expression, lambda p: Number(float(initial[p.place])) if p.place in constants else p
    )
    places = [Tokens(place, "") for place in parts.dependence.seeds(expression)]
    groups = independent_groups(parts, places)
    if len(groups) < 2:
        return None

    def in_order(order: Sequence[int], *, free: bool = False) -> Product:
        chosen = [groups[k] for k in order]
        part_of = {places[k].place: part for part, (_, members) in enumerate(chosen) for k in members}
        separation = Separation(expression, part_of, parts.net)
        made = [
            _factor(parts, cone, terms) for (cone, _), terms in zip(chosen, separation.terms, strict=True)
        ]
        levels, diagram = ordered_diagram(separation.formula, [values for _, values in made], free=free)

        def reordered(positions: Sequence[int]) -> Product:
            return in_order([order[levels[k]] for k in positions])

        return Product(parts, measure, [made[k][0] for k in levels], diagram, reordered=reordered)

    return in_order(range(len(groups)), free=True)


def _factor(parts: Parts, nodes: Nodes, terms: list[Term]) -> tuple[Factor, Floats]:
    """And the values of its terms in each class."""
    reading = [e if cap == math.inf else Apply("min", (e, Number(float(cap)))) for e, cap in terms]
    graph, classes = parts.graph(nodes, reading), None
    ranges = [_range(term, parts) for term in terms]
    if not _is_complete(graph) and not 0 < math.prod(map(len, ranges)) <= _MOST_CLASSES:
        graph = parts.graph(nodes, reading, _SECOND_LOOK)
    if graph and _is_complete(graph):
        values, classes = classes_of(parts, nodes, graph, reading)
    elif 0 < math.prod(map(len, ranges)) <= _MOST_CLASSES:
        values = np.array(list(product(*ranges)), float)
    else:
        raise Inseparable
    if not 0 < len(values) <= _MOST_CLASSES or np.isnan(values).any():
        raise Inseparable
    conditions: list[Expr] = []
    for row in values.tolist():
        tests = [
            Apply(">=" if v == cap else "==", (e, Number(v))) for (e, cap), v in zip(terms, row, strict=True)
        ]
        conditions.append(tests[0] if len(tests) == 1 else Apply("and", tuple(tests)))
    return Factor(nodes, conditions, graph, timing_of(parts, graph), classes), values


def timing_of(parts: Parts, graph: Graph | None) -> PeriodicPart | None:
    return parts.periodic(graph) if graph and graph.program.timers else None


def _is_complete(graph: Graph | None) -> bool:
    return graph is not None and graph.expanded == graph.size


def _range(term: Term, parts: Parts) -> range:
    """Its values, where its form shows them; otherwise none."""
    if isinstance(term.expression, Apply) and term.expression.op in CONDITIONS:
        return range(2 if term.cap else 1)
    known = term.cap < math.inf and is_whole(term.expression) and never_negative(term.expression, parts.net)
    return range(int(term.cap) + 1 if known else 0)


def classes_of(parts: Parts, nodes: Nodes, graph: Graph, terms: list[Expr]) -> tuple[Floats, Ints]:
    """The terms are evaluated once for each distinct state of the places that they read."""
    read = {place: column for column, place in enumerate(dict.fromkeys(places_in(*terms)))}
    local = [rewritten(term, lambda leaf: Tokens(read[leaf.place], leaf.name)) for term in terms]
    columns = np.searchsorted(parts.dependence.split(nodes)[0], list(read))
    tangible = np.flatnonzero(~graph.vanishing)
    states = list(map(tuple, graph.markings(tangible)[:, columns].tolist()))
    rows = {state: tuple(parts.net.value(term, state) for term in local) for state in set(states)}
    table = np.array(list(rows.values()), float).reshape(len(rows), len(terms))
    for column in table.T:  # values that are equal on paper are one class, or each would count the other
        distinct, positions = levels(column)
        column[:] = distinct[positions]
    rows = dict(zip(rows, map(tuple, table.tolist()), strict=True))
    numbers = {row: number for number, row in enumerate(sorted(set(rows.values())))}
    classes = np.full(graph.size, -1)
    classes[tangible] = [numbers[rows[state]] for state in states]
    return np.array(list(numbers), float).reshape(len(numbers), len(terms)), classes
