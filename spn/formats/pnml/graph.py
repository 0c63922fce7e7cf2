"""What all dialects of PNML share: places, transitions and arcs, on pages that may nest."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from spn.formats.draft import by_key, look_up
from spn.formats.xmltree import Element

_REFERENCES = ("referencePlace", "referenceTransition")
_LOOKS = {"name", "graphics", "toolspecific", "description", "exported"}
_ON_PAGES = {
    "page", "place", "transition", "arc", *_REFERENCES, "token", "tokenclass", "definition", "labels", "note",
    "stateGroup", "stategroup", "finalmarkings",
}  # fmt: skip
_CHILDREN = {
    "place": {"initialMarking", "capacity", "tagged"},
    "transition": {"rate", "timed", "infiniteServer", "priority", "orientation"},
    "arc": {"inscription", "type", "arctype", "arcpath", "tagged"},
}
# TAPAAL writes in attributes what the others write in children.
_ATTRIBUTES = {
    "net": {"type", "active"},
    "place": {"initialMarking"},
    "arc": {"source", "target", "type", "weight"},
    **{tag: {"ref"} for tag in _REFERENCES},
}
_LOOKS_IN_ATTRIBUTES = {"id", "name", "displayName", "angle"}
_IDLE_VALUES = {
    "invariant": ("<inf",), "inscription": ("1", "[0,inf)"), "infiniteServer": ("false",), "priority": ("0",),
    "urgent": ("false",), "player": ("0",),
}  # fmt: skip
_COLOURS = {"declaration", "hlinitialMarking", "hlinscription", "condition"}
_COLOURED_TYPES = ("symmetricnet", "highlevelnet", "hlpn")


@dataclass(frozen=True)
class Graph:
    net: Element
    items: list[Element]
    """The contents of all pages."""
    nodes: dict[str, Element]
    """By id. The id of a reference gives the node that it stands for."""

    def end(self, arc: Element, side: str) -> Element:
        key = arc.get(side) if side in arc.attributes and "" in self.nodes else arc.need(side)
        return look_up(key, self.nodes, "node", arc)

    def all(self, tag: str) -> list[Element]:
        return [item for item in self.items if item.tag == tag]


def graph_of(net: Element) -> Graph:
    if any(word in net.get("type").lower() for word in _COLOURED_TYPES):
        raise net.error(f"the net is coloured (its type is `{net.get('type')[:80]}`); unfold it first")
    items = list(_contents(net))
    for item in (item for item in items if item.tag in (*_CHILDREN, *_REFERENCES)):
        _check(item, _CHILDREN.get(item.tag, set()))
        if label(item, "tagged").lower() == "true":
            raise item.error(f"tagged {item.tag}s are not supported; untag this one")
    found = [item for item in items if item.tag in ("place", "transition", *_REFERENCES)]
    identified = [node for node in found if node.get("id")]
    nodes = by_key(identified, (node.get("id") for node in identified))
    # PIPE lets a node's name stand for an empty id, and may leave the ends of its arcs empty too.
    unidentified = [node for node in found if not node.get("id")]
    named = [node for node in unidentified if name_of(node)]
    nodes = by_key(named, map(name_of, named)) | nodes
    if len(unidentified) == 1:
        nodes[""] = unidentified[0]
    for key in nodes:
        trail = {key}
        while nodes[key].tag in _REFERENCES:
            target = nodes[key].need("ref")
            if target in trail:
                raise nodes[key].error(f"the reference `{key[:60]}` leads in a circle; point it at a node")
            trail.add(target)
            nodes[key] = look_up(target, nodes, "node", nodes[key])
    return Graph(net, items, nodes)


def _contents(page: Element) -> Iterator[Element]:
    _check(page, _ON_PAGES)
    for child in page.children:
        yield from _contents(child) if child.tag == "page" else (child,)


def _check(element: Element, tags: set[str]) -> None:
    for child in element.children:
        if child.tag in _COLOURS:
            raise child.error(f"the net is coloured (it has a <{child.tag}>); unfold it first")
    element.allow(tags | _LOOKS)
    idle = {key for key, values in _IDLE_VALUES.items() if "".join(element.get(key).split()) in values}
    element.allow_attributes({*_ATTRIBUTES.get(element.tag, ()), *_LOOKS_IN_ATTRIBUTES, *idle})


def label(element: Element, tag: str, default: str = "") -> str:
    """The text of a child, in whichever way a dialect wraps it."""
    child = element.first(tag)
    if child is None:
        return default
    if tag != "name":
        child.allow(("text", "value", "graphics", "toolspecific"))
        child.allow_attributes(("value",))
        if len({inner.text.removeprefix("Default,") for inner in child.all("text", "value")}) > 1:
            raise child.error(f"this <{tag}> has a <text> and a <value> that differ; make them agree")
    inner = child.first("text") or child.first("value") or child
    return inner.text or child.get("value", default)


def name_of(element: Element) -> str:
    return label(element, "name", element.get("name", element.get("id")))
