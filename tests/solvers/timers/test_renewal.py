"""Curves with one timer at a time, where the delays share no affordable step."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import spn
from benchmarks.one_timer import method_for, queue, refined
from spn.solvers.numerics.budget import Budget
from spn.support.progress import listening


def every_step(text, query, times, tol):
    """The estimates until they meet the tolerance."""
    race, _ = method_for(text, query, times, "renewal")
    wanted, budget = np.full((len(times), 1), tol), Budget(5e9, 2**30)
    while (race.estimate.error > wanted).any():
        assert race.forecast(wanted) <= budget.left
        value, error = race.refine(wanted, budget)
        yield value[:, 0], error[:, 0]


def check(text, query, times, expected, tol=1e-5, doubt=1e-12):
    for value, error in every_step(text, query, times, tol):
        assert np.all(abs(value - expected) <= error + doubt)


def alternating(run, stop):
    return f"place up = 1, down gen run: up -> down delay {run} gen stop: down -> up delay {stop}"


def observed(count, decimals, seed=0):
    values = np.random.default_rng(seed).lognormal(1.2, 0.5, count).round(decimals)
    return values, f"empirical({', '.join(map(str, values))})"


@pytest.mark.parametrize("first", ["det(0.001)", "det(0.0012347)"])
def test_a_steep_front_behind_a_slow_delay(first):
    text = f"""place s = 1, a, b, c gen t: s -> a delay {first}
    gen u: a -> b delay exponential(1) gen v: b -> c delay lognormal(2, 0.05)"""
    last, times = stats.lognorm(0.05, scale=math.exp(2)), np.array([6.5, 7, 7.5])
    done = [
        integrate.quad(lambda s, t=t: last.pdf(s) * -math.expm1(s - t), 4, t, epsabs=1e-14)[0]
        for t in times - float(first[4:-1])
    ]
    check(text, "prob(c == 0)", times, 1 - np.array(done), 1e-7)


@pytest.mark.parametrize(("spread", "time"), [(0.05, 71999.5), (0.004, 23999.6), (0.3, 240_010)])
def test_nearly_fixed_cycles_keep_their_phase(spread, time):
    counts = np.arange(1, 11_000)
    began, ended = (
        special.ndtr((time - 24 * counts + fewer) / np.sqrt(counts * spread**2 + (counts - fewer) * 0.02**2))
        for fewer in (1, 0)
    )
    check(
        alternating(f"normal(23, {spread})", "normal(1, 0.02)"), "prob(down)", [time], (began - ended).sum()
    )


def test_a_fixed_run_and_a_stop_with_edges_at_and_just_after_the_edges():
    run, low, high = 167.33, 0.41713, 2.0837
    width, text = high - low, alternating(f"det({run})", f"uniform({low}, {high})")
    times = [run - 1e-9, run, run + low, run + low + 1e-4, run + high, 2 * run + low + 0.5]
    check(
        text, "prob(up)", times, [1, 0, 0, 1e-4 / width, 1, 1 - 0.5 / width + (0.5 - low) ** 2 / width**2 / 2]
    )
    check(text, "firings(stop)", [2 * (run + low) + 0.01], 1 + (0.01 / width) ** 2 / 2, 1e-7)
    check(text, "accumulated(down)", [2 * run, 3 * run], [(low + high) / 2, low + high], 1e-7)


def test_a_fixed_run_and_a_shifted_stop_over_thousands_of_cycles():
    run, shift, counts, time = 167.33, 0.4171, np.arange(1, 3100), 505_230.0
    ended = special.gammainc(1.5 * counts, 2.3 * (time - counts * (run + shift)).clip(0))
    check(
        alternating(f"det({run})", f"shifted({shift}, gamma(1.5, 2.3))"), "firings(stop)", [time], ended.sum()
    )


@pytest.mark.parametrize(("count", "decimals"), [(50, 5), (300, 2)])
def test_observed_repairs_at_short_and_long_times(count, decimals):
    values, delay = observed(count, decimals)
    text, rate = f"place up = 1, down exp fail: up -> down rate 0.05 gen mend: down -> up delay {delay}", 0.05
    times = np.sort(values)[[0, 1, 2]]
    sums = [np.zeros(1), values, np.add.outer(values, values).ravel()]
    assert times[-1] < 3 * values.min()
    expected = [
        sum((stats.poisson.pmf(k, rate * abs(t - s)) * (s <= t)).mean() for k, s in enumerate(sums))
        for t in times
    ]
    check(text, "prob(up)", times, expected, 1e-6)
    check(text, "prob(up)", [8760], 1 / (1 + rate * values.mean()), 1e-9)


def test_a_fixed_run_and_observed_stops_tie_exactly():
    values, delay = observed(40, 4)
    sums = np.array([sum(three) for three in itertools.product(np.round(values * 1e4), repeat=3)])
    tie = np.sort(sums)[20_000]
    expected = 2 + np.array([(sums < tie).mean(), (sums <= tie).mean()])
    check(
        alternating("det(167.33)", delay),
        "firings(stop)",
        3 * 167.33 + (tie - np.array([0.5, 0])) / 1e4,
        expected,
        1e-10,
    )


@pytest.mark.parametrize(("run", "decimals"), [(167.33, 2), (167.333, 1)])
def test_the_comb_of_observed_stops_outlasts_many_cycles(run, decimals):
    """The staircase has steps of 1e-4 or more, which cells of any affordable length would smooth alike."""
    values, delay = observed(200, decimals)
    chances, cycles = np.bincount(np.round(values * 10**decimals).astype(int)) / len(values), 60
    sums = np.fft.irfft(np.fft.rfft(chances, 2**17) ** cycles).cumsum()
    ticks = round(cycles * values.mean() * 10**decimals)
    time = cycles * run + (ticks + 0.05) / 10**decimals
    check(alternating(f"det({run})", delay), "firings(stop)", [time], cycles - 1 + sums[ticks])


def test_a_queue_with_observed_services_agrees_with_the_delay_equations():
    text, times = queue(4, "empirical(0.31, 0.77, 1.43)").replace("place n", "place n = 2"), [0.77, 3.3, 40]
    expected, error = refined(method_for(text, "mean(n)", times, "delay equations")[0], 1e-10)
    check(text, "mean(n)", times, expected, doubt=error)


def test_failures_within_a_fixed_run_agree_with_the_simulator():
    text = alternating("det(16.733)", "triangular(0.417, 0.75, 2.083)")
    text += f" place broken exp f: up -> broken rate 0.02 gen mend: broken -> up delay {observed(100, 3)[1]}"
    measures, times = (
        {"up": "prob(up)", "mended": "firings(mend)", "out": "accumulated(down)"},
        [17.15, 35, 120],
    )
    runs = spn.solve(spn.parse(text), times, measures=measures, method="simulate", runs=40_000, seed=1)
    for name, query in measures.items():
        # 2.5 half-widths are five standard errors.
        check(text, query, times, runs[name], 1e-4, 2.5 * runs.error[name])


@pytest.mark.parametrize("rate", [0.2, 60])
def test_quick_changes_within_a_long_run(rate):
    text = alternating("det(8760)", "uniform(0.417, 2.083)")
    text += f" place ok = 1, bad exp f: ok -> bad rate 0.01 exp r: bad -> ok rate {rate}"
    times, total = np.array([0.01, 3, 8761, 17522.5]), rate + 0.01
    bad = 0.01 / total * -np.expm1(-total * times)
    check(text, "prob(up and bad)", times, bad * [1, 1, 0.583 / 1.666, 0.5], 1e-8)


def test_the_forecast_is_near_the_work_and_progress_is_told():
    race, _ = method_for(alternating("det(167.33)", "uniform(0.417, 2.083)"), "prob(up)", [5e5], "renewal")
    wanted, budget, told = np.zeros((1, 1)), Budget(1e10, 2**30), []
    with listening(lambda _, done, total: told.append(done / total)):
        for _ in range(2):
            forecast, before = race.forecast(wanted), budget.spent
            race.refine(wanted, budget)
            assert forecast / 4 < budget.spent - before < 2 * forecast
    assert min(told) < 0.5 < max(told) == 1
