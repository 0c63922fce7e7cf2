"""Arithmetic in which decimals mean what they mean on paper. Every evaluator calls these functions.

In binary, 0.3 * 3 is less than 0.9 and 1 - 0.9 - 0.1 is not 0. Three steps undo that:

- Numbers that differ only by rounding are the `same`: they compare as equal, and their difference is 0.
- A result that is the same as a whole number is that number, so `floor` and `ceil` need no rule of their own.
- Only sums can pile up rounding, or magnify it by cancelling. So a sum that lies within its own rounding of a
  short decimal or a simple fraction becomes that number, and a sum of any length is as good as its last step.

The kernels compile this source as it stands, so it keeps to plain floats and loops.
"""

from __future__ import annotations

import math

EXACT = 2.0**53
"""Whole numbers are exact up to here."""

_SAME = 2.0**-47  # 64 roundings of 2^-53 each, which keeps apart any two numbers of 14 digits
_NOISE = 2.0**-50  # 8 roundings: those of a sum, and of operands that are products of a few decimals
_DIGITS = 1e12  # a short decimal has 12 digits, so a number is within the noise of one by a chance under 0.2%
_CHANCE = 1e-3  # about as many numbers are within the noise of a simple fraction


def slack(size: float) -> float:
    """How far rounding may have moved a number of this size. It never joins two exact whole numbers."""
    return size * _SAME if size > EXACT else min(size * _SAME, 1 / 16)


def same(a: float, b: float) -> bool:
    return a == b or abs(a - b) < slack(min(abs(a), abs(b)))


def snapped(x: float) -> float:
    """The whole number that is the same as x, or else x."""
    if not abs(x) < EXACT / 2:
        return x
    nearest = float(math.floor(x + 0.5))
    return nearest if nearest != x and same(x, nearest) else x


def tidy(x: float, size: float) -> float:
    """The short decimal or simple fraction that a sum of operands of this size stands for, or else x."""
    if not 1e-290 < size < _DIGITS:
        return x
    noise, scale = _NOISE * size, _DIGITS
    while scale * size > _DIGITS:
        scale /= 10
    while scale * size <= _DIGITS / 10:
        scale *= 10
    decimal = math.floor(x * scale + 0.5) / scale
    if abs(decimal - x) <= noise:
        return decimal
    # A fraction p / q that is nearer than 1 / (2 q^2) is a convergent of the continued fraction (Legendre).
    rest, p, q, last_p, last_q = abs(x), 1.0, 0.0, 0.0, 1.0
    while rest < EXACT:
        term = float(int(rest))
        p, q, last_p, last_q = term * p + last_p, term * q + last_q, p, q
        if q * q * noise > _CHANCE:
            break
        if abs(p / q - abs(x)) <= noise:
            return math.copysign(p / q, x)
        rest = 1 / (rest - term) if rest > term else math.inf
    return x


def add(a: float, b: float) -> float:
    total, size = a + b, max(abs(a), abs(b))
    if not size < EXACT / 2:
        return 0.0 if size < math.inf and same(a, -b) else total
    if total == int(total) or a == 0 or b == 0:
        return total
    return 0.0 if same(a, -b) else snapped(tidy(total, size))


def are_exact(a: float, b: float) -> bool:
    return abs(a) <= EXACT and abs(b) <= EXACT and a == int(a) and b == int(b)


def divide(a: float, b: float) -> float:
    """Whole numbers bring no rounding with them: (10^15 - 1) / 1000 stays below 10^12."""
    if b == 0:
        return a * math.copysign(math.inf, b)
    quotient = snapped(a / b)
    return a / b if quotient != a / b and are_exact(a, b) else quotient


def remainder(a: float, b: float) -> float:
    """With the sign of b."""
    if b == 0 or not abs(a) < math.inf or b != b:
        return math.nan
    rest, times = a % b, divide(a, b)
    if are_exact(a, b) or not 0 < abs(times) < 1 / _SAME:
        return rest
    return 0.0 if times == int(times) else tidy(rest, max(abs(a), abs(rest)))


def count(x: float) -> int:
    """The number of tokens that x stands for, or -1."""
    if not -0.5 < x <= EXACT:
        return -1
    nearest = int(x) if x == int(x) else int(x + 0.5)
    return nearest if abs(x - nearest) <= slack(max(1.0, x)) else -1


def whole(x: float) -> int | None:
    """The integer that x stands for, as 0.1 * 30 does for 3."""
    if EXACT < abs(x) < math.inf:
        return int(x)
    size = count(abs(x))
    return None if size < 0 else size if x > 0 else -size
