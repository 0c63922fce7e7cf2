"""What a transition does to one member, and the local states that may follow from that."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

from spn.net.decimals import whole
from spn.net.expressions import MARKING, Expr, Number, leaves
from spn.net.flat import Arc, Transition
from spn.solvers.transforms.lumping.aggregates import Abstraction, Local, Member, State, Uncountable, View


class Step(NamedTuple):
    midway: State
    """With the inputs taken."""
    after: State
    """With the outputs put as well, before any update."""
    degree: float
    """How often the input arcs are satisfied."""


@dataclass
class Move:
    """A transition's arcs and updates on the places of one member, by slot, in abstract expressions."""

    family: int
    inputs: list[tuple[int, Expr]] = field(default_factory=list)
    reads: list[tuple[int, Expr]] = field(default_factory=list)
    inhibitors: list[tuple[int, Expr]] = field(default_factory=list)
    outputs: list[tuple[int, Expr]] = field(default_factory=list)
    settings: dict[int, Expr] = field(default_factory=dict)
    """The updates that read only this member."""
    open_settings: dict[int, Expr] = field(default_factory=dict)
    """The others, which only the actor may have."""

    def __bool__(self) -> bool:
        return self != Move(self.family)

    def step(self, state: State) -> Step | None:
        """None if the member disables the transition."""
        taken = [0] * len(state)
        for slot, count in self.inputs:
            taken[slot] += self._count(count, state)
        midway = [tokens - count for tokens, count in zip(state, taken, strict=True)]
        if (
            min(midway, default=0) < 0
            or any(state[slot] < self._count(count, state) for slot, count in self.reads)
            or any(0 < self._count(count, state) <= state[slot] for slot, count in self.inhibitors)
        ):
            return None
        after = midway.copy()
        for slot, count in self.outputs:
            after[slot] += self._count(count, state)
        degree = min((state[slot] // count for slot, count in enumerate(taken) if count), default=math.inf)
        return Step(tuple(midway), tuple(after), degree)

    def ends(self, after: State, cap: int) -> Iterator[State]:
        """The states after the updates, for each value up to `cap` of those that are open."""
        end = [self._count(self.settings[k], after) if k in self.settings else n for k, n in enumerate(after)]
        for values in product(range(cap + 1), repeat=len(self.open_settings)):
            for slot, tokens in zip(self.open_settings, values, strict=True):
                end[slot] = tokens
            yield tuple(end)

    def _count(self, expression: Expr, state: State) -> int:
        value = View({}, (), state, state).value(expression)
        assert isinstance(value, Number)
        count = whole(value.value)
        if count is None or count < 0:
            raise Uncountable(self.family)  # the whole net says where this fault is, if it is reached
        return count


def move_of(transition: Transition, abstraction: Abstraction, member: Member) -> Move:
    move, acting = Move(member[0]), member == abstraction.actor
    places = abstraction.families[member[0]].places[member[1]]
    slots = {place: slot for slot, place in enumerate(places)}

    def is_own(expression: Expr) -> bool:
        return all(isinstance(leaf, Local) and leaf.acting == acting for leaf in leaves(expression, MARKING))

    def own(arcs: tuple[Arc, ...]) -> list[tuple[int, Expr]]:
        found = [(slots[a.place], abstraction.of(a.multiplicity, member)) for a in arcs if a.place in slots]
        if not all(is_own(count) for _, count in found):
            raise Uncountable(member[0])
        return found

    move.inputs, move.reads = own(transition.inputs), own(transition.reads)
    move.inhibitors, move.outputs = own(transition.inhibitors), own(transition.outputs)
    for place, tokens in dict(transition.updates).items():
        if place in slots:
            abstract = abstraction.of(tokens, member)
            (move.settings if is_own(abstract) else move.open_settings)[slots[place]] = abstract
    if move.open_settings and not acting:
        raise Uncountable(member[0])
    return move
