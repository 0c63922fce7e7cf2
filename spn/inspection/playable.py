"""A laid-out net as SVG whose places and transitions a script can find, in the net's order."""

from __future__ import annotations

from collections.abc import Iterator
from html import escape
from itertools import chain

import numpy as np

from spn.render.layout import Layout
from spn.render.notation import label_lines

_ENDS = {
    "flow": 'marker-end="url(#head)"',
    "loop": 'marker-start="url(#head)" marker-end="url(#head)"',
    "inhibitor": 'marker-end="url(#ring)"',
    "read": "",
}
_MARKERS = """<defs>
<marker id="head" markerUnits="userSpaceOnUse" refX="8" overflow="visible" orient="auto-start-reverse">
<path d="M0,-2.6L8,0L0,2.6z"/></marker>
<marker id="ring" markerUnits="userSpaceOnUse" refX="3" overflow="visible" orient="auto">
<circle r="2.8" fill="#fff" stroke="#000" stroke-width="0.8"/></marker></defs>"""
_HALO, _TARGET, _MARGIN = 6 + 6j, 12 + 12j, 20  # a halo stays within the gap between a bar and its label


def playable_svg(layout: Layout) -> str:
    """The style sheet sizes it by `--width` and `--height`."""
    labels = zip(layout.labels, layout.sizes, strict=True)
    corners = [centre + side * size / 2 for centre, size in labels for side in (1, -1)]
    points = np.conj([*corners, *layout.centres, *chain(*layout.curves, *layout.frames)] or [0j])
    width, height = np.ptp(points.real) + 2 * _MARGIN, np.ptp(points.imag) + 2 * _MARGIN
    box = f"{points.real.min() - _MARGIN:.0f} {points.imag.min() - _MARGIN:.0f} {width:.0f} {height:.0f}"
    size, body = f"--width:{width:.0f}px;--height:{height:.0f}px", "\n".join(_parts(layout))
    return f'<svg viewBox="{box}" style="{size}" role="group" aria-label="The net">{_MARKERS}\n{body}</svg>'


def _parts(layout: Layout) -> Iterator[str]:
    """From the bottom up: highlights lie under all that is drawn."""
    nodes = list(zip(layout.sketch.nodes, layout.centres, strict=True))
    yield from (_box("part", (low + high) / 2, high - low) for low, high in layout.frames)
    yield from (_box("halo", centre, node.size + _HALO) for node, centre in nodes if node.kind != "place")
    for link, (start, *rest) in zip(layout.sketch.links, layout.curves, strict=True):
        path = f"M{_at(start)}C{' '.join(map(_at, rest))}"
        yield f'<path class="arc {link.role}" d="{path}" {_ENDS[link.role]}/>'
    for k, (node, centre) in enumerate(nodes):
        if node.kind == "place":
            kind = "place"
            shapes = f'<g transform="translate({_at(centre)})"><circle r="{node.size.real / 2}"/>'
            shapes += '<text class="tokens" lengthAdjust="spacingAndGlyphs"></text></g>'
        else:
            kind, shapes = f"transition {node.kind}", _box("target", centre, node.size + _TARGET)
            shapes += _box("target", layout.labels[k], layout.sizes[k]) + _box("bar", centre, node.size)
        title = f"<title>{escape(node.key.partition(' ')[2])}</title>"
        yield f'<g class="{kind}">{title}{shapes}{"".join(_words(node.label, layout.labels[k]))}</g>'
    for text, centre in list(zip(layout.sketch.labels, layout.labels, strict=True))[len(nodes) :]:
        yield from _words(text, centre)


def _words(label: str, centre: complex) -> Iterator[str]:
    lines = label_lines(label)
    y = -centre.imag - sum(1.2 * points for _, points in lines) / 2
    for line, points in lines:
        spot = f'x="{centre.real:.1f}" y="{y + 0.6 * points:.1f}"'
        yield f'<text class="words" {spot} font-size="{points}">{escape(line)}</text>'
        y += 1.2 * points


def _at(point: complex) -> str:
    return f"{point.real:.1f},{-point.imag:.1f}"


def _box(kind: str, centre: complex, size: complex) -> str:
    corner = f'x="{centre.real - size.real / 2:.1f}" y="{-centre.imag - size.imag / 2:.1f}"'
    return f'<rect class="{kind}" {corner} width="{size.real:.1f}" height="{size.imag:.1f}"/>'
