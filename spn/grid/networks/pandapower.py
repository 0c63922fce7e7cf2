"""Reading a network from a file of pandapower's, and what that lacks from a side table and options."""

from __future__ import annotations

import json
import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from importlib import import_module
from typing import Any, NamedTuple

from spn.grid.checks import checked_amount
from spn.grid.networks.model import PROTECTIONS, SWITCH, Load, Network, Origin, Section, Tie
from spn.grid.networks.tables import DUTY, OF_STORMS, PRICE, Rules, devices, protection_named, word
from spn.support.errors import Location, SpnError, did_you_mean, listing
from spn.support.files import decode, read_bytes
from spn.support.reading import Row, Source, Table, key, read_table, shown, tidy_name

# What a pandapower file lacks: failure rates, repair times and customers, from a side table and options.

OPTIONS = (
    "failures_per_km", "repair_hours", "transformer_failures", "transformer_repair_hours",
    "customers_per_load", "kw_per_customer",
)  # fmt: skip
_SELECTORS = ("index", "name", "std_type", "type")
_LABELS = ("element", *_SELECTORS, "protection", "switch")
_OF_LOADS = ("customers", "reducible_kw", PRICE)
_AMOUNTS = ("failures_per_km", "failures_per_year", "repair_hours", *OF_STORMS, *DUTY, *_OF_LOADS)
_APPLY = {"line": _AMOUNTS[:-3], "trafo": _AMOUNTS[1:-3], "switch": DUTY, "load": _OF_LOADS}
_REMARKS = re.compile("(comment|remark|note|source|reference|description)s?")


def _option(option: str) -> str:
    return "--" + option.replace("_", "-")


class Reliability:
    """A row goes by the first of `_SELECTORS` that it fills, or else holds for all. The narrowest counts."""

    def __init__(self, table: Source | None, options: dict[str, float], rules: Rules) -> None:
        self.rules = rules
        self.options = {name: checked_amount(_option(name), value, 1e15) for name, value in options.items()}
        if {"customers_per_load", "kw_per_customer"} <= options.keys() or options.get("kw_per_customer") == 0:
            raise SpnError("give either --customers-per-load, or a --kw-per-customer above 0")
        self._rows: dict[tuple[str, str, str], Row] = {}
        self._matched: dict[tuple[str, int], list[Row]] = {}
        self._notes: list[str] = []
        self.table = None if table is None else self._read(table)

    def _read(self, source: Source) -> Table:
        optional, exact = (
            (*_LABELS[1:], *_AMOUNTS[:3], "customers"),
            ("control", *_AMOUNTS[3:-3], *_OF_LOADS[1:]),
        )
        table = read_table(source, _LABELS[:1], optional, labels=(*_LABELS, "control"), exact=exact)
        self._notes += self.rules.checked(table)
        unread = {at: title for at, title in table.unread.items() if not _REMARKS.fullmatch(key(title))}
        for row in table:
            kind = word(row, "element", tuple(_APPLY))
            if not kind:
                raise row.error("element", "write line, trafo, switch or load")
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
        return table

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

    def origin(self, kind: str, index: int, element: dict[str, Any]) -> Origin:
        overhead = kind == "line" and element.get("type") != "cs"
        return Origin(tuple(self._matched[kind, index]), (kind, index), overhead)

    def outage(self, kind: str, index: int, element: dict[str, Any], name: str) -> tuple[float, float]:
        """Failures a year and hours of repair, of a line or a transformer."""
        rows, line = self._matched[kind, index], kind == "line"
        length = float(element["length_km"]) if line else 1.0
        if not 0 <= length < math.inf:
            raise SpnError(f"`{name}` is {length:g} km long; give it a length from 0 on")
        factors = {"failures_per_year": 1.0} | ({"failures_per_km": length} if line else {})
        rates = {"failures_per_km" if line else "transformer_failures": length}
        failures = 0.0 if self.rules.storm else self._figure(rows, factors, rates, name)
        option = "repair_hours" if line else "transformer_repair_hours"
        return failures, self._figure(rows, {"repair_hours": 1.0}, {option: 1.0}, name if failures else "")

    def devices(self, kind: str, index: int) -> tuple[str, str]:
        """To add at the supply's end, and at the other."""
        return next(filter(any, map(devices, self._matched.get((kind, index), ()))), ("", ""))

    def customers(self, index: int, name: str, kw: float) -> float:
        rows = self._matched["load", index]
        if self.rules.storm:
            return 1.0
        if "kw_per_customer" in self.options and not any(row.has("customers") for row in rows):
            return kw / self.options["kw_per_customer"]
        return self._figure(rows, {"customers": 1.0}, {"customers_per_load": 1.0}, name)

    def _figure(
        self, rows: list[Row], columns: dict[str, float], options: dict[str, float], name: str
    ) -> float:
        """The first that is given, times its factor. With no `name` to complain of, it may be unknown."""
        given = [
            row.number(column) * factor
            for row in rows
            for column, factor in columns.items()
            if row.has(column)
        ]
        given += [
            self.options[option] * factor for option, factor in options.items() if option in self.options
        ]
        if not given and name:
            raise SpnError(
                f"`{name}` has no {list(columns)[-1].replace('_', ' ')}, which pandapower does not hold; give"
                f" {' or '.join(map(_option, options))}, or a side table with `{list(columns)[-1]}`"
            )
        return given[0] if given else math.nan

    def notes(self) -> list[str]:
        used = {row for rows in self._matched.values() for row in rows}
        if idle := [str(row.line) for row in self._rows.values() if row not in used]:
            return [*self._notes, f"no element matches the side table's row {listing(idle)}"]
        return self._notes


def _cell_text(value: object) -> str:
    """A value in the file, as a row would give it."""
    text = str(value).removesuffix(".0") if isinstance(value, float) else str(value)
    return "" if value is None else tidy_name(text).casefold()


# The topology and the loads in a file that pandapower's `to_json` wrote. It takes only `json` to read.

MAX_BYTES = 512 * 2**20

Element = dict[str, Any]

_NOT_READ = (
    "trafo3w", "impedance", "tcsc", "dcline", "vsc", "line_dc", "motor", "asymmetric_load", "ward",
    "xward", "load_dc",
)  # fmt: skip
_GENERATION = ("sgen", "asymmetric_sgen", "gen", "storage")
_FLAGS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "switch": ("bus", "element")}
_OPEN = "open"


class _Branch(NamedTuple):
    kind: str
    number: int
    element: Element
    name: str
    ends: tuple[int, int]
    devices: tuple[str, str]
    backed_up: bool = False
    """Whether others in parallel carry its load when it fails."""
    rating_kw: float = math.inf


class _DisjointSet:
    """Nodes in groups that can be merged. Each node starts alone."""

    def __init__(self) -> None:
        self._above: dict[int, int] = {}

    def find(self, node: int) -> int:
        """The node that stands for the group."""
        while (above := self._above.get(node, node)) != node:
            self._above[node] = self._above.get(above, above)
            node = above
        return node

    def union(self, one: int, other: int) -> bool:
        """Whether the two were apart."""
        one, other = self.find(one), self.find(other)
        self._above[other] = one
        return one != other


def is_pandapower(source: object) -> bool:
    if isinstance(source, str | os.PathLike):
        return os.fspath(source).lower().endswith(".json")
    return type(source).__name__ == "pandapowerNet"


def read_pandapower(source: Any, reliability: Reliability) -> Network:
    """From a file, or from a net of pandapower's itself."""
    if isinstance(source, str | os.PathLike):
        file, data = os.fspath(source), read_bytes(source, MAX_BYTES)
    else:
        file, data = "pandapower net", import_module("pandapower").to_json(source).encode()
    try:
        return _Reader(file, data, reliability).network()
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        lacks = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:80]
        raise SpnError(
            f"this is no network of pandapower's ({lacks}); write it with `to_json`", Location(file)
        ) from None


class _Reader:
    def __init__(self, file: str, data: bytes, reliability: Reliability) -> None:
        self._file, self._reliability = file, reliability
        text, self._notes = decode(data, file)
        try:
            whole = json.loads(text)
        except json.JSONDecodeError as error:
            here = Location(file, error.lineno, error.colno, text)
            raise SpnError(f"malformed JSON: {error.msg.lower()}; write it with `to_json`", here) from None
        inner = whole.get("_object", whole)
        self._tables = json.loads(inner) if isinstance(inner, str) else inner
        self._buses = {
            index: bus for index, bus in self._rows("bus", needed=True).items() if _in_service(bus)
        }
        self._node = {index: node for node, index in enumerate(self._buses)}
        self._names = list(_names("bus", self._buses).values())

    def _error(self, message: str) -> SpnError:
        return SpnError(message, Location(self._file))

    def _rows(self, name: str, *, needed: bool = False) -> dict[int, Element]:
        """By the table's index, which is what other tables refer to."""
        if name not in self._tables and not needed:
            return {}
        frame = json.loads(self._tables[name]["_object"])
        if "data" not in frame:  # older versions write a mapping for each column
            indices: Element = next(iter(frame.values()), {})
            return {int(k): {column: cells[k] for column, cells in frame.items()} for k in indices}
        rows = zip(frame["index"], frame["data"], strict=True)
        return {int(index): dict(zip(frame["columns"], row, strict=True)) for index, row in rows}

    def _live(self, name: str) -> dict[int, Element]:
        rows = self._rows(name).items()
        return {
            k: row for k, row in rows if _in_service(row) and ("bus" not in row or row["bus"] in self._node)
        }

    def network(self) -> Network:
        if unread := [f"`{name}`" for name in _NOT_READ if self._live(name)]:
            raise self._error(
                f"spn does not read {listing(unread)}, which would change the answer; replace them by lines,"
                " two-winding transformers and loads, or take them out of service"
            )
        slack = [row for row in self._live("gen").values() if _flag(row, "slack", False)]
        supplies = list(
            dict.fromkeys(self._node[row["bus"]] for row in [*self._live("ext_grid").values(), *slack])
        )
        if not supplies:
            raise self._error("the network has no `ext_grid` in service, so nothing feeds it; add one")
        if count := sum(len(self._live(name)) for name in _GENERATION) - len(slack):
            self._notes.append(f"the {count:,} generators and stores are taken to restore nothing")
        for kind in _APPLY:
            rows = self._rows(kind)
            self._reliability.match(kind, rows, _names(kind, rows))
        sections, ties = self._radial(self._opened_in_stations(list(self._branches()), supplies), supplies)
        fed = {*supplies, *(section.end for section in sections)}
        loads = list(self._loads(fed))
        if not any(load.customers for load in loads):
            raise self._error(
                "the network has no load with customers, and the indices are averages over them"
            )
        notes = self._notes + self._reliability.notes()
        return Network(self._names, supplies, sections, ties, loads, notes, self._reliability.table)

    def _devices(self, switches: dict[int, Element]) -> dict[int, str]:
        """What each switch is. A fuse or a relay in the table `protection` goes before its type."""
        devices = {k: protection_named(str(row.get("type"))) or SWITCH for k, row in switches.items()}
        for row in self._live("protection").values():
            settings = _unwrapped(row["object"])
            if _in_service(settings):
                is_fuse = "fuse" in row["object"]["_class"].lower()
                devices[int(_unwrapped(settings["switch_index"]))] = "fuse" if is_fuse else "breaker"
        return {k: devices[k] if _flag(row, "closed", True) else _OPEN for k, row in switches.items()}

    def _branches(self) -> Iterator[_Branch]:
        switches = self._rows("switch")
        device = self._devices(switches)
        at: dict[tuple[str, int, int], list[str]] = defaultdict(list)
        for index, switch in switches.items():
            at[switch["et"], switch["element"], switch["bus"]].append(device[index])
        couplers = {index: row for index, row in switches.items() if row["et"] == "b"}
        idle, doubled = [], []
        for kind, (one, other) in _ENDS.items():
            rows = couplers if kind == "switch" else self._rows(kind)
            for index, name in _names(kind, rows).items():
                row = rows[index]
                if row[one] not in self._node or row[other] not in self._node:
                    continue
                if kind == "switch":
                    near, far = device[index], _OPEN if device[index] == _OPEN else ""
                elif _in_service(row):
                    near, far = (_strongest(at.get((kind[0], index, row[end]), [])) for end in (one, other))
                else:
                    near = far = _OPEN
                    idle.append(name)
                if kind == "line" and _circuits(row) > 1:
                    doubled.append(name)
                ends, rating = (self._node[row[one]], self._node[row[other]]), self._rating(kind, row)
                yield _Branch(kind, index, row, name, ends, (near, far), rating_kw=rating)
        if idle:
            self._notes.append(
                f"these are out of service, and count as ties that can be closed: {listing(idle)}"
            )
        if doubled:
            self._notes.append(f"these have parallel circuits, and fail as one: {listing(doubled)}")

    def _rating(self, kind: str, element: Element) -> float:
        """In kW, at the nominal voltage and a power factor of 1; infinite if the file has none."""
        if kind == "trafo":
            mva = element.get("sn_mva") or (element.get("sn_kva") or 0) / 1000
        else:
            kv = self._buses[element[_ENDS[kind][0]]].get("vn_kv") or 0
            mva = math.sqrt(3) * kv * (element.get("max_i_ka" if kind == "line" else "in_ka") or 0)
        return 1000 * mva * (element.get("df") or 1) * _circuits(element) if mva > 0 else math.inf

    def _opened_in_stations(self, branches: list[_Branch], supplies: list[int]) -> list[_Branch]:
        """Open the loops that consist of couplers and parallel transformers, whose failures cut nobody off.

        Buses that closed couplers join are one busbar, and so are all supplies. Transformers between the same
        two busbars are parallel. A loop is opened at a protected coupler below them if it has one, since that
        trips when either side fails, and else at the transformer with the most protection.
        """
        busbars, joined = _DisjointSet(), _DisjointSet()
        closed = [(at, branch) for at, branch in enumerate(branches) if _OPEN not in branch.devices]
        couplers = [at for at, branch in closed if branch.kind == "switch"]
        for supply in supplies:
            busbars.union(supplies[0], supply)
            joined.union(supplies[0], supply)
        for at in couplers:
            busbars.union(*branches[at].ends)
        banks: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for at, branch in closed:
            if branch.kind == "trafo" and len(set(sides := tuple(map(busbars.find, branch.ends)))) == 2:
                banks[sides].append(at)
        banks = {
            sides: bank
            for sides, bank in banks.items()
            if bank[1:] or _circuits(branches[bank[0]].element) > 1
        }
        parallel, below = {at for bank in banks.values() for at in bank}, {low for _, low in banks}

        def lateness(at: int) -> tuple[int, int]:
            protections = sum(device in PROTECTIONS for device in branches[at].devices)
            if at in parallel:
                return 1, protections
            return 2 if protections and busbars.find(branches[at].ends[0]) in below else 0, protections

        opened = [branch._replace(backed_up=at in parallel) for at, branch in enumerate(branches)]
        for bank in banks.values():
            for at in bank:
                opened[at] = opened[at]._replace(rating_kw=sum(branches[each].rating_kw for each in bank))
        for at in sorted([*couplers, *sorted(parallel)], key=lateness):
            if not joined.union(*branches[at].ends):
                opened[at] = opened[at]._replace(devices=(_OPEN, _OPEN), backed_up=True)
        if parallel:
            names = listing([branches[at].name for at in sorted(parallel)])
            self._notes.append(
                f"these transformers are in parallel, so one's failure interrupts nobody: {names}"
            )
        return opened

    def _radial(self, branches: list[_Branch], supplies: list[int]) -> tuple[list[Section], list[Tie]]:
        """Depth first from the supplies, since a file's `from_bus` may be either end."""
        leaving: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for at, branch in enumerate(branches):
            for side in (0, 1):
                if branch.devices[side] != _OPEN:
                    leaving[branch.ends[side]].append((at, side))
        sections, ties, dead = [], [], dict(enumerate(branches))
        feeder = dict.fromkeys(supplies, "a supply")
        waiting = [way for node in reversed(supplies) for way in reversed(leaving[node])]
        while waiting:
            at, side = waiting.pop()
            branch = dead.pop(at)
            start, end = branch.ends[side], branch.ends[1 - side]
            near, far = branch.devices[side], branch.devices[1 - side]
            origin = self._reliability.origin(*branch[:3])
            duty = self._reliability.rules.duty(origin, branch.rating_kw)
            if far == _OPEN:
                ties.append(Tie(branch.name, len(self._names), end, None, duty, origin))
                end, far = len(self._names), ""
                self._names.append("")
            elif end in feeder:
                raise self._error(
                    f"{feeder[end]} and `{branch.name}` both feed `{self._names[end]}`, which closes a loop;"
                    " open a switch in it"
                )
            feeder[end] = f"`{branch.name}`"
            failures = hours = 0.0
            if branch.kind != "switch" and not branch.backed_up:
                failures, hours = self._reliability.outage(*branch[:4])
            added = self._reliability.devices(branch.kind, branch.number)
            near, far = _strongest([near, added[0]]), _strongest([far, added[1]])
            sections.append(Section(branch.name, start, end, failures, hours, near, far, duty, origin))
            waiting += [way for way in reversed(leaving.get(end, [])) if way[0] != at]
        for branch in dead.values():
            is_closed = branch.backed_up or _OPEN not in branch.devices
            origin = self._reliability.origin(*branch[:3])
            duty = self._reliability.rules.duty(origin, branch.rating_kw)
            if is_closed:
                duty = duty._replace(hours=0.0, remote=True)
            ties.append(Tie(branch.name, *branch.ends, 1.0 if is_closed else None, duty, origin))
        return sections, ties

    def _loads(self, fed: set[int]) -> Iterator[Load]:
        loads = self._live("load")
        for index, name in _names("load", loads).items():
            load, scaling = loads[index], loads[index].get("scaling")
            node, kw = self._node[load["bus"]], load["p_mw"] * 1000 if "p_mw" in load else load["p_kw"]
            kw *= 1.0 if scaling is None else scaling
            if node not in fed:
                raise self._error(
                    f"nothing feeds `{name}` at `{self._names[node]}`; close a switch, or remove it"
                )
            if not 0 <= kw < math.inf:
                raise self._error(f"`{name}` draws {kw:g} kW; give it 0 or more, or make it an `sgen`")
            origin = self._reliability.origin("load", index, load)
            sheds = self._reliability.table is not None and "reducible_kw" in self._reliability.table.columns
            reducible = min(kw, origin.number("reducible_kw", 0.0)) if sheds else None
            yield Load(node, self._reliability.customers(index, name, kw), kw, reducible, origin)


def _in_service(element: Element) -> bool:
    return _flag(element, "in_service", True)


def _flag(element: Element, column: str, default: bool) -> bool:
    """A column that once held a gap, or came from a spreadsheet, has numbers or text for its truth values."""
    value = element.get(column)
    if value is not None and str(value).lower() not in _FLAGS:
        raise ValueError(f"`{column}` is {value!r}, not true or false")
    return _FLAGS.get(str(value).lower(), default)


def _unwrapped(value: Any) -> Any:
    """`to_json` writes an object, or a number of numpy's, as its class and its contents."""
    if not isinstance(value, dict):
        return value
    return json.loads(inner) if isinstance(inner := value["_object"], str) else inner


def _circuits(element: Element) -> float:
    return element.get("parallel") or 1


def _strongest(devices: list[str]) -> str:
    return next((device for device in (_OPEN, *PROTECTIONS, SWITCH) if device in devices), "")


def _names(kind: str, rows: dict[int, Element]) -> dict[int, str]:
    """An element's own name if it is text that no other has, and otherwise its kind and index."""
    given = {
        k: " ".join(row["name"].split()) if isinstance(row.get("name"), str) else ""
        for k, row in rows.items()
    }
    counts = Counter(given.values())
    return {
        k: name if name and counts[name] == 1 and name.isprintable() else f"{kind} {k}"
        for k, name in given.items()
    }
