"""Places that only count: their mean is a sum of firings, and a comparison needs only their first values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

from spn.net.expressions import MARKING, RESULTS, Apply, Expr, Number, Query, Tokens, once
from spn.net.flat import FlatNet, Structure, Transition
from spn.net.operators import COMPARISONS
from spn.solvers.transforms.dependence import Dependence

CONDITIONS = COMPARISONS | {"and", "or", "not"}


def increments(net: FlatNet, dependence: Dependence, place: int) -> list[tuple[int, Expr]] | None:
    """The transitions that add to a place and by how much; None unless it does nothing but count."""
    if place not in dependence.sinks:
        return None
    found = []
    for node in sorted(n for n in dependence.upstream[place] if n >= dependence.places):
        t = net.transitions[node - dependence.places]
        amounts = [arc.multiplicity for arc in t.outputs if arc.place == place]
        if update := dict(t.updates).get(place):
            terms = update.args if isinstance(update, Apply) and update.op == "+" else ()
            others = [e for e in terms if not (isinstance(e, Tokens) and e.place == place)]
            if len(others) != len(terms) - 1 or any(e.reads & MARKING or net.value(e) < 0 for e in others):
                return None
            amounts += others
        found += [(node - dependence.places, amount) for amount in amounts]
    return found


@once
def never_negative(expression: Expr, net: FlatNet) -> bool:
    if not expression.reads & MARKING:
        return net.value(expression) >= 0
    if not isinstance(expression, Apply) or expression.op in CONDITIONS:
        return True
    operands = expression.args[expression.op == "if" :]
    return expression.op in ("+", "*", "min", "max", "if") and all(never_negative(e, net) for e in operands)


def ceiling(call: Apply, net: FlatNet) -> float:
    """A whole number from which on all values of a call's one variable operand have the same effect."""
    constants = [net.value(e) for e in call.args if not e.reads & MARKING]
    if call.op in (*COMPARISONS, "min") and len(constants) == len(call.args) - 1:
        least = min(constants)
        return max(math.floor(least) + 1, 0) if math.isfinite(least) else math.inf
    return math.inf


def caps_for(net: FlatNet, dependence: Dependence, expressions: Iterable[Expr]) -> dict[int, int]:
    """For each counter that these only compare with constants, a count at which it may stop."""
    needed: dict[int, float] = {}

    @once
    def visit(expression: Expr | None, cap: float) -> None:
        if isinstance(expression, Tokens) and expression.place in dependence.sinks:
            needed[expression.place] = max(needed.get(expression.place, 0), cap)
        elif isinstance(expression, Query):
            visit(expression.reward, math.inf)
            visit(expression.condition, 1)
        elif isinstance(expression, Apply) and expression.reads & (MARKING | RESULTS):
            op = expression.op
            if op in ("and", "or", "not"):
                cap = 1
            elif not (op in ("+", "max", "min") and cap < math.inf and never_negative(expression, net)):
                cap = math.inf if expression.reads & RESULTS else ceiling(expression, net)
            for position, argument in enumerate(expression.args):
                visit(argument, 1 if op == "if" and position == 0 else cap)

    for expression in expressions if dependence.sinks else ():
        visit(expression, math.inf)
    return {
        place: max(int(cap), net.initial[place])
        for place, cap in sorted(needed.items())
        if cap < math.inf and increments(net, dependence, place) is not None
    }


def capped(structure: Structure, caps: Mapping[int, int]) -> Structure:
    """The counters stop at their caps."""

    def stopping(t: Transition) -> Transition:
        updates = dict(t.updates)
        for place in sorted(caps.keys() & {*updates, *(arc.place for arc in t.outputs)}):
            count = updates.get(place) or Tokens(place, structure.places[place].name)
            updates[place] = Apply("min", (count, Number(float(caps[place]))))
        return replace(t, updates=tuple(updates.items()))

    return replace(structure, transitions=tuple(map(stopping, structure.transitions))) if caps else structure
