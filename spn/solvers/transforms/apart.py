"""The plan for a net of several parts: each query goes to the least net that answers it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from spn.net.expressions import ONE, Expr, Query
from spn.solvers.contract import Declined, Method, Solver
from spn.solvers.refinement import Choice, Node, Planner, Split, Task, size_of
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.dependence import Nodes, by_largest_cone
from spn.solvers.transforms.independent import Inseparable
from spn.solvers.transforms.independent.joint import Joint, joint_for
from spn.solvers.transforms.linearity import by_terms
from spn.solvers.transforms.parts import Parts, term_name
from spn.solvers.transforms.subnets import net_with
from spn.statespace.space import state_space
from spn.support.errors import SpnError

# The markings and timers up to which a query that its parts did not answer well gets a try on all together.
_MOST_TOGETHER, _MOST_TIMERS = 100_000, 12


def apart(parts: Parts, for_small: Planner, for_large: Planner, again: Solver) -> Method:
    """`for_small` plans for a small chain, `for_large` for any other part. `again` splits a part anew."""
    _check_unread(parts)
    dependence = parts.dependence
    measures = {name: by_terms(measure, parts) for name, measure in parts.net.measures.items()}
    net = net_with(parts.net, replace(parts.net.structure, measures=measures))
    by_measure = net.structure.queries_by_measure
    names = {id(query): name for name in reversed(measures) for query in by_measure[name]}

    def part(nodes: Nodes, asked: Mapping[str, Expr]) -> Method:
        planner = for_small if parts.is_small_chain(nodes) else for_large
        return Choice(planner(parts.problem_of(nodes, asked)))

    def from_marginals(query: Query, joint: Joint) -> Method:
        size, cone = size_of(parts.problem, [query]), dependence.cone(dependence.seeds(query))
        first = Node(joint.name, size, lambda: joint)

        def together() -> Method:
            markings = math.prod(float(parts.size(each)) for each in dependence.components_of(cone))
            if not first.empty and (
                len(cone & dependence.timers) > _MOST_TIMERS or markings > _MOST_TOGETHER
            ):
                raise Declined("they have too many markings or timers")
            return part(_nodes(parts, query), {names[id(query)]: query})

        return Choice(first, Node("the parts together", size, together))

    tasks, local = [], []
    for query in net.queries:
        try:
            joint = joint_for(query, names[id(query)], parts, again)
        except Inseparable:
            joint = None
        if joint is None:
            local.append((_nodes(parts, query), query))
            continue
        start = partial(from_marginals, query, joint)
        node = Node("independent parts", size_of(parts.problem, [query]), start, measure=names[id(query)])
        tasks.append(Task(node, [query]))
    # A query rides on a larger part only if that is solved by the same means.
    groups = by_largest_cone(local, lambda nodes: (nodes & dependence.timers, parts.is_open(nodes)))
    known: dict[Hashable, Node] = {}
    whole = None
    for nodes, asked in _asked_of(groups, by_measure).items():
        own = {
            each if isinstance(each, str) else term_name(names[id(each)], k): (
                measures[each] if isinstance(each, str) else each
            )
            for k, each in enumerate(asked)
        }
        if (key := parts.asking(nodes, own)) not in known:
            places, transitions = map(len, dependence.split(nodes))
            size, start = size_of(parts.problem, own.values()), partial(part, nodes, own)
            known[key] = Node("part", size, start, places=places, transitions=transitions)
        tasks.append(Task(known[key], asked))
        whole = known[key] if len(nodes) == dependence.size and not parts.caps(nodes, own) else whole
    return Split(replace(parts.problem, net=net), tasks, whole)


def _nodes(parts: Parts, query: Query) -> Nodes:
    cone = parts.dependence.cone(parts.dependence.seeds(query))
    return parts.home(cone) or parts.dependence.with_watchers(cone)


def _asked_of(
    groups: Mapping[Nodes, Sequence[Query]], by_measure: Mapping[str, Sequence[Query]]
) -> dict[Nodes, list[Query | str]]:
    """A part is asked for the measures that it answers alone, and for its terms of the others."""
    part_of = {id(query): nodes for nodes, queries in groups.items() for query in queries}
    asked: dict[Nodes, dict[int | str, Query | str]] = {nodes: {} for nodes in groups}
    for name, queries in by_measure.items():
        homes = [part_of.get(id(query)) for query in queries]
        if len(set(homes)) == 1 and homes[0] is not None:
            asked[homes[0]][name] = name
            continue
        for nodes, query in zip(homes, queries, strict=True):
            if nodes is not None:
                asked[nodes][id(query)] = query
    return {nodes: list(each.values()) for nodes, each in asked.items()}


def _check_unread(parts: Parts) -> None:
    """Raises for a bad rate, or a cycle in which time stops, among the first markings of any component."""
    checked = set()
    for component in parts.dependence.components:
        nodes = component if parts.size(component) < math.inf else component - parts.dependence.sinks
        if parts.size(nodes) < math.inf and parts.kind(nodes) not in checked:
            checked.add(parts.kind(nodes))
            _check_time_passes(parts, nodes)


def _check_time_passes(parts: Parts, nodes: Nodes) -> None:
    graph = parts.graph(nodes)
    assert graph is not None
    suspect = any(delay and not any(delay.numbers) for delay in graph.program.net.delays)
    try:
        if graph.vanishing.any():
            state_space(graph, (), parts.problem.limits)
    except SpnError:
        if not graph.program.timers:
            raise
        suspect = True
    if suspect:
        # The delays may keep the net out of the cycle, which only its solver knows.
        parts.answers(nodes, "time", [Query("steady", ONE)], Tolerance(0.01))
