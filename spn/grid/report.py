"""What the grid studies return."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from spn.render import report
from spn.render.digits import digits_for, with_error
from spn.render.report import Records
from spn.render.tables import Block, Cell, Table, blocks_text, csv_text, data_frame
from spn.support.errors import SpnError

if TYPE_CHECKING:
    from pandas import DataFrame

    from spn.render.canvas import Canvas


# The read-only mappings that results are made of.

Key = TypeVar("Key")
Value = TypeVar("Value")


class NotInResult(SpnError, KeyError):
    pass


class Keyed(Mapping[Key, Value]):
    """A read-only mapping that says what it holds when a key is missing."""

    def __init__(self, entries: Mapping[Key, Value]) -> None:
        self._entries = entries

    def __getitem__(self, key: Key) -> Value:
        if key not in self._entries:
            raise NotInResult(f"the result has no {key!r}; it has {', '.join(map(repr, self._entries))}")
        return self._entries[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return repr(self._entries)

    __eq__ = object.__eq__


class Printable(report.Report, Keyed[Key, Value]):
    """A result that shows itself as its tables and notes."""

    def __init__(self, entries: Mapping[Key, Value], notes: tuple[str, ...]) -> None:
        super().__init__(entries)
        self.notes = notes


# What the studies of a feeder, a network and a storm return.

_ROWS_SHOWN = 60


class Part(NamedTuple):
    """One flat table of a report. The first `labels` columns say what a row is about."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    labels: int = 1

    @classmethod
    def under(cls, key: str, data: Mapping[str, Any], labels: int = 1) -> Part:
        return cls.of_records(data[key], labels=labels)

    @classmethod
    def of_records(cls, records: Sequence[Mapping[str, Any]], labels: int = 1) -> Part:
        header = [name for name, value in records[0].items() if isinstance(value, str | int | float)]
        return cls(header, [[record[name] for name in header] for record in records], labels)

    @classmethod
    def of_indices(cls, data: Mapping[str, Any]) -> Part:
        names = [name for name, value in data.items() if isinstance(value, float) and f"{name}_error" in data]
        return cls(["index", "value", "error"], [[name, data[name], data[f"{name}_error"]] for name in names])

    @classmethod
    def of_curves(cls, data: Mapping[str, Any], axis: str, names: Iterable[str]) -> Part:
        """A row for each point. `axis` names the first column, whose values are under its plural."""
        keys = [key for name in names for key in (name, f"{name}_error")]
        columns = (data[key].tolist() for key in (f"{axis}s", *keys))
        return cls([axis, *keys], list(zip(*columns, strict=True)))

    def table(self, digits: int) -> Table:
        """A value has only the digits that the error beside it supports."""
        header = ["error" if name.endswith("_error") else name for name in self.header]
        errors = [column for column, name in enumerate(header) if name == "error"]
        rows: list[list[Any]] = [list(row) for row in self.rows]
        for row in rows:
            for column in errors:
                row[column - 1 : column + 1] = with_error(row[column - 1], row[column], digits)
        return Table(header, [list(map(_written_out, row)) for row in rows], self.labels)


def _written_out(cell: Cell) -> Cell:
    """Millions of money or of kW read better without an exponent."""
    return f"{cell:.0f}" if isinstance(cell, float) and 1e6 <= cell < 1e15 else cell


class Report(Printable[str, Any]):
    """Holds what the JSON output does. Beside a solved number `x` stands its error, `x_error`."""

    def __init__(
        self,
        data: dict[str, Any],
        *,
        parts: Mapping[str, Callable[[Any], Part]],
        main_part: str,
        draw: Callable[[Canvas, Any], None],
        notes: Iterable[str],
        tol: float,
        caption: str = "",
    ) -> None:
        super().__init__(data, tuple(notes))
        self._data, self._parts, self._main_part, self._drawing = data, parts, main_part, draw
        self._digits, self._caption = digits_for(tol), caption

    def _part(self, name: str) -> Part:
        if name not in self._parts:
            raise SpnError(f"this report has no part `{name}`; choose from {', '.join(self._parts)}")
        return self._parts[name](self._data)

    def _blocks(self, most_rows: int | None) -> Iterator[Block]:
        if self._caption:
            yield self._caption
        for name in self._parts:
            part = self._part(name)
            if len(part.rows) > _ROWS_SHOWN and name != "times":
                yield f"The {len(part.rows):,} rows of {name} are left out; show them with --part {name}."
            elif part.rows:
                yield part.table(self._digits)

    def _records(self, part: str | None = None) -> Records:
        return self._part(part or self._main_part)[:2]

    def _json(self) -> object:
        return self._data

    def _draw(self, canvas: Canvas) -> None:
        canvas.resize(10.0, 4.2)
        self._drawing(canvas, self._data)

    def to_text(self, *, part: str | None = None) -> str:
        """Aligned tables: one part, or all of them that are short."""
        return super().to_text() if part is None else blocks_text([self._part(part).table(self._digits)])

    def to_csv(self, *, part: str | None = None) -> str:
        """One part; by default the one with a row for each section, leg or loop."""
        return csv_text(*self._records(part))

    def to_pandas(self, *, part: str | None = None) -> DataFrame:
        """The rows and columns of `to_csv`."""
        return data_frame(*self._records(part))
