"""`spn solve`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from spn.cli import options
from spn.cli.options import import_options, load_net, showing_progress
from spn.support.errors import ToleranceError

if TYPE_CHECKING:
    from spn.solving.result import Result


@click.command("solve")
@click.argument("model")
@options.time_options
@options.set_option
@options.solver_options
@options.timer_step_option
@options.output_options
@click.option("--markings", type=int, metavar="N", help="Add the N likeliest markings.")
@click.option("--explain", is_flag=True, help="Tell on standard error which methods ran, and their work.")
@options.limit_options
@options.scheduler_option
@import_options
def command(
    model: str,
    at: str | None,
    until: str | None,
    step: str | None,
    form: str | None,
    output: str | None,
    plot: str | None,
    explain: bool,
    markings: int | None,
    max_markings: float | None,
    max_memory: float | None,
    effort: float | None,
    scheduler: str | None,
    page: str | None,
    dialect: str | None,
    default_rate: float | None,
    **request: Any,
) -> None:
    """Compute a net's measures, each with its error.

    MODEL is a file, or a name from `spn models`.
    """
    times = options.times_from(at, until, step)
    request["limits"] = options.limits_from(max_markings, max_memory, effort)
    options.check_outputs(output, plot)
    net = load_net(model, request["params"], page=page, dialect=dialect, default_rate=default_rate)

    from spn.solving.front import solve
    from spn.solving.overview import overview, wants_times
    from spn.support.executors import cluster

    try:
        with cluster(scheduler) as executor, showing_progress():
            request["executor"] = executor
            bare = (
                times is None
                and markings is None
                and options.format_from(form, output) not in ("csv", "json")
            )
            if bare and wants_times(net, **request):
                result = overview(net, **request)
            else:
                result = solve(net, times, markings=markings, **request)
    except ToleranceError as error:
        _report(error.result, form, output, plot, explain=explain)
        raise
    _report(result, form, output, plot, explain=explain)


def _report(result: Result, form: str | None, output: str | None, plot: str | None, *, explain: bool) -> None:
    options.show(result, form, output)
    if explain:
        click.echo(result.explanation, err=True)
    if plot is not None:
        with showing_progress():
            result.plot(plot)
