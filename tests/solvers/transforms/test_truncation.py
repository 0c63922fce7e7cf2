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
    "M/D/1": (general(1, "det(1)"), "steady(q)"),
}


@pytest.mark.parametrize(("text", "measure"), UNSTABLE.values(), ids=UNSTABLE)
def test_an_unstable_queue_gets_a_message(text, measure):
    with pytest.raises(spn.SpnError, match=r"`[qb]` has no bound and is not stable"):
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
    "heavy tail": (general(0.2, "pareto(1.8, 1)"), "steady(q)", "the tail of `serve`"),
}  # fmt: skip


@pytest.mark.parametrize(("text", "measure", "reason"), UNKNOWN.values(), ids=UNKNOWN)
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
