"""Gauss-Seidel sweeps (textbook), and their use as the preconditioner of BiCGStab.

A sweep sets each x[i] in turn to (source[i] + sum of q[i, j] x[j]) / exits[i]. Each thread sweeps a range of
rows, and reads the others as they were before. The result carries no error: the caller proves one.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from spn.jit.intrinsics import unordered_sum
from spn.jit.kernels import lean_kernel, signed, unsigned, wrapping
from spn.jit.vectors import LANES, at_least, load, store, where_bits, zeros
from spn.solvers.ctmc.linear.bicgstab import Applied, Solved, Stop, bicgstab, combine, over_entries
from spn.solvers.ctmc.linear.incomplete import IncompleteFactors
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.diagonals import Diagonals, block_sums, diagonals_of, has_entries
from spn.solvers.numerics.matrix import Matrix, rate_at, row_ranges
from spn.support.arrays import Floats
from spn.support.threads import in_parallel

NO_SOURCE = np.empty(0)

Terms = tuple[Matrix, Diagonals, Floats]
"""Of `Equations`: the matrix, its diagonals and the exits."""

Relax = Callable[[Floats, Floats, Floats], None]
"""From x and a source, the first and the last, fills the second with a better x."""

_FLUSHED = 1e-280  # smaller numbers become 0, as subnormal ones are very slow

# Each cut between threads delays what crosses it by a sweep: polling takes 86 sweeps whole, 94 in two ranges
# and 150 in eight. So more than two are used only where a solve takes long enough to be given many cores.
_ARCS_PER_PAIR = 25_000_000


def sweep_cost(states: int, arcs: int) -> float:
    return 1.3 * arcs + 9 * states + 15_000


class Equations:
    """exits * x - matrix @ x = source."""

    def __init__(self, matrix: Matrix, exits: Floats, budget: Budget) -> None:
        self._terms = matrix, diagonals_of(matrix, sweeping=True), exits
        self.exits, self._budget = exits, budget
        self.ranges = row_ranges(matrix.starts, min(4, 1 + len(matrix.columns) // _ARCS_PER_PAIR))
        self.cost = sweep_cost(len(exits), len(matrix.columns))

    def sweep(self, x: Floats, out: Floats, source: Floats, *, rising: bool) -> None:
        self._budget.charge(self.cost)
        in_parallel(lambda rows: _sweep(self._terms, source, x, out, rising, *rows), self.ranges)

    def there_and_back(self, x: Floats, spare: Floats, source: Floats) -> None:
        """Sweeps `x` both ways, so that drift in either direction is followed."""
        self.sweep(x, spare, source, rising=False)
        self.sweep(spare, x, source, rising=True)

    def residual(self, x: Floats, out: Floats, source: Floats) -> Floats:
        self._budget.charge(self.cost)
        in_parallel(lambda rows: _residual(self._terms, source, x, out, *rows), self.ranges)
        return out


class GaussSeidel:
    """Solves `Equations` for a distribution if `forward`, and else for values."""

    def __init__(self, matrix: Matrix, exits: Floats, budget: Budget, *, forward: bool) -> None:
        self._budget, self._forward = budget, forward
        self._equations = Equations(matrix, exits, budget)

    def smooth(self, mass: Floats, sweeps: int) -> Floats:
        """Plain sweeps towards a solution without a source. They keep a positive vector positive."""
        smoothed = np.empty_like(mass)
        self._sweep(sweeps, mass, smoothed, NO_SOURCE)
        return smoothed

    def solve(self, source: Floats, stop: Stop, by: int | IncompleteFactors) -> Solved:
        """Each half of an iteration has so many sweeps, or a solve by the factors in their place."""
        relax = partial(self._sweep, by) if isinstance(by, int) else partial(self._substitute, by)
        system, residual = _Relaxed(relax, self._equations, self._forward), np.empty(len(source))
        relax(np.zeros(len(source)), residual, source)
        shadow = np.random.default_rng(0).random(len(source))
        shadow -= 0.5
        return bicgstab(system, residual, shadow, stop, self._budget)

    def _substitute(self, factors: IncompleteFactors, x: Floats, out: Floats, source: Floats) -> None:
        self._budget.charge(factors.cost)
        factors.solve(self._equations.residual(x, out, source), forward=self._forward)
        out += x

    def _sweep(self, sweeps: int, x: Floats, out: Floats, source: Floats) -> None:
        sweep = partial(self._equations.sweep, source=source, rising=self._forward)
        sweep(x, out)
        if sweeps > 1:
            spare = np.empty_like(x)
            # Half a step, so that no period survives.
            combine(self._equations.ranges, out, 0.5, x, 0.5, x, 0.0, x)
            for _ in range(sweeps // 2):
                sweep(out, spare)
                sweep(spare, out)
        self._budget.count("sweeps", 1 + sweeps // 2 * 2)


class _Relaxed:
    """The equations for BiCGStab, with a relaxation G as the preconditioner on their left.

    With `lift` for its answer to a constant source, the matrix is I - G + lift ones^T / sum(lift). The last
    term makes it regular, and yields the offset.
    """

    deepest = 1e-11  # leaves five digits for BiCGStab's swings

    def __init__(self, relax: Relax, equations: Equations, forward: bool) -> None:
        self._relax, self._exits, self._forward = relax, equations.exits, forward
        self.ranges, size = equations.ranges, len(equations.exits)
        self._lift = np.empty(size)
        relax(np.zeros(size), self._lift, np.ones(size))
        self._lift_sum = self._lift.sum()

    def apply(self, vector: Floats, total: float, image: Floats, against: Floats) -> Applied:
        self._relax(vector, image, NO_SOURCE)
        offset = total / self._lift_sum
        product, square, _ = combine(self.ranges, image, -1.0, vector, 1.0, self._lift, offset, against)
        return Applied(vector, offset, product, square)

    def norm(self, residual: Floats) -> float:
        """The sum of the entries of the equations' own residual if `forward`, and else the largest."""
        shares = over_entries(lambda rows: _norms(residual, self._exits, *rows), self.ranges)
        totals, peaks = zip(*shares, strict=True)
        return float(sum(totals) if self._forward else np.int64(max(peaks)).view(np.float64))

    def patience(self, improved: int, reduction: float) -> float:
        return 60 + improved  # twice the flat stretch of polling


@lean_kernel
def _norms(residual: Floats, exits: Floats, first: int, last: int) -> tuple[float, int]:
    """The largest size is found by its bits, which vector instructions can compare. NaN has the highest."""
    total, peak = 0.0, 0
    for state in range(unsigned(first), unsigned(last)):
        size = np.float64(abs(residual[state] * exits[state]))
        total, peak = unordered_sum(total, size), max(peak, size.view(signed))
    return total, peak


@wrapping
@lean_kernel
def _sweep(
    terms: Terms, source: Floats, old: Floats, new: Floats, rising: bool, first: int, last: int
) -> None:
    """Rows outside first:last belong to other threads, and are read as they were before the sweep."""
    matrix, diagonals, exits = terms
    starts, columns, spans = matrix.starts, matrix.columns, diagonals.spans
    rows = LANES if len(spans) else last - first
    blocks = (last - first + rows - 1) // rows
    for turn in range(blocks):
        base = first + rows * (turn if rising else blocks - 1 - turn)
        end = min(base + rows, last)
        if has_entries(spans, base, last):
            # No arc stays in the block, so an entry that begins before it lies before it.
            low, count = (first, base - first) if rising else (base, max(0, last - LANES + 1 - base))
            totals = block_sums(diagonals, base, old, new, low, count)
            totals = (totals + load(source, base) if len(source) else totals) / load(exits, base)
            felt = at_least(totals, _FLUSHED) | at_least(totals * -1.0, _FLUSHED)
            store(new, base, where_bits(felt, totals, zeros()))
            continue
        for row in range(base, end):
            state = unsigned(row if rising else base + end - 1 - row)
            swept = unsigned(first) if rising else state + unsigned(1)
            length = state - swept if rising else unsigned(last) - swept
            total = source[state] if len(source) else 0.0
            for entry in range(starts[state], starts[state + unsigned(1)]):
                column = unsigned(columns[entry])
                total += rate_at(matrix, entry) * (new if column - swept < length else old)[column]
            total *= 1.0 / exits[state]
            new[state] = total if abs(total) >= _FLUSHED else 0.0


@lean_kernel
def _residual(terms: Terms, source: Floats, x: Floats, out: Floats, first: int, last: int) -> None:
    matrix, diagonals, exits = terms
    starts, columns, spans = matrix.starts, matrix.columns, diagonals.spans
    rows = LANES if len(spans) else last - first
    for base in range(first, last, rows):
        if has_entries(spans, base, last):
            totals = block_sums(diagonals, base, x, x, 0, 0) + load(exits, base) * load(x, base) * -1.0
            store(out, base, totals + load(source, base) if len(source) else totals)
            continue
        for state in range(unsigned(base), unsigned(min(base + rows, last))):
            total = -exits[state] * x[state]
            for entry in range(starts[state], starts[state + unsigned(1)]):
                total += rate_at(matrix, entry) * x[unsigned(columns[entry])]
            out[state] = total + source[state] if len(source) else total
