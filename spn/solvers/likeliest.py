"""The likeliest markings, at each time or in the long run.

A chain that can be built gives its whole distribution. On any other net, the probability of each candidate is
a measure like any other. The candidates are the markings nearest the start, and those that simulated runs
visit most. Whatever probability they leave over tells whether a likelier marking might have been missed.
"""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from spn.net.expressions import Query, Tokens
from spn.net.flat import FlatNet
from spn.solvers.contract import Problem
from spn.solvers.ctmc.solver import long_run_distribution, transient_distribution
from spn.solvers.second_opinion import solve_checked
from spn.solvers.times import time_scales
from spn.solvers.transforms.editor import Editor, all_of, apply
from spn.statespace.covering import covering_in
from spn.statespace.program import compile_net
from spn.statespace.reachability import explore
from spn.statespace.space import state_space
from spn.support.arrays import Floats, Ints
from spn.support.errors import LimitError, SpnError

_NEAREST, _RUNS, _LATE_TIMES = 100, 400, 16


def likeliest(problem: Problem, count: int) -> tuple[list[dict[str, Any]], tuple[str, ...]]:
    """With notes."""
    net, notes = problem.net.keeping(()), set()
    found = None
    if (
        problem.method != "simulate"
        and net.markovian
        and not any(t.first or t.delay_reads_marking for t in net.transitions)
    ):
        with suppress(LimitError):
            found = _of_chain(problem, net)
    markings, chances, errors = found or _of_candidates(problem, net, count)
    rows = []
    for time, chance, error in zip(problem.times.tolist() or [None], chances, errors, strict=True):
        best = [k for k in np.argsort(-chance, kind="stable")[:count] if chance[k] > 0]
        left = 1 - chance.sum() - error.sum()
        if found is None and best and left > (chance[best[-1]] if len(best) == count else 0) + 1e-12:
            notes.add(
                "the markings that were not tried hold enough probability that one of them may be likelier"
            )
        for k in best:
            tokens = {place: n for place, n in zip(net.places, markings[k].tolist(), strict=True) if n}
            rows.append(
                {"time": time, "marking": tokens, "probability": float(chance[k]), "error": float(error[k])}
            )
    return rows, tuple(notes)


def _of_chain(problem: Problem, net: FlatNet) -> tuple[Ints, Floats, Floats] | None:
    program, limits, tol = compile_net(net), problem.limits, problem.tolerance.figure
    if covering_in(explore(program, limits, labelled=True, most=2000)):
        return None
    space = state_space(explore(program, limits), (), limits)
    if 8 * space.chain.size * (2 * len(problem.times) + len(net.places)) > limits.memory_bytes:
        return None
    if len(problem.times):
        chances, error = transient_distribution(space.chain, problem.times, tol=tol, limits=limits)
    else:
        chances, error = long_run_distribution(space.chain, tol=tol, limits=limits)
    chances = np.atleast_2d(chances)
    return space.markings(), chances, np.broadcast_to(error, chances.shape)


def _of_candidates(problem: Problem, net: FlatNet, count: int) -> tuple[Ints, Floats, Floats]:
    graph = explore(compile_net(net), problem.limits, most=4 * (_NEAREST + count))
    tangible = np.flatnonzero(~graph.vanishing[: graph.expanded])
    candidates = dict.fromkeys(map(tuple, graph.markings(tangible[: _NEAREST + count]).tolist()))
    if graph.expanded < graph.size or len(candidates) < len(tangible):
        with suppress(SpnError):
            candidates |= dict.fromkeys(_visited(problem, net, _NEAREST + count))
    kind, editor = "mean" if len(problem.times) else "steady", Editor(net)
    measures = {
        f"marking {k}": Query(
            kind, all_of(*(apply("==", editor.tokens(p), n) for p, n in enumerate(marking)))
        )
        for k, marking in enumerate(candidates)
    }
    tolerance = replace(problem.tolerance, aim=0.0)
    found = solve_checked(problem.afresh(net=editor.built(measures), tolerance=tolerance))[0].measures
    value, error = (np.array([found[name][part] for name in measures]).T for part in (0, 1))
    return np.array(list(candidates)), value, error


def _visited(problem: Problem, net: FlatNet, count: int) -> list[tuple[int, ...]]:
    from spn.solvers.simulation.quantities import runs_of

    times = problem.times[:: 1 + len(problem.times) // 50]
    if not len(times):
        times = max(time_scales(net), default=1.0) * 10 * np.sqrt(np.arange(2.0, 2 + _LATE_TIMES))
    tokens = Editor(net).built({name: Query("mean", Tokens(p, name)) for p, name in enumerate(net.places)})
    runs = runs_of(tokens, _RUNS, 0, times).reshape(_RUNS, len(net.places), len(times))
    seen = Counter(map(tuple, runs.transpose(0, 2, 1).reshape(-1, len(net.places)).astype(int).tolist()))
    return [marking for marking, _ in seen.most_common(count)]
