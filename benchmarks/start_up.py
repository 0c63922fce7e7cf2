"""Small commands as whole processes, with an empty cache and later, against importing numpy.

    python -m benchmarks.start_up [small | newcomer | compile]...

The package is first turned into bytecode, as pip does when it installs it.
"""

import compileall
import os
import statistics
import sys
import tempfile
from contextlib import contextmanager

from benchmarks.storm_comparison import ROOT, run

IMPORTS = ("-c", "import numpy")
SMALL = (
    "solve recovery_automation --at 1,24",
    "check recovery_automation",
    "draw recovery_automation",
    "trace recovery_automation --until 24 --seed 1",
    "convert recovery_automation {folder}/net.pnml",
)
NEWCOMER = (
    "solve recovery_automation --at 1,24",
    "solve tmr --at 100,1000",
    "solve kanban --at 10",
    "solve philosophers --at 10",
    "solve repair_shop --at 10,100",
    "solve md1k --at 10",
    "solve rejuvenation --at 100",
    "solve recovery_storm_general --at 1,24",
    "solve recovery_automation --at 1,24 --method simulate --seed 1",
)


@contextmanager
def empty_cache():
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder
        yield lambda command: run("-m", "spn", *command.format(folder=folder).split()).seconds


def small():
    print("| Command | First run | Times the import | Later runs | Times the import |\n|---|--:|--:|--:|--:|")
    for command in SMALL:
        with empty_cache() as seconds:
            first = seconds(command)
            pairs = [(seconds(command), run(*IMPORTS).seconds) for _ in range(7)]
        later, imports = map(statistics.median, zip(*pairs, strict=True))
        cells = (f"{took:.2f} s | {took / imports:.1f}" for took in (first, later))
        print(f"| `spn {command.split()[0]}` | {' | '.join(cells)} |", flush=True)


def newcomer():
    with empty_cache() as seconds:
        for label in ("With an empty cache", "Again"):
            took = [seconds(command) for command in NEWCOMER]
            print(f"{label}: {sum(took):.1f} s = {' + '.join(f'{each:.1f}' for each in took)}", flush=True)


def compile_all():
    with empty_cache() as seconds:
        print(f"spn compile: {seconds('compile'):.0f} s")


if __name__ == "__main__":
    compileall.compile_dir(ROOT / "spn", quiet=1)
    parts = {"small": small, "newcomer": newcomer, "compile": compile_all}
    for name in sys.argv[1:] or parts:
        parts[name]()
