import math

import pytest

import spn

RACE = "place go = 1, a = 1, b, c, won, lost\n"


def test_a_self_loop_restarts_a_timer_and_a_read_arc_does_not(simulated, agrees):
    net = "place p = 1, done gen t: p -> done delay det(1) exp poke: {} rate 2 measure m = time_to(done)"
    agrees(simulated(net.format("p -> p")), 0.2, m=math.expm1(2) / 2)
    agrees(simulated(net.format("?p -> none")), 0.01, m=1)


def test_a_vanishing_marking_restarts_a_timer(simulated, agrees):
    net = """place p = 1, v, done  gen t: p + !v -> done delay det(1)
        exp poke: none -> v rate 2  imm clear: v -> none  measure m = time_to(done)"""
    agrees(simulated(net), 0.2, m=math.expm1(2) / 2)


def test_age_memory_resumes_and_a_reset_discards_a_paused_timer(simulated, agrees):
    net = """place on = 1, off, job = 1, done, once = 1
        gen work: job + ?on -> done delay det(3) memory age
        gen pause: on + once -> off delay det(1)
        gen resume: off -> on delay det(5) {}
        measure m = time_to(done)"""
    agrees(simulated(net.format("")), 1e-9, m=8)
    agrees(simulated(net.format("resets work")), 1e-9, m=9)


def test_an_update_disables_a_timer(simulated, agrees):
    net = """place p = 1, q = 1, done, n = 2  gen t: p -> done delay det(2)
        gen u: q -> none delay det(1) then p = 0, n = n * 5  measure m = mean(done + n)"""
    agrees(simulated(net, [0.5, 3]), 0, m=[2, 10])


@pytest.mark.parametrize(
    ("left", "right", "share"),
    [
        ("weight 1", "weight 3", 0.25),
        ("weight 0", "weight 0", 0.5),
        ("weight 0", "", 0),
        ("weight 0 priority 2", "", 1),
    ],
)
def test_ties_go_by_priority_and_then_weight(simulated, agrees, left, right, share):
    net = f"""place p = 1, l, r  gen x: p -> l delay det(1) {left}  gen y: p -> r delay det(1) {right}
        measure m = eventually(l)"""
    agrees(simulated(net), 0.02, m=share)


def test_an_immediate_goes_before_the_next_tied_timer(simulated, agrees):
    net = """place p = 1, q = 1, v, l, r  gen x: p -> v delay det(1) priority 2  gen y: q -> r delay det(1)
        imm z: v + q -> l  measure m = eventually(l)"""
    agrees(simulated(net), 0, m=1)


def test_conditions_are_not_tested_between_firings_at_one_instant(simulated, agrees):
    net = """place a = 1, b, c  gen x: a -> b delay det(1)
        gen y: b -> c delay mixture(3, det(0), 1, uniform(1, 2))
        measure seen = reached(b)  measure now = prob(c)  measure count = firings(y)"""
    agrees(simulated(net, [0.5, 1]), 0.02, seen=[0, 0.25], now=[0, 0.75], count=[0, 0.75])


@pytest.mark.parametrize(
    ("first", "second"), [(0.1, 0.2), (math.pi, math.sqrt(2)), (1e-9, 7e-9), (1e9 / 3, 0.7)]
)
def test_instants_that_differ_by_rounding_are_one(simulated, agrees, first, second):
    total = math.nextafter(first + second, 0)
    net = f"""{RACE} gen x: a -> b delay det({first!r})  gen y: b + go -> won delay det({second!r})
        gen z: go -> lost delay det({total!r})  measure m = prob(won)  measure over = prob(not go)"""
    agrees(simulated(net, [math.nextafter(total, 0)]), 0.02, m=[0.5], over=[1])


def test_rounding_does_not_build_up_over_many_steps_and_pauses(simulated, agrees):
    net = """place on = 1, off, go = 1, won, lost
        gen stop: on -> off delay det(0.1)  gen start: off -> on delay det(0.2)
        gen work: go + ?on -> won delay det(10000.05) memory age
        gen limit: go -> lost delay det(30000.05)
        measure m = prob(won)  measure steps = firings(start)"""
    result = simulated(net, [30000, 30000.05], runs=24)
    agrees(result, 0.3, m=[0, 0.5], steps=[100_000, 100_000])
    assert 0 < result["m"][1] < 1


def test_timers_paused_at_random_stay_tied(simulated, agrees):
    net = f"""{RACE} place on = 1, off  exp stop: on -> off rate 90  exp start: off -> on rate 70
        gen x: a + ?on -> b delay det(0.1) memory age  gen y: b + go + ?on -> won delay det(0.2) memory age
        gen z: go + ?on -> lost delay det(0.3) memory age  measure m = prob(won)"""
    agrees(simulated(net, [3], runs=1000), 0.04, m=[0.5])


@pytest.mark.parametrize("tiny", ["exponential(1e30)", "uniform(0, 1e-20)", "gamma(0.001, 1)"])
@pytest.mark.parametrize("order", ["{0} det(1)", "det(1) {0}"])
def test_a_tiny_continuous_delay_is_later(simulated, tiny, order):
    first, second = order.format(tiny.replace(" ", "")).split()
    net = f"""{RACE} gen x: a -> b delay {first}  gen y: b -> c delay {second}  imm w: c + go -> won
        gen z: go -> lost delay det(1) priority 0
        measure m = eventually(won)  measure moved = firings(y)  measure seen = eventually(b)"""
    result = simulated(net, [1], runs=300)
    assert (result["m"], result["moved"][0], result["seen"]) == (0, 0, 1)


def test_tiny_delays_race_at_a_late_instant(simulated, agrees):
    net = """place s = 1, p, l, r, busy = 1  gen far: busy -> none delay det(1e7)
        gen wait: s -> p delay det(1e6 / 3)
        gen x: p -> l delay uniform(0, 1e-25)  gen y: p -> r delay uniform(0, 2e-25)
        measure m = eventually(l)  measure stay = 1e25 * accumulated_until(p, l + r)"""
    result = simulated(net)
    agrees(result, 0.02, m=0.75)
    assert result["stay"] == pytest.approx(5 / 12, abs=0.02)


def test_a_rate_is_not_read_in_a_vanishing_marking(simulated, agrees):
    net = "place v = 1, n imm go: v -> none exp t: none -> n rate 1 - 2 * v measure m = mean(n)"
    agrees(simulated(net, [2]), 0.1, m=[2])


def test_an_unbounded_net_with_infinite_servers(simulated, agrees):
    net = """place q  exp come: none -> q rate 30  exp go: q -> none rate 2 servers inf
        measure m = mean(q)  measure s = steady(q)  measure out = throughput(go)"""
    agrees(simulated(net, [1], runs=500), 0.5, m=[15 * -math.expm1(-2)], s=15, out=30)


def test_many_timers_at_once(simulated, agrees):
    net = """place up[1..300] = 1  for i in 1..300 { gen fail[i]: up[i] -> none delay uniform(0, i) }
        measure m = mean(sum(up[i] for i in 1..300))"""
    agrees(simulated(net, [40], runs=400), 1, m=[sum(1 - 40 / i for i in range(40, 301))])


def test_long_sums_of_fixed_delays_still_tie(simulated):
    net = """place cell = 1, handover, met
        gen border: cell -> handover delay det(50.1)
        gen rejoin: handover -> cell delay det(0.3)
        gen send: none -> none delay det(7) priority 2 then met = met + handover
        measure m = mean(met)"""
    # The two clocks meet every 252 time units, at the end of a handover, where `send` goes first.
    result = simulated(net, [252 * 5000], runs=2)
    assert (result["m"][0], result.error["m"][0]) == (5000, 0)


def fired_at(text, until=100):
    trace = spn.trace(spn.parse(text), until, seed=1)
    return [round(time, 9) for time, name in zip(trace.times, trace.transitions, strict=True) if name == "t"]


SWITCH = (
    "place p = 1, on = 1, once = 1  gen off: on + once -> none delay det(1)  gen up: !on -> on delay det(2) "
)
ARRIVALS = (
    "place p, due = 3, once = 1  gen come: due -> p delay det(1)  gen take: once + p -> none delay det(1.5) "
)


@pytest.mark.parametrize(
    ("net", "times"),
    [
        (SWITCH + "gen t: p -> none delay det(4) speed if(on, 1, 0.5)", [5]),
        (SWITCH + "gen t: p -> none delay det(4) speed 2 * on", [4]),
        (SWITCH + "gen t: p -> none delay det(1) speed on priority 0", [3]),
        (SWITCH + "gen t: p + ?on -> none delay det(4) speed 3 - once memory age", [3 + 2 / 3]),
        (SWITCH + "gen t: ?p -> none delay det(2 + 3 * on) first det(2) when once + 1", [2, 4, 9]),
        ("place a = 1, b, n = 1  gen go: a -> b + n delay det(1)  imm use: 2 * n -> none"
         "  gen t: b -> none delay det(n)", [3]),
        ("place p = 3  gen t: p -> none delay if(p > 1, det(1), aged(3, det(5)))", [1, 2, 4]),
        (ARRIVALS + "gen t: p -> none delay det(5) servers inf", [6, 8]),
        (ARRIVALS + "gen t: p -> none delay det(5) servers inf drops oldest", [7, 8]),
        (ARRIVALS + "gen t: p -> none delay det(5) servers inf memory age", [6, 7.5]),
        (ARRIVALS + "gen t: p -> none delay det(5) servers inf drops oldest memory age", [6.5, 7]),
        ("place p, due = 2  gen come: due -> p delay det(1)  imm take: 2 * p -> p"
         "  gen t: p -> none delay det(5) servers 2 drops oldest", [7]),
    ],
)  # fmt: skip
def test_timers_that_age_as_units_do(net, times):
    assert fired_at(net, 10) == pytest.approx(times)


def test_impatient_customers_leave_in_order(simulated, agrees):
    """Barrer's formula."""
    net = """place queue, idle = 1, busy  exp arrive: none -> queue rate 0.8  imm start: queue + idle -> busy
        exp serve: busy -> idle rate 1  gen leave: queue -> none delay det(2) servers inf drops oldest
        measure m = throughput(leave) / 0.8"""
    agrees(simulated(net, runs=500), 0.005, m=0.2 * 0.8 * math.exp(-0.4) / (1 - 0.64 * math.exp(-0.4)))


def test_a_delay_of_any_family_reads_the_marking(simulated, agrees):
    net = """place n = 40  gen t: n -> none delay gamma(mean = n, cv = 1 / n) speed 2
        measure m = time_to(n == 0)  measure v = variance(time_to(n == 0))"""
    agrees(simulated(net, runs=500), 3, m=410, v=10)


@pytest.mark.parametrize(
    ("clause", "words"),
    [
        ("delay det(3) speed 1 - 2 * n", ["`t`", "speed -1", "n=1"]),
        ("delay uniform(0.1, 2 - 2 * n)", ["uniform", "n=1"]),
        ("delay det(1.5 - 2 * n)", ["det", "n=1"]),
        ("delay det(3) servers inf", ["`t`", "4,096 timers"]),
    ],
)
def test_a_timer_that_goes_wrong_is_named(simulated, clause, words):
    with pytest.raises(spn.SpnError) as caught:
        simulated(f"place p = 1, n  gen up: !n -> n + 5000 * p delay det(0.01)  gen t: p -> p {clause}", [9])
    assert all(word in str(caught.value) for word in words), caught.value


def test_a_stopped_timer_cannot_fire_in_the_token_game():
    net = spn.parse("place p = 1, on  gen t: p -> none delay det(1) speed on  exp up: !on -> on rate 1")
    assert (list(net.enabled()), list(net.enabled({"p": 1, "on": 1}))) == (["up"], ["t"])


def test_a_shared_crew_and_a_long_sum(simulated, agrees):
    """Past some size these have their own bookkeeping. The units are alike, so a small chain will do."""
    many = """place crew = 2, up[1..40] = 1, down[1..40], shop[1..40]  for i in 1..40 {
        exp fail[i]: up[i] -> down[i] rate 0.05
        imm begin[i]: down[i] + crew -> shop[i]
        exp mend[i]: shop[i] -> up[i] + crew rate 1 + (sum(down) > 2) }  measure m = accumulated(sum(up))"""
    few = """place up = 40, out  exp fail: up -> out rate 0.05 * up
        exp mend: out -> up rate min(out, 2) * (1 + (out > 4))  measure m = accumulated(up)"""
    agrees(simulated(many, [10], runs=1000), 1, m=spn.solve(spn.parse(few), [10])["m"])


@pytest.mark.parametrize("size", [2, 5, 20])
def test_mass_action_agrees_with_the_chain(simulated, agrees, size):
    """Few rates and many take different loops."""
    net = f"""place a = 6, b, c = 2  exp pair: 2 * a -> b rate 0.1 * a * (a - 1) when b < 2
        exp part: b + ?c -> 2 * a rate 0.7 * b * (3 - b) when b <= 2
        for i in 1..{size} {{ exp turn[i]: (i % 2) * c + !(3 - 3 * (i % 2)) * c -> (1 - i % 2) * c
        rate 1 / i }}
        measure m = mean(a * c)  measure f = firings(pair)"""
    exact = spn.solve(spn.parse(net), [1, 60])
    agrees(simulated(net, [1, 60], runs=1000), 1, m=exact["m"], f=exact["f"])
