"""Integrating a `density(EXPR, a, b)`.

The range is covered by cells in which the density is proved smooth, with a Chebyshev series on each. Rough
cells cut it into stretches, and those are cut between their modes. All that rounding and the rough cells may
have cost is added up, and must be small.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from spn.net.distributions import Distribution
from spn.net.expressions import Apply, Expr, Number, X, once
from spn.solvers.distributions import discs
from spn.solvers.distributions.discs import EPSILON
from spn.solvers.distributions.enclosures import Enclosure, enclose
from spn.support.arrays import Floats, Ints
from spn.support.errors import SpnError

# Covering the range of a density with cells in which nothing can hide.
#
# A function that is analytic and at most M in size on a disc three times as wide as a cell differs from its
# interpolant in n Chebyshev points by about M (3 + sqrt 8)^-n (Bernstein). So cells are halved until an
# enclosure shows M to be near the density itself, or the cell's mass to underflow. What is left when floats
# can tell no more is a jump, a kink, a zero or a singularity. Petras (2002) integrates in this way.

SMOOTH, ROUGH, FAINT, EMPTY = range(4)
"""The kinds of cell. A faint one has a mass below `FAINT_MASS`, and in an empty one the density is 0."""
FAINT_MASS = 1e-290
FARTHEST = 2.0**900
DEGREE = 24

_MOST_GROWTH = math.log(300)  # of M over the density: times 5.8^-24, that is rounding
_MOST_CELLS = 60_000
_CHUNK = 16_384  # points whose arrays stay in the cache


class TooRough(Exception):
    def __init__(self, near: float) -> None:
        self.near = near


class Cells(NamedTuple):
    edges: Floats
    kinds: Ints
    bounds: Floats
    """The most that the density may be in each."""


def cover(density: Expr, a: float, b: float) -> Cells:
    """An infinite range ends at `FARTHEST`."""
    edges = np.array(
        [a, *([1 / FARTHEST] if a < 1 / FARTHEST < b else []), b if b < math.inf else max(FARTHEST, 2 * a)]
    )
    low, high, done, count = edges[:-1], edges[1:], [], 0
    with np.errstate(all="ignore"):
        while len(low):
            if count + len(low) > _MOST_CELLS:
                raise TooRough(float(np.median(low)))
            kinds, bounds, final = _judged(density, low, high)
            done.append((low[final], kinds[final], bounds[final]))
            low, high, count = low[~final], high[~final], count + int(final.sum())
            octave = 2.0 ** np.round((np.log2(low) + np.log2(high)) / 2)
            middle = np.where(high > 2.9 * low, octave, low + (high - low) / 2)
            low, high = np.r_[low, middle], np.r_[middle, high]
    starts, kinds, bounds = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(starts)
    return Cells(np.r_[starts[order], edges[-1]], kinds[order], bounds[order])


def _judged(density: Expr, low: Floats, high: Floats) -> tuple[Ints, Floats, np.ndarray]:
    """Each cell's kind and bound, and whether it is final.

    Three specks in each, a few floats wide and with their rounding magnified, tell whether halving can help.
    """
    width = high - low
    specks = (low + width * np.array([[0.21], [0.5], [0.83]])).ravel()
    starts, ends = np.r_[low, specks * (1 - 4 * EPSILON)], np.r_[high, specks * (1 + 4 * EPSILON)]
    rounding = np.repeat([EPSILON, 16 * EPSILON], [len(low), len(specks)])
    half = (ends - starts) / 2
    x = discs.disc(starts + half, 3 * half, np.abs((starts + half) - starts - half))
    found = enclose(density, starts, ends, x, 1 / 3, rounding)
    disc = found.disc
    size = disc.logarithm(np.abs(disc.centre) + np.abs(disc.slope) + disc.radius).reshape(4, -1)
    analytic = (disc.radius < math.inf).reshape(4, -1)
    flat = analytic & (size <= found.least.reshape(4, -1) + _MOST_GROWTH)
    # Where terms cancel, the interpolant need be no better than the rounding of the values.
    noise = disc.logarithm(disc.radius / (16 * EPSILON)).reshape(4, -1)[1:].min(axis=0)
    smooth = flat[0] | (analytic.all(axis=0) & (size[0] <= noise) & (width > 1e-9 * high) & (high <= 3 * low))
    faint = found.most[: len(low)] + np.log(width) < math.log(FAINT_MASS)
    kinds = np.select([found.zero[: len(low)], smooth, faint], [EMPTY, SMOOTH, FAINT], ROUGH)
    kinds[faint & (kinds == SMOOTH) & (width > 1e-200)] = FAINT
    hopeless = ~analytic[1:].any(axis=0) & ((high <= 3 * low) | np.isnan(disc.centre[: len(low)]))
    overflows = found.least[: len(low)] + np.log(width) > 700
    kinds[overflows] = ROUGH
    final = (
        (kinds != ROUGH)
        | overflows
        | (hopeless & _tried(found, width, high))
        | (width <= 4 * np.spacing(low))
        | (low == 0)
    )
    return kinds, np.exp(found.most[: len(low)]), final


def _tried(found: Enclosure, width: Floats, high: Floats) -> np.ndarray:
    """A speck is also rough where a function merely falls too fast, and then smaller cells are faint."""
    faint = (found.most.reshape(4, -1)[1:] + np.log(width) < math.log(FAINT_MASS)).any(axis=0)
    return ~faint | (width < 1e-9 * high)


def density_at(density: Expr, x: Expr) -> Expr:
    @once
    def moved(e: Expr) -> Expr:
        return (
            Apply(e.op, tuple(map(moved, e.args)), e.location) if isinstance(e, Apply) else x if e == X else e
        )

    return moved(density)


def from_age(distribution: Distribution, age: float) -> Distribution:
    """What remains after an age, at a scale at which that does not underflow."""
    assert distribution.density is not None
    x = np.full(1, age)
    with np.errstate(all="ignore"):
        point = discs.disc(x, np.zeros(1), np.zeros(1))
        height = float(enclose(distribution.density, x, x, point, 1.0, np.full(1, EPSILON)).most[0])
    scale = Apply("exp", (Number(-height if math.isfinite(height) else 0.0),))
    density = Apply("*", (density_at(distribution.density, Apply("+", (X, Number(age)))), scale))
    return replace(distribution, numbers=(0.0, distribution.numbers[1] - age), density=density)


def values_at(density: Expr, start: Floats, offset: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """`weight` times the density at `start + offset`, a sum that need be no float, and its error."""
    shape = np.broadcast_shapes(start.shape, offset.shape)
    start, offset, weight = (np.broadcast_to(part, shape).ravel() for part in (start, offset, weight))
    values, errors = np.empty((2, len(start)))
    with np.errstate(all="ignore"):
        for first in range(0, len(start), _CHUNK):
            part = slice(first, first + _CHUNK)
            x = start[part] + offset[part]
            point = discs.disc(x, offset[part] - (x - start[part]), np.zeros(1))
            disc = enclose(density, x, x, point, 1.0, np.full(1, EPSILON)).disc
            values[part] = disc.plain((disc.centre + disc.slope) * weight[part])
            errors[part] = disc.plain(disc.radius * weight[part])
    return values.reshape(shape), errors.reshape(shape)


# An endpoint singularity: between the end of a smooth stretch and its nearest cell, a power law.
#
# Distance from an infinite end is 1 / x.

_LEAST_POWER = 1e-4
_MOST_POWER = 30  # more is taken for a rise that is slower than any power, as a lognormal's is
_FITS, _FIT_SPAN = 9, 8.0  # how many fits are tried, each that many times further from the end


class Singularity(NamedTuple):
    """At u times `length` from the end, the density goes as u^(power - 1) e^(bend u)."""

    length: float = 0.0
    mass: float = 0.0
    power: float = 1.0
    bend: float = 0.0

    def within(self, distance: Floats) -> Floats:
        u = np.minimum(distance / self.length, 1.0)
        return self.mass * u**self.power * np.exp(self.bend * (u - 1) * self.power / (self.power + 1))

    def height(self, distance: Floats) -> Floats:
        u, rate = distance / self.length, self.bend * self.power / (self.power + 1)
        return (
            self.mass / self.length * u ** (self.power - 1) * np.exp(rate * (u - 1)) * (self.power + rate * u)
        )


def power_at(density: Expr, end: float, inwards: float) -> float:
    """The power of d with which the mass within d of an end shrinks. `inwards` is a signed length."""
    offsets = inwards * 0.5 ** np.arange(100 if end == 0 else 36, 2, -1)
    offsets = (end + offsets[np.abs(offsets) > 1e-13 * end]) - end
    values, errors = values_at(density, np.full(1, end), offsets, np.ones(1))
    clear = np.flatnonzero((values > 1e-290) & (errors < 1e-6 * values))[:2]
    if len(clear) < 2:
        return 1.0
    (near, far), (nearer, farther) = values[clear], offsets[clear]
    power = 1 + math.log(far / near) / math.log(farther / nearer)
    if not 0 < power < _MOST_POWER:
        return 1.0
    return float(round(power)) if abs(power - round(power)) < 1e-4 else power


def endpoint_singularity(
    density: Expr, end: float, edges: Floats, masses: Floats, errors: Floats
) -> tuple[Singularity, int, float]:
    """The singularity, how many cells it replaces, and the doubt of its mass. The cells run from the end.

    Near the end rounding spoils the values, and far from it they are no power law. So fits are made at
    several distances, and the one that agrees best with the next is kept, if the cells it replaces agree too.
    """
    distances = 1 / edges if end == math.inf else np.abs(edges - end)
    nearest = distances[np.argmax(errors < masses)]
    starts = np.unique(np.searchsorted(distances, nearest * _FIT_SPAN ** np.arange(_FITS)))
    starts = starts[distances[np.minimum(starts, len(masses))] * _FIT_SPAN**2 < distances[-1]]
    if len(starts) < 2:
        return Singularity(distances[0]), 0, math.inf
    singularities = [_fitted(density, end, float(edges[start])) for start in starts]
    totals = np.array(
        [s.mass + masses[start : starts[-1]].sum() for s, start in zip(singularities, starts, strict=True)]
    )
    doubts = np.abs(np.diff(totals)) + [errors[start : starts[-1]].sum() for start in starts[:-1]]
    best = int(np.argmin(np.nan_to_num(doubts, nan=math.inf)))
    singularity, count = singularities[best], int(starts[best])
    expected = np.diff(singularity.within(distances[: count + 1]))
    blur = errors[:count] + expected * 8 * (math.ulp(end) if end < math.inf else 0.0) / distances[:count]
    return (
        singularity,
        count,
        float(doubts[best] + np.maximum(np.abs(masses[:count] - expected) - blur, 0.0).sum()),
    )


def _fitted(density: Expr, end: float, edge: float) -> Singularity:
    steps = _FIT_SPAN ** np.linspace(0.0, 2.0, 25)
    x = edge / steps if end == math.inf else end + (edge - end) * steps
    u = edge / x if end == math.inf else (x - end) / (edge - end)
    length = 1 / edge if end == math.inf else abs(edge - end)
    # The mass for each unit of log u, which neither overflows nor underflows.
    values = values_at(density, x, np.zeros(1), x if end == math.inf else u * length)[0]
    if not (np.isfinite(values) & (values > 0)).all():
        return Singularity(length, 0.0 if np.isfinite(values).all() else math.inf)
    basis = np.column_stack([np.ones_like(u), np.log(u), u])
    level, power, bend = np.linalg.lstsq(basis, np.log(values / values[0]))[0].tolist()
    if power < _LEAST_POWER:
        return Singularity(length, math.inf)
    return Singularity(length, values[0] * math.exp(level + bend * power / (power + 1)) / power, power, bend)


# Where to cut a smooth stretch of a density so that each part has one mode and one scale.

_FINER = 16  # how much narrower than its surroundings a feature's cells are
_OWN_CELLS = 24  # more than the cells that merely lead down to a finer feature
_VALLEY = 0.5


def cuts_between_modes(edges: Floats, masses: Floats) -> list[int]:
    """Indices of edges, the first and the last among them."""
    heights = masses / np.diff(edges)
    cuts = sorted({0, *_around_features(edges, masses), len(masses)})
    valleys = [first + valley for first, end in pairwise(cuts) for valley in _valleys(heights[first:end])]
    return sorted({*cuts, *valleys})


def _around_features(edges: Floats, masses: Floats) -> list[int]:
    """A narrow peak, notch or step shows as a run of narrow cells with much wider ones on both sides."""
    widths, cuts = np.diff(edges), []
    levels = np.round(np.log2(widths))
    widest = np.maximum.accumulate(levels), np.maximum.accumulate(levels[::-1])[::-1]
    sunken = np.minimum(*widest) - levels >= math.log2(_FINER)
    claimed = np.zeros(len(widths), bool)
    for level in np.unique(levels[sunken]):
        runs = np.flatnonzero(np.diff(np.r_[False, levels <= level, False])).reshape(-1, 2)
        ends = [0, *runs.ravel().tolist(), len(widths)]
        for before, first, end, after in zip(ends[::2], ends[1::2], ends[2::2], ends[3::2], strict=False):
            wide = max(edges[end] - edges[first], _FINER * 2.0**level)
            left, right = np.searchsorted(edges, [edges[first] - 8 * wide, edges[end] + 8 * wide])
            sides = widths[max(left - 1, before) : first], widths[end : min(right, after)]
            if all(side.max(initial=0.0) >= wide for side in sides):
                own = not claimed[first:end].any() or (~claimed[first:end]).sum() >= _OWN_CELLS
                # Cells also crowd at a mere zero of the density, and where its tail underflows.
                if (
                    own
                    and masses[first:end].sum()
                    > 1e-15 * min(masses[:first].sum(), masses[end:].sum()) + 1e-200
                ):
                    cuts += [first, end]
                claimed[first:end] = True
    return cuts


def _valleys(heights: Floats) -> list[int]:
    """The lowest cell between each two peaks that both stand well above it."""
    found, peak, lowest = [], 0.0, -1
    for index, height in enumerate(heights.tolist()):
        if lowest < 0:
            peak, lowest = max(peak, height), index if height < _VALLEY * peak else -1
        elif height < heights[lowest]:
            lowest = index
        elif _VALLEY * height > heights[lowest]:
            found.append(lowest)
            peak, lowest = height, -1
    return found


# A smooth part of a density, as a Chebyshev series on each of its cells.
#
# Masses are summed from each end, and part of a cell is its width times a mean, so both tails keep digits.

NODES = chebyshev.chebpts1(DEGREE)


@cache
def _to_series() -> Floats:
    """From values at the nodes to three series: theirs, and those of their means from -1 and up to 1."""
    own = np.linalg.inv(chebyshev.chebvander(NODES, DEGREE - 1)).T
    points, weights = legendre.leggauss(DEGREE // 2)
    spans = (end + np.outer(NODES - end, points + 1) / 2 for end in (-1, 1))
    means = (np.einsum("npk,p->kn", chebyshev.chebvander(span, DEGREE - 1), weights / 2) for span in spans)
    return np.array([own, *(own @ mean @ own for mean in means)])


@dataclass(frozen=True, eq=False)
class Segment:
    """A stretch on which the density is smooth and has one mode. Its curves are shares of its `mass`."""

    low: float
    high: float
    powers: tuple[float, float]
    edges: Floats
    values: Floats
    """For each cell, its width times the density at its nodes."""
    singularities: tuple[Singularity, Singularity]

    @cached_property
    def mass(self) -> float:
        return math.fsum([*masses_of(self.values), *(singularity.mass for singularity in self.singularities)])

    def pdf(self, x: Floats) -> Floats:
        x, cell, heights = self._read(x, 0)
        heights = heights / (self.edges[cell + 1] - self.edges[cell])
        first, last = self.singularities
        if first.length:
            heights = np.where(x < self.edges[0], first.height(x - self.low), heights)
        if last.length:
            stretch = 1.0 if self.high < math.inf else x * x
            heights = np.where(x > self.edges[-1], last.height(self._to_high(x)) / stretch, heights)
        return heights / self.mass

    def cdf(self, x: Floats) -> Floats:
        x, cell, mean = self._read(x, 1)
        start, end = self.edges[cell], self.edges[cell + 1]
        mass = self._sums[0][cell] + mean * np.clip((x - start) / (end - start), 0, 1)
        first, last = self._in_singularities(x)
        return (mass + first + (self.singularities[1].mass - last)) / self.mass

    def sf(self, x: Floats) -> Floats:
        x, cell, mean = self._read(x, 2)
        start, end = self.edges[cell], self.edges[cell + 1]
        mass = self._sums[1][cell + 1] + mean * np.clip((end - x) / (end - start), 0, 1)
        first, last = self._in_singularities(x)
        return (mass + last + (self.singularities[0].mass - first)) / self.mass

    def _in_singularities(self, x: Floats) -> Iterator[Floats | float]:
        for singularity, distance in zip(self.singularities, (x - self.low, self._to_high(x)), strict=True):
            yield singularity.within(distance) if singularity.mass else 0.0

    def _to_high(self, x: Floats) -> Floats:
        return self.high - x if self.high < math.inf else 1 / x

    def _read(self, x: Floats, which: int) -> tuple[Floats, np.ndarray, Floats]:
        edges, x = self.edges, np.clip(x, self.low, self.high)
        cell = np.clip(np.searchsorted(edges, x, "right") - 1, 0, len(edges) - 2)
        twice = np.clip(4 * ((x - edges[cell]) / (edges[cell + 1] - edges[cell])) - 2, -2, 2)
        series, last, later = self._series[which], 0.0, 0.0
        for terms in series[:0:-1]:  # Clenshaw's recurrence, which needs no array of all terms for each x
            last, later = terms[cell] + twice * last - later, last
        return x, cell, np.maximum(series[0][cell] + twice / 2 * last - later, 0.0)

    @cached_property
    def _series(self) -> Floats:
        return np.ascontiguousarray((self.values @ _to_series()).transpose(0, 2, 1))

    @cached_property
    def _sums(self) -> tuple[Floats, Floats]:
        masses = masses_of(self.values)
        return np.r_[0.0, masses.cumsum()], np.r_[masses[::-1].cumsum()[::-1], 0.0]


def masses_of(values: Floats) -> Floats:
    weights = _to_series()[1].sum(axis=1)
    return values @ (weights / math.fsum(weights))


# From the cells to the segments.

MAX_SEGMENTS = 200

_MOST_DOUBT = 1e-9  # of the mass; it is a worst case, some hundred times the usual error
_FEW_FLOATS = 64


def segments_of(distribution: Distribution) -> list[Segment]:
    """The smooth segments that have mass, in order."""
    with np.errstate(all="ignore"):
        return _Integral(distribution).segments()


class _Break(NamedTuple):
    """A run of rough cells, which may have none: the stretches on its two sides meet at `point`."""

    first: int
    end: int
    point: float
    singular: bool = False


class _Integral:
    def __init__(self, distribution: Distribution) -> None:
        assert distribution.density is not None
        self._density, self._location = distribution.density, distribution.location
        self._range = distribution.numbers
        try:
            self._edges, self._kinds, self._bounds = cover(self._density, *self._range)
        except TooRough as rough:
            raise self._refusal(
                f"changes branch or shape too often near x = {rough.near:.6g}; give it a simpler form"
            ) from None
        smooth, self._widths = self._kinds == SMOOTH, np.diff(self._edges)
        widths = self._widths[smooth, None]
        values, errors = values_at(
            self._density, self._edges[:-1][smooth, None], widths * (NODES + 1) / 2, widths
        )
        self._values, self._errors = np.zeros((len(smooth), DEGREE)), np.zeros(len(smooth))
        self._values[smooth], self._errors[smooth] = values, masses_of(errors)
        # Beside a kink, rounding may put a node on another branch. The cell's bound then counts as a doubt.
        blurred = ~np.isfinite(self._errors) & (self._widths <= _MOST_DOUBT * self._edges[1:])
        self._kinds[blurred], self._values[blurred], self._errors[blurred] = ROUGH, 0.0, 0.0
        self._check_values()
        self._values[np.abs(masses_of(self._values)) <= self._errors] = 0.0  # mere noise, which has no modes
        self._values = np.maximum(self._values, 0.0)
        self._masses = masses_of(self._values)
        self._doubts: list[tuple[float, float]] = []

    def _refusal(self, reason: str) -> SpnError:
        return SpnError(f"this density {reason}", self._location)

    def _check_values(self) -> None:
        masses, middles = masses_of(self._values), self._edges[:-1] + self._widths / 2
        bad = ~np.isfinite(masses) | (
            masses < -self._errors - 1e-12 * np.abs(masses[np.isfinite(masses)]).sum()
        )
        bad |= (
            (self._kinds == ROUGH)
            & (self._bounds == math.inf)
            & (self._widths > 1e-6 * middles)
            & (middles > 1e-9)
        )
        for x in middles[bad][bad.sum() // 2 :][:1]:
            value = values_at(self._density, np.full(1, x), np.zeros(1), np.ones(1))[0][0]
            if 0 <= value < math.inf:
                raise self._unsure(x) if x < 1e100 else self._infinite(self._range[1])
            raise self._refusal(
                f"is {value:.3g} at x = {x:.6g}; it must be finite and 0 or more over its range"
            )

    def _unsure(self, x: float) -> SpnError:
        return self._refusal(
            f"cannot be integrated to nine digits near x = {x:.6g}, where it is too steep or its terms"
            " cancel; write it as a mixture, or move that point to 0 with shifted(...)"
        )

    def _infinite(self, x: float) -> SpnError:
        return self._refusal(f"has an infinite integral towards x = {x:g}; narrow its range")

    def segments(self) -> list[Segment]:
        breaks = self._breaks()
        if len(breaks) > MAX_SEGMENTS + 2:
            raise self._refusal(f"changes branch over {MAX_SEGMENTS} times; give it a simpler form")
        found = [segment for left, right in pairwise(breaks) for segment in self._stretch(left, right)]
        mass = math.fsum(segment.mass for segment in found)
        worst = int(np.argmax(self._errors))
        doubts = [*self._doubts, (float(self._errors.sum()), float(self._edges[worst]))]
        if not sum(doubt for doubt, _ in doubts) <= _MOST_DOUBT * mass + FAINT_MASS:
            raise self._unsure(max(doubts, key=lambda doubt: np.nan_to_num(doubt[0], nan=math.inf))[1])
        if 0 < mass < FAINT_MASS / _MOST_DOUBT**2:
            raise self._refusal("is too small to integrate; multiply it by a large number")
        return [segment for segment in found if segment.mass > 0]

    def _breaks(self) -> list[_Break]:
        (a, b), edges, count = self._range, self._edges, len(self._kinds)
        rough = self._kinds == ROUGH
        # Cells of a few floats between rough ones are part of the same blur.
        slight = rough | (self._widths <= 8 * np.spacing(edges[:-1])) | (edges[1:] < 1e-100)
        runs = np.flatnonzero(np.diff(np.r_[False, slight, False])).reshape(-1, 2).tolist()
        breaks = []
        for start, stop in runs:
            if not len(inside := start + np.flatnonzero(rough[start:stop])):
                continue
            first, end = (
                (0 if start == 0 else int(inside[0])),
                (count if stop == count else int(inside[-1]) + 1),
            )
            point = a if first == 0 else b if end == count else _simplest(edges[first], edges[end])
            bound, width = self._bounds[first:end].max(), edges[end] - edges[first]
            breaks.append(_Break(first, end, point, bound == math.inf or point == math.inf))
            beside = [self._values[i].max() / self._widths[i] for i in (first - 1, end) if 0 <= i < count]
            # A jump lies where floats put it, as the edge of a uniform delay does.
            jump = width <= _FEW_FLOATS * np.spacing(edges[end]) and bound <= 4 * max(beside, default=0.0)
            if not jump and (bound < math.inf or not (any(beside) or point == 0)):
                self._doubts.append((float((self._bounds * self._widths)[first:end].sum()), point))
        if not breaks or breaks[0].first > 0:
            breaks.insert(0, _Break(0, 0, a))
        if breaks[-1].end < count:
            breaks.append(_Break(count, count, b, b == math.inf))
        return breaks

    def _stretch(self, left: _Break, right: _Break) -> Iterator[Segment]:
        filled = left.end + np.flatnonzero(self._kinds[left.end : right.first] != EMPTY)
        if not self._masses[filled].any():
            return
        first, end = int(filled[0]), int(filled[-1]) + 1
        left = left if first == left.end else _Break(first, first, float(self._edges[first]))
        right = right if end == right.first else _Break(end, end, float(self._edges[end]))
        heavy = first + int(np.argmax(self._masses[first:end]))
        length = min(right.point, 2 * self._edges[heavy + 1]) - left.point
        powers = (
            power_at(self._density, left.point, length),
            power_at(self._density, right.point, left.point - right.point) if right.point < math.inf else 1.0,
        )
        start, skipped = self._singularity(left, np.arange(first, end), np.arange(first, end + 1), powers[0])
        first += skipped
        stop, skipped = self._singularity(
            right, np.arange(first, end)[::-1], np.arange(first, end + 1)[::-1], powers[1]
        )
        end -= skipped
        edges, values = self._edges[first : end + 1], self._values[first:end]
        for i, j in pairwise(cuts_between_modes(edges, self._masses[first:end])):
            low, low_power, before = (
                (left.point, powers[0], start) if i == 0 else (edges[i], 1.0, Singularity())
            )
            high, high_power, after = (
                (right.point, powers[1], stop) if j == end - first else (edges[j], 1.0, Singularity())
            )
            rounded = round(low_power, 4), round(high_power, 4)
            yield Segment(float(low), float(high), rounded, edges[i : j + 1], values[i:j], (before, after))

    def _singularity(
        self, end: _Break, order: np.ndarray, edges: np.ndarray, power: float
    ) -> tuple[Singularity, int]:
        """Also gives the number of cells that it replaces. `order` and `edges` count from the end."""
        nearest, length = order[0], abs(self._edges[edges[0]] - end.point)
        if not length or self._kinds[nearest] != SMOOTH:
            return Singularity(), 0
        if not end.singular:
            height = self._values[nearest, 0 if edges[0] == nearest else -1] / self._widths[nearest]
            return Singularity(length, height * length / power, power), 0
        singularity, count, doubt = endpoint_singularity(
            self._density, end.point, self._edges[edges], self._masses[order], self._errors[order]
        )
        if singularity.mass == math.inf:
            raise self._infinite(end.point)
        self._errors[order[:count]] = 0.0
        self._doubts.append((doubt, end.point))
        return singularity, count


def _simplest(low: float, high: float) -> float:
    """The number with the fewest digits in this span."""
    middle = low + (high - low) / 2
    return next(x for digits in range(17) if low <= (x := float(f"{middle:.{digits}e}")) <= high)
