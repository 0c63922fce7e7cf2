"""The markings of a net that was solved in parts, and the faults of the parts that no measure reads."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from spn.net.expressions import MARKING, ONE, Query
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.dependence import Nodes
from spn.solvers.transforms.parts import Parts
from spn.solvers.transforms.subnets import subnet
from spn.statespace.program import compile_net
from spn.statespace.reachability import explore
from spn.statespace.space import state_space
from spn.support.errors import LimitError, SpnError
from spn.support.explanation import explain

_LARGEST = 2**53  # a larger count would lose digits in JSON
_MOST_ENTRIES = 1_000_000  # of a dense incidence matrix
_COUNTING_WORK = 1e8  # markings times nodes: a second or two


def check_parts(parts: Parts) -> None:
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


def markings(parts: Parts) -> int | None:
    """The product over the components. None if one has no bound, or if counting would take long."""
    counts = {component: parts.size(component) for component in parts.dependence.components}
    unknown = [component for component, count in counts.items() if count == math.inf]
    total = math.prod(int(count) for count in counts.values() if count < math.inf)
    solved = max(filter(None, parts.counted.values()), default=0)
    for component in unknown:
        if total > _LARGEST:
            break
        most = max(4 * solved, int(_COUNTING_WORK / max(len(component), 50) / len(unknown)))
        alike = (nodes for nodes in parts.counted if nodes <= component and _implies(parts, nodes, component))
        known = component if component in parts.counted else next(alike, None)
        count = _count(parts, component, most) if known is None else parts.counted[known]
        if count is None:
            return None
        total *= count
    return total if total <= _LARGEST else None


def _implies(parts: Parts, nodes: Nodes, component: Nodes) -> bool:
    """Whether place invariants give the rest of a component's tokens from those of a part of it."""
    net, (places, transitions) = parts.net, parts.dependence.split(component)
    if not component - nodes <= parts.dependence.sinks or len(places) * len(transitions) > _MOST_ENTRIES:
        return False
    row = {place: number for number, place in enumerate(places)}
    changes = np.zeros((len(places), len(transitions)))
    for column, t in enumerate(net.transitions[t] for t in transitions):
        for sign, arc in (*((-1, arc) for arc in t.inputs), *((1, arc) for arc in t.outputs)):
            varies = arc.multiplicity.reads & MARKING
            changes[row[arc.place], column] += math.nan if varies else sign * net.value(arc.multiplicity)
        changes[[row[place] for place, _ in t.updates], column] = math.nan
    plain, inside = np.isfinite(changes.sum(axis=1)), np.isin(places, list(nodes))
    if not (plain[~inside].all() and plain[inside].any()):
        return False
    return bool(np.linalg.matrix_rank(changes[plain]) == np.linalg.matrix_rank(changes[plain & inside]))


def _count(parts: Parts, nodes: Nodes, most: int) -> int | None:
    if parts.is_open(nodes):
        return None
    explain("counting the markings of an unread part")
    program, limits = compile_net(subnet(parts.net, *parts.dependence.split(nodes), {})), parts.problem.limits
    try:
        graph = explore(program, replace(limits, markings=min(most, limits.markings)))
    except LimitError:
        return None
    return int((~graph.vanishing).sum())
