"""Until, and the distributions of passage times and rewards. Each answer is derived by hand."""

from math import exp, inf, log

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import spn
from spn.solvers.simulation.quantities import quantile_of

BOTH = pytest.mark.parametrize("method", ["auto", "simulate"])
UNIT = "place up = 1, down\nexp fail: up -> down rate 0.1\n"
CHAIN = UNIT + "exp mend: down -> up rate 1"
FORK = "place a = 1, b, c\nexp ab: a -> b rate 1\nexp ac: a -> c rate 3"
OUTAGE = """place damaged = 1, repaired, cut_off = 1
    gen repair: damaged -> repaired delay {}
    exp switch: cut_off + !repaired -> none rate 2"""


def holds(text, measure, want, times=(), method="auto", **options):
    options |= {"seed": 3, "runs": 20_000} if method == "simulate" else {}
    found = spn.solve(spn.parse(f"{text}\nmeasure m = {measure}"), times, method=method, **options)
    assert not any("simulated" in note for note in found.notes)
    for value, error, exact in np.broadcast(found["m"], found.error["m"], want):
        allowed = error * (1.7 if method == "simulate" else 1) + 1e-13 * abs(exact)
        assert value == exact or abs(value - exact) <= allowed < inf, (value, error, exact)
    return found


def at_best(text, measure, times=(), effort=1, **options):
    """The value and the error, whether or not they meet the tolerance."""
    try:
        found = spn.solve(
            spn.parse(f"{text}\nmeasure m = {measure}"), times, limits=spn.Limits(effort=effort), **options
        )
    except spn.ToleranceError as missed:
        found = missed.result
    return np.squeeze(found["m"]), np.squeeze(found.error["m"])


def downtime_above(x, t, repairs):
    """Takács: the down time exceeds x if the repairs of the failures in t - x of up time do."""
    k = np.arange(1, 80)
    return stats.poisson.pmf(k, 0.1 * (t - x)) @ repairs(k, x) if x < t else 0.0


@BOTH
def test_until_sees_only_markings_in_which_time_passes(method):
    text = "place a = 1, b, c\n{} t: a -> b {}\n{} u: b -> c {}"
    for kinds in (("exp", "rate 1", "imm", ""), ("gen", "delay det(1)", "gen", "delay det(0)")):
        holds(text.format(*kinds), "eventually(c, not b)", 1, method=method)
    holds(text.format("exp", "rate 1", "gen", "delay det(1)"), "reached(c, not b)", 0, [5], method)
    tied = "place a = 1, b, c = 1, d\ngen t: a -> b delay det(1)\ngen u: c -> d delay det(1)"
    holds(tied, "reached(b and d, not b and not d)", [0, 1], [0.5, 1], method)


@BOTH
@pytest.mark.parametrize("step", ["exp step: a -> b rate 2", "gen step: a -> b delay uniform(0, 1)"])
def test_firings_until(method, step):
    text = f"place a, b = 1, c\n{step}\nimm again: b -> a weight 3\nimm out: b -> c"
    holds(text, "firings_until(step, c)", 3, method=method)
    holds(text, "firings_until(again, c)", 3, method=method)  # one may be at time 0
    holds(text, "firings_until(out, c)", 1, method=method)
    holds(text, "firings_until(step, false)", 3, method=method)
    holds(text, "firings_until(again, true)", 0.75, method=method)


@pytest.mark.parametrize("mend", ["exp mend: down -> up rate 1", "gen mend: down -> up delay det(1)"])
def test_endless_firings(mend):
    holds(UNIT + mend, "firings_until(fail, false)", inf)


@BOTH
def test_two_timers_fire_until_a_third_does(method):
    text = "place a = 1, b, c = 1\ngen tick: c -> c delay det(1)\ngen end: a -> b delay uniform(0, 4)"
    holds(text, "firings_until(tick, b)", 1.5, method=method)


@BOTH
@pytest.mark.parametrize(("op", "want"), [("<", 0.25), ("<=", 0.75), (">", 0.25), (">=", 0.75)])
def test_a_passage_time_at_an_atom(method, op, want):
    text = "place a = 1, b\ngen t: a -> b delay empirical(1, 2, 2, 3)"
    holds(text, f"prob(time_to(b) {op} 2)", want, method=method)
    holds(text, f"prob(accumulated_until(3, b) {op} 6)", want, method=method)
    holds(text, f"1 - prob(2 {op} time_to(b))", 1 - want, method=method)


@BOTH
def test_a_passage_that_may_never_come(method):
    holds(FORK, "quantile(time_to(b), 0.2)", log(5) / 4, method=method)
    holds(FORK, "quantile(time_to(b), 0.3)", inf, method=method)
    holds(FORK, "variance(time_to(b))", inf, method=method)
    holds(FORK, "prob(time_to(b) < inf)", 0.25, method=method)
    holds(FORK, "quantile(accumulated_until(2 * a, b), 0.5)", log(2) / 2, method=method)


@BOTH
@pytest.mark.parametrize("delay", ["det(2.5)", "det(sqrt(2))", "empirical(0, 1.25, 7)"])
def test_a_quantile_at_a_jump(method, delay):
    want = {"det(2.5)": 2.5, "det(sqrt(2))": 2**0.5}.get(delay, 1.25)
    holds(f"place a = 1, b\ngen t: a -> b delay {delay}", "quantile(time_to(b), 0.5)", want, method=method)


def test_far_tails_keep_their_digits():
    found = holds(FORK, "prob(time_to(not a) > 10)", exp(-40), rtol=1e-6)
    assert found.error["m"] < 1e-23
    holds(FORK, "quantile(time_to(not a), 1 - 1e-9)", -log(1 - (1 - 1e-9)) / 4)
    holds(
        CHAIN,
        "prob(accumulated(down) > 40)",
        downtime_above(40, 50, lambda k, x: stats.gamma.sf(x, k)),
        [50],
        rtol=1e-9,
    )


@pytest.mark.parametrize(
    ("delay", "law"),
    [
        ("weibull(0.7, 1000)", stats.weibull_min(0.7, scale=1000)),
        ("lognormal(0, 1.5)", stats.lognorm(1.5)),
        ("pareto(3.5, 2)", stats.pareto(3.5, scale=2)),
        ("uniform(1e-6, 3e-6)", stats.uniform(1e-6, 2e-6)),
        ("exponential(1e-7)", stats.expon(scale=1e7)),
    ],
)
def test_one_delay_has_its_own_quantiles_and_variance(delay, law):
    text = f"place a = 1, b\ngen t: a -> b delay {delay}"
    holds(text, "quantile(time_to(b), 0.95)", law.ppf(0.95))
    holds(text, "variance(time_to(b))", law.var())


@pytest.mark.parametrize("shape", [1.5, 2])
def test_a_variance_that_does_not_exist_gets_no_finite_error(shape):
    text = f"place a = 1, b\ngen t: a -> b delay pareto({shape}, 1)"
    value, error = at_best(text, "variance(time_to(b))", effort=0.02)
    assert value == inf or error == inf


def test_a_heavy_tail_keeps_its_variance():
    value, error = at_best(
        "place a = 1, b\ngen t: a -> b delay pareto(2.5, 1)", "variance(time_to(b))", effort=0.1
    )
    assert abs(value - stats.pareto(2.5).var()) <= error < 0.02


@BOTH
@pytest.mark.parametrize(
    ("mend", "repairs"),
    [
        ("exp mend: down -> up rate 1", lambda k, x: stats.gamma.sf(x, k)),
        ("gen mend: down -> up delay gamma(2.5, 2)", lambda k, x: stats.gamma.sf(2 * x, 2.5 * k)),
        ("gen mend: down -> up delay det(0.5)", lambda k, x: 0.5 * k > x),
    ],
)
def test_down_time(method, mend, repairs):
    text, times = UNIT + mend, [0, 0.5, 1, 4, 10]
    holds(text, "prob(accumulated(down) > 1)", [downtime_above(1, t, repairs) for t in times], times, method)
    holds(text, "prob(accumulated(down) <= 0)", np.exp(-0.1 * np.array(times)), times, method)
    holds(text, "prob(accumulated(up) >= 10)", [0, exp(-1)], [4, 10], method)
    holds(text, "prob(accumulated(5 * up - down) < 44)", downtime_above(1, 10, repairs), [10], method)
    holds(text, "quantile(accumulated(down), 0.3)", 0, [10], method)


@BOTH
@pytest.mark.parametrize(
    ("mend", "shape"), [("exp mend: down -> up rate 2", 1), ("gen mend: down -> up delay gamma(2.5, 2)", 2.5)]
)
def test_quantile_and_variance_of_down_time(method, mend, shape):
    def above(x):
        return downtime_above(x, 10, lambda k, x: stats.gamma.sf(2 * x, shape * k))

    q = optimize.brentq(lambda x: above(x) - 0.05, 0, 10, xtol=1e-14)
    asked = (
        {"tol": 1e-3} if mend.startswith("gen") and method == "auto" else {}
    )  # more digits take ten seconds
    holds(UNIT + mend, "quantile(accumulated(down), 0.95)", q, [10], method, **asked)
    holds(UNIT + mend, "quantile(accumulated(up), 0.05)", 10 - q, [10], method, **asked)
    mean, square = (
        integrate.quad(lambda x, n=n: n * x ** (n - 1) * above(x), 0, 10, epsabs=1e-13)[0] for n in (1, 2)
    )
    holds(UNIT + mend, "variance(accumulated(down - up))", [0, 4 * (square - mean**2)], [0, 10], method)


def test_a_year_of_hours():
    text = "place up = 1, down\nexp fail: up -> down rate 1e-3\nexp mend: down -> up rate 0.25"
    k = np.arange(1, 200)
    holds(text, "prob(accumulated(down) > 80)", stats.poisson.pmf(k, 8.68) @ stats.gamma.sf(20, k), [8760])


@BOTH
@pytest.mark.parametrize(
    ("delay", "law"),
    [
        ("uniform(2, 6)", stats.uniform(2, 4)),
        ("exponential(0.25)", stats.expon(scale=4)),
        ("lognormal(1, 0.5)", stats.lognorm(0.5, scale=exp(1))),
    ],
)
def test_energy_lost_until_the_repair(method, delay, law):
    def above(x):
        """The loss is 50 R + 490 min(S, R)."""
        low, high = np.clip([x / 540, x / 50], *law.support())
        return (
            law.sf(high)
            + integrate.quad(lambda r: law.pdf(r) * exp(-2 * (x - 50 * r) / 490), low, high, epsabs=1e-14)[0]
        )

    text, loss = OUTAGE.format(delay), "accumulated_until(50 + 490 * cut_off, repaired)"
    for x in (150, 300, 1500):
        holds(
            text, f"prob({loss} > {x})", above(x), method=method, tol=None if method == "simulate" else 1e-4
        )
    holds(
        text,
        f"quantile({loss}, 0.95)",
        optimize.brentq(lambda x: above(x) - 0.05, 1, 1e4, xtol=1e-12),
        method=method,
    )


@pytest.mark.parametrize(
    ("op", "x", "want"), [(">", 540, 0), (">=", 540, exp(-2)), (">", 539, exp(-2 * 489 / 490))]
)
@pytest.mark.slow
def test_an_atom_that_the_change_of_time_smears_gets_a_true_error(op, x, want):
    measure = f"prob(accumulated_until(50 + 490 * cut_off, repaired) {op} {x})"
    value, error = at_best(OUTAGE.format("det(1)"), measure, effort=0.02)
    assert abs(value - want) <= error < 0.03


RETRIES = """place work = 1, test, check, done
    gen make: work -> test delay {}
    gen try: test -> check delay det(1)
    imm pass: check -> done weight 0.01
    imm again: check -> work weight 0.99"""


@pytest.mark.parametrize(
    ("measure", "want"),
    [
        ("prob(accumulated_until(3 * work + 5 * test, done) > 1000)", 0.99**90),
        ("prob(accumulated_until(3 * work + 5 * test, done) >= 990)", 0.99**89),
        ("prob(accumulated_until(0.3 * work + 0.1 * test, done) > 6.3)", 0.99**9),
        ("prob(accumulated_until(0.3 * work + 0.1 * test, done) < 6.3)", 1 - 0.99**8),
        ("prob(accumulated_until(-3 * work, done) < -6000)", 0.99**1000),
        ("quantile(accumulated_until(3 * work + 5 * test, done), 0.2)", 11 * 23),
        ("quantile(accumulated_until(0.3 * work, done), 0.2)", 0.6 * 23),
    ],
)
def test_a_comb_of_atoms_is_exact(measure, want):
    holds(RETRIES.format("det(2)"), measure, want)


@pytest.mark.parametrize(
    ("delay", "law"),
    [
        ("mixture(1, det(1), 1, shifted(1, erlang(2, 2)))", None),
        ("lognormal(0.2, 0.5)", stats.lognorm(0.5, scale=exp(0.2))),
        ("density(2 * x / 9, 0, 3)", stats.triang(1, scale=3)),
        ("beta(2, 3, 1, 4)", stats.beta(2, 3, 1, 3)),
        ("truncated(weibull(1, 2), 0, 3)", stats.truncexpon(1.5, scale=2)),
    ],
)
def test_a_delay_becomes_what_it_earns(delay, law):
    text = f"place a = 1, b, c\ngen t: a -> b delay {delay}\ngen u: b -> c delay det(1)"
    want = law.sf(1.6) if law else stats.gamma.sf(1.2, 2) / 2
    holds(text, "prob(accumulated_until(2.5 * a + 7 * b, c) > 11)", want)


def test_a_comb_that_no_change_of_the_net_keeps_is_not_smeared_with_a_small_error():
    """The level changes while `make` runs. Simulation does not replace a method that is named."""
    text = (
        RETRIES.format("det(2)")
        + "\nplace x = 1 gen half: x + ?work -> none delay det(1) imm back: ?test + !x -> x"
    )
    measure = "prob(accumulated_until(3 * work + 5 * test + x * work, done) > 1000)"
    value, error = at_best(text, measure, effort=0.02, method="timers")
    assert abs(value - 0.99**83) <= error < 0.3


def test_levels_that_are_equal_on_paper_are_one():
    text = "for i in 1..3 { place d[i] exp f[i]: !d[i] -> d[i] rate 0.01 * i exp m[i]: d[i] -> none rate 1 }"
    whole = holds(text, "prob(accumulated(d[1] + 2 * d[2] + 3 * d[3]) > 20)", 0.1938725946348606, [100])
    holds(text, "prob(accumulated(0.1 * d[1] + 0.2 * d[2] + 0.3 * d[3]) > 2)", whole["m"], [100])


@BOTH
@pytest.mark.parametrize("mend", ["exp mend: down -> up rate 1", "gen mend: down -> up delay det(1)"])
def test_a_decimal_threshold_on_an_atom(method, mend):
    holds(UNIT + mend, "prob(accumulated(0.1 * up) >= 0.3)", exp(-0.3), [3], method)
    holds(UNIT + mend, "prob(accumulated(0.1 * up) > 0.3)", 0, [3], method)
    holds(UNIT + mend, "prob(accumulated(0.7 * up + 0.9 * down) <= 2.1)", exp(-0.3), [3], method)


def test_a_decimal_threshold_on_an_atom_of_a_fixed_repair():
    want = downtime_above(1, 10, lambda k, x: 0.5 * k > x)
    holds(
        UNIT + "gen mend: down -> up delay det(0.5)", "prob(accumulated(0.1 + 0.2 * down) > 1.2)", want, [10]
    )


@pytest.mark.parametrize("reward", ["1000 * lost", "1e6 * lost + down"])
def test_a_simulated_variance_allows_for_what_no_run_has_shown(reward):
    """`lost` alone has the variance r t^3 / 3, but for terms in r^2."""
    text = CHAIN + "\nplace lost exp lose: !lost -> lost rate 1e-8"
    value, error = at_best(
        text, f"variance(accumulated({reward}))", [10], method="simulate", runs=2000, seed=1
    )
    assert abs(value - float(reward.split()[0]) ** 2 * 1e-5 / 3) <= error < inf
    _, error = at_best(text + "\nimm end: lost -> none", "variance(accumulated_until(1000 * lost, down))",
                       method="simulate", runs=2000, seed=1)  # fmt: skip
    assert error == inf


def test_the_variance_of_what_few_runs_earn():
    text = (
        "place a = 1, b, c\nexp rare: a -> b rate 1e-18\nexp usual: a -> c rate 1\nexp end: b -> c rate 0.01"
    )
    holds(text, "variance(accumulated_until(b, c))", 2e-14, rtol=1e-8)
    holds(text, "variance(accumulated(b))", 2e-14, [5000], rtol=1e-8)


def test_a_simulated_quantile_is_no_sure_atom_beside_a_jump():
    values = np.r_[np.zeros(1825), np.full(175, 7.0)]
    assert quantile_of(values, 0.895) == (0, 7)
    assert quantile_of(values, 0.5) == (0, 0)


@pytest.mark.parametrize(
    "mend", ["exp mend[i]: down[i] -> up[i] rate 1", "gen mend[i]: down[i] -> up[i] delay gamma(1, 1)"]
)
def test_the_variances_of_independent_terms_add(mend):
    text = f"""for i in 1..24 {{ place up[i] = 1, down[i]
        exp fail[i]: up[i] -> down[i] rate 0.01 * (1 + i % 3) {mend} }}"""

    def of_one(rate):
        def down(t):
            return rate / (1 + rate) * -np.expm1(-(1 + rate) * t)

        def covariance(s, t):
            return down(s) * (1 - down(s)) * exp(-(1 + rate) * (t - s))

        return 2 * integrate.dblquad(covariance, 0, 10, 0, lambda t: t, epsabs=1e-13)[0]

    holds(text, "variance(accumulated(3 * sum(up)))", 9 * 8 * sum(map(of_one, (0.01, 0.02, 0.03))), [10])


@pytest.mark.parametrize("mend", ["exp mend: down -> up rate 1", "gen mend: down -> up delay det(1)"])
def test_paths_that_read_a_counter(mend):
    text = f"""place up = 1, down, n, shocks
        exp fail: up -> down + n rate 0.1  exp shock: none -> shocks rate 0.3  {mend}"""
    holds(text, "reached(shocks >= 2, n < 1)", (3 / 4) ** 2 * stats.gamma.cdf(8, 2), [20])
    holds(text, "eventually(n >= 3 and up, n < 5)", 1)
    holds(text, "firings_until(mend, n >= 3)", 2)
    holds(text, "variance(time_to(n >= 3))", 302 if "exp" in mend else 300)
    holds(text, "prob(accumulated_until(2 * up, n >= 3) > 20)", stats.gamma.sf(1, 3))


def test_a_reward_of_both_signs_is_simulated_with_a_note():
    text = "place a = 1, b, c\nexp t: a -> b rate 1\nexp u: b -> c rate 1"
    found = spn.solve(spn.parse(text), measures="m=prob(accumulated_until(a - b, c) > 1)", tol=0.01)
    assert abs(found["m"] - exp(-1) / 2) <= found.error["m"]
    assert any("simulated" in note for note in found.notes) and "both signs" in found.explanation
    holds(text, "variance(accumulated_until(a - b, c))", 2)
    holds(text, "prob(accumulated_until(-2 * b, c) < -1)", exp(-0.5))


def test_a_reward_that_ends_in_a_cycle_which_earns_nothing():
    text = "place a = 1, b, c\nexp t: a -> b rate 1\nexp u: b -> c rate 1\nexp v: c -> b rate 1"
    holds(text, "prob(accumulated_until(2 * a, false) > 1)", exp(-0.5))


def test_the_busy_period_of_an_open_queue():
    text = "place q = 1\nexp come: none -> q rate 1\nexp serve: q -> none rate 2"
    holds(text, "variance(time_to(q == 0))", 3)
    holds(text, "firings_until(serve, q == 0)", 2)


def test_a_percentage_is_no_probability():
    with pytest.raises(spn.SpnError, match=r"for 95% write 0\.95"):
        holds(FORK, "quantile(time_to(b), 95)", 0)


@settings(max_examples=8)
@given(
    st.lists(st.sampled_from([0.2, 1, 3]), min_size=4, max_size=4),
    st.lists(st.sampled_from([0, 1, 2.5, 7]), min_size=3, max_size=3),
    st.sampled_from([0.3, 1, 4]),
)
@pytest.mark.slow
def test_the_methods_for_rewards_agree_on_random_chains(rates, rewards, x):
    """A gamma of shape 1 is exponential, but is solved as a general delay."""
    arcs = ["a -> b", "b -> a", "b -> c", "c -> d"]
    text = "place a = 1, b, c, d\n" + "".join(
        f"gen t{k}: {arcs[k]} delay @{rate})\n" for k, rate in enumerate(rates)
    )
    reward = " + ".join(f"{r} * {place}" for r, place in zip(rewards, "abc", strict=True))
    text += f"measure u = prob(accumulated_until({reward}, d) > {x})\n"
    text += f"measure t = prob(accumulated({reward}) > {x})"
    chain = spn.solve(spn.parse(text.replace("@", "exponential(")), [1.3])
    try:
        general = spn.solve(
            spn.parse(text.replace("@", "gamma(1, ")), [1.3], tol=1e-3, limits=spn.Limits(effort=0.05)
        )
    except spn.ToleranceError as missed:
        general = missed.result
    for name in "ut":
        assert np.all(np.abs(general[name] - chain[name]) <= general.error[name] + chain.error[name] + 1e-13)
        assert np.all(general.error[name] < 0.02)


@BOTH
def test_a_plot_shows_the_distribution(method):
    measures = {"q": "quantile(time_to(not a), 0.9)", "tail": "prob(time_to(not a) > 1)"}
    (axes,) = spn.solve(spn.parse(FORK), measures=measures, method=method, seed=1).plot().axes
    levels, survival = axes.lines[0].get_data()
    assert survival == pytest.approx(np.exp(-4 * levels), abs=0.01) and levels.max() > 1
    assert [line.get_xdata()[0] for line in axes.lines[1:]] == pytest.approx([log(10) / 4, 1], abs=0.03)


@pytest.mark.parametrize("levels", [(540, 50), (50, 540)])
@pytest.mark.parametrize("switch", ["uniform(0, 3)", "det(1)"])
@pytest.mark.slow
def test_a_reward_that_changes_once_agrees_with_simulation(levels, switch):
    text = (
        f"place d = 1, r, c = 1\ngen t: d -> r delay lognormal(1, 0.5)\ngen s: c + !r -> none delay {switch}"
    )
    loss = f"accumulated_until(if(c, {levels[0]}, {levels[1]}), r)"
    net, measures = spn.parse(text), {"q": f"quantile({loss}, 0.9)", "p": f"prob({loss} <= 700)"}
    solved = spn.solve(net, measures=measures, tol=1e-4)
    simulated = spn.solve(net, measures=measures, method="simulate", runs=200_000, seed=1)
    assert "one change of level" in solved.explanation
    assert all(abs(solved[m] - simulated[m]) <= solved.error[m] + 1.7 * simulated.error[m] for m in measures)


@pytest.mark.parametrize(
    "tie",
    [
        "gen t: d -> r delay uniform(1, 3) when not c",
        "gen t: d -> r delay uniform(1, 3) memory age when not c or d > 5",
        "gen t: d -> e + c delay uniform(0, 1)\ngen u: e -> r delay uniform(1, 2)",
    ],
)
def test_an_end_that_is_not_independent_is_not_taken_for_one(tie):
    net = spn.parse(f"place d = 1, e, r, c = 1\n{tie}\nexp s: (c) * c -> none rate 1 when c")
    found = spn.solve(net, measures="m=prob(accumulated_until(if(c, 3, 1), r) > 4)", tol=0.01)
    simulated = spn.solve(
        net, measures="m=prob(accumulated_until(if(c, 3, 1), r) > 4)", method="simulate", seed=1
    )
    assert "one change of level" not in found.explanation
    assert abs(found["m"] - simulated["m"]) <= found.error["m"] + 1.7 * simulated.error["m"] < 0.05


@pytest.mark.parametrize("method", ["regenerative", "lattice", "galerkin"])
def test_each_timer_method_counts_firings_until(method):
    text = "place a = 1, b, c\ngen t: a -> b delay uniform(1, 2)\nimm u: b -> a weight 3\nimm v: b -> c\n"
    text += "exp w: ?a -> none rate 2"
    for transition, want in (("t", 4), ("u", 3), ("v", 1), ("w", 12)):
        holds(text, f"firings_until({transition}, c)", want, method=method)


@BOTH
def test_firings_until_in_a_net_of_independent_parts(method):
    text = "place a = 1, b, x = 1\nexp t: a -> b rate 1\ngen u: x -> x delay det(1)"
    holds(text, "firings_until(u, b)", 1 / (exp(1) - 1), method=method)


@BOTH
def test_firings_until_with_servers_and_a_first_delay(method):
    text = "place q = 2, b\ngen t: q -> q delay det(5) first det(1) servers 2\ngen u: !b -> b delay det(2)"
    holds(text.replace("q -> q", "q -> none"), "firings_until(t, b)", 2, method=method)
