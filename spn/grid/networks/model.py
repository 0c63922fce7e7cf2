"""A radial network, whichever file it came from."""

from __future__ import annotations

import re
from typing import NamedTuple

SWITCH = "switch"
PROTECTIONS = ("breaker", "recloser", "fuse")


def protection_named(word: str) -> str:
    """One of `PROTECTIONS`, or empty. pandapower writes a breaker's relay after `CB_`."""
    word = word.strip().casefold()
    if re.fullmatch(r"cb(_\w+)?|circuit[ _-]?breaker", word):
        return "breaker"
    return word if word in PROTECTIONS else ""


class Section(NamedTuple):
    """`start` is the node nearer the supply. `near` and `far` are the devices at the two ends, or empty."""

    name: str
    start: int
    end: int
    failures_per_year: float
    repair_hours: float
    near: str
    far: str


class Tie(NamedTuple):
    """An open point between two nodes, or a line that carries no power.

    A live line that leads up to an open point is a section.
    """

    start: int
    end: int
    remote: bool = True
    chance: float | None = None


class Load(NamedTuple):
    node: int
    customers: float
    load_kw: float
    reducible_kw: float | None = None


class Network(NamedTuple):
    """Each section comes after the one that feeds it. The node at a tie's open point has an empty name.

    A node that is neither a supply nor a section's end is a joint: it has no power, and only ties meet there.
    """

    nodes: list[str]
    supplies: list[int]
    sections: list[Section]
    ties: list[Tie]
    loads: list[Load]
    notes: list[str]


class DisjointSet:
    """Nodes in groups that can be merged. Each node starts alone."""

    def __init__(self) -> None:
        self._above: dict[int, int] = {}

    def find(self, node: int) -> int:
        """The node that stands for the group."""
        while (above := self._above.get(node, node)) != node:
            self._above[node] = self._above.get(above, above)
            node = above
        return node

    def union(self, one: int, other: int) -> bool:
        """Whether the two were apart."""
        one, other = self.find(one), self.find(other)
        self._above[other] = one
        return one != other
