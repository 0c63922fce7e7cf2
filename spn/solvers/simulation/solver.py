"""The simulator: deciding how many runs to make, and the intervals of the measures."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import closing

import numpy as np
from scipy import special

from spn.net.expressions import RESULTS, Apply, Expr, Query, leaves, once
from spn.net.flat import FlatNet
from spn.net.operators import operators_where
from spn.solvers.arithmetic import excess, measures_from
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
from spn.solvers.simulation.half_widths import TAIL, Margin, is_share, rounding_of, student
from spn.solvers.simulation.inspection import measures_reading
from spn.solvers.simulation.layout import BATCHES
from spn.solvers.simulation.rare import FIRST_LEAD, Splitting
from spn.solvers.simulation.sample import Sample, Workers
from spn.support.arrays import Bools, Floats
from spn.support.errors import LimitError
from spn.support.explanation import explain

_LEAST_RUNS = 1000
_TOO_MANY_RUNS = 1e9  # a hundred times what an effort of 1 allows to runs of a hundred firings
_GROWTHS = (1.1, 1.25, 1.5, 2.0, 3.0, 5.0, 8.0)
_CHEAP = 5e7  # plain runs may have this much more work before splitting is tried
_SKEWED = 9.0  # `extra` / `spread` * sqrt(runs), as for an event in one run of fifty
_LONG_PASSAGE = 1e5  # the work of a run
_ENOUGH = 0.02  # the relative error that splitting aims at if there is no tolerance

Projection = Callable[[float], dict[str, Estimate]]


def simulate(problem: Problem) -> Solution:
    """Estimate every measure, with half the width of its 95% interval as the error."""
    intervals, fixed = Intervals(problem.net, problem.times), problem.tolerance.tol == math.inf
    remedies: tuple[str, ...] = ()
    with closing(Workers(problem.executor, _outcomes_in_memory(problem, intervals.groups))) as workers:
        simulation = _Simulation(problem, intervals, workers)
        if problem.contest and not problem.contest.thorough:
            for experiment in simulation.plain:
                experiment.glance(problem.contest.work / PER_SIMULATED / len(simulation.plain))
        elif fixed:
            simulation.make_runs(problem.runs or _LEAST_RUNS)
        else:
            remedies = _remedies(simulation.pursue_tolerance(), problem.runs or math.inf)
    explain("sample", runs=sum(e.sample.count for e in simulation.plain), work=float(workers.work))
    notes = [note for e in simulation.plain for note in e.notes(problem.runs if fixed else None)]
    for split in simulation.splits.values():
        split.explain(names := measures_reading(problem.net, [split.query]))
        notes += [f"splitting could not estimate {names}, since {split.failure}"] if split.failure else []
    measures = simulation.projection()(1)
    return Solution(measures=measures, notes=(*notes, *_heavy_tails(problem)), remedies=remedies)


class _Simulation:
    """Plain runs for the queries that they can serve, and splitting for each in which they see too little."""

    def __init__(self, problem: Problem, intervals: Intervals, workers: Workers) -> None:
        self._problem, self._intervals, self._workers = problem, intervals, workers
        self._budget, self._for_best = allowed_work(problem)
        self.plain: list[Experiment] = []
        self.splits: dict[int, Splitting] = {}
        """By the identity of their queries."""
        self._plain_cost: dict[Splitting, float] = {}
        queries = [query for query in problem.net.queries if query.kind not in LONG_RUN_KINDS]
        while queries:
            experiment = FromTheStart(problem, queries, intervals.groups, workers)
            waits = experiment.long_waits() if not problem.contest or problem.contest.thorough else []
            served = [
                q
                for q in waits
                if self._split(q, np.zeros(1), np.ones(1, np.bool_), FIRST_LEAD).believed.all()
            ]
            if len(served) < len(waits) or not waits:
                self.plain.append(experiment)
                break
            queries = [query for query in queries if query not in served]
        if queries := [query for query in problem.net.queries if query.kind in LONG_RUN_KINDS]:
            self.plain.append(LongRuns(problem, queries, intervals.groups, workers))

    def _split(
        self, query: Query, plain: Floats, needy: Bools, lead: int, depths: tuple[float, float] = (1.0, 1.0)
    ) -> Splitting:
        split = self.splits[id(query)] = Splitting(
            self._problem, self._workers, query, plain, needy, lead=lead, depths=depths
        )
        spare = max((self._budget - self._workers.work) / 2, _CHEAP)
        split.start(spare)
        while not (split.failure or split.believed.any()) and split.work < spare / 4:
            split.extend_to(2 * split.count)
        return split

    def _margins(self) -> dict[int, Margin]:
        found = {
            key: split.margin._replace(extra=np.where(split.believed, 0.0, np.inf))
            for key, split in self.splits.items()
        }
        for experiment in self.plain:
            for position, (query, margin) in enumerate(
                zip(experiment.queries, experiment.margins(), strict=True)
            ):
                if split := self.splits.get(id(query)):
                    margin = _either(margin, split, sound=is_share(query) or position in experiment.hidden)
                found[id(query)] = margin
        return found

    def projection(self) -> Projection:
        return self._intervals.of(self.plain, self._margins())

    def _scout(self, experiment: Experiment) -> bool:
        served = {key for key, split in self.splits.items() if split.believed.all()}
        return experiment.scout([query for query in experiment.queries if id(query) not in served])

    def make_runs(self, runs: int) -> None:
        """With no tolerance, splitting is only for what these runs would get wrong."""
        for experiment in self.plain:
            _make_runs(experiment, runs, self._workers)
            while self._scout(experiment):
                _make_runs(experiment, runs, self._workers)
            for position, margin in enumerate(experiment.margins()):
                query, hidden = experiment.queries[position], experiment.hidden.get(position, 0.0)
                needy = (hidden > margin.width / 2) & (margin.spread > 0) & np.isfinite(margin.width)
                if needy.any() and id(query) not in self.splits:
                    self._split(query, margin.value, needy, experiment.lead, experiment.depths(position))
        work = max(self._for_best, sum(e.sample.work for e in self.plain) / max(len(self.splits), 1))
        for split in self.splits.values():
            while not split.failure and split.work < 0.9 * work:
                if (split.margin.width <= _ENOUGH * np.abs(split.margin.value))[split.needy].all():
                    break
                split.extend_to(
                    split.count + math.ceil(min(split.count, (work - split.work) / split.work_per_run))
                )

    def pursue_tolerance(self) -> float:
        """Add runs until the tolerance is met or plainly out of reach. Gives the runs that it needs."""
        cap = self._problem.runs or 2**62
        while True:
            for experiment in self.plain:
                _make_runs(experiment, min(cap, TRIAL_RUNS), self._workers)
            projection = self.projection()
            if any(self._starts_splitting(e, projection) for e in self.plain):
                continue
            ready = [e for e in self.plain if self._has_a_sample(e)]
            if any(map(self._scout, ready)):
                continue
            needed = {e: e.sample.count * self._growth(projection, self._own_values(e)) for e in self.plain}
            splits = [split for split in self.splits.values() if self._is_active(split)]
            spare = (self._budget - self._workers.work) / max(len(needed) + len(splits), 1)
            targets: dict[Experiment | Splitting, int] = {
                e: min(_next_count(e.sample, min(runs, cap), self._for_best, spare), cap)
                for e, runs in needed.items()
                if self._own_values(e)
            }
            targets = {
                e: runs
                for e, runs in targets.items()
                if isinstance(e, Experiment) and runs > 1.01 * e.sample.count
            }
            trees = [
                split.count * self._growth(projection, {id(split.query): split.needy}, aiming=True)
                for split in splits
            ]
            for split, wanted in zip(splits, trees, strict=True):
                if (count := min(self._next_trees(split, wanted, spare), cap)) > 1.01 * split.count:
                    targets[split] = count
            if not targets and all(map(self._is_active, splits)) and not any(map(self._scout, self.plain)):
                return max([*needed.values(), *trees], default=0)
            for sample, runs in targets.items():
                sample.extend_to(runs)

    def _has_a_sample(self, experiment: Experiment) -> bool:
        sample = experiment.sample
        return sample.count >= 0.99 * min(
            _LEAST_RUNS, self._for_best / sample.work_per_run, self._problem.runs or _LEAST_RUNS
        )

    def _is_active(self, split: Splitting) -> bool:
        return not split.failure and self._plain_cost.get(split, math.inf) > 0

    def _own_values(self, experiment: Experiment) -> dict[int, Bools]:
        """Of each query, those that splitting does not serve."""
        own = {id(query): np.ones(1, np.bool_) for query in experiment.queries}
        for key in own.keys() & self.splits.keys():
            if self._is_active(self.splits[key]):
                own[key] = ~self.splits[key].needy
        return {key: values for key, values in own.items() if values.any()}

    def _failing(
        self, measures: dict[str, Estimate], values: dict[int, Bools], slack: float, aiming: bool
    ) -> dict[int, Bools]:
        """Those of these values of queries that a measure reads where it misses the tolerance."""
        found: dict[int, Bools] = {}
        by_measure, tolerance = self._problem.net.structure.queries_by_measure, self._problem.tolerance
        for name, measure in measures.items():
            # A 0/0 may come of events not seen yet.
            missed = (excess(measure, tolerance, aiming=aiming) > slack) | np.isnan(measure.value[-1])
            for query in by_measure[name] if missed.any() else ():
                own = values.get(id(query), False) & (
                    missed if query.over_time else missed.any(keepdims=True)
                )
                if own.any():
                    found[id(query)] = found.get(id(query), False) | own
        return found

    def _growth(self, projection: Projection, values: dict[int, Bools], *, aiming: bool = False) -> float:
        """How many times its runs a sample needs, for these values of its queries."""
        for growth in (1.0, *_GROWTHS, *(16.0 * 3**power for power in range(32))):
            if not self._failing(projection(growth), values, 1.0 if growth == 1 else 0.97, aiming):
                return growth
        return math.inf

    def _starts_splitting(self, experiment: Experiment, projection: Projection) -> bool:
        """For the first query in which something rare keeps plain runs from the tolerance at a low price."""
        sample, ready = experiment.sample, self._has_a_sample(experiment)
        values = {id(q): np.ones(1, np.bool_) for q in experiment.queries if id(q) not in self.splits}
        growth = 1 + min(_CHEAP, self._budget / 4) / sample.work
        failing = self._failing(projection(growth), values, 1.0, aiming=True)
        for position, margin in enumerate(experiment.margins() if failing else ()):
            query = experiment.queries[position]
            if id(query) not in failing or not np.isfinite(margin.width + margin.value).all():
                continue
            long = bool(query.condition) and not query.over_time and sample.work_per_run > _LONG_PASSAGE
            rare = margin.extra * math.sqrt(sample.count) > _SKEWED * margin.spread
            needy = failing[id(query)] & (
                rare | long
                if ready
                else (margin.spread <= 1e-9 * np.abs(margin.value)) & bool(experiment.lead)
            )
            if needy.any() and self._workers.work < 0.9 * self._budget:
                cost = sample.work * self._growth(projection, {id(query): needy}, aiming=True)
                lead = FIRST_LEAD if long else experiment.lead
                self._plain_cost[
                    self._split(query, margin.value, needy, lead, experiment.depths(position))
                ] = cost
                return True
        return False

    def _next_trees(self, split: Splitting, needed: float, spare: float) -> int:
        affordable = split.count + spare / split.work_per_run
        if not split.believed[split.needy].all():  # so far, the trees have scored too seldom to tell
            hopeful = (
                split.work < self._budget / 4
                and np.isfinite(split.margin.width).all()
                and split.margin.width[split.needy].all()
            )
            needed = 2 * split.count if hopeful else math.inf
        elif needed * split.work_per_run > 2 * self._plain_cost.get(split, math.inf):
            self._plain_cost[split] = 0.0
            return 0
        if needed > 2 * affordable and needed > split.count:
            needed = self._for_best / split.work_per_run
        return math.ceil(min(needed, 4 * split.count, affordable))


def _either(plain: Margin, split: Splitting, *, sound: bool) -> Margin:
    """For each value, the better estimate. Plain runs are `sound` if their width holds what they miss."""
    own, apart = split.margin, np.abs(split.margin.value - plain.value)
    with np.errstate(invalid="ignore"):
        clash = sound & np.isfinite(apart) & (apart > 2 * (own.apart + plain.width))
        width = np.where(clash, apart + plain.width, own.apart)
    taken = split.believed & (clash | (width < plain.width) | (not sound))
    return Margin(*(np.where(taken, *parts) for parts in zip(own._replace(apart=width), plain, strict=True)))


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


def _next_count(sample: Sample, needed: float, for_best: float, spare: float) -> int:
    modest = int(for_best / sample.work_per_run)
    affordable = sample.count + spare / sample.work_per_run
    if sample.count < 0.99 * min(_LEAST_RUNS, modest):  # an interval from fewer runs is too unsure to stop on
        return min(_LEAST_RUNS, modest)
    if needed > 2 * affordable and needed > sample.count:
        return min(modest, int(sample.count * _GROWTHS[-1]))
    return math.ceil(min(needed, sample.count * _GROWTHS[-1], affordable))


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

    def of(self, experiments: Sequence[Experiment], found: dict[int, Margin]) -> Projection:
        """Gives the measures as they would be with a multiple of the runs; 1 for as they are."""
        spreads = self._jackknife(experiments, found)

        def measures(growth: float) -> dict[str, Estimate]:
            margins = {key: margin.grown(growth) for key, margin in found.items()}
            results: dict[str, Estimate] = {}
            for count, net in self._separate.items():
                # Bonferroni: all of a measure's queries lie in their intervals at once.
                widening = float(special.ndtri(TAIL / count) / special.ndtri(TAIL))
                results |= self._through(net, margins, lambda m, w=widening: w * m.width)
            whole = self._through(self._joint, margins, lambda m: m.width)
            rest = self._through(self._joint, margins, lambda m: np.maximum(m.extra, m.unseen / 2) + m.apart)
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
