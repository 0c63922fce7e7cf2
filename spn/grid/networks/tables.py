"""Reading a network from its tables of sections and loads."""

from __future__ import annotations

import math
import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from spn.grid.checks import FAILED, OPEN, PROTECTION, REPAIR_TIME, SWITCHING_TIME, distinct, refuse_unread
from spn.grid.networks.model import PROTECTIONS, SWITCH, Duty, Load, Network, Origin, Section, Tie
from spn.support.errors import SpnError, did_you_mean, listing
from spn.support.reading import Row, Source, Table, key, read_table, shown

_WORDS = ("protection", "switch", "normally_open", "control")
DUTY = ("switching_hours", "capacity_kw")
GUSTS = ("gust_knots", "gust_min_knots", "gust_max_knots")
OF_STORMS, PRICE = (*GUSTS, "trim_cost", "underground_cost"), "price_per_kwh"
_CAPACITY = re.compile(r"(capac|ampac|rating|limit|max).*")
_YES, _NO = ("yes", "y", "true", "1", "x"), ("no", "n", "false", "0", "none", "-")
_OPEN, _CLOSED = ("open", "normallyopen", "nop"), ("nc", "closed", "normallyclosed")
UNREAD = {
    REPAIR_TIME: "give the repair time as `repair_hours`",
    SWITCHING_TIME: "give it in hours as `switching_hours`",
    OPEN: "mark ties in a column `normally_open`",
    PROTECTION: "give devices in the columns `protection` and `switch`",
    f"{FAILED}|inservice|closed|status|state": "delete the rows out of service; mark ties `normally_open`",
}
UNREAD_IN_STORMS = {
    "(is)?(underground|buried|trimmed)|(failure)?(probability|prob)(offailure)?": (
        "remove it: the chance of failure comes from the gust, the classes of --wind and the plan"
    )
}


class Rules(NamedTuple):
    """What holds for the tables and for a pandapower file alike."""

    switching_hours: float
    ignore_capacity: bool
    storm: bool
    """A storm reads its own columns, and needs no failure rates or customers."""

    def duty(self, origin: Origin, rating: float = math.inf) -> Duty:
        control, capacity = origin.row("control"), origin.number("capacity_kw", rating)
        return Duty(
            origin.number("switching_hours", self.switching_hours),
            not control or word(control, "control", ("remote", "manual")) != "manual",
            math.inf if self.ignore_capacity else capacity,
        )

    def checked(self, table: Table) -> list[str]:
        """The notes of a table that describes sections."""
        refuse_unread(table, UNREAD | (UNREAD_IN_STORMS if self.storm else {}))
        titles = (title for title in table.unread.values() if _CAPACITY.fullmatch(key(title)))
        advice = "limits nothing; to limit transfers, give kW in a column `capacity_kw`"
        return [*table.notes, *(f"{table.file}: the column {shown(title)} {advice}" for title in titles)]


class _Nodes:
    """Numbers the nodes. Names that differ only in case are one node."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.numbers: dict[str, int] = {}
        self.first: dict[int, tuple[Row, str]] = {}

    def named(self, row: Row, column: str) -> int:
        name = row.text(column)
        number = self.numbers.setdefault(name.casefold(), len(self.names))
        if number == len(self.names):
            self.names.append(name)
            self.first[number] = row, column
        return number

    def written(self) -> set[str]:
        return set(filter(None, self.names))

    def unnamed(self) -> int:
        self.names.append("")
        return len(self.names) - 1


def read_network(sections: Source, loads: Source, named: Sequence[str], rules: Rules) -> Network:
    """`named` are the nodes that the user says are supplies."""
    names, rates = ("section", "from", "to"), ("failures_per_year",)
    required, more = ((), (*rates, *OF_STORMS)) if rules.storm else (rates, ())
    table = read_table(
        sections,
        (*names, *required, "repair_hours"),
        (*_WORDS, "chance", *more),
        labels=names + _WORDS,
        exact=DUTY,
    )
    table_notes = rules.checked(table)
    nodes, ties, is_tie = _Nodes(), [], _tie_reader(table)
    feeding: dict[int, tuple[Section, Row]] = {}
    tied: Counter[int] = Counter()
    for row, name in distinct(table, "section"):
        start, end = nodes.named(row, "from"), nodes.named(row, "to")
        if start == end:
            raise row.error("to", f"`{name}` is a loop: it starts and ends at `{nodes.names[end]}`")
        near, far = devices(row)
        tie = is_tie(row)
        origin = Origin((row,), overhead=not tie or Origin((row,)).number("repair_hours", 0) > 0)
        duty = rules.duty(origin)
        failures = (
            origin.number("failures_per_year", 0) if tie or rules.storm else row.number("failures_per_year")
        )
        repair = row.number("repair_hours") if failures else origin.number("repair_hours", math.nan)
        if tie:
            tied.update((start, end))
            if word(row, "switch", ("from", "to", "both")) == "from":
                start, end, near = end, start, ""
            point = nodes.unnamed()
            chance = row.number("chance", maximum=1) if row.has("chance") else None
            ties.append(Tie(name, point, end, chance, duty, origin))
            end, far = point, ""
        elif row.has("chance"):
            raise row.error("normally_open", f"`{name}` is no tie, so it takes no `chance`")
        if end in feeding:
            raise row.error(
                "to",
                f"`{feeding[end][0].name}` and `{name}` both feed `{nodes.names[end]}`, which closes a loop;"
                " mark one `normally_open`, or swap its ends if `from` is not the one nearer the supply",
            )
        feeding[end] = Section(name, start, end, failures, repair, near, far, duty, origin), row
    ordered = _outward(feeding, [node for node in range(len(nodes.names)) if node not in feeding])
    closed = [section for section in ordered if nodes.names[section.end]]
    supplies, notes = _supplies(nodes, closed, tied, named, table)
    live = set(supplies)
    for section in ordered:
        if section.start in live:
            live.add(section.end)
        else:
            ties.append(Tie(*section[:3], 1.0, Duty(0.0, True, section.duty.capacity_kw), section.origin))
    demand, load_notes = _loads(loads, nodes, live, rules.storm)
    if fed_directly := [f"`{nodes.names[load.node]}`" for load in demand if load.node not in feeding]:
        notes.append(f"the load at {listing(fed_directly)} is at a supply, so no section lies on its way")
    ordered = [section for section in ordered if section.end in live]
    return Network(nodes.names, supplies, ordered, ties, demand, [*table_notes, *notes, *load_notes], table)


def _tie_reader(table: Table) -> Callable[[Row], bool]:
    """In the trade `NO` is normally open, so the column's other words must say which `no` is meant."""
    cells = {row.text("normally_open") if row.has("normally_open") else "" for row in table}
    words = set(map(key, cells))
    trade, answers = not words.isdisjoint(_CLOSED), not words.isdisjoint(_YES)
    unclear = trade and answers if trade or answers else "NO" in cells and "" in cells

    def is_tie(row: Row) -> bool:
        text = row.text("normally_open") if row.has("normally_open") else ""
        if text.casefold() == "no" and unclear:
            raise row.error(
                "normally_open",
                f"`{text}` may mean normally open, or no; write `yes` for a tie, and nothing for the others",
            )
        if key(text) == "no":
            return trade or text.casefold().rstrip(".") != "no"  # `N/O` and `N.O.` are no answers
        if key(text) in (*_OPEN, *_CLOSED):
            return key(text) in _OPEN
        return bool(word(row, "normally_open", _YES, "yes or no"))

    return is_tie


def _supplies(
    nodes: _Nodes, closed: list[Section], tied: Counter[int], named: Sequence[str], table: Table
) -> tuple[list[int], list[str]]:
    """Of the nodes that no closed section feeds, those that are supplies; and notes.

    A misspelt name makes such a node too, so each must be named, or be the only one that feeds anything, or
    have a breaker on every way to a far end. `closed` runs outward, and `tied` counts the ties at each node.
    """
    feeder = {section.end: section.name for section in closed}
    stated = set()
    for name in named:
        node = nodes.numbers.get(name.casefold())
        if node is None:
            hint = did_you_mean(name, nodes.written()) or "; name a node of `from` or `to`"
            raise table.error(f"--supply names `{name}`, which is not in the table{hint}")
        if node in feeder:
            raise table.error(
                f"--supply names `{name}`, but the closed section `{feeder[node]}` feeds it; mark that"
                " section `normally_open`, or swap its ends if `from` is not the one nearer the supply"
            )
        stated.add(node)
    guarded: dict[int, bool] = {}
    for section in reversed(closed):
        protected = section.near == "breaker" or guarded.get(section.end, False)
        guarded[section.start] = guarded.get(section.start, True) and protected
    unfed = [node for node in nodes.numbers.values() if node not in feeder]
    sources = [node for node in unfed if node in guarded]
    # `Bus 1` beside `Bus1` is a slip, whatever stands behind it.
    spellings = Counter(map(key, nodes.numbers)) if len(sources) > 1 else Counter()
    inferred = [
        n for n in sources if len(sources) == 1 or (guarded[n] and spellings[key(nodes.names[n])] == 1)
    ]
    supplies = sorted({*stated, *inferred})
    others = sorted({*unfed} - {*supplies})
    joints = [node for node in others if stated and tied[node] > 1]
    if unexplained := sorted({*others} - {*joints}):
        raise _unfed_error(nodes, unexplained, tied, supplies)
    notes = []
    if len(sources) > 1 and (unstated := [f"`{nodes.names[n]}`" for n in inferred if n not in stated]):
        notes.append(
            f"nothing feeds {listing(unstated)}, so each is a supply; if one is not, check its spelling"
        )
    if joints:
        notes.append(
            f"only ties feed {listing([f'`{nodes.names[n]}`' for n in joints])}: a joint, not a supply"
        )
    return supplies, notes


def _unfed_error(nodes: _Nodes, unfed: list[int], tied: Counter[int], supplies: list[int]) -> SpnError:
    """It points at the first node that has a near spelling."""
    names = nodes.written()
    hints = ((node, did_you_mean(nodes.names[node], names - {nodes.names[node]})) for node in unfed[:8])
    node, hint = next((found for found in hints if found[1]), (unfed[0], ""))

    def flags(chosen: list[int]) -> str:
        return " ".join(f"--supply {shlex.quote(nodes.names[each])}" for each in chosen[:8])

    message = f"no closed section feeds `{nodes.names[node]}`{hint or '; check its spelling.'}"
    message += f" If it is a supply, add {flags([node])}"
    if tied[node] > 1:
        message += (
            f". If it is a joint of ties, name only the real supplies: {flags(supplies) or '--supply NODE'}"
        )
    if rest := [f"`{nodes.names[other]}`" for other in unfed if other != node]:
        message += f". Nothing feeds {listing(rest)} either"
    row, column = nodes.first[node]
    return row.error(column, message)


def word(row: Row, column: str, words: Sequence[str], wanted: str = "") -> str:
    """One of `words`, or empty for an empty cell or a no."""
    text = unicodedata.normalize("NFKC", row.text(column)).casefold().rstrip(".") if row.has(column) else ""
    if text and text not in words and text not in _NO:
        raise row.error(column, f"`{text[:40]}` is not known; write {wanted or ', '.join(words)}, or nothing")
    return text if text in words else ""


def protection_named(text: str) -> str:
    """One of `PROTECTIONS`, or empty. pandapower writes a breaker's relay after `CB_`."""
    text = text.strip().casefold()
    if re.fullmatch(r"cb(_\w+)?|circuit[ _-]?breaker", text):
        return "breaker"
    return text if text in PROTECTIONS else ""


def devices(row: Row) -> tuple[str, str]:
    """At the `from` end and at the `to` end."""
    switch = word(row, "switch", ("from", "to", "both"))
    near, far = (SWITCH if switch in (end, "both") else "" for end in ("from", "to"))
    if row.has("protection"):
        near = protection_named(row.text("protection")) or word(row, "protection", PROTECTIONS) or near
    return near, far


def _outward(feeding: dict[int, tuple[Section, Row]], roots: list[int]) -> list[Section]:
    """Depth first, and otherwise in the table's order."""
    leaving: dict[int, list[Section]] = {}
    for section, _ in reversed(feeding.values()):
        leaving.setdefault(section.start, []).append(section)
    ordered, waiting = [], [section for node in reversed(roots) for section in leaving.pop(node, ())]
    while waiting:
        ordered.append(waiting.pop())
        waiting += leaving.pop(ordered[-1].end, ())
    if leaving:
        node, seen = next(iter(leaving)), dict[int, int]()
        while node not in seen:
            seen[node] = len(seen)
            node = feeding[node][0].start
        names = [
            f"`{feeding[each][0].name}`"
            for each in sorted(list(seen)[seen[node] :], key=lambda n: feeding[n][1].line)
        ]
        raise feeding[node][1].error(
            "to", f"{listing(names)} form a loop that no supply feeds; mark one `normally_open`"
        )
    return ordered


def _loads(source: Source, nodes: _Nodes, live: set[int], storm: bool) -> tuple[list[Load], list[str]]:
    if storm:
        table = read_table(source, ("node", "load_kw"), ("customers", PRICE), labels=["node"])
        refuse_unread(table, {"(price|cost|voll|cens).*": f"give the price of a kWh as `{PRICE}`"})
    else:
        table = read_table(source, ("node", "customers", "load_kw"), ["reducible_kw"], labels=["node"])
    loads, rows = [], dict[int, list[str]]()
    for row in table:
        name = row.text("node")
        node = nodes.numbers.get(name.casefold(), -1)
        if node not in live:
            hint = did_you_mean(name, nodes.names[:2000]) if node < 0 else ""
            remedy = hint or "; add a closed section that leads to it, or delete the row"
            raise row.error("node", f"nothing feeds the load at `{name}`{remedy}")
        kw = row.number("load_kw")
        reducible = row.number("reducible_kw", maximum=kw) if "reducible_kw" in table.columns else None
        loads.append(Load(node, 1.0 if storm else row.number("customers"), kw, reducible, Origin((row,))))
        rows.setdefault(node, []).append(str(row.line))
    if not any(load.customers for load in loads):
        raise table.error("the column `customers` adds up to 0, and the indices are averages over customers")
    notes = list(table.notes)
    if repeated := [f"`{nodes.names[node]}` (rows {listing(at)})" for node, at in rows.items() if at[1:]]:
        notes.append(
            f"{table.file}: these nodes have a load twice or more, and all count: {listing(repeated)}"
        )
    return loads, notes
