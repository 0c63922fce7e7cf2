"""The two kinds of set in a chain's long run (textbook): transient states T, and closed classes C.

The time x spent in transient states solves x Q[T, T] = -initial[T], and a class's stationary distribution
solves p Q[C, C] = 0. A set is eliminated, which gives each entry a relative error, or iterated, where the
Poisson equation bounds each mean. `policy.stages` says which.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from spn.solvers.ctmc.linear.gth import occupation, scaled, shares_of
from spn.solvers.ctmc.long_run.poisson_equation import PoissonEquation
from spn.solvers.ctmc.policy import SMALL, Eliminated, polishing, stages
from spn.solvers.ctmc.queries import Goal
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.numerics.matrix import Matrices, restricted
from spn.support.arrays import Floats, Ints

Bounded = tuple[Any, Any]
"""A value and its error."""

_UNDERFLOW = 1e-300  # covers what is lost when wide numbers become doubles


class StateSet(ABC):
    """Some states of a chain, solved by whichever method turns out to work."""

    def __init__(
        self, matrices: Matrices, states: Ints, labels: Ints, budget: Allowance, solves: int
    ) -> None:
        """`solves` is about how many iteration would need, or 0 if these states cannot be iterated."""
        self._matrices, self._chain, self._budget = matrices, matrices.chain, budget
        self.states, self._labels = states, labels
        self._iterable, self._eliminated, self._strict = solves > 0, False, False
        self._reserve = math.inf
        self._stages = stages(self._chain, states, labels, budget, solves)
        self._escalate()

    def expect(self, rewards: Sequence[Floats], goals: Sequence[Goal]) -> list[Bounded]:
        best: list[Bounded] = [(0.0, math.inf)] * len(rewards)
        open_ = list(range(len(rewards)))
        while not self._eliminated:
            aims = [goal._replace(strict=self._strict) for goal in goals]
            if self._budget.left > self._reserve:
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
                self._reserve = self._budget.left - polishing(self._chain, self._budget)
                best[k] = min(best[k], self._iterate([rewards[k]], [goals[k]])[0], key=lambda pair: pair[1])
        return best

    def _until(self, wanted: float, iterate: Callable[[], Bounded], unknown: Bounded) -> Bounded | None:
        """The result of iterating, or None if the states come to be eliminated first."""
        best = unknown
        while not self._eliminated:
            if self._budget.left > self._reserve:
                best = iterate()
            if best[1] <= max(wanted, 1e-13) or not self._escalate():
                return best
        return None

    def _escalate(self) -> bool:
        stage = next(self._stages, None)
        if isinstance(stage, Eliminated):
            self._adopt(stage)
        elif stage is not None:
            self._reserve, self._strict = self._budget.left - stage.work, stage.strict
        return stage is not None

    def _adopt(self, stage: Eliminated) -> None:
        self._eliminated, self._order, self._relative = True, stage.order, stage.factors.relative_error
        self._mass, self._exponents = occupation(stage.factors, self._entering(stage.order))

    @abstractmethod
    def _entering(self, order: Ints) -> Floats: ...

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
            flows = scaled(
                mass[turns[sources]] * chain.rates[leaving],
                None if exponents is None else exponents[turns[sources]],
            )
            return np.asarray(np.bincount(chain.targets[leaving], flows, chain.size), np.float64)

        def iterate() -> Bounded:
            fastest = np.bincount(sources, chain.rates[leaving]).max()
            self._refine_restarts(wanted)
            flow = self._rate * self._restarts[0]
            mass, error = self._poisson.distribution(wanted * flow / (4 * fastest), self._reserve)
            error_bound = self._restarts[1] / self._restarts[0]
            return spread(
                self.states, mass[1:] / flow, None
            ), error * fastest / flow + error_bound + UNIT * len(leaving)

        found = self._until(wanted, iterate, (np.zeros(chain.size), 1.0))
        return found or (
            spread(self._order, self._mass, self._exponents),
            self._relative + UNIT * len(leaving),
        )

    def _entering(self, order: Ints) -> Floats:
        return self._chain.initial[order]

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
            found = self._poisson.mean(reward, Goal(relative, unit=0.0), self._reserve)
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
        means = self._poisson.means(above, aims, self._reserve)
        sizes = [abs(value) + abs(base) + _UNDERFLOW for (value, _), base in zip(means, bases, strict=True)]
        self._refine_restarts(min(4 * goal.cap / size for goal, size in zip(aims, sizes, strict=True)))
        share, error_bound = self._restarts
        results = []
        for (mean, error), base in zip(means, bases, strict=True):
            value = (mean + base * (1 - share)) / (self._rate * share)
            error = ((error + abs(base) * error_bound) / self._rate + abs(value) * error_bound) / (
                share - error_bound
            )
            results.append((value, error + 8 * UNIT * abs(value)))
        return results


class ClosedClasses(StateSet):
    """Expects the long-run mean of a reward in each of some closed classes; only a lone class is iterated."""

    def distribution(self, wanted: float) -> tuple[Ints, Floats, float]:
        """The states, their probabilities within their classes, and a bound on a class's sum of errors."""
        unknown = np.full(len(self.states), 1 / len(self.states)), 2.0
        found = self._until(wanted, lambda: self._poisson.distribution(wanted, self._reserve), unknown)
        return (self.states, *found) if found else (self._order, self._shares, self._relative)

    @cached_property
    def classes(self) -> Ints:
        labels = self._labels[self.states]
        return labels[:1] if (labels == labels[0]).all() else np.unique(labels)

    def _entering(self, order: Ints) -> Floats:
        return np.zeros(len(order))

    def _adopt(self, stage: Eliminated) -> None:
        super()._adopt(stage)
        mass, exponents = self._mass, self._exponents
        if len(self.classes) == 1 and exponents is None:
            self._shares = mass / np.add.reduce(mass)
            return
        self._groups = np.searchsorted(self.classes, self._labels[self._order])
        self._shares = shares_of(mass, exponents, self._groups)

    def _weigh(self, reward: Floats) -> Bounded:
        reward = reward[self._order]
        terms = self._shares * reward
        lost = 0.0 if self._exponents is None else _UNDERFLOW * np.abs(reward).max()
        if len(self.classes) > 1:
            return np.bincount(self._groups, terms), self._relative * np.bincount(
                self._groups, np.abs(terms)
            ) + lost
        value, size = float(np.add.reduce(terms)), float(np.add.reduce(np.abs(terms)))
        if len(reward) <= SMALL:
            return value, self._relative * size + lost
        # Errors in the shares cancel as far as the reward is constant.
        value /= float(self._shares.sum())
        spread = float(self._shares @ np.abs(reward - value))
        return value, self._relative * min(size, 1.001 * spread) + 128 * UNIT * size + lost

    @cached_property
    def _poisson(self) -> PoissonEquation:
        whole = len(self.states) == self._chain.size
        return PoissonEquation(
            self._matrices if whole else Matrices(restricted(self._chain, self.states)), self._budget
        )

    def _iterate(self, rewards: Sequence[Floats], goals: Sequence[Goal]) -> Sequence[Bounded]:
        if len(self.states) < self._chain.size:
            rewards = [reward[self.states] for reward in rewards]
        return self._poisson.means(rewards, goals, self._reserve)
