"""The rhythms that a net keeps, and the cells and steps that keep them too.

The scheme damps a wave that its cells cannot hold, a little in each cell that the wave crosses. Over many
cycles of nearly fixed delays every coarse resolution loses the wave altogether, and all of them then agree
on the average over its phases. So the periods that last are found beforehand, from the graph of modes.
Each level must keep their first harmonics for as long as the net does, and more of them than the level
before. The levels then differ as partial sums of a Fourier series do.

An instant hands its timing on to the clocks and the exponential transitions that it starts. Such a line of
descent is a thread. At the period P, a delay of deviation s on the thread leaves exp(-(2 pi s / P)^2 / 2)
of the wave, and a thread whose clock is discarded ends. How long the wave lasts is estimated on a Markov
chain in which each stage has an exponential length of its true mean; where a thread forks, the branch that
lasts longest counts. A rough figure will do, since a cell's width goes as its root of order 2 p + 1.

A phase can only be seen against something else that keeps time: an output time, or a second clock.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csgraph, csr_array, diags_array
from scipy.sparse.linalg import spsolve

from spn.solvers.numerics.graphs import dijkstra
from spn.solvers.timers.galerkin.branches import Lifetime, breaks_of, gauss
from spn.solvers.timers.galerkin.modes import ANCHOR, END, NO_AXIS, Clock, Event, Modes, Move, Stage
from spn.solvers.timers.galerkin.vanishing import Age
from spn.support.arrays import Floats, Ints

# The meshes that the delays themselves ask for keep a wave through so many periods.
_FEW_PERIODS = 3
# A piece that is so many periods wide leaves nothing of a wave: exp(-43), if it is normal.
_BROAD = 4
# A piece's width is at most so many deviations; a uniform one has sqrt(12).
_DEVIATIONS = 3.5
# After so many mean lives a wave is gone, even if the estimate of its life is half the truth.
_LIVES = 30
LONGEST = 1e10
"""In periods. A wave that lasts longer loses less in a period than the equations do by rounding."""
_FEWEST_STAGES = 20  # in a ring whose wave outlasts a round
_MOST_PARTS = 64
_PER_LINK = 6_000

Tag = tuple[int, int, int]
"""Where a thread is: a mode, and an axis or ANCHOR, or else NO_AXIS and an exponential transition."""


class Rhythm(NamedTuple):
    period: float
    life: float
    """For how long the net may keep its phase."""
    share: float
    """How much of it comes through the stage: all, or the little that the edges of a broad delay pass."""

    def widest(self, harmonics: float, degree: int) -> float:
        """The cell or step h that leaves 1/e of this harmonic, of frequency w, at the end of its life.

        It multiplies a wave by the (p, p + 1) Padé approximation of exp(-i w h), for the degree p. That
        loses (w h)^(2p + 2) (p! / (2p + 1)!)^2 / 2 while w h is below p + 1, and there are life / h of them.
        """
        frequency = 2 * math.pi * harmonics / self.period
        loss = (math.factorial(degree) / math.factorial(2 * degree + 1)) ** 2 / 2
        angle = float((loss * frequency * self.life) ** (-1 / (2 * degree + 1)))
        return min(angle, degree + 1) / frequency


def rhythms_of(modes: Modes, times: list[float]) -> dict[Stage, set[Rhythm]]:
    """What each stage must carry. There are no `times` in the long run."""
    found: dict[Stage, set[Rhythm]] = defaultdict(set)
    sharp = {
        number: branch.narrowest
        for number, branch in enumerate(modes.branches.all)
        if branch.narrowest < 1.5 * branch.law.median or branch.atomic
    }
    if not sharp or max(len(mode.clocks) for mode in modes.all) < (1 if times else 2):
        return {}
    threads, horizon = _Threads(modes), max(times, default=math.inf)
    for branch in sharp:
        firings, cycles = threads.firings(branch), threads.periods(branch)
        for cycle in (cycle for cycle in cycles if _FEW_PERIODS * cycle <= horizon):
            beats = threads.totals(cycle, firings) * cycles[0] / cycle
            if beats.max() < _FEW_PERIODS:
                continue
            for period in {cycle, threads.resonance(cycle, firings, horizon / cycles[0])}:
                shares = {stage: _share(modes, stage, period) for stage in threads.stages}
                lives = threads.totals(period, threads.keeping_time(shares))
                seen = max((time for time in times if time < _LIVES * lives.max()), default=0.0)
                for stage, life in threads.carriers(period, beats, lives, seen if times else None):
                    if shares[stage]:
                        found[stage].add(Rhythm(period, life, shares[stage]))
    # Of those with one period, the one that lasts longest asks most.
    return {stage: set({r.period: r for r in sorted(own)}.values()) for stage, own in found.items()}


def rings_of(modes: Modes, times: list[float]) -> set[Rhythm]:
    """The rhythms of long rings of exponential stages, which have no cells but need short steps.

    The quickest way round through a transition has a mean P and a variance V. Each round leaves
    exp(-2 pi^2 V / P^2) of the wave.
    """
    arcs = {
        (number, move.target): (rate, transition)
        for number, events in enumerate(modes.events if times else ())
        for (axis, transition), event in events.items()
        for move, rate in event.moves.items()
        if axis == NO_AXIS and move.target != number
    }
    if len(arcs) < _FEWEST_STAGES:
        return set()
    graph = csr_array(([1 / rate for rate, _ in arcs.values()], np.array([*arcs]).T), (len(modes.all),) * 2)
    labels, found, done = csgraph.connected_components(graph, connection="strong")[1], set(), set[int]()
    for (source, target), (rate, transition) in arcs.items():
        if transition not in done and labels[source] == labels[target]:
            modes.budget.spend(2e5 + 30 * len(arcs))
            before = dijkstra(graph, indices=target, return_predecessors=True)[1].tolist()
            ring, at = [(rate, transition)], source
            while at != target:
                ring.append(arcs[before[at], at])
                at = before[at]
            done.update(transition for _, transition in ring)
            stays = 1 / np.array([rate for rate, _ in ring])
            period, stages = float(stays.sum()), float(stays.sum() ** 2 / (stays**2).sum())
            seen = [time for time in times if time < _LIVES * period * stages / (2 * math.pi**2)]
            if stages >= _FEWEST_STAGES and max(seen, default=0.0) >= _FEW_PERIODS * period:
                found.add(Rhythm(period, max(seen), 1.0))
    return found


def _share(modes: Modes, stage: Stage, period: float) -> float:
    """Where a density jumps by J, its sum over all periods P is uneven by J P / 2, relative to its mean.

    The sixth difference of the cdf at steps of P / 2 is then 3 J P. It shows a kink or a singularity too,
    and nothing of a smooth piece. The meshes are graded towards 0, so an edge near there needs no help.
    """
    shares = []
    for branch in (modes.branches.all[number] for number, _ in stage[0]):
        if branch.narrowest < _BROAD * period:
            return 1.0
        edges = np.array([edge for edge in breaks_of(branch.law) if edge > _FEW_PERIODS * period])
        cdf = branch.law.cdf(edges[:, None, None] + period / 2 * (np.arange(-3, 4) + np.array([[0], [0.5]])))
        shares.append(float(np.abs(np.diff(cdf, 6)).max(axis=1).sum()) / 6)
    return min(max(shares, default=0.0), 0.5)


class _Link(NamedTuple):
    """One way for a thread to go on after a move."""

    move: int
    heir: int
    """A tag's number, or -1 if the thread ends."""
    time: float = 0.0
    """That has passed since the tag's clock or wait began, if another begins now."""
    deviation: float = 0.0
    wait: float = 0.0
    """The mean of an exponential delay that shifts the thread."""


class _Policy(NamedTuple):
    rates: Floats
    links: Ints
    """For each move, the one that the thread follows."""


class _Threads:
    """The chain of tags. Its moves are those of the modes, each once for each tag that it concerns."""

    def __init__(self, modes: Modes) -> None:
        self._modes, self._branches = modes, modes.branches
        self._race = cache(self._new_race)
        self._jumps = {key[0]: (key[1], modes.jumps[key]) for key in sorted(modes.jumps, reverse=True)}
        """By mode, the soonest end of an epoch, and what it does."""
        self._tags: list[Tag] = [
            (number, axis, 0)
            for number, mode in enumerate(modes.all)
            for axis in (*range(len(mode.clocks)), *([ANCHOR] if mode.anchored else []))
        ]
        self._numbers = {tag: index for index, tag in enumerate(self._tags)}
        discarded = self._discarded()
        moves: list[tuple[int, float, bool]] = []
        links, self._fired = list[_Link](), defaultdict[int, list[int]](list)
        for index, tag in enumerate(self._tags):  # which grows
            for axis, position, event, rate in self._events(tag[0]):
                own = tag[1:] == (axis, position if axis == NO_AXIS else 0)
                ending = self._ending(tag[0], axis, position)
                modes.budget.spend(_PER_LINK * len(event.moves))
                for move, weight in event.moves.items():
                    links += self._links(tag, axis, position, move, len(moves), own)
                    for age in ending if own else ():
                        self._fired[age.branch].append(len(moves))
                    doubtful = not own and bool(ending) and all(age.branch in discarded for age in ending)
                    moves.append((index, rate * weight, doubtful))
        self._stages = [None if tag[1] == NO_AXIS else self._clock(*tag[:2]).stage for tag in self._tags]
        self.stages = set(filter(None, self._stages))
        sources, self._rates, doubtful_moves = np.array(moves, float).reshape(-1, 3).T
        self._sources, self._doubtful = sources.astype(np.int64), doubtful_moves > 0
        columns = np.array(links, float).reshape(-1, 5).T
        self._moves, self._heirs = columns[:2].astype(np.int64)
        self._times, self._deviations, self._waits = columns[2:]

    def _clock(self, number: int, axis: int) -> Clock:
        mode = self._modes.all[number]
        if axis >= 0:
            return mode.clocks[axis]
        span = self._jumps[number][0] if number in self._jumps else self._modes.width(mode.anchored)
        return Clock(mode.anchored, span, True)

    def _new_race(self, stage: Stage) -> tuple[float, dict[int, float]]:
        """A stage's mean length, and by position the chance that a timer ends it, or that END does."""
        branches, width = self._branches.all, self._branches.time(stage[1])
        lives = {
            position: Lifetime(branches[branch], ticks)
            for position, (branch, ticks) in enumerate(stage[0])
            if branches[branch].piece(ticks)
        }
        if not lives:
            return width, {END: 1.0}
        edges = np.unique(np.concatenate([[0.0, min(width, 1e150)], *(t.landmarks for t in lives.values())]))
        edges = edges[(edges >= 0) & (edges <= width)]
        self._modes.budget.spend(500_000 * len(lives))
        nodes, weights = gauss(edges)
        mean = float((math.prod((life.survival(nodes) for life in lives.values()), start=weights)).sum())
        chances = {END: math.prod(float(life.survival(edges[-1])) for life in lives.values())}
        for position, life in lives.items():
            others = (other.survival(nodes[:, 8]) for other in lives.values() if other is not life)
            chances[position] = float(math.prod(others, start=life.mass(edges[:-1], edges[1:])).sum())
        return mean, chances

    def _events(self, number: int) -> Iterator[tuple[int, int, Event, float]]:
        """Each with its axis and position, or NO_AXIS and its transition, and what scales it to a rate."""
        jump = {(ANCHOR, END): self._jumps[number][1]} if number in self._jumps else {}
        for (axis, position), event in (self._modes.events[number] | jump).items():
            if axis == NO_AXIS:
                yield axis, position, event, 1.0
            elif (clock := self._clock(number, axis)).ages:
                mean, chances = self._race(clock.stage)
                yield axis, position, event, chances[position] / mean

    def _ending(self, number: int, axis: int, position: int) -> list[Age]:
        """The timers that expire in an event, or may."""
        if axis == NO_AXIS:
            return []
        ages, width = self._clock(number, axis)[:2]
        if position != END:
            return [ages[position]]
        branches = self._branches.all
        return [a for a in ages if branches[a.branch].odds(branches[a.branch].aged(a.ticks, int(width)))[0]]

    def _discarded(self) -> set[int]:
        """The branches whose clocks can be lost. A watchdog may be lost each time, and so never expire."""
        return {
            age.branch
            for number, mode in enumerate(self._modes.all)
            for cause, moves, _ in self._modes.events[number].values()
            for move in moves
            for axis, route in enumerate(move.routes)
            if not route and axis != cause.axis and self._modes.all[move.target].marking >= 0
            for age in mode.clocks[axis].ages
        }

    def _number(self, tag: Tag) -> int:
        if tag not in self._numbers:
            self._numbers[tag] = len(self._tags)
            self._tags.append(tag)
        return self._numbers[tag]

    def _exponential(self, number: int) -> dict[int, float]:
        marking = self._modes.all[number].marking
        return dict(self._modes.markings.choices(marking).exponential) if marking >= 0 else {}

    def _links(
        self, tag: Tag, axis: int, position: int, move: Move, index: int, own: bool
    ) -> Iterator[_Link]:
        number, held, transition = tag
        target, time, deviation, wait = self._modes.all[move.target], 0.0, 0.0, 0.0
        if axis == NO_AXIS:
            time = wait = 1 / self._exponential(number)[position]
        elif position == END:
            time = self._branches.time(self._clock(number, axis).width)
        else:
            clock = self._clock(number, axis)
            time, (branch, ticks, _) = self._race(clock.stage)[0], clock.ages[position]
            piece = self._branches.all[branch].piece(ticks)
            assert piece is not None
            deviation = min(piece.width, self._branches.time(clock.width)) / _DEVIATIONS
        time /= self._modes.speed(self._modes.all[number], axis)
        yield _Link(index, -1)
        at_jump = (axis, position) == (ANCHOR, END)
        if held >= 0:
            for heir in move.routes[held]:
                resumes = target.clocks[heir].running and not self._modes.all[number].clocks[held].running
                shift = (0.0, deviation, wait) if resumes else ()
                yield _Link(index, self._numbers[move.target, heir, 0], *shift)
        elif held == ANCHOR:
            for heir in {ANCHOR if target.anchored else NO_AXIS, move.parked} - {NO_AXIS}:
                yield _Link(index, self._numbers[move.target, heir, 0], time if at_jump else 0.0)
        elif not own and transition in self._exponential(move.target):
            yield _Link(index, self._number((move.target, NO_AXIS, transition)))
        if own:
            before = self._exponential(number)
            heirs = [(move.target, started, 0) for started in move.started] + [
                (move.target, NO_AXIS, other)
                for other, rate in self._exponential(move.target).items()
                if rate != before.get(other) or (held, transition) == (NO_AXIS, other)
            ]
            yield from (_Link(index, self._number(heir), time, deviation, wait) for heir in heirs)

    def periods(self, branch: int) -> list[float]:
        """The least time from one of its firings to the next, and to the next in the same mode."""
        going, size = self._heirs >= 0, len(self._tags)
        fired = going & np.isin(self._moves, self._fired[branch]) & (self._times > 0)
        if not fired.any():
            return []
        sources = self._sources[self._moves]
        order = np.flatnonzero(going)[np.argsort(self._times[going], kind="stable")]
        order = order[np.unique(sources[order] * size + self._heirs[order], return_index=True)[1]]
        graph = csr_array((self._times[order] + 1e-300, (sources[order], self._heirs[order])), (size, size))
        after = dijkstra(graph, indices=np.unique(self._heirs[fired]), min_only=True)
        shortest = float((after[sources[fired]] + self._times[fired]).min())
        labels = csgraph.connected_components(graph, connection="strong")[1]
        rounds = [
            float(dijkstra(graph, indices=self._heirs[link])[sources[link]] + self._times[link])
            for link in np.flatnonzero(fired & (labels[sources] == labels[self._heirs]))[:8]
        ]
        periods = [shortest, min(rounds)] if rounds and min(rounds) > 2.5 * shortest else [shortest]
        return [period for period in periods if period < math.inf]

    def firings(self, branch: int) -> Floats:
        """By tag, the rate at which the thread passes through timers of this branch."""
        moves = self._fired[branch]
        return np.bincount(self._sources[moves], self._rates[moves], len(self._tags)).astype(float)

    def keeping_time(self, shares: dict[Stage, float]) -> Floats:
        """By tag, 1 if its stage lets some of a wave through; less if the time goes to a long tail."""
        weights = {}
        for stage in filter(shares.get, shares):
            laws = [self._branches.all[branch] for branch, _ in stage[0]]
            bulk = max(b.law.high if b.atomic else b.law.median + b.narrowest for b in laws)
            weights[stage] = min(1.0, bulk / self._race(stage)[0])
        return np.array([weights.get(stage, 0.0) if stage else 0.0 for stage in self._stages])

    def _kept(self, period: float) -> Floats:
        """By link, what it leaves of a wave."""
        frequency = 2 * math.pi / period
        logs = (frequency * self._deviations) ** 2 / 2 + np.log1p((frequency * self._waits) ** 2) / 2
        return np.where(self._heirs >= 0, np.exp(-logs), 0.0)

    def _earned(self, policy: _Policy, kept: np.ndarray, rewards: Floats, period: float) -> Floats:
        rates, links, size = *policy, len(self._tags)
        self._modes.budget.spend(1e6 + 1_000 * len(self._moves))
        # No wave lasts for ever, so the equations are not singular, even after rounding.
        leaving = np.bincount(self._sources, rates, size) * (1 + 1e-15) + 0.01 / (LONGEST * period)
        onward = csc_array((rates * kept[links], (self._sources, self._heirs[links] % size)), (size, size))
        return np.abs(spsolve(csc_array(diags_array(leaving) - onward), rewards))

    def _best(self, period: float, rewards: Floats) -> Iterator[tuple[Floats, _Policy]]:
        """By policy iteration; with the timers that can be lost, and then without them."""
        kept, firsts = self._kept(period), np.flatnonzero(self._heirs < 0)
        for rates in [
            self._rates,
            *([np.where(self._doubtful, 0.0, self._rates)] if self._doubtful.any() else []),
        ]:
            totals, policy = rewards, _Policy(rates, firsts)
            for count in range(8):
                worth = kept * (totals[self._heirs] + 1e-300)
                best = np.lexsort((-worth, self._moves))[firsts]
                if count and (worth[best] <= 1.001 * worth[policy.links]).all():
                    break
                policy = _Policy(rates, best)
                totals = self._earned(policy, kept, rewards, period)
            yield totals, policy

    def totals(self, period: float, rewards: Floats) -> Floats:
        """By tag, what a wave of this period earns from there on."""
        return np.array([totals for totals, _ in self._best(period, rewards)]).max(axis=0)

    def resonance(self, period: float, firings: Floats, most: float) -> float:
        """The part of the period whose wave lasts longest, once the phases of the cycles are counted.

        A choice between cycles of 24 and of 25 soon forgets the hour of the day, but never the minute.
        Waves that last for `most` firings are equally good.
        """
        totals, policy = max(self._best(period, firings), key=lambda pair: pair[0].max())
        most, best, longest = min(most, totals.max()), period, 0.0
        for part in period / np.arange(1, _MOST_PARTS + 1):
            kept = self._kept(part) * np.exp(-2j * math.pi * self._times / part)
            if (lasts := self._earned(policy, kept, firings, period).max()) > 2 * longest:
                best, longest = part, lasts
            if 2 * longest >= most:
                break
        return best if longest >= _FEW_PERIODS else period

    def carriers(
        self, period: float, beats: Floats, lives: Floats, seen: float | None
    ) -> Iterator[tuple[Stage, float]]:
        """The stages that must keep the wave, and for how long. `seen` is the last output time with it."""
        for index, (number, axis, _) in enumerate(self._tags):
            if axis < 0:
                continue
            clocks, against = self._modes.all[number].clocks, seen
            if against is None:
                others = [self._numbers[number, other, 0] for other in range(len(clocks)) if other != axis]
                beating = [other for other in others if max(beats[index], beats[other]) >= _FEW_PERIODS]
                against = lives[beating].max(initial=0.0)
            if (life := min(float(lives[index]), float(against))) >= _FEW_PERIODS * period:
                yield clocks[axis].stage, life
