"""One record for each named family of continuous delays. `spn.net.distributions` checks their arguments."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spn.solvers.distributions.pieces import Curve, Piece, Tail
from spn.support.arrays import Floats

# The ways in which the simulator draws a delay.
ATOM, CUBIC, GAMMA, WEIBULL, LOGNORMAL, NORMAL, PARETO, RISING, FALLING = range(9)


class Family(NamedTuple):
    """Each is a function of the family's arguments."""

    pieces: Callable[..., list[Piece]]
    """They give the cdf, the density, the quantiles and the mean. Their masses need not add up to 1."""
    draws: Callable[..., list[tuple[float, ...]]] | None = None
    """A mixture: rows of a share, a way to draw, a fixed delay to add, and the numbers for that way.

    Without it, the simulator inverts a table of the cdf."""
    tail: Callable[..., float] = lambda *_: math.inf
    """Moments of this order and above are infinite."""


def _uniform(a: float, b: float) -> list[Piece]:
    def slope(x: Floats) -> Floats:
        return np.full(np.shape(x), 1 / (b - a))

    return [Piece(lambda x: (x - a) / (b - a), lambda x: (b - x) / (b - a), slope, a, b)]


def _triangular(a: float, mode: float, b: float) -> list[Piece]:
    rising, (sf, cdf, slope) = _ramp(a, mode), _ramp(b, mode)
    return [
        Piece(*rising, a, mode, (2.0, 1.0), factor=mode - a),
        Piece(cdf, sf, slope, mode, b, (1.0, 2.0), factor=b - mode),
    ]


def _weibull(shape: float, scale: float) -> list[Piece]:
    curves = lambda x: (x / scale) ** shape, lambda x: shape / scale * (x / scale) ** (shape - 1)
    return [_by_hazard(*curves, 0.0, shape)]


def _pareto(shape: float, scale: float) -> list[Piece]:
    return [_by_hazard(lambda x: shape * np.log(x / scale), lambda x: shape / x, scale, 1.0)]


def gamma_cdf(shape: Floats | float, x: Floats) -> Floats:
    """For a large shape a, SciPy's series stops too early from 4.5 deviations below the mean on.

    There this is Temme's expansion (1979). With u = x / a - 1 and η = -sqrt(2 (u - ln(1 + u))),

        P = Φ(η √a) - φ(η √a) / √a (1 / u - 1 / η - 1 / (540 a) - η / (288 a) + ...).
    """
    from scipy import special

    far = (shape > 1e5) & (x > 0) & (x < shape - 4.4 * np.sqrt(shape))
    if not np.any(far):
        return special.gammainc(shape, x)
    with np.errstate(all="ignore"):
        u = (x - shape) / shape
        eta = -np.sqrt(2 * (u - np.log1p(u)))
        series = 1 / u - 1 / eta - (1 / 540 + eta / 288) / shape
        rest = np.exp(-shape * eta**2 / 2) / np.sqrt(2 * np.pi * shape) * series
        return np.where(far, special.ndtr(eta * np.sqrt(shape)) - rest, special.gammainc(shape, x))


def _gamma_sf(shape: float, x: Floats) -> Floats:
    from scipy import special

    upper = special.gammaincc(shape, x)
    return upper if shape <= 1e5 else np.where(x < shape, 1 - gamma_cdf(shape, x), upper)


def _gamma(shape: float, rate: float) -> list[Piece]:
    curves = (
        lambda x: gamma_cdf(shape, rate * x),
        lambda x: _gamma_sf(shape, rate * x),
        lambda x: rate * _gamma_density(shape, rate * x),
    )

    def hazard(x: Floats) -> Floats:
        """By Laguerre's rule, as far out the density falls almost exponentially."""
        nodes, weights = np.polynomial.laguerre.laggauss(24)
        fall = np.asarray(rate * x - (shape - 1))[..., None]
        bend = np.exp((shape - 1) * (np.log1p(nodes / fall) - nodes / fall))
        return fall[..., 0] / x / (bend @ weights)

    def log_sf(x: Floats) -> Floats:
        return shape * np.log(rate * x) - rate * x - math.lgamma(shape) - np.log(x * hazard(x))

    return [Piece(*curves, 0.0, math.inf, (shape, 1.0), tail=Tail(log_sf, hazard))]


def _beta(a: float, b: float, low: float, high: float) -> list[Piece]:
    from scipy import special

    width = high - low

    def slope(x: Floats) -> Floats:
        logarithm = special.xlogy(a - 1, (x - low) / width) + special.xlogy(b - 1, (high - x) / width)
        return np.exp(logarithm - special.betaln(a, b)) / width

    def share(a: float, b: float, near: Floats, far: Floats) -> Floats:
        """From the nearer end, whose distance keeps its digits."""
        return np.where(near < far, special.betainc(a, b, near / width), special.betaincc(b, a, far / width))

    curves = lambda x: share(a, b, x - low, high - x), lambda x: share(b, a, high - x, x - low), slope
    return [Piece(*curves, low, high, (a, b))]


def _pert(low: float, mode: float, high: float) -> list[Piece]:
    return _beta(1 + 4 * (mode - low) / (high - low), 1 + 4 * (high - mode) / (high - low), low, high)


def _normal(mean: float, sd: float) -> list[Piece]:
    return [_by_score(lambda x: (x - mean) / sd, lambda _: np.float64(sd), math.inf)]


def _lognormal(mu: float, sigma: float) -> list[Piece]:
    onset = 4 * math.exp(min(700.0, mu - 2 * sigma))
    return [_by_score(lambda x: (np.log(x) - mu) / sigma, lambda x: sigma * x, onset)]


_GAMMA = Family(_gamma, lambda shape, rate: [(1, GAMMA, 0, shape, rate)])
FAMILIES = {
    "uniform": Family(_uniform, lambda a, b: [(1, CUBIC, a, 0, b - a)]),
    "triangular": Family(
        _triangular,
        lambda a, mode, b: [
            ((mode - a) / (b - a), RISING, a, mode - a),
            ((b - mode) / (b - a), FALLING, mode, b - mode),
        ],
    ),
    "exponential": Family(lambda rate: _weibull(1.0, 1 / rate), lambda rate: [(1, WEIBULL, 0, 1, 1 / rate)]),
    "weibull": Family(_weibull, lambda shape, scale: [(1, WEIBULL, 0, shape, scale)]),
    "pareto": Family(
        _pareto, lambda shape, scale: [(1, PARETO, scale, shape, scale)], lambda shape, _: shape
    ),
    "beta": Family(_beta),
    "pert": Family(_pert),
    "erlang": _GAMMA,
    "gamma": _GAMMA,
    "normal": Family(_normal, lambda mean, sd: [(1, NORMAL, 0, mean, sd)]),
    "lognormal": Family(_lognormal, lambda mu, sigma: [(1, LOGNORMAL, 0, mu, sigma)]),
}


def _by_score(score: Curve, stretch: Callable[[Floats], Floats | np.float64], onset: float) -> Piece:
    """For a delay whose score is standard normal. `stretch` is the change of x for each unit of the score."""
    from scipy import special

    def slope(x: Floats) -> Floats:
        bell = np.exp(-(score(x) ** 2) / 2)
        return np.where(bell > 0, bell / (stretch(x) * math.sqrt(math.tau)), 0.0)

    tail = Tail(
        lambda x: special.log_ndtr(-score(x)),
        lambda x: math.sqrt(2 / math.pi) / (special.erfcx(score(x) / math.sqrt(2)) * stretch(x)),
    )
    curves = lambda x: special.ndtr(score(x)), lambda x: special.ndtr(-score(x)), slope
    return Piece(*curves, 0.0, math.inf, onset=onset, tail=tail)


def _gamma_density(shape: float, x: Floats) -> Floats:
    """A large shape takes Stirling's series, so that the large terms of the logarithm cancel exactly."""
    from scipy import special

    if shape < 50:
        return np.exp(special.xlogy(shape - 1, x) - x - math.lgamma(shape))
    n = shape - 1
    stirling = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * n**2)) / n**2) / n**2) / n
    logarithm = np.where(x < n / 2, np.log(x / n), np.log1p((x - n) / n))
    return np.exp(n * logarithm - (x - n) - stirling) / math.sqrt(math.tau * n)


def _ramp(foot: float, top: float) -> tuple[Curve, Curve, Curve]:
    """For a density that is linear from 0 at `foot`: the shares on the side of each end, and the density."""
    return (
        lambda x: ((x - foot) / (top - foot)) ** 2,
        lambda x: (top - x) * ((top - foot) + (x - foot)) / (top - foot) ** 2,
        lambda x: 2 * np.abs(x - foot) / (top - foot) ** 2,
    )


def _by_hazard(cumulative: Curve, hazard: Curve, low: float, power: float) -> Piece:
    tail = Tail(lambda x: -cumulative(x), hazard)
    return Piece(*from_hazard(cumulative, hazard), low, math.inf, (power, 1.0), tail=tail)


def from_hazard(cumulative: Curve, hazard: Curve) -> tuple[Curve, Curve, Curve]:
    def slope(x: Floats) -> Floats:
        left = np.exp(-cumulative(x))
        return np.where(left > 0, hazard(x) * left, 0.0)

    return lambda x: -np.expm1(-cumulative(x)), lambda x: np.exp(-cumulative(x)), slope
