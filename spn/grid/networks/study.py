"""The network study: from sections and loads to reliability indices."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from spn.grid.checks import HOURS_PER_YEAR, checked_amount, whole
from spn.grid.networks.display import draw_network
from spn.grid.networks.indices import (
    Effects,
    Findings,
    Thresholds,
    effects_of,
    findings,
    fixed_hours,
    fixed_outages,
    limits_of,
)
from spn.grid.networks.inputs import Reading, described, read
from spn.grid.networks.model import Network
from spn.grid.networks.phased import Phased, exact_quantiles, simulated_quantiles
from spn.grid.recovery import Figure, RecoveryChoice, stated
from spn.grid.report import Part, Parts, Report, entries_of, records_of
from spn.net.intervals import Uncertain
from spn.net.model import Params, checked_params
from spn.render.origin import reported
from spn.support.collector import collector_paused
from spn.support.errors import SpnError, listing
from spn.support.limits import Limits
from spn.support.numeric import as_number
from spn.support.reading import Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from spn.render.canvas import Canvas

_MOST_INTERRUPTIONS = 1000
_RANKED = 15  # the bars of a plot, and the sections that a drawing names
OUTAGE = "outage, hours a year"


@reported("Network study")
def network(
    sections: Source,
    loads: Source | None = None,
    *,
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
    **reading: Unpack[Reading],
) -> Report:
    """Reliability indices of a radial network, its feeders and its load points, and each section's share.

    `sections` and `loads` are CSV or xlsx files, or data frames. `supplies` names the nodes that feed the
    network, where its breakers do not show them. A switch with no time of its own takes `switching_hours`
    (1). `ignore_capacity` lets a tie carry any load.

    Or `sections` is a net of pandapower's or its `.json` file. What that lacks comes from a side table as
    `loads`, or from `failures_per_km`, `repair_hours`, `transformer_failures`, `transformer_repair_hours`,
    and `customers_per_load` or `kw_per_customer`. Rates are per year.

    With `recovery` (`automation`, `reactive`, `storm`, `general`, a path or a net) that net does the remote
    switching, with `params`, and is solved to `tol` or `rtol`. An interruption of up to `momentary_minutes`
    counts in MAIFI, not in SAIFI or SAIDI. CEMI is the share of customers with `cemi` or more interruptions
    in a year, and CELID the share with one longer than `celid_hours`. `quantiles` are those of one year's
    SAIDI, and `seed` serves where they are simulated.

    Beside `plot`, the report has `draw`, which shows the network.

    >>> round(spn.grid.network("rbts2_sections.csv", "rbts2_loads.csv")["saidi"], 2)
    0.77
    """
    counted, times = checked_counting(momentary_minutes, cemi, celid_hours)
    seed, levels = whole("the seed", seed, 0), _levels(quantiles)
    if recovery is None and checked_params(params):
        raise SpnError("--set is for the parameters of a recovery net; add --recovery, or leave it out")
    phased = None if recovery is None else Phased(recovery, params, times, tol=tol, rtol=rtol, limits=limits)
    grid, settings = read(sections, loads, reading)
    names, _, heads = grid.feeders()
    feeders, feeder = np.unique(heads, return_inverse=True)
    effects = effects_of(grid, phased=bool(phased), chance=phased.chance if phased else 1.0)

    def attempt() -> tuple[Findings, list[Figure]]:
        outages = phased.outages(effects) if phased else fixed_outages(fixed_hours(effects), times)
        found = findings(grid, effects, outages, feeder, cemi)
        return found, [Figure(*named) for figures in found for named in figures.items()]

    found, figures = phased.solver.within_tolerance(attempt) if phased else attempt()
    with collector_paused():
        points = {"node": [grid.nodes[load.node] for load in grid.loads], "feeder": [names[k] for k in heads]}
        ranking = records_of({"section": [section.name for section in grid.sections]}, found.sections)
        data: dict[str, Any] = entries_of(found.system) | {
            "supplies": [grid.nodes[node] for node in grid.supplies],
            "feeders": records_of({"feeder": [names[k] for k in feeders]}, found.feeders),
            "loads": records_of(points, found.loads),
            "sections": sorted(ranking, key=lambda record: (-record["saidi"], -record["ens_kwh_per_year"])),
            "limits": limiting(grid, effects),
            "settings": settings | counted,
        }
    notes = [*grid.notes, *doubts(grid, effects, found)]
    if phased:
        data |= phased.solver.assumptions(["delta"])
        notes += _recovery_notes(grid, effects, phased)
    if not levels:
        yearly = Uncertain(np.empty(0), np.empty(0))
    elif phased or len(effects.draws) > 2:
        customers = grid.of_loads("customers")
        shares = effects.in_rows(customers / customers.sum()).value
        yearly, years = simulated_quantiles(effects, shares, phased, times.momentary, levels, seed)
        notes.append(f"the quantiles of SAIDI come from {years:,} simulated years, with 95% intervals")
    else:
        added = found.sections["saidi"].value / np.where(effects.failures > 0, effects.failures, 1.0)
        yearly = exact_quantiles(effects.failures, added, levels)
    data["saidi_quantiles"] = records_of({"probability": levels}, {"saidi": yearly})
    worst = [record["section"] for record in data["sections"][:_RANKED] if record["saidi"]]
    named = {name: f"{rank}. {name}" for rank, name in enumerate(worst, 1)}
    for name in (record["section"] for record in data["limits"][:_RANKED]):
        named[name] = f"{named.get(name, name)} (limit)"
    timing = f"{stated(data)}; delta is 1 / repair_hours" if phased else "Each repair takes its stated time"
    report = Report(
        data,
        parts=_PARTS,
        main_part="loads",
        plot=_plot,
        notes=notes,
        caption="\n".join([described(grid, settings), counting(counted), timing]),
        diagram=partial(
            draw_network, network=grid, hours=found.loads["hours_per_year"].value, label=OUTAGE, named=named
        ),
        recovery=phased.solver.shown({"delta", "q"} & phased.setting(0, 1).keys() - phased.params.keys())
        if phased
        else None,
    )
    return phased.solver.judged(report, figures) if phased else report


def checked_counting(minutes: float, cemi: int, celid_hours: float) -> tuple[dict[str, float], Thresholds]:
    settings = {
        "momentary_minutes": checked_amount("--momentary-minutes", minutes, 60 * HOURS_PER_YEAR),
        "cemi": whole("--cemi", cemi, 1, _MOST_INTERRUPTIONS),
        "celid_hours": checked_amount("--celid-hours", celid_hours, HOURS_PER_YEAR),
    }
    momentary = settings["momentary_minutes"] / 60
    return settings, Thresholds(momentary, max(settings["celid_hours"], momentary))


def counting(settings: dict[str, float]) -> str:
    return (
        "Up to {momentary_minutes:g} min is momentary; CEMI counts {cemi} or more interruptions a year,"
        " and CELID one of over {celid_hours:g} h"
    ).format(**settings)


def limiting(grid: Network, effects: Effects) -> list[dict[str, Any]]:
    return list(limits_of(grid, effects.wiring, effects.stops, effects.lack, "failures_per_year"))


def _levels(quantiles: Iterable[float]) -> list[float]:
    given = quantiles if isinstance(quantiles, Iterable) else [quantiles]
    levels = [as_number(p, "a quantile") for p in given]
    if not all(1e-6 <= p <= 1 - 1e-6 for p in levels):
        raise SpnError("--quantiles takes probabilities from 0.000001 to 0.999999, as in 0.5,0.95")
    return levels


def _recovery_notes(grid: Network, effects: Effects, phased: Phased) -> Iterator[str]:
    rated, params = effects.wiring.rated[len(effects.wiring.parent) :], phased.recovery.net.params
    if not any(tie.duty.remote for tie in grid.ties):
        yield "with no remote tie, the net restores only those between a protection and the failure"
    elif grid.loads[0].reducible_kw is None and "r" in params and not rated.all():
        yield "with no `reducible_kw`, demand response is taken to work everywhere, and to save no energy"
    if rated.any() and "q" in params:
        yield "where a tie has a capacity on its way, that decides whether it suffices, and `q` is not used"


def doubts(grid: Network, effects: Effects, found: Findings) -> Iterator[str]:
    w = effects.wiring
    bare = (w.parent[w.tripped[w.of_section]] == 0) & (effects.failures > 0)
    if bare.any():
        names = listing([grid.sections[index].name for index in np.flatnonzero(bare)])
        yield f"no protection stands between the supply and {names}, so a failure there trips the supply"
    if len(over := np.flatnonzero(w.behind(w.load) > w.capacity[: len(w.load)])):
        names = listing([grid.sections[index].name for index in w.source[over]])
        yield f"even with no failure, the load exceeds the capacity of {names}; check the unit, which is kW"
    if found.loads["hours_per_year"].value.max() > HOURS_PER_YEAR / 10:
        yield "a load is out for over a tenth of the year; the indices assume that failures never overlap"


LIMITS = partial(Part.under, "limits", empty=("section", "capacity_kw", "failures_per_year", "lacks_kw"))
_PARTS: Parts = {
    "indices": Part.of_indices,
    "quantiles": partial(Part.under, "saidi_quantiles", empty=("probability", "saidi", "saidi_error")),
    "feeders": partial(Part.under, "feeders"),
    "limits": LIMITS,
    "loads": partial(Part.under, "loads", labels=2),
    "sections": partial(Part.under, "sections"),
}


def _plot(canvas: Canvas, data: dict[str, Any]) -> None:
    canvas.resize(10.0, 7.5)
    panels = canvas.subplots(2, 2)
    _bars(panels[0], data["feeders"], "feeder", "saifi", "SAIFI, interruptions a year", data["saifi"])
    _bars(panels[1], data["feeders"], "feeder", "saidi", "SAIDI, hours a year", data["saidi"])
    _bars(panels[2], data["loads"], "node", "hours_per_year", OUTAGE)
    _bars(panels[3], data["sections"], "section", "saidi", "part of the system's SAIDI, hours a year")


def _bars(
    axes: Axes, records: list[dict[str, Any]], kind: str, name: str, label: str, system: float | None = None
) -> None:
    defined = (record for record in records if record[name] == record[name])
    worst = sorted(defined, key=lambda record: -record[name])[:_RANKED]
    axes.barh(range(len(worst)), [record[name] for record in worst])
    axes.set_yticks(range(len(worst)), [record[kind][:24] for record in worst])
    axes.invert_yaxis()
    axes.set(xlabel=label, ylabel=kind + (f", worst {len(worst)}" if len(worst) < len(records) else ""))
    if system is not None:
        axes.axvline(system, color="black", linestyle="--", label="system")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1))
