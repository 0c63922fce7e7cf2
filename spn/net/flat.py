"""A net with its families and loops expanded and its parameters given values."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, islice
from typing import Any, TypeVar

from spn.net.decimals import whole
from spn.net.distributions import Distribution
from spn.net.evaluation import evaluate, substituted
from spn.net.expressions import MARKING, PARAMETERS, RESULTS, Apply, Expr, Parameter, Query, Tokens, leaves
from spn.net.lists import family_of
from spn.net.statements import Kind
from spn.net.text import number_text
from spn.support.errors import Location, SpnError, listing

MAX_TOKENS = 2**53  # past this, expressions could not count tokens exactly

Derived = TypeVar("Derived")


@dataclass(frozen=True)
class Place:
    name: str
    tokens: Expr
    location: Location | None
    family: tuple[tuple[str, ...], ...] = ()
    """If a transformation made it to count alike members: the places of each of them."""
    state: tuple[int, ...] = ()
    """The tokens in the places of a member that it counts."""


@dataclass(frozen=True)
class Arc:
    place: int
    multiplicity: Expr


@dataclass(frozen=True, kw_only=True)
class Transition:
    name: str
    kind: Kind
    inputs: tuple[Arc, ...]
    outputs: tuple[Arc, ...]
    inhibitors: tuple[Arc, ...]
    reads: tuple[Arc, ...]
    guard: Expr | None
    intensity: Expr
    """The rate of an `exp`, and the weight of the others."""
    servers: Expr
    priority: Expr
    delay: Expr | None
    """A call of a distribution. If it reads the marking, it does so once, as a timer starts."""
    age_memory: bool
    resets: tuple[int, ...]
    updates: tuple[tuple[int, Expr], ...]
    """Places and their new token counts, all read after the arcs have moved theirs."""
    location: Location | None
    first: Expr | None = None
    """The delay of the timers that run at time 0."""
    speed: Expr | None = None
    """How fast its timers run, if not at 1. It may read the marking. At 0 they pause, but stay enabled."""
    drops: str | None = None
    """Which of its timers goes first: "oldest" or "youngest". None, where it is not said, is the youngest."""

    @property
    def delay_reads_marking(self) -> bool:
        """Either `delay` or `first`."""
        return any(call.reads & MARKING for call in (self.delay, self.first) if call)


@dataclass(frozen=True, eq=False, kw_only=True)
class Structure:
    """What stays the same while only parameters outside `sizes` change. It still names parameters."""

    defaults: tuple[tuple[str, Expr, Location | None], ...]
    sizes: Mapping[str, float]
    """The parameters that shaped it, through a range or an index, and their values."""
    places: tuple[Place, ...]
    transitions: tuple[Transition, ...]
    measures: Mapping[str, Expr]
    lists: frozenset[str] = frozenset()
    """The parameters that are lists. Their members are in `defaults`."""
    parts: Mapping[str, str] = field(default_factory=dict)
    """The component of each part, outer ones first. A part's label and a dot start the names in it."""
    arguments: tuple[str, ...] = ()
    """Those of the parts that are numbers. Like the tokens of a place, each is a parameter once it is set."""
    declares_measures: bool = True
    """If not, its measures are the mean tokens of each place."""
    origin: Structure | None = None
    """What the user wrote, however often it has been transformed since. Messages speak only of that."""

    def derived(self, make: Callable[[Structure], Derived]) -> Derived:
        """What `make` gives for it. That is worked out once, and kept as long as the structure is."""
        kept = self.__dict__.setdefault("_derived", {})
        if make not in kept:
            kept[make] = make(self)
        return kept[make]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_derived"}

    @cached_property
    def constant_parameters(self) -> tuple[str, ...]:
        """Those that the initial marking, the delays and the other constants of transitions read."""
        constants: list[Expr | None] = [place.tokens for place in self.places]
        constants += (e for t in self.transitions for e in (t.servers, t.priority, t.delay, t.first, t.speed))
        return tuple({name for e in constants if e and e.reads & PARAMETERS for name in parameters_in(e)})

    @cached_property
    def with_long_run_tokens(self) -> Structure:
        means = {p.name: Query("steady", Tokens(i, p.name)) for i, p in enumerate(self.places)}
        return replace(self, measures=means)

    @cached_property
    def queries_by_measure(self) -> dict[str, tuple[Query, ...]]:
        """Equal queries are one object, so that identity tells them apart."""
        seen: dict[Query, Query] = {}
        return {
            name: tuple(seen.setdefault(q, q) for q in leaves(expression, RESULTS) if isinstance(q, Query))
            for name, expression in self.measures.items()
        }


@dataclass(frozen=True, eq=False)
class FlatNet:
    name: str | None
    structure: Structure
    parameters: Mapping[str, float]
    measures: Mapping[str, Expr]
    initial: tuple[int, ...] = field(init=False)
    delays: tuple[Distribution | None, ...] = field(init=False)
    """One for each transition. A delay that reads the marking has None here too: see `delay_in`."""

    def __post_init__(self) -> None:
        """Checks the constants, unless the structure's last net had the same values for them."""
        structure = self.structure
        key = tuple(map(self.parameters.get, structure.constant_parameters))
        last = structure.derived(_last_constants)
        if (known := last.get(key)) is None:
            delays = tuple(self._constant_delay(t.delay) for t in self.transitions)
            known = tuple(map(self._tokens, structure.places)), delays
            for transition in self.transitions:
                self._check_constants(transition)
            last.clear()
            last[key] = known
        self.__dict__.update(initial=known[0], delays=known[1])

    def _constant_delay(self, call: Expr | None) -> Distribution | None:
        return None if call is None or call.reads & MARKING else Distribution.of(call, self.parameters)

    def delay_in(self, call: Expr, marking: Sequence[int]) -> Distribution:
        """A transition's `delay` or `first`, for a timer that starts in this marking."""
        try:
            return Distribution.of(call, self.parameters, marking)
        except SpnError as error:
            raise SpnError(
                f"in the marking {self.marking_text(marking)}, {error.message}", error.location
            ) from None

    def _tokens(self, place: Place) -> int:
        value = self.value(place.tokens)
        tokens = whole(value)
        if tokens is None or not 0 <= tokens <= MAX_TOKENS:
            raise SpnError(
                f"place `{place.name}` starts with {number_text(value)} tokens;"
                " give it a whole number from 0 to 2^53",
                place.location,
            )
        return tokens

    def _check_constants(self, transition: Transition) -> None:
        self._constant_delay(transition.first)
        servers, speed = self.value(transition.servers), transition.speed
        if servers not in (1, math.inf) and (whole(servers) or 0) < 1:
            message = f"has {number_text(servers)} servers; give it a whole number from 1 on, or `inf`"
        elif not math.isfinite(self.value(transition.priority)):
            message = "needs a finite priority"
        elif speed and not speed.reads & MARKING and not 0 <= self.value(speed) < math.inf:
            message = f"has the speed {number_text(self.value(speed))}; give it a finite one of 0 or more"
        else:
            return
        raise SpnError(f"transition `{transition.name}` {message}", transition.location)

    @cached_property
    def places(self) -> tuple[str, ...]:
        return tuple(place.name for place in self.structure.places)

    @property
    def transitions(self) -> tuple[Transition, ...]:
        return self.structure.transitions

    @cached_property
    def all_delays(self) -> tuple[Distribution, ...]:
        """The first delays too, but none that reads the marking."""
        return tuple(filter(None, (*self.delays, *(self._constant_delay(t.first) for t in self.transitions))))

    @cached_property
    def markovian(self) -> bool:
        """Whether every delay is exponential, whatever its rate and its speed read."""
        calls = (call for t in self.transitions for call in (t.delay, t.first) if call)
        return all(isinstance(call, Apply) and call.op == "exponential" for call in calls)

    @cached_property
    def queries(self) -> tuple[Query, ...]:
        """The distinct queries of the measures."""
        by_measure = self.structure.queries_by_measure
        return tuple({id(query): query for name in self.measures for query in by_measure[name]}.values())

    def value(self, expression: Expr, marking: Sequence[int] = ()) -> float:
        return evaluate(expression, self.parameters, marking)

    def resolved(self, expression: Expr) -> Expr:
        """With numbers in place of parameters; a `Number` unless it reads the marking."""
        return substituted(expression, self.parameters)

    def keeping(self, names: Collection[str]) -> FlatNet:
        """The same net with only these measures."""
        kept = copy(self)
        kept.__dict__.pop("queries", None)
        kept.__dict__["measures"] = {name: self.structure.measures[name] for name in names}
        return kept

    @cached_property
    def as_written(self) -> FlatNet:
        origin = self.structure.origin or self.structure
        return FlatNet(self.name, origin, self.parameters, origin.measures)

    def written_places(self, places: Iterable[int]) -> list[Place]:
        """The user's places for which these stand. One that a transformation added stands for none."""
        own, found = {place.name: place for place in self.as_written.structure.places}, list[str]()
        for place in map(self.structure.places.__getitem__, places):
            found += compress(place.family[0], place.state) if place.family else [place.name]
        return [own[name] for name in dict.fromkeys(found) if name in own]

    def written_transitions(self, transitions: Iterable[int]) -> list[Transition]:
        """Likewise. The copies of a transition keep its name."""
        own = {t.name: t for t in self.as_written.transitions}
        names = dict.fromkeys(self.transitions[t].name for t in transitions)
        return [own[name] for name in names if name in own]

    def measure_location(self, names: Iterable[str]) -> Location | None:
        """Where the user wrote the first of these. A query that a transformation made has no line."""
        own = self.as_written.structure.queries_by_measure
        return next((query.location for name in names for query in own.get(name, ())), None)

    def written_marking(self, marking: Sequence[int]) -> dict[str, int]:
        """The tokens in those of the user's places that this net has. Counted members take states in turn."""
        tokens: dict[str, int] = {}
        left: dict[int, Iterator[tuple[str, ...]]] = {}
        for place, count in zip(self.structure.places, marking, strict=True):
            if not place.family:
                tokens[place.name] = count
                continue
            for member in islice(left.setdefault(id(place.family), iter(place.family)), count):
                tokens.update(zip(member, place.state, strict=False))
        return {name: tokens[name] for name in self.as_written.places if name in tokens}

    def marking_text(self, marking: Sequence[int], most: int = 12) -> str:
        held = [f"{name}={count}" for name, count in self.written_marking(marking).items() if count]
        return "{" + listing(held, most) + "}"


def _last_constants(_: Structure) -> dict[tuple[Any, ...], tuple[Any, Any]]:
    return {}


def quoted(nodes: Iterable[Place | Transition], most: int = 8) -> str:
    return listing([f"`{node.name}`" for node in nodes], most)


# Which parameters a net reads.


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
        return family if (family := family_of(name)) in net.structure.lists else name

    return sorted({*map(whole, net.parameters)} - {*map(whole, used)})


def expressions_of(net: FlatNet) -> Iterator[Expr | None]:
    yield from (place.tokens for place in net.structure.places)
    for t in net.transitions:
        yield from (t.intensity, t.guard, t.servers, t.priority, t.delay, t.first, t.speed)
        yield from (arc.multiplicity for arc in (*t.inputs, *t.outputs, *t.inhibitors, *t.reads))
        yield from (tokens for _, tokens in t.updates)
    yield from net.measures.values()
    yield from (part for query in net.queries for part in query.parts)
