"""Monte Carlo studies of the repair strategies."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor

import numpy as np

from spn.grid.amounts import whole
from spn.grid.restoration.inputs import Names, choose, read_grid
from spn.grid.restoration.network import Network
from spn.grid.restoration.optimal import MAX_FAILED, within_reach
from spn.grid.restoration.outage import MEASURES
from spn.grid.restoration.sampling import Design, sample
from spn.grid.restoration.strategies import STRATEGIES
from spn.grid.restoration.summaries import RepairStudy, summarize
from spn.grid.restoration.tariffs import costs_per_kw
from spn.support.errors import LimitError, SpnError
from spn.support.executors import checked_executor
from spn.support.files import PathLike

MAX_RUNS, MAX_NODES, MAX_LINKS, MAX_STORED = 1_000_000, 100_000, 500_000, 50_000_000

_COLUMNS = {"sources": "capacity_kw", "groups": "group", "failures": "failed"}
_PAPER_SOURCE_SHARES = (10 / 104, 40 / 104)
_FAILED_SHARE = 0.1
_QUICKLY_OPTIMAL = 14


def repair_study(
    nodes: PathLike | None = None,
    links: PathLike | None = None,
    *,
    random_grid: Sequence[int] | None = None,
    sources: int | Iterable[int] | None = None,
    failures: int | None = None,
    keep: Names = None,
    measures: Names = None,
    strategies: Names = None,
    outage_hours: float | None = None,
    runs: int = 100,
    seed: int = 0,
    executor: Executor | None = None,
) -> RepairStudy:
    """Means over random outages: `study[sources][measure][strategy]` has them, with standard errors.

    Give `nodes` and `links` as for `repair`, or `random_grid=(nodes, links)` for a new connected grid in each
    of the `runs`. A run draws the customer groups, `failures` failed nodes (10%) and, for each number in
    `sources` (10 and 40 in 104 nodes), equal sources that total 110% of the load. `keep` names which of
    "sources", "groups" and "failures" come from the table instead. The runs go to `executor`, or to the local
    cores; the result depends on `seed` alone. The other options are those of `repair`.

    >>> found = spn.grid.repair_study(random_grid=(20, 24), sources=3, failures=4, runs=20)[3]["balancing"]
    >>> found["optimal"].cost.value < found["random"].cost.value
    True
    """
    runs, seed = whole("the number of runs", runs, 2, MAX_RUNS), whole("the seed", seed, 0)
    measures, asked = choose("measure", measures, MEASURES), choose("strategy", strategies, STRATEGIES)
    keep = choose("part to keep", keep, list(_COLUMNS)) if keep else ()
    executor = checked_executor(executor)
    prices = costs_per_kw(outage_hours)
    if random_grid is None:
        given, notes = _given_grid(nodes, links, keep, prices)
        size, link_count = given.graph.size, len(given.graph.links)
    elif nodes is None and links is None and not keep:
        given, notes, (size, link_count) = None, (), _random_size(random_grid)
    else:
        raise SpnError("a random grid has no tables, and nothing to keep from them; give one or the other")
    failures = _failures(failures, size, given if "failures" in keep else None)
    asked, left_out = _affordable(asked, failures, by_default=strategies is None)
    design = Design(
        given=given,
        size=size,
        link_count=link_count,
        keep=keep,
        sources=_sources(sources, size, given if "sources" in keep else None),
        failures=failures,
        measures=measures,
        strategies=asked,
        prices=tuple(prices.values()),
        seed=seed,
    )
    if runs > (most := MAX_STORED // math.prod(design.shape)):
        raise LimitError(f"this study has room for {most:,} runs; make fewer, or choose fewer strategies")
    summaries = summarize(design, sample(design, runs, executor))
    notes = (*notes, *left_out)
    return RepairStudy(summaries, runs=runs, seed=seed, failures=failures, notes=notes)


def _given_grid(
    nodes: PathLike | None, links: PathLike | None, keep: tuple[str, ...], prices: dict[str, float]
) -> tuple[Network, tuple[str, ...]]:
    if nodes is None or links is None:
        raise SpnError("give the tables of nodes and links, or the size of a random grid, such as 104,124")
    grid = read_grid(nodes, links, prices, [column for part, column in _COLUMNS.items() if part not in keep])
    if not grid.network.load.any():
        raise SpnError("every node's load_kw is 0, so no outage costs anything; fill in the loads")
    return grid.network, grid.notes


def _random_size(random_grid: Sequence[int]) -> tuple[int, int]:
    counts = list(random_grid) if isinstance(random_grid, Iterable) else []
    if len(counts) != 2:
        raise SpnError("a random grid takes two numbers, of nodes and of links, such as 104,124")
    size = whole("the number of nodes", counts[0], 2, MAX_NODES)
    most = min(math.comb(size, 2), MAX_LINKS)
    return size, whole(f"the number of links that connect {size:,} nodes", counts[1], size - 1, most)


def _failures(asked: int | None, size: int, kept: Network | None) -> int:
    if kept is not None:
        return _kept("failures", asked, int(np.count_nonzero(kept.failed)))
    if asked is None:
        return max(1, round(_FAILED_SHARE * size))
    return whole("the number of failures", asked, 1, size)


def _sources(asked: int | Iterable[int] | None, size: int, kept: Network | None) -> tuple[int, ...]:
    if kept is not None:
        return (_kept("sources", asked, int(np.count_nonzero(kept.capacity))),)
    if asked is None:
        asked = [max(1, round(share * size)) for share in _PAPER_SOURCE_SHARES]
    counts = list(asked) if isinstance(asked, Iterable) else [asked]
    if not counts:
        raise SpnError("no number of sources is given; give at least one")
    return tuple(sorted({whole("a number of sources", count, 1, size) for count in counts}))


def _kept(part: str, asked: object, count: int) -> int:
    if asked is not None:
        raise SpnError(f"give a number of {part} or keep those of the table, not both")
    if not count:
        raise SpnError(f"there are no {part} to keep: the column `{_COLUMNS[part]}` is 0 for every node")
    return count


def _affordable(
    strategies: tuple[str, ...], failures: int, *, by_default: bool
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    if by_default and _QUICKLY_OPTIMAL < failures <= MAX_FAILED:
        note = f"optimal is left out, being slow with over {_QUICKLY_OPTIMAL} failures; name it to include it"
        return tuple(name for name in strategies if name != "optimal"), (note,)
    return within_reach(strategies, failures)
