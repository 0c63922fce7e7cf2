"""Writing PNML, in Storm's dialect where that holds the net and otherwise in PIPE's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from xml.etree.ElementTree import Element

from spn.formats.drawing import Drawing, child, xml_text
from spn.formats.firing import Firing, blaming
from spn.formats.names import SPN_RESERVED, Names, plain_name
from spn.formats.pnml.reader import OWN_TOOL
from spn.formats.syntax import ARITHMETIC, Syntax
from spn.net.expressions import MARKING, ONE, Expr, Number
from spn.net.flat import FlatNet
from spn.net.model import Net, Params, flatten
from spn.support.errors import SpnError
from spn.support.limits import Limits

_FORMS = {**ARITHMETIC, "neg": "0 - {}", "real": "{}", "floor": "floor({})", "ceil": "ceil({})"}
_ADVICE = "export to .pnpro"


def write(net: Net, params: Params | None, limits: Limits, notes: list[str]) -> str:
    flat = flatten(net, params)
    firings = [Firing(flat, transition) for transition in flat.transitions]
    for_pipe = [firing.transition.name for firing in firings if not _is_plain(firing)]
    text = _Writer(flat, notes, bool(for_pipe)).text(firings)
    if for_pipe:
        notes.append(
            f"`{for_pipe[0]}` needs servers or formulas, so this is PIPE's dialect, which Storm misreads;"
            " give Storm .pnpro or .prism"
        )
    return text


def write_for_pipe(net: Net, params: Params | None, limits: Limits, notes: list[str]) -> str:
    flat = flatten(net, params)
    return _Writer(flat, notes, True).text([Firing(flat, transition) for transition in flat.transitions])


def _is_plain(firing: Firing) -> bool:
    counts = (count for arcs in (*firing.plain_arcs(), firing.inhibiting) for count in arcs.values())
    return firing.servers == 1 and not any(part.reads & MARKING for part in (firing.intensity, *counts))


class _Writer:
    def __init__(self, net: FlatNet, notes: list[str], for_pipe: bool) -> None:
        self.net, self.for_pipe = net, for_pipe
        self.drawing = Drawing(net, Names(SPN_RESERVED), notes)
        self.priorities = self.drawing.priorities()
        self.syntax = Syntax("PIPE's PNML", _FORMS, [f"#({place})" for place in self.drawing.places], {})
        self.root = Element("pnml")
        self.body = child(self.root, "net", id=plain_name(net.name or "net"))
        self.arcs: list[tuple[str, str, str, str]] = []

    def text(self, firings: list[Firing]) -> str:
        if self.for_pipe:
            child(self.body, "token", id="Default", enabled="true", red=0, green=0, blue=0)
        for name, tokens in zip(self.drawing.places, self.net.initial, strict=True):
            capacity = {"capacity": "0"} if self.for_pipe else {}
            self._add_node("place", name, {"initialMarking": f"Default,{tokens}", **capacity})
        for position, firing in enumerate(firings):
            with blaming(firing.transition, _ADVICE):
                self._add_transition(position, firing)
        for number, (source, target, count, kind) in enumerate(self.arcs):
            arc = child(self.body, "arc", id=f"arc.{number}", source=source, target=target)
            child(child(arc, "inscription"), "value", f"Default,{count}")
            child(arc, "type", value=kind)
        if measures := self.drawing.measures():
            block = child(self.body, "toolspecific", tool=OWN_TOOL, version=1)
            for measure in measures:
                child(block, "measure", measure)
        return xml_text(self.root)

    def _add_node(self, tag: str, name: str, values: Mapping[str, str]) -> None:
        node, (column, row) = child(self.body, tag, id=name), self.drawing.positions[name]
        child(child(node, "graphics"), "position", x=60 + 90 * column, y=60 + 90 * row)
        for key, value in {"name": name, **values}.items():
            label = child(node, key)
            child(label, "value", value)
            if self.for_pipe and key in ("name", "initialMarking"):
                child(child(label, "graphics"), "offset", x=0, y=0)

    def _add_transition(self, position: int, firing: Firing) -> None:
        name, places = self.drawing.transitions[position], self.drawing.places
        if firing.transition.delay and not firing.timed_by_rate:
            raise SpnError("PNML for Storm or PIPE has no general delays")
        if not (isinstance(firing.guard, Number) and firing.guard.value):
            raise SpnError("PNML has no guards (`when`)")
        inputs, outputs = firing.plain_arcs()
        self._add_node("transition", name, self._timing(position, firing, inputs))
        self.arcs += [(places[p], name, self.syntax.integer(n).text, "normal") for p, n in inputs.items()]
        self.arcs += [(name, places[p], self.syntax.integer(n).text, "normal") for p, n in outputs.items()]
        for place, count in firing.inhibiting.items():
            if count != ONE and (self.for_pipe or not isinstance(count, Number)):
                raise SpnError("in PIPE's dialect of PNML, an inhibitor arc has no multiplicity")
            kind = "inhibitor" if self.for_pipe else "inhibition"
            self.arcs.append((places[place], name, self.syntax.integer(count).text, kind))

    def _timing(self, position: int, firing: Firing, inputs: Mapping[int, Expr]) -> dict[str, str]:
        fixed_inputs = inputs == firing.taken and all(isinstance(count, Number) for count in inputs.values())
        infinite = firing.servers == math.inf and bool(inputs) and fixed_inputs
        if 1 < firing.servers < math.inf:
            raise SpnError("PNML has one server or infinitely many, and no number between")
        rate = self.syntax.number(firing.intensity if infinite else firing.served_rate()).text
        values = {"rate": rate, "timed": str(firing.timed_by_rate).lower()}
        priority = self.priorities.get(position, 1)
        if self.for_pipe:
            return values | {
                "infiniteServer": str(infinite).lower(),
                "priority": str(priority),
                "orientation": "0",
            }
        if position in self.priorities and len(set(self.priorities.values())) > 1:
            values["priority"] = f"Default,{priority}"
        return values
