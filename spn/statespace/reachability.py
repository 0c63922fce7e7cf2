"""Exploring a net breadth first: marking by marking, and in bulk once many wait."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import call
from typing import NamedTuple

import numpy as np

from spn.statespace import search, transition_cache
from spn.statespace.cursor import new_cursor
from spn.statespace.errors import firing_error
from spn.statespace.packing import WORD_BITS, layout_for, move_slots, number_all, repack, table_size, unpacked
from spn.statespace.program import Program
from spn.statespace.search import ARCS, CULPRIT, DETAIL, EXPANDED, LEFT_OUT, MARKINGS, Findings, Scratch
from spn.support import progress
from spn.support.arrays import Bools, Floats, Ints
from spn.support.errors import LimitError
from spn.support.growing import grown, resize
from spn.support.limits import Limits
from spn.support.threads import in_parallel

_WORK_PER_SLICE = 20_000_000
_WIDE_FRONTIER = 400  # markings that wait; fewer do not repay the calls of a search in bulk
_BULK, _WORTH_SHARING = 100_000, 8000  # arcs of a batch: a millisecond or two, and a few times a wake-up
_ARCS_EACH = 6  # for each of those, so that a batch leaves some markings for the next
_NONE = np.empty(0, np.int64)
_REGROUP = 16  # times the markings; by then the places have grown, and larger groups repay their misses


class Halting(NamedTuple):
    """Nothing is needed beyond a marking in which all of some conditions hold."""

    conditions: Ints
    """Their operands."""
    judge: Callable[[Ints, Ints], Bools]
    """From a layout and packed markings, those in which they do."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Graph:
    """Every reachable marking, the vanishing ones too; the initial one is first.

    General transitions count as able to fire whenever they are enabled, whatever their delays.
    """

    program: Program
    expanded: int
    """The markings from this one on have no arcs, because the search stopped early."""
    halted: bool
    """Whether some tangible markings lack their arcs, because nothing beyond them was needed."""
    layout: Ints
    packed: Ints
    vanishing: Bools
    starts: Ints
    """The arcs of marking i are starts[i]:starts[i + 1]."""
    targets: Ints
    intensities: Floats
    """The rate or weight of each arc."""
    labels: Ints | None
    """The transition of each arc. A graph without them has no self-loops either."""
    bounds: Ints
    """The most tokens in each place."""
    fires: Bools
    """For each transition, whether it fires in some marking."""

    @property
    def size(self) -> int:
        return len(self.packed)

    def markings(self, which: Ints | slice = slice(None)) -> Ints:
        return unpacked(self.layout, self.packed[which])

    def marking(self, state: int) -> list[int]:
        return self.markings(slice(state, state + 1))[0].tolist()


def explore(
    program: Program,
    limits: Limits,
    *,
    labelled: bool = False,
    most: int = 2**62,
    halting: Halting | None = None,
) -> Graph:
    """Stops once `most` markings are expanded. It may go beyond some markings that `halting` names."""
    return _Explorer(program, limits, labelled, halting).run(most)


class _Explorer:
    def __init__(self, program: Program, limits: Limits, labelled: bool, halting: Halting | None) -> None:
        self.program, self.limits, self.store = program, limits, _Storage(program, limits, labelled)
        self.counts = self.store.found.counts
        self.cache: transition_cache.Cache | None = None
        self.regroup_at = transition_cache.FROM_MARKINGS
        self.halting, self.judged = halting, 0

    def run(self, most: int) -> Graph:
        counts, net = self.counts, self.program.arrays
        slice_size = max(1, _WORK_PER_SLICE // (len(self.store.widths) + len(net.arcs) + len(net.code) + 1))
        while True:
            status = self._search(int(counts[EXPANDED]) + slice_size, most)
            if counts[MARKINGS] > self.limits.markings:
                raise self.store.refusal(f"{self.limits.markings:,} markings", "--max-markings")
            if status == search.DONE or counts[EXPANDED] >= most:
                return self._graph()
            if status == search.INVALID:
                marking = unpacked(self.store.found.layout, self.store.found.packed[counts[DETAIL]][None])[0]
                raise firing_error(self.program.net, int(counts[CULPRIT]), marking.tolist())
            if status == search.TOO_NARROW:
                self.store.widen(int(counts[CULPRIT]), int(counts[DETAIL]))
                self.cache = None  # it holds markings in the old layout
                self.regroup_at = max(transition_cache.FROM_MARKINGS, int(counts[EXPANDED]))
            elif status == search.FULL:
                self.store.grow(self.store.room, self.store.room, slim=self.cache is not None)
            self._take_stock()

    def _search(self, pause_at: int, most: int) -> int:
        expanded, wide = int(self.counts[EXPANDED]), self._frontier() >= _WIDE_FRONTIER
        if wide and expanded >= self.regroup_at:
            if expanded < most // 4:
                self.cache = transition_cache.new_cache(self.program, self.store.found)
            self.regroup_at = _REGROUP * expanded
        if wide and self.cache:
            self._search_in_bulk(self.cache, min(most, self.regroup_at))
            return search.PAUSED
        soon = expanded + expanded // 4 + transition_cache.FROM_MARKINGS
        # A small net is explored whole, so that its markings can be counted.
        small = expanded < transition_cache.FROM_MARKINGS
        ending = _NONE if small or not self.halting else self.halting.conditions
        given = self.program.arrays, self.store.found, self.store.scratch
        return search.search(*given, min(pause_at, most, soon), ending)

    def _take_stock(self) -> None:
        found, markings = self.store.found, int(self.counts[MARKINGS])
        progress.report("exploring markings", markings)
        if self.halting:
            fresh, self.judged = slice(max(self.judged, self.counts[EXPANDED]), markings), markings
            found.halts[fresh] = self.halting.judge(found.layout, found.packed[fresh])

    def _frontier(self) -> int:
        return int(self.counts[MARKINGS] - self.counts[EXPANDED])

    def _search_in_bulk(self, cache: transition_cache.Cache, pause_at: int) -> None:
        """One batch of successors is numbered while the next is worked out, on another core if it is long."""
        counts, words = self.counts, self.store.found.packed.shape[1]
        buffers = [np.empty((_BULK + len(cache.listed), words), np.int64) for _ in range(2)]
        runs, waiting = np.empty((3, search.BATCH), np.uint64), buffers[0][:0]
        while True:
            markings, arcs, frontier = int(counts[MARKINGS]), int(counts[ARCS]), self._frontier()
            going = self.cache and markings <= self.limits.markings and counts[EXPANDED] < pause_at
            if not len(waiting) and not (going and frontier >= _WIDE_FRONTIER):
                return
            buffers.reverse()
            free = buffers[0][: min(_BULK, _ARCS_EACH * frontier) + len(cache.listed)]
            self.store.grow(len(waiting) + self.store.room, len(free), slim=True)
            found, end = self.store.found, min(markings, pause_at) if going else 0
            targets = found.targets[arcs - len(waiting) : arcs]
            given = self.program.arrays, found, self.store.scratch, cache
            stages: list[Callable[[], int]] = [
                partial(number_all, found.table, found.packed, markings, waiting, targets, runs),
                partial(transition_cache.expand_many, *given, end, free),
            ]
            shared = len(waiting) >= _WORTH_SHARING
            counts[MARKINGS], useful = in_parallel(call, stages) if shared else map(call, stages)
            self.cache, waiting = self.cache if useful else None, free[: counts[ARCS] - arcs]
            self._take_stock()

    def _graph(self) -> Graph:
        found, labelled = self.store.found, len(self.store.found.labels) > 0
        self.store.resize_to(int(found.counts[MARKINGS]), int(found.counts[ARCS]))
        expanded = int(found.counts[EXPANDED])
        found.vanishing[expanded:], found.starts[expanded:] = False, found.counts[ARCS]
        return Graph(
            expanded=expanded,
            halted=bool(found.counts[LEFT_OUT]),
            program=self.program,
            layout=found.layout,
            packed=found.packed,
            vanishing=found.vanishing,
            starts=found.starts,
            targets=found.targets,
            intensities=found.intensities,
            labels=found.labels if labelled else None,
            bounds=found.bounds,
            fires=found.fires,
        )


# The arrays of a search for markings: how they are packed, and how they grow within the limits.

_WIDEST = 54  # bits, which hold the most tokens that a place may have
_SINGLE_WIDENINGS = 8


class _Storage:
    """`found` and `scratch` may be new objects after `widen` or `grow`."""

    def __init__(self, program: Program, limits: Limits, labelled: bool) -> None:
        self.program, self.limits = program, limits
        initial, transitions = program.net.initial, len(program.net.transitions)
        self.room = search.BATCH + transitions
        self.widenings = 0
        self.widths = _filled([max(1, tokens.bit_length()) for tokens in initial])
        rows = 2 * self.room
        # At first a word for each place, which `_lay_out` packs like any later layout.
        self.found = Findings(
            counts=np.array([0, 1, 0, 0, 0, 0, 0]),
            layout=np.array([(place, 0, -1) for place in range(len(initial))], np.int64).reshape(-1, 3),
            packed=np.array([initial], np.int64),
            table=np.empty(0, np.uint64),
            vanishing=np.empty(rows, np.bool_),
            halts=np.zeros(rows, np.bool_),
            starts=np.zeros(rows + 1, np.int64),
            targets=np.empty(rows, np.int32),
            intensities=np.empty(rows),
            labels=np.empty(rows * labelled, np.int32),
            bounds=np.array(initial, np.int64),
            fires=np.zeros(transitions, np.bool_),
        )
        self.history = [(1, self.found.bounds.copy())]
        self._lay_out()

    def widen(self, place: int, tokens: int) -> None:
        """Once many places have overflowed, their like are widened with them, to keep repacking rare."""
        narrow, wide = self.widths[place], min(_WIDEST, tokens.bit_length() + self.widths[place] // 2)
        self.widenings += 1
        if self.widenings % _SINGLE_WIDENINGS == 0:
            self.widths = [wide if width == narrow else width for width in self.widths]
        self.widths[place] = wide
        needed = [max(1, int(bound).bit_length()) for bound in self.found.bounds]
        needed[place] = wide
        if sum(needed) <= WORD_BITS < sum(self.widths) and self.widenings < _SINGLE_WIDENINGS:
            self.widths = needed
        self.widths = _filled(self.widths)
        self._lay_out()

    def grow(self, more_markings: int, more_arcs: int, *, slim: bool = False) -> None:
        found = self.found
        markings, rows, arcs = int(found.counts[MARKINGS]), len(found.packed), len(found.targets)
        if markings + more_markings > rows:
            rows = max(
                markings + more_markings, min(grown(rows, slim=slim), self.limits.markings + self.room)
            )
            self.history.append((markings, found.bounds.copy()))
        if found.counts[ARCS] + more_arcs > arcs:
            arcs = max(int(found.counts[ARCS]) + more_arcs, grown(arcs, slim=True))
        if (rows, arcs) == (len(found.packed), len(found.targets)):
            return
        self._check_memory(rows, found.packed.shape[1], arcs)
        self.resize_to(rows, arcs)
        if table_size(rows) > len(found.table):
            table = np.zeros(table_size(rows), np.uint64)
            move_slots(found.table, table)
            self.found = found._replace(table=table)

    def resize_to(self, rows: int, arcs: int) -> None:
        found = self.found
        resize(found.packed, rows, zeros=False)
        resize(found.vanishing, rows, zeros=False)
        resize(found.halts, rows)
        resize(found.starts, rows + 1, zeros=False)
        resize(found.targets, arcs, zeros=False)
        resize(found.intensities, arcs, zeros=False)
        if len(found.labels):
            resize(found.labels, arcs, zeros=False)

    def _check_memory(self, rows: int, words: int, arcs: int) -> None:
        needed = (
            rows * (8 * words + 10) + 8 * table_size(rows) + arcs * (16 if len(self.found.labels) else 12)
        )
        if needed > self.limits.memory_bytes:
            raise self.refusal(f"{self.limits.memory_gb:g} GB of memory", "--max-memory")

    def refusal(self, limit: str, option: str) -> LimitError:
        markings, bounds = int(self.found.counts[MARKINGS]), self.found.bounds
        earlier = [then for count, then in self.history if count <= max(1, markings // 8)][-1]
        net, order = self.program.net, np.argsort(-bounds, kind="stable").tolist()
        growing = net.written_places(p for p in order if bounds[p] > earlier[p])
        shown, most = (
            growing or net.written_places(order),
            dict(zip(net.places, bounds.tolist(), strict=True)),
        )
        places = ", ".join(
            f"`{p.name}`" + (f" (up to {most[p.name]:,})" if p.name in most else "") for p in shown[:6]
        )
        cause = "places that still grow" if growing else "no place still grows; the fullest"
        return LimitError(
            f"the state space passes the limit of {limit}; {cause}: {places}. Bound them with an inhibitor"
            f" arc, raise the limit with {option}, or use --method simulate",
            next((place.location for place in shown), None),
        )

    def _lay_out(self) -> None:
        old, rows = self.found, len(self.found.vanishing)
        layout, words = layout_for(self.widths)
        self._check_memory(rows, words, len(old.targets))
        marking, transitions = np.empty(len(layout), np.int64), len(old.fires)
        packed, table = np.zeros((rows, words), np.int64), np.zeros(table_size(rows), np.uint64)
        repack(old.layout, old.packed, int(old.counts[MARKINGS]), layout, packed, table, marking)
        self.found = old._replace(layout=layout, packed=packed, table=table)
        self.scratch = Scratch(
            cursor=new_cursor(self.program.arrays, layout),
            after=np.empty_like(marking),
            stack=self.program.new_stack(),
            found=np.empty(transitions, np.int64),
            strengths=np.empty(transitions),
            successors=np.empty((self.room, words), np.int64),
            tags=np.empty(self.room, np.uint64),
            repeats=np.full(transitions, search.VARIES),
            shifts=np.empty((transitions, words), np.int64),
            gains=np.empty(len(self.program.arrays.arcs), np.int64),
        )


def _filled(widths: list[int]) -> list[int]:
    """Shares out the bits that one word or two have to spare, to the narrowest places first."""
    if (words := layout_for(widths)[1]) > 2:
        return widths

    def raised(least: int) -> list[int]:
        return [max(width, least) for width in widths]

    least = bisect_right(range(_WIDEST + 1), words, key=lambda least: layout_for(raised(least))[1]) - 1
    filled = raised(least)
    spare = WORD_BITS - sum(filled) if words == 1 and least < _WIDEST else 0
    for place in [place for place, width in enumerate(filled) if width == least][:spare]:
        filled[place] += 1
    return filled
