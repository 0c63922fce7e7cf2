"""The energy that each leg loses under each plan.

In any one state of damage the tie works or not, and generation suffices or not, so q and r are 0 or 1. The
exact mean weighs the recovery of each such state by the load that is cut off in it (the law of total
expectation). Avritzer et al. (QEST 2014) average q, r and the loads first, and then solve.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from itertools import cycle
from operator import add
from typing import NamedTuple

import numpy as np

from spn.grid.checks import checked_amount
from spn.grid.recovery import Phases, PhaseSolver, Recovery, RecoveryChoice
from spn.grid.storms.legs import Damage, Hardening, Leg, damage, other_legs
from spn.net.intervals import Uncertain
from spn.net.model import Params
from spn.solvers.times import Times
from spn.support.errors import SpnError
from spn.support.limits import Limits

_SHIPPED = {"markovian": "recovery_storm", "general": "recovery_storm_general"}
_RESTORED = "upstream_section_restored"
_CONDITIONS = ("not repaired", f"not repaired and not {_RESTORED}")


def storm_solver(
    recovery: RecoveryChoice,
    params: Params | None,
    times: Times,
    tol: float | None,
    rtol: float | None,
    limits: Limits | None,
) -> PhaseSolver:
    chosen = Recovery.chosen(recovery, _SHIPPED)
    chosen.require(("repaired", _RESTORED), ("q", "r"))
    overrides = chosen.checked(params)
    for name in sorted(overrides.keys() & {"q", "r"}):
        raise SpnError(f"`{name}` cannot be set: the study derives it for each leg from the table")
    return PhaseSolver(
        chosen, _CONDITIONS, overrides, times=times, tol=tol, rtol=rtol, limits=limits, probabilities=True
    )


def checked_hardening(trim: float, underground: float) -> Hardening:
    return Hardening(
        checked_amount("the trim factor", trim, 1), checked_amount("the underground factor", underground, 1)
    )


class Losses(NamedTuple):
    """Indexed by case, and the last two by time as well."""

    total_kwh: Uncertain
    power_kw: Uncertain
    accumulated_kwh: Uncertain


class Cases:
    """Every leg under the first plan, then every leg under the second, and so on."""

    def __init__(self, legs: Sequence[Leg], plans: Sequence[str], hardening: Hardening) -> None:
        self.failure = [hardening.applied(plan, leg.failure) for plan in plans for leg in legs]
        self.damage: list[Damage] = list(map(damage, cycle(legs), self.failure))
        ties = other_legs(legs).tolist()
        others = [
            None if tie < 0 else self.damage[start + tie]
            for start in range(0, len(self.damage), len(legs))
            for tie in ties
        ]
        self.q = np.array([other.intact if other else 0.0 for other in others])
        self.r = np.array([own.generation_suffices for own in self.damage])
        # 1 - q, without cancellation
        no_path = np.array([sum(other.first_failed) if other else 1.0 for other in others])
        own_carried, own_stranded, carried, stranded = np.array(
            [
                (own.isolated_carried, own.isolated_stranded, own.upstream_carried, own.upstream_stranded)
                for own in self.damage
            ]
        ).T
        isolated, nothing = own_carried + own_stranded, np.zeros(len(self.q))
        # Each term is a product of probabilities and a load, off by a few roundings for each section.
        sections = [len(leg.loads) + len(legs[tie].loads) for leg, tie in zip(legs, ties, strict=True)]
        rounded = partial(Uncertain.rounded, operations=8 * np.tile(sections, len(plans)))
        self.before_kw = isolated + carried + stranded
        self.after_kw = rounded(isolated + no_path * stranded)
        self._restorable_kw = rounded(carried + self.q * stranded)
        # By q and r: the load that waits for the repair, and the load that restoration brings back.
        self._states = {
            (0, 0): (rounded(no_path * (own_stranded + stranded)), rounded(nothing)),
            (0, 1): (rounded(no_path * own_carried), rounded(no_path * carried)),
            (1, 0): (rounded(self.q * own_stranded), rounded(self.q * stranded)),
            (1, 1): (rounded(self.q * own_carried), rounded(self.q * carried)),
        }

    def losses(self, solver: PhaseSolver, *, averaged: bool) -> Losses:
        solver.check_size(len(self.q))
        return self._averaged(solver) if averaged else self._exact(solver)

    def _exact(self, solver: PhaseSolver) -> Losses:
        states = [state for state, loads in self._states.items() if any(load.value.any() for load in loads)]
        states = states or [(0, 0)]  # nothing is ever cut off
        vectors = solver.each([{"q": q, "r": r} for q, r in states])
        parts = [_lost(solver.unpacked(vectors[[k]]), *self._states[state]) for k, state in enumerate(states)]
        return Losses(*(reduce(add, terms) for terms in zip(*parts, strict=True)))

    def _averaged(self, solver: PhaseSolver) -> Losses:
        pairs, position = np.unique(np.column_stack([self.q, self.r]), axis=0, return_inverse=True)
        vectors = solver.each([{"q": q, "r": r} for q, r in pairs.tolist()])
        return _lost(solver.unpacked(vectors[position.ravel()]), self.after_kw, self._restorable_kw)


def _lost(phases: Phases, lasting: Uncertain, restorable: Uncertain) -> Losses:
    def weighed(by_phase: Uncertain) -> Uncertain:
        return lasting[:, None] * by_phase[:, 0] + restorable[:, None] * by_phase[:, 1]

    return Losses(
        weighed(phases.hours[..., None])[:, 0], weighed(phases.probability), weighed(phases.accumulated)
    )
