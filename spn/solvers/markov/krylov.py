"""Approximate solutions of an irreducible chain's singular equations. Nothing here is trusted.

Gauss-Seidel sweeps are accelerated by BiCGStab (van der Vorst, 1992).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from spn.solvers.markov.matrix import Matrix, rate_at
from spn.solvers.markov.rounding import unordered_sum, unsigned
from spn.solvers.markov.work import Work, in_parallel, row_parts
from spn.support import progress
from spn.support.arrays import Floats, Ints
from spn.support.kernels import lean_kernel

VECTORS = 9
"""How many vectors a solve holds."""

_NO_SOURCE = np.empty(0)
_DEEPEST = 1e-11  # one solve reduces its residual by no more than this, as rounding would defeat it
_DIVERGED = 1e8
_CHECK_EVERY = 2
_PATIENCE = 60
_MOST_SWEEPS = 256


def sweep_cost(states: int, arcs: int) -> float:
    return 1.3 * arcs + 9 * states + 15_000


class Relaxation:
    """Solves exits * x - matrix @ x = source - level, where the constant `level` makes that possible."""

    def __init__(self, matrix: Matrix, exits: Floats, work: Work, *, forward: bool) -> None:
        self._matrix, self._exits, self._work, self._forward = matrix, exits, work, forward
        self._parts = row_parts(matrix.starts)
        self._sweeps = 1
        self._cost = sweep_cost(len(exits), len(matrix.columns))

    def harden(self) -> bool:
        """After a failure, take more sweeps in each step: that tames drift. False if it is no more use."""
        self._sweeps *= 4
        return self._sweeps <= _MOST_SWEEPS

    def smooth(self, mass: Floats, sweeps: int) -> Floats:
        """Plain sweeps towards a solution without a source. They keep a positive vector positive."""
        spare = np.empty_like(mass)
        self._sweep(mass, spare, _NO_SOURCE)
        mass = (mass + spare) / 2
        for _ in range(sweeps // 2):
            self._sweep(mass, spare, _NO_SOURCE)
            self._sweep(spare, mass, _NO_SOURCE)
        return mass

    def solve(self, source: Floats, enough: Callable[[float], float], reserve: float) -> Floats:
        """Go on until the residual is about `enough(level)`, or stalls, or only `reserve` work is left.

        The residual is measured by its sum if `forward`, and else by its largest entry.
        """
        size = len(source)
        x, best, direction, image, second, residual, lift = (np.zeros(size) for _ in range(7))
        shadow = np.random.default_rng(0).random(size)
        shadow -= 0.5
        second.fill(1.0)
        self._relax(x, lift, second)
        lift_sum = lift.sum()
        self._relax(x, residual, source)

        def apply(vector: Floats, total: float, out: Floats, against: Floats) -> Floats:
            self._relax(vector, out, _NO_SOURCE)
            return self._combine(out, -1.0, vector, 1.0, lift, total / lift_sum, against)

        lowest = first = self._norm(residual, second)
        if first <= enough(0.0):
            return x
        rho, beta, omega = float(residual @ shadow), 0.0, 0.0
        step = improved = 0
        with np.errstate(all="ignore"):
            while self._work.left > reserve and step - improved < _PATIENCE + improved:
                step += 1
                total = self._combine(direction, beta, residual, 1.0, image, -beta * omega, image)[2]
                alpha = _ratio(rho, apply(direction, total, image, shadow)[0])
                total = self._combine(residual, 1.0, image, -alpha, image, 0.0, image)[2]
                omega = _ratio(*apply(residual, total, second, residual)[:2])
                level = self._combine(x, 1.0, direction, alpha, residual, omega, residual)[2] / lift_sum
                last, rho = rho, self._combine(residual, 1.0, second, -omega, second, 0.0, shadow)[0]
                beta = _ratio(rho * alpha, last * omega)
                if step % _CHECK_EVERY and beta:
                    continue
                norm = self._norm(residual, second)
                if norm <= max(enough(level), _DEEPEST * first):
                    return x
                if norm < lowest / 2:
                    lowest, improved, best[:] = norm, step, x
                if not (norm < _DIVERGED * first and beta):
                    break
                progress.report("iterating to the long run", 2 * step * self._sweeps)
        return best

    def _relax(self, x: Floats, out: Floats, source: Floats) -> None:
        self._sweep(x, out, source)
        if self._sweeps > 1:
            spare = np.empty_like(x)
            self._combine(out, 0.5, x, 0.5, x, 0.0, x)  # half a step, so that no period survives
            for _ in range(self._sweeps // 2):
                self._sweep(out, spare, source)
                self._sweep(spare, out, source)

    def _sweep(self, x: Floats, out: Floats, source: Floats) -> None:
        self._work.spend(self._cost)
        arrays = (*self._matrix, self._exits, source, x, out, self._forward)
        in_parallel(lambda rows: _sweep(*arrays, *rows), self._parts)

    def _combine(self, x: Floats, a: float, y: Floats, b: float, z: Floats, c: float, u: Floats) -> Floats:
        sums = in_parallel(lambda rows: _combine(x, a, y, b, z, c, u, *rows), self._parts)
        return np.add.reduce(sums)

    def _norm(self, residual: Floats, spare: Floats) -> float:
        def measure(rows: tuple[int, int]) -> float:
            part = slice(*rows)
            sizes = np.abs(np.multiply(residual[part], self._exits[part], out=spare[part]), out=spare[part])
            return float(sizes.sum() if self._forward else sizes.max(initial=0.0))

        norms = in_parallel(measure, self._parts)
        return float(np.sum(norms) if self._forward else np.max(norms))


def _ratio(above: float, below: float) -> float:
    ratio = float(above / below) if below else 0.0
    return ratio if math.isfinite(ratio) else 0.0


@lean_kernel
def _sweep(
    starts: Ints,
    columns: Ints,
    codes: Ints,
    rates: Floats,
    exits: Floats,
    source: Floats,
    old: Floats,
    new: Floats,
    forward: bool,
    first: int,
    last: int,
) -> None:
    """Rows outside first:last belong to other threads, and are read as they were before the sweep."""
    low, count = unsigned(first), unsigned(last - first)
    for state in range(low, unsigned(last)):
        new[state] = old[state]
    for turn in range(first, last):
        state = unsigned(turn if forward else first + last - 1 - turn)
        total = source[state] if len(source) else 0.0
        for entry in range(starts[state], starts[state + unsigned(1)]):
            column = unsigned(columns[entry])
            total += rate_at(codes, rates, entry) * (new[column] if column - low < count else old[column])
        total *= 1.0 / exits[state]
        new[state] = total if abs(total) > 1e-280 else 0.0


@lean_kernel
def _combine(
    x: Floats, a: float, y: Floats, b: float, z: Floats, c: float, u: Floats, first: int, last: int
) -> tuple[float, float, float]:
    """Sets x = a x + b y + c z, and gives its products with u, with itself and with ones."""
    product = square = total = 0.0
    for state in range(unsigned(first), unsigned(last)):
        x[state] = value = a * x[state] + b * y[state] + c * z[state]
        product = unordered_sum(product, value * u[state])
        square, total = unordered_sum(square, value * value), unordered_sum(total, value)
    return product, square, total
