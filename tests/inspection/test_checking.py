from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space

import spn
from spn.statespace.invariants import minimal_semiflows


def checked(text, **options):
    return spn.check(spn.parse(text), **options)


def equations(report):
    return [(invariant.weights, invariant.total) for invariant in report.invariants]


def test_philosophers_have_one_deadlock():
    report = spn.check(spn.load("philosophers"), params={"n": 5})
    assert (report.markings, report.vanishing, report.deadlocks) == (82, 0, 1)  # a Pell-Lucas number
    assert report.deadlock_example.marking == {f"waiting[{i}]": 1 for i in range(1, 6)}
    assert sorted(report.deadlock_example.path) == [f"take_left[{i}]" for i in range(1, 6)]
    assert len(report.invariants) == 10 and set(report.bounds.values()) == {1}
    assert all(report.solvers.values()) and not report.notes


def test_a_marking_with_only_a_self_loop_is_no_deadlock():
    assert checked("place p = 1 exp t: p -> p rate 1").deadlocks == 0
    assert "initial marking" in str(checked("place p = 1 exp t: p -> p rate 0"))


def test_transitions_that_never_fire():
    report = checked("""place a = 1, b
        imm first: a -> b priority 2   imm outranked: a -> b   exp too_late: a -> b rate 1
        exp greedy: 2 * b -> a rate 1""")
    assert report.never_fire == ("outranked", "too_late", "greedy")
    assert (report.markings, report.vanishing, report.deadlock_example.path) == (1, 1, ("first",))


def test_general_delays_rule_out_the_chain_and_bring_a_note():
    report = spn.check(spn.load("repair_shop"))
    assert report.solvers == {"ctmc": False, "timers": True, "simulate": True}
    assert "repair" in report.why_not["ctmc"] and "ignores timing" in report.notes[0]
    assert checked("place p = 1 gen t: p -> none delay exponential(2)").solvers["ctmc"]


def test_an_unbounded_net_still_gets_what_its_structure_shows():
    report = checked(
        """place idle = 5, busy, log, key, room
        exp start: 2 * idle -> busy + log rate 1   exp stop: busy -> 2 * idle rate 1
        exp open: ?key -> room rate 1   exp leave: room -> key rate 1""",
        limits=spn.Limits(markings=5000),
    )
    assert (report.markings, report.deadlocks, report.never_fire) == (None, None, ("open", "leave"))
    assert report.deadlock_example is None
    assert report.bounds == {"idle": 5, "busy": 2, "log": None, "key": None, "room": None}
    assert report.solvers == {"ctmc": True, "timers": True, "simulate": True}  # by truncation
    assert report.unbounded == ("log",) and "at most 5: idle" in str(report)


def test_an_early_deadlock_of_an_unbounded_net_is_found():
    text = "place on = 1, log exp tick: ?on -> log rate 1 exp halt: on + ?2 * log -> none rate 1"
    report = checked(text, limits=spn.Limits(markings=5000))
    assert (report.deadlocks, report.deadlock_example.path) == (None, ("tick", "tick", "halt"))
    assert "at least 1, such as {log=2}" in str(report)


@pytest.mark.parametrize(
    ("transition", "expected"),
    [
        ("(a) * a -> (a) * b", [({"a": 1, "b": 1}, 2)]),
        ("(a) * a -> (2 * a) * b", [({"a": 2, "b": 1}, 4)]),
        ("(min(a, 1)) * a -> (min(a, 1)) * b", [({"a": 1, "b": 1}, 2)]),
        ("(a) * a + !b -> b", []),
        ("a -> none then b = b + 1", [({"a": 1, "b": 1}, 2)]),
        ("none -> none then a = b, b = a", [({"a": 1, "b": 1}, 2)]),
        ("a -> b then a = 0", []),
        ("(a) * a -> none then b = b + a", []),  # the update reads `a` once it is empty
    ],
)
def test_invariants_with_arcs_and_updates_that_read_the_marking(transition, expected):
    found = equations(checked(f"place a = 2, b exp t: {transition} rate 1"))
    assert found == expected


@pytest.mark.parametrize("name", ["kanban", "recovery_automation", "tmr"])
def test_invariants_and_bounds_hold_in_every_marking(name):
    net = spn.load(name)
    report, tokens = spn.check(net), dict(zip(net.places, spn.markov_chain(net).markings.T, strict=True))
    assert report.invariants and all(tokens[place].max() <= bound for place, bound in report.bounds.items())
    for weights, total in equations(report):
        assert np.all(sum(weight * tokens[place] for place, weight in weights.items()) == total)


@given(st.lists(st.lists(st.sampled_from([-2, -1, 0, 0, 1, 3]), min_size=3, max_size=3), max_size=7))
def test_semiflows_against_trying_every_support(rows):
    matrix, expected = np.array(rows), set()
    for size in range(1, len(rows) + 1):
        for support in combinations(range(len(rows)), size):
            basis = null_space(matrix[list(support)].T)
            if basis.shape[1] == 1 and np.all(basis * np.sign(basis[0]) > 1e-9):
                expected.add(support)
    flows, complete = minimal_semiflows([{k: v for k, v in enumerate(row) if v} for row in rows])
    assert complete and sorted(map(tuple, flows)) == sorted(expected)
    for flow in flows:
        assert not sum(weight * matrix[place] for place, weight in flow.items()).any()


def test_exponentially_many_semiflows_are_cut_short():
    ring = [{stage: 1, (stage + 1) % 40: -1} for stage in range(40) for _ in range(2)]
    assert minimal_semiflows(ring, max_work=50_000) == ([], False)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("place p = 1 imm spin: p -> p", "spin"),
        ("place p = 1 exp t: p -> none rate -1", "rate"),
        ("place p = 1 gen t: p -> none delay truncated(det(1), 2, 3)", "truncated"),
        ("place p = 1 exp t: p -> none rate 1 measure m = mean(1 / p)", "marking"),
    ],
)
def test_faults_that_would_stop_a_solver_are_errors(text, words):
    with pytest.raises(spn.SpnError, match=words):
        checked(text)
