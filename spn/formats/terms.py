"""Building and inspecting expressions as the parser would give them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from spn.net.expressions import ONE, ZERO, Apply, Expr, Fold, Name, Number
from spn.support.errors import Location

_ASSOCIATING = {"+": ZERO, "*": ONE, "and": ONE, "or": ZERO, "-": ZERO}
INFINITY = Name("inf")


def literal(value: float) -> Expr:
    size = INFINITY if math.isinf(value) else Number(abs(float(value)))
    return Apply("neg", (size,)) if value < 0 else size


def named(label: str, location: Location | None = None) -> Name:
    """From `P` or `P[2]`."""
    name, _, index = label.removesuffix("]").partition("[")
    return Name(name, (Number(float(index)),) if index else (), location)


def call(op: str, *args: Expr | float) -> Apply:
    operands = [argument if isinstance(argument, Expr) else literal(argument) for argument in args]
    if op in _ASSOCIATING and isinstance(operands[0], Apply) and operands[0].op == op:
        operands[:1] = operands[0].args
    return Apply(op, tuple(operands))


def joined(op: str, terms: Sequence[Expr]) -> Expr:
    """Without the terms that change nothing, such as a factor of 1."""
    kept = [term for term in terms if term != _ASSOCIATING.get(op)]
    return call(op, *kept) if len(kept) > 1 else kept[0] if kept else _ASSOCIATING[op]


def less(a: Expr, b: Expr) -> Expr:
    return a if b == ZERO else call("-", a, b)


def outcomes(op: str, args: Sequence[Expr]) -> Sequence[Expr]:
    """The operands that make up the value, which the test of an `if` does not."""
    return args[1:] if op == "if" else args


def nodes(expression: Expr) -> Iterator[Expr]:
    yield expression
    if isinstance(expression, Apply):
        for argument in expression.args:
            yield from nodes(argument)
    elif isinstance(expression, Name):
        for index in expression.indices:
            yield from nodes(index)
    elif isinstance(expression, Fold):
        yield from (*nodes(expression.range.low), *nodes(expression.range.high))
        yield from (node for node in nodes(expression.body) if node != Name(expression.variable))


def names_in(*expressions: Expr | None) -> set[str]:
    return {node.name for e in expressions if e for node in nodes(e) if isinstance(node, Name)}


def with_leaves(expression: Expr, replacement: Callable[[Expr], Expr]) -> Expr:
    if isinstance(expression, Apply):
        arguments = tuple(with_leaves(argument, replacement) for argument in expression.args)
        return Apply(expression.op, arguments, expression.location)
    return replacement(expression)


def located(expression: Expr, location: Location | None) -> Expr:
    """With the line of the element that it came from, for the messages of whatever evaluates it."""
    if isinstance(expression, Apply):
        arguments = tuple(located(argument, location) for argument in expression.args)
        return Apply(expression.op, arguments, expression.location or location)
    if isinstance(expression, Name | Fold):
        return replace(expression, location=expression.location or location)
    return expression


def replaced(expression: Expr, leaves: Mapping[Expr, Expr]) -> Expr:
    return with_leaves(expression, lambda leaf: leaves.get(leaf, leaf))


def may_be_negative(expression: Expr) -> bool:
    """Supposing that no name is."""
    if not isinstance(expression, Apply) or expression.op in ("exp", "abs"):
        return False
    op, args = expression.op, expression.args
    if op == "max":
        return all(map(may_be_negative, args))
    signed = args[:1] if op == "^" else outcomes(op, args)
    return op in ("-", "neg", "log") or any(map(may_be_negative, signed))


def at_least_zero(expression: Expr) -> Expr:
    """Elsewhere a negative rate or weight disables a transition, while here it is an error."""
    return call("max", 0, expression) if may_be_negative(expression) else expression


def truncated(expression: Expr) -> Expr:
    down = call("floor", expression)
    if not may_be_negative(expression):
        return down
    return call("if", call("<", expression, 0), call("ceil", expression), down)


def rounded(expression: Expr) -> Expr:
    return call("floor", call("+", expression, 0.5))


def remainder(a: Expr, b: Expr) -> Expr:
    """As in C and Java: with the sign of `a`, where ours has the sign of `b`."""
    if may_be_negative(a) or may_be_negative(b):
        return call("-", a, call("*", b, truncated(call("/", a, b))))
    return call("%", a, b)


def served(rate: Expr, servers: Expr, taken: Mapping[Expr, Expr], unlimited: Expr) -> Expr:
    """The rate times the number of busy servers. `taken` has the multiplicity of each input place."""
    if servers == ONE:
        return rate
    limits = [] if taken and servers in (INFINITY, Number(math.inf)) else [servers]
    for tokens, count in taken.items():
        times = tokens if count == ONE else call("floor", call("/", tokens, count))
        # An arc of multiplicity 0 sets no limit.
        limits.append(times if is_nonzero(count) else call("if", count, times, unlimited))
    return joined("*", [rate, joined("min", limits)])


def is_nonzero(count: Expr) -> bool:
    return isinstance(count, Number) and count.value != 0
