"""Curves where fixed delays start only at known instants: at time 0, or when another fires.

The mass whose timer started at one instant is a cohort, and is a Markov chain until its deadline. Deadlines
are exact fractions, and each time asked for is reached by a step of its own. Nothing is subtracted, so the
errors are relative, but for the tails of uniformization.
"""

from __future__ import annotations

import heapq
import math
from bisect import bisect_left
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spn.solvers.contract import Declined, Estimate
from spn.solvers.distributions.instants import exact
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.numerics.poisson import poisson_jumps, right_edge
from spn.solvers.numerics.uniformization import Uniformized
from spn.solvers.timers.regenerative.process import ENTRY_ROUNDINGS, Horizon, Process, instants_of
from spn.solvers.timers.regenerative.quadrature import Squaring, product_cost
from spn.solvers.timers.timed_net import NO_TIMER
from spn.support.arrays import Floats, Ints
from spn.support.progress import report

_TAIL = 1e-40
_PER_STEP = 1e5  # the work of Python for one step of a cohort
_SHORTEST_RUNG = 8  # jumps; fewer are followed one by one
_SAMPLE = 500  # cohorts that a forecast follows


class _Cohort(NamedTuple):
    mass: Floats
    relative: float


class Calendar:
    """Instants are counted in ticks, of which every delay and time is a whole number."""

    def __init__(self, horizon: Horizon) -> None:
        self._horizon, process = horizon, horizon.process
        if (process.timers[process.leave.indices] != NO_TIMER).any():
            raise Declined("a timer starts at a random instant")
        timers = np.unique(process.timers).tolist()
        atoms = {t: [(exact(d), p) for d, p in process.laws[t].atoms] for t in timers if t != NO_TIMER}
        instants = instants_of(horizon.times)
        fractions = [delay for own in atoms.values() for delay, _ in own] + [time for time, _ in instants]
        self._ticks = math.lcm(*(fraction.denominator for fraction in fractions))
        self._atoms = {t: [(int(d * self._ticks), p) for d, p in own] for t, own in atoms.items()}
        self._times = [int(time * self._ticks) for time, _ in instants]
        self._latest = [int(latest * self._ticks) for _, latest in instants]
        self._states = {
            t: np.flatnonzero((process.timers == t) | (process.timers == NO_TIMER)) for t in timers
        }
        self._next = {t: np.unique(process.timers[process.fire[process.timers == t].indices]) for t in atoms}

    @cached_property
    def _costs(self) -> dict[int, tuple[float, bool]]:
        """For each timer the work, and whether it is less with squaring."""
        process, last = self._horizon.process, self._latest[-1]
        waiting = [(0, t) for t in np.unique(process.timers[process.initial > 0]).tolist() if t != NO_TIMER]
        seen, spans, reached = set(waiting), {t: [0.0] for t in self._states}, last
        while waiting and len(seen) < _SAMPLE:
            reached, timer = heapq.heappop(waiting)
            for delay, _ in self._atoms[timer]:
                spans[timer].append(min(delay, last - reached) / self._ticks)
                later = {(reached + delay, t) for t in self._next[timer].tolist() if t != NO_TIMER} - seen
                for cohort in later if reached + delay <= last else ():
                    seen.add(cohort)
                    heapq.heappush(waiting, cohort)
        for _, timer in waiting:
            spans[timer] += [delay / self._ticks for delay, _ in self._atoms[timer]]
        scale, costs = last / max(reached, last >> 60, 1) if waiting else 1.0, {}
        arcs = np.diff(process.keep.indptr) + np.diff(process.leave.indptr)
        for timer, states in self._states.items():
            own = (
                np.array(spans[timer])
                if timer != NO_TIMER
                else np.full(len(seen) + 1, last / self._ticks / scale / (len(seen) + 1))
            )
            steps, size, fastest = (
                scale * len(own) + len(self._times),
                len(states),
                process.exits[states].max(),
            )
            jumps = steps * right_edge(scale * own.sum() * fastest / steps, _TAIL)
            plain = jumps * (1.5 * arcs[states].sum() + 4.5 * size + 20)
            rungs = math.log2(2 + fastest * own.max())
            squared = (100 + rungs) * product_cost(size, 0) + steps * rungs * (size * size / 2 + 2000)
            squared += steps * 80 * (1.5 * arcs[states].sum() + 4.5 * size + 20) + 2e6
            costs[timer] = min(plain, squared) + steps * (_PER_STEP + 20 * process.size), squared < plain
        return costs

    def cost(self) -> float:
        return sum(cost for cost, _ in self._costs.values())

    def curves(self, budget: Budget) -> Estimate:
        budget.foresee(self.cost() / 4)
        process = self._horizon.process
        chains = {t: _Chain(process, states, self._costs[t][1], budget) for t, states in self._states.items()}
        # Values, errors, and what is added to each from a time on.
        tables = np.zeros((4, len(self._times) + 1, len(self._horizon.integrals)))
        cohorts: dict[tuple[int, int], _Cohort] = {}
        waiting: list[tuple[int, int]] = []

        def enter(instant: int, entering: _Cohort, timers: list[int]) -> None:
            for timer in timers:
                mass = np.where(process.timers == timer, entering.mass, 0.0)[self._states[timer]]
                if (known := cohorts.get((instant, timer))) is None:
                    heapq.heappush(waiting, (instant, timer))
                    known = _Cohort(0 * mass, 0.0)
                relative = max(known.relative, entering.relative) + UNIT
                cohorts[instant, timer] = _Cohort(known.mass + mass, relative)
            budget.hold(8 * process.size * (len(cohorts) + 20))

        enter(
            0,
            _Cohort(process.initial, ENTRY_ROUNDINGS * UNIT),
            np.unique(process.timers[process.initial > 0]).tolist(),
        )
        onward, never = csr_array(process.fire.T), self._latest[-1] + 1
        # A sum of n products with no negative term has the relative error n UNIT, beside that of its factors.
        rounding = UNIT * (ENTRY_ROUNDINGS + np.diff(onward.indptr).max())
        while waiting:
            start, timer = heapq.heappop(waiting)
            report("deadlines", start / self._ticks, never / self._ticks)
            cohort, chain, followers = cohorts.pop((start, timer)), chains[timer], [timer]
            if timer != NO_TIMER:
                ends = [(start + delay, chance) for delay, chance in self._atoms[timer]]
                followers = sorted({*self._next[timer].tolist(), *({NO_TIMER} & set(chains))})
            else:  # it waits for whatever may join it
                joins = (at if t == NO_TIMER else at + self._atoms[t][0][0] for at, t in waiting)
                ends = [(min(joins, default=never), 1.0)]
            for end, chance in ends:
                mass, relative = self._follow(
                    chain, cohort._replace(mass=chance * cohort.mass), start, end, tables
                )
                if end < never:
                    whole = np.zeros(process.size)
                    whole[chain.states] = mass
                    whole = onward @ whole + np.where(process.timers == NO_TIMER, whole, 0.0)
                    enter(end, _Cohort(whole, relative + rounding), followers)
        value, error = (tables[:2] + tables[2:].cumsum(axis=1))[:, :-1]
        most, steps = self._horizon.most(), sum(chain.steps for chain in chains.values())
        # A relative change e of the rates changes exp(-x) by x e, and x is at most log(most / value). Each
        # step also adds once to a sum, and leaves out one tail in its end and one in its integral.
        decay = np.nan_to_num(np.log(most / value), posinf=0.0).clip(0, 700)
        squaring = max(chain.squaring_error for chain in chains.values())
        error += value * (decay * (squaring + 4 * UNIT) + UNIT * steps)
        return Estimate(value, np.where(error > 0, error + 2 * _TAIL * steps * most, 0.0))

    def _follow(self, chain: _Chain, cohort: _Cohort, start: int, end: int, tables: Floats) -> _Cohort:
        """Records what the cohort earns from its start until its end, and gives it then."""
        integrals, (mass, relative) = self._horizon.integrals, cohort
        now, earned = start, np.zeros(len(integrals))
        first, last = bisect_left(self._latest, start), bisect_left(self._latest, end)
        for index in range(first, min(last + 1, len(self._times))):
            until = end if index == last else max(now, self._times[index])
            mass, gained, error = chain.advance(mass, (until - now) / self._ticks)
            now, earned, relative = until, earned + gained, relative + error
            if index == last:
                row, value = 2, np.where(integrals, earned + mass @ chain.impulses, 0.0)
            else:
                row, value = 0, np.where(integrals, earned, mass @ chain.rates)
            tables[row, index] += value
            tables[row + 1, index] += (relative + chain.summing) * value
            # Marks where the tails that were cut could have earned anything.
            tables[row + 1, index] += np.where(chain.earns & (integrals | (row == 0)), 1e-300, 0.0)
        return _Cohort(mass, relative)


class _Chain:
    """The markings of one timer and those of none, with a ladder of squares if they are few and stiff."""

    def __init__(self, process: Process, states: Ints, squared: bool, budget: Budget) -> None:
        self.states, self.rates, self.impulses = states, process.rates[states], process.impulses[states]
        self.earns = (self.rates + self.impulses).any(axis=0)
        self.summing, self.steps = UNIT * (8 + len(states)), 0
        self._budget, arcs = budget, csr_array((process.keep + process.leave)[states][:, states])
        self._walk = Uniformized(
            arcs, process.exits[states], float(process.exits[states].max()) or 1e-100, budget
        )
        self._rung = 2.0 ** math.frexp(_SHORTEST_RUNG / self._walk.rate)[1]
        self._ladder: list[Floats] = []
        self._squaring = (
            Squaring(arcs.toarray(), np.zeros((len(states), 0)), self.rates, budget) if squared else None
        )

    @property
    def squaring_error(self) -> float:
        return self._squaring.rounding if self._squaring else 0.0

    def advance(self, mass: Floats, span: float) -> tuple[Floats, Floats, float]:
        """The mass after the span, what it earned, and their relative error."""
        self._budget.spend(_PER_STEP + 20 * len(mass))
        earned, error, size, self.steps = np.zeros(self.rates.shape[1]), 0.0, len(mass), self.steps + 1
        if self._squaring and span >= self._rung:
            count, span = int(span // self._rung), math.fmod(span, self._rung)
            self._squaring.extend(self._ladder, self._rung, count.bit_length())
            self._budget.spend(count.bit_count() * (size * size / 2 + 2000))
            for flow in (flow for bit, flow in enumerate(self._ladder) if count >> bit & 1):
                after = mass @ flow
                mass, earned = after[:size], earned + after[size:]
            error = 2 * size * self._squaring.rounding
        if span:
            self._budget.foresee(span * self._walk.rate * self._walk.cost)
            jumps = poisson_jumps(span * self._walk.rate, _TAIL)
            mass, stayed = self._walk.forward(mass, jumps.chances, jumps.above / self._walk.rate)
            earned = earned + stayed @ self.rates
            error += jumps.error + (span * self._walk.rate + 1) * self._walk.rounding
        return mass, earned, error
