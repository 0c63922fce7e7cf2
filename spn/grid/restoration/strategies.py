"""The cost of an outage, and the orders in which to repair it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spn.grid.restoration import kernels
from spn.grid.restoration.network import Network
from spn.support import progress
from spn.support.arrays import Floats, Ints
from spn.support.errors import LimitError

MEASURES = ("connectivity", "balancing")
_RULES = ("random", "degree", "cens", "max-nodes", "min-cens", "component-size", "component-cens")
"""In the order of the kernels' rules."""
STRATEGIES = (*_RULES, "optimal")


class Outage:
    """Which nodes are not alive before the first repair."""

    def __init__(self, network: Network, measure: str) -> None:
        self.network, self.measure, self.failed = network, measure, network.failed
        self.balancing = measure == "balancing"
        self.label, _, state, _ = kernels.assess(network.nodes, self.failed.astype(int), self.balancing)
        self.non_alive, self.unfed = state != kernels.ALIVE, state == kernels.UNFED


# The cheapest of all orders, by dynamic programming over the sets of repaired nodes.

MAX_FAILED = 20
_PARTS_PER_SLICE = 200_000


def cheapest_order(outage: Outage, hours: Floats | None = None) -> list[int]:
    """Of several such orders, the one that takes the node listed first at each step.

    Each repair takes one step, or the `hours` of its node.
    """
    failed = np.flatnonzero(outage.failed)
    each = _subset_costs(outage, failed)
    cost, lengths = each.copy(), np.zeros(len(each))
    lengths[1 << np.arange(len(failed))] = 1.0 if hours is None else hours[failed]
    kernels.accumulate_cheapest(cost, lengths)
    order, left, repaired = [], list(range(len(failed))), 0
    while left:
        bits = 1 << np.array(left)
        onward = each[repaired] * (lengths[bits] - lengths[bits].min()) + cost[repaired | bits]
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
    parts = kernels.partition(network.nodes, label)
    # Pairwise, so that a large part loses no digits.
    apart = np.add.reduceat(
        (network.cens * outage.non_alive)[network.nodes.order[parts.rank]], parts.start[:-1]
    )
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
    mask = np.zeros(len(bits), np.int64)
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


# What following a strategy costs.

_NODES_PER_SLICE = 2_000_000


class Course(NamedTuple):
    """An order, and the non-alive nodes after 0, 1, ... all of its repairs."""

    order: list[int]
    cens: Floats
    non_alive: Ints

    @property
    def remaining_cost(self) -> Floats:
        return np.append(self.cens[:-1][::-1].cumsum()[::-1], 0.0)


def follow(strategy: str, network: Network, measure: str, shuffled: Ints) -> Course:
    """Repair every failed node. `shuffled` is the order that the strategy `random` takes."""
    optimal, steps = strategy == "optimal", len(shuffled) + 1
    order = np.array(cheapest_order(Outage(network, measure)) if optimal else shuffled, int)
    rule = kernels.PLANNED if optimal else _RULES.index(strategy)
    failed, losses = network.failed.astype(int), np.empty((2, steps))
    stride = max(1, _NODES_PER_SLICE // len(failed))
    for first in range(0, steps, stride):
        progress.report(f"{strategy} order under {measure}", first, steps)
        stop = min(first + stride, steps)
        kernels.follow(network.nodes, failed, measure == "balancing", rule, first, stop, order, losses)
    return Course(order.tolist(), losses[0], losses[1].astype(int))
