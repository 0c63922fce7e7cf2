"""What a name means where it stands: in the net, in a loop, in a part or in a call of a function.

Whatever lasts has a label that is unique in the net, such as `east.unit[1].up`. A scope maps a name as it is
written to such a label, without the last indices, or else straight to a value, as for an argument or a loop's
variable. A component or a function keeps what its names meant where it was defined. So it sees nothing that
comes later, and cannot use itself.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from spn.net.distributions import is_named
from spn.net.expressions import MARKING, NAMED, Apply, Expr, Name, Number, Range
from spn.net.statements import Component, Formal, Function, Loop, PartDeclaration, Statement
from spn.support.errors import Location, SpnError, did_you_mean

MAX_USES = 32
"""Parts within parts and calls within calls; and likewise files within files."""
_COUNTLESS = 1e9

# The name spaces. A scope's key is a name with one of these after it.
VALUE, TRANSITION, MEASURE, FUNCTION, COMPONENT = "", ":", "=", "(", "{"

Scope = dict[str, Any]


@dataclass(frozen=True)
class Context:
    scopes: list[Scope]
    """The innermost first."""
    own: Scope
    """That of the net or the part, among them."""
    prefix: str = ""
    """Of the labels that are declared here."""
    use: tuple[str, Location] | None = None
    """The part or the call that led here."""
    depth: int = 0

    def here(self, near: Location | None) -> Location | None:
        """A line of a component or a function, with what used it."""
        return replace(near, use=self.use) if near and self.use and not near.use else near


def bound(scopes: Iterable[Scope], key: str) -> Any:
    for scope in scopes:
        if key in scope:
            return scope[key]
    return None


@dataclass(frozen=True, eq=False)
class Part(Expr):
    """What the name of a part stands for while names are resolved. None is left in a flat net."""

    label: str
    names: Scope
    reads = MARKING


@dataclass
class Closure:
    definition: Component | Function
    scopes: list[Scope]
    """What it sees from outside."""
    uses: Mapping[str, float]
    """The keys of the components and functions that it names, defined or not."""
    passes: float = 1
    """A lower bound on the parts and calls of one use, so that a net far too large is refused at once."""

    def __post_init__(self) -> None:
        inner = ((times, self.scopes[0].get(key)) for key, times in self.uses.items())
        self.passes = min(_COUNTLESS, 1 + sum(times * used.passes for times, used in inner if used))


def key_of(definition: Component | Function) -> str:
    return definition.name + (FUNCTION if isinstance(definition, Function) else COMPONENT)


def _pieces(statement: Statement) -> Iterator[tuple[Any, float]]:
    """All that is written in it, and how often one use surely comes to each."""
    waiting: list[tuple[Any, float]] = [(statement, 1.0)]
    while waiting:
        piece, times = waiting.pop()
        if isinstance(piece, tuple):
            waiting += ((item, times) for item in piece)
        elif hasattr(piece, "__dataclass_fields__") and not isinstance(piece, Location):
            if isinstance(piece, Formal | Component | Function) and piece is not statement:
                times = 0
            for span in (*getattr(piece, "extents", ()), getattr(piece, "range", None)):
                match span:
                    case Range(Number(low), Number(high)):
                        times = min(_COUNTLESS, times * max(0, high - low + 1))
                    case Range():
                        times = 0
            yield piece, times
            waiting += ((item, times) for item in vars(piece).values())


def mentions(statement: Statement) -> dict[str, float]:
    """The keys of the values, functions and components that it may take from outside, each with a count."""
    keys, inner = defaultdict[str, float](float), set()
    for piece, times in _pieces(statement):
        if isinstance(piece, Name) and piece.owner is None:
            keys[piece.name] += times
        elif isinstance(piece, Apply):
            keys[piece.op + FUNCTION] += times
        elif isinstance(piece, PartDeclaration):
            keys[piece.component + COMPONENT] += times
        elif isinstance(piece, Component | Function) and piece is not statement:
            inner.add(key_of(piece))
    return {key: times for key, times in keys.items() if key not in inner}


def unlooped(statements: Iterable[Statement]) -> Iterator[Statement]:
    for statement in statements:
        yield from unlooped(statement.body) if isinstance(statement, Loop) else (statement,)


def refuse_cycle(last: Closure, scopes: Sequence[Scope]) -> None:
    """`last` is what an earlier definition named too soon. That alone is an error only once it is used."""
    name, ways, waiting = last.definition.name, {id(last): [last.definition.name]}, [last]
    for user in waiting:
        for key in user.uses:
            used = bound([*user.scopes, *scopes], key)
            if used is last:
                cycle = " -> ".join(f"`{step}`" for step in (*ways[id(user)], name))
                raise SpnError(
                    f"`{name}` uses itself, in the cycle {cycle[:400]}; repeat with `for` instead",
                    last.definition.location,
                )
            if used and id(used) not in ways:
                ways[id(used)] = [*ways[id(user)][:MAX_USES], used.definition.name]
                waiting.append(used)


def matched(
    definition: Component | Function, given: Sequence[Expr], near: Location | None
) -> dict[str, Expr]:
    """The arguments that a use gives, by position and then by name."""
    names = [formal.name for formal in definition.formals]
    usage = f"write {definition.name}({', '.join(names)})"
    found: dict[str, Expr] = {}
    for position, argument in enumerate(given):
        if isinstance(argument, Apply) and is_named(argument):
            name = argument.op.removesuffix(NAMED)
            if name not in names:
                hint = did_you_mean(name, names) or f"; {usage}"
                raise SpnError(f"`{definition.name}` has no argument `{name}`{hint}", argument.location)
            if name in found:
                raise SpnError(f"the argument `{name}` is given twice; keep one", argument.location)
            found[name] = argument.args[0]
        elif position and is_named(given[position - 1]):
            raise SpnError("arguments with a name come last; name this one too", argument.location or near)
        elif position >= len(names):
            raise SpnError(
                f"`{definition.name}` takes {len(names)} argument(s), not {len(given)}; {usage}", near
            )
        else:
            found[names[position]] = argument
    for formal in definition.formals:
        if formal.default is None and formal.name not in found:
            raise SpnError(f"`{definition.name}` needs its argument `{formal.name}`; {usage}", near)
    return found
