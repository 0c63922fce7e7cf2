"""Rounds of tasks that threads share inside one kernel, where waking a thread would outlast a round.

A board has a bit for each task of the round that nobody has claimed, and a count of those not finished.
Whoever finishes the last one opens the next round. So a thread only ever waits for a task that another is
running: one thread alone does them all, and any that is between tasks may leave. The board changes
atomically and in sequence, so a task sees all that was written in earlier rounds.

Each thread looks from a task of its own, its home, so that it mostly gets the same ones and keeps its cache.
"""

from __future__ import annotations

import numpy as np

from spn.jit.intrinsics import atomic_and, atomic_get, atomic_set, atomic_subtract
from spn.jit.kernels import inner_kernel
from spn.support.arrays import Ints

_UNCLAIMED, _UNFINISHED, _CLOSED = range(3)


def new_board() -> Ints:
    return np.zeros(3, np.int64)


@inner_kernel
def open_round(board: Ints, tasks: int, home: int) -> int:
    """Of at most 62 tasks. Gives the caller's."""
    if tasks == 1:  # spared the atomic instructions, which may take longer than the task
        return 0
    atomic_set(board, _UNFINISHED, tasks)
    atomic_set(board, _UNCLAIMED, (1 << tasks) - 1 - (1 << home))
    return home


@inner_kernel
def claim(board: Ints, home: int, patience: int) -> int:
    """A task, or -1 once the board is closed or has had none for so many looks."""
    for _ in range(patience):
        free = atomic_get(board, _UNCLAIMED)
        if free:
            task = home if free >> home else 0
            while not free >> task & 1:
                task += 1
            if atomic_and(board, _UNCLAIMED, ~(1 << task)) >> task & 1:
                return task
        elif atomic_get(board, _CLOSED):
            break
    return -1


@inner_kernel
def ends_round(board: Ints, tasks: int) -> bool:
    """Finishes a task. If it was the last, the caller must open a round or close the board."""
    return tasks == 1 or atomic_subtract(board, _UNFINISHED, 1) == 1


@inner_kernel
def close(board: Ints) -> None:
    atomic_set(board, _CLOSED, 1)
