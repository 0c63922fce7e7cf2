"""`spn explore`."""

from __future__ import annotations

from typing import Any

import click

from spn.cli import options


@click.command("explore")
@click.argument("model")
@click.option("--output", metavar="FILE", required=True, help="The .html file to write.")
@options.time_options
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
    step = given["step"] or (given["until"] and f"({given['until']}) / 100")
    arguments = options.arguments_from(given | {"step": step, "structure_only": True})
    with options.showing_progress():
        page = explore(**arguments)
    options.emit("", None, page.notes)
