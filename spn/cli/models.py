"""`spn models`."""

from __future__ import annotations

import click

from spn.cli.options import emit
from spn.support.errors import SpnError, did_you_mean


@click.command("models")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the shipped models, or print one."""
    from spn.loading import models

    library = models()
    if name is None:
        width = max(map(len, library))
        for each, text in library.items():
            summary = text.partition("\n")[0].lstrip("# ")
            emit(f"{each:{width}}  {summary}\n", None)
    elif found := library.get(name.removesuffix(".spn")):
        emit(found, None)
    else:
        hint = did_you_mean(name, library) or "; `spn models` lists them"
        raise SpnError(f"there is no shipped model `{name}`{hint}")
