"""What a solve returns."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from spn.render import plots, results
from spn.render.report import Records, Report
from spn.solvers.tolerance import Tolerance
from spn.support.arrays import Floats
from spn.support.errors import SpnError, did_you_mean, listing

if TYPE_CHECKING:
    from spn.render.canvas import Canvas
    from spn.render.tables import Block, Sheet
    from spn.solvers.contract import Problem

_ANY_ERROR = Tolerance(math.inf)


class UnknownMeasure(SpnError, KeyError):
    pass


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Report, Mapping[str, Any]):
    """Maps each measure to an array over `times`, or to a float if it is one number.

    Its flat table has the columns measure, time, value and error. A one-number measure has no time.
    """

    method: str
    markings: int | None
    """Tangible reachable markings; None where the whole net was not built."""
    times: Floats
    value: dict[str, Any]
    error: dict[str, Any]
    """Shaped like the values: a bound or cautious estimate, or half of a simulation's 95% interval."""
    notes: tuple[str, ...] = ()
    explanation: str = ""
    """The text of `--explain`: which reductions and methods ran, on how many states, with what work."""
    likeliest: tuple[dict[str, Any], ...] = ()
    """If asked for: `time` (None in the long run), `marking`, `probability` and `error`, likeliest first."""
    _intervals: str = ""
    """What the errors are, if all the values come from simulation."""
    _tolerance: Tolerance = _ANY_ERROR
    _problem: Problem | None = None
    """What was solved, for a plot that needs more points."""

    def __getitem__(self, name: str) -> Any:
        if name not in self.value:
            hint = did_you_mean(str(name), self.value) or f"; it has {', '.join(self.value) or 'none'}"
            raise UnknownMeasure(f"the result has no measure `{name}`{hint}")
        return self.value[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.value)

    def __len__(self) -> int:
        return len(self.value)

    __eq__ = object.__eq__

    def _blocks(self, most_rows: int | None) -> Iterable[Block]:
        return results.result_blocks(self, most_rows)

    def _meaning_of_errors(self) -> str:
        return results.meaning_of_errors(self)

    def _sheets(self) -> Iterable[Sheet]:
        return results.result_sheets(self)

    def _warnings(self) -> Iterator[str]:
        yield from super()._warnings()
        if self._origin.shortfall and len(missed := results.beyond_tolerance(self)) > 1:
            yield f"these {len(missed):,} measures miss the tolerance: {listing(missed, 40)}"

    def _records(self) -> Records:
        return results.TIDY_COLUMNS, results.tidy_rows(self)

    def _json(self) -> object:
        return results.result_data(self)

    def _draw(self, canvas: Canvas) -> None:
        plots.draw_result(canvas, self)
