"""Expressions, and the ways to walk them.

As written, they are trees that hold `Name` and `Fold`. Flattening a net replaces those by `Tokens`,
`Parameter`, `Variable` and `Query`, and every use of a `let` by one and the same object. So a flat expression
is a graph, which may be thousands deep and have 2^300 paths. A function that calls itself on the operands
must therefore be marked `@once`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ClassVar, TypeVar, cast

from spn.support.errors import LimitError, Location

MAX_NESTING = 120
"""As written, and of lists and distributions."""
MAX_DEPTH = 10_000
"""With every `let` put in."""
SMALL = 48
"""Up to this `size`, walking an expression as a tree is quicker than remembering its parts."""

# What an expression reads, as bits of `Expr.reads`.
PARAMETERS, MARKING, ONE_NUMBER, OVER_TIME, DENSITY_VARIABLE = 1, 2, 4, 8, 16
RESULTS = ONE_NUMBER | OVER_TIME

LIST, NAMED = "[]", ":"
"""As written, a list is an `Apply` of `LIST`, and the argument `mean = 4` is one of `mean` + `NAMED`."""

OVER_TIME_KINDS = frozenset({"mean", "accumulated", "firings", "reached", "entries"})
DISCOUNTED_KINDS = ("accumulated", "firings", "accumulated_until", "firings_until")


class Expr:
    reads: int = 0
    depth: int = 1
    size: int = 1
    """Its terms when written out in full."""
    location: Location | None = None

    def _summarise(self, children: Iterable[Expr]) -> None:
        reads, depth, size = 0, 0, 1
        for child in children:
            reads, size = reads | child.reads, size + child.size
            depth = child.depth if child.depth > depth else depth
        if depth >= (most := MAX_DEPTH if reads else MAX_NESTING):
            raise too_deep(most, self.location)
        self.__dict__.update(reads=reads, depth=depth + 1, size=size)


def too_deep(most: int, near: Location | None) -> LimitError:
    return LimitError(
        f"this expression is nested more than {most:,} deep; simplify it, or use sum(...)", near
    )


Walk = TypeVar("Walk", bound=Callable[..., Any])

_CALLS_PER_STACK = 32
_walk: ContextVar[tuple[dict[Any, Any], int] | None] = ContextVar("walk", default=None)
"""The results so far of the walk in progress, and how many calls deep it is."""


def once(function: Walk) -> Walk:
    """Makes a recursive function visit each part of an expression once, at any depth.

    Its first argument after `self` is the expression. Results are remembered until the outermost such call
    returns, by the identity of the arguments, or their value if they are numbers or strings. Python limits
    the depth of each thread's stack, so a deep walk goes on in a new thread while its caller waits.
    """
    position = 1 if function.__code__.co_varnames[0] == "self" else 0

    @wraps(function)
    def remembering(*args: Any) -> Any:
        if args[position] is None or args[position].size <= SMALL:
            return function(*args)
        known, depth = _walk.get() or ({}, 0)
        key = function, *((a,) if isinstance(a, float | int | str) else id(a) for a in args)
        if key not in known:
            outer = _walk.set((known, depth + 1))
            try:
                full = depth % _CALLS_PER_STACK == _CALLS_PER_STACK - 1
                found = _on_new_stack(function, args) if full else function(*args)
                known[key] = found, args  # held, so that their ids stay theirs
            finally:
                _walk.reset(outer)
        return known[key][0]

    return cast(Walk, remembering)


@contextmanager
def one_walk() -> Iterator[None]:
    """Within it, what `once` remembers serves several expressions, so that they go on sharing their parts."""
    outer = _walk.set(_walk.get() or ({}, 0))
    try:
        yield
    finally:
        _walk.reset(outer)


def _on_new_stack(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(copy_context().run, function, *args).result()


@dataclass(frozen=True)
class Number(Expr):
    value: float


@dataclass(frozen=True)
class Name(Expr):
    name: str
    indices: tuple[Expr, ...] = ()
    location: Location | None = field(default=None, compare=False, repr=False)
    owner: Name | None = None
    """The part before the dot."""

    def __post_init__(self) -> None:
        self._summarise((self.owner, *self.indices) if self.owner else self.indices)


@dataclass(frozen=True, eq=False)
class Apply(Expr):
    """An operator or a function. `+ - * and or` take two or more operands, from the left; `neg` is a sign."""

    op: str
    args: tuple[Expr, ...]
    location: Location | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        self._summarise(self.args)

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, Apply) and (type(self), self.op, self.size) == (
            type(other),
            other.op,
            other.size,
        )
        return alike and (self is other or _same_operands(self, other))

    def __hash__(self) -> int:
        if "_hash" not in self.__dict__:
            self.__dict__["_hash"] = _hash_of(self)
        return cast(int, self.__dict__["_hash"])

    def __getstate__(self) -> dict[str, Any]:
        """Another process hashes strings differently."""
        return {name: value for name, value in self.__dict__.items() if name != "_hash"}


@once
def _same_operands(first: Apply, second: Any) -> bool:
    return bool(first.args == second.args)


@once
def _hash_of(call: Apply) -> int:
    return hash((call.op, call.args))


@dataclass(frozen=True, eq=False)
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

    Those that are not `plain` never reach a solver: `spn.solvers.transforms` answers them.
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
        "entries": ("condition",),
        "frequency": ("condition",),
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
    discount: Expr | None = None
    """A constant R of 0 or more: what is earned at time t counts exp(-R t)."""

    def __post_init__(self) -> None:
        self._summarise(self.parts)
        self.__dict__["reads"] = OVER_TIME if self.over_time else ONE_NUMBER

    @property
    def over_time(self) -> bool:
        return (self.quantity or self).kind in OVER_TIME_KINDS

    @property
    def plain(self) -> bool:
        rewritten = self.kind in ("firings_until", "entries", "frequency")
        return not (self.holding or self.quantity or self.discount or rewritten)

    @property
    def parts(self) -> tuple[Expr, ...]:
        """Every expression of the marking and the parameters in it."""
        own = tuple(filter(None, (self.reward, self.condition, self.holding, self.level, self.discount)))
        return own + (self.quantity.parts if self.quantity else ())


ZERO, ONE = Number(0.0), Number(1.0)
TIME, X = Variable("time", OVER_TIME), Variable("x", DENSITY_VARIABLE)


def leaves(expression: Expr, reading: int) -> Iterator[Expr]:
    """The leaves of a flat expression that read any of these bits, in order and with some repeats.

    A query is a leaf.
    """
    waiting, seen = [expression], set()
    while waiting:
        part = waiting.pop()
        if not part.reads & reading:
            continue
        if not isinstance(part, Apply):
            yield part
        elif id(part) not in seen:
            seen.add(id(part))
            waiting += part.args[::-1]


def nodes(expression: Expr, reading: int = -1) -> list[Apply]:
    """Its distinct operations that read any of these bits, each after its operands."""
    found: list[Apply] = []
    waiting, seen = [(expression, False)], set()
    while waiting:
        part, ready = waiting.pop()
        if isinstance(part, Apply) and part.reads & reading:
            if ready:
                found.append(part)
            elif id(part) not in seen:
                seen.add(id(part))
                waiting += [(part, True), *((operand, False) for operand in reversed(part.args))]
    return found


def distinct_terms(expression: Expr) -> int:
    """Its `size`, with a large shared part counted once. The work of evaluating it is about that."""
    return (
        expression.size if expression.size <= SMALL else 1 + sum(len(call.args) for call in nodes(expression))
    )


def signed_terms(expression: Expr) -> list[tuple[bool, Expr]]:
    """The terms of nested sums, differences and signs that read the marking, and whether each is added."""
    return _opened(expression, ("+", "-", "neg"))


def flattened(call: Apply) -> list[Expr]:
    """The operands of an associative operator, with those of the same operator within it."""
    return [operand for _, operand in _opened(call, (call.op,))]


def _opened(expression: Expr, operators: tuple[str, ...]) -> list[tuple[bool, Expr]]:
    """A large part is opened once. When it comes again it stays closed, or goes if repeats change nothing."""
    found: list[tuple[bool, Expr]] = []
    waiting, seen = [(True, expression)], set()
    while waiting:
        plus, part = waiting.pop()
        if not (isinstance(part, Apply) and part.op in operators and part.reads & MARKING):
            found.append((plus, part))
        elif part.size <= SMALL or id(part) not in seen:
            seen.add(id(part))
            flips = [part.op == "neg" or (part.op == "-" and k > 0) for k in range(len(part.args))]
            waiting += [(plus != flip, operand) for flip, operand in zip(flips, part.args, strict=True)][::-1]
        elif part.op not in ("and", "or", "min", "max"):
            found.append((plus, part))
    return found
