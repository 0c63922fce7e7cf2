"""The storm study with limited crews, which is simulated."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spn.grid.checks import checked_amount, whole
from spn.grid.recovery import PhaseSolver
from spn.grid.storms.legs import Leg, other_legs, upstream_of
from spn.net.intervals import Uncertain
from spn.net.model import Params
from spn.solvers.simulation.half_widths import margin_of_mean
from spn.solvers.simulation.sample import Tally
from spn.support import progress
from spn.support.arrays import Bools, Floats, Ints
from spn.support.errors import LimitError, SpnError
from spn.support.executors import checked_executor, results_in_order

# Runs of a storm and of the repairs after it, with a limited number of crews.
#
# A run draws the damage. Each damaged leg is one job, and a free crew takes the leg with the most load cut
# off at first (list scheduling). Automatic restoration goes on beside that, by the steps of the shipped nets:
# communication, then generation unless the tie works, then switching.

_LEFT_OUT = 0.1 * (1 + 1e-12)  # of the load, when 90% is back; rounding must not decide an exact tenth


class Sections(NamedTuple):
    """Of all legs in turn. `starts` and `others` have an entry for each leg."""

    starts: Ints
    others: Ints
    from_here: Floats
    """The load of the section and of those after it."""
    beyond: Floats
    carried: Bools

    @classmethod
    def of(cls, legs: Sequence[Leg]) -> Sections:
        beyond, carried = np.array([entry for leg in legs for entry in upstream_of(leg)]).T
        starts = np.cumsum([0, *(len(leg.loads) for leg in legs[:-1])])
        from_here = beyond + np.concatenate([leg.loads for leg in legs])
        return cls(starts, other_legs(legs), from_here, beyond, carried > 0)


@dataclass(frozen=True, kw_only=True)
class Design:
    sections: Sections
    failure: Floats
    params: Params
    uniform: bool
    """Whether delays are uniform within half of their mean, and not exponential."""
    crews: Sequence[int]
    times: Floats
    """Ascending."""
    seed: int

    @property
    def columns(self) -> dict[str, slice]:
        """Where each result stands in the row of a run."""
        times, legs = len(self.times), len(self.sections.starts)
        widths = {"total_kwh": 1, "hours_to_90_percent": 1, "hours_to_all": 1}
        widths |= {"ens_kw": times, "accumulated_kwh": times, "ens_kwh": legs}
        ends = np.cumsum(list(widths.values())).tolist()
        return {name: slice(end - widths[name], end) for name, end in zip(widths, ends, strict=True)}


def simulated(design: Design, first: int, runs: int) -> list[Tally]:
    """A tally for each number of crews. All of them, and all plans, meet the same random numbers."""
    random = np.random.default_rng(np.random.SeedSequence(design.seed, spawn_key=(first,)))
    sections, count = design.sections, len(design.failure)
    failed, index = random.random((runs, count)) < design.failure, np.arange(count, dtype=np.int32)
    nearest = np.minimum.reduceat(np.where(failed, index, count - 1), sections.starts, axis=1)
    farthest = np.maximum.reduceat(np.where(failed, index, -1), sections.starts, axis=1)
    damaged = farthest >= 0
    cut, upstream = sections.from_here[nearest] * damaged, sections.beyond[farthest] * damaged
    tie = (sections.others >= 0) & ~damaged[:, sections.others]

    def delay(rate: str) -> Floats:
        scaled = random.uniform(0.5, 1.5, cut.shape) if design.uniform else random.exponential(1, cut.shape)
        return scaled / design.params[rate] if design.params[rate] else np.full(cut.shape, np.inf)

    communication = np.where(random.random(cut.shape) < design.params["p"], 0.0, delay("gamma"))
    supply = np.where(tie, 0.0, np.where(sections.carried[farthest], delay("beta"), np.inf))
    restored, work = communication + supply + delay("alpha"), delay("delta") * damaged
    # Loads that are equal in decimals must not be told apart by rounding.
    urgency = np.round(cut / (sections.from_here.max() or 1.0), 12)
    order = np.argsort(np.where(damaged, -urgency, 1.0), axis=1, kind="stable")[
        :, : damaged.sum(axis=1).max()
    ]
    loads, tallies = np.hstack([cut - upstream, upstream]), []
    for crews in design.crews:
        repaired = _finished(work, order, crews)
        back = np.hstack([repaired, np.minimum(repaired, restored)])
        tallies.append(Tally.of(_rows(loads, np.where(loads > 0, back, 0.0), design.times), first, 1))
    return tallies


def _finished(work: Floats, order: Ints, crews: int) -> Floats:
    """When each leg is repaired. The first jobs start at once, and each later one with the next free crew."""
    runs, finished = np.arange(len(work)), work.copy()
    free = np.take_along_axis(work, order[:, :crews], axis=1)
    for leg in order.T[crews:]:
        crew = free.argmin(axis=1)
        free[runs, crew] += work[runs, leg]
        finished[runs, leg] = free[runs, crew]
    return finished


def _rows(loads: Floats, back: Floats, times: Floats) -> Floats:
    """From each load and the time at which it is back, the columns of `Design.columns`."""
    runs, energy = np.arange(len(loads)), loads * back
    latest_first = np.argsort(-back, axis=1)
    out = np.cumsum(np.take_along_axis(loads, latest_first, axis=1), axis=1)
    decisive = latest_first[runs, (out > _LEFT_OUT * out[:, -1:]).argmax(axis=1)]
    spans = len(times) + 1
    span = (np.searchsorted(times, back) + spans * runs[:, None]).ravel()
    returning, spent = (
        np.bincount(span, x.ravel(), spans * len(runs)).reshape(-1, spans) for x in (loads, energy)
    )
    power = np.cumsum(returning[:, ::-1], axis=1)[:, ::-1][:, 1:]
    accumulated = np.cumsum(spent, axis=1)[:, :-1] + times * power
    by_leg = energy.reshape(len(runs), 2, -1).sum(axis=1)
    return np.column_stack(
        [by_leg.sum(axis=1), back[runs, decisive], back.max(axis=1), power, accumulated, by_leg]
    )


# The storm study with limited crews: its options, its batches of runs and their 95% intervals.

MAX_RUNS, MAX_TIMES, MAX_COUNTS = 100_000_000, 2000, 100

_DEFAULT_RUNS = 10_000
_FEWEST_RUNS = 30  # below this, the spread of a skewed loss is too poorly known for an interval
_BATCH_RUNS, _BATCH_CELLS = 2000, 500_000  # they keep a batch's arrays to some tens of MB
_RARE = 5  # failures due in all runs together; so few may well not show
_CURVE_STEPS = 40
_RATES = ("alpha", "beta", "gamma", "delta")


class Simulation(NamedTuple):
    crews: list[int]
    runs: int
    seed: int
    executor: Executor | None

    @classmethod
    def checked(
        cls, crews: int | Iterable[int], runs: int | None, seed: int | None, executor: Executor | None
    ) -> Simulation:
        listed = list(crews) if isinstance(crews, Iterable) and not isinstance(crews, str) else [crews]
        counts = list(dict.fromkeys(whole("a number of crews", count, 1, 10**9) for count in listed))
        if not 0 < len(counts) <= MAX_COUNTS:
            raise SpnError(f"give 1 to {MAX_COUNTS} numbers of crews, not {len(counts):,}")
        runs = whole("the number of runs", _DEFAULT_RUNS if runs is None else runs, _FEWEST_RUNS, MAX_RUNS)
        return cls(
            counts, runs, whole("the seed", 0 if seed is None else seed, 0), checked_executor(executor)
        )

    def hours(self, damaged_legs: float, params: dict[str, float]) -> Floats:
        """Round times, until the fewest crews are likely to be done with so many legs."""
        rounds = (damaged_legs + 2 * math.sqrt(damaged_legs)) / min(self.crews) + 5
        least = rounds / params["delta"] / _CURVE_STEPS
        power = math.floor(math.log10(least))
        digit = next(digit for digit in (1, 2, 5, 10) if digit * 10.0**power >= least)
        steps = math.ceil(_CURVE_STEPS * least / (digit * 10.0**power))
        return np.array([float(f"{k * digit}e{power}") for k in range(steps + 1)])

    def results(
        self,
        sections: Sections,
        failure: Floats,
        solver: PhaseSolver,
        params: dict[str, float],
        times: Floats,
    ) -> list[dict[str, Uncertain]]:
        """For each number of crews, the means by name, with the half-widths of their intervals."""
        if len(times) > MAX_TIMES:
            raise LimitError(f"--crews allows {MAX_TIMES:,} times at most; ask for fewer")
        ascending, position = np.unique(times, return_inverse=True)
        design = Design(
            sections=sections,
            failure=failure,
            params=params,
            uniform=not solver.markovian,
            crews=self.crews,
            times=ascending,
            seed=self.seed,
        )
        tallies: Sequence[Tally | None] = [None] * len(self.crews)
        size = max(1, min(_BATCH_RUNS, _BATCH_CELLS // len(failure)))
        batches = ((design, first, min(size, self.runs - first)) for first in range(0, self.runs, size))

        def report() -> None:
            progress.report("simulating storms", tallies[0].count if tallies[0] else 0, self.runs)

        for batch in results_in_order(self.executor, simulated, batches, report):
            tallies = [new.after(old) for new, old in zip(batch, tallies, strict=True)]
        found = [
            _means(design, crews, tally) for crews, tally in zip(self.crews, tallies, strict=True) if tally
        ]
        return [
            means | {name: means[name][position] for name in ("ens_kw", "accumulated_kwh")} for means in found
        ]


def checked_rates(solver: PhaseSolver, params: dict[str, float]) -> None:
    """The runs follow the steps of the shipped nets, so nothing may change those steps."""
    if not solver.recovery.shipped:
        raise SpnError(
            f"--crews cannot tell which steps of {solver.recovery.label} need a crew; use --recovery"
            " markovian or general, and change their rates with --set"
        )
    for name in sorted(params.keys() - {"p", "retry", *_RATES}):
        raise SpnError(f"the tokens of `{name}` cannot be set with --crews; set p or {', '.join(_RATES)}")
    if params.get("retry", 0) not in (0, 1):
        raise SpnError(f"`retry` is 0 or 1, not {params['retry']:g}")
    for name in _RATES:
        checked_amount(f"the rate `{name}`", params[name])
    if not 1e-12 <= params["delta"] <= 1e12:
        raise SpnError(f"with --crews the repair rate `delta` is from 1e-12 to 1e12, not {params['delta']:g}")


def _means(design: Design, crews: int, tally: Tally) -> dict[str, Uncertain]:
    """An interval allows for one more run with a leg out for long, and for failures too rare to show."""
    sections, failure = design.sections, design.failure
    at_risk = np.maximum.reduceat(np.where(failure > 0, sections.from_here, 0.0), sections.starts)
    unseen = np.where(failure * tally.count < _RARE, failure, 0.0)
    rare = np.add.reduceat(unseen, sections.starts)
    # A failure cuts off its own load, and takes the tie from the other leg.
    rare_kw = np.add.reduceat(unseen * sections.from_here, sections.starts)
    rare_kw += np.where(sections.others >= 0, rare[sections.others], 0.0) * at_risk
    jobs = np.minimum(np.add.reduceat(failure, sections.starts), 1.0).sum()
    hours = (1 + jobs / crews) / design.params["delta"] if at_risk.any() else 0.0
    so_far, most_kw = np.minimum(design.times, hours), at_risk.max()
    allowances = {
        "total_kwh": (most_kw * hours, rare_kw.sum() * hours),
        "hours_to_90_percent": (hours, rare.sum() * hours),
        "hours_to_all": (hours, rare.sum() * hours),
        "ens_kw": (most_kw, rare_kw.sum()),
        "accumulated_kwh": (most_kw * so_far, rare_kw.sum() * so_far),
        "ens_kwh": (at_risk * hours, rare_kw * hours),
    }
    found = {}
    for name, (scale, hidden) in allowances.items():
        margin = margin_of_mean(tally, design.columns[name], scale, exact=False, hidden=hidden)
        found[name] = Uncertain(margin.value, margin.spread + margin.extra)
    return found
