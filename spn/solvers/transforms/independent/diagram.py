"""From an expression over several parts to its decision diagram.

The expression is first cut into terms that each read one part, and a formula of those.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from spn.net.evaluation import is_whole
from spn.net.expressions import MARKING, ZERO, Apply, Expr, Tokens, flattened, once, signed_terms
from spn.net.flat import FlatNet
from spn.net.operators import BINARY, COMPARISONS, UNARY
from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Estimate
from spn.solvers.transforms.counters import CONDITIONS, ceiling, never_negative
from spn.solvers.transforms.independent import Inseparable
from spn.statespace.firing import LARGEST
from spn.statespace.machine import elementwise
from spn.support.arrays import Bools, Floats, Ints

COMMUTATIVE = frozenset({"+", "*", "and", "or", "min", "max"})


class Term(NamedTuple):
    expression: Expr
    cap: float = math.inf
    """Larger values have the same effect as this one."""


class Leaf(NamedTuple):
    part: int
    term: int


@dataclass(frozen=True, eq=False)
class Call:
    op: str
    args: tuple[Formula, ...]


Formula = Leaf | Call | float


@once
def truth(expression: Expr) -> Expr:
    """As 0 or 1."""
    if not (isinstance(expression, Apply) and expression.op in CONDITIONS):
        return Apply("!=", (expression, ZERO))
    if expression.op == "!=" and expression.args[1] == ZERO:
        return truth(expression.args[0])
    return expression


@once
def alternatives(condition: Expr, holds: bool = True) -> list[Expr]:
    """Conditions of which any one makes this one hold, or fail."""
    condition = truth(condition)
    assert isinstance(condition, Apply)
    if condition.op == "not" or (condition.op == "==" and condition.args[1] == ZERO):
        return alternatives(condition.args[0], not holds)
    if condition.op == ("or" if holds else "and"):
        return list(
            dict.fromkeys(one for argument in condition.args for one in alternatives(argument, holds))
        )
    return [condition if holds else Apply("not", (condition,))]


class Separation:
    """The operands of a commutative operator are gathered by part, so that a part has few terms."""

    def __init__(self, expression: Expr, part_of: Mapping[int, int], net: FlatNet) -> None:
        self._part_of, self._net = part_of, net
        self._terms: list[dict[Term, int]] = [{} for _ in range(1 + max(part_of.values()))]
        self._formulas: dict[tuple[Expr, float], Formula] = {}
        self.formula = self._formula(expression, math.inf)
        self.terms = [list(terms) for terms in self._terms]

    @once
    def _only_part(self, expression: Expr) -> int | None:
        if isinstance(expression, Tokens):
            return self._part_of[expression.place]
        assert isinstance(expression, Apply)
        parts = (self._only_part(e) for e in expression.args if e.reads & MARKING)
        first = next(parts)
        return first if first is not None and all(part == first for part in parts) else None

    def _formula(self, expression: Expr, cap: float) -> Formula:
        """Equal expressions share one formula."""
        if (expression, cap) not in self._formulas:
            self._formulas[expression, cap] = self._new_formula(expression, cap)
        return self._formulas[expression, cap]

    @once
    def _new_formula(self, expression: Expr, cap: float) -> Formula:
        if not expression.reads & MARKING:
            return self._net.value(expression)
        if (part := self._only_part(expression)) is not None:
            terms = self._terms[part]
            return Leaf(part, terms.setdefault(Term(expression, cap), len(terms)))
        assert isinstance(expression, Apply)
        op, args = expression.op, expression.args
        if op in COMPARISONS and all(e.reads & MARKING for e in args) and all(map(is_whole, args)):
            return Call(op, (self._formula(Apply("-", args), math.inf), 0.0))
        if op == "-" or op in COMMUTATIVE:
            op = "+" if op == "-" else op
            keeps = op in ("+", "min", "max") and cap < math.inf and never_negative(expression, self._net)
            operands = self._gathered(op, _operands(expression))
            return Call(op, tuple(self._formula(e, cap if keeps else math.inf) for e in operands))
        if op in ("if", "not"):
            args = truth(args[0]), *args[1:]
        return Call(op, tuple(self._formula(e, ceiling(expression, self._net)) for e in args))

    def _gathered(self, op: str, operands: list[Expr]) -> list[Expr]:
        buckets: dict[int, list[Expr]] = {}
        for position, operand in enumerate(operands):
            part = self._only_part(operand) if operand.reads & MARKING else None
            buckets.setdefault(~position if part is None else part, []).append(operand)
        return [bucket[0] if len(bucket) == 1 else Apply(op, tuple(bucket)) for bucket in buckets.values()]


def _operands(call: Apply) -> list[Expr]:
    if call.op in ("+", "-"):
        return [term if plus else Apply("neg", (term,)) for plus, term in signed_terms(call)]
    return list(map(truth, flattened(call))) if call.op in ("and", "or") else flattened(call)


# A formula of independent parts as a multi-valued decision diagram, and its mean.
#
# Each level is one part, and each of its classes an edge. A node holds the partial results that the later
# parts still need, so a k-out-of-n condition gives the usual convolution and a fault tree the usual diagram.
# The mean comes from the last level up: V(s) = V(s, c*) + sum over c of p(c) (V(s, c) - V(s, c*)), with c*
# the likeliest class. That never reads a probability near 1, so a tiny mean keeps its digits, and it is
# linear in the others, so their errors carry over exactly. The diagram is textbook; the error is ours.

_WIDEST = 2_000_000  # edges in a level, and in all: a few seconds and some hundred megabytes
_MOST_EDGES = 30_000_000
_CHUNK = 2_000_000  # numbers in one array of the mean
_TINY = 1e-300  # stands for whatever underflows


@dataclass(frozen=True)
class Diagram:
    levels: list[Ints]
    """For each node and class, the node of the next level."""
    values: Floats
    """Those of the nodes after the last level."""
    flows: Sequence[int] = ()
    """For each level, if any has some, how many of its last edges are moves of the part and no classes."""

    def flows_at(self, level: int) -> int:
        return self.flows[level] if self.flows else 0

    def mean(self, marginals: Sequence[Estimate]) -> Estimate:
        """A marginal has a row for each class, and a column for each time."""
        count, size = marginals[0].value.shape[1], max(1, _CHUNK // max(level.size for level in self.levels))
        chunks = [self._mean(marginals, slice(start, start + size)) for start in range(0, count, size)]
        return Estimate(*np.concatenate(chunks, axis=1))

    def _mean(self, marginals: Sequence[Estimate], times: slice) -> Estimate:
        means = Estimate(self.values[:, None], np.zeros((len(self.values), 1)))
        for k, (value, error) in reversed(list(enumerate(marginals))):
            means = step(self.levels[k], means, Estimate(value[:, times], error[:, times]), self.flows_at(k))
        return Estimate(means.value[0], means.error[0])

    def reachable(self, allowed: Sequence[Bools]) -> Floats:
        """The values that it takes on these classes."""
        nodes = np.zeros(1, np.int64)
        for level, classes in zip(self.levels, allowed, strict=True):
            nodes = np.unique(level[nodes][:, classes])
        return self.values[nodes]

    def harmless(self) -> list[Bools]:
        """For each part, the classes with which the value can be 0."""
        can, found = self.values == 0, []
        for level in reversed(self.levels):
            found.append(can[level].any(axis=0))
            can = can[level].any(axis=1)
        return found[::-1]

    def never_falls(self, moves: Sequence[Ints]) -> bool:
        """Whether no part lowers the value by one of its moves, which are pairs of classes."""
        pairs = np.empty((0, 2), np.int64)
        for level, own in zip(self.levels, moves, strict=True):
            if len(pairs) * level.shape[1] + len(level) * len(own) > _WIDEST:
                return False
            ends = [np.r_[level[pairs[:, k]].ravel(), level[:, own[:, k]].ravel()] for k in (0, 1)]
            width = int(level.max()) + 1
            pairs = np.column_stack(
                np.divmod(np.unique((ends[0] * width + ends[1])[ends[0] != ends[1]]), width)
            )
        return bool((self.values[pairs[:, 0]] <= self.values[pairs[:, 1]]).all())


def step(level: Ints, below: Estimate, marginal: Estimate, flows: int = 0) -> Estimate:
    """The means of a level's nodes, from those of the next level. All have a column for each time.

    The last rows of the marginal may be `flows`. Each is a rate, and adds that many times its node's mean.
    """
    if flows:
        value, error = step(level[:, :-flows], below, Estimate(*(rows[:-flows] for rows in marginal)))
        rate, doubt = (rows[-flows:] for rows in marginal)
        after, inherited = (rows[level[:, -flows:]] for rows in below)
        doubt, rate = (
            np.where(np.isnan(rate + doubt), LARGEST, np.minimum(doubt, LARGEST)),
            np.fmax(rate, 0.0),
        )
        slips = np.abs(after) * (doubt + (flows + 2) * EPSILON * rate) + inherited * (rate + doubt)
        return Estimate(
            value + (after * rate).sum(axis=1), error + slips.sum(axis=1) + EPSILON * np.abs(value)
        )
    p, doubt = marginal
    p, doubt = np.fmin(np.fmax(p, 0.0), 1.0), np.where(np.isnan(p), 1.0, np.fmin(doubt, 1.0))
    after, inherited = below.value[level], below.error[level]
    base = np.take_along_axis(after, p.argmax(axis=0)[None, None], axis=1)
    gaps, most = after - base, np.minimum(p + doubt, 1.0)
    value = base[:, 0] + (gaps * p).sum(axis=1)
    error = np.minimum((inherited * most).sum(axis=1), inherited.max(axis=1))
    error += (np.abs(gaps) * (doubt + (len(p) + 1) * EPSILON * p)).sum(axis=1)
    inexact = (((gaps != 0) | (inherited > 0)) & (most > 0)).any(axis=1)
    return Estimate(value, np.where(inexact, np.maximum(error + EPSILON * np.abs(value), _TINY), 0.0))


def diagram_of(formula: Formula, classes: Sequence[Floats], widest: int = _WIDEST) -> Diagram:
    """`classes` has for each part a row for each class, and a column for each of its terms."""
    with np.errstate(all="ignore"):
        return _Builder(formula, classes).diagram(widest)


@dataclass(eq=False)
class _Node:
    op: str
    users: list[tuple[_Node | None, int]] = field(default_factory=list)
    """Each with the position of this operand in it."""
    constants: dict[int, float] = field(default_factory=dict)
    waiting: int = 0
    low: float = -math.inf
    high: float = math.inf
    rest: Floats = field(default_factory=lambda: np.zeros(2))
    """Of a sum: the range of the operands still to come."""


class _Builder:
    def __init__(self, formula: Formula, classes: Sequence[Floats]) -> None:
        self._classes = classes
        self._leaves: list[list[tuple[_Node, int]]] = [[] for _ in classes]
        self._open: dict[tuple[_Node | None, int], Floats] = {}
        made: dict[Formula, _Node] = {}
        waiting: list[tuple[Formula, _Node | None, int]] = [(formula, None, 0)]
        while waiting:
            formula, user, position = waiting.pop()
            if formula not in made:
                node = made[formula] = self._node(formula)
                args = list(enumerate(formula.args)) if isinstance(formula, Call) else []
                waiting += [(arg, node, k) for k, arg in reversed(args) if k not in node.constants]
            node = made[formula]
            node.users.append((user, position))
            if user:
                user.waiting += 1
                user.rest += node.low, node.high

    def _node(self, formula: Formula) -> _Node:
        if isinstance(formula, Leaf):
            values = self._classes[formula.part][:, formula.term]
            node = _Node("", low=values.min(), high=values.max())
            self._leaves[formula.part].append((node, formula.term))
            return node
        assert isinstance(formula, Call)
        node = _Node(formula.op, constants={k: a for k, a in enumerate(formula.args) if isinstance(a, float)})
        node.rest += sum(node.constants.values())
        if formula.op in CONDITIONS:
            node.low, node.high = 0.0, 1.0
        return node

    def diagram(self, widest: int) -> Diagram:
        levels, width, edges = [], 1, 0
        for values, leaves in zip(self._classes, self._leaves, strict=True):
            edges += width * len(values)
            if width * len(values) * (1 + len(self._open) // 8) > widest or edges > _MOST_EDGES:
                raise Inseparable
            self._open = {key: np.repeat(column, len(values)) for key, column in self._open.items()}
            for leaf, term in leaves:
                self._deliver(leaf, np.tile(values[:, term], width))
            codes = np.zeros(width * len(values), np.int64)
            for column in self._open.values():
                codes = codes * len(codes) + np.unique(column, return_inverse=True)[1]
                _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
            self._open = {key: column[first] for key, column in self._open.items()}
            levels.append(codes.reshape(width, len(values)))
            width = len(first)
        final = self._open[None, 0]
        if not (np.abs(final) <= LARGEST).all():
            raise Inseparable  # the solver says whether such a marking is reached, and which
        return Diagram(levels, final)

    def _deliver(self, leaf: _Node, values: Floats) -> None:
        """Hands a value to its users, and theirs to their users as they become known."""
        known = [(leaf, values)]
        while known:
            child, value = known.pop()
            for node, position in child.users:
                key = node, 0 if node is None or node.op in COMMUTATIVE else position
                self._open[key] = (
                    _apply(node.op, [self._open[key], value]) if node and key in self._open else value
                )
                if node is None:
                    continue
                node.waiting -= 1
                node.rest -= child.low, child.high
                if node.waiting:
                    self._open[key] = _settled(node, self._open[key])
                else:
                    known.append((node, _apply(node.op, self._operands(node))))

    def _operands(self, node: _Node) -> list[Floats | float]:
        if node.op in COMMUTATIVE:
            return [self._open.pop((node, 0)), *node.constants.values()]
        count = len(node.constants) + sum(other is node for other, _ in self._open)
        return [node.constants[k] if k in node.constants else self._open.pop((node, k)) for k in range(count)]


def _settled(node: _Node, sums: Floats) -> Floats:
    """Partial sums that already decide a comparison become one, so that a level stays narrow."""
    test = node.users[0][0] if len(node.users) == 1 else None
    if node.op != "+" or not (test and test.op in COMPARISONS and test.constants):
        return sums
    (bound,), (low, high) = test.constants.values(), node.rest
    margin = 1e-9 * (1 + abs(bound) + abs(low) + abs(high))
    return np.where(
        sums + low > bound + margin, np.inf, np.where(sums + high < bound - margin, -np.inf, sums)
    )


def _apply(op: str, operands: Sequence[Floats | float]) -> Floats:
    """An undefined operand gives an undefined value, but for the branch that `if` does not take."""
    if op == "if":
        return np.where(np.isnan(operands[0]), np.nan, np.where(np.not_equal(operands[0], 0), *operands[1:]))
    function = _LOGIC.get(op) or partial(elementwise, op)
    value = function(operands[0]) if op in UNARY else reduce(function, operands)
    return np.where(reduce(np.logical_or, map(np.isnan, operands)), np.nan, value)


_LOGIC = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}


# The decision diagram of a fault tree, built gate by gate.
#
# Built from the top, a diagram keeps apart all partial results, also those that can no longer matter. Where
# gates are shared, that soon makes it too wide. Bryant's apply (IEEE Trans. Computers, 1986) joins the
# reduced diagrams of a gate's operands instead, so that each function of the remaining parts is one node.

_NARROW = 2000  # edges in a level, up to which building from the top is the quicker way
_MOST_PAIRS = 1_500_000  # joined by apply: some seconds, and some hundred megabytes

_FALSE, _TRUE = 0, 1
_OPERATIONS: dict[str, Callable[..., float]] = {
    **BINARY,
    **{op: lambda a, _, function=function: function(a) for op, function in UNARY.items()},
    "then": lambda test, a: a if test else 0.0,
    "else": lambda test, a: 0.0 if test else a,
}


def ordered_diagram(formula: Formula, classes: Sequence[Floats], *, free: bool) -> tuple[list[int], Diagram]:
    """The parts in the order of its levels, which is the given one unless it is `free`, and the diagram."""
    given, steps = list(range(len(classes))), _bottom_up(formula)
    if sum(isinstance(step, Call) and step.op in ("and", "or") for step in steps) < 2:
        return given, diagram_of(formula, classes)
    try:
        return given, diagram_of(formula, classes, _NARROW)
    except Inseparable:
        pass
    try:
        # A part that is met later lies higher, so that a gate mostly adds nodes on top of its operands.
        met = dict.fromkeys(step.part for step in steps if isinstance(step, Leaf))
        order = list(met)[::-1] if free else given
        return order, _Reduced(steps, classes, order).diagram()
    except Inseparable:
        return given, diagram_of(formula, classes)


def _bottom_up(formula: Formula) -> list[Formula]:
    """Each once, after its operands, of which the deepest come first."""
    depths: dict[Formula, int] = {}
    for step in _after_operands(formula, lambda _: 0):
        depths[step] = 1 + max(map(depths.__getitem__, step.args)) if isinstance(step, Call) else 0
    return _after_operands(formula, lambda step: -depths[step])


def _after_operands(formula: Formula, rank: Callable[[Formula], int]) -> list[Formula]:
    found, seen, waiting = [], set(), [(formula, False)]
    while waiting:
        step, ready = waiting.pop()
        if ready:
            found.append(step)
        elif step not in seen:
            seen.add(step)
            operands = sorted(step.args, key=rank) if isinstance(step, Call) else []
            waiting += [(step, True), *((operand, False) for operand in reversed(operands))]
    return found


class _Reduced:
    """A node is a height and its children, or the height 0 and a value."""

    def __init__(self, steps: list[Formula], classes: Sequence[Floats], order: list[int]) -> None:
        self._steps, self._classes = steps, classes
        self._parts = order[::-1]
        self._nodes: list[tuple[int, tuple[int, ...]]] = []
        self._values: dict[int, float] = {}
        self._numbers: dict[tuple[int, tuple[int, ...]] | float, int] = {}
        self._joined: dict[tuple[str, int, int], int] = {}
        self._constant(0.0)
        self._constant(1.0)

    def diagram(self) -> Diagram:
        heights, roots = {part: k for k, part in enumerate(self._parts, 1)}, dict[Formula, int]()
        for step in self._steps:
            if isinstance(step, Call):
                roots[step] = self._gate(step.op, [roots[operand] for operand in step.args])
            elif isinstance(step, Leaf):
                values = self._classes[step.part][:, step.term].tolist()
                roots[step] = self._node(heights[step.part], tuple(map(self._constant, values)))
            else:
                roots[step] = self._constant(step)
        row, levels, edges = [roots[self._steps[-1]]], [], 0
        for part in reversed(self._parts):
            count = len(self._classes[part])
            if (edges := edges + len(row) * count) > _MOST_EDGES:
                raise Inseparable
            below, level = np.unique(
                [self._children(node, heights[part], count) for node in row], return_inverse=True
            )
            levels.append(level.reshape(len(row), count))
            row = below.tolist()
        final = np.array([self._values[node] for node in row])
        if not (np.abs(final) <= LARGEST).all():
            raise Inseparable
        return Diagram(levels, final)

    def _gate(self, op: str, operands: list[int]) -> int:
        if op == "if":
            test, then, otherwise = operands
            return self._apply("+", self._apply("then", test, then), self._apply("else", test, otherwise))
        if op in UNARY:
            return self._apply(op, operands[0], _FALSE)
        if op in COMMUTATIVE:
            operands.sort(key=lambda node: self._nodes[node][0])
        return reduce(partial(self._apply, op), operands)

    def _apply(self, op: str, first: int, second: int) -> int:
        """With a stack of its own, as a diagram may have more levels than Python allows calls."""
        waiting, done = [(first, second, 0, 0)], list[int]()
        while waiting:
            a, b, height, count = waiting.pop()
            if count:
                done[-count:] = [node := self._node(height, tuple(done[-count:]))]
                self._joined[op, a, b] = node
            elif (known := self._known(op, a, b)) is not None:
                done.append(known)
            elif len(self._joined) > _MOST_PAIRS:
                raise Inseparable
            else:
                height, children = max(self._nodes[a], self._nodes[b])
                count = len(children)
                pairs = zip(self._children(a, height, count), self._children(b, height, count), strict=True)
                waiting += [(a, b, height, count), *[(x, y, 0, 0) for x, y in pairs][::-1]]
        return done[0]

    def _known(self, op: str, a: int, b: int) -> int | None:
        if op in ("and", "or"):  # their operands are 0 or 1
            neutral = _TRUE if op == "and" else _FALSE
            if a in (neutral, b) or b == 1 - neutral:
                return b
            if b == neutral or a == 1 - neutral:
                return a
        elif a in self._values and b in self._values:
            return self._constant(float(_OPERATIONS[op](self._values[a], self._values[b])))
        return self._joined.get((op, a, b))

    def _children(self, node: int, height: int, count: int) -> tuple[int, ...]:
        own, children = self._nodes[node]
        return children if own == height else (node,) * count

    def _node(self, height: int, children: tuple[int, ...]) -> int:
        if children.count(children[0]) == len(children):
            return children[0]
        number = self._numbers.setdefault(node := (height, children), len(self._nodes))
        if number == len(self._nodes):
            self._nodes.append(node)
        return number

    def _constant(self, value: float) -> int:
        if math.isnan(value):
            raise Inseparable  # from the top, it is seen whether that matters
        if value not in self._numbers:
            self._numbers[value], self._values[len(self._nodes)] = len(self._nodes), value
            self._nodes.append((0, ()))
        return self._numbers[value]
