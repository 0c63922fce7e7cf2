"""A transition of the net, as it acts on counts. One member's transition stands for those of all."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from spn.net.expressions import MARKING, ONE, ZERO, Expr, Number, Tokens, leaves
from spn.net.flat import Arc, Transition
from spn.solvers.transforms.lumping.aggregates import Abstraction, Census, State, Uncountable, View, folded
from spn.solvers.transforms.lumping.moves import Step, move_of
from spn.statespace.program import exponential_rate

BEYOND: State = (-1,)
"""Where a member goes if an open update gives it more tokens than were foreseen."""


class Counters(NamedTuple):
    """The places of the counting net."""

    shared: Mapping[int, Tokens]
    """By their numbers in the whole net."""
    members: Sequence[Mapping[State, Tokens]]
    """For each family, the members in each local state."""
    known: Sequence[Sequence[State]]
    """The local states whose transitions are made. The others are only entered."""
    flags: Sequence[Mapping[State, Tokens]]
    """Each has a token, but not while a firing's inputs are taken and leave its actor in that state."""
    cap: int
    """The most tokens that are foreseen of an open update."""


class Rule:
    def __init__(self, index: int, abstraction: Abstraction) -> None:
        self.index, self.transition = index, abstraction.net.transitions[index]
        t, actor = self.transition, abstraction.actor
        self.own = None if actor is None else move_of(t, abstraction, actor)
        self.others = [move_of(t, abstraction, (f, 1)) for f in range(len(abstraction.families))]
        rate = exponential_rate(t)
        self.kind = "exp" if rate else t.kind
        self.intensity, self.guard = abstraction.of(rate or t.intensity), abstraction.of(t.guard or ONE)
        self.servers = abstraction.net.value(t.servers)
        self.sides = [
            [(a.place, abstraction.of(a.multiplicity)) for a in arcs if a.place not in abstraction.owners]
            for arcs in (t.inputs, t.outputs, t.reads, t.inhibitors)
        ]
        self.updates = [(p, abstraction.of(e)) for p, e in t.updates if p not in abstraction.owners]
        for move in self.others:
            if move.inputs and self.servers != 1:
                raise Uncountable(move.family)

    def watches_members(self) -> bool:
        """Whether it is a timer that may be lost to the inputs that members give."""
        read = [self.guard, self.intensity, *(count for side in self.sides for _, count in side)]
        return self.kind == "gen" and (any(self.others) or any(map(_reads_members, read)))

    def transitions(self, counters: Counters) -> Iterator[Transition]:
        if self.own is None:
            yield from self._made(counters, (), Step((), (), math.inf))
        else:
            for state in counters.known[self.own.family]:
                if step := self.own.step(state):
                    yield from self._made(counters, state, step)

    def _made(self, counters: Counters, state: State, step: Step) -> Iterator[Transition]:
        others = self._others(counters, state)
        seen = others
        if self.kind == "gen":  # a timer also sees the marking in the midst of another's firing
            midway = ([(s, folded("-", ONE, flag)) for s, flag in flags.items()] for flags in counters.flags)
            seen = [census + more for census, more in zip(others, midway, strict=True)]
        before, tests, moved = View(counters.shared, seen, state), [], list(others)
        for move in filter(None, self.others):
            tests += [folded("not", count) for s, count in seen[move.family] if move.step(s) is None]
            moved[move.family] = [(taken.after, n) for s, n in others[move.family] if (taken := move.step(s))]
        guard = folded("and", *tests, before.value(self.guard))
        if guard == ZERO and self.own is not None:
            return
        inputs, outputs, reads, inhibitors = (
            tuple(Arc(counters.shared[place].place, before.value(count)) for place, count in side)
            for side in self.sides
        )
        after = View(counters.shared, moved, step.after)
        made = replace(
            self.transition,
            kind=self.kind,
            inputs=inputs,
            outputs=outputs,
            reads=reads,
            inhibitors=inhibitors,
            guard=None if guard == ONE else guard,
            intensity=before.value(self.intensity),
            delay=self.transition.delay if self.kind == "gen" else None,
            updates=tuple((counters.shared[place].place, after.value(e)) for place, e in self.updates),
        )
        if self.own is None:
            yield replace(made, updates=made.updates + self._recounted(counters, moved, None))
        else:
            yield from self._acted(counters, made, state, step, after)

    def _others(self, counters: Counters, state: State) -> list[Census]:
        others: list[Census] = [
            [(s, places[s]) for s in known]
            for places, known in zip(counters.members, counters.known, strict=True)
        ]
        if self.own is not None:
            census = others[self.own.family]
            census[:] = [(s, folded("-", count, ONE) if s == state else count) for s, count in census]
        return others

    def _acted(
        self, counters: Counters, made: Transition, state: State, step: Step, after: View
    ) -> Iterator[Transition]:
        """With the actor's own move, and as often as there are members in its state."""
        assert self.own is not None
        places, flag = counters.members[self.own.family], counters.flags[self.own.family].get(step.midway)
        loop = () if flag is None else (Arc(flag.place, ONE),)
        degree = _degree(counters, made.inputs, min(self.servers, step.degree))
        intensity = folded("*", made.intensity, degree, places[state])
        # Updates read the counts of before the firing, so the actor moves with them if there are any.
        late = any(self.others) or any(_reads_members(tokens) for _, tokens in self.updates)
        for end, test in self._ends(counters, made, step, after):
            guard = folded("and", made.guard or ONE, test)
            yield replace(
                made,
                inputs=(Arc(places[state].place, ONE), *made.inputs, *loop),
                outputs=(Arc(places[state if late else end].place, ONE), *made.outputs, *loop),
                guard=None if guard == ONE else guard,
                intensity=intensity,
                servers=ONE,
                updates=made.updates + (self._recounted(counters, after.others, end) if late else ()),
            )

    def _ends(
        self, counters: Counters, made: Transition, step: Step, after: View
    ) -> Iterator[tuple[State, Expr]]:
        """Each state in which the actor may end, and the test for it on the marking before."""
        assert self.own is not None
        if not self.own.open_settings:
            yield next(self.own.ends(step.after, 0)), ONE
            return
        shared: dict[int, Expr] = dict(counters.shared)
        numbers = {tokens.place: place for place, tokens in counters.shared.items()}
        for op, arcs in (("-", made.inputs), ("+", made.outputs)):
            for arc in arcs:
                shared[numbers[arc.place]] = folded(op, shared[numbers[arc.place]], arc.multiplicity)
        values = {k: after._replace(shared=shared).value(e) for k, e in self.own.open_settings.items()}
        tests = []
        for end in self.own.ends(step.after, counters.cap):
            tests.append(folded("and", *(folded("==", e, Number(float(end[k]))) for k, e in values.items())))
            yield end, tests[-1]
        yield BEYOND, folded("not", folded("or", *tests))

    def _recounted(
        self, counters: Counters, moved: Sequence[Census], end: State | None
    ) -> tuple[tuple[int, Expr], ...]:
        updates = []
        for move, census, places in zip(self.others, moved, counters.members, strict=True):
            acts = self.own is not None and self.own.family == move.family
            if move or acts:
                parts: dict[State | None, list[Expr]] = defaultdict(list, {end: [ONE]} if acts else {})
                for state, count in census:
                    parts[next(move.ends(state, 0))].append(count)
                totals = ((tokens, folded("+", *parts[state])) for state, tokens in places.items())
                updates += [(tokens.place, total) for tokens, total in totals if total != tokens]
        return tuple(updates)


def _degree(counters: Counters, inputs: Sequence[Arc], servers: float) -> Expr:
    """How many servers work, given the input arcs from shared places."""
    if servers == 1:
        return ONE
    bounds = []
    for tokens in counters.shared.values():
        count = folded("+", *(arc.multiplicity for arc in inputs if arc.place == tokens.place))
        bounds.append(folded("if", count, folded("floor", folded("/", tokens, count)), Number(math.inf)))
    return folded("min", Number(float(servers)), *bounds)


def _reads_members(expression: Expr) -> bool:
    return not all(isinstance(leaf, Tokens) for leaf in leaves(expression, MARKING))
