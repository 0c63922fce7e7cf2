"""Time the storm study: all four plans on a synthetic network of Con Edison's size, and ten times that.

    python benchmarks/storm_study.py [--small]

The times are warm, the best of three, and include reading the table. The last two rows take the paper's
averaged method, which solves the recovery for each distinct q and r.
"""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path
from random import Random
from typing import NamedTuple

from spn.grid import budget, storm
from spn.render.tables import csv_text

TARGET_SECONDS = {"markovian": 2, "general": 20}


# A made-up network of the size of Con Edison's overhead grid. It describes no real feeder.
#
# Counts, means and gusts are those of Tables 1 and 2 in Avritzer et al., QEST 2014. The spread of
# loads and of solar power around their means is our own.


class Section(NamedTuple):
    loop: str
    leg: int
    section: int
    load_kw: float
    generation_kw: float
    gust_knots: float


class _County(NamedTuple):
    name: str
    loops: int
    sections: int
    load_kw: float
    generation_kw: float
    gusts: tuple[int, int]
    biomass_plants: int


_COUNTIES = (
    _County("Brooklyn", 16, 158, 1479.33, 525.32, (57, 68), 1),
    _County("Queens", 32, 317, 1452.16, 375.39, (60, 74), 0),
    _County("Bronx", 12, 117, 1500.63, 559.83, (57, 62), 1),
    _County("Westchester", 62, 634, 1472.39, 435.75, (56, 64), 2),
    _County("Staten Island", 32, 317, 1488.01, 374.45, (59, 64), 0),
)
_BIOMASS_KW = 20_000.0
_SHORTEST_LOOP, _LONGEST_LOOP = 8, 12
_LOAD_SPREAD = 0.55


def synthetic_network(seed: int = 2014, copies: int = 1) -> list[Section]:
    """154 loops and 1,543 sections, times `copies`; each copy is drawn anew."""
    random = Random(seed)
    return [row for copy in range(copies) for county in _COUNTIES for row in _county(county, copy, random)]


def _county(county: _County, copy: int, random: Random) -> list[Section]:
    solar = county.generation_kw - county.biomass_plants * _BIOMASS_KW / county.sections
    rows = [
        Section(
            f"{county.name} {loop}",
            leg,
            section,
            float(round(county.load_kw * random.uniform(1 - _LOAD_SPREAD, 1 + _LOAD_SPREAD))),
            float(round(solar * random.uniform(0, 2))),
            int(10 * random.uniform(*county.gusts)) / 10,
        )
        for loop, size in enumerate(_loop_sizes(county, random), copy * county.loops + 1)
        for leg, length in ((1, (size + 1) // 2), (2, size // 2))
        for section in range(1, length + 1)
    ]
    for index in random.sample(range(len(rows)), county.biomass_plants):
        rows[index] = rows[index]._replace(generation_kw=rows[index].generation_kw + _BIOMASS_KW)
    return rows


def _loop_sizes(county: _County, random: Random) -> list[int]:
    sizes = [random.randint(_SHORTEST_LOOP, _LONGEST_LOOP) for _ in range(county.loops)]
    while missing := county.sections - sum(sizes):
        loop = random.randrange(county.loops)
        sizes[loop] = min(_LONGEST_LOOP, max(_SHORTEST_LOOP, sizes[loop] + (1 if missing > 0 else -1)))
    return sizes


def written(path, rows):
    path.write_text(csv_text(Section._fields, rows))
    return path


def best_seconds(work, repeats):
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def main(small):
    rows, repeats = synthetic_network(), 1 if small else 3
    tenfold = rows if small else synthetic_network(copies=10)
    print(f"{len(rows):,} and {len(tenfold):,} sections")
    with tempfile.TemporaryDirectory() as folder:
        tables = [written(Path(folder, f"{k}.csv"), each) for k, each in enumerate((rows, tenfold))]
        for label in ("exact", "averaged")[: 1 if small else 2]:
            for recovery, target in TARGET_SECONDS.items():
                storm(tables[0], plans="none", recovery=recovery)
                one, ten = (
                    best_seconds(
                        partial(storm, table, recovery=recovery, averaged=label == "averaged"), repeats
                    )
                    for table in tables
                )
                print(
                    f"{label:14} {recovery:10} {one:6.2f} s (target {target} s);"
                    f" the larger network {ten:6.2f} s, {ten / one:.1f} times that (target 10)"
                )
        spend = partial(budget, tables[0], 20e6, trim_cost=15_000, underground_cost=150_000)
        print(f"a budget and its curve of 21 more: {best_seconds(spend, repeats):.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="only check that the script runs")
    main(parser.parse_args().small)
