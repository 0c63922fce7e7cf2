"""A record of what a solve did, for `--explain`. Any layer adds to it in one line.

explain("uniformization", states=1200, products=85)  # "uniformization: 1,200 states, 85 products"
with explained("independent part", places=3):  # what is recorded inside is indented
    ...
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar, Token
from itertools import groupby

# A net of a thousand parts would say the same again and again.
_MOST_INSIDE, _MOST_LINES = 100, 400

Fact = float | str | None


class Step:
    """A line, and those indented under it. While it is entered, new steps go there."""

    def __init__(self, name: str, facts: dict[str, Fact]) -> None:
        self.name, self.facts = name, facts
        self._inside: list[Step] = []
        self._left_out = 0
        self._tokens: list[Token[Step | None]] = []

    def __enter__(self) -> dict[str, Fact]:
        self._tokens.append(_current.set(self))
        return self.facts

    def __exit__(self, *_: object) -> None:
        _current.reset(self._tokens.pop())

    def __str__(self) -> str:
        """What is inside it."""
        lines = self._lines_inside()
        rest = [f"and {len(lines) - _MOST_LINES:,} more lines"] if len(lines) > _MOST_LINES else []
        return "\n".join(lines[:_MOST_LINES] + rest)

    def _lines(self) -> list[str]:
        facts = (_fact(key.replace("_", " "), x) for key, x in self.facts.items() if x is not None)
        told = ", ".join(facts)
        return [f"{self.name}: {told}" if told else self.name, *("  " + x for x in self._lines_inside())]

    def _lines_inside(self) -> list[str]:
        """Equal steps in a row are counted."""
        lines = []
        for (first, *rest), equal in groupby(step._lines() for step in self._inside):
            count = len(list(equal))
            lines += [f"{first} ({count} times)" if count > 1 else first, *rest]
        return [*lines, f"and {self._left_out:,} more steps"] if self._left_out else lines


_current: ContextVar[Step | None] = ContextVar("explanation", default=None)


@contextmanager
def recording() -> Iterator[Step]:
    record = Step("", {})
    with record:
        yield record


def explain(step: str, /, **facts: Fact) -> dict[str, Fact]:
    """Records a step. A whole number counts its key (`states=8`); another fact follows it (`error=1e-9`).

    Facts that are known only later go in the dict that it returns.
    """
    return explained(step, **facts).facts


def explained(step: str, /, **facts: Fact) -> Step:
    """Records a step. Enter it to record others under it, and to get the dict for later facts."""
    new, outer = Step(step, facts), _current.get()
    if outer and len(outer._inside) < _MOST_INSIDE:
        outer._inside.append(new)
    elif outer:
        outer._left_out += 1
    return new


def _fact(key: str, value: float | str) -> str:
    if isinstance(value, float):
        return f"{key} {value:.3g}"
    if isinstance(value, str):
        return value if key == "outcome" else f"{key} {value}"
    if value == 1:
        key = key[:-2] if key.endswith(("sses", "shes")) else key.removesuffix("s")
    return f"{value:,} {key}"
