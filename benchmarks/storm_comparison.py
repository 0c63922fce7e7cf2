"""Solve the same chains with spn and with Storm's sparse engine, and print Markdown tables.

    python -m benchmarks.storm_comparison [--quick | --small] [--others] [WORD]...

Each model runs over a ladder of sizes. A WORD keeps the rows whose names contain it. Storm runs on one core
in both modes of stormpy: the sound one, which it takes if given no environment, and the ordinary one of
`stormpy.Environment()`. Its precision is 1e-6, and spn gets that tolerance, on one core and on two.

Times run from reading the model to having the value, so building the chain counts, and loading libraries and
compiling kernels do not. Storm builds its chain once for both modes. A short run of either tool is repeated
for a second, and the best counts. A sound solve that passes its time limit is stopped, and counts as having
taken that long.

Storm reads a PRISM export. A net with immediate transitions reaches it as a finished chain, so there only spn
pays for exploring and for removing vanishing markings; `storm_automaton` gives Storm the net. The measures
over time are integrals and first passages, because stormpy 2.0.0 answers an instantaneous reward at time t
with its value at 2t.
"""

import argparse
import json
import os
import re
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
CLASSICS, OWN = ROOT / "tests" / "reference" / "nets", ROOT / "benchmarks" / "nets"
TIME, TOL = 10, 1e-6
AGREEMENT = 1e-4  # the ordinary mode's precision is a stopping rule and no bound
SOUND_SECONDS = {"small": 60, "quick": 4, "full": 300}
SHORT = 1.0  # seconds; a shorter run is repeated for so long, as noise would be much of it


class Model(NamedTuple):
    path: Path
    parameter: str
    small: list[int]
    quick: list[int]
    full: list[int]
    measures: tuple[str, str]
    added: str = ""
    export: str = "prism"

    def text(self):
        return f"{self.path.read_text()}\n{self.added}\n"


MODELS = [
    # Storm takes three times as long over the net's own `firings(enter)` as over this integral.
    Model(
        CLASSICS / "kanban.spn", "cards", [1], [3, 4], [3, 4, 5], ("card_time", "output"),
        added="measure card_time = accumulated(cards - free[1])",
    ),
    Model(
        CLASSICS / "tandem.spn", "c", [15], [127, 191], [127, 255, 511],
        ("customer_time", "long_run_customers"), added="measure customer_time = accumulated(first + second)",
    ),
    Model(
        CLASSICS / "philosophers.spn", "n", [8], [13, 14], [13, 14, 15, 16],
        ("deadlocked", "time_to_deadlock"), added="measure deadlocked = reached(deadlock)",
    ),
    Model(OWN / "polling.spn", "n", [5], [11, 12, 13], [13, 14, 15, 16], ("waited", "waiting")),
    Model(OWN / "dispatch.spn", "n", [3], [4, 5], [4, 5, 6], ("job_time", "jobs"), export="drn"),
]  # fmt: skip
OTHERS = [
    Model(OWN / "cluster.spn", "n", [4], [32], [32, 64, 128], ("below_premium", "premium")),
    Model(OWN / "crews.spn", "n", [6], [11], [11, 12, 13], ("lost", "mttf")),
    Model(OWN / "central_server.spn", "n", [5], [30], [30, 40, 50], ("busy_time", "load")),
    Model(OWN / "flow_line.spn", "n", [2], [7], [7, 9, 11], ("part_time", "parts")),
]
"""They show how far the figures of `MODELS`, on which the solver was tuned most, carry over."""


class Run(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def run(*arguments, may_time_out=False):
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True, cwd=ROOT
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status and not (may_time_out and os.waitstatus_to_exitcode(status) == -signal.SIGALRM):
        sys.exit(f"this failed: {' '.join(map(str, arguments))}\n{output}")
    unit = 1 if sys.platform == "darwin" else 1024
    return Run(time.perf_counter() - began, usage.ru_maxrss * unit / 2**20, output)


def timed(action):
    """The least seconds that it takes, and what it gives."""
    seconds = []
    while sum(seconds) < SHORT:
        began = time.perf_counter()
        outcome = action()
        seconds.append(time.perf_counter() - began)
    return min(seconds), outcome


def tell(**facts):
    print(json.dumps(facts), flush=True)


def time_storm(path, formula, limit):
    import stormpy

    def build():
        if path.endswith(".drn"):
            return stormpy.parse_properties(formula), stormpy.build_model_from_drn(path)
        program = stormpy.parse_prism_program(path, prism_compatibility=True)
        properties = stormpy.parse_properties(formula, program)
        return properties, stormpy.build_model(program, options=stormpy.BuilderOptions(properties))

    def check(**mode):
        return stormpy.model_checking(model, properties[0], **mode).get_value(model.initial_states[0])

    building, (properties, model) = timed(build)
    seconds, value = timed(lambda: check(environment=stormpy.Environment()))
    allowed = max(float(limit), 1.5 * seconds)
    tell(ordinary=building + seconds, value=value, sound=building + allowed)
    signal.setitimer(signal.ITIMER_REAL, allowed + SHORT)  # ends the process
    tell(sound=building + timed(check)[0], finished=True)


def time_spn(path, measure, parameter, size):
    import spn

    def solve():
        return spn.solve(spn.load(path), [TIME], params={parameter: int(size)}, measures=measure, tol=TOL)

    os.environ["SPN_THREADS"] = "2"
    result = solve()  # loads the kernels that this size needs
    for name, cores in [("one", "1"), ("two", "2")]:
        os.environ["SPN_THREADS"] = cores
        tell(**{name: timed(solve)[0]})
    value = result[measure]
    tell(markings=result.markings, value=value if isinstance(value, float) else value[0])


def in_child(*arguments):
    done = run("-m", "benchmarks.storm_comparison", *arguments, may_time_out=arguments[0] == "--storm")
    lines = [json.loads(line) for line in done.output.splitlines() if line.startswith("{")]
    return {key: value for line in lines for key, value in line.items()} | {"megabytes": done.megabytes}


def formula_for(export, measure):
    """An export begins with the property of each measure."""
    with export.open() as file:
        heading = file.read(2**16)
    return re.search(rf"^// {measure}: (.*)$", heading, re.MULTILINE)[1].replace("=T", f"={TIME}")


def compare(folder, model, size, measures, limit):
    """Prints a row for each measure, and yields what each side told."""
    net, export = folder / model.path.name, folder / f"export.{model.export}"
    net.write_text(model.text())
    # In a process too: a child's peak memory starts from its parent's.
    run("-m", "spn", "convert", net, export, f"--set={model.parameter}={size}")
    for measure in measures:
        ours = in_child("--spn", net, measure, model.parameter, size)
        theirs = in_child("--storm", export, formula_for(export, measure), limit)
        ours["difference"] = abs(ours["value"] - theirs["value"]) / max(1, abs(ours["value"]))
        theirs["given_chain"] = model.export == "drn"
        over = "" if "finished" in theirs else "over "
        print_row(
            label(model, size), f"{ours['markings']:,}", f"`{measure}`", f"{ours['difference']:.0e}",
            f"{ours['one']:.3f}", f"{ours['two']:.3f}",
            f"{theirs['ordinary']:.2f}", f"{over}{theirs['sound']:.2f}",
            *(f"{theirs['ordinary'] / ours[cores]:.1f}" for cores in ("one", "two")),
            f"{ours['megabytes']:.0f}", f"{theirs['megabytes']:.0f}",
        )  # fmt: skip
        yield ours, theirs


def label(model, size):
    return f"{model.path.stem} {model.parameter}={size}"


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def print_heading(*cells):
    print()
    print_row(*cells)
    print("|---" + "|--:" * (len(cells) - 1) + "|")


def summarize(rows):
    print_heading("Storm's time over spn's", "Rows", "Geometric mean", "Least")
    alike = [(ours, theirs) for ours, theirs in rows if not theirs["given_chain"]]
    for mode in ("ordinary", "sound"):
        for cores, words in [("one", "one core"), ("two", "two cores")]:
            for chosen in [rows, alike] if 0 < len(alike) < len(rows) else [rows]:
                bound = "over " * (mode == "sound" and any("finished" not in theirs for _, theirs in chosen))
                ratios = [theirs[mode] / ours[cores] for ours, theirs in chosen]
                which = (
                    f"all {len(rows)}" if chosen is rows else f"the {len(alike)} where both build the chain"
                )
                mean = statistics.geometric_mean(ratios)
                print_row(
                    f"The {mode} mode, spn on {words}", which, f"{bound}{mean:.1f}", f"{min(ratios):.1f}"
                )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*", help="such as kanban, cards=5 or output")
    for name, purpose in [("quick", "the smaller sizes, in five minutes"), ("small", "to see that it works")]:
        parser.add_argument(f"--{name}", action="store_const", const=name, dest="sizes", help=purpose)
    parser.add_argument("--others", action="store_true", help="four more models, in place of the five")
    parser.add_argument("--sound-seconds", type=float, metavar="S", help="the time limit of a sound solve")
    parser.add_argument("--storm", nargs=3, help=argparse.SUPPRESS)
    parser.add_argument("--spn", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.spn:
        return time_spn(*options.spn)
    if options.storm:
        return time_storm(*options.storm)
    print_heading(
        "Model", "Markings", "Measure", "Difference", "spn s, 1 core", "2 cores", "Storm s, ordinary",
        "Sound", "Ordinary over 1 core", "Over 2 cores", "spn MB", "Storm MB",
    )  # fmt: skip
    sizes, rows = options.sizes or "full", []
    for model in OTHERS if options.others else MODELS:
        for size in getattr(model, sizes):
            words = options.words or [""]
            if chosen := [m for m in model.measures if any(w in f"{label(model, size)} {m}" for w in words)]:
                with tempfile.TemporaryDirectory() as folder:
                    rows += compare(
                        Path(folder), model, size, chosen, options.sound_seconds or SOUND_SECONDS[sizes]
                    )
    if not rows:
        return "no row has such a name"
    summarize(rows)
    agreed = all(ours["difference"] <= AGREEMENT for ours, _ in rows)
    return None if agreed else f"some values differ by more than {AGREEMENT:g}"


if __name__ == "__main__":
    sys.exit(main())
