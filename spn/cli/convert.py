"""`spn convert`."""

from __future__ import annotations

from typing import Any

import click

from spn.cli.options import arguments_from, emit, import_options, limit_options, set_option


@click.command("convert")
@click.argument("model")
@click.argument("output")
@set_option
@import_options
@limit_options
def command(model: str, output: str, **given: Any) -> None:
    """Convert a net to or from another tool's format.

    MODEL is a .spn file, a shipped model, or an ORIS, GreatSPN, PIPE or PNML file.
    The ending of OUTPUT chooses its format: .spn, .pnpro, .pnml, .xml (PIPE), .prism or .drn.
    """
    from spn.loading import convert

    emit("", None, convert(model, output, **arguments_from(given)))
