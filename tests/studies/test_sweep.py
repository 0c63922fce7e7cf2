import csv
import io
import itertools
import json
import math
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spn
from spn.solvers.ctmc import solver as ctmc
from spn.studies import dispatch
from spn.studies.sweeping import SweepWarning

RECOVERY = spn.load("recovery_automation")


def assert_equals_single_solves(net, result, times=None, **options):
    for at in range(len(result.status)):
        single = spn.solve(net, times, params={p: x[at] for p, x in result.points.items()}, **options)
        assert result.markings[at] == single.markings
        for name in single:
            np.testing.assert_array_equal(result[name][at], single[name])
            np.testing.assert_array_equal(result.error[name][at], single.error[name])


def test_values_match_a_closed_form(unit):
    result = spn.sweep(unit, {"n": [1, 3], "fail": [0, 0.5, 4]}, [2, 0.5])
    n, fail = result.points["n"][:, None], result.points["fail"][:, None]
    assert list(zip(n.ravel(), fail.ravel(), strict=True)) == list(itertools.product([1, 3], [0, 0.5, 4]))
    exact = n * (2 + fail * np.exp(-(fail + 2) * result.times)) / (fail + 2)
    assert (abs(result["working"] - exact) <= result.error["working"] + 1e-15).all()
    assert result["long_run"] == pytest.approx((2 * n / (fail + 2)).ravel(), abs=1e-8)


def test_local_cores_give_the_values_of_single_solves():
    result = spn.sweep(RECOVERY, {"p": [0, 0.9, 1], "q": [0, 0.25, 1], "r": [0, 0.5]}, [0, 1])
    assert len(set(result.markings)) > 1
    assert_equals_single_solves(RECOVERY, result, [0, 1])


@settings(max_examples=10)
@given(st.lists(st.fixed_dictionaries(dict.fromkeys("pqr", st.sampled_from([0, 0.3, 1]))), min_size=1))
def test_no_order_of_points_changes_a_value(scenarios):
    with ThreadPoolExecutor(2) as threads:
        result = spn.sweep(RECOVERY, scenarios=scenarios, times=[1], executor=threads)
    assert_equals_single_solves(RECOVERY, result, [1])


def test_a_simulated_sweep_gives_the_values_of_single_solves(unit):
    result = spn.sweep(unit, {"fail": [0.5, 1, 2]}, [1], measures="working", method="simulate", runs=300)
    assert f"the seed was {result.seed}" in result.notes[-1]
    assert_equals_single_solves(
        unit, result, [1], measures="working", method="simulate", runs=300, seed=result.seed
    )


def test_a_general_net_gives_the_values_of_single_solves():
    net = spn.load("tests/reference/nets/md1k.spn")
    result = spn.sweep(net, {"k": [2, 3], "lambda": [0.5, 0.9]}, [2], measures="length")
    assert result.method == "timers"
    assert_equals_single_solves(net, result, [2], measures="length")


def test_the_state_space_is_explored_once_for_each_pattern_of_zeros(monkeypatch):
    calls, explore = [], ctmc.explore
    monkeypatch.setattr(ctmc, "explore", lambda *a, **k: calls.append(1) or explore(*a, **k))
    with ThreadPoolExecutor(1) as thread:
        spn.sweep(RECOVERY, {"q": np.linspace(0.1, 0.9, 30), "r": [0, 0.5, 1]}, executor=thread)
    assert len(calls) == 2


def test_a_chunk_that_runs_long_hands_back_its_other_points(unit, monkeypatch):
    monkeypatch.setattr(dispatch, "_LONGEST_SECONDS", 0.0)
    result = spn.sweep(unit, {"fail": range(150)})
    assert result["long_run"] == pytest.approx(2 / (2 + np.arange(150)), abs=1e-8)


def test_measures_may_differ_between_sizes():
    net = spn.parse("param n = 1 place a[1..n] = 1, b = 2")
    result = spn.sweep(net, {"n": [1, 3, 2]}, [0])
    assert list(result) == ["a[1]", "a[2]", "a[3]", "b"]
    np.testing.assert_array_equal(result["a[3]"].ravel(), [np.nan, 1, np.nan])


def test_an_empty_cell_follows_the_default():
    net = spn.parse("param a = 1 param b = 2 * a place p measure m = a + b")
    result = spn.sweep(net, scenarios=[{"a": 3, "scenario": "follows"}, {"b": 10}])
    assert result.scenarios == ("follows", "2")
    assert (result.points["b"].tolist(), result["m"].tolist()) == ([6, 10], [9, 11])


def test_pandas_goes_in_and_comes_out(unit):
    pandas = pytest.importorskip("pandas")
    scenarios = pandas.DataFrame({"scenario": ["a", "b"], "fail": [1, None]})
    result = spn.sweep(unit, {"n": range(1, 3)}, [1, 2], scenarios=scenarios)
    frame = result.to_pandas()
    assert frame["fail"].tolist() == [1] * 4 + [0.5] * 4
    written = pandas.read_csv(io.StringIO(result.to_csv()))
    pandas.testing.assert_frame_equal(frame, written, check_dtype=False, rtol=1e-14, atol=0)


def test_failing_points_cost_no_other(unit):
    with pytest.warns(SweepWarning, match="of 4 points, 3 failed"):
        result = spn.sweep(unit, {"n": [0.5, 2, 500, -1]}, limits=spn.Limits(markings=100))
    assert result.status == ("failed", "ok", "failed", "failed")
    assert "unit.spn:5" in result.problems[0] and "markings" in result.problems[2]
    assert result["long_run"][1] == pytest.approx(1.6) and np.isnan(result["long_run"][[0, 2, 3]]).all()
    points = json.loads(result.to_json())["points"]
    assert points[0]["measures"]["long_run"] == {"value": None, "error": None}
    assert points[2]["message"] == result.problems[2]


def test_a_missed_tolerance_keeps_the_best_result(unit):
    with pytest.warns(SweepWarning, match="1 missed the tolerance"):
        result = spn.sweep(unit, {"fail": [0.5, 1]}, measures="m=if(fail < 1, 1e15 * (long_run - 0.8), 1)")
    assert result.status == ("tolerance", "ok")
    assert 1e-8 < result.error["m"][0] < math.inf and abs(result["m"][0]) <= result.error["m"][0]


def test_a_point_that_kills_its_worker_costs_no_other(unit, before_solving):
    before_solving(lambda params: params["fail"] == 250 and os._exit(1))
    with pytest.warns(SweepWarning, match="1 went unsolved"):
        result = spn.sweep(unit, {"fail": range(300)})
    assert list(result.problems) == [250] and "died" in result.problems[250]
    others = np.arange(300) != 250
    assert result["long_run"][others] == pytest.approx((2 / (2 + np.arange(300)))[others], abs=1e-8)


def test_a_broken_process_pool_is_replaced_by_local_cores(unit):
    with ProcessPoolExecutor(1) as pool:
        assert pool.submit(os._exit, 1).exception()
        assert spn.sweep(unit, {"fail": [2, 6]}, executor=pool)["long_run"] == pytest.approx([0.5, 0.25])


def test_an_executor_that_has_stopped_is_reported(unit):
    with ThreadPoolExecutor(1) as threads:
        pass
    with pytest.warns(SweepWarning):
        result = spn.sweep(unit, {"fail": [1, 2]}, executor=threads)
    assert result.status == ("unsolved",) * 2 and "stopped working" in result.problems[1]


def test_columns_never_share_a_name_and_text_starts_no_formula():
    net = spn.parse("param m = 1 place p measure m = 2 measure m_error = 3")
    header, row = csv.reader(io.StringIO(spn.sweep(net, scenarios=[{"m": 5, "scenario": "=1+1"}]).to_csv()))
    assert header == ["scenario", "m", "m_", "m_error", "m_error_", "m_error_error"]
    assert row == ["'=1+1", "5", "2", "0", "3", "0"]


def test_a_long_sweep_shows_its_ends(unit):
    result = spn.sweep(unit, {"fail": range(100)})
    assert len(repr(result).splitlines()) < 40 < len(str(result).splitlines())


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({}, "nothing to sweep"),
        ({"vary": {"fial": [1, 2]}}, "did you mean `fail`"),
        ({"vary": {"fail": [1]}, "measures": "long_rn"}, "did you mean `long_run`"),
        ({"vary": {"fail": [1]}, "params": {"fail": 2}}, "both set and swept"),
        ({"vary": {"fail": [1]}, "params": {"n": "2"}}, "must be a number"),
        ({"vary": {"fail": [1]}, "scenarios": [{"fail": 2}]}, "both varied"),
        ({"vary": {"fail": []}}, "no values"),
        ({"vary": {"fail": [math.nan]}}, "undefined"),
        ({"vary": {"fail": "0:1:0.5"}}, "must be a number"),
        ({"vary": [{"fail": 1}]}, "use scenarios="),
        ({"scenarios": [1, 2]}, "scenarios must be"),
        ({"vary": {"fail": [1]}, "executor": 4}, "must be a concurrent.futures"),
        ({"vary": {"fail": range(2000), "repair": range(2000)}}, "over 1,000,000 points"),
        ({"vary": {"fail": itertools.count()}}, "over 1,000,000 points"),
        ({"vary": {"fail": range(5000)}, "times": range(5000)}, "over 20,000,000 values"),
    ],
)
def test_what_is_wrong_at_every_point_is_refused(unit, request_, message):
    with pytest.raises(spn.SpnError, match=message):
        spn.sweep(unit, **request_)
