"""A frozen `scipy.stats` distribution, or an array of data, as the text of a delay.

SciPy gives each family a standard form z, with shape arguments, and the delay is loc + scale * z.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from spn.net.text import number_text
from spn.support.errors import SpnError
from spn.support.numeric import as_number, refuse_durations

_NEGLIGIBLE = 1e-16  # a probability below 0 that floats cannot tell from none
_MOST_ATOMS = 1000


def _call(name: str, *arguments: float | str) -> str:
    return f"{name}({', '.join(a if isinstance(a, str) else number_text(float(a)) for a in arguments)})"


# scale * z in the language, from the scale and the shapes.
_SCALED: dict[str, Callable[..., str]] = {
    "expon": lambda scale: _call("exponential", 1 / scale),
    "uniform": lambda scale: _call("uniform", 0, scale),
    "triang": lambda scale, c: _call("triangular", 0, c * scale, scale),
    "gamma": lambda scale, a: _call("gamma", a, 1 / scale),
    "erlang": lambda scale, a: _call("gamma" if a % 1 else "erlang", a, 1 / scale),
    "beta": lambda scale, a, b: _call("beta", a, b, 0, scale),
    "chi2": lambda scale, df: _call("gamma", df / 2, 0.5 / scale),
    "weibull_min": lambda scale, c: _call("weibull", c, scale),
    "rayleigh": lambda scale: _call("weibull", 2, math.sqrt(2) * scale),
    "lognorm": lambda scale, s: _call("lognormal", math.log(scale), s),
    "pareto": lambda scale, b: _call("pareto", b, scale),
    "halfnorm": lambda scale: _call("normal", 0, scale),
    "truncexpon": lambda scale, b: _call("truncated", _call("exponential", 1 / scale), 0, b * scale),
}
# The density of z, but for a constant factor that keeps it near 1 where the mass lies, however large the
# shapes {0} and {1} are. It serves the families above where `loc` is negative.
_GAMMA = "exp(({0} - 1) * log({z} / {0}) + {0} - {z})"
_DENSITIES = {
    "beta": "exp(({0} - 1) * log({z} * ({0} + {1}) / {0}) + ({1} - 1) * log((1 - {z}) * ({0} + {1}) / {1}))",
    "chi2": "exp(({0} / 2 - 1) * log({z} / {0}) + ({0} - {z}) / 2)",
    "erlang": _GAMMA,
    "fisk": "1 / ({z} * ({z}^({0} / 2) + {z}^(-{0} / 2))^2)",
    "gamma": _GAMMA,
    "gompertz": "exp({z} - {0} * (exp({z}) - 1))",
    "invgamma": "exp({0} - 1 / {z} - ({0} + 1) * log({0} * {z}))",
    "invgauss": "exp(-1.5 * log({z}) - ({z} / {0} - 1)^2 / (2 * {z}))",
    "lognorm": "exp(-(log({z}) / {0})^2 / 2) / {z}",
    "loguniform": "1 / {z}",
    "lomax": "(1 + {z})^(-{0} - 1)",
    "pareto": "{z}^(-{0} - 1)",
    "weibull_min": "exp(({0} - 1) * log({z}) - {z}^{0})",
}


def delay_text(delay: Any) -> str:
    if hasattr(delay, "freeze"):  # a family, which stands for its standard member if it has no shapes
        if delay.numargs:
            raise SpnError(f"scipy's `{delay.name}` needs its arguments, as in {delay.name}({delay.shapes})")
        delay = delay.freeze()
    if hasattr(delay, "dist") and hasattr(delay, "kwds"):
        return _frozen(delay)
    refuse_durations(delay, "a delay")
    if not isinstance(delay, Iterable) or isinstance(delay, Mapping) or getattr(delay, "ndim", 1) != 1:
        raise SpnError(
            "a delay is text such as 'det(2)', a frozen scipy.stats distribution or a flat array of data,"
            f" not this {type(delay).__name__}"
        )
    data = [as_number(value, "an observed delay") for value in delay]
    if not data or not all(0 <= value < math.inf for value in data):
        raise SpnError("observed delays must be one or more finite numbers from 0 on; drop the others first")
    return _call("empirical", *data)


def _frozen(law: Any) -> str:
    name = law.dist.name
    keys = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(keys, law.args, strict=False)), **law.kwds}
    *shapes, loc, scale = (as_number(given[key], f"`{key}` of scipy's `{name}`") for key in keys)
    low, high = map(float, law.support())
    if math.isnan(low):
        raise SpnError(f"scipy's `{name}` does not allow these arguments; check them")
    if low < 0 and (below := float(law.cdf(-5e-324))) > _NEGLIGIBLE:
        remedy = f"truncnorm, or '{_call('normal', loc, scale)}'" if name == "norm" else "another `loc`"
        raise SpnError(
            f"this `{name}` is negative with probability {below:.2g}, and no delay is; use {remedy}"
        )
    if hasattr(law, "pmf"):
        return _atoms(law.dist, shapes, loc)
    if name in ("norm", "truncnorm"):
        normal = _call("normal", loc, scale)
        return normal if name == "norm" else _call("truncated", normal, max(low, 0), high)
    if name in _SCALED and loc >= 0:
        return _shifted(loc, _SCALED[name](scale, *shapes))
    if name in _DENSITIES:
        # A `loc` inside the formula would round x - loc where the density starts, and is at its steepest.
        shift = max(loc, 0.0)
        x = f"(x + {number_text(-loc)})" if loc < 0 else "x"
        z = x if scale == 1 else f"({x} / {number_text(scale)})"
        ends = (max(0.0, loc - shift + scale * end) for end in law.dist.support(*shapes))
        return _shifted(
            shift, _call("density", _DENSITIES[name].format(*map(number_text, shapes), z=z), *ends)
        )
    if name in _SCALED:
        raise SpnError(f"scipy's `{name}` needs a `loc` of 0 or more here; or write it as 'density(...)'")
    known = ", ".join(sorted({*_SCALED, *_DENSITIES, "norm", "truncnorm"}))
    raise SpnError(f"scipy's `{name}` has no translation; write it as 'density(...)', or use one of {known}")


def _shifted(loc: float, delay: str) -> str:
    return _call("shifted", loc, delay) if loc else delay


def _atoms(family: Any, shapes: list[float], loc: float) -> str:
    low, high = family.support(*shapes)
    if not (hasattr(family, "xk") or high - low < _MOST_ATOMS):
        raise SpnError(f"a discrete delay may take {_MOST_ATOMS:,} values at most; use a continuous one")
    values = family.xk if hasattr(family, "xk") else range(int(low), int(high) + 1)
    weighted = ((family.pmf(value, *shapes), _call("det", value + loc)) for value in values)
    return _call("mixture", *(part for pair in weighted if pair[0] for part in pair))
