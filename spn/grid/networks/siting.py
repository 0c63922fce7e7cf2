"""The siting study: the switches, fuses, reclosers and remote controls that a budget best buys."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from spn.grid.checks import checked_amount
from spn.grid.knapsack import in_whole_units, total_cost
from spn.grid.networks.display import draw_network
from spn.grid.networks.indices import Effects, findings, fixed_hours, fixed_outages
from spn.grid.networks.inputs import Reading, described, read
from spn.grid.networks.model import PROTECTIONS, SWITCH, Network, Section, Tie, Wiring
from spn.grid.networks.search import OPTIONS, UNAFFORDABLE, Problem, Search
from spn.grid.networks.study import LIMITS, OUTAGE, checked_counting, counting, doubts, limiting
from spn.grid.networks.tables import word
from spn.grid.report import Part, Parts, Report, entries_of, planners_number
from spn.render.origin import reported
from spn.render.tables import Cell, csv_text
from spn.support.arrays import Bools, Floats, Ints
from spn.support.errors import SpnError, did_you_mean
from spn.support.files import PathLike, refuse_overwriting, write_atomically
from spn.support.reading import Source

if TYPE_CHECKING:
    from spn.render.canvas import Canvas

KINDS = (SWITCH, "fuse", "recloser", "remote")
_INDICES = {"saidi": "SAIDI, hours a year", "saifi": "SAIFI, interruptions a year", "ens": "ENS, kWh a year"}
_WORK = 6e6  # about microseconds
_SMALLER = (4, 2, 6, 1, 3, 5, 7)  # eighths of the budget, for the curve


@reported("Siting study")
def site(
    sections: Source,
    loads: Source | None = None,
    costs: Mapping[str, float] | None = None,
    budget: float | None = None,
    *,
    minimize: str = "saidi",
    remote_minutes: float = 3.0,
    effort: float = 1.0,
    momentary_minutes: float = 5.0,
    cemi: int = 3,
    celid_hours: float = 4.0,
    **reading: Unpack[Reading],
) -> Siting:
    """The devices that lower an index the most, for `budget` at most.

    `costs` maps any of `switch`, `fuse`, `recloser` and `remote` to the cost of one. A remote control works
    the switches of a section, or a tie, in `remote_minutes`. `minimize` is `saidi`, `saifi` or `ens`, and
    `effort` scales the work of the search. The other arguments are those of `network`.

    The report has the indices `before` and `after`, the `devices` and their `cost`, and the `gap` by which
    another choice might be better. Its `write` saves the table of sections with the new devices.

    >>> plan = spn.grid.site("rbts2_sections.csv", "rbts2_loads.csv", costs={"recloser": 1}, budget=1)
    >>> len(plan["devices"]), plan["gap"]
    (1, 0.0)
    """
    prices, budget = _checked_costs(costs), checked_amount("the budget", budget)
    if minimize not in _INDICES:
        raise SpnError(f"--minimize takes {', '.join(_INDICES)}, not `{minimize}`")
    counted, times = checked_counting(momentary_minutes, cemi, celid_hours)
    remote_hours = checked_amount("--remote-minutes", remote_minutes, 1e6) / 60
    work = _WORK * checked_amount("--effort", effort, 1e6)
    grid, settings = read(sections, loads, reading)
    parts = grid.parts
    w, customers = Wiring.of(grid), grid.of_loads("customers")
    kept = w.devices
    kept[w.of_section] = True
    money = np.array([sum(prices.get(kind, 0.0) for kind in option) for option in OPTIONS])
    possible = _possible(grid, w, prices, remote_hours) & (money <= budget * (1 + 1e-12))
    whole, funds = in_whole_units(np.where(possible, money, 0.0), budget, possible)

    def index(hours: Floats) -> Floats:
        counts = minimize == "ens" or hours > times.momentary
        return np.where(counts, np.ones_like(hours) if minimize == "saifi" else hours, 0.0)

    problem = Problem(
        wiring=w.merged(kept),
        failures=grid.of_sections("failures_per_year"),
        repair_hours=grid.of_sections("repair_hours"),
        weights=w.load_kw if minimize == "ens" else customers / customers.sum(),
        counted=index,
        hours=np.array([part.duty.hours for part in parts]),
        remote_hours=remote_hours,
        costs=np.where(possible, whole, UNAFFORDABLE),
    )
    search = Search(problem, work)
    choice, bound = search.best(funds, 1.0)
    front = search.front(choice, [funds * eighths // 8 for eighths in _SMALLER])
    data: dict[str, Any] = {"minimize": minimize, "budget": budget, "cost": total_cost(money[choice])}
    for when, each in (("before", 0 * choice), ("after", choice)):
        effects = Effects(problem.equipped(each), problem.failures, problem.repair_hours)
        found = findings(grid, effects, fixed_outages(fixed_hours(effects), times), None, cemi)
        data[when] = entries_of(found.system)
    bought = [(int(k), kind) for k in np.flatnonzero(choice) for kind in OPTIONS[choice[k]]]
    devices = [(parts[k].name, kind) for k, kind in bought]
    after, gap = front[-1][0], front[-1][0] - bound
    data |= {
        "devices": [{"section": name, "kind": kind, "cost": prices[kind]} for name, kind in devices],
        "gap": gap,
        "lower_bound": bound,
        "budgets": np.array([total_cost(money[each]) for _, each in front]),
        "least": np.array([least for least, _ in front]),
        "limits": limiting(grid, effects),
        "settings": settings | counted | {"remote_minutes": remote_minutes},
    }
    verdict = f"No choice within the budget gives a lower {minimize.upper()}"
    if gap:
        percent = math.ceil(1000 * gap / after) / 10
        verdict = f"Another choice may give a lower {minimize.upper()}, but by {percent:g}% at most"
    spent = (
        f"The devices cost {data['cost']:,.12g} of {budget:,.12g}"
        if devices
        else "No device within the budget helps"
    )
    remote = f"; a new remote control takes {remote_minutes:g} min" if "remote" in prices else ""
    hours, named = found.loads["hours_per_year"].value, {name: name for name, _ in devices}
    report = Siting(
        data,
        parts=_PARTS,
        main_part="devices",
        plot=_plot,
        notes=[*grid.notes, *doubts(grid, effects, found)],
        caption="\n".join([described(grid, settings) + remote, counting(counted), spent, verdict]),
        diagram=partial(
            draw_network, network=grid, hours=hours, label=f"{OUTAGE}, after", named=named, bought=devices
        ),
    )
    report._table = _new_table(grid, choice, remote_hours)
    return report


def _checked_costs(costs: Any) -> dict[str, float]:
    if not hasattr(costs, "items") or not len(costs):
        raise SpnError(f"give the cost of one or more of {', '.join(KINDS)}, as in costs={{'switch': 1000}}")
    for kind, _ in costs.items():
        if kind not in KINDS:
            raise SpnError(
                f"there is no device `{kind}`{did_you_mean(str(kind), KINDS) or '; give ' + ', '.join(KINDS)}"
            )
    return {kind: checked_amount(f"the cost of a {kind}", cost, 1e15) for kind, cost in costs.items()}


def _switches(part: Section | Tie) -> str:
    """What its table says, which a protection at the same end hides."""
    row = part.origin.row("switch")
    return word(row, "switch", ("from", "to", "both")) if row else ""


def _possible(grid: Network, w: Wiring, prices: Mapping[str, float], remote_hours: float) -> Bools:
    """By site and option. No fuse is remote, and a tie that is open at `from` takes no device there."""
    ties, rows = set(w.source[len(w.parent) :].tolist()), []
    cheaper = prices.get("recloser", math.inf) <= prices.get("fuse", math.inf)  # the two act alike
    for k, part in enumerate(grid.parts):
        near, far = (part.near, part.far) if isinstance(part, Section) else (PROTECTIONS[0], "")
        free = near not in PROTECTIONS and not (
            k in ties and not part.origin.element and _switches(part) == "from"
        )
        worked, slow = (
            bool(k in ties or {near, far} - {"", "fuse"} or _switches(part)),
            part.duty.hours > remote_hours,
        )
        plain = [True, free and not near, free and not cheaper, free and cheaper]
        rows.append([*plain, *(slow and each for each in (worked, free and not near, free and worked, free))])
    return np.array(rows) & [all(kind in prices for kind in option) for option in OPTIONS]


def _new_table(grid: Network, choice: Ints, remote_hours: float) -> str:
    """The table of sections, or the side table, with the cells of the new devices changed."""
    table, parts = grid.table, grid.parts
    header = [str(title) for title in table.titles] if table else []
    rows: dict[object, dict[int, Cell]] = {
        row: {at: row.at(at) for at in range(len(header))} for row in table or ()
    }
    columns, ties = dict(table.columns if table else {}), {tie.name for tie in grid.ties}
    for k in np.flatnonzero(choice):
        part, cells = parts[k], dict[str, Cell]()
        row = next(iter(part.origin.rows), None)
        if part.origin.element:  # a row by its index goes before all others, so it repeats their devices
            row = row if row and row.has("index") else None
            cells = {"element": part.origin.element[0], "index": str(part.origin.element[1])}
        for kind in OPTIONS[choice[k]]:
            if kind == "remote":
                comma = table is not None and table.decimal_mark == ","
                cells |= {
                    "control": "remote",
                    "switching_hours": repr(remote_hours).replace(".", ".,"[comma]),
                }
                continue
            far = _switches(part) in ("to", "both")
            if kind != SWITCH:
                cells["protection"] = kind
            if kind == SWITCH or (far and part.origin.element):
                cells["switch"] = "both" if far or (part.name in ties and not part.origin.element) else "from"
        for column, cell in cells.items():
            if columns.setdefault(column, len(header)) == len(header):
                header.append(column)
            rows.setdefault(row or k, {})[columns[column]] = cell
    if not rows:
        return "element\nline\n"
    return csv_text(header, ([cells.get(at) for at in range(len(header))] for cells in rows.values()))


def checked_table_path(path: PathLike) -> str:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path).lower().endswith(".csv"):
        raise SpnError(f"the new table is written as CSV, so end its name in .csv, not {path}")
    return os.fspath(path)


class Siting(Report):
    """A `Report` that can also write its devices into the table that it was made from."""

    _table: str

    def write(self, path: PathLike) -> None:
        """Save the table of sections, or a pandapower net's side table, with the new devices, as CSV."""
        for source in self._origin.paths:
            refuse_overwriting(source, checked_table_path(path))
        write_atomically(checked_table_path(path), self._table)


def _indices(data: dict[str, Any]) -> Part:
    before, after = (Part.of_indices(data[when]).rows for when in ("before", "after"))
    rows = [[*one, *other[1:]] for one, other in zip(before, after, strict=True)]
    return Part(["index", "before", "before_error", "after", "after_error"], rows)


def _devices(data: dict[str, Any]) -> Part:
    return Part(["section", "kind", "cost"], [list(device.values()) for device in data["devices"]], 2)


def _budgets(data: dict[str, Any]) -> Part:
    rows = np.column_stack([data["budgets"], data["least"], data["least"][0] - data["least"]]).tolist()
    return Part(["budget", data["minimize"], "gain"], rows, 0)


_PARTS: Parts = {
    "indices": _indices,
    "devices": _devices,
    "limits": LIMITS,
    "budgets": _budgets,
}


def _plot(canvas: Canvas, data: dict[str, Any]) -> None:
    canvas.resize(7.0, 4.2)
    axes, before, budget = canvas.subplots(), data["least"][0], data["budget"]
    gains, label = before - data["least"], _INDICES[data["minimize"]]
    axes.step([*data["budgets"], budget], [*gains, gains[-1]], where="post", label="best choice found")
    axes.plot(data["budgets"], gains, ".", color="C0")
    axes.plot(data["cost"], gains[-1], "o", color="C1", label="the chosen devices")
    if data["gap"]:
        axes.plot(
            budget,
            before - data["lower_bound"],
            "_",
            color="black",
            markersize=14,
            label="no choice gains more",
        )
    axes.set(xlabel="budget, in the unit of the costs", ylabel=f"gain in {label}", ylim=(0, None))
    axes.set_title(
        f"from {planners_number(before)} to {planners_number(data['least'][-1])}", fontsize="medium"
    )
    axes.legend(loc="lower right")
