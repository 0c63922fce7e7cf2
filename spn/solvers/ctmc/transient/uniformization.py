"""Uniformization (Jensen, 1953): one pass of steps serves every time and every reward.

With P = I + Q / rate, the distribution is p(t) = sum over k of Poisson(k; rate t) p(0) P^k. The terms left
out weigh at most the Poisson tails times the largest reward. All terms are positive, so rounding errors are
relative, add up at worst in line with the steps, and leave small probabilities their digits. `_conclude`
derives the bound.

Where the mass lies in a small part of the chain, the steps follow it, by a method of ours. Mass that is on
the move goes through a list of states, which leaves out those that hold less than the floor. Mass that stays
is stepped in a window: a copy of its part of the chain, whose steps cost a few times less. What leaves the
window is gathered in one more state. If that is more than the list could have left out, the steps are taken
again with the list. Either way mass is only ever lost, and `dropped` bounds the loss.
"""

from __future__ import annotations

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel, signed, unsigned
from spn.solvers.ctmc.transient.horizon import Attempts, Horizon
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import UNIT, two_sum
from spn.solvers.numerics.matrix import SLICE, Arcs, Matrices, arcs_from, arcs_of
from spn.solvers.numerics.poisson import left_edge, right_edge
from spn.solvers.numerics.uniformization import UniformizedSteps, step_cost
from spn.statespace.chain import Chain
from spn.statespace.ordering import sorted_rows
from spn.support import progress
from spn.support.arrays import Bools, Floats, Ints

_RECORDS = 2**16  # rewards held between two weighings, which then stay in the cache
_BETWEEN_LOOKS = 1e7  # work between two looks at the error, which take far less
# Within so many steps the mass may be found to lie in a few states, and a step then costs so many times less.
_SETTLING, _MOST_GAINED = 512, 16


def uniformization_cost(horizon: Horizon) -> float:
    """If every step covers the whole chain."""
    chain, steps = horizon.chain, _last_weighed(horizon)
    if horizon.rewards is not None:
        return steps * step_cost(chain.size, len(chain.targets), len(horizon.peaks))
    weighed = steps - max(0.0, _first_weighed(horizon))
    return steps * step_cost(chain.size, len(chain.targets), 0) + weighed * _weighing_cost(horizon)


def _first_weighed(horizon: Horizon) -> float:
    return left_edge(min(horizon.rate * float(horizon.times[0]), 1e300), horizon.floor) - 1


def _last_weighed(horizon: Horizon) -> float:
    return right_edge(horizon.rate * float(horizon.times[-1]), horizon.floor) + 1


def _weighing_cost(horizon: Horizon) -> float:
    """Of adding a whole distribution into the sums."""
    return 3000 + 2 * horizon.chain.size


class _Series(NamedTuple):
    """What its kernels need. For each time, `sums` has the rewards, the total weight and the next weight."""

    sums: Floats
    times: Floats
    step: float
    floor: float
    integrals: int


class Uniformization:
    """The series up to the steps taken so far. It can pause, and go on later from where it was."""

    def __init__(self, horizon: Horizon, stepper: UniformizedSteps) -> None:
        self._horizon, self._stepper, width = horizon, stepper, len(horizon.peaks)
        self._mean = float(horizon.times[-1]) / stepper.step
        self._last, self._first = _last_weighed(horizon), _first_weighed(horizon)
        self._due = self._mean + 4 * math.sqrt(self._mean)
        sums, self._running = np.zeros((len(horizon.times), width + 2)), np.zeros(width)
        self._series = _Series(sums, horizon.times, stepper.step, horizon.floor, horizon.integrals)
        self.spent = 0.0

    @property
    def done(self) -> bool:
        """Whether the tail that is left out is below the floor at every time."""
        return self._stepper.taken >= self._last

    def run(self, budget: Budget, work: float) -> Attempts:
        """Pauses, with infinite errors at the later times, once it is bound to pass `work`.

        It never pauses where the rest would cost less than the steps behind it, and so never in the tail.
        """
        stepper, mean = self._stepper, self._mean
        rewards = 0 if self._horizon.rewards is None else len(self._horizon.peaks)
        while not self.done:
            taken, cost = stepper.taken, stepper.cost(rewards)
            settling = taken < _SETTLING and work < math.inf
            if (mean - taken) * cost > max(_MOST_GAINED * work if settling else work, self.spent):
                break
            until = min(self._last, _SETTLING) if settling else self._last
            batch = max(_BETWEEN_LOOKS, min((self._due - taken) * cost, SLICE))
            spent = self._advance(min(until - taken, batch / cost))
            spent += (stepper.taken - taken) * max(cost, stepper.cost(rewards))
            budget.charge(spent)
            budget.count("products", stepper.taken - taken)
            work, self.spent = work - spent, self.spent + spent
            if not self.done:
                progress.report("stepping through time", min(stepper.taken, mean), mean)
                if stepper.taken > self._due:
                    self._due = stepper.taken + math.sqrt(mean) / 8
                    yield self._estimates()
        yield self._estimates()

    def _advance(self, ahead: float) -> float:
        """Takes up to about so many steps, and gives the work that it had beside them."""
        horizon, stepper, taken, beside = self._horizon, self._stepper, self._stepper.taken, 0.0
        if horizon.rewards is not None:
            width = len(horizon.peaks)
            records = np.zeros((int(min(ahead, _RECORDS // width)) + 1, width))
            early = taken + len(records) < self._first
            records = records[: stepper.advance(records, horizon.integrals if early else width)]
        elif unweighed := int(max(0.0, min(ahead + 1, self._first - taken))):
            stepper.advance(np.empty((unweighed, 0)))
            return 0.0
        else:
            records, beside = stepper.vector[None].copy(), _weighing_cost(horizon)
            stepper.advance(np.empty((1, 0)))
        _weigh(self._series, taken, records, self._running)
        return beside

    def _estimates(self) -> tuple[Floats, Floats]:
        horizon, stepper = self._horizon, self._stepper
        values, errors = np.empty((2, len(horizon.times), len(horizon.peaks)))
        inexact = (stepper.step_error, stepper.reward_error, stepper.dropped)
        _conclude(self._series, stepper.taken, horizon.peaks, inexact, values, errors)
        return values, errors.sum(axis=1, keepdims=True) if horizon.rewards is None else errors


def uniformized(horizon: Horizon, matrices: Matrices, budget: Budget) -> tuple[Floats, Floats]:
    """Values and errors from the whole series, whatever it costs."""
    series = Uniformization(horizon, forward_steps(horizon, matrices))
    return deque(series.run(budget, math.inf), maxlen=1)[0]


_left_edge = inner_kernel(left_edge)


@lean_kernel
def _weigh(series: _Series, taken: int, records: Floats, running: Floats) -> None:
    """Adds records into each time's sums. An integral is the weighted mean of the sums of earlier records.

    Weights start at the left edge, too low to overflow, and are normalised at the end (Fox and Glynn, 1988).
    """
    (sums, times, step, floor, integrals), width = series, records.shape[1]
    for index in range(len(records)):
        for row in range(integrals):
            records[index, row], running[row] = running[row], running[row] + records[index, row]
    for time in range(len(times)):
        mean = times[time] / step
        edge = _left_edge(mean, floor) - taken
        if edge >= len(records):
            break
        total, weight = sums[time, width], sums[time, width + 1]
        if total == 0.0:  # up to the mode, weights grow by about exp(x / 2) to exp(x)
            x = min(mean, -2 * math.log(floor))
            weight = math.exp(-0.6 * x)
        for index in range(int(edge) if edge > 0.0 and total == 0.0 else 0, len(records)):
            if weight <= 1e-20 * floor * total:  # the rest is under 1e20 times this one
                weight = 0.0
                break
            for row in range(width):
                sums[time, row] += weight * records[index, row]
            total += weight
            weight *= mean / (taken + index + 1)
        sums[time, width], sums[time, width + 1] = total, weight


@lean_kernel
def _conclude(
    series: _Series, taken: int, peaks: Floats, inexact: Any, values: Floats, errors: Floats
) -> None:
    """error = relative * value + tail * largest, for K steps taken and a Poisson number N of mean m.

    The value is a mean of records with the weights that were kept, and the truth mixes that with records
    which were not, each from 0 to `largest`. So it is off by their weight at most, which `tail` adds up:

        w(K) (K + 1) / (K + 1 - m)  for N >= K, since later weights fall by m / (K + 1) or faster
        2 floor                     for the weights before the left edge, and those that `_weigh` ended as 0
        0.001 floor                 for the rounding of the terms beyond `steps`, which weigh under the floor
        steps dropped               for the mass that the steps have lost

    Each term has the relative rounding of `steps` steps and of one record. An integral's running sum rounds
    once a step, which is less than a step does. Of n weights, each comes from the last by two roundings, and
    the sums of the terms and of the weights round n times each. With a product, the quotient and the factor
    `step`, that makes 4 n + 3 units. They reach one window to the left of the mean, and two to the right.

    An integral's record is at most k step peak, and the sum of k w(k) from K on is at most (K + m) P(N >= K).
    """
    (sums, times, step, floor, integrals), (step_error, summing, dropped) = series, inexact
    width, exponent = len(peaks), -math.log(floor)
    for time in range(len(times)):
        mean, total = times[time] / step, sums[time, width]
        window = math.sqrt(2 * exponent * mean) + exponent  # holds both edges
        steps = mean + 2 * window if mean + 2 * window < taken else float(taken)
        later = sums[time, width + 1] / total * (taken + 1) / (taken + 1 - mean)
        tail = later + 2.001 * floor + steps * dropped
        relative = steps * step_error + summing + UNIT * (4 * min(3 * window, steps) + 3)
        for row in range(width):
            value, largest = sums[time, row] / total, peaks[row]
            if row < integrals:
                value, largest = value * step, largest * (steps + mean) * step
            values[time, row] = value if total > 0.0 else 0.0
            errors[time, row] = relative * value + tail * largest if taken > mean else np.inf


# Steps that follow the mass

_LIST_COST = 3.5  # of a state on the list, in states of a range
_LOOK_EVERY = 64  # steps; a look at where the mass lies costs less than one
_WORTH_LISTING = 2000  # states; a step over fewer takes microseconds
_WORTH_A_WINDOW = 500  # states; with fewer, a span of steps is shorter than the calls around it
_SPAN = 128  # steps in a window between two looks at what has left it
_SOONEST = 4  # steps with the list between two windows; twice as many after each that did not last
_MARGIN = 1.25  # a window has so many times the states of the list; on tandem, larger ones gained nothing


def forward_steps(horizon: Horizon, matrices: Matrices) -> UniformizedSteps:
    return (_Following if horizon.chain.size > _WORTH_LISTING else _Forward)(horizon, matrices)


class _Forward(UniformizedSteps):
    def __init__(self, horizon: Horizon, matrices: Matrices) -> None:
        given = (matrices.by_target, horizon.exits, horizon.stop, horizon.rate, horizon.start)
        super().__init__(*given, forward=True, rewards=horizon.rewards)
        self._horizon = horizon


class _Following(_Forward):
    """`vector` is out of date while there is a window, so a horizon that asks for it gets none."""

    _listed = -1
    _window: _Window | None = None
    _next_look, _wait = _LOOK_EVERY, _SOONEST

    def cost(self, rewards: int) -> float:
        if self._window:
            return self._window.steps.cost(rewards)
        if self._listed < 0:
            return super().cost(rewards)
        states, chain = _LIST_COST * self._listed, self._horizon.chain
        return step_cost(states, states * len(chain.targets) / chain.size, rewards)

    def advance(self, records: Floats, rewards: int = 0) -> int:
        if self._window and (count := self._advance_window(self._window, records, rewards)):
            return count
        records = records[: self._next_look - self.taken]
        if self._listed >= 0:
            count = self._advance_list(records, rewards)
        else:
            count = super().advance(records, rewards)
        if self.taken >= self._next_look:
            self._next_look = self.taken + max(_LOOK_EVERY, self.taken // 8)
            if self._listed < 0:
                self._consider_list()
            elif self._listed >= _WORTH_A_WINDOW and self._horizon.rewards is not None:
                self._window = _Window(self._horizon, self._list[: self._listed], self.vector)
        return count

    def _consider_list(self) -> None:
        size, floor = self._horizon.chain.size, self._horizon.floor
        held = self.vector[: self._end] >= floor
        if 2 * _LIST_COST * np.count_nonzero(held) < self._end:
            self._list, self._arriving = np.empty(size, np.uint32), np.zeros(size)
            self._spilt = np.zeros(size if self._hubs else 0)  # what TwoSum recovers
            self.previous[: self._end] = 0.0
            self.vector[: self._end] *= held
            self._relist(np.flatnonzero(held))
            # A step loses size * floor at most. Twice that covers a span that is no longer than the steps
            # before it and loses all at its start; once more covers what has been cut off here.
            self.dropped = 4 * size * floor

    def _relist(self, states: Ints) -> None:
        self._list[: len(states)], self._listed = states, len(states)

    def _advance_list(self, records: Floats, rewards: int) -> int:
        chain, mass = self._horizon.chain, self.vector
        most = int(min(chain.size / _LIST_COST, 2 * self._listed + 100))
        stepping = arcs_of(chain), self._stay, self.step, self._horizon.floor
        listing = mass, self._arriving, self._spilt, self._list, self._listed
        count, self._listed = _advance_list(stepping, listing, most, self._rewards[:rewards], records)
        self.taken += count
        states = self._list[: self._listed]
        if count & 1:
            self.vector[states], mass[states] = mass[states], 0.0
        self._end = max(self._end, int(self._reach[states.max(initial=0)]))
        if _LIST_COST * self._listed > self._end:
            self._listed, self._next_look = -1, self.taken + _LOOK_EVERY
        return count

    def _advance_window(self, window: _Window, records: Floats, rewards: int) -> int:
        """No steps if too much leaves the window or soon will, or if it is nearly empty. It then closes."""
        before, found = window.steps.vector[1:].copy(), np.zeros_like(records[: min(_SPAN, self.taken)])
        used = 2 * _LIST_COST * np.count_nonzero(before >= self._horizon.floor) > len(before)
        allowed = self._horizon.chain.size * self._horizon.floor
        count = window.steps.advance(found, rewards) if used and window.next_leak <= allowed else 0
        if count and window.steps.vector[0] <= count * allowed:
            window.keep(count)
            self.taken += count
            records[:count] += found[:count]
            return count
        self._vectors[:, window.states] = 0.0
        self.vector[window.states] = before
        self._relist(window.states[before > 0])
        self._end = max(self._end, int(self._reach[window.states.max()]))
        self._wait = _SOONEST if window.kept >= 2 * _SPAN else 2 * self._wait
        self._window, self._next_look = None, self.taken + self._wait
        return 0


class _Window:
    """Its state 0 stands for all that lies outside."""

    def __init__(self, horizon: Horizon, listed: Ints, mass: Floats) -> None:
        states = np.empty(int(_MARGIN * len(listed)), np.int32)
        numbers = np.zeros(horizon.chain.size, np.int32)  # pages that hold no state of it are not touched
        states[: len(listed)], numbers[listed] = listed, 1
        found = _surround(arcs_of(horizon.chain), horizon.stop, numbers, states, len(listed))
        states, packed = states[:found], horizon.chain.packed
        # In the order of their markings, the states give longer diagonals.
        states = np.sort(states) if packed is None else states[sorted_rows(packed[states])]
        numbers[states] = np.arange(1, len(states) + 1)
        sources, arcs = arcs_from(horizon.chain, states)
        kept = ~horizon.stop[horizon.chain.targets[arcs]]  # mass vanishes on the others
        sources, arcs = sources[kept], arcs[kept]
        starts, start = sources.searchsorted(np.arange(-1, len(states) + 1)), np.append(0.0, mass[states])
        chain = Chain(starts, numbers[horizon.chain.targets[arcs]], horizon.chain.rates[arcs], start)
        self.states = states
        self.steps = _Forward(horizon.on(states, chain)._replace(start=start), Matrices(chain))
        self.kept, self._leak, self.next_leak = 0, 0.0, 0.0

    def keep(self, count: int) -> None:
        """Accepts the last steps. What leaks in a step tends to grow by the same factor from span to span."""
        leak, self.steps.vector[0] = float(self.steps.vector[0]) / count, 0.0
        self.next_leak = leak * (leak / self._leak) if self._leak else leak
        self.kept, self._leak = self.kept + count, leak


@lean_kernel
def _surround(arcs: Arcs, stop: Bools, seen: Ints, states: Ints, found: int) -> int:
    """Fills `states` with those nearest to the ones `found`, and says how many it then has."""
    (starts, targets, _), taken = arcs, 0
    while taken < found < len(states):
        for arc in range(starts[states[taken]], starts[states[taken] + 1]):
            if found < len(states) and not (seen[targets[arc]] or stop[targets[arc]]):
                seen[targets[arc]], states[found], found = 1, targets[arc], found + 1
        taken += 1
    return found


@lean_kernel
def _advance_list(
    stepping: Any, listing: Any, most: int, rewards: Floats, records: Floats
) -> tuple[int, int]:
    """Steps in place until the list is longer than `most`. Gives the steps taken and the list's length."""
    (starts, targets, rates), stay, step, faint = stepping
    mass, arriving, spilt, states, listed = listing
    count = cost = 0
    while count < len(records) and cost < SLICE and (listed <= most or count == 0):
        for row in range(len(rewards)):
            total = lost = 0.0
            for index in range(listed):
                total, error = two_sum(total, rewards[row, states[index]] * mass[states[index]])
                lost += error
            records[count, row] += total + lost
        found = unsigned(listed)
        for index in range(listed):
            state = states[index]
            first, last, moving = starts[state], starts[state + np.uint32(1)], step * mass[state]
            for arc in range(unsigned(first), unsigned(last)):
                target, flow = np.uint32(targets[arc]), rates[arc] * moving
                before = arriving[target]
                if (mass[target] + before == 0.0) & (flow > 0.0):
                    states[found], found = target, found + unsigned(1)
                arriving[target], error = two_sum(before, flow)
                if len(spilt):
                    spilt[target] += error
            cost += 4 * (last - first)
        listed = 0
        for index in range(found):
            state = states[index]
            held, arriving[state] = stay[state] * mass[state] + arriving[state], 0.0
            if len(spilt):
                held, spilt[state] = held + spilt[state], 0.0
            kept = (held >= faint) & (stay[state] >= 0.0)
            mass[state], states[unsigned(listed)], listed = held if kept else 0.0, state, listed + kept
        count, cost = count + 1, cost + signed(found) * (8 + 2 * len(rewards)) + 10
    return count, listed
