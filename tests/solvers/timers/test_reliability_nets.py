"""A slice of `python -m benchmarks.true_errors`, and tests of that benchmark's own judgement."""

import math

import numpy as np
import pytest

import spn
from benchmarks.true_errors import laws
from benchmarks.true_errors.families import FAMILIES
from benchmarks.true_errors.quadrature import Quadrature
from benchmarks.true_errors.trial import SHARE_TO_MEET, judge, judge_reference, trial_of

pytestmark = pytest.mark.slow

NAMES = list(FAMILIES)


def test_every_error_is_true_and_nearly_every_tolerance_is_met():
    verdicts = [judge(seed, effort=0.2) for seed in range(len(FAMILIES))]
    remarks = "\n".join(str(verdict) for verdict in verdicts if verdict.remarks)
    assert not any(verdict.untrue or verdict.crashed for verdict in verdicts), remarks
    assert np.mean([verdict.met for verdict in verdicts]) >= SHARE_TO_MEET, remarks


@pytest.mark.parametrize("family", [name for name in NAMES if name not in ("tangle", "waiting_for_crew")])
def test_the_references_lie_within_the_intervals_of_the_simulator(family):
    verdict = judge_reference(NAMES.index(family), runs=5000)
    assert not verdict.untrue, str(verdict)


def test_the_quadrature_keeps_the_digits_of_a_far_tail():
    # The mean excess of gamma(2, 1) over d is (d + 2) exp(-d).
    with np.errstate(all="ignore"):
        excess = Quadrature(14).expect(laws.gamma(2.0, 1), lambda x: np.maximum(x - 40, 0), [40])
    assert excess == pytest.approx(42 * math.exp(-40), rel=1e-12, abs=0)


@pytest.mark.parametrize(("factor", "untrue"), [(1, False), (1 + 1e-7, True), (math.nan, True)])
@pytest.mark.parametrize("met", [True, False])
def test_a_value_outside_its_error_is_caught_at_any_status(monkeypatch, factor, untrue, met):
    seed = NAMES.index("one_crew")
    truth = {name: values[0] for name, (values, _) in trial_of(seed).truth.items()}
    result = spn.Result(
        method="timers",
        markings=None,
        times=np.empty(0),
        value={name: factor * value for name, value in truth.items()},
        error={name: 1e-8 * value for name, value in truth.items()},
    )

    def solve(*args, **options):
        if met:
            return result
        raise spn.ToleranceError("not met", result)

    monkeypatch.setattr(spn, "solve", solve)
    verdict = judge(seed)
    assert (bool(verdict.untrue), verdict.met) == (untrue, met)
