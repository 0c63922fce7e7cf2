"""The distributions of general delays, as checked data. `spn.solvers.distributions` has their numerics."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from spn.net.decimals import whole
from spn.net.evaluation import evaluate, substituted
from spn.net.expressions import MARKING, NAMED, ONE, Apply, Expr
from spn.net.text import expression_text, number_text
from spn.support.errors import Location, SpnError

# DIST marks an argument that is a distribution and EXPR a function of x; `...` repeats those before it.
SIGNATURES: dict[str, tuple[str, ...]] = {
    "det": ("d",),
    "uniform": ("a", "b"),
    "exponential": ("rate",),
    "erlang": ("k", "rate"),
    "gamma": ("shape", "rate"),
    "weibull": ("shape", "scale"),
    "lognormal": ("mu", "sigma"),
    "normal": ("mean", "sd"),
    "triangular": ("a", "mode", "b"),
    "pareto": ("shape", "scale"),
    "beta": ("a", "b", "low", "high"),
    "pert": ("low", "mode", "high"),
    "empirical": ("x", "..."),
    "density": ("EXPR", "a", "b"),
    "shifted": ("d", "DIST"),
    "aged": ("age", "DIST"),
    "truncated": ("DIST", "a", "b"),
    "mixture": ("weight", "DIST", "..."),
}

_Rule = tuple[Callable[..., bool], str]
_POSITIVE: _Rule = (lambda *values: min(values) > 0, "arguments above 0")
_NOT_NEGATIVE: _Rule = (lambda *values: min(values) >= 0, "a delay of 0 or more")
_INTERVAL: _Rule = (lambda a, b: 0 <= a <= b, "0 <= a <= b")
_RULES: dict[str, _Rule] = {
    "det": _NOT_NEGATIVE,
    "uniform": _INTERVAL,
    "exponential": _POSITIVE,
    "erlang": (lambda k, rate: (whole(k) or 0) >= 1 and rate > 0, "a whole k from 1 on and a rate above 0"),
    "gamma": _POSITIVE,
    "weibull": _POSITIVE,
    "lognormal": (lambda _, sigma: sigma > 0, "sigma above 0"),
    "normal": (lambda _, sd: sd > 0, "sd above 0"),
    "triangular": (lambda a, mode, b: 0 <= a <= mode <= b, "0 <= a <= mode <= b"),
    "pareto": _POSITIVE,
    "beta": (lambda a, b, low, high: min(a, b) > 0 <= low < high, "a and b above 0, and 0 <= low < high"),
    "pert": (lambda low, mode, high: 0 <= low <= mode <= high, "0 <= low <= mode <= high"),
    "empirical": _NOT_NEGATIVE,
    "density": (lambda a, b: 0 <= a < b, "0 <= a < b"),
    "shifted": _NOT_NEGATIVE,
    "aged": (lambda age: age >= 0, "an age of 0 or more"),
    "truncated": _INTERVAL,
    "mixture": (lambda *weights: min(weights) >= 0 < max(weights), "weights of 0 or more, not all 0"),
}


def _lognormal_of(mean: float, cv: float) -> tuple[float, ...]:
    variance = math.log1p(cv * cv)
    return math.log(mean) - variance / 2, math.sqrt(variance)


def _weibull_of(mean: float, cv: float) -> tuple[float, ...]:
    """Solves log(1 + cv^2) = log Gamma(1 + 2z) - 2 log Gamma(1 + z) for z = 1 / shape."""
    from scipy import optimize, special

    def log_ratio(z: float) -> float:
        if z > 0.1:
            return math.lgamma(1 + 2 * z) - 2 * math.lgamma(1 + z)
        return sum(
            (-z) ** k * (2**k - 2) * special.zeta(k) / k for k in range(2, 30)
        )  # the logs would cancel

    wanted = math.log1p(cv * cv)
    z = optimize.brentq(lambda z: log_ratio(z) - wanted, 0, 100, xtol=1e-300, rtol=1e-15, maxiter=500)
    return 1 / z, mean / math.gamma(1 + z)


BY_MOMENTS: dict[str, Callable[[float, float], tuple[float, ...]]] = {
    "gamma": lambda mean, cv: (cv**-2, cv**-2 / mean),
    "lognormal": _lognormal_of,
    "weibull": _weibull_of,
}
"""A family's own arguments, from its mean and its coefficient of variation."""
_LEAST_CV, _MOST_CV = 1e-12, 1e12


def is_distribution(expression: Expr) -> bool:
    return isinstance(expression, Apply) and expression.op in SIGNATURES


def argument_roles(kind: str, count: int) -> tuple[str, ...] | None:
    """The role of each of `count` arguments, or None if the distribution cannot take that many."""
    roles = SIGNATURES[kind]
    if roles[-1] == "...":
        roles = roles[:-1] * max(1, count // (len(roles) - 1))
    return roles if len(roles) == count else None


@dataclass(frozen=True)
class Distribution:
    """The arguments are split by role, each in the order written."""

    kind: str
    numbers: tuple[float, ...]
    parts: tuple[Distribution, ...] = ()
    density: Expr | None = None
    """A function of `X` alone."""
    location: Location | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, call: Expr, parameters: Mapping[str, float], marking: Sequence[int] = ()) -> Distribution:
        """From a flat call whose shape has been checked. It needs a marking only if it reads one."""
        assert isinstance(call, Apply)
        if call.op == "mixture" and call.reads & MARKING:
            # An `if` or an index on the marking is such a mixture. What it rules out need not be valid.
            pairs = zip(call.args[::2], call.args[1::2], strict=True)
            kept = [(w, part) for weight, part in pairs if (w := evaluate(weight, parameters, marking))]
            if not kept:
                raise SpnError("no distribution is chosen; check the index or the weights", call.location)
            chosen = tuple(cls.of(part, parameters, marking) for _, part in kept)
            mixture = cls(call.op, tuple(w for w, _ in kept), chosen, location=call.location)
            return chosen[0] if len(chosen) == 1 else mixture
        moments = [a.args[0] for a in call.args if isinstance(a, Apply) and a.op.endswith(NAMED)]
        if moments:
            mean, cv = (evaluate(moment, parameters, marking) for moment in moments)
            if not (0 < mean < math.inf and _LEAST_CV <= cv <= _MOST_CV):
                raise SpnError(
                    f"{call.op} needs a mean above 0 and a cv from {_LEAST_CV:g} to {_MOST_CV:g}, not"
                    f" {number_text(mean)} and {number_text(cv)}; for a fixed delay write det(d)",
                    call.location,
                )
            return cls(call.op, BY_MOMENTS[call.op](mean, cv), location=call.location)
        numbers, parts, density = [], [], None
        for role, argument in zip(argument_roles(call.op, len(call.args)) or (), call.args, strict=True):
            if role == "DIST":
                parts.append(cls.of(argument, parameters, marking))
            elif role == "EXPR":
                density = substituted(argument, parameters, marking)
            else:
                numbers.append(evaluate(argument, parameters, marking))
        return cls(call.op, tuple(numbers), tuple(parts), density, call.location)

    def __post_init__(self) -> None:
        holds, needs = _RULES[self.kind]
        open_ended = self.kind in ("density", "truncated")
        if not all(map(math.isfinite, self.numbers[:1] if open_ended else self.numbers)):
            needs = "finite arguments"
        elif holds(*self.numbers):
            return
        usage = f"{self.kind}({', '.join(SIGNATURES[self.kind])})"
        raise SpnError(f"{usage} needs {needs}, but this is {str(self)[:80]}", self.location)

    @property
    def degenerate(self) -> bool:
        """Whether it is a family on an interval that has shrunk to a point."""
        return self.kind in ("uniform", "triangular", "pert") and self.numbers[0] == self.numbers[-1]

    def __str__(self) -> str:
        count = len(self.numbers) + len(self.parts) + (self.density is not None)
        numbers, parts = map(number_text, self.numbers), map(str, self.parts)
        density = "" if self.density is None else expression_text(self.density)
        texts = [
            next(parts) if role == "DIST" else density if role == "EXPR" else next(numbers)
            for role in argument_roles(self.kind, count) or ()
        ]
        return f"{self.kind}({', '.join(texts)})"


# Matching the arguments of a distribution, by position or by name, with its signature.


def is_named(argument: Expr) -> bool:
    return isinstance(argument, Apply) and argument.op.endswith(NAMED)


def arguments_by_role(call: Apply) -> list[tuple[str, Expr]]:
    """In the signature's order. A family given by its moments has the roles `mean:` and `cv:`."""
    signature = SIGNATURES[call.op]
    usage = f"{call.op}({', '.join(signature)})"
    named = {a.op.removesuffix(NAMED): a.args[0] for a in call.args if isinstance(a, Apply) and is_named(a)}
    if not named:
        roles = argument_roles(call.op, len(call.args))
        if roles is None:
            raise SpnError(f"wrong number of arguments; write {usage}", call.location)
        return list(zip(roles, call.args, strict=True))
    leading = call.args[: len(call.args) - len(named)]
    if not any(map(is_named, leading)):
        if (
            "..." not in signature
            and len(call.args) == len(signature)
            and {*named} == {*signature[len(leading) :]}
        ):
            return [
                *zip(signature, leading, strict=False),
                *((r, named[r]) for r in signature[len(leading) :]),
            ]
        if call.op == "exponential" and not leading and {*named} == {"mean"}:
            return [("rate", Apply("/", (ONE, named["mean"]), call.location))]
        if call.op in BY_MOMENTS and not leading and {*named} in ({"mean", "cv"}, {"mean", "sd"}):
            cv = named.get("cv") or Apply("/", (named["sd"], named["mean"]), call.location)
            return [("mean" + NAMED, named["mean"]), ("cv" + NAMED, cv)]
    if call.op in BY_MOMENTS:
        usage += f" or {call.op}(mean = M, cv = C)"
    elif call.op == "exponential":
        usage += " or exponential(mean = M)"
    raise SpnError(f"these are not the arguments of `{call.op}`; write {usage}", call.location)
