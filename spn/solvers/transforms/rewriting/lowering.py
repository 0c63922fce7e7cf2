"""How many copies each `gen` with servers needs, and solving the net that has them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from spn.net.expressions import MARKING, Number
from spn.net.flat import FlatNet, Transition
from spn.solvers.transforms.rewriting.editor import Editor, apply
from spn.solvers.transforms.rewriting.first import without_first
from spn.solvers.transforms.rewriting.servers import without_servers
from spn.statespace.program import compile_net, exponential_rate
from spn.statespace.reachability import Graph, explore
from spn.support.errors import LimitError, SpnError
from spn.support.limits import Limits

MAX_SERVERS = 4096
_MOST_MARKINGS = 200_000  # looked at for a bound on the degree
_FIRST_GUESS = 16

Found = TypeVar("Found")


class Unbounded(LimitError):
    """A transition may have more timers than can be written out."""


def needs_lowering(net: FlatNet) -> bool:
    return any(t.first or _has_servers(net, t) for t in net.transitions if t.delay)


def _has_servers(net: FlatNet, t: Transition) -> bool:
    """Exponential timers need no copies: their rates add up."""
    return bool(t.delay) and net.value(t.servers) != 1 and not exponential_rate(t)


def lowered(net: FlatNet, limits: Limits, graph: Graph | None = None) -> FlatNet:
    if not needs_lowering(net):
        return net
    counts = _degrees(net, graph or _whole_graph(net, limits))
    for number, count in counts.items():
        if count > MAX_SERVERS:
            raise _too_many(net.transitions[number], ", or use --method simulate")
    return _plain(net, {number: int(count) for number, count in counts.items()})


def with_enough_servers(net: FlatNet, run: Callable[[FlatNet], Found]) -> Found:
    """For a simulation, which starts again with more copies whenever a run would need them."""
    if not needs_lowering(net):
        return run(net)
    degrees = _degrees(net, _whole_graph(net, Limits()))
    counts = {number: int(min(degree, _FIRST_GUESS)) for number, degree in degrees.items()}
    while True:
        editor, alarms = Editor(net), {}
        for number, count in counts.items():
            if count < degrees[number]:
                t = net.transitions[number]
                crowded = apply(">", editor.degree(t, Number(count + 1.0)), count)
                alarms[f"{t.name} is crowded"] = number
                top = editor.outermost_priorities()[1]
                editor.new(f"{t.name} is crowded", "imm", guard=crowded, intensity=Number(-1.0), priority=top)
        try:
            return run(_plain(editor.built(net.measures), counts))
        except SpnError as fault:  # a negative weight stops the run
            number = next((k for name, k in alarms.items() if f"`{name}`" in fault.message), -1)
            if number < 0:
                raise
        if counts[number] >= MAX_SERVERS:
            raise _too_many(net.transitions[number], "")
        counts[number] = int(min(degrees[number], 2 * counts[number]))


def _too_many(t: Transition, advice: str) -> Unbounded:
    return Unbounded(
        f"`{t.name}` may have over {MAX_SERVERS:,} timers at once; give it fewer servers, or bound its input"
        f" with an inhibitor arc{advice}",
        t.location,
    )


def _plain(net: FlatNet, counts: dict[int, int]) -> FlatNet:
    net = without_servers(net, counts) if counts else net
    return without_first(net) if any(t.first for t in net.transitions) else net


def _whole_graph(net: FlatNet, limits: Limits) -> Graph | None:
    try:
        graph = explore(compile_net(net), limits, most=_MOST_MARKINGS)
    except SpnError:  # a fault is the solver's to report, if the timing lets it happen
        return None
    return graph if graph.expanded == graph.size else None


def _degrees(net: FlatNet, graph: Graph | None) -> dict[int, float]:
    """The most timers that each may have."""
    editor, degrees = Editor(net), {}
    for number, t in enumerate(net.transitions):
        if _has_servers(net, t):
            limits = [net.value(t.servers)]
            for place, count in editor.taken(t).items():
                if graph and not count.reads & MARKING:
                    limits.append(float(graph.bounds[place] // max(1, round(net.value(count)))))
            degrees[number] = max(1.0, round(min(limits), 0))
    return degrees
