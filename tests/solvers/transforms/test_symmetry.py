import math
import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom

import spn
from spn.net.model import flatten
from spn.solvers.contract import Problem
from spn.solvers.plan import states
from spn.solvers.refinement import solver_of
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.lumping import solver as symmetry

TIMES = np.array([0.7, 3.0])


def both(text):
    """The solutions with counting and without, and the markings that the solver saw with it."""
    problem = Problem(net=flatten(spn.parse(text), None, ()), times=TIMES, tolerance=Tolerance(1e-9))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(symmetry, "SMALL_CHAIN", 1)
        reduced = solve_lumped(problem)
    return reduced, solver_of(states)(problem), reduced.markings


def solve_lumped(problem):
    return solver_of(states)(replace(problem, net=symmetry.lumped(problem)[0]))


def agree(text):
    """How many times smaller the counting net is."""
    reduced, whole, seen = both(text)
    for name, (value, error) in whole.measures.items():
        got, doubt = reduced.measures[name]
        assert np.allclose(got, value, rtol=1e-12, atol=1e-13 + (error + doubt).max()), name
    return whole.markings / seen


def family(rng, x, n, broken):
    """Members pass through a, b and c; `broken` makes one of them differ somewhere."""
    odd = [f"(i == {rng.randint(1, n)})" if broken and rng.random() < 0.4 else "0" for _ in range(4)]
    over = lambda op, body: f"{op}({body} for j in 1..{n})"  # noqa: E731
    each = lambda body, joint: joint.join(body.replace("j", str(j)) for j in range(1, n + 1))  # noqa: E731
    conditions = [
        "true",
        over("sum", f"b{x}[j] + c{x}[j]") + " < 2",
        over("sum", f"0.1 * a{x}[j]") + " > 0.3",
        over("any", f"a{x}[j]") + " or power",
        over("all", f"not c{x}[j]"),
        over("max", f"b{x}[j] + 2 * c{x}[j]") + " != 2",
        over("sum", f"a{x}[j] == 0") + " <= 1",
    ]
    rates = [
        "1", f"1 + {over('sum', f'b{x}[j]')} - b{x}[i]", "0.5 + power",
        f"0.5 + {over('sum', f'if(j == i, 0, c{x}[j] * (1 + power))')}", f"1 + b{x}[i % {n} + 1]",
    ]  # fmt: skip
    shocks = [
        f"?power -> none DELAY when {rng.choice(conditions)} then power = 0",
        f"none -> none DELAY then {each(f'a{x}[j] = a{x}[j] + b{x}[j], b{x}[j] = 0', ', ')}",
        f"{each(f'?a{x}[j]', ' + ')} -> none DELAY then power = 1 - power",
        f"{each(f'(b{x}[j]) * b{x}[j]', ' + ')} -> {each(f'(b{x}[j]) * a{x}[j]', ' + ')} DELAY",
    ]
    delay = rng.choice(["rate 0.3", "delay erlang(2, 1)", "delay erlang(2, 1) memory age"])
    start = rng.choice(["1", "1", "1", "(i > 1)", "(i % 2)", "2" if n < 4 else "1"])
    mended = rng.choice(["", f"then power = {over('sum', f'c{x}[j]')} == 0", "resets shock"])
    lines = f"""for i in 1..{n} {{ place a{x}[i] = {start}, b{x}[i] = {start} == 0, c{x}[i] }}
    for i in 1..{n} {{
      exp fail{x}[i]: a{x}[i] {rng.choice(["", "+ ?power"])} -> b{x}[i] rate {rng.choice(rates)} + {odd[0]}
        servers {rng.choice(["1", "inf"])} when {rng.choice(conditions)}
      imm begin{x}[i]: b{x}[i] + crew -> c{x}[i] priority {rng.randint(1, 2)} + {odd[1]}
        weight {rng.choice(rates)} + {odd[2]}
      gen mend{x}[i]: c{x}[i] -> a{x}[i] + crew delay exponential(2 + {odd[3]}) {mended}
    }}
    measure mean{x} = mean({over("sum", f"b{x}[j] + 3 * c{x}[j]")})
    measure until{x} = accumulated_until(power, {over("sum", f"a{x}[j]")} == 0)
    measure held{x} = reached(not ({rng.choice(conditions)})) / (1 + steady({rng.choice(conditions)}))
    """
    if rng.random() < 0.4:
        own = rng.choice([f"mean(b{x}[i])", f"firings(begin{x}[i])", f"reached(c{x}[i] and {conditions[1]})"])
        lines += f"for i in {rng.choice([1, n])}..{n} {{ measure own{x}[i] = {own} }}\n"
    shock = f"{'exp' if 'rate' in delay else 'gen'} shock: {rng.choice(shocks).replace('DELAY', delay)}\n"
    return lines, shock


def random_net(seed):
    rng = random.Random(seed)
    sizes = rng.choice([[3], [4], [5], [3, 2], [3, 3]])
    parts = [family(rng, "xy"[k], n, rng.random() < 0.3) for k, n in enumerate(sizes)]
    text = f"place crew = {rng.randint(1, 2)}, power = 1 exp restore: !power -> power rate 1\n"
    text += "".join(lines for lines, _ in parts) + parts[0][1] + "measure shocks = throughput(shock)"
    return text if "gen shock" in text else text.replace("resets shock", "")


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_counting_changes_no_answer_and_no_count_of_markings(seed):
    agree(random_net(seed))


QUEUED = """place up[1..5] = 1, rank[1..5], shop[1..5], idle = 1
let waiting = sum(rank[j] > 0 for j in 1..5)
for i in 1..5 {
  exp wear[i]: up[i] -> none rate 1 then rank[i] = waiting + 1
  imm begin[i]: idle -> shop[i] when rank[i] == 1 then ADVANCE
  exp mend[i]: shop[i] -> up[i] + idle rate 2
}
measure m = steady(waiting)""".replace(
    "ADVANCE", ", ".join(f"rank[{j}] = max(rank[{j}] - 1, 0)" for j in "12345")
)

DISPATCHED = """place pool = 6, q[1..4]
for i in 1..4 {
  exp send[i]: pool -> q[i] rate 0.4 servers 3 when q[i] <= min(q[j] for j in 1..4) + 1
  exp serve[i]: q[i] -> pool rate 1 servers 2
}
measure m = mean(max(q[j] for j in 1..4))"""

WATCHED = """place up[1..4] = 1, spare[1..4] = 1, rung
for i in 1..4 {
  exp swap[i]: up[i] + spare[i] -> up[i] rate 1
  exp stock[i]: !spare[i] -> spare[i] rate 2
}
gen ring: !rung -> rung delay erlang(3, 2) when sum(up[j] == 0 for j in 1..4) == 0
measure m = time_to(rung)"""

ROUNDED = """place up[1..8] = 1
for i in 1..8 { exp fail[i]: up[i] -> none rate 1 }
let share = sum(0.1 * up[i] for i in 1..8)
measure m = prob(share >= 0.8) measure k = prob(share > 0.6)"""


@pytest.mark.parametrize(
    "text", [QUEUED, DISPATCHED, WATCHED, ROUNDED], ids=["ranks", "pool", "timer", "sum"]
)
def test_members_that_read_and_set_each_other_are_counted(text):
    assert agree(text) > 3


MACHINES = """param n = 60
for i in 1..n {
  place up[i] = i > 2, down[i] = i <= 2
  exp fail[i]: up[i] -> down[i] rate 1
  exp mend[i]: down[i] + ?crew -> up[i] rate 3
}
let out = sum(down[i] for i in 1..n)"""


def test_a_large_family_with_a_measure_on_each_member():
    text = f"place crew = 1 {MACHINES} for i in 1..n {{ measure own[i] = mean(down[i]) }}"
    text += " measure many = steady(out > 30)"
    problem = Problem(
        net=flatten(spn.parse(text), None, ()), times=np.ones(1), tolerance=Tolerance(rtol=1e-6)
    )
    solution = solve_lumped(problem)
    assert solution.measures["many"].value[0] == pytest.approx(binom.sf(30, 60, 0.25), rel=1e-6)
    for i in range(1, 61):
        exact = 0.25 + ((i <= 2) - 0.25) * math.exp(-4)
        assert solution.measures[f"own[{i}]"].value[0] == pytest.approx(exact, rel=1e-6)


def test_the_markings_of_a_lumped_net_are_not_counted():
    result = spn.solve(spn.parse(f"place crew = 1 {MACHINES} measure m = steady(out)"), params={"n": 22})
    assert result.markings is None and result["m"] == pytest.approx(5.5)


def test_a_fault_in_a_counted_member_names_its_transition():
    text = f"place crew = 1 {MACHINES} for i in 1..n {{ exp odd[i]: up[i] -> down[i] rate 5 - out }}"
    with pytest.raises(spn.SpnError, match=r"`odd\[\d+\]` has the rate -"):
        spn.solve(spn.parse(text + " measure m = steady(out)"))
