"""Running a net's statements, to get its places, transitions and measures."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import cast

from spn.net.distributions import is_distribution
from spn.net.evaluation import evaluate
from spn.net.expressions import (
    MARKING,
    ONE,
    PARAMETERS,
    ZERO,
    Expr,
    Name,
    Number,
    Parameter,
    Query,
    Range,
    Tokens,
)
from spn.net.flat import Arc, Place, Structure, Transition
from spn.net.lists import Table, family_of, item_label, list_length, member_label, sized_list, stem_of
from spn.net.resolution import MissingMember, Resolver
from spn.net.scopes import COMPONENT, MEASURE, TRANSITION, Context, Part
from spn.net.statements import (
    ArcDeclaration,
    Component,
    Definition,
    Each,
    Function,
    Include,
    Item,
    Loop,
    PartDeclaration,
    PlaceDeclaration,
    Statement,
    TransitionDeclaration,
    Update,
)
from spn.support.errors import LimitError, Location, SpnError

MAX_NODES = 100_000

_RENAME = "rename one, or give it an index inside a loop"
_NO_DOT = "only its component can declare something in a part; write a name without a dot"


def expand(
    statements: Sequence[Statement], overrides: Mapping[str, float], added: Sequence[Definition]
) -> Structure:
    """`added` measures come after the net's own, and may take their names."""
    expansion = _Expansion(overrides)
    try:
        expansion.run(statements)
    except RecursionError:
        raise LimitError(
            "loops, parts, functions and brackets are together nested too deep; simplify them", expansion.near
        ) from None
    expansion.refuse_unused_presets()
    names = expansion.names
    means: dict[str, Expr] = {}
    if not names.measures:
        means = {p.name: Query("mean", Tokens(i, p.name)) for i, p in enumerate(expansion.places)}
    for measure in added:
        expansion.declare_measure(names.label(measure.target), measure)
    written = Structure(
        defaults=tuple(expansion.defaults),
        sizes=names.sizes,
        places=tuple(expansion.places),
        transitions=expansion.linked_transitions(),
        measures=means | names.measures,
        lists=frozenset(expansion.lists),
        parts=expansion.parts,
        arguments=tuple(expansion.arguments),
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
        self.parts: dict[str, str] = {}
        self.resets: list[tuple[int, list[Name], Context]] = []
        self.presets: dict[str, tuple[Expr, Location | None]] = {}
        """From `param pump[2].up = 0`, until the part declares that name."""
        self.near: Location | None = None
        self.arguments: list[str] = []
        self._lists_set = {family_of(sized_list(key) or key) for key in overrides}
        self._common: dict[str, Expr] = {}

    def run(self, statements: Iterable[Statement]) -> None:
        for statement in statements:
            self.near = statement.location
            if isinstance(statement, Loop):
                for _ in self.names.each_pass(statement.variable, statement.range, statement.location):
                    self.run(statement.body)
            elif isinstance(statement, PlaceDeclaration):
                self._declare_places(statement)
            elif isinstance(statement, TransitionDeclaration):
                self._declare_transition(statement)
            elif isinstance(statement, PartDeclaration):
                self._declare_parts(statement)
            elif isinstance(statement, Component | Function):
                self.names.define(statement)
            elif isinstance(statement, Include):
                raise SpnError(
                    "`include` works only in a net that is itself a file; save the net, and load that file",
                    statement.location,
                )
            else:
                self._define(statement)

    def linked_transitions(self) -> tuple[Transition, ...]:
        """`resets` may name a later transition, since two can reset each other."""
        for position, others, context in self.resets:
            with self.names.within(context):
                linked = [
                    t for other in others for t in self.names.transitions_named(other, "`resets`", None)
                ]
            self.transitions[position] = replace(self.transitions[position], resets=tuple(linked))
        return tuple(self.transitions)

    def refuse_unused_presets(self) -> None:
        for label, (_, near) in self.presets.items():
            raise SpnError(
                f"no later part has a place, an argument or a parameter `{label}`; check the name", near
            )

    def declare_measure(self, label: str, measure: Definition) -> None:
        self.names.measures[label] = self.names.measure(measure.value, measure.target.location)
        if not measure.target.owner:
            self.names.announce(measure.target.name, MEASURE)

    def _define(self, definition: Definition) -> None:
        names, target = self.names, definition.target
        label, near, scope = names.label(target), names.context.here(target.location), names.context.scopes[0]
        if target.owner:
            self._preset(label, definition, near)
        elif definition.keyword == "measure":
            _refuse_repeat(label, names.measures, near)
            self.declare_measure(label, definition)
        elif definition.keyword == "param":
            value = self._of_all_parts(label, names.value(definition.value), near)
            self._claim(target.name, label, near)
            self._declare_list(label, self._parameter(label, value, near))
        elif target.indices or scope is names.context.own:
            value = names.value(definition.value)
            self._claim(target.name, label, near)
            names.declare(label, value)
        else:
            _refuse_repeat(target.name, scope, near)
            scope[target.name] = names.value(definition.value)

    def _claim(self, name: str, label: str, near: Location | None) -> None:
        """For something that lasts. It may take no name of an argument, nor that of a loop's variable."""
        context = self.names.context
        if label in self.names.values:
            earlier = next((where for other, _, where in self.defaults if other == label), near)
            also = "" if earlier == near else f", also at {earlier}"
            raise SpnError(f"`{label}` is declared twice{also}; {_RENAME}", near)
        for scope in context.scopes:
            taken = name in scope and not isinstance(scope[name], str)
            if taken and (scope is context.own or not label.endswith("]")):
                raise SpnError(f"`{name}` is declared twice; {_RENAME}", near)
            if scope is context.own:
                break
        self.names.announce(name)

    def _preset(self, label: str, definition: Definition, near: Location | None) -> None:
        """One in a loop or a component gives way to an earlier one."""
        assert definition.target.owner
        if definition.keyword != "param":
            raise SpnError(_NO_DOT, near)
        if (part := self.names.label(definition.target.owner)) in self.parts:
            raise SpnError(f"the part `{part}` is made already; move this line before it", near)
        if len(self.names.context.scopes) == 1:
            _refuse_repeat(label, self.presets, near)
        self.presets.setdefault(label, (self.names.value(definition.value), near))

    def _parameter(self, label: str, default: Expr, near: Location | None) -> Expr:
        """The members of a list are parameters of their own."""
        names = self.names
        default, near = self.presets.pop(label, (default, near))
        if not isinstance(default, Table):
            if list_length(self.overrides, label) is not None:
                raise SpnError(f"parameter `{label}` is one number, not a list; give it one", near)
            names.restricted(default, PARAMETERS, "a parameter", near)
            names.parameters[label] = parameter_value(label, default, near, self.overrides, names.parameters)
            self.defaults.append((label, default, near))
            return Parameter(label)
        self.lists.add(label)
        if label in self.overrides:  # a list of one, as an array of one element is also a number
            self.defaults.append((label, ZERO, near))
            names.parameters[label] = self.overrides[label]
            return Table.of([Parameter(label)])
        items, length = list(default.members.values()), list_length(self.overrides, label)
        if length is not None:
            rows = bool(items) and isinstance(items[0], Table)
            items = (items + [Table.of([]) if rows else Number(math.nan)] * length)[:length]
        names.count_passes(len(items), near)
        return Table.of([self._parameter(item_label(label, k), v, near) for k, v in enumerate(items, 1)])

    def _declare_list(self, label: str, value: Expr) -> None:
        """With each of its members, if it is one."""
        _refuse_repeat(label, self.names.values, self.near)
        for k, member in value.members.items() if isinstance(value, Table) else ():
            self._declare_list(item_label(label, k), member)
        self.names.declare(label, value)

    def _members(self, declaration: PlaceDeclaration | PartDeclaration) -> Iterator[str]:
        """The labels of a family that ranges make, or the one label."""
        names, near = self.names, declaration.location
        if declaration.name in ("none", "not"):
            raise SpnError(f"`{declaration.name}` is a reserved word; give it another name", near)
        spans = [names.span(e if isinstance(e, Range) else Range(e, e), near) for e in declaration.extents]
        count = math.prod(max(0, span.stop - span.start) for span in spans)
        self._count_nodes(count, near)
        family = names.context.prefix + declaration.name
        if spans:
            self._claim(declaration.name, family + "[]", near)
            names.families.setdefault(family, {})
        return (member_label(family, indices) for indices in (product(*spans) if count else ()))

    def _declare_places(self, declaration: PlaceDeclaration) -> None:
        names, near = self.names, self.names.context.here(declaration.location)
        start = names.constant(declaration.tokens or ZERO, role := "an initial marking", near)
        for label in self._members(declaration):
            self._claim(declaration.name, label, near)
            names.declare(label, Tokens(len(self.places), label))
            tokens = self._settable(label, start, near)
            self.places.append(Place(label, names.restricted(tokens, PARAMETERS, role, near), near))

    def _declare_parts(self, declaration: PartDeclaration) -> None:
        names, near = self.names, declaration.location
        used = names.definition(declaration.component, COMPONENT, near)
        assert isinstance(used.definition, Component)
        for label in self._members(declaration):
            _refuse_repeat(label, names.values, near)
            self.parts[label] = declaration.component
            with names.using(
                used, declaration.arguments, near, label, partial(self._argument, names.context.here(near))
            ) as own:
                self.run(used.definition.body)
            self._claim(declaration.name, label, near)
            names.declare(label, Part(label, own))

    def _argument(self, near: Location | None, label: str, given: Expr) -> Expr:
        constant = not (given.reads & ~PARAMETERS or is_distribution(given))
        if not constant and (label in self.overrides or label in self.presets):
            raise SpnError(f"`{label}` cannot be set, as it is no number; set what the part is given", near)
        if constant and not isinstance(given, Table):
            self.arguments.append(label)
        return self._settable(label, given, near, label in self._lists_set) if constant else given

    def _settable(self, label: str, value: Expr, near: Location | None, is_set: bool = False) -> Expr:
        """A place's tokens or a part's argument become a parameter once they are set."""
        value = self._of_all_parts(label, value, near)
        is_set = is_set or label in self.overrides or label in self.presets
        return self._parameter(label, value, near) if is_set else value

    def _of_all_parts(self, label: str, value: Expr, near: Location | None) -> Expr:
        """Where `pump.fails` is set, that one parameter is the default of `pump[1].fails` and the others."""
        part, dot, name = label.rpartition(".")
        if not dot or (common := f"{stem_of(part)}.{name}") == label:
            return value
        is_set = common in self.overrides or common in self.presets or f"size({common})" in self.overrides
        if is_set and common not in self._common:
            self._common[common] = self._parameter(common, value, near)
        return self._common.get(common, value)

    def _declare_transition(self, written: TransitionDeclaration) -> None:
        names, context = self.names, self.names.context
        near = context.here(written.target.location)
        if written.target.owner:
            raise SpnError(_NO_DOT, near)
        label = names.label(written.target)
        _refuse_repeat(label, names.transitions, near)
        self._count_nodes(1, near)
        names.announce(written.target.name, TRANSITION)
        names.declare_transition(label)
        if others := [*map(names.fixed, self._each(written.resets))]:
            self.resets.append((len(self.transitions), others, replace(context, scopes=[*context.scopes])))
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
        return tuple(arc for arc in arcs if arc.multiplicity != ZERO)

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
        raise SpnError(f"`{label}` is declared twice; {_RENAME}", near)
