"""The reachability graph as DOT."""

from __future__ import annotations

from collections.abc import Iterator
from html import escape

from spn.net.flat import FlatNet
from spn.net.text import number_text
from spn.render.notation import HURRIED, MOST_CURVED_ARCS, Direction, Words, label, new_graph, short_number
from spn.statespace.program import compile_net
from spn.statespace.reachability import Graph, explore
from spn.support.errors import LimitError
from spn.support.limits import Limits

_NAMES_A_LINE, _MOST_NAMES = 24, 60


def reachability(net: FlatNet, most_markings: int) -> Graph:
    try:
        return explore(compile_net(net), Limits(markings=most_markings), labelled=True)
    except LimitError:
        raise LimitError(
            f"the reachability graph has over {most_markings:,} markings, too many to draw;"
            " make the net smaller with --set, or see its size with `spn check`"
        ) from None


def graph_dot(graph: Graph, direction: Direction) -> str:
    net = graph.program.net
    dot = new_graph(net.name or "net", direction, nodesep="0.3", ranksep="0.3")
    if len(graph.targets) > MOST_CURVED_ARCS:
        dot.graph_attr.update(HURRIED)
    dot.node_attr.update(shape="box", fixedsize="false", height="0.3", margin="0.1,0.05")
    for state, marking in enumerate(graph.markings().tolist()):
        look = {"style": "rounded,dashed"} if graph.vanishing[state] else {"style": "rounded"}
        if graph.starts[state] == graph.starts[state + 1]:
            look = {"style": "rounded,filled", "fillcolor": "gray88"}
        if state == 0:
            look["penwidth"] = "2.2"
        dot.node(f"m{state}", _marking_label(net, marking), **look)
    for state in range(graph.size):
        for target, text in _arcs(graph, state):
            dot.edge(f"m{state}", f"m{target}", text)
    return dot.source


def _marking_label(net: FlatNet, marking: list[int]) -> str:
    held = [name if n == 1 else f"{n} {name}" for name, n in zip(net.places, marking, strict=True) if n]
    lines = [""]
    for name in [*held[:_MOST_NAMES], "..."] if len(held) > _MOST_NAMES else held:
        if lines[-1] and len(lines[-1]) + len(name) > _NAMES_A_LINE:
            lines.append("")
        lines[-1] += f"{name}, "
    return "<" + ("<BR/>".join(escape(line.strip()) for line in lines).removesuffix(",") or "no tokens") + ">"


def _arcs(graph: Graph, state: int) -> Iterator[tuple[int, str]]:
    assert graph.labels is not None
    net, arcs = graph.program.net, slice(graph.starts[state], graph.starts[state + 1])
    intensities = graph.intensities[arcs]
    for target, number, intensity in zip(graph.targets[arcs], graph.labels[arcs], intensities, strict=True):
        if graph.vanishing[state]:
            chance = number_text(short_number(float(intensity / intensities.sum())))
            details = [f"probability {chance}"] if len(intensities) > 1 else []
        elif number in graph.program.timers and (delay := net.transitions[number].delay):
            details = [Words(net, symbolic=False).delay(delay)]
        else:
            details = [f"rate {number_text(short_number(float(intensity)))}"]
        yield target, label(net.transitions[number].name, details, margin=" ")
