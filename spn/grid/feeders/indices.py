"""Rewards of the phases of recovery, and the indices made from them.

The extended indices are equations 4 to 6 of Menasche et al., GreenMetrics 2012.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spn.grid.feeders.table import Feeder, Power
from spn.grid.phases.solving import Phases
from spn.grid.uncertain import Uncertain
from spn.support.arrays import Floats

HOURS_PER_YEAR = 8760

# The phases overlap, so that every loss is a sum of terms that are not negative.
UNREPAIRED, WAITING, WAITING_REDUCED, RELIEVED = range(4)

Figures = dict[str, Uncertain]


class Findings(NamedTuple):
    indices: Figures
    sections: Figures
    curves: Figures


def findings(feeder: Feeder, phases: Phases, times: Floats) -> Findings:
    found = _customer_findings(feeder, phases.hours)
    failures = Uncertain.rounded(feeder.failures_per_year)
    for power, unit, prefix in ((feeder.active, "kwh", ""), (feeder.reactive, "kvarh", "reactive_")):
        if power is not None:
            rewards = _Rewards.of(power)
            lost = rewards.lost(phases.hours)
            repair = phases.hours[:, UNREPAIRED]
            fraction = lost / rewards.demanded(phases.hours, repair)
            found.sections.update({f"ens_{unit}": lost, f"{prefix}ens_fraction": fraction})
            found.indices[f"{prefix}esaidi"] = (failures * repair * fraction).sum()
            found.indices[f"{prefix}ecaidi"] = (failures * repair * lost).sum() / (failures * lost).sum()
            found.indices[f"ens_{unit}_per_year"] = (failures * lost).sum()
            found.curves[f"{prefix}esaidi_tau"] = _esaidi_tau(rewards, failures, phases.accumulated, times)
    return found


def _customer_findings(feeder: Feeder, hours: Uncertain) -> Findings:
    failures, own = Uncertain.rounded(feeder.failures_per_year), Uncertain.rounded(feeder.customers)
    upstream, everyone = _upstream(feeder.customers), own.sum()
    repair, waiting = hours[:, UNREPAIRED], hours[:, WAITING] + hours[:, WAITING_REDUCED]
    saifi = (failures * (own + upstream)).sum() / everyone
    saidi = (failures * (own * repair + upstream * waiting)).sum() / everyone
    asai = Uncertain.rounded(1.0) - saidi / Uncertain.rounded(HOURS_PER_YEAR)
    indices = {"saifi": saifi, "saidi": saidi, "caidi": saidi / saifi, "asai": asai}
    return Findings(indices, {"upstream_hours": waiting, "repair_hours": repair}, {})


def _upstream(amounts: Floats) -> Uncertain:
    """For each section, the sum over those after it."""
    return Uncertain.rounded(np.append(np.cumsum(amounts[:0:-1])[::-1], 0.0), len(amounts))


class _Rewards(NamedTuple):
    """For a failure of each section."""

    own: Uncertain
    upstream: Uncertain
    relief: Uncertain
    total: Uncertain

    @classmethod
    def of(cls, power: Power) -> _Rewards:
        own, upstream, relief = Uncertain.rounded(power.load), _upstream(power.load), _upstream(power.relief)
        # Generation can serve other upstream sections, but no more than their load.
        return cls(
            own, upstream, Uncertain(np.minimum(relief.value, upstream.value), relief.error), own.sum()
        )

    def lost(self, hours: Uncertain) -> Uncertain:
        """`hours` has sections first and phases second."""
        return (
            self.own * hours[:, UNREPAIRED]
            + self.upstream * hours[:, WAITING]
            + (self.upstream - self.relief) * hours[:, WAITING_REDUCED]
        )

    def demanded(self, hours: Uncertain, span: Uncertain) -> Uncertain:
        return self.total * span - self.relief * hours[:, RELIEVED]


def _esaidi_tau(rewards: _Rewards, failures: Uncertain, hours: Uncertain, times: Floats) -> Uncertain:
    over_time = _Rewards(*(part[..., None] for part in rewards))
    tau = Uncertain.rounded(times)
    curve = (failures[:, None] * tau * (over_time.lost(hours) / over_time.demanded(hours, tau))).sum()
    return Uncertain(np.where(times > 0, curve.value, 0.0), np.where(times > 0, curve.error, 0.0))
