"""Two ways to multiply a vector by the resolvent s / (s - Q), where s is called the shift.

GTH elimination treats s as a rate of leaving every state, and its rounding is estimated. Gauss-Seidel is
bounded by its residual, which a resolvent never magnifies, since it is a substochastic matrix.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from spn.jit.kernels import lean_kernel, unsigned
from spn.solvers.ctmc.linear.gth import Factors, eliminate
from spn.solvers.ctmc.transient.horizon import Horizon
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.compensated import NEGLIGIBLE, UNIT, two_sum
from spn.solvers.numerics.matrix import Matrices, outflow, rate_at
from spn.support.arrays import Bools, Floats, Ints

_MOST_SWEEPS = 300  # a solve that takes more has a fast cycle, and is left to elimination
_USUAL_SWEEPS = 4  # a low forecast, so that sweeps get their try


class Resolvent(Protocol):
    order: Ints
    """The states that the entries of a vector stand for."""

    def prepare(self, shift: float, work: float) -> float | None:
        """Gives the work of one product; None if preparing would take more than `work`."""

    def multiply(self, given: Floats, result: Floats, mass: Floats, floor: float) -> float | None:
        """Gives the sum of the errors that are small beside `mass`, or None on failure.

        Other errors sum to no more than `floor`.
        """


class ByElimination:
    def __init__(self, horizon: Horizon, order: Ints, budget: Allowance) -> None:
        self.order, self._chain, self._budget = order, horizon.chain, budget
        self._stopping = outflow(horizon.chain, horizon.stop)[order]
        self._factors: Factors | None = None
        self._shift = self._cost = 0.0

    def prepare(self, shift: float, work: float) -> float | None:
        if shift != self._shift:
            self._factors, self._shift = None, shift
            self._factors = factors = eliminate(self._chain, self.order, self._budget, work, leak=shift)
            if factors is not None:
                factors.values[: factors.entries][factors.scales[: factors.entries] < 0] = 0.0
                self._cost = 1.5 * factors.entries + 15 * len(self.order) + 20_000
        return None if self._factors is None else self._cost

    def multiply(self, given: Floats, result: Floats, mass: Floats, floor: float) -> float | None:
        assert self._factors is not None
        self._budget.charge(self._cost)
        _substitute_signed(*self._factors[:3], self._shift, given, result)
        # Mass is conserved, so its loss shows any rounding that does not cancel.
        lost = given.sum() - result.sum() - (result * self._stopping).sum() / self._shift
        return float(UNIT * (8 + 2 * math.sqrt(self._factors.entries)) * np.abs(given).sum() + 4 * abs(lost))


class BySweeps:
    """Gauss-Seidel. Fast states do not slow it, unless they form cycles, and it needs no room for fill."""

    def __init__(self, horizon: Horizon, matrices: Matrices, budget: Allowance) -> None:
        self.order, self._budget = np.arange(horizon.chain.size), budget
        stopping = outflow(horizon.chain, horizon.stop)
        self._arrays = (*matrices.by_target, horizon.exits, horizon.stop, stopping)
        self._cost = 1.5 * len(horizon.chain.targets) + 12 * horizon.chain.size + 2000
        self._shift = self._proven = 0.0

    def prepare(self, shift: float, work: float) -> float | None:
        self._shift = shift
        return _USUAL_SWEEPS * self._cost

    def multiply(self, given: Floats, result: Floats, mass: Floats, floor: float) -> float | None:
        if self._proven != self._shift:
            # A fast cycle with little mass could creep too slowly to be seen. A rough vector stirs it up.
            rough = mass * np.random.default_rng(0).random(len(mass))
            if self._sweep_until_still(rough, result, mass, floor) is None:
                return None
            self._proven = self._shift
        return self._sweep_until_still(given, result, mass, floor)

    def _sweep_until_still(self, given: Floats, result: Floats, mass: Floats, floor: float) -> float | None:
        result.fill(0.0)
        self._budget.charge(self._cost + 20_000)
        for _ in range(_MOST_SWEEPS):
            self._budget.charge(self._cost)
            still, error = _sweep_shifted(*self._arrays, self._shift, given, result, mass, floor / len(mass))
            if still:
                return error
        return None


@lean_kernel
def _substitute_signed(
    bounds: Ints, columns: Ints, values: Floats, shift: float, given: Floats, result: Floats
) -> None:
    """Signs are mixed here, and no number needs to be wide."""
    size = len(given)
    for row in range(size):
        result[row] = given[row] * shift
    for move in range(2 * size):
        row = move if move < size else 2 * size - 1 - move
        pivot = bounds[2 * row + 1]
        first, last, value = pivot + 1, bounds[2 * row + 2], result[row]
        if move >= size:
            first, last, value = bounds[2 * row], pivot, value / values[pivot]
            result[row] = value
        if abs(value) > NEGLIGIBLE * (shift if move < size else 1.0):
            for entry in range(unsigned(first), unsigned(last)):
                if columns[entry] < size:
                    result[columns[entry]] += value * values[entry]


@lean_kernel
def _sweep_shifted(
    starts: Ints,
    columns: Ints,
    codes: Ints,
    rates: Floats,
    exits: Floats,
    stop: Bools,
    stopping: Floats,
    shift: float,
    given: Floats,
    result: Floats,
    mass: Floats,
    floor: float,
) -> tuple[bool, float]:
    """Says whether every entry stood still, and bounds the sum of the errors by that of the residual.

    A change in an entry leaves a residual of at most that change times the state's total rate.
    """
    still, residual, missing, lost, total = True, 0.0, 0.0, 0.0, 0.0
    for state in range(len(given)):
        if stop[state]:
            continue
        inflow = shift * given[state]
        size = abs(inflow)
        for entry in range(starts[state], starts[state + 1]):
            flow = rate_at(codes, rates, entry) * result[columns[entry]]
            inflow, size = inflow + flow, size + abs(flow)
        rate = shift + exits[state]
        value = inflow / rate if size > NEGLIGIBLE * shift else 0.0
        change = abs(value - result[state]) * rate
        still &= change <= UNIT * (16 * size + mass[state] * rate) + floor * shift
        result[state], residual = value, residual + change + 8 * UNIT * size
        missing, error = two_sum(missing, given[state] - value - value * stopping[state] / shift)
        lost, total = lost + error, total + mass[state] * (1 + stopping[state] / shift)
    missing += lost
    if not still and total > 0.0 and abs(missing) > 16 * UNIT * total:  # the slowest mode is the total mass
        for state in range(len(given)):
            result[state] += missing / total * mass[state]
    return still, residual / shift
