import random
from fractions import Fraction
from math import comb, exp

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spn
from spn.solving.front import Request


def rates_from_start(text):
    chain = spn.markov_chain(spn.parse(text))
    row = chain.generator.toarray()[0]
    return {
        tuple(marking): rate for marking, rate in zip(chain.markings.tolist(), row, strict=True) if rate > 0
    }


@pytest.mark.parametrize(
    ("transition", "want"),
    [
        ("a + a -> b + 2 * b rate 1", {(3, 3): 1}),
        ("3 * a + 3 * a -> b rate 1", {}),
        ("(a) * a -> (a) * b rate a", {(0, 5): 5}),
        ("2 * a -> none rate 3 servers inf", {(3, 0): 6}),
        ("a + ?4 * a + !b -> none rate 1 servers 3", {(4, 0): 3}),
        ("a + 0 * b + !0 * a + ?0 * b -> none rate 1 servers inf", {(4, 0): 5}),
        ("!5 * a + a -> none rate 1", {}),
        ("?6 * a + a -> none rate 1", {}),
        ("a -> none rate 1 / b when b", {}),
        ("b -> none rate -1", {}),
        ("a -> none rate b", {}),
        ("a + !b -> b rate 1 then a = b, b = a", {(1, 4): 1}),
    ],
)
def test_the_firing_rule(transition, want):
    assert rates_from_start(f"place a = 5, b exp t: {transition}") == want


@pytest.mark.parametrize(
    ("transition", "says"),
    [
        ("exp t: a -> none rate 2 - a", "rate -3"),
        ("exp t: a -> none rate 1 / b", "rate inf"),
        ("imm t: a -> none weight b / b", "weight nan"),
        ("exp t: (a / 2) * a -> none rate 1", "multiplicity 2.5"),
        ("exp t: (-1) * a + 2 * a -> none rate 1", "multiplicity -1"),
        ("exp t: a -> (b - 1) * b rate 1", "multiplicity -1"),
        ("exp t: a -> none rate 1 when b / b > 1", "undefined `when`"),
        ("exp t: none -> b rate 1 servers inf", "infinite rate"),
        ("exp t: a -> none rate 1 then b = a - 9", "update b = -5"),
    ],
)
def test_faults_name_the_transition_and_the_marking(transition, says):
    with pytest.raises(spn.SpnError, match=f"`t` has .*{says}.* in the marking {{a=5}}"):
        spn.solve(spn.parse(f"place a = 5, b {transition}"), [1])


def test_an_unbounded_net_names_the_places_that_grow():
    net = spn.parse("place big = 900000, queue, key = 1 exp t: key -> key + queue rate 1 when queue < 1e9")
    for limits in (spn.Limits(markings=5e3), spn.Limits(memory_gb=0.001)):
        with pytest.raises(spn.LimitError, match=r"still grow: `queue` \(up to [\d,]+\)\. "):
            spn.solve(net, [1], limits=limits)


def test_markings_of_many_words_whose_places_outgrow_their_bits():
    net = spn.parse(
        "place p[1] = 1, p[2..150] for i in 1..149 {"
        " exp t[i]: (p[i]) * p[i] -> (p[i] + 37) * p[i + 1] rate 1 when p[i] }"
    )
    assert np.array_equal(spn.markov_chain(net).markings, np.diag(1 + 37 * np.arange(150)))


def test_tokens_round_a_ring_reach_every_composition():
    net = spn.parse("place p[1] = 20, p[2..5] for i in 1..5 { exp t[i]: p[i] -> p[i % 5 + 1] rate 1 }")
    markings = spn.markov_chain(net).markings
    assert len(np.unique(markings, axis=0)) == len(markings) == comb(24, 4)


def test_a_cycle_of_immediates_that_is_almost_never_left():
    net = spn.parse(
        """place a = 1, b, c, d imm on: a -> b imm back: b -> a
        imm left: b -> c weight 1e-15 imm right: b -> d weight 3e-15
        measure m = steady(c) measure turns = firings(on)"""
    )
    result = spn.solve(net, [0])
    assert (result["m"], result["turns"][0]) == pytest.approx((0.25, 2.5e14), rel=1e-12)


def solve_exactly(matrix):
    """Gauss-Jordan elimination on an augmented matrix of fractions."""
    for k in range(len(matrix)):
        matrix[k] = [x / matrix[k][k] for x in matrix[k]]
        for i in set(range(len(matrix))) - {k}:
            matrix[i] = [x - matrix[i][k] * y for x, y in zip(matrix[i], matrix[k], strict=True)]
    return [row[len(matrix) :] for row in matrix]


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 9))
def test_random_webs_of_immediates_match_exact_algebra(seed, size):
    """Place `size` and the next are tangible; the first arc of each place leads towards them."""
    rng = random.Random(seed)
    arcs = [
        (i, i + 1 if k == 0 else rng.randrange(size + 2), rng.randint(1, 9))
        for i in range(size)
        for k in range(3)
    ]
    totals = [sum(w for i, _, w in arcs if i == row) for row in range(size)]
    matrix = [[Fraction(totals[i] * (i == j)) for j in range(size + 2)] for i in range(size)]
    counted = rng.randrange(len(arcs))
    for k, (i, j, weight) in enumerate(arcs):
        if j <= size:
            matrix[i][j] += weight if j == size else -weight
        matrix[i][size + 1] += weight * (k == counted)
    chance, count = solve_exactly(matrix)[0]
    text = f"place s = 1, p[0..{size + 1}] exp go: s -> p[0] rate 2 measure m = eventually(p[{size}])"
    text += "".join(f" imm t{k}: p[{i}] -> p[{j}] weight {w}" for k, (i, j, w) in enumerate(arcs))
    result = spn.solve(spn.parse(f"{text} measure n = firings(t{counted})"), [1], tol=1e-11)
    assert (result["m"], result["n"][0]) == pytest.approx((float(chance), float(count) * (1 - exp(-2))))


def test_a_reused_state_space_follows_rates_zeros_and_multiplicities():
    net = spn.parse(
        """param up = 1 param k = 1 param w = 1 param start = 0 place n = start, v
        exp t: !4 * n -> v rate up imm one: v -> (k + 0 * n) * n weight w imm zero: v -> none
        exp u: n -> none rate 2 measure m = steady(n) measure f = firings(one)"""
    )
    request = Request(net, [1], reuse=True)
    for params in ({}, {"up": 3}, {"w": 0}, {"w": 2}, {"k": 2}, {"up": 0}, {"start": 2}, {"up": 5}):
        got, want = request.solve(params), spn.solve(net, [1], params=params)
        assert (got.markings, got["m"], got["f"][0]) == pytest.approx(
            (want.markings, want["m"], want["f"][0])
        )


def test_the_whole_vectors():
    chain = spn.markov_chain(spn.parse("place a = 1, b exp x: a -> b rate 2 exp y: b -> a rate 1"))
    assert chain.generator.toarray().tolist() == [[-2, 2], [1, -1]]
    assert chain.transient([1, 0]).value[:, 0] == pytest.approx([(1 + 2 * exp(-3)) / 3, 1])
    assert chain.long_run().value == pytest.approx([1 / 3, 2 / 3])
