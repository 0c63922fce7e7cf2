"""Finding the header row, and matching its cells to the columns that a study wants."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from spn.support.errors import Location, SpnError

Cell = str | float

TITLE_ROWS = 200
_MISSPELT = 0.85
_TOTAL = re.compile("(grand|sub)?(total[es]?|totaal|sum(me|ma)?|gesamt)(ofall|all)?")


class Record(NamedTuple):
    line: int
    cells: Sequence[Cell]


def key(cell: Cell) -> str:
    """The same for `load_kw`, `Load (kW)` and `LOAD KW`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", str(cell)).casefold()))


def is_total(cell: Cell) -> bool:
    """Whether this is what a spreadsheet or its user calls a row of sums."""
    return bool(_TOTAL.fullmatch(key(cell)))


def shown(cell: Cell) -> str:
    """A cell, fit to quote in a message."""
    text = "".join(c if c.isprintable() else " " for c in str(cell)[:41])
    return f"`{text[:40]}{'...' * (len(text) > 40)}`"


@dataclass(frozen=True)
class Wanted:
    required: Sequence[str]
    optional: Sequence[str]

    def score(self, record: Record) -> int:
        return len(set(map(key, self.required)).intersection(map(key, record.cells)))

    def likeliest_header(self, records: Iterable[Record]) -> Record:
        best = Record(0, ())
        for record in islice(records, TITLE_ROWS):
            best = max(best, record, key=self.score)
            if self.score(best) == len(self.required):
                break
        return best

    def positions(self, header: Record, file: str) -> dict[str, int]:
        """Where each wanted column stands. Refuses a header with one missing, doubled or misspelt."""
        if not self.score(header):
            raise SpnError(f"found no header row; it must name {', '.join(self.required)}", Location(file))
        here = Location(file, header.line)
        names = {key(name): name for name in (*self.required, *self.optional)}
        found: dict[str, int] = {}
        for position, cell in enumerate(header.cells):
            name = names.get(key(cell))
            if name in found:
                raise SpnError(f"the header has the column `{name}` twice; remove or rename one", here)
            if name:
                found[name] = position
        others = {key(cell): cell for cell in header.cells if key(cell) not in names}
        for name in (name for name in names.values() if name not in found):
            needed = name in self.required
            close = difflib.get_close_matches(key(name), others, 1, 0.6 if needed else _MISSPELT)
            if close:
                raise SpnError(
                    f"the header has {shown(others[close[0]])} but no column `{name}`; if that is the one,"
                    f" rename it and check its unit{'' if needed else ', and if not, give it another name'}",
                    here,
                )
            if needed:
                raise SpnError(
                    f"the header has no column `{name}`; it needs {', '.join(self.required)}", here
                )
        return found
