import math

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import spn
from spn.net.model import flatten
from spn.solvers.distributions.laws import law_of


def law(text):
    return law_of(flatten(spn.parse(f"place a\ngen t: a -> none delay {text}")).delays[0])


@pytest.mark.parametrize(
    ("text", "peer"),
    [
        ("uniform(1, 3)", stats.uniform(1, 2)),
        ("exponential(2)", stats.expon(scale=0.5)),
        ("erlang(3, 2)", stats.gamma(3, scale=0.5)),
        ("gamma(0.5, 2)", stats.gamma(0.5, scale=0.5)),
        ("weibull(1.5, 2)", stats.weibull_min(1.5, scale=2)),
        ("lognormal(0.2, 0.7)", stats.lognorm(0.7, scale=math.exp(0.2))),
        ("normal(1, 2)", stats.truncnorm(-0.5, np.inf, 1, 2)),
        ("triangular(1, 2, 5)", stats.triang(0.25, 1, 4)),
        ("triangular(1, 1, 5)", stats.triang(0, 1, 4)),
        ("pareto(2.5, 2)", stats.pareto(2.5, scale=2)),
        ("shifted(2, exponential(1))", stats.expon(2)),
        ("truncated(normal(0, 1), 9, 10)", stats.truncnorm(9, 10)),
        ("density(x * (1 - x), 0, 1)", stats.beta(2, 2)),
        ("density(x^-0.5 * (1 - x)^-0.3, 0, 1)", stats.beta(0.5, 0.7)),
        ("density(x^20 * exp(-3 * x), 0, inf)", stats.gamma(21, scale=1 / 3)),
        ("density(x^-2.5, 2, inf)", stats.pareto(1.5, scale=2)),
        ("density(max(0, 1 - abs(x - 2)), 0, 7)", stats.triang(0.5, 1, 2)),
        ("density(x > 0.3 and x < 1.7, 0, 5)", stats.uniform(0.3, 1.4)),
    ],
)
def test_laws_match_scipy(text, peer):
    shares = np.array([1e-4, 0.1, 0.5, 0.9, 1 - 1e-4])
    x = peer.ppf(shares)
    assert law(text).cdf(x) == pytest.approx(shares, abs=1e-11)
    assert law(text).survival(x) == pytest.approx(1 - shares, abs=1e-11)
    assert law(text).quantile(shares) == pytest.approx(x, rel=1e-7)
    inner = peer.ppf([1e-4, 0.1, 0.6, 0.9, 1 - 1e-4])
    assert sum(piece.pdf(inner) for piece in law(text).pieces) == pytest.approx(peer.pdf(inner), rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_a_fitted_density_may_be_clipped_where_its_terms_cancel(seed):
    rng = np.random.default_rng(seed)
    a, b, c = np.array([-0.0120921, 0.00319098, -0.0000419866]) * (1 + 0.01 * seed * rng.random(3))
    decay = "exp(-0.0222461 * x)"
    found = law(f"density(max(0, {a} * {decay} + {b} * {decay} * x + {c} * {decay} * x^2), 3, 80)")
    low, high = np.sort(np.roots([c, b, a]))

    def mass(end):
        return integrate.quad(lambda x: (a + b * x + c * x * x) * math.exp(-0.0222461 * x), low, end)[0]

    assert found.cdf(30.0) == pytest.approx(mass(30) / mass(high), abs=1e-11)


def test_atoms_merge_and_truncation_keeps_its_ends():
    found = law("truncated(mixture(1, empirical(1, 2, 2, 9), 1, uniform(0, 4)), 1, 2)")
    assert found.atoms == ((1, pytest.approx(0.25)), (2, pytest.approx(0.5)))
    assert found.survival(1.5) == pytest.approx(0.625)
    assert found.quantile([0.2, 0.9]).tolist() == [1, 2]


def test_a_density_knows_its_breakpoints_and_singularities():
    pieces = law("density(if(x < 0.7, x^-0.4, 1), 0, 2)").pieces
    assert [(p.low, p.high, p.powers) for p in pieces] == [(0, 0.7, (0.6, 1)), (0.7, 2, (1, 1))]


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("density(1 - x, 0, 2)", "0 or more"),
        ("density(1 / x, 0, 2)", "infinite integral"),
        ("density(1, 0, inf)", "infinite integral"),
        ("density(0, 0, 1)", "no probability"),
        ("density(sqrt(x - 1), 0, 2)", "nan"),
        ("density(floor(1e4 * x) % 2, 0, 1)", "changes branch"),
        ("truncated(uniform(0, 1), 2, 3)", "no probability"),
    ],
)
def test_what_is_no_distribution_is_refused(text, says):
    with pytest.raises(spn.SpnError, match=f"<text>:2.*{says}"):
        law(text)


@pytest.mark.parametrize("shape", [2e5, 7e7])
@pytest.mark.parametrize("deviations", [-20, -7, -4.6, -3, 5])
def test_the_tails_of_a_very_narrow_gamma(shape, deviations):
    x, step = shape + deviations * math.sqrt(shape), math.copysign(math.sqrt(shape), deviations) / 4
    with mpmath.workdps(30):
        scale = mpmath.exp((shape - 1) * mpmath.log(x) - x - mpmath.loggamma(shape))
        edges = [x + k * step for k in (0, 1, 2, 4, 8, 16, 48)]
        tail = abs(scale * mpmath.quad(lambda y: mpmath.exp((shape - 1) * mpmath.log(y / x) + x - y), edges))
    narrow = law(f"gamma({shape}, 1)")
    below, above = narrow.cdf(x), narrow.survival(x)
    assert (below if deviations < 0 else above) == pytest.approx(float(tail), rel=1e-10, abs=0)
    assert below + above == pytest.approx(1, abs=1e-14)
