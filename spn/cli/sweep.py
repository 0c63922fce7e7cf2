"""`spn sweep`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from spn.cli import options
from spn.cli.options import import_options, showing_progress
from spn.support.errors import SpnError, ToleranceError
from spn.support.files import is_stream

if TYPE_CHECKING:
    from spn.studies.sweep_result import Sweep


def _varied(
    _context: click.Context, _option: click.Parameter, texts: Iterable[str]
) -> dict[str, list[float]]:
    vary: dict[str, list[float]] = {}
    for text in texts:
        written, _, values = text.partition("=")
        name = "".join(written.split())
        if not name or not all(item.strip() for item in values.replace(":", ",").split(",")):
            raise SpnError(f"--vary takes NAME=START:STOP:STEP or NAME=A,B,..., not `{text}`")
        if name in vary:
            raise SpnError(f"--vary names `{name}` twice; join the values with commas")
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


@click.command("sweep")
@click.argument("model")
@click.option(
    "--vary",
    multiple=True,
    metavar="NAME=VALUES",
    callback=_varied,
    help="START:STOP:STEP, ends included, or A,B,... Several give every combination.",
)
@click.option("--scenarios", metavar="TABLE", help="A CSV or xlsx file with a column for each parameter.")
@options.time_options
@options.set_option
@options.solver_options
@options.timer_step_option
@options.output_options
@click.option("--journal", metavar="FILE", help="Keep finished points here.  [default: OUTPUT.journal]")
@click.option("--resume/--restart", default=True, help="Use an earlier journal, or not.  [default: resume]")
@options.limit_options
@options.scheduler_option
@import_options
def command(form: str | None, output: str | None, plot: str | None, **given: Any) -> None:
    """Solve a net at many values of its parameters.

    MODEL is a file, or a name from `spn models`. A point that fails costs no other. With --output, the same
    command resumes an interrupted sweep.
    """
    from spn.studies.dispatch import UNSOLVED
    from spn.studies.journal import discard

    options.check_outputs(output, plot)
    journal = _journal_path(given.pop("journal"), output, plot)
    resume, scheduler = given.pop("resume"), given.pop("scheduler")
    request = options.arguments_from(given)
    if not resume and journal is not None:
        discard(journal)
    try:
        result = _swept(scheduler, journal=journal, **request)
    except KeyboardInterrupt as stop:
        if hasattr(stop, "result"):
            _keep_finished(stop.result, form, output, journal)
        raise
    options.show(result, form, output)
    if journal is not None and UNSOLVED in result.status:
        options.emit("", None, [f"{journal} is kept; the same command tries the unsolved points again"])
    elif journal is not None:
        discard(journal)
    if plot is not None and (len(result) or not result.problems):
        result.plot(plot)
    _judge(result)


def _journal_path(journal: str | None, output: str | None, plot: str | None) -> str | None:
    if journal is not None:
        if os.path.realpath(journal) in [os.path.realpath(path) for path in (output, plot) if path]:
            raise SpnError(f"--journal names {journal}, which is also an output; give it its own file")
        return journal
    if output is None or is_stream(output):
        return None
    return f"{output}.journal"


def _swept(scheduler: str | None, **request: Any) -> Sweep:
    from spn.studies.sweeping import SweepWarning, sweep
    from spn.support.executors import cluster

    with cluster(scheduler) as executor, showing_progress(), warnings.catch_warnings():
        warnings.simplefilter("ignore", SweepWarning)
        return sweep(executor=executor, **request)


def _keep_finished(result: Sweep, form: str | None, output: str | None, journal: str | None) -> None:
    from spn.studies.dispatch import UNSOLVED
    from spn.studies.sweep_result import only_points

    finished = [at for at, status in enumerate(result.status) if status != UNSOLVED]
    done = f"{len(finished):,} of {len(result.status):,} points"
    if journal is not None:
        options.emit("", None, [f"{done} are kept in {journal}; the same command resumes"])
    elif finished:
        options.show(only_points(result, finished), form, output)
        options.emit("", None, [f"these are {done}; with --output or --journal a sweep can resume"])


def _judge(result: Sweep) -> None:
    from spn.studies.dispatch import OK, TOLERANCE
    from spn.studies.sweep_result import problem_lines, shortfall

    if result.problems:
        kind = ToleranceError if set(result.status) <= {OK, TOLERANCE} else SpnError
        raise kind("\n  ".join([shortfall(result), *problem_lines(result)]))
