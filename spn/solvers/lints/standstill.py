"""A long run that is all zeros because nothing happens in it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from spn.net.flat import FlatNet
from spn.solvers.contract import Estimate
from spn.statespace.reachability import Graph

_ROUNDS = 50  # of races between timers, one after another


def has_long_run_zero(net: FlatNet, found: Mapping[str, Estimate]) -> bool:
    return any(
        any(query.kind in ("steady", "throughput") for query in net.structure.queries_by_measure[name])
        and not np.any(np.abs(estimate.value) > estimate.error)
        for name, estimate in found.items()
    )


def standstill_notes(net: FlatNet, graph: Graph) -> list[str]:
    dead = np.flatnonzero(np.diff(graph.starts[: graph.expanded + 1]) == 0)
    if not len(dead) or graph.expanded < graph.size:
        return []
    if graph.size == 1:
        if any(net.initial):
            return [
                "no transition is enabled at the start, so nothing ever happens; check the tokens and arcs"
            ]
        return ["no place has a token, so nothing ever happens; give one some, as in `place up = 1`"]
    if not _surely_ends(net, graph, dead):
        return []
    example = ", such as" * (len(dead) > 1) + " " + net.marking_text(graph.marking(dead[0]))
    return [
        f"the net surely ends in a deadlock{example}, and its long run is spent there;"
        " prob, time_to and accumulated_until tell of the way there"
    ]


def _surely_ends(net: FlatNet, graph: Graph, dead: np.ndarray) -> bool:
    """Whether every marking has a chance to reach a deadlock, whichever timer wins a race of several."""
    from scipy.sparse import csgraph, csr_array

    assert graph.labels is not None
    size, targets = graph.size, graph.targets[: graph.starts[graph.size]]
    sources = np.repeat(np.arange(size), np.diff(graph.starts[: size + 1]))
    timed = np.array([transition.kind == "gen" for transition in net.transitions])[
        graph.labels[: len(targets)]
    ]
    possible = ~timed | (np.bincount(sources, timed, size) == 1)[sources]
    ending = np.isin(np.arange(size), dead)
    for _ in range(_ROUNDS):
        seeds = np.flatnonzero(ending)  # an extra marking leads to each of them
        arcs = np.r_[targets[possible], np.full(len(seeds), size)], np.r_[sources[possible], seeds]
        backward = csr_array((np.ones(len(arcs[0])), np.array(arcs, np.int32)), shape=(size + 1, size + 1))
        ending[csgraph.breadth_first_order(backward, size, return_predecessors=False)[1:]] = True
        cornered = np.bincount(sources, ~ending[targets], size) == 0
        if not np.any(cornered & ~ending):
            break
        ending |= cornered
    return bool(ending.all())
