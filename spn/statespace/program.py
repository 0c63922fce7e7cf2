"""Compiling a flat net into the arrays that the firing rule reads."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from spn.net.evaluation import evaluate
from spn.net.expressions import MARKING, ONE, Apply, Expr, Number, Query, Tokens, nodes
from spn.net.flat import Arc, FlatNet, Structure, Transition
from spn.statespace import firing, machine
from spn.statespace.firing import NetArrays
from spn.support.arrays import Floats, Ints

_DEEPEST = 50  # of the operations within one part of an expression's code
_SHORT = 12  # operations in a row, whose roundings stay well within the slack of decimals
_WORTH_KEEPING = 4  # terms; fewer are as quick to work out again


@dataclass(frozen=True, eq=False)
class Program:
    """A net ready for the kernels. A `gen` with an exponential delay has become EXPONENTIAL."""

    net: FlatNet
    arrays: NetArrays
    timers: tuple[int, ...]
    """The GENERAL transitions."""
    _code: _Code

    @property
    def stack_size(self) -> int:
        return self._code.stack_size

    @property
    def arc_constants(self) -> Ints:
        """The constants that multiplicities and updates read."""
        return self._code.arc_constants

    def operands(self, query: Query) -> tuple[int, int]:
        """Those of a query's reward and condition; one that it lacks is the constant 1."""
        return self._code.operands[id(query)]

    def places_of(self, transition: int) -> frozenset[int]:
        """All that its enabling, its intensity and its firing read or change."""
        return self._code.places_of(transition)

    def places_read(self, operands: Iterable[int]) -> frozenset[int]:
        return self._code.places_read(operands)

    def new_stack(self) -> Floats:
        return np.empty(self.stack_size)


def compile_net(net: FlatNet) -> Program:
    """Only the constants are worked out again when a structure returns with other parameters."""
    code = net.structure.derived(_Code)
    constants = code.literals.copy()
    for slot, expression in code.formulas:
        constants[slot] = evaluate(expression, net.parameters)
    arcs = code.arcs.copy()
    firing.count_constant_arcs(arcs, constants)
    arrays = NetArrays(code.transitions, arcs, code.order, code.immediates, code.instructions, constants)
    return Program(net, arrays, code.timers, code)


def exponential_rate(transition: Transition) -> Expr | None:
    """A rate that is read only as the timer starts is none, since the timer must remember it."""
    delay, speed = transition.delay, transition.speed
    if (
        isinstance(delay, Apply)
        and delay.op == "exponential"
        and not (transition.first or delay.reads & MARKING)
    ):
        return Apply("*", (delay.args[0], speed)) if speed else delay.args[0]
    return transition.intensity if transition.kind == "exp" else None


class _Code:
    def __init__(self, structure: Structure) -> None:
        self._slots: dict[Expr, int] = {}
        self._starts: dict[tuple[Expr, ...], int] = {}
        self._kept: dict[int, int] = {}
        self._most_kept = 0
        self._rows: list[list[int]] = []
        self._arcs: list[tuple[int, int, int]] = []
        self.transitions = _table([self._transition(t) for t in structure.transitions], firing.PRIORITY + 1)
        self.operands = {
            id(query): (self._operand(query.reward or ONE), self._operand(query.condition or ONE))
            for query in {
                id(q): q for queries in structure.queries_by_measure.values() for q in queries
            }.values()
        }
        self.arcs, self.instructions = _table(self._arcs, 3), _table(self._rows, 2)
        self.arc_constants = np.array(
            [s for *_, operand in self._arcs for s in self._reads(operand, machine.CONSTANT)], np.int64
        )
        self._read: dict[tuple[int, ...], frozenset[int]] = {}
        kinds = self.transitions[:, firing.KIND]
        self.order = _order(structure.transitions)
        self.immediates = int(np.sum(kinds == firing.IMMEDIATE))
        self.timers = tuple(np.flatnonzero(kinds == firing.GENERAL).tolist())
        self.literals = np.array([e.value if isinstance(e, Number) else 0.0 for e in self._slots], float)
        self.formulas = [(slot, e) for e, slot in self._slots.items() if not isinstance(e, Number)]
        updates = max((len(t.updates) for t in structure.transitions), default=0)
        self.stack_size = self._most_kept + _DEEPEST + 8 + updates

    def _transition(self, transition: Transition) -> list[int]:
        rate = exponential_rate(transition)
        row = [firing.EXPONENTIAL if rate else firing.GENERAL if transition.delay else firing.IMMEDIATE]
        self._add_arcs(row, self._merged_inputs(transition.inputs))
        for arcs in (transition.reads, transition.inhibitors, transition.outputs):
            self._add_arcs(row, [(arc.place, self._operand(arc.multiplicity)) for arc in arcs])
        self._add_arcs(row, [(place, self._operand(tokens)) for place, tokens in transition.updates])
        parts = (
            transition.guard or ONE,
            rate or transition.intensity,
            transition.servers,
            transition.priority,
        )
        return [*row, len(self._arcs), *map(self._operand, parts)]

    def places_of(self, transition: int) -> frozenset[int]:
        row = self.transitions[transition].tolist()
        arcs = self._arcs[row[firing.INPUTS] : row[firing.END]]
        operands = [row[firing.GUARD], row[firing.INTENSITY], *(operand for *_, operand in arcs)]
        return self.places_read(operands) | {place for place, *_ in arcs}

    def places_read(self, operands: Iterable[int]) -> frozenset[int]:
        if (key := tuple(operands)) not in self._read:  # a sweep asks again at every point
            self._read[key] = frozenset(p for operand in key for p in self._reads(operand, machine.TOKENS))
        return self._read[key]

    def _reads(self, operand: int, kind: int) -> Iterator[int]:
        """The constants or the places."""
        if operand >= 0:
            if kind == machine.CONSTANT:
                yield operand
            return
        position = ~operand
        while self._rows[position][0] != machine.RETURN:
            if self._rows[position][0] == kind:
                yield self._rows[position][1]
            position += 1

    def _add_arcs(self, row: list[int], arcs: Sequence[tuple[int, int]]) -> None:
        row.append(len(self._arcs))
        self._arcs += [(place, firing.INVALID, operand) for place, operand in arcs]

    def _merged_inputs(self, arcs: Sequence[Arc]) -> list[tuple[int, int]]:
        """Input arcs on one place add up, and each must be valid by itself."""
        by_place: dict[int, list[Expr]] = {}
        for arc in arcs:
            by_place.setdefault(arc.place, []).append(arc.multiplicity)
        return [(place, self._operand(*counts)) for place, counts in by_place.items()]

    def _operand(self, *terms: Expr) -> int:
        """Of one expression, or of the sum of several, which must each be a whole number."""
        if len(terms) == 1 and not terms[0].reads & MARKING:
            return self._slots.setdefault(terms[0], len(self._slots))
        if terms not in self._starts:
            self._starts[terms] = len(self._rows)
            self._emit_parts(Apply("+", terms))
            for position, term in enumerate(terms):
                self._emit(term, last=True)
                if len(terms) > 1:
                    self._rows += [[machine.WHOLE, 0], [machine.ADD, 0]][: 2 if position else 1]
            self._rows.append([machine.RETURN, 0])
        return ~self._starts[terms]

    def _emit_parts(self, expression: Expr) -> None:
        """The parts that are used several times, and enough others that no part is nested deeply."""
        self._kept, calls = {}, nodes(expression, MARKING)
        uses = Counter(id(operand) for call in calls for operand in call.args)
        depths: dict[int, int] = {}
        for call in calls:
            depth = 1 + max(depths.get(id(operand), 0) for operand in call.args)
            if (uses[id(call)] > 1 and call.size > _WORTH_KEEPING) or depth == _DEEPEST:
                self._emit(call)
                self._kept[id(call)] = len(self._kept) + 1
                self._rows.append([machine.KEEP, len(self._kept)])
            else:
                depths[id(call)] = depth
        self._most_kept = max(self._most_kept, len(self._kept))

    def _emit(self, expression: Expr, *, last: bool = False) -> None:
        """`last` says that only short sums and products follow, which cannot magnify a rounding."""
        if isinstance(expression, Tokens):
            self._rows.append([machine.TOKENS, expression.place])
        elif id(expression) in self._kept:
            self._rows.append([machine.KEPT, self._kept[id(expression)]])
        elif not isinstance(expression, Apply) or not expression.reads & MARKING:
            self._rows.append([machine.CONSTANT, self._operand(expression)])
        elif expression.op == "if":
            otherwise = self._emit_then_jump(expression.args[0], machine.BRANCH)
            done = self._emit_then_jump(expression.args[1], machine.JUMP)
            otherwise[1] = len(self._rows)
            self._emit(expression.args[2])
            done[1] = len(self._rows)
        elif expression.op in ("and", "or"):
            op = machine.AND if expression.op == "and" else machine.OR
            exits = [self._emit_then_jump(argument, op) for argument in expression.args[:-1]]
            self._emit(expression.args[-1])
            for jump in exits:
                jump[1] = len(self._rows)
            self._rows.append([machine.TRUTH, 0])
        else:
            last = (
                last and expression.op in machine.QUICK and expression.depth + len(expression.args) <= _SHORT
            )
            self._emit(expression.args[0], last=last)
            if expression.op in machine.UNARY:
                self._rows.append([machine.UNARY[expression.op], 0])
            for argument in expression.args[1:]:
                self._emit(argument, last=last)
                self._rows.append([(machine.QUICK if last else machine.BINARY)[expression.op], 0])

    def _emit_then_jump(self, expression: Expr, op: int) -> list[int]:
        """The jump comes back, to be aimed once its target is known."""
        self._emit(expression)
        self._rows.append([op, 0])
        return self._rows[-1]


def _order(transitions: Sequence[Transition]) -> Ints:
    """Neighbours that need a token in the same place are passed over together."""
    rows: list[tuple[int, int, int]] = []
    for immediate in (True, False):
        members = [t for t, transition in enumerate(transitions) if (transition.kind == "imm") == immediate]
        for place, run in groupby(members, lambda t: _needed_place(transitions[t])):
            alike = list(run)
            rows += [(t, place, len(rows) + len(alike)) for t in alike]
    return _table(rows, 3)


def _needed_place(transition: Transition) -> int:
    """An input or read arc of multiplicity 1 disables its transition whatever else it has, valid or not."""
    arcs = (*transition.inputs, *transition.reads)
    on_place = Counter(arc.place for arc in arcs)
    return next((arc.place for arc in arcs if arc.multiplicity == ONE and on_place[arc.place] == 1), -1)


def _table(rows: Sequence[Sequence[int]], width: int) -> np.ndarray:
    return np.array(rows, np.int64).reshape(len(rows), width)
