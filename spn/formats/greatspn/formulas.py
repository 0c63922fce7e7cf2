"""GreatSPN's formulas, in which division depends on whether an integer is expected."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from spn.formats.draft import look_up
from spn.formats.formulas import OPERATORS, Real, parse_formula, unknown_function
from spn.formats.terms import call, joined, may_be_negative, names_in, rounded, truncated
from spn.formats.xmltree import Element
from spn.net.evaluation import COMPARISONS
from spn.net.expressions import ONE, ZERO, Apply, Expr, Fold, Name, Number, Range

DENSITIES = {"I": 1, "R": 2, "Uniform": 2, "Triangular": 2, "Erlang": 2, "Pareto": 2, "TruncatedExp": 2}

# Our name, the number of arguments if it is fixed, and whether they are real whatever the context.
FUNCTIONS = {
    "If": ("if", 3, False), "Min": ("min", 0, False), "Max": ("max", 0, False), "Abs": ("abs", 1, False),
    "Mod": ("%", 2, False), "Pow": ("^", 2, False), "Fract": ("/", 2, True), "Floor": ("floor", 1, True),
    "Ceil": ("ceil", 1, True), "Round": ("round", 1, True), "Exp": ("exp", 1, True), "Log": ("log", 1, True),
    "Sqrt": ("sqrt", 1, True), "Factorial": ("factorial", 1, False), "Binomial": ("binomial", 2, False),
}  # fmt: skip
_TRUTHS = {"True": ONE, "False": ZERO, "true": ONE, "false": ZERO}
_MOST_FACTORS = 170


@dataclass
class Formulas:
    places: dict[str, str]
    """From the file's names to ours, as is `constants`."""
    constants: dict[str, str]
    reals: set[str]
    real_divisions: list[Element] = field(default_factory=list)
    """Where one integer is divided by another, with a real result expected."""

    def integer(self, text: str, element: Element) -> Expr:
        return self._converted(parse_formula(text, element), True, element, False)

    def real(self, text: str, element: Element, *, density: bool = False) -> Expr:
        """In a density, the calls in DENSITIES stay as they are."""
        return self._converted(parse_formula(text, element), False, element, density)

    def _converted(self, tree: Expr, whole: bool, element: Element, density: bool) -> Expr:
        if isinstance(tree, Number):
            return Number(tree.value)
        if isinstance(tree, Name):
            return tree if density and tree.name == "x" else self._name(tree.name, element)
        assert isinstance(tree, Apply)
        word = tree.op.removesuffix("[]")
        if density and DENSITIES.get(word) == len(tree.args):
            return Apply(word, tuple(self._converted(a, False, element, density) for a in tree.args))
        op, count, real = (word, 0, False) if tree.op in OPERATORS else FUNCTIONS.get(word, ("", 0, False))
        if not op or count not in (0, len(tree.args)):
            raise unknown_function(tree, element)
        integers = (op == "/" or op in COMPARISONS) and all(map(self._is_integer, tree.args))
        whole = integers if op in COMPARISONS else whole and not real
        args = [self._converted(argument, whole, element, density) for argument in tree.args]
        if tree.op == "/" and integers:
            if whole:
                return truncated(call("/", *args))
            self.real_divisions.append(element)
        if op in ("factorial", "binomial"):
            return self._counting(word, args, element)
        return _SPELT_OUT[op](*args) if op in _SPELT_OUT else Apply(op, tuple(args), element.location)

    def _name(self, label: str, element: Element) -> Expr:
        if label.startswith("#"):
            return Name(look_up(label[1:].strip("() "), self.places, "place", element), (), element.location)
        if label in _TRUTHS and label not in self.constants:
            return _TRUTHS[label]
        if label in self.places and label not in self.constants:
            raise element.fault(f"`{label}` is a place; write `#{label}` for its tokens")
        return Name(look_up(label, self.constants, "constant", element), (), element.location)

    def _is_integer(self, tree: Expr) -> bool:
        if isinstance(tree, Name):
            return tree.name.startswith("#") or (tree.name in self.constants and tree.name not in self.reals)
        if not isinstance(tree, Apply):
            return not isinstance(tree, Real)
        op, _, real = FUNCTIONS.get(tree.op.removesuffix("[]"), (tree.op, 0, False))
        return (
            op in ("floor", "ceil", "round") if real else all(map(self._is_integer, tree.args[op == "if" :]))
        )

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
            raise element.fault(
                f"`{word}` is not supported where its last argument reads the marking; use If"
            )
        i = Name("_".join(["i", *sorted(names_in(n, k))]))
        factor = i if word == "Factorial" else call("/", call("max", 0, call("+", call("-", n, i), 1)), i)
        return rounded(call("exp", Fold("sum", call("log", factor), i.name, Range(ONE, k))))


def _remainder(a: Expr, b: Expr) -> Expr:
    """With the sign of `a`, where ours has the sign of `b`."""
    if may_be_negative(a) or may_be_negative(b):
        return call("-", a, call("*", b, truncated(call("/", a, b))))
    return call("%", a, b)


_SPELT_OUT: dict[str, Callable[..., Expr]] = {"round": rounded, "%": _remainder}
