"""Which nodes are not alive, while some are failed."""

from __future__ import annotations

import numpy as np

from spn.grid.restoration import kernels
from spn.grid.restoration.kernels import TIE, Parts
from spn.grid.restoration.network import Network
from spn.support.arrays import Bools, Floats, Ints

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
