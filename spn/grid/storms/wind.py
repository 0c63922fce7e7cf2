"""The chance that a storm breaks a section, and what the plans of hardening change and cost."""

from __future__ import annotations

import math
import re
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import mul
from typing import TypeAlias

import numpy as np

from spn.grid.checks import checked_amount
from spn.grid.networks.model import Origin
from spn.grid.networks.tables import GUSTS
from spn.support.arrays import Bools, Floats
from spn.support.errors import SpnError, did_you_mean
from spn.support.reading import Row, Source, read_table

# From the gust at a section to its probability of failing.

WindChoice: TypeAlias = "Mapping[float, float] | Source | None"

# Table 4 of Avritzer et al., QEST 2014: the gust in knots at which a class begins, and its probability.
_PUBLISHED = {0.0: 0.1, 34.0: 0.3, 64.0: 0.7, 74.0: 1.0}


@dataclass(frozen=True)
class WindClasses:
    starts: tuple[float, ...]
    probabilities: tuple[float, ...]
    notes: tuple[str, ...] = ()

    @classmethod
    def chosen(cls, choice: WindChoice) -> WindClasses:
        notes: tuple[str, ...] = ()
        if choice is None or isinstance(choice, Mapping):
            classes = {
                checked_amount("the start of a wind class", start): checked_amount("a probability", chance, 1)
                for start, chance in (_PUBLISHED if choice is None else choice).items()
            }
            if 0 not in classes:
                raise SpnError("the lowest wind class must start at 0 knots; add one that does")
        else:
            classes, notes = _read(choice)
        return cls(tuple(sorted(classes)), tuple(classes[start] for start in sorted(classes)), notes)

    def failure_probability(self, low: float, high: float) -> float:
        """For a gust that is uniform between the two."""
        first, last = bisect_right(self.starts, low) - 1, bisect_right(self.starts, high) - 1
        if first == last:
            return self.probabilities[first]
        edges = (low, *self.starts[first + 1 : last + 1], high)
        widths = [end - start for start, end in pairwise(edges)]
        weighted = map(mul, widths, self.probabilities[first : last + 1])
        return math.fsum(weighted) / math.fsum(widths)


def _read(path: Source) -> tuple[dict[float, float], tuple[str, ...]]:
    table = read_table(path, ("from_knots", "probability"))
    classes: dict[float, float] = {}
    for row in table:
        start = row.number("from_knots")
        if start in classes:
            raise row.error("from_knots", f"a class from {start:g} knots is repeated; keep one of them")
        classes[start] = row.number("probability", maximum=1)
    if 0 not in classes:
        raise table.error("the lowest wind class must have `from_knots` 0; add a row for it")
    return classes, table.notes


_GUST, _LOWEST, _HIGHEST = GUSTS
_RANGE = re.compile(
    r"\[?\s*(\d+(?:[.,]\d+)?)\s*(?:[-\u2010-\u2015\u2212\u2026;]|\.\.\.?|to|,(?= \d+(?:\.\d+)?\s*\]))"
    r"\s*(\d+(?:[.,]\d+)?)\s*\]?"
)


def gust_of(row: Row) -> tuple[float, float]:
    if row.has(_LOWEST) or row.has(_HIGHEST):
        if row.has(_GUST):
            raise row.error(_GUST, "the row has both a gust and a range of gusts; keep one")
        column, low, high = _HIGHEST, row.number(_LOWEST), row.number(_HIGHEST)
    elif ends := _RANGE.fullmatch(row.text(_GUST)):
        column, low, high = _GUST, row.parsed(_GUST, ends[1]), row.parsed(_GUST, ends[2])
    else:
        column, low, high = _GUST, row.number(_GUST), row.number(_GUST)
    if not low <= high < float("inf"):
        raise row.error(column, f"the range runs from {low:g} to {high:g}; put the lower gust first")
    return low, high


PLANS = ("none", "trim", "underground", "both")


def checked_plans(plans: str | Iterable[str] | None) -> list[str]:
    listed = [] if plans is None else [plans] if isinstance(plans, str) else list(plans)
    for plan in listed:
        if plan not in PLANS:
            hint = did_you_mean(str(plan), PLANS) or f"; choose from {', '.join(PLANS)}"
            raise SpnError(f"unknown plan `{plan}`{hint}")
    return list(dict.fromkeys(listed or PLANS))


def hardening(trim: float, underground: float) -> Floats:
    """By plan, the factors of the chance of failure: of a later section, and of the first of a line."""
    trim = checked_amount("the trim factor", trim, 1)
    underground = checked_amount("the underground factor", underground, 1)
    return np.array([[1, 1], [trim, trim], [1, underground], [trim, underground]], float)


def plan_costs(
    origins: Sequence[Origin], first: Bools, trim: float | None, underground: float | None
) -> Floats:
    """By section and plan. A buried section needs no trimming."""

    def cost(origin: Origin, name: str, given: float | None) -> float:
        if given is not None:
            return origin.number(name, checked_amount(f"the {name.replace('_', ' ')}", given, 1e15))
        if row := origin.row(name):
            return row.number(name)
        flag = name.replace("_", "-")
        remedy = f"a budget needs costs; give --{flag} for one section, or fill a column `{name}`"
        raise origin.rows[0].error(name, remedy) if origin.rows else SpnError(remedy)

    costs = np.zeros((len(origins), len(PLANS)))
    for k, origin in enumerate(origins):
        costs[k, 1::2] = cost(origin, "trim_cost", trim)
        if first[k]:
            costs[k, 2:] = cost(origin, "underground_cost", underground)
    return costs
