"""`spn network`: reliability indices of a radial network."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

from spn.cli.options import (
    Command,
    _together,
    limit_options,
    number,
    output_options,
    rtol_option,
    run_study,
    set_option,
    tol_option,
)


def _amount(name: str, metavar: str, text: str) -> Callable[[Command], Command]:
    return click.option(f"--{name}", type=float, metavar=metavar, help=text)


reading_options = _together(
    click.option(
        "--supply", "supplies", multiple=True, metavar="NODE", help="A node that feeds. Repeatable."
    ),
    _amount("switching-hours", "H", "Time of a switch that has none of its own.  [default: 1]"),
    click.option("--ignore-capacity", is_flag=True, help="Let a tie carry any load, whatever the ratings."),
    _amount("repair-hours", "H", "Of a pandapower file's lines."),
    _amount("transformer-repair-hours", "H", "Of its transformers."),
    _amount("failures-per-km", "F", "A year, of its lines."),
    _amount("transformer-failures", "F", "A year, of each of its transformers."),
    _amount("customers-per-load", "N", "Of its loads."),
    _amount("kw-per-customer", "KW", "Or count its customers by their load."),
)
counting_options = _together(
    _amount("momentary-minutes", "M", "Longest momentary interruption.  [default: 5]"),
    click.option("--cemi", type=int, metavar="N", help="CEMI counts N or more interruptions.  [default: 3]"),
    _amount("celid-hours", "H", "CELID counts longer ones.  [default: 4]"),
)
draw_option = click.option("--draw", metavar="FILE", help="Draw the network: .svg, .png or .pdf.")


@click.command("network")
@click.argument("sections")
@click.argument("loads", required=False)
@reading_options
@counting_options
@click.option("--quantiles", metavar="P,P,...", help="Of a year's SAIDI.  [default: 0.05,0.5,0.9,0.95,0.99]")
@click.option("--seed", type=int, metavar="N", help="For quantiles that are simulated.  [default: 0]")
@click.option("--recovery", metavar="NET", help="automation, reactive, storm, general or a .spn file.")
@set_option
@tol_option
@rtol_option
@limit_options
@click.option(
    "--part",
    type=click.Choice(["indices", "quantiles", "feeders", "limits", "loads", "sections"]),
    help="Show only this table.",
)
@output_options
@draw_option
def command(**given: Any) -> None:
    """Compute the reliability indices of a network with laterals, fuses, switches and ties.

    SECTIONS is a CSV or xlsx file with the columns section, from, to, failures_per_year and
    repair_hours. It may have protection, switch, normally_open, switching_hours, control and
    capacity_kw. LOADS has node, customers and load_kw.

    Or SECTIONS is a .json file of pandapower's, and LOADS an optional side table.
    """
    from spn.grid.networks.study import network

    if given["quantiles"] is not None:
        given["quantiles"] = [
            number(text, "--quantiles") for text in given["quantiles"].split(",") if text.strip()
        ]
    run_study(network, given)
