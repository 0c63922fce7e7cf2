import numpy as np
import pytest

import spn

# Half-widths of 95% intervals; this many of them are 4 standard errors.
REACH = 2.05


@pytest.fixture
def simulated():
    def simulate(text, times=None, *, runs=4000, seed=7, effort=1.0, **options):
        limits = spn.Limits(effort=effort)
        return spn.solve(
            spn.parse(text), times, method="simulate", runs=runs, seed=seed, limits=limits, **options
        )

    return simulate


@pytest.fixture
def agrees():
    def check(result, widest=np.inf, **expected):
        for name, wanted in expected.items():
            value, error, truth = np.asarray(result[name]), result.error[name], np.asarray(wanted, float)
            with np.errstate(invalid="ignore"):
                inside = (value == truth) | (np.abs(value - truth) <= REACH * error + 1e-12)
            assert np.all(inside), f"{name} is {value} +- {error}, not {truth}"
            assert np.all(np.isfinite(error) & (error <= widest)), f"{name} has the error {error}"

    return check
