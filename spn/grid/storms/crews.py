"""The storm study with limited crews: its options, its batches of runs and their 95% intervals."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from spn.grid.amounts import checked_amount, whole
from spn.grid.phases.solving import PhaseSolver
from spn.grid.storms.dispatch import Design, Sections, simulated
from spn.grid.uncertain import Uncertain
from spn.solvers.simulation.statistics.half_widths import margin_of_mean
from spn.solvers.simulation.statistics.moments import Tally
from spn.support import progress
from spn.support.arrays import Floats
from spn.support.errors import LimitError, SpnError
from spn.support.executors import checked_executor, results_in_order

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
    at_risk = np.maximum.reduceat(sections.from_here * (failure > 0), sections.starts)
    unseen = failure * (failure * tally.count < _RARE)
    rare = np.add.reduceat(unseen, sections.starts)
    # A failure cuts off its own load, and takes the tie from the other leg.
    rare_kw = np.add.reduceat(unseen * sections.from_here, sections.starts)
    rare_kw += np.where(sections.others >= 0, rare[sections.others], 0.0) * at_risk
    jobs = np.minimum(np.add.reduceat(failure, sections.starts), 1.0).sum()
    hours = (1 + jobs / crews) / design.params["delta"] * at_risk.any()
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
