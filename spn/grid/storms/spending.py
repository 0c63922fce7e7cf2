"""Where to spend a budget for hardening."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from functools import cache, partial
from itertools import product
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from spn.grid.checks import checked_amount
from spn.grid.knapsack import best_choice, total_cost
from spn.grid.networks.inputs import Reading
from spn.grid.networks.model import Origin
from spn.grid.recovery import Figure, RecoveryChoice, worst_excess
from spn.grid.report import Part, Parts, Report, entries_of, records_of
from spn.grid.storms.branched import NetworkStorms
from spn.grid.storms.legs import other_legs, read_legs, tie_notes
from spn.grid.storms.simulation import Means, Simulation
from spn.grid.storms.study import Cases, Data, caption, dispatched, storm_solver
from spn.grid.storms.wind import PLANS, WindChoice, WindClasses, hardening, plan_costs
from spn.net.intervals import Uncertain
from spn.net.model import Params
from spn.render.origin import reported
from spn.support import progress
from spn.support.arrays import Floats, Ints
from spn.support.errors import SpnError
from spn.support.limits import Limits
from spn.support.reading import Source, is_table

if TYPE_CHECKING:
    from spn.render.canvas import Canvas

_CURVE_STEPS = 20
_LOSS_SHARE = 0.75  # of the tolerance; the rest is for the gap of the search


def budget(
    table: Source, loads: Source | float | None = None, amount: float | None = None, **options: Any
) -> Report:
    """Choose a plan for each feeder or loop, for `amount` at most, so that a storm takes least energy.

    The tables and the options are those of `storm`, and `amount` follows the tables. `trim_cost` and
    `underground_cost` are for one section; without them, `table` needs columns of the same names. The
    `Report` has a row for each of `loops`, the loss that remains, and the least loss for budgets from nothing
    to the cost of all useful work.

    >>> spent = spn.grid.budget("storm_small.csv", 300_000, trim_cost=10_000, underground_cost=60_000)
    >>> [loop["plan"] for loop in spent["loops"]]
    ['trim', 'underground', 'trim']
    """
    if amount is None and not is_table(loads):
        loads, amount = None, loads
    return dispatched(
        _of_network, _of_legs, table, loads, options | {"amount": checked_amount("the budget", amount)}
    )


@reported("Hardening budget")
def _of_legs(
    table: Source,
    *,
    amount: float,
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
    """Loops lose their energy apart, so the choice is a knapsack problem."""
    classes, solver = WindClasses.chosen(wind), storm_solver(recovery, params, (), tol, rtol, limits)
    given = {"trim_cost": trim_cost, "underground_cost": underground_cost}
    legs, source = read_legs(table, classes, [name for name in given if given[name] is None])
    others = other_legs(legs)
    firsts = np.flatnonzero((others < 0) | (others > np.arange(len(legs))))
    heads = np.concatenate([np.arange(len(leg.rows)) == 0 for leg in legs])
    costs = plan_costs(
        [Origin((row,)) for leg in legs for row in leg.rows], heads, trim_cost, underground_cost
    )
    costs, loops = np.add.reduceat(costs, np.flatnonzero(heads)[firsts]), np.arange(len(firsts))
    cases = Cases(legs, PLANS, hardening(trim_factor, underground_factor))

    def attempt() -> tuple[Uncertain, list[Figure]]:
        by_leg = cases.losses(solver, averaged=averaged).total_kwh
        one, two = (by_leg[k[:, None] + len(legs) * np.arange(len(PLANS))] for k in (firsts, others[firsts]))
        tied = others[firsts, None] >= 0
        losses = one + Uncertain(two.value * tied, np.where(tied, two.error, 0.0))
        return losses, [Figure("ens_kwh", losses)]

    losses, figures = solver.within_tolerance(attempt, _LOSS_SHARE)
    solved = worst_excess(figures, solver.tolerance.scaled(_LOSS_SHARE)) <= 1
    # Of the loss with unlimited money, so that it is within the tolerance of every budget's loss.
    allowed_gap = float(solver.tolerance.scaled(1 - _LOSS_SHARE).desired(losses.value.min(axis=1).sum())) / 2

    def best(money: float) -> tuple[Ints, Uncertain]:
        """The error covers both this choice and whichever is truly best."""
        options, gap = best_choice(costs, losses.value, money, allowed_gap, (limits or Limits()).effort)
        total = Uncertain(losses.value[loops, options], losses.error.max(axis=1)).sum()
        return options, Uncertain(total.value, total.error + gap)

    choice, total = best(amount)
    data = _data(
        amount, [legs[k].loop for k in firsts], costs, choice, total, losses[loops, choice], losses[:, 0]
    )
    data |= _curve(costs, best) | solver.assumptions(("q", "r"))
    figures += [
        Figure("least_kwh", Uncertain(data["least_kwh"], data["least_kwh_error"])),
        Figure("total_kwh", total),
    ]
    notes = (*source.notes, *classes.notes, *tie_notes(legs), *solver.notes(figures))
    report = _report(data, notes=notes, caption=caption(data, averaged=averaged), recovery=solver.shown("qr"))
    return solver.judged(report, figures, cut_short="a better choice of plans may exist" if solved else "")


_ALL_TRIED, _GROUPS, _ROUNDS = 3, 6, 2  # feeders; groups of them; and rounds of measuring
_SEARCH_SECTIONS, _FEWEST_RUNS = 500_000, 300  # in all runs of one choice


@reported("Hardening budget")
def _of_network(
    sections: Source,
    loads: Source | None,
    *,
    amount: float,
    trim_cost: float | None = None,
    underground_cost: float | None = None,
    wind: WindChoice = None,
    gust: float | None = None,
    price: float | None = None,
    trim_factor: float = 0.8,
    underground_factor: float = 0.0,
    crews: int | Iterable[int] | None = None,
    order: str | None = None,
    runs: int | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    **reading: Unpack[Reading],
) -> Report:
    """Feeders share ties and crews, so their losses do not add up. The knapsack only proposes choices.

    What a plan saves is measured around the last proposal, a group of feeders at a time. Of all choices that
    were simulated, the best that fits is taken, and is then run on fresh storms so that its interval is true.
    """
    simulation, factors = (
        Simulation.checked(crews, runs, seed, executor),
        hardening(trim_factor, underground_factor),
    )
    if len(simulation.crews) > 1:
        raise SpnError("--budget takes one number of crews")
    storms = NetworkStorms(sections, loads, reading, wind, gust, price, order, simulation)
    costs, count = storms.costs(trim_cost, underground_cost), len(storms.feeders)
    few, feeders = (
        min(simulation.runs, max(_FEWEST_RUNS, _SEARCH_SECTIONS // len(storms.group))),
        np.arange(count),
    )
    tried: dict[tuple[int, ...], float] = {}

    @cache
    def simulated(choice: tuple[int, ...], runs: int, stream: int) -> Means:
        failure = storms.hardened(factors, np.array(choice))
        return simulation._replace(runs=runs, seed=simulation.seed + stream).results(
            storms, failure, np.empty(0)
        )[0]

    def losses(choice: Sequence[int]) -> Floats:
        by_feeder = simulated(tuple(choice), few, 1)["ens_kwh"].value
        tried[tuple(choice)] = by_feeder.sum()
        return by_feeder

    def proposal(money: float) -> list[int]:
        return list(best_choice(costs, table, money, 1e-6 * abs(table).sum(), 0.1).options.tolist())

    def best(money: float, runs: int = few) -> tuple[Ints, Uncertain]:
        losses(proposal(money))
        fitting = [
            (loss, cost, c) for c, loss in tried.items() if (cost := total_cost(costs[feeders, c])) <= money
        ]
        return np.array(choice := min(fitting)[2]), simulated(choice, runs, 0)["total_kwh"][0]

    centre = np.zeros(count, int)
    for _ in range(_ROUNDS):
        base, risk = losses(centre.tolist()), storms.risk(storms.hardened(factors, centre))
        table = np.repeat(base[:, None], len(PLANS), axis=1)
        for first, shift in product(range(min(count, _GROUPS)), range(1, len(PLANS))):
            group, other = feeders[first::_GROUPS], centre.copy()
            other[group] = (centre[group] + shift) % len(PLANS)
            change = losses(other.tolist()) - base
            # What the other feeders gain is put down to those whose risk has changed.
            cause = abs(storms.risk(storms.hardened(factors, other)) - risk)[group]
            share = cause / (cause.sum() or 1)
            table[group, other[group]] += (change[group] + (change.sum() - change[group].sum()) * share) * (
                cause > 0
            )
        centre = np.array(proposal(amount))
    for each in product(range(len(PLANS)), repeat=count) if count <= _ALL_TRIED else ():
        losses(each)
    curve, (choice, total) = _curve(costs, best), best(amount, simulation.runs)
    chosen, bare = (simulated(tuple(each), simulation.runs, 0) for each in (choice.tolist(), [0] * count))
    data = _data(amount, storms.feeders, costs, choice, total, chosen["ens_kwh"], bare["ens_kwh"]) | curve
    data |= entries_of({"total_cost": chosen["total_cost"][0]} if "total_cost" in chosen else {})
    data |= {"crews": simulation.crews[0] or None, "runs": simulation.runs, "seed": simulation.seed}
    verdict = f"The plans are the best of {len(tried):,} choices, each tried on {few:,} storms"
    verdict += "" if count <= _ALL_TRIED else "; a better choice may exist"
    return _report(
        data | storms.entries(chosen),
        notes=storms.notes,
        caption="\n".join([storms.caption, simulation.caption, verdict]),
        diagram=storms.diagram(chosen, "the chosen plans", [PLANS[k] for k in choice]),
    )


def _data(
    amount: float,
    names: list[str],
    costs: Floats,
    choice: Ints,
    total: Uncertain,
    left: Uncertain,
    bare: Uncertain,
) -> Data:
    spent = costs[np.arange(len(costs)), choice]
    labels: Data = {
        "loop": names,
        "plan": [PLANS[k] for k in choice],
        "cost": [total_cost(c) for c in spent[:, None]],
    }
    loops = records_of(labels, {"ens_kwh": left, "unhardened_kwh": bare})
    return {"budget": amount, "cost": total_cost(spent), **total.entries("total_kwh"), "loops": loops}


def _curve(costs: Floats, best: Callable[[float], tuple[Ints, Uncertain]]) -> Data:
    most = total_cost(costs[np.arange(len(costs)), best(math.inf)[0]])
    budgets, points = np.unique(np.linspace(0.0, most, _CURVE_STEPS + 1)), []
    for done, amount in enumerate(budgets):
        progress.report("spending budgets", done, len(budgets))
        points.append(best(float(amount))[1])
    return {"budgets": budgets, **Uncertain.stacked(points).entries("least_kwh")}


def _loops_by_plan(data: Data) -> dict[str, int]:
    counts = Counter(loop["plan"] for loop in data["loops"])
    return {plan: counts[plan] for plan in PLANS}


def _summary(data: Data) -> Part:
    shown = {key: data[key] for key in data if key.startswith(("budget", "cost", "total"))}
    return Part.of_records([shown | _loops_by_plan(data)], labels=0)


def _plot(canvas: Canvas, data: Data) -> None:
    curve, plans = canvas.subplots(1, 2, width_ratios=(3, 2))
    curve.errorbar(
        data["budgets"], data["least_kwh"], data["least_kwh_error"], marker=".", label="least loss"
    )
    curve.plot(data["cost"], data["total_kwh"], "o", label="the chosen plans", zorder=3)
    curve.set(xlabel="budget, in the unit of the costs", ylabel="expected energy not supplied (kWh)")
    curve.legend()
    counts = _loops_by_plan(data)
    plans.bar(list(counts), list(counts.values()))
    plans.set(xlabel="chosen plan", ylabel="feeders" if "runs" in data else "loops")
    plans.locator_params(axis="y", integer=True)


_PARTS: Parts = {
    "summary": _summary,
    "loops": partial(Part.under, "loops", labels=2),
    "budgets": partial(Part.of_curves, axis="budget", names=["least_kwh"]),
}
_report = partial(Report, parts=_PARTS, main_part="loops", plot=_plot)
