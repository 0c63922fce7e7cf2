"""`spn draw`."""

from __future__ import annotations

from typing import Any

import click

from spn.cli import options


@click.command("draw")
@click.argument("model")
@click.option("--output", metavar="FILE", help="A .svg, .png, .pdf, .tex or .dot file.  [default: print DOT]")
@options.set_option
@click.option("--graph", is_flag=True, help="Draw the reachability graph.")
@click.option(
    "--direction", type=click.Choice(["down", "right"]), help="Of the flow.  [default: the clearer]"
)
@click.option("--symbolic", is_flag=True, help="Show the names of parameters, not their values.")
@click.option(
    "--fold", multiple=True, metavar="NAME", help="Close the box of a part, a family, or a component's parts."
)
@click.option("--fold-all", is_flag=True, help="Close the boxes of all parts.")
@options.import_options
def command(fold_all: bool, **given: Any) -> None:
    """Draw a net or its reachability graph.

    MODEL is a file, or a name from `spn models`.
    """
    from spn.render.drawing import draw

    options.check_outputs(given["output"])
    given["fold"] = fold_all or given["fold"]
    diagram = draw(**options.arguments_from(given | {"structure_only": True}))
    if given["output"] is None:
        options.emit(diagram.dot, None)
