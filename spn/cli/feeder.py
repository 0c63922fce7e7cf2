"""`spn feeder`: reliability indices of a feeder."""

from __future__ import annotations

from typing import Any

import click

from spn.cli.options import (
    limit_options,
    output_options,
    rtol_option,
    run_study,
    set_option,
    time_options,
    tol_option,
)


@click.command("feeder")
@click.argument("table")
@set_option
@click.option(
    "--recovery",
    metavar="NET",
    help="automation, reactive or a .spn file.  [default: reactive if the table has load_kvar]",
)
@time_options
@tol_option
@rtol_option
@limit_options
@click.option("--part", type=click.Choice(["indices", "sections", "times"]), help="Show only this table.")
@output_options
def command(**given: Any) -> None:
    """Compute a feeder's reliability indices, and what a failure of each section costs.

    TABLE is a CSV or xlsx file with the columns section, customers, load_kw, reducible_kw and
    failures_per_year, from the substation outward. It may have repair_hours, load_kvar,
    reducible_kvar and generation_kvar. The times, in hours, are those of ESAIDI(tau).
    Momentary interruptions count like any other.
    """
    from spn.grid.feeders import feeder

    run_study(feeder, given)
