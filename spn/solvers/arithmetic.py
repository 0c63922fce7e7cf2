"""From estimates of a net's queries to its measures. Errors go through the arithmetic as intervals."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from spn.net.expressions import RESULTS, Apply, Expr, Query, once
from spn.net.flat import FlatNet
from spn.net.operators import COMPARISONS, FROM_ZERO, OPERATORS
from spn.solvers.contract import Estimate
from spn.solvers.tolerance import Tolerance
from spn.statespace.machine import elementwise
from spn.support.arrays import Floats

EPSILON = float(np.finfo(float).eps)

ARRAY_OPERATIONS: dict[str, Callable[..., Floats]] = {
    name: getattr(np, row.ufunc) for name, row in OPERATORS.items() if row.ufunc
}


class _Span(NamedTuple):
    value: Floats
    low: Floats
    high: Floats

    @classmethod
    def exact(cls, value: Floats | float) -> _Span:
        array = np.array(value, float, ndmin=1, copy=None)
        return cls(array, array, array)

    def ends(self) -> tuple[Floats, ...]:
        return (self.low,) if self.low is self.high else (self.low, self.high)

    def holds_zero(self) -> np.ndarray:
        return (self.low <= 0) & (self.high >= 0) & (self.low < self.high)


_NOTHING = Estimate(np.empty(0), np.empty(0))
_NO, _YES = _Span.exact(0.0), _Span.exact(1.0)


def measures_from(net: FlatNet, times: Floats, estimates: Sequence[Estimate]) -> dict[str, Estimate]:
    """`estimates` follow `net.queries`. They may have leading axes, such as one for replications."""
    by_query = {id(query): estimate for query, estimate in zip(net.queries, estimates, strict=True)}
    measures = {}
    for name, expression in net.measures.items():
        if isinstance(expression, Query):
            measures[name] = by_query[id(net.structure.queries_by_measure[name][0])]
            continue
        used = [by_query[id(query)] for query in net.structure.queries_by_measure[name]]
        with np.errstate(all="ignore"):
            value, low, high = _span(
                expression, net, times, dict(zip(net.structure.queries_by_measure[name], used, strict=True))
            )
            error = np.where(low == high, 0.0, np.maximum(high - value, value - low))
        if np.count_nonzero(np.isnan(error) | np.isnan(value)):
            # An undefined value has no error, unless it is undefined only for want of an estimate.
            unknown = np.greater(sum(np.isinf(estimate.error) for estimate in used), 0)
            error = np.where(
                np.isnan(value) & ~unknown, np.nan, np.where(np.isnan(error) | np.isnan(value), np.inf, error)
            )
        measures[name] = Estimate(value, error)
    return measures


def excess(measure: Estimate, tolerance: Tolerance, *, aiming: bool = False) -> Floats:
    """How many times the error exceeds what is allowed, or desired; 0 where the value is undefined."""
    with np.errstate(all="ignore"):
        return np.fmax(
            measure.error / (tolerance.desired if aiming else tolerance.allowed)(measure.value), 0.0
        )


def within(measures: Mapping[str, Estimate], tolerance: Tolerance, *, aiming: bool = False) -> bool:
    if not measures or tolerance.tol == np.inf:
        return True
    return not np.count_nonzero(excess(joined(measures), tolerance, aiming=aiming) > 1)


def joined(measures: Mapping[str, Estimate]) -> Estimate:
    """All values and errors, end to end."""
    return Estimate(*map(np.concatenate, zip(*measures.values() or [_NOTHING], strict=True)))


@once
def _span(expression: Expr, net: FlatNet, times: Floats, known: Mapping[Query, Estimate]) -> _Span:
    if not expression.reads & RESULTS:
        return _Span.exact(net.value(expression))
    if isinstance(expression, Query):
        value, error = known[expression]
        # A step outward, or an error below the spacing of floats would be lost.
        reach = np.where(error > 0, error + EPSILON * np.abs(value), 0.0)
        return _Span(value, np.fmax(value - reach, -np.inf), np.fmin(value + reach, np.inf))
    if not isinstance(expression, Apply):
        return _Span.exact(times)
    op, spans = expression.op, [_span(argument, net, times, known) for argument in expression.args]
    if op == "if":
        return _choice(*spans)
    if op == "not":
        return _choice(spans[0], _NO, _YES)
    if op == "and":
        return reduce(lambda rest, test: _choice(test, rest, _NO), reversed(spans), _YES)
    if op == "or":
        return reduce(lambda rest, test: _choice(test, _YES, rest), reversed(spans), _NO)
    if len(spans) == 1:
        return _on_paper(op, _unary(op, spans[0]), spans[0])
    return reduce(lambda a, b: _on_paper(op, _binary(op, a, b), a, b), spans)


def _on_paper(op: str, result: _Span, *operands: _Span) -> _Span:
    """Where no operand has an error, decimals mean what they do in the rest of the language."""
    exact = reduce(np.logical_and, (span.low == span.high for span in operands))
    if not np.count_nonzero(exact):
        return result
    value = elementwise(op, *(span.value for span in operands))
    return _Span(*(np.where(exact, value, part) for part in result))


def _choice(test: _Span, then: _Span, otherwise: _Span) -> _Span:
    value, low, high = (np.where(test.value != 0, a, b) for a, b in zip(then, otherwise, strict=True))
    unsure = test.holds_zero()
    return _Span(
        np.where(np.isnan(test.value), np.nan, value),
        np.where(unsure, np.minimum(then.low, otherwise.low), low),
        np.where(unsure, np.maximum(then.high, otherwise.high), high),
    )


def _unary(op: str, a: _Span) -> _Span:
    apply = ARRAY_OPERATIONS[op]
    ends = apply(np.maximum(a.low, 0.0) if op in FROM_ZERO else a.low), apply(a.high)
    low, high = np.minimum(*ends), np.maximum(*ends)
    return _outward(op, apply(a.value), np.where(a.holds_zero(), 0.0, low) if op == "abs" else low, high)


def _binary(op: str, a: _Span, b: _Span) -> _Span:
    apply = partial(elementwise, op) if op in COMPARISONS else ARRAY_OPERATIONS[op]
    value = apply(a.value, b.value).astype(float)
    if op == "^":
        a = a._replace(low=np.where((b.value % 1 != 0) & (a.value >= 0), np.maximum(a.low, 0.0), a.low))
    corners = [apply(x, y) for x in a.ends() for y in b.ends()]
    if op == "^":
        corners += [np.where(a.holds_zero(), apply(zero, b.value), value) for zero in (0.0, -0.0)]
    low, high = reduce(np.minimum, corners).astype(float), reduce(np.maximum, corners).astype(float)
    if op == "/":
        unbounded = b.holds_zero()
        low, high = np.where(unbounded, -np.inf, low), np.where(unbounded, np.inf, high)
    elif op == "%":
        quotients = _binary("/", a, b)
        wraps = np.floor(quotients.low) != np.floor(quotients.high)
        low, high = (
            np.where(wraps, np.minimum(b.low, 0.0), low),
            np.where(wraps, np.maximum(b.high, 0.0), high),
        )
    elif op in COMPARISONS:
        overlap = (a.low < b.high) & (b.low < a.high)
        low, high = np.where(overlap, 0.0, low), np.where(overlap, 1.0, high)
    return _outward(op, value, low, high)


def _outward(op: str, value: Floats, low: Floats, high: Floats) -> _Span:
    if not OPERATORS[op].rounds:
        return _Span(value, low, high)
    step = np.where((low < high) & np.isfinite(value), EPSILON * np.abs(value), 0.0)
    return _Span(value, low - step, high + step)
