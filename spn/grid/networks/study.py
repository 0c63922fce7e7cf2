"""The network study: from sections and loads to reliability indices."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from spn.grid.checks import checked_amount, whole
from spn.grid.networks.display import NetworkReport
from spn.grid.networks.indices import (
    HOURS,
    HOURS_PER_YEAR,
    Effects,
    Figures,
    Findings,
    Thresholds,
    feeders_of,
    findings,
    fixed_outages,
)
from spn.grid.networks.model import Network
from spn.grid.networks.pandapower import OPTIONS, Reliability, is_json, read_pandapower
from spn.grid.networks.phased import Phased, exact_quantiles, simulated_quantiles
from spn.grid.networks.tables import read_network
from spn.grid.recovery import Figure, RecoveryChoice, stated
from spn.net.intervals import Uncertain
from spn.net.model import Params, checked_params
from spn.support.collector import collector_paused
from spn.support.errors import SpnError, listing
from spn.support.files import PathLike
from spn.support.limits import Limits
from spn.support.numeric import as_number
from spn.support.reading import tidy_name

_MOST_INTERRUPTIONS = 1000


def network(
    sections: PathLike,
    loads: PathLike | None = None,
    *,
    supplies: Iterable[str] = (),
    switching_hours: float = 1.0,
    momentary_minutes: float = 5.0,
    cemi: int = 3,
    celid_hours: float = 4.0,
    quantiles: Iterable[float] = (0.05, 0.5, 0.9, 0.95, 0.99),
    seed: int = 0,
    recovery: RecoveryChoice | None = None,
    params: Params | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    limits: Limits | None = None,
    failures_per_km: float | None = None,
    repair_hours: float | None = None,
    transformer_failures: float | None = None,
    transformer_repair_hours: float | None = None,
    customers_per_load: float | None = None,
    kw_per_customer: float | None = None,
) -> NetworkReport:
    """Reliability indices of a radial network, its feeders and its load points, and each section's share.

    `sections` and `loads` are CSV or xlsx files. Or `sections` is a `.json` file of pandapower's, and what
    that lacks comes from a side table as `loads`, or from the last six arguments: a year's failures and
    the hours of repair, for a kilometre of line and for a transformer; and a load's customers, or their kW.

    `supplies` names the nodes of the table that feed the network, where its breakers do not show them.

    Loads that can be fed around a failure are back after `switching_hours`. With `recovery` (`automation`,
    `reactive`, `storm`, `general`, a path or a net) that net does the remote switching, with `params`, and is
    solved to `tol` or `rtol`. An interruption of up to `momentary_minutes` counts in MAIFI, not in SAIFI or
    SAIDI. CEMI is the share of customers with `cemi` or more interruptions in a year, and CELID the share
    with one longer than `celid_hours`. `quantiles` are those of one year's SAIDI, and `seed` serves where
    they are simulated.

    Beside `plot`, the report has `draw`, which shows the network.

    >>> round(spn.grid.network("rbts2_sections.csv", "rbts2_loads.csv")["saidi"], 2)
    0.77
    """
    settings = _settings(switching_hours, momentary_minutes, cemi, celid_hours)
    seed = whole("the seed", seed, 0)
    levels, momentary = _levels(quantiles), settings["momentary_minutes"] / 60
    times = Thresholds(settings["switching_hours"], momentary, max(settings["celid_hours"], momentary))
    given = (
        failures_per_km,
        repair_hours,
        transformer_failures,
        transformer_repair_hours,
        customers_per_load,
        kw_per_customer,
    )
    options = {name: value for name, value in zip(OPTIONS, given, strict=True) if value is not None}
    if recovery is None and checked_params(params):
        raise SpnError("--set is for the parameters of a recovery net; add --recovery, or leave it out")
    phased = None if recovery is None else Phased(recovery, params, times, tol=tol, rtol=rtol, limits=limits)
    grid = _read(sections, loads, _node_names(supplies), options)
    feeders, feeder = feeders_of(grid)
    effects = Effects(grid, phased=bool(phased), chance=phased.chance if phased else 1.0)

    def attempt() -> tuple[tuple[Uncertain, Findings], list[Figure]]:
        outages = phased.outages(effects) if phased else fixed_outages(effects.repair_hours, times)
        found = findings(effects, outages, feeder, cemi)
        return (outages, found), [Figure(*named) for figures in found for named in figures.items()]

    (outages, found), figures = phased.solver.within_tolerance(attempt) if phased else attempt()
    data = _data(grid, found, feeders, feeder.tolist()) | {"settings": settings | options}
    notes = [*grid.notes, *_notes(grid, effects, found)]
    if phased:
        data |= phased.solver.assumptions(["delta"])
        notes += _recovery_notes(grid, phased)
    if not levels:
        yearly = Uncertain(np.empty(0), np.empty(0))
    elif phased or effects.unsure.any():
        yearly, years = simulated_quantiles(effects, phased, times, levels, seed)
        notes.append(f"the quantiles of SAIDI come from {years:,} simulated years, with 95% intervals")
    else:
        added = found.sections["saidi"].value / np.where(effects.failures > 0, effects.failures, 1.0)
        yearly = exact_quantiles(effects.failures, added, levels)
    data["saidi_quantiles"] = [{"probability": p} | yearly[k].entries("saidi") for k, p in enumerate(levels)]
    hours = effects.at_zones(outages).value[effects.zones.of_node, HOURS]
    shown = phased.solver.tolerance.finest if phased else 1e-8
    report = NetworkReport(data, grid, hours, notes=notes, tol=shown, caption=_caption(data))
    return phased.solver.judged(report, figures) if phased else report


def _settings(
    switching_hours: float, momentary_minutes: float, cemi: int, celid_hours: float
) -> dict[str, float]:
    return {
        "switching_hours": checked_amount("--switching-hours", switching_hours, HOURS_PER_YEAR),
        "momentary_minutes": checked_amount("--momentary-minutes", momentary_minutes, 60 * HOURS_PER_YEAR),
        "cemi": whole("--cemi", cemi, 1, _MOST_INTERRUPTIONS),
        "celid_hours": checked_amount("--celid-hours", celid_hours, HOURS_PER_YEAR),
    }


def _levels(quantiles: Iterable[float]) -> list[float]:
    levels = [
        as_number(p, "a quantile") for p in (quantiles if isinstance(quantiles, Iterable) else [quantiles])
    ]
    if not all(1e-6 <= p <= 1 - 1e-6 for p in levels):
        raise SpnError("--quantiles takes probabilities from 0.000001 to 0.999999, as in 0.5,0.95")
    return levels


def _node_names(given: Iterable[str]) -> list[str]:
    """As a table's cells are read. One name needs no list."""
    names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [tidy_name(str(name)) for name in names]


@collector_paused()
def _read(
    sections: PathLike, loads: PathLike | None, supplies: list[str], options: dict[str, float]
) -> Network:
    if is_json(sections):
        if supplies:
            raise SpnError("--supply is for a table of sections; a pandapower file states its supplies")
        return read_pandapower(sections, Reliability(loads, options))
    if loads is None:
        raise SpnError(
            "a table of sections needs a table of loads; give both, or one .json file of pandapower's"
        )
    if options:
        raise SpnError(
            f"--{min(options).replace('_', '-')} is for a pandapower file; tables hold their own figures"
        )
    return read_network(sections, loads, supplies)


def _caption(data: dict[str, Any]) -> str:
    lines = [
        "Fed from {0}; switching takes {switching_hours:g} h; up to {momentary_minutes:g} min is momentary",
        "CEMI counts {cemi} or more interruptions a year, and CELID one of over {celid_hours:g} h",
    ]
    lines = [line.format(listing(data["supplies"]), **data["settings"]) for line in lines]
    if given := [f"{name} = {data['settings'][name]:g}" for name in OPTIONS if name in data["settings"]]:
        lines.append(", ".join(given))
    timing = (
        f"{stated(data)}; delta is 1 / repair_hours"
        if "recovery" in data
        else "Each repair takes its stated time"
    )
    return "\n".join([*lines, timing])


def _recovery_notes(grid: Network, phased: Phased) -> Iterable[str]:
    if not any(tie.remote for tie in grid.ties):
        yield "with no remote tie, the net restores only those between a protection and the failure"
    elif grid.loads[0].reducible_kw is None and "r" in phased.recovery.net.params:
        yield "with no `reducible_kw`, demand response is taken to work everywhere, and to save no energy"


def _notes(grid: Network, effects: Effects, found: Findings) -> Iterable[str]:
    zones = effects.zones
    bare = (zones.parent[zones.tripped[zones.of_section]] == 0) & (effects.failures > 0)
    if bare.any():
        names = listing([grid.sections[index].name for index in np.flatnonzero(bare)])
        yield f"no protection stands between the supply and {names}, so a failure there trips the supply"
    if found.loads["hours_per_year"].value.max() > HOURS_PER_YEAR / 10:
        yield "a load is out for over a tenth of the year; the indices assume that failures never overlap"


@collector_paused()
def _data(grid: Network, found: Findings, feeders: list[str], feeder: list[int]) -> dict[str, Any]:
    data: dict[str, Any] = {}
    for name, figure in found.system.items():
        data |= figure.entries(name)
    points = {"node": [grid.nodes[load.node] for load in grid.loads], "feeder": [feeders[i] for i in feeder]}
    sections = _records({"section": [section.name for section in grid.sections]}, found.sections)
    return data | {
        "supplies": [grid.nodes[node] for node in grid.supplies],
        "feeders": _records({"feeder": feeders}, found.feeders),
        "loads": _records(points, found.loads),
        "sections": sorted(sections, key=lambda record: (-record["saidi"], -record["ens_kwh_per_year"])),
    }


def _records(labels: dict[str, list[str]], figures: Figures) -> list[dict[str, Any]]:
    columns: dict[str, Any] = dict(labels)
    for name, figure in figures.items():
        columns |= {key: column.tolist() for key, column in figure.entries(name).items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
