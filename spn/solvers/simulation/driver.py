"""Deciding how many runs to make."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

from spn.solvers.arithmetic import within
from spn.solvers.contract import Estimate, Problem, Solution
from spn.solvers.distributions.laws import tail_index
from spn.solvers.numerics.budget import PER_SIMULATED
from spn.solvers.simulation.engine.layout import BATCHES
from spn.solvers.simulation.statistics.experiments import TRIAL_RUNS, Experiment, FromTheStart, allowed_work
from spn.solvers.simulation.statistics.intervals import Intervals
from spn.solvers.simulation.statistics.long_runs import LONG_RUN_KINDS, LongRuns
from spn.solvers.simulation.statistics.sample import Sample, Workers
from spn.statespace.program import compile_net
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
