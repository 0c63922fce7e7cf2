"""Storms on a network of sections and loads."""

import json
import random
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import spn
from spn.cli.main import cli
from spn.grid import budget, storm
from tests.grid.networks.by_search import back_times, timed_network
from tests.grid.networks.test_pandapower import ring  # noqa: F401
from tests.grid.networks.test_switching import SEEDS, frame

HEADER = "section,from,to,repair_hours,protection,switch,normally_open,gust_knots,capacity_kw"
SURE = {"plans": "none", "runs": 30}


def tables(sections, loads):
    return frame(HEADER, sections), frame("node,load_kw,price_per_kwh", loads)


def lost(sections, loads, repaired):
    back = back_times(sections, repaired)
    return sum(load["load_kw"] * back.get(load["node"], 0) for load in loads)


@settings(max_examples=12)
@given(SEEDS)
@pytest.mark.slow
def test_the_mean_over_all_patterns_of_damage_lies_in_the_interval(seed):
    (sections, loads), rng = timed_network(seed), random.Random(seed)
    exposed, chances = rng.sample([s for s in sections if s["repair_hours"]], 3), {20: 0.1, 40: 0.3, 70: 0.7}
    for s in exposed:
        s["gust_knots"] = rng.choice(list(chances))
    found = storm(pd.DataFrame(sections), pd.DataFrame(loads), [0.3], plans="trim", runs=2000, seed=seed)[
        "trim"
    ]
    sums = np.zeros(4)
    for pattern in product([0, 1], repeat=3):
        weight = np.prod(
            [abs(1 - down - 0.8 * chances[s["gust_knots"]]) for s, down in zip(exposed, pattern, strict=True)]
        )
        repaired = {s["section"]: s["repair_hours"] for s, down in zip(exposed, pattern, strict=True) if down}
        back = back_times(sections, repaired)
        out = [sum(load["load_kw"] for load in loads if back.get(load["node"], -1) > t) for t in (0.3, -1)]
        sums += weight * np.array(
            [lost(sections, loads, repaired), max([0, *(back.get(e["node"], 0) for e in loads)]), *out]
        )
    for name, value in zip(("total_kwh", "hours_to_all", "ens_kw"), sums, strict=False):
        assert abs(found[name] - value) <= 2 * found[f"{name}_error"] + 1e-9
    assert found["ens_before_kw"] == pytest.approx(sums[3])


def by_the_rule(sections, loads, damaged, crews):
    """On a tree with a switch at every section: the best chain of repairs, of which the first is taken."""
    feeding, kw = {s["to"]: s for s in sections}, {load["node"]: load["load_kw"] for load in loads}
    left, free, repaired = list(damaged), [0] * crews, {}

    def needs(node):
        return (
            [*needs(feeding[node]["from"]), *([feeding[node]] * (feeding[node] in left))]
            if node in feeding
            else []
        )

    def ratio(chain):
        return sum(kw[n] for n in kw if needs(n) and all(s in chain for s in needs(n))) / sum(
            s["repair_hours"] for s in chain
        )

    while left:
        job = max((needs(s["to"]) for s in left), key=ratio)[0]
        free.sort()
        repaired[job["section"]] = free[0] = free[0] + job["repair_hours"]
        left.remove(job)
    return repaired


@settings(max_examples=30)
@given(SEEDS, st.integers(1, 3))
@pytest.mark.slow
def test_a_crew_takes_the_most_load_for_its_hours(seed, crews):
    (sections, loads), rng = timed_network(seed, 16), random.Random(seed)
    sections = [
        s | {"switch": "from", "repair_hours": rng.uniform(1, 9)} for s in sections if not s["normally_open"]
    ]
    damaged = [s for s in sections if rng.random() < 0.7] or sections[:1]
    for s in damaged:
        s["gust_knots"] = 80
    found = storm(pd.DataFrame(sections), pd.DataFrame(loads), crews=crews, **SURE)["none"]
    assert found["total_kwh"] == pytest.approx(
        lost(sections, loads, by_the_rule(sections, loads, damaged, crews))
    )


@settings(max_examples=10)
@given(SEEDS)
@pytest.mark.slow
def test_the_optimal_order_is_the_best_for_one_crew(seed):
    (sections, loads), rng = timed_network(seed), random.Random(seed)
    sections = [s | {"switch": "from" * (not s["normally_open"]), "switching_hours": 0} for s in sections]
    damaged = rng.sample([s for s in sections if s["repair_hours"]], 3)
    for s in damaged:
        s["gust_knots"] = 80
    ends = (
        {s["section"]: sum(e["repair_hours"] for e in o[: k + 1]) for k, s in enumerate(o)}
        for o in permutations(damaged)
    )
    found = storm(pd.DataFrame(sections), pd.DataFrame(loads), crews=1, order="optimal", **SURE)["none"]
    assert found["total_kwh"] == pytest.approx(min(lost(sections, loads, each) for each in ends))


# The mill is small and dear, and the village has three loads. The town lies behind a bare section.
STAR = tables(
    "m,G,M,1,breaker,,,80, v,G,V,2,breaker,,,80, w,V,W,1,,from,,, x,V,X,1,,from,,,"
    " b,G,B,1,breaker,,,80, t,B,T,1,,from,,80,",
    "M,10,100 V,40,1 W,5,1 X,5,1 T,300,1",
)


@pytest.mark.parametrize(
    ("order", "mill", "village", "town"),
    [
        (None, 5, 4, 2),
        ("degree", 4, 2, 5),
        ("cens", 1, 4, 5),
        ("min-cens", 1, 3, 5),
        ("max-nodes", 3, 2, 5),
        ("component-size", 4, 2, 5),
        ("component-cens", 1, 5, 3),
        ("optimal", 1, 5, 3),
    ],
)
def test_the_strategies_of_repair_order_the_crews(order, mill, village, town):
    found = storm(*STAR, crews=1, order=order, **SURE)["none"]
    assert [leg["ens_kwh"] for leg in found["legs"]] == [10 * mill, 50 * village, 300 * town]
    assert found["total_cost"] == 1000 * mill + 50 * village + 300 * town


def test_a_random_order_has_the_mean_of_all_orders():
    found = storm(*STAR, crews=1, order="random", plans="none", runs=4000)["none"]["legs"][0]
    assert abs(found["ens_kwh"] - 10 * (1 + 4 / 2)) <= 2 * found["ens_kwh_error"] < 2


@pytest.mark.parametrize(("capacity", "first"), [("", 100 * 2 + 10 * 6 + 900), (50, 910 * 4 + 100 * 6)])
def test_a_crew_leaves_for_last_what_a_tie_can_feed(capacity, first):
    sections = f"a,G,A,4,breaker,,,80, b,A,B,1,,from,,, c,G,C,2,breaker,,,80, t,B,G,0,,,yes,,{capacity}"
    assert storm(*tables(sections, "A,10, B,900, C,100,"), crews=1, **SURE)["none"]["total_kwh"] == first


@pytest.mark.parametrize(("host", "waits"), [("", 3), (80, 9)])
def test_a_host_takes_the_next_guest_when_one_leaves_and_keeps_room_for_its_own(host, waits):
    sections = "a,G,A,3,breaker,to,,80, b,G,B,9,breaker,to,,80, h,G,H,1,breaker,,,,150"
    sections += f" t,A,H,0,,,yes,, u,B,H,0,,,yes,, f,H,F,5,fuse,,,{host},"
    found = storm(*tables(sections, f"A,100, B,100, F,{60 if host else 50},"), **SURE)["none"]
    assert [leg["ens_kwh"] for leg in found["legs"][:2]] == [100, 100 * waits]
    assert [(each["section"], each["share_of_storms"]) for each in found["limits"]] == [
        ("h", pytest.approx(1))
    ] * bool(host)


def test_loops_of_legs_lose_the_same_load_before_and_after_switching():
    rows = [("A", leg, k, 10 * k + leg, 0, 20 * k) for leg in (1, 2) for k in (1, 2, 3)]
    legs = storm(
        pd.DataFrame(rows, columns=["loop", "leg", "section", "load_kw", "generation_kw", "gust_knots"]), []
    )
    sections = " ".join(
        f"s{n}{k},{f'n{n}{k - 1}' if k > 1 else 'G'},n{n}{k},4,recloser,,,{g}," for _, n, k, _, _, g in rows
    )
    loads = " ".join(f"n{n}{k},{kw}," for _, n, k, kw, _, _ in rows)
    for plan, found in storm(*tables(f"{sections} t,n13,n23,0,,,yes,,", loads), runs=5000).items():
        assert all(
            found[key] == pytest.approx(legs[plan][key]) for key in ("ens_before_kw", "failed_sections")
        )
        assert abs(found["ens_after_kw"] - legs[plan]["ens_after_kw"]) <= 2 * found["ens_after_kw_error"] < 4


def test_intervals_cover_with_a_rare_large_loss():
    given = tables("a,G,A,4,breaker,,,80, b,G,B,4,breaker,,,0,", "A,1, B,100000,")
    runs = [
        storm(*given, [], plans="none", wind={0: 1e-3, 74: 1}, runs=300, seed=k)["none"] for k in range(20)
    ]
    assert sum(abs(found["total_kwh"] - 404) <= found["total_kwh_error"] for found in runs) >= 18


def test_a_budget_buries_the_feeder_that_its_neighbour_leans_on():
    given = tables(
        "a,G,A,9,breaker,to,,80, b,G,B,9,breaker,,,80, c,G,C,9,breaker,,,80, t,A,B,0,,,yes,,",
        "A,100, B,1, C,50,",
    )
    spent = budget(*given, 5, trim_cost=9, underground_cost=5, runs=30, underground_factor=0)
    assert [loop["plan"] for loop in spent["loops"]] == ["underground", "none", "none"]
    assert (spent["cost"], spent["total_kwh"], spent["least_kwh"][0]) == (5, 9 + 450, 9 * 151)


def test_a_budget_for_many_feeders_goes_to_the_largest():
    given = tables(
        " ".join(f"s{k},G,N{k},2,breaker,,,80," for k in range(8)),
        " ".join(f"N{k},{k + 1}," for k in range(8)),
    )
    spent = budget(*given, 3, trim_cost=9, underground_cost=1, runs=30)
    assert [loop["plan"] for loop in spent["loops"]] == ["none"] * 5 + ["underground"] * 3


def test_a_pandapower_file_and_its_page(ring, tmp_path):  # noqa: F811
    """Line 4 alone is overhead, and has no switch before its 210 kW."""
    command = ["storm", str(ring()), "--gust=80", "--repair-hours=5", "--plan=none", "--runs=30", "--price=2"]
    found = json.loads(CliRunner().invoke(cli, [*command, "--format=json"]).stdout)["none"]
    assert (found["total_kwh"], found["total_cost"]) == pytest.approx((50 + 210 * 5, 2200))
    assert CliRunner().invoke(cli, [*command, f"--output={tmp_path / 'r.html'}"]).exit_code == 0
    assert all(
        words in (tmp_path / "r.html").read_text() for words in ("Storm study", "The network", "80 knots")
    )


def test_a_column_that_would_change_the_damage_is_refused():
    with pytest.raises(spn.SpnError, match="would change the answer"):
        storm(STAR[0].assign(underground="yes"), STAR[1])


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"order": "cens"}, "needs --crews"),
        ({"order": "mincens", "crews": 1}, "did you mean `min-cens`"),
        ({"recovery": "general"}, "for a table of legs"),
        ({"gust": 50}, "its own gusts"),
        ({"order": "optimal", "crews": 1, "runs": 10**8}, "too slow"),
    ],
)
def test_bad_requests(options, said):
    with pytest.raises(spn.SpnError, match=said):
        storm(*STAR, **options)
