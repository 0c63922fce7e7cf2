"""The kernel of the breadth-first search for reachable markings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spn.statespace.firing import END, IMMEDIATE, INPUTS, KIND, PLACE, NetArrays, competitors, put, take
from spn.statespace.packing import MASK, home, number, prefetch, store, tag_of, unpack
from spn.support.arrays import Bools, Floats, Ints
from spn.support.kernels import inner_kernel, lean_kernel

# Entries of `Findings.counts`. CULPRIT and DETAIL say why the search returned.
EXPANDED, MARKINGS, ARCS, CULPRIT, DETAIL = range(5)
DONE, PAUSED, FULL, TOO_NARROW, FAULTY = range(5)

BATCH = 64
"""Successors are looked up this many at a time, so that their cache misses overlap."""


class Findings(NamedTuple):
    counts: Ints
    layout: Ints
    packed: Ints
    table: Ints
    vanishing: Bools
    starts: Ints
    targets: Ints
    intensities: Floats
    labels: Ints
    """Empty if arcs are not to be labelled; self-loops are then left out."""
    bounds: Ints
    fires: Bools


class Scratch(NamedTuple):
    marking: Ints
    after: Ints
    stack: Floats
    found: Ints
    strengths: Floats
    successors: Ints
    tags: Ints


@inner_kernel
def _expand(net: NetArrays, into: Findings, scratch: Scratch, state: int, waiting: int) -> int:
    """Add a marking's successors to those waiting. Gives their new number, or ~ a reason to return."""
    marking, after, successors = scratch.marking, scratch.after, scratch.successors
    unpack(into.layout, into.packed, state, marking)
    for each in range(np.uint64(len(marking))):
        after[each] = marking[each]
    count = competitors(net, marking, scratch.stack, scratch.found, scratch.strengths)
    if count < 0:
        into.counts[CULPRIT], into.counts[DETAIL] = ~count, state
        return ~FAULTY
    into.vanishing[state] = count > 0 and net.transitions[scratch.found[0], KIND] == IMMEDIATE
    for choice in range(np.uint64(count)):
        t = scratch.found[choice]
        into.fires[np.uint64(t)] = True
        take(net, t, marking, after, scratch.stack)
        if not put(net, t, marking, after, scratch.stack):
            into.counts[CULPRIT], into.counts[DETAIL] = t, state
            return ~FAULTY
        for word in range(np.uint64(successors.shape[1])):
            successors[np.uint64(waiting), word] = into.packed[np.uint64(state), word]
        moved = False
        for arc in range(np.uint64(net.transitions[t, INPUTS]), np.uint64(net.transitions[t, END])):
            place = np.uint64(net.arcs[arc, PLACE])
            tokens = after[place]
            if tokens == marking[place]:
                continue
            if tokens > into.bounds[place]:
                if tokens > into.layout[place, MASK]:
                    into.counts[CULPRIT], into.counts[DETAIL] = place, tokens
                    return ~TOO_NARROW
                into.bounds[place] = tokens
            store(into.layout, successors, waiting, place, tokens)
            after[place], moved = marking[place], True
        slot = np.uint64(into.counts[ARCS] + waiting)
        if len(into.labels):
            into.labels[slot] = t
        elif not moved:
            continue
        into.intensities[slot] = scratch.strengths[choice]
        tag = scratch.tags[np.uint64(waiting)] = tag_of(successors, waiting)
        prefetch(into.table, home(into.table, tag))
        waiting += 1
    into.starts[state + 1] = into.counts[ARCS] + waiting
    return waiting


@lean_kernel
def search(net: NetArrays, into: Findings, scratch: Scratch, pause_at: int) -> int:
    """Go on until there is a reason to return. A batch is committed whole or not at all."""
    counts, room = into.counts, len(scratch.tags)
    while counts[EXPANDED] < counts[MARKINGS]:
        state, markings, arcs = counts[EXPANDED], counts[MARKINGS], counts[ARCS]
        if markings + room > len(into.packed) or arcs + room > len(into.targets):
            return FULL
        if state >= pause_at:
            return PAUSED
        waiting = 0
        while waiting < BATCH and state < markings:
            waiting = _expand(net, into, scratch, state, waiting)
            if waiting < 0:
                return ~waiting
            state += 1
        for row in range(waiting):
            target = number(into.table, into.packed, markings, scratch.successors, row, scratch.tags[row])
            into.targets[np.uint64(arcs + row)] = target
            markings += target == markings
        counts[EXPANDED], counts[MARKINGS], counts[ARCS] = state, markings, arcs + waiting
    return DONE
