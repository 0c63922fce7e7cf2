import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spn.solvers.ctmc.queries import ChainQuery
from spn.solvers.ctmc.solver import long_run_distribution, transient_distribution
from spn.support.limits import Limits
from tests.solvers.ctmc.chains import (
    ask,
    assert_true,
    chain_of,
    exact_for_ever,
    exact_over_time,
    point,
    random_chain,
    steady,
)

seeds = st.integers(0, 2**32)


@settings(max_examples=25)
@given(seeds, st.sampled_from([1, 6, 12]), st.sampled_from([1e-3, 5.0, 1e4, 1e13]))
def test_errors_over_time_are_true(seed, decades, horizon):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 6)
    chain, times = random_chain(rng, size, decades), [0, horizon / 3, horizon]
    queries = [
        ChainQuery("mean", rng.normal(size=size)),
        ChainQuery("accumulated", rng.normal(size=size)),
        ChainQuery("mean", point(size, size - 1)),
        ChainQuery("reached", stop=rng.random(size) < 0.3),
    ]
    for query, estimate in zip(queries, ask(chain, *queries, times=times), strict=True):
        assert_true(estimate, exact_over_time(chain, query, times))
        assert (estimate.error <= 1e-8 * np.maximum(1, abs(estimate.value))).all()


@settings(max_examples=80)
@given(seeds, st.sampled_from([1, 12]), st.sampled_from([1.0, 2.5]))
def test_errors_for_ever_are_true_and_relative(seed, decades, density):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 8)
    chain, stop = random_chain(rng, size, decades, density), rng.random(size) < 0.2
    reward = rng.random(size) * (rng.random(size) < 0.5)
    queries = [
        steady(reward),
        steady(-reward),
        ChainQuery("eventually", stop=stop),
        ChainQuery("time_to", stop=stop),
        ChainQuery("accumulated_until", -reward, stop),
    ]
    for query, estimate in zip(queries, ask(chain, *queries), strict=True):
        assert_true(estimate, exact_for_ever(chain, query), within=1e-12)


@settings(max_examples=15)
@given(seeds, st.sampled_from([2.0, 1e9]))
def test_whole_distributions(seed, horizon):
    chain = random_chain(np.random.default_rng(seed), 5, 6, 1.5)
    states = [point(5, state) for state in range(5)]
    found, error = transient_distribution(chain, np.array([0, horizon]), tol=1e-10, limits=Limits())
    exact = [float(exact_over_time(chain, ChainQuery("mean", state), [horizon])[0]) for state in states]
    assert np.array_equal(found[0], chain.initial)
    assert np.abs(found[1] - exact).sum() <= error <= 1e-10
    found, error = long_run_distribution(chain, tol=1e-10, limits=Limits())
    assert (
        np.abs(found - [float(exact_for_ever(chain, steady(state))) for state in states]).sum()
        <= error
        <= 1e-10
    )


def test_what_the_graph_decides_is_exact():
    chain = chain_of(4, [0, 0, 1, 2], [1, 3, 2, 1], [0.3, 0.7, 0.1, 0.9])
    ends, nowhere = np.array([False, False, True, True]), np.zeros(4, bool)
    found = ask(
        chain,
        ChainQuery("eventually", stop=ends),
        ChainQuery("eventually", stop=nowhere),
        ChainQuery("time_to", stop=point(4, 3) > 0),
        ChainQuery("time_to", stop=point(4, 0) > 0),
        steady(point(4, 0)),
        ChainQuery("reached", stop=point(4, 0) > 0),
        ChainQuery("reached", stop=nowhere),
        ChainQuery("mean", np.full(4, 0.1)),
        times=[2.5],
    )
    assert [(v[0], e[0]) for v, e in found] == [(x, 0) for x in (1, 0, np.inf, 0, 0, 1, 0, 0.1)]
    value, error = ask(chain, ChainQuery("mean", np.array([0.3, -1, 2, 5])), times=[0, 1])[0]
    assert (value[0], error[0]) == (0.3, 0)


@pytest.mark.parametrize(
    ("reward", "expected"),
    [
        ([3, 0, 0, 0], 1.5),
        ([3, 1, -2, 0], np.inf),
        ([3, 1, -4, 0], -np.inf),
        ([3, 1, -3, 0], np.nan),
        ([3, 1, 1, -1], np.nan),
    ],
)
def test_an_integral_that_never_stops(reward, expected):
    chain = chain_of(4, [0, 0, 1, 2], [1, 3, 2, 1], [1, 1, 1, 3])
    query = ChainQuery("accumulated_until", np.array(reward, float), np.zeros(4, bool))
    assert_true(ask(chain, query)[0], expected, within=1e-13)


def test_an_impossible_tolerance_gives_the_real_error():
    chain = chain_of(2, [0, 1], [1, 0], [1.0, 2.0])
    queries = [steady([1, 0]), ChainQuery("mean", point(2, 0))]
    long_run, later = ask(chain, *queries, times=[1], tol=1e-20)
    assert_true(long_run, exact_for_ever(chain, queries[0]), within=1e-13)
    assert_true(later, exact_over_time(chain, queries[1], [1]), within=1e-12)
