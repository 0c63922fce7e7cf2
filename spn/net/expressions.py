"""Expression trees.

As written, they hold `Name` and `Fold`. Flattening a net replaces those by `Tokens`, `Parameter`,
`Variable` and `Query`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar

from spn.support.errors import LimitError, Location

MAX_NESTING = 120

# What an expression reads, as bits of `Expr.reads`.
PARAMETERS, MARKING, ONE_NUMBER, OVER_TIME, DENSITY_VARIABLE = 1, 2, 4, 8, 16
RESULTS = ONE_NUMBER | OVER_TIME

LIST, NAMED = "[]", ":"
"""As written, a list is an `Apply` of `LIST`, and the argument `mean = 4` is one of `mean` + `NAMED`."""

OVER_TIME_KINDS = frozenset({"mean", "accumulated", "firings", "reached"})


class Expr:
    reads: int = 0
    depth: int = 1
    size: int = 1
    location: Location | None = None

    def _summarise(self, children: Iterable[Expr]) -> None:
        reads, depth, size = 0, 0, 1
        for child in children:
            reads, size = reads | child.reads, size + child.size
            depth = child.depth if child.depth > depth else depth
        if depth >= MAX_NESTING:
            raise LimitError(
                f"this expression is nested more than {MAX_NESTING} deep; simplify it, or use sum(...)",
                self.location,
            )
        self.__dict__.update(reads=reads, depth=depth + 1, size=size)


@dataclass(frozen=True)
class Number(Expr):
    value: float


@dataclass(frozen=True)
class Name(Expr):
    name: str
    indices: tuple[Expr, ...] = ()
    location: Location | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        self._summarise(self.indices)


@dataclass(frozen=True)
class Apply(Expr):
    """An operator or a function. `+ - * and or` take two or more operands, from the left; `neg` is a sign."""

    op: str
    args: tuple[Expr, ...]
    location: Location | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        self._summarise(self.args)


@dataclass(frozen=True)
class Selection(Apply):
    """A member that the marking picks, spelt out with `if`. `written` is what a reader should see."""

    written: str = field(default="", compare=False)


@dataclass(frozen=True)
class Range:
    low: Expr
    high: Expr


@dataclass(frozen=True)
class Fold(Expr):
    op: str
    body: Expr
    variable: str
    range: Range
    location: Location | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        self._summarise((self.body, self.range.low, self.range.high))


@dataclass(frozen=True)
class Tokens(Expr):
    place: int
    name: str
    reads = MARKING


@dataclass(frozen=True)
class Parameter(Expr):
    name: str
    reads = PARAMETERS


@dataclass(frozen=True)
class Variable(Expr):
    """`time` in a measure, or `x` in a density."""

    name: str
    reads: int


@dataclass(frozen=True)
class Query(Expr):
    """One number or curve asked of a solver. `prob(C)` is a `mean` of 0 or 1.

    Those that are not `plain` never reach a solver: `spn.solvers.transforms.risk` answers them.
    """

    KINDS: ClassVar[dict[str, tuple[str, ...]]] = {
        "prob": ("condition",),
        "mean": ("reward",),
        "accumulated": ("reward",),
        "firings": ("transition",),
        "reached": ("condition", "holding"),
        "eventually": ("condition", "holding"),
        "firings_until": ("transition", "condition"),
        "time_to": ("condition",),
        "accumulated_until": ("reward", "condition"),
        "steady": ("reward",),
        "throughput": ("transition",),
        "quantile": ("quantity", "level"),
        "variance": ("quantity",),
    }

    kind: str
    reward: Expr | None = None
    condition: Expr | None = None
    transition: int | None = None
    """Its firings are the reward. A solver's `accumulated_until` may have one, and a `reward` of 0."""
    location: Location | None = field(default=None, compare=False, repr=False)
    holding: Expr | None = None
    """What must hold until the condition does."""
    quantity: Query | None = None
    """Read as the random quantity of one run, by a quantile, a variance or a kind such as `>`."""
    level: Expr | None = None
    """The probability of a quantile, or the constant of a comparison."""

    def __post_init__(self) -> None:
        self._summarise(self.parts)
        self.__dict__["reads"] = OVER_TIME if self.over_time else ONE_NUMBER

    @property
    def over_time(self) -> bool:
        return (self.quantity or self).kind in OVER_TIME_KINDS

    @property
    def plain(self) -> bool:
        return not (self.holding or self.quantity or self.kind == "firings_until")

    @property
    def parts(self) -> tuple[Expr, ...]:
        """Every expression of the marking and the parameters in it."""
        own = tuple(part for part in (self.reward, self.condition, self.holding, self.level) if part)
        return own + (self.quantity.parts if self.quantity else ())


ZERO, ONE = Number(0.0), Number(1.0)
TIME, X = Variable("time", OVER_TIME), Variable("x", DENSITY_VARIABLE)


def leaves(expression: Expr, reading: int) -> Iterator[Expr]:
    """The leaves of a flat expression that read any of these bits, in order. A query is a leaf."""
    if expression.reads & reading:
        if isinstance(expression, Apply):
            for argument in expression.args:
                yield from leaves(argument, reading)
        else:
            yield expression
