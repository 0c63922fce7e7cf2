"""Interruptions of random length: those that a recovery net ends, and the distribution of a year's SAIDI."""

from __future__ import annotations

import math
from collections.abc import Sequence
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
from spn.solvers.simulation.quantities import quantile_of, runs_of
from spn.solving.front import Request
from spn.support.arrays import Floats, Ints
from spn.support.errors import LimitError, SpnError

# Interruptions that a recovery net ends, for each repair time and each way back.
#
# With D an interruption's length and m the momentary limit, its sustained hours are E[D; D > m] = E[D] -
# E[min(D, m)] + m P(D > m). The net gives each term, since a load that is back stays so. Whether a tie
# suffices is drawn outside the net, which is solved with q = 1 and with q = 0.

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


# The distribution of one year's SAIDI: a compound Poisson sum of what each failure adds.
#
# With fixed times, each section adds a fixed amount. The amounts are rounded to a grid, on which the FFT
# gives the sum's distribution. The sum of the roundings is compound Poisson too, so Bernstein's inequality
# bounds it; the same inequality sets the grid's length. Both fail with a chance that the quantile's bracket
# allows for.
#
# With a recovery net, or ties that may not suffice, years are simulated, and a quantile has the 95% interval
# of two order statistics. One draw decides for all ties in a failure. The ways back are drawn from the net
# apart, and paired by the rank of their repair times.

_CELLS = 2**19
_SLACK = 1e-7  # a probability: three times what either bound, or the FFT's rounding, may get wrong
_EXPONENT = math.log(6 / _SLACK)
_FAILURES = 2_000_000  # simulated in all
_FEWEST_YEARS, _MOST_YEARS = 400, 200_000


def _bernstein(rates: Floats, amounts: Floats) -> float:
    """How far the sum may lie from its mean."""
    return math.sqrt(2 * _EXPONENT * (rates @ amounts**2)) + 2 / 3 * _EXPONENT * np.abs(amounts).max()


def exact_quantiles(rates: Floats, amounts: Floats, levels: Sequence[float]) -> Uncertain:
    """`rates` are failures a year, each of which adds its amount."""
    counted = (rates > 0) & (amounts > 0)
    rates, amounts, p = rates[counted], amounts[counted], np.array(levels)
    if not len(rates):
        return Uncertain(0 * p, 0 * p)
    step = (rates @ amounts + _bernstein(rates, amounts)) / (_CELLS / 2)
    cells = np.rint(amounts / step).astype(int)
    spectrum = np.fft.rfft(np.bincount(cells, rates, _CELLS))
    cdf = np.maximum.accumulate(np.fft.irfft(np.exp(spectrum - spectrum[0].real)).cumsum())
    low, value, high = (step * np.searchsorted(cdf, p + shift) for shift in (-_SLACK, 0, _SLACK))
    roundings = amounts - step * cells
    error = np.maximum(high - value, value - low) + _bernstein(rates, roundings)
    calm = math.exp(-rates.sum()) > p * (1 + 1e-12)
    return Uncertain(
        np.where(calm, 0.0, np.maximum(value + rates @ roundings, 0.0)), np.where(calm, 0.0, error)
    )


def simulated_quantiles(
    effects: Effects, phased: Phased | None, limits: Thresholds, levels: Sequence[float], seed: int
) -> tuple[Uncertain, int]:
    """Also gives the number of years."""
    random, total = np.random.default_rng(seed), float(effects.failures.sum())
    years = int(np.clip(_FAILURES / max(total, 1e-9), _FEWEST_YEARS, _MOST_YEARS))
    saidi, batch = [], max(1, int(_FAILURES / max(total, 1.0)))
    for done in range(0, years, batch):
        count = min(batch, years - done)
        failed = np.repeat(np.arange(len(effects.failures)), random.poisson(count * effects.failures))
        hours = _durations(effects, phased, limits, effects.case[failed], random)
        added = (
            _shares(effects, effects.zones.of_section[failed], random) * hours * (hours > limits.momentary)
        ).sum(1)
        saidi.append(np.bincount(random.integers(count, size=len(failed)), added, count).astype(float))
    values = np.concatenate(saidi)
    return Uncertain(*np.array([quantile_of(values, level) for level in levels]).T), years


def _shares(effects: Effects, zone: Ints, random: np.random.Generator) -> Floats:
    """For each failure, the shares of all customers that come back in each way."""
    zones = effects.zones
    own = zones.gathered(effects.load_zone, effects.customers) / effects.customers.sum()
    behind, unsure = zones.behind(own), effects.unsure
    sure = zones.gathered(zones.parent, effects.shares * (behind * ~unsure)[:, None])
    sure[:, REPAIR] += own
    sure[:, effects.reclosing] += behind[zones.tripped] - behind
    shares, luck = sure[zone], random.random(len(zone))
    children = np.flatnonzero(unsure)[np.argsort(zones.parent[unsure], kind="stable")]
    first, last = (np.searchsorted(zones.parent[children], zone, side) for side in ("left", "right"))
    waiting = np.flatnonzero(first < last)
    while len(waiting):
        child, drawn = children[first[waiting]], luck[waiting]
        way = np.where(drawn < effects.by_any[child], SWITCHING, effects.otherwise[child])
        shares[waiting, np.where(drawn < effects.by_remote[child], BACKUP, way)] += behind[child]
        first[waiting] += 1
        waiting = waiting[first[waiting] < last[waiting]]
    return shares


def _durations(
    effects: Effects, phased: Phased | None, limits: Thresholds, case: Ints, random: np.random.Generator
) -> Floats:
    """For each failure and each way."""
    hours = np.repeat(effects.repair_hours[case][:, None], WAYS, axis=1)
    order = np.argsort(case, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(case[order])) + 1) if phased and len(case) else ():
        assert phased is not None
        mean, members = float(hours[members[0], REPAIR]), random.permutation(members)
        for way in (BACKUP, SHORT, UNRELIEVED) if mean else ():
            if not phased.solves(way, effects):
                continue
            measures = {"repair": "time_to(repaired)", "back": f"time_to({phased.back})"}
            net, _ = Request(phased.recovery.net, measures=measures).flattened(
                phased.params | phased.setting(way, mean)
            )
            runs = runs_of(net, len(members), int(random.integers(2**62)))
            repair, back = runs[np.argsort(runs[:, 0], kind="stable")].T
            if way == BACKUP:
                hours[members] = repair[:, None]
            hours[members, way] = np.minimum(back, hours[members, REPAIR])
    hours[:, SWITCHING] = np.minimum(hours[:, REPAIR], limits.switching)
    return hours
