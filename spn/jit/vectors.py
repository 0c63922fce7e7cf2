"""Vector instructions for kernels, where the compiler would not find them by itself.

A vector takes +, * and /, with another or with a number on the right. These definitions say what each
function means, and serve plain Python; `instructions` has the machine code. LLVM splits a vector to suit the
machine, so none of this needs any one instruction set.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy._core._multiarray_umath import __cpu_features__

from spn.support.arrays import Floats

LANES = 16
"""Doubles in a vector. On kanban and polling, products take a tenth less time than with 8."""

_WORTH_ALIGNING = 256  # doubles; asking for an array's address takes as long as a pass over so many


def has_wide_vectors() -> bool:
    """AVX2 or better. With SSE2 alone, masked lanes took half as long again as plain rows; ARM is untried."""
    return bool(__cpu_features__.get("AVX2"))


def aligned_zeros(rows: int, least: int) -> Floats:
    """Rows of at least so many doubles. Long ones are aligned, so that vectors load from them faster."""
    if least < _WORTH_ALIGNING:
        return np.zeros((rows, least))
    width = -(-least // LANES) * LANES
    memory = np.zeros(rows * width + LANES)
    first = -memory.ctypes.data % (8 * LANES) // 8
    return memory[first : first + rows * width].reshape(rows, width)


def zeros() -> Any:
    return np.zeros(LANES)


def load(array: Any, start: Any) -> Any:
    return array[start:][:LANES].copy()


def store(array: Any, start: Any, values: Any) -> None:
    array[start:][:LANES] = values


def where_bits(bits: Any, chosen: Any, others: Any) -> Any:
    """The chosen lanes where their bit is set, and else the others."""
    return np.where(int(bits) % 2**LANES >> np.arange(LANES) & 1, chosen, others)


def at_least(values: Any, least: Any) -> Any:
    """A bit for each lane that is."""
    return np.uint64((values >= least) @ (1 << np.arange(LANES)))


def sum_of(values: Any) -> Any:
    """Each half is added to the other, until one number is left."""
    while len(values) > 1:
        values = values[: len(values) // 2] + values[len(values) // 2 :]
    return values[0]


def prefetch(array: Any, index: Any) -> None:
    """Start to load array[index] into the cache."""
