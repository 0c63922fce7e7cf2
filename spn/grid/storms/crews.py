"""Loops of two legs with limited crews, which is simulated.

A run draws the damage. Each damaged leg is one job, and a free crew takes the leg with the most load cut
off at first (list scheduling). Automatic restoration goes on beside that, by the steps of the shipped nets:
communication, then generation unless the tie works, then switching.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from spn.grid.checks import checked_amount
from spn.grid.recovery import PhaseSolver
from spn.grid.storms.legs import Leg, other_legs, upstream_of
from spn.grid.storms.simulation import Run, Stakes
from spn.support.arrays import Bools, Floats, Ints
from spn.support.errors import SpnError

_RATES = ("alpha", "beta", "gamma", "delta")


class LegStorms:
    """Its arrays hold the sections of all legs in turn. `starts` and `others` have an entry for each leg."""

    def __init__(self, legs: Sequence[Leg], solver: PhaseSolver, params: dict[str, float]) -> None:
        _check_rates(solver, params)
        self.params, self.uniform, self.others = params, not solver.markovian, other_legs(legs)
        self.beyond, self.carried = np.array([entry for leg in legs for entry in upstream_of(leg)]).T
        self.starts = np.cumsum([0, *(len(leg.loads) for leg in legs[:-1])])
        self.from_here = self.beyond + np.concatenate([leg.loads for leg in legs])
        self.group = np.repeat(np.arange(len(legs)), [len(leg.loads) for leg in legs])

    def runs(self, failed: Bools, random: np.random.Generator, crews: Sequence[int]) -> Iterator[Run]:
        count = failed.shape[1]
        index = np.arange(count, dtype=np.int32)
        nearest = np.minimum.reduceat(np.where(failed, index, count - 1), self.starts, axis=1)
        farthest = np.maximum.reduceat(np.where(failed, index, -1), self.starts, axis=1)
        damaged = farthest >= 0
        cut, upstream = self.from_here[nearest] * damaged, self.beyond[farthest] * damaged
        tie = (self.others >= 0) & ~damaged[:, self.others]

        def delay(rate: str) -> Floats:
            scaled = random.uniform(0.5, 1.5, cut.shape) if self.uniform else random.exponential(1, cut.shape)
            return scaled / self.params[rate] if self.params[rate] else np.full(cut.shape, np.inf)

        communication = np.where(random.random(cut.shape) < self.params["p"], 0.0, delay("gamma"))
        supply = np.where(tie, 0.0, np.where(self.carried[farthest], delay("beta"), np.inf))
        restored, work = communication + supply + delay("alpha"), delay("delta") * damaged
        # Loads that are equal in decimals must not be told apart by rounding.
        urgency = np.where(damaged, -np.round(cut / (self.from_here.max() or 1.0), 12), 1.0)
        order = np.argsort(urgency, axis=1, kind="stable")[:, : damaged.sum(axis=1).max()]
        loads = np.hstack([cut - upstream, upstream])
        for each in crews:
            repaired = _finished(work, order, each)
            back = np.hstack([repaired, np.minimum(repaired, restored)])
            yield Run(loads, back, {"ens_kwh": (loads * back).reshape(len(back), 2, -1).sum(axis=1)})

    def stakes(self, failure: Floats, rare: Floats, crews: int) -> Stakes:
        at_risk = np.maximum.reduceat(np.where(failure > 0, self.from_here, 0.0), self.starts)
        # A failure cuts off its own load, and takes the tie from the other leg.
        rare_kw = np.add.reduceat(rare * self.from_here, self.starts)
        rare_kw += np.where(self.others >= 0, np.bincount(self.group, rare)[self.others], 0.0) * at_risk
        jobs = np.minimum(np.bincount(self.group, failure), 1.0).sum()
        return Stakes(at_risk, rare_kw, (1 + jobs / crews) / self.params["delta"] if at_risk.any() else 0.0)


def _finished(work: Floats, order: Ints, crews: int) -> Floats:
    """When each leg is repaired. The first jobs start at once, and each later one with the next free crew."""
    runs, finished = np.arange(len(work)), work.copy()
    free = np.take_along_axis(work, order[:, :crews], axis=1)
    for leg in order.T[crews:]:
        crew = free.argmin(axis=1)
        free[runs, crew] += work[runs, leg]
        finished[runs, leg] = free[runs, crew]
    return finished


def _check_rates(solver: PhaseSolver, params: dict[str, float]) -> None:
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
