"""Interruptions of random length: those that a recovery net ends, and the distribution of a year's SAIDI."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from spn.grid.networks.indices import (
    BACKUP,
    REPAIR,
    SHORT,
    UNRELIEVED,
    Effects,
    Outages,
    Thresholds,
    fixed_hours,
    fixed_outages,
)
from spn.grid.recovery import AUTOMATION, REACTIVE, STORM, Phases, PhaseSolver, Recovery, RecoveryChoice
from spn.net.intervals import Uncertain
from spn.net.model import Params, flatten
from spn.solvers.simulation.quantities import quantile_of, runs_of
from spn.solving.front import Request
from spn.support.arrays import Bools, Floats, Ints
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
_BY_NET = (BACKUP, SHORT, UNRELIEVED)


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
        self.solver = PhaseSolver(
            chosen, conditions, self.params, times=list(times), probabilities=True, **solving
        )
        self._values = flatten(chosen.net, self.params).parameters

    @property
    def chance(self) -> float:
        """That a tie suffices, unless it has a chance of its own or a capacity on its way."""
        return self._values.get("q", 1.0)

    def solves(self, way: float, effects: Effects) -> bool:
        """Whether this way back needs the net: not if nobody takes it, or if only the repair can help."""
        return way == BACKUP or ("q" in self._values and way in effects.way)

    def setting(self, way: float, repair_hours: float) -> dict[str, float]:
        wanted = {"delta": 1 / repair_hours, "q": float(way == BACKUP)} | (
            {"r": 0.0} if way == UNRELIEVED else {}
        )
        return {name: value for name, value in wanted.items() if name in self._values}

    def outages(self, effects: Effects) -> Outages:
        hours, most = effects.repair_hours, _MOST_REPAIR_TIMES[self.solver.markovian]
        if len(hours) > most:
            raise LimitError(
                f"the recovery net is solved for each distinct repair time, {most:,} at most, and there are"
                f" {len(hours):,}; round them"
            )
        solved = [way for way in _BY_NET if self.solves(way, effects)]
        ways, cases = effects.way, np.flatnonzero(hours > 0)
        ways = np.where((ways < 0) & ~np.isin(ways, solved), REPAIR, ways)
        by_hand = np.setdiff1d([1.0, *np.unique(ways)], (*_BY_NET, REPAIR))
        self.solver.times = np.concatenate([self._limits, by_hand])
        self.solver.check_size(len(cases))
        found = fixed_outages(
            fixed_hours(effects), self._limits
        )  # which stands for repairs that take no time

        def put(phases: Phases, phase: int, chosen: Bools) -> None:
            """Switching by hand cuts the wait for the repair short."""
            rows = np.flatnonzero(chosen & (hours[effects.repair] > 0))
            case, ends = (
                cases.searchsorted(effects.repair[rows]),
                np.where(np.isin(ways[rows], by_hand), ways[rows], np.inf),
            )
            at = np.where(ends < np.inf, 2 + by_hand.searchsorted(ends), 0)
            sustained, long = (
                phases.probability[case, phase, k] * Uncertain.rounded(ends > x)
                for k, x in enumerate(self._limits)
            )
            dark = _where(ends < np.inf, phases.accumulated[case, phase, at], phases.hours[case, phase])
            early = _where(ends > self._limits.momentary, phases.accumulated[case, phase, 0], dark)
            lasting = dark - early + Uncertain.rounded(self._limits.momentary) * sustained
            reduced = phases.hours[case, _REDUCED] * Uncertain.rounded(phase == _WAITING)
            amounts = sustained, Uncertain.rounded(1.0) - sustained, long, lasting, dark, reduced
            for whole, part in zip(found, amounts, strict=True):
                whole.value[rows], whole.error[rows] = np.maximum(part.value, 0.0), part.error

        for way in solved if len(cases) else ():
            settings = [self.setting(way, hours[case]) for case in cases]
            if way == BACKUP and not self.recovery.shipped:
                self.solver.check_lasts(self.back, {**self.params, **settings[0]})
            phases = self.solver.unpacked(self.solver.each(settings))
            put(phases, _WAITING, ways == way)
            if way == BACKUP:
                put(phases, _UNREPAIRED, ~np.isin(ways, _BY_NET))
        return found


def _where(test: Bools, one: Uncertain, other: Uncertain) -> Uncertain:
    return Uncertain(np.where(test, one.value, other.value), np.where(test, one.error, other.error))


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
    effects: Effects,
    shares: Floats,
    phased: Phased | None,
    momentary: float,
    levels: Sequence[float],
    seed: int,
) -> tuple[Uncertain, int]:
    """`shares` are those of all customers in each row. Also gives the number of years."""
    random, total = np.random.default_rng(seed), float(effects.failures.sum())
    years = int(np.clip(_FAILURES / max(total, 1e-9), _FEWEST_YEARS, _MOST_YEARS))
    saidi, batch = [], max(1, int(_FAILURES / max(total, 1.0)))
    cases, kinds = len(effects.repair_of_case), np.zeros(len(shares), int)
    edges = (effects.draw * cases + effects.case).searchsorted(np.arange(cases * len(effects.draws)))
    for column, way in enumerate(_BY_NET, 1):
        kinds[effects.way == way] = column
    switched = np.where(kinds > 0, np.inf, effects.way)
    for done in range(0, years, batch):
        count = min(batch, years - done)
        case = np.repeat(effects.case_of_section, random.poisson(count * effects.failures))
        hours = _durations(effects, phased, effects.repair_of_case[case], random)
        block = (effects.draws.searchsorted(random.random(len(case)), "right") - 1) * cases + case
        added, failure, row, stop = np.zeros(len(case)), np.arange(len(case)), edges[block], edges[block + 1]
        while (left := row < stop).any():
            failure, row, stop = failure[left], row[left], stop[left]
            out = np.minimum(hours[failure, kinds[row]], switched[row])
            added[failure] += shares[row] * out * (out > momentary)
            row += 1
        saidi.append(np.bincount(random.integers(count, size=len(case)), added, count).astype(float))
    values = np.concatenate(saidi)
    return Uncertain(*np.array([quantile_of(values, level) for level in levels]).T), years


def _durations(effects: Effects, phased: Phased | None, repair: Ints, random: np.random.Generator) -> Floats:
    """For each failure: the hours until its repair, and until each way of the net brings a load back."""
    hours = np.repeat(effects.repair_hours[repair][:, None], 1 + len(_BY_NET), axis=1)
    if phased is None or not len(repair):
        return hours
    order = np.argsort(repair, kind="stable")
    measures = {"repair": "time_to(repaired)", "back": f"time_to({phased.back})"}
    solved = [(column, way) for column, way in enumerate(_BY_NET, 1) if phased.solves(way, effects)]
    for members in np.split(order, np.flatnonzero(np.diff(repair[order])) + 1):
        mean, members = float(hours[members[0], 0]), random.permutation(members)
        for column, way in solved if mean else ():
            setting = phased.params | phased.setting(way, mean)
            net, _ = Request(phased.recovery.net, measures=measures).flattened(setting)
            runs = runs_of(net, len(members), int(random.integers(2**62)))
            repaired, back = runs[np.argsort(runs[:, 0], kind="stable")].T
            if way == BACKUP:
                hours[members] = repaired[:, None]
            hours[members, column] = np.minimum(back, hours[members, 0])
    return hours
