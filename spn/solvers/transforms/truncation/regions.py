"""All the markings that an open net may reach, as finitely many boxes on which its rules can be bounded.

A *phase* is the tokens of the bounded places. Each open place has its range cut wherever a test on it changes
its outcome, and a *cell* is a phase with one piece of each range. A test that compares several places cannot
be settled so; its outcome becomes a part of the phase. Cells are explored like markings, by interval
arithmetic, so every reachable marking lies in one of them. A *box* is a part of a cell. The last piece of a
range ends at 2^53, the most tokens that the language allows.

Over a box, an expression is enclosed as c0 + c1 x1 + ... + cd xd with an interval for each c (a slope form;
Krawczyk and Neumaier). So 0.99 x - x comes out as -0.01 x, however wide the box is.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from spn.net.expressions import MARKING, ONE, ZERO, Apply, Expr, Number, Tokens, nodes, once
from spn.net.flat import MAX_TOKENS, FlatNet, Transition
from spn.net.intervals import NO, YES, Interval, enclosure, image
from spn.net.operators import COMPARISONS
from spn.solvers.transforms.subnets import places_in, rewritten
from spn.statespace.machine import elementwise
from spn.statespace.program import exponential_rate
from spn.support.arrays import Bools, Floats, Ints

_MOST_CELLS, _MANY_CELLS = 20_000, 500
_MOST_VALUES = 2000  # of a place in the phases; one with more is treated as open
_MOST_CASES = 4  # pairs of compared expressions; each triples the cells at most
_MOST_PIECES = 4096  # undecided at once, in the search for where a test changes
_EDGES = np.r_[0.0, 2.0 ** np.arange(3, 53), MAX_TOKENS + 2.0]
_ROUNDING = 1e-11


class Unproved(Exception):
    """Its argument says why, and completes "nothing is proved, since ..."."""


def call(op: str, *operands: Expr) -> Expr:
    return operands[0] if len(operands) == 1 and op != "not" else Apply(op, operands)


def any_of(tests: Iterable[Expr]) -> Expr:
    return call("or", *(list(tests) or [ZERO]))


class Rule(NamedTuple):
    """A transition, as expressions of the marking in which it fires."""

    enabled: Expr
    rate: Expr
    """The weight of an immediate, and the speed of a general delay; 0 where it is not enabled."""
    midway: dict[int, Expr]
    """What taking the inputs adds to each place."""
    changes: dict[int, Expr]


def rule_of(net: FlatNet, t: Transition) -> Rule:
    def tokens(place: int) -> Tokens:
        return Tokens(place, net.places[place])

    taken = {a.place: call("+", *(b.multiplicity for b in t.inputs if b.place == a.place)) for a in t.inputs}
    needs = [*taken.items(), *((arc.place, arc.multiplicity) for arc in t.reads)]
    tests = [call(">=", tokens(place), count) for place, count in needs if count != tokens(place)]
    for arc in t.inhibitors:
        tests.append(
            call("or", call("<", tokens(arc.place), arc.multiplicity), call("not", arc.multiplicity))
        )
    tests += [t.guard if _is_test(t.guard) else call("!=", t.guard, ZERO)] if t.guard else []
    rate = exponential_rate(t) or (t.intensity if t.kind == "imm" else t.speed or ONE)
    if net.value(t.servers) != 1:
        degrees = [
            tokens(p) if n == ONE else Apply("floor", (call("/", tokens(p), n),)) for p, n in taken.items()
        ]
        limit = [t.servers] if net.value(t.servers) < math.inf or not degrees else []
        rate = call("*", rate, call("min", *degrees, *limit))
    enabled = call("and", *tests, call(">", rate, ZERO) if t.kind == "imm" else ONE)
    midway: dict[int, Expr] = {place: Apply("neg", (count,)) for place, count in taken.items()}
    changes = dict(midway)
    for arc in t.outputs:
        changes[arc.place] = call("+", changes.get(arc.place, ZERO), arc.multiplicity)
    changes |= {place: call("-", after(count, changes), tokens(place)) for place, count in t.updates}
    return Rule(enabled, call("if", enabled, rate, ZERO), midway, changes)


def after(expression: Expr, changes: Mapping[int, Expr]) -> Expr:
    """Its value once these are added to their places."""
    return rewritten(expression, lambda x: call("+", x, changes[x.place]) if x.place in changes else x)


# A slope form is an `Interval` with a row for each box, and a column for c0 and for each open place.


def times(a: Interval, b: Interval) -> Interval:
    """A product in which 0 times anything is 0."""
    low, high = image("*", a, b)
    return Interval(np.where(np.isnan(low), 0.0, low), np.where(np.isnan(high), 0.0, high))


def total(terms: Sequence[Interval]) -> Interval:
    """A sum in which terms that cancel but for their rounding give 0."""

    def summed(parts: list[Floats], otherwise: float) -> Floats:
        with np.errstate(invalid="ignore"):
            found = np.asarray(sum(parts))
        cancels = np.abs(found) < _ROUNDING * sum(map(np.abs, parts))
        return np.where(cancels, 0.0, np.where(np.isnan(found), otherwise, found))

    return Interval(summed([t.low for t in terms], -math.inf), summed([t.high for t in terms], math.inf))


def column(a: Interval) -> Interval:
    return Interval(a.low[:, None], a.high[:, None])


@dataclass(frozen=True, eq=False)
class Boxes:
    """Ranges of the open places, each in one cell, and what expressions come to over them."""

    regions: Regions
    cell: Ints
    low: Floats
    high: Floats

    def __len__(self) -> int:
        return len(self.cell)

    def __getitem__(self, which: Bools | Ints | slice) -> Boxes:
        return Boxes(self.regions, self.cell[which], self.low[which], self.high[which])

    def at(self, low: Floats, high: Floats | None = None) -> Boxes:
        """Other ranges, or single markings, in the same cells."""
        return Boxes(self.regions, self.cell, low, low if high is None else high)

    def joined(self, *others: Boxes) -> Boxes:
        parts = [(boxes.cell, boxes.low, boxes.high) for boxes in (self, *others)]
        return Boxes(self.regions, *map(np.concatenate, zip(*parts, strict=True)))

    def halves(self, axis: Ints) -> Boxes:
        """Each is split at the geometric mean of one of its ranges."""
        middle = np.floor(np.sqrt((self.low + 1) * (self.high + 1))) - 1
        middle = np.maximum(self.low, np.minimum(middle, self.high - 1))
        along = np.arange(self.low.shape[1]) == axis[:, None]
        lower, upper = np.where(along, middle, self.high), np.where(along, middle + 1, self.low)
        return self.at(self.low, lower).joined(self.at(upper, self.high))

    def range(self, expression: Expr) -> Interval:
        """Unbounded where the expression is undefined."""
        if id(expression) not in self._ranges:
            low, high = enclosure(expression, self._leaf, elementwise)
            known = np.full(len(self), math.inf)
            self._ranges[id(expression)] = Interval(np.fmax(low, -known), np.fmin(high, known)), expression
        return self._ranges[id(expression)][0]

    @cached_property
    def _ranges(self) -> dict[int, tuple[Interval, Expr]]:
        """Each expression is held, so that its id stays its own."""
        return {}

    def _leaf(self, leaf: Expr) -> Interval:
        if not isinstance(leaf, Tokens):
            return Interval.exact(self.regions.net.value(leaf))
        if (axis := self.regions.axes.get(leaf.place)) is None:
            return Interval.exact(self.regions.phases[self.cell, leaf.place])
        return Interval(self.low[:, axis], self.high[:, axis])

    def constant(self, value: Interval) -> Interval:
        """As a slope form."""
        form = np.zeros((2, len(self), 1 + self.low.shape[1]))
        form[0, :, 0], form[1, :, 0] = value
        return Interval(*form)

    def affine(self, coefficients: Floats) -> Interval:
        return Interval.exact(np.broadcast_to(coefficients, (len(self), 1 + self.low.shape[1])))

    def values(self, form: Interval) -> Interval:
        """The range of a slope form."""
        ones = np.ones((len(self), 1))
        terms = times(form, Interval(np.hstack([ones, self.low]), np.hstack([ones, self.high])))
        with np.errstate(invalid="ignore"):
            return Interval(np.fmax(terms.low.sum(1), -math.inf), np.fmin(terms.high.sum(1), math.inf))

    def product(self, a: Interval, b: Interval) -> Interval:
        """Exact where either factor is constant."""
        flat = ~np.any(np.c_[b.low[:, 1:], b.high[:, 1:]], axis=1, keepdims=True)
        if flat.all():
            return times(a, Interval(b.low[:, :1], b.high[:, :1]))
        return times(a.where(flat, b), column(self.values(b.where(flat, a))))

    @once
    def form(self, expression: Expr) -> Interval:
        axes = self.regions.axes
        if isinstance(expression, Tokens) and expression.place in axes:
            return self.affine(np.eye(1 + len(axes))[1 + axes[expression.place]])
        if not isinstance(expression, Apply) or not self.regions.reads_open(expression):
            return self.constant(self.range(expression))
        op, args = expression.op, expression.args
        if op in ("+", "-", "neg"):
            terms = [self.form(a) for a in args]
            kept = {"+": len(terms), "-": 1, "neg": 0}[op]
            return total([*terms[:kept], *(Interval(-high, -low) for low, high in terms[kept:])])
        if op == "*":
            return reduce(self.product, map(self.form, args))
        if op == "/":
            return times(self.form(args[0]), column(image("/", YES, self.range(args[1]))))
        if op == "if":
            test, then, otherwise = column(self.range(args[0])), self.form(args[1]), self.form(args[2])
            return then.where(test.true, otherwise.where(test.false, then.hull(otherwise)))
        own = self.range(expression)
        found, wide = self.constant(own), own.low < own.high
        if op in ("floor", "ceil"):
            lost = Interval(-YES.low, NO.low) if op == "floor" else NO.hull(YES)
            return total([self.form(args[0]), self.constant(lost)]).where(wide[:, None], found)
        for k, operand in enumerate(args if op in ("min", "max") else ()):
            mine, rest = self.range(operand), image(op, *map(self.range, args[:k] + args[k + 1 :] or args))
            chosen = mine.high <= rest.low if op == "min" else mine.low >= rest.high
            found = self.form(operand).where((chosen & wide)[:, None], found)
        return found

    def change(self, transition: int, place: int) -> Interval:
        return self.range(self.regions.rules[transition].changes[place])

    @cached_property
    def possible(self) -> Bools:
        """False where the place invariants, or the outcomes that the phase holds, rule out every marking."""
        fits = np.ones(len(self), np.bool_)
        for k, case in enumerate(self.regions.cases, len(self.regions.net.places)):
            outcome, held = self.range(case), self.regions.phases[self.cell, k]
            fits &= (outcome.low <= held) & (held <= outcome.high)
        for weights in self.regions.invariants:
            rest = (self.regions.phases[:, : len(weights)] - self.regions.net.initial) @ weights
            form = np.c_[rest[self.cell], np.tile(weights[self.regions.open], (len(self), 1))]
            low, high = self.values(Interval.exact(form))
            slack = _ROUNDING * (1 + self.high.sum(axis=1)) * np.abs(weights).max()
            fits &= (low <= slack) & (high >= -slack)
        return fits

    @cached_property
    def vanishing(self) -> Interval:
        rules = self.regions.rules
        return image("or", self.range(ZERO), *(self.range(rules[t].enabled) for t in self.regions.immediate))

    @cached_property
    def firing(self) -> list[Bools]:
        """For each transition, where it may be the next to fire."""
        regions, found = self.regions, []
        highest = np.full(len(self), -math.inf)
        for t, priority in regions.immediate.items():
            highest[self.range(regions.rules[t].enabled).true & (highest < priority)] = priority
        for t, rule in enumerate(regions.rules):
            found.append((highest <= regions.immediate.get(t, -math.inf)) & (self.range(rule.rate).high > 0))
        return found


class Regions:
    """The cells of a net, and which may follow which."""

    def __init__(self, net: FlatNet, open_places: Collection[int], watched: Sequence[Expr] = ()) -> None:
        """A place that the cells do not show to be bounded joins the open ones. Raises `Unproved`.

        The cells also tell apart the outcomes of the tests in `watched`.
        """
        self.net, self.open, self._given = net, list(open_places), len(open_places)
        self.immediate = {t: net.value(x.priority) for t, x in enumerate(net.transitions) if x.kind == "imm"}
        self.timers = [t for t, x in enumerate(net.transitions) if x.delay and not exponential_rate(x)]
        self.unpaced = {t for t in self.timers if net.delays[t] is None}
        """The timers whose delays read the marking, and so may be ever so short or long."""
        while (place := self._build(watched)) is not None:
            if len(self.open) >= self._given + 3:
                raise Unproved("the bounded places have too many markings")
            self.open.append(place)

    def reads_open(self, expression: Expr) -> bool:
        return any(place in self.axes for place in places_in(expression))

    def _build(self, watched: Sequence[Expr]) -> int | None:
        net = self.net
        self.axes = {place: axis for axis, place in enumerate(self.open)}
        self._cuts: list[set[float]] = [{0.0} for _ in self.open]
        self._pairs: list[tuple[Expr, Expr]] = []
        rules = [rule_of(net, t) for t in net.transitions]
        self.rules = [
            Rule(
                self._settled(rule.enabled),
                self._settled(rule.rate),
                rule.midway,
                {p: self._settled(e) for p, e in rule.changes.items()},
            )
            for rule in rules
        ]
        self.interruptions = {t: self._interruptions(t, rules) for t in self.timers}
        """For each timer, the transitions that may discard it and the test of whether they do."""
        for expression in watched:
            for node in nodes(expression, MARKING):
                self._cut_for(node)
        self.cases = [call("+", call(">=", a, b), call(">", a, b)) for a, b in self._pairs]
        """0, 1 or 2 where the left side of a comparison is less, equal or more."""
        for cuts in self._cuts[self._given :]:  # a place may stop right at a threshold
            cuts |= {cut + 1 for cut in cuts if cut > 1}
        self.cuts = [np.array([*sorted(cuts), MAX_TOKENS + 2.0]) for cuts in self._cuts]
        self.invariants = self._invariants()
        return self._explore()

    def _interruptions(self, timer: int, rules: Sequence[Rule]) -> dict[int, Expr]:
        transitions, enabled = self.net.transitions, rules[timer].enabled
        read = set() if transitions[timer].age_memory else set(places_in(enabled))
        found: dict[int, Expr] = {}
        for t, rule in enumerate(rules):
            if t != timer and timer in transitions[t].resets:
                found[t] = ONE
            elif t != timer and not read.isdisjoint(rule.changes):
                stays = call("and", after(enabled, rule.midway), after(enabled, rule.changes))
                found[t] = self._settled(call("not", stays))
        return found

    @once
    def _settled(self, expression: Expr) -> Expr:
        """The same expression, with tests that a cell decides as far as that can be had."""
        if not isinstance(expression, Apply) or not self.reads_open(expression):
            return expression
        op, args = expression.op, expression.args
        tested = len(args) if op in ("and", "or", "not") else 1 if op == "if" else 0
        args = tuple(a if k >= tested or _is_test(a) else call("!=", a, ZERO) for k, a in enumerate(args))
        settled = Apply(op, tuple(map(self._settled, args)))
        steps = self._cut_for(settled)
        if op not in COMPARISONS or (steps and len(steps) > 1):
            return settled
        if steps:  # as in x >= x / 2, which intervals show only piece by piece
            return Number(steps[0.0])
        left, right = settled.args
        if not self.reads_open(settled) or max(places_in(settled)) >= len(self.net.places):
            return settled
        if (left, right) not in self._pairs and (right, left) not in self._pairs:
            if len(self._pairs) == _MOST_CASES:
                return settled
            self._pairs.append((left, right))
        mirrored = (left, right) not in self._pairs
        case = Tokens(
            len(self.net.places) + self._pairs.index((right, left) if mirrored else (left, right)), ""
        )
        return call(op, ONE, case) if mirrored else call(op, case, ONE)

    def _cut_for(self, node: Apply) -> dict[float, float] | None:
        """Cuts the range of a place that a test reads alone. Gives the outcome from each cut on."""
        if node.op in ("min", "max") and len(node.args) == 2:
            node = Apply("<", node.args)
        if node.op not in COMPARISONS or len(read := set(places_in(node))) != 1:
            return None
        if (axis := self.axes.get(read.pop())) is None or (steps := _steps(self.net, node)) is None:
            return None
        self._cuts[axis] |= set(steps)
        return steps

    def _invariants(self) -> list[Floats]:
        """Weights of the places that no firing changes, one for each open place that the others fix."""
        net = self.net
        rows = [np.zeros(len(net.places))]
        for rule in self.rules:
            rows.append(np.zeros(len(net.places)))
            own = rows[-1]
            for place, change in rule.changes.items():
                if change.reads & MARKING:
                    rows.append(np.eye(1, len(net.places), place)[0])
                else:
                    own[place] = net.value(change)
        _, sizes, vectors = np.linalg.svd(np.nan_to_num(rows, posinf=0, neginf=0))
        basis, found = vectors[np.count_nonzero(sizes > 1e-9) :], 0
        for place in self.open:
            if found < len(basis) and abs(basis[found:, place]).max() > 1e-6:
                best = found + abs(basis[found:, place]).argmax()
                pivot = basis[best] / basis[best, place]
                basis[best] = basis[found]
                basis = basis - np.outer(basis[:, place], pivot)
                basis[found], found = pivot, found + 1
        return [np.where(abs(row - row.round()) < 1e-9, row.round(), row) for row in basis[:found]]

    def _explore(self) -> int | None:
        """A cell is known by a row of tokens, in which an open place has the number of its piece.

        Stops at a bounded place with too many values, and gives that place.
        """
        start = np.array(self.net.initial, float)
        start[self.open] = [self._piece(axis, start[place]) for place, axis in self.axes.items()]
        numbers: dict[bytes, int] = {}
        rows: list[Floats] = []

        def found(candidates: Floats) -> tuple[Ints, Ints]:
            """Pairs of a candidate and a cell, for each outcome of the cases that is possible."""
            outcomes = np.array(list(product(range(3), repeat=len(self.cases))), float)
            which = np.repeat(np.arange(len(candidates)), len(outcomes))
            full = np.c_[candidates[which], np.tile(outcomes, (len(candidates), 1))] + 0.0
            possible = self._whole(full).possible
            for row in full[possible]:
                if numbers.setdefault(row.tobytes(), len(rows)) == len(rows):
                    rows.append(row)
            return which[possible], np.array([numbers[row.tobytes()] for row in full[possible]], np.int64)

        self.first, done, arcs = found(start[None])[1], 0, []
        least = most = start
        while done < len(rows):
            wave, begin, done = np.array(rows[done:]), done, len(rows)
            sources, lows, highs = self._successors(wave)
            least, most = np.vstack([least, lows]).min(axis=0), np.vstack([most, highs]).max(axis=0)
            spread = np.where(np.isin(np.arange(len(start)), self.open), 0, most - least)
            crowded = done + (highs - lows + 1).prod(axis=1).max(initial=0) > _MOST_CELLS
            suspect = (
                np.any(self.invariants, axis=0) | crowded
            )  # what balances an open place is likely to be open
            if (spread := spread * np.where(suspect, 100, 1)).max() > _MOST_VALUES:
                return int(spread.argmax())
            if crowded:
                raise Unproved("the bounded places have too many markings")
            for place in np.flatnonzero((lows < highs).any(axis=0)):
                counts = (highs[:, place] - lows[:, place] + 1).astype(np.int64)
                sources, lows, highs = (np.repeat(part, counts, axis=0) for part in (sources, lows, highs))
                lows[:, place] += np.arange(len(lows)) - np.repeat(counts.cumsum() - counts, counts)
            which, targets = found(lows)
            arcs.append(np.c_[begin + sources[which], targets])
        self.arcs, self.cells = np.concatenate(arcs), self._whole(np.array(rows))
        return None

    def _piece(self, axis: int, tokens: Floats) -> Ints:
        return np.searchsorted(self.cuts[axis], np.clip(tokens, 0, MAX_TOKENS), "right") - 1

    def _whole(self, rows: Floats) -> Boxes:
        """The cells of these rows as boxes. `phases` then holds these rows, with 0 in the open places."""
        pieces = rows[:, self.open].astype(np.int64).T
        low = np.column_stack([cuts[k] for cuts, k in zip(self.cuts, pieces, strict=True)])
        high = np.column_stack([cuts[k + 1] - 1 for cuts, k in zip(self.cuts, pieces, strict=True)])
        self.phases = rows.copy()
        self.phases[:, self.open] = 0
        return Boxes(self, np.arange(len(rows)), low, np.minimum(high, MAX_TOKENS))

    def _successors(self, rows: Floats) -> tuple[Ints, Floats, Floats]:
        """For each firing that is possible, its source and the range of the rows that it may lead to."""
        boxes, found = self._whole(rows), []
        for rule, fires in zip(self.rules, boxes.firing, strict=True):
            some = boxes[fires]
            low, high = np.array([rows[fires, : len(self.net.places)]] * 2)
            for place, change in rule.changes.items() if len(some) else ():
                moved = Apply("+", (Tokens(place, ""), change))
                plain, sloped = some.range(moved), some.values(some.form(moved))
                least, most = np.maximum(plain.low, sloped.low), np.minimum(plain.high, sloped.high)
                ends = np.clip([np.ceil(least - 1e-6), np.floor(most + 1e-6)], 0, MAX_TOKENS)
                low[:, place], high[:, place] = (
                    self._piece(self.axes[place], ends) if place in self.axes else ends
                )
            found.append((some.cell, low, np.maximum(low, high)))
        sources, lows, highs = map(np.concatenate, zip(*found, strict=True))
        return sources, lows, highs

    def reached(self, ends: Bools) -> Bools:
        """The cells that a run may come to, if it goes no further from `ends`."""
        start = np.zeros(len(self.cells), np.bool_)
        start[self.first] = True
        return _closure(start, self.arcs[~ends[self.arcs[:, 0]]])

    def leading_to(self, goals: Bools) -> Bools:
        return _closure(goals.copy(), self.arcs[:, ::-1])

    def has_one_class(self, cells: Bools) -> bool:
        """Whether some one of these cells can be reached from all of them, without leaving them."""
        arcs, left = self.arcs[cells[self.arcs].all(axis=1), ::-1], cells.copy()
        while True:  # the last to be picked leads to no earlier one, so it lies in a closed class
            picked = np.arange(len(cells)) == left.argmax()
            above = _closure(picked, arcs)
            if not (left := left & ~above).any():
                return bool((above == cells).all())

    def shells(self, cells: Bools) -> Boxes:
        """These cells in boxes, each with a narrow range of its fullest open place."""
        whole, axes = self.cells[cells], np.arange(len(self.open))
        pieces = [whole.at(whole.low, np.minimum(whole.high, _EDGES[1] - 1))]
        edges = _EDGES[1:] if len(whole) < _MANY_CELLS else np.r_[_EDGES[1:8], _EDGES[8:-1:8], _EDGES[-1]]
        for (start, end), axis in product(pairwise(edges), axes):
            low = np.maximum(whole.low, np.where(axes == axis, start, 0))
            pieces.append(whole.at(low, np.minimum(whole.high, np.where(axes < axis, start, end) - 1)))
        boxes = pieces[0].joined(*pieces[1:])
        boxes = boxes[(boxes.high - boxes.low).min(axis=1) >= 0]
        return boxes[boxes.possible]

    def test_for(self, cells: Bools) -> Expr:
        """Whether a marking lies in one of these cells."""

        def tests(cell: int) -> Iterator[Expr]:
            for place, name in enumerate(self.net.places):
                axis, held = self.axes.get(place), self.phases[cell, place]
                low, high = (
                    (held, held)
                    if axis is None
                    else (self.cells.low[cell, axis], self.cells.high[cell, axis])
                )
                yield call(">=", Tokens(place, name), Number(float(low)))
                yield call("<=", Tokens(place, name), Number(float(high)))
            for case, held in zip(self.cases, self.phases[cell, len(self.net.places) :], strict=True):
                yield call("==", case, Number(float(held)))

        return any_of(call("and", *tests(cell)) for cell in np.flatnonzero(cells).tolist())


def _is_test(expression: Expr) -> bool:
    return isinstance(expression, Apply) and expression.op in (*COMPARISONS, "and", "or", "not")


def _closure(marked: Bools, arcs: Ints) -> Bools:
    while (fresh := marked[arcs[:, 0]] & ~marked[arcs[:, 1]]).any():
        marked[arcs[fresh, 1]] = True
    return marked


def _steps(net: FlatNet, test: Apply) -> dict[float, float] | None:
    """The counts of its one place at which a test changes, with its outcome from each on; None for many."""
    constants = [net.value(operand) for operand in test.args if not operand.reads & MARKING]
    guesses = [math.floor(c) + k for c in constants if 0 <= c < 2**52 for k in range(3)]
    edges = np.unique([*_EDGES, *guesses])
    low, high, found = edges[:-1], np.minimum(edges[1:] - 1, MAX_TOKENS), dict[float, float]()
    while 0 < len(low) <= _MOST_PIECES:

        def leaf(part: Expr, tokens: Interval = Interval(low, high)) -> Interval:  # noqa: B008
            return tokens if isinstance(part, Tokens) else Interval.exact(net.value(part))

        least, most, _ = np.broadcast_arrays(*enclosure(test, leaf, elementwise), low)
        known = (least == most) | (low == high)
        found |= dict(zip(low[known].tolist(), np.nan_to_num(most[known]).tolist(), strict=True))
        edges = np.floor(np.linspace(low[~known], high[~known] + 1, 9))
        low, high = edges[:-1].ravel(), edges[1:].ravel() - 1
        low, high = low[low <= high], high[low <= high]
    starts = sorted(found)
    steps = {at: found[at] for k, at in enumerate(starts) if k == 0 or found[at] != found[starts[k - 1]]}
    return None if len(low) or len(steps) > 64 else steps
