"""What a result was made from: the arguments of the call, the tables that it read, and its net."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import wraps
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec, TypeVar

from spn.net.flat import parameters_in
from spn.net.model import Net, Params, checked_params, flatten, statements_of
from spn.net.text import number_text
from spn.render.tables import Cell, Table
from spn.support.errors import SpnError, ToleranceError
from spn.support.inputs import tables_read
from spn.support.limits import Limits

if TYPE_CHECKING:
    from spn.support import reading

Arguments = ParamSpec("Arguments")
Found = TypeVar("Found")

_NO_INPUTS = ("executor", "journal")  # they change no number
_MOST_LISTED = 24


class Model(NamedTuple):
    net: Net
    params: Params
    """The values that were set."""


@dataclass(frozen=True)
class Origin:
    study: str = "Result"
    inputs: Mapping[str, str] = field(default_factory=dict)
    """The arguments that were given, as text."""
    model: Model | None = None
    paths: tuple[str, ...] = ()
    tables: Sequence[reading.Table] = ()
    shortfall: str = ""
    """Why the call did not end well."""


def reported(study: str) -> Callable[[Callable[Arguments, Found]], Callable[Arguments, Found]]:
    """Marks a function that returns a `Report`, which then knows its `Origin`. `study` heads its page.

    So does a report that an exception holds as its `result`.
    """

    def decorate(function: Callable[Arguments, Found]) -> Callable[Arguments, Found]:
        defaults = {name: taken.default for name, taken in inspect.signature(function).parameters.items()}

        @wraps(function)
        def recording(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Found:
            given = dict(zip(defaults, args, strict=False)) | kwargs
            with tables_read() as tables:
                try:
                    report = function(*args, **kwargs)
                except (ToleranceError, KeyboardInterrupt) as stop:
                    if (best := getattr(stop, "result", None)) is not None:
                        why = getattr(stop, "message", "the work was interrupted")
                        vars(best)["_origin"] = _origin(study, given, defaults, tables, why)
                    raise
            vars(report)["_origin"] = _origin(study, given, defaults, tables, "")
            return report

        return recording

    return decorate


def _origin(
    study: str, given: dict[str, Any], defaults: dict[str, Any], tables: list[reading.Table], shortfall: str
) -> Origin:
    """Arguments become text at once, since the caller may change them afterwards."""
    model, inputs, paths = None, {}, [table.file for table in tables]
    if isinstance(given.get("net"), Net):
        model = Model(given.pop("net"), checked_params(given.pop("params", None)))
    for name, value in given.items():
        if isinstance(value, str | os.PathLike) and os.path.exists(value):
            paths.append(os.fspath(value))
        usual = value is None or (isinstance(value, str | Real) and value == defaults.get(name))
        if not (usual or name in _NO_INPUTS) and (text := value_text(value)):
            inputs[name] = text
    return Origin(study, inputs, model, tuple(paths), tables, shortfall)


def value_text(value: Any) -> str:
    """An argument for a reader. Nothing is given by its `repr`, which may hold an address or a path."""
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Real):
        return str(value) if isinstance(value, int) else number_text(float(value))
    if isinstance(value, Net):
        return f"the net {value.name or 'given'}"
    if isinstance(value, Limits):
        changed = (f.name for f in fields(value) if getattr(value, f.name) != f.default)
        return value_text({name: getattr(value, name) for name in changed})
    if isinstance(value, Mapping):
        return "; ".join(_ends(list(value.items()), lambda pair: f"{pair[0]} = {_item_text(pair[1])}"))
    if hasattr(value, "columns"):
        return f"a table of {len(value):,} rows"
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen distribution of SciPy
        named = (f"{name}={value_text(x)}" for name, x in value.kwds.items())
        return f"{value.dist.name}({', '.join([*map(value_text, value.args), *named])}) of SciPy"
    if hasattr(value, "tolist"):
        return value_text(value.tolist())
    if isinstance(value, Sequence | set | frozenset):
        return ", ".join(_ends(value if isinstance(value, Sequence) else list(value), _item_text))
    return str(value) if type(value).__module__.startswith("spn.") else f"a {type(value).__name__}"


def _item_text(item: Any) -> str:
    return f"({value_text(item)})" if isinstance(item, Mapping | list | tuple) else value_text(item)


def _ends(items: Sequence[Any], text: Callable[[Any], str]) -> list[str]:
    if len(items) <= _MOST_LISTED:
        return list(map(text, items))
    return [*(text(items[at]) for at in range(5)), "...", f"{text(items[-1])} ({len(items):,} in all)"]


def input_table(table: reading.Table) -> Table:
    """Only the columns that the study read, since the others may be nobody else's business."""

    def cell(row: reading.Row, column: str) -> Cell:
        written = row.cell(column)
        if column in table._labels:
            return row.text(column) if row.has(column) else None
        with suppress(SpnError):
            return row.parsed(column, written) if isinstance(written, str) else written
        return written or None

    columns = sorted(table.columns, key=table.columns.__getitem__)
    rows = [[cell(row, column) for column in columns] for row in table]
    return Table(columns, rows, title=os.path.basename(table.file))


def parameter_table(model: Model, varied: Mapping[str, str]) -> Table:
    """A parameter that is varied, or follows one that is, has no one value."""
    flat, given = flatten(model.net, model.params), checked_params(model.params)
    rows: dict[str, tuple[Cell, str]] = {}
    moving = set(varied)
    for name, default, _ in flat.structure.defaults:
        read = set() if name in given else parameters_in(default)
        if name in varied or read & moving:
            rows[name] = None, varied.get(name) or f"follows {', '.join(sorted(read & moving))}"
            moving.add(name)
        else:
            rows[name] = flat.parameters[name], "set" if name in given else "as in the model"
    rows |= {name: (None, how) for name, how in varied.items() if name not in rows}
    return Table(["parameter", "value", "origin"], [(name, *row) for name, row in rows.items()])


def sources(net: Net) -> dict[str, str]:
    """The text of each file that had a part in the net, by its path. The net's own comes last."""

    def locations() -> Iterator[Any]:
        structure = flatten(net).structure
        yield from (near for _, _, near in structure.defaults)
        for part in (*structure.places, *structure.transitions, *statements_of(net)):
            yield getattr(part, "location", None)

    last_first = {near.file: near.source for near in reversed(list(locations())) if near}
    return dict(reversed(last_first.items()))


def model_text(net: Net) -> str:
    """As its author wrote it, with the comments that give its units, if that text alone is this net."""
    from spn.language.parser import parse

    for text in list(sources(net).values())[-1:]:
        with suppress(SpnError):
            if parse(text) == net:
                return text
    return str(net)
