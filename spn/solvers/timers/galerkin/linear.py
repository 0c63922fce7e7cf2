"""Linear systems in the moments. The chain solver's methods do not serve, since entries have either sign.

GMRES runs on a splitting: sparse LU where that is cheap, and otherwise Gauss-Seidel over whole cells,
which follows the flow of time exactly and lags only restarts. Each mode is scaled by its own size, so
that rare ones keep their digits.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from spn.jit.kernels import kernel
from spn.solvers.numerics.budget import Budget, OutOfReach
from spn.solvers.numerics.krylov import Vector
from spn.support.arrays import Floats, Ints

Sweep = Callable[[Vector, Vector], Vector]
"""From a right-hand side and a guess to a better guess. It is linear in the two together."""

_SMALL, _FACTORABLE = 1_200, 60_000
_DENSE = 40
_PER_CALL = 25_000


class System(NamedTuple):
    matrix: csr_array
    cells: Ints
    """The first unknown of each cell, which is its probability."""
    bounds: Ints
    """The first unknown of each mode, and the end."""
    dimension: int

    @property
    def size(self) -> int:
        return int(self.bounds[-1])

    @property
    def factors_cheaply(self) -> bool:
        return self.dimension <= 1 or self.size <= _SMALL

    @property
    def factorable(self) -> bool:
        return self.dimension <= 1 or self.size <= _FACTORABLE / self.dimension**2 * 4

    def sizes(self, vector: Vector) -> Floats:
        return np.add.reduceat(np.abs(vector), self.bounds[:-1])

    def scales(self, vector: Vector, floor: float = 0.0) -> Floats:
        sizes = self.sizes(vector)
        return np.repeat(np.maximum(sizes, max(floor, 1e-250 * sizes.max(), 1e-290)), np.diff(self.bounds))


def factored(system: System, shift: complex, slack: float, budget: Budget) -> Sweep:
    """For (shift - A) x = b. A `slack` on the diagonal, given back by iteration, lets A be singular."""
    lagged = slack * np.abs(system.matrix.diagonal())
    budget.spend(300_000 + 300 * system.matrix.nnz)
    if system.size <= _DENSE and not slack:
        inverse = np.linalg.inv(shift * np.eye(system.size) - system.matrix.toarray())
        return lambda rhs, _: inverse @ rhs
    try:
        # Pivots stay on the diagonal, or a likely mode would swamp a rare one.
        factors = splu((diags_array(lagged + shift) - system.matrix).tocsc(), diag_pivot_thresh=1e-3)
    except (RuntimeError, MemoryError):
        raise OutOfReach from None
    budget.spend(factors.nnz * (30 + factors.nnz / system.size / 2))

    def sweep(rhs: Vector, guess: Vector) -> Vector:
        budget.spend(_PER_CALL + 4 * factors.nnz)
        return np.asarray(factors.solve(rhs + lagged * guess))

    return sweep


def gauss_seidel(system: System, shift: complex, budget: Budget) -> Sweep:
    """For (shift - A) x = b."""
    matrix, edges = system.matrix, np.r_[system.cells, system.size]
    sizes, scale = np.diff(edges), 3.0 if isinstance(shift, complex) else 1.0
    order = np.argsort(sizes, kind="stable")
    ends = np.cumsum(sizes[order] ** 2)
    offsets = np.empty_like(sizes)
    offsets[order] = ends - sizes[order] ** 2
    budget.spend(200_000 + 5 * matrix.nnz + scale * (sizes**2.0 * (20 + sizes / 4) + 1_000).sum())
    budget.hold(50 * scale * ends[-1])
    arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data
    blocks = np.zeros(ends[-1])
    _gather(*arrays, edges, offsets, blocks)
    inverses = np.empty(ends[-1], type(shift))
    for size, first, count in zip(
        *np.unique(sizes[order], return_index=True, return_counts=True), strict=True
    ):
        part = slice(offsets[order[first]], offsets[order[first]] + count * size**2)
        try:
            inverses[part] = np.linalg.inv(
                shift * np.eye(size) - blocks[part].reshape(-1, size, size)
            ).ravel()
        except np.linalg.LinAlgError:
            raise OutOfReach from None

    def sweep(rhs: Vector, guess: Vector) -> Vector:
        budget.spend(_PER_CALL + scale**0.5 * (matrix.nnz + len(inverses) + 10 * len(rhs)))
        better = guess.astype(inverses.dtype)
        _sweep(*arrays, edges, offsets, inverses, rhs.astype(inverses.dtype), better)
        return better

    return sweep


@kernel
def _gather(starts: Ints, columns: Ints, values: Floats, edges: Ints, offsets: Ints, blocks: Floats) -> None:
    for cell in range(len(offsets)):
        first, size = edges[cell], edges[cell + 1] - edges[cell]
        for row in range(size):
            for entry in range(starts[first + row], starts[first + row + 1]):
                if 0 <= columns[entry] - first < size:
                    blocks[offsets[cell] + row * size + columns[entry] - first] += values[entry]


@kernel
def _sweep(
    starts: Ints,
    columns: Ints,
    values: Floats,
    edges: Ints,
    offsets: Ints,
    inverses: Vector,
    rhs: Vector,
    x: Vector,
) -> None:
    """Overwrites `rhs`."""
    for cell in range(len(offsets)):
        first, end = np.uint64(edges[cell]), np.uint64(edges[cell + 1])
        for row in range(first, end):
            x[row] = 0.0
        for row in range(first, end):
            total = rhs[row]
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
                total += values[entry] * x[np.uint64(columns[entry])]
            rhs[row] = total
        at = np.uint64(offsets[cell])
        for row in range(first, end):
            total = x[row]
            for column in range(first, end):
                total += inverses[at] * rhs[column]
                at += np.uint64(1)
            x[row] = total
