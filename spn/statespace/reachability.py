"""Exploring a net breadth first: marking by marking, and in bulk once many wait."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import call

import numpy as np

from spn.statespace import search, transition_cache
from spn.statespace.errors import firing_error
from spn.statespace.packing import number_all, unpacked
from spn.statespace.program import Program
from spn.statespace.search import ARCS, CULPRIT, DETAIL, EXPANDED, LEFT_OUT, MARKINGS
from spn.statespace.storage import Storage
from spn.support import progress
from spn.support.arrays import Bools, Floats, Ints
from spn.support.limits import Limits
from spn.support.threads import in_parallel

_WORK_PER_SLICE = 20_000_000
_WIDE_FRONTIER = 400  # markings that wait; fewer do not repay the calls of a search in bulk
_BULK, _WORTH_SHARING = 100_000, 8000  # arcs of a batch: a millisecond or two, and a few times a wake-up
_ARCS_EACH = 6  # for each of those, so that a batch leaves some markings for the next
_REGROUP = 16  # times the markings; by then the places have grown, and larger groups repay their misses

Halting = Callable[[Ints, Ints], Bools]
"""From a layout and packed markings, those beyond which nothing is needed."""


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
        self.program, self.limits, self.store = program, limits, Storage(program, limits, labelled)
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
            if status == search.FAULTY:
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
        return search.search(
            self.program.arrays, self.store.found, self.store.scratch, min(pause_at, most, soon)
        )

    def _take_stock(self) -> None:
        found, markings = self.store.found, int(self.counts[MARKINGS])
        progress.report("exploring markings", markings)
        if self.halting:
            fresh, self.judged = slice(max(self.judged, self.counts[EXPANDED]), markings), markings
            found.halts[fresh] = self.halting(found.layout, found.packed[fresh])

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
