"""The firing rule, as kernels over a net held in arrays. Every solver uses this one rule.

A marking is an int64 array. `stack` is scratch space of `Program.stack_size` floats.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel
from spn.net import decimals
from spn.statespace.machine import run
from spn.statespace.packing import next_bit
from spn.support.arrays import Floats, Index, Ints


class NetArrays(NamedTuple):
    """An operand is an index into `constants`, or the complement (~) of a position in `code`."""

    transitions: Ints
    arcs: Ints
    order: Ints
    """The immediate transitions, then the timed ones."""
    immediates: int
    code: Ints
    constants: Floats


IMMEDIATE, EXPONENTIAL, GENERAL = range(3)
# Columns of `transitions`. Its arcs lie in the order of the columns that give their first rows.
KIND, INPUTS, READS, INHIBITORS, OUTPUTS, UPDATES, END, GUARD, INTENSITY, SERVERS, PRIORITY = range(11)
# Columns of `arcs`. COUNT is the multiplicity where that is constant and valid, and INVALID otherwise.
PLACE, COUNT, OPERAND = range(3)
# Columns of `order`. While the place NEEDED (or -1) is empty, the rows before SKIP_TO are all disabled.
TRANSITION, NEEDED, SKIP_TO = range(3)

INVALID = -1
"""A negative, fractional or non-finite value. `spn.statespace.errors` says which."""
DISABLED = -2
MOST_TOKENS = 2**53
LARGEST = 1e100
"""Of rates, weights and rewards, so that their sums and products do not overflow."""


@inner_kernel
def value(net: NetArrays, operand: int, marking: Ints, stack: Floats) -> float:
    if operand >= 0:
        return net.constants[np.uint64(operand)]
    return run(net.code, net.constants, ~operand, marking, stack)


@inner_kernel
def _multiplicity(net: NetArrays, arc: Index, marking: Ints, stack: Floats) -> int:
    count = net.arcs[arc, COUNT]
    return count if count >= 0 else decimals.count(value(net, net.arcs[arc, OPERAND], marking, stack))


@inner_kernel
def intensity(net: NetArrays, transition: Index, marking: Ints, stack: Floats) -> float:
    """The rate or weight of an enabled transition (0 is possible for a `gen`), DISABLED or INVALID."""
    t = np.uint64(transition)
    table = net.transitions
    invalid = False
    for arc in range(np.uint64(table[t, INPUTS]), np.uint64(table[t, OUTPUTS])):
        count, tokens = _multiplicity(net, arc, marking, stack), marking[np.uint64(net.arcs[arc, PLACE])]
        if tokens < count if arc < np.uint64(table[t, INHIBITORS]) else 0 < count <= tokens:
            return DISABLED
        invalid |= count == INVALID
    guard = value(net, table[t, GUARD], marking, stack)
    if guard == 0:
        return DISABLED
    rate = value(net, table[t, INTENSITY], marking, stack)
    if invalid or guard != guard or not 0 <= rate <= LARGEST:
        return INVALID
    if rate == 0:
        return 0.0 if table[t, KIND] == GENERAL else DISABLED
    servers = net.constants[np.uint64(table[t, SERVERS])]
    if servers == 1:
        return rate
    for arc in range(np.uint64(table[t, INPUTS]), np.uint64(table[t, READS])):
        count = _multiplicity(net, arc, marking, stack)
        if count > 0:
            servers = min(servers, marking[net.arcs[arc, PLACE]] // count)
    return rate * servers if rate * servers <= LARGEST else INVALID


@inner_kernel
def competitors(
    net: NetArrays, marking: Ints, stack: Floats, found: Ints, intensities: Floats, hopeful: Ints | None
) -> int:
    """List the transitions that may fire next and count them; on an invalid value, give ~ that transition.

    `hopeful`, unless empty, has a bit set for each row of the order that may be enabled, for the first
    timed row, and for the end.
    """
    count, best, following = 0, -math.inf, 0
    while True:
        if hopeful is not None and len(hopeful):
            following = next_bit(hopeful, following)
        if following == len(net.order) or (following == net.immediates and count):
            break
        position, following = np.uint64(following), following + 1
        t, needed = net.order[position, TRANSITION], net.order[position, NEEDED]
        if needed >= 0 and marking[np.uint64(needed)] == 0:
            following = net.order[position, SKIP_TO]
            continue
        strength = intensity(net, t, marking, stack)
        if strength == DISABLED:
            continue
        if strength == INVALID:
            return ~t
        if following <= net.immediates:
            priority = net.constants[net.transitions[t, PRIORITY]]
            if priority < best:
                continue
            if priority > best:
                count, best = 0, priority
        found[np.uint64(count)], intensities[np.uint64(count)] = t, strength
        count += 1
    return count


@inner_kernel
def take(net: NetArrays, transition: Index, marking: Ints, after: Ints, stack: Floats) -> None:
    """Remove an enabled transition's input tokens from `after`, which starts as a copy of `marking`."""
    t = np.uint64(transition)
    for arc in range(np.uint64(net.transitions[t, INPUTS]), np.uint64(net.transitions[t, READS])):
        after[np.uint64(net.arcs[arc, PLACE])] -= _multiplicity(net, arc, marking, stack)


@inner_kernel
def put(net: NetArrays, transition: Index, marking: Ints, after: Ints, stack: Floats) -> bool:
    """Add the output tokens to `after` and make the updates. False on an invalid value."""
    t = np.uint64(transition)
    first, end = net.transitions[t, UPDATES], net.transitions[t, END]
    for arc in range(np.uint64(net.transitions[t, OUTPUTS]), np.uint64(first)):
        count, place = _multiplicity(net, arc, marking, stack), np.uint64(net.arcs[arc, PLACE])
        after[place] += count
        if count == INVALID or after[place] > MOST_TOKENS:
            return False
    # All updates are read before any is made; they wait at the far end of the stack.
    for update in range(first, end):
        stack[update - end] = _multiplicity(net, np.uint64(update), after, stack)
        if stack[update - end] == INVALID:
            return False
    for update in range(first, end):
        after[net.arcs[update, PLACE]] = int(stack[update - end])
    return True


@inner_kernel
def copy_changes(net: NetArrays, transition: Index, source: Ints, target: Ints) -> None:
    """Copy the places that a transition touches: to commit a firing, or to undo it."""
    t = np.uint64(transition)
    for arc in range(np.uint64(net.transitions[t, INPUTS]), np.uint64(net.transitions[t, END])):
        place = np.uint64(net.arcs[arc, PLACE])
        target[place] = source[place]


@lean_kernel
def count_constant_arcs(arcs: Ints, constants: Floats) -> None:
    for arc in range(len(arcs)):
        operand = arcs[arc, OPERAND]
        arcs[arc, COUNT] = decimals.count(constants[operand]) if operand >= 0 else INVALID
