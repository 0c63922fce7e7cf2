"""Writing expressions in a language that keeps truth values, integers and reals apart."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from spn.formats.terms import rounded
from spn.net.evaluation import COMPARISONS
from spn.net.expressions import Apply, Expr, Number, Parameter, Tokens, Variable
from spn.support.errors import SpnError

LARGEST_INTEGER = 2**31 - 1

Sort = Literal["bool", "int", "real"]

_LOGIC = ("and", "or", "not")
_ON_REALS = ("/", "^", "exp", "log", "sqrt")
_HUGE = Number(1e308)


class Term(NamedTuple):
    text: str
    sort: Sort
    compound: bool = False

    @property
    def operand(self) -> str:
        return f"({self.text})" if self.compound else self.text


@dataclass(frozen=True)
class Syntax:
    """Translates flat expressions, in which only the parameters that the file declares remain."""

    title: str
    forms: Mapping[str, str]
    """For each operation that the language has, its symbol or a template with `{}` for its operands."""
    places: Sequence[str]
    parameters: Mapping[str, str]
    truths: tuple[str, str] = ("false", "true")

    def truth(self, expression: Expr) -> Term:
        match expression:
            case Number(value):
                return Term(self.truths[bool(value)], "bool")
            case Apply("!=", (Apply(op) as test, Number(0))) if op in COMPARISONS or op in _LOGIC:
                return self.truth(test)
        term = self._term(expression)
        return term if term.sort == "bool" else self._form("!=", [term, Term("0", "int")], "bool")

    def number(self, expression: Expr) -> Term:
        term = self._term(expression)
        if term.sort != "bool":
            return term
        return self._form("if", [term, Term("1", "int"), Term("0", "int")], "int")

    def integer(self, expression: Expr) -> Term:
        term = self.number(expression)
        return term if term.sort == "int" else self._term(rounded(expression))

    def _real(self, expression: Expr) -> Term:
        """Two integers might be divided without a remainder."""
        term = self.number(expression)
        if term.sort == "real":
            return term
        return Term(f"{term.text}.0", "real") if term.text.isdigit() else self._form("real", [term], "real")

    def _term(self, expression: Expr) -> Term:
        match expression:
            case Tokens(place):
                return Term(self.places[place], "int")
            case Parameter(name):
                return Term(self.parameters[name], "real")
            case Variable(name):
                return Term(name, "real")
            case Number(value):
                return self._constant(value)
        assert isinstance(expression, Apply)
        return self._operation(expression.op, expression.args)

    def _operation(self, op: str, args: Sequence[Expr]) -> Term:
        if op in _LOGIC:
            return self._form(op, [self.truth(argument) for argument in args], "bool")
        if op in _ON_REALS:
            return self._form(op, [self._real(argument) for argument in args], "real")
        if op == "%":
            whole_part = Apply("*", (args[1], Apply("floor", (Apply("/", tuple(args)),))))
            return self._operation("-", (args[0], whole_part))
        if op in COMPARISONS:
            return self._form(op, [self.number(_HUGE if a == Number(math.inf) else a) for a in args], "bool")
        if op in ("min", "max"):
            args = [a for a in args if a != Number(math.inf if op == "min" else -math.inf)] or args
            if len(args) == 1:
                return self.number(args[0])
        terms = [self.number(argument) for argument in args[op == "if" :]]
        sort: Sort = "int" if op in ("floor", "ceil") or all(t.sort == "int" for t in terms) else "real"
        return self._form(op, [self.truth(args[0]), *terms] if op == "if" else terms, sort)

    def _form(self, op: str, terms: Sequence[Term], sort: Sort) -> Term:
        form = self.forms.get(op)
        if form is None:
            raise SpnError(f"{self.title} has no `{op}`")
        operands = [term.operand for term in terms]
        if "{" not in form:
            return Term(f" {form} ".join(operands), sort, True)
        text = form.format(", ".join(operands)) if op in ("min", "max") else form.format(*operands)
        return Term(text, sort, not form.endswith((")", "]")))

    def _constant(self, value: float) -> Term:
        if not math.isfinite(value):
            raise SpnError(f"{self.title} has no number `{value}`")
        if value.is_integer() and abs(value) <= LARGEST_INTEGER:
            return Term(str(int(value)), "int", value < 0)
        return Term(real_text(value), "real", value < 0)


ARITHMETIC = {op: op for op in ("+", "-", "*", "/")}
COMPARING = {op: op for op in COMPARISONS}


def real_text(value: float) -> str:
    digits, e, exponent = repr(float(value)).partition("e")
    return (digits if "." in digits else f"{digits}.0") + e + exponent
