"""The kernel of the breadth-first search for reachable markings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel, signed, unsigned, wrapping
from spn.jit.vectors import prefetch
from spn.statespace.cursor import Cursor, seek
from spn.statespace.firing import (
    COUNT,
    END,
    IMMEDIATE,
    INPUTS,
    KIND,
    OUTPUTS,
    PLACE,
    UPDATES,
    NetArrays,
    competitors,
    copy_changes,
    put,
    take,
    value,
)
from spn.statespace.packing import MASK, home, number, store, tag_of
from spn.support.arrays import Bools, Floats, Index, Ints

# Entries of `Findings.counts`. CULPRIT and DETAIL say why the search returned. The last marking expanded
# had FIRINGS competitors. So many arcs were LEFT_OUT of markings at which the search halted.
EXPANDED, MARKINGS, ARCS, CULPRIT, DETAIL, FIRINGS, LEFT_OUT = range(7)
DONE, PAUSED, FULL, TOO_NARROW, INVALID = range(5)
VARIES, STAYS, MOVES = range(3)

BATCH = 128
"""Successors are looked up this many at a time, so that their cache misses overlap."""


class Findings(NamedTuple):
    counts: Ints
    layout: Ints
    packed: Ints
    table: Ints
    vanishing: Bools
    halts: Bools
    """These markings get no arcs, unless they are vanishing."""
    starts: Ints
    targets: Ints
    intensities: Floats
    labels: Ints
    """Empty if arcs are not to be labelled; self-loops are then left out."""
    bounds: Ints
    fires: Bools


class Scratch(NamedTuple):
    cursor: Cursor
    after: Ints
    stack: Floats
    found: Ints
    strengths: Floats
    successors: Ints
    tags: Ints
    repeats: Ints
    """For each transition: STAYS or MOVES once it is known to do the same every time, else VARIES."""
    shifts: Ints
    """What a transition that always does the same adds to the packed words."""
    gains: Ints
    """For each of its output arcs, what it adds to that place."""


@wrapping
@inner_kernel
def _repeat(net: NetArrays, into: Findings, scratch: Scratch, t: Index, state: int, row: int) -> bool:
    """Fire as the last time, unless a place would hold more tokens than it ever has."""
    if scratch.repeats[t] < STAYS:
        return False
    for arc in range(np.uint64(net.transitions[t, OUTPUTS]), np.uint64(net.transitions[t, END])):
        place = np.uint64(net.arcs[arc, PLACE])
        if scratch.cursor.marking[place] + scratch.gains[arc] > into.bounds[place]:
            return False
    for word in range(np.uint64(into.packed.shape[1])):
        scratch.successors[np.uint64(row), word] = (
            into.packed[np.uint64(state), word] + scratch.shifts[t, word]
        )
    return True


@wrapping
@inner_kernel
def _fire(net: NetArrays, into: Findings, scratch: Scratch, t: int, state: int, row: int) -> int:
    """Fire by the rule, and remember the effect. Gives STAYS, MOVES, or ~ a reason to return."""
    marking, after, successors = scratch.cursor.marking, scratch.after, scratch.successors
    into.fires[t] = True
    copy_changes(net, t, marking, after)
    updates = net.transitions[t, UPDATES] < net.transitions[t, END]
    for each in range(len(marking) if updates else 0):  # an update may read any place
        after[each] = marking[each]
    take(net, t, marking, after, scratch.stack)
    if not put(net, t, marking, after, scratch.stack):
        into.counts[CULPRIT], into.counts[DETAIL] = t, state
        return ~INVALID
    for word in range(successors.shape[1]):
        successors[row, word] = into.packed[state, word]
    effect, constant = STAYS, not updates
    for arc in range(net.transitions[t, INPUTS], net.transitions[t, END]):
        place = np.uint64(net.arcs[arc, PLACE])
        tokens = after[place]
        if tokens > into.layout[place, MASK]:
            into.counts[CULPRIT], into.counts[DETAIL] = place, tokens
            return ~TOO_NARROW
        into.bounds[place] = max(into.bounds[place], tokens)
        store(into.layout, successors, row, place, tokens)
        scratch.gains[arc] = tokens - marking[place]
        effect = MOVES if tokens != marking[place] else effect
        constant &= net.arcs[arc, COUNT] >= 0
    for word in range(successors.shape[1]):
        scratch.shifts[t, word] = successors[row, word] - into.packed[state, word]
    scratch.repeats[t] = effect if constant else VARIES
    return effect


@inner_kernel
def expand(net: NetArrays, into: Findings, scratch: Scratch, state: int, waiting: int) -> int:
    """Add a marking's successors to those waiting. Gives their new number, or ~ a reason to return."""
    cursor = scratch.cursor
    seek(cursor, into.packed, state)
    count = competitors(net, cursor.marking, scratch.stack, scratch.found, scratch.strengths, cursor.hopeful)
    if count < 0:
        into.counts[CULPRIT], into.counts[DETAIL] = ~count, state
        return ~INVALID
    into.vanishing[state] = count > 0 and net.transitions[scratch.found[0], KIND] == IMMEDIATE
    arcs, into.counts[FIRINGS] = into.counts[ARCS], count
    for choice in range(np.uint64(count)):
        t = scratch.found[choice]
        if _repeat(net, into, scratch, np.uint64(t), state, waiting):
            effect = scratch.repeats[np.uint64(t)]
        else:
            effect = _fire(net, into, scratch, t, state, waiting)
            if effect < 0:
                return effect
        slot = np.uint64(arcs + waiting)
        if len(into.labels):
            into.labels[slot] = t
        elif effect == STAYS:
            continue
        into.intensities[slot] = scratch.strengths[choice]
        tag = scratch.tags[np.uint64(waiting)] = tag_of(scratch.successors, waiting)
        prefetch(into.table, home(into.table, tag))
        waiting += 1
    return waiting


@inner_kernel
def kept(into: Findings, state: np.uint64, before: np.uint64, after: np.uint64) -> np.uint64:
    """The successors that wait, of which those from `before` on are this marking's."""
    if not into.halts[state] or into.vanishing[state]:
        return after
    into.counts[LEFT_OUT] += signed(after - before)
    return before


@inner_kernel
def _all_hold(net: NetArrays, into: Findings, scratch: Scratch, state: int, conditions: Ints) -> bool:
    seek(scratch.cursor, into.packed, state)
    holds = True
    for each in range(len(conditions)):
        holds &= abs(value(net, conditions[each], scratch.cursor.marking, scratch.stack)) > 0
    return holds


@lean_kernel
def search(net: NetArrays, into: Findings, scratch: Scratch, pause_at: int, conditions: Ints) -> int:
    """Go on until there is a reason to return. A batch is committed whole or not at all.

    It halts at the markings in which all the `conditions` hold, if there are any.
    """
    counts, room = into.counts, len(scratch.tags)
    while counts[EXPANDED] < counts[MARKINGS]:
        state, markings, arcs = counts[EXPANDED], counts[MARKINGS], counts[ARCS]
        if markings + room > len(into.packed) or arcs + room > len(into.targets):
            return FULL
        if state >= pause_at:
            return PAUSED
        waiting = 0
        while waiting < BATCH and state < min(markings, pause_at):
            if len(conditions) and not into.halts[state]:
                into.halts[state] = _all_hold(net, into, scratch, state, conditions)
            if into.halts[state] and counts[LEFT_OUT] and not net.immediates:  # firing would tell nothing
                into.vanishing[state], into.starts[state + 1], state = False, arcs + waiting, state + 1
                continue
            more = expand(net, into, scratch, state, waiting)
            if more < 0:
                return ~more
            waiting = signed(kept(into, unsigned(state), unsigned(waiting), unsigned(more)))
            into.starts[state + 1], state = arcs + waiting, state + 1
        for row in range(waiting):
            target = number(into.table, into.packed, markings, scratch.successors, row, scratch.tags[row])
            into.targets[np.uint64(arcs + row)] = target
            markings += target == markings
        counts[EXPANDED], counts[MARKINGS], counts[ARCS] = state, markings, arcs + waiting
    return DONE
