"""The cost of an outage, and the orders in which to repair it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from spn.grid.restoration import kernels
from spn.grid.restoration.kernels import TIE, Parts
from spn.grid.restoration.network import Network
from spn.support import progress
from spn.support.arrays import Bools, Floats, Ints
from spn.support.errors import LimitError

# Which nodes are not alive, while some are failed.

MEASURES = ("connectivity", "balancing")


def components(network: Network, joined: Bools) -> Ints:
    """A label for each node. The nodes that are not `joined` stand alone."""
    label, stack = np.empty((2, network.graph.size), np.int64)
    kernels.label_components(*network.graph.adjacency, joined, label, stack)
    return label


def partition(network: Network, label: Ints) -> Parts:
    size = network.graph.size
    ends = np.bincount(label).cumsum()
    parts = Parts(
        np.concatenate((ends, (size,))),
        np.empty(size, np.int64),
        np.empty(size),
        np.empty(size),
        np.empty(len(ends)),
    )
    kernels.tabulate(label, network.shedding_order, network.load, network.cens, network.capacity, parts)
    return parts


def sums(network: Network, parts: Parts, values: Floats) -> Floats:
    """Add up a value of the nodes in each part: pairwise, so that a large part loses no digits."""
    return np.add.reduceat(values[network.shedding_order[parts.rank]], parts.start[:-1])


class Outage:
    """The grid at one moment of the repair."""

    def __init__(self, network: Network, measure: str, failed: Bools) -> None:
        self.network, self.measure, self.failed = network, measure, failed
        self.balancing = measure == "balancing"
        self.label = components(network, ~failed)
        self.parts = partition(network, self.label)
        supply = self.parts.capacity[self.label]
        self.unfed = failed | (supply == 0)
        self.non_alive = self.unfed
        if self.balancing:
            load_from = np.empty(len(failed))
            load_from[network.shedding_order[self.parts.rank]] = self.parts.load_from
            self.non_alive = self.unfed | (load_from > supply * (1 + TIE))
        self.cens = float(network.cens[self.non_alive].sum())

    def after(self, node: int) -> Outage:
        failed = self.failed.copy()
        failed[node] = False
        return Outage(self.network, self.measure, failed)

    def trials(self, *, counting: bool) -> Floats:
        """Two rows, with an entry for each failed node: the loss around it now, and once it is repaired."""
        loss = sums(self.network, self.parts, self.non_alive * (1.0 if counting else self.network.cens))
        outcomes = np.empty((2, np.count_nonzero(self.failed)))
        seen, chosen = np.full((2, len(loss)), -1)
        grid = (self.parts, *self.network.graph.adjacency, self.label, self.failed)
        kernels.try_repairs(*grid, self.balancing, counting, loss, seen, chosen, outcomes)
        return outcomes


# The cheapest of all orders, by dynamic programming over the sets of repaired nodes.

MAX_FAILED = 20
_PARTS_PER_SLICE = 200_000


def cheapest_order(outage: Outage) -> list[int]:
    """Of several such orders, the one that takes the node listed first at each step."""
    failed = np.flatnonzero(outage.failed)
    cost = _subset_costs(outage, failed)
    kernels.accumulate_cheapest(cost)
    order, left, repaired = [], list(range(len(failed))), 0
    while left:
        onward = cost[[repaired | 1 << bit for bit in left]]
        bit = left.pop(int(np.argmax(onward <= onward.min() * (1 + kernels.TIE))))
        repaired |= 1 << bit
        order.append(int(failed[bit]))
    return order


def _subset_costs(outage: Outage, failed: Ints) -> Floats:
    """Components that touch the same failed nodes share their fate, so each such class is one part."""
    network = outage.network
    bits = np.zeros(network.graph.size, np.int64)
    bits[failed] = 1 << np.arange(len(failed))
    touches, label = np.unique(_touched(outage, bits), return_inverse=True)
    parts = partition(network, label)
    apart = sums(network, parts, network.cens * outage.non_alive)
    ties = np.concatenate((touches, np.bitwise_or.reduce(bits[network.graph.links], axis=1)))
    adjacent = np.array([np.bitwise_or.reduce(ties[ties & bit != 0]) for bit in bits[failed]], np.int64)

    subsets = 1 << len(failed)
    joined, cost, chosen = np.empty(subsets), np.empty(subsets), np.empty_like(touches)
    stride = max(1, _PARTS_PER_SLICE // len(touches))
    for first in range(0, subsets, stride):
        progress.report(f"optimal order under {outage.measure}", first, subsets)
        stop = min(first + stride, subsets)
        kernels.price_subsets(
            parts, touches, apart, adjacent, outage.balancing, first, stop, chosen, joined, cost
        )
    return cost


def _touched(outage: Outage, bits: Ints) -> Ints:
    """For a working node, the failed nodes next to its component; for a failed node, itself."""
    mask = np.zeros(len(outage.parts.capacity), np.int64)
    for here, there in (outage.network.graph.links.T, outage.network.graph.links.T[::-1]):
        np.bitwise_or.at(mask, outage.label[here], bits[there])
    return np.where(outage.failed, bits, mask[outage.label])


def within_reach(strategies: tuple[str, ...], failures: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The strategies that can be followed, and a note if `optimal` is not among them."""
    if failures <= MAX_FAILED or "optimal" not in strategies:
        return strategies, ()
    reason = f"it takes at most {MAX_FAILED} failed nodes, and there are {failures:,}"
    if strategies == ("optimal",):
        raise LimitError(f"cannot find the optimal order: {reason}; use the strategy min-cens")
    return tuple(name for name in strategies if name != "optimal"), (f"optimal is left out: {reason}",)


# The repair strategies, and what following one costs.

Rule = Callable[[Outage, Ints], Bools]
"""Marks the best of the failed nodes. The first of them is repaired next."""


def _highest(values: Floats | Ints) -> Bools:
    return values >= values.max() * (1 - TIE)


def _degree(outage: Outage, failed: Ints) -> Bools:
    return _highest(outage.network.graph.degree[failed])


def _cens(outage: Outage, failed: Ints) -> Bools:
    return _highest(outage.network.cens[failed])


def _best_next_step(outage: Outage, _failed: Ints, *, counting: bool) -> Bools:
    before, after = outage.trials(counting=counting)
    change, scale = after - before, after + before
    best = change.argmin()
    return change <= change[best] + TIE * np.maximum(scale, scale[best])


def _heaviest_component(outage: Outage, failed: Ints, *, counting: bool) -> Bools:
    network = outage.network
    label = components(network, outage.non_alive)
    weight = np.bincount(label) if counting else sums(network, partition(network, label), network.cens)
    return _highest(np.where(_highest(weight[label[failed]]), network.graph.degree[failed], -1))


_RULES: dict[str, Rule] = {
    "degree": _degree,
    "cens": _cens,
    "max-nodes": partial(_best_next_step, counting=True),
    "min-cens": partial(_best_next_step, counting=False),
    "component-size": partial(_heaviest_component, counting=True),
    "component-cens": partial(_heaviest_component, counting=False),
}
STRATEGIES = ("random", *_RULES, "optimal")


class Course(NamedTuple):
    """An order, and the non-alive nodes after 0, 1, ... all of its repairs."""

    order: list[int]
    cens: Floats
    non_alive: Ints

    @property
    def remaining_cost(self) -> Floats:
        return np.append(self.cens[:-1][::-1].cumsum()[::-1], 0.0)


def follow(strategy: str, outage: Outage, shuffled: Iterable[int]) -> Course:
    """Repair every failed node. `shuffled` is the order that the strategy `random` takes."""
    rule = _RULES.get(strategy)
    planned = iter(cheapest_order(outage) if strategy == "optimal" else shuffled)
    steps = int(np.count_nonzero(outage.failed))
    order, cens, non_alive = [], [outage.cens], [np.count_nonzero(outage.non_alive)]
    for step in range(steps):
        progress.report(f"{strategy} order under {outage.measure}", step, steps)
        failed = outage.failed.nonzero()[0]
        order.append(int(failed[rule(outage, failed).argmax()] if rule else next(planned)))
        outage = outage.after(order[-1])
        cens.append(outage.cens)
        non_alive.append(np.count_nonzero(outage.non_alive))
    return Course(order, np.array(cens), np.array(non_alive))
