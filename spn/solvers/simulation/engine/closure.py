"""Proving that a run will never meet a condition, from the markings that still lie ahead of it.

Any enabled timer is taken to be able to fire, so the markings found include all that can occur.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from spn.jit.kernels import lean_kernel
from spn.solvers.simulation.engine.layout import UNTIL, Record
from spn.solvers.simulation.engine.model import Model
from spn.statespace import firing, machine
from spn.statespace.firing import COUNT, OPERAND, PLACE, NetArrays, competitors, put, take
from spn.support.arrays import Bools, Floats, Ints

_MOST_ENTRIES = 5_000_000


@lean_kernel
def _successors(net: NetArrays, marking: Ints, stack: Floats, found: Ints, weights: Floats, out: Ints) -> int:
    """Counts them, and writes as many as fit. Negative on a fault."""
    count = competitors(net, marking, stack, found, weights, None)
    for row in range(min(count, len(out))):
        for place in range(len(marking)):
            out[row, place] = marking[place]
        take(net, found[row], marking, out[row], stack)
        if not put(net, found[row], marking, out[row], stack):
            return -1
    return count


@dataclass
class ClosedSet:
    """Markings that no firing leaves."""

    markings: list[Ints]
    numbers: dict[bytes, int]
    tangible: list[bool] = field(default_factory=list)
    sources: list[list[int]] = field(default_factory=lambda: [[]])
    transitions: set[int] = field(default_factory=set)
    outlooks: dict[int, tuple[Floats, Bools]] = field(default_factory=dict)

    def reaching(self, goal: Bools) -> Bools:
        found, waiting = goal.tolist(), np.flatnonzero(goal).tolist()
        while waiting:
            for source in self.sources[waiting.pop()]:
                if not found[source]:
                    found[source] = True
                    waiting.append(source)
        return np.array(found)


class Foresight:
    def __init__(self, model: Model) -> None:
        self._model, self._net = model, model.net
        self._stack = np.empty(model.stack_size)
        self._known: dict[bytes, ClosedSet] = {}

    def closed_set(self, marking: Ints, most: int) -> ClosedSet | None:
        """One that holds this marking, if `most` markings are enough for it."""
        start = marking * self._telling
        closed = self._known.get(start.tobytes())
        if closed is None and (closed := self._explore(start, min(most, _MOST_ENTRIES // (1 + len(start))))):
            if len(self._known) * len(start) > _MOST_ENTRIES:
                self._known.clear()
            self._known.update(dict.fromkeys(closed.numbers, closed))
        return closed

    def remainder(self, watch: Record, marking: Ints, closed: ClosedSet | None, *, earning: bool) -> float:
        """What an open watch has yet to gain if it will never close: 0 or an infinity. Otherwise NaN.

        `earning` says that it has gained lately, which shows that timers do not keep it from its reward.
        """
        if closed:
            column, number = int(watch["column"]), closed.numbers[(marking * self._telling).tobytes()]
            if column not in closed.outlooks:
                closed.outlooks[column] = self._outlook(watch, closed)
            gains, sure = closed.outlooks[column]
            return (
                gains[number] if sure[number] or earning or not len(self._model.tables.timers) else math.nan
            )
        operands = [int(watch["condition"]), int(watch["reward"])]
        if self._value(operands[0], marking) != 0 or self._may_change(self._read_by(operands), marking):
            return math.nan
        level = self._value(operands[1], marking) if watch["kind"] == UNTIL else 0.0
        return level and level * math.inf

    def _outlook(self, watch: Record, closed: ClosedSet) -> tuple[Floats, Bools]:
        tangible = np.array(closed.tangible)
        condition, reward = (
            np.where(tangible, [self._value(int(watch[part]), marking) for marking in closed.markings], 0.0)
            for part in ("condition", "reward")
        )
        reward *= watch["kind"] == UNTIL
        gains, losses = closed.reaching(reward > 0), closed.reaching(reward < 0)
        spent = ~gains & ~losses
        outlook = np.where(spent, 0.0, np.where(gains, math.inf, -math.inf))
        outlook[(gains & losses) | (closed.reaching(spent) & ~spent)] = math.nan
        outlook[closed.reaching((condition != 0) | ~np.isfinite(reward))] = math.nan
        return outlook, spent | ~closed.reaching(tangible & (reward == 0))

    def _explore(self, start: Ints, most: int) -> ClosedSet | None:
        net, closed = self._net, ClosedSet([start], {start.tobytes(): 0})
        found, weights = np.empty(len(net.transitions), np.int64), np.empty(len(net.transitions))
        out = np.empty((min(len(found), most), len(start)), np.int64)
        for source, marking in enumerate(closed.markings):
            count = _successors(net, marking, self._stack, found, weights, out)
            if not 0 <= count <= len(out) or len(closed.markings) > most:
                return None
            closed.tangible.append(not count or net.transitions[found[0], firing.KIND] != firing.IMMEDIATE)
            closed.transitions.update(found[:count].tolist())
            for successor in out[:count] * self._telling:
                number = closed.numbers.setdefault(successor.tobytes(), len(closed.markings))
                if number == len(closed.markings):
                    closed.markings.append(successor.copy())
                    closed.sources.append([])
                closed.sources[number].append(source)
        return closed

    def _may_change(self, places: list[int], marking: Ints) -> bool:
        """False if only transitions that can never be enabled again move these places' tokens."""
        arcs, (owner, role) = self._net.arcs, self._arc_roles
        place, tokens = arcs[:, PLACE], marking[arcs[:, PLACE]]
        short = (role <= firing.READS) & (tokens < arcs[:, COUNT])
        barred = (role == firing.INHIBITORS) & (arcs[:, COUNT] > 0) & (tokens >= arcs[:, COUNT])
        rises, falls = np.zeros((2, len(marking)), np.bool_)
        gives, takes = self._arc_effects
        guards = [(t, read) for t, guard, read in self._guards if self._value(guard, marking) == 0]
        live = np.zeros(len(self._net.transitions), np.bool_)
        while not (moves := rises | falls)[places].any():
            able = np.ones_like(live)
            able[owner[(short & ~rises[place]) | (barred & ~falls[place])]] = False
            able[[t for t, read in guards if not moves[read].any()]] = False
            if (able == live).all():
                return False
            live = able
            rises[place[live[owner] & gives]] = falls[place[live[owner] & takes]] = True
        return True

    @cached_property
    def _arc_roles(self) -> tuple[Ints, Ints]:
        """For each arc its transition, and the column that gives the first of its sort."""
        counts = np.diff(self._net.transitions[:, firing.INPUTS : firing.END + 1]).ravel()
        owner, role = np.divmod(np.repeat(np.arange(len(counts)), counts), firing.END - firing.INPUTS)
        return owner, role + firing.INPUTS

    @cached_property
    def _arc_effects(self) -> tuple[Bools, Bools]:
        """Whether each arc may add to its place, and take from it. Those of a self-loop cancel."""
        arcs, (owner, role) = self._net.arcs, self._arc_roles
        _, pair = np.unique(owner * len(self._telling) + arcs[:, PLACE], return_inverse=True)
        sign = (role == firing.OUTPUTS) * 1.0 - (role == firing.INPUTS)
        change = np.bincount(pair, sign * arcs[:, COUNT])[pair]
        unknown = np.bincount(pair, (sign != 0) & (arcs[:, COUNT] < 0))[pair] > 0
        updates = role == firing.UPDATES
        gives, takes = (sign > 0) & (unknown | (change > 0)), (sign < 0) & (unknown | (change < 0))
        return gives | updates, takes | updates

    @cached_property
    def _guards(self) -> list[tuple[int, int, list[int]]]:
        """Expressions that disable a transition when they are 0, and the places that they read."""
        return [
            (t, row[column], self._read_by([row[column]]))
            for t, row in enumerate(self._net.transitions.tolist())
            for column in (firing.GUARD, firing.INTENSITY)[: 1 + (row[firing.KIND] != firing.GENERAL)]
            if row[column] < 0 or self._net.constants[row[column]] == 0
        ]

    @cached_property
    def _telling(self) -> Bools:
        """The places that something reads. The others only count, and may do so without end."""
        read = np.diff(self._model.tables.first_reader) > 0
        read[self._read_by(self._net.arcs[:, OPERAND].tolist())] = True
        return read

    def _read_by(self, operands: list[int]) -> list[int]:
        code, places = self._net.code, []
        for position in (~operand for operand in operands if operand < 0):
            while code[position, 0] != machine.RETURN:
                if code[position, 0] == machine.TOKENS:
                    places.append(int(code[position, 1]))
                position += 1
        return places

    def _value(self, operand: int, marking: Ints) -> float:
        if operand >= 0:
            return float(self._net.constants[operand])
        return machine.run(self._net.code, self._net.constants, ~operand, marking, self._stack)
