"""Filling the cache of kernels ahead of time.

Numba compiles a kernel for the types of its arguments, which only a call reveals. So this rehearses: it
solves nets that between them call the kernels. tests/jit/test_compiling.py names any that they miss.
"""

from __future__ import annotations

import gc
import io
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from spn.grid import repair_study, site, storm
from spn.inspection.checking import check
from spn.jit.kernels import compile_ahead, leave_plain_python
from spn.language.parser import parse
from spn.loading import load
from spn.solvers.markov_chain import markov_chain
from spn.solving.front import Request, solve
from spn.studies.sweeping import sweep
from spn.support import progress
from spn.support.errors import ToleranceError
from spn.support.executors import local_processes, results_in_order

_SECTIONS = """section,from,to,failures_per_year,repair_hours,switch,normally_open,capacity_kw,gust_knots
a,G,A,1,4,,,,50
b,A,B,1,4,from,,,50
t,B,G,0,0,,yes,1,
"""
_QUEUES = """
param arrival = 1
param service = 1
place a, b
exp arrive: none -> a rate arrival when a < 180
exp move: a -> b rate 1.01 * service when b < 180
exp leave: b -> none rate 1.02
measure waiting = steady(a + b)
measure full = time_to(a + b > 300)
measure length = mean(a + b)
"""
_STIFF = """
place a, b
exp arrive: none -> a rate 1e4 when a < 60
exp serve: a -> none rate 1e4 + b
exp fail: none -> b rate 0.001 * a when b < 60
exp mend: b -> none rate 0.03
measure length = mean(a + b)
"""
_STIFF_AND_WIDE = """
place up[1..7] = 1, found[1..7], down[1..7]
for i in 1..7 {
    exp fail[i]: up[i] -> found[i] rate 0.001 * (i + sum(down))
    exp detect[i]: found[i] -> down[i] rate 3600
    exp mend[i]: down[i] -> up[i] rate 0.5
}
measure lost = mean(sum(down))
"""
_WIDE = """
place on[1..16]
for i in 1..16 {
    exp up[i]: none -> on[i] rate i + on[i % 16 + 1] when on[i] == 0
    exp down[i]: on[i] -> none rate 20
}
measure most = prob(sum(on[i] for i in 1..16) > 8)
"""
_RING = _WIDE.replace("rate i + on", "rate 1 + on")
_ONE_TIMER = """
param room = 3
place a = 1, b
exp arrive: none -> a rate 1 + b when a < room
gen serve: a -> none delay uniform(0.1, 1.3)
exp fail: none -> b rate 1 when b < room
exp mend: b -> none rate 1 + a
measure length = mean(a)
measure waiting = steady(a)
"""
_ATOMS = _ONE_TIMER.replace(
    "uniform(0.1, 1.3)",
    "mixture(0.5, empirical([0.1013, 0.2171, 0.3333, 0.5017, 1.1]), 0.5, uniform(0.1, 1.3))",
)
_CHOICE = """
param failure = 1
place up = 2, found, down
exp fail: up -> found rate failure * up
imm reset: found -> up
imm stop: found -> down
exp mend: down -> up rate 3
measure resets = throughput(reset)
measure worst = quantile(accumulated(down), 0.9)
"""


def _solve(model: str, times: Any = None, method: str = "auto", **params: float) -> None:
    net = parse(model) if "\n" in model else load(model)
    solve(net, times, params=params, method=method, tol=None if method == "auto" else 0.01)


def _simulate(runs: int, measure: str) -> None:
    solve(load("repair_shop"), [1], measures=f"m={measure}", method="simulate", runs=runs, seed=1)


def _network() -> None:
    with TemporaryDirectory() as folder:
        sections, loads = Path(folder, "sections.csv"), Path(folder, "loads.csv")
        sections.write_text(_SECTIONS)
        loads.write_text("node,customers,load_kw\nB,1,2\n")
        site(sections, loads, costs={"fuse": 1}, budget=1)
        storm(sections, loads, plans="none", crews=1, runs=30)


def _others() -> None:
    check(load("recovery_storm_general"))
    markov_chain(parse(_QUEUES.replace("180", "300")), params={"arrival": 20}).long_run()
    with ThreadPoolExecutor(1) as thread:
        sweep(parse(_CHOICE), {"failure": [1, 2]}, times=[1], executor=thread)


def _unchecked(model: str, times: Any, method: str = "auto", **params: float) -> None:
    with suppress(ToleranceError):
        Request(load(model), times, method=method, tol=0.01).solve(params, checking=0.0)


# The kernels that most solves need. All run as plain Python but the simulation, whose threads would wait for
# a kernel that another process has taken.
COMMON: tuple[Callable[[], Any], ...] = (
    partial(_unchecked, "kanban", [0.1], cards=1),
    partial(_unchecked, "repair_shop", [1], "lattice"),
    partial(_unchecked, "repair_shop", [1], "regenerative"),
    partial(_simulate, 2, "mean(up)"),
)
JOBS: tuple[Callable[[], Any], ...] = (
    partial(_solve, "kanban", [1], cards=3),
    partial(_simulate, 100, "time_to(up == 0)"),
    partial(repair_study, random_grid=(8, 9), sources=2, failures=3, runs=2),
    partial(_solve, "recovery_storm_general", [1], "galerkin"),
    partial(_solve, _QUEUES, [1]),
    partial(_solve, "md1k", [3], "lattice"),
    partial(_solve, "md1k", [3], "regenerative"),
    partial(_solve, _STIFF, [100, 1000]),
    partial(_solve, _STIFF_AND_WIDE, [1000]),
    partial(_solve, _WIDE, [3]),
    partial(_solve, _RING, [3]),
    partial(_solve, _ATOMS, [10], "regenerative"),
    partial(_solve, _ONE_TIMER, [2], "regenerative", room=70),
    partial(_solve, _QUEUES, [1000], arrival=20, service=10),
    _others,
    _network,
)


def compile_kernels() -> None:
    """Compile the kernels into the cache, on all cores, so that later runs need not wait for that.

    >>> spn.compile_kernels()
    """
    done = 0

    def report() -> None:
        progress.report("compiling kernels", done, len(JOBS))

    with local_processes(len(JOBS)) as pool:
        for _ in results_in_order(pool, rehearse, ((job,) for job in JOBS), report):
            done += 1


def rehearse(job: Callable[[], Any]) -> None:
    leave_plain_python()
    with redirect_stderr(io.StringIO()), suppress(ToleranceError):  # each worker would announce its compiling
        job()


if __name__ == "__main__":  # a helper of `jit.ahead`
    gc.set_threshold(200_000)
    for common in COMMON:
        compile_ahead(common)
