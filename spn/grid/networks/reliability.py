"""What a pandapower file lacks: failure rates, repair times and customers, from a side table and options."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from typing import Any

from spn.grid.amounts import checked_amount
from spn.grid.columns import refuse_unread
from spn.grid.networks.tables import UNREAD, devices, word
from spn.support.errors import SpnError, did_you_mean, listing
from spn.support.files import PathLike
from spn.support.reading import Row, key, read_table, shown, tidy_name

OPTIONS = (
    "failures_per_km", "repair_hours", "transformer_failures", "transformer_repair_hours",
    "customers_per_load", "kw_per_customer",
)  # fmt: skip
_SELECTORS = ("index", "name", "std_type", "type")
_LABELS = ("element", *_SELECTORS, "protection", "switch")
_AMOUNTS = ("failures_per_km", "failures_per_year", "repair_hours", "customers")
_APPLY = {"line": _AMOUNTS[:3], "trafo": _AMOUNTS[1:3], "load": _AMOUNTS[3:]}
_REMARKS = re.compile("(comment|remark|note|source|reference|description)s?")


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


class Reliability:
    """A row goes by the first of `_SELECTORS` that it fills, or else holds for all. The narrowest counts."""

    def __init__(self, table: PathLike | None, options: dict[str, float]) -> None:
        self.options = {name: checked_amount(_flag(name), value, 1e15) for name, value in options.items()}
        if {"customers_per_load", "kw_per_customer"} <= options.keys() or options.get("kw_per_customer") == 0:
            raise SpnError("give either --customers-per-load, or a --kw-per-customer above 0")
        self._rows: dict[tuple[str, str, str], Row] = {}
        self._matched: dict[tuple[str, int], list[Row]] = {}
        self._notes: list[str] = []
        if table is not None:
            self._read(table)

    def _read(self, path: PathLike) -> None:
        table = read_table(path, _LABELS[:1], (*_LABELS[1:], *_AMOUNTS), labels=_LABELS)
        refuse_unread(table, UNREAD)
        self._notes += table.notes
        unread = {at: title for at, title in table.unread.items() if not _REMARKS.fullmatch(key(title))}
        for row in table:
            kind = word(row, "element", tuple(_APPLY))
            if not kind:
                raise row.error("element", "write line, trafo or load")
            column = next(filter(row.has, _SELECTORS), "")
            which = str(row.whole(column)) if column == "index" else column and row.text(column).casefold()
            for title in (title for at, title in unread.items() if row.at(at) != "" and not column):
                raise row.error(
                    "element",
                    f"the column {shown(title)} is not read, so this row would hold for every {kind};"
                    " choose by `index`, `name`, `std_type` or `type`, or call that column `remarks`",
                )
            earlier = self._rows.setdefault((kind, column, which), row)
            if earlier is not row:
                raise row.error("element", f"this repeats row {earlier.line}; keep one")
            for amount in (a for a in _AMOUNTS if a not in _APPLY[kind] and key(row.cell(a)).strip("0")):
                self._notes.append(
                    f"{table.file}: a {kind} has no `{amount}`; it is not used in row {row.line}"
                )

    def match(self, kind: str, elements: dict[int, dict[str, Any]], shown_as: dict[int, str]) -> None:
        """Find the rows of each element. One that names no element, or two different ones, is refused."""
        named: dict[str, set[int]] = defaultdict(set)
        for index, element in elements.items():
            name, standard, general = (_cell_text(element.get(column)) for column in _SELECTORS[1:])
            names = [name, shown_as[index].casefold()]
            wanted = [("index", str(index)), *(("name", each) for each in names), ("std_type", standard)]
            wanted += [("type", standard), ("type", general), ("", "")]
            self._matched[kind, index] = [row for pair in wanted if (row := self._rows.get((kind, *pair)))]
            for each in names:
                named[each].add(index)
        for (of, column, which), row in self._rows.items():
            name = row.text("name") if of == kind and row.has("name") else ""
            if name and column == "name" and which not in named:
                hint = did_you_mean(name, shown_as.values()) or "; correct it, or delete the row"
                raise row.error("name", f"no {kind} is called {shown(name)}{hint}")
            if name and column == "index" and int(which) not in named.get(name.casefold(), {int(which)}):
                raise row.error(
                    "name", f"{shown(name)} is not the {kind} with the index {which}; correct one"
                )

    def outage(self, kind: str, index: int, element: dict[str, Any], name: str) -> tuple[float, float]:
        """Failures a year and hours of repair, of a line or a transformer."""
        rows, line = self._matched[kind, index], kind == "line"
        length = float(element["length_km"]) if line else 1.0
        if not 0 <= length < math.inf:
            raise SpnError(f"`{name}` is {length:g} km long; give it a length from 0 on")
        factors = {"failures_per_year": 1.0} | ({"failures_per_km": length} if line else {})
        failures = self._figure(
            rows, factors, {"failures_per_km" if line else "transformer_failures": length}, name
        )
        option = "repair_hours" if line else "transformer_repair_hours"
        return failures, self._figure(rows, {"repair_hours": 1.0}, {option: 1.0}, name) if failures else 0.0

    def devices(self, kind: str, index: int) -> tuple[str, str]:
        """To add at the supply's end, and at the other."""
        return next(filter(any, map(devices, self._matched.get((kind, index), ()))), ("", ""))

    def customers(self, index: int, name: str, kw: float) -> float:
        rows = self._matched["load", index]
        if "kw_per_customer" in self.options and not any(row.has("customers") for row in rows):
            return kw / self.options["kw_per_customer"]
        return self._figure(rows, {"customers": 1.0}, {"customers_per_load": 1.0}, name)

    def _figure(
        self, rows: list[Row], columns: dict[str, float], options: dict[str, float], name: str
    ) -> float:
        """The first that is given, times its factor."""
        given = [
            row.number(column) * factor
            for row in rows
            for column, factor in columns.items()
            if row.has(column)
        ]
        given += [
            self.options[option] * factor for option, factor in options.items() if option in self.options
        ]
        if not given:
            raise SpnError(
                f"`{name}` has no {list(columns)[-1].replace('_', ' ')}, which pandapower does not hold; give"
                f" {' or '.join(map(_flag, options))}, or a side table with `{list(columns)[-1]}`"
            )
        return given[0]

    def notes(self) -> list[str]:
        used = {row for rows in self._matched.values() for row in rows}
        if idle := [str(row.line) for row in self._rows.values() if row not in used]:
            return [*self._notes, f"no element matches the side table's row {listing(idle)}"]
        return self._notes


def _cell_text(value: object) -> str:
    """A value in the file, as a row would give it."""
    text = str(value).removesuffix(".0") if isinstance(value, float) else str(value)
    return "" if value is None else tidy_name(text).casefold()
