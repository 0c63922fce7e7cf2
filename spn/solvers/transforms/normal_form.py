"""A net and its queries as one graph of terms, on which a symmetry is proved.

Places and transitions are atoms. Any other term is a tag with a multiset of labelled operands, and is
stored once (hash-consing). The operands of a commutative operator share a label, so their order is
forgotten. A transition's definition is a term, and so is a query. A permutation of the atoms therefore
maps the net onto itself exactly when it maps every term to a stored one.
"""

from __future__ import annotations

import heapq
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property

from spn.net.expressions import MARKING, Apply, Expr, Query, Tokens, flattened, once, signed_terms
from spn.net.flat import FlatNet

Operand = tuple[int, int]
"""A label and a term."""

# Labels, from the closest tie between two terms to the loosest.
SUBJECT, INPUT, OUTPUT, READ, INHIBITOR, FIRST, SECOND, THIRD, GUARD, INTENSITY, UPDATE, RESET = range(12)

_ASSOCIATIVE = frozenset({"*", "min", "max", "and", "or"})
_MIRRORED = {">": "<", ">=": "<="}


class NormalForm:
    """Terms are numbered: the places, the transitions, and then each term after its operands."""

    def __init__(self, net: FlatNet, queries: Sequence[Query]) -> None:
        self.net, self.places = net, len(net.places)
        self.atoms = self.places + len(net.transitions)
        self.tags: list[Hashable] = ["place" if a < self.places else "transition" for a in range(self.atoms)]
        self.operands: list[tuple[Operand, ...]] = [()] * self.atoms
        self._numbers: dict[tuple[Hashable, tuple[Operand, ...]], int] = {}
        self._seen: dict[int, tuple[int, Expr]] = {}
        for index in range(len(net.transitions)):
            self._define(index)
        for position, query in enumerate(queries):
            self._term(("asked", position), [(SUBJECT, self.query(query))])

    def query(self, query: Query) -> int:
        """Queries that differ only in the order of commuting operands get one number."""
        parts = [(FIRST, query.reward), (SECOND, query.condition)]
        operands = [(label, self._expression(part)) for label, part in parts if part is not None]
        if query.transition is not None:
            operands.append((THIRD, self.places + query.transition))
        return self._term(("query", query.kind), operands)

    def preserved_by(self, permutation: Mapping[int, int]) -> bool:
        """The permutation lists the atoms that it moves. Only the terms above those are visited."""
        image = dict(permutation)
        moved: dict[int, list[Operand]] = {}
        waiting = sorted(image)
        while waiting:
            term = heapq.heappop(waiting)
            if term >= self.atoms:
                if sorted(moved[term]) == sorted((label, image[old]) for label, old in moved[term]):
                    continue
                operands = tuple(sorted((label, image.get(old, old)) for label, old in self.operands[term]))
                if (self.tags[term], operands) not in self._numbers:
                    return False
                image[term] = self._numbers[self.tags[term], operands]
            for label, user in self._users[term]:
                if user not in moved:
                    moved[user] = []
                    heapq.heappush(waiting, user)
                moved[user].append((label, term))
        return True

    @cached_property
    def _users(self) -> list[list[Operand]]:
        users: list[list[Operand]] = [[] for _ in self.tags]
        for user, operands in enumerate(self.operands):
            for label, term in operands:
                users[term].append((label, user))
        return users

    def _term(self, tag: Hashable, operands: Iterable[Operand]) -> int:
        ordered = tuple(sorted(operands))
        number = self._numbers.setdefault((tag, ordered), len(self.tags))
        if number == len(self.tags):
            self.tags.append(tag)
            self.operands.append(ordered)
        return number

    def _define(self, index: int) -> None:
        net, t = self.net, self.net.transitions[index]
        operands = [(SUBJECT, self.places + index), (INTENSITY, self._expression(t.intensity))]
        sides = (INPUT, t.inputs), (OUTPUT, t.outputs), (READ, t.reads), (INHIBITOR, t.inhibitors)
        for label, arcs in sides:
            operands += [(label, self._pair(arc.place, arc.multiplicity)) for arc in arcs]
        operands += [(UPDATE, self._pair(*update)) for update in dict(t.updates).items()]
        operands += [(RESET, self.places + other) for other in set(t.resets)]
        if t.guard is not None:
            operands.append((GUARD, self._expression(t.guard)))
        self._term(constants_of(net, index), operands)

    def _pair(self, place: int, count: Expr) -> int:
        if not count.reads & MARKING and self.net.value(count) == 1:
            return place
        return self._term("pair", [(SUBJECT, place), (FIRST, self._expression(count))])

    def _expression(self, expression: Expr) -> int:
        if isinstance(expression, Tokens):
            return expression.place
        if id(expression) not in self._seen:
            self._seen[id(expression)] = self._compound(expression), expression  # held, to keep its id
        return self._seen[id(expression)][0]

    @once
    def _compound(self, expression: Expr) -> int:
        if not expression.reads & MARKING:
            return self._term(("number", float(self.net.value(expression)).hex()), ())
        assert isinstance(expression, Apply)
        op, args = expression.op, expression.args
        if op in ("+", "-", "neg"):
            terms = signed_terms(expression)
            return self._term("+", [(FIRST if plus else SECOND, self._expression(e)) for plus, e in terms])
        if op in _ASSOCIATIVE:
            return self._term(op, [(FIRST, self._expression(e)) for e in flattened(expression)])
        if op in _MIRRORED:
            op, args = _MIRRORED[op], args[::-1]
        step = op not in ("==", "!=")
        return self._term(op, [(FIRST + step * i, self._expression(e)) for i, e in enumerate(args)])


def constants_of(net: FlatNet, index: int) -> Hashable:
    """All of a transition that reads no place."""
    t = net.transitions[index]
    return t.kind, net.delays[index], t.age_memory, net.value(t.servers), net.value(t.priority)
