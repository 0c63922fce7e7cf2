"""A formula of independent parts as a multi-valued decision diagram, and its mean.

Each level is one part, and each of its classes an edge. A node holds the partial results that the later
parts still need, so a k-out-of-n condition gives the usual convolution and a fault tree the usual diagram.
The mean comes from the last level up: V(s) = V(s, c*) + sum over c of p(c) (V(s, c) - V(s, c*)), with c*
the likeliest class. That never reads a probability near 1, so a tiny mean keeps its digits, and it is
linear in the others, so their errors carry over exactly. The diagram is textbook; the error is ours.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial, reduce

import numpy as np

from spn.net.operators import COMPARISONS, UNARY
from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Estimate
from spn.solvers.transforms.counters import CONDITIONS
from spn.solvers.transforms.independent.terms import COMMUTATIVE, Call, Formula, Inseparable, Leaf
from spn.statespace.firing import LARGEST
from spn.statespace.machine import elementwise
from spn.support.arrays import Bools, Floats, Ints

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

    def mean(self, marginals: Sequence[Estimate]) -> Estimate:
        """A marginal has a row for each class, and a column for each time."""
        count, size = marginals[0].value.shape[1], max(1, _CHUNK // max(level.size for level in self.levels))
        chunks = [self._mean(marginals, slice(start, start + size)) for start in range(0, count, size)]
        return Estimate(*np.concatenate(chunks, axis=1))

    def _mean(self, marginals: Sequence[Estimate], times: slice) -> Estimate:
        means = Estimate(self.values[:, None], np.zeros((len(self.values), 1)))
        for level, (value, error) in zip(reversed(self.levels), reversed(marginals), strict=True):
            means = step(level, means, Estimate(value[:, times], error[:, times]))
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


def step(level: Ints, below: Estimate, marginal: Estimate) -> Estimate:
    """The means of a level's nodes, from those of the next level. All have a column for each time."""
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
