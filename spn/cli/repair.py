"""`spn repair`: the order in which to repair failed nodes."""

from __future__ import annotations

from typing import Any

import click

from spn.cli.options import (
    output_options,
    run_study,
    scheduler_option,
    whole_numbers,
)
from spn.support.errors import SpnError

_STUDY_ONLY = ("sources", "failures", "keep", "scheduler")


def _names(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> list[str] | None:
    return [name.strip() for text in texts for name in text.split(",")] or None


@click.command("repair")
@click.argument("nodes", required=False)
@click.argument("links", required=False)
@click.option(
    "--measure",
    "measures",
    multiple=True,
    callback=_names,
    metavar="NAME",
    help="connectivity or balancing.  [default: both]",
)
@click.option(
    "--strategy",
    "strategies",
    multiple=True,
    callback=_names,
    metavar="NAME",
    help="random, degree, cens, max-nodes, min-cens, component-size, component-cens or optimal.  "
    "[default: all]",
)
@click.option("--outage-hours", type=float, metavar="H", help="Price outages of this length, not the mean.")
@click.option("--seed", type=int, default=0, metavar="N", help="Seed of all random choices.  [default: 0]")
@click.option("--draw", metavar="FILE", help="Draw the grid with the cheapest order: .svg, .png or .pdf.")
@click.option("--runs", type=int, metavar="N", help="Make a Monte Carlo study of N runs.")
@click.option(
    "--random-grid", callback=whole_numbers, metavar="NODES,LINKS", help="Study random grids of this size."
)
@click.option("--sources", callback=whole_numbers, metavar="N,N,...", help="Numbers of sources to study.")
@click.option("--failures", type=int, metavar="N", help="Failed nodes in each run.  [default: 10%]")
@click.option(
    "--keep",
    multiple=True,
    callback=_names,
    metavar="WHAT",
    help="Take the sources, groups or failures from NODES instead of drawing them.",
)
@scheduler_option
@output_options
def command(**given: Any) -> None:
    """Compare orders of repair after several nodes of a grid have failed at once.

    NODES has the columns node, load_kw, capacity_kw, group and failed; LINKS has from and to.
    --runs or --random-grid makes a Monte Carlo study of random sources, failures and customer groups.
    """
    from spn import grid

    is_study = given["runs"] is not None or given["random_grid"] is not None
    if is_study and given["draw"] is not None:
        raise SpnError("--draw shows one outage, not a Monte Carlo study; use --plot")
    for name in (name for name in _STUDY_ONLY if given[name] is not None and not is_study):
        raise SpnError(f"--{name} belongs to a Monte Carlo study; add --runs N")
    if given["links"] is None and not is_study:
        raise SpnError("give the tables NODES and LINKS, or study random grids with --random-grid 104,124")
    run_study(grid.repair_study if is_study else grid.repair, given)
