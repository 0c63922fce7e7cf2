"""Random numbers and delays, as kernels.

The generator is xoshiro256++ (Blackman and Vigna), seeded afresh for each run through SplitMix64's
mixing function, so that a run depends only on the key and on its own number.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache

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
from spn.solvers.distributions.laws import Law, Piece, law_of
from spn.support.arrays import Floats, Ints
from spn.support.errors import SpnError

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


# Writing a distribution as the mixture that `draw` reads.

_MISPLACED = 1e-11
"""The probability that one cell of a table may put in the wrong place."""
_NEGLIGIBLE = 1e-17
_MOST_CELLS = 50_000
_LONG_SHARES = 10.0 ** -np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15.0])
_SHORT_SHARES = 10.0 ** -np.array([3, 5, 8.0])
_RARE_MODE = 0.02  # the least number of runs may miss a mode only well below this
_NODES = np.linspace(0.0, 1.0, 7)


@lru_cache(maxsize=256)
def mixture_of(distribution: Distribution) -> Floats:
    parts = _parts(distribution)
    parts = parts[parts[:, SHARE] > 0]
    parts[:, SHARE] = parts[:, SHARE].cumsum() / parts[:, SHARE].sum()
    return parts


@lru_cache(maxsize=256)
def extremes_of(distribution: Distribution) -> Floats:
    """Delays to force, as in `Tables.extremes`: quantiles in both tails, and every rare mode."""
    try:
        law = law_of(distribution)
    except SpnError:  # a normal far below 0 can be drawn from, though its probabilities underflow
        return np.empty((0, 3))
    if law.fixed:
        return np.empty((0, 3))
    shares, atoms = np.r_[_LONG_SHARES, _SHORT_SHARES], dict(law.atoms)
    delays = np.r_[law.tail_quantile(_LONG_SHARES), law.quantile(_SHORT_SHARES)]
    rows = [(x, 0.0, max(share, atoms[x])) for x, share in zip(delays, shares, strict=True) if x in atoms]
    modes = [(x, 0.0, mass) for x, mass in law.atoms if mass < _RARE_MODE]
    for piece in law.pieces:
        # Next to its end a continuous delay would tie with a fixed one, as it never does.
        inside = (piece.low < delays) & (delays < piece.high * (1 - 1e-9)) & ~np.isin(delays, list(atoms))
        rows += [
            (piece.low, x - piece.low, share) for x, share in zip(delays[inside], shares[inside], strict=True)
        ]
        if piece.mass < _RARE_MODE:
            median = Law((), (replace(piece, factor=piece.factor / piece.mass),)).median
            modes.append((piece.low, median - piece.low, piece.mass))
    found = np.array(rows + modes * max(1, len(rows) // (2 * len(modes) + 1))).reshape(-1, 3)
    found[:, 1] = np.minimum(found[:, 1], LONGEST)
    return found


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
