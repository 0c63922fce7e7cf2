"""Uniformization (Jensen, 1953): one pass of steps serves every time and every reward.

With P = I + Q / rate, the distribution is p(t) = sum over k of Poisson(k; rate t) p(0) P^k. The terms left
out weigh at most the Poisson tails times the largest reward. All terms are positive, so rounding errors are
relative, add up at worst in line with the steps, and leave small probabilities their digits. `_conclude`
derives the bound.

The powers of P come from plain steps, or from far fewer steps with `momentum` where the horizon has an aim.
"""

from __future__ import annotations

import math
from collections import deque
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel
from spn.jit.vectors import has_wide_vectors
from spn.solvers.ctmc.transient.horizon import FEW_DIGITS, Attempts, Horizon
from spn.solvers.ctmc.transient.momentum import Momentum
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import NEGLIGIBLE, UNIT
from spn.solvers.numerics.diagonals import entries_in_order
from spn.solvers.numerics.matrix import SLICE, Matrices, restricted
from spn.solvers.numerics.poisson import left_edge, right_edge
from spn.solvers.numerics.uniformization import WORTH_FOLLOWING, UniformizedSteps, step_cost
from spn.support import progress
from spn.support.arrays import Floats
from spn.support.explanation import explain

_RECORDS = 2**16  # rewards held between two weighings, which then stay in the cache
_BETWEEN_LOOKS = 1e7  # work between two looks at the error, which take far less
# Within so many products, momentum or mass that lies in few states may make the rest so many times cheaper.
_SETTLING, _MOST_GAINED = 512, 16
# Sorting costs some 60 products, and makes each of those that are left up to three times as fast.
_WORTH_SORTING, _SORTED_BYTES_PER_ARC = 300, 50


def uniformization_cost(horizon: Horizon) -> float:
    """If every step is plain, and covers the whole chain."""
    chain, steps = horizon.chain, _last_weighed(horizon)
    if horizon.rewards is not None:
        return steps * step_cost(chain.size, len(chain.targets), len(horizon.peaks))
    weighed = steps - max(0.0, _first_weighed(horizon))
    return steps * step_cost(chain.size, len(chain.targets), 0) + weighed * _weighing_cost(horizon)


def _first_weighed(horizon: Horizon) -> float:
    return left_edge(min(horizon.rate * float(horizon.times[0]), 1e300), horizon.floor) - 1


def _last_weighed(horizon: Horizon) -> float:
    return right_edge(horizon.rate * float(horizon.times[-1]), horizon.floor) + 1


def _weighing_cost(horizon: Horizon) -> float:
    """Of adding a whole distribution into the sums."""
    return 3000 + 2 * horizon.chain.size


class _Series(NamedTuple):
    """What its kernels need. For each time, `sums` has the rewards, the total weight and the next weight."""

    sums: Floats
    times: Floats
    step: float
    floor: float
    integrals: int


class Uniformization:
    """The series up to the steps taken so far. It can pause, and go on later from where it was."""

    def __init__(self, horizon: Horizon, matrices: Matrices) -> None:
        self._horizon, self._peaks, chain = horizon, horizon.peaks, horizon.chain
        self._last, self._first = _last_weighed(horizon), _first_weighed(horizon)
        given = (matrices.by_target, horizon.exits, horizon.stop, horizon.rate, horizon.start)
        faint = max(horizon.floor / chain.size, NEGLIGIBLE)
        self._steps = steps = UniformizedSteps(*given, following=chain, rewards=horizon.rewards, faint=faint)
        self._powers: UniformizedSteps | Momentum = steps
        if horizon.aim:  # its records end with what it has lost, which is weighed like a reward
            self._powers, self._peaks = Momentum(horizon, steps, self._first), np.append(self._peaks, 0.0)
        self._mean = float(horizon.times[-1]) / steps.step
        # The first look at the error. With momentum the tail costs little, and a look more.
        self._due = 1.01 * self._mean + (6.5 if horizon.aim else 4) * math.sqrt(self._mean)
        sums, self._running = np.zeros((len(horizon.times), len(self._peaks) + 2)), np.zeros(len(self._peaks))
        self._series = _Series(sums, horizon.times, steps.step, horizon.floor, horizon.integrals)
        self.spent, self.lossy, self.lacks_digits = 0.0, False, False
        """Whether most of some error comes of momentum, and whether that leaves a value too few digits."""
        self._sortable = chain.size > WORTH_FOLLOWING and horizon.rewards is not None and has_wide_vectors()

    @property
    def done(self) -> bool:
        """Whether the tail that is left out is below the floor at every time."""
        return self._powers.taken >= self._last

    def forecast(self) -> float:
        """The work up to the mean of the last time."""
        rewards = 0 if self._horizon.rewards is None else len(self._horizon.peaks)
        return (self._mean - self._powers.taken) * self._powers.cost(rewards)

    def run(self, budget: Budget, work: float) -> Attempts:
        """Pauses, with infinite errors at the later times, once it is bound to pass `work`.

        It never pauses where the rest would cost less than the steps behind it, and so never in the tail.
        """
        powers, steps, mean, ends = self._powers, self._steps, self._mean, self.spent + work
        while not self.done:
            products, before, cost = steps.taken, powers.work, powers.cost(0)
            settling = products < _SETTLING and self.spent < work / 8
            if self.forecast() > max(_MOST_GAINED * work if settling else ends - self.spent, self.spent):
                break
            batch = max(_BETWEEN_LOOKS, min((self._due - powers.taken) * cost, SLICE))
            batch = min(batch, work / 8) if settling else batch
            if self._sortable and steps.coverage > 0.25:
                self._consider_sorting(budget)
            spent = self._advance(min(self._last - powers.taken, batch / cost)) + powers.work - before
            budget.charge(spent)
            budget.count("products", steps.taken - products)
            self.spent += spent
            if not self.done:
                progress.report("stepping through time", min(powers.taken, mean), mean)
                if powers.taken > self._due:
                    self._due = powers.taken + math.sqrt(mean) / 8
                    yield self._estimates()
        yield self._estimates()

    def _consider_sorting(self, budget: Budget) -> None:
        """Sorted markings have longer diagonals. Those in which mass stops go last, where they sleep."""
        (chain, stop, *_), steps = self._horizon, self._steps
        repaid = self.forecast() >= _WORTH_SORTING * steps.cost(1)
        if (
            repaid
            and chain.other_orders
            and _SORTED_BYTES_PER_ARC * len(chain.targets) <= budget.memory_bytes
        ):
            self._sortable, found = False, np.arange(chain.size, dtype=np.int32)
            order = min(found, *chain.other_orders(), key=partial(entries_in_order, chain))
            if order is not found:
                explain("sorting the markings", states=chain.size)
                order = order[np.argsort(stop[order], kind="stable")]
                chain = restricted(chain, order)
                steps.reorder(order, chain, Matrices(chain).by_target)

    def _advance(self, ahead: float) -> float:
        """Takes up to about so many steps, and gives the work that it had beside them."""
        horizon, powers, taken, beside = self._horizon, self._powers, self._powers.taken, 0.0
        if horizon.rewards is not None:
            records = np.zeros((int(min(ahead, _RECORDS // len(self._peaks))) + 1, len(self._peaks)))
            early = taken + len(records) < self._first
            records = records[: powers.advance(records, horizon.integrals if early else len(horizon.peaks))]
        elif unweighed := int(max(0.0, min(ahead + 1, self._first - taken))):
            self._steps.advance(np.empty((unweighed, 0)))
            return 0.0
        else:
            records, beside = self._steps.vector[None].copy(), _weighing_cost(horizon)
            self._steps.advance(np.empty((1, 0)))
        _weigh(self._series, taken, records, self._running)
        return beside

    def _estimates(self) -> tuple[Floats, Floats]:
        horizon, powers = self._horizon, self._powers
        values, errors = np.empty((2, len(horizon.times), len(self._peaks)))
        inexact = (powers.step_error, powers.reward_error, powers.dropped)
        _conclude(self._series, powers.taken, self._peaks, inexact, values, errors)
        if isinstance(powers, Momentum):
            values, errors, lost = values[:, :-1], errors[:, :-1], powers.errors(values[:, -1:])
            self.lossy = powers.used and not (lost <= errors).all()
            enough = np.maximum(FEW_DIGITS * np.abs(values), horizon.resolution())
            self.lacks_digits = self.lossy and not (lost <= enough).all()
            return values, errors + lost
        return values, errors.sum(axis=1, keepdims=True) if horizon.rewards is None else errors


def uniformized(horizon: Horizon, matrices: Matrices, budget: Budget) -> tuple[Floats, Floats]:
    """Values and errors from the whole series of plain steps, whatever it costs."""
    return deque(Uniformization(horizon._replace(aim=0.0), matrices).run(budget, math.inf), maxlen=1)[0]


_left_edge = inner_kernel(left_edge)


@lean_kernel
def _weigh(series: _Series, taken: int, records: Floats, running: Floats) -> None:
    """Adds records into each time's sums. An integral is the weighted mean of the sums of earlier records.

    Weights start at the left edge, too low to overflow, and are normalised at the end (Fox and Glynn, 1988).
    """
    (sums, times, step, floor, integrals), width = series, records.shape[1]
    for index in range(len(records)):
        for row in range(integrals):
            records[index, row], running[row] = running[row], running[row] + records[index, row]
    for time in range(len(times)):
        mean = times[time] / step
        edge = _left_edge(mean, floor) - taken
        if edge >= len(records):
            break
        total, weight = sums[time, width], sums[time, width + 1]
        if total == 0.0:  # up to the mode, weights grow by about exp(x / 2) to exp(x)
            x = min(mean, -2 * math.log(floor))
            weight = math.exp(-0.6 * x)
        for index in range(int(edge) if edge > 0.0 and total == 0.0 else 0, len(records)):
            if weight <= 1e-20 * floor * total:  # the rest is under 1e20 times this one
                weight = 0.0
                break
            for row in range(width):
                sums[time, row] += weight * records[index, row]
            total += weight
            weight *= mean / (taken + index + 1)
        sums[time, width], sums[time, width + 1] = total, weight


@lean_kernel
def _conclude(
    series: _Series, taken: int, peaks: Floats, inexact: Any, values: Floats, errors: Floats
) -> None:
    """error = relative * value + tail * largest, for K steps taken and a Poisson number N of mean m.

    The value is a mean of records with the weights that were kept, and the truth mixes that with records
    which were not, each from 0 to `largest`. So it is off by their weight at most, which `tail` adds up:

        w(K) (K + 1) / (K + 1 - m)  for N >= K, since later weights fall by m / (K + 1) or faster
        2 floor                     for the weights before the left edge, and those that `_weigh` ended as 0
        0.001 floor                 for the rounding of the terms beyond `steps`, which weigh under the floor
        steps dropped               for the mass that the steps have lost

    Each term has the relative rounding of `steps` steps and of one record. An integral's running sum rounds
    once a step, which is less than a step does. Of n weights, each comes from the last by two roundings, and
    the sums of the terms and of the weights round n times each. With a product, the quotient and the factor
    `step`, that makes 4 n + 3 units. They reach one window to the left of the mean, and two to the right.

    An integral's record is at most k step peak, and the sum of k w(k) from K on is at most (K + m) P(N >= K).
    """
    (sums, times, step, floor, integrals), (step_error, summing, dropped) = series, inexact
    width, exponent = len(peaks), -math.log(floor)
    for time in range(len(times)):
        mean, total = times[time] / step, sums[time, width]
        window = math.sqrt(2 * exponent * mean) + exponent  # holds both edges
        steps = mean + 2 * window if mean + 2 * window < taken else float(taken)
        later = sums[time, width + 1] / total * (taken + 1) / (taken + 1 - mean)
        tail = later + 2.001 * floor + steps * dropped
        relative = steps * step_error + summing + UNIT * (4 * min(3 * window, steps) + 3)
        for row in range(width):
            value, largest = sums[time, row] / total, peaks[row]
            if row < integrals:
                value, largest = value * step, largest * (steps + mean) * step
            values[time, row] = value if total > 0.0 else 0.0
            errors[time, row] = relative * abs(value) + tail * largest if taken > mean else np.inf
