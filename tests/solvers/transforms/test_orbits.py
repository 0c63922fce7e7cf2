"""Lumping by orbits, against the whole chain and against the numbers of orbits that combinatorics gives."""

import math

import numpy as np
import pytest

import spn
from spn.net.model import flatten
from spn.solvers import plan
from spn.solvers.contract import Problem
from spn.solvers.refinement import solver_of
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.lumping import orbits
from spn.statespace.program import compile_net

RING = """param n = 7  param odd = 0  place idle[1..n] = 1, busy[1..n]
for i in 1..n {
    exp start[i]: idle[i] + ?idle[i % n + 1] -> busy[i]  rate 1 + busy[(i + 1) % n + 1] + odd * (i == 1)
    exp stop[i]: busy[i] -> idle[i]  rate 2
}
measure m = mean(sum(busy))
"""
NECKLACE = RING.replace("?idle[i % n + 1]", "0 * idle[i]")
GRAPH = """param n = 4  place link[1..n, 1..n]
for i in 1..n { for j in 1..n { for once in 1..(i != j) {
    exp tie[i, j]: !link[i, j] -> link[i, j] + link[j, i]  rate 1 + sum(link[i, k] for k in 1..n)
    exp cut[i, j]: link[i, j] + link[j, i] -> none  rate 3
} } }
measure m = steady(sum(link))
"""
SERVICE = """param n = 4  param odd = 0  param jobs = 1  place free[1..3] = 1, served[1..n, 1..3]
for c in 1..n {
    place idle[c] = jobs + odd * (c == 1), asks[c]
    exp ask[c]: idle[c] -> asks[c]  rate 1  servers inf
    for s in 1..3 {
        imm begin[c, s]: asks[c] + free[s] -> served[c, s]
        exp end[c, s]: served[c, s] -> idle[c] + free[s]  rate 2
    }
}
"""
EACH = """measure one = prob(idle[2] > 0)  measure pair = steady(served[1, 1] * served[2, 3])
measure flow = throughput(begin[1, 2])  measure all = firings(begin)"""


@pytest.fixture(autouse=True)
def however_small(monkeypatch):
    monkeypatch.setattr(orbits, "SMALL_CHAIN", 1)


def markings(text, **params):
    """By orbits and in the whole chain, whose results must be the same."""
    problem = Problem(
        net=flatten(spn.parse(text), params), times=np.array([0.4, 2]), tolerance=Tolerance(1e-9)
    )
    reduced, whole = solver_of(plan._orbits)(problem), solver_of(plan.states)(problem)
    for name, (value, error) in whole.measures.items():
        got, doubt = reduced.measures[name]
        assert np.all(np.abs(got - value) <= error + doubt + 1e-14) and np.all(doubt < 1e-8), name
    if (found := orbits.by_orbits(problem)) is None:
        return whole.markings, whole.markings
    return int(np.sum(~found.explorer(problem, compile_net(found.net)).vanishing)), whole.markings


@pytest.mark.parametrize("n", [6, 7])
@pytest.mark.slow
def test_a_ring_has_as_many_orbits_as_there_are_necklaces(n):
    necklaces = sum(2 ** math.gcd(k, n) for k in range(n)) // n
    assert markings(NECKLACE, n=n) == (necklaces, 2**n)


def test_members_that_meet_in_pairs_give_the_unlabelled_graphs():
    assert markings(GRAPH) == (11, 64)


def test_two_classes_and_measures_that_name_their_members():
    assert markings(SERVICE + EACH)[0] == 5  # as many as are not idle
    assert markings(SERVICE, n=3)[0] == 4


def test_a_member_that_differs_is_kept_apart():
    for asked in (SERVICE + EACH, SERVICE + "measure m = mean(sum(idle))"):
        reduced, whole = markings(asked, odd=1, n=3)
        assert reduced < whole / 4
    reduced, whole = markings(SERVICE + "measure m = time_to(asks[1] > 0)  measure s = steady(free[2])")
    assert 5 < reduced < whole / 4
    assert markings(RING, odd=1) == (127, 127)


def test_an_uneven_start_matters_only_to_a_measure_that_names_a_member():
    text = NECKLACE.replace(
        "place idle[1..n] = 1, busy[1..n]", "for i in 1..n { place idle[i] = i != 3, busy[i] = i == 3 }"
    )
    assert markings(text) == (20, 128)
    assert markings(text + "measure one = mean(busy[1])") == (128, 128)


def test_a_search_halts_at_the_conditions():
    markings(GRAPH.replace("steady(sum(link))", "time_to(sum(link) > 5)  measure r = reached(sum(link) > 3)"))


def test_an_error_in_a_marking_is_reported():
    with pytest.raises(spn.SpnError, match="transition `stop"):
        markings(RING.replace("rate 2", "rate 2 - sum(busy)"))


def test_a_solve_uses_the_orbits():
    """A machine-repair queue, with 30 clients and 3 servers that are told apart: over 1e12 markings."""
    result = spn.solve(spn.parse(SERVICE + "measure m = steady(sum(idle))"), params={"n": 30})
    weights = np.cumprod([1, *((30 - k) / (2 * min(k + 1, 3)) for k in range(30))])
    assert result["m"] == pytest.approx(30 - weights @ np.arange(31) / weights.sum(), rel=1e-6)
    assert result.method == "ctmc"
