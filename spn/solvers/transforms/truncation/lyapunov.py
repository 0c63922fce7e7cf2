"""Proofs about all the markings beyond a radius, by the drift of a Lyapunov function V.

A firing *gains* V(after) - V(before), and the drift is D = sum of rate * gain over the transitions. A
marking's load is the sum of its open places' tokens over their radii. Three things can be proved where the
load is 1 or more:

RETURN  D < 0. The net comes back, and has no second mode out there (Foster; Dayar, Hermanns, Spieler
        and Wolf, 2011).
BOUND   D is finite. That bounds the moments at a finite time (Gronwall's lemma).
ESCAPE  V falls as the places fill, and D <= 0. The mean time to come back is infinite (Tweedie), and if
        exp(theta V) does not rise in the mean either, it bounds the chance of ever coming back.

In a vanishing marking the weights stand for the rates, and D <= 0 is asked. To bound a reward that grows, or
a chance, V^k or exp(theta V) takes the place of V. Its drift, over its derivative, is D with each gain *bent*
upward.

A linear program fits V to sample markings. It need not be right: the proof is the check of every box by
interval arithmetic. Boxes that fail are halved, and a marking that fails widens the radius or joins the
samples. V is linear in the open places, or else quadratic, as networks of queues need (Kumar and Meyn). It
also has a term for each phase, which lets a place rise in some phases and fall in others, and a term in 1 /
(1 + tokens), for a place that matters only while it is nearly empty.

A general delay counts at its mean rate 1/m, times its speed. That is V less gain * R/m, with R what its timer
has left, and it needs the gain to be the same in every phase. So V is linear in the places that timers
change.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spn.net.expressions import Expr
from spn.net.flat import FlatNet, quoted
from spn.net.intervals import ANY, Interval, image
from spn.solvers.distributions.laws import Law, law_of
from spn.solvers.transforms.subnets import places_in
from spn.solvers.transforms.truncation.regions import Boxes, Regions, Unproved, column, times, total
from spn.support.arrays import Bools, Floats, Ints

_MOST_BOXES = 3e6  # evaluations of one transition over one box, in a search: some seconds
_WAVE = 8192
_MOST_SAMPLES = 12_000
_ROUNDS = 12  # of fitting and checking
_FARTHEST = 2.0**34  # of a radius; what begins only further out is not told from what never does
_LEAST_MARGIN = 1e-8  # the linear program resolves a hundredth of that
_STEP_TIME = 0.1  # the margin asked of an immediate firing, beside that of a typical timed one
_FEW_PHASES = 2000


class Aim(Enum):
    RETURN = "every marking far out drifts back"
    BOUND = "the growth is bounded"
    ESCAPE = "no marking far out drifts back"


class Shape(NamedTuple):
    degree: int
    reciprocals: bool = False
    ignored: tuple[int, ...] = ()
    """The open places that V does not read, and whose radius is infinite."""


_LINEAR, _QUADRATIC, _RECIPROCAL = Shape(1), Shape(2), Shape(1, reciprocals=True)


class Pace(NamedTuple):
    """Bounds on the rate at which a timer fires while it runs."""

    least: float
    most: float
    awaited: bool = False
    """Whether each delay runs to its end, however long it is."""


class Drift(NamedTuple):
    """Bounds over boxes, or the values in single markings."""

    bent: Floats
    """From above. Infinite where it is not known whether the markings are vanishing."""
    plain: Floats
    least: Floats
    most: Floats
    """Like `least`, of V."""
    up: Floats
    down: Floats
    """Like `up`, the largest gain in that direction."""
    rise: Floats
    """The sum of rate * gain over the gains above 0, from above."""
    motion: Floats
    """The sum of rate * |gain|, from below."""
    activity: Floats
    """The sum of the rates, from above; without those of delays that read the marking."""


def paces(regions: Regions, far: Boxes, aim: Aim) -> dict[int, Pace]:
    """`far` holds the cells in which they must be right."""
    found = {}
    for t in regions.timers:
        if t in regions.unpaced:
            found[t] = Pace(0.0, math.inf)
            continue
        law = timer_law(regions.net, t)
        if aim is Aim.BOUND:
            found[t] = Pace(0.0, highest_pace(law))
            continue
        running, loss = far[far.range(regions.rules[t].enabled).high > 0], np.zeros((2, 1))
        # A gain that depends on the phase is not had at the mean rate, since timers may keep in step.
        erratic = any(
            set(places_in(change)) - ({place} & regions.axes.keys())
            for place, change in regions.rules[t].changes.items()
        )
        for other, discards in regions.interruptions[t].items():
            rate = times(running.range(discards), running.range(regions.rules[other].rate))
            rate = times(rate, Interval.exact(running.firing[other].astype(float)))
            if other in regions.timers or other in regions.immediate:
                erratic |= bool(rate.high.any())
            else:
                loss = loss + np.array(rate)
        loss = loss[:, ~running.vanishing.true] if loss.shape[1] == len(running) else loss
        erratic |= bool(regions.net.transitions[t].speed and loss.any())
        if erratic or (loss.size and loss.min() < loss.max()):
            found[t] = Pace(0.0, math.inf)
        elif loss.any():
            found[t] = _pace_if_lost(law, float(loss.max()))
        else:
            mean = law.excess(0.0)
            found[t] = Pace(1 / mean, 1 / mean, awaited=True) if mean else Pace(0.0, math.inf)
    return found


def timer_law(net: FlatNet, t: int) -> Law:
    delay = net.delays[t]
    if delay is None:
        raise Unproved(f"the delay of {quoted(net.written_transitions([t]))} reads it")
    return law_of(delay)


def highest_pace(law: Law) -> float:
    """A share p of the delays lasts x or more, so the mean firings in a span of x are 2 / p at most."""
    share = float(law.survival(0.0)) / 2
    return 2 / (share * law.outlasted_by(share)) if share else math.inf


def _pace_if_lost(law: Law, rate: float) -> Pace:
    """A timer that is lost at a constant rate g fires at g L / (1 - L), where L = E exp(-g delay)."""
    edges = np.r_[0.0, np.geomspace(1e-12, 700, 60_000)] / rate
    masses = np.diff(law.cdf(edges), prepend=0.0)
    lost = -np.expm1(-rate * edges)  # a mass lies between its edge and the one before
    ends = np.array([masses @ lost, masses[1:] @ lost[:-1]]) + float(law.survival(edges[-1]))
    with np.errstate(divide="ignore"):
        return Pace(*np.maximum(rate * (1 - ends) / ends, 0.0))


class _Phases:
    """Numbers the phases, which cells share, and finds the one that a firing leads to."""

    def __init__(self, regions: Regions) -> None:
        tokens = regions.phases[:, : len(regions.net.places)]
        self._factors: Ints = np.random.default_rng(0).integers(0, 2**62, (tokens.shape[1],)) * 2 + 1
        codes: Ints = np.dot(tokens.astype(np.int64), self._factors)  # sums that overflow hash as well
        self._codes, first, self.of_cell = np.unique(codes, return_index=True, return_inverse=True)
        self.tokens = tokens[first]

    def after(self, boxes: Boxes, t: int) -> tuple[Ints, Bools]:
        """And where that phase is certain."""
        codes, sure = self._codes[self.of_cell[boxes.cell]], np.ones(len(boxes), np.bool_)
        for place in boxes.regions.rules[t].changes.keys() - boxes.regions.axes:
            low, high = boxes.change(t, place)
            sure &= (low == high) & np.isfinite(low)
            codes = codes + np.where(sure, low, 0).round().astype(np.int64) * self._factors[place]
        found = np.asarray(np.searchsorted(self._codes[:-1], codes))
        return found, sure & (self._codes[found] == codes)

    def features(self, regions: Regions) -> sparse.csr_array:
        """The functions of the phase that V may use, a column each."""
        varying = np.flatnonzero(np.ptp(self.tokens, axis=0))
        timed = {place for t in regions.timers for place in regions.rules[t].changes}
        if timed.isdisjoint(varying) and len(self.tokens) <= _FEW_PHASES:
            return sparse.eye_array(len(self.tokens), format="csr")
        columns = [np.ones((len(self.tokens), 1))]
        for place in varying:
            held = self.tokens[:, [place]]
            columns.append(held if place in timed else held == np.unique(held)[1:])
        return sparse.csr_array(np.hstack(columns))


@dataclass(frozen=True, eq=False)
class Potential:
    """V = table[phase] . (1, x) + x' square x + reciprocal . 1 / (1 + x), and how its gains are bent."""

    phases: _Phases
    paces: dict[int, Pace]
    table: Floats
    square: Floats
    """Symmetric, with no entry below 0."""
    reciprocal: Floats
    power: int = 1
    theta: float | None = None
    """For an escape, in which case `power` plays no part."""

    @property
    def degree(self) -> int:
        return 2 if self.square.any() else 1

    def level(self, boxes: Boxes) -> Interval:
        tokens, table = Interval(boxes.low, boxes.high), self.table[self.phases.of_cell[boxes.cell]]
        terms = times(Interval(*(table[:, 1:] + end @ self.square for end in tokens)), tokens)
        near = times(Interval.exact(self.reciprocal), Interval(1 / (1 + boxes.high), 1 / (1 + boxes.low)))
        return Interval(*(table[:, 0] + (a + b).sum(axis=1) for a, b in zip(terms, near, strict=True)))

    def gain(self, boxes: Boxes, t: int) -> Interval:
        """As a slope form. The phase changes first, and then one open place after the other."""
        regions, (phase, sure) = boxes.regions, self.phases.after(boxes, t)
        now = self.phases.of_cell[boxes.cell]
        terms = [
            boxes.affine(np.where((phase != now)[:, None], part, 0.0))
            for part in (self.table[phase], -self.table[now])
        ]
        steps: dict[int, Interval] = {}
        small = []
        for place, change in regions.rules[t].changes.items():
            if (axis := regions.axes.get(place)) is None:
                continue
            steps[axis], row = boxes.form(change), self.square[axis]
            slope = [boxes.affine(np.c_[self.table[phase, 1 + axis], np.tile(2 * row, (len(boxes), 1))])]
            for other, step in steps.items() if row.any() else ():
                slope.append(times(step, Interval.exact(row[other] * (1 if other == axis else 2))))
            terms.append(boxes.product(total(slope), steps[axis]))
            if self.reciprocal[axis]:
                moved, before = (
                    boxes.change(t, place),
                    Interval(1 + boxes.low[:, axis], 1 + boxes.high[:, axis]),
                )
                later = Interval(*np.maximum(np.add(before, moved), 1.0))
                ratio = Interval(
                    *np.clip(image("/", moved, times(before, later)), -1, 1)
                )  # 1/before - 1/later
                small.append(boxes.constant(times(ratio, Interval.exact(-self.reciprocal[axis]))))
        return total([total(terms), *small]).where(sure[:, None], boxes.constant(ANY))

    def _bend(self, gain: Floats, level: Floats) -> Floats:
        """What a gain g counts more: V ((1 + g/V)^k - 1) / k - g, or (exp(theta g) - 1) / theta - g.

        It is convex in g, and falls as V grows. V is taken as 0 where it would be less.
        """
        if self.theta is not None:
            return np.expm1(self.theta * gain) / self.theta - gain if self.theta else np.zeros(len(gain))
        if self.power == 1:
            return np.maximum(-gain - level, 0.0)
        share = np.maximum(gain / level, -1.0)
        higher = sum(math.comb(self.power, j) * share**j for j in range(2, self.power + 1))
        return level * higher / self.power + np.maximum(-gain - level, 0.0)

    @np.errstate(all="ignore")
    def drift(self, boxes: Boxes) -> Drift:
        level, nothing = self.level(boxes), np.zeros(len(boxes))
        plain, bends = [boxes.constant(Interval.exact(0.0))], []
        up = down = rise = motion = activity = nothing
        for t, fires in enumerate(boxes.firing):
            if not fires.any():
                continue
            rate = times(boxes.form(boxes.regions.rules[t].rate), column(_factor(self.paces, t, fires)))
            gain = self.gain(boxes, t).where(fires[:, None], plain[0])
            rates, gains = boxes.values(rate), boxes.values(gain)
            bend = np.maximum(*(self._bend(end, level.low) for end in gains))
            plain.append(boxes.product(rate, gain))
            bends.append(times(rate, column(Interval.exact(np.where(np.isnan(bend), math.inf, bend)))))
            up, down = np.maximum(up, gains.high), np.maximum(down, -gains.low)
            rise = rise + times(rates, Interval.exact(np.maximum(gains.high, 0))).high
            motion = motion + np.maximum(rates.low, 0) * np.maximum(np.maximum(gains.low, -gains.high), 0)
            activity = activity if t in boxes.regions.unpaced else activity + rates.high
        decided = boxes.vanishing.low == boxes.vanishing.high
        bounds = (
            np.where(decided, boxes.values(total(terms)).high, math.inf) for terms in (plain + bends, plain)
        )
        return Drift(*bounds, *level, up, down, rise, motion, activity)  # type: ignore[call-arg]


def _factor(timers: dict[int, Pace], t: int, fires: Bools) -> Interval:
    least, most, _ = timers.get(t, Pace(1.0, 1.0))
    return Interval(np.where(fires, least, 0.0), np.where(fires, most, 0.0))


class Proof(NamedTuple):
    potential: Potential
    radius: Floats
    boxes: Boxes
    """They hold every reachable marking whose load is 1 or more, but for those at which a run ends."""
    drift: Drift


class _Fit(NamedTuple):
    weights: Floats
    lift: float
    margin: float
    """The drift in the samples is below -margin * (1 + tokens)^(degree - 1)."""
    radius: Floats


class _Program:
    """The linear program for one aim and degree. Its unknowns are V's coefficients and two margins."""

    def __init__(
        self, regions: Regions, phases: _Phases, timers: dict[int, Pace], aim: Aim, shape: Shape
    ) -> None:
        self.regions, self.phases, self.timers, self.aim, self.degree = (
            regions,
            phases,
            timers,
            aim,
            shape.degree,
        )
        self.features, axes = phases.features(regions), range(len(regions.open))
        timed = {regions.axes.get(place) for t in regions.timers for place in regions.rules[t].changes}
        self.pairs = list(combinations_with_replacement(axes, 2)) if shape.degree == 2 else []
        self.near = [axis for axis in axes if shape.reciprocals and axis not in timed]

    def potential(self, fit: _Fit) -> Potential:
        axes, width = len(self.regions.open), self.features.shape[1]
        blocks = axes + 1 if self.degree == 2 else 1
        tables, slopes, products, near = np.split(
            fit.weights, np.cumsum([blocks * width, axes, len(self.pairs)])
        )
        table, square, reciprocal = (
            np.zeros((len(self.phases.tokens), axes + 1)),
            np.zeros((axes, axes)),
            np.zeros(axes),
        )
        table[:, :blocks] = self.features @ tables.reshape(blocks, width).T
        table += np.r_[fit.lift, slopes]
        for pair, weight in zip(self.pairs, products, strict=True):
            square[pair] = max(weight, 0.0)
        reciprocal[self.near] = near
        return Potential(self.phases, self.timers, table, (square + square.T) / 2, reciprocal)

    def _rows(self, now: Ints | None, later: Ints, x: Floats, step: Floats) -> sparse.csr_array:
        """What each coefficient adds to V(later, x + step) - V(now, x). Without `now`, to V(later, step)."""
        new = self.features[later]
        moved = new if now is None else new - self.features[now]
        blocks = [moved]
        for axis in range(x.shape[1]) if self.degree == 2 else ():
            blocks.append(moved * x[:, [axis]] + new * step[:, [axis]])
        products = [x[:, i] * step[:, j] + step[:, i] * (x[:, j] + step[:, j]) for i, j in self.pairs]
        near = 1 / (1 + step) if now is None else -step / (1 + x) / np.maximum(1 + x + step, 1)
        return sparse.hstack([*blocks, np.column_stack([step, *products, near[:, self.near]])], "csr")

    def take(self, samples: Boxes, live: Bools) -> None:
        """`live` says in which of them a run goes on."""
        regions, x, now = self.regions, samples.low, self.phases.of_cell[samples.cell]
        self.x, self.vanishing, self.live = x, samples.vanishing.true, live
        self.levels = self._rows(None, now, np.zeros_like(x), x)
        self.drifts, self.unpaced = self.levels * 0.0, []
        activity, moving = np.zeros((2, len(x)))
        for t, fires in enumerate(samples.firing):
            if not fires.any():
                continue
            step = np.zeros_like(x)
            for place in regions.rules[t].changes.keys() & regions.axes:
                step[:, regions.axes[place]] = np.where(fires, samples.change(t, place).high, 0.0)
            later, sure = self.phases.after(samples, t)
            gains = self._rows(now, np.where(sure, later, now), x, step)
            least, most = _factor(self.timers, t, fires)
            if np.isinf(most).any():  # no rate is too high for it, so it must gain nothing
                self.unpaced.append((np.flatnonzero(fires), gains[fires]))
            rate = np.where(fires, samples.range(regions.rules[t].rate).high, 0) * np.where(
                np.isinf(most), least, most
            )
            self.drifts = self.drifts + gains * rate[:, None]
            activity, moving = activity + rate, moving + rate * np.abs(step).sum(axis=1)
        if not np.isfinite(self.drifts.data).all():
            raise Unproved("a rate or a multiplicity has no bound")
        # The unit of time is that in which the open places move, where they hold few tokens.
        near = ~self.vanishing & (x.sum(axis=1) <= max(64, x[~self.vanishing].sum(axis=1).min(initial=64)))
        rates = [some[near & (some > 0)] for some in (moving, activity)]
        self.unit = float(next((np.median(some) for some in rates if len(some)), 1.0))
        divisors = np.where(self.vanishing, np.where(activity > 0, activity, 1.0), self.unit)
        self.drifts = sparse.csr_array(self.drifts * (1 / divisors)[:, None])
        # The term of a phase that is left fast is small, and that of one that is left slowly is large.
        self.scales = np.ones(self.levels.shape[1])
        if near.any():
            width = self.features.shape[1]
            speeds = abs(self.drifts[near][:, :width]).max(axis=0).toarray().ravel()
            self.scales[:width] = 1 / np.where(speeds > 0, speeds, 1.0)

    def solve(self, radius: Floats) -> _Fit | None:
        """Maximizes both margins. That of the immediate firings is at most that of the timed ones."""
        from scipy.optimize import linprog

        size, outer = 1 + self.x.sum(axis=1), self.live & ((self.x / radius).sum(axis=1) >= 1)
        timed, instant = outer & ~self.vanishing, outer & self.vanishing
        asked = size ** (self.degree - 1)
        if self.aim is Aim.BOUND:  # only the leading term counts, and its margin may be negative
            timed, asked = timed & (size > 2.0**40), np.where(self.vanishing, 1.0, size)
        elif self.aim is Aim.ESCAPE:
            asked = np.maximum(abs(self.drifts).max(axis=1).toarray().ravel(), 1e-300)

        def block(rows: sparse.csr_array, *columns: Floats | float) -> sparse.csr_array:
            """Rows of (V's coefficients, the two margins) that are at most the last column."""
            rest = np.column_stack([np.broadcast_to(c, rows.shape[:1]) for c in columns])
            return sparse.hstack([rows * self.scales, rest], "csr")

        blocks = [block(self.drifts[timed], asked[timed], 0, 0)]
        blocks.append(block(self.drifts[instant], 0, _STEP_TIME * asked[instant], 0))
        blocks += [block(gains[outer[where]], 0, 0, 0) for where, gains in self.unpaced]
        width = self.levels.shape[1]
        slopes = slice(self.features.shape[1], self.features.shape[1] + len(radius))
        bounds = np.array([[-math.inf, math.inf]] * width + [[0.0, 1.0]] * 2)
        if self.aim is Aim.RETURN:
            leading = slice(width - len(self.near) - len(self.pairs), width - len(self.near))
            bounds[leading if self.pairs else slopes] = 0.0, math.inf
            floor = np.where(
                self.live, 0.0, _STEP_TIME * size**self.degree
            )  # a reward may be due where a run ends
            blocks += [
                block(-self.levels, floor, 0, 0),
                block(self.levels[outer], 0, 0, size[outer] ** self.degree),
            ]
        elif self.aim is Aim.BOUND:
            blocks.append(block(-self.levels, 0, 0, -size))
            bounds[slopes], bounds[-2] = (1.0, 1e6), (-math.inf, 0.0)
        else:
            sums = np.zeros((2, width))
            sums[:, slopes], bounds[slopes] = [[1.0], [-1.0]], (-1.0, 0.0)
            bounds[slopes][np.isinf(radius)] = 0.0
            blocks.append(block(sparse.csr_array(sums), 0, 0, np.array([-1.0, 1.0])))
        if self.aim is not Aim.BOUND:
            blocks.append(block(sparse.csr_array((1, width)), -1, 1, 0))
        rows = sparse.vstack(blocks, "csr")
        largest = abs(rows[:, :-1]).max(axis=1).toarray().ravel()
        rows = sparse.csr_array(rows * (1 / np.where(largest > 0, largest, 1.0))[:, None])
        # Far out the margin is lost beside a row's leading terms. The solver would drop only some of the
        # others with it, so they all go.
        margins = abs(rows[:, -3:-1]).sum(axis=1)
        faint = np.repeat((margins > 0) & (margins < 10 * _LEAST_MARGIN), np.diff(rows.indptr))
        rows.data[faint & (abs(rows.data) < 1e-5)] = 0.0
        gains = np.r_[np.zeros(width), (1, 1e-3) if self.aim is Aim.BOUND else (1e-3, 1)]
        gains[slopes] = -1e-6 if self.aim is Aim.BOUND else 0.0  # no steeper than it must be
        options = {"primal_feasibility_tolerance": _LEAST_MARGIN / 100}
        found = linprog(-gains, rows[:, :-1], rows[:, [-1]].toarray().ravel(), bounds=bounds, options=options)
        if found.status or (self.aim is Aim.RETURN and found.x[-2] < _LEAST_MARGIN):
            return None
        weights = found.x[:width] * self.scales
        # V is 0 in some sample, and must be above 0 between the samples too.
        nearest = self.levels[outer & (size <= 2 * size[outer].min(initial=math.inf))] @ weights
        lift = 0.0 if self.aim is Aim.ESCAPE else 0.1 * nearest.max(initial=0)
        return _Fit(weights, lift, self.unit * found.x[-2], radius)

    def fit(self, first: Floats) -> _Fit | None:
        """For a radius that is about as small as can be in each place, with some room to spare."""
        if found := self.solve(2 * first):
            return found
        doublings = np.full(len(first), round(math.log2(_FARTHEST / first[np.isfinite(first)].max())) - 2)
        if not self.solve(first * 2.0**doublings):
            return None
        for which in (slice(None), *(range(len(first)) if len(first) > 1 else ())):
            low, trial = 0, doublings.copy()
            while (high := int(doublings[which].max())) > low + 1:
                trial[which] = middle = min((low + high) // 2, 2 * low + 2)
                if self.solve(first * 2.0**trial):
                    doublings[which] = middle
                else:
                    low = middle
        return self.solve(first * 2.0 ** (doublings + 1))


class Prover:
    """For the runs of a net up to where they end."""

    def __init__(self, regions: Regions, condition: Expr, met: Bools, spent: Bools, first: Floats) -> None:
        """A run ends at the condition, which surely holds in the cells `met`. `first` is the least radius.

        No drift is asked of the cells `spent` either, in which nothing is left to happen.
        """
        self.regions, self._condition, self._first = regions, condition, first
        self._spent, self._ends, self.reached = spent, met | spent, regions.reached(met)
        self.shells = regions.shells(self.reached)
        self._phases = _Phases(regions)
        self._samples = self._corners()
        self._fits: dict[tuple[Aim, Shape], tuple[_Program, _Fit | None]] = {}
        self._proofs: dict[tuple[Aim, int], Proof | None] = {}
        self._useless: set[tuple[Aim, Shape]] = set()
        self.work = 0.0

    def _shapes(self, aim: Aim) -> list[Shape]:
        regions, axes = self.regions, range(len(self.regions.open))
        if aim is Aim.ESCAPE:
            return [Shape(1, ignored=some) for count in axes[:3] for some in combinations(axes, count)]
        if aim is Aim.BOUND:
            return [_LINEAR]
        # Queues in a network need the square. Reactions and joins need the reciprocals more often.
        rates = (self.shells.range(rule.rate).high.max(initial=0) for rule in regions.rules)
        queues = not regions.invariants and max(rates) < _FARTHEST
        return [_LINEAR, _QUADRATIC, _RECIPROCAL] if queues else [_LINEAR, _RECIPROCAL, _QUADRATIC]

    def _may_end(self, boxes: Boxes) -> Bools:
        return ~boxes.range(self._condition).false & ~boxes.vanishing.true

    @cached_property
    def firsts(self) -> Floats:
        """For each phase and transition, the open places' tokens in a least marking in which it fires."""
        regions, boxes = self.regions, self.shells
        while len(boxes) < _MOST_BOXES / 20:
            boxes = boxes[np.argsort(boxes.low.sum(axis=1), kind="stable")]
            tokens, phases = boxes.low.sum(axis=1), self._phases.of_cell[boxes.cell]
            outcomes = (boxes.vanishing, *map(boxes.range, regions.cases))
            decided = np.all([low == high for low, high in outcomes], axis=0)
            found, split = [], np.zeros(len(boxes), np.bool_)
            for rule, fires in zip(regions.rules, boxes.firing, strict=True):
                least = np.flatnonzero(fires)[np.unique(phases[fires], return_index=True)[1]]
                unsure = (
                    fires
                    & ~(decided & (boxes.range(rule.rate).low > 0))
                    & (boxes.low < boxes.high).any(axis=1)
                )
                split |= unsure & (tokens <= 2 * tokens[least[unsure[least]]].max(initial=-1))
                found.append(boxes.low[least])
            if not split.any():
                return np.concatenate(found)
            halves = boxes[split].halves((boxes.high - boxes.low)[split].argmax(axis=1))
            boxes = boxes[~split].joined(halves[halves.possible])
        raise Unproved("it is not known where some transition first fires")

    def proof(self, aim: Aim, power: int = 1) -> Proof | None:
        """For an escape, a `power` of 1 asks for exp(theta V), and 0 for V itself."""
        if (aim, power) not in self._proofs:
            shapes = self._shapes(aim)
            found = (self._search(aim, shape, power) for shape in shapes if (aim, shape) not in self._useless)
            self._proofs[aim, power] = next(filter(None, found), None)
        return self._proofs[aim, power]

    def from_mean(self, fall: float, surge: float) -> Proof:
        """For V = the tokens of the only open place, whose mean drift in its last cells is -`fall`.

        `surge` is how far V may stray from its mean course, and so takes the place of the largest gain.
        """
        regions = self.regions
        radius = np.maximum(self._first, regions.cuts[0][-2] + 1)
        boxes = self.shells[self.shells.high[:, 0] >= radius[0]]
        table, timers = np.tile([0.0, 1.0], (len(self._phases.tokens), 1)), paces(regions, boxes, Aim.BOUND)
        timers = {t: pace._replace(awaited=True) for t, pace in timers.items()}
        potential = Potential(self._phases, timers, table, np.zeros((1, 1)), np.zeros(1))
        drift, mean = potential.drift(boxes), np.full(len(boxes), -fall)
        return Proof(potential, radius, boxes, drift._replace(bent=mean, up=drift.up + surge))

    def _corners(self) -> Boxes:
        shells, fullest = self.shells, self.shells.low.max(axis=1)
        begins = (shells.low == self.regions.cells.low[shells.cell]).all(axis=1)
        some = shells[begins | (fullest < 2**11) | (np.log2(np.maximum(fullest, 1)) % 8 == 0)]
        flips = np.eye(1 + some.low.shape[1], dtype=np.bool_)[:, 1:]
        corners = [
            some.at(np.where(flip, some.high, some.low)) for flip in np.unique(np.r_[flips, ~flips], axis=0)
        ]
        points = corners[0].joined(*corners[1:])
        points = points[np.unique(np.c_[points.cell, points.low], axis=0, return_index=True)[1]]
        points = points[_plausible(points)]
        return points[np.sort(np.random.default_rng(0).permutation(len(points))[:_MOST_SAMPLES])]

    def _search(self, aim: Aim, shape: Shape, power: int) -> Proof | None:
        live, first = self.shells[~self._ends[self.shells.cell]], self._first
        if aim is Aim.ESCAPE:  # the smaller the radius, the smaller is the chance of coming back to it
            live = self.shells[~self._spent[self.shells.cell]]
            first = np.where(np.isin(np.arange(len(first)), shape.ignored), math.inf, first / 4)
        self._left = _MOST_BOXES / len(self.regions.rules)
        last, balanced = np.empty(0), False
        for _ in range(_ROUNDS):
            if (aim, shape) not in self._fits:
                far = live[(live.high / first).sum(axis=1) >= 1]
                program = _Program(self.regions, self._phases, paces(self.regions, far, aim), aim, shape)
                program.take(self._samples, ~self._ends[self._samples.cell])
                self._fits[aim, shape] = program, program.fit(first)
            program, fit = self._fits[aim, shape]
            if fit is None:
                break
            if len(last) and np.allclose(fit.weights, last, rtol=1e-4):  # the samples can tell no more
                if balanced:
                    break
                balanced = True
            potential, last = program.potential(fit), fit.weights
            potential = _balanced(potential, self.shells) if balanced else potential
            bent = self._bent(potential, aim, power, fit.radius)
            found = self._check(live, bent, fit, aim, first) if bent else None
            if isinstance(found, Proof):
                return found
            if found is None:
                break
            self._samples = self._samples.joined(found)
            del self._fits[aim, shape]
        if aim is Aim.RETURN and power == 1:  # the higher powers ask for more
            self._useless.add((aim, shape))
        return None

    def _bent(self, potential: Potential, aim: Aim, power: int, radius: Floats) -> Potential | None:
        if aim is not Aim.ESCAPE:
            return replace(potential, power=power)
        if not power:
            return replace(potential, theta=0.0)
        samples = self._samples
        samples = samples[~self._ends[samples.cell] & ((samples.low / radius).sum(axis=1) >= 1)]
        low, high = -30.0, 3.0  # binary logarithms; the drift is convex in theta
        while high - low > 0.3:
            middle = (low + high) / 2
            low, high = (
                (middle, high)
                if (replace(potential, theta=2**middle).drift(samples).bent <= 0).all()
                else (low, middle)
            )
        return replace(potential, theta=0.8 * 2**low) if low > -30 else None

    def _check(
        self, boxes: Boxes, potential: Potential, fit: _Fit, aim: Aim, radius: Floats
    ) -> Proof | Boxes | None:
        """A proof, or markings that the fit has missed, or neither."""

        def fails(where: Boxes, drift: Drift, bound: Floats, share: float) -> Bools:
            """With this share of the fit's margin asked for."""
            if aim is Aim.ESCAPE:
                return ~((bound <= 0) & (where.vanishing.true | (drift.motion > 0)))
            margin = share * fit.margin * (1 + where.low.sum(axis=1)) ** (potential.degree - 1)
            most = np.where(where.vanishing.true, 0.0, -margin if aim is Aim.RETURN else 1e300)
            return ~((bound <= most) & (drift.least > 0))

        waiting, passed = [boxes], []
        while waiting:
            boxes = waiting.pop()
            if len(boxes) > _WAVE:
                waiting += [boxes[_WAVE:], boxes[:_WAVE]]
                continue
            boxes = boxes[((boxes.high / radius).sum(axis=1) >= 1) & boxes.possible]
            beyond = (boxes.low / radius).sum(axis=1) >= 1
            probes = boxes.at(np.where(beyond[:, None], boxes.low, boxes.high))
            over, at = self._drift(potential, boxes), self._drift(potential, probes)
            failed = fails(boxes, over, over.bent, 1 / 16)
            if aim is Aim.RETURN:  # a loose bound would be true, but would make the error large
                failed |= ~boxes.vanishing.true & (over.bent > at.bent / 32) & (at.bent < 0)
            ending = np.zeros(len(boxes), np.bool_)
            if aim is Aim.ESCAPE:  # every marking at which a run ends must lie within the radius
                failed |= self._may_end(boxes)
                ending = self._may_end(probes)
            passed.append((boxes[~failed], np.array(over)[:, ~failed]))
            wrong = failed & (ending | fails(probes, at, at.bent, 1 / 8)) & _plausible(probes)
            missed = wrong & ~ending & fails(probes, at, at.plain, 1 / 8)
            missed &= (probes.low / fit.radius).sum(axis=1) >= 1
            if missed.any():
                return probes[missed][:: 1 + np.count_nonzero(missed) // 500]
            radius = _past(radius, probes.low[wrong])
            if radius[np.isfinite(radius)].max() > _FARTHEST or self._left < 0:
                return None
            if failed.any():
                waiting.append(self._halved(potential, boxes[failed], over.bent[failed]))
        found, bounds = zip(*passed, strict=True)
        return Proof(potential, radius, found[0].joined(*found[1:]), Drift(*np.hstack(bounds)))

    def _drift(self, potential: Potential, boxes: Boxes) -> Drift:
        self._left -= len(boxes) + 200
        self.work += (len(boxes) + 200) * len(self.regions.rules)
        return potential.drift(boxes)

    def _halved(self, potential: Potential, boxes: Boxes, bound: Floats) -> Boxes:
        """Along the range that is wide, and whose width costs the bound most."""
        widths = np.log((boxes.high + 1) / (boxes.low + 1)) + 1e-300 * (boxes.high > boxes.low)
        if widths.shape[1] > 1:
            middle = np.floor(np.sqrt((boxes.low + 1) * (boxes.high + 1)) - 1).clip(boxes.low, boxes.high)
            pins = np.eye(widths.shape[1], dtype=np.bool_)
            pinned = [
                boxes.at(np.where(pin, middle, boxes.low), np.where(pin, middle, boxes.high)) for pin in pins
            ]
            with np.errstate(invalid="ignore"):
                costs = bound - self._drift(potential, pinned[0].joined(*pinned[1:])).bent.reshape(
                    len(pins), -1
                )
            costs = np.nan_to_num(costs.T, posinf=1e300).clip(0)
            widths *= 0.01 + costs / np.maximum(costs.max(axis=1, keepdims=True), 1e-300)
        return boxes.halves(widths.argmax(axis=1))


def _balanced(potential: Potential, boxes: Boxes) -> Potential:
    """Makes a gain of almost 0 exactly 0, as that of a fast reversible reaction must be."""
    slopes, regions = potential.table[0, 1:], boxes.regions
    steps = np.zeros((len(regions.rules), len(slopes)))
    for t, rule in enumerate(regions.rules):
        for place in rule.changes.keys() & regions.axes:
            steps[t, regions.axes[place]] = boxes[:1].change(t, place).low[0]
    steps = steps[np.abs(steps @ slopes) < 1e-3 * np.abs(steps) @ np.abs(slopes)]
    return replace(potential, table=potential.table - np.r_[0.0, np.linalg.pinv(steps) @ (steps @ slopes)])


def _plausible(points: Boxes) -> Bools:
    """Whether a marking within 1% of each is possible, since few corners meet an invariant exactly."""
    reach = np.floor(points.low / 100)
    return points.at(points.low - reach, points.low + reach).possible


def _past(radius: Floats, points: Floats) -> Floats:
    """A radius with these points inside. It grows most in the places that they fill most."""
    while len(points) and (load := (points / radius).sum(axis=1)).max() >= 1:
        shares = points[load.argmax()] / radius
        radius = radius * (1.1 * load.max()) ** (shares / shares.max())
    return radius
