"""What every study of a network reads: its tables or its pandapower file, and their options."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypedDict

from spn.grid.checks import HOURS_PER_YEAR, checked_amount
from spn.grid.networks.model import Network
from spn.grid.networks.pandapower import OPTIONS, Reliability, is_pandapower, read_pandapower
from spn.grid.networks.tables import Rules, read_network
from spn.support.collector import collector_paused
from spn.support.errors import SpnError, did_you_mean, listing
from spn.support.reading import Source, tidy_name


class Reading(TypedDict, total=False):
    """`spn.grid.network` says what these mean."""

    supplies: Iterable[str]
    switching_hours: float
    ignore_capacity: bool
    failures_per_km: float | None
    repair_hours: float | None
    transformer_failures: float | None
    transformer_repair_hours: float | None
    customers_per_load: float | None
    kw_per_customer: float | None


@collector_paused()
def read(
    sections: Source, loads: Source | None, reading: Reading, *, storm: bool = False
) -> tuple[Network, dict[str, Any]]:
    """The network, and the settings that it was read with."""
    given: dict[str, Any] = {name: value for name, value in reading.items() if value is not None}
    for name in given.keys() - Reading.__annotations__.keys():
        raise TypeError(f"there is no argument `{name}`{did_you_mean(name, Reading.__annotations__)}")
    hours = checked_amount("--switching-hours", given.get("switching_hours", 1.0), HOURS_PER_YEAR)
    rules = Rules(hours, bool(given.get("ignore_capacity")), storm)
    options, named = {name: given[name] for name in OPTIONS if name in given}, given.get("supplies", ())
    named = named if isinstance(named, Iterable) and not isinstance(named, str) else [named]
    supplies = [tidy_name(str(name)) for name in named]
    settings = {"switching_hours": hours, "ignore_capacity": rules.ignore_capacity} | options
    if is_pandapower(sections):
        if supplies:
            raise SpnError("--supply is for a table of sections; a pandapower file states its supplies")
        return read_pandapower(sections, Reliability(loads, options, rules)), settings
    if loads is None:
        raise SpnError(
            "a table of sections needs a table of loads; give both, or one .json file of pandapower's"
        )
    if options:
        flag = min(options).replace("_", "-")
        raise SpnError(f"--{flag} is for a pandapower file; tables hold their own figures")
    return read_network(sections, loads, supplies, rules), settings


def described(network: Network, settings: dict[str, Any]) -> str:
    """The lines of a report that say how its network was read."""
    duties = [part.duty for part in network.parts]
    own = any(duty.hours not in (0, settings["switching_hours"]) for duty in duties)
    limited = any(duty.capacity_kw < float("inf") for duty in duties)
    line = (
        f"Fed from {listing([network.nodes[node] for node in network.supplies])}; switching takes"
        f" {settings['switching_hours']:g} h{' unless a section has its own time' if own else ''};"
        f" {'capacities limit transfers' if limited else 'a tie carries any load'}"
    )
    given = ", ".join(f"{name} = {settings[name]:g}" for name in OPTIONS if name in settings)
    return f"{line}\n{given}".strip()
