"""An order of the markings in which a transition moves long runs of them by one distance.

Markings are sorted as words in a dictionary, with the places of each transition close together, as for a
decision diagram (Cuthill and McKee's ordering of the places). Only speed depends on it.
"""

from __future__ import annotations

import numpy as np

from spn.statespace.packing import MASK, WORD_BITS, unpacked
from spn.statespace.program import Program
from spn.support.arrays import Ints


def lexical_order(program: Program, layout: Ints, packed: Ints) -> Ints:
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
        keys[0] <<= width
        keys[0] |= unpacked(layout[[place]], packed)[:, 0]
        free -= width
    return np.lexsort(keys).astype(np.int32)
