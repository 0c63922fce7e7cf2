"""Multilevel iteration, on chains that sweeps alone cross too slowly."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import splu

import spn
from benchmarks.chain_scaling import RING
from benchmarks.storm_comparison import OWN
from spn.solvers.ctmc import long_run
from spn.solvers.ctmc.linear import poisson_equation
from spn.solvers.ctmc.linear.bicgstab import Stop
from spn.solvers.ctmc.linear.incomplete import factorize
from spn.solvers.ctmc.linear.multilevel import Hierarchy
from spn.solvers.ctmc.linear.policy import Iterate
from spn.solvers.ctmc.queries import ChainQuery
from spn.solvers.ctmc.solver import chain_budget, long_run_distribution
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.matrix import Matrices, outflow
from spn.support.explanation import recording
from spn.support.limits import Limits
from tests.solvers.ctmc.chains import (
    ask,
    assert_true,
    geometric,
    product,
    queue,
    random_chain,
    steady,
)


@pytest.fixture
def iterating(monkeypatch):
    """With about the work of four multilevel solves."""
    monkeypatch.setattr(long_run, "stages", lambda chain, *_: iter([Iterate(8000 * len(chain.targets))]))


@pytest.fixture
def spent(monkeypatch):
    amounts, spend = [], Budget.charge
    monkeypatch.setattr(
        Budget, "charge", lambda budget, amount: amounts.append(amount) or spend(budget, amount)
    )
    return amounts


def tokens_in_the_first_place(places):
    """By the product form of a closed network of queues, from the distribution of a lone token."""
    rates = np.roll(np.diag(1 + np.arange(1, places + 1) / places), 1, axis=1)
    rates += np.roll(np.eye(places), -1, axis=1) / 2
    balance = (rates - np.diag(rates.sum(axis=1))).T
    balance[0] = 1.0
    lone = np.linalg.solve(balance, np.eye(places)[0])
    return 2 * (lone[0] + lone[0] ** 2) / (1 + lone @ lone)


def test_work_grows_in_line_with_the_markings_of_a_ring(spent):
    """The smaller one is held to multilevel cycles, as incomplete elimination is far quicker there."""
    each = []
    for places in (350, 700):
        spent.clear()
        with pytest.MonkeyPatch.context() as patch:
            if places == 350:
                patch.setattr(poisson_equation, "factorize", lambda *_: None)
            result = spn.solve(spn.parse(RING), params={"places": places}, measures=["long_run"])
        assert abs(result["long_run"] - tokens_in_the_first_place(places)) <= result.error["long_run"] + 1e-14
        each.append(sum(spent) / result.markings)
    assert each[1] < 1.25 * each[0]  # elimination's would double


def test_a_mean_a_passage_and_the_distribution_of_two_long_queues(iterating):
    chain, lengths = product(queue(200, 31, 32), queue(180, 1, 1))
    mean, passage = ask(chain, steady(lengths[0]), ChainQuery("time_to", stop=lengths[1] == 180))
    assert_true(mean, geometric(200, 31, 32) @ np.arange(201), within=1e-8)
    assert_true(passage, 180 * 181 // 2, within=1e-8)
    mass, error = long_run_distribution(chain, tol=1e-8, limits=Limits())
    assert np.abs(mass - geometric(200, 31, 32).astype(float)[lengths[0]] / 181).sum() <= error <= 1e-8


@pytest.mark.parametrize("room", [150, 200, 250])
def test_the_distribution_of_a_chain_that_drifts_into_a_corner(iterating, room):
    chain, lengths = product(queue(room, 1, 2), queue(room, 3, 1))
    first, second = geometric(room, 1, 2).astype(float), geometric(room, 3, 1).astype(float)
    mass, error = long_run_distribution(chain, tol=1e-8, limits=Limits())
    assert np.abs(mass - first[lengths[0]] * second[lengths[1]]).sum() <= error <= 1e-8


def test_thousands_of_clusters(iterating):
    chain, lengths = product(*[queue(12, 2**-20, 2**-19)] * 3, queue(2, 1, 2), queue(2, 3, 1))
    assert_true(ask(chain, steady(lengths[0] == 0))[0], geometric(12, 1, 2)[0], within=1e-8)


def test_two_wells_with_no_rare_arc_between_them(iterating):
    up, down = np.repeat([1.0, 2.0], 20), np.repeat([2.0, 1.0], 20)
    chain, lengths = product(queue(40, up, down), queue(30, 1, 1), queue(30, 1, 1))
    assert_true(ask(chain, steady(np.sign(lengths[0] - 20) + 1))[0], 1, within=1e-8)


def test_small_probabilities_keep_their_digits_where_iteration_replaces_elimination():
    chain, lengths = product(queue(450, 15, 16), queue(450, 1, 1))
    rare = ask(chain, steady(lengths[0] == 400))[0]
    assert 1e-13 < rare.value[0] < 1e-12
    assert_true(rare, geometric(450, 15, 16)[400], within=1e-6)


def test_fewer_digits_than_elimination_would_give_are_not_settled_for(monkeypatch):
    chosen = long_run.stages
    monkeypatch.setattr(long_run, "stages", lambda *given: iter([Iterate(1e9, strict=True), *chosen(*given)]))
    monkeypatch.setattr(long_run.ClosedClasses, "_iterate", lambda *_: [(0.0, 1e-10)])
    chain, lengths = product(queue(40, 1, 2), queue(40, 1, 2))
    assert_true(ask(chain, steady(lengths[0] == 40))[0], geometric(40, 1, 2)[40], within=1e-8)


def test_threads_do_not_change_a_digit(iterating, monkeypatch):
    monkeypatch.setattr("spn.solvers.numerics.matrix.WORTH_SHARING", 500_000)
    chain, lengths = product(*[queue(46, 1, 1)] * 3)
    results = []
    for threads in "13":
        monkeypatch.setenv("SPN_THREADS", threads)
        results.append(ask(chain, steady(lengths[0] > 0))[0])
    assert np.array_equal(*results)
    assert_true(results[0], Fraction(46, 47), within=1e-8)


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(2, 2000), st.sampled_from([0.2, 3.0]), st.booleans())
def test_a_solve_leaves_the_residual_asked_for(seed, size, density, forward):
    rng = np.random.default_rng(seed)
    chain, source = random_chain(rng, size, 1, density, irreducible=True), rng.random(size)
    source -= source.mean()
    hierarchy = Hierarchy(Matrices(chain), chain_budget(chain, Limits()))
    x = hierarchy.solve(source, Stop(lambda _: 1e-4), forward=forward)
    left = source + (x @ chain.generator() if forward else chain.generator() @ x)
    assert (np.abs(left).sum() if forward else np.ptp(left) / 2) < 1.01e-4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
def test_rates_across_the_range_of_a_double_end_in_finite_corrections(seed):
    rng = np.random.default_rng(seed)
    chain = random_chain(rng, 3000, 320, 0.5, irreducible=True)
    hierarchy = Hierarchy(Matrices(chain), chain_budget(chain, Limits()))
    assert np.isfinite(hierarchy.solve(rng.random(3000), Stop(lambda _: 0.0), forward=seed % 2 == 0)).all()


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(2, 60), st.booleans())
def test_incomplete_elimination_of_a_queue_drops_nothing(seed, room, forward):
    rng = np.random.default_rng(seed)
    chain, source = queue(room, *rng.uniform(0.5, 2, (2, room))), rng.random(room + 1)
    exits = outflow(chain)
    leaking = np.diag(1e-6 * exits) - chain.generator().toarray()
    x = source.copy()
    factorize(chain, exits, chain_budget(chain, Limits())).solve(x, forward=forward)
    assert x == pytest.approx(np.linalg.solve(leaking.T if forward else leaking, source), rel=1e-7)


def test_a_deep_chain_held_by_a_fast_drift_needs_no_multilevel_cycles():
    chain, lengths = product(queue(200, 512, 2), queue(200, 1, 2))
    with recording() as record:
        mean = ask(chain, steady(lengths[0] + lengths[1]))[0]
    assert_true(mean, (geometric(200, 512, 2) + geometric(200, 1, 2)) @ np.arange(201), within=1e-8)
    assert "with incomplete elimination" in str(record)
    assert "multilevel" not in str(record)
    mass, error = long_run_distribution(chain, tol=1e-8, limits=Limits())
    first, second = geometric(200, 512, 2).astype(float), geometric(200, 1, 2).astype(float)
    assert np.abs(mass - first[lengths[0]] * second[lengths[1]]).sum() <= error <= 1e-8


@pytest.mark.slow
def test_a_queue_of_repairs_needs_no_multilevel_cycles():
    """Sweeps carry news across one repair at a time, and stall. SuperLU gives the value to hold it to."""
    cluster = spn.load(OWN / "cluster.spn", params={"n": 24})
    result = spn.solve(cluster, measures="premium", tol=1e-10)
    assert "with incomplete elimination" in result.explanation
    assert "multilevel" not in result.explanation
    assert "Gauss-Seidel" not in result.explanation
    chain = spn.markov_chain(cluster)
    balance = chain.generator.T.tocsc()
    factors = splu(balance[1:, 1:], "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    mass = np.append(1.0, factors.solve(-balance[1:, [0]].toarray().ravel()))
    up, link = ([chain.markings[:, chain.places.index(f"{name}[{i}]")] for i in members]
                for name, members in [("up", (1, 2)), ("link", (1, 2, 3))])  # fmt: skip
    alone = ((up[0] == 24) & (link[0] == 1)) | ((up[1] == 24) & (link[1] == 1))
    premium = alone | ((sum(up) >= 24) & (sum(link) == 3))
    assert abs(result["premium"] - mass @ premium / mass.sum()) <= result.error["premium"] + 1e-13


def test_a_trial_that_is_given_up_does_not_spoil_a_distribution():
    """Incomplete elimination settles the one fast queue, which leaves a residual that looks nearly solved."""
    queues = [(4, 1.6e-6, 3.9e-6), (8, 8.1, 6.4), (261, 3.1e-5, 9.4e-5), (6, 2.8e-4, 2e-3)]
    chain, lengths = product(*(queue(*given) for given in queues))
    weights = [(up / down) ** length for (_, up, down), length in zip(queues, lengths, strict=True)]
    exact = np.prod(weights, axis=0)
    with recording() as record:
        mass, error = long_run_distribution(chain, tol=1e-8, limits=Limits(effort=0.1))
    assert np.abs(mass - exact / exact.sum()).sum() <= error + 1e-15 <= 1e-8
    assert "aggregation" not in str(record)
