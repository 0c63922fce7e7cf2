"""Queries over time as curves of rewards, on the markings nearest the initial one or on all.

Whatever goes beyond those markings counts in the error (finite state projection; Munsky and Khammash, 2006).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from spn.net.expressions import Query
from spn.solvers.contract import Estimate
from spn.solvers.distributions.instants import SAME_INSTANT, exact
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.numerics.graphs import dijkstra
from spn.solvers.timers.regenerative.process import ENTRY_ROUNDINGS, Posed, Process
from spn.solvers.timers.timed_net import NO_TIMER
from spn.support.arrays import Bools, Floats, Ints

_FEWEST = 64
_GROWTH = 3


class Horizon(NamedTuple):
    """A process whose rewards are not negative, and when to read them."""

    process: Process
    times: Floats
    integrals: Bools
    """The rewards that are summed from time 0, with their impulses. The others are read at each time."""

    def most(self) -> Floats:
        """By time and reward, the most that a unit of probability can earn."""
        process, times = self.process, self.times[:, None]
        rates, impulses = process.rates.max(axis=0), process.impulses.max(axis=0)
        # Half of all delays last for their median, unless an exponential transition ends them. So by Wald's
        # identity the firings are at most twice (1 + the medians and the exponential firings that fit in).
        pause = min((law.median for law, _ in process.blocks), default=math.inf)
        firings = 2 * (1 + times / pause + times * process.exits.max())
        return np.where(self.integrals, rates * times + impulses * firings, rates)


def common_divisor(spans: list[Fraction]) -> Fraction:
    common = math.lcm(*(span.denominator for span in spans))
    return Fraction(math.gcd(*(int(span * common) for span in spans)), common)


def instants_of(times: Floats) -> list[tuple[Fraction, Fraction]]:
    """Each time, and the last instant that is the same as it."""
    return [(instant, instant * (1 + Fraction(SAME_INSTANT))) for instant in map(exact, times.tolist())]


class OverTime:
    def __init__(self, posed: Posed, queries: list[Query], times: Floats) -> None:
        process = posed.process
        if posed.stop is not None:
            process = process.merging(~posed.stop)
            process.rates[-1] = 1.0
        integrals = np.array([query.kind in ("accumulated", "firings") for query in queries])
        self._signed = np.flatnonzero((process.rates < 0).any(axis=0))
        rates = np.hstack([process.rates.clip(0), (-process.rates[:, self._signed]).clip(0)])
        process = process.earning(rates, np.pad(process.impulses, ((0, 0), (0, len(self._signed)))))
        self.whole = Horizon(_without_idling(process), times, np.r_[integrals, integrals[self._signed]])
        self.queries, self.owners = len(queries), np.r_[np.arange(len(queries)), self._signed]
        """How many there are, and the query of each reward: its gains, and then any losses."""
        self._at_start, self._stops = posed.at_start, posed.stop is not None

    def projections(self) -> Iterator[Horizon]:
        """Ever larger. All but the last have one more reward: the probability of having gone beyond."""
        process, times, integrals = self.whole
        size = max(_FEWEST, int(np.flatnonzero(process.initial[:-1]).max(initial=0)) + 1)
        while 2 * size < process.size:
            inside = np.arange(process.size) < size
            inside[-1] |= self._stops
            part = _without_idling(process.merging(inside))
            beyond = (np.arange(part.size) == part.size - 1)[:, None]
            part = part.earning(np.hstack([part.rates, beyond]), np.pad(part.impulses, ((0, 0), (0, 1))))
            yield Horizon(part, times, np.r_[integrals, False])
            size *= _GROWTH
        yield self.whole

    def solve(self, horizon: Horizon, curves: Estimate, rows: Ints | slice = slice(None)) -> Estimate:
        """From the curves of a projection at these times."""
        value, error = curves
        if horizon.process is not self.whole.process:
            beyond = (np.abs(value) + error)[:, -1:]
            value, error = value[:, :-1], error[:, :-1] + beyond * self.whole.most()[rows]
        value = np.maximum(value, 0.0)
        value[self._too_early[rows]], error[self._too_early[rows]] = 0.0, 0.0
        count = self.queries
        value[:, self._signed] -= value[:, count:]
        error[:, self._signed] += error[:, count:]
        value, error = value[:, :count] + self._at_start, error[:, :count]
        return Estimate(
            value,
            np.where(np.isfinite(value + error), error + ENTRY_ROUNDINGS * UNIT * np.abs(value), math.inf),
        )

    @cached_property
    def _too_early(self) -> Bools:
        """By time and reward, whether the delays on every way to earning it add up to more."""
        process, times, integrals = self.whole
        delays = np.zeros(process.size)
        for law, states in process.blocks:
            delays[states] = max(1e-300, min([*(d for d, _ in law.atoms), *(p.low for p in law.pieces)]))
        starts, margin = np.flatnonzero(process.initial), 1 + 2 * SAME_INSTANT + UNIT * process.size

        def earliest(moves: csr_array) -> tuple[Floats, Floats]:
            """When each reward is first earned at a rate, and as an impulse, if these moves take no time."""
            fires = sparse.diags_array(delays) @ (process.fire.sign() - process.fire.sign() * moves.sign())
            found = dijkstra(fires + 1e-300 * moves.sign(), indices=starts, min_only=True)[:, None]
            by_impulse = np.where(process.impulses > 0, found + delays[:, None], math.inf)
            return np.where(process.rates > 0, found, math.inf).min(axis=0), by_impulse.min(axis=0)

        at, soonest = times[:, None], np.minimum(*earliest(process.keep + process.leave))
        # At the very first instant, only a way counts on which each timer starts when the last one fires.
        by_rate, by_impulse = earliest(process.keep)
        prompt = np.minimum(np.where(integrals, math.inf, by_rate), by_impulse)
        return np.asarray((at * margin < soonest) | ((at <= soonest) & (at * margin < prompt)))


def _without_idling(process: Process) -> Process:
    """A self-loop does nothing where no timer runs."""
    loops = sparse.diags_array(np.where(process.timers == NO_TIMER, process.leave.diagonal(), 0.0))
    leave = csr_array(process.leave - loops)
    leave.eliminate_zeros()
    return replace(process, leave=leave)
