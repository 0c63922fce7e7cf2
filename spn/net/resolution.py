"""Resolving the names in an expression, and checking that it may stand where it does."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import reduce
from typing import Any

from spn.net.decimals import whole
from spn.net.distributions import SIGNATURES, arguments_by_role, is_distribution, is_named
from spn.net.evaluation import evaluate
from spn.net.expressions import (
    DENSITY_VARIABLE,
    DISCOUNTED_KINDS,
    LIST,
    MARKING,
    MAX_NESTING,
    NAMED,
    ONE,
    PARAMETERS,
    RESULTS,
    SMALL,
    TIME,
    ZERO,
    Apply,
    Expr,
    Fold,
    Name,
    Number,
    Parameter,
    Query,
    Range,
    Tokens,
    X,
    distinct_terms,
    leaves,
    too_deep,
)
from spn.net.lists import Table, family_and_index, family_of, item_label, items_of, member_label, selection
from spn.net.operators import ATOM, OPERATORS, operators_where
from spn.net.scopes import (
    COMPONENT,
    FUNCTION,
    MAX_USES,
    MEASURE,
    TRANSITION,
    VALUE,
    Closure,
    Context,
    Part,
    Scope,
    bound,
    key_of,
    matched,
    mentions,
    refuse_cycle,
)
from spn.net.statements import Component, Function
from spn.net.text import expression_text, number_text
from spn.support.errors import LimitError, Location, SpnError, did_you_mean, listing

MAX_PASSES = 200_000
MAX_TERMS = 3_000_000

_PLAIN = Number, Tokens, Parameter  # most expressions are, and need no further check
_BUILT_IN: dict[str, Expr] = {"time": TIME, "inf": Number(math.inf), "true": ONE, "false": ZERO}
_FOLDS = {"sum": "+", "all": "and", "any": "or", "min": "min", "max": "max"}
_FUNCTIONS = [*operators_where(lambda row: row.binding == ATOM), *_FOLDS, *Query.KINDS, "size"]
_TAKEN = frozenset({*_FUNCTIONS, *SIGNATURES, *OPERATORS})
_NO_USES = frozenset(op + FUNCTION for op in (*_TAKEN, LIST))
_PASS_IT = "; a component sees none of the net's places, parts or transitions, so pass it as an argument"
_INSTEAD_OF_TIME = "to change with time, let a `gen` with `delay det(...)` move a token, and read its place"


class MissingMember(SpnError):
    """An index outside its family. Harmless in a part that constants rule out."""


Then = Callable[[Expr], Expr]


class Resolver:
    """The names declared so far. `spn.net.scopes` tells how a name leads to a label."""

    def __init__(self) -> None:
        self._net: Scope = {}
        self.context = Context([self._net], self._net)
        self.values: dict[str, Expr] = {}
        self.transitions: dict[str, int] = {}
        self.measures: dict[str, Expr] = {}
        self.families: dict[str, dict[int, str]] = {}
        """The labels one index further, as `p[1,2]` is from `p[1]`."""
        self.parameters: dict[str, float] = {}
        self.sizes: dict[str, float] = {}
        self._transition_families: dict[str, list[int]] = {}
        self._in_measure = False
        self._passes = self._terms = 0
        self._counted: dict[int, Expr] = {}
        self._mentions: dict[int, dict[str, float]] = {}
        self._awaited: set[str] = set()

    # Declaring.

    def announce(self, name: str, space: str = VALUE) -> str:
        """The label for a name that the net or the part declares, to which that name leads from now on."""
        label = self.context.prefix + name
        self.context.own[name + space] = (label,) if space == TRANSITION else label
        return label

    def label(self, name: Name) -> str:
        """The label that it gets if it is declared here, with its indices worked out, as in `up[2]`."""
        start = self.label(name.owner) + "." if name.owner else self.context.prefix
        return member_label(start + name.name, self._indices(name))

    def declare(self, label: str, value: Expr) -> None:
        """For the rest of the net, whatever loop it stands in."""
        self.values[label] = value
        while label.endswith("]"):
            family, index = family_and_index(label)
            self.families.setdefault(family, {})[index] = label
            label = family

    def declare_transition(self, label: str) -> None:
        self.transitions[label] = number = len(self.transitions)
        while label.endswith("]"):
            label, _ = family_and_index(label)
            self._transition_families.setdefault(label, []).append(number)

    def define(self, definition: Component | Function) -> None:
        """A function sees all that comes before it. A component sees nothing of the net but its constants."""
        scopes, key, near = self.context.scopes, key_of(definition), definition.location
        is_function = isinstance(definition, Function)
        if is_function and definition.name in _TAKEN:
            raise SpnError(f"`{definition.name}` is built in; give the function another name", near)
        if earlier := scopes[0].get(key):
            where = earlier.definition.location
            raise SpnError(f"`{definition.name}` is declared twice, also at {where}; rename one", near)
        if id(definition) not in self._mentions:
            self._mentions[id(definition)] = {
                k: n for k, n in mentions(definition).items() if k not in _NO_USES
            }
        keys = self._mentions[id(definition)]
        self._count_terms(len(keys), near)
        spaces = (VALUE, TRANSITION, MEASURE) if is_function else (VALUE,)
        # The second scope has the families that a loop's variable or `let` of the same name leaves in sight.
        seen: list[Scope] = [
            {k + space: found for k in keys for space in spaces if (found := bound(scopes, k + space))},
            {
                k: found
                for k in keys.keys() - {f.name for f in definition.formals}
                if (found := _root(scopes, k, indexed=True))
            },
        ]
        if not is_function:
            seen = [{k: found for k, found in scope.items() if self._is_constant(found)} for scope in seen]
        scopes[0][key] = made = Closure(
            definition, seen, {k: n for k, n in keys.items() if not k.isidentifier()}
        )
        self._awaited.update(k for k in made.uses if k not in seen[0])
        if key in self._awaited:
            self._awaited.remove(key)
            refuse_cycle(made, scopes)

    def _is_constant(self, found: Closure | Expr | str) -> bool:
        value = self.values.get(found) or self._family(found) if isinstance(found, str) else found
        return not (isinstance(value, Expr) and value.reads & ~PARAMETERS)

    # Using a component or a function.

    def definition(self, name: str, space: str, near: Location | None) -> Closure:
        if found := bound(self.context.scopes, name + space):
            return found
        sort = "function" if space == FUNCTION else "component"
        if bound(self.context.scopes, name + COMPONENT) or (
            space == FUNCTION and name + COMPONENT in self._net
        ):
            hint = f"; it is a component, so write `part NAME = {name}(...)`"
        elif name == "each":
            hint = "; it stands among arcs, and after `then` and `resets`"
        else:
            known = [*_visible(self.context.scopes, space), *(_FUNCTIONS if space == FUNCTION else ())]
            hint = did_you_mean(name, known) or "; define it, or include its file, before its first use"
        raise SpnError(f"unknown {sort} `{name}`{hint}", near)

    @contextmanager
    def using(
        self,
        used: Closure,
        arguments: Sequence[Expr],
        near: Location | None,
        part: str | None = None,
        settable: Callable[[str, Expr], Expr] | None = None,
    ) -> Iterator[Scope]:
        """Within it, names mean what they do in the definition, and its arguments have their values."""
        outer, definition = self.context, used.definition
        if outer.depth >= MAX_USES:
            raise LimitError(f"parts and functions are nested more than {MAX_USES} deep; join some", near)
        self.count_passes(1, near, ahead=used.passes - 1)
        given = {name: self._argument(name, a) for name, a in matched(definition, arguments, near).items()}
        own: Scope = {}
        words = (
            f"in the part `{part[-200:]}`, made" if part else f"in the function `{definition.name}`, called"
        )
        use = (words, where) if (where := outer.here(near)) else None
        prefix = f"{part}." if part else ""
        with self.within(Context([own, *used.scopes], own, prefix, use, outer.depth + 1)):
            for formal in definition.formals:
                own |= given.get(formal.name) or self._argument(formal.name, formal.default or ZERO)
                if settable and own[formal.name]:
                    own[formal.name] = settable(prefix + formal.name, own[formal.name])
            yield own

    @contextmanager
    def within(self, context: Context) -> Iterator[None]:
        outer, self.context = self.context, context
        try:
            yield
        except SpnError as error:
            raise error.used_by(context.use) from None
        finally:
            self.context = outer

    def _argument(self, name: str, written: Expr) -> Scope:
        """What it means in each name space, since a place, a transition and a measure may share a name."""
        meanings: Scope = {name + TRANSITION: (), name + MEASURE: None}
        if isinstance(written, Name):
            meanings[name + TRANSITION] = self._transitions_if_any(written)
        try:
            meanings[name] = value = self._listed(written)
        except SpnError:
            if not meanings[name + TRANSITION]:
                raise
            return meanings | {name: None}
        if self._in_measure and value.reads & RESULTS:
            with suppress(SpnError), self._level(in_measure=False):
                meanings |= {name: self._listed(written), name + MEASURE: value}
        return meanings

    # Expressions in their roles.

    def constant(self, expression: Expr, role: str, near: Location | None) -> Expr:
        return self.restricted(self.resolve(expression), PARAMETERS, role, expression.location or near)

    def within_query(self, expression: Expr) -> Expr:
        """A place goes before a measure of its name here."""
        with self._level(in_measure=False):
            return self.resolve(expression)

    def of_marking(self, expression: Expr, role: str, near: Location | None) -> Expr:
        flat = self.within_query(expression)
        return self.restricted(flat, PARAMETERS | MARKING, role, expression.location or near)

    def measure(self, expression: Expr, near: Location | None) -> Expr:
        with self._level(in_measure=True):
            flat = self.resolve(expression)
        return self.restricted(flat, PARAMETERS | RESULTS, "a measure", expression.location or near)

    def distribution(self, written: Expr, near: Location | None) -> Expr:
        scopes = self.context.scopes
        named = isinstance(written, Name) and (
            written.owner or bound(scopes, written.name) or written.name in self._net
        )
        called = isinstance(written, Apply) and (written.op == "if" or bound(scopes, written.op + FUNCTION))
        if (named or called or is_distribution(written)) and is_distribution(found := self.value(written)):
            return found
        word = written.op if isinstance(written, Apply) else expression_text(written)
        hint = "; did you mean `exponential`?" if word == "exp" else did_you_mean(word, SIGNATURES)
        if isinstance(written, Name) and written.name in SIGNATURES:
            hint = f"; use round brackets: {written.name}({', '.join(SIGNATURES[written.name])})"
        hint = hint or "; write one such as det(2) or uniform(1, 3)"
        raise SpnError(
            f"`{expression_text(written)[:60]}` is not a distribution{hint}", written.location or near
        )

    def _delay(self, call: Apply) -> Expr:
        near, args = self.context.here(call.location), []
        if call.op == "empirical":
            values = (self._listed(argument) for argument in call.args)
            items = [item for value in values for item in items_of(value)]
            call = Apply(call.op, tuple(items), near)
        for role, argument in arguments_by_role(call):
            if role == "DIST":
                args.append(self.distribution(argument, near))
                continue
            with self._scope("x", X) if role == "EXPR" else nullcontext():
                flat = argument if call.op == "empirical" else self.resolve(argument)
            stands = "a density" if role == "EXPR" else f"an argument of {call.op}"
            allowed = PARAMETERS | MARKING | (DENSITY_VARIABLE if role == "EXPR" else 0)
            self.restricted(flat, allowed, stands, argument.location or near)
            args.append(Apply(role, (flat,)) if role.endswith(NAMED) else flat)
        return Apply(call.op, tuple(args), near)

    def _indices(self, name: Name) -> list[int]:
        return [self.integer(index, "an index", name.location) for index in name.indices]

    def fixed(self, name: Name) -> Name:
        """With numbers for its indices, which must be constant."""
        indices = tuple(Number(float(index)) for index in self._indices(name))
        return Name(name.name, indices, name.location, name.owner and self.fixed(name.owner))

    def place(self, name: Name) -> int:
        """The name may be that of an argument or a `let` which stands for a place."""
        root = None if name.owner else bound(self.context.scopes, name.name)
        found = self.values.get(member_label(root, self._indices(name))) if isinstance(root, str) else None
        found = found or self._name(self.fixed(name), sort="place")
        while isinstance(found, Apply) and found.op == "if" and not found.args[0].reads & ~PARAMETERS:
            found = self._chosen(found, *found.args)
        if not isinstance(found, Tokens):
            raise SpnError(f"`{expression_text(name)[:80]}` is not a place; name a place here", name.location)
        return found.place

    def integer(self, expression: Expr, role: str, near: Location | None) -> int:
        return self._whole(self.constant(expression, role, near), role, near)

    def _whole(self, flat: Expr, role: str, near: Location | None) -> int:
        value = (
            flat.value
            if isinstance(flat, Number)
            else self.settled(self.restricted(flat, PARAMETERS, role, near))
        )
        count = whole(value)
        if count is None:
            raise SpnError(f"{role} must be a whole number, not {number_text(value)}", near)
        return count

    def settled(self, constant: Expr) -> float:
        """The value of a constant on which the structure of the net depends."""
        for leaf in leaves(constant, PARAMETERS):
            assert isinstance(leaf, Parameter)
            self.sizes[leaf.name] = self.parameters[leaf.name]
        return evaluate(constant, self.parameters)

    def span(self, bounds: Range, near: Location | None) -> range:
        low, high = (self.integer(end, "a bound of a range", near) for end in (bounds.low, bounds.high))
        return range(low, high + 1)

    def count_passes(self, passes: int, near: Location | None, ahead: float = 0) -> None:
        self._passes += passes
        if self._passes + ahead > MAX_PASSES:
            raise LimitError(
                f"loops, families, parts and calls expand past {MAX_PASSES:,} passes; use smaller ranges",
                near,
            )

    def each_pass(self, variable: str, bounds: Range, near: Location | None) -> Iterator[None]:
        span = self.span(bounds, near)
        self.count_passes(max(0, span.stop - span.start), near)
        for index in span:
            with self._scope(variable, Number(float(index))):
                yield

    def resolve(self, expression: Expr) -> Expr:
        """An expression that stands for one number."""
        flat = self.value(expression)
        return flat if isinstance(flat, _PLAIN) else _single(flat, expression)

    def value(self, expression: Expr) -> Expr:
        """A number, a distribution, a `Table` or a `Part`."""
        self._count_terms(1, expression.location)
        if isinstance(expression, Name):
            return self._name(expression)
        if isinstance(expression, Fold):
            return self._fold(expression)
        if not isinstance(expression, Apply):
            return expression
        if expression.op == LIST:
            return Table.of([self.value(item) for item in expression.args], expression.location)
        if expression.op in SIGNATURES:
            return self._delay(expression)
        if expression.op in Query.KINDS:
            return _query(self, expression)
        if expression.op not in _TAKEN:
            function = self.definition(expression.op, FUNCTION, expression.location)
            assert isinstance(function.definition, Function)
            with self.using(function, expression.args, expression.location):
                return self._listed(function.definition.body)
        _refuse_named(expression.args)
        return self._apply(expression)

    def restricted(self, flat: Expr, allowed: int, role: str, near: Location | None) -> Expr:
        if isinstance(flat, _PLAIN) and not flat.reads & ~allowed:
            return flat
        if not _is_number(flat):
            sort = "part" if isinstance(flat, Part) else "list" if isinstance(flat, Table) else "distribution"
            raise SpnError(f"{role} must be a number; give a {sort} its name with `let`", near)
        if flat.size > SMALL and id(flat) not in self._counted:  # each gets code of its own
            self._counted[id(flat)] = flat
            self._count_terms(_terms_in(flat, near), near)
        for leaf in leaves(flat, ~allowed):
            if not isinstance(leaf, Tokens):
                word = expression_text(leaf) if not isinstance(leaf, Query) else f"{_function_of(leaf)}(...)"
                way = _INSTEAD_OF_TIME if leaf == TIME and allowed & MARKING and "(" not in role else ""
                if word in ("prob(...)", "mean(...)") and "(" in role:
                    way = "give it the condition or the reward itself, as in steady(up > 0)"
                message = f"`{word}` cannot stand in {role}; {way or 'use it in the arithmetic of a measure'}"
            elif allowed & RESULTS:
                message = f"a measure cannot read `{leaf.name}` directly; put it in prob(...) or mean(...)"
            else:
                message = f"{role} must be constant, but it reads the place `{leaf.name}`"
            raise SpnError(message, near)
        return flat

    def _count_terms(self, terms: int, near: Location | None) -> None:
        self._terms += terms
        if self._terms > MAX_TERMS:
            raise LimitError(f"the expressions expand past {MAX_TERMS:,} terms; simplify them", near)

    # Looking names up.

    def _listed(self, written: Expr) -> Expr:
        """As `value`, but a family stands for its members."""
        return self._name(written, listed=True) if isinstance(written, Name) else self.value(written)

    def _name(
        self, name: Name, *, sort: str = "name", listed: bool = False, then: Then | None = None
    ) -> Expr:
        """`then` leads on from a part to something in it. It goes before a choice that the marking makes."""
        indices = [*map(self.resolve, name.indices)]
        if name.owner is None:
            return self._found(self.context.scopes, name, indices, sort, listed, then)

        def inside(owner: Expr) -> Expr:
            if isinstance(owner, Table):
                self._count_terms(len(owner.members), name.location)
                return Table({k: inside(member) for k, member in owner.members.items()})
            part = _as_part(owner, name)
            return self._found([part.names], name, indices, sort, listed, then, part)

        return self._name(name.owner, sort="part", listed=True, then=inside)

    def _found(
        self,
        scopes: Sequence[Scope],
        name: Name,
        indices: list[Expr],
        sort: str,
        listed: bool,
        then: Then | None,
        owner: Part | None = None,
    ) -> Expr:
        near, root = name.location, _root(scopes, name.name, indexed=bool(indices))
        label, used, found = name.name, 0, None
        if isinstance(root, Expr):
            found = root
        elif root:
            label = root
            while used < len(indices) and not indices[used].reads & MARKING:
                if isinstance(self.values.get(label), Table):
                    break
                label, used = item_label(label, self._whole(indices[used], "an index", near)), used + 1
            found = self.values.get(label) or (self._family(label) if listed or used < len(indices) else None)
        if found and used < len(indices):
            table = found if isinstance(found, Table) else self._family(label) or found
            found, then = self._selected(table, label, indices[used:], name, then), None
        elif sort == "name" and (found is None or (self._in_measure and found.reads & MARKING)):
            found = (
                found
                if listed and isinstance(found, Table)
                else self._measure_named(scopes, name, indices) or found
            )
        if found is None:
            raise self._unknown(sort, label, name, scopes, owner)
        found = then(found) if then else found
        if isinstance(found, Table) or is_distribution(found):
            self._count_terms(_terms_in(found, near), near)
        return found

    def _measure_named(self, scopes: Sequence[Scope], name: Name, indices: list[Expr]) -> Expr | None:
        """Or what is built in."""
        found = bound(scopes, name.name + MEASURE)
        if isinstance(found, str):
            numbers = [self._whole(index, "an index", name.location) for index in indices]
            return self.measures.get(member_label(found, numbers))
        hidden = indices or name.owner or any(name.name + MEASURE in scope for scope in scopes)
        return found if hidden else _BUILT_IN.get(name.name)

    def _family(self, label: str) -> Table | None:
        if label not in self.families:
            return None
        members = sorted(self.families[label].items())
        self._count_terms(len(members) // 4, None)
        return Table({k: self.values.get(m) or self._family(m) or ZERO for k, m in members})

    def _selected(
        self, table: Expr, label: str, indices: Sequence[Expr], name: Name, then: Then | None
    ) -> Expr:
        if not indices:
            return then(table) if then else table
        index, near = indices[0], name.location
        if not isinstance(table, Table):
            raise SpnError(f"`{label}` is no list, and takes no further index; remove it", near)
        if not index.reads & MARKING:
            k = self._whole(index, "an index", near)
            if k not in table.members:
                raise MissingMember(f"unknown name `{item_label(label, k)}`; {table.extent(label)}", near)
            return self._selected(table.members[k], item_label(label, k), indices[1:], name, then)
        self.restricted(index, PARAMETERS | MARKING, "an index", near)
        if not table.members:
            raise MissingMember(f"`{label}` is empty; give it a member", near)
        self._count_terms(len(table.members) * 5, near)
        members = {
            k: self._selected(m, item_label(label, k), indices[1:], name, then)
            for k, m in table.members.items()
        }
        if all(map(is_distribution, members.values())):
            cases = [(Apply("==", (index, Number(float(k)))), member) for k, member in members.items()]
            return _one_of(cases, self.context.here(near))
        written = f"{label}[{', '.join(expression_text(i) if i.size < 200 else '...' for i in indices)}]"
        if then and isinstance(first := next(iter(members.values())), Tokens):
            written += first.name.partition(item_label(label, min(members)))[2]
        return selection({k: _single(member, name) for k, member in members.items()}, index, written)

    def transitions_named(self, name: Expr, role: str, near: Location | None) -> list[int]:
        """One, or all the members of a family."""
        if not isinstance(name, Name):
            raise SpnError(f"{role} takes the name of one transition, or of a family", near)
        numbers: list[int] = []
        for label in self._transition_labels(name):
            numbers += (
                [self.transitions[label]] if label in self.transitions else self._transition_families[label]
            )
        self._count_terms(len(numbers), near)
        return numbers

    def _transitions_if_any(self, name: Name) -> tuple[str, ...]:
        """It words no message, which would take a search of the whole net."""
        with suppress(SpnError):
            return tuple(self._transition_labels(name, needed=False))
        return ()

    def _transition_labels(self, name: Name, *, needed: bool = True) -> Iterator[str]:
        parts: list[Part | None] = [None]
        if name.owner:
            owners = self._name(self.fixed(name.owner), sort="part", listed=True)
            parts = [_as_part(owner, name) for owner in items_of(owners)]
        for part in parts:
            scopes = [part.names] if part else self.context.scopes
            roots = bound(scopes, name.name + TRANSITION) or ()
            if needed and not roots:
                raise self._unknown("transition", name.name, name, scopes, part)
            for root in roots:
                label = reduce(item_label, self._indices(name), root)
                if label in self.transitions or label in self._transition_families:
                    yield label
                elif needed:
                    raise self._unknown("transition", label, name, scopes, part)

    def _unknown(
        self, sort: str, label: str, name: Name, scopes: Sequence[Scope], owner: Part | None
    ) -> SpnError:
        near, spaces = name.location, (TRANSITION,) if sort == "transition" else (VALUE, MEASURE)
        root = next(filter(None, (bound(scopes, name.name + space) for space in spaces)), None)
        if isinstance(root, Expr):
            return SpnError(f"`{name.name}` is no list, and takes no index; remove it", near)
        if root:
            family = root[0] if isinstance(root, tuple) else root
            known = self.transitions if sort == "transition" else [*self.values, *self.measures]
            members = [other for other in known if other != family and family_of(other) == family]
            extent = f"runs from `{members[0]}` to `{members[-1]}`" if members else "is empty"
            if (members or family in self.families) and not name.indices:
                return SpnError(f"`{family}` needs an index: the family {extent}", near)
            if members or family in self.families:
                label = label if "[" in label else expression_text(name)[:80]
                return MissingMember(f"unknown {sort} `{label}`; the family {extent}", near)
        elif owner:
            label = f"{owner.label}.{label}"
        for other, space in (("transition", TRANSITION), ("measure", MEASURE), ("value", VALUE)):
            if bound(scopes, name.name + space) and space != spaces[0]:
                way = f"name a {sort} here" if sort != "name" else "count its firings with firings(...)"
                return SpnError(f"`{label}` is a {other}, which cannot stand here; {way}", near)
        visible = _visible(scopes, *spaces)
        hint = did_you_mean(name.name, visible | {"time"} if sort == "name" else visible)
        if owner:
            hint = hint or f"; the part has {listing(sorted(visible)) or 'none'}"
        elif self.context.use and not root and (outer := self._net.get(name.name + spaces[0])):
            passed = self.context.prefix and (sort == "transition" or not self._is_constant(outer))
            hint = _PASS_IT if passed else "; declare it before the component or function that reads it"
        return SpnError(f"unknown {sort} `{label}`{hint or '; declare it before its first use'}", near)

    # Operators and built-in functions.

    def _fold(self, fold: Fold) -> Expr:
        if fold.op not in _FOLDS:
            raise SpnError(f"`{fold.op}` cannot run over a range; use {', '.join(_FOLDS)}", fold.location)
        op = _FOLDS[fold.op]
        terms = self._operands(
            op, (fold.body for _ in self.each_pass(fold.variable, fold.range, fold.location))
        )
        return _reduced(op, terms, fold.location)

    def _apply(self, call: Apply) -> Expr:
        op, count, near = call.op, len(call.args), call.location
        if op == "size" or (op in _FOLDS and count == 1):
            listed = self._listed(call.args[0]) if count == 1 else ZERO
            if isinstance(listed, Table):
                if op == "size":
                    return Number(float(len(listed.members)))
                return _reduced(_FOLDS[op], [_single(item, call) for item in items_of(listed)], near)
            if op == "size":
                raise SpnError("`size` takes one list or family, as in size(rates)", near)
            if op in OPERATORS:
                return _folded(op, [_single(listed, call.args[0])], near)
        if op in _FOLDS and op not in OPERATORS:
            raise SpnError(f"`{op}` runs over a range; write {op}(EXPR for i in A..B)", near)
        wanted = OPERATORS[op].operands
        if count != (wanted or count or 2):
            raise SpnError(f"`{op}` takes {wanted or '2 or more'} argument(s), not {count}", near)
        operands = self._operands(op, iter(call.args))
        if op == "if" and not all(map(_is_number, operands[1:])):
            return self._chosen(call, *operands)
        return _folded(op, operands, near)

    def _chosen(self, call: Apply, test: Expr, then: Expr, otherwise: Expr) -> Expr:
        """One of two distributions, lists or parts, which shapes the net unless the marking chooses."""
        if test.reads & MARKING and all(map(is_distribution, (then, otherwise))):
            self.restricted(test, PARAMETERS | MARKING, "the test of this `if`", call.location)
            cases = [(Apply("!=", (test, ZERO)), then), (Apply("not", (test,)), otherwise)]
            return _one_of(cases, self.context.here(call.location))
        truth = self.settled(self.restricted(test, PARAMETERS, "the test of this `if`", call.location))
        if math.isnan(truth):
            raise SpnError("the test of this `if` is undefined (as 0/0 is); mend it", call.location)
        return then if truth else otherwise

    def _operands(self, op: str, written: Iterator[Expr]) -> list[Expr]:
        operands: list[Expr] = []
        for operand in written:
            try:
                operands.append(self.value(operand) if op == "if" and operands else self.resolve(operand))
            except MissingMember:
                if not self._ruled_out(op, operands):
                    raise
                operands.append(ZERO)
        return operands

    def _ruled_out(self, op: str, earlier: list[Expr]) -> bool:
        """Whether constants among the earlier operands mean that the next is never evaluated."""
        if op not in ("if", "and", "or") or not earlier:
            return False
        deciding = op == "or" or (op == "if" and len(earlier) == 2)
        tests = earlier[:1] if op == "if" else earlier
        return any(not t.reads & ~PARAMETERS and bool(self.settled(t)) == deciding for t in tests)

    @contextmanager
    def _scope(self, variable: str, value: Expr) -> Iterator[None]:
        scopes, scope = self.context.scopes, {variable: value}
        scopes.insert(0, scope)
        try:
            yield
        finally:
            scopes[:] = [other for other in scopes if other is not scope]

    @contextmanager
    def _level(self, *, in_measure: bool) -> Iterator[None]:
        before, self._in_measure = self._in_measure, in_measure
        try:
            yield
        finally:
            self._in_measure = before


def _as_part(owner: Expr, name: Name) -> Part:
    if not isinstance(owner, Part):
        word = expression_text(name.owner or name)[:80]
        raise SpnError(f"`{word}` is not a part, so it has no `{name.name}`; remove the dot", name.location)
    return owner


def _terms_in(flat: Expr, near: Location | None, nesting: int = 0) -> int:
    """A shared part counts once, except in lists of lists and in distributions, which are walked as trees."""
    if nesting + (flat.depth if is_distribution(flat) else 0) >= MAX_NESTING:
        raise too_deep(MAX_NESTING, near)
    if isinstance(flat, Table):
        rows = (member for member in flat.members.values() if isinstance(member, Table))
        return len(flat.members) + sum(_terms_in(row, near, nesting + 1) for row in rows)
    return flat.size if is_distribution(flat) else distinct_terms(flat)


def _root(scopes: Iterable[Scope], name: str, *, indexed: bool) -> Expr | str | None:
    """A value, or the start of a label. A passing number hides no family of its name."""
    for scope in scopes:
        if name in scope and (not indexed or isinstance(scope[name], str | Table)):
            return scope[name]
    return None


def _visible(scopes: Iterable[Scope], *spaces: str) -> set[str]:
    keys = (key for scope in scopes for key, found in scope.items() if found)
    return {
        name
        for key in keys
        for space in spaces
        if key.endswith(space) and (name := key.removesuffix(space)).isidentifier()
    }


def _is_number(flat: Expr) -> bool:
    return not (isinstance(flat, Table | Part) or is_distribution(flat))


def _single(flat: Expr, written: Expr) -> Expr:
    if isinstance(flat, Part):
        example = next(iter(sorted(_visible([flat.names], VALUE))), "up")
        raise SpnError(
            f"`{flat.label}` is a part; name something in it, as in {flat.label}.{example}", written.location
        )
    if isinstance(flat, Table):
        word = f"`{expression_text(written)[:40]}`"
        raise SpnError(
            f"{word} is a list, where a number must stand; add an index, as in [1]", written.location
        )
    if is_distribution(flat):
        word = written.op if isinstance(written, Apply) else expression_text(written)
        raise SpnError(f"the distribution `{word}` belongs after `delay` in a `gen`", written.location)
    return flat


def _one_of(cases: Sequence[tuple[Expr, Expr]], near: Location | None) -> Expr:
    """The distribution whose test holds, as a mixture with weights of 0 and 1."""
    return Apply("mixture", tuple(part for case in cases for part in case), near)


def _refuse_named(arguments: Sequence[Expr]) -> None:
    for named in filter(is_named, arguments):
        if isinstance(named, Apply) and named.op == "discount" + NAMED:
            raise SpnError(
                f"`discount` stands last, and only in {', '.join(DISCOUNTED_KINDS)}", named.location
            )
        raise SpnError("unexpected `=`; compare with `==`", named.location)


def _reduced(op: str, terms: list[Expr], location: Location | None) -> Expr:
    if not terms and op in ("min", "max"):
        raise MissingMember(f"{op} over an empty range has no value; widen the range", location)
    if len(terms) < 2 and op not in ("min", "max"):
        terms += [ONE if op == "and" else ZERO] * (2 - len(terms))
    return _folded(op, terms, location)


def _folded(op: str, operands: list[Expr], location: Location | None) -> Expr:
    call = Apply(op, tuple(operands), location)
    if not call.reads:
        return Number(evaluate(call, {}))
    if op == "if" and isinstance(operands[0], Number) and not math.isnan(operands[0].value):
        return operands[1 if operands[0].value else 2]
    return operands[0] if len(operands) == 1 and op in ("min", "max") else call


# Reading the functions of a measure, such as `prob` and `quantile`, as queries.

_RANDOM = ("time_to", "accumulated", "accumulated_until")
_QUANTITIES = "time_to(C), accumulated(X) or accumulated_until(X, C)"
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


def _function_of(query: Query) -> str:
    """The word with which it was written."""
    tests = isinstance(query.reward, Apply) and query.reward.op == "!=" and query.reward.args[1] == ZERO
    return "prob" if query.kind in _MIRRORED or (query.kind == "mean" and tests) else query.kind


def _query(names: Resolver, call: Apply) -> Expr:
    roles, near, stands = Query.KINDS[call.op], names.context.here(call.location), f"{call.op}(...)"
    discount = next((a for a in call.args[-1:] if isinstance(a, Apply) and a.op == "discount" + NAMED), None)
    if discount and call.op in DISCOUNTED_KINDS:
        call = Apply(call.op, call.args[:-1], near)
    _refuse_named(call.args)
    needed = [role for role in roles if role != "holding"]
    if not len(needed) <= len(call.args) <= len(roles):
        usage = ", ".join(needed).replace("quantity", "time_to(C)").replace("level", "0.95")
        raise SpnError(f"wrong number of arguments; write {call.op}({usage})", near)
    if call.op == "prob":
        return _probability(names, call.args[0], near)
    parts: dict[str, Any] = {}
    transitions: list[int] = []
    for role, argument in zip(roles, call.args, strict=False):
        if role == "transition":
            transitions = names.transitions_named(argument, stands, near)
        elif role == "quantity":
            parts[role] = _quantity(names.measure(argument, near), stands, near)
        elif role == "level":
            parts[role] = names.constant(argument, "the probability of a quantile", near)
        else:
            parts[role] = names.of_marking(argument, stands, near)
    if parts.get("holding") == ONE:
        del parts["holding"]
    if discount and (rate := names.constant(discount.args[0], "a discount", near)) != ZERO:
        parts["discount"] = rate
    if "transition" not in roles:
        return Query(call.op, **parts, location=near)
    each = tuple(Query(call.op, **parts, transition=number, location=near) for number in transitions)
    return Apply("+", each, near) if len(each) > 1 else next(iter(each), ZERO)


def _probability(names: Resolver, written: Expr, near: Location | None) -> Expr:
    condition = names.within_query(written)
    if not condition.reads & RESULTS or not (isinstance(condition, Apply) and condition.op in _MIRRORED):
        names.restricted(condition, PARAMETERS | MARKING, "prob(...)", written.location or near)
        test = Apply("!=", (condition, ZERO))
        return Query("mean", test if test.reads else Number(evaluate(test, {})), location=near)
    op, (quantity, level) = condition.op, condition.args
    if not quantity.reads & RESULTS:
        op, quantity, level = _MIRRORED[op], level, quantity
    if not any(isinstance(leaf, Query) and leaf.kind in _RANDOM for leaf in leaves(quantity, RESULTS)):
        names.restricted(condition, PARAMETERS | MARKING, "prob(...)", written.location or near)
    names.restricted(level, PARAMETERS, "what a random quantity is compared with", near)
    return Query(op, quantity=_quantity(quantity, "prob(Y > x)", near), level=level, location=near)


def _quantity(flat: Expr, stands: str, near: Location | None) -> Query:
    if not (isinstance(flat, Query) and flat.kind in _RANDOM):
        raise SpnError(f"{stands} takes one of {_QUANTITIES}; move any arithmetic into X, or outside", near)
    if flat.discount:
        raise SpnError(f"{stands} takes no discounted quantity; ask for its mean, or drop `discount`", near)
    return flat
