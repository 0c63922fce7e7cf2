"""What users of numpy, pandas, scipy and notebooks try first."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spn

NET = spn.parse("param r = 1\nplace a = 1, b\nexp t: a -> b rate r\nmeasure left = prob(a)")
HOUR = np.timedelta64(1, "h")


@pytest.mark.parametrize(
    "times",
    [pd.Series([2, 3], index=[7, 5]), pd.Index([2.0, 3]), np.array(2), np.array([2]), [np.array([2.0]), 3]],
)
def test_times(times):
    result = spn.solve(NET, times)
    assert result.times[0] == 2 and result["left"] == pytest.approx(np.exp(-result.times))


@pytest.mark.parametrize(
    "params", [{"r": np.array(2)}, {"r": np.array([[2.0]])}, {"r": pd.Series([2])}, pd.Series({"r": 2})]
)
def test_parameters(params):
    wide = spn.parse(f"param unused = 0\n{NET}")
    for result in (
        spn.solve(NET, 1, params=params),
        spn.sweep(wide, {"unused": pd.Series([1])}, 1, params=params),
        spn.sweep(NET, {"r": [params["r"]]}, 1),
        spn.sensitivity(NET, 1, params=params).base,
    ):
        assert result["left"].item() == pytest.approx(np.exp(-2))
    assert spn.load("mm1k", params=pd.Series({"k": 3})).params["k"] == 3
    assert spn.NetBuilder().param("r", params["r"]).place("a", params["r"]).build().params == {"r": 2}


@pytest.mark.parametrize(
    "value",
    [
        HOUR,
        np.array([1], "m8[ns]"),
        np.array([1], "M8[ns]"),
        datetime.timedelta(hours=1),
        pd.Timedelta("1h"),
        pd.Series([HOUR]),
        pd.to_timedelta([1], "h"),
    ],
)
def test_durations_are_refused(value):
    for attempt in (
        lambda: spn.solve(NET, value),
        lambda: spn.solve(NET, [value]),
        lambda: spn.solve(NET, np.fromiter([value], object)),
        lambda: spn.solve(NET, 1, params={"r": value}),
        lambda: spn.sweep(NET, {"r": value}, 1),
        lambda: spn.NetBuilder().param("r", value),
        lambda: delayed(value),
    ):
        with pytest.raises(spn.SpnError, match="not a duration"):
            attempt()


def delayed(delay):
    builder = spn.NetBuilder().place("a", 1).place("b").gen("t", "a", "b", delay=delay)
    return builder.measure("mean_delay", "time_to(b)").measure("done", "prob(b)").build()


LAWS = [
    stats.expon(1, 3), stats.uniform(2, 3), stats.triang(0.25, 1, 4), stats.gamma(2.5, scale=3),
    stats.erlang(a=3, scale=2), stats.chi2(3, 1, 2), stats.weibull_min(1.5, 2, 3), stats.rayleigh(scale=2),
    stats.lognorm(0.5, scale=4), stats.pareto(3, 1, 2), stats.halfnorm(1, 2), stats.truncexpon(2, 1, 3),
    stats.norm(20, 2), stats.truncnorm(-1, 2, 5, 2), stats.beta(2, 3, 1, 4), stats.fisk(4, scale=2),
    stats.gompertz(0.5, scale=2), stats.invgamma(4, scale=2), stats.invgauss(0.7, scale=3),
    stats.loguniform(1, 5), stats.lomax(4, scale=2), stats.expon, stats.binom(3, 0.4, loc=0.5),
    stats.rv_discrete(values=([1, 2.5], [0.3, 0.7])), stats.invgauss(0.7, 1.3, 3), stats.invgauss(40, 0.1),
    stats.invgamma(4, 0.7, 2), stats.invgamma(500, scale=900), stats.fisk(300, 1), stats.pareto(3, -2, 2),
    stats.gamma(400, -20, 0.1), stats.lognorm(0.05, -3, 8),
]  # fmt: skip


@pytest.mark.parametrize("law", LAWS, ids=lambda law: getattr(law, "dist", law).name)
@pytest.mark.slow
def test_a_scipy_distribution_means_what_scipy_says(law):
    times = law.ppf([0.2, 0.8]) + 0.01
    result = spn.solve(delayed(law), times)
    assert result["mean_delay"] == pytest.approx(law.mean(), rel=2e-5)
    assert result["done"] == pytest.approx(law.cdf(times), abs=2e-5)


@pytest.mark.parametrize("data", [[1, 2, 6], np.array([1.0, 2, 6]), pd.Series([6, 1, 2])])
def test_data_as_a_delay(data):
    assert spn.solve(delayed(data))["mean_delay"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("delay", "message"),
    [
        (stats.norm(1, 1), "negative with probability 0.16"),
        (stats.expon(-1), "negative with probability 0.63"),
        (stats.gamma, r"as in gamma\(a\)"),
        (stats.gamma(-1), "does not allow"),
        (stats.gamma(np.array([1, 2])), "not an array of 2"),
        (stats.nakagami(2), "no translation"),
        (stats.poisson(2), "1,000 values at most"),
        ([1, np.nan], "finite numbers"),
        ([], "one or more"),
        (np.ones((2, 2)), "flat array"),
        (2.0, r"det\(2\)"),
    ],
)
def test_what_is_no_delay_is_refused(delay, message):
    with pytest.raises(spn.SpnError, match=message):
        delayed(delay)


def test_a_notebook_shows_the_message_and_the_callers_line():
    with pytest.raises(spn.SpnError) as caught:
        spn.solve(NET, params={"s": 1})
    line, message = caught.value._render_traceback_()
    assert line.endswith('spn.solve(NET, params={"s": 1})') and message == f"SpnError: {caught.value}"
