"""One-number queries, put to the lattice as a Markov chain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spn.solvers.contract import Estimate
from spn.solvers.ctmc.queries import ChainQuery
from spn.solvers.ctmc.solver import ChainMethod
from spn.solvers.numerics.budget import Allowance
from spn.solvers.timers.lattice.nodes import Lattice
from spn.solvers.timers.lattice.scheme import STAGES
from spn.statespace.chain import Chain
from spn.support.arrays import Bools, Floats, Ints
from spn.support.limits import Limits

SOLVING_PER_ARC = 1500
_EFFORT = 1e11  # the work that the chain's solver counts as an effort of 1
# Relative errors of a solve. Later refinements use it too, so it is good even while little is wanted.
_USUAL, _FINEST = 1e-10, 1e-13
_AMPLIFICATION = 1e3  # of noise, by a full table of extrapolation


class LatticeChain:
    """Only mean stays matter in the long run, so a node's stay is its share of the way round a step."""

    def __init__(self, lattice: Lattice, total_ages: Ints, initial: Floats, step: float) -> None:
        stages = np.repeat(np.arange(STAGES, dtype=np.int8), np.diff(lattice.stage_starts))
        # Youngest first, so that one sweep of an iterative method follows a timer through its life.
        order = np.lexsort((stages, total_ages))
        renumbered = np.empty(len(order), np.int32)
        renumbered[order] = np.arange(len(order))
        counts = lattice.arc_counts[order].astype(np.int64)
        sources = np.repeat(np.arange(len(order), dtype=np.int32), counts)
        within = np.arange(len(sources)) - (counts.cumsum() - counts)[sources]
        targets = renumbered[lattice.targets[lattice.first_arcs[order][sources] + within]]
        chances = lattice.weights[lattice.first_weights[order][sources] + within]
        stages = stages[order]
        passed = (stages[targets] - stages[sources] - 1) % STAGES + 1
        self.forms = lattice.forms[order]
        self.stays = np.bincount(sources, chances * passed, len(order)) * (step / STAGES)
        kept = (chances > 0) & (sources != targets)
        sources = sources[kept]
        starts = np.searchsorted(sources, np.arange(len(order) + 1))
        self.chain = Chain(starts, targets[kept], chances[kept] / self.stays[sources], initial[order])

    def answers(
        self, kinds: Sequence[str], earned: Floats, stopped: Bools, wanted: Floats, limits: Limits
    ) -> list[Estimate]:
        """`earned` and `stopped` are by form, and `wanted` has an absolute error for each query."""
        stop, questions = stopped[self.forms], []
        for kind, gains in zip(kinds, earned.T, strict=True):
            reward = gains[self.forms] / self.stays
            if kind in ("steady", "throughput"):
                questions.append(ChainQuery("steady", reward))
            elif kind == "eventually":
                questions.append(ChainQuery("eventually", None, stop))
            else:
                questions.append(ChainQuery("accumulated_until", reward, stop))

        modest = replace(limits, effort=max(0.02, 3 * SOLVING_PER_ARC * len(self.chain.targets) / _EFFORT))
        method, unlimited = (
            ChainMethod(self.chain, questions, np.empty(0), _USUAL, modest),
            Allowance(np.inf, 0),
        )
        found = method.refine(np.full(len(questions), np.inf), unlimited)
        size = np.where(np.isfinite(found.value), np.abs(found.value), 1.0)
        needs = np.clip(wanted / _AMPLIFICATION, _FINEST * size, _USUAL * size)
        value, error = method.refine(needs, unlimited) if (found.error > needs).any() else found
        return [Estimate(value[k : k + 1], error[k : k + 1]) for k in range(len(questions))]
