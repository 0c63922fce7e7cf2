"""The tangible markings of a net with one timer at a time, and their arcs sorted by what they do to it.

The process regenerates whenever it enters a marking with a fresh timer or with none. Between two
regenerations it is the subordinated chain of that timer (Choi, Kulkarni and Trivedi, 1994).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from spn.net.expressions import Query
from spn.solvers.contract import Declined, Estimate
from spn.solvers.distributions.instants import SAME_INSTANT, exact
from spn.solvers.distributions.laws import Law
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.numerics.graphs import dijkstra
from spn.solvers.timers.contract import Task
from spn.solvers.timers.timed_net import NO_TIMER, TimedNet
from spn.statespace.vanishing import Trapped, tangible_chain
from spn.support.arrays import Bools, Floats, Ints

ENTRY_ROUNDINGS = 16
"""Allowed for in each rate and probability: for its expression, and the vanishing markings on its way."""


@dataclass(frozen=True, eq=False)
class Process:
    laws: tuple[Law, ...]
    timers: Ints
    """The timer that runs in each marking, or NO_TIMER."""
    keep: csr_array
    """The rates of the arcs that the timer outlives. No self-loops."""
    leave: csr_array
    """The rates of the arcs that regenerate. A marking with no way out has a self-loop."""
    fire: csr_array
    """Where the timer's firing leads, as probabilities."""
    initial: Floats
    rates: Floats
    """What each marking earns in a unit of time, with a column for each reward."""
    impulses: Floats
    """What it earns when its timer fires."""

    @property
    def size(self) -> int:
        return len(self.timers)

    @cached_property
    def exits(self) -> Floats:
        return np.asarray(self.keep.sum(axis=1) + self.leave.sum(axis=1))

    @cached_property
    def blocks(self) -> list[tuple[Law, Ints]]:
        """The markings of each timer's subordinated chain."""
        found = ((law, np.flatnonzero(self.timers == timer)) for timer, law in enumerate(self.laws))
        return [(law, states) for law, states in found if len(states)]

    @cached_property
    def entered(self) -> Bools:
        """The markings in which a regeneration can occur after time 0."""
        return np.bincount(np.r_[self.leave.indices, self.fire.indices], minlength=self.size) > 0

    def earning(self, rates: Floats, impulses: Floats) -> Process:
        return replace(self, rates=rates, impulses=impulses)

    def within(self, states: Ints) -> Process:
        """The process on a set that no arc leaves."""
        keep, leave, fire = (arcs[states][:, states] for arcs in (self.keep, self.leave, self.fire))
        rows = self.initial[states], self.rates[states], self.impulses[states]
        return Process(self.laws, self.timers[states], keep, leave, fire, *rows)

    def merging(self, inside: Bools, onward: Floats | None = None) -> Process:
        """The markings outside become one, the last, which has no timer and earns nothing.

        It is never left, or else at the rates `onward`.
        """
        states, outside = np.flatnonzero(inside), (~inside).astype(float)
        size = len(states) + 1

        def joined(arcs: csr_array, out: Floats, last: Floats) -> csr_array:
            rows = sparse.hstack([arcs[states][:, states], csr_array(out[states, None])], format="csr")
            return csr_array(sparse.vstack([rows, csr_array(last[None])], format="csr"))

        nothing, last = np.zeros(size), np.r_[np.zeros(size - 1), 1.0]
        return Process(
            self.laws,
            np.r_[self.timers[states], NO_TIMER],
            joined(self.keep, 0 * outside, nothing),
            joined(
                self.leave, (self.keep + self.leave) @ outside, last if onward is None else np.r_[onward, 0]
            ),
            joined(self.fire, self.fire @ outside, nothing),
            np.r_[self.initial[states], self.initial @ outside],
            *(np.pad(table[states], ((0, 1), (0, 0))) for table in (self.rates, self.impulses)),
        )


class Posed(NamedTuple):
    """A task's process, with a reward for each query."""

    process: Process
    stop: Bools | None
    at_start: Floats
    """The firings at time 0 that each query counts."""


class _Network(NamedTuple):
    starts: Ints
    targets: Ints
    intensities: Floats
    vanishing: Bools


def _one_at_a_time(net: TimedNet | None) -> TimedNet:
    if net is None or not net.complete:
        raise Declined("the net has too many markings")
    if (net.enabled[~net.graph.vanishing].sum(axis=1) > 1).any():
        raise Declined("two timers run at once")
    if any(timer.law.high == 0 for timer in net.timers):
        raise Declined("a delay is always 0")
    remembers = [number for number, timer in enumerate(net.timers) if timer.age_memory]
    held = net.enabled[:, remembers]
    if (held[net.sources] & ~held[net.graph.targets] & ~net.lost[:, remembers]).any():
        raise Declined("a timer pauses")
    return net


def pose(task: Task) -> Posed:
    task.decline_speeds()
    """Raises `Declined` unless the net regenerates whenever a timer starts."""
    net = _one_at_a_time(task.graph())
    tangible = np.flatnonzero(~net.graph.vanishing)
    size, queries = len(tangible), task.queries
    network, counted = _network(net, tangible, queries)
    arcs, initial = _tangible(network, counted, task)
    fresh, aged, due = (slice(part * size, (part + 1) * size) for part in range(3))
    keep, leave, fire = arcs[aged, aged], arcs[aged, fresh], arcs[due, fresh]
    running = net.enabled[tangible]
    timers = np.where(running.any(axis=1), running @ np.arange(len(net.timers)), NO_TIMER)
    stuck = (timers == NO_TIMER) & (np.diff(leave.indptr) == 0)
    leave = csr_array(leave + sparse.diags_array(stuck.astype(float)))
    leave.eliminate_zeros()
    firings = counted[~network.vanishing]
    rates, stop = firings[aged], net.readings[task.members[0]][1]
    for column, member in enumerate(task.members):
        if queries[column].transition is None:
            rates[:, column] = net.readings[member][0][tangible]
    laws = tuple(timer.law for timer in net.timers)
    process = Process(laws, timers, keep, leave, fire, initial[fresh], rates, firings[due])
    at_start = counted[0] if network.vanishing[0] else np.zeros(len(queries))
    posed = Posed(process, None if stop is None else stop[tangible], at_start)
    return _without_instant_firings(posed, task) if any(law.cdf(0.0) > 0 for law in laws) else posed


def _tangible(network: _Network, counted: Floats, task: Task) -> tuple[csr_array, Floats]:
    """The arcs between the tangible nodes, and where node 0 leads."""
    try:
        chain = tangible_chain(network, counted, task.limits)
    except Trapped:
        raise Declined("time can stop") from None
    return csr_array((chain.rates, chain.targets, chain.starts), (len(chain.initial),) * 2), chain.initial


def _without_instant_firings(posed: Posed, task: Task) -> Posed:
    """A timer that draws 0 fires before time passes, so each draw is one more vanishing node.

    The nodes are the start; each marking as it draws, and once it has drawn more than 0; and each as the
    source of the arcs that leave, and of its timer's firing.
    """
    process, size = posed.process, posed.process.size
    zeros = np.array([*(float(law.cdf(0.0)) for law in process.laws), 0.0])  # the last is for NO_TIMER
    at_once, nothing = sparse.diags_array(zeros[process.timers]), csr_array((size, size))
    drawing = sparse.vstack(
        [csr_array(process.initial[None]), at_once @ process.fire, nothing, process.leave, process.fire]
    )
    lasting = sparse.vstack(
        [csr_array((1, size)), sparse.eye_array(size) - at_once, csr_array((3 * size, size))]
    )
    arcs = csr_array(sparse.hstack([csr_array((4 * size + 1, 1)), drawing, lasting]))
    arcs.eliminate_zeros()
    counted = np.vstack(
        [posed.at_start, at_once @ process.impulses, 0 * process.rates, process.rates, process.impulses]
    )
    network = _Network(
        arcs.indptr.astype(np.int64),
        arcs.indices.astype(np.int32),
        arcs.data,
        np.arange(4 * size + 1) <= size,
    )
    arcs, initial = _tangible(network, counted, task)
    laws = tuple(law.above_zero for law in process.laws)
    leave, fire = arcs[size : 2 * size, :size], arcs[2 * size :, :size]
    rewards = np.split(counted[-2 * size :], 2)
    return Posed(
        Process(laws, process.timers, process.keep, leave, fire, initial[:size], *rewards),
        posed.stop,
        counted[0],
    )


def _network(net: TimedNet, tangible: Ints, queries: list[Query]) -> tuple[_Network, Floats]:
    """Copies of the graph in which a path's end tells whether the timer outlived it.

    The nodes are: each marking, with a fresh timer; each tangible one as the source of its exponential arcs,
    and again of its timer's firing; and each vanishing one, once for each timer that may be passing through.
    """
    graph, size = net.graph, len(tangible)
    labels, sources, targets = np.asarray(graph.labels), net.sources, graph.targets
    aged = np.zeros(graph.size, np.int64)
    aged[tangible] = graph.size + np.arange(size)
    passing = net.enabled & graph.vanishing[:, None]
    count = graph.size + 2 * size + int(passing.sum())
    holders = np.repeat(aged[:, None], len(net.timers), axis=1)
    holders[passing] = np.arange(graph.size + 2 * size, count)

    immediate = graph.vanishing[sources]
    general = np.isin(labels, [timer.transition for timer in net.timers])
    plain = np.flatnonzero(immediate | general | ~net.enabled[sources].any(axis=1))
    plain_sources = np.where(immediate, sources, aged[sources] + np.where(general, size, 0))[plain]
    timed, timer = np.nonzero(net.enabled[sources] & ~general[:, None])
    timed_targets = np.where(net.lost[timed, timer], targets[timed], holders[targets[timed], timer])

    starts = np.r_[plain_sources, holders[sources[timed], timer]]
    order = np.argsort(starts, kind="stable")
    starts, arcs = starts[order], np.r_[plain, timed][order]
    intensities = np.where(general, 1.0, graph.intensities)[arcs]
    counted = np.zeros((count, len(queries)))
    for column, query in enumerate(queries):
        if query.transition is not None:
            counted[:, column] = np.bincount(
                starts, np.where(labels[arcs] == query.transition, intensities, 0.0), count
            )
    vanishing = np.r_[graph.vanishing, np.zeros(2 * size, np.bool_), np.ones(passing.sum(), np.bool_)]
    ends = np.r_[targets[plain], timed_targets][order].astype(np.int32)
    return _Network(np.searchsorted(starts, np.arange(count + 1)), ends, intensities, vanishing), counted


# Queries over time as curves of rewards, on the markings nearest the initial one or on all.
#
# What goes beyond those markings counts in the error (finite state projection; Munsky and Khammash, 2006).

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
