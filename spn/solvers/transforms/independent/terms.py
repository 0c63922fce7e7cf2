"""Cutting an expression over several parts into terms that each read one part, and a formula of those."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from spn.net.evaluation import is_whole
from spn.net.expressions import MARKING, ZERO, Apply, Expr, Tokens, flattened, once, signed_terms
from spn.net.flat import FlatNet
from spn.net.operators import COMPARISONS
from spn.solvers.contract import Declined
from spn.solvers.transforms.counters import CONDITIONS, ceiling, never_negative

COMMUTATIVE = frozenset({"+", "*", "and", "or", "min", "max"})


class Inseparable(Declined):
    """The query must be solved on its parts together."""

    def __init__(self, reason: str = "the marginals of the parts do not give it") -> None:
        super().__init__(reason)


class Term(NamedTuple):
    expression: Expr
    cap: float = math.inf
    """Larger values have the same effect as this one."""


class Leaf(NamedTuple):
    part: int
    term: int


@dataclass(frozen=True, eq=False)
class Call:
    op: str
    args: tuple[Formula, ...]


Formula = Leaf | Call | float


@once
def truth(expression: Expr) -> Expr:
    """As 0 or 1."""
    if not (isinstance(expression, Apply) and expression.op in CONDITIONS):
        return Apply("!=", (expression, ZERO))
    if expression.op == "!=" and expression.args[1] == ZERO:
        return truth(expression.args[0])
    return expression


@once
def alternatives(condition: Expr, holds: bool = True) -> list[Expr]:
    """Conditions of which any one makes this one hold, or fail."""
    condition = truth(condition)
    assert isinstance(condition, Apply)
    if condition.op == "not" or (condition.op == "==" and condition.args[1] == ZERO):
        return alternatives(condition.args[0], not holds)
    if condition.op == ("or" if holds else "and"):
        return list(
            dict.fromkeys(one for argument in condition.args for one in alternatives(argument, holds))
        )
    return [condition if holds else Apply("not", (condition,))]


class Separation:
    """The operands of a commutative operator are gathered by part, so that a part has few terms."""

    def __init__(self, expression: Expr, part_of: Mapping[int, int], net: FlatNet) -> None:
        self._part_of, self._net = part_of, net
        self._terms: list[dict[Term, int]] = [{} for _ in range(1 + max(part_of.values()))]
        self._formulas: dict[tuple[Expr, float], Formula] = {}
        self.formula = self._formula(expression, math.inf)
        self.terms = [list(terms) for terms in self._terms]

    @once
    def _only_part(self, expression: Expr) -> int | None:
        if isinstance(expression, Tokens):
            return self._part_of[expression.place]
        assert isinstance(expression, Apply)
        parts = (self._only_part(e) for e in expression.args if e.reads & MARKING)
        first = next(parts)
        return first if first is not None and all(part == first for part in parts) else None

    def _formula(self, expression: Expr, cap: float) -> Formula:
        """Equal expressions share one formula."""
        if (expression, cap) not in self._formulas:
            self._formulas[expression, cap] = self._new_formula(expression, cap)
        return self._formulas[expression, cap]

    @once
    def _new_formula(self, expression: Expr, cap: float) -> Formula:
        if not expression.reads & MARKING:
            return self._net.value(expression)
        if (part := self._only_part(expression)) is not None:
            terms = self._terms[part]
            return Leaf(part, terms.setdefault(Term(expression, cap), len(terms)))
        assert isinstance(expression, Apply)
        op, args = expression.op, expression.args
        if op in COMPARISONS and all(e.reads & MARKING for e in args) and all(map(is_whole, args)):
            return Call(op, (self._formula(Apply("-", args), math.inf), 0.0))
        if op == "-" or op in COMMUTATIVE:
            op = "+" if op == "-" else op
            keeps = op in ("+", "min", "max") and cap < math.inf and never_negative(expression, self._net)
            operands = self._gathered(op, _operands(expression))
            return Call(op, tuple(self._formula(e, cap if keeps else math.inf) for e in operands))
        if op in ("if", "not"):
            args = truth(args[0]), *args[1:]
        return Call(op, tuple(self._formula(e, ceiling(expression, self._net)) for e in args))

    def _gathered(self, op: str, operands: list[Expr]) -> list[Expr]:
        buckets: dict[int, list[Expr]] = {}
        for position, operand in enumerate(operands):
            part = self._only_part(operand) if operand.reads & MARKING else None
            buckets.setdefault(~position if part is None else part, []).append(operand)
        return [bucket[0] if len(bucket) == 1 else Apply(op, tuple(bucket)) for bucket in buckets.values()]


def _operands(call: Apply) -> list[Expr]:
    if call.op in ("+", "-"):
        return [term if plus else Apply("neg", (term,)) for plus, term in signed_terms(call)]
    return list(map(truth, flattened(call))) if call.op in ("and", "or") else flattened(call)
