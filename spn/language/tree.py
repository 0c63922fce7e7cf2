"""Building statements and expressions as the parser recognises them."""

from __future__ import annotations

import math
import unicodedata
from dataclasses import dataclass, replace
from typing import Any, cast

from lark import Token, Transformer, v_args

from spn.net.expressions import LIST, NAMED, Apply, Expr, Fold, Name, Number, Range
from spn.net.statements import (
    CLAUSES,
    ArcDeclaration,
    Definition,
    Each,
    Kind,
    Loop,
    PlaceDeclaration,
    Statement,
    TransitionDeclaration,
)
from spn.support.errors import Location, SpnError, did_you_mean

_ASSOCIATING = frozenset({"+", "-", "*", "and", "or"})
_REQUIRED = {"exp": ("rate", "rate 0.5"), "gen": ("delay", "delay uniform(1, 3)")}
_LOOKALIKES = {"→": "->", "−": "-", "–": "-", "—": "-", "×": "*", "≤": "<=", "≥": ">=", "≠": "!=", "…": ".."}
_CLAUSE_ADVICE = {
    ("imm", "rate"): "use `weight`, or make it an `exp`",
    ("gen", "rate"): "use `delay`, or make it an `exp`",
    ("exp", "delay"): "use `rate`, or make it a `gen`",
    ("exp", "first"): "make it a `gen` with `delay exponential(RATE)`",
}


@dataclass
class _Run:
    """Operands of one operator so far. A long sum grows in place, and is one node when closed."""

    op: str
    operands: list[Expr]
    location: Location | None


def closed(node: Any) -> Any:
    return Apply(node.op, tuple(node.operands), node.location) if isinstance(node, _Run) else node


def stray_symbol(word: str) -> str | None:
    """Why a word that the lexer took for a name is none."""
    if word.isidentifier():
        return None
    symbol = next((c for c in word if not ("a" + c).isidentifier()), word[0])
    advice = f"write `{_LOOKALIKES[symbol]}`" if symbol in _LOOKALIKES else "remove it"
    shown = f"`{symbol}`" if symbol.isprintable() else unicodedata.name(symbol, f"U+{ord(symbol):04X}")
    return f"unexpected character {shown}; {advice}"


def _closing(method: Any, _rule: str, children: list[Any], _meta: object) -> Any:
    return method(*map(closed, children))


@v_args(wrapper=_closing)
class TreeBuilder(Transformer[Token, Any]):
    """A method for each rule of the grammar. `file` and `source` are set before each parse."""

    file = source = ""

    def _at(self, token: Token) -> Location:
        return Location(self.file, token.line or 0, token.column or 0, self.source)

    def NAME(self, token: Token) -> Token:
        if fault := stray_symbol(token):
            raise SpnError(fault, self._at(token))
        return token

    def start(
        self, name: Token | None, body: tuple[Statement, ...]
    ) -> tuple[str | None, tuple[Statement, ...]]:
        return name and str(name), body

    def block(self, *groups: Statement | tuple[Statement, ...]) -> tuple[Statement, ...]:
        return tuple(s for group in groups for s in (group if isinstance(group, tuple) else (group,)))

    def param(self, target: Name, value: Expr) -> Definition:
        return Definition("param", target, value)

    def let(self, target: Name, value: Expr) -> Definition:
        return Definition("let", target, value)

    def measure(self, target: Name, value: Expr) -> Definition:
        return Definition("measure", target, value)

    def places(self, *items: Any) -> tuple[Any, ...]:
        return items

    extents = inputs = outputs = update = places

    def place(self, name: Token, extents: tuple[Expr | Range, ...], tokens: Expr | None) -> PlaceDeclaration:
        return PlaceDeclaration(str(name), extents, tokens, self._at(name))

    def range(self, low: Expr, high: Expr) -> Range:
        return Range(low, high)

    def loop(self, variable: Token, span: Range, body: tuple[Statement, ...]) -> Loop:
        return Loop(str(variable), span, body, self._at(variable))

    def single_arc(self, place: Name) -> ArcDeclaration:
        return ArcDeclaration(place)

    def arc(self, multiplicity: Expr, place: Name) -> ArcDeclaration:
        return ArcDeclaration(place, multiplicity)

    def inhibitor(self, arc: ArcDeclaration) -> ArcDeclaration:
        return replace(arc, mark="!")

    def read(self, arc: ArcDeclaration) -> ArcDeclaration:
        return replace(arc, mark="?")

    def each(self, word: Token, *parts: Any) -> Each[Any]:
        if word != "each":
            raise SpnError(f"`{word}(...)` cannot stand here; write each(ITEM for i in A..B)", self._at(word))
        *items, variable, span = parts
        return Each(tuple(items), str(variable), span, self._at(word))

    def clause(self, word: Token, *values: Any) -> tuple[Token, Any]:
        if word in ("resets", "then"):
            return word, values
        if word != "memory":
            return word, values[0]
        policy = str(values[0])
        if policy not in ("enabling", "age"):
            hint = did_you_mean(policy, ("enabling", "age")) or "; write `enabling` or `age`"
            raise SpnError(f"unknown memory policy `{policy}`{hint}", self._at(values[0]))
        return word, policy

    def transition(
        self,
        kind: Token,
        target: Name,
        inputs: tuple[ArcDeclaration, ...],
        outputs: tuple[ArcDeclaration, ...],
        *clauses: tuple[Token, Any],
    ) -> TransitionDeclaration:
        given: dict[str, Any] = {}
        for word, value in clauses:
            if word in given:
                raise SpnError(f"`{target.name}` has `{word}` twice; keep one", self._at(word))
            if word not in CLAUSES[kind]:
                advice = _CLAUSE_ADVICE.get((kind, word), f"it takes {', '.join(CLAUSES[kind])}")
                raise SpnError(f"the `{kind}` `{target.name}` cannot have `{word}`; {advice}", self._at(word))
            given[str(word)] = value
        if kind in _REQUIRED and _REQUIRED[kind][0] not in given:
            needed, example = _REQUIRED[kind]
            raise SpnError(
                f"transition `{target.name}` has no {needed}; add one, as in `{example}`", target.location
            )
        return TransitionDeclaration(cast(Kind, str(kind)), target, inputs, outputs, **given)

    def number(self, token: Token) -> Number:
        if math.isinf(float(token)):
            raise SpnError("this number is too large; the largest is about 1.8e308", self._at(token))
        return Number(float(token))

    def reference(self, name: Token, *indices: Expr) -> Name:
        return Name(str(name), indices, self._at(name))

    def call(self, name: Token, *args: Expr) -> Apply:
        if name in ("neg", "and", "or"):
            raise SpnError(f"unknown function `{name}`", self._at(name))
        return Apply(str(name), args, self._at(name))

    def items(self, bracket: Token, *items: Expr) -> Apply:
        return Apply(LIST, items, self._at(bracket))

    def keyword(self, name: Token, value: Expr) -> Apply:
        return Apply(name + NAMED, (value,), self._at(name))

    def fold(self, name: Token, body: Expr, variable: Token, span: Range) -> Fold:
        return Fold(str(name), body, str(variable), span, self._at(name))

    def unary(self, sign: Token, operand: Expr) -> Expr:
        op = "neg" if sign == "-" else "not"
        return operand if sign == "+" else Apply(op, (operand,), self._at(sign))

    @v_args(inline=True)
    def binary(self, left: Expr | _Run, op: Token, right: Expr | _Run) -> _Run:
        if isinstance(left, _Run) and left.op == op and op in _ASSOCIATING:
            left.operands.append(closed(right))
            return left
        return _Run(str(op), [closed(left), closed(right)], left.location or self._at(op))
