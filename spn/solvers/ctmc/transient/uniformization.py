"""Uniformization (Jensen, 1953): one pass of steps serves every time and every reward.

With P = I + Q / rate, the distribution is p(t) = sum over k of Poisson(k; rate t) p(0) P^k. The terms left
out weigh at most the Poisson tails times the largest reward. All terms are positive, so rounding errors are
relative, add up at worst in line with the steps, and leave small probabilities their digits.
"""

from __future__ import annotations

import math

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel
from spn.solvers.ctmc.transient.horizon import Attempts, Horizon
from spn.solvers.ctmc.transient.uniformized_steps import SLACK, UniformizedSteps, step_cost
from spn.solvers.ctmc.work import SLICE, Work
from spn.solvers.numerics.compensated import UNIT
from spn.support import progress
from spn.support.arrays import Floats

_RECORDS = 2**16  # rewards held between two weighings, which then stay in the cache
_BETWEEN_LOOKS = 1e7  # work between two looks at the error, which take far less
# Within so many steps the mass may be found to lie in a few states, and a step then costs so many times less.
_SETTLING, _MOST_GAINED = 512, 16


def steps_to(mean: float, floor: float) -> float:
    """Where a Poisson distribution's right tail is below `floor`, by Bernstein's inequality."""
    exponent = -math.log(floor)
    return mean + math.sqrt(2 * exponent * mean) + exponent * 2 / 3 + 1


def mean_beyond(steps: int, floor: float) -> float:
    """The Poisson mean from which fewer than so many steps have a chance below `floor`."""
    half = -math.log(floor) / 2
    return (math.sqrt(half) + math.sqrt(half + steps)) ** 2


def uniformization_cost(horizon: Horizon) -> float:
    steps = steps_to(SLACK * horizon.fastest * float(horizon.times[-1]), horizon.floor)
    return steps * step_cost(horizon.chain.size, len(horizon.chain.targets), len(horizon.peaks))


def uniformize(horizon: Horizon, stepper: UniformizedSteps, work: Work, allowance: float) -> Attempts:
    """Stops early, with infinite errors at the later times, once it is bound to pass `allowance`."""
    width = len(horizon.peaks)
    mean = float(horizon.times[-1]) / stepper.step
    last, due = steps_to(mean, horizon.floor), mean + 4 * math.sqrt(mean)
    first_needed = _left_edge.py_func(float(horizon.times[0]) / stepper.step, horizon.floor)  # type: ignore[attr-defined]
    sums, running = np.zeros((len(horizon.times), width + 2)), np.zeros(width)
    while stepper.taken < last:
        cost, taken = stepper.cost(width), stepper.taken
        hope = _MOST_GAINED if taken < _SETTLING else 1
        if (mean - taken) * cost > hope * allowance or allowance < 0:
            break
        if horizon.rewards is None:
            records = stepper.vector[None].copy()
            count = stepper.advance(np.empty((1, 0)))
            cost += 3000 + width
        else:
            ahead = max(_BETWEEN_LOOKS / cost, min(due - taken, SLICE / cost))
            count = int(min(last - taken, _RECORDS // width, ahead)) + 1
            records = np.zeros((count, width))
            early = taken + count < first_needed
            count = stepper.advance(records, horizon.integrals if early else width)
        _weigh(
            records[:count],
            taken,
            horizon.times,
            stepper.step,
            horizon.floor,
            horizon.integrals,
            running,
            sums,
        )
        work.spend(count * cost)
        work.count(products=count)
        allowance -= count * cost
        if stepper.taken < last:
            progress.report("stepping through time", min(stepper.taken, mean), mean)
            if stepper.taken > due:
                due = stepper.taken + math.sqrt(mean) / 8
                yield _estimates(horizon, stepper, sums)
    yield _estimates(horizon, stepper, sums)


def _estimates(horizon: Horizon, stepper: UniformizedSteps, sums: Floats) -> tuple[Floats, Floats]:
    values, errors = np.empty((2, len(sums), len(horizon.peaks)))
    given = (
        sums,
        stepper.taken,
        horizon.times,
        stepper.step,
        horizon.floor,
        horizon.integrals,
        horizon.peaks,
    )
    _conclude(*given, stepper.step_error, stepper.reward_error, stepper.dropped, values, errors)
    if horizon.rewards is None:
        errors = errors.sum(axis=1, keepdims=True)
    return values, errors


@inner_kernel
def _left_edge(mean: float, floor: float) -> float:
    """Before this step a Poisson distribution's left tail is below `floor`, by Chernoff's inequality."""
    return mean - math.sqrt(-2 * math.log(floor) * mean)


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
        relative = steps * step_error + summing + 4 * UNIT * (3 * window if 3 * window < steps else steps)
        for row in range(width):
            value, largest = sums[time, row] / total, peaks[row]
            if row < integrals:
                value, largest = value * step, largest * (steps + mean) * step
            values[time, row] = value if total > 0.0 else 0.0
            errors[time, row] = relative * value + tail * largest if taken > mean else np.inf
