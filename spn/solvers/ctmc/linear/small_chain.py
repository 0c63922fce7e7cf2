"""The singular equations of a chain of a few hundred states, by dense LU with one state held at 0 (textbook).

It serves the coarsest level and the chain of blocks, so no error rests on it.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse import csr_array

from spn.solvers.ctmc.linear.gth import eliminate, occupation, shares_of
from spn.solvers.ctmc.linear.scc import classify
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.matrix import from_sparse
from spn.support.arrays import Floats, Ints


class SmallChain:
    """Each solution is 0 in the likeliest state, or everywhere if it cannot be found."""

    def __init__(self, rates: Floats, budget: Allowance) -> None:
        np.fill_diagonal(rates, 0.0)
        self._rates, self._budget = rates, budget
        self._exits = np.maximum(rates.sum(axis=1), 1e-300)
        self.shares = _stationary(rates, budget)
        self._anchor = self.shares.argmax()

    def masses(self, source: Floats) -> Floats:
        """An x with xQ + source = 0."""
        return self._solve(source.copy(), transposed=True) / self._exits

    def values(self, source: Floats) -> tuple[Floats, float]:
        """An h and a constant with Qh + source = constant."""
        offset = float(self.shares @ source)
        return self._solve((source - offset) / self._exits, transposed=False), offset

    @cached_property
    def _factors(self) -> tuple[Floats, Ints]:
        jumps = self._rates / self._exits[:, None]
        jumps[self._anchor] = jumps[:, self._anchor] = 0.0
        self._budget.charge(len(jumps) ** 3 / 10)
        return dgetrf(np.eye(len(jumps)) - jumps)[:2]

    def _solve(self, source: Floats, *, transposed: bool) -> Floats:
        self._budget.charge(len(source) ** 2)
        source[self._anchor] = 0.0
        solution = dgetrs(*self._factors, source, trans=transposed)[0]
        return solution if np.isfinite(solution).all() else np.zeros(len(source))


def _stationary(rates: Floats, budget: Allowance) -> Floats:
    size, chain = len(rates), from_sparse(csr_array(rates))
    if classify(chain, np.zeros(size, np.bool_)).labels.tolist() == [1] * size:
        factors = eliminate(chain, np.arange(size, dtype=np.int32), budget, math.inf)
        if factors is not None:
            return shares_of(*occupation(factors, np.zeros(size)), np.zeros(size, np.int64))
    return np.full(size, 1 / size)
