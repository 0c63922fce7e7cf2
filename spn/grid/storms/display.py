"""The tables and plots of the storm study and of the budget."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from spn.grid.recovery import stated
from spn.grid.report import Part
from spn.grid.storms.legs import PLANS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from spn.render.canvas import Canvas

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
