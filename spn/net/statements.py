"""The statements of a net, as written: with parameters, families and loops."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from spn.net.expressions import ONE, Expr, Name, Range
from spn.support.errors import Location

Kind = Literal["imm", "exp", "gen"]

CLAUSES: dict[str, tuple[str, ...]] = {
    "imm": ("weight", "priority", "when", "resets", "then"),
    "exp": ("rate", "servers", "when", "resets", "then"),
    "gen": ("delay", "memory", "weight", "priority", "when", "resets", "then"),
}


@dataclass(frozen=True)
class Definition:
    keyword: Literal["param", "let", "measure"]
    target: Name
    value: Expr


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
class TransitionDeclaration:
    """The fields after the arcs are the clauses of the same names."""

    kind: Kind
    target: Name
    inputs: tuple[ArcDeclaration, ...]
    outputs: tuple[ArcDeclaration, ...]
    rate: Expr | None = None
    servers: Expr | None = None
    delay: Expr | None = None
    memory: str | None = None
    weight: Expr | None = None
    priority: Expr | None = None
    when: Expr | None = None
    resets: tuple[Name, ...] = ()
    then: tuple[tuple[Name, Expr], ...] = ()


@dataclass(frozen=True)
class Loop:
    variable: str
    range: Range
    body: tuple[Statement, ...]
    location: Location | None = field(default=None, compare=False, repr=False)


Statement = Definition | PlaceDeclaration | TransitionDeclaration | Loop
