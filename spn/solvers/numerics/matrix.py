"""A chain's rates laid out for repeated products, which memory traffic limits."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel, wrapping
from spn.jit.vectors import LANES, prefetch
from spn.solvers.numerics.compensated import two_sum
from spn.statespace.chain import Chain
from spn.statespace.packing import MIXER
from spn.support.arrays import Bools, Floats, Ints
from spn.support.threads import in_parallel

SLICE = 2e8
"""The work after which a kernel returns to Python, so that Ctrl-C acts within a fifth of a second."""

WORTH_SHARING = 1_200_000
"""From so many arcs on, rows are shared among threads: a product then takes four wake-ups' time."""

_MOST_PAIRS = 4  # of threads; products are bound by memory traffic
_CODES = 2**16  # a net has few different rates, so an arc needs 2 bytes for its rate in place of 8
_WORTH_CODING = 1500  # arcs; a product over fewer takes microseconds either way
_MOST_LAYERS = 1000  # no choice of method turns on a greater depth
_EXACT_SHAPE = 4096  # states; a layer is then misjudged by a 4,096th of the chain at most
_AHEAD = 8  # rows, which are fetched early where they are copied in a scattered order
_NO_CODES = np.empty(0, np.uint16)
_EVERYWHERE = np.empty(0)

Arcs = tuple[Ints, Ints, Floats]
"""A chain's starts, targets and rates, as a kernel takes them."""


class Matrix(NamedTuple):
    """Sparse rows. Indices are unsigned."""

    starts: Ints
    columns: Ints
    codes: Ints
    """For each entry its place in `rates`; empty where `rates` has one for each entry."""
    rates: Floats


@inner_kernel
def rate_at(matrix: Matrix, entry: int) -> float:
    return matrix.rates[matrix.codes[entry]] if len(matrix.codes) else matrix.rates[entry]


def arcs_of(chain: Chain) -> Arcs:
    return chain.starts, chain.targets, chain.rates


class Matrices:
    """A chain's rates by source and by target, each made when first needed."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain

    @cached_property
    def by_source(self) -> Matrix:
        return _coded(self.chain)

    @cached_property
    def by_target(self) -> Matrix:
        return _transposed(self.__dict__.get("by_source") or _coded(self.chain))


def row_slices(starts: Ints) -> Iterator[tuple[int, int]]:
    """Ranges of rows that a kernel gets through between two looks at Ctrl-C."""
    return pairwise(_cuts(starts, 1 + int(starts[-1]) // 10_000_000))


def row_ranges(starts: Ints, most_pairs: int = _MOST_PAIRS) -> list[tuple[int, int]]:
    """Ranges of rows to share among threads. They depend on the matrix alone, and so do the results."""
    pairs = min(int(starts[-1]) // WORTH_SHARING, most_pairs)
    return list(pairwise(_cuts(starts, max(1, 2 * pairs))))


def _cuts(starts: Ints, count: int) -> list[int]:
    shares = [starts.dtype.type(int(starts[-1]) * k // count) for k in range(1, count)]
    blocks = (int(starts.searchsorted(share)) // LANES for share in shares)
    return sorted({0, *(LANES * block for block in blocks), len(starts) - 1})


def _coded(chain: Chain) -> Matrix:
    starts, columns = chain.starts.view(np.uint64), chain.targets.view(np.uint32)
    if len(columns) >= _WORTH_CODING:
        codes, rates = np.empty(len(columns), np.uint16), np.zeros(_CODES // 2)
        slots = np.zeros(_CODES, np.uint16)
        if count := _encode(chain.rates.view(np.uint64), codes, slots, rates.view(np.uint64)):
            return Matrix(starts, columns, codes, rates[:count])
    return Matrix(starts, columns, _NO_CODES, chain.rates)


def _transposed(matrix: Matrix) -> Matrix:
    cursors = np.zeros(len(matrix.starts) + 1, np.uint64)
    _count_columns(matrix.columns, cursors)
    rates = matrix.rates if len(matrix.codes) else np.empty_like(matrix.rates)
    new = Matrix(cursors[:-1], np.empty_like(matrix.columns), np.empty_like(matrix.codes), rates)
    for rows in row_slices(matrix.starts):
        _scatter(matrix, new, cursors, *rows)
    return new


def outflow(chain: Chain, weights: Floats | Bools = _EVERYWHERE) -> Floats:
    """Each state's total rate, every arc weighted by its target, to within two roundings."""
    totals = np.empty(chain.size)
    arrays = (arcs_of(chain), np.asarray(weights, np.float64), totals)
    if len(chain.targets) < WORTH_SHARING:
        _sum_rows(*arrays, 0, chain.size)
    else:
        in_parallel(lambda rows: _sum_rows(*arrays, *rows), row_ranges(chain.starts))
    return totals


class Shape(NamedTuple):
    """Of a chain in breadth-first order, whose layers are the states at each distance from the first."""

    width: int
    """The most states that lie one jump beyond a leading set: about the widest layer."""
    depth: int
    """The number of layers, or a thousand if there are more."""


def search_shape(chain: Chain) -> Shape:
    stride = min(1 + chain.size // _EXACT_SHAPE, 32)  # a large chain is looked at in runs of states
    starts = np.append(chain.starts[:-1:stride], chain.starts[-1])
    moving = np.flatnonzero(np.diff(starts))
    if not len(moving):
        return Shape(0, 1)
    reach = np.arange(len(starts) - 1)
    reach[moving] = np.maximum(moving, np.maximum.reduceat(chain.targets, starts[moving]) // stride)
    width = stride * int((reach[moving] - moving).max())
    np.maximum.accumulate(reach, out=reach)
    last, depth = 0, 1
    while last < len(reach) - 1 and depth < _MOST_LAYERS:
        last, depth = max(last + 1, reach[last]), depth + 1
    return Shape(width, depth)


def from_sparse(rates: Any) -> Chain:
    """The chain of a CSR array with an empty diagonal. It may start in any state."""
    return Chain(
        rates.indptr.astype(np.int64), rates.indices.astype(np.int32), rates.data, np.ones(rates.shape[0])
    )


def arcs_from(chain: Chain, states: Ints) -> tuple[Ints, Ints]:
    """The positions of their sources among these states, and the arcs."""
    firsts = chain.starts[states]
    counts = chain.starts[states + 1] - firsts
    sources = np.repeat(np.arange(len(states)), counts)
    return sources, (firsts + counts - counts.cumsum())[sources] + np.arange(len(sources))


def restricted(chain: Chain, states: Ints, entering: Floats | None = None) -> Chain:
    """The chain on some of its states.

    With `entering`, a new state 0 takes every arc that leaves them, and leads to each at the rate given.
    """
    extra = int(entering is not None)
    numbers = np.zeros(chain.size, np.int32)
    numbers[states] = np.arange(extra, len(states) + extra, dtype=np.int32)
    entries = np.flatnonzero(entering) if entering is not None else np.empty(0, np.int64)
    starts = np.zeros(len(states) + extra + 1, np.int64)
    starts[extra:] = len(entries)
    starts[extra + 1 :] += np.cumsum(chain.starts[states + 1] - chain.starts[states])
    targets, rates = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    if entering is not None:
        targets[: len(entries)], rates[: len(entries)] = entries + 1, entering[entries]
    for first, last in row_slices(starts[extra:]):
        at = starts[extra + first]
        _copy_rows(arcs_of(chain), states[first:last], numbers, targets[at:], rates[at:])
    return Chain(starts, targets, rates, np.zeros(len(states) + extra))


@lean_kernel
def _copy_rows(arcs: Arcs, states: Ints, numbers: Ints, new_targets: Ints, new_rates: Floats) -> None:
    (starts, targets, rates), at = arcs, 0
    for index in range(len(states)):
        if index + 2 * _AHEAD < len(states):
            prefetch(starts, states[index + 2 * _AHEAD])
            prefetch(targets, starts[states[index + _AHEAD]])
            prefetch(rates, starts[states[index + _AHEAD]])
        for arc in range(starts[states[index]], starts[states[index] + 1]):
            new_targets[at], new_rates[at] = numbers[targets[arc]], rates[arc]
            at += 1


@wrapping
@lean_kernel
def _encode(bits: Ints, codes: Ints, slots: Ints, known: Ints) -> int:
    """Numbers the rates from 1, by a hash table. Gives the next number, or 0 if they are too many."""
    count = 1
    for entry in range(len(bits)):
        key = bits[entry]
        slot = np.uint16((key * MIXER) >> np.uint64(48))
        while known[slots[slot]] != key:
            if slots[slot]:
                slot = np.uint16(slot + 1)
            elif count == len(known):
                return 0
            else:
                slots[slot], known[count], count = count, key, count + 1
        codes[entry] = slots[slot]
    return count


@lean_kernel
def _count_columns(columns: Ints, cursors: Ints) -> None:
    """Leaves the start of column j in cursors[j + 1], so that filling it leaves the start of the next."""
    for entry in range(len(columns)):
        cursors[columns[entry] + 2] += np.uint64(1)
    for column in range(2, len(cursors)):
        cursors[column] += cursors[column - 1]


@lean_kernel
def _scatter(matrix: Matrix, new: Matrix, cursors: Ints, first: int, last: int) -> None:
    starts, columns, codes, rates = matrix
    for row in range(first, last):
        for entry in range(starts[row], starts[row + 1]):
            place = cursors[columns[entry] + 1]
            cursors[columns[entry] + 1] = place + np.uint64(1)
            new.columns[place] = row
            if len(codes):
                new.codes[place] = codes[entry]
            else:
                new.rates[place] = rates[entry]


@lean_kernel
def _sum_rows(arcs: Arcs, weights: Floats, totals: Floats, first: int, last: int) -> None:
    starts, targets, rates = arcs
    for state in range(first, last):
        total = lost = 0.0
        for arc in range(starts[state], starts[state + 1]):
            total, error = two_sum(total, rates[arc] * (weights[targets[arc]] if len(weights) else 1.0))
            lost += error
        totals[state] = total + lost
