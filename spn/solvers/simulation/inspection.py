"""Looking in on a run that has gone on for long: to settle what it will never reach, or to stop it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from spn.jit.kernels import lean_kernel
from spn.net.expressions import ONE, Query
from spn.net.flat import FlatNet, quoted
from spn.net.text import number_text
from spn.solvers.simulation.layout import EVENTUALLY, UNTIL, Record, State
from spn.solvers.simulation.model import Model
from spn.statespace import firing, machine
from spn.statespace.errors import firing_error, query_error, timeless_trap
from spn.statespace.firing import COUNT, OPERAND, PLACE, NetArrays, competitors, put, take
from spn.statespace.timed import too_many_timers
from spn.support.arrays import Bools, Floats, Ints
from spn.support.errors import LimitError, Location, SpnError, listing

Reason = Literal[
    "firing", "watch", "speed", "delay", "timers", "trap", "timeless", "crowded", "unreached", "costly"
]

# Limits on the work of one run, at an effort of 1.
_TRUSTED = 100_000_000
_MOST_WAITING = 200_000_000
_MOST_FORESEEN = 10_000_000_000
_MOST_PER_LEAD_STEP = 20_000
_MOST_MARKINGS = 20_000


@dataclass(frozen=True)
class Stop:
    """Why a run cannot go on. It travels back from a worker, and becomes a message where the net is."""

    reason: Reason
    culprits: list[int]
    """Transitions, or for `watch` and `unreached` watches."""
    marking: list[int]
    time: float
    firings: int
    error: tuple[str, Location | None] = ("", None)
    """What is wrong with a `delay`."""


def stop_of(model: Model, state: State, reason: Reason, culprits: list[int]) -> Stop:
    marking, time = state.marking[: model.places].tolist(), float(state.now[0]["spent_high"])
    return Stop(reason, culprits, marking, time, int(state.statuses["fired"].sum()))


class Inspector:
    def __init__(self, model: Model, state: State, effort: float, waiting: float = math.inf) -> None:
        """`waiting` lowers the work for which a run may wait for a condition."""
        self._model, self._state, self._effort = model, state, effort
        self._run, self._now = state.run[0], state.now[0]
        self._most_waiting = min(waiting, _MOST_WAITING * effort)
        self._foresight = Foresight(model)
        self._forget(-1)

    def _forget(self, number: int) -> None:
        """What follows is as it was at the last inspection of the run with this number."""
        self._number, self._spent, self._time, self._waiting_from = number, 0, 0.0, 0
        self._fired = np.zeros(len(self._state.statuses), np.int64)
        self._totals: Floats | None = None

    def inspect(self) -> Stop | None:
        state, run, now = self._state, self._run, self._now
        if run["number"] != self._number:
            self._forget(int(run["number"]))
        spent, stop = int(run["work"] - run["began"]), None
        now["inspect_at"] = spent * (4 if spent < _TRUSTED / 4 else 2)
        if 2 * now["still"] >= (state.statuses["fired"] - self._fired).sum():
            stop = self._check_instant(spent)
        elif now["output"] < len(state.times):
            stop = self._check_pace(spent)
        elif unsettled := self.settle(spent, self._totals):
            self._totals = self._earned()
            now["inspect_at"] = min(now["inspect_at"], self._waiting_from + self._most_waiting + 1)
            if spent - self._waiting_from >= self._most_waiting:
                stop = stop_of(self._model, state, "unreached", unsettled)
        self._spent, self._time, self._fired = spent, self._elapsed(), state.statuses["fired"].copy()
        return stop

    def settle(self, spent: int, totals: Floats | None = None) -> list[int]:
        """Close the watches whose conditions can never hold, and give those that stay open."""
        state, watches, readings = self._state, self._state.watches, self._state.readings
        closed, earned = self._closed_set(spent), self._earned()
        unsettled = []
        for index in np.flatnonzero(
            readings["open"] & np.isin(watches["kind"], (UNTIL, EVENTUALLY))
        ).tolist():
            watch, reading = watches[index], readings[index]
            earning = totals is not None and earned[index] != totals[index]
            remainder = self._foresight.remainder(watch, state.marking, closed, earning=earning)
            if math.isnan(remainder):
                unsettled.append(index)
                continue
            reading["open"], reading["level"], reading["total"] = 0, 0.0, earned[index] + remainder
            if watch["reward"] >= 0:
                watch["verdict"] = remainder
            self._now["open"], self._run["aided"] = self._now["open"] - 1, 1
        return unsettled

    def _closed_set(self, spent: int) -> ClosedSet | None:
        return self._foresight.closed_set(self._state.marking, min(32 + spent // 2000, _MOST_MARKINGS))

    def _earned(self) -> Floats:
        now, readings = self._now, self._state.readings
        since = (now["spent_high"] - readings["since_high"]) + (now["spent_low"] - readings["since_low"])
        return np.asarray(readings["total"] + readings["level"] * since)

    def _elapsed(self) -> float:
        return float(self._now["origin_high"] + self._now["high"] + self._now["late"])

    def _busiest(self) -> list[int]:
        recent = self._state.statuses["fired"] - self._fired
        return np.flatnonzero(recent * 100 >= recent.max()).tolist()

    def _check_instant(self, spent: int) -> Stop | None:
        closed = self._closed_set(spent)
        if closed and not any(closed.tangible):
            return stop_of(self._model, self._state, "trap", sorted(closed.transitions))
        if spent >= _TRUSTED * self._effort and self._now["still"] > 1:
            return stop_of(self._model, self._state, "timeless", self._busiest())
        return None

    def _check_pace(self, spent: int) -> Stop | None:
        """Stop a run that at its latest pace would not reach its last output."""
        time, self._waiting_from = self._elapsed(), spent
        if self._now["leading"] or spent < _TRUSTED * self._effort:
            return None
        allowed = _MOST_PER_LEAD_STEP * int(self._run["lead"]) or _MOST_FORESEEN * self._effort
        if (self._state.times[-1] - time) * (spent - self._spent) > allowed * abs(time - self._time):
            return stop_of(self._model, self._state, "crowded", self._busiest())
        return None


# Proving that a run will never meet a condition, from the markings that still lie ahead of it.
#
# Any enabled timer is taken to be able to fire, so the markings found include all that can occur.

_MOST_ENTRIES = 5_000_000


@lean_kernel
def _successors(net: NetArrays, marking: Ints, stack: Floats, found: Ints, weights: Floats, out: Ints) -> int:
    """Counts them, and writes as many as fit. Negative on an error."""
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
            timed = firing.GENERAL in self._net.transitions[:, firing.KIND]
            return gains[number] if sure[number] or earning or not timed else math.nan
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
        read[self._net.arcs[self._arc_roles[1] < firing.OUTPUTS, PLACE]] = True
        read[self._read_by(self._net.transitions[:, firing.GUARD : firing.SERVERS].ravel().tolist())] = True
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


# The messages for runs that cannot go on.


def error_for(net: FlatNet, queries: Sequence[Query], stop: Stop) -> SpnError:
    if stop.reason == "costly":
        return LimitError(f"a run of over {stop.firings:,} firings is too long for its share of the work")
    first, marking = stop.culprits[0], net.marking_text(stop.marking)
    if stop.reason == "firing":
        return firing_error(net, first, stop.marking)
    if stop.reason == "watch":
        return query_error(net, queries[first], stop.marking)
    if stop.reason == "delay":
        return SpnError(f"in the marking {marking}, {stop.error[0]}", stop.error[1])
    if stop.reason == "timers":
        return too_many_timers(net.transitions[first])
    if stop.reason == "speed":
        t = net.transitions[first]
        return SpnError(
            f"transition `{t.name}` has the speed {number_text(net.value(t.speed or ONE, stop.marking))}"
            f" in the marking {marking}; keep it from 0 to 1e100, with a `when` or max(0, ...)",
            t.location,
        )
    if stop.reason == "trap":
        return timeless_trap(net, stop.culprits, stop.marking)
    if stop.reason == "unreached":
        return LimitError(
            f"a run has not met the condition of {measures_reading(net, [queries[i] for i in stop.culprits])}"
            f" after {stop.firings:,} firings, at time {stop.time:.3g}, and may never; ask for reached(...)"
            " up to a time, use --method auto, or allow longer runs with --effort",
            queries[first].location or net.measure_location(net.measures),
        )
    culprits = net.written_transitions(stop.culprits)
    names, location = quoted(culprits), next((t.location for t in culprits), None)
    if stop.reason == "timeless":
        return LimitError(
            f"time stops at {stop.time:g}, in the marking {marking}: {names} fired again and again with no"
            f" delay, {stop.firings:,} firings in all; give the cycle an exit, or one of them a delay"
            " (if it does end, raise --effort)",
            location,
        )
    return LimitError(
        f"a run is not getting to its end: after {stop.firings:,} firings, mostly of {names}, it is at time"
        f" {stop.time:.3g} in the marking {marking}; bound the places or rates that grow, ask for an earlier"
        " time, or allow longer runs with --effort",
        location,
    )


def measures_reading(net: FlatNet, queries: Sequence[Query]) -> str:
    wanted, by_measure = set(map(id, queries)), net.structure.queries_by_measure
    return _listed(name for name in net.measures if not wanted.isdisjoint(map(id, by_measure[name])))


def _listed(names: Iterable[str]) -> str:
    quoted = [f"`{name}`" for name in names]
    return listing(quoted)
