"""The delay equations, cell by cell. A vector has two columns: the mass, and a bound on its rounding."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spn.jit.kernels import inner_kernel, lean_kernel
from spn.support.arrays import Floats, Ints

_FADED = 1e-200  # smaller entries are dropped, as subnormal numbers are slow
_RATE, _ROUNDING, _TRANSIT_ERROR, _WEIGHT_ERROR, _TAIL = range(5)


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
                    state.defect[0] += given.numbers[_TAIL] * share * abs(power[i, 0])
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
