"""Building a net in Python."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

from spn.language.delays import delay_text
from spn.language.including import Includer
from spn.language.parser import net_of, parse_statements
from spn.net.model import Net
from spn.net.statements import Include
from spn.net.text import number_text
from spn.support.errors import SpnError
from spn.support.files import PathLike
from spn.support.numeric import as_number

Value = str | float | Sequence[Any]
Side = str | Sequence[str] | Mapping[str, Value] | None


class NetBuilder:
    """Collects statements; `build` checks them as `spn.parse` does.

    Names and expressions are spelt as in a `.spn` file. A side is text such as `"down + 2 * crew"`,
    a list of arcs, a mapping from places to multiplicities, or None. Clauses are keyword arguments.
    """

    def __init__(self, name: str | None = None) -> None:
        self._lines = [] if name is None else [f"net {_text(name)}"]
        self._includes: set[str] = set()

    def param(self, name: str, value: Value) -> Self:
        """A sequence makes a list."""
        return self._add(f"param {_text(name)} = {_text(value)}")

    def let(self, name: str, value: Any) -> Self:
        """`value` may be a frozen `scipy.stats` distribution. A name such as `"f(a, b)"` makes a function."""
        return self._add(f"let {_text(name)} = {_text(value)}")

    def place(self, name: str, tokens: Value = 0) -> Self:
        """`name` may declare a family, as in `"up[1..n]"`."""
        return self._add(f"place {_text(name)}" + ("" if _text(tokens) == "0" else f" = {_text(tokens)}"))

    def imm(self, name: str, inputs: Side, outputs: Side, **clauses: Value) -> Self:
        return self._transition("imm", name, inputs, outputs, clauses)

    def exp(self, name: str, inputs: Side, outputs: Side, **clauses: Value) -> Self:
        return self._transition("exp", name, inputs, outputs, clauses)

    def gen(self, name: str, inputs: Side, outputs: Side, **clauses: Any) -> Self:
        """A delay is text such as `"uniform(1, 2)"`, a frozen `scipy.stats` distribution, or data."""
        for word in ("delay", "first"):
            if not isinstance(clauses.get(word, ""), str):
                clauses[word] = delay_text(clauses[word])
        return self._transition("gen", name, inputs, outputs, clauses)

    def measure(self, name: str, value: Value) -> Self:
        return self._add(f"measure {_text(name)} = {_text(value)}")

    @contextmanager
    def loop(self, variable: str, low: Value, high: Value) -> Iterator[None]:
        """Repeats the statements added inside the `with` block; the bounds may read parameters."""
        yield from self._block(f"for {_text(variable)} in {_text(low)}..{_text(high)}")

    @contextmanager
    def component(self, name: str, /, *arguments: str, **defaults: Any) -> Iterator[None]:
        """Its statements are those added inside the `with` block."""
        whole = not (arguments or defaults) and "(" in _text(name)
        yield from self._block(f"component {name if whole else _call(name, arguments, defaults)}")

    def part(self, name: str, component: str, /, *arguments: Any, **named: Any) -> Self:
        """An argument is text, a number, a sequence or a frozen `scipy.stats` distribution."""
        whole = not (arguments or named)
        return self._add(
            f"part {_text(name)} = {_text(component) if whole else _call(component, arguments, named)}"
        )

    def include(self, path: PathLike) -> Self:
        """A relative path counts from the working folder. Only this method can make a builder read a file."""
        if not isinstance(path, str | os.PathLike):
            raise SpnError(f"expected the path of a file, not {type(path).__name__}")
        self._includes.add(os.fspath(path))
        return self._add(f'include "{os.fspath(path)}"')

    def _block(self, heading: str) -> Iterator[None]:
        self._add(heading + " {")
        try:
            yield
        finally:
            self._add("}")

    def build(self) -> Net:
        text = "\n".join(self._lines)
        name, statements = parse_statements(text, "<builder>")
        if all(s.file in self._includes for s in statements if isinstance(s, Include)):
            statements = tuple(Includer(len(text)).expanded(statements, ["<builder>"]))
        return net_of(name, statements, "<builder>")

    def _transition(
        self, kind: str, name: str, inputs: Side, outputs: Side, clauses: Mapping[str, Value]
    ) -> Self:
        tail = "".join(f"  {word} {_text(value)}" for word, value in clauses.items())
        return self._add(f"{kind} {_text(name)}: {_side(inputs)} -> {_side(outputs)}{tail}")

    def _add(self, line: str) -> Self:
        self._lines.append(line)
        return self


def _call(name: str, arguments: Sequence[Any], named: Mapping[str, Any]) -> str:
    texts = [*map(_text, arguments), *(f"{word} = {_text(value)}" for word, value in named.items())]
    return f"{_text(name)}({', '.join(texts)})"


def _text(value: Any) -> str:
    if hasattr(value, "dist"):
        return delay_text(value)
    if isinstance(value, list | tuple | range) or (getattr(value, "ndim", 0) > 0 and value.size != 1):
        return f"[{', '.join(map(_text, value))}]"
    if not isinstance(value, str):
        return number_text(as_number(value, "what is not text"))
    if "#" in value:
        raise SpnError(f"{value!r} holds a `#`, which would hide the rest of its statement; remove it")
    return value


def _side(side: Side) -> str:
    if isinstance(side, Mapping):
        side = [_arc(_text(place), _text(count)) for place, count in side.items()]
    if side and isinstance(side, list | tuple):
        return " + ".join(map(_text, side))
    return _text(side or "none")


def _arc(place: str, count: str) -> str:
    mark = place[:1] if place[:1] in ("!", "?") else ""
    return f"{mark}({count}) * {place.removeprefix(mark)}"
