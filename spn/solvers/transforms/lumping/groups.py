"""The permutations of indices that map a net onto itself, as those of a symmetric net's colours do.

The names of the places only suggest them. A slot is one position among the indices of a family. Slots are
of one class if singling out a value of one makes colour refinement tell apart values of the other. The
values of a class that refinement leaves alike form a block. None of this has to be right: a block is kept
only if its generators are proved on the net's normal form. They are a transposition and a cycle, for all
its permutations, or else the cycle alone, for a ring.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

from spn.net.expressions import Query
from spn.net.flat import FlatNet
from spn.solvers.transforms.lumping.families import RESET, SUBJECT, NormalForm, edges_of, refined

_INDEX = re.compile(r"(?<=[\[,])-?[0-9]+(?=[\],])")
_MOST_CLASSES = 12  # each takes a refinement

Slot = tuple[str, int]
Label = tuple[str, tuple[int, ...]]
"""A name without its indices, and those."""


class Permutation(NamedTuple):
    places: Sequence[int]
    transitions: Sequence[int]


class Block(NamedTuple):
    slots: frozenset[Slot]
    values: tuple[int, ...]
    is_ring: bool
    generators: tuple[Permutation, ...]

    @property
    def log_order(self) -> float:
        return math.log(len(self.values)) if self.is_ring else math.lgamma(len(self.values) + 1)


def labels_of(net: FlatNet) -> list[Label]:
    return [
        (place.name, ())
        if place.family
        else (_INDEX.sub("", place.name), tuple(map(int, _INDEX.findall(place.name))))
        for place in net.structure.places
    ]


class Symmetries:
    """Of a Markovian net, in which `resets` do nothing. They preserve each of the given queries."""

    def __init__(self, net: FlatNet, labels: Sequence[Label], queries: Sequence[Query]) -> None:
        self.form = form = NormalForm(net, queries)
        self._labels, self._places = labels, {label: place for place, label in enumerate(labels)}
        self._tags, self._edges = list(form.tags), edges_of(form)
        self._members: dict[Slot, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        for place, (stem, indices) in enumerate(labels):
            for position, index in enumerate(indices):
                self._members[stem, position][index].append(place)

    def blocks(self, starts: Sequence[int] | None = None) -> list[Block]:
        """They are disjoint. With `starts`, they preserve that marking too."""
        tags: list[Hashable] = list(self._tags)
        for place, tokens in enumerate(starts or ()):
            tags[place] = "place", tokens
        colours = refined(tags, *self._edges).tolist()
        found = (
            self._proved(frozenset(slots), values, tags)
            for slots in self._classes(tags, colours)
            for values in self._alike(sorted(slots), colours)
            if len(values) > 1
        )
        return [block for block in found if block]

    def _alike(self, slots: Sequence[Slot], colours: Sequence[int]) -> list[tuple[int, ...]]:
        """The values of these slots, in groups that have places of the same colours."""
        groups: dict[Hashable, list[int]] = defaultdict(list)
        for value in sorted({value for slot in slots for value in self._members[slot]}):
            held = (self._members[slot].get(value, ()) for slot in slots)
            groups[tuple(tuple(sorted(colours[place] for place in places)) for places in held)].append(value)
        return [tuple(values) for values in groups.values()]

    def _classes(self, tags: Sequence[Hashable], colours: Sequence[int]) -> list[set[Slot]]:
        alike = {slot: self._alike([slot], colours) for slot in self._members}
        classes: list[set[Slot]] = []
        for seed, groups in alike.items():
            firsts = [values[0] for values in groups if len(values) > 1]
            if not firsts or any(seed in slots for slots in classes) or len(classes) == _MOST_CLASSES:
                continue
            marked = list(tags)
            for place in (place for value in firsts for place in self._members[seed][value]):
                marked[place] = "singled out", tags[place]
            finer = refined(marked, *self._edges).tolist()
            tied = {slot for slot in alike if len(self._alike([slot], finer)) > len(alike[slot])} | {seed}
            joined = tied.union(*(slots for slots in classes if slots & tied))
            classes = [*(slots for slots in classes if not slots & tied), joined]
        return classes

    def _proved(
        self, slots: frozenset[Slot], values: tuple[int, ...], tags: Sequence[Hashable]
    ) -> Block | None:
        cycle = self._permutation(slots, dict(zip(values, values[1:] + values[:1], strict=True)), tags)
        if cycle is None:
            return None
        swap = self._permutation(slots, {values[0]: values[1], values[1]: values[0]}, tags)
        return Block(slots, values, swap is None, (cycle, swap) if swap else (cycle,))

    def _permutation(
        self, slots: frozenset[Slot], moves: Mapping[int, int], tags: Sequence[Hashable]
    ) -> Permutation | None:
        """None unless it maps every term of the normal form to one that is there."""
        form, image = self.form, list[int]()
        for place, (stem, indices) in enumerate(self._labels):
            moved = tuple(moves.get(i, i) if (stem, k) in slots else i for k, i in enumerate(indices))
            image.append(self._places.get((stem, moved), -1))
            if image[-1] < 0 or tags[image[-1]] != tags[place]:
                return None
        image += [-1] * (len(tags) - form.places)
        # A transition goes to one of those that have its definition, each to another.
        known: dict[Hashable, list[tuple[int, int]]] = defaultdict(list)
        for term, subject, operands in self._terms(len(tags)):
            known[tags[term], operands].append((term, subject))
        for term, subject, operands in self._terms(len(tags)):
            twins = known[tags[term], tuple(sorted((label, image[old]) for label, old in operands))]
            if not twins:
                return None
            image[term], twin = twins.pop()
            image[subject] = twin
        places, transitions = image[: form.places], image[form.places : form.atoms]
        if len(set(places)) < len(places):
            return None
        return Permutation(places, [atom - form.places for atom in transitions])

    def _terms(self, end: int) -> Iterator[tuple[int, int, tuple[tuple[int, int], ...]]]:
        """Each with its operands, and the transition that it defines or else itself."""
        form = self.form
        for term in range(form.atoms, end):
            operands = form.operands[term]
            if operands and operands[0][0] == SUBJECT and form.places <= operands[0][1] < form.atoms:
                yield term, operands[0][1], tuple(operand for operand in operands[1:] if operand[0] != RESET)
            else:
                yield term, term, operands
