"""The two experiments: runs that begin at time 0, and runs for the long run."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from spn.net.expressions import Query
from spn.solvers.contract import Problem
from spn.solvers.distributions.laws import tail_index
from spn.solvers.numerics.budget import PER_SIMULATED, WORK
from spn.solvers.simulation import half_widths
from spn.solvers.simulation.half_widths import Margin, margin_of_mean, margin_of_share
from spn.solvers.simulation.inspection import error_for, measures_reading
from spn.solvers.simulation.layout import BATCHES
from spn.solvers.simulation.model import build_model, watch_order
from spn.solvers.simulation.rare_events import ForcedRuns
from spn.solvers.simulation.sample import (
    BIASED_EARLY,
    BIASED_FAR,
    BIASED_LATE,
    CORRELATION,
    DRIFT,
    UNBIASED,
    Sample,
    Stopped,
    Tally,
    Task,
    Workers,
)
from spn.statespace.program import Program
from spn.support.arrays import Bools, Floats

FEWEST_RUNS, TRIAL_RUNS = 8, 32
MOST_BIASED = 256

_BIASED_EFFORT = 0.002
_WORK_FOR_BEST = 0.02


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

    def __init__(
        self, problem: Problem, program: Program, queries: Sequence[Query], times: Floats, groups: int
    ) -> None:
        self.net, self.queries = problem.net, watch_order(queries)
        step = half_widths.step_sizes(self.net)
        self._steps = [step(query.reward) if query.reward else 1.0 for query in self.queries]
        model = build_model(program, self.queries, times)
        self._task = Task(
            model=model,
            key=np.empty(0),
            groups=groups,
            effort=problem.limits.effort,
            longest=longest_run(problem),
        )
        self._forcing = not problem.contest or problem.contest.thorough
        self._seed, self._tail = (
            problem.seed,
            min(map(tail_index, self.net.delays), default=math.inf),
        )

    def _new_sample(self, workers: Workers, lead: int = 0, biasing: int = UNBIASED, **changes: Any) -> Sample:
        key = np.random.SeedSequence(self._seed, spawn_key=(lead, biasing + 1)).generate_state(4, np.uint64)
        groups = self._task.groups * (biasing == UNBIASED)
        return Sample(
            workers, replace(self._task, key=key, groups=groups, lead=lead, biasing=biasing, **changes)
        )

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

    def runs_for(self, asked: int) -> int:
        return asked

    def notes(self, asked: int | None) -> list[str]:
        return []

    @abstractmethod
    def _extend_to(self, count: int) -> None: ...

    @abstractmethod
    def margins(self) -> list[Margin]:
        """One for each of `queries`."""


class FromTheStart(Experiment):
    """Each run goes to the last output time, and on until its first-passage queries are settled."""

    def __init__(
        self, problem: Problem, program: Program, queries: Sequence[Query], groups: int, workers: Workers
    ) -> None:
        self._times = problem.times if any(query.over_time for query in queries) else np.empty(0)
        super().__init__(problem, program, queries, self._times, groups)
        starts = [*self._task.model.watches["column"].tolist(), self._task.model.width - 1]
        self.columns = list(map(slice, starts, starts[1:]))
        model = self._task.model
        self.sample = self._new_sample(workers, model=model.with_verdicts(self._infinite_times(workers)))
        # The interval of a probability needs no forced runs.
        self._forced = None if all(map(half_widths.is_share, queries)) else ForcedRuns(self.net, workers)

    def _infinite_times(self, workers: Workers) -> Floats:
        """A biased run is a possible one, so if it shuts a condition out, `time_to` is infinite."""
        asked = np.array([query.kind == "time_to" for query in self.queries])
        model = replace(self._task.model.with_verdicts(np.where(asked, 0.0, math.inf)), times=np.empty(0))
        biased = self._new_sample(
            workers, biasing=BIASED_EARLY, model=model, effort=_BIASED_EFFORT, biased_steps=(1, MOST_BIASED)
        )
        with suppress(Stopped):
            biased.extend_to(4 * TRIAL_RUNS if asked.any() and self._forcing else 0)
        return np.where(asked, biased.verdicts, 0.0)

    def _extend_to(self, count: int) -> None:
        self.sample.extend_to(count)
        if self._forced and self._forcing:
            self._forced.keep_up_with(self.sample)

    def margins(self) -> list[Margin]:
        sample, tally, found = self.sample, self.sample.tally, []
        before_chance = self._times * (1 + 1e-9) < sample.chance_from
        for index, (query, columns, step) in enumerate(
            zip(self.queries, self.columns, self._steps, strict=True)
        ):
            certain = bool(sample.certain[index] or sample.chance_from == math.inf)
            exact = before_chance if query.over_time else certain
            if half_widths.is_share(query):
                found.append(margin_of_share(tally, columns, exact))
                continue
            assert self._forced
            if not query.over_time and (verdict := self._forced.verdicts[index]):
                found.append(Margin(np.full(1, verdict), *np.zeros((3, 1))))
                continue
            span, guess = self._span(query, columns), np.zeros(1)
            if query.reward:
                seen = (
                    (tally.most - tally.least)[columns]
                    if query.kind == "mean"
                    else sample.reward_ranges[index]
                )
                guess = span * half_widths.unseen_step(step, seen, tally.count)
            hidden = self._forced.hidden(tally, columns, guess)
            tail = math.inf if query.over_time else self._tail
            found.append(margin_of_mean(tally, columns, step * span, exact, tail, hidden))
        return found

    def _span(self, query: Query, columns: slice) -> Floats | float:
        """The time over which a query adds up its reward."""
        if query.over_time:
            return self._times if query.kind == "accumulated" else 1.0
        value = self.sample.tally.value
        span = float(value[columns.start if query.kind == "time_to" else -1])
        return span if 0 < span < math.inf else 1.0


# The experiment for the long run, and the checks that its runs are long enough.

LONG_RUN_KINDS = ("steady", "throughput")

_FIRST_LEAD, _LONGEST_LEAD = 64, 1 << 16
_FAR_RANGE = (MOST_BIASED // 4, MOST_BIASED)
_FAR_LEADS = (1 << 10, 1 << 14)
_GROWN = 100  # steps of a reward
_FAR_OUT = 8.0  # standard deviations of a run
_FALSE_ALARM = 0.001
_SECOND_ALARM = 1.5  # standard errors: once some runs fall into a trap, their spread blunts every test
_LONG_RUN_WORK = 1_000_000_000


class LongRuns(Experiment):
    """Independent runs, each of a warm-up and some batches, which lengthen until they pass the checks.

    Biased runs are made to take a few unlikely steps. If that tells in their batches, the net has a
    slow or rare behaviour that plain runs of this length miss. They never count towards a value.
    """

    def __init__(
        self, problem: Problem, program: Program, queries: Sequence[Query], groups: int, workers: Workers
    ) -> None:
        super().__init__(problem, program, queries, np.zeros(BATCHES + 2), groups)
        self.columns = [slice(index, index + 1) for index in range(len(queries))]
        self._workers, self._stayed_away = workers, False
        share = problem.contest.work / WORK if problem.contest else problem.limits.effort
        self._longest_lead = _LONGEST_LEAD * share
        self._start(_FIRST_LEAD)
        self._start_far(_FAR_LEADS[0])

    def _start(self, lead: int) -> None:
        self._lead = lead
        self._plain, self._early, self._late = (
            self._new_sample(self._workers, lead, biasing)
            for biasing in (UNBIASED, BIASED_EARLY, BIASED_LATE)
        )
        self._forced = ForcedRuns(self.net, self._workers)
        self.sample, self._unsettled = self._plain, np.zeros(len(self.queries), np.bool_)

    def _start_far(self, lead: int) -> None:
        self._far_lead = lead
        self._far = self._new_sample(self._workers, lead, BIASED_FAR, biased_steps=_FAR_RANGE)

    def glance(self, work: float) -> None:
        """Few runs and long ones, since a start that is not forgotten would raise a false alarm."""
        self.extend_to(FEWEST_RUNS)
        affordable = work / self._plain.work_per_run
        self._start(int(self._lead * min(max(affordable / TRIAL_RUNS, 1), 1000)))
        self.extend_to(min(TRIAL_RUNS, max(FEWEST_RUNS, int(affordable))))
        self._early = self._plain
        self._check_batches()

    def runs_for(self, asked: int) -> int:
        """Where runs must be long, fewer of them stand for those asked, with at least as many steps."""
        if not self._plain.count:
            return asked
        if self._unsettled.all():
            return self.sample.count
        affordable = int(_LONG_RUN_WORK * self._task.effort / self._plain.work_per_run)
        return min(asked, max(TRIAL_RUNS, affordable, asked * _FIRST_LEAD // self._lead))

    def _extend_to(self, count: int) -> None:
        if not self._forcing:
            return self._plain.extend_to(count)
        trial, last = not self._plain.count, self._lead >= self._longest_lead
        runs = TRIAL_RUNS if trial else min(count, 16 * self._plain.count)
        try:
            self._check(runs, thorough=last)
        except Stopped as stopped:
            # A slow start makes batches too long for a run that then speeds up; a longer lead gets past it.
            if stopped.stop.reason != "crowded" or self._lead >= 16 * _FIRST_LEAD:
                raise
            self._unsettled[:], last = True, False
        if self._unsettled.any() and not last:
            self._start(self._lead * (4 if trial or self._lead < 1024 else 2))
        elif count < TRIAL_RUNS:
            self.sample = self._new_sample(self._workers, self._lead)
            self.sample.extend_to(count)

    @np.errstate(all="ignore")
    def _check_batches(self) -> float:
        """Gives the standard errors that raise an alarm."""
        tally = self._plain.tally
        alarm = half_widths.student(tally.count, _FALSE_ALARM / len(self.queries))
        value, drift, correlation = tally.value[:-1].reshape(3, -1)
        errors, noise = tally.standard_error[:-1].reshape(3, -1), 1e-9 * np.abs(value)
        self._unsettled = (np.abs(drift) > alarm * errors[DRIFT] + noise) | (
            correlation > 2 * errors[CORRELATION] + noise**2
        )
        self._unsettled |= self._plain.late_deaths > 0  # so the others may die yet
        return alarm

    @np.errstate(all="ignore")
    def _check(self, runs: int, *, thorough: bool) -> None:
        self._plain.extend_to(runs)
        tally, alarm = self._plain.tally, self._check_batches()
        value = tally.value[: len(self.queries)]
        if not self._unsettled.any() or thorough:
            self._early.extend_to(max(TRIAL_RUNS // 2, runs // 32))
            self._late.extend_to(max(TRIAL_RUNS // 2, runs // 8))
            told = _differ(tally, self._late.tally, alarm)[: len(value)]
            growing = self._unsettled & (np.abs(value) > _GROWN * np.array(self._steps))
            # Unless a place merely fills up, the net may yet end up elsewhere, and all measures with it.
            if ((self._unsettled | told) & ~growing).any() or (not growing.all() and self._stays_away(alarm)):
                self._unsettled[:] = True
        if not self._unsettled.all():
            self._forced.keep_up_with(self._plain)
            if not thorough:  # at the longest runs, this goes into the error instead
                widths = np.concatenate([m.spread + m.extra for m in self._margins(tally)])
                self._unsettled |= self._forced.outlasting(tally, len(value)) > widths

    def _stays_away(self, alarm: float) -> bool:
        """Whether a run that was biased far fails to come back, however long it is given."""
        plain, count = self._plain.tally, len(self.queries)
        value, deviation = plain.value[:count], math.sqrt(plain.count) * plain.standard_error[:count]
        covered = np.concatenate([m.spread + m.extra for m in self._margins(plain)]) + 1e-9 * np.abs(value)
        while True:
            try:
                self._far.extend_to(TRIAL_RUNS)
            except Stopped as stopped:  # so far out, a sound model's rates may overflow
                return stopped.stop.reason not in ("firing", "watch")
            far = self._far.tally
            farthest = np.maximum(far.most[:count] - value, value - far.least[:count])
            astray = farthest > covered + _FAR_OUT * deviation
            differ = _differ(plain, far, _SECOND_ALARM if self._stayed_away else alarm)[:count]
            differ &= np.abs(far.value[:count] - value) > covered
            if not (self._far.late_deaths or ((astray | differ) & ~self._unsettled).any()):
                return False
            if self._far_lead >= max(_FAR_LEADS[1], self._longest_lead):
                self._stayed_away = True
                return True
            self._start_far(4 * self._far_lead)

    def _margins(self, tally: Tally) -> list[Margin]:
        found = []
        for query, columns, step, seen in zip(
            self.queries, self.columns, self._steps, self._plain.reward_ranges, strict=True
        ):
            guess = half_widths.unseen_step(step, seen, tally.count) if query.reward else 0.0
            hidden = self._forced.hidden(tally, columns, guess)
            scale = step if query.reward else tally.value[-1]
            found.append(margin_of_mean(tally, columns, scale, False, hidden=hidden))
        return found

    def margins(self) -> list[Margin]:
        tally, early, found = self.sample.tally, self._early.tally, []
        outlasting = self._forced.outlasting(tally, len(self.queries))
        for index, (margin, columns) in enumerate(zip(self._margins(tally), self.columns, strict=True)):
            # Runs biased at the start show how far away a closed class may lie that no plain run entered.
            away = np.maximum(early.most[columns] - margin.value, margin.value - early.least[columns])
            unseen = half_widths.UNSEEN * away / tally.count
            if self._unsettled[index] or not np.isfinite(margin.spread + unseen).all():
                extra = np.full(1, math.inf)
            else:
                extra = (
                    np.hypot(margin.spread + margin.extra, np.maximum(unseen, outlasting[index]))
                    - margin.spread
                )
            found.append(margin._replace(extra=extra, unseen=np.maximum(margin.unseen, unseen)))
        return found

    def notes(self, asked: int | None) -> list[str]:
        notes, steps = [], f"{(BATCHES + 4) * self._lead:,}"
        if self._unsettled.any():
            names = measures_reading(self.net, [self.queries[i] for i in np.flatnonzero(self._unsettled)])
            notes.append(
                f"the error of {names} is unknown: runs of {steps} steps did not settle. The net may grow"
                " without end, or turn on events too rare to simulate; try --method auto, or more --effort"
            )
        elif asked and self.sample.count < asked:
            notes.append(
                f"the long run needed runs of {steps} steps, so {self.sample.count:,} of them were made"
            )
        return notes


@np.errstate(all="ignore")
def _differ(plain: Tally, biased: Tally, alarm: float) -> Bools:
    """Whether the means lie further apart than those of two parts of one sample would."""
    both = replace(biased, groups=plain.groups).after(plain)
    error = both.standard_error * both.count / math.sqrt(plain.count * biased.count)
    return np.abs(plain.value - biased.value) > alarm * error + 1e-9 * np.abs(plain.value)
