"""Approximate minimum degree (AMD; Amestoy, Davis and Duff, 1996): an order that keeps the factors sparse.

The next state to go is the one with the least bound on its neighbours in the graph of Q + Q^T, where
eliminated states have joined theirs. The degrees also forecast the work. The order changes the cost and never
the bound. Folding states with one way in beforehand is ours.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel, signed
from spn.solvers.ctmc.linear.gth import ENTRY_COST
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.matrix import SLICE
from spn.statespace.chain import Chain
from spn.support import progress
from spn.support.arrays import Ints
from spn.support.explanation import explain

COST_PER_ARC = 100
"""The least work of an ordering, which goes to the copies of the graph."""

_NONE = -1
_BYTES_PER_ARC = 60  # the copies of the graph that are alive at once
_VISIT_COST = 6  # a scattered read, in units of work
# Rows of the table that describes each node, and places of the counters.
_START, _LENGTH, _CLIQUES, _WEIGHT, _DEGREE, _STAMP = range(6)
_FIRST, _NEXT, _PREVIOUS, _BUCKET, _TWIN, _LAST = range(6, 12)
_PLACED, _FREE, _LEAST, _MARK, _FORECAST, _HUBS = range(6)


class Ordering(NamedTuple):
    order: Ints
    cost: float
    """An upper estimate: it takes every arc to run both ways."""


def amd_order(chain: Chain, states: Ints, budget: Budget, work: float) -> Ordering | None:
    """An order for `states`, which are increasing. None if eliminating would cost more than `work`."""
    if _BYTES_PER_ARC * len(chain.targets) + 120 * len(states) > budget.memory_bytes:
        return None
    with budget.metered(explain("AMD ordering", states=len(states))):
        return _ordered(chain, states, budget, work)


def _ordered(chain: Chain, states: Ints, budget: Budget, work: float) -> Ordering | None:
    from scipy.sparse import csr_array

    budget.charge(COST_PER_ARC * len(chain.targets))
    arcs = csr_array((np.ones(len(chain.targets), np.bool_), chain.targets, chain.starts), (chain.size,) * 2)
    arcs = arcs[states][:, states].tocoo()
    heads = _heads(len(states), arcs.row, arcs.col)
    inner = heads != np.arange(len(states))
    kept = ~inner[arcs.col] & (heads[arcs.row] != arcs.col)
    graph = csr_array((arcs.data[kept], (heads[arcs.row[kept]], arcs.col[kept])), arcs.shape)
    graph = graph + graph.T
    hubs = np.diff(graph.indptr) > max(16, 10 * math.sqrt(len(states)))
    rest = np.flatnonzero(~inner & ~hubs)
    graph = graph[rest][:, rest]
    found = _minimum_degree(graph.indptr, graph.indices, int(hubs.sum()), budget, work)
    if found is None:
        return None
    order = np.concatenate([np.flatnonzero(inner), rest[found.order], np.flatnonzero(hubs)])
    return Ordering(states[order], found.cost + 3 * ENTRY_COST * len(arcs.data))


def _heads(size: int, sources: Ints, targets: Ints) -> Ints:
    """A state with one way in folds into its predecessor with no fill. Gives where each state ends up."""
    heads = np.arange(size)
    only = (np.bincount(targets, minlength=size)[targets] == 1) & (sources < targets)
    heads[targets[only]] = sources[only]
    while not np.array_equal(further := heads[heads], heads):
        heads = further
    return heads


def _minimum_degree(
    starts: Ints, neighbours: Ints, hubs: int, budget: Budget, work: float
) -> Ordering | None:
    size = len(starts) - 1
    nodes = np.full((12, size + 1), _NONE, np.int64)
    nodes[_START], nodes[_CLIQUES], nodes[_WEIGHT], nodes[_STAMP] = starts, 0, 1, 1
    nodes[_LENGTH, :size] = nodes[_DEGREE, :size] = np.diff(starts)
    nodes[_LAST] = np.arange(size + 1)
    pool, order = neighbours.astype(np.int32), np.empty(size, np.int32)
    counters = np.array([0, len(pool), 0, 2, hubs**3 // 3, hubs], np.int64)
    while counters[_PLACED] < size:
        if len(pool) - counters[_FREE] < size:
            pool = np.concatenate([pool, np.empty(len(pool) + 2 * size, np.int32)])
        budget.charge(_VISIT_COST * _order_some(nodes, pool, order, counters, float(work)))
        if counters[_FORECAST] > work or budget.left < 0:
            return None
        progress.report("ordering states", counters[_PLACED], size)
    return Ordering(order, float(counters[_FORECAST]))


@inner_kernel
def _enlist(nodes: Ints, node: int) -> None:
    degree = nodes[_DEGREE, node]
    after = nodes[_FIRST, degree]
    nodes[_NEXT, node], nodes[_PREVIOUS, node], nodes[_FIRST, degree] = after, _NONE, node
    if after != _NONE:
        nodes[_PREVIOUS, after] = node


@inner_kernel
def _delist(nodes: Ints, node: int) -> None:
    before, after = nodes[_PREVIOUS, node], nodes[_NEXT, node]
    if after != _NONE:
        nodes[_PREVIOUS, after] = before
    if before != _NONE:
        nodes[_NEXT, before] = after
    else:
        nodes[_FIRST, nodes[_DEGREE, node]] = after


@inner_kernel
def _merge(nodes: Ints, keeper: int, twin: int) -> None:
    nodes[_WEIGHT, keeper] += nodes[_WEIGHT, twin]
    nodes[_WEIGHT, twin] = 0
    nodes[_TWIN, nodes[_LAST, keeper]] = twin
    nodes[_LAST, keeper] = nodes[_LAST, twin]


@lean_kernel
def _order_some(nodes: Ints, pool: Ints, order: Ints, counters: Ints, work: float) -> int:
    """Orders nodes until a slice of work is done, and gives the visits made.

    An eliminated node stands for the clique of its neighbours. A living node lists its cliques and then its
    other neighbours. Nodes with the same lists merge into one of more weight. While a node is in the
    newest clique its weight is negated, and a clique's stamp less `mark` is its weight outside that one.
    """
    size, visits = len(order), 0
    start, length, cliques, weight = nodes[_START], nodes[_LENGTH], nodes[_CLIQUES], nodes[_WEIGHT]
    degree, stamp, bucket = nodes[_DEGREE], nodes[_STAMP], nodes[_BUCKET]
    placed, free, least, mark = counters[_PLACED], counters[_FREE], counters[_LEAST], counters[_MARK]
    if placed == 0:
        for node in range(size):
            _enlist(nodes, node)
    while placed < size and free + size <= len(pool) and _VISIT_COST * visits < SLICE:
        while nodes[_FIRST, least] == _NONE:
            least += 1
        pivot = nodes[_FIRST, least]
        _delist(nodes, pivot)
        weight[pivot], begin = -weight[pivot], free

        # The new clique takes in the pivot's cliques and its other neighbours.
        for index in range(cliques[pivot] + 1):
            first, last = start[pivot] + cliques[pivot], start[pivot] + length[pivot]
            if index < cliques[pivot]:
                old = pool[start[pivot] + index]
                first, last, stamp[old] = start[old], start[old] + length[old], 0
            for entry in range(first, last):
                node = signed(pool[entry])
                if weight[node] > 0:
                    weight[node], pool[free], free = -weight[node], node, free + 1
                    _delist(nodes, node)
        for member in range(begin, free):
            node = signed(pool[member])
            for entry in range(start[node], start[node] + cliques[node]):
                old = pool[entry]
                if stamp[old] != 0:
                    stamp[old] = (stamp[old] if stamp[old] >= mark else degree[old] + mark) + weight[node]

        # Prune each member's list, find its degree outside the new clique, and file it by a checksum.
        total = 0
        for member in range(begin, free):
            node = signed(pool[member])
            first = filled = others = start[node]
            outside = checksum = 0
            for entry in range(first, first + length[node]):
                old, clique = pool[entry], entry < first + cliques[node]
                beyond = stamp[old] - mark if clique else weight[old]
                if beyond > 0:
                    outside, checksum, others = outside + beyond, checksum + old, others + clique
                    pool[filled], filled = old, filled + 1
                elif clique:
                    stamp[old] = 0
            visits += 2 * length[node] + 8
            if outside == 0:
                _merge(nodes, pivot, node)
                continue
            pool[filled] = pool[others]
            pool[others] = pivot
            length[node], cliques[node], total = filled - first + 1, others - first + 1, total - weight[node]
            if outside < degree[node]:
                degree[node] = outside
            key = checksum % size
            nodes[_NEXT, node], nodes[_PREVIOUS, node], bucket[key] = bucket[key], key, node
        mark += size + 1

        for member in range(begin, free):
            if weight[pool[member]] != 0:
                key = nodes[_PREVIOUS, pool[member]]
                mark = _merge_twins(nodes, pool, bucket[key], mark)
                bucket[key] = _NONE

        node = pivot
        while node != _NONE:
            order[placed], placed, node = node, placed + 1, nodes[_TWIN, node]
            front = total - weight[pivot] + counters[_HUBS]
            counters[_FORECAST] += front * (front + 4 * ENTRY_COST)
            weight[pivot] += 1
        end, free = free, begin
        for member in range(begin, end):
            node = signed(pool[member])
            if weight[node] != 0:
                weight[node], pool[free], free = -weight[node], node, free + 1
                bound = degree[node] + total if degree[node] + total < size - placed else size - placed
                degree[node] = bound - weight[node]
                _enlist(nodes, node)
                if degree[node] < least:
                    least = degree[node]
        start[pivot], length[pivot], degree[pivot], stamp[pivot] = begin, free - begin, total, 1
        if counters[_FORECAST] > work:
            break
    counters[_PLACED], counters[_FREE], counters[_LEAST], counters[_MARK] = placed, free, least, mark
    return visits


@inner_kernel
def _merge_twins(nodes: Ints, pool: Ints, node: int, mark: int) -> int:
    """Merge the nodes with equal lists among those filed after `node`. Gives a mark above every stamp."""
    while node != _NONE and nodes[_NEXT, node] != _NONE:
        length = nodes[_LENGTH, node]
        for entry in range(nodes[_START, node], nodes[_START, node] + length):
            nodes[_STAMP, pool[entry]] = mark
        before, other = node, nodes[_NEXT, node]
        while other != _NONE:
            same = 0
            if nodes[_LENGTH, other] == length:
                while same < length and nodes[_STAMP, pool[nodes[_START, other] + same]] == mark:
                    same += 1
            if same == length:
                _merge(nodes, node, other)
                nodes[_NEXT, before] = nodes[_NEXT, other]
            else:
                before = other
            other = nodes[_NEXT, other]
        node, mark = nodes[_NEXT, node], mark + 1
    return mark
