"""Measures over time by scaling and squaring. Every time is a short remainder and a sum of doubled steps."""

from __future__ import annotations

import math

import numpy as np

from spn.solvers.ctmc.transient.horizon import DEEP, SHALLOW, Attempts, Horizon
from spn.solvers.numerics import poisson
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.matrix import outflow
from spn.solvers.numerics.squaring import FAINT, SPARSE_FROM, Doubling
from spn.support import progress
from spn.support.arrays import Floats

# Of the series for one short step, in which at most half a jump is expected: its tail is 1e-45, or 1e-152.
_TERMS = {SHALLOW: 32, DEEP: 84}


def squaring_cost(horizon: Horizon, budget: Budget) -> float:
    size, times = horizon.chain.size + 1, len(horizon.times)
    if 8 * size * (4 * size + 4 * times) > budget.memory_bytes:
        return math.inf
    product = size * size * ((size + times) / 20 + 6) + 25_000
    term = product if size < SPARSE_FROM else size * (len(horizon.chain.targets) + 6 * size)
    return _doublings(horizon) * product + _TERMS[horizon.floor] * term


def _step_exponent(horizon: Horizon) -> int:
    """The short step is 2 to this power, so that every time splits into steps exactly."""
    return -math.frexp(horizon.fastest)[1] - 1


def _doublings(horizon: Horizon) -> int:
    return max(0, math.frexp(horizon.times[-1])[1] - _step_exponent(horizon))


def square(horizon: Horizon, budget: Budget) -> Attempts:
    budget.charge(squaring_cost(horizon, budget))
    size, times, doublings = horizon.chain.size, horizon.times, _doublings(horizon)
    budget.count("squarings", max(0, doublings - 1))
    chain, step, terms = _doubling(horizon), math.ldexp(1.0, _step_exponent(horizon)), _TERMS[horizon.floor]
    weights = poisson.table(np.append(np.fmod(times, step), step) / (2 * step), terms + 1)
    held = chain.series(2 * step, weights[:-1], horizon.start[None])[:, 0]
    flow = chain.series(2 * step, weights[-1:])[0]
    for doubling in range(doublings):
        progress.report("doubling the time step", doubling, doublings)
        if len(due := np.flatnonzero(np.fmod(times, 2 * step) >= step)):
            held[due] = chain.then(held[due], flow)
        if doubling + 1 < doublings:
            flow, step = chain.doubled(flow), 2 * step
    values = held[:, :size]
    if horizon.rewards is not None:
        values = np.hstack([held[:, chain.stochastic :], values @ horizon.rewards[horizon.integrals :].T])
    yield values, _errors(horizon, values, chain.rounding(terms, doublings))


def _doubling(horizon: Horizon) -> Doubling:
    chain, stop = horizon.chain, horizon.stop
    sources = np.repeat(np.arange(chain.size), np.diff(chain.starts))
    kept = ~(stop[sources] | stop[chain.targets])
    summed = np.empty((0, chain.size)) if horizon.rewards is None else horizon.rewards[: horizon.integrals]
    leaks = np.where(stop, 0.0, outflow(chain, stop))[:, None]
    return Doubling((sources[kept], chain.targets[kept], chain.rates[kept]), horizon.exits, leaks, summed.T)


def _errors(horizon: Horizon, values: Floats, rounding: float) -> Floats:
    """error = rounding * sensitivity * value + short steps * neglected * largest value.

    Rounding acts like a relative change of the rates. That moves a result by twice the number of short steps
    at worst. It also moves it by no more than twice the number of states (each side of the ratio in the
    Markov chain tree theorem is a sum of products of that many rates), plus the exponent of its decay.
    """
    size, times, terms = horizon.chain.size + 1, horizon.times[:, None], _TERMS[horizon.floor]
    with np.errstate(over="ignore"):
        steps = 4 * horizon.fastest * times + 1  # a short step is longer than 1 / (4 fastest)
    values, largest = (np.ones_like(times),) * 2 if horizon.rewards is None else (values, horizon.most())
    decay = np.log(largest.clip(FAINT, 1e300)) - np.log(values.clip(FAINT, 1e300))
    sensitivity = 2 * np.minimum(steps, size + np.abs(decay) / 2)
    # For each short step: the series' tail at a mean of 1/2, and the faint entries of a row. Those are
    # dropped from its powers (half a time on average), from its sum, from the doubled steps
    # (1/2 + 1/4 + ...), and from the distribution at most once.
    neglected = 0.5**terms / math.factorial(terms) + 4 * size * FAINT
    return rounding * sensitivity * values + np.minimum(1, steps * neglected) * largest
