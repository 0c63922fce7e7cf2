"""Writing ISO PNML: a place/transition net, with all else in `<toolspecific>` as `own.py` reads it.

Storm looks into no `<toolspecific>`. So a net that it can hold also gets Storm's labels, and any other lacks
them, which makes Storm refuse it.
"""

from __future__ import annotations

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from spn.formats.names import SPN_RESERVED, Names, listed, plain_name
from spn.formats.pnml.own import TOOL, VERSION
from spn.formats.writing import Drawing, Firing, child, xml_text
from spn.net.expressions import ONE, ZERO, Expr, Number
from spn.net.flat import FlatNet
from spn.net.model import Net, Params, flatten
from spn.net.statements import CLAUSES
from spn.support.limits import Limits

_GRAMMARS = "http://www.pnml.org/version-2009/grammar"


def write(net: Net, params: Params | None, limits: Limits, notes: list[str]) -> str:
    flat = flatten(net, params)
    firings = [Firing(flat, transition) for transition in flat.transitions]
    beyond_storm = [firing.transition.name for firing in firings if not _fits_storm(firing)]
    text = _Writer(flat, notes, not beyond_storm).text(firings)
    if hidden := listed(firing.transition.name for firing in firings if not _is_drawn(firing)):
        notes.append(
            f"only spn reads the guards, updates and varying arcs of {hidden}, so other tools see another"
            " net; export to .pnpro"
        )
    if inhibited := listed(firing.transition.name for firing in firings if firing.inhibiting):
        notes.append(
            f"ISO PNML has no inhibitor arcs: pm4py takes those of {inhibited} as of weight 1, and SNAKES"
            " as input arcs"
        )
    if beyond_storm:
        notes.append(f"Storm's PNML cannot hold {listed(beyond_storm)}, so Storm refuses this file")
    return text


def add_node(parent: Element, tag: str, name: str, drawing: Drawing) -> Element:
    node, (column, row) = child(parent, tag, id=name), drawing.positions[name]
    child(child(node, "graphics"), "position", x=60 + 90 * column, y=60 + 90 * row)
    return node


def _counts(firing: Firing, place: int) -> list[Expr]:
    return [arcs.get(place, ZERO) for arcs in (firing.needed, firing.taken, firing.given)]


def _is_drawn(firing: Firing) -> bool:
    """Whether fixed arcs tell all of when it may fire and what it does."""
    arcs = (firing.needed, firing.given, firing.inhibiting)
    fixed = all(isinstance(count, Number) for counts in arcs for count in counts.values())
    return fixed and not (firing.is_guarded or firing.transition.updates)


def _fits_storm(firing: Firing) -> bool:
    markovian = firing.timed_by_rate or not firing.transition.delay
    return markovian and _is_drawn(firing) and firing.servers == 1 and isinstance(firing.intensity, Number)


class _Writer:
    def __init__(self, net: FlatNet, notes: list[str], for_storm: bool) -> None:
        self.net, self.for_storm = net, for_storm
        self.drawing = Drawing(net, Names(SPN_RESERVED), notes)
        self.priorities = self.drawing.priorities()
        self.arcs: list[tuple[str, str, float, bool]] = []

    def text(self, firings: list[Firing]) -> str:
        root, name = Element("pnml", xmlns=f"{_GRAMMARS}/pnml"), plain_name(self.net.name or "net")
        body = child(root, "net", id=f"net.{name}", type=f"{_GRAMMARS}/ptnet")
        child(child(body, "name"), "text", name)
        page = child(body, "page", id=f"page.{name}")
        for place, tokens in zip(self.drawing.places, self.net.initial, strict=True):
            child(child(self._add_node(page, "place", place), "initialMarking"), "text", str(tokens))
        for position, firing in enumerate(firings):
            self._add_transition(page, position, firing)
        for number, (source, target, count, inhibits) in enumerate(self.arcs):
            arc = child(page, "arc", id=f"arc.{number}", source=source, target=target)
            inscription = child(arc, "inscription")
            child(inscription, "text", str(round(count)))
            if self.for_storm and count != 1:
                child(inscription, "value", f"Default,{round(count)}")
            if inhibits:
                child(child(arc, "arctype"), "text", "inhibitor")
            if inhibits and self.for_storm:
                child(arc, "type", value="inhibition")
        if measures := self.drawing.measures():
            block = child(body, "toolspecific", tool=TOOL, version=VERSION)
            for measure in measures:
                child(block, "measure", measure)
        return xml_text(root)

    def _add_node(self, page: Element, tag: str, name: str) -> Element:
        node = add_node(page, tag, name, self.drawing)
        child(child(node, "name"), "text", name)
        return node

    def _add_transition(self, page: Element, position: int, firing: Firing) -> None:
        name, drawing = self.drawing.transitions[position], self.drawing
        node = self._add_node(page, "transition", name)
        block = child(node, "toolspecific", tool=TOOL, version=VERSION)
        for tag, text in self._clauses(firing):
            child(block, tag, text)
        for tag, place, count in self._draw_arcs(name, firing):
            child(block, tag, drawing.text(count), place=drawing.places[place])
        if self.for_storm:
            labels = {"rate": drawing.text(firing.intensity), "timed": str(firing.timed_by_rate).lower()}
            if position in self.priorities and len(set(self.priorities.values())) > 1:
                labels["priority"] = f"Default,{self.priorities[position]}"
            for tag, text in labels.items():
                child(child(node, tag), "value", text)

    def _clauses(self, firing: Firing) -> Iterator[tuple[str, str]]:
        net, transition, text = self.net, firing.transition, self.drawing.text
        yield "kind", transition.kind
        if transition.delay:
            yield "delay", text(transition.delay)
        if transition.first:
            yield "first", text(transition.first)
        values = {"servers": transition.servers, "priority": transition.priority, "when": firing.guard}
        values["rate" if transition.kind == "exp" else "weight"] = transition.intensity
        for word in (word for word in CLAUSES[transition.kind] if word in values):
            if (value := net.resolved(values[word])) != ONE or word == "rate":
                yield word, text(value)
        if transition.age_memory:
            yield "memory", "age"
        for other in transition.resets:
            yield "resets", self.drawing.transitions[other]

    def _draw_arcs(self, name: str, firing: Firing) -> Iterator[tuple[str, int, Expr]]:
        """Yields what the arcs leave untold. A read arc is drawn as a self-loop whose tokens stay."""
        places = self.drawing.places
        for place in firing.needed | firing.given:
            match _counts(firing, place):
                case Number(needed), Number(taken), Number(given):
                    arcs = ((places[place], name, needed), (name, places[place], needed - taken + given))
                    self.arcs += [(*arc, False) for arc in arcs if arc[2]]
                    if needed > taken:
                        yield "stay", place, Number(needed - taken)
                case counts:
                    told = zip(("read", "input", "output"), counts, strict=True)
                    for tag, count in list(told)[counts[0] == counts[1] :]:
                        if count != ZERO:
                            yield tag, place, count
        for place, count in firing.inhibiting.items():
            if isinstance(count, Number):
                self.arcs.append((places[place], name, count.value, True))
            else:
                yield "inhibitor", place, count
        for place, value in firing.transition.updates:
            yield "then", place, self.net.resolved(value)
