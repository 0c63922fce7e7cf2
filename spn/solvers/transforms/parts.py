"""Exploring and solving the parts of one net. Parts that differ only in their names share the work."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from spn.net.expressions import RESULTS, Apply, Expr, Query, Tokens
from spn.net.flat import Arc, Structure
from spn.solvers.contract import Problem, Solution
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.counters import capped, caps_for
from spn.solvers.transforms.dependence import Nodes, dependence_of
from spn.solvers.transforms.independent.periodic import PeriodicPart, periodic_part
from spn.solvers.transforms.subnets import net_with, rewritten, substructure, with_readings
from spn.statespace.covering import plainly_bounded, self_covering
from spn.statespace.program import compile_net
from spn.statespace.reachability import Graph, explore
from spn.support.arrays import Floats
from spn.support.errors import LimitError
from spn.support.explanation import explained
from spn.support.limits import Limits

Solver = Callable[[Problem], Solution]

SMALL = 2048
"""So many markings of a chain are solved in about the time that it takes to set up two or three parts."""
TIMER_COST = 32
"""A marking of a net with general delays counts as so many."""
FIRST_LOOK = 2048
"""The markings explored to learn whether a part is small, and to find its errors."""

_STRUCTURES_KEPT = 256


class Parts:
    def __init__(self, problem: Problem, solver: Solver, for_large: Solver) -> None:
        self.problem, self.net, self.solver, self.for_large = problem, problem.net, solver, for_large
        self.dependence = dependence_of(self.net.structure)
        self._periodic: dict[Graph | None, PeriodicPart | None] = {}
        self._shapes: dict[Nodes, tuple[int, dict[int, int]]] = {}
        self._kinds: dict[Hashable, int] = {}
        self._graphs: dict[Hashable, Graph | None] = {}
        self._sizes: dict[Nodes, float] = {}
        self._open: dict[int, bool] = {}
        self._solutions: dict[Hashable, Solution] = {}

    def graph(self, nodes: Nodes, reading: Sequence[Expr] = (), most: int = FIRST_LOOK) -> Graph | None:
        """Labelled, and complete if the part has about `most` markings or fewer. None past the memory.

        Counters stop where these expressions allow. The names in it may be those of an identical part.
        """
        kind, numbers = self._shape(nodes)
        caps = {numbers[place]: cap for place, cap in caps_for(self.net, self.dependence, reading).items()}
        key = kind, most, *caps.items()
        if key not in self._graphs:
            program = compile_net(net_with(self.net, self._structure(nodes, {}, caps)))
            try:
                limits = Limits(memory_gb=self.problem.limits.memory_gb)
                self._graphs[key] = explore(program, limits, labelled=True, most=most)
            except LimitError:
                self._graphs[key] = None
        return self._graphs[key]

    def periodic(self, graph: Graph | None) -> PeriodicPart | None:
        """What the fixed delays of a part's graph do to time; None unless the graph is complete."""
        if graph not in self._periodic:
            self._periodic[graph] = periodic_part(graph)
        return self._periodic[graph]

    def size(self, nodes: Nodes) -> float:
        """The markings of a part; infinite unless the first look shows them all."""
        if nodes not in self._sizes:
            graph = self.graph(nodes)
            complete = graph and graph.expanded == graph.size
            self._sizes[nodes] = int((~graph.vanishing).sum()) if graph and complete else math.inf
        return self._sizes[nodes]

    def is_open(self, nodes: Nodes) -> bool:
        """Whether a part is seen to have no bound, if its timing is left aside."""
        if (kind := self.kind(nodes)) not in self._open:
            graph = self.graph(nodes) if self.size(nodes) == math.inf else None
            net = None if graph is None or plainly_bounded(graph.program.net) else graph.program.net
            self._open[kind] = net is not None and self_covering(net) is not None
        return self._open[kind]

    def home(self, cone: Nodes) -> Nodes | None:
        """The whole components around a cone, where those are small and bring in no more timers."""
        components, timers = self.dependence.components_of(cone), self.dependence.timers
        cost = float(TIMER_COST if cone & timers else 1)
        for component in components:
            if not component & timers <= cone or (cost := cost * self.size(component)) > SMALL:
                return None
        return cone.union(*components)

    def is_small_chain(self, nodes: Nodes) -> bool:
        return not nodes & self.dependence.timers and self.home(nodes) is not None

    def kind(self, nodes: Nodes) -> int:
        """The same for identical parts."""
        return self._shape(nodes)[0]

    def asking(self, nodes: Nodes, measures: Mapping[str, Expr]) -> Hashable:
        """The same where the same is asked of identical parts."""
        kind, numbers = self._shape(nodes)
        return kind, *(self._form(e, numbers) for e in measures.values())

    def caps(self, nodes: Nodes, measures: Mapping[str, Expr]) -> dict[int, int]:
        """The counters that need not count on, each with the last count that the measures can tell."""
        return {} if self.home(nodes) else caps_for(self.net, self.dependence, measures.values())

    def problem_of(self, nodes: Nodes, measures: Mapping[str, Expr]) -> Problem:
        """With its counters capped. The whole problem is not copied, so its compiled code serves again."""
        numbers, caps = self._shape(nodes)[1], self.caps(nodes, measures)
        if (
            not caps
            and len(nodes) == self.dependence.size
            and [*measures.items()] == [*self.net.measures.items()]
        ):
            return self.problem
        caps = {numbers[place]: cap for place, cap in caps.items()}
        return replace(self.problem, net=net_with(self.net, self._structure(nodes, measures, caps)))

    def answers(
        self,
        nodes: Nodes,
        measure: str,
        queries: Sequence[Expr],
        tolerance: Tolerance,
        *,
        times: Floats | None = None,
        share: float = 1.0,
        solver: Solver | None = None,
    ) -> Solution:
        """`measure` names the one that they serve, in messages. `share` is their part of the effort.

        The measures come back in the order of the queries, under any names.
        """
        times = self.problem.times if times is None else times
        measures = {term_name(measure, k): query for k, query in enumerate(queries)}
        key = self.asking(nodes, measures), tolerance, times.tobytes()
        if key not in self._solutions:
            limits = replace(self.problem.limits, effort=self.problem.limits.effort * share)
            part = replace(self.problem_of(nodes, measures), times=times, tolerance=tolerance, limits=limits)
            solver = solver or (self.solver if self.is_small_chain(nodes) else self.for_large)
            with explained("part", places=len(part.net.places), transitions=len(part.net.transitions)):
                self._solutions[key] = solver(part)
        return self._solutions[key]

    def _structure(self, nodes: Nodes, measures: Mapping[str, Expr], caps: Mapping[int, int]) -> Structure:
        """A sweep gets the same object again, and with it the compiled code and the graph."""
        whole = self.net.structure
        if not (measures or caps) and len(nodes) == self.dependence.size:
            return whole
        kept = whole.derived(_substructures)
        key = nodes, tuple(measures.items()), tuple(caps.items())
        if (found := kept.get(key)) is None:
            if len(kept) >= _STRUCTURES_KEPT:
                kept.clear()
            found = kept[key] = capped(substructure(whole, *self.dependence.split(nodes), measures), caps)
        return found

    def _shape(self, nodes: Nodes) -> tuple[int, dict[int, int]]:
        """Its kind, and the numbers of its nodes within it."""
        if nodes not in self._shapes:
            places, transitions = self.dependence.split(nodes)
            numbers = {node: number for number, node in enumerate(sorted(nodes))}
            shape: Hashable = None  # the whole net has no twin
            if len(nodes) < self.dependence.size:
                initial = tuple(self.net.initial[place] for place in places)
                shape = initial, *(self._definition(t, numbers) for t in transitions)
            self._shapes[nodes] = self._kinds.setdefault(shape, len(self._kinds)), numbers
        return self._shapes[nodes]

    def _definition(self, index: int, numbers: Mapping[int, int]) -> Hashable:
        t, first = self.net.transitions[index], self.dependence.places
        sides = t.inputs, t.outputs, t.reads, t.inhibitors, [Arc(*update) for update in t.updates]
        arcs = (
            tuple((numbers[a.place], self._form(a.multiplicity, numbers)) for a in side if a.place in numbers)
            for side in sides
        )
        clauses = (self._form(e, numbers) for e in (t.guard, t.intensity, t.servers, t.priority, t.speed))
        resets = tuple(numbers[first + other] for other in t.resets if first + other in numbers)
        delay = self.net.delays[index] or (
            t.delay and with_readings(t.delay, partial(self._renumbered, numbers))
        )
        return t.kind, delay, t.age_memory, resets, *arcs, *clauses

    def _form(self, expression: Expr | None, numbers: Mapping[int, int]) -> Hashable:
        if isinstance(expression, Query):
            counted = expression.transition
            parts = (
                self._form(e, numbers) for e in (expression.reward, expression.condition, expression.discount)
            )
            return (
                expression.kind,
                None if counted is None else numbers[self.dependence.places + counted],
                *parts,
            )
        if isinstance(expression, Apply) and expression.reads & RESULTS:
            return expression.op, *(self._form(e, numbers) for e in expression.args)
        return expression and self._renumbered(numbers, expression)

    def _renumbered(self, numbers: Mapping[int, int], expression: Expr) -> Expr:
        return rewritten(self.net.resolved(expression), lambda p: Tokens(numbers[p.place], ""))


def _substructures(_: Structure) -> dict[Hashable, Structure]:
    return {}


def term_name(measure: str, number: int) -> str:
    return f"{measure} (term {number})"


def measure_of(term: str) -> str:
    """The name of the user's measure that a term serves, for messages."""
    return term.partition(" (term ")[0]
