"""Strongly connected components (SCCs; Tarjan, 1972): which states are reached, left for good, or recur.

A closed class is a bottom SCC, one that no arc leaves. Only the graph is read, so the result is exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spn.solvers.markov.work import row_slices
from spn.statespace.chain import Chain
from spn.support.arrays import Bools, Floats, Ints
from spn.support.kernels import lean_kernel, unsigned

UNREACHED = -1
STOPPED = 0

_DONE = 2**31 - 1
_STATES_PER_CALL = 1_000_000  # between two looks at Ctrl-C
_WORTH_SWEEPING = 20_000  # arcs; a search takes 20 ns for each, and sweeps a fifth of that
_STOPPING_FACTOR = 12  # times as many with a stop set, where the search also orders an acyclic chain
_LONGEST_WALK = 64  # a round number; polling needs one circuit of its stations
_MOST_SWEEPS = 40  # a safety stop, after which the search takes over


class Classes(NamedTuple):
    labels: Ints
    """STOPPED, UNREACHED, a closed class from 1 up, or a transient component below UNREACHED.
    Arcs between transient components lead to higher labels, but some may share a label."""
    closed: int
    """How many closed classes are reached without stopping."""
    stops: bool
    """Whether the stop set is reached at all."""


def classify(chain: Chain, stop: Bools) -> Classes:
    worth = len(chain.targets) / _STOPPING_FACTOR if stop.any() else len(chain.targets)
    if worth > _WORTH_SWEEPING and (found := _by_sweeps(chain, stop)):
        return found
    labels = np.empty(chain.size, np.int32)
    labels.fill(UNREACHED)
    scratch = np.zeros((5, chain.size), np.int32)
    counters = np.zeros(6, np.int64)
    while not _search(chain.starts, chain.targets, chain.initial, stop, labels, scratch, counters):
        pass
    return Classes(labels, int(counters[3]), bool(counters[5]))


def _by_sweeps(chain: Chain, stop: Bools) -> Classes | None:
    """The two common cases, a single class and a certain stop, without the scattered reads of a search."""
    reached = (chain.initial > 0).astype(np.uint8)
    if not _sweep_until_still(chain, stop, reached, onward=True):
        return None
    leads = reached * stop
    stops = bool(leads.any())
    if not stops:
        if np.count_nonzero(chain.initial) > 1:
            return None
        leads[chain.initial.argmax()] = 2
        path = np.empty(_LONGEST_WALK, np.int64)
        for rows in row_slices(chain.starts):
            _walk(chain.starts, chain.targets, chain.rates, leads, path, *rows)
    if (leads < reached).any():
        _sweep_until_still(chain, stop, leads, onward=False)
    if (leads < reached).any():
        return None
    labels = np.where(reached, np.int32(UNREACHED - 1 if stops else 1), np.int32(UNREACHED))
    labels[stop & (reached > 0)] = STOPPED
    return Classes(labels, int(not stops), stops)


def _sweep_until_still(chain: Chain, stop: Bools, marks: Ints, *, onward: bool) -> bool:
    slices = list(row_slices(chain.starts))
    for sweep in range(_MOST_SWEEPS):
        rising = onward == (sweep % 2 == 0)
        ranges = [(first, last, 1) if rising else (last - 1, first - 1, -1) for first, last in slices]
        changes = [
            _mark(chain.starts, chain.targets, stop, marks, onward, *rows)
            for rows in ranges[:: 1 if rising else -1]
        ]
        if not any(changes):
            return True
    return False


@lean_kernel
def _mark(
    starts: Ints, targets: Ints, stop: Bools, marks: Ints, onward: bool, first: int, end: int, stride: int
) -> bool:
    """Spread marks along the arcs, or against them. Mark 2 is for a state that is done with."""
    changed = False
    for state in range(first, end, stride):
        if marks[state] == onward:
            for arc in range(starts[state], starts[state] if stop[state] else starts[state + 1]):
                if onward:
                    marks[targets[arc]] |= marks[targets[arc]] == 0
                elif marks[targets[arc]]:
                    marks[state], changed = 2, True
                    break
            if onward:
                marks[state], changed = 2, True
    return changed


@lean_kernel
def _walk(starts: Ints, targets: Ints, rates: Floats, marks: Ints, path: Ints, first: int, last: int) -> None:
    """Mark the states from which the fastest arcs soon pass by a marked one. Sweeps would follow such a way
    only one turn at a time. Gives up once walks have mostly been in vain."""
    patience = 100 * len(path)
    for origin in range(first, last):
        state, length, arrived = origin, 0, marks[origin] > 0
        while not arrived and length < len(path) and patience > 0:
            path[length], length, fastest, onward = state, length + 1, 0.0, state
            for arc in range(unsigned(starts[state]), unsigned(starts[state + 1])):
                arrived |= marks[unsigned(targets[arc])] > 0
            for arc in range(starts[state], starts[state] if arrived else starts[state + 1]):
                if rates[arc] > fastest:
                    fastest, onward = rates[arc], targets[arc]
            state = onward
        for step in range(length if arrived else 0):
            marks[path[step]] = 2
        patience += 1 if arrived else -length


@lean_kernel
def _search(
    starts: Ints, targets: Ints, initial: Floats, stop: Bools, labels: Ints, scratch: Ints, counters: Ints
) -> bool:
    """Tarjan's strong components, resumable. A state's number is its height on the stack of open states."""
    low, opened, path, cursors, leaves = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    root, depth, height = counters[0], counters[1], counters[2]
    for _ in range(_STATES_PER_CALL):
        found = -1
        if depth == 0:
            while root < len(initial) and (initial[root] == 0.0 or low[root] != 0):
                root += 1
            if root == len(initial):
                return True
            found = root
        else:
            state = path[depth - 1]
            arc = starts[state] + cursors[depth - 1]
            while arc < starts[state + 1]:
                seen = low[targets[arc]]
                if seen == 0:
                    found = targets[arc]  # this arc is looked at again on the way back
                    break
                if seen == _DONE:
                    leaves[low[state] - 1] = 1
                elif seen < low[state]:
                    low[state] = seen
                arc += 1
            cursors[depth - 1] = arc - starts[state]
            if found < 0:
                depth -= 1
                base = low[state] - 1
                if opened[base] == state:
                    transient = 0
                    for member in range(base, height):
                        transient |= leaves[member]
                    counters[3 + transient] += 1
                    for member in range(base, height):
                        labels[opened[member]] = UNREACHED - counters[4] if transient else counters[3]
                        low[opened[member]] = _DONE
                    height = base
                continue
        if stop[found]:
            low[found], labels[found], counters[5] = _DONE, STOPPED, 1
        else:
            opened[height], leaves[height], low[found] = found, 0, height + 1
            path[depth], cursors[depth] = found, 0
            depth, height = depth + 1, height + 1
    counters[0], counters[1], counters[2] = root, depth, height
    return False
