"""A reachability graph as the timers see it."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from spn.net.distributions import Distribution
from spn.solvers.distributions.laws import Law, law_of
from spn.statespace.reachability import Graph
from spn.statespace.space import readings
from spn.statespace.survey import timer_masks
from spn.statespace.timed import discarded_by, keeps_age
from spn.support.arrays import Bools, Floats

NO_TIMER = -1


class Timer(NamedTuple):
    transition: int
    delay: Distribution
    law: Law
    age_memory: bool
    priority: float


class Firing(NamedTuple):
    transition: int
    timer: int
    intensity: float
    target: int
    lost: frozenset[int]
    """The timers that it discards."""


class TimedNet:
    """Timers are numbered among those general transitions that are ever enabled."""

    def __init__(self, graph: Graph) -> None:
        assert graph.labels is not None
        self.graph, self.net, self._labels = graph, graph.program.net, graph.labels
        enabled, midway = timer_masks(graph)
        used = np.flatnonzero(enabled.any(axis=0))
        self.timers = tuple(self._timer(graph.program.timers[column]) for column in used)
        self.enabled: Bools = enabled[:, used]
        self._numbers = {timer.transition: number for number, timer in enumerate(self.timers)}
        self.sources = np.repeat(np.arange(graph.size), np.diff(graph.starts))
        self.lost = self._losses(midway[:, used])
        self.vanishing: list[bool] = graph.vanishing.tolist()
        self._running: dict[int, frozenset[int]] = {}
        self._firings: dict[int, list[Firing]] = {}

    def _timer(self, transition: int) -> Timer:
        declared, delay = self.net.transitions[transition], self.net.delays[transition]
        assert delay is not None
        return Timer(transition, delay, law_of(delay), declared.age_memory, self.net.value(declared.priority))

    def _losses(self, midway: Bools) -> Bools:
        discards = np.zeros((len(self.net.transitions), len(self.timers)), np.bool_)
        for fired in range(len(self.net.transitions)):
            for other in discarded_by(self.net, fired):
                if other in self._numbers:
                    discards[fired, self._numbers[other]] = True
        memories = np.array([timer.age_memory for timer in self.timers], np.bool_)
        kept: Bools = keeps_age(midway & self.enabled[self.graph.targets], memories)
        return discards[self._labels] | (self.enabled[self.sources] & ~kept)

    @property
    def complete(self) -> bool:
        return self.graph.expanded == self.graph.size

    def running(self, marking: int) -> frozenset[int]:
        if marking not in self._running:
            self._running[marking] = frozenset(np.flatnonzero(self.enabled[marking]).tolist())
        return self._running[marking]

    def speed(self, marking: int, timer: int) -> float:
        speed = self.net.transitions[self.timers[timer].transition].speed
        return self.net.value(speed, self.graph.marking(marking)) if speed else 1.0

    def firings(self, marking: int) -> list[Firing]:
        if marking not in self._firings:
            graph, arcs = self.graph, slice(*self.graph.starts[marking : marking + 2])
            columns = self._labels[arcs], graph.intensities[arcs], graph.targets[arcs], self.lost[arcs]
            self._firings[marking] = [
                Firing(t, self._numbers.get(t, NO_TIMER), rate, target, _members(lost))
                for t, rate, target, lost in zip(*(column.tolist() for column in columns), strict=True)
            ]
        return self._firings[marking]

    @cached_property
    def readings(self) -> list[tuple[Floats, Bools | None]]:
        """For each query, its reward and its condition by marking; nothing where no time passes."""
        graph = self.graph
        tangible = np.flatnonzero(~graph.vanishing[: graph.expanded])
        found = []
        for reward, condition in readings(graph.program, graph.layout, graph.packed[tangible]):
            rewards, stop = np.zeros(graph.size), np.zeros(graph.size, np.bool_)
            rewards[tangible] = 0.0 if reward is None else reward
            stop[tangible] = False if condition is None else condition
            found.append((rewards, None if condition is None else stop))
        return found

    @cached_property
    def together(self) -> Bools:
        """Which pairs of different timers can hold ages at once."""
        held = (self.enabled | [timer.age_memory for timer in self.timers]).astype(float)
        return (held.T @ held > 0) & ~np.eye(len(self.timers), dtype=bool)

    @cached_property
    def _starts(self) -> Bools:
        """By arc, the timers that start or resume."""
        return self.enabled[self.graph.targets] & (self.lost | ~self.enabled[self.sources])

    @cached_property
    def pauses(self) -> Bools:
        """The timers that can stop running and keep their age."""
        stops = self.enabled[self.sources] & ~self.enabled[self.graph.targets]
        return np.asarray((stops & ~self.lost).any(axis=0))

    @cached_property
    def started_once(self) -> Bools:
        """The timers that start at time 0 or never, and never pause: their age is the time."""
        later = ~self.graph.vanishing
        waiting = np.flatnonzero(later).tolist() if self.graph.vanishing.any() else []
        while waiting:
            source = waiting.pop()
            for target in self.graph.targets[slice(*self.graph.starts[source : source + 2])].tolist():
                if not later[target]:
                    later[target] = True
                    waiting.append(target)
        return np.asarray(~(self._starts[later[self.sources]].any(axis=0) | self.pauses) & self.complete)

    @cached_property
    def within(self) -> Bools:
        """Entry (i, j) says that timer i runs only while j does, and is lost with it: it is never older."""
        found = np.empty((len(self.timers),) * 2, np.bool_)
        for timer in range(len(self.timers)):
            held = self.enabled[self.sources, timer] | self.pauses[timer]
            outlives = self.lost[held & ~self.lost[:, timer]].any(axis=0)
            found[timer] = self.enabled[self.enabled[:, timer]].all(axis=0) & ~outlives
        return found

    @cached_property
    def same_age(self) -> Bools:
        """Entry (i, j) says that timer i is `within` j, and starts only with it."""
        together = [self._starts[own].all(axis=0) for own in self._starts.T]
        return self.within & np.array(together, np.bool_).reshape(self.within.shape)

    @cached_property
    def oldest(self) -> Floats:
        """For each timer an age that it never passes, which may be infinite."""
        highs = np.array([timer.law.high for timer in self.timers])
        return np.where(self.within, highs, np.inf).min(axis=1, initial=np.inf)


def _members(flags: list[bool]) -> frozenset[int]:
    return frozenset(position for position, flag in enumerate(flags) if flag)
