"""Time the repair-order study: a Monte Carlo study, min-cens on a large grid, and the optimal order.

    python benchmarks/repair_order.py [--small]

The times include reading the tables and starting the worker processes, but not compiling the kernels.
"""

import argparse
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

from spn.grid import repair, repair_study
from spn.grid.restoration.montecarlo import random_graph
from spn.grid.restoration.network import TARIFFS, costs_per_kw, read_grid
from spn.grid.restoration.strategies import STRATEGIES, Outage, cheapest_order
from spn.support.limits import usable_cores


def write_grid(folder, size, failures, capacity_per_load=1.1):
    """A grid with the paper's shares of links, sources and groups, and unequal loads."""
    random = np.random.default_rng(0)
    graph, loads = random_graph(size, size * 124 // 104, random), random.uniform(50, 150, size).round(1)
    sources, failed = random.permutation(size) < size // 10, random.permutation(size) < failures
    capacity = sources * round(capacity_per_load * loads.sum() / sources.sum(), 1)
    groups = random.choice(list(TARIFFS), size, p=[tariff.share for tariff in TARIFFS.values()])
    nodes, links = Path(folder, "nodes.csv"), Path(folder, "links.csv")
    rows = (f"N{k},{loads[k]},{capacity[k]},{groups[k]},{failed[k]:d}\n" for k in range(size))
    nodes.write_text("node,load_kw,capacity_kw,group,failed\n" + "".join(rows))
    links.write_text("from,to\n" + "".join(f"N{one},N{other}\n" for one, other in graph.links))
    return nodes, links


def report(label, work, goal=None):
    began = time.perf_counter()
    work()
    print(f"{label}: {time.perf_counter() - began:.2f} s" + (f" (goal: under {goal} s)" if goal else ""))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="only see that it runs")
    runs, large, many, few = (4, 500, 12, 8) if parser.parse_args().small else (100, 10_000, 100, 20)
    print(f"both measures, {usable_cores()} cores")
    with tempfile.TemporaryDirectory() as folder:
        repair(*write_grid(folder, 20, 3))
        study = partial(repair_study, random_grid=(104, 124), strategies=STRATEGIES[:7], runs=runs)
        report(f"{runs} runs of seven strategies, 104 nodes, 10 and 40 sources", study, goal=5)
        greedy = partial(repair, *write_grid(folder, large, many), strategies="min-cens")
        report(f"min-cens, {large:,} nodes, {many} failed", greedy, goal=10)
        for size, capacity in ((104, 1.1), (large, 1.1), (large, 0.9)):
            optimal = partial(repair, *write_grid(folder, size, few, capacity), strategies="optimal")
            report(f"optimal, {size:,} nodes, {few} failed, capacity {capacity:.0%} of the load", optimal)
        network = read_grid(*optimal.args, costs_per_kw(None)).network
        tracemalloc.start()
        cheapest_order(Outage(network, "balancing"))
        print(f"peak memory of the last search: {tracemalloc.get_traced_memory()[1] / 2**20:.0f} MB")


if __name__ == "__main__":
    main()
