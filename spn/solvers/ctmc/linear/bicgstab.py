"""BiCGStab (van der Vorst, 1992; textbook), for the singular equations of an irreducible chain.

It solves A x = source - offset, where the constant `offset` is whatever makes that possible. A is a
generator or its transpose, preconditioned by Gauss-Seidel sweeps or by a multilevel cycle. The result carries
no error: the caller proves one from its residual.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from spn.jit.intrinsics import unordered_sum
from spn.jit.kernels import lean_kernel, unsigned
from spn.solvers.numerics.budget import Budget
from spn.support import progress
from spn.support.arrays import Floats
from spn.support.threads import in_parallel

VECTORS = 9
"""How many vectors a solve holds, with those of its sweeps."""

_DIVERGED = 1e8  # a residual that has grown so much has lost half of a double's digits
_LONG_VECTOR = 250_000  # a pass over fewer entries takes about as long as waking a thread

Ranges = list[tuple[int, int]]


class Applied(NamedTuple):
    change: Floats
    offset: float
    """What the vector adds to the solution, and to its offset."""
    product: float
    square: float
    """Of the image, with `against` and with itself."""


class System(Protocol):
    """Equations with their preconditioner."""

    ranges: Ranges
    """The rows of each thread."""
    deepest: float
    """One solve reduces its residual by no more than this, as rounding would defeat it."""

    def apply(self, vector: Floats, total: float, image: Floats, against: Floats) -> Applied:
        """Fills `image` with what the vector, whose entries sum to `total`, takes from the residual."""

    def norm(self, residual: Floats) -> float: ...

    def patience(self, improved: int, reduction: float) -> float:
        """The iterations to wait for the residual to halve again. It last did at iteration `improved`."""


class Stop(NamedTuple):
    """When a solve ends, if its turn does not end first."""

    enough: Callable[[float], float]
    """The residual that suffices, given the offset so far."""
    trial: float = math.inf
    within: float = math.inf
    """After `trial` iterations, give up unless the pace so far ends the solve `within` so many more."""


class Solved(NamedTuple):
    x: Floats
    too_slow: bool = False
    """Whether it was given up for its pace."""


@np.errstate(all="ignore")
def bicgstab(system: System, residual: Floats, shadow: Floats, stop: Stop, budget: Budget) -> Solved:
    """Starts from 0 and overwrites `residual`. If that stalls, gives the best iterate so far."""
    x, best, direction, image, second = (np.zeros(len(residual)) for _ in range(5))
    lowest = first = system.norm(residual)
    if not first > stop.enough(0.0):
        return Solved(x)
    residual /= first  # or the products of a tiny residual would underflow
    ranges, too_slow = system.ranges, False
    rho, beta, omega, offset = dot(residual, shadow), 0.0, 0.0, 0.0
    iteration = improved = 0
    while budget.left > 0 and iteration - improved < system.patience(improved, lowest / first):
        iteration += 1
        budget.count("iterations")
        total = combine(ranges, direction, beta, residual, 1.0, image, -beta * omega, image)[2]
        along = system.apply(direction, total, image, shadow)
        alpha = _quotient(rho, along.product)
        total = combine(ranges, residual, 1.0, image, -alpha, image, 0.0, image)[2]
        across = system.apply(residual, total, second, residual)
        omega = _quotient(across.product, across.square)
        combine(ranges, x, 1.0, along.change, first * alpha, across.change, first * omega, across.change)
        offset += first * (alpha * along.offset + omega * across.offset)
        last, rho = rho, combine(ranges, residual, 1.0, second, -omega, second, 0.0, shadow)[0]
        beta = _quotient(rho * alpha, last * omega)
        norm, aim = first * system.norm(residual), max(stop.enough(offset), system.deepest * first)
        if norm <= aim:
            return Solved(x)
        if norm < lowest / 2:
            lowest, improved, best[:] = norm, iteration, x
        too_slow = iteration >= stop.trial and lowest * (lowest / first) ** (stop.within / iteration) > aim
        if too_slow or not (norm < _DIVERGED * first and beta):
            break
        progress.report("iterating to the long run", iteration)
    return Solved(best, too_slow)


def combine(
    ranges: Ranges, x: Floats, a: float, y: Floats, b: float, z: Floats, c: float, u: Floats
) -> list[float]:
    """Sets x = a x + b y + c z, and gives its products with u, with itself and with ones.

    It uses vector instructions unless x is one of the others.
    """
    shares = over_entries(lambda rows: _combine(x, a, y, b, z, c, u, *rows), ranges)
    return [*map(sum, zip(*shares, strict=True))]


def over_entries(task: Callable[[tuple[int, int]], Any], ranges: Ranges) -> list[Any]:
    """A pass over vectors, which is too brief to share unless they are long."""
    return in_parallel(task, ranges) if ranges[-1][1] >= _LONG_VECTOR else [task(rows) for rows in ranges]


def dot(a: Floats, b: Floats) -> float:
    """Without BLAS, whose rounding depends on its number of threads."""
    return float(np.einsum("i,i", a, b))


def _quotient(above: float, below: float) -> float:
    ratio = float(above / below) if below else 0.0
    return ratio if math.isfinite(ratio) else 0.0


@lean_kernel
def _combine(
    x: Floats, a: float, y: Floats, b: float, z: Floats, c: float, u: Floats, first: int, last: int
) -> tuple[float, float, float]:
    product = square = total = 0.0
    for state in range(unsigned(first), unsigned(last)):
        x[state] = value = a * x[state] + b * y[state] + c * z[state]
        product = unordered_sum(product, value * u[state])
        square, total = unordered_sum(square, value * value), unordered_sum(total, value)
    return product, square, total
