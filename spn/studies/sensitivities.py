"""The derivatives of a net's measures with respect to its real parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import asdict, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from spn.net.expressions import OVER_TIME
from spn.net.flat import FlatNet
from spn.net.lists import members_of
from spn.net.model import Net, Params
from spn.render.origin import reported
from spn.solvers.advice import advice
from spn.solvers.contract import Estimate
from spn.solvers.times import Times
from spn.solvers.tolerance import Tolerance
from spn.solving.front import DEFAULT_RUNS, Measures, method_for
from spn.solving.result import Result
from spn.studies.differences import Derivative, Interpolation, Slopes, first_step, unknown
from spn.studies.dispatch import Batch, Job, Workers, job_for, seed_note
from spn.studies.roles import least_order, smooth, stepped, why_not_real
from spn.studies.sensitivity_result import Sensitivity, sensitivity_from
from spn.studies.sweep_result import check_size
from spn.support import progress
from spn.support.arrays import Floats
from spn.support.errors import LimitError, SpnError, ToleranceError, did_you_mean
from spn.support.limits import Limits
from spn.support.numeric import new_seed

MAX_PARAMETERS = 1000

_TIGHTEST_SOLVE = 1e-13
_SECOND_PASS = 1 / 30
_SMOOTH_MARGIN = 1 / 100  # an interpolation magnifies the errors of its values about 32 times


class _StepRule(NamedTuple):
    tol: float
    """The default for derivatives."""
    margin: float
    """How much more accurate than a derivative each solve is to be."""
    first_steps: int
    lone_steps: int
    """How far to go, for a check, where the domain leaves only one side."""
    most_steps: int
    stair_steps: int
    """How far to go where a measure may be a staircase."""
    interpolates: bool = False
    """Whether solves are so costly that smooth parameters should get fewer of them."""


_STEP_RULES = {
    "ctmc": _StepRule(1e-6, 1e-5, 7, 22, 40, 26),
    "timers": _StepRule(1e-3, 1e-3, 4, 6, 8, 14, interpolates=True),
    "simulate": _StepRule(math.inf, 1e-3, 3, 3, 4, 4),
}


@reported("Sensitivity study")
def sensitivity(
    net: Net,
    times: Times = None,
    *,
    wrt: str | Iterable[str] | None = None,
    params: Params | None = None,
    measures: Measures = None,
    method: str = "auto",
    tol: float | None = None,
    rtol: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    limits: Limits | None = None,
    executor: Executor | None = None,
) -> Sensitivity:
    """The derivative and elasticity of each measure with respect to each real parameter, or those in `wrt`.

    `tol` asks that the derivative or the elasticity have an error of at most `tol * max(1, |value|)`. It
    defaults to 1e-6 for `ctmc` and 1e-3 for `timers`, with an aim at three digits of a small measure's
    elasticity. `rtol` asks for `rtol * |derivative|`. The other options are those of `spn.sweep`.

    Raises `ToleranceError`, which holds the best result, if the tolerance cannot be met, as at a kink.

    The `Sensitivity` has `derivative[measure][parameter]` and `elasticity`, each with its errors.

    >>> net = spn.parse("param r = 2\\nplace up = 1\\nexp fail: up -> none rate r")
    >>> found = spn.sensitivity(net, measures="life=time_to(not up)")
    >>> round(found.derivative["life"]["r"], 5)
    -0.25
    """
    options = {"tol": tol, "runs": runs, "seed": seed, "limits": limits}
    job = job_for(net, times, params, measures=measures, method=method, rtol=rtol, **options)
    flat, wanting = job.request().flattened(job.params)
    if not flat.measures:
        raise SpnError(wanting[0] if wanting else "the net has nothing to measure; add a place")
    chosen, notes = _chosen(flat, job, wrt)
    rule = _STEP_RULES[method_for(flat, method)]
    tolerance = Tolerance.asked(tol, rtol, rule.tol)
    job = _with_solver_options(replace(job, names=chosen), tolerance.scaled(rule.margin))
    if method == "simulate" and seed is None:
        notes.append(seed_note(job.options["seed"]))
    base, found, failures = _Study(job, flat, rule, tolerance, executor).run()
    seed = job.options["seed"] if method == "simulate" else None
    result = sensitivity_from(base, found, seed, (*base.notes, *notes, *failures))
    _judge(result, found, tolerance)
    return result


class _Study:
    def __init__(
        self, job: Job, net: FlatNet, rule: _StepRule, tolerance: Tolerance, executor: Executor | None
    ) -> None:
        self.job, self.net, self.rule, self.tolerance, self.executor = job, net, rule, tolerance, executor
        self.stepped, self.order = stepped(net, job.params), least_order(net)
        self.longest: dict[str, float] = {}
        self.found: dict[str, Derivative] = {}
        self.interpolated: dict[str, Interpolation] = {}
        self.failures: dict[tuple[str, bool], str] = {}

    def run(self) -> tuple[Result, dict[str, Slopes], list[str]]:
        """Short steps need solves that are tighter by as much. So do derivatives that came out blurred."""
        values = self.net.parameters
        base = self._interpolate() if self.rule.interpolates else None
        job = replace(self.job, names=tuple(name for name in self.job.names if name not in self.interpolated))
        if base and not job.names:
            return base, dict(self.interpolated), []
        base, accurate = _solved(job)
        self.longest = self.longest or self._longest_steps(base)
        shrink = {
            n: first_step(values[n], self.longest.get(n, math.inf)) / first_step(values[n]) for n in job.names
        }
        self._differentiate(replace(job, names=tuple(n for n in job.names if shrink[n] == 1)), base)
        margin = self.rule.margin * min(shrink.values())
        if short := tuple(name for name in job.names if shrink[name] < 1):
            job = _with_solver_options(replace(job, names=short), self.tolerance.scaled(margin))
            base, accurate = _solved(job)
            self._differentiate(job, base)
        blurred = tuple(name for name, derivative in self.found.items() if derivative.blurred().any())
        if blurred and accurate and (job.options["tol"] or job.options["rtol"] or 0) > _TIGHTEST_SOLVE:
            job = _with_solver_options(
                replace(job, names=blurred), self.tolerance.scaled(margin * _SECOND_PASS)
            )
            sharper, accurate = _solved(job)
            if accurate:
                self._differentiate(job, base := sharper)
        notes = [
            f"no step {'above' if upward else 'below'} {name} = {values[name]:.10g} is used, as {failure}"
            for (name, upward), failure in self.failures.items()
            if not (self.found[name].above if upward else self.found[name].below).seen.any()
        ]
        return base, {name: self.interpolated.get(name) or self.found[name] for name in self.job.names}, notes

    def _interpolate(self) -> Result | None:
        """Settles what it can of the smooth parameters. Gives the solve at the point, if it made one."""
        values = self.net.parameters
        names = [name for name in smooth(self.net, self.job.params, self.job.names) if values[name]]
        if not names:
            return None
        job = _with_solver_options(self.job, self.tolerance.scaled(_SMOOTH_MARGIN))
        base = cache(lambda: _solved(job)[0])  # made while the workers take the first steps
        centre = cache(lambda: _centre(base()))
        self.longest = self._longest_steps({})
        found = {
            name: Interpolation(values[name], centre, self.tolerance)
            for name in names
            if self.longest.get(name, math.inf) > abs(values[name]) / 2
        }
        self._step(replace(job, names=tuple(found)), found, 3, lambda name: found[name].settle(), centre)
        self.interpolated, self.failures = {name: slopes for name, slopes in found.items() if slopes.met}, {}
        return base() if found else None

    def _longest_steps(self, base: Mapping[str, Any]) -> dict[str, float]:
        if self.net.markovian:
            return {}
        from spn.studies.cycles import longest_steps

        by_measure, request = self.net.structure.queries_by_measure, self.job.request()
        quantiles = [
            m
            for m in self.net.measures
            if any(q.kind == "quantile" and not q.over_time for q in by_measure[m])
        ]
        times = [*request.times, *(float(np.max(base[name])) for name in quantiles)]
        return longest_steps(
            self.net,
            self.job.names,
            times,
            lambda name, x: request.flattened({**self.job.params, name: x})[0],
        )

    def _differentiate(self, job: Job, base: Result) -> None:
        """Halves the steps of each of the job's parameters for as long as that helps."""
        centre = _centre(base)
        for name in job.names:
            x, longest = self.net.parameters[name], self.longest.get(name, math.inf)
            self.found[name] = Derivative(x, centre, self.tolerance, longest, self.order)
        self._step(job, self.found, self.rule.first_steps, self._goes_on, lambda: centre)

    def _step(
        self,
        job: Job,
        found: Mapping[str, Slopes],
        count: int,
        goes_on: Callable[[str], bool],
        centre: Callable[[], Estimate],
    ) -> None:
        """`count` steps for each of the job's parameters, and then one at a time."""
        active = list(job.names)
        widths = (len(job.options["times"]) if m.reads & OVER_TIME else 1 for m in self.net.measures.values())
        check_size(2 * count * len(active), sum(widths))
        with Workers(job, self.executor) as workers:
            while active:
                points = [(name, x) for name in active for x in found[name].next_points(count)]
                rows = np.full((len(points), len(job.names)), np.nan)
                for row, (name, x) in zip(rows, points, strict=True):
                    row[job.names.index(name)] = x
                for (name, x), outcome in zip(points, _outcomes(workers, rows, centre), strict=True):
                    if isinstance(outcome, str):
                        self.failures.setdefault(
                            (name, x > found[name].x), f"{name} = {x:.10g} gives: {outcome}"
                        )
                        outcome = unknown(len(centre().value))
                    found[name].add(x, outcome)
                active, count = list(filter(goes_on, active)), 1

    def _goes_on(self, name: str) -> bool:
        derivative, rule = self.found[name], self.rule
        stairs = name in self.stepped and derivative.steps < rule.stair_steps
        helps = derivative.settle(check_lone_sides=derivative.steps < rule.lone_steps, stepped=stairs)
        return helps and (stairs or derivative.steps < rule.most_steps)


def _chosen(net: FlatNet, job: Job, wrt: str | Iterable[str] | None) -> tuple[tuple[str, ...], list[str]]:
    """The parameters to differentiate by, and a note on those left out."""
    reasons = why_not_real(net, job.params)
    asked = [wrt] if isinstance(wrt, str) or not isinstance(wrt, Iterable | None) else list(wrt or ())
    names = [name for word in asked for name in _members("".join(str(word).split()), net)]
    for name in names:
        if name in reasons:
            raise SpnError(f"`{name}` is {reasons[name]}, so it has no derivative; sweep it instead")
    left_out = ", ".join(f"{name} ({reason})" for name, reason in reasons.items())
    real = tuple(dict.fromkeys(names or [name for name in net.parameters if name not in reasons]))
    if not real:
        has = f"only {left_out}" if reasons else "none"
        raise SpnError(f"a sensitivity needs a real parameter, as in `param rate = 2`; the net has {has}")
    if len(real) > MAX_PARAMETERS:
        raise LimitError(f"there are over {MAX_PARAMETERS:,} real parameters; choose some with --wrt")
    return real, [f"left out, as they have no derivative: {left_out}"] if reasons and not names else []


def _members(name: str, net: FlatNet) -> list[str]:
    found = members_of(name, net.parameters)
    if not found and members_of(name, net.structure.arguments):
        raise SpnError(
            f"`{name}` is a part's argument; give it a value with --set, which makes it a parameter"
        )
    if not found:
        hint = did_you_mean(name, net.parameters) or f"; the net has {', '.join(net.parameters) or 'none'}"
        raise SpnError(f"unknown parameter `{name}`{hint}")
    return found


def _with_solver_options(job: Job, tolerance: Tolerance) -> Job:
    """A simulation makes the same runs, with the same seed, at every step."""
    options = dict(job.options)
    if options["method"] == "simulate":
        seed = new_seed() if options["seed"] is None else options["seed"]
        options.update(tol=None, rtol=None, runs=options["runs"] or DEFAULT_RUNS, seed=seed)
    else:
        options |= {name: max(x, _TIGHTEST_SOLVE) if x else None for name, x in asdict(tolerance).items()}
    return replace(job, options=options)


def _centre(base: Result) -> Estimate:
    return Estimate(np.hstack(list(base.value.values())), np.hstack(list(base.error.values())))


def _solved(job: Job) -> tuple[Result, bool]:
    """The result at the parameters' own values, and whether it meets its tolerance."""
    try:
        return job.request().solve(job.params), True
    except ToleranceError as missed:
        return missed.result, False


def _outcomes(workers: Workers, rows: Floats, meanwhile: Callable[[], object]) -> list[Estimate | str]:
    """For each row all measures in one array, or why there are none."""
    outcomes: dict[int, Estimate | str] = {}

    def keep(batches: list[Batch]) -> None:
        for batch in batches:
            if batch.measures:
                _, values, errors = zip(*batch.measures, strict=True)
                estimates = map(Estimate, np.column_stack(values), np.column_stack(errors))
                outcomes.update(zip(batch.indices, estimates, strict=True))
            else:
                outcomes.update(dict.fromkeys(batch.indices, batch.message))
        progress.report("differentiating", len(outcomes), len(rows))

    workers.solve(rows, range(len(rows)), keep, meanwhile)
    return [outcomes[index] for index in range(len(rows))]


def _judge(result: Sensitivity, found: Mapping[str, Slopes], tolerance: Tolerance) -> None:
    errors = {name: np.where(d.missed, d.estimate.error, -1.0) for name, d in found.items() if d.missed.any()}
    if not errors or tolerance.tol == math.inf:
        return
    parameter = max(errors, key=lambda name: errors[name].max())
    entry = int(errors[parameter].argmax())
    entries = [
        f"`{name}`" + (f" at time {time:g}" if np.ndim(value) else "")
        for name, value in result.base.items()
        for time in (result.base.times if np.ndim(value) else [0])
    ]
    cause = _cause(found[parameter], entry) or _remedy(result, found, tolerance)
    raise ToleranceError(
        f"the {tolerance} was not met: the derivative of {entries[entry]} by `{parameter}` has the"
        f" error {errors[parameter][entry]:.2g}; {cause}",
        result,
    )


def _cause(derivative: Slopes, entry: int) -> str:
    assert isinstance(derivative, Derivative)  # an interpolation that misses is not kept
    below, above = derivative.below, derivative.above
    if not (below.seen[entry] or above.seen[entry]):
        return f"the measure has no value on either side of {derivative.x:g}"
    if math.inf in (below.noise[entry], above.noise[entry]):
        return "the measure itself has no finite error there; see what `spn solve` says of it"
    if derivative.estimate.error[entry] == math.inf:
        return "its differences do not settle, as at a jump; look at it with a sweep"
    if not derivative.blurred()[entry]:
        slopes = f"{below.slope[entry]:.3g} below {derivative.x:g} and {above.slope[entry]:.3g} above"
        return f"there is a kink: the slope is {slopes}"
    return ""


def _remedy(result: Sensitivity, found: Mapping[str, Slopes], tolerance: Tolerance) -> str:
    missed = {name: Estimate(*(part[d.missed] for part in d.estimate)) for name, d in found.items()}
    method = result.base.method
    also = ["allow more --runs"] if method == "simulate" else []
    return advice(missed, tolerance, out_of_work=method == "timers", simulation=False, also=also)
