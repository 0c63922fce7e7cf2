"""Laying a net out: the geometry of arcs, room for labels, repeated members, and the choice of a layout."""

from __future__ import annotations

import cmath
import json
import math
from bisect import bisect
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product, repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spn.render import engine
from spn.render.notation import (
    ARROW_SIZE,
    ENDS,
    HURRIED,
    INCH,
    MOST_CURVED_ARCS,
    SLOT,
    Direction,
    Link,
    Node,
    Sketch,
    new_graph,
)
from spn.support.arrays import Floats

# Geometry of arcs. A point is a complex number, and a curve is a chain of cubic Bézier pieces.

Curve = list[complex]
Points = NDArray[np.complex128]
Frame = tuple[complex, complex]
"""The lower left and the upper right corner of a part's box."""

_MOST_SEGMENTS = 1500  # crossings are sought among all pairs
_STEEPEST = math.radians(40)
_BERNSTEIN = np.array(
    [[(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3] for t in np.arange(12) / 11]
).T
_FLOW: dict[Direction, complex] = {"down": -1j, "right": 1}


def read_points(text: str) -> list[complex]:
    return [complex(*map(float, pair.split(","))) for pair in text.split()]


def point_text(point: complex) -> str:
    return f"{point.real:.2f},{point.imag:.2f}"


def sampled(curve: Curve, spacing: float, most: int = 100_000) -> Points:
    """Points along the curve, equally far apart: about `spacing`, unless that makes too many."""
    rough = (np.array([curve[k : k + 4] for k in range(0, len(curve) - 1, 3)]) @ _BERNSTEIN).ravel()
    along = np.zeros(len(rough))
    np.abs(rough[1:] - rough[:-1]).cumsum(out=along[1:])
    gaps = min(most, 2 + int(along[-1] / spacing)) - 1
    return np.interp(np.arange(gaps + 1) * (along[-1] / gaps), along, rough)


def started_at(curve: Curve, start: complex, normal: complex) -> Curve:
    """Bent to leave from `start`, steeply enough that an arrowhead there stands clear of a bar."""
    curve = _without_short_start(curve)
    shift = start - curve[0]
    lead = (curve[1] + curve[2] + shift) / 2 - start
    angle = max(-_STEEPEST, min(_STEEPEST, cmath.phase(lead / normal)))
    reach = abs(curve[3] - start) / 3
    if angle != cmath.phase(lead / normal):
        reach = min(reach, 22)
    second = curve[2] + shift / 3 if len(curve) == 4 else curve[2]
    return [start, start + normal * cmath.rect(reach, angle), second, *curve[3:]]


def trimmed(curve: Curve, length: float) -> Curve:
    """Without the part within `length` of its start, where an arrowhead goes."""
    curve = _without_short_start(curve)
    for t in np.linspace(0, 0.9, 181).tolist():
        rest = _tail_of(curve[:4], t)
        if abs(rest[0] - curve[0]) >= length:
            break
    return rest + curve[4:]


def _tail_of(piece: Curve, t: float) -> Curve:
    """De Casteljau's subdivision."""
    tail = []
    while piece:
        tail.append(piece[-1])
        piece = [a + t * (b - a) for a, b in pairwise(piece)]
    return tail[::-1]


def _without_short_start(curve: Curve) -> Curve:
    while len(curve) > 4 and abs(curve[3] - curve[0]) < 25:
        curve = [curve[0], curve[3], *curve[5:]]
    return curve


def crossings(curves: Sequence[Curve]) -> int:
    lines = [sampled(curve, 12, max(4, _MOST_SEGMENTS // len(curves))) for curve in curves]
    if not lines:
        return 0
    a, b = np.concatenate([line[:-1] for line in lines]), np.concatenate([line[1:] for line in lines])
    count = 0
    for line in lines:
        a, b = a[len(line) - 1 :], b[len(line) - 1 :]
        c, d = line[:-1, None], line[1:, None]
        crossed = (_left_of(a, b, c) != _left_of(a, b, d)) & (_left_of(c, d, a) != _left_of(c, d, b))
        count += int(crossed.sum())
    return count


def _left_of(a: Points, b: Points, point: Points) -> NDArray[np.bool_]:
    return ((point - a) * np.conj(b - a)).imag > 0


# Finding room for a diagram's labels, clear of its arcs, its nodes and each other.

_LABEL_GAP, _CLEARANCE, _SPACING = 4.0, 2.0, 2.0
_ARC_COST, _OVERLAP_COST, _STRANGER_COST = 4.0, 0.5, 0.4
_STRANGER_DISTANCE, _TITLE_INSET = 14.0, 8.0
_ROUNDS = 3


class Spots(NamedTuple):
    """Where one label could have its centre, and how much each spot is disliked."""

    size: complex
    centres: Points
    costs: Floats
    owner: int = -1


def around_node(number: int, node: Node, centre: complex, label: complex) -> Spots:
    """Spots touching a node's outline. Those beside the flow are best."""
    turns = np.exp(2j * np.pi * np.arange(48) / 48)
    centres, costs = [], []
    for extra in (0, 5, 10):
        radius, reach = _LABEL_GAP + extra, (label + node.size) / 2
        if node.kind == "place":
            radius, reach = radius + node.size.real / 2, label / 2
        steps = np.arange(0, abs(reach) + radius + 1, 0.5)[:, None] * turns
        first = np.argmax(_gaps(steps, reach) >= radius, axis=0)
        centres.append(centre + steps[first, np.arange(len(turns))])
        offset = centres[-1] - centre
        askew = np.minimum(np.abs(offset.real) / reach.real, np.abs(offset.imag) / reach.imag)
        along = (turns / (1j * _FLOW[node.direction])).real
        costs.append(0.4 * extra + 2.5 * askew + 1.5 * (1 - np.abs(along)) + np.where(along < 0, 0.4, 0))
    return Spots(label, np.concatenate(centres), np.concatenate(costs), number)


def along_curve(curve: Curve, label: complex) -> Spots:
    points = sampled(curve, 4)
    normals = 1j * np.exp(1j * np.angle(np.gradient(points)))
    reach = (np.abs(normals.real) * label.real + np.abs(normals.imag) * label.imag) / 2 + _CLEARANCE + 1
    off_centre = 4 * np.abs(np.linspace(-1, 1, len(points)))
    chosen = np.argsort(off_centre)[:60]
    centres = [(points + side * normals * reach)[chosen] for side in (1, -1)]
    return Spots(label, np.concatenate(centres), np.tile(off_centre[chosen], 2))


def along_top(frame: Frame, label: complex) -> Spots:
    """For the title of a box, best on the left."""
    (low, high), inset = frame, label / 2 + complex(_TITLE_INSET, _CLEARANCE + 1)
    steps = np.arange(0, max(1, (high - low - 2 * inset).real), 4)
    return Spots(label, complex(low.real + inset.real, (high - inset).imag) + steps, steps / 20)


def inside(frame: Frame, spots: Spots) -> Spots:
    """A label that left its node's box would seem to be another part's."""
    low, high = frame
    outside = _gaps(spots.centres - (low + high) / 2, (high - low - spots.size) / 2)
    return spots._replace(costs=spots.costs + _ARC_COST * outside)


def outline(frame: Frame) -> list[Curve]:
    low, high = frame
    corners = [low, complex(high.real, low.imag), high, complex(low.real, high.imag), low]
    return [_oriented([], *side) for side in pairwise(corners)]


def place_labels(
    labels: Sequence[Spots], curves: Sequence[Curve], centres: Points, sizes: Points
) -> tuple[list[complex], float]:
    """A centre for each label, and the total cost. Each label in turn takes its best spot, given the rest."""
    ink = np.concatenate([np.empty(0, complex), *(sampled(curve, _SPACING) for curve in curves)])
    ink = ink[np.argsort(ink.real)]
    fixed = [spots.costs + _obstruction(spots, ink, centres, sizes) for spots in labels]
    chosen = np.array([spots.centres[costs.argmin()] for spots, costs in zip(labels, fixed, strict=True)])
    extents, paid = np.array([spots.size for spots in labels]), np.zeros(len(labels))
    for _ in range(_ROUNDS):
        for k, spots in enumerate(labels):
            others = _near(spots, chosen, extents)
            others[k] = False
            costs = fixed[k] + _OVERLAP_COST * _overlaps(spots, chosen[others], extents[others] + 12 + 4j)
            chosen[k], paid[k] = spots.centres[costs.argmin()], costs.min()
    return chosen.tolist(), float(paid.sum())


def _obstruction(spots: Spots, ink: Points, centres: Points, sizes: Points) -> Floats:
    """`ink` is sorted from left to right."""
    reach = spots.size.real / 2 + _CLEARANCE
    left, right = spots.centres.real.min() - reach, spots.centres.real.max() + reach
    ink = ink[bisect(ink.real, left) : bisect(ink.real, right)]
    ink = ink[_near(spots, ink, np.zeros(1, complex))]
    on_arcs = np.sum(_gaps(spots.centres[:, None] - ink, spots.size / 2) < _CLEARANCE, axis=1)
    strangers = _near(spots, centres, sizes) & (np.arange(len(centres)) != spots.owner)
    centres, sizes = centres[strangers], sizes[strangers]
    # A label close to another node would seem to be that one's.
    closeness = _STRANGER_DISTANCE - _gaps(spots.centres[:, None] - centres, (spots.size + sizes) / 2)
    return (
        _ARC_COST * np.where(on_arcs, on_arcs + 3, 0)
        + _OVERLAP_COST * _overlaps(spots, centres, sizes + 4 + 4j)
        + _STRANGER_COST * np.maximum(closeness, 0).sum(axis=1)
    )


def _near(spots: Spots, centres: Points, sizes: Points) -> np.ndarray:
    middle = spots.centres.mean()
    reach = np.abs(spots.centres - middle).max() + abs(spots.size) / 2 + _STRANGER_DISTANCE
    return np.abs(centres - middle) < reach + np.abs(sizes) / 2


def _gaps(offsets: Points, reach: complex | Points) -> Floats:
    """The distance of each point from a box around 0 that has a corner at `reach`."""
    across, up = np.abs(offsets.real) - np.real(reach), np.abs(offsets.imag) - np.imag(reach)
    return np.hypot(np.maximum(across, 0), np.maximum(up, 0))


def _overlaps(spots: Spots, centres: Points, sizes: Points) -> Floats:
    """For each spot, the area that the label would share with these boxes."""
    offsets, reach = spots.centres[:, None] - centres, (spots.size + sizes) / 2
    across, up = reach.real - np.abs(offsets.real), reach.imag - np.abs(offsets.imag)
    return np.sum(np.maximum(across, 0) * np.maximum(up, 0), axis=1)


# Laying out one member of a family, and repeating it, so that all members look alike.

_MEMBER_GAP = 30


class _Proposal(NamedTuple):
    sketch: Sketch
    centres: list[complex]
    curves: list[Curve]
    frames: Mapping[int, Frame] = {}


class Family(NamedTuple):
    members: list[list[int]]
    """The nodes of each, in one order."""
    shared: list[int]

    @classmethod
    def of(cls, sketch: Sketch) -> Family | None:
        """The largest set of names that have the same indices, if arcs join a member's nodes."""
        by_name: dict[str, dict[str, int]] = defaultdict(dict)
        for number, node in enumerate(sketch.nodes):
            name, _, rest = node.key.partition("[")
            index, _, within = rest.partition("]")
            if index:
                by_name[name + within][index] = number
        alike = defaultdict(list)
        for nodes in by_name.values():
            alike[tuple(nodes)].append(list(nodes.values()))
        columns = max((names for indices, names in alike.items() if len(indices) > 1), key=len, default=[])
        members = [list(member) for member in zip(*columns, strict=True)]
        first = set(members[0]) if members else set()
        if not any({link.tail, link.head} <= first for link in sketch.links):
            return None
        inside = {node for member in members for node in member}
        family = cls(members, [node for node in range(len(sketch.nodes)) if node not in inside])
        return family if family._share_alike(sketch) and family._hold_all_boxes(sketch) else None

    def _hold_all_boxes(self, sketch: Sketch) -> bool:
        """Each within one member."""
        held = [{box for node in member for box in sketch.nodes[node].boxes} for member in self.members]
        return sum(map(len, held)) == len(sketch.boxes) and not any(
            sketch.nodes[k].boxes for k in self.shared
        )

    def _share_alike(self, sketch: Sketch) -> bool:
        """The stages of a line have indices too, but each meets other shared nodes."""
        number, shared = self._folded(), set(self.shared)
        arcs = {(a.tail, a.head) for a in sketch.links if (a.tail in shared) != (a.head in shared)}
        return len(arcs) == len(self.members) * len({(number[tail], number[head]) for tail, head in arcs})

    def sample(self, sketch: Sketch) -> Sketch:
        """All members folded onto one, and then the shared nodes."""
        number = self._folded()
        links = {(number[link.tail], number[link.head], link.role): link for link in sketch.links}
        nodes = [sketch.nodes[node] for node in (*self.members[0], *self.shared)]
        folded = [replace(link, tail=a, head=b) for (a, b, _), link in links.items()]
        return Sketch(sketch.name, nodes, folded, boxes=sketch.boxes)

    def _folded(self) -> dict[int, int]:
        number = {node: k for member in self.members for k, node in enumerate(member)}
        return number | {node: k for k, node in enumerate(self.shared, len(self.members[0]))}

    def repeated(self, sketch: Sketch, sample: _Proposal, sizes: list[complex]) -> _Proposal:
        """From the sample's layout: the members side by side, and the shared nodes among them in the middle.

        `sizes` are those of the labels. Arcs that leave a member get no route.
        """
        number, count, half = self._folded(), len(self.members[0]), len(self.members) // 2
        centres, across = sample.centres, 1j * _FLOW[sketch.nodes[0].direction]
        arcs = ((link.tail, link.head, link.role) for link in sample.sketch.links)
        known = dict(zip(arcs, sample.curves, strict=True))
        blocks = [*self.members[:half], self.shared, *self.members[half:]]
        placed, shifts, frames, edge = [0j] * len(sketch.nodes), {}, {}, 0.0
        for block in filter(None, blocks[:: -1 if across.imag else 1]):  # the first on the left, or on top
            folded = {number[node] for node in block}
            alike = self.members if min(folded) < count else [block]
            points = [point for (a, b, _), route in known.items() if {a, b} <= folded for point in route]
            points += [centres[k] + side * 15 * across for k in folded for side in (-1, 1)]
            for node in (node for member in alike for node in member):
                points.append(centres[number[node]] + across * (25 + abs((sizes[node] / across).real)))
            points += [corner for frame in sample.frames.values() for corner in frame if min(folded) < count]
            offsets = [(point / across).real for point in points]
            for node in block:
                shifts[node] = (edge - min(offsets)) * across
                placed[node] = centres[number[node]] + shifts[node]
                for box, same in zip(
                    sketch.nodes[node].boxes, sample.sketch.nodes[number[node]].boxes, strict=True
                ):
                    low, high = sample.frames[same]
                    frames[box] = low + shifts[node], high + shifts[node]
            edge += max(offsets) - min(offsets) + _MEMBER_GAP
        curves = []
        for link in sketch.links:
            route = known.get((number[link.tail], number[link.head], link.role), [])
            shift = shifts[link.tail]
            curves.append([point + shift for point in route] if shift == shifts[link.head] else [])
        return _Proposal(sketch, placed, curves, frames)


# Laying a net out: Graphviz proposes several layouts, each is finished here, and the clearest wins.

_ROOM, _WIDEST = 75, 6000
_SEARCH_BUDGET = 3000  # layouts tried, times the work of each
_CROSSING_COST, _LENGTH_COST, _EXTENT_COST, _BACKWARD_COST = 12.0, 0.01, 0.06, 10.0


class _Style(NamedTuple):
    spread: float
    by_level: bool
    """Turn every arc away from the initial tokens, or else let Graphviz break the cycles."""
    shuffle: int
    direction: Direction


@dataclass(frozen=True)
class Layout:
    sketch: Sketch
    """With its nodes turned as they are drawn."""
    centres: list[complex]
    curves: list[Curve]
    labels: list[complex]
    """The centres of the sketch's labels."""
    sizes: list[complex]
    cost: float
    frames: list[Frame]
    """Of the sketch's boxes."""


def laid_out(sketch: Sketch, direction: Direction | None) -> Layout:
    """An author's positions are kept, unless a direction is asked for."""
    measuring = engine.Job(_labels_dot(sketch), "nop2", "json0")
    if sketch.positions and not direction:
        centres = _scaled(sketch.positions)
        given = _Proposal(sketch.turned(_directions(sketch, centres)), centres, [[]] * len(sketch.links))
        measured, routed = engine.run([measuring, _routing(given)])
        return _clearest([_proposal(given.sketch, routed)], _sizes(measured))
    directions = [direction] if direction else list(_FLOW)
    styles = [_Style(s, b, k, d) for k, s, b, d in product(range(4), (1.0, 1.5), (False, True), directions)]
    size = len(sketch.nodes) + len(sketch.links)
    styles = styles[: max(1, _SEARCH_BUDGET // (1 + size + size**2 // 200))]
    family = Family.of(sketch)
    turned = [sketch.turned(repeat(style.direction)) for style in styles]
    samples = list(map(family.sample, turned)) if family else turned
    measured, *outputs = engine.run([measuring, *map(_rough, samples, styles)])
    sizes, proposals = _sizes(measured), list(map(_proposal, samples, outputs))
    if family:
        repeated = list(map(family.repeated, turned, proposals, repeat(sizes)))
        pairs = zip(repeated, engine.run(list(map(_routing, repeated))), strict=True)
        proposals = [_proposal(p.sketch, output)._replace(frames=p.frames) for p, output in pairs]
    return _clearest(proposals, sizes)


def _labels_dot(sketch: Sketch) -> str:
    graph = new_graph("labels", "down")
    for number, text in enumerate(sketch.labels):
        graph.node(str(number), text, shape="plain", fixedsize="false", pos="0,0")
    return graph.source


def _sizes(measured: bytes) -> list[complex]:
    boxes = json.loads(measured).get("objects", [])
    return [INCH * complex(float(box["width"]), float(box["height"])) for box in boxes]


def _scaled(positions: list[complex]) -> list[complex]:
    """So that near neighbours leave room for labels. Nodes on one spot are set side by side."""
    points = np.array(positions)
    gaps = np.abs(points[:, None] - points)
    nearest = np.where(gaps > 0, gaps, np.inf).min(axis=1)
    scale = min(_ROOM / np.quantile(nearest, 0.25), _WIDEST / gaps.max())
    return ((points - points[0]) * scale + _ROOM / 2 * np.tril(gaps == 0, -1).sum(axis=1)).tolist()


def _directions(sketch: Sketch, centres: list[complex]) -> list[Direction]:
    """A bar lies across most of its arcs."""
    sideways = [0.0] * len(centres)
    for link in sketch.links:
        angle = cmath.phase(centres[link.head] - centres[link.tail])
        sideways[max(link.tail, link.head)] += math.cos(2 * angle)
    return ["right" if more > 0 else "down" for more in sideways]


def _routing(proposal: _Proposal) -> engine.Job:
    """Graphviz keeps the nodes and the given curves, and leads the other arcs round the nodes."""
    sketch, centres, curves, _ = proposal
    splines = "line" if len(sketch.links) > MOST_CURVED_ARCS else "true"
    graph = new_graph("routes", "down", splines=splines, esep="+12", sep="+14", notranslate="true")
    for k, (node, centre) in enumerate(zip(sketch.nodes, centres, strict=True)):
        graph.node(str(k), pos=point_text(centre), **node.attributes())
    for k, (link, curve) in enumerate(zip(sketch.links, curves, strict=True)):
        route = {"pos": " ".join(map(point_text, curve))} if curve else {}
        graph.edge(str(link.tail), str(link.head), id=str(k), dir="none", **route)
    return engine.Job(graph.source, "nop2", "json0")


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


def _rough(sketch: Sketch, style: _Style) -> engine.Job:
    spacing = {"nodesep": f"{0.2 * style.spread:.2f}", "ranksep": f"{0.3 * style.spread:.2f}"}
    graph, levels = new_graph("rough", style.direction, **spacing), _levels(sketch)
    if len(sketch.links) > MOST_CURVED_ARCS:
        graph.graph_attr.update(HURRIED)
    random = np.random.default_rng(style.shuffle)

    def order(count: int) -> list[int]:
        return random.permutation(count).tolist() if style.shuffle else list(range(count))

    for k in sorted(order(len(levels)), key=lambda k: levels[k]):
        graph.node(str(k), **sketch.nodes[k].attributes())
        # Graphviz keeps room for the label of a self-loop, and none for a label outside a node.
        graph.edge(str(k), str(k), sketch.nodes[k].label, dir="none")
    sketch.add_boxes(graph, list(map(str, range(len(levels)))))
    for k in order(len(sketch.links)):
        link = sketch.links[k]
        ends = [link.tail, link.head]
        if style.by_level and link.role != "inhibitor":
            ends.sort(key=lambda node: levels[node])
        weight = "1" if link.role == "inhibitor" else "2"
        graph.edge(*map(str, ends), link.label or None, id=str(k), dir="none", weight=weight)
    return engine.Job(graph.source, "dot", "json0")


def _proposal(sketch: Sketch, output: bytes) -> _Proposal:
    proposal = json.loads(output)
    found, frames = {}, {}
    for drawn in proposal.get("objects", []):
        if "bb" in drawn:
            left, bottom, right, top = map(float, drawn["bb"].split(","))
            frames[int(drawn["name"].removeprefix("cluster_"))] = complex(left, bottom), complex(right, top)
        else:
            found[int(drawn["name"])] = read_points(drawn["pos"])[0]
    centres = [found[k] for k in range(len(sketch.nodes))]
    edges = proposal.get("edges", [])
    routes = {int(edge["id"]): read_points(edge.get("pos", "")) for edge in edges if edge.get("id")}
    ends = ((centres[link.tail], centres[link.head]) for link in sketch.links)
    return _Proposal(sketch, centres, [_oriented(routes[k], *pair) for k, pair in enumerate(ends)], frames)


def _clearest(proposals: list[_Proposal], sizes: list[complex]) -> Layout:
    """Labels take the most work and only add to a cost, so a proposal gets them only if it may still win."""
    bare = [(_cost_of_arcs(proposal), k) for k, proposal in enumerate(proposals)]
    found: list[tuple[float, int, Layout]] = []
    for cost, k in sorted(bare):
        if not found or cost + _cost_of_extent(proposals[k].centres) <= min(found)[0]:
            layout = _finished(proposals[k], sizes, cost)
            found.append((layout.cost, k, layout))
    return min(found)[2]


def _cost_of_arcs(proposal: _Proposal) -> float:
    """It first spreads them along the bars."""
    backward, curves = _spread_along_bars(*proposal[:3]), proposal.curves
    length = sum(4 * len(sampled(curve, 4)) for curve in curves)
    return _BACKWARD_COST * backward + _CROSSING_COST * crossings(curves) + _LENGTH_COST * length


def _cost_of_extent(points: list[complex]) -> float:
    spread = np.array(points or [0j])
    return _EXTENT_COST * max(np.ptp(spread.real), 1.3 * np.ptp(spread.imag))


def _finished(proposal: _Proposal, sizes: list[complex], cost_of_arcs: float) -> Layout:
    sketch, centres, curves, _ = proposal
    frames = [proposal.frames[box] for box in range(len(sketch.boxes))]
    shapes = [node.size for node in sketch.nodes]
    spots = [around_node(k, node, centres[k], sizes[k]) for k, node in enumerate(sketch.nodes)]
    spots = [
        inside(frames[n.boxes[-1]], s) if n.boxes else s for n, s in zip(sketch.nodes, spots, strict=True)
    ]
    labelled = [curve for curve, link in zip(curves, sketch.links, strict=True) if link.label]
    spots += map(along_curve, labelled, sizes[len(spots) :])
    spots += map(along_top, frames, sizes[len(spots) :])
    lines = [*curves, *(side for frame in frames for side in outline(frame))]
    labels, cost = place_labels(spots, lines, np.array(centres), np.array(shapes))
    cost += cost_of_arcs + _cost_of_extent(labels + centres)
    return Layout(sketch, centres, curves, labels, sizes, cost, frames)


def _oriented(route: Curve, tail: complex, head: complex) -> Curve:
    if not route:  # Graphviz now and then loses an edge
        return [tail + (head - tail) * k / 3 for k in range(4)]
    forward = abs(route[0] - tail) + abs(route[-1] - head) < abs(route[0] - head) + abs(route[-1] - tail)
    return route if forward else route[::-1]


def _spread_along_bars(sketch: Sketch, centres: list[complex], curves: list[Curve]) -> int:
    """Graphviz aims all arcs at a bar's centre, so heads collide. Counts the inputs against the flow."""
    faces, backward = defaultdict(list), 0
    for k, link in enumerate(sketch.links):
        bar = max(link.tail, link.head)
        if sketch.nodes[bar].kind == "part":
            continue
        flow = _FLOW[sketch.nodes[bar].direction]
        points = sampled(curves[k], 4)[:: 1 if bar == link.tail else -1]
        away = points[min(7, len(points) - 1)] - centres[bar]
        normal = flow if (away / flow).real >= 0 else -flow
        faces[bar, normal].append((cmath.phase(away / normal), k))
        if normal == flow and link.head == bar and link.role == "flow":
            backward += 1
    for (bar, normal), arcs in faces.items():
        size = replace(sketch.nodes[bar], direction="down").size
        pitch = min(1.3 * SLOT, size.real / len(arcs))
        for slot, (_, k) in enumerate(sorted(arcs)):
            start = centres[bar] + normal * complex(size.imag / 2 + 0.4, pitch * (slot - (len(arcs) - 1) / 2))
            way = 1 if bar == sketch.links[k].tail else -1
            curves[k] = started_at(curves[k][::way], start, normal)[::way]
    return backward


# A laid-out net as DOT, for Graphviz to draw.

_HEAD_LENGTH = {"flow": 11.4 * ARROW_SIZE, "loop": 11.4 * ARROW_SIZE, "inhibitor": 9.2 * ARROW_SIZE}


def pinned_dot(layout: Layout) -> str:
    """With a position for everything."""
    sketch = layout.sketch
    graph, labels = new_graph(sketch.name, "down"), map(point_text, layout.labels)
    for node, centre in zip(sketch.nodes, layout.centres, strict=True):
        graph.node(node.key, pos=point_text(centre), xlabel=node.label, xlp=next(labels), **node.attributes())
    for link, curve in zip(sketch.links, layout.curves, strict=True):
        look = ENDS[link.role] | ({"label": link.label, "lp": next(labels)} if link.label else {})
        ends = sketch.nodes[link.tail].key, sketch.nodes[link.head].key
        graph.edge(*ends, pos=" ".join(_route_parts(link, curve)), **look)
    frames = [{"bb": ",".join(map(point_text, frame)), "lp": next(labels)} for frame in layout.frames]
    sketch.add_boxes(graph, [node.key for node in sketch.nodes], frames)
    return graph.source


def _route_parts(link: Link, curve: Curve) -> Iterator[str]:
    if link.role == "loop":
        yield f"s,{point_text(curve[0])}"
        curve = trimmed(curve, _HEAD_LENGTH[link.role])
    if link.role != "read":
        yield f"e,{point_text(curve[-1])}"
        curve = trimmed(curve[::-1], _HEAD_LENGTH[link.role])[::-1]
    yield from map(point_text, curve)
