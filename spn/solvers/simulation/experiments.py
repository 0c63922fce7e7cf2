"""The two experiments: runs that begin at time 0, and runs for the long run."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spn.net.expressions import Query
from spn.solvers.contract import Problem
from spn.solvers.distributions.laws import tail_index
from spn.solvers.numerics.budget import PER_SIMULATED, WORK
from spn.solvers.simulation import half_widths
from spn.solvers.simulation.half_widths import Margin, margin_of_mean, margin_of_share
from spn.solvers.simulation.importance import influences
from spn.solvers.simulation.inspection import error_for, measures_reading
from spn.solvers.simulation.layout import BATCHES
from spn.solvers.simulation.model import build_model, watch_order
from spn.solvers.simulation.rare import FIRST_LEAD, LONGEST_LEAD, OVERDUE, Scout
from spn.solvers.simulation.sample import (
    CORRELATION,
    DRIFT,
    FIRST_RUNS,
    Sample,
    Stopped,
    Task,
    Workers,
    key_of,
)
from spn.support.arrays import Floats

FEWEST_RUNS, TRIAL_RUNS = 8, 32

_WORK_FOR_BEST = 0.02
_LONG_WAIT = 3_000_000  # the work of a run, past which splitting is tried for its first passage


def allowed_work(problem: Problem) -> tuple[float, float]:
    """In the simulator's units: what the tolerance may cost, and a best result if that is out of reach."""
    if problem.contest:
        return problem.contest.work / PER_SIMULATED, problem.contest.work / PER_SIMULATED
    work = WORK * problem.limits.effort / PER_SIMULATED
    return work, _WORK_FOR_BEST * work


def longest_run(problem: Problem) -> int:
    """A contestant gives up on runs so long that it could make too few of them."""
    return int(allowed_work(problem)[0] / FEWEST_RUNS) if problem.contest else 2**62


class Experiment(ABC):
    sample: Sample
    columns: list[slice]
    """Those of each query in the tally."""
    lead = 0
    """For the long run, the steps in a batch."""

    def __init__(
        self, problem: Problem, queries: Sequence[Query], times: Floats, groups: int, workers: Workers
    ) -> None:
        self.net, self.queries = problem.net, watch_order(queries)
        self._problem, self._workers, self._times = problem, workers, times
        step = half_widths.step_sizes(self.net)
        self._steps = [step(query.reward) if query.reward else 1.0 for query in self.queries]
        self._task = Task(
            model=build_model(self.net, self.queries, times),
            key=key_of(problem.seed, 0),
            groups=groups,
            effort=problem.limits.effort,
            longest=longest_run(problem),
        )
        self._scout: Scout | None = None
        self._scouted_at = 0
        self.hidden: dict[int, Floats] = {}
        """By the position of a query, what a scout has found that these runs miss."""

    def extend_to(self, count: int) -> None:
        """A long-run experiment may stop short, or start again with fewer and longer runs."""
        try:
            self._extend_to(count)
        except Stopped as stopped:
            raise error_for(self.net, self.queries, stopped.stop) from None

    def glance(self, work: float) -> None:
        """Plain runs alone, of about so much work."""
        self.extend_to(FEWEST_RUNS)
        self.extend_to(int(work / self.sample.work_per_run))

    def scout(self, queries: Sequence[Query]) -> bool:
        """Look for what the runs miss of these queries, unless that is known. Gives whether it has looked."""
        sample, margins, wanted = self.sample, self.margins(), set(map(id, queries))
        positions = [
            position
            for position, (query, margin) in enumerate(zip(self.queries, margins, strict=True))
            # The interval of a probability holds whatever was missed.
            if id(query) in wanted and not half_widths.is_share(query) and 0 < margin.width.max() < math.inf
        ]
        new = not self.hidden.keys() >= set(positions)
        unfinished = self._scout and self._scout.forest and not self._scout.forest.quiet
        matters = not new and (
            unfinished or any((self.hidden[p] > margins[p].spread / 4).any() for p in positions)
        )
        if not (positions and (new or (matters and sample.count >= 4 * self._scouted_at))):
            return False
        asked = [self.queries[position] for position in positions]
        if not self._scout or self._scout.queries != asked:
            self._scout = Scout(self._problem, self._workers, asked, None if self.lead else self._times)
        self._scouted_at = sample.count
        self._heed(self._scout, positions)
        return True

    def depths(self, position: int) -> tuple[float, float]:
        """The rarity at which a scout has found what matters to a query, and one splitting must reach."""
        value, spread = map(np.abs, self.margins()[position][:2])
        jump = self._steps[position] * np.max(self._span(position)) / value.max() if value.any() else 1.0
        forest = (
            self._scout.forest
            if self._scout and np.any(self.hidden.get(position, 0.0) > spread / 4)
            else None
        )
        scouted = forest.importance.depth() if forest else 1.0
        return scouted, 1e4 * max(jump, scouted)

    def _guess(self, position: int, low: Floats | float, high: Floats | float) -> Floats:
        """For a step of a reward that its form allows, and that neither these runs nor a scout has seen."""
        query, scout, seen = self.queries[position], self._scout, np.maximum(high - low, 0.0)
        if scout and scout.forest and query in scout.queries:
            lowest, highest = scout.forest.levels[:, scout.queries.index(query)]
            seen = np.maximum(seen, highest - lowest)
        step = self._steps[position] if query.reward else 0.0
        return self._span(position) * half_widths.unseen_step(step, seen, self.sample.count)

    def _span(self, position: int) -> Floats | float:
        """The time over which a query adds up its reward."""
        return 1.0

    def runs_for(self, asked: int) -> int:
        return asked

    def notes(self, asked: int | None) -> list[str]:
        return []

    @abstractmethod
    def _extend_to(self, count: int) -> None: ...

    @abstractmethod
    def _heed(self, scout: Scout, positions: list[int]) -> None: ...

    @abstractmethod
    def margins(self) -> list[Margin]:
        """One for each of `queries`."""


class FromTheStart(Experiment):
    """Each run goes to the last output time, and on until its first-passage queries are settled."""

    def __init__(self, problem: Problem, queries: Sequence[Query], groups: int, workers: Workers) -> None:
        times = problem.times if any(query.over_time for query in queries) else np.empty(0)
        super().__init__(problem, queries, times, groups, workers)
        starts = [*self._task.model.watches["column"].tolist(), self._task.model.width - 1]
        self.columns = list(map(slice, starts, starts[1:]))
        self.sample = Sample(workers, self._task)
        self._tail = min(map(tail_index, self.net.all_delays), default=math.inf)
        self._verdicts = np.zeros(len(queries))

    def long_waits(self) -> list[Query]:
        """Makes the first runs, unless they wait long for some first passages, which it then gives."""
        self.sample.task = replace(self._task, waiting=_LONG_WAIT)
        try:
            self.sample.extend_to(min(FIRST_RUNS, self._problem.runs or FIRST_RUNS))
        except Stopped as stopped:
            self.sample = Sample(self._workers, self._task)
            if stopped.stop.reason != "unreached":
                raise error_for(self.net, self.queries, stopped.stop) from None
            return [self.queries[position] for position in stopped.stop.culprits]
        self.sample.task = replace(self.sample.task, waiting=math.inf)
        return []

    def _extend_to(self, count: int) -> None:
        self.sample.extend_to(count)

    def _heed(self, scout: Scout, positions: list[int]) -> None:
        tally = self.sample.tally
        least, most = ([ends[self.columns[p]] for p in positions] for ends in (tally.least, tally.most))
        found = scout.from_the_start(self.sample, least, most)
        self.hidden |= dict(zip(positions, found.hidden, strict=True))
        if scout.forest:
            self._verdicts[positions] = scout.forest.verdicts

    def margins(self) -> list[Margin]:
        sample, tally, found = self.sample, self.sample.tally, []
        before_chance = self._times * (1 + 1e-9) < sample.chance_from
        for position, (query, columns) in enumerate(zip(self.queries, self.columns, strict=True)):
            certain = bool(sample.certain[position] or sample.chance_from == math.inf)
            exact = before_chance if query.over_time else certain
            if half_widths.is_share(query):
                found.append(margin_of_share(tally, columns, exact))
            elif verdict := self._verdicts[position]:
                found.append(Margin(np.full(1, verdict), *np.zeros((3, 1))))
            else:
                seen = (
                    (tally.least[columns], tally.most[columns])
                    if query.kind == "mean"
                    else sample.levels[:, position]
                )
                hidden = np.maximum(self.hidden.get(position, 0.0), self._guess(position, *seen))
                scale, tail = (
                    self._steps[position] * self._span(position),
                    math.inf if query.over_time else self._tail,
                )
                found.append(margin_of_mean(tally, columns, scale, exact, tail, hidden))
        return found

    def _span(self, position: int) -> Floats | float:
        query = self.queries[position]
        if query.over_time:
            return self._times if query.kind == "accumulated" else 1.0
        span = float(self.sample.tally.value[self.columns[position].start if query.kind == "time_to" else -1])
        return span if 0 < span < math.inf else 1.0


# The experiment for the long run, and the checks that its runs are long enough.

LONG_RUN_KINDS = ("steady", "throughput")

_GROWN = 100  # steps of a reward
_FALSE_ALARM = 0.001
_LONG_RUN_WORK = 1_000_000_000


class LongRuns(Experiment):
    """Independent runs, each of a warm-up and some batches, which lengthen until they pass the checks."""

    def __init__(self, problem: Problem, queries: Sequence[Query], groups: int, workers: Workers) -> None:
        super().__init__(problem, queries, np.zeros(BATCHES + 2), groups, workers)
        self.columns = [slice(index, index + 1) for index in range(len(queries))]
        self._checking = not problem.contest or problem.contest.thorough
        self._longest_lead = LONGEST_LEAD * (
            problem.contest.work / WORK if problem.contest else problem.limits.effort
        )
        self._influences = sorted(influences(self.net, queries)[1])
        self._start(FIRST_LEAD)

    def _start(self, lead: int) -> None:
        self.lead, self.hidden, self._stranded = lead, {}, False
        self.sample = self._checked = self._new_sample()
        self._unsettled = np.zeros(len(self.queries), np.bool_)

    def _new_sample(self) -> Sample:
        return Sample(
            self._workers, replace(self._task, key=key_of(self._problem.seed, 0, self.lead), lead=self.lead)
        )

    def glance(self, work: float) -> None:
        """Few runs and long ones, since a start that is not forgotten would raise a false alarm."""
        self.extend_to(FEWEST_RUNS)
        affordable = work / self.sample.work_per_run
        self._start(int(self.lead * min(max(affordable / TRIAL_RUNS, 1), 1000)))
        self.extend_to(min(TRIAL_RUNS, max(FEWEST_RUNS, int(affordable))))
        self._check()

    def runs_for(self, asked: int) -> int:
        """Where runs must be long, fewer of them stand for those asked, with at least as many steps."""
        if not self._checked.count:
            return asked
        if self._unsettled.all():
            return self.sample.count
        affordable = int(_LONG_RUN_WORK * self._task.effort / self._checked.work_per_run)
        return min(asked, max(TRIAL_RUNS, affordable, asked * FIRST_LEAD // self.lead))

    def _extend_to(self, count: int) -> None:
        if not self._checking:
            return self.sample.extend_to(count)
        trial, last = not self._checked.count, self.lead >= self._longest_lead
        try:
            self._checked.extend_to(TRIAL_RUNS if trial else min(count, 16 * self._checked.count))
            self._check()
        except Stopped as stopped:
            # A slow start makes batches too long for a run that then speeds up; a longer lead gets past it.
            if stopped.stop.reason != "crowded" or self.lead >= 16 * FIRST_LEAD:
                raise
            self._unsettled[:], last = True, False
        if self._unsettled.any() and not last:
            self._start(self.lead * (4 if trial or self.lead < 1024 else 2))
        elif count < TRIAL_RUNS:
            self.sample = self._new_sample()
            self.sample.extend_to(count)
        return None

    @np.errstate(all="ignore")
    def _check(self) -> None:
        sample, tally = self._checked, self._checked.tally
        alarm = half_widths.student(tally.count, _FALSE_ALARM / len(self.queries))
        value, drift, correlation = tally.value[:-1].reshape(3, -1)
        errors, noise = tally.standard_error[:-1].reshape(3, -1), 1e-9 * np.abs(value)
        unsettled = (np.abs(drift) > alarm * errors[DRIFT] + noise) | (
            correlation > 2 * errors[CORRELATION] + noise**2
        )
        # Unless a place merely fills up, the net may yet end up elsewhere, and all measures with it.
        elsewhere = self._checking and (unsettled & (np.abs(value) <= _GROWN * np.array(self._steps))).any()
        overdue = sample.overdue[self._influences].max(initial=0) > OVERDUE * sample.count
        self._unsettled = unsettled | bool(elsewhere or overdue or sample.late_deaths or self._stranded)

    def _heed(self, scout: Scout, positions: list[int]) -> None:
        found = scout.in_the_long_run(self._checked, positions)
        self.hidden |= dict(zip(positions, found.hidden, strict=True))
        # Longer runs would get there by themselves, if it is likely enough.
        if (
            chance := found.stranded.max()
        ) * self._longest_lead > self.lead and self.lead < self._longest_lead:
            self._start(4 * self.lead)
        elif chance:
            self._stranded = self._unsettled[:] = True

    def margins(self) -> list[Margin]:
        tally, found = self.sample.tally, []
        for position, (query, columns) in enumerate(zip(self.queries, self.columns, strict=True)):
            hidden = np.maximum(
                self.hidden.get(position, 0.0), self._guess(position, *self._checked.levels[:, position])
            )
            scale = self._steps[position] if query.reward else tally.value[-1]
            margin = margin_of_mean(tally, columns, scale, False, hidden=hidden)
            unknown = self._unsettled[position] or not np.isfinite(margin.spread).all()
            found.append(margin._replace(extra=np.full(1, math.inf)) if unknown else margin)
        return found

    def notes(self, asked: int | None) -> list[str]:
        notes, steps = [], f"{(BATCHES + 4) * self.lead:,}"
        if self._unsettled.any():
            names = measures_reading(self.net, [self.queries[i] for i in np.flatnonzero(self._unsettled)])
            cause = (
                "a rare path enters a state that it does not leave"
                if self._stranded
                else f"runs of {steps} steps did not settle"
            )
            notes.append(
                f"the error of {names} is unknown: {cause}. The net may grow without end, or change too"
                " slowly to simulate; try --method auto, or more --effort"
            )
        elif asked and self.sample.count < asked:
            notes.append(
                f"the long run needed runs of {steps} steps, so {self.sample.count:,} of them were made"
            )
        return notes
