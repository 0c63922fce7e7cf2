"""Writing PIPE's dialect of PNML."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from xml.etree.ElementTree import Element

from spn.formats.formulas import LARGEST_INTEGER, Syntax
from spn.formats.names import Names, listed, plain_name
from spn.formats.pnml.own import MEASURES_TITLE
from spn.formats.pnml.pipe import JOINT, PIPE, formula_name
from spn.formats.pnml.writer import add_node
from spn.formats.spans import span
from spn.formats.writing import Drawing, Firing, blaming, child, xml_text
from spn.net.expressions import ONE, Expr, Number
from spn.net.flat import FlatNet
from spn.net.model import Net, Params, flatten
from spn.support.errors import SpnError
from spn.support.limits import Limits


def write(net: Net, params: Params | None, limits: Limits, notes: list[str]) -> str:
    flat = flatten(net, params)
    firings = [Firing(flat, transition) for transition in flat.transitions]
    text = _Writer(flat, firings, notes).text()
    if blocked := listed(firing.transition.name for firing in firings if _may_take_nothing(firing)):
        notes.append(
            f"PIPE 5 lets an empty place block even an arc of weight 0, so it may block {blocked} where spn"
            " does not; export to .pnpro"
        )
    return text


def _may_take_nothing(firing: Firing) -> bool:
    places = range(len(firing.net.places))
    return any(
        not isinstance(count, Number)
        and span(count, [0 if other == place else LARGEST_INTEGER for other in places])[0] < 1
        for place, count in firing.plain_arcs()[0].items()
    )


def _is_infinite_server(firing: Firing) -> bool:
    """Where PIPE's count of the busy servers is ours."""
    inputs = firing.plain_arcs()[0]
    fixed = inputs == firing.taken and all(isinstance(count, Number) for count in inputs.values())
    return firing.servers == math.inf and bool(inputs) and fixed


def _rate(firing: Firing) -> Expr:
    return firing.intensity if _is_infinite_server(firing) else firing.served_rate()


def _values(firing: Firing) -> Iterator[Expr]:
    yield _rate(firing)
    for arcs in firing.plain_arcs():
        yield from arcs.values()


class _Writer:
    def __init__(self, net: FlatNet, firings: list[Firing], notes: list[str]) -> None:
        self.net, self.firings = net, firings
        has_formulas = any(not isinstance(value, Number) for firing in firings for value in _values(firing))
        names = Names(PIPE.reserved, formula_name, JOINT) if has_formulas else Names(PIPE.reserved)
        self.drawing = Drawing(net, names, notes)
        self.priorities = self.drawing.priorities()
        self.syntax = Syntax(PIPE, self.drawing.places, self.drawing.likely_bounds)
        self.root = Element("pnml")
        self.body = child(self.root, "net", id=plain_name(net.name or "net"))

    def text(self) -> str:
        child(self.body, "token", id="Default", enabled="true", red=0, green=0, blue=0)
        for name, tokens in zip(self.drawing.places, self.net.initial, strict=True):
            self._add_node("place", name, {"initialMarking": f"Default,{tokens}", "capacity": "0"})
        arcs = []
        for position, firing in enumerate(self.firings):
            with blaming(firing.transition, "export to .pnml or .pnpro"):
                arcs += self._add_transition(position, firing)
        for number, (source, target, count, kind) in enumerate(arcs):
            arc = child(self.body, "arc", id=f"arc.{number}", source=source, target=target)
            child(child(arc, "inscription"), "value", f"Default,{count}")
            child(arc, "type", value=kind)
        self._add_measures()
        return xml_text(self.root)

    def _add_measures(self) -> None:
        """As an annotation, since PIPE counts any element that it does not know as an error."""
        if measures := self.drawing.measures():
            below = 150 + 90 * max(row for _, row in self.drawing.positions.values())
            box = child(
                self.body, "labels", x=60, y=below, width=500, height=20 * len(measures) + 30, border="true"
            )
            child(box, "text", "\n".join([MEASURES_TITLE, *measures]))

    def _add_node(self, tag: str, name: str, values: Mapping[str, str]) -> None:
        node = add_node(self.body, tag, name, self.drawing)
        for key, value in {"name": name, **values}.items():
            label = child(node, key)
            child(label, "value", value)
            if key in ("name", "initialMarking"):
                child(child(label, "graphics"), "offset", x=0, y=0)

    def _add_transition(self, position: int, firing: Firing) -> list[tuple[str, str, str, str]]:
        """Returns the source, the target, the weight and the type of its arcs."""
        name, places, syntax = self.drawing.transitions[position], self.drawing.places, self.syntax
        _refuse_the_rest(firing)
        timing = {
            "rate": syntax.number(_rate(firing)).text,
            "timed": str(firing.timed_by_rate).lower(),
            "infiniteServer": str(_is_infinite_server(firing)).lower(),
            "priority": str(self.priorities.get(position, 1)),
            "orientation": "0",
        }
        self._add_node("transition", name, timing)
        inputs, outputs = firing.plain_arcs()
        arcs = [(places[p], name, syntax.integer(n).text, "normal") for p, n in inputs.items()]
        arcs += [(name, places[p], syntax.integer(n).text, "normal") for p, n in outputs.items()]
        return arcs + [(places[p], name, "1", "inhibitor") for p in firing.inhibiting]


def _refuse_the_rest(firing: Firing) -> None:
    if firing.transition.delay and not firing.timed_by_rate:
        raise SpnError("PIPE has no general delays")
    if firing.is_guarded:
        raise SpnError("PIPE has no guards (`when`)")
    if 1 < firing.servers < math.inf:
        raise SpnError("PIPE has one server or infinitely many, and no number between")
    if any(count != ONE for count in firing.inhibiting.values()):
        raise SpnError("in PIPE, an inhibitor arc has no multiplicity")
