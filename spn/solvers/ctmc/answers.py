"""Sorting questions among the methods, and going on until the answers are good enough."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from spn.solvers.contract import Estimate
from spn.solvers.ctmc.long_run.decomposition import LongRun
from spn.solvers.ctmc.policy import over_time
from spn.solvers.ctmc.questions import Budget, Question
from spn.solvers.ctmc.transient.timeline import Timeline, pose
from spn.solvers.ctmc.work import Goal, Work
from spn.solvers.numerics.matrix import Matrices
from spn.statespace.chain import Chain
from spn.support.arrays import Floats
from spn.support.limits import Limits

_OVER_TIME = frozenset({"mean", "accumulated", "reached"})
_MOST_ROUNDS = 16  # a safety stop; each round at least halves the errors asked for
# Digits that are only aimed at may cost so many times the work before them, and a second more.
_AIM_FACTOR, _AIM_EXTRA = 2.0, 1e9
_ROUNDING = 1e-13  # the relative error at which the methods end as a rule
_UNDERFLOWS = 1e-140  # an estimate below this is of a value that is likely past every method
_CHEAP = 2e7  # a solve so short is worth repeating even for that
_NEGLECTED = 1e-26  # an error below this share of the reward comes of the tails that were cut off


def answer(
    chain: Chain, questions: Sequence[Question], times: Floats, *, tol: float, budget: Budget, limits: Limits
) -> list[Estimate]:
    """An estimate for each question, with its true error even where `budget` could not be satisfied."""
    return Inquiry(chain, questions, times, tol, limits).pursue(budget)


class Inquiry:
    """Questions put to one chain, and the best answers so far."""

    def __init__(
        self, chain: Chain, questions: Sequence[Question], times: Floats, tol: float, limits: Limits
    ) -> None:
        self.work = Work(chain, limits)
        self._questions, self._times = questions, np.ascontiguousarray(times, np.float64)
        self._groups = _groups(chain, questions, self._times, self.work)
        self._goals = [Goal(tol)] * len(questions)
        self._found: dict[int, Estimate] = {}

    def pursue(self, budget: Budget) -> list[Estimate]:
        """Goes on until `budget` is satisfied, or no error shrinks."""
        for _ in range(_MOST_ROUNDS):
            gained = [group.improve(self._found, self._goals) for group in self._groups]
            estimates = [self._found[k] for k in range(len(self._questions))]
            if not any(gained) or not self._tighten(budget(estimates)):
                break
        return estimates

    def aim(self, budget: Budget, estimates: list[Estimate]) -> list[Estimate]:
        """After `pursue`, tries for more with a little work, and not where that is plainly in vain."""
        spent = self.work.spent

        def modest(estimates: Sequence[Estimate]) -> list[Floats] | None:
            if (needs := budget(estimates)) is None:
                return None
            needs = [
                self._within_reach(*given, spent)
                for given in zip(self._questions, estimates, needs, strict=True)
            ]
            return needs if any(np.isfinite(need).any() for need in needs) else None

        if self.work.left <= 0 or not self._tighten(modest(estimates)):
            return estimates
        for group in self._groups:
            group.forget()  # its solver has planned with all the work
        with self.work.limited(_AIM_FACTOR * self.work.spent + _AIM_EXTRA):
            return self.pursue(modest)

    def _tighten(self, needs: list[Floats] | None) -> bool:
        if needs is not None:
            self._goals = [
                _tightened(*given) for given in zip(self._goals, needs, self._questions, strict=True)
            ]
        return needs is not None

    def _within_reach(self, question: Question, found: Estimate, need: Floats, spent: float) -> Floats:
        if not np.isfinite(need).any():
            return need
        gain, loss = (
            (1.0, 0.0) if question.reward is None else (question.reward.max(), -question.reward.min())
        )
        span = self._times if question.kind == "accumulated" else 1.0
        # Where gains and losses cancel, the value may be 0 and has the rounding of its terms.
        noise = _ROUNDING * np.maximum(np.abs(found.value), min(gain, loss) * span)
        hopeful = (found.error > 4 * noise) & ((spent < _CHEAP) | (np.abs(found.value) > _UNDERFLOWS))
        if question.kind in _OVER_TIME and spent > _AIM_EXTRA:
            # The shortcuts have had their turn, and a surer method costs more than twice as much.
            hopeful &= found.error < _NEGLECTED * max(gain, loss) * span
        return np.where(hopeful, np.maximum(need, noise), np.inf)


def transient_distribution(
    chain: Chain, times: Floats, *, tol: float, limits: Limits
) -> tuple[Floats, float]:
    """The probability of each state at each time, and a bound on the sum of the errors at any one time."""
    times = np.ascontiguousarray(times, np.float64)
    best, errors = np.tile(chain.initial, (len(times), 1)), np.where(times == 0, 0.0, 2.0)
    if not errors.any():
        return best, 0.0
    horizon = pose(chain, None, times, None, 0)
    for values, bounds in filter(None, over_time(horizon, Matrices(chain), Work(chain, limits))):
        better = bounds[:, 0] < errors
        best[better], errors[better] = values[better], bounds[better, 0]
        if errors.max() <= tol:
            break
    return best, float(errors.max())


def long_run_distribution(chain: Chain, *, tol: float, limits: Limits) -> tuple[Floats, float]:
    """The long-run share of time in each state, and a bound on the sum of the errors."""
    return LongRun(Matrices(chain), None, (), Work(chain, limits)).distribution(tol)


class _Group:
    """Questions that share a solver. On a large chain its arrays are freed between rounds."""

    def __init__(
        self, members: list[int], start: Callable[[], Timeline | LongRun], work: Work, count: int
    ) -> None:
        self._members, self._start, self._work = members, start, work
        self._reserved = work.left / (2 * count)  # so that one hopeless question does not starve the rest
        self._solver: Timeline | LongRun | None = None

    def forget(self) -> None:
        self._solver = None

    def improve(self, found: dict[int, Estimate], goals: Sequence[Goal]) -> bool:
        """Says whether any error shrank."""
        members, fresh = self._members, self._members[0] not in found
        if fresh:
            self._work.left = max(self._work.left, self._reserved)
        elif self._work.left <= 0 or not any((found[k].error > goals[k].cap).any() for k in members):
            return False
        solver = self._solver or self._start()
        self._solver = solver if self._work.roomy else None
        gained = fresh
        for k, new in zip(members, solver.estimates([goals[k] for k in members]), strict=True):
            if fresh:
                found[k] = new
            elif (better := new.error < found[k].error).any():
                found[k], gained = Estimate(*np.where(better, new, found[k])), True
        return gained


def _groups(chain: Chain, questions: Sequence[Question], times: Floats, work: Work) -> list[_Group]:
    sorted_: dict[tuple[bool, bytes | None], list[int]] = {}
    for k, (kind, _, stop) in enumerate(questions):
        sorted_.setdefault((kind in _OVER_TIME, None if stop is None else stop.tobytes()), []).append(k)
    shared = Matrices(chain)

    def start(timed: bool, members: list[int]) -> Timeline | LongRun:
        matrices, asked = shared if work.roomy else Matrices(chain), [questions[k] for k in members]
        if timed:
            return Timeline(matrices, asked, times, work)
        return LongRun(matrices, asked[0].stop, asked, work)

    return [
        _Group(members, partial(start, timed, members), work, len(sorted_))
        for (timed, _), members in sorted_.items()
    ]


def _tightened(goal: Goal, need: Floats, question: Question) -> Goal:
    cap = np.fmin(goal.cap, need / 2)
    return goal._replace(cap=cap if question.kind in _OVER_TIME else float(cap.min()))
