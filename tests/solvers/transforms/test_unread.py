"""What no measure depends on is left out, but for its markings and its faults."""

import math

import pytest
from scipy import stats

import spn
from spn.net.model import flatten
from spn.solvers.transforms.dependence import dependence_of

UNIT = "place up = 1, down exp fail: up -> down rate 1 exp fix: down -> up rate 3"
COUNTED = "place up = 1, down, failures = 2 exp fix: down -> up rate 3 exp fail: up -> down {} rate 1"


@pytest.mark.parametrize(
    ("text", "needed"),
    [
        ("exp t: a -> none rate 1 + x", True),
        ("exp t: a -> none rate 1 when x", True),
        ("exp t: a + !x -> none rate 1", True),
        ("exp t: none -> (x) * a rate 1", True),
        ("exp t: none -> none rate 1 then a = x", True),
        ("imm t: a -> none weight 1 + x", True),
        ("gen t: a -> none delay det(1) exp r: ?x -> none rate 1 resets t", True),
        ("gen t: a -> none delay det(1) exp r: a + ?x -> a rate 1", True),
        ("exp t: a -> none rate 1 exp r: a + ?x -> a rate 1 resets t", False),
        ("exp t: a -> x rate 1", False),
        ("exp t: a -> (x) * y rate 1 then y = x", False),
    ],
)
def test_the_cone_of_a_place(text, needed):
    net = flatten(spn.parse(f"place a = 1, x = 1, y exp other: x -> none rate 1 {text}"))
    assert (1 in dependence_of(net.structure).cone([0])) == needed


def test_a_value_does_not_move_with_an_unconnected_part_or_with_other_measures():
    other = "place a = 3, b gen go: a -> b delay erlang(2, 1) gen back: b -> a delay erlang(3, 1)"
    alone = spn.solve(spn.parse(UNIT), [1], measures={"m": "prob(up)"}, tol=1e-4)
    beside = spn.solve(
        spn.parse(f"{UNIT} {other}"), [1], measures={"m": "prob(up)", "n": "mean(b)"}, tol=1e-4
    )
    assert (beside["m"], beside.error["m"]) == (alone["m"], alone.error["m"])
    assert (alone.markings, beside.markings, beside.method) == (2, None, "timers")


@pytest.mark.parametrize("how", ["+ 2 * failures", "then failures = failures + 2"])
def test_a_counter_is_a_sum_of_firings(how):
    measures = {"s": "steady(up)", "m": "mean(up + failures / 2)", "third": "time_to(failures > 6)"}
    result = spn.solve(spn.parse(COUNTED.format(how)), [2], measures=measures)
    fired = 1.5 + -math.expm1(-8) / 16
    assert result["m"][0] == pytest.approx(0.75 + math.exp(-8) / 4 + 1 + fired, abs=1e-9)
    assert (result["s"], result["third"]) == pytest.approx((0.75, 3 + 2 / 3), abs=1e-9)
    assert result.markings is None


def test_counters_of_independent_parts_add():
    text = "for i in 1..5 { place n[i] exp hit[i]: none -> n[i] rate i } let total = sum(n[i] for i in 1..5)"
    result = spn.solve(spn.parse(text), [0.1], measures={"p": "prob(total < 2)", "t": "time_to(total >= 4)"})
    assert (result["p"][0], result["t"]) == pytest.approx((2.5 * math.exp(-1.5), 4 / 15), abs=1e-8)


def test_the_mean_of_a_sum_needs_no_independence():
    text = """place storm exp rise: !storm -> storm rate 1 exp fall: storm -> none rate 2
        for i in 1..N { place down[i] exp fail[i]: !down[i] -> down[i] rate i * storm
        exp mend[i]: down[i] -> none rate 5 }"""
    net, few = spn.parse(text.replace("N", "30")), spn.Limits(markings=5000)
    each = spn.solve(net, measures=[f"m{i}=steady(down[{i}])" for i in range(1, 31)], limits=few)
    total = spn.solve(net, measures="m=steady(sum(down[i] for i in 1..30))", limits=few)
    assert total["m"] == pytest.approx(sum(each.values()), abs=1e-8)
    assert each["m2"] == pytest.approx(spn.solve(spn.parse(text.replace("N", "2")))["down[2]"], abs=1e-8)


def test_a_large_chain_is_explored_once():
    text = "place jobs = 3000, done exp work: jobs -> done rate 1"
    result = spn.solve(spn.parse(text), measures="m=time_to(jobs == 0)")
    assert result["m"] == pytest.approx(3000) and result.explanation.count("Markov chain") == 1


@pytest.mark.parametrize(
    ("fault", "says"),
    [
        ("imm ping: a -> b imm pong: b -> a", "time stops.*`ping`, `pong`"),
        ("imm spam: ?a -> b", "time stops.*`spam`"),
        ("gen ping: a -> b delay det(0) gen pong: b -> a delay det(0)", "time stops.*`ping`, `pong`"),
        ("exp drain: a -> none rate 0.5 - a", "`drain` has the rate -0.5 in the marking {up=1, a=1}"),
    ],
)
def test_faults_of_an_unread_part_are_refused(fault, says):
    with pytest.raises(spn.SpnError, match=says):
        spn.solve(spn.parse(f"{UNIT} place a = 1, b {fault}"), measures="m=steady(up)")


def test_a_measure_that_is_undefined_on_the_parts_is_refused_by_its_name():
    text = "for i in 1..12 { place a[i] = 1 exp t[i]: a[i] -> none rate i }"
    for reward in ("1 / sum(a[i] for i in 1..12)", "sum(1 / a[i] for i in 1..12)"):
        with pytest.raises(spn.SpnError, match="measure `m` reads an infinite"):
            spn.solve(spn.parse(text), [1], measures={"m": f"mean({reward})"})


def test_a_sweep_follows_a_net_that_outgrows_one_small_chain():
    text = f"param k = 1 {UNIT} place stock exp add: ?up + !k * stock -> stock rate 1 measure m = steady(up)"
    result = spn.sweep(spn.parse(text), {"k": [1, 10**12, 2]}, limits=spn.Limits(markings=10_000))
    assert list(result["m"]) == pytest.approx([0.75] * 3)
    assert result.markings == (4, None, 6)


def test_measures_that_read_nothing_that_changes():
    text = f"{UNIT} place fixed = 2, a = 1 exp t: a -> none rate 1"
    result = spn.solve(spn.parse(text), [3], measures=["c=accumulated(fixed)", "one=steady(1)", "t=time"])
    assert (result["c"][0], result["one"], result["t"][0]) == pytest.approx((6, 1, 3))


def test_a_bounded_part_is_not_cut_with_the_open_place_that_it_feeds():
    result = spn.solve(
        spn.parse(COUNTED.format("+ failures")), [2], measures=["s=steady(up)", "a=accumulated(failures)"]
    )
    assert result["s"] == pytest.approx(0.75, abs=1e-12)
    assert result["a"][0] == pytest.approx(4 + 1.5 + (2 + math.expm1(-8) / 4) / 16, abs=1e-7)


def test_open_queues_are_independent_too():
    text = "for i in 1..6 { place q[i] exp come[i]: none -> q[i] rate 0.5 exp go[i]: q[i] -> none rate 1 }"
    result = spn.solve(spn.parse(text), measures="m=steady(sum(q[i] for i in 1..6) > 10)")
    assert abs(result["m"] - stats.nbinom.sf(10, 6, 0.5)) <= result.error["m"] + 1e-15
    assert result.markings is None
