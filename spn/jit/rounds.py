"""Rounds of tasks that threads share inside one kernel, where waking a thread would outlast a round.

A board has a bit for each task of the round that nobody has claimed, and a count of those not finished.
Whoever finishes the last one opens the next round. So a thread only ever waits for a task that another is
running: one thread alone does them all, and any that is between tasks may leave. The board changes
atomically and in sequence, so a task sees all that was written in earlier rounds.

Each thread looks from a task of its own, its home, so that it mostly gets the same ones and keeps its cache.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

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
    _exchange(board, _UNFINISHED, tasks)
    _exchange(board, _UNCLAIMED, (1 << tasks) - 1 - (1 << home))
    return home


@inner_kernel
def claim(board: Ints, home: int, patience: int) -> int:
    """A task, or -1 once the board is closed or has had none for so many looks."""
    for _ in range(patience):
        free = _look(board, _UNCLAIMED)
        if free:
            task = home if free >> home else 0
            while not free >> task & 1:
                task += 1
            if _keep(board, _UNCLAIMED, ~(1 << task)) >> task & 1:
                return task
        elif _look(board, _CLOSED):
            break
    return -1


@inner_kernel
def ends_round(board: Ints, tasks: int) -> bool:
    """Finishes a task. If it was the last, the caller must open a round or close the board."""
    return tasks == 1 or _subtract(board, _UNFINISHED, 1) == 1


@inner_kernel
def close(board: Ints) -> None:
    _exchange(board, _CLOSED, 1)


def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


def _changing(operation: str) -> Any:
    """An atomic change, which gives the entry as it was."""

    def change(_typing: Any, board: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            entry = _entry(context, builder, signature, arguments)
            return builder.atomic_rmw(operation, entry, arguments[2], "seq_cst")

        return types.int64(board, types.int64, types.int64), emit

    return intrinsic(change)


def _load(_typing: Any, board: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_entry(context, builder, signature, arguments), "seq_cst", 8)

    return types.int64(board, types.int64), emit


_exchange, _subtract, _keep = map(_changing, ("xchg", "sub", "and"))
_look: Any = intrinsic(_load)
