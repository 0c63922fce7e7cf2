"""Whether a net's results can be interpolated in some of its parameters."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from spn.net.expressions import PARAMETERS, Apply, Expr, Parameter, leaves
from spn.net.flat import FlatNet

_ANALYTIC = frozenset({"+", "-", "*", "/", "neg", "exp"})


def is_smooth(net: FlatNet, varied: Iterable[str]) -> bool:
    """True where they reach only rates and weights, and only through analytic operations.

    Samples could step over a threshold such as `when r > 0.3 and r < 0.31`, so the net itself is read.
    """
    names = set(varied)
    for name, default, _ in net.structure.defaults:
        if name not in names and _reads(default, names):
            if not _is_analytic(default, names):
                return False
            names.add(name)
    return (
        names.isdisjoint(net.structure.sizes)
        and all(_is_analytic(transition.intensity, names) for transition in net.transitions)
        and not any(_reads(part, names) for part in _structural_parts(net))
    )


def _structural_parts(net: FlatNet) -> Iterator[Expr | None]:
    yield from (place.tokens for place in net.structure.places)
    for t in net.transitions:
        yield from (t.guard, t.servers, t.priority, t.delay)
        yield from (arc.multiplicity for arc in (*t.inputs, *t.outputs, *t.inhibitors, *t.reads))
        yield from (tokens for _, tokens in t.updates)
    yield from (part for query in net.queries for part in (query.reward, query.condition))


def _reads(expression: Expr | None, names: set[str]) -> bool:
    read = leaves(expression, PARAMETERS) if expression else ()
    return any(isinstance(leaf, Parameter) and leaf.name in names for leaf in read)


def _is_analytic(expression: Expr, names: set[str]) -> bool:
    if not isinstance(expression, Apply) or not _reads(expression, names):
        return True
    arguments = expression.args
    if expression.op == "if":
        return not _reads(arguments[0], names) and all(_is_analytic(part, names) for part in arguments[1:])
    return expression.op in _ANALYTIC and all(_is_analytic(part, names) for part in arguments)
