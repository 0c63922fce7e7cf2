"""The feeder study: a chain of sections as a network, and the papers' extended indices of it."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spn.grid import checks
from spn.grid.checks import HOURS_PER_YEAR, in_section_order
from spn.grid.networks.indices import REPAIR, Effects, Figures, Outages, effects_of, findings
from spn.grid.networks.model import Load, Network, Section, Tie
from spn.grid.recovery import (
    AUTOMATION,
    REACTIVE,
    Figure,
    Markers,
    Phases,
    PhaseSolver,
    Recovery,
    RecoveryChoice,
    stated,
)
from spn.grid.report import Part, Parts, Report, entries_of, records_of
from spn.net.intervals import Uncertain
from spn.net.model import Params
from spn.render.origin import reported
from spn.solvers.times import Times
from spn.support.arrays import Bools, Floats, Ints
from spn.support.errors import SpnError, listing
from spn.support.limits import Limits
from spn.support.reading import Source, Table, is_total, key, read_table

if TYPE_CHECKING:
    from spn.render.canvas import Canvas


# The table of a feeder's sections.

_REQUIRED = ("section", "customers", "load_kw", "reducible_kw", "failures_per_year")
_REACTIVE = ("load_kvar", "reducible_kvar", "generation_kvar")
_SHORTEST_REPAIR = 1e-6
_SUMMARIES = ("all", "average", "mean")
_NOT_A_CHAIN = "this study takes one chain of sections; for laterals, fuses or ties use `spn network`"
_UNREAD = {
    checks.REPAIR_TIME: "give the mean repair time in hours as `repair_hours`",
    checks.SWITCHING_TIME: "remove it, and set the rate of restoration with --set alpha=...",
    f"{checks.PROTECTION}|{checks.OPEN}|lateral": _NOT_A_CHAIN,
    "(generation|dg|solar|pv)[km]w": "add what generation can take over to `reducible_kw`, and remove it",
}


class Power(NamedTuple):
    """By section: the load, and how much of it demand response and generation can take away."""

    load: Floats
    relief: Floats


class Feeder(NamedTuple):
    """In `network` each section has a recloser, and a tie at the far end leads to the backup power."""

    network: Network
    sections: list[int] | list[str]
    repair_hours: Floats | None
    active: Power
    reactive: Power | None


def read_feeder(source: Source) -> Feeder:
    table = read_table(source, _REQUIRED, ("repair_hours", *_REACTIVE), labels=["section"])
    checks.refuse_branches(table, [table.rows], _NOT_A_CHAIN)
    checks.refuse_unread(table, _UNREAD)
    sections, customers = _section_names(table), _column(table, "customers")
    if not customers.any():
        raise table.error("the column `customers` adds up to 0, and the indices are averages over customers")
    hours = None
    if "repair_hours" in table.columns:
        hours = np.array([row.number("repair_hours", minimum=_SHORTEST_REPAIR) for row in table])
    rates, active, last = (
        _column(table, "failures_per_year"),
        _power(table, "load_kw", "reducible_kw"),
        len(table),
    )
    network = Network(
        nodes=["substation", *map(str, sections), "backup"],
        supplies=[0, last + 1],
        sections=[
            Section(str(name), k, k + 1, rates[k], 1.0, "recloser", "") for k, name in enumerate(sections)
        ],
        ties=[Tie("tie", last, last + 1)],
        loads=[Load(k + 1, customers[k], active.load[k]) for k in range(last)],
        notes=list(table.notes),
    )
    return Feeder(network, sections, hours, active, _reactive(table))


def _column(table: Table, name: str) -> Floats:
    return np.array([row.number(name, default=0.0) for row in table])


def _power(table: Table, load: str, reducible: str) -> Power:
    power = Power(_column(table, load), _column(table, reducible))
    for index in np.flatnonzero(power.relief > power.load):
        message = f"{power.relief[index]:g} is more than the load of {power.load[index]:g}; lower it"
        raise table.rows[index].error(reducible, message)
    return power


def _reactive(table: Table) -> Power | None:
    present = [name for name in _REACTIVE if name in table.columns]
    if not present:
        return None
    if "load_kvar" not in present:
        raise table.error(f"the column `{present[0]}` needs a column `load_kvar` beside it; add that")
    load, reducible = _power(table, "load_kvar", "reducible_kvar")
    return Power(load, reducible + _column(table, "generation_kvar"))


def _section_names(table: Table) -> list[int] | list[str]:
    """Numbers from 1, or names. The rows give the order, and numbers must agree with it."""
    names = [row.text("section") for row in table]
    for row, name in zip(table, names, strict=True):
        if is_total(name) or key(name) in _SUMMARIES:
            raise row.error("section", f"`{name}` is no section; delete the row")
    if not any(name.replace(".", "").replace(",", "").isdecimal() for name in names):
        return [name for _, name in checks.distinct(table, "section")]
    for number, (row, expected) in enumerate(zip(table, in_section_order(table.rows), strict=True), 1):
        if row is not expected:
            raise row.error(
                "section",
                f"section {number} belongs here but is in row {expected.line}; rows run from the substation"
                " outward, so sort or renumber them",
            )
    return list(range(1, len(table) + 1))


# Rewards of the phases of recovery, and the indices made from them.
#
# The extended indices are equations 4 to 6 of Menasche et al., GreenMetrics 2012.

# The phases overlap, so that every loss is a sum of terms that are not negative.
UNREPAIRED, WAITING, WAITING_REDUCED, RELIEVED = range(4)


class Findings(NamedTuple):
    indices: Figures
    sections: Figures
    curves: Figures


def _findings(feeder: Feeder, effects: Effects, phases: Phases, times: Floats) -> Findings:
    """Each section is a zone of its own, and so a case of `effects`. Every interruption is sustained."""
    failures, repair = Uncertain.rounded(effects.failures), phases.hours[:, UNREPAIRED]
    waiting = phases.hours[:, WAITING] + phases.hours[:, WAITING_REDUCED]
    hours = Uncertain.stacked([waiting, repair])[1 * (effects.way == REPAIR), effects.case]
    always, never = (Uncertain.rounded(np.full(len(effects.way), x)) for x in (1, 0))
    system = findings(
        feeder.network, effects, Outages(always, never, never, hours, hours, never), None, 1
    ).system
    indices = {name: system[name] for name in ("saifi", "saidi", "caidi", "asai")}
    found = Findings(indices, {}, {})
    for power, unit, prefix in ((feeder.active, "kwh", ""), (feeder.reactive, "kvarh", "reactive_")):
        if power is not None:
            rewards = _Rewards.of(effects, power)
            lost = rewards.lost(phases.hours)
            fraction = lost / rewards.demanded(phases.hours, repair)
            found.sections.update({f"ens_{unit}": lost, f"{prefix}ens_fraction": fraction})
            found.indices[f"{prefix}esaidi"] = (failures * repair * fraction).sum()
            found.indices[f"{prefix}ecaidi"] = (failures * repair * lost).sum() / (failures * lost).sum()
            found.indices[f"ens_{unit}_per_year"] = (failures * lost).sum()
            found.curves[f"{prefix}esaidi_tau"] = _esaidi_tau(rewards, failures, phases.accumulated, times)
    found.sections.update(upstream_hours=waiting, repair_hours=repair)
    return found


def _cut_off(effects: Effects, amounts: Floats, *, upstream: bool) -> Uncertain:
    """For a failure of each section, the sum over the loads that the tie can reach, or over the others."""
    return effects.of_sections(
        effects.in_rows(amounts) * Uncertain.rounded((effects.way < REPAIR) == upstream)
    )


class _Rewards(NamedTuple):
    """For a failure of each section."""

    own: Uncertain
    upstream: Uncertain
    relief: Uncertain
    total: Uncertain

    @classmethod
    def of(cls, effects: Effects, power: Power) -> _Rewards:
        own = _cut_off(effects, power.load, upstream=False)
        upstream, relief = (_cut_off(effects, amounts, upstream=True) for amounts in power)
        # Generation can serve other upstream sections, but no more than their load.
        return cls(
            own, upstream, Uncertain(np.minimum(relief.value, upstream.value), relief.error), own.sum()
        )

    def lost(self, hours: Uncertain) -> Uncertain:
        """`hours` has sections first and phases second."""
        return (
            self.own * hours[:, UNREPAIRED]
            + self.upstream * hours[:, WAITING]
            + (self.upstream - self.relief) * hours[:, WAITING_REDUCED]
        )

    def demanded(self, hours: Uncertain, span: Uncertain) -> Uncertain:
        return self.total * span - self.relief * hours[:, RELIEVED]


def _esaidi_tau(rewards: _Rewards, failures: Uncertain, hours: Uncertain, times: Floats) -> Uncertain:
    over_time = _Rewards(*(part[..., None] for part in rewards))
    tau = Uncertain.rounded(times)
    curve = (failures[:, None] * tau * (over_time.lost(hours) / over_time.demanded(hours, tau))).sum()
    return Uncertain(np.where(times > 0, curve.value, 0.0), np.where(times > 0, curve.error, 0.0))


# The tables and the plot of a feeder study.

_MOST_TICKS = 20
_CURVES = {"esaidi_tau": "active", "reactive_esaidi_tau": "reactive"}
_LOSSES = {"ens_kwh": "active (kWh)", "ens_kvarh": "reactive (kVArh)"}


def caption(data: dict[str, Any], *, from_table: bool) -> str:
    return (
        f"{stated(data)}{', delta from repair_hours' if from_table else ''}\n"
        "Every interruption counts in SAIFI and SAIDI, momentary ones too"
    )


def _times(data: dict[str, Any]) -> Part:
    return Part.of_curves(data, "time", [name for name in _CURVES if name in data])


PARTS: Parts = {
    "indices": Part.of_indices,
    "sections": partial(Part.under, "sections"),
    "times": _times,
}


def draw(canvas: Canvas, data: dict[str, Any]) -> None:
    by_section, over_time = canvas.subplots(1, 2)
    sections = data["sections"]
    losses = [name for name in _LOSSES if name in sections[0]]
    places, width = np.arange(len(sections)), 0.8 / len(losses)
    for offset, name in enumerate(losses):
        heights = [section[name] for section in sections]
        by_section.bar(places - 0.4 + (offset + 0.5) * width, heights, width, label=_LOSSES[name])
    ticks = places[:: -(-len(sections) // _MOST_TICKS)]
    labels = [str(sections[tick]["section"])[:24] for tick in ticks]
    by_section.set_xticks(ticks, labels, rotation=90 if max(map(len, labels)) > 2 else 0)
    by_section.set(xlabel="failed section", ylabel="energy not supplied until the repair")
    by_section.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    order = np.argsort(data["times"])
    for name in (name for name in _CURVES if name in data):
        over_time.plot(data["times"][order], data[name][order], marker=".", label=_CURVES[name])
    over_time.set(xlabel="τ, hours after a failure", ylabel="ESAIDI(τ), hours a year")
    over_time.legend()


# The feeder study: from a table of sections to reliability indices.

_SHIPPED = {"automation": "recovery_automation", "reactive": "recovery_reactive"}


def _conditions(names: Markers) -> list[str]:
    """In the order of the phases in `indices`."""
    waiting = f"not repaired and not ({names.restored})"
    relieved = f"not repaired and (({names.reduced} and not ({names.restored})) or {names.restored_reduced})"
    return ["not repaired", f"{waiting} and not {names.reduced}", f"{waiting} and {names.reduced}", relieved]


@reported("Feeder study")
def feeder(
    table: Source,
    times: Times = None,
    *,
    params: Params | None = None,
    recovery: RecoveryChoice | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    limits: Limits | None = None,
) -> Report:
    """Reliability indices of a feeder, and the energy not supplied after a failure of each section.

    `table` is a CSV or xlsx file, or a data frame. `times` are the hours of ESAIDI(tau). `recovery`
    is `automation`, `reactive`, a path or a net; by default `reactive` if the table has reactive
    power. `params` overrides its parameters, and `limits` bounds each solve.

    The `Report` has the indices under keys such as `saidi`, each with its `_error`, and a row for each of
    `sections`.

    Raises `ToleranceError`, which holds the report, if an error exceeds both `tol * max(1, |value|)`
    and `rtol * |value|`.

    >>> round(spn.grid.feeder("feeder_2013.csv")["saidi"], 2)
    0.51
    """
    line = read_feeder(table)
    chosen, notes = _recovery(line, recovery, params)
    overrides = chosen.checked(params)
    effects, unrelieved = effects_of(line.network), _unrelieved(line)
    settings, cases = _settings(line, overrides, unrelieved & ("r" in chosen.net.params))
    if line.repair_hours is not None and "delta" in overrides:
        notes.append("`delta` is set, so the column `repair_hours` is not used")
    derived = ["delta"] if "delta" in settings[0] else []
    names = min(AUTOMATION, REACTIVE, key=lambda names: len(chosen.lacking(names.markers)))
    chosen.require(("repaired", *names.markers), derived)
    solver = PhaseSolver(
        chosen,
        _conditions(names),
        overrides,
        times=times,
        tol=tol,
        rtol=rtol,
        limits=limits,
        probabilities=False,
    )
    solver.check_size(len(cases))

    def attempt() -> tuple[Findings, list[Figure]]:
        found = _findings(line, effects, solver.unpacked(solver.each(settings)[cases]), solver.times)
        return found, [Figure(*named) for figures in found for named in figures.items()]

    found, figures = solver.within_tolerance(attempt)
    if effects.failures @ found.sections["repair_hours"].value > HOURS_PER_YEAR / 10:
        notes.append("repairs fill over a tenth of the year; the indices assume that failures never overlap")
    if unrelieved.any():
        notes.append(_unrelieved_note(line, unrelieved, chosen))
    notes += solver.notes(figures)
    data = entries_of(found.indices) | {"times": solver.times} | entries_of(found.curves)
    data |= {"sections": records_of({"section": line.sections}, found.sections)} | solver.assumptions(derived)
    report = Report(
        data,
        parts=PARTS,
        main_part="sections",
        plot=draw,
        notes=notes,
        recovery=solver.shown(derived),
        caption=caption(data, from_table=bool(derived)),
    )
    return solver.judged(report, figures)


def _recovery(
    line: Feeder, choice: RecoveryChoice | None, params: Params | None
) -> tuple[Recovery, list[str]]:
    notes = list(line.network.notes)
    if choice is None and line.reactive is not None:
        if isinstance(params, dict) and params.keys() & {"p", "gamma"}:
            raise SpnError(
                "a table with reactive power takes the net `reactive`, which has no `p` or `gamma` since"
                " its communication never fails; to set them, add --recovery automation"
            )
        choice = "reactive"
        notes.append("the table has reactive power, so the recovery net is `reactive`")
    return Recovery.chosen("automation" if choice is None else choice, _SHIPPED), notes


def _unrelieved(line: Feeder) -> Bools:
    """The sections that have others upstream, none of which can shed or generate anything."""
    relief = line.active.relief + (0.0 if line.reactive is None else line.reactive.relief)
    return np.append(np.cumsum(relief[:0:-1])[::-1] == 0, False)


def _unrelieved_note(line: Feeder, unrelieved: Bools, recovery: Recovery) -> str:
    sections = listing([str(line.sections[index]) for index in np.flatnonzero(unrelieved)])
    outcome = (
        "so r is 0 for a failure there"
        if "r" in recovery.net.params
        else f"but {recovery.label} has no parameter `r` by which to turn any demand response off"
    )
    return f"nothing can be shed or generated upstream of section {sections}, {outcome}"


def _settings(line: Feeder, overrides: Params, no_response: Bools) -> tuple[list[dict[str, float]], Ints]:
    """The distinct settings of `delta` and `r`, and which one each section has."""
    own = line.repair_hours if "delta" not in overrides else None
    hours = np.zeros(len(line.sections)) if own is None else own
    distinct, cases = np.unique(np.column_stack([hours, no_response]), axis=0, return_inverse=True)
    return [
        ({"delta": 1 / repair} if repair else {}) | ({"r": 0.0} if off else {})
        for repair, off in distinct.tolist()
    ], cases.ravel()
