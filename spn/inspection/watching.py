"""The solved part of the page of `spn.explore`: the slider's stops, the mean tokens, and the curves."""

from __future__ import annotations

import math
from dataclasses import replace
from decimal import Decimal
from html import escape
from typing import Any

import numpy as np

from spn.net.expressions import OVER_TIME, Query, Tokens
from spn.net.flat import FlatNet
from spn.net.model import Net, Params, flatten
from spn.net.text import number_text
from spn.render.digits import decimal_text, with_error
from spn.render.plots import MAX_PLOTTED, time_spans_decades
from spn.solvers.curves import Curves, filled_in
from spn.solving.front import Request
from spn.solving.overview import briefly_simulated, is_blurred, resolved, telling_times
from spn.support.arrays import Floats
from spn.support.errors import listing
from spn.support.limits import Limits

_BRIEF = Limits(markings=2_000_000, effort=0.4)
_MOST_STOPS, _DIGITS = 150, 4


class _Watched(Request):
    """Asks for the net's own curves, and then for the mean tokens of each place."""

    def flattened(self, params: Params | None = None) -> tuple[FlatNet, tuple[str, ...]]:
        net = flatten(self.net, params)
        own = net.measures if net.structure.declares_measures else {}
        curves = [name for name, measure in own.items() if measure.reads & OVER_TIME]
        left_out = {
            f"the page holds {MAX_PLOTTED} curves, and leaves out {len(curves) - MAX_PLOTTED:,}": curves[
                MAX_PLOTTED:
            ],
            "measures that are one number have no curve": [
                name for name in own if not own[name].reads & OVER_TIME
            ],
        }
        notes = (f"{why}; `spn solve` gives {listing(names)}" for why, names in left_out.items() if names)
        measures = {name: own[name] for name in curves[:MAX_PLOTTED]}
        measures |= {f"in {name}": Query("mean", Tokens(k, name)) for k, name in enumerate(net.places)}
        return FlatNet(net.name, replace(net.structure, measures=measures), net.parameters, measures), (
            *notes,
        )


def watched(
    net: Net, params: Params | None, times: Floats, notes: list[str]
) -> tuple[dict[str, Any] | None, str]:
    """What the script needs at each stop, and the HTML of the curves. `times` are in order."""
    problem, left_out = _Watched(net, [0], limits=_BRIEF).problem(params)
    names = list(problem.net.measures)
    if names and len(times) < 2:
        times = _round_stops(times[0] if len(times) else telling_times(net, params, _BRIEF)[-1])
    found, problem = resolved(problem, names, times) if names else (None, problem)
    if found is None:
        notes.append("the net could not be solved quickly, so there is no slider; `spn solve` tells why")
        return None, ""
    notes += left_out
    own, axis = len(names) - len(problem.net.places), _TimeAxis(times)
    coarse = Curves(times, found.value[:own], found.error[:own])
    fine = filled_in(problem, names[:own], coarse, log=axis.log) if own else coarse
    if problem.method == "simulate":
        notes.append("the means and curves come from a brief simulation, with five standard errors")
    elif is_blurred(fine) and not is_blurred(coarse):
        fine = filled_in(briefly_simulated(problem), names[:own], coarse, log=axis.log)
        notes.append("between the slider's stops, the curves come from a brief simulation")
    if not fine.joined:
        notes.append("the measures are shown as dots, since their curves between the dots are not known")
    texts = list(map(_readings, found.value, found.error))
    tokens = [
        {"labels": list(map(_brief, value.tolist(), error.tolist())), "shades": _shades(value), "texts": text}
        for value, error, text in zip(found.value[own:], found.error[own:], texts[own:], strict=True)
    ]
    stops = {"times": list(map(number_text, times.tolist())), "cursor": axis.percent(times).round(2).tolist()}
    figures = (_figure(name, fine, row, axis) for row, name in enumerate(names[:own]))
    return stops | {"measures": texts[:own], "tokens": tokens}, "\n".join(figures)


def _round_step(least: float) -> Decimal:
    """1, 2 or 5 times a power of ten."""
    steps = (Decimal(digit).scaleb(math.floor(math.log10(least))) for digit in (1, 2, 5, 10))
    return next(step for step in steps if float(step) >= least * (1 - 1e-9))


def _round_stops(end: float) -> Floats:
    step = _round_step(max(end, 1e-300) / _MOST_STOPS)
    return np.array([*(float(k * step) for k in range(math.ceil(end / float(step) - 1e-6))), end])


def _readings(values: Floats, errors: Floats) -> list[str]:
    """With enough digits to follow the curve's change, and to tell a value from 1."""
    finite = values[np.isfinite(values)]
    span = float(np.ptp(finite)) if len(finite) else 0.0

    def text(value: float, error: float) -> str:
        detail = min((x for x in (span, abs(value - 1)) if x > error), default=math.inf)
        more = math.ceil(math.log10(abs(value) / detail) - 0.5) if math.inf > abs(value) > detail else 0
        return " ± ".join(filter(None, with_error(value, error, min(_DIGITS + more, 16)))).removesuffix(
            " ± 0"
        )

    return list(map(text, values.tolist(), errors.tolist()))


def _brief(mean: float, error: float) -> str:
    """Seven characters at most, to fit in a place. A whole number only where the mean is one."""
    if not (math.isfinite(mean) and math.isfinite(error)):
        return "?"
    whole, gap = round(mean), abs(mean - round(mean))
    if gap <= max(error, 1e-14 * whole) or whole >= 1000:
        return f"{'≈' * (max(gap, error) > 1e-9)}{whole:.6g}".replace("e+0", "e")
    if gap < (1e-5 if whole == 1 else 1e-4 if whole else 1e-3):
        sign = "" if not whole else f"{whole}{'+' if mean > whole else '−'}"
        return sign + f"{gap:.{int(not whole and gap > 10 * error)}e}".replace("e-0", "e-")
    wanted = max(2 if mean < 100 else 1, (whole < 2) - math.floor(math.log10(gap)))
    return (
        f"{mean:.{min(wanted, 5, math.ceil(-math.log10(max(error, 1e-9))))}f}" if error < 1 else f"≈{whole}"
    )


def _shades(means: Floats) -> list[int]:
    """In percent of the place's largest mean, or of one token."""
    means = np.where(np.isfinite(means), means, 0)
    return (100 * means / means.max(initial=1)).round().astype(int).tolist()


def _ticks(low: float, high: float, parts: int) -> list[Decimal]:
    """Round numbers that enclose the range, but for a hair."""
    step = _round_step((high - low) / parts)
    first, last = math.floor(low / float(step) + 0.01), math.ceil(high / float(step) - 0.01)
    return [(k * step).normalize() for k in range(first, last + 1)]


class _TimeAxis:
    def __init__(self, stops: Floats) -> None:
        self.log, self._stops = time_spans_decades(stops), stops
        first, last = stops[0], stops[-1]
        if self.log:
            decades = range(math.ceil(math.log10(stops[stops > 0][0])), math.floor(math.log10(last)) + 1)
            ticks = [Decimal(1).scaleb(k) for k in decades[:: math.ceil(len(decades) / 5)]]
        else:
            ticks = _ticks(first, last, 5 if 0.01 < last < 1e5 else 3) if last > first else []
        shown = [tick for tick in ticks if first <= float(tick) <= last]
        self.ticks = dict(zip(map(decimal_text, shown), self.percent(np.array(shown, float)), strict=True))

    def percent(self, times: Floats) -> Floats:
        x = np.r_[self._stops[[0, -1]], times]
        if self.log:  # time 0 stands a little before the first other stop
            x = np.log(np.maximum(x, self._stops[self._stops > 0][0] / 3))
        return 100 * (x[2:] - x[0]) / (x[1] - x[0] or 1)


def _figure(name: str, curves: Curves, row: int, axis: _TimeAxis) -> str:
    """A curve with its scale, and a band for its error. Its labels are HTML, so that they never shrink."""
    known = np.isfinite(curves.value[row])
    value, error = curves.value[row][known], curves.error[row][known]
    low, high = (value.min(), value.max()) if known.any() else (0, 1)
    noise = max(float(error[np.isfinite(error)].min(initial=math.inf)), 1e-13 * max(-low, high))
    if high - low <= noise:  # flat, as far as is known
        low, high = min(0, low), max(0, high) if low or high else 1
    ticks = _ticks(low, high, 3)
    bottom, top = float(ticks[0]), float(ticks[-1])

    def height(values: Floats) -> Floats:
        return np.clip(100 * (top - values) / (top - bottom), -100, 200)

    def points(values: Floats) -> list[str]:
        return [
            f"{x:.2f},{y:.1f}" for x, y in zip(axis.percent(curves.times[known]), height(values), strict=True)
        ]

    if curves.joined:
        pens = np.where(np.r_[False, known[:-1]][known], "L", "M")
        paths = f'<path class="curve" d="{"".join(map(str.__add__, pens, points(value)))}"/>'
    else:
        paths = f'<path class="curve dots" d="{"".join(f"M{point}h0" for point in points(value))}"/>'
    if (error > 0.005 * (top - bottom)).any():
        upper, lower = points(value + error), points(value - error)
        band = "L".join(upper + lower[::-1]) if curves.joined else "M".join(map("{}L{}".format, upper, lower))
        paths = f'<path class="band" d="M{band}"/>{paths}'
    levels = dict(zip(map(decimal_text, ticks), height(np.array(ticks, float)), strict=True))
    grid = [*(f"M0,{y:.1f}h100" for y in levels.values()), *(f"M{x:.1f},0v100" for x in axis.ticks.values())]
    labels = [f'<span class="level" style="top:{y:.1f}%">{text}</span>' for text, y in levels.items()]
    labels += (f'<span class="time" style="left:{x:.1f}%">{text}</span>' for text, x in axis.ticks.items())
    return (
        f'<figure><figcaption><span title="{escape(name)}">{escape(name)}</span>'
        "<output></output></figcaption>"
        f'<div style="margin-left:{max(5, *map(len, levels)) + 1}ch">{"".join(labels)}'
        '<svg viewBox="0 -2 100 104" preserveAspectRatio="none" aria-hidden="true">'
        f'<path class="grid" d="{"".join(grid)}"/>{paths}<line y2="100"/></svg></div></figure>'
    )
