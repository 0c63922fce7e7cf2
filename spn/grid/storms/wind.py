"""From the gust at a section to its probability of failing."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from operator import mul

from spn.grid.amounts import checked_amount
from spn.support.errors import SpnError
from spn.support.files import PathLike
from spn.support.reading import read_table

WindChoice = Mapping[float, float] | PathLike | None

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


def _read(path: PathLike) -> tuple[dict[float, float], tuple[str, ...]]:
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
