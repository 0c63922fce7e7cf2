"""The distribution of one year's SAIDI: a compound Poisson sum of what each failure adds.

With fixed times, each section adds a fixed amount. The amounts are rounded to a grid, on which the FFT gives
the sum's distribution. The sum of the roundings is compound Poisson too, so Bernstein's inequality bounds it;
the same inequality sets the grid's length. Both fail with a chance that the quantile's bracket allows for.

With a recovery net, or ties that may not suffice, years are simulated, and a quantile has the 95% interval of
two order statistics. One draw decides for all ties in a failure. The ways back are drawn from the net apart,
and paired by the rank of their repair times.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from spn.grid.networks.indices import BACKUP, REPAIR, SHORT, SWITCHING, UNRELIEVED, WAYS, Effects, Thresholds
from spn.grid.networks.phased import Phased
from spn.net.intervals import Uncertain
from spn.solvers.simulation.quantities import quantile_of, runs_of
from spn.solving.front import Request
from spn.support.arrays import Floats, Ints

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
