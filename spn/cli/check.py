"""`spn check`."""

from __future__ import annotations

from typing import Any

import click

from spn.cli import options
from spn.cli.options import import_options, load_net, showing_progress
from spn.support.errors import SpnError


@click.command("check")
@click.argument("model")
@options.set_option
@click.option("--format", "form", type=click.Choice(["table", "json"]), help="[default: table]")
@click.option("--output", metavar="FILE", help="Write here; .json implies its format.")
@options.size_options
@import_options
def command(
    model: str,
    params: dict[str, float],
    form: str | None,
    output: str | None,
    max_markings: float | None,
    max_memory: float | None,
    **reading: Any,
) -> None:
    """Find a net's deadlocks, bounds and invariants.

    Also counts its markings, and says which transitions never fire and which solvers apply.
    MODEL is a file, or a name from `spn models`.
    """
    from spn.inspection.checking import check

    form, limits = options.format_from(form, output), options.limits_from(max_markings, max_memory)
    if form == "csv":
        raise SpnError("a check has no CSV form; write a .json or .txt file")
    options.check_outputs(output)
    net = load_net(model, params, structure_only=True, **reading)
    with showing_progress():
        report = check(net, params=params, limits=limits)
    options.emit(report.to_json() if form == "json" else f"{report}\n", output)
