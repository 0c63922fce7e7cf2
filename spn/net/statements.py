"""The statements of a net, as written: with parameters, families, loops and components."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Generic, Literal, TypeVar

from spn.net.expressions import ONE, Expr, Name, Range
from spn.support.errors import Location

Kind = Literal["imm", "exp", "gen"]
Update = tuple[Name, Expr]
Item = TypeVar("Item")

CLAUSES: dict[str, tuple[str, ...]] = {
    "imm": ("weight", "priority", "when", "resets", "then"),
    "exp": ("rate", "servers", "when", "resets", "then"),
    "gen": (
        "delay", "first", "speed", "servers", "drops", "memory", "weight", "priority", "when", "resets",
        "then",
    ),
}  # fmt: skip
POLICIES = {"memory": ("enabling", "age"), "drops": ("youngest", "oldest")}
"""The clauses whose value is a word. The first is the default."""


@dataclass(frozen=True)
class Definition:
    keyword: Literal["param", "let", "measure"]
    target: Name
    value: Expr

    @property
    def location(self) -> Location | None:
        return self.target.location


@dataclass(frozen=True)
class PlaceDeclaration:
    name: str
    extents: tuple[Expr | Range, ...] = ()
    tokens: Expr | None = None
    location: Location | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class ArcDeclaration:
    place: Name
    multiplicity: Expr = ONE
    mark: Literal["", "!", "?"] = ""
    """`!` on an inhibitor arc and `?` on a read arc."""


@dataclass(frozen=True)
class Each(Generic[Item]):
    """Stands for its items at each value of the variable."""

    items: tuple[Item | Each[Item], ...]
    variable: str
    range: Range
    location: Location | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class TransitionDeclaration:
    """The fields after the arcs are the clauses of the same names."""

    kind: Kind
    target: Name
    inputs: tuple[ArcDeclaration | Each[ArcDeclaration], ...]
    outputs: tuple[ArcDeclaration | Each[ArcDeclaration], ...]
    rate: Expr | None = None
    servers: Expr | None = None
    delay: Expr | None = None
    first: Expr | None = None
    memory: str | None = None
    weight: Expr | None = None
    priority: Expr | None = None
    when: Expr | None = None
    resets: tuple[Name | Each[Name], ...] = ()
    then: tuple[Update | Each[Update], ...] = ()
    speed: Expr | None = None
    drops: str | None = None

    @property
    def location(self) -> Location | None:
        return self.target.location


@dataclass(frozen=True)
class Loop:
    variable: str
    range: Range
    body: tuple[Statement, ...]
    location: Location | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Formal:
    """An argument, as a function or a component declares it."""

    name: str
    default: Expr | None = None


@dataclass(frozen=True)
class Function:
    name: str
    formals: tuple[Formal, ...]
    body: Expr
    location: Location | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Component:
    name: str
    formals: tuple[Formal, ...]
    body: tuple[Statement, ...]
    location: Location | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class PartDeclaration:
    name: str
    extents: tuple[Expr | Range, ...]
    component: str
    arguments: tuple[Expr, ...]
    location: Location | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Include:
    """Reading a file puts the other file's definitions in its place, so no net holds one."""

    file: str
    location: Location | None = field(default=None, compare=False, repr=False)


Statement = (
    Definition
    | PlaceDeclaration
    | TransitionDeclaration
    | Loop
    | Function
    | Component
    | PartDeclaration
    | Include
)
