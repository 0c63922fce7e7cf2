"""Random numbers and delays, as kernels.

The generator is xoshiro256++ (Blackman and Vigna), seeded afresh for each run through SplitMix64's
mixing function, so that a run depends only on the key and on its own number.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel, wrapping
from spn.net.distributions import Distribution
from spn.solvers.distributions.families import (
    ATOM,
    CUBIC,
    FAMILIES,
    GAMMA,
    LOGNORMAL,
    NORMAL,
    PARETO,
    RISING,
    WEIBULL,
)
from spn.solvers.distributions.laws import Piece, law_of
from spn.support.arrays import Floats, Ints

# A distribution is a mixture of rows: a cumulative share, a family, a fixed delay and four numbers.
SHARE, FAMILY, FIXED, A, B, C, D = range(7)

SHORTEST, LONGEST = 1e-307, 1e290

_U = np.uint64
_GOLDEN, _MIX_1, _MIX_2 = _U(0x9E3779B97F4A7C15), _U(0xBF58476D1CE4E5B9), _U(0x94D049BB133111EB)


@wrapping
@inner_kernel
def reseed(bits: Ints, key: Ints, run: int) -> None:
    for word in range(4):
        z = key[word] + _U(run) * _GOLDEN
        z = (z ^ (z >> _U(30))) * _MIX_1
        z = (z ^ (z >> _U(27))) * _MIX_2
        bits[word] = z ^ (z >> _U(31))


@wrapping
@inner_kernel
def _word(bits: Ints) -> Any:
    a, b, c, d = bits[0], bits[1], bits[2] ^ bits[0], bits[3] ^ bits[1]
    total = a + bits[3]
    bits[0], bits[1], bits[2], bits[3] = a ^ d, b ^ c, c ^ (b << _U(17)), (d << _U(45)) | (d >> _U(19))
    return ((total << _U(23)) | (total >> _U(41))) + a


@inner_kernel
def _fraction(word: Any) -> float:
    return (np.int64(word >> _U(12)) + 0.5) * 2.0**-52


@inner_kernel
def uniform(bits: Ints) -> float:
    """Strictly between 0 and 1."""
    return _fraction(_word(bits))


def _ziggurat(layers: int, tail: float) -> Floats:
    """The widths of layers of equal area under exp(-x), from the lowest, which stands for the tail too."""
    widths = [tail + 1, tail]
    while len(widths) < layers:
        widths.append(-math.log(math.exp(-widths[-1]) + (tail + 1) * math.exp(-tail) / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat(256, 7.69711747013104972)
_HEIGHTS = np.exp(-_WIDTHS)


@inner_kernel
def exponential(bits: Ints) -> float:
    """With a mean of 1, by the ziggurat of Marsaglia and Tsang (2000)."""
    passed = 0.0
    while True:
        word = _word(bits)
        layer = word & _U(255)
        x, above = _fraction(word) * _WIDTHS[layer], layer + _U(1)
        if x < _WIDTHS[above]:
            return passed + x
        if layer == 0:
            passed += _WIDTHS[1]
        elif _HEIGHTS[layer] + uniform(bits) * (_HEIGHTS[above] - _HEIGHTS[layer]) < math.exp(-x):
            return passed + x


@lean_kernel
def _gauss(bits: Ints) -> float:
    """Its size by rejection from an exponential."""
    while True:
        x = exponential(bits)
        if 2 * exponential(bits) > (x - 1) * (x - 1):
            return math.copysign(x, uniform(bits) - 0.5)


@inner_kernel
def _gamma(bits: Ints, shape: float) -> float:
    """By Marsaglia and Tsang's method (2000)."""
    scale = uniform(bits) ** (1 / shape) if shape < 1 else 1.0
    d = shape + 2 / 3 if shape < 1 else shape - 1 / 3
    while True:
        z = _gauss(bits)
        step = z / math.sqrt(9 * d)
        growth = step * (3 + step * (3 + step))
        u = uniform(bits)
        if step > -1 and (
            u < 1 - 0.0331 * (z * z) * (z * z)
            or math.log(u) < z * z / 2 + d * (3 * math.log1p(step) - growth)
        ):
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
    if family == CUBIC:
        u = uniform(bits)
        x = a + u * (b + u * (parts[first, C] + u * parts[first, D]))
    elif family == GAMMA:
        x = _gamma(bits, a) / b
    elif family == WEIBULL:
        x = b * exponential(bits) ** (1 / a)
    elif family == LOGNORMAL:
        x = math.exp(a + b * _gauss(bits))
    elif family == NORMAL:
        x = b * _positive_normal(bits, a / b)
    elif family == PARETO:
        x = b * math.expm1(-math.log(uniform(bits)) / a)
    else:
        root = math.sqrt(uniform(bits))
        x = a * (root if family == RISING else 1 - root)
    return parts[first, FIXED], min(max(x, SHORTEST), LONGEST)


# Writing a distribution as the mixture that `draw` reads.

_MISPLACED = 1e-11
"""The probability that one cell of a table may put in the wrong place."""
_NEGLIGIBLE = 1e-17
_MOST_CELLS = 50_000
_NODES = np.linspace(0.0, 1.0, 7)


@lru_cache(maxsize=256)
def mixture_of(distribution: Distribution) -> Floats:
    parts = _parts(distribution)
    parts = parts[parts[:, SHARE] > 0]
    parts[:, SHARE] = parts[:, SHARE].cumsum() / parts[:, SHARE].sum()
    return parts


def _parts(distribution: Distribution) -> Floats:
    """Rows whose shares add up to 1 and are not yet cumulative."""
    kind, numbers = distribution.kind, distribution.numbers
    if kind in FAMILIES and (draws := FAMILIES[kind].draws) and not distribution.degenerate:
        return np.vstack([_row(*entries) for entries in draws(*numbers)])
    if kind == "shifted":
        parts = _parts(distribution.parts[0])
        parts[:, FIXED] += numbers[0]
        return parts
    if kind == "mixture":
        blocks = [_parts(part) for part in distribution.parts]
        weights = np.array(numbers) / max(numbers)
        for block, weight in zip(blocks, weights / weights.sum(), strict=True):
            block[:, SHARE] *= weight
        return np.vstack(blocks)
    law = law_of(distribution)
    return np.vstack([*(_row(mass, ATOM, delay) for delay, mass in law.atoms), *map(_table, law.pieces)])


def _row(*entries: float) -> Floats:
    return np.array([[*entries, *[0.0] * (D + 1 - len(entries))]], float)


def _table(piece: Piece) -> Floats:
    """Cells with a cubic quantile function: octaves from the low end, halved until the cubics fit."""
    edges = np.unique(np.minimum(piece.low + np.r_[0.0, 2.0 ** np.arange(-1020, 1020)], piece.high))
    starts, ends, rows = edges[:-1], edges[1:], []
    while len(starts):
        masses = piece.between(starts, ends)
        starts, ends, masses = (column[masses > _NEGLIGIBLE] for column in (starts, ends, masses))
        widths = ends - starts
        cubics, misses = _fit(
            piece.between(starts[:, None], starts[:, None] + widths[:, None] * _NODES), masses
        )
        # Halving cannot beat the spacing of floats, nor the noise of a distribution function.
        at_limit = (misses * widths <= 16 * np.spacing(ends)) | (ends < 1e-306) | (len(ends) > _MOST_CELLS)
        done = at_limit | (misses * masses <= _MISPLACED)
        fixed = np.full_like(masses, piece.low)
        columns = masses, np.full_like(masses, CUBIC), fixed, starts - fixed, *(cubics * widths)
        rows.append(np.column_stack(columns)[done])
        middles = (starts + widths / 2)[~done]
        starts, ends = np.r_[starts[~done], middles], np.r_[middles, ends[~done]]
    return np.vstack(rows)


def _fit(masses_below: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Cubics through every other node, and how far they miss the rest. A poor one gives way to a line."""
    u = (masses_below / masses[:, None]).T
    with np.errstate(all="ignore"):
        # x = u + u (u - 1) (p + q u) passes through both ends.
        first, second = ((_NODES[node] - u[node]) / (u[node] * (u[node] - 1)) for node in (2, 4))
        q = (second - first) / (u[4] - u[2])
        p = first - q * u[2]
        misses = np.abs(u + u * (u - 1) * (p + q * u) - _NODES[:, None]).max(axis=0)
        poor = ~((misses < 0.01) & (np.abs(p) + np.abs(q) < 1))
    p, q = np.where(poor, 0.0, p), np.where(poor, 0.0, q)
    return np.array([1 - p, p - q, q]), np.where(poor, 1.0, misses)
