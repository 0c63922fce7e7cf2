"""Resolving the names in an expression, and checking that it may stand where it does."""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from spn.net.distributions import SIGNATURES, argument_roles
from spn.net.evaluation import BINARY, UNARY, evaluate, whole
from spn.net.expressions import (
    DENSITY_VARIABLE,
    MARKING,
    ONE,
    PARAMETERS,
    RESULTS,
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
    leaves,
)
from spn.net.text import expression_text, number_text
from spn.support.errors import LimitError, Location, SpnError, did_you_mean

MAX_PASSES = 200_000
MAX_TERMS = 3_000_000

_BUILT_IN: dict[str, Expr] = {"time": TIME, "inf": Number(math.inf), "true": ONE, "false": ZERO}
_FUNCTIONS = {"if": 3, "abs": 1, "floor": 1, "ceil": 1, "exp": 1, "log": 1, "sqrt": 1}
_FOLDS = {"sum": "+", "all": "and", "any": "or", "min": "min", "max": "max"}
_OPERATORS = {*BINARY, *UNARY, "and", "or", "if"}


class MissingMember(SpnError):
    """An index outside its family. Harmless in a part that constants rule out."""


class Resolver:
    """The names declared so far. Transitions and measures each have a name space of their own."""

    def __init__(self) -> None:
        self.values: ChainMap[str, Expr] = ChainMap()
        self.transitions: dict[str, int] = {}
        self.measures: dict[str, Expr] = {}
        self.families: set[str] = set()
        self.parameters: dict[str, float] = {}
        self.sizes: dict[str, float] = {}
        self._in_measure = False
        self._passes = self._terms = 0

    def constant(self, expression: Expr, role: str, near: Location | None) -> Expr:
        return self._restricted(expression, PARAMETERS, role, near)

    def of_marking(self, expression: Expr, role: str, near: Location | None) -> Expr:
        return self._restricted(expression, PARAMETERS | MARKING, role, near)

    def measure(self, expression: Expr, near: Location | None) -> Expr:
        with self._measure_level(True):
            return self._restricted(expression, PARAMETERS | RESULTS, "a measure", near)

    def distribution(self, call: Expr, near: Location | None) -> Expr:
        near = call.location or near
        if not isinstance(call, Apply) or call.op not in SIGNATURES:
            word = call.op if isinstance(call, Apply) else expression_text(call)
            hint = "; did you mean `exponential`?" if word == "exp" else did_you_mean(word, SIGNATURES)
            hint = hint or "; write one such as det(2) or uniform(1, 3)"
            raise SpnError(f"`{expression_text(call)[:60]}` is not a distribution{hint}", near)
        roles = argument_roles(call.op, len(call.args))
        if roles is None:
            usage = f"{call.op}({', '.join(SIGNATURES[call.op])})"
            raise SpnError(f"wrong number of arguments; write {usage}", near)
        args = []
        for role, argument in zip(roles, call.args, strict=True):
            if role == "DIST":
                args.append(self.distribution(argument, near))
            elif role == "EXPR":
                with self._scope("x", X):
                    args.append(self._restricted(argument, PARAMETERS | DENSITY_VARIABLE, "a density", near))
            else:
                args.append(self.constant(argument, f"an argument of {call.op}", near))
        return Apply(call.op, tuple(args), near)

    def label(self, name: Name) -> str:
        """The name with its indices worked out, as in `up[2]`."""
        return member_label(name.name, [self.integer(i, "an index", name.location) for i in name.indices])

    def place(self, name: Name) -> int:
        found = self.values.get(self.label(name))
        if not isinstance(found, Tokens) or found.name != self.label(name):
            places = [label for label, v in self.values.items() if isinstance(v, Tokens) and v.name == label]
            raise self.unknown("place", self.label(name), places, name.location)
        return found.place

    def integer(self, expression: Expr, role: str, near: Location | None) -> int:
        value = self.settled(self.constant(expression, role, near))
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
        self._count_terms(1, expression.location)
        if isinstance(expression, Name):
            return self._name(expression)
        if isinstance(expression, Fold):
            return self._fold(expression)
        if isinstance(expression, Apply):
            return self._query(expression) if expression.op in Query.KINDS else self._apply(expression)
        return expression

    def _restricted(self, expression: Expr, allowed: int, role: str, near: Location | None) -> Expr:
        flat = self.resolve(expression)
        for leaf in leaves(flat, ~allowed):
            if not isinstance(leaf, Tokens):
                word = leaf.kind + "(...)" if isinstance(leaf, Query) else expression_text(leaf)
                fault = f"`{word}` cannot stand in {role}; use it in the arithmetic of a measure"
            elif allowed & RESULTS:
                fault = f"a measure cannot read `{leaf.name}` directly; put it in prob(...) or mean(...)"
            else:
                fault = f"{role} must be constant, but it reads the place `{leaf.name}`"
            raise SpnError(fault, expression.location or near)
        return flat

    def _count_terms(self, terms: int, near: Location | None) -> None:
        self._terms += terms
        if self._terms > MAX_TERMS:
            raise LimitError(f"the expressions expand past {MAX_TERMS:,} terms; simplify them", near)

    def _name(self, name: Name) -> Expr:
        label = self.label(name)
        found = self.values.get(label)
        if found is None or (self._in_measure and found.reads & MARKING):
            found = self.measures.get(label) or _BUILT_IN.get(label) or found
        if found is None:
            raise self.unknown("name", label, [*self.values, *self.measures, "time"], name.location)
        self._count_terms(found.size - 1, name.location)
        return found

    def _fold(self, fold: Fold) -> Expr:
        if fold.op not in _FOLDS:
            raise SpnError(f"`{fold.op}` cannot run over a range; use {', '.join(_FOLDS)}", fold.location)
        op = _FOLDS[fold.op]
        terms = self._operands(
            op, (fold.body for _ in self.each_pass(fold.variable, fold.range, fold.location))
        )
        if not terms and op in ("min", "max"):
            raise MissingMember(f"{op} over an empty range has no value; widen the range", fold.location)
        if len(terms) < 2 and op not in ("min", "max"):
            terms += [ONE if op == "and" else ZERO] * (2 - len(terms))
        return _folded(op, terms, fold.location)

    def _apply(self, call: Apply) -> Expr:
        op, count = call.op, len(call.args)
        if op in SIGNATURES:
            raise SpnError(f"the distribution `{op}` belongs after `delay` in a `gen`", call.location)
        if op in _FOLDS and op not in _OPERATORS:
            raise SpnError(f"`{op}` runs over a range; write {op}(EXPR for i in A..B)", call.location)
        if op not in _OPERATORS:
            hint = did_you_mean(op, [*_FUNCTIONS, *_FOLDS, *Query.KINDS])
            raise SpnError(f"unknown function `{op}`{hint}", call.location)
        if count != _FUNCTIONS.get(op, count or 2):
            wanted = _FUNCTIONS.get(op, "2 or more")
            raise SpnError(f"`{op}` takes {wanted} argument(s), not {count}", call.location)
        return _folded(op, self._operands(op, iter(call.args)), call.location)

    def _operands(self, op: str, written: Iterator[Expr]) -> list[Expr]:
        operands: list[Expr] = []
        for operand in written:
            try:
                operands.append(self.resolve(operand))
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

    def _query(self, call: Apply) -> Expr:
        roles = Query.KINDS[call.op]
        if len(roles) != len(call.args):
            raise SpnError(f"wrong number of arguments; write {call.op}({', '.join(roles)})", call.location)
        with self._measure_level(False):
            parts: dict[str, Any] = {}
            for role, argument in zip(roles, call.args, strict=True):
                read: Callable[..., object] = self._transition if role == "transition" else self.of_marking
                parts[role] = read(argument, f"{call.op}(...)", call.location)
        if call.op == "prob":
            return Query("mean", _folded("!=", [parts["condition"], ZERO], None), location=call.location)
        return Query(call.op, **parts, location=call.location)

    def _transition(self, name: Expr, role: str, near: Location | None) -> int:
        if not isinstance(name, Name):
            raise SpnError(f"{role} takes the name of one transition", near)
        label = self.label(name)
        if label not in self.transitions:
            raise self.unknown("transition", label, list(self.transitions), name.location)
        return self.transitions[label]

    @contextmanager
    def _scope(self, variable: str, value: Expr) -> Iterator[None]:
        scope = {variable: value}
        self.values.maps.insert(0, scope)
        try:
            yield
        finally:
            self.values.maps[:] = [other for other in self.values.maps if other is not scope]

    @contextmanager
    def _measure_level(self, inside: bool) -> Iterator[None]:
        before, self._in_measure = self._in_measure, inside
        try:
            yield
        finally:
            self._in_measure = before


def member_label(name: str, indices: Sequence[int]) -> str:
    return f"{name}[{','.join(map(str, indices))}]" if indices else name


def _folded(op: str, operands: list[Expr], location: Location | None) -> Expr:
    call = Apply(op, tuple(operands), location)
    if not call.reads:
        return Number(evaluate(call, {}))
    if op == "if" and isinstance(operands[0], Number) and not math.isnan(operands[0].value):
        return operands[1 if operands[0].value else 2]
    return operands[0] if len(operands) == 1 and op in ("min", "max") else call
