"""How the Markov chain solver scales: memory bandwidth, and large, deep, wide and slow chains.

    python -m benchmarks.chain_scaling [--small]

Each solve is a process of its own, run twice if it is short, so that compiling does not count.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

from benchmarks.storm_comparison import CLASSICS, OWN, run

QUEUE = """
param room = 10
place queue
exp arrive: !room * queue -> queue  rate 1
exp serve:  queue -> none           rate 1.01
measure later = mean(queue)
measure long_run = steady(queue)
measure filling = time_to(queue == min(room, 1000))
"""

# Few tokens in many places: the markings are wide, and their number grows with the square of the places.
RING = """
param places = 10
place p[1] = 2, p[2..places]
for i in 1..places {
    exp on[i]:   p[i] -> p[i % places + 1]  rate 1 + i / places
    exp back[i]: p[i % places + 1] -> p[i]  rate 0.5
}
measure later = mean(p[1])
measure long_run = steady(p[1])
"""

# Three queues in a row near saturation: a cube of markings, which mixes slowly and is too wide to eliminate.
LINE = """
param room = 10
place q[1..3]
exp arrive: !room * q[1] -> q[1]  rate 0.98
for i in 1..2 {
    exp move[i]: q[i] + !room * q[i + 1] -> q[i + 1]  rate 1
}
exp leave: q[3] -> none  rate 1
measure later = mean(q[1])
measure long_run = steady(q[1])
"""


def best_seconds(action, repeats=7):
    def once():
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    return min(once() for _ in range(repeats))


def bandwidth(cards):
    """One step of uniformization, beside an in-place sum of two arrays as large as the step's data."""
    import numpy as np

    import spn
    from spn.net.model import flatten
    from spn.solvers.ctmc.solver import markovian_program
    from spn.solvers.ctmc.transient.horizon import pose
    from spn.solvers.numerics.diagonals import diagonals_of
    from spn.solvers.numerics.matrix import Matrices
    from spn.solvers.numerics.uniformization import UniformizedSteps
    from spn.statespace.reachability import explore
    from spn.statespace.space import state_space
    from spn.support.limits import usable_cores
    from spn.support.threads import in_parallel

    program = markovian_program(flatten(spn.load(CLASSICS / "kanban.spn"), {"cards": cards}))
    chain = state_space(explore(program, spn.Limits()), (), spn.Limits()).chain
    matrix = Matrices(chain).by_target
    horizon = pose(chain, None, np.ones(1), None, 0)
    given = (matrix, horizon.exits, horizon.stop, horizon.rate, np.ones(chain.size))
    stepper = UniformizedSteps(*given)
    while stepper.taken < 5:  # by then it has found the diagonals
        stepper.advance(np.empty((1, 0)))
    step = best_seconds(lambda: stepper.advance(np.empty((1, 0))))
    spans = diagonals_of(matrix).spans
    moved = spans.nbytes + 10 * int(np.diff(spans[:, :2]).sum()) + 3 * stepper.vector.nbytes
    pairs = np.ones((usable_cores(), 2, moved // 16 // usable_cores()))
    stream = 1.5 * pairs.nbytes / best_seconds(lambda: in_parallel(lambda p: np.add(*p, out=p[0]), pairs))
    print(f"kanban cards={cards}: a product takes {step * 1e9 / len(chain.targets):.2f} ns for each arc")
    speed = moved / step
    print(f"  {speed / 1e9:.1f} GB/s, which is {speed / stream:.0%} of the {stream / 1e9:.1f} GB/s measured")


def solve(path, setting, measure, at):
    command = [
        "-m",
        "spn",
        "solve",
        path,
        "--set",
        setting,
        "--measure",
        measure,
        "--at",
        at,
        "--format",
        "json",
    ]
    done = run(*command)
    done = run(*command) if done.seconds < 30 else done
    markings = json.loads(done.output)["markings"]
    cells = [f"{path.stem} {setting}", f"`{measure}`", f"{markings:,}", f"{done.seconds:.1f}"]
    cells += [f"{done.seconds / markings * 1e6:.2f}", f"{done.megabytes:.0f}"]
    print("|", " | ".join(cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--small", action="store_true", help="tiny sizes, to see that it works")
    small = parser.parse_args().small
    print("| Model | Measure | Markings | Seconds | Microseconds per marking | Peak MB |")
    print("|---|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        queue, ring, line = (Path(folder, f"{name}.spn") for name in ("queue", "ring", "line"))
        for path, text in [(queue, QUEUE), (ring, RING), (line, LINE)]:
            path.write_text(text)
        families = [
            (CLASSICS / "kanban.spn", "cards", [1] if small else [4, 5, 6], ["in_cell1", "output"], 10),
            (OWN / "polling.spn", "n", [5] if small else [13, 14, 15, 16], ["waiting"], 10),
            (
                queue,
                "room",
                [100] if small else [10**5, 10**6, 4 * 10**6],
                ["later", "long_run", "filling"],
                1000,
            ),
            (ring, "places", [20] if small else [200, 400, 800, 1600], ["later", "long_run"], 10),
            (line, "room", [3] if small else [40, 80, 160], ["later", "long_run"], 10),
        ]
        for path, name, sizes, measures, at in families:
            for size in sizes:
                for measure in measures:
                    solve(path, f"{name}={size}", measure, at)
    print()
    bandwidth(2 if small else 5)  # last, since a child's peak memory starts from its parent's


if __name__ == "__main__":
    main()
