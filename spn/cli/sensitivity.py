"""`spn sensitivity`."""

from __future__ import annotations

from typing import Any

import click

from spn.cli import options


@click.command("sensitivity")
@click.argument("model")
@click.option("--wrt", multiple=True, metavar="NAME", help="Differentiate by this parameter.  [default: all]")
@options.time_options
@options.set_option
@options.solver_options
@options.output_options
@options.limit_options
@options.scheduler_option
@options.import_options
def command(**given: Any) -> None:
    """Rank the parameters by their effect on each measure.

    MODEL is a file, or a name from `spn models`. --tol applies to derivatives or elasticities, and defaults
    to 1e-6 for ctmc and 1e-3 for timers. --rtol applies to derivatives.
    """
    from spn.studies.sensitivities import sensitivity

    options.run_study(sensitivity, given)
