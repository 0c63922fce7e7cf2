"""From a network to its reliability indices: who suffers each failure and for how long, and the sums."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammainc

from spn.grid.checks import HOURS_PER_YEAR
from spn.grid.networks.model import BY_NET, Network, Wiring, nearest, sums_by
from spn.grid.networks.switching import State, after_failures
from spn.net.intervals import EPSILON, Uncertain
from spn.support import progress
from spn.support.arrays import Bools, Floats, Ints
from spn.support.errors import LimitError

# How the loads come back after a failure in each zone.
#
# A load's *way* back is the hours of the switching that restores it, or one of these: the repair, or a
# recovery net whose backup suffices, falls short, or falls short where no load can be shed.
REPAIR, BACKUP, SHORT, UNRELIEVED = np.inf, BY_NET, -1.0, -2.0

_FEW_TIMES = 8  # of ties
_VERTICES_PER_CALL = 5_000_000
_MOST_CASES = 20_000_000


class Steps(NamedTuple):
    """A step function of a failed zone z and a vertex v, at z * (vertices + 1) + v. NaN is no outage."""

    keys: Ints
    ways: Floats

    def at(self, keys: Ints) -> Ints:
        return self.keys.searchsorted(keys, "right") - 1


def _steps_by_blocks(w: Wiring, zones: Ints, switching: float, tie_hours: Floats) -> Steps:
    """What `after_failures` gives if switches are alike and nothing has a capacity, in linear time."""
    count, top, failed = len(w.parent), w.tripped[zones], np.zeros(len(w.parent), bool)
    around, failed[zones] = np.full(count, REPAIR), True
    for hours in np.unique(tie_hours[tie_hours < np.inf])[::-1]:
        around[_blocks_head(w, np.concatenate([np.ones(count, bool), tie_hours <= hours])) != w.parent] = (
            hours
        )
    children, before, after = np.flatnonzero(failed[w.parent]), top < zones, w.end[zones] < w.end[top]
    parts = [
        (zones[before], top[before], switching),
        (zones, zones, REPAIR),
        (w.parent[children], children, around[children]),
        (zones[after], w.end[zones[after]], switching),
        (zones, w.end[top], np.nan),
    ]
    keys = np.concatenate([zone * (count + 1) + vertex for zone, vertex, _ in parts])
    order = np.argsort(keys)
    return Steps(keys[order], np.concatenate([np.full(len(zone), way) for zone, _, way in parts])[order])


def _blocks_head(w: Wiring, usable: Bools) -> Ints:
    """For each vertex, the nearest on all its ways to the grid, by Hopcroft and Tarjan's low points."""
    tails, count = w.ends[w.arcs], len(w.parent)
    heads = np.where(usable[w.arcs >> 1], w.ends[w.arcs ^ 1], tails)
    start, neighbours = w.start.tolist(), heads.tolist()
    number, above, order, waiting = [-1] * count, [0] * count, list[int](), [0]
    while waiting:
        if number[vertex := waiting.pop()] < 0:
            number[vertex] = len(order)
            order.append(vertex)
            for other in neighbours[start[vertex] : start[vertex + 1]]:
                if number[other] < 0:
                    above[other] = vertex
                    waiting.append(other)
    numbers, parents = np.array(number), np.array(above)
    lowest = numbers.copy()
    np.minimum.at(lowest, tails, numbers[heads])
    low = lowest.tolist()
    for vertex in reversed(order):
        low[above[vertex]] = min(low[above[vertex]], low[vertex])
    return parents[nearest(parents, np.array(low) >= numbers[parents])]


class Effects:
    """The textbook failure mode and effect analysis (Billinton and Allan), with its loads taken in runs.

    A *case* is a zone with a repair time. One draw from 0 to 1 decides which ties suffice, and `draws` are
    the values at which that changes. In the order of the tree, the loads that come back in the same way lie
    in runs. A *row* is such a run for one case and one draw: the loads from `low` up to `high`.

    With `reducible`, by load, a recovery net works the remote switches. NaN is for an unknown amount.
    """

    def __init__(
        self, wiring: Wiring, failures: Floats, repair_hours: Floats, reducible: Floats | None = None
    ) -> None:
        self.wiring = w = wiring.merged()
        self.failures, self._reducible, self.order = failures, reducible, np.argsort(w.of_load, kind="stable")
        self.rounding = EPSILON * (len(w.parent) + len(failures) + len(w.of_load))  # no sum has more terms
        self.stops, self.lack = np.zeros((2, len(w.hours)))
        """By link: the failures a year in which it leaves a zone waiting, and the most kW that it lacks."""
        self.work = 0.0
        """About the microseconds that the ways took."""

        failing = failures > 0
        self.repair_hours = np.unique(repair_hours[failing]) if failing.any() else np.ones(1)
        kinds = len(self.repair_hours)
        cases = nearest(w.parent, w.devices)[w.of_section] * kinds
        cases += self.repair_hours.searchsorted(repair_hours) * failing
        cases, self.case_of_section = np.unique(cases, return_inverse=True)
        self._case_zone, self.repair_of_case = np.divmod(cases, kinds)
        self._rates = sums_by(self.case_of_section, failures)
        self._zones, zone_of_case = np.unique(self._case_zone, return_inverse=True)
        self._zone_rates = sums_by(zone_of_case, self._rates)

        self.draws = np.unique(np.concatenate([[0.0, 1.0], w.chance[len(w.parent) :]]))
        if (len(self.draws) - 2) * len(cases) > _MOST_CASES:
            raise LimitError(f"the ties have {len(self.draws) - 2:,} different chances; round them")
        rows = [self._rows(draw) for draw in range(len(self.draws) - 1)]
        self.case, self.draw, self.low, self.high, self.way = map(np.concatenate, zip(*rows, strict=True))
        self.repair = self.repair_of_case[self.case]
        """For each row, which of `repair_hours` it has."""
        self._share = np.diff(self.draws)[self.draw]

    def _rows(self, draw: int) -> tuple[Ints, Ints, Ints, Ints, Floats]:
        w, luck = self.wiring, float(self.draws[draw])
        keys, ways = self._steps(w, w.load, luck, self.draws[draw + 1] - luck)
        if self._reducible is not None:
            keys, ways = self._with_response(Steps(keys, ways), self._reducible, luck)
        changes = np.flatnonzero(np.diff(ways.view(np.int64), prepend=-1))
        zone, vertex = np.divmod(keys[changes], len(w.parent) + 1)
        edges, ways = w.of_load[self.order].searchsorted(vertex), ways[changes]
        runs = np.flatnonzero(~np.isnan(ways[:-1]) & (edges[:-1] < edges[1:]))
        first, stop = (zone[runs].searchsorted(self._case_zone, side) for side in ("left", "right"))
        case = np.repeat(np.arange(len(first)), stop - first)
        runs = runs[np.arange(len(case)) + (stop - np.cumsum(stop - first))[case]]
        return case, np.full(len(case), draw), edges[runs], edges[runs + 1], ways[runs]

    def _steps(self, w: Wiring, demand: Floats, luck: float, share: float = 0.0) -> Steps:
        count, zones, limited = len(w.parent), self._zones, bool((w.capacity < np.inf).any())
        switches = w.hours[:count][w.hours[:count] < np.inf]
        slowest = float(switches.max(initial=0.0))
        ties = np.where(w.chance[count:] > luck, np.maximum(w.hours[count:], slowest), np.inf)
        if not limited and (switches == slowest).all() and (times := len(set(ties.tolist()))) <= _FEW_TIMES:
            self.work += count * (1 + 1.5 * times)
            return _steps_by_blocks(w, zones, slowest, ties)
        sizes = np.cumsum(w.end[w.tripped[zones]] - w.tripped[zones] + 2 * len(ties) + 20)
        state, weights, found = State.of(w, demand), np.multiply(share, self._zone_rates), []
        for part in np.split(np.arange(len(zones)), np.flatnonzero(np.diff(sizes // _VERTICES_PER_CALL)) + 1):
            found.append(after_failures(w, state, zones[part], weights[part], limited, luck))
            progress.report("switching after each failure", part.max(initial=-1) + 1, len(zones))
        self.work += 0.07 * state.work[0]
        self.stops, self.lack = self.stops + state.stops, np.maximum(self.lack, state.lack)
        return Steps(*map(np.concatenate, zip(*found, strict=True)))

    def _with_response(self, steps: Steps, reducible: Floats, luck: float) -> Steps:
        """Demand response may stand in for the repair, where a remote tie falls short.

        A tie that is rated must then carry what is left after shedding. For any other, some must be shed.
        """
        w, size = self.wiring, len(self.wiring.parent) + 1
        w = w._replace(chance=np.where(w.rated, w.chance, 1.0))
        whole = reduced = self._steps(w, w.load, luck)
        if w.rated.any():
            reduced = self._steps(w, w.load - sums_by(w.of_load, np.nan_to_num(reducible), size - 1), luck)
        can_shed = np.sort(w.of_load[reducible != 0]).searchsorted(whole.keys % size)
        keys = np.union1d(steps.keys, np.union1d(whole.keys, reduced.keys))
        ways, at = steps.ways[steps.at(keys)], whole.at(keys)
        reached = whole.ways[at] <= BACKUP
        other = np.where(reached & (np.diff(can_shed, append=0)[at] <= 0), UNRELIEVED, SHORT)
        helped = (ways == REPAIR) & (reached | (reduced.ways[reduced.at(keys)] <= BACKUP))
        return Steps(keys, np.where(helped, other, ways))

    # Sums over runs are differences of running sums, in extended precision, where there is one.

    def in_rows(self, amounts: Floats) -> Uncertain:
        """The sum of the loads' `amounts` in each row."""
        sums = np.concatenate([[0], np.cumsum(amounts[self.order], dtype=np.longdouble)])
        value = (sums[self.high] - sums[self.low]).astype(float)
        carried = _LONG_EPSILON * (self.high - self.low) * sums[self.high].astype(float)
        return Uncertain(value, np.where(value > 0, carried, 0.0) + 2 * EPSILON * value)

    def of_sections(self, amounts: Uncertain) -> Uncertain:
        """For one failure of each section, the mean sum of the `amounts` of its rows."""
        cases = len(self._rates)
        value, error = (sums_by(self.case, self._share * x, cases) for x in (amounts.value, amounts.error))
        terms = np.bincount(self.case, minlength=cases) + 2
        return Uncertain(value, error + EPSILON * terms * value)[self.case_of_section]

    def at_loads(self, amounts: Uncertain) -> Uncertain:
        """For each load, the yearly sum of the `amounts` of the rows that it lies in."""
        rates, count = self._rates[self.case] * self._share, len(self.order) + 1

        def summed(terms: Floats) -> Floats:
            steps = np.zeros(count, terms.dtype)
            np.add.at(steps, self.low, terms)
            np.subtract.at(steps, self.high, terms)
            sums = np.empty(count - 1)
            sums[self.order] = np.cumsum(steps)[:-1]
            return sums

        value, error = (summed((rates * x).astype(np.longdouble)) for x in (amounts.value, amounts.error))
        reached = summed((rates * (amounts.value + amounts.error) > 0).astype(int)) > 0
        carried = _LONG_EPSILON * (2 * len(rates) + count) * float(rates @ (amounts.value + amounts.error))
        return Uncertain(
            np.maximum(value, 0) * reached, (abs(error) + carried + self.rounding * value) * reached
        )


_LONG_EPSILON = float(np.finfo(np.longdouble).eps)


# What the interruption of each row amounts to.


class Outages(NamedTuple):
    sustained: Uncertain
    """Its chance of being so, as for the next two."""
    momentary: Uncertain
    long: Uncertain
    hours: Uncertain
    """If it is sustained."""
    dark_hours: Uncertain
    reduced_hours: Uncertain
    """The part of the dark hours in which the load is reduced."""


class Thresholds(NamedTuple):
    """In hours. An interruption is momentary up to `momentary`, and long past `long`."""

    momentary: float
    long: float


def fixed_outages(hours: Floats, limits: Thresholds) -> Outages:
    sustained = hours > limits.momentary
    amounts = sustained, ~sustained, hours > limits.long, hours * sustained, hours, 0 * hours
    return Outages(*map(Uncertain.rounded, amounts))


def fixed_hours(effects: Effects) -> Floats:
    return np.clip(effects.way, 0.0, effects.repair_hours[effects.repair])


# The indices of IEEE 1366 for the load points, the feeders and the system, and the sections' shares.
#
# Failures come as independent Poisson streams, so a load's yearly count of sustained or of long interruptions
# is Poisson too. CEMI and CELID are the customers' mean chances of reaching a count.

_GAMMA_ROUNDING = 1e-12  # relative; scipy's own tests hold gammainc to this

Figures = dict[str, Uncertain]


class Findings(NamedTuple):
    system: Figures
    feeders: Figures
    loads: Figures
    sections: Figures


def effects_of(network: Network, *, phased: bool = False, chance: float = 1.0) -> Effects:
    reducible = np.array([load.reducible_kw for load in network.loads], float) if phased else None
    rates, hours = network.of_sections("failures_per_year"), network.of_sections("repair_hours")
    return Effects(Wiring.of(network, phased=phased, chance=chance), rates, hours, reducible)


def findings(
    network: Network, effects: Effects, outages: Outages, feeder: Ints | None, cemi: int
) -> Findings:
    """`feeder` numbers the feeder of each load."""
    customers, kw, reducible = map(network.of_loads, ("customers", "load_kw", "reducible_kw"))
    yearly = Outages(*map(effects.at_loads, outages))
    loads = {
        "failures_per_year": yearly.sustained,
        "hours_per_year": yearly.hours,
        "caidi": yearly.hours / yearly.sustained,
        "asai": _available(yearly.hours),
        "maifi": yearly.momentary,
        "cemi": _at_least(cemi, yearly.sustained),
        "celid": _at_least(1, yearly.long),
        "ens_kwh_per_year": Uncertain.rounded(kw) * yearly.dark_hours
        - Uncertain.rounded(reducible) * yearly.reduced_hours,
    }

    def averaged(group: Ints) -> Figures:
        def total(amounts: Uncertain) -> Uncertain:
            value = sums_by(group, amounts.value)
            return Uncertain(value, sums_by(group, amounts.error) + effects.rounding * value)

        saifi, saidi, *others = (
            total(Uncertain.rounded(customers) * loads[name]) / total(Uncertain.rounded(customers))
            for name in ("failures_per_year", "hours_per_year", "maifi", "cemi", "celid")
        )
        found = saifi, saidi, saidi / saifi, _available(saidi), *others, total(loads["ens_kwh_per_year"])
        return dict(zip(("saifi", "saidi", *list(loads)[2:]), found, strict=True))

    def added(amounts: Floats, each: Uncertain) -> Uncertain:
        return Uncertain.rounded(effects.failures) * effects.of_sections(effects.in_rows(amounts) * each)

    everyone = Uncertain.rounded(customers).sum()
    sections = {
        "saidi": added(customers, outages.hours) / everyone,
        "saifi": added(customers, outages.sustained) / everyone,
        "ens_kwh_per_year": added(kw, outages.dark_hours) - added(reducible, outages.reduced_hours),
    }
    system = {name: each[0] for name, each in averaged(np.zeros(len(kw), int)).items()}
    return Findings(system, {} if feeder is None else averaged(feeder), loads, sections)


def limits_of(
    network: Network, wiring: Wiring, stops: Floats, lack: Floats, key: str
) -> Iterator[dict[str, Any]]:
    """The sections whose capacity left a zone waiting, with how often under `key`; the most often first."""
    parts = network.parts
    often = sums_by(wiring.source + 1, stops)[1:]
    for k in sorted(np.flatnonzero(often), key=lambda k: -often[k]):
        figures = {key: float(often[k]), "lacks_kw": float(lack[wiring.source == k].max())}
        yield {"section": parts[k].name, "capacity_kw": parts[k].duty.capacity_kw, **figures}


def _available(hours: Uncertain) -> Uncertain:
    return Uncertain.rounded(1.0) - hours / Uncertain.rounded(HOURS_PER_YEAR)


def _at_least(count: int, mean: Uncertain) -> Uncertain:
    """The Poisson tail, which rises with the mean."""

    def tail(rate: Floats) -> Floats:
        return gammainc(count, np.maximum(rate, 0.0))

    value = tail(mean.value)
    spread = np.maximum(tail(mean.value + mean.error) - value, value - tail(mean.value - mean.error))
    return Uncertain(value, np.abs(spread) + _GAMMA_ROUNDING * value)
