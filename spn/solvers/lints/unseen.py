"""Conditions that hold only in vanishing markings, which no measure sees."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from spn.net.expressions import MARKING, ONE, ZERO, Apply, Expr, Query, Tokens, once
from spn.net.flat import FlatNet
from spn.net.operators import COMPARISONS
from spn.solvers.contract import Estimate
from spn.statespace.reachability import Graph
from spn.statespace.survey import values_in
from spn.support.errors import listing

_VALUES_AT_ONCE = 4_000_000


def suspect_measures(net: FlatNet, found: Mapping[str, Estimate]) -> dict[str, bool]:
    """Those whose result does not clear them, and whether it is exactly that of an unseen condition."""
    if not net.structure.declares_measures or all(t.kind != "imm" for t in net.transitions):
        return {}
    suspects = {}
    for name, measure in net.measures.items():
        if name not in found or not isinstance(measure, Query) or measure.kind == "accumulated_until":
            suspects[name] = False
        elif measure.transition is None:
            value, error = found[name]
            timing = measure.kind == "time_to"
            if not np.count_nonzero(np.isfinite(value + error) if timing else np.abs(value) > error):
                never = np.isinf(value) if timing else value == 0
                suspects[name] = bool(never.all() and not error.any())
    return suspects


def unseen_notes(net: FlatNet, suspects: Mapping[str, bool], graph: Graph | None) -> list[str]:
    """A part of the graph proves nothing by itself: the result or the net's text must bear it out."""
    by_measure = net.structure.queries_by_measure
    parts = [
        (name, query, role, part)
        for name in suspects
        for query in by_measure[name]
        for role, part in enumerate((query.reward, query.condition))
        if part is not None and part.reads & MARKING
    ]
    if not parts:
        return []
    fleeting = lasting = np.zeros(len(parts), np.bool_)
    if graph is not None:
        fleeting, lasting = _where_held(graph, [graph.program.operands(q)[role] for _, q, role, _ in parts])
    complete, triggers = graph is not None and graph.expanded == graph.size, _triggers(net)
    names = [
        f"`{name}`"
        for (name, _, _, part), briefly, for_a_time in zip(parts, fleeting, lasting, strict=True)
        if not for_a_time
        and (briefly if complete else (briefly and suspects[name]) or _needs(part, triggers, net))
    ]
    if not names:
        return []
    return [
        f"a condition or reward in {listing(list(dict.fromkeys(names)))} holds only in vanishing markings,"
        " which measures do not see; count a transition's firings, or test a place that keeps its token"
    ]


def _where_held(graph: Graph, operands: list[int]) -> np.ndarray:
    """For each operand, whether it is other than 0 in a vanishing marking, and whether in a tangible one."""
    held, size = np.zeros((2, len(operands)), np.bool_), 1 + _VALUES_AT_ONCE // len(operands)
    for start in range(0, graph.expanded, size):
        rows = slice(start, min(start + size, graph.expanded))
        holds = values_in(graph.program, graph.layout, graph.packed[rows], operands) != 0
        held |= [(holds & kind).any(axis=1) for kind in (graph.vanishing[rows], ~graph.vanishing[rows])]
        if held[1].all():
            break
    return held


def _triggers(net: FlatNet) -> set[int]:
    """The places in which a token is enough to enable an immediate transition."""
    return {
        arcs[0].place
        for t in net.transitions
        if t.kind == "imm" and len(arcs := t.inputs + t.reads) == 1 and arcs[0].multiplicity == ONE
        if not (t.guard or t.inhibitors or t.intensity.reads & MARKING) and net.value(t.intensity) > 0
    }


@once
def _needs(expression: Expr, places: set[int], net: FlatNet) -> bool:
    """Whether its form shows that it is 0 while all these places are empty."""
    match expression:
        case Tokens(place):
            return place in places
        case Apply("and" | "*", args):
            return any(_needs(argument, places, net) for argument in args)
        case Apply("or" | "+", args):
            return all(_needs(argument, places, net) for argument in args)
        case Apply(op, (left, right)) if op in COMPARISONS and not right.reads & MARKING:
            return not net.value(Apply(op, (ZERO, right))) and _needs(left, places, net)
    return False
