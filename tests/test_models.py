"""The shipped models, against closed forms and the reference nets."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import exp
from scipy import integrate, stats

import spn
from benchmarks.true_errors.families.calendars import voting_with_fixed_repairs
from benchmarks.true_errors.quadrature import Quadrature

REFERENCE = Path(__file__).parent / "reference"
CASES = json.loads((REFERENCE / "cases.json").read_text())
T = np.array([0, 0.05, 0.5, 2.8, 8, 24])
chances = st.sampled_from([0, 0.1, 0.5, 0.9, 1])


def assert_within_error(result, expected, slack=1e-13):
    for name, value in expected.items():
        assert np.all(np.abs(result[name] - value) <= result.error[name] + slack * np.maximum(1, value)), name


def chances_of(name, conditions, params):
    measures = {state: f"prob({condition})" for state, condition in conditions.items()}
    return spn.solve(spn.load(name), T, params=params, measures=measures)


@pytest.mark.parametrize("name", spn.models())
def test_each_model_is_named_described_and_sound(name):
    net, report = spn.load(name), spn.check(spn.load(name))
    assert net.name == name and re.match(r"# .*\.\n", spn.models()[name])
    assert spn.parse(spn.models()[name]) == net
    assert report.markings and not report.never_fire


@pytest.mark.parametrize(
    "case",
    [case for case in CASES if Path(case["net"]).stem in set(spn.models()) - {"md1k", "rejuvenation"}],
    ids=lambda case: case["name"],
)
def test_models_give_the_reference_values(case):
    net = spn.load(Path(case["net"]).stem)
    result = spn.solve(net, case["times"], params=case["params"], measures=list(case["expected"]))
    assert_within_error(result, case["expected"], case["uncertainty"])


@given(chances, chances, st.floats(0.1, 3))
@settings(max_examples=15)
def test_automation_against_the_appendix_of_its_paper(p, q, delta):
    alpha, gamma = 30, 1
    states = {
        "s1": "backup_ready and waiting",
        "s3": "backup_short and waiting",
        "s4": "comm_down and waiting",
        "s5": "restored",
        "s6": "repaired",
    }
    result = chances_of("recovery_automation", states, {"p": p, "q": q, "r": 0, "delta": delta})
    a, g, d = exp(-alpha * T), exp(-gamma * T), exp(-delta * T)
    expected = {
        "s1": d * q * (a * p + (g - a) * gamma * (1 - p) / (alpha - gamma)),
        "s3": d * (1 - q) * (p + (1 - g) * (1 - p)),
        "s4": d * g * (1 - p),
        "s5": d * q * ((1 - a) * p + (1 - (alpha * g - gamma * a) / (alpha - gamma)) * (1 - p)),
        "s6": 1 - d,
    }
    assert_within_error(result, expected)


@given(chances, chances, st.floats(0.1, 3))
@settings(max_examples=15)
def test_reactive_against_equations_11_to_17_of_its_paper(q, r, delta):
    alpha, relief = 30, 4 * r
    states = {
        "s1": "enough and waiting",
        "s2": "reactive_short and waiting",
        "s3": "active_short and waiting",
        "s4": "reduced",
        "s5": "restored and fed_relieved",
        "s6": "restored and fed",
        "s0": "repaired",
    }
    result = chances_of("recovery_reactive", states, {"q": q, "r": r, "delta": delta})
    a, b, d = exp(-alpha * T), exp(-relief * T), exp(-delta * T)
    expected = {
        "s1": a * d * q,
        "s2": b * d * (1 - q) / 2,
        "s3": b * d * (1 - q) / 2,
        "s4": relief * (b - a) / (alpha - relief) * d * (1 - q),
        "s5": (alpha - relief - alpha * b + relief * a) / (alpha - relief) * d * (1 - q),
        "s6": (1 - a) * d * q,
        "s0": 1 - d,
    }
    assert_within_error(result, expected)


@given(chances, chances, chances)
@settings(max_examples=15)
def test_the_general_storm_net_with_exponential_delays_is_the_markovian_one(p, q, r):
    text, count = re.subn(r"uniform\(.*\)", "exponential(rate)", spn.models()["recovery_storm_general"])
    params = {"p": p, "q": q, "r": r, "alpha": 20, "beta": 3, "gamma": 0.7, "delta": 0.2}
    general, markovian = (
        spn.solve(net, T, params=params, method="ctmc")
        for net in (spn.parse(text), spn.load("recovery_storm"))
    )
    assert count == 1 and list(general) == list(markovian)
    for name in markovian:
        assert np.all(
            np.abs(general[name] - markovian[name]) <= general.error[name] + markovian.error[name] + 1e-13
        )


def test_rejuvenation_is_the_reference_net():
    assert spn.load("rejuvenation") == spn.load(REFERENCE / "nets" / "rejuvenation.spn")


def test_mm1k_has_a_truncated_geometric_length():
    shares = 0.8 ** np.arange(11) / np.sum(0.8 ** np.arange(11))
    length = shares @ np.arange(11)
    expected = {"long_run_length": length, "blocking": shares[-1], "response_time": length / (1 - shares[0])}
    assert_within_error(spn.solve(spn.load("mm1k")), expected)


def test_md1k_with_room_for_two():
    # A departure leaves the queue empty with probability exp(-load).
    assert_within_error(spn.solve(spn.load("md1k"), params={"k": 2}), {"blocking": 1 - 1 / (exp(-0.8) + 0.8)})


def test_tmr_mean_life():
    assert_within_error(spn.solve(spn.load("tmr")), {"mttf": (5 * 0.001 + 0.1) / (6 * 0.001**2)})


def test_repair_shop_mean_life_with_two_machines():
    # Each round is a first failure, then a repair that the other machine may not outlive.
    rate = 0.01
    outlives = (exp(-2 * rate) - exp(-6 * rate)) / (4 * rate)
    mttf = 1 / rate + 1 / (2 * rate * (1 - outlives))
    assert_within_error(spn.solve(spn.load("repair_shop"), params={"n": 2}), {"mttf": mttf})


def assert_agrees_with_simulation(name, measure, runs):
    solved = spn.solve(spn.load(name), measures=measure, rtol=1e-3)
    simulated = spn.solve(spn.load(name), measures=measure, method="simulate", runs=runs, seed=1)
    # 2.5 half-widths are five standard errors.
    assert abs(solved[measure] - simulated[measure]) <= solved.error[measure] + 2.5 * simulated.error[measure]
    assert simulated.error[measure] < 0.03 * simulated[measure]


def test_pumps_with_a_crew_each_are_independent():
    repair = 20 * exp(0.125)
    down = repair / (repair + 1000 * np.sqrt(np.pi) / 2)
    result = spn.solve(spn.load("k_out_of_n"), params={"crews": 3}, measures="unavailability", rtol=1e-4)
    assert_within_error(result, {"unavailability": 3 * down**2 - 2 * down**3})


def test_pumps_with_one_crew_agree_with_the_simulator():
    assert_agrees_with_simulation("k_out_of_n", "mttf", runs=50_000)


def test_voting_channels_against_the_delay_equation_of_one_channel():
    pfd = voting_with_fixed_repairs(Quadrature(4), 3, 2, hidden=2.5e-6, alarm=2.25e-5, repair=8, period=8760)
    assert_within_error(spn.solve(spn.load("voting_channels"), rtol=1e-3), {"pfd": pfd})


def test_the_safety_loop_against_the_product_of_its_channels():
    year, beta = 8760, 0.05
    # Rates and times between tests: three sensors, two valves, their common causes, and the logic.
    rates = np.array([2e-6 * (1 - beta)] * 3 + [4e-6 * (1 - beta)] * 2 + [2e-6 * beta, 4e-6 * beta, 1e-8])
    periods = year / np.array([1, 1, 1, 1, 1, 3, 2, 1])
    firsts = year * np.array([1 / 3, 2 / 3, 1, 1 / 2, 1, 1 / 3, 1 / 2, 1])

    def works(ok):
        a, b, c, v, w = ok[:5]
        return (a * b + a * c + b * c - 2 * a * b * c) * (v + w - v * w) * ok[5:].prod()

    def at(t):
        ok = exp(-rates * ((t - firsts) % periods))
        decides = [works(np.where(one, 1, ok)) - works(np.where(one, 0, ok)) for one in np.eye(8)]
        return np.array([1 - works(ok), (rates * ok) @ decides])

    pfd, pfh = integrate.quad_vec(at, 0, year, points=year * np.arange(1, 6) / 6)[0] / year
    result = spn.solve(spn.load("safety_loop"), measures=["pfd", "pfh"])
    assert_within_error(result, {"pfd": pfd, "pfh": pfh}, 1e-15)
    assert result.error["pfh"] < 1e-3 * pfh


@pytest.mark.parametrize("replace_at", [40, 20])
def test_the_ageing_asset_against_its_renewal_equation(replace_at):
    life, rate = stats.weibull_min(3.5, scale=55), np.log(1.04)

    def until_replaced(age, afterwards):
        end = max(age, replace_at)
        failing = integrate.quad(lambda x: exp(-rate * (x - age)) * life.pdf(x), age, end)[0]
        lasting = exp(-rate * (end - age)) * life.sf(end)
        return ((4000 + afterwards) * failing + (1000 + afterwards) * lasting) / life.sf(age)

    new = until_replaced(0, 0) / (1 - until_replaced(0, 1) + until_replaced(0, 0))
    yearly = (1000 + 3000 * life.cdf(replace_at)) / integrate.quad(life.sf, 0, replace_at)[0]
    result = spn.solve(spn.load("ageing_asset"), params={"replace_at": replace_at})
    assert_within_error(result, {"present_cost": until_replaced(25, new), "yearly_cost": yearly}, 1e-11)


def test_mgck_with_no_room_to_wait_has_erlangs_loss():
    result = spn.solve(spn.load("mgck"), params={"k": 3}, tol=1e-4)
    assert_within_error(result, {"blocking": (8 / 6) / (1 + 2 + 2 + 8 / 6), "waiting_time": 0})


def test_mgck_agrees_with_the_simulator():
    assert_agrees_with_simulation("mgck", "waiting_time", runs=1000)
