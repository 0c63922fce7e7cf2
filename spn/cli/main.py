"""The `spn` command: finds the subcommands and turns errors into messages and exit statuses."""

from __future__ import annotations

import os
import sys
from importlib import import_module

import click

from spn.support.errors import SpnError, ToleranceError

# Each is the attribute `command` of the module spn.cli.NAME, which imports the library lazily.
COMMANDS = (
    "solve", "check", "draw", "models", "convert", "sweep", "sensitivity", "feeder", "storm", "repair",
)  # fmt: skip

BAD_INPUT, TOLERANCE_MISSED, INTERRUPTED = 2, 3, 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"spn.cli.{cmd_name}").command if cmd_name in COMMANDS else None

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except ToleranceError as fault:
            message, status = str(fault), TOLERANCE_MISSED
        except SpnError as fault:
            message, status = f"error: {fault}", BAD_INPUT
        except MemoryError:
            message, status = "error: out of memory; use a smaller model or --method simulate", BAD_INPUT
        except KeyboardInterrupt:
            message, status = "interrupted", INTERRUPTED
        click.echo(f"spn: {message}", err=True)
        ctx.exit(status)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="spn-toolkit", prog_name="spn")
def cli() -> None:
    """Write, draw and solve stochastic Petri nets."""


def main() -> None:
    # The kernels run their own threads, and idle BLAS threads spin against them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    cli(prog_name="spn")
