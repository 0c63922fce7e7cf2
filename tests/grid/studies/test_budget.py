import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

import spn
from spn.grid import budget, storm
from spn.grid.storms.spending import best_choice
from tests.grid.studies.theory import REFERENCE, STORM_HEADER, agrees

TABLE = REFERENCE / "sections.csv"
THREE = st.lists(st.integers(0, 12), min_size=3, max_size=3)


def least_by_enumeration(costs, losses, amount):
    rows = np.arange(len(costs))
    choices = np.array(list(itertools.product(range(4), repeat=len(costs))))
    return losses[rows, choices].sum(axis=1)[costs[rows, choices].sum(axis=1) <= amount].min()


@settings(max_examples=300)
@given(
    st.lists(st.tuples(THREE, THREE), min_size=1, max_size=6),
    st.integers(0, 40),
    st.sampled_from([1, 0.1, 1 / 3, 7e8]),
)
@pytest.mark.slow
def test_the_knapsack_agrees_with_brute_force(table, amount, unit):
    costs = np.array([[0, *row] for row, _ in table], float)
    losses = np.array([[9, *row] for _, row in table], float)
    options, gap = best_choice(costs * unit, losses, amount * unit, 1e-9)
    rows = np.arange(len(table))
    assert costs[rows, options].sum() <= amount
    assert losses[rows, options].sum() == least_by_enumeration(costs, losses, amount)
    assert 0 <= gap < 1e-8


@pytest.mark.parametrize("seed", range(4))
def test_the_knapsack_agrees_with_milp_and_a_starved_search_admits_its_gap(seed):
    random, rows = np.random.default_rng(seed), np.arange(40)
    costs = random.integers(1000, 9000, (40, 4)) * [0.0, 1, 1, 1]
    losses = 2e4 - costs - random.uniform(0, 60, (40, 4))
    limits = [
        LinearConstraint(np.kron(np.eye(40), np.ones(4)), 1, 1),
        LinearConstraint(costs.ravel(), ub=9e4),
    ]
    peer = milp(
        losses.ravel(), constraints=limits, integrality=1, bounds=Bounds(0, 1), options={"mip_rel_gap": 0}
    )
    options, gap = best_choice(costs, losses, 9e4, 1e-6)
    assert (losses[rows, options].sum(), gap) == pytest.approx((peer.fun, 0), abs=1e-3)
    options, gap = best_choice(costs, losses, 9e4, 1e-6, effort=1e-9)
    assert losses[rows, options].sum() - gap <= peer.fun + 1e-3


@pytest.mark.parametrize(
    ("amount", "averaged"), [*((x, False) for x in (0, 7.9, 8, 30, 45, 1e9)), (30, True)]
)
def test_a_budget_agrees_with_trying_every_combination_of_plans(amount, averaged):
    plans = storm(TABLE, [], averaged=averaged)
    losses = np.array([[leg["ens_kwh"] for leg in found["legs"]] for found in plans.values()]).T
    losses = losses[::2] + losses[1::2]
    costs = np.array([[0, sections, 12, 12 + sections - 2] for sections in (8, 10, 10)])
    report = budget(TABLE, amount, trim_cost=1, underground_cost=6, averaged=averaged)
    chosen = [list(plans).index(loop["plan"]) for loop in report["loops"]]
    assert report["cost"] == costs[range(3), chosen].sum() <= amount
    assert agrees(report, "total_kwh", losses[range(3), chosen].sum())
    assert agrees(report, "total_kwh", least_by_enumeration(costs, losses, amount))
    assert agrees(
        report, "least_kwh", [least_by_enumeration(costs, losses, b + 1e-9) for b in report["budgets"]]
    )
    assert report["budgets"][[0, -1]].tolist() == [0, 58]


def test_costs_from_the_table(saved):
    rows = [("A", 1, 1, 9, 0, 50, 5, 0.1), ("A", 1, 2, 9, 0, 50, 4, ""), ("A", 2, 1, 9, 0, 50, 5, 0.2)]
    table = saved(STORM_HEADER + ",trim_cost,underground_cost", rows)
    chosen = [budget(table, amount)["loops"][0] for amount in (0.29, 0.3, 4.3)]
    assert [loop["plan"] for loop in chosen] == ["none", "underground", "both"]
    assert budget(table, 0, trim_cost=0)["loops"][0]["plan"] == "trim"


@pytest.mark.parametrize(
    ("amount", "costs", "said"),
    [(-1, (1, 1), "budget must be"), (1, (1, None), "--underground-cost"), (1, (-1, 1), "trim cost must be")],
)
def test_faulty_amounts_are_refused(amount, costs, said):
    with pytest.raises(spn.SpnError, match=said):
        budget(TABLE, amount, trim_cost=costs[0], underground_cost=costs[1])
