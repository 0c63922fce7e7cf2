"""Uniformized steps v <- v P, with P = I + Q / rate (Jensen, 1953), for chains and for timers alike.

`UniformizedSteps` takes the steps, and records the rewards before each. `Uniformized` sums the vectors
themselves, with given weights. Entries too faint to follow are dropped, since subnormal numbers are slow.

A step covers the blocks of `LANES` states that are awake. Where mass is followed through a chain, a block
sleeps until one that leads to it holds some. So a step costs little while the mass lies in few states.
"""

from __future__ import annotations

import math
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
from spn.statespace.chain import Chain
from spn.support.arrays import Bools, Floats, Ints
from spn.support.limits import usable_cores
from spn.support.threads import in_parallel

_NO_ROWS, _NONE_ALIKE = np.empty((0, 0)), np.empty((0, 0), np.uint32)
_NO_ARCS = np.empty(0, np.int64), np.empty(0, np.int32)
_CHUNK = 32  # blocks whose old and new mass and rewards fit in the first cache
_DIAGONALS_AFTER = 6.0  # whole products; about what finding them costs
_WORTH_SHARING = 100_000  # arcs; a step then takes 30 microseconds or more, and handing out its parts 2
WORTH_FOLLOWING = 2000  # states; a step over fewer takes microseconds
_LOOK_EVERY = 64  # steps; a look for blocks that may sleep again costs less than one
_PARTS, _MOST_THREADS = 16, 8  # a thread waits for one part at most; products are bound by memory traffic
_APART = 8  # spare entries, so that two parts' sums share no line of the cache
_COUNT, _AWAKE, _COST, _MOST = range(4)  # of `status`, which only the thread that ends a step changes
_NEGATIVE, _TOTAL, _FILLED, _REWARDS = range(4)  # columns of `shares`
_ASLEEP, _EMPTY, _REACHED, _HELD = range(4)  # a block's mark; the blocks that a held one leads to are awake

MOMENTUM, NEGATIVE, NORM = range(3)
"""The columns of a trace: θ of a step, and the negative mass and the sum of the sizes before it."""
_RAMP = 0.3  # the most that the speed gains in a step; 0.1 took a sixth more products on stiff chains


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
    """Steps a distribution, with the matrix by target, or a reward, with the matrix by source."""

    def __init__(
        self,
        matrix: Matrix,
        exits: Floats,
        stop: Bools,
        rate: float,
        start: Floats,
        *,
        following: Chain | None = None,
        rewards: Floats | None = None,
        faint: float = NEGLIGIBLE,
    ) -> None:
        """Mass vanishes on entering a state of `stop`. No state's total rate in `exits` is above `rate`."""
        size, blocks = len(start), -(-len(start) // LANES)
        self._matrix = matrix
        self._rewards = _NO_ROWS if rewards is None else np.ascontiguousarray(rewards)
        self.step, self.faint = 1 / rate, faint
        self.taken, self.work = 0, 0.0
        self._stay = aligned_zeros(1, size)[0, :size]
        self._vectors = aligned_zeros(2, blocks * LANES)
        self._vectors[0, :size] = start
        longest = _prepare(matrix.starts, exits, stop, self.step, self._stay)
        self._bases, self._awake = np.arange(0, size, LANES, dtype=np.uint32), blocks
        self._marks, self._arcs, self._next_look = np.full(blocks, _HELD, np.uint8), _NO_ARCS, np.inf
        if following and size > WORTH_FOLLOWING:
            self._arcs, self._next_look = (following.starts, following.targets), _LOOK_EVERY
            self._wake_around(np.unique(np.flatnonzero(start) // LANES))
        # new[j] = stay[j] old[j] + step Σ q[i, j] old[i], and no term is negative, so roundings are relative:
        #   n + 2  for a sum of n products, times the step, plus the first term (a longer row uses TwoSum)
        #   3      for stay = 1 - exits step, which is off by 3 units at most. That is as if mass were lost or
        #          made at 3 units times the rate, a factor of at most exp(3 units) for each expected step.
        #   1      for the Poisson mean, time / step, which rounds once
        #   1      for the products of all these errors
        self.step_error = UNIT * (min(longest, LONG_ROW) + 7)
        """Relative, of a sum over the steps with Poisson weights, for each step."""
        # A record adds the states of a chunk, the chunks of a part, and the parts. One unit more is for the
        # product, one for a last chunk that is not full, and two for a reward that is itself a sum of rates.
        self.reward_error = UNIT * (min(size, _CHUNK * LANES) + blocks / _CHUNK + self._parts(blocks) + 4)
        """Relative, of one record."""
        self._blocks = NO_DIAGONALS, _NONE_ALIKE
        self._until_diagonals = _DIAGONALS_AFTER * blocks

    @property
    def vector(self) -> Floats:
        return self._vectors[self.taken & 1, : len(self._stay)]

    @property
    def previous(self) -> Floats:
        """The vector before the last step."""
        return self._vectors[~self.taken & 1, : len(self._stay)]

    @property
    def dropped(self) -> float:
        """The most mass that one step drops."""
        return len(self._stay) * self.faint

    def cost(self, rewards: int) -> float:
        """Of the next step."""
        whole = step_cost(len(self._stay), len(self._matrix.columns), rewards)
        return 20 + (whole - 20) * self.coverage

    @property
    def coverage(self) -> float:
        """The share of the states that the next step covers."""
        return self._awake / len(self._marks)

    def reorder(self, order: Ints, chain: Chain, matrix: Matrix) -> None:
        """Goes on in a chain that has the states in this order, and follows the mass there."""
        self._stay[:], self._vectors[:, : len(order)] = self._stay[order], self._vectors[:, order]
        self._rewards, self._matrix = self._rewards.take(order, axis=1), matrix
        self._arcs, self._blocks = (chain.starts, chain.targets), (NO_DIAGONALS, _NONE_ALIKE)
        self._until_diagonals = -1.0
        self._wake_around(np.flatnonzero(self._vectors.reshape(2, -1, LANES).any(axis=(0, 2))))

    def _parts(self, blocks: int) -> int:
        """Of a step over so many. They depend on the matrix alone, and so do the results."""
        return _PARTS if len(self._matrix.columns) * blocks >= _WORTH_SHARING * len(self._marks) else 1

    def advance(self, records: Floats, rewards: int = 0, trace: Floats = _NO_ROWS, calm: float = 0.0) -> int:
        """Takes up to a step for each row of `records`, and says how many.

        So many of the first rewards, as they are before the step, are added to that row. With a `trace`,
        the steps are v <- (1 + θ) v P - θ previous. Its first row gives the first θ, and each step fills the
        next row, with a θ that is to keep the negative mass below `calm`.
        """
        count = self._steps(records, rewards, _NO_MIXING, trace, calm)
        if self.taken >= self._next_look:
            self._next_look = self.taken + max(_LOOK_EVERY, self.taken // 8)
            awake = self._bases[: self._awake] // LANES
            held = awake[self._marks[awake] == _HELD]
            holding = held[self._vectors.reshape(2, -1, LANES)[:, held].any(axis=(0, 2))]
            if 4 * len(holding) < 3 * len(held):
                self._wake_around(holding)
        return count

    def summed(self, start: Floats, mixing: _Mixing) -> None:
        """Starts again, from a vector of either sign, and takes a step for each pair of weights."""
        self.taken = 0
        self.vector[:] = start
        while self.taken < len(mixing.first):
            self._steps(np.empty((len(mixing.first) - self.taken, 0)), 0, mixing, _NO_ROWS, 0.0)

    def _wake_around(self, blocks: Ints) -> None:
        """These and the blocks that they lead to, and no others."""
        self._marks[:] = _ASLEEP
        self._marks[blocks], self._bases[: len(blocks)] = _REACHED, LANES * blocks
        self._awake = _wake((*self._arcs, self._bases, self._marks), self._stay, 0, len(blocks), len(blocks))

    def _steps(self, records: Floats, rewards: int, mixing: _Mixing, trace: Floats, calm: float) -> int:
        # Steps that follow mass may soon end, or be reordered.
        if self._until_diagonals < (len(records) * self._awake if self._arcs is _NO_ARCS else 0):
            self._until_diagonals, diagonals = np.inf, diagonals_of(self._matrix)
            if len(diagonals.spans):
                self._blocks = diagonals, first_alike(self._stay, *self._rewards)
        if self._arcs is not _NO_ARCS:
            due = max(self._until_diagonals / max(self._awake, 1), 0.0) + 1
            records = records[: int(min(self._next_look - self.taken, due))]
            self._bases[: self._awake].sort(kind="stable")
        given = (self._stay, self.step, self._vectors, self.taken, self._rewards[:rewards], records)
        parts, cost = self._parts(self._awake), self.cost(rewards)
        status = np.array([0, self._awake, 0, self._awake * 3 // 2 + _CHUNK])
        arcs = self._arcs if self._arcs is not _NO_ARCS and _EMPTY in self._marks else _NO_ARCS
        waking, changes = (*arcs, self._bases, self._marks), (self.faint, mixing, trace, calm)
        sharing = np.zeros((parts, _REWARDS + rewards + _APART)), new_board(), status
        arrays: tuple[Any, ...] = (self._matrix, *self._blocks, *given, waking, changes, sharing)
        threads = min(usable_cores(), _MOST_THREADS) if parts > 1 else 1
        if len(records):
            in_parallel(partial(_advance, *arrays), [parts * k // threads for k in range(threads)])
        count, self._awake = status[:_COST].tolist()
        self.taken, self.work = self.taken + count, self.work + count * cost
        self._until_diagonals -= count * self._awake
        return count


class Uniformized:
    """Weighted sums of the powers of P, for vectors of either sign. `moves` is a CSR array of rates."""

    def __init__(self, moves: Any, exits: Floats, rate: float, budget: Budget) -> None:
        self.rate, self._budget = rate, budget
        matrices, size = Matrices(from_sparse(moves)), len(exits)
        given = np.ascontiguousarray(exits), np.zeros(size, np.bool_), rate, np.ones(size)
        self._backward = UniformizedSteps(matrices.by_source, *given)
        self._forward = UniformizedSteps(matrices.by_target, *given)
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
def _prepare(starts: Ints, exits: Floats, stop: Bools, step: float, stay: Floats) -> int:
    """Fills in the chance to stay, or -1 to vanish. Gives the length of the longest row."""
    longest = 0
    for state in range(len(stay)):
        stay[state] = -1.0 if stop[state] else max(0.0, 1.0 - exits[state] * step)
        longest = max(longest, signed(starts[state + 1] - starts[state]))
    return longest


@lean_kernel
def _wake(waking: Any, stay: Floats, first: int, last: int, awake: int) -> int:
    """Adds the blocks that the newly reached ones of first:last lead to. Gives the number now awake."""
    starts, targets, bases, marks = waking
    for index in range(first, last):
        base = signed(bases[index])
        if marks[base // LANES] == _REACHED:
            marks[base // LANES] = _HELD
            for arc in range(unsigned(starts[base]), unsigned(starts[min(base + LANES, len(stay))])):
                block = unsigned(targets[arc]) // unsigned(LANES)
                if marks[block] == _ASLEEP and stay[targets[arc]] >= 0.0:
                    marks[block], bases[awake], awake = _EMPTY, block * unsigned(LANES), awake + 1
    return awake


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
def _weighed(reward: Floats, alike: Ints, mass: Floats, bases: Ints) -> float:
    """The reward of the mass in these blocks."""
    sums, total = zeros(), 0.0
    for index in range(unsigned(len(bases))):
        base = unsigned(bases[index])
        if base + unsigned(LANES) <= unsigned(len(reward)):
            like = unsigned(alike[0, base // unsigned(LANES)]) if len(alike) else base
            sums = sums + load(reward, like) * load(mass, base)
        else:
            for state in range(base, unsigned(len(reward))):
                total += reward[state] * mass[state]
    return total + sum_of(sums)


@inner_kernel
def _mix(mixing: _Mixing, taken: int, old: Floats, new: Floats, low: int, high: int) -> None:
    one, other, pair = mixing.first[taken], mixing.second[taken], mixing.pair
    for state in range(unsigned(low), unsigned(high)):
        value = new[state]
        if mixing.feeding:
            value += one * pair[0, state] + other * pair[1, state]
        else:
            pair[0, state] += one * old[state]
            pair[1, state] += other * old[state]
        new[state] = value if abs(value) >= NEGLIGIBLE else 0.0


@inner_kernel
def _survey(mass: Floats, bases: Ints, marks: Ints, summing: bool, share: Floats) -> None:
    """Marks the empty blocks that the mass has reached, and may add up the mass and its negative part."""
    negative, total = zeros(), zeros()
    for index in range(unsigned(len(bases))):
        block = unsigned(bases[index]) // unsigned(LANES)
        if marks[block] == _EMPTY and _felt(load(mass, bases[index]), NEGLIGIBLE):
            marks[block], share[_FILLED] = _REACHED, 1.0
        if summing:
            masses = load(mass, bases[index])
            negative, total = negative + where_bits(at_least(masses, 0.0), zeros(), masses), total + masses
    share[_NEGATIVE] -= sum_of(negative)
    share[_TOTAL] += sum_of(total)


@inner_kernel
def _next_momentum(last: float, negative: float, calm: float) -> float:
    """No error rests on this choice. With θ, a step counts for (1 + θ) / (1 - θ) plain ones: its speed.

    θ starts so low that a step cannot make much negative mass. The speed then rises evenly, which disturbs
    the vectors little, and falls as the negative mass nears `calm`. 1 + θ is exact in a double.
    """
    speed = (1 + last) / (1 - last) + _RAMP
    if negative * speed**2 > calm:
        speed = max(1.0, math.sqrt(calm / negative))
    return 1 + min((speed - 1) / (speed + 1), 4 * last + calm + 2 * UNIT) - 1


@inner_kernel
def _felt(masses: Any, faint: float) -> Any:
    return at_least(where_bits(at_least(masses, 0.0), masses, masses * -1.0), faint)


@lean_kernel
def _advance(
    matrix: Matrix,
    diagonals: Diagonals,
    alike: Ints,
    stay: Floats,
    step: float,
    vectors: Floats,
    taken: int,
    rewards: Floats,
    records: Floats,
    waking: Any,
    changes: tuple[float, _Mixing, Floats, float],
    sharing: tuple[Floats, Ints, Ints],
    home: int,
) -> None:
    """Each step is a round, with a task for each row of `shares`. The thread at home 0 opens the first.

    `status` ends with the number of steps taken, and of the blocks that are awake for the next. Past the
    most, the caller gets to sort them and to share them out anew.
    """
    (shares, board, status), (faint, mixing, trace, calm), (_, _, bases, marks) = sharing, changes, waking
    parts, size, surveyed = len(shares), len(stay), len(trace) > 0 or len(waking[0]) > 0
    patience = len(matrix.columns)  # looks at the board, which then take about as long as a step
    part = claim(board, home, patience) if home else open_round(board, parts, home)
    while part >= 0:
        count, awake = status[_COUNT], status[_AWAKE]
        old, new = vectors[(taken + count) & 1], vectors[(taken + count + 1) & 1]
        theta, last = trace[count, MOMENTUM] if len(trace) else 0.0, awake * (part + 1) // parts
        for begin in range(awake * part // parts, last, _CHUNK):
            chunk = bases[begin : min(begin + _CHUNK, last)]
            for index in range(unsigned(len(chunk))):
                base = signed(chunk[index])
                if has_entries(diagonals.spans, base, size):
                    stays = load(stay, alike[0, unsigned(base) // unsigned(LANES)])
                    inflows = block_sums(diagonals, base, old, old, 0, 0)
                    masses = stays * load(old, base) + inflows * step
                    if theta:
                        masses = masses * (1 + theta) + load(new, base) * -theta
                    masses = where_bits(at_least(stays, 0.0), masses, zeros())
                    store(new, base, where_bits(_felt(masses, faint), masses, zeros()))
                    continue
                for state in range(unsigned(base), unsigned(min(base + LANES, size))):
                    mass = stay[state] * old[state] + step * _inflow(matrix, old, state)
                    if theta:
                        mass = mass * (1 + theta) - new[state] * theta
                    new[state] = mass if (abs(mass) >= faint) & (stay[state] >= 0.0) else 0.0
            for row in range(len(rewards)):  # while the chunk is in the cache
                shares[part, _REWARDS + row] += _weighed(rewards[row], alike[row + 1 :], old, chunk)
            if surveyed:
                _survey(new, chunk, marks, len(trace) > 0, shares[part])
            if len(mixing.pair):  # no block sleeps
                _mix(mixing, taken + count, old, new, signed(chunk[0]), min(signed(chunk[-1]) + LANES, size))
        if not ends_round(board, parts):
            part = claim(board, home, patience)
            continue
        negative = total = 0.0
        for each in range(parts):
            negative, total = negative + shares[each, _NEGATIVE], total + shares[each, _TOTAL]
            if shares[each, _FILLED]:
                first, last = awake * each // parts, awake * (each + 1) // parts
                status[_AWAKE] = _wake(waking, stay, first, last, status[_AWAKE])
            for row in range(len(rewards)):
                records[count, row] += shares[each, _REWARDS + row]
            for column in range(_REWARDS + len(rewards)):
                shares[each, column] = 0.0
        if len(trace):
            trace[count + 1, MOMENTUM] = _next_momentum(theta, negative, calm)
            trace[count + 1, NEGATIVE], trace[count + 1, NORM] = negative, total + 2 * negative
        status[_COST] += awake * (len(matrix.columns) // len(marks) + LANES * (3 + len(rewards)))
        status[_COUNT] = count + 1
        if count + 1 == len(records) or status[_COST] >= SLICE or status[_AWAKE] > status[_MOST]:
            close(board)
            return
        part = open_round(board, parts, home)
