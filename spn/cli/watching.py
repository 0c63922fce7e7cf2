"""Showing the progress of long work on standard error."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from spn.support import progress

_QUIET_SECONDS = 1.5
_TERMINAL_SECONDS = 0.2
_LOG_SECONDS = 10.0


@contextmanager
def showing_progress() -> Iterator[None]:
    """One line that rewrites itself on a terminal, and a line now and then elsewhere."""
    terminal = sys.stderr.isatty()
    began = time.monotonic()
    due, shown = began + (_QUIET_SECONDS if terminal else _LOG_SECONDS / 2), False

    def show(stage: str, done: float, total: float | None) -> None:
        nonlocal due, shown
        now = time.monotonic()
        if now >= due and done != total:
            due, shown = now + (_TERMINAL_SECONDS if terminal else _LOG_SECONDS), True
            line = f"spn: {stage}: {f'{done / total:.0%}' if total else f'{done:,.0f}'} ({now - began:.0f} s)"
            print(f"\r{line}\x1b[K" if terminal else f"{line}\n", end="", file=sys.stderr, flush=True)

    try:
        with progress.listening(show):
            yield
    finally:
        if terminal and shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
