"""Markings packed into machine words, and the hash table that numbers them.

A layout has a row for each place. A slot of the table holds the top 32 bits of a marking's hash
above its number plus one, and 0 when it is empty.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spn.jit.intrinsics import SCANNED, least_xor, lowest_bit
from spn.jit.kernels import inner_kernel, lean_kernel, wrapping
from spn.jit.vectors import prefetch
from spn.support.arrays import Index, Ints

WORD, SHIFT, MASK = range(3)
WORD_BITS = 64

MIXER = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_LOW = np.uint64(0xFFFFFFFF)
_NEAR = SCANNED  # slots from its home hold nine markings in ten, or more


def layout_for(widths: Sequence[int]) -> tuple[Ints, int]:
    """The layout that gives each place so many bits, and its number of words."""
    rows, word, used = [], 0, 0
    for width in widths:
        if used + width > WORD_BITS:
            word, used = word + 1, 0
        rows.append((word, used, (1 << width) - 1))
        used += width
    return np.array(rows, np.int64).reshape(len(rows), 3), word + 1


@inner_kernel
def tokens_in(layout: Ints, packed: Ints, row: Index, place: Index) -> int:
    word = packed[np.uint64(row), np.uint64(layout[place, WORD])]
    return (word >> layout[place, SHIFT]) & layout[place, MASK]


@inner_kernel
def unpack(layout: Ints, packed: Ints, row: Index, marking: Ints) -> None:
    for place in range(np.uint64(len(layout))):
        marking[place] = tokens_in(layout, packed, row, place)


@inner_kernel
def store(layout: Ints, packed: Ints, row: Index, place: Index, tokens: int) -> None:
    at, word, shift = np.uint64(row), np.uint64(layout[place, WORD]), layout[place, SHIFT]
    packed[at, word] = (packed[at, word] & ~(layout[place, MASK] << shift)) | (tokens << shift)


def unpacked(layout: Ints, packed: Ints) -> Ints:
    return (packed[:, layout[:, WORD]] >> layout[:, SHIFT]) & layout[:, MASK]


def table_size(rows: int) -> int:
    """A power of two that stays at most two thirds full."""
    return 1 << (rows + rows // 2).bit_length()


@wrapping
@inner_kernel
def tag_of(packed: Ints, row: Index) -> np.uint64:
    mixed = np.uint64(0)
    for word in range(np.uint64(packed.shape[1])):
        mixed = (mixed ^ np.uint64(packed[np.uint64(row), word])) * MIXER
        mixed ^= mixed >> _HALF
    return (mixed * MIXER) >> _HALF


@inner_kernel
def home(table: Ints, tag: np.uint64) -> np.uint64:
    return (tag * np.uint64(len(table))) >> _HALF


@inner_kernel
def number(table: Ints, packed: Ints, count: int, candidates: Ints, row: Index, tag: np.uint64) -> int:
    """The number of a row of `candidates`. A new one is added to `packed`, and its number is `count`."""
    slot, wrap, at = home(table, tag), np.uint64(len(table) - 1), np.uint64(row)
    while table[slot]:
        if table[slot] >> _HALF == tag:
            known = (table[slot] & _LOW) - np.uint64(1)
            difference = 0
            for word in range(np.uint64(packed.shape[1])):
                difference |= packed[known, word] ^ candidates[at, word]
            if not difference:
                return int(np.int64(known))
        slot = (slot + np.uint64(1)) & wrap
    table[slot] = (tag << _HALF) | np.uint64(count + 1)
    for word in range(np.uint64(packed.shape[1])):
        packed[np.uint64(count), word] = candidates[at, word]
    return count


@lean_kernel
def number_all(table: Ints, packed: Ints, count: int, candidates: Ints, into: Ints, scratch: Ints) -> int:
    """`number` for each candidate, of one word or two; gives the new count. `scratch` has three rows.

    Most are known, and lie close to their home. Those are found first, with no branch to guess wrong.
    """
    words, size, last = packed.shape[1], scratch.shape[1], np.uint64(len(table) - _NEAR)
    if words < 1 or words > 2 or words != candidates.shape[1]:  # so that loops over words are unrolled
        return -1
    rest = scratch[2]
    for turn in range((len(into) + size - 1) // size + 1):
        # The slots of one run are asked for while the run before it is looked up.
        first, tags = np.uint64(turn * size), scratch[turn & 1]
        for row in range(first, np.uint64(min((turn + 1) * size, len(into)))):
            tags[row - first] = tag = tag_of(candidates, row)
            prefetch(table, home(table, tag))
            prefetch(table, home(table, tag) + np.uint64(_NEAR - 1))
        first, end = np.uint64(max(0, turn - 1) * size), np.uint64(min(turn * size, len(into)))
        tags, left = scratch[~turn & 1], np.uint64(0)
        for row in range(first, end):
            known = least_xor(table, min(home(table, tags[row - first]), last), tags[row - first] << _HALF)
            into[row] = known if known < _LOW else np.uint64(0)
        for row in range(first, end):
            difference = 0
            for word in range(np.uint64(words)):
                difference |= packed[np.uint32(into[row]), word] ^ candidates[row, word]
            rest[left] = row
            left += np.uint64(difference != 0)
        for index in range(left):
            at = rest[index]
            into[at] = found = number(table, packed, count, candidates, at, tags[at - first])
            count += found == count
    return count


@lean_kernel
def move_slots(old: Ints, table: Ints) -> None:
    """Fill a larger, empty table, and spoil the old. Slots are nearly in order of their tags in both."""
    wrap, count = np.uint64(len(table) - 1), np.uint64(0)
    for index in range(np.uint64(len(old))):  # packed first, with no branch to guess wrong
        old[count] = entry = old[index]
        count += np.uint64(entry != 0)
    for index in range(count):
        slot = home(table, old[index] >> _HALF)
        while table[slot]:
            slot = (slot + np.uint64(1)) & wrap
        table[slot] = old[index]


@lean_kernel
def repack(
    old_layout: Ints, old: Ints, count: int, layout: Ints, packed: Ints, table: Ints, marking: Ints
) -> None:
    """Copy markings into another layout, and enter them in an empty table."""
    for row in range(count):
        unpack(old_layout, old, row, marking)
        for place in range(np.uint64(len(layout))):
            store(layout, packed, row, place, marking[place])
        number(table, packed, row, packed, row, tag_of(packed, row))


@inner_kernel
def next_bit(bits: Ints, position: int) -> int:
    """The first position, from this one on, whose bit is set; there must be one."""
    word = position >> 6
    rest = bits[word] & (-1 << (position & 63))
    while not rest:
        word += 1
        rest = bits[word]
    return word * WORD_BITS + lowest_bit(rest)
