"""A matrix as short diagonals, so that one vector instruction serves several arcs.

In breadth-first order a transition tends to take neighbouring states to neighbouring states. So within a
block of `LANES` rows, the arcs of one distance are kept as a single entry: a first column, a bit for each
row that has such an arc, and a pattern of their rates. This is the blocked diagonal format (BCSD) with masks.
Each pattern is kept once, and the first rate fills its gaps, so most nets have few, which stay in the cache.
An entry holds 3 to 15 arcs on the nets of the benchmark, and spares the guess at each row's length.

A row's sum has the same terms as before, in another order, so bounds on its rounding stand. A block that
would not gain has no entries, and is read by rows. So is one with an arc inside it, where that is for a
sweep.

What is left of a large product's time goes to waiting on memory. So each entry asks early for the columns
that it would read some blocks on, and `first_alike` lets blocks share their diagonal and their rewards.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from spn.jit.intrinsics import lowest_bit
from spn.jit.kernels import inner_kernel, lean_kernel, signed, unsigned, wrapping
from spn.jit.vectors import (
    LANES,
    aligned_zeros,
    at_least,
    has_wide_vectors,
    load,
    prefetch,
    store,
    sum_of,
    where_bits,
    zeros,
)
from spn.solvers.numerics.matrix import Matrix, arcs_from, rate_at, row_ranges
from spn.statespace.chain import Chain
from spn.statespace.packing import MIXER
from spn.support.arrays import Floats, Ints
from spn.support.threads import in_parallel

LONG_ROW = 64
"""A block with a longer row is read by rows, so that such a row can be summed with more care."""

_SLOT_BITS, _ALIKE_BITS, _PATTERN_BITS = 10, 14, 16
_WORTH_FINDING = 1500  # arcs; a product over fewer takes microseconds either way
_ENTRY_COST, _UNEVEN_COST = 2.0, 2.5  # in arcs of a row; unequal rates add a pattern that may be far away
_FREE_PATTERNS, _ARCS_PER_PATTERN = 2**16, 12  # 8 MB, and beyond that 11 bytes for each arc at most
_SPARE = LANES * LONG_ROW  # the most entries of a block
_LANE_WEIGHTS = np.sqrt(np.arange(LANES) + np.pi)  # make one number of a pattern, to hash
# A look at so many runs of so many blocks spares a search that would cost ten products and find nothing.
_SAMPLES, _SAMPLE, _SAMPLED_FROM = 8, 4, 200
_BLOCKS_COMPARED = 128  # their entries then give the mean to within a few percent
_AHEAD = 128  # states; on polling and kanban, 64 gained less once the chain had outgrown the cache
_ALL = unsigned(2**LANES - 1)
_HALF = unsigned(32)  # an entry has its first column in its lower half, and its pattern in the upper


class Diagonals(NamedTuple):
    spans: Ints
    """For each whole block, where its entries begin and end, and whether each has one rate. Empty in
    `NO_DIAGONALS`."""
    entries: Ints
    masks: Ints
    patterns: Floats


NO_DIAGONALS = Diagonals(
    np.empty((0, 3), np.uint64), np.empty(0, np.uint64), np.empty(0, np.uint16), np.empty(0)
)


def diagonals_of(matrix: Matrix, *, sweeping: bool = False) -> Diagonals:
    """`NO_DIAGONALS` where few blocks would gain: rows are then read faster without blocks."""
    if (arcs := len(matrix.columns)) < _WORTH_FINDING or not has_wide_vectors():
        return NO_DIAGONALS
    # Each range of rows has room for an entry for every other arc. Memory that is not used is not touched.
    spans, ranges = np.zeros(((len(matrix.starts) - 1) // LANES, 3), np.uint64), row_ranges(matrix.starts)
    room = min(arcs // 2, _FREE_PATTERNS + arcs // _ARCS_PER_PATTERN) // len(ranges) + 1
    entries = np.empty(arcs // 2 + _SPARE * len(ranges), np.uint64)
    found = Diagonals(
        spans, entries, np.empty(len(entries), np.uint16), aligned_zeros(1, LANES * room * len(ranges))[0]
    )

    def fill(runs: list[tuple[int, int]], k: int) -> None:
        slots = np.zeros(2**_SLOT_BITS, np.uint64), np.full(2**_PATTERN_BITS, k * room, np.uint32)
        scratch = *slots, np.zeros(LANES * _SPARE), _LANE_WEIGHTS
        for first, last in runs:
            at = int(matrix.starts[ranges[k][0]]) // 2 + _SPARE * k
            _gather(matrix, found, (first, last), at, (k * room, (k + 1) * room), sweeping, scratch)

    if len(spans) >= _SAMPLED_FROM:
        blocks = range(len(spans) // (2 * _SAMPLES), len(spans) - _SAMPLE, len(spans) // _SAMPLES)
        fill([(LANES * block, LANES * (block + _SAMPLE)) for block in blocks], 0)
        if 2 * np.count_nonzero(spans[:, 1]) < _SAMPLES * _SAMPLE:
            return NO_DIAGONALS
        spans[:] = 0
    in_parallel(lambda k: fill([ranges[k]], k), range(len(ranges)))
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
    return len(np.unique(distances * len(bases) + sources // LANES))


def first_alike(*vectors: Floats) -> Ints:
    """For each vector and each whole block, where an early block begins that has the same entries."""
    firsts = np.empty((len(vectors), len(vectors[0]) // LANES), np.uint32)
    for vector, row in zip(vectors, firsts, strict=True):
        _match(vector.view(np.uint64), np.zeros(2**_ALIKE_BITS, np.uint32), row)
    return firsts


@wrapping
@lean_kernel
def _match(bits: Ints, slots: Ints, firsts: Ints) -> None:
    """`slots` recalls the latest new block for each hash."""
    for block in range(unsigned(len(firsts))):
        base, mixed, difference = block * unsigned(LANES), unsigned(0), unsigned(0)
        for state in range(base, base + unsigned(LANES)):
            mixed += (bits[state] ^ bits[state] >> _HALF) * (MIXER + (unsigned(2) << state - base))
        slot = ((mixed ^ mixed >> _HALF) * MIXER) >> unsigned(64 - _ALIKE_BITS)
        known = unsigned(slots[slot])
        for lane in range(unsigned(LANES)):
            difference |= bits[base + lane] ^ bits[known + lane]
        firsts[block] = slots[slot] = base if difference else known


@inner_kernel
def has_entries(spans: Ints, state: int, end: int) -> bool:
    """Whether a block begins at this state, lies before `end`, and is not to be read by rows."""
    block = unsigned(state) // unsigned(LANES)
    return block < unsigned(len(spans)) and state + LANES <= end and spans[block, 0] < spans[block, 1]


@wrapping
@inner_kernel
def block_sums(diagonals: Diagonals, state: int, old: Floats, new: Floats, low: int, count: int) -> Any:
    """The products of a block's rows. Entries that begin in low:low + count read `new`, and others `old`.

    Where those are the states from this one on, the sweep is falling, and so are the entries read.
    """
    (spans, entries, masks, patterns), block, total = diagonals, unsigned(state) // unsigned(LANES), zeros()
    first, last, falling = spans[block, 0], spans[block, 1], count and low == state
    ahead, even = -_AHEAD if falling else _AHEAD, spans[block, 2]
    for index in range(first, last):
        at = first + last - unsigned(1) - index if falling else index
        column, pattern = unsigned(np.uint32(entries[at])), (entries[at] >> _HALF) * unsigned(LANES)
        read = new if column - unsigned(low) < unsigned(count) else old
        prefetch(read, signed(column) + ahead)
        prefetch(read, signed(column) + ahead + LANES // 2)
        flows = load(read, column)
        flows = flows * patterns[pattern] if even else flows * load(patterns, pattern)
        total = total + where_bits(masks[at], flows, zeros())
    return total


@inner_kernel
def _same(these: Any, those: Any) -> bool:
    gap = these + those * -1.0
    return at_least(gap, 0.0) & at_least(gap * -1.0, 0.0) == _ALL


@wrapping
@lean_kernel
def _gather(
    matrix: Matrix, found: Diagonals, rows: Any, at: int, room: Any, sweeping: bool, scratch: Any
) -> None:
    """Two tables recall the latest entry or pattern for each hash. A clash only makes one more of it."""
    (spans, entries, masks, patterns), (slots, known, drafts, weights) = found, scratch
    starts, size, used, kept = matrix.starts, len(matrix.starts) - 1, unsigned(at), unsigned(room[0])
    for base in range(rows[0], rows[1] - LANES + 1, LANES):
        begin, fit = used, True
        for lane in range(LANES):
            row = unsigned(base + lane)
            if starts[row + unsigned(1)] - starts[row] > LONG_ROW:
                fit = False
                break
            for arc in range(starts[row], starts[row + unsigned(1)]):
                column = signed(matrix.columns[arc])
                entries[used] = key = unsigned(column - lane)
                fit &= (unsigned(column - base) >= unsigned(LANES * sweeping)) & (
                    key <= unsigned(size - LANES)
                )
                slot = (key * MIXER) >> unsigned(64 - _SLOT_BITS)
                index = begin + min(slots[slot] - begin, used - begin)
                index += (used - index) * unsigned(entries[index] != key)
                drafts[(index - begin) * unsigned(LANES) + unsigned(lane)] += rate_at(matrix, arc)
                slots[slot] = index
                used += unsigned(index == used)
        spare = signed(starts[base + LANES] - starts[base]) - _ENTRY_COST * (used - begin)
        before = spare
        for index in range(begin, used):
            row = (index - begin) * unsigned(LANES)
            draft = load(drafts, row)
            store(drafts, row, zeros())
            if not fit or spare < 0:
                continue
            masks[index] = mask = at_least(draft * -1.0, 0.0) ^ _ALL
            even = zeros() + sum_of(
                where_bits(unsigned(1) << unsigned(lowest_bit(signed(mask))), draft, zeros())
            )
            draft = where_bits(mask, draft, even)
            spare -= 0.0 if _same(draft, even) else _UNEVEN_COST
            bits = np.float64(sum_of(draft * load(weights, 0))).view(unsigned)
            slot = (bits * MIXER) >> unsigned(64 - _PATTERN_BITS)
            pattern = unsigned(known[slot])
            if pattern >= kept or not _same(draft, load(patterns, pattern * unsigned(LANES))):
                if kept == unsigned(room[1]):
                    fit = False
                    continue
                store(patterns, kept * unsigned(LANES), draft)
                known[slot], pattern, kept = kept, kept, kept + unsigned(1)
            entries[index] |= pattern << _HALF
        if fit and spare >= 0:
            spans[base // LANES, 0], spans[base // LANES, 1] = begin, used
            spans[base // LANES, 2] = spare == before
        else:
            used = begin
