import math
from concurrent.futures import ThreadPoolExecutor

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spn
from spn.solving.front import Request


def assert_true(result, measure, parameter, exact, within=1e-6):
    value, error = result.derivative[measure][parameter], result.derivative_error[measure][parameter]
    assert np.all(abs(value - np.array(exact)) <= error + 1e-15)
    assert np.all(error <= within * np.maximum(1, np.abs(exact)))


def best(net, times=None, **options):
    with pytest.raises(spn.ToleranceError) as fault:
        spn.sensitivity(spn.parse(net), times, **options)
    return fault.value.result, str(fault.value)


def working(fail, repair, time):
    return (repair + fail * mpmath.exp(-(fail + repair) * time)) / (fail + repair)


def test_a_repairable_unit(unit):
    result = spn.sensitivity(unit, [0, 0.5, 3])
    for name, order in (("fail", (1, 0, 0)), ("repair", (0, 1, 0))):
        assert_true(
            result, "working", name, [float(mpmath.diff(working, (0.5, 2, t), order)) for t in (0, 0.5, 3)]
        )
    assert_true(result, "long_run", "fail", -2 / 2.5**2)
    assert (
        abs(result.elasticity["long_run"]["repair"] - 0.2)
        <= result.elasticity_error["long_run"]["repair"]
        < 1e-6
    )
    assert result.params == {"fail": 0.5, "repair": 2}
    assert result.notes == ("left out, as they have no derivative: n (a count or a size)",)


DECAY = spn.parse("param a = 1 param b = 1 place p = 1, q, r exp s: p -> q rate a exp t: p -> r rate b")


@settings(max_examples=10)
@given(st.floats(-6, 6), st.floats(-6, 6))
def test_elasticities_at_any_scale(log_a, log_b):
    a, b = 10**log_a, 10**log_b
    with ThreadPoolExecutor(1) as thread:
        result = spn.sensitivity(DECAY, params={"a": a, "b": b}, measures="m=time_to(not p)", executor=thread)
    for name, x in result.params.items():
        assert abs(result.elasticity["m"][name] + x / (a + b)) <= result.elasticity_error["m"][name] < 2e-6
    assert next(iter(result.derivative["m"])) == ("a" if a >= b else "b") or a == pytest.approx(b, rel=1e-4)


COVERAGE = spn.parse("""
param p = 1  param leak = 0  param scale = 2  param mend = 3 * scale
place start = 1, good, bad, done
imm covered: start -> good weight p
imm missed:  start -> bad  weight 1 - p
exp fix: good -> done rate mend
exp slip: good -> bad rate leak
measure success = eventually(done)
measure finished = prob(done)
""")


@pytest.mark.parametrize("p", [0, 0.9, 0.99, 1 - 1e-9, 1])
def test_at_and_near_the_edge_of_the_domain(p):
    result = spn.sensitivity(COVERAGE, params={"p": p})
    assert_true(result, "success", "p", 1)
    assert_true(result, "success", "leak", -p / 6)
    assert any(note.startswith("no step below leak = 0") for note in result.notes) == (p > 0)


def test_a_rate_of_zero_over_a_long_time():
    net = spn.parse("param leak = 0 place up = 1 exp t: up -> none rate leak measure m = prob(up)")
    assert_true(spn.sensitivity(net, [1, 1e6]), "m", "leak", [-1, -1e6])


def test_dependent_parameters_follow_unless_they_are_set():
    result = spn.sensitivity(COVERAGE, [0.25], wrt=["scale", "mend"])
    assert_true(result, "finished", "mend", [0.25 * math.exp(-1.5)])
    assert_true(result, "finished", "scale", [0.75 * math.exp(-1.5)])
    assert_true(spn.sensitivity(COVERAGE, [0.25], wrt="scale", params={"mend": 6}), "finished", "scale", [0])


def test_counts_sizes_and_thresholds_are_left_out():
    net = spn.parse("""
    param half = 8  param size = 2 * half  param batch = 8  param crew = 8  param limit = 8  param stages = 8
    param top = inf  param rate = 8  param level = 2.5
    place a[1..size], b = 1
    exp t: b + !batch * a[1] -> a[1] rate min(rate, top) servers crew when a[2] < limit and a[3] < level
    gen g: a[4] -> none delay erlang(stages, 1)
    measure m = rate
    """)
    result = spn.sensitivity(net)
    assert list(result.params) == ["rate", "level"]
    with pytest.raises(spn.SpnError, match="`half` is a count or a size"):
        spn.sensitivity(net, wrt="half")


def test_a_kink_has_an_error_that_covers_both_slopes():
    result, message = best(
        "param r = 2 place p = 1 exp t: p -> none rate min(r, 2) measure m = time_to(not p)"
    )
    value, error = result.derivative["m"]["r"], result.derivative_error["m"]["r"]
    assert value - error <= -0.25 and 0 <= value + error < 1e-6 and "kink" in message


def test_a_kink_close_by_is_cleared():
    net = spn.parse("param r = 1.9999 place p = 1 exp t: p -> none rate min(r, 2) measure m = time_to(not p)")
    assert_true(spn.sensitivity(net), "m", "r", -1 / 1.9999**2)


@pytest.mark.parametrize(
    "measure", ["eventually(not p)", "sqrt(r)", "r > 0 + r / 2 + 0 * sqrt(r)", "1 / if(r, 0, 1)"]
)
def test_a_jump_or_an_infinite_slope_has_no_number(measure):
    result, _ = best(f"param r = 0 place p = 1 exp t: p -> none rate r measure m = {measure}")
    assert math.isnan(result.derivative["m"]["r"]) and result.derivative_error["m"]["r"] == math.inf


def test_infinite_and_zero_measures():
    result = spn.sensitivity(DECAY, measures=["never=time_to(q)", "zero=a-1"], wrt="a")
    assert math.isnan(result.derivative["never"]["a"]) and math.isnan(result.elasticity["zero"]["a"])
    assert_true(result, "zero", "a", 1)
    assert "NaN" not in result.to_json() and len(result.to_pandas()) == 2


RESTART = """
param work = 1  param fail = 0.5
place busy = 1, done
exp crash: busy -> busy rate fail
gen finish: busy -> done delay det(work)
measure m = time_to(done)
"""


def test_a_deterministic_job_that_restarts():
    result = spn.sensitivity(spn.parse(RESTART))  # m = (exp(fail * work) - 1) / fail
    assert result.base.method == "timers"
    assert_true(result, "m", "work", math.exp(0.5), 2e-3)
    assert_true(result, "m", "fail", (0.5 * math.exp(0.5) - math.expm1(0.5)) / 0.25, 3e-3)


def test_the_bounds_of_a_uniform_delay():
    net = "param a = 1 param b = 3 place p = 1, q gen t: p -> q delay uniform(a, b) measure m = prob(q)"
    result = spn.sensitivity(spn.parse(net), [0.5, 2, 4])
    assert_true(result, "m", "a", [0, -0.25, 0], 1e-3)
    assert_true(result, "m", "b", [0, -0.25, 0], 1e-3)
    result, _ = best(net, [3], wrt="b")
    value, error = result.derivative["m"]["b"][0], result.derivative_error["m"]["b"][0]
    assert value - error <= -0.5 and value + error >= 0


def test_the_shape_and_scale_of_a_weibull_delay():
    net = spn.parse(
        "param k = 2 param s = 3 place p = 1 gen t: p -> none delay weibull(k, s) measure m = prob(p)"
    )
    result, survival = spn.sensitivity(net, [2]), math.exp(-4 / 9)
    assert_true(result, "m", "k", [-survival * 4 / 9 * math.log(2 / 3)], 1e-3)
    assert_true(result, "m", "s", [survival * 8 / 27], 1e-3)


@pytest.mark.parametrize(("scale", "smooth"), [("s", True), ("min(s, 9)", False)])
def test_a_smooth_net_takes_few_solves(scale, smooth, monkeypatch):
    net = spn.parse(f"""param s = 3 place up = 1, down gen t: up -> down delay weibull(2, {scale})
    exp mend: down -> up rate 20 measure m = steady(down)""")
    solves, solve, life = [], Request.solve, math.gamma(1.5)
    monkeypatch.setattr(
        Request, "solve", lambda *args, **options: solves.append(1) or solve(*args, **options)
    )
    with ThreadPoolExecutor(1) as thread:
        result = spn.sensitivity(net, executor=thread)
    assert_true(result, "m", "s", -0.05 * life / (0.05 + 3 * life) ** 2, 1e-5)
    assert (len(solves) <= 5) == smooth


def test_a_timer_that_ends_at_the_time_asked_is_a_jump():
    result, _ = best("param d = 2 place p = 1 gen t: p -> none delay det(d) measure m = prob(p)", [1, 2])
    assert result.derivative_error["m"]["d"][1] == math.inf
    assert abs(result.derivative["m"]["d"][0]) <= result.derivative_error["m"]["d"][0] < 1e-3


def test_a_simulation_has_wide_but_true_errors():
    result = spn.sensitivity(spn.parse(RESTART), wrt="work", method="simulate", runs=100_000, seed=1)
    assert_true(result, "m", "work", math.exp(0.5), 1.0)


@pytest.mark.parametrize(
    ("net", "options", "message"),
    [
        ("place p measure m = steady(p)", {}, "needs a real parameter"),
        ("param rate = 1 place p measure m = mean(p)", {}, "give times"),
        ("for i in 0..1000 { param a[i] = 1 } place p measure m = 1", {}, "over 1,000 real parameters"),
        ("param rate = 1 place p measure m = rate", {"wrt": "rat"}, "did you mean `rate`"),
        ("param rate = 1 place p measure m = rate", {"tol": 0}, "tolerance"),
    ],
)
def test_bad_requests(net, options, message):
    with pytest.raises(spn.SpnError, match=message):
        spn.sensitivity(spn.parse(net), **options)


def test_the_storm_net_meets_the_default_tolerance():
    """Its measures are linear in p, so two solves give the derivative."""
    net = spn.load("tests/reference/nets/recovery_storm_general.spn")
    options = {"times": [1], "measures": "upstream_recovered"}
    result = spn.sensitivity(net, wrt=["p", "r"], **options)
    ends = spn.sweep(net, {"p": [0, 1]}, tol=1e-7, **options)["upstream_recovered"]
    assert_true(result, "upstream_recovered", "p", ends[1] - ends[0], 1e-3)
