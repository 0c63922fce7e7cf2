"""`repair`: the orders for one outage, and its result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np

from spn.grid.checks import whole
from spn.grid.report import Keyed, Printable
from spn.grid.restoration import display
from spn.grid.restoration.kernels import TIE
from spn.grid.restoration.network import Grid, Names, choose, costs_per_kw, read_grid
from spn.grid.restoration.strategies import MEASURES, STRATEGIES, Course, Outage, follow, within_reach
from spn.render.origin import reported
from spn.render.report import Plot, Records, figure
from spn.render.tables import Cell, Sheet, Table
from spn.support.arrays import Floats, Ints
from spn.support.errors import listing
from spn.support.files import PathLike
from spn.support.reading import Source

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from spn.render.canvas import Canvas


# What `repair` returns.

_NODES_LISTED = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """One strategy's order. Costs are in kroner; entry k of an array is the state after k repairs."""

    order: tuple[str, ...]
    cost: float
    """The CENS outage cost: the CENS of the non-alive nodes, added up before each repair."""
    above_optimal: float | None
    """The excess over the optimal cost, as a fraction of it. None without `optimal`."""
    non_alive_sum: int
    """The number of non-alive nodes, added up before each repair."""
    cens: Floats
    non_alive: Ints
    remaining_cost: Floats
    """The part of `cost` that is still to come."""


class RepairResult(Printable[str, Mapping[str, Plan]]):
    """Maps a measure, and then a strategy, to a `Plan`. `cost_per_kw` has each group's price."""

    def __init__(
        self,
        plans: dict[str, dict[str, Plan]],
        grid: Grid,
        *,
        cost_per_kw: dict[str, float],
        notes: tuple[str, ...],
    ) -> None:
        super().__init__({measure: Keyed(by_strategy) for measure, by_strategy in plans.items()}, notes)
        self._grid, self.cost_per_kw = grid, cost_per_kw

    def _json(self) -> object:
        return {m: {s: asdict(plan) for s, plan in plans.items()} for m, plans in self.items()}

    def _records(self) -> Records:
        """A row for each measure, strategy and number of repairs; `node` is the one last repaired."""
        totals, steps = ("cost", "above_optimal", "non_alive_sum"), ("cens", "non_alive", "remaining_cost")
        rows = (
            (measure, strategy, *(getattr(plan, name) for name in totals), repairs, *state)
            for measure, plans in self.items()
            for strategy, plan in plans.items()
            for repairs, state in enumerate(
                zip((None, *plan.order), *(getattr(plan, name).tolist() for name in steps), strict=True)
            )
        )
        return ("measure", "strategy", *totals, "repairs", "node", *steps), rows

    def _draw(self, canvas: Canvas) -> None:
        display.draw_plans(canvas, self)

    def draw(
        self, output: PathLike | None = None, *, measure: str | None = None, strategy: str | None = None
    ) -> Figure:
        """The grid with its failed and dark nodes and an order: by default the cheapest under balancing."""
        with figure(output) as canvas:
            self._diagram(canvas, measure, strategy)
        return canvas.figure

    def _meaning_of_errors(self) -> str:
        return "The costs are exact but for rounding."

    def _plots(self) -> list[Plot]:
        return [("", self._draw), ("The outage", self._diagram)]

    def _sheets(self) -> list[Sheet]:
        header, rows = self._records()
        totals = [row[:5] for row in self._records()[1] if row[5] == 0]
        return [Sheet("strategies", header[:5], totals), Sheet("repairs", header, rows)]

    def _diagram(self, canvas: Canvas, measure: str | None = None, strategy: str | None = None) -> None:
        measure = choose("measure", measure, list(self))[-1]
        plans = self[measure]
        candidates = choose("strategy", strategy, list(plans))
        strategy = min(
            reversed(candidates), key=lambda name: (plans[name].above_optimal or 0, plans[name].cost)
        )
        network, plan = self._grid.network, plans[strategy]
        title = f"{strategy} order under {measure}: outage cost {_kroner(plan.cost)} NOK"
        display.draw_outage(canvas, Outage(network, measure), self._grid.names, plan.order, title)

    def _blocks(self, most_rows: int | None) -> list[Table]:
        return [_table(measure, plans) for measure, plans in self.items()]


def _kroner(cost: float) -> str:
    return f"{cost:,.0f}" if cost >= 1e5 else f"{cost:,.6g}"


def _table(measure: str, plans: Mapping[str, Plan]) -> Table:
    header = [measure, "order", "cost (NOK)", "non-alive sum", "above optimal"][: 4 + ("optimal" in plans)]
    rows: list[list[Cell]] = []
    for strategy, plan in plans.items():
        order = listing(plan.order, _NODES_LISTED)
        rows.append([strategy, order, _kroner(plan.cost), plan.non_alive_sum])
        if plan.above_optimal is not None:
            rows[-1].append("<0.1%" if 0 < plan.above_optimal < 5e-4 else f"{plan.above_optimal:.1%}")
    return Table(header, rows, left=2)


# The repair orders for one outage.


@reported("Repair order")
def repair(
    nodes: Source,
    links: Source,
    *,
    measures: Names = None,
    strategies: Names = None,
    outage_hours: float | None = None,
    seed: int = 0,
) -> RepairResult:
    """Repair the failed nodes one by one: `result[measure][strategy]` has the order and what it costs.

    `nodes` is a table with the columns node, load_kw, capacity_kw, group and failed, and `links` one
    with from and to. `measures` and `strategies` are all by default. `outage_hours` prices each kW at
    an outage of that length instead of the average over 1 to 10 hours. `seed` fixes the `random` order.

    >>> from pathlib import Path
    >>> rows = ["node,load_kw,capacity_kw,group,failed", "Dam,0,500,public,0", "Hut,5,0,public,1"]
    >>> _ = Path("nodes.csv").write_text("\\n".join([*rows, "Town,400,0,public,1"]))
    >>> _ = Path("links.csv").write_text("from,to\\nDam,Hut\\nDam,Town")
    >>> spn.grid.repair("nodes.csv", "links.csv")["balancing"]["optimal"].order
    ('Town', 'Hut')
    """
    measures, strategies = choose("measure", measures, MEASURES), choose("strategy", strategies, STRATEGIES)
    random, prices = np.random.default_rng(whole("the seed", seed, 0)), costs_per_kw(outage_hours)
    grid = read_grid(nodes, links, prices)
    shuffled = random.permutation(np.flatnonzero(grid.network.failed))
    strategies, left_out = within_reach(strategies, len(shuffled))
    plans = {}
    for measure in measures:
        courses = {name: follow(name, grid.network, measure, shuffled) for name in strategies}
        plans[measure] = _plans(courses, grid.names)
    return RepairResult(
        plans, grid, cost_per_kw=prices, notes=(*grid.notes, *left_out, *_doubts(grid, plans))
    )


def _plans(courses: dict[str, Course], names: list[str]) -> dict[str, Plan]:
    least = float(courses["optimal"].remaining_cost[0]) if "optimal" in courses else None
    return {
        strategy: Plan(
            order=tuple(names[node] for node in course.order),
            cost=float(course.remaining_cost[0]),
            above_optimal=None if least is None else _excess(float(course.remaining_cost[0]), least),
            non_alive_sum=int(course.non_alive[:-1].sum()),
            cens=course.cens,
            non_alive=course.non_alive,
            remaining_cost=course.remaining_cost,
        )
        for strategy, course in courses.items()
    }


def _excess(cost: float, least: float) -> float:
    if cost <= least * (1 + TIE):
        return 0.0
    return (cost - least) / least if least else float("inf")


def _doubts(grid: Grid, plans: dict[str, dict[str, Plan]]) -> list[str]:
    """What suggests a mistake in the tables."""
    notes = [] if grid.network.failed.any() else ["no node is failed, so there is nothing to repair"]
    causes = {"connectivity": "reach no source", "balancing": "reach no source or are shed"}
    for measure, by_strategy in plans.items():
        if dark := next(iter(by_strategy.values())).non_alive[-1]:
            notes.append(
                f"under {measure}, {dark:,} of the nodes {causes[measure]} even with all repaired;"
                " they count at every step at which they are dark"
            )
    return notes
