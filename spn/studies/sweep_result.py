"""What a sweep returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from spn.render.report import Records, Report
from spn.solving.result import UnknownMeasure
from spn.studies import sweep_text
from spn.support.arrays import Floats
from spn.support.errors import did_you_mean

if TYPE_CHECKING:
    from spn.render.canvas import Canvas
    from spn.render.tables import Block


def known_measure(name: str, measures: Mapping[str, object]) -> str:
    if name not in measures:
        hint = did_you_mean(str(name), measures) or f"; it has {', '.join(measures) or 'none'}"
        raise UnknownMeasure(f"the study has no measure `{name}`{hint}")
    return name


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Report, Mapping[str, Floats]):
    """Maps each measure to an array: a row for each point and, if it runs over time, a column a time.

    Its flat table has a row for each point and time.
    """

    method: str
    seed: int | None
    """That of every point of a simulated sweep."""
    times: Floats
    points: dict[str, Floats]
    """The value of each swept parameter at each point."""
    scenarios: tuple[str, ...] | None
    """The name of each point's scenario, if there were scenarios."""
    value: dict[str, Floats]
    """NaN at a point that has no result, or not this measure."""
    error: dict[str, Floats]
    markings: tuple[int | None, ...]
    status: tuple[str, ...]
    """`ok`, `tolerance` (missed; the best result is kept), `failed`, or `unsolved` (worth another try)."""
    problems: dict[int, str]
    """The message of each point that is not `ok`, by its position."""
    notes: tuple[str, ...]
    _axes: dict[str, Floats]

    def __getitem__(self, name: str) -> Floats:
        return self.value[known_measure(name, self.value)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.value)

    def __len__(self) -> int:
        return len(self.value)

    __eq__ = object.__eq__

    def _blocks(self, most_rows: int | None) -> list[Block]:
        return sweep_text.sweep_blocks(self, most_rows)

    def _records(self) -> Records:
        return sweep_text.sweep_records(self)

    def _json(self) -> object:
        return sweep_text.sweep_data(self)

    def _draw(self, canvas: Canvas) -> None:
        from spn.studies.sweep_plot import draw_sweep

        draw_sweep(canvas, self)


def only_points(sweep: Sweep, kept: list[int]) -> Sweep:
    arrays: dict[str, Any] = {
        field: {name: array[kept] for name, array in getattr(sweep, field).items()}
        for field in ("points", "value", "error")
    }
    return replace(
        sweep,
        scenarios=sweep.scenarios and tuple(sweep.scenarios[at] for at in kept),
        markings=tuple(sweep.markings[at] for at in kept),
        status=tuple(sweep.status[at] for at in kept),
        problems={new: sweep.problems[at] for new, at in enumerate(kept) if at in sweep.problems},
        **arrays,
    )
