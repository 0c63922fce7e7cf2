"""Weighted sums of the powers of a uniformized chain, applied to a vector (Jensen, 1953)."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from spn.jit.kernels import lean_kernel
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.timers.regenerative.quadrature import Jumps, add_poisson
from spn.support.arrays import Floats, Ints

_SLICE = 1e8  # the work after which a kernel returns to Python
_FADED = 1e-200  # smaller entries are dropped, as subnormal numbers are slow


class Uniformized:
    """The powers of I + Q / rate for one subordinated chain."""

    def __init__(self, moves: csr_array, exits: Floats, rate: float, allowance: Allowance) -> None:
        self.rate, self._allowance = rate, allowance
        self._backward = csr_array(moves / rate + sparse.diags_array(1 - exits / rate))
        self._forward = csr_array(self._backward.T)
        self.cost = 1.5 * self._backward.nnz + 3 * len(exits) + 20
        degree = max(np.diff(matrix.indptr).max() for matrix in (self._backward, self._forward))
        self.rounding = UNIT * (3 + degree)
        """Relative, of one product."""

    def forward(self, mass: Floats, first: Floats, second: Floats) -> Floats:
        """Two weighted sums of the mass after each number of jumps."""
        return self._run(self._forward, _gather, mass.copy(), np.zeros((2, len(mass))), first, second)[1]

    def backward(self, first_worth: Floats, first: Floats, second_worth: Floats, second: Floats) -> Floats:
        """The sum over k of the k-th power times (first[k] first_worth + second[k] second_worth)."""
        worth, weights = np.stack([first_worth, second_worth]), (first[::-1].copy(), second[::-1].copy())
        return self._run(self._backward, _horner, np.zeros(len(first_worth)), worth, *weights)[0]

    def _run(
        self,
        matrix: csr_array,
        kernel: Callable[..., None],
        vector: Floats,
        pair: Floats,
        first: Floats,
        second: Floats,
    ) -> tuple[Floats, Floats]:
        self._allowance.spend(len(first) * self.cost + 3e4)
        arrays = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data
        spare, count = np.empty_like(vector), 2 + 2 * int(_SLICE / self.cost)
        for start in range(0, len(first), count):
            kernel(*arrays, first[start : start + count], second[start : start + count], vector, spare, pair)
        return (spare if len(first) % 2 else vector), pair


@lean_kernel
def _gather(
    starts: Ints,
    columns: Ints,
    values: Floats,
    first: Floats,
    second: Floats,
    old: Floats,
    new: Floats,
    sums: Floats,
) -> None:
    for step in range(len(first)):
        one, other = first[step], second[step]
        for row in range(len(old)):
            sums[0, row] += one * old[row]
            sums[1, row] += other * old[row]
            total = 0.0
            for entry in range(starts[row], starts[row + 1]):
                total += values[entry] * old[columns[entry]]
            new[row] = total if abs(total) > _FADED else 0.0
        old, new = new, old


@lean_kernel
def _horner(
    starts: Ints,
    columns: Ints,
    values: Floats,
    first: Floats,
    second: Floats,
    old: Floats,
    new: Floats,
    worth: Floats,
) -> None:
    for step in range(len(first)):
        one, other = first[step], second[step]
        for row in range(len(old)):
            total = one * worth[0, row] + other * worth[1, row]
            for entry in range(starts[row], starts[row + 1]):
                total += values[entry] * old[columns[entry]]
            new[row] = total if abs(total) > _FADED else 0.0
        old, new = new, old


def jumps_needed(mean: float, tail: float) -> float:
    """A Poisson number passes this with a chance below `tail`, by Bernstein's inequality."""
    return mean + math.sqrt(-2 * math.log(tail) * mean) - math.log(tail) * 2 / 3


@lru_cache(maxsize=16)
def poisson_jumps(mean: float, tail: float) -> Jumps:
    chances = np.zeros(int(jumps_needed(mean, tail)) + 10)
    excess = add_poisson(np.array([mean]), np.ones(1), 1e-10 * tail, chances)
    return Jumps(chances, excess, UNIT * (8 + 4 * math.sqrt(mean))).cut(tail)
