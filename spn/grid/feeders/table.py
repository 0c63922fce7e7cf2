"""The table of a feeder's sections."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spn.grid import columns
from spn.grid.numbering import in_section_order
from spn.support.arrays import Floats
from spn.support.files import PathLike
from spn.support.reading import Row, Table, is_total, key, read_table

_REQUIRED = ("section", "customers", "load_kw", "reducible_kw", "failures_per_year")
_REACTIVE = ("load_kvar", "reducible_kvar", "generation_kvar")
_SHORTEST_REPAIR = 1e-6
_SUMMARIES = ("all", "average", "mean")
_NOT_A_CHAIN = "this study takes one chain of sections, with no laterals, fuses or ties"
_UNREAD = {
    columns.REPAIR_TIME: "give the mean repair time in hours as `repair_hours`",
    columns.SWITCHING_TIME: "remove it, and set the rate of restoration with --set alpha=...",
    f"{columns.PROTECTION}|{columns.OPEN}|lateral": _NOT_A_CHAIN,
    "(generation|dg|solar|pv)[km]w": "add what generation can take over to `reducible_kw`, and remove it",
}


class Power(NamedTuple):
    """By section: the load, and how much of it demand response and generation can take away."""

    load: Floats
    relief: Floats


@dataclass(frozen=True, kw_only=True)
class Feeder:
    sections: list[int] | list[str]
    customers: Floats
    failures_per_year: Floats
    repair_hours: Floats | None
    active: Power
    reactive: Power | None
    notes: tuple[str, ...]


def read_feeder(path: PathLike) -> Feeder:
    table = read_table(path, _REQUIRED, ("repair_hours", *_REACTIVE), labels=["section"])
    columns.refuse_branches(table, [table.rows], _NOT_A_CHAIN)
    columns.refuse_unread(table, _UNREAD)
    sections, customers = _sections(table), _column(table, "customers")
    if not customers.any():
        raise table.error("the column `customers` adds up to 0, and the indices are averages over customers")
    hours = None
    if "repair_hours" in table.columns:
        hours = np.array([row.number("repair_hours", minimum=_SHORTEST_REPAIR) for row in table])
    return Feeder(
        sections=sections,
        customers=customers,
        failures_per_year=_column(table, "failures_per_year"),
        repair_hours=hours,
        active=_power(table, "load_kw", "reducible_kw"),
        reactive=_reactive(table),
        notes=table.notes,
    )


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


def _sections(table: Table) -> list[int] | list[str]:
    """Numbers from 1, or names. The rows give the order, and numbers must agree with it."""
    names = [row.text("section") for row in table]
    for row, name in zip(table, names, strict=True):
        if is_total(name) or key(name) in _SUMMARIES:
            raise row.error("section", f"`{name}` is no section; delete the row")
    if not any(name.replace(".", "").replace(",", "").isdecimal() for name in names):
        return _distinct(table.rows, names)
    for number, (row, expected) in enumerate(zip(table, in_section_order(table.rows), strict=True), 1):
        if row is not expected:
            raise row.error(
                "section",
                f"section {number} belongs here but is in row {expected.line}; rows run from the substation"
                " outward, so sort or renumber them",
            )
    return list(range(1, len(table) + 1))


def _distinct(rows: list[Row], names: list[str]) -> list[str]:
    first: dict[str, Row] = {}
    for row, name in zip(rows, names, strict=True):
        earlier = first.setdefault(name.casefold(), row)
        if earlier is not row:
            raise row.error("section", f"this section is repeated from row {earlier.line}; keep one of them")
    return names
