"""Random numbers and delays, as kernels.

The generator is xoshiro256++ (Blackman and Vigna), seeded afresh for each run through SplitMix64's
mixing function, so that a run depends only on the key and on its own number.
"""

from __future__ import annotations

import math

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel
from spn.solvers.distributions.families import ATOM, CUBIC, GAMMA, LOGNORMAL, NORMAL, PARETO, RISING, WEIBULL
from spn.support.arrays import Floats, Ints

# A distribution is a mixture of rows: a cumulative share, a family, a fixed delay and four numbers.
SHARE, FAMILY, FIXED, A, B, C, D = range(7)

SHORTEST, LONGEST = 1e-307, 1e290

_U = np.uint64
_GOLDEN, _MIX_1, _MIX_2 = _U(0x9E3779B97F4A7C15), _U(0xBF58476D1CE4E5B9), _U(0x94D049BB133111EB)


@inner_kernel
def reseed(bits: Ints, key: Ints, run: int) -> None:
    for word in range(4):
        z = key[word] + _U(run) * _GOLDEN
        z = (z ^ (z >> _U(30))) * _MIX_1
        z = (z ^ (z >> _U(27))) * _MIX_2
        bits[word] = z ^ (z >> _U(31))


@lean_kernel
def uniform(bits: Ints) -> float:
    """Strictly between 0 and 1."""
    a, b, c, d = bits[0], bits[1], bits[2] ^ bits[0], bits[3] ^ bits[1]
    total = a + bits[3]
    word = ((total << _U(23)) | (total >> _U(41))) + a
    bits[0], bits[1], bits[2], bits[3] = a ^ d, b ^ c, c ^ (b << _U(17)), (d << _U(45)) | (d >> _U(19))
    return (np.int64(word >> _U(12)) + 0.5) * 2.0**-52


@inner_kernel
def _gauss(bits: Ints) -> float:
    return math.sqrt(-2 * math.log(uniform(bits))) * math.cos(2 * math.pi * uniform(bits))


@inner_kernel
def _gamma(bits: Ints, shape: float) -> float:
    """By Marsaglia and Tsang's method (2000)."""
    scale = uniform(bits) ** (1 / shape) if shape < 1 else 1.0
    d = shape + 2 / 3 if shape < 1 else shape - 1 / 3
    while True:
        z = _gauss(bits)
        step = z / math.sqrt(9 * d)
        growth = step * (3 + step * (3 + step))
        if step > -1 and math.log(uniform(bits)) < z * z / 2 + d * (3 * math.log1p(step) - growth):
            return scale * d * (1 + step) * (1 + step) * (1 + step)


@inner_kernel
def _positive_normal(bits: Ints, mean: float) -> float:
    """With a standard deviation of 1. Below a mean of 0, by Robert's rejection method (1995)."""
    while mean >= 0:
        x = mean + _gauss(bits)
        if x > 0:
            return x
    rate = (math.hypot(mean, 2.0) - mean) / 2
    while True:
        x = -math.log(uniform(bits)) / rate
        miss = x - 1 / rate
        if math.log(uniform(bits)) < -miss * miss / 2:
            return x


@lean_kernel
def draw(parts: Floats, first: int, last: int, bits: Ints) -> tuple[float, float]:
    """A delay from these rows, as a fixed part and a continuous one, which is 0 only for an atom."""
    share = uniform(bits) if first < last else 0.0
    while first < last:
        middle = (first + last) // 2
        if parts[middle, SHARE] < share:
            first = middle + 1
        else:
            last = middle
    family, a, b = parts[first, FAMILY], parts[first, A], parts[first, B]
    if family == ATOM:
        return parts[first, FIXED], 0.0
    u = uniform(bits)
    if family == CUBIC:
        x = a + u * (b + u * (parts[first, C] + u * parts[first, D]))
    elif family == GAMMA:
        x = _gamma(bits, a) / b
    elif family == WEIBULL:
        x = b * (-math.log(u)) ** (1 / a)
    elif family == LOGNORMAL:
        x = math.exp(a + b * _gauss(bits))
    elif family == NORMAL:
        x = b * _positive_normal(bits, a / b)
    elif family == PARETO:
        x = b * math.expm1(-math.log(u) / a)
    else:
        x = a * (math.sqrt(u) if family == RISING else 1 - math.sqrt(u))
    return parts[first, FIXED], min(max(x, SHORTEST), LONGEST)
