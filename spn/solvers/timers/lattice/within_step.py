"""The moves within a step.

Within a cell of the lattice, exponential transitions fire at their rates, and each timer that expires
in the cell fires at a uniform position. One more uniform position, the threshold, rounds time: what
happens before it counts as done at the cell's beginning, and the rest at its end. So a timer gains a
step of age if it runs at the threshold. That keeps every mean and the order of events, and the error
goes as h^2. Atoms expire on lattice points, in the order of their offsets; only equal offsets are ties.
"""

from __future__ import annotations

from collections.abc import Iterator

from spn.solvers.timers.lattice.offsets import Order, Sums
from spn.solvers.timers.lattice.step_state import (
    AFTER_THRESHOLD,
    AT_THRESHOLD,
    BEFORE_THRESHOLD,
    EARLY,
    FIRST_CELL,
    FREE,
    IN_CELL,
    LATE,
    LATER,
    MISSED,
    NOW,
    PLAIN,
    RATE,
    STOPPED,
    UNDRAWN,
    UNEXPLORED,
    UP_TO_POINT,
    Move,
    Role,
    Slot,
    State,
)
from spn.solvers.timers.timed_net import NO_TIMER, Firing, TimedNet
from spn.statespace.timed import tie_weights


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
                if slot.phase == phases.length - 1:
                    yield self._expired(event, slot, phases.rate, RATE)
                else:
                    yield Move(phases.rate, RATE, at.with_slot(slot._replace(phase=slot.phase + 1)))

    def _draws(self, at: State) -> list[Move]:
        for slot in at.slots:
            if slot.expiry == UNDRAWN:
                role = self.roles[slot.timer]
                later = slot._replace(expiry=LATER, offset=slot.offset if role.atomic else None)
                moves = [Move(role.at_once, PLAIN, at.with_slot(slot._replace(expiry=NOW)))]
                return moves + [Move(1 - role.at_once, PLAIN, at.with_slot(later))] * (role.at_once < 1)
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
