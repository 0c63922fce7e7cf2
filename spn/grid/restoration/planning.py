"""The repair orders for one outage."""

from __future__ import annotations

import numpy as np

from spn.grid.amounts import whole
from spn.grid.restoration.inputs import Grid, Names, choose, read_grid
from spn.grid.restoration.kernels import TIE
from spn.grid.restoration.optimal import within_reach
from spn.grid.restoration.outage import MEASURES, Outage
from spn.grid.restoration.plans import Plan, RepairResult
from spn.grid.restoration.strategies import STRATEGIES, Course, follow
from spn.grid.restoration.tariffs import costs_per_kw
from spn.support.files import PathLike


def repair(
    nodes: PathLike,
    links: PathLike,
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
        outage = Outage(grid.network, measure, grid.network.failed)
        plans[measure] = _plans({name: follow(name, outage, shuffled) for name in strategies}, grid.names)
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
