"""Running a net's statements, to get its places, transitions and measures."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import cast

from spn.net.evaluation import evaluate
from spn.net.expressions import MARKING, ONE, PARAMETERS, ZERO, Expr, Number, Parameter, Query, Range, Tokens
from spn.net.flat import Arc, Place, Structure, Transition
from spn.net.lists import Table, item_label, list_length, member_label
from spn.net.resolution import MissingMember, Resolver
from spn.net.statements import (
    ArcDeclaration,
    Definition,
    Each,
    Item,
    Loop,
    PlaceDeclaration,
    Statement,
    TransitionDeclaration,
    Update,
)
from spn.support.errors import LimitError, Location, SpnError

MAX_NODES = 100_000


def expand(
    statements: Sequence[Statement], overrides: Mapping[str, float], added: Sequence[Definition]
) -> Structure:
    """`added` measures come after the net's own, and may take their names."""
    expansion = _Expansion(overrides)
    expansion.run(statements)
    names = expansion.names
    means: dict[str, Expr] = {}
    if not names.measures:
        means = {p.name: Query("mean", Tokens(i, p.name)) for i, p in enumerate(expansion.places)}
    for measure in added:
        names.measures[names.label(measure.target)] = names.measure(measure.value, measure.target.location)
    written = Structure(
        defaults=tuple(expansion.defaults),
        sizes=names.sizes,
        places=tuple(expansion.places),
        transitions=expansion.linked_transitions(),
        measures=means | names.measures,
        lists=frozenset(expansion.lists),
        declares_measures=bool(names.measures),
    )
    return replace(written, origin=written)


def parameter_value(
    name: str,
    default: Expr,
    near: Location | None,
    overrides: Mapping[str, float],
    known: Mapping[str, float],
) -> float:
    value = overrides[name] if name in overrides else evaluate(default, known)
    if math.isnan(value):
        raise SpnError(f"parameter `{name}` is undefined (as 0/0 is); give it a number", near)
    return value


class _Expansion:
    def __init__(self, overrides: Mapping[str, float]) -> None:
        self.overrides = overrides
        self.names = Resolver()
        self.defaults: list[tuple[str, Expr, Location | None]] = []
        self.lists: set[str] = set()
        self.places: list[Place] = []
        self.transitions: list[Transition] = []
        self.resets: list[list[tuple[str, Location | None]]] = []

    def run(self, statements: Iterable[Statement]) -> None:
        for statement in statements:
            if isinstance(statement, Loop):
                for _ in self.names.each_pass(statement.variable, statement.range, statement.location):
                    self.run(statement.body)
            elif isinstance(statement, PlaceDeclaration):
                self._declare_places(statement)
            elif isinstance(statement, TransitionDeclaration):
                self._declare_transition(statement)
            else:
                self._define(statement)

    def linked_transitions(self) -> tuple[Transition, ...]:
        """`resets` may name a later transition, since two can reset each other."""
        numbers = self.names.transitions
        for position, resets in enumerate(self.resets):
            for label, near in resets:
                if label not in numbers:
                    raise self.names.unknown("transition", label, list(numbers), near)
            if resets:
                linked = tuple(numbers[label] for label, _ in resets)
                self.transitions[position] = replace(self.transitions[position], resets=linked)
        return tuple(self.transitions)

    def _define(self, definition: Definition) -> None:
        names, near = self.names, definition.target.location
        label = names.label(definition.target)
        if definition.keyword == "measure":
            _refuse_repeat(label, names.measures, near)
            names.measures[label] = names.measure(definition.value, near)
        elif definition.keyword == "param":
            self._declare_parameter(label, names.value(definition.value), near)
        elif definition.target.indices:
            _refuse_repeat(label, names.values, near)
            names.declare(label, names.value(definition.value))
        else:
            _refuse_repeat(label, names.values.maps[0], near)
            names.values[label] = names.value(definition.value)

    def _declare_parameter(self, label: str, default: Expr, near: Location | None) -> Expr:
        """The members of a list are parameters of their own."""
        names = self.names
        _refuse_repeat(label, names.values, near)
        value: Expr
        members: list[Expr]
        if isinstance(default, Table):
            self.lists.add(label)
            items = list(default.members.values())
            if label in self.overrides:  # a list of one, as an array of one element is also a number
                self.defaults.append((label, ZERO, near))
                names.parameters[label], members = self.overrides[label], [Parameter(label)]
            else:
                length = list_length(self.overrides, label)
                if length is not None:
                    rows = bool(items) and isinstance(items[0], Table)
                    items = (items + [Table.of([]) if rows else Number(math.nan)] * length)[:length]
                names.count_passes(len(items), near)
                members = [
                    self._declare_parameter(item_label(label, k), v, near) for k, v in enumerate(items, 1)
                ]
            value = Table.of(members)
        else:
            if list_length(self.overrides, label) is not None:
                raise SpnError(f"parameter `{label}` is one number, not a list; give it one", near)
            names.restricted(default, PARAMETERS, "a parameter", near)
            names.parameters[label] = parameter_value(label, default, near, self.overrides, names.parameters)
            self.defaults.append((label, default, near))
            value = Parameter(label)
        names.declare(label, value)
        return value

    def _declare_places(self, declaration: PlaceDeclaration) -> None:
        names, near = self.names, declaration.location
        if declaration.name in ("none", "not"):
            raise SpnError(f"`{declaration.name}` is a reserved word; give the place another name", near)
        spans = [names.span(e if isinstance(e, Range) else Range(e, e), near) for e in declaration.extents]
        count = math.prod(max(0, span.stop - span.start) for span in spans)
        self._count_nodes(count, near)
        tokens = names.constant(declaration.tokens or ZERO, "an initial marking", near)
        if spans:
            names.families.setdefault(declaration.name, {})
        for indices in product(*spans) if count else ():
            label = member_label(declaration.name, indices)
            _refuse_repeat(label, names.values, near)
            names.declare(label, Tokens(len(self.places), label))
            if label in self.overrides:  # its tokens become a parameter of its name, which nothing else reads
                self.defaults.append((label, tokens, near))
            self.places.append(Place(label, Parameter(label) if label in self.overrides else tokens, near))

    def _declare_transition(self, written: TransitionDeclaration) -> None:
        names, near = self.names, written.target.location
        label = names.label(written.target)
        _refuse_repeat(label, names.transitions, near)
        self._count_nodes(1, near)
        names.transitions[label] = len(self.transitions)
        self.resets.append([(names.label(other), other.location) for other in self._each(written.resets)])
        speed = written.speed and names.of_marking(written.speed, "a speed", near)
        self.transitions.append(
            Transition(
                name=label,
                kind=written.kind,
                inputs=self._arcs(written.inputs, ""),
                inhibitors=self._arcs(written.inputs, "!"),
                reads=self._arcs(written.inputs, "?"),
                outputs=self._arcs(written.outputs, ""),
                guard=written.when and names.of_marking(written.when, "a guard", near),
                intensity=names.of_marking(written.rate or written.weight or ONE, "a rate or weight", near),
                servers=names.constant(written.servers or ONE, "the number of servers", near),
                priority=names.constant(written.priority or ONE, "a priority", near),
                delay=written.delay and names.distribution(written.delay, near),
                first=written.first and names.distribution(written.first, near),
                speed=None if speed == ONE else speed,
                drops=written.drops,
                age_memory=written.memory == "age",
                resets=(),
                updates=self._updates(written.then),
                location=near,
            )
        )

    def _each(self, written: Iterable[Item | Each[Item]]) -> Iterator[Item]:
        """Each item comes while the variables around it have their values."""
        for item in written:
            if isinstance(item, Each):
                for _ in self.names.each_pass(item.variable, item.range, item.location):
                    yield from self._each(cast(Each[Item], item).items)
            else:
                yield item

    def _arcs(self, written: Iterable[ArcDeclaration | Each[ArcDeclaration]], mark: str) -> tuple[Arc, ...]:
        arcs = []
        for arc in self._each(written):
            if arc.mark == mark:
                multiplicity = self.names.of_marking(arc.multiplicity, "a multiplicity", arc.place.location)
                try:
                    arcs.append(Arc(self.names.place(arc.place), multiplicity))
                except MissingMember:
                    if multiplicity.reads & MARKING or self.names.settled(multiplicity):
                        raise
        return tuple(arcs)

    def _updates(self, written: Iterable[Update | Each[Update]]) -> tuple[tuple[int, Expr], ...]:
        updates: dict[int, Expr] = {}
        for name, value in self._each(written):
            place = self.names.place(name)
            if place in updates:
                raise SpnError(f"`{self.places[place].name}` is set twice; keep one update", name.location)
            updates[place] = self.names.of_marking(value, "an update", name.location)
        return tuple(updates.items())

    def _count_nodes(self, more: int, near: Location | None) -> None:
        if len(self.places) + len(self.transitions) + more > MAX_NODES:
            raise LimitError(f"the net has over {MAX_NODES:,} places and transitions; use fewer", near)


def _refuse_repeat(label: str, declared: Mapping[str, object], near: Location | None) -> None:
    if label in declared:
        raise SpnError(f"`{label}` is declared twice; rename one, or give it an index inside a loop", near)
