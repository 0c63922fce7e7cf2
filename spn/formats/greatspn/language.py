"""The table of GreatSPN's formulas, after the editor's grammar ExprLang.g4 and the solvers' lexer.ll."""

from dataclasses import replace

from spn.formats.formulas import COMPARING, NOT, PRODUCTS, SIGN, SUMS, Function, Language
from spn.formats.names import SPN_RESERVED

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
