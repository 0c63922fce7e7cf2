import math
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import spn
from spn.support import progress

TOGGLE = "place a = 1, b  exp x: a -> b rate 1  gen y: b -> a delay uniform(0, 1)\n"
MIXED = (
    TOGGLE + "measure p = prob(a) measure r = accumulated(a) / firings(x) / steady(b) measure w = time_to(b)"
)
DECAY = "place a = 1 exp t: a -> none rate 1 measure m = prob(a)"


def same(first, second):
    return all(
        np.array_equal(first[k], second[k]) and np.array_equal(first.error[k], second.error[k]) for k in first
    )


@pytest.mark.slow
def test_a_seed_gives_one_result_on_any_threads_and_executor(simulated, monkeypatch):
    results = []
    for threads in ("1", "3"):
        monkeypatch.setenv("SPN_THREADS", threads)
        results.append(simulated(MIXED, [1, 5], runs=1500))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        results.append(simulated(MIXED, [1, 5], runs=1500, executor=pool))
    assert same(results[0], results[1])
    assert same(results[0], results[2])
    assert not same(results[0], simulated(MIXED, [1, 5], runs=1500, seed=8))


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_result(simulated):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        remote = simulated(MIXED, [1], runs=100, executor=client.get_executor(pure=False))
    assert same(remote, simulated(MIXED, [1], runs=100))


def test_a_drawn_seed_is_told(simulated):
    result = simulated(DECAY, [1], seed=None)
    seed = int(result.notes[0].split()[3].rstrip(";"))
    assert same(result, simulated(DECAY, [1], seed=seed))


@pytest.mark.parametrize("runs", [2, 7, 1009])
def test_exactly_the_runs_asked_for_are_made(simulated, runs):
    counts = simulated(DECAY, np.linspace(0, 40, 20_001), runs=runs)["m"] * runs
    assert counts == pytest.approx(np.round(counts))
    assert np.diff(np.unique(np.round(counts))).min() == 1


def test_two_runs_serve_every_kind_of_measure(simulated):
    result = simulated(MIXED, [5], runs=2)
    assert all(np.all(result.error[name] > 0) for name in result)


def test_a_tolerance_is_met_without_much_to_spare(simulated, agrees):
    result = simulated(DECAY + " measure s = steady(a)", [1], runs=None, tol=0.002)
    agrees(result, 0.002, m=[math.exp(-1)], s=0)
    assert result.error["m"][0] > 0.001


@pytest.mark.parametrize(
    ("options", "advice"), [({"runs": None, "tol": 1e-7}, "--effort"), ({"tol": 1e-3}, "--runs")]
)
def test_a_tolerance_out_of_reach_leaves_the_best_result(simulated, agrees, options, advice):
    with pytest.raises(spn.ToleranceError, match=advice) as caught:
        simulated(DECAY, [1], effort=0.01, **options)
    agrees(caught.value.result, 0.02, m=[math.exp(-1)])


def test_memory_does_not_grow_with_the_runs(simulated, monkeypatch):
    monkeypatch.setenv("SPN_THREADS", "1")
    simulated(DECAY, [1])
    peaks = []
    for runs in (1_000_000, 4_000_000):
        tracemalloc.start()
        simulated(DECAY, [1], runs=runs)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_one_long_run_can_be_interrupted(simulated):
    reports = []

    def listener(*report):
        reports.append(report)
        if len(reports) == 2:
            raise KeyboardInterrupt

    with progress.listening(listener), pytest.raises(KeyboardInterrupt):
        simulated(TOGGLE, [1e12], effort=1e6)
    assert reports[1][:2] == ("simulating", 0)


def test_a_tolerance_goes_on_looking_for_a_rare_denominator(simulated, agrees):
    net = """place s = 1, a, b  imm x: s -> a weight 1  imm y: s -> b weight 3  imm z: s -> none weight 1e5
        measure m = eventually(a) / eventually(a + b)"""
    agrees(simulated(net, runs=None, tol=0.3), 0.3, m=0.25)


def test_measures_without_queries_need_no_runs(simulated):
    result = simulated("place a = 1 measure m = 2 * time", [3], runs=None, tol=1e-12)
    assert (result["m"][0], result.error["m"][0]) == (6, 0)
