"""Single machine instructions for kernels, for which numba has no public function.

These definitions say what each means, and serve plain Python, which runs kernels in one thread only.
`instructions` has the machine code.
"""

from __future__ import annotations

from typing import Any

import numpy as np

SCANNED = 4
"""The entries that `least_xor` reads."""


def fused_multiply_add(a: float, b: float, c: float) -> float:
    """a * b + c, rounded once."""
    (p, q), (r, s), (t, u) = a.as_integer_ratio(), b.as_integer_ratio(), c.as_integer_ratio()
    return (p * r * u + t * q * s) / (q * s * u)


def unordered_sum(a: float, b: float) -> float:
    """An addition that the compiler may reorder, so that a loop of them can use vector instructions."""
    return a + b


def lowest_bit(bits: Any) -> int:
    """The position of the lowest bit that is set; there must be one."""
    return (int(bits) & -int(bits)).bit_length() - 1


def least_xor(table: Any, start: Any, bits: Any) -> Any:
    """The least (slot ^ bits) - 1 of `SCANNED` unsigned slots."""
    return ((table[start:][:SCANNED] ^ bits) - np.uint64(1)).min()


def out_of_line() -> None:
    """Called in a large kernel, keeps the compiler from copying it into each of its callers."""


def atomic_get(board: Any, index: int) -> int:
    return board[index]


def atomic_set(board: Any, index: int, value: int) -> int:
    """Like each atomic change, it gives the entry as it was."""
    before, board[index] = board[index], value
    return before


def atomic_subtract(board: Any, index: int, value: int) -> int:
    return atomic_set(board, index, board[index] - value)


def atomic_and(board: Any, index: int, value: int) -> int:
    return atomic_set(board, index, board[index] & value)
