"""A search that recalls local firings must find what the firing rule alone finds."""

import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spn
from spn.net.model import flatten
from spn.statespace import reachability, transition_cache
from spn.statespace.ordering import lexical_orders
from spn.statespace.program import compile_net
from spn.statespace.reachability import explore

NETS = Path(__file__).parents[2] / "benchmarks" / "nets"


def random_net(rng, places, faulty):
    """Neighbours in a ring act on each other, in every way that the language has."""
    lines = [f"place p[{k}] = {rng.choice([0, 1, 1, 2])}" for k in range(places)]
    for t in range(rng.choice([places, 2 * places])):
        a, b, c, d = (f"p[{(t + rng.randrange(3)) % places}]" for _ in range(4))
        extra = rng.choice(["", "", "", f"+ ?{c}", f"+ !2 * {c}", f"+ (min({c}, 1)) * {d}"])
        arcs = f"{a} + !{rng.choice([2, 3, 40])} * {b} {extra} -> {rng.choice([b, b, b, f'2 * {b}', a])}"
        clauses = rng.choice(["", "", f"when {c} <= {d}", f"then {d} = min({c}, 1)"])
        strength = rng.choice(["2", f"1 + {c}", c, f"6 - {c} - {d}" if faulty else "3"])
        if rng.random() < 0.2:
            lines.append(f"imm t{t}: {arcs} + {d} weight {strength} priority {rng.randint(1, 3)} {clauses}")
        else:
            lines.append(f"exp t{t}: {arcs} rate {strength} servers {rng.choice([1, 'inf'])} {clauses}")
    return spn.parse("\n".join(lines))


def with_and_without(program, labelled, most, start):
    """All that the search gives, each way, and the number of caches made."""
    found, made, new_cache = [], [], transition_cache.new_cache
    for first in (start, 2**40):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(transition_cache, "FROM_MARKINGS", first)
            patch.setattr(reachability, "_WIDE_FRONTIER", 8)
            patch.setattr(reachability, "_WORTH_SHARING", 500)
            patch.setattr(
                transition_cache, "new_cache", lambda *given: made.append(new_cache(*given)) or made[-1]
            )
            try:
                graph = explore(program, spn.Limits(), labelled=labelled, most=most)
            except spn.SpnError as fault:
                found.append([str(fault)])
                continue
        arcs = graph.starts, graph.targets, graph.intensities, graph.labels
        found.append([graph.markings(), *arcs, graph.vanishing, graph.bounds, graph.fires])
    for cached, plain in zip(*found, strict=True):
        assert np.array_equal(cached, plain)
    return sum(cache is not None for cache in made)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([5, 12, 30]), st.booleans(), st.booleans())
def test_random_nets_give_the_same_graph_or_the_same_fault(seed, places, labelled, faulty):
    program = compile_net(flatten(random_net(random.Random(seed), places, faulty), {}))
    with_and_without(program, labelled, 5000, 64)


@pytest.mark.parametrize(("name", "n"), [("polling", 8), ("polling", 20), ("dispatch", 3)])
@pytest.mark.parametrize("rows", [2**16, 200], ids=["roomy", "soon full"])
def test_the_benchmark_nets_use_the_cache(name, n, rows, monkeypatch):
    monkeypatch.setattr(transition_cache, "_ROWS", rows)
    program = compile_net(flatten(spn.load(NETS / f"{name}.spn"), {"n": n}))
    assert with_and_without(program, False, 20_000, 1024)


def test_a_fault_in_a_transition_that_is_outranked_is_still_found():
    net = spn.parse("""
        place a, b, c, turn
        exp raise_a: !40 * a -> a + turn  rate 1
        exp raise_b: !40 * b -> b + turn  rate 1
        exp raise_c: !40 * c -> c + turn  rate 1
        imm high: turn -> none  priority 2
        imm low:  turn -> none  priority 1 weight 35 - c
    """)
    program = compile_net(flatten(net, {}))
    assert with_and_without(program, False, 2**62, 1024)
    with pytest.raises(spn.SpnError, match="low"):
        explore(program, spn.Limits())


def test_the_lexical_orders_of_a_grid_move_each_transition_by_one_distance():
    text = "place q[1..3]\nfor i in 1..3 {\n exp up[i]: !(i + 3) * q[i] -> q[i] rate 1\n}"
    graph = explore(compile_net(flatten(spn.parse(text), {})), spn.Limits(), labelled=True)
    for order in lexical_orders(graph.program, graph.layout, graph.packed):
        rank = np.argsort(order)
        distances = rank[graph.targets] - np.repeat(rank, np.diff(graph.starts))
        assert sorted(order) == list(range(5 * 6 * 7))
        assert len({*zip(graph.labels, distances, strict=True)}) == 3
