"""The lattice alone: where it applies, every estimate on its way has a true error."""

from contextlib import suppress
from fractions import Fraction
from math import exp, inf, sqrt

import numpy as np
import pytest
from scipy import special, stats

import spn
from spn.solvers.contract import Declined
from spn.solvers.numerics.budget import Budget, OutOfReach
from spn.solvers.timers.lattice import LatticeMethod
from tests.solvers.timers.alone import LATER, NOW, estimates, task_for, true_error
from tests.solvers.timers.lattice_cases import FAMILIES, rare_case

BREAKING = "place up = 1, down, job = 1, late\nexp fail: up -> down rate 0.8\nexp mend: down -> up rate 2\n"


def solved(text, measure, times=(), rtol=1e-6, work=3e9, step=None):
    task = task_for(text, measure, times)
    return estimates(LatticeMethod(task, step), task.shape, rtol, work)


def holds(text, measure, want, times=(), rtol=1e-6):
    assert true_error(solved(text, measure, times, rtol), want) <= 1.01 * rtol


def proves(text, measure, want, times=()):
    ((value, error),) = solved(text, measure, times)
    assert np.all(value == want) and not error.any()


@pytest.mark.parametrize("family", range(len(FAMILIES)), ids=[family.__name__ for family in FAMILIES])
def test_errors_are_true_for_rare_events(family):
    errors = []
    for seed in range(family, 5 * len(FAMILIES), len(FAMILIES)):
        text, measure, times, want = rare_case(seed)
        with suppress(Declined):
            if found := solved(text, measure, times, work=1e8):
                errors.append(true_error(found, want))
    assert len(errors) >= 2 and min(errors) < 1e-3, errors


@pytest.mark.parametrize(
    ("delays", "times"),
    [
        (("det(1)", "det(sqrt(2))"), []),
        (("det(1)", "det(1.0000001)"), []),
        (("det(1)", "uniform(0, sqrt(2))"), []),
        (("det(1)", "uniform(0, 1)"), [sqrt(2)]),
        (("det(1)", "pareto(1.5, 1)"), []),
        (("det(1)", "lognormal(0, 3)"), []),
        (("det(1000)", "normal(1, 1e-6)"), []),
    ],
)
def test_what_no_affordable_step_holds_is_declined(delays, times):
    text = LATER + "gen u: a -> b delay {}\ngen v: b -> c delay {}".format(*delays)
    with pytest.raises(Declined, match=r"step|tail"):
        solved(text, "prob(c)" if times else "time_to(c)", times)


def test_a_step_need_not_be_rational():
    text = LATER + "gen u: a -> b delay det(sqrt(2))\ngen v: b -> c delay det(2 * sqrt(2))"
    holds(text, "prob(c)", 1 - exp(-1.3 * sqrt(2)), [4 * sqrt(2)])


def test_times_that_are_sums_lie_on_the_lattice():
    times = np.cumsum([0.1] * 161)
    holds(NOW + "gen u: a -> b delay uniform(0, 20)", "prob(b)", times / 20, times, rtol=1e-10)


def test_what_a_timer_never_lives_to_see_need_not_be_held():
    delay = "mixture(1, pareto(0.5, 1), 1, det(10 * sqrt(2)))"
    text = LATER + f"gen u: a -> b delay {delay}\ngen v: a -> c delay det(4)"
    holds(text, "eventually(b)", 0.25)
    holds(NOW + f"gen u: a -> b delay {delay}", "prob(b)", 0.25, [4])


def test_a_timer_that_pauses_can_outlive_one_that_starts_again():
    text = BREAKING + "gen work: job + ?up -> none delay uniform(0, 4) memory age\n"
    holds(text + "gen tick: ?job + ?up -> none delay det(1)", "accumulated_until(up, not job)", 2)


def test_fast_rates_decide_the_order_of_fixed_delays():
    """The second clock starts 1/100 later, and so wins the race after it one time in four."""
    text = NOW + (
        "exp lag: a -> b rate 100\ngen u: b -> c delay det(1)\ngen v: x -> y delay det(1)\n"
        "exp one: c + !d -> d rate 100\nexp other: y + !d -> 2 * d rate 100"
    )
    holds(text, "eventually(d == 1)", 0.25, rtol=1e-2)


@pytest.mark.parametrize(
    "delay",
    [
        "mixture(1, uniform(0, 4), 0.001, normal(1.01, 0.002))",
        "density(0.25 + 0.001 * exp(-(x - 1.01)^2 / 8e-6) / sqrt(8e-6 * 3.141592653589793), 0, 4)",
    ],
)
def test_a_narrow_mode_beside_a_lattice_point_is_resolved(delay):
    holds(LATER + f"gen u: a -> b delay {delay}", "time_to(b)", 1 / 1.3 + 2.00101 / 1.001, rtol=1e-7)


@pytest.mark.parametrize("depth", ["x", "(1 - x)"])
def test_spikes_at_the_edge_of_two_formulas_do_not_tie(depth):
    first, second = (f"density(1 + {rate / 10} * exp(-{rate} * {depth}), 0, 1)" for rate in (1000, 3000))
    text = NOW + f"gen u: a -> b delay {first}\ngen v: a -> c delay {second}"
    nearer = (0.5 + 0.1 * (1 - 1 / 1000) + 0.1 / 3000 + 0.01 / 4) / 1.21
    holds(text, "eventually(b)" if depth == "x" else "eventually(c)", nearer, rtol=1e-4)


def test_a_tail_past_the_table_is_in_the_error():
    found = solved(NOW + "gen u: a -> b delay pareto(40, 1)", "prob(a)", [10])
    assert true_error(found, 1e-40) * 1e-40 < 1e-20


def crowd(count, rate):
    """So many markings that unlikely outcomes of a step are left out."""
    return NOW + f"gen close: a -> b delay det(1)\nexp hit: ?a + !{count} * c -> c rate {rate}"


@pytest.mark.parametrize(("rate", "count"), [(1, 120), (1e-36, 1)])
def test_outcomes_that_are_left_out_are_in_the_error(rate, count):
    found = solved(crowd(120, rate), f"prob(c >= {count})", [1])
    true_error(found, special.gammainc(count, rate))
    assert found[-1][1] < 1e-20


def test_a_small_net_keeps_every_outcome_and_so_proves_a_zero():
    proves(crowd(40, 1e-9), "prob(b)", 0, [0.5])


def test_outcomes_that_are_left_out_prove_no_infinity():
    text = "place c\nexp hit: !120 * c -> c rate 1\ngen clear: none -> none delay det(1) then c = 0"
    assert solved(text, "time_to(c == 120)")[0][1] == inf


@pytest.mark.parametrize(
    ("text", "measure", "times"),
    [
        (crowd(40, 1e-9), "prob(c == 40)", [1]),
        (NOW + "gen u: a -> b delay mixture(1, det(1), 1e-100, det(2))", "prob(a)", [1]),
        (NOW + "gen u: a -> b delay det(1000)\nexp v: a -> c rate 1", "prob(b)", [1000]),
        (NOW + "gen u: a -> b delay weibull(2, 1)", "prob(a)", [40]),
        (NOW + "gen u: a -> b delay truncated(exponential(1), 0, 900)", "prob(a)", [800]),
    ],
)
def test_underflow_proves_no_zero(text, measure, times):
    value, error = solved(text, measure, times)[0]
    assert value <= error < 0.10 and error > 0


@pytest.mark.parametrize(("measure", "want"), [("prob(a)", Fraction(7, 10)), ("mean(3 * a - 7 * b)", 0)])
def test_rounding_is_in_the_error(measure, want):
    ((value, error),) = solved(NOW + "gen u: a -> b delay mixture(3, det(1), 7, det(2))", measure, [1])
    assert abs(Fraction(value[0]) - want) <= error[0] < 1e-12


def test_a_timeout_that_two_steps_just_meet_never_fires():
    text = LATER + (
        "gen u: a -> b delay uniform(0, 1)\ngen v: b + ?x -> c delay uniform(0, 1)\n"
        "gen t: x + !c -> y delay det(2)"
    )
    proves(text, "reached(y)", 0, [5])
    proves(text, "time_to(y)", inf)


@pytest.mark.parametrize(
    "work", ["det(1) priority 2", "uniform(0, 1)", "mixture(1, det(0.5), 1, uniform(0, 1))"]
)
@pytest.mark.parametrize("memory", ["age", "enabling"])
def test_a_paused_job_never_outlasts_a_limit_that_it_meets(work, memory):
    text = BREAKING + f"gen work: job + ?up -> job delay {work} memory age resets limit\n"
    text += f"gen limit: ?job + ?up + !late -> late delay det(1) memory {memory}"
    proves(text, "eventually(late)", 0)
    proves(text, "reached(late)", 0, [5])


def test_a_paused_job_never_ends_before_its_least_time():
    text = "place up = 1, down, job = 1, ripe, early\ngen fail: up -> down delay uniform(0, 1)\n"
    text += """gen mend: down -> up delay uniform(0, 1)
        gen ripen: ?up + !ripe -> ripe delay det(1) memory age
        gen work: job + ?up -> job delay uniform(1, 2) memory age then early = early or not ripe, ripe = 0"""
    proves(text, "eventually(early)", 0)


def test_fixed_delays_that_pause_together_still_tie():
    text = BREAKING + "gen work: job + ?up -> none delay det(1) weight 3 memory age\n"
    holds(text + "gen limit: job + ?up -> late delay det(1) memory age", "eventually(late)", 0.25, rtol=1e-12)


def test_a_paused_delay_keeps_its_law():
    text = BREAKING + "gen work: job + ?up -> none delay uniform(0, 2) memory age"
    holds(text, "time_to(not job)", 1.4, rtol=1e-8)
    holds(
        text + "\nexp shock: job + ?up -> late rate 1", "eventually(late)", 1 - (1 - exp(-2)) / 2, rtol=1e-8
    )


def test_a_paused_fixed_delay_has_atoms_after_fixed_pauses():
    text = "place up = 1, down, job = 1, done\nexp fail: up -> down rate 0.8\n"
    text += "gen mend: down -> up delay det(0.5)\ngen work: job + ?up -> done delay det(1) memory age"
    holds(text, "prob(done)", stats.poisson.cdf([-1, 0, 0, 1, 2], 0.8), [0.9, 1, 1.4, 1.5, 2])


def test_a_timer_between_two_free_clocks_is_given_up():
    text = """place wait = 1, second, up = 1, job = 1
        exp go: wait -> second rate 1
        gen stop: none -> none delay det(1) then up = 0
        gen start: ?second -> none delay det(1) then up = 1
        gen work: job + ?up -> job delay det(1) memory age"""
    with pytest.raises(Declined, match="free-running"):
        solved(text, "throughput(work)", work=1e10)


def test_a_net_bounded_only_by_its_timing():
    text = "place n\ngen come: none -> n delay det(22)\ngen serve: n -> none delay uniform(0, 12)"
    assert task_for(text, "steady(n)").graph() is None
    holds(text, "steady(n)", 6 / 22)


def test_a_net_without_a_bound_is_given_up():
    with pytest.raises(Declined, match="too many markings"):
        solved("place n\nexp come: none -> n rate 1\ngen serve: n -> none delay det(0.5)", "steady(n)")


def test_a_refinement_that_ran_out_of_work_goes_on_with_more():
    task = task_for(LATER + "gen u: a -> b delay uniform(0, 1)", "time_to(b)")
    method, wanted = LatticeMethod(task), np.full(task.shape, inf)
    with pytest.raises(OutOfReach):
        method.refine(wanted, Budget(method.forecast(np.zeros(task.shape)) / 2, 2**30))
    value, error = method.refine(wanted, Budget(1e9, 2**30))
    assert abs(value - 0.5 - 1 / 1.3) <= error < 0.1


def test_exact_results_are_not_refined():
    task = task_for(NOW + "gen u: a -> b delay det(1)", "time_to(b)")
    method = LatticeMethod(task)
    assert len(estimates(method, task.shape, 0.0, 1e9)) == 1
    assert method.forecast(np.zeros(task.shape)) == inf


def test_a_forced_step_shrinks_until_it_divides():
    text = NOW + "gen u: a -> b delay uniform(0, 1)\ngen v: b -> c delay uniform(0, 1)"
    task = task_for(text, "prob(b and not c)", [0.9])
    coarse, fine = (estimates(LatticeMethod(task, s), task.shape, 0.0, 1e9) for s in (0.3, 0.011))
    assert true_error(coarse + fine, 0.9 - 0.81 / 2) < 1e-3
    with pytest.raises(spn.SpnError, match=r"0\.5 or less"):
        LatticeMethod(task, 2)
    with pytest.raises(Declined, match="no step divides"):
        solved(text, "prob(c)", [sqrt(2)], step=0.1)
    task = task_for(LATER + "gen u: a -> b delay weibull(2, 1)", "prob(b)", [0.9])
    coarse, fine = (estimates(LatticeMethod(task, s), task.shape, 0.0, 1e9) for s in (0.3, 0.011))
    assert len(coarse) == 2 and fine[-1][1] < coarse[-1][1] / 100
