"""The cheapest of all orders, by dynamic programming over the sets of repaired nodes."""

from __future__ import annotations

import numpy as np

from spn.grid.restoration import kernels
from spn.grid.restoration.outage import Outage, partition, sums
from spn.support import progress
from spn.support.arrays import Floats, Ints
from spn.support.errors import LimitError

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
