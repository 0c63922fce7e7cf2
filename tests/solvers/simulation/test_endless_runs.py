import math

import pytest

import spn

FORK = "place s = 1, goal, a, b, n  exp win: s -> goal rate 1  exp lose: s -> a rate 3\n"
PASSAGE = """measure ever = eventually(goal)  measure wait = time_to(goal)
    measure before = accumulated_until(s, goal)  measure after = accumulated_until(-a, goal)"""
TOGGLE = "place a = 1, b, c  exp x: a -> b rate 1  exp y: b -> a rate 2\n"
QUEUE = "place q  exp come: none -> q rate {}  exp go: q -> none rate 1\n"


@pytest.mark.parametrize(
    "rest",
    [
        "",
        "exp x: a -> b + n rate 1  exp y: b -> a rate 1",
        "gen x: a -> b delay uniform(0, 1)  gen y: b -> a delay det(1)",
        "exp come: none -> n rate 2  exp go: n -> none rate 1",
    ],
    ids=["dead", "cycle", "timers", "unbounded"],
)
def test_a_condition_out_of_reach_is_settled(simulated, agrees, rest):
    result = simulated(f"{FORK} {rest} {PASSAGE}", runs=400)
    agrees(result, 0.06, ever=0.25, wait=math.inf, before=0.25, after=-math.inf)


def test_a_reward_goes_on_where_the_condition_never_holds(simulated, agrees):
    result = simulated(FORK + "exp fade: a -> b rate 0.5 measure m = accumulated_until(a, goal)")
    agrees(result, 0.1, m=1.5)


@pytest.mark.parametrize(
    ("net", "words"),
    [
        (QUEUE.format(2) + "measure empty = time_to(q == 0.5)", ["`empty`", "may never"]),
        ("place q = 1 exp grow: none -> q rate q^2", ["`grow`", "not getting to its end"]),
        ("place q = 1 exp grow: none -> q rate q^2 measure m = steady(q)", ["`grow`"]),
        ("place a = 1, b gen x: a -> b delay det(0) gen y: b -> a delay det(0)", ["`x`, `y`", "time stops"]),
        ("place a = 1 gen x: a -> a delay det(0) measure m = eventually(a == 2)", ["`x`", "time stops"]),
        ("place a imm x: ?0 * a -> a", ["`x`", "time stops"]),
        (TOGGLE + "measure bad = accumulated(1 / a)", ["`bad`", "{b=1}"]),
        (TOGGLE + "exp z: a -> (b + 0.5) * c rate 1", ["`z`", "0.5"]),
    ],
)
def test_a_run_that_cannot_end_is_stopped(simulated, net, words):
    with pytest.raises(spn.SpnError) as caught:
        simulated(net, [50], effort=0.01)
    assert all(word in str(caught.value) for word in words), caught.value


def test_a_long_instant_that_ends_is_no_trap(simulated, agrees):
    agrees(simulated("place a = 100000, b imm x: a -> b measure m = mean(b)", [0], runs=2), 0, m=[100_000])


def test_the_long_run_weighs_closed_classes(simulated, agrees):
    net = f"""{FORK} exp x: a -> b rate 1e3  exp y: b -> a rate 2e3
        measure m = steady(a + 4 * goal)  measure f = throughput(x)"""
    agrees(simulated(net, runs=1000), 30, m=1.5, f=500)


def test_the_long_run_of_a_fixed_cycle(simulated, agrees):
    net = "place a = 1, b gen x: a -> b delay det(1) gen y: b -> a delay det(2) measure m = steady(a)"
    agrees(simulated(net, runs=1000), 0.005, m=1 / 3)


def test_batches_lengthen_for_a_queue_that_forgets_slowly(simulated, agrees):
    agrees(
        simulated(QUEUE.format(0.9) + "measure m = steady(q) measure w = m / throughput(go)", runs=500),
        1,
        m=9,
        w=10,
    )


@pytest.mark.parametrize("end", ["exp z: a -> c rate 0.002", "gen z: !c -> c delay det(3000)"])
def test_the_long_run_outlasts_a_slow_transient(simulated, agrees, end):
    agrees(simulated(f"{TOGGLE} {end} measure m = steady(c)", runs=100), 0.15, m=1)


@pytest.mark.parametrize(
    "net",
    [
        QUEUE.format(2) + "measure m = steady(q)",
        TOGGLE + "exp z: a -> c rate 1e-12 measure m = steady(a)",
        TOGGLE + "gen z: !c -> c delay det(1e12) measure m = steady(c)",
        TOGGLE
        + "place v exp w: a -> v rate 1 imm on: v -> a imm off: v -> c weight 1e-12 measure m = steady(c)",
    ],
)
def test_a_long_run_out_of_reach_has_no_finite_error(simulated, net):
    result = simulated(net, effort=0.01)
    assert result.error["m"] == math.inf
    assert "`m`" in result.notes[0]


@pytest.mark.parametrize(
    "net",
    [
        TOGGLE + "gen z: a -> c delay det(40)",
        TOGGLE + "place n  gen z: a -> a + n delay uniform(30, 40)  imm off: 5 * n + a -> c",
        QUEUE.format(0.3) + "place c  imm burst: 60 * q + !c -> c",
        "place a = 1, b, c  exp x: a -> b rate 1  gen y: b -> a delay det(1)  gen z: a -> c delay det(50)",
    ],
    ids=["a lull", "five lulls", "far up a queue", "a timeout beside a timer"],
)
def test_a_trap_behind_many_unlikely_steps_is_not_missed(simulated, net):
    result = simulated(f"{net} measure m = steady(c)", runs=200, effort=0.01)
    assert abs(result["m"] - 1) <= result.error["m"]


def test_runs_that_die_slowly_are_not_taken_for_a_closed_class(simulated):
    net = f"{FORK} exp idle: ?a -> none rate 1  exp end: a -> none rate 1e-5  measure m = steady(a)"
    result = simulated(net.replace("rate 3", "rate 0.1"), runs=300, effort=0.01)
    assert result["m"] <= result.error["m"]


def test_a_trap_puts_every_long_run_measure_in_doubt(simulated):
    net = TOGGLE + "exp z: a -> c rate 1e-6  exp blip: ?b -> none rate 1e-4"
    result = simulated(net, measures=["m=steady(c)", "f=throughput(blip)"], runs=200, effort=0.01)
    assert result["f"] <= result.error["f"]


def test_a_place_that_fills_up_spares_the_other_measures(simulated, agrees):
    net = QUEUE.format(2) + "measure m = steady(q)  measure f = throughput(go)"
    result = simulated(net, runs=100, effort=0.01)
    assert result.error["m"] == math.inf
    agrees(result, 0.05, f=1)


@pytest.mark.parametrize(
    ("net", "truth"),
    [
        (TOGGLE + "gen z: a -> c delay det(1e9)  exp back: c -> a rate 1  measure m = steady(a)", 2 / 3),
        (
            "place q  exp come: none -> q rate 1  exp go: q -> none rate 1e3^q  measure m = steady(q == 0)",
            1 / 1.001,
        ),
    ],
    ids=["a harmless timeout", "rates that overflow far out"],
)
def test_unlikely_steps_that_leave_no_trace_raise_no_alarm(simulated, agrees, net, truth):
    agrees(simulated(net, runs=1000), 0.01, m=truth)


def test_a_timer_that_ages_slowly_is_waited_for(simulated, agrees):
    net = TOGGLE + "gen z: ?a -> none delay det(2000) memory age  measure m = 1000 * throughput(z)"
    agrees(simulated(net, runs=500), 0.1, m=1 / 3)


def test_a_dead_end_behind_a_lull_makes_a_mean_time_infinite(simulated, agrees):
    net = "place s = 1, goal  exp win: s -> goal rate 1  gen lose: s -> none delay det(30)"
    agrees(simulated(net + " measure m = time_to(goal)"), 0, m=math.inf)


def test_a_rare_dead_end_makes_a_mean_time_infinite(simulated, agrees):
    net = FORK.replace("rate 3", "rate 1e-12") + "measure m = time_to(goal)"
    agrees(simulated(net), 0, m=math.inf)


def test_a_dead_end_that_timing_rules_out_does_not(simulated, agrees):
    net = """place s = 1, goal  exp tick: ?s -> none rate 5  gen lose: s -> none delay uniform(3, 4)
        gen win: s -> goal delay uniform(0, 2)  measure m = time_to(goal)"""
    agrees(simulated(net), 0.05, m=1)
