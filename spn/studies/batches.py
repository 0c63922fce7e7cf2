"""What a worker does: solve a run of points, and pack what came of them."""

from __future__ import annotations

import pickle
import secrets
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spn.net.model import Net, Params, checked_params, flatten
from spn.solvers.times import Times
from spn.solving.front import Request
from spn.solving.result import Result
from spn.support import progress
from spn.support.arrays import Floats
from spn.support.errors import SpnError, ToleranceError
from spn.support.limits import Limits

OK, TOLERANCE, FAILED, UNSOLVED = "ok", "tolerance", "failed", "unsolved"

_LONGEST_SECONDS = 1.0
_REHEARSAL = Limits(markings=20_000, memory_gb=0.25, effort=1e-3)

_kept = threading.local()


@dataclass(frozen=True)
class Job:
    """What all points share. A point is a row with a value for each name, or NaN to leave it alone."""

    net: Net
    names: tuple[str, ...]
    params: Mapping[str, float]
    options: Mapping[str, Any]
    """The arguments of `Request`."""
    checked: frozenset[int] = frozenset()
    """The points that share the work of one second opinion."""

    def request(self, **changes: Any) -> Request:
        return Request(self.net, reuse=True, explaining=False, **{**self.options, **changes})

    def params_at(self, row: Sequence[float]) -> dict[str, float]:
        return {**self.params, **{name: x for name, x in zip(self.names, row, strict=True) if x == x}}


def job_for(net: Net, times: Times, params: Params | None, **options: Any) -> Job:
    """Checks the request, and makes it plain data, so that it pickles and equal requests look alike."""
    if not isinstance(net, Net):
        flatten(net)  # refuses it, and says what to do
    measures = options["measures"]
    if isinstance(measures, Iterable) and not isinstance(measures, str):
        options["measures"] = dict(measures) if isinstance(measures, Mapping) else list(measures)
    request = Request(net, times, **options)
    options.update(
        times=request.times, tol=request.tol, rtol=request.rtol, limits=options["limits"] or Limits()
    )
    options["measures"] = options["measures"] or None
    options.update({name: int(options[name]) for name in ("runs", "seed") if options[name] is not None})
    return Job(net, (), checked_params(params), options)


def new_seed() -> int:
    return secrets.randbelow(10**9)


def seed_note(seed: int | None) -> str:
    return f"the seed was {seed}; give it with --seed to repeat this result"


class Batch(NamedTuple):
    """Points that fared alike. Each array has a row for each of them."""

    indices: list[int]
    status: str
    message: str
    method: str | None = None
    notes: Sequence[str] = ()
    markings: Sequence[int | None] = ()
    measures: Sequence[tuple[str, Floats, Floats]] = ()
    """Names, values and errors."""


def solve_chunk(pickled_job: bytes, indices: list[int], rows: Floats) -> tuple[list[Batch], list[int], float]:
    """Gives the batches, the indices that it had no time for, and the seconds that it took."""
    if getattr(_kept, "pickled_job", None) != pickled_job:
        _kept.job = pickle.loads(pickled_job)
        _kept.request, _kept.pickled_job = _kept.job.request(), pickled_job
    return solve_rows(_kept.job, _kept.request, indices, rows)


def solve_rows(
    job: Job, request: Request, indices: list[int], rows: Floats
) -> tuple[list[Batch], list[int], float]:
    began, done = time.perf_counter(), 0
    groups: dict[tuple[Any, ...], list[tuple[int, Result | None]]] = {}
    for index, row in zip(indices, rows.tolist(), strict=True):
        checking = 1 / len(job.checked) if index in job.checked else 0.0
        status, message, result = _attempt(request, job.params_at(row), checking)
        kind = () if result is None else (result.method, result.notes, *result.value)
        groups.setdefault((status, message, kind), []).append((index, result))
        done += 1
        if time.perf_counter() - began > _LONGEST_SECONDS:
            break
    batches = [_packed(status, message, members) for (status, message, _), members in groups.items()]
    return batches, indices[done:], time.perf_counter() - began


def _attempt(
    request: Request, params: Mapping[str, float], checking: float
) -> tuple[str, str, Result | None]:
    try:
        return OK, "", request.solve(params, checking=checking)
    except ToleranceError as fault:
        return TOLERANCE, fault.message, fault.result
    except SpnError as fault:
        return FAILED, one_line(fault), None
    except MemoryError:
        return UNSOLVED, "out of memory; set SPN_THREADS to solve fewer points at once", None
    except Exception as fault:
        return FAILED, f"a fault in spn itself ({type(fault).__name__}: {fault}); please report it", None


def one_line(fault: SpnError) -> str:
    return f"{fault.location}: {fault.message}" if fault.location else fault.message


def _packed(status: str, message: str, members: list[tuple[int, Result | None]]) -> Batch:
    indices = [index for index, _ in members]
    results = [result for _, result in members if result is not None]
    if not results:
        return Batch(indices, status, message)
    first = results[0]
    measures = [
        (name, np.array([r.value[name] for r in results]), np.array([r.error[name] for r in results]))
        for name in first.value
    ]
    return Batch(indices, status, message, first.method, first.notes, [r.markings for r in results], measures)


def load_kernels(job: Job, row: Sequence[float]) -> None:
    """A short solve whose result is dropped, so that forked workers need not each load or compile."""
    changes: dict[str, Any] = {"limits": _REHEARSAL}
    if job.options.get("method") == "simulate":
        changes.update(runs=2, tol=None, rtol=None)
    with progress.listening(None), suppress(Exception):
        job.request(**changes).solve(job.params_at(row))
