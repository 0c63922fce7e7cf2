"""Seeing that a net has no bound: a firing sequence that gains tokens and can be repeated.

As in Karp and Miller's coverability tree, such a self-covering sequence leads from a marking to one that
covers it. With inhibitors and guards that is no proof, so the sequence is also fired as if it had run any
number of times before: each small number, and then powers of two up to `FAR`.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel
from spn.net.decimals import whole
from spn.net.expressions import MARKING, ZERO, Number
from spn.net.flat import MAX_TOKENS, Arc, FlatNet
from spn.statespace.firing import NetArrays, competitors, intensity, put, take
from spn.statespace.program import compile_net
from spn.statespace.reachability import Graph, explore
from spn.support.arrays import Floats, Ints
from spn.support.errors import SpnError
from spn.support.limits import Limits

FAR = 2**30
"""A place that can take so many tokens is past any limit on markings."""
QUICK = 300_000
"""Markings looked at, times the places or the transitions: some tens of milliseconds."""
_WORK = 2_000_000  # places and transitions looked at in a search; about 10 ms
_TRIALS = 8000  # of the paths of one firing, and fewer of longer ones; each takes about a microsecond
_PASSES = 8  # a resource is seldom held through more stages than this


class Covering(NamedTuple):
    """A self-covering sequence."""

    transitions: list[int]
    places: list[int]
    """Those that gain. None loses."""


def plainly_bounded(net: FlatNet) -> bool:
    """Whether it is quick to weigh the places so that no firing adds weight. False proves nothing."""
    changes = []
    weights: dict[int, float] = {}  # 0 for a place that inhibitor arcs bound
    for t in net.transitions:
        arcs = (*t.inputs, *t.outputs, *(Arc(*update) for update in t.updates))
        if any(arc.multiplicity.reads & MARKING for arc in arcs):
            return False
        change: dict[int, float] = defaultdict(float)
        for sign, side in ((-1, t.inputs), (1, arcs[len(t.inputs) :])):
            for arc in side:
                change[arc.place] += sign * min(whole(net.value(arc.multiplicity)) or 0, MAX_TOKENS)
        limited = [a for a in t.inhibitors if not a.multiplicity.reads & MARKING]
        held = {a.place for a in limited if net.value(a.multiplicity)} | {place for place, _ in t.updates}
        weights |= {place: 1.0 for place, count in change.items() if count > 0 and place not in held}
        changes.append(change)
    for _ in range(_PASSES):
        balanced = True
        for change in changes:
            if (gain := sum(count * weights.get(place, 0.0) for place, count in change.items())) > 0:
                taken = [place for place, count in change.items() if count < 0]
                if not taken:
                    return False
                payer = min(taken, key=net.initial.__getitem__)
                weights[payer], balanced = weights.get(payer, 0.0) + -(gain // change[payer]), False
        if balanced:
            return True
    return False


def changes(net: FlatNet, transition: int) -> Counter[int]:
    """What a firing adds to each place. An arc that reads the marking counts as 1."""
    t, change = net.transitions[transition], Counter[int]()
    for sign, arcs in ((-1, t.inputs), (1, t.outputs)):
        for place, count in ((arc.place, arc.multiplicity) for arc in arcs):
            varies = count.reads & MARKING
            change[place] += sign * (1 if varies else min(whole(net.value(count)) or 0, MAX_TOKENS))
    return change


def thorough(limits: Limits) -> int:
    """The size of a search in a net that has passed these limits: a small part of the work that took."""
    return limits.markings // 4


def self_covering(net: FlatNet, entries: int = QUICK) -> Covering | None:
    """One that a search of this size finds."""
    found, ended = _breadth_first(net, entries)
    return found if found or ended else _breadth_first(_flooded(net), min(entries, QUICK))[0]


def _flooded(net: FlatNet) -> FlatNet:
    """Some of the net's runs, which go deep soon: as where all of many servers must be busy first.

    Only the timed transitions that take nothing away fire, and immediate ones never compete.
    """
    transitions = list(net.transitions)
    order = sorted(range(len(transitions)), key=lambda t: net.value(transitions[t].priority))
    for rank, t in enumerate(order):
        if transitions[t].kind == "imm":
            transitions[t] = replace(transitions[t], priority=Number(float(rank)))
        elif -changes(net, t):
            transitions[t] = replace(transitions[t], guard=ZERO)
    structure = replace(net.structure, transitions=tuple(transitions), measures={})
    return replace(net, structure=structure, measures={})


def _breadth_first(net: FlatNet, entries: int) -> tuple[Covering | None, bool]:
    """And whether all markings were seen. Small graphs come first, where longer paths can be tried."""
    program, most = compile_net(net), max(1, 512 // max(1, len(net.transitions)))
    while True:
        try:
            graph = explore(program, Limits(), labelled=True, most=most)
        except SpnError:  # the solver reports it, unless the timing keeps the net from that marking
            return None, False
        if graph.expanded == graph.size:
            return None, True
        room = entries // (graph.size * max(len(net.places) + 2, len(net.transitions)))
        if (found := covering_in(graph)) or room < 2:
            return found, False
        most *= min(8, room)


def covering_in(graph: Graph) -> Covering | None:
    """A shortest one along the tree in which the search found the markings of a labelled graph."""
    assert graph.labels is not None
    # Markings are numbered as they are found, so the first arc to each sets a new record.
    arcs = np.flatnonzero(np.diff(np.maximum.accumulate(graph.targets), prepend=0))
    found = graph.targets[arcs]
    parents, fired = np.full(graph.size, -1), np.zeros(graph.size, np.int64)
    parents[found], fired[found] = np.searchsorted(graph.starts, arcs, side="right") - 1, graph.labels[arcs]
    markings, program = np.ascontiguousarray(graph.markings()), graph.program
    total = len(program.net.transitions)
    trial = _Trial(
        np.empty((4, markings.shape[1]), np.int64),
        np.empty(graph.size, np.int64),
        program.new_stack(),
        np.empty(total, np.int64),
        np.empty(total),
        np.zeros(1, np.int64),
    )
    length = _search(program.arrays, markings, markings.sum(axis=1), parents, fired, parents.copy(), trial)
    return (
        Covering(trial.path[:length].tolist(), np.flatnonzero(trial.rows[_GAIN]).tolist()) if length else None
    )


_START, _GAIN, _BEFORE, _AFTER = range(4)


class _Trial(NamedTuple):
    rows: Ints
    path: Ints
    stack: Floats
    found: Ints
    strengths: Floats
    work: Ints


@lean_kernel
def _repeats(net: NetArrays, trial: _Trial, length: int, runs: int) -> bool:
    """Whether the path can be fired, and gains as much, after so many runs."""
    start, gain, before, after = (
        trial.rows[_START],
        trial.rows[_GAIN],
        trial.rows[_BEFORE],
        trial.rows[_AFTER],
    )
    for place in range(len(start)):
        after[place] = start[place] + runs * gain[place]
    for step in range(length):
        trial.work[0] += len(start) + len(net.order) + len(net.code)
        for place in range(len(start)):
            before[place] = after[place]
        t, competes = trial.path[step], False
        if intensity(net, t, before, trial.stack) < 0:  # most trials end here, without a look at the others
            return False
        for choice in range(competitors(net, before, trial.stack, trial.found, trial.strengths, None)):
            competes |= trial.found[choice] == t
        if not competes:
            return False
        take(net, t, before, after, trial.stack)
        if not put(net, t, before, after, trial.stack):
            return False
    gained = True
    for place in range(len(start)):
        gained &= after[place] >= start[place] + (runs + 1) * gain[place]
    return gained


@inner_kernel
def _covers(net: NetArrays, trial: _Trial, length: int) -> bool:
    runs, dense = FAR, trial.work[0] + _WORK // 16
    while _repeats(net, trial, length, runs):
        runs = 1 if runs == FAR else runs + 1 if trial.work[0] < dense else 2 * runs
        if runs >= FAR:
            return True
    return False


@lean_kernel
def _search(
    net: NetArrays, markings: Ints, totals: Ints, parents: Ints, fired: Ints, above: Ints, trial: _Trial
) -> int:
    """`above` holds each marking's ancestor at the distance in hand. Gives the sequence's length, or 0."""
    for length in range(1, len(markings)):
        if above[-1] < 0:  # the last marking is a deepest one
            break
        trials = max(8, _TRIALS // length**2)
        for state in range(len(markings)):
            ancestor = above[state]
            trial.work[0] += 1
            if ancestor < 0:
                continue
            above[state] = parents[ancestor]
            place = 0 if totals[state] > totals[ancestor] else -1
            while 0 <= place < markings.shape[1]:
                trial.rows[_START, place] = markings[ancestor, place]
                trial.rows[_GAIN, place] = markings[state, place] - markings[ancestor, place]
                place = place + 1 if trial.rows[_GAIN, place] >= 0 else -1
            if place > 0 and trials:
                node, trials = state, trials - 1
                for step in range(length):
                    trial.path[length - 1 - step], node = fired[node], parents[node]
                if _covers(net, trial, length):
                    return length
            if trial.work[0] > _WORK + 8 * len(markings):
                return 0
    return 0
