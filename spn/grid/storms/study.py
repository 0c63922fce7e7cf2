"""The storm study: the exact losses of legs, the tables and plots of every storm, and its front door."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from functools import partial, reduce
from itertools import cycle
from operator import add
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from spn.grid.networks.inputs import Reading
from spn.grid.networks.pandapower import is_pandapower
from spn.grid.recovery import Figure, Phases, PhaseSolver, Recovery, RecoveryChoice, stated
from spn.grid.report import Part, Parts, Report, entries_of, records_of
from spn.grid.storms.branched import NetworkStorms
from spn.grid.storms.crews import LegStorms
from spn.grid.storms.legs import Damage, Leg, damage, other_legs, read_legs, tie_notes
from spn.grid.storms.simulation import Means, Simulation, round_times
from spn.grid.storms.wind import PLANS, WindChoice, WindClasses, checked_plans, hardening
from spn.net.intervals import Uncertain
from spn.net.model import Params
from spn.render.origin import reported
from spn.solvers.times import Times, checked_times
from spn.support.arrays import Floats
from spn.support.errors import SpnError, did_you_mean
from spn.support.limits import Limits
from spn.support.reading import Source, is_table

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


class Losses(NamedTuple):
    """Indexed by case, and the last two by time as well."""

    total_kwh: Uncertain
    power_kw: Uncertain
    accumulated_kwh: Uncertain


class Cases:
    """Every leg under the first plan, then every leg under the second, and so on."""

    def __init__(self, legs: Sequence[Leg], plans: Sequence[str], factors: Floats) -> None:
        self.failure = [
            [first * leg.failure[0], *(rest * chance for chance in leg.failure[1:])]
            for rest, first in factors[list(map(PLANS.index, plans))].tolist()
            for leg in legs
        ]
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


# The tables and plots.

Data = dict[str, Any]

_CURVES = {
    "ens_kw": "expected power not supplied (kW)",
    "accumulated_kwh": "expected energy not supplied (kWh)",
}


def caption(assumed: Data, *, averaged: bool) -> str:
    return f"{stated(assumed)}; {'the damage is averaged first' if averaged else 'the exact mean'}"


def _cases(data: Data) -> list[tuple[dict[str, Any], Data]]:
    """Each plan, with each number of crews."""
    return [
        ({"plan": plan} | ({"crews": each["crews"]} if each.get("crews") else {}), found | each)
        for plan, found in data.items()
        for each in found.get("by_crews", [found])
    ]


def _plans(data: Data) -> Part:
    unshown = ("crews", "runs", "seed", "recovery", "order")
    records = [
        case | {key: found[key] for key in found if key not in unshown} for case, found in _cases(data)
    ]
    return Part.of_records(records, labels=len(_cases(data)[0][0]))


def _by_plan(key: str, data: Data) -> Part:
    return Part.of_records([{"plan": plan, **each} for plan in data for each in data[plan][key]], labels=2)


def _times(data: Data) -> Part:
    parts = [(case, Part.of_curves(found, "time", _CURVES)) for case, found in _cases(data)]
    rows = [[*case.values(), *row] for case, part in parts for row in part.rows]
    return Part([*parts[0][0], *parts[0][1].header], rows, len(parts[0][0]))


_PARTS: Parts = {"plans": _plans, "legs": partial(_by_plan, "legs"), "times": _times}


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


def _plot(canvas: Canvas, data: Data) -> None:
    """The restoration curve of the first number of crews and, if there are more, the loss against them."""
    first, (curve, other) = next(iter(data.values())), canvas.subplots(1, 2)
    _draw_curves(curve, data, "ens_kw")
    if "crews" in first:
        crews = f"crews: {first['crews']:,}" if first["crews"] else "all repairs at once"
        curve.set_title(f"{crews}; with 95% intervals", fontsize="medium")
    if len(first.get("by_crews", ())) < 2:
        _draw_curves(other, data, "accumulated_kwh")
        return
    for plan, found in data.items():
        points = sorted(
            (each["crews"], each["total_kwh"], each["total_kwh_error"]) for each in found["by_crews"]
        )
        other.errorbar(*zip(*points, strict=True), marker=".", capsize=3, color=_colour(plan), label=plan)
    other.set(xlabel="crews", ylabel=_CURVES["accumulated_kwh"], ylim=(0, None))
    other.locator_params(axis="x", integer=True)
    other.legend()


# The front door.


def storm(table: Source, loads: Source | Times = None, times: Times = None, **options: Any) -> Report:
    """The expected energy not supplied after a storm: by plan, by feeder or leg, and at `times` in hours.

    Give `table` and `loads` as for `network`, with its options for reading them. Or give one table of legs,
    which `times` may follow at once. The `Report` maps each plan to its losses and their errors.

    `plans` are among `none`, `trim`, `underground` and `both`. `trim_factor` (0.8) and `underground_factor`
    (0) scale the risk of a trimmed and of a buried section. `wind` maps the gust at which each class starts
    to its probability of failure, or is a table. With `crews`, one number or several, repairs wait for a
    crew.

    A network, or legs with `crews`, takes `runs` (10,000) simulated storms from `seed` (0), and an error is
    the half-width of a 95% interval. They go to `executor`, if there is one; the result does not depend on
    it.

    For a network, `gust` is that of all overhead lines in knots, `price` that of a kWh for loads with none of
    their own, and `order` a strategy of `repair` for the crews.

    For legs, `recovery` is `markovian`, `general`, a path or a net, `params` overrides its parameters, and
    `limits` bounds each solve. `averaged` takes the paper's method in place of the exact mean. Raises
    `ToleranceError`, which holds the report, if an error exceeds both `tol * max(1, |value|)` and `rtol *
    |value|`. On a curve, `tol` is relative to the whole loss: its initial power or its energy.

    >>> report = spn.grid.storm("storm_small.csv", plans=["none", "trim"])
    >>> [round(report[plan]["total_kwh"], -3) for plan in report]
    [103000.0, 85000.0]
    """
    if times is None and not is_table(loads):
        loads, times = None, loads
    return dispatched(_of_network, _of_legs, table, loads, options | {"times": times})


def dispatched(
    of_network: Callable[..., Report], of_legs: Callable[..., Report], table: Any, loads: Any, options: Data
) -> Report:
    """Call the study that the tables are for, and refuse the options of the other."""
    known = [{*inspect.signature(study).parameters} for study in (of_legs, of_network)]
    known[1] |= Reading.__annotations__.keys()
    is_network = loads is not None or is_pandapower(table)
    given = {name: value for name, value in options.items() if value is not None and value is not False}
    for name in sorted(given.keys() - known[is_network]):
        if name not in known[not is_network]:
            raise TypeError(f"there is no argument `{name}`{did_you_mean(name, known[is_network])}")
        flag = {"params": "set", "supplies": "supply", "limits": "effort"}.get(name, name.replace("_", "-"))
        raise SpnError(f"--{flag} is for {'a table of legs' if is_network else 'sections and loads'} only")
    return of_network(table, loads, **given) if is_network else of_legs(table, **given)


@reported("Storm study")
def _of_network(
    sections: Source,
    loads: Source | None,
    *,
    times: Times = None,
    plans: str | Iterable[str] | None = None,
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
    simulation, chosen = Simulation.checked(crews, runs, seed, executor), checked_plans(plans)
    factors = hardening(trim_factor, underground_factor)
    storms = NetworkStorms(sections, loads, reading, wind, gust, price, order, simulation)
    hours = round_times(storms.likely_end(min(simulation.crews))) if times is None else checked_times(times)
    data, shown = {}, []
    for plan in chosen:
        failure = storms.hardened(factors, np.full(len(storms.feeders), PLANS.index(plan)))
        results = simulation.results(storms, failure, hours)
        first, before = results[0], storms.interrupted_kw(failure)
        totals = {"ens_before_kw": float(before.sum()), **first["ens_after_kw"][0].entries("ens_after_kw")}
        labels = {"loop": storms.feeders, "ens_before_kw": before.tolist()}
        legs = records_of(labels, {"ens_after_kw": first["after_kw"], "ens_kwh": first["ens_kwh"]})
        totals |= {"failed_sections": float(failure.sum()), "times": hours, "legs": legs}
        data[plan] = _simulated(simulation, results, totals | storms.entries(first))
        shown.append(storms.diagram(first, f"plan {plan}"))
    return Report(
        data,
        parts={**_PARTS, "limits": partial(_by_plan, "limits")},
        main_part="legs",
        plot=_plot,
        notes=storms.notes,
        caption=f"{storms.caption}\nIn the table of legs, a loop is a feeder\n{simulation.caption}",
        diagram=shown[0],
    )


def _simulated(simulation: Simulation, results: Sequence[Means], totals: Data) -> Data:
    """A plan's own entries are those of the first number of crews."""
    names = ("total_kwh", "total_cost", "hours_to_90_percent", "hours_to_all")
    records = [
        {"crews": crews or None}
        | entries_of({name: means[name][0] for name in names if name in means})
        | entries_of({name: means[name] for name in _CURVES})
        for crews, means in zip(simulation.crews, results, strict=True)
    ]
    return records[0] | totals | {"runs": simulation.runs, "seed": simulation.seed, "by_crews": records}


@reported("Storm study")
def _of_legs(
    table: Source,
    *,
    times: Times = None,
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
    if crews is None:
        _refuse("needs --crews", runs=runs, seed=seed, scheduler=executor)
    else:
        _refuse("does not go with --crews, which simulates", averaged=averaged or None, tol=tol, rtol=rtol)
    simulation = Simulation.checked(crews, runs, seed, executor)
    chosen, classes = checked_plans(plans), WindClasses.chosen(wind)
    solver = storm_solver(recovery, params, times, tol, rtol, limits)
    legs, source = read_legs(table, classes)
    cases = Cases(legs, chosen, hardening(trim_factor, underground_factor))
    spans = {plan: slice(k * len(legs), (k + 1) * len(legs)) for k, plan in enumerate(chosen)}
    assumed, data = solver.assumptions(("q", "r")), Data()
    notes = (*source.notes, *classes.notes, *tie_notes(legs))
    report = partial(Report, data, parts=_PARTS, main_part="legs", plot=_plot, recovery=solver.shown("qr"))
    if crews is not None:
        storms = LegStorms(legs, solver, assumed["params"])
        damaged = max(sum(1 - each.intact for each in cases.damage[span]) for span in spans.values())
        rounds = (damaged + 2 * math.sqrt(damaged)) / min(simulation.crews) + 5
        hours = round_times(rounds / storms.params["delta"]) if times is None else solver.times
        for plan, span in spans.items():
            results = simulation.results(storms, np.concatenate(cases.failure[span]), hours)
            totals = _plan_data(legs, cases, span, hours, results[0]["ens_kwh"])
            data[plan] = _simulated(simulation, results, totals | assumed)
        return report(notes=notes, caption=f"{stated(assumed)}\n{simulation.caption}")

    def attempt() -> tuple[Losses, list[Figure]]:
        losses = cases.losses(solver, averaged=averaged)
        figures = [Figure("ens_kwh", losses.total_kwh)]
        for span in spans.values():
            total, power, accumulated = (part[span].sum() for part in losses)
            figures += [Figure("total_kwh", total), Figure("accumulated_kwh", accumulated, total.value)]
            figures += [Figure("ens_kw", power, cases.before_kw[span].sum())]
        return losses, figures

    losses, figures = solver.within_tolerance(attempt)
    for plan, span in spans.items():
        sums = {name: part[span].sum() for name, part in zip(("total_kwh", *_CURVES), losses, strict=True)}
        data[plan] = (
            entries_of(sums) | _plan_data(legs, cases, span, solver.times, losses.total_kwh[span]) | assumed
        )
    found = report(notes=(*notes, *solver.notes(figures)), caption=caption(assumed, averaged=averaged))
    return solver.judged(found, figures)


def _refuse(reason: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise SpnError(f"--{name} {reason}")


def _plan_data(legs: Sequence[Leg], cases: Cases, span: slice, times: Floats, by_leg: Uncertain) -> Data:
    before, after, damages = cases.before_kw[span], cases.after_kw.value[span], cases.damage[span]
    columns = {"q": cases.q[span], "r": cases.r[span], "ens_before_kw": before, "ens_after_kw": after}
    labels = {
        "loop": [leg.loop for leg in legs],
        "leg": [leg.number for leg in legs],
        **{name: column.tolist() for name, column in columns.items()},
        "first_failed": [[each.intact, *each.first_failed] for each in damages],
        "last_failed": [[each.intact, *each.last_failed] for each in damages],
    }
    return {
        "ens_before_kw": float(before.sum()),
        "ens_after_kw": float(after.sum()),
        "failed_sections": float(np.sum([each.failed_sections for each in damages])),
        "times": times,
        "legs": records_of(labels, {"ens_kwh": by_leg}),
    }
