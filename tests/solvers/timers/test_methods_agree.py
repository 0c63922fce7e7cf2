"""Wherever two methods apply, each one's value lies within the errors of the other's."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import spn
from spn.net.model import flatten
from spn.solvers.numerics.budget import Allowance, OutOfReach
from spn.solvers.timers import solver
from spn.solvers.timers.contract import Task
from spn.solvers.timers.timed_net import TimedNet
from spn.statespace.program import compile_net
from spn.statespace.reachability import explore

DELAYS = (
    "det(1)", "det(2)", "det(0.5)", "uniform(0, 1)", "uniform(1, 2)", "triangular(0, 1, 2)",
    "empirical(1, 2)", "mixture(1, det(0), 3, uniform(0, 2))", "truncated(weibull(2, 1), 0, 2)",
    "gamma(2.5, 3)",
)  # fmt: skip
MEASURES = (
    "prob(p1)", "accumulated(p0 + 2 * q1)", "firings(t1)", "reached(p2 and q1)", "steady(p1 * q0)",
    "throughput(t0)", "time_to(p2 and q1)", "eventually(p1 and q1)", "accumulated_until(p0, p2 and q1)",
)  # fmt: skip


@st.composite
def nets(draw):
    """Two tokens on rings of three and two places, which may wait for each other, pause or time out."""
    lines = ["place p0 = 1, p1, p2, q0 = 1, q1"]
    arcs = [("p0", "p1"), ("p1", "p2"), ("p2", "p0"), ("q0", "q1"), ("q1", "q0"), ("p1", "p0")]
    general = draw(st.sets(st.integers(0, 5), min_size=1, max_size=4))
    for number, (source, target) in enumerate(arcs):
        other = draw(
            st.sampled_from(["", "", " + ?q0", " + ?q1"] if source[0] == "p" else ["", "", " + !p2"])
        )
        head = f"t{number}: {source}{other} -> {target}"
        if number in general:
            option = draw(st.sampled_from(["", "", "memory age", "priority 2", "weight 3"]))
            lines.append(f"gen {head} delay {draw(st.sampled_from(DELAYS))} {option}")
        else:
            lines.append(f"exp {head} rate {draw(st.sampled_from([0.01, 0.5, 2]))}")
    return "\n".join([*lines, f"measure m = {draw(st.sampled_from(MEASURES))}"])


def estimates_by_method(text, work):
    program, limits = compile_net(flatten(spn.parse(text))), spn.Limits()
    net = TimedNet(explore(program, limits, labelled=True))
    times = np.array([1.5, 4.0]) if program.net.queries[0].over_time else None
    task = Task(program=program, members=(0,), times=times, limits=limits, graph=lambda: net)
    for name, make in solver.METHODS.items():
        if (method := make(task)) is None:
            continue
        allowance, wanted = Allowance(work, 2**29), np.full(task.shape, 1e-9)
        try:
            while method.forecast(wanted) < allowance.left:
                yield name, (found := method.refine(wanted, allowance))
                if (found.error <= wanted).all():
                    break
        except OutOfReach:
            continue


def check_agreement(text, work):
    with np.errstate(invalid="ignore"):
        for (name, one), (rival, other) in combinations(list(estimates_by_method(text, work)), 2):
            apart = np.abs(one.value - other.value) > one.error + other.error + 1e-13 * np.abs(one.value)
            assert not apart.any(), (name, one, rival, other)


@settings(max_examples=40, deadline=None, derandomize=True, phases=[Phase.generate])
@given(nets())
def test_random_nets(text):
    check_agreement(text, 4e8)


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
