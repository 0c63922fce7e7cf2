"""The zones that switches and protections cut a network into, and the ways around each.

The zones form a tree, whose root joins the supplies. When a zone fails, a child of it can be fed again
exactly if the tree's edges above the two lie on one cycle, that is, in one biconnected block of the tree
with its ties. Blocks are kept in a union-find forest as ties are added (textbook: Westbrook and Tarjan),
so the work is nearly linear however long the feeders are.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from spn.grid.networks.model import PROTECTIONS, DisjointSet, Network
from spn.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Zones:
    """Zone 0 is the root, which holds only the joints. A zone's number is above its parent's."""

    parent: Ints
    tripped: Ints
    """The zone at whose head stands the protection that a failure in this one trips."""
    of_node: Ints
    of_section: Ints

    @classmethod
    def of(cls, network: Network) -> Zones:
        parent, tripped = [0], [0]

        def beyond(zone: int, device: str) -> int:
            if not device:
                return zone
            tripped.append(len(parent) if device in PROTECTIONS else tripped[zone])
            parent.append(zone)
            return len(parent) - 1

        of_node, of_section = [0] * len(network.nodes), []
        for supply in network.supplies:
            of_node[supply] = beyond(0, "breaker")
        for section in network.sections:
            of_section.append(beyond(of_node[section.start], section.near))
            of_node[section.end] = beyond(of_section[-1], section.far)
        return cls(*(np.array(each, int) for each in (parent, tripped, of_node, of_section)))

    def __len__(self) -> int:
        return len(self.parent)

    def gathered(self, zones: Ints, amounts: Floats) -> Floats:
        """The sum in each zone of the amounts that lie in it."""
        sums = np.zeros((len(self), *amounts.shape[1:]))
        np.add.at(sums, zones, amounts)
        return sums

    def behind(self, amounts: Floats) -> Floats:
        """The sum over each zone and all that it feeds."""
        sums, parent = amounts.tolist(), self.parent.tolist()
        for zone in range(len(sums) - 1, 0, -1):
            sums[parent[zone]] += sums[zone]
        return np.array(sums)

    def from_supply(self, amounts: Floats) -> Floats:
        """The sum over each zone and all that feed it, by pointer jumping. The root's amount must be 0."""
        sums, above = amounts.copy(), self.parent
        while above.any():
            sums += sums[above]
            above = above[above]
        return sums

    def way_around(self, ties: Iterable[tuple[float, int, int]]) -> Floats:
        """For each zone, the chance of its best way to a supply that avoids its parent; -1 if there is none.

        A tie is its chance and its two nodes. A way is as good as its weakest tie.
        """
        parent, count = self.parent.tolist(), len(self)
        depth = self.from_supply(np.sign(np.arange(count)).astype(float)).tolist()
        # A zone stands for the edge above it. Paths are not compressed, since they record each merger.
        leader, size, top, merged_at = list(range(count)), [1] * count, parent.copy(), [-1.0] * count
        for chance, low, high in self._through_joints(ties):
            block = -1
            while low != high:
                if depth[low] < depth[high]:
                    low, high = high, low
                met = low
                while leader[met] != met:
                    met = leader[met]
                low = top[met]
                if block not in (-1, met):
                    small, met = sorted((block, met), key=size.__getitem__)
                    leader[small], merged_at[small] = met, chance
                    size[met] += size[small]
                    top[met] = min(top[met], top[small], key=depth.__getitem__)
                block = met
        best = [-1.0] * count
        for zone in range(1, count):
            one, other, chance = zone, parent[zone], 1.0
            while one != other and chance >= 0:
                if merged_at[one] < merged_at[other] or (
                    merged_at[one] == merged_at[other] and size[one] > size[other]
                ):
                    one, other = other, one
                one, chance = leader[one], merged_at[one]
            best[zone] = chance
        return np.array(best)

    def _through_joints(self, ties: Iterable[tuple[float, int, int]]) -> Iterator[tuple[float, int, int]]:
        """The links between zones, best first. Ties that meet at joints link every two zones they reach."""
        groups = DisjointSet()
        reached: dict[int, list[int]] = {}
        for chance, *ends in sorted(ties, reverse=True):
            zones = [int(self.of_node[node]) for node in ends]
            if all(zones):
                yield chance, zones[0], zones[1]
                continue
            joints = [node for node, zone in zip(ends, zones, strict=True) if not zone]
            if len(joints) == 2 and groups.find(joints[0]) == groups.find(joints[1]):
                continue
            one, other = (
                [zone] if zone else reached.pop(groups.find(node), [])
                for node, zone in zip(ends, zones, strict=True)
            )
            yield from ((chance, low, high) for low in one for high in other)
            groups.union(joints[0], joints[-1])
            reached[groups.find(joints[0])] = one + other
