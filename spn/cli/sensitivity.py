"""`spn sensitivity`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from spn.cli import options
from spn.cli.options import import_options, load_net, showing_progress
from spn.support.errors import ToleranceError

if TYPE_CHECKING:
    from spn.studies.sensitivity_result import Sensitivity


@click.command("sensitivity")
@click.argument("model")
@click.option("--wrt", multiple=True, metavar="NAME", help="Differentiate by this parameter.  [default: all]")
@options.time_options
@options.set_option
@options.solver_options
@options.output_options
@options.limit_options
@options.scheduler_option
@import_options
def command(model: str, form: str | None, output: str | None, plot: str | None, **given: Any) -> None:
    """Rank the parameters by their effect on each measure.

    MODEL is a file, or a name from `spn models`. --tol applies to derivatives or elasticities, and defaults
    to 1e-6 for ctmc and 1e-3 for timers. --rtol applies to derivatives.
    """
    from spn.studies.sensitivities import sensitivity
    from spn.support.executors import cluster

    times = options.times_from(given.pop("at"), given.pop("until"), given.pop("step"))
    limits = options.limits_from(given.pop("max_markings"), given.pop("max_memory"), given.pop("effort"))
    options.check_outputs(output, plot)
    reading = {name: given.pop(name) for name in ("page", "dialect", "default_rate")}
    net = load_net(model, given["params"], **reading)
    try:
        with cluster(given.pop("scheduler")) as executor, showing_progress():
            result = sensitivity(net, times, limits=limits, executor=executor, **given)
    except ToleranceError as error:
        _report(error.result, form, output, plot)
        raise
    _report(result, form, output, plot)


def _report(result: Sensitivity, form: str | None, output: str | None, plot: str | None) -> None:
    writers = {"table": result.to_text, "csv": result.to_csv, "json": result.to_json}
    options.emit(writers[options.format_from(form, output)](), output, result.notes)
    if plot is not None:
        result.plot(plot)
