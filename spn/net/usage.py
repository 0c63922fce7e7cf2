"""Which parameters a net reads."""

from __future__ import annotations

from collections.abc import Iterator

from spn.net.expressions import PARAMETERS, Expr, Parameter, leaves
from spn.net.flat import FlatNet


def parameters_in(expression: Expr | None) -> set[str]:
    read = leaves(expression, PARAMETERS) if expression else ()
    return {leaf.name for leaf in read if isinstance(leaf, Parameter)}


def parameters_read(net: FlatNet) -> set[str]:
    """By its shape, its transitions and its measures; not those that only other parameters read."""
    return {*net.structure.sizes, *(name for part in expressions_of(net) for name in parameters_in(part))}


def unused_parameters(net: FlatNet) -> list[str]:
    """A list counts as one."""
    used = parameters_read(net)
    for name, default, _ in reversed(net.structure.defaults):
        if name in used:
            used |= parameters_in(default)

    def whole(name: str) -> str:
        return family if (family := name.partition("[")[0]) in net.structure.lists else name

    return sorted({*map(whole, net.parameters)} - {*map(whole, used)})


def expressions_of(net: FlatNet) -> Iterator[Expr | None]:
    yield from (place.tokens for place in net.structure.places)
    for t in net.transitions:
        yield from (t.intensity, t.guard, t.servers, t.priority, t.delay, t.first)
        yield from (arc.multiplicity for arc in (*t.inputs, *t.outputs, *t.inhibitors, *t.reads))
        yield from (tokens for _, tokens in t.updates)
    yield from net.measures.values()
    yield from (part for query in net.queries for part in query.parts)
