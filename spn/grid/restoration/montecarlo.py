"""`repair_study`: random grids, the runs, their means, and the function that joins them."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from spn.grid.checks import whole
from spn.grid.report import Keyed, Printable
from spn.grid.restoration import display
from spn.grid.restoration.kernels import TIE
from spn.grid.restoration.network import TARIFFS, Graph, Names, Network, choose, costs_per_kw, read_grid
from spn.grid.restoration.strategies import MAX_FAILED, MEASURES, STRATEGIES, follow, within_reach
from spn.jit.kernels import leave_plain_python
from spn.render.digits import with_error
from spn.render.origin import reported
from spn.render.report import Records
from spn.render.tables import Block, Cell, Table
from spn.support import progress
from spn.support.arrays import Floats, Ints
from spn.support.errors import LimitError, SpnError
from spn.support.executors import checked_executor, local_processes, results_in_order
from spn.support.limits import usable_cores
from spn.support.reading import Source

if TYPE_CHECKING:
    from spn.render.canvas import Canvas


# Random connected grids whose degrees are close to exponential.

_PAIRING_ROUNDS = 10


def random_graph(size: int, link_count: int, random: np.random.Generator) -> Graph:
    """Draw the degrees, then join the link ends: some into a spanning tree, and the rest in pairs.

    Exponential degrees, rounded up and given their sum, are a uniform split of that sum at any scale.
    """
    cuts = np.sort(random.choice(2 * link_count - 1, size - 1, replace=False))
    degrees = np.diff(cuts, prepend=-1, append=2 * link_count - 1)
    ends = random.permutation(np.repeat(np.arange(size), degrees - 1))
    links = dict.fromkeys(_tree(size, ends[: size - 2].tolist()))
    ends = ends[size - 2 :]
    for _ in range(_PAIRING_ROUNDS):
        ends = _pair(random.permutation(ends), links, link_count)
    while len(links) < link_count:  # the ends that are left would only form loops or double links
        _pair(random.integers(size, size=2 * max(size, len(ends))), links, link_count)
    return Graph(size, np.array(list(links), np.int64))


def _tree(size: int, code: list[int]) -> list[tuple[int, int]]:
    """The tree with this Prüfer code, in which a node has one link more than it has mentions."""
    mentions = np.bincount(np.array(code, np.int64), minlength=size).tolist()
    leaves = [node for node in range(size) if not mentions[node]]
    links = []
    for node in code:
        links.append(_link(heapq.heappop(leaves), node))
        mentions[node] -= 1
        if not mentions[node]:
            heapq.heappush(leaves, node)
    return [*links, _link(*leaves)]


def _pair(ends: Ints, links: dict[tuple[int, int], None], link_count: int) -> Ints:
    """Add the pairs that are new links, and return the other ends."""
    left = []
    for one, other in ends.reshape(-1, 2).tolist():
        if one == other or _link(one, other) in links or len(links) == link_count:
            left += [one, other]
        else:
            links[_link(one, other)] = None
    return np.array(left, np.int64)


def _link(one: int, other: int) -> tuple[int, int]:
    return (one, other) if one < other else (other, one)


# The runs of a Monte Carlo study. A run's result depends on the design and its number alone.

CAPACITY_PER_LOAD = 1.1
RANDOM_LOAD_KW = 100.0

_TASKS = 50
_WORK_PER_TASK = 2_000_000  # nodes and sets visited: keeps progress steady and a lost task cheap


@dataclass(frozen=True, kw_only=True)
class Design:
    given: Network | None
    """The user's grid. Without one, each run draws a graph of `size` nodes and `link_count` links."""
    size: int
    link_count: int
    keep: tuple[str, ...]
    sources: tuple[int, ...]
    failures: int
    measures: tuple[str, ...]
    strategies: tuple[str, ...]
    prices: tuple[float, ...]
    seed: int

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one run. The last axis has the sum of non-alive nodes, then the remaining costs."""
        return len(self.sources), len(self.measures), len(self.strategies), self.failures + 2


def networks(design: Design, random: np.random.Generator) -> list[Network]:
    """One for each number of sources. They share all else, which sharpens every comparison."""
    given, size = design.given, design.size
    graph = given.graph if given else random_graph(size, design.link_count, random)
    load = given.load if given else np.full(size, RANDOM_LOAD_KW)
    failed, place = random.permutation(size) < design.failures, random.permutation(size)
    prices = random.choice(design.prices, size, p=[tariff.share for tariff in TARIFFS.values()])
    supplies = [(place < count) * (CAPACITY_PER_LOAD * load.sum() / count) for count in design.sources]
    if given:
        failed = given.failed if "failures" in design.keep else failed
        prices = given.cost_per_kw if "groups" in design.keep else prices
        supplies = [given.capacity] if "sources" in design.keep else supplies
    return [Network(graph=graph, load=load, capacity=s, cost_per_kw=prices, failed=failed) for s in supplies]


def _run(design: Design, number: int) -> Floats:
    random = np.random.default_rng(np.random.SeedSequence(design.seed, spawn_key=(number,)))
    grids = networks(design, random)
    shuffled = random.permutation(np.flatnonzero(grids[0].failed))
    cases = product(grids, design.measures, design.strategies)
    courses = (follow(strategy, grid, measure, shuffled) for grid, measure, strategy in cases)
    return np.reshape([(c.non_alive[:-1].sum(), *c.remaining_cost) for c in courses], design.shape)


def _batch(design: Design, numbers: range) -> Floats:
    return np.array([_run(design, number) for number in numbers])


def sample(design: Design, runs: int, executor: Executor | None) -> Floats:
    """The results of all runs, in their order."""
    if executor is None and usable_cores() > 1:
        _load_kernels(design)
        with local_processes(runs) as pool:
            return sample(design, runs, pool)
    samples, done = np.empty((runs, *design.shape)), 0

    def report() -> None:
        progress.report("Monte Carlo runs", done, runs)

    for batch in results_in_order(
        executor, _batch, ((design, each) for each in _batches(design, runs)), report
    ):
        samples[done : done + len(batch)] = batch
        done += len(batch)
    return samples


def _batches(design: Design, runs: int) -> list[range]:
    work = math.prod(design.shape) * (design.size + design.link_count + 500)
    if "optimal" in design.strategies:
        work += math.prod(design.shape[:2]) * 4 << design.failures
    length = max(1, min(runs // _TASKS, _WORK_PER_TASK // work))
    return [range(first, min(first + length, runs)) for first in range(0, runs, length)]


def _load_kernels(design: Design) -> None:
    """Before forking, so that each worker need not compile them again."""
    leave_plain_python()
    ones = np.ones(2)
    pair = Network(
        graph=Graph(2, np.array([[0, 1]])), load=ones, capacity=ones, cost_per_kw=ones, failed=ones > 0
    )
    with progress.listening(None):
        for strategy in design.strategies:
            follow(strategy, pair, "balancing", np.arange(2))


# What `repair_study` returns: means with their standard errors.

# The quantities of the text table, with their headings and scales.
_SHOWN = {
    "cost": ("cost (kNOK)", 1e-3),
    "non_alive_sum": ("non-alive sum", 1),
    "above_min_cens": ("above min-cens (%)", 100),
    "above_optimal": ("above optimal (%)", 100),
}
_SAVINGS = {
    "saved_by_demand_response": "cost saved by demand response: connectivity against balancing (%)",
    "saved_by_sources": "cost saved by more sources: against {fewest} (%)",
}


@dataclass(frozen=True, eq=False)
class Mean:
    """Floats, or arrays over the number of repairs."""

    value: Any
    standard_error: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary:
    """One strategy's means. A comparison is a fraction of the other mean cost; None if that is not there."""

    cost: Mean
    non_alive_sum: Mean
    remaining_cost: Mean
    above_min_cens: Mean | None
    above_optimal: Mean | None
    saved_by_demand_response: Mean | None
    """Under balancing: how much lower the cost is under connectivity."""
    saved_by_sources: Mean | None
    """How much lower the cost is than with the fewest sources."""


Summaries = Mapping[str, Mapping[str, Summary]]


def summarize(design: Design, samples: Floats) -> dict[int, Summaries]:
    costs = {}
    for at in np.ndindex(design.shape[:3]):
        key = design.sources[at[0]], design.measures[at[1]], design.strategies[at[2]]
        costs[key] = samples[:, *at]

    def summary(sources: int, measure: str, strategy: str) -> Summary:
        own = costs[sources, measure, strategy]
        flexible = costs.get((sources, "connectivity", strategy)) if measure == "balancing" else None
        fewest = costs[design.sources[0], measure, strategy] if sources != design.sources[0] else None
        return Summary(
            cost=_mean(own[:, 1]),
            non_alive_sum=_mean(own[:, 0]),
            remaining_cost=_mean(own[:, 1:]),
            above_min_cens=_change(own, costs.get((sources, measure, "min-cens")), +1),
            above_optimal=_change(own, costs.get((sources, measure, "optimal")), +1),
            saved_by_demand_response=_change(flexible, own, -1),
            saved_by_sources=_change(own, fewest, -1),
        )

    return {
        n: Keyed({m: Keyed({s: summary(n, m, s) for s in design.strategies}) for m in design.measures})
        for n in design.sources
    }


def _mean(samples: Floats) -> Mean:
    shifted = samples - samples[0]  # so that equal runs have no spread at all
    value, error = samples[0] + shifted.mean(axis=0), shifted.std(axis=0, ddof=1) / math.sqrt(len(samples))
    return Mean(value, error) if samples.ndim > 1 else Mean(float(value), float(error))


def _change(runs: Floats | None, base_runs: Floats | None, sign: int) -> Mean | None:
    """The relative change of the mean cost. Its error is the delta method's, for runs that are paired.

    Close strategies differ only in rare outages. One that n runs have not shown may have a chance of 3 / n
    (the rule of three), so two standard errors also cover that share of the spread of the costs.
    """
    if runs is None or base_runs is None:
        return None
    base = base_runs[:, 1]
    if not base.any():
        return Mean(math.nan, math.nan)
    change = sign * (runs[:, 1] - base)
    change[abs(change) <= TIE * base] = 0
    ratio = float(change.mean() / base.mean())
    seen = _mean(change - ratio * base).standard_error
    unseen = 0.0 if runs is base_runs else 1.5 * _mean(base).standard_error / math.sqrt(len(base))
    return Mean(ratio, float(math.hypot(seen, unseen) / base.mean()))


class RepairStudy(Printable[int, Summaries]):
    """Maps a number of sources, then a measure, then a strategy to a `Summary`."""

    def __init__(
        self, summaries: dict[int, Summaries], *, runs: int, seed: int, failures: int, notes: tuple[str, ...]
    ) -> None:
        super().__init__(summaries, notes)
        self.runs, self.seed, self.failures = runs, seed, failures

    def _json(self) -> object:
        tree: dict[int, Any] = {}
        for sources, measure, strategy, summary in self._rows():
            tree.setdefault(sources, {}).setdefault(measure, {})[strategy] = asdict(summary)
        return {"runs": self.runs, "seed": self.seed, "failures": self.failures, "sources": tree}

    def _records(self) -> Records:
        """A row for each number of sources, measure and strategy, with all but the remaining costs."""
        names = [*_SHOWN, *_SAVINGS]
        header = ["sources", "measure", "strategy"]
        header += [name + end for name in names for end in ("", "_standard_error")]
        rows: list[list[Any]] = []
        for *key, summary in self._rows():
            means = (getattr(summary, name) or Mean(None, None) for name in names)
            rows.append([*key, *(cell for mean in means for cell in (mean.value, mean.standard_error))])
        return header, rows

    def _meaning_of_errors(self) -> str:
        return "Each error is one standard error of a mean; about two on either side make a 95% interval."

    def _draw(self, canvas: Canvas) -> None:
        display.draw_study(canvas, self)

    def _blocks(self, most_rows: int | None) -> Iterator[Block]:
        yield f"{self.runs:,} runs, {self.failures:,} failed, seed {self.seed}; mean ± standard error"
        for sources, by_measure in self.items():
            for measure, summaries in by_measure.items():
                yield _table(summaries, f"{measure}, {_counted(sources)}")
        for name, title in _SAVINGS.items():
            if (table := self._savings(name, title.format(fewest=min(self)))).rows:
                yield table

    def _rows(self) -> Iterator[tuple[int, str, str, Summary]]:
        for sources, by_measure in self.items():
            for measure, summaries in by_measure.items():
                yield from ((sources, measure, *entry) for entry in summaries.items())

    def _savings(self, name: str, title: str) -> Table:
        columns: dict[str, None] = {}
        rows: dict[str, list[Cell]] = {}
        for sources, measure, strategy, summary in self._rows():
            if mean := getattr(summary, name):
                columns[_counted(sources) + (f", {measure}" if name == "saved_by_sources" else "")] = None
                rows.setdefault(strategy, [strategy]).append(_text(mean, 100))
        return Table(["strategy", *columns], list(rows.values()), 1, title)


def _counted(sources: int) -> str:
    return f"{sources:,} source{'' if sources == 1 else 's'}"


def _table(summaries: Mapping[str, Summary], title: str) -> Table:
    shown = {name: form for name, form in _SHOWN.items() if getattr(next(iter(summaries.values())), name)}
    rows = [
        [strategy, *(_text(getattr(summary, name), scale) for name, (_, scale) in shown.items())]
        for strategy, summary in summaries.items()
    ]
    return Table(["strategy", *(heading for heading, _ in shown.values())], rows, 1, title)


def _text(mean: Mean, scale: float) -> str:
    if mean.standard_error == 0:
        return f"{mean.value * scale:.6g}"
    return " ± ".join(filter(None, with_error(mean.value * scale, mean.standard_error * scale)))


# Monte Carlo studies of the repair strategies.

MAX_RUNS, MAX_NODES, MAX_LINKS, MAX_STORED = 1_000_000, 100_000, 500_000, 50_000_000

_COLUMNS = {"sources": "capacity_kw", "groups": "group", "failures": "failed"}
_PAPER_SOURCE_SHARES = (10 / 104, 40 / 104)
_FAILED_SHARE = 0.1
_QUICKLY_OPTIMAL = 14


@reported("Study of repair orders")
def repair_study(
    nodes: Source | None = None,
    links: Source | None = None,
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
    nodes: Source | None, links: Source | None, keep: tuple[str, ...], prices: dict[str, float]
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
