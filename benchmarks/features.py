"""Every feature, through the command line and through Python, on a small and a large input.

    python -m benchmarks.features [FEATURE]...

A command is a whole process, with its kernels in the cache. A Python call is the second one in this process,
from reading the input to having the result. A star marks a command that missed its tolerance.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import spn
from benchmarks.grid_planning import tables
from spn import grid

SIZES = "small", "large"
NETS = {
    # Patients who find the waiting room full come back, and the scanners break down.
    "clinic": (
        (4, 150),
        """param arrival = 1.7  param mend = 0.5  place waiting, away, scanner = 3, broken
        exp come: none -> waiting rate arrival when waiting < n
        exp leave: none -> away rate arrival when waiting == n and away < n
        exp retry: away -> waiting rate 0.2 * away when waiting < n
        exp scan: waiting -> none rate 0.8 * min(waiting, scanner)
        exp fail: scanner -> broken rate 0.01 * scanner  exp repair: broken -> scanner rate mend
        measure queue = mean(waiting + away)  measure cost = steady(waiting + 3 * away) + 4 * mend""",
    ),
    # Unlike lifts of a tower, which share a fitter.
    "lifts": (
        (2, 10),
        """place up[1..n] = 1, down[1..n], fixing[1..n], fitter = 1
        for i in 1..n {
            exp fail[i]: up[i] -> down[i] rate 0.002 * (3 + i)
            imm begin[i]: down[i] + fitter -> fixing[i] priority i
            gen fix[i]: fixing[i] -> up[i] + fitter delay triangular(1, 2, 4 + i)
        }
        measure short = prob(sum(down) >= 1)  measure mean_short = steady(sum(down) >= 1)""",
    ),
    "boilers": (
        (2, 8),
        """place hot = n, cold  exp fail: hot -> cold rate 0.004 * hot  exp mend: cold -> hot rate 0.1
        measure bad_year = quantile(accumulated(cold), 0.95)""",
    ),
    "links": (
        (3, 300),
        """component link(life) {
            place up = 1, down  exp fail: up -> down rate 1 / life  gen mend: down -> up delay uniform(2, 9)
        }
        for i in 1..n { part hop[i] = link(3000 + 70 * i) }
        measure outages = frequency(sum(hop[i].down for i in 1..n) >= 2)""",
    ),
    "buffer": (
        (6, 40),
        """place jobs  exp come: none -> jobs rate 1 when jobs < n
        gen serve: jobs -> none delay uniform(0.2, 1.1)  measure spill = reached(jobs == n)""",
    ),
    "downtime": (
        (1,),
        """place up = n, down  gen fail: up -> down delay weibull(1.5, 1000)
        gen mend: down -> up delay lognormal(2, 0.5)  measure m = quantile(accumulated(down), 0.9)""",
    ),
    "queue": (
        (1,),
        """place queue  exp come: none -> queue rate 0.2 * n  gen serve: queue -> none delay lognormal(0, 1.5)
        measure m = steady(queue)""",
    ),
    "weibull": (
        (1000,),
        """place up[1..n] = 1, down[1..n]
        for i in 1..n {
            gen fail[i]: up[i] -> down[i] delay weibull(2, 1000 * (10 + i))
            gen mend[i]: down[i] -> up[i] delay lognormal(2, 0.5)
        }
        measure m = steady(sum(down) >= 3)""",
    ),
}
SECTIONS = 100, 3000


def net(name):
    return spn.load(f"{name}.spn")


def solved(name, times=None, **options):
    return lambda: spn.solve(net(name), times, **options)


NETWORK = "sections.csv", "loads.csv"
DRAW, COSTS = "arrival=uniform(1.2, 1.8)", {"switch": 1, "recloser": 2}
FEATURES = {
    "A Markov chain": ("solve clinic.spn --at 10,100", solved("clinic", [10, 100])),
    "General delays": ("solve lifts.spn --at 24", solved("lifts", [24])),
    "A quantile": ("solve boilers.spn --at 8760", solved("boilers", [8760])),
    "Components": ("solve links.spn", solved("links")),
    "Simulation": (
        "solve lifts.spn --at 1000 --method simulate --seed 1",
        solved("lifts", [1000], method="simulate", seed=1),
    ),
    "A rare event": (
        "solve buffer.spn --at 100 --method simulate --rtol 0.2 --seed 1",
        solved("buffer", [100], method="simulate", rtol=0.2, seed=1),
    ),
    "A plot": (
        "solve clinic.spn --until 20 --plot out.svg",
        lambda: spn.solve(net("clinic"), range(21)).plot("out.svg"),
    ),
    "A report": ("solve lifts.spn --output out.html", lambda: spn.solve(net("lifts")).save("out.html")),
    "check": ("check clinic.spn", lambda: spn.check(net("clinic"))),
    "draw": ("draw lifts.spn --output out.svg", lambda: spn.draw(net("lifts"), "out.svg")),
    "explore": ("explore lifts.spn --output out.html", lambda: spn.explore(net("lifts"), "out.html")),
    "trace": ("trace lifts.spn --until 10000 --seed 1", lambda: spn.trace(net("lifts"), 10000, seed=1)),
    "convert": ("convert links.spn out.pnml", lambda: spn.convert("links.spn", "out.pnml")),
    "sweep": (
        "sweep clinic.spn --vary mend=0.1:1:0.1",
        lambda: spn.sweep(net("clinic"), {"mend": [k / 10 for k in range(1, 11)]}),
    ),
    "sensitivity": ("sensitivity clinic.spn", lambda: spn.sensitivity(net("clinic"))),
    "optimize": (
        "optimize clinic.spn --minimize cost --over mend=0.1..2",
        lambda: spn.optimize(net("clinic"), minimize="cost", over={"mend": (0.1, 2)}),
    ),
    "uncertainty": (
        f"uncertainty clinic.spn --draw '{DRAW}' --samples 32 --seed 1",
        lambda: spn.uncertainty(net("clinic"), dict([DRAW.split("=")]), samples=32, seed=1),
    ),
    "feeder": ("feeder feeder.csv", lambda: grid.feeder("feeder.csv")),
    "network": ("network sections.csv loads.csv", lambda: grid.network(*NETWORK)),
    "site": (
        "site sections.csv loads.csv --cost switch=1 --cost recloser=2 --budget 8",
        lambda: grid.site(*NETWORK, costs=COSTS, budget=8),
    ),
    "storm": (
        "storm sections.csv loads.csv --crews 5 --runs 1000",
        lambda: grid.storm(*NETWORK, crews=5, runs=1000),
    ),
    "repair": (
        "repair nodes.csv links.csv --failures 6 --runs 5",
        lambda: grid.repair_study("nodes.csv", "links.csv", failures=6, runs=5),
    ),
}
ONE_SIZE = {
    "`sensitivity k_out_of_n`": ("sensitivity k_out_of_n", lambda: spn.sensitivity(spn.load("k_out_of_n"))),
    "`explore recovery_storm_general`": (
        "explore recovery_storm_general --output out.html",
        lambda: spn.explore(spn.load("recovery_storm_general"), "out.html"),
    ),
    "A percentile of the down time": ("solve downtime.spn --at 8760", solved("downtime", [8760])),
    "An open M/G/1 queue": ("solve queue.spn", solved("queue")),
    "1,000 Weibull components": ("solve weibull.spn", solved("weibull")),
}


def write_inputs(size):
    for name, (counts, text) in NETS.items():
        Path(f"{name}.spn").write_text(f"param n = {counts[size % len(counts)]}\n{text}\n")
    sections, loads = tables(SECTIONS[size], deep=False, switches=0.1)
    sections.to_csv(NETWORK[0], index=False)
    loads.to_csv(NETWORK[1], index=False)
    row = loads.rename(columns={"node": "section"})[1 : 1 + SECTIONS[size] // 10]
    row.assign(reducible_kw=1.0, failures_per_year=0.1).to_csv("feeder.csv", index=False)
    nodes = loads.assign(capacity_kw=40_000.0 * (loads.node % 100 == 0), group="residential")
    nodes.drop(columns="customers").to_csv("nodes.csv", index=False)
    sections[sections["from"] >= 0][["from", "to"]].to_csv("links.csv", index=False)


def timed(command, call):
    def seconds(action):
        began = time.perf_counter()
        with suppress(spn.ToleranceError):
            action()
        return time.perf_counter() - began

    first = seconds(call)  # it also fills the cache of kernels
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "spn", *shlex.split(command)], capture_output=True, text=True
    )
    took = time.perf_counter() - began
    if done.returncode not in (0, 3):
        sys.exit(f"spn {command} failed:\n{done.stderr}")
    return f"{took:.2f} s{'*' if done.returncode else ''}", f"{min(first, seconds(call)):.2f} s"


def main(names):
    print("| Feature | Small: command | Python | Large: command | Python |\n|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for size in SIZES:
            os.mkdir(Path(folder, size))
            os.chdir(Path(folder, size))
            write_inputs(SIZES.index(size))
        for name, feature in (FEATURES | ONE_SIZE).items():
            if not names or any(part in name for part in names):
                cells = [] if name in FEATURES else ["", ""]
                for size in SIZES if name in FEATURES else SIZES[1:]:
                    os.chdir(Path(folder, size))
                    cells += timed(*feature)
                print(f"| {name} | {' | '.join(cells)} |", flush=True)
        os.chdir(Path(folder).parent)


if __name__ == "__main__":
    main(sys.argv[1:])
