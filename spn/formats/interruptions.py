"""Where it matters that our timers look at the marking between taking and putting tokens."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from spn.net.expressions import MARKING, Apply, Expr, Tokens, leaves
from spn.net.flat import FlatNet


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
