"""Speeds, delays that read the marking and `aged`, solved numerically and held against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate

import spn
from spn.net.model import flatten
from spn.solvers.distributions.laws import law_of


def solved(text, times=None, **options):
    """By a named method, so that no simulation can stand in."""
    return spn.solve(spn.parse(text), times, **{"method": "timers", **options})


def holds(result, **wanted):
    for name, want in wanted.items():
        assert np.all(np.abs(result[name] - np.array(want)) <= result.error[name] + 1e-12 * np.abs(want)), (
            name
        )


def law(text):
    return law_of(flatten(spn.parse(f"place a\ngen t: a -> none delay {text}")).delays[0])


@pytest.mark.parametrize(
    ("delay", "scale", "hazard_to"),
    [
        ("aged(10, weibull(3, 40))", 30, lambda x: (300 + (30 + x) * x) * x / 40**3),
        ("aged(1e5, weibull(2, 40))", 0.01, lambda x: (2e5 + x) * x / 1600),
        ("aged(2000, erlang(2, 1))", 1, lambda x: x - np.log1p(x / 2001)),
        ("aged(1e200, pareto(3, 1))", 1e200, lambda x: 3 * np.log1p(x / 1e200)),
        ("aged(100, density(x * exp(-x^2), 0, inf))", 0.01, lambda x: (200 + x) * x),
        ("aged(5000, mixture(1, exponential(1), 1, erlang(2, 1)))", 1, lambda x: x - np.log1p(x / 5002)),
        ("aged(2, aged(1, shifted(1, uniform(0, 9))))", 1, lambda x: -np.log1p(-x / 7)),
    ],
)
def test_what_remains_of_a_life_keeps_its_digits_at_both_ends(delay, scale, hazard_to):
    x = scale * np.array([1e-12, 1e-5, 0.3, 1, 5])
    assert law(delay).cdf(x) == pytest.approx(-np.expm1(-hazard_to(x)), rel=1e-10, abs=0)
    assert law(delay).survival(x) == pytest.approx(np.exp(-hazard_to(x)), rel=1e-10, abs=0)


def test_a_normal_life_far_in_its_tail_follows_the_series_of_its_hazard():
    z = 1000.0
    assert law("aged(2010, normal(10, 2))").excess(0) == pytest.approx(2 * (1 / z - 2 / z**3), rel=1e-9)


def test_an_aged_list_keeps_the_values_above_its_age():
    assert law("aged(0.1, empirical(0.05, 0.1, 0.3, 4))").atoms == ((0.2, 0.5), (3.9, 0.5))
    assert law("aged(25, det(25))").atoms == ((0.0, 1.0),)
    with pytest.raises(spn.SpnError, match="older than this life can be"):
        law("aged(11, uniform(1, 10))")


@pytest.mark.slow
def test_warm_standby():
    result = solved(
        """place main = 1, spare = 1
        gen wear: main -> none delay weibull(2, 10)
        gen age: spare -> none delay weibull(2, 12) speed if(main, 0.5, 1)
        measure works = prob(main or spare)  measure takes_over = eventually(spare and not main)""",
        [10],
        tol=1e-4,
    )
    later = integrate.quad(lambda s: s / 50 * math.exp(-((s / 10) ** 2) - ((10 - s / 2) / 12) ** 2), 0, 10)[0]
    holds(result, works=math.exp(-1) + later, takes_over=1 / (1 + (5 / 12) ** 2))


def test_alike_units_that_share_a_load_share_a_clock():
    # Each runs at 4 over the number left, so the work done in all is the sum of the lives.
    result = solved(
        """place up[1..4] = 1
        for i in 1..4 { gen wear[i]: up[i] -> none delay weibull(2, 10) speed 4 / sum(up) }
        measure m = time_to(sum(up) == 0)"""
    )
    holds(result, m=10 * math.gamma(1.5))


HELPED = """place up = 1, down, help
    exp fail: up -> down rate 0.1
    exp come: ?down + !help -> help rate 0.5
    gen mend: down -> up delay {} speed {} then help = 0
    measure m = steady(down)"""


@pytest.mark.parametrize(
    ("delay", "unhelped", "method"),
    [
        ("det(4)", math.exp(-2), "timers"),
        ("erlang(2, 0.5)", 0.25, "timers"),
        ("exponential(0.25)", 1 / 3, "ctmc"),
    ],
)
def test_a_repair_that_speeds_up(delay, unhelped, method):
    repair = 4 / 3 + (1 - 1 / 3) * (1 - unhelped) / 0.5
    result = solved(HELPED.format(delay, "1 + 2 * help"), method="auto")
    holds(result, m=repair / (10 + repair))
    assert result.method == method


@pytest.mark.parametrize("method", ["regenerative", "lattice"])
def test_a_method_that_knows_no_speed_declines(method):
    with pytest.raises(spn.ToleranceError) as missed:
        solved(HELPED.format("det(4)", "1 + help"), method=method)
    assert "a timer changes its speed" in str(missed.value.result.notes)


def test_a_speed_that_is_no_number_from_0_on_is_named_with_its_marking():
    with pytest.raises(spn.SpnError, match=r"`mend` has the speed -1 in the marking \{down=1, help=1\}"):
        solved(HELPED.format("det(4)", "1 - 2 * help"))


SHIFTS = """place day = 1, night, job = 1, done
    gen dusk: day -> night delay det(2)
    gen dawn: night -> day delay det(1)
    gen work: job -> done delay det(5) speed {}
    measure m = prob(done)"""


@pytest.mark.parametrize(("speed", "end"), [("day", 7), ("2 * day", 3.5), ("1 + night", 4), ("2", 2.5)])
def test_a_fixed_delay_on_shifts_ends_at_its_instant(speed, end):
    holds(solved(SHIFTS.format(speed), [end - 1e-6, end]), m=[0, 1])


@pytest.mark.parametrize(("clause", "end"), [("", 8), ("memory age", 7)])
def test_a_paused_timer_is_still_lost_when_it_is_disabled(clause, end):
    result = solved(
        f"""place job = 1, done, on = 1, s0 = 1, s1, s2
        gen off: s0 + on -> s1 delay det(1)
        gen touch: s1 + job -> s2 + job delay det(1)
        gen back: s2 -> on delay det(1)
        gen work: job -> done delay det(5) speed on {clause}
        measure m = time_to(done)"""
    )
    holds(result, m=end)


def test_fixed_delays_whose_speeds_could_hide_a_tie_are_declined():
    with pytest.raises(spn.ToleranceError) as missed:
        solved(
            """place a = 1, b, c, won, fast
            exp go: a -> b + c rate 1
            exp up: !fast -> fast rate 0.1
            gen x: b + c -> won delay det(2) speed 1 + fast priority 2
            gen y: c -> none delay det(2)
            measure m = eventually(won)"""
        )
    assert "may then tie" in str(missed.value.result.notes)


def test_a_delay_is_read_once_and_in_a_vanishing_marking_too():
    result = solved(
        """place a = 1, b, n = 1, done
        exp go: a -> b + n rate 1
        imm use: 2 * n -> none
        gen t: b -> done delay det(n)
        measure m = time_to(done)"""
    )
    holds(result, m=3)


@pytest.mark.parametrize(
    ("nudge", "clause", "end"),
    [
        ("s + ?job -> n", "", 3),
        ("s + job -> n + job", "", 7),
        ("s + job -> n + job", "memory age", 3),
        ("s -> n resets work", "memory age", 7),
    ],
)
def test_a_delay_is_read_again_only_when_its_timer_starts_again(nudge, clause, end):
    arcs, _, resets = nudge.partition(" resets")
    result = solved(
        f"""place s = 1, job = 1, n = 1, done
        gen work: job -> done delay det(3 * n) {clause}
        gen nudge: {arcs} delay det(1) {resets and "resets" + resets}
        measure m = time_to(done)"""
    )
    holds(result, m=end)


def test_each_server_remembers_its_own_delay():
    result = solved(
        """place s = 1, jobs = 1, done
        gen more: s -> jobs delay det(1)
        gen work: jobs -> done delay if(jobs == 1, det(5), det(2)) servers inf
        measure one = time_to(done == 1)  measure two = time_to(done == 2)"""
    )
    holds(result, one=3, two=5)


def test_an_exponential_delay_keeps_the_rate_that_it_started_with():
    result = solved(
        """place a = 1, n = 1
        exp calm: n -> none rate 5
        gen t: a -> none delay exponential(1 + 3 * n)
        measure m = time_to(a == 0)""",
        method="auto",
    )
    holds(result, m=0.25)
    assert result.method == "ctmc"


def test_repairs_that_leave_a_unit_older_each_time():
    result = solved(
        """place up = 1, repairs
        gen fail: up -> up + repairs delay aged(repairs, uniform(0, 100))
        measure m = time_to(repairs == 3)"""
    )
    holds(result, m=(100 + 99 + 98) / 2)


def test_an_open_queue_whose_service_depends_on_its_length():
    # Welch's queue, in which the first of a busy period has a service of its own.
    result = solved(
        """place queue, warm
        exp arrive: none -> queue rate 0.4
        gen serve: queue -> none delay det(if(warm, 1, 2)) then warm = queue > 0
        measure idle = steady(queue == 0)"""
    )
    holds(result, idle=0.6 / (0.6 + 0.8))


def test_failures_that_come_ever_sooner_are_counted_with_a_finite_error():
    result = solved(
        """place up = 1, down, repairs
        gen fail: up -> down delay det(16 * 0.5^repairs)
        gen mend: down -> up + repairs delay det(10)
        measure m = firings(fail)  measure n = mean(repairs)""",
        [50],
    )
    holds(result, m=3, n=2)


def test_parts_and_members_that_differ_only_in_what_a_timer_reads_are_told_apart():
    result = solved(
        """place k = 2
        for i in 1..4 { place up[i] = 1, down[i]
            gen fail[i]: up[i] -> down[i] delay exponential(1) speed if(i == 1, k, 1) + down[i]
            gen mend[i]: down[i] -> up[i] delay uniform(0, if(i == 2, k, 1) * down[i]) }
        measure m = steady(sum(up) == 4)"""
    )
    holds(result, m=(1 / 2) ** 2 * (2 / 3) ** 2)


def test_a_timer_reads_the_count_of_lumped_members():
    text = """place clock = 1
        {}
        gen round: clock -> clock delay det(1 + min(2, {})) speed 1 + ({} > 1)
        measure m = throughput(round)"""
    members = """for i in 1..24 { place up[i] = 1, down[i]
        exp fail[i]: up[i] -> down[i] rate 0.02  exp mend[i]: down[i] -> up[i] rate 1 }"""
    counted = """place up = 24, down
        exp fail: up -> down rate 0.02 servers inf  exp mend: down -> up rate 1 servers inf"""
    apart, whole = (
        solved(text.format(members, *["sum(down)"] * 2)),
        solved(text.format(counted, *["down"] * 2)),
    )
    assert abs(apart["m"] - whole["m"]) <= apart.error["m"] + whole.error["m"]


IMPATIENT = """place queue, idle = 1, busy
    exp arrive: !{}*queue -> queue rate 0.8
    imm start: queue + idle -> busy
    exp serve: busy -> idle rate 1
    gen leave: queue -> none delay erlang(2, 1) servers inf {}
    measure m = throughput(leave)"""


@pytest.mark.parametrize(
    ("room", "clause", "noted"), [(2, "", True), (2, "drops youngest", False), (1, "", False)]
)
def test_a_net_in_which_drops_matters_and_is_not_said_gets_a_note(room, clause, noted):
    assert any("drops oldest" in note for note in solved(IMPATIENT.format(room, clause)).notes) == noted


def test_dropping_the_oldest_is_declined_only_where_it_matters():
    assert solved(IMPATIENT.format(1, "drops oldest"))["m"] == solved(IMPATIENT.format(1, ""))["m"]
    with pytest.raises(spn.LimitError, match="`leave` drops its oldest timer"):
        solved(IMPATIENT.format(2, "drops oldest"))
