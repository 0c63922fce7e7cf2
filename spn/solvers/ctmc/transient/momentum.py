"""The powers p P^n of uniformization from far fewer products, by steps with momentum.

    v[k + 1] = (1 + θ[k]) v[k] P - θ[k] v[k - 1]        with v[0] = p and θ[0] = 0

A constant θ gives the Faber polynomials of an ellipse, and θ = 1 those of Chebyshev. Letting θ follow the
vectors, and the bound below, are ours. Solved for v[k] P, a step says that P moves the index k like a random
walk: up with the chance 1 / (1 + θ[k]), and else down. So, with X[n] for that walk from 0,

    p P^n = E v[X[n]]

whatever θ is. Near θ = 1 the walk has no drift, and n steps take it only some 8 √n up. That is stable where
fast rates only make the chain forget. Where they carry mass along, v[k] turns negative, and θ is lowered.

The bound. Let y[m] = E v[X[m]] and N[m] = E max(-v[X[m]], 0) by entries, for the vectors and the chances as
computed. Then y[m + 1] differs from y[m] P by what the steps flush, what the walk drops, and rounding. That
is at most a few units of (y[m] + 2 N[m]) P and of y[m + 1] + 2 N[m + 1], by entries. The terms in y are a
relative error, as in plain steps. The others are summed as `lost`, and P never lengthens their 1-norm.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from spn.jit.intrinsics import unordered_sum
from spn.jit.kernels import inner_kernel, lean_kernel, unsigned
from spn.solvers.ctmc.transient.horizon import Horizon
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.numerics.matrix import SLICE
from spn.solvers.numerics.uniformization import MOMENTUM, NEGATIVE, NORM, UniformizedSteps, step_cost
from spn.support.arrays import Floats, Ints

_WEIGHT, _UP, _DOWN, _NORM, _DEFECT, _RECORD = range(6)  # rows of the table; a record has one for each reward
_REACH = 8  # of the walk, in square roots of its steps
_ENTRY_COST = 0.25  # of one row of the table at one place of the walk
_SHARE = 0.005  # of the aim, for each of the flushing, the walk's two ends and the negative mass
_OPENING, _TRY = 16, 64  # products: plain ones that show the rewards, and enough for θ to rise from 0
_WEAK = 0.1  # so little momentum gains no more than it costs, and plain steps follow for a while


def least_cost(horizon: Horizon) -> float:
    """If θ can rise all the way."""
    steps, chain, width = horizon.rate * float(horizon.times[-1]), horizon.chain, len(horizon.peaks)
    walking = steps * math.sqrt(steps) * _ENTRY_COST * (3 + horizon.integrals) * _REACH / 3
    return _REACH * math.sqrt(steps) * step_cost(chain.size, len(chain.targets), width + 1) + walking


class Momentum:
    """Gives the records of plain steps, each with the 1-norm that has been lost as one more entry."""

    dropped = 0.0

    def __init__(self, horizon: Horizon, steps: UniformizedSteps, unweighed: float) -> None:
        """Of the first `unweighed` records, only the integrals are needed."""
        self._horizon, self._steps, self._unweighed = horizon, steps, unweighed
        self._mean, width = float(horizon.times[-1]) / steps.step, len(horizon.peaks)
        # A step rounds twice more than a plain one. Its chance in the walk, a product and a sum round too.
        # That is 5 units on the way up, and 2 more on the way down.
        self.step_error = steps.step_error + 7 * UNIT
        self.taken, self.work, self.used = 0, 0.0, False
        self._pace = 0.0  # products for each step of the walk, over the later ones
        # The walk is at an even k after an even number of steps. So k has the place [k % 2, :, k // 2 + 1].
        self._table = np.zeros((2, _RECORD + width, 64))
        self._table[0, _WEIGHT, 1] = 1.0
        self._ends, self._lost = np.ones(3, np.int64), 0.0
        self._rounding = 2 * (self.step_error + steps.reward_error)  # of the negative mass, in a step
        # The trace's next row, the mean θ of late, and each reward's size of late or its sum so far.
        self._next, self._recent = np.array([0.0, 0.0, horizon.start.sum()]), 1.0
        self._sizes, self._least_faint, self._rests_until = np.zeros(width), steps.faint, _OPENING

    @property
    def reward_error(self) -> float:
        return self._steps.reward_error + UNIT * int(self._ends[2])

    def cost(self, rewards: int) -> float:
        """Of a step of the walk and its share of a product, on average from here to the end."""
        products, rest = self._steps.taken, max(self._mean - self.taken, 1.0)
        held_back = self._pace - _REACH / (products + _REACH)
        reach = _REACH * math.sqrt(self._mean)
        pace = min(1.0, max(held_back, 0.0) + max(reach - products, reach / _REACH) / rest)
        return pace * self._steps.cost(rewards + 1) + _ENTRY_COST * (3 + self._horizon.integrals) * reach / 3

    def errors(self, lost: Floats) -> Floats:
        """By time and reward. The 0.01 is for the rounding of the bound, and for products of errors."""
        horizon = self._horizon
        # A record's own rounding counts as lost, and an integral has one step of it however early the time.
        step = self._steps.step * (np.arange(len(horizon.peaks)) < horizon.integrals)
        return 1.01 * lost * np.maximum(horizon.most(), step * horizon.peaks)

    def advance(self, records: Floats, rewards: int) -> int:
        """Fills some of the records, or none if the walk has to wait for products."""
        horizon, allowed = self._horizon, self._allowed()
        walk = self._table, self._ends, self.taken, self._steps.taken
        count, self._lost, places = _walk(*walk, (self._lost, allowed, self._rounding), rewards, records)
        self.taken, self.work = self.taken + count, self.work + _ENTRY_COST * (3 + rewards) * places
        self._sizes[: horizon.integrals] += records[:count, : horizon.integrals].sum(axis=0)
        if 2 * (self._ends[1] - 1) + self.taken % 2 >= self._steps.taken and count < len(records):
            self._multiply()
        return count

    def _allowed(self) -> float:
        """The 1-norm to lose in a step, for the aim to be met if the rewards stay about as they are."""
        horizon, step = self._horizon, self._steps.step
        summed = np.arange(len(horizon.peaks)) < horizon.integrals
        most = horizon.peaks * np.where(summed, self.taken + 1.0, 1.0)
        most = np.minimum(most, np.where(summed, 1 / step, 1.0)) if horizon.stop.any() else most
        share = float((np.abs(self._sizes[most > 0]) / most[most > 0]).min(initial=1.0))
        return max(horizon.floor, _SHARE * horizon.aim * share / self._mean)

    def _multiply(self) -> None:
        """Enters a batch of products in the table. The walk's reach grows at least with its steps' root."""
        horizon, steps, allowed, first = self._horizon, self._steps, self._allowed(), self._steps.taken
        growth = math.sqrt((self._mean + 6 * math.sqrt(self._mean)) / (self.taken + 1)) - 1
        count, width = max(int(min(growth, 0.5) * first), 4 if first else _OPENING), len(horizon.peaks)
        calm = min(allowed / (self._rounding + 2 * UNIT * self._ends[2]), 0.1)
        steps.faint = max(allowed / horizon.chain.size, self._least_faint)
        # The walk will have left so many plain steps before any time weighs it, and those need fewer rewards.
        unseen = int(self._unweighed) - self.taken - 3 * (first - 2 * int(self._ends[0])) - _TRY
        resting = first < self._rests_until
        rewards = horizon.integrals if resting and unseen > _TRY else width
        if resting:
            count = min(self._rests_until - first, unseen if rewards < width else count)
        elif self._recent < _WEAK and self.taken + _TRY < self._mean:
            count = _TRY
        records, trace, before = np.zeros((count, width)), np.tile(self._next, (count + 1, 1)), steps.work
        if resting:  # plain steps add to neither norm
            trace[:, MOMENTUM], records[:, rewards:] = 0.0, np.nan
        count = steps.advance(records, rewards) if resting else steps.advance(records, width, trace, calm)
        self._next, self.work = trace[count], self.work + steps.work - before
        records, trace, theta = records[:count], trace[:count], trace[:count, MOMENTUM]
        self._recent, self.used = float(theta[count // 2 :].mean()), self.used or bool(theta.any())
        if (
            self._recent < _WEAK
            and steps.taken >= self._rests_until + _TRY
            and self._next[NEGATIVE] <= 4 * calm
        ):
            self._rests_until = steps.taken + steps.taken * (8 + width - horizon.integrals) // 16
        seen = slice(horizon.integrals, rewards)
        self._sizes[seen] = np.abs(records[:, seen]).mean(axis=0)
        if (missing := steps.taken // 2 + 4 - self._table.shape[2]) > 0:
            self._table = np.dstack([self._table, np.zeros((2, _RECORD + width, missing + first))])
        k, defects = np.arange(first, steps.taken), trace[:, NEGATIVE] + steps.dropped / self._rounding
        columns = [1 / (1 + theta), theta / (1 + theta), trace[:, NORM], defects, records]
        self._table[k % 2, _UP:, k // 2 + 1] = np.column_stack(columns)
        k = np.arange(steps.taken // 4, steps.taken)
        self._pace = 1 / float(np.mean(1 / (2 * self._table[k % 2, _UP, k // 2 + 1] - 1)))


@inner_kernel
def _dot(weights: Floats, row: Floats) -> float:
    total = 0.0
    for place in range(unsigned(len(weights))):
        total = unordered_sum(total, weights[place] * row[place])
    return total


@lean_kernel
def _walk(
    table: Floats, ends: Ints, taken: int, known: int, losses: Any, rewards: int, records: Floats
) -> tuple[int, float, int]:
    """Steps until it needs more than the `known` products. Gives the steps, what is lost, and the work.

    Its weights lie from ends[0] to ends[1], both included. They are dropped there while they are faint.
    ends[2] is the most that it has had, and so the most roundings in a sum over them.
    """
    lost, faint, rounding = losses
    low, high, count, places = ends[0], ends[1], 0, 0
    while count < len(records) and places < SLICE:
        odd = (taken + count) & 1
        here, weights = table[odd], table[odd, _WEIGHT]
        if low <= high and 2 * (high - 1) + odd >= known:
            break
        while low <= high and weights[high] * here[_NORM, high] <= faint:
            lost, high = lost + weights[high] * here[_NORM, high], high - 1
        while low <= high and weights[low] * here[_NORM, low] <= faint:
            lost, low = lost + weights[low] * here[_NORM, low], low + 1
        if low <= high:  # else no mass is left
            held = weights[low : high + 1]
            lost += (rounding + 2 * UNIT * len(held)) * _dot(held, here[_DEFECT, low : high + 1])
            ends[2] = max(ends[2], len(held))
            for row in range(rewards):
                records[count, row] = _dot(held, here[_RECORD + row, low : high + 1])
            weights[low - 1] = weights[high + 1] = 0.0
            below, up = weights[low - 1 :], here[_UP, low - 1 :]
            above, down, after = weights[low:], here[_DOWN, low:], table[1 - odd, _WEIGHT, low - 1 + odd :]
            for place in range(unsigned(high - low + 2)):
                after[place] = up[place] * below[place] + down[place] * above[place]
            low, high, places = max(low - 1 + odd, 1), high + odd, places + high - low + 20
        records[count, -1], count = lost, count + 1
    ends[0], ends[1] = low, high
    return count, lost, places
