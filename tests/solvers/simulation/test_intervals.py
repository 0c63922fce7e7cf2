import math

import numpy as np
import pytest

from spn.solvers.simulation.sample import Tally

DECAY = "place a = 1, b exp t: a -> b rate {}\n"


def test_tallies_add_up_to_the_tally_of_all_rows():
    rows = np.random.default_rng(1).exponential(size=(103, 3)) + 1e6
    whole, parts = Tally.of(rows, 0, 8), Tally.of(rows[37:], 37, 8).after(Tally.of(rows[:37], 0, 8))
    for name in ("mean", "squares", "cubes", "least", "most", "groups"):
        assert getattr(parts, name) == pytest.approx(getattr(whole, name), rel=1e-7)


@pytest.mark.slow
def test_intervals_cover_about_95_times_in_100(simulated):
    net = """place a = 1, b, c  exp t: a -> b rate 1  exp u: b -> c rate 0.02
        measure p = prob(b + c)  measure area = accumulated(a)  measure ratio = area / p
        measure rare = accumulated(c)  measure wait = time_to(c)"""
    p = -math.expm1(-1)
    truth = {
        "p": p,
        "area": p,
        "ratio": 1,
        "rare": 1 - (50 * -math.expm1(-0.02) - 0.02 * p) / 0.98,
        "wait": 51,
    }
    results = [simulated(net, [1], runs=400, seed=seed) for seed in range(300)]
    rates = {k: np.mean([abs(r[k] - v) <= r.error[k] for r in results]) for k, v in truth.items()}
    assert min(rates.values()) >= 0.92, rates
    assert max(rates[name] for name in ("p", "area", "ratio", "wait")) <= 0.995, rates


def test_arithmetic_uses_the_joint_distribution(simulated, agrees):
    net = DECAY.format(1) + "measure p = prob(a) measure one = prob(a) + prob(b) measure twice = p - prob(b)"
    result = simulated(net, [1])
    agrees(result, 0.001, one=[1])
    assert result.error["twice"] == pytest.approx(2 * result.error["p"], rel=0.3)


@pytest.mark.parametrize(
    ("measure", "truth"),
    [
        ("prob(b)", 1e-5),
        ("prob(a)", 1 - 1e-5),
        ("1e6 * prob(b)", 10),
        ("mean(1e6 * b)", 10),
        ("reached(b)", 1e-5),
        ("firings(t)", 1e-5),
        ("accumulated(b)", 5e-4),
        ("accumulated(a)", 100 - 5e-4),
        ("prob(b) / prob(a)", 1e-5),
        ("prob(a) - prob(a + b)", -1e-5),
    ],
)
def test_an_event_never_seen_has_a_width(simulated, measure, truth):
    result = simulated(
        DECAY.format(1e-7) + f"exp noise: ?a -> none rate 0.1 measure m = {measure}", [100], runs=1000
    )
    off = abs(result["m"][0] - truth)
    assert 0 < off <= result.error["m"][0] < 1000 * off


def test_exact_values_have_no_width(simulated):
    result = simulated(
        DECAY.format(1) + "measure p = prob(a) measure k = 2 * time measure w = time_to(a)", [0, 1]
    )
    assert (result.error["p"][0], result.error["k"].max(), result["w"], result.error["w"]) == (0, 0, 0, 0)


def test_a_comparison_too_close_to_call_says_so(simulated):
    result = simulated(DECAY.format("log(2)") + "measure m = prob(a) > prob(b)", [0.1, 1])
    assert result.error["m"].tolist() == [0, 1]


def test_an_infinite_mean_gets_no_finite_error(simulated):
    result = simulated("place a = 1 gen t: a -> none delay pareto(0.8, 1) measure m = time_to(a == 0)")
    assert result.error["m"] == math.inf
    assert "`t`" in result.notes[0]


def test_an_unseen_event_that_sets_off_many_firings(simulated):
    result = simulated(DECAY.format(1e-6) + "exp burst: ?b -> none rate 100 measure m = firings(burst)", [10])
    assert result["m"][0] == 0
    assert 100 * 1e-6 * 10**2 / 2 < result.error["m"][0] < 2


def test_a_time_beyond_the_clock_gets_no_finite_error(simulated):
    assert simulated(DECAY.format(1e-300) + "measure m = time_to(b)", runs=10).error["m"] == math.inf
