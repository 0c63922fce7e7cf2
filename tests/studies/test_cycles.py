"""The derivative of a sawtooth or a staircase is that of its tooth, and not that of its envelope."""

import math

import pytest

import spn

TESTED = """param T = 168
place up = 1, down
exp fail: up -> down rate 1e-5
gen test: none -> none delay det(T) then up = 1, down = 0
measure m = accumulated(down) / time"""


def slope(text, times=None, **options):
    found = spn.sensitivity(spn.parse(text), times, wrt="T", **options)
    return float(found.derivative["m"]["T"].item()), float(found.derivative_error["m"]["T"].item())


@pytest.mark.parametrize(("period", "time"), [(168, 175_000), (24, 87_606), (730, 175_000), (1, 1000.3)])
def test_the_mean_unavailability_of_a_tested_unit(period, time):
    tests, since = divmod(time, period)
    exact = tests * (math.expm1(-1e-5 * since) - math.expm1(-1e-5 * period)) / time
    value, error = slope(TESTED, [time], params={"T": period})
    assert abs(value - exact) <= error <= 1e-3 * exact


@pytest.mark.parametrize(
    ("text", "time", "exact"),
    [
        ("param T = 24\nplace n\ngen t: none -> none delay det(T)\nmeasure m = firings(t)", 8772, 0),
        ("param T = 0.25\nplace n\nmeasure m = floor(time / T)", 1024.1, 0),
        ("param T = 0.25\nplace n\nmeasure m = time % T", 1024.1, -4096),
        (
            "param T = 2\nplace a = 1, b\ngen run: a -> b delay det(166)\ngen test: b -> a delay det(T)\n"
            "measure m = accumulated(b)",
            168 * 300 + 50,
            300,
        ),
        (
            "param T = 0.5\nplace a = 1\nexp t: a -> none rate floor(4096 * T + 0.5) / 4096\n"
            "measure m = mean(a)",
            1,
            0,
        ),
        (
            "param T = 24 place a = 1, b imm rare: a -> b weight 1e-4 imm usual: a -> none"
            " gen t: b -> b delay det(T) measure m = 1e4 * firings(t)",
            8772,
            0,
        ),
    ],
    ids=["count", "floor", "remainder", "duration", "rounded rate", "rare"],
)
def test_staircases(text, time, exact):
    value, error = slope(text, [time])
    assert abs(value - exact) <= error <= 1e-3 * max(1, abs(exact))


def test_a_phase_that_is_forgotten_costs_no_accuracy():
    text = "param T = 8\nplace a = 1, b\nexp fail: a -> b rate 1e-3\ngen mend: b -> a delay det(T)\n"
    value, error = slope(text + "measure m = prob(b)", [8760])
    assert abs(value - 1e3 / 1008**2) <= error <= 1e-6


@pytest.mark.parametrize("size", [1e-5, 1e-7, 1e-9])
def test_a_small_fractional_power_at_the_edge_is_in_the_error(size):
    text = f"param T = 0 place a = 1 exp t: a -> none rate 1 + T + {size} * T^1.1 measure m = time_to(not a)"
    try:
        found = spn.sensitivity(spn.parse(text))
    except spn.ToleranceError as missed:
        found = missed.result
    assert abs(found.derivative["m"]["T"] + 1) <= found.derivative_error["m"]["T"] < 1e-4
