"""Removing vanishing markings exactly, cycles too.

Each vanishing marking gets a row: where it leads once the markings before it are substituted. In
depth-first finishing order that leaves only tangible targets, except on cycles, which a second
pass in the opposite order closes. A row is divided by the sum of its exits, so nothing is subtracted
(Grassmann, Taksar and Heyman, 1985).
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel, signed, unsigned, wrapping
from spn.jit.vectors import prefetch
from spn.statespace.chain import Chain
from spn.support import progress
from spn.support.arrays import Bools, Floats, Index, Ints
from spn.support.errors import LimitError
from spn.support.growing import grown, resize
from spn.support.limits import Limits

_WORK_PER_SLICE = 20_000_000
_AHEAD = 8  # nodes; fetching rows so early takes a quarter off the time on dispatch
_TINY = 5e-324  # an arc that underflows must not vanish


class _Rows(NamedTuple):
    firsts: Ints
    ends: Ints
    targets: Ints
    values: Floats

    @classmethod
    def empty(cls, states: int, entries: int) -> _Rows:
        firsts, ends = np.zeros(states, np.int64), np.zeros(states, np.int64)
        return cls(firsts, ends, np.empty(entries, np.int32), np.empty(entries))


class _Scratch(NamedTuple):
    states: Ints
    """The marking of each node."""
    nodes: Ints
    sums: Floats
    kept: Ints
    """The targets of the row in hand, and from the far end the nodes that it has passed through."""
    pending: Ints


_UNSEEN, _OPEN = -1, -2
# Entries of the cursor, which lets `_substitute` resume.
_DONE, _USED, _NEEDED, _TRAPPED, _CYCLIC = range(5)


class Network(Protocol):
    """Arcs by source, as in a `Graph`. The intensities of a vanishing node are weights."""

    @property
    def starts(self) -> Ints: ...
    @property
    def targets(self) -> Ints: ...
    @property
    def intensities(self) -> Floats: ...
    @property
    def vanishing(self) -> Bools: ...


class Trapped(Exception):
    """Time stops among these vanishing nodes."""

    def __init__(self, nodes: list[int]) -> None:
        self.nodes = nodes


def tangible_chain(graph: Network, counted: Floats, limits: Limits) -> Chain:
    """The chain on the tangible markings, in their order.

    `counted` has a row for each marking, with the intensities of some transitions there. In place, a
    tangible row becomes their firing rates, and a vanishing row their expected firings until time passes.
    """
    size, tangible = len(graph.vanishing), np.flatnonzero(~graph.vanishing).astype(np.int32)
    count, kept, pending = len(tangible), np.empty(size + 1, np.int32), np.empty(size, np.int32)
    # Nodes are the tangible markings, and then the vanishing ones in finishing order.
    states, nodes = np.empty(size, np.int32), np.full(size, _UNSEEN, np.int32)
    states[:count], nodes[tangible] = tangible, np.arange(count, dtype=np.int32)
    _number_vanishing(graph.starts, graph.targets, count, states, nodes, kept, pending)
    raw = _Rows(graph.starts[:-1], graph.starts[1:], graph.targets, graph.intensities)
    exits, arcs = _Rows.empty(size, 2 * (size - count) + 16), _Rows.empty(count, 2 * count + 16)
    scratch = _Scratch(states, nodes, np.zeros(size), kept, pending)

    def substitute(turns: range, source: _Rows, into: _Rows, used: int) -> Ints:
        cursor = np.array([0, used, 0, -1, 0])
        given = (turns.start, turns.step, len(turns), count, source is raw)
        while cursor[_DONE] < len(turns):
            _substitute(*given, source, exits, into, counted, scratch, cursor)
            if cursor[_TRAPPED] >= 0:
                raise Trapped(_reachable(graph, int(states[cursor[_TRAPPED]])))
            if cursor[_NEEDED] > len(into.targets):
                entries = max(grown(len(into.targets)), int(cursor[_NEEDED]))
                if 12 * (entries + len(graph.targets)) + 64 * size > limits.memory_bytes:
                    raise LimitError(
                        f"removing the vanishing markings passes the limit of {limits.memory_gb:g} GB of"
                        " memory; raise it with --max-memory, or use --method simulate"
                    )
                resize(into.targets, entries, zeros=False)
                resize(into.values, entries, zeros=False)
            progress.report("removing vanishing markings", int(cursor[_DONE]), len(turns))
        return cursor

    cursor = substitute(range(count, size), raw, exits, 0)
    if cursor[_CYCLIC]:
        substitute(range(size - 1, count - 1, -1), exits, exits, int(cursor[_USED]))
    used = int(substitute(range(count), raw, arcs, 0)[_USED])

    initial = np.zeros(count)
    if graph.vanishing[0]:
        row = slice(exits.firsts[nodes[0]], exits.ends[nodes[0]])
        initial[exits.targets[row]] = exits.values[row]
    else:
        initial[0] = 1
    resize(arcs.targets, used)
    resize(arcs.values, used)
    return Chain(np.append(arcs.firsts, used), arcs.targets, arcs.values, initial)


def _reachable(graph: Network, state: int) -> list[int]:
    seen, waiting = {state}, [state]
    while waiting:
        source = waiting.pop()
        fresh = set(graph.targets[graph.starts[source] : graph.starts[source + 1]].tolist()) - seen
        seen |= fresh
        waiting += fresh
    return sorted(seen)


@lean_kernel
def _number_vanishing(
    starts: Ints, targets: Ints, count: int, states: Ints, nodes: Ints, path: Ints, taken: Ints
) -> None:
    """From `count` on, in the finishing order of a depth-first search."""
    for root in range(len(nodes) - 1, -1, -1):
        if nodes[root] != _UNSEEN:
            continue
        depth, state, arc = 0, root, starts[root]
        nodes[root] = _OPEN
        while depth >= 0:
            end = starts[state + 1]
            while arc < end and nodes[unsigned(targets[unsigned(arc)])] != _UNSEEN:
                arc += 1
            if arc < end:
                path[depth], taken[depth], depth, state = state, arc - starts[state], depth + 1, targets[arc]
                nodes[state], arc = _OPEN, starts[state]
                continue
            states[count], nodes[state], count, depth = state, count, count + 1, depth - 1
            if depth >= 0:
                state, arc = path[depth], starts[path[depth]] + taken[depth]


@inner_kernel
def _fetch_rows(raw: _Rows, exits: _Rows, scratch: _Scratch, node: Index, vanishes: bool) -> None:
    """Asks early for the scattered rows that later nodes will read: their bounds, and then their entries.

    For vanishing nodes those are their own, and for tangible ones the exits of their targets.
    """
    ahead = unsigned(_AHEAD if vanishes else 1)
    near, far = scratch.states[node + ahead], scratch.states[node + ahead + ahead]
    if vanishes:
        prefetch(raw.firsts, far)
        prefetch(raw.targets, raw.firsts[near])
        prefetch(raw.values, raw.firsts[near])
        return
    for arc in range(unsigned(raw.firsts[far]), unsigned(raw.ends[far])):
        target = scratch.nodes[unsigned(raw.targets[arc])]
        prefetch(exits.firsts, target)
        prefetch(exits.ends, target)
    for arc in range(unsigned(raw.firsts[near]), unsigned(raw.ends[near])):
        first = exits.firsts[unsigned(scratch.nodes[unsigned(raw.targets[arc])])]
        prefetch(exits.targets, first)
        prefetch(exits.values, first)


@wrapping
@lean_kernel
def _substitute(
    start: int,
    stride: int,
    turns: int,
    tangible: int,
    raw: bool,
    source: _Rows,
    exits: _Rows,
    into: _Rows,
    counted: Floats,
    scratch: _Scratch,
    cursor: Ints,
) -> None:
    """Rewrite the rows of some nodes without the vanishing ones that have their exits.

    Those are all of them, except in the first pass over their own `raw` rows, which are by marking.
    """
    states, nodes, sums, kept, pending = scratch
    work, done, used = 0, cursor[_DONE], unsigned(cursor[_USED])
    while done < turns and work < _WORK_PER_SLICE:
        node = unsigned(start + stride * done)
        state, vanishes = unsigned(states[node]), signed(node) >= tangible
        finished = not (raw and vanishes)
        if raw and done + 2 * _AHEAD < turns:
            _fetch_rows(source, exits, scratch, node, vanishes)
        ready = unsigned((len(nodes) if finished else signed(node)) - tangible)
        kept_count, pending_count, through = unsigned(0), 0, len(kept)
        rows, row, share, by_marking = source, state if raw else node, 1.0, raw
        while True:
            for entry in range(unsigned(rows.firsts[row]), unsigned(rows.ends[row])):
                target = unsigned(rows.targets[entry])
                target = unsigned(nodes[target]) if by_marking else target
                if target == node:
                    continue
                fresh = sums[target] == 0
                if target - unsigned(tangible) < ready:
                    pending[unsigned(pending_count)], pending_count = target, pending_count + fresh
                else:
                    kept[kept_count], kept_count = target, kept_count + unsigned(fresh)
                sums[target] += max(share * rows.values[entry], _TINY)
            work += 1 + rows.ends[row] - rows.firsts[row]
            if not pending_count:
                break
            # The earliest goes first, since its row may lead to later ones.
            pending_count -= 1
            for other in range(0 if finished else pending_count):
                if pending[other] < pending[pending_count]:
                    pending[other], pending[pending_count] = pending[pending_count], pending[other]
            rows, row, by_marking, through = exits, unsigned(pending[pending_count]), False, through - 1
            share, kept[through] = sums[row], row

        cursor[_NEEDED] = used + kept_count
        fits, total = cursor[_NEEDED] <= len(into.targets), 0.0 if vanishes else 1.0
        for position in range(kept_count if vanishes else unsigned(0)):
            total += sums[unsigned(kept[position])]
        if total == 0:
            cursor[_TRAPPED] = node
            return
        for position in range(unsigned(through), unsigned(len(kept))):
            passed = unsigned(kept[position])
            for column in range(counted.shape[1] if fits else 0):
                counted[state, column] += sums[passed] * counted[states[passed], column]
            sums[passed] = 0
        for position in range(kept_count):
            target = unsigned(kept[position])
            if fits:
                into.targets[used + position] = target
                into.values[used + position] = max(sums[target] / total, _TINY)
                if signed(target) >= tangible:
                    cursor[_CYCLIC] = 1
            sums[target] = 0
        if not fits:
            return
        for column in range(counted.shape[1]):
            counted[state, column] /= total
        into.firsts[node], into.ends[node] = used, used + kept_count
        used, done = used + kept_count, done + 1
        cursor[_USED], cursor[_DONE] = used, done
