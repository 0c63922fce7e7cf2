"""Random connected grids whose degrees are close to exponential."""

from __future__ import annotations

import heapq

import numpy as np

from spn.grid.restoration.network import Graph
from spn.support.arrays import Ints

_PAIRING_ROUNDS = 10


def random_graph(size: int, link_count: int, random: np.random.Generator) -> Graph:
    """Draw the degrees, then join the link ends: some into a spanning tree, and the rest in pairs.

    Exponential degrees, rounded up and given their sum, are a uniform split of that sum at any scale.
    """
    cuts = np.sort(random.choice(2 * link_count - 1, size - 1, replace=False))
    degrees = np.diff(cuts, prepend=-1, append=2 * link_count - 1)
    ends = random.permutation(np.repeat(np.arange(size), degrees - 1))
    links = dict.fromkeys(_tree(size, ends[: size - 2].tolist()))
    ends = ends[size - 2 :]
    for _ in range(_PAIRING_ROUNDS):
        ends = _pair(random.permutation(ends), links, link_count)
    while len(links) < link_count:  # the ends that are left would only form loops or double links
        _pair(random.integers(size, size=2 * max(size, len(ends))), links, link_count)
    return Graph(size, np.array(list(links), np.int64))


def _tree(size: int, code: list[int]) -> list[tuple[int, int]]:
    """The tree with this Prüfer code, in which a node has one link more than it has mentions."""
    mentions = np.bincount(np.array(code, np.int64), minlength=size).tolist()
    leaves = [node for node in range(size) if not mentions[node]]
    links = []
    for node in code:
        links.append(_link(heapq.heappop(leaves), node))
        mentions[node] -= 1
        if not mentions[node]:
            heapq.heappush(leaves, node)
    return [*links, _link(*leaves)]


def _pair(ends: Ints, links: dict[tuple[int, int], None], link_count: int) -> Ints:
    """Add the pairs that are new links, and return the other ends."""
    left = []
    for one, other in ends.reshape(-1, 2).tolist():
        if one == other or _link(one, other) in links or len(links) == link_count:
            left += [one, other]
        else:
            links[_link(one, other)] = None
    return np.array(left, np.int64)


def _link(one: int, other: int) -> tuple[int, int]:
    return (one, other) if one < other else (other, one)
