"""Timers that a firing restarts here, by taking their tokens for a moment, but not in other tools."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from spn.formats.draft import Draft, Node
from spn.formats.terms import call, joined, less
from spn.net.expressions import MARKING, ONE, ZERO, Apply, Expr, Name, Number, Tokens, leaves
from spn.net.flat import FlatNet
from spn.net.model import flatten


class Interruption(NamedTuple):
    """A firing that may disable a timer for that moment only."""

    transition: int
    timer: int
    by_loop: bool
    """Whether a self-loop on one of the timer's arcs is the only cause."""


def interruptions(net: FlatNet) -> Iterator[Interruption]:
    moves = [({a.place for a in t.inputs}, {a.place for a in t.outputs}) for t in net.transitions]
    for timer, general in enumerate(net.transitions):
        if not isinstance(general.delay, Apply) or general.delay.op == "exponential":
            continue
        arcs = (*general.inputs, *general.reads, *general.inhibitors)
        needed = {arc.place for arc in (*general.inputs, *general.reads)}
        watched = _places_in([general.guard, *(arc.multiplicity for arc in arcs)])
        watched |= {arc.place for arc in arcs if arc.multiplicity.reads & MARKING}
        for position, (takes, gives) in enumerate(moves):
            by_formula = bool(takes & watched and gives & watched)
            if position != timer and (by_formula or takes & gives & needed):
                yield Interruption(position, timer, not by_formula)


def _places_in(expressions: Iterable[Expr | None]) -> set[int]:
    return {leaf.place for e in expressions if e for leaf in leaves(e, MARKING) if isinstance(leaf, Tokens)}


def spare_timers(draft: Draft, peer: str) -> None:
    """Rewrites the firings that would restart a timer by taking its tokens for a moment.

    The peer compares only the markings before and after a firing, to see which timers run on.
    """
    by_loop: dict[Node, bool] = {}
    for found in interruptions(flatten(draft.build())):
        node = draft.nodes[found.transition]
        by_loop[node] = by_loop.get(node, True) and found.by_loop
    for node, loops_only in by_loop.items():
        _fire_in_one_step(node, loops_only)
    draft.note_on(by_loop, f"the arcs of {{}} are rewritten, since a self-loop restarts no timer in {peer}")


def _fire_in_one_step(node: Node, loops_only: bool) -> None:
    """Self-loops become read arcs and a net change. Failing that, all tokens move by updates."""
    taken, given = node.taken(), node.given()
    if node.kind == "exp":
        node.clauses |= {"rate": node.served_rate(), "servers": ONE}
    node.inputs, node.outputs, updates = [arc for arc in node.inputs if arc.mark], [], []
    for place in taken | given:
        out, back = taken.get(place, ZERO), given.get(place, ZERO)
        if out != ZERO and (back != ZERO or not loops_only):
            node.add_input(place, out, "?")
        if out == back:
            continue
        if not loops_only:
            updates.append((Name(place), joined("+", [less(Name(place), out), back])))
            continue
        for add, count in ((node.add_input, _excess(out, back)), (node.add_output, _excess(back, out))):
            if count != ZERO:
                add(place, count)
    node.clauses["then"] = tuple(updates)


def _excess(a: Expr, b: Expr) -> Expr:
    if isinstance(a, Number) and isinstance(b, Number):
        return Number(max(0.0, a.value - b.value))
    return a if ZERO in (a, b) else call("max", 0, call("-", a, b))
