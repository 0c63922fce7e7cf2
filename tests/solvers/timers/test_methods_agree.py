"""Each net gets an answer from two methods, and every estimate lies within the errors of every other."""

import random
from contextlib import suppress
from itertools import combinations

import numpy as np
import pytest

import spn
from spn.solvers.contract import Declined
from spn.solvers.timers.solver import METHODS
from tests.solvers.timers.alone import estimates, task_for

DELAYS = (
    "det(1)", "det(2)", "det(0.5)", "uniform(0, 1)", "uniform(1, 2)", "triangular(0, 1, 2)",
    "empirical(1, 2)", "mixture(1, det(0), 3, uniform(0, 2))", "truncated(weibull(2, 1), 0, 2)",
    "gamma(2.5, 3)",
)  # fmt: skip
OVER_TIME = ("prob(p1)", "accumulated(p0 + 2 * q1)", "firings(t1)", "reached(p2 and q1)")
ONE_NUMBER = (
    "steady(p1 * q0)", "throughput(t0)", "time_to(p2 and q1)", "eventually(p1 and q1)",
    "accumulated_until(p0, p2 and q1)",
)  # fmt: skip


def rings(rng):
    """Two tokens on rings of three and two places, which may wait for each other, pause or time out."""
    lines = ["place p0 = 1, p1, p2, q0 = 1, q1"]
    arcs = [("p0", "p1"), ("p1", "p2"), ("p2", "p0"), ("q0", "q1"), ("q1", "q0"), ("p1", "p0")]
    general = rng.sample(range(6), rng.randint(1, 3))
    for number, (source, target) in enumerate(arcs):
        other = rng.choice(["", "", " + ?q0", " + ?q1"] if source[0] == "p" else ["", "", " + !p2"])
        head = f"t{number}: {source}{other} -> {target}"
        if number in general:
            option = rng.choice(["", "", "memory age", "priority 2", "weight 3"])
            lines.append(f"gen {head} delay {rng.choice(DELAYS)} {option}")
        else:
            lines.append(f"exp {head} rate {rng.choice([0.01, 0.5, 2])}")
    return "\n".join(lines)


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.slow
def test_random_nets(seed):
    measure = (*OVER_TIME, *ONE_NUMBER)[seed % 9]
    task = task_for(rings(random.Random(seed)), measure, [1.5, 4.0] if measure in OVER_TIME else [])
    found, answered = [], set()
    for name, contestants in METHODS.items():
        for make in contestants(task).values():
            with suppress(Declined):
                for value, error in estimates(make(), task.shape, 1e-6, 4e8):
                    found.append((name, value, error))
                    if (error < 0.02 * np.maximum(1, np.abs(value))).all():
                        answered.add(name)
    assert len(answered) >= 2, found
    with np.errstate(invalid="ignore"):
        for (_, value, error), (_, other, doubt) in combinations(found, 2):
            close = np.abs(value - other) <= error + doubt + 1e-13 * np.abs(value)
            assert (close | (value == other) | np.isinf(error + doubt)).all(), found


def test_erlang_phases_match_a_chain_written_by_hand():
    measures = (
        "measure a = mean(n) measure b = firings(serve) measure c = steady(n) measure d = time_to(n == 3)"
    )
    common = """place n, up = 1, stage exp come: !3 * n -> n rate 1
        exp off: up -> none rate 1 exp on: !up -> up rate 2"""
    general = f"{common} gen serve: n + ?up -> none delay erlang(2, 3) memory age {measures}"
    by_hand = f"""{common} exp begin: ?n + ?up + !stage -> stage rate 3
        exp serve: n + ?up + stage -> none rate 3 {measures}"""
    got, want = (spn.solve(spn.parse(text), [2], tol=1e-10) for text in (general, by_hand))
    assert (got.method, want.method) == ("timers", "ctmc")
    for name in want:
        assert got[name] == pytest.approx(want[name], rel=1e-9)
