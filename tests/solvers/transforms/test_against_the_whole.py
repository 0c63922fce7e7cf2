"""Reduced and unreduced answers on small random nets."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spn
from spn.net.model import flatten
from spn.solvers.contract import Problem
from spn.solvers.plan import solve_plain, states
from spn.solvers.refinement import solver_of
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms import parts


def random_part(rng, k):
    """Tokens move among a, b and c, perhaps one way, and perhaps with an eye on an earlier part."""
    lines = [f"place a{k} = {rng.choice([1, 1, 2])}, b{k}, c{k}"]
    more = rng.sample([("c", "a"), ("b", "a"), ("a", "c")], rng.choice([0, 0, 1, 2]))
    arcs = [("a", "b"), ("b", "c"), *more]
    for n, (source, target) in enumerate(arcs):
        inputs, outputs, clauses, rate = (
            f"{source}{k}",
            f"{target}{k}",
            "",
            rng.choice(["0.01", "0.5", "1", "3"]),
        )
        if k and rng.random() < 0.15:
            other = f"{rng.choice('abc')}{rng.randrange(k)}"
            match rng.randrange(7):
                case 0:
                    inputs += f" + ?{other}"
                case 1:
                    inputs += f" + !{other}"
                case 2:
                    clauses = f"when {other} < 2"
                case 3:
                    rate += f" * (1 + {other})"
                case 4:
                    inputs, outputs = f"{inputs} + {other}", f"{outputs} + {other}"
                case 5:
                    clauses = f"then {other} = min({other}, 1)"
                case 6:
                    outputs = f"(min(1, {other})) * {outputs}"
        if source == "b" and rng.random() < 0.3:
            lines.append(
                f"imm t{k}_{n}: {inputs} -> {outputs} weight {rate} priority {rng.choice([1, 2])} {clauses}"
            )
        else:
            lines.append(f"exp t{k}_{n}: {inputs} -> {outputs} rate {rate} {clauses}")
    return "\n".join(lines)


def random_number(rng, count, depth=2):
    if depth == 0 or rng.random() < 0.2:
        return f"{rng.choice('abccc')}{rng.randrange(count)}"
    a, b = (random_number(rng, count, depth - 1) for _ in range(2))
    if rng.random() < 0.2:
        return f"if({random_condition(rng, count, depth - 1)}, {a}, {b})"
    forms = [f"({a} + {b})"] * 3 + [
        f"({a} - {b})",
        f"({a} * {b})",
        f"(2 - {a} / 4)",
        f"({a} / (1 + abs({b})))",
    ]
    return rng.choice([*forms, f"min({a}, {b})", f"max({a}, {b})", f"(-{a})", f"({a} % 2)"])


def random_condition(rng, count, depth=2):
    if depth and rng.random() < 0.5:
        a, b = (random_condition(rng, count, depth - 1) for _ in range(2))
        return rng.choice([f"({a} and {b})", f"({a} or {b})", f"(not ({a} and {b}))"])
    left, right = (
        random_number(rng, count, depth),
        rng.choice(["0", "1", "1", "2", random_number(rng, count, 0)]),
    )
    return rng.choice([left, f"({left} {rng.choice(['>=', '>=', '>', '<', '<=', '==', '!='])} {right})"])


def random_net(rng):
    count = rng.randint(2, 4)
    lines = [random_part(rng, k) for k in range(count)]
    for kind in ("mean", "steady", "accumulated"):
        lines.append(f"measure {kind}_ = {kind}({random_number(rng, count)})")
    for kind in ("prob", "steady", "accumulated", "reached", "eventually", "time_to"):
        lines.append(f"measure {kind}_c = {kind}({random_condition(rng, count)})")
    ends = " + ".join(f"c{k}" for k in range(count))
    lines.append(f"measure done = time_to({ends} >= {rng.randint(1, count)})")
    lines.append(f"measure cost = accumulated_until({random_number(rng, count, 1)}, {ends} >= {count})")
    lines.append(f"measure mixed = firings(t0_1) / (1 + throughput(t1_0)) + mean(a{count - 1})")
    return "\n".join(lines)


def compare(seed):
    net = flatten(spn.parse(random_net(random.Random(seed))))
    problem = Problem(net=net, times=np.array([0.0, 0.7, 5.0]), tolerance=Tolerance(1e-8))
    whole, apart = solver_of(states)(problem), solve_plain(problem)
    assert apart.markings in (None, whole.markings)
    assert list(apart.measures) == list(whole.measures)
    for name, (value, error) in apart.measures.items():
        truth, doubt = whole.measures[name]
        finite = np.isfinite(truth)
        assert np.array_equal(value[~finite], truth[~finite], equal_nan=True), name
        assert np.all(abs(value[finite] - truth[finite]) <= (error + doubt + 1e-15)[finite]), name
        assert np.all(error[finite] <= np.maximum(doubt, problem.tolerance.allowed(value))[finite]), name


@settings(max_examples=25)
@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_a_chain_solved_apart_agrees_with_the_whole(seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parts, "SMALL", 0)
        compare(seed)
