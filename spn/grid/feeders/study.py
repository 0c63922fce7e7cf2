"""The feeder study: from a table of sections to reliability indices."""

from __future__ import annotations

from typing import Any

import numpy as np

from spn.grid.feeders import display
from spn.grid.feeders.indices import HOURS_PER_YEAR, Findings, findings
from spn.grid.feeders.table import Feeder, read_feeder
from spn.grid.phases.accuracy import Figure
from spn.grid.phases.markers import AUTOMATION, REACTIVE, Markers
from spn.grid.phases.recovery import Recovery, RecoveryChoice
from spn.grid.phases.solving import PhaseSolver
from spn.grid.report import Report
from spn.net.model import Params
from spn.solvers.times import Times
from spn.support.arrays import Bools, Floats, Ints
from spn.support.errors import SpnError, listing
from spn.support.files import PathLike
from spn.support.limits import Limits

_SHIPPED = {"automation": "recovery_automation", "reactive": "recovery_reactive"}


def _conditions(names: Markers) -> list[str]:
    """In the order of the phases in `indices`."""
    waiting = f"not repaired and not ({names.restored})"
    relieved = f"not repaired and (({names.reduced} and not ({names.restored})) or {names.restored_reduced})"
    return ["not repaired", f"{waiting} and not {names.reduced}", f"{waiting} and {names.reduced}", relieved]


def feeder(
    table: PathLike,
    times: Times = None,
    *,
    params: Params | None = None,
    recovery: RecoveryChoice | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    limits: Limits | None = None,
) -> Report:
    """Reliability indices of a feeder, and the energy not supplied after a failure of each section.

    `table` is a CSV or xlsx file. `times` are the hours at which ESAIDI(tau) is wanted. `recovery`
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
    unrelieved = _unrelieved(line)
    settings, cases = _settings(line, overrides, unrelieved & ("r" in chosen.net.params))
    if line.repair_hours is not None and "delta" in overrides:
        notes.append("`delta` is set, so the column `repair_hours` is not used")
    derived = ["delta"] * ("delta" in settings[0])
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
        found = findings(line, solver.unpacked(solver.each(settings)[cases]), solver.times)
        return found, [Figure(*named) for figures in found for named in figures.items()]

    found, figures = solver.within_tolerance(attempt)
    if line.failures_per_year @ found.sections["repair_hours"].value > HOURS_PER_YEAR / 10:
        notes.append("repairs fill over a tenth of the year; the indices assume that failures never overlap")
    if unrelieved.any():
        notes.append(_unrelieved_note(line, unrelieved, chosen))
    notes += solver.notes(figures)
    data = _data(line, found, solver.times) | solver.assumptions(derived)
    report = Report(
        data,
        parts=display.PARTS,
        main_part="sections",
        draw=display.draw,
        notes=notes,
        tol=solver.tolerance.finest,
        caption=display.caption(data, from_table=bool(derived)),
    )
    return solver.judged(report, figures)


def _recovery(
    line: Feeder, choice: RecoveryChoice | None, params: Params | None
) -> tuple[Recovery, list[str]]:
    notes = list(line.notes)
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


def _data(line: Feeder, found: Findings, times: Floats) -> dict[str, Any]:
    data: dict[str, Any] = {}
    for name, figure in found.indices.items():
        data |= figure.entries(name)
    data["times"] = times
    for name, figure in found.curves.items():
        data |= figure.entries(name)
    columns = sorted(found.sections, key=lambda name: name.endswith("hours"))
    data["sections"] = [{"section": section} for section in line.sections]
    for name in columns:
        for index, record in enumerate(data["sections"]):
            record |= found.sections[name][index].entries(name)
    return data
