"""The importance function of splitting: its features come from the net, and their weights from trial trees.

A *feature* is a number that a state has: the tokens in a place, the distance of a test from changing its
value, or the marks that a timer's age has passed. The *level* is the distance of the measure's own condition:
operands of `and` add up, those of `or` give their least, and a place that must change adds the distance of
the transitions that can change it (after Budde, D'Argenio and Hartmanns). A *cell* is one value of one
feature, at one level and in one stage of time.

Distances only tell states apart. How important a cell is follows from how rare it has been found to be: it is
about 1 / (the share of all steps that lie in cells as rare), so that every order of rarity gets about as much
work as the trunk. A path that is rare in any one feature is therefore followed, whether it is the nearest to
the goal or not. Once there are scores, cells that did not lead to them keep only a small part of that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spn.net.expressions import (
    MARKING,
    ONE,
    ZERO,
    Apply,
    Expr,
    Number,
    Query,
    Tokens,
    distinct_terms,
    nodes,
    once,
    one_walk,
)
from spn.net.flat import FlatNet, Transition
from spn.net.operators import COMPARISONS
from spn.solvers.simulation.forms import changes_of, counts_of
from spn.solvers.simulation.half_widths import is_test, step_sizes
from spn.solvers.simulation.layout import Records
from spn.solvers.simulation.model import is_general, places_in, tested_by, touched_by
from spn.solvers.simulation.splitting import (
    AGE,
    BINS,
    COUNTED,
    ENTRY,
    FEATURES,
    GAUGE,
    JOINT,
    LAST,
    LEVEL,
    PLACE,
)
from spn.solvers.transforms.editor import apply
from spn.support.arrays import Floats, Ints

_FAR = Number(1000.0)
_CHAINED, _MOST_CAUSES, _LARGE_CONDITION = 3, 3, 200
_MOST_GAUGES, _GAUGE_TERMS, _FEW_PLACES, _MANY_PLACES = 24, 600, 8, 32
_NEGATED = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}

_STAGE = BINS * FEATURES * BINS
_ALIKE = 8.0  # cells within this factor count as equally rare
_FIRST_REGARD, _LEAST_REGARD = 1 / 3, 1 / 30  # for a feature other than the level
_HINTED = 16.0  # a ghost shows a cell's entries, but not how many steps a path then spends in it
_FAMILIAR = 10  # visits
_MOST_CELLS = 200_000


def _read_by(t: Transition) -> list[Expr | None]:
    moved = (*(arc.multiplicity for arc in t.outputs), *(tokens for _, tokens in t.updates))
    return [*tested_by(t), *moved, t.speed, t.delay, t.first]


def influences(net: FlatNet, queries: Sequence[Query]) -> tuple[set[int], set[int]]:
    """The places and the transitions on which these queries can depend."""
    movers, resetters = dict[int, list[int]](), dict[int, list[int]]()
    for number, t in enumerate(net.transitions):
        for place in set.union(*touched_by(t)):
            movers.setdefault(place, []).append(number)
        for other in t.resets:
            resetters.setdefault(other, []).append(number)
    places, transitions = places_in(*(part for query in queries for part in query.parts)), set[int]()
    waiting = [q.transition for q in queries if q.transition is not None]
    waiting += (number for place in places for number in movers.get(place, ()))
    while waiting:
        if (number := waiting.pop()) not in transitions:
            transitions.add(number)
            new = places_in(*_read_by(net.transitions[number])) - places
            places |= new
            waiting += [
                *resetters.get(number, ()),
                *(other for place in new for other in movers.get(place, ())),
            ]
    return places, transitions


class _Distances:
    """Expressions for the number of firings that it takes to make a test true or false."""

    def __init__(self, net: FlatNet, transitions: set[int]) -> None:
        self._net, self._step = net, step_sizes(net)
        self._causes: dict[tuple[int, bool], list[Transition]] = {}
        for t in map(net.transitions.__getitem__, sorted(transitions)):
            changes, (taken, given) = changes_of(net, t), touched_by(t)
            for place in taken | given:
                for rising in (True, False):
                    if (changes.get(place, 0) * (1 if rising else -1) > 0) if changes else changes is None:
                        self._causes.setdefault((place, rising), []).append(t)

    @once
    def to(self, test: Expr, wanted: bool, chained: int) -> Expr:
        """It follows the causes of a place's change `chained` transitions back."""
        if not test.reads & MARKING:
            return ZERO if bool(self._net.value(test)) == wanted else _FAR
        if not isinstance(test, Apply):
            return self._compared(">" if wanted else "<=", test, ZERO, chained)
        op, args = test.op, test.args
        if op in ("==", "!=") and args[1] == ZERO and is_test(args[0]):
            return self.to(args[0], wanted == (op == "!="), chained)
        if op in COMPARISONS:
            return self._compared(op if wanted else _NEGATED[op], args[0], args[1], chained)
        if op in ("not", "neg", "abs", "/"):
            return self.to(args[0], wanted != (op == "not"), chained)
        if op in ("and", "*", "or", "+"):
            parts = [self.to(argument, wanted, chained) for argument in args]
            return apply("+" if (op in ("and", "*")) == wanted else "min", *parts)
        if op == "if":
            ways = (
                apply("+", self.to(args[0], side, chained), self.to(args[2 - side], wanted, chained))
                for side in (True, False)
            )
            return apply("min", *ways)
        return apply("==" if wanted else "!=", test, 0)

    def enabling(self, t: Transition, chained: int) -> Expr:
        net, parts = self._net, [self.to(t.guard or ONE, True, chained)]
        for op, arcs in ((">=", (*t.inputs, *t.reads)), ("<", t.inhibitors)):
            for place, count in counts_of(net, arcs) or ():
                parts.append(
                    self._compared(op, Tokens(place, net.places[place]), Number(float(count)), chained)
                )
        return apply("+", *parts)

    def _compared(self, op: str, left: Expr, right: Expr, chained: int) -> Expr:
        if op == "!=":
            return apply("==", left, right)
        short = apply("-", *((right, left) if op[0] == ">" else (left, right)))
        unit = max(self._step(left), self._step(right))
        steps = apply("/", short, unit) if 0 < unit < 1 else short
        if op == "==":
            gap = apply("abs", steps)
        else:
            gap = apply("max", 0, steps if op[-1] == "=" else apply("+", apply("floor", steps), 1))
        if not (chained and isinstance(left, Tokens) and not right.reads & MARKING):
            return gap
        rising = op[0] == ">" or (op == "==" and self._net.initial[left.place] < self._net.value(right))
        causes = self._causes.get((left.place, rising), [])
        if len(causes) > _MOST_CAUSES:
            return gap
        cause = apply("min", *(self.enabling(t, chained - 1) for t in causes)) if causes else _FAR
        return apply("if", gap, apply("+", gap, cause), 0)


class Features(NamedTuple):
    transitions: set[int]
    gauges: list[Expr]
    """The first is the level."""
    rows: list[tuple[int, int, int]]
    """As in `Tree.features`, with the position of a gauge in place of its operand."""
    names: list[str]


@one_walk()
def features_of(net: FlatNet, queries: Sequence[Query], usual: float | None) -> Features:
    """If the `usual` value of the one query is given, the level is its distance from an unusual one."""
    places, transitions = influences(net, queries)
    distances = _Distances(net, transitions)
    level: Expr = ZERO
    own = [net.transitions[number] for number in sorted(transitions)]
    if usual is not None:
        (query,), goal = queries, queries[0].condition or queries[0].reward or ONE
        chained = _CHAINED if goal.size < _LARGE_CONDITION else 0
        if query.transition is not None:
            level = distances.enabling(net.transitions[query.transition], _CHAINED)
        elif query.condition or is_test(goal) or not net.value(goal, net.initial):
            level = distances.to(goal, bool(query.condition) or not is_test(goal) or usual < 0.5, chained)

    roots = [*(part for query in queries for part in query.parts), *(e for t in own for e in _read_by(t)[:2])]
    candidates: list[Expr] = []
    for node in (node for root in roots if root for node in reversed(nodes(root, MARKING))):
        if node.op == "+" or (node.op in COMPARISONS and not isinstance(node.args[0], Tokens | Apply)):
            candidates += [node] if len(places_in(node)) > 1 else []
        elif node.op in ("and", "or") or (
            node.op in COMPARISONS and abs(net.value(node.args[1], net.initial)) > 128
        ):
            candidates.append(distances.to(node, not net.value(node, net.initial), 0))
        if len(candidates) > 4 * _MOST_GAUGES:
            break
    candidates += [
        distances.enabling(t, 0)
        for t in own
        if sum(net.initial[p] < n for p, n in counts_of(net, (*t.inputs, *t.reads)) or ()) + bool(t.guard) > 1
    ][:_MOST_GAUGES]
    gauges, terms = [level], _GAUGE_TERMS + 3 * distinct_terms(level)
    for gauge in dict.fromkeys(candidates):
        if len(gauges) <= _MOST_GAUGES and distinct_terms(gauge) <= terms:
            gauges.append(gauge)
            terms -= distinct_terms(gauge)

    rows, names = [(LEVEL, 0, -1)], ["the distance to the condition" if usual is not None else "time"]
    for place in _unlike(net, places, own):
        rows.append(
            (
                PLACE,
                place,
                net.initial[place] if len(places) > _MANY_PLACES and net.initial[place] < 128 else -1,
            )
        )
        names.append(f"`{net.places[place]}`")
    rows += [(GAUGE, position, -1) for position in range(1, len(gauges))]
    names += ["a test of several places"] * (len(gauges) - 1)
    for number in sorted(transitions):
        if is_general(net.transitions[number]):
            rows.append((AGE, number, 0))
            names.append(f"the age of `{net.transitions[number].name}`")
    if rows[-1][0] == AGE:
        rows.append((ENTRY, 0, -1))
        names.append("the time of the last firing")
    for index, query in enumerate(queries):
        if query.transition is not None:
            rows.append((COUNTED, index, 0))
            names.append(f"a firing of `{net.transitions[query.transition].name}`")
    if usual is None:  # with no level, something must tell what is rare only in combination
        rows += [(LAST, 0, -1), (JOINT, 0, -1)][
            : 1 + (1 < sum(row[0] == PLACE for row in rows) <= _FEW_PLACES)
        ]
    return Features(transitions, gauges, rows, names)


def _unlike(net: FlatNet, places: set[int], transitions: Sequence[Transition]) -> list[int]:
    """One of places that always change together, as `up` and `down` do."""
    columns: dict[int, list[tuple[int, float]]] = {place: [] for place in sorted(places)}
    for number, t in enumerate(transitions):
        changes = changes_of(net, t)
        for place in set.union(*touched_by(t)) & places:
            if change := place + 0.5 if changes is None else changes.get(place, 0):
                columns[place].append((number, change))
    first = {
        tuple((t, change / own[0][1]) for t, change in own): p for p, own in reversed(columns.items()) if own
    }
    return sorted(first.values())


class Importance:
    """What trees have shown of the cells, in the order of their keys."""

    def __init__(self, stages: int) -> None:
        self.keys: Ints = np.empty(0, np.int64)
        self.values, self._shares, self._trust, self._credit = np.empty((4, 0))
        self._passing = np.zeros(stages + 1)
        self.steps = self.visits = self.effort = 1.0
        """In the last round: the steps of a trunk and of a whole tree, and the effort."""
        self.hits = 0.0
        """The effective number of trees that have scored."""

    def learn(self, cells: Records, trees: int, passing: Floats, score: float, hits: float) -> None:
        """A cell's share of the steps is pooled with what was known, each by the visits that it rests on."""
        keys, where = np.unique(np.r_[self.keys, cells["key"]], return_inverse=True)
        old, new = where[: len(self.keys)], where[len(self.keys) :]
        flux, visits, hint, credit = (
            np.bincount(new, cells[name], len(keys)) for name in ("flux", "visits", "hint", "credit")
        )
        shares, trust, values, earlier = np.zeros((4, len(keys)))
        shares[old], trust[old], values[old], earlier[old] = (
            self._shares,
            self._trust / 2,
            self.values,
            self._credit / 2,
        )
        steps = max(float(flux[feature_of(keys) == 0].sum()), trees)
        self.visits = float(visits[feature_of(keys) == 0].sum()) / trees
        visits = np.maximum(visits, np.minimum(shares * values * steps, 2 * trust + 1))
        with np.errstate(all="ignore"):
            pooled = (trust * shares + visits * flux / steps) / (trust + visits)
        # Paths have come into a new cell only by the ways that were open to them, so its flux is too low.
        # Ghosts show the other ways, though not how long paths stay, in this stage and into later ones.
        _, alike = np.unique(keys % _STAGE, return_inverse=True)
        hinted = np.zeros(len(keys))
        np.maximum.at(hinted, alike, ((values == 0) & (hint > 3 * flux)) * _HINTED * hint)
        shares = np.fmax(
            np.where(pooled > 0, pooled, shares / (1 + visits)),
            np.where(values, hint / 2, hinted[alike]) / steps,
        )
        hits = hits if 0 < score < math.inf else 0.0
        scale, kept = hits / score if hits else 0.0, np.flatnonzero(shares > 0)
        if len(kept) > _MOST_CELLS:
            kept = np.sort(kept[np.argsort(-(trust + visits)[kept], kind="stable")[:_MOST_CELLS]])
        self.keys, self._shares, self._trust = keys[kept], shares[kept], (trust + visits)[kept]
        self._credit = (earlier + np.nan_to_num(credit * scale))[kept]
        self._passing = self._passing / 2 + np.nan_to_num(passing.cumsum()[:-1] * scale)
        self.values, self.steps, self.hits = values[kept], steps / trees, self.hits / 2 + hits

    def weigh(self, effort: float, deepest: float, *, selective: bool) -> None:
        """Sets `values`. Each order of rarity gets about `effort` times the work of the trunk."""
        shares, self.effort = np.maximum(self._shares, 0.1 / deepest), effort
        regard = self._regard() if selective else np.where(feature_of(self.keys) == 0, 1.0, _FIRST_REGARD)
        order = np.argsort(shares, kind="stable")
        rising, mass, count = shares[order], (shares * regard)[order].cumsum(), regard[order].cumsum()
        own, alike = (np.searchsorted(rising, shares * factor, "right") - 1 for factor in (1.0, _ALIKE))
        rarity = np.maximum(mass[own] + shares * (count[alike] - count[own]), shares)
        at_once = max(1.0, float(self._shares @ regard))  # a step lies in so many cells
        self.values = np.clip(effort * at_once * regard / rarity, 1.0, deepest)
        self.values[self._shares < 0.1 / deepest] = self.values.max(initial=1.0)

    def _regard(self) -> Floats:
        """A feature's value keeps its importance if it, or a rarer one at that level, has led to scores."""
        stage, key = np.divmod(self.keys, _STAGE)
        keys, where = np.unique(key, return_inverse=True)
        shares, credit = np.bincount(where, self._shares), np.bincount(where, self._credit) / self.hits
        order = np.lexsort((shares, keys // BINS))
        group, sums = (keys // BINS)[order], np.r_[0.0, credit[order].cumsum()]
        credit[order] = sums[1:] - sums[np.searchsorted(group, group)]
        # Ages have a stage of their own, after the last. They make most of the cells, and seldom matter.
        least = np.where(np.bincount(where, stage == len(self._passing)), _LEAST_REGARD**2, _LEAST_REGARD)
        regard = np.where(feature_of(keys) == 0, 1.0, np.clip(4 * credit, least, 1.0))
        timely = np.clip(2 * self._passing / max(self._passing.max(), 1e-300), _LEAST_REGARD, 1.0)
        return np.asarray(regard[where] * np.r_[timely, 1.0][stage])

    def depth(self) -> float:
        """The rarity beyond which hardly any credit lies."""
        order = np.argsort(self._shares, kind="stable")
        deeper = np.flatnonzero(self._credit[order].cumsum() > 0.03 * self.hits)
        return 1 / float(self._shares[order[deeper[0]]]) if len(deeper) else 1.0

    def rarest(self) -> float:
        """Of the cells that paths have come to know."""
        return 1 / float(self._shares[self._trust > 3].min(initial=1.0))

    def extent(self, deepest: float) -> tuple[set[int], set[int]]:
        """The levels in each stage and the values of features: those found above a rarity, and those of them
        that paths have visited often enough to have come upon what lies behind."""
        above = self._shares > 1 / deepest
        keys, trust = self.keys[above], self._trust[above]
        marks, where = np.unique(
            np.r_[keys % (FEATURES * BINS), ~(keys // (FEATURES * BINS))], return_inverse=True
        )
        return set(marks.tolist()), set(marks[np.bincount(where, np.r_[trust, trust]) > _FAMILIAR].tolist())

    def credits(self, features: int) -> Floats:
        """For each feature, the splits that it caused on the way to a score."""
        return np.bincount(feature_of(self.keys), self._credit, features) / max(self.hits, 1e-300)

    def levels(self) -> int:
        return len(np.unique(self.keys // (FEATURES * BINS) % BINS))


def feature_of(keys: Ints) -> Ints:
    return keys // BINS % FEATURES
