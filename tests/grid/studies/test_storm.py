import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spn
from benchmarks.storm_study import synthetic_network
from spn.grid import storm
from tests.grid.studies.theory import (
    REFERENCE,
    STORM_HEADER,
    agrees,
    assert_contains,
    automation_chain,
    enumerated_leg,
    patterns,
)

TABLE = REFERENCE / "sections.csv"
MARKOVIAN = spn.models()["recovery_storm"]
CHANCE_AT = {0: 0.1, 33.9: 0.1, 34: 0.3, 64: 0.7, 74: 1.0}
FACTORS = {"none": (1, 1), "trim": (0.8, 0.8), "underground": (0, 1), "both": (0, 0.8)}
LEGS = st.lists(
    st.tuples(st.integers(0, 4), st.integers(0, 5), st.sampled_from(list(CHANCE_AT))), min_size=1, max_size=5
)


def loop_rows(*legs):
    return [("A", leg, k, *row) for leg, rows in enumerate(legs, 1) for k, row in enumerate(rows, 1)]


def rewards(leg):
    return np.array([leg["ens_before_kw"]] * 4 + [leg["ens_after_kw"]])


def storm_chain(leg):
    return automation_chain(0.5, leg["q"], leg["r"])


@pytest.fixture(scope="module")
def network(saved):
    """Most legs have their own q and r."""
    rows = [row for row in synthetic_network() if row.loop in ("Bronx 1", "Bronx 2")]
    return saved(
        STORM_HEADER,
        [
            row._replace(generation_kw=3 * row.generation_kw, gust_knots=f"{row.gust_knots}-70.5")
            for row in rows
        ],
    )


def test_reference_values():
    assert_contains(storm(TABLE, averaged=True), json.loads((REFERENCE / "storm.json").read_text()))


@settings(max_examples=30)
@given(LEGS, LEGS)
def test_legs_agree_with_all_patterns_of_damage(saved, one, two):
    report = storm(saved(STORM_HEADER, loop_rows(one, two)[::-1]), [], averaged=True)
    for plan, (first, rest) in FACTORS.items():
        chances = [
            [CHANCE_AT[row[2]] * (rest if k else first) for k, row in enumerate(leg)] for leg in (one, two)
        ]
        assert report[plan]["failed_sections"] == pytest.approx(sum(map(sum, chances)))
        for index, (rows, leg) in enumerate(zip((one, two), report[plan]["legs"], strict=True)):
            loads, generation, _ = zip(*rows, strict=True)
            for name, value in enumerated_leg(loads, generation, chances[index], chances[1 - index]).items():
                assert leg[name] == pytest.approx(value, abs=1e-13)
            assert agrees(leg, "ens_kwh", storm_chain(leg).hours() @ rewards(leg))


# Here the repair too depends on the state of damage, and generation helps a working tie.
ENTANGLED = MARKOVIAN.replace("rate delta", "rate delta * (1 + q + 2 * r)").replace(
    "rate alpha", "rate alpha * (1 + r)"
)


@settings(max_examples=15)
@given(LEGS, LEGS, st.booleans())
def test_the_exact_mean_sums_over_all_patterns_of_damage(saved, one, two, entangled):
    net = spn.parse(ENTANGLED) if entangled else "markovian"
    found = storm(saved(STORM_HEADER, loop_rows(one, two)), [1.5], plans="none", recovery=net)["none"]
    power = energy = 0
    for own, other, leg in zip((one, two), (two, one), found["legs"], strict=True):
        loads, generation, gusts = zip(*own, strict=True)
        tie, total = np.prod([1 - CHANCE_AT[row[2]] for row in other]), 0
        for weight, failed in patterns([CHANCE_AT[gust] for gust in gusts]):
            for q, share in ((1, tie), (0, 1 - tie)) if failed else ():
                end = failed[-1] + 1
                r = end < len(loads) and sum(generation[end:]) >= sum(loads[end:])
                rates = {"alpha": 30 * (1 + r), "delta": (1 + q + 2 * r) / 4} if entangled else {}
                chain = automation_chain(0.5, q, r, **rates)
                lost = (
                    weight * share * np.array([sum(loads[failed[0] :])] * 4 + [sum(loads[failed[0] : end])])
                )
                total += chain.hours() @ lost
                power, energy = power + chain.at(1.5) @ lost, energy + chain.hours(1.5) @ lost
        assert agrees(leg, "ens_kwh", total)
    assert agrees(found, "ens_kw", power) and agrees(found, "accumulated_kwh", energy)


def test_averaging_counts_the_chance_of_a_tie_twice(saved):
    table = saved(STORM_HEADER, loop_rows([(0, 0, 50), (1000, 0, 0)], [(0, 0, 50)]))
    options = {"plans": "none", "wind": {0: 0, 40: 0.5}, "params": {"p": 1}}
    assert agrees(storm(table, **options)["none"], "total_kwh", 250 * (4 + 1 / 30.25))
    assert agrees(
        storm(table, averaged=True, **options)["none"], "total_kwh", 250 * 4 + 125 * (4 + 1 / 30.25)
    )
    assert storm(table, wind={0: 0})["none"]["total_kwh"] == 0


def test_the_exact_mean_with_general_recovery_has_a_closed_form(saved):
    """Restoration ends by 2 h, before any repair can."""
    table = saved(STORM_HEADER, loop_rows([(10, 0, 80), (100, 100, 0)], [(7, 0, 50), (1000, 0, 0)]))
    legs = storm(table, plans="none", recovery="general", wind={0: 0, 40: 0.5, 70: 0.9})["none"]["legs"]
    switching = 1 / 2 + 1 / 30
    assert agrees(legs[0], "ens_kwh", 0.9 * (10 * 4 + 100 * (switching + 0.5 / 4)))
    assert agrees(legs[1], "ens_kwh", 0.5 * (7 * 4 + 1000 * (0.1 * switching + 0.9 * 4)))


def test_averaged_legs_and_curves_are_within_their_errors(network):
    times = [0.3, 5]
    report = storm(network, times, averaged=True)
    for found in report.values():
        chains = [(storm_chain(leg), rewards(leg)) for leg in found["legs"]]
        totals = [chain.hours() @ reward for chain, reward in chains]
        assert all(agrees(leg, "ens_kwh", total) for leg, total in zip(found["legs"], totals, strict=True))
        assert agrees(found, "total_kwh", sum(totals))
        assert agrees(found, "ens_kw", [sum(c.at(t) @ w for c, w in chains) for t in times])
        assert agrees(found, "accumulated_kwh", [sum(c.hours(t) @ w for c, w in chains) for t in times])
        assert found["total_kwh_error"] <= 1e-8 * found["total_kwh"]


def test_general_recovery_agrees_with_its_closed_form(network):
    """With one try at generation, restoration ends by 2 h, before any repair can."""
    report = storm(network, [2, 5, 7], plans="trim", params={"retry": 0}, recovery="general", averaged=True)
    for found in report.values():
        q, r, before, after = (
            np.array([leg[k] for leg in found["legs"]]) for k in ("q", "r", "ens_before_kw", "ens_after_kw")
        )
        switched = 4 - 1 / 2 - 1 / 30
        totals = 4 * before - (before - after) * (q * switched + (1 - q) * r * (switched - 1 / 4))
        assert all(agrees(leg, "ens_kwh", total) for leg, total in zip(found["legs"], totals, strict=True))
        plateau = np.sum(before - (before - after) * (q + (1 - q) * r))
        assert agrees(found, "ens_kw", plateau * np.array([1, 0.25, 0]))


def test_a_surplus_of_zero_in_decimals_suffices(saved):
    rows = loop_rows([(1, 0, 80), (0.1, 0.3, 0), (0.2, 0, 0)], [(1, 0, 0)])
    assert storm(saved(STORM_HEADER, rows))["none"]["legs"][0]["r"] == pytest.approx(0.81)


@pytest.mark.parametrize("cell", ["60-74", "60 \u2013 74", "60..74", "60 to 74", '"[60, 74]"'])
def test_a_range_of_gusts_is_uniform(saved, cell):
    report = storm(saved(STORM_HEADER, loop_rows([(1, 0, cell)], [(1, 0, "64-64")])))
    assert [leg["q"] for leg in report["none"]["legs"]] == pytest.approx([0.3, 1 - (4 * 0.3 + 10 * 0.7) / 14])


def test_a_range_in_two_columns(saved):
    rows = loop_rows([(1, 0, "", 24, 44)], [(1, 0, 70, "", "")])
    report = storm(saved(STORM_HEADER + ",gust_min_knots,gust_max_knots", rows))
    assert report["none"]["failed_sections"] == pytest.approx(0.2 + 0.7)


def test_the_tables_can_be_overridden(saved):
    table = saved(STORM_HEADER, loop_rows([(1, 0, 10), (1, 0, 50)], [(1, 0, 49)]))
    for wind in ({50: 0.6, 0: 0.2}, saved("From (knots),Probability", [(0, "20%"), (50, 0.6)])):
        report = storm(table, wind=wind, trim_factor=0.5, underground_factor=0.25)
        assert [found["failed_sections"] for found in report.values()] == pytest.approx([1, 0.5, 0.7, 0.4])


def test_the_synthetic_network_is_like_the_papers(saved):
    rows = synthetic_network()
    assert (len({row.loop for row in rows}), len(rows)) == (154, 1543)
    failed = [found["failed_sections"] for found in storm(saved(STORM_HEADER, rows), []).values()]
    assert failed == pytest.approx([575, 460, 458, 366], rel=0.02)


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ([("A", 3, 1, 1, 0, 9)], "row 2, column `leg`"),
        ([("A", 1, 1, 1, 0, 9), ("A", 2, 2, 1, 0, 9)], "row 3.*section 1 of leg 2 of `A` is missing"),
        ([("A", 1, 1, 1, 0, 9), ("a", 1, 1, 1, 0, 9)], "repeated from row 2"),
        (loop_rows([(1, 0, "70-60")], [(1, 0, 9)]), "lower gust first"),
        (loop_rows([(1, 0, -60)], [(1, 0, 9)]), "negative"),
        (loop_rows([(1, "", 60)], [(1, 0, 9)]), "row 2, column `generation_kw`: the cell is empty"),
    ],
)
def test_faulty_networks_are_refused(saved, rows, said):
    with pytest.raises(spn.SpnError, match=said):
        storm(saved(STORM_HEADER, rows))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"params": {"q": 0.5}}, "derives it"),
        ({"plans": "trimm"}, "did you mean `trim`"),
        ({"wind": {10: 0.5}}, "start at 0"),
        ({"wind": {0: 2}}, "from 0 to 1"),
        ({"trim_factor": float("nan")}, "from 0 to 1"),
        ({"recovery": "recovery_reactive"}, "`upstream_section_restored`"),
        ({"recovery": spn.parse("place repaired, upstream_section_restored")}, "`q`, a parameter `r`"),
    ],
)
def test_faulty_options_are_refused_by_name(options, said):
    with pytest.raises(spn.SpnError, match=said):
        storm(TABLE, **options)
