"""GMRES (Saad and Schultz, 1986), real or complex, with Gram-Schmidt done twice.

SciPy's costs ten times as much on the thousands of small systems that time steps bring.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from spn.solvers.numerics.budget import Budget

Vector = np.ndarray[Any, Any]

_PER_STEP = 25_000  # the work of the calls into NumPy


def gmres(
    apply: Callable[[Vector], Vector],
    residual: Vector,
    reduction: float,
    budget: Budget,
    most: int = 60,
) -> tuple[Vector, bool]:
    """One cycle of at most `most` steps from a guess of 0, and whether the residual fell by that factor.

    The solution is not a number if a product overflows.
    """
    norm, most = float(np.linalg.norm(residual)), min(most, len(residual))
    if not 0 < norm < np.inf:
        return np.zeros_like(residual), norm == 0
    basis = np.empty((most + 1, len(residual)), residual.dtype)
    hessenberg = np.zeros((most + 1, most), residual.dtype)
    basis[0], null = residual / norm, np.ones(most + 1, residual.dtype)
    for j in range(most):
        budget.spend(_PER_STEP + (j + 4) * residual.nbytes / 4)
        new = apply(basis[j])
        for _ in range(2):
            overlaps = (basis[: j + 1] @ new.conj()).conj()
            new -= overlaps @ basis[: j + 1]
            hessenberg[: j + 1, j] += overlaps
        hessenberg[j + 1, j] = length = np.linalg.norm(new)
        if not np.isfinite(length):
            return np.full_like(residual, np.nan), False
        if done := bool(length < 1e-15):
            break
        basis[j + 1] = new / length
        # The least residual is the reciprocal length of the Hessenberg matrix's left null vector.
        null[j + 1] = -(null[: j + 1] @ hessenberg[: j + 1, j]) / length
        if done := bool(np.linalg.norm(null[: j + 2]) * reduction >= 1):
            break
    first = np.zeros(j + 2, residual.dtype)
    first[0] = norm
    return np.linalg.lstsq(hessenberg[: j + 2, : j + 1], first, rcond=1e-15)[0] @ basis[: j + 1], done
