"""A transition as the exporters see it: one count for each place, and numbers for its parameters."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from spn.formats.syntax import LARGEST_INTEGER
from spn.formats.terms import call, degree, joined, replaced, rounded
from spn.net.decimals import whole
from spn.net.expressions import ONE, ZERO, Apply, Expr, Number, Tokens
from spn.net.flat import Arc, FlatNet, Transition
from spn.net.operators import BINARY
from spn.net.text import number_text
from spn.statespace.program import exponential_rate
from spn.support.errors import SpnError

_KEEP_WHOLE = ("+", "-", "*", "neg", "min", "max", "abs", "if")


class Firing:
    def __init__(self, net: FlatNet, transition: Transition) -> None:
        self.net, self.transition = net, transition
        self.timed_by_rate = exponential_rate(transition) is not None
        self.intensity = net.resolved(exponential_rate(transition) or transition.intensity)
        self.guard = net.resolved(transition.guard or ONE)
        self.is_guarded = not (isinstance(self.guard, Number) and self.guard.value)
        self.servers = net.value(transition.servers)
        self.taken = _by_place("+", self._counts(transition.inputs))
        self.given = _by_place("+", self._counts(transition.outputs))
        self.needed = _by_place("max", [*self.taken.items(), *self._counts(transition.reads)])
        stops = ((place, self._stop(place, count)) for place, count in self._counts(transition.inhibitors))
        self.inhibiting = _by_place("min", stops)

    def tokens(self, place: int) -> Tokens:
        return Tokens(place, self.net.places[place])

    def served_rate(self) -> Expr:
        """The rate times the number of busy servers."""
        if self.servers == 1:
            return self.intensity
        # Where no arc limits infinite servers the net is faulty, so any large number will do.
        most = Number(float(min(self.servers, LARGEST_INTEGER)))
        degrees = [degree(self.tokens(place), count, most) for place, count in self.taken.items()]
        limits = degrees if self.servers == math.inf and degrees else [Number(self.servers), *degrees]
        return joined("*", [self.intensity, joined("min", limits)])

    def after(self) -> dict[int, Expr]:
        """The new tokens of the places that change."""
        moved = {
            place: _moved(self.tokens(place), self.taken.get(place, ZERO), self.given.get(place, ZERO))
            for place in self.taken | self.given
        }
        by_arcs: dict[Expr, Expr] = {self.tokens(place): tokens for place, tokens in moved.items()}
        moved |= {place: replaced(self.net.resolved(new), by_arcs) for place, new in self.transition.updates}
        return {place: tokens for place, tokens in moved.items() if tokens != self.tokens(place)}

    def plain_arcs(self) -> tuple[dict[int, Expr], dict[int, Expr]]:
        """Inputs and outputs that also do the work of read arcs and updates."""
        inputs, outputs = dict(self.needed), dict(self.given)
        for place, count in inputs.items():
            if count != self.taken.get(place):
                outputs[place] = _moved(count, self.taken.get(place, ZERO), self.given.get(place, ZERO))
        after = self.after()
        for place, _ in self.transition.updates:
            everything = self.tokens(place)
            inputs[place] = call("max", everything, inputs[place]) if place in inputs else everything
            outputs[place] = after.get(place, self.tokens(place))
        return inputs, {place: count for place, count in outputs.items() if count != ZERO}

    def _stop(self, place: int, count: Expr) -> Expr:
        """Our inhibitor arc has no effect while its multiplicity is 0."""
        return (
            count if isinstance(count, Number) else call("if", count, count, call("+", self.tokens(place), 1))
        )

    def _counts(self, arcs: Iterable[Arc]) -> Iterator[tuple[int, Expr]]:
        """Rounded, as the firing rule rounds 0.1 * 30 to 3."""
        for arc in arcs:
            count = self.net.resolved(arc.multiplicity)
            if not isinstance(count, Number):
                yield arc.place, count if _is_whole(count) else rounded(count)
            elif (tokens := whole(count.value)) is None or tokens < 0:
                message = f"`{self.transition.name}` has an arc of multiplicity {number_text(count.value)}"
                raise SpnError(f"{message}; give it a whole number from 0 on", self.transition.location)
            elif tokens:
                yield arc.place, Number(float(tokens))


@contextmanager
def blaming(transition: Transition, advice: str) -> Iterator[None]:
    """Names the transition in an error that says what a format lacks."""
    try:
        yield
    except SpnError as fault:
        if fault.location is not None:
            raise
        message = f"cannot export `{transition.name}`: {fault.message}; {advice}"
        raise SpnError(message, transition.location) from None


def _is_whole(count: Expr) -> bool:
    if isinstance(count, Apply):
        return count.op in ("floor", "ceil") or (count.op in _KEEP_WHOLE and all(map(_is_whole, count.args)))
    return not isinstance(count, Number) or count.value.is_integer()


def _by_place(op: str, counts: Iterable[tuple[int, Expr]]) -> dict[int, Expr]:
    merged: dict[int, Expr] = {}
    for place, count in counts:
        other = merged.get(place)
        if isinstance(other, Number) and isinstance(count, Number):
            merged[place] = Number(BINARY[op](other.value, count.value))
        else:
            merged[place] = count if other is None else call(op, other, count)
    return merged


def _moved(tokens: Expr, taken: Expr, given: Expr) -> Expr:
    if isinstance(taken, Number) and isinstance(given, Number):
        change = given.value - taken.value
        if isinstance(tokens, Number):
            return Number(tokens.value + change)
        taken, given = Number(max(0.0, -change)), Number(max(0.0, change))
    return joined("+", [tokens if taken == ZERO else call("-", tokens, taken), given])
