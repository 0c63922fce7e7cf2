"""How a network study is shown."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spn.grid.networks.model import SWITCH, Network
from spn.grid.report import Part, Report
from spn.render.report import figure
from spn.render.tables import Block, Table
from spn.support.arrays import Floats
from spn.support.files import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from spn.render.canvas import Canvas, GivenAxes


# A one-line diagram of a network: supplies on the left, and a row for each branch.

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


# The tables and the plot of a network study.

_MOST_BARS = 15
_QUANTILE = ("probability", "saidi", "saidi_error")
_DETAILS = ("caidi", "asai", "maifi", "cemi", "celid")


def _quantiles(data: dict[str, Any]) -> Part:
    return Part(_QUANTILE, [[row[key] for key in _QUANTILE] for row in data["saidi_quantiles"]])


PARTS: dict[str, Callable[[Any], Part]] = {
    "indices": Part.of_indices,
    "quantiles": _quantiles,
    "feeders": partial(Part.under, "feeders"),
    "loads": partial(Part.under, "loads", labels=2),
    "sections": partial(Part.under, "sections"),
}


class NetworkReport(Report):
    """A `Report` that can also draw its network."""

    def __init__(self, data: dict[str, Any], network: Network, node_hours: Floats, **shown: Any) -> None:
        super().__init__(data, parts=PARTS, main_part="loads", draw=_plot, **shown)
        self._network, self._node_hours = network, node_hours

    def draw(self, path: PathLike | None = None, *, ax: GivenAxes | None = None) -> Figure:
        """Draw the network, coloured by hours of outage a year. The arguments are those of `plot`."""
        with figure(path, ax) as canvas:
            draw_network(canvas, self._network, self._node_hours)
        return canvas.figure

    def _blocks(self, most_rows: int | None) -> Iterator[Block]:
        for block in super()._blocks(most_rows):
            yield block if isinstance(block, str) else _narrowed(block)


def _narrowed(table: Table) -> Table:
    """With every index, the tables of feeders and loads are too wide for a terminal."""
    left_out = {at + step for at, name in enumerate(table.header) if name in _DETAILS for step in (0, 1)}
    kept = [at for at in range(len(table.header)) if at not in left_out]
    rows = [[row[at] for at in kept] for row in table.rows]
    return table._replace(header=[table.header[at] for at in kept], rows=rows)


def _plot(canvas: Canvas, data: dict[str, Any]) -> None:
    canvas.resize(10.0, 7.5)
    panels = canvas.subplots(2, 2)
    _bars(panels[0], data["feeders"], "feeder", "saifi", "SAIFI, interruptions a year", data["saifi"])
    _bars(panels[1], data["feeders"], "feeder", "saidi", "SAIDI, hours a year", data["saidi"])
    _bars(panels[2], data["loads"], "node", "hours_per_year", "outage, hours a year")
    _bars(panels[3], data["sections"], "section", "saidi", "part of the system's SAIDI, hours a year")


def _bars(
    axes: Axes, records: list[dict[str, Any]], kind: str, name: str, label: str, system: float | None = None
) -> None:
    defined = (record for record in records if record[name] == record[name])
    worst = sorted(defined, key=lambda record: -record[name])[:_MOST_BARS]
    axes.barh(range(len(worst)), [record[name] for record in worst])
    axes.set_yticks(range(len(worst)), [record[kind][:24] for record in worst])
    axes.invert_yaxis()
    axes.set(xlabel=label, ylabel=kind + (f", worst {len(worst)}" if len(worst) < len(records) else ""))
    if system is not None:
        axes.axvline(system, color="black", linestyle="--", label="system")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1))
