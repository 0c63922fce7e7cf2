"""A radial network, whichever file it came from: as records, and as the arrays that the studies work on."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spn.support.arrays import Bools, Floats, Ints
from spn.support.reading import Row, Table

SWITCH = "switch"
PROTECTIONS = ("breaker", "recloser", "fuse")


class Duty(NamedTuple):
    """How long the switches of a section or a tie take, how they are worked, and what it may carry."""

    hours: float = 1.0
    remote: bool = True
    capacity_kw: float = math.inf


class Origin(NamedTuple):
    """Where a section, a tie or a load is described."""

    rows: tuple[Row, ...] = ()
    """The rows that hold for it, the narrowest first."""
    element: tuple[str, int] | None = None
    """Its table and its index in a pandapower file."""
    overhead: bool = True

    def row(self, column: str) -> Row | None:
        return next((row for row in self.rows if row.has(column)), None)

    def number(self, column: str, default: float) -> float:
        return row.number(column) if (row := self.row(column)) else default


class Section(NamedTuple):
    """`start` is the node nearer the supply. `near` and `far` are the devices at the two ends, or empty."""

    name: str
    start: int
    end: int
    failures_per_year: float
    repair_hours: float
    near: str
    far: str
    duty: Duty = Duty()
    origin: Origin = Origin()


class Tie(NamedTuple):
    """An open point between two nodes, or a line that carries no power.

    A live line that leads up to an open point is a section, and the tie starts at its end.
    """

    name: str
    start: int
    end: int
    chance: float | None = None
    duty: Duty = Duty()
    origin: Origin = Origin()


class Load(NamedTuple):
    node: int
    customers: float
    load_kw: float
    reducible_kw: float | None = None
    origin: Origin = Origin()


class Network(NamedTuple):
    """The sections run depth first from each supply in turn. The node at an open point has an empty name.

    A node that is neither a supply nor a section's end is a joint: it has no power, and only ties meet there.
    """

    nodes: list[str]
    supplies: list[int]
    sections: list[Section]
    ties: list[Tie]
    loads: list[Load]
    notes: list[str]
    table: Table | None = None
    """The table of sections, or the side table."""

    @property
    def parts(self) -> list[Section | Tie]:
        return [*self.sections, *self.ties]

    def of_sections(self, field: str) -> Floats:
        return np.array([getattr(section, field) for section in self.sections], float)

    def of_loads(self, field: str) -> Floats:
        return np.array([getattr(load, field) or 0.0 for load in self.loads], float)

    def feeders(self) -> tuple[list[str], Ints, Ints]:
        """The names that feeders may have, and which of them each section and each load belongs to.

        A feeder begins at each breaker and at each supply, and bears the name and number of its first
        section.
        """
        names = [*(section.name for section in self.sections), *self.nodes]
        count = len(self.sections)
        head = list(range(count, len(names)))
        for index, section in enumerate(self.sections):
            begins = "breaker" in (section.near, section.far) or head[section.start] >= count
            head[section.end] = index if begins else head[section.start]
        of_sections = np.array([head[section.end] for section in self.sections], int)
        return names, of_sections, np.array([head[load.node] for load in self.loads], int)


BY_NET = 1e-300
"""In place of hours, for a switch that a recovery net works. It comes before all that is done by hand."""


class Wiring(NamedTuple):
    """The network as a tree of vertices, with ties across it.

    Vertex 0 is the grid that feeds the supplies. The vertices behind v are those from v up to `end[v]`, and
    the joints come after `end[0]`. Link v leads from the parent of v to v, and the ties are the links after
    those. A zone is a set of vertices that no switch or protection parts.
    """

    parent: Ints
    end: Ints
    protects: Bools
    ends: Ints
    """Link k has the arcs 2k and 2k + 1, and arc a leads from `ends[a]` to `ends[a ^ 1]`."""
    hours: Floats
    """Until each link can be switched; infinite where it has no switch."""
    capacity: Floats
    chance: Floats
    rated: Bools
    """The ties that have a capacity on their way."""
    source: Ints
    """The section or tie of each link, as an index of `Network.parts`; -1 for a supply."""
    of_node: Ints
    of_section: Ints
    of_load: Ints
    load_kw: Floats
    # The rest follows from the above, and `merged` fills it in.
    load: Floats = np.empty(0)
    tripped: Ints = np.empty(0, int)
    """The vertex at whose link stands the protection that a failure at this one trips."""
    trunk: Ints = np.empty(0, int)
    """Of the vertices on its way that have a capacity, the nearest to the supply; with none, itself."""
    start: Ints = np.empty(0, int)
    arcs: Ints = np.empty(0, int)
    """Those that leave v are `arcs[start[v] : start[v + 1]]`."""

    @classmethod
    def of(cls, network: Network, *, phased: bool = False, chance: float = 1.0) -> Wiring:
        """With a vertex for each section and each node. `chance` is that of a tie which is not rated."""

        def hours(device: str, duty: Duty) -> float:
            if device and phased:
                return BY_NET if duty.remote else max(duty.hours, 2 * BY_NET)
            return duty.hours if device else math.inf

        supply, of_node = (0, True, math.inf, math.inf, -1), [-1] * len(network.nodes)
        links, of_section = [supply], []

        def add(node: int, link: tuple[int, bool, float, float, int]) -> None:
            if of_node[node] < 0:
                of_node[node] = len(links)
                links.append(link)

        for k, (_, start, far_node, _, _, near, far, duty, _) in enumerate(network.sections):
            add(start, supply)
            of_section.append(len(links))
            links.append((of_node[start], near in PROTECTIONS, hours(near, duty), duty.capacity_kw, k))
            add(far_node, (of_section[-1], far in PROTECTIONS, hours(far, duty), math.inf, k))
        for node in network.supplies:
            add(node, supply)
        live = len(links)
        for node in range(len(of_node)):
            add(node, supply)
        count, end = len(links), list(range(1, len(links) + 1))
        for vertex in range(live - 1, 0, -1):
            end[links[vertex][0]] = max(end[links[vertex][0]], end[vertex])
        for k, tie in enumerate(network.ties, len(network.sections)):
            point = of_node[tie.start]
            k = links[point][-1] if point < live and not network.nodes[tie.start] else k
            links.append((point, False, hours(SWITCH, tie.duty), tie.duty.capacity_kw, k))
        tail, protects, times, capacity, source = map(np.array, zip(*links, strict=True))
        head = np.array([*range(count), *(of_node[tie.end] for tie in network.ties)])
        limited = nearest(tail[:count], capacity[:count] < math.inf) > 0
        rated = (np.arange(len(links)) >= count) & ((capacity < math.inf) | limited[tail] | limited[head])
        own = np.array([*[1.0] * count, *(tie.chance for tie in network.ties)], float)
        kw, vertices = network.of_loads("load_kw"), np.array(of_node)
        # Loads that fit in decimals must not be refused by rounding, and what cannot bind is left out.
        capacity = np.where(capacity < kw.sum(), capacity * (1 + 1e-12), math.inf)
        return cls(
            tail[:count], np.array(end), protects[:count], np.column_stack([tail, head]).ravel(), times,
            capacity, np.where(np.isnan(own), np.where(rated, 1.0, chance), own), rated, source,
            vertices, np.array(of_section, int), vertices[[load.node for load in network.loads]], kw,
        )  # fmt: skip

    @property
    def devices(self) -> Bools:
        """The vertices that begin a zone."""
        return self.protects | (self.hours[: len(self.parent)] < math.inf)

    def merged(self, kept: Bools | None = None) -> Wiring:
        """With only the `kept` vertices, each of which takes in those behind it.

        By default those are kept that have a device, or a capacity that a transfer over a tie could meet.
        """
        if kept is None:
            tied = np.sort(self.ends[2 * len(self.parent) :])
            on_way = tied.searchsorted(self.end) > tied.searchsorted(np.arange(len(self.end)))
            feeder = nearest(self.parent, self.parent == 0)
            kept = self.devices | ((self.capacity[: len(feeder)] < math.inf) & on_way[feeder])
        before = np.concatenate([[0], np.cumsum(kept)])
        into, count = before[nearest(self.parent, kept)], before[-1]
        links = np.concatenate([kept, np.ones(len(self.hours) - len(kept), bool)])
        parent, end, protects = into[self.parent[kept]], before[self.end[kept]], self.protects[kept]
        ends, capacity = into[self.ends[links.repeat(2)]], self.capacity[links]
        limited = capacity[:count] < math.inf
        trunk = nearest(parent, limited & (nearest(parent, limited)[parent] == 0))
        arcs = np.concatenate([np.arange(2, 2 * end[0]), np.arange(2 * count, len(ends))])
        arcs = arcs[np.argsort(ends[arcs], kind="stable")]
        return Wiring(
            parent, end, protects, ends, self.hours[links], capacity, self.chance[links], self.rated[links],
            self.source[links], into[self.of_node], into[self.of_section], into[self.of_load], self.load_kw,
            sums_by(into[self.of_load], self.load_kw, count), nearest(parent, protects),
            np.where(trunk > 0, trunk, np.arange(count)), ends[arcs].searchsorted(np.arange(count + 1)), arcs,
        )  # fmt: skip

    def behind(self, amounts: Floats) -> Floats:
        """For each vertex, the sum over it and all that it feeds."""
        sums = np.concatenate([[0], np.cumsum(amounts)])
        return sums[self.end] - sums[:-1]

    def along(self, amounts: Floats, joined: np.ufunc = np.add) -> Floats:
        """For each vertex, the sum over it and all that feed it. That of vertex 0 must add nothing."""
        sums, above = amounts, self.parent
        while above.any():
            sums, above = joined(sums, sums[above]), above[above]
        return sums


def sums_by(group: Ints, amounts: ArrayLike, count: int = 0) -> Floats:
    return np.asarray(np.bincount(group, amounts, count), float)


def nearest(parent: Ints, marked: Bools) -> Ints:
    """The first marked vertex on the way from each one to vertex 0, or else 0; by pointer jumping."""
    found = np.where(marked, np.arange(len(parent)), parent)
    while ((further := found[found]) != found).any():
        found = further
    return found
