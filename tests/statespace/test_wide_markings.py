"""In a net of many places, markings are read by their differences. That must change nothing."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spn
from spn.net.model import flatten
from spn.statespace import cursor
from spn.statespace.program import compile_net
from spn.statespace.reachability import explore
from spn.statespace.survey import intensities_in


def random_net(rng, places):
    def place():
        return f"p[{rng.randrange(places)}]"

    lines = [f"place p[{k}] = {rng.choice([0, 0, 1, 1, 2, 70])}" for k in range(places)]
    for t in range(rng.choice([0, 5, 64, 150])):
        forms = ["{}", "{}", "2 * {}", "0 * {}", "?{}", "!{}", "!2 * {}", f"({place()}) * {{}}"]
        inputs = " + ".join(rng.choice(forms).format(place()) for _ in range(rng.randint(1, 3)))
        if rng.random() < 0.05:
            lines.append(f"imm t{t}: {inputs} -> {place()} priority {rng.randint(1, 2)}")
        else:
            lines.append(f"exp t{t}: {inputs} -> {place()} rate 1 + {place()}")
    return spn.parse("\n".join(lines))


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([3, 40, 130]))
def test_differences_give_the_same_graph_as_whole_markings(seed, places):
    program = compile_net(flatten(random_net(random.Random(seed), places), {}))
    found = []
    for wide in (1, 10**9):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(cursor, "WIDE", wide)
            graph = explore(program, spn.Limits(), labelled=True, most=100)
            rates = intensities_in(program, graph.layout, graph.packed[::-3].copy(), range(len(graph.fires)))
        found.append((graph.markings(), graph.starts, graph.targets, graph.labels, graph.vanishing, rates))
    for by_differences, whole in zip(*found, strict=True):
        assert np.array_equal(by_differences, whole)


def test_two_of_many_machines_down_at_most():
    net = spn.parse("""
        param wear = 0.01
        place up[1..70] = 1, down[1..70], spare = 2
        for i in 1..70 {
            exp fail[i]: up[i] + spare + !down[i] -> down[i] rate wear
            exp repair[i]: down[i] -> up[i] + spare rate 1
        }
        measure none_down = steady(spare == 2)
        measure repairs = throughput(repair[70])
    """)
    result, total = spn.solve(net), 1 + 70 * 0.01 + 70 * 69 / 2 * 0.01**2
    assert spn.check(net).markings == 1 + 70 + 70 * 69 // 2
    assert result["none_down"] == pytest.approx(1 / total, abs=1e-8)
    assert result["repairs"] == pytest.approx((0.01 + 69 * 0.01**2) / total, abs=1e-8)
