"""Long-run means from the embedded chain, built in full and eliminated (Choi, Kulkarni and Trivedi, 1994).

Nothing is subtracted, so by the Markov chain tree theorem a mean's relative error is at most that of the
chain's entries times twice the number of states.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from spn.solvers.ctmc.linear.gth import occupation, shares_of
from spn.solvers.ctmc.matrix import from_sparse
from spn.solvers.ctmc.policy import Eliminated, stages
from spn.solvers.ctmc.work import Work
from spn.solvers.numerics.budget import Allowance, OutOfReach
from spn.solvers.numerics.graphs import dijkstra
from spn.solvers.timers.regenerative.process import Process
from spn.solvers.timers.regenerative.squaring import Squaring, squaring_cost
from spn.solvers.timers.timed_net import NO_TIMER
from spn.support.arrays import Floats, Ints
from spn.support.limits import Limits

_DOUBTFUL = 1e-130  # below this, what was dropped as negligible may be much of an entry
_LARGEST_BLOCK = 4000


class Means(NamedTuple):
    """What is earned from one regeneration to the next in the long run, by closed class and by reward."""

    value: Floats
    error: Floats
    endless: Means | None = None
    """The multiples of infinity, from delays with no finite mean."""


def embedded_cost(process: Process) -> float:
    untimed = np.count_nonzero(process.timers == NO_TIMER)
    cost = 3e6 + 500.0 * process.leave.nnz + (0.0 if untimed < 300 else float(untimed) ** 2)
    for law, states in process.blocks:
        if len(states) > _LARGEST_BLOCK:
            return math.inf
        columns = len(np.unique(process.leave[states].indices)) + process.rates.shape[1]
        cost += squaring_cost(law, len(states), columns, float(process.exits[states].max()))
    return cost + float(np.count_nonzero(process.entered & (process.timers != NO_TIMER))) ** 3 / 2


def embedded_means(process: Process, classes: Ints, allowance: Allowance, limits: Limits) -> Means:
    """`process` consists of closed classes, and its rewards are not negative."""
    untimed = sparse.diags_array(np.where(process.timers == NO_TIMER, 1 / process.exits.clip(1e-300), 0.0))
    steps, earned = csr_array(untimed @ process.leave), untimed @ process.rates
    possible, endless, fit, rounding = csr_array(steps.shape), np.zeros_like(earned), 0.0, 0.0
    for law, states in process.blocks:
        size, keep, leave = len(states), process.keep[states][:, states], process.leave[states]
        ends = np.unique(leave.indices)
        chain = Squaring(keep.toarray(), leave[:, ends].toarray(), process.rates[states], allowance)
        mean, lasting, misfit = chain.over(law)
        fit, rounding = max(fit, misfit), max(rounding, chain.rounding)
        rows = _selection(states, process.size).T @ sparse.diags_array(process.entered[states].astype(float))
        onward = sparse.vstack([process.fire[states], _selection(ends, process.size)], format="csr")
        steps += rows @ csr_array(mean[:, : size + len(ends)]) @ onward
        reach = csr_array(np.isfinite(dijkstra(keep, unweighted=True)).astype(float))
        possible += rows @ reach @ (process.fire[states] + leave).sign()
        earned[states] = mean[:, size + len(ends) :] + mean[:, :size] @ process.impulses[states]
        if lasting is not None:
            endless[states] = lasting[:, len(ends) :]
    entries = np.flatnonzero(process.entered)
    steps, possible = steps[entries][:, entries], possible[entries][:, entries].sign()
    table = np.hstack([earned, endless])[entries]
    value, error = _means(steps, possible, classes[entries], table, allowance, limits)
    peaks = (process.rates * earned[:, :1].max() + process.impulses).max(axis=0)
    with np.errstate(all="ignore"):
        decay = np.nan_to_num(np.log(np.tile(peaks, 2) / value), posinf=0.0).clip(0, 700)
        error += value * ((2 * len(entries) + 1) * fit + rounding * (2 * process.size + decay))
    columns = len(peaks)
    error[:, :columns] += _DOUBTFUL * peaks
    error[np.isnan(error)] = math.inf
    lasting_means = Means(value[:, columns:], error[:, columns:]) if endless.any() else None
    return Means(value[:, :columns], error[:, :columns], lasting_means)


def _selection(states: Ints, size: int) -> csr_array:
    return csr_array((np.ones(len(states)), states, np.arange(len(states) + 1)), (len(states), size))


def _means(
    steps: csr_array, possible: csr_array, classes: Ints, table: Floats, allowance: Allowance, limits: Limits
) -> tuple[Floats, Floats]:
    """Arcs too rare to be computed get two very unlike sets of values, and must not matter."""

    def solved(arcs: csr_array) -> tuple[Floats, Floats]:
        arcs = csr_array(sparse.triu(arcs, 1) + sparse.tril(arcs, -1))
        chain = from_sparse(arcs)
        work = Work(chain, limits)
        work.left = before = allowance.left
        states = np.arange(chain.size, dtype=np.int32)
        stage = next(stages(chain, states, (classes + 1).astype(np.int32), work, 0), None)
        allowance.spend(min(before - work.left, before))
        if not isinstance(stage, Eliminated):
            raise OutOfReach
        groups = classes[stage.order]
        shares = shares_of(*occupation(stage.factors, np.zeros(chain.size)), groups)
        means = csr_array((shares, (groups, stage.order)), (groups.max() + 1, chain.size)) @ table
        return means, stage.factors.relative_error * means

    doubtful = csr_array(possible - possible * (steps > _DOUBTFUL))
    doubtful.eliminate_zeros()
    value, error = solved(steps + _DOUBTFUL * doubtful)
    if doubtful.nnz:
        doubtful.data = 10.0 ** np.random.default_rng(0).uniform(-300, -160, doubtful.nnz)
        change = np.abs(solved(steps * (steps > _DOUBTFUL) + doubtful)[0] - value)
        error += np.where(change > 1e-3 * value + 1e-100 * table.max(axis=0), math.inf, change)
    return value, error
