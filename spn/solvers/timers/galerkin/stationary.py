"""The stationary moments of modes that all reach each other.

A class that can be left is closed by sending what leaves back to where it entered. Its sojourn times are
then the stationary vector over the rate of leaving, a ratio of small numbers and no difference of large
ones. The vector is the fixed point of a sweep, found by Newton steps with GMRES (Wielandt's deflation).
After each, the modes' shares are set from the chain of their flows by GTH (aggregation-disaggregation),
which mends the slow exchange between clusters that a residual does not show.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from spn.jit.kernels import kernel
from spn.solvers.numerics.budget import Allowance, OutOfReach
from spn.solvers.numerics.krylov import gmres
from spn.solvers.timers.galerkin.linear import System, factored, gauss_seidel
from spn.support import progress
from spn.support.arrays import Floats

_SLACK = 1e-10
_MOST_AGGREGATED = 1_500
_ROUNDS, _PATIENCE = 40, 2


def stationary(
    system: System, entering: Floats, leaving: Floats, accuracy: float, allowance: Allowance
) -> tuple[Floats, float]:
    """Gives the vector, whose probability is 1, and about how far off it may be, relative to each mode."""
    direct = system.factors_cheaply
    sweep = factored(system, 0.0, _SLACK, allowance) if direct else gauss_seidel(system, 0.0, allowance)
    owners = np.searchsorted(system.bounds, system.cells, "right") - 1
    totals = csr_array(
        (np.ones(len(owners)), (owners, system.cells)), shape=(len(system.bounds) - 1, system.size)
    )
    flows = totals @ system.matrix if 1 < totals.shape[0] <= _MOST_AGGREGATED else None

    def advanced(vector: Floats) -> Floats:
        return sweep(entering * (leaving @ vector), vector)

    def balanced(vector: Floats) -> Floats:
        if flows is not None:
            vector = _aggregated(system, flows, totals @ entering, leaving, vector, allowance)
        return vector / vector[system.cells].sum()

    vector = sweep(entering, np.zeros(system.size))
    for count in range(20):
        vector /= np.abs(vector).sum()
        vector += advanced(vector)
        if count and system.sizes(vector).all():
            break
    change, stalls, vector = np.inf, 0, balanced(vector)
    for count in range(_ROUNDS):
        progress.report("solving for the long run", count)
        before = vector
        scales = system.scales(vector)
        unit = vector / scales / np.linalg.norm(vector / scales)

        def deflated(step: Floats, scales: Floats = scales, unit: Floats = unit) -> Floats:
            return step - advanced(step * scales) / scales + unit * (unit @ step)

        residual = (advanced(vector) - vector) / scales
        residual -= unit * (unit @ residual)
        reduction = float(np.clip(0.02 * accuracy / (np.linalg.norm(residual) + 1e-300), 1e-7, 0.02))
        step, done = gmres(deflated, residual, reduction, allowance)
        vector = balanced(advanced(vector + step * scales))
        last, change = change, float((np.abs(vector - before) / system.scales(vector)).max())
        if not np.isfinite(change):
            raise OutOfReach
        if done and (change <= accuracy or last / 2 < change < 1e-6):
            return vector, change if change <= accuracy else change + last
        stalls += not done
        if stalls == _PATIENCE and not direct and system.factorable:
            direct, sweep = True, factored(system, 0.0, _SLACK, allowance)
    return vector, 100 * max(change, last)


def _aggregated(
    system: System, flows: csr_array, entering: Floats, leaving: Floats, vector: Floats, allowance: Allowance
) -> Floats:
    count, lengths, vector = len(entering), np.diff(system.bounds), vector / vector[system.cells].sum()
    allowance.spend(200_000 + 20 * count**2 + 10 * flows.nnz)
    spread = csr_array(
        (vector, np.repeat(np.arange(count), lengths), np.arange(system.size + 1)), (system.size, count)
    )
    rates = (flows @ spread).toarray().T + np.outer(leaving @ spread, entering)
    # A flow below 0 is one the other way. Equal flows both ways change no balance, and keep all connected.
    rates = (
        np.maximum(rates, 0)
        + np.maximum(-rates.T, 0)
        + 1e-3 * (np.maximum(-rates, 0) + np.maximum(-rates.T, 0))
    )
    shares = np.ones(count)
    allowance.spend(_gth(rates, shares))
    if not (np.isfinite(shares) & (shares > 0)).all():
        return vector
    return vector * np.repeat(shares / shares.max(), lengths)


@kernel
def _gth(rates: Floats, shares: Floats) -> int:
    """Grassmann, Taksar and Heyman's elimination. Gives its work."""
    work = 0
    for last in range(len(shares) - 1, 0, -1):
        total = 0.0
        for column in range(last):
            total += rates[last, column]
        for row in range(last):
            if rates[row, last] != 0:
                rates[row, last] /= total
                work += last
                for column in range(last):
                    rates[row, column] += rates[row, last] * rates[last, column]
    for state in range(1, len(shares)):
        shares[state] = 0.0
        for row in range(state):
            shares[state] += shares[row] * rates[row, state]
    return work
