"""The `spn` command: finds the subcommands and turns errors into messages and exit statuses."""

from __future__ import annotations

import _thread
import gc
import os
import sys
import threading
from importlib import import_module
from typing import Any

import click

from spn import __version__
from spn.cli.options import guarded
from spn.support.errors import SpnError, ToleranceError, did_you_mean

# Each is the attribute `command` of the module spn.cli.NAME, which imports the library lazily.
COMMANDS = (
    "solve", "check", "draw", "explore", "trace", "models", "convert", "sweep", "sensitivity", "optimize",
    "uncertainty", "feeder", "network", "site", "storm", "repair", "compile",
)  # fmt: skip

_ELSEWHERE = {
    **dict.fromkeys(
        ("simulate", "sim"), "; use `spn solve MODEL --method simulate`, or `spn trace` for single runs"
    ),
    **dict.fromkeys(("play", "animate"), "; use `spn explore`"),
    **dict.fromkeys(("import", "export"), "; use `spn convert`"),
    "plot": "; use `spn solve MODEL --plot FILE`, or `spn draw` for the net",
}

BAD_INPUT, TOLERANCE_MISSED, INTERRUPTED = 2, 3, 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return guarded(import_module(f"spn.cli.{cmd_name}").command) if cmd_name in COMMANDS else None

    def resolve_command(self, ctx: click.Context, args: list[str]) -> tuple[Any, Any, list[str]]:
        if args[0] not in COMMANDS and not args[0].startswith("-") and not ctx.resilient_parsing:
            hint = _ELSEWHERE.get(args[0]) or did_you_mean(args[0], COMMANDS)
            hint = hint or f"; to solve a model, use `spn solve {args[0]}`"
            raise SpnError(f"there is no command `{args[0]}`{hint}")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except ToleranceError as error:
            message, status = str(error), TOLERANCE_MISSED
        except SpnError as error:
            message, status = f"error: {error}", BAD_INPUT
        except MemoryError:
            message, status = "error: out of memory; use a smaller model or --method simulate", BAD_INPUT
        except (KeyboardInterrupt, Exception) as error:
            if not _interrupted(error):
                raise
            message, status = "interrupted", INTERRUPTED
        click.echo(f"spn: {message}", err=True)
        ctx.exit(status)


def _interrupted(error: BaseException | None) -> bool:
    """Ctrl-C inside a compiled function or an import can come out wrapped in another error."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


def _keep_interrupt(lost: sys.UnraisableHookArgs) -> None:
    """Python drops a Ctrl-C that lands in a destructor or a callback of the compiler; so repeat it."""
    if isinstance(lost.exc_value, KeyboardInterrupt):
        again = threading.Timer(0.02, _thread.interrupt_main)
        again.daemon = True
        again.start()
    else:
        sys.__unraisablehook__(lost)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="spn")
def cli() -> None:
    """Write, draw and solve stochastic Petri nets."""


def main() -> None:
    # The kernels run their own threads, and idle BLAS threads spin against them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a terminal keeps its own encoding
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    sys.unraisablehook = _keep_interrupt
    # Loading numba makes many objects and no garbage; searching them would be a fifth of a short run.
    gc.set_threshold(200_000)
    try:
        cli(prog_name="spn")
    finally:
        gc.freeze()
