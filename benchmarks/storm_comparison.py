"""Solve the same chains with spn and with Storm's sparse engine, and print a Markdown table.

    python benchmarks/storm_comparison.py [--small] [WORD]...

A WORD keeps the rows whose names contain it. Each side runs in a process of its own, timed from reading the
model to having the value, so building the chain counts and loading libraries does not. A second ratio is for
whole processes, where spn spends a second on loading numba. Compiling spn's kernels counts in neither. Storm
keeps its default settings, whose precision is 1e-6, and spn gets that tolerance.

Storm reads a PRISM export. A net with immediate transitions reaches it as a finished chain, so there only spn
pays for exploring and for removing vanishing markings. The measures over time are integrals and first
passages, because stormpy 2.0.0 answers an instantaneous reward at time t with its value at 2t.
"""

import argparse
import json
import os
import re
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
AGREEMENT = 1e-4  # Storm's precision is a stopping rule and no bound


class Model(NamedTuple):
    path: Path
    params: dict
    small: dict
    measures: tuple[str, str]
    added: str = ""
    export: str = "prism"


MODELS = [
    # Storm takes three times as long over the net's own `firings(enter)` as over this integral.
    *(
        Model(
            CLASSICS / "kanban.spn",
            {"cards": cards},
            {"cards": 1},
            ("card_time", "output"),
            added="measure card_time = accumulated(cards - free[1])",
        )
        for cards in (4, 5)
    ),
    Model(
        CLASSICS / "tandem.spn",
        {"c": 255},
        {"c": 15},
        ("customer_time", "long_run_customers"),
        added="measure customer_time = accumulated(first + second)",
    ),
    Model(
        CLASSICS / "philosophers.spn",
        {"n": 16},
        {"n": 8},
        ("deadlocked", "time_to_deadlock"),
        added="measure deadlocked = reached(deadlock)",
    ),
    Model(OWN / "polling.spn", {"n": 15}, {"n": 5}, ("waited", "waiting")),
    Model(OWN / "dispatch.spn", {"n": 6}, {"n": 3}, ("job_time", "jobs"), export="drn"),
]


class Run(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def run(*arguments):
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"this failed: {' '.join(map(str, arguments))}\n{output}")
    unit = 1 if sys.platform == "darwin" else 1024
    return Run(time.perf_counter() - began, usage.ru_maxrss * unit / 2**20, output)


def check_with_storm(path, formula):
    import stormpy

    began = time.perf_counter()
    if path.endswith(".drn"):
        properties, model = stormpy.parse_properties(formula), stormpy.build_model_from_drn(path)
    else:
        program = stormpy.parse_prism_program(path, prism_compatibility=True)
        properties = stormpy.parse_properties(formula, program)
        model = stormpy.build_model(program, options=stormpy.BuilderOptions(properties))
    value = stormpy.model_checking(model, properties[0]).get_value(model.initial_states[0])
    print(json.dumps({"seconds": time.perf_counter() - began, "value": value}))


def time_spn(path, measure, small, params):
    import spn

    for size in (small, params):  # the first loads the libraries
        began = time.perf_counter()
        spn.solve(spn.load(path), [TIME], params=json.loads(size), measures=measure, tol=TOL)
    print(time.perf_counter() - began)


def formula_for(export, measure):
    """An export begins with the property of each measure."""
    with export.open() as file:
        heading = file.read(2**16)
    return re.search(rf"^// {measure}: (.*)$", heading, re.MULTILINE)[1].replace("=T", f"={TIME}")


def compare(folder, model, params, measures):
    """Prints a row for each measure, and yields the ratios of the times and whether the values agree."""
    net, export = folder / model.path.name, folder / f"export.{model.export}"
    net.write_text(f"{model.path.read_text()}\n{model.added}\n")
    settings = [f"--set={name}={value}" for name, value in params.items()]
    # In a process too: a child's peak memory starts from its parent's.
    run("-m", "spn", "convert", net, export, *settings)
    for measure in measures:
        solve = ["-m", "spn", "solve", net, *settings, "--measure", measure, "--at", TIME, "--tol", TOL]
        whole = [run(*solve, "--format", "json") for _ in range(2)][-1]
        ours = float(run(__file__, "--spn", net, measure, *map(json.dumps, (model.small, params))).output)
        peer = run(__file__, "--storm", export, formula_for(export, measure))
        result, theirs = json.loads(whole.output), json.loads(peer.output.splitlines()[-1])
        value = result["measures"][measure]["value"]
        value = value[0] if isinstance(value, list) else value
        difference = abs(value - theirs["value"]) / max(1, abs(value))
        ratios = theirs["seconds"] / ours, peer.seconds / whole.seconds
        cells = [label(model, params), f"{result['markings']:,}", f"`{measure}`", f"{difference:.0e}"]
        cells += [f"{ours:.2f}", *(f"{number:.1f}" for number in (theirs["seconds"], *ratios))]
        print("|", " | ".join([*cells, f"{whole.megabytes:.0f}", f"{peer.megabytes:.0f}"]), "|", flush=True)
        yield *ratios, difference <= AGREEMENT


def label(model, params):
    return " ".join([model.path.stem, *(f"{name}={value}" for name, value in params.items())])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*", help="such as kanban, cards=5 or output")
    parser.add_argument("--small", action="store_true", help="tiny sizes, to see that it works")
    parser.add_argument("--storm", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--spn", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.spn:
        return time_spn(*options.spn)
    if options.storm:
        return check_with_storm(*options.storm)
    print("| Model | Markings | Measure | Difference | spn s | Storm s | Ratio | Whole | spn MB | Storm MB |")
    print("|---|--:|---|--:|--:|--:|--:|--:|--:|--:|")
    rows = []
    for model in MODELS:
        params = model.small if options.small else model.params
        names = {measure: f"{label(model, params)} {measure}" for measure in model.measures}
        chosen = [
            m for m, name in names.items() if not options.words or any(w in name for w in options.words)
        ]
        if chosen:
            with tempfile.TemporaryDirectory() as folder:
                rows += compare(Path(folder), model, params, chosen)
    if not rows:
        return "no row has such a name"
    *both, agreed = zip(*rows, strict=True)
    for name, ratios in zip(("\nRatio", "Whole processes"), both, strict=True):
        print(f"{name}: geometric mean {statistics.geometric_mean(ratios):.1f}, least {min(ratios):.1f}")
    return None if all(agreed) else f"some values differ by more than {AGREEMENT:g}"


if __name__ == "__main__":
    sys.exit(main())
