"""What a sweep returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from spn.render.tables import data_frame
from spn.solvers.result import UnknownMeasure
from spn.studies import sweep_text
from spn.support.arrays import Floats
from spn.support.errors import did_you_mean
from spn.support.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_ROWS_SHOWN = 30


def known_measure(name: str, measures: Mapping[str, object]) -> str:
    if name not in measures:
        hint = did_you_mean(str(name), measures) or f"; it has {', '.join(measures) or 'none'}"
        raise UnknownMeasure(f"the study has no measure `{name}`{hint}")
    return name


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Mapping[str, Floats]):
    """Maps each measure to an array: a row for each point and, if it runs over time, a column a time."""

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

    def to_csv(self) -> str:
        """The text of `spn sweep --format csv`: a row for each point and time."""
        return sweep_text.sweep_csv(self)

    def to_json(self) -> str:
        """The text of `spn sweep --format json`."""
        return sweep_text.sweep_json(self)

    def to_pandas(self) -> DataFrame:
        """The rows and columns of `to_csv`."""
        return data_frame(sweep_text.columns(self))

    def plot(self, output: PathLike | None = None) -> Figure:
        """Curves or heat maps as a matplotlib figure, saved if given a .svg, .png or .pdf file."""
        from spn.studies.sweep_plot import plot_sweep

        return plot_sweep(self, output)

    def __str__(self) -> str:
        return sweep_text.sweep_table(self).rstrip("\n")

    def __repr__(self) -> str:
        return sweep_text.sweep_table(self, _ROWS_SHOWN).rstrip("\n")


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
