"""Elimination and iteration, each by itself and as chosen, against closed forms and fractions."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import breadth_first_order, connected_components

from spn.solvers.ctmc import long_run
from spn.solvers.ctmc.linear import policy, scc
from spn.solvers.ctmc.linear.amd import amd_order
from spn.solvers.ctmc.linear.gth import eliminate
from spn.solvers.ctmc.linear.policy import Iterate
from spn.solvers.ctmc.queries import ChainQuery
from spn.solvers.ctmc.solver import chain_budget, long_run_distribution
from spn.solvers.numerics.budget import Budget
from spn.support.limits import Limits
from tests.solvers.ctmc.chains import (
    ask,
    assert_true,
    chain_of,
    cycle,
    exact_for_ever,
    geometric,
    point,
    product,
    queue,
    random_chain,
    steady,
)

seeds = st.integers(0, 2**32)


def only_iterate(patch):
    def stages(chain, states, labels, budget, solves):
        if solves and len(states) > 1:
            return iter([Iterate(1e9)])
        return policy.stages(chain, states, labels, budget, solves)

    patch.setattr(long_run, "SMALL", 1)
    patch.setattr(long_run, "stages", stages)


@pytest.fixture
def iterating(monkeypatch):
    only_iterate(monkeypatch)


@settings(max_examples=40)
@given(seeds, st.sampled_from([1, 5, 12]), st.sampled_from([1.5, 3.0]))
def test_iteration_reports_true_errors(seed, decades, density):
    rng = np.random.default_rng(seed)
    chain, stop, reward = random_chain(rng, 7, decades, density), point(7, 6) > 0, rng.random(7)
    queries = [
        *(steady(point(7, state)) for state in range(4)),
        ChainQuery("eventually", stop=stop),
        ChainQuery("time_to", stop=stop),
        ChainQuery("accumulated_until", reward, stop),
    ]
    with pytest.MonkeyPatch.context() as patch:
        only_iterate(patch)
        found = ask(chain, *queries)
        mass, error = long_run_distribution(chain, tol=1e-8, limits=Limits())
    exact = [exact_for_ever(chain, query) for query in queries]
    for estimate, truth in zip(found, exact, strict=True):
        assert_true(estimate, truth)
        assert decades > 1 or estimate.error[0] <= 1e-8 * max(1, estimate.value[0])
    assert np.abs(mass[:4] - np.array(exact[:4], float)).sum() <= error
    assert decades > 1 or error <= 1e-8


@settings(max_examples=25)
@given(seeds, st.booleans())
def test_sweeps_show_a_single_class_or_a_certain_stop_but_never_miss_a_trap(seed, stopping):
    """The trap is two states of a large product that lead only to each other."""
    chain, (*_, last) = product(*[cycle(1, 2, 3)] * 4, queue(9, 1, 2))
    stop = stopping & (last == 9)
    assert scc._by_sweeps(chain, stop)[1:] == (not stopping, stopping)
    sources = np.repeat(np.arange(chain.size), np.diff(chain.starts))
    one, other = np.random.default_rng(seed).choice(np.flatnonzero(last < 9)[1:], 2, replace=False)
    targets = np.select([sources == one, sources == other], [other, one], chain.targets)
    assert scc._by_sweeps(chain_of(chain.size, sources, targets, chain.rates), stop) is None


@settings(max_examples=60)
@given(seeds, st.sampled_from([1.2, 3.0, 6.0]), st.booleans(), st.booleans())
def test_classes_agree_with_scipy(seed, density, stopping, by_sweeps):
    rng = np.random.default_rng(seed)
    chain, stop = random_chain(rng, 30, 1, density), stopping & (rng.random(30) < 0.1)
    arcs = chain.generator().toarray() * ~stop[:, None] > 0
    reached = np.zeros(30, bool)
    for start in np.flatnonzero(chain.initial):
        reached[breadth_first_order(arcs, start, return_predecessors=False)] = True
    component = connected_components(arcs, connection="strong")[1]
    left = np.isin(component, component[(arcs & (component[:, None] != component)).any(axis=1)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scc, "_WORTH_SWEEPING", 0 if by_sweeps else 10**9)
        labels, closed, stops = scc.classify(chain, stop)
    assert np.array_equal(labels == scc.UNREACHED, ~reached)
    assert np.array_equal(labels == scc.STOPPED, reached & stop)
    assert np.array_equal(labels < scc.UNREACHED, reached & left)
    recurrent = labels > scc.STOPPED
    assert (
        closed
        == len(set(component[recurrent]))
        == len(set(zip(labels[recurrent], component[recurrent], strict=True)))
    )
    assert stops == (reached & stop).any()


@settings(max_examples=30)
@given(seeds, st.integers(1, 300), st.sampled_from([0.5, 2.0, 8.0]))
def test_the_plan_orders_every_state_once(seed, size, density):
    chain = random_chain(np.random.default_rng(seed), size, 1, density)
    states = np.arange(size // 5, size, dtype=np.int32)
    assert sorted(amd_order(chain, states, chain_budget(chain, Limits()), 1e12).order) == list(states)


def test_the_plan_keeps_a_grid_sparse():
    chain = product(queue(99, 1, 2), queue(99, 1, 2))[0]
    budget = chain_budget(chain, Limits())
    order = amd_order(chain, np.arange(chain.size, dtype=np.int32), budget, 1e12).order
    assert eliminate(chain, order, budget, 1e12).entries < 50 * chain.size  # a band would hold 130 for each


def test_two_wells_with_a_barrier_far_below_the_smallest_double():
    half = 20_000
    up, down = np.repeat([1.0, 1e9], half), np.repeat([1e9, 1.0], half)
    up[0] = 3.0
    chain, length = queue(2 * half, up, down), np.arange(2 * half + 1)
    side = 1 / (1 - Fraction(1, 10**9))
    assert_true(ask(chain, steady(length > half))[0], 3 * side / (6 * side - 2), within=1e-9)
    inner = chain_of(chain.size, np.repeat(length, np.diff(chain.starts)), chain.targets, chain.rates)
    beyond = ask(inner, ChainQuery("time_to", stop=length == half))[0]
    assert (beyond.value[0], beyond.error[0]) == (np.inf, np.inf)


def test_a_race_between_two_exits_that_are_both_beyond_a_double():
    half = 500
    low = np.arange(1, 2 * half)
    outward, inward = np.where(low < half, low - 1, low + 1), np.where(low < half, low + 1, low - 1)
    rates = np.concatenate([np.ones(len(low)), np.where(low == half, 3.0, 1e6)])
    chain = chain_of(
        2 * half + 1, np.tile(low, 2), np.append(outward, inward), rates, point(2 * half + 1, half)
    )
    assert_true(
        ask(chain, ChainQuery("eventually", stop=point(chain.size, 0) > 0))[0], Fraction(3, 4), within=1e-10
    )


@pytest.mark.parametrize("queues", [2, 4])
def test_tiny_probabilities_and_huge_passage_times_on_large_chains(queues):
    """Two queues are eliminated and four iterated."""
    rooms = [70, 70] if queues == 2 else [12, 8, 8, 8]
    chain, lengths = product(*(queue(room, 1, 16 if k == 0 else 2) for k, room in enumerate(rooms)))
    full = lengths[0] == rooms[0]
    rare, passage, area = ask(
        chain,
        steady(full),
        ChainQuery("time_to", stop=full),
        ChainQuery("accumulated_until", 1.0 * (lengths[0] == 0), full),
    )
    assert_true(rare, geometric(rooms[0], 1, 16)[-1], within=1e-8)
    assert_true(passage, sum(Fraction(16 ** (k + 1) - 1, 15) for k in range(rooms[0])), within=1e-8)
    assert_true(area, Fraction(16 ** rooms[0] - 1, 15), within=1e-8)


def test_many_queries_cost_no_more_than_a_few(iterating, monkeypatch):
    chain, lengths = product(*[queue(6, 1, 2)] * 4)
    spent = []
    monkeypatch.setattr(Budget, "charge", lambda budget, amount: spent.append(amount))
    ask(chain, steady(lengths[0] == 0))
    one = sum(spent)
    found = ask(chain, *(steady(length == k) for length in lengths for k in range(7)))
    for estimate, truth in zip(found, np.tile(geometric(6, 1, 2), 4), strict=True):
        assert_true(estimate, truth, within=1e-8)
    assert sum(spent) - one < 4 * one


@pytest.mark.parametrize(
    "slow",
    [
        queue(4, 1e-13, 2e-13),
        chain_of(
            6, [0, 2, 4, 1, 1, 3, 3, 5, 5], [1, 3, 5, 0, 2, 2, 4, 4, 0], [1e-9, 2e-9, 1e-11] + [1, 0.5] * 3
        ),
    ],
    ids=["rare arcs", "rare arcs into a race"],
)
def test_iteration_on_a_nearly_split_chain(iterating, slow):
    chain, states = product(queue(4, 1, 2), queue(4, 1.3, 2), queue(4, 1.7, 2), slow)
    truth = exact_for_ever(slow, steady(point(slow.size, 0)))
    assert_true(ask(chain, steady(states[-1] == 0))[0], truth, within=1e-8)
    mass, error = long_run_distribution(chain, tol=1e-8, limits=Limits())
    assert abs(mass[states[-1] == 0].sum() - truth) <= error <= 1e-8


def test_iteration_on_a_periodic_chain(iterating):
    chain, states = product(cycle(*[1] * 20), cycle(*[1] * 30))
    assert_true(ask(chain, steady(states[0] == 0))[0], Fraction(1, 20), within=1e-8)


def test_large_closed_classes_behind_a_large_passage():
    fork = chain_of(4, [0, 0, 2, 3], [1, 2, 3, 2], [1, 3, 1, 2])
    chain, states = product(fork, *[queue(7, 1, 2)] * 4)
    empty = geometric(7, 1, 2)[0]
    mixed, chance = ask(
        chain,
        steady(np.array([9, -1, 3, 0])[states[0]] * (states[1] == 0)),
        ChainQuery("eventually", stop=states[0] == 1),
    )
    assert_true(mixed, Fraction(5, 4) * empty, within=1e-8)
    assert_true(chance, Fraction(1, 4), within=1e-8)
    mass, error = long_run_distribution(chain, tol=1e-9, limits=Limits())
    exact = np.array([0, 0.25, 0.5, 0.25])[states[0]] * geometric(7, 1, 2).astype(float)[
        np.array(states[1:])
    ].prod(axis=0)
    assert np.abs(mass - exact).sum() <= error <= 1e-9


def test_a_tolerance_beyond_the_bound_on_elimination():
    chain, lengths = product(queue(13, 1, 2), queue(13, 1, 3))
    assert_true(ask(chain, steady(lengths[0] == 0), tol=1e-14)[0], geometric(13, 1, 2)[0], within=2e-14)


def test_too_little_effort_gives_a_large_true_error():
    chain, lengths = product(*[queue(30, 1, 1)] * 3)
    found = ask(chain, steady(lengths[0]), limits=Limits(effort=1e-4))[0]
    assert_true(found, 15)
    assert found.error[0] > 1e-6


def test_threads_do_not_change_a_digit(monkeypatch):
    chain, lengths = product(*[queue(3, 1, 4)] * 8)
    queries = [steady(lengths[0]), ChainQuery("accumulated", 1.0 * lengths[0])]
    results = []
    for threads in "13":
        monkeypatch.setenv("SPN_THREADS", threads)
        results.append(ask(chain, *queries, times=[1]))
    assert np.array_equal(*results)
    assert_true(results[0][0], geometric(3, 1, 4) @ np.arange(4), within=1e-8)
    assert results[0][1].value == pytest.approx(
        ask(queue(3, 1, 4), ChainQuery("accumulated", np.arange(4.0)), times=[1])[0].value, rel=1e-8
    )
