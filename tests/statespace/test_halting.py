"""A large net is explored only up to the condition at which all its measures end."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spn
from spn.net.model import flatten
from spn.solvers.contract import Problem
from spn.solvers.plan import states
from spn.solvers.refinement import solver_of
from spn.solvers.times import checked_times
from spn.solvers.tolerance import Tolerance
from spn.statespace import reachability, transition_cache
from tests.statespace.test_transition_cache import random_net

CREW = """
param most = 3
place up[1..40] = 1, down[1..40]
let failed = sum(down[i] for i in 1..40)
for i in 1..40 {
    exp fail[i]: up[i] -> down[i]  rate 1 / 8
    # The guard always holds, and keeps the units from being counted.
    exp mend[i]: down[i] -> up[i]  rate 2 / max(1, failed)  when up[i % 40 + 1] < 2
}
measure mttf = time_to(failed >= most)
"""
PASSAGES = """
measure a = reached(p[0] + p[1] >= 3)
measure b = 1 - eventually(p[0] + p[1] >= 2)
measure c = accumulated_until(p[2], p[0] + p[1] >= 3 or p[3] == 2)
measure d = time_to(p[0] + p[1] >= 3)
"""


def mean_time(most):
    """The number that are down is a birth and death process."""
    steps = [0.0]
    for down in range(most):
        steps.append((1 + 2 * steps[-1]) / ((40 - down) / 8))
    return sum(steps)


def test_a_few_failures_among_many_units_that_share_a_crew():
    result = spn.solve(spn.parse(CREW), limits=spn.Limits(markings=500_000))
    assert abs(result["mttf"] - mean_time(3)) <= result.error["mttf"] + 1e-15
    assert result.markings is None
    assert "exploring up to the condition" in result.explanation


def test_a_sweep_over_the_condition_does_not_reuse_a_halted_graph():
    swept = spn.sweep(spn.parse(CREW), {"most": [2, 3, 4]})
    assert swept["mttf"] == pytest.approx([mean_time(most) for most in (2, 3, 4)], rel=1e-8)


def test_another_kind_of_measure_needs_the_whole_net():
    with pytest.raises(spn.LimitError, match="markings"):
        spn.solve(spn.parse(CREW + "measure m = steady(up[1])"), limits=spn.Limits(markings=100_000))


def test_the_markings_stay_known_where_nothing_lies_beyond_the_condition():
    result = spn.solve(spn.load("philosophers"), params={"n": 10}, measures="m = time_to(deadlock)")
    assert result.markings == 6726  # the companion Pell number


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans())
def test_random_nets_give_the_values_of_their_whole_chains(seed, cached):
    net = flatten(spn.parse(f"{random_net(random.Random(seed), 8, False)}{PASSAGES}"), {})
    limits = spn.Limits(markings=20_000, effort=0.01)
    problem = Problem(net=net, times=checked_times([0.5]), tolerance=Tolerance(1e-9), limits=limits)
    try:
        whole = solver_of(states)(problem)
    except spn.SpnError:
        return
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reachability, "_WORK_PER_SLICE", 500)
        patch.setattr(reachability, "_WIDE_FRONTIER", 4)
        patch.setattr(transition_cache, "FROM_MARKINGS", 32 if cached else 2**40)
        halted = solver_of(states)(problem)
    assert halted.markings in (None, whole.markings)
    for name, (value, error) in whole.measures.items():
        allowed = (error + halted.measures[name].error)[0]
        assert halted.measures[name].value == pytest.approx(value, rel=0, abs=allowed, nan_ok=True)
