"""`spn draw`."""

from __future__ import annotations

from typing import Any, Literal

import click

from spn.cli import options
from spn.cli.options import import_options, load_net


@click.command("draw")
@click.argument("model")
@click.option("--output", metavar="FILE", help="A .svg, .png, .pdf, .tex or .dot file.  [default: print DOT]")
@options.set_option
@click.option("--graph", is_flag=True, help="Draw the reachability graph.")
@click.option(
    "--direction", type=click.Choice(["down", "right"]), help="Of the flow.  [default: the clearer]"
)
@click.option("--symbolic", is_flag=True, help="Show the names of parameters, not their values.")
@import_options
def command(
    model: str,
    output: str | None,
    params: dict[str, float],
    graph: bool,
    direction: Literal["down", "right"] | None,
    symbolic: bool,
    **reading: Any,
) -> None:
    """Draw a net or its reachability graph.

    MODEL is a file, or a name from `spn models`.
    """
    from spn.render.drawing import draw

    options.check_outputs(output)
    net = load_net(model, params, structure_only=True, **reading)
    diagram = draw(net, output, params=params, graph=graph, direction=direction, symbolic=symbolic)
    if output is None:
        options.emit(diagram.dot, None)
