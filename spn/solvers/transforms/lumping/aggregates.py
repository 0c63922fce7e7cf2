"""Rewriting an expression that treats members alike as one in the numbers of members in each local state.

`Abstraction` replaces the operands that a commutative operator has for every member by one `Over`. It
checks that each member has them, so it does not rest on the proof of the family. `View.value` then puts
in the counts: the sum of f(member) becomes that of count(s) * f(s) over the local states s.
"""

from __future__ import annotations

import math
import operator
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from spn.net.evaluation import evaluate
from spn.net.expressions import MARKING, ONE, ZERO, Apply, Expr, Number, Tokens, flattened, once, signed_terms
from spn.net.flat import FlatNet
from spn.solvers.transforms.lumping.families import Family

State = tuple[int, ...]
"""The tokens in the places of one member."""
Member = tuple[int, int]
"""The number of a family, and the member's number in it."""
Census = list[tuple[State, Expr]]
"""How many members are in each local state."""

_NEUTRAL = {"+": 0.0, "*": 1.0, "min": math.inf, "max": -math.inf, "and": 1.0, "or": 0.0}


class Uncountable(Exception):
    def __init__(self, family: int) -> None:
        self.family = family


@dataclass(frozen=True)
class Local(Expr):
    """A place of the member that fires, or else of the member in hand."""

    slot: int
    acting: bool
    reads = MARKING


@dataclass(frozen=True)
class Over(Expr):
    """An operator over all the members of a family but the one that fires."""

    op: str
    family: int
    members: int
    body: Expr
    reads = MARKING


class Abstraction:
    def __init__(self, net: FlatNet, families: Sequence[Family], actor: Member | None) -> None:
        self.net, self.families, self.actor = net, families, actor
        self.owners = {
            place: ((f, m), slot)
            for f, family in enumerate(families)
            for m, places in enumerate(family.places)
            for slot, place in enumerate(places)
        }
        self._seen: dict[int, tuple[Expr, Member | None, Expr]] = {}

    def of(self, expression: Expr, in_hand: Member | None = None) -> Expr:
        """The expression may single out the actor and the member in hand, and no other."""
        abstract, named = self._abstract(expression)
        if named is not None and named != in_hand:
            raise Uncountable(named[0])
        return abstract

    @once
    def _abstract(self, expression: Expr) -> tuple[Expr, Member | None]:
        if not expression.reads & MARKING:
            return Number(self.net.value(expression)), None
        if isinstance(expression, Tokens):
            if expression.place not in self.owners:
                return expression, None
            member, slot = self.owners[expression.place]
            return Local(slot, member == self.actor), None if member == self.actor else member
        assert isinstance(expression, Apply)
        if id(expression) not in self._seen:
            found = self._gathered(expression) or _joined(expression.op, map(self._abstract, expression.args))
            self._seen[id(expression)] = (*found, expression)  # held, to keep its id
        return self._seen[id(expression)][:2]

    def _gathered(self, expression: Apply) -> tuple[Expr, Member | None] | None:
        op = "+" if expression.op == "-" else expression.op
        if op not in _NEUTRAL:
            return None
        terms = signed_terms(expression) if op == "+" else [(True, e) for e in flattened(expression)]
        operands = [self._abstract(e) if plus else _joined("neg", [self._abstract(e)]) for plus, e in terms]
        bodies: dict[int, dict[int, Counter[Expr]]] = defaultdict(lambda: defaultdict(Counter))
        for body, member in operands:
            if member is not None:
                bodies[member[0]][member[1]][body] += 1
        common = {
            f: reduce(operator.and_, by_member.values())
            for f, by_member in bodies.items()
            if len(by_member) == len(self.families[f].places) - (self.actor == (f, 0))
        }
        if not common:
            return None
        kept: list[tuple[Expr, Member | None]] = []
        used: Counter[tuple[Member, Expr]] = Counter()
        for body, member in operands:
            if member is None or member[0] not in common or used[member, body] == common[member[0]][body]:
                kept.append((body, member))
                continue
            used[member, body] += 1
            if member[1] == next(iter(bodies[member[0]])):
                kept.append((Over(op, member[0], len(bodies[member[0]]), body), None))
        return _joined(op, kept)


def _joined(op: str, operands: Iterable[tuple[Expr, Member | None]]) -> tuple[Expr, Member | None]:
    args, members = zip(*operands, strict=True)
    named = set(members) - {None}
    if len(named) > 1:
        raise Uncountable(max(named)[0])
    return Apply(op, args), next(iter(named), None)


class View(NamedTuple):
    """What the leaves of an abstract expression stand for."""

    shared: Mapping[int, Expr]
    others: Sequence[Census]
    """For each family; without the actor."""
    actor: State = ()
    in_hand: State = ()

    @once
    def value(self, expression: Expr) -> Expr:
        if isinstance(expression, Local):
            return Number(float((self.actor if expression.acting else self.in_hand)[expression.slot]))
        if isinstance(expression, Tokens):
            return self.shared[expression.place]
        if not isinstance(expression, Apply):
            return expression
        args: list[Expr] = []
        for argument in expression.args:
            args += self._spread(argument) if isinstance(argument, Over) else [self.value(argument)]
        return folded(expression.op, *args)

    def _spread(self, over: Over) -> list[Expr]:
        counts: dict[Expr, list[Expr]] = defaultdict(list)
        for state, count in self.others[over.family]:
            counts[self._replace(in_hand=state).value(over.body)].append(count)
        neutral, operands = Number(_NEUTRAL[over.op]), []
        counts.pop(neutral, None)
        for value, parts in counts.items():
            count = folded("+", *parts)
            if over.op not in ("+", "*"):
                operands.append(folded("if", count, value, neutral))
            else:
                total = folded("*", count, value) if over.op == "+" else folded("^", value, count)
                finite = isinstance(value, Number) and math.isfinite(value.value)
                operands.append(total if finite else folded("if", count, total, neutral))
        return operands


def folded(op: str, *args: Expr) -> Expr:
    """An operator's expression, less what constants decide."""
    if op in ("and", "or"):
        decisive = op == "or"
        known = [a for a in args if isinstance(a, Number) and not math.isnan(a.value)]
        if any(bool(a.value) == decisive for a in known):
            return ONE if decisive else ZERO
        args = tuple(a for a in args if a not in known)
        if len(args) == 1:
            args += (Number(_NEUTRAL[op]),)  # the result is still 0 or 1
    elif op in _NEUTRAL:
        args = tuple(a for a in args if not (isinstance(a, Number) and a.value == _NEUTRAL[op]))
        if len(args) == 1:
            return args[0]
    elif op == "if" and isinstance(args[0], Number) and not math.isnan(args[0].value):
        return args[1 if args[0].value else 2]
    if not args:
        return Number(_NEUTRAL[op])
    expression = Apply(op, args)
    return expression if expression.reads else Number(evaluate(expression, {}))
