"""Steady-state detection with bounds: step until the chain has forgotten its start, and bound the rest.

The usual test, that two iterates are close, proves nothing. Both tests here rest on P = I + Q / rate having
no negative entry: it keeps an inequality between vectors, and never lengthens a difference of distributions.
Those facts are textbook. Bounding ratios, so that one test also serves chains that fail rarely, is ours.

For the same reason no step moves a vector further than the one before it did. So the pace of the last steps
tells when the work that is left cannot even halve the bound, and both tests then give up.
"""

from __future__ import annotations

import math

import numpy as np

from spn.solvers.ctmc.long_run import LongRun
from spn.solvers.ctmc.transient.horizon import Attempts, Horizon
from spn.solvers.ctmc.transient.uniformization import uniformized
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import SUMMING, UNIT
from spn.solvers.numerics.matrix import Matrices, outflow
from spn.solvers.numerics.poisson import mean_beyond
from spn.solvers.numerics.uniformization import UniformizedSteps, step_cost
from spn.support import progress
from spn.support.arrays import Floats

_FIRST_LOOK = 128  # steps, which then double, so this matters little
_GONE = 1e-100  # states less likely than this to last are left out of the ratios
_LEAST_UNSEEN = 1e-80  # covers those, and what the steps drop beside them
_FINEST = 1e-13  # the error asked of the limit: about where rounding ends


def detect_steady_state(horizon: Horizon, matrices: Matrices, budget: Budget, folds: float = 0.5) -> Attempts:
    """Bounds from ratios that can only draw together.

    Call a state live if it can be left. Let s be each state's chance to be live after k steps, and z the
    expected value then of some function that is 0 elsewhere. If a s <= z <= b s, that holds at every later
    step. This brackets for ever the mean reward while live, and the rate of ceasing to be: so it serves
    both chains in equilibrium and chains that fail rarely.

    It gives up once the work that is left could not shrink a bracket by so many `folds`, or factors of e.
    """
    assert horizon.rewards is not None
    chain, width = horizon.chain, len(horizon.peaks)
    live = horizon.exits > 0
    kept = np.where(live | horizon.stop, 0.0, horizon.rewards)
    keeping = (outflow(chain, row) for row in kept)
    functions = [live.astype(float), outflow(chain, ~live), *horizon.rewards, *keeping]
    scales = np.array([np.max(function, where=live, initial=0.0) for function in functions])
    if 8 * chain.size * (5 * np.count_nonzero(scales) + 3 * width) > budget.memory_bytes:
        return
    backward = (matrices.by_source, horizon.exits, ~live, horizon.rate)
    steppers = {
        k: UniformizedSteps(*backward, np.where(live, function / scale, 0.0))
        for k, (function, scale) in enumerate(zip(functions, scales, strict=True))
        if scale > 0
    }
    rewards = np.vstack([horizon.rewards, kept, functions[0]])
    forward = horizon._replace(rewards=rewards, peaks=rewards.max(axis=1))
    cost = (len(steppers) / 2 + 1.5) * step_cost(chain.size, len(chain.targets), 0)
    steps = _FIRST_LOOK
    while steppers and steps * cost < budget.left:
        cutoff = mean_beyond(steps, horizon.floor) / horizon.rate
        if cutoff >= horizon.times[-1]:
            return
        for stepper in steppers.values():
            _step_to(stepper, steps, budget)
        rounding = 2 * steps * steppers[0].step_error  # of both sides of a ratio
        least, most, pace = _ratios(steppers, len(functions)) * scales
        ratios = np.array([least * (1 - rounding), most * (1 + rounding)])
        yield _extrapolated(horizon, ratios, cutoff, *_until(forward, matrices, budget, cutoff))
        gaps, ahead = ratios[1] - ratios[0], max(budget.left, 0.0) / cost
        open_ = gaps > 8 * rounding * ratios[1]
        # A gap closes from both ends, and matters less as the live mass falls.
        closes = (2 * pace * ahead > folds * gaps)[open_].any() or most[1] * ahead / horizon.rate > folds
        if not open_.any() or not (closes or _asked(horizon, cutoff, 1 + ahead / steps)):
            return
        steps *= 2


def bound_by_limit(horizon: Horizon, matrices: Matrices, budget: Budget) -> Attempts:
    """The distance to the long-run distribution never grows. Serves any number of closed classes."""
    cost = step_cost(horizon.chain.size, len(horizon.chain.targets), 8)
    if horizon.stop.any() or 16 * _FIRST_LOOK * cost > budget.left:
        return
    with budget.turn(budget.left / 2):
        limit, error_bound = LongRun(matrices, None, (), budget).distribution(_FINEST)
    whole = horizon._replace(rewards=None, integrals=0, peaks=np.ones(horizon.chain.size))
    cutoff, spent, before = _FIRST_LOOK / horizon.fastest, 0.0, horizon.start
    while cutoff < horizon.times[-1] and 2 * spent < budget.left and error_bound < 1:
        left, later = budget.left, horizon.times[horizon.times > cutoff, None] - cutoff
        values, errors = _until(horizon, matrices, budget, cutoff)
        mass, mass_error = values, errors
        if horizon.rewards is not None:
            mass, mass_error = _until(whole._replace(times=horizon.times[:0]), matrices, budget, cutoff)
        gap = float(np.abs(mass[-1] - limit).sum())
        # |p(t) - limit| <= |p(cutoff) - true limit| + its error <= gap + the error of p + twice the limit's
        distance = gap + mass_error[-1, 0] + 2 * error_bound + SUMMING
        if horizon.rewards is None:
            ahead, bound = np.tile(limit, (len(later), 1)), np.full_like(later, distance)
        else:
            summed = np.arange(len(horizon.peaks)) < horizon.integrals
            spans = np.where(summed, later, 1.0)
            ahead = np.where(summed, values[-1], 0.0) + spans * (horizon.rewards * limit).sum(axis=1)
            bound = np.where(summed, errors[-1], 0.0) + spans * horizon.peaks * distance
        yield np.vstack([values[:-1], ahead]), np.vstack([errors[:-1], bound])
        spent, moved = left - budget.left, float(np.abs(mass[-1] - before).sum())  # in half of the cutoff
        growth = budget.left / spent
        if gap <= distance / 2 or not (2 * moved * growth > gap / 2 or _asked(horizon, cutoff, growth)):
            return
        cutoff, before = 2 * cutoff, mass[-1]


def _asked(horizon: Horizon, cutoff: float, growth: float) -> bool:
    """Whether a cutoff so many times later may pass one more of the times, or come near it."""
    return bool(((horizon.times > cutoff) & (horizon.times <= 2 * growth * cutoff)).any())


def _step_to(stepper: UniformizedSteps, steps: int, budget: Budget) -> None:
    while stepper.taken < steps:
        cost, count = stepper.cost(0), stepper.advance(np.empty((steps - stepper.taken, 0)))
        budget.charge(cost * count)
        budget.count("products", count)
        progress.report("waiting for the steady state", stepper.taken)


def _ratios(steppers: dict[int, UniformizedSteps], count: int) -> Floats:
    """The least and the largest ratio of each stepper to the first, and its largest change in a step."""
    lasting = steppers[0].vector > _GONE
    ratios = np.zeros((3, count))
    if lasting.any():
        for k, stepper in steppers.items():
            ratio = stepper.vector[lasting] / steppers[0].vector[lasting]
            change = ratio - stepper.previous[lasting] / steppers[0].previous[lasting]
            ratios[:, k] = ratio.min(), ratio.max(), np.abs(change).max()
    return ratios


def _until(horizon: Horizon, matrices: Matrices, budget: Budget, end: float) -> tuple[Floats, Floats]:
    """Values and errors at the times up to `end`, and then at `end`."""
    early = horizon._replace(times=np.append(horizon.times[horizon.times <= end], end))
    return uniformized(early, matrices, budget)


def _extrapolated(
    horizon: Horizon, ratios: Floats, cutoff: float, values: Floats, errors: Floats
) -> tuple[Floats, Floats]:
    """Brackets the times after the cutoff. A time u later, with the ratios at their least or their largest,

        live(u) = live exp(-leaving u)
        value(u) = kept + earning live(u) + keeping (the integral of live up to u)

    where `kept` is the reward of the states that are never left, and `keeping` the rate at which it grows.
    """
    width = len(horizon.peaks)
    later = horizon.times[horizon.times > cutoff, None] - cutoff
    summed = np.arange(width) < horizon.integrals
    ends, unseen = [], max(2 * horizon.floor, _LEAST_UNSEEN)
    with np.errstate(over="ignore", invalid="ignore"):
        for side, sign in enumerate((-1, 1)):
            known = np.maximum(values[-1] + sign * errors[-1], 0.0)
            so_far, kept, live = known[:width], known[width:-1], known[-1]
            earning, keeping = ratios[side, 2 : 2 + width], ratios[side, 2 + width :]
            lasts, lasted, lasted_sum = _decay(ratios[1 - side, 1], later)
            at_time = kept + live * (earning * lasts + keeping * lasted)
            integral = so_far + kept * later + live * (earning * lasted + keeping * later * lasted_sum)
            ends.append(np.where(summed, integral, at_time))
        spans = np.where(summed, later + cutoff, 1.0) * (1 + unseen * horizon.fastest * later)
        # exp(-x) magnifies the three roundings of x up to 745 times, before it underflows.
        bound = (ends[1] - ends[0]) / 2 + 4096 * UNIT * ends[1] + unseen * spans * horizon.peaks
        ahead = (ends[0] + ends[1]) / 2
    return np.vstack([values[:-1, :width], ahead]), np.vstack([errors[:-1, :width], bound])


def _decay(rate: float, times: Floats) -> tuple[Floats, Floats, Floats]:
    """exp(-rate t), its integral up to t, and the mean of that integral up to t."""
    x = rate * times
    small = np.minimum(x, 0.1)
    series = sum((-small) ** k / math.factorial(k + 2) for k in range(10))
    large = np.maximum(x, 0.1)
    first = np.where(x < 0.1, 1 - small * series, -np.expm1(-large) / large)
    return np.exp(-x), times * first, times * np.where(x < 0.1, series, (1 - first) / large)
