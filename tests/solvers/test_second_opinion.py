"""Each method's estimate is falsified on purpose, and simulation must notice."""

import math
from concurrent.futures import Executor, Future
from functools import partial

import numpy as np
import pytest
from scipy import integrate, stats

import spn
from spn.solvers.contract import Declined, Estimate, Method
from spn.solvers.timers import solver as timers
from spn.solvers.transforms import apart

BRIEF = spn.Limits(effort=0.02)
UNIT = "place up = 1, down exp fail: up -> down rate 0.5 gen mend: down -> up delay uniform(1, 3)\n"
# Up to time 1 no repair ends, and in the long run a unit is up for 2 of every 4.
KNOWN = {
    "prob(up)": math.exp(-0.5),
    "accumulated(up)": 2 - 2 * math.exp(-0.5),
    "steady(up)": 0.5,
    "throughput(mend)": 0.25,
    "time_to(down)": 2.0,
}


class Biased(Method):
    def __init__(self, method, factor, turns):
        self.method, self.factor, self.turns = method, factor, turns

    def forecast(self, wanted):
        return self.method.forecast(wanted)

    def refine(self, wanted, budget):
        value, error = self.method.refine(wanted, budget)
        self.turns -= 1
        return Estimate(value * (self.factor if self.turns >= 0 else 1), error)


def biased(contestants, factor, turns, task):
    return {name: lambda make=make: Biased(make(), factor, turns) for name, make in contestants(task).items()}


@pytest.fixture
def falsify(monkeypatch):
    def install(factor=1.2, turns=math.inf):
        for name, make in timers.METHODS.items():
            monkeypatch.setitem(timers.METHODS, name, partial(biased, make, factor, turns))

    return install


def missed(*arguments, **options):
    with pytest.raises(spn.ToleranceError) as caught:
        spn.solve(*arguments, **options)
    return caught.value.result


def covers(result, truth):
    return bool(np.all(np.abs(result["m"] - truth) <= result.error["m"]))


@pytest.mark.parametrize("measure", KNOWN)
@pytest.mark.parametrize("method", ["regenerative", "lattice", "galerkin"])
def test_a_false_estimate_ends_with_an_error_that_covers_both(method, measure, falsify):
    falsify()
    result = missed(spn.parse(f"{UNIT} measure m = {measure}"), 1, method=method, limits=BRIEF)
    assert result["m"] == pytest.approx(1.2 * KNOWN[measure], rel=1e-3), "a named method is never replaced"
    assert covers(result, KNOWN[measure]) and np.all(result.error["m"] < 0.4 * KNOWN[measure])
    assert "contradicts" in result.notes[0]


def test_the_solve_goes_on_after_a_contradiction(falsify):
    net = spn.parse(f"{UNIT} measure m = prob(up)")
    truth = spn.solve(net, 4.5, method="regenerative", tol=1e-7)["m"]
    falsify(turns=1)
    result = spn.solve(net, 4.5, method="galerkin", tol=1e-2)
    assert covers(result, truth) and "contradicts" in result.explanation and not result.notes


def test_a_false_distribution_of_a_passage_time_is_caught(falsify):
    falsify(factor=0.8)
    text = f"{UNIT} place mended gen count: ?down -> mended delay uniform(0.5, 0.9)"
    result = missed(spn.parse(f"{text} measure m = prob(time_to(mended) <= 2)"), limits=BRIEF)
    assert covers(result, integrate.quad(lambda x: stats.expon.cdf(2 - x, scale=2) / 0.4, 0.5, 0.9)[0])


def test_a_false_reduction_is_caught(monkeypatch):
    """Here each of eight units is taken for the first."""
    monkeypatch.setattr(apart.Parts, "asking", lambda *_: 0)
    text = """for i in 1..8 { place up[i] = 1 gen fail[i]: up[i] -> none delay weibull(2, i) }
        measure m = mean(sum(up))"""
    result = missed(spn.parse(text), 3, limits=BRIEF)
    assert covers(result, np.exp(-((3 / np.arange(1, 9)) ** 2)).sum())


def test_a_sweep_shares_one_second_opinion_among_some_points(falsify):
    falsify(factor=1.5)
    net = spn.parse(f"param unused = 0 {UNIT} measure m = prob(up)")
    with pytest.warns(spn.SweepWarning):
        result = spn.sweep(net, {"unused": range(12)}, 1, limits=BRIEF, executor=Inline())
    assert len(result.problems) == 4


class Inline(Executor):
    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


def test_a_true_estimate_is_left_alone_and_a_proven_one_is_not_simulated():
    timed = spn.solve(spn.parse(f"{UNIT} measure m = steady(up)"))
    assert "quick simulation" in timed.explanation and "thorough" not in timed.explanation
    assert covers(timed, 0.5) and timed.error["m"] <= 1e-5
    assert "simulation" not in spn.solve(spn.load("tmr"), 100).explanation


def test_an_event_too_rare_for_the_simulation_is_no_contradiction():
    text = """place up = 1, down exp fail: up -> down rate 1e-7 gen mend: down -> up delay uniform(1e5, 3e5)
        place tick exp on: !tick -> tick rate 1 exp off: tick + ?up -> none rate 1
        measure m = accumulated(1e9 * down * tick)"""
    result = spn.solve(spn.parse(text), 10)
    assert result["m"] == pytest.approx(100 * 50, rel=0.2) and result.error["m"] < 1


def test_a_rare_state_that_dominates_the_long_run_is_no_contradiction():
    text = """place q, crashed exp arrive: !crashed -> q rate 0.4 gen serve: q -> none delay {}
        imm crash: 15 * q -> crashed exp boot: crashed -> none rate 1e-7 measure m = steady(q)"""
    # This Weibull delay is exponential but for 1e-9, so the value is that of a birth and death chain.
    net = spn.parse(text.format("weibull(1 + 1e-9, 1)"))
    assert spn.solve(net)["m"] == pytest.approx(0.13700291903400963, abs=1e-5)


@pytest.fixture
def no_method(monkeypatch):
    def declining(task):
        raise Declined("the test says so")

    for name in timers.METHODS:
        monkeypatch.setitem(timers.METHODS, name, declining)


def test_the_default_answers_where_no_numerical_method_does(no_method):
    net = spn.parse(f"{UNIT} measure m = prob(up)")
    result = missed(net, 1, limits=BRIEF)
    assert result.method == "simulate" and "simulated" in result.notes[0]
    assert covers(result, KNOWN["prob(up)"]) and result.error["m"] < 0.01
    assert "declined, since the test says so" in result.explanation
    assert covers(spn.solve(net, 1, tol=0.02), KNOWN["prob(up)"])


def test_a_named_method_is_not_replaced(no_method):
    result = missed(spn.parse(f"{UNIT} measure m = prob(up)"), 1, method="timers", limits=BRIEF)
    assert result.method == "timers" and result.error["m"] == math.inf
    assert any("declined, since the test says so" in note for note in result.notes)
