"""`spn compile`."""

from __future__ import annotations

import click

from spn.cli.options import showing_progress


@click.command("compile")
def command() -> None:
    """Compile the kernels now, so that later commands need not.

    For a container image or a classroom. They are kept under $NUMBA_CACHE_DIR, or else ~/.cache.
    """
    from spn.compiling import compile_kernels

    with showing_progress():
        compile_kernels()
