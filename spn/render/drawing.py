"""Drawing a net or its reachability graph."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import cached_property
from typing import get_args

from spn.net.model import Net, Params, flatten, looks_of
from spn.render import engine
from spn.render.layout import Layout, laid_out, pinned_dot
from spn.render.notation import Direction, Node, Sketch, label_lines, sketch
from spn.support.errors import LimitError, SpnError
from spn.support.files import PathLike, write_atomically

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


def tikz(sketch: Sketch, layout: Layout) -> str:
    return "\n".join([_OPENING, *_commands(sketch, layout), _CLOSING])


def _commands(sketch: Sketch, layout: Layout) -> Iterator[str]:
    for node, centre, direction in zip(sketch.nodes, layout.centres, layout.directions, strict=True):
        size = node.size(direction)
        bar = f"{node.kind}, minimum width={size.real:g}bp, minimum height={size.imag:g}bp"
        look = f"place={size.real:g}" if node.kind == "place" else bar
        yield rf"\node[{look}] at {_at(centre)} {{{_tokens(node)}}};"
    for link, curve in zip(sketch.links, layout.curves, strict=True):
        pieces = (
            " .. controls {} and {} .. {}".format(*map(_at, curve[k : k + 3]))
            for k in range(1, len(curve), 3)
        )
        yield rf"\draw[{link.role.replace('loop', 'loop arc')}] {_at(curve[0])}{''.join(pieces)};"
    for text, centre in zip(sketch.labels, layout.labels, strict=True):
        lines = (rf"{{{_SIZES[points]} {line.translate(_ESCAPES)}}}" for line, points in label_lines(text))
        yield rf"\node[words] at {_at(centre)} {{" + r"\\".join(lines) + "};"


def _at(point: complex) -> str:
    return f"({point.real:.1f}, {point.imag:.1f})"


def _tokens(node: Node) -> str:
    return _TOKENS[node.tokens] if node.tokens < len(_TOKENS) else str(node.tokens)


# Drawing a net or its reachability graph.

MAX_NODES, MAX_ARCS = 500, 1000
"""In a picture: its places and transitions, or its markings; and its arcs."""
MAX_DOT_MARKINGS = 10_000

_FORMATS = {"svg": "svg", "png": "png", "pdf": "pdf", "dot": "dot", "gv": "dot", "tex": "tikz"}


class Diagram:
    """From `spn.draw`. It displays itself in a notebook."""

    def __init__(self, content: Sketch | str, direction: Direction | None, nodes: int, arcs: int) -> None:
        self._content, self._direction, self._nodes, self._arcs = content, direction, nodes, arcs

    @property
    def dot(self) -> str:
        """Graphviz source without positions, to edit or to lay out with other settings."""
        return (
            self._content if isinstance(self._content, str) else self._content.dot(self._direction or "down")
        )

    @cached_property
    def svg(self) -> str:
        return self._picture("svg").decode()

    @cached_property
    def tikz(self) -> str:
        """A LaTeX document."""
        if isinstance(self._content, str):
            raise SpnError("TikZ is for nets; write a reachability graph as .pdf")
        return tikz(self._content, self._layout)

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
        content = self._content
        source, program = (
            (content, "dot") if isinstance(content, str) else (pinned_dot(content, self._layout), "nop2")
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
) -> Diagram:
    """Draw a net, or with `graph` its reachability graph.

    `output` is a .svg, .png, .pdf, .tex or .dot file to write.
    `direction` is that of the flow, `down` or `right`; without it the clearer is taken. `symbolic`
    labels a net with the names of its parameters in place of their values.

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
    flat = flatten(net, params)
    if graph:
        from spn.render.reachability import graph_dot, reachability

        found = reachability(flat, MAX_DOT_MARKINGS)
        diagram = Diagram(graph_dot(found, direction or "down"), direction, found.size, len(found.targets))
    else:
        content = sketch(flat, symbolic, looks_of(net))
        diagram = Diagram(content, direction, len(content.nodes), len(content.links))
    if output is not None:
        diagram.save(output)
    return diagram


def check_size(nodes: int, arcs: int) -> None:
    if nodes > MAX_NODES or arcs > MAX_ARCS:
        raise LimitError(
            f"a picture holds {MAX_NODES} nodes and {MAX_ARCS:,} arcs at most, and this one has"
            f" {nodes:,} and {arcs:,}; make the net smaller with --set, or write a .dot file"
        )


def diagram_format(output: PathLike) -> str:
    suffix = os.path.splitext(output)[1][1:].lower()
    if suffix not in _FORMATS:
        raise SpnError(
            f"cannot tell the format of {os.fspath(output)}; end it in .svg, .png, .pdf, .tex or .dot"
        )
    return _FORMATS[suffix]
