"""`spn optimize`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import click

from spn.cli import options
from spn.cli.sweep import journal_options, judge, named_texts, run_resumable, varied
from spn.support.errors import SpnError

_RANGE = "NAME=LOW..HIGH"


def _ranges(
    _context: click.Context, _option: click.Parameter, texts: Iterable[str]
) -> dict[str, list[float]]:
    over = {}
    for name, text in named_texts(texts, "--over", _RANGE).items():
        ends = text.split("..")
        if len(ends) != 2 or not all(end.strip() for end in ends) or "..." in text:
            raise SpnError(f"--over takes {_RANGE}, not `{name}={text}`; for a list of values use --vary")
        over[name] = [options.number(end, f"--over {name}") for end in ends]
    return over


@click.command("optimize")
@click.argument("model")
@click.option("--minimize", metavar="MEASURE", help="A measure, or an expression of measures and parameters.")
@click.option("--maximize", metavar="MEASURE", help="The same, to be made as large as can be.")
@click.option("--over", multiple=True, metavar=_RANGE, callback=_ranges, help="A real parameter to choose.")
@click.option(
    "--vary",
    multiple=True,
    metavar="NAME=VALUES",
    callback=varied,
    help="A parameter to choose from START:STOP:STEP, or from A,B,...",
)
@click.option("--subject-to", multiple=True, metavar="'EXPR <= EXPR'", help="On parameters and measures.")
@click.option("--scan", type=int, metavar="N", help="Points of the first look.  [default: 19 for one range]")
@click.option("--at", metavar="T", help="The time at which measures over time are taken.")
@options.set_option
@options.solver_options
@options.output_options
@journal_options
@options.limit_options
@options.scheduler_option
@options.import_options
def command(**given: Any) -> None:
    """Find the best values of some parameters.

    MODEL is a file, or a name from `spn models`. The whole range is scanned before the best dips are
    refined. Where nothing meets the constraints, the nearest point is shown, with exit status 3.
    """
    from spn.studies.dispatch import UNSOLVED
    from spn.studies.optimizing import optimize

    tried = run_resumable(optimize, given | {"until": None, "step": None}, lambda result: result.tried)
    if UNSOLVED in tried.status:
        judge(tried, "point")
