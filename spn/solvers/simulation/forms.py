"""Forms of rates, guards and rewards that the simulator works out faster than the stack machine would."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from spn.net.expressions import MARKING, ONE, Apply, Expr, Number, Tokens, once, one_walk
from spn.net.flat import Arc, FlatNet, Transition
from spn.solvers.transforms.editor import Editor
from spn.statespace.program import exponential_rate

_LARGEST_FACTOR, _MOST_UNCAPPED, _MOST_TERMS = 1e30, 4, 48  # so that no product passes 1e100
_LARGEST_COUNT = 1024  # so that no run lives to overflow a place
_LONG_SUM = 6
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}


class Term(NamedTuple):
    """As in `layout.TERM`. With a cap of 1 and a whole offset it is a test."""

    place: int
    sign: float
    offset: float
    cap: float


class Product(NamedTuple):
    """Arcs, simple guards and the law of mass action all have this form."""

    factor: float
    terms: tuple[Term, ...] = ()


def product_of_transition(net: FlatNet, t: Transition, general: bool) -> Product | None:
    """Its rate or weight, or for a `general` one the number of its timers; 0 where it is disabled."""
    taken, read, inhibiting = (counts_of(net, arcs) for arcs in (t.inputs, t.reads, t.inhibitors))
    if taken is None or read is None or inhibiting is None:
        return None
    needs = [*_merged(taken).items(), *read]
    terms = [Term(place, 1.0, 1.0 - count, 1.0) for place, count in needs]
    terms += [Term(place, -1.0, count, 1.0) for place, count in inhibiting]
    if (servers := net.value(t.servers)) != 1:
        if [count for _, count in taken] != [1]:
            return None
        terms.append(Term(taken[0][0], 1.0, 0.0, servers))
    if general and (t.intensity.reads & MARKING or not 0 <= net.value(t.intensity) <= _LARGEST_FACTOR):
        return None
    rate = ONE if general else exponential_rate(t) or t.intensity
    found = _checked([Product(1.0, tuple(terms)), _test(net, t.guard or ONE), _value(net, rate)])
    return found if found and found.factor >= 0 else None


def product_of(net: FlatNet, expression: Expr, *, test: bool) -> Product | None:
    return _checked([(_test if test else _value)(net, expression)])


def counts_of(net: FlatNet, arcs: Sequence[Arc]) -> list[tuple[int, int]] | None:
    """The places and multiplicities of arcs that do something, if all those are constant and small."""
    counts = [math.nan if arc.multiplicity.reads & MARKING else net.value(arc.multiplicity) for arc in arcs]
    if not all(0 <= count <= _LARGEST_COUNT and count % 1 == 0 for count in counts):
        return None
    return [(arc.place, int(count)) for arc, count in zip(arcs, counts, strict=True) if count]


def changes_of(net: FlatNet, t: Transition) -> dict[int, int] | None:
    """What a firing adds to each place that it touches, if that is constant."""
    taken, given = counts_of(net, t.inputs), counts_of(net, t.outputs)
    if taken is None or given is None or t.updates or any(net.initial[place] > 2**52 for place, _ in given):
        return None
    return _merged([*((place, -count) for place, count in taken), *given])


def _merged(counts: Sequence[tuple[int, int]]) -> dict[int, int]:
    sums: dict[int, int] = {}
    for place, count in counts:
        sums[place] = sums.get(place, 0) + count
    return sums


def _joined(parts: Sequence[Product | None]) -> Product | None:
    known = [part for part in parts if part]
    if len(known) < len(parts):
        return None
    return Product(math.prod(p.factor for p in known), tuple(term for p in known for term in p.terms))


def _checked(parts: Sequence[Product | None]) -> Product | None:
    """Without the tests that another term makes. None if a factor such as n - 1 might be negative."""
    if not (product := _joined(parts)) or not abs(product.factor) <= _LARGEST_FACTOR:
        return None
    kept: list[Term] = []
    for term in sorted(product.terms, key=lambda term: (-term.offset, term.cap)):
        alike = [other for other in kept if other[:2] == term[:2] and other.offset % 1 == 0]
        safe = term.cap < math.inf or (term.sign > 0 and term.offset >= 0)
        if not safe and not any(
            other[:2] == term[:2] and other.offset <= term.offset + 1 and (other.cap == 1 or other in alike)
            for other in product.terms
        ):
            return None
        if term.offset % 1 == 0:
            kept = [other for other in kept if not (other in alike and other.cap == 1)]
        kept.append(term)
    uncapped = sum(term.cap > 1 for term in kept)
    return Product(product.factor, tuple(kept)) if uncapped <= _MOST_UNCAPPED else None


def _test(net: FlatNet, expression: Expr) -> Product | None:
    if not expression.reads & MARKING:
        return None if math.isnan(value := net.value(expression)) else Product(float(value != 0))
    if isinstance(expression, Tokens):
        return Product(1.0, (Term(expression.place, 1.0, 0.0, 1.0),))
    if not isinstance(expression, Apply) or expression.size > _MOST_TERMS:
        return None
    op, args = expression.op, expression.args
    if op == "and":
        return _joined([_test(net, argument) for argument in args])
    if op == "not":
        op, args = "<", (args[0], ONE)
    if op in _MIRRORED and isinstance(args[1], Tokens):
        op, args = _MIRRORED[op], args[::-1]
    if op not in _MIRRORED or not isinstance(args[0], Tokens) or args[1].reads & MARKING:
        return None
    place, level = args[0].place, net.value(args[1])
    if not abs(level) < 1e9 or 0 < abs(level - round(level)) < 1e-4:  # it may be whole on paper
        return None
    low, high = (
        math.floor(level) + 1 if op == ">" else math.ceil(level),
        math.ceil(level) - 1 if op == "<" else math.floor(level),
    )
    at_least, at_most = Term(place, 1.0, 1.0 - low, 1.0), Term(place, -1.0, high + 1.0, 1.0)
    return Product(1.0, {">": (at_least,), "<": (at_most,), "=": (at_least, at_most)}[op[0]])


def _value(net: FlatNet, expression: Expr) -> Product | None:
    if not expression.reads & MARKING:
        return Product(net.value(expression))
    if isinstance(expression, Tokens):
        return Product(1.0, (Term(expression.place, 1.0, 0.0, math.inf),))
    if not isinstance(expression, Apply) or expression.size > _MOST_TERMS:
        return None
    op, args = expression.op, expression.args
    if op == "*":
        return _joined([_value(net, argument) for argument in args])
    if op == "/" and not args[1].reads & MARKING and net.value(args[1]):
        return _joined([_value(net, args[0]), Product(1 / net.value(args[1]))])
    if op in ("+", "-") and len(args) == 2:
        signs = 1.0, 1.0 if op == "+" else -1.0
        for side, tokens in enumerate(args):
            if isinstance(tokens, Tokens) and not args[1 - side].reads & MARKING:
                offset = signs[1 - side] * net.value(args[1 - side])
                term = Term(tokens.place, signs[side], offset, math.inf)
                return Product(1.0, (term,)) if abs(offset) < 1e9 and offset % 1 == 0 else None
    return _test(net, expression) if op in ("and", "not", *_MIRRORED) else None


class Totals:
    """A long sum of places becomes a place of its own, so that a firing need not add it up again."""

    def __init__(self, net: FlatNet) -> None:
        self._net, self._editor = net, Editor(net)
        self._changes = [changes_of(net, t) for t in net.transitions]
        self._irregular = {
            place
            for t, changes in zip(net.transitions, self._changes, strict=True)
            if changes is None
            for place in (*(arc.place for arc in (*t.inputs, *t.outputs)), *(p for p, _ in t.updates))
        }
        self._totals: dict[tuple[int, ...], Tokens] = {}

    @one_walk()
    def applied(self, expressions: Sequence[Expr]) -> tuple[Editor, list[Transition], list[Expr]]:
        """The net with the totals, its transitions without their arcs to those, and these expressions."""
        editor, found = self._editor, list(map(self._shortened, expressions))
        for number, t in enumerate(editor.transitions):
            if max(t.intensity.size, t.guard.size if t.guard else 0) > _LONG_SUM:
                guard, intensity = t.guard and self._shortened(t.guard), self._shortened(t.intensity)
                editor.transitions[number] = replace(t, guard=guard, intensity=intensity)
        bare, within = list(editor.transitions), dict[int, list[int]]()
        for members, total in self._totals.items():
            for place in members:
                within.setdefault(place, []).append(total.place)
        for number, t in enumerate(bare if within else ()):
            if self._changes[number] is not None:
                more = {
                    side: [
                        Arc(total, Number(float(count)))
                        for place, count in counts_of(self._net, getattr(t, side)) or ()
                        for total in within.get(place, ())
                    ]
                    for side in ("inputs", "outputs")
                }
                editor.extend(number, **more)
        return editor, bare, found

    @once
    def _shortened(self, expression: Expr) -> Expr:
        if (
            not isinstance(expression, Apply)
            or not expression.reads & MARKING
            or expression.size <= _LONG_SUM
        ):
            return expression
        args = list(map(self._shortened, expression.args))
        plain = [
            isinstance(a, Tokens) and a.place not in self._irregular and a.place < len(self._net.initial)
            for a in args
        ]
        if expression.op == "+" and sum(plain) >= _LONG_SUM:
            members = tuple(
                a.place for a, taken in zip(args, plain, strict=True) if taken and isinstance(a, Tokens)
            )
            if (tokens := sum(self._net.initial[place] for place in members)) < 2**52:
                if members not in self._totals:
                    self._totals[members] = self._editor.place(f"total {len(self._totals)}", tokens)
                args = [
                    self._totals[members],
                    *(a for a, taken in zip(args, plain, strict=True) if not taken),
                ]
                if len(args) == 1:
                    return args[0]
        return Apply(expression.op, tuple(args), expression.location)
