"""`entries`, `frequency` and `discount`, against closed forms, in every kind of solve."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate

import spn

UNIT = """place up = 1, down
    exp fail: up -> down rate 0.2
    exp mend: down -> up rate 0.8
    """
BOTH = pytest.mark.parametrize("options", [{}, {"method": "simulate", "runs": 400, "seed": 1}])


def holds(text, times=None, options=None, **wanted):
    result = spn.solve(spn.parse(text), times, **options or {})
    simulated = (options or {}).get("method") == "simulate"
    assert (result.method == "simulate") == simulated
    for name, want in wanted.items():
        allowed = (2.5 if simulated else 1) * result.error[name] + 1e-11 * np.abs(want)
        assert np.all(np.abs(result[name] - np.array(want)) <= allowed), name
    return result


@BOTH
def test_holding_at_the_start_is_no_entry(options):
    text = UNIT + "measure a = entries(down)  measure b = entries(up)  measure f = frequency(up)"
    down = 0.2 * (5 - 1 + math.exp(-5))
    holds(text, [0, 5], options, a=[0, 0.2 * (5 - down)], b=[0, 0.8 * down], f=0.16)


@BOTH
def test_a_detour_through_vanishing_markings_is_no_entry(options):
    text = """place boot = 1, up, hit, down
        imm start: boot -> up
        exp fail: up -> hit rate 1
        imm covered: hit -> up weight 3
        imm lost: hit -> down
        exp mend: down -> up rate 1
        measure f = frequency(not up)  measure e = entries(up)"""
    holds(text, [0], options, f=0.2, e=0)


@BOTH
def test_what_holds_only_between_two_firings_of_one_instant_is_no_entry(options):
    text = """place a = 1, b
        gen off: a -> none delay det(2) priority 2
        gen on: !b -> b delay det(2)
        gen end: b -> none delay det(1)
        measure e = entries(a + b == 0)"""
    holds(text, [2.5, 3, 6], options, e=[0, 1, 2])


@BOTH
@pytest.mark.parametrize("rate", [0.05, 0])
def test_discounted_measures_of_a_chain(options, rate):
    text = f"""param r = {rate}
        {UNIT}
        measure a = accumulated(down, discount = r)  measure n = firings(fail, discount = r)
        measure u = accumulated_until(up, down, discount = r)
        measure k = firings_until(fail, down, discount = r)
        measure other = accumulated_until(down, false, discount = 0.5)"""
    whole = -math.expm1(-20 * rate) / rate if rate else 20
    down = 0.2 * (whole + math.expm1(-20 * (1 + rate)) / (1 + rate))
    wanted = {"a": down, "n": 0.2 * (whole - down), "u": 1 / (0.2 + rate), "k": 0.2 / (0.2 + rate)}
    holds(text, [20], options, other=0.2 / 0.5 / 1.5, **wanted)


def test_a_tiny_discount_keeps_its_digits():
    text = """place a = 1
        gen swap: a -> a delay uniform(1, 3)
        measure m = firings_until(swap, false, discount = 1e-12)"""
    holds(text, m=0.5e12 - 11 / 24)


@BOTH
def test_firings_at_time_0_count_in_full(options):
    text = """place order = 1, unit
        imm buy: order -> unit
        gen wear: unit -> order delay det(10)
        measure m = firings_until(buy, false, discount = 0.1)  measure n = firings(buy, discount = 0.1)"""
    holds(text, [10], options, m=1 / -math.expm1(-1), n=1 + math.exp(-1))


def test_an_open_queue():
    text = """place queue
        exp arrive: none -> queue rate 0.5
        exp serve: queue -> none rate 1
        measure f = frequency(queue >= 3)  measure m = accumulated_until(queue == 0, false, discount = 0.1)"""
    busy = (1.6 - math.sqrt(1.6**2 - 2)) / 1.0  # the transform of a busy period
    holds(text, f=0.5 * 0.5 * 0.25, m=1 / (0.6 - 0.5 * busy))


def test_lumped_members():
    text = """place crew = 1
        for i in 1..30 { place up[i] = 1, waiting[i], shop[i]
            exp fail[i]: up[i] -> waiting[i] rate 0.01
            imm begin[i]: waiting[i] + crew -> shop[i]
            exp mend[i]: shop[i] -> up[i] + crew rate 1 }
        measure f = frequency(not all(up))"""
    holds(text, f=0.3 / sum(math.perm(30, k) * 0.01**k for k in range(31)))


def _channels(count):
    return f"""for i in 1..{count} {{ place ok[i] = 1, hit[i]
        exp fail[i]: ok[i] -> hit[i] rate 2e-6 * i
        imm safe[i]: hit[i] -> ok[i]
        imm hidden[i]: hit[i] -> none
        gen test[i]: none -> none delay det(1000) first det(500 + 500 * (i % 2)) then ok[i] = 1 }}
        """


def test_the_failure_frequency_of_tested_channels_comes_from_their_marginals():
    def rate(t):
        ok = [math.exp(-1e-6 * i * ((t if i % 2 or t < 500 else t - 500) % 1000)) for i in range(1, 15)]
        pairs = itertools.permutations(range(14), 2)
        return math.prod(ok) * sum(1e-6 * (i + 1) * (1 / ok[j] - 1) for i, j in pairs)

    first, second, third = (integrate.fixed_quad(np.vectorize(rate), t, t + 500)[0] for t in (0, 500, 1000))
    text = _channels(14) + "measure f = frequency(sum(ok) < 13)  measure e = entries(sum(ok) < 13)"
    result = holds(text, [1500], f=(second + third) / 1000, e=first + second + third)
    assert "the parts together: not needed" in result.explanation


def test_entries_of_parts_with_general_lives():
    text = """for i in 1..3 { place up[i] = 1
            gen wear[i]: up[i] -> none delay weibull(2, 10 * i) }
        measure e = entries(sum(up) == 1)"""
    p, q, r = (-math.expm1(-((2 / i) ** 2)) for i in (1, 2, 3))
    holds(text, [20], e=p * q + p * r + q * r - 2 * p * q * r)


@pytest.mark.slow
def test_parts_that_stop_at_one_instant_enter_once():
    text = """for i in 1..3 { place up[i] = 1
            gen stop[i]: up[i] -> none delay det(9)
            gen back[i]: !up[i] -> up[i] delay det(1) }
        measure e = entries(sum(up) < 3)  measure f = frequency(sum(up) == 1)"""
    holds(text, [9, 25], e=[1, 2], f=0)


@pytest.mark.slow
def test_a_channel_that_is_off_for_its_test_enters_the_condition_at_that_instant():
    text = """for i in 1..2 { place ok[i] = 1, off[i]
            exp fail[i]: ok[i] -> none rate 0.01
            gen test[i]: none -> none delay det(100) first det(50 * i) then off[i] = 1
            gen back[i]: off[i] -> none delay det(4) then ok[i] = 1 }
        let lost = all(off[i] or not ok[i] for i in 1..2)
        measure f = frequency(lost)  measure e = entries(lost)"""

    def half(mine, other):
        """From 4 hours after one test to 4 after the next, of a channel that is then `mine` hours old."""
        a, b, left = math.exp(-0.01 * mine), math.exp(-0.01 * other), math.exp(-0.46)
        by_failure = (a + b) * (1 - left) - a * b * (1 - left**2)
        return by_failure + a * left * (1 - b * left), b * left * -math.expm1(-0.04)

    first = 2 * (1 - math.exp(-0.5)) - (1 - math.exp(-1)) + math.exp(-0.5) * (1 - math.exp(-0.5))
    result = holds(text, [50], f=sum(half(50, 0)) / 50, e=first)
    assert "quadrature over time: error" in result.explanation


def test_a_discount_over_many_independent_parts():
    text = """for i in 1..25 { place up[i] = 1
            exp fail[i]: up[i] -> none rate 0.001 * i }
        measure all_up = accumulated_until(all(up), false, discount = 0.1)
        measure to_first = accumulated_until(1, not all(up), discount = 0.1)
        measure in_all = accumulated_until(sum(up), false, discount = 0.1)
        measure by_then = accumulated(all(up), discount = 0.1)"""
    in_all = sum(1 / (0.1 + 0.001 * i) for i in range(1, 26))
    by_then = [-math.expm1(-0.425 * t) / 0.425 for t in (3, 1000)]
    holds(text, [3, 1000], all_up=1 / 0.425, to_first=1 / 0.425, in_all=in_all, by_then=by_then)
