"""Errors must hold for thousands of functions at once, with noise near its stated bound."""

import numpy as np
import pytest

from spn.solvers.contract import Estimate
from spn.solvers.tolerance import Tolerance
from spn.studies.differences import Derivative, Interpolation, first_step, unknown

COUNT = 2000
_random = np.random.default_rng(1)
SPEED, PHASE = 10 ** _random.uniform(-1, 1.3, COUNT), _random.uniform(0, 6.3, COUNT)
OFFSET = _random.choice([-1, 1], COUNT) * 10 ** _random.uniform(-7, -0.5, COUNT)
SIZE, POWER = 10 ** _random.uniform(-3, 0, COUNT), _random.uniform(1.05, 3, COUNT)
SLOPE = np.cos(1 + PHASE)

SMOOTH = {
    "wave": (lambda x: np.sin(SPEED * x + PHASE), SPEED * np.cos(SPEED + PHASE)),
    "hump": (lambda x: SPEED * x * np.exp(-SPEED * x), SPEED * np.exp(-SPEED) * (1 - SPEED)),
}
ROUGH = {
    "kink": (lambda x: np.sin(x + PHASE) + SIZE * abs(x - 1 - OFFSET), SLOPE - SIZE * np.sign(OFFSET)),
    "jump": (lambda x: np.sin(x + PHASE) + SIZE * (x > 1 + OFFSET), SLOPE),
    "bend": (
        lambda x: np.sin(x + PHASE) + np.maximum(0, x - 1 - OFFSET) ** 2,
        SLOPE + 2 * np.maximum(0, -OFFSET),
    ),
    "power": (lambda x: np.sin(x + PHASE) + SIZE * abs(x - 1) ** POWER, SLOPE),
}


def differentiated(function, noise, tol, steps, lowest=0.0):
    random = np.random.default_rng(2)

    def sample(x):
        if x < lowest:
            return unknown(COUNT)
        return Estimate(function(x) + noise * random.choice([-1, -0.9, 0.9, 1], COUNT), np.full(COUNT, noise))

    derivative, count = Derivative(1.0, sample(1.0), Tolerance(tol)), 4
    while derivative.steps < steps:
        for x in derivative.next_points(count):
            derivative.add(x, sample(x))
        count = 1
        if not derivative.settle(check_lone_sides=True):
            break
    return derivative


@pytest.mark.parametrize("kind", [*SMOOTH, *ROUGH])
@pytest.mark.parametrize(("noise", "tol", "steps"), [(1e-13, 1e-6, 40), (1e-7, 1e-3, 8)])
def test_errors_are_true(kind, noise, tol, steps):
    function, exact = (SMOOTH | ROUGH)[kind]
    derivative = differentiated(function, noise, tol, steps)
    value, error = derivative.estimate
    assert ((abs(value - exact) <= error) | (error == np.inf)).all()
    assert derivative.missed.mean() < (0.02 if kind in SMOOTH else 0.9)


@pytest.mark.parametrize("kind", [*SMOOTH, "kink", "jump"])
def test_errors_are_true_from_one_side(kind):
    function, exact = (SMOOTH | ROUGH)[kind]
    value, error = differentiated(function, 1e-14, 1e-6, 40, lowest=1.0).estimate
    assert ((abs(value - exact) <= error) | (error == np.inf)).all()
    assert np.isfinite(error).mean() > 0.98


@pytest.mark.parametrize("kind", SMOOTH)
@pytest.mark.parametrize(("offset", "size"), [(0, 1), (2, 1), (1, SIZE)])
def test_an_interpolation_that_meets_its_tolerance_has_a_true_error(kind, offset, size):
    (function, exact), random, noise = SMOOTH[kind], np.random.default_rng(3), 1e-5

    def sample(x):
        return Estimate(
            offset + size * function(x) + noise * random.choice([-1, 1], COUNT), np.full(COUNT, noise)
        )

    centre = sample(1.0)
    slopes, wrong, taken = Interpolation(1.0, lambda: centre, Tolerance(1e-3)), 0, np.zeros(COUNT, bool)
    for x in slopes.next_points(len(slopes.STEPS)):
        slopes.add(x, sample(x))
        slopes.settle()
        if len(slopes.missed):
            value, error = slopes.estimate
            wrong += np.count_nonzero((abs(value - size * exact) > error) & ~slopes.missed)
            taken |= ~slopes.missed
    assert not wrong and taken.mean() > 0.3


@pytest.mark.parametrize(
    ("x", "step"), [(168, 16), (1, 1 / 8), (0.3, 1 / 40), (-1 / 3, 1 / 24), (1e-9, 1.25e-10)]
)
def test_steps_are_simple(x, step):
    assert first_step(x) == pytest.approx(step, rel=1e-15)
