"""Where an open net is cut, and the bounded net that results.

Each open place has a size. The load of a marking is the sum of their tokens over their sizes, and at a
load of 1 one transition of each pump is held back. No token is ever dropped, so the cut net visits only
markings of the whole one: it keeps its invariants, and never leaves one of its closed classes.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from spn.net.decimals import whole
from spn.net.expressions import MARKING, ONE, ZERO, Apply, Expr, Number, Tokens
from spn.net.flat import MAX_TOKENS, Arc, FlatNet, Place, Structure, Transition
from spn.solvers.transforms.lumping.families import families
from spn.statespace.program import exponential_rate
from spn.statespace.pumps import Pump
from spn.support.errors import listing

FIRST_SIZE = 16
RIM = 0.75
"""The load from which a marking counts as near the cut."""


@dataclass
class Cut:
    net: FlatNet
    sizes: dict[int, int] = field(default_factory=dict)
    sources: set[int] = field(default_factory=set)
    """Held back at a load of 1."""
    movers: set[tuple[int, int]] = field(default_factory=set)
    """Transitions that move tokens among open places, each held back while that place is at its size."""

    def __str__(self) -> str:
        return listing([f"{self.net.places[place]} = {size:,}" for place, size in self.sizes.items()], 6)

    @property
    def holds(self) -> int:
        """Grows with each pump that is news."""
        return len(self.sizes) + len(self.sources)

    def stop(self, pump: Pump) -> bool:
        """Opens its places and holds it back, and its like in a family. Says whether that was news."""
        known = self.holds
        self._stop(pump)
        for family in families(self.net, ()):
            for places, transitions in zip(*family, strict=True):
                if set(transitions) & set(pump.transitions):
                    for others in zip(*family, strict=True):
                        p, t = (_swap(*pair) for pair in zip((places, transitions), others, strict=True))
                        self._stop(Pump([t.get(k, k) for k in pump[0]], [p.get(k, k) for k in pump[1]]), True)
        return known != self.holds

    def _stop(self, pump: Pump, mirrored: bool = False) -> None:
        fresh = [place for place in pump.places if place not in self.sizes]
        self.sizes |= {place: max(FIRST_SIZE, 4 * self.net.initial[place]) for place in fresh}
        timed = [t for t in pump.transitions if self.net.transitions[t].kind != "imm"]
        for t in timed:
            change, inputs = changes(self.net, t), self.net.transitions[t].inputs
            if inputs and all(arc.place in self.sizes and change[arc.place] < 0 for arc in inputs):
                self.movers |= {(t, place) for place in pump.places if change[place] > 0}
        if not ((fresh or mirrored) and self.sources.intersection(pump.transitions)):
            # One that takes nothing is the least likely to be needed for leaving the cut again.
            free = [t for t in timed or pump.transitions if t not in self.sources] or pump.transitions
            self.sources.add(min(free, key=lambda t: bool(-changes(self.net, t))))

    def rim(self, place: int) -> Expr:
        """Near the cut, with this place the fullest."""
        near = Apply(">", (self._load(), Number(RIM)))
        fullest = [
            Apply(">=", (self._part(place), self._part(other))) for other in self.sizes if other != place
        ]
        return Apply("and", (near, *fullest)) if fullest else near

    def structure(self, measures: Mapping[str, Expr]) -> Structure:
        tests: dict[int, list[Expr]] = {t: [Apply(">=", (self._load(), ONE))] for t in self.sources}
        for t, place in sorted(self.movers):
            tests.setdefault(t, []).append(Apply(">=", (self._part(place), ONE)))
        places, transitions = list(self.net.structure.places), list(self.net.transitions)
        flag = Tokens(len(places), "held back")
        for t, some in tests.items():
            transitions[t] = _held(transitions[t], Apply("or", (*some, ZERO)), flag)
        if any(flag.place == place for t in tests for place, _ in transitions[t].updates):
            places.append(Place(flag.name, ZERO, None))
        return replace(
            self.net.structure, places=tuple(places), transitions=tuple(transitions), measures=measures
        )

    def _part(self, place: int) -> Expr:
        return Apply("/", (Tokens(place, self.net.places[place]), Number(float(self.sizes[place]))))

    def _load(self) -> Expr:
        return Apply("+", (*map(self._part, self.sizes), ZERO))


def volume(sizes: Mapping[int, int]) -> float:
    """About how many ways the open places can be filled below a load of 1."""
    return math.prod(size / k for k, size in enumerate(sizes.values(), 1))


def changes(net: FlatNet, transition: int) -> Counter[int]:
    """What a firing adds to each place. An arc that reads the marking counts as 1."""
    t, change = net.transitions[transition], Counter[int]()
    for sign, arcs in ((-1, t.inputs), (1, t.outputs)):
        for place, count in ((arc.place, arc.multiplicity) for arc in arcs):
            change[place] += sign * (
                1 if count.reads & MARKING else min(whole(net.value(count)) or 0, MAX_TOKENS)
            )
    return change


def _swap(some: tuple[int, ...], others: tuple[int, ...]) -> dict[int, int]:
    return dict(zip(some + others, others + some, strict=True))


def _held(t: Transition, test: Expr, flag: Tokens) -> Transition:
    """An exponential transition is disabled. Any other fires with no effect, so that its clock keeps time."""
    if exponential_rate(t):
        return replace(t, guard=Apply("and", (Apply("not", (test,)), t.guard or ONE)))
    outputs = [Arc(arc.place, Apply("if", (test, ZERO, arc.multiplicity))) for arc in t.outputs]
    outputs += [Arc(arc.place, Apply("if", (test, arc.multiplicity, ZERO))) for arc in t.inputs]
    # Updates read the marking after the arcs, so the flag tells them what the test gave before.
    updates = [(place, Apply("if", (flag, Tokens(place, ""), tokens))) for place, tokens in t.updates]
    if not updates:
        return replace(t, outputs=tuple(outputs))
    return replace(t, outputs=(*outputs, Arc(flag.place, test)), updates=(*updates, (flag.place, ZERO)))
