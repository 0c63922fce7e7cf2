"""The families of exchangeable members in a net, and the proof that they are exchangeable.

The proof is made on a normal form of the net and its queries, which is one graph of terms. Places and
transitions are atoms. Any other term is a tag with a multiset of labelled operands, and is stored once
(hash-consing). The operands of a commutative operator share a label, so their order is forgotten. A
transition's definition is a term, and so is a query. A permutation of the atoms therefore maps the net onto
itself exactly when it maps every term to a stored one.
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from spn.net.expressions import MARKING, Apply, Expr, Query, Tokens, flattened, once, signed_terms
from spn.net.flat import FlatNet
from spn.solvers.transforms.subnets import readings_of, with_readings
from spn.support.arrays import Ints

Operand = tuple[int, int]
"""A label and a term."""

# Labels, from the closest tie between two terms to the loosest.
SUBJECT, INPUT, OUTPUT, READ, INHIBITOR, FIRST, SECOND, THIRD, GUARD, INTENSITY, UPDATE, RESET = range(12)
SPEED, DELAY = 12, 13
"""What a delay reads from the marking has the labels from DELAY on."""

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
        if t.speed is not None:
            operands.append((SPEED, self._expression(t.speed)))
        operands += enumerate(map(self._expression, readings_of(t.delay)), DELAY)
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
    delay = net.delays[index] or (t.delay and with_readings(t.delay, lambda _: Tokens(0, "")))
    return t.kind, delay, t.age_memory, net.value(t.servers), net.value(t.priority)


# Finding the families of exchangeable members in an expanded net. Names play no part.
#
# Colour refinement (Weisfeiler and Leman) sorts the terms of the net's normal form into classes that no
# symmetry leaves. Each class of places or transitions then seeds a proposal: a term joins the member of
# a neighbour when that is its only neighbour of the class. None of this has to be right. A proposal
# is kept only if one transposition and one full cycle, which generate every permutation of the members,
# are proved to preserve the net.

_REFINEMENT_WORK = 20_000_000  # edges visited; about a second. Stopping early only misses symmetries.
_ROUND_WORK = 2_000  # what numpy's overhead in a round is worth in edges


class Family(NamedTuple):
    """Indices for each member, aligned: `places[a][k]` and `places[b][k]` play the same part."""

    places: tuple[tuple[int, ...], ...]
    transitions: tuple[tuple[int, ...], ...]


def families(net: FlatNet, queries: Sequence[Query]) -> tuple[Family, ...]:
    """Disjoint families, each of two or more members that hold a transition.

    Any permutation of a family's members maps the net, and each query, onto itself. The initial marking
    need not be preserved. Of families within families, the level with the most permutations is taken.
    """
    if not has_lookalikes(net):
        return ()
    form = NormalForm(net, queries)
    classes = _Classes(form)
    levels: list[list[list[list[int]]]] = []
    tried: set[int] = set()
    for seed, terms in classes.terms.items():
        if terms[0] < form.atoms and seed not in tried:
            owners = classes.owners(seed)
            tried |= {classes.colours[t] for t in owners if classes.size_at(t) == len(terms)}
            levels.append([members for members in classes.proposals(owners) if _proved(form, members)])
    levels.sort(key=lambda level: -sum(math.lgamma(len(members) + 1) for members in level))
    found: list[Family] = []
    taken: set[int] = set()
    for members in chain.from_iterable(levels):
        if taken.isdisjoint(chain.from_iterable(members)):
            taken.update(chain.from_iterable(members))
            places = tuple(tuple(a for a in atoms if a < form.places) for atoms in members)
            others = tuple(tuple(a - form.places for a in atoms if a >= form.places) for atoms in members)
            found.append(Family(places, others))
    return tuple(sorted(found))


def has_lookalikes(net: FlatNet) -> bool:
    """Without two transitions that look alike, no symmetry matters."""
    return len({_outline(net, t) for t in range(len(net.transitions))}) < len(net.transitions)


def _outline(net: FlatNet, index: int) -> Hashable:
    """What exchangeable transitions share, and is quick to read."""
    t = net.transitions[index]
    intensity = None if t.intensity.reads & MARKING else net.value(t.intensity)
    return constants_of(net, index), intensity, len(t.inputs), len(t.outputs), len(t.inhibitors)


def _proved(form: NormalForm, members: list[list[int]]) -> bool:
    def rotation(some: list[list[int]]) -> dict[int, int]:
        return dict(zip(chain.from_iterable(some), chain.from_iterable(some[1:] + some[:1]), strict=True))

    if len(members) < 2 or not any(atom >= form.places for atom in members[0]):
        return False
    return form.preserved_by(rotation(members[:2])) and form.preserved_by(rotation(members))


class _Classes:
    """The colour classes of two or more terms, and the edges among them."""

    def __init__(self, form: NormalForm) -> None:
        self.form = form
        sources, labels, targets = edges_of(form)
        colours = refined(form.tags, sources, labels, targets)
        shared = np.bincount(colours)[colours] > 1
        self.colours: list[int] = colours.tolist()
        self.terms: dict[int, list[int]] = defaultdict(list)
        for term in np.flatnonzero(shared).tolist():
            self.terms[self.colours[term]].append(term)
        kept = shared[sources] & shared[targets]
        sources, labels, targets = sources[kept], labels[kept], targets[kept]
        kinds = (targets * len(colours) + colours[sources]) * (labels.max(initial=0) + 1) + labels
        _, kind, counts = np.unique(kinds, return_inverse=True, return_counts=True)
        self._edges: dict[int, list[tuple[int, int]]] = defaultdict(list)
        self._ties: dict[int, dict[tuple[int, int], dict[int, int]]] = defaultdict(dict)
        columns = (column[counts[kind] == 1].tolist() for column in (sources, labels, targets))
        for source, label, target in zip(*columns, strict=True):
            ties = self._ties[self.colours[source]]
            ties.setdefault((label, self.colours[target]), {})[target] = source
            self._edges[target].append((label, source))

    def size_at(self, term: int) -> int:
        return len(self.terms[self.colours[term]])

    def owners(self, seed: int) -> dict[int, int]:
        """The member of each term that the seed's terms draw in, by the closest ties first."""
        owners = {term: term for term in self.terms[seed]}
        joined, waiting = {seed}, sorted((*tie, seed) for tie in self._ties[seed])
        while waiting:
            label, colour, source = heapq.heappop(waiting)
            if colour not in joined:
                joined.add(colour)
                ties = self._ties[source][label, colour]
                owners |= {term: owners[other] for term, other in ties.items() if other in owners}
                for tie in self._ties[colour]:
                    heapq.heappush(waiting, (*tie, colour))
        return owners

    def proposals(self, owners: dict[int, int]) -> list[list[list[int]]]:
        """The members' atoms, aligned, in groups that are tied to the same terms outside."""
        parts: dict[int, list[tuple[int, tuple[tuple[int, int], ...], int]]] = defaultdict(list)
        for term, owner in owners.items():
            outside = tuple(sorted(edge for edge in self._edges[term] if edge[1] not in owners))
            parts[owner].append((self.colours[term], outside, term))
        groups: dict[Hashable, list[list[int]]] = defaultdict(list)
        for part in map(sorted, parts.values()):
            atoms = [term for *_, term in part if term < self.form.atoms]
            groups[tuple(entry[:2] for entry in part)].append(atoms)
        return [_in_net_order(members) for members in groups.values()]


def _in_net_order(members: list[list[int]]) -> list[list[int]]:
    order = sorted(range(len(members[0])), key=members[0].__getitem__)
    return [[atoms[k] for k in order] for atoms in members]


def edges_of(form: NormalForm) -> tuple[Ints, Ints, Ints]:
    """Sources, labels and targets: between each term and its operands, both ways."""
    pairs = np.fromiter(chain.from_iterable(chain.from_iterable(form.operands)), np.int64).reshape(-1, 2)
    users = np.repeat(np.arange(len(form.tags)), [len(operands) for operands in form.operands])
    sources, targets = np.concatenate([users, pairs[:, 1]]), np.concatenate([pairs[:, 1], users])
    labels = np.concatenate([2 * pairs[:, 0], 2 * pairs[:, 0] + 1])
    return sources, labels, targets


def refined(tags: Sequence[Hashable], sources: Ints, labels: Ints, targets: Ints) -> Ints:
    """Each round hashes a term's colour with the multiset of its neighbours' labels and colours."""
    numbers: dict[Hashable, int] = {}
    hashes = _mixed(np.array([numbers.setdefault(tag, len(numbers) + 1) for tag in tags], np.uint64))
    salts, count = _mixed(labels.astype(np.uint64) + np.uint64(1 << 32)), len(numbers)
    for _ in range(max(20, _REFINEMENT_WORK // (len(sources) + _ROUND_WORK))):
        sums = hashes.copy()
        np.add.at(sums, targets, _mixed(hashes[sources] + salts))
        hashes = _mixed(sums)
        before, count = count, 1 + int(np.count_nonzero(np.diff(np.sort(hashes))))
        if count in (before, len(tags)):
            break
    return np.unique(hashes, return_inverse=True)[1]


def _mixed(words: Ints) -> Ints:
    for _ in range(2):
        words = (words ^ (words >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return words ^ (words >> np.uint64(29))
