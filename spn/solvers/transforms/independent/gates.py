"""The decision diagram of a fault tree, built gate by gate.

Built from the top, a diagram keeps apart all partial results, also those that can no longer matter. Where
gates are shared, that soon makes it too wide. Bryant's apply (IEEE Trans. Computers, 1986) joins the reduced
diagrams of a gate's operands instead, so that each function of the remaining parts is one node.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from spn.net.operators import BINARY, UNARY
from spn.solvers.transforms.independent.diagram import Diagram, diagram_of
from spn.solvers.transforms.independent.terms import COMMUTATIVE, Call, Formula, Inseparable, Leaf
from spn.statespace.firing import LARGEST
from spn.support.arrays import Floats

_NARROW = 2000  # edges in a level, up to which building from the top is the quicker way
_MOST_PAIRS = 1_500_000  # joined by apply: some seconds, and some hundred megabytes
_MOST_EDGES = 30_000_000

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
