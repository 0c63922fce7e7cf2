import re
from math import exp, expm1, inf, prod

import numpy as np
import pytest

import spn
from spn.solvers import plan, second_opinion
from spn.solvers.advice import advice
from spn.solvers.arithmetic import within
from spn.solvers.contract import Estimate
from spn.solvers.tolerance import Tolerance

DECAY = "place a = 1, b exp t: a -> b rate 1 "
BOTH_WAYS = pytest.mark.parametrize(("options", "share"), [({}, 1e-3), ({"rtol": 1e-7}, 1e-7)])


@pytest.fixture(autouse=True)
def whole_chains(monkeypatch):
    monkeypatch.setattr(second_opinion, "plan", plan.states)


def assert_digits(text, times, exact, options, share):
    result = spn.solve(spn.parse(text), times, **options)
    assert np.all(np.abs(result["m"] - exact) <= result.error["m"] + 1e-14 * np.abs(exact))
    assert np.all(result.error["m"] <= share * np.abs(exact)) and not result.notes


def units(count, rate):
    return f"""for i in 1..{count} {{
        place up[i] = 1, down[i]
        exp fail[i]: up[i] -> down[i] rate {rate} * i
        exp mend[i]: down[i] -> up[i] rate 1 + i / 8
    }}
    let dark = all(down[i] for i in 1..{count}) """


def all_down(count, rate, time):
    pairs = [(rate * i, rate * i + 1 + i / 8) for i in range(1, count + 1)]
    return prod(-fail / both * expm1(-both * time) for fail, both in pairs)


@BOTH_WAYS
@pytest.mark.parametrize("measure", ["prob(a)", "1 - prob(b)", "1 - reached(b)", "2 * (1 - reached(b)) / 2"])
def test_a_decayed_tail(measure, options, share):
    times = np.array([0, 1, 30, 100, 290])
    assert_digits(f"{DECAY} measure m = {measure}", times, np.exp(-times), options, share)


@BOTH_WAYS
@pytest.mark.parametrize("measure", ["prob(a == 0)", "reached(a == 0)"])
def test_many_failures_at_an_early_time(measure, options, share):
    text, times = (
        f"place a = 10 exp t: a -> none rate 1 servers inf measure m = {measure}",
        np.array([1e-9, 1e-3, 1]),
    )
    assert_digits(text, times, np.expm1(-times) ** 10, options, share)


@BOTH_WAYS
@pytest.mark.parametrize(("count", "rate"), [(7, 1e-8), (11, 1e-5)])
def test_a_rare_state_over_a_long_horizon(count, rate, options, share):
    times = [0.01, 10, 1e6]
    exact = np.array([all_down(count, rate, time) for time in times])
    assert_digits(units(count, rate) + "measure m = prob(dark)", times, exact, options, share)


@BOTH_WAYS
@pytest.mark.parametrize("measure", ["steady(dark)", "1 - steady(not dark)"])
@pytest.mark.parametrize(("count", "rate"), [(5, 1e-30), (12, 5e-3)])
def test_a_rare_state_in_the_long_run(count, rate, measure, options, share):
    assert_digits(
        f"{units(count, rate)} measure m = {measure}", None, all_down(count, rate, inf), options, share
    )


@BOTH_WAYS
@pytest.mark.parametrize("measure", ["eventually(x == 60)", "1 - eventually(x == 0)"])
def test_a_gambler_who_hardly_ever_wins(measure, options, share):
    text = "place x = 1 exp win: x -> 2 * x rate 1 when x < 60 exp lose: x -> none rate 10 when x < 60"
    assert_digits(f"{text} measure m = {measure}", None, 9 / (10.0**60 - 1), options, share)


def test_a_zero_that_the_structure_proves_is_exact():
    net = spn.parse(
        """place start = 1, a, b, c imm i: start -> a imm j: start -> b weight 2
        exp f: a -> c rate 1 exp g: b -> c rate 3
        measure later = prob(c) measure come = reached(c) measure count = firings(f)
        measure never = prob(c == 2) measure gone = steady(a) measure sure = 1 - eventually(c)
        measure away = 1 - reached(a or b)"""
    )
    result = spn.solve(net, [0, 1], rtol=1e-9)
    for name in ("later", "come", "count"):
        assert (result[name][0], result.error[name][0]) == (0, 0)
    for name in ("never", "gone", "sure", "away"):
        assert not np.any(result[name]) and not np.any(result.error[name])


@pytest.mark.parametrize("measure", ["prob(a)", "prob(a) + prob(b) - 1"])
def test_a_value_with_no_digits_gets_a_note_and_advice_that_works(measure):
    net = spn.parse(f"{DECAY} measure fine = prob(b) measure m = {measure}")
    (note,) = spn.solve(net, [1, 2000]).notes
    assert "`m`" in note and "two" in note and "fine" not in note
    with pytest.raises(spn.ToleranceError, match="relative tolerance 1e-06") as missed:
        spn.solve(net, [1, 2000], rtol=1e-6)
    assert "simulate" not in missed.value.message and "--effort" not in missed.value.message
    tol = float(re.search(r"add --tol (\S+)", missed.value.message)[1])
    assert spn.solve(net, [1, 2000], rtol=1e-6, tol=tol)["fine"][0] == pytest.approx(1 - exp(-1))


def test_effort_is_advised_where_work_ran_out():
    net = spn.parse(units(12, 0.5) + "measure m = steady(dark)")
    with pytest.raises(spn.ToleranceError, match="--effort"):
        spn.solve(net, rtol=1e-9, limits=spn.Limits(effort=1e-5))


@pytest.mark.parametrize("rtol", [0, -1, inf, "small", 1e-17])
def test_a_bad_relative_tolerance_is_refused(rtol):
    with pytest.raises(spn.SpnError, match="relative tolerance"):
        spn.solve(spn.parse(DECAY), rtol=rtol)


def found(*pairs):
    return {f"m{k}": Estimate(np.array([value]), np.array([error])) for k, (value, error) in enumerate(pairs)}


@pytest.mark.parametrize(
    ("value", "error", "tolerance", "simulate"),
    [
        (0.3, 0.02, Tolerance(1e-3), True),
        (0.3, 0.02, Tolerance(1e-6), False),
        (1e-6, 5e-7, Tolerance(rtol=0.1), False),
        (6e10, 1e10, Tolerance(0.01), False),
    ],
)
def test_simulation_is_advised_only_where_it_can_work(value, error, tolerance, simulate):
    text = advice(found((value, error)), tolerance, out_of_work=False)
    assert ("simulate" in text) == simulate and "--effort" not in text
    name, figure = re.search(r"--(r?tol) ([^ ,]+)", text).groups()
    assert within(found((value, error)), Tolerance(**{name: float(figure)}))
