"""Reading packed markings one after another, at a cost that follows what changes and not the net's size."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spn.jit.intrinsics import lowest_bit
from spn.jit.kernels import inner_kernel
from spn.statespace.firing import COUNT, END, INHIBITORS, OUTPUTS, PLACE, TRANSITION, NetArrays
from spn.statespace.packing import MASK, SHIFT, WORD, WORD_BITS, unpack
from spn.support.arrays import Index, Ints

WIDE = 100
"""With fewer places than this, unpacking them all is as quick."""

_UNUSED = np.empty(0, np.int64)


class Cursor(NamedTuple):
    """Only `seek` may change it. In a narrow net all but the first two arrays are empty."""

    layout: Ints
    marking: Ints
    words: Ints
    """The marking, packed."""
    owners: Ints
    """The place of each bit of the words."""
    obstacles: Ints
    """For each row of the net's order, how many places disable it by being empty, or by not being so."""
    hopeful: Ints
    """A bit for each row with no obstacle."""
    watch_starts: Ints
    watchers: Ints
    """For each place, the rows that need tokens in it, and the complements (~) of those that need none."""


def new_cursor(net: NetArrays, layout: Ints) -> Cursor:
    """At the marking with no tokens."""
    marking = np.zeros(len(layout), np.int64)
    if len(layout) < WIDE:
        return Cursor(layout, marking, *[_UNUSED] * 6)
    words = np.zeros(layout[-1, WORD] + 1, np.int64)
    first_bits = layout[:, WORD] * WORD_BITS + layout[:, SHIFT]
    owners = np.searchsorted(first_bits, np.arange(len(words) * WORD_BITS), side="right") - 1
    places, watchers = _watchers(net)
    obstacles = np.bincount(watchers[watchers >= 0], minlength=len(net.order) + 1)
    hopeful, clear = np.zeros(len(obstacles) // WORD_BITS + 1, np.int64), np.flatnonzero(obstacles == 0)
    np.bitwise_or.at(hopeful, clear // WORD_BITS, 1 << clear % WORD_BITS)
    watch_starts = np.searchsorted(places, np.arange(len(layout) + 1))
    return Cursor(layout, marking, words, owners, obstacles, hopeful, watch_starts, watchers)


def _watchers(net: NetArrays) -> tuple[Ints, Ints]:
    """Sorted by place. The first timed row has none, so that `competitors` always stops at it."""
    arcs, counts = np.arange(len(net.arcs)), net.arcs[:, COUNT]
    transitions = np.searchsorted(net.transitions[:, END], arcs, side="right")
    rows = np.argsort(net.order[:, TRANSITION])[transitions]
    needs = (arcs < net.transitions[transitions, INHIBITORS]) & (counts >= 1)
    forbids = ~needs & (arcs < net.transitions[transitions, OUTPUTS]) & (counts == 1)
    watched = np.flatnonzero((needs | forbids) & (rows != net.immediates))
    watched = watched[np.argsort(net.arcs[watched, PLACE])]
    return net.arcs[watched, PLACE], np.where(needs, rows, ~rows)[watched]


@inner_kernel
def seek(cursor: Cursor, packed: Ints, row: Index) -> None:
    layout, marking = cursor.layout, cursor.marking
    if not len(cursor.words):
        unpack(layout, packed, row, marking)
    for word in range(np.uint64(len(cursor.words))):
        bits = packed[np.uint64(row), word]
        changed, cursor.words[word] = bits ^ cursor.words[word], bits
        while changed:
            place = cursor.owners[np.int64(word) * WORD_BITS + lowest_bit(changed)]
            changed &= ~(layout[place, MASK] << layout[place, SHIFT])
            before, marking[place] = marking[place], (bits >> layout[place, SHIFT]) & layout[place, MASK]
            if before == 0 or marking[place] == 0:
                _tell_watchers(cursor, place, before == 0)


@inner_kernel
def _tell_watchers(cursor: Cursor, place: int, filled: bool) -> None:
    for watch in range(cursor.watch_starts[place], cursor.watch_starts[place + 1]):
        watcher = cursor.watchers[watch]
        row = max(watcher, ~watcher)
        before = cursor.obstacles[row]
        cursor.obstacles[row] += -1 if filled == (watcher >= 0) else 1
        if before == 0 or cursor.obstacles[row] == 0:
            cursor.hopeful[row >> 6] ^= 1 << (row & 63)
