"""From estimates of a net's queries to its measures. Errors go through the arithmetic as intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from spn.net.expressions import RESULTS, Apply, Expr, Query, once
from spn.net.flat import FlatNet
from spn.net.intervals import EPSILON, Interval, binary, image
from spn.net.operators import COMPARISONS, OPERATORS, UNARY
from spn.solvers.contract import Estimate
from spn.solvers.tolerance import Tolerance
from spn.statespace.machine import elementwise
from spn.support.arrays import Floats

__all__ = ["EPSILON", "excess", "joined", "measures_from", "within"]

_NOTHING = Estimate(np.empty(0), np.empty(0))


class _Term(NamedTuple):
    value: Floats
    bounds: Interval

    @classmethod
    def exact(cls, value: Floats | float) -> _Term:
        bounds = Interval.exact(value)
        return cls(bounds.low, bounds)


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
            value, (low, high) = _term(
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
def _term(expression: Expr, net: FlatNet, times: Floats, known: Mapping[Query, Estimate]) -> _Term:
    if not expression.reads & RESULTS:
        return _Term.exact(net.value(expression))
    if isinstance(expression, Query):
        value, error = known[expression]
        # A step outward, or an error below the spacing of floats would be lost.
        reach = np.where(error > 0, error + EPSILON * np.abs(value), 0.0)
        return _Term(value, Interval(np.fmax(value - reach, -np.inf), np.fmin(value + reach, np.inf)))
    if not isinstance(expression, Apply):
        return _Term.exact(times)
    op, terms = expression.op, [_term(argument, net, times, known) for argument in expression.args]
    if OPERATORS[op].ufunc:
        return _applied(op, terms[0]) if op in UNARY else reduce(partial(_applied, op), terms)
    # A test that is undefined leaves both outcomes open, and so the value undefined.
    low, high = image(op, *(Interval.exact(term.value) for term in terms))
    undefined = (low != high) | (np.isnan(terms[0].value) if op == "if" else False)
    return _Term(np.where(undefined, np.nan, low), image(op, *(term.bounds for term in terms)))


def _applied(op: str, *terms: _Term) -> _Term:
    operation = elementwise if op in COMPARISONS else binary
    values, bounds = [term.value for term in terms], [term.bounds for term in terms]
    if op == "^":  # the error of a base that is not negative does not make its root undefined
        rooted = (values[1] % 1 != 0) & (values[0] >= 0)
        bounds[0] = Interval(np.where(rooted, np.maximum(bounds[0].low, 0.0), bounds[0].low), bounds[0].high)
    value, (low, high) = operation(op, *values), image(op, *bounds, operation=operation)
    if OPERATORS[op].rounds:
        step = np.where((low < high) & np.isfinite(value), EPSILON * np.abs(value), 0.0)
        low, high = low - step, high + step
    # Where no operand has an error, decimals mean what they do in the rest of the language.
    if np.count_nonzero(exact := reduce(np.logical_and, (ends.low == ends.high for ends in bounds))):
        on_paper = elementwise(op, *values)
        value, low, high = (np.where(exact, on_paper, part) for part in (value, low, high))
    return _Term(value, Interval(low, high))
