"""`spn trace`."""

from __future__ import annotations

from typing import Any

import click

from spn.cli import options
from spn.cli.options import import_options, load_net


@click.command("trace")
@click.argument("model")
@click.option("--until", metavar="T", required=True, help="Run to this time.")
@click.option("--runs", type=int, default=1, metavar="N", help="[default: 1]")
@click.option("--seed", type=int, metavar="N", help="Repeats a trace.")
@options.set_option
@options.output_options
@import_options
def command(
    model: str,
    until: str,
    runs: int,
    seed: int | None,
    params: dict[str, Any],
    form: str | None,
    output: str | None,
    plot: str | None,
    **reading: Any,
) -> None:
    """Print simulated runs, with a row for each firing.

    MODEL is a file, or a name from `spn models`.
    """
    from spn.inspection.tracing import trace

    options.check_outputs(output, plot)
    found = trace(
        load_net(model, params, **reading),
        options.number(until, "--until"),
        runs=runs,
        seed=seed,
        params=params,
    )
    writers = {"table": found.to_text, "csv": found.to_csv, "json": found.to_json}
    options.emit(writers[options.format_from(form, output)](), output, found.notes)
    if plot is not None:
        found.plot(plot)
