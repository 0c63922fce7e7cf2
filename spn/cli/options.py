"""What the commands share: options, checks of their files, loading a net, and showing progress."""

from __future__ import annotations

import copy
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from typing import TYPE_CHECKING, Any, TypeVar

import click

from spn.formats.settings import DIALECTS, Settings
from spn.support import progress
from spn.support.errors import LimitError, SpnError, ToleranceError
from spn.support.files import refuse_overwriting, write_atomically
from spn.support.limits import Limits

if TYPE_CHECKING:
    from spn.net.model import Net


# Options that several commands share, and how their values are read.

Command = TypeVar("Command", bound=Callable[..., Any])

MAX_STEPS = 100_000
DOCUMENTS = ("html", "htm", "xlsx")
"""The endings of a page and a workbook, which hold a whole report."""
_FORMS = ("csv", "json", *DOCUMENTS)
_DEFAULT_STEPS = 20


def _together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def number(text: str, option: str) -> float:
    """A number, or arithmetic on numbers such as 1/4."""
    try:
        return float(text)
    except ValueError:
        from spn.language.parser import parse_number

        return parse_number(text, option)


def inclusive_range(start: float, stop: float, step: float, option: str) -> list[float]:
    """Counted in decimal, so that steps of 0.1 land on 0.3."""
    if not (abs(start) + abs(stop) + abs(step) < float("inf") and step and (stop - start) / step >= 0):
        raise SpnError(f"{option}: steps of {step:g} do not lead from {start:g} to {stop:g}")
    steps = (stop - start) / step * (1 + 1e-12)
    if steps >= MAX_STEPS:
        raise LimitError(f"{option} gives over {MAX_STEPS:,} values; use a larger step")
    values = [float(Decimal(repr(start)) + k * Decimal(repr(step))) for k in range(int(steps) + 1)]
    if abs(values[-1] - stop) <= 1e-9 * abs(step):
        values[-1] = stop
    return values


def _assignments(_context: click.Context, _option: click.Parameter, texts: Iterable[str]) -> dict[str, Any]:
    params = {}
    for text in texts:
        name, _, value = text.partition("=")
        if not (name.strip() and value.strip()):
            raise SpnError(f"--set takes NAME=VALUE, not `{text}`")
        if value.lstrip().startswith("["):
            from spn.language.parser import parse_value

            params["".join(name.split())] = parse_value(value, "--set")
        else:
            params["".join(name.split())] = number(value, "--set")
    return params


set_option = click.option(
    "--set",
    "params",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_assignments,
    help="Override a parameter, a list as in 'rates=[1,2]', or the initial tokens of a place.",
)
timer_step_option = click.option(
    "--timer-step",
    metavar="H",
    callback=lambda _context, _option, text: None if text is None else number(text, "--timer-step"),
    help="Solve general delays on a lattice alone, starting with a step of at most H.",
)
scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
time_options = _together(
    click.option("--at", metavar="T,T,...", help="Report at these times."),
    click.option("--until", metavar="T", help="Report from time 0 to T."),
    click.option(
        "--step", metavar="S", help=f"Spacing of the times of --until.  [default: T/{_DEFAULT_STEPS}]"
    ),
)
size_options = _together(
    click.option(
        "--max-markings",
        type=float,
        metavar="N",
        help=f"Refuse a net with more.  [default: {Limits.markings}]",
    ),
    click.option(
        "--max-memory",
        type=float,
        metavar="GB",
        help=f"Refuse a net that needs more.  [default: {Limits.memory_gb:g}]",
    ),
)
limit_options = _together(
    size_options,
    click.option(
        "--effort", type=float, metavar="X", help="Scale the work spent on a tolerance.  [default: 1]"
    ),
)
rtol_option = click.option(
    "--rtol", type=float, metavar="E", help="Ask for |error| <= E * |value|. With --tol, either will do."
)
solver_options = _together(
    click.option(
        "--measure",
        "measures",
        multiple=True,
        metavar="NAME[=EXPR]",
        help="Report only this one, or a new one.",
    ),
    click.option(
        "--method",
        type=click.Choice(["auto", "ctmc", "timers", "regenerative", "lattice", "galerkin", "simulate"]),
        default="auto",
        help="auto chooses, and simulates where no numerical method arrives.",
    ),
    click.option("--tol", type=float, metavar="E", help="Ask for |error| <= E * max(1, |value|)."),
    rtol_option,
    click.option("--runs", type=int, metavar="N", help="Simulation runs."),
    click.option("--seed", type=int, metavar="N", help="Seed of a simulation."),
)
output_options = _together(
    click.option("--format", "form", type=click.Choice(["table", "csv", "json"]), help="[default: table]"),
    click.option(
        "--output", metavar="FILE", help="Write here: .txt, .csv, .json, or a report as .html or .xlsx."
    ),
    click.option("--plot", metavar="FILE", help="Also draw a plot: .svg, .png or .pdf."),
)


def times_from(at: str | None, until: str | None, step: str | None) -> list[float] | None:
    if at is not None and until is not None:
        raise SpnError("give --at or --until, not both")
    if until is None:
        if step is not None:
            raise SpnError("--step needs --until")
        return None if at is None else [number(text, "--at") for text in at.split(",")]
    end = number(until, "--until")
    if not 0 <= end < float("inf"):
        raise SpnError(f"--until takes a finite time from 0 on, not {until}")
    spacing = number(step, "--step") if step else float(Decimal(repr(end)) / _DEFAULT_STEPS) or 1.0
    times = inclusive_range(0.0, end, spacing, "--step")
    return times if times[-1] == end else [*times, end]


def limits_from(max_markings: float | None, max_memory: float | None, effort: float | None = None) -> Limits:
    given: dict[str, Any] = {"markings": max_markings, "memory_gb": max_memory, "effort": effort}
    return Limits(**{name: value for name, value in given.items() if value is not None})


def format_from(form: str | None, output: str | None) -> str:
    ending = os.path.splitext(output or "")[1][1:].lower()
    return form or (ending if ending in _FORMS else "table")


def check_outputs(output: str | None, plot: str | None = None, draw: str | None = None) -> None:
    """Call it before long work, so that a result is not lost to a mistyped path."""
    taken: dict[str, str] = {}
    for flag, path in {"--output": output, "--plot": plot, "--draw": draw}.items():
        if path is not None and flag != "--output":
            from spn.render.report import plot_format

            plot_format(path)
        if path is not None and (first := taken.setdefault(os.path.realpath(path), flag)) != flag:
            raise SpnError(f"{first} and {flag} both name {path}; give each its own file")
        if path is not None and (reason := _why_unwritable(path)):
            raise SpnError(f"cannot write {path}: {reason}; check the path")


def _why_unwritable(path: str) -> str | None:
    if os.path.isdir(path) or not os.path.basename(path):
        return "it names no file"
    if os.path.exists(path) and not os.path.isfile(path):
        return None  # a pipe or a device
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        return "there is no such folder"
    return None if os.access(folder, os.W_OK | os.X_OK) else "permission denied"


def emit(text: str, output: str | None, notes: Iterable[str] = ()) -> None:
    """Results go to the file or standard output, and notes to standard error."""
    if output is None:
        _print(text)
    else:
        write_atomically(output, text)
    for note in notes:
        click.echo(f"note: {note}", err=True)


def _print(text: str) -> None:
    try:
        click.echo(text, nl=False)
    except BrokenPipeError:
        raise  # the reader has had enough, and click ends quietly
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python tries again at exit
        raise SpnError(f"cannot write to standard output: {(error.strerror or '').lower()}") from None


# What holds for the files of every command: no output replaces an input, or belies its ending.

_OUTPUTS = ("output", "plot", "draw")  # a journal takes no file but a journal
_PATHS = ("FILE", "TABLE", "NET")  # the metavars of options that name a file
_OTHER_ENDINGS = (
    "spn pnml pnpro xml xpn prism drn svg png pdf eps jpg jpeg gif dot gv tex"
    " xls ods docx tsv parquet npy npz mat pkl h5 yaml yml toml py ipynb zip gz"
)


def guarded(command: click.Command) -> click.Command:
    """The same command, which checks its files before it starts."""

    def checked_first(**given: Any) -> Any:
        _check(command, given)
        return command.callback and command.callback(**given)

    checking = copy.copy(command)
    checking.callback = checked_first
    return checking


def _check(command: click.Command, given: dict[str, Any]) -> None:
    paths = [
        (taken.name in _OUTPUTS, path)
        for taken in command.params
        if isinstance(taken, click.Argument) or taken.metavar in _PATHS
        for value in [given.get(taken.name or "")]
        for path in (value if isinstance(value, tuple) else [value])
        if isinstance(path, str)
    ]
    for source in (path for written, path in paths if not written):
        for output in (path for written, path in paths if written):
            refuse_overwriting(source, output)
    if "form" in given and given.get("output") not in (None, given.get("plot")):  # that has its own message
        _check_ending(given["output"], given["form"])


def _check_ending(output: str, form: str | None) -> None:
    _, dot, ending = output.lower().rpartition(".")
    if dot and ending in _FORMS and form not in (None, ending):
        raise SpnError(f"the ending of {output} promises another format than --format {form}; change one")
    if dot and ending in _OTHER_ENDINGS.split():
        remedy = "for a picture use --plot" if ending in ("svg", "png", "pdf") else "name another file"
        raise SpnError(
            f"--output writes .txt, .csv, .json, .html or .xlsx, but {output} promises another format;"
            f" {remedy}"
        )


# The options that settle what another tool's file leaves open, for every command that reads a net.

import_options = _together(
    click.option("--page", metavar="NAME", help="Which net of a file that holds several."),
    click.option(
        "--dialect",
        type=click.Choice(DIALECTS, case_sensitive=False),
        help="The tool whose reading of the file is meant.",
    ),
    click.option(
        "--default-rate", type=float, metavar="R", help="The rate of transitions that have no timing."
    ),
)


def load_net(
    model: str,
    params: Mapping[str, float] | None = None,
    *,
    page: str | None = None,
    dialect: str | None = None,
    default_rate: float | None = None,
    structure_only: bool = False,
) -> Net:
    """Notes go to standard error. `params` only fill templates here, so pass them to the solver too."""
    from spn.loading import read
    from spn.net.model import checked_params

    net, notes = read(model, Settings(checked_params(params), page, dialect, default_rate, structure_only))
    emit("", None, notes)
    return net


# Showing the progress of long work on standard error.

_QUIET_SECONDS = 1.5
_TERMINAL_SECONDS = 0.2
_LOG_SECONDS = 10.0


@contextmanager
def showing_progress() -> Iterator[None]:
    """One line that rewrites itself on a terminal, and a line now and then elsewhere."""
    terminal = sys.stderr.isatty()
    began = time.monotonic()
    due, shown = began + (_QUIET_SECONDS if terminal else _LOG_SECONDS / 2), False

    def show(stage: str, done: float, total: float | None) -> None:
        nonlocal due, shown
        now = time.monotonic()
        if now >= due and done != total:
            due, shown = now + (_TERMINAL_SECONDS if terminal else _LOG_SECONDS), True
            line = f"spn: {stage}: {f'{done / total:.0%}' if total else f'{done:,.0f}'} ({now - began:.0f} s)"
            print(f"\r{line}\x1b[K" if terminal else f"{line}\n", end="", file=sys.stderr, flush=True)

    try:
        with progress.listening(show):
            yield
    finally:
        if terminal and shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


# Running a study, and the options of those of a grid.

tol_option = click.option(
    "--tol",
    type=float,
    metavar="E",
    help="Ask for |error| <= E * max(1, |value|).  [default: 1e-8; with general delays 1e-5]",
)


def whole_numbers(_context: click.Context, option: click.Parameter, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise SpnError(f"{option.opts[0]} takes whole numbers as {option.metavar}, not `{text}`") from None


def run_study(study: Callable[..., Any], given: dict[str, Any]) -> None:
    """Call a function with a command's options, and show its report even if the tolerance was missed."""
    output, plot, draw, part = (given.pop(name, None) for name in ("output", "plot", "draw", "part"))
    form = format_from(given.pop("form"), output)
    if part is not None and form not in ("table", "csv"):
        raise SpnError(f"{form.upper()} holds every part; leave out --part, or use --format csv")
    check_outputs(output, plot, draw)
    from spn.support.executors import cluster

    scheduler, missed = given.pop("scheduler", None), None
    given = arguments_from(given)
    try:
        with cluster(scheduler) as executor, showing_progress():
            report = study(**given, **({"executor": executor} if executor else {}))
    except ToleranceError as error:
        report, missed = error.result, error
    show(report, form, output, **({"part": part} if part else {}))
    if plot is not None:
        report.plot(plot)
    if draw is not None:
        report.draw(draw)
    if missed:
        raise missed


def arguments_from(options: dict[str, Any]) -> dict[str, Any]:
    """The options that were given, with `times`, `limits` and `net` in place of those that make them."""
    given = dict(options)
    if "at" in given:
        given["times"] = times_from(given.pop("at"), given.pop("until"), given.pop("step"))
    if "max_markings" in given:
        given["limits"] = limits_from(
            given.pop("max_markings"), given.pop("max_memory"), given.pop("effort", None)
        )
    if "model" in given:
        reading = {
            name: given.pop(name, None) for name in ("page", "dialect", "default_rate", "structure_only")
        }
        firsts = {name: xs[0] for kind in ("vary", "over") for name, xs in given.get(kind, {}).items()}
        given["net"] = load_net(given.pop("model"), firsts | given["params"], **reading)
    return {name: value for name, value in given.items() if value is not None}


def show(report: Any, form: str | None, output: str | None, **part: str) -> None:
    if (form := format_from(form, output)) in DOCUMENTS:
        with showing_progress():
            left_out = report.save(output)
        emit("", None, [*report.notes, *left_out])
    else:
        writers = {"table": report.to_text, "csv": report.to_csv, "json": report.to_json}
        emit(writers[form](**part), output, report.notes)
