"""Expressions in the PRISM language, which keeps truth values, integers and reals apart."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from spn.net.evaluation import COMPARISONS
from spn.net.expressions import Apply, Expr, Number, Tokens
from spn.support.errors import SpnError

# The keywords of PRISM and Storm, and the names that Storm's expression evaluator keeps for itself.
RESERVED = frozenset(
    """A C E F G I P R S T U W X LRA Pmax Pmin Rmax Rmin bool ceil clock const ctmc ctmdp deadlock double dtmc
    endinit endinvariant endmodule endobservables endplayer endrewards endsystem false filter floor formula
    func global init int invariant label log ma max mdp min mod module multi nondeterministic observable
    observables of player pomdp popta pow prob probabilistic pta quantile rate rewards round smg stochastic
    system true atLeastOneOf atMostOneOf exactlyOneOf""".split()  # noqa: SIM905
)

_LARGEST_INTEGER = 2**31 - 1
_E = repr(math.e)
_SYMBOLS = {"==": "=", "and": "&", "or": "|"}


class Term(NamedTuple):
    text: str
    sort: Literal["bool", "int", "real"]
    compound: bool = False

    @property
    def operand(self) -> str:
        return f"({self.text})" if self.compound else self.text


class Terms:
    """Translates expressions whose parameters have been replaced by numbers."""

    def __init__(self, variables: Sequence[str]) -> None:
        self.variables = variables

    def truth(self, expression: Expr) -> Term:
        if isinstance(expression, Number):
            return Term("true" if expression.value else "false", "bool")
        match expression:
            case Apply("!=", (Apply(op) as test, Number(0))) if op in {*COMPARISONS, "and", "or", "not"}:
                return self.truth(test)
        term = self._term(expression)
        return term if term.sort == "bool" else Term(f"{term.operand} != 0", "bool", True)

    def number(self, expression: Expr) -> Term:
        term = self._term(expression)
        return Term(f"{self.truth(expression).operand} ? 1 : 0", "int", True) if term.sort == "bool" else term

    def integer(self, expression: Expr) -> Term:
        term = self.number(expression)
        return term if term.sort == "int" else Term(f"floor({term.operand} + 0.5)", "int")

    def _real(self, expression: Expr) -> str:
        """Storm would divide two integers without a remainder."""
        term = self.number(expression)
        if term.sort == "real":
            return term.operand
        return f"{term.text}.0" if term.text.isdigit() else f"({term.operand} + 0.0)"

    def _term(self, expression: Expr) -> Term:
        if isinstance(expression, Tokens):
            return Term(self.variables[expression.place], "int")
        if isinstance(expression, Number):
            return _constant(expression.value)
        assert isinstance(expression, Apply)
        op, args = expression.op, expression.args
        if op in ("and", "or"):
            return Term(f" {_SYMBOLS[op]} ".join(self.truth(a).operand for a in args), "bool", True)
        if op == "not":
            return Term(f"!{self.truth(args[0]).operand}", "bool", True)
        if op in ("/", "%", "^", "exp", "log", "sqrt"):
            return self._real_function(op, *map(self._real, args))
        if op in COMPARISONS and Number(math.inf) in args:
            args = tuple(Number(1e308) if a == Number(math.inf) else a for a in args)
        if op in ("min", "max"):
            args = tuple(a for a in args if a != Number(math.inf if op == "min" else -math.inf))
        terms = [self.number(argument) for argument in args[op == "if" :]]
        sort: Literal["int", "real"] = "int" if all(term.sort == "int" for term in terms) else "real"
        if op == "if":
            return Term(
                f"{self.truth(args[0]).operand} ? {terms[0].operand} : {terms[1].operand}", sort, True
            )
        return _arithmetic(op, terms, sort)

    @staticmethod
    def _real_function(op: str, a: str, b: str = "") -> Term:
        text = {
            "/": f"{a} / {b}",
            "%": f"{a} - {b} * floor({a} / {b})",
            "^": f"pow({a}, {b})",
            "exp": f"pow({_E}, {a})",
            "log": f"log({a}, {_E})",
            "sqrt": f"pow({a}, 0.5)",
        }[op]
        return Term(text, "real", op in "/%")


def _arithmetic(op: str, terms: Sequence[Term], sort: Literal["int", "real"]) -> Term:
    first = terms[0]
    if op == "neg":
        return Term(f"-{first.operand}", sort, True)
    if op == "abs":
        return Term(f"max({first.text}, -{first.operand})", sort)
    if op in ("floor", "ceil"):
        return Term(f"{op}({first.text})", "int")
    if op in ("min", "max"):
        return first if len(terms) == 1 else Term(f"{op}({', '.join(t.operand for t in terms)})", sort)
    text = f" {_SYMBOLS.get(op, op)} ".join(term.operand for term in terms)
    return Term(text, "bool" if op in COMPARISONS else sort, True)


def _constant(value: float) -> Term:
    if not math.isfinite(value):
        raise SpnError(f"PRISM has no number `{value}`; write the expression without it")
    if value.is_integer() and abs(value) <= _LARGEST_INTEGER:
        return Term(str(int(value)), "int", value < 0)
    return Term(real_text(value), "real", value < 0)


def real_text(value: float) -> str:
    digits, e, exponent = repr(float(value)).partition("e")
    return (digits if "." in digits else f"{digits}.0") + e + exponent
