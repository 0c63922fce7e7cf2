"""Carrying uncertain parameters through to the measures, by solving a net at many draws of them."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from spn.language.parser import parse_expression
from spn.net.distributions import Distribution
from spn.net.expressions import Name
from spn.net.flat import parameters_in
from spn.net.model import Net, Params, flatten, statements_of
from spn.net.statements import TransitionDeclaration
from spn.render.origin import reported, value_text
from spn.solvers.distributions.laws import law_of
from spn.solvers.times import Times
from spn.solving.front import Measures
from spn.studies.dispatch import UNSOLVED, Job, job_for, load_kernels, seed_note
from spn.studies.points import MAX_POINTS, Points
from spn.studies.sampling_result import Uncertainty, uncertainty_from
from spn.studies.sobol import SCRAMBLES, sobol_points, tail_probes
from spn.studies.sweep_result import Tally, few_notes, only_points, problem_lines, shortfall
from spn.studies.sweeping import (
    Interrupted,
    NoResult,
    check_points,
    checked_among,
    seed_for,
    solve_all,
    warn_of_problems,
)
from spn.support.arrays import Floats
from spn.support.errors import LimitError, Location, SpnError
from spn.support.executors import local_processes
from spn.support.files import PathLike
from spn.support.limits import Limits
from spn.support.numeric import as_number

LEAST_SAMPLES = 2 * SCRAMBLES
MAX_DRAWN = 200

_NOTABLE_CUT = 3.0  # standard deviations


class _Draw(NamedTuple):
    quantile: Callable[[Floats], Any]
    text: str
    notes: tuple[str, ...] = ()


@reported("Uncertainty study")
def uncertainty(
    net: Net,
    draw: Mapping[str, Any],
    times: Times = None,
    *,
    samples: int = 2048,
    quantiles: float | Iterable[float] = (0.05, 0.5, 0.95),
    seed: int | None = None,
    params: Params | None = None,
    measures: Measures = None,
    method: str = "auto",
    tol: float | None = None,
    rtol: float | None = None,
    runs: int | None = None,
    limits: Limits | None = None,
    executor: Executor | None = None,
    journal: PathLike | None = None,
) -> Uncertainty:
    """Each measure's mean and quantiles where parameters are uncertain, and their shares of its variance.

    `draw` maps parameters to independent distributions. Each is text such as `"lognormal(-7, 0.5)"`, a frozen
    `scipy.stats` distribution, or an array of values. The errors hold both the sampling and the solver. The
    other options are those of `spn.sweep`.

    A draw that the net refuses raises nothing. It is listed in `problems`, the study warns, and the errors
    allow for any value there. After Ctrl-C the KeyboardInterrupt has the study so far as its `result`.

    >>> net = spn.parse("param r = 2\\nplace up = 1\\nexp fail: up -> none rate r")
    >>> found = spn.uncertainty(net, {"r": "uniform(1, 3)"}, measures="life=time_to(not up)", samples=256)
    >>> round(found.mean["life"], 2), round(found.quantiles["life"][0.5], 1)
    (0.55, 0.5)
    """
    options = {"tol": tol, "runs": runs, "seed": seed, "limits": limits}
    job = job_for(net, times, params, measures=measures, method=method, rtol=rtol, **options)
    count, probabilities = _checked_count(samples), _checked_probabilities(quantiles)
    draws = _draws(draw, job)
    job, used = replace(job, names=tuple(draws)), seed_for(job, journal)
    probes = _rows(draws, tail_probes(count, len(draws)))
    check_points(job, probes[:1].repeat(count, axis=0), "drawn")
    cube = _cube(job, count, used, probes[0].tolist() if executor is None else None)
    rows, positions = _distinct(np.vstack([_rows(draws, cube), probes]))
    drawn = max(positions[:count]) + 1  # the rows that only a probe has come after these
    job = replace(job, checked=checked_among(drawn))
    tally = Tally(job.with_options(seed=used), Points(job.names, rows, None, {}))
    notes = [note for one in draws.values() for note in one.notes] + [seed_note(used)] * (seed is None)

    def study_of(first: int) -> Uncertainty | None:
        solves = tally.result(noted=drawn)
        if first < LEAST_SAMPLES or not len(solves):
            return None
        sample, probed = only_points(solves, positions[:first]), only_points(solves, positions[count:])
        texts = {name: one.text for name, one in draws.items()}
        remarks = (*few_notes(solves.notes), *notes)
        return uncertainty_from(sample, cube[:first], probed, count, probabilities, texts, used, remarks)

    try:
        solve_all(tally, job, executor, journal, "drawing", start=drawn)
    except KeyboardInterrupt:
        # Draws that were solved out of turn are the quick ones, which are no fair sample.
        status = tally.result().status
        first = next((at for at in range(count) if status[positions[at]] == UNSOLVED), count)
        raise Interrupted(study_of(first), f"{first:,} of {count:,} draws") from None
    if (result := study_of(count)) is None:
        sample = only_points(tally.result(), positions[:count])
        reasons = (
            [shortfall(sample, "draw"), *problem_lines(sample, 1)[:1]] if sample.problems else sample.notes
        )
        raise NoResult("; ".join(reasons) or "the net has nothing to measure; add a place")
    warn_of_problems(result.samples, "draw")
    return result


def _checked_count(samples: Any) -> int:
    if not (isinstance(samples, Integral) and LEAST_SAMPLES <= int(samples) <= MAX_POINTS):
        raise SpnError(
            f"samples must be a whole number from {LEAST_SAMPLES} to {MAX_POINTS:,}, not {samples!r}"
        )
    return int(samples)


def _checked_probabilities(quantiles: Any) -> Floats:
    listed = (
        list(quantiles) if isinstance(quantiles, Iterable) and not isinstance(quantiles, str) else [quantiles]
    )
    probabilities = [as_number(p, "the probability of a quantile") for p in listed]
    for p in probabilities:
        if not 0 < p < 1:
            raise SpnError(
                f"the probability of a quantile lies between 0 and 1, as 0.95 does; {p:g} does not"
            )
    return np.array(list(dict.fromkeys(probabilities)))


def _draws(draw: Any, job: Job) -> dict[str, _Draw]:
    if not (isinstance(draw, Mapping) and draw):
        raise SpnError(
            "there is nothing to draw; give --draw 'NAME=DIST' (in Python, {'rate': 'lognormal(-7, 0.5)'})"
        )
    if len(draw) > MAX_DRAWN:
        raise LimitError(f"over {MAX_DRAWN} parameters are drawn; choose among them with `spn sensitivity`")
    names = set(map(str, draw))
    return {str(name): _draw(str(name), law, job, names) for name, law in draw.items()}


def _draw(name: str, law: Any, job: Job, drawn: set[str]) -> _Draw:
    if quantile := getattr(law, "ppf", None) or getattr(law, "icdf", None):
        if getattr(law, "numargs", 0):
            raise SpnError(f"scipy's `{law.name}` needs its arguments, as in {law.name}({law.shapes})")
        if np.ndim(quantile(0.5)):
            raise SpnError(f"`{name}` needs one distribution, not an array of them")
        return _Draw(quantile, value_text(law))
    if isinstance(law, str):
        distribution = _written(name, law, job, drawn)
        return _Draw(law_of(distribution).quantile, " ".join(law.split()), tuple(_cuts(name, distribution)))
    if not isinstance(law, Iterable) or isinstance(law, Mapping):
        raise SpnError(
            f"draw `{name}` from text such as 'uniform(1, 3)', a frozen scipy.stats distribution or an"
            f" array of values, not this {type(law).__name__}; to fix it, use params="
        )
    values = np.sort([as_number(value, f"a value of `{name}`") for value in law])
    if not len(values):
        raise SpnError(f"`{name}` has no values to draw from; give it some")
    return _Draw(lambda u: values[(u * len(values)).astype(int)], f"{len(values):,} given values")


def _written(name: str, text: str, job: Job, drawn: set[str]) -> Distribution:
    """It is read as a delay at the end of the net, so it may use the net's names, with no value drawn."""
    near = Location(f"--draw {name}")
    delay = parse_expression(text, near.file)
    holder = TransitionDeclaration("gen", Name("a draw", location=near), (), (), delay=delay)
    flat = flatten(Net(None, [*statements_of(job.net), holder]), job.params)
    if (law := flat.delays[-1]) is None:
        raise SpnError("a draw must be constant, but this one reads a place", near)
    for other in sorted(parameters_in(flat.transitions[-1].delay) & (drawn - {name})):
        raise SpnError(
            f"the distribution of `{name}` reads `{other}`, but draws are independent; draw a factor, and let"
            f" the net work out `{name}` from the two"
        )
    return law


def _cuts(name: str, law: Distribution) -> Iterator[str]:
    if law.kind == "normal" and law.numbers[0] < _NOTABLE_CUT * law.numbers[1]:
        yield f"`{name}` is drawn from the part of {law} above 0, as our distributions are never negative"
    for part in law.parts if law.kind != "truncated" else ():
        yield from _cuts(name, part)


def _cube(job: Job, count: int, seed: int, centre: list[float] | None) -> Floats:
    """Importing SciPy's statistics takes as long as loading the kernels, so another core does it."""
    if centre is None or "scipy.stats" in sys.modules:
        return sobol_points(count, len(job.names), seed)
    with local_processes(1) as helper:
        cube = helper.submit(sobol_points, count, len(job.names), seed)
        load_kernels(job, centre)
        return cube.result()


def _rows(draws: Mapping[str, _Draw], cube: Floats) -> Floats:
    rows = np.column_stack([one.quantile(u) for one, u in zip(draws.values(), cube.T, strict=True)]).astype(
        float
    )
    for name in np.array(list(draws))[np.isnan(rows).any(axis=0)]:
        raise SpnError(f"the distribution of `{name}` gives undefined values; check its arguments")
    return rows


def _distinct(rows: Floats) -> tuple[Floats, list[int]]:
    """In the order in which they first come, and each row's position among them. Discrete draws repeat."""
    seen: dict[tuple[float, ...], int] = {}
    positions = [seen.setdefault(tuple(row), len(seen)) for row in rows.tolist()]
    return np.array(list(seen)), positions
