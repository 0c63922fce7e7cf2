"""Queries about finite times: posed as one `Horizon`, and given the best of the attempts at it."""

from __future__ import annotations

from collections.abc import Sequence
from math import fsum, inf

import numpy as np

from spn.jit.kernels import lean_kernel
from spn.solvers.contract import Estimate
from spn.solvers.ctmc.queries import ChainQuery, Goal
from spn.solvers.ctmc.transient.horizon import DEEP, FEW_DIGITS, Schedule, pose
from spn.solvers.ctmc.transient.policy import TRIVIAL, over_time
from spn.solvers.ctmc.transient.uniformization import uniformization_cost
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.numerics.matrix import Matrices, outflow
from spn.statespace.chain import Chain
from spn.support.arrays import Bools, Floats, Ints


class Timeline:
    """Answers queries over time that share a stop set, or have none."""

    def __init__(
        self, matrices: Matrices, queries: Sequence[ChainQuery], times: Floats, budget: Budget
    ) -> None:
        chain, stop = matrices.chain, queries[0].stop
        self._times = times
        if stop is None:
            rewards, integrals, self._layout = _signed_rows(queries)
        else:
            rewards, integrals, self._layout = _passage_rows(chain, stop, queries)
        self._horizon = horizon = pose(chain, stop, times, rewards, integrals)
        self._matrices, self._budget = matrices, budget
        self._attempts: Schedule | None = None
        self._best = np.empty((2, len(queries), len(times)))
        self._best[0], self._best[1] = 0.0, inf
        if times[0] == 0:
            held = chain.initial.nonzero()[0]
            for index, query in enumerate(queries):
                self._best[:, index, 0] = _at_start(chain.initial, held, query)
        self._finished = self._between_methods = False
        self._trivial = uniformization_cost(horizon) <= TRIVIAL

    def estimates(self, goals: Sequence[Goal]) -> list[Estimate]:
        caps = np.empty(self._best.shape[1:])
        for row, goal in zip(caps, goals, strict=True):
            row[:] = goal.cap
        if (capped := caps.min() < inf) and self._horizon.floor > DEEP and (caps < self._resolution()).any():
            self._horizon, self._attempts = self._horizon._replace(floor=DEEP), None
        if self._attempts is None:
            aim = 0.0 if capped else min(FEW_DIGITS, *(goal.tol for goal in goals))
            self._attempts = over_time(self._horizon._replace(aim=aim), self._matrices, self._budget)
            self._finished = self._between_methods = False
        # The first attempt goes as far as it can, so it needs no judging here.
        if self._trivial and not capped:
            self._improve()
        else:
            while not (self._finished or self._meets(goals)):
                self._improve()
        self._trivial = False
        return list(map(Estimate, *self._best.copy()))

    def _resolution(self) -> Floats:
        """By query and time."""
        plus, minus = self._layout[:, :2].astype(int).T
        by_column = self._horizon.resolution().T
        return by_column[plus] + np.where(minus[:, None] >= 0, by_column[minus], 0.0)

    def _meets(self, goals: Sequence[Goal]) -> bool:
        """A method under way goes on to what is desired, but a new one starts only for what is needed."""
        values, errors = self._best
        if self._between_methods:
            enough = np.array([goal.needed(value) for goal, value in zip(goals, values, strict=True)])
            enough = np.maximum(enough, self._resolution()) if self._horizon.floor == DEEP else enough
        else:
            enough = np.array([goal.desired(value) for goal, value in zip(goals, values, strict=True)])
            enough = np.minimum(enough, FEW_DIGITS * np.abs(values))
        return bool((errors <= enough).all())

    def _improve(self) -> None:
        assert self._attempts is not None
        attempt = next(self._attempts, ())
        self._finished, self._between_methods = attempt is not None and not attempt, attempt is None
        if attempt:
            values, errors = map(np.ascontiguousarray, attempt)
            _keep_best(values, errors, self._layout, self._times, self._best)


def _at_start(initial: Floats, held: Ints, query: ChainQuery) -> tuple[float, float]:
    """Exact where the states `held` at first agree."""
    if query.kind == "accumulated":
        return 0.0, 0.0
    seen = np.asarray(query.stop if query.reward is None else query.reward)[held]
    if len(held) == 1 or (seen == seen[0]).all():
        return float(seen[0]), 0.0
    terms = initial[held] * seen
    return fsum(terms), 16 * UNIT * float(np.abs(terms).sum())


def _passage_rows(chain: Chain, stop: Bools, queries: Sequence[ChainQuery]) -> tuple[Floats, int, Floats]:
    """The flow into the stop set, to integrate, and the mass outside it, each if it is asked for."""
    already = min(1.0, float(chain.initial @ stop))
    already = 1.0 if already > 0.5 and not chain.initial[~stop].any() else already
    reached = [query.kind == "reached" for query in queries]
    rows = [np.where(stop, 0.0, outflow(chain, stop))] if any(reached) else []
    integrals = len(rows)
    if not all(reached):
        rows.append(np.where(stop, 0.0, 1.0))
    inside, outside = (0, -1, already, already, 1, 0), (integrals, -1, 0, 0, chain.initial[~stop].any(), 0)
    return np.array(rows), integrals, np.array([inside if each else outside for each in reached], np.float64)


def _signed_rows(queries: Sequence[ChainQuery]) -> tuple[Floats, int, Floats]:
    """The rewards as differences of rows that are never negative, how many to integrate, and a layout."""
    rows: list[Floats] = []
    layout: list[tuple[float, ...]] = [()] * len(queries)
    integrals = 0
    for kind in ("accumulated", "mean"):
        integrals = len(rows)
        for index, query in enumerate(queries):
            if query.kind == kind:
                reward = query.reward
                assert reward is not None
                least, most = reward[reward.argmin()], reward[reward.argmax()]
                minus = len(rows) + 1 if least < 0 else -1
                layout[index] = (len(rows), minus, 0, least, most, kind == "accumulated")
                rows += [np.maximum(reward, 0), np.maximum(-reward, 0)] if least < 0 else [reward]
    return np.array(rows, np.float64), integrals, np.array(layout, np.float64)


@lean_kernel
def _keep_best(values: Floats, errors: Floats, layout: Ints, times: Floats, best: Floats) -> None:
    """A row of `layout` has the column to add, the one to subtract or -1, a constant to add, the least and
    the most that the answer can be, and whether those two are to be multiplied by the time."""
    for query in range(len(layout)):
        plus, minus = int(layout[query, 0]), int(layout[query, 1])
        for time in range(len(times)):
            value, error = layout[query, 2] + values[time, plus], errors[time, plus]
            if minus >= 0:
                value, error = value - values[time, minus], error + errors[time, minus]
            scale = times[time] if layout[query, 5] else 1.0
            least, most = scale * layout[query, 3], scale * layout[query, 4]
            value = most if value > most else value if value >= least else least
            widest = most - value if most - value > value - least else value - least
            if not error <= widest:
                error = widest
            if error > 0.0 or layout[query, 5]:
                error += 8 * UNIT * abs(value)  # for the few operations above, and the constant
            if not error > best[1, query, time]:
                best[0, query, time], best[1, query, time] = value, error
