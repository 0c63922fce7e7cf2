"""Sharing kernels, which release the GIL, among the cores."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from spn.support.limits import usable_cores

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def in_parallel(task: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    if len(items) < 2 or (cores := usable_cores()) == 1:
        return [task(item) for item in items]
    waiting, outcomes = deque(enumerate(items)), {}

    def serve() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                outcomes[index] = task(item)
        finally:
            waiting.clear()  # after an error or Ctrl-C, the other threads take no more

    # The caller works too, and a thread is woken once: a step may last under a millisecond.
    others = [_pool(cores - 1, os.getpid()).submit(serve) for _ in range(min(cores, len(items)) - 1)]
    serve()
    for other in others:
        if not other.cancel():
            other.result()
    return [outcomes[index] for index in range(len(items))]


def has_shared_work() -> bool:
    """Whether this process has had any work that was worth several threads."""
    return _pool.cache_info().currsize > 0


@cache
def _pool(cores: int, process: int) -> ThreadPoolExecutor:
    """One for each process, as threads do not survive a fork."""
    return ThreadPoolExecutor(cores, thread_name_prefix=f"spn-{process}")
