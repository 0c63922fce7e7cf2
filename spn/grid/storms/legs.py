"""Loops of two legs in a storm: their table, and their damage in closed form."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spn.grid import checks
from spn.grid.checks import in_section_order
from spn.grid.networks.tables import GUSTS, UNREAD_IN_STORMS
from spn.grid.storms.wind import WindClasses, gust_of
from spn.net.intervals import EPSILON
from spn.support.arrays import Ints
from spn.support.errors import listing
from spn.support.reading import Row, Source, Table, read_table

# The table of a network's loops, legs and sections.

_REQUIRED = ("loop", "leg", "section", "load_kw", "generation_kw")
_GUST, _LOWEST, _HIGHEST = GUSTS
_NOT_A_CHAIN = "a leg is a chain of sections; for any other network give tables of sections and loads"
_UNREAD = {
    checks.REPAIR_TIME: "remove it, and set the one rate of repair with --set delta=...",
    checks.SWITCHING_TIME: "remove it, and set the rate of restoration with --set alpha=...",
    **{f"{checks.FAILED}|{titles}": remedy for titles, remedy in UNREAD_IN_STORMS.items()},
    f"{checks.OPEN}|lateral": _NOT_A_CHAIN,
    "reducible[km]w": "add what can be shed to `generation_kw`, and remove it",
}


class Leg(NamedTuple):
    """The lists run from the substation to the tie switch."""

    loop: str
    number: int
    rows: list[Row]
    loads: list[float]
    generation: list[float]
    failure: list[float]
    """The probability of each section's failure, before any hardening."""


def read_legs(path: Source, wind: WindClasses, extra: Sequence[str] = ()) -> tuple[list[Leg], Table]:
    """The legs of each loop in turn."""
    table = read_table(path, _REQUIRED, (_GUST, _LOWEST, _HIGHEST, *extra), labels=["loop"])
    if _GUST not in table.columns and not {_LOWEST, _HIGHEST} <= table.columns.keys():
        raise table.error(f"the header has no column `{_GUST}`; add it, or both `{_LOWEST}` and `{_HIGHEST}`")
    loops: dict[str, tuple[list[Row], list[Row]]] = {}
    spellings: dict[str, str] = {}
    for row in table:
        loop = spellings.setdefault(row.text("loop").casefold(), row.text("loop"))
        loops.setdefault(loop, ([], []))[row.whole("leg", minimum=1, maximum=2) - 1].append(row)
    legs = [
        _leg(loop, number, in_section_order(rows, f" of leg {number} of `{loop}`"), wind)
        for loop, both in loops.items()
        for number, rows in enumerate(both, 1)
        if rows
    ]
    checks.refuse_branches(table, [leg.rows for leg in legs], _NOT_A_CHAIN)
    checks.refuse_unread(table, _UNREAD)
    return legs, table


def other_legs(legs: Sequence[Leg]) -> Ints:
    """For each leg, the index of the one beyond its tie, or -1."""
    index = {(leg.loop, leg.number): k for k, leg in enumerate(legs)}
    return np.array([index.get((leg.loop, 3 - leg.number), -1) for leg in legs])


def tie_notes(legs: Sequence[Leg]) -> tuple[str, ...]:
    """A misspelt name looks just like a loop with one leg."""
    alone = [f"`{leg.loop}`" for leg, other in zip(legs, other_legs(legs), strict=True) if other < 0]
    note = f"loops with one leg have no tie; if that is not meant, check their spelling: {listing(alone)}"
    return (note,) if alone else ()


def _leg(loop: str, number: int, rows: list[Row], wind: WindClasses) -> Leg:
    loads, generation = ([row.number(name) for row in rows] for name in ("load_kw", "generation_kw"))
    return Leg(
        loop, number, rows, loads, generation, [wind.failure_probability(*gust_of(row)) for row in rows]
    )


# What a storm does to a leg, in time linear in its length (Avritzer et al., QEST 2014, section 4.4).
#
# Sections fail independently. Those from the first failed one to the last are isolated, those before them
# stay fed, and those after them are upstream.


class Damage(NamedTuple):
    """Probabilities and expectations for one leg. Loads are in kW."""

    intact: float
    first_failed: list[float]
    last_failed: list[float]
    failed_sections: float
    generation_suffices: float
    isolated_carried: float
    """The isolated load, counted where generation can carry the upstream load."""
    isolated_stranded: float
    """The rest of the isolated load."""
    upstream_carried: float
    """The upstream load that generation can carry."""
    upstream_stranded: float
    """The upstream load that needs the other leg."""


def upstream_of(leg: Leg) -> list[tuple[float, bool]]:
    """For each section, the load after it, and whether generation can carry that."""
    found, load, generation = [(0.0, False)], 0.0, 0.0
    for own_load, own_generation in zip(leg.loads[:0:-1], leg.generation[:0:-1], strict=True):
        load, generation = load + own_load, generation + own_generation
        # A surplus that is 0 in decimals must not turn negative by rounding.
        found.append((load, generation >= load * (1 - 2 * len(leg.loads) * EPSILON)))
    return found[::-1]


def damage(leg: Leg, failure: Sequence[float]) -> Damage:
    first, earlier = _first_failure(failure)
    # In sorted order, legs with the same chances get the very same `q`, and share one solve.
    intact = math.prod(1 - chance for chance in sorted(failure))
    last = _first_failure(failure[::-1])[0][::-1]
    suffices, isolated, upstream = 0.0, [0.0, 0.0], [0.0, 0.0]
    cut_before = 0.0  # the expected load of the earlier sections, from the first failed one on
    for k, (beyond, carried) in enumerate(upstream_of(leg)):
        suffices += last[k] * carried
        isolated[carried] += last[k] * (cut_before + leg.loads[k])
        upstream[carried] += last[k] * beyond
        cut_before += (earlier[k] + first[k]) * leg.loads[k]
    return Damage(
        intact,
        first,
        last,
        sum(failure),
        min(suffices, 1.0),
        isolated[1],
        isolated[0],
        upstream[1],
        upstream[0],
    )


def _first_failure(failure: Sequence[float]) -> tuple[list[float], list[float]]:
    """For each section, that it fails first and that an earlier one fails."""
    first, earlier, intact, some = [], [], 1.0, 0.0
    for chance in failure:
        first.append(intact * chance)
        earlier.append(some)
        some += intact * chance
        intact *= 1 - chance
    return first, earlier
