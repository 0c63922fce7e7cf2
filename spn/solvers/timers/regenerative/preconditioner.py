"""A cheap approximate inverse for the embedded chain's equations. Nothing here is trusted.

If each delay were exponential, with a rate m, then I - P would be (m - Q)^-1 (-G), where Q holds the
subordinated chains and G generates the whole net. That chain has the same slow modes as the true one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import splu

from spn.jit.kernels import lean_kernel
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.graphs import dijkstra
from spn.solvers.timers.regenerative.process import Process
from spn.support.arrays import Floats, Ints

_WIDEST = 700  # a grid of 100,000 markings in two dimensions is narrower, and one in three is wider
_SWEEPS = 3
_LEAK = 1e-13  # keeps the factors finite, wherever the anchors are


class Preconditioner:
    def __init__(self, process: Process, allowance: Allowance) -> None:
        self._allowance, rates = allowance, np.zeros(process.size)
        for law, states in process.blocks:
            rates[states] = 1 / min(law.excess(0.0), law.outlasted_by(1e-5))
        self._within = csr_array(sparse.diags_array(process.exits + rates) - process.keep)
        self._onward = csr_array(process.leave + sparse.diags_array(rates) @ process.fire)
        self._narrow = _width(csr_array(process.keep + self._onward)) <= _WIDEST

    def guess(self) -> Floats:
        """Roughly the share of the regenerations in each marking, by inverse iteration."""
        self.anchor(np.empty(0, np.int64))
        mass, exits = np.ones(self._within.shape[0]), self._within.diagonal()
        for _ in range(2 if self._narrow else 10):
            mass = np.abs(self._solve(mass * exits, True))
            mass /= mass.sum()
        return np.asarray(mass @ self._onward)

    def anchor(self, anchors: Ints) -> None:
        free = np.ones(self._within.shape[0])
        free[anchors] = 0.0
        leak = sparse.diags_array(_LEAK * self._within.diagonal())
        system = csr_array(self._within + leak - self._onward @ sparse.diags_array(free))
        self._solve = self._factored(system) if self._narrow else self._swept(system)

    def forward(self, source: Floats) -> Floats:
        return np.asarray(self._solve(source, True) @ self._within)

    def backward(self, source: Floats) -> Floats:
        return self._solve(self._within @ source, False)

    def _factored(self, system: csr_array) -> Callable[[Floats, bool], Floats]:
        factors = splu(system.tocsc(), diag_pivot_thresh=0.0)
        self._allowance.spend(100 * factors.nnz)

        def solve(source: Floats, forward: bool) -> Floats:
            self._allowance.spend(5 * factors.nnz)
            return np.asarray(factors.solve(source, "T" if forward else "N"))

        return solve

    def _swept(self, system: csr_array) -> Callable[[Floats, bool], Floats]:
        diagonal, matrices = system.diagonal(), (system, csr_array(system.T))

        def solve(source: Floats, forward: bool) -> Floats:
            matrix, solution = matrices[forward], np.zeros(len(source))
            self._allowance.spend(4 * _SWEEPS * matrix.nnz)
            arrays = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data
            _sweep(*arrays, diagonal, source, solution)
            return solution

        return solve


def _width(arcs: csr_array) -> int:
    """The most markings at one distance from the first, leaving out the few that very many arcs meet in."""
    arcs = csr_array(arcs + arcs.T)
    plain = np.flatnonzero(np.diff(arcs.indptr) < _WIDEST)
    arcs = arcs[plain][:, plain]
    parts = csgraph.connected_components(arcs, directed=False)[1]
    firsts = np.unique(parts, return_index=True)[1]
    levels = dijkstra(arcs, indices=firsts, unweighted=True, min_only=True).astype(np.int64)
    widest = np.unique(parts * np.int64(len(plain)) + levels, return_counts=True)[1].max(initial=0)
    return int(widest)


@lean_kernel
def _sweep(starts: Ints, columns: Ints, values: Floats, diagonal: Floats, source: Floats, x: Floats) -> None:
    """Symmetric Gauss-Seidel."""
    for sweep in range(2 * _SWEEPS):
        for index in range(len(x)):
            row = len(x) - 1 - index if sweep % 2 else index
            total = source[row]
            for entry in range(starts[row], starts[row + 1]):
                total -= values[entry] * x[columns[entry]]
            x[row] += total / diagonal[row]
