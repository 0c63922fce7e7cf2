"""What the default solve does on plain nets that are hard for one method, and what a second opinion costs.

python -m benchmarks.answers [NAME | opinion]...

The nets are those of tests/reference/answers.json. Each is solved once in this process, with its kernels
loaded. Where simulation had to answer, `method="simulate"` is given the same time for comparison.
"""

import json
import math
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

import spn
from benchmarks.reach import timed
from spn.solving.front import Request

CASES = json.loads((Path(__file__).parent.parent / "tests/reference/answers.json").read_text("utf-8"))
COUNTER = """place up = 1, down, failures, shocks
    exp fail: up -> down + failures rate 0.1  gen mend: down -> up delay uniform(1, 3)
    exp shock: none -> shocks rate 0.3  measure m = reached(shocks >= 5, failures < 3)"""
CASES.append({"name": "until_on_a_counter", "text": COUNTER, "times": [20]})
QUICK = {"repair_shop": [10, 100], "recovery_storm_general": [1, 24], "k_out_of_n": [], "rejuvenation": [100]}


def simulated_error(case, seconds):
    """The half-width that so many seconds of simulation give."""
    runs = 200
    while True:
        result, took, _ = timed(case["text"], case["times"], method="simulate", runs=runs, seed=1)
        if took > seconds / 4:
            return max(np.max(error) for error in result.error.values()) * math.sqrt(took / seconds)
        runs *= 3


def answers(names):
    print("| Net | Method | Seconds | Relative error | Over that of simulation |\n|---|---|--:|--:|--:|")
    for case in CASES:
        if names and case["name"] not in names:
            continue
        result, seconds, _ = timed(case["text"], case["times"])
        if seconds < 3:  # the first time may have loaded kernels
            result, seconds, _ = timed(case["text"], case["times"])
        (value, error), ratio = next((result[name], result.error[name]) for name in result), ""
        if result.method == "simulate":
            ratio = f"{np.max(error) / simulated_error(case, seconds):.1f}"
        row = f"`{case['name']}`", result.method, f"{seconds:.2f}", f"{np.max(error / value):.0e}", ratio
        print(f"| {' | '.join(row)} |", flush=True)


def best_time(request, checking):
    seconds = []
    for _ in range(5):
        began = time.perf_counter()
        with suppress(spn.ToleranceError):
            request.solve(checking=checking)
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def opinion():
    print("| Net | Seconds without | With a second opinion | Ratio |\n|---|--:|--:|--:|")
    for name, times in QUICK.items():
        without, checked = (best_time(Request(spn.load(name), times), checking) for checking in (0.0, 1.0))
        print(f"| `{name}` | {without:.3f} | {checked:.3f} | {checked / without:.1f} |", flush=True)


def main():
    names = sys.argv[1:]
    if names != ["opinion"]:
        answers(names)
    if not names or "opinion" in names:
        print()
        opinion()


if __name__ == "__main__":
    main()
