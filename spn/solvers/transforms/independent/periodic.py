"""What the fixed delays of one part do to time: when its curves jump, and whether they repeat for ever.

An atom that starts at a known instant fires at a known instant, and passes that phase on to the atoms
that it starts. The curves of a part converge if, from every marking, it may come to a random instant
at which no atom keeps running, since it then forgets its phase again and again (a renewal argument).
Everything here is read from the untimed graph, which holds all that can happen and errs on the safe side.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from spn.solvers.distributions.instants import common_multiple, exact
from spn.solvers.transforms.ageing import may_have_atoms
from spn.solvers.transforms.independent import Inseparable
from spn.statespace.reachability import Graph

if TYPE_CHECKING:
    from spn.solvers.timers.timed_net import Firing

_MOST_INSTANTS = 20_000
_MOST_MARKINGS = 20_000  # the passes below are in Python


def periodic_part(graph: Graph | None) -> PeriodicPart | None:
    """None unless the graph is complete, and each atom is due a fixed time after its start."""
    if not (graph and graph.expanded == graph.size <= _MOST_MARKINGS):
        return None
    net = graph.program.net
    loose = (t for t in graph.program.timers if net.transitions[t].speed or not net.delays[t])
    return None if any(may_have_atoms(net, t) for t in loose) else PeriodicPart(graph)


class PeriodicPart:
    """Timers are numbered as in a `TimedNet`."""

    def __init__(self, graph: Graph) -> None:
        from spn.solvers.timers.timed_net import TimedNet

        net = TimedNet(graph)
        self._timers, self._vanishing = net.timers, net.vanishing
        self._firings = [net.firings(marking) for marking in range(graph.size)]
        self._delays = {
            k: [exact(d) for d, _ in t.law.atoms] for k, t in enumerate(net.timers) if t.law.atoms
        }
        self._running = [net.running(marking) & self._delays.keys() for marking in range(graph.size)]
        self._paused = {
            k for m, f in self._arcs() for k in self._running[m] - self._running[f.target] - f.lost
        }  # fmt: skip

    def _arcs(self) -> Iterable[tuple[int, Firing]]:
        return ((marking, firing) for marking, own in enumerate(self._firings) for firing in own)

    @cached_property
    def converges(self) -> bool:
        def is_free(marking: int, firing: Firing) -> bool:
            """Whether it can come at any moment, whatever else is due."""
            if any(self._timers[k].law.high == 0 for k in self._running[marking]):
                return False
            law = None if firing.timer < 0 else self._timers[firing.timer].law
            return not law or (not law.atoms and any(p.low == 0 and p.high == math.inf for p in law.pieces))

        def clears(marking: int, firing: Firing) -> bool:
            return self._running[marking] | self._paused <= firing.lost or firing.target in clearing

        def forgets(marking: int) -> bool:
            firings = self._firings[marking]
            if self._vanishing[marking]:
                return any(f.target in good for f in firings)
            if not (self._running[marking] or self._paused):
                return True
            if any(is_free(marking, f) and (f.target in good or clears(marking, f)) for f in firings):
                return True
            due = [f.target in good for f in firings if not is_free(marking, f)]
            return all(due) and (bool(due) or not firings)

        clearing: set[int] = set()
        good: set[int] = set()
        self._close(clearing, lambda m: self._vanishing[m] and any(clears(m, f) for f in self._firings[m]))
        self._close(good, forgets)
        return len(good) == len(self._firings)

    def _close(self, found: set[int], belongs: Callable[[int], bool]) -> None:
        """Grows a set of markings to the least that holds all which belong, given their successors."""
        sources: list[set[int]] = [set() for _ in self._firings]
        for marking, firing in self._arcs():
            sources[firing.target].add(marking)
        waiting = list(range(len(sources)))
        while waiting:
            if (marking := waiting.pop()) not in found and belongs(marking):
                found.add(marking)
                waiting += sources[marking]

    def _started(self, before: frozenset[int], target: int) -> set[int]:
        """The atoms that may start on the way into a marking, and in the same instant after it."""
        found, seen, waiting = set(self._running[target] - before), {target}, [target]
        while waiting:
            if self._vanishing[marking := waiting.pop()]:
                for f in self._firings[marking]:
                    found |= self._running[f.target] - (self._running[marking] - f.lost)
                    waiting += {f.target} - seen
                    seen.add(f.target)
        return found

    @cached_property
    def _starts(self) -> dict[int | None, set[int]]:
        """The atoms that each atom may start, and under None those that start at random instants."""
        found: dict[int | None, set[int]] = {key: set() for key in (None, *self._delays)}
        for marking, f in self._arcs():
            if not self._vanishing[marking]:
                started = self._started(self._running[marking] - f.lost, f.target)
                found[f.timer if f.timer in self._delays else None] |= started
                if f.timer in self._delays and self._timers[f.timer].law.pieces:
                    found[None] |= started
        return found

    def _led_to(self, first: Iterable[int]) -> set[int]:
        found = set(first)
        while fresh := set().union(*(self._starts[k] for k in found)) - found:
            found |= fresh
        return found

    def instants(self, horizon: Fraction) -> dict[Fraction, set[int]]:
        """All instants up to the horizon at which an atom may fire with a probability above 0, and which."""
        waiting = [(k, Fraction(0)) for k in self._started(frozenset(), 0)]
        if self._paused and waiting:
            raise Inseparable("a fixed delay of a part may pause")
        found: dict[Fraction, set[int]] = {}
        while waiting:
            timer, start = waiting.pop()
            for due in (start + delay for delay in self._delays[timer] if start + delay <= horizon):
                if timer not in found.setdefault(due, set()):
                    found[due].add(timer)
                    waiting += [(k, due) for k in self._starts[timer]]
            if len(found) > _MOST_INSTANTS:
                raise Inseparable("the curves of a part jump too often")
        return found

    @cached_property
    def unscheduled(self) -> set[Fraction]:
        """The atoms that may start at a random instant. They bend its curves, and make no jumps."""
        return {delay for k in self._led_to(self._starts[None]) for delay in self._delays[k]}

    @property
    def scheduled(self) -> list[int]:
        """The transitions whose atoms may start at a known instant."""
        return [self._timers[k].transition for k in self._led_to(self._started(frozenset(), 0))]

    @property
    def punctual(self) -> list[int]:
        """The transitions that fire at known instants only."""
        loose = self._led_to(self._starts[None]) | self._led_to(self._paused)
        return [
            self._timers[k].transition for k in self._delays.keys() - loose if not self._timers[k].law.pieces
        ]

    def phases(self) -> set[Fraction]:
        """Those of its period at which an atom may fire."""
        return {phase for cycle in self._first_cycles for phase in cycle}

    def changes(self) -> list[int]:
        """The numbers of the cycles in which other atoms fire, or at other phases, than in the one before."""
        return [k for k, (before, own) in enumerate(pairwise(self._first_cycles), 1) if before != own]

    @cached_property
    def _first_cycles(self) -> list[dict[Fraction, set[int]]]:
        """The atoms that may fire at each phase of each cycle, until those repeat."""
        assert self.period
        cycles: list[dict[Fraction, set[int]]] = [
            {} for _ in range(math.ceil(self.lead_time / self.period) + 2)
        ]
        for due, timers in self.instants(len(cycles) * self.period).items():
            if (number := due // self.period) < len(cycles):
                cycles[number][due % self.period] = timers
        return cycles

    @property
    def lead_time(self) -> Fraction:
        """By then every clock has started."""
        return sum((delays[-1] for delays in self._delays.values()), Fraction(0))

    @property
    def reach(self) -> float:
        """By then nearly every run of its delays that have a density is over."""
        return sum(timer.law.reach for timer in self._timers if timer.law.pieces)

    @cached_property
    def period(self) -> Fraction | None:
        """Of its clocks, which are cycles of atoms; 0 if it has none, and None if one may slip."""
        later = {k: self._led_to(self._starts[k]) for k in self._delays}
        clocks = {frozenset(j for j in later[k] if k in later[j]) for k in later if k in later[k]}
        ticking = set().union(*clocks)
        if ticking & (self._led_to(self._starts[None]) | self._paused):
            return None
        if not all(self._timers[k].law.fixed for k in ticking):
            return None
        periods = [(clock, period) for clock in clocks for period in self._turns(clock)]
        if any(period < max(self._delays[k][0] for k in clock) for clock, period in periods):
            return None
        return common_multiple(period for _, period in periods)

    def _turns(self, clock: frozenset[int]) -> set[Fraction]:
        """For each strong component of markings, the greatest divisor of the clock's time on its cycles."""
        from scipy.sparse import coo_array, csgraph

        size, ends = len(self._firings), np.array([(m, f.target) for m, f in self._arcs()]).T
        arcs = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size, size))
        component = csgraph.connected_components(arcs, connection="strong")[1].tolist()
        unit = Fraction(1, math.lcm(*(self._delays[k][0].denominator for k in clock)))
        steps = {k: int(self._delays[k][0] / unit) for k in clock}
        arrival: dict[int, int] = {}
        divisors: dict[int, int] = {}
        for root in range(size):
            waiting = [] if root in arrival else [root]
            arrival.setdefault(root, 0)
            while waiting:
                marking = waiting.pop()
                for f in (f for f in self._firings[marking] if component[f.target] == component[root]):
                    time = arrival[marking] + steps.get(f.timer, 0)
                    if f.target not in arrival:
                        waiting.append(f.target)
                    divisors[root] = math.gcd(
                        divisors.get(root, 0), time - arrival.setdefault(f.target, time)
                    )
        return {divisor * unit for divisor in divisors.values() if divisor}

    def orders(self, transitions: Collection[int]) -> bool:
        """Whether none of these ever competes by weight with another transition."""
        rivals = set()
        for marking, firings in enumerate(self._firings):
            for f in (f for f in firings if f.transition in transitions):
                if self._vanishing[marking] and len(firings) > 1:
                    return False
                if not self._vanishing[marking]:
                    priority = self._timers[f.timer].priority
                    rivals |= {
                        (f.timer, k) for k in self._running[marking] if self._timers[k].priority == priority
                    }
        rivals = {pair for pair in rivals if pair[0] != pair[1]}
        if not rivals:
            return True
        if self.period is None:
            return False
        instants = self.instants(self.lead_time + 2 * self.period)
        return not any(due.issuperset(pair) for due in instants.values() for pair in rivals)
