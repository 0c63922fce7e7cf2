"""The value of a flat expression.

Arithmetic follows IEEE 754, and an undefined operand makes comparisons and conditions undefined too,
so that it surfaces as an error and not as a quiet `false`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import reduce

from spn.net.expressions import PARAMETERS, Apply, Expr, Number, Parameter, Tokens
from spn.net.operators import BINARY, UNARY


def evaluate(expression: Expr, parameters: Mapping[str, float], marking: Sequence[int] = ()) -> float:
    if isinstance(expression, Number):
        return expression.value
    if isinstance(expression, Parameter):
        return parameters[expression.name]
    if isinstance(expression, Tokens):
        return float(marking[expression.place])
    assert isinstance(expression, Apply)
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


def substituted(expression: Expr, parameters: Mapping[str, float]) -> Expr:
    """The expression with numbers in place of its parameters."""
    if expression.reads == PARAMETERS:
        return Number(evaluate(expression, parameters))
    if isinstance(expression, Apply) and expression.reads & PARAMETERS:
        return Apply(expression.op, tuple(substituted(a, parameters) for a in expression.args))
    return expression


def whole(value: float) -> int | None:
    """The integer that a value stands for, allowing for rounding as in 0.1 * 30."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if math.isfinite(value) and abs(value - round(value)) <= 1e-14 * max(1.0, abs(value)):
        return round(value)
    return None
