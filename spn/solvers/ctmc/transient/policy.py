"""Every choice among the methods for finite times, and the thresholds behind it.

A schedule is a generator, which its caller leaves once the answer is good enough. So it reads from top to
bottom as what is tried first, and what next. No choice can make an error wrong: each method proves its own.

Costs are in the units of the budget, and each method forecasts its own. Where it is not known which of two
methods is cheaper, the first gets a share of the second's forecast, so a bad guess costs a small factor.
"""

from __future__ import annotations

from functools import partial
from itertools import islice
from math import inf

import numpy as np

from spn.solvers.ctmc.linear.amd import amd_order
from spn.solvers.ctmc.linear.gth import ENTRY_COST
from spn.solvers.ctmc.linear.policy import if_narrow
from spn.solvers.ctmc.transient.horizon import Horizon, Schedule
from spn.solvers.ctmc.transient.laguerre import (
    ByElimination,
    BySweeps,
    Resolvent,
    elimination_cost,
    has_room,
    march,
    shift_count,
)
from spn.solvers.ctmc.transient.momentum import least_cost
from spn.solvers.ctmc.transient.squaring import square, squaring_cost
from spn.solvers.ctmc.transient.stationarity import bound_by_limit, detect_steady_state
from spn.solvers.ctmc.transient.uniformization import Uniformization, uniformization_cost, uniformized
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.matrix import Matrices
from spn.solvers.numerics.uniformization import step_cost
from spn.statespace.chain import Chain
from spn.support.arrays import Floats
from spn.support.explanation import explain

TRIVIAL = 3e5  # a third of a millisecond, which weighing the other methods would take too
_BRIEF = 2e8  # a fifth of a second, which nobody waits for
_WORTH_MOMENTUM = 5e6  # five milliseconds, about what the calls around its products take
_STEPS_WORTH_MOMENTUM = 100  # it can then halve the products at best
_ROUNDING = 1e-14  # four times that of a usual step; where it passes the aim, momentum would arrive in vain
_FEW_STEPS = 5000  # of uniformization; no method for long horizons costs less, and they get a quarter
_FOLDS = 16  # factors of e, or seven digits; a shortcut that cannot gain so many is of no use
_AGAIN = 4  # where one sure method rounds too much, the other may cost so many times as much
_COUNTLESS_STEPS = 1e18  # from here on, what squaring drops from each step may add up


def over_time(horizon: Horizon, matrices: Matrices, budget: Budget) -> Schedule:
    if uniformization_cost(horizon) <= TRIVIAL:
        yield from _Stepping(horizon, matrices, budget).run(inf)
        if squaring_cost(horizon, budget) < _BRIEF:  # it rounds less often
            yield from _squaring(horizon, budget)
        return
    if horizon.fastest * float(horizon.times[-1]) > 4 * _FEW_STEPS:
        work = min(_Stepping(horizon, matrices, budget).forecast(), budget.left) / 4
        yield from _turn("finite state projection", _projected(horizon, budget), horizon, budget, work)
    yield from _whole_chain(horizon, matrices, budget)


def _whole_chain(horizon: Horizon, matrices: Matrices, budget: Budget) -> Schedule:
    """No method ends the schedule: only the caller knows whether an error will do.

    Uniformization and squaring are sure to arrive. Once either has, only its rounding can fall short, and
    the other methods get a few times its work, since the tolerance may be beyond them all.
    """
    series, squaring, began = (
        _Stepping(horizon, matrices, budget),
        squaring_cost(horizon, budget),
        budget.used,
    )
    steps = horizon.rate * float(horizon.times[-1])

    # 1. A brief uniformization, whose first steps tell what the rest will cost.
    if squaring > min(series.forecast(), _BRIEF / 20):
        brief = max(_BRIEF, 4 * _FEW_STEPS * step_cost(horizon.chain.size, len(horizon.chain.targets), 1))
        yield from series.run(min(brief, squaring, budget.left))
    left, arrived, stepping = budget.left, series.done, series.forecast()
    if arrived:  # the more steps it rounded, the more there is to gain
        stepping, left = inf, min(left, (budget.used - began) * steps / _FEW_STEPS)

    # 2. Shortcuts. Those that may fail get a share of the least forecast, and give up if their pace is poor.
    direct, affordable = min(stepping, squaring, left), max(left, _BRIEF)
    if direct > _BRIEF:
        worthwhile = direct / 2 if min(stepping, squaring) < affordable else 0.9 * direct
        elimination, eliminating = _elimination(horizon, budget, worthwhile)
        yield from _steady_state(horizon, matrices, budget, min(direct, eliminating) / 8, folds=_FOLDS)
        if has_room(
            horizon, budget
        ):  # sweeps need none for fill, but fail where fast transitions form cycles
            sweeps, share = BySweeps(horizon, matrices, budget), 0.6 * min(direct, eliminating)
            yield from _implicit_steps("Gauss-Seidel", sweeps, horizon, budget, share)
        if elimination:
            yield from _implicit_steps("elimination", elimination, horizon, budget, worthwhile)

    # 3. The sure methods, the cheaper first, whatever the shortcuts have wasted.
    if squaring < min(stepping, affordable):
        yield from _squaring(horizon, budget)
        arrived, affordable, squaring = steps < _COUNTLESS_STEPS, max(_BRIEF, _AGAIN * squaring), inf
    if not series.done and (stepping < affordable or not arrived):
        yield from series.run(_AGAIN * affordable if stepping < affordable else left)
        arrived, affordable = series.done, min(affordable, max(_BRIEF, _AGAIN * stepping))
    if squaring < affordable:
        yield from _squaring(horizon, budget)

    # 4. On the chance that the chain forgets its start: up to all the work left, if nothing has arrived.
    budget.refused |= not arrived
    spare = min(budget.left, budget.used - began) if arrived else budget.left
    ends = budget.used + spare
    yield from _steady_state(horizon, matrices, budget, 0.7 * spare)
    if horizon.rewards is not None:
        yield from _steady_state(horizon, matrices, budget, ends - budget.used, by_limit=True)


class _Stepping:
    """Uniformization, which goes on from where it paused. Plain steps follow those with momentum."""

    def __init__(self, horizon: Horizon, matrices: Matrices, budget: Budget) -> None:
        steps, dear = horizon.rate * float(horizon.times[-1]), max(_WORTH_MOMENTUM, least_cost(horizon))
        if not _STEPS_WORTH_MOMENTUM < steps < horizon.aim / _ROUNDING or uniformization_cost(horizon) < dear:
            horizon = horizon._replace(aim=0.0)
        self._horizon, self._matrices, self._budget = horizon, matrices, budget
        self._series: Uniformization | None = None

    @property
    def done(self) -> bool:
        return self._series is not None and self._series.done

    def forecast(self) -> float:
        if self._series and self._series.spent:
            return self._series.forecast()
        return least_cost(self._horizon) if self._horizon.aim else uniformization_cost(self._horizon)

    def run(self, work: float) -> Schedule:
        horizon, budget = self._horizon, self._budget
        self._series = series = self._series or Uniformization(self._horizon, self._matrices)
        name = "uniformization with momentum" if horizon.aim else "uniformization"
        yield from filter(None, _turn(name, series.run(budget, work), horizon, budget))
        if not (series.done and series.lacks_digits):
            yield None
        if series.done and series.lossy:
            self._series, self._horizon = None, self._horizon._replace(aim=0.0)
            yield from self.run(work)


def _turn(name: str, attempts: Schedule, horizon: Horizon, budget: Budget, work: float = inf) -> Schedule:
    """A method's attempts, which have a line in the explanation and so much work in all."""
    line = explain(name, states=horizon.chain.size)
    while True:
        with budget.metered(line), budget.turn(min(work, budget.left)):
            made = list(islice(attempts, 1))
            work -= budget.spent
        if not made:
            break
        yield made[0]
    yield None


def _squaring(horizon: Horizon, budget: Budget) -> Schedule:
    return _turn("scaling and squaring", square(horizon, budget), horizon, budget)


def _steady_state(
    horizon: Horizon,
    matrices: Matrices,
    budget: Budget,
    work: float,
    *,
    folds: float = 0.5,
    by_limit: bool = False,
) -> Schedule:
    """Ratios bound rewards only. A whole distribution, or several closed classes, need the limit itself."""
    name, method = "steady-state detection by ratios", partial(detect_steady_state, folds=folds)
    if by_limit or horizon.rewards is None:
        name, method = "steady-state detection by the limit", partial(bound_by_limit)
    return _turn(name, method(horizon, matrices, budget), horizon, budget, work)


def _elimination(horizon: Horizon, budget: Budget, work: float) -> tuple[ByElimination | None, float]:
    """For implicit steps, with their forecast. An ordering's is high, so that may be twice the `work`."""
    states, chain = np.flatnonzero(~horizon.stop)[::-1].astype(np.int32), horizon.chain
    if not has_room(horizon, budget):
        return None, inf
    if narrow := if_narrow(chain, states, budget):
        order, cost = narrow.order, float(ENTRY_COST * narrow.factors.entries)
    elif found := amd_order(chain, states[::-1].copy(), budget, 2 * work / shift_count(horizon)):
        order, cost = found
    else:
        return None, inf
    cost = elimination_cost(horizon, len(order), cost)
    return (ByElimination(horizon, order, budget), cost) if cost < 2 * work else (None, inf)


def _implicit_steps(by: str, resolvent: Resolvent, horizon: Horizon, budget: Budget, work: float) -> Schedule:
    return _turn(f"implicit Laguerre steps by {by}", march(horizon, resolvent, budget), horizon, budget, work)


# Finite state projection

_FEWEST_STATES = 256  # so few are squared in milliseconds
_GROWTH = 4  # of each projection over the last, so that all before it cost a third of it or less
_TRIAL_STEPS = 20, 2000  # cheap looks at whether the mass leaves at once
_OVERFLOWS = 1e10  # times the floor: with more absorbed, a larger projection is tried


def _projected(horizon: Horizon, budget: Budget) -> Schedule:
    """For a deep chain whose first states alone matter (Munsky and Khammash, 2006).

    Every arc beyond those goes to one absorbing state. Paths that stay inside keep their probabilities, so
    the error is at most the absorbed mass times the largest value that the quantity can have.
    """
    size = max(_FEWEST_STATES, 2 * int(np.flatnonzero(horizon.start).max(initial=0)) + 2)
    while 2 * _GROWTH * size < horizon.chain.size and budget.left > 0:
        part = _leading(horizon, size)
        matrices = Matrices(part.chain)
        for steps in _TRIAL_STEPS:
            trial = part._replace(times=np.array([min(part.times[-1], steps / part.fastest)]))
            if uniformization_cost(trial) > budget.left:
                return
            if _overflows(*uniformized(trial, matrices, budget), part.floor):
                break
        else:
            for attempt in _whole_chain(part, matrices, budget):
                yield attempt and _restored(horizon, *attempt)
                if attempt and _overflows(*attempt, part.floor):
                    break
        size *= _GROWTH


def _leading(horizon: Horizon, size: int) -> Horizon:
    """The last state takes the overflow, and the last reward measures it."""
    chain, arcs = horizon.chain, horizon.chain.starts[size]
    start, exits = np.append(horizon.start[:size], 0.0), np.append(horizon.exits[:size], 0.0)
    targets = np.minimum(chain.targets[:arcs], np.int32(size))
    projected = Chain(np.append(chain.starts[: size + 1], arcs), targets, chain.rates[:arcs], start)
    rewards, peaks = None, np.ones(size + 1)
    if horizon.rewards is not None:
        rewards = np.zeros((len(horizon.rewards) + 1, size + 1))
        rewards[:-1, :size], rewards[-1, size] = horizon.rewards[:, :size], 1.0
        peaks = rewards.max(axis=1)
    stop, fastest = np.append(horizon.stop[:size], False), float(exits.max()) or horizon.fastest
    return horizon._replace(
        chain=projected, stop=stop, start=start, exits=exits, fastest=fastest, rewards=rewards, peaks=peaks
    )


def _restored(horizon: Horizon, values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    overflow = np.minimum(1.0, values[:, -1:] + errors[:, -1:])
    if horizon.rewards is None:
        missing = horizon.chain.size - values.shape[1] + 1
        return np.pad(values[:, :-1], ((0, 0), (0, missing))), errors + overflow
    return values[:, :-1], errors[:, :-1] + overflow * horizon.most()


def _overflows(values: Floats, errors: Floats, floor: float) -> bool:
    return bool(values[-1, -1] - errors[-1, -1] > _OVERFLOWS * floor)
