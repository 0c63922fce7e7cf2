"""Reading the `.xpn` files of ORIS: their formulas, their arcs, and then the net."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator

from spn.formats.densities import Piece, mixed, scaling_notes, weighed_pieces
from spn.formats.draft import Draft, Node
from spn.formats.formulas import COMPARING, NOT, PRODUCTS, SIGN, SUMS, Function, Language, Real
from spn.formats.names import listed
from spn.formats.settings import Settings
from spn.formats.terms import (
    at_least_zero,
    call,
    is_nonzero,
    literal,
    names_in,
    outcomes,
    remainder,
    rounded,
    truncated,
)
from spn.formats.xmltree import Element, by_key
from spn.net.expressions import ONE, ZERO, Apply, Expr, Name, Number

# The formulas of ORIS, after Sirio's LelloParser and ValueOperations. `%` depends on its operands' types.

ORIS = Language(
    title="ORIS",
    levels=({"||": "or"}, {"&&": "and"}, NOT, COMPARING, SUMS, {**PRODUCTS, "%": "%"}, SIGN, {"^": "^"}),
    functions={
        "If": Function("if", 3),
        "pow": Function("^", 2),
        "ToReal": Function("real"),
        "ToInteger": Function("integer"),
        **{word: Function(word, 0) for word in ("min", "max", "avg")},
        **{word: Function(word) for word in ("abs", "floor", "ceil", "round", "exp", "log", "log10", "sqrt")},
    },
)

_SPELT_OUT: dict[str, Callable[..., Expr]] = {
    "real": lambda a: a,
    "integer": truncated,
    "round": rounded,
    "avg": lambda *terms: call("/", call("+", *terms), len(terms)) if terms[1:] else terms[0],
    "log10": lambda a: call("/", call("log", a), call("log", 10)),
}


def formula(text: str, name: Callable[[str], Expr], element: Element) -> Expr:
    """`name` gives what a name stands for."""

    def converted(tree: Expr) -> Expr:
        if isinstance(tree, Name):
            return name(tree.name)
        if isinstance(tree, Number):
            return Number(tree.value)
        assert isinstance(tree, Apply)
        args = tuple(map(converted, tree.args))
        if tree.op in _SPELT_OUT:
            return _SPELT_OUT[tree.op](*args)
        if tree.op != "%":
            return Apply(tree.op, args, element.location)
        if len(types := _types(tree)) > 1:
            raise element.error(
                f"in `{text[:60]}`, `%` is given now an integer and now a real, and ORIS rounds the two"
                " differently; use ToInteger or ToReal"
            )
        return remainder(*args) if types == {int} else _nearest_remainder(*args)

    return converted(ORIS.parse(text, element))


def _types(tree: Expr) -> set[type]:
    """Those that the value may have. A choice keeps the type of the operand that it picks."""
    if not isinstance(tree, Apply):
        return {float if isinstance(tree, Real) else int}
    if tree.op not in ("if", "min", "max", "+", "-", "*", "%", "neg", "abs"):
        return {int if tree.op in ("round", "integer") else float}
    types = [_types(argument) for argument in outcomes(tree.op, tree.args)]
    return {float} if {float} in types and tree.op not in ("if", "min", "max") else set().union(*types)


def _nearest_remainder(a: Expr, b: Expr) -> Expr:
    """IEEE 754's: the quotient goes to the nearest integer, and a tie to the even one."""
    quotient = call("/", a, b)
    tie_goes_down = call("==", call("%", quotient, 2), 0.5)
    return call("-", a, call("*", b, call("-", rounded(quotient), tie_goes_down)))


# Joining the segments in which ORIS stores an arc.


def whole_arcs(entities: Element) -> Iterator[tuple[Element, Element, Element, bool]]:
    """The first segment, the two ends and whether it inhibits. An arc that bends is a chain of segments."""
    known = by_key(entities.all("place", "transition", "joint"), lambda end: end.need("uuid"))
    segments = entities.all("arc", "inhibitor-arc")
    onward: dict[Element, list[Element]] = {}
    for segment in segments:
        onward.setdefault(segment.look_up(segment.need("from"), known, "node"), []).append(segment)
    unused = set(segments)
    for first in (s for s in segments if known[s.get("from")].tag != "joint"):
        segment, inhibits = first, False
        while True:
            unused.remove(segment)
            inhibits |= segment.tag == "inhibitor-arc"
            end = segment.look_up(segment.need("to"), known, "node")
            if end.tag != "joint":
                break
            following = onward.pop(end, [])
            if len(following) != 1:
                raise end.error("an arc ends, forks or merges at this joint; redraw it")
            segment = following[0]
        yield first, known[first.get("from")], end, inhibits
    for segment in filter(unused.__contains__, segments):
        raise segment.error("this arc starts at a joint that no arc reaches; redraw it")


# The net. The firing rule of ORIS is our own.

_ENTITIES = ("place", "transition", "arc", "inhibitor-arc", "joint", "note", "note-connector", "resource")
_PROPERTIES = {
    "place": {"name", "marking"},
    "transition": {"name", "enablingFunction", "markingUpdate", "resetTransitions", "stochastic"},
}
_NOT_STOCHASTIC = {
    "timed": "a firing interval with no distribution",
    "preemptive": "resources and preemption",
}
_TIMING = ("property-data-type", "lambda", "k", "value", "weight", "priority", "eft", "lft")
_ATTRIBUTES = {
    "name": {"name"},
    "marking": {"marking"},
    "enablingFunction": {"enabling-function"},
    "markingUpdate": {"marking-update"},
    "resetTransitions": {"reset-transitions"},
    "timed": {"eft", "lft"},
    "stochastic": {*_TIMING, "efts", "lfts", "expressions", "normalizationFactor"},
}
_TRUTHS = {"true": ONE, "false": ZERO}
_BEFORE_X = re.compile(r"(?<=[0-9.])\s*(?=x\b)")


def _checked_entities(root: Element) -> Element:
    entities = root.first("tpn-entities")
    if entities is None:
        raise root.error("there is no net in this file")
    entities.allow(_ENTITIES)
    for entity in entities.all("place", "transition", "arc", "inhibitor-arc", "joint"):
        entity.allow(("features", "properties"))
        entity.allow_attributes({"uuid", "from", "to", "rotation-angle"})
        for key, found in _properties(entity).items():
            found.allow_attributes({"id", *_ATTRIBUTES[key]})
    return entities


def _properties(element: Element) -> dict[str, Element]:
    """Keyed by the last part of their ids."""
    found = {p.need("id").rpartition(".")[2]: p for p in element.below("properties", "property")}
    for key, unknown in found.items():
        if key not in _PROPERTIES.get(element.tag, ()) and not (key == "timed" and "stochastic" in found):
            what = f" ({_NOT_STOCHASTIC[key]})" if key in _NOT_STOCHASTIC else ""
            raise unknown.error(
                f"the property `{unknown.get('id')}`{what} is not supported; save a stochastic net"
            )
    return found


def _setting(element: Element, key: str, attribute: str, default: str = "") -> str:
    found = _properties(element).get(key)
    return default if found is None else found.get(attribute, default)


class Reader(Draft):
    def __init__(self, root: Element, settings: Settings) -> None:
        settings.check_dialect((), "an ORIS file")
        settings.check_no_page("an ORIS file")
        super().__init__("", _checked_entities(root), settings)
        places, transitions = self.root.all("place"), self.root.all("transition")
        labels = [_setting(place, "name", "name", "p") for place in places]
        self.place_names: dict[str, list[str]] = {}
        for place, label, name in zip(places, labels, self.value_names(labels), strict=True):
            self.place_names.setdefault(label, []).append(name)
            self.add_place(name, literal(place.number(_setting(place, "marking", "marking", "0"))), place)
        self.add_transitions(transitions, [_setting(element, "name", "name", "t") for element in transitions])
        self._connect()
        for node in self.nodes:
            self._read_effects(node)
        self.in_delays: set[str] = set()
        for node in self.nodes:
            if timing := _properties(node.element).get("stochastic"):
                self._read_timing(node, timing)
        self._rank()
        self._make_parameters()

    def _connect(self) -> None:
        places, nodes, doubled = self.place_of, self.node_of, []
        for arc, source, target, inhibits in whole_arcs(self.root):
            if source in places and target in nodes:
                node, arcs = nodes[target], nodes[target].inputs
                node.add_input(places[source], ONE, "!" if inhibits else "")
            elif source in nodes and target in places and not inhibits:
                node, arcs = nodes[source], nodes[source].outputs
                node.add_output(places[target])
            else:
                raise arc.error(f"this {arc.tag} leads from a {source.tag} to a {target.tag}; redraw it")
            if arcs[-1] in arcs[:-1] and not inhibits:
                doubled.append(node)
        self.note_on(doubled, "parallel arcs of {} add up")

    def _read_effects(self, node: Node) -> None:
        element = node.element
        if guard := _setting(element, "enablingFunction", "enabling-function"):
            node.guards.append(self._formula(guard, element))
        text, updates = _setting(element, "markingUpdate", "marking-update"), []
        for item in filter(str.strip, text.split(";") if ";" in text else _items(text)):
            place, equals, value = item.partition("=")
            if not equals:
                raise element.error(
                    f"cannot read the update `{item[:60]}` of `{node.name}`; write PLACE = VALUE"
                )
            updates.append((self._place(place.strip(), element), self._formula(value, element)))
        resets = re.findall(r"[^,;\s]+", _setting(element, "resetTransitions", "reset-transitions"))
        names = (Name(element.look_up(label, self.by_label, "transition").name) for label in resets)
        node.clauses |= {"then": tuple(updates), "resets": tuple(names)}

    def _read_timing(self, node: Node, timing: Element) -> None:
        kind = timing.need("property-data-type").rpartition(".")[2]
        if kind == "exponential":
            node.timed("exp", rate=at_least_zero(self._formula(timing.need("lambda"), timing)))
        elif kind in ("immediate", "deterministic"):
            delay = ZERO if kind == "immediate" else self._constant(timing, "value")
            weight = at_least_zero(self._formula(timing.get("weight", "1"), timing))
            if delay == ZERO:
                node.timed("imm", weight=weight)
            else:
                node.timed("gen", delay=call("det", delay), weight=weight)
                if not is_nonzero(weight):
                    node.guards.append(call(">", weight, 0))
            if timing.get("priority"):
                node.clauses["priority"] = timing.number(timing.get("priority"))
        elif kind == "uniform":
            node.timed("gen", delay=call(kind, self._constant(timing, "eft"), self._constant(timing, "lft")))
        elif kind == "erlang":
            node.timed("gen", delay=call(kind, self._constant(timing, "k"), self._constant(timing, "lambda")))
        elif kind == "expolynomial":
            node.timed("gen", delay=self._expolynomial(node, timing))
        else:
            raise timing.error(
                f"the distribution `{kind[:40]}` of `{node.name}` is not supported; choose another"
            )

    def _expolynomial(self, node: Node, timing: Element) -> Expr:
        columns = [timing.need(key).strip(";").split(";") for key in ("expressions", "efts", "lfts")]
        if len(set(map(len, columns))) > 1:
            raise timing.error(
                f"`{node.name}` needs one eft and one lft for each expression; correct the lists"
            )

        def variable(name: str) -> Expr:
            return timing.look_up(name, {"x": Name("x")}, "variable")

        pieces = []
        for text, low, high in zip(*columns, strict=True):
            height = formula(_BEFORE_X.sub("*", text), variable, timing)
            end = math.inf if high.strip().lower().lstrip("+").startswith("inf") else timing.number(high)
            pieces.append(Piece(height, literal(timing.number(low)), literal(end)))
        parts = weighed_pieces(pieces, {}, node, self.notes)
        if not parts:
            raise timing.error(f"the density of `{node.name}` is 0 everywhere; correct it")
        total = sum(mass for mass, _ in parts) * timing.number(timing.get("normalizationFactor", "1"))
        self.notes += scaling_notes(total, node)
        return mixed([(literal(mass), part) for mass, part in parts])

    def _rank(self) -> None:
        """No priority ranks lowest. Priorities that are all equal are left out."""
        ranked = [n for n in self.nodes if "weight" in n.clauses]
        lowest = min((node.clauses.get("priority", 0) for node in ranked), default=0) - 1
        ranks = {node: node.clauses.pop("priority", lowest) for node in ranked}
        for node in ranked if len(set(ranks.values())) > 1 else ():
            node.clauses["priority"] = literal(ranks[node])
        fixed = [node for node in ranked if node.kind == "gen"]
        if fixed[1:] and any(ranks[n] <= max(map(ranks.__getitem__, fixed)) for n in self.of_kind("imm")):
            self.note(
                f"if two of {listed(node.name for node in fixed)} are due at once, immediate transitions fire"
                " between them here, whereas ORIS lets all compete by priority and weight"
            )

    def _constant(self, timing: Element, attribute: str) -> Expr:
        value = self._formula(timing.need(attribute), timing)
        self.in_delays |= names_in(value)
        return value

    def _make_parameters(self) -> None:
        """A place that never changes is how ORIS keeps a parameter. Only such a place may be in a delay."""
        changing = {p for n in self.nodes for p in (*n.taken(), *n.given())}
        changing |= {place.name for node in self.nodes for place, _ in node.clauses["then"]}
        for node in self.of_kind("gen"):
            if read := names_in(node.clauses["delay"]) & changing:
                problem = f"the delay of `{node.name}` must be constant, but it reads `{min(read)}`"
                raise node.element.error(f"{problem}, which changes; give it a place of its own")
        self.in_delays -= changing
        for name in [name for name in self.places if name in self.in_delays]:
            place = self.places.pop(name)
            self.define(name, place.tokens or ZERO, place.location)
        for node in self.nodes:
            inhibiting = [arc for arc in node.inputs if arc.place.name in self.in_delays]
            node.guards += [call("==", arc.place, 0) for arc in inhibiting]
            node.inputs = [arc for arc in node.inputs if arc not in inhibiting]
        if self.in_delays:
            self.note(f"delays name the places {listed(self.definitions)}, which become parameters")

    def _formula(self, text: str, element: Element) -> Expr:
        def name(label: str) -> Expr:
            truth = _TRUTHS.get(label.lower())
            return truth if truth and label not in self.place_names else self._place(label, element)

        return formula(text, name, element)

    def _place(self, label: str, element: Element) -> Name:
        name, *others = element.look_up(label, self.place_names, "place")
        if others:
            raise element.error(f"several places are called `{label}`; rename all but one")
        return Name(name, (), element.location)


def _items(text: str) -> list[str]:
    """Split at the commas outside brackets."""
    items: list[str] = []
    for part in text.split(","):
        unclosed = items and items[-1].count("(") != items[-1].count(")")
        items.append(f"{items.pop()},{part}" if unclosed else part)
    return items
