"""Queries with no horizon, by the ergodic decomposition (textbook).

A long-run mean is the sum over closed classes of the chance of ending in each, times its own mean. That
chance, and what is earned before a stop, are integrals over the transient states. Errors are carried through
the sums.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from spn.solvers.contract import Estimate
from spn.solvers.ctmc.long_run.scc import STOPPED, UNREACHED, classify
from spn.solvers.ctmc.long_run.state_sets import Bounded, ClosedClasses, TransientStates
from spn.solvers.ctmc.policy import SMALL
from spn.solvers.ctmc.queries import ChainQuery, Goal
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.numerics.matrix import Matrices, outflow
from spn.support.arrays import Bools, Floats
from spn.support.explanation import explain

_AS_GOOD_AS_ZERO = 1e-12
"""A class's mean reward that cannot be told from 0 even to this share of the largest reward is 0."""


class LongRun:
    """Answers one-number queries that share a stop set, or have none."""

    def __init__(
        self, matrices: Matrices, stop: Bools | None, queries: Sequence[ChainQuery], budget: Allowance
    ) -> None:
        self._matrices, self._chain, self._queries, self._budget = matrices, matrices.chain, queries, budget
        stop = np.zeros(self._chain.size, np.bool_) if stop is None else stop
        self._labels, self._closed, self._stops = classify(self._chain, stop)
        explain("strongly connected components", states=len(stop), closed_classes=self._closed)
        self._found: dict[int, Bounded] = {}
        self._solves = min(len(queries), 3) or 2  # more queries share the distribution and its bound

    def estimates(self, goals: Sequence[Goal]) -> list[Estimate]:
        found = self._found
        steady, integrals = [], {}
        for k, query in enumerate(self._queries):
            if k in found and not found[k][1] > goals[k].cap:
                continue
            if query.kind == "steady":
                steady.append(k)
            elif query.kind in ("eventually", "never"):
                self._keep(k, self._chance(query.kind == "eventually", goals[k]))
            elif (endless := self._endless(query)) is not None:
                found[k] = endless
            else:
                integrals[k] = np.ones(self._chain.size) if query.reward is None else query.reward
        if steady:
            means = self._steady([self._queries[k].reward for k in steady], [goals[k] for k in steady])  # type: ignore[misc]
            for k, mean in zip(steady, means, strict=True):
                self._keep(k, mean)
        if integrals:
            for k, total in zip(
                integrals, self._totals([*integrals.values()], [goals[k] for k in integrals]), strict=True
            ):
                self._keep(k, total)
        table = np.array([found[k] for k in range(len(goals))], np.float64)
        return [Estimate(table[k, :1], table[k, 1:]) for k in range(len(goals))]

    def distribution(self, wanted: float) -> tuple[Floats, float]:
        weights: Any = np.ones(2)
        error = 0.0
        if self._closed > 1:
            wanted /= 2
            arrived, error = self._transient.arrivals(wanted) if self._transient else (0.0, 0.0)
            closed = self._labels > STOPPED
            weights = np.bincount(self._labels[closed], (self._chain.initial + arrived)[closed])
            error += UNIT * np.count_nonzero(self._chain.initial + arrived)
        result, worst = np.zeros(self._chain.size), 0.0
        for closed_set in self._closed_sets:
            states, shares, error_bound = closed_set.distribution(wanted)
            result[states], worst = weights[self._labels[states]] * shares, max(worst, error_bound)
        error += worst * (1 + error)
        if error < 2:
            return result, float(error)
        return (result / result.sum() if 0 < result.sum() < math.inf else self._chain.initial.copy()), 2.0

    @cached_property
    def _transient(self) -> TransientStates | None:
        states = (self._labels < UNREACHED).nonzero()[0].astype(np.int32)
        return (
            TransientStates(self._matrices, states, self._labels, self._budget, self._solves)
            if len(states)
            else None
        )

    @cached_property
    def _closed_sets(self) -> list[ClosedClasses]:
        """Each large class alone, and the small ones together."""
        states = (self._labels > STOPPED).nonzero()[0].astype(np.int32)
        groups = [(states, self._closed == 1)]
        if self._closed > 1 and len(states) > SMALL:
            labels = self._labels[states]
            sizes = np.bincount(labels)
            groups = [(states[labels == label], True) for label in np.flatnonzero(sizes > SMALL)]
            groups.append((states[sizes[labels] <= SMALL], False))
        return [
            ClosedClasses(self._matrices, group, self._labels, self._budget, self._solves if alone else 0)
            for group, alone in groups
            if len(group)
        ]

    def _keep(self, k: int, found: Bounded) -> None:
        if k not in self._found or found[1] <= self._found[k][1]:
            self._found[k] = found

    def _totals(self, rewards: Sequence[Floats], goals: Sequence[Goal]) -> list[Bounded]:
        return self._transient.expect(rewards, goals) if self._transient else [(0.0, 0.0)] * len(rewards)

    def _arrival(self, worth: Floats, goal: Goal) -> Bounded:
        """The mean worth of the class where the chain ends up, given by label with the stop set first."""
        ends = np.where(self._labels >= STOPPED, worth[np.maximum(self._labels, STOPPED)], 0.0)
        # Flows of each sign apart, as their sum in one state would round.
        signs = [ends] if worth.min() >= 0 else [np.maximum(ends, 0.0), np.minimum(ends, 0.0)]
        share = Goal(goal.tol / len(signs), goal.cap / len(signs))
        totals = self._totals([outflow(self._chain, side) for side in signs], [share] * len(signs))
        at_once = self._chain.initial * ends
        sizes = float(np.abs(at_once).sum()) + sum(abs(value) for value, _ in totals)
        value = float(at_once.sum()) + sum(value for value, _ in totals)
        return value, sum(error for _, error in totals) + 32 * UNIT * sizes

    def _chance(self, stopping: bool, goal: Goal) -> Bounded:
        if not (self._stops and self._closed):
            return float(self._stops == stopping), 0.0
        worth = np.full(self._closed + 1, float(not stopping))
        worth[STOPPED] = stopping
        return _within(self._arrival(worth, goal), 0.0, 1.0)

    def _class_means(self, rewards: Sequence[Floats], goals: Sequence[Goal]) -> Floats:
        """Values and errors, by reward and by label."""
        table = np.zeros((2, len(rewards), self._closed + 1))
        for closed_set in self._closed_sets:
            for k, (values, errors) in enumerate(closed_set.expect(rewards, goals)):
                table[0, k, closed_set.classes], table[1, k, closed_set.classes] = values, errors
        return table

    def _steady(self, rewards: Sequence[Floats], goals: Sequence[Goal]) -> list[Bounded]:
        closed = self._labels > STOPPED
        ranges = [(float(seen.min()), float(seen.max())) for seen in (reward[closed] for reward in rewards)]
        found: list[Bounded] = [(least, 0.0) for least, _ in ranges]
        varied = [k for k, (least, most) in enumerate(ranges) if least < most]
        if not varied:
            return found
        if self._closed == 1:
            means = self._closed_sets[0].expect([rewards[k] for k in varied], [goals[k] for k in varied])
        else:
            halves = [Goal(goals[k].tol / 2, goals[k].cap / 2) for k in varied]
            table = self._class_means([rewards[k] for k in varied], halves)
            means = [
                self._mixed(values, errors, goal) for values, errors, goal in zip(*table, halves, strict=True)
            ]
        for k, mean in zip(varied, means, strict=True):
            found[k] = _within(mean, *ranges[k])
        return found

    def _mixed(self, means: Floats, errors: Floats, goal: Goal) -> Bounded:
        value, error = self._arrival(means, goal)
        inherited = float(errors.max())
        if math.inf > inherited > 0.1 * goal.desired(value):
            inherited = min(inherited, sum(self._arrival(errors, Goal(0.1))))
        return value, error + inherited

    def _endless(self, query: ChainQuery) -> Bounded | None:
        """The answer where the chain may never stop and goes on earning; None if the passage decides it."""
        if not self._closed:
            return None
        if query.reward is None:
            return math.inf, 0.0
        closed = self._labels > STOPPED
        labels, reward = self._labels[closed], query.reward[closed]
        if not reward.any():
            return None
        gains, losses = (np.bincount(labels, sign * reward > 0, self._closed + 1) > 0 for sign in (1, -1))
        mixed = gains & losses
        if mixed.any():
            means, errors = self._class_means([query.reward], [Goal(1.0, unit=float(np.abs(reward).max()))])[
                :, 0
            ]
            if (mixed & (np.abs(means) <= errors)).any():
                means, errors = self._class_means([query.reward], [Goal(1.0, unit=0.0)])[:, 0]
            if (unsure := mixed & (np.abs(means) <= errors)).any():
                zero = errors[unsure].max() <= _AS_GOOD_AS_ZERO * np.abs(reward).max()
                return math.nan, 0.0 if zero else math.inf
            gains, losses = np.where(mixed, means > 0, gains), np.where(mixed, means < 0, losses)
        return math.nan if gains.any() and losses.any() else math.inf if gains.any() else -math.inf, 0.0


def _within(found: Bounded, least: float, most: float) -> Bounded:
    value = min(max(found[0], least), most)
    return value, min(found[1], max(value - least, most - value))
