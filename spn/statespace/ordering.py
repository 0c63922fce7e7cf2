"""Orders of the markings in which a transition moves long runs of them by one distance.

Markings are sorted as words in a dictionary, with the places of each transition close together, as for a
decision diagram. Only speed depends on it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spn.jit.kernels import lean_kernel, unsigned
from spn.statespace.packing import MASK, WORD_BITS, tokens_in
from spn.statespace.program import Program
from spn.support.arrays import Ints


def lexical_orders(program: Program, layout: Ints, packed: Ints) -> Iterator[Ints]:
    """With the places in Cuthill and McKee's order, which a shared place upsets; then as declared."""
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    touched = [(t, p) for t in range(len(program.net.transitions)) for p in program.places_of(t)]
    shape = len(program.net.transitions), len(layout)
    incidence = sparse.csr_array((np.ones(len(touched)), np.array(touched, np.int32).T), shape)
    keys: list[Ints] = []
    free = 0
    for place in reverse_cuthill_mckee(sparse.csr_array(incidence.T @ incidence), symmetric_mode=True):
        width = int(layout[place, MASK]).bit_length()
        if free < width:
            keys.insert(0, np.zeros(len(packed), np.int64))
            free = WORD_BITS - 1
        free -= width
        _add_digit(layout, packed, int(place), free, keys[0])
    yield _sorted_rows(np.array(keys).T)
    yield _sorted_rows(packed)


def _sorted_rows(words: Ints) -> Ints:
    """The order of distinct rows, with the last word first in rank."""
    return (words[:, 0].argsort() if words.shape[1] == 1 else np.lexsort(words.T)).astype(np.int32)


@lean_kernel
def _add_digit(layout: Ints, packed: Ints, place: int, shift: int, keys: Ints) -> None:
    for row in range(unsigned(len(keys))):
        keys[row] |= tokens_in(layout, packed, row, place) << shift
