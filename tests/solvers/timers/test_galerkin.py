"""The Galerkin method alone. Every estimate on the way is held against a value derived by hand."""

from math import exp, inf, sqrt

import numpy as np
import pytest
from scipy import integrate, special, stats

from spn.solvers.contract import Declined
from spn.solvers.numerics.budget import Budget
from spn.solvers.timers.galerkin import Galerkin, method
from spn.solvers.timers.galerkin.levels import Level, estimate
from tests.solvers.timers.alone import LATER, NOW, estimates, task_for, true_error


def solved(text, measure, times=(), work=1e9, digits=7):
    task = task_for(text, measure, times)
    return estimates(Galerkin(task), task.shape, 10.0**-digits, work)


def true_throughout(text, measure, want, times=(), **options):
    """Gives the last error, relative to the value."""
    return true_error(solved(text, measure, times, **options), want)


def area(function, low, high, **options):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-12, limit=200, **options)[0]


def test_zones_keep_a_line_of_stations_bounded_and_its_overrun_impossible():
    text = """place first, second
        gen come: none -> first delay det(220)
        gen one: first -> second delay uniform(0, 100)
        gen two: second -> none delay uniform(20, 120)"""
    assert true_throughout(text, "steady(second)", 70 / 220, digits=4) < 1e-4
    assert true_throughout(text, "time_to(first + second > 1)", inf) == 0


def test_zones_keep_equal_delays_in_the_order_of_their_starts():
    text = (
        LATER + "exp lag: a -> b rate 50\ngen late: b + !y -> c delay det(1)\ngen early: x -> y delay det(1)"
    )
    assert true_throughout(text, "eventually(c)", 0) == 0


def test_a_way_out_that_only_the_hull_of_two_zones_has_is_not_believed():
    """`probe` ends between 5 and 6.1, or between 8 and 9.1, so never in the window from 6.5 to 7.5."""
    text = """place start = 1, a, mid, early = 1, window, late, hit
        gen nudge: start -> a delay uniform(0, 0.1)
        gen lag: a -> mid delay mixture(1, uniform(0, 1), 1, uniform(3, 4))
        gen probe: mid -> none delay det(5) then hit = window
        gen open: early -> window delay det(6.5)
        gen close: window -> late delay det(1)
        gen wrap: late -> early + start delay det(2.5)"""
    true_throughout(text, "eventually(hit)", 0, work=5e8)


def test_two_clocks_that_keep_their_phase_are_declined():
    text = """place wait = 1, on, off, high = 1, low
        gen lag: wait -> on delay uniform(0, 0.2)
        gen down: on -> off delay det(1)  gen up: off -> on delay det(1)
        gen fall: high -> low delay det(1)  gen rise: low -> high delay det(1)"""
    with pytest.raises(Declined, match="phase"):
        solved(text, "steady(on and high)")


def test_a_tie_after_pauses_of_a_fixed_length_is_declined():
    text = "place up = 1, down, job = 1, done\nexp fail: up -> down rate 0.8\n"
    text += "gen mend: down -> up delay det(0.5)\ngen work: job + ?up -> done delay det(1) memory age"
    with pytest.raises(Declined, match="tie"):
        solved(text, "prob(done)", [1.5])


def test_a_race_far_finer_than_the_cells_gets_no_small_error():
    text = (
        LATER
        + "exp lag: a -> b rate 1\ngen late: b + !y -> c delay det(8759)\ngen early: x -> y delay det(8760)"
    )
    true_throughout(text, "eventually(c)", 1 - exp(-1), work=5e8)


def test_a_pulse_far_finer_than_the_cells_gets_no_small_error():
    text = NOW + "exp lag: a -> b rate 1\ngen late: b -> c delay det(8760)"
    true_throughout(text, "prob(c)", 1 - exp(-1), [8761], work=5e8)


def test_a_time_just_after_a_kink_converges_slowly_and_says_so():
    text = "place up = 1, down\nexp fail: up -> down rate 0.0013717\ngen mend: down -> up delay det(2.8034)"
    rate, late = 0.0013717, 2.8053712 - 2.8034
    want = 1 - exp(-rate * 2.8053712) - rate * late * exp(-rate * late)
    assert true_throughout(text, "prob(down)", want, [2.8053712], work=4e8) < 0.05


def test_a_value_that_lies_in_the_cells_of_degree_0_is_found():
    text = NOW + "exp lag: a -> b rate 100\ngen long: b + !y -> c delay det(300)\n"
    text += "gen short: x -> y delay lognormal(0, 0.6)"
    want = area(lambda u: 100 * exp(-100 * u) * special.ndtr(-np.log(300 + u) / 0.6), 0, 1)
    true_throughout(text, "eventually(c)", want, digits=2)


def test_a_mean_time_beyond_the_floats_gets_no_finite_error():
    text = NOW + "exp reset: a -> a rate 60\ngen expire: a -> b delay det(24)"
    for _, error in solved(text, "time_to(b)", work=3e8):
        assert np.isinf(error)


def test_a_fast_cycle_beside_a_long_epoch_loses_no_probability():
    text = NOW + "exp go: a -> b rate 1e7\nexp back: b -> a rate 3e7\nexp leak: b -> c rate 4e-5\n"
    text += "gen tick: none -> none delay det(8760)"
    slow = 2 * 1e7 * 4e-5 / (4e7 + 4e-5 + sqrt((4e7 + 4e-5) ** 2 - 4 * 1e7 * 4e-5))
    assert true_throughout(text, "prob(c)", -np.expm1(-slow * (87_600 - 1 / 4e7)), [87_600]) < 1e-11


def test_a_million_periods_are_skipped():
    text = """place up = 1, down
        exp fail: up -> down rate 1e-3
        gen test: none -> none delay det(2) then up = 1, down = 0"""
    assert true_throughout(text, "prob(down)", -np.expm1(-5e-4), [2e6 + 0.5], work=1e8) < 1e-10
    assert true_throughout(text, "firings(fail)", -1e6 * np.expm1(-2e-3), [2e6], work=1e8) < 1e-10


def test_clusters_that_seldom_exchange_get_their_shares():
    text = NOW + "gen u: a -> a delay weibull(2, 1)\ngen v: b -> b delay uniform(0, 3)\n"
    text += "exp over: a -> b rate 1e-14\nexp back: b -> a rate 3e-14"
    assert true_throughout(text, "steady(b)", 0.25) < 1e-7


def test_a_narrow_peak_between_the_nodes_of_a_step_is_not_missed():
    text = NOW + "gen u: a -> b delay normal(700, 0.01)\nexp v: b -> c rate 0.001"
    want = exp(-0.3 + (0.001 * 0.01) ** 2 / 2)
    assert true_throughout(text, "prob(b)", want, [1000]) < 1e-7


def test_a_life_that_outlasts_many_ticks_gets_a_clock_of_its_own():
    text = """place up = 1, down
        gen wear: up -> down delay weibull(2, 100)
        gen test: none -> none delay det(1) then up = 1, down = 0"""
    cycle = np.exp(-((np.arange(2000) / 100) ** 2)).sum()
    assert true_throughout(text, "steady(up)", 50 * sqrt(np.pi) / cycle) < 1e-7


def test_an_anchored_timer_is_paused_at_a_random_time():
    text = "place up = 1, down, job = 1, done\nexp fail: up -> down rate 0.8\n"
    text += "exp mend: down -> up rate 2\ngen work: job + ?up -> done delay det(1) memory age"
    k = np.arange(1, 40)
    want = [exp(-0.8) + stats.poisson.pmf(k, 0.8) @ special.gammainc(k, 2 * (t - 1)) for t in (2.5, 3)]
    assert true_throughout(text, "prob(done)", want, [2.5, 3], digits=5) < 1e-5


def test_one_of_two_timers_on_a_clock_is_paused():
    text = LATER + "place up = 1\nexp fail: up + ?a -> none rate 0.8\nexp mend: !up -> up rate 2\n"
    text += "gen work: a + ?up -> b delay det(1) memory age\ngen limit: a -> c delay weibull(2, 3)"
    k = np.arange(1, 40)
    later = area(
        lambda u: stats.poisson.pmf(k, 0.8) @ stats.gamma.pdf(u, k, scale=0.5) * exp(-(((1 + u) / 3) ** 2)),
        0,
        30,
    )
    assert true_throughout(text, "eventually(b)", exp(-0.8 - 1 / 9) + later, digits=4) < 1e-4


def test_cycles_of_immediates_are_counted():
    text = (
        NOW + "gen u: a -> b delay uniform(1, 3)\nimm on: b -> c\nimm back: c -> b weight 3\nimm out: c -> a"
    )
    assert true_throughout(text, "throughput(back)", 1.5) < 1e-10


@pytest.mark.parametrize(
    "measure",
    ["steady(sum(up[i] for i in 1..3) < 2)", "throughput(mend[1])", "time_to(crew == 0 and not up[2])"],
)
@pytest.mark.slow
def test_exchanging_members_changes_no_value(measure):
    text = """place up[1..3] = 1, down[1..3], shop[1..3], crew = 1
        for i in 1..3 {
            gen wear[i]: up[i] -> down[i] delay weibull(1.5, 10)
            imm begin[i]: down[i] + crew -> shop[i]
            gen mend[i]: shop[i] -> up[i] + crew delay gamma(2.5, 1)
        }"""
    *_, (value, error) = solved(text, measure, digits=3, work=3e9)
    unlike = text.replace("weibull(1.5, 10)", "weibull(1.5, 10 + i * 1e-9)")
    *_, (other, other_error) = solved(unlike, measure, digits=3, work=3e9)
    assert abs(value - other) <= error + other_error < 2e-3 * value


def test_three_unlike_timers_reach_six_digits():
    """Machines with crews of their own are independent, and only their mean times matter."""
    text = """place up[1..3] = 1, down[1..3]
        gen wear1: up[1] -> down[1] delay weibull(2, 1000)
        gen mend1: down[1] -> up[1] delay lognormal(3, 0.5)
        gen wear2: up[2] -> down[2] delay gamma(2.5, 0.01)  gen mend2: down[2] -> up[2] delay uniform(1, 3)
        gen wear3: up[3] -> down[3] delay weibull(0.8, 5e4) gen mend3: down[3] -> up[3] delay det(8)"""
    lives = np.array([1000 * special.gamma(1.5), 250, 5e4 * special.gamma(2.25)])
    repairs = np.array([exp(3.125), 2, 8])
    want = np.prod(repairs / (lives + repairs))
    assert true_throughout(text, "steady(down[1] and down[2] and down[3])", want, digits=6, work=5e9) < 1e-6


def test_levels_that_would_accept_the_same_time_steps_do_not_share_their_error():
    text = NOW + "gen u: a -> b delay gamma(3.44, 4.65)\nexp v: a -> c rate 0.163"
    want = (4.65 / 4.813) ** 3.44 * special.gammainc(3.44, 4.813 * 0.757)
    assert true_throughout(text, "prob(b)", want, [0.757], digits=10) < 1e-10


def test_a_heavy_tail_beyond_the_last_cell_has_its_share_in_the_error():
    text = NOW + "gen u: a -> b delay pareto(1.2, 1)\nexp v: a -> b rate 1e-30"
    assert true_throughout(text, "time_to(b)", 6 + special.gamma(-0.2) * 1e-6, digits=8) < 1e-8


def test_with_kinks_a_lucky_fall_of_the_differences_is_not_believed():
    """The fourth level happens to land beside the third, though both are 4e-4 from the limit of 1."""
    zero = np.zeros((1, 1))
    levels = [
        Level(np.full((1, 1), value), zero, zero, np.zeros(1, bool), fineness=4.0**count)
        for count, value in enumerate([1.0014, 1.0006, 1.00042, 1.0004])
    ]
    assert estimate(levels, 1.0, 0.0).error < 4e-4 < estimate(levels, 1.0, method.SLOWNESS[0]).error


def test_a_drift_of_first_order_is_continued():
    """The value is the lattice's, which is exact here."""
    text = """place p0 = 1, p1, p2, q0 = 1, q1
        gen t0: p0 -> p1 delay empirical(1, 2)  gen t1: p1 -> p2 delay mixture(1, det(0), 3, uniform(0, 2))
        gen t2: p2 + ?q0 -> p0 delay det(2)     exp t3: q0 + !p2 -> q1 rate 0.01
        gen t4: q1 -> q0 delay det(1)           exp t5: p1 -> p0 rate 0.01"""
    assert true_throughout(text, "time_to(p2 and q1)", 428.052638, work=6e8) < 0.01


@pytest.mark.parametrize("time", [5.5, 7, 7.39, 8.2])
def test_levels_that_overshoot_a_front_are_compared_before_they_are_clipped(time):
    text = NOW + "gen lead: a -> b delay det(0.001)\nexp u: b -> c rate 1\n"
    text += "gen v: c -> d delay lognormal(2, 0.05)"
    done = area(lambda u: exp(-u) * special.ndtr((np.log(time - 0.001 - u) - 2) / 0.05), 0, time - 4)
    assert true_throughout(text, "prob(d == 0)", 1 - done, [time], digits=4) < 1e-4


CYCLE = "gen run: a -> b delay normal(23, {0})\ngen rest: b -> a delay normal(1, {0} / 2)\n"


def resting(time, deviation):
    """The chance that CYCLE is in `b`."""
    runs = np.arange(1, time / 12)
    begun, ended = (
        special.ndtr((time - 23 * runs - rests) / (deviation * np.sqrt(runs + rests / 4)))
        for rests in (runs - 1, runs)
    )
    return (begun - ended).sum()


@pytest.mark.parametrize(("periods", "deviation"), [(30, 0.4), (300, 0.2), (10_000, 0.1)])
def test_a_nearly_fixed_cycle_keeps_its_phase(periods, deviation):
    time = 24 * periods - 0.5
    want = resting(time, deviation)
    assert true_throughout(NOW + CYCLE.format(deviation), "prob(b)", want, [time], digits=2, work=2e9) < 0.01


def test_a_phase_that_is_long_forgotten_asks_for_no_finer_mesh():
    assert true_throughout(NOW + CYCLE.format(0.2), "prob(b)", 1 / 24, [1e9], work=5e8) < 1e-7


def test_a_rhythm_passes_through_a_long_fixed_delay():
    """It fails only by day, so the spare arrives only by day, twelve days later."""
    text = NOW + "gen dusk: x -> y delay det(10)\ngen dawn: y -> x delay det(14)\n"
    text += "exp fail: a + ?x -> b rate 0.002\ngen deliver: b -> c delay det(288)"
    want = -np.expm1(-0.002 * 10 * 9)
    assert true_throughout(text, "prob(c)", want, [288 + 24 * 8 + 15], digits=1.5) < 0.032


@pytest.mark.parametrize("crash", [1e-3, 1e-7])
def test_the_long_run_has_the_phase_that_rare_restarts_give(crash):
    """The poll starts again with a busy spell, so it finds that spell more often than by chance."""
    text = f"""place busy = 1, quiet, boot = 1, run, dead, hit
        gen calm: busy -> quiet delay det(3)
        gen stir: quiet -> busy delay det(7) then boot = boot + dead, dead = 0
        exp start: boot -> run rate 0.1
        gen poll: ?run -> none delay det(10) then hit = busy
        exp crash: run -> dead rate {crash} then hit = 0"""
    periods = (0.1 / -np.expm1(-10 * crash) - crash / -np.expm1(-1)) / (0.1 - crash)
    want = np.expm1(-0.3) / np.expm1(-1) * exp(-10 * crash) / crash / (10 * periods)
    assert true_throughout(text, "steady(hit)", want, digits=0.7, work=3e9) < 0.25


def test_many_clocks_are_declined_before_their_states_are_listed():
    text = """place up[1..12], down[1..12] = 1, crew = 1
        for i in 1..12 {
            exp mend[i]: down[i] -> up[i] rate 1
            gen wear[i]: up[i] -> down[i] delay weibull(2, 10 + i)
        }"""
    task, budget = task_for(text, "prob(sum(up) > 6)", [50]), Budget(4e10, 2**30)
    with pytest.raises(Declined, match="too many"):
        Galerkin(task).refine(np.full(task.shape, inf), budget)
    assert budget.spent < 1e9


def test_a_deadline_sees_the_phase_of_a_cycle_that_starts_with_it():
    text = LATER + CYCLE.format(0.8) + "gen deadline: x -> none delay det(239.5) then y = b"
    assert true_throughout(text, "eventually(y)", resting(239.5, 0.8), digits=0.5, work=2e9) < 0.32


@pytest.mark.parametrize(
    ("life", "law", "digits"),
    [
        ("uniform(300, 710)", stats.uniform(300, 410), 9),
        ("shifted(100, exponential(0.01))", stats.expon(100, 100), 1.5),
    ],
)
def test_the_edge_of_a_broad_life_keeps_the_phase_of_the_tests(life, law, digits):
    text = NOW + f"gen wear: a -> b delay {life}\ngen test: none -> none delay det(24) then a = 1, b = 0"
    want = 1 - law.mean() / (24 * law.sf(24 * np.arange(1000)).sum())
    assert true_throughout(text, "steady(b)", want, digits=digits) < 10.0**-digits


def test_a_choice_between_cycles_keeps_the_phase_that_they_share():
    """Cycles of 4 and of 6 end only at even times, so it rests mostly just before them."""
    text = NOW + "gen run: a -> b delay empirical(3, 5)\ngen rest: b -> a delay normal(1, 0.02)"
    cycles, long = np.arange(250, 550)[:, None], np.arange(550)
    late = 1999.5 - 4 * cycles - 2 * long
    resting = special.ndtr((late + 1) / (0.02 * np.sqrt(cycles - 1))) - special.ndtr(
        late / (0.02 * np.sqrt(cycles))
    )
    want = (stats.binom.pmf(long, cycles, 0.5) * resting).sum()
    assert true_throughout(text, "prob(b)", want, [1999.5], digits=1) < 0.1


def test_time_steps_keep_the_faint_wave_of_a_ring_of_stages():
    text = NOW + "exp tick: none -> none rate 2 then b = if(b == 47, 0, b + 1)\n"
    text += "gen wear: a -> none delay weibull(2, 2000)"
    ticks = np.arange(3000)
    want = stats.poisson.pmf(ticks, 2 * 677)[ticks % 48 >= 24].sum() * exp(-((677 / 2000) ** 2))
    assert true_throughout(text, "prob(a and b >= 24)", want, [677], digits=6) < 1e-6


@pytest.mark.parametrize("deadline", [20.1, 20.4])
def test_a_front_that_just_meets_a_deadline_is_not_taken_for_a_tie(deadline):
    text = LATER + "gen lag: a -> b delay gamma(2.81, 7)\ngen work: b -> c delay det(20)\n"
    text += f"gen limit: x -> none delay det({deadline}) then y = c"
    true_throughout(text, "eventually(y)", special.gammainc(2.81, 7 * (deadline - 20)), work=2e8)
