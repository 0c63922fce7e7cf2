"""Strongly connected components (SCCs; Tarjan, 1972): which states are reached, left for good, or recur.

A closed class is a bottom SCC, one that no arc leaves. Only the graph is read, so the result is exact.

Most chains are a single class, or are sure to stop. A few sweeps show that, by an argument of ours: if each
state that is reached leads to the goal or to a state with a lower number, then by induction all lead to the
goal. The goal is the stop set, or else the initial state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spn.jit.kernels import lean_kernel, unsigned
from spn.solvers.numerics.matrix import row_slices
from spn.statespace.chain import Chain
from spn.support.arrays import Bools, Floats, Ints

UNREACHED = -1
STOPPED = 0

_DONE = 2**31 - 1
_STATES_PER_CALL = 1_000_000  # between two looks at Ctrl-C
_WORTH_SWEEPING = 20_000  # arcs; a search takes 20 ns for each, and sweeps a fifth of that
_STOPPING_FACTOR = 12  # times as many with a stop set, where the search also orders an acyclic chain
_MOST_SWEEPS = 12  # so many cost what the search does, which then takes over
_GOAL = -1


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
    """The two common cases, without the scattered reads of a search."""
    marks, slices = (chain.initial > 0).astype(np.uint8), list(row_slices(chain.starts))
    for sweep in range(_MOST_SWEEPS):
        if not sum(_spread(chain.starts, chain.targets, stop, marks, *rows) for rows in _runs(slices, sweep)):
            break
    else:
        return None
    reached = marks > 0
    stops = bool((stopped := stop & reached).any())
    if not stops and np.count_nonzero(chain.initial) > 1:
        return None
    lowest = np.arange(chain.size, dtype=np.int32)
    lowest[stopped if stops else chain.initial.argmax()] = _GOAL
    stuck = chain.size
    for sweep in range(_MOST_SWEEPS):
        given = chain.starts, chain.targets, reached, lowest
        before, stuck = stuck, sum(_descend(*given, *rows) for rows in _runs(slices, sweep + 1))
        if not 0 < stuck < before:
            break
    if stuck:
        return None
    labels = np.where(reached, np.int32(UNREACHED - 1 if stops else 1), np.int32(UNREACHED))
    labels[stopped] = STOPPED
    return Classes(labels, int(not stops), stops)


def _runs(slices: list[tuple[int, int]], sweep: int) -> list[tuple[int, int, int]]:
    """An even sweep rises, and an odd one falls."""
    if sweep % 2:
        return [(last - 1, first - 1, -1) for first, last in reversed(slices)]
    return [(first, last, 1) for first, last in slices]


@lean_kernel
def _spread(starts: Ints, targets: Ints, stop: Bools, marks: Ints, first: int, end: int, stride: int) -> bool:
    """Mark 1 goes along the arcs, and a state that has passed it on gets a 3. Says whether any did."""
    changed = False
    for turn in range(first, end, stride):
        state = unsigned(turn)
        if marks[state] == 1:
            marks[state], changed = 3, True
            for arc in range(unsigned(starts[state]), unsigned(starts[turn if stop[state] else turn + 1])):
                marks[unsigned(targets[arc])] |= 1
    return changed


@lean_kernel
def _descend(
    starts: Ints, targets: Ints, reached: Bools, lowest: Ints, first: int, end: int, stride: int
) -> int:
    """Lowers the lowest state to which each is known to lead. Counts those where that is still itself."""
    stuck = 0
    for turn in range(first, end, stride):
        state = unsigned(turn)
        if reached[state]:
            least = lowest[state]
            for arc in range(unsigned(starts[state]), unsigned(starts[turn if least == _GOAL else turn + 1])):
                least = min(least, lowest[unsigned(targets[arc])])
            lowest[state], stuck = least, stuck + (least == turn)
    return stuck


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
