"""What a net's diagram shows, in the notation of stochastic Petri nets. Lengths are in points."""

from __future__ import annotations

import math
import re
import textwrap
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from html import escape, unescape
from itertools import repeat
from typing import Any, Literal

from graphviz import Digraph

from spn.net.distributions import SIGNATURES
from spn.net.expressions import NAMED, ONE, PARAMETERS, Apply, Expr, Name, Number, Selection, once
from spn.net.flat import Arc, FlatNet, Transition
from spn.net.model import Looks
from spn.net.text import expression_text
from spn.render.engine import FONT

Direction = Literal["down", "right"]
Role = Literal["flow", "loop", "read", "inhibitor"]

INCH = 72
ARROW_SIZE = 0.7
SLOT = 10
"""The room for each arc along a bar."""
MOST_CURVED_ARCS = 250
HURRIED = {"nslimit": "1", "mclimit": "0.2", "splines": "line"}
"""Graphviz settings that keep a layout with more arcs quick."""

_DIAMETER, _BAR_LENGTH, _LONGEST_BAR = 27, 30, 90
_THICKNESS = {"imm": 1.5, "exp": 10, "gen": 9}
_DOTS = ("", "●", "●●", "●<BR/>●●", "●●<BR/>●●")
_LIFT = '<BR/><FONT POINT-SIZE="2"> </FONT>'  # a dot sits low in its line
_LINE_WIDTH, _MOST_LINES, _LONGEST_EXPRESSION = 34, 10, 200
_BOX = {"style": "rounded", "color": "gray55", "penwidth": "0.8", "margin": "12", "labeljust": "l"}
_BOX |= {"fontname": FONT, "fontsize": "12"}
ENDS: dict[Role, dict[str, str]] = {
    "flow": {},
    "loop": {"dir": "both"},
    "read": {"dir": "none", "style": "dashed"},
    "inhibitor": {"arrowhead": "odot"},
}


@dataclass(frozen=True)
class Node:
    key: str
    kind: str
    """`place`, a kind of transition, or `part` for one that is folded."""
    label: str
    tokens: int = 0
    arcs: int = 0
    """The most that one side of a bar is likely to get."""
    direction: Direction = "down"
    """Of the flow through it."""
    boxes: tuple[int, ...] = ()
    """Those around it, from the outermost inward."""
    component: str = ""

    @property
    def size(self) -> complex:
        """Width and height. A bar lies across the flow."""
        if self.kind == "part":
            return complex(24 + 7 * len(self.component), 34)
        if self.kind == "place":
            return max(_DIAMETER, 6.5 * len(str(self.tokens)) + 8) * (1 + 1j)
        length, thickness = min(_LONGEST_BAR, max(_BAR_LENGTH, SLOT * self.arcs)), _THICKNESS[self.kind]
        return complex(length, thickness) if self.direction == "down" else complex(thickness, length)

    def attributes(self) -> dict[str, str]:
        size = self.size
        common = {"width": f"{size.real / INCH:.4f}", "height": f"{size.imag / INCH:.4f}", "label": ""}
        if self.kind == "part":
            look = {"shape": "box", "style": "rounded,filled", "fillcolor": "gray92"}
            return common | look | {"label": label(self.component)}
        if self.kind != "place":
            return common | {"shape": "box", "fillcolor": "white" if self.kind == "exp" else "black"}
        if self.tokens >= len(_DOTS):
            common["label"] = str(self.tokens)
        elif self.tokens:
            points = 11 if self.tokens == 1 else 8
            dots = f'<FONT FACE="DejaVu Sans" POINT-SIZE="{points}">{_DOTS[self.tokens]}</FONT>'
            common["label"] = f"<{dots}{_LIFT}>"
        return common | {"shape": "circle"}


@dataclass(frozen=True)
class Link:
    tail: int
    head: int
    role: Role
    label: str


@dataclass(frozen=True)
class Sketch:
    name: str
    nodes: list[Node]
    """The places, the folded parts, and then the transitions."""
    links: list[Link]
    positions: list[complex] | None = None
    """Where an author put the nodes, in any unit."""
    boxes: Sequence[str] = ()
    """The title of the box of each open part, outer ones first."""

    @property
    def labels(self) -> list[str]:
        """Those of the nodes, then of the arcs that have one, and then of the boxes."""
        arcs = (link.label for link in self.links if link.label)
        return [*(node.label for node in self.nodes), *arcs, *self.boxes]

    def add_boxes(self, graph: Digraph, keys: Sequence[str], settings: Sequence[dict[str, str]] = ()) -> None:
        """As clusters around the nodes, which `graph` has under these keys."""
        clusters: dict[tuple[int, ...], Digraph] = {}
        for key, node in zip(keys, self.nodes, strict=True):
            for depth, box in enumerate(node.boxes, 1):
                if node.boxes[:depth] not in clusters:
                    look = _BOX | {"label": self.boxes[box]} | (settings[box] if settings else {})
                    clusters[node.boxes[:depth]] = Digraph(f"cluster_{box}", graph_attr=look)
            if node.boxes:
                clusters[node.boxes].node(key)
        for path in sorted(clusters, key=len, reverse=True):
            clusters.get(path[:-1], graph).subgraph(clusters[path])

    def turned(self, directions: Iterable[Direction]) -> Sketch:
        nodes = [replace(node, direction=way) for node, way in zip(self.nodes, directions, strict=False)]
        return replace(self, nodes=nodes)

    def dot(self, direction: Direction) -> str:
        """For Graphviz to lay out by itself."""
        graph = new_graph(self.name, direction, nodesep="0.7", ranksep="0.6", forcelabels="true")
        for node in self.turned(repeat(direction)).nodes:
            graph.node(node.key, xlabel=node.label, **node.attributes())
        self.add_boxes(graph, [node.key for node in self.nodes])
        for link in self.links:
            ends = self.nodes[link.tail].key, self.nodes[link.head].key
            graph.edge(*ends, link.label or None, **ENDS[link.role])
        return graph.source


def new_graph(name: str, direction: Direction, **attributes: str) -> Digraph:
    text = {"fontname": FONT, "fontsize": "12"}
    return Digraph(
        name,
        graph_attr={"rankdir": "TB" if direction == "down" else "LR", "pad": "0.1", **attributes},
        node_attr={**text, "style": "filled", "fillcolor": "white", "fixedsize": "true", "penwidth": "1"},
        edge_attr={**text, "arrowsize": str(ARROW_SIZE), "penwidth": "0.8"},
    )


def label(name: str, details: Iterable[str] = (), margin: str = "") -> str:
    """A Graphviz HTML label: a name above smaller lines, which are wrapped and cut if they are long."""
    lines = [line for text in details for line in textwrap.wrap(text, _LINE_WIDTH, break_on_hyphens=False)]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = ["..."]
    small = [f'<FONT POINT-SIZE="10">{margin}{escape(line)}{margin}</FONT>' for line in lines]
    large = [margin + escape(line) + margin for line in textwrap.wrap(name, 60, max_lines=3)]
    return f"<{'<BR/>'.join(large + small)}>"


def label_lines(text: str) -> list[tuple[str, int]]:
    """The lines of a `label`, with their sizes in points."""
    return [
        (unescape(re.sub("<[^>]*>", "", line)), 10 if "<FONT" in line else 12)
        for line in text[1:-1].split("<BR/>")
    ]


def sketch(net: FlatNet, symbolic: bool, looks: Looks | None = None, folded: Collection[str] = ()) -> Sketch:
    """Each of the `folded` parts is one node."""
    words, looks, parts = Words(net, symbolic), looks or Looks(), net.structure.parts
    boxes: dict[str, int] = {}
    nodes: list[Node] = []

    def add(sort: str, name: str, kind: str, details: Iterable[str] = (), **more: Any) -> int:
        """Within a box, names go without that of its part."""
        owners, inside = _owners(name), name[: name.rfind(".") + 1]
        details = (re.sub(rf"(?<![\w.]){re.escape(inside)}", "", line) for line in details)
        around = tuple(boxes.setdefault(owner, len(boxes)) for owner in owners)
        nodes.append(Node(f"{sort} {name}", kind, label(name[len(inside) :], details), boxes=around, **more))
        return len(nodes) - 1

    names = (*net.places, *(t.name for t in net.transitions))
    hidden = {name: part for name in names for part in reversed(_owners(name)) if part in folded}
    at = {
        name: add("place", name, "place", words.start(place), tokens=net.initial[place])
        for place, name in enumerate(net.places)
        if name not in hidden
    }
    whole = {
        part: add("part", part, "part", component=parts[part][:60]) for part in dict.fromkeys(hidden.values())
    }
    places = [whole[hidden[name]] if name in hidden else at[name] for name in net.places]
    links: list[Link] = []
    ranked = len({net.value(t.priority) for t in net.transitions if t.kind == "imm"}) > 1
    for transition in net.transitions:
        node = whole[hidden[transition.name]] if transition.name in hidden else len(nodes)
        own = [link for link in _links(transition, node, places, words) if link.tail != link.head]
        if transition.name not in hidden:
            busier = max(sum(link.head == node for link in own), len(own) - 1)
            clauses = () if transition.name in looks.untimed else words.clauses(transition, ranked)
            add("transition", transition.name, transition.kind, clauses, arcs=busier)
        links += own
    given = [looks.positions[node.key] for node in nodes if node.key in looks.positions]
    drawn = len(given) == len(nodes) and 2 * len(set(given)) > max(2, len(nodes))
    titles = [label(f"{part.rpartition('.')[2]}: {parts[part]}") for part in boxes]
    return Sketch(
        net.name or "net", nodes, _merged(links, {*whole.values()}), given if drawn else None, titles
    )


def _owners(name: str) -> list[str]:
    """The parts that hold it, from the outermost inward."""
    return [name[:k] for k, letter in enumerate(name) if letter == "."]


def _merged(links: list[Link], parts: Collection[int]) -> list[Link]:
    """A folded part has one arc of each sort to each neighbour. Arcs in and out make one with two heads."""
    kept, labels = [], defaultdict[tuple[int, int, Role], set[str]](set)
    for link in links:
        if link.tail in parts or link.head in parts:
            labels[link.tail, link.head, link.role].add(link.label)
        else:
            kept.append(link)
    merged: dict[tuple[int, int, Role], set[str]] = {}
    for (tail, head, role), texts in labels.items():
        if role == "loop" or (role == "flow" and labels.get((head, tail, role)) == texts):
            tail, head, role = min(tail, head), max(tail, head), "loop"
        merged.setdefault((tail, head, role), set()).update(texts)
    return kept + [Link(*ends, texts.pop() if len(texts) == 1 else "") for ends, texts in merged.items()]


def _links(transition: Transition, node: int, places: Sequence[int], words: Words) -> Iterator[Link]:
    def link(tail: int, head: int, role: Role, count: str) -> Link:
        return Link(tail, head, role, "" if count == "1" else label("", [count]))

    inputs, outputs = words.totals(transition.inputs), words.totals(transition.outputs)
    for place, count in inputs.items():
        yield link(places[place], node, "loop" if outputs.get(place) == count else "flow", count)
    for place, count in outputs.items():
        if inputs.get(place) != count:
            yield link(node, places[place], "flow", count)
    tests: dict[Role, Sequence[Arc]] = {"read": transition.reads, "inhibitor": transition.inhibitors}
    for role, arcs in tests.items():
        for arc in arcs:
            yield from (
                link(places[place], node, role, count) for place, count in words.totals([arc]).items()
            )


class Words:
    """Expressions as a diagram has them: with short numbers or, if symbolic, the names of parameters."""

    def __init__(self, net: FlatNet, symbolic: bool) -> None:
        self.net, self.symbolic = net, symbolic

    def text(self, expression: Expr) -> str:
        shown = self._shown(expression)
        return "..." if shown.size > _LONGEST_EXPRESSION else expression_text(shown)

    @once
    def _shown(self, expression: Expr) -> Expr:
        if isinstance(expression, Selection):
            return Name(expression.written)
        named = isinstance(expression, Apply) and expression.op.endswith(NAMED)
        if expression.reads == PARAMETERS and not (self.symbolic or named):
            expression = self.net.resolved(expression)
        if isinstance(expression, Apply):
            return Apply(expression.op, tuple(map(self._shown, expression.args)))
        return Number(short_number(expression.value)) if isinstance(expression, Number) else expression

    def start(self, place: int) -> list[str]:
        tokens = self.net.structure.places[place].tokens
        return [f"tokens {self.text(tokens)}"] if self.symbolic and tokens.reads else []

    def totals(self, arcs: Iterable[Arc]) -> dict[int, str]:
        """The multiplicity for each place. Arcs that have no effect are left out."""
        terms: dict[int, list[Expr]] = {}
        for arc in arcs:
            terms.setdefault(arc.place, []).append(arc.multiplicity)
        texts = {}
        for place, parts in terms.items():
            total = parts[0] if len(parts) == 1 else Apply("+", tuple(parts))
            texts[place] = self.text(total if total.reads else Number(self.net.value(total)))
        return {place: text for place, text in texts.items() if text != "0"}

    def clauses(self, transition: Transition, ranked: bool) -> Iterator[str]:
        if transition.delay:
            yield self.delay(transition.delay)
        if transition.first:
            yield f"first {self.delay(transition.first)}"
        if transition.speed:
            yield f"speed {self.text(transition.speed)}"
        if transition.kind == "exp":
            yield f"rate {self.text(transition.intensity)}"
        elif transition.intensity != ONE:
            yield f"weight {self.text(transition.intensity)}"
        if transition.servers != ONE:
            yield f"servers {self.text(transition.servers)}"
        if transition.drops:
            yield f"drops {transition.drops}"
        if transition.priority != ONE or (ranked and transition.kind == "imm"):
            yield f"priority {self.text(transition.priority)}"
        if transition.age_memory:
            yield "memory age"
        if transition.guard:
            yield f"when {self.text(transition.guard)}"
        if transition.resets:
            yield "resets " + ", ".join(self.net.transitions[other].name for other in transition.resets)
        if transition.updates:
            updates = (f"{self.net.places[place]} = {self.text(new)}" for place, new in transition.updates)
            yield "then " + ", ".join(updates)

    def delay(self, call: Expr) -> str:
        if isinstance(call, Apply) and call.op in SIGNATURES:
            return f"{call.op}({', '.join(map(self.delay, call.args[:_LONGEST_EXPRESSION]))})"
        return self.text(call)


def short_number(value: float) -> float:
    """Four digits, unless it is whole or as short as people write."""
    if not math.isfinite(value):
        return value
    short = value.is_integer() or abs(float(f"{value:.7g}") - value) < 1e-14 * abs(value)
    return float(f"{value:.15g}" if short else f"{value:.4g}")
