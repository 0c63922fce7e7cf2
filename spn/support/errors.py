"""The errors that a user can cause, and how they point at the input."""

from __future__ import annotations

import difflib
import traceback
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

_EXCERPT_WIDTH = 100
_USES_SHOWN = 5


@dataclass(frozen=True, slots=True)
class Location:
    """A place in a file. Lines and columns count from 1; 0 means unknown."""

    file: str
    line: int = 0
    column: int = 0
    source: str = field(default="", repr=False)
    use: tuple[str, Location] | None = field(default=None, repr=False)
    """For a line of a component or a function: what used it, in words, and where."""

    @classmethod
    def of(cls, file: str, source: str, position: int) -> Location:
        return cls(
            file, source.count("\n", 0, position) + 1, position - source.rfind("\n", 0, position), source
        )

    def __str__(self) -> str:
        return ":".join(str(part) for part in (self.file, self.line, self.column) if part)

    def excerpt(self) -> str:
        """The line with a caret under the column, or nothing where the text is unknown."""
        lines = self.source.split("\n")
        if not (self.source and self.column and 0 < self.line <= len(lines)):
            return ""
        start = max(0, self.column - _EXCERPT_WIDTH * 2 // 3)
        text = "".join(c if c.isprintable() else " " for c in lines[self.line - 1][start:][:_EXCERPT_WIDTH])
        return f"\n    {text}\n    {' ' * (self.column - 1 - start)}^"

    def uses(self) -> str:
        """A line for each part or call that led here, from the innermost outward."""
        lines, use = [], self.use
        while use:
            lines.append(f"\n  {use[0]} at {use[1]}")
            use = use[1].use
        if len(lines) > _USES_SHOWN:
            lines[_USES_SHOWN - 2 : -1] = ["\n  ..."]
        return "".join(lines)


class SpnError(Exception):
    """Bad input, or a request that cannot be met. The message says why and what to do."""

    def __init__(self, message: str, location: Location | None = None) -> None:
        super().__init__(message, location)
        self.message = message
        self.location = location

    def __str__(self) -> str:
        if self.location is None:
            return self.message
        return f"{self.location}: {self.message}{self.location.excerpt()}{self.location.uses()}"

    def used_by(self, use: tuple[str, Location] | None) -> SpnError:
        """Itself, now naming what used its line, unless it does already."""
        if use and not (self.location and self.location.use):
            self.location = replace(self.location, use=use) if self.location else use[1]
            self.args = (self.message, self.location)
        return self

    def _render_traceback_(self) -> list[str]:
        """What a notebook shows: the caller's last line and the message, without the frames of spn."""
        callers = [
            traceback.FrameSummary(frame.f_code.co_filename, line, frame.f_code.co_name)
            for frame, line in traceback.walk_tb(self.__traceback__)
            if frame.f_globals.get("__name__", "").partition(".")[0] not in ("spn", "IPython", "contextlib")
        ]
        return [
            *(f"line {caller.lineno}: {caller.line}" for caller in callers[-1:] if caller.line),
            f"{type(self).__name__}: {self}",
        ]


class LimitError(SpnError):
    """A stated limit on size, memory or work was passed."""


class ToleranceError(SpnError):
    """The tolerance could not be met. `result` is the best result, with its real errors."""

    def __init__(self, message: str, result: Any = None, out_of_work: bool = False) -> None:
        super().__init__(message)
        self.args = (message, result)
        self.result, self.out_of_work = result, out_of_work


class ConversionWarning(UserWarning):
    """Something in another tool's file was left out, or read in a way that its author should check."""


def listing(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (", ..." if len(names) > most else "")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A clause to append to a message, or nothing where no known word is close."""
    by_folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return f"; did you mean `{by_folded[close[0]]}`?" if close else ""
