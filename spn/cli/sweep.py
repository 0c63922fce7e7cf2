"""`spn sweep`, and what it shares with the other studies that keep a journal."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import click

from spn.cli import options
from spn.cli.options import import_options, showing_progress
from spn.support.errors import SpnError, ToleranceError
from spn.support.files import is_stream

if TYPE_CHECKING:
    from spn.studies.sweep_result import Sweep
    from spn.studies.sweeping import Interrupted


def named_texts(texts: Iterable[str], option: str, form: str) -> dict[str, str]:
    """From options written as NAME=TEXT."""
    named: dict[str, str] = {}
    for text in texts:
        written, _, value = text.partition("=")
        name = "".join(written.split())
        if not (name and value.strip()) or "(" in name:
            raise SpnError(f"{option} takes {form}, not `{text}`")
        if name in named:
            remedy = "join the values with commas" if option == "--vary" else "keep one"
            raise SpnError(f"{option} names `{name}` twice; {remedy}")
        named[name] = value
    return named


def varied(_context: click.Context, _option: click.Parameter, texts: Iterable[str]) -> dict[str, list[float]]:
    vary, form = {}, "NAME=START:STOP:STEP or NAME=A,B,..."
    for name, values in named_texts(texts, "--vary", form).items():
        if ".." in values or not all(item.strip() for item in values.replace(":", ",").split(",")):
            raise SpnError(f"--vary takes {form}, not `{name}={values}`")
        vary[name] = [value for item in values.split(",") for value in _values(item, f"--vary {name}")]
    return vary


def _values(item: str, option: str) -> list[float]:
    numbers = [options.number(part, option) for part in item.split(":")]
    if len(numbers) == 1:
        return numbers
    start, stop, *step = numbers
    if len(step) > 1 or not (step or (start.is_integer() and stop.is_integer())):
        raise SpnError(f"{option}: write a range as START:STOP:STEP, not `{item}`")
    return options.inclusive_range(start, stop, step[0] if step else 1.0, option)


def journal_options(function: options.Command) -> options.Command:
    journal = click.option(
        "--journal", metavar="FILE", help="Keep finished points here.  [default: OUTPUT.journal]"
    )
    resume = click.option(
        "--resume/--restart", default=True, help="Use an earlier journal, or not.  [default: resume]"
    )
    return journal(resume(function))


@click.command("sweep")
@click.argument("model")
@click.option(
    "--vary",
    multiple=True,
    metavar="NAME=VALUES",
    callback=varied,
    help="START:STOP:STEP, ends included, or A,B,... Several give every combination.",
)
@click.option("--scenarios", metavar="TABLE", help="A CSV or xlsx file with a column for each parameter.")
@options.time_options
@options.set_option
@options.solver_options
@options.timer_step_option
@options.output_options
@journal_options
@options.limit_options
@options.scheduler_option
@import_options
def command(**given: Any) -> None:
    """Solve a net at many values of its parameters.

    MODEL is a file, or a name from `spn models`. A point that fails costs no other. With --output, the same
    command resumes an interrupted sweep.
    """
    from spn.studies.sweeping import sweep

    judge(run_resumable(sweep, given, lambda result: result), "point")


def run_resumable(
    study: Callable[..., Any], given: dict[str, Any], solves_of: Callable[[Any], Sweep]
) -> Sweep:
    """Calls it with a command's options and shows its report, also after Ctrl-C. Gives its solves."""
    from spn.studies.dispatch import UNSOLVED
    from spn.studies.journal import discard
    from spn.studies.sweeping import Interrupted, NoResult, SweepWarning
    from spn.support.executors import cluster

    form, output, plot, resume, scheduler = map(given.pop, ("form", "output", "plot", "resume", "scheduler"))
    options.check_outputs(output, plot)
    journal, missed = _journal_path(given.pop("journal"), output, plot), None
    request = options.arguments_from(given)
    if not resume and journal is not None:
        discard(journal)
    try:
        with cluster(scheduler) as executor, showing_progress(), warnings.catch_warnings():
            warnings.simplefilter("ignore", SweepWarning)
            report = study(executor=executor, journal=journal, **request)
    except ToleranceError as error:
        report, missed = error.result, error
    except NoResult:
        if journal is not None:
            discard(journal)
        raise
    except Interrupted as stop:
        _keep_finished(stop, form, output, journal)
        raise
    options.show(report, form, output)
    solves = solves_of(report)
    if journal is not None and UNSOLVED in solves.status:
        options.emit("", None, [f"{journal} is kept; the same command tries the unsolved points again"])
    elif journal is not None:
        discard(journal)
    if plot is not None and (len(solves) or not solves.problems):
        report.plot(plot)
    if missed:
        raise missed
    return solves


def _journal_path(journal: str | None, output: str | None, plot: str | None) -> str | None:
    if journal is not None:
        if os.path.realpath(journal) in [os.path.realpath(path) for path in (output, plot) if path]:
            raise SpnError(f"--journal names {journal}, which is also an output; give it its own file")
        return journal
    if output is None or is_stream(output):
        return None
    return f"{output}.journal"


def _keep_finished(stop: Interrupted, form: str | None, output: str | None, journal: str | None) -> None:
    from spn.studies.dispatch import UNSOLVED
    from spn.studies.sweep_result import Sweep, only_points

    report = stop.result
    if isinstance(report, Sweep):
        finished = [at for at, status in enumerate(report.status) if status != UNSOLVED]
        report = only_points(report, finished) if finished else None
    if journal is not None:
        options.emit("", None, [f"{stop.done} are kept in {journal}; the same command resumes"])
    elif report is not None:
        options.show(report, form, output)
        options.emit("", None, [f"this is from {stop.done}; with --output or --journal the work can resume"])


def judge(solves: Sweep, noun: str) -> None:
    from spn.studies.dispatch import OK, TOLERANCE
    from spn.studies.sweep_result import problem_lines, shortfall

    if solves.problems:
        kind = ToleranceError if set(solves.status) <= {OK, TOLERANCE} else SpnError
        raise kind("\n  ".join([shortfall(solves, noun), *problem_lines(solves)]))
