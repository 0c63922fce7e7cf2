"""A parameter inside each form of the language reaches every study, whatever the studies reuse."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import spn

UNIT = "place up = 1, down\nexp mend: down -> up rate 2\n"
LIBRARY = "component unit(fails) {\nplace up = 1\nexp fail: up -> none rate fails\n}\n"

# A net, the parameter, and its measure m as a function of that.
FORMS = {
    "part": (
        'include "units.spn"\npart east[1] = unit(2)\nmeasure m = time_to(not east[1].up)',
        "east[1].fails",
        lambda x: 1 / x,
    ),
    "function": (
        "param x = 1\nlet twice(k) = 2 * k * x\nplace a = 1\nexp t: a -> none rate twice(a)\n"
        "measure m = time_to(not a)",
        "x",
        lambda x: 0.5 / x,
    ),
    "speed": (
        "param x = 1\nplace a = 1\ngen t: a -> none delay det(3) speed x * a\nmeasure m = time_to(not a)",
        "x",
        lambda x: 3 / x,
    ),
    "speed of an exponential": (
        f"param x = 1\n{UNIT}gen fail: up -> down delay exponential(1) speed x\nmeasure m = steady(up)",
        "x",
        lambda x: 2 / (2 + x),
    ),
    "aged": (
        "param x = 1\nplace a = 1\ngen t: a -> none delay aged(x, uniform(0, 4))\nmeasure m = time_to(not a)",
        "x",
        lambda x: 2 - x / 2,
    ),
    "delay of the marking": (
        "param x = 1\nplace a = 2\ngen t: a -> none delay det(a / x)\nmeasure m = time_to(not a)",
        "x",
        lambda x: 3 / x,
    ),
    "frequency": (
        f"param x = 1\n{UNIT}exp fail: up -> down rate x\nmeasure m = frequency(down)",
        "x",
        lambda x: 2 * x / (2 + x),
    ),
    "discount": (
        f"param x = 1\n{UNIT}exp fail: up -> down rate 1\n"
        "measure m = accumulated_until(up, down, discount = x)",
        "x",
        lambda x: 1 / (1 + x),
    ),
}


@pytest.fixture
def thread():
    with ThreadPoolExecutor(1) as executor:
        yield executor


@pytest.mark.parametrize("form", FORMS)
def test_every_study(form, tmp_path, thread):
    text, name, exact = FORMS[form]
    (tmp_path / "units.spn").write_text(LIBRARY)
    (tmp_path / "m.spn").write_text(text)
    net, values = spn.load(tmp_path / "m.spn"), np.array([1, 2, 0.5, 1.5])
    for _ in range(2):
        swept = spn.sweep(net, {name: values}, executor=thread, journal=tmp_path / "journal")
        assert (abs(swept["m"] - exact(values)) <= swept.error["m"] + 1e-15).all()
    assert "4 of 4 points came from the journal" in swept.notes

    slopes = spn.sensitivity(net, wrt=name, params={name: 1.5}, executor=thread)
    slope = (exact(1.5 + 1e-6) - exact(1.5 - 1e-6)) / 2e-6
    assert abs(slopes.derivative["m"][name] - slope) <= slopes.derivative_error["m"][name] + 1e-9

    best = spn.optimize(net, minimize="m", vary={name: values}, executor=thread)
    assert best.params[name] == values[exact(values).argmin()]

    study = spn.uncertainty(net, {name: "empirical(0.5, 1, 1.5, 2)"}, samples=32, executor=thread)
    assert study.mean["m"] == pytest.approx(exact(values).mean(), rel=1e-4)


@pytest.mark.parametrize(
    ("clause", "measure"),
    [
        ("", "frequency(down > x)"),
        ("", "entries(down == x)"),
        ("", "firings(fail, discount = x)"),
        ("speed x", "mean(up)"),
        ("speed up > x", "mean(up)"),
        ("speed max(0, x - down)", "mean(up)"),
    ],
)
def test_a_parameter_that_changes_the_graph_is_not_missed(clause, measure, thread):
    net = spn.parse(f"""param x = 1  place up = 3, down  exp mend: down -> up rate 2
    gen fail: up -> down delay exponential(1) {clause}  measure m = {measure}""")
    values = [0, 1, 2, 0, 3, 1]
    swept = spn.sweep(net, {"x": values}, 1, executor=thread)
    for x, found in zip(values, swept["m"], strict=True):
        assert found == pytest.approx(spn.solve(spn.parse(str(net).replace("x = 1", f"x = {x}")), 1)["m"])
    assert len(np.unique(swept["m"].round(9))) == 4


@pytest.mark.parametrize("timer", ["det(24) speed 24 / T", "det(T * up + T * down)"])
def test_a_calendar_that_a_speed_or_the_marking_sets_is_a_sawtooth(timer, thread):
    net = spn.parse(f"""param T = 24  place up = 1, down  exp fail: up -> down rate 1e-5
    gen test: none -> none delay {timer} then up = 1, down = 0  measure m = accumulated(down)""")
    found = spn.sensitivity(net, 24 * 40 + 6, wrt="T", executor=thread)
    exact = 40 * (math.expm1(-6e-5) - math.expm1(-24e-5))
    assert abs(found.derivative["m"]["T"] - exact) <= found.derivative_error["m"]["T"] <= 1e-3
