"""A one-line diagram of a network: supplies on the left, and a row for each branch."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from spn.grid.networks.model import SWITCH, Network
from spn.support.arrays import Floats

if TYPE_CHECKING:
    from spn.render.canvas import Canvas

_MARKERS = {"breaker": "s", "recloser": "D", "fuse": "x", SWITCH: "|"}
_ROW_INCHES, _STEP_INCHES, _MOST_INCHES = 0.27, 0.6, 24.0
_JOINT_PASSES = 30
_MOST_MARKED = 2000  # sections; past it, symbols and names would hide the lines


def draw_network(canvas: Canvas, network: Network, hours: Floats) -> None:
    """`hours` is each node's outage in a year. A section has the colour of the node that it feeds."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import Normalize

    x, y = _positions(network)
    canvas.resize(
        min(4 + _STEP_INCHES * x.max(), _MOST_INCHES), min(2.5 + _ROW_INCHES * y.max(), _MOST_INCHES)
    )
    axes, sections = canvas.subplots(), network.sections
    scale = Normalize(0.0, hours.max() or 1.0)
    paths = [[(x[s.start], y[s.start]), (x[s.start], y[s.end]), (x[s.end], y[s.end])] for s in sections]
    # The longest drop from a node goes first, so that the shorter ones lie over it.
    colours = hours[[section.end for section in sections]]
    lines = LineCollection(paths[::-1], array=colours[::-1], norm=scale, cmap="viridis", linewidths=2)
    axes.add_collection(lines)
    if network.ties:
        gaps = [[(x[tie.start], y[tie.start]), (x[tie.end], y[tie.end])] for tie in network.ties]
        axes.add_collection(LineCollection(gaps, colors="0.5", linestyles=":", linewidths=1, label="tie"))
    axes.scatter(x[network.supplies], y[network.supplies], 90, "black", marker=">", label="supply", zorder=3)
    if len(sections) <= _MOST_MARKED:
        for device, marker in _MARKERS.items():
            spots = [(x[s.start] + 0.25, y[s.end]) for s in sections if s.near == device]
            spots += [(x[s.end] - 0.25, y[s.end]) for s in sections if s.far == device]
            if spots:
                size = 70 if device == SWITCH else 28
                axes.scatter(*np.transpose(spots), size, "black", marker=marker, label=device, zorder=3)
        loaded = sorted({load.node for load in network.loads})
        axes.scatter(x[loaded], y[loaded], 55, hours[loaded], norm=scale, edgecolors="black", zorder=4)
        axes.scatter([], [], 55, "white", edgecolors="black", label="load")
        for node in {*loaded, *network.supplies}:
            name, spot = network.nodes[node][:16], (x[node], y[node])
            axes.annotate(name, spot, (4, 5), textcoords="offset points", fontsize=7)
    axes.set(xlim=(-0.5, x.max() + 0.7), ylim=(y.max() + 0.7, -0.9))
    axes.set_axis_off()
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
    axes.figure.colorbar(lines, ax=axes, label="outage, hours a year", shrink=0.7)


def _positions(network: Network) -> tuple[Floats, Floats]:
    """A node's first section goes straight on, and each other one starts below all that came before."""
    count = len(network.nodes)
    rows, x, y, used = [0] * count, [0] * count, [0] * count, [0] * count
    for section in reversed(network.sections):
        rows[section.start] += max(rows[section.end], 1)
    top = 0
    for supply in network.supplies:
        y[supply], top = top, top + max(rows[supply], 1)
    for section in network.sections:
        x[section.end], y[section.end] = x[section.start] + 1, y[section.start] + used[section.start]
        used[section.start] += max(rows[section.end], 1)
    across, down = np.array(x, float), np.array(y, float)
    live = {*network.supplies, *(section.end for section in network.sections)}
    ends = [(a, b) for tie in network.ties for a, b in (tie[:2], tie[1::-1]) if a not in live]
    if ends:  # a joint lies amid its neighbours, and off their rows
        joint, neighbour = np.transpose(ends)
        for _ in range(_JOINT_PASSES):
            for position in (across, down):
                position[joint] = np.bincount(joint, position[neighbour])[joint] / np.bincount(joint)[joint]
        down[joint] += 0.4
    return across, down
