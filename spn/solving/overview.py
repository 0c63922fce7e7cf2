"""An answer for a net whose measures all run over time, where no times were given.

The measures are sampled roughly on a 1-2-5 ladder that spans the net's delays, and further while they still
head for their long run. The rungs on which they change are then solved in earnest.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from spn.net.expressions import OVER_TIME, Apply, Expr, Query, once
from spn.net.flat import FlatNet
from spn.net.model import Net, Params
from spn.render.origin import reported
from spn.solvers.contract import Contest, Problem
from spn.solvers.curves import Curves, sketched
from spn.solvers.times import time_scales
from spn.solving.front import Request
from spn.support.arrays import Floats
from spn.support.errors import SpnError, ToleranceError
from spn.support.limits import Limits
from spn.support.numeric import new_seed

if TYPE_CHECKING:
    from spn.solving.result import Result

_LIMIT_OF = {"mean": "steady", "reached": "eventually"}
_ROWS = 10
_STILL = 0.02  # of a curve's range
_VAGUE, _SKETCHES = 0.005, 3  # an error that shows, as a share of the range; and the tries to remove it
_BRIEF_SIMULATION = Contest(3e8, thorough=True)
_BLURRED = 0.01  # about the error that it leaves
_MOST_DECADES = {
    "ctmc": 12,
    "timers": 3,
    "simulate": 1,
}  # past the slowest delay; only a chain gets there cheaply
_NOTE = "these times were picked to show the change; choose others with --at or --until"


def wants_times(net: Net, params: Params | None, **options: Any) -> bool:
    """Whether a solve without times would give no number."""
    flat, notes = Request(net, **options).flattened(params)
    return bool(notes) and not flat.measures


@reported("Solution")
def overview(net: Net, params: Params | None, **options: Any) -> Result:
    """Raises `ToleranceError` as a solve does."""
    missed: list[ToleranceError] = []

    def best(request: Request) -> Result:
        try:
            return request.solve(params)
        except ToleranceError as error:
            missed.append(error)
            return error.result

    limits, notes = None, [_NOTE]
    if options.get("method") == "simulate" and options.get("seed") is None:  # one seed for all the solves
        options["seed"] = new_seed()
        notes.append(f"the seed was {options['seed']}; give it with --seed to repeat this result")
    long_run = _LongRun(net, [0], **options)
    try:
        limits = best(long_run) if long_run.flattened(params)[0].measures else None
    except SpnError as error:
        notes.append(f"the long run is left out: {error.message}")
    result = best(Request(net, _times(Request(net, [0], **options), params, limits), **options))
    if limits is not None:
        result = replace(
            result,
            value=result.value | {f"{name} in the long run": x for name, x in limits.value.items()},
            error=result.error | {f"{name} in the long run": x for name, x in limits.error.items()},
            notes=tuple(dict.fromkeys(result.notes + limits.notes)),
            explanation=f"{result.explanation}\n{limits.explanation}",
        )
    result = replace(result, notes=(*result.notes, *notes))
    if missed:
        raise ToleranceError(missed[-1].message, result)
    return result


def telling_times(net: Net, params: Params | None, bounds: Limits) -> Floats:
    """Times over which its curves change; or, if it has none, a few of its longest delays."""
    flat, limits = Request(net, [0]).flattened(params)[0], None
    if not (curves := [name for name, measure in flat.measures.items() if measure.reads & OVER_TIME]):
        longest = max(time_scales(flat), default=1.0)
        return _ladder(longest, 5 * longest)
    with suppress(SpnError):
        long_run = _LongRun(net, [0], measures=curves, tol=1e-3, limits=bounds)
        limits = long_run.solve(params, checking=0.0) if long_run.flattened(params)[0].measures else None
    return _times(Request(net, [0], measures=curves, limits=bounds), params, limits)


def resolved(problem: Problem, names: list[str], times: Floats) -> tuple[Curves | None, Problem]:
    """A sketch whose errors are small beside the range of each curve, however narrow, if that is in reach.

    Where the timer methods do not arrive, it is simulated briefly. So it comes with the problem to sketch
    from then on, which spares them a second vain try.
    """
    if problem.net.markovian or problem.method == "simulate":
        return sketched(problem, names, times), problem
    numerical = replace(problem, method="timers") if problem.method == "auto" else problem
    scale, found = 1.0, sketched(numerical, names, times, 1.0)
    if found is None or is_blurred(found):
        return resolved(briefly_simulated(problem), names, times)
    for _ in range(_SKETCHES):
        y = np.where(np.isfinite(found.value), found.value, np.nan)
        size = np.fmax.reduce(abs(y), axis=1, initial=1)
        span = (np.fmax.reduce(y, axis=1) - np.fmin.reduce(y, axis=1)) / size
        error = np.fmax.reduce(np.where(np.isnan(y), 0, found.error), axis=1) / size
        vague = (span > 1e-12) & (error > _VAGUE * span)
        if not vague.any() or span[vague].min() > scale / 2:  # or the last sketch was asked for as much
            break
        scale = span[vague].min()
        if (finer := sketched(numerical, names, times, scale)) and not is_blurred(finer):
            found = finer
    return found, numerical


def is_blurred(found: Curves) -> bool:
    """Whether a brief simulation would do better at most times, or at any where there is no estimate."""
    size = np.fmax.reduce(np.where(np.isfinite(found.value), abs(found.value), 0), axis=1, initial=1)
    unknown = np.isinf(found.error) & ~np.isinf(found.value)
    return bool(unknown.any() or ((found.error > _BLURRED * size[:, None]).mean(axis=1) > 0.5).any())


def briefly_simulated(problem: Problem) -> Problem:
    return problem.afresh(method="simulate", seed=problem.seed or 0, contest=_BRIEF_SIMULATION)


class _LongRun(Request):
    """Asks for the long run of each measure that has one. Of a periodic curve that is the average."""

    def flattened(self, params: Params | None = None) -> tuple[FlatNet, tuple[str, ...]]:
        net, _ = super().flattened(params)
        limits = {name: _limit(measure) for name, measure in net.measures.items()}
        kept = {name: measure for name, measure in limits.items() if not measure.reads & OVER_TIME}
        return FlatNet(net.name, replace(net.structure, measures=kept), net.parameters, kept), ()


@once
def _limit(measure: Expr) -> Expr:
    if isinstance(measure, Query):
        return replace(measure, kind=_LIMIT_OF.get(measure.kind, measure.kind))
    return replace(measure, args=tuple(map(_limit, measure.args))) if isinstance(measure, Apply) else measure


def _times(request: Request, params: Params | None, limits: Result | None) -> Floats:
    problem, _ = request.problem(params)
    net = problem.net
    scales = time_scales(net) or [1.0]
    ends = {name: x for name, x in (limits or {}).items() if math.isfinite(x)}
    names = list(ends or net.measures)
    final = np.array([[ends.get(name, math.nan)] for name in names])
    times, values = _ladder(min(scales) / 20, 5 * max(scales)), None
    for _ in range(1 + _MOST_DECADES[limits.method if limits else "ctmc"]):
        longer = times if values is None else _ladder(times[1], 10 * times[-1])
        found, problem = resolved(problem, names, longer)
        if found is None:
            break
        times, values = longer, found.value
        distance = np.abs(values - final) - found.error
        nearing = (np.diff(distance[:, -4:]) <= 0).all(axis=1)
        if not np.any(nearing & (distance[:, -1] > _STILL * np.abs(values - final).max(axis=1))):
            break
    if values is not None:
        times = _changing(times, values, np.where(np.isnan(final), values[:, -1:], final))
    return np.r_[0, times[1:][:: -math.ceil((len(times) - 1) / _ROWS)][::-1]]


def _changing(times: Floats, values: Floats, final: Floats) -> Floats:
    """Time 0, and the rungs from the last before a curve moves to the first where all have settled."""
    span = np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)
    with np.errstate(invalid="ignore"):
        moved, unsettled = (
            np.flatnonzero((np.abs(values - end) > _STILL * span[:, None]).any(axis=0))
            for end in (values[:, :1], final)
        )
    if not (len(moved) and len(unsettled)):
        return times
    return np.r_[0, times[max(1, moved[0] - 1) : max(moved[0], unsettled[-1]) + 2]]


def _ladder(low: float, high: float) -> Floats:
    decades = range(math.floor(math.log10(low)) - 1, math.ceil(math.log10(high)) + 1)
    rungs = np.array([float(f"{digit}e{decade}") for decade in decades for digit in (1, 2, 5)])
    return np.r_[0, rungs[np.searchsorted(rungs, low, "right") - 1 : np.searchsorted(rungs, high) + 1]]
