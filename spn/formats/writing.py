"""What the writers of all formats share."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from spn.formats.formulas import LARGEST_INTEGER, Language, Syntax
from spn.formats.names import Names, listed, plain_name, renaming_notes, spn_name
from spn.formats.terms import (
    call,
    is_nonzero,
    joined,
    less,
    literal,
    nodes,
    replaced,
    rounded,
    served,
    with_leaves,
)
from spn.net.decimals import whole
from spn.net.evaluation import is_whole
from spn.net.expressions import (
    MAX_NESTING,
    NAMED,
    ONE,
    ZERO,
    Apply,
    Expr,
    Name,
    Number,
    Parameter,
    Query,
    Tokens,
)
from spn.net.flat import Arc, FlatNet, Transition, expressions_of
from spn.net.operators import BINARY
from spn.net.resolution import MAX_TERMS
from spn.net.text import expression_text, number_text
from spn.statespace.program import exponential_rate
from spn.support.errors import LimitError, SpnError

# A transition as the exporters see it: one count for each place, and numbers for its parameters.


def firings_of(net: FlatNet) -> list[Firing]:
    """For a format in which a formula is written out in full, with each `let` at every use."""
    for part in filter(None, expressions_of(net)):
        if part.depth > MAX_NESTING or part.size > MAX_TERMS:
            raise LimitError(
                "this formula is too large to write without its `let`s;"
                " export the net as .spn, or its chain as .drn",
                part.location,
            )
    return [Firing(net, transition) for transition in net.transitions]


def timer_feature(transition: Transition) -> str | None:
    """What it has that only our own formats hold, even if its delay is exponential."""
    features = {
        "`first`": transition.first,
        "`speed`": transition.speed,
        "delay that reads the marking": transition.delay_reads_marking,
    }
    return next(filter(features.get, features), None)


def refuse_timer_features(net: FlatNet, title: str) -> None:
    """Also `aged` and `drops oldest`, where a general delay makes them matter."""
    for transition, delay in zip(net.transitions, net.delays, strict=True):
        feature = timer_feature(transition)
        if not feature and delay and delay.kind != "exponential":
            aged = any(
                isinstance(part, Apply) and part.op == "aged" for part in nodes(transition.delay or ONE)
            )
            feature = "`aged`" if aged else "`drops oldest`" if transition.drops == "oldest" else None
        if feature:
            with blaming(transition, "export to .pnml, or keep the net as .spn"):
                raise SpnError(f"{title} has no {feature}")


class Firing:
    def __init__(self, net: FlatNet, transition: Transition) -> None:
        self.net, self.transition, self.name = net, transition, transition.name
        rate = None if timer_feature(transition) else exponential_rate(transition)
        self.timed_by_rate, self.intensity = rate is not None, net.resolved(rate or transition.intensity)
        self.guard = net.resolved(transition.guard or ONE)
        self.is_guarded = not is_nonzero(self.guard)
        self.servers = net.value(transition.servers)
        self.taken = _by_place("+", self._counts(transition.inputs))
        self.given = _by_place("+", self._counts(transition.outputs))
        self.needed = _by_place("max", [*self.taken.items(), *self._counts(transition.reads)])
        stops = ((place, self._stop(place, count)) for place, count in self._counts(transition.inhibitors))
        self.inhibiting = _by_place("min", stops)
        self.inputs, self.outputs = self._plain_arcs()

    def tokens(self, place: int) -> Tokens:
        return Tokens(place, self.net.places[place])

    def served_rate(self) -> Expr:
        taken: dict[Expr, Expr] = {self.tokens(place): count for place, count in self.taken.items()}
        # Where no arc limits infinite servers the net is in error, so any large number will do.
        most = Number(float(min(self.servers, LARGEST_INTEGER)))
        return served(self.intensity, Number(self.servers), taken, most)

    def after(self) -> dict[int, Expr]:
        """The new tokens of the places that change."""
        moved = {place: self._moved(self.tokens(place), place) for place in self.taken | self.given}
        by_arcs: dict[Expr, Expr] = {self.tokens(place): tokens for place, tokens in moved.items()}
        moved |= {place: replaced(self.net.resolved(new), by_arcs) for place, new in self.transition.updates}
        return {place: tokens for place, tokens in moved.items() if tokens != self.tokens(place)}

    def _plain_arcs(self) -> tuple[dict[int, Expr], dict[int, Expr]]:
        """Inputs and outputs that also do the work of read arcs and updates."""
        inputs, outputs = dict(self.needed), dict(self.given)
        for place, count in inputs.items():
            if count != self.taken.get(place):
                outputs[place] = self._moved(count, place)
        after = self.after()
        for place, _ in self.transition.updates:
            everything = self.tokens(place)
            inputs[place] = call("max", everything, inputs[place]) if place in inputs else everything
            outputs[place] = after.get(place, self.tokens(place))
        return inputs, {place: count for place, count in outputs.items() if count != ZERO}

    def _moved(self, tokens: Expr, place: int) -> Expr:
        """So many tokens, less those taken from the place and plus those given to it."""
        taken, given = self.taken.get(place, ZERO), self.given.get(place, ZERO)
        if isinstance(taken, Number) and isinstance(given, Number):
            change = given.value - taken.value
            if isinstance(tokens, Number):
                return Number(tokens.value + change)
            taken, given = Number(max(0.0, -change)), Number(max(0.0, change))
        return joined("+", [less(tokens, taken), given])

    def _stop(self, place: int, count: Expr) -> Expr:
        """Our inhibitor arc has no effect while its multiplicity is 0."""
        never = call("+", self.tokens(place), 1)
        return count if isinstance(count, Number) else call("if", count, count, never)

    def _counts(self, arcs: Iterable[Arc]) -> Iterator[tuple[int, Expr]]:
        """Rounded, as the firing rule rounds 0.1 * 30 to 3."""
        for arc in arcs:
            count = self.net.resolved(arc.multiplicity)
            if not isinstance(count, Number):
                yield arc.place, count if is_whole(count) else rounded(count)
            elif (tokens := whole(count.value)) is None or tokens < 0:
                message = f"`{self.name}` has an arc of multiplicity {number_text(count.value)}"
                raise SpnError(f"{message}; give it a whole number from 0 on", self.transition.location)
            elif tokens:
                yield arc.place, Number(float(tokens))


@contextmanager
def blaming(transition: Transition, advice: str) -> Iterator[None]:
    """Names the transition in an error that says what a format lacks."""
    try:
        yield
    except SpnError as error:
        if error.location is not None:
            raise
        message = f"cannot export `{transition.name}`: {error.message}; {advice}"
        raise SpnError(message, transition.location) from None


def _by_place(op: str, counts: Iterable[tuple[int, Expr]]) -> dict[int, Expr]:
    merged: dict[int, Expr] = {}
    for place, count in counts:
        other = merged.get(place)
        if isinstance(other, Number) and isinstance(count, Number):
            merged[place] = Number(BINARY[op](other.value, count.value))
        else:
            merged[place] = count if other is None else call(op, other, count)
    return merged


# What the writers of PNML and PNPRO share: names, positions, priorities and saved measures.


class Drawing:
    """Places and transitions share one name space, as arcs name their ends in it."""

    def __init__(self, net: FlatNet, names: Names, notes: list[str], kept: Collection[str] = ()) -> None:
        self.net, self.name = net, plain_name(net.name or "net")
        labels = [*net.places, *(transition.name for transition in net.transitions), *kept]
        spelt = names.all(labels)
        count = len(net.places)
        self.places, self.transitions = spelt[:count], spelt[count : count + len(net.transitions)]
        self.parameters = dict(zip(kept, spelt[count + len(net.transitions) :], strict=True))
        self.positions = dict(zip([*self.places, *self.transitions], _grid(net), strict=True))
        self.last_row = max((row for _, row in self.positions.values()), default=0)
        self.priorities = _priorities(net)
        # Only a part can declare a name with a dot.
        of_parts, taken = [name for name in net.measures if "." in name], Names(net.measures, spn_name)
        self.measure_names = dict(zip(of_parts, map(taken.new, of_parts), strict=True))
        renamed = [*zip(labels, spelt, strict=True), *(self.measure_names.items() if self.measures() else ())]
        notes += renaming_notes(renamed)
        if lost := [name for name in net.parameters if name not in kept and name not in net.places]:
            notes.append(f"the parameters {listed(lost)} are written as their values")

    def syntax(self, language: Language) -> Syntax:
        likely_bounds = [max(1, sum(self.net.initial))] * len(self.places)
        return Syntax(language, self.places, likely_bounds, self.parameters)

    def measures(self) -> list[str]:
        """As `NAME = EXPR` in the exported names; none if the net only reports its mean tokens."""
        net = self.net
        means = {name: Query("mean", Tokens(place, name)) for place, name in enumerate(net.places)}
        if net.measures == means:
            return []
        return [
            f"{self.measure_names.get(name, name)} = {self.text(value)}"
            for name, value in net.measures.items()
        ]

    def text(self, expression: Expr) -> str:
        """In our own syntax, with the exported names."""
        return expression_text(with_leaves(expression, self._leaf))

    def _leaf(self, leaf: Expr) -> Expr:
        match leaf:
            case Tokens(place):
                return Name(self.places[place])
            case Parameter(name) if name in self.parameters:
                return Name(self.parameters[name])
            case Parameter(name):
                return literal(self.net.parameters[name])
            case Number(value):
                return literal(value) if value == value else call("/", ZERO, ZERO)
            case Query("mean", Apply("!=", (condition, Number(0)))):
                return call("prob", with_leaves(condition, self._leaf))
            case Query(kind):
                named = [] if leaf.transition is None else [Name(self.transitions[leaf.transition])]
                parts: tuple[Expr | None, ...] = (
                    leaf.quantity,
                    leaf.reward,
                    leaf.condition,
                    leaf.holding,
                    leaf.level,
                )
                parts += (leaf.discount and Apply("discount" + NAMED, (leaf.discount,)),)
                written = call(kind, *named, *(with_leaves(part, self._leaf) for part in parts if part))
                return written if kind in Query.KINDS else call("prob", written)
        return leaf


def _priorities(net: FlatNet) -> dict[int, int]:
    """Those of the immediate transitions, as ranks from 1 unless they are such numbers already."""
    given = {k: net.value(t.priority) for k, t in enumerate(net.transitions) if t.kind == "imm"}
    if all(value.is_integer() and 1 <= value <= 255 for value in given.values()):
        return {k: int(value) for k, value in given.items()}
    ranks = {value: rank for rank, value in enumerate(sorted(set(given.values())), 1)}
    return {k: ranks[value] for k, value in given.items()}


def _grid(net: FlatNet) -> list[tuple[int, int]]:
    """A column and a row for each place and then each transition, following the flow of tokens."""
    count = len(net.places)
    following: list[list[int]] = [[] for _ in net.places]
    for position, transition in enumerate(net.transitions):
        following.append([arc.place for arc in transition.outputs])
        for arc in (*transition.inputs, *transition.reads):
            following[arc.place].append(count + position)
    marked = [place for place, tokens in enumerate(net.initial) if tokens]
    columns: dict[int, int] = {}
    for starts in (marked, *([node] for node in range(len(following)))):
        reached = {node: 0 if node < count else 1 for node in starts if node not in columns}
        columns |= reached
        for node in (queue := list(reached)):  # grows as it is read
            for other in following[node]:
                if other not in columns:
                    columns[other] = columns[node] + 1
                    queue.append(other)
    rows: dict[int, Iterator[int]] = defaultdict(itertools.count)
    return [(column, next(rows[column])) for _, column in sorted(columns.items())]


def child(parent: Element, tag: str, text: str | None = None, /, **attributes: object) -> Element:
    element = SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})
    element.text = text
    return element


def xml_text(root: Element) -> str:
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode")}\n'
