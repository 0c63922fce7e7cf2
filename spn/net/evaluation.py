"""The value of a flat expression.

An undefined operand makes comparisons and conditions undefined too, so that it surfaces as an error and not
as a quiet `false`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import reduce

from spn.net.expressions import MARKING, PARAMETERS, Apply, Expr, Number, Parameter, Tokens, once
from spn.net.operators import BINARY, COMPARISONS, FRACTIONAL, UNARY


def evaluate(expression: Expr, parameters: Mapping[str, float], marking: Sequence[int] = ()) -> float:
    if isinstance(expression, Number):
        return expression.value
    if isinstance(expression, Parameter):
        return parameters[expression.name]
    if isinstance(expression, Tokens):
        return float(marking[expression.place])
    assert isinstance(expression, Apply)
    return _applied(expression, parameters, marking)


@once
def _applied(expression: Apply, parameters: Mapping[str, float], marking: Sequence[int]) -> float:
    op, args = expression.op, expression.args
    if op == "if":
        test = evaluate(args[0], parameters, marking)
        return test if test != test else evaluate(args[1 if test else 2], parameters, marking)
    if op in ("and", "or"):
        for argument in args:
            value = evaluate(argument, parameters, marking)
            if value != value:
                return value
            if bool(value) == (op == "or"):
                return float(op == "or")
        return float(op == "and")
    values = [evaluate(argument, parameters, marking) for argument in args]
    if any(map(math.isnan, values)):
        return math.nan
    return float(UNARY[op](values[0]) if op in UNARY else reduce(BINARY[op], values))


@once
def substituted(expression: Expr, parameters: Mapping[str, float], marking: Sequence[int] = ()) -> Expr:
    """The expression with numbers in place of its parameters, and of its places if a marking is given."""
    known = PARAMETERS | MARKING if len(marking) else PARAMETERS
    if not expression.reads & known:
        return expression
    if not expression.reads & ~known:
        return Number(evaluate(expression, parameters, marking))
    if isinstance(expression, Apply):
        return Apply(expression.op, tuple(substituted(a, parameters, marking) for a in expression.args))
    return expression


@once
def is_whole(expression: Expr) -> bool:
    """Whether its form shows that its values are whole numbers."""
    if isinstance(expression, Number):
        return expression.value % 1 == 0
    if not isinstance(expression, Apply):
        return isinstance(expression, Tokens)
    if expression.op in (*COMPARISONS, "and", "or", "not", "floor", "ceil"):
        return True
    operands = expression.args[1:] if expression.op == "if" else expression.args
    return expression.op not in FRACTIONAL and all(map(is_whole, operands))
