"""Scaling and squaring (textbook): exp(2hQ) = exp(hQ)^2, so the work grows with the logarithm of the horizon.

The first dense matrix comes from uniformization over a step with half a jump at most. Nothing is subtracted
and rows are scaled back to a sum of 1, so each entry keeps a relative error. `_errors` has our estimate of
it.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from spn.solvers.ctmc.transient.horizon import DEEP, SHALLOW, Attempts, Horizon
from spn.solvers.ctmc.work import Work
from spn.solvers.numerics.compensated import UNIT
from spn.support import progress
from spn.support.arrays import Floats
from spn.support.threads import in_parallel

_DROPPED = 1e-150  # no product of two larger entries is subnormal
# Of the series for one short step, in which at most half a jump is expected: its tail is 1e-45, or 1e-152.
_TERMS = {SHALLOW: 32, DEEP: 84}
_SPARSE_FROM = 400  # states; about where `squaring_cost` finds a sparse term cheaper than a dense one
_ROWS_PER_TASK = 256  # fixed, so that rounding does not depend on the number of threads


def squaring_cost(horizon: Horizon, work: Work) -> float:
    size, times = horizon.chain.size + 1, len(horizon.times)
    if 8 * size * (4 * size + 4 * times) > work.memory:
        return math.inf
    product = size * size * ((size + times) / 20 + 6) + 25_000
    term = product if size < _SPARSE_FROM else (size + times) * (len(horizon.chain.targets) + 6 * size)
    return _doublings(horizon) * product + _TERMS[horizon.floor] * term


def _step_exponent(horizon: Horizon) -> int:
    """The short step is 2 to this power, so that every time splits into steps exactly."""
    return -math.frexp(horizon.fastest)[1] - 1


def _doublings(horizon: Horizon) -> int:
    return max(0, math.frexp(horizon.times[-1])[1] - _step_exponent(horizon))


def square(horizon: Horizon, work: Work) -> Attempts:
    work.spend(squaring_cost(horizon, work))
    size, doublings = horizon.chain.size, _doublings(horizon)
    work.count(squarings=max(0, doublings - 1))
    step = math.ldexp(1.0, _step_exponent(horizon))
    rewards = np.zeros((size + 1, horizon.integrals))
    if horizon.rewards is not None:
        rewards[:size] = horizon.rewards[: horizon.integrals].T
    jumps = _jump_matrix(horizon, 2 * step)
    start = np.tile(np.append(horizon.start, 0.0), (len(horizon.times), 1))
    terms = _TERMS[horizon.floor]
    mass, gathered = _short_step(start, jumps, rewards, np.fmod(horizon.times, step), 2 * step, terms)
    matrix, gains = _short_step(np.eye(size + 1), jumps, rewards, np.full(size + 1, step), 2 * step, terms)
    for doubling in range(doublings):
        progress.report("doubling the time step", doubling, doublings)
        matrix[matrix < _DROPPED] = 0.0
        matrix /= matrix.sum(axis=1, keepdims=True)  # else the error in the row sums would double too
        due = np.flatnonzero(np.fmod(horizon.times, 2 * step) >= step)
        if len(due):
            gathered[due] += mass[due] @ gains
            mass[due] = mass[due] @ matrix
        if doubling + 1 < doublings:
            gains += matrix @ gains
            matrix, step = _squared(matrix), 2 * step
    values = mass[:, :size]
    if horizon.rewards is not None:
        values = np.hstack([gathered, values @ horizon.rewards[horizon.integrals :].T])
    yield values, _errors(horizon, values, doublings)


def _jump_matrix(horizon: Horizon, interval: float) -> Any:
    """One step of the chain uniformized at rate 1 / interval. A last state takes the stopped mass."""
    chain, size = horizon.chain, horizon.chain.size
    sources = np.repeat(np.arange(size), np.diff(chain.starts))
    states = np.arange(size + 1)
    rows = np.append(sources, states)
    columns = np.append(np.where(horizon.stop[chain.targets], size, chain.targets), states)
    moves = np.where(horizon.stop[sources], 0.0, chain.rates * interval)
    entries = np.concatenate([moves, 1 - horizon.exits * interval, [1.0]])
    if size < _SPARSE_FROM:
        return np.bincount(rows * (size + 1) + columns, entries).reshape(size + 1, size + 1)
    from scipy.sparse import csc_array

    return csc_array((entries, (rows, columns)))


def _short_step(
    mass: Floats, jumps: Any, rewards: Floats, spans: Floats, interval: float, terms: int
) -> tuple[Floats, Floats]:
    """Where each row of `mass` is after its span of time, and what it earned on the way."""
    means = spans[:, None] / interval
    weights = np.exp(-means) * np.cumprod(np.hstack([means**0, means / np.arange(1, terms + 1)]), axis=1)
    stays = interval * np.cumsum(weights[:, :0:-1], axis=1)[:, ::-1]
    after, earned = np.zeros_like(mass), np.zeros((len(mass), rewards.shape[1]))

    def expand(first: int) -> None:
        rows = slice(first, first + _ROWS_PER_TASK)
        term = mass[rows]
        for count in range(terms):
            after[rows] += weights[rows, count, None] * term
            earned[rows] += stays[rows, count, None] * (term @ rewards)
            term = term @ jumps

    in_parallel(expand, range(0, len(mass), _ROWS_PER_TASK))
    return after, earned


def _squared(matrix: Floats) -> Floats:
    result = np.empty_like(matrix)
    bands = [slice(first, first + _ROWS_PER_TASK) for first in range(0, len(matrix), _ROWS_PER_TASK)]
    in_parallel(lambda rows: np.matmul(matrix[rows], matrix, out=result[rows]), bands)
    return result


def _errors(horizon: Horizon, values: Floats, doublings: int) -> Floats:
    """Each doubling rounds a stochastic matrix's entries relatively, as if the rates had changed that much.

    Such a change moves a result by a factor of the number of steps at worst. It also moves it by no more
    than twice the number of states (the Markov chain tree theorem) plus the exponent of its decay.
    """
    size, times = horizon.chain.size + 1, horizon.times[:, None]
    with np.errstate(over="ignore"):
        steps = 4 * horizon.fastest * times + 1
    values, largest = (np.ones_like(times),) * 2 if horizon.rewards is None else (values, horizon.most())
    decay = np.log(largest.clip(_DROPPED, 1e300)) - np.log(values.clip(_DROPPED, 1e300))
    sensitivity = 2 * np.minimum(steps, size + np.abs(decay) / 2)
    terms = _TERMS[horizon.floor]
    neglected = 0.5**terms / math.factorial(terms) + size * _DROPPED
    rounding = UNIT * (terms + (doublings + 1) * (2 * math.sqrt(size) + 2))
    return rounding * sensitivity * values + np.minimum(1, steps * neglected) * largest
