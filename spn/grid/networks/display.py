"""A one-line diagram of a network: supplies on the left, and a row for each branch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from spn.grid.networks.model import SWITCH, Network
from spn.support.arrays import Floats

if TYPE_CHECKING:
    from spn.render.canvas import Canvas

_MARKERS = {"breaker": "s", "recloser": "D", "fuse": "x", SWITCH: "|"}
_BOUGHT = {"recloser": "D", "fuse": "X", SWITCH: "P", "remote": "*"}
_MARKED = "#c62828"
_ROW_INCHES, _STEP_INCHES, _MOST_INCHES = 0.34, 0.6, 20.0
_JOINT_PASSES = 30
_MOST_MARKED, _MOST_NAMED = 2000, 60  # sections; past these, symbols and names would hide the lines


def draw_network(
    canvas: Canvas,
    network: Network,
    hours: Floats,
    label: str,
    named: Mapping[str, str],
    bought: Sequence[tuple[str, str]] = (),
) -> None:
    """Colour it by the `hours` of each load, and write a text at each `named` section.

    A section has the colour of the best load from its end on. `bought` are sections, each with a new device.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.colors import Normalize

    x, y = _positions(network)
    width = min(4 + _STEP_INCHES * x.max(), _MOST_INCHES)
    canvas.resize(width, min(max(2.5 + _ROW_INCHES * y.max(), 3.6), _MOST_INCHES))
    axes, sections, loaded = canvas.subplots(), network.sections, {load.node for load in network.loads}
    roomy = width - 3 > 0.4 * x.max() and y.max() < _MOST_INCHES / _ROW_INCHES
    colours = np.full(len(x), np.nan)
    colours[[load.node for load in network.loads]] = hours
    for section in reversed(sections):
        if section.start not in loaded:
            colours[section.start] = np.fmin(colours[section.start], colours[section.end])
    for section in sections:
        if np.isnan(colours[section.end]):
            colours[section.end] = colours[section.start]
    spread = 0.0 if np.ptp(hours) > 1e-9 * hours.max() else 0.1 * hours.max() or 1.0
    scale = Normalize(max(0.0, hours.min() - spread), hours.max() + spread)
    paths = [[(x[s.start], y[s.start]), (x[s.start], y[s.end]), (x[s.end], y[s.end])] for s in sections]
    # The longest drop from a node goes first, so that the shorter ones lie over it.
    shades = np.nan_to_num(colours[[section.end for section in sections]], nan=hours.min())
    lines = LineCollection(paths[::-1], array=shades[::-1], norm=scale, cmap="viridis", linewidths=2)
    axes.add_collection(lines)
    if network.ties:
        gaps = [[(x[tie.start], y[tie.start]), (x[tie.end], y[tie.end])] for tie in network.ties]
        axes.add_collection(LineCollection(gaps, colors="0.5", linestyles=":", linewidths=1, label="tie"))
    axes.scatter(x[network.supplies], y[network.supplies], 90, "black", marker=">", label="supply", zorder=3)
    if len(sections) <= _MOST_MARKED:
        size = 1.0 if roomy else 0.4
        for device, marker in _MARKERS.items():
            spots = [(x[s.start] + 0.25, y[s.end]) for s in sections if s.near == device]
            spots += [(x[s.end] - 0.25, y[s.end]) for s in sections if s.far == device]
            if spots:
                area = size * (70 if device == SWITCH else 28)
                axes.scatter(*np.transpose(spots), area, "black", marker=marker, label=device, zorder=3)
        nodes = sorted(loaded)
        axes.scatter(x[nodes], y[nodes], 55 * size, colours[nodes], norm=scale, edgecolors="black", zorder=4)
        axes.scatter([], [], 55, "white", edgecolors="black", label="load")
        for node in {*(nodes if roomy else ()), *network.supplies}:
            name, spot = network.nodes[node][:16], (x[node], y[node])
            axes.annotate(name, spot, (4, 5), textcoords="offset points", fontsize=7)
    places = {t.name: ((x[t.start] + x[t.end]) / 2, (y[t.start] + y[t.end]) / 2) for t in network.ties}
    places |= {s.name: (x[s.start] + 0.25, y[s.end]) for s in sections}
    for kind, marker in _BOUGHT.items():
        if new := [
            np.add(places[name], (0.3 * (kind == "remote"), 0)) for name, each in bought if each == kind
        ]:
            style = {"marker": marker, "edgecolors": "white", "label": f"new {kind}", "zorder": 5}
            axes.scatter(*np.transpose(new), 220 if kind == "remote" else 120, _MARKED, **style)
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5}
    line = {"arrowstyle": "-", "color": _MARKED, "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0}
    ends: dict[tuple[float, int], float] = {}  # by row and tier, where its last text ends
    for name in sorted(list(named)[:_MOST_NAMED], key=places.__getitem__):
        (across, row), text = places[name], named[name][:32]
        tier = next(k for k in range(_MOST_NAMED) if ends.get((row, k), -1) <= across)
        ends[row, tier] = across + 0.065 * (len(text) + 1) * (x.max() + 1.2) / (width - 1.5)
        style = {"textcoords": "offset points", "fontsize": 7, "color": _MARKED, "bbox": backing, "zorder": 6}
        axes.annotate(
            text,
            (across + 0.2 * (not bought), row),
            (-2, -13 - 8 * tier),
            **style,
            arrowprops=line | {"relpos": (0, 1)},
        )
    axes.set(xlim=(-0.5, x.max() + 0.7), ylim=(y.max() + 0.9, -0.9))
    axes.set_axis_off()
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=max(4, int(width / 1.5)))
    axes.figure.colorbar(lines, ax=axes, label=label, shrink=0.7)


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
    ends = [(a, b) for tie in network.ties for a, b in (tie[1:3], tie[2:0:-1]) if a not in live]
    if ends:  # a joint lies amid its neighbours, and off their rows
        joint, neighbour = np.transpose(ends)
        for _ in range(_JOINT_PASSES):
            for position in (across, down):
                position[joint] = np.bincount(joint, position[neighbour])[joint] / np.bincount(joint)[joint]
        down[joint] += 0.4
    return across, down
