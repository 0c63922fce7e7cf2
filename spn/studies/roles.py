"""Telling the real parameters of a net from its counts, sizes and switches."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from spn.net.decimals import divide, whole
from spn.net.expressions import (
    PARAMETERS,
    RESULTS,
    TIME,
    Apply,
    Expr,
    Number,
    Parameter,
    Query,
    leaves,
    nodes,
    once,
)
from spn.net.flat import FlatNet, Transition, expressions_of, parameters_in
from spn.net.operators import COMPARISONS, OPERATORS
from spn.solvers.distributions.laws import law_of

# How an expression is used: where any number will do, where it may make a measure jump again and again, where
# only its side of a threshold matters, or where it must be a whole number.
_REAL, _WRAPPED, _TESTED, _COUNT = "real", "wrapped", "tested", "count"
_TESTS = COMPARISONS | {"and", "or", "not", "floor", "ceil"}
_STEPS = COMPARISONS | {"floor", "ceil", "%"}
_BROAD = 0.2  # the range of a delay's middle half, as a share of its median

COUNT = "a count or a size"


def why_not_real(net: FlatNet, overridden: Collection[str]) -> dict[str, str]:
    """For each parameter that has no derivative, what it is."""
    uses = _Uses(net, overridden).roles
    reasons = {}
    for name, value in net.parameters.items():
        roles = uses.get(name, set())
        if _COUNT in roles:
            reasons[name] = COUNT
        elif roles == {_TESTED} and whole(value) is not None:
            reasons[name] = "a threshold or a switch"
        elif not math.isfinite(value):
            reasons[name] = "infinite"
    return reasons


def stepped(net: FlatNet, overridden: Collection[str]) -> set[str]:
    """The parameters by which a measure may be a staircase, since a comparison, `floor` or `%` reads them."""
    return {name for name, roles in _Uses(net, overridden).roles.items() if roles & {_TESTED, _WRAPPED}}


def smooth(net: FlatNet, overridden: Collection[str], names: Iterable[str]) -> list[str]:
    """Those of the parameters by which no measure can have a kink or a jump.

    Those come from an edge or an atom of a delay, from a measure of risk, or from an operator such as `min`.
    A narrow delay is as good as an atom.
    """
    laws = [law_of(delay) for delay in dict.fromkeys(net.all_delays) if delay.kind != "exponential"]
    edges = any(
        law.last_breakpoint or np.ptp(law.quantile([0.25, 0.75])) < _BROAD * law.median for law in laws
    )
    if edges or any(t.delay_reads_marking for t in net.transitions) or any(q.quantity for q in net.queries):
        return []
    defaults = [(name, default) for name, default, _ in net.structure.defaults if name not in overridden]
    rough: set[str] = set()
    for part in filter(None, [*expressions_of(net), *(default for _, default in defaults)]):
        for call in (call for call in nodes(part) if call.op in OPERATORS and not OPERATORS[call.op].smooth):
            for operand in call.args[:1] if call.op == "if" else call.args:
                if operand.reads & RESULTS:
                    return []
                rough |= parameters_in(operand)
    for name, default in reversed(defaults):
        rough |= parameters_in(default) if name in rough else set()
    return [name for name in names if name not in rough]


def counts_in(net: FlatNet, times: Sequence[float]) -> tuple[float, ...]:
    """Whole numbers that the parameters and times fix. A measure may jump where one of them changes.

    They are the results of rounding and comparing, and how often each fixed delay fits into each time.
    """
    fixed = [delay.numbers[0] for delay in net.all_delays if delay.kind == "det" and delay.numbers[0] > 0]
    counts = [divide(time, delay) // 1 for time in times for delay in fixed]
    parts = filter(None, [*expressions_of(net), *(default for _, default, _ in net.structure.defaults)])
    for call in (call for part in parts for call in nodes(part, PARAMETERS) if call.op in _STEPS):
        count = Apply("floor", (Apply("/", call.args),)) if call.op == "%" else call
        if all(leaf == TIME for leaf in leaves(call, ~PARAMETERS)):
            counts += [net.value(_at_time(count, time)) for time in times or [0.0]]
    return tuple(count for count in counts if count == count)


@once
def _at_time(expression: Expr, time: float) -> Expr:
    if isinstance(expression, Apply) and expression.reads & ~PARAMETERS:
        return Apply(expression.op, tuple(_at_time(operand, time) for operand in expression.args))
    return Number(time) if expression == TIME else expression


def least_order(net: FlatNet) -> float:
    """Where x^1.1 starts from 0, its difference quotient is off by h^0.1. This gives the least such 0.1."""
    parts = filter(None, [*expressions_of(net), *(default for _, default, _ in net.structure.defaults)])
    powers = (call.args for part in parts for call in nodes(part, PARAMETERS) if call.op == "^")
    exponents = [net.value(b) for a, b in powers if a.reads & PARAMETERS and not b.reads & ~PARAMETERS]
    return min((e - 1 if e > 1 else e for e in exponents if e > 0 and e % 1), default=math.inf)


class _Uses:
    def __init__(self, net: FlatNet, overridden: Collection[str]) -> None:
        self.roles: dict[str, set[str]] = {name: {_COUNT} for name in net.structure.sizes}
        self._has_timers = not net.markovian
        for place in net.structure.places:
            self._visit(place.tokens, _COUNT)
        for transition in net.transitions:
            self._visit_transition(transition)
        for measure in net.measures.values():
            self._visit(measure, _REAL)
        for name, default, _ in reversed(net.structure.defaults):
            if name not in overridden:
                for role in list(self.roles.get(name, ())):
                    self._visit(default, role)

    def _visit_transition(self, t: Transition) -> None:
        arcs = (*t.inputs, *t.outputs, *t.inhibitors, *t.reads)
        for count in (t.servers, *(arc.multiplicity for arc in arcs), *(tokens for _, tokens in t.updates)):
            self._visit(count, _COUNT)
        for part in (t.guard, t.priority):
            self._visit(part, _TESTED)
        for part in (t.intensity, t.delay, t.first, t.speed):
            self._visit(part, _REAL)

    @once
    def _visit(self, expression: Expr | None, role: str) -> None:
        if isinstance(expression, Parameter):
            self.roles.setdefault(expression.name, set()).add(role)
        elif isinstance(expression, Query):
            for part in (expression.reward, expression.discount):
                self._visit(part, _WRAPPED if role == _WRAPPED else _REAL)
            for part in (expression.quantity, expression.level):  # fixed delays give a quantity atoms
                self._visit(part, _WRAPPED if self._has_timers else _REAL)
            self._visit(expression.discount, _REAL)
            for part in (expression.condition, expression.holding):
                self._visit(part, _TESTED)
        elif isinstance(expression, Apply):
            role = _WRAPPED if expression.op == "%" and role == _REAL else role
            first = {"if": _TESTED, "erlang": _COUNT}.get(expression.op, role)
            for position, argument in enumerate(expression.args):
                self._visit(argument, _TESTED if expression.op in _TESTS else role if position else first)
