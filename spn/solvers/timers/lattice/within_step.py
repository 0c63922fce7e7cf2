"""The moves within a step.

Within a cell of the lattice, exponential transitions fire at their rates, and each timer that expires
in the cell fires at a uniform position. One more uniform position, the threshold, rounds time: what
happens before it counts as done at the cell's beginning, and the rest at its end. So a timer gains a
step of age if it runs at the threshold. That keeps every mean and the order of events, and the error
goes as h^2. Atoms expire on lattice points, in the order of their offsets; only equal offsets are ties.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spn.solvers.numerics.budget import PER_SITUATION, Budget
from spn.solvers.timers.timed_net import NO_TIMER, Firing, TimedNet
from spn.statespace.chain import Chain
from spn.statespace.errors import timeless_trap
from spn.statespace.timed import tie_weights
from spn.statespace.vanishing import Trapped, tangible_chain
from spn.support import progress
from spn.support.arrays import Bools, Floats, Ints
from spn.support.limits import Limits

# The state within a step: a marking and what is known of its timers, leaving their ages out.

# Markings that are none of the net's: the condition has held, or the graph ends here.
STOPPED, UNEXPLORED = -1, -2
# Where in a step a state is. FREE has no lattice, because every timer is a chain of phases.
AFTER_POINT, EARLY, BEFORE_THRESHOLD, AFTER_THRESHOLD, LATE, UP_TO_POINT, FREE = range(7)
# When a timer expires: in a later cell; at once or later, as is still to be drawn; at this lattice point;
# at its position in this cell; at the threshold; or, as its position fell into a pause, once it runs again.
LATER, UNDRAWN, NOW, IN_CELL, AT_THRESHOLD, MISSED = range(6)
# What multiplies a move's weight: nothing, the step, or, from FIRST_CELL on and two for each timer,
# the chances that it expires within its first cell and that it does not.
PLAIN, RATE, FIRST_CELL = range(3)


class Phases(NamedTuple):
    """An Erlang delay."""

    length: int
    rate: float


class Role(NamedTuple):
    """How a timer is treated."""

    phases: Phases | None = None
    clock: bool = False
    """Its age is the time, and needs no room in the state."""
    continuous: bool = False
    atomic: bool = False
    """It has atoms above 0."""
    at_once: float = 0.0
    """The chance of a delay of 0."""
    may_be_short: bool = False
    """It can expire in the cell in which it starts."""


class Slot(NamedTuple):
    """A timer that exists, running or paused."""

    timer: int
    expiry: int = LATER
    fresh: bool = True
    """Started since the ages were last read."""
    aged: bool = False
    """It ran at the threshold. Between steps: an atom at its new age is still to be decided."""
    spared: bool = False
    """It is known to outlast the cell that begins at its age."""
    offset: int | None = None
    """That of its atoms from their lattice points; in a pause, less that of the pause's start."""
    phase: int = 0


class State(NamedTuple):
    stage: int
    marking: int
    slots: tuple[Slot, ...]
    idle: int = 0
    """Positions in the cell that are still to come, though their timers are gone."""
    now: int | None = None
    """The offset of the present instant, while more may happen in it."""
    gap: int | None = None
    """After the threshold, the offset near which new instants lie."""

    @property
    def positions(self) -> int:
        """How many uniform positions are still to come in the cell, the threshold included."""
        return self.idle + (self.stage == EARLY) + sum(slot.expiry == IN_CELL for slot in self.slots)

    def with_slot(self, changed: Slot) -> State:
        return self._replace(slots=tuple(changed if s.timer == changed.timer else s for s in self.slots))


class Move(NamedTuple):
    weight: float
    factor: int
    target: State
    transition: int = -1


# How far an instant lies from the lattice point that it is rounded to.
#
# Think of the offsets as infinitesimal, with each random instant bringing one that dwarfs all before it.
# That is a way in which the net can really run, so an order of atoms that is read from offsets is never
# an impossible one. Offsets are held as integers, and brought to a normal form that keeps the states few.
# This treatment is ours; `Order` is akin to the regions of timed automata (Alur and Dill).

_BITS = 8
_BASE = 1 << _BITS
# Without a bound the forms would never end. Multiples above 1 are rare, and digits must not carry.
_LARGEST_MULTIPLE = 4


class Drifting(Exception):
    """An offset grows without bound, as when one free-running clock pauses a timer and another resumes it."""


class Order:
    """Where no timer pauses, offsets are only compared. They are numbered in fours, to leave room."""

    def early(self, offsets: Sequence[int]) -> int:
        """That of a new instant before the threshold: above all others."""
        return max((0, *offsets)) + 2

    def gap(self, offsets: Sequence[int]) -> int:
        """A mark below all offsets, near which the instants after the threshold lie."""
        return min((0, *offsets)) - 1

    def late(self, gap: int) -> int:
        """That of a new instant after the threshold: above only those that came after it too."""
        return gap - 2

    def normal(self, offsets: tuple[int, ...]) -> Sequence[int]:
        ranks = sorted({0, *offsets})
        return [4 * (ranks.index(offset) - ranks.index(0)) for offset in offsets]


class Sums(Order):
    """A pause adds the difference of two offsets to a third, so their linear relations must be kept too.

    An offset is a sum of infinitesimals, each a signed digit of the integer. Gaussian elimination from
    the largest down changes the sign of no combination of offsets, and gives the normal form.
    """

    def __init__(self, most: int) -> None:
        """`most` offsets are held at once. Every second digit stays free for a new instant."""
        self._top = 2 * most + 2
        self._known: dict[tuple[int, ...], list[int]] = {}

    def early(self, offsets: Sequence[int]) -> int:
        return _BASE ** (self._top + 1)

    def gap(self, offsets: Sequence[int]) -> int:
        return -self.early(offsets)

    def late(self, gap: int) -> int:
        return gap + _BASE ** (self._top - 1)

    def normal(self, offsets: tuple[int, ...]) -> Sequence[int]:
        if offsets not in self._known:
            rows = _eliminated(self._digits(offsets))
            if any(abs(multiple) > _LARGEST_MULTIPLE for row in rows for multiple in row):
                raise Drifting
            self._known[offsets] = [
                sum(row[column] << _BITS * (self._top - 2 * place) for place, row in enumerate(rows))
                for column in range(len(offsets))
            ]
        return self._known[offsets]

    def _digits(self, offsets: Sequence[int]) -> list[list[int]]:
        """A row for each infinitesimal, the largest first."""
        rows = []
        while any(offsets):
            row = [(offset + _BASE // 2) % _BASE - _BASE // 2 for offset in offsets]
            offsets = [(offset - digit) >> _BITS for offset, digit in zip(offsets, row, strict=True)]
            if any(row):
                rows.append(row)
        return rows[::-1]


def _eliminated(rows: list[list[int]]) -> list[list[int]]:
    """Each row is scaled only by positive numbers, and takes multiples only of those above it."""
    pivots: list[tuple[int, list[int]]] = []
    for row in rows:
        for column, above in pivots:
            share = row[column] if above[column] > 0 else -row[column]
            row = [abs(above[column]) * own - share * other for own, other in zip(row, above, strict=True)]
        if divisor := math.gcd(*row):
            first = next(column for column, own in enumerate(row) if own)
            pivots.append((first, [own // divisor for own in row]))
    return [row for _, row in pivots]


# The moves out of each state.


class Rules:
    """The moves out of a state. With `anchored` false, no output time needs the signs of offsets."""

    def __init__(
        self, net: TimedNet, roles: tuple[Role, ...], stop: list[bool] | None, anchored: bool
    ) -> None:
        self.net, self.roles, self.stop, self.anchored = net, roles, stop, anchored
        self._pausing = any(net.pauses[timer] and not role.phases for timer, role in enumerate(roles))
        self._ordered = self._pausing or any(role.atomic or role.at_once for role in roles)
        self._offsets = Sums(len(roles) + 2) if self._pausing else Order()

    def initial(self, stage: int) -> State:
        return State(stage, 0, tuple(self._started(t, 0) for t in sorted(self.net.running(0))), now=0)

    def running(self, marking: int) -> frozenset[int]:
        return self.net.running(marking) if marking >= 0 else frozenset()

    def instant_moves(self, at: State) -> list[Move]:
        """Those that take no time. Where there are none, time passes."""
        if at.marking < 0:
            return self._threshold_moves(at)
        if self.net.vanishing[at.marking]:
            return [self._fired(at, f, f.intensity) for f in self.net.firings(at.marking)]
        if self._ordered and (moves := self._draws(at) or self._ties(at)):
            return moves
        if at.marking >= self.net.graph.expanded or (self.stop and self.stop[at.marking]):
            marking = UNEXPLORED if at.marking >= self.net.graph.expanded else STOPPED
            idle = at.positions - (at.stage == EARLY)
            return [Move(1.0, PLAIN, State(at.stage, marking, (), idle))]
        if self._ordered and (moves := self._next_instant(at)):
            return moves
        return self._threshold_moves(at)

    def timed_moves(self, at: State) -> Iterator[Move]:
        if at.stage not in (EARLY, LATE, FREE):
            return
        running, event = self.running(at.marking), self._new_instant(at)
        if at.stage == EARLY:
            yield Move(1.0, PLAIN, at._replace(stage=BEFORE_THRESHOLD))
        if at.idle:
            yield Move(at.idle, PLAIN, at._replace(idle=at.idle - 1))
        for firing in self.net.firings(at.marking) if at.marking >= 0 else ():
            if firing.timer == NO_TIMER:
                yield self._fired(event, firing, firing.intensity, RATE)
        for slot in at.slots:
            phases = self.roles[slot.timer].phases
            if slot.expiry == IN_CELL:
                missed = at.with_slot(slot._replace(expiry=MISSED, offset=None))
                firing_now = event.with_slot(slot._replace(expiry=LATER))
                yield self._expired(firing_now, slot) if slot.timer in running else Move(1.0, PLAIN, missed)
            elif phases and slot.timer in running:
                rate = phases.rate * self.net.speed(at.marking, slot.timer)
                if slot.phase == phases.length - 1:
                    yield self._expired(event, slot, rate, RATE)
                else:
                    yield Move(rate, RATE, at.with_slot(slot._replace(phase=slot.phase + 1)))

    def _draws(self, at: State) -> list[Move]:
        for slot in at.slots:
            if slot.expiry == UNDRAWN:
                role = self.roles[slot.timer]
                later = slot._replace(expiry=LATER, offset=slot.offset if role.atomic else None)
                moves = [Move(role.at_once, PLAIN, at.with_slot(slot._replace(expiry=NOW)))]
                if role.at_once < 1:
                    moves.append(Move(1 - role.at_once, PLAIN, at.with_slot(later)))
                return moves
        return []

    def _due(self, at: State) -> list[Slot]:
        running = self.running(at.marking)
        return [slot for slot in at.slots if slot.expiry == NOW and slot.timer in running]

    def _ties(self, at: State) -> list[Move]:
        due = {slot.timer for slot in self._due(at) if at.now is not None and (slot.offset or 0) <= at.now}
        if not due:
            return []
        firings = (firing for firing in self.net.firings(at.marking) if firing.timer in due)
        rivals = tie_weights({f: (self.net.timers[f.timer].priority, f.intensity) for f in firings})
        return [self._fired(at, firing, weight) for firing, weight in rivals.items()]

    def _next_instant(self, at: State) -> list[Move]:
        first = min((slot.offset or 0 for slot in self._due(at)), default=None)
        if first is not None and not (at.stage == UP_TO_POINT and first > 0 and self.anchored):
            return [Move(1.0, PLAIN, at._replace(now=first))]
        return [] if at.now is None else [Move(1.0, PLAIN, self.normal(at._replace(now=None)))]

    def _threshold_moves(self, at: State) -> list[Move]:
        """Running timers with no position in the cell may fire just before the threshold or just after."""
        if at.stage not in (BEFORE_THRESHOLD, AFTER_THRESHOLD):
            return []
        running = self.running(at.marking)
        for slot in at.slots if at.stage == BEFORE_THRESHOLD else ():
            if slot.timer in running and (moves := self._joins_threshold(at, slot)):
                return moves
        moves = [self._expired(self._new_instant(at), s) for s in at.slots if s.expiry == AT_THRESHOLD]
        if at.stage == AFTER_THRESHOLD:
            return moves or [Move(1.0, PLAIN, at._replace(stage=LATE))]
        slots = tuple(self._aged(slot) if slot.timer in running else slot for slot in at.slots)
        gap = self._offsets.gap(_offsets_in(at)) if self._ordered and at.marking >= 0 else None
        return [
            *moves,
            Move(1.0, PLAIN, self.normal(at._replace(stage=AFTER_THRESHOLD, slots=slots, gap=gap))),
        ]

    def _joins_threshold(self, at: State, slot: Slot) -> list[Move]:
        fires = at.with_slot(slot._replace(expiry=AT_THRESHOLD))
        if slot.expiry == MISSED:
            return [Move(1.0, PLAIN, fires)]
        if slot.fresh and slot.expiry == LATER and not slot.spared and self.roles[slot.timer].may_be_short:
            factor = FIRST_CELL + 2 * slot.timer
            return [Move(1.0, factor, fires), Move(1.0, factor + 1, at.with_slot(slot._replace(spared=True)))]
        return []

    def _aged(self, slot: Slot) -> Slot:
        return slot if self.roles[slot.timer].phases else slot._replace(aged=True, spared=False)

    def _new_instant(self, at: State) -> State:
        if not self._ordered:
            return at
        if at.gap is None:
            return at._replace(now=self._offsets.early(_offsets_in(at)))
        return at._replace(now=self._offsets.late(at.gap))

    def _expired(self, at: State, slot: Slot, weight: float = 1.0, factor: int = PLAIN) -> Move:
        firing = next(f for f in self.net.firings(at.marking) if f.timer == slot.timer)
        return self._fired(at, firing, weight, factor)

    def _fired(self, at: State, firing: Firing, weight: float, factor: int = PLAIN) -> Move:
        before, after = self.net.running(at.marking), self.net.running(firing.target)
        slots, idle, starting = [], at.idle, set(after)
        for slot in at.slots:
            if slot.timer in firing.lost:
                idle += slot.expiry == IN_CELL
                continue
            starting.discard(slot.timer)
            if (slot.timer in before) != (slot.timer in after):
                idle += slot.expiry == IN_CELL and slot.aged
                slot = _resumed(slot, at.now or 0) if slot.timer in after else _paused(slot, at.now or 0)
            slots.append(slot)
        slots += [self._started(timer, at.now) for timer in starting]
        slots.sort()
        target = State(at.stage, firing.target, tuple(slots), idle, at.now, at.gap)
        return Move(weight, factor, self.normal(target), firing.transition)

    def _started(self, timer: int, now: int | None) -> Slot:
        role = self.roles[timer]
        offset = now if role.atomic or role.at_once else None
        return Slot(timer, UNDRAWN if role.at_once else LATER, not (role.phases or role.clock), offset=offset)

    def normal(self, at: State, *, between_steps: bool = False) -> State:
        """With its offsets in their normal form."""
        if not self._ordered:
            return at._replace(now=None) if at.now is not None else at
        at = at if self.anchored or not between_steps else self._shifted(at)
        old = _offsets_in(at)
        new: dict[int | None, int | None] = dict(zip(old, self._offsets.normal(old), strict=True))
        if all(offset == normal for offset, normal in new.items()):
            return at
        new[None] = None
        slots = tuple(slot._replace(offset=new[slot.offset]) for slot in at.slots)
        return State(at.stage, at.marking, slots, at.idle, new[at.now], new[at.gap])

    def _shifted(self, at: State) -> State:
        """Where the time itself does not matter, the last running timer is put on its lattice point."""
        running = self.running(at.marking)
        own = {s.timer: s.offset for s in at.slots if s.offset is not None and s.timer in running}
        last = max(own.values(), default=0)
        slots = tuple(s._replace(offset=own[s.timer] - last) if s.timer in own else s for s in at.slots)
        return at._replace(slots=slots)


def _offsets_in(at: State) -> tuple[int, ...]:
    return tuple(o for o in (at.gap, at.now, *(slot.offset for slot in at.slots)) if o is not None)


def _paused(slot: Slot, now: int) -> Slot:
    if slot.aged and slot.expiry in (IN_CELL, AT_THRESHOLD):
        # It has run through its last cell, so less is left of it than of anything else.
        return slot._replace(expiry=NOW, aged=False, offset=1)
    if slot.expiry == AT_THRESHOLD:
        return slot._replace(expiry=MISSED, offset=None)
    return slot if slot.offset is None else slot._replace(offset=slot.offset - now)


def _resumed(slot: Slot, now: int) -> Slot:
    return slot if slot.offset is None else slot._replace(offset=slot.offset + now)


# The states within a step that can arise, as a graph from which those that take no time are then removed.

_BYTES_PER_STATE = 2_000
_DOOR = State(-1, -1, ())


class Reduced(NamedTuple):
    """The states in which time passes, and the doors and endings of those in which it does not."""

    chain: Chain
    states: Ints
    markings: Ints
    positions: Ints
    firings: Floats
    """Rates by counted transition: first those of moves that use up no position, then of those that do."""
    initial_firings: Floats


class _Arrays(NamedTuple):
    starts: Ints
    targets: Ints
    intensities: Floats
    vanishing: Bools


class StepGraph:
    def __init__(self, rules: Rules, counted: list[int], budget: Budget) -> None:
        self.rules, self.counted, self._budget = rules, counted, budget
        self.states: list[State] = []
        self._numbers: dict[State, int] = {}
        self._vanishing: list[bool] = []
        self._moves: list[tuple[int, int, float, int, int]] = []

    def enter(self, state: State) -> tuple[int, list[int]]:
        """Add all that follows from a state. Gives its entry, and the new states that are endings.

        An instant is entered by a door, a node of its own that stays when the instant is removed.
        """
        entry = len(self.states)
        if state.stage in (EARLY, FREE):
            entry = self._number(state)
        else:
            self.states.append(_DOOR)
            self._record(entry, False, [Move(1.0, PLAIN, state)])
        endings = []
        while (number := len(self._vanishing)) < len(self.states):
            at = self.states[number]
            instant = self.rules.instant_moves(at)
            self._record(number, bool(instant), instant or list(self.rules.timed_moves(at)))
            if not instant and (at.stage not in (EARLY, LATE) or not at.positions):
                endings.append(number)
            if number % 1024 == 0:
                self._budget.hold(number * _BYTES_PER_STATE)
                progress.report("planning the timers' moves", number)
        return entry, endings

    def _record(self, source: int, vanishing: bool, moves: list[Move]) -> None:
        self._budget.spend(PER_SITUATION * (1 + len(moves)) / 3)
        self._vanishing.append(vanishing)
        self._moves += [(source, self._number(m.target), m.weight, m.factor, m.transition) for m in moves]

    def _number(self, state: State) -> int:
        number = self._numbers.setdefault(state, len(self.states))
        if number == len(self.states):
            self.states.append(state)
        return number

    @cached_property
    def _columns(self) -> tuple[Ints, ...]:
        sources, targets, weights, factors, transitions = np.array(self._moves, float).reshape(-1, 5).T
        markings, positions = np.array([(at.marking, at.positions) for at in self.states]).T
        whole = (column.astype(np.int64) for column in (sources, targets, factors, transitions))
        return *whole, weights, markings, positions

    def reduced(self, factor_values: Floats, limits: Limits) -> Reduced:
        """Call it once nothing more is entered."""
        sources, targets, factors, transitions, weights, markings, positions = self._columns
        vanishing, count = np.array(self._vanishing), len(self.counted)
        intensities = weights * factor_values[factors]
        # By the parity of the positions left, which an instant does not change.
        firings = np.zeros((len(vanishing), 2, count))
        for column, transition in enumerate(self.counted):
            own = transitions == transition
            np.add.at(firings[:, :, column], (sources[own], positions[targets[own]] % 2), intensities[own])
        starts = np.searchsorted(sources, np.arange(len(vanishing) + 1))
        arrays = _Arrays(starts, targets.astype(np.int32), intensities, vanishing)
        try:
            chain = tangible_chain(arrays, firings.reshape(len(vanishing), 2 * count), limits)
        except Trapped as trap:
            looping = transitions[np.isin(sources, trap.nodes) & (transitions >= 0)]
            net = self.rules.net
            raise timeless_trap(
                net.net, looping.tolist(), net.graph.marking(markings[trap.nodes[0]])
            ) from None
        kept = np.flatnonzero(~vanishing)
        at_start = np.where(vanishing[0], firings[0, 0], 0.0)
        firings, odd = firings[kept], positions[kept] % 2 == 1
        firings[odd] = firings[odd, ::-1]
        return Reduced(chain, kept, markings[kept], positions[kept], firings, at_start)
