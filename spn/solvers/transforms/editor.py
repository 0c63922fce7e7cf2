"""Adding places and transitions to a flat net. Their names hold a space, so none is a user's."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from spn.net.expressions import MARKING, ONE, RESULTS, ZERO, Apply, Expr, Number, Query, Tokens, once
from spn.net.flat import Arc, FlatNet, Place, Transition
from spn.net.statements import Kind
from spn.solvers.transforms.subnets import net_with, places_in, rewritten


def apply(op: str, *operands: Expr | float) -> Expr:
    args = tuple(a if isinstance(a, Expr) else Number(float(a)) for a in operands)
    return args[0] if len(args) == 1 and op in ("+", "min") else Apply(op, args)


def all_of(*tests: Expr | None) -> Expr:
    kept = [test for test in tests if test and test != ONE]
    return Apply("and", (*kept, ONE)[: max(2, len(kept))]) if kept else ONE


def arcs(*places: Tokens) -> tuple[Arc, ...]:
    return tuple(Arc(place.place, ONE) for place in places)


def with_taken(expression: Expr, taken: Mapping[int, Expr]) -> Expr:
    """Its value while these tokens are taken."""
    return rewritten(expression, lambda p: apply("-", p, taken[p.place]) if p.place in taken else p)


class Editor:
    def __init__(self, net: FlatNet) -> None:
        self.net = net
        self.places, self.transitions = list(net.structure.places), list(net.transitions)

    def place(self, name: str, tokens: int = 0) -> Tokens:
        self.places.append(Place(name, Number(float(tokens)), None))
        return self.tokens(len(self.places) - 1)

    def tokens(self, place: int) -> Tokens:
        return Tokens(place, self.places[place].name)

    def add(self, transition: Transition) -> int:
        self.transitions.append(transition)
        return len(self.transitions) - 1

    def new(self, name: str, kind: Kind, **fields: Any) -> int:
        bare = Transition(
            name=name, kind=kind, inputs=(), outputs=(), inhibitors=(), reads=(), guard=None, intensity=ONE,
            servers=ONE, priority=ONE, delay=None, age_memory=False, resets=(), updates=(), location=None,
        )  # fmt: skip
        return self.add(replace(bare, **fields))

    def extend(self, number: int, **more: Iterable[Any]) -> None:
        """Appends to a transition's arcs, updates or resets."""
        old = self.transitions[number]
        longer: dict[str, Any] = {field: (*getattr(old, field), *items) for field, items in more.items()}
        self.transitions[number] = replace(old, **longer)

    def outermost_priorities(self) -> tuple[Expr, Expr]:
        """One below all others, and one above; but for those that `subnets.urgent` has made."""
        known = (abs(self.net.value(t.priority)) for t in self.transitions)
        reach = 1 + 2 * max((size for size in known if size < sys.float_info.max), default=1.0)
        return Number(-reach), Number(reach)

    @cached_property
    def urgent(self) -> Expr:
        """One priority for all that this editor adds to go first."""
        return self.outermost_priorities()[1]

    def taken(self, t: Transition) -> dict[int, Expr]:
        """By place; without the arcs that do nothing."""
        counts: dict[int, list[Expr]] = {}
        for arc in t.inputs:
            if arc.multiplicity.reads & MARKING or self.net.value(arc.multiplicity):
                counts.setdefault(arc.place, []).append(arc.multiplicity)
        return {place: apply("+", *terms) for place, terms in counts.items()}

    def degree(self, t: Transition, most: Expr) -> Expr:
        """How many times the input arcs are satisfied, up to `most`."""

        def times(place: int, count: Expr) -> Expr:
            if count == ONE:
                return self.tokens(place)
            whole = apply("floor", apply("+", count, 0.5))
            return apply("if", whole, apply("floor", apply("/", self.tokens(place), whole)), most)

        return apply("min", most, *(times(*pair) for pair in self.taken(t).items()))

    def enabled(self, t: Transition) -> Expr:
        """By its arcs and its guard."""
        needs = [*self.taken(t).items(), *((arc.place, arc.multiplicity) for arc in t.reads)]
        tests = [apply(">", self.tokens(place), apply("-", count, 0.5)) for place, count in needs]
        for arc in t.inhibitors:
            count = apply("-", arc.multiplicity, 0.5)
            tests.append(apply("or", apply("<", count, 0), apply("<", self.tokens(arc.place), count)))
        return all_of(*tests, t.guard)

    def clear_when_lost(
        self, number: int, flags: Sequence[Tokens], over: Expr = ONE, resets: tuple[int, ...] = ()
    ) -> None:
        """Empties some flags when another firing discards a timer, once `over` holds.

        A transition that resets the timer, or that disables it only while its own inputs are taken, tells so
        by a token in a place `lost`. It never reads the flags, and so does not come to depend on them.
        """
        t = self.net.transitions[number]
        clears = {"priority": self.urgent, "resets": resets}
        runs = ONE if t.age_memory else self.enabled(t)
        if runs != ONE:
            stopped = all_of(over, apply("not", runs))
            for flag in flags:
                self.new(f"{t.name} is disabled", "imm", inputs=arcs(flag), guard=stopped, **clears)
        read = set(places_in(runs))
        losses = {}
        for other, u in enumerate(self.net.transitions):
            given = {arc.place for arc in u.outputs} | {place for place, _ in u.updates}
            if other != number and number in u.resets:
                losses[other] = over
            elif other != number and read & given and read & (taken := self.taken(u)).keys():
                losses[other] = all_of(over, runs, apply("not", with_taken(runs, taken)))
        if losses:
            lost = self.place(f"{t.name} lost")
            emptied = tuple((flag.place, ZERO) for flag in flags)
            self.new(f"{t.name} is lost", "imm", inputs=arcs(lost), updates=emptied, **clears)
            for other, count in losses.items():
                self.extend(other, outputs=[Arc(lost.place, count)])

    def built(self, measures: Mapping[str, Expr]) -> FlatNet:
        parts: dict[str, Any] = {"places": tuple(self.places), "transitions": tuple(self.transitions)}
        return net_with(self.net, replace(self.net.structure, measures=measures, **parts))

    def built_with_copies(self, copies: Mapping[int, Sequence[int]]) -> FlatNet:
        """The copies of a transition, itself among them, are reset and counted together."""
        for number, t in enumerate(self.transitions):
            if t.resets:
                resets = tuple(copy for other in t.resets for copy in copies.get(other, [other]))
                self.transitions[number] = replace(t, resets=resets)

        @once
        def counted(measure: Expr) -> Expr:
            if isinstance(measure, Query) and measure.transition is not None and measure.transition in copies:
                return apply("+", *(replace(measure, transition=copy) for copy in copies[measure.transition]))
            if isinstance(measure, Apply) and measure.reads & RESULTS:
                return Apply(measure.op, tuple(map(counted, measure.args)), measure.location)
            return measure

        return self.built({name: counted(measure) for name, measure in self.net.measures.items()})
