"""Writing PNML: as the ISO standard has it, and in PIPE's dialect."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from spn.formats.formulas import LARGEST_INTEGER, span
from spn.formats.names import SPN_RESERVED, Names, listed, plain_name
from spn.formats.pnml.reader import MEASURES_TITLE, PIPE, TOOL, VERSION
from spn.formats.writing import Drawing, Firing, blaming, child, firings_of, refuse_timer_features, xml_text
from spn.net.expressions import ONE, ZERO, Expr, Number
from spn.net.model import Net, Params, flatten
from spn.net.statements import CLAUSES
from spn.support.errors import SpnError
from spn.support.limits import Limits


def _add_node(
    parent: Element, tag: str, name: str, drawing: Drawing, inner: str, **labels: object
) -> Element:
    """Its name and its other labels have their texts in elements called `inner`."""
    node, (column, row) = child(parent, tag, id=name), drawing.positions[name]
    child(child(node, "graphics"), "position", x=60 + 90 * column, y=60 + 90 * row)
    for key, value in {"name": name, **labels}.items():
        child(child(node, key), inner, str(value))
    return node


# ISO PNML: a place/transition net, with all else in our own `<toolspecific>`.
#
# Storm looks into no `<toolspecific>`. So a net that it can hold also gets Storm's labels, and any other
# lacks them, which makes Storm refuse it.

_GRAMMARS = "http://www.pnml.org/version-2009/grammar"
_Arc = tuple[str, str, float, bool]
"""Its source, its target, its weight, and whether it inhibits."""


def write_iso(net: Net, params: Params | None, limits: Limits, notes: list[str]) -> str:
    flat = flatten(net, params)
    # In a density that reads the marking, `x` could not name a place.
    reserved = SPN_RESERVED | {"x" for t in flat.transitions if t.delay_reads_marking}
    firings, drawing = firings_of(flat), Drawing(flat, Names(reserved), notes)
    beyond_storm = [firing.name for firing in firings if not _fits_storm(firing)]
    root = Element("pnml", xmlns=f"{_GRAMMARS}/pnml")
    body = child(root, "net", id=f"net.{drawing.name}", type=f"{_GRAMMARS}/ptnet")
    child(child(body, "name"), "text", drawing.name)
    page, arcs = child(body, "page", id=f"page.{drawing.name}"), list[_Arc]()
    for name, tokens in zip(drawing.places, flat.initial, strict=True):
        _add_node(page, "place", name, drawing, "text", initialMarking=tokens)
    for position, (name, firing) in enumerate(zip(drawing.transitions, firings, strict=True)):
        node = _add_node(page, "transition", name, drawing, "text")
        block = child(node, "toolspecific", tool=TOOL, version=VERSION)
        for tag, text in _clauses(firing, drawing):
            child(block, tag, text)
        for tag, place, count in _draw_arcs(name, firing, drawing.places, arcs):
            child(block, tag, drawing.text(count), place=drawing.places[place])
        if not beyond_storm:
            child(child(node, "rate"), "value", drawing.text(firing.intensity))
            child(child(node, "timed"), "value", str(firing.timed_by_rate).lower())
            if position in drawing.priorities and len(set(drawing.priorities.values())) > 1:
                child(child(node, "priority"), "value", f"Default,{drawing.priorities[position]}")
    for number, (source, target, weight, inhibits) in enumerate(arcs):
        arc = child(page, "arc", id=f"arc.{number}", source=source, target=target)
        inscription = child(arc, "inscription")
        child(inscription, "text", str(round(weight)))
        if weight != 1 and not beyond_storm:
            child(inscription, "value", f"Default,{round(weight)}")
        if inhibits:
            child(child(arc, "arctype"), "text", "inhibitor")
        if inhibits and not beyond_storm:
            child(arc, "type", value="inhibition")
    if measures := drawing.measures():
        block = child(body, "toolspecific", tool=TOOL, version=VERSION)
        for measure in measures:
            child(block, "measure", measure)
    if hidden := listed(firing.name for firing in firings if not _is_drawn(firing)):
        notes.append(
            f"only spn reads the guards, updates and varying arcs of {hidden}, so other tools see another"
            " net; export to .pnpro"
        )
    if inhibited := listed(firing.name for firing in firings if firing.inhibiting):
        notes.append(
            f"ISO PNML has no inhibitor arcs: pm4py takes those of {inhibited} as of weight 1, and SNAKES"
            " as input arcs"
        )
    if beyond_storm:
        notes.append(f"Storm's PNML cannot hold {listed(beyond_storm)}, so Storm refuses this file")
    return xml_text(root)


def _is_drawn(firing: Firing) -> bool:
    """Whether fixed arcs tell all of when it may fire and what it does."""
    arcs = (firing.needed, firing.given, firing.inhibiting)
    fixed = all(isinstance(count, Number) for counts in arcs for count in counts.values())
    return fixed and not (firing.is_guarded or firing.transition.updates)


def _fits_storm(firing: Firing) -> bool:
    markovian = firing.timed_by_rate or not firing.transition.delay
    return markovian and _is_drawn(firing) and firing.servers == 1 and isinstance(firing.intensity, Number)


def _clauses(firing: Firing, drawing: Drawing) -> Iterator[tuple[str, str]]:
    net, transition, text = firing.net, firing.transition, drawing.text
    yield "kind", transition.kind
    if transition.delay:
        yield "delay", text(transition.delay)
    if transition.first:
        yield "first", text(transition.first)
    values = {"servers": transition.servers, "priority": transition.priority, "when": firing.guard}
    values |= {"speed": transition.speed or ONE}
    values["rate" if transition.kind == "exp" else "weight"] = transition.intensity
    for word in (word for word in CLAUSES[transition.kind] if word in values):
        needed = word == "rate" or (word == "servers" and transition.drops)
        if (value := net.resolved(values[word])) != ONE or needed:
            yield word, text(value)
    if transition.drops:
        yield "drops", transition.drops
    if transition.age_memory:
        yield "memory", "age"
    for other in transition.resets:
        yield "resets", drawing.transitions[other]


def _draw_arcs(
    name: str, firing: Firing, places: list[str], drawn: list[_Arc]
) -> Iterator[tuple[str, int, Expr]]:
    """Adds to `drawn`, and yields what that leaves untold. A read arc is a self-loop whose tokens stay."""
    for place in firing.needed | firing.given:
        match [arcs.get(place, ZERO) for arcs in (firing.needed, firing.taken, firing.given)]:
            case Number(needed), Number(taken), Number(given):
                loop = ((places[place], name, needed), (name, places[place], needed - taken + given))
                drawn += [(*arc, False) for arc in loop if arc[2]]
                if needed > taken:
                    yield "stay", place, Number(needed - taken)
            case most, out, back:
                told = {"read": ZERO if most == out else most, "input": out, "output": back}
                yield from ((tag, place, count) for tag, count in told.items() if count != ZERO)
    for place, count in firing.inhibiting.items():
        if isinstance(count, Number):
            drawn.append((places[place], name, count.value, True))
        else:
            yield "inhibitor", place, count
    for place, value in firing.transition.updates:
        yield "then", place, firing.net.resolved(value)


# PIPE's dialect.

_JOINT = "x"


def write_pipe(net: Net, params: Params | None, limits: Limits, notes: list[str]) -> str:
    flat = flatten(net, params)
    refuse_timer_features(flat, "PIPE")
    firings = firings_of(flat)
    values = (v for f in firings for v in (_rate(f), *f.inputs.values(), *f.outputs.values()))
    plain = all(isinstance(value, Number) for value in values)
    names = Names(PIPE.reserved) if plain else Names(PIPE.reserved, _formula_name, _JOINT)
    drawing, root = Drawing(flat, names, notes), Element("pnml")
    syntax, places, body = drawing.syntax(PIPE), drawing.places, child(root, "net", id=drawing.name)
    child(body, "token", id="Default", enabled="true", red=0, green=0, blue=0)
    for name, tokens in zip(places, flat.initial, strict=True):
        _add_node(body, "place", name, drawing, "value", initialMarking=f"Default,{tokens}", capacity=0)
    arcs = []
    for position, (name, firing) in enumerate(zip(drawing.transitions, firings, strict=True)):
        with blaming(firing.transition, "export to .pnml or .pnpro"):
            _refuse_the_rest(firing)
            timing = {
                "rate": syntax.number(_rate(firing)).text,
                "timed": str(firing.timed_by_rate).lower(),
                "infiniteServer": str(_is_infinite_server(firing)).lower(),
                "priority": drawing.priorities.get(position, 1),
            }
            _add_node(body, "transition", name, drawing, "value", **timing, orientation=0)
            arcs += [(places[p], name, syntax.integer(n).text, "normal") for p, n in firing.inputs.items()]
            arcs += [(name, places[p], syntax.integer(n).text, "normal") for p, n in firing.outputs.items()]
            arcs += [(places[p], name, "1", "inhibitor") for p in firing.inhibiting]
    for label in (*body.findall("*/name"), *body.findall("*/initialMarking")):
        child(child(label, "graphics"), "offset", x=0, y=0)
    for number, (source, target, count, kind) in enumerate(arcs):
        arc = child(body, "arc", id=f"arc.{number}", source=source, target=target)
        child(child(arc, "inscription"), "value", f"Default,{count}")
        child(arc, "type", value=kind)
    # The measures are an annotation, since PIPE counts any element that it does not know as an error.
    if measures := drawing.measures():
        box = {"x": 60, "y": 150 + 90 * drawing.last_row, "width": 500, "height": 20 * len(measures) + 30}
        child(child(body, "labels", **box, border="true"), "text", "\n".join([MEASURES_TITLE, *measures]))
    if blocked := listed(firing.name for firing in firings if _may_take_nothing(firing)):
        notes.append(
            f"PIPE 5 lets an empty place block even an arc of weight 0, so it may block {blocked} where spn"
            " does not; export to .pnpro"
        )
    return xml_text(root)


def _formula_name(label: str) -> str:
    """Letters and digits only: `on_air[1,2]` becomes `onAir1x2`."""
    apart = re.sub(r"(?<=[0-9])_+(?=[0-9])", _JOINT, plain_name(label))
    return re.sub(r"_+(.?)", lambda found: found[1].upper(), apart)


def _may_take_nothing(firing: Firing) -> bool:
    places = range(len(firing.net.places))
    return any(
        not isinstance(count, Number)
        and span(count, [0 if other == place else LARGEST_INTEGER for other in places]).low < 1
        for place, count in firing.inputs.items()
    )


def _is_infinite_server(firing: Firing) -> bool:
    """Where PIPE's count of the busy servers is ours."""
    fixed = firing.inputs == firing.taken and all(isinstance(n, Number) for n in firing.taken.values())
    return firing.servers == math.inf and bool(firing.taken) and fixed


def _rate(firing: Firing) -> Expr:
    return firing.intensity if _is_infinite_server(firing) else firing.served_rate()


def _refuse_the_rest(firing: Firing) -> None:
    if firing.transition.delay and not firing.timed_by_rate:
        raise SpnError("PIPE has no general delays")
    if firing.is_guarded:
        raise SpnError("PIPE has no guards (`when`)")
    if 1 < firing.servers < math.inf:
        raise SpnError("PIPE has one server or infinitely many, and no number between")
    if any(count != ONE for count in firing.inhibiting.values()):
        raise SpnError("in PIPE, an inhibitor arc has no multiplicity")
