"""The search that keeps one marking of each orbit, and the choice of that marking.

Any image of a marking would give an exact chain, since it has the same future. A canonical one gives the
smallest. So the indices are sorted by colour refinement on the marked places, a ring is turned to its least
rotation, and ties are broken one by one (as in McKay's individualisation, but with no backtracking).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel, unsigned, wrapping
from spn.solvers.transforms.lumping.groups import Block, Label
from spn.statespace.cursor import seek
from spn.statespace.firing import IMMEDIATE, KIND, NetArrays, competitors, put, take
from spn.statespace.packing import MASK, MIXER, number, store, tag_of
from spn.statespace.program import Program
from spn.statespace.reachability import Graph, _Explorer
from spn.statespace.search import (
    ARCS,
    CULPRIT,
    DETAIL,
    DONE,
    EXPANDED,
    FULL,
    INVALID,
    LEFT_OUT,
    MARKINGS,
    PAUSED,
    TOO_NARROW,
    Findings,
    Scratch,
)
from spn.statespace.space import past_all_conditions
from spn.support.arrays import Ints
from spn.support.limits import Limits

_WORK_PER_SLICE = 5_000_000

# The permutations as arrays. A point is a value of a block, and the points of a block are numbered in a row.


class Group(NamedTuple):
    points: Ints
    """For each place, those among its indices; then -1."""
    kinds: Ints
    """For each place, a number that its images share."""
    stems: Ints
    """With a place's points as further digits in base `len(order)`, they make its key."""
    keys: Ints
    """Sorted."""
    keyed: Ints
    """The place of each key."""
    rings: Ints
    """The first point of each, and the end."""
    firsts: Ints
    """For each point, the first of its block."""
    # The rest is scratch. A cell is the position in `order` of the first point that is still alike.
    order: Ints
    cells: Ints
    sums: Ints
    marked: Ints


def group_of(labels: Sequence[Label], blocks: Sequence[Block]) -> Group | None:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    numbers: dict[tuple[str, int, int], int] = {}
    firsts, rings = list[int](), list[tuple[int, int]]()
    for block in blocks:
        first, count = len(firsts), len(block.values)
        numbers |= {(*slot, value): first + k for slot in block.slots for k, value in enumerate(block.values)}
        firsts += [first] * count
        rings += [(first, first + count)] * block.is_ring
    width, patterns = max(len(indices) for _, indices in labels), dict[tuple[object, ...], int]()
    if len(labels) * len(firsts) ** width >= 2**62:
        return None
    points, stems, keys = np.full((len(labels), width + 1), -1), list[int](), list[int]()
    for place, (stem, indices) in enumerate(labels):
        found = [numbers.get((stem, k, index)) for k, index in enumerate(indices)]
        fixed = tuple(index if point is None else None for index, point in zip(indices, found, strict=True))
        own = [point for point in found if point is not None]
        points[place, : len(own)] = own
        stems.append(patterns.setdefault((stem, fixed), len(patterns)) * len(firsts) ** width)
        keys.append(stems[-1] + sum(point * len(firsts) ** k for k, point in enumerate(own)))
    images = np.array([each.places for block in blocks for each in block.generators])
    links = np.ones(images.size), (np.tile(np.arange(len(labels)), len(images)), images.ravel())
    kinds = connected_components(coo_array(links, shape=(len(labels),) * 2))[1].astype(np.uint64)
    keyed = np.argsort(keys)
    return Group(
        points, kinds, np.array(stems), np.array(keys)[keyed], keyed,
        np.array(rings, np.int64).reshape(-1, 2),
        np.array(firsts), np.empty(len(firsts), np.int64), np.empty(len(firsts), np.int64),
        np.empty(len(firsts), np.uint64), np.empty(len(labels), np.int64),
    )  # fmt: skip


def explore_orbits(group: Group, program: Program, limits: Limits) -> Graph:
    return _OrbitExplorer(group, program, limits).run(2**62)


class _OrbitExplorer(_Explorer):
    def __init__(self, group: Group, program: Program, limits: Limits) -> None:
        super().__init__(program, limits, False, past_all_conditions(program))
        self.group, self.image = group, np.empty(len(group.kinds), np.int64)

    def _search(self, pause_at: int, most: int) -> int:
        some = 1 + _WORK_PER_SLICE // (len(self.image) * len(self.program.net.transitions))
        given = self.program.arrays, self.store.found, self.store.scratch, self.group, self.image
        return _search(*given, int(self.counts[EXPANDED]) + some)


# The kernels.


@wrapping
@inner_kernel
def _mixed(word: np.uint64, more: int) -> np.uint64:
    word = (word + unsigned(more + 1)) * MIXER
    word = (word ^ (word >> unsigned(31))) * MIXER
    return word ^ (word >> unsigned(29))


@wrapping
@inner_kernel
def _split(group: Group, marking: Ints, count: int) -> bool:
    """One round of refinement by the first `count` marked places. False if it tells no more points apart."""
    order, cells, sums = group.order, group.cells, group.sums
    for point in range(len(order)):
        sums[point] = 0
    for row in range(count):
        place, k = group.marked[row], 0
        word = _mixed(_mixed(group.kinds[place], 0), marking[place])
        while group.points[place, k] >= 0:
            word, k = _mixed(word, cells[group.points[place, k]]), k + 1
        for position in range(k):
            sums[group.points[place, position]] += _mixed(word, position)
    for position in range(1, len(order)):
        point = order[position]
        while position > cells[point] and sums[order[position - 1]] > sums[point]:
            order[position], position = order[position - 1], position - 1
        order[position] = point
    start, split = 0, False
    for position in range(1, len(order)):
        point = order[position]
        if cells[point] == position:
            start = position
        elif sums[point] != sums[order[position - 1]]:
            start, split = position, True
        cells[point] = start
    return split


@inner_kernel
def _turn(group: Group, first: int, size: int) -> None:
    """Puts a ring in the rotation whose cells are least, and so tells all its points apart."""
    best = 0
    for shift in range(1, size):
        for k in range(size):
            step = group.cells[first + (shift + k) % size] - group.cells[first + (best + k) % size]
            best = shift if step < 0 else best
            if step:
                break
    for k in range(size):
        point = first + (best + k) % size
        group.order[first + k], group.cells[point] = point, first + k


@inner_kernel
def _is_tied(group: Group, point: int) -> bool:
    cell = group.cells[point]
    return cell + 1 < len(group.order) and group.cells[group.order[cell + 1]] == cell


@inner_kernel
def _break_tie(group: Group, count: int) -> bool:
    """Singles out a tied point that shares a marked place with another. The order of others is immaterial."""
    chosen = -1
    for row in range(count):
        other = -1
        for k in range(group.points.shape[1]):
            point = group.points[group.marked[row], k]
            if point >= 0 and point != other and _is_tied(group, point):
                if other >= 0 and (chosen < 0 or group.cells[point] < group.cells[chosen]):
                    chosen = point
                other = point
    if chosen < 0:
        return False
    cell = position = group.cells[chosen]
    while position < len(group.order) and group.cells[group.order[position]] == cell:
        point = group.order[position]
        if point == chosen:
            group.order[position], group.order[cell] = group.order[cell], chosen
        else:
            group.cells[point] = cell + 1
        position += 1
    return True


@lean_kernel
def represent(group: Group, marking: Ints, image: Ints) -> None:
    count, turned = 0, 0
    for place in range(len(marking)):
        moves = group.points[place, 0] >= 0
        image[place] = 0 if moves else marking[place]
        if moves and marking[place]:
            group.marked[count], count = place, count + 1
    for point in range(len(group.order)):
        group.order[point], group.cells[point] = point, group.firsts[point]
    pairs = group.points.shape[1] > 2
    while True:
        if _split(group, marking, count) and pairs:
            continue
        if turned < len(group.rings):
            _turn(group, group.rings[turned, 0], group.rings[turned, 1] - group.rings[turned, 0])
            turned += 1
        elif not (pairs and _break_tie(group, count)):
            break
    for position in range(len(group.order)):
        group.cells[group.order[position]] = position
    for row in range(count):
        place, k, digit = group.marked[row], 0, 1
        key, low, high = group.stems[place], 0, len(group.keys)
        while group.points[place, k] >= 0:
            key, digit, k = key + group.cells[group.points[place, k]] * digit, digit * len(group.order), k + 1
        while high - low > 1:
            middle = (low + high) >> 1
            low, high = (middle, high) if group.keys[middle] <= key else (low, middle)
        image[group.keyed[low]] = marking[place]


@wrapping
@lean_kernel
def _search(
    net: NetArrays, into: Findings, scratch: Scratch, group: Group, image: Ints, pause_at: int
) -> int:
    """As `search.search`, with representatives for successors. Arcs to the same one are merged."""
    counts, marking, after, room = into.counts, scratch.cursor.marking, scratch.after, len(scratch.tags)
    while counts[EXPANDED] < counts[MARKINGS]:
        state, arcs = counts[EXPANDED], counts[ARCS]
        if counts[MARKINGS] + room > len(into.packed) or arcs + room > len(into.targets):
            return FULL
        if state >= pause_at:
            return PAUSED
        seek(scratch.cursor, into.packed, state)
        count = competitors(
            net, marking, scratch.stack, scratch.found, scratch.strengths, scratch.cursor.hopeful
        )
        if count < 0:
            counts[CULPRIT], counts[DETAIL] = ~count, state
            return INVALID
        into.vanishing[state] = count > 0 and net.transitions[scratch.found[0], KIND] == IMMEDIATE
        if into.halts[state] and not into.vanishing[state]:
            counts[LEFT_OUT], count = counts[LEFT_OUT] + count, 0
        for choice in range(count):
            t = scratch.found[choice]
            for place in range(len(marking)):
                after[place] = marking[place]
            take(net, t, marking, after, scratch.stack)
            if not put(net, t, marking, after, scratch.stack):
                counts[CULPRIT], counts[DETAIL] = t, state
                return INVALID
            represent(group, after, image)
            for word in range(scratch.successors.shape[1]):
                scratch.successors[0, word] = 0
            for place in range(len(image)):
                if image[place] > into.layout[place, MASK]:
                    counts[CULPRIT], counts[DETAIL] = place, image[place]
                    return TOO_NARROW
                if image[place]:
                    into.bounds[place] = max(into.bounds[place], image[place])
                    store(into.layout, scratch.successors, 0, place, image[place])
            tag = tag_of(scratch.successors, 0)
            target = number(into.table, into.packed, counts[MARKINGS], scratch.successors, 0, tag)
            counts[MARKINGS] += target == counts[MARKINGS]
            arc = counts[ARCS]
            while arc < arcs and into.targets[arc] != target:
                arc += 1
            if arc < arcs:
                into.intensities[arc] += scratch.strengths[choice]
            elif target != state:
                into.targets[arc], into.intensities[arc], arcs = target, scratch.strengths[choice], arcs + 1
        into.starts[state + 1], counts[ARCS], counts[EXPANDED] = arcs, arcs, state + 1
    return DONE
