"""Uniformized steps that threads share, against SciPy's products."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spn.solvers.ctmc import matrix
from spn.solvers.ctmc.transient import uniformized_steps
from spn.solvers.ctmc.transient.timeline import pose
from spn.solvers.ctmc.transient.uniformized_steps import UniformizedSteps
from tests.solvers.ctmc.chains import product, queue

STEPS = 150


def stepped(horizon, forward, threads, sharing):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPN_THREADS", str(threads))
        patch.setattr(uniformized_steps, "_WORTH_SHARING", sharing)
        matrices = matrix.Matrices(horizon.chain)
        rows = matrices.by_target if forward else matrices.by_source
        start = horizon.start if forward else horizon.rewards[0]
        stepper, records = UniformizedSteps(horizon, rows, start, forward=forward), np.zeros((STEPS, 2))
        while stepper.taken < STEPS:
            stepper.advance(records[stepper.taken :][:40], 2 * forward)
    return stepper, records


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 90), st.booleans(), st.sampled_from([0, 500, 20_000]))
def test_any_number_of_threads_gives_the_same_true_steps(seed, room, forward, sharing):
    """The mass spreads as it goes, so a step may outgrow one thread. The least chains leave parts empty."""
    rng = np.random.default_rng(seed)
    chain, (first, second) = product(queue(room, *rng.uniform(1, 3, 2)), queue(room, *rng.uniform(1, 3, 2)))
    rewards = np.array([first + 1.0, second % 3])
    horizon = pose(chain, first + second > 1.5 * room, np.ones(1), rewards, 0)
    alone, records = stepped(horizon, forward, 1, sharing)
    for threads in 2, 5, 64:
        shared, same = stepped(horizon, forward, threads, sharing)
        assert np.array_equal(shared.vector, alone.vector)
        assert np.array_equal(same, records)

    jumps = alone.step * (chain.generator().T if forward else chain.generator())
    vector = horizon.start if forward else horizon.rewards[0]
    for record in records:
        assert record == pytest.approx(horizon.rewards @ vector * forward, rel=1e-12, abs=1e-100)
        vector = (vector + jumps @ vector) * ~horizon.stop
    assert alone.vector == pytest.approx(vector, rel=1e-12, abs=1e-100)
