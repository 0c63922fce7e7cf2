"""The simulator's speed on one core, and how often its 95% intervals hold the true value.

python benchmarks/simulator.py [--runs N] [--seeds N]
"""

from __future__ import annotations

import argparse
import math
import os
import time
from pathlib import Path

import numpy as np

import spn
from spn.net.model import flatten

NETS = Path(__file__).parent.parent / "tests" / "reference" / "nets"
HORIZON = 1000.0

_P = -math.expm1(-1)
_DECAY = "place a = 1, b exp t: a -> b rate {}"
_QUEUE = "place q exp come: none -> q rate 0.8 exp go: q -> none rate 1"
_CYCLE = "place a = 1, b gen x: a -> b delay {} gen y: b -> a delay det(2)"
_FORK = "place s = 1, a, b, c imm x: s -> a weight {} imm y: s -> c exp u: a -> b rate 1 exp v: b -> a rate 1"

# A label, a net, a measure, its true value at time 1, and the runs.
COVERAGE = [
    ("probability", _DECAY.format(1), "prob(b)", _P, 1000),
    ("probability, 10 runs", _DECAY.format(1), "prob(b)", _P, 10),
    ("mean time", _DECAY.format(1), "time_to(b)", 1.0, 1000),
    ("mean time, 10 runs", _DECAY.format(1), "time_to(b)", 1.0, 10),
    ("ratio", _DECAY.format(1), "accumulated(a) / prob(b)", 1.0, 1000),
    ("difference", _DECAY.format(1), "accumulated(a) - prob(a)", 2 * _P - 1, 1000),
    ("seen 3 times", _DECAY.format(0.003), "1e6 * prob(b)", -1e6 * math.expm1(-0.003), 1000),
    ("area seen 10 times", _DECAY.format(0.01), "accumulated(b)", 1 + 100 * math.expm1(-0.01), 1000),
    ("lognormal(0, 2) mean", _CYCLE.format("lognormal(0, 2)"), "time_to(b)", math.exp(2), 1000),
    ("pareto(1.5, 1) mean", _CYCLE.format("pareto(1.5, 1)"), "time_to(b)", 3.0, 1000),
    ("long run, M/M/1", _QUEUE, "steady(q)", 4.0, 100),
    ("long run, ratio", _QUEUE, "steady(q) / throughput(go)", 5.0, 100),
    ("long run, rare", _QUEUE, "steady(q >= 30)", 0.8**30, 100),
    ("long run, fixed cycle", _CYCLE.format("det(1)"), "steady(a)", 1 / 3, 100),
    ("long run, two classes", _FORK.format(1), "steady(a)", 0.25, 100),
    ("long run, a rare class", _FORK.format(99), "steady(a)", 0.495, 100),
]


def speed(runs: int) -> None:
    """With the net's own measures over time, and a reward that is summed at every step."""
    net = spn.load(NETS / "kanban.spn")
    total = " + ".join(f"firings({t.name})" for t in flatten(net, None, ()).transitions)
    measures = ["in_cell1", "entered", "held=accumulated(cards - free[1])", f"all={total}"]
    options = {"method": "simulate", "measures": measures, "seed": 1}
    spn.solve(net, [1], runs=2, **options)
    began = time.perf_counter()
    result = spn.solve(net, [1, 10, HORIZON], runs=runs, **options)
    seconds, firings = time.perf_counter() - began, result["all"][-1] * runs
    print(
        f"kanban: {firings:,.0f} firings in {seconds:.2f} s, {firings / seconds / 1e6:.1f} million a second"
    )


def coverage(seeds: int) -> None:
    print(f"\n{'over ' + str(seeds) + ' seeds':26} covered   median half-width / (1.96 x real spread)")
    for label, text, measure, truth, runs in COVERAGE:
        net = spn.parse(f"{text} measure m = {measure}")
        results = [spn.solve(net, [1], method="simulate", runs=runs, seed=seed) for seed in range(seeds)]
        misses = np.abs(np.ravel([result["m"] for result in results]) - truth)
        errors = np.ravel([result.error["m"] for result in results])
        width = np.median(errors) / (1.96 * np.sqrt(np.mean(misses**2)))
        print(f"{label:26} {np.mean(misses <= errors):7.1%}   {width:.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=1000)
    arguments = parser.parse_args()
    os.environ["SPN_THREADS"] = "1"
    speed(arguments.runs)
    coverage(arguments.seeds)
