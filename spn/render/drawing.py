"""Drawing a net, also as TikZ, or its reachability graph."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, get_args

import numpy as np

from spn.net.flat import FlatNet
from spn.net.lists import members_of, stem_of
from spn.net.model import Net, Params, flatten, looks_of
from spn.net.text import number_text
from spn.render import engine
from spn.render.layout import Layout, laid_out, pinned_dot
from spn.render.notation import (
    HURRIED,
    MOST_CURVED_ARCS,
    Direction,
    Sketch,
    Words,
    label,
    label_lines,
    new_graph,
    short_number,
    sketch,
)
from spn.support.errors import LimitError, SpnError, did_you_mean, listing
from spn.support.files import PathLike, write_atomically
from spn.support.limits import Limits

if TYPE_CHECKING:
    from spn.statespace.reachability import Graph

# A laid-out net as a TikZ picture, in a document of its own.

_OPENING = r"""% To use it in a paper, copy the tikzpicture, or \input this file under the package standalone.
\documentclass[tikz,border=4pt]{standalone}
\usetikzlibrary{arrows.meta}
\begin{document}
\begin{tikzpicture}[x=1bp, y=1bp, line width=0.7bp,
  place/.style={circle, draw, fill=white, inner sep=0, minimum size=#1bp, align=center,
    font=\fontsize{10}{6}\selectfont},
  imm/.style={draw, fill, inner sep=0}, gen/.style={imm}, exp/.style={imm, fill=white},
  flow/.style={-{Latex[length=7bp]}}, loop arc/.style={{Latex[length=7bp]}-{Latex[length=7bp]}},
  inhibitor/.style={-{Circle[open, fill=white, length=6bp]}}, read/.style={dashed},
  box/.style={draw=black!45, rounded corners=8bp},
  part/.style={draw, fill=black!8, rounded corners=8bp, inner sep=0},
  words/.style={align=center, inner sep=0, font=\normalsize}]"""
_CLOSING = "\\end{tikzpicture}\n\\end{document}\n"
_ESCAPES = str.maketrans(
    {symbol: f"\\{symbol}" for symbol in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "-": "$-$"}
    | {"<": "$<$", ">": "$>$", "[": "{[}", "*": "$*$"}
)
_SIZES = {12: r"\normalsize", 10: r"\footnotesize"}  # smaller, as Computer Modern is wider than Times
_DOT = r"$\bullet$"
_TOKENS = ("", _DOT, _DOT * 2, rf"{_DOT}\\{_DOT * 2}", rf"{_DOT * 2}\\{_DOT * 2}")


def tikz(layout: Layout) -> str:
    return "\n".join([_OPENING, *_commands(layout), _CLOSING])


def _commands(layout: Layout) -> Iterator[str]:
    for low, high in layout.frames:
        yield rf"\draw[box] {_at(low)} rectangle {_at(high)};"
    for node, centre in zip(layout.sketch.nodes, layout.centres, strict=True):
        size = node.size
        bar = f"{node.kind}, minimum width={size.real:g}bp, minimum height={size.imag:g}bp"
        look = f"place={size.real:g}" if node.kind == "place" else bar
        tokens = _TOKENS[node.tokens] if node.tokens < len(_TOKENS) else node.tokens
        yield rf"\node[{look}] at {_at(centre)} {{{node.component.translate(_ESCAPES) or tokens}}};"
    for link, curve in zip(layout.sketch.links, layout.curves, strict=True):
        pieces = (
            f" .. controls {_at(a)} and {_at(b)} .. {_at(c)}" for a, b, c in np.reshape(curve[1:], (-1, 3))
        )
        yield rf"\draw[{link.role.replace('loop', 'loop arc')}] {_at(curve[0])}{''.join(pieces)};"
    for text, centre in zip(layout.sketch.labels, layout.labels, strict=True):
        lines = (rf"{{{_SIZES[points]} {line.translate(_ESCAPES)}}}" for line, points in label_lines(text))
        yield rf"\node[words] at {_at(centre)} {{" + r"\\".join(lines) + "};"


def _at(point: complex) -> str:
    return f"({point.real:.1f}, {point.imag:.1f})"


# The reachability graph as DOT.

MAX_DOT_MARKINGS = 10_000
_NAMES_A_LINE, _MOST_NAMES = 24, 60


def _reachability(net: FlatNet) -> Graph:
    from spn.statespace.program import compile_net  # with numba, which the picture of a net does without
    from spn.statespace.reachability import explore

    try:
        return explore(compile_net(net), Limits(markings=MAX_DOT_MARKINGS), labelled=True)
    except LimitError:
        raise LimitError(
            f"the reachability graph has over {MAX_DOT_MARKINGS:,} markings, too many to draw;"
            " make the net smaller with --set, or see its size with `spn check`"
        ) from None


def _graph_dot(graph: Graph, direction: Direction) -> str:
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


# What a user asks for.

MAX_NODES, MAX_ARCS = 500, 1000
"""In a picture: its places and transitions, or its markings; and its arcs."""
_NODES_SHOWN = 150

_FORMATS = {"svg": "svg", "png": "png", "pdf": "pdf", "dot": "dot", "gv": "dot", "tex": "tikz"}


class Diagram:
    """From `spn.draw`. It displays itself in a notebook."""

    def __init__(self, content: Sketch | str, direction: Direction | None, nodes: int, arcs: int) -> None:
        self._content, self._direction, self._nodes, self._arcs = content, direction, nodes, arcs

    @property
    def dot(self) -> str:
        """Graphviz source without positions, to edit or to lay out with other settings."""
        content = self._content
        return content if isinstance(content, str) else content.dot(self._direction or "down")

    @cached_property
    def svg(self) -> str:
        return self._picture("svg").decode()

    @cached_property
    def tikz(self) -> str:
        """A LaTeX document."""
        if isinstance(self._content, str):
            raise SpnError("TikZ is for nets; write a reachability graph as .pdf")
        return tikz(self._layout)

    def save(self, output: PathLike) -> None:
        """Write a .svg, .png, .pdf, .tex or .dot file."""
        form = diagram_format(output)
        write_atomically(output, self._picture(form) if form in ("png", "pdf") else getattr(self, form))

    @cached_property
    def _layout(self) -> Layout:
        assert not isinstance(self._content, str)
        check_size(self._nodes, self._arcs)
        return laid_out(self._content, self._direction)

    def _picture(self, form: str) -> bytes:
        check_size(self._nodes, self._arcs)
        source, program = (
            (self.dot, "dot") if isinstance(self._content, str) else (pinned_dot(self._layout), "nop2")
        )
        if form != "svg":
            source = engine.evenly_spaced(source, form)
        return engine.run([engine.Job(source, program, form)])[0]

    def _repr_svg_(self) -> str:
        return self.svg

    def __repr__(self) -> str:
        return f"<Diagram: {self._nodes:,} nodes, {self._arcs:,} arcs>"


def draw(
    net: Net,
    output: PathLike | None = None,
    *,
    params: Params | None = None,
    graph: bool = False,
    direction: Direction | None = None,
    symbolic: bool = False,
    fold: bool | str | Iterable[str] = False,
) -> Diagram:
    """Draw a net, or with `graph` its reachability graph.

    `output` is a .svg, .png, .pdf, .tex or .dot file to write.
    `direction` is that of the flow, `down` or `right`; without it the clearer is taken. `symbolic`
    labels a net with the names of its parameters in place of their values. Each part is a box. `fold`
    closes all of them, or those that it names: a part, a family of parts, or a component for all its parts.

    `params` overrides parameters by name. The `Diagram` has `svg`, `dot`, `tikz` and `save`; a notebook shows
    it.

    >>> "<svg" in spn.draw(spn.load("tmr"), "tmr.pdf").svg
    True
    """
    if output is not None:
        diagram_format(output)
    if direction not in (None, *get_args(Direction)):
        raise SpnError(f"the direction must be `down` or `right`, not {direction!r}")
    if graph and symbolic:
        raise SpnError("a reachability graph is labelled with numbers; leave out --symbolic")
    if graph and fold:
        raise SpnError("a reachability graph has no parts to fold; leave out --fold")
    flat = flatten(net, params)
    if graph:
        found = _reachability(flat)
        diagram = Diagram(_graph_dot(found, direction or "down"), direction, found.size, len(found.targets))
    else:
        content = sketch(flat, symbolic, looks_of(net), _folded(flat, fold))
        diagram = Diagram(content, direction, len(content.nodes), len(content.links))
    if output is not None:
        diagram.save(output)
    return diagram


def _folded(net: FlatNet, fold: bool | str | Iterable[str]) -> set[str]:
    parts, found = net.structure.parts, set[str]()
    if not isinstance(fold, Iterable):
        return set(parts) if fold else found
    for name in ("".join(str(name).split()) for name in ([fold] if isinstance(fold, str) else fold)):
        named = members_of(name, parts) or [part for part in parts if parts[part] == name]
        if not named:
            known = sorted({*map(stem_of, parts), *parts.values()})
            hint = did_you_mean(name, known) or f"; the net has {listing(known) or 'none'}"
            raise SpnError(f"there is no part or component `{name}` to fold{hint}")
        found.update(named)
    return found


def net_svg(net: Net) -> str | None:
    """For a notebook. None for a net that is too large to take in, which then shows as text."""
    if len(net.places) + len(net.transitions) > _NODES_SHOWN:
        return None
    try:
        return draw(net).svg
    except SpnError:
        return None


def check_size(nodes: int, arcs: int) -> None:
    if nodes > MAX_NODES or arcs > MAX_ARCS:
        raise LimitError(
            f"a picture holds {MAX_NODES} nodes and {MAX_ARCS:,} arcs at most, and this one has"
            f" {nodes:,} and {arcs:,}; shrink the net with --set or --fold, or write a .dot file"
        )


def diagram_format(output: PathLike) -> str:
    suffix = os.path.splitext(output)[1][1:].lower()
    if suffix not in _FORMATS:
        raise SpnError(
            f"cannot tell the format of {os.fspath(output)}; end it in .svg, .png, .pdf, .tex or .dot"
        )
    return _FORMATS[suffix]
