"""The timer solver's time and memory, warm: python -m benchmarks.timer_speed"""

import json
import timeit
import tracemalloc
from functools import partial

from benchmarks.storm_comparison import CLASSICS, run

STORM_TIMES = [step / 10 for step in range(161)]


def whole_processes():
    print("| Net | Tolerance | Whole process | Peak memory |\n|---|--:|--:|--:|")
    for case in json.loads((CLASSICS.parent / "cases.json").read_text()):
        if case["kind"] == "general":
            command = ["-m", "spn", "solve", CLASSICS.parent / case["net"], "--tol", case["tol"]]
            command += ["--at", ",".join(map(str, case["times"]))]
            command += [f"--set={name}={value}" for name, value in case["params"].items()]
            seconds, megabytes, _ = min(run(*command) for _ in range(2))
            print(f"| {case['name']} | {case['tol']:g} | {seconds:.1f} s | {megabytes:.0f} MB |", flush=True)


def in_process():
    import spn  # only now, since a child's peak memory starts from its parent's

    def best(name, times, **options):
        solve = partial(spn.solve, spn.load(CLASSICS / f"{name}.spn"), times, tol=1e-6, **options)
        seconds = min(timeit.repeat(solve, number=1, repeat=5))
        tracemalloc.start()
        solve()
        megabytes = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        return f"{seconds:.3f} s and {megabytes:.1f} MB"

    print(f"\nrecovery_storm_general at 161 times: {best('recovery_storm_general', STORM_TIMES)}")
    for horizon in (100, 1000, 10_000):
        print(f"gg1k to time {horizon}: {best('gg1k', [horizon], measures='length')}")


if __name__ == "__main__":
    whole_processes()
    in_process()
