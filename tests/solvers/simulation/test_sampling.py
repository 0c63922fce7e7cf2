import math

import numpy as np
import pytest
from scipy import stats

import spn
from spn.net.model import flatten
from spn.solvers.simulation import sampling
from spn.solvers.simulation.sampling import mixture_of


def parts_of(text):
    net = spn.parse(f"place p gen t: p -> none delay shifted(0, {text})")
    return mixture_of(flatten(net, None, ()).delays[0])


def draws(text, count=20_000):
    parts, bits = parts_of(text), np.random.SeedSequence(3).generate_state(4, np.uint64)
    return np.array([sum(sampling.draw(parts, 0, len(parts) - 1, bits)) for _ in range(count)])


def between(law, a, b):
    return lambda x: (law.sf(a) - law.sf(x)) / (law.sf(a) - law.sf(b))


CDFS = {
    "uniform(2, 6)": stats.uniform(2, 4).cdf,
    "exponential(3)": stats.expon(scale=1 / 3).cdf,
    "erlang(4, 2)": stats.gamma(4, scale=0.5).cdf,
    "gamma(0.05, 2)": stats.gamma(0.05, scale=0.5).cdf,
    "gamma(1e12, 1)": stats.norm(1e12, 1e6).cdf,
    "weibull(0.5, 2)": stats.weibull_min(0.5, scale=2).cdf,
    "lognormal(1, 2)": stats.lognorm(2, scale=math.e).cdf,
    "normal(1, 2)": stats.truncnorm(-0.5, np.inf, 1, 2).cdf,
    "normal(-0.2, 1)": stats.truncnorm(0.2, np.inf, -0.2).cdf,
    "normal(-60, 2)": stats.truncnorm(30, np.inf, -60, 2).cdf,
    "triangular(1, 2, 5)": stats.triang(0.25, 1, 4).cdf,
    "triangular(1, 1, 5)": stats.triang(0, 1, 4).cdf,
    "pareto(1.5, 2)": stats.pareto(1.5, scale=2).cdf,
    "shifted(3, weibull(2, 1))": stats.weibull_min(2, 3).cdf,
    "mixture(1, uniform(0, 1), 0, det(9), 3, uniform(2, 3))": lambda x: np.interp(
        x, range(4), [0, 0.25, 0.25, 1]
    ),
    "density(x * (1 - x), 0, 1)": stats.beta(2, 2).cdf,
    "density(1 / sqrt(x), 0, 4)": lambda x: np.sqrt(x) / 2,
    "truncated(exponential(1), 200, 201)": between(stats.expon(), 200, 201),
    "truncated(normal(0, 1), 20, inf)": between(stats.norm(), 20, np.inf),
    "truncated(gamma(0.1, 1), 0, 2)": between(stats.gamma(0.1), 0, 2),
    "truncated(normal(1e6, 0.01), 0, 1e7)": stats.norm(1e6, 0.01).cdf,
}


@pytest.mark.parametrize("text", CDFS)
def test_draws_follow_the_distribution(text):
    assert stats.kstest(draws(text), CDFS[text]).pvalue > 1e-4


def test_atoms_are_drawn_exactly():
    values, counts = np.unique(draws("truncated(empirical(0, 0.1, 0.1, 0.3, 7), 0, 1)"), return_counts=True)
    assert values.tolist() == [0, 0.1, 0.3]
    assert stats.chisquare(counts, [5000, 10_000, 5000]).pvalue > 1e-4


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("truncated(pareto(1.2, 1), 1, inf)", stats.pareto(1.2)),
        ("density(x * exp(-x), 0, inf)", stats.gamma(2)),
    ],
)
def test_a_table_is_true_far_into_the_tail(text, law):
    parts = parts_of(text)
    ends = parts[:, sampling.FIXED] + parts[:, sampling.A :].sum(axis=1)
    parts = parts[np.argsort(ends)]
    starts = parts[:, sampling.FIXED] + parts[:, sampling.A]
    shares = np.diff(parts_of(text)[:, sampling.SHARE], prepend=0)[np.argsort(ends)]
    for u in (0.1, 0.5, 0.9):
        x = starts + parts[:, sampling.B :] @ [u, u**2, u**3]
        beyond = shares[::-1].cumsum()[::-1] - u * shares
        assert np.abs(beyond - law.sf(x)).max() < 1e-9
    assert law.sf(ends.max()) < 1e-15
