"""A net in the making, as every importer builds it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any, Literal

from spn.formats.names import SPN_RESERVED, Names, listed, renaming_notes, spn_name
from spn.formats.settings import Settings
from spn.formats.terms import (
    INFINITY,
    call,
    is_nonzero,
    joined,
    less,
    literal,
    located,
    named,
    names_in,
    served,
)
from spn.formats.xmltree import Element
from spn.language.parser import parse_measure
from spn.net.expressions import ONE, ZERO, Expr, Name, Number, Range
from spn.net.model import Looks, Net
from spn.net.statements import (
    ArcDeclaration,
    Definition,
    Kind,
    Loop,
    PlaceDeclaration,
    Statement,
    TransitionDeclaration,
)
from spn.net.text import expression_text
from spn.support.errors import Location, SpnError

Span = tuple[str, Range]
"""A variable, and the values that it runs over."""


@dataclass(eq=False)
class Node:
    """A transition. It has no kind until its timing is known."""

    name: str
    element: Element
    kind: Kind | None = None
    inputs: list[ArcDeclaration] = field(default_factory=list)
    outputs: list[ArcDeclaration] = field(default_factory=list)
    guards: list[Expr] = field(default_factory=list)
    clauses: dict[str, Any] = field(default_factory=dict)

    def timed(self, kind: Kind, **clauses: Any) -> None:
        self.kind = kind
        self.clauses |= clauses

    def add_input(self, place: str, count: Expr = ONE, mark: Literal["", "!", "?"] = "") -> None:
        self.inputs.append(ArcDeclaration(named(place, self.element.location), count, mark))

    def add_output(self, place: str, count: Expr = ONE) -> None:
        self.outputs.append(ArcDeclaration(named(place, self.element.location), count))

    def add_inhibitor(self, place: str, count: Expr) -> None:
        """Disables at `count` tokens or more, even if that is 0, where our own arc would not."""
        self.add_input(place, count, "!")
        if not is_nonzero(count):
            self.guards.append(call(">", count, 0))

    def drop_inputs(self, place: str) -> None:
        """Its read and inhibitor arcs stay."""
        self.inputs = [arc for arc in self.inputs if arc.mark or arc.place != named(place)]

    def taken(self) -> dict[str, Expr]:
        return _totals(arc for arc in self.inputs if not arc.mark)

    def given(self) -> dict[str, Expr]:
        return _totals(self.outputs)

    def takes_tokens(self) -> bool:
        return bool(self.taken())

    def enabling(self) -> list[Expr]:
        """The tests that hold where it is enabled."""
        tests = [call(">=", named(place), count) for place, count in self.taken().items()]
        tests += [
            call("<" if a.mark == "!" else ">=", a.place, a.multiplicity) for a in self.inputs if a.mark
        ]
        return [*tests, *self.guards]

    def total(self, value: Expr) -> Expr:
        """The sum over the transitions for which it stands."""
        return value

    def fire_in_one_step(self, loops_only: bool) -> None:
        """Self-loops become read arcs and a net change. Failing that, all tokens move by updates."""
        taken, given = self.taken(), self.given()
        if self.kind == "exp":
            self.clauses |= {"rate": self.served_rate(), "servers": ONE}
        self.inputs, self.outputs, updates = [arc for arc in self.inputs if arc.mark], [], []
        for place in taken | given:
            out, back = taken.get(place, ZERO), given.get(place, ZERO)
            if out != ZERO and (back != ZERO or not loops_only):
                self.add_input(place, out, "?")
            if out == back:
                continue
            if not loops_only:
                updates.append((Name(place), joined("+", [less(Name(place), out), back])))
                continue
            for add, count in ((self.add_input, excess(out, back)), (self.add_output, excess(back, out))):
                if count != ZERO:
                    add(place, count)
        self.clauses["then"] = tuple(updates)

    def served_rate(self) -> Expr:
        taken: dict[Expr, Expr] = {named(place): count for place, count in self.taken().items()}
        return served(self.clauses["rate"], self.clauses.get("servers", ONE), taken, INFINITY)

    def declaration(self) -> TransitionDeclaration:
        assert self.kind is not None
        clauses: dict[str, Any] = self.clauses | {"when": joined("and", self.guards)}
        for word in {"when", "weight", "priority", "servers"} & clauses.keys():
            if word == "servers" and clauses.get("drops"):
                continue
            clauses[word] = None if clauses[word] == ONE else clauses[word]  # 1 is the default
        here = self.element.location
        clauses |= {word: located(value, here) for word, value in clauses.items() if isinstance(value, Expr)}
        target = Name(self.name, (), here)
        return TransitionDeclaration(self.kind, target, tuple(self.inputs), tuple(self.outputs), **clauses)

    def statement(self) -> Statement:
        return self.declaration()


def excess(a: Expr, b: Expr) -> Expr:
    """By how much `a` is more than `b`, if at all."""
    if isinstance(a, Number) and isinstance(b, Number):
        return Number(max(0.0, a.value - b.value))
    return ZERO if a == b else a if ZERO in (a, b) else call("max", 0, call("-", a, b))


def looped(statement: Statement, spans: Sequence[Span], location: Location | None) -> Statement:
    for variable, span in reversed(spans):
        statement = Loop(variable, span, (statement,), location)
    return statement


def _merged(statements: Iterable[Statement]) -> list[Statement]:
    """Neighbouring loops that run alike become one."""
    merged: list[Statement] = []
    for new in statements:
        last = merged[-1] if merged else None
        if isinstance(last, Loop) and isinstance(new, Loop) and replace(new, body=last.body) == last:
            merged[-1] = replace(last, body=tuple(_merged([*last.body, *new.body])))
        else:
            merged.append(new)
    return merged


def _totals(arcs: Iterable[ArcDeclaration]) -> dict[str, Expr]:
    counts: dict[str, list[Expr]] = {}
    for arc in arcs:
        counts.setdefault(expression_text(arc.place), []).append(arc.multiplicity)
    return {place: joined("+", terms) for place, terms in counts.items()}


class Draft:
    """The reader of each format is a subclass, which fills this in as it is made."""

    def __init__(self, name: str, root: Element, settings: Settings) -> None:
        self.name, self.root, self.settings = spn_name(name) if name else None, root, settings
        self.notes: list[str] = []
        self.definitions: dict[str, Definition] = {}
        self.places: dict[str, PlaceDeclaration] = {}
        self.place_loops: dict[str, Sequence[Span]] = {}
        """Around the families whose members start differently."""
        self.nodes: list[Node] = []
        self.place_of: dict[Element, str] = {}
        self.node_of: dict[Element, Node] = {}
        self.by_label: dict[str, Node] = {}
        self.measures: dict[str, Definition] = {}
        self.saved_measures = ""
        """One on each line, as our own exports leave them."""
        self._values = Names(SPN_RESERVED, spn_name)
        self._transitions = Names((), spn_name)
        self._untimed: set[str] = set()
        self._renamed: list[tuple[str, str]] = []

    def value_names(self, labels: Sequence[str]) -> list[str]:
        """Places and parameters share one name space."""
        names = self._values.all(labels)
        self._renamed += zip(labels, names, strict=True)
        return names

    def add_transitions(self, elements: Sequence[Element], labels: Sequence[str], sort: type = Node) -> None:
        names = self._transitions.all(labels)
        self._renamed += zip(labels, names, strict=True)
        self.nodes = [sort(name, element) for name, element in zip(names, elements, strict=True)]
        self.node_of = dict(zip(elements, self.nodes, strict=True))
        self.by_label = dict(zip(labels, self.nodes, strict=True))

    def split(self, node: Node, start: str, during: str) -> Node:
        """A new transition that takes over the inputs of `node`, and enables it through a new place."""
        first = Node(self._transitions.new(start), node.element, inputs=node.inputs, guards=node.guards)
        place = self._values.new(during)
        self.add_place(place, ZERO, node.element)
        node.inputs, node.guards = [], []
        first.add_output(place)
        node.add_input(place)
        self.nodes.insert(self.nodes.index(node), first)
        return first

    def add_place(
        self, name: str, tokens: Expr, element: Element, extents: Sequence[Expr | Range] = ()
    ) -> None:
        """The name may be that of one member, as in `P[2]`."""
        start = None if tokens == ZERO else located(tokens, element.location)
        place = named(name)
        self.places[name] = PlaceDeclaration(place.name, (*place.indices, *extents), start, element.location)
        self.place_of[element] = place.name

    def of_kind(self, *kinds: str | None) -> list[Node]:
        return [node for node in self.nodes if node.kind in kinds]

    def define(self, name: str, value: Expr, location: Location | None) -> None:
        self.definitions[name] = Definition("param", Name(name, (), location), located(value, location))

    def note(self, message: str) -> None:
        self.notes.append(message)

    def note_on(self, nodes: Iterable[Node], message: str) -> None:
        """`{}` in the message stands for the transitions. There is no note if there are none."""
        if names := listed(node.name for node in nodes):
            self.note(message.replace("{}", names))

    def settle_sources(self) -> None:
        sources = [n for n in self.nodes if n.clauses.get("servers") == INFINITY and not n.takes_tokens()]
        for node in sources:
            node.clauses["servers"] = ONE
        self.note_on(sources, "infinite servers need an input arc, so one server is taken for {}")

    def build(self, saved: Sequence[Definition] = ()) -> Net:
        """A saved measure goes before one of the same name that the file's own tool has."""
        names = {measure.target.name for measure in saved}
        others = (measure for name, measure in self.measures.items() if name not in names)
        return Net(self.name, [*self.statements(), *saved, *others], self._looks())

    def statements(self) -> list[Statement]:
        """All but the measures."""
        if not (self.places or self.nodes):
            raise self.root.error("this net has no places or transitions")
        self._time_the_rest()
        params, lets = self.ordered_definitions()
        varying = {place.name for place in self.places.values()} | {let.target.name for let in lets}
        for place in self.places.values():
            if read := sorted(names_in(place.tokens) & varying):
                problem = f"the initial marking of `{place.name}` depends on {listed(read)}"
                raise SpnError(f"{problem}; give it a constant", place.location)
        places = (looped(p, self.place_loops.get(name, ()), p.location) for name, p in self.places.items())
        return [*params, *_merged(places), *lets, *_merged(node.statement() for node in self.nodes)]

    def _looks(self) -> Looks:
        drawn = {f"place {name}": element for element, name in self.place_of.items()}
        drawn |= {f"transition {node.name}": node.element for node in self.nodes}
        found = {key: at for key, element in drawn.items() if (at := _position(element)) is not None}
        return Looks(found, frozenset(self._untimed))

    def finished(self) -> tuple[Net, list[str]]:
        """The net with its saved measures, and notes on what had to change."""
        net = self.build()
        if lines := [line.strip() for line in self.saved_measures.splitlines() if line.strip()]:
            try:
                net = self.build([parse_measure(line.removeprefix("measure ")) for line in lines])
            except SpnError as error:
                self.note(f"the saved measures no longer fit the net, and are left out: {error.message}")
        return net, renaming_notes(self._renamed) + self.notes

    def ordered_definitions(self) -> tuple[list[Definition], list[Definition]]:
        """The parameters, and the definitions that read the marking, each after those it names."""
        needs = {name: names_in(definition.value) for name, definition in self.definitions.items()}
        graph = {name: sorted(needed & needs.keys()) for name, needed in needs.items()}
        try:
            order = [self.definitions[name] for name in TopologicalSorter(graph).static_order()]
        except CycleError as error:
            cycle = error.args[1][1:]
            message = f"the values of {listed(cycle)} depend on themselves; break the cycle"
            raise SpnError(message, self.definitions[cycle[0]].target.location) from None
        varying = {place.name for place in self.places.values()}
        for definition in order:
            if needs[definition.target.name] & varying:
                varying.add(definition.target.name)
        lets = [replace(d, keyword="let") for d in order if d.target.name in varying]
        return [d for d in order if d.target.name not in varying], lets

    def _time_the_rest(self) -> None:
        """Each untimed transition gets a parameter, so that `--set` can tell them apart."""
        untimed, rate = self.of_kind(None), self.settings.default_rate
        if not untimed:
            return
        if rate is None and self.settings.structure_only:
            rate = 1.0
            self._untimed |= {node.name for node in untimed}
        if rate is None:
            raise untimed[0].element.error(
                f"the file gives no rates or delays for {listed(node.name for node in untimed)};"
                " choose a rate for them with --default-rate R"
            )
        for node in untimed:
            name = self._values.new(f"rate_{node.name}")
            self.define(name, literal(rate), node.element.location)
            node.timed("exp", rate=Name(name))
        self.note_on(
            [node for node in untimed if node.name not in self._untimed],
            f"the file has no timing for {{}}: each has one server and a parameter rate_NAME = {rate:g}",
        )


def _position(element: Element) -> complex | None:
    """PNML has it in <graphics>, and GreatSPN and ORIS in attributes. All count y downward."""
    graphics = element.first("graphics")
    holder = (graphics and graphics.first("position")) or element
    try:
        at = complex(float(holder.get("x")), -float(holder.get("y")))
    except ValueError:
        return None
    return at if abs(at.real) + abs(at.imag) < 1e9 else None


def chosen_page(root: Element, pages: Sequence[Element], names: Sequence[str], settings: Settings) -> Element:
    """By name, or else by number, counted from 1."""
    if not pages:
        raise root.error("there is no net in this file")
    if settings.page is None and len(pages) == 1:
        return pages[0]
    wanted = str(settings.page)
    if settings.page is not None and names.count(wanted) == 1:
        return pages[names.index(wanted)]
    if wanted in (numbers := [str(number + 1) for number in range(len(pages))]):
        return pages[numbers.index(wanted)]
    problem = f"no single net is called `{wanted}`"
    if settings.page is None:
        problem = f"the file holds {len(pages)} nets"
    raise root.error(f"{problem}; choose one with --page, by name or number: {listed(names, 60)}")
