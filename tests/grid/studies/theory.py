"""The papers' chains, solved with dense matrices and by enumeration, apart from the code under test."""

import itertools
import math
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[3]
REFERENCE = ROOT / "tests" / "reference" / "grid"
FEEDER_HEADER = "section,customers,load_kw,reducible_kw,failures_per_year"
STORM_HEADER = "loop,leg,section,load_kw,generation_kw,gust_knots"


class Chain:
    """The states before the repair, which ends each of them at the rate delta."""

    def __init__(self, start, rates, delta):
        self.start, self.generator = np.array(start), -delta * np.eye(len(start))
        for (source, target), rate in rates.items():
            self.generator[source, target] += rate
            self.generator[source, source] -= rate

    def at(self, time):
        step, term = self.generator.astype(np.longdouble) * time / 2**10, np.eye(len(self.start))
        matrix = term
        for order in range(1, 14):
            term = term @ step / order
            matrix = matrix + term
        return (self.start @ np.linalg.matrix_power(matrix, 2**10)).astype(float)

    def hours(self, until=None):
        return np.linalg.solve(-self.generator.T, self.start - (0 if until is None else self.at(until)))


def automation_chain(p=0.9, q=0.1, r=0.5, alpha=30, beta=4, gamma=1, delta=0.25):
    """Backup ready, load reduced, backup short, communication down, restored."""
    rates = {(0, 4): alpha, (1, 4): alpha, (2, 1): beta * r, (3, 0): gamma * q, (3, 2): gamma * (1 - q)}
    return Chain([p * q, 0, p * (1 - q), 1 - p, 0], rates, delta)


def reactive_chain(q, r):
    """Enough backup, too little, relieved, restored with relief, restored without."""
    return Chain([q, 1 - q, 0, 0, 0], {(0, 4): 30, (1, 2): 4 * r, (2, 3): 30}, 0.25)


def patterns(chances):
    for failed in itertools.product((False, True), repeat=len(chances)):
        weight = math.prod(chance if hit else 1 - chance for chance, hit in zip(chances, failed, strict=True))
        yield weight, [index for index, hit in enumerate(failed) if hit]


def enumerated_leg(loads, generation, chances, other_chances):
    q = sum(weight for weight, failed in patterns(other_chances) if not failed)
    found = {"q": q, "r": 0.0, "ens_before_kw": 0.0, "ens_after_kw": 0.0}
    found |= {name: np.zeros(len(loads) + 1) for name in ("first_failed", "last_failed")}
    for weight, failed in patterns(chances):
        first, end = (failed[0], failed[-1] + 1) if failed else (-1, 0)
        found["first_failed"][first + 1] += weight
        found["last_failed"][end] += weight
        if failed:
            suffices = end < len(loads) and sum(generation[end:]) >= sum(loads[end:])
            found["r"] += weight * suffices
            found["ens_before_kw"] += weight * sum(loads[first:])
            found["ens_after_kw"] += weight * (
                sum(loads[first:end]) + (1 - q) * (not suffices) * sum(loads[end:])
            )
    return found


def agrees(found, name, expected):
    """Within the reported error, give or take the rounding of the expected value."""
    return np.all(np.abs(found[name] - expected) <= found[f"{name}_error"] + 1e-13 * np.max(np.abs(expected)))


def assert_contains(got, expected):
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_contains(got[key], value)
    elif isinstance(expected, list):
        for pair in zip(got, expected, strict=True):
            assert_contains(*pair)
    else:
        assert got == expected or math.isclose(got, expected, rel_tol=1e-10)
