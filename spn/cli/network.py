"""`spn network`: reliability indices of a radial network."""

from __future__ import annotations

from typing import Any

import click

from spn.cli.options import (
    limit_options,
    number,
    output_options,
    rtol_option,
    run_study,
    set_option,
    tol_option,
)


@click.command("network")
@click.argument("sections")
@click.argument("loads", required=False)
@click.option("--supply", "supplies", multiple=True, metavar="NODE", help="A node that feeds. Repeatable.")
@click.option("--switching-hours", type=float, metavar="H", help="Time to switch by hand.  [default: 1]")
@click.option(
    "--momentary-minutes", type=float, metavar="M", help="Longest momentary interruption.  [default: 5]"
)
@click.option("--cemi", type=int, metavar="N", help="CEMI counts N or more interruptions.  [default: 3]")
@click.option("--celid-hours", type=float, metavar="H", help="CELID counts longer ones.  [default: 4]")
@click.option("--quantiles", metavar="P,P,...", help="Of a year's SAIDI.  [default: 0.05,0.5,0.9,0.95,0.99]")
@click.option("--seed", type=int, metavar="N", help="For quantiles that are simulated.  [default: 0]")
@click.option("--recovery", metavar="NET", help="automation, reactive, storm, general or a .spn file.")
@set_option
@tol_option
@rtol_option
@limit_options
@click.option("--failures-per-km", type=float, metavar="F", help="A year, of a pandapower file's lines.")
@click.option("--repair-hours", type=float, metavar="H", help="Of its lines.")
@click.option("--transformer-failures", type=float, metavar="F", help="A year, of each of its transformers.")
@click.option("--transformer-repair-hours", type=float, metavar="H", help="Of its transformers.")
@click.option("--customers-per-load", type=float, metavar="N", help="Of its loads.")
@click.option("--kw-per-customer", type=float, metavar="KW", help="Or count its customers by their load.")
@click.option(
    "--part",
    type=click.Choice(["indices", "quantiles", "feeders", "loads", "sections"]),
    help="Show only this table.",
)
@output_options
@click.option("--draw", metavar="FILE", help="Draw the network, coloured by outage: .svg, .png or .pdf.")
def command(**given: Any) -> None:
    """Compute the reliability indices of a network with laterals, fuses, switches and ties.

    SECTIONS is a CSV or xlsx file with the columns section, from, to, failures_per_year and
    repair_hours. It may have protection, switch and normally_open. LOADS has node, customers and
    load_kw. Or SECTIONS is a .json file of pandapower's, and LOADS an optional side table.
    """
    from spn.grid.networks.study import network

    if given["quantiles"] is not None:
        given["quantiles"] = [
            number(text, "--quantiles") for text in given["quantiles"].split(",") if text.strip()
        ]
    run_study(network, given)
