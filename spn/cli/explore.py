"""`spn explore`."""

from __future__ import annotations

from typing import Any

import click

from spn.cli import options


@click.command("explore")
@click.argument("model")
@click.option("--output", metavar="FILE", required=True, help="The .html file to write.")
@click.option("--at", metavar="T,T,...", help="The stops of the slider.")
@click.option("--until", metavar="T", help="The slider runs from time 0 to T.")
@click.option("--step", metavar="S", help="Spacing of the stops of --until.  [default: a round one]")
@options.set_option
@click.option(
    "--markings", type=int, default=5000, metavar="N", help="The most that the page holds.  [default: 5000]"
)
@options.import_options
def command(**given: Any) -> None:
    """Write a page on which the net can be played, and watched over time.

    It needs no server and no network. MODEL is a file, or a name from `spn models`.
    """
    from spn.inspection.exploring import explore

    options.check_outputs(given["output"])
    arguments = options.arguments_from(given | {"structure_only": True})
    if given["until"] and not given["step"]:
        arguments["times"] = arguments["times"][-1]
    with options.showing_progress():
        page = explore(**arguments)
    options.emit("", None, page.notes)
