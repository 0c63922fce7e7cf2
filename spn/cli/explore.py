"""`spn explore`."""

from __future__ import annotations

from typing import Any

import click

from spn.cli import options
from spn.cli.options import import_options, load_net, showing_progress


@click.command("explore")
@click.argument("model")
@click.option("--output", metavar="FILE", required=True, help="The .html file to write.")
@options.time_options
@options.set_option
@click.option(
    "--markings", type=int, default=5000, metavar="N", help="The most that the page holds.  [default: 5000]"
)
@import_options
def command(
    model: str,
    output: str,
    at: str | None,
    until: str | None,
    step: str | None,
    params: dict[str, Any],
    markings: int,
    **reading: Any,
) -> None:
    """Write a page on which the net can be played, and watched over time.

    It needs no server and no network. MODEL is a file, or a name from `spn models`.
    """
    from spn.inspection.exploring import explore

    options.check_outputs(output)
    times = options.times_from(at, until, step or (until and f"({until}) / 100"))
    net = load_net(model, params, structure_only=True, **reading)
    with showing_progress():
        page = explore(net, output, times=times, params=params, markings=markings)
    options.emit("", None, page.notes)
