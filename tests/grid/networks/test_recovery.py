"""Phased recovery on a network, and the distribution of a year's SAIDI."""

from math import exp

import numpy as np
import pytest
from scipy import stats

import spn
from spn.grid import feeder, network
from tests.grid.networks.by_search import written

HEADER = "section,from,to,failures_per_year,repair_hours,protection,switch,normally_open,control,chance\n"
PLAIN = """param delta = 1
place damaged = 1, repaired, upstream_fed, load_reduced
gen mend: damaged -> repaired delay det(1 / delta)
gen switch: !upstream_fed + !repaired -> upstream_fed delay {}"""


@pytest.fixture
def study(tmp_path):
    def run(sections, loads, **options):
        (tmp_path / "s.csv").write_text(HEADER + sections.replace(" ", "\n"))
        (tmp_path / "l.csv").write_text("node,customers,load_kw\n" + loads.replace(" ", "\n"))
        supplies = [node for node in "GHK" if f",{node}," in sections]
        return network(tmp_path / "s.csv", tmp_path / "l.csv", supplies=supplies, **options)

    return run


def near(report, name, want):
    return abs(report[name] - want) <= report[f"{name}_error"] + 1e-13


@pytest.mark.parametrize("recovery", ["automation", "reactive"])
@pytest.mark.parametrize("reducible", [(5, 0, 20), (5, 0, 0)])
def test_a_chain_of_reclosers_is_a_feeder(tmp_path, recovery, reducible):
    rows = [
        {"section": k + 1, "customers": 10 + 7 * k, "load_kw": 50 + k, "reducible_kw": reducible[k]}
        | {"failures_per_year": 0.1 * (k + 1), "repair_hours": 3 + k % 2}
        for k in range(3)
    ]
    chain = [
        f"s{k},n{k},n{k + 1},{row['failures_per_year']},{row['repair_hours']},recloser,,,,"
        for k, row in enumerate(rows)
    ]
    (tmp_path / "s.csv").write_text(HEADER + "\n".join([*chain, "tie,other,n3,0,0,,,yes,,"]))
    loads = [{"node": f"n{row['section']}"} | {key: row[key] for key in list(row)[1:4]} for row in rows]
    options = {"recovery": recovery, "params": {"q": 0.3}}
    ours = network(
        tmp_path / "s.csv",
        written(tmp_path / "l.csv", loads),
        supplies="other",
        momentary_minutes=0,
        quantiles=(),
        **options,
    )
    theirs = feeder(written(tmp_path / "f.csv", rows), **options)
    for name in ("saifi", "saidi", "caidi", "ens_kwh_per_year"):
        assert abs(ours[name] - theirs[name]) <= ours[f"{name}_error"] + theirs[f"{name}_error"], name
    assert ours["params"]["q"] == 0.3 and "Recovery net" in ours.to_text()


def test_a_general_delay_on_both_sides_of_the_momentary_limit(study):
    """Switching is uniform up to 20 minutes, so a quarter of it is momentary."""
    net = spn.parse(PLAIN.format("uniform(0, 1/3)"))
    report = study("a,G,A,2,3,breaker,,,, b,A,B,0,1,,from,,, t,H,B,0,0,,,yes,,", "B,1,60", recovery=net)
    assert near(report, "saifi", 1.5) and near(report, "maifi", 0.5) and near(report, "ens_kwh_per_year", 20)
    assert near(report, "saidi", 2 * 3 * (1 / 9 - 1 / 144) / 2)


@pytest.mark.parametrize(
    ("ties", "hours"),
    [
        ("t,H,B,0,0,,,yes,manual,", 1),
        ("t,H,J,0,0,,,yes,manual, u,J,B,0,0,,,yes,remote,1", 1),
        ("t,H,J,0,0,,,yes,,0.25 u,J,B,0,0,,,yes,,0.5 v,J,A,0,0,,,yes,,1", 0.25 * 0.5 + 0.75 * 3),
        ("t,H,B,0,0,,,yes,remote,0.25", 0.25 * 0.5 + 0.75 * 3),
        ("t,H,B,0,0,,,yes,remote,0.25 u,K,B,0,0,,,yes,manual,0.75", 0.25 * 0.5 + 0.5 * 1 + 0.25 * 3),
    ],
)
def test_ties_are_remote_or_manual_with_their_own_chance(study, ties, hours):
    report = study(
        f"a,G,A,1,3,breaker,,,, b,A,B,0,1,,from,,, {ties}",
        "B,1,1",
        recovery=spn.parse(PLAIN.format("det(0.5)")),
    )
    assert near(report, "saidi", hours)


def test_a_manual_tie_races_an_exponential_repair(study):
    report = study(
        "a,G,A,1,4,breaker,,,, b,A,B,0,1,,from,,, t,H,B,0,0,,,yes,manual,1", "B,1,1", recovery="automation"
    )
    assert near(report, "ens_kwh_per_year", 4 * (1 - exp(-1 / 4))) and near(report, "saifi", exp(-1 / 48))


def test_a_load_that_goes_dark_again_is_refused(study):
    net = spn.parse(PLAIN.format("det(0.5)") + "\nexp trip: upstream_fed -> none rate 1")
    with pytest.raises(spn.SpnError, match="ceases to hold"):
        study("a,G,A,1,3,breaker,,,,", "A,1,1", recovery=net)


@pytest.mark.parametrize("rate", [0.3, 7, 4000])
def test_a_year_of_fixed_repairs(study, rate):
    report = study(f"a,G,A,{rate},0.7,breaker,,,, b,G,B,{rate / 2},2.1,breaker,,,,", "A,1,1 B,2,1")
    counts = np.arange(int(8 * rate + 200))
    law = np.zeros(len(counts))
    law[::6] = stats.poisson.pmf(counts[: len(law[::6])], rate / 2)
    cdf = np.convolve(law, stats.poisson.pmf(counts, rate)).cumsum()
    for row in report["saidi_quantiles"]:
        assert near(row, "saidi", np.searchsorted(cdf, row["probability"]) * 0.7 / 3)
        assert row["saidi_error"] <= 2e-3 * max(1, row["saidi"])


def test_a_year_of_exponential_repairs(study):
    report = study(
        "a,G,A,3,2,breaker,,,,", "A,1,1", recovery="automation", momentary_minutes=0, quantiles=[0.5, 0.95]
    )
    k = np.arange(1, 60)
    for row in report["saidi_quantiles"]:
        ends = row["saidi"] + 1.7 * row["saidi_error"] * np.array([[-1], [1]])
        low, high = exp(-3) + stats.gamma.cdf(ends / 2, k) @ stats.poisson.pmf(k, 3)
        assert low <= row["probability"] <= high < low + 0.02


@pytest.mark.slow
def test_simulated_years_have_the_solved_mean(study):
    sections = "a,G,A,2,3,breaker,,,, b,A,B,1,5,,from,,, c,A,C,1,2,fuse,,,,"
    sections += " t,H,B,0,0,,,yes,,0.4 u,K,C,0,0,,,yes,manual,0.7"
    levels = np.arange(0.001, 1, 0.002)
    report = study(sections, "A,5,1 B,3,1 C,2,1", recovery="automation", quantiles=levels)
    assert np.mean([row["saidi"] for row in report["saidi_quantiles"]]) == pytest.approx(
        report["saidi"], rel=0.01
    )
