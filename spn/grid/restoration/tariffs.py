"""The cost of energy not supplied (CENS) by customer group: Table 1 of Wäfler and Heegaard (2014)."""

from __future__ import annotations

from fractions import Fraction
from numbers import Real
from typing import NamedTuple

from spn.support.errors import SpnError

_SHORT_HOURS = 4
_AVERAGED_HOURS = range(1, 11)
_MOST_HOURS = 1e6


class Tariff(NamedTuple):
    """Kroner for each kW: a cost per hour and a fixed cost, for short outages and for long ones."""

    short: tuple[float, float]
    long: tuple[float, float]
    share: float
    """Of all customers."""

    def at(self, hours: float) -> Fraction:
        """In exact decimals, so that groups whose costs are equal tie."""
        hourly, fixed = self.short if hours <= _SHORT_HOURS else self.long
        return Fraction(str(hourly)) * Fraction(str(hours)) + Fraction(str(fixed))

    def average(self) -> Fraction:
        return sum(map(self.at, _AVERAGED_HOURS), Fraction()) / len(_AVERAGED_HOURS)


TARIFFS = {
    "agriculture": Tariff((10.6, 4), (10.6, 4), 0.04),
    "residential": Tariff((8.8, 1), (8.8, 1), 0.75),
    "industry": Tariff((55.6, 17), (18.4, 166), 0.01),
    "commercial": Tariff((97.5, 20), (33.1, 280), 0.10),
    "public": Tariff((14.6, 1), (4.1, 44), 0.10),
}


def costs_per_kw(hours: float | None) -> dict[str, float]:
    """For an outage of this length, or averaged over outages of 1, 2, ... 10 hours."""
    if hours is None:
        return {group: float(tariff.average()) for group, tariff in TARIFFS.items()}
    if not isinstance(hours, Real) or not 0 <= hours <= _MOST_HOURS:
        raise SpnError(f"the length of an outage must be from 0 to {_MOST_HOURS:,.0f} hours, not {hours!r}")
    return {group: float(tariff.at(float(hours))) for group, tariff in TARIFFS.items()}
