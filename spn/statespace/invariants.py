"""What a net's structure alone shows: the changes that transitions make, invariants, and bounds on places."""

from __future__ import annotations

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import count, product
from typing import NamedTuple

import numpy as np

from spn.net.decimals import whole
from spn.net.evaluation import evaluate
from spn.net.expressions import ONE, Apply, Expr, Number, Tokens, once, signed_terms
from spn.net.flat import FlatNet, Transition
from spn.support.arrays import Floats
from spn.support.errors import LimitError

MAX_ENTRIES = 100_000_000
MAX_WORK = 5_000_000
"""Entries combined and supports compared. The number of semiflows can be exponential in the net's size."""

Row = dict[int, int]
"""A sparse vector of whole numbers."""


def incidence(net: FlatNet) -> list[Row]:
    """For each place, its change in each column.

    A change that depends on the marking is split into terms, and each term of each transition has a
    column of its own. So weights that cancel in every column hold whatever values the terms take.
    """
    return _incidence(net)[0]


def _incidence(net: FlatNet) -> tuple[list[Row], list[bool]]:
    """And for each column, whether its term is a constant or a place, and so is never negative."""
    columns: dict[tuple[int, Expr, bool], int] = {}
    rows: list[Counter[int]] = [Counter() for _ in net.places]
    for number, transition in enumerate(net.transitions):
        for place, sign, expression, after_arcs in _changes(net, transition):
            for term, factor in _terms(net.resolved(expression), sign):
                column = columns.setdefault((number, term, after_arcs and term != ONE), len(columns))
                rows[place][column] += factor
    signless = [term == ONE or isinstance(term, Tokens) for _, term, _ in columns]
    return [{column: change for column, change in row.items() if change} for row in rows], signless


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


def _terms(expression: Expr, sign: int) -> list[tuple[Expr, int]]:
    return [(term, sign * factor) for term, factor in _factors(expression).items()]


@once
def _factors(expression: Expr) -> Counter[Expr]:
    """A sum of terms with whole factors. Whatever is not such a sum is one term."""
    if not expression.reads and (tokens := _constant(expression)) is not None:
        return Counter({ONE: tokens})
    match expression:
        case Apply("+" | "-" | "neg") if expression.reads:
            operands = [(1 if plus else -1, term) for plus, term in signed_terms(expression)]
        case Apply("*", (Number(times), term) | (term, Number(times))) if float(times).is_integer():
            operands = [(int(times), term)]
        case _:
            return Counter({expression: 1})
    found: Counter[Expr] = Counter()
    for weight, operand in operands:
        found.update(dict(_terms(operand, weight)))
    return found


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
        short = {p for p, n in needs if not n.reads and (_constant(n) or 0) > net.initial[p]}
        missing.append(len(short))
        for place in short:
            waiting[place].append(number)
    able = [number for number, n in enumerate(missing) if not n]
    for number in able:  # grows as it is read
        transition = net.transitions[number]
        for place in (*(arc.place for arc in transition.outputs), *(p for p, _ in transition.updates)):
            for other in waiting.pop(place, ()):
                missing[other] -= 1
                if not missing[other]:
                    able.append(other)
    return [number for number, n in enumerate(missing) if n]


def place_bound(net: FlatNet, place: int) -> int | None:
    """The most tokens that it can have, as far as invariants and its inhibitor arcs show.

    If weights y >= 0 are such that no firing raises y . m, then m[p] <= y . m0 / y[p]. A linear program finds
    the best such weights, among them every place invariant.
    """
    from scipy.optimize import linprog
    from scipy.sparse import dok_array, vstack

    rows, signless = _incidence(net)
    changes = dok_array((len(signless) + 1, len(rows)))
    for p, row in enumerate(rows):
        for column, change in row.items():
            changes[column, p] = change
    # A term that may be negative must leave y . m as it is.
    table, either_way = changes.tocsr(), np.flatnonzero(np.logical_not(signless))
    least = [(float(p == place), None) for p in range(len(rows))]
    best = linprog(
        net.initial,
        vstack([table, -table[either_way]]),
        np.zeros(table.shape[0] + len(either_way)),
        bounds=least,
    )
    bound = min(best.fun * (1 + 1e-6) + 1e-6 if best.success else math.inf, _inhibited_at(net, place))
    return int(bound) if bound < math.inf else None


def _inhibited_at(net: FlatNet, place: int) -> float:
    """The most tokens that it gets, if every transition that adds to it has an inhibitor arc from it."""
    most = float(net.initial[place])
    for t, (changes, varying) in zip(net.transitions, constant_changes(net), strict=True):
        if place in varying:
            return math.inf
        if changes.get(place, 0) > 0:
            counts = (net.resolved(arc.multiplicity) for arc in t.inhibitors if arc.place == place)
            stop = min((c.value for c in counts if isinstance(c, Number) and c.value >= 1), default=math.inf)
            most = max(most, stop - 1 + changes[place])
    return most


class _Candidate(NamedTuple):
    weights: Row
    changes: Row
    support: int
    """A bit for each place that has a weight."""


class _OutOfWork(Exception):
    pass


def minimal_semiflows(incidence: Sequence[Row], max_work: int = MAX_WORK) -> tuple[list[Row], bool]:
    """The weights of each, and whether these are all. Those found are minimal either way.

    It is Farkas's elimination, of one column at a time.
    """
    tableau = _Tableau(incidence, max_work)
    try:
        tableau.eliminate_all()
        complete = True
    except _OutOfWork:
        complete = False
    found = [dict(sorted(row.weights.items())) for row in tableau.rows.values() if not row.changes]
    return sorted(found, key=list), complete


class _Tableau:
    def __init__(self, incidence: Sequence[Row], work: int) -> None:
        self.work, self.numbers = work, count()
        self.rows: dict[int, _Candidate] = {}
        self.by_column: dict[int, tuple[set[int], set[int]]] = defaultdict(lambda: (set(), set()))
        """The rows that lose in a column, and those that gain."""
        self.by_first_place: dict[int, set[int]] = defaultdict(set)
        self.queue: list[tuple[int, int]] = []
        for place, changes in enumerate(incidence):
            self._add(_Candidate({place: 1}, changes, 1 << place))

    def eliminate_all(self) -> None:
        while self.queue:
            cost, column = heapq.heappop(self.queue)
            if cost == self._cost(column):
                self._eliminate(column)

    def _cost(self, column: int) -> int:
        """How many rows its elimination could add."""
        losing, gaining = map(len, self.by_column[column])
        return losing * gaining - losing - gaining

    def _eliminate(self, column: int) -> None:
        losing, gaining = map(sorted, self.by_column[column])
        fresh = [self._combined(a, b, column) for a, b in product(losing, gaining) if self._adjacent(a, b)]
        for number in losing + gaining:
            row = self.rows.pop(number)
            self.by_first_place[min(row.weights)].remove(number)
            for other, change in row.changes.items():
                self.by_column[other][change > 0].remove(number)
                heapq.heappush(self.queue, (self._cost(other), other))
        for row in fresh:
            self._add(row)

    def _add(self, row: _Candidate) -> None:
        number = next(self.numbers)
        self.rows[number] = row
        self.by_first_place[min(row.weights)].add(number)
        for column, change in row.changes.items():
            self.by_column[column][change > 0].add(number)
            heapq.heappush(self.queue, (self._cost(column), column))

    def _adjacent(self, a: int, b: int) -> bool:
        """Their sum is minimal unless a third row lies within their joint support."""
        outside = ~(self.rows[a].support | self.rows[b].support)
        for place in self.rows[a].weights | self.rows[b].weights:
            others = self.by_first_place[place]
            self._spend(1 + len(others))
            if any(not self.rows[k].support & outside and k != a and k != b for k in others):
                return False
        return True

    def _combined(self, a: int, b: int, column: int) -> _Candidate:
        first, second = self.rows[a], self.rows[b]
        x, y = second.changes[column], -first.changes[column]
        weights, changes = (
            _sum(x, first.weights, y, second.weights),
            _sum(x, first.changes, y, second.changes),
        )
        self._spend((len(weights) + 4 * len(changes)) * (1 + max(weights.values()).bit_length() // 64))
        divisor = math.gcd(*weights.values())
        return _Candidate(
            {k: v // divisor for k, v in weights.items()},
            {k: v // divisor for k, v in changes.items()},
            first.support | second.support,
        )

    def _spend(self, work: int) -> None:
        self.work -= work
        if self.work < 0:
            raise _OutOfWork


def _sum(x: int, first: Row, y: int, second: Row) -> Row:
    return {k: v for k in first | second if (v := x * first.get(k, 0) + y * second.get(k, 0))}
