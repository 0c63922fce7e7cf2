"""Uniformized steps v <- v P, with P = I + Q / rate (Jensen, 1953), for chains and for timers alike.

`UniformizedSteps` takes the steps, and records the rewards before each. `Uniformized` sums the vectors
themselves, with given weights. Entries too faint to follow are dropped, since subnormal numbers are slow.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel, signed, unsigned
from spn.jit.rounds import claim, close, ends_round, new_board, open_round
from spn.jit.vectors import LANES, aligned_zeros, at_least, load, store, sum_of, where_bits, zeros
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import NEGLIGIBLE, UNIT, two_sum
from spn.solvers.numerics.diagonals import (
    LONG_ROW,
    NO_DIAGONALS,
    Diagonals,
    block_sums,
    diagonals_of,
    first_alike,
    has_entries,
)
from spn.solvers.numerics.matrix import SLICE, Matrices, Matrix, from_sparse, rate_at
from spn.support.arrays import Bools, Floats, Ints
from spn.support.limits import usable_cores
from spn.support.threads import in_parallel

_NO_REWARDS, _NONE_ALIKE = np.empty((0, 0)), np.empty(0, np.uint32)
_CHUNK = 512  # states whose old and new mass and rewards fit in the first cache
_DIAGONALS_AFTER = 2.0  # whole products; about what finding them costs
_WORTH_SHARING = 100_000  # arcs; a step then takes 30 microseconds or more, and handing out its parts 2
_PARTS, _MOST_THREADS = 16, 8  # a thread waits for one part at most; products are bound by memory traffic
_APART = 8  # spare entries, so that two parts' sums share no line of the cache
_COUNT, _END, _COST = range(3)  # entries of `status`, which only the thread that ends a step changes


def step_cost(states: float, arcs: float, rewards: int) -> float:
    return 1.2 * arcs + (3 + 0.4 * rewards) * states + 20


class _Mixing(NamedTuple):
    """Before step k the vector is added to the rows of `pair`, times first[k] and second[k].

    With `feeding`, the rows of `pair` times those weights are added to the vector after the step instead.
    """

    first: Floats
    second: Floats
    pair: Floats
    feeding: bool


_NO_MIXING = _Mixing(np.empty(0), np.empty(0), np.empty((0, 0)), False)


class UniformizedSteps:
    """A distribution under the uniformized chain, with the matrix by target, or a reward, with it by source.

    A step covers the leading states that can have been reached, which in breadth-first order may be few.
    """

    def __init__(
        self,
        matrix: Matrix,
        exits: Floats,
        stop: Bools,
        rate: float,
        start: Floats,
        *,
        forward: bool,
        rewards: Floats | None = None,
    ) -> None:
        """Mass vanishes on entering a state of `stop`. No state's total rate in `exits` is above `rate`."""
        size = len(start)
        self._matrix = matrix
        self._rewards = _NO_REWARDS if rewards is None else np.ascontiguousarray(rewards)
        self.step = 1 / rate
        self.taken = 0
        self.dropped = size * NEGLIGIBLE
        """The most mass that one step drops."""
        self._stay, self._reach = aligned_zeros(1, size)[0, :size], np.empty(size, np.int32)
        self._vectors = aligned_zeros(2, size)
        self._vectors[0, :size] = start
        longest = _prepare(matrix, exits, stop, self.step, forward, self._stay, self._reach)
        self._end = int(self._reach[start.nonzero()[0].max(initial=0)])
        # new[j] = stay[j] old[j] + step Σ q[i, j] old[i], and no term is negative, so roundings are relative:
        #   n + 2  for a sum of n products, times the step, plus the first term (a longer row uses TwoSum)
        #   3      for stay = 1 - exits step, which is off by 3 units at most. That is as if mass were lost or
        #          made at 3 units times the rate, a factor of at most exp(3 units) for each expected step.
        #   1      for the Poisson mean, time / step, which rounds once
        #   1      for the products of all these errors
        self.step_error = UNIT * (min(longest, LONG_ROW) + 7)
        """Relative, of a sum over the steps with Poisson weights, for each step."""
        self._hubs = longest > LONG_ROW
        # A record adds the states of a chunk, the chunks of a part, and the parts. One unit more is for the
        # product, one for a last chunk that is not full, and two for a reward that is itself a sum of rates.
        self.reward_error = UNIT * (min(size, _CHUNK) + size / _CHUNK + self._parts(size) + 4)
        """Relative, of one record."""
        self._blocks = NO_DIAGONALS, _NONE_ALIKE
        self._until_diagonals = _DIAGONALS_AFTER * len(matrix.columns)

    @property
    def vector(self) -> Floats:
        return self._vectors[self.taken & 1, : len(self._stay)]

    @property
    def previous(self) -> Floats:
        """The vector before the last step."""
        return self._vectors[~self.taken & 1, : len(self._stay)]

    def cost(self, rewards: int) -> float:
        """Of the next step."""
        return step_cost(self._end, int(self._matrix.starts[self._end]), rewards)

    def _parts(self, end: int) -> int:
        """Of a step over so many states. They depend on the matrix alone, and so do the results."""
        return _PARTS if self._matrix.starts[end] >= _WORTH_SHARING else 1

    def advance(self, records: Floats, rewards: int = 0) -> int:
        """Takes up to a step for each row of `records`, and says how many.

        So many of the first rewards, as they are before the step, are added to that row.
        """
        return self._steps(records, rewards, NEGLIGIBLE, _NO_MIXING)

    def summed(self, start: Floats, mixing: _Mixing) -> None:
        """Starts again, from a vector of either sign, and takes a step for each pair of weights."""
        self.taken, self._end = 0, len(start)
        self.vector[:] = start
        while self.taken < len(mixing.first):
            self._steps(np.empty((len(mixing.first) - self.taken, 0)), 0, -np.inf, mixing)

    def _steps(self, records: Floats, rewards: int, faint: float, mixing: _Mixing) -> int:
        if self._until_diagonals < len(records) * int(self._matrix.starts[self._end]):
            self._until_diagonals, diagonals = np.inf, diagonals_of(self._matrix)
            if len(diagonals.spans):
                self._blocks = diagonals, first_alike(self._stay, self._rewards)
        given = (self._stay, self._reach, self.step, self._vectors, self.taken, self._rewards[:rewards])
        parts, status = self._parts(self._end), np.array([0, self._end, 0])
        sharing = np.zeros((parts, rewards + _APART)), new_board(), status
        arrays: tuple[Any, ...] = (self._matrix, *self._blocks, *given, records, faint, mixing, sharing)
        threads = min(usable_cores(), _MOST_THREADS) if parts > 1 else 1
        if len(records):
            in_parallel(partial(_advance, *arrays), [parts * k // threads for k in range(threads)])
        count, self._end = status[:_COST].tolist()
        self.taken += count
        self._until_diagonals -= count * int(self._matrix.starts[self._end])
        return count


class Uniformized:
    """Weighted sums of the powers of P, for vectors of either sign. `moves` is a CSR array of rates."""

    def __init__(self, moves: Any, exits: Floats, rate: float, budget: Budget) -> None:
        self.rate, self._budget = rate, budget
        matrices, size = Matrices(from_sparse(moves)), len(exits)
        given = np.ascontiguousarray(exits), np.zeros(size, np.bool_), rate, np.ones(size)
        self._backward = UniformizedSteps(matrices.by_source, *given, forward=False)
        self._forward = UniformizedSteps(matrices.by_target, *given, forward=True)
        self.cost = 1.5 * moves.nnz + 4.5 * size + 20
        self.rounding = max(self._forward.step_error, self._backward.step_error + UNIT)
        """Relative, of one product. A step backward has one addition more."""

    def forward(self, mass: Floats, first: Floats, second: Floats) -> Floats:
        """Two weighted sums of the mass after each number of jumps."""
        self._budget.spend(len(first) * self.cost + 3e4)
        sums = np.zeros((2, len(mass)))
        self._forward.summed(mass, _Mixing(first, second, sums, feeding=False))
        return sums

    def backward(self, first_worth: Floats, first: Floats, second_worth: Floats, second: Floats) -> Floats:
        """The sum over k of P^k (first[k] first_worth + second[k] second_worth), by Horner's rule."""
        self._budget.spend(len(first) * self.cost + 3e4)
        worth, weights = np.array([first_worth, second_worth]), (first[::-1].copy(), second[::-1].copy())
        self._backward.summed(np.zeros(len(first_worth)), _Mixing(*weights, worth, feeding=True))
        return self._backward.vector.copy()


@lean_kernel
def _prepare(
    matrix: Matrix, exits: Floats, stop: Bools, step: float, forward: bool, stay: Floats, reach: Ints
) -> int:
    """Fills in the chance to stay (-1 to vanish) and how many states the mass up to each can reach.

    Gives the length of the longest row.
    """
    starts, columns, size, longest = matrix.starts, matrix.columns, len(stay), 0
    for state in range(size):
        stay[state] = -1.0 if stop[state] else max(0.0, 1.0 - exits[state] * step)
        reach[state] = state + 1 if forward else size
        length = signed(starts[state + 1] - starts[state])
        if length > longest:
            longest = length
        if forward and length > 0 and columns[starts[state]] < state:
            reach[columns[starts[state]]] = state + 1  # a row by target begins with its first source
    for state in range(1, size):
        if reach[state] < reach[state - 1]:
            reach[state] = reach[state - 1]
    return longest


@inner_kernel
def _inflow(matrix: Matrix, vector: Floats, state: int) -> float:
    first, last, columns = matrix.starts[state], matrix.starts[state + unsigned(1)], matrix.columns
    # A long row is summed with TwoSum, so that one hub does not set the bound of every step.
    total = lost = 0.0
    if last - first <= LONG_ROW:
        for entry in range(first, last):
            total += rate_at(matrix, entry) * vector[columns[entry]]
        return total
    for entry in range(first, last):
        total, error = two_sum(total, rate_at(matrix, entry) * vector[columns[entry]])
        lost += error
    return total + lost


@inner_kernel
def _weighed(reward: Floats, alike: Ints, mass: Floats, low: int, high: int) -> float:
    """The reward of the mass in low:high. If there are blocks, one begins at `low`."""
    sums, state = zeros(), low
    while state + unsigned(LANES) <= high:
        like = unsigned(alike[state // unsigned(LANES)]) if len(alike) else state
        sums = sums + load(reward, like) * load(mass, state)
        state += unsigned(LANES)
    total = sum_of(sums)
    for rest in range(state, high):
        total += reward[rest] * mass[rest]
    return total


@inner_kernel
def _mix(mixing: _Mixing, taken: int, old: Floats, new: Floats, low: int, high: int) -> None:
    one, other, pair = mixing.first[taken], mixing.second[taken], mixing.pair
    for state in range(low, high):
        value = new[state]
        if mixing.feeding:
            value += one * pair[0, state] + other * pair[1, state]
        else:
            pair[0, state] += one * old[state]
            pair[1, state] += other * old[state]
        new[state] = value if abs(value) >= NEGLIGIBLE else 0.0


@lean_kernel
def _advance(
    matrix: Matrix,
    diagonals: Diagonals,
    alike: Ints,
    stay: Floats,
    reach: Ints,
    step: float,
    vectors: Floats,
    taken: int,
    rewards: Floats,
    records: Floats,
    faint: float,
    mixing: _Mixing,
    sharing: tuple[Floats, Ints, Ints],
    home: int,
) -> None:
    """Each step is a round, with a task for each row of `shares`. The thread at home 0 opens the first.

    `status` ends with the number of steps taken, and the end of the states that the next one must cover.
    """
    starts, spans, (shares, board, status) = matrix.starts, diagonals.spans, sharing
    parts, rows = len(shares), LANES if len(spans) else _CHUNK
    patience = len(matrix.columns)  # looks at the board, which then take about as long as a step
    part = claim(board, home, patience) if home else open_round(board, parts, home)
    while part >= 0:
        count, end = status[_COUNT], status[_END]
        old, new = vectors[(taken + count) & 1], vectors[(taken + count + 1) & 1]
        first, last = _cut(end, part, parts), _cut(end, part + 1, parts)
        for begin in range(first, last, _CHUNK):
            low, high = unsigned(begin), unsigned(begin + _CHUNK if begin + _CHUNK < last else last)
            for base in range(begin, signed(high), rows):
                if has_entries(spans, base, last):
                    stays = load(stay, alike[unsigned(base) // unsigned(LANES)])
                    inflows = block_sums(matrix, diagonals, base, old, old, 0, 0)
                    masses = stays * load(old, base) + inflows * step
                    kept = at_least(masses, faint) & at_least(stays, 0.0)
                    store(new, base, where_bits(kept, masses, zeros()))
                    continue
                for state in range(unsigned(base), min(unsigned(base + rows), high)):
                    mass = stay[state] * old[state] + step * _inflow(matrix, old, state)
                    new[state] = mass if (mass >= faint) & (stay[state] >= 0.0) else 0.0
            for row in range(len(rewards)):  # while the chunk is in the cache
                shares[part, row] += _weighed(rewards[row], alike, old, low, high)
            if len(mixing.pair):
                _mix(mixing, taken + count, old, new, low, high)
        if not ends_round(board, parts):
            part = claim(board, home, patience)
            continue
        for each in range(parts):
            for row in range(len(rewards)):
                records[count, row], shares[each, row] = records[count, row] + shares[each, row], 0.0
        status[_COST] += signed(starts[end]) + end * (3 + len(rewards))
        status[_COUNT], status[_END] = count + 1, _next_end(new, reach, end)
        outgrown = parts == 1 and starts[status[_END]] >= _WORTH_SHARING
        if count + 1 == len(records) or status[_COST] >= SLICE or outgrown:
            close(board)
            return
        part = open_round(board, parts, home)


@inner_kernel
def _cut(end: int, part: int, parts: int) -> int:
    """Where a part begins: at a block."""
    return end if part == parts else end * part // parts // LANES * LANES


@inner_kernel
def _next_end(mass: Floats, reach: Ints, end: int) -> int:
    top = end - 1
    while top > 0 and mass[top] == 0.0 and reach[top] > end:
        top -= 1
    return max(end, reach[top])
