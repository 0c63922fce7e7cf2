"""The simulator: deciding how many runs to make, and the intervals of the measures."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

import numpy as np
from scipy import special

from spn.net.expressions import RESULTS, Apply, Expr, Query, leaves, once
from spn.net.flat import FlatNet
from spn.net.operators import operators_where
from spn.solvers.arithmetic import measures_from, within
from spn.solvers.contract import Estimate, Problem, Solution
from spn.solvers.distributions.laws import tail_index
from spn.solvers.numerics.budget import PER_SIMULATED
from spn.solvers.simulation.experiments import (
    LONG_RUN_KINDS,
    TRIAL_RUNS,
    Experiment,
    FromTheStart,
    LongRuns,
    allowed_work,
)
from spn.solvers.simulation.half_widths import TAIL, Margin, rounding_of, student
from spn.solvers.simulation.layout import BATCHES
from spn.solvers.simulation.sample import Sample, Workers
from spn.statespace.program import compile_net
from spn.support.arrays import Floats
from spn.support.errors import LimitError
from spn.support.explanation import explain

_LEAST_RUNS = 1000
_TOO_MANY_RUNS = 1e9  # a hundred times what an effort of 1 allows to runs of a hundred firings
_GROWTHS = (1.1, 1.25, 1.5, 2.0, 3.0, 5.0, 8.0)

Projection = Callable[[float], dict[str, Estimate]]


def simulate(problem: Problem) -> Solution:
    """Estimate every measure, with half the width of its 95% interval as the error."""
    notes, intervals = [], Intervals(problem.net, problem.times)
    remedies: tuple[str, ...] = ()
    with closing(Workers(problem.executor, _outcomes_in_memory(problem, intervals.groups))) as workers:
        experiments = list(_experiments(problem, intervals.groups, workers))
        if problem.tolerance.tol == math.inf:
            for experiment in experiments:
                _make_runs(experiment, problem.runs or _LEAST_RUNS, workers)
        elif problem.contest and not problem.contest.thorough:
            for experiment in experiments:
                experiment.glance(problem.contest.work / PER_SIMULATED / len(experiments))
        else:
            needed = _pursue_tolerance(problem, experiments, intervals, workers)
            remedies = _remedies(needed, problem.runs or math.inf)
    for experiment in experiments:
        notes += experiment.notes(problem.runs if problem.tolerance.tol == math.inf else None)
    notes += _heavy_tails(problem)
    explain(
        "sample", runs=sum(experiment.sample.count for experiment in experiments), work=float(workers.work)
    )
    measures = intervals.of(experiments)(1)
    return Solution(measures=measures, notes=tuple(notes), remedies=remedies)


def _experiments(problem: Problem, groups: int, workers: Workers) -> Iterator[Experiment]:
    program = compile_net(problem.net)
    if queries := [query for query in problem.net.queries if query.kind not in LONG_RUN_KINDS]:
        yield FromTheStart(problem, program, queries, groups, workers)
    if queries := [query for query in problem.net.queries if query.kind in LONG_RUN_KINDS]:
        yield LongRuns(problem, program, queries, groups, workers)


def _outcomes_in_memory(problem: Problem, groups: int) -> int:
    columns = 1 + sum(len(problem.times) if query.over_time else BATCHES + 2 for query in problem.net.queries)
    room = problem.limits.memory_bytes // (8 * columns * (2 * groups + 16)) - 2
    if room < 1:
        raise LimitError(
            f"{columns - 1:,} values are too many to simulate in {problem.limits.memory_gb:g} GB;"
            " ask for fewer times or measures, or allow more memory"
        )
    return room


def _make_runs(experiment: Experiment, runs: int, workers: Workers) -> None:
    while experiment.sample.count < (target := experiment.runs_for(runs)):
        if isinstance(experiment, FromTheStart):
            workers.done, workers.total = experiment.sample.count, target
        experiment.extend_to(target)
        workers.total = None


def _pursue_tolerance(
    problem: Problem, experiments: Sequence[Experiment], intervals: Intervals, workers: Workers
) -> float:
    """Add runs until the tolerance is met or plainly out of reach. Gives the runs that it needs."""
    (budget, for_best), cap = allowed_work(problem), problem.runs or 2**62
    while True:
        for experiment in experiments:
            _make_runs(experiment, min(cap, TRIAL_RUNS), workers)
        projection = intervals.of(experiments)
        needed = {e: e.sample.count * _growth_needed(problem, e, projection) for e in experiments}
        spare = (budget - workers.work) / max(len(experiments), 1)
        targets = {
            e: min(_next_count(e.sample, min(runs, cap), for_best, spare), cap) for e, runs in needed.items()
        }
        targets = {e: runs for e, runs in targets.items() if runs > 1.01 * e.sample.count}
        if not targets:
            return max(needed.values(), default=0)
        for experiment, runs in targets.items():
            experiment.extend_to(runs)


def _next_count(sample: Sample, needed: float, for_best: float, spare: float) -> int:
    modest = int(for_best / sample.work_per_run)
    affordable = sample.count + spare / sample.work_per_run
    if sample.count < 0.99 * min(_LEAST_RUNS, modest):  # an interval from fewer runs is too unsure to stop on
        return min(_LEAST_RUNS, modest)
    if needed > 2 * affordable and needed > sample.count:
        return min(modest, int(sample.count * _GROWTHS[-1]))
    return math.ceil(min(needed, sample.count * _GROWTHS[-1], affordable))


def _growth_needed(problem: Problem, experiment: Experiment, projection: Projection) -> float:
    """How many times its runs an experiment needs, for the measures that it serves."""
    own, by_measure = set(map(id, experiment.queries)), problem.net.structure.queries_by_measure
    names = [name for name in problem.net.measures if not own.isdisjoint(map(id, by_measure[name]))]
    for growth in (1.0, *_GROWTHS, *(16.0 * 3**power for power in range(32))):
        projected = projection(growth)
        measures = {name: projected[name] for name in names}
        if within(measures, problem.tolerance.scaled(1 if growth == 1 else 0.97)):
            # A 0/0 may come of events not seen yet, and is worth a modest search.
            undefined = any(math.isnan(measure.value[-1]) for measure in measures.values())
            return math.inf if undefined and growth == 1 else growth
    return math.inf


def _remedies(needed: float, cap: float) -> tuple[str, ...]:
    """What to try if the tolerance is missed."""
    if needed == math.inf:
        return ("use --method auto, since no number of runs may be enough",)
    more = "allow more --runs" if needed > cap else "allow more work with --effort"
    more += f", since it would take some {needed:,.2g} runs"
    return ("use --method auto", more) if needed > _TOO_MANY_RUNS else (more,)


def _heavy_tails(problem: Problem) -> list[str]:
    """Only a query that is not over a bounded time can inherit a delay's infinite variance."""
    net = problem.net
    if all(query.over_time or query.kind == "eventually" for query in net.queries):
        return []
    return [
        f"the delay of `{t.name}` has no finite variance, so unless something cuts it short, the intervals of"
        " mean times and long-run values may be too narrow"
        for t, delay in zip(net.transitions, net.delays, strict=True)
        if tail_index(delay) <= 2
    ][:1]


# From the intervals of queries to those of measures.
#
# A smooth function of several queries gets its spread from a jackknife over groups of runs, which sees
# how they vary together. The other measures take their queries' intervals through the arithmetic.

GROUPS = 64

_SMOOTH = operators_where(lambda row: row.smooth)


class Intervals:
    def __init__(self, net: FlatNet, times: Floats) -> None:
        self._net, self._times = net, times
        by_measure = net.structure.queries_by_measure
        joint = [name for name, e in net.measures.items() if len(by_measure[name]) > 1 and _is_smooth(e)]
        self._joint = net.keeping(joint)
        self.groups = GROUPS if joint else 0
        by_count: dict[int, list[str]] = {}
        for name in net.measures.keys() - set(joint):
            by_count.setdefault(max(1, len(set(map(id, by_measure[name])))), []).append(name)
        self._separate = {count: net.keeping(names) for count, names in by_count.items()}

    def of(self, experiments: Sequence[Experiment]) -> Callable[[float], dict[str, Estimate]]:
        """Gives the measures as they would be with a multiple of the runs; 1 for as they are."""
        found = {id(q): m for e in experiments for q, m in zip(e.queries, e.margins(), strict=True)}
        spreads = self._jackknife(experiments, found)

        def measures(growth: float) -> dict[str, Estimate]:
            margins = {key: margin.grown(growth) for key, margin in found.items()}
            results: dict[str, Estimate] = {}
            for count, net in self._separate.items():
                # Bonferroni: all of a measure's queries lie in their intervals at once.
                widening = float(special.ndtri(TAIL / count) / special.ndtri(TAIL))
                results |= self._through(net, margins, lambda m, w=widening: w * (m.spread + m.extra))
            whole = self._through(self._joint, margins, lambda m: m.spread + m.extra)
            rest = self._through(self._joint, margins, lambda m: np.maximum(m.extra, m.unseen / 2))
            for name, (value, error) in whole.items():
                joint = spreads[name] / np.sqrt(growth) + rest[name].error
                results[name] = Estimate(value, np.where(np.isfinite(error) & (error > 0), joint, error))
            return {name: results[name] for name in self._net.measures}

        return measures

    def _through(
        self, net: FlatNet, margins: dict[int, Margin], width: Callable[..., Floats]
    ) -> dict[str, Estimate]:
        pairs = ((query, margins[id(query)]) for query in net.queries)
        estimates = [Estimate(m.value, width(m) + rounding_of(query, m.value)) for query, m in pairs]
        return measures_from(net, self._times, estimates)

    def _jackknife(self, experiments: Sequence[Experiment], margins: dict[int, Margin]) -> dict[str, Floats]:
        values = {key: margin.value for key, margin in margins.items()}
        centres = self._values(values)
        squares = {name: np.zeros_like(centre) for name, centre in centres.items()}
        for experiment in experiments if centres else ():
            tally = experiment.sample.tally
            sizes = tally.group_sizes[:, None]
            weights = (tally.count - sizes) ** 2 / (sizes * tally.count * (len(sizes) - 1))
            without = dict(values)
            with np.errstate(all="ignore"):
                for query, columns in zip(experiment.queries, experiment.columns, strict=True):
                    sums, value = tally.groups[: len(sizes), columns], values[id(query)]
                    means = (sums.sum(axis=0) - sums) / (tally.count - sizes)
                    without[id(query)] = np.where(margins[id(query)].spread > 0, means, value)
                for name, moved in self._values(without).items():
                    steps = np.where(moved == centres[name], 0.0, moved - centres[name])
                    squares[name] += student(len(sizes)) ** 2 * (weights * steps**2).sum(axis=0)
        return {name: np.where(np.isnan(total), np.inf, np.sqrt(total)) for name, total in squares.items()}

    def _values(self, values: dict[int, Floats]) -> dict[str, Floats]:
        estimates = [Estimate(values[id(q)], np.zeros_like(values[id(q)])) for q in self._joint.queries]
        return {name: m.value for name, m in measures_from(self._joint, self._times, estimates).items()}


@once
def _is_smooth(expression: Expr) -> bool:
    if not isinstance(expression, Apply) or not _is_random(expression):
        return True
    steady = expression.op in _SMOOTH or (expression.op == "if" and not _is_random(expression.args[0]))
    return steady and all(map(_is_smooth, expression.args))


def _is_random(expression: Expr) -> bool:
    return any(isinstance(leaf, Query) for leaf in leaves(expression, RESULTS))
