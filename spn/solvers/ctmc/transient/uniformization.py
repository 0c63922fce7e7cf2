"""Uniformization (Jensen, 1953): one pass of steps serves every time and every reward.

With P = I + Q / rate, the distribution is p(t) = sum over k of Poisson(k; rate t) p(0) P^k. The terms left
out weigh at most the Poisson tails times the largest reward. All terms are positive, so rounding errors are
relative, add up at worst in line with the steps, and leave small probabilities their digits.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel
from spn.solvers.ctmc.transient.following import forward_steps
from spn.solvers.ctmc.transient.horizon import Attempts, Horizon
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.numerics.matrix import SLICE, Matrices
from spn.solvers.numerics.poisson import left_edge, right_edge
from spn.solvers.numerics.uniformization import UniformizedSteps, step_cost
from spn.support import progress
from spn.support.arrays import Floats

_RECORDS = 2**16  # rewards held between two weighings, which then stay in the cache
_BETWEEN_LOOKS = 1e7  # work between two looks at the error, which take far less
# Within so many steps the mass may be found to lie in a few states, and a step then costs so many times less.
_SETTLING, _MOST_GAINED = 512, 16


def uniformization_cost(horizon: Horizon) -> float:
    """If every step covers the whole chain."""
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


class Uniformization:
    """The series up to the steps taken so far. It can pause, and go on later from where it was."""

    def __init__(self, horizon: Horizon, stepper: UniformizedSteps) -> None:
        self._horizon, self._stepper, width = horizon, stepper, len(horizon.peaks)
        self._mean = float(horizon.times[-1]) / stepper.step
        self._last, self._first = _last_weighed(horizon), _first_weighed(horizon)
        self._due = self._mean + 4 * math.sqrt(self._mean)
        self._sums, self._running = np.zeros((len(horizon.times), width + 2)), np.zeros(width)
        self.spent = 0.0

    @property
    def done(self) -> bool:
        """Whether the tail that is left out is below the floor at every time."""
        return self._stepper.taken >= self._last

    def run(self, budget: Allowance, work: float) -> Attempts:
        """Pauses, with infinite errors at the later times, once it is bound to pass `work`.

        It never pauses where the rest would cost less than the steps behind it, and so never in the tail.
        """
        stepper, mean = self._stepper, self._mean
        rewards = 0 if self._horizon.rewards is None else len(self._horizon.peaks)
        while not self.done:
            taken, cost = stepper.taken, stepper.cost(rewards)
            settling = taken < _SETTLING and work < math.inf
            if (mean - taken) * cost > max(_MOST_GAINED * work if settling else work, self.spent):
                break
            until = min(self._last, _SETTLING) if settling else self._last
            batch = max(_BETWEEN_LOOKS, min((self._due - taken) * cost, SLICE))
            spent = self._advance(min(until - taken, batch / cost))
            spent += (stepper.taken - taken) * max(cost, stepper.cost(rewards))
            budget.charge(spent)
            budget.count(products=stepper.taken - taken)
            work, self.spent = work - spent, self.spent + spent
            if not self.done:
                progress.report("stepping through time", min(stepper.taken, mean), mean)
                if stepper.taken > self._due:
                    self._due = stepper.taken + math.sqrt(mean) / 8
                    yield self._estimates()
        yield self._estimates()

    def _advance(self, ahead: float) -> float:
        """Takes up to about so many steps, and gives the work that it had beside them."""
        horizon, stepper, taken, beside = self._horizon, self._stepper, self._stepper.taken, 0.0
        if horizon.rewards is not None:
            width = len(horizon.peaks)
            records = np.zeros((int(min(ahead, _RECORDS // width)) + 1, width))
            early = taken + len(records) < self._first
            records = records[: stepper.advance(records, horizon.integrals if early else width)]
        elif unweighed := int(max(0.0, min(ahead + 1, self._first - taken))):
            stepper.advance(np.empty((unweighed, 0)))
            return 0.0
        else:
            records, beside = stepper.vector[None].copy(), _weighing_cost(horizon)
            stepper.advance(np.empty((1, 0)))
        given = (horizon.times, stepper.step, horizon.floor, horizon.integrals)
        _weigh(records, taken, *given, self._running, self._sums)
        return beside

    def _estimates(self) -> tuple[Floats, Floats]:
        horizon, stepper = self._horizon, self._stepper
        values, errors = np.empty((2, len(horizon.times), len(horizon.peaks)))
        given = (horizon.times, stepper.step, horizon.floor, horizon.integrals, horizon.peaks)
        inexact = (stepper.step_error, stepper.reward_error, stepper.dropped)
        _conclude(self._sums, stepper.taken, *given, *inexact, values, errors)
        return values, errors.sum(axis=1, keepdims=True) if horizon.rewards is None else errors


def uniformized(horizon: Horizon, matrices: Matrices, budget: Allowance) -> tuple[Floats, Floats]:
    """Values and errors from the whole series, whatever it costs."""
    series = Uniformization(horizon, forward_steps(horizon, matrices))
    return deque(series.run(budget, math.inf), maxlen=1)[0]


_left_edge = inner_kernel(left_edge)


@lean_kernel
def _weigh(
    records: Floats,
    taken: int,
    times: Floats,
    step: float,
    floor: float,
    integrals: int,
    running: Floats,
    sums: Floats,
) -> None:
    """Add records into each time's sums, which end with the total weight and the next weight.

    Weights start at the left edge, low enough not to overflow, and are normalised at the end (Fox and
    Glynn, 1988).
    An integral is the weighted mean of the sums of all earlier records.
    """
    width = records.shape[1]
    for index in range(len(records)):
        for row in range(integrals):
            records[index, row], running[row] = running[row], running[row] + records[index, row]
    for time in range(len(times)):
        mean = times[time] / step
        edge = _left_edge(mean, floor) - taken
        if edge >= len(records):
            break
        total, weight = sums[time, width], sums[time, width + 1]
        if total == 0.0:
            weight = math.exp(-0.6 * min(mean, -2 * math.log(floor)))
        for index in range(int(edge) if edge > 0.0 and total == 0.0 else 0, len(records)):
            if weight <= 1e-20 * floor * total:
                weight = 0.0
                break
            for row in range(width):
                sums[time, row] += weight * records[index, row]
            total += weight
            weight *= mean / (taken + index + 1)
        sums[time, width], sums[time, width + 1] = total, weight


@lean_kernel
def _conclude(
    sums: Floats,
    taken: int,
    times: Floats,
    step: float,
    floor: float,
    integrals: int,
    peaks: Floats,
    step_error: float,
    summing: float,
    dropped: float,
    values: Floats,
    errors: Floats,
) -> None:
    width, exponent = len(peaks), -math.log(floor)
    for time in range(len(times)):
        mean, total = times[time] / step, sums[time, width]
        window = math.sqrt(2 * exponent * mean) + exponent
        steps = mean + 2 * window if mean + 2 * window < taken else float(taken)
        tail = (
            sums[time, width + 1] / total * (taken + 1) / (taken + 1 - mean) + 2.001 * floor + steps * dropped
        )
        relative = steps * step_error + summing + UNIT * (4 * min(3 * window, steps) + 3)
        for row in range(width):
            value, largest = sums[time, row] / total, peaks[row]
            if row < integrals:
                value, largest = value * step, largest * (steps + mean) * step
            values[time, row] = value if total > 0.0 else 0.0
            errors[time, row] = relative * value + tail * largest if taken > mean else np.inf
