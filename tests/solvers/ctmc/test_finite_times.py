"""Each method for finite times by itself, and the choice among them on large chains."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from spn.solvers.ctmc.queries import ChainQuery
from spn.solvers.ctmc.solver import chain_budget, transient_distribution
from spn.solvers.ctmc.transient.horizon import DEEP, SHALLOW, pose
from spn.solvers.ctmc.transient.laguerre import ByElimination, BySweeps, march
from spn.solvers.ctmc.transient.squaring import square
from spn.solvers.ctmc.transient.stationarity import bound_by_limit, detect_steady_state
from spn.solvers.ctmc.transient.uniformization import Uniformization, uniformization_cost
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.matrix import Matrices, outflow
from spn.support.limits import Limits
from tests.solvers.ctmc.chains import (
    ask,
    assert_true,
    chain_of,
    cycle,
    exact_over_time,
    point,
    product,
    queue,
    random_chain,
)

METHODS = {
    "uniformize": lambda horizon, matrices, budget: Uniformization(horizon, matrices).run(budget, 1e7),
    "momentum": lambda horizon, matrices, budget: Uniformization(horizon._replace(aim=1e-8), matrices).run(
        budget, 3e7
    ),
    "square": lambda horizon, matrices, budget: square(horizon, budget),
    "implicit": lambda horizon, matrices, budget: march(
        horizon, ByElimination(horizon, np.flatnonzero(~horizon.stop).astype(np.int32), budget), budget
    ),
    "swept": lambda horizon, matrices, budget: march(horizon, BySweeps(horizon, matrices, budget), budget),
    "settle": detect_steady_state,
    "bound_by_limit": bound_by_limit,
}
WORK = {"implicit": 1e9, "swept": 3e8}


def check_methods(chain, queries, times, methods, within=None):
    """An accumulated and a mean query, or a reached one. Every attempt is true, and the last is good."""
    stop = queries[0].stop
    rewards = [q.reward for q in queries] if stop is None else [outflow(chain, 1.0 * stop) * ~stop]
    horizon = pose(chain, stop, np.array(times, float), np.array(rewards), 1)
    exact = [np.array(exact_over_time(chain, query, times)) for query in queries]
    for method in methods:
        budget = chain_budget(chain, Limits())
        with budget.turn(WORK.get(method, 3e6)):
            attempts = list(METHODS[method](horizon, Matrices(chain), budget))
        assert attempts or within is None
        for values, errors in attempts:
            for k, truth in enumerate(exact):
                truth = truth if stop is None else truth - chain.initial @ stop
                last = values is attempts[-1][0]
                assert_true((values[:, k], errors[:, k]), truth, within if last else None)


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.sampled_from([1, 9]), st.sampled_from([30, 1e4, 1e11]))
def test_every_method_reports_a_true_error(seed, decades, horizon):
    rng = np.random.default_rng(seed)
    chain, times = random_chain(rng, 5, decades), [horizon / 7, horizon]
    rewards = [ChainQuery("accumulated", rng.random(5)), ChainQuery("mean", point(5, 4))]
    check_methods(chain, rewards, times, METHODS)
    check_methods(chain, [ChainQuery("reached", stop=point(5, 4) > 0)], times, METHODS)


@pytest.mark.parametrize("method", ["square", "implicit", "settle"])
def test_rare_failures_keep_their_digits(method):
    chain, times = queue(3, 1e-4, 2.0), [50, 1e4, 1e13]
    down = point(4, 3)
    check_methods(chain, [ChainQuery("accumulated", down), ChainQuery("mean", down)], times, [method], 1e-8)
    check_methods(chain, [ChainQuery("reached", stop=down > 0)], times, [method], 1e-8)


@pytest.mark.parametrize(
    "method", ["uniformize", "momentum", "square", "implicit", "settle", "bound_by_limit"]
)
def test_a_cycle_of_equal_rates_settles(method):
    queries = [ChainQuery("accumulated", point(4, 1)), ChainQuery("mean", point(4, 1))]
    check_methods(cycle(1, 1, 1, 1), queries, [2, 3e4], [method], 1e-8)


def test_a_slow_leak_from_a_fast_cycle_that_holds_little_mass():
    initial = np.array([1 - 2.0**-39, 2.0**-40, 2.0**-40])
    chain, inside = chain_of(3, [1, 2, 2], [2, 1, 0], [1, 1, 1e-16], initial), np.array([0.0, 1, 1])
    check_methods(chain, [ChainQuery("accumulated", inside), ChainQuery("mean", inside)], [1e14], METHODS)


def test_mass_that_travels_through_a_long_chain():
    size = 200_000
    chain, count = chain_of(size, range(size - 1), range(1, size), 2.0), np.arange(size, dtype=float)
    times = np.array([1, 4000, 20_000])
    mean, area, reached = ask(
        chain,
        ChainQuery("mean", count),
        ChainQuery("accumulated", count),
        ChainQuery("reached", stop=count == 41_400),
        times=times,
    )
    assert_true(mean, 2 * times, within=1e-9)
    assert_true(area, times**2, within=1e-9)
    assert reached.value[-1] == pytest.approx(stats.poisson.sf(41_399, 40_000), rel=1e-8, abs=0)


def test_mass_that_spreads_after_its_blocks_have_slept():
    """A long corridor, and then a jump to any of many states."""
    hall, rooms = 5000, 20_000
    sources = np.append(np.arange(hall - 1), np.full(rooms, hall - 1))
    rates = np.append(np.ones(hall - 1), np.full(rooms, 1 / rooms))
    chain = chain_of(hall + rooms, sources, np.arange(1, hall + rooms), rates)
    value, error = ask(chain, ChainQuery("mean", 1.0 * (np.arange(chain.size) >= hall)), times=[4990, 5100])[
        0
    ]
    assert np.abs(value - stats.poisson.sf(hall - 1, [4990, 5100])).max() <= error.max() < 1e-8


@settings(max_examples=5)
@given(st.integers(0, 2**32), st.sampled_from([SHALLOW, DEEP, 1e-12]), st.booleans())
def test_mass_that_stays_is_followed_and_its_loss_is_counted(seed, floor, stopping):
    """A queue that soon fills, beside two slow counters. At the coarse floor the loss shows in the error."""
    fast, *slow = np.random.default_rng(seed).uniform([30, 1, 1], [60, 2, 2])
    counters = [chain_of(61, range(60), range(1, 61), rate) for rate in slow]
    chain, (_, first, second) = product(queue(30, fast, fast * floor**0.25), *counters)
    times, rewards = np.array([3.0, 8.0]), np.array([first >= 10, first >= 50, first < 99], float)
    stop = second >= 20 if stopping else None
    horizon = pose(chain, stop, times, rewards * (1 if stop is None else ~stop), 0)._replace(floor=floor)
    budget = chain_budget(chain, Limits())
    *_, (values, errors) = Uniformization(horizon, Matrices(chain)).run(budget, np.inf)
    lasting = stats.poisson.cdf(19, slow[1] * times) if stopping else 1.0
    exact = (stats.poisson.sf([[9], [49], [-1]], slow[0] * times) * lasting).T
    assert budget.spent < 0.9 * uniformization_cost(horizon) or floor == DEEP
    assert (np.abs(values - exact) <= errors + 1e-13 * exact).all()
    assert (errors <= 1e-11 * exact + horizon.resolution()).all()


def all_down(units, times):
    with mpmath.workdps(60):
        return np.prod(
            [exact_over_time(unit, ChainQuery("mean", point(3, 2)), times) for unit in units], axis=0
        )


def test_a_large_stiff_chain_over_a_long_horizon():
    unit, times = cycle(1e-12, 3600, 0.5), [1, 1e9]
    chain, (first, length) = product(unit, queue(1999, 1, 2))
    down, waiting = ask(
        chain, ChainQuery("mean", 1e12 * (first == 2)), ChainQuery("mean", 1.0 * length), times=times
    )
    assert_true(down, 1e12 * all_down([unit], times), within=1e-8)
    assert abs(waiting.value[1] - 1) <= waiting.error[1] <= 1e-8


def test_a_deep_chain_whose_fast_states_are_never_reached():
    """With a server for every customer the number present is Poisson."""
    room, times = 300_000, np.array([0.5, 30, 1e7])
    chain, length = queue(room, 200.0, np.arange(1.0, room + 1)), np.arange(room + 1.0)
    queries = [ChainQuery("mean", length), ChainQuery("accumulated", length)]
    mean, area = ask(chain, *queries, times=times, limits=Limits(effort=0.2))
    present = np.array([200 * -mpmath.expm1(-time) for time in times])
    assert_true(mean, present, within=1e-8)
    assert_true(area, 200 * times - present, within=1e-8)
    mass, error = transient_distribution(chain, times, tol=1e-8, limits=Limits(effort=0.2))
    assert (
        np.abs(mass - stats.poisson.pmf(length, present.astype(float)[:, None])).sum(axis=1).max()
        <= error
        <= 1e-8
    )


def test_a_stop_beyond_the_first_states_is_not_missed():
    chain = queue(5000, 1.0, 1.0)
    stop = np.arange(5001) == 300
    found = ask(chain, ChainQuery("reached", stop=stop), times=[1e5])[0]
    angles = (np.arange(300) + 0.5) * np.pi / 300.5
    modes = np.cos(angles / 2) * np.sin(300 * angles) / np.sin(angles / 2) / 300.5
    exact = 1 - modes @ np.exp(-4e5 * np.sin(angles / 2) ** 2)
    assert abs(found.value[0] - exact) <= found.error[0] <= 1e-8


def test_a_wide_stiff_chain_that_is_slow_to_settle():
    units, times = [cycle(1e-5 * (k + 1), 3600, 0.5) for k in range(7)], [10, 87_600]
    chain, states = product(*units)
    three_down = np.all(np.array(states[:3]) == 2, axis=0)
    found = ask(chain, ChainQuery("mean", 1e14 * three_down), times=times, limits=Limits(effort=0.1))[0]
    assert_true(found, 1e14 * all_down(units[:3], times), within=1e-8)


def test_a_wide_chain_that_settles_long_before_the_horizon():
    units, times = [cycle(0.02, 2, 1 + k / 8) for k in range(8)], [3, 1e12]
    chain, states = product(*units)
    found = ask(chain, ChainQuery("mean", 1e14 * np.all(np.array(states) == 2, axis=0)), times=times)[0]
    assert_true(found, 1e14 * all_down(units, times), within=1e-8)
    mass, error = transient_distribution(chain, np.array([1e12]), tol=1e-9, limits=Limits())
    each = [np.array([50, 0.5, 1 / (1 + k / 8)]) for k in range(8)]
    exact = math.prod(share[state] / share.sum() for share, state in zip(each, states, strict=True))
    assert np.abs(mass[0] - exact).sum() <= error <= 1e-9


def test_too_little_effort_gives_a_large_true_error():
    units = [cycle(1e-3, 1e6, 1e-3)] * 8
    chain, states = product(*units)
    found = ask(chain, ChainQuery("mean", 1.0 * (states[0] == 2)), times=[900], limits=Limits(effort=1e-3))[0]
    assert_true(found, all_down(units[:1], [900]))
    assert found.error[0] > 1e-3


@pytest.mark.parametrize("method", [detect_steady_state, bound_by_limit])
def test_steady_state_detection_soon_gives_up_on_a_chain_that_cannot_settle_in_time(method):
    """A fast cycle hides a slow one. The work pays for 3e7 steps, where settling takes over 1e9."""
    slow, query = cycle(1e-3, 2e-3, 3e-3), ChainQuery("mean", point(3, 2))
    chain, (_, place) = product(cycle(1e6, 2e6), slow)

    def tried(times):
        horizon = pose(chain, None, np.array(times), query.reward[None, place], 0)
        *_, (values, errors) = method(horizon, Matrices(chain), budget := Budget(2e9, 10**9))
        assert_true((values[:, 0], errors[:, 0]), exact_over_time(slow, query, times))
        return budget.spent, errors[0, 0]

    assert tried([1e4])[0] < 1e7
    assert tried([0.01, 1e4])[1] < 1e-15  # it goes on as far as a time within its reach
