"""GTH elimination (Grassmann, Taksar and Heyman, 1985), here sparse and with a wide exponent.

Removing state k changes the rates to q[i, j] + q[i, k] q[k, j] / q[k], where q[k] is the sum of the rates
from k to the states that remain, and never a difference. Every number is thus a sum of products of rates, and
keeps its relative accuracy however stiff or nearly decomposable the chain is. `Factors.relative_error` is our
estimate of that accuracy. Numbers are wide (see `compensated`), so none overflows or underflows.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel, signed, unsigned
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import SCALE_BITS, UNIT, wide_sum, widened
from spn.solvers.numerics.matrix import SLICE, Arcs, arcs_of
from spn.statespace.chain import Chain
from spn.support import progress
from spn.support.arrays import Floats, Ints

ENTRY_COST = 30
"""The work of storing one entry of the factors, where one multiplication and addition costs 1."""

_ENTRY_BYTES = 16  # a column, a value and a scale
_ALWAYS_AFFORDABLE = 2e6  # two milliseconds
_FIRST_SHARE = 1 / 8  # of that, where the pace decides: a wide chain shows its fill within a few hundred rows
_EMPTY = -(2**31)


class Factors(NamedTuple):
    """States are numbered by their turn, and one more column stands for every state outside.

    Row i has three runs of entries, which begin at bounds[2i], bounds[2i + 1] and bounds[2i + 1] + 1:
    its rates into earlier states as each was removed, its total rate to later ones (0 for the last
    state of a closed class), and the probabilities of those later ones.
    """

    bounds: Ints
    columns: Ints
    values: Floats
    scales: Ints

    @property
    def entries(self) -> int:
        return int(self.bounds[-1])

    @property
    def relative_error(self) -> float:
        """Of each entry of a solution.

        By the Markov chain tree theorem the rows' relative errors at most add up. Within one row, roundings
        are taken to add in squares.
        """
        states = len(self.bounds) // 2
        return 4 * UNIT * (states + (states * self.entries) ** 0.5)


def eliminate(
    chain: Chain, order: Ints, budget: Budget, work: float, *, leak: float = 0.0, evenly: bool = False
) -> Factors | None:
    """Remove the states of `order` in turn, each also left at rate `leak`.

    Gives None once it has spent more than `work`, or with `evenly` once it would at its latest pace.
    """
    size = len(order)
    work = max(min(work, budget.unspent), _ALWAYS_AFFORDABLE)
    room = size + 2 + int(min(size**2 + size, work / ENTRY_COST + size, budget.memory_bytes / _ENTRY_BYTES))
    factors = Factors(
        np.zeros(2 * size + 1, np.int64), np.empty(room, np.uint32), np.empty(room), np.empty(room, np.int32)
    )
    scratch = np.empty(chain.size, np.uint32), np.empty(size + 1), np.empty((3, size + 1), np.int32)
    done, spent = 0, 0.0
    while True:
        share = min(SLICE, spent / 4 + _ALWAYS_AFFORDABLE * (_FIRST_SHARE if evenly else 1), work - spent)
        reached, cost = _eliminate_rows(arcs_of(chain), order, leak, factors, scratch, done, share)
        budget.charge(cost)
        spent += cost
        if reached == size:
            return factors
        if reached == done or (evenly and spent + cost * (size - reached) / (reached - done) > work):
            return None
        done = reached
        progress.report("eliminating states", done, size)


def occupation(factors: Factors, entering: Floats) -> tuple[Floats, Ints | None]:
    """The time spent in each state, as values and binary exponents (None if all are 0).

    Overwrites `entering`, the mass that starts in each state. A closed class, in which none may
    start, gets a multiple of its stationary distribution.
    """
    scales = np.zeros(len(entering), np.int64)
    wide = _substitute(factors, entering, scales)
    return entering, scales * SCALE_BITS if wide else None


def shares_of(mass: Floats, exponents: Ints | None, groups: Ints) -> Floats:
    """Each state's share of its group, from the result of `occupation`."""
    if exponents is not None:
        sizes = exponents + np.frexp(mass)[1]
        tops = np.full(groups.max() + 1, sizes.min())
        np.maximum.at(tops, groups, sizes)
        mass = scaled(mass, exponents - tops[groups])
    return mass / np.bincount(groups, mass)[groups]


def scaled(values: Floats, exponents: Ints | None) -> Floats:
    if exponents is None:
        return values
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(values, exponents.clip(-4000, 4000).astype(np.int32))


@inner_kernel
def push(heap: Ints, size: int, item: int) -> None:
    while size > 0 and heap[(size - 1) >> 1] > item:
        heap[size] = heap[(size - 1) >> 1]
        size = (size - 1) >> 1
    heap[size] = item


@inner_kernel
def pop(heap: Ints, size: int) -> int:
    """`size` is what remains."""
    least, item, hole = heap[0], heap[size], 0
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        child += heap[child + 1] < heap[child]
        if heap[child] >= item:
            break
        heap[hole] = heap[child]
        hole = child
    heap[hole] = item
    return least


@lean_kernel
def _eliminate_rows(
    arcs: Arcs, order: Ints, leak: float, factors: Factors, scratch: Any, row: int, work: float
) -> tuple[int, int]:
    """Row by row: a rate into an earlier state is passed on to where that state leads."""
    (starts, targets, rates), (bounds, columns, values, scales), (turns, sums, lists) = arcs, factors, scratch
    size, sum_scales, earlier, later = len(order), lists[0], lists[1], lists[2]
    if row == 0:
        for state in range(len(turns)):
            turns[state] = size
        for turn in range(size):
            turns[order[turn]] = turn
            sum_scales[turn] = _EMPTY
    cost = 0
    while row < size and cost < work and bounds[2 * row] + size + 2 <= len(values):
        waiting, onward, filled = signed(0), signed(0), bounds[2 * row]
        sums[row], sum_scales[row] = 0.0, 0  # gathers the returns to this state, which are dropped
        sums[size], sum_scales[size] = leak, 0 if leak > 0.0 else _EMPTY
        if leak > 0.0:
            later[0], onward = size, 1
        # The chain's own arcs come first, and then the rows of the earlier states that they bring in.
        own, rate, scale = True, 1.0, signed(0)
        first, last = starts[order[row]], starts[order[row] + 1]
        while True:
            cost += last - first + ENTRY_COST
            for entry in range(unsigned(first), unsigned(last)):
                if own:
                    column = turns[targets[entry]]
                    term, term_scale = widened(rates[entry], scale)
                else:
                    column, term, term_scale = columns[entry], rate * values[entry], scale + scales[entry]
                if sum_scales[column] == term_scale:
                    sums[column] += term
                elif sum_scales[column] != _EMPTY:
                    sums[column], sum_scales[column] = wide_sum(
                        sums[column], signed(sum_scales[column]), term, term_scale
                    )
                else:
                    sums[column], sum_scales[column] = term, term_scale
                    if column < row:
                        push(earlier, waiting, column)
                        waiting += 1
                    else:
                        later[onward] = column
                        onward += 1
            if waiting == 0:
                break
            waiting -= 1
            via = pop(earlier, waiting)
            rate, scale = widened(sums[via], signed(sum_scales[via]))
            columns[filled], values[filled], scales[filled], sum_scales[via] = via, rate, scale, _EMPTY
            own, first, last, filled = False, bounds[2 * via + 1] + 1, bounds[2 * via + 2], filled + 1
        sum_scales[row] = _EMPTY
        bounds[2 * row + 1], bounds[2 * row + 2] = filled, filled + 1 + onward
        _store_exits(later, onward, sums, sum_scales, factors, filled)
        cost += ENTRY_COST * onward
        row += 1
    return row, cost


@inner_kernel
def _store_exits(later: Ints, count: int, sums: Floats, sum_scales: Ints, factors: Factors, at: int) -> None:
    (_, columns, values, scales), total, scale = factors, 0.0, signed(0)
    for index in range(count):
        total, scale = wide_sum(total, scale, sums[later[index]], signed(sum_scales[later[index]]))
    total, scale = widened(total, scale)
    values[at], scales[at] = total, scale
    for index in range(count):
        column, entry = later[index], at + 1 + index
        rate, rate_scale = widened(sums[column], signed(sum_scales[column]))
        values[entry], scales[entry] = widened(rate / total, rate_scale - scale)
        columns[entry], sum_scales[column] = column, _EMPTY


@lean_kernel
def _substitute(factors: Factors, mass: Floats, powers: Ints) -> bool:
    """Pass the mass on to later states, and then the time spent back to earlier ones."""
    (bounds, columns, values, scales), size, wide = factors, len(mass), False
    for move in range(2 * size):
        row = move if move < size else 2 * size - 1 - move
        pivot = bounds[2 * row + 1]
        first, last = pivot + 1, bounds[2 * row + 2]
        value, scale = widened(mass[row], powers[row])
        if move >= size:
            first, last = bounds[2 * row], pivot
            if values[pivot] == 0.0:
                value, scale = 1.0, 0
            else:
                value, scale = widened(value / values[pivot], scale - scales[pivot])
            mass[row], powers[row] = value, scale
            wide |= scale != 0
        if value > 0.0:
            for entry in range(first, last):
                column = columns[entry]
                if column < size:
                    mass[column], powers[column] = wide_sum(
                        mass[column], powers[column], value * values[entry], scale + scales[entry]
                    )
    return wide
