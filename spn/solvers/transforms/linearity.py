"""The mean of a sum is the sum of the means, so each term needs only its own cone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from spn.net.expressions import (
    MARKING,
    ONE,
    RESULTS,
    SMALL,
    Apply,
    Expr,
    Number,
    Query,
    Tokens,
    once,
    signed_terms,
)
from spn.solvers.transforms.counters import increments
from spn.solvers.transforms.dependence import by_largest_cone
from spn.solvers.transforms.parts import Parts


@once
def by_terms(measure: Expr, parts: Parts) -> Expr:
    """The same measure, with a query for each part of a sum and with firings for a counter."""
    if isinstance(measure, Apply) and measure.reads & RESULTS:
        return replace(measure, args=tuple(by_terms(argument, parts) for argument in measure.args))
    if not isinstance(measure, Query):
        return measure
    # Without a discount, the terms of an endless sum may be infinite although it is not.
    endless = measure.discount and measure.reward and not (measure.condition or ONE).reads & MARKING
    return _split(measure, parts) if endless or measure.kind in ("mean", "accumulated", "steady") else measure


def summands(reward: Expr) -> list[Expr]:
    """Those that read the marking, each with its constant factor."""
    return [_times(factor, term) for factor, term in _terms(reward, ONE) if term.reads & MARKING]


def _split(query: Query, parts: Parts) -> Expr:
    net, dependence = parts.net, parts.dependence
    assert query.reward is not None
    terms = list(_terms(query.reward, ONE))
    if len(terms) == 1 and not (isinstance(terms[0][1], Tokens) and terms[0][1].place in dependence.sinks):
        return query
    if parts.home(dependence.cone(dependence.seeds(query))):
        return query
    firings: list[Expr] = []
    rest = []
    for factor, term in terms:
        steps = increments(net, dependence, term.place) if isinstance(term, Tokens) else None
        if query.kind == "mean" and steps and not any(amount.reads & MARKING for _, amount in steps):
            counts = (Query("firings", transition=t, location=query.location) for t, _ in steps)
            added = [_times(amount, count) for (_, amount), count in zip(steps, counts, strict=True)]
            firings.append(_times(factor, _sum([Number(net.value(term, net.initial)), *added])))
        else:
            rest.append((factor, term))
    if len({net.value(factor) < 0 for factor, _ in rest}) > 1:
        rest = _from_the_start(rest, parts)
    groups = by_largest_cone([(dependence.cone(dependence.seeds(t)), _times(f, t)) for f, t in rest])
    if not firings and len(groups) < 2:
        return query
    return _sum([*firings, *(replace(query, reward=_sum(group)) for group in groups.values())])


def _from_the_start(terms: list[tuple[Expr, Expr]], parts: Parts) -> list[tuple[Expr, Expr]]:
    """Each term less its first value: `n - sum(up)` then adds small numbers, and cancels no large ones."""
    net = parts.net
    firsts = [net.value(term, net.initial) for _, term in terms]
    total = net.value(_sum([_times(f, Number(first)) for (f, _), first in zip(terms, firsts, strict=True)]))
    if not abs(total) <= 1e100:
        return terms
    moved = [(f, Apply("-", (t, Number(first)))) for (f, t), first in zip(terms, firsts, strict=True)]
    return [(Number(total), ONE), *((f, t) for f, t in moved if t.reads & MARKING)]


def _terms(reward: Expr, factor: Expr) -> Iterator[tuple[Expr, Expr]]:
    """Constant factors, and what they multiply. A large part that comes again stays whole."""
    waiting, seen = [(factor, reward)], set()
    while waiting:
        factor, term = waiting.pop()
        again = term.size > SMALL and id(term) in seen
        seen.add(id(term))
        op, args = (term.op, term.args) if isinstance(term, Apply) and not again else ("", ())
        varying = [e for e in args if e.reads & MARKING]
        if not term.reads & MARKING:
            yield _times(factor, term), ONE
        elif op in ("+", "-", "neg"):
            waiting += [(factor if plus else Apply("neg", (factor,)), e) for plus, e in signed_terms(term)][
                ::-1
            ]
        elif len(varying) == 1 and (op == "*" or (op == "/" and args[0].reads & MARKING)):
            waiting.append((Apply(op, (factor, *(e for e in args if not e.reads & MARKING))), varying[0]))
        else:
            yield factor, term


def _times(factor: Expr, term: Expr) -> Expr:
    return term if factor == ONE else factor if term == ONE else Apply("*", (factor, term))


def _sum(terms: list[Expr]) -> Expr:
    return terms[0] if len(terms) == 1 else Apply("+", tuple(terms))
