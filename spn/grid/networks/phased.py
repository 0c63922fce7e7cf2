"""Interruptions that a recovery net ends, for each repair time and each way back.

With D an interruption's length and m the momentary limit, its sustained hours are
E[D; D > m] = E[D] - E[min(D, m)] + m P(D > m). The net gives each term, since a load that is back stays so.
Whether a tie suffices is drawn outside the net, which is solved with q = 1 and with q = 0.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spn.grid.networks.indices import (
    AMOUNTS,
    BACKUP,
    REPAIR,
    SHORT,
    SWITCHING,
    UNRELIEVED,
    WAYS,
    Effects,
    Thresholds,
    fixed_outages,
)
from spn.grid.recovery import AUTOMATION, REACTIVE, STORM, Phases, PhaseSolver, Recovery, RecoveryChoice
from spn.net.intervals import Uncertain
from spn.net.model import Params, flatten
from spn.support.errors import LimitError, SpnError

SHIPPED = {
    "automation": "recovery_automation",
    "reactive": "recovery_reactive",
    "storm": "recovery_storm",
    "general": "recovery_storm_general",
}
_MOST_REPAIR_TIMES = {True: 2000, False: 40}  # Markovian or not: about a minute of solves
_UNREPAIRED, _WAITING, _REDUCED = range(3)


class Phased:
    def __init__(
        self, choice: RecoveryChoice, params: Params | None, times: Thresholds, **solving: Any
    ) -> None:
        self.recovery = chosen = Recovery.chosen(choice, SHIPPED)
        self.params, self._limits = chosen.checked(params), times
        if "delta" in self.params:
            raise SpnError("`delta` is 1 / repair_hours of each section; change it there")
        names = min(AUTOMATION, REACTIVE, STORM, key=lambda names: len(chosen.lacking(names.markers)))
        chosen.require(("repaired", *names.markers), ["delta"])
        self.back = f"repaired or {names.restored}"
        conditions = ["not repaired", f"not ({self.back})", f"not ({self.back}) and {names.reduced}"]
        asked = [times.momentary, times.long, times.switching]
        self.solver = PhaseSolver(chosen, conditions, self.params, times=asked, probabilities=True, **solving)
        self._values = flatten(chosen.net, self.params).parameters

    @property
    def chance(self) -> float:
        """That a tie suffices, unless it has a chance of its own."""
        return self._values.get("q", 1.0)

    def solves(self, way: int, effects: Effects) -> bool:
        """Whether this way back needs the net: not if nobody takes it, or if only the repair can help."""
        return way == BACKUP or ("q" in self._values and bool(effects.shares[:, way].any()))

    def setting(self, way: int, repair_hours: float) -> dict[str, float]:
        wanted = {"delta": 1 / repair_hours, "q": float(way == BACKUP)} | (
            {"r": 0.0} if way == UNRELIEVED else {}
        )
        return {name: value for name, value in wanted.items() if name in self._values}

    def outages(self, effects: Effects) -> Uncertain:
        """Indexed by repair time, way and amount."""
        hours, most = effects.repair_hours, _MOST_REPAIR_TIMES[self.solver.markovian]
        if len(hours) > most:
            raise LimitError(
                f"the recovery net is solved for each distinct repair time, {most:,} at most, and there are"
                f" {len(hours):,}; round them"
            )
        found = fixed_outages(hours, self._limits)  # which stands for repairs that take no time
        cases = np.flatnonzero(hours > 0)
        for way in (BACKUP, SHORT, UNRELIEVED) if len(cases) else ():
            if not self.solves(way, effects):
                _put(found, cases, way, found[cases, REPAIR])
                continue
            settings = [self.setting(way, hours[case]) for case in cases]
            if way == BACKUP and not self.recovery.shipped:
                self.solver.check_lasts(self.back, {**self.params, **settings[0]})
            phases = self.solver.unpacked(self.solver.each(settings))
            _put(found, cases, way, self._amounts(phases, _WAITING))
            if way == BACKUP:
                _put(found, cases, REPAIR, self._amounts(phases, _UNREPAIRED))
                _put(found, cases, SWITCHING, self._switched(phases))
        instant = np.flatnonzero(hours == 0)
        for way in range(WAYS):
            _put(found, instant, way, found[instant, REPAIR])
        return found

    def _amounts(self, phases: Phases, phase: int) -> Uncertain:
        lasting, dark = phases.probability[:, phase], phases.hours[:, phase]
        reduced = phases.hours[:, _REDUCED] * Uncertain.rounded(float(phase == _WAITING))
        return self._table(lasting[:, 0], lasting[:, 1], dark, phases.accumulated[:, phase, 0], reduced)

    def _switched(self, phases: Phases) -> Uncertain:
        """By hand, or by the repair if that comes first."""
        limits, lasting, within = (
            self._limits,
            phases.probability[:, _UNREPAIRED],
            phases.accumulated[:, _UNREPAIRED],
        )
        sustained, long = (
            lasting[:, k] * Uncertain.rounded(float(limits.switching > x)) for k, x in enumerate(limits[1:])
        )
        early = within[:, 0 if limits.switching > limits.momentary else 2]
        return self._table(sustained, long, within[:, 2], early, early * Uncertain.rounded(0.0))

    def _table(
        self, sustained: Uncertain, long: Uncertain, dark: Uncertain, early: Uncertain, reduced: Uncertain
    ) -> Uncertain:
        hours = dark - early + Uncertain.rounded(self._limits.momentary) * sustained
        columns = Uncertain.stacked(
            [sustained, Uncertain.rounded(1.0) - sustained, long, hours, dark, reduced]
        )
        assert len(columns.value) == AMOUNTS
        return Uncertain(np.maximum(columns.value.T, 0.0), columns.error.T)


def _put(outages: Uncertain, cases: np.ndarray, way: int, amounts: Uncertain) -> None:
    outages.value[cases, way], outages.error[cases, way] = amounts.value, amounts.error
