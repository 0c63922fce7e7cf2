"""What a storm does to a leg, in time linear in its length (Avritzer et al., QEST 2014, section 4.4).

Sections fail independently. Those from the first failed one to the last are isolated, those before
them stay fed, and those after them are upstream.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from spn.grid.storms.table import Leg
from spn.grid.uncertain import EPSILON

PLANS = ("none", "trim", "underground", "both")


class Hardening(NamedTuple):
    """What trimming and burying multiply a probability of failure by."""

    trim: float
    underground: float

    def applied(self, plan: str, failure: Sequence[float]) -> list[float]:
        overhead = self.trim if plan in ("trim", "both") else 1.0
        first = self.underground if plan in ("underground", "both") else overhead
        return [first * failure[0], *(overhead * chance for chance in failure[1:])]


class Damage(NamedTuple):
    """Probabilities and expectations for one leg. Loads are in kW."""

    intact: float
    first_failed: list[float]
    last_failed: list[float]
    failed_sections: float
    generation_suffices: float
    isolated: float
    upstream_carried: float
    """The upstream load that generation can carry."""
    upstream_stranded: float
    """The upstream load that needs the other leg."""


def damage(leg: Leg, failure: Sequence[float]) -> Damage:
    first, earlier, intact = _first_failure(failure)
    last, later, _ = _first_failure(failure[::-1])
    last, later = last[::-1], later[::-1]
    isolated = sum(
        load * (chance + (1 - chance) * before * after)
        for load, chance, before, after in zip(leg.loads, failure, earlier, later, strict=True)
    )
    suffices = carried = stranded = load = generation = 0.0
    for upstream_from in range(len(failure) - 1, 0, -1):
        load += leg.loads[upstream_from]
        generation += leg.generation[upstream_from]
        chance = last[upstream_from - 1]
        # A surplus that is 0 in decimals must not turn negative by rounding.
        if generation >= load * (1 - 2 * len(failure) * EPSILON):
            suffices += chance
            carried += chance * load
        else:
            stranded += chance * load
    return Damage(intact, first, last, sum(failure), min(suffices, 1.0), isolated, carried, stranded)


def _first_failure(failure: Sequence[float]) -> tuple[list[float], list[float], float]:
    """For each section, that it fails first and that an earlier one fails; and that none fails."""
    first, earlier, intact, some = [], [], 1.0, 0.0
    for chance in failure:
        first.append(intact * chance)
        earlier.append(some)
        some += intact * chance
        intact *= 1 - chance
    return first, earlier, intact
