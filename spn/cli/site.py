"""`spn site`: the switches, fuses, reclosers and remote controls that a budget best buys."""

from __future__ import annotations

from typing import Any

import click

from spn.cli.network import counting_options, draw_option, reading_options
from spn.cli.options import check_outputs, number, output_options, run_study
from spn.support.errors import SpnError
from spn.support.files import refuse_overwriting


def _costs(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> dict[str, float]:
    costs: dict[str, float] = {}
    for text in texts:
        kind, _, amount = (part.strip() for part in text.partition("="))
        if not (kind and amount) or kind.lower() in costs:
            raise SpnError(f"--cost takes KIND=AMOUNT once for each kind, as in switch=1000, not `{text}`")
        costs[kind.lower()] = number(amount, "--cost")
    return costs


@click.command("site")
@click.argument("sections")
@click.argument("loads", required=False)
@click.option(
    "--cost",
    "costs",
    multiple=True,
    required=True,
    callback=_costs,
    metavar="KIND=AMOUNT",
    help="Of a switch, fuse, recloser or remote. Repeatable.",
)
@click.option("--budget", type=float, required=True, metavar="AMOUNT", help="The most that may be spent.")
@click.option("--minimize", type=click.Choice(["saidi", "saifi", "ens"]), help="[default: saidi]")
@click.option("--remote-minutes", type=float, metavar="M", help="Time of a new remote control.  [default: 3]")
@click.option("--effort", type=float, metavar="X", help="Scale the work spent on the search.  [default: 1]")
@reading_options
@counting_options
@click.option(
    "--part", type=click.Choice(["indices", "devices", "limits", "budgets"]), help="Show only this table."
)
@output_options
@draw_option
@click.option("--write", metavar="FILE", help="Write the table of sections with the new devices, as .csv.")
def command(write: str | None, **given: Any) -> None:
    """Choose the switches, fuses, reclosers and remote controls that a budget best buys.

    SECTIONS and LOADS are those of `spn network`. Only kinds with a --cost are bought. For a pandapower
    file, --write gives a side table.
    """
    from spn.grid.networks.siting import checked_table_path, site

    if write is not None:
        check_outputs(checked_table_path(write))
        for source in filter(None, (given["sections"], given["loads"])):
            refuse_overwriting(source, write)
        if write == given["output"]:
            raise SpnError(f"--output and --write both name {write}; give each its own file")

    def study(**options: Any) -> Any:
        report = site(**options)
        if write is not None:
            report.write(write)
        return report

    run_study(study, given)
