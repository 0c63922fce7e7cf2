"""Timers that run before and after a firing, but start again because their guard fails in between.

In between is with the firing's inputs taken, or in a vanishing marking that follows. A timer that an arc
or `resets` discards is meant to start again, and is left alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spn.net.expressions import MARKING
from spn.net.flat import FlatNet
from spn.statespace.firing import GUARD
from spn.statespace.program import Program, exponential_rate
from spn.statespace.reachability import Graph
from spn.statespace.survey import timer_masks
from spn.support.arrays import Bools, Ints
from spn.support.errors import listing

_LONGEST_CASCADE = 30  # of immediate firings


def guarded_timers(net: FlatNet) -> tuple[int, ...]:
    return tuple(
        index
        for index, t in enumerate(net.transitions)
        if t.delay and t.guard and t.guard.reads & MARKING and not (t.age_memory or exponential_rate(t))
    )


def lost_timer_notes(graph: Graph, timers: tuple[int, ...]) -> list[str]:
    if not timers:
        return []
    program, labels, targets = replace(graph.program, timers=timers), graph.labels, graph.targets
    assert labels is not None
    enabled, midway = timer_masks(replace(graph, program=program))
    by_arcs, midway_by_arcs = timer_masks(replace(graph, program=_unguarded(program)))
    sources, transitions = np.repeat(np.arange(graph.size), np.diff(graph.starts)), program.net.transitions
    losses = []
    for column, timer in enumerate(timers):
        resetting = np.array([timer in transition.resets for transition in transitions])
        allowed = midway_by_arcs[:, column] & by_arcs[targets, column] & ~resetting[labels]
        kept = allowed & midway[:, column] & enabled[targets, column]
        running = enabled[:, column] & ~graph.vanishing
        aged = _spread(running, sources[kept], targets[kept], graph.vanishing)
        resumes = _spread(running, targets[allowed], sources[allowed], graph.vanishing)
        lost = np.flatnonzero(allowed & ~kept & aged[sources] & resumes[targets])
        if len(lost):
            losses.append(f"`{transitions[timer].name}` when `{transitions[labels[lost[0]]].name}` fires")
    if not losses:
        return []
    return [
        f"a timer is lost and starts again: {listing(losses, 4)}. It is enabled before and after, but its"
        " guard fails in between, with the inputs taken or in a vanishing marking; let the guard test a place"
        " that keeps its token, or say with `resets` that this is meant"
    ]


def _unguarded(program: Program) -> Program:
    table, constants = program.arrays.transitions.copy(), program.arrays.constants
    table[list(program.timers), GUARD] = len(constants)
    return replace(
        program, arrays=program.arrays._replace(transitions=table, constants=np.append(constants, 1.0))
    )


def _spread(marked: Bools, tails: Ints, heads: Ints, vanishing: Bools) -> Bools:
    """Marks also the vanishing markings to which these arcs lead, through no tangible one."""
    marked, tails, heads = marked.copy(), tails[vanishing[heads]], heads[vanishing[heads]]
    for _ in range(_LONGEST_CASCADE):
        fresh = heads[marked[tails] & ~marked[heads]]
        if not len(fresh):
            break
        marked[fresh] = True
    return marked
