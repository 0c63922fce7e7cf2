"""The arrays of a search for markings: how they are packed, and how they grow within the limits."""

from __future__ import annotations

import numpy as np

from spn.statespace import search
from spn.statespace.cursor import new_cursor
from spn.statespace.packing import WORD_BITS, layout_for, move_slots, repack, table_size
from spn.statespace.program import Program
from spn.statespace.search import ARCS, MARKINGS, Findings, Scratch
from spn.support.errors import LimitError
from spn.support.growing import grown, resize
from spn.support.limits import Limits

_WIDEST = 54  # bits, which hold the most tokens that a place may have
_SINGLE_WIDENINGS = 8


class Storage:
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
            self.widths = _filled(needed)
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
    """Share out the bits that one word has to spare."""
    spare = max(0, WORD_BITS - sum(widths)) // max(1, len(widths))
    return [min(_WIDEST, width + spare) for width in widths]
