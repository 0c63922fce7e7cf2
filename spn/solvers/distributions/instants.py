"""The tie rule: when two delays or instants are the same."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from fractions import Fraction

SAME_INSTANT = 1e-13
"""Instants closer than this, relative to their size, are one: it covers the rounding of long sums."""

_SPELLING = Fraction(1, 2**50)  # four roundings, as of 8760 * i / 3


def exact(x: float) -> Fraction:
    """The fraction that a finite double stands for: 1/10 for 0.1, and 1/60 for 1 / 60."""
    given = Fraction(x)
    decimal = Fraction(f"{x:.11e}")
    simple = given.limit_denominator(1_000_000)
    close = [f for f in (decimal, simple) if abs(f - given) <= _SPELLING * abs(given)]
    return min(close, key=lambda f: f.denominator, default=given)


def common_multiple(spans: Iterable[Fraction]) -> Fraction:
    """The least, of those that are not 0; or 0."""
    given = [span for span in spans if span]
    numerator = math.lcm(*(span.numerator for span in given)) if given else 0
    return Fraction(numerator, math.gcd(*(span.denominator for span in given)) or 1)


def common_divisor(spans: Collection[Fraction]) -> Fraction:
    """The greatest; 0 is a multiple of any."""
    return Fraction(math.gcd(*(s.numerator for s in spans)), math.lcm(*(s.denominator for s in spans)))
