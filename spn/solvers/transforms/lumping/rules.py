"""Rewriting an expression that treats members alike as one in the numbers of members in each local state.

`Abstraction` replaces the operands that a commutative operator has for every member by one `Over`. It
checks that each member has them, so it does not rest on the proof of the family. `View.value` then puts
in the counts: the sum of f(member) becomes that of count(s) * f(s) over the local states s.
"""

from __future__ import annotations

import math
import operator
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import product
from typing import NamedTuple

from spn.net.decimals import whole
from spn.net.evaluation import evaluate
from spn.net.expressions import (
    MARKING,
    ONE,
    ZERO,
    Apply,
    Expr,
    Number,
    Tokens,
    flattened,
    leaves,
    once,
    signed_terms,
)
from spn.net.flat import Arc, FlatNet, Transition
from spn.solvers.transforms.lumping.families import Family
from spn.solvers.transforms.subnets import with_readings
from spn.statespace.program import exponential_rate

State = tuple[int, ...]
"""The tokens in the places of one member."""
Member = tuple[int, int]
"""The number of a family, and the member's number in it."""
Census = list[tuple[State, Expr]]
"""How many members are in each local state."""

_NEUTRAL = {"+": 0.0, "*": 1.0, "min": math.inf, "max": -math.inf, "and": 1.0, "or": 0.0}


class NotLumpable(Exception):
    def __init__(self, family: int) -> None:
        self.family = family


@dataclass(frozen=True)
class Local(Expr):
    """A place of the member that fires, or else of the member in hand."""

    slot: int
    acting: bool
    reads = MARKING


@dataclass(frozen=True)
class Over(Expr):
    """An operator over all the members of a family but the one that fires."""

    op: str
    family: int
    members: int
    body: Expr
    reads = MARKING


class Abstraction:
    def __init__(self, net: FlatNet, families: Sequence[Family], actor: Member | None) -> None:
        self.net, self.families, self.actor = net, families, actor
        self.owners = {
            place: ((f, m), slot)
            for f, family in enumerate(families)
            for m, places in enumerate(family.places)
            for slot, place in enumerate(places)
        }
        self._seen: dict[int, tuple[Expr, Member | None, Expr]] = {}

    def of(self, expression: Expr, in_hand: Member | None = None) -> Expr:
        """The expression may single out the actor and the member in hand, and no other."""
        abstract, named = self._abstract(expression)
        if named is not None and named != in_hand:
            raise NotLumpable(named[0])
        return abstract

    @once
    def _abstract(self, expression: Expr) -> tuple[Expr, Member | None]:
        if not expression.reads & MARKING:
            return Number(self.net.value(expression)), None
        if isinstance(expression, Tokens):
            if expression.place not in self.owners:
                return expression, None
            member, slot = self.owners[expression.place]
            return Local(slot, member == self.actor), None if member == self.actor else member
        assert isinstance(expression, Apply)
        if id(expression) not in self._seen:
            found = self._gathered(expression) or _joined(expression.op, map(self._abstract, expression.args))
            self._seen[id(expression)] = (*found, expression)  # held, to keep its id
        return self._seen[id(expression)][:2]

    def _gathered(self, expression: Apply) -> tuple[Expr, Member | None] | None:
        op = "+" if expression.op == "-" else expression.op
        if op not in _NEUTRAL:
            return None
        terms = signed_terms(expression) if op == "+" else [(True, e) for e in flattened(expression)]
        operands = [self._abstract(e) if plus else _joined("neg", [self._abstract(e)]) for plus, e in terms]
        bodies: dict[int, dict[int, Counter[Expr]]] = defaultdict(lambda: defaultdict(Counter))
        for body, member in operands:
            if member is not None:
                bodies[member[0]][member[1]][body] += 1
        common = {
            f: reduce(operator.and_, by_member.values())
            for f, by_member in bodies.items()
            if len(by_member) == len(self.families[f].places) - (self.actor == (f, 0))
        }
        if not common:
            return None
        kept: list[tuple[Expr, Member | None]] = []
        used: Counter[tuple[Member, Expr]] = Counter()
        for body, member in operands:
            if member is None or member[0] not in common or used[member, body] == common[member[0]][body]:
                kept.append((body, member))
                continue
            used[member, body] += 1
            if member[1] == next(iter(bodies[member[0]])):
                kept.append((Over(op, member[0], len(bodies[member[0]]), body), None))
        return _joined(op, kept)


def _joined(op: str, operands: Iterable[tuple[Expr, Member | None]]) -> tuple[Expr, Member | None]:
    args, members = zip(*operands, strict=True)
    named = set(members) - {None}
    if len(named) > 1:
        raise NotLumpable(max(named)[0])
    return Apply(op, args), next(iter(named), None)


class View(NamedTuple):
    """What the leaves of an abstract expression stand for."""

    shared: Mapping[int, Expr]
    others: Sequence[Census]
    """For each family; without the actor."""
    actor: State = ()
    in_hand: State = ()

    @once
    def value(self, expression: Expr) -> Expr:
        if isinstance(expression, Local):
            return Number(float((self.actor if expression.acting else self.in_hand)[expression.slot]))
        if isinstance(expression, Tokens):
            return self.shared[expression.place]
        if not isinstance(expression, Apply):
            return expression
        args: list[Expr] = []
        for argument in expression.args:
            args += self._spread(argument) if isinstance(argument, Over) else [self.value(argument)]
        return folded(expression.op, *args)

    def _spread(self, over: Over) -> list[Expr]:
        counts: dict[Expr, list[Expr]] = defaultdict(list)
        for state, count in self.others[over.family]:
            counts[self._replace(in_hand=state).value(over.body)].append(count)
        neutral, operands = Number(_NEUTRAL[over.op]), []
        counts.pop(neutral, None)
        for value, parts in counts.items():
            count = folded("+", *parts)
            if over.op not in ("+", "*"):
                operands.append(folded("if", count, value, neutral))
            else:
                total = folded("*", count, value) if over.op == "+" else folded("^", value, count)
                finite = isinstance(value, Number) and math.isfinite(value.value)
                operands.append(total if finite else folded("if", count, total, neutral))
        return operands


def folded(op: str, *args: Expr) -> Expr:
    """An operator's expression, less what constants decide."""
    if op in ("and", "or"):
        decisive = op == "or"
        known = [a for a in args if isinstance(a, Number) and not math.isnan(a.value)]
        if any(bool(a.value) == decisive for a in known):
            return ONE if decisive else ZERO
        args = tuple(a for a in args if a not in known)
        if len(args) == 1:
            args += (Number(_NEUTRAL[op]),)  # the result is still 0 or 1
    elif op in _NEUTRAL:
        args = tuple(a for a in args if not (isinstance(a, Number) and a.value == _NEUTRAL[op]))
        if len(args) == 1:
            return args[0]
    elif op == "if" and isinstance(args[0], Number) and not math.isnan(args[0].value):
        return args[1 if args[0].value else 2]
    if not args:
        return Number(_NEUTRAL[op])
    expression = Apply(op, args)
    return expression if expression.reads else Number(evaluate(expression, {}))


# What a transition does to one member, and the local states that may follow from that.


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
            raise NotLumpable(self.family)  # the whole net says where this error is, if it is reached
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
            raise NotLumpable(member[0])
        return found

    move.inputs, move.reads = own(transition.inputs), own(transition.reads)
    move.inhibitors, move.outputs = own(transition.inhibitors), own(transition.outputs)
    for place, tokens in dict(transition.updates).items():
        if place in slots:
            abstract = abstraction.of(tokens, member)
            (move.settings if is_own(abstract) else move.open_settings)[slots[place]] = abstract
    if move.open_settings and not acting:
        raise NotLumpable(member[0])
    return move


# A transition of the net, as it acts on counts. One member's transition stands for those of all.

BEYOND: State = (-1,)
"""Where a member goes if an open update gives it more tokens than were foreseen."""


class Counters(NamedTuple):
    """The places of the lumped net."""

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
        self._abstraction = abstraction
        self.servers = abstraction.net.value(t.servers)
        self.sides = [
            [(a.place, abstraction.of(a.multiplicity)) for a in arcs if a.place not in abstraction.owners]
            for arcs in (t.inputs, t.outputs, t.reads, t.inhibitors)
        ]
        self.updates = [(p, abstraction.of(e)) for p, e in t.updates if p not in abstraction.owners]
        for move in self.others:
            if move.inputs and self.servers != 1:
                raise NotLumpable(move.family)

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
        delay, speed = (self.transition.delay, self.transition.speed) if self.kind == "gen" else (None, None)

        def counted(expression: Expr) -> Expr:
            return before.value(self._abstraction.of(expression))

        made = replace(
            self.transition,
            kind=self.kind,
            inputs=inputs,
            outputs=outputs,
            reads=reads,
            inhibitors=inhibitors,
            guard=None if guard == ONE else guard,
            intensity=before.value(self.intensity),
            delay=delay and with_readings(delay, counted),
            speed=speed and counted(speed),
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
