"""Decimals mean what they mean on paper. The reference is exact arithmetic on fractions."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spn
from spn.net.operators import BINARY, UNARY
from spn.statespace.machine import elementwise, levels

TRUE_ON_PAPER = [
    "0.3 * 3 * u >= 0.9",
    "0.7 * u + 0.2 + 0.1 == 1",
    "floor(0.29 * u * 100) == 29",
    "ceil(0.07 * u * 100) == 7",
    "floor(0.3 * u / 0.1) == 3",
    "0.1 * u + 0.2 - 0.3 == 0",
    "not (1 - 0.9 * u - 0.1 > 0 or 1 - 0.9 * u - 0.1 < 0 or 1 - 0.9 * u - 0.1)",
    "100.1 * u - 100 == 0.1",
    "(1 - 0.999999 * u) * 1e6 == 1",
    "1 - 0.999999999999 * u == 1e-12",
    "1e-20 * u + 2e-20 == 3e-20",
    "sum(0.1 * u for i in 1..3000) == 300",
    "sum(u / 997 for i in 1..500) == 500 / 997",
    "sum(sqrt(2) * u for i in 1..40) == 40 * sqrt(2)",
    "0.3 * u % 0.1 == 0",
    "1000.25 * u % 0.1 == 0.05",
    "-0.7 * u % 0.2 == 0.1",
    "floor(log(1000 * u) / log(10)) == 3",
    "floor((1000 * u) ^ (1 / 3)) == 10",
    "0.29 * u * 1e14 == 29e12",
    "1e-20 * u > 0 and 1e-20 * u < 2e-20 and ceil(1e-20 * u) == 1 and floor(-1e-20 * u) == -1",
    "1 + 1e-13 * u > 1 and 0.3 * u != 0.30000000000001",
    "2 ^ 53 - u < 2 ^ 53 and (2 ^ 53 - u) - (2 ^ 53 - 2) == 1 and (2 ^ 53 - u) % 2 == 1",
    "floor((10 ^ 15 - u) / 1000) == 10 ^ 12 - 1 and ceil(1e15 + 0.5 * u) == 1e15 + 1",
    "inf * u > -inf and inf * u - 1 == inf",
]


@pytest.mark.parametrize("condition", TRUE_ON_PAPER)
def test_in_a_constant_a_guard_and_a_measure(condition):
    assert spn.parse(f"param u = 1\nparam holds = {condition}").params["holds"] == 1
    assert spn.parse(f"place u = 1\nimm t: u -> none when {condition}").enabled() == ("t",)
    net = spn.parse(f"place p\nlet u = time\nmeasure m = {condition}")
    assert spn.solve(net, times=[1])["m"][0] == 1


def decimals(digits):
    return st.builds(
        lambda n, k: Fraction(n, 10**k), st.integers(-(10**digits), 10**digits), st.integers(0, 3)
    )


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.tuples(decimals(3), decimals(1)), min_size=1, max_size=30), decimals(2).filter(bool))
def test_sums_of_products_are_those_of_fractions(terms, unit):
    total, exact = 0.0, sum(a * b for a, b in terms)
    for a, b in terms:
        total = BINARY["+"](total, BINARY["*"](float(a), float(b)))
    assert BINARY["=="](total, float(exact))
    assert BINARY["<"](total, float(exact + Fraction(1, 10**8)))
    assert UNARY["floor"](BINARY["/"](total, float(unit))) == math.floor(exact / unit)
    assert BINARY["=="](BINARY["%"](total, float(unit)), float(exact % unit))


@pytest.mark.parametrize("op", BINARY)
def test_the_kernels_give_the_very_same_values(op):
    values = [0, 1, -3, 0.1, 0.3, 0.1 + 0.2, -0.9, 1 / 3, 2 / 7, math.pi, 1e-20, 2**53, 1e22, 1e300, math.inf]
    a, b = np.array(list(product(values, repeat=2))).T
    np.testing.assert_array_equal(elementwise(op, a, b), [*map(BINARY[op], a.tolist(), b.tolist())])


def test_levels_join_only_what_is_equal_on_paper():
    distinct, positions = levels(np.array([0.1 * 3, 0, 0.3, 1e-20, 0.30000000001]))
    assert len(distinct) == 4
    assert positions.tolist() == [2, 0, 2, 1, 3]


def test_a_rate_that_is_0_on_paper_never_fires():
    net = spn.parse("place n\nexp grow: none -> n rate 0.9 - 0.3 * n\nmeasure m = steady(n)")
    assert spn.solve(net)["m"] == pytest.approx(3, abs=1e-12)


UNITS = """
param coupled = 0
for i in 1..6 {{ place up[i] = 1, down[i] }}
for i in 1..6 {{
    exp fail[i]: up[i] -> down[i] rate {failing}
    exp mend[i]: down[i] -> up[i] rate 1 when {mending}
}}
let w = {weight}
measure m = steady(sum(w * up[i] for i in 1..6) >= {needed})
"""


@pytest.mark.parametrize(("weight", "needed"), [("0.3", "0.9"), ("1 / 49", "3 / 49"), ("exp(0.7)", "3 * w")])
@pytest.mark.parametrize(
    ("failing", "mending", "method"),
    [("1", "true", "auto"), ("1", "sum(down) > 0", "auto"), ("1", "true", "simulate")],
)
def test_every_solver_counts_three_units_of_six(weight, needed, failing, mending, method):
    net = spn.parse(UNITS.format(weight=weight, needed=needed, failing=failing, mending=mending))
    options = {"method": method, "seed": 1, "tol": 0.02} if method == "simulate" else {}
    assert spn.solve(net, **options)["m"] == pytest.approx(42 / 64, abs=0.04 if options else 1e-9)
