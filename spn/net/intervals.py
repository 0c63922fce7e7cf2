"""Interval arithmetic for the operators of the language, on many intervals at once.

Each operator is monotone in each operand between its few turning points, so its extremes lie at the corners.
The corners are computed with the very operation whose results are to be enclosed, and rounding is monotone,
so no step outward is needed for that. A caller who wants the real numbers enclosed takes the step itself.
Where a result is undefined for some operands, the interval holds the results that are defined.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from spn.net.expressions import MARKING, Apply, Expr, once
from spn.net.operators import COMPARISONS, FROM_ZERO, OPERATORS, UNARY
from spn.support.arrays import Bools, Floats

Operation = Callable[..., Floats]
"""From the name of an operator and its one or two operands, the result."""


class Interval(NamedTuple):
    low: Floats
    high: Floats

    @classmethod
    def exact(cls, value: Floats | float) -> Interval:
        array = np.array(value, float, ndmin=1, copy=None)
        return cls(array, array)

    @property
    def ends(self) -> tuple[Floats, ...]:
        return (self.low,) if self.low is self.high else self

    @property
    def true(self) -> Bools:
        """Where it is surely not 0."""
        return (self.low > 0) | (self.high < 0)

    @property
    def false(self) -> Bools:
        return (self.low == 0) & (self.high == 0)

    @property
    def size(self) -> Floats:
        """The largest absolute value."""
        return np.maximum(self.high, -self.low)

    def where(self, test: Bools, otherwise: Interval) -> Interval:
        return Interval(np.where(test, self.low, otherwise.low), np.where(test, self.high, otherwise.high))

    def hull(self, other: Interval) -> Interval:
        return Interval(np.fmin(self.low, other.low), np.fmax(self.high, other.high))


NO, YES = Interval.exact(0.0), Interval.exact(1.0)
_ANY = Interval(np.full(1, -np.inf), np.full(1, np.inf))


def binary(op: str, *operands: Floats | float) -> Floats:
    """The `Operation` of IEEE 754, in which decimals are binary fractions."""
    return np.asarray(getattr(np, OPERATORS[op].ufunc)(*operands), float)


@once
def enclosure(expression: Expr, leaf: Callable[[Expr], Interval], operation: Operation = binary) -> Interval:
    """`leaf` encloses the places, and each part that does not read the marking."""
    if not (isinstance(expression, Apply) and expression.reads & MARKING):
        return leaf(expression)
    operands = (enclosure(operand, leaf, operation) for operand in expression.args)
    return image(expression.op, *operands, operation=operation)


def image(op: str, *operands: Interval, operation: Operation = binary) -> Interval:
    """Of an operator with any number of operands."""
    if op == "if":
        return _choice(*operands)
    if op == "not":
        return _choice(operands[0], NO, YES)
    if op == "and":
        return reduce(lambda rest, test: _choice(test, rest, NO), operands, YES)
    if op == "or":
        return reduce(lambda rest, test: _choice(test, YES, rest), operands, NO)
    with np.errstate(all="ignore"):
        if op in UNARY:
            return _of_one(op, operation, operands[0])
        return reduce(partial(_of_two, op, operation), operands)


def _choice(test: Interval, then: Interval, otherwise: Interval) -> Interval:
    return then.where(test.true, otherwise.where(test.false, then.hull(otherwise)))


def _spanned(corners: list[Floats]) -> Interval:
    return Interval(reduce(np.fmin, corners), reduce(np.fmax, corners))


def _across_zero(a: Interval) -> Bools:
    return (a.low < 0) & (a.high > 0)


def _of_one(op: str, operation: Operation, a: Interval) -> Interval:
    corners = [operation(op, end) for end in a.ends]
    if op == "abs" or op in FROM_ZERO:
        corners.append(np.where((a.low < 0) & (a.high >= 0), operation(op, 0.0), np.nan))
    return _spanned(corners)


def _of_two(op: str, operation: Operation, a: Interval, b: Interval) -> Interval:
    if op == "/" and b.low is not b.high:  # a divisor that ends at 0 comes to it from one side
        b = Interval(b.low + 0.0, np.where((b.high == 0) & (b.low < 0), -0.0, b.high))
    corners = [operation(op, x, y) for x in a.ends for y in b.ends]
    if op == "^":
        touched = (a.low < 0) & (a.high >= 0)
        corners += [np.where(touched, operation(op, zero, y), np.nan) for zero in (0.0, -0.0) for y in b.ends]
    found = _spanned(corners)
    if op == "/":
        return _ANY.where(_across_zero(b), found)
    if op == "^":  # the powers of a negative number alternate
        return _ANY.where((a.low < 0) & (b.low < b.high), found)
    if op == "%":
        quotient = _of_two("/", operation, a, b)
        return b.hull(NO).where(np.floor(quotient.low) != np.floor(quotient.high), found)
    if op in COMPARISONS:
        return NO.hull(YES).where((a.low < b.high) & (b.low < a.high), found)
    return found
