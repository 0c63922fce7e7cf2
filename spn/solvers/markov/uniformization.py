"""Uniformization (Jensen, 1953): one pass of steps serves every time and every reward.

All terms are positive, so rounding errors are relative and small probabilities keep their digits.
"""

from __future__ import annotations

import math

import numpy as np

from spn.solvers.markov.horizon import Attempts, Horizon
from spn.solvers.markov.matrix import Matrix, rate_at
from spn.solvers.markov.rounding import NEGLIGIBLE, UNIT, exact_sum
from spn.solvers.markov.work import SLICE, Work, in_parallel, row_parts
from spn.support import progress
from spn.support.arrays import Floats, Ints
from spn.support.kernels import inner_kernel, lean_kernel

SLACK = 1.02
"""Steps come this much faster than the fastest state is left, so that they have no period."""

_TAIL_EXPONENT = 92.0  # Poisson weights are kept until what remains is under exp(-92) = 1e-40
_LONG_ROW = 32
_BLOCK = 512
_RECORDS = 2**16
_NO_REWARDS = np.empty((0, 0))


def steps_to(mean: float) -> float:
    """Where a Poisson distribution's right tail is negligible, by Bernstein's inequality."""
    return mean + math.sqrt(2 * _TAIL_EXPONENT * mean) + _TAIL_EXPONENT * 2 / 3 + 1


def mean_beyond(steps: int) -> float:
    """The Poisson mean from which fewer than so many steps are negligible."""
    return (math.sqrt(_TAIL_EXPONENT / 2) + math.sqrt(_TAIL_EXPONENT / 2 + steps)) ** 2


def step_cost(states: float, arcs: float, rewards: int) -> float:
    return 1.2 * arcs + (3 + 0.4 * rewards) * states + 20


def uniformization_cost(horizon: Horizon) -> float:
    steps = steps_to(SLACK * horizon.fastest * float(horizon.times[-1]))
    return steps * step_cost(horizon.chain.size, len(horizon.chain.targets), len(horizon.peaks))


class Walk:
    """A vector under the uniformized chain: a distribution by target, or a reward by source.

    It covers only the leading states that can hold anything, which in breadth-first order may be few.
    """

    def __init__(self, horizon: Horizon, matrix: Matrix, start: Floats, *, forward: bool) -> None:
        size = len(start)
        self.matrix = matrix
        self.step = 1 / (SLACK * horizon.fastest)
        self._stay, self._reach = np.empty(size), np.empty(size, np.int32)
        self._vectors = np.zeros((2, size))
        self._vectors[0] = start
        self.end, longest = _prepare(
            matrix.starts, matrix.columns, horizon.exits, horizon.stop, self.step, start, self._stay,
            self._reach, forward,
        )  # fmt: skip
        self.taken = 0
        self.step_error = UNIT * (min(longest, _LONG_ROW) + 7)

    @property
    def vector(self) -> Floats:
        return self._vectors[self.taken & 1]

    def cost(self, rewards: int) -> float:
        """Of the next step."""
        return step_cost(self.end, int(self.matrix.starts[self.end]), rewards)

    def advance(self, rewards: Floats, records: Floats) -> int:
        """Take up to a step for each row of `records`, adding the rewards before it there. Says how many."""
        arrays = (*self.matrix, self._stay, self._reach, self.step, self._vectors, self.taken, rewards)
        parts = row_parts(self.matrix.starts[: self.end + 1]) if self.end > 10_000 else ()
        if len(parts) > 1:
            shares = np.zeros((len(parts), 1, records.shape[1]))
            ends = in_parallel(lambda k: _advance(*arrays, shares[k], *parts[k])[1], range(len(parts)))
            records[0] += shares.sum(axis=0)[0]
            count, self.end = 1, max(ends)
        else:
            count, self.end = _advance(*arrays, records, 0, self.end)
        self.taken += count
        return count


def uniformize(horizon: Horizon, walk: Walk, work: Work, allowance: float) -> Attempts:
    """Stops early, with infinite errors at the later times, once it is bound to pass `allowance`."""
    width = len(horizon.peaks)
    mean = float(horizon.times[-1]) / walk.step
    last, due = steps_to(mean), mean + 4 * math.sqrt(mean)
    first_needed = _left_edge.py_func(float(horizon.times[0]) / walk.step)  # type: ignore[attr-defined]
    sums, running = np.zeros((len(horizon.times), width + 2)), np.zeros(width)
    while walk.taken < last:
        cost, taken = walk.cost(width), walk.taken
        if (mean - taken) * cost > allowance or allowance < 0:
            break
        if horizon.rewards is None:
            records = walk.vector[None].copy()
            count = walk.advance(_NO_REWARDS, np.empty((1, 0)))
            cost += 3000 + width
        else:
            count = 1 if cost > 1e6 else int(min(last - taken, _RECORDS // width)) + 1
            records = np.zeros((count, width))
            early = taken + count < first_needed
            count = walk.advance(horizon.rewards[: horizon.integrals] if early else horizon.rewards, records)
        _weigh(records[:count], taken, horizon.times, walk.step, horizon.integrals, running, sums)
        work.spend(count * cost)
        allowance -= count * cost
        if walk.taken < last:
            progress.report("stepping through time", min(walk.taken, mean), mean)
            if walk.taken > due:
                due = walk.taken + math.sqrt(mean) / 8
                yield _estimates(horizon, walk, sums)
    yield _estimates(horizon, walk, sums)


def _estimates(horizon: Horizon, walk: Walk, sums: Floats) -> tuple[Floats, Floats]:
    size = horizon.chain.size
    values, errors = np.empty((2, len(sums), len(horizon.peaks)))
    summing = UNIT * (min(size, _BLOCK) / 4 + size / _BLOCK + 16)
    _conclude(
        sums, walk.taken, horizon.times, walk.step, horizon.integrals, horizon.peaks, walk.step_error, summing,
        size * NEGLIGIBLE, values, errors,
    )  # fmt: skip
    if horizon.rewards is None:
        errors = errors.sum(axis=1, keepdims=True)
    return values, errors


@lean_kernel
def _prepare(
    starts: Ints,
    columns: Ints,
    exits: Floats,
    stop: Ints,
    step: float,
    start: Floats,
    stay: Floats,
    reach: Ints,
    forward: bool,
) -> tuple[int, int]:
    """Fills in the chance to stay (-1 to vanish) and how many states the mass up to each can reach."""
    size, longest, top = len(stay), 0, 0
    for state in range(size):
        stay[state] = -1.0 if stop[state] else 1.0 - exits[state] * step
        reach[state] = state + 1 if forward else size
        length = np.int64(starts[state + 1] - starts[state])
        if length > longest:
            longest = length
        if start[state] != 0.0:
            top = state
        if forward and length > 0 and columns[starts[state]] < state:
            reach[columns[starts[state]]] = state + 1  # a row by target begins with its first source
    for state in range(1, size):
        if reach[state] < reach[state - 1]:
            reach[state] = reach[state - 1]
    return reach[top], longest


@inner_kernel
def _dot(rewards: Floats, row: int, vector: Floats, first: int, last: int) -> float:
    reward = rewards[row]
    a = b = c = d = 0.0
    whole = last - (last - first) % 4
    for state in range(np.uint64(first), np.uint64(whole), np.uint64(4)):
        a += reward[state] * vector[state]
        b += reward[state + np.uint64(1)] * vector[state + np.uint64(1)]
        c += reward[state + np.uint64(2)] * vector[state + np.uint64(2)]
        d += reward[state + np.uint64(3)] * vector[state + np.uint64(3)]
    for rest in range(whole, last):
        a += reward[rest] * vector[rest]
    return (a + b) + (c + d)


@lean_kernel
def _advance(
    starts: Ints,
    columns: Ints,
    codes: Ints,
    rates: Floats,
    stay: Floats,
    reach: Ints,
    step: float,
    vectors: Floats,
    taken: int,
    rewards: Floats,
    records: Floats,
    first: int,
    end: int,
) -> tuple[int, int]:
    """Gives the number of steps taken and the end of the states that the next one must cover."""
    count, cost = 0, 0.0
    while count < len(records) and cost < SLICE:
        old, new = vectors[(taken + count) & 1], vectors[(taken + count + 1) & 1]
        for begin in range(first, end, _BLOCK):
            finish = begin + _BLOCK if begin + _BLOCK < end else end
            for state in range(np.uint64(begin), np.uint64(finish)):
                head, tail = starts[state], starts[state + np.uint64(1)]
                inflow = lost = 0.0
                if tail - head <= _LONG_ROW:
                    for entry in range(head, tail):
                        inflow += rate_at(codes, rates, entry) * old[columns[entry]]
                else:
                    for entry in range(head, tail):
                        inflow, error = exact_sum(inflow, rate_at(codes, rates, entry) * old[columns[entry]])
                        lost += error
                    inflow += lost
                mass = stay[state] * old[state] + step * inflow
                new[state] = mass if mass >= NEGLIGIBLE and stay[state] >= 0.0 else 0.0
            for row in range(len(rewards)):
                records[count, row] += _dot(rewards, row, old, begin, finish)
        count, cost = count + 1, cost + starts[end] + end * (3 + len(rewards))
        top = end - 1
        while top > first and new[top] == 0.0 and reach[top] > end:
            top -= 1
        if reach[top] > end:
            end = reach[top]
    return count, end


@inner_kernel
def _left_edge(mean: float) -> float:
    """Before this step a Poisson distribution's left tail is negligible, by Chernoff's inequality."""
    return mean - math.sqrt(2 * _TAIL_EXPONENT * mean)


@lean_kernel
def _weigh(
    records: Floats, taken: int, times: Floats, step: float, integrals: int, running: Floats, sums: Floats
) -> None:
    """Add records into each time's sums, which end with the total weight and the next weight.

    Weights start from 1 at the left edge and are normalised at the end (Fox and Glynn, 1988).
    An integral is the weighted mean of the sums of all earlier records.
    """
    width = records.shape[1]
    for index in range(len(records)):
        for row in range(integrals):
            records[index, row], running[row] = running[row], running[row] + records[index, row]
    for time in range(len(times)):
        mean = times[time] / step
        edge = _left_edge(mean) - taken
        if edge >= len(records):
            break
        total, weight = sums[time, width], sums[time, width + 1]
        if total == 0.0:
            weight = 1.0
        for index in range(int(edge) if edge > 0.0 and total == 0.0 else 0, len(records)):
            if weight < 1e-60 * total:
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
    integrals: int,
    peaks: Floats,
    step_error: float,
    summing: float,
    dropped: float,
    values: Floats,
    errors: Floats,
) -> None:
    width = len(peaks)
    for time in range(len(times)):
        mean, total = times[time] / step, sums[time, width]
        window = math.sqrt(2 * _TAIL_EXPONENT * mean) + _TAIL_EXPONENT
        steps = mean + 2 * window if mean + 2 * window < taken else float(taken)
        tail = sums[time, width + 1] / total * (taken + 1) / (taken + 1 - mean) + 2e-40 + steps * dropped
        relative = steps * step_error + summing + 4 * UNIT * (3 * window if 3 * window < steps else steps)
        for row in range(width):
            value, largest = sums[time, row] / total, peaks[row]
            if row < integrals:
                value, largest = value * step, largest * (steps + mean) * step
            values[time, row] = value if total > 0.0 else 0.0
            errors[time, row] = relative * value + tail * largest if taken > mean else np.inf
