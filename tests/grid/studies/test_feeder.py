import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spn
from spn.grid import feeder
from tests.grid.studies.theory import (
    FEEDER_HEADER,
    REFERENCE,
    agrees,
    assert_contains,
    automation_chain,
    reactive_chain,
)

TABLE = REFERENCE / "feeder.csv"
AUTOMATION = spn.models()["recovery_automation"]
CHANCES = st.sampled_from([0, 0.1, 0.37, 1])
SECTIONS = st.tuples(
    st.integers(1, 99), st.integers(10, 500), st.integers(0, 10), st.integers(1, 5), st.integers(1, 9)
)


def test_reference_values():
    assert_contains(feeder(TABLE), json.loads((REFERENCE / "feeder.json").read_text()))


@settings(max_examples=25)
@given(st.lists(SECTIONS, min_size=1, max_size=4), CHANCES, CHANCES, CHANCES)
def test_indices_follow_their_definitions(saved, rows, p, q, r):
    table = saved(FEEDER_HEADER + ",repair_hours", [(k, *row) for k, row in enumerate(rows, 1)])
    report = feeder(table, [0, 1.5], params={"p": p, "q": q, "r": r})
    customers, loads, reducible, failures, repair = np.array(rows).T
    terms = []
    for i, section in enumerate(report["sections"]):
        chain = automation_chain(p, q, r, delta=1 / repair[i])
        cut, relief, fed = loads[i:].sum(), reducible[i + 1 :].sum(), loads[:i].sum()
        lost = np.array([cut, cut - relief, cut, cut, loads[i]])
        demand = lost + np.array([fed, fed, fed, fed, loads.sum() - loads[i] - relief])
        hours, early = chain.hours(), chain.hours(1.5)
        assert agrees(section, "ens_kwh", hours @ lost)
        assert agrees(section, "upstream_hours", hours[:4].sum())
        outage = customers[i] * repair[i] + customers[i + 1 :].sum() * hours[:4].sum()
        tau = 1.5 * (early @ lost) / (early @ demand + (1.5 - early.sum()) * loads.sum())
        terms.append(
            (customers[i:].sum(), outage, hours @ lost, repair[i] * (hours @ lost) / (hours @ demand), tau)
        )
    interrupted, outage, energy, esaidi, tau = failures @ np.array(terms)
    assert agrees(report, "saifi", interrupted / customers.sum())
    assert agrees(report, "saidi", outage / customers.sum())
    assert agrees(report, "caidi", outage / interrupted)
    assert agrees(report, "asai", 1 - outage / customers.sum() / 8760)
    assert agrees(report, "ens_kwh_per_year", energy)
    assert agrees(report, "esaidi", esaidi)
    assert agrees(report, "ecaidi", (failures * repair) @ np.array(terms)[:, 2] / energy)
    assert agrees(report, "esaidi_tau", np.array([0, tau]))


@pytest.mark.parametrize(("solar", "relief"), [(5, 8), (100, 30)])
def test_reactive_power_takes_the_2012_chain(saved, solar, relief):
    header = FEEDER_HEADER + ",load_kvar,reducible_kvar,generation_kvar"
    table = saved(header, [(1, 1, 100, 9, 1, 20, 1, 2), (2, 1, 200, 40, 0, 30, 3, solar)])
    report, hours = feeder(table, params={"q": 0.3, "r": 0.6}), reactive_chain(0.3, 0.6).hours()
    assert agrees(report["sections"][0], "ens_kwh", hours @ [300, 300, 260, 100, 100])
    lost = hours @ [50, 50, 50 - relief, 20, 20]
    assert agrees(report["sections"][0], "ens_kvarh", lost)
    assert agrees(report, "reactive_esaidi", 4 * lost / (hours @ [50, 50, 50 - relief, 50 - relief, 50]))
    with pytest.raises(spn.SpnError, match="--recovery automation"):
        feeder(table, params={"p": 0.5})
    other = feeder(table, params={"p": 0.5}, recovery="automation")
    assert agrees(other["sections"][0], "upstream_hours", automation_chain(p=0.5).hours()[:4].sum())


def test_a_set_repair_rate_overrides_the_column_and_says_so():
    report = feeder(TABLE, params={"delta": 0.5})
    assert agrees(report["sections"][-1], "ens_kwh", 2 * 6.9)
    assert "repair_hours" in report.notes[0]


def test_failures_that_would_overlap_are_noted():
    assert feeder(TABLE).notes == ()
    assert "never overlap" in feeder(TABLE, params={"delta": 1e-4}).notes[-1]


def test_a_users_net_with_a_fixed_repair_time(saved):
    net = """param delta = 1  place broken = 1, cut = 1, repaired, upstream_fed  let load_reduced = 0
        gen mend: broken -> repaired delay det(1 / delta)
        exp switch: cut + !repaired -> upstream_fed rate 1"""
    section = feeder(TABLE, recovery=saved(net, suffix="spn"))["sections"][0]
    assert agrees(section, "ens_kwh", 4 * 49.5 + (542.27 - 49.5) * (1 - math.exp(-4)))


def test_a_file_named_like_the_shipped_net_is_not_picked_up(tmp_path, monkeypatch):
    for name in ("automation", "recovery_automation", "recovery_automation.spn"):
        (tmp_path / name).write_text("place wrong")
    monkeypatch.chdir(tmp_path)
    assert feeder(TABLE)["saidi"] == pytest.approx(0.5101292862509391)


def test_no_failures_leave_the_ratios_undefined(saved):
    data = json.loads(feeder(saved(FEEDER_HEADER, [("Mill", 5, 10, 0, 0)])).to_json())
    assert (data["saidi"], data["caidi"], data["ecaidi"], data["asai"]) == (0, None, None, 1)
    assert data["sections"][0]["section"] == "Mill"


@pytest.mark.parametrize(
    ("sections", "said"),
    [
        ([1, 3], "row 3, column `section`: section 2 is missing"),
        ([2, 3], "section 1 is missing"),
        ([1, 2, 2], "row 4, column `section`: section 2 is repeated from row 3"),
        ([2, 1], "sort or renumber"),
        ([1, 1.5], "whole number"),
        (["a", "A"], "repeated"),
        (["a", "Total"], "no section"),
    ],
)
def test_faulty_numbering_is_refused(saved, sections, said):
    with pytest.raises(spn.SpnError, match=said):
        feeder(saved(FEEDER_HEADER, [(section, 1, 1, 0, 1) for section in sections]))


@pytest.mark.parametrize(
    ("extra", "row", "said"),
    [
        ("", (1, 1, -5, 0, 1), "row 2, column `load_kw`.*negative"),
        ("", (1, 1, 5, 6, 1), "column `reducible_kw`.*more than the load"),
        ("", (1, 0, 5, 0, 1), "adds up to 0"),
        (",repair_hours", (1, 1, 5, 0, 1, 0), "column `repair_hours`"),
        (",generation_kvar", (1, 1, 5, 0, 1, 2), "load_kvar"),
    ],
)
def test_faulty_cells_are_refused(saved, extra, row, said):
    with pytest.raises(spn.SpnError, match=said):
        feeder(saved(FEEDER_HEADER + extra, [row]))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"params": {"r": 1.5}}, "probability"),
        ({"params": {"delta": 0}}, "above 0"),
        ({"params": {"alfa": 1}}, "did you mean `alpha`"),
        ({"recovery": "reactiv"}, "did you mean `reactive`"),
        ({"recovery": spn.parse("place repaired, upstream_fed")}, "`load_reduced`, a parameter `delta`"),
        ({"recovery": spn.parse(AUTOMATION + "\nexp quit: damaged -> none rate 1")}, "never reach"),
        ({"recovery": spn.parse(AUTOMATION + "\nexp undo: repaired -> none rate 1")}, "ceases to hold"),
    ],
)
def test_faulty_options_are_refused(options, said):
    with pytest.raises(spn.SpnError, match=said):
        feeder(TABLE, **options)
