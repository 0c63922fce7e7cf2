"""A continuous-time Markov chain as plain arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spn.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class Chain:
    """The arcs by source state. There are no self-loops; a row is unsorted and may repeat a target."""

    starts: Ints
    """int64; the arcs of state i are starts[i]:starts[i + 1]."""
    targets: Ints
    """int32."""
    rates: Floats
    """All above 0."""
    initial: Floats
    """The distribution at time 0."""
    other_orders: Callable[[], Iterable[Ints]] | None = None
    """Works out orders of the states in which products may read memory in longer runs."""

    @property
    def size(self) -> int:
        return len(self.initial)

    def generator(self) -> csr_array:
        from scipy import sparse

        arcs = sparse.csr_array((self.rates, self.targets, self.starts), (self.size, self.size), copy=True)
        arcs.sum_duplicates()
        return sparse.csr_array(arcs - sparse.diags_array(np.asarray(arcs.sum(axis=1))))
