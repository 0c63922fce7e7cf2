"""A `let` is evaluated once, however often it is used."""

import math
import pickle
import random
from itertools import product

import pytest

import spn
from spn.net.model import flatten
from spn.solvers.transforms.independent import diagram

CHAIN = """
param n = 150
let gate[0] = true
for i in 1..n {
    place a[i] = 1, b[i] = 1
    exp fail_a[i]: a[i] -> none rate 0.1
    exp fail_b[i]: b[i] -> none rate 0.02 + i / 1e4
    let gate[i] = (gate[i - 1] and a[i]) or (gate[i - 1] and b[i])
}
measure m = prob(gate[n])
"""
WORKS = math.prod(1 - math.expm1(-0.1) * math.expm1(-0.02 - i / 1e4) for i in range(1, 151))


def test_a_chain_of_shared_gates_is_solved_and_shown():
    net = spn.parse(CHAIN)
    assert spn.solve(net, times=[1])["m"][0] == pytest.approx(WORKS, rel=1e-8)
    assert spn.parse(str(net)) == net


def test_it_is_simulated():
    result = spn.solve(spn.parse(CHAIN), times=[1], method="simulate", tol=0.05, seed=1)
    assert result["m"][0] == pytest.approx(WORKS, abs=0.08)


def test_shared_numbers_in_rates_parameters_and_measures():
    net = spn.parse("""
        param rate = 2
        place p = 1
        let x[0] = p
        let c[0] = rate
        for i in 1..500 { let x[i] = (x[i - 1] + x[i - 1]) / 2
                          let c[i] = max(c[i - 1], c[i - 1]) }
        exp t: p -> none rate c[500] * x[500]
        let y[0] = mean(x[500])
        for i in 1..100 { let y[i] = min(y[i - 1], y[i - 1]) }
        measure m = y[100]
    """)
    assert spn.solve(net, times=[1])["m"][0] == pytest.approx(math.exp(-2), rel=1e-8)


def test_a_shared_part_that_is_undefined_matters_only_where_it_is_needed():
    text = "place p, q = 1\nlet odd = if(q / p * p > 0, 1, 2) + q\nimm t: q -> none when {}"
    assert spn.parse(text.format("p == 0 or odd + odd > 0")).enabled() == ("t",)
    with pytest.raises(spn.SpnError, match="undefined"):
        spn.parse(text.format("p == 0 and odd + odd > 0")).enabled()


def test_equal_graphs_are_equal_and_carry_no_hash_to_another_process():
    one, other = (flatten(spn.parse(CHAIN)).measures["m"] for _ in range(2))
    assert one == other
    assert hash(one) == hash(other)
    assert one != flatten(spn.parse(CHAIN.replace("let gate[0] = true", "let gate[0] = 2"))).measures["m"]
    net = spn.parse(CHAIN)
    hash(net)
    assert b"_hash" not in pickle.dumps(net)


@pytest.mark.parametrize("suffix", ["prism", "pnpro", "pnml"])
@pytest.mark.slow
def test_a_format_without_lets_refuses_it_with_a_line(suffix, tmp_path):
    with pytest.raises(spn.LimitError, match=r"<text>:\d+.* too large to write"):
        spn.convert(spn.parse(CHAIN), tmp_path / f"out.{suffix}", params={"n": 30})


def test_it_is_checked_and_drawn_as_a_guard():
    net = spn.parse(CHAIN + "place alarm\nimm ring: !alarm -> alarm when not gate[n]")
    assert spn.check(net, limits=spn.Limits(markings=500)).bounds["alarm"] is None
    assert "ring" in spn.draw(net, params={"n": 20}).dot


def fault_tree(random, events, gates, window):
    """Each gate reads the newest one or an event, and some of the latest."""
    lines, pool, used = [], [], 0
    for g in range(gates):
        while used < events * (g + 1) / gates or len(pool) < 3:
            used += 1
            lines.append(
                f"place down{used}\nexp fail{used}: !down{used} -> down{used} rate {used % 7 + 1} / 9"
            )
            pool.append(f"down{used}")
        a, b, c = pool[-1], *random.sample(pool[-window:-1], 2)
        forms = [f"{a} and {b}", f"{a} or {b}", f"{a} + {b} + {c} >= 2", f"if({a}, {b}, not {c})"]
        lines.append(f"let g{g} = {random.choice(forms)}")
        pool.append(f"g{g}")
    return "\n".join([*lines, f"let top = {pool[-1]}", "measure m = prob(top)", ""])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_diagram_built_gate_by_gate_gives_the_sum_over_all_markings(seed, monkeypatch):
    monkeypatch.setattr(diagram, "_NARROW", 0)
    text = fault_tree(random.Random(seed), 12, 40, 15)
    flat, down = flatten(spn.parse(text)), [-math.expm1(-(k % 7 + 1) / 9) for k in range(1, 13)]
    exact = sum(
        math.prod(p if n else 1 - p for p, n in zip(down, marking, strict=True))
        for marking in product((0, 1), repeat=12)
        if flat.value(flat.measures["m"].reward, marking)
    )
    assert spn.solve(spn.parse(text), [1])["m"][0] == pytest.approx(exact, abs=1e-9)


def test_three_hundred_shared_gates_agree_with_their_simulation():
    net = spn.parse(fault_tree(random.Random(1), 150, 300, 10))
    exact, runs = (
        spn.solve(net, [1], method="ctmc"),
        spn.solve(net, [1], method="simulate", runs=1000, seed=1),
    )
    assert abs(exact["m"] - runs["m"]) < 2 * runs.error["m"]
    assert 0.01 < exact["m"][0] < 0.99
