import math
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import poisson

import spn


def queue(arrivals, service, more="", start=0):
    return f"place q = {start} exp come: none -> q rate {arrivals} exp serve: q -> none rate {service} {more}"


def tandem(arrivals, first, second):
    return f"""place a, b exp come: none -> a rate {arrivals}
    exp pass: a -> b rate {first} exp leave: b -> none rate {second}"""


def servers(arrivals):
    return f"""place q, busy[1..20] exp come: none -> q rate {arrivals}
    for i in 1..20 {{ imm take[i]: q + !busy[i] -> busy[i] exp serve[i]: busy[i] -> none rate 1 }}"""


def general(arrivals, delay):
    return f"place q exp come: none -> q rate {arrivals} gen serve: q -> none delay {delay}"


def pollaczek_khinchine(rate, mean, square):
    return rate * mean + rate**2 * square / (2 * (1 - rate * mean))


def solved(text, measure, **options):
    result = spn.solve(spn.parse(text), [1], measures={"m": measure}, **options)
    return float(np.ravel(result["m"])[0]), float(np.ravel(result.error["m"])[0])


def birth_death(up, down, last=3000):
    tokens = np.arange(last, dtype=np.longdouble)
    weights = np.exp(np.r_[0, np.cumsum(np.log(up(tokens) / down(tokens + 1)))])
    return float(weights @ np.arange(last + 1) / weights.sum())


def population(birth, death=1):
    return f"place n = 1 exp split: n -> 2 * n rate {birth} * n exp die: n -> none rate {death} * n"


TWO_QUEUES = """place a, b exp i: none -> a rate 0.3 exp j: none -> b rate 0.3
exp s: a -> none rate 1 exp t: b -> none rate 1"""
SERVERS = queue(2, 1, "servers inf")
KNOWN = {
    "load 0.99": (queue(0.99, 1), "steady(q)", 99),
    "far tail": (queue(0.5, 1), "steady(q > 200)", 0.5**201),
    "population": (SERVERS, "mean(q)", 2 * (1 - math.exp(-1))),
    "crowd": (SERVERS, "prob(q > 40)", poisson.sf(40, 2 * (1 - math.exp(-1)))),
    "overloaded at first": (queue(500, 1, "servers inf"), "steady(q)", 500),
    "growth": ("place q = 1 exp split: q -> 2 * q rate 2 servers inf", "mean(q)", math.exp(2)),
    "busy period": (queue(0.9, 1, start=1), "time_to(q == 0)", 10),
    "climb": (queue(0.5, 1), "time_to(q >= 40)", 2 * (2**41 - 42)),
    "lost far out": (queue(0.5, "if(q < 300, 1, 0.4)", start=1), "time_to(q == 0)", math.inf),
    "never": (queue(0.5, 1, "place d"), "time_to(d and q)", math.inf),
    "ended while unstable": (
        queue(2, 1, "place d exp end: ?q + !d -> d rate 0.1"), "accumulated_until(q > 0, d)", 10,
    ),
    "second well": (queue(0.5, "if(q < 50 or q > 400, 1, 0.25)"), "steady(q)", 400),
    "far alarm": (queue(0.5, 1, "place rung imm ring: ?300 * q + !rung -> rung"), "steady(rung)", 1),
    "tandem": (tandem(0.8, 1, 2), "steady(a + b)", 4 + 2 / 3),
    "corner": (tandem(1, 2, 2), "eventually(a >= 30 and b >= 30)", 1),
    "batches": (queue(0.1, 1).replace("-> q", "-> 5 * q"), "steady(q)", 3),
    "geometric batches": (
        """place q, g exp come: none -> q + g rate 0.2 exp serve: q -> none rate 1
        imm more: ?g -> q imm stop: g -> none""", "steady(q)", 4 / 3,
    ),
    "long pump": (
        "place q, k exp tick: none -> k rate 50 imm come: 100 * k -> q exp serve: q -> none rate 2",
        "steady(q > 0)", 0.25,
    ),
    "fork and join": (
        """place a, b, c, d exp fork: none -> a + b rate 0.5
        exp s: a -> c rate 1 exp t: b -> d rate 1 imm join: c + d -> none""", "steady(a + c)", 11.5 / 8,
    ),
    "feedback": (
        """place q, r exp come: none -> q rate 0.3 exp serve: q -> r rate 1
        imm again: r -> q imm leave: r -> none""", "steady(q)", 1.5,
    ),
    "family": (
        """place q, up[1..30] = 1, down[1..30] exp serve: q -> none rate 1 for i in 1..30 {
        exp fail[i]: up[i] -> down[i] rate 0.02 exp mend[i]: down[i] -> up[i] + q rate 1 }""",
        "throughput(serve)", 0.6 / 1.02,
    ),
    "many servers": (servers(16), "steady(sum(busy[i] for i in 1..20))", 16),
    "second mode": (
        queue("30 + 1500 * q^6 / (300^6 + q^6)", "q"), "steady(q)",
        birth_death(lambda q: 30 + 1500 * q**6 / (300.0**6 + q**6), lambda q: q),
    ),
    "one slow level": (queue(0.5, "if(q == 100, 1e-60, 1)"), "steady(q)", 101),
    "mode behind an underflow": (
        queue("if(q < 40, 1e-25, if(q < 2000, 10, 0.5))", 1), "steady(q)", 2000 + 8 / 9,
    ),
    "rare large batch": (
        queue(0.5, 1, "exp big: none -> 5000 * q rate 1e-9"), "steady(q)", 1.025005 / (1 - 1e-5),
    ),
    "rare large batch, over time": (
        queue(0, 1, "exp big: none -> 5000 * q rate 1e-9"), "prob(q > 1000)", -math.expm1(-1e-9),
    ),
    "count within an instant": (
        "place s = 1, r, n imm go: s -> r + n imm back: r -> s weight 9 imm stop: r -> none", "steady(n)", 10,
    ),
    "burst at time 0": (
        "place d = 1, q imm more: ?d -> q weight 49 imm stop: d -> none exp serve: q -> none rate 1",
        "time_to(q == 0)", 49,
    ),
    "count that comes to rest": (
        "place q, on = 1 exp come: ?on -> q rate 3 exp close: on -> none rate 0.1", "steady(q * q)", 1830,
    ),
    "alarm by remainders": (
        queue(0.5, 1, "place r imm ring: !r -> r when q % 7 == 3 and q % 11 == 5 and q % 5 == 0"),
        "steady(r)", 1,
    ),
    "alarm by a difference": (TWO_QUEUES + " place r imm ring: !r -> r when a > b + 50", "steady(r)", 1),
    "flushed growth": (queue("1 + 0.1 * q", 0, "exp flush: (q) * q -> none rate 1"), "steady(q)", 1 / 0.9),
    "extinction": (population(1.5), "eventually(n == 0)", 2 / 3),
    "extinction, in the long run": (population(1.5), "steady(n == 0)", 2 / 3),
    "extinction, in time": (population(1.5), "time_to(n == 0)", math.inf),
    "extinction of two types": (
        population(2) + " place b exp shed: none -> b rate n exp fade: b -> none rate b",
        "eventually(n + b == 0)", 0.5,
    ),
    "retrials": (
        """place o, busy exp come: !busy -> busy rate 0.8 exp refuse: ?busy -> o rate 0.8
        exp retry: o + !busy -> busy rate 0.5 * o exp serve: busy -> none rate 1""", "steady(o)", 9.6,
    ),
    "shorter queue": (
        """place a, b exp l: none -> a rate 1.2 when a <= b exp r: none -> b rate 1.2 when b < a
        exp s: a -> none rate 1 exp t: b -> none rate 1""", "throughput(s) + throughput(t)", 1.2,
    ),
    "dimers": (
        """place p, d exp make: none -> p rate 5 exp decay: p -> none rate p
        exp bind: 2 * p -> d rate 0.1 * p * (p - 1) exp part: d -> 2 * p rate 0.5 * d""", "steady(d)", 5,
    ),
    "timeout": (
        general(0.6, "uniform(0, 2) resets quit") + " gen quit: q -> none delay det(1.5) resets serve",
        "steady(q > 0)", 0.6 * (1.5 - 1.5**2 / 4),
    ),
    "breakdowns that restart": (
        """place q, up = 1 exp come: none -> q rate 0.4 gen serve: q + ?up -> none delay det(1)
        exp fail: up -> none rate 0.1 exp mend: !up -> up rate 1""", "throughput(serve)", 0.4,
    ),
    "load 1 by the clock": (
        "place q gen come: none -> 20 * q delay det(20) gen serve: q -> none delay det(1)", "steady(q)", 10.5,
    ),
    "arrivals in step with a calendar": (  # a mean over the phases would put the load at 1.5
        """place q, night gen turn: none -> none delay det(1) then night = 1 - night
        gen come: none -> (6 * night) * q delay det(2) priority 0
        exp more: none -> q rate 0.5 exp serve: q -> none rate 1""", "steady(q)", 1,
    ),
    "M/G/1": (general(0.8, "gamma(2.5, 2.5)"), "steady(q)", pollaczek_khinchine(0.8, 1, 1.4)),
    "heavy tail": (general(0.5, "pareto(5, 0.8)"), "steady(q)", pollaczek_khinchine(0.5, 1, 3.2 / 3)),
    "D/M/1": (  # 0.203... solves s = exp(-2 (1 - s))
        "place q gen come: none -> q delay det(1) exp serve: q -> none rate 2",
        "steady(q)", 0.5 / (1 - 0.20318786997997995),
    ),
    "timer with an update": (
        "place q gen come: none -> none delay erlang(2, 1) then q = q + 1 exp serve: q -> none rate 1",
        "steady(q > 0)", 0.5,
    ),
}  # fmt: skip


@pytest.mark.parametrize(("text", "measure", "exact"), KNOWN.values(), ids=KNOWN)
def test_an_open_net_gets_its_closed_form_within_the_error(text, measure, exact):
    value, error = solved(text, measure)
    assert value == exact or abs(value - exact) <= error + 1e-14 * exact
    assert error <= 1e-3 * exact


def test_a_second_mode_keeps_the_digits_of_a_chance_that_the_first_boundary_made_0():
    value, error = solved(queue(0.5, "if(q >= 149 and q < 595, 0.16, 1)"), "steady(q >= 149)", rtol=1e-6)
    assert abs(value - 1) <= error + 1e-15 < 1e-6


def test_a_critical_population_gets_a_wide_error_that_holds():
    with pytest.raises(spn.ToleranceError) as missed:
        solved(population(1), "eventually(n == 0)")
    result = missed.value.result
    assert abs(result["m"] - 1) <= result.error["m"] < 0.01


def test_a_rare_long_outage_counts_although_a_small_cut_hides_it():
    text = """place q, up = 1 exp come: none -> q rate 0.5 exp serve: q + ?up -> none rate 1
    exp fail: up -> none rate 1e-10 exp mend: !up -> up rate 1e-3"""
    value, error = solved(text, "steady(q)", tol=1e-5)
    assert abs(value - (1 + 1e-7 * 1e3)) <= error + 1e-6


UNSTABLE = {
    "load 1": (queue(1, 1), "steady(q)"),
    "load 1.001": (queue(1.001, 1), "steady(q == 0)"),
    "far threshold": (queue(0.5, "if(q < 1e7, 1, 0.4)"), "steady(q)"),
    "creeping rate": (queue("0.5 + q / 1e6", 1), "steady(q)"),
    "second stage": (tandem(1, 2, 1), "steady(a + b)"),
    "creeping rate, many servers": (servers("10 + q / 1e5"), "steady(q)"),
    "growth": (population(1.5), "steady(n)"),
    "far threshold on a sum": (TWO_QUEUES.replace("rate 1", "rate if(a + b > 300, 0.1, 1)"), "steady(a + b)"),
    "M/D/1": (general(1, "det(1)"), "steady(q)"),
}


@pytest.mark.parametrize(("text", "measure"), UNSTABLE.values(), ids=UNSTABLE)
@pytest.mark.slow
def test_an_unstable_queue_gets_a_message(text, measure):
    with pytest.raises(spn.SpnError, match=r"`[qabn]` has no bound and is not stable"):
        solved(text, measure, tol=0.1)


UNKNOWN = {
    "explosion": ("place q = 1 exp grow: none -> q rate q * q", "mean(q)", "growth is bounded"),
    "far alarm": (
        queue(0.5, 1, "place r exp ring: ?100000000 * q + !r -> r rate 1"), "steady(r)", "lie past",
    ),
    "far second mode": (queue(0.5, "if(q > 1e7 and q < 5e7, 0.1, 1)"), "steady(q)", "lie past"),
    "recurrent, with no mean": (
        queue("1 + 2 * q", 0, "exp flush: (q) * q -> none rate 1"), "steady(q)", "no proof",
    ),
    "unstable in a rare mode": (
        queue("0.5 + bad", 1).replace("place", "place s = 1, bad,")
        + " imm well: s -> none weight 1e9 imm ill: s -> bad", "steady(q)", "no proof",
    ),
    "heavy tail": (general(0.2, "pareto(1.8, 1)"), "steady(q)", "the tail of `serve`"),
}  # fmt: skip


@pytest.mark.parametrize(("text", "measure", "reason"), UNKNOWN.values(), ids=UNKNOWN)
@pytest.mark.slow
def test_without_a_proof_the_error_is_infinite(text, measure, reason):
    with pytest.raises(spn.ToleranceError) as missed:
        solved(text, measure, limits=spn.Limits(effort=0.002))
    result = missed.value.result
    assert np.isinf(result.error["m"]).all() and any(reason in note for note in result.notes)


def test_a_net_that_its_timing_bounds_needs_no_proof():
    text = "place q gen come: none -> q delay det(70 * sqrt(10)) gen serve: q -> none delay uniform(0, 120)"
    result = spn.solve(spn.parse(text), measures="m = steady(q)", limits=spn.Limits(markings=10))
    assert result.markings is None and abs(result["m"] - 6 / 7 / math.sqrt(10)) <= result.error["m"] + 1e-15


def test_a_guard_that_stops_at_one_level_is_a_bound():
    result = spn.solve(spn.parse(queue("0.5 when q != 7777", 1)), measures="m = steady(q)")
    assert result.markings == 7778


def modulated(rng, bound):
    """A queue whose server is sometimes slow. Its load is at most 0.85."""
    fail, mend = 10 ** rng.uniform(-6, 0), 10 ** rng.uniform(-1.5, 1)
    slow, batch, servers = rng.choice([0, 0.3]), rng.choice([1, 1, 4]), rng.choice([1, 3])
    rate = rng.uniform(0.1, 0.85) * servers * (mend + slow * fail) / (mend + fail) / batch
    return f"""place q = {rng.choice([0, 5])}, up = 1
    exp come: none -> {batch} * q rate {rate} when q < {bound}
    exp serve: q -> none rate if(up, 1, {slow}) servers {servers}
    exp fail: up -> none rate {fail} exp mend: !up -> up rate {mend}
    measure m = {rng.choice(MEASURES)}"""


MEASURES = [
    "steady(q)", "steady(q * q)", "steady(q == 0)", "steady(q > 20)", "throughput(serve)", "time_to(q == 0)",
    "accumulated_until(q, not up)", "mean(q * q)", "accumulated(q)", "firings(serve)", "reached(q > 25)",
]  # fmt: skip


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([1e-1, 1e-3, 1e-6]))
def test_the_error_covers_the_distance_to_a_queue_with_ample_room(seed, tol):
    cut = spn.solve(spn.parse(modulated(random.Random(seed), "inf")), [2, 60], tol=tol)
    ample = spn.solve(spn.parse(modulated(random.Random(seed), 8000)), [2, 60], tol=1e-7)
    assert cut.markings is None
    assert np.all(abs(cut["m"] - ample["m"]) <= cut.error["m"] + ample.error["m"])
