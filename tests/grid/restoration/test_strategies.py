import json
import random
import tempfile
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spn import LimitError, SpnError
from spn.grid import repair
from spn.grid.restoration.network import Graph, Network
from spn.grid.restoration.strategies import follow
from spn.support import progress
from tests.grid.restoration.brute_force import PRICES, REFERENCE, TABLES, BruteForce, PlainGrid


def assert_matches_brute_force(grid):
    with tempfile.TemporaryDirectory() as folder:
        result = repair(*grid.write(folder))
    assert [len(plans) for plans in result.values()] == [8, 8]
    for measure, plans in result.items():
        brute = BruteForce(grid, measure)
        for strategy, plan in plans.items():
            order = list(map(int, plan.order))
            assert sorted(order) == sorted(grid.failed)
            assert strategy == "random" or order == brute.order(strategy), (measure, strategy)
            states = brute.states(order)
            assert plan.non_alive.tolist() == [len(brute.non_alive(state)) for state in states]
            assert plan.non_alive_sum == sum(len(brute.non_alive(state)) for state in states[:-1])
            assert plan.cens == pytest.approx([brute.step_cost(state) for state in states], rel=1e-13)
            remaining = [brute.cost(order[done:]) for done in range(len(states))]
            assert plan.remaining_cost == pytest.approx(remaining, rel=1e-13)
            assert plan.cost == plan.remaining_cost[0]
            if least := brute.cost(list(map(int, plans["optimal"].order))):
                assert plan.above_optimal == pytest.approx(remaining[0] / least - 1, rel=1e-6, abs=0)


@st.composite
def small_grids(draw):
    size = draw(st.integers(2, 9))
    node = st.integers(0, size - 1)

    def column(*values):
        return tuple(draw(st.lists(st.sampled_from(values), min_size=size, max_size=size)))

    return PlainGrid(
        loads=column("0.1", "0.2", "0.3", "0", "0.7"),
        capacities=column("0", "0", "0.3", "0.6", "5"),
        groups=column(*PRICES),
        failed=frozenset(draw(st.sets(node, max_size=5))),
        links=tuple(draw(st.lists(st.tuples(node, node), min_size=1, max_size=14))),
    )


@settings(max_examples=120)
@given(small_grids())
def test_odd_small_grids_match_brute_force(grid):
    assert_matches_brute_force(grid)


@pytest.mark.parametrize("seed", range(40))
def test_sparse_grids_full_of_decimal_ties_match_brute_force(seed):
    draw = random.Random(seed)
    size = draw.randint(10, 45)
    links = [(node, draw.randrange(node)) for node in range(1, size)]
    links += [tuple(draw.sample(range(size), 2)) for _ in range(draw.randint(0, size // 3))]
    grid = PlainGrid(
        loads=tuple(draw.choices(["0.1", "0.2", "0.3"], k=size)),
        capacities=tuple(draw.choices(["0", "0.3", "0.6", "1.2"], [8, 1, 1, 1], k=size)),
        groups=tuple(draw.choices(list(PRICES)[: draw.choice([1, 2, 5])], k=size)),
        failed=frozenset(draw.sample(range(size), draw.randint(3, 6))),
        links=tuple(links),
    )
    assert_matches_brute_force(grid)


def test_reference_grid():
    result = repair(*TABLES)
    for measure, expected in json.loads((REFERENCE / "repair.json").read_text()).items():
        for strategy, wanted in expected.items():
            assert result[measure][strategy].cost == pytest.approx(wanted["cost"], rel=1e-13)
            assert strategy == "optimal" or list(result[measure][strategy].order) == wanted["order"]


def public_grid(loads, capacities, failed, links):
    return PlainGrid(
        tuple(loads), tuple(capacities), ("public",) * len(loads), frozenset(failed), tuple(links)
    )


def test_many_small_loads_fit_their_exact_total():
    nodes = np.arange(100_000)
    network = Network(
        graph=Graph(len(nodes), np.column_stack((nodes[:-1], nodes[1:]))),
        load=np.full(len(nodes), 0.1),  # added one by one, these come to 10000.00000002
        capacity=(nodes == 0) * 10_000.0,
        cost_per_kw=np.ones(len(nodes)),
        failed=nodes == 50_000,
    )
    assert follow("max-nodes", network, "balancing", [50_000]).non_alive.tolist() == [50_000, 0]


def test_a_small_real_difference_is_no_tie(tmp_path):
    grid = public_grid([1, "1000000000", "1000000000.1"], [10**10, 0, 0], [1, 2], [(0, 1), (0, 2)])
    plans = repair(*grid.write(tmp_path))["balancing"]
    assert {plans[name].order for name in ("cens", "min-cens", "component-cens", "optimal")} == {("2", "1")}


def ten_feeders():
    """Two failed nodes in a row on each of ten feeders, with 300 working nodes behind them."""
    loads, links, failed = [1], [], []
    for feeder in range(10):
        first = len(loads)
        loads += [2, 1] + [feeder + 1] * 300
        failed += [first, first + 1]
        links += [(0, first), *((node, node + 1) for node in range(first, len(loads) - 1))]
    return public_grid(loads, [10**6] + [0] * (len(loads) - 1), failed, links)


def test_optimal_with_twenty_failed_follows_smiths_rule_for_chains(tmp_path):
    grid, reports = ten_feeders(), []
    with progress.listening(lambda *report: reports.append(report)):
        plans = repair(*grid.write(tmp_path), measures="balancing", strategies=["optimal", "min-cens"])
    heaviest_first = [1 + 302 * feeder + k for feeder in reversed(range(10)) for k in (0, 1)]
    optimal, greedy = plans["balancing"]["optimal"], plans["balancing"]["min-cens"]
    assert list(map(int, optimal.order)) == heaviest_first
    waits = sum(2 * (2 * turn - 1) + 2 * turn * (1 + 300 * (11 - turn)) for turn in range(1, 11))
    assert optimal.cost == pytest.approx(59.85 * waits, rel=1e-13)
    assert greedy.above_optimal > 0.1
    assert sum(total == 2**20 for _, _, total in reports) > 50


def test_optimal_is_left_out_past_twenty_failed(tmp_path):
    tables = public_grid([1] * 22, [50] + [0] * 21, range(1, 22), [(0, k) for k in range(1, 22)]).write(
        tmp_path
    )
    result = repair(*tables)
    assert len(result["balancing"]) == 7
    assert result["balancing"]["cens"].above_optimal is None
    assert result["balancing"]["cens"].non_alive_sum == 21 * 22 // 2
    assert result.notes == ("optimal is left out: it takes at most 20 failed nodes, and there are 21",)
    with pytest.raises(LimitError, match="at most 20"):
        repair(*tables, strategies="optimal")


def test_the_seed_fixes_the_random_order():
    def order(seed):
        return repair(*TABLES, strategies="random", seed=seed)["balancing"]["random"].order

    assert order(3) == order(3)
    assert len({order(seed) for seed in range(6)}) > 3


def test_the_averages_of_table_1_follow_from_the_cost_functions():
    assert repair(*TABLES).cost_per_kw == {group: float(price) for group, price in PRICES.items()}


@pytest.mark.parametrize(
    ("hours", "prices"),
    [
        (0.5, [9.3, 5.4, 44.8, 68.75, 8.3]),
        (4, [46.4, 36.2, 239.4, 410, 59.4]),
        (5, [57, 45, 258, 445.5, 64.5]),
    ],
)
def test_an_outage_length_sets_the_prices(tmp_path, hours, prices):
    tables = public_grid([1, 10], [20, 0], [1], [(0, 1)]).write(tmp_path)
    result = repair(*tables, outage_hours=hours)
    assert list(result.cost_per_kw.values()) == prices
    assert result["balancing"]["optimal"].cost == pytest.approx(10 * Fraction(prices[-1]))


@pytest.mark.parametrize("hours", [-1, float("nan"), float("inf"), "4"])
def test_a_bad_outage_length_is_refused(hours):
    with pytest.raises(SpnError, match="length of an outage"):
        repair(*TABLES, outage_hours=hours)
