"""`spn convert`."""

from __future__ import annotations

from typing import Any

import click

from spn.cli.options import emit, import_options, limit_options, limits_from, set_option


@click.command("convert")
@click.argument("model")
@click.argument("output")
@set_option
@import_options
@limit_options
def command(
    model: str,
    output: str,
    max_markings: float | None,
    max_memory: float | None,
    effort: float | None,
    **options: Any,
) -> None:
    """Convert a net to or from another tool's format.

    MODEL is a .spn file, a shipped model, or an ORIS, GreatSPN, PIPE or PNML file.
    The ending of OUTPUT chooses its format: .spn, .pnpro, .pnml, .xml (PIPE), .prism or .drn.
    """
    from spn.loading import convert

    emit("", None, convert(model, output, limits=limits_from(max_markings, max_memory, effort), **options))
