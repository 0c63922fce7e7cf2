"""The runs of a Monte Carlo study. A run's result depends on the design and its number alone."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from spn.grid.restoration.network import Graph, Network
from spn.grid.restoration.outage import Outage
from spn.grid.restoration.strategies import follow
from spn.grid.restoration.synthetic import random_graph
from spn.grid.restoration.tariffs import TARIFFS
from spn.support import progress
from spn.support.arrays import Floats
from spn.support.executors import local_processes, results_in_order
from spn.support.limits import usable_cores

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
    outages = (Outage(grid, measure, grid.failed) for grid in grids for measure in design.measures)
    courses = (follow(strategy, outage, shuffled) for outage in outages for strategy in design.strategies)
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
    ones = np.ones(2)
    pair = Network(
        graph=Graph(2, np.array([[0, 1]])), load=ones, capacity=ones, cost_per_kw=ones, failed=ones > 0
    )
    with progress.listening(None):
        for strategy in design.strategies:
            follow(strategy, Outage(pair, "balancing", pair.failed), (0, 1))
