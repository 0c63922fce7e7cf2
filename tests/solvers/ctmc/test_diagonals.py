"""Products and sweeps by short diagonals, against SciPy's by rows."""

from math import exp

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import solve_triangular

import spn
from spn.solvers.ctmc.linear.gauss_seidel import Equations
from spn.solvers.ctmc.queries import ChainQuery
from spn.solvers.ctmc.solver import chain_budget
from spn.solvers.numerics import matrix
from spn.solvers.numerics.diagonals import diagonals_of, entries_in_order, first_alike
from tests.solvers.ctmc.chains import ask, assert_true, chain_of, cycle, product, queue


@pytest.fixture(scope="module", autouse=True)
def on_any_machine():
    with pytest.MonkeyPatch.context() as patch:
        for module in ("numerics.diagonals", "ctmc.transient.uniformization"):
            patch.setattr(f"spn.solvers.{module}.has_wide_vectors", lambda: True)
        yield


def banded_chain(rng, size):
    """Runs of arcs of one rate and distance: short and long ones, repeated ones, and a hub."""
    states, arcs = np.arange(size), []
    for distance in rng.choice([1, 7, 15, 16, 17, 40, size // 2, size - 20], 6) * rng.choice([-1, 1], 6):
        kept = (rng.random(size) < 0.8) & (states + distance >= 0) & (states + distance < size)
        kept &= (abs(distance) >= 16) | (states // 16 != (states + distance) // 16) | (states % 200 < 20)
        arcs.append((states[kept], states[kept] + distance, rng.choice([0.5, 3.0], kept.sum(), p=[0.9, 0.1])))
    arcs.append((np.full(100, size // 3), rng.integers(size, size=100), np.ones(100)))
    return chain_of(size, *map(np.concatenate, zip(*arcs, strict=True)))


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(100, 900), st.booleans(), st.sampled_from([300, 10**9]))
def test_a_sweep_and_a_residual(seed, size, rising, sharing):
    rng = np.random.default_rng(seed)
    chain, (x, source) = banded_chain(rng, size), rng.normal(size=(2, size))
    exits, out = matrix.outflow(chain) + 1, np.full(size, np.nan)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matrix, "_WORTH_CODING", 2000 * (seed % 2))
        patch.setattr("spn.solvers.numerics.diagonals._WORTH_FINDING", 0)
        patch.setattr(matrix, "WORTH_SHARING", sharing)
        equations = Equations(matrix.Matrices(chain).by_source, exits, chain_budget(chain, spn.Limits()))
    rates = sparse.csr_array((chain.rates, chain.targets, chain.starts), (size, size))
    assert equations.residual(x, out.copy(), source) == pytest.approx(
        source + rates @ x - exits * x, abs=1e-11
    )
    if len(equations.ranges) == 1:
        swept = (np.tril if rising else np.triu)(rates.toarray())
        equations.sweep(x, out, source, rising=rising)
        exact = solve_triangular(np.diag(exits) - swept, source + rates @ x - swept @ x, lower=rising)
        assert out == pytest.approx(exact, abs=1e-11)
    # Between threads an arc may be read either way, but a solution stays one, and no unswept entry is read.
    out[:] = np.nan
    equations.sweep(x, out, exits * x - rates @ x, rising=rising)
    assert out == pytest.approx(x, abs=1e-11)


@pytest.fixture(scope="module")
def switches():
    return product(*[cycle(1 + k / 8, 2) for k in range(15)], queue(1, 1, 1))


def test_most_arcs_of_a_product_share_an_entry(switches):
    spans = diagonals_of(matrix.Matrices(switches[0]).by_target).spans.astype(int)
    assert np.mean(spans[:, 1] > spans[:, 0]) > 0.95
    assert np.diff(spans[:, :2]).sum() < len(switches[0].targets) / 3


def test_a_sample_counts_the_entries_of_an_order():
    """A queue has an entry for each direction, and in a random order nearly every arc has its own."""
    chain, states = queue(50_000, 1, 2), np.arange(50_001, dtype=np.int32)
    ordered = entries_in_order(chain, states)
    assert entries_in_order(chain, states[::-1]) == ordered
    assert entries_in_order(chain, np.random.default_rng(1).permutation(states)) / ordered == pytest.approx(
        16, rel=0.01
    )


def test_a_chain_without_runs_gets_no_diagonals():
    rng = np.random.default_rng(1)
    sources = np.repeat(np.arange(5000), 6)
    chain = chain_of(5000, sources, (sources + rng.integers(1, 5000, len(sources))) % 5000, 1.0)
    assert not len(diagonals_of(matrix.Matrices(chain).by_target).spans)


@pytest.mark.parametrize("rewards", range(4))
@pytest.mark.parametrize("seed", range(8))  # fixed, since two common blocks may by chance share a slot
def test_blocks_share_their_vectors_only_where_every_entry_agrees(seed, rewards):
    rng = np.random.default_rng(seed)
    vectors = rng.integers(2, size=(1 + rewards, 5, 16))[:, rng.integers(5, size=300)] / 2
    for _ in range(20):
        spot = tuple(rng.integers(vectors.shape))
        vectors[spot] = np.nextafter(vectors[spot], 1)
    rows = np.hstack([vectors.reshape(1 + rewards, -1), np.ones((1 + rewards, 7))])
    for vector, firsts in zip(vectors, first_alike(*rows), strict=True):
        assert np.array_equal(vector[firsts // 16], vector)
        assert len(set(firsts)) < 50


def test_means_passages_and_tiny_probabilities_over_time(switches):
    chain, states = switches
    times, up = np.array([0.01, 2.0]), 1 + np.arange(15)[:, None] / 8
    on = up / (up + 2) * -np.expm1(-(up + 2) * times)
    asked = ChainQuery("mean", 1.0 * np.all(states[:15], axis=0)), ChainQuery("reached", stop=states[3] == 1)
    all_on, reached = ask(chain, *asked, times=times)
    assert all_on.value == pytest.approx(on.prod(axis=0), rel=1e-6)
    assert (abs(all_on.value - on.prod(axis=0)) <= all_on.error + 1e-14 * all_on.value).all()
    assert_true(reached, -np.expm1(-up[3] * times), within=1e-8)


def test_a_long_run_of_steps_on_sorted_markings():
    """Each switch is held to its neighbour by a guard that is always true, so that they stay one chain."""
    net = spn.parse("""
        place on[1..16]
        for i in 1..16 {
            exp up[i]:   !on[i] -> on[i]  rate if(i == 1, 200, i / 16)  when on[i % 16 + 1] < 2
            exp down[i]: on[i] -> none    rate if(i == 1, 100, 0.25)
        }
        measure both = prob(on[1] and on[8])
        measure last = reached(on[16] and on[1] < 2)
    """)
    result = spn.solve(net, [3], tol=1e-10)
    assert result.explanation.count("sorting the markings") == 2
    for name, exact in ("both", 2 / 3 * 2 / 3 * (1 - exp(-0.75 * 3))), ("last", 1 - exp(-3)):
        assert abs(result[name][0] - exact) <= result.error[name][0] + 1e-15 <= 1e-10
