"""Uniformized steps v <- v P, with P = I + Q / rate, taken only over the states that hold anything.

A step sums terms that are never negative, so `step_error` bounds its relative rounding by the longest row.
Mass too faint to follow is dropped, and `dropped` bounds it. Following the mass in this way is ours.
"""

from __future__ import annotations

import numpy as np

from spn.solvers.markov.diagonals import LONG_ROW, NO_DIAGONALS, block_sums, diagonals_of, has_entries
from spn.solvers.markov.finite_time.horizon import Horizon
from spn.solvers.markov.matrix import Matrices, Matrix, rate_at
from spn.solvers.markov.work import SLICE, WORTH_SHARING, row_ranges
from spn.solvers.numerics.compensated import NEGLIGIBLE, UNIT, two_sum, unordered_sum
from spn.support.arrays import Bools, Floats, Ints
from spn.support.kernels import inner_kernel, lean_kernel, signed, unsigned
from spn.support.threads import in_parallel
from spn.support.vectors import LANES, at_least, load, store, where_bits, zeros

SLACK = 1.02
"""Steps come this much faster than the fastest state is left, so that they have no period."""

NO_REWARDS = np.empty((0, 0))

_CHUNK = 512  # states whose old and new mass and rewards fit in the first cache
_LIST_COST = 3.5  # of a state on the list, in states of a range
_LOOK_EVERY = 64  # steps; a look at where the mass lies costs less than one
_DIAGONALS_AFTER = 2  # whole products; about what finding them costs
_WORTH_LISTING = 2000  # states; a step over fewer takes microseconds


def step_cost(states: float, arcs: float, rewards: int) -> float:
    return 1.2 * arcs + (3 + 0.4 * rewards) * states + 20


class UniformizedSteps:
    """A distribution under the uniformized chain, with the matrix by target, or a reward, with it by source.

    A step covers the leading states that can have been reached, which in breadth-first order may be few.
    Where the mass lies in a small part of those, it goes through a list of states instead.
    """

    def __init__(self, horizon: Horizon, matrix: Matrix, start: Floats, *, forward: bool) -> None:
        size = len(start)
        self._matrix, self._chain = matrix, horizon.chain
        self.step = 1 / (SLACK * horizon.fastest)
        self.taken = 0
        self._faint = horizon.floor  # a list of states leaves out those with less mass
        self.dropped = size * NEGLIGIBLE
        """The most mass that one step drops."""
        self._stay, self._reach = np.empty(size), np.empty(size, np.int32)
        self._vectors = np.zeros((2, size))
        self._vectors[0] = start
        given = (matrix.starts, matrix.columns, horizon.exits, horizon.stop, self.step, start, forward)
        self._end, longest = _prepare(*given, self._stay, self._reach)
        self.step_error = UNIT * (min(longest, LONG_ROW) + 7)
        self._hubs = longest > LONG_ROW
        self.reward_error = UNIT * (min(size, _CHUNK) + size / _CHUNK + 8)
        self._listed = -1
        self._diagonals, self._until_diagonals = NO_DIAGONALS, _DIAGONALS_AFTER * len(matrix.columns)
        self._ranges: tuple[int, list[tuple[int, int]]] = 0, []
        self._next_look = _LOOK_EVERY if forward and size > _WORTH_LISTING else 2**62

    @property
    def vector(self) -> Floats:
        return self._vectors[self.taken & 1]

    def cost(self, rewards: int) -> float:
        """Of the next step."""
        if self._listed < 0:
            return step_cost(self._end, int(self._matrix.starts[self._end]), rewards)
        states = _LIST_COST * self._listed
        return step_cost(states, states * len(self._chain.targets) / self._chain.size, rewards)

    def advance(self, rewards: Floats, records: Floats) -> int:
        """Take up to a step for each row of `records`, adding the rewards before it there. Says how many."""
        if self._listed >= 0:
            return self._advance_list(rewards, records)
        if self._until_diagonals < 0 and self._diagonals is NO_DIAGONALS:
            self._diagonals = diagonals_of(self._matrix)
        given = (self._stay, self._reach, self.step, self._vectors, self.taken, rewards)
        arrays = (*self._matrix, *self._diagonals, *given)
        if self._end > max(_WORTH_LISTING, self._ranges[0]):
            self._ranges = self._end, row_ranges(self._matrix.starts[: self._end + 1])
        if len(ranges := self._ranges[1]) > 1:
            shares = np.zeros((len(ranges), 1, records.shape[1]))
            ends = in_parallel(lambda k: _advance(*arrays, shares[k], *ranges[k])[1], range(len(ranges)))
            records[0] += shares.sum(axis=0)[0]
            count, self._end = 1, max(ends)
        else:
            count, self._end = _advance(*arrays, records[: self._next_look - self.taken], 0, self._end)
        self.taken += count
        self._until_diagonals -= count * int(self._matrix.starts[self._end])
        if self.taken >= self._next_look:
            self._next_look = self.taken + max(_LOOK_EVERY, self.taken // 8)
            self._consider_list()
        return count

    def _consider_list(self) -> None:
        held = self.vector[: self._end] >= self._faint
        if 2 * _LIST_COST * np.count_nonzero(held) < self._end:
            size, states = self._chain.size, np.flatnonzero(held)
            self._list, self._arriving = np.empty(size, np.uint32), np.zeros(size)
            self._spilt = np.zeros(size if self._hubs else 0)  # what TwoSum recovers
            self._list[: len(states)], self._listed, self.dropped = (
                states,
                len(states),
                2 * size * self._faint,
            )
            self._vectors[~self.taken & 1, : self._end] = 0.0
            self.vector[: self._end] *= held

    def _advance_list(self, rewards: Floats, records: Floats) -> int:
        chain, mass = self._chain, self.vector
        arrays = (
            chain.starts,
            chain.targets,
            chain.rates,
            self._stay,
            self.step,
            mass,
            self._arriving,
            self._spilt,
        )
        most = int(min(chain.size / _LIST_COST, 2 * self._listed + 100))
        count, self._listed = _advance_list(
            *arrays, self._list, self._listed, most, self._faint, rewards, records
        )
        self.taken += count
        states = self._list[: self._listed]
        if count & 1:
            self.vector[states], mass[states] = mass[states], 0.0
        self._end = max(self._end, int(self._reach[states.max(initial=0)]))
        if _LIST_COST * self._listed > self._end:
            self._listed, self._next_look = -1, self.taken + _LOOK_EVERY
        return count


def forward_steps(horizon: Horizon, matrices: Matrices) -> UniformizedSteps:
    return UniformizedSteps(horizon, matrices.by_target, horizon.start, forward=True)


@lean_kernel
def _prepare(
    starts: Ints,
    columns: Ints,
    exits: Floats,
    stop: Bools,
    step: float,
    start: Floats,
    forward: bool,
    stay: Floats,
    reach: Ints,
) -> tuple[int, int]:
    """Fills in the chance to stay (-1 to vanish) and how many states the mass up to each can reach."""
    size, longest, top = len(stay), 0, 0
    for state in range(size):
        stay[state] = -1.0 if stop[state] else 1.0 - exits[state] * step
        reach[state] = state + 1 if forward else size
        length = signed(starts[state + 1] - starts[state])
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
def _inflow(starts: Ints, columns: Ints, codes: Ints, rates: Floats, vector: Floats, state: int) -> float:
    first, last = starts[state], starts[state + unsigned(1)]
    total = lost = (
        0.0  # a long row is summed with TwoSum, so that one hub does not set the bound of every step
    )
    if last - first <= LONG_ROW:
        for entry in range(first, last):
            total += rate_at(codes, rates, entry) * vector[columns[entry]]
        return total
    for entry in range(first, last):
        total, error = two_sum(total, rate_at(codes, rates, entry) * vector[columns[entry]])
        lost += error
    return total + lost


@lean_kernel
def _advance(
    starts: Ints,
    columns: Ints,
    codes: Ints,
    rates: Floats,
    spans: Ints,
    entries: Ints,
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
    while count < len(records) and cost < SLICE and (count == 0 or starts[end] < WORTH_SHARING):
        old, new = vectors[(taken + count) & 1], vectors[(taken + count + 1) & 1]
        for begin in range(first, end, _CHUNK):
            low, high = unsigned(begin), unsigned(begin + _CHUNK if begin + _CHUNK < end else end)
            for base in range(begin, signed(high), LANES):
                if has_entries(spans, base, end):
                    stays, inflows = load(stay, base), block_sums(spans, entries, rates, base, old, old, 0, 0)
                    masses = stays * load(old, base) + inflows * step
                    store(
                        new,
                        base,
                        where_bits(at_least(masses, NEGLIGIBLE) & at_least(stays, 0.0), masses, zeros()),
                    )
                    continue
                for state in range(unsigned(base), min(unsigned(base + LANES), high)):
                    mass = stay[state] * old[state] + step * _inflow(
                        starts, columns, codes, rates, old, state
                    )
                    new[state] = mass if (mass >= NEGLIGIBLE) & (stay[state] >= 0.0) else 0.0
            for row in range(len(rewards)):  # while the chunk is in the cache
                total = 0.0
                for state in range(low, high):
                    total = unordered_sum(total, rewards[row, state] * old[state])
                records[count, row] += total
        count, cost = count + 1, cost + starts[end] + end * (3 + len(rewards))
        top = end - 1
        while top > first and new[top] == 0.0 and reach[top] > end:
            top -= 1
        if reach[top] > end:
            end = reach[top]
    return count, end


@lean_kernel
def _advance_list(
    starts: Ints,
    targets: Ints,
    rates: Floats,
    stay: Floats,
    step: float,
    mass: Floats,
    arriving: Floats,
    spilt: Floats,
    states: Ints,
    listed: int,
    most: int,
    faint: float,
    rewards: Floats,
    records: Floats,
) -> tuple[int, int]:
    """Steps in place until the list is longer than `most`. Gives the steps taken and the list's length."""
    count = cost = 0
    while count < len(records) and cost < SLICE and (listed <= most or count == 0):
        for row in range(len(rewards)):
            total = lost = 0.0
            for index in range(listed):
                total, error = two_sum(total, rewards[row, states[index]] * mass[states[index]])
                lost += error
            records[count, row] += total + lost
        found = unsigned(listed)
        for index in range(listed):
            state = states[index]
            first, last, moving = starts[state], starts[state + np.uint32(1)], step * mass[state]
            for arc in range(unsigned(first), unsigned(last)):
                target, flow = np.uint32(targets[arc]), rates[arc] * moving
                before = arriving[target]
                if (mass[target] + before == 0.0) & (flow > 0.0):
                    states[found], found = target, found + unsigned(1)
                arriving[target], error = two_sum(before, flow)
                if len(spilt):
                    spilt[target] += error
            cost += 4 * (last - first)
        listed = 0
        for index in range(found):
            state = states[index]
            held, arriving[state] = stay[state] * mass[state] + arriving[state], 0.0
            if len(spilt):
                held, spilt[state] = held + spilt[state], 0.0
            kept = (held >= faint) & (stay[state] >= 0.0)
            mass[state], states[unsigned(listed)], listed = held if kept else 0.0, state, listed + kept
        count, cost = count + 1, cost + signed(found) * (8 + 2 * len(rewards)) + 10
    return count, listed
