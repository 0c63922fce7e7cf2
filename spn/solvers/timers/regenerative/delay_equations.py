"""Curves where fixed delays start at any instant: the Markov renewal equations by the method of steps.

What enters a timer's markings as a flow y(t) fires as the flow y(t - d) exp(Qd), so the probabilities obey
linear delay equations. Cut time into cells that divide every delay. Every kink and jump then lies between two
cells, and within one each function is a series in the Poisson probabilities of uniformization, whose terms
follow exactly from those of the cell d earlier. The combination is ours.

Mass that fires is subtracted. So that rounding does not linger, time is also cut into blocks of length d: the
mass that entered in this block is young, that of the last is old, and what is left of the old is dropped. A
second copy of the equations carries a bound on every rounding to wherever it goes. The end of each series
counts in full.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from spn.jit.kernels import inner_kernel, lean_kernel
from spn.solvers.contract import Estimate
from spn.solvers.distributions.instants import common_divisor, exact
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.numerics.poisson import add_poisson, poisson_jumps, right_edge
from spn.solvers.timers.regenerative.process import Horizon, instants_of
from spn.solvers.timers.regenerative.quadrature import Squaring, product_cost
from spn.solvers.timers.timed_net import NO_TIMER
from spn.support.arrays import Floats, Ints
from spn.support.progress import report

# Setting up the equations, and reading the curves.

_TAIL = 1e-32
_SLACK = 1.125  # no marking is left at every jump, so that the chance of staying has a relative error
_MOST_JUMPS = 4096  # in a cell
_MOST_LANES = 2_000_000  # their markings together
_SLICE = 1e8


class _Lane(NamedTuple):
    """The markings of a timer that drew one delay."""

    states: Ints
    chance: float
    delay: Fraction
    """0 if it does not fire by the last time."""


class DelayEquations:
    def __init__(self, horizon: Horizon) -> None:
        self._horizon, process = horizon, horizon.process
        self._instants = instants_of(horizon.times)
        last = self._instants[-1][1]
        self._lanes = [_Lane(np.flatnonzero(process.timers == NO_TIMER), 1.0, Fraction(0))]
        for law, states in process.blocks:
            self._lanes += [
                _Lane(states, p, exact(d) if exact(d) <= last else Fraction(0)) for d, p in law.atoms
            ]
        self._rate = _SLACK * float(process.exits.max()) or 1 / float(last or 1)
        delays = [lane.delay for lane in self._lanes if lane.delay] or [2 * last or Fraction(1)]
        divisor = common_divisor(delays)
        # The terms of a series alternate, and grow with the rate at which timers are lost and start again.
        losses = (process.leave @ ((process.exits > 0) | (process.timers != NO_TIMER)))[
            process.timers != NO_TIMER
        ]
        losing = float(losses.max(initial=0.0))
        self._cell = divisor / max(1, math.ceil(divisor * Fraction(max(losing, self._rate / _MOST_JUMPS))))
        self._cells = int(last / self._cell) + 1
        self._terms = len(poisson_jumps((self._rate + losing) * self._cell, _TAIL).chances)
        self._size = sum(len(lane.states) for lane in self._lanes)
        arcs = 4 * np.diff(process.keep.indptr) + 2 * np.diff(process.leave.indptr + process.fire.indptr)
        self._per_term = sum(arcs[lane.states].sum() for lane in self._lanes) + 100.0
        self._per_term += (30 + 3 * len(horizon.integrals)) * self._size
        timed = [len(lane.states) for lane in self._lanes if lane.delay]
        nested = self._per_term / 3 * right_edge(self._rate * max(delays), _TAIL) if timed else 0.0
        self._per_cell = [self._terms * (self._per_term + own) for own in (nested, sum(n * n for n in timed))]
        self._squaring = sum(2e6 + 130 * product_cost(n, 1) for n in timed)

    def _costs(self) -> tuple[float, float]:
        """With the way through a delay made of jumps, and as a matrix."""
        cells = float(min(self._cells, 10**30))
        return cells * self._per_cell[0], cells * self._per_cell[1] + self._squaring

    def cost(self) -> float:
        if self._size > _MOST_LANES:
            return math.inf
        return min(self._costs()) + 5e6 + 1e5 * len(self._instants) + 100 * self._per_term

    def curves(self, budget: Budget) -> Estimate:
        budget.foresee(self.cost())
        explicit = bool(self._costs()[1] < self._costs()[0])
        equations, state = self._equations(explicit, budget)
        integrals, per_cell = self._horizon.integrals, self._per_cell[explicit]
        value, error, defects = np.zeros((3, len(self._instants), len(integrals)))
        done = 0
        for index, (time, latest) in enumerate(self._instants):
            cell = int(latest / self._cell)
            while done <= cell:
                count = min(cell + 1 - done, 1 + int(_SLICE / per_cell))
                budget.spend(count * per_cell)
                advance(equations, state, done, done + count)
                done += count
                report("cells of time", done, self._cells)
            chances, above = self._weights(max(time - cell * self._cell, Fraction(0)))
            earned = state.before + np.tensordot(above, state.readings, 1) / self._rate
            found = np.where(integrals[:, None], earned, np.tensordot(chances, state.readings, 1))
            value[index], error[index], defects[index] = found[:, 0], 2 * np.abs(found[:, 1]), state.defect[0]
        # Outside the carried bound are the sums of a reading: over the terms, with their Poisson weights,
        # over the markings, and over the cells. The bound is doubled, being of the first order only.
        relative = UNIT * (4 * self._terms + 256 + self._size + self._cells)
        return Estimate(value, error + relative * np.abs(value) + 4 * defects * self._horizon.most())

    def _weights(self, span: Fraction) -> tuple[Floats, Floats]:
        """The chance of each number of jumps, and of more."""
        chances = np.zeros(self._terms + 1)
        add_poisson(np.array([self._rate * span]), np.ones(1), 1e-120, chances)
        return chances[:-1], np.cumsum(chances[::-1])[::-1][1:].copy()

    def _equations(self, explicit: bool, budget: Budget) -> tuple[Equations, State]:
        process, lanes, rate, size = self._horizon.process, self._lanes, self._rate, self._size
        states, sizes = np.concatenate([lane.states for lane in lanes]), [len(lane.states) for lane in lanes]
        lags = np.repeat([int(lane.delay / self._cell) for lane in lanes], sizes)
        shares = np.repeat([lane.chance for lane in lanes], sizes)
        enter = csr_array((shares, (states, np.arange(size))), (process.size, size))
        kept = np.where((process.entered | (process.initial > 0))[states], lags * (self._terms + 1.0), 0.0)
        budget.hold(16 * kept.sum() + 300 * size + (40 * self._per_cell[1] / self._terms if explicit else 0))
        moves = [process.keep[lane.states][:, lane.states] for lane in lanes]
        jump = sparse.block_diag(moves) / rate + sparse.diags_array(1 - process.exits[states] / rate)
        matrices = [jump, process.leave[states] @ enter / rate, process.fire[states] @ enter]
        degree = np.bincount(sum(map(csr_array, matrices)).indices, minlength=1).max()  # type: ignore[union-attr]
        # A sum of `degree` products, with an entry that was divided by the rate and taken from 1.
        rounding = UNIT * (3 + degree)
        if explicit:
            transit, transit_error = self._transits(moves, budget)
            weights = np.outer([0.0, 1.0], np.ones(len(lanes)))
        else:
            series = [poisson_jumps(rate * lane.delay, _TAIL).chances for lane in lanes]
            count = max(map(len, series))
            transit, transit_error = jump, count * rounding
            weights = np.column_stack([np.pad(own, (0, count - len(own))) for own in series])
        chances, above = self._weights(self._cell)
        stay, leave, fire, through = (Rows.of(csr_array(matrix)) for matrix in (*matrices, transit))
        equations = Equations(
            stay,
            leave,
            fire,
            through,
            weights,
            np.repeat(np.arange(len(lanes)), sizes),
            lags,
            np.where(kept > 0, np.cumsum(kept) - kept, -1).astype(np.int64),
            process.initial @ enter,
            process.rates[states],
            process.impulses[states],
            chances,
            above,
            np.array([rate, rounding, transit_error, UNIT * (8 + 4 * math.sqrt(rate * self._cell)), _TAIL]),
        )
        return equations, State.empty(size, int(kept.sum()), self._terms, process.rates.shape[1])

    def _transits(self, moves: list[csr_array], budget: Budget) -> tuple[csr_array, float]:
        """exp(Qd) for each lane, and its relative error."""
        blocks, error, leaks = [], 0.0, self._horizon.process.leave.sum(axis=1)
        for (states, _, delay), arcs in zip(self._lanes, moves, strict=True):
            size = len(states)
            blocks.append(csr_array((size, size)))
            if delay:
                chain = Squaring(arcs.toarray(), leaks[states, None], np.zeros((size, 0)), budget)
                flow = chain.at(np.array([float(delay)]), np.ones(1))[:, :size]
                blocks[-1] = csr_array(np.where(flow > _TAIL / size, flow, 0.0))
                steps = 1 + self._rate * delay
                error = max(error, chain.rounding * min(steps, 2 * size - math.log(_TAIL)))
        return csr_array(sparse.block_diag(blocks)), error


# The delay equations, cell by cell. A vector has two columns: the mass, and a bound on its rounding.

_FADED = 1e-200  # smaller entries are dropped, as subnormal numbers are slow
_RATE, _ROUNDING, _TRANSIT_ERROR, _WEIGHT_ERROR, _TRANSIT_LOSS = range(5)


class Rows(NamedTuple):
    """A sparse matrix by source."""

    starts: Ints
    targets: Ints
    values: Floats

    @classmethod
    def of(cls, matrix: csr_array) -> Rows:
        return cls(
            matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data.astype(float)
        )


class Equations(NamedTuple):
    jump: Rows
    """One step of uniformization, in which the timer goes on."""
    leave: Rows
    """The rest of that step."""
    fire: Rows
    transit: Rows
    transit_weights: Floats
    """By power and lane: the way through a delay is this polynomial in `transit`."""
    lanes: Ints
    lags: Ints
    """The delay of each state in cells; 0 if it has none."""
    slots: Ints
    """Where the history of what entered it begins; -1 if it keeps none."""
    initial: Floats
    rates: Floats
    impulses: Floats
    chances: Floats
    """Of each number of jumps in a cell."""
    above: Floats
    numbers: Floats
    """The rate of jumps; the relative errors of a jump, a transit and a chance; what a transit may lose."""


class State(NamedTuple):
    ends: Floats
    """The young and the old mass at the end of the last cell."""
    history: Floats
    readings: Floats
    """The terms of each reward's rate in that cell."""
    before: Floats
    """What was earned up to its start, and at that instant."""
    earned: Floats
    """What was earned in the rest of it."""
    defect: Floats
    """The mass that the series have left out."""
    scratch: Floats

    @classmethod
    def empty(cls, size: int, slots: int, terms: int, rewards: int) -> State:
        shapes = (2, size, 2), (slots, 2), (terms, rewards, 2), (rewards, 2), (rewards, 2), (1,), (6, size, 2)
        return cls(*(np.zeros(shape) for shape in shapes))


@inner_kernel
def _spread(rows: Rows, source: int, mass: float, bound: float, into: Floats) -> None:
    if abs(mass) > _FADED or abs(bound) > _FADED:
        for arc in range(rows.starts[source], rows.starts[source + 1]):
            into[rows.targets[arc], 0] += rows.values[arc] * mass
            into[rows.targets[arc], 1] += rows.values[arc] * bound


@inner_kernel
def _clear(vector: Floats) -> None:
    for state in range(len(vector)):
        vector[state, 0] = vector[state, 1] = 0.0


@lean_kernel
def advance(given: Equations, state: State, first: int, last: int) -> None:
    """Term -1 of a flow is its impulse at the start of the cell."""
    size, terms, rewards = len(given.lags), len(given.chances), given.rates.shape[1]
    rounding, transit_error = given.numbers[_ROUNDING], given.numbers[_TRANSIT_ERROR]
    ends, history, readings, scratch = state.ends, state.history, state.readings, state.scratch
    young, old, fired, entering, power, spare = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3],
        scratch[4],
        scratch[5],
    )
    for cell in range(first, last):
        for i in range(size):
            turns = given.lags[i] > 0 and cell % given.lags[i] == 0
            for side in range(2):
                young[i, side] = 0.0 if turns else ends[0, i, side]
                old[i, side] = ends[0 if turns else 1, i, side]
                ends[0, i, side] = ends[1, i, side] = 0.0
        for term in range(-1, terms):
            share = 1.0 if term < 0 else given.above[term]
            for i in range(size):
                power[i, 0] = power[i, 1] = fired[i, 0] = fired[i, 1] = entering[i, 0] = entering[i, 1] = 0.0
                if given.slots[i] >= 0:
                    slot = given.slots[i] + cell % given.lags[i] * (terms + 1) + term + 1
                    power[i, 0], power[i, 1] = history[slot, 0], history[slot, 1]
                    state.defect[0] += given.numbers[_TRANSIT_LOSS] * share * abs(power[i, 0])
            for count in range(len(given.transit_weights)):
                _clear(spare)
                for i in range(size):
                    weight = given.transit_weights[count, given.lanes[i]]
                    fired[i, 0] += weight * power[i, 0]
                    fired[i, 1] += weight * power[i, 1]
                    if count + 1 < len(given.transit_weights):
                        _spread(given.transit, i, power[i, 0], power[i, 1], spare)
                power, spare = spare, power

            into = state.earned if term < 0 else readings[term]
            if term >= 0:
                _clear(into)
            for i in range(size):
                gone = fired[i, 1] + (transit_error + rounding) * abs(fired[i, 0])
                _spread(given.fire, i, fired[i, 0], gone, entering)
                mass = bound = 0.0
                if term >= 0:
                    mass = young[i, 0] + old[i, 0]
                    bound = young[i, 1] + old[i, 1] + rounding * (abs(young[i, 0]) + abs(old[i, 0]))
                    _spread(given.leave, i, mass, bound, entering)
                elif cell == 0:
                    entering[i, 0] += given.initial[i]
                for reward in range(rewards):
                    impulse = given.impulses[i, reward] * (1.0 if term < 0 else given.numbers[_RATE])
                    into[reward, 0] += given.rates[i, reward] * mass + impulse * fired[i, 0]
                    into[reward, 1] += given.rates[i, reward] * bound + impulse * gone
            for reward in range(rewards):
                for side in range(2):
                    if term < 0:
                        state.before[reward, side] += into[reward, side]
                        state.earned[reward, side] = 0.0
                    else:
                        state.earned[reward, side] += share * into[reward, side] / given.numbers[_RATE]

            for age in range(2 if term >= 0 else 0):
                vector, chance = scratch[age], given.chances[term]
                _clear(spare)
                for i in range(size):
                    mass, bound = vector[i, 0], vector[i, 1]
                    ends[age, i, 0] += chance * mass
                    ends[age, i, 1] += chance * (bound + given.numbers[_WEIGHT_ERROR] * abs(mass))
                    _spread(given.jump, i, mass, bound + rounding * abs(mass), spare)
                for i in range(size):
                    vector[i, 0], vector[i, 1] = spare[i, 0], spare[i, 1]
            for i in range(size):
                young[i, 0] += entering[i, 0]
                young[i, 1] += entering[i, 1] + rounding * abs(entering[i, 0])
                old[i, 0] -= fired[i, 0]
                old[i, 1] += (transit_error + rounding) * abs(fired[i, 0]) - fired[i, 1]
                if given.slots[i] >= 0:
                    slot = given.slots[i] + cell % given.lags[i] * (terms + 1) + term + 1
                    history[slot, 0], history[slot, 1] = entering[i, 0], entering[i, 1]
        for i in range(size):
            state.defect[0] += given.above[terms - 1] * (abs(young[i, 0]) + abs(old[i, 0]))
