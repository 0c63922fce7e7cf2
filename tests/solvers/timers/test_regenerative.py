import math
import random

import numpy as np
import pytest
from scipy import special

import spn
from benchmarks.one_timer import crew, inspected, method_for, queue, refined
from spn.solvers.numerics.budget import Budget, OutOfReach


def solved(text, query, times=None, rtol=1e-9, way=""):
    return refined(method_for(text, query, times, way)[0], rtol)


def check(text, query, expected, times=None, rtol=1e-9, doubt=1e-14, way=""):
    """The error is true, and small. `doubt` is the relative error of what is expected."""
    value, error = solved(text, query, times, rtol, way)
    assert np.all(abs(value - expected) <= error + doubt * np.abs(expected))
    assert np.all(error <= rtol * np.abs(expected))


either_way = pytest.mark.parametrize("way", ["elimination", "iteration"])
any_form = pytest.mark.parametrize("way", ["calendar", "delay equations", "renewal"])


# A delay, and its first two moments.
MOMENTS = [
    ("det(1)", 1, 1),
    ("uniform(0.3, 1.4)", 0.85, (1.4**3 - 0.3**3) / 3.3),
    ("triangular(0, 1, 2)", 1, 7 / 6),
    ("gamma(0.4, 0.5)", 0.8, 0.4 * 1.4 / 0.25),
    ("shifted(0.5, weibull(2, 0.5))", 0.5 + math.gamma(1.5) / 2, 0.5 + math.gamma(1.5) / 2),
    ("lognormal(-0.2, 0.3)", math.exp(-0.155), math.exp(-0.22)),
    ("empirical(0.1, 0.7, 2.2)", 1, (0.01 + 0.49 + 4.84) / 3),
    ("density(x * (2 - x), 0, 2)", 1, 1.2),
]


@pytest.mark.parametrize(("delay", "mean", "square"), MOMENTS)
@either_way
def test_queues_follow_pollaczek_and_khinchine(delay, mean, square, way):
    load = 0.4 * mean
    check(queue(60, delay, 0.4), "steady(n)", load + 0.16 * square / (2 - 2 * load), rtol=1e-8, way=way)


def test_a_long_queue_is_solved_without_its_embedded_matrix():
    check(queue(5000, "det(1)", 0.99), "steady(n)", 0.99 + 0.99**2 / 0.02, rtol=1e-6)


@pytest.mark.parametrize(
    "delay", ["pareto(1.5, 0.2)", "lognormal(-3, 2)", "mixture(9, det(0.5), 1, weibull(0.3, 0.5))"]
)
def test_heavy_tails_as_exponentials_agree_with_squaring(delay):
    query = "steady(n)"
    exact, error = solved(queue(30, delay), query, way="elimination")
    value, doubt = refined(method_for(queue(30, delay), query, way="iteration")[0], 1e-8, Budget(2e9, 2**30))
    assert abs(value - exact) <= error + doubt <= 2e-8 * exact


def pair(rate, delay):
    return (
        f"place up = 2, down exp fail: up -> down rate {rate} servers inf gen mend: down -> up delay {delay}"
    )


@pytest.mark.parametrize(
    ("rate", "delay", "life", "unavailability"),
    [
        (0.01, "lognormal(0, 3)", 560.0279096346799, 0.588101132066083),
        (1e-6, "mixture(0.9, det(2), 0.1, lognormal(4, 0.5))", 62606385249.6369, 4.950562174806077e-10),
    ],
)
def test_pairs_with_heavy_and_mixed_repairs(rate, delay, life, unavailability):
    check(pair(rate, delay), "time_to(up == 0)", life, doubt=1e-10)
    check(pair(rate, delay), "steady(up == 0)", unavailability, doubt=1e-10)


def overtaken(shape, rate):
    """The chance that an exponential delay ends before pareto(shape, 1), for a shape from 0 to 1."""
    return -math.expm1(-rate) + rate**shape * special.gammaincc(1 - shape, rate) * math.gamma(1 - shape)


@pytest.mark.parametrize("rate", [1e-12, 1e-3, 50])
def test_a_pareto_repair_with_no_variance(rate):
    hit = -math.expm1(-rate) + 2 * rate * (1 - overtaken(0.5, rate))
    check(pair(rate, "pareto(1.5, 1)"), "time_to(up == 0)", (1 / (2 * rate) + hit / rate) / hit)
    check(pair(rate, "pareto(1.5, 1)"), "throughput(mend)", 1 / (3 + (1 - hit) / (2 * rate)))


def test_infinite_means():
    text = pair(0.01, "pareto(0.5, 1)")
    check(text, "time_to(up == 0)", 100 + 50 / overtaken(0.5, 0.01))
    check(text, "steady(down)", 2)
    alone = "place a = 1, b gen t: a -> b delay pareto(1, 2)"
    assert solved(alone, "time_to(b)") == (math.inf, 0)
    assert solved(alone, "accumulated_until(-a, b)") == (-math.inf, 0)
    assert solved(alone, "eventually(b)") == (1, 0)


def test_a_rare_far_mode_and_a_narrow_peak_count():
    race = "place a = 1, b, c exp e: a -> c rate 1e-9 gen t: a -> b delay "
    far = -0.999999 * math.expm1(-1e-9) - 1e-6 * math.expm1(-1e-3 + 1e-18 / 2)
    check(race + "mixture(0.999999, det(1), 0.000001, normal(1e6, 1))", "eventually(c)", far, rtol=1e-8)
    peak = "mixture(1, exponential(1 / 1750), 1, normal(7000, 2))"
    check(f"place a = 1, b gen t: a -> b delay {peak}", "time_to(b)", 4375, doubt=1e-12)


@either_way
def test_a_timer_that_rarely_wins_keeps_its_digits(way):
    race = "place a = 1, b, c exp e: a -> c rate 2 gen t: a -> b delay uniform(14, 15)"
    check(race, "eventually(b)", (math.exp(-28) - math.exp(-30)) / 2, rtol=1e-8, way=way)


STIFF = """place ok = 1, hidden, closing, booting, up = 1
exp fail: ok -> hidden rate 1e-7
gen test: none -> none delay det(8760) then ok = 1, hidden = 0, closing = closing + up, up = 0
exp close: closing -> booting rate 60
exp boot: booting -> up rate 12
"""


def test_a_yearly_test_beside_minutes():
    x = 8760e-7
    check(STIFF, "steady(hidden)", x / 2 - x**2 / 6 + x**3 / 24 - x**4 / 120 + x**5 / 720)
    check(STIFF, "throughput(boot)", 1 / 8760)
    check(STIFF, "steady(booting)", 1 / 12 / 8760)


FORK = """place start = 1, left, right, busy, dead
gen choose: start -> left delay uniform(0, 2)
exp slip: start -> right rate 1
exp die: start -> dead rate 1
exp call: left -> busy rate 1
gen work: busy -> left delay det(3)
"""


@either_way
def test_several_closed_classes(way):
    left = -math.expm1(-4) / 4
    check(FORK, "steady(busy - 2 * right)", 0.75 * left - (1 - left), way=way)
    check(FORK, "throughput(work)", left / 4, way=way)
    check(FORK, "eventually(dead)", (1 - left) / 2, way=way)
    check(FORK, "accumulated_until(start, dead)", (1 - left) / 2, way=way)
    assert solved(FORK, "time_to(dead)", way=way) == (math.inf, 0)
    assert solved(FORK, "accumulated_until(left - busy, dead)", way=way) == (-math.inf, 0)
    for query in ("steady(start)", "throughput(choose)", "eventually(dead and left)", "time_to(start)"):
        assert solved(FORK, query, way=way) == (0, 0)


def test_a_passage_too_rare_for_floats_admits_it():
    text = "place n exp come: !2 * n -> n rate 1e-90 gen clear: none -> none delay det(1) then n = 0"
    value, error = solved(text, "time_to(n == 2)")
    assert abs(value - 2e180) <= error


def random_net(rng, delay):
    """Timers that share a crew, with guards, resets and vanishing markings. Tokens are conserved."""
    lines = ["place p[0..3], flash, mode", "place fresh = 1 imm fill: fresh -> 2 * p[0] + p[1]"]
    for index in range(rng.randint(3, 6)):
        source, target = rng.randrange(4), rng.choice(["flash", *(f"p[{i}]" for i in range(4))])
        extra = rng.choice(["", "", "servers inf", "resets g0", "then mode = 1 - mode"])
        lines.append(f"exp e{index}: p[{source}] -> {target} rate {10 ** rng.uniform(-1.5, 0.5):.3g} {extra}")
    for index in range(2):
        lines.append(f"imm i{index}: flash -> p[{rng.randrange(4)}] weight {index + 1}")
        arcs = f"p[{rng.randrange(2)}] -> {rng.choice(['flash', 'p[2]', 'p[3]', 'p[0]'])}"
        lines.append(f"gen g{index}: {arcs} delay {delay(rng)} when mode == {index}")
    return "\n".join(lines)


def erlang(rng):
    return f"erlang({rng.randint(1, 3)}, {10 ** rng.uniform(-0.3, 1):.3g})"


ONE_NUMBER = [
    "steady(p[0] - p[2])",
    "throughput(g0)",
    "throughput(i1)",
    "eventually(p[3] == 2)",
    "time_to(p[2] >= 2)",
    "accumulated_until(p[0], p[3] == 1)",
]


@pytest.mark.parametrize("seed", range(4))
@either_way
def test_erlang_delays_agree_with_their_phases(seed, way):
    text = random_net(random.Random(seed), erlang)
    phases = spn.solve(
        spn.parse(text), measures={f"m{k}": query for k, query in enumerate(ONE_NUMBER)}, tol=1e-9
    )
    for k, query in enumerate(ONE_NUMBER):
        (value,), (error,) = solved(text, query, way=way)
        assert value == phases[f"m{k}"] or abs(value - phases[f"m{k}"]) <= error + phases.error[f"m{k}"]
        assert error <= 1e-7 * max(abs(value), 1e-3)


@pytest.mark.parametrize("text", [crew(5, "weibull(1.5, 2)"), inspected(4, 100)], ids=["crew", "inspection"])
@pytest.mark.parametrize("query", ["steady(down >= 4)", "time_to(down >= 4)"])
def test_iteration_keeps_the_digits_of_rare_events(text, query):
    exact, error = solved(text, query, way="elimination")
    check(text, query, exact, rtol=1e-7, doubt=error / exact, way="iteration")


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("place a = 1, b = 1 gen s: a -> none delay det(1) gen t: b -> none delay det(2)", "at once"),
        (
            "place a = 1, up = 1 exp flip: none -> none rate 1 then up = 1 - up\n"
            "gen t: a + ?up -> none delay det(1) memory age",
            "pauses",
        ),
        ("place a = 1 gen t: a -> none delay det(0)", "always 0"),
    ],
)
def test_other_nets_are_declined(text, reason):
    race, _ = method_for(text, "time_to(a == 0)")
    assert race.forecast(np.zeros((1, 1))) == math.inf
    assert all(reason in str(node.declined) for node in race.children)


def test_observed_values_of_zero_fire_before_time_passes():
    text = "place up = 1, down exp fail: up -> down rate 0.5 gen mend: down -> up delay empirical(0, 0, 1, 3)"
    check(text, "steady(down)", 1 / 3)
    check(text, "throughput(mend)", 1 / 3)
    check(text, "time_to(down)", 4)
    check(text, "prob(down)", -math.expm1(-0.25 * 0.9), [0.9])
    batch = "place n = 3 gen serve: n -> none delay mixture(1, det(0), 1, uniform(1, 2))"
    check(batch, "firings(serve)", [7 / 8, 7 / 8], [0, 0.5])
    check(batch, "time_to(n == 0)", 2.25)
    check(batch, "reached(n == 0)", 1 / 8 + 3 / 8 * 0.5, [1.5])


def test_work_that_ran_out_can_be_tried_again():
    race, _ = method_for(queue(3000, "det(1)", 0.5), "steady(n)", way="iteration")
    race.forecast(wanted := np.zeros((1, 1)))
    with pytest.raises(OutOfReach):
        race.children[0].method.refine(wanted, Budget(1e6, 2**30))
    value, error = refined(race, 1e-6)
    assert abs(value - 0.75) <= error < 1e-6


@any_form
def test_a_short_episode_after_a_long_delay(way):
    text = """place running = 1, stopping, service, done
    gen due: running -> stopping delay det(8760)
    exp stop: stopping -> service rate 0.5
    exp work: service -> done rate 0.25"""
    after = np.array([2.0**-20, 4, 100])
    expected = 2 * np.exp(-after / 4) * -np.expm1(-after / 4)
    check(text, "prob(service)", [0, 0, *expected], [0, 8759.99, *(8760 + after)], way=way)


def test_minutes_after_the_tenth_yearly_test():
    check(STIFF, "prob(booting)", 1.25 * (math.exp(-0.6) - math.exp(-3)), [8760.05, 87600.05], way="calendar")
    check(STIFF, "prob(hidden)", -np.expm1([-8759e-7, -1e-7]), [8759, 87601])
    check(STIFF, "firings(boot)", [1, 9], [9000, 87600])


@any_form
def test_the_state_at_a_deadline_includes_its_firing(way):
    text = "place a = 1, b gen s: a -> b delay det(0.1) gen t: b -> a delay det(0.2)"
    times = [0, 0.1, 0.3 - 1e-9, 0.1 + 0.2, 0.7, 3 - 1e-15, 30.1]
    value, error = solved(text, "prob(b)", times, way=way)
    assert np.all(abs(value - [0, 1, 1, 0, 1, 0, 1]) <= error) and error.max() < 1e-9
    check(text, "firings(t)", [0, 0, 0, 1, 2, 10, 100], times, way=way)
    check(text, "accumulated(a - 2 * b)", [0.1, -3, -29.9], [0.1, 3, 30.1], way=way)


@pytest.mark.parametrize("rate", [1e-9, 0.7, 40])
def test_a_counter_with_a_dead_time(rate):
    text = f"place up = 1, dead exp hit: up -> dead rate {rate} gen wake: dead -> up delay det(1.5)"
    times = np.array([0.5, 1.5, 1.5 + 2.0**-20, 3, 3.25, 20])
    counts = np.arange(1, 15)[:, None]
    expected = special.gammainc(counts, rate * (times - 1.5 * counts).clip(0)).sum(axis=0)
    check(text, "firings(wake)", expected, times)


@pytest.mark.parametrize("rate", [0.01, 2, 25])
def test_a_timer_that_is_restarted(rate):
    """The wait for a gap of 1 in a Poisson process."""
    text = f"place a = 1, b exp poke: a -> a rate {rate} gen quiet: a -> b delay det(1)"
    times, gap = np.array([1, 1.5, 2, 2.5, 7.25]), math.exp(-rate)
    spans = [(k, rate * (times - k).clip(0)) for k in range(1, 8)]
    terms = [
        (-gap) ** k * (x**k / math.factorial(k) + (times >= k) * x ** (k - 1) / math.factorial(k - 1))
        for k, x in spans
    ]
    check(text, "reached(b)", -sum(terms), times, rtol=1e-8)


def test_a_long_queue_over_time():
    """By the ballot theorem, M/D/1 from empty is empty at t with the chance E(1 - arrivals / t)+."""
    times, counts = np.array([0.5, 1, 2.5, 150]), np.arange(151)[:, None]
    chances = np.exp(counts * np.log(0.95 * times) - 0.95 * times - special.gammaln(counts + 1))
    expected = (chances * (1 - counts / times).clip(0)).sum(axis=0)
    check(queue(5000, "det(1)", 0.95), "prob(n == 0)", expected, times, doubt=1e-12)


def test_a_curve_ends_at_the_long_run():
    text = queue(6, "empirical(0.4, 1, 1.5)")
    check(text, "mean(n)", solved(text, "steady(n)")[0], [500.3], doubt=1e-11)


def atoms(rng):
    return rng.choice(["det(0.5)", "det(0.75)", "det(1.2)", "empirical(0.3, 1)"])


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_curves_agree_with_the_simulator(seed):
    text, times = random_net(random.Random(seed), atoms), [0, 0.5, 1.2, 1.3, 4]
    queries = ["mean(p[0] - p[2])", "firings(g0)", "firings(i1)", "reached(p[3] == 2)", "accumulated(p[1])"]
    measures = {f"m{k}": query for k, query in enumerate(queries)}
    runs = spn.solve(spn.parse(text), times, measures=measures, method="simulate", runs=40_000, seed=seed)
    for name, query in measures.items():
        value, error = solved(text, query, times)
        # 2.5 half-widths are five standard errors.
        assert np.all(abs(value - runs[name]) <= error + 2.5 * runs.error[name])
        assert error.max() < 1e-9


@pytest.mark.parametrize("query", ["mean(down)", "reached(down == 4)", "firings(mend[2])"])
def test_the_calendar_agrees_with_the_delay_equations(query):
    text, times = inspected(4, 100), [50, 100, 333.3, 1000]
    expected, error = solved(text, query, times, way="delay equations")
    check(text, query, expected, times, doubt=error / expected.clip(1e-300), way="calendar")


@pytest.mark.parametrize(
    ("shape", "times"), [(0.4, [0, 1e-4, 2]), (3, [0.01, 2, 300]), (2500, [12.05, 12.5])]
)
def test_renewals_with_gamma_delays(shape, times):
    """The last is nearly periodic, which long cells would average away."""
    text = f"place even = 1 gen tick: none -> none delay gamma({shape}, {shape}) then even = 1 - even"
    counts = np.arange(1, 500)[:, None]
    reached = special.gammainc(shape * counts, shape * np.array(times))
    check(text, "firings(tick)", reached.sum(axis=0), times, rtol=1e-5, doubt=1e-12)
    # From whichever side keeps the digits of a small chance.
    missed = special.gammaincc(shape * counts, shape * np.array(times))
    exactly = np.where(reached[:-1] < 0.5, -np.diff(reached, axis=0), np.diff(missed, axis=0))
    check(text, "prob(not even)", exactly[::2].sum(axis=0), times, rtol=1e-5, doubt=1e-11)


def test_a_fixed_delay_between_a_random_start_and_a_uniform_delay():
    text = """place a = 1, b, c, d exp e: a -> b rate 1e-9
    gen s: b -> c delay det(0.5) gen t: c -> d delay uniform(1, 2)"""
    check(text, "reached(d)", [0, 1e-9 * 0.25**2 / 2, 1e-9, 8e-9], [1.5, 1.75, 3, 10], rtol=1e-7, doubt=1e-8)


def test_a_far_tail_over_time():
    text = "place idle = 1, a gen s: idle -> a delay det(1) gen x: a -> none delay lognormal(0, 1)"
    check(text, "prob(a)", special.ndtr(-np.log([49, 149])), [50, 150], rtol=1e-5)


@pytest.mark.parametrize("seed", [0, 2])
def test_curves_with_erlang_delays_agree_with_their_phases(seed):
    text, times = random_net(random.Random(seed), erlang), [0, 0.01, 2, 3]
    queries = ["mean(p[0] - p[2])", "firings(g0)", "reached(p[3] == 2)"]
    measures = {f"m{k}": query for k, query in enumerate(queries)}
    phases = spn.solve(spn.parse(text), times, measures=measures, tol=1e-10)
    for name, query in measures.items():
        value, error = solved(text, query, times, 1e-5)
        assert np.all(abs(value - phases[name]) <= error + phases.error[name]) and error.max() < 1e-4


def test_a_long_queue_with_erlang_service_over_time():
    text = queue(1000, "erlang(2, 2)", 1.5)
    phases = spn.solve(spn.parse(text), [25], measures={"m": "prob(n > 30)"}, tol=1e-10)
    check(text, "prob(n > 30)", phases["m"], [25], rtol=1e-6, doubt=1e-8)
