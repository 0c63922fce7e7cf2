"""Explores the modes once, and then solves them at ever finer resolutions."""

from __future__ import annotations

import math
from functools import cached_property
from itertools import combinations

import numpy as np

from spn.solvers.contract import Declined, Estimate, Method
from spn.solvers.numerics.budget import WORK, Budget, OutOfReach
from spn.solvers.refinement import reconciled
from spn.solvers.timers.contract import Task
from spn.solvers.timers.galerkin.branches import Branches
from spn.solvers.timers.galerkin.discretization import Discretization, Resolution
from spn.solvers.timers.galerkin.levels import FEWEST, Level, estimate, plunging
from spn.solvers.timers.galerkin.long_run import LongRun
from spn.solvers.timers.galerkin.modes import Exchange, Modes, Unshareable
from spn.solvers.timers.galerkin.over_time import Control, OverTime
from spn.solvers.timers.galerkin.survey import Survey
from spn.solvers.timers.galerkin.vanishing import Markings, VanishingSequences
from spn.solvers.transforms.lumping.families import Family, families
from spn.support import progress
from spn.support.arrays import Floats
from spn.support.explanation import explain

_EXPLORING_WORK = 8e9
# With kinks, differences fall erratically. They are taken to fall by no less than this ratio: for one
# number, and over time. Lower ones gave untrue errors on benchmarks/true_errors.
SLOWNESS = 0.65, 0.75
# Cells hold waves down to a length of 2 pi blurs. Along a diagonal two axes share the degree, so half a wave
# is that long.
_DIAGONAL = 2 * math.pi
_MOST_LEVELS = 18
_DEEPEST = 270.0


class Galerkin(Method):
    def __init__(self, task: Task) -> None:
        self._task = task
        self._markings = Markings(task.program, task.queries)
        self._explored: tuple[Survey, LongRun | OverTime] | None = None
        self._apart: frozenset[int] = frozenset()
        self._levels: list[Level] = []
        self._rough: list[Estimate] = []
        """The last estimate from meshes that left faint rhythms out."""
        self._depth = 0.0
        self._forecast = _first_guess(task)

    @cached_property
    def _families(self) -> tuple[Family, ...]:
        return families(self._task.program.net, self._task.queries)

    def forecast(self, wanted: Floats) -> float:
        return self._forecast

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        survey, analysis = self.explored(budget)
        if survey.hides_a_tie:
            raise Declined(
                "a fixed delay is paused or slowed for fixed times, and may then tie with another instant"
            )
        if survey.keeps_a_phase:
            raise Declined("fixed delays keep their phase for more periods than any mesh could")
        if not self._levels:
            self._forecast = max(self._forecast, survey.modes.solving)
            budget.foresee(survey.modes.solving)
        while (found := self._add_level(survey, analysis, wanted, budget)) is None:
            pass
        level, value = self._levels[-1], found.value
        faint = survey.left_out * np.where(np.isfinite(value), np.abs(value), 0.0)
        rounded = (found.error <= np.minimum(3 * level.noise, 1e-11 * np.abs(found.value))).all()
        found = reconciled([Estimate(value, found.error + faint), *self._rough])
        if (faint > np.maximum(wanted, found.error / 2)).any():
            survey.keep_all_rhythms()
            self._rough, self._levels, self._forecast = [found], [], 4 * self._forecast
        elif len(self._levels) == _MOST_LEVELS or rounded:
            self._forecast = math.inf
        return found

    def _add_level(
        self, survey: Survey, analysis: LongRun | OverTime, wanted: Floats, budget: Budget
    ) -> Estimate | None:
        """None while the levels are too few for an error. Erratic changes need one more."""
        spent, count = budget.spent, len(self._levels)
        resolution = Resolution.at(count, survey.dimension, kinked=survey.kinked)
        resolution = resolution._replace(depth=max(resolution.depth, self._depth + count))
        progress.report("refining the meshes", count)
        with np.errstate(all="ignore"):
            discretization = Discretization(survey, resolution, budget)
            level = self._level(analysis, discretization, wanted)
        fineness = sum(element.size for element in discretization.elements.values())
        self._levels.append(level._replace(fineness=max(1, fineness)))
        unknowns = sum(space.size for space in discretization.spaces)
        explain(f"degree {resolution.degree}", modes=len(discretization.spaces), unknowns=unknowns)
        self._forecast = (budget.spent - spent) * (1.5 + 0.5 * survey.dimension)
        self._deepen(level, resolution, wanted)
        erratic = survey.kinked or (_smears_a_peak(discretization) and not plunging(self._levels))
        if len(self._levels) < (FEWEST + 1 if erratic else FEWEST):
            return None
        slowness = SLOWNESS[isinstance(analysis, OverTime)] if erratic else 0.0
        return estimate(self._levels, _sharpness(discretization), slowness)

    def explored(self, budget: Budget) -> tuple[Survey, LongRun | OverTime]:
        self._explored = self._explored or self._explore(budget)
        return self._explored

    def _explore(self, budget: Budget) -> tuple[Survey, LongRun | OverTime]:
        """Modes may have no end, so they get only a part of the work.

        They get less where the markings were too many to list, and no symmetry will make them far fewer.
        """
        alike = math.prod(math.factorial(len(family.transitions)) for family in self._families)
        likely = self._task.graph() is not None or alike > 100
        most = _EXPLORING_WORK * self._task.limits.effort / (1 if likely else 8)
        work = min(most, budget.left)
        try:
            with budget.turn(work):
                return self._surveyed(budget)
        except OutOfReach:
            if work < most:
                raise
            raise Declined("its markings and the stages of its timers are too many to list") from None

    def _surveyed(self, budget: Budget) -> tuple[Survey, LongRun | OverTime]:
        task, queries = self._task, self._task.queries
        times = [] if task.times is None else task.times.tolist()
        branches = Branches(task.program.net, task.program.timers, times)
        counted = [query.transition for query in queries if query.transition is not None]
        sequences = VanishingSequences(self._markings, branches, counted, budget)
        exchange = Exchange(self._markings, self._families)
        horizon = branches.ticks(times[-1]) if times else math.inf
        while True:
            modes = Modes(
                self._markings, branches, sequences, exchange, horizon, self._apart, WORK * task.limits.effort
            )
            try:
                analysis = (
                    LongRun(modes, queries) if task.times is None else OverTime(modes, queries, task.times)
                )
                return Survey(modes, times), analysis
            except Unshareable as found:
                self._apart |= {found.branch}

    def _level(self, analysis: LongRun | OverTime, discretization: Discretization, wanted: Floats) -> Level:
        count, dimension = len(self._levels), discretization.survey.dimension
        if isinstance(analysis, LongRun):
            return analysis.level(discretization, max(10.0 ** -(5 + count if dimension > 1 else 12), 1e-13))
        sizes = np.abs(self._levels[-1].value) if self._levels else np.ones(1)
        return analysis.level(discretization, Control.at(count, dimension, sizes[sizes > 0].min(initial=1.0)))

    def _deepen(self, level: Level, resolution: Resolution, wanted: Floats) -> None:
        """The cells of degree 0 recede until they matter less than a tenth of what is wanted."""
        with np.errstate(all="ignore"):
            aim = np.where(np.isfinite(wanted), wanted, 1e-5 * np.abs(level.value))
            excess = float(np.nan_to_num(10 * level.tail / aim, posinf=1e300).max())
        if excess > 1:
            deeper = resolution.depth + min(1.5 * math.log10(excess), max(resolution.depth, 10.0))
            self._depth = min(deeper - len(self._levels), _DEEPEST)


def _first_guess(task: Task) -> float:
    """The work of the first estimate, fitted to the reference nets. Most of it is Python's."""
    net, timers = task.graph(), len(task.program.timers)
    markings = 100 if net is None else net.graph.size
    work = 2e7 * timers + 1e6 * min(markings, 2_000) * math.sqrt(timers)
    if task.times is not None:  # few of the markings may lie within the horizon
        return 3 * work + 3e6 * min(len(task.times), 1_000)
    return max(work, min(1e6 * markings, _EXPLORING_WORK * task.limits.effort))


def _smears_a_peak(discretization: Discretization) -> bool:
    """To cells that are much wider than it, a peak is an atom, which kinks what it races."""
    branches, racing = discretization.modes.branches.all, discretization.survey.racing
    return any(
        branches[branch].sharp and branches[branch].narrowest < element.order * element.blur
        for stage, element in discretization.elements.items()
        if stage in racing
        for branch, _ in stage[0]
    )


def _sharpness(discretization: Discretization) -> float:
    """By how much detail along a diagonal may be finer than the cells.

    Two clocks that start a moment apart and end at sharp instants race more closely than cells can tell.
    Refining then changes the result only by about the ratio of that moment to a cell. Over time, the
    output time is one of the two.
    """
    modes, tightest, worst = discretization.modes, discretization.survey.tightest, 0.0
    for mode, space in zip(modes.all, discretization.spaces, strict=True):
        clocks = []  # for each its blur, its narrowest delay and the spread of its start
        for axis, (clock, element) in enumerate(zip(mode.clocks, space.elements, strict=True)):
            branches = [modes.branches.all[age.branch] for age in clock.ages]
            narrowest = min(b.narrowest for b in branches)
            if narrowest < element.blur or any(branch.sharp for branch in branches):
                spread, speed = min(tightest[age.branch] for age in clock.ages), modes.speed(mode, axis)
                clocks.append((element.blur / speed, narrowest / speed, spread / speed))
        if modes.horizon < math.inf:
            worst = max([worst, *(blur / spread for blur, narrowest, spread in clocks if narrowest < blur)])
        for one, other in combinations(clocks, 2):
            # Both meshes blur the race, unless one stage is so much longer that it only nears its end.
            fine, coarse = sorted((one[0], other[0]))
            blur, narrowest = _DIAGONAL * min(coarse, 2 * fine), max(one[1], other[1])
            if narrowest < blur:
                worst = max(worst, blur / max(min(one[2], other[2]), narrowest))
    return worst
