"""Simulating storms of either kind: the options, the batches of runs, and their 95% intervals."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import NamedTuple, Protocol

import numpy as np

from spn.grid.checks import whole
from spn.jit.kernels import kernel
from spn.net.intervals import Uncertain
from spn.solvers.simulation.half_widths import margin_of_mean
from spn.solvers.simulation.sample import Tally
from spn.support import progress
from spn.support.arrays import Bools, Floats
from spn.support.errors import LimitError, SpnError
from spn.support.executors import checked_executor, results_in_order
from spn.support.limits import usable_cores

MAX_RUNS, MAX_TIMES, MAX_COUNTS = 100_000_000, 2000, 100

_DEFAULT_RUNS = 10_000
_FEWEST_RUNS = 30  # below this, the spread of a skewed loss is too poorly known for an interval
_BATCH_RUNS, _BATCH_CELLS = 2000, 500_000  # they keep a batch's arrays to some tens of MB
_RARE = 5  # failures due in all runs together; so few may well not show
_CURVE_STEPS = 40
_LEFT_OUT = 0.1 * (1 + 1e-12)  # of the load, when 90% is back; rounding must not decide an exact tenth

Means = dict[str, Uncertain]


class Run(NamedTuple):
    """A row for each storm: loads in kW (one row may serve all), when they are back, and more by name."""

    loads: Floats
    back: Floats
    more: dict[str, Floats]


class Stakes(NamedTuple):
    """By leg or feeder: the kW that one failure may cut off, and their mean from the rare ones."""

    at_risk: Floats
    rare_kw: Floats
    hours: float
    price: float = 0.0


class Storms(Protocol):
    def runs(self, failed: Bools, random: np.random.Generator, crews: Sequence[int]) -> Iterator[Run]:
        """For each number of crews. `failed` has a row for each storm."""

    def stakes(self, failure: Floats, rare: Floats, crews: int) -> Stakes:
        """`rare` holds those chances of failure that are too small to show, and 0 for the others."""


class Simulation(NamedTuple):
    crews: list[int]
    """0 stands for a crew at every repair."""
    runs: int
    seed: int
    executor: Executor | None

    @classmethod
    def checked(
        cls, crews: int | Iterable[int] | None, runs: int | None, seed: int | None, executor: Executor | None
    ) -> Simulation:
        listed = list(crews) if isinstance(crews, Iterable) and not isinstance(crews, str) else [crews]
        counts = (
            [0]
            if crews is None
            else list(dict.fromkeys(whole("a number of crews", n, 1, 10**9) for n in listed))
        )
        if not 0 < len(counts) <= MAX_COUNTS:
            raise SpnError(f"give 1 to {MAX_COUNTS} numbers of crews, not {len(counts):,}")
        runs = whole("the number of runs", _DEFAULT_RUNS if runs is None else runs, _FEWEST_RUNS, MAX_RUNS)
        return cls(
            counts, runs, whole("the seed", 0 if seed is None else seed, 0), checked_executor(executor)
        )

    @property
    def caption(self) -> str:
        first = f"\nThe table of legs is that for crews = {self.crews[0]}" if len(self.crews) > 1 else ""
        return f"{self.runs:,} runs, seed {self.seed}; errors are half-widths of 95% intervals{first}"

    def results(self, storms: Storms, failure: Floats, times: Floats) -> list[Means]:
        """For each number of crews, the means by name, with the half-widths of their intervals."""
        if len(times) > MAX_TIMES:
            raise LimitError(f"a simulated storm allows {MAX_TIMES:,} times at most; ask for fewer")
        if self.executor is None and self.runs * len(failure) > 4 * _BATCH_CELLS and usable_cores() > 1:
            with ThreadPoolExecutor(usable_cores()) as threads:
                return self._replace(executor=threads).results(storms, failure, times)
        ascending, position = np.unique(times, return_inverse=True)
        tallies: list[dict[str, Tally]] = [{} for _ in self.crews]
        size, done = max(1, min(_BATCH_RUNS, _BATCH_CELLS // len(failure))), 0
        design = storms, failure, self.crews, ascending, self.seed
        batches = ((*design, first, min(size, self.runs - first)) for first in range(0, self.runs, size))

        def report() -> None:
            progress.report("simulating storms", done, self.runs)

        for batch in results_in_order(self.executor, _batch, batches, report):
            done += batch[0]["total_kwh"].count
            for old, new in zip(tallies, batch, strict=True):
                old |= {name: tally.after(old.get(name)) for name, tally in new.items()}
        rare = np.where(failure * self.runs < _RARE, failure, 0.0)
        found = [
            _means(each, storms.stakes(failure, rare, crews), rare.sum(), ascending)
            for crews, each in zip(self.crews, tallies, strict=True)
        ]
        return [
            means | {name: means[name][position] for name in ("ens_kw", "accumulated_kwh")} for means in found
        ]


def round_times(end: float) -> Floats:
    least = end / _CURVE_STEPS
    power = math.floor(math.log10(least))
    digit = next(digit for digit in (1, 2, 5, 10) if digit * 10.0**power >= least)
    return np.array(
        [float(f"{k * digit}e{power}") for k in range(math.ceil(end / (digit * 10.0**power)) + 1)]
    )


def _batch(
    storms: Storms, failure: Floats, crews: list[int], times: Floats, seed: int, first: int, runs: int
) -> list[dict[str, Tally]]:
    """All numbers of crews, and all plans, meet the same random numbers."""
    random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(first,)))
    failed = random.random((runs, len(failure))) < failure
    return [
        {name: Tally.of(rows, first, 1) for name, rows in (_course(loads, back, times) | more).items()}
        for loads, back, more in storms.runs(failed, random, crews)
    ]


def _course(loads: Floats, back: Floats, times: Floats) -> dict[str, Floats]:
    """`times` ascend."""
    (returning, spent), ends = np.zeros((2, len(back), len(times) + 1)), np.zeros((2, len(back), 1))
    _by_spans(loads, back, times, returning, spent, ends)
    power = np.cumsum(returning[:, ::-1], axis=1)[:, ::-1][:, 1:]
    return {
        "total_kwh": spent.sum(axis=1, keepdims=True),
        "hours_to_90_percent": ends[0],
        "hours_to_all": ends[1],
        "ens_kw": power,
        "accumulated_kwh": np.cumsum(spent, axis=1)[:, :-1] + times * power,
    }


@kernel
def _by_spans(
    loads: Floats, back: Floats, times: Floats, returning: Floats, spent: Floats, ends: Floats
) -> None:
    """The kW and kWh of the loads that return between each two times; and when 90%, and all, are back."""
    spans, late = np.zeros((2, back.shape[1]), np.int64)
    for run in range(len(back)):
        kw, hours, whole, span, last = loads[run % len(loads)], back[run], 0.0, 0, 0.0
        for k in range(len(hours)):
            spans[k] = -1
            if hours[k] > 0 and kw[k] > 0:
                if hours[k] != last:
                    span, last, width = 0, hours[k], len(times) + 1
                    while width > 1:  # a bisection with no branch to mispredict
                        span += (width >> 1) * (times[span + (width >> 1) - 1] < last)
                        width -= width >> 1
                returning[run, span] += kw[k]
                spent[run, span] += kw[k] * last
                spans[k], whole, ends[1, run, 0] = span, whole + kw[k], max(ends[1, run, 0], last)
        out, span, count = 0.0, len(times), 0
        while span and out + returning[run, span] <= _LEFT_OUT * whole:
            out, span = out + returning[run, span], span - 1
        for k in range(len(hours)):
            late[count] = k
            count += spans[k] == span
        for k in np.argsort(-hours[late[:count]]):
            if out <= _LEFT_OUT * whole:
                out, ends[0, run, 0] = out + kw[late[k]], hours[late[k]]


def _means(tallies: dict[str, Tally], stakes: Stakes, rare: float, times: Floats) -> Means:
    """An interval allows for one more run with a feeder out for long, and for failures too rare to show.

    However many of those there are, together they hide no more than a few runs would have shown.
    """
    (at_risk, rare_kw, hours, price), few = stakes, _RARE / tallies["total_kwh"].count
    rare, all_rare_kw, rare_kw = (
        min(rare, few),
        min(rare_kw.sum(), few * at_risk.max()),
        np.minimum(rare_kw, few * at_risk),
    )
    lasting = {"ens_kw": 1.0, "ens_after_kw": 1.0, "total_kwh": hours, "total_cost": hours * price}
    allowances: dict[str, tuple[Floats | float, Floats | float]] = {
        **{name: (at_risk.max() * span, all_rare_kw * span) for name, span in lasting.items()},
        **dict.fromkeys(("hours_to_90_percent", "hours_to_all"), (hours, rare * hours)),
        "accumulated_kwh": (at_risk.max() * np.minimum(times, hours), all_rare_kw * np.minimum(times, hours)),
        "ens_kwh": (at_risk * hours, rare_kw * hours),
        "after_kw": (at_risk, rare_kw),
    }
    found = {}
    for name, tally in tallies.items():
        if name in allowances:
            margin = margin_of_mean(
                tally, slice(None), allowances[name][0], False, hidden=allowances[name][1]
            )
            found[name] = Uncertain(margin.value, margin.spread + margin.extra)
        else:  # It has one row for each batch: the most that was seen, or a sum over the runs.
            value = tally.most if name == "lack" else tally.value * tally.count / tallies["total_kwh"].count
            found[name] = Uncertain(value, np.full(len(value), np.nan))
    return found
