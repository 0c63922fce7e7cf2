"""The discrete part of a net's state, and the ways in which it changes.

Timers that started at one instant, or a fixed time apart, share a clock. A clock has one continuous
variable: the time x since its stage began. A stage ends where one of its timers has an atom or an edge.

Timers whose speed changes share a clock only with those that have the same formula for it. Their x is the age
that they have gained, so all that such a clock does in a mode is scaled by its speed there. Over time such
a timer is anchored like any other, with its delay stretched, until its speed changes at a random instant.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from spn.net.expressions import Expr
from spn.solvers.contract import Declined
from spn.solvers.distributions.instants import SAME_INSTANT
from spn.solvers.numerics.budget import Budget
from spn.solvers.timers.galerkin.branches import Branches, Ticks
from spn.solvers.timers.galerkin.vanishing import Age, Markings, Moment, Outcomes, VanishingSequences
from spn.solvers.transforms.lumping.families import Family
from spn.support import progress

Stage = tuple[tuple[tuple[int, int], ...], Ticks]
"""The branches and ages of a clock's timers, and its width: all that its mesh depends on."""


class Clock(NamedTuple):
    ages: tuple[Age, ...]
    """When the stage began."""
    width: Ticks
    running: bool
    paced: bool = False
    """Whether its speed changes."""

    @property
    def stage(self) -> Stage:
        return tuple(age[:2] for age in self.ages), self.width


class Mode(NamedTuple):
    marking: int
    clocks: tuple[Clock, ...]
    """The axes of its density."""
    held: tuple[Age, ...]
    """Timers paused at an age that is known exactly."""
    anchored: tuple[Age, ...]
    """Timers that started at known times, as they were when the epoch began. Only over time."""


STOPPED = Mode(-1, (), (), ())
"""Where the queries' condition holds."""

ANCHOR, NO_AXIS = -1, -2
END = -1


class Cause(NamedTuple):
    axis: int
    """A clock, ANCHOR, or NO_AXIS for an exponential transition or an epoch's end."""
    position: int
    """Of the timer that expires, or END for the end of the stage."""


SPONTANEOUS = Cause(NO_AXIS, 0)


class Move(NamedTuple):
    """What becomes of the clocks."""

    target: int
    routes: tuple[tuple[int, ...], ...]
    """For each axis, those of the target that take over its x: none, one, or a running and a paused one."""
    started: tuple[int, ...]
    """Axes of the target that begin at x = 0. The first is the heir of a stage that ended."""
    unanchored: tuple[tuple[int, int], ...] = ()
    """Branches and ages of anchored timers that are lost or parked."""
    parked: int = NO_AXIS
    """The axis that takes those that pause or change their speed."""
    parked_speed: float = 1.0
    """That axis's x is this times the time since the epoch began."""


class Event(NamedTuple):
    cause: Cause
    moves: dict[Move, float]
    """Each with its probability, times the rate of an exponential event or the speed of its clock."""
    firings: dict[int, float]
    """Of the counted transitions, scaled alike."""


# Which stage can end next: difference bound matrices (Dill), merged by their convex hull.
#
# Entry [i][j] bounds x_i - x_j, where x_0 = 0 and clock a has the index a + 1. A zone holds at least every
# point that can be reached, so what it rules out is impossible. Polynomials would leak a little
# probability into it.

Zone = list[list[Ticks]]


def whole_zone(clocks: Sequence[Clock]) -> Zone:
    widths = [0, *(clock.width for clock in clocks)]
    return [[0 if i == j else width for j in range(len(widths))] for i, width in enumerate(widths)]


def stage_may_end(zone: Zone, clocks: Sequence[Clock], axis: int) -> bool:
    """With a probability above 0, so before any other stage does and not just with it."""
    own = clocks[axis].width
    return all(
        zone[axis + 1][other + 1] - (own - clock.width) > SAME_INSTANT * min(own, clock.width)
        for other, clock in enumerate(clocks)
        if other != axis and clock.running and clock.width < math.inf
    )


def zone_after(
    zone: Zone, clocks: Sequence[Clock], cause: Cause, move: Move, targets: Sequence[Clock]
) -> Zone:
    if cause.position == END:
        at_end, width = zone[cause.axis + 1], clocks[cause.axis].width
        zone = [[min(bound, row[0] - width + at_end[j]) for j, bound in enumerate(row)] for row in zone]
    # Paused and paced clocks are left free, and so are all but one of those that start together.
    origins = {0: 0} | {axis + 1: 0 for axis in move.started[:1] if not targets[axis].paced}
    for axis, route in enumerate(move.routes):
        if clocks[axis].running and not clocks[axis].paced:
            origins |= {t + 1: axis + 1 for t in route if targets[t].running}
    new = whole_zone(targets)
    for i, from_i in origins.items():
        for j, from_j in origins.items():
            if j:  # time passes, which lifts the upper bounds
                new[i][j] = min(new[i][j], zone[from_i][from_j])
    for k, through in enumerate(new):
        for row in new:
            if row[k] < math.inf:
                row[:] = [min(bound, row[k] + onward) for bound, onward in zip(row, through, strict=True)]
    return new


def hull(zone: Zone | None, other: Zone, groups: Sequence[int]) -> Zone:
    """It is also the same for clocks of one group, which may stand for each other."""
    labels = [-1, *groups]
    widest: dict[tuple[int, int], Ticks] = {}
    for one in (zone or other, other):
        for i, row in enumerate(one):
            for j, bound in enumerate(row):
                if i != j and bound >= widest.get((labels[i], labels[j]), bound):
                    widest[labels[i], labels[j]] = bound
    return [[0 if i == j else widest[a, b] for j, b in enumerate(labels)] for i, a in enumerate(labels)]


# Exchangeable members of a family, with their timers, are put in one order and not told apart.


class Exchange:
    def __init__(self, markings: Markings, families: Sequence[Family]) -> None:
        self._markings, self._families = markings, families
        self._roles = {
            transition: (number, member, position)
            for number, family in enumerate(families)
            for member, transitions in enumerate(family.transitions)
            for position, transition in enumerate(transitions)
        }

    def ordered(self, mode: Mode) -> Mode:
        """The same mode under the permutation that sorts the members. Its clocks stay in their places."""
        if not self._families:
            return mode
        tokens, renamed = list(self._markings.tokens[mode.marking]), dict[int, int]()
        for family, states in zip(self._families, self._states(mode), strict=True):
            for new, old in enumerate(sorted(range(len(states)), key=states.__getitem__)):
                renamed.update(zip(family.transitions[old], family.transitions[new], strict=True))
                for place, count in zip(family.places[new], states[old][0], strict=True):
                    tokens[place] = count

        def moved(ages: tuple[Age, ...]) -> tuple[Age, ...]:
            return tuple(sorted(Age(b, ticks, renamed.get(timer, timer)) for b, ticks, timer in ages))

        clocks = tuple(clock._replace(ages=moved(clock.ages)) for clock in mode.clocks)
        return Mode(self._markings.number(tuple(tokens)), clocks, moved(mode.held), moved(mode.anchored))

    def groups(self, mode: Mode) -> tuple[int, ...]:
        """For each clock, the first that can be swapped with it: the sole clocks of members in one state."""
        if not (self._families and len(mode.clocks) > 1):
            return tuple(range(len(mode.clocks)))
        owners = [{self._roles.get(age.timer, (-1, -1))[:2] for age in clock.ages} for clock in mode.clocks]
        states, first = self._states(mode), dict[Any, int]()
        groups = []
        for axis, owned in enumerate(owners):
            family, member = min(owned)
            sole = family >= 0 and len(owned) == 1 and sum((family, member) in other for other in owners) == 1
            groups.append(first.setdefault((family, states[family][member]), axis) if sole else axis)
        return tuple(groups)

    def _states(self, mode: Mode) -> list[list[tuple[tuple[int, ...], tuple[Any, ...]]]]:
        """Each member's tokens and timers, with nothing that names it."""
        timers: dict[tuple[int, int], list[Any]] = {}
        homes = [(clock.ages, (0, clock.stage, clock.running)) for clock in mode.clocks]
        for ages, home in (*homes, (mode.held, (1,)), (mode.anchored, (2,))):
            for branch, ticks, timer in ages:
                if timer in self._roles:
                    family, member, position = self._roles[timer]
                    timers.setdefault((family, member), []).append((position, branch, ticks, home))
        tokens = self._markings.tokens[mode.marking]
        return [
            [
                (tuple(tokens[place] for place in places), tuple(sorted(timers.get((number, member), ()))))
                for member, places in enumerate(family.places)
            ]
            for number, family in enumerate(self._families)
        ]


# The graph of modes, explored as far as the zones allow.

_PER_MOVE = 40_000
_PER_UNKNOWN = {False: 10_000, True: 20_000}  # and clock; in the long run, and over time
_BYTES_PER_MOVE = 1_500
_MOST_WIDENINGS = 12
# A continuous timer that shares clocks at more ages than this, or in more modes, gets its own. Over time
# sharing is worth more, since an anchored timer needs no mesh at all.
_MOST_SHARED = {False: (24, 400), True: (250, 2_000)}
_FEW_AGES = 3
_PACED = -1  # as a branch that is apart: no timer whose speed changes is anchored


class Unshareable(Exception):
    """Timers of this branch outlive too many stages of the clocks that they share."""

    def __init__(self, branch: int) -> None:
        self.branch = branch


class Modes:
    def __init__(
        self,
        markings: Markings,
        branches: Branches,
        sequences: VanishingSequences,
        exchange: Exchange,
        horizon: Ticks,
        apart: frozenset[int],
        most: float,
    ) -> None:
        """The branches `apart` share no clock. It declines once solving would surely take `most` work."""
        self.markings, self.branches, self.horizon = markings, branches, horizon
        self._sequences, self._exchange, self.apart = sequences, exchange, apart
        self._over_time = horizon < math.inf
        self.all: list[Mode] = []
        self.groups: list[tuple[int, ...]] = []
        self.events: list[dict[tuple[int, int], Event]] = []
        self.anchors: set[int] = set()
        """The modes that are entered at known times."""
        self.parted: set[int] = set()
        """The branches that start together with others, or at known times, but at a speed of their own."""
        self.widenings = 0
        self.solving = 0.0
        """A low guess at the work of a first estimate."""
        self._most, self._expanded, self._expanding = most, 0, 0.0
        self._numbers: dict[Mode, int] = {}
        self._zones: list[Zone | None] = []
        self._widened: Counter[int] = Counter()
        self._shared: dict[int, Counter[int]] = defaultdict(Counter)
        self.jumps: dict[tuple[int, int], Event] = {}
        self._moves = 0

    @property
    def budget(self) -> Budget:
        return self._sequences.budget

    def start(self) -> Event:
        """Gives the modes at time 0, and explores from them."""
        initial = self.markings.number(self.markings.net.initial)
        outcomes = self._sequences.settled(Moment(initial, frozenset(), frozenset()))
        event = self._event(STOPPED, SPONTANEOUS, outcomes, 1.0, anchoring=self._over_time)
        self._spread([target for move in event.moves for target in self._widen([[0]], (), SPONTANEOUS, move)])
        return event

    def jump(self, number: int, span: int) -> Event:
        """What happens to a mode when its epoch ends after this span. It explores from there."""
        mode = self.all[number]
        if (number, span) not in self.jumps:
            reached, outcomes = self._reached(mode.anchored, span), Outcomes()
            if mode is STOPPED:
                return Event(SPONTANEOUS, {Move(number, (), ()): 1.0}, {})
            if reached is not None:
                carried, reached = _timers(mode.clocks), [self._as_own(mode, age) for age in reached]
                outcomes = self._sequences.after_reaching(mode.marking, reached, mode.held, carried)
            source = mode._replace(anchored=())
            self.jumps[number, span] = self._event(source, SPONTANEOUS, outcomes, 1.0, anchoring=True)
        event, zone = self.jumps[number, span], self._zones[number] or [[0]]
        self._spread([t for move in event.moves for t in self._widen(zone, mode.clocks, SPONTANEOUS, move)])
        return event

    def width(self, ages: Iterable[Age]) -> Ticks:
        """The time until one of these reaches a break."""
        return min((self.branches.all[b].next_break(ticks) - ticks for b, ticks, _ in ages), default=math.inf)

    def speed(self, mode: Mode, axis: int) -> float:
        """Of a clock while it runs; 1 for any other axis."""
        if axis < 0 or not mode.clocks[axis].running:
            return 1.0
        return self.markings.speed(mode.marking, mode.clocks[axis].ages[0].timer)

    def reach(self, clock: Clock) -> Ticks:
        """Its x stays below this, for its timers cannot be older than the horizon."""
        if not self._over_time:
            return math.inf
        return max(self.horizon - max(age.ticks for age in clock.ages), self.horizon // 16 + 1)

    def _spread(self, numbers: list[int]) -> None:
        waiting, queued = deque(dict.fromkeys(numbers)), set(numbers)
        while waiting:
            number = waiting.popleft()
            queued.remove(number)
            mode, zone = self.all[number], self._zones[number]
            assert zone is not None
            for event in self._possible(number, zone):
                for move in event.moves:
                    for target in self._widen(zone, mode.clocks, event.cause, move):
                        if target not in queued:
                            queued.add(target)
                            waiting.append(target)

    def _widen(self, zone: Zone, clocks: tuple[Clock, ...], cause: Cause, move: Move) -> list[int]:
        """Gives the target if its zone has grown."""
        targets, old = self.all[move.target].clocks, self._zones[move.target]
        whole = whole_zone(targets)
        if old == whole:
            return []
        self.budget.spend(5_000 + 400 * len(whole) ** 3)
        new = hull(old, zone_after(zone, clocks, cause, move, targets), self.groups[move.target])
        if new == old:
            return []
        self.widenings += 1
        self._widened[move.target] += 1
        self._zones[move.target] = whole if self._widened[move.target] > _MOST_WIDENINGS else new
        return [move.target]

    def _possible(self, number: int, zone: Zone) -> Iterable[Event]:
        mode, events = self.all[number], self.events[number]
        if mode is STOPPED:
            return ()
        if not events:
            spent = self.budget.spent
            events.update(self._random_events(mode))
            self._foresee(self.budget.spent - spent if events else None)
        for axis, clock in enumerate(mode.clocks):
            may_end = clock.running and clock.width < self.reach(clock) and (axis, END) not in events
            if may_end and stage_may_end(zone, mode.clocks, axis):
                reached = self._reached(clock.ages, int(clock.width))
                if reached is not None:
                    carried = _timers(mode.clocks, mode.anchored) - {age.timer for age in clock.ages}
                    outcomes = self._sequences.after_reaching(mode.marking, reached, mode.held, carried)
                    events[axis, END] = self._event(mode, Cause(axis, END), outcomes, self.speed(mode, axis))
        return events.values()

    def _foresee(self, work: float | None) -> None:
        """The modes that are known and not yet expanded will each cost about what the others did."""
        if work is not None:
            self._expanded, self._expanding = self._expanded + 1, self._expanding + work
            self.budget.foresee((len(self.all) - self._expanded) * self._expanding / self._expanded / 2)
            progress.report("listing the timers' states", len(self.all))

    def _random_events(self, mode: Mode) -> Iterator[tuple[tuple[int, int], Event]]:
        moment = Moment(mode.marking, frozenset(mode.held), _timers(mode.clocks, mode.anchored))
        for transition, rate in self.markings.choices(mode.marking).exponential:
            outcomes = self._sequences.after_firing(moment, transition)
            yield (NO_AXIS, transition), self._event(mode, SPONTANEOUS, outcomes, rate)
        running = [(axis, clock.ages) for axis, clock in enumerate(mode.clocks) if clock.running]
        for axis, ages in (*running, (ANCHOR, mode.anchored)):
            for position, (branch, ticks, timer) in enumerate(ages):
                if self.branches.all[branch].piece(ticks):
                    outcomes, cause = self._sequences.after_firing(moment, timer), Cause(axis, position)
                    yield cause, self._event(mode, cause, outcomes, self.speed(mode, axis))

    def _reached(self, ages: tuple[Age, ...], span: int) -> list[Age] | None:
        """None if one of them cannot last that long."""
        branches = self.branches.all
        reached = [Age(b, branches[b].aged(ticks, span), timer) for b, ticks, timer in ages]
        return reached if all(branches[b].survival(ticks) for b, ticks, _ in reached) else None

    def _event(
        self, source: Mode, cause: Cause, outcomes: Outcomes, rate: float, *, anchoring: bool = False
    ) -> Event:
        self._moves += len(outcomes)
        self.budget.spend(_PER_MOVE * len(outcomes) * (1 + len(source.clocks) + len(source.anchored) / 8))
        self.budget.hold(self._moves * (_BYTES_PER_MOVE + 8 * len(self.markings.net.places)))
        moves: dict[Move, float] = defaultdict(float)
        firings = {}
        for outcome, probability in outcomes.items():
            if isinstance(outcome, int):
                firings[outcome] = rate * probability
            else:
                moves[self._move(source, cause, outcome, anchoring)] += rate * probability
        self.anchors.update(move.target for move in moves if anchoring)
        return Event(cause, dict(moves), firings)

    def _move(self, source: Mode, cause: Cause, moment: Moment, anchoring: bool) -> Move:
        stops = self.markings.reading(moment.marking)[1]
        carried = frozenset() if stops else moment.carried
        enabled = self.markings.choices(moment.marking).timers
        speed, kept = self.markings.speed, [age for age in source.anchored if age.timer in carried]
        anchored = [
            age
            for age in kept
            if age.timer in enabled and speed(moment.marking, age.timer) == speed(source.marking, age.timer)
        ]
        unanchored = tuple(
            age[:2]
            for position, age in enumerate(source.anchored)
            if age not in anchored
            and cause != (ANCHOR, position)
            and self.branches.all[age.branch].piece(age.ticks)
        )
        if stops:
            return Move(self._number(STOPPED), ((),) * len(source.clocks), (), unanchored)
        clocks: list[tuple[Clock, int]] = []  # each with the axis that it comes from
        for axis, clock in enumerate(source.clocks):
            for running in (True, False):
                ages = tuple(
                    age for age in clock.ages if age.timer in carried and (age.timer in enabled) == running
                )
                if ages:
                    clocks.append((clock._replace(ages=ages, running=running), axis))
        parked = tuple(sorted(self._as_own(source, age) for age in kept if age not in anchored))
        if parked:
            (running, formula), *more = {
                (a.timer in enabled, self.markings.speeds.get(a.timer)) for a in parked
            }
            if more:
                raise Unshareable(_PACED)
            clocks.append((Clock(parked, self.width(parked), running, formula is not None), ANCHOR))
        fresh = sorted(age for age in moment.known if age.timer in enabled)
        together, others = self._sharing(fresh, anchoring)
        for ages in [together, *others] if together and not anchoring else others:
            clocks.append(
                (Clock(ages, self.width(ages), True, ages[0].timer in self.markings.speeds), NO_AXIS)
            )
        if anchoring:
            anchored = sorted(self._converted(age, 1.0, speed(moment.marking, age.timer)) for age in together)
        held = tuple(sorted(age for age in moment.known if age.timer not in enabled))
        mode = Mode(moment.marking, tuple(c for c, _ in clocks), held, tuple(anchored))
        mode = self._exchange.ordered(mode)
        order = sorted(range(len(clocks)), key=mode.clocks.__getitem__)
        axes = defaultdict(list)
        for old, (_, origin) in enumerate(clocks):
            axes[origin].append(order.index(old))
        return Move(
            self._number(mode._replace(clocks=tuple(mode.clocks[old] for old in order))),
            tuple(tuple(axes[axis]) for axis in range(len(source.clocks))),
            tuple(axes[NO_AXIS]),
            unanchored,
            *((axes[ANCHOR][0], speed(source.marking, parked[0].timer)) if parked else ()),
        )

    def _converted(self, age: Age, old: float, new: float) -> Age:
        return Age(*self.branches.converted(age.timer, age.branch, age.ticks, old, new), age.timer)

    def _as_own(self, mode: Mode, anchored: Age) -> Age:
        """An anchored timer's age is a time. On a clock it is what the timer has gained."""
        return self._converted(anchored, self.markings.speed(mode.marking, anchored.timer), 1.0)

    def _sharing(self, fresh: list[Age], anchoring: bool) -> tuple[tuple[Age, ...], list[tuple[Age, ...]]]:
        """Of the timers that start now, those that share the plain clock, and those of each other clock."""
        by_speed: dict[Expr | None, list[Age]] = {None: []} if anchoring else {}
        speeds = {} if anchoring and _PACED not in self.apart else self.markings.speeds
        for age in fresh:
            if age.branch not in self.apart:
                by_speed.setdefault(speeds.get(age.timer), []).append(age)
        if len(by_speed) > 1:
            branches = self.branches.all
            fixed = {
                speed for speed, ages in by_speed.items() if any(branches[a.branch].atomic for a in ages)
            }
            if len(fixed | {None} if anchoring else fixed) > 1:
                raise Declined("a fixed delay changes its speed, and may then tie with another instant")
            self.parted.update(age.branch for age in fresh if not branches[age.branch].atomic)
        together = tuple(by_speed.pop(None, ()))
        return together, [*map(tuple, by_speed.values()), *((a,) for a in fresh if a.branch in self.apart)]

    def _number(self, mode: Mode) -> int:
        if mode not in self._numbers:
            self._count_sharing(mode)
            self._numbers[mode] = len(self.all)
            self.all.append(mode)
            self.groups.append(self._exchange.groups(mode))
            self.events.append({})
            self._zones.append(None)
            self._count_unknowns(mode, Counter(self.groups[-1]))
        return self._numbers[mode]

    def _count_unknowns(self, mode: Mode, groups: Counter[int]) -> None:
        """Those of degree 3, with two or three cells for a clock that has no end; alike clocks are sorted."""
        endless = [count for axis, count in groups.items() if mode.clocks[axis].width == math.inf]
        cells = math.prod((count + 1) * (count + 2) // 3 for count in endless)
        unknowns = min(cells * math.comb(len(groups) + 3, 3), 2**100)
        self.solving += _PER_UNKNOWN[self._over_time] * len(mode.clocks) * unknowns
        if self.solving > self._most:
            most = max(len(mode.clocks) for mode in self.all)
            raise Declined(f"it has too many states for the {most} or more clocks that run at once")

    def _count_sharing(self, mode: Mode) -> None:
        anchored = (self._as_own(mode, age) for age in mode.anchored)
        for branch, ticks, _ in (*anchored, *mode.held, *(age for c in mode.clocks for age in c.ages)):
            if ticks > 0 and branch not in self.apart and not self.branches.all[branch].atomic:
                # The last edge of a bounded delay keeps the phase of the clock, which sharing holds exactly.
                most_ages, most_modes = _MOST_SHARED[
                    self._over_time or self.branches.all[branch].last < math.inf
                ]
                seen = self._shared[branch]
                seen[ticks] += 1
                offsets = len(seen) - len(self.branches.all[branch].law.pieces)
                if offsets > most_ages or (offsets > _FEW_AGES and seen.total() > most_modes):
                    raise Unshareable(branch)


def _timers(clocks: tuple[Clock, ...], anchored: tuple[Age, ...] = ()) -> frozenset[int]:
    return frozenset(age.timer for ages in (anchored, *(clock.ages for clock in clocks)) for age in ages)


# The calendar: the instants at which timers that started at known times reach an atom or an edge.
#
# An epoch lies between two of them. Its modes, with the ages of their anchored timers, decide all later
# epochs, so a periodic calendar comes back to one that it has seen.


class Epoch(NamedTuple):
    numbers: list[int]
    """Its modes, those with most anchored timers first. No move within an epoch adds one."""
    width: Ticks
    jumps: dict[int, Event]
    """What its end does to each; empty if that is past the horizon."""


class Calendar(NamedTuple):
    start: Event
    epochs: list[Epoch]
    again: int | None
    """The epoch that follows the last, if any does."""


def calendar_of(modes: Modes) -> Calendar:
    """A later epoch may widen a zone and so open a move in an earlier one. Then all are listed anew."""
    start = modes.start()
    while True:
        before = modes.widenings
        calendar = _listed(modes, start)
        if modes.widenings == before:
            return calendar


def _listed(modes: Modes, start: Event) -> Calendar:
    epochs: list[Epoch] = []
    seen: dict[frozenset[int], int] = {}
    entered, now = {move.target for move in start.moves}, 0
    while (members := _closure(modes, entered)) not in seen:
        seen[members] = len(epochs)
        numbers = sorted(members, key=lambda number: (-len(modes.all[number].anchored), number))
        width = min(modes.width(modes.all[number].anchored) for number in numbers)
        if now + width - modes.horizon > SAME_INSTANT * modes.horizon:
            return Calendar(start, [*epochs, Epoch(numbers, width, {})], None)
        jumps = {number: modes.jump(number, int(width)) for number in numbers}
        epochs.append(Epoch(numbers, width, jumps))
        entered, now = {move.target for jump in jumps.values() for move in jump.moves}, now + int(width)
    return Calendar(start, epochs, seen[members])


def _closure(modes: Modes, entered: set[int]) -> frozenset[int]:
    members, waiting = set(entered), list(entered)
    while waiting:
        targets = {move.target for event in modes.events[waiting.pop()].values() for move in event.moves}
        waiting += targets - members
        members |= targets
    modes.budget.spend(10_000 * len(members))
    return frozenset(members)
