"""The plots and the drawing of a repair study."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from spn.grid.restoration.network import Graph
from spn.grid.restoration.strategies import STRATEGIES, Outage
from spn.support.arrays import Floats
from spn.support.errors import LimitError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from spn.grid.restoration.montecarlo import Mean, RepairStudy, Summary
    from spn.grid.restoration.planning import Plan
    from spn.render.canvas import Canvas


# Cost curves of one outage, and the means of a study.

# The paper pairs its strategies. A pair shares a colour, and the one that ignores CENS is dashed.
_COLOURS = ("#999999", "#0072b2", "#0072b2", "#d55e00", "#d55e00", "#009e73", "#009e73", "black")
_LINES = (":", "--", "-", "--", "-", "--", "-", "-")
_MARKERS = "xoossDD*"
_MARKED_POINTS = 25


def _style(strategy: str, points: int) -> dict[str, Any]:
    k = STRATEGIES.index(strategy)
    return {
        "label": strategy,
        "color": _COLOURS[k],
        "linestyle": _LINES[k],
        "linewidth": 1.3,
        "marker": _MARKERS[k] if points <= _MARKED_POINTS else "",
        "markersize": 6 if _LINES[k] == "--" else 4,
        "markerfacecolor": "none" if _LINES[k] == "--" else _COLOURS[k],
    }


def draw_plans(canvas: Canvas, result: Mapping[str, Mapping[str, Plan]]) -> None:
    canvas.resize(2.4 + 4.2 * len(result), 6.8)
    panels = canvas.subplots(2, len(result), squeeze=False, sharex=True, sharey="row")
    for (upper, lower), (measure, plans) in zip(panels.T, result.items(), strict=True):
        for strategy, plan in plans.items():
            upper.plot(plan.cens, **_style(strategy, len(plan.cens)))
            lower.plot(plan.remaining_cost, **_style(strategy, len(plan.cens)))
        upper.set_title(measure)
        lower.set_xlabel("repairs done")
    panels[0, 0].set_ylabel("CENS of the non-alive nodes (NOK)")
    panels[1, 0].set_ylabel("remaining outage cost (NOK)")
    _finish(canvas)


def draw_study(canvas: Canvas, study: RepairStudy) -> None:
    """For each measure, the cost against the sources, and the remaining cost with the fewest of them."""
    fewest = min(study)
    canvas.resize(2.4 + 4.2 * len(study[fewest]), 7.2)
    panels = canvas.subplots(2, len(study[fewest]), squeeze=False, sharey="row")
    for (upper, lower), measure in zip(panels.T, study[fewest], strict=True):
        _draw_costs(upper, {sources: study[sources][measure] for sources in study})
        for strategy, summary in study[fewest][measure].items():
            _draw_curve(lower, strategy, summary.remaining_cost)
        upper.set(title=measure, xlabel="sources")
        lower.set_xlabel(f"repairs done (sources: {fewest:,})")
    panels[0, 0].set_ylabel("outage cost (NOK)")
    panels[1, 0].set_ylabel("remaining outage cost (NOK)")
    if canvas.own:
        canvas.figure.suptitle(f"Means of {study.runs:,} runs, ± one standard error", fontsize="medium")
    _finish(canvas)


def _draw_costs(axes: Axes, by_sources: Mapping[int, Mapping[str, Summary]]) -> None:
    for position, summaries in enumerate(by_sources.values()):
        width = 0.8 / len(summaries)
        for k, (strategy, summary) in enumerate(summaries.items()):
            style, centre = _style(strategy, 1), position - 0.4 + (k + 0.5) * width
            fill = "white" if style["linestyle"] == "--" else style["color"]
            cost, error = summary.cost.value, summary.cost.standard_error
            axes.bar(
                centre, cost, 0.8 * width, yerr=error, color=fill, edgecolor=style["color"], ecolor="0.3"
            )
    axes.set_xticks(range(len(by_sources)), [f"{sources:,}" for sources in by_sources])
    axes.grid(False, axis="x")


def _draw_curve(axes: Axes, strategy: str, mean: Mean) -> None:
    style = _style(strategy, len(mean.value))
    axes.plot(mean.value, **style)
    band = (mean.value - mean.standard_error, mean.value + mean.standard_error)
    axes.fill_between(np.arange(len(mean.value)), *band, color=style["color"], alpha=0.12, linewidth=0)


def _finish(canvas: Canvas) -> None:
    from matplotlib.ticker import EngFormatter, MaxNLocator

    for axes in canvas.axes:
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_formatter(EngFormatter())
        if axes.lines:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    last = canvas.axes[-1]
    if canvas.own:
        canvas.figure.legend(*last.get_legend_handles_labels(), loc="outside right center", handlelength=3)
    else:
        last.legend(handlelength=3, fontsize="small")


# A picture of the grid with its failed and dark nodes, and the order of repair.

MAX_NODES, MAX_LINKS = 1000, 5000

_ALL_NAMED = 150
_NAME_LENGTH = 16
_GAP_POINTS, _SPREADING_ROUNDS = 42, 60  # a link is 72 points long
_FILLS = {
    "alive": "#bfe3d0",
    "shed": "#f5c04a",
    "cut off": "#4d4d4d",
    "failed, with its turn": "#c62828",
}


def draw_outage(canvas: Canvas, outage: Outage, names: list[str], order: Sequence[str], title: str) -> None:
    graph = outage.network.graph
    if graph.size > MAX_NODES or len(graph.links) > MAX_LINKS:
        raise LimitError(
            f"a drawing holds {MAX_NODES:,} nodes and {MAX_LINKS:,} links at most, and this grid has"
            f" {graph.size:,} and {len(graph.links):,}; use --plot for its cost curves"
        )
    places = _layout(graph)
    extent = np.ptp(places, axis=0) + 72
    width = min(max(7 + 0.55 * math.sqrt(graph.size), extent[0] / 130), 24)  # long feeders need the room
    canvas.resize(width, 1.2 + width * min(extent[1] / extent[0], 1))
    axes = canvas.figure.add_subplot(title=title, aspect="equal", adjustable="datalim")
    axes.set_axis_off()
    _draw_links(axes, outage, places)
    _draw_nodes(axes, outage, places, 170 if graph.size <= _ALL_NAMED else 50)
    _write_labels(axes, places, names, order)
    canvas.figure.legend(handles=_legend(outage), loc="outside lower center", ncols=5)


def _layout(graph: Graph) -> Floats:
    """Positions in points, turned so that the grid is wider than tall."""
    from pygraphviz import AGraph

    picture = AGraph(pack="true", start="1")
    picture.node_attr.update(shape="point", label="")  # with no text, Graphviz loads no fonts
    picture.add_nodes_from(range(graph.size))
    picture.add_edges_from(graph.links.tolist())
    picture.layout("neato")
    places = np.array([picture.get_node(node).attr["pos"].split(",") for node in range(graph.size)], float)
    places = _spread(places - places.mean(axis=0))
    return places @ np.linalg.eigh(places.T @ places)[1][:, ::-1]


def _spread(places: Floats) -> Floats:
    """Push close nodes apart, so that they and their names do not cover each other."""
    from scipy.spatial import KDTree

    for _ in range(_SPREADING_ROUNDS):
        one, other = KDTree(places).query_pairs(_GAP_POINTS, output_type="ndarray").T
        offset = places[one] - places[other]
        distance = np.maximum(np.linalg.norm(offset, axis=1, keepdims=True), 1e-9)
        push = 0.25 * (_GAP_POINTS - distance) * offset / distance
        np.add.at(places, one, push)
        np.add.at(places, other, -push)
    return places


def _draw_links(axes: Axes, outage: Outage, places: Floats) -> None:
    from matplotlib.collections import LineCollection

    links = outage.network.graph.links
    dead = outage.unfed[links].any(axis=1)
    axes.add_collection(LineCollection(list(places[links[~dead]]), colors="0.35", linewidths=1.1))
    axes.add_collection(
        LineCollection(list(places[links[dead]]), colors="0.6", linewidths=0.9, linestyles="--")
    )


def _states(outage: Outage) -> Any:
    """Each node's place in `_FILLS`."""
    return outage.non_alive.astype(int) + outage.unfed + outage.failed


def _draw_nodes(axes: Axes, outage: Outage, places: Floats, area: float) -> None:
    fills = np.array(list(_FILLS.values()))[_states(outage)]
    areas, is_source = np.where(outage.failed, 270, area), outage.network.capacity > 0
    for layer in (~outage.failed, outage.failed):
        for marker, which in (("o", layer & ~is_source), ("s", layer & is_source)):
            x, y = places[which].T
            axes.scatter(x, y, areas[which], list(fills[which]), marker=marker, edgecolors="0.15", zorder=3)


def _write_labels(axes: Axes, places: Floats, names: list[str], order: Sequence[str]) -> None:
    turns = {name: turn for turn, name in enumerate(order, 1)}
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.5}
    for name, (x, y) in zip(names, places, strict=True):
        if name in turns:
            turn = str(turns[name])
            size = 9 if len(turn) < 3 else 6.5
            axes.text(x, y, turn, color="white", size=size, weight="bold", ha="center", va="center_baseline")
        if name in turns or len(names) <= _ALL_NAMED:
            text = "".join(c if c.isprintable() else " " for c in name[:_NAME_LENGTH])
            if len(name) > _NAME_LENGTH:
                text += "…"
            below: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "top"}
            layer = 4 if name in turns else 2.5
            axes.annotate(text, (x, y), (0, -10), size=8, bbox=backing, zorder=layer, **below)


def _legend(outage: Outage) -> list[Any]:
    from matplotlib.lines import Line2D

    present = set(_states(outage).tolist())
    entries = [("o", label, fill) for k, (label, fill) in enumerate(_FILLS.items()) if k in present]
    return [
        Line2D([], [], linestyle="", marker=marker, markersize=10, mfc=fill, mec="0.15", label=label)
        for marker, label, fill in (*entries, ("s", "source", "white"))
    ]
