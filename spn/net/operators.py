"""The operators and functions of the language, in one table.

Arithmetic follows `spn.net.decimals`. Whatever must know what kind of thing an operator is asks here.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from spn.net.decimals import add, divide, remainder, same, snapped

COMPARISON, SIGN, POWER, ATOM = 4, 7, 8, 9
"""How tightly these bind. A function binds as an atom."""


class Operator(NamedTuple):
    operands: int | None
    """None for any number, taken from the left."""
    binding: int
    smooth: bool
    """Whether it has no jump and no kink."""
    scalar: Callable[..., Any] | None = None
    """None for those that evaluate only the operands that they need."""
    ufunc: str = ""
    """Its name in numpy, where it is plain binary arithmetic."""
    rounds: bool = False
    whole: bool = True
    """Whether whole operands give a whole result."""
    from_zero: bool = False
    """Whether it is undefined below 0."""


def _power(a: float, b: float) -> float:
    try:
        return snapped(math.pow(a, b))
    except OverflowError:
        return -math.inf if a < 0 and b % 2 == 1 else math.inf
    except ValueError:
        return math.inf if a == 0 else math.nan


def _exp(a: float) -> float:
    return snapped(math.exp(a)) if a < 709.782712893384 else math.inf


def _log(a: float) -> float:
    return snapped(math.log(a)) if a > 0 else -math.inf if a == 0 else math.nan


def _sqrt(a: float) -> float:
    return snapped(math.sqrt(a)) if a >= 0 else math.nan


_SMOOTH, _ROUGH = True, False
OPERATORS = {
    "or": Operator(None, 1, _ROUGH),
    "and": Operator(None, 2, _ROUGH),
    "not": Operator(1, 3, _ROUGH, operator.not_),
    "<": Operator(2, COMPARISON, _ROUGH, lambda a, b: a < b and not same(a, b), "less"),
    "<=": Operator(2, COMPARISON, _ROUGH, lambda a, b: a < b or same(a, b), "less_equal"),
    ">": Operator(2, COMPARISON, _ROUGH, lambda a, b: a > b and not same(a, b), "greater"),
    ">=": Operator(2, COMPARISON, _ROUGH, lambda a, b: a > b or same(a, b), "greater_equal"),
    "==": Operator(2, COMPARISON, _ROUGH, same, "equal"),
    "!=": Operator(2, COMPARISON, _ROUGH, lambda a, b: not same(a, b), "not_equal"),
    "+": Operator(None, 5, _SMOOTH, add, "add", rounds=True),
    "-": Operator(None, 5, _SMOOTH, lambda a, b: add(a, -b), "subtract", rounds=True),
    "*": Operator(None, 6, _SMOOTH, lambda a, b: snapped(a * b), "multiply", rounds=True),
    "/": Operator(2, 6, _SMOOTH, divide, "divide", rounds=True, whole=False),
    "%": Operator(2, 6, _ROUGH, remainder, "mod", rounds=True),
    "neg": Operator(1, SIGN, _SMOOTH, operator.neg, "negative"),
    "^": Operator(2, POWER, _SMOOTH, _power, "power", rounds=True, whole=False),
    "if": Operator(3, ATOM, _ROUGH),
    "min": Operator(None, ATOM, _ROUGH, min, "minimum"),
    "max": Operator(None, ATOM, _ROUGH, max, "maximum"),
    "abs": Operator(1, ATOM, _ROUGH, abs, "absolute"),
    "floor": Operator(1, ATOM, _ROUGH, lambda a: math.floor(a) if math.isfinite(a) else a, "floor"),
    "ceil": Operator(1, ATOM, _ROUGH, lambda a: math.ceil(a) if math.isfinite(a) else a, "ceil"),
    "exp": Operator(1, ATOM, _SMOOTH, _exp, "exp", rounds=True, whole=False),
    "log": Operator(1, ATOM, _SMOOTH, _log, "log", rounds=True, whole=False, from_zero=True),
    "sqrt": Operator(1, ATOM, _SMOOTH, _sqrt, "sqrt", rounds=True, whole=False, from_zero=True),
}


def operators_where(holds: Callable[[Operator], bool]) -> frozenset[str]:
    return frozenset(name for name, row in OPERATORS.items() if holds(row))


UNARY = {name: row.scalar for name, row in OPERATORS.items() if row.scalar and row.operands == 1}
BINARY = {name: row.scalar for name, row in OPERATORS.items() if row.scalar and row.operands != 1}
COMPARISONS = operators_where(lambda row: row.binding == COMPARISON)
FRACTIONAL = operators_where(lambda row: not row.whole)
FROM_ZERO = operators_where(lambda row: row.from_zero)
