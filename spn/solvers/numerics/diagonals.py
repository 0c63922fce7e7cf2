"""A matrix as short diagonals, so that one vector instruction serves several arcs.

In breadth-first order a transition tends to take neighbouring states to neighbouring states, at one rate.
So within a block of `LANES` rows, the arcs of one rate and one distance are kept as a single entry, with a
bit for each row that has one. This is the blocked diagonal format (BCSD) with masks. An entry holds about
five arcs on kanban and polling, and the loop over entries spares the guess at each row's length.

A row's sum has the same terms as before, in another order, so bounds on its rounding stand. A block that
would not gain has no entries, and is read by rows. So is one with an arc inside it, where that is for a
sweep.

What is left of a large product's time goes to waiting on memory. So each entry asks early for the columns
that it would read some blocks on, and `first_alike` lets blocks share their diagonal and their rewards.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel, signed, unsigned, wrapping
from spn.jit.vectors import LANES, has_wide_vectors, load, prefetch, where_bits, zeros
from spn.solvers.numerics.matrix import Matrix, arcs_from, row_ranges
from spn.statespace.chain import Chain
from spn.statespace.packing import MIXER
from spn.support.arrays import Floats, Ints
from spn.support.threads import in_parallel

LONG_ROW = 64
"""A block with a longer row is read by rows, so that such a row can be summed with more care."""

_SLOT_BITS, _ALIKE_BITS = 10, 14
# A look at so many runs of so many blocks spares a search that would cost ten products and find nothing.
_SAMPLES, _SAMPLE, _SAMPLED_FROM = 8, 4, 200
_BLOCKS_COMPARED = 128  # their entries then give the mean to within a few percent
_AHEAD = 128  # states; on polling and kanban, 64 gained less once the chain had outgrown the cache
# An entry holds its first column, the code of its rate, and its rows, from these bits on.
_CODE, _ROWS = unsigned(32), unsigned(48)
_KEY = unsigned(2**48 - 1)


class Diagonals(NamedTuple):
    spans: Ints
    """For each whole block, where its entries begin and end. None at all in `NO_DIAGONALS`."""
    entries: Ints


NO_DIAGONALS = Diagonals(np.empty((0, 2), np.uint64), np.empty(0, np.uint64))


def diagonals_of(matrix: Matrix, *, sweeping: bool = False) -> Diagonals:
    """`NO_DIAGONALS` where few blocks would gain: rows are then read faster without blocks."""
    if not (len(matrix.codes) and has_wide_vectors()):
        return NO_DIAGONALS
    # Each range of rows has room for an entry for every other arc. Memory that is not used is not touched.
    spans = np.zeros(((len(matrix.starts) - 1) // LANES, 2), np.uint64)
    ranges, spare = row_ranges(matrix.starts), LANES * LONG_ROW
    found = Diagonals(spans, np.empty(len(matrix.codes) // 2 + spare * len(ranges), np.uint64))

    def fill(first: int, last: int, at: int) -> None:
        _gather(matrix, found, first, last, at, sweeping, np.zeros(2**_SLOT_BITS, np.uint64))

    if len(spans) >= _SAMPLED_FROM:
        for block in range(len(spans) // (2 * _SAMPLES), len(spans) - _SAMPLE, len(spans) // _SAMPLES):
            fill(LANES * block, LANES * (block + _SAMPLE), 0)
        if 8 * np.count_nonzero(spans[:, 1]) < _SAMPLES * _SAMPLE:
            return NO_DIAGONALS
        spans[:] = 0
    tasks = [(*rows, int(matrix.starts[rows[0]]) // 2 + spare * k) for k, rows in enumerate(ranges)]
    in_parallel(lambda task: fill(*task), tasks)
    return found if 4 * np.count_nonzero(spans[:, 1]) > len(spans) else NO_DIAGONALS


def entries_in_order(chain: Chain, order: Ints) -> int:
    """About how many a sample of blocks would have, with the states in this order."""
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    # Evenly spaced blocks could all lie at one phase of a product's pattern.
    bases = LANES * np.random.default_rng(0).integers(len(order) // LANES, size=_BLOCKS_COMPARED)
    rows = (bases[:, None] + np.arange(LANES)).ravel()
    sources, arcs = arcs_from(chain, order[rows])
    distances = ranks[chain.targets[arcs]] - rows[sources]
    keys = (
        chain.rates[arcs].view(unsigned) + (distances * len(bases) + sources // LANES).view(unsigned) * MIXER
    )
    return len(np.unique(keys))


def first_alike(diagonal: Floats, rewards: Floats) -> Ints:
    """For each whole block, where an early one begins that has the same entries in all of these vectors."""
    firsts = np.empty(len(diagonal) // LANES, np.uint32)
    _match(diagonal.view(np.uint64), rewards.view(np.uint64), np.zeros(2**_ALIKE_BITS, np.uint32), firsts)
    return firsts


@wrapping
@lean_kernel
def _match(diagonal: Ints, rewards: Ints, slots: Ints, firsts: Ints) -> None:
    """`slots` recalls the latest new block for each hash."""
    for block in range(unsigned(len(firsts))):
        base, mixed, difference = block * unsigned(LANES), unsigned(0), unsigned(0)
        for state in range(base, base + unsigned(LANES)):
            bits = diagonal[state]
            for row in range(len(rewards)):
                bits = bits * MIXER + rewards[row, state]
            mixed += (bits ^ bits >> _CODE) * (MIXER + (unsigned(2) << state - base))
        slot = ((mixed ^ mixed >> _CODE) * MIXER) >> unsigned(64 - _ALIKE_BITS)
        known = unsigned(slots[slot])
        for lane in range(unsigned(LANES)):
            difference |= diagonal[base + lane] ^ diagonal[known + lane]
            for row in range(len(rewards)):
                difference |= rewards[row, base + lane] ^ rewards[row, known + lane]
        firsts[block] = slots[slot] = base if difference else known


@inner_kernel
def has_entries(spans: Ints, state: int, end: int) -> bool:
    """Whether a block begins at this state, lies before `end`, and is not to be read by rows."""
    block = unsigned(state) // unsigned(LANES)
    return block < unsigned(len(spans)) and state + LANES <= end and spans[block, 0] < spans[block, 1]


@wrapping
@inner_kernel
def block_sums(
    matrix: Matrix, diagonals: Diagonals, state: int, old: Floats, new: Floats, low: int, count: int
) -> Any:
    """The products of a block's rows. Entries that begin in low:low + count read `new`, and others `old`.

    Where those are the states from this one on, the sweep is falling, and so are the entries read.
    """
    (spans, entries), block, total = diagonals, unsigned(state) // unsigned(LANES), zeros()
    first, last, falling = spans[block, 0], spans[block, 1], count and low == state
    ahead = -_AHEAD if falling else _AHEAD
    for index in range(first, last):
        entry = entries[first + last - unsigned(1) - index if falling else index]
        column, rate = unsigned(np.uint32(entry)), matrix.rates[np.uint16(entry >> _CODE)]
        read = new if column - unsigned(low) < unsigned(count) else old
        prefetch(read, signed(column) + ahead)
        prefetch(read, signed(column) + ahead + LANES // 2)
        total = total + where_bits(entry >> _ROWS, load(read, column) * rate, zeros())
    return total


@wrapping
@lean_kernel
def _gather(
    matrix: Matrix, found: Diagonals, first: int, last: int, at: int, sweeping: bool, slots: Ints
) -> None:
    """`slots` recalls the latest entry for each hash of a key. A clash only makes one entry more."""
    (starts, columns, codes, _), (spans, entries) = matrix, found
    size, used = len(starts) - 1, unsigned(at)
    for base in range(first, last - LANES + 1, LANES):
        begin, fit = used, True
        for lane in range(LANES):
            row, bit = unsigned(base + lane), unsigned(1) << (_ROWS + unsigned(lane))
            if starts[row + unsigned(1)] - starts[row] > LONG_ROW:
                fit = False
                break
            for arc in range(starts[row], starts[row + unsigned(1)]):
                column = signed(columns[arc])
                fit &= (unsigned(column - base) >= unsigned(LANES * sweeping)) & (
                    unsigned(column - lane) <= unsigned(size - LANES)
                )
                key = unsigned(column - lane) | unsigned(codes[arc]) << _CODE
                slot = (key * MIXER) >> unsigned(64 - _SLOT_BITS)
                entries[used] = key
                index = begin + min(slots[slot] - begin, used - begin)
                fresh = unsigned(entries[index] & (_KEY | bit) != key)
                index += (used - index) * fresh
                entries[index] |= bit
                slots[slot] = index
                used += unsigned(index == used)
        if fit and unsigned(2) * (used - begin) <= starts[base + LANES] - starts[base]:
            spans[base // LANES, 0], spans[base // LANES, 1] = begin, used
        else:
            used = begin
