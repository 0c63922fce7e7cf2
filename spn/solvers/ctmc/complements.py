"""`1 - reached(C)` and its like, asked directly, since subtracting loses a small value's digits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spn.net.expressions import ONE, RESULTS, Apply, Expr, Query, once
from spn.net.flat import FlatNet, Structure
from spn.solvers.ctmc.questions import Question

_KINDS = frozenset({"mean", "steady", "reached", "eventually"})


class _Complement(Query):
    """One minus the query with the same fields."""


def with_complements(
    net: FlatNet, questions: Sequence[Question], offsets: Sequence[float]
) -> tuple[FlatNet, Sequence[Question], Sequence[float]]:
    """The same measures over other queries, with the question and the offset of each."""
    if (structure := net.structure.derived(_rewritten)) is None:
        return net, questions, offsets
    known = dict(zip(map(_fields, net.queries), zip(questions, offsets, strict=True), strict=True))
    net = replace(
        net, structure=structure, measures={name: structure.measures[name] for name in net.measures}
    )
    pairs = [known[_fields(query)] for query in net.queries]
    questions = [
        _opposite(question) if isinstance(query, _Complement) else question
        for query, (question, _) in zip(net.queries, pairs, strict=True)
    ]
    return net, questions, [offset for _, offset in pairs]


def _rewritten(structure: Structure) -> Structure | None:
    measures = {name: _without_subtraction(measure) for name, measure in structure.measures.items()}
    changed = any(measures[name] is not old for name, old in structure.measures.items())
    return replace(structure, measures=measures) if changed else None


def _fields(query: Query) -> tuple[str, Expr | None, Expr | None, int | None]:
    return query.kind, query.reward, query.condition, query.transition


@once
def _without_subtraction(expression: Expr) -> Expr:
    if not (isinstance(expression, Apply) and expression.reads & RESULTS):
        return expression
    match expression:
        case Apply("-", (one, Query() as query)) if one == ONE and query.kind in _KINDS:
            return _Complement(*_fields(query), query.location)
    args = tuple(map(_without_subtraction, expression.args))
    same = all(new is old for new, old in zip(args, expression.args, strict=True))
    return expression if same else replace(expression, args=args)


def _opposite(question: Question) -> Question:
    kind, reward, stop = question
    if kind == "eventually":
        return Question("never", stop=stop)
    if kind == "reached":
        assert stop is not None
        return Question("mean", np.where(stop, 0.0, 1.0), stop if stop.any() else None)
    assert reward is not None
    return Question(kind, 1 - reward)
