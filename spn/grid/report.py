"""What the feeder and storm studies return."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from spn.render.digits import digits_for, with_error
from spn.render.figures import figure
from spn.render.tables import Cell, csv_text, json_text, text_table
from spn.support.errors import SpnError
from spn.support.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_SHOWN = 60


class Part(NamedTuple):
    """One flat table of a report. The first `labels` columns say what a row is about."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    labels: int = 1

    @classmethod
    def of_records(cls, records: Sequence[Mapping[str, Any]], labels: int = 1) -> Part:
        header = [name for name, value in records[0].items() if isinstance(value, str | int | float)]
        return cls(header, [[record[name] for name in header] for record in records], labels)

    @classmethod
    def of_curves(cls, data: Mapping[str, Any], axis: str, names: Iterable[str]) -> Part:
        """A row for each point. `axis` names the first column, whose values are under its plural."""
        keys = [key for name in names for key in (name, f"{name}_error")]
        columns = (data[key].tolist() for key in (f"{axis}s", *keys))
        return cls([axis, *keys], list(zip(*columns, strict=True)))

    def text(self, digits: int) -> str:
        """A value has only the digits that the error beside it supports."""
        header = ["error" if name.endswith("_error") else name for name in self.header]
        errors = [column for column, name in enumerate(header) if name == "error"]
        rows: list[list[Any]] = [list(row) for row in self.rows]
        for row in rows:
            for column in errors:
                row[column - 1 : column + 1] = with_error(row[column - 1], row[column], digits)
        return text_table(header, (list(map(_written_out, row)) for row in rows), left=self.labels)


def _written_out(cell: Cell) -> Cell:
    """Millions of money or of kW read better without an exponent."""
    return f"{cell:.0f}" if isinstance(cell, float) and 1e6 <= cell < 1e15 else cell


class Report(Mapping[str, Any]):
    """Holds what the JSON output does. Beside a solved number `x` stands its error, `x_error`."""

    def __init__(
        self,
        data: dict[str, Any],
        *,
        parts: Mapping[str, Callable[[Any], Part]],
        main_part: str,
        draw: Callable[[Figure, Any], None],
        notes: Iterable[str],
        tol: float,
    ) -> None:
        self._data, self._parts, self._main_part, self._draw = data, parts, main_part, draw
        self.notes, self._digits = tuple(notes), digits_for(tol)

    def __getitem__(self, key: str) -> Any:
        return self._data[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)

    __eq__ = object.__eq__

    def __repr__(self) -> str:
        return self.to_text()

    def _part(self, name: str) -> Part:
        if name not in self._parts:
            raise SpnError(f"this report has no part `{name}`; choose from {', '.join(self._parts)}")
        return self._parts[name](self._data)

    def to_text(self, *, part: str | None = None) -> str:
        """Aligned tables: one part, or all of them that are short."""
        if part is not None:
            return self._part(part).text(self._digits)
        parts = {name: self._part(name) for name in self._parts}
        return "\n".join(
            table.text(self._digits)
            if len(table.rows) <= _ROWS_SHOWN or name == "times"
            else f"The {len(table.rows):,} rows of {name} are left out; show them with --part {name}.\n"
            for name, table in parts.items()
            if table.rows
        )

    def to_csv(self, *, part: str | None = None) -> str:
        """One part; by default the one with a row for each section, leg or loop."""
        header, rows, _ = self._part(part or self._main_part)
        return csv_text(header, rows)

    def to_json(self) -> str:
        return json_text(self._data)

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw the main results, and save them if there is a path: .svg, .png or .pdf."""
        with figure(path, width=10.0) as canvas:
            self._draw(canvas, self._data)
        return canvas
