"""Reading the `.xpn` files of ORIS: their formulas, their arcs, and then the net."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator

from spn.formats.densities import Piece, mixed, weighed_pieces
from spn.formats.draft import Draft, Node, by_key, look_up
from spn.formats.formulas import (
    COMPARING,
    NOT,
    PRODUCTS,
    SIGN,
    SUMS,
    Function,
    Language,
    Real,
    finite_number,
    parse_formula,
)
from spn.formats.names import listed
from spn.formats.settings import Settings
from spn.formats.terms import at_least_zero, call, literal, names_in, remainder, rounded, truncated
from spn.formats.xmltree import Element
from spn.net.expressions import ONE, ZERO, Apply, Expr, Name, Number
from spn.net.model import Net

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
        if tree.op != "%":
            return (
                _SPELT_OUT[tree.op](*args)
                if tree.op in _SPELT_OUT
                else Apply(tree.op, args, element.location)
            )
        if len(types := _types(tree)) > 1:
            raise element.error(
                f"in `{text[:60]}`, `%` is given now an integer and now a real, and ORIS rounds the two"
                " differently; use ToInteger or ToReal"
            )
        return remainder(*args) if types == {int} else _nearest_remainder(*args)

    return converted(parse_formula(text, ORIS, element))


def _types(tree: Expr) -> set[type]:
    """Those that the value may have. A choice keeps the type of the operand that it picks."""
    if not isinstance(tree, Apply):
        return {float if isinstance(tree, Real) else int}
    if tree.op not in ("if", "min", "max", "+", "-", "*", "%", "neg", "abs"):
        return {int if tree.op in ("round", "integer") else float}
    types = [_types(argument) for argument in tree.args[tree.op == "if" :]]
    return {float} if {float} in types and tree.op not in ("if", "min", "max") else set().union(*types)


def _nearest_remainder(a: Expr, b: Expr) -> Expr:
    """IEEE 754's: the quotient goes to the nearest integer, and a tie to the even one."""
    quotient = call("/", a, b)
    tie_goes_down = call("==", call("%", quotient, 2), 0.5)
    return call("-", a, call("*", b, call("-", rounded(quotient), tie_goes_down)))


# Joining the segments in which ORIS stores an arc.


def whole_arcs(entities: Element) -> Iterator[tuple[Element, Element, Element, bool]]:
    """The first segment, the two ends and whether it inhibits. An arc that bends is a chain of segments."""
    ends = entities.all("place", "transition", "joint")
    known, segments = by_key(ends, (end.need("uuid") for end in ends)), entities.all("arc", "inhibitor-arc")
    onward: dict[Element, list[Element]] = {}
    for segment in segments:
        onward.setdefault(look_up(segment.need("from"), known, "node", segment), []).append(segment)
    unused = set(segments)
    for first in (s for s in segments if known[s.get("from")].tag != "joint"):
        segment, inhibits = first, False
        while True:
            unused.remove(segment)
            inhibits |= segment.tag == "inhibitor-arc"
            end = look_up(segment.need("to"), known, "node", segment)
            if end.tag != "joint":
                break
            following = onward.pop(end, [])
            if len(following) != 1:
                raise end.error("an arc ends, forks or merges at this joint; redraw it")
            segment = following[0]
        yield first, known[first.get("from")], end, inhibits
    for segment in filter(unused.__contains__, segments):
        raise segment.error("this arc starts at a joint that no arc reaches; redraw it")


# Reading the `.xpn` files of ORIS, whose firing rule is our own.

_ENTITIES = ("place", "transition", "arc", "inhibitor-arc", "joint", "note", "note-connector", "resource")
_PROPERTIES = {
    "place": {"name", "marking"},
    "transition": {"name", "enablingFunction", "markingUpdate", "resetTransitions", "stochastic"},
}
_NOT_STOCHASTIC = {
    "timed": "a firing interval with no distribution",
    "preemptive": "resources and preemption",
}
_LOOKS = {"rotation-angle"}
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


def read(root: Element, settings: Settings) -> tuple[Net, list[str]]:
    settings.check_dialect((), "an ORIS file")
    settings.check_no_page("an ORIS file")
    entities = root.first("tpn-entities")
    if entities is None:
        raise root.error("there is no net in this file")
    entities.allow(_ENTITIES)
    for entity in entities.all("place", "transition", "arc", "inhibitor-arc", "joint"):
        entity.allow(("features", "properties"))
        entity.allow_attributes({"uuid", "from", "to", *_LOOKS})
        for key, found in _properties(entity).items():
            found.allow_attributes({"id", *_ATTRIBUTES[key]})
    return _Reader(entities, settings).draft.finished()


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


class _Reader:
    def __init__(self, entities: Element, settings: Settings) -> None:
        self.draft = draft = Draft("", entities, settings)
        places, transitions = entities.all("place"), entities.all("transition")
        labels = [_setting(place, "name", "name", "p") for place in places]
        names = draft.value_names(labels)
        self.places = dict(zip(labels, names, strict=True))
        self.repeated = {
            label for label, name in zip(labels, names, strict=True) if self.places[label] != name
        }
        for place, name in zip(places, names, strict=True):
            draft.add_place(
                name, literal(finite_number(_setting(place, "marking", "marking", "0"), place)), place
            )
        labels = [_setting(transition, "name", "name", "t") for transition in transitions]
        draft.add_transitions(transitions, labels)
        self.transitions = {label: node.name for label, node in zip(labels, draft.nodes, strict=True)}
        self._connect(entities, dict(zip(places, names, strict=True)))
        for node in draft.nodes:
            self._read_effects(node)
        self.in_delays: set[str] = set()
        self.changing = {place for n in draft.nodes for place in (*n.taken(), *n.given())}
        self.changing |= {place.name for node in draft.nodes for place, _ in node.clauses["then"]}
        for node in draft.nodes:
            if timing := _properties(node.element).get("stochastic"):
                self._read_timing(node, timing)
        self._rank()
        self._make_parameters()

    def _connect(self, entities: Element, places: dict[Element, str]) -> None:
        nodes, doubled = {node.element: node for node in self.draft.nodes}, []
        for arc, source, target, inhibits in whole_arcs(entities):
            if source in places and target in nodes:
                node = nodes[target]
                node.add_input(places[source], ONE, "!" if inhibits else "")
                arcs = node.inputs
            elif source in nodes and target in places and not inhibits:
                node = nodes[source]
                node.add_output(places[target])
                arcs = node.outputs
            else:
                raise arc.error(f"this {arc.tag} leads from a {source.tag} to a {target.tag}; redraw it")
            if arcs[-1] in arcs[:-1] and not inhibits:
                doubled.append(node)
        self.draft.note_on(doubled, "parallel arcs of {} add up")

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
        names = (Name(look_up(label, self.transitions, "transition", element)) for label in resets)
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
                if not isinstance(weight, Number) or weight == ZERO:
                    node.guards.append(call(">", weight, 0))
            if timing.get("priority"):
                node.clauses["priority"] = finite_number(timing.get("priority"), timing)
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
            return look_up(name, {"x": Name("x")}, "variable", timing)

        pieces = []
        for text, low, high in zip(*columns, strict=True):
            height = formula(_BEFORE_X.sub("*", text), variable, timing)
            end = (
                math.inf
                if high.strip().lower().lstrip("+").startswith("inf")
                else finite_number(high, timing)
            )
            pieces.append(Piece(height, literal(finite_number(low, timing)), literal(end)))
        parts = weighed_pieces(pieces, {}, node, self.draft.notes)
        if not parts:
            raise timing.error(f"the density of `{node.name}` is 0 everywhere; correct it")
        total = sum(mass for mass, _ in parts) * finite_number(timing.get("normalizationFactor", "1"), timing)
        if abs(total - 1) > 1e-9:
            self.draft.notes.append(
                f"the density of `{node.name}` integrates to {total:.10g}, and is scaled to 1"
            )
        return mixed([(literal(mass), part) for mass, part in parts])

    def _rank(self) -> None:
        """No priority ranks lowest. Priorities that are all equal are left out."""
        ranked = [n for n in self.draft.nodes if "weight" in n.clauses]
        lowest = min((node.clauses.get("priority", 0) for node in ranked), default=0) - 1
        ranks = {node: node.clauses.pop("priority", lowest) for node in ranked}
        for node in ranked if len(set(ranks.values())) > 1 else ():
            node.clauses["priority"] = literal(ranks[node])
        fixed = [node for node in ranked if node.kind == "gen"]
        if fixed[1:] and any(
            n.kind == "imm" and ranks[n] <= max(map(ranks.__getitem__, fixed)) for n in ranked
        ):
            self.draft.notes.append(
                f"if two of {listed(node.name for node in fixed)} are due at once, immediate transitions fire"
                " between them here, whereas ORIS lets all compete by priority and weight"
            )

    def _constant(self, timing: Element, attribute: str) -> Expr:
        value = self._formula(timing.need(attribute), timing)
        self.in_delays |= names_in(value) - self.changing
        return value

    def _make_parameters(self) -> None:
        """A place that never changes is how ORIS keeps a parameter. Our delays cannot name a place."""
        draft = self.draft
        for name in [name for name in draft.places if name in self.in_delays]:
            place = draft.places.pop(name)
            draft.define(name, place.tokens or ZERO, place.location)
        for node in draft.nodes:
            node.guards += [
                call("==", arc.place, 0) for arc in node.inputs if arc.place.name in self.in_delays
            ]
            node.inputs = [arc for arc in node.inputs if arc.place.name not in self.in_delays]
        if self.in_delays:
            draft.notes.append(f"delays name the places {listed(draft.definitions)}, which become parameters")

    def _formula(self, text: str, element: Element) -> Expr:
        def name(label: str) -> Expr:
            return (label not in self.places and _TRUTHS.get(label.lower())) or self._place(label, element)

        return formula(text, name, element)

    def _place(self, label: str, element: Element) -> Name:
        if label in self.repeated:
            raise element.error(f"several places are called `{label}`; rename all but one")
        return Name(look_up(label, self.places, "place", element), (), element.location)


def _items(text: str) -> list[str]:
    """Split at the commas outside brackets."""
    items, depth = [""], 0
    for part in text.split(","):
        items[-1] += part
        depth += part.count("(") - part.count(")")
        if depth:
            items[-1] += ","
        else:
            items.append("")
    return items
