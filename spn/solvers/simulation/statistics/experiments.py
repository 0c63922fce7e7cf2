"""What an experiment is, and the one whose runs begin at time 0."""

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
from spn.solvers.simulation.engine.model import build_model, watch_order
from spn.solvers.simulation.engine.stops import explained
from spn.solvers.simulation.statistics import half_widths
from spn.solvers.simulation.statistics.half_widths import Margin, margin_of_mean, margin_of_share
from spn.solvers.simulation.statistics.rare_events import Probes
from spn.solvers.simulation.statistics.sample import Sample, Stopped, Workers
from spn.solvers.simulation.tasks import EARLY_KICKS, NO_KICKS, Task
from spn.statespace.program import Program
from spn.support.arrays import Floats

FEWEST_RUNS, TRIAL_RUNS = 8, 32
MOST_KICKS = 256

_SCOUTING_EFFORT = 0.002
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

    def _new_sample(self, workers: Workers, lead: int = 0, kicks: int = NO_KICKS, **changes: Any) -> Sample:
        key = np.random.SeedSequence(self._seed, spawn_key=(lead, kicks + 1)).generate_state(4, np.uint64)
        groups = self._task.groups * (kicks == NO_KICKS)
        return Sample(workers, replace(self._task, key=key, groups=groups, lead=lead, kicks=kicks, **changes))

    def extend_to(self, count: int) -> None:
        """A long-run experiment may stop short, or start again with fewer and longer runs."""
        try:
            self._extend_to(count)
        except Stopped as stopped:
            raise explained(self.net, self.queries, stopped.stop) from None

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
        # The interval of a probability needs no probes.
        self._probes = None if all(map(half_widths.is_share, queries)) else Probes(self.net, workers)

    def _infinite_times(self, workers: Workers) -> Floats:
        """A kicked run is a possible one, so if it shuts a condition out, `time_to` is infinite."""
        asked = np.array([query.kind == "time_to" for query in self.queries])
        model = replace(self._task.model.with_verdicts(np.where(asked, 0.0, math.inf)), times=np.empty(0))
        scouts = self._new_sample(
            workers, kicks=EARLY_KICKS, model=model, effort=_SCOUTING_EFFORT, kick_range=(1, MOST_KICKS)
        )
        with suppress(Stopped):
            scouts.extend_to(4 * TRIAL_RUNS * bool(asked.any() and self._forcing))
        return np.where(asked, scouts.verdicts, 0.0)

    def _extend_to(self, count: int) -> None:
        self.sample.extend_to(count)
        if self._probes and self._forcing:
            self._probes.keep_up_with(self.sample)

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
            assert self._probes
            if not query.over_time and (verdict := self._probes.verdicts[index]):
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
            hidden = self._probes.hidden(tally, columns, guess)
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
