"""Small commands as whole processes, with an empty cache and later, against importing numpy.

python -m benchmarks.start_up
"""

import os
import statistics
import tempfile

from benchmarks.storm_comparison import CLASSICS, run

IMPORTS = ("-c", "import numpy")
SOLVE = ("-m", "spn", "solve")
COMMANDS = {
    "spn --help": ("-m", "spn", "--help"),
    "Markovian": (*SOLVE, "recovery_automation", "--at", "1,24"),
    "check": ("-m", "spn", "check", "recovery_automation"),
    "draw": ("-m", "spn", "draw", "recovery_automation"),
    "trace": ("-m", "spn", "trace", "recovery_automation", "--until=24", "--seed=1"),
    "General, 161 times, 1e-6": (
        *SOLVE,
        CLASSICS / "recovery_storm_general.spn",
        "--until=16",
        "--step=0.1",
        "--tol=1e-6",
    ),
    "Simulation": (*SOLVE, "recovery_automation", "--at", "1,24", "--method=simulate", "--seed=1"),
    "spn compile": ("-m", "spn", "compile"),
}


def main():
    print("| Command | First run | Times numpy | Later runs | Times numpy |\n|---|--:|--:|--:|--:|")
    for name, command in COMMANDS.items():
        with tempfile.TemporaryDirectory() as cache:
            os.environ["NUMBA_CACHE_DIR"] = cache
            first = run(*command).seconds
            pairs = [(run(*command).seconds, run(*IMPORTS).seconds) for _ in range(7)]
        later, imports = map(statistics.median, zip(*pairs, strict=True))
        cells = (f"{seconds:.2f} s | {seconds / imports:.1f}" for seconds in (first, later))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
