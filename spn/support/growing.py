"""Arrays that grow as they are filled."""

from __future__ import annotations

import ctypes
import mmap
import os
from functools import cache
from typing import Any

import numpy as np

_LARGE = 2**22  # bytes, from which NumPy asks for huge pages for a new array


def grown(size: int, *, slim: bool = False) -> int:
    """The next number of rows. Rows of a few bytes grow fast for longer, which spares copies."""
    return size * 4 if size < (2**20 if slim else 2**16) else size * 2 if size < 2**21 else size + size // 4


def resize(array: np.ndarray, rows: int, *, zeros: bool = True) -> None:
    """In place: the allocator can then move a large array without holding it twice."""
    before = len(array)
    array.flags.writeable = False  # numpy fills only a writeable array, which touches every page
    array.resize((rows, *array.shape[1:]), refcheck=False)
    array.flags.writeable = True
    if rows > before and array.nbytes >= _LARGE and (advise := _madvise()):
        # NumPy does this for a new array but not for a resized one, whose first touch then takes five times
        # as long. It is only advice, so its outcome does not matter.
        lead = array.ctypes.data % mmap.PAGESIZE
        advise(
            ctypes.c_void_p(array.ctypes.data - lead),
            ctypes.c_size_t(lead + array.nbytes),
            mmap.MADV_HUGEPAGE,
        )
    if zeros:
        array[before:] = 0


@cache
def _madvise() -> Any:
    wanted = hasattr(mmap, "MADV_HUGEPAGE") and os.environ.get("NUMPY_MADVISE_HUGEPAGE") != "0"
    return getattr(ctypes.CDLL(None), "madvise", None) if wanted else None
