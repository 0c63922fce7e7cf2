"""A search that recalls what a group of transitions did when its places last held the same tokens.

A transition touches few places, so a large chain shows it the same few local markings again and again.
Caching local transitions is known from the model checker LTSmin. A marking with any group not in the cache
is expanded by the firing rule, and the cache only copies what that did. So the graph, its order and its
errors are the same with the cache and without.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from spn.jit.intrinsics import out_of_line
from spn.jit.kernels import inner_kernel, lean_kernel, signed, unsigned, wrapping
from spn.statespace.firing import NEEDED, PRIORITY, TRANSITION, NetArrays
from spn.statespace.packing import MASK, MIXER, SHIFT, WORD
from spn.statespace.program import Program
from spn.statespace.search import ARCS, BATCH, EXPANDED, FIRINGS, Findings, Scratch, expand, kept
from spn.support.arrays import Floats, Ints

FROM_MARKINGS = 1024
"""A search that has expanded so many has shown the sizes of its places, and may be worth a cache."""

_MOST_WORDS = 2  # here a marking is always a first and a last word, which may be the same one
_SLOT_BITS = 17
_ROWS = 2**16  # of entries: 2 MB, and the slots stay under half full
_MOST_LOCAL = 4096  # markings of a group; the entries of a few such groups fill a core's cache
_USUAL = 8  # firings of a group in one marking, at most

# Columns of `groups`. A group's places are the bits of two masks. An immediate group is passed over while its
# gate, a place that all its members need, is empty. Only the lowest level that has a firing counts.
_FIRST, _LAST, _GATE_FIRST, _GATE_LAST, _GATED, _LEVEL = np.arange(6, dtype=unsigned)
_TIMED, _NO_LEVEL = 2**40, 2**41
# An entry begins with a row of its two masked words, its group and its count: twice its arcs, plus one if it
# fires at all. A row for each arc follows: what it adds to the two words, its intensity and its transition.
_ROW = 4
_OWNER, _COUNT, _TRANSITION = unsigned(2), unsigned(3), unsigned(3)
_OUTRANKED = -1  # a count: the group has no invalid value here, but its firings have not been seen


class Cache(NamedTuple):
    groups: Ints
    group_of: Ints
    """For each transition."""
    slots: Ints
    """A hash table of where entries begin, with 0 where it is empty."""
    entries: Ints
    intensities: Floats
    """The same memory, from the column of the intensities on."""
    listed: Ints
    """For each arc of a batch, its source in the upper half and its row of `entries` in the lower."""
    used: Ints
    """One number: where the next entry begins."""


def new_cache(program: Program, found: Findings) -> Cache | None:
    """For the markings still to come, judged by those so far. None where it would seldom know one."""
    net, layout, expanded = program.arrays, found.layout.tolist(), int(found.counts[EXPANDED])
    if found.packed.shape[1] > _MOST_WORDS or not len(net.order):
        return None
    values, most = (found.bounds + 1).tolist(), min(expanded // 8, _MOST_LOCAL, 2 * _ROWS // len(net.order))
    recent = found.packed[max(0, expanded - FROM_MARKINGS) : expanded].view(unsigned)

    def masks(places: Iterable[int]) -> list[int]:
        fields = [layout[place] for place in places]
        return [sum(f[MASK] << f[SHIFT] for f in fields if f[WORD] == w) for w in (0, layout[-1][WORD])]

    def is_small(places: frozenset[int]) -> bool:
        return math.prod(values[place] for place in places) <= most

    group_of = np.empty(len(net.order), np.int64)
    rows: list[list[int]] = []
    for level, members, places, gate in _groups(program, is_small):
        first, last = masks(places)
        if not is_small(places):
            local = (recent[:, 0] & unsigned(first)) * MIXER + (recent[:, -1] & unsigned(last))
            if 2 * len(np.unique(local)) > len(local):
                return None
        group_of[members] = len(rows)
        rows.append([first, last, *masks([gate] if gate >= 0 else []), gate >= 0 and level < _TIMED, level])
    entries = np.empty(_ROWS * _ROW, np.int64)
    entries[_COUNT] = _OUTRANKED  # where an empty slot leads
    return Cache(
        groups=np.array(rows, unsigned).view(np.int64),
        group_of=group_of,
        slots=np.zeros(2**_SLOT_BITS, np.uint32),
        entries=entries,
        intensities=entries.view(np.float64)[2:],
        listed=np.empty(BATCH + len(group_of) + _USUAL, unsigned),
        used=np.array([_ROW]),
    )


def _groups(
    program: Program, is_small: Callable[[frozenset[int]], bool]
) -> Iterator[tuple[int, list[int], frozenset[int], int]]:
    """Runs of neighbours, level by level: with their places, and the one that they all need or else -1."""
    net = program.arrays
    transitions, needed = net.order[:, TRANSITION].tolist(), net.order[:, NEEDED].tolist()
    priorities = net.constants[net.transitions[transitions[: net.immediates], PRIORITY]]
    levels = np.unique(-priorities, return_inverse=True)[1].tolist()
    levels += [_TIMED] * (len(transitions) - net.immediates)
    for level, rows in groupby(sorted(range(len(levels)), key=levels.__getitem__), levels.__getitem__):
        members: list[int] = []
        places, gate = frozenset[int](), -1
        for row in rows:
            own = program.places_of(transitions[row])
            if members and not (own <= places or is_small(own | places)):
                yield level, members, places, gate
                members, places = [], frozenset()
            gate = needed[row] if not members or needed[row] == gate else -1
            members, places = [*members, transitions[row]], places | own
        yield level, members, places, gate


@wrapping
@inner_kernel
def _slot_of(slots: Ints, entries: Ints, group: int, first: int, last: int) -> np.uint64:
    """Where the entry is, or else the empty slot for it."""
    mixed = (np.uint64(first + group) * MIXER + np.uint64(last)) * MIXER
    slot = ((mixed ^ (mixed >> np.uint64(32))) * MIXER) >> np.uint64(64 - _SLOT_BITS)
    while slots[slot]:
        at = slots[slot]
        if not (entries[at + _FIRST] ^ first) | (entries[at + _LAST] ^ last) | (entries[at + _OWNER] ^ group):
            break
        slot = (slot + np.uint64(1)) & np.uint64(2**_SLOT_BITS - 1)
    return slot


@lean_kernel
def _learn(net: NetArrays, into: Findings, scratch: Scratch, cache: Cache, state: int) -> bool:
    """Fire by the rule, and enter that for each group that lacks it. False if invalid, or with no room."""
    out_of_line()
    full = cache.used[0] + _ROW * (len(cache.groups) + len(cache.group_of)) >= len(cache.entries)
    if full or expand(net, into, scratch, state, 0) < 0:
        return False
    groups, entries, last_word = cache.groups, cache.entries, into.packed.shape[1] - 1
    firings = into.counts[FIRINGS]
    winning = groups[cache.group_of[scratch.found[0]], _LEVEL] if firings else _NO_LEVEL
    for group in range(len(groups)):
        outranked = groups[group, _LEVEL] > winning
        if outranked and groups[group, _LEVEL] == _TIMED:
            break
        first = into.packed[state, 0] & groups[group, _FIRST]
        last = into.packed[state, last_word] & groups[group, _LAST]
        slot, head = _slot_of(cache.slots, entries, group, first, last), unsigned(cache.used[0])
        if cache.slots[slot] and (outranked or entries[cache.slots[slot] + _COUNT] != _OUTRANKED):
            continue
        at, fires = head + unsigned(_ROW), False
        for choice in range(firings):
            t = scratch.found[choice]
            if cache.group_of[t] == group:
                entries[at + _FIRST], entries[at + _LAST] = scratch.shifts[t, 0], scratch.shifts[t, last_word]
                entries[at + _TRANSITION], cache.intensities[at] = t, scratch.strengths[choice]
                moves = (entries[at + _FIRST] | entries[at + _LAST]) != 0
                at, fires = at + unsigned(_ROW if moves or len(into.labels) else 0), True
        entries[head + _FIRST], entries[head + _LAST], entries[head + _OWNER] = first, last, group
        entries[head + _COUNT] = _OUTRANKED if outranked else 2 * (np.int64(at - head) // _ROW - 1) + fires
        cache.slots[slot], cache.used[0] = head, at
    return True


@inner_kernel
def _list_arcs(cache: Cache, into: Findings, end: np.uint64) -> tuple[np.uint64, np.uint64, bool]:
    """Of some markings before `end`. Gives the next marking, the arcs, and whether the cache lacks it."""
    groups, entries, listed, counts = cache.groups, cache.entries, cache.listed, into.counts
    state = unsigned(counts[EXPANDED])
    arcs, last_word, waiting = unsigned(counts[ARCS]), unsigned(into.packed.shape[1] - 1), unsigned(0)
    while waiting < BATCH and state < end:
        first, last, row = into.packed[state, 0], into.packed[state, last_word], waiting
        winning = _NO_LEVEL
        for group in range(unsigned(len(groups))):
            outranked = groups[group, _LEVEL] > winning
            if outranked and groups[group, _LEVEL] == _TIMED:
                break
            if groups[group, _GATED] and not (
                first & groups[group, _GATE_FIRST] | last & groups[group, _GATE_LAST]
            ):
                continue
            local = first & groups[group, _FIRST], last & groups[group, _LAST]
            at = unsigned(cache.slots[_slot_of(cache.slots, entries, signed(group), *local)])
            if at and outranked:
                continue
            count = entries[at + _COUNT]
            if count == _OUTRANKED:
                return state, waiting, True
            winning = groups[group, _LEVEL] if count else winning
            # The usual few are written whether they are there or not: a wrong guess at a branch costs more.
            at += state << unsigned(32)
            for firing in range(unsigned(_USUAL)):
                listed[row + firing] = at + unsigned(_ROW) * (firing + unsigned(1))
            for firing in range(unsigned(_USUAL), unsigned(count >> 1)):
                listed[row + firing] = at + unsigned(_ROW) * (firing + unsigned(1))
            row += unsigned(count >> 1)
        into.vanishing[state] = winning < _TIMED
        waiting, state = kept(into, state, waiting, row), state + unsigned(1)
        into.starts[state] = arcs + waiting
    return state, waiting, False


@lean_kernel
def _recall(cache: Cache, into: Findings, end: int, successors: Ints) -> bool:
    """Expand markings while their successors fit. Says whether it ended at one that the cache lacks."""
    out_of_line()
    counts, packed, entries, missed = into.counts, into.packed, cache.entries, False
    first_arc, last_word = unsigned(counts[ARCS]), unsigned(packed.shape[1] - 1)
    while not missed and counts[EXPANDED] < end:
        arcs = unsigned(counts[ARCS])
        if signed(arcs - first_arc) + len(cache.listed) > len(successors):
            break
        expanded, waiting, missed = _list_arcs(cache, into, unsigned(end))
        for row in range(waiting):
            state, at = cache.listed[row] >> unsigned(32), cache.listed[row] & unsigned(2**32 - 1)
            successors[arcs - first_arc + row, 0] = packed[state, 0] + entries[at + _FIRST]
            successors[arcs - first_arc + row, last_word] = packed[state, last_word] + entries[at + _LAST]
            into.intensities[arcs + row] = cache.intensities[at]
            if len(into.labels):
                into.labels[arcs + row] = entries[at + _TRANSITION]
        counts[EXPANDED], counts[ARCS] = expanded, arcs + waiting
    return missed


@lean_kernel
def expand_many(
    net: NetArrays, into: Findings, scratch: Scratch, cache: Cache, end: int, successors: Ints
) -> bool:
    """Markings before `end`, while their successors fit; those are left to be numbered.

    False if the cache is of no more use: it is full, or the rule has an error or a wider layout to tell of.
    """
    first_arc = into.counts[ARCS]
    while _recall(cache, into, end, successors[into.counts[ARCS] - first_arc :]):
        if not _learn(net, into, scratch, cache, into.counts[EXPANDED]):
            return False
    return True
