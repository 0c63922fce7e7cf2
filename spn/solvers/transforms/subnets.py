"""Making a smaller net, and its problem, from some of a net's places and transitions."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from spn.net.expressions import (
    MARKING,
    ONE,
    RESULTS,
    Apply,
    Expr,
    Number,
    Query,
    Tokens,
    leaves,
    once,
    one_walk,
)
from spn.net.flat import Arc, FlatNet, Structure, Transition


def places_in(*expressions: Expr | None) -> Iterator[int]:
    """The places that these expressions read, those inside queries too; with repeats."""
    for expression in filter(None, expressions):
        for leaf in leaves(expression, MARKING | RESULTS):
            if isinstance(leaf, Tokens):
                yield leaf.place
            elif isinstance(leaf, Query):
                yield from places_in(leaf.reward, leaf.condition)


@once
def rewritten(
    expression: Expr, tokens: Callable[[Tokens], Expr], transitions: Mapping[int, int] | None = None
) -> Expr:
    """With `tokens(leaf)` for each place, and with new numbers for the transitions that queries count."""
    if isinstance(expression, Tokens):
        return tokens(expression)
    if isinstance(expression, Query):
        reward, condition = (e and rewritten(e, tokens) for e in (expression.reward, expression.condition))
        counted = expression.transition
        counted = counted if counted is None or transitions is None else transitions[counted]
        return Query(expression.kind, reward, condition, counted, expression.location)
    if isinstance(expression, Apply) and expression.reads & (MARKING | RESULTS):
        args = tuple(rewritten(argument, tokens, transitions) for argument in expression.args)
        return Apply(expression.op, args, expression.location)
    return expression


@one_walk()
def substructure(
    whole: Structure, places: Sequence[int], transitions: Sequence[int], measures: Mapping[str, Expr]
) -> Structure:
    """These places and transitions, in this order, with `measures` written in the numbers of `whole`.

    Output arcs, updates and `resets` that lead outside are left out. All else that the transitions and
    the measures read must be inside. Keep the result for a sweep: compiled code is kept by structure.
    """
    place_number = {place: number for number, place in enumerate(places)}
    transition_number = {transition: number for number, transition in enumerate(transitions)}

    def renumbered(leaf: Tokens) -> Expr:
        return Tokens(place_number[leaf.place], leaf.name)

    def moved(expression: Expr) -> Expr:
        return rewritten(expression, renumbered, transition_number)

    def arcs(given: Sequence[Arc]) -> tuple[Arc, ...]:
        return tuple(Arc(place_number[arc.place], moved(arc.multiplicity)) for arc in given)

    def restricted(t: Transition) -> Transition:
        return replace(
            t,
            inputs=arcs(t.inputs),
            reads=arcs(t.reads),
            inhibitors=arcs(t.inhibitors),
            outputs=arcs([arc for arc in t.outputs if arc.place in place_number]),
            guard=t.guard and moved(t.guard),
            intensity=moved(t.intensity),
            resets=tuple(transition_number[other] for other in t.resets if other in transition_number),
            updates=tuple((place_number[p], moved(e)) for p, e in t.updates if p in place_number),
        )

    return Structure(
        defaults=whole.defaults,
        sizes=whole.sizes,
        origin=whole.origin,
        places=tuple(whole.places[place] for place in places),
        transitions=tuple(restricted(whole.transitions[t]) for t in transitions),
        measures={name: moved(expression) for name, expression in measures.items()},
    )


def net_with(net: FlatNet, structure: Structure) -> FlatNet:
    """Another structure, with all its measures, under this net's name and parameters."""
    return FlatNet(net.name, structure, net.parameters, structure.measures)


def subnet(
    net: FlatNet, places: Sequence[int], transitions: Sequence[int], measures: Mapping[str, Expr]
) -> FlatNet:
    return net_with(net, substructure(net.structure, places, transitions, measures))


def urgent(name: str, guard: Expr) -> Transition:
    """An immediate transition with no arcs, which goes before any of the net's own."""
    return Transition(
        name=name, kind="imm", inputs=(), outputs=(), inhibitors=(), reads=(), guard=guard, intensity=ONE,
        servers=ONE, priority=Number(sys.float_info.max), delay=None, age_memory=False, resets=(), updates=(),
        location=None,
    )  # fmt: skip
