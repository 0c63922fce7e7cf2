"""Integrals over time of a function of independent parts: to given times, to a first passage, and for ever.

Each part gives its own curves, and the decision diagram joins them between the edges of all. Each part's own
integral comes from its solver too, and what its curve misses of that goes into the error: an episode between
two nodes, the tail of a first passage, or a curve that has not yet settled into its period.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from spn.net.decimals import same
from spn.net.expressions import Apply, Query, Tokens
from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Estimate, Method
from spn.solvers.distributions.instants import SAME_INSTANT, common_divisor, common_multiple
from spn.solvers.numerics.budget import Budget
from spn.solvers.refinement import reconciled
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.independent import Inseparable
from spn.solvers.transforms.independent.curves import (
    MOST_PANELS,
    ORDER,
    Curve,
    Sampler,
    fitted,
    joined_edges,
    nodes_of,
)
from spn.solvers.transforms.independent.diagram import Diagram, step
from spn.solvers.transforms.independent.entries import joined_instants, jumps_at
from spn.solvers.transforms.independent.factors import Factor, Product
from spn.support.arrays import Bools, Floats
from spn.support.explanation import explain

_MOST_PASSES = 12
_MOST_CASES = 2000  # their cost is quadratic, and without them a tail is only bounded less tightly
_SHIFTS = (
    1,
    2,
    7,
    61,
    509,
    4093,
)  # periods between two windows; primes, which a longer cycle does not divide
_FEW_CYCLES = 200  # in a common period, which is then walked through as it is
_MOST_CYCLES = 2000  # in a common period whose instants are all looked at
_FEW_JUMPS = 3000  # of a part with fixed delays only, which its solver follows in a second or two
_FADED = 40.0  # times the mean horizon of a discount; what comes later counts 4e-18
_PER_PANEL = 10_000  # the work of one curve in one panel


class _Pass(NamedTuple):
    found: Estimate
    missed: Floats | float
    """What the parts' own integrals add to its error."""


class Integral(Method):
    """Each turn integrates once: with sharper curves than the last, or looking further for what it missed."""

    name = "quadrature over time"

    def __init__(self, product: Product) -> None:
        self._product, self.notes = product, product.notes
        first = product.shared_out(product.parts.problem.tolerance).figure / 2
        self._accuracy = Tolerance(first, first)
        self._samplers: dict[Hashable, Sampler] = {}
        self._passes: list[_Pass] = []
        self._best: Estimate | None = None
        self._cost, self._panels = 0.0, 0

    @abstractmethod
    def _integrate(self) -> _Pass: ...

    @abstractmethod
    def _can_look_further(self) -> bool: ...

    @abstractmethod
    def _look_further(self) -> None: ...

    def forecast(self, wanted: Floats) -> float:
        if not self._passes:
            return 0.0
        sharper, further = self._next(wanted)
        return self._cost if len(self._passes) < _MOST_PASSES and (sharper > 1 or further) else math.inf

    def _next(self, wanted: Floats) -> tuple[float, bool]:
        """By how much to sharpen the curves, and whether to look further."""
        (_, error), missed = self._passes[-1]
        with np.errstate(all="ignore"):
            over = np.where((error > wanted / 2) & (error > missed / 10), 4 * error / wanted, 1.0)
        further = bool(np.any(missed > wanted / 2)) and self._can_look_further()
        exhausted = any(sampler.exhausted for sampler in self._samplers.values())
        return 1.0 if exhausted or self._accuracy.rtol < 1e-15 else min(float(over.max()), 1e8), further

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        sharper, further = self._next(wanted) if self._passes else (1.0, False)
        if sharper > 1:
            # The absolute part matters only to tiny probabilities, so it gives way first.
            tol, rtol = self._accuracy.tol, self._accuracy.rtol
            self._accuracy = Tolerance(tol / max(sharper, 100), rtol / min(sharper, 30))
        if further:
            self._look_further()
        self._panels = 0
        self._passes.append(self._integrate())
        explain("Gauss-Legendre rule", panels=self._panels)
        budget.charge(_PER_PANEL * self._panels * len(self._samplers))
        (value, error), missed = self._passes[-1]
        new = Estimate(value, error + missed)
        self._best, self._cost = reconciled([new, self._best] if self._best else [new]), budget.spent
        return self._best

    def _sampler(self, factor: Factor) -> Sampler:
        """Identical parts share one."""
        if (key := self._product.kind(factor)) not in self._samplers:
            ask = partial(self._product.marginal, factor, "mean")
            self._samplers[key] = Sampler(factor, lambda t, wanted: ask(wanted, t))
        return self._samplers[key]

    def _curves(self, horizon: float, earliest: float = math.inf) -> list[Curve]:
        samplers = [self._sampler(factor) for factor in self._product.factors]
        curves = {own: own.up_to(horizon, self._accuracy, earliest) for own in dict.fromkeys(samplers)}
        return [curves[own] for own in samplers]

    def _areas(self, curves: Sequence[Curve], stops: Floats, discount: float = 0.0) -> Estimate:
        """Of the function, from 0 to each stop."""
        distinct = list(dict.fromkeys(curves))
        fading = np.arange(0.0, discount * stops[-1], 2.0) / (discount or 1.0)
        edges = joined_edges([stops, fading, *(curve.edges for curve in distinct)], float(stops[-1]))
        if len(edges) > MOST_PANELS:
            raise Inseparable("the curves of the parts jump too often")
        order = ORDER if discount else max(curve.coefficients.shape[2] for curve in distinct)

        def function(low: Floats, high: Floats) -> Estimate:
            on = {curve: _flat(curve.on(low, high, order)) for curve in distinct}
            value, error = self._product.diagram.mean([on[curve] for curve in curves])
            weights = np.exp(-discount * nodes_of(low, high, order)) if discount else 1.0
            return Estimate(*(array.reshape(1, -1, order) * weights for array in (value, error)))

        rows = 1 + sum(len(curve.errors) for curve in distinct) // 16
        joint = fitted(function, edges, rows, order, self._accuracy.rtol)
        self._panels += len(joint.edges) - 1
        ends = np.searchsorted(joint.edges, stops * (1 - 4 * EPSILON))
        (value,), (error,) = joint.areas
        value, error, size = (np.r_[0.0, array.cumsum()][ends] for array in (value, error, np.abs(value)))
        return Estimate(value, error + ends * EPSILON * size)

    def _last_cycle(self, factor: Factor, shift: int) -> tuple[Curve, float]:
        """From two windows, and by how much they disagree with each other and with the part's long run."""
        limit = self._product.marginal(factor, "steady", self._accuracy)
        early, late = self._sampler(factor).cycles(_windows(factor, shift), self._accuracy)
        change = np.abs(late.coefficients - early.coefficients).sum(axis=2) - 2 * (late.errors + early.errors)
        stakes = self._product.stakes(factor)
        moved = stakes @ np.maximum(change, 0.0) @ np.diff(late.edges)
        # A slow drift shows in the averages alone, and is taken to scale a class alike at every phase.
        found = late.average.value[:, None]
        drift = np.minimum((np.abs(found - limit.value) + limit.error) / np.maximum(found, 1e-300), 1.0)
        curve = Curve(late.edges, late.coefficients, late.errors + np.nan_to_num(drift, nan=1.0) * late.sizes)
        return curve, moved / late.edges[-1] + _unexplained(late.average, limit, stakes)


def _unexplained(found: Estimate, own: Estimate, stakes: Floats | float) -> float:
    """By how much the integral may be off, where a part's curves and its solver disagree on its own."""
    gaps = np.abs(found.value - own.value[:, 0]) - found.error - own.error[:, 0]
    return float((stakes * np.fmax(gaps, 0.0)).sum())


def _windows(factor: Factor, shift: int) -> tuple[int, int]:
    """The numbers of two cycles, after every clock has started."""
    assert factor.periodic and factor.periodic.period
    first = math.ceil(factor.periodic.lead_time / factor.periodic.period) + (shift if shift > 1 else 0)
    return first, first + shift


def _flat(nodes: Estimate) -> Estimate:
    return Estimate(*(array.reshape(len(array), -1) for array in nodes))


def _area_to(curve: Curve, end: float) -> Estimate:
    """For each row."""
    last = min(int(np.searchsorted(curve.edges, end)), len(curve.edges) - 1) - 1
    rest = np.array([curve.edges[last], end])
    tip = fitted(partial(curve.on, order=ORDER), rest, len(curve.errors), ORDER, 1.0)
    pairs = zip(curve.areas, tip.areas, strict=True)
    value, error = (whole[:, :last].sum(axis=1) + part.sum(axis=1) for whole, part in pairs)
    return Estimate(value, error + ORDER * EPSILON * np.abs(value))


class Accumulated(Integral):
    """A periodic part that is costly to follow is solved only until it has settled, and then repeats."""

    def __init__(self, product: Product, times: Floats, discount: float = 0.0) -> None:
        """With a discount a time may be infinite, for what is earned once that has faded is only bounded."""
        super().__init__(product)
        self._times, self._discount, self._doubted = times, discount, set[Sampler]()
        self._tail = np.zeros(len(times))
        if discount:
            self._times = np.minimum(times, _FADED / discount)
            self._tail[self._times < times] = (
                np.abs(product.diagram.values).max() * math.exp(-_FADED) / discount
            )

    def _integrate(self) -> _Pass:
        product, times = self._product, self._times
        if not times[-1]:
            return _Pass(Estimate(np.zeros(1), np.zeros(1)), 0.0)
        samplers = [self._sampler(factor) for factor in product.factors]
        found = {own: self._curve(f) for own, f in dict(zip(samplers, product.factors, strict=True)).items()}
        self._doubted = {own for own, (_, missed) in found.items() if missed}
        curves, missed = zip(*(found[own] for own in samplers), strict=True)
        value, error = self._areas(curves, times, self._discount)
        jumps, doubt = self._at_instants()
        return _Pass(
            Estimate(value + jumps, error + doubt + self._tail), np.where(times > 0, sum(missed), 0.0)
        )

    def _at_instants(self) -> Estimate:
        """The entries at known instants, up to each time."""
        product, ends = self._product, self._times * (1 + SAME_INSTANT)
        sums, stops = np.zeros((2, 1)), np.zeros(len(ends), np.int64)
        if product.at_instants:
            instants, own = joined_instants(
                f.periodic.instants(Fraction(ends[-1])) if f.periodic and f.jumps else ()
                for f in product.factors
            )
            if len(instants):
                asked = zip(product.factors, own, strict=True)
                edges = [jumps_at(product, factor, instants, at, self._accuracy) for factor, at in asked]
                sums = np.c_[sums, np.cumsum(product.at_instants.mean(edges), axis=1)]
                stops = np.searchsorted(instants, ends, "right")
        return Estimate(sums[0, stops], sums[1, stops] + stops * EPSILON * sums[0, stops])

    def _curve(self, factor: Factor) -> tuple[Curve, float]:
        """And what it misses of the part's own integral."""
        horizon, earliest = float(self._times[-1]), self._times[self._times > 0][0]
        product, sampler, part = self._product, self._sampler(factor), factor.periodic
        stakes = product.stakes(factor)
        costly = (
            part and part.period and (part.reach or len(part.phases()) * horizon > _FEW_JUMPS * part.period)
        )
        for shift in _SHIFTS[1:] if costly else ():  # the second cycle still shows the start
            assert part and part.period
            end = (_windows(factor, shift)[1] + 1) * part.period
            if not part.lead_time + part.reach < end <= horizon / 2:
                continue
            curve = sampler.up_to(end, self._accuracy, earliest)
            cycle, missed = self._last_cycle(factor, shift)
            if not missed and (own := self._integrals_if_settled(factor, end - part.period, end)):
                return curve.continued(cycle, horizon), _unexplained(_area_to(curve, float(end)), own, stakes)
        curve = sampler.up_to(horizon, self._accuracy, earliest)
        own = product.marginal(factor, "accumulated", self._accuracy, self._times[-1:])
        return curve, _unexplained(_area_to(curve, horizon), own, stakes)

    def _integrals_if_settled(self, factor: Factor, start: Fraction, end: Fraction) -> Estimate | None:
        """Those of its classes up to the end, if from the start on every place is at its long-run mean.

        The classes alone may hide that a part is still on its way.
        """
        product, count = self._product, len(factor.conditions) + len(factor.flows)
        places = product.parts.dependence.split(factor.nodes - product.parts.dependence.sinks)[0]
        more = replace(
            factor, flows=[*factor.flows, *(Tokens(p, product.parts.net.places[p]) for p in places)]
        )
        ends, length = np.array([start, end], float), float(end - start)
        sums, errors = product.ask(factor, more.queries("accumulated"), self._accuracy, ends)
        limit = product.ask(factor, more.queries("steady"), self._accuracy)
        means = Estimate(np.diff(sums)[:, 0] / length, errors.sum(axis=1) / length)
        if _unexplained(means, limit, 1.0) or not np.isfinite(limit.error.sum() + errors.sum()):
            return None
        return Estimate(sums[:count, 1:], errors[:count, 1:])

    def _can_look_further(self) -> bool:
        return True

    def _look_further(self) -> None:
        for sampler in self._doubted:
            sampler.pieces *= 4


class FirstPassage(Integral):
    """The mean time until the parts meet a condition, as the integral of the chance that they have not.

    The function is 0 once all parts, or for events any part, have settled into their last classes. A part
    settles at a time T, so its share of the tail past L is E T less the integral of P(T > t) up to L.
    """

    def __init__(self, product: Product, settled: list[Bools], *, falling: bool) -> None:
        """`falling` says that the function never rises along a run."""
        super().__init__(product)
        self._settled, self._falling, self._queries = settled, falling, []
        self._horizon, self._open = 0.0, False
        self._growth = 4.0  # of the horizon; it rises, for the sake of heavy tails
        for factor, last in zip(product.factors, settled, strict=True):
            conditions = factor.conditions if product.events else list(compress(factor.conditions, last))
            reached = conditions[0] if len(conditions) == 1 else Apply("or", tuple(conditions))
            self._queries.append([Query("time_to", None, reached)])

    def _integrate(self) -> _Pass:
        product, asked = self._product, zip(self._product.factors, self._queries, strict=True)
        means = np.array([product.ask(*own, Tolerance(self._accuracy.rtol)) for own in asked])[..., 0, 0]
        typical = (np.min if product.events else np.max)(means.sum(axis=1))
        if typical == 0:
            return _Pass(Estimate(np.zeros(1), np.zeros(1)), 0.0)
        if not typical < math.inf:
            if not self._falling:
                raise Inseparable("a part may never settle")
            return _Pass(endless(product), 0.0)
        end = self._horizon = self._horizon or typical * (32 if product.markovian else 3)
        curves, tails = self._curves(end), []
        instant = np.full(1, end * (1 - 1e-9))
        late = [_flat(curve.on(instant, instant, 1)) for curve in curves]
        own = zip(curves, late, self._settled, means, self._weights(late), strict=True)
        for curve, left, last, (mean, doubt), weight in own:
            area, error = (array[~last].sum() for array in _area_to(curve, end))
            tail = weight * abs(mean - area) if mean < math.inf else math.inf
            is_open = weight > 0 and left.value[~last].sum() > left.error[~last].sum()
            tails.append((tail, weight * (error + doubt) if mean < math.inf else 0.0, is_open))
        tail, noise, opened = (
            min(tails, key=lambda t: t[0] + t[1]) if product.events else np.sum(tails, axis=0)
        )
        # A tail below the noise is itself noise, which sharper curves lessen.
        self._open, unseen = bool(opened), min(tail, noise)
        value, error = self._areas(curves, np.array([end]))
        return _Pass(Estimate(value, error + noise + unseen), tail - unseen)

    def _weights(self, late: list[Estimate]) -> Floats:
        """For each part, a bound on the function's mean past the horizon, given that it has not settled."""
        diagram = self._product.diagram
        cases = [(k, c) for k, last in enumerate(self._settled) for c in np.flatnonzero(~last)]
        if not (self._falling and 0 < len(cases) <= _MOST_CASES):
            return np.full(len(late), np.abs(diagram.values).max())
        given = [Estimate(*(np.repeat(array, len(cases), axis=1) for array in own)) for own in late]
        for column, (k, c) in enumerate(cases):
            given[k].value[:, column], given[k].error[:, column] = np.arange(len(self._settled[k])) == c, 0.0
        weights = np.zeros(len(late))
        np.maximum.at(weights, [k for k, _ in cases], np.add(*diagram.mean(given)))
        return weights

    def _can_look_further(self) -> bool:
        return self._open

    def _look_further(self) -> None:
        self._horizon, self._growth = self._horizon * self._growth, 2 * self._growth


def endless(waiting: Product) -> Estimate:
    """The mean time to a condition that may never hold, of a function that is 1 until it does."""
    never = waiting.mean("steady", Tolerance(rtol=1e-3))
    if not never.value[0] > never.error[0]:
        raise Inseparable("a part may never settle")
    return Estimate(np.array([math.inf]), np.zeros(1))


class PeriodAverage(Integral):
    """The long run of parts with clocks: the average over all time of the mean of their last cycles.

    Their common period may be too long to walk through, so the diagram is worked from its last level up, with
    a periodic curve V for each node. If V has the period Q and the levels above have the period R, those see
    only the average of V's Q / g shifts by g = gcd(Q, R), which has the period g. Where g is small, V's plain
    average does as well. For with w the probability of the node, and v and v' the total variations of V and w
    per unit of time, their Fourier coefficients at the shared frequencies k / g are at most v g / (2 π k) and
    v' g / (2 π k). So the average of V w differs from the product of the averages by at most v v' g² / 12.
    """

    def __init__(self, product: Product) -> None:
        periods = _periods(product.factors)
        cycles = sum(common_multiple(periods) / period for period in set(periods) if period)
        if product.reordered and cycles > _FEW_CYCLES:
            order = _by_period(periods)
            product, periods = product.reordered(order), [periods[k] for k in order]
        super().__init__(product)
        self._periods, self._moves = periods, dict.fromkeys(map(product.kind, product.factors), 0)
        self._unsettled: set[Hashable] = set()

    def _integrate(self) -> _Pass:
        product, periods = self._product, self._periods
        cycles = {
            product.kind(factor): self._last_cycle(factor, _SHIFTS[self._moves[product.kind(factor)]])
            if period
            else (Curve.constant(product.marginal(factor, "steady", self._accuracy)), 0.0)
            for factor, period in zip(product.factors, periods, strict=True)
        }
        self._unsettled = {
            k for k, (_, missed) in cycles.items() if missed and self._moves[k] + 1 < len(_SHIFTS)
        }
        curves, missed = zip(*(cycles[product.kind(factor)] for factor in product.factors), strict=True)
        values = product.diagram.values
        below, period, neglected = Curve.constant(Estimate(values, 0 * values)), Fraction(0), 0.0
        for k, (shares, variation) in reversed(list(enumerate(_weights_of_nodes(product.diagram, curves)))):
            above = common_multiple(periods[: k + 1])
            shared = common_divisor([period, above]) if above else above
            covariance = float(shared) ** 2 / 12 * float(variation @ below.variation)
            slight = covariance <= self._accuracy.rtol * (shares @ np.abs(below.average.value))
            if period and not slight and _affordable(below, period, shared, periods[k]):
                below, period = self._folded(below, int(period / shared)), shared
            elif period:
                below, period, neglected = Curve.constant(below.average), Fraction(0), neglected + covariance
            below = self._one_level_up(k, (below, period), (curves[k], periods[k]))
            period = common_multiple([period, periods[k]])
        value, error = below.average
        jumps, doubt = self._at_instants(curves)
        return _Pass(Estimate(value + jumps, error + doubt + neglected), sum(missed))

    def _at_instants(self, curves: Sequence[Curve]) -> tuple[float, float]:
        """The rate of the entries at known instants, from a common period of the last cycles."""
        product, whole = self._product, common_multiple(self._periods)
        if not (product.at_instants and whole):
            return 0.0, 0.0
        if whole > _MOST_CYCLES * min(filter(None, self._periods)):
            raise Inseparable("the clocks of the parts have no short common period")
        instants, own = joined_instants(
            [k * period + (phase or period) for k in range(whole // period) for phase in f.periodic.phases()]
            if period and f.periodic
            else ()
            for f, period in zip(product.factors, self._periods, strict=True)
        )
        edges = []
        for factor, period, curve, at in zip(product.factors, self._periods, curves, own, strict=True):
            classes = len(factor.conditions)
            means, doubts = (rows[:classes, None] for rows in curve.average)
            if not period:
                rows = (np.pad(own, ((0, len(factor.jumps)), (0, 0))) for own in (means, doubts))
                edges.append(Estimate(*(np.repeat(own, len(instants), axis=1) for own in rows)))
                continue
            phases = instants - float(period) * np.ceil(instants / float(period) * (1 - SAME_INSTANT) - 1)
            early, late = (
                jumps_at(product, factor, float(k * period) + phases, at, self._accuracy)
                for k in _windows(factor, _SHIFTS[self._moves[product.kind(factor)]])
            )
            # What the averages of the classes may still drift, they may at each instant.
            drift = np.minimum(doubts / np.maximum(means, 1e-300), 1.0)
            drift = drift[[*range(classes), *(left for left, _ in factor.jumps)]] * np.abs(late.value)
            edges.append(Estimate(late.value, late.error + np.abs(late.value - early.value) + drift))
        value, error = np.sum(product.at_instants.mean(edges), axis=1) / float(whole)
        return value, error + len(instants) * EPSILON * value

    def _one_level_up(self, k: int, *operands: tuple[Curve, Fraction]) -> Curve:
        """From the curves of the nodes below and of the level's part, each with its period."""
        (below, _), (part, _) = operands
        level, flows = self._product.diagram.levels[k], self._product.diagram.flows_at(k)
        whole = common_multiple(period for _, period in operands)
        if not whole:
            return Curve.constant(step(level, _flat(below.areas), _flat(part.areas), flows))
        repeats = (
            np.add.outer(float(period) * np.arange(int(whole / period)), curve.edges).ravel()
            for curve, period in operands
            if period
        )

        def function(low: Floats, high: Floats) -> Estimate:
            means, marginal = (_flat(curve.on(low, high, ORDER)) for curve in (below, part))
            value, error = step(level, means, marginal, flows)
            return Estimate(value.reshape(len(level), -1, ORDER), error.reshape(len(level), -1, ORDER))

        found = fitted(
            function, joined_edges(repeats, float(whole)), level.size, ORDER, self._accuracy.rtol / 16
        )
        self._panels += len(found.edges) - 1
        return found

    def _folded(self, curve: Curve, count: int) -> Curve:
        """The average of so many even shifts."""
        if count == 1:
            return curve
        rows, period = len(curve.errors), curve.edges[-1] / count

        def function(low: Floats, high: Floats) -> Estimate:
            low, high = (np.add.outer(ends, period * np.arange(count)).ravel() for ends in (low, high))
            nodes = curve.on(low, high, ORDER)
            return Estimate(*(array.reshape(rows, -1, count, ORDER).mean(axis=2) for array in nodes))

        edges = joined_edges([curve.edges % period], period, curve.edges[-1])
        self._panels += count * len(edges) // len(self._samplers)
        return fitted(function, edges, rows * count, ORDER, 1.0)

    def _can_look_further(self) -> bool:
        return bool(self._unsettled)

    def _look_further(self) -> None:
        for kind in self._unsettled:
            self._moves[kind] += 1


def _periods(factors: Sequence[Factor]) -> list[Fraction]:
    """0 for a part that converges. A ratio of periods that is simple but for rounding is made so."""
    found: list[Fraction] = []
    for factor in factors:
        period = Fraction(0) if factor.converges else factor.periodic.period if factor.periodic else None
        if period is None:
            raise Inseparable("the clock of a part may slip")
        multiples = (other * (period / other).limit_denominator(10_000) for other in set(found) if other)
        found.append(next((m for m in multiples if same(float(m), float(period))), period))
    return found


def _by_period(periods: Sequence[Fraction]) -> list[int]:
    """An order of the levels in which, from the last up, each fits the period that is left by those below."""
    waiting, order = (
        [k for k, own in enumerate(periods) if own],
        [k for k, own in enumerate(periods) if not own],
    )
    period = max(periods)
    while waiting:
        best = min(waiting, key=lambda k: common_multiple([period, periods[k]]) / min(period, periods[k]))
        order.append(waiting.pop(waiting.index(best)))
        rest = common_multiple(periods[k] for k in waiting)
        period = common_divisor([common_multiple([period, periods[best]]), rest])
    return order[::-1]


def _affordable(curve: Curve, period: Fraction, shared: Fraction, above: Fraction) -> bool:
    """Whether a curve can be folded to the shared period, and then multiplied by one of the period above."""
    panels = min(
        len(curve.edges), len(joined_edges([curve.edges % float(shared)], float(shared), float(period)))
    )
    whole = common_multiple([shared, above])
    repeats = period / shared + whole / shared + (whole / above if above else 0)
    return len(curve.errors) * panels * repeats <= MOST_PANELS


def _weights_of_nodes(diagram: Diagram, curves: Sequence[Curve]) -> list[tuple[Floats, Floats]]:
    """For the nodes below each level: about their mean probabilities, and a bound on their variations."""
    found: list[tuple[Floats, Floats]] = []
    shares, most, variation = np.ones(1), np.ones(1), np.zeros(1)
    ceiling = 1.0  # below a move, a node's weight is a rate
    for k, (level, curve) in enumerate(zip(diagram.levels, curves, strict=True)):
        top, classes = (curve.sizes + curve.errors).max(axis=1), level.shape[1] - diagram.flows_at(k)
        top[:classes], ceiling = np.minimum(top[:classes], 1.0), ceiling + top[classes:].sum()
        # The product rule: (w p)' = w' p + w p'.
        arcs = (
            np.outer(shares, curve.average.value),
            np.outer(most, top),
            np.outer(variation, top) + np.outer(most, curve.variation),
        )
        shares, most, variation = (np.bincount(level.ravel(), own.ravel()).astype(float) for own in arcs)
        most = np.minimum(most, ceiling)
        found.append((shares, variation))
    return found
