"""Making a smaller net, and its problem, from some of a net's places and transitions."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from spn.net.distributions import is_distribution, is_named
from spn.net.expressions import (
    DENSITY_VARIABLE,
    MARKING,
    ONE,
    RESULTS,
    ZERO,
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
                yield from places_in(*leaf.parts)


@once
def rewritten(
    expression: Expr, tokens: Callable[[Tokens], Expr], transitions: Mapping[int, int] | None = None
) -> Expr:
    """With `tokens(leaf)` for each place, and with new numbers for the transitions that queries count."""
    if isinstance(expression, Tokens):
        return tokens(expression)
    if isinstance(expression, Query):
        parts: dict[str, Any] = {
            name: rewritten(part, tokens)
            for name in ("reward", "condition", "holding", "quantity")
            if (part := getattr(expression, name))
        }
        counted = expression.transition
        counted = counted if counted is None or transitions is None else transitions[counted]
        return replace(expression, transition=counted, **parts)
    if isinstance(expression, Apply) and expression.reads & (MARKING | RESULTS):
        args = tuple(rewritten(argument, tokens, transitions) for argument in expression.args)
        return Apply(expression.op, args, expression.location)
    return expression


def with_readings(delay: Expr, instead: Callable[[Expr], Expr]) -> Expr:
    """A delay with `instead(e)` for each number e that it reads from the marking."""
    if not delay.reads & MARKING:
        return delay
    if not _holds_readings(delay):
        return instead(delay)
    assert isinstance(delay, Apply)
    return Apply(delay.op, tuple(with_readings(part, instead) for part in delay.args), delay.location)


def readings_of(delay: Expr | None) -> list[Expr]:
    """The numbers that decide its distribution. Those of a part that a mixture rules out are 0."""
    if delay is None or not delay.reads & MARKING:
        return []
    if not _holds_readings(delay):
        return [delay]
    assert isinstance(delay, Apply)
    found = [readings_of(part) for part in delay.args]
    for k in range(1, len(found), 2) if delay.op == "mixture" else ():
        found[k] = [Apply("if", (delay.args[k - 1], reading, ZERO)) for reading in found[k]]
    return [reading for own in found for reading in own]


def _holds_readings(part: Expr) -> bool:
    return is_distribution(part) or is_named(part) or bool(part.reads & DENSITY_VARIABLE)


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
            delay=t.delay and moved(t.delay),
            first=t.first and moved(t.first),
            speed=t.speed and moved(t.speed),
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
