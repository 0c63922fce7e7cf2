"""The probabilities of one part over time, as piecewise polynomials.

A part is solved only at the nodes of its own panels, which end wherever its curves may jump. The error of a
panel is that of its samples, times the Lebesgue constant, plus its last Legendre coefficients. Those are the
error of the interpolant, as an estimate: far above it for a smooth curve, and still above it, on average over
the panel, for a kink or a jump. What lies between the outer nodes of two panels shows as a gap between their
polynomials, and is added.

A periodic part has the same panels in every cycle. At a fixed phase its probabilities are sums of geometric
sequences in the number of the cycle, so they are interpolated in that number too, with the same rule for the
error. The samples then grow with the logarithm of the horizon at most.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from spn.net.expressions import Query
from spn.solvers.arithmetic import EPSILON, excess
from spn.solvers.contract import Estimate
from spn.solvers.distributions.laws import law_of
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.independent import Inseparable
from spn.solvers.transforms.independent.factors import Factor
from spn.solvers.transforms.independent.periodic import PeriodicPart
from spn.statespace.reachability import Graph
from spn.support.arrays import Bools, Floats, Ints

ORDER, _LOW_ORDER = 16, 6  # nodes in a panel; and in one that is nearly straight, or in a block of cycles
MOST_PANELS = 1_000_000  # times the rows of a curve: 128 MB
_MOST_SAMPLED = 6000  # panels, in all the cycles that are solved
_GRID = 64  # the nodes move to a lattice of so many steps or more, on which they are still distinct
_GROWTH = 3.0  # a decaying exponential has 1e-10 of its integral in the last coefficients of such panels
_MOST_KINKS = 64
_SLIVER = 1e-11  # of its end: the nodes of a narrower panel are one instant by the tie rule
_NOISY = 4  # errors of the samples alone give last coefficients of up to so many times their own share
_ROUNDS, _BISECTIONS = 10, 4
_CHUNK = 20_000  # panels times rows that are evaluated at once


@dataclass(frozen=True, eq=False)
class Curve:
    """Several functions of time on the same panels. Past the last edge they repeat."""

    edges: Floats
    coefficients: Floats
    """By row, panel and degree; of the Legendre polynomials."""
    errors: Floats
    """By row and panel."""

    @classmethod
    def constant(cls, values: Estimate) -> Curve:
        return cls(np.array([0.0, 1.0]), values.value.reshape(-1, 1, 1), values.error.reshape(-1, 1))

    @cached_property
    def sizes(self) -> Floats:
        """A bound in each panel, as no Legendre polynomial passes 1."""
        return np.abs(self.coefficients).sum(axis=2)

    @property
    def areas(self) -> Estimate:
        return Estimate(self.coefficients[..., 0] * np.diff(self.edges), self.errors * np.diff(self.edges))

    @property
    def average(self) -> Estimate:
        value, error = (part.sum(axis=1) / self.edges[-1] for part in self.areas)
        return Estimate(value, error)

    @property
    def variation(self) -> Floats:
        """A bound on the total variation per unit of time. That of P_j is at most 2j."""
        degrees = np.arange(self.coefficients.shape[2])
        left, right = self.coefficients @ (-1.0) ** degrees, self.coefficients.sum(axis=2)
        total = np.abs(self.coefficients) @ (2.0 * degrees) + np.abs(right - np.roll(left, -1, axis=1))
        return np.asarray(total.sum(axis=1) / self.edges[-1])

    def continued(self, cycle: Curve, horizon: float) -> Curve:
        """With copies of a cycle after it, up to the horizon."""
        count = math.ceil((horizon - self.edges[-1]) / cycle.edges[-1])
        if count * cycle.errors.size > MOST_PANELS:
            raise Inseparable("the curves of a part jump too often")
        later = self.edges[-1] + np.add.outer(cycle.edges[-1] * np.arange(count), cycle.edges[1:]).ravel()
        order = max(curve.coefficients.shape[2] for curve in (self, cycle))
        first, then = (
            np.pad(own, ((0, 0), (0, 0), (0, order - own.shape[2])))
            for own in (self.coefficients, cycle.coefficients)
        )
        return Curve(
            np.r_[self.edges, later],
            np.concatenate([first, np.tile(then, (1, count, 1))], axis=1),
            np.concatenate([self.errors, np.tile(cycle.errors, count)], axis=1),
        )

    def on(self, low: Floats, high: Floats, order: int) -> Estimate:
        """By row, interval and Gauss node. Each interval lies within a panel."""
        middle = (low + high) / 2 % self.edges[-1]
        at = np.searchsorted(self.edges[1:-1], middle)
        start, width = self.edges[at], np.diff(self.edges)[at]
        x = (2 * (middle - start) / width - 1)[:, None] + ((high - low) / width)[:, None] * _nodes(order)
        basis = legendre.legvander(x.clip(-1, 1), self.coefficients.shape[2] - 1)
        value = (basis @ self.coefficients[:, at].transpose(1, 2, 0)).transpose(2, 0, 1)
        # Rounding moves a time t by some ε t, which is that share of a panel of width t.
        moved = np.minimum(4 * EPSILON * high / width, 1.0) if self.coefficients.shape[2] > 1 else 0.0
        error = self.errors[:, at] + (moved + ORDER * EPSILON) * self.sizes[:, at]
        return Estimate(value, np.broadcast_to(error[..., None], value.shape))


def fitted(
    function: Callable[[Floats, Floats], Estimate], edges: Floats, rows: int, order: int, rtol: float
) -> Curve:
    """The curve of a function that is a polynomial between these edges, and is given as `Curve.on` gives it.

    A panel is halved where that polynomial's degree is too high for the order. The function works on so many
    `rows` for each panel, which limits how many panels it gets at once.
    """
    inverse, step = np.linalg.inv(legendre.legvander(_nodes(order), order - 1)), max(1, _CHUNK // rows)
    low, high, done = edges[:-1], edges[1:], []
    for left in range(_BISECTIONS, -1, -1):
        chunks = (function(low[k : k + step], high[k : k + step]) for k in range(0, len(low), step))
        fits = [(value @ inverse.T, error.max(axis=2)) for value, error in chunks]
        coefficients, noise = (np.concatenate(part, axis=1) for part in zip(*fits, strict=True))
        roughness, size = _last(coefficients), np.abs(coefficients).sum(axis=2)
        rough = (roughness > np.maximum(noise, max(rtol, 100 * EPSILON) * size)).any(axis=0)
        rough &= left > 0 and 2 * rows * rough.sum() <= MOST_PANELS
        done.append((low[~rough], coefficients[:, ~rough], (noise + roughness)[:, ~rough]))
        if not rough.any():
            break
        middle = (low + high)[rough] / 2
        low, high = np.r_[low[rough], middle], np.r_[middle, high[rough]]
    starts, polynomials, errors = zip(*done, strict=True)
    by_time = (low := np.concatenate(starts)).argsort(kind="stable")
    return Curve(
        np.r_[low[by_time], edges[-1]],
        np.concatenate(polynomials, axis=1)[:, by_time],
        np.concatenate(errors, axis=1)[:, by_time],
    )


def joined_edges(given: Iterable[Floats], end: float, scale: float = 0.0) -> Floats:
    """From 0 to the end. Those that differ only by rounding, of themselves or of the `scale`, are one."""
    edges = np.unique(np.concatenate([[0.0, end], *given]).clip(0.0, end))
    return np.r_[0.0, edges[1:-1][(np.diff(edges) > 4 * EPSILON * np.maximum(edges[1:], scale))[1:]], end]


def round_step(step: ArrayLike) -> Floats:
    """A power of two, at most the step. The timer solver does best at times that share a coarse lattice."""
    return np.asarray(2.0 ** np.floor(np.log2(step)))


def nodes_of(low: Floats, high: Floats, order: int) -> Floats:
    """By interval and Gauss node."""
    return low[:, None] + (high - low)[:, None] * (_nodes(order) + 1) / 2


@cache
def _nodes(order: int) -> Floats:
    return np.asarray(legendre.leggauss(order)[0])


def _last(coefficients: Floats) -> Floats:
    """A quarter of them, and at least an even and an odd one."""
    return np.abs(coefficients[..., -max(2, coefficients.shape[-1] // 4) :]).sum(axis=-1)


class Fit(NamedTuple):
    """The arrays end in an axis for the panels, but for the degrees of `coefficients`."""

    coefficients: Floats
    noise: Floats
    """From the errors of the samples."""
    roughness: Floats
    """The error of the interpolant."""


@dataclass(frozen=True)
class Panels:
    """Where one cycle of a part is sampled, or all its time if it has no cycles."""

    edges: Floats
    jumps: Floats
    """The edges at which a curve may jump."""
    order: int = ORDER
    latest: float = 0.0
    """The start of the last cycle."""

    @cached_property
    def times(self) -> Floats:
        """By panel and node."""
        low, high = self.edges[:-1, None], self.edges[1:, None]
        step = round_step((high - low) / _GRID)
        nodes = np.rint((low + (high - low) * (_nodes(self.order) + 1) / 2) / step)
        return np.asarray(step * np.clip(nodes, np.ceil(low / step + 0.25), np.floor(high / step - 0.25)))

    def _narrow(self, share: float) -> Bools:
        return np.diff(self.edges) < share * (self.latest + self.edges[1:])

    def fit(self, samples: Estimate) -> Fit:
        """The samples end in axes for the panels and their nodes."""
        widths, slivers, degree = np.diff(self.edges), self._narrow(_SLIVER), self.order - 1
        x = 2 * (self.times - self.edges[:-1, None]) / widths[:, None] - 1
        x = np.where(slivers[:, None], _nodes(self.order), x)
        inverse = np.linalg.inv(legendre.legvander(x, degree))
        coefficients = (inverse @ samples.value[..., None])[..., 0]
        roughness = _last(coefficients)
        left, right = coefficients @ (-1.0) ** np.arange(self.order), coefficients.sum(axis=-1)
        may_jump = np.isin(self.edges[1:-1], self.jumps) | slivers[:-1] | slivers[1:]
        gaps = np.where(may_jump, 0.0, np.abs(right[..., :-1] - left[..., 1:]))
        # A gap lies within the share of a panel beyond its outer node.
        roughness[..., :-1] += gaps * (1 - x[:-1, -1]) / 2
        roughness[..., 1:] += gaps * (1 + x[1:, 0]) / 2
        noise = samples.error + self.order * EPSILON * np.abs(samples.value)
        return Fit(coefficients, _lebesgue(inverse) * noise.max(axis=-1), roughness)

    def divided(self, pieces: Ints) -> Panels:
        """Each panel into so many, but for those that rounding would blur."""
        widths, pieces = np.diff(self.edges), np.where(self._narrow(10 * _SLIVER), 1, pieces)
        inner = [self.edges[k] + widths[k] * np.arange(1, n) / n for k, n in enumerate(pieces) if n > 1]
        return Panels(np.unique(np.concatenate([self.edges, *inner])), self.jumps, self.order, self.latest)


def _lebesgue(inverse: np.ndarray) -> Floats:
    """By how much an interpolant may magnify its samples' errors, from their map to its coefficients."""
    order = inverse.shape[-1]
    probes = legendre.legvander(-np.cos(np.linspace(0, np.pi, 2 * order + 1)), order - 1)
    return np.asarray(np.abs(probes @ inverse).sum(axis=-1).max(axis=-1))


class Sampler:
    """Asks one part for its probabilities where its curves need them, and keeps the answers."""

    def __init__(self, factor: Factor, ask: Callable[[Floats, Tolerance], Estimate]) -> None:
        """`ask` gives a row for each class and flow, and a column for each time."""
        graph, part, classes = factor.graph, factor.periodic, len(factor.conditions)
        self._counts = [k for k, flow in enumerate(factor.flows, classes) if isinstance(flow, Query)]
        self._flows = len(factor.flows)
        if graph is None or (graph.program.timers and part is None):
            raise Inseparable("a part has too many markings to tell when its curves jump")
        self._part, self._ask = part, ask
        self._scale, self._kinks = _time_scales(graph, part)
        self._known: dict[float, Floats] = {}
        self.exhausted = False
        """Whether the part has missed an accuracy. Asking for more would only use up the work."""
        self.pieces = 1
        """Into how many each panel is cut from the start."""

    def up_to(self, horizon: float | Fraction, accuracy: Tolerance, earliest: float = math.inf) -> Curve:
        """It may go beyond the horizon. It keeps its digits from the `earliest` time on."""
        part, period = self._part, self._part and self._part.period
        if part and period and 2 * period <= horizon:
            count = math.ceil(horizon / period)
            starts = sorted({0, 1, *(k for k in part.changes() if k < count)})
            blocks = [range(*ends) for ends in zip(starts, [*starts[1:], count], strict=True)]
            return self._curve(part.phases(), float(period), blocks, accuracy, earliest)
        jumps = part.instants(Fraction(horizon)) if part else ()
        return self._curve(jumps, float(horizon), [range(1)], accuracy, earliest)

    def cycles(self, numbers: Sequence[int], accuracy: Tolerance) -> list[Curve]:
        """Of a periodic part, on the same panels."""
        assert self._part and self._part.period
        blocks = [range(k, k + 1) for k in numbers]
        curve = self._curve(self._part.phases(), float(self._part.period), blocks, accuracy, math.inf)
        each = (np.split(array, len(numbers), axis=1) for array in (curve.coefficients, curve.errors))
        edges = curve.edges[: 1 + len(curve.edges) // len(numbers)]
        return [Curve(edges, *pair) for pair in zip(*each, strict=True)]

    def _curve(
        self,
        jumps: Iterable[Fraction],
        period: float,
        blocks: list[range],
        accuracy: Tolerance,
        earliest: float,
    ) -> Curve:
        """These cycles end to end. Panels and blocks are divided until the interpolants are accurate."""
        panels = self._panels(
            np.array(sorted(jumps), float), period, blocks[-1][-1] * period, accuracy, earliest
        )
        count, curve = sum(map(len, blocks)), None
        for _ in range(_ROUNDS):
            solved = [_solved_cycles(block) for block in blocks]
            cycles, size = np.concatenate(solved), len(panels.edges) - 1
            rows = len(next(iter(self._known.values()), np.empty((2, 2)))[0])
            if len(cycles) * size > _MOST_SAMPLED or count * size * rows > MOST_PANELS:
                break
            fit = panels.fit(self._samples(period * cycles[:, None, None] + panels.times, accuracy))
            _differentiate(fit, self._counts, np.diff(panels.edges))
            ends = np.cumsum([0, *map(len, solved)])
            across = [
                _across(Fit(*(array[:, start:end] for array in fit)), own, block)
                for start, end, own, block in zip(ends, ends[1:], solved, blocks, strict=False)
            ]
            coefficients, noise, roughness = (
                np.concatenate(each, axis=1) for each in zip(*across, strict=True)
            )
            edges = np.r_[np.add.outer(period * np.arange(count), panels.edges[:-1]).ravel(), period * count]
            curve = Curve(
                edges,
                coefficients.reshape(-1, count * size, panels.order),
                (noise + roughness).reshape(-1, count * size),
            )
            over = _shortfall(fit, accuracy).max(axis=(0, 1))
            finer = panels.divided(np.select([over > 1000, over > 1], [4, 2], 1))
            shorter = [
                half
                for block, own in zip(blocks, across, strict=True)
                for half in (_halves(block) if _shortfall(own, accuracy).max() > 1 else [block])
            ]
            if len(finer.edges) == len(panels.edges) and len(shorter) == len(blocks):
                break
            panels, blocks = finer, shorter
        if curve is None:
            raise Inseparable("the curves of a part jump too often")
        return curve

    def _panels(
        self, jumps: Floats, end: float, latest: float, accuracy: Tolerance, earliest: float
    ) -> Panels:
        """They start at the part's time scale after 0 and after each jump, and widen from there."""
        starts = np.union1d([0.0], jumps[jumps < end])
        few = len(starts) * len(self._kinks) <= _MOST_KINKS
        likely = np.add.outer(starts, self._kinks).ravel() if few else starts
        fixed = np.unique(np.r_[starts, end, likely[likely < end]])
        scales = np.r_[min(self._scale, _GROWTH * earliest), np.full(len(starts) - 1, self._scale)]
        # Powers of one number, so that parts without jumps share their edges.
        powers = np.floor(np.log(scales.clip(1e-15 * end, _GROWTH * end)) / math.log(_GROWTH))
        steps = _GROWTH ** (powers[:, None] + np.arange(1 + math.log(end, _GROWTH) - powers.min()))
        steps = np.rint(steps / round_step(steps / 8)) * round_step(steps / 8)
        inner = starts[:, None] + steps
        within = (steps < np.diff(starts, append=end)[:, None]) & (steps > _SLIVER * (latest + inner))
        clear = np.searchsorted(fixed, inner - steps / 3) == np.searchsorted(fixed, inner + steps / 3)
        edges = np.union1d(fixed, inner[within & clear])
        # Over a width w, the fourth coefficient of 1 - exp(-t / scale) is (w / scale)^3 / 840 of its mean.
        straight = np.diff(edges).max() <= self._scale * min(0.5, (840 * accuracy.rtol) ** (1 / 3))
        panels = Panels(edges, jumps, _LOW_ORDER if straight else ORDER, latest)
        return panels.divided(np.full(len(edges) - 1, self.pieces))

    def _samples(self, times: Floats, accuracy: Tolerance) -> Estimate:
        """Only the times that are new, or not yet known so well, are solved for."""
        asked = times.ravel().tolist()
        fresh = {time for time in asked if time not in self._known}
        if not self.exhausted and (old := [time for time in asked if time in self._known]):
            short = (excess(self._at(old), accuracy) > 1).any(axis=0)
            fresh.update(np.compress(short, old).tolist())
        if fresh:
            found = self._ask(np.array(sorted(fresh)), accuracy)
            self.exhausted |= bool((excess(found, accuracy) > 1).any())
            for time, column in zip(sorted(fresh), np.array(found).transpose(2, 0, 1), strict=True):
                known = self._known.get(time, column)
                self._known[time] = np.where(known[1] < column[1], known, column)
        value, error = (array.reshape(-1, *times.shape) for array in self._at(asked))
        # Of a probability that the part could not give, its range is still known.
        most = np.ones(value.shape)
        most[len(value) - self._flows :] = math.inf
        error = np.where(np.isnan(value), most, np.fmin(error, most))
        if np.isinf(error).any():
            raise Inseparable("a part could not give the flow of its moves")
        return Estimate(np.nan_to_num(value), error)

    def _at(self, times: list[float]) -> Estimate:
        return Estimate(*np.array([self._known[time] for time in times]).transpose(1, 2, 0))


def _differentiate(fit: Fit, rows: list[int], widths: Floats) -> None:
    """Counts become rates, in place. A polynomial of degree n varies by at most 2n times its size."""
    if rows:
        slopes = legendre.legder(fit.coefficients[rows], axis=-1) * (2 / widths)[:, None]
        fit.coefficients[rows] = np.concatenate([slopes, np.zeros((*slopes.shape[:-1], 1))], axis=-1)
        for errors in (fit.noise, fit.roughness):
            errors[rows] *= 2 * slopes.shape[-1] / widths


def _solved_cycles(block: range) -> Ints:
    """Chebyshev's points, with the ends. They share no divisor, or a longer cycle might hide from them."""
    if len(block) <= 2 * _LOW_ORDER:
        return np.array(block)
    offsets = np.rint((len(block) - 1) * (1 - np.cos(np.linspace(0, np.pi, _LOW_ORDER))) / 2).astype(np.int64)
    while math.gcd(*offsets.tolist()) > 1:
        offsets[2] += 1
    return np.asarray(block[0] + offsets)


def _halves(block: range) -> list[range]:
    """At the geometric mean of its ends, since what decays fastest is over soonest."""
    middle = math.isqrt(block.start * block.stop)
    return [range(block.start, middle), range(middle, block.stop)] if middle > block.start else [block]


def _across(fit: Fit, solved: Ints, block: range) -> Fit:
    """The panels of all the cycles of a block, from those that were solved; by row, cycle and panel."""
    errors = fit.noise + fit.roughness
    if len(solved) == len(block):
        return Fit(fit.coefficients, errors, np.zeros(errors.shape))
    given, every = (
        legendre.legvander(2 * (k - block[0]) / (len(block) - 1) - 1, len(solved) - 1)
        for k in (solved, np.array(block))
    )
    inverse = np.linalg.inv(given)
    series = np.einsum("dk,rkpj->rpjd", inverse, fit.coefficients)
    noise, roughness = _lebesgue(inverse) * errors.max(axis=1), _last(series).sum(axis=-1)
    spread = (np.repeat(array[:, None], len(block), axis=1) for array in (noise, roughness))
    return Fit((series @ every.T).transpose(0, 3, 1, 2), *spread)


def _shortfall(fit: Fit, accuracy: Tolerance) -> Floats:
    """By how many times each interpolant is too rough, where its samples are not the cause."""
    allowed = accuracy.allowed(np.abs(fit.coefficients).sum(axis=-1))
    return np.where(fit.roughness > _NOISY * fit.noise, fit.roughness / allowed, 0.0)


def _time_scales(graph: Graph, part: PeriodicPart | None) -> tuple[float, Floats]:
    """A time in which no curve changes much but where it jumps; and the likely lags of its kinks."""
    assert graph.labels is not None
    sources = np.repeat(np.arange(graph.size), np.diff(graph.starts))
    timed = ~graph.vanishing[sources] & ~np.isin(graph.labels, graph.program.timers)
    fastest = np.bincount(sources[timed], graph.intensities[timed]).max(initial=0.0)
    delays = filter(None, (graph.program.net.delays[t] for t in graph.program.timers))
    pieces = [piece for delay in delays for piece in law_of(delay).pieces]
    atoms = [float(delay) for delay in part.unscheduled if delay] if part else []
    scale = min([1 / fastest if fastest else math.inf, *atoms, *(piece.width for piece in pieces)])
    return scale, np.setdiff1d([*atoms, *(edge for p in pieces for edge in (p.low, p.high))], [0.0, math.inf])
