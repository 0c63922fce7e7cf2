"""What each transition does to the tokens, read from the net's structure alone."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from spn.net.decimals import whole
from spn.net.evaluation import evaluate
from spn.net.expressions import ONE, Apply, Expr, Number, Tokens
from spn.net.flat import FlatNet, Transition
from spn.support.arrays import Floats
from spn.support.errors import LimitError

MAX_ENTRIES = 100_000_000

Row = dict[int, int]
"""A sparse vector of whole numbers."""


def incidence(net: FlatNet) -> list[Row]:
    """For each place, its change in each column.

    A change that depends on the marking is split into terms, and each term of each transition has a
    column of its own. So weights that cancel in every column hold whatever values the terms take.
    """
    columns: dict[Hashable, int] = {}
    rows: list[Counter[int]] = [Counter() for _ in net.places]
    for number, transition in enumerate(net.transitions):
        for place, sign, expression, after_arcs in _changes(net, transition):
            for term, factor in _terms(net.resolved(expression), sign):
                column = columns.setdefault((number, term, after_arcs and term != ONE), len(columns))
                rows[place][column] += factor
    return [{column: change for column, change in row.items() if change} for row in rows]


def constant_changes(net: FlatNet) -> Iterator[tuple[Row, set[int]]]:
    """For each transition, its changes by place, and the places whose change depends on the marking."""
    for transition in net.transitions:
        sums: Counter[tuple[int, Expr, bool]] = Counter()
        for place, sign, expression, after_arcs in _changes(net, transition):
            for term, factor in _terms(net.resolved(expression), sign):
                sums[place, term, after_arcs and term != ONE] += factor
        varying = {place for (place, term, _), factor in sums.items() if factor and term != ONE}
        yield {place: factor for (place, term, _), factor in sums.items() if factor and term == ONE}, varying


def incidence_matrix(net: FlatNet) -> Floats:
    if len(net.places) * len(net.transitions) > MAX_ENTRIES:
        raise LimitError(f"the incidence matrix would have over {MAX_ENTRIES:,} entries; use a smaller net")
    matrix = np.zeros((len(net.places), len(net.transitions)))
    for column, (changes, varying) in zip(matrix.T, constant_changes(net), strict=True):
        column[list(changes)], column[list(varying)] = list(changes.values()), np.nan
    return matrix


def _changes(net: FlatNet, transition: Transition) -> Iterator[tuple[int, int, Expr, bool]]:
    yield from ((arc.place, -1, arc.multiplicity, False) for arc in transition.inputs)
    yield from ((arc.place, 1, arc.multiplicity, False) for arc in transition.outputs)
    for place, tokens in transition.updates:  # these read the marking after the arcs
        yield place, 1, tokens, True
        yield place, -1, Tokens(place, net.places[place]), True


def _terms(expression: Expr, factor: int) -> Iterator[tuple[Expr, int]]:
    """A sum of terms with whole factors. Whatever is not such a sum is one term."""
    if not expression.reads and (count := _constant(expression)) is not None:
        yield ONE, factor * count
        return
    match expression:
        case Apply("+" | "-" as op, (first, *rest)):
            yield from _terms(first, factor)
            for term in rest:
                yield from _terms(term, factor if op == "+" else -factor)
        case Apply("neg", (term,)):
            yield from _terms(term, -factor)
        case Apply("*", (Number(times), term) | (term, Number(times))) if float(times).is_integer():
            yield from _terms(term, factor * int(times))
        case _:
            yield expression, factor


def _constant(expression: Expr) -> int | None:
    return whole(evaluate(expression, {}))


def starved(net: FlatNet) -> list[int]:
    """Transitions that need more of some place than it has, while nothing can add to it."""
    waiting: dict[int, list[int]] = defaultdict(list)
    missing = []
    for number, transition in enumerate(net.transitions):
        needs = [
            (arc.place, net.resolved(arc.multiplicity)) for arc in (*transition.inputs, *transition.reads)
        ]
        short = {p for p, count in needs if not count.reads and (_constant(count) or 0) > net.initial[p]}
        missing.append(len(short))
        for place in short:
            waiting[place].append(number)
    able = [number for number, count in enumerate(missing) if not count]
    for number in able:  # grows as it is read
        transition = net.transitions[number]
        for place in (*(arc.place for arc in transition.outputs), *(p for p, _ in transition.updates)):
            for other in waiting.pop(place, ()):
                missing[other] -= 1
                if not missing[other]:
                    able.append(other)
    return [number for number, count in enumerate(missing) if count]
