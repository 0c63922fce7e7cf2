"""The untimed part of the search: markings, and the vanishing sequences between two instants.

Markings are met one at a time, so that only those that the timing allows are ever seen.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spn.jit.kernels import lean_kernel
from spn.net.expressions import Query
from spn.solvers.numerics.budget import Budget
from spn.solvers.timers.galerkin.branches import Branches
from spn.statespace import firing
from spn.statespace.errors import firing_error, query_error, timeless_trap
from spn.statespace.firing import NetArrays
from spn.statespace.program import Program
from spn.statespace.timed import discarded_by, keeps_age, tie_weights
from spn.support.arrays import Floats, Ints


class Choices(NamedTuple):
    immediate: list[tuple[int, float]]
    """Transitions and weights. If there is any, no time passes."""
    exponential: list[tuple[int, float]]
    timers: dict[int, float]
    """The enabled general transitions and their weights."""


class Markings:
    """Markings go by their numbers, and timers by those of their transitions."""

    def __init__(self, program: Program, queries: Sequence[Query]) -> None:
        self.program, self.net, self._queries = program, program.net, queries
        self.tokens: list[tuple[int, ...]] = []
        self._numbers: dict[tuple[int, ...], int] = {}
        self._choices: dict[int, Choices] = {}
        self._firings: dict[tuple[int, int], tuple[int, frozenset[int]]] = {}
        self._readings: dict[int, tuple[list[float], bool]] = {}
        self._timers, self._stack = np.array(program.timers, np.int64), program.new_stack()
        self._kinds = program.arrays.transitions[:, firing.KIND].tolist()
        self._operands = np.array([program.operands(query) for query in queries], np.int64).ravel()
        self._found, self._intensities = np.empty(len(self._kinds), np.int64), np.empty(len(self._kinds))
        self._weights = np.empty(len(self._timers))
        self.speeds = {t: speed for t in program.timers if (speed := self.net.transitions[t].speed)}
        """Those that change. They lie above 0 and at 1 or below, wherever their timers run."""
        self._speeds: dict[tuple[int, int], float] = {}

    def number(self, tokens: tuple[int, ...]) -> int:
        number = self._numbers.setdefault(tokens, len(self.tokens))
        if number == len(self.tokens):
            self.tokens.append(tokens)
        return number

    def choices(self, marking: int) -> Choices:
        if marking not in self._choices:
            tokens, found = np.array(self.tokens[marking], np.int64), self._found
            count = _survey(
                self.program.arrays,
                tokens,
                self._stack,
                found,
                self._intensities,
                self._timers,
                self._weights,
            )
            if count < 0:
                raise firing_error(self.net, ~count, self.tokens[marking])
            listed = list(zip(found[:count].tolist(), self._intensities[:count].tolist(), strict=True))
            self._choices[marking] = Choices(
                [pair for pair in listed if self._kinds[pair[0]] == firing.IMMEDIATE],
                [pair for pair in listed if self._kinds[pair[0]] == firing.EXPONENTIAL],
                self._enabled(),
            )
        return self._choices[marking]

    def speed(self, marking: int, timer: int) -> float:
        if timer not in self.speeds:
            return 1.0
        if (marking, timer) not in self._speeds:
            self._speeds[marking, timer] = self.net.value(self.speeds[timer], self.tokens[marking])
        return self._speeds[marking, timer]

    def _enabled(self) -> dict[int, float]:
        weights = zip(self.program.timers, self._weights.tolist(), strict=True)
        return {timer: weight for timer, weight in weights if weight != firing.DISABLED}

    def fire(self, marking: int, transition: int) -> tuple[int, frozenset[int]]:
        """The next marking, and the timers that the firing discards."""
        if (marking, transition) not in self._firings:
            before = np.array(self.tokens[marking], np.int64)
            after, transitions = before.copy(), self.net.transitions
            if not _fire(
                self.program.arrays, transition, before, after, self._stack, self._timers, self._weights
            ):
                raise firing_error(self.net, transition, self.tokens[marking])
            midway, target = self._enabled(), self.number(tuple(after.tolist()))
            later = self.choices(target).timers
            interrupted = [
                timer
                for timer in self.choices(marking).timers
                if not keeps_age(timer in midway and timer in later, transitions[timer].age_memory)
            ]
            lost = frozenset([*discarded_by(self.net, transition), *interrupted])
            self._firings[marking, transition] = target, lost
        return self._firings[marking, transition]

    def reading(self, marking: int) -> tuple[list[float], bool]:
        """Each query's reward, and whether their condition holds."""
        if marking not in self._readings:
            values = np.empty(len(self._operands))
            tokens = np.array(self.tokens[marking], np.int64)
            _evaluate(self.program.arrays, self._operands, tokens, self._stack, values)
            for position in np.flatnonzero(~(np.abs(values) <= firing.LARGEST)).tolist():
                if position % 2 == 0 or np.isnan(values[position]):
                    raise query_error(self.net, self._queries[position // 2], self.tokens[marking])
            stops = self._queries[0].condition is not None and bool(values[1])
            self._readings[marking] = values[::2].tolist(), stops
        return self._readings[marking]


@lean_kernel
def _survey(
    net: NetArrays,
    marking: Ints,
    stack: Floats,
    found: Ints,
    intensities: Floats,
    timers: Ints,
    weights: Floats,
) -> int:
    for position in range(len(timers)):
        weights[position] = firing.intensity(net, timers[position], marking, stack)
    return firing.competitors(net, marking, stack, found, intensities, None)


@lean_kernel
def _fire(
    net: NetArrays, transition: int, marking: Ints, after: Ints, stack: Floats, timers: Ints, midway: Floats
) -> bool:
    firing.take(net, transition, marking, after, stack)
    for position in range(len(timers)):
        midway[position] = firing.intensity(net, timers[position], after, stack)
    return firing.put(net, transition, marking, after, stack)


@lean_kernel
def _evaluate(net: NetArrays, operands: Ints, marking: Ints, stack: Floats, values: Floats) -> None:
    for position in range(len(operands)):
        values[position] = firing.value(net, operands[position], marking, stack)


# All that happens within one instant: immediate firings, ties, and delays of 0.

DUE = -1
"""The age of a timer that has expired and not yet fired."""

_PER_MOMENT = 40_000


class Age(NamedTuple):
    branch: int
    ticks: int
    timer: int


class Moment(NamedTuple):
    marking: int
    known: frozenset[Age]
    """The timers whose ages are known exactly at this instant."""
    carried: frozenset[int]
    """The other timers that hold an age. None of them expires now."""


Outcomes = dict[Moment | int, float]
"""Probabilities of moments, and under a transition's number its expected firings."""


class VanishingSequences:
    def __init__(
        self, markings: Markings, branches: Branches, counted: Sequence[int], budget: Budget
    ) -> None:
        self.budget = budget
        self._markings, self._branches, self._counted = markings, branches, frozenset(counted)
        self._outcomes: dict[Moment, Outcomes] = {}
        net = markings.net
        self._priorities = {timer: net.value(net.transitions[timer].priority) for timer in branches.of_timer}

    def after_firing(self, moment: Moment, transition: int) -> Outcomes:
        outcomes = dict(self.settled(self._fired(moment, transition)))
        if transition in self._counted:
            outcomes[transition] = outcomes.get(transition, 0.0) + 1
        return outcomes

    def after_reaching(
        self, marking: int, reached: Sequence[Age], held: Sequence[Age], carried: frozenset[int]
    ) -> Outcomes:
        """Running timers have just reached these ages, at which they may have atoms."""
        draws: list[tuple[tuple[Age, ...], float]] = [(tuple(held), 1.0)]
        for age in reached:
            draws = [((*known, new), p * q) for known, p in draws for new, q in self._expiries(age)]
            self.budget.spend(1000 * len(draws))
        outcomes: Outcomes = defaultdict(float)
        for known, probability in draws:
            for outcome, share in self.settled(Moment(marking, frozenset(known), carried)).items():
                outcomes[outcome] += probability * share
        return outcomes

    def settled(self, start: Moment) -> Outcomes:
        """The moments from which time passes. Cycles are removed by state elimination, in post-order."""
        if start in self._outcomes:
            return self._outcomes[start]
        open_: dict[Moment, Outcomes] = {}  # the search's path, and finished moments that lead back into it
        path: list[tuple[Moment, Iterator[Moment | int]]] = []
        on_path: set[Moment] = set()

        def enter(moment: Moment) -> None:
            self.budget.spend(_PER_MOMENT)
            following = self._following(moment, [])
            if following is None:
                self._outcomes[moment] = {moment: 1.0}
            else:
                open_[moment] = following
                on_path.add(moment)
                path.append((moment, iter(following)))

        enter(start)
        while path:
            moment, rest = path[-1]
            fresh = next(
                (m for m in rest if not (isinstance(m, int) or m in open_ or m in self._outcomes)), None
            )
            if isinstance(fresh, Moment):
                enter(fresh)
                continue
            outcomes = self._substituted(open_[moment], open_, on_path)
            if outcomes.pop(moment, 0.0):
                leaving = sum(p for outcome, p in outcomes.items() if not isinstance(outcome, int))
                if not leaving:
                    tokens = self._markings.tokens[moment.marking]
                    raise timeless_trap(self._markings.net, self._looping(moment), tokens)
                outcomes = {outcome: p / leaving for outcome, p in outcomes.items()}
            path.pop()
            on_path.remove(moment)
            if on_path.isdisjoint(outcomes):
                del open_[moment]
                self._outcomes[moment] = outcomes
            else:
                open_[moment] = outcomes
        return self._outcomes[start]

    def _substituted(
        self, following: Outcomes, open_: dict[Moment, Outcomes], on_path: set[Moment]
    ) -> Outcomes:
        outcomes: Outcomes = defaultdict(float)
        waiting = dict(following)
        while waiting:
            moment = next(iter(waiting))
            probability = waiting.pop(moment)
            if isinstance(moment, int) or moment in on_path:
                outcomes[moment] += probability
            elif moment in self._outcomes:
                for outcome, share in self._outcomes[moment].items():
                    outcomes[outcome] += probability * share
            else:
                self.budget.spend(500 * len(open_[moment]))
                for outcome, share in open_[moment].items():
                    waiting[outcome] = waiting.get(outcome, 0.0) + probability * share
        self.budget.spend(500 * len(outcomes))
        return dict(outcomes)

    def _looping(self, start: Moment) -> list[int]:
        fired: list[int] = []
        seen, waiting = {start}, [start]
        while waiting:
            for moment in self._following(waiting.pop(), fired) or ():
                if isinstance(moment, Moment) and moment not in seen:
                    seen.add(moment)
                    waiting.append(moment)
        return fired

    def _following(self, moment: Moment, fired: list[int]) -> Outcomes | None:
        """One step: an immediate fires, or else a timer starts, or else one that is due fires."""
        choices = self._markings.choices(moment.marking)
        rivals = choices.immediate
        if not rivals:
            starting = choices.timers.keys() - moment.carried - {age.timer for age in moment.known}
            if starting:
                timer = min(starting)
                return {
                    moment._replace(known=moment.known | {age}): p * q
                    for branch, p in self._branches.of_timer[timer]
                    for age, q in self._expiries(Age(branch, 0, timer))
                }
            due = sorted(
                age.timer for age in moment.known if age.ticks == DUE and age.timer in choices.timers
            )
            if not due:
                return None
            rivals = list(tie_weights({t: (self._priorities[t], choices.timers[t]) for t in due}).items())
        total = sum(weight for _, weight in rivals)
        following: Outcomes = defaultdict(float)
        for transition, weight in rivals:
            fired.append(transition)
            following[self._fired(moment, transition)] += weight / total
            if transition in self._counted:
                following[transition] += weight / total
        return dict(following)

    def _expiries(self, age: Age) -> list[tuple[Age, float]]:
        expires, goes_on = self._branches.all[age.branch].odds(age.ticks)
        return [pair for pair in ((age._replace(ticks=DUE), expires), (age, goes_on)) if pair[1]]

    def _fired(self, moment: Moment, transition: int) -> Moment:
        marking, lost = self._markings.fire(moment.marking, transition)
        known = frozenset(age for age in moment.known if age.timer not in lost)
        return Moment(marking, known, moment.carried - lost)
