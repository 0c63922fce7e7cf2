import math

import numpy as np
import pytest

import spn
from benchmarks.rare_events import CASES, overflow, solved

ONE_DELAY = "place a = 1, b  measure m = time_to(b)  gen t: a -> b delay "
NOISE = " exp noise: none -> none rate 10"
TOGGLE = "place idle = 1, hit, lost  exp on: idle -> hit rate 1  exp off: hit -> idle rate 1 "
DETOUR = "place a = 1, c, slow, b  gen long: slow -> b delay det(1e8)  measure m = time_to(b) "
CYCLE = "place up = 1, down  exp fail: up -> down rate 1  measure m = steady(down)  gen r: down -> up delay "
SLOW = {
    "two_queues",
    "behind_a_bottleneck",
    "all_lines_busy",
    "late_finish",
    "ageing_pumps",
    "wear_by_shifts",
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW))
        for name in CASES
        if "variance" not in name
    ],
)
def test_a_rare_value_meets_its_tolerance(name):
    value, error, met, explanation = solved(CASES[name], 0.4, seed=1)
    assert met and abs(value - CASES[name].truth) <= 1.7 * error
    assert "levels" in explanation


def test_a_variance_allows_for_a_rare_detour():
    case = CASES["variance_of_a_detour"]
    value, error, met, _ = solved(case, 0.1, seed=1, effort=0.001)
    assert not met and abs(value - case.truth) <= error < 10 * case.truth


def test_splitting_gives_one_result_on_any_threads(monkeypatch):
    results = []
    for threads in ("1", "3"):
        monkeypatch.setenv("SPN_THREADS", threads)
        results.append(solved(overflow(12), 0.1, seed=1))
    assert results[0] == results[1]


def test_each_time_of_a_curve_gets_its_digits(simulated, agrees):
    net = "place left = 4  exp work: left -> none rate 1  measure m = reached(left == 0)  measure r = 1 - m"
    times = np.array([0.01, 0.1, 1, 30])
    late = np.exp(-times) * (1 + times + times**2 / 2 + times**3 / 6)
    result = simulated(net, times, runs=None, rtol=0.3)
    agrees(result, m=1 - late, r=late)
    assert abs(result["r"][-1] / late[-1] - 1) < 0.6


def test_the_default_method_turns_to_splitting():
    text = """place queue, late  exp come: !3 * queue -> queue rate 1
        exp go: queue -> none rate 1e3 servers inf
        gen wait: queue -> late delay det(0.02) servers inf drops oldest  measure m = throughput(wait)"""
    result = spn.solve(spn.parse(text), rtol=0.5)
    # Nearly always a customer is alone, and outlasts 20 mean services.
    assert result.method == "simulate" and "splitting for `m`" in result.explanation
    assert abs(result["m"] - math.exp(-20)) <= result.error["m"] + 0.03 * math.exp(-20)


@pytest.mark.parametrize(
    ("net", "truth"),
    [
        (ONE_DELAY + "mixture(1, uniform(1, 3), 1e-6, det(2e6))" + NOISE, 4),
        (ONE_DELAY + "mixture(1, uniform(1, 3), 1e-20, exponential(1e-20))", 3),
        (DETOUR + "imm x: a -> c  imm y: a -> slow weight 1e-8  exp f: c -> b rate 1" + NOISE, 2),
        (DETOUR + "exp f: a -> b rate 1  gen out: a -> slow delay det(18)", 1 + 1e8 * math.exp(-18)),
        (
            DETOUR + "exp f: a -> b rate 1  exp g: a -> c rate 1e-4  exp h: c -> b rate 1"
            " exp k: c -> slow rate 1e-4",
            2,
        ),
        (
            "place a = 1, b  exp t: a -> b rate 2e-6  exp tick: none -> none rate 1 + 2000 * b"
            " measure m = 100 * firings(tick) - 100 * firings(t)",
            1020,
        ),
        (TOGGLE + "exp lose: !lost -> lost rate 1e-7  measure m = accumulated(hit + 1e5 * lost)", 5.25),
        (TOGGLE + "exp lose: !lost -> lost rate 1e-7  measure m = mean(hit + 1e6 * lost)", 1.5),
        (CYCLE + "mixture(1, det(0.1), 1e-9, det(1e8))", 0.2 / 1.2),
    ],
)
def test_what_no_plain_run_showed_is_in_the_result(simulated, agrees, net, truth):
    agrees(simulated(net, [10], runs=2000, effort=0.2), truth / 2, m=truth)


def test_a_step_that_no_path_gets_to_is_in_the_error(simulated):
    net = """place q  exp come: none -> q rate 0.9 * (q < 150)  exp go: q -> none rate 1
        measure plain = accumulated(q > 0)  measure m = accumulated((q > 0) + 1e6 * (q == 150))"""
    result = simulated(net, [10], runs=1000)
    assert result["m"] == result["plain"]
    assert result.error["m"] > 1e6 * 10 / 1000 > result.error["plain"]


def test_a_cost_too_rare_to_matter_adds_little(simulated):
    net = TOGGLE + "exp lose: !lost -> lost rate 1e-14  measure m = accumulated(hit + 1000 * lost)"
    assert simulated(net, [10]).error["m"] < 0.06


def test_a_mode_too_rare_to_matter_costs_nothing(simulated):
    plain = simulated(ONE_DELAY + "uniform(1, 3)")
    result = simulated(ONE_DELAY + "mixture(1, uniform(1, 3), 1e-12, det(1e6))")
    assert result.error["m"] == pytest.approx(plain.error["m"], rel=0.1)


@pytest.mark.slow
def test_a_heavy_tail_does_not_meet_a_tolerance_by_luck(simulated):
    results = [simulated(ONE_DELAY + "pareto(1.3, 1)", runs=None, tol=0.3, seed=seed) for seed in range(5)]
    assert sum(abs(result["m"] - 1.3 / 0.3) <= result.error["m"] for result in results) >= 4


@pytest.mark.parametrize(
    ("net", "cause"),
    [
        ("place a = 1, b  exp t: a -> none rate 1  measure m = prob(b + a > 1)", "no path"),
        (
            "place a = 1, b  gen t: a -> b delay mixture(1e-9, det(0), 1, det(5))  measure m = prob(b)",
            "delay of 0",
        ),
    ],
)
def test_what_splitting_cannot_find_misses_the_tolerance(simulated, net, cause):
    with pytest.raises(spn.ToleranceError) as caught:
        simulated(net, [1], runs=None, rtol=0.1, effort=0.002)
    assert caught.value.result.error["m"][0] > 1e-9
    assert any(cause in note for note in caught.value.result.notes)


@pytest.mark.slow
def test_a_mean_time_with_a_lasting_rare_change_is_not_extrapolated(simulated):
    """Nearly every loss comes after the guard has gone, which takes a billion firings."""
    net = """place up = 3, down, guard = 1  exp fail: up -> down rate up * if(guard, 1e-3, 1e-2)
        exp mend: down -> up rate 1e3  exp wear: guard -> none rate 1e-12  measure m = time_to(up == 0)"""
    with pytest.raises(spn.SpnError, match="may never"):
        simulated(net, runs=None, rtol=0.1, effort=0.02)


def test_a_rare_mode_that_shuts_the_condition_out(simulated):
    net = ONE_DELAY + "mixture(1, uniform(1, 3), 1e-9, det(20))  gen out: a -> none delay det(10)"
    assert simulated(net)["m"] == math.inf


def test_the_end_of_a_continuous_delay_is_not_forced_into_a_tie(simulated, agrees):
    agrees(simulated(ONE_DELAY + "uniform(1, 3)  gen out: a -> none delay det(3) priority 2"), 0.03, m=2)


@pytest.mark.slow
def test_an_event_past_the_reach_of_splitting_still_has_a_true_error():
    net = spn.parse("""place q = 1  exp come: none -> q rate 1  exp go: q -> none rate 2
    measure m = eventually(q >= 120, q > 0)""")
    try:
        result = spn.solve(net, method="simulate", rtol=0.1, seed=1)
    except spn.ToleranceError as missed:
        result = missed.result
    assert abs(result["m"] - 2.0**-120) <= 2 * result.error["m"]
