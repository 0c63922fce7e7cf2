"""A power grid as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spn.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Graph:
    size: int
    links: Ints
    """A row for each pair of distinct neighbours."""

    @cached_property
    def degree(self) -> Ints:
        return np.bincount(self.links.ravel(), minlength=self.size)

    @cached_property
    def adjacency(self) -> tuple[Ints, Ints]:
        """The neighbours of node v are `neighbours[start[v]:start[v + 1]]`."""
        start = np.concatenate(([0], np.cumsum(self.degree)))
        neighbours = self.links[:, ::-1].ravel()[np.argsort(self.links.ravel(), kind="stable")]
        return start, neighbours


@dataclass(frozen=True, eq=False, kw_only=True)
class Network:
    graph: Graph
    load: Floats
    capacity: Floats
    cost_per_kw: Floats
    failed: Bools

    @cached_property
    def cens(self) -> Floats:
        return self.load * self.cost_per_kw

    @cached_property
    def shedding_order(self) -> Ints:
        return np.argsort(self.cost_per_kw, kind="stable")
