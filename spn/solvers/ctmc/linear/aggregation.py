"""Aggregation-disaggregation (Koury, McAllister and Stewart, 1984), for a nearly decomposable chain.

Such a chain has blocks of states that only rare arcs leave. Sweeps estimate the distribution within each
block, which gives the rates between blocks, and that small chain is solved directly. How blocks are found,
and sharing a state among those it may end in, are ours. The result carries no error: the caller proves one.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from spn.solvers.ctmc.linear.gauss_seidel import GaussSeidel
from spn.solvers.ctmc.linear.scc import STOPPED, classify
from spn.solvers.ctmc.linear.small_chain import SmallChain
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.graphs import dijkstra
from spn.solvers.numerics.matrix import Matrices, from_sparse
from spn.statespace.chain import Chain
from spn.support.arrays import Bools, Floats, Ints

_MOST_BLOCKS = 800  # their dense chain is eliminated in a fifth of a second
_RARE = 0.03  # the first guess at a rare jump's probability, lowered while there are too many blocks
_BYTES_PER_ARC = 60  # the copies of the chain that are alive at once
_CYCLES = 10  # in one sharpening; not tuned, since the policy asks for more
_MOST_JUMPS = 300  # followed to see where a state ends; a safety stop


def find_blocks(matrices: Matrices, exits: Floats, budget: Allowance) -> Aggregation | None:
    """Blocks form around the closed classes that remain when the rare arcs are taken away."""
    chain = matrices.chain
    if _BYTES_PER_ARC * len(chain.targets) > budget.memory_bytes:
        return None
    chances = chain.rates / np.repeat(exits, np.diff(chain.starts))
    threshold, rarest = _RARE, chances.min()
    while threshold > rarest and budget.left > 0:
        budget.charge(50 * len(chances))
        likely = chances >= threshold
        jumps = _some_arcs(chain, likely, chances)
        labels, closed, _ = classify(from_sparse(jumps), np.zeros(chain.size, np.bool_))
        if closed == 1:
            return None
        if closed <= _MOST_BLOCKS:
            members, fates = _fates(jumps, labels, budget)
            smoother = GaussSeidel(matrices.by_target, exits, budget, forward=True)
            return Aggregation(
                members, fates, _some_arcs(chain, ~likely, chain.rates) @ fates, smoother, budget
            )
        threshold = np.max(chances, where=~likely, initial=0.0) / 4
    return None


class Aggregation:
    """Keeps an estimate of the distribution within each block, and of the rates between them."""

    def __init__(
        self, members: Ints, fates: Any, leaving: Any, smoother: GaussSeidel, budget: Allowance
    ) -> None:
        self._members, self._fates, self._leaving = members, fates, leaving
        self._smoother, self._budget = smoother, budget
        self._mass, self._sweeps = np.ones(len(members)), 8

    def sharpen(self) -> None:
        """Aggregate and disaggregate in turn, longer at each call."""
        members = self._members
        for _ in range(_CYCLES):
            mass = np.maximum(self._smoother.smooth(self._mass, self._sweeps), 1e-140)
            totals = self._fates.T @ mass
            self._within = mass / totals[members]
            self._average = sparse.diags_array(1 / totals) @ self._fates.T @ sparse.diags_array(mass)
            self._between = SmallChain((self._average @ self._leaving).toarray(), self._budget)
            self._budget.charge(30 * (self._fates.nnz + self._leaving.nnz) + 1e6)
            self._mass = self._within * np.maximum(self._between.shares, 1e-100)[members]
            if self._budget.left < 0:
                break
        self._sweeps *= 2

    def correction(self, residual: Floats, *, forward: bool) -> Floats:
        """What cancels the residual's share in each block."""
        if forward:
            return self._within * self._between.masses(self._fates.T @ residual)[self._members]
        return np.asarray(self._fates @ self._between.values(self._average @ residual)[0])


def _some_arcs(chain: Chain, kept: Bools, weights: Floats) -> Any:
    starts = np.append(0, kept.cumsum())[chain.starts]
    return sparse.csr_array((weights[kept], chain.targets[kept], starts), (chain.size,) * 2)


def _fates(jumps: Any, labels: Ints, budget: Allowance) -> tuple[Ints, Any]:
    """Each state's nearest closed class, counted from 0, and its chance of ending in each."""
    size, cores = len(labels), np.flatnonzero(labels > STOPPED)
    nearest = dijkstra(jumps.T, indices=cores, unweighted=True, min_only=True, return_predecessors=True)[2]
    members = labels[nearest] - 1
    fates = sparse.csr_array((np.ones(size), members, np.arange(size + 1)))
    totals = jumps.sum(axis=1)
    jumps = sparse.diags_array(1 / np.maximum(totals, 1e-300)) @ jumps + sparse.diags_array(
        np.where(totals == 0, 1.0, 0.0)
    )
    for _ in range(_MOST_JUMPS):
        budget.charge(10 * jumps.nnz * fates.nnz / size)
        fates, before = jumps @ fates, fates
        if abs(fates - before).max() < 1e-6 or fates.nnz > 10 * size or budget.left < 0:
            break
    fates.data[fates.data > 1 - 1e-9] = 1.0  # a correction must be quite flat within a block
    return members, fates
