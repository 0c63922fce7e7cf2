"""Uniformized steps that threads share, against SciPy's products."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from spn.solvers.ctmc.transient.horizon import pose
from spn.solvers.numerics import matrix, uniformization
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.uniformization import UniformizedSteps
from tests.solvers.ctmc.chains import product, queue

STEPS = 150


def stepped(horizon, forward, threads, sharing):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPN_THREADS", str(threads))
        patch.setattr(uniformization, "_WORTH_SHARING", sharing)
        matrices = matrix.Matrices(horizon.chain)
        rows = matrices.by_target if forward else matrices.by_source
        start = horizon.start if forward else horizon.rewards[0]
        given = (rows, horizon.exits, horizon.stop, horizon.rate, start)
        stepper, records = (
            UniformizedSteps(*given, following=horizon.chain if forward else None, rewards=horizon.rewards),
            np.zeros((STEPS, 2)),
        )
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


@pytest.mark.parametrize(("room", "sharing"), [(1, 10**9), (40, 10**9), (40, 0)])
def test_weighted_sums_of_vectors_of_either_sign(monkeypatch, room, sharing):
    monkeypatch.setattr(uniformization, "_WORTH_SHARING", sharing)
    rng, (chain, _) = np.random.default_rng(room), product(queue(room, 0.1, 0.2), queue(room, 0.7, 0.3))
    moves = sparse.csr_array((chain.rates, chain.targets, chain.starts), (chain.size,) * 2)
    exits, (x, y), weights = moves.sum(axis=1), rng.normal(size=(2, chain.size)), rng.random((2, 41))
    walk = uniformization.Uniformized(moves, exits, exits.max(), Budget(np.inf, 10**9))
    jump = sparse.eye_array(chain.size) + chain.generator() / exits.max()
    ahead, behind = [x], [np.column_stack([x, y])]
    for _ in range(40):
        ahead.append(ahead[-1] @ jump)
        behind.append(jump @ behind[-1])
    for _ in range(2):
        assert walk.forward(x, *weights) == pytest.approx(weights @ ahead, abs=1e-12)
        found = walk.backward(x, weights[0], y, weights[1])
        assert found == pytest.approx(np.einsum("wk,ksw->s", weights, behind), abs=1e-12)
