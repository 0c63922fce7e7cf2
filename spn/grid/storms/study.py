"""The storm study: the losses of each leg, their display, and the function that joins them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from functools import partial, reduce
from itertools import cycle
from operator import add
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spn.grid.checks import checked_amount
from spn.grid.recovery import Figure, Phases, PhaseSolver, Recovery, RecoveryChoice, stated
from spn.grid.report import Part, Report
from spn.grid.storms.crews import Sections, Simulation, checked_rates
from spn.grid.storms.legs import (
    PLANS,
    Damage,
    Hardening,
    Leg,
    WindChoice,
    WindClasses,
    damage,
    other_legs,
    read_network,
    tie_notes,
)
from spn.net.intervals import Uncertain
from spn.net.model import Params
from spn.solvers.times import Times
from spn.support.arrays import Floats
from spn.support.errors import SpnError, did_you_mean
from spn.support.files import PathLike
from spn.support.limits import Limits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from spn.render.canvas import Canvas


# The energy that each leg loses under each plan.
#
# In any one state of damage the tie works or not, and generation suffices or not, so q and r are 0 or 1. The
# exact mean weighs the recovery of each such state by the load that is cut off in it (the law of total
# expectation). Avritzer et al. (QEST 2014) average q, r and the loads first, and then solve.

_SHIPPED = {"markovian": "recovery_storm", "general": "recovery_storm_general"}
_RESTORED = "upstream_section_restored"
_CONDITIONS = ("not repaired", f"not repaired and not {_RESTORED}")


def storm_solver(
    recovery: RecoveryChoice,
    params: Params | None,
    times: Times,
    tol: float | None,
    rtol: float | None,
    limits: Limits | None,
) -> PhaseSolver:
    chosen = Recovery.chosen(recovery, _SHIPPED)
    chosen.require(("repaired", _RESTORED), ("q", "r"))
    overrides = chosen.checked(params)
    for name in sorted(overrides.keys() & {"q", "r"}):
        raise SpnError(f"`{name}` cannot be set: the study derives it for each leg from the table")
    return PhaseSolver(
        chosen, _CONDITIONS, overrides, times=times, tol=tol, rtol=rtol, limits=limits, probabilities=True
    )


def checked_hardening(trim: float, underground: float) -> Hardening:
    return Hardening(
        checked_amount("the trim factor", trim, 1), checked_amount("the underground factor", underground, 1)
    )


class Losses(NamedTuple):
    """Indexed by case, and the last two by time as well."""

    total_kwh: Uncertain
    power_kw: Uncertain
    accumulated_kwh: Uncertain


class Cases:
    """Every leg under the first plan, then every leg under the second, and so on."""

    def __init__(self, legs: Sequence[Leg], plans: Sequence[str], hardening: Hardening) -> None:
        self.failure = [hardening.applied(plan, leg.failure) for plan in plans for leg in legs]
        self.damage: list[Damage] = list(map(damage, cycle(legs), self.failure))
        ties = other_legs(legs).tolist()
        others = [
            None if tie < 0 else self.damage[start + tie]
            for start in range(0, len(self.damage), len(legs))
            for tie in ties
        ]
        self.q = np.array([other.intact if other else 0.0 for other in others])
        self.r = np.array([own.generation_suffices for own in self.damage])
        # 1 - q, without cancellation
        no_path = np.array([sum(other.first_failed) if other else 1.0 for other in others])
        own_carried, own_stranded, carried, stranded = np.array(
            [
                (own.isolated_carried, own.isolated_stranded, own.upstream_carried, own.upstream_stranded)
                for own in self.damage
            ]
        ).T
        isolated, nothing = own_carried + own_stranded, np.zeros(len(self.q))
        # Each term is a product of probabilities and a load, off by a few roundings for each section.
        sections = [len(leg.loads) + len(legs[tie].loads) for leg, tie in zip(legs, ties, strict=True)]
        rounded = partial(Uncertain.rounded, operations=8 * np.tile(sections, len(plans)))
        self.before_kw = isolated + carried + stranded
        self.after_kw = rounded(isolated + no_path * stranded)
        self._restorable_kw = rounded(carried + self.q * stranded)
        # By q and r: the load that waits for the repair, and the load that restoration brings back.
        self._states = {
            (0, 0): (rounded(no_path * (own_stranded + stranded)), rounded(nothing)),
            (0, 1): (rounded(no_path * own_carried), rounded(no_path * carried)),
            (1, 0): (rounded(self.q * own_stranded), rounded(self.q * stranded)),
            (1, 1): (rounded(self.q * own_carried), rounded(self.q * carried)),
        }

    def losses(self, solver: PhaseSolver, *, averaged: bool) -> Losses:
        solver.check_size(len(self.q))
        return self._averaged(solver) if averaged else self._exact(solver)

    def _exact(self, solver: PhaseSolver) -> Losses:
        states = [state for state, loads in self._states.items() if any(load.value.any() for load in loads)]
        states = states or [(0, 0)]  # nothing is ever cut off
        vectors = solver.each([{"q": q, "r": r} for q, r in states])
        parts = [_lost(solver.unpacked(vectors[[k]]), *self._states[state]) for k, state in enumerate(states)]
        return Losses(*(reduce(add, terms) for terms in zip(*parts, strict=True)))

    def _averaged(self, solver: PhaseSolver) -> Losses:
        pairs, position = np.unique(np.column_stack([self.q, self.r]), axis=0, return_inverse=True)
        vectors = solver.each([{"q": q, "r": r} for q, r in pairs.tolist()])
        return _lost(solver.unpacked(vectors[position.ravel()]), self.after_kw, self._restorable_kw)


def _lost(phases: Phases, lasting: Uncertain, restorable: Uncertain) -> Losses:
    def weighed(by_phase: Uncertain) -> Uncertain:
        return lasting[:, None] * by_phase[:, 0] + restorable[:, None] * by_phase[:, 1]

    return Losses(
        weighed(phases.hours[..., None])[:, 0], weighed(phases.probability), weighed(phases.accumulated)
    )


# The tables and plots of the storm study and of the budget.

Data = dict[str, Any]

_CURVES = {
    "ens_kw": "expected power not supplied (kW)",
    "accumulated_kwh": "expected energy not supplied (kWh)",
}


def caption(assumed: Data, *, averaged: bool) -> str:
    return f"{stated(assumed)}; {'the damage is averaged first' if averaged else 'the exact mean'}"


def _results(data: Data) -> Data:
    return {name: value for name, value in data.items() if name != "recovery"}


def _plans(data: Data) -> Part:
    return Part.of_records([{"plan": plan, **_results(found)} for plan, found in data.items()])


def _legs(data: Data) -> Part:
    return Part.of_records([{"plan": plan, **leg} for plan in data for leg in data[plan]["legs"]], labels=2)


def _times(data: Data) -> Part:
    parts = {plan: Part.of_curves(found, "time", _CURVES) for plan, found in data.items()}
    header = next(iter(parts.values())).header
    return Part(["plan", *header], [[plan, *row] for plan, part in parts.items() for row in part.rows])


def crews_caption(data: Data) -> str:
    found = next(iter(data.values()))
    legs = f"\nThe legs are those with crews = {found['crews']}" if len(found["by_crews"]) > 1 else ""
    runs = f"{found['runs']:,} runs, seed {found['seed']}"
    return f"{stated(found)}\n{runs}; errors are half-widths of 95% intervals{legs}"


def _plans_by_crews(data: Data) -> Part:
    return Part.of_records(
        [{"plan": plan, **each} for plan in data for each in data[plan]["by_crews"]], labels=2
    )


def _times_by_crews(data: Data) -> Part:
    parts = {
        (plan, each["crews"]): Part.of_curves(found | each, "time", _CURVES)
        for plan, found in data.items()
        for each in found["by_crews"]
    }
    header = next(iter(parts.values())).header
    return Part(["plan", "crews", *header], [[*case, *row] for case in parts for row in parts[case].rows], 2)


def _summary(data: Data) -> Part:
    return Part.of_records([_results(data) | _loops_by_plan(data)], labels=0)


def _loops_by_plan(data: Data) -> dict[str, int]:
    counts = Counter(loop["plan"] for loop in data["loops"])
    return {plan: counts[plan] for plan in PLANS}


def _loops(data: Data) -> Part:
    return Part.of_records(data["loops"], labels=2)


def _budgets(data: Data) -> Part:
    return Part.of_curves(data, "budget", ["least_kwh"])


STORM_PARTS = {"plans": _plans, "legs": _legs, "times": _times}
CREWS_PARTS = {"plans": _plans_by_crews, "legs": _legs, "times": _times_by_crews}
BUDGET_PARTS = {"summary": _summary, "loops": _loops, "budgets": _budgets}


def _colour(plan: str) -> str:
    return f"C{PLANS.index(plan)}"


def _draw_curves(axes: Axes, data: Data, name: str) -> None:
    for plan, found in data.items():
        order = np.argsort(found["times"])
        times, value, error = (found[key][order] for key in ("times", name, f"{name}_error"))
        axes.plot(times, value, marker=".", color=_colour(plan), label=plan)
        if "crews" in found:
            band = np.maximum(value - error, 0), value + error
            axes.fill_between(times, *band, color=_colour(plan), alpha=0.2, linewidth=0)
    axes.set(xlabel="hours after the storm", ylabel=_CURVES[name])
    axes.legend()


def draw_storm(canvas: Canvas, data: Data) -> None:
    for axes, name in zip(canvas.subplots(1, 2), _CURVES, strict=True):
        _draw_curves(axes, data, name)


def draw_crews(canvas: Canvas, data: Data) -> None:
    """The restoration curve of the first number of crews and, if there are more, the loss against them."""
    first = next(iter(data.values()))
    if len(first["by_crews"]) == 1:
        draw_storm(canvas, data)
    else:
        curve, by_crews = canvas.subplots(1, 2)
        _draw_curves(curve, data, "ens_kw")
        for plan, found in data.items():
            points = sorted(
                (each["crews"], each["total_kwh"], each["total_kwh_error"]) for each in found["by_crews"]
            )
            by_crews.errorbar(
                *zip(*points, strict=True), marker=".", capsize=3, color=_colour(plan), label=plan
            )
        by_crews.set(xlabel="crews", ylabel=_CURVES["accumulated_kwh"], ylim=(0, None))
        by_crews.locator_params(axis="x", integer=True)
        by_crews.legend()
    canvas.axes[0].set_title(f"crews: {first['crews']:,}; with 95% intervals", fontsize="medium")


def draw_budget(canvas: Canvas, data: Data) -> None:
    curve, plans = canvas.subplots(1, 2, width_ratios=(3, 2))
    curve.plot(data["budgets"], data["least_kwh"], marker=".", label="least loss")
    curve.plot(data["cost"], data["total_kwh"], "o", label="the chosen plans")
    curve.set(xlabel="budget, in the unit of the costs", ylabel=_CURVES["accumulated_kwh"])
    curve.legend()
    counts = _loops_by_plan(data)
    plans.bar(list(counts), list(counts.values()))
    plans.set(xlabel="chosen plan", ylabel="loops")
    plans.locator_params(axis="y", integer=True)


# The storm study: the energy that a network of loops loses, under each plan of hardening.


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
        parts=STORM_PARTS,
        main_part="legs",
        draw=draw_storm,
        notes=(*notes, *solver.notes(figures)),
        tol=solver.tolerance.finest,
        caption=caption(assumed, averaged=averaged),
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
        parts=CREWS_PARTS,
        main_part="legs",
        draw=draw_crews,
        notes=notes,
        tol=solver.tolerance.finest,
        caption=crews_caption(data),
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
