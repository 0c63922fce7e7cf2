"""`spn check`."""

from __future__ import annotations

from typing import Any

import click

from spn.cli import options
from spn.support.errors import SpnError


@click.command("check")
@click.argument("model")
@options.set_option
@click.option("--format", "form", type=click.Choice(["table", "json"]), help="[default: table]")
@click.option("--output", metavar="FILE", help="Write here: .txt, .json, or a report as .html or .xlsx.")
@options.size_options
@options.import_options
def command(**given: Any) -> None:
    """Find a net's deadlocks, bounds and invariants.

    Also counts its markings, and says which transitions never fire and which solvers apply.
    MODEL is a file, or a name from `spn models`.
    """
    from spn.inspection.checking import check

    output = given.pop("output")
    form = options.format_from(given.pop("form"), output)
    if form == "csv":
        raise SpnError("a check has no CSV form; write a .xlsx, .json or .txt file")
    options.check_outputs(output)
    arguments = options.arguments_from(given | {"structure_only": True})
    with options.showing_progress():
        report = check(**arguments)
    if form in options.DOCUMENTS:
        options.show(report, form, output)
    else:
        options.emit(report.to_json() if form == "json" else f"{report}\n", output)
