"""Fine ladders of times, sizes and tolerances across the policy's thresholds. Every rung gets its digits."""

import math
from functools import reduce

import numpy as np
import pytest
from scipy import stats

import spn
from spn.solvers.ctmc.queries import ChainQuery
from spn.solvers.ctmc.solver import chain_budget, transient_distribution
from spn.solvers.ctmc.transient.horizon import pose
from spn.solvers.ctmc.transient.uniformization import Uniformization, uniformization_cost
from spn.solvers.numerics.matrix import Matrices
from spn.support.limits import Limits
from tests.solvers.ctmc.chains import ask, chain_of, cycle, product
from tests.solvers.ctmc.test_policy import POLLING


def rings(*sizes, slower=10):
    """Independent rings, each slower than the last: they have fast cycles, and are slow to forget."""
    units = [cycle(*[slower**-k] * size) for k, size in enumerate(sizes)]
    chain, states = product(*units)

    def exact(time):
        """A ring's place is a Poisson count modulo its size, and the Fourier transform of that is known."""
        turns = [np.exp(2j * np.pi * np.arange(size) / size) - 1 for size in sizes]
        each = [np.fft.fft(np.exp(slower**-k * time * z)).real / len(z) for k, z in enumerate(turns)]
        return math.prod(mass[state] for mass, state in zip(each, states, strict=True))

    return chain, 1.0 * (states[-1] < sizes[-1] / 2), exact


def check_reward(chain, reward, exact, time, tol=1e-8, limits=None):
    value, error = ask(chain, ChainQuery("mean", reward), times=[time], tol=tol, limits=limits)[0]
    assert abs(value[0] - exact(time) @ reward) - 1e-13 <= error[0] <= tol, time


def test_a_budget_that_ends_anywhere_near_the_last_step():
    """This effort pays for about 500 steps."""
    chain, reward, exact = rings(13, 13, 13)
    for time in np.geomspace(250, 700, 25):
        check_reward(chain, reward, exact, time, limits=Limits(effort=8e-5))


def test_a_brief_try_that_ends_anywhere_near_the_last_step():
    chain, reward, exact = rings(13, 13, 13)
    for time in np.geomspace(10_000, 12_500, 5):
        check_reward(chain, reward, exact, time)


@pytest.mark.parametrize("sizes", [(2,), (3, 4), (5, 6, 5)])
def test_times_from_a_trivial_series_to_squaring(sizes):
    chain, reward, exact = rings(*sizes)
    for time in np.geomspace(0.01, 1e5, 36):
        check_reward(chain, reward, exact, time)


def test_where_one_method_rounds_too_much_another_goes_on():
    chain, reward, exact = rings(9, 10, 10, slower=2)
    for time in (1.2e4, 2e4):
        check_reward(chain, reward, exact, time, tol=2e-11)


@pytest.mark.parametrize("units", range(6, 16))
def test_whole_distributions_of_growing_chains(units):
    fails, mends, times = 0.1 + np.arange(units) / 20, 2.0, np.array([0.01, 2, 6])
    chain, states = product(*(cycle(fail, mends) for fail in fails))
    mass, error = transient_distribution(chain, times, tol=1e-8, limits=Limits(effort=0.01))
    down = [fail / (fail + mends) * -np.expm1(-(fail + mends) * times[:, None]) for fail in fails]
    exact = reduce(np.multiply, (np.where(state, p, 1 - p) for state, p in zip(states, down, strict=True)))
    assert np.abs(mass - exact).sum(axis=1).max() - 1e-14 <= error <= 1e-8


def test_the_whole_distribution_of_polling_with_eleven_stations():
    net, params = spn.load(POLLING), {"n": 11}
    chain = spn.markov_chain(net, params=params)
    mass, error = chain.transient([0.01, 1])
    empty = chain.markings[:, chain.places.index("empty[1]")]
    assert error <= 1e-8
    assert np.abs(mass.sum(axis=1) - 1).max() <= error
    # Nobody is served before arriving, and in so short a time hardly anybody after it.
    assert math.exp(-0.01 / 11) < mass[0] @ empty < math.exp(-0.01 / 11) + 0.01**2 / 22


def test_steps_that_cover_few_states_are_not_forecast_by_the_whole_chain():
    """The budget is far too small for steps over all states, and ample for those that hold the mass."""
    size = 400_000
    chain, count = chain_of(size, range(size - 1), range(1, size), 1.0), np.arange(size)
    for time in (8000, 15_000, 30_000):
        late = ChainQuery("mean", 1.0 * (count > time))
        value, error = ask(chain, late, times=[time], limits=Limits(effort=0.02))[0]
        assert abs(value[0] - stats.poisson.sf(time, time)) - 1e-13 <= error[0] <= 1e-8


def test_a_series_goes_on_from_where_it_paused():
    chain, reward, exact = rings(5, 6, 5)
    horizon, budget = pose(chain, None, np.array([4e4]), reward[None], 0), chain_budget(chain, Limits())
    series = Uniformization(horizon, Matrices(chain))
    *_, (_, error) = series.run(budget, uniformization_cost(horizon) / 10)
    assert budget.spent > 0
    assert error == np.inf
    assert not series.done
    *_, (value, error) = series.run(budget, np.inf)
    assert abs(value - exact(4e4) @ reward) <= error < 1e-10
    assert budget.spent < 1.001 * uniformization_cost(horizon)
