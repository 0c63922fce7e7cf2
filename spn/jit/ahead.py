"""Compiling on the other cores, while this process waits for a kernel.

Numba compiles one kernel at a time, when it is first called. So helper processes meanwhile compile the
kernels that most solves need, into the same cache. They end soon after this process has what it needs, so
that they take no core from its work.
"""

from __future__ import annotations

import atexit
import multiprocessing
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from spn.support.limits import usable_cores

_MOST_HELPERS = 3  # more would only wait for the longest kernel
_IDLE_SECONDS = 1.5
_IS_HELPER = "_SPN_COMPILES_AHEAD"

_ending: list[threading.Timer] = []


@contextmanager
def helped() -> Iterator[None]:
    helpers = _helpers()
    while _ending:
        _ending.pop().cancel()
    try:
        yield
    finally:
        if helpers:
            _ending.append(timer := threading.Timer(_IDLE_SECONDS, _end, helpers))
            timer.daemon = True
            timer.start()


@cache
def _helpers() -> list[subprocess.Popen[bytes]]:
    """A worker has none, since the other cores have work already."""
    helpers: list[subprocess.Popen[bytes]] = []
    if not (multiprocessing.parent_process() or _IS_HELPER in os.environ):
        # With -P, a file in the current folder cannot stand in for a module.
        command, nowhere = [sys.executable, "-P", "-m", "spn.compiling"], subprocess.DEVNULL
        environment = os.environ | {_IS_HELPER: "1", "SPN_THREADS": "1"}
        with suppress(OSError):
            for _ in range(min(usable_cores() - 1, _MOST_HELPERS)):
                helpers.append(
                    subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere, env=environment)
                )
        atexit.register(_end, *helpers)
    return helpers


def _end(*helpers: subprocess.Popen[bytes]) -> None:
    """Numba renames each file into place, so the cache stays whole."""
    for helper in helpers:
        helper.kill()
        helper.wait()
