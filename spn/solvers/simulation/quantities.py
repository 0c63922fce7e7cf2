"""Probabilities, quantiles and variances of a run's own quantity, from the runs themselves.

A probability has Clopper and Pearson's interval. A quantile lies between two order statistics, whose ranks
follow from the binomial law whatever the distribution, atoms included. A variance is a mean of squared
deviations; its interval is widened by their skewness, as in Johnson's correction, and by the weight of a run
too rare to have been seen. That is taken to lie as far out as the farthest, if enough runs differ from the
usual one, and enough show the largest step that the reward's form allows. Otherwise it may have earned that
step all the time, and where the time has no bound the error is infinite. A scout adds the squared deviations
that it finds beyond all the runs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
from scipy import stats

from spn.net.expressions import Query
from spn.net.flat import FlatNet
from spn.net.intervals import binary
from spn.solvers.arithmetic import EPSILON, excess
from spn.solvers.contract import Estimate, Problem
from spn.solvers.distributions.instants import SAME_INSTANT
from spn.solvers.distributions.laws import tail_index
from spn.solvers.simulation.experiments import FEWEST_RUNS, allowed_work, longest_run
from spn.solvers.simulation.half_widths import TAIL, UNSEEN, clopper_pearson, step_sizes
from spn.solvers.simulation.inspection import error_for
from spn.solvers.simulation.model import build_model
from spn.solvers.simulation.rare import Scout
from spn.solvers.simulation.sample import Sample, Stopped, Task, Workers, key_of
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.editor import Editor, apply
from spn.solvers.transforms.linearity import summands
from spn.support.arrays import Floats

_LEAST_RUNS, _MOST_VALUES = 2000, 50_000_000
_FAR_TAIL = 3e-7  # beyond five standard errors
_ENOUGH = 8  # the largest of so many rare values is above their median but for a chance of 2^-8


@contextmanager
def _runs(problem: Problem) -> Iterator[tuple[Sample, Workers, Callable[[int], Floats]]]:
    """The function gives a row for each of so many runs, with the net's queries at each time."""
    net, key = problem.net, key_of(problem.seed)
    times = problem.times if net.queries[0].over_time else np.empty(0)
    model = build_model(net, list(net.queries), times)
    with closing(Workers(problem.executor, 64)) as workers:
        sample = Sample(
            workers,
            Task(
                model=model,
                key=key,
                effort=problem.limits.effort,
                keeping=True,
                longest=longest_run(problem),
            ),
        )

        def rows(count: int) -> Floats:
            try:
                with np.errstate(all="ignore"):
                    sample.extend_to(count)
            except Stopped as stopped:
                raise error_for(net, list(net.queries), stopped.stop) from None
            return np.concatenate(sample.rows)[:, :-1]

        yield sample, workers, rows


def runs_of(net: FlatNet, count: int, seed: int, times: Floats | None = None) -> Floats:
    """Each run's values of the net's queries, which are all of one kind."""
    asked = np.empty(0) if times is None else times
    with _runs(Problem(net=net, times=asked, tolerance=Tolerance(math.inf), seed=seed)) as (_, _, rows):
        return rows(count)


def sampled(problem: Problem, query: Query, level: float) -> Estimate:
    """A statistic of the net's one query, at each of its times."""
    net, limits, fixed = problem.net, problem.limits, problem.tolerance.tol == math.inf
    (quantity,) = net.queries
    times = problem.times if quantity.over_time else np.full(1, np.inf)
    step = step_sizes(net)(quantity.reward) if query.kind == "variance" else 0.0
    if step:
        problem = replace(problem, net=Editor(net).built({**net.measures, "a large step": _far(net, step)}))
    columns = len(times) * len(problem.net.queries)

    def statistics(values: Floats) -> Estimate:
        if query.kind == "variance":
            reaches = step * times if step else np.where(quantity.over_time, 0.0, times)
            found = list(map(_variance, values[: len(times)], values[-len(times) :], reaches))
        elif query.kind == "quantile":
            found = [quantile_of(own, level) for own in values]
        else:
            found = [share(own, query.kind, level) for own in values]
        return Estimate(*np.array(found).T)

    most = min(problem.runs or 2**62, min(_MOST_VALUES, limits.memory_bytes // 40) // (columns + 1))
    runs = most if fixed and problem.runs else min(most, _LEAST_RUNS)
    work, for_best = allowed_work(problem)
    runs = min(runs, FEWEST_RUNS) if problem.contest else runs
    with _runs(problem) as (sample, workers, rows):
        scouting = query.kind == "variance" and (not problem.contest or problem.contest.thorough)
        scout = (
            Scout(problem, workers, [quantity], times if quantity.over_time else np.empty(0))
            if scouting
            else None
        )
        while True:
            found = statistics(values := rows(runs).T)
            if scout and np.isfinite(found.error).all() and sample.chance_from < math.inf:
                own = values[: len(times)]
                (hidden,), _ = scout.from_the_start(
                    sample, [own.min(axis=1)], [own.max(axis=1)], squared=True
                )
                found = found._replace(error=found.error + hidden)
                if scout.forest and scout.forest.verdicts.any():
                    return Estimate(np.full(1, np.inf), np.zeros(1))
            if query.kind == "variance" and _may_have_no_variance(net):
                return Estimate(found.value, np.where(found.error > 0, np.inf, 0.0))
            over = 0.0 if fixed else float(excess(found, problem.tolerance).max())
            affordable = min(most, int(work / sample.work_per_run))
            if over > 1 and runs * over**2 > 4 * affordable:  # out of reach, so a modest sample will do
                affordable = int(affordable * for_best / work)
            if (over <= 1 and (fixed or runs >= min(most, _LEAST_RUNS))) or affordable <= 1.05 * runs:
                return found
            runs = int(min(max(runs * min(max(1.1 * over**2, 1.5), 16), _LEAST_RUNS), affordable))


def _may_have_no_variance(net: FlatNet) -> bool:
    return not net.queries[0].over_time and any(tail_index(delay) <= 2 for delay in net.all_delays)


def _far(net: FlatNet, step: float) -> Query:
    """The time in which a term of the reward that may take about this step has left its first value."""
    (quantity,), step_of = net.queries, step_sizes(net)
    assert quantity.reward is not None
    large = [term for term in summands(quantity.reward) if step_of(term) > step / 4] or [quantity.reward]
    moves = (apply("abs", apply("-", e, np.nan_to_num(net.value(e, net.initial)))) for e in large)
    return replace(quantity, reward=apply(">", apply("+", *moves), step / 100))


def share(values: Floats, op: str, level: float) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    # Where gains and losses cancel, the rounding is that of their sizes.
    size = max(abs(level), min(finite.max(initial=0.0), -finite.min(initial=0.0)))
    with np.errstate(invalid="ignore"):
        values = np.where(np.abs(values - level) < 10 * SAME_INSTANT * size, level, values)
    n, k = len(values), int(np.count_nonzero(binary(op, values, level)))
    return k / n, float(clopper_pearson(k, n))


def quantile_of(values: Floats, p: float) -> tuple[float, float]:
    """An atom has no width that five standard errors could widen, so it is believed only at those."""
    n, padded = len(values), np.r_[-np.inf, values, np.inf]
    for tail in (TAIL, _FAR_TAIL):
        middle = math.ceil(n * p * (1 - EPSILON))
        ranks = [int(stats.binom.ppf(tail, n, p)), middle, int(stats.binom.isf(tail, n, p)) + 1]
        low, value, high = np.partition(padded, ranks)[ranks]
        rounding = 10 * SAME_INSTANT * abs(value) if math.isfinite(value) else 0.0
        if not (low == high or high - low <= rounding):
            return value, max(value - low, high - value) if math.isfinite(value) else math.inf
    return value, rounding


def _variance(values: Floats, far: Floats, reach: float) -> tuple[float, float]:
    """`far` is above 0 in the runs that took a large step. One that kept it would be `reach` away."""
    if not np.isfinite(values).all():
        return math.inf, 0.0
    n, usual = len(values), np.median(values)
    squares = (values - values.mean()) ** 2 * n / (n - 1)
    value, spread = squares.mean(), squares.std()
    z = stats.t.isf(TAIL, n - 1)
    skew = np.mean(((squares - value) / spread) ** 3) if spread else 0.0
    width = spread / math.sqrt(n) * (z + abs(skew) * (2 * z * z + 1) / (6 * math.sqrt(n)))
    shown = min(np.count_nonzero(np.abs(values - usual) > 1e-9 * abs(usual)), np.count_nonzero(far))
    farthest = squares.max() if shown >= _ENOUGH else max(squares.max(), reach**2)
    return value, width + UNSEEN / n * farthest + (10 * SAME_INSTANT * usual) ** 2
