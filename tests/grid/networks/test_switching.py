"""Switches with times of their own, and sections with capacities."""

import io
import math
import random

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spn
from spn.grid import network
from tests.grid.networks.by_search import interrupted, plain_indices, reached, timed_network
from tests.grid.networks.test_recovery import PLAIN

HEADER = "section,from,to,failures_per_year,repair_hours,protection,switch,normally_open"
HEADER += ",capacity_kw,switching_hours,control"
SEEDS = st.integers(0, 10**6)


def frame(header, rows):
    return pd.read_csv(io.StringIO("\n".join([header, *rows.split()])))


def study(sections, loads, **options):
    options = {"supplies": [node for node in "GHK" if f",{node}," in sections], "quantiles": ()} | options
    return network(frame(HEADER, sections), frame("node,customers,load_kw,reducible_kw", loads), **options)


def hours(report):
    return pytest.approx([load["hours_per_year"] for load in report["loads"]])


@settings(max_examples=40)
@given(SEEDS)
def test_own_times_agree_with_a_search_at_every_moment(seed):
    sections, loads = timed_network(seed, 14)
    report = network(pd.DataFrame(sections), pd.DataFrame(loads), quantiles=())
    for name, value in plain_indices(sections, loads).items():
        name = name.replace("ens", "ens_kwh_per_year")
        assert abs(report[name] - value) <= report[f"{name}_error"] + 1e-14 * value < 1e-9 * (1 + value)


def overloaded(sections, kw, fed, edges):
    """Cut each edge in turn: what it carries is the load that then loses its supply."""
    limits = {s["section"]: s["capacity_kw"] for s in sections}
    edges = [edge for edge in edges if {*edge[:2]} <= fed]
    return {
        cut[2]
        for cut in edges
        if sum(kw.get(node, 0) for node in fed - reached(["G0", "G1"], [e[:2] for e in edges if e != cut]))
        > limits[cut[2]]
    }


@settings(max_examples=40)
@given(SEEDS)
def test_zones_are_taken_outward_from_a_tie_while_they_fit(seed):
    """With a switch on every section, each node is a zone."""
    (sections, loads), rng = timed_network(seed, 12), random.Random(seed)
    closed, kw = (
        [s for s in sections if not s["normally_open"]],
        {load["node"]: load["load_kw"] for load in loads},
    )
    edges = [(s["from"], s["to"], s["section"]) for s in closed]
    tie = closed[0] | dict(zip(("from", "to"), rng.sample(list(kw), 2), strict=True))
    sections = [
        *closed,
        tie | {"section": "T", "failures_per_year": 0, "protection": "", "normally_open": "yes"},
    ]
    for s in sections:
        behind = sum(kw.get(node, 0) for node in reached([s["to"]], [e[:2] for e in edges], [s["from"]])) * (
            s in closed
        )
        s |= {
            "switch": "from" * (s in closed),
            "switching_hours": 0.25,
            "capacity_kw": behind + rng.choice([0, 60, 150, 999]),
        }
    expected = dict.fromkeys(kw, 0)
    for failed in closed:
        fed, used = reached(["G0", "G1"], [e[:2] for e in edges], [failed["to"]]), list(edges)
        waiting = [(a, b, "T") for a, b in ((tie["from"], tie["to"]), (tie["to"], tie["from"])) if a in fed]
        used += waiting[:1] * (len(waiting) == 1)
        for _, node, _ in waiting:
            if node not in {*fed, failed["to"]} and not overloaded(sections, kw, fed | {node}, used):
                fed.add(node)
                waiting += [(a, b, 0) for e in edges for a, b in (e[:2], e[1::-1]) if a == node]
        for node in interrupted(sections, failed)[0] & {*kw}:
            expected[node] += failed["failures_per_year"] * (0.25 if node in fed else failed["repair_hours"])
    assert hours(network(pd.DataFrame(sections), pd.DataFrame(loads), quantiles=())) == list(
        expected.values()
    )


CHAIN = "a,G,A,1,10,breaker,,,,, b,A,B,0,10,,from,,,, c,B,C,0,10,,from,,{},{},"
LOADS = "A,1,0.3,0 B,1,0.2,0 C,1,0.1,0"


@pytest.mark.parametrize(
    ("inner", "more", "expected", "limit"),
    [
        ("", "t,C,H,0,0,,,yes,0.3,,", [10, 1, 1], None),
        ("", "t,C,H,0,0,,,yes,0.25,,", [10, 10, 1], ("t", 0.05)),
        ("0.15", "t,C,H,0,0,,,yes,,,", [10, 10, 1], ("c", 0.05)),
        ("", "f,H,D,0,0,breaker,,,0,, t,C,D,0,0,,,yes,,,", [10, 10, 10], ("f", 0.1)),
        ("", "t,B,H,0,0,,,yes,0.2,, u,C,K,0,0,,,yes,0.1,,", [10, 1, 1], None),
        ("", "t,C,H,0,0,,,yes,0.1,, u,C,K,0,0,,,yes,0.3,,", [10, 1, 1], None),
        ("", "f,H,D,0,0,breaker,,,0.25,, t,B,D,0,0,,,yes,,, u,C,D,0,0,,,yes,,,", [10, 1, 10], ("f", 0.05)),
        ("", "t,C,J,0,0,,,yes,,3, u,J,H,0,0,,,yes,0.1,,", [10, 10, 3], ("u", 0.2)),
    ],
)
def test_the_limit_is_named(inner, more, expected, limit):
    report = study(f"{CHAIN.format(inner, '')} {more}", LOADS)
    assert hours(report) == expected
    named = [(each["section"], pytest.approx(each["lacks_kw"])) for each in report["limits"]]
    assert named == [limit] * bool(limit) and all(each["failures_per_year"] == 1 for each in report["limits"])


def test_a_zone_that_is_too_large_waits_for_the_switch_inside_it():
    sections = f"{CHAIN.format('', 4)} t,C,H,0,0,,,yes,0.15,,"
    assert hours(study(sections, LOADS)) == [10, 10, 4]
    assert hours(study(sections, LOADS, ignore_capacity=True)) == [10, 1, 1]


@pytest.mark.parametrize(
    ("capacity", "reducible", "helps"), [(50, 0.001, 0), (50, 50, 1), (50, 49, 0), ("", 0.001, 1)]
)
def test_demand_response_counts_by_its_size(capacity, reducible, helps):
    sections = f"a,G,A,1,4,breaker,,,,, b,A,B,0,1,,from,,,, t,B,H,0,0,,,yes,{capacity},,"
    found = study(
        sections, f"B,1,100,{reducible}", recovery="automation", params={"q": 0}, momentary_minutes=0
    )
    assert found["saidi"] < 3 if helps else found["saidi"] == pytest.approx(4)


def test_only_remote_switches_take_part_in_a_phased_recovery():
    sections = "a,G,A,0,1,breaker,,,,, b,A,B,0,1,,from,,,,remote c,B,C,1,9,,from,,,2,manual"
    assert hours(study(sections, LOADS, recovery=spn.parse(PLAIN.format("det(0.5)")))) == [0.5, 2, 9]


def test_a_column_that_is_nearly_a_capacity_is_noted():
    sections = frame(HEADER.replace("capacity_kw", "capacity_kva"), "a,G,A,1,4,breaker,,,5,,")
    assert (
        "`capacity_kva` limits nothing"
        in network(sections, frame("node,customers,load_kw", "A,1,9")).notes[1]
    )


def test_a_data_frame_is_read_as_its_file_is():
    loads = pd.DataFrame(
        {"customers": [3], "load_kw": pd.array([0.1], "float32")}, pd.Index([7], name="node")
    )
    sections = frame(HEADER, "a,6,7.0,1,4,breaker,,,,,").convert_dtypes().assign(normally_open=False)
    assert network(sections, loads)["ens_kwh_per_year"] == 0.4
    with pytest.raises(spn.SpnError, match="row 1, column `customers`: the cell is empty"):
        network(sections, loads.assign(customers=math.nan))


def test_text_shows_the_digits_that_a_planner_reads():
    report = study("a,G,A,0.123456789,1,breaker,,,,,", "A,1,1e6,0")
    assert report.to_text(part="indices").split()[4:12] == [
        "saifi",
        "0.1235",
        "saidi",
        "0.1235",
        "caidi",
        "1.000",
        "asai",
        "0.99998591",
    ]
    assert "0.123456789" in report.to_csv(part="indices") and "error" not in report.to_text(part="loads")
