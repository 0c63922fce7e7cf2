"""Evaluating things in every marking of a graph."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from spn.jit.kernels import lean_kernel, wrapping
from spn.statespace.cursor import Cursor, new_cursor, seek
from spn.statespace.errors import firing_error
from spn.statespace.firing import (
    DISABLED,
    INVALID,
    NetArrays,
    competitors,
    intensity,
    take,
    value,
)
from spn.statespace.packing import MASK, MIXER, SHIFT, WORD, tokens_in, unpack
from spn.statespace.program import Program
from spn.statespace.reachability import Graph
from spn.support.arrays import Bools, Floats, Ints
from spn.support.threads import in_parallel

_SLICE = 2**16  # markings; a few milliseconds
_FEW = 8  # transitions; for more, finding all that compete is as quick
_RECALL_BITS, _WORTH_RECALLING = 13, 1000  # a table that stays in the first cache, from so many markings on
_APART = 16  # spare entries, so that two threads share no line of the cache


def _slices(count: int) -> Iterator[slice]:
    return (slice(start, start + _SLICE) for start in range(0, count, _SLICE))


def _scratch(program: Program, layout: Ints) -> tuple[Cursor, Floats, Ints, Floats]:
    """What `competitors` needs."""
    total = len(program.net.transitions)
    return new_cursor(program.arrays, layout), program.new_stack(), np.empty(total, np.int64), np.empty(total)


def values_in(program: Program, layout: Ints, packed: Ints, operands: Sequence[int]) -> Floats:
    """A row for each operand, and a column for each marking."""
    return _read(program, layout, packed, program.places_read(operands), operands, len(operands))


def _read(
    program: Program, layout: Ints, packed: Ints, places: Iterable[int], items: Sequence[int], operands: int
) -> Floats:
    """The first items are operands, and any others are transitions. They read only these places."""
    table = np.empty((len(items), len(packed)))
    read, masks = np.array([*places], np.uint64), np.zeros(packed.shape[1], np.int64)
    np.bitwise_or.at(masks, layout[read, WORD], layout[read, MASK] << layout[read, SHIFT])
    given = program.arrays, layout, read, np.array(items, np.int64), operands

    def fill(part: slice) -> None:
        marking = np.zeros(len(layout) + _APART, np.int64)
        recall = masks, np.zeros(2**_RECALL_BITS * (len(packed) > _WORTH_RECALLING), np.uint32)
        _evaluate(*given, packed[part], marking, program.new_stack(), recall, table, part.start)

    in_parallel(fill, list(_slices(len(packed) if items else 0)))
    return table


@wrapping
@lean_kernel
def _evaluate(
    net: NetArrays,
    layout: Ints,
    places: Ints,
    items: Ints,
    operands: int,
    packed: Ints,
    marking: Ints,
    stack: Floats,
    recall: tuple[Ints, Ints],
    into: Floats,
    at: int,
) -> None:
    """A marking takes the values of the latest one with the same hash, if they agree in the places read."""
    masks, latest = recall
    for row in range(np.uint64(len(packed))):
        if len(latest):
            mixed, difference = np.uint64(0), 0
            for word in range(len(masks)):
                mixed = (mixed + np.uint64(packed[row, word] & masks[word])) * MIXER
            slot = ((mixed ^ mixed >> np.uint64(32)) * MIXER) >> np.uint64(64 - _RECALL_BITS)
            known, latest[slot] = np.uint64(latest[slot]), row
            for word in range(len(masks)):
                difference |= (packed[row, word] ^ packed[known, word]) & masks[word]
            if known < row and not difference:
                for item in range(len(items)):
                    into[item, np.uint64(at) + row] = into[item, np.uint64(at) + known]
                continue
        for index in range(np.uint64(len(places))):
            marking[places[index]] = tokens_in(layout, packed, row, places[index])
        for item in range(operands):
            into[item, np.uint64(at) + row] = value(net, items[item], marking, stack)
        for item in range(operands, len(items)):
            into[item, np.uint64(at) + row] = max(0.0, intensity(net, items[item], marking, stack))


def intensities_in(
    program: Program, layout: Ints, packed: Ints, transitions: Sequence[int], *, tangible: bool = False
) -> Floats:
    """A row for each marking, with the rate or weight of each transition where it competes, else 0."""
    total = len(program.net.transitions)
    if not transitions:
        return np.zeros((len(packed), 0))
    if (tangible or not program.arrays.immediates) and len(
        transitions
    ) <= _FEW:  # all that are enabled compete
        places = frozenset[int]().union(*map(program.places_of, transitions))
        return _read(program, layout, packed, places, transitions, 0).T
    into, columns = np.zeros((len(packed), len(transitions))), np.full(total, -1)
    columns[list(transitions)] = range(len(transitions))
    in_parallel(
        lambda part: _compete(program.arrays, packed[part], columns, *_scratch(program, layout), into[part]),
        list(_slices(len(packed))),
    )
    return into


@lean_kernel
def _compete(
    net: NetArrays,
    packed: Ints,
    columns: Ints,
    cursor: Cursor,
    stack: Floats,
    found: Ints,
    strengths: Floats,
    into: Floats,
) -> None:
    for row in range(len(packed)):
        seek(cursor, packed, row)
        for choice in range(competitors(net, cursor.marking, stack, found, strengths, cursor.hopeful)):
            if columns[found[choice]] >= 0:
                into[row, columns[found[choice]]] = strengths[choice]


def rerated(graph: Graph, program: Program) -> Graph | None:
    """A labelled graph with the rates of other parameters, or None if those change its arcs."""
    old, new = graph.program, program
    moving = ~np.equal(old.arrays.constants, new.arrays.constants) if _same_start(old, new) else None
    if moving is None or graph.labels is None or moving[new.arc_constants].any():
        return None
    intensities, scratch = np.empty_like(graph.intensities), _scratch(new, graph.layout)
    for part in _slices(graph.size):
        starts = graph.starts[part.start :]
        if not _rerate(new.arrays, graph.packed[part], starts, graph.labels, *scratch, intensities):
            return None
    return replace(graph, program=program, intensities=intensities)


def _same_start(old: Program, new: Program) -> bool:
    return old.net.structure is new.net.structure and old.net.initial == new.net.initial


@lean_kernel
def _rerate(
    net: NetArrays,
    packed: Ints,
    starts: Ints,
    labels: Ints,
    cursor: Cursor,
    stack: Floats,
    found: Ints,
    strengths: Floats,
    into: Floats,
) -> bool:
    for row in range(len(packed)):
        seek(cursor, packed, row)
        count = competitors(net, cursor.marking, stack, found, strengths, cursor.hopeful)
        if count != starts[row + 1] - starts[row]:
            return False
        for choice in range(count):
            if found[choice] != labels[starts[row] + choice]:
                return False
            into[starts[row] + choice] = strengths[choice]
    return True


def timer_masks(graph: Graph) -> tuple[Bools, Bools]:
    """Which timers are enabled in each marking, and which stay so while each arc's inputs are taken."""
    assert graph.labels is not None
    program = graph.program
    timers, marking = np.array(program.timers, np.int64), np.empty(len(graph.layout), np.int64)
    enabled = np.zeros((graph.size, len(timers)), np.bool_)
    midway = np.zeros((len(graph.targets), len(timers)), np.bool_)
    arrays = graph.layout, graph.packed, graph.starts, graph.labels
    scratch = marking, np.empty_like(marking), program.new_stack()
    invalid = _test_timers(program.arrays, *arrays, timers, *scratch, enabled, midway)
    if invalid >= 0:
        raise firing_error(program.net, invalid, scratch[1].tolist())
    return enabled, midway


@lean_kernel
def _test_timers(
    net: NetArrays,
    layout: Ints,
    packed: Ints,
    starts: Ints,
    labels: Ints,
    timers: Ints,
    marking: Ints,
    after: Ints,
    stack: Floats,
    enabled: Bools,
    midway: Bools,
) -> int:
    """Gives a timer that is invalid in the marking left in `after`, or -1."""
    for row in range(len(packed)):
        unpack(layout, packed, row, marking)
        for arc in range(starts[row] - 1, starts[row + 1]):
            before = arc < starts[row]
            unpack(layout, packed, row, after)
            if not before:
                take(net, np.int64(labels[arc]), marking, after, stack)
            for column in range(len(timers)):
                if before or (enabled[row, column] and timers[column] != labels[arc]):
                    strength = intensity(net, timers[column], after, stack)
                    if strength == INVALID:
                        return timers[column]
                    if before:
                        enabled[row, column] = strength != DISABLED
                    else:
                        midway[arc, column] = strength != DISABLED
    return -1
