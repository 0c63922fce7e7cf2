"""The storm study: the energy that a network of loops loses, under each plan of hardening."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from spn.grid.recovery import Figure, PhaseSolver, RecoveryChoice
from spn.grid.report import Report
from spn.grid.storms import display
from spn.grid.storms.crews import Sections, Simulation, checked_rates
from spn.grid.storms.legs import PLANS, Leg, WindChoice, WindClasses, read_network, tie_notes
from spn.grid.storms.losses import Cases, Losses, checked_hardening, storm_solver
from spn.net.intervals import Uncertain
from spn.net.model import Params
from spn.solvers.times import Times
from spn.support.arrays import Floats
from spn.support.errors import SpnError, did_you_mean
from spn.support.files import PathLike
from spn.support.limits import Limits


def storm(
    table: PathLike,
    times: Times = None,
    *,
    plans: str | Iterable[str] | None = None,
    params: Params | None = None,
    recovery: RecoveryChoice = "markovian",
    wind: WindChoice = None,
    trim_factor: float = 0.8,
    underground_factor: float = 0.0,
    averaged: bool = False,
    tol: float | None = None,
    rtol: float | None = None,
    limits: Limits | None = None,
    crews: int | Iterable[int] | None = None,
    runs: int | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
) -> Report:
    """The expected energy not supplied after a storm: by plan, by leg, and at `times` in hours.

    `table` is a CSV or xlsx file. `plans` are among `none`, `trim`, `underground` and `both`.
    `recovery` is `markovian`, `general`, a path or a net, and `params` overrides its parameters.
    `wind` maps the gust at which each class starts to its probability of failure, or is a table's path.
    `averaged` takes the paper's method, which averages the damage first, in place of the exact mean.
    `trim_factor` and `underground_factor` scale the risk of a trimmed and of a buried section, and `limits`
    bounds each solve. The `Report` maps each plan to its losses and their errors.

    With `crews`, one number or several, repairs wait for a crew, and each error is the half-width of a 95%
    interval over `runs` (10,000) simulated storms. They go to `executor`, if there is one; the result
    does not depend on it. `seed` is 0 by default.

    Raises `ToleranceError`, which holds the report, if an error exceeds both `tol * max(1, |value|)`
    and `rtol * |value|`. On a curve, `tol` is relative to the whole loss: its initial power or its energy.

    >>> report = spn.grid.storm("storm_small.csv", plans=["none", "trim"])
    >>> [round(report[plan]["total_kwh"], -3) for plan in report]
    [103000.0, 85000.0]
    """
    if crews is None:
        _refuse("needs --crews", runs=runs, seed=seed, scheduler=executor)
    else:
        _refuse("does not go with --crews, which simulates", averaged=averaged or None, tol=tol, rtol=rtol)
    simulation = None if crews is None else Simulation.checked(crews, runs, seed, executor)
    chosen, classes = _checked_plans(plans), WindClasses.chosen(wind)
    solver = storm_solver(recovery, params, times, tol, rtol, limits)
    legs, source = read_network(table, classes)
    cases = Cases(legs, chosen, checked_hardening(trim_factor, underground_factor))
    notes = (*source.notes, *classes.notes, *tie_notes(legs))
    spans = {plan: slice(k * len(legs), (k + 1) * len(legs)) for k, plan in enumerate(chosen)}
    if simulation:
        return _with_crews(simulation, legs, cases, spans, solver, notes, own_times=times is not None)

    def attempt() -> tuple[Losses, list[Figure]]:
        losses = cases.losses(solver, averaged=averaged)
        figures = [Figure("ens_kwh", losses.total_kwh)]
        for span in spans.values():
            total, power, accumulated = _summed(losses, span)
            figures += [Figure("total_kwh", total), Figure("accumulated_kwh", accumulated, total.value)]
            figures += [Figure("ens_kw", power, cases.before_kw[span].sum())]
        return losses, figures

    losses, figures = solver.within_tolerance(attempt)
    assumed = solver.assumptions(("q", "r"))
    data = {
        plan: _plan_data(legs, cases, span, solver.times, _summed(losses, span), losses.total_kwh[span])
        | assumed
        for plan, span in spans.items()
    }
    report = Report(
        data,
        parts=display.STORM_PARTS,
        main_part="legs",
        draw=display.draw_storm,
        notes=(*notes, *solver.notes(figures)),
        tol=solver.tolerance.finest,
        caption=display.caption(assumed, averaged=averaged),
    )
    return solver.judged(report, figures)


def _refuse(reason: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise SpnError(f"--{name} {reason}")


def _with_crews(
    simulation: Simulation,
    legs: Sequence[Leg],
    cases: Cases,
    spans: dict[str, slice],
    solver: PhaseSolver,
    notes: Sequence[str],
    *,
    own_times: bool,
) -> Report:
    """A plan's own entries are those of the first number of crews."""
    assumed = solver.assumptions(("q", "r"))
    params, sections, data = assumed["params"], Sections.of(legs), {}
    checked_rates(solver, params)
    damaged = max(sum(1 - each.intact for each in cases.damage[span]) for span in spans.values())
    times = solver.times if own_times else simulation.hours(damaged, params)
    for plan, span in spans.items():
        results = simulation.results(sections, np.concatenate(cases.failure[span]), solver, params, times)
        records = [_crews_data(*pair) for pair in zip(simulation.crews, results, strict=True)]
        first = results[0]
        whole = Losses(first["total_kwh"][0], first["ens_kw"], first["accumulated_kwh"])
        data[plan] = records[0] | _plan_data(legs, cases, span, times, whole, first["ens_kwh"]) | assumed
        data[plan] |= {"runs": simulation.runs, "seed": simulation.seed, "by_crews": records}
    return Report(
        data,
        parts=display.CREWS_PARTS,
        main_part="legs",
        draw=display.draw_crews,
        notes=notes,
        tol=solver.tolerance.finest,
        caption=display.crews_caption(data),
    )


def _crews_data(crews: int, means: dict[str, Uncertain]) -> dict[str, Any]:
    data: dict[str, Any] = {"crews": crews}
    for name in ("total_kwh", "hours_to_90_percent", "hours_to_all"):
        data |= means[name][0].entries(name)
    return data | means["ens_kw"].entries("ens_kw") | means["accumulated_kwh"].entries("accumulated_kwh")


def _checked_plans(plans: str | Iterable[str] | None) -> list[str]:
    listed = [] if plans is None else [plans] if isinstance(plans, str) else list(plans)
    for plan in listed:
        if plan not in PLANS:
            hint = did_you_mean(str(plan), PLANS) or f"; choose from {', '.join(PLANS)}"
            raise SpnError(f"unknown plan `{plan}`{hint}")
    return list(dict.fromkeys(listed or PLANS))


def _summed(losses: Losses, span: slice) -> Losses:
    return Losses(*(part[span].sum() for part in losses))


def _plan_data(
    legs: Sequence[Leg], cases: Cases, span: slice, times: Floats, whole: Losses, by_leg: Uncertain
) -> dict[str, Any]:
    total, power, accumulated = whole
    return {
        **total.entries("total_kwh"),
        "ens_before_kw": float(cases.before_kw[span].sum()),
        "ens_after_kw": float(cases.after_kw.value[span].sum()),
        "failed_sections": float(np.sum([each.failed_sections for each in cases.damage[span]])),
        "times": times,
        **power.entries("ens_kw"),
        **accumulated.entries("accumulated_kwh"),
        "legs": [_leg_data(leg, cases, span.start + k, by_leg[k]) for k, leg in enumerate(legs)],
    }


def _leg_data(leg: Leg, cases: Cases, case: int, lost: Uncertain) -> dict[str, Any]:
    damage = cases.damage[case]
    return {
        "loop": leg.loop,
        "leg": leg.number,
        "q": float(cases.q[case]),
        "r": float(cases.r[case]),
        "ens_before_kw": float(cases.before_kw[case]),
        "ens_after_kw": float(cases.after_kw.value[case]),
        **lost.entries("ens_kwh"),
        "first_failed": [damage.intact, *damage.first_failed],
        "last_failed": [damage.intact, *damage.last_failed],
    }
