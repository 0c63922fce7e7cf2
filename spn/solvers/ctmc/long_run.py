"""Queries with no horizon, by the ergodic decomposition (textbook).

A long-run mean is the sum over closed classes of the chance of ending in each, times its own mean. That
chance, and what is earned before a stop, are integrals over the transient states. Errors are carried through
the sums.

The time x spent in the transient states T solves x Q[T, T] = -initial[T], and the stationary distribution of
a closed class C solves p Q[C, C] = 0. A set is eliminated, which gives each entry a relative error, or
iterated, where the Poisson equation bounds each mean. `linear.policy.stages` says which.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from spn.solvers.contract import Estimate
from spn.solvers.ctmc.linear.gth import occupation, scaled, shares_of
from spn.solvers.ctmc.linear.poisson_equation import PoissonEquation
from spn.solvers.ctmc.linear.policy import SMALL, Eliminated, polishing, stages
from spn.solvers.ctmc.linear.scc import STOPPED, UNREACHED, classify
from spn.solvers.ctmc.queries import ChainQuery, Goal
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import SUMMING, UNIT
from spn.solvers.numerics.matrix import Matrices, outflow, restricted
from spn.support.arrays import Bools, Floats, Ints
from spn.support.explanation import explain

Bounded = tuple[Any, Any]
"""A value and its error."""

_UNDERFLOW = 1e-300  # covers what is lost when wide numbers become doubles
_AS_GOOD_AS_ZERO = 1e-12
"""A class's mean reward that cannot be told from 0 even to this share of the largest reward is 0."""


class LongRun:
    """Answers one-number queries that share a stop set, or have none."""

    def __init__(
        self, matrices: Matrices, stop: Bools | None, queries: Sequence[ChainQuery], budget: Budget
    ) -> None:
        self._matrices, self._chain, self._queries, self._budget = matrices, matrices.chain, queries, budget
        stop = np.zeros(self._chain.size, np.bool_) if stop is None else stop
        self._labels, self._closed, self._stops = classify(self._chain, stop)
        explain("strongly connected components", states=len(stop), closed_classes=self._closed)
        self._found: dict[int, Bounded] = {}
        self._solves = min(len(queries), 3) or 2  # more queries share the distribution and its bound

    def estimates(self, goals: Sequence[Goal]) -> list[Estimate]:
        found = self._found
        steady, integrals = {}, {}
        for k, query in enumerate(self._queries):
            if k in found and not found[k][1] > goals[k].cap:
                continue
            if query.kind == "steady":
                assert query.reward is not None
                steady[k] = query.reward
            elif query.kind in ("eventually", "never"):
                self._keep([k], [self._chance(query.kind == "eventually", goals[k])])
            elif (endless := self._endless(query)) is not None:
                found[k] = endless
            else:
                integrals[k] = np.ones(self._chain.size) if query.reward is None else query.reward
        if steady:
            self._keep(steady, self._steady([*steady.values()], [goals[k] for k in steady]))
        if integrals:
            self._keep(integrals, self._totals([*integrals.values()], [goals[k] for k in integrals]))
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
        if not len(states):
            return None
        return TransientStates(self._matrices, states, self._labels, self._budget, self._solves)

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

    def _keep(self, queries: Iterable[int], answers: Iterable[Bounded]) -> None:
        for k, found in zip(queries, answers, strict=True):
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
        at_once = at_once[at_once != 0]
        sizes = float(np.abs(at_once).sum()) + sum(abs(value) for value, _ in totals)
        value = float(at_once.sum()) + sum(value for value, _ in totals)
        # A sum of n terms rounds fewer than n times. A product, the flows and the last sums take five more.
        rounding = min(UNIT * len(at_once), SUMMING) + 5 * UNIT
        return value, sum(error for _, error in totals) + rounding * sizes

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
            for unit in (float(np.abs(reward).max()), 0.0):  # the sign is usually plain from a rough mean
                means, errors = self._class_means([query.reward], [Goal(1.0, unit=unit)])[:, 0]
                if not (unsure := mixed & (np.abs(means) <= errors)).any():
                    break
            else:
                zero = errors[unsure].max() <= _AS_GOOD_AS_ZERO * np.abs(reward).max()
                return math.nan, 0.0 if zero else math.inf
            gains, losses = np.where(mixed, means > 0, gains), np.where(mixed, means < 0, losses)
        return math.nan if gains.any() and losses.any() else math.inf if gains.any() else -math.inf, 0.0


def _within(found: Bounded, least: float, most: float) -> Bounded:
    value = min(max(found[0], least), most)
    return value, min(found[1], max(value - least, most - value))


class StateSet(ABC):
    """Some states of a chain, solved by whichever method turns out to work."""

    def __init__(self, matrices: Matrices, states: Ints, labels: Ints, budget: Budget, solves: int) -> None:
        """`solves` is about how many iteration would need, or 0 if these states cannot be iterated."""
        self._matrices, self._chain, self._budget = matrices, matrices.chain, budget
        self.states, self._labels = states, labels
        self._iterable, self._eliminated, self._strict = solves > 0, False, False
        self._ends = -math.inf  # what the budget will have used when iteration is to end
        self._stages = stages(self._chain, states, labels, budget, solves)
        self._escalate()

    def expect(self, rewards: Sequence[Floats], goals: Sequence[Goal]) -> list[Bounded]:
        best: list[Bounded] = [(0.0, math.inf)] * len(rewards)
        open_ = list(range(len(rewards)))
        while not self._eliminated:
            aims = [goal._replace(strict=self._strict) for goal in goals]
            if self._left > 0:
                with self._budget.turn(self._left):
                    found = self._iterate([rewards[k] for k in open_], [aims[k] for k in open_])
                for k, pair in zip(open_, found, strict=True):
                    best[k] = pair if pair[1] <= best[k][1] else best[k]
            open_ = [
                k for k in open_ if best[k][1] > max(aims[k].needed(best[k][0]), 16 * UNIT * abs(best[k][0]))
            ]
            if not open_ or not self._escalate():
                return best
        for k in open_:
            best[k] = self._weigh(rewards[k])
            # The bound on elimination's rounding grows with the states, where iteration's has no floor.
            if self._iterable and goals[k].cap < best[k][1] < math.inf:
                with self._budget.turn(polishing(self._chain, self._budget)):
                    best[k] = min(best[k], *self._iterate([rewards[k]], [goals[k]]), key=lambda pair: pair[1])
        return best

    def _until(self, wanted: float, iterate: Callable[[], Bounded], unknown: Bounded) -> Bounded | None:
        """The result of iterating, or None if the states come to be eliminated first."""
        best = unknown
        while not self._eliminated:
            if self._left > 0:
                with self._budget.turn(self._left):
                    best = iterate()
            if best[1] <= max(wanted, 1e-13) or not self._escalate():
                return best
        return None

    @property
    def _left(self) -> float:
        return min(self._ends - self._budget.used, self._budget.left)

    def _escalate(self) -> bool:
        stage = next(self._stages, None)
        if isinstance(stage, Eliminated):
            self._eliminated, self._order, self._relative = True, stage.order, stage.factors.relative_error
            # Mass that enters a closed class stays there, so only transient states are given any.
            entering = np.where(self._labels[stage.order] < UNREACHED, self._chain.initial[stage.order], 0.0)
            self._mass, self._exponents = occupation(stage.factors, entering)
        elif stage is not None:
            self._ends, self._strict = self._budget.used + stage.work, stage.strict
        return stage is not None

    @abstractmethod
    def _weigh(self, reward: Floats) -> Bounded: ...

    @abstractmethod
    def _iterate(self, rewards: Sequence[Floats], goals: Sequence[Goal]) -> Sequence[Bounded]: ...


class TransientStates(StateSet):
    """Expects the integral of a reward while the chain is in transient states.

    For iteration the chain starts again each time that it leaves them, through a new state 0. The integral is
    then a ratio of two long-run means, which stays well conditioned however rarely the states are left.
    """

    _restarts: Bounded = (0.5, 0.5)

    def arrivals(self, wanted: float) -> Bounded:
        """The chance of leaving into each state, and a bound on the sum of the errors."""
        chain = self._chain
        counts = np.diff(chain.starts)
        inside = np.zeros(chain.size, np.bool_)
        inside[self.states] = True
        leaving = np.flatnonzero(np.repeat(inside, counts) & ~inside[chain.targets])
        sources = np.searchsorted(chain.starts, leaving, side="right") - 1

        def spread(order: Ints, mass: Floats, exponents: Ints | None) -> Floats:
            turns = np.empty(chain.size, np.int64)
            turns[order] = np.arange(len(order))
            at = turns[sources]
            flows = scaled(mass[at] * chain.rates[leaving], None if exponents is None else exponents[at])
            return np.asarray(np.bincount(chain.targets[leaving], flows, chain.size), np.float64)

        def iterate() -> Bounded:
            fastest = np.bincount(sources, chain.rates[leaving]).max()
            self._refine_restarts(wanted)
            flow = self._rate * self._restarts[0]
            mass, error = self._poisson.distribution(wanted * flow / (4 * fastest))
            error = error * fastest / flow + self._restarts[1] / self._restarts[0]
            return spread(self.states, mass[1:] / flow, None), error

        found = self._until(wanted, iterate, (np.zeros(chain.size), 1.0))
        chances, error = found or (spread(self._order, self._mass, self._exponents), self._relative)
        return chances, error + UNIT * len(leaving)

    def _weigh(self, reward: Floats) -> Bounded:
        reward = reward[self._order]
        terms = scaled(self._mass * reward, self._exponents)
        size = float(np.add.reduce(np.abs(terms)))
        if size == math.inf:  # beyond a double
            return math.copysign(size, terms[np.abs(terms).argmax()]), size
        lost = _UNDERFLOW if self._exponents is not None and reward.any() else 0.0
        return float(np.add.reduce(terms)), self._relative * size + lost

    @cached_property
    def _rate(self) -> float:
        """Of starting again: a power of 2, so that the initial probabilities stay exact."""
        return math.ldexp(1.0, math.frexp(self._chain.rates.mean())[1] + 1)

    @cached_property
    def _poisson(self) -> PoissonEquation:
        entering = self._rate * self._chain.initial[self.states]
        return PoissonEquation(Matrices(restricted(self._chain, self.states, entering)), self._budget)

    def _refine_restarts(self, relative: float) -> None:
        if self._restarts[1] > 0.25 * relative * self._restarts[0]:
            reward = np.zeros(len(self.states) + 1)
            reward[0] = 1.0
            found = self._poisson.mean(reward, Goal(relative, unit=0.0))
            self._restarts = found if found[1] < self._restarts[1] and found[0] > 0 else self._restarts

    def _iterate(self, rewards: Sequence[Floats], goals: Sequence[Goal]) -> Sequence[Bounded]:
        self._refine_restarts(min(goal.tol for goal in goals) / 2)
        if self._restarts[1] >= self._restarts[0]:
            return [(0.0, math.inf)] * len(rewards)
        flow = self._rate * self._restarts[0]
        inside = [reward[self.states] for reward in rewards]
        # The mean of a constant is known, and the restarts take their share of it away.
        bases = [float(reward[0]) if reward.min() == reward.max() else 0.0 for reward in inside]
        above = [np.append(0.0, reward - base) for reward, base in zip(inside, bases, strict=True)]
        aims = [Goal(goal.tol / 2, goal.cap * flow / 2, goal.unit * flow, goal.strict) for goal in goals]
        means = self._poisson.means(above, aims)
        sizes = [abs(value) + abs(base) + _UNDERFLOW for (value, _), base in zip(means, bases, strict=True)]
        self._refine_restarts(min(4 * goal.cap / size for goal, size in zip(aims, sizes, strict=True)))
        share, doubt = self._restarts
        results = []
        for (mean, error), base in zip(means, bases, strict=True):
            # With the share of time s in the new state: value = (mean + base (1 - s)) / (rate s), and
            # error = ((mean's error + |base| e) / rate + |value| e) / (s - e), where e is the error of s.
            value = (mean + base * (1 - share)) / (self._rate * share)
            error = ((error + abs(base) * doubt) / self._rate + abs(value) * doubt) / (share - doubt)
            results.append((value, error + 8 * UNIT * abs(value)))
        return results


class ClosedClasses(StateSet):
    """Expects the long-run mean of a reward in each of some closed classes; only a lone class is iterated."""

    def distribution(self, wanted: float) -> tuple[Ints, Floats, float]:
        """The states, their probabilities within their classes, and a bound on a class's sum of errors."""
        unknown = np.full(len(self.states), 1 / len(self.states)), 2.0
        found = self._until(wanted, lambda: self._poisson.distribution(wanted), unknown)
        return (self.states, *found) if found else (self._order, self._shares, self._relative)

    @cached_property
    def classes(self) -> Ints:
        labels = self._labels[self.states]
        return labels[:1] if (labels == labels[0]).all() else np.unique(labels)

    @cached_property
    def _groups(self) -> Ints:
        return np.searchsorted(self.classes, self._labels[self._order])

    @cached_property
    def _shares(self) -> Floats:
        if len(self.classes) == 1 and self._exponents is None:
            return self._mass / np.add.reduce(self._mass)
        return shares_of(self._mass, self._exponents, self._groups)

    def _weigh(self, reward: Floats) -> Bounded:
        reward = reward[self._order]
        terms = self._shares * reward
        lost = 0.0 if self._exponents is None else _UNDERFLOW * np.abs(reward).max()
        if len(self.classes) > 1:
            sizes = np.bincount(self._groups, np.abs(terms))
            return np.bincount(self._groups, terms), self._relative * sizes + lost
        value, size = float(np.add.reduce(terms)), float(np.add.reduce(np.abs(terms)))
        if len(reward) <= SMALL:
            return value, self._relative * size + lost
        # Errors in the shares cancel as far as the reward is constant: the value is off by at most
        # Σ error[i] |reward[i] - value|, where 1.001 allows for the error in these. Two sums round it.
        value /= float(self._shares.sum())
        spread = float(self._shares @ np.abs(reward - value))
        return value, self._relative * min(size, 1.001 * spread) + 2 * SUMMING * size + lost

    @cached_property
    def _poisson(self) -> PoissonEquation:
        whole = len(self.states) == self._chain.size
        matrices = self._matrices if whole else Matrices(restricted(self._chain, self.states))
        return PoissonEquation(matrices, self._budget)

    def _iterate(self, rewards: Sequence[Floats], goals: Sequence[Goal]) -> Sequence[Bounded]:
        if len(self.states) < self._chain.size:
            rewards = [reward[self.states] for reward in rewards]
        return self._poisson.means(rewards, goals)
