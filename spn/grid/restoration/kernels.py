"""The hot loops: find components, price a union of them without visiting its nodes, and follow a strategy.

A node's rank is its place in the order of shedding. Shedding removes the lowest ranks of a component,
so running sums over each part's ranks give the loss of any union of parts by bisection.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spn.jit.kernels import inner_kernel, kernel, lean_kernel
from spn.support.arrays import Floats, Ints

TIE = 1e-12
"""Sums that agree to this relative precision are equal. They are compensated, so rounding is far smaller."""

ALIVE, SHED, UNFED = range(3)
PLANNED, DEGREE, CENS, MAX_NODES, MIN_CENS, COMPONENT_SIZE, COMPONENT_CENS = range(7)


class Nodes(NamedTuple):
    """The neighbours of node v are `neighbours[start[v]:start[v + 1]]`. `order` lists the nodes by rank."""

    start: Ints
    neighbours: Ints
    order: Ints
    load: Floats
    cens: Floats
    capacity: Floats


class Parts(NamedTuple):
    """Disjoint sets of nodes. Part p holds the entries `start[p]:start[p + 1]`, by increasing rank."""

    start: Ints
    rank: Ints
    load_from: Floats
    """The load of this entry and the later ones of its part."""
    cens_to: Floats
    """The CENS of this entry and the earlier ones of its part."""
    capacity: Floats


@kernel
def _components(nodes: Nodes, state: Ints, wanted: bool) -> Ints:
    """Number the components of the nodes whose state is not 0, or of the others. The rest stand alone."""
    start, neighbours, joined = nodes.start, nodes.neighbours, (state != 0) == wanted
    label, stack = np.full(len(state), -1), np.empty(len(state), np.int64)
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
    return label


@inner_kernel
def _add(total: float, lost: float, term: float) -> tuple[float, float]:
    """A step of Kahan's summation."""
    term -= lost
    grown = total + term
    return grown, (grown - total) - term


@kernel
def partition(nodes: Nodes, label: Ints) -> Parts:
    _, _, order, load, cens, capacity = nodes
    size, count = len(label), label.max() + 1
    start = np.zeros(count + 1, np.int64)
    for node in range(size):
        start[label[node]] += 1
    for part in range(count):
        start[part + 1] += start[part]
    parts = Parts(start, np.empty(size, np.int64), np.empty(size), np.empty(size), np.empty(count))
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
    return parts


@kernel
def assess(nodes: Nodes, failed: Ints, balancing: bool) -> tuple[Ints, Parts, Ints, Floats]:
    """Each node's component, the components, each node's state, and each one's dark CENS and dark nodes."""
    label = _components(nodes, failed, len(failed) < 0)  # not a literal, which would compile it again
    parts = partition(nodes, label)
    state, dark = np.zeros(len(failed), np.int64), np.zeros((2, len(parts.capacity)))
    for part in range(len(parts.capacity)):
        for entry in range(parts.start[part], parts.start[part + 1]):
            node, supply = nodes.order[parts.rank[entry]], parts.capacity[part]
            if failed[node] or supply == 0:
                state[node] = UNFED
            elif balancing and parts.load_from[entry] > supply * (1 + TIE):
                state[node] = SHED
            else:
                break
            dark[0, part], dark[1, part] = parts.cens_to[entry], dark[1, part] + 1
    return label, parts, state, dark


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


@kernel
def follow(
    nodes: Nodes, failed: Ints, balancing: bool, rule: int, first: int, stop: int, order: Ints, losses: Floats
) -> None:
    """From `first` repairs up to `stop`, note the dark CENS and nodes, and repair the best node by the rule.

    With the rule `PLANNED`, `order` is given.
    """
    start, neighbours, size = nodes.start, nodes.neighbours, len(failed)
    gain, scale, chosen = np.zeros(size), np.zeros(size), np.empty(size, np.int64)
    for step in range(first, stop):
        label, parts, state, dark = assess(nodes, failed, balancing)
        total, losses[1, step] = (0.0, 0.0), 0.0
        for part in range(len(parts.capacity)):
            total, losses[1, step] = _add(total[0], total[1], dark[0, part]), losses[1, step] + dark[1, part]
        losses[0, step] = total[0]
        if step == len(order):
            break
        if rule >= COMPONENT_SIZE:
            label = _components(nodes, state, size >= 0)
            parts = partition(nodes, label)
        seen, best, loss = np.full(size, -1), -1, dark[1 if rule == MAX_NODES else 0]
        for node in range(size if rule != PLANNED else 0):
            if not failed[node]:
                continue
            end = parts.start[label[node] + 1]
            if rule == MAX_NODES or rule == MIN_CENS:  # noqa: SIM109
                chosen[0], before, count = label[node], loss[label[node]], len(chosen[:1])
                for arc in range(start[node], start[node + 1]):
                    part = label[neighbours[arc]]
                    if not failed[neighbours[arc]] and seen[part] != node:
                        seen[part], chosen[count] = node, part
                        before, count = before + loss[part], count + 1
                cens, unfed = union_loss(parts, chosen, count, balancing)
                after = unfed if rule == MAX_NODES else cens
                gain[node], scale[node] = before - after, before + after
            elif rule == CENS or rule == COMPONENT_CENS:  # noqa: SIM109
                gain[node] = scale[node] = nodes.cens[node] if rule == CENS else parts.cens_to[end - 1]
            elif rule == COMPONENT_SIZE:
                gain[node] = end - parts.start[label[node]]
            if best < 0 or gain[node] > gain[best]:
                best = node
        most = -1  # Of those that tie with the best, the degree decides for some rules, and then the listing.
        for node in range(size if rule != PLANNED else 0):
            degree = start[node + 1] - start[node] if rule == DEGREE or rule >= COMPONENT_SIZE else 0
            if (
                failed[node]
                and degree > most
                and gain[node] >= gain[best] - TIE * max(scale[node], scale[best])
            ):
                order[step], most = node, degree
        failed[order[step]] = 0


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
        untouched, count = 0.0, len(chosen[:0])  # not a literal, as in `assess`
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
def accumulate_cheapest(cost: Floats, hours: Floats) -> None:
    """Turn the cost of each set of repaired nodes into the least outage cost from that set on.

    `hours` holds the length of each repair at the index of its bit.
    """
    everything = len(cost) - 1
    cost[everything] = 0.0
    for repaired in range(everything - 1, -1, -1):
        least, left = 1e308, everything ^ repaired
        while left:
            following = cost[repaired] * hours[left & -left] + cost[repaired | (left & -left)]
            least = following if following < least else least
            left &= left - 1
        cost[repaired] = least
