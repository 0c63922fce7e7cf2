"""Enclosures of an expression in x over many cells at once, by interval arithmetic on its tree.

Three enclosures sharpen each other: the real range, which decides branches; the range of the logarithm of
the size, which outlives overflow; and a complex disc around the cell, which shows that it is smooth there.
The range is that of `spn.net.intervals`, except that a product or a power keeps the sign of what underflows.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from spn.net.expressions import Apply, Expr, Number
from spn.net.intervals import Interval, binary, image
from spn.solvers.distributions import discs
from spn.solvers.distributions.discs import Disc
from spn.support.arrays import Bools, Floats

_TINY, _HUGE = 1e-300, 1e300
_STEP = 2 * discs.EPSILON  # outward, for each operation's rounding
_BELOW_ROUNDING = 45.0  # the logarithm of a ratio of two terms at which the smaller is lost in their sum
_HOLDS_FOR = {"<": (1, 0), "<=": (1, 0), ">": (0, 1), ">=": (0, 1), "==": (0, 0), "!=": (1, 1)}
"""The value of a comparison where its left side is the smaller, and where it is the larger."""


class Enclosure(NamedTuple):
    low: Floats
    high: Floats
    least: Floats
    most: Floats
    """Like `least`, a bound on the logarithm of the size."""
    fixed: Bools
    """Where it is exactly one number."""
    disc: Disc

    @property
    def range(self) -> Interval:
        return Interval(self.low, self.high)

    @property
    def positive(self) -> Bools:
        return (self.low >= 0) & (self.least > -math.inf)

    @property
    def negative(self) -> Bools:
        return (self.high <= 0) & (self.least > -math.inf)

    @property
    def zero(self) -> Bools:
        return self.fixed & (self.low == 0)


def enclose(
    expression: Expr, low: Floats, high: Floats, x: Disc, share: float, rounding: Floats
) -> Enclosure:
    """For x from `low` to `high`, which is where the disc's t is real and at most `share` in size."""
    with np.errstate(all="ignore"):
        variable = Enclosure(low, high, np.log(low), np.log(high), np.zeros(len(low), bool), x)
        found = _Arithmetic(variable, share, rounding).of(expression)
        return _where(np.ones(len(low), bool), found, found)


def _constant(value: Floats | float) -> Enclosure:
    v = np.array(value, float, ndmin=1)
    known, size, nothing = np.isfinite(v), np.log(np.abs(v)), np.zeros(1)
    bounds = (np.where(known, part, sign * math.inf) for part in (v, size) for sign in (-1, 1))
    return Enclosure(*bounds, known, discs.disc(v, nothing, nothing))  # type: ignore[call-arg,arg-type]


def _where(test: Bools, a: Enclosure, b: Enclosure) -> Enclosure:
    disc = Disc(*(np.where(test, *pair) for pair in zip(a.disc, b.disc, strict=True)))
    return Enclosure._make([*(np.where(test, *pair) for pair in zip(a[:-1], b[:-1], strict=True)), disc])


def _choice(first: Bools, second: Bools, a: Enclosure, b: Enclosure) -> Enclosure:
    """Where neither is certain, it may jump between them."""
    bounds = a.range.hull(b.range)
    sizes = np.minimum(a.least, b.least), np.maximum(a.most, b.most)
    either = Enclosure(*bounds, *sizes, np.zeros(1, bool), a.disc._replace(radius=np.full(1, math.inf)))
    return _where(first | (a.fixed & b.fixed & (a.low == b.low)), a, _where(second, b, either))


def _hull(*corners: Floats) -> tuple[Floats, Floats]:
    """What underflowed keeps its sign, and what overflowed is no more than huge."""
    lows = (np.where(np.abs(c) < _TINY, np.where(np.signbit(c), -_TINY, 0.0), c) for c in corners)
    highs = (np.where(np.abs(c) < _TINY, np.where(np.signbit(c), -0.0, _TINY), c) for c in corners)
    return np.minimum(reduce(np.fmin, lows), _HUGE), np.maximum(reduce(np.fmax, highs), -_HUGE)


class _Arithmetic:
    def __init__(self, variable: Enclosure, share: float, rounding: Floats) -> None:
        self._variable, self._share, self._rounding = variable, share, rounding

    def of(self, expression: Expr) -> Enclosure:
        if not isinstance(expression, Apply):
            return _constant(expression.value) if isinstance(expression, Number) else self._variable
        op, args = expression.op, [self.of(argument) for argument in expression.args]
        if op == "if":
            return self._if(*args)
        no, yes = _constant(0.0), _constant(1.0)
        if op == "not":
            return self._if(args[0], no, yes)
        if op == "and":
            return reduce(lambda rest, test: self._if(test, rest, no), reversed(args), yes)
        if op == "or":
            return reduce(lambda rest, test: self._if(test, yes, rest), reversed(args), no)
        if len(args) == 1 and op not in ("min", "max"):
            return self._apply(op, args[0])
        return reduce(lambda a, b: self._apply(op, a, b), args)

    def _apply(self, op: str, *args: Enclosure) -> Enclosure:
        fixed = reduce(np.logical_and, (argument.fixed for argument in args))
        if not fixed.any():
            return self._varying(op, *args)
        value = binary(op, *(argument.low for argument in args))
        if (fixed := fixed & np.isfinite(value)).all():
            return _constant(value)
        return _where(fixed, _constant(value), self._varying(op, *args))

    def _varying(self, op: str, a: Enclosure, b: Enclosure | None = None) -> Enclosure:
        if b is None:
            return self._unary(op, a)
        if op in ("+", "-"):
            return self._add(a, b if op == "+" else self._unary("neg", b))
        if op in ("*", "/"):
            return self._multiply(a, b if op == "*" else self._power(b, np.full(1, -1.0)))
        if op == "^":
            if b.fixed.all():
                return self._power(a, b.low)
            general = self._unary("exp", self._multiply(b, self._unary("log", a)))
            return _where(b.fixed, self._power(a, b.low), general)
        if op == "%":
            found = self._apply("-", a, self._apply("*", b, self._apply("floor", self._apply("/", a, b))))
            low, high = (
                np.maximum(found.low, np.minimum(b.low, 0)),
                np.minimum(found.high, np.maximum(b.high, 0)),
            )
            return self._sharpened(low, high, found.least, found.most, found.disc)
        lead = self._varying("-", a, b)
        if op in _HOLDS_FOR:
            return _choice(lead.negative, lead.positive, *map(_constant, _HOLDS_FOR[op]))
        found = _choice(lead.negative, lead.positive, *((a, b) if op == "min" else (b, a)))
        low, high = image(op, a.range, b.range)
        return _where(found.fixed, found, self._sharpened(low, high, found.least, found.most, found.disc))

    def _if(self, test: Enclosure, a: Enclosure, b: Enclosure) -> Enclosure:
        return _choice(test.positive | test.negative, test.zero, a, b)

    def _unary(self, op: str, a: Enclosure) -> Enclosure:
        if op == "neg":
            return a._replace(low=-a.high, high=-a.low, disc=discs.negative(a.disc))
        if op == "abs":
            found = _choice(a.positive, a.negative, a, self._unary("neg", a))
            return found._replace(low=np.maximum(found.low, 0.0))
        if op == "sqrt":
            return self._power(a, np.full(1, 0.5))
        if op == "exp":
            bounds = _hull(*image(op, a.range))
            return self._sharpened(*bounds, a.low, a.high, discs.exp(a.disc, self._rounding))
        unknown = np.full(1, math.inf)
        if op == "log":
            low, high = np.where(a.low >= 0, a.least, -math.inf), np.where(a.high > 0, a.most, math.inf)
            return self._sharpened(low, high, -unknown, unknown, discs.log(a.disc, self._rounding))
        low, high = image(op, a.range)
        steps = self._sharpened(low, high, -unknown, unknown, a.disc._replace(radius=unknown))
        return _where(low == high, _constant(low), steps)

    def _add(self, a: Enclosure, b: Enclosure) -> Enclosure:
        alike = ((a.low >= 0) & (b.low >= 0)) | ((a.high <= 0) & (b.high <= 0))
        apart = (a.least > b.most + 1) | (b.least > a.most + 1)
        least = np.where(alike | apart, np.maximum(a.least, b.least) - np.where(alike, 0.0, 0.5), -math.inf)
        disc = discs.add(a.disc, b.disc, self._rounding)
        for kept, lost in ((a, b), (b, a)):
            if (alone := lost.most < kept.least - _BELOW_ROUNDING).any():
                rounded = kept.disc._replace(
                    radius=kept.disc.radius + self._rounding * np.abs(kept.disc.centre)
                )
                disc = Disc(*(np.where(alone, *pair) for pair in zip(rounded, disc, strict=True)))
        found = self._sharpened(a.low + b.low, a.high + b.high, least, np.logaddexp(a.most, b.most), disc)
        return _where(a.zero, b, _where(b.zero, a, found)) if (a.zero | b.zero).any() else found

    def _multiply(self, a: Enclosure, b: Enclosure) -> Enclosure:
        corners = [x * y for x in a[:2] for y in b[:2]]
        bounds = _hull(*(np.where(np.isnan(corner), 0.0, corner) for corner in corners))
        disc = discs.multiply(a.disc, b.disc, self._rounding)
        found = self._sharpened(*bounds, a.least + b.least, a.most + b.most, disc)
        return _where(a.zero | b.zero, _constant(0.0), found) if (a.zero | b.zero).any() else found

    def _power(self, a: Enclosure, p: Floats) -> Enclosure:
        whole = p % 1 == 0
        start = np.where(whole, a.low, np.maximum(a.low, 0.0))
        ends = np.where(start == 0, 0.0, start) ** p, np.where(a.high == 0, -0.0, a.high) ** p
        across = (start < 0) & (a.high > 0)
        low, high = _hull(*ends, *(np.where(across, zero**p, math.nan) for zero in (0.0, -0.0)))
        sizes = np.minimum(p * a.least, p * a.most), np.maximum(p * a.least, p * a.most)
        found = self._sharpened(low, high, *sizes, discs.power(a.disc, p, self._rounding))
        undefined = ~whole & a.negative
        return _where(undefined, _constant(math.nan), found) if undefined.any() else found

    def _sharpened(self, low: Floats, high: Floats, least: Floats, most: Floats, disc: Disc) -> Enclosure:
        spread, size = np.abs(disc.slope) * self._share + disc.radius, np.abs(disc.centre)
        low = np.fmax(low - _STEP * np.abs(low), _hull(disc.plain(disc.centre - spread))[0])
        high = np.fmin(high + _STEP * np.abs(high), _hull(disc.plain(disc.centre + spread))[1])
        low, high = np.fmax(low, -math.inf), np.fmin(high, math.inf)
        least = np.fmax(np.fmax(least, -math.inf), np.log(np.maximum(low, -high)))
        least = np.fmax(least, disc.logarithm(size - spread))
        most = np.fmin(np.fmin(most, math.inf), np.log(np.maximum(high, -low)))
        most = np.fmin(most, np.where(spread < math.inf, disc.logarithm(size + spread), math.inf))
        bound = np.maximum(np.exp(most) * (1 + 1e-12), _TINY)
        return Enclosure(
            np.maximum(low, -bound), np.minimum(high, bound), least, most, np.zeros(1, bool), disc
        )
