"""Putting a net to one method, with no reduction, rival or second opinion, and seeing all its estimates."""

import numpy as np

import spn
from spn.net.model import flatten
from spn.solvers.numerics.budget import Budget, OutOfReach
from spn.solvers.timers.contract import Task
from spn.solvers.timers.timed_net import TimedNet
from spn.statespace.program import compile_net
from spn.statespace.reachability import explore

# Starts what follows at a random instant, between lattice points.
LATER = "place wait = 1, a, b, c, d, x, y\nexp go: wait -> a + x rate 1.3\n"
NOW = "place a = 1, b, c, d, x = 1, y\n"


def task_for(text, measure, times=()):
    program, limits = compile_net(flatten(spn.parse(f"{text}\nmeasure m = {measure}"))), spn.Limits()
    graph = explore(program, limits, labelled=True, most=5000)
    net = TimedNet(graph) if graph.expanded == graph.size else None
    times = np.array(times, float) if len(times) else None
    return Task(program=program, members=(0,), times=times, limits=limits, graph=lambda: net)


def estimates(method, shape, rtol, work):
    """Every estimate on the way to `rtol`, until the work is spent."""
    budget, wanted, found = Budget(work, 2**30), np.full(shape, np.inf), []
    while method.forecast(wanted) < (work - budget.spent if found else np.inf):
        try:
            budget.work = work if found else 6 * work
            value, error = method.refine(wanted, budget)
        except OutOfReach:
            break
        found.append((value[:, 0], error[:, 0]))
        wanted = rtol * np.abs(value)
        if (error <= wanted).all() and np.isfinite(error).all():
            break
    return found


def true_error(found, want):
    """Holds each estimate against the truth, and demands a finite error of the last. Gives it, as a share."""
    assert found
    with np.errstate(invalid="ignore", divide="ignore"):
        for value, error in found:
            close = np.abs(value - want) <= error + 1e-13 * np.abs(np.nan_to_num(want, posinf=0))
            assert ((value == want) | close | np.isinf(error)).all(), (value, error, want)
        assert np.isfinite(error).all(), (value, error, want)
        return np.where(error == 0, 0.0, error / np.abs(want)).max()
