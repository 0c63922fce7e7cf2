"""The time for each arc along ladders of sizes, on one core.

    python -m benchmarks.steady_speed [--small] [--others] [WORD]...

Times run from reading the model to having the value. All rungs take turns, round after round, and each gets
its best time, so that a slow spell of the machine does not pass for a slow size.
"""

import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

import spn
from benchmarks.storm_comparison import CLASSICS, OWN, TOL, print_heading, print_row, timed

TIME, ROUNDS = 10, 5
LARGE = 400_000  # arcs; a smaller chain takes under 50 ms, much of it to read and prepare the net
FURTHER = {"tandem": [{"c": 1023}], "dispatch": [{"n": 6, "room": 9}]}


class Model(NamedTuple):
    path: Path
    parameter: str
    small: list[int]
    full: list[int]
    measures: tuple[str, str]
    added: str = ""

    def text(self):
        return f"{self.path.read_text()}\n{self.added}\n"


MODELS = [
    Model(
        CLASSICS / "kanban.spn", "cards", [1], [3, 4, 5], ("card_time", "output"),
        added="measure card_time = accumulated(cards - free[1])",
    ),
    Model(
        CLASSICS / "tandem.spn", "c", [15], [127, 255, 511],
        ("customer_time", "long_run_customers"), added="measure customer_time = accumulated(first + second)",
    ),
    Model(
        CLASSICS / "philosophers.spn", "n", [8], [13, 14, 15, 16],
        ("deadlocked", "time_to_deadlock"), added="measure deadlocked = reached(deadlock)",
    ),
    Model(OWN / "polling.spn", "n", [5], [13, 14, 15, 16], ("waited", "waiting")),
    Model(OWN / "dispatch.spn", "n", [3], [4, 5, 6], ("job_time", "jobs")),
]  # fmt: skip
OTHERS = [
    Model(OWN / "cluster.spn", "n", [4], [32, 64, 128], ("below_premium", "premium")),
    Model(OWN / "crews.spn", "n", [6], [11, 12, 13], ("lost", "mttf")),
    Model(OWN / "central_server.spn", "n", [5], [30, 40, 50], ("busy_time", "load")),
    Model(OWN / "flow_line.spn", "n", [2], [7, 9, 11], ("part_time", "parts")),
]


def pace(model, params, measure):
    """The arcs of the chain, and the nanoseconds for each."""
    text = model.text()
    seconds, result = timed(
        lambda: spn.solve(spn.parse(text), [TIME], params=params, measures=measure, tol=TOL)
    )
    arcs = int(re.search(r"([\d,]+) arcs", result.explanation)[1].replace(",", ""))
    return arcs, 1e9 * seconds / arcs


def ladder(model):
    if "--small" in sys.argv:
        return [{model.parameter: size} for size in model.small]
    return [{model.parameter: size} for size in model.full] + FURTHER.get(model.path.stem, [])


def spread(paces):
    return f"{max(paces) / min(paces):.1f}" if paces else ""


def main():
    os.environ["SPN_THREADS"] = "1"
    words = [word for word in sys.argv[1:] if not word.startswith("--")] or [""]
    ladders = {
        f"{model.path.stem} `{measure}`": [(model, params, measure) for params in ladder(model)]
        for model in (OTHERS if "--others" in sys.argv else MODELS)
        for measure in model.measures
        if any(word in f"{model.path.stem} {measure}" for word in words)
    }
    rounds = [
        {name: [pace(*rung) for rung in rungs] for name, rungs in ladders.items()} for _ in range(ROUNDS)
    ]
    print_heading("Ladder", "Nanoseconds an arc", "Most over least", f"From {LARGE:,} arcs on")
    for name in ladders:
        best = dict(map(min, zip(*(found[name] for found in rounds), strict=True)))
        large = [pace for arcs, pace in best.items() if arcs >= LARGE]
        print_row(
            name, ", ".join(f"{pace:.0f}" for pace in best.values()), spread(best.values()), spread(large)
        )


if __name__ == "__main__":
    main()
