"""The one-time compilation, and a small solve as a whole process against importing the libraries.

python -m benchmarks.start_up
"""

import os
import statistics
import tempfile

from benchmarks.storm_comparison import CLASSICS, run

IMPORTS = ("-c", "import numba, scipy.sparse, lark")
SOLVE = ("-m", "spn", "solve")
COMMANDS = {
    "spn --help": ("-m", "spn", "--help"),
    "Markovian": (*SOLVE, "recovery_automation", "--at", "1,24"),
    "General, 161 times, 1e-6": (
        *SOLVE,
        CLASSICS / "recovery_storm_general.spn",
        "--until=16",
        "--step=0.1",
        "--tol=1e-6",
    ),
    "Simulation": (*SOLVE, "recovery_automation", "--at", "1,24", "--method=simulate", "--seed=1"),
}


def main():
    print("| Command | First run, nothing compiled | Later runs | Times the imports |\n|---|--:|--:|--:|")
    for name, command in COMMANDS.items():
        with tempfile.TemporaryDirectory() as cache:
            os.environ["NUMBA_CACHE_DIR"] = cache
            first = run(*command).seconds
            pairs = [(run(*command).seconds, run(*IMPORTS).seconds) for _ in range(7)]
        later, imports = map(statistics.median, zip(*pairs, strict=True))
        print(f"| {name} | {first:.1f} s | {later:.2f} s | {later / imports:.1f} |", flush=True)


if __name__ == "__main__":
    main()
