"""Looking for the pumps of a net, and for those that its cut has not yet stopped."""

from __future__ import annotations

from dataclasses import replace

from spn.net.expressions import ZERO, Number
from spn.net.flat import FlatNet
from spn.solvers.transforms.subnets import net_with
from spn.solvers.transforms.truncation.cut import Cut, changes
from spn.statespace.program import compile_net
from spn.statespace.pumps import Pump, find_pump
from spn.statespace.reachability import Graph, explore
from spn.support.errors import SpnError
from spn.support.limits import Limits

QUICK, THOROUGH = 300_000, 2_000_000
"""Markings looked at, times the places or the transitions: some tens of milliseconds, and a hundred."""


def thorough(limits: Limits) -> int:
    """For a net that has passed these limits: a small part of the work that it took to pass them."""
    return limits.markings // 4


def first_pump(net: FlatNet, entries: int) -> tuple[Pump | None, Graph | None]:
    """With the last graph of the net that was explored, if any."""
    pump, graph = _breadth_first(net, entries)
    if pump is None and graph is not None and graph.expanded < graph.size:
        pump, _ = _breadth_first(_flooded(net), min(entries, QUICK))
    return pump, graph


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
    return net_with(net, replace(net.structure, transitions=tuple(transitions), measures={}))


def _breadth_first(net: FlatNet, entries: int) -> tuple[Pump | None, Graph | None]:
    """Small graphs come first, where longer paths can be tried."""
    program, most, graph = compile_net(net), max(1, 512 // max(1, len(net.transitions))), None
    while True:
        try:
            graph = explore(program, Limits(), labelled=True, most=most)
        except SpnError:  # the solver reports it, unless the timing keeps the net from that marking
            return None, graph
        if graph.expanded == graph.size:
            return None, graph
        room = entries // (graph.size * max(len(net.places) + 2, len(net.transitions)))
        if (pump := find_pump(graph)) or room < 2:
            return pump, graph
        most *= min(8, room)


def stop_pumps(cut: Cut, entries: int) -> Graph:
    """Gives some of the graph of the cut net."""
    while True:
        net = net_with(cut.net, cut.structure({}))
        pump, graph = first_pump(net, entries)
        if pump is None or not cut.stop(pump):
            return graph or explore(compile_net(net), Limits(), labelled=True, most=1)
