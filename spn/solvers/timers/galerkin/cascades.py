"""All that happens within one instant: immediate firings, ties, and delays of 0."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from spn.solvers.numerics.budget import Allowance
from spn.solvers.timers.galerkin.branches import Branches
from spn.solvers.timers.galerkin.markings import Markings
from spn.statespace.errors import timeless_trap
from spn.statespace.timed import tie_weights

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


class Cascades:
    def __init__(
        self, markings: Markings, branches: Branches, counted: Sequence[int], allowance: Allowance
    ) -> None:
        self.allowance = allowance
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
            self.allowance.spend(1000 * len(draws))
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
            self.allowance.spend(_PER_MOMENT)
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
                self.allowance.spend(500 * len(open_[moment]))
                for outcome, share in open_[moment].items():
                    waiting[outcome] = waiting.get(outcome, 0.0) + probability * share
        self.allowance.spend(500 * len(outcomes))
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
