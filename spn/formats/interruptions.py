"""Timers that a firing restarts here, by taking their tokens for a moment, but not in other tools."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from spn.formats.draft import Draft, Node
from spn.formats.terms import names_in
from spn.net.expressions import MARKING, Apply, Expr, Tokens, leaves
from spn.net.flat import FlatNet
from spn.net.statements import Each


class Interruption(NamedTuple):
    """A firing that may disable a timer for that moment only."""

    transition: int
    timer: int
    by_loop: bool
    """Whether a self-loop on one of the timer's arcs is the only cause."""


class _Outline(NamedTuple):
    """Of a transition. Each arc is a place and a multiplicity."""

    inputs: Sequence[tuple[Hashable, Expr]]
    reads: Sequence[tuple[Hashable, Expr]]
    inhibitors: Sequence[tuple[Hashable, Expr]]
    outputs: Sequence[tuple[Hashable, Expr]]
    guard: Expr | None
    has_timer: bool
    is_family: bool = False
    """If so, one member may interrupt another."""


def interruptions(net: FlatNet) -> Iterator[Interruption]:
    def places_in(expression: Expr) -> set[Any]:
        return {leaf.place for leaf in leaves(expression, MARKING) if isinstance(leaf, Tokens)}

    outlines = []
    for t in net.transitions:
        inputs, reads, inhibitors, outputs = (
            [(arc.place, arc.multiplicity) for arc in arcs]
            for arcs in (t.inputs, t.reads, t.inhibitors, t.outputs)
        )
        general = isinstance(t.delay, Apply) and t.delay.op != "exponential"
        outlines.append(_Outline(inputs, reads, inhibitors, outputs, t.guard, general))
    return _found(outlines, places_in)


def _found(outlines: Sequence[_Outline], places_in: Callable[[Expr], set[Any]]) -> Iterator[Interruption]:
    moves = [({place for place, _ in t.inputs}, {place for place, _ in t.outputs}) for t in outlines]
    for timer, general in enumerate(outlines):
        if not general.has_timer:
            continue
        needed = {place for place, _ in (*general.inputs, *general.reads)}
        watched = places_in(general.guard) if general.guard else set()
        for place, count in (*general.inputs, *general.reads, *general.inhibitors):
            if read := places_in(count):
                watched |= {place, *read}
        for position, (takes, gives) in enumerate(moves):
            by_formula = bool(takes & watched and gives & watched)
            if (position != timer or general.is_family) and (by_formula or takes & gives & needed):
                yield Interruption(position, timer, not by_formula)


def spare_timers(draft: Draft, peer: str) -> None:
    """Rewrites the firings that would restart a timer by taking its tokens for a moment.

    The peer compares only the markings before and after a firing, to see which timers run on. A family of
    places counts as one here, so that the result holds for families of any size.
    """
    read = {place: {place} for place in draft.places}

    def places_in(expression: Expr) -> set[Any]:
        return {place for name in names_in(expression) for place in read.get(name, ())}

    for let in draft.ordered_definitions()[1]:
        read[let.target.name] = places_in(let.value)
    by_loop: dict[Node, bool] = {}
    for found in _found([_outline(node) for node in draft.nodes], places_in):
        node = draft.nodes[found.transition]
        by_loop[node] = by_loop.get(node, True) and found.by_loop
    for node, loops_only in by_loop.items():
        node.fire_in_one_step(loops_only)
    draft.note_on(by_loop, f"the arcs of {{}} are rewritten, since a self-loop restarts no timer in {peer}")


def _outline(node: Node) -> _Outline:
    def arcs(items: Iterable[Any], mark: str) -> Iterator[tuple[Hashable, Expr]]:
        for item in items:
            if isinstance(item, Each):
                yield from arcs(item.items, mark)
            elif item.mark == mark:
                yield item.place.name, item.multiplicity

    # An untimed transition gets its rate later.
    t = (node if node.kind else replace(node, kind="exp")).declaration()
    inputs, reads, inhibitors = ([*arcs(t.inputs, mark)] for mark in ("", "?", "!"))
    outputs = [*arcs(t.outputs, "")]
    return _Outline(inputs, reads, inhibitors, outputs, t.when, t.kind == "gen", bool(t.target.indices))
