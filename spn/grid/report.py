"""What the grid studies return."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from spn.render import report
from spn.render.digits import with_error
from spn.render.origin import Model
from spn.render.report import Plot, Records, figure
from spn.render.tables import Block, Cell, Sheet, Table, blocks_text, csv_text, data_frame
from spn.support.errors import SpnError
from spn.support.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from spn.render.canvas import Canvas, GivenAxes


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
_DIGITS = 4


class Part(NamedTuple):
    """One flat table of a report. The first `labels` columns say what a row is about."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    labels: int = 1

    @classmethod
    def under(cls, key: str, data: Mapping[str, Any], labels: int = 1, empty: Sequence[str] = ()) -> Part:
        """`empty` is the header where there are no records."""
        return cls.of_records(data[key], labels=labels) if data[key] else cls(empty, [])

    @classmethod
    def of_records(cls, records: Sequence[Mapping[str, Any]], labels: int = 1) -> Part:
        first = records[0] if records else {"plan": "", "section": ""}
        header = [name for name, value in first.items() if isinstance(value, str | int | float)]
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

    def table(self, title: str = "") -> Table:
        """With the digits that a planner reads. Errors are shown only where they reach those digits."""
        rows: list[list[Any]] = [list(row) for row in self.rows]
        header, kept = list(self.header), list[int]()
        for at, name in enumerate(self.header):
            if name.endswith("error"):
                continue
            is_solved = self.header[at + 1 :][:1] in (["error"], [f"{name}_error"])
            places = [_last_place(row[at], "asai" in (name, row[0])) for row in rows]
            if is_solved and any(row[at + 1] > 10.0**k / 2 for row, k in zip(rows, places, strict=True)):
                header[at + 1], kept = "error", [*kept, at, at + 1]
                for row, place in zip(rows, places, strict=True):
                    digits = _first_place(row[at]) - place + 1
                    row[at : at + 2] = with_error(row[at], row[at + 1], digits)
            else:
                kept.append(at)
                for row, place in zip(rows, places, strict=True):
                    row[at] = _rounded(row[at], place, exact=name in _GIVEN)
        return Table(
            [header[at] for at in kept], [[row[at] for at in kept] for row in rows], self.labels, title
        )


_GIVEN = ("time", "probability", "budget", "cost")


Parts = Mapping[str, Callable[[Any], Part]]


def _first_place(value: float) -> int:
    return math.floor(math.log10(abs(value))) if value and math.isfinite(value) else 0


def _last_place(cell: Cell, availability: bool) -> int:
    """The power of ten of the last digit to show. An availability shows that of what it lacks of 1."""
    value = cell if isinstance(cell, float) else 0.0
    return min(0, _first_place(1 - value if availability else value) - _DIGITS + 1)


def _rounded(cell: Cell, place: int, *, exact: bool) -> Cell:
    if not isinstance(cell, float) or not math.isfinite(cell) or not cell:
        return cell
    if exact:
        return f"{cell:.12g}"
    return f"{cell:.{_DIGITS}g}" if abs(cell) < 1e-4 else f"{cell:.{-place}f}"


def planners_number(value: float) -> str:
    return str(_rounded(value, _last_place(value, False), exact=False))


def records_of(labels: Mapping[str, Sequence[Any]], figures: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A record for each entry of the columns. `figures` are `Uncertain` arrays."""
    columns: dict[str, Any] = dict(labels)
    for name, found in figures.items():
        columns |= {key: column.tolist() for key, column in found.entries(name).items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def entries_of(figures: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for name, found in figures.items() for key, value in found.entries(name).items()}


class Report(Printable[str, Any]):
    """Holds what the JSON output does. Beside a solved number `x` stands its error, `x_error`."""

    def __init__(
        self,
        data: dict[str, Any],
        *,
        parts: Parts,
        main_part: str,
        plot: Callable[[Canvas, Any], None],
        notes: Iterable[str],
        caption: str,
        diagram: Callable[[Canvas], None] | None = None,
        recovery: tuple[Model, Mapping[str, str]] | None = None,
    ) -> None:
        """`recovery` is the net that was solved, and the origin of parameters that have no one value."""
        super().__init__(data, tuple(notes))
        self._data, self._parts, self._main_part, self._plot = data, parts, main_part, plot
        self._caption, self._diagram, self._recovery = caption, diagram, recovery

    def _part(self, name: str) -> Part:
        if name not in self._parts:
            raise SpnError(f"this report has no part `{name}`; choose from {', '.join(self._parts)}")
        return self._parts[name](self._data)

    def _filled_parts(self) -> Iterator[tuple[str, Part]]:
        return ((name, part) for name in self._parts if (part := self._part(name)).rows)

    def _blocks(self, most_rows: int | None) -> Iterator[Block]:
        yield self._caption
        for name, part in self._filled_parts():
            if len(part.rows) > _ROWS_SHOWN and name != "times":
                yield f"The {len(part.rows):,} rows of {name} are left out; show them with --part {name}."
            else:
                yield part.table()

    def _tables(self) -> Iterator[Block]:
        yield from self._summary()
        yield from (part.table(name.capitalize()) for name, part in self._filled_parts())

    def _meaning_of_errors(self) -> str:
        rounded = "On the page, a figure with no error beside it is right to its last digit."
        return f"{super()._meaning_of_errors()} {rounded} No error covers the uncertainty of the input."

    def _sheets(self) -> Iterator[Sheet]:
        return (Sheet(name, *part[:2]) for name, part in self._filled_parts())

    def _summary(self) -> list[str]:
        return self._caption.splitlines()

    def _plots(self) -> list[Plot]:
        return [("", self._draw), *([("The network", self._diagram)] if self._diagram else [])]

    def _model(self) -> Model | None:
        return self._recovery and self._recovery[0]

    def _varied(self) -> Mapping[str, str]:
        return self._recovery[1] if self._recovery else {}

    def _records(self, part: str | None = None) -> Records:
        return self._part(part or self._main_part)[:2]

    def _json(self) -> object:
        return self._data

    def _draw(self, canvas: Canvas) -> None:
        canvas.resize(10.0, 4.2)
        self._plot(canvas, self._data)

    def draw(self, path: PathLike | None = None, *, ax: GivenAxes | None = None) -> Figure:
        """Draw the network of a study that has one. The arguments are those of `plot`."""
        if self._diagram is None:
            raise SpnError("only a study of sections and loads has a network to draw; use --plot")
        with figure(path, ax) as canvas:
            self._diagram(canvas)
        return canvas.figure

    def to_text(self, *, part: str | None = None) -> str:
        """Aligned tables: one part, or all of them that are short."""
        return super().to_text() if part is None else blocks_text([self._part(part).table()])

    def to_csv(self, *, part: str | None = None) -> str:
        """One part; by default the one with a row for each section, load, device, leg or loop."""
        return csv_text(*self._records(part))

    def to_pandas(self, *, part: str | None = None) -> DataFrame:
        """The rows and columns of `to_csv`."""
        return data_frame(*self._records(part))
