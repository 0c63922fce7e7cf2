"""Reading spn's own `<toolspecific>` of a transition, whose children are clauses in our syntax."""

from __future__ import annotations

from collections.abc import Mapping
from typing import cast

from spn.formats.draft import Node, look_up
from spn.formats.formulas import finite_number
from spn.formats.pnml.graph import Graph, label
from spn.formats.terms import INFINITY, literal
from spn.formats.xmltree import Element
from spn.language.parser import parse_expression
from spn.net.expressions import ONE, Apply, Expr, Name, Number
from spn.net.statements import CLAUSES, Kind
from spn.support.errors import SpnError

TOOL, VERSION = "spn", "1"
MEASURES_TITLE = "Measures for spn:"

_ARCS = ("input", "output", "read", "inhibitor", "stay")


def block_of(element: Element) -> Element | None:
    return next((block for block in element.all("toolspecific") if block.get("tool") == TOOL), None)


def saved_measures(graph: Graph) -> str:
    """One on each line, from our `<toolspecific>` of the net or from an annotation of PIPE's."""
    lines = [m.text for b in graph.all("toolspecific") if b.get("tool") == TOOL for m in b.all("measure")]
    texts = (box.text for annotation in graph.all("labels") for box in annotation.all("text"))
    return "\n".join(lines + [t.removeprefix(MEASURES_TITLE) for t in texts if t.startswith(MEASURES_TITLE)])


def is_ours(graph: Graph) -> bool:
    """Also in PIPE's dialect. PIPE gives every arc a path when it saves a file."""
    arcs = graph.all("arc")
    return bool(arcs) and all(arc.get("id").startswith("arc.") and not arc.first("arcpath") for arc in arcs)


def read_transition(node: Node, block: Element, places: Mapping[str, str], nodes: Mapping[str, Node]) -> None:
    """`places` and `nodes` are by id."""
    if block.get("version") != VERSION:
        raise block.error(f"this <toolspecific> is of version `{block.get('version')[:20]}`; upgrade spn")
    kind = label(block, "kind")
    block.allow(("kind", *_ARCS, *look_up(kind, CLAUSES, "kind of transition", block)))
    needed = {"exp": "rate", "gen": "delay"}.get(kind, "kind")
    if block.first(needed) is None:
        raise block.error(f"`{node.name}` has no <{needed}>; give it one")
    node.timed(cast(Kind, kind), then=(), resets=())
    for part in block.children:
        part.allow_attributes(("place",) if part.tag in (*_ARCS, "then") else ())
        if part.tag in (*_ARCS, "then"):
            place = look_up(part.need("place"), places, "place", part)
            _add_effect(node, part, place, _expression(part, places))
        elif part.tag == "resets":
            node.clauses["resets"] += (Name(look_up(part.text, nodes, "transition", part).name),)
        elif part.tag == "when":
            node.guards.append(_expression(part, places))
        elif part.tag == "memory":
            node.clauses["memory"] = look_up(part.text, {"age": "age", "enabling": None}, "memory", part)
        elif part.tag != "kind":
            node.clauses[part.tag] = _expression(
                part, {"x": "x"} if part.tag in ("delay", "first") else places
            )
    _check_storms_rate(node)


def _expression(part: Element, names: Mapping[str, str]) -> Expr:
    def located(tree: Expr) -> Expr:
        if isinstance(tree, Apply):
            return Apply(tree.op, tuple(map(located, tree.args)), part.location)
        if isinstance(tree, Name) and tree != INFINITY:
            return Name(look_up(tree.name, names, "name", part), tree.indices, part.location)
        return tree

    try:
        tree = parse_expression(part.text)
    except SpnError as error:
        raise part.error(f"cannot read `{part.text[:60]}`: {error.message}") from None
    return located(tree)


def _add_effect(node: Node, part: Element, place: str, value: Expr) -> None:
    if part.tag == "then":
        node.clauses["then"] += ((Name(place, (), part.location), value),)
    elif part.tag == "output":
        node.add_output(place, value)
    elif part.tag == "stay":
        _keep_in_place(node, part, place, finite_number(part.text, part))
    else:
        node.add_input(place, value, "?" if part.tag == "read" else "!" if part.tag == "inhibitor" else "")


def _keep_in_place(node: Node, part: Element, place: str, staying: float) -> None:
    """So many tokens of a self-loop are only read."""
    taken, given = node.taken().get(place), node.given().get(place)
    if not (
        isinstance(taken, Number) and isinstance(given, Number) and staying <= min(taken.value, given.value)
    ):
        raise part.error(f"`{node.name}` has no self-loop of {staying:g} on `{place}`; remove this <stay>")
    node.inputs = [arc for arc in node.inputs if arc.mark or arc.place.name != place]
    node.outputs = [arc for arc in node.outputs if arc.place.name != place]
    node.add_input(place, taken, "?")
    for add, count in ((node.add_input, taken.value), (node.add_output, given.value)):
        if count > staying:
            add(place, literal(count - staying))


def _check_storms_rate(node: Node) -> None:
    """The file says it twice, and an edit may have changed only one."""
    text, own = label(node.element, "rate"), node.clauses.get("rate", node.clauses.get("weight", ONE))
    if text and node.kind != "gen" and literal(finite_number(text, node.element)) != own:
        raise node.element.error(
            f"the <rate> of `{node.name}` differs from its <toolspecific>; make them agree"
        )
