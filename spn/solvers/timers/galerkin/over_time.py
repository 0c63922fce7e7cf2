"""Queries over time: the moments are carried from epoch to epoch, and to each output time exactly."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.sparse import csr_array

from spn.net.expressions import Query
from spn.solvers.distributions.instants import SAME_INSTANT
from spn.solvers.timers.galerkin.assembly import Discretization
from spn.solvers.timers.galerkin.epochs import calendar_of
from spn.solvers.timers.galerkin.exponential import exponential, squared, squarings, work_of
from spn.solvers.timers.galerkin.flows import Flow
from spn.solvers.timers.galerkin.levels import ROUNDING, Level
from spn.solvers.timers.galerkin.lifetimes import FADED
from spn.solvers.timers.galerkin.long_run import starting
from spn.solvers.timers.galerkin.modes import Modes
from spn.solvers.timers.galerkin.stepping import Control, Stepper
from spn.support import progress
from spn.support.arrays import Floats

_MOST_DENSE = 1_500
_PER_EPOCH = 15_000
_STEPS_EXPECTED = 12


class OverTime:
    def __init__(self, modes: Modes, queries: Sequence[Query], times: Floats) -> None:
        self._modes, self._queries, self._times = modes, queries, times
        self._calendar = calendar_of(modes)
        self._ticks = [modes.branches.ticks(time) for time in times.tolist()]
        epochs, again = self._calendar.epochs, self._calendar.again
        self._period = math.inf if again is None else sum(epoch.width for epoch in epochs[again:])

    def level(self, discretization: Discretization, control: Control) -> Level:
        calendar, branches = self._calendar, self._modes.branches
        march = _March(discretization, self, control)
        flow = march.flow(0)
        vector = np.r_[
            starting(discretization, flow.layout, calendar.start), np.zeros(len(self._queries) + 1)
        ]
        for column, query in enumerate(self._queries):
            if query.transition in calendar.start.firings:
                vector[flow.layout.size + column] = calendar.start.firings[query.transition]
        values, sizes = np.empty((2, len(self._ticks), len(self._queries)))
        entries, rounds = np.empty((2, len(self._ticks), 1))
        index, began, elapsed = 0, 0, 0
        for row, time in enumerate(self._ticks):
            while (
                began + (epoch := calendar.epochs[index]).width - time <= SAME_INSTANT * time and epoch.jumps
            ):
                periods = (
                    int((time - began) // self._period) if index == calendar.again and not elapsed else 0
                )
                if periods > 1 and (skipped := march.skipped(vector, periods - 1)) is not None:
                    vector, began = skipped, began + (periods - 1) * int(self._period)
                vector = march.jump(index) @ march.advanced(index, vector, elapsed, int(epoch.width))
                index, began, elapsed = self.following(index), began + int(epoch.width), 0
                progress.report("following the calendar", branches.time(began), self._times[-1])
            reached = max(time - began, elapsed)
            vector, elapsed = march.advanced(index, vector, elapsed, reached), reached
            discretization.allowance.spend(60_000 + 200 * len(epoch.numbers) + 3 * len(vector))
            values[row], sizes[row], entries[row] = march.flow(index).read(vector, branches.time(elapsed))
            rounds[row] = march.rounds
        kinds = np.array([query.kind for query in self._queries])
        largest = np.where(kinds == "accumulated", self._times[:, None], 1.0) * march.largest
        largest = np.where(kinds == "firings", np.maximum(values, 1.0) * (sizes > 0), largest)
        sizes = np.where(march.mixed & (kinds == "accumulated"), largest, sizes)
        least = np.where(march.mixed | (march.sign < 0), -largest, 0.0)
        most = np.where(kinds == "firings", math.inf, np.where(march.mixed | (march.sign > 0), largest, 0.0))
        noise = ROUNDING * (1 + rounds / 8) * sizes
        return Level(
            values,
            noise,
            (entries + march.faded) * largest,
            np.zeros(len(kinds), np.bool_),
            possible=(least, most),
        )

    def following(self, index: int) -> int:
        return index + 1 if index + 1 < len(self._calendar.epochs) else self._calendar.again or 0


class _March:
    """One level's flows and propagators, made as they are needed."""

    def __init__(self, discretization: Discretization, analysis: OverTime, control: Control) -> None:
        self._discretization, self._analysis, self._control = discretization, analysis, control
        self._allowance, self._calendar = discretization.allowance, analysis._calendar
        self.flow, self.jump, self._stepper = cache(self._flow), cache(self._jump), cache(self._new_stepper)
        self._exponentials: dict[tuple[int, float], Floats] = {}
        self._stepped: Counter[tuple[int, float]] = Counter()
        self._powers: list[Floats] = []
        self._repeats = max(1.0, analysis._ticks[-1] / analysis._period)
        self.rounds = 0.0
        """How many times the vector has been rounded."""
        self.faded = 0.0
        """The most probability that was left in the tails of anchored timers."""
        modes, queries = discretization.modes, analysis._queries
        if queries[0].kind == "reached":
            rewards = np.full((1, len(queries)), float(any(mode.marking < 0 for mode in modes.all)))
        else:
            rewards = np.array([modes.markings.reading(mode.marking)[0] for mode in modes.all])
        self.largest, self.sign = np.abs(rewards).max(axis=0), np.sign(rewards.sum(axis=0))
        self.mixed = (rewards > 0).any(axis=0) & (rewards < 0).any(axis=0)

    def _flow(self, index: int) -> Flow:
        self._allowance.spend(600_000)
        return Flow(self._discretization, self._calendar.epochs[index], self._analysis._queries)

    def _jump(self, index: int) -> csr_array | Floats:
        matrix = self.flow(index).jump(self.flow(self._analysis.following(index)))
        return matrix.toarray() if matrix.shape[0] * matrix.shape[1] < 10_000 else matrix

    def _new_stepper(self, index: int) -> Stepper:
        return Stepper(self.flow(index), self._control, self._allowance)

    def advanced(self, index: int, vector: Floats, start: int, end: int) -> Floats:
        if start == end:
            return vector
        self._allowance.spend(_PER_EPOCH)
        time, flow = self._discretization.modes.branches.time, self.flow(index)
        now, length = time(start), time(end - start)
        dense = work_of(flow.size, 20) if flow.size <= _MOST_DENSE else math.inf
        known = (index, length) in self._exponentials
        if now < flow.quiet or not (known or dense < self._stepping_work(index, start, end)):
            # How many steps a span takes shows only on the way, so they stop once they have cost as much.
            stepper, spent = self._stepper(index), self._allowance.spent
            steps, (vector, now) = stepper.steps, stepper.advanced(vector, now, time(end), dense)
            self._stepped[index, length] += int(self._allowance.spent - spent)
            self.rounds += 8 * (stepper.steps - steps)
            if not (length := time(end) - now):
                return vector
        self._allowance.spend(len(vector) ** 2)
        self.rounds += 4
        self.faded += FADED * len(flow.varying)
        return self._exponential(index, length) @ vector

    def _stepping_work(self, index: int, start: int, end: int) -> float:
        """What steps over this span are expected to cost, or already have."""
        length = self._discretization.modes.branches.time(end - start)
        whole = end - start == self._calendar.epochs[index].width and index >= (self._calendar.again or 0)
        steps = max(
            2 if start else _STEPS_EXPECTED, length / self.flow(index).longest_step(self._control.nodes - 1)
        )
        steps *= self._repeats if whole else 1
        expected = steps * (200_000 + 30 * self._control.nodes * self.flow(index).matrix.nnz) + 2e6
        return max(expected, self._stepped[index, length])

    def _exponential(self, index: int, length: float) -> Floats:
        if (index, length) not in self._exponentials:
            flow = self.flow(index)
            count = squarings(flow, length) + self._discretization.resolution.degree % 3  # so rounding shows
            self._allowance.spend(work_of(flow.size, count))
            if len(self._exponentials) * flow.size**2 > 3e7:
                self._exponentials.clear()
            self._exponentials[index, length] = exponential(flow, length, count)
        return self._exponentials[index, length]

    def skipped(self, vector: Floats, periods: int) -> Floats | None:
        """Whole periods at once, by powers of one period's matrix; None if marching is quicker."""
        indices = range(self._calendar.again or 0, len(self._calendar.epochs))
        size = max(self.flow(index).size for index in indices)
        if any(self.flow(index).varying for index in indices) or size > _MOST_DENSE or periods < 8 + size:
            return None
        self._allowance.spend(work_of(size, 2 * len(indices) * (not self._powers) + periods.bit_length()))
        if not self._powers:
            period = np.eye(len(vector))
            for index in indices:
                period = self.jump(index) @ (
                    self._exponential(
                        index, self._discretization.modes.branches.time(self._calendar.epochs[index].width)
                    )
                    @ period
                )
            self._powers.append(period)
        for bit in range(periods.bit_length()):
            if bit == len(self._powers):
                self._powers.append(squared(self.flow(indices[0]), self._powers[-1]))
            vector = self._powers[bit] @ vector if periods >> bit & 1 else vector
        self.rounds += 4 * (len(indices) + periods.bit_length())
        return vector
