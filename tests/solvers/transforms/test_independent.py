"""Measures over independent parts, against closed forms and against the parts together."""

import math
from functools import reduce

import numpy as np
import pytest
from scipy import integrate, stats

import spn
from spn.net.model import flatten
from spn.solvers import refinement
from spn.solvers.contract import Estimate, Problem, Solution
from spn.solvers.plan import states
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.independent.curves import Panels
from spn.solvers.transforms.independent.joint import joint_for
from spn.solvers.transforms.independent.periodic import periodic_part
from spn.solvers.transforms.parts import Parts
from spn.statespace.program import compile_net
from spn.statespace.reachability import explore


def units(n, fail="rate 0.001 * i", mend="rate 1"):
    fail, mend = (f"{'gen' if 'delay' in how else 'exp'} {name}[i]: {arcs} {how}" for name, arcs, how in (
        ("fail", "up[i] -> down[i]", fail), ("mend", "down[i] -> up[i]", mend)))  # fmt: skip
    return f"""for i in 1..{n} {{ place up[i] = 1, down[i] {fail} {mend} }}
        let out = sum(down[i] for i in 1..{n}) let working = sum(up[i] for i in 1..{n})"""


def solved(text, times=None, *, limits=None, **measures):
    return spn.solve(spn.parse(text), times, measures=measures, rtol=1e-6, limits=limits)


def check(result, **exact):
    for name, value in exact.items():
        assert np.all(abs(result[name] - value) <= result.error[name] + 1e-12 * np.abs(value)), name


def at_least(k, shares):
    return reduce(np.convolve, [[1 - q, q] for q in shares])[k:].sum()


def down_at(t, n):
    rates = 0.001 * np.arange(1, n + 1)
    return rates / (1 + rates) * -np.expm1(-(1 + rates) * t)


def test_sums_products_and_extremes_of_forty_units_keep_the_digits_of_tiny_values():
    result = solved(
        units(40),
        [2],
        many="prob(out >= 20)",
        few="prob(working <= 20)",
        every="steady(all(down[i] for i in 1..40))",
        product="mean(down[1] * (1 + down[2]) * down[40])",
        worst="mean(max(i * down[i] for i in 1..40))",
        lost="accumulated(out >= 5)",
    )
    q = down_at(2, 40)
    check(
        result,
        many=at_least(20, q),
        few=at_least(20, q),
        every=down_at(np.inf, 40).prod(),
        product=q[0] * (1 + q[1]) * q[39],
        worst=sum((i + 1) * q[i] * (1 - q[i + 1 :]).prod() for i in range(40)),
        lost=integrate.quad(lambda t: at_least(5, down_at(t, 40)), 0, 2, epsabs=0, epsrel=1e-13)[0],
    )
    assert result.markings is None


def test_a_difference_of_large_means_does_not_cancel():
    check(solved(units(30, "rate 1e-13"), m="steady(30 - working)"), m=30e-13 / (1 + 1e-13))


def test_a_fault_tree_may_read_a_unit_twice():
    result = solved(units(60), m="steady(any(down[i] and down[i + 1] for i in 1..59))")
    safe = np.array([1.0, 0.0])  # by whether the last unit is down
    for q in down_at(np.inf, 60):
        safe = np.array([safe.sum() * (1 - q), safe[0] * q])
    check(result, m=1 - safe.sum())
    assert result.markings is None


def test_identical_parts_are_solved_once():
    result = solved(units(50, "rate 0.1"), m="steady(out >= 9)")
    assert result.explanation.count("Markov chain") == 1 and "times)" not in result.explanation
    assert result["m"] == pytest.approx(stats.binom.sf(8, 50, 1 / 11), rel=1e-10)


def test_the_first_failure_of_repairable_units_and_of_redundant_pairs():
    rate = 0.001 * 30 * 31 / 2
    result = solved(
        units(30), [3], by="reached(working < 30)", mean="time_to(out)", ever="eventually(out > 0)"
    )
    check(result, by=-math.expm1(-3 * rate), mean=1 / rate, ever=1)
    pair = solved(units(2, "rate 0.01"), [50], m="reached(out == 2)")["m"]
    pairs = solved(
        units(40, "rate 0.01"), [50], m="reached(any(down[2 * i] and down[2 * i - 1] for i in 1..20))"
    )
    check(pairs, m=1 - (1 - pair) ** 20)


def test_the_life_of_k_out_of_n_without_repair():
    result = solved(
        units(30, "rate 2", "rate 0"),
        tenth="time_to(out >= 10)",
        last="time_to(working == 0)",
        never="time_to(out > 30)",
        work="accumulated_until(working, out >= 10)",
    )
    assert result["never"] == math.inf
    check(result, tenth=(0.5 / np.arange(21, 31)).sum(), last=(0.5 / np.arange(1, 31)).sum(), work=5)


def test_two_out_of_many_unlike_units_stop_at_the_condition():
    rates = 0.001 * np.arange(1, 41)
    others = rates.sum() - rates
    exact = (1 + (rates / (1 + others)).sum()) / (rates * others / (1 + others)).sum()
    check(solved(units(40), m="time_to(out >= 2)"), m=exact)


@pytest.mark.parametrize("k", [2, 3])
def test_the_bounds_on_a_rare_coincidence_hold_the_chain_of_its_phases(k, monkeypatch):
    text = units(4, "delay erlang(2, 1e-4 * i)", "delay erlang(2, 1)") + f" measure m = reached(out >= {k})"
    bounded = spn.solve(spn.parse(text), [0, 300, 3000], rtol=0.05)
    monkeypatch.setattr("spn.solvers.second_opinion.plan", states)
    exact = spn.solve(spn.parse(text), [0, 300, 3000], rtol=1e-8)["m"]
    check(bounded, m=exact)
    assert np.all(bounded.error["m"][1:] > 1e-5 * exact[1:])


def test_the_long_run_of_general_units_multiplies():
    result = solved(units(6, "delay uniform(0, 200 * i)", "delay det(3)"), m="steady(out >= 3)")
    check(result, m=at_least(3, 3 / (3 + 100 * np.arange(1, 7))))


CHANNELS = "for i in 1..{n} {{ place hidden[i] exp fail[i]: !hidden[i] -> hidden[i] rate 0.01 * i {test} }}"


def all_hidden(n):
    def every(t):
        return np.prod(-np.expm1(-0.01 * np.arange(1, n + 1) * t))

    return integrate.quad(every, 0, 10, epsabs=0, epsrel=1e-13)[0] / 10


def test_the_long_run_of_parts_tested_in_step_does_not_multiply():
    own = CHANNELS.format(n=3, test="gen test[i]: none -> none delay det(10) then hidden[i] = 0")
    check(solved(own, m="steady(all(hidden[i] for i in 1..3))"), m=all_hidden(3))


def test_parts_that_share_a_calendar_are_independent_at_each_time():
    clearing = ", ".join(f"hidden[{i}] = 0" for i in range(1, 21))
    text = CHANNELS.format(n=20, test="") + f" gen test: none -> none delay det(10) then {clearing}"
    every = "all(hidden[i] for i in 1..20)"
    result = solved(
        text, [24], now=f"prob({every})", always=f"steady({every})", limits=spn.Limits(markings=5000)
    )
    check(result, now=np.prod(-np.expm1(-0.04 * np.arange(1, 21))), always=all_hidden(20))


def proof_tests(periods, lost, firsts=None):
    """The net, and the integral from 0 of the chance that so many of its channels have failed."""
    firsts = firsts or periods
    text = "".join(
        f"place h[{i}] exp fail[{i}]: !h[{i}] -> h[{i}] rate {i + 1} * 1e-5\n"
        f"gen test[{i}]: (h[{i}]) * h[{i}] -> none delay det({period}) first det({first})\n"
        for i, (period, first) in enumerate(zip(periods, firsts, strict=True))
    )

    def area(end, start=0):
        tests = [np.arange(first, end, period) for period, first in zip(periods, firsts, strict=True)]
        edges, (x, weights) = (
            np.unique(np.r_[start, end, *tests].clip(start)),
            np.polynomial.legendre.leggauss(10),
        )
        t, counts = (edges[1:] + edges[:-1])[:, None] / 2 + np.diff(edges)[:, None] / 2 * x, [1.0]
        for i, (period, first) in enumerate(zip(periods, firsts, strict=True)):
            q = -np.expm1(-(i + 1) * 1e-5 * np.where(t < first, t, (t - first) % period))
            counts = [
                same * (1 - q) + fewer * q for same, fewer in zip([*counts, 0], [0, *counts], strict=True)
            ]
        return sum(counts[lost:]) @ weights @ np.diff(edges) / 2

    return f"{text} let failed = sum(h) >= {lost}", area


@pytest.mark.parametrize(
    ("periods", "firsts", "common"),
    [
        ([168, 730, 1000, 2190, 8760], None, 1_533_000),
        ([2190, 2190, 2190, 8766], [730, 1460, 2190, 20_000], 2190 * 1461),
        ([730, 730.1, 2190], None, 2190 * 7301),
    ],
)
@pytest.mark.slow
def test_parts_with_any_periods_over_forty_years_and_for_ever(periods, firsts, common):
    text, area = proof_tests(periods, 2, firsts)
    result = solved(text, [100, 350_400], lost="accumulated(failed)", share="steady(failed)")
    assert np.all(abs(result["lost"] - [area(100), area(350_400)]) <= result.error["lost"])
    assert abs(result["share"] - area(common + 30_000, 30_000) / common) <= result.error["share"]


def test_periods_with_no_common_multiple_are_independent_but_for_those_in_step():
    a, b = 1000 * math.sqrt(2), 1000 * math.pi
    text = proof_tests([a, b, 3 * a, b], 4)[0]

    def both(*channels):
        def chance(t):
            return math.prod(-math.expm1(-rate * 1e-5 * (t % period)) for rate, period in channels)

        end = channels[1][1]
        return integrate.quad(chance, 0, end, points=[end / 3, 2 * end / 3], epsabs=0, epsrel=1e-13)[0] / end

    check(solved(text, m="steady(failed)"), m=both((1, a), (3, 3 * a)) * both((2, b), (4, b)))


def test_a_part_that_has_settled_repeats_its_cycle_for_centuries():
    """A unit is renewed at each test, and then rests for a while, in which it cannot fail."""
    text = """for i in 1..2 { place h[i], rest[i] = 1  exp fail[i]: !h[i] + !rest[i] -> h[i] rate 1e-3
        gen test[i]: none -> none delay det(100) then h[i] = 0, rest[i] = 1
        gen wake[i]: rest[i] -> none delay uniform(0, 10) }"""

    def failed(t):
        return integrate.quad(lambda s: -math.expm1(-1e-3 * (t - s)) / 10, 0, min(t, 10), epsabs=0)[0]

    cycle = integrate.quad(lambda t: failed(t) ** 2, 0, 100, points=[10], epsabs=0, epsrel=1e-13)[0]
    check(solved(text, [2e6], m="accumulated(h[1] and h[2])"), m=2e4 * cycle)


def test_tests_that_miss_failures_let_the_cycles_drift():
    """A test finds a failure with a chance of 5%, so the chance q after the k-th nears its limit slowly."""
    text = """for i in 1..2 { place h[i], due[i] exp fail[i]: !h[i] -> h[i] rate 1e-5
        gen test[i]: none -> due[i] delay det(730)
        imm find[i]: due[i] -> none weight 0.05 then h[i] = 0  imm miss[i]: due[i] -> none weight 0.95 }"""
    kept = math.exp(-730e-5)
    q = 0.95 * (1 - kept) / (1 - 0.95 * kept) * (1 - (0.95 * kept) ** np.r_[0:480, np.inf])
    areas = 730 - 2 * (1 - q) * (1 - kept) / 1e-5 + (1 - q) ** 2 * -math.expm1(-1460e-5) / 2e-5
    result = solved(text, [350_400], life="accumulated(h[1] and h[2])", limit="steady(h[1] and h[2])")
    assert abs(result["life"][0] - areas[:-1].sum()) <= result.error["life"][0] + 1e-8
    assert abs(result["limit"] - areas[-1] / 730) <= result.error["limit"] + 1e-13


def test_a_calendar_whose_order_is_left_to_chance_ties_its_parts_together():
    text = """place open = 1, got[1..8] gen close: open -> none delay det(1)
        for i in 1..8 { gen try[i]: ?open + !got[i] -> got[i] delay det(1) }"""
    check(solved(text, [2], m="prob(got[1] and got[2])"), m=1 / 3)


@pytest.mark.parametrize(
    ("text", "converges", "period"),
    [
        ("exp f: a -> b rate 1 gen r: b -> a delay det(2)", True, 0),
        ("gen f: a -> b delay det(3) gen r: b -> a delay det(2)", False, 5),
        ("exp f: a -> b rate 1 exp r: b -> a rate 1 gen renew: a -> a delay det(2)", True, None),
        ("exp f: a -> b rate 1 gen test: none -> none delay det(2) then a = 1, b = 0", False, 2),
        ("gen turn: none -> none delay det(0.5) then b = (b + 1) % 3", False, 1.5),
        ("exp f: a -> b rate 1 gen tick: ?b -> none delay det(2)", False, None),
        # Its timing alone keeps `tick` enabled.
        ("place c = 2 gen tick: c -> b delay det(3) gen back: b -> c delay uniform(1, 2)", False, None),
    ],
)
def test_a_part_converges_only_if_it_forgets_its_phase(text, converges, period):
    program = compile_net(flatten(spn.parse(f"place a = 1, b {text}")))
    part = periodic_part(explore(program, spn.Limits(), labelled=True))
    assert (part.converges, part.period) == (converges, period)


@pytest.mark.parametrize(
    ("curve", "area"), [(np.sign, lambda c: 4 - 2 * c), (np.abs, lambda c: 8 - 4 * c + c * c)]
)
def test_the_quadrature_admits_to_jumps_and_kinks(curve, area):
    panels = Panels(np.array([0.0, 1.0, 2.0, 4.0]), np.empty(0))
    for corner in np.r_[np.linspace(0.5, 3, 101), 1 + np.linspace(-0.01, 0.01, 40)]:
        fit, widths = (
            panels.fit(Estimate(curve(panels.times - corner), np.zeros((3, 16)))),
            np.diff(panels.edges),
        )
        assert abs(fit.coefficients[:, 0] @ widths - area(corner)) <= (fit.noise + fit.roughness) @ widths


def test_an_episode_between_the_nodes_is_not_lost():
    text = """for i in 1..2 { place early[i] = 1, on[i]
        gen start[i]: early[i] -> on[i] delay normal(700, 1) exp end[i]: on[i] -> none rate 1 }
        measure m = accumulated(on[1] and on[2])"""

    def closed_form(problem):
        """Of one part, in which the queries are of `on == 0` and `on == 1`."""
        law, t, found = stats.exponnorm(1, 700), problem.times, {}
        for off, (name, query) in zip((True, False), problem.net.measures.items(), strict=True):
            on, always = (law.pdf(t), 1) if query.kind == "mean" else (law.cdf(t), t)
            found[name] = Estimate(always - on if off else on, np.full(len(t), 1e-12))
        return Solution(measures=found, markings=3)

    problem = Problem(net=flatten(spn.parse(text)), times=np.array([2000.0]), tolerance=Tolerance(1e-6))
    joint = joint_for(problem.net.queries[0], "m", Parts(problem, closed_form, closed_form), closed_form)
    value, error = refinement.solved(problem, refinement.Node.of("joint", problem, lambda: joint)).measures[
        "m"
    ]
    exact = integrate.quad(lambda t: stats.exponnorm.pdf(t, 1) ** 2, -10, 40)[0]
    assert abs(value[0] - exact) <= error[0] <= 1e-6
