"""Solving a net at many values of its parameters."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from spn.net.expressions import OVER_TIME
from spn.net.flat import FlatNet
from spn.net.model import Net, Params, flatten
from spn.render.origin import reported
from spn.render.report import Report
from spn.solvers.times import Times
from spn.solving.front import Measures, Request
from spn.studies.dispatch import Batch, Job, Workers, job_for, seed_note
from spn.studies.journal import Journal, identity, read_header
from spn.studies.points import Scenarios, Vary, points_from, read_scenarios
from spn.studies.sweep_result import Sweep, Tally, check_size, shortfall
from spn.support import progress
from spn.support.arrays import Floats
from spn.support.errors import SpnError
from spn.support.files import PathLike
from spn.support.limits import Limits
from spn.support.numeric import new_seed

_CHECKED = 4  # points that get a second opinion; with more, each would get too little work to tell anything
_PROBES = 16


class SweepWarning(UserWarning):
    """Some points of a study failed or missed their tolerance."""


class NoResult(SpnError):
    """No point of a study has a value, so there is nothing to show and nothing to resume."""


class Interrupted(KeyboardInterrupt):
    """`result` is what the study has so far, if anything. `done` says how much it has solved."""

    def __init__(self, result: Report | None, done: str) -> None:
        super().__init__()
        self.result, self.done = result, done


@reported("Sweep")
def sweep(
    net: Net,
    vary: Vary | None = None,
    times: Times = None,
    *,
    scenarios: Scenarios | PathLike | None = None,
    params: Params | None = None,
    measures: Measures = None,
    method: str = "auto",
    tol: float | None = None,
    rtol: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    timer_step: float | None = None,
    limits: Limits | None = None,
    executor: Executor | None = None,
    journal: PathLike | None = None,
) -> Sweep:
    """Solve a net at each combination of the values in `vary`, as in `{"q": [0, 0.5, 1], "r": [0, 1]}`.

    `scenarios` is a table's path, a DataFrame or a list of mappings from parameters to values, with an
    optional name under `"scenario"`; each is combined with all of `vary`. The solver's options are those
    of `spn.solve`. Points run on `executor`, or else on the local cores. `journal` is a file that keeps
    finished points, so that the same call resumes.

    A point that fails or misses its tolerance raises nothing: it is listed in `Sweep.problems`, and the
    sweep warns. After Ctrl-C the KeyboardInterrupt has the finished points as its `result`.

    The `Sweep` maps each measure to an array with a row for each point, and a column for each of `times`.

    >>> net = spn.parse("param r = 2\\nplace up = 1\\nexp fail: up -> none rate r")
    >>> spn.sweep(net, {"r": [1, 2, 4]}, measures="life=time_to(not up)")["life"].round(6)
    array([1.  , 0.5 , 0.25])
    """
    options = {"tol": tol, "runs": runs, "seed": seed, "timer_step": timer_step, "limits": limits}
    job = job_for(net, times, params, measures=measures, method=method, rtol=rtol, **options)
    notes: tuple[str, ...] = ()
    if isinstance(scenarios, str | os.PathLike):
        settable = (*net.places, *flatten(net).structure.arguments)
        scenarios, notes = read_scenarios(os.fspath(scenarios), list(net.params), settable)
    points = points_from(vary, scenarios, net.params)
    job = replace(job, names=points.names, checked=checked_among(len(points.rows)))
    check_points(job, points.rows, "swept")
    used = seed_for(job, journal) if method == "simulate" else job.options["seed"]
    tally = Tally(job.with_options(seed=used), points)
    try:
        solve_all(tally, job, executor, journal, "sweeping")
    except KeyboardInterrupt:
        raise Interrupted(tally.result(), f"{tally.count:,} of {len(points.rows):,} points") from None
    result = tally.result()
    notes += (*result.notes, *([seed_note(used)] if method == "simulate" and seed is None else []))
    warn_of_problems(result)
    return replace(result, notes=notes)


def checked_among(count: int) -> frozenset[int]:
    return frozenset(np.linspace(0, count - 1, _CHECKED).round().astype(int).tolist())


def seed_for(job: Job, journal: PathLike | None) -> int:
    """The one that was given, or else that of the work to resume, or else a new one."""
    kept = None if journal is None else (read_header(journal) or {}).get("seed")
    return next((seed for seed in (job.options["seed"], kept) if seed is not None), new_seed())


def solve_all(
    tally: Tally, asked: Job, executor: Executor | None, journal: PathLike | None, stage: str, start: int = 0
) -> None:
    """Fills the tally, from the point `start` on and then those before it.

    `asked` is its job as the user gave it, with no seed drawn, by which the journal is known.
    """
    rows = tally.points.rows
    kept = None if journal is None else Journal(journal, identity(asked, rows), tally.job.options["seed"])

    def keep(batches: list[Batch]) -> None:
        for batch in batches:
            tally.add(batch)
        if kept is not None:
            kept.append(batches)
        progress.report(stage, tally.count, len(rows))

    if kept is not None:
        tally.resume(kept)
    with Workers(tally.job, executor) as workers:
        workers.solve(rows, sorted(tally.missing(), key=lambda index: index < start), keep)


def warn_of_problems(solves: Sweep, noun: str = "point") -> None:
    if solves.problems:
        warnings.warn(f"{shortfall(solves, noun)}; see `problems` of the result", SweepWarning, stacklevel=4)


def check_points(job: Job, rows: Floats, verb: str) -> None:
    """Refuses at once what would be wrong at every point."""
    for name in job.params.keys() & set(job.names):
        raise SpnError(f"`{name}` is both set and {verb}; keep one of them")
    request = job.request()
    probes = rows[np.unique(np.linspace(0, len(rows) - 1, _PROBES).astype(int))]
    causes = []
    for row in probes.tolist():
        outcome = _flattened(request, job.params_at(row))
        if isinstance(outcome, FlatNet):
            widths = (len(request.times) if m.reads & OVER_TIME else 1 for m in outcome.measures.values())
            return check_size(len(rows), sum(widths))
        causes.append(outcome.location)
    unknown = {name: 0.0 for name in job.names if name not in job.net.params}
    at_defaults = _flattened(request, {**job.params, **unknown})
    if isinstance(at_defaults, SpnError) and at_defaults.location in causes:
        raise at_defaults


def _flattened(request: Request, params: Mapping[str, float]) -> FlatNet | SpnError:
    try:
        return request.flattened(params)[0]
    except SpnError as error:
        return error
