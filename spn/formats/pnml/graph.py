"""What all dialects of PNML share: places, transitions and arcs, on pages that may nest."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from spn.formats.draft import by_key, look_up
from spn.formats.xmltree import Element

_REFERENCES = ("referencePlace", "referenceTransition")
_LOOKS = {"name", "graphics", "toolspecific", "description"}
_ON_PAGES = {
    "page", "place", "transition", "arc", *_REFERENCES, "token", "tokenclass", "definition", "labels", "note",
    "stateGroup", "finalmarkings",
}  # fmt: skip
_CHILDREN = {
    "place": {"initialMarking", "capacity"},
    "transition": {"rate", "timed", "infiniteServer", "priority", "orientation"},
    "arc": {"inscription", "type", "arctype", "arcpath", "tagged"},
}
_COLOURS = {"declaration", "hlinitialMarking", "hlinscription", "condition"}
_COLOURED_TYPES = ("symmetricnet", "highlevelnet", "hlpn")


@dataclass(frozen=True)
class Graph:
    net: Element
    items: list[Element]
    """The contents of all pages."""
    nodes: dict[str, Element]
    """By id. The id of a reference gives the node that it stands for."""

    def all(self, tag: str) -> list[Element]:
        return [item for item in self.items if item.tag == tag]


def graph_of(net: Element) -> Graph:
    if any(word in net.get("type").lower() for word in _COLOURED_TYPES):
        raise net.fault(f"the net is coloured (its type is `{net.get('type')[:80]}`); unfold it first")
    items = list(_contents(net))
    for item in (item for item in items if item.tag in _CHILDREN):
        _check(item, _CHILDREN[item.tag])
    found = [item for item in items if item.tag in ("place", "transition", *_REFERENCES)]
    nodes = by_key(found, (node.need("id") for node in found))
    for key in nodes:
        trail = {key}
        while nodes[key].tag in _REFERENCES:
            target = nodes[key].need("ref")
            if target in trail:
                raise nodes[key].fault(f"the reference `{key[:60]}` leads in a circle; point it at a node")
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
            raise child.fault(f"the net is coloured (it has a <{child.tag}>); unfold it first")
    element.allow(tags | _LOOKS)


def label(element: Element, tag: str, default: str = "") -> str:
    """The text of a child, in whichever way a dialect wraps it."""
    child = element.first(tag)
    if child is None:
        return default
    if tag != "name":
        child.allow(("text", "value", "graphics", "toolspecific"))
    inner = child.first("text") or child.first("value") or child
    return inner.text or child.get("value", default)


def name_of(element: Element) -> str:
    return label(element, "name", element.get("id"))
