"""Nets on which a timer solver goes wrong unless care is taken. Each answer is derived by hand."""

from math import e, exp, gamma, inf, pi, sqrt

import numpy as np
import pytest
from scipy import integrate, special, stats

import spn
from tests.solvers.timers.alone import LATER, NOW


def holds(text, measure, want, times=(), tol=1e-6, **options):
    result = spn.solve(spn.parse(f"{text}\nmeasure m = {measure}"), times, tol=tol, **options)
    assert result.method == "timers" and not any("simulated" in note for note in result.notes)
    for value, error, exact in np.broadcast(result["m"], result.error["m"], want):
        assert value == exact or abs(value - exact) <= error + 1e-13 * max(1, abs(exact))
        assert error <= (0 if exact == inf else tol * max(1, abs(exact)))


@pytest.mark.parametrize("start", [NOW, LATER])
@pytest.mark.parametrize(("timeout", "wins"), [(1, 1), (2, 0), (1.5, 0.5)])
def test_an_atom_at_the_edge_of_a_support(start, timeout, wins):
    text = start + f"gen u: a -> b delay uniform(1, 2) priority 9\ngen t: a -> c delay det({timeout})"
    holds(text, "eventually(c)", wins, tol=1e-12)


def test_a_timeout_that_two_steps_just_meet_never_fires():
    text = LATER + (
        "gen u: a -> b delay uniform(0, 1)\ngen v: b + ?x -> c delay uniform(0, 1)\n"
        "gen t: x + !c -> y delay det(2)"
    )
    holds(text, "time_to(c)", 1 / 1.3 + 1)
    holds(text, "time_to(y)", inf)


@pytest.mark.parametrize("start", [NOW, LATER])
@pytest.mark.parametrize("unit", ["0.1", "sqrt(2)"])
def test_sums_of_fixed_delays_tie(start, unit):
    text = start + (
        f"gen one: a -> b delay det({unit})\ngen two: b + x -> c delay det(2 * {unit}) weight 3\n"
        f"gen three: x -> y delay det(3 * {unit})"
    )
    holds(text, "eventually(c)", 0.75, tol=1e-12)


def test_equal_fixed_delays_end_in_the_order_of_their_starts():
    text = LATER + "exp lag: a -> b rate 50\ngen late: b + !y -> c delay det(1) priority 2\n"
    holds(text + "gen early: x -> y delay det(1)", "eventually(c)", 0, tol=1e-12)


def test_equal_delays_off_the_lattice_still_tie():
    text = LATER + (
        "gen u: a -> b delay det(sqrt(2)) weight 3\ngen v: a -> c delay det(sqrt(2))\n"
        "gen w: x -> y delay det(1)"
    )
    holds(text, "eventually(b)", 0.75)


def test_delays_that_nearly_tie_do_not():
    text = NOW + "gen u: a -> b delay det(1.001) priority 2\ngen v: a -> c delay det(1)"
    holds(text, "prob(c)", [0, 1, 1], [0.999999, 1, 2])


def test_a_marking_between_two_firings_of_one_instant_is_never_held():
    text = NOW + "gen u: a -> b delay det(1) priority 2\ngen v: x -> y delay det(1)"
    holds(text, "reached(b and x)", 0, [2])
    holds(text, "eventually(b and x)", 0)


def test_delays_and_times_on_no_common_lattice():
    text = NOW + "gen u: a -> b delay det(sqrt(2))\ngen v: b -> c delay det(1)\nexp w: c -> d rate 0.7"
    times = np.array([0.3, sqrt(5), e, pi, 7.77])
    holds(text, "prob(d)", 1 - np.exp(-0.7 * np.maximum(0, times - 1 - sqrt(2))), times, tol=1e-5)
    holds(text, "time_to(d)", sqrt(2) + 1 + 1 / 0.7)


def test_edges_on_no_common_lattice():
    text = NOW + f"gen u: a -> b delay uniform(sqrt(2), {pi})\nexp w: a -> c rate 0.479"
    holds(
        text, "eventually(b)", (exp(-0.479 * sqrt(2)) - exp(-0.479 * pi)) / (0.479 * (pi - sqrt(2))), tol=1e-8
    )


def test_an_output_time_beside_an_atom_that_is_nearly_on_the_lattice():
    text = NOW + "gen u: a -> b delay det(1 + sqrt(2) / 1000)\ngen v: x -> y delay det(1)"
    holds(text, "prob(b)", [0, 1], [1, 1.1], tol=1e-2)


@pytest.mark.parametrize("shape", [0.3, 0.5, 0.8])
def test_densities_unbounded_at_zero(shape):
    text = NOW + f"gen u: a -> b delay gamma({shape}, 1)\ngen v: b -> c delay gamma({shape}, 1)"
    times = np.array([0.01, 0.5, 3])
    holds(text, "prob(c)", special.gammainc(2 * shape, times), times, tol=1e-5)


def test_two_unbounded_densities_race():
    text = LATER + "gen u: a -> b delay weibull(0.5, 1)\ngen v: a -> c delay weibull(0.5, 4)"
    holds(text, "eventually(b)", 2 / 3, tol=1e-5)


@pytest.mark.parametrize(
    ("delay", "mean"),
    [
        ("pareto(1.2, 1)", 6),
        ("lognormal(0, 1.5)", exp(1.125)),
        ("weibull(0.5, 1)", gamma(3)),
        ("density(x^-3, 1, inf)", 2),
        ("pareto(0.9, 1)", inf),
    ],
)
def test_heavy_tails_keep_their_means(delay, mean):
    holds(LATER + f"gen u: a -> b delay {delay}", "time_to(b)", 1 / 1.3 + mean, tol=1e-5)


def test_a_heavy_tail_against_a_slow_rate():
    want = integrate.quad(lambda u: exp(-0.01 * u ** (-1 / 1.5)), 0, 1, epsabs=1e-13, points=[1e-4, 1e-2])[0]
    holds(LATER + "gen u: a -> b delay pareto(1.5, 1)\nexp v: a -> c rate 0.01", "eventually(b)", want)


def test_a_tiny_tail_probability_keeps_its_digits():
    text = NOW + "gen u: a -> b delay gamma(1.5, 1)\ngen v: b -> c delay gamma(1.5, 1)"
    holds(text, "1e9 * prob(not c)", 1e9 * special.gammaincc(3, 25), [25], tol=1e-4)


@pytest.mark.parametrize("rate", [1e2, 1e4, 1e9])
def test_rates_far_above_one_per_step(rate):
    text = NOW + f"gen u: a -> b delay uniform(0, 2)\nexp v: b -> c rate {rate}\ngen w: c -> d delay det(1)"
    holds(text, "prob(d)", (0.7 - (1 - exp(-0.7 * rate)) / rate) / 2, [1.7], tol=1e-7)
    holds(text, "time_to(d)", 2 + 1 / rate, tol=1e-7)


def test_the_instant_after_an_atom_is_not_smoothed_over():
    text = NOW + "gen u: a -> b delay det(1)\nexp v: b -> c rate 1000"
    holds(text, "prob(c)", [0, 1 - exp(-1), 1], [1, 1.001, 1.5])


@pytest.mark.parametrize("repair", ["det(0.01)", "uniform(0, 0.02)", "lognormal(log(0.01) - 0.125, 0.5)"])
def test_delays_of_very_different_scales(repair):
    text = NOW + f"gen fail: a -> b delay uniform(500, 1500)\ngen mend: b -> a delay {repair}"
    holds(text, "1e5 * steady(b)", 1e3 / 1000.01)
    holds(text, "1e5 * prob(b)", 1, [800])
    holds(text, "firings(mend)", 0.29999, [800])


def test_a_long_horizon_beside_a_short_delay():
    text = "place up = 1, down\nexp fail: up -> down rate 0.001\ngen mend: down -> up delay det(0.5)"
    holds(text, "1e3 * prob(down)", 500 / 1000.5, [1e7])


def test_a_paused_fixed_delay_has_atoms_after_fixed_pauses():
    """Done at 1 + k / 2 after k failures, and those come as a Poisson process in the running time."""
    text = "place up = 1, down, job = 1, done\nexp fail: up -> down rate 0.8\n"
    text += "gen mend: down -> up delay det(0.5)\ngen work: job + ?up -> done delay det(1) memory age"
    holds(text, "prob(done)", stats.poisson.cdf([-1, 0, 0, 1, 2], 0.8), [0.9, 1, 1.4, 1.5, 2])


def test_a_paused_fixed_delay_with_exponential_pauses():
    text = "place up = 1, down, job = 1, done\nexp fail: up -> down rate 0.8\n"
    text += "exp mend: down -> up rate 2\ngen work: job + ?up -> done delay det(1) memory age"
    k = np.arange(1, 40)
    later = [exp(-0.8) + stats.poisson.pmf(k, 0.8) @ special.gammainc(k, 2 * (t - 1)) for t in (1, 1.5, 3)]
    holds(text, "prob(done)", later, [1, 1.5, 3])


def test_a_timer_lost_in_a_vanishing_marking_starts_again():
    text = "place key = 1, away, job = 1, done\nexp lend: key -> away rate 1\nimm back: away -> key\n"
    holds(text + "gen work: job + ?key -> done delay det(0.5)", "time_to(done)", exp(0.5) - 1)


def test_resets_discards_a_timer_with_age_memory():
    text = NOW + "exp knock: none -> none rate 1 resets work\ngen work: a -> b delay det(0.5) memory age"
    holds(text, "time_to(b)", exp(0.5) - 1)


def test_atoms_at_zero_repeat_within_an_instant():
    text = "place a = 1\ngen t: a -> a delay mixture(3, det(0), 1, det(1))"
    holds(text, "firings(t)", [3, 3, 7], [0, 0.5, 1], tol=1e-12)
    holds(text, "throughput(t)", 4, tol=1e-12)


def test_zero_delays_in_a_cycle_are_refused():
    with pytest.raises(spn.SpnError, match=r"time stops.*`ping`, `pong`"):
        holds(NOW + "gen ping: a -> b delay det(0)\nimm pong: b -> a", "prob(a)", 0, [1])


def test_a_periodic_net_has_a_time_average():
    text = NOW + "gen on: a -> b delay det(3)\ngen off: b -> a delay det(1)"
    holds(text, "steady(b)", 0.25, tol=1e-12)
    holds(text, "prob(b)", [1, 0, 0], [1003.5, 1004, 1006.99], tol=1e-9)


def test_the_long_run_of_a_net_with_two_ends():
    text = NOW + "gen u: a -> b delay uniform(0, 4)\ngen t: a -> d delay det(1)\n"
    text += "gen on: b -> c delay uniform(0, 1)\ngen off: c -> b delay det(1)"
    holds(text, "steady(c)", 0.25 * 2 / 3)
    holds(text, "accumulated_until(a, d)", 0.875)
    holds(text, "accumulated_until(c, d)", inf)


def test_a_way_out_that_only_the_lattice_has_is_not_believed():
    """The timeout cannot fire, but shares a cell with the other delay where a lattice misses their edge."""
    text = NOW + "gen u: a -> a delay uniform(1, sqrt(2))\ngen t: a -> b delay uniform(sqrt(2), sqrt(5))"
    holds(text, "steady(b)", 0, tol=1e-12)


def test_a_net_bounded_only_by_its_timing():
    text = "place n\ngen arrive: none -> n delay uniform(2, 3)\ngen serve: n -> none delay uniform(0, 2)"
    holds(text, "steady(n)", 0.4)


def test_an_unbounded_net_is_cut():
    text = "place n\nexp arrive: none -> n rate 1\ngen serve: n -> none delay det(0.5)"
    holds(text, "steady(n)", 0.75, limits=spn.Limits(markings=300_000))


def test_many_timers_that_start_together():
    text = "place up[1..6] = 1\nfor i in 1..6 { gen fail[i]: up[i] -> none delay weibull(2, i) }"
    want = 1 - np.prod([1 - np.exp(-((np.array([1, 4]) / i) ** 2)) for i in range(1, 7)], axis=0)
    holds(text, "prob(any(up[i] for i in 1..6))", want, [1, 4])


def test_erlang_delays_are_solved_exactly():
    text = NOW + "gen u: a -> b delay erlang(30, 10)\ngen v: b -> c delay gamma(2, 10)"
    holds(text, "prob(c)", special.gammainc(32, 30), [3], tol=1e-11)
    holds(text, "firings(u)", special.gammainc(30, 30), [3], tol=1e-11)


def test_a_forced_step():
    text = NOW + "gen u: a -> b delay uniform(0, 1)\ngen v: b -> c delay uniform(0, 1)"
    holds(text, "accumulated(c)", 1 / 6, [1], timer_step=0.05, tol=1e-3)
    with pytest.raises(spn.SpnError, match=r"0\.5 or less"):
        holds(text, "prob(c)", 0.5, [1], timer_step=2)


def test_out_of_reach_gives_the_best_result_and_its_real_error():
    """A loss system is insensitive to its service times, so all 127 markings are equally likely."""
    text = """place busy[1..7]
        for i in 1..7 {
            exp come[i]: !busy[i] -> busy[i] rate 1 when sum(busy[j] for j in 1..7) < 6
            gen serve[i]: busy[i] -> none delay uniform(1 - i / 8, 1 + i / 8)
        }
        measure m = steady(sum(busy[i] for i in 1..7))"""
    with pytest.raises(spn.ToleranceError, match="--effort") as missed:
        spn.solve(spn.parse(text), limits=spn.Limits(effort=0.01))
    result = missed.value.result
    assert abs(result["m"] - (7 * 64 - 7) / 127) <= result.error["m"] < 0.25


def test_extrapolation_leaves_no_probability_outside_0_and_1():
    text = NOW + "gen u: a -> b delay weibull(3, 1)\ngen v: b -> c delay triangular(0, 0.5, 1)"
    done = spn.solve(spn.parse(text), np.linspace(0.013, 6, 200), measures={"m": "prob(c)"})["m"]
    assert 0 <= done.min() < 1e-5 and 1 - 1e-5 < done.max() <= 1
