"""The grid of a repair study: its arrays, its prices and its tables."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np

from spn.grid import checks
from spn.grid.restoration.kernels import Nodes
from spn.support.arrays import Bools, Floats, Ints
from spn.support.errors import SpnError, did_you_mean
from spn.support.reading import Row, Source, Table, read_table, shown

# A power grid as arrays.


@dataclass(frozen=True, eq=False)
class Graph:
    size: int
    links: Ints
    """A row for each pair of distinct neighbours."""

    @cached_property
    def degree(self) -> Ints:
        return np.bincount(self.links.ravel(), minlength=self.size)

    @cached_property
    def adjacency(self) -> tuple[Ints, Ints]:
        """The neighbours of node v are `neighbours[start[v]:start[v + 1]]`."""
        start = np.concatenate(([0], np.cumsum(self.degree)))
        neighbours = self.links[:, ::-1].ravel()[np.argsort(self.links.ravel(), kind="stable")]
        return start, neighbours


@dataclass(frozen=True, eq=False, kw_only=True)
class Network:
    graph: Graph
    load: Floats
    capacity: Floats
    cost_per_kw: Floats
    failed: Bools

    @cached_property
    def cens(self) -> Floats:
        return self.load * self.cost_per_kw

    @cached_property
    def nodes(self) -> Nodes:
        shedding_order = np.argsort(self.cost_per_kw, kind="stable")
        return Nodes(*self.graph.adjacency, shedding_order, self.load, self.cens, self.capacity)


# The cost of energy not supplied (CENS) by customer group: Table 1 of Wäfler and Heegaard (2014).

_SHORT_HOURS = 4
_AVERAGED_HOURS = range(1, 11)
_MOST_HOURS = 1e6


class Tariff(NamedTuple):
    """Kroner for each kW: a cost per hour and a fixed cost, for short outages and for long ones."""

    short: tuple[float, float]
    long: tuple[float, float]
    share: float
    """Of all customers."""

    def at(self, hours: float) -> Fraction:
        """In exact decimals, so that groups whose costs are equal tie."""
        hourly, fixed = self.short if hours <= _SHORT_HOURS else self.long
        return Fraction(str(hourly)) * Fraction(str(hours)) + Fraction(str(fixed))

    def average(self) -> Fraction:
        return sum(map(self.at, _AVERAGED_HOURS), Fraction()) / len(_AVERAGED_HOURS)


TARIFFS = {
    "agriculture": Tariff((10.6, 4), (10.6, 4), 0.04),
    "residential": Tariff((8.8, 1), (8.8, 1), 0.75),
    "industry": Tariff((55.6, 17), (18.4, 166), 0.01),
    "commercial": Tariff((97.5, 20), (33.1, 280), 0.10),
    "public": Tariff((14.6, 1), (4.1, 44), 0.10),
}


def costs_per_kw(hours: float | None) -> dict[str, float]:
    """For an outage of this length, or averaged over outages of 1, 2, ... 10 hours."""
    if hours is None:
        return {group: float(tariff.average()) for group, tariff in TARIFFS.items()}
    if not isinstance(hours, Real) or not 0 <= hours <= _MOST_HOURS:
        raise SpnError(f"the length of an outage must be from 0 to {_MOST_HOURS:,.0f} hours, not {hours!r}")
    return {group: float(tariff.at(float(hours))) for group, tariff in TARIFFS.items()}


# Reading the tables of nodes and links, and checking the options of a study.

Names = str | Iterable[str] | None

_COLUMNS = ("node", "load_kw", "capacity_kw", "group", "failed")
_WORDS = {"true": True, "yes": True, "y": True, "false": False, "no": False, "n": False}
_NAMES_SEARCHED = 20_000
_UNREAD_OF_NODES = {
    checks.REPAIR_TIME: "remove it: every repair takes one step here",
    "cens|(cost|price)perkwh?": "remove it: a node's cost comes from its `group`",
}
_ALL_CLOSED = "every link is closed here, so delete the rows of the others"
_CLOSED = {"", "1", "yes", "y", "true", "closed", "ok", "on", "up", "inservice", "active"}
_UNREAD_OF_LINKS = {
    f"{checks.FAILED}|{checks.REPAIR_TIME}": (
        "only nodes fail here, so put a failed node without load in the middle of each failed link"
    ),
    checks.OPEN: _ALL_CLOSED,
    "(capacity|rating|limit)([km](w|va))?": "remove it: links carry any load here",
}


class Grid(NamedTuple):
    names: list[str]
    network: Network
    notes: tuple[str, ...]


def read_grid(nodes: Source, links: Source, prices: Mapping[str, float], skip: Collection[str] = ()) -> Grid:
    """The columns in `skip` need not exist, and read as zeros."""
    table = read_table(nodes, [name for name in _COLUMNS if name not in skip], labels=("node", "group"))
    checks.refuse_unread(table, _UNREAD_OF_NODES)
    index = _numbered(table)
    readers = {
        "load_kw": lambda row: row.number("load_kw"),
        "capacity_kw": lambda row: row.number("capacity_kw"),
        "group": lambda row: _price(row, prices),
        "failed": _is_failed,
    }
    rows = [[0.0 if name in skip else read(row) for name, read in readers.items()] for row in table]
    load, capacity, price, failed = np.array(rows, float).T.copy()
    graph, notes = _read_links(links, index, table.file)
    network = Network(graph=graph, load=load, capacity=capacity, cost_per_kw=price, failed=failed > 0)
    return Grid(list(index), network, (*table.notes, *notes))


def _numbered(table: Table) -> dict[str, int]:
    index: dict[str, int] = {}
    for position, row in enumerate(table):
        name = row.text("node")
        if index.setdefault(name, position) != position:
            first = table.rows[index[name]].line
            raise row.error("node", f"the node {shown(name)} is already in row {first}; list each node once")
    return index


def _price(row: Row, prices: Mapping[str, float]) -> float:
    group = row.text("group")
    if group.casefold() not in prices:
        hint = did_you_mean(group, prices) or f"; use one of {', '.join(prices)}"
        raise row.error("group", f"unknown group {shown(group)}{hint}")
    return prices[group.casefold()]


def _is_failed(row: Row) -> bool:
    word = row.text("failed").casefold()
    if word in _WORDS:
        return _WORDS[word]
    if word[-1].isdecimal() and (value := row.number("failed", minimum=-np.inf)) in (0, 1):
        return value == 1
    raise row.error("failed", f"{shown(row.text('failed'))} is neither 1 nor 0; write 1 for a failed node")


def _read_links(path: Source, index: Mapping[str, int], nodes_file: str) -> tuple[Graph, list[str]]:
    table = read_table(path, ("from", "to"), labels=("from", "to"))
    checks.refuse_unread(table, _UNREAD_OF_LINKS)
    checks.refuse_unread(table, {"status|inservice|closed": _ALL_CLOSED}, _CLOSED)
    first_rows: dict[tuple[int, ...], int] = {}
    loops, repeats = [], []
    for row in table:
        ends = tuple(sorted(_end(row, column, index, nodes_file) for column in ("from", "to")))
        if ends[0] == ends[1]:
            loops.append(row.line)
        elif first_rows.setdefault(ends, row.line) != row.line:
            repeats.append(row.line)
    remarks = {"from a node to itself are left out": loops, "listed more than once count once": repeats}
    notes = [
        f"{table.file}: links {remark} (row {lines[0]}"
        + (f" and {len(lines) - 1:,} more)" if len(lines) > 1 else ")")
        for remark, lines in remarks.items()
        if lines
    ]
    return Graph(len(index), np.array(list(first_rows), np.int64).reshape(-1, 2)), [*table.notes, *notes]


def _end(row: Row, column: str, index: Mapping[str, int], nodes_file: str) -> int:
    name = row.text(column)
    if name not in index:
        hint = did_you_mean(name, index) if len(index) <= _NAMES_SEARCHED else ""
        raise row.error(column, f"unknown node {shown(name)}{hint or f'; add it to {nodes_file}'}")
    return index[name]


def choose(kind: str, given: Names, known: Sequence[str]) -> tuple[str, ...]:
    """The names asked for, in their usual order; all of them if `given` is None."""
    if given is None:
        return tuple(known)
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    choices = f"; choose from {', '.join(known)}"
    for name in names:
        if name not in known:
            raise SpnError(f"unknown {kind} `{name}`{did_you_mean(str(name), known) or choices}")
    if not names:
        raise SpnError(f"no {kind} is given{choices}")
    return tuple(name for name in known if name in names)
