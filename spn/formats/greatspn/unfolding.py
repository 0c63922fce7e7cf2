"""Coloured places and transitions as families, whose loops keep the sizes of the classes as parameters.

A colour is its position in its class, from 1. A multiset is a sum of terms. Each covers a box of indices, so
that an arc `<x, All>` becomes `each(P[x, i] for i in 1..n)`, and touches no other place. Only a difference or
an inhibitor arc needs the count of each colour in the whole sum.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, NamedTuple

from spn.formats.densities import value_of
from spn.formats.draft import Draft, Node, Span, excess, looped
from spn.formats.terms import INFINITY, call, is_nonzero, joined, less, literal, located, names_in
from spn.formats.xmltree import Element
from spn.net.expansion import MAX_NODES
from spn.net.expressions import ONE, ZERO, Apply, Expr, Fold, Name, Number, Range
from spn.net.operators import BINARY
from spn.net.resolution import MAX_PASSES
from spn.net.statements import ArcDeclaration, Each, Loop, PlaceDeclaration, Statement, TransitionDeclaration
from spn.support.errors import LimitError

Indices = tuple[Expr, ...]

# Tests and sums, less what their form decides, so that the net stays readable.


def compared(op: str, a: Expr, b: Expr) -> Expr:
    if isinstance(a, Number) and isinstance(b, Number):
        return Number(float(BINARY[op](a.value, b.value)))
    return Number(float(BINARY[op](0, 0))) if a == b else call(op, a, b)


def both(*tests: Expr) -> Expr:
    return ZERO if ZERO in tests else joined("and", tests)


def either(*tests: Expr) -> Expr:
    return ONE if ONE in tests else joined("or", tests)


def negated(test: Expr) -> Expr:
    if isinstance(test, Apply) and test.op in ("==", "!="):
        return call("!=" if test.op == "==" else "==", *test.args)
    return Number(float(not test.value)) if isinstance(test, Number) else call("not", test)


def where(test: Expr, count: Expr) -> Expr:
    if ZERO in (test, count):
        return ZERO
    return count if test == ONE else test if count == ONE else call("if", test, count, 0)


def plus(a: Expr, b: Expr | float) -> Expr:
    """With the numbers gathered at the end."""
    terms, number = [], 0.0
    for term in (a, b if isinstance(b, Expr) else Number(b)):
        parts = term.args if isinstance(term, Apply) and term.op == "+" else (term,)
        terms += [part for part in parts if not isinstance(part, Number)]
        number += sum(part.value for part in parts if isinstance(part, Number))
    return (
        call("-", joined("+", terms), -number)
        if terms and number < 0
        else joined("+", [*terms, literal(number)])
    )


def length(span: Range) -> Expr:
    low, high = span.low, span.high
    return plus(high, 1 - low.value) if isinstance(low, Number) else plus(less(high, low), 1)


def inside(index: Expr, span: Range, whole: Range) -> Expr:
    """For an index that lies in `whole`."""
    if span.low == span.high:
        return compared("==", index, span.low)
    low = ONE if span.low == whole.low else compared(">=", index, span.low)
    return both(low, ONE if span.high == whole.high else compared("<=", index, span.high))


# Multisets.


class Term(NamedTuple):
    box: tuple[Range, ...]
    at: Callable[[Indices], Expr]
    """Its count, at indices within the box."""
    added: bool = True


class Multiset(NamedTuple):
    domain: tuple[Span, ...]
    """For each position of a tuple, its whole class and a variable that may run over it."""
    terms: tuple[Term, ...]

    def at(self, indices: Indices) -> Expr:
        """A difference stops at 0."""
        counts = [(t.added, where(self._covers(t, indices), t.at(indices))) for t in self.terms]
        added, removed = (_sum([count for sign, count in counts if sign == side]) for side in (True, False))
        return excess(added, removed)

    def less(self, other: Multiset) -> Multiset:
        """Neither may hold a difference already."""
        return Multiset(self.domain, (*self.terms, *(term._replace(added=False) for term in other.terms)))

    def apart(self) -> Multiset:
        """The same, as terms that are all added, and of which only one counts for each colour."""
        added = [term for term in self.terms if term.added]

        def part(k: int) -> Term:
            def count(indices: Indices) -> Expr:
                fresh = both(*(negated(self._covers(earlier, indices)) for earlier in added[:k]))
                return where(fresh, self.at(indices))

            return Term(added[k].box, count)

        return Multiset(self.domain, tuple(map(part, range(len(added)))))

    def totals(self) -> Multiset:
        """Each term has the count of the whole sum, as the arcs need that do not add up."""
        return Multiset(self.domain, tuple(Term(term.box, self.at) for term in self.terms if term.added))

    def as_sum(self) -> Multiset:
        return self if all(term.added for term in self.terms) else self.apart()

    def items(self) -> Iterator[tuple[Indices, Expr, list[Span]]]:
        """The indices and the count of each term, and the variables that run in them."""
        for term in self.terms:
            spans = [(v, span) for (v, _), span in zip(self.domain, term.box, strict=True)]
            indices = tuple(span.low if span.low == span.high else Name(v) for v, span in spans)
            if (count := term.at(indices)) != ZERO:
                yield indices, count, [(v, span) for v, span in spans if span.low != span.high]

    def size(self) -> Expr:
        return _sum([_folded("sum", count, spans) for _, count, spans in self.as_sum().items()])

    def _covers(self, term: Term, indices: Indices) -> Expr:
        parts = zip(indices, term.box, self.domain, strict=True)
        return both(*(inside(index, span, whole) for index, span, (_, whole) in parts))


def _sum(counts: Sequence[Expr]) -> Expr:
    number = sum(count.value for count in counts if isinstance(count, Number))
    return joined("+", [*(count for count in counts if not isinstance(count, Number)), literal(number)])


def _folded(op: str, body: Expr, spans: Sequence[Span]) -> Expr:
    for variable, span in reversed(spans):
        alike = op == "sum" and variable not in names_in(body)
        body = joined("*", [body, length(span)]) if alike else Fold(op, body, variable, span)
    return body


def declare_place(draft: Draft, name: str, marking: Multiset, element: Element) -> None:
    indices = tuple(Name(variable) for variable, _ in marking.domain)
    tokens = marking.at(indices)
    if names_in(tokens) & {index.name for index in indices}:
        draft.place_loops[name] = marking.domain
        draft.add_place(name, tokens, element, indices)
    else:
        draft.add_place(name, tokens, element, [span for _, span in marking.domain])


# Transitions.


@dataclass(eq=False)
class Family(Node):
    """A transition with a member for each binding of its variables. Uncoloured arcs are those of a `Node`."""

    variables: dict[str, Range] = field(default_factory=dict)
    """In the order of its indices."""
    allowed: list[Expr] = field(default_factory=list)
    """The tests that a binding must pass. They do not read the marking."""
    arcs: dict[tuple[str, str], Multiset] = field(default_factory=dict)
    """By kind and place. Only inputs and outputs add up; the others have `totals`."""
    once: str = "once"
    """The variable of a loop that is a condition."""

    def add_arc(self, kind: str, place: str, tokens: Multiset) -> None:
        tokens = tokens.as_sum() if kind in ("INPUT", "OUTPUT") else tokens.totals()
        earlier = self.arcs[kind, place].terms if (kind, place) in self.arcs else ()
        self.arcs[kind, place] = tokens._replace(terms=earlier + tokens.terms)

    def _of(self, kind: str) -> dict[str, Multiset]:
        return {place: tokens for (its, place), tokens in self.arcs.items() if its == kind}

    def _needs(self, kind: str) -> Iterator[tuple[Name, Expr, list[Span]]]:
        for place, tokens in self._of(kind).items():
            for indices, count, spans in (tokens.totals() if kind == "INPUT" else tokens).items():
                yield Name(place, indices), count, spans

    def takes_tokens(self) -> bool:
        return super().takes_tokens() or bool(self._of("INPUT"))

    def settle_servers(self, places: Collection[str]) -> None:
        """A member that its colours leave without an input arc has one server, as any such transition has."""
        counts = [*self.taken().values(), *(count for _, count, _ in self._needs("INPUT"))]
        read = [names_in(count) for count in counts]
        free = {variable for tokens in self.arcs.values() for variable, _ in tokens.domain}
        by_colour = all(names & {*self.variables, *free} and names.isdisjoint(places) for names in read)
        if counts and by_colour and self.clauses.get("servers") == INFINITY:
            sizes = [*self.taken().values(), *(tokens.size() for tokens in self._of("INPUT").values())]
            self.clauses["servers"] = call("if", either(*sizes), INFINITY, 1)

    def enabling(self) -> list[Expr]:
        tests = super().enabling()
        for place, count, spans in (*self._needs("INPUT"), *self._needs("READ")):
            tests.append(_folded("all", call(">=", place, count), spans))
        for place, count, spans in self._needs("INHIBITOR"):
            free = either(compared("==", count, ZERO), call("<", place, count))
            tests.append(_folded("all", free, spans))
        return tests

    def served_rate(self) -> Expr:
        servers = self.clauses.get("servers", ONE)
        if servers == ONE:
            return self.clauses["rate"]
        limits = [] if servers == INFINITY else [servers]
        plain: list[Any] = [(Name(place), count, []) for place, count in self.taken().items()]
        for place, count, spans in (*plain, *self._needs("INPUT")):
            times = place if count == ONE else call("floor", call("/", place, count))
            limits.append(
                _folded("min", times if is_nonzero(count) else call("if", count, times, INFINITY), spans)
            )
        return joined("*", [self.clauses["rate"], joined("min", limits or [ONE])])

    def total(self, value: Expr) -> Expr:
        return _folded("sum", where(both(*self.allowed), value), list(self.variables.items()))

    def fire_in_one_step(self, loops_only: bool) -> None:
        super().fire_in_one_step(loops_only)
        taken, given = self._of("INPUT"), self._of("OUTPUT")
        for place, tokens in (taken | given).items():
            if loops_only and not (place in taken and place in given):
                continue
            out, back = (
                self.arcs.pop((kind, place), tokens._replace(terms=())) for kind in ("INPUT", "OUTPUT")
            )
            self.add_arc("READ", place, out)
            if loops_only:
                self.add_arc("INPUT", place, out.less(back))
                self.add_arc("OUTPUT", place, back.less(out))
                continue
            member = Name(place, tuple(Name(variable) for variable, _ in tokens.domain))
            after = joined("+", [less(member, out.at(member.indices)), back.at(member.indices)])
            self.clauses["then"] += (self._each((member, after), tokens.domain),)

    def declaration(self) -> TransitionDeclaration:
        plain, here = super().declaration(), self.element.location

        def arcs(kind: str, mark: Any = "") -> Iterator[Any]:
            for place, tokens in self._of(kind).items():
                for indices, count, spans in tokens.items():
                    arc = ArcDeclaration(Name(place, indices, here), located(count, here), mark)
                    yield self._each(arc, spans)

        return replace(
            plain,
            target=Name(self.name, tuple(map(Name, self.variables)), here),
            inputs=(*arcs("INPUT"), *plain.inputs, *arcs("READ", "?"), *arcs("INHIBITOR", "!")),
            outputs=(*arcs("OUTPUT"), *plain.outputs),
        )

    def statement(self) -> Statement:
        test, here = both(*self.allowed), self.element.location
        condition = [] if test == ONE else [(self.once, Range(ONE, located(test, here)))]
        return looped(self.declaration(), [*self.variables.items(), *condition], here)

    def _each(self, item: Any, spans: Sequence[Span]) -> Any:
        for variable, span in reversed(spans):
            item = Each((item,), variable, span, self.element.location)
        return item


# The size of an unfolding, from its statements and before it is made.


def _parts(written: Any) -> Iterable[Any]:
    if is_dataclass(written):
        return (getattr(written, part.name) for part in fields(written) if part.compare)
    return written if isinstance(written, tuple | list) else ()


def written_names(written: Any) -> set[str]:
    """All that statements, or any parts of them, name."""
    return (
        {written.name}
        if isinstance(written, Name) and not written.indices
        else set().union(*map(written_names, _parts(written)))
    )


def check_size(draft: Draft, values: Mapping[str, float]) -> None:
    """A binding counts even if its guard rules it out, since it takes as long to find that."""

    def count(span: Range) -> int:
        if not names_in(span.low, span.high) <= values.keys():
            return 1
        return max(0, round(value_of(span.high, values) - value_of(span.low, values)) + 1)

    def size(written: Any) -> tuple[int, int, int]:
        """Places, transitions and passes of loops."""
        if isinstance(written, PlaceDeclaration):
            return (
                math.prod(count(e) for e in written.extents if isinstance(e, Range)),
                0,
                size(written.tokens)[2],
            )
        places, transitions, passes = map(sum, zip((0, 0, 0), *map(size, _parts(written)), strict=True))
        if isinstance(written, Loop | Each | Fold):
            times = count(written.range)
            return times * places, times * transitions, times * (passes + 1)
        return places, transitions + isinstance(written, TransitionDeclaration), passes

    places, transitions, passes = size(draft.statements())
    if places + transitions > MAX_NODES:
        excess = f"past the limit of {MAX_NODES:,} together"
    elif passes > MAX_PASSES:
        excess = f"whose loops and arcs take {passes:,} passes, past the limit of {MAX_PASSES:,}"
    else:
        return
    raise LimitError(
        f"the net unfolds into {places:,} places and {transitions:,} bindings of transitions, {excess};"
        " use smaller colour classes",
        draft.root.location,
    )
