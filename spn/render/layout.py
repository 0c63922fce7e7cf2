"""Laying a net out: Graphviz proposes several layouts, each is finished here, and the clearest wins."""

from __future__ import annotations

import cmath
import json
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from spn.render import engine
from spn.render.curves import Curve, crossings, point_text, read_points, sampled, started_at, trimmed
from spn.render.labels import along_curve, around_node, place_labels
from spn.render.notation import (
    ARROW_SIZE,
    HURRIED,
    INCH,
    MOST_CURVED_ARCS,
    SLOT,
    Direction,
    Link,
    Sketch,
    new_graph,
)

_HEAD_LENGTH = {"flow": 11.4 * ARROW_SIZE, "loop": 11.4 * ARROW_SIZE, "inhibitor": 9.2 * ARROW_SIZE}
_FLOW: dict[Direction, complex] = {"down": -1j, "right": 1}
_SEARCH_BUDGET = 3000  # layouts tried, times the work of each
_CROSSING_COST, _LENGTH_COST, _EXTENT_COST, _BACKWARD_COST = 12.0, 0.01, 0.06, 10.0


class _Style(NamedTuple):
    spread: float
    by_level: bool
    """Turn every arc away from the initial tokens, or else let Graphviz break the cycles."""
    shuffle: int
    direction: Direction


@dataclass(frozen=True)
class _Layout:
    direction: Direction
    centres: list[complex]
    curves: list[Curve]
    labels: list[complex]
    """Those of the nodes, then of the arcs that have one."""
    cost: float


def laid_out(sketch: Sketch, direction: Direction | None) -> str:
    """DOT with a position for everything."""
    directions = [direction] if direction else list(_FLOW)
    styles = [_Style(s, b, k, d) for k, s, b, d in product(range(4), (1.0, 1.5), (False, True), directions)]
    size = len(sketch.nodes) + len(sketch.links)
    styles = styles[: max(1, _SEARCH_BUDGET // (1 + size + size**2 // 200))]
    jobs = [engine.Job(_rough_dot(sketch, style), "dot", "json0") for style in styles]
    measured, *proposals = map(
        json.loads, engine.run([engine.Job(_labels_dot(sketch), "nop2", "json0"), *jobs])
    )
    sizes = [INCH * complex(float(o["width"]), float(o["height"])) for o in measured.get("objects", [])]
    layouts = (
        _finished(sketch, style.direction, p, sizes) for style, p in zip(styles, proposals, strict=True)
    )
    return _pinned_dot(sketch, min(layouts, key=lambda layout: layout.cost))


def _labels_dot(sketch: Sketch) -> str:
    graph = new_graph("labels", "down")
    texts = [node.label for node in sketch.nodes] + [link.label for link in sketch.links if link.label]
    for number, text in enumerate(texts):
        graph.node(str(number), text, shape="plain", fixedsize="false", pos="0,0")
    return graph.source


def _levels(sketch: Sketch) -> list[int]:
    """How soon tokens could reach each node: a place by any of its arcs, and a transition by all."""
    before, after = defaultdict(set), defaultdict(list)
    for link in sketch.links:
        if link.role != "inhibitor":
            before[link.head].add(link.tail)
            after[link.tail].append(link.head)
    nodes, levels = sketch.nodes, dict[int, int]()
    sources = [k for k, node in enumerate(nodes) if node.tokens or (node.kind != "place" and not before[k])]
    for starts in (sources, *([k] for k in range(len(nodes)))):
        queue = deque((k, 0) for k in starts)
        while queue:
            node, level = queue.popleft()
            if node not in levels:
                levels[node] = level
                ready = (k for k in after[node] if nodes[k].kind == "place" or before[k] <= levels.keys())
                queue.extend((k, level + 1) for k in ready)
    return [levels[k] for k in range(len(nodes))]


def _rough_dot(sketch: Sketch, style: _Style) -> str:
    spacing = {"nodesep": f"{0.2 * style.spread:.2f}", "ranksep": f"{0.3 * style.spread:.2f}"}
    graph, levels = new_graph("rough", style.direction, **spacing), _levels(sketch)
    if len(sketch.links) > MOST_CURVED_ARCS:
        graph.graph_attr.update(HURRIED)
    random = np.random.default_rng(style.shuffle)

    def order(count: int) -> list[int]:
        return random.permutation(count).tolist() if style.shuffle else list(range(count))

    for k in sorted(order(len(levels)), key=lambda k: levels[k]):
        graph.node(str(k), **sketch.nodes[k].attributes(style.direction))
        # Graphviz keeps room for the label of a self-loop, and none for a label outside a node.
        graph.edge(str(k), str(k), sketch.nodes[k].label, dir="none")
    for k in order(len(sketch.links)):
        link = sketch.links[k]
        ends = [link.tail, link.head]
        if style.by_level and link.role != "inhibitor":
            ends.sort(key=lambda node: levels[node])
        weight = "1" if link.role == "inhibitor" else "2"
        graph.edge(*map(str, ends), link.label or None, id=str(k), dir="none", weight=weight)
    return graph.source


def _finished(
    sketch: Sketch, direction: Direction, proposal: dict[str, Any], sizes: list[complex]
) -> _Layout:
    found = {int(node["name"]): read_points(node["pos"])[0] for node in proposal.get("objects", [])}
    centres = [found[k] for k in range(len(sketch.nodes))]
    routes = {
        int(edge["id"]): read_points(edge.get("pos", ""))
        for edge in proposal.get("edges", [])
        if edge.get("id")
    }
    curves = [
        _oriented(routes[k], centres[link.tail], centres[link.head]) for k, link in enumerate(sketch.links)
    ]
    backward = _spread_along_bars(sketch, direction, centres, curves)
    shapes = [node.size(direction) for node in sketch.nodes]
    spots = [
        around_node(k, centres[k], shapes[k], sizes[k], 1j * _FLOW[direction], node.kind == "place")
        for k, node in enumerate(sketch.nodes)
    ]
    labelled = [curve for curve, link in zip(curves, sketch.links, strict=True) if link.label]
    spots += map(along_curve, labelled, sizes[len(spots) :])
    labels, cost = place_labels(spots, curves, np.array(centres), np.array(shapes))
    points = np.array([0j] if not labels else labels + centres)
    cost += _CROSSING_COST * crossings(curves) + _LENGTH_COST * sum(4 * len(sampled(c, 4)) for c in curves)
    cost += _BACKWARD_COST * backward + _EXTENT_COST * max(np.ptp(points.real), 1.3 * np.ptp(points.imag))
    return _Layout(direction, centres, curves, labels, cost)


def _oriented(route: Curve, tail: complex, head: complex) -> Curve:
    if not route:  # Graphviz now and then loses an edge
        return [tail + (head - tail) * k / 3 for k in range(4)]
    return (
        route
        if abs(route[0] - tail) + abs(route[-1] - head) < abs(route[0] - head) + abs(route[-1] - tail)
        else route[::-1]
    )


def _spread_along_bars(
    sketch: Sketch, direction: Direction, centres: list[complex], curves: list[Curve]
) -> int:
    """Graphviz aims all arcs at a bar's centre, so heads collide. Counts the inputs against the flow."""
    flow, faces = _FLOW[direction], defaultdict(list)
    for k, link in enumerate(sketch.links):
        bar = max(link.tail, link.head)
        points = sampled(curves[k], 4)[:: 1 if bar == link.tail else -1]
        away = points[min(7, len(points) - 1)] - centres[bar]
        normal = flow if (away / flow).real >= 0 else -flow
        faces[bar, normal].append((cmath.phase(away / normal), k))
    for (bar, normal), arcs in faces.items():
        size = sketch.nodes[bar].size("down")
        pitch = min(1.3 * SLOT, size.real / len(arcs))
        for slot, (_, k) in enumerate(sorted(arcs)):
            start = centres[bar] + normal * complex(size.imag / 2 + 0.4, pitch * (slot - (len(arcs) - 1) / 2))
            way = 1 if bar == sketch.links[k].tail else -1
            curves[k] = started_at(curves[k][::way], start, normal)[::way]
    return sum(
        sketch.links[k].head == bar and sketch.links[k].role == "flow"
        for (bar, normal), arcs in faces.items()
        if normal == flow
        for _, k in arcs
    )


def _pinned_dot(sketch: Sketch, layout: _Layout) -> str:
    graph, labels = new_graph(sketch.name, layout.direction), map(point_text, layout.labels)
    for node, centre in zip(sketch.nodes, layout.centres, strict=True):
        look = node.attributes(layout.direction)
        graph.node(node.key, pos=point_text(centre), xlabel=node.label, xlp=next(labels), **look)
    for link, curve in zip(sketch.links, layout.curves, strict=True):
        look = link.attributes() | ({"label": link.label, "lp": next(labels)} if link.label else {})
        ends = sketch.nodes[link.tail].key, sketch.nodes[link.head].key
        graph.edge(*ends, pos=" ".join(_route_parts(link, curve)), **look)
    return graph.source


def _route_parts(link: Link, curve: Curve) -> Iterator[str]:
    if link.role == "loop":
        yield f"s,{point_text(curve[0])}"
        curve = trimmed(curve, _HEAD_LENGTH[link.role])
    if link.role != "read":
        yield f"e,{point_text(curve[-1])}"
        curve = trimmed(curve[::-1], _HEAD_LENGTH[link.role])[::-1]
    yield from map(point_text, curve)
