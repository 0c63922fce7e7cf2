"""Where to spend a budget for hardening."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from spn.grid.amounts import checked_amount
from spn.grid.phases.accuracy import Figure, worst_excess
from spn.grid.phases.recovery import RecoveryChoice
from spn.grid.report import Report
from spn.grid.storms import display
from spn.grid.storms.damage import PLANS
from spn.grid.storms.knapsack import Choice, best_choice
from spn.grid.storms.losses import Cases, checked_hardening, storm_solver
from spn.grid.storms.table import Leg, other_legs, read_network, tie_notes
from spn.grid.storms.wind import WindChoice, WindClasses
from spn.grid.uncertain import Uncertain
from spn.net.model import Params
from spn.solvers.tolerance import Tolerance
from spn.support import progress
from spn.support.arrays import Floats
from spn.support.errors import SpnError
from spn.support.files import PathLike
from spn.support.limits import Limits
from spn.support.reading import Table

_CURVE_STEPS = 20
_LOSS_SHARE = 0.75  # of the tolerance; the rest is for the gap of the search


def budget(
    table: PathLike,
    amount: float,
    *,
    trim_cost: float | None = None,
    underground_cost: float | None = None,
    params: Params | None = None,
    recovery: RecoveryChoice = "markovian",
    wind: WindChoice = None,
    trim_factor: float = 0.8,
    underground_factor: float = 0.0,
    averaged: bool = False,
    tol: float | None = None,
    rtol: float | None = None,
    limits: Limits | None = None,
) -> Report:
    """Choose a plan for each loop, costing `amount` at most, so that a storm takes the least energy.

    `trim_cost` and `underground_cost` are for one section; without them, `table` needs columns of the same
    names. The other options are those of `storm`. The `Report` has a row for each of `loops`, the loss that
    remains, and the least loss for budgets from nothing to the cost of all useful work.

    >>> spent = spn.grid.budget("storm_small.csv", 300_000, trim_cost=10_000, underground_cost=60_000)
    >>> [loop["plan"] for loop in spent["loops"]]
    ['trim', 'underground', 'trim']
    """
    amount, classes = checked_amount("the budget", amount), WindClasses.chosen(wind)
    solver = storm_solver(recovery, params, (), tol, rtol, limits)
    given = {"trim_cost": trim_cost, "underground_cost": underground_cost}
    legs, source = read_network(table, classes, [name for name in given if given[name] is None])
    others = other_legs(legs)
    firsts = np.flatnonzero((others < 0) | (others > np.arange(len(legs))))
    costs = np.add.reduceat(_costs(legs, source, given), firsts)
    cases = Cases(legs, PLANS, checked_hardening(trim_factor, underground_factor))

    def attempt() -> tuple[Uncertain, list[Figure]]:
        by_leg = cases.losses(solver, averaged=averaged).total_kwh
        one, two = (by_leg[k[:, None] + len(legs) * np.arange(len(PLANS))] for k in (firsts, others[firsts]))
        tied = others[firsts, None] >= 0
        losses = one + Uncertain(two.value * tied, np.where(tied, two.error, 0.0))
        return losses, [Figure("ens_kwh", losses)]

    losses, figures = solver.within_tolerance(attempt, _LOSS_SHARE)
    solved = worst_excess(figures, solver.tolerance.scaled(_LOSS_SHARE)) <= 1
    spending = _Spending(costs, losses, solver.tolerance.scaled(1 - _LOSS_SHARE), (limits or Limits()).effort)
    choice, (budgets, curve) = spending.best(amount), spending.curve()
    data = {
        "budget": amount,
        "cost": spending.cost(choice),
        **spending.least_loss(choice).entries("total_kwh"),
        "budgets": budgets,
        **curve.entries("least_kwh"),
        "loops": spending.loop_data([legs[k].loop for k in firsts], choice),
        **solver.assumptions(("q", "r")),
    }
    figures += [Figure("least_kwh", curve), Figure("total_kwh", spending.least_loss(choice))]
    notes = (*source.notes, *classes.notes, *tie_notes(legs), *solver.notes(figures))
    report = Report(
        data,
        parts=display.BUDGET_PARTS,
        main_part="loops",
        draw=display.draw_budget,
        notes=notes,
        tol=solver.tolerance.finest,
        caption=display.caption(data, averaged=averaged),
    )
    return solver.judged(report, figures, cut_short="a better choice of plans may exist" * solved)


def _costs(legs: Sequence[Leg], table: Table, given: dict[str, float | None]) -> Floats:
    """By leg and plan. A buried section needs no trimming."""
    for name, cost in given.items():
        if cost is not None:
            checked_amount(f"the {name.replace('_', ' ')}", cost, 1e15)
        elif name not in table.columns:
            flag = "--" + name.replace("_", "-")
            raise SpnError(f"a budget needs costs; give {flag} for one section, or add a column `{name}`")
    by_leg = []
    for leg in legs:
        trimming = [row.number("trim_cost", default=given["trim_cost"]) for row in leg.rows]
        burying = leg.rows[0].number("underground_cost", default=given["underground_cost"])
        by_leg.append([0.0, math.fsum(trimming), burying, math.fsum([burying, *trimming[1:]])])
    return np.array(by_leg)


class _Spending:
    def __init__(self, costs: Floats, losses: Uncertain, gap: Tolerance, effort: float) -> None:
        self._costs, self._losses, self._effort = costs, losses, effort
        self._loops = np.arange(len(costs))
        # Of the loss with unlimited money, so that it is within the tolerance of every budget's loss.
        self._allowed_gap = float(gap.desired(losses.value.min(axis=1).sum())) / 2

    def best(self, amount: float) -> Choice:
        return best_choice(self._costs, self._losses.value, amount, self._allowed_gap, self._effort)

    def cost(self, choice: Choice) -> float:
        """To 15 digits, which undoes the rounding of decimal costs."""
        return float(f"{math.fsum(self._costs[self._loops, choice.options]):.15g}")

    def least_loss(self, choice: Choice) -> Uncertain:
        """The error covers both this choice and whichever is truly best."""
        value = self._losses.value[self._loops, choice.options]
        total = Uncertain(value, self._losses.error.max(axis=1)).sum()
        return Uncertain(total.value, total.error + choice.gap)

    def curve(self) -> tuple[Floats, Uncertain]:
        most = self.cost(self.best(math.inf))
        budgets, points = np.unique(np.linspace(0.0, most, _CURVE_STEPS + 1)), []
        for done, amount in enumerate(budgets):
            progress.report("spending budgets", done, len(budgets))
            points.append(self.least_loss(self.best(float(amount))))
        return budgets, Uncertain.stacked(points)

    def loop_data(self, names: Sequence[str], choice: Choice) -> list[dict[str, Any]]:
        return [
            {
                "loop": name,
                "plan": PLANS[option],
                "cost": float(self._costs[loop, option]),
                **self._losses[loop, option].entries("ens_kwh"),
                **self._losses[loop, 0].entries("unhardened_kwh"),
            }
            for loop, (name, option) in enumerate(zip(names, choice.options, strict=True))
        ]
