"""The derivatives of a net's measures with respect to its real parameters."""

from __future__ import annotations

import math
import secrets
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spn.net.flat import FlatNet
from spn.net.model import Net, Params
from spn.solvers.contract import Estimate
from spn.solvers.front import DEFAULT_RUNS, Measures, Times
from spn.solvers.result import Result
from spn.studies.batches import Batch, Job, job_for
from spn.studies.differences import Side, combined, first_step
from spn.studies.dispatch import Workers
from spn.studies.roles import why_not_real
from spn.studies.sensitivity_result import Sensitivity, sensitivity_from
from spn.studies.tally import check_size
from spn.support import progress
from spn.support.arrays import Bools, Floats
from spn.support.errors import SpnError, ToleranceError, did_you_mean
from spn.support.limits import Limits

_TIGHTEST_SOLVE = 1e-12


class _Plan(NamedTuple):
    tol: float
    """The default for derivatives."""
    margin: float
    """How much more accurate than a derivative each solve is to be."""
    first_steps: int
    most_steps: int


_PLANS = {
    "ctmc": _Plan(1e-6, 1e-5, 7, 40),
    "timers": _Plan(1e-3, 1e-3, 4, 8),
    "simulate": _Plan(math.inf, 1e-3, 3, 4),
}


def sensitivity(
    net: Net,
    times: Times = None,
    *,
    wrt: str | Iterable[str] | None = None,
    params: Params | None = None,
    measures: Measures = None,
    method: str = "auto",
    tol: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    limits: Limits | None = None,
    executor: Executor | None = None,
) -> Sensitivity:
    """The derivative and elasticity of each measure with respect to each real parameter, or those in `wrt`.

    `tol` asks that the derivative or the elasticity have an error of at most `tol * max(1, |value|)`. It
    defaults to 1e-6 for `ctmc` and 1e-3 for `timers`. The other options are those of `spn.sweep`.

    Raises `ToleranceError`, which holds the best result, if the tolerance cannot be met, as at a kink.
    """
    options = {"tol": tol, "runs": runs, "seed": seed, "limits": limits}
    job = job_for(net, times, params, measures=measures, method=method, **options)
    flat, left_out = job.request().flattened(job.params)
    if not flat.measures:
        names = ", ".join(left_out[:8]) + ", ..." * (len(left_out) > 8)
        raise SpnError(f"give times with --at or --until (in Python, times=) to get {names}")
    names_chosen, notes = _chosen(flat, job, wrt)
    plan = _PLANS[("timers" if any(flat.delays) else "ctmc") if method == "auto" else method]
    tol = tol or plan.tol
    job = _with_solver_options(replace(job, names=names_chosen), tol * plan.margin)
    base = _solved(job)
    centre = Estimate(np.hstack(list(base.value.values())), np.hstack(list(base.error.values())))
    check_size(2 * plan.first_steps * len(job.names), len(centre.value))
    probes = [_Probe(name, flat.parameters[name], centre, tol) for name in job.names]
    with Workers(job, executor) as workers:
        _refine(probes, workers, plan)
    notes += [note for probe in probes for note in probe.notes()]
    found = {probe.name: (probe.x, probe.estimate) for probe in probes}
    result = sensitivity_from(base, found, job.options["seed"], (*base.notes, *notes))
    _judge(result, probes, tol)
    return result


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
    return real, [f"left out, as they have no derivative: {left_out}"] if reasons and not names else []


def _members(name: str, net: FlatNet) -> list[str]:
    found = [known for known in net.parameters if known == name or known.startswith(name + "[")]
    if not found:
        hint = did_you_mean(name, net.parameters) or f"; the net has {', '.join(net.parameters) or 'none'}"
        raise SpnError(f"unknown parameter `{name}`{hint}")
    return found


def _with_solver_options(job: Job, tol: float) -> Job:
    """A simulation makes the same runs, with the same seed, at every step."""
    options = dict(job.options)
    if options["method"] == "simulate":
        seed = secrets.randbits(32) if options["seed"] is None else options["seed"]
        options.update(tol=None, runs=options["runs"] or DEFAULT_RUNS, seed=seed)
    else:
        options.update(tol=max(tol, _TIGHTEST_SOLVE), seed=None)
    return replace(job, options=options)


def _solved(job: Job) -> Result:
    try:
        return job.request().solve(job.params)
    except ToleranceError as fault:
        return fault.result


class _Probe:
    """The work on one parameter. Its arrays run over all measures and times."""

    def __init__(self, name: str, x: float, centre: Estimate, tol: float) -> None:
        self.name, self.x, self._centre, self._tol = name, x, centre, tol
        self.sides = {-1: Side(x, centre), 1: Side(x, centre)}
        self.faults: dict[int, str] = {}
        self.steps, self._step = 0, first_step(x)
        self.estimate = Estimate(*np.full((2, len(centre.value)), np.nan))
        self.missed: Bools = np.isfinite(centre.value)
        self._open = self.missed

    def next_points(self, count: int) -> list[tuple[int, float]]:
        steps = [self._step / 2**level for level in range(self.steps, self.steps + count)]
        self.steps += count
        return [(sign, self.x + sign * step) for step in steps for sign in self.sides]

    def take(self, sign: int, x: float, outcome: Estimate | str) -> None:
        if isinstance(outcome, str):
            self.faults[sign], outcome = outcome, Estimate(*np.full((2, len(self.missed)), np.nan))
        self.sides[sign].add(x, outcome)

    def settle(self) -> bool:
        """Whether smaller steps could still help. An entry that is done stays as it is."""
        latest, (below, above) = combined(*self.sides.values()), self.sides.values()
        self.estimate = Estimate(*np.where(self._open, latest, self.estimate))
        with np.errstate(all="ignore"):
            size = np.abs(self._centre.value / self.x) if self.x else 0.0
            allowed = self._tol * np.fmax(np.fmax(1.0, np.abs(self.estimate.value)), size)
        self.missed = self.missed & ~(np.isfinite(self.estimate.error) & (self.estimate.error <= allowed))
        self._open = self._open & self.missed & (np.maximum(below.noise, above.noise) < latest.error)
        return bool(self._open.any())

    def notes(self) -> list[str]:
        blind = {sign: fault for sign, fault in self.faults.items() if not self.sides[sign].seen.any()}
        if len(blind) == 2:
            return [f"the net has no result near {self.name} = {self.x:g}: {blind[1]}"]
        return [
            f"the derivative by {self.name} is from {'below' if sign > 0 else 'above'} only, as"
            f" {self.name} = {self.x + sign * self._step / 2 ** (self.steps - 1):.12g} gives: {fault}"
            for sign, fault in blind.items()
        ]


def _refine(probes: list[_Probe], workers: Workers, plan: _Plan) -> None:
    active, count = list(enumerate(probes)), plan.first_steps
    while active:
        points = [(column, probe, *point) for column, probe in active for point in probe.next_points(count)]
        rows = np.full((len(points), len(probes)), np.nan)
        for row, (column, _, _, x) in zip(rows, points, strict=True):
            row[column] = x
        for (_, probe, sign, x), outcome in zip(points, _outcomes(workers, rows), strict=True):
            probe.take(sign, x, outcome)
        active = [
            (column, probe) for column, probe in active if probe.settle() and probe.steps < plan.most_steps
        ]
        count = 1


def _outcomes(workers: Workers, rows: Floats) -> list[Estimate | str]:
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

    workers.solve(rows, range(len(rows)), keep)
    return [outcomes[index] for index in range(len(rows))]


def _judge(result: Sensitivity, probes: list[_Probe], tol: float) -> None:
    missed = [probe for probe in probes if probe.missed.any()]
    if not missed or tol == math.inf:
        return
    probe = max(missed, key=lambda probe: probe.estimate.error[probe.missed].max())
    entry = int(np.where(probe.missed, probe.estimate.error, -1).argmax())
    base = result.base
    where = [
        f"`{name}`" + (f" at time {time:g}" if np.ndim(value) else "")
        for name, value in base.items()
        for time in (base.times if np.ndim(value) else [0])
    ][entry]
    below, above = ((side.slope[entry], side.error[entry]) for side in probe.sides.values())
    if probe.estimate.error[entry] == math.inf:
        why = "its differences do not settle, as at a jump; look at it with a sweep"
    elif abs(below[0] - above[0]) > below[1] + above[1]:
        why = f"there is a kink: the slope is {below[0]:.3g} below {probe.x:g} and {above[0]:.3g} above"
    else:
        why = "ask for a larger --tol, or allow more work with --effort or --runs"
    raise ToleranceError(
        f"the tolerance {tol:g} was not met: the derivative of {where} by `{probe.name}` has the error"
        f" {probe.estimate.error[entry]:.2g}; {why}",
        result,
    )
