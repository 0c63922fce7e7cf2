"""Resolving the names in an expression, and checking that it may stand where it does."""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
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
from spn.net.lists import Table, family_and_index, item_label, items_of, member_label, selection
from spn.net.operators import ATOM, OPERATORS, operators_where
from spn.net.text import expression_text, number_text
from spn.support.errors import LimitError, Location, SpnError, did_you_mean

MAX_PASSES = 200_000
MAX_TERMS = 3_000_000

_PLAIN = Number, Tokens, Parameter  # most expressions are, and need no further check
_BUILT_IN: dict[str, Expr] = {"time": TIME, "inf": Number(math.inf), "true": ONE, "false": ZERO}
_FOLDS = {"sum": "+", "all": "and", "any": "or", "min": "min", "max": "max"}
_FUNCTIONS = [*operators_where(lambda row: row.binding == ATOM), *_FOLDS, *Query.KINDS, "size"]
_INSTEAD_OF_TIME = "to change with time, let a `gen` with `delay det(...)` move a token, and read its place"


class MissingMember(SpnError):
    """An index outside its family. Harmless in a part that constants rule out."""


class _Scopes(ChainMap[str, Expr]):
    def get(self, key: str, default: Any = None) -> Any:
        """In one pass, where a ChainMap takes two and an exception for each scope."""
        for scope in self.maps:
            if key in scope:
                return scope[key]
        return default


class Resolver:
    """The names declared so far. Transitions and measures each have a name space of their own."""

    def __init__(self) -> None:
        self.values = _Scopes()
        self.transitions: dict[str, int] = {}
        self.measures: dict[str, Expr] = {}
        self.families: dict[str, dict[int, str]] = {}
        """The labels one index further, as `p[1,2]` is from `p[1]`."""
        self.parameters: dict[str, float] = {}
        self.sizes: dict[str, float] = {}
        self._in_measure = False
        self._passes = self._terms = 0
        self._counted: dict[int, Expr] = {}

    def declare(self, label: str, value: Expr) -> None:
        """For the rest of the net, whatever loop it stands in."""
        self.values.maps[-1][label] = value
        while label.endswith("]"):
            family, index = family_and_index(label)
            self.families.setdefault(family, {})[index] = label
            label = family

    def constant(self, expression: Expr, role: str, near: Location | None) -> Expr:
        return self.restricted(self.resolve(expression), PARAMETERS, role, expression.location or near)

    def within_query(self, expression: Expr) -> Expr:
        """A place goes before a measure of its name here."""
        return self._at_level(expression, in_measure=False)

    def of_marking(self, expression: Expr, role: str, near: Location | None) -> Expr:
        flat = self.within_query(expression)
        return self.restricted(flat, PARAMETERS | MARKING, role, expression.location or near)

    def measure(self, expression: Expr, near: Location | None) -> Expr:
        flat = self._at_level(expression, in_measure=True)
        return self.restricted(flat, PARAMETERS | RESULTS, "a measure", expression.location or near)

    def distribution(self, written: Expr, near: Location | None) -> Expr:
        named = isinstance(written, Name) and (written.name in self.values or written.name in self.families)
        called = isinstance(written, Apply) and (written.op == "if" or is_distribution(written))
        if (named or called) and is_distribution(found := self.value(written)):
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
        near, args = call.location, []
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

    def label(self, name: Name) -> str:
        """The name with its indices worked out, as in `up[2]`."""
        return member_label(name.name, [self.integer(i, "an index", name.location) for i in name.indices])

    def place(self, name: Name) -> int:
        found = self.values.get(wanted := self.label(name))
        if not isinstance(found, Tokens) or found.name != wanted:
            places = [label for label, v in self.values.items() if isinstance(v, Tokens) and v.name == label]
            raise self.unknown("place", wanted, places, name.location)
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

    def count_passes(self, passes: int, near: Location | None) -> None:
        self._passes += passes
        if self._passes > MAX_PASSES:
            raise LimitError(
                f"loops and families expand past {MAX_PASSES:,} passes; use smaller ranges", near
            )

    def each_pass(self, variable: str, bounds: Range, near: Location | None) -> Iterator[None]:
        span = self.span(bounds, near)
        self.count_passes(max(0, span.stop - span.start), near)
        for index in span:
            with self._scope(variable, Number(float(index))):
                yield

    def unknown(self, sort: str, label: str, known: Sequence[str], near: Location | None) -> SpnError:
        family = label.partition("[")[0]
        members = [name for name in known if name.startswith(family + "[")]
        if members or (family in self.families and label != family):
            extent = f"runs from `{members[0]}` to `{members[-1]}`" if members else "is empty"
            if label == family:
                return SpnError(f"`{family}` needs an index: the family {extent}", near)
            return MissingMember(f"unknown {sort} `{label}`; the family {extent}", near)
        for other, names in (("transition", self.transitions), ("measure", self.measures)):
            if label in names and other != sort:
                return SpnError(f"`{label}` is a {other}, which cannot stand here", near)
        if label in self.values:
            return SpnError(f"`{label}` is not a {sort}; name a {sort} here", near)
        hint = did_you_mean(family, {name.partition("[")[0] for name in known})
        return SpnError(f"unknown {sort} `{label}`{hint or '; declare it before its first use'}", near)

    def resolve(self, expression: Expr) -> Expr:
        """An expression that stands for one number."""
        flat = self.value(expression)
        return flat if isinstance(flat, _PLAIN) else _single(flat, expression)

    def value(self, expression: Expr) -> Expr:
        """A number, a distribution or a `Table`."""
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
        _refuse_named(expression.args)
        return self._apply(expression)

    def restricted(self, flat: Expr, allowed: int, role: str, near: Location | None) -> Expr:
        if isinstance(flat, _PLAIN) and not flat.reads & ~allowed:
            return flat
        if isinstance(flat, Table) or is_distribution(flat):
            raise SpnError(f"{role} must be a number; give a distribution its name with `let`", near)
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

    def _name(self, name: Name) -> Expr:
        if not name.indices and isinstance(known := self.values.get(name.name), Number):  # a loop's variable
            return known
        indices = [*map(self.resolve, name.indices)]
        label, used = name.name, 0
        while used < len(indices) and not indices[used].reads & MARKING:
            if isinstance(self.values.get(label), Table):
                break
            label, used = item_label(label, self._whole(indices[used], "an index", name.location)), used + 1
        found = self.values.get(label)
        if used < len(indices):
            table = found if isinstance(found, Table) else self._family(label)
            if table is None:
                raise self.unknown("family or list", label, list(self.families), name.location)
            found = self._selected(table, label, indices[used:], name)
        elif found is None or (self._in_measure and found.reads & MARKING):
            found = self.measures.get(label) or _BUILT_IN.get(label) or found
        if found is None:
            raise self.unknown("name", label, [*self.values, *self.measures, "time"], name.location)
        if isinstance(found, Table) or is_distribution(found):
            self._count_terms(_terms_in(found, name.location), name.location)
        return found

    def _family(self, label: str) -> Table | None:
        if label not in self.families:
            return None
        members = sorted(self.families[label].items())
        return Table({k: self.values.get(m) or self._family(m) or ZERO for k, m in members})

    def _listed(self, written: Expr) -> Expr:
        """As `value`, but a family stands for its members."""
        if isinstance(written, Name) and not any(self.resolve(i).reads & MARKING for i in written.indices):
            label = self.label(written)
            if label not in self.values and (family := self._family(label)):
                return family
        return self.value(written)

    def _selected(self, table: Expr, label: str, indices: Sequence[Expr], name: Name) -> Expr:
        if not indices:
            return table
        index, near = indices[0], name.location
        if not isinstance(table, Table):
            raise SpnError(f"`{label}` is no list, and takes no further index; remove it", near)
        if not index.reads & MARKING:
            k = self._whole(index, "an index", near)
            if k not in table.members:
                raise MissingMember(f"unknown name `{item_label(label, k)}`; {table.extent(label)}", near)
            return self._selected(table.members[k], item_label(label, k), indices[1:], name)
        self.restricted(index, PARAMETERS | MARKING, "an index", near)
        if not table.members:
            raise MissingMember(f"`{label}` is empty; give it a member", near)
        self._count_terms(len(table.members) * 5, near)
        members = {
            k: self._selected(m, item_label(label, k), indices[1:], name) for k, m in table.members.items()
        }
        if all(map(is_distribution, members.values())):
            return _one_of([(Apply("==", (index, Number(float(k)))), m) for k, m in members.items()], near)
        written = f"{label}[{', '.join(expression_text(i) if i.size < 200 else '...' for i in indices)}]"
        return selection({k: _single(member, name) for k, member in members.items()}, index, written)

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
        if op not in OPERATORS:
            hint = "; it stands among arcs, and after `then` and `resets`" if op == "each" else ""
            raise SpnError(f"unknown function `{op}`{hint or did_you_mean(op, _FUNCTIONS)}", near)
        wanted = OPERATORS[op].operands
        if count != (wanted or count or 2):
            raise SpnError(f"`{op}` takes {wanted or '2 or more'} argument(s), not {count}", near)
        operands = self._operands(op, iter(call.args))
        if op == "if" and any(isinstance(a, Table) or is_distribution(a) for a in operands[1:]):
            return self._chosen(call, *operands)
        return _folded(op, operands, near)

    def _chosen(self, call: Apply, test: Expr, then: Expr, otherwise: Expr) -> Expr:
        """One of two distributions or lists, which shapes the net unless the marking chooses."""
        if test.reads & MARKING and all(map(is_distribution, (then, otherwise))):
            self.restricted(test, PARAMETERS | MARKING, "the test of this `if`", call.location)
            cases = [(Apply("!=", (test, ZERO)), then), (Apply("not", (test,)), otherwise)]
            return _one_of(cases, call.location)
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

    def transitions_named(self, name: Expr, role: str, near: Location | None) -> list[int]:
        """One, or all the members of a family."""
        if not isinstance(name, Name):
            raise SpnError(f"{role} takes the name of one transition, or of a family", near)
        label = self.label(name)
        if label in self.transitions:
            return [self.transitions[label]]
        start = label[:-1] + "," if name.indices else label + "["
        members = [number for other, number in self.transitions.items() if other.startswith(start)]
        self._count_terms(len(self.transitions) // 10, near)
        if not members:
            raise self.unknown("transition", label, list(self.transitions), name.location)
        return members

    @contextmanager
    def _scope(self, variable: str, value: Expr) -> Iterator[None]:
        scope = {variable: value}
        self.values.maps.insert(0, scope)
        try:
            yield
        finally:
            self.values.maps[:] = [other for other in self.values.maps if other is not scope]

    def _at_level(self, expression: Expr, *, in_measure: bool) -> Expr:
        before, self._in_measure = self._in_measure, in_measure
        try:
            return self.resolve(expression)
        finally:
            self._in_measure = before


def _terms_in(flat: Expr, near: Location | None, nesting: int = 0) -> int:
    """A shared part counts once, except in lists of lists and in distributions, which are walked as trees."""
    if nesting + (flat.depth if is_distribution(flat) else 0) >= MAX_NESTING:
        raise too_deep(MAX_NESTING, near)
    if isinstance(flat, Table):
        rows = (member for member in flat.members.values() if isinstance(member, Table))
        return len(flat.members) + sum(_terms_in(row, near, nesting + 1) for row in rows)
    return flat.size if is_distribution(flat) else distinct_terms(flat)


def _single(flat: Expr, written: Expr) -> Expr:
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
    roles, near, stands = Query.KINDS[call.op], call.location, f"{call.op}(...)"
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
    if not transitions:
        return Query(call.op, **parts, location=near)
    each = tuple(Query(call.op, **parts, transition=number, location=near) for number in transitions)
    return each[0] if len(each) == 1 else Apply("+", each, near)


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
