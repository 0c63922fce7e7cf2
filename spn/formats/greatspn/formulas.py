"""GreatSPN's formulas without colours, as expressions of ours."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from spn.formats.formulas import COMPARING, NOT, PRODUCTS, SIGN, SUMS, Bracketed, Function, Language, Real
from spn.formats.names import SPN_RESERVED, listed
from spn.formats.terms import call, joined, names_in, outcomes, remainder, rounded, truncated
from spn.formats.xmltree import Element
from spn.net.expressions import ONE, ZERO, Apply, Expr, Fold, Name, Number, Range
from spn.net.operators import COMPARISONS

# The table of GreatSPN's formulas, after the editor's grammar ExprLang.g4 and the solvers' lexer.ll.

DENSITIES = {"I": 1, "R": 2, "Uniform": 2, "Triangular": 2, "Erlang": 2, "Pareto": 2, "TruncatedExp": 2}

_FUNCTIONS = {
    "If": Function("if", 3),
    "Pow": Function("^", 2),
    "Mod": Function("%", 2),
    **{word: Function(word.lower(), 2) for word in ("Min", "Max", "Fract", "Binomial")},
    **{w: Function(w.lower()) for w in ("Abs", "Floor", "Ceil", "Round", "Exp", "Log", "Sqrt", "Factorial")},
    **{word: Function(word, count) for word, count in DENSITIES.items()},
}
_KEYWORDS = """True False true false Infinite Single when ever All CN Card Subclass Call FBA FromList
    FromTable FromTimeTable Sin Cos Tan Asin Acos Atan DiracDelta Rect Act PROB_TA clock in is agent enum
    ordered unordered circular"""
_LOGIC = ({"<->": "iff"}, {"->": "implies"}, {"||": "or"}, {"&&": "and"}, NOT, COMPARING)

GREATSPN = Language(
    title="GreatSPN",
    levels=(*_LOGIC, SIGN, SUMS, PRODUCTS),  # so -a + b is -(a + b)
    functions=_FUNCTIONS,
    brackets="[]",
    tokens="#{}",
    truths=("False", "True"),
    exponents=False,
    reserved=frozenset({*_FUNCTIONS.keys() - {"I", "R"}, *_KEYWORDS.split(), *SPN_RESERVED}),
    spelt_out={"real": "{} + 0.0"},
    only_read=frozenset({"log"}),
)
IN_STORM = replace(GREATSPN, levels=(*_LOGIC, SUMS, PRODUCTS, SIGN))

# GreatSPN's formulas, in which division depends on whether an integer is expected.

_ROUNDING = ("floor", "ceil", "round")
_ON_REALS = (*_ROUNDING, "exp", "log", "sqrt", *DENSITIES)
_TESTS = (*COMPARISONS, "and", "or", "not", "implies", "iff", "in")
_DIVISIONS = ("/", "fract")
_TRUTHS = {"True": ONE, "False": ZERO, "true": ONE, "false": ZERO}
_MOST_FACTORS = 170

_REAL_DIVISION = "dividing integers gives a real number and is not truncated"
_LOOSE_SIGN = "a minus sign covers all that follows it, as in GreatSPN: -a + b is -(a + b)"
_LOST_BRACKETS = (
    "Fract[a, b] is (a) / (b), as in GreatSPN's editor, but its solvers get a / b with no brackets"
)


@dataclass
class Formulas:
    language: Language
    places: dict[str, str]
    """From the file's names to ours, as is `constants`."""
    constants: dict[str, str]
    reals: set[str]
    _remarks: dict[str, dict[str, None]] = field(default_factory=dict, kw_only=True)

    def parse(self, text: str, element: Element) -> Expr:
        return self.language.parse(text, element)

    def integer(self, text: str, element: Element) -> Expr:
        return self._converted(self.parse(text, element), True, element, False)

    def real(self, text: str, element: Element, *, density: bool = False) -> Expr:
        """In a density, the calls in DENSITIES stay as they are."""
        return self._converted(self.parse(text, element), False, element, density)

    def is_test(self, text: str, element: Element) -> bool:
        tree = self.parse(text, element)
        return tree.op in _TESTS if isinstance(tree, Apply) else getattr(tree, "name", "") in _TRUTHS

    def notes(self) -> list[str]:
        """On what a reader of the formulas so far might not expect."""
        return [f"in {listed(where)}, {remark}" for remark, where in self._remarks.items()]

    def _remark(self, remark: str, element: Element) -> None:
        where = element.get("name") or f"the {element.tag} on line {element.location.line}"
        self._remarks.setdefault(remark, {})[where] = None

    def _converted(self, tree: Expr, whole: bool, element: Element, density: bool) -> Expr:
        if isinstance(tree, Number):
            return Number(tree.value)
        if isinstance(tree, Name):
            return tree if density and tree.name == "x" else self._name(tree.name, element)
        assert isinstance(tree, Apply)
        op = tree.op
        if op in DENSITIES and not density:
            raise element.error(f"`{op}` can only stand in the delay of a general transition; replace it")
        integers = (op in _DIVISIONS or op in COMPARISONS) and all(map(self._is_integer, tree.args))
        whole = integers if op in COMPARISONS else whole and op not in _ON_REALS
        args = [self._converted(argument, whole, element, density) for argument in tree.args]
        if surprise := _surprise(tree):
            self._remark(surprise, element)
        if op in _DIVISIONS and integers and whole:
            return truncated(call("/", *args))
        if op == "/" and integers:
            self._remark(_REAL_DIVISION, element)
        if op in ("factorial", "binomial"):
            return self._counting(op.title(), args, element)
        if op in _SPELT_OUT:
            return _SPELT_OUT[op](*args)
        return replace(call(op, *args), location=element.location)

    def _name(self, label: str, element: Element) -> Expr:
        if label.startswith("#"):
            return Name(element.look_up(label[1:].strip("() "), self.places, "place"), (), element.location)
        if label in _TRUTHS and label not in self.constants:
            return _TRUTHS[label]
        if label in self.places and label not in self.constants:
            raise element.error(f"`{label}` is a place; write `#{label}` for its tokens")
        return Name(element.look_up(label, self.constants, "constant"), (), element.location)

    def _is_integer(self, tree: Expr) -> bool:
        if isinstance(tree, Name):
            return tree.name.startswith("#") or (tree.name in self.constants and tree.name not in self.reals)
        if not isinstance(tree, Apply):
            return not isinstance(tree, Real)
        if tree.op in _ON_REALS:
            return tree.op in _ROUNDING
        return all(map(self._is_integer, outcomes(tree.op, tree.args)))

    def _counting(self, word: str, args: list[Expr], element: Element) -> Expr:
        """A factorial or a binomial coefficient, which our language has to spell out."""
        n, k = args[0], args[-1]
        if isinstance(k, Number) and k.value.is_integer() and k.value <= _MOST_FACTORS:
            factorial = float(math.factorial(int(k.value)))
            if word == "Factorial":
                return Number(factorial)
            factors = [call("-", n, i) if i else n for i in range(int(k.value))]
            return call("/", joined("*", factors), factorial)
        if names_in(k) & set(self.places.values()):
            raise element.error(
                f"`{word}` is not supported where its last argument reads the marking; use If"
            )
        i = Name("_".join(["i", *sorted(names_in(n, k))]))
        factor = i if word == "Factorial" else call("/", call("max", 0, call("+", call("-", n, i), 1)), i)
        return rounded(call("exp", Fold("sum", call("log", factor), i.name, Range(ONE, k))))


def _is_bare(tree: Expr, *ops: str) -> bool:
    return isinstance(tree, Apply) and not isinstance(tree, Bracketed) and tree.op in ops


def _surprise(tree: Apply) -> str | None:
    """Where GreatSPN groups a formula otherwise than it looks."""
    first, last = tree.args[0], tree.args[-1]
    if tree.op == "neg" and _is_bare(last, "+", "-"):
        return _LOOSE_SIGN
    if tree.op not in _DIVISIONS:
        return None
    if isinstance(last, Apply) and _is_bare(last, "neg") and _is_bare(last.args[0], "*", "/"):
        return _LOOSE_SIGN
    lost = _is_bare(first, "+", "-") or _is_bare(last, "+", "-", "*", *_DIVISIONS)
    return _LOST_BRACKETS if lost else None


_SPELT_OUT: dict[str, Callable[..., Expr]] = {
    "round": rounded,
    "%": remainder,
    "fract": lambda a, b: call("/", a, b),
    "implies": lambda a, b: call("or", call("not", a), b),
    "iff": lambda a, b: call("==", call("not", a), call("not", b)),
}
