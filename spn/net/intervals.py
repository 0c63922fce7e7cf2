"""Interval arithmetic for the operators of the language, on many intervals at once.

Each operator is monotone in each operand between its few turning points, so its extremes lie at the corners.
The corners are computed with the very operation whose results are to be enclosed, and rounding is monotone,
so no step outward is needed for that. A caller who wants the real numbers enclosed takes the step itself.
Where a result is undefined for some operands, the interval holds the results that are defined.

`Uncertain` is an interval by its centre and radius. That form keeps an error below the spacing of floats,
and so suits long sums and products of numbers whose errors are only those of rounding.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from spn.net.expressions import MARKING, Apply, Expr, once
from spn.net.operators import COMPARISONS, FROM_ZERO, OPERATORS, UNARY
from spn.support.arrays import Bools, Floats

EPSILON = float(np.finfo(float).eps)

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
ANY = Interval(np.full(1, -np.inf), np.full(1, np.inf))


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
        return ANY.where(_across_zero(b), found)
    if op == "^":  # the powers of a negative number alternate
        return ANY.where((a.low < 0) & (b.low < b.high), found)
    if op == "%":
        quotient = _of_two("/", operation, a, b)
        return b.hull(NO).where(np.floor(quotient.low) != np.floor(quotient.high), found)
    if op in COMPARISONS:
        return NO.hull(YES).where((a.low < b.high) & (b.low < a.high), found)
    return found


@dataclass(frozen=True, eq=False)
class Uncertain:
    """The true value lies within `error` of `value`. Each operation adds its own rounding."""

    value: Floats
    error: Floats

    @classmethod
    def rounded(cls, value: Any, operations: Any = 1) -> Uncertain:
        """A number that this many rounded operations, free of cancellation, have made."""
        array = np.asarray(value, float)
        return cls(array, operations * EPSILON * np.abs(array))

    @classmethod
    def stacked(cls, parts: Sequence[Uncertain]) -> Uncertain:
        return cls(np.array([part.value for part in parts]), np.array([part.error for part in parts]))

    def __getitem__(self, index: Any) -> Uncertain:
        return Uncertain(self.value[index], self.error[index])

    def __add__(self, other: Uncertain) -> Uncertain:
        return _result(self.value + other.value, self.error + other.error)

    def __sub__(self, other: Uncertain) -> Uncertain:
        return _result(self.value - other.value, self.error + other.error)

    def __mul__(self, other: Uncertain) -> Uncertain:
        error = np.abs(self.value) * other.error + self.error * (np.abs(other.value) + other.error)
        return _result(self.value * other.value, error)

    def __truediv__(self, other: Uncertain) -> Uncertain:
        """0/0 is undefined, and a divisor that may be 0 leaves the error unbounded."""
        with np.errstate(all="ignore"):
            value, least = self.value / other.value, np.abs(other.value) - other.error
            error = np.where(least > 0, (self.error + np.abs(value) * other.error) / least, np.inf)
        return _result(value, error)

    def sum(self, axis: int = 0) -> Uncertain:
        # Pairwise summation, whose rounding grows only with the logarithm, needs a contiguous axis.
        terms = np.ascontiguousarray(np.moveaxis(self.value, axis, -1))
        additions = min(terms.shape[-1], 20 + np.log2(terms.shape[-1]))
        return Uncertain(terms.sum(-1), self.error.sum(axis) + additions * EPSILON * np.abs(terms).sum(-1))

    def entries(self, name: str) -> dict[str, Any]:
        """The value and its error as they stand in a report."""
        value, error = (part if np.ndim(part) else float(part) for part in (self.value, self.error))
        return {name: value, f"{name}_error": error}


def _result(value: Floats, error: Floats) -> Uncertain:
    return Uncertain(value, error + EPSILON * np.abs(value))
