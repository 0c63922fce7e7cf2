"""`spn storm`: the energy that a storm takes, and where to spend a budget against it."""

from __future__ import annotations

from typing import Any

import click

from spn.cli.network import draw_option, reading_options
from spn.cli.options import (
    limit_options,
    output_options,
    rtol_option,
    run_study,
    scheduler_option,
    set_option,
    time_options,
    tol_option,
    whole_numbers,
)
from spn.support.errors import SpnError

_STORM_PARTS = ("plans", "legs", "times", "limits")
_BUDGET_PARTS = ("summary", "loops", "budgets")
_STORM_ONLY = {"plans": "--plan"} | {name: f"--{name}" for name in ("at", "until", "step")}
_SIMULATED = {name: f"--{name}" for name in ("crews", "runs", "seed", "scheduler")}
_BUDGET_ONLY = {"trim_cost": "--trim-cost", "underground_cost": "--underground-cost"}


@click.command("storm")
@click.argument("table")
@click.argument("loads", required=False)
@click.option(
    "--plan", "plans", multiple=True, metavar="NAME", help="none, trim, underground or both.  [default: all]"
)
@click.option("--recovery", metavar="NET", help="For legs: markovian, general or a .spn file.")
@set_option
@click.option("--wind", metavar="FILE", help="Wind classes, with the columns from_knots and probability.")
@click.option("--gust", type=float, metavar="KNOTS", help="The gust at every overhead line of a network.")
@click.option("--price", type=float, metavar="X", help="Of a kWh not supplied, where a load has none.")
@click.option(
    "--trim-factor", type=float, metavar="X", help="Scales a trimmed section's risk.  [default: 0.8]"
)
@click.option(
    "--underground-factor", type=float, metavar="X", help="Scales a buried section's risk.  [default: 0]"
)
@click.option(
    "--averaged", is_flag=True, help="Average the damage first, as the paper does; not the true mean."
)
@click.option("--budget", "amount", type=float, metavar="AMOUNT", help="Choose a plan for each feeder.")
@click.option("--trim-cost", type=float, metavar="C", help="Cost of trimming one section.")
@click.option("--underground-cost", type=float, metavar="C", help="Cost of burying one section.")
@click.option("--crews", callback=whole_numbers, metavar="N,N,...", help="Simulate repairs by so many crews.")
@click.option(
    "--order", metavar="NAME", help="Of the crews: a strategy of spn repair.  [default: load-per-hour]"
)
@click.option("--runs", type=int, metavar="N", help="Simulated storms.  [default: 10000]")
@click.option("--seed", type=int, metavar="N", help="Seed of the simulation.  [default: 0]")
@scheduler_option
@reading_options
@time_options
@tol_option
@rtol_option
@limit_options
@click.option("--part", type=click.Choice(_STORM_PARTS + _BUDGET_PARTS), help="Show only this table.")
@output_options
@draw_option
def command(**given: Any) -> None:
    """Compute the energy that a storm takes from a network, under each plan of hardening.

    TABLE and LOADS are the sections and loads of `spn network`, with a column gust_knots, or TABLE is
    a .json file of pandapower's. Or TABLE alone describes loops of two legs, with the columns loop,
    leg, section, load_kw, generation_kw and gust_knots. A gust may be a range such as 57-68. Times are
    in hours. With --budget, the costs come from the options or from the columns trim_cost and
    underground_cost.
    """
    from spn.grid.networks.pandapower import is_pandapower
    from spn.grid.storms.spending import budget
    from spn.grid.storms.study import storm

    given["plans"] = [plan.strip() for text in given["plans"] for plan in text.split(",")] or None
    given["supplies"] = given["supplies"] or None
    given["params"] = given["params"] or None
    spending, legs = given["amount"] is not None, given["loads"] is None and not is_pandapower(given["table"])
    others = _STORM_ONLY | (_SIMULATED if legs else {}) if spending else _BUDGET_ONLY
    foreign = [flag for name, flag in others.items() if given[name] is not None]
    if given["part"] in (_STORM_PARTS if spending else _BUDGET_PARTS):
        foreign.append(f"--part {given['part']}")
    if foreign:
        raise SpnError(f"{foreign[0]} {'does not go with' if spending else 'needs'} --budget")
    if legs and given["scheduler"] is not None and given["crews"] is None:
        raise SpnError("--scheduler needs --crews")
    if legs and (given["draw"] is not None or given["part"] == "limits"):
        raise SpnError(f"--{'draw' if given['draw'] else 'part limits'} is for sections and loads only")
    if not any(given[name] is not None for name in ("max_markings", "max_memory", "effort")):
        del given["max_markings"], given["max_memory"]
    run_study(budget if spending else storm, given)
