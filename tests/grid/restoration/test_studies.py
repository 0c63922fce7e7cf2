import math
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from itertools import combinations
from multiprocessing import get_context

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from spn import SpnError
from spn.grid import repair, repair_study
from spn.grid.restoration.montecarlo import random_graph
from tests.grid.restoration.brute_force import PRICES, TABLES, BruteForce, PlainGrid

SHARES = {"agriculture": 0.04, "residential": 0.75, "industry": 0.01, "commercial": 0.1, "public": 0.1}
SMALL = PlainGrid(
    loads=(10, 20, 30, 10, 20, 10),
    capacities=(0,) * 6,
    groups=("public", "residential", "industry", "residential", "commercial", "public"),
    failed=frozenset(),
    links=((0, 1), (1, 2), (2, 3), (3, 4), (1, 5)),
)


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setenv("SPN_THREADS", "1")


def assert_near(mean, truth):
    assert abs(mean.value - truth) <= 3.5 * mean.standard_error < 0.3 * abs(truth)


def all_costs(sources, measure, strategy):
    """The cost of every placing of the sources and of two failures."""
    costs = []
    for placed in combinations(range(6), sources):
        capacities = tuple(110 // sources * (node in placed) for node in range(6))
        for failed in combinations(range(6), 2):
            brute = BruteForce(replace(SMALL, capacities=capacities, failed=frozenset(failed)), measure)
            costs.append(float(brute.cost(brute.order(strategy))))
    return np.array(costs)


def test_means_and_comparisons_match_full_enumeration(tmp_path):
    strategies = ["degree", "min-cens", "optimal"]
    study = repair_study(
        *SMALL.write(tmp_path), sources=[2, 5], failures=2, keep="groups", strategies=strategies, runs=1500
    )
    summary, costs = study[5]["balancing"]["degree"], all_costs(5, "balancing", "degree")
    assert_near(summary.cost, costs.mean())
    assert summary.cost.standard_error == pytest.approx(costs.std() / math.sqrt(1500), rel=0.06)
    assert_near(summary.above_optimal, costs.mean() / all_costs(5, "balancing", "optimal").mean() - 1)
    assert_near(summary.above_min_cens, costs.mean() / all_costs(5, "balancing", "min-cens").mean() - 1)
    assert_near(summary.saved_by_sources, 1 - costs.mean() / all_costs(2, "balancing", "degree").mean())
    flexible = all_costs(5, "connectivity", "degree").mean()
    assert_near(summary.saved_by_demand_response, 1 - flexible / costs.mean())
    assert study[2]["balancing"]["degree"].saved_by_sources is None
    assert study[5]["connectivity"]["degree"].saved_by_demand_response is None


def test_with_a_source_at_every_node_only_the_failed_cost():
    study = repair_study(random_grid=(12, 14), sources=12, failures=3, strategies="random", runs=1500)
    summary = study[12]["balancing"]["random"]
    assert_near(summary.cost, (3 + 2 + 1) * 100 * sum(SHARES[name] * PRICES[name] for name in SHARES))
    assert (summary.non_alive_sum.value, summary.non_alive_sum.standard_error) == (6, 0)
    assert summary.saved_by_demand_response.value == 0


def test_the_error_of_a_comparison_is_its_spread_over_seeds():
    options = {"sources": 2, "failures": 3, "measures": "balancing", "strategies": ["random", "min-cens"]}
    studies = (repair_study(random_grid=(8, 8), runs=40, seed=seed, **options) for seed in range(100))
    means = [study[2]["balancing"]["random"].above_min_cens for study in studies]
    reported = math.sqrt(np.mean([mean.standard_error**2 for mean in means]))
    assert reported == pytest.approx(np.std([mean.value for mean in means], ddof=1), rel=0.25)


def test_a_difference_that_few_runs_show_is_within_its_error():
    """The greedy order is the best in nearly every outage, so most short studies see no difference at all."""
    options = {"sources": 2, "failures": 3, "measures": "balancing", "strategies": ["min-cens", "optimal"]}
    studies = (repair_study(random_grid=(12, 14), runs=20, seed=seed, **options) for seed in range(20))
    means = [study[2]["balancing"]["min-cens"].above_optimal for study in studies]
    pooled = np.mean([mean.value for mean in means])
    assert pooled > 0 and sum(mean.value == 0 for mean in means) > 5
    assert all(abs(mean.value - pooled) <= 3 * mean.standard_error for mean in means)


def test_keeping_everything_repeats_the_one_outage():
    study = repair_study(*TABLES, keep=["sources", "groups", "failures"], runs=3)
    summary, plan = study[3]["balancing"]["min-cens"], repair(*TABLES)["balancing"]["min-cens"]
    assert summary.remaining_cost.value.tolist() == plan.remaining_cost.tolist()
    assert (summary.cost.standard_error, summary.non_alive_sum.value) == (0, plan.non_alive_sum)
    assert summary.above_optimal.value == pytest.approx(plan.above_optimal)


def small_study(**options):
    return repair_study(**{"random_grid": (30, 36), "runs": 12, "seed": 5, **options})


def test_the_seed_alone_decides_the_result(monkeypatch):
    expected = small_study().to_json()
    with ThreadPoolExecutor(3) as threads:
        assert small_study(executor=threads).to_json() == expected
    monkeypatch.setenv("SPN_THREADS", "2")
    assert small_study().to_json() == expected
    assert (
        small_study(seed=6)[3]["balancing"]["cens"].cost.value
        != small_study()[3]["balancing"]["cens"].cost.value
    )


def test_a_mean_does_not_depend_on_what_else_is_studied():
    alone = small_study(sources=12, measures="balancing", strategies="random")[12]["balancing"]["random"]
    assert alone.cost.value == small_study()[12]["balancing"]["random"].cost.value


def test_a_dead_worker_gives_a_message():
    doomed = ProcessPoolExecutor(1, get_context("spawn"), os._exit, (1,))
    with doomed, pytest.raises(SpnError, match="worker"):
        small_study(executor=doomed)


def test_a_study_needs_only_names_and_loads(tmp_path):
    nodes, links = SMALL.write(tmp_path)
    expected = repair_study(nodes, links, runs=5).to_json()
    nodes.write_text("node,load_kw\n" + "".join(f"{k},{load}\n" for k, load in enumerate(SMALL.loads)))
    assert repair_study(nodes, links, runs=5).to_json() == expected


def test_the_defaults_are_the_papers():
    study = repair_study(random_grid=(104, 124), runs=2)
    assert (list(study), study.failures, len(study[10]["balancing"])) == ([10, 40], 10, 8)


def test_a_slow_optimal_must_be_named():
    study = small_study(failures=15, runs=2)
    assert "optimal" not in study[3]["balancing"]
    assert "name it" in study.notes[0]
    assert "optimal" in small_study(failures=15, runs=2, strategies="optimal")[3]["balancing"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 1}, "runs must be"),
        ({"runs": 10**6}, "has room for"),
        ({"executor": 4}, "executor must be"),
        ({"seed": -1}, "seed must be"),
        ({"sources": [3, 31]}, "from 1 to 30"),
        ({"sources": 2.5}, "whole number"),
        ({"sources": []}, "no number of sources"),
        ({"failures": 0}, "failures must be"),
        ({"random_grid": (30, 28)}, "from 29 to 435"),
        ({"random_grid": 30}, "two numbers"),
        ({"random_grid": (10**9, 10**9)}, "nodes must be"),
        ({"random_grid": None}, "give the tables"),
        ({"keep": "groups"}, "one or the other"),
        ({"strategies": "mincens"}, "did you mean `min-cens`"),
        ({"measures": []}, "no measure"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(SpnError, match=message):
        small_study(**options)


@given(st.integers(2, 25), st.floats(0, 1), st.integers(0, 1000))
def test_random_graphs_are_simple_and_connected(size, density, seed):
    count = size - 1 + round(density * math.comb(size - 1, 2))
    links = random_graph(size, count, np.random.default_rng(seed)).links
    assert len({frozenset(link) for link in links.tolist() if link[0] != link[1]}) == len(links) == count
    assert connected_components(coo_array((np.ones(count), links.T), (size, size)), directed=False)[0] == 1


def test_degrees_fall_off_exponentially():
    size, scale = 20_000, 2.0
    link_count = round(size / 2 / (1 - math.exp(-1 / scale)))
    degrees = random_graph(size, link_count, np.random.default_rng(0)).degree
    for degree in range(1, 12):
        tail = math.exp(-degree / scale)
        assert abs(np.mean(degrees > degree) - tail) < 4 * math.sqrt(tail * (1 - tail) / size)
