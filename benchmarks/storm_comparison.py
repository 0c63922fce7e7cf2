"""Solve the same chains with spn and with Storm, and print Markdown tables.

    python -m benchmarks.storm_comparison [--originals FOLDER] [--tuned] [--tiny] [--cpu] [WORD]...

`chain_suite` has the rows. A WORD keeps those whose model, measure or group has that name. Storm reads its
own file of a public model if FOLDER has a copy, at any depth, and else our export. It runs in the ordinary
mode of `stormpy.Environment()`, whose precision of 1e-6 is a stopping rule, or in its sound mode if the
ordinary one is wrong. Its time is that of its sparse or its hybrid engine, whichever is quicker. spn proves
the same tolerance.

Times run from reading the model to having the value, so building the chain counts, and loading libraries and
compiling kernels do not. Each is of one run. The summary has the rows where Storm takes a second or more.
"""

import argparse
import contextlib
import io
import json
import math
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

from benchmarks.chain_suite import CLASSICS as CLASSICS
from benchmarks.chain_suite import MODELS, ROOT, TUNED
from benchmarks.chain_suite import OWN as OWN

TOL = 1e-6
AGREEMENT = 1e-4  # over max(1, value); Storm's precision is no bound
LONGEST = 30  # seconds for one of Storm's engines
SHORT = 1.0  # seconds


class Run(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def run(*arguments):
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True, cwd=ROOT
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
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


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def print_heading(*cells):
    print()
    print_row(*cells)
    print("|---" + "|--:" * (len(cells) - 1) + "|")


def storm_child(path, constants, formula, engine, sound, limit, cpu):
    import stormpy

    clock, hybrid = time.process_time if cpu else time.perf_counter, engine == "hybrid"
    environment = stormpy.environments.sound() if sound else stormpy.Environment()
    if cpu:
        environment.dd().sylvan().number_of_threads = 1
    signal.setitimer(signal.ITIMER_PROF if cpu else signal.ITIMER_REAL, limit)  # ends the process
    began = clock()
    if path.endswith(".drn"):
        (asked,), model = stormpy.parse_properties(formula), stormpy.build_model_from_drn(path)
    else:
        program = stormpy.parse_prism_program(path, prism_compatibility=True)
        program = stormpy.instantiate_constants(program, constants)[0] if constants else program
        (asked,) = stormpy.parse_properties(formula, program)
        if hybrid:
            model = stormpy.build_symbolic_model(program, [asked], environment=environment)
        else:
            model = stormpy.build_model(program, options=stormpy.BuilderOptions([asked]))
    result = stormpy.model_checking(
        model, asked, only_initial_states=True, engine=stormpy.Engine[engine.upper()], environment=environment
    )
    if hybrid:  # a symbolic result shows its value only as text
        value = float(
            re.search(r"[\d.]+(e[-+]\d+)?|inf", str(stormpy.filter_initial_states(result, model)))[0]
        )
    else:
        value = result.get_value(model.initial_states[0])
    print(json.dumps([clock() - began, value]), flush=True)
    os._exit(0)


def time_storm(given, expected, cpu):
    """The seconds, the value and the setting of the quickest run that is right, or else of the last one."""
    best = last = (LONGEST, math.nan, "no answer")
    for sound in (False, True):
        for engine in ["sparse"] if given[0].endswith(".drn") else ["sparse", "hybrid"]:
            task = json.dumps([*given, engine, sound, best[0], cpu])
            command = [sys.executable, "-m", "benchmarks.storm_comparison", "--storm", task]
            done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=False)
            if done.returncode == 0:
                last = (*json.loads(done.stdout.splitlines()[-1]), engine + ", sound" * sound)
                best = last if difference(expected, last[1]) <= AGREEMENT and last[0] < best[0] else best
        if best[0] < LONGEST or math.isnan(last[1]):
            break
    return best if best[0] < LONGEST else last


def time_spn(model, params, at, measure, cpu):
    """The seconds on one core and on two, and the value."""
    import spn

    seconds, clock = {}, time.process_time if cpu else time.perf_counter
    for cores in "11" if cpu else "221":  # the first run loads the kernels that this row needs
        os.environ["SPN_THREADS"], began = cores, clock()
        result = spn.solve(spn.parse(model.text()), [at], params=params, measures=measure, tol=TOL)
        seconds[cores] = clock() - began
    return [seconds[cores] for cores in sorted(seconds)], last_of(result[measure])


def last_of(value):
    return value if isinstance(value, float) else float(value[-1])


def difference(ours, theirs):
    return abs(ours - theirs) / max(1, abs(ours))


def original(folder, model, params, at, measure):
    """The file, its constants and the formula, if the folder has them."""
    if not (folder and model.original):
        return None
    file, constants, renamed, unit = model.original
    path, name = next(folder.rglob(file.format(**params)), None), renamed.get(measure, measure)
    properties = "\n".join(file.read_text() for file in path.parent.glob("*.props")) if path else ""
    if not (found := re.search(rf'^"{name}"\s*:\s*([^;\n]*)', properties, re.MULTILINE)):
        return None
    formula = re.sub(r"\b[Tt]\b", f"{at / unit:g}", found[1])
    return str(path), {constants[key]: params[key] for key in constants}, formula


def exported(folder, model, params, at, measure):
    """An export begins with the property of each measure that it can express."""
    from spn.cli.main import cli

    net, export = folder / model.path.name, folder / f"export.{model.export}"
    text = model.text()
    if measure in model.as_one_reward:
        text, measure = f"{text}measure whole = {model.as_one_reward[measure]}", "whole"
    net.write_text(text)
    settings = [f"--set={name}={value}" for name, value in params.items()]
    with contextlib.redirect_stderr(io.StringIO()), contextlib.suppress(SystemExit):
        cli(["convert", str(net), str(export), *settings])
    with export.open() as file:
        found = re.search(rf"^// {measure}: (.*)$", file.read(2**16), re.MULTILINE)
    return found and (str(export), {}, found[1].replace("=T", f"={at}"))


def compare(options, folder, model, params, at, measure):
    """Prints a row. Gives Storm's seconds, its time over each of ours, and whether the values agree."""
    label = " ".join([model.path.stem, *(f"{name}={value}" for name, value in params.items())])
    own = original(options.originals, model, params, at, measure)
    if not (given := own or exported(folder, model, params, at, measure)):
        return print(f"{label} {measure} needs --originals: the export cannot ask it", file=sys.stderr)
    ours, value = time_spn(model, params, at, measure, options.cpu)
    seconds, theirs, setting = time_storm(given, value, options.cpu)
    ratios = [seconds / each for each in ours]
    print_row(
        label, f"`{measure}` at {at:g}" if at and re.search(r"<=|I=|F=|F\[", given[2]) else f"`{measure}`",
        "its own file" if own else "our export", setting, f"{difference(value, theirs):.0e}",
        f"{seconds:.2f}", ", ".join(f"{each:.3f}" for each in ours), ", ".join(f"{r:.1f}" for r in ratios),
    )  # fmt: skip
    return seconds, ratios, not difference(value, theirs) > AGREEMENT


def misses(model):
    """Where the net departs from the published figures."""
    import spn

    net, (params, markings, values) = spn.parse(model.text()), model.published
    if (found := len(spn.markov_chain(net, params=params).initial)) != markings:
        yield f"{model.path.stem} has {found} markings, not {markings}"
    for (measure, at), value in values.items():
        found = last_of(spn.solve(net, [at], params=params, measures=measure)[measure])
        if not abs(found - value) <= 1e-5 * value:
            yield f"{model.path.stem} has {measure} = {found}, not {value}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*", help="such as embedded, down_T or held-out")
    parser.add_argument(
        "--originals", type=Path, metavar="FOLDER", help="has your copies of the public models"
    )
    parser.add_argument("--tuned", action="store_true", help="the models of earlier tuning, and no others")
    parser.add_argument("--tiny", action="store_true", help="tiny sizes, to see that the values agree")
    parser.add_argument(
        "--published", action="store_true", help="only hold the nets to the published figures"
    )
    parser.add_argument("--cpu", action="store_true", help="CPU time on one core, for a busy machine")
    parser.add_argument("--storm", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.storm:
        return storm_child(*options.storm)

    def chosen(*names):
        return not options.words or any(word in names for word in options.words)

    if options.published:
        models = [model for model in MODELS if model.published and chosen(model.path.stem, model.group)]
        return "\n".join(miss for model in models for miss in misses(model)) or print("All figures agree.")
    groups, cores = {}, "1 core" if options.cpu else "1, 2 cores"
    for model in (model for model in MODELS if (model.group == TUNED) == options.tuned):
        for params, at, measures in model.cases:
            for measure in (m for m in measures.split() if chosen(model.path.stem, model.group, m)):
                if model.group not in groups:
                    print_heading(
                        f"Model: {model.group}", "Measure", "Storm reads", "Its engine", "Difference",
                        "Storm s", f"spn s: {cores}", "Storm over spn",
                    )  # fmt: skip
                with tempfile.TemporaryDirectory() as folder:
                    row = compare(
                        options, Path(folder), model, model.tiny if options.tiny else params, at, measure
                    )
                groups.setdefault(model.group, []).extend([row] if row else [])
    print_heading("Storm's time over spn's", "Rows", f"Geometric mean: {cores}", "Least")
    for group, rows in groups.items():
        if columns := list(zip(*(ratios for seconds, ratios, _ in rows if seconds >= SHORT), strict=True)):
            means, least = (
                ", ".join(f"{f(c):.1f}" for c in columns) for f in (statistics.geometric_mean, min)
            )
            print_row(f"The {group} models", str(len(columns[0])), means, least)
    if not all(agreed for rows in groups.values() for *_, agreed in rows):
        return f"some values differ by more than {AGREEMENT:g}"
    return None if groups else "no row has such a name"


if __name__ == "__main__":
    sys.exit(main())
