"""`spn uncertainty`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import click

from spn.cli import options
from spn.cli.sweep import journal_options, judge, named_texts, run_resumable


def _drawn(_context: click.Context, _option: click.Parameter, texts: Iterable[str]) -> dict[str, str]:
    return named_texts(texts, "--draw", "NAME=DIST, as in 'rate=lognormal(-7, 0.5)'")


def _probabilities(_context: click.Context, _option: click.Parameter, text: str | None) -> list[float] | None:
    return None if text is None else [options.number(part, "--quantiles") for part in text.split(",")]


@click.command("uncertainty")
@click.argument("model")
@click.option(
    "--draw",
    multiple=True,
    metavar="NAME=DIST",
    callback=_drawn,
    help="Draw a parameter from a distribution.",
)
@click.option("--samples", type=int, metavar="N", help="How many draws.  [default: 2048]")
@click.option(
    "--quantiles", metavar="P,P,...", callback=_probabilities, help="Which to give.  [default: 0.05,0.5,0.95]"
)
@options.time_options
@options.set_option
@options.solver_options
@options.output_options
@journal_options
@options.limit_options
@options.scheduler_option
@options.import_options
def command(**given: Any) -> None:
    """Carry uncertain parameters through to the measures.

    MODEL is a file, or a name from `spn models`. Each measure gets its mean, its quantiles and each
    parameter's share of its variance. --seed also seeds the draws, and --tol applies to each solve.
    """
    from spn.studies.sampling import uncertainty

    judge(run_resumable(uncertainty, given, lambda result: result.samples), "draw")
