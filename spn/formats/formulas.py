"""Parsing the formulas of ORIS, GreatSPN and PIPE, whose syntaxes fit in one grammar.

The tree is still foreign: a call keeps its spelling, and `#P` is the name `#P`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cache
from itertools import groupby
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedInput, v_args

from spn.formats.terms import call
from spn.formats.xmltree import Element
from spn.net.expressions import Apply, Expr, Name, Number
from spn.support.errors import SpnError

MAX_FORMULA = 100_000

_GRAMMAR = r"""
?start: either | ("when" either ":" either ";")+ "ever" either ";"?  -> cases
?either: both (OR both)*                                             -> chain
?both: negation (AND negation)*                                      -> chain
?negation: comparison | "!" negation                                 -> opposite
?comparison: sum (COMPARE sum)?                                      -> chain
?sum: product ((PLUS | MINUS) product)*                              -> chain
?product: signed (TIMES signed)*                                     -> chain
?signed: power | PLUS signed -> positive | MINUS signed              -> negative
?power: atom (CARET signed)?                                         -> chain
?atom: NUMBER                                                        -> number
     | (NAME | PLACE)                                                -> name
     | "(" start ")"
     | NAME ("(" arguments ")" | "[" arguments "]")                  -> function
arguments: start ("," start)*

OR: "||"
AND: "&&"
COMPARE: /<=|>=|==|!=|<|>/
PLUS: "+"
MINUS: "-"
TIMES: /[*\/%]/
CARET: "^"
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?/
NAME: /[^\W0-9]\w*/
PLACE.2: /#\s*\w+|(#|cap)\([^()]*\)/
%ignore /\s+/
"""
_OPERATORS = {"||": "or", "&&": "and"}
_MANY = ("+", "-", "*", "and", "or")
OPERATORS = frozenset({*_MANY, "/", "%", "^", "not", "neg", "if", "<", "<=", "==", "!=", ">", ">="})


class Real(Number):
    """A number written with a point or an exponent."""


def parse_formula(text: str, element: Element) -> Expr:
    if len(text) > MAX_FORMULA:
        raise element.fault(f"a formula is longer than the limit of {MAX_FORMULA:,} characters; shorten it")
    try:
        return _parser().parse(text)  # type: ignore[return-value]
    except UnexpectedInput as fault:
        ended = getattr(getattr(fault, "token", None), "type", "") == "$END"
        where = "it ends too soon" if ended else f"`{text[fault.pos_in_stream or 0 :][:20]}` is unexpected"
        raise element.fault(f"cannot read the formula `{text[:80]}`: {where}; correct it") from None
    except SpnError as fault:
        raise type(fault)(fault.message, element.location) from None


def translated(
    tree: Expr, name: Callable[[str], Expr], functions: Mapping[str, str], element: Element
) -> Expr:
    """For a dialect whose functions, keyed in lower case, differ from ours in name only."""
    if isinstance(tree, Name):
        return name(tree.name)
    if isinstance(tree, Number):
        return Number(tree.value)
    assert isinstance(tree, Apply)
    op = tree.op if tree.op in OPERATORS else functions.get(tree.op.lower().removesuffix("[]"))
    if op is None:
        raise unknown_function(tree, element)
    return Apply(op, tuple(translated(a, name, functions, element) for a in tree.args), element.location)


def unknown_function(tree: Apply, element: Element) -> SpnError:
    word = tree.op.removesuffix("[]")
    return element.fault(
        f"the function `{word}` of {len(tree.args)} argument(s) is not supported here; replace it"
    )


def finite_number(text: str, element: Element) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or "_" in text:
        raise element.fault(f"expected a number such as 2.5, not `{text[:40]}`")
    return value


@v_args(inline=True)
class _Builder(Transformer[Token, Any]):
    def cases(self, *parts: Expr) -> Expr:
        result = parts[-1]
        for position in range(len(parts) - 3, -1, -2):
            result = call("if", parts[position], parts[position + 1], result)
        return result

    def chain(self, result: Expr, *rest: Any) -> Expr:
        for symbol, run in groupby(zip(rest[::2], rest[1::2], strict=True), lambda pair: str(pair[0])):
            op, operands = _OPERATORS.get(symbol, symbol), [operand for _, operand in run]
            for group in [operands] if op in _MANY else [[operand] for operand in operands]:
                result = call(op, result, *group)
        return result

    def opposite(self, operand: Expr) -> Expr:
        return call("not", operand)

    def positive(self, _sign: Token, operand: Expr) -> Expr:
        return operand

    def negative(self, _sign: Token, operand: Expr) -> Expr:
        return call("neg", operand)

    def number(self, token: Token) -> Expr:
        if math.isinf(float(token)):
            raise SpnError(f"the number {token[:20]} is too large; the largest is about 1.8e308")
        return (Number if token.isdigit() else Real)(float(token))

    def name(self, token: Token) -> Expr:
        return Name(str(token))

    def function(self, word: Token, arguments: tuple[Expr, ...]) -> Expr:
        return Apply(f"{word}[]", arguments)

    def arguments(self, *arguments: Expr) -> tuple[Expr, ...]:
        return arguments


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", transformer=_Builder())
