from math import exp, inf, isnan

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spn
from spn.net.model import flatten
from spn.solvers.arithmetic import measures_from
from spn.solvers.contract import Estimate

DECAY = spn.parse(
    """param rate = 1 place a = 1, b exp t: a -> b rate rate
    measure left = prob(a) measure life = time_to(b) measure share = accumulated(a) / time"""
)


def test_times_keep_their_order_and_repeats():
    result = spn.solve(DECAY, [2, 0, 2, 1])
    assert result["left"] == pytest.approx(np.exp([-2, 0, -2, -1]))
    assert isnan(result["share"][1]) and isinstance(result["life"], float)


def test_without_times_a_note_names_what_is_left_out():
    result = spn.solve(DECAY)
    assert list(result) == ["life"] and "left, share" in result.notes[0]


def test_measures_are_chosen_added_and_replaced():
    result = spn.solve(DECAY, 1, measures=["life", "twice = 2 * left", "left=prob(b)"])
    assert list(result) == ["life", "twice", "left"]
    assert (result["twice"][0], result["left"][0]) == pytest.approx((2 * exp(-1), 1 - exp(-1)))
    assert dict(spn.solve(DECAY, measures={"k": "2 * rate", "never": "1 / time_to(b > 1)"})) == {
        "k": 2,
        "never": 0,
    }


def test_a_net_without_measures_reports_its_places():
    result = spn.solve(spn.parse("place a = 2, b exp t: a -> b rate 1 servers inf"), [1])
    assert (result["a"][0], result["b"][0]) == pytest.approx((2 * exp(-1), 2 - 2 * exp(-1)))


def test_the_tolerance_holds_after_the_arithmetic():
    result = spn.solve(DECAY, [30], measures={"m": "prob(a) * exp(time)"})
    assert abs(result["m"][0] - 1) <= result.error["m"][0] <= 1e-8


def test_cancellation_past_machine_precision_is_admitted():
    with pytest.raises(spn.ToleranceError, match="`m`") as missed:
        spn.solve(DECAY, [1], measures={"m": "1e18 * (prob(a) + prob(b) - 1)"})
    assert abs(missed.value.result["m"][0]) <= missed.value.result.error["m"][0]


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"times": [-1]}, "0 or more"),
        ({"times": [inf]}, "steady"),
        ({"times": "soon"}, "list of numbers"),
        ({"params": {"rat": 1}}, "did you mean `rate`"),
        ({"params": {"rate": "1"}}, "must be a number"),
        ({"measures": ["lfe"]}, "did you mean `life`"),
        ({"measures": ["prob(a == 1)"]}, "needs a name"),
        ({"method": "timer"}, "did you mean `timers`"),
        ({"tol": 1e-20}, "machine precision"),
        ({"tol": 0}, "above 0"),
        ({"runs": 10}, "simulate"),
    ],
)
def test_bad_requests(options, says):
    with pytest.raises(spn.SpnError, match=says):
        spn.solve(DECAY, **options)


def test_the_chain_solver_names_the_general_transitions():
    with pytest.raises(spn.SpnError, match=r"`slow`.*--method timers"):
        spn.solve(spn.parse("place a gen slow: a -> none delay det(1)"), [1], method="ctmc")


FORMULAS = st.sampled_from(
    [f"x {operator} y" for operator in ("+", "-", "*", "/", "%", "<", "==")]
    + [f"{function}(x)" for function in ("abs", "-", "floor", "exp", "not ")]
    + ["x ^ 2", "x ^ -2", "abs(x) ^ y", "log(abs(x))", "sqrt(abs(x))"]
    + ["min(x, y)", "if(x, y, 3)", "x > 0 and y > 0"]
)
VALUES, SHARES = st.floats(-3, 3), st.floats(-1, 1)


@given(FORMULAS, VALUES, VALUES, st.floats(0, 1), SHARES, SHARES)
def test_errors_through_arithmetic_cover_every_true_value(formula, x, y, error, dx, dy):
    net = flatten(spn.parse(f"place a, b let x = steady(a) let y = steady(b) measure m = {formula}"))

    def measure(values, error):
        estimates = [Estimate(np.array([v]), np.array([error])) for v in values][: len(net.queries)]
        return [array[0] for array in measures_from(net, np.empty(0), estimates)["m"]]

    (value, reported), (true, _) = measure((x, y), error), measure((x + dx * error, y + dy * error), 0.0)
    assert isnan(value) or isnan(true) or value == true or abs(value - true) <= reported * (1 + 1e-12)


def test_without_times_a_net_without_measures_reports_the_long_run():
    result = spn.solve(spn.parse("place a = 1, b exp t: a -> b rate 1 exp u: b -> a rate 3"))
    assert dict(result) == pytest.approx({"a": 0.75, "b": 0.25}) and "long run" in result.notes[0]


def test_an_exponential_delay_is_not_general():
    result = spn.solve(spn.parse("place a = 1 gen t: a -> none delay exponential(2)"), [1])
    assert (result.method, result["a"][0]) == ("ctmc", pytest.approx(exp(-2)))
