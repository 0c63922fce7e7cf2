"""The formulas of other tools: one table for each language, from which they are read and written."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from functools import cached_property, partial, reduce
from itertools import accumulate
from typing import Literal, NamedTuple

from spn.formats.terms import call, outcomes, rounded
from spn.formats.xmltree import Element
from spn.net.decimals import add, same
from spn.net.expressions import MAX_NESTING, Apply, Expr, Name, Number, Parameter, Tokens, Variable
from spn.net.intervals import NO, Interval, image
from spn.net.operators import COMPARISONS, FRACTIONAL
from spn.support.errors import LimitError, SpnError

PREFIXES = ("neg", "not")

SUMS, PRODUCTS = {"+": "+", "-": "-"}, {"*": "*", "/": "/"}
SIGN, NOT = {"-": "neg"}, {"!": "not"}
COMPARING = {op: op for op in sorted(COMPARISONS)}


class Function(NamedTuple):
    op: str
    """Our name for it."""
    arguments: int = 1
    """0 for any number."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Language:
    title: str
    levels: tuple[Mapping[str, str], ...]
    """Its symbols and our names for them, from the loosest to the tightest. All group from the left."""
    functions: Mapping[str, Function]
    brackets: str = "()"
    """Those of a call."""
    tokens: str = "{}"
    """How the tokens of a place are written."""
    truths: tuple[str, str] = ("false", "true")
    exponents: bool = True
    """Whether a number may have one."""
    reserved: frozenset[str] = frozenset()
    spelt_out: Mapping[str, str] = field(default_factory=dict)
    """Templates for the operations that it has no word for. `real` makes a real of an integer."""
    only_read: frozenset[str] = frozenset()
    """Operations in the table that the peer rejects, but that files of an earlier spn may hold."""

    @cached_property
    def infixes(self) -> dict[str, tuple[int, str]]:
        """The level and the operation of each symbol, as `prefixes` has them too."""
        return {symbol: (level, op) for level, symbol, op in self._symbols if op not in PREFIXES}

    @cached_property
    def prefixes(self) -> dict[str, tuple[int, str]]:
        return {symbol: (level, op) for level, symbol, op in self._symbols if op in PREFIXES}

    @property
    def _symbols(self) -> list[tuple[int, str, str]]:
        return [(level, *entry) for level, entries in enumerate(self.levels) for entry in entries.items()]

    def parse(self, text: str, element: Element) -> Expr:
        """The tree has our names for the operations, but its leaves are foreign: `#P` is the name `#P`."""
        with element.blamed():
            return Parser(text, self).whole()

    def function(self, word: str) -> Function | None:
        """In any case."""
        return next((f for name, f in self.functions.items() if name.lower() == word.lower()), None)

    def symbol_for(self, op: str) -> str | None:
        return next((s for _, s, known in self._symbols if known == op and op not in self.only_read), None)

    def word_for(self, op: str) -> str | None:
        return next((w for w, f in self.functions.items() if f.op == op and op not in self.only_read), None)

    def real_text(self, value: float) -> str:
        """The shortest that reads back as the same number, always with a point."""
        text = repr(float(value)) if self.exponents else format(Decimal(repr(float(value))), "f")
        digits, e, exponent = text.partition("e")
        return (digits if "." in digits else f"{digits}.0") + e + exponent


# Parsing a peer's formulas, by precedence climbing over the levels of its `Language`.

MAX_FORMULA = 100_000

TOKEN = re.compile(
    r"""(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?)
      | (?P<place>\#\s*\w+|(\#|cap)\([^()]*\))
      | (?P<word>[^\W0-9]\w*)
      | <->|->|[<>=!]=|&&|\|\||\S""",
    re.VERBOSE,
)
_CLOSING = {"(": ")", "[": "]"}
_MANY = ("+", "-", "*", "and", "or")
_DEEPEST = 2 * MAX_NESTING  # an operation and its brackets count one each


class Real(Number):
    """A number written with a point or an exponent."""


class Bracketed(Apply):
    """An operation written in brackets."""


class Parser:
    token = TOKEN

    def __init__(self, text: str, language: Language) -> None:
        if len(text) > MAX_FORMULA:
            raise SpnError(f"a formula is longer than the limit of {MAX_FORMULA:,} characters; shorten it")
        self.text, self.language = text, language
        self.left = list(self.token.finditer(text))[::-1]

    def whole(self) -> Expr:
        return self._ended(self._formula(0, 0))

    def _ended(self, tree: Expr) -> Expr:
        if self.left:
            raise self._unexpected()
        return tree

    def _formula(self, loosest: int, depth: int) -> Expr:
        """As far as the operators are of this level or tighter."""
        tree, infixes = self._operand(self._deeper(depth)), self.language.infixes
        while (symbol := self._next()) in infixes and infixes[symbol][0] >= loosest:
            (level, op), operands = infixes[symbol], list[Expr]()
            while (op in _MANY or not operands) and self._took(symbol):
                operands.append(self._formula(level + 1, depth + 1))
            tree = call(op, tree, *operands)
        return tree

    def _deeper(self, depth: int) -> int:
        if depth > _DEEPEST:
            raise LimitError(f"a formula is nested more than {MAX_NESTING} deep; simplify it")
        return depth + 1

    def _operand(self, depth: int) -> Expr:
        while self._took("+"):
            pass
        if (symbol := self._next()) in self.language.prefixes:
            self.left.pop()
            level, op = self.language.prefixes[symbol]
            return call(op, self._formula(level, depth))
        if self._took("("):
            inner = self._formula(0, depth)
            self._expect(")")
            return Bracketed(inner.op, inner.args) if isinstance(inner, Apply) else inner
        if symbol == "when" and symbol in self.language.reserved:
            return self._cases(depth)
        if not self.left or self.left[-1].lastgroup is None:
            raise self._unexpected()
        sort = self.left.pop().lastgroup
        if sort == "number":
            return _number(symbol)
        return self._call(symbol, depth) if sort == "word" and self._next() in _CLOSING else Name(symbol)

    def _call(self, word: str, depth: int) -> Expr:
        function, closing = self.language.function(word), _CLOSING[self.left.pop()[0]]
        if function is None:
            raise SpnError(f"the function `{word[:40]}` is not supported here; replace it")
        arguments = [self._formula(0, depth)]
        while self._took(","):
            arguments.append(self._formula(0, depth))
        self._expect(closing)
        if function.arguments not in (0, len(arguments)) and function.op not in ("min", "max"):
            raise SpnError(
                f"`{word}` takes {function.arguments} argument(s), not {len(arguments)}; correct it"
            )
        return Apply(function.op, tuple(arguments))

    def _cases(self, depth: int) -> Expr:
        """`when C : A; when D : B; ever E;`"""
        cases = []
        while self._took("when"):
            test = self._formula(0, depth)
            self._expect(":")
            cases.append((test, self._formula(0, depth)))
            self._expect(";")
        self._expect("ever")
        tree = self._formula(0, depth)
        self._took(";")
        for test, value in reversed(cases):
            tree = call("if", test, value, tree)
        return tree

    def _next(self) -> str:
        return self.left[-1][0] if self.left else ""

    def _took(self, symbol: str) -> bool:
        return self._next() == symbol and bool(self.left.pop())

    def _expect(self, symbol: str) -> None:
        if not self._took(symbol):
            raise self._unexpected()

    def _unexpected(self) -> SpnError:
        where = "it ends too soon"
        if self.left:
            where = f"`{self.text[self.left[-1].start() :][:20]}` is unexpected in {self.language.title}"
        return SpnError(f"cannot read the formula `{self.text[:80]}`: {where}; correct it")


def _number(text: str) -> Number:
    if math.isinf(float(text)):
        raise SpnError(f"the number {text[:20]} is too large; the largest is about 1.8e308")
    return (Number if text.isdigit() else Real)(float(text))


# Writing expressions in a language that keeps truth values, integers and reals apart.

LARGEST_INTEGER = 2**31 - 1
_FINEST = 10**9  # of the denominators of decimals that get a margin

Sort = Literal["bool", "int", "real"]

_LOGIC = ("and", "or", "not")
_HUGE = Number(1e308)


class Term(NamedTuple):
    text: str
    sort: Sort
    compound: bool = False

    @property
    def operand(self) -> str:
        return f"({self.text})" if self.compound else self.text


def _margin(*operands: Expr) -> float:
    """Half the spacing of their values on paper, if binary arithmetic may miss those; otherwise 0.

    A peer finds 0.3 * 3 less than 0.9, so it is given `0.3 * up < 0.85` for `0.3 * up < 0.9`.
    """
    computed = math.lcm(*(_denominator(operand) for operand in operands if _may_miss(operand)))
    common = math.lcm(*map(_denominator, operands))
    return 0.5 / common if computed.bit_count() > 1 and 0 < common <= _FINEST else 0.0


def _may_miss(operand: Expr) -> bool:
    """A constant, or a quotient of whole numbers, is rounded only once."""
    return isinstance(operand, Apply) and not (
        operand.op == "/" and {*map(_denominator, operand.args)} == {1}
    )


def _denominator(expression: Expr) -> int:
    """A number that makes all its values whole, or 0 if its form shows none."""
    match expression:
        case Number(value) if math.isfinite(value):
            fraction = Fraction(value).limit_denominator(_FINEST)
            return fraction.denominator if same(float(fraction), value) else 0
        case Apply("+" | "-" | "neg" | "abs" | "min" | "max" | "%", args) | Apply("if", (_, *args)):
            return math.lcm(*map(_denominator, args))
        case Apply("*", args):
            return math.prod(map(_denominator, args))
        case Apply("/", (top, Number(value))) if value:
            return _denominator(top) * _denominator(Number(1 / value))
        case Apply(op):
            return 0 if op in FRACTIONAL else 1
    return 1 if isinstance(expression, Tokens) else 0


def span(expression: Expr, bounds: Sequence[int]) -> Interval:
    """The least and the most that a flat expression can be, given the most tokens in each place."""
    match expression:
        case Number(value):
            return Interval.exact(value)
        case Tokens(place):
            return NO.hull(Interval.exact(bounds[place]))
        case Apply(op, args):
            return image(op, *(span(argument, bounds) for argument in args))
    return Interval.exact(-math.inf).hull(Interval.exact(math.inf))


@dataclass(frozen=True)
class Syntax:
    """Translates flat expressions, in which only the parameters that the file declares remain."""

    language: Language
    places: Sequence[str]
    bounds: Sequence[int]
    """The most tokens that each place is thought to hold."""
    parameters: Mapping[str, str] = field(default_factory=dict)

    def truth(self, expression: Expr) -> Term:
        match expression:
            case Number(value):
                return Term(self.language.truths[bool(value)], "bool")
            case Apply("!=", (Apply(op) as test, Number(0))) if op in COMPARISONS or op in _LOGIC:
                return self.truth(test)
        if _margin(expression):
            return self._operation("!=", (expression, Number(0.0)))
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
                return Term(self.language.tokens.format(self.places[place]), "int")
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
        if (op in COMPARISONS or op in ("floor", "ceil")) and (margin := _margin(*args)):
            if op in ("==", "!="):
                op, args = "<" if op == "==" else ">", (call("abs", call("-", *args)), Number(margin))
            else:
                last, shift = args[-1], margin if op in ("<=", ">", "floor") else -margin
                args = (
                    *args[:-1],
                    Number(add(last.value, shift)) if isinstance(last, Number) else call("+", last, shift),
                )
        if op in FRACTIONAL or (op in ("+", "-", "*") and self._overflows(op, args)):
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
        terms = [self.number(argument) for argument in outcomes(op, args)]
        sort: Sort = "int" if op in ("floor", "ceil") or all(t.sort == "int" for t in terms) else "real"
        return self._form(op, [self.truth(args[0]), *terms] if op == "if" else terms, sort)

    def _overflows(self, op: str, args: Sequence[Expr]) -> bool:
        """Whether a partial result might not fit the peer's 32-bit integers."""
        partials = accumulate((span(argument, self.bounds) for argument in args), partial(image, op))
        return any(interval.size > LARGEST_INTEGER for interval in partials)

    def _form(self, op: str, terms: Sequence[Term], sort: Sort) -> Term:
        """Every compound operand is in brackets, so that the peer's precedence cannot matter."""
        language, operands = self.language, [term.operand for term in terms]
        if symbol := language.symbol_for(op):
            return Term(symbol + operands[0] if op in PREFIXES else f" {symbol} ".join(operands), sort, True)
        if word := language.word_for(op):

            def called(*texts: str) -> str:
                return f"{word}{language.brackets[0]}{', '.join(texts)}{language.brackets[1]}"

            in_pairs = language.functions[word].arguments == 2
            return Term(reduce(called, operands) if in_pairs else called(*operands), sort)
        if op not in language.spelt_out:
            raise SpnError(f"{language.title} has no `{op}`")
        form = language.spelt_out[op]
        if form == "{}":
            return terms[0]._replace(sort=sort)
        return Term(form.format(*operands), sort, not form.endswith(")"))

    def _constant(self, value: float) -> Term:
        if not math.isfinite(value):
            raise SpnError(f"{self.language.title} has no number `{value}`")
        if value < 0:
            size = self._constant(-value)
            return self._form("neg", [size], size.sort)
        if value.is_integer() and value <= LARGEST_INTEGER:
            return Term(str(int(value)), "int")
        return Term(self.language.real_text(value), "real")
