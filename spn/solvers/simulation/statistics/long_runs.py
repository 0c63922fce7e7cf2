"""The experiment for the long run, and the checks that its runs are long enough."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spn.net.expressions import Query
from spn.solvers.contract import Problem
from spn.solvers.numerics.budget import WORK
from spn.solvers.simulation.engine.layout import BATCHES
from spn.solvers.simulation.engine.stops import measures_reading
from spn.solvers.simulation.statistics import half_widths
from spn.solvers.simulation.statistics.experiments import FEWEST_RUNS, MOST_KICKS, TRIAL_RUNS, Experiment
from spn.solvers.simulation.statistics.half_widths import Margin, margin_of_mean
from spn.solvers.simulation.statistics.moments import Tally
from spn.solvers.simulation.statistics.rare_events import Probes
from spn.solvers.simulation.statistics.sample import Stopped, Workers
from spn.solvers.simulation.tasks import CORRELATION, DRIFT, EARLY_KICKS, FAR_KICKS, LATE_KICKS, NO_KICKS
from spn.statespace.program import Program
from spn.support.arrays import Bools

LONG_RUN_KINDS = ("steady", "throughput")

_FIRST_LEAD, _LONGEST_LEAD = 64, 1 << 16
_FAR_RANGE = (MOST_KICKS // 4, MOST_KICKS)
_FAR_LEADS = (1 << 10, 1 << 14)
_GROWN = 100  # steps of a reward
_FAR_OUT = 8.0  # standard deviations of a run
_FALSE_ALARM = 0.001
_SECOND_ALARM = 1.5  # standard errors: once some runs fall into a trap, their spread blunts every test
_LONG_RUN_WORK = 1_000_000_000


class LongRuns(Experiment):
    """Independent runs, each of a warm-up and some batches, which lengthen until they pass the checks.

    Kicked runs are made to take a few unlikely steps. If that tells in their batches, the net has a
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
            self._new_sample(self._workers, lead, kicks) for kicks in (NO_KICKS, EARLY_KICKS, LATE_KICKS)
        )
        self._probes = Probes(self.net, self._workers)
        self.sample, self._unsettled = self._plain, np.zeros(len(self.queries), np.bool_)

    def _start_far(self, lead: int) -> None:
        self._far_lead = lead
        self._far = self._new_sample(self._workers, lead, FAR_KICKS, kick_range=_FAR_RANGE)

    def glance(self, work: float) -> None:
        """Few runs and long ones, since a start that is not forgotten would raise a false alarm."""
        self.extend_to(FEWEST_RUNS)
        self._start(int(self._lead * min(max(work / self._plain.work_per_run / (2 * FEWEST_RUNS), 1), 1000)))
        self.extend_to(2 * FEWEST_RUNS)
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
            self._probes.keep_up_with(self._plain)
            if not thorough:  # at the longest runs, this goes into the error instead
                widths = np.concatenate([m.spread + m.extra for m in self._margins(tally)])
                self._unsettled |= self._probes.outlasting(tally, len(value)) > widths

    def _stays_away(self, alarm: float) -> bool:
        """Whether a run that was kicked far fails to come back, however long it is given."""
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
            hidden = self._probes.hidden(tally, columns, guess)
            scale = step if query.reward else tally.value[-1]
            found.append(margin_of_mean(tally, columns, scale, False, hidden=hidden))
        return found

    def margins(self) -> list[Margin]:
        tally, early, found = self.sample.tally, self._early.tally, []
        outlasting = self._probes.outlasting(tally, len(self.queries))
        for index, (margin, columns) in enumerate(zip(self._margins(tally), self.columns, strict=True)):
            # Runs kicked at the start show how far away a closed class may lie that no plain run entered.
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
def _differ(plain: Tally, kicked: Tally, alarm: float) -> Bools:
    """Whether the means lie further apart than those of two parts of one sample would."""
    both = replace(kicked, groups=plain.groups).after(plain)
    error = both.standard_error * both.count / math.sqrt(plain.count * kicked.count)
    return np.abs(plain.value - kicked.value) > alarm * error + 1e-9 * np.abs(plain.value)
