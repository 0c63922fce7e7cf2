"""What the graph of modes says about time scales, and about where polynomials can be trusted."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from heapq import heappop, heappush

from spn.solvers.timers.galerkin.branches import Lifetime, Ticks
from spn.solvers.timers.galerkin.modes import END, NO_AXIS, STOPPED, Clock, Event, Mode, Modes, Move, Stage
from spn.solvers.timers.galerkin.rhythms import LONGEST, rhythms_of, rings_of
from spn.solvers.timers.galerkin.vanishing import Age

# In periods. With three clocks or more, levels rise from degree 1, which loses so brief a phase, to degrees
# that keep much of it with a cell or two for each period. So they differ by it, and need no finer cells.
_BRIEF_PHASE = 50


class Survey:
    def __init__(self, modes: Modes, times: list[float]) -> None:
        earliest = min(filter(None, times), default=math.inf)
        self.rings = rings_of(modes, times)
        self.dimension = max(len(mode.clocks) for mode in modes.all)
        brief = _BRIEF_PHASE if self.dimension > 2 and not times else 0
        self._all_rhythms = {
            stage: {r for r in own if r.life > brief * r.period}
            for stage, own in rhythms_of(modes, times).items()
        }
        self.rhythms = {
            stage: whole
            for stage, own in self._all_rhythms.items()
            if (whole := {r for r in own if r.share == 1})
        }
        """Those that the meshes keep."""
        self.left_out = max(
            (r.share for own in self._all_rhythms.values() for r in own if r.share < 1), default=0.0
        )
        """The relative error from the others."""
        self.modes, self._branches = modes, modes.branches
        self._lifetimes: dict[tuple[int, int], Lifetime] = {}
        self.quickest: dict[Stage, float] = defaultdict(lambda: earliest)
        """The shortest time scale of anything else that goes on during a stage, as an age of its clock."""
        self.slowest: dict[int, float] = defaultdict(lambda: 1.0)
        """The least speed of each branch."""
        self._stays: list[float] = []  # about how long each mode lasts
        for mode in modes.all:
            speeds = [modes.speed(mode, axis) for axis in range(len(mode.clocks))]
            scales = [
                self._scale(clock.ages, clock.width) / speed if clock.running else math.inf
                for clock, speed in zip(mode.clocks, speeds, strict=True)
            ]
            rates = () if mode is STOPPED else modes.markings.choices(mode.marking).exponential
            scales.append(1 / sum(rate for _, rate in rates) if rates else math.inf)
            self._stays.append(min(*scales, self._scale(mode.anchored, modes.width(mode.anchored))))
            for axis, clock in enumerate(mode.clocks):
                others = min(earliest, *scales[:axis], *scales[axis + 1 :])
                self.quickest[clock.stage] = min(self.quickest[clock.stage], others * speeds[axis])
                for age in clock.ages if clock.paced else ():
                    self.slowest[age.branch] = min(self.slowest[age.branch], speeds[axis])

    def keep_all_rhythms(self) -> None:
        self.rhythms, self.left_out = self._all_rhythms, 0.0

    def lifetimes(self, ages: tuple[tuple[int, ...], ...]) -> dict[int, Lifetime]:
        """Those of the timers that can expire within the stage, by their positions."""
        found = {}
        for position, (branch, ticks, *_) in enumerate(ages):
            if (branch, ticks) not in self._lifetimes and self._branches.all[branch].piece(ticks):
                self._lifetimes[branch, ticks] = Lifetime(self._branches.all[branch], ticks)
            if (branch, ticks) in self._lifetimes:
                found[position] = self._lifetimes[branch, ticks]
        return found

    def _scale(self, ages: tuple[Age, ...], width: Ticks) -> float:
        return min(
            [self._branches.time(width), *(life.piece.width for life in self.lifetimes(ages).values())]
        )

    def _moves(self) -> Iterator[tuple[int, Mode, Event, Move, Mode]]:
        for number, mode in enumerate(self.modes.all):
            for event in self.modes.events[number].values():
                for move in event.moves:
                    yield number, mode, event, move, self.modes.all[move.target]

    @cached_property
    def guides(self) -> dict[Stage, set[tuple[int, int]]]:
        """The timers that may have been on a clock earlier in its stage."""
        guides = {stage: set(stage[0]) for stage in self.quickest}
        links = {
            (mode.clocks[axis].stage, target.clocks[heir].stage)
            for _, mode, _, move, target in (self._moves() if self.dimension <= 2 else ())
            for axis, route in enumerate(move.routes)
            for heir in route
        }
        for source, stage in sorted(links, key=lambda link: -len(link[0][0])):
            guides[stage] |= guides[source]
        return guides

    @cached_property
    def tightest(self) -> dict[int, float]:
        """By branch, the least spread of its clock's start, after a known instant or another's start.

        A path's spread is the longest stay that one of its random events ends, and Dijkstra finds the least.
        """
        modes, spreads = self.modes, dict[int, float]()
        entered = {move.target for *_, move, _ in self._moves() if move.started and self.dimension > 1}
        waiting = [(0.0, number) for number in sorted(entered | modes.anchors)]
        while waiting:
            spread, number = heappop(waiting)
            if number not in spreads:
                spreads[number] = spread
                for cause, moves, _ in modes.events[number].values():
                    onward = spread if cause.position == END else max(spread, self._stays[number])
                    for move in moves:
                        heappush(waiting, (onward, move.target))
        tightest: dict[int, float] = defaultdict(lambda: math.inf)
        for number in range(len(modes.all)):
            for age in (age for clock in modes.all[number].clocks for age in clock.ages):
                if age.branch in modes.apart or age.branch in modes.parted:
                    tightest[age.branch] = self._branches.all[age.branch].narrowest
        links = set()
        for number, mode, event, move, target in self._moves():
            ended = event.cause.position == END
            for age in (age for axis in move.started for age in target.clocks[axis].ages):
                if ended:
                    links |= {(old.branch, age.branch) for old in mode.clocks[event.cause.axis].ages}
                else:
                    spread = max(spreads.get(number, 0.0), self._stays[number]) * self.slowest[age.branch]
                    tightest[age.branch] = min(tightest[age.branch], spread)
            for clock, route in zip(mode.clocks, move.routes, strict=True):
                if not clock.running and any(target.clocks[heir].running for heir in route):
                    for age in clock.ages:  # a pause shifts its start
                        spread = self._stays[number] * self.slowest[age.branch]
                        tightest[age.branch] = min(tightest[age.branch], spread)
            if move.parked != NO_AXIS and target.clocks[move.parked].running:
                # Its age is spread only by the difference of its speeds.
                spread = self._stays[number] * abs(modes.speed(target, move.parked) - move.parked_speed)
                for branch, *_ in target.clocks[move.parked].ages:
                    tightest[branch] = min(
                        tightest[branch], max(spread, self._branches.all[branch].narrowest)
                    )
        while tighter := {new: tightest[old] for old, new in links if tightest[old] < tightest[new]}:
            tightest.update(tighter)
        for new in {new for old, new in links if old != new}:
            tightest[new] *= self.slowest[new]
        return tightest

    @cached_property
    def racing(self) -> set[Stage]:
        """The stages with a sharp timer that runs against another clock's, or against an output time."""
        found, fewest = set[Stage](), 1 if self.modes.horizon < math.inf else 2
        for mode in self.modes.all:
            sharp = [
                c.stage for c in mode.clocks if any(self._branches.all[age.branch].sharp for age in c.ages)
            ]
            found.update(sharp if len(sharp) >= fewest else ())
        return found

    @cached_property
    def exact(self) -> bool:
        """Whether every move is surely possible. Only a race of two stages' ends can be in doubt."""
        return not any(
            event.cause.position == END and sum(c.running and c.width < math.inf for c in mode.clocks) > 1
            for _, mode, event, _, _ in self._moves()
        )

    @cached_property
    def kinked(self) -> bool:
        """Whether the end of a stage races that of another, or an output time, which kinks the densities."""
        clocks = (clock for mode in self.modes.all for clock in mode.clocks)
        edges = self.modes.horizon < math.inf and any(clock.width < self.modes.horizon for clock in clocks)
        return edges or not self.exact

    @cached_property
    def keeps_a_phase(self) -> bool:
        """Whether two clocks keep their difference for longer than any resolution could."""
        return any(r.life > LONGEST * r.period for own in self.rhythms.values() for r in own)

    def _fixed(self, clock: Clock) -> bool:
        return any(self._branches.all[age.branch].atomic for age in clock.ages)

    @cached_property
    def hides_a_tie(self) -> bool:
        """Whether a fixed delay is paused or slowed for a fixed time, and ends at a fixed instant after all.

        Polynomials cannot tell which side of that instant another fixed one, or an output time, is on.
        """
        fixed = {
            timer for timer, own in self._branches.of_timer.items() if self._branches.all[own[0][0]].atomic
        }
        if len(fixed) + (self.modes.horizon < math.inf) < 3:
            return False
        return any(
            self._changes_pace(mode, move, target)
            for _, mode, event, move, target in self._moves()
            if event.cause.position == END
        )

    def _changes_pace(self, mode: Mode, move: Move, target: Mode) -> bool:
        """Whether a fixed delay runs after a move, and not as fast as before."""
        before = {
            heir: self.modes.speed(mode, axis) if mode.clocks[axis].running else 0.0
            for axis, route in enumerate(move.routes)
            for heir in route
        }
        before |= {} if move.parked == NO_AXIS else {move.parked: move.parked_speed}
        return any(
            self._fixed(clock := target.clocks[heir])
            and clock.running
            and self.modes.speed(target, heir) != old
            for heir, old in before.items()
        )
