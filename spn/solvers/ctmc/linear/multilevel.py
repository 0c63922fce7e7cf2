"""Aggregation multigrid, as the preconditioner of BiCGStab on a chain that mixes slowly.

Sweeps only carry news between neighbours, so their number grows with the chain's depth. A cycle sweeps,
solves for the residual on a coarser copy of the chain, adds that correction and sweeps again. It carries news
at every scale, and the number of cycles hardly grows at all. The cycle is textbook; `coarsening` says what is
ours. The result carries no error: the caller proves one.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy import sparse

from spn.solvers.ctmc.linear.bicgstab import Applied, Stop, bicgstab, dot
from spn.solvers.ctmc.linear.coarsening import coarsen
from spn.solvers.ctmc.linear.gauss_seidel import NO_SOURCE, Equations, sweep_cost
from spn.solvers.ctmc.linear.small_chain import SmallChain
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.matrix import Matrices, outflow
from spn.support.arrays import Floats

_COARSEST = 96  # LAPACK factors so few states on one thread
_OVERSHOOT = 1.15  # coarse corrections fall short; with the slowing of the copies this must stay under 2
_PATIENCE = 24  # iterations without progress; about twice what a whole solve takes
_WORTH_KEEPING = 1e-4  # after such a reduction, a stall is likelier rounding, which a fresh start cures


class _Level:
    """One copy of the chain, which holds the next."""

    def __init__(self, matrices: Matrices, mass: Floats, budget: Allowance, work: float) -> None:
        """`work` is the cost of a sweep of the finest level, over the visits to the level above."""
        exits, self._spare = outflow(matrices.chain), np.empty(len(mass))
        balance = Equations(matrices.by_target, exits, budget)
        self.equations = {True: balance, False: Equations(matrices.by_source, exits, budget)}
        """By whether they run forward."""
        self._twice = 2 * balance.cost <= work
        if len(mass) <= _COARSEST:
            self._coarser = None
            self._direct = SmallChain(matrices.chain.generator().toarray(), budget)
            return
        for _ in range(2):
            balance.there_and_back(mass, self._spare, NO_SOURCE)
        mass = np.fmax(mass / mass.max(), 1e-100)
        chain, groups, within, mass = coarsen(matrices, exits, mass, budget)
        if 2 * chain.size > len(groups):  # every state has a partner, unless rates left the range of a double
            raise FloatingPointError
        rows, shape = np.arange(len(groups) + 1, dtype=np.int32), (len(groups), chain.size)
        spread, copy = (sparse.csr_array((w, groups, rows), shape) for w in (within, np.ones(len(groups))))
        self._transfers = {True: (copy.T, spread), False: (spread.T, copy)}
        self._coarser = _Level(Matrices(chain), mass, budget, work / (1 + self._twice))

    def cycle(self, source: Floats, *, forward: bool) -> tuple[Floats, float]:
        """A rough solution, and the constant that must be taken from the source for there to be one."""
        if self._coarser is None:
            return (self._direct.masses(source), 0.0) if forward else self._direct.values(source)
        equations, x = self.equations[forward], np.zeros(len(source))
        down, up = self._transfers[forward]
        equations.there_and_back(x, self._spare, source)
        change, offset = self._coarser._correction(down @ equations.residual(x, self._spare, source), forward)
        x += up @ change
        equations.there_and_back(x, self._spare, source - offset)
        return x, offset

    def _correction(self, source: Floats, forward: bool) -> tuple[Floats, float]:
        """Two cycles, unless that would make this level cost more than the finest."""
        x, offset = self.cycle(source, forward=forward)
        if self._twice and self._coarser is not None:
            left = self.equations[forward].residual(x, np.empty(len(x)), source - offset)
            more, further = self.cycle(left, forward=forward)
            x, offset = x + more, offset + further
        return _OVERSHOOT * x, offset


class Hierarchy:
    def __init__(self, matrices: Matrices, budget: Allowance) -> None:
        size, arcs = matrices.chain.size, len(matrices.chain.targets)
        self._budget = budget
        self._finest: _Level | None = None
        with np.errstate(all="ignore"), suppress(FloatingPointError):
            self._finest = _Level(matrices, np.ones(size), budget, sweep_cost(size, arcs))

    def solve(self, source: Floats, stop: Stop, *, forward: bool) -> Floats:
        if self._finest is None:
            return np.zeros(len(source))
        mean = 0.0 if forward else float(source.mean())
        residual, cycles = source - mean, _Cycles(self._finest, forward)
        shadow = residual / (np.abs(residual).max() or 1.0)
        about_mean = stop._replace(enough=lambda offset: stop.enough(mean + offset))
        return bicgstab(cycles, residual, shadow, about_mean, self._budget).x


class _Cycles:
    """The equations for BiCGStab, with a cycle as the preconditioner on their right."""

    deepest = 1e-8  # half of a double's digits, as a cycle's corrections are large and cancel

    def __init__(self, finest: _Level, forward: bool) -> None:
        self._finest, self._forward = finest, forward
        self.ranges = finest.equations[forward].ranges

    def apply(self, vector: Floats, total: float, image: Floats, against: Floats) -> Applied:
        change = self._finest.cycle(vector, forward=self._forward)[0]
        self._finest.equations[self._forward].residual(change, image, NO_SOURCE)
        offset = 0.0 if self._forward else float(image.mean())
        np.subtract(offset, image, out=image)
        return Applied(change, offset, dot(image, against), dot(image, image))

    def norm(self, residual: Floats) -> float:
        return float(np.abs(residual).sum() if self._forward else np.ptp(residual) / 2)

    def patience(self, improved: int, reduction: float) -> float:
        return _PATIENCE if reduction > _WORTH_KEEPING else _PATIENCE / 6
