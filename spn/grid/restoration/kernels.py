"""The hot loops: find components, and price a union of them without visiting its nodes.

A node's rank is its place in the order of shedding. Shedding removes the lowest ranks of a component,
so running sums over each part's ranks give the loss of any union of parts by bisection.
"""

from __future__ import annotations

from typing import NamedTuple

from spn.jit.kernels import inner_kernel, lean_kernel
from spn.support.arrays import Bools, Floats, Ints

TIE = 1e-12
"""Sums that agree to this relative precision are equal. They are compensated, so rounding is far smaller."""


class Parts(NamedTuple):
    """Disjoint sets of nodes. Part p holds the entries `start[p]:start[p + 1]`, by increasing rank."""

    start: Ints
    rank: Ints
    load_from: Floats
    """The load of this entry and the later ones of its part."""
    cens_to: Floats
    """The CENS of this entry and the earlier ones of its part."""
    capacity: Floats


@lean_kernel
def label_components(start: Ints, neighbours: Ints, joined: Bools, label: Ints, stack: Ints) -> int:
    """Number the components of the `joined` nodes; every other node is a component of its own."""
    for node in range(len(label)):
        label[node] = -1
    count = 0
    for root in range(len(label)):
        if label[root] >= 0:
            continue
        label[root] = count
        stack[0], height = root, 1 if joined[root] else 0
        while height:
            height -= 1
            node = stack[height]
            for arc in range(start[node], start[node + 1]):
                other = neighbours[arc]
                if joined[other] and label[other] < 0:
                    label[other] = count
                    stack[height] = other
                    height += 1
        count += 1
    return count


@inner_kernel
def _add(total: float, lost: float, term: float) -> tuple[float, float]:
    """A step of Kahan's summation."""
    term -= lost
    grown = total + term
    return grown, (grown - total) - term


@lean_kernel
def tabulate(label: Ints, order: Ints, load: Floats, cens: Floats, capacity: Floats, parts: Parts) -> None:
    """Fill `parts`. On entry `parts.start[p]` is where part p ends."""
    start = parts.start
    for rank in range(len(order) - 1, -1, -1):
        start[label[order[rank]]] -= 1
        parts.rank[start[label[order[rank]]]] = rank
    for part in range(len(parts.capacity)):
        first, last = start[part], start[part + 1] - 1
        loads = costs = supply = (0.0, 0.0)
        for k in range(last - first + 1):
            node = order[parts.rank[first + k]]
            costs = _add(costs[0], costs[1], cens[node])
            supply = _add(supply[0], supply[1], capacity[node])
            loads = _add(loads[0], loads[1], load[order[parts.rank[last - k]]])
            parts.cens_to[first + k], parts.load_from[last - k] = costs[0], loads[0]
        parts.capacity[part] = supply[0]


@inner_kernel
def _first_from(parts: Parts, part: int, rank: int) -> int:
    """The part's first entry of at least this rank, or its end."""
    low, high = parts.start[part], parts.start[part + 1]
    while low < high:
        middle = (low + high) >> 1
        if parts.rank[middle] < rank:
            low = middle + 1
        else:
            high = middle
    return low


@lean_kernel
def union_loss(parts: Parts, chosen: Ints, count: int, balancing: bool) -> tuple[float, int]:
    """The CENS and the number of the dark nodes, if the first `count` chosen parts form a component."""
    capacity = load = 0.0
    for k in range(count):
        capacity += parts.capacity[chosen[k]]
        load += parts.load_from[parts.start[chosen[k]]]
    capacity *= 1 + TIE
    if capacity > 0 and (load <= capacity or not balancing):
        return 0.0, 0
    # The lowest rank that keeps its power.
    high = len(parts.rank)
    low = 0 if capacity > 0 else high
    while low < high:
        middle, load = (low + high) >> 1, 0.0
        for k in range(count):
            entry = _first_from(parts, chosen[k], middle)
            if entry < parts.start[chosen[k] + 1]:
                load += parts.load_from[entry]
        if load > capacity:
            low = middle + 1
        else:
            high = middle
    cens, nodes = 0.0, 0
    for k in range(count):
        entry = _first_from(parts, chosen[k], low)
        if entry > parts.start[chosen[k]]:
            cens += parts.cens_to[entry - 1]
            nodes += entry - parts.start[chosen[k]]
    return cens, nodes


@lean_kernel
def try_repairs(
    parts: Parts,
    start: Ints,
    neighbours: Ints,
    label: Ints,
    failed: Bools,
    balancing: bool,
    counting: bool,
    loss: Floats,
    seen: Ints,
    chosen: Ints,
    outcomes: Floats,
) -> None:
    """For each failed node, the loss of the parts that its repair would join: before it, and after.

    Losses are numbers of nodes if `counting`, and CENS otherwise. `seen` starts out negative.
    """
    row = 0
    for node in range(len(failed)):
        if not failed[node]:
            continue
        chosen[0], before = label[node], loss[label[node]]
        count = len(chosen[:1])  # 1, but not a literal, for which the callee would be compiled again
        for arc in range(start[node], start[node + 1]):
            part = label[neighbours[arc]]
            if not failed[neighbours[arc]] and seen[part] != node:
                seen[part], chosen[count] = node, part
                before += loss[part]
                count += 1
        cens, nodes = union_loss(parts, chosen, count, balancing)
        outcomes[0, row], outcomes[1, row] = before, nodes if counting else cens
        row += 1


@lean_kernel
def price_subsets(
    parts: Parts,
    touches: Ints,
    apart: Floats,
    adjacent: Ints,
    balancing: bool,
    first: int,
    stop: int,
    chosen: Ints,
    joined: Floats,
    cost: Floats,
) -> None:
    """The CENS of the non-alive nodes, for these sets of repaired nodes. Sets are bit masks.

    A part costs `apart` until a node that it `touches` is repaired. `joined` is the loss of all other
    parts; it is known for the sets before `first`, and adds up over a set's components.
    """
    for repaired in range(first, stop):
        untouched, count = 0.0, len(chosen[:0])  # not a literal, as in try_repairs
        for part in range(len(touches)):
            if touches[part] & repaired:
                chosen[count] = part
                count += 1
            else:
                untouched += apart[part]
        component, known = repaired & -repaired, 0
        while component != known:
            known = component
            for bit in range(len(adjacent)):
                component |= adjacent[bit] & repaired & -(component >> bit & 1)
        if component == repaired:
            joined[repaired] = union_loss(parts, chosen, count, balancing)[0]
        else:
            joined[repaired] = joined[component] + joined[repaired ^ component]
        cost[repaired] = joined[repaired] + untouched


@lean_kernel
def accumulate_cheapest(cost: Floats) -> None:
    """Turn the cost of each set of repaired nodes into the least outage cost from that set on."""
    everything = len(cost) - 1
    cost[everything] = 0.0
    for repaired in range(everything - 1, -1, -1):
        least, left = 1e308, everything ^ repaired
        while left:
            following = cost[repaired | (left & -left)]
            least = following if following < least else least
            left &= left - 1
        cost[repaired] += least
