"""`spn trace`."""

from __future__ import annotations

from typing import Any

import click

from spn.cli import options


@click.command("trace")
@click.argument("model")
@click.option("--until", metavar="T", required=True, help="Run to this time.")
@click.option("--runs", type=int, default=1, metavar="N", help="[default: 1]")
@click.option("--seed", type=int, metavar="N", help="Repeats a trace.")
@options.set_option
@options.output_options
@options.import_options
def command(**given: Any) -> None:
    """Print simulated runs, with a row for each firing.

    MODEL is a file, or a name from `spn models`.
    """
    from spn.inspection.tracing import trace

    options.run_study(trace, given | {"until": options.number(given["until"], "--until")})
