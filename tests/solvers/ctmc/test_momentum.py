"""Steps with momentum, against products of small chains' exponentials."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import spn
from benchmarks.chain_suite import MODELS, OWN
from benchmarks.storm_comparison import misses
from spn.solvers.ctmc.queries import ChainQuery
from spn.solvers.ctmc.solver import chain_budget
from spn.solvers.ctmc.transient.horizon import pose
from spn.solvers.ctmc.transient.uniformization import Uniformization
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
from tests.solvers.ctmc.test_policy import counted


def attempts(chain, stop, times, rewards, integrals, aim):
    horizon = pose(chain, stop, np.array(times, float), np.array(rewards, float), integrals)
    budget = chain_budget(chain, Limits())
    found = list(Uniformization(horizon._replace(aim=aim), Matrices(chain)).run(budget, np.inf))
    return found, budget.line["products"]


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.sampled_from([1, 4]), st.sampled_from([1e-10, 1e-4, 30]))
def test_the_error_is_true_however_rough_the_aim(seed, decades, aim):
    """At an aim of 30 the vectors swing widely, and what is flushed and dropped shows in the values."""
    rng, times = np.random.default_rng(seed), [0.01, 40, 3000]
    chain, (place, _) = product(unit := random_chain(rng, 4, decades, irreducible=True), queue(25, 1, 0.3))
    queries = [ChainQuery("accumulated", rng.random(4)), ChainQuery("mean", point(4, 3))]
    for values, errors in attempts(chain, None, times, [q.reward[place] for q in queries], 1, aim)[0][-1:]:
        for k, query in enumerate(queries):
            exact = exact_over_time(chain_of_first(unit), query, times)
            assert_true((values[:, k], errors[:, k]), exact)
    stop = place == 3
    values, errors = attempts(chain, stop, times, [outflow(chain, stop) * ~stop], 1, aim)[0][-1]
    exact = exact_over_time(chain_of_first(unit), ChainQuery("reached", stop=point(4, 3) > 0), times)
    assert_true((values[:, 0], errors[:, 0]), exact, within=max(aim, 1e-9))


def chain_of_first(unit):
    """A product starts in the first state of each factor."""
    return chain_of(unit.size, np.repeat(range(unit.size), np.diff(unit.starts)), unit.targets, unit.rates)


@pytest.mark.parametrize(("failing", "aim"), [(1e-2, 1e-8), (1e-9, 1e-6)])
def test_a_stiff_chain_takes_few_products_and_keeps_the_digits_of_a_rare_state(failing, aim):
    units, times = [cycle(failing * (k + 1), 500, 0.5) for k in range(4)], [2, 20]
    chain, states = product(*units)
    found, products = attempts(chain, None, times, [(states[0] == 2) & (states[1] == 2)], 0, aim)
    each = [exact_over_time(unit, ChainQuery("mean", point(3, 2)), times) for unit in units[:2]]
    assert_true((found[-1][0][:, 0], found[-1][1][:, 0]), np.prod(each, axis=0), within=aim)
    assert products < 2000 * 20 / 8


def test_a_fast_cycle_takes_no_more_products_than_plain_steps_with_or_without_weighing():
    chain, time = cycle(*[1.0] * 40), 3000
    exact = stats.poisson.pmf(np.arange(6000), time).reshape(-1, 40).sum(axis=0)
    found, products = attempts(chain, None, [time], np.eye(40), 0, 1e-8)
    assert (np.abs(found[-1][0][0] - exact) <= found[-1][1][0] + 1e-12).all()
    assert found[-1][1].max() < 1e-9
    assert products <= attempts(chain, None, [time], np.eye(40), 0, 0.0)[1] + 100


def test_any_number_of_threads_gives_the_same_digits(monkeypatch):
    monkeypatch.setattr("spn.solvers.numerics.uniformization._WORTH_SHARING", 0)
    chain, (first, _) = product(queue(50, 1, 2), queue(50, 30, 60))
    found = []
    for threads in "1", "3":
        monkeypatch.setenv("SPN_THREADS", threads)
        found.append(attempts(chain, None, [5], [first], 0, 1e-8)[0][-1])
    assert np.array_equal(*found)


def test_products_end_once_all_the_mass_has_stopped():
    chain = queue(30, 2, 1)
    stop = np.arange(31) == 30
    found, products = attempts(chain, stop, [1e5], [outflow(chain, stop) * ~stop], 1, 1e-8)
    assert abs(found[-1][0] - 1) <= found[-1][1] <= 1e-8
    assert products < 1500


def test_a_value_that_decays_gets_its_digits_from_plain_steps():
    chain, (alive, _, _) = product(chain_of(2, [0], [1], 1.0), cycle(20, 30), queue(1500, 1, 2))
    value, error = ask(chain, ChainQuery("mean", 1.0 * (alive == 0)), times=[60])[0]
    assert abs(value[0] - np.exp(-60)) <= error[0] <= 1e-4 * np.exp(-60)


def test_the_mapk_cascade_drops_no_method_and_takes_a_tenth_of_the_products():
    result = spn.solve(spn.load(OWN / "mapk_cascade.spn"), [30], params={"n": 2}, measures="activated_T")
    assert "with momentum" in result.explanation
    assert "steady-state" not in result.explanation
    assert counted(result, "products") < 45_000 / 10


def test_a_horizon_that_steps_would_round_too_much_wastes_little_on_methods_that_are_dropped():
    result = spn.solve(spn.load(OWN / "embedded.spn"), [3e7], params={"skips": 1}, measures="down_T")
    lines = result.explanation.split("generator")[1].splitlines()[1:]
    *dropped, last = (float(line.split("work ")[1]) for line in lines if "work " in line)
    assert sum(dropped) < last / 4


def test_a_sum_of_throughputs_has_its_factors_and_the_firings_of_time_0():
    net = spn.parse("""
        place new = 1, up, down
        imm start: new -> up
        exp fail: up -> down  rate 1
        exp mend: down -> up  rate 3
        measure cost = 2 * throughput(fail) + (throughput(mend) * 5 + throughput(start))
        measure events = 4 * firings(start) + firings(fail) + firings(mend)
        measure excess = firings(fail) + -1 * firings(mend)
    """)
    result, down = spn.solve(net, [2]), (1 - np.exp(-8)) / 4
    for name, exact in ("cost", 7 * 0.75), ("events", 4 + 2 + 2 * (0.5 - down / 4)), ("excess", down):
        assert np.abs(result[name] - exact) <= result.error[name] + 1e-15 <= 1e-8


@pytest.mark.parametrize(
    "model", [m for m in MODELS if m.published and m.published.markings < 1000], ids=lambda m: m.path.stem
)
def test_the_nets_of_the_suite_have_the_published_figures(model):
    assert not list(misses(model))
