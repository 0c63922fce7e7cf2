"""Exchangeable members of a family, with their timers, are put in one order and not told apart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from spn.solvers.timers.galerkin.cascades import Age
from spn.solvers.timers.galerkin.clocks import Mode
from spn.solvers.timers.galerkin.markings import Markings
from spn.solvers.transforms.lumping.families import Family


class Exchange:
    def __init__(self, markings: Markings, families: Sequence[Family]) -> None:
        self._markings, self._families = markings, families
        self._roles = {
            transition: (number, member, position)
            for number, family in enumerate(families)
            for member, transitions in enumerate(family.transitions)
            for position, transition in enumerate(transitions)
        }

    def ordered(self, mode: Mode) -> Mode:
        """The same mode under the permutation that sorts the members. Its clocks stay in their places."""
        if not self._families:
            return mode
        tokens, renamed = list(self._markings.tokens[mode.marking]), dict[int, int]()
        for family, states in zip(self._families, self._states(mode), strict=True):
            for new, old in enumerate(sorted(range(len(states)), key=states.__getitem__)):
                renamed.update(zip(family.transitions[old], family.transitions[new], strict=True))
                for place, count in zip(family.places[new], states[old][0], strict=True):
                    tokens[place] = count

        def moved(ages: tuple[Age, ...]) -> tuple[Age, ...]:
            return tuple(sorted(Age(b, ticks, renamed.get(timer, timer)) for b, ticks, timer in ages))

        clocks = tuple(clock._replace(ages=moved(clock.ages)) for clock in mode.clocks)
        return Mode(self._markings.number(tuple(tokens)), clocks, moved(mode.held), moved(mode.anchored))

    def groups(self, mode: Mode) -> tuple[int, ...]:
        """For each clock, the first that can be swapped with it: the sole clocks of members in one state."""
        if not (self._families and len(mode.clocks) > 1):
            return tuple(range(len(mode.clocks)))
        owners = [{self._roles.get(age.timer, (-1, -1))[:2] for age in clock.ages} for clock in mode.clocks]
        states, first = self._states(mode), dict[Any, int]()
        groups = []
        for axis, owned in enumerate(owners):
            family, member = min(owned)
            sole = family >= 0 and len(owned) == 1 and sum((family, member) in other for other in owners) == 1
            groups.append(first.setdefault((family, states[family][member]), axis) if sole else axis)
        return tuple(groups)

    def _states(self, mode: Mode) -> list[list[tuple[tuple[int, ...], tuple[Any, ...]]]]:
        """Each member's tokens and timers, with nothing that names it."""
        timers: dict[tuple[int, int], list[Any]] = {}
        homes = [(clock.ages, (0, clock.stage, clock.running)) for clock in mode.clocks]
        for ages, home in (*homes, (mode.held, (1,)), (mode.anchored, (2,))):
            for branch, ticks, timer in ages:
                if timer in self._roles:
                    family, member, position = self._roles[timer]
                    timers.setdefault((family, member), []).append((position, branch, ticks, home))
        tokens = self._markings.tokens[mode.marking]
        return [
            [
                (tuple(tokens[place] for place in places), tuple(sorted(timers.get((number, member), ()))))
                for member, places in enumerate(family.places)
            ]
            for number, family in enumerate(self._families)
        ]
