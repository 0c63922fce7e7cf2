"""Incomplete elimination with a threshold (ILUT; Saad, 1994), as a stronger sweep for BiCGStab.

States are removed as in `gth`, but a new arc that would carry a small share of a state's jumps is dropped.
Some of its rate leaks from the chain, and the rest is taken off the diagonal (relaxed ILU). That gives M = LU
near -Q, and a sweep is x + M^-1 (source + Q x). Where fast transitions hold the chain to a few paths, little
is dropped, and one sweep carries news along a whole path. The result carries no error: the caller proves one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from spn.jit.kernels import lean_kernel, signed, unsigned
from spn.solvers.ctmc.linear.gth import pop, push
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import NEGLIGIBLE
from spn.solvers.numerics.matrix import Arcs, arcs_of, row_slices
from spn.statespace.chain import Chain
from spn.support.arrays import Floats, Ints

_DROPPED = 0.02  # of a state's jumps; tandem takes ten iterations from 0.03 down, and less fills more
# Of a dropped rate. All of it makes news fade along a path: the cluster then takes half as many iterations
# again, and the ring three times as many. With none, BiCGStab stalls on kanban and polling.
_LEAKING = 0.1
_FILL = 3  # entries for each arc, at most
_LEAST_LEAK = 1e-6  # of a state's rate; keeps M regular where nothing is dropped, and leaves ten digits
_COST_PER_ENTRY = 15
_ABSENT, _NEW, _OWN = range(3)


class IncompleteFactors(NamedTuple):
    """Row i has its rates into earlier states from bounds[2i], and its probabilities of later ones from
    bounds[2i + 1]."""

    bounds: Ints
    columns: Ints
    values: Floats
    sojourns: Floats
    """For each state, 1 over its rate to later states and to the leak."""

    @property
    def cost(self) -> float:
        """Of `solve`."""
        return 1.3 * int(self.bounds[-1]) + 8 * len(self.sojourns)

    def solve(self, x: Floats, *, forward: bool) -> None:
        """Overwrites x with x M^-1 if `forward`, and else with M^-1 x."""
        (_masses if forward else _values)(*self, x)


def factorize(chain: Chain, exits: Floats, budget: Budget) -> IncompleteFactors | None:
    """None if too much is kept, as in a chain without such paths."""
    size, room = chain.size, _FILL * len(chain.targets)
    entries = np.empty(room + size, np.uint32), np.empty(room + size)
    factors = IncompleteFactors(np.zeros(2 * size + 1, np.uint64), *entries, np.empty(size))
    scratch = np.zeros(size), np.empty(size), np.zeros(size, np.uint8), *np.empty((2, size), np.int32)
    for first, last in row_slices(chain.starts):
        done = _factor_rows(arcs_of(chain), exits, factors, scratch, first, last)
        budget.charge(_COST_PER_ENTRY * float(factors.bounds[2 * done] - factors.bounds[2 * first]))
        if done < last:
            return None
    return factors


@lean_kernel
def _factor_rows(
    arcs: Arcs, exits: Floats, factors: IncompleteFactors, scratch: Any, first: int, last: int
) -> int:
    """Gives the row at which the entries outgrew their room, or else `last`."""
    (starts, targets, rates), (bounds, columns, values, sojourns) = arcs, factors
    sums, leaks, kinds, earlier, later = scratch
    for row in range(first, last):
        filled, waiting, onward, leak = bounds[2 * row], signed(0), signed(0), _LEAST_LEAK * exits[row]
        if signed(filled) > _FILL * min(starts[row] + starts[-1] // 64, starts[-1]):
            return row
        kinds[row] = _OWN  # gathers the returns to this state, which are dropped
        kind, rate, low, high = _OWN, 1.0, unsigned(starts[row]), unsigned(starts[row + 1])
        while True:
            for entry in range(low, high):
                column = unsigned(targets[entry]) if kind == _OWN else unsigned(columns[entry])
                sums[column] += rates[entry] if kind == _OWN else rate * values[entry]
                if kinds[column] == _ABSENT:
                    kinds[column] = kind
                    if signed(column) < row:
                        push(earlier, waiting, signed(column))
                        waiting += 1
                    else:
                        later[onward], onward = column, onward + 1
            if not waiting:
                break
            waiting -= 1
            via = unsigned(pop(earlier, waiting))
            kind, rate, low, high = _NEW, sums[via], unsigned(0), unsigned(0)
            if kinds[via] == _OWN or rate >= _DROPPED * exits[row]:
                columns[filled], values[filled], filled = via, rate, filled + unsigned(1)
                low, high = bounds[2 * signed(via) + 1], bounds[2 * signed(via) + 2]
                leak += rate * leaks[via]
            else:
                leak += _LEAKING * rate
            sums[via], kinds[via] = 0.0, _ABSENT
        bounds[2 * row + 1], total = filled, leak
        sums[row], kinds[row] = 0.0, _ABSENT
        for index in range(onward):
            total += sums[unsigned(later[index])]
        leaving = 0.0
        for index in range(onward):
            column = unsigned(later[index])
            if kinds[column] == _OWN or sums[column] >= _DROPPED * total:
                columns[filled], values[filled], filled = column, sums[column], filled + unsigned(1)
                leaving += sums[column]
            else:
                leak += _LEAKING * sums[column]
            sums[column], kinds[column] = 0.0, _ABSENT
        sojourns[row] = sojourn = 1.0 / (leaving + leak)
        for entry in range(bounds[2 * row + 1], filled):
            values[entry] *= sojourn
        bounds[2 * row + 2], leaks[row] = filled, leak * sojourn
    return last


@lean_kernel
def _values(bounds: Ints, columns: Ints, values: Floats, sojourns: Floats, x: Floats) -> None:
    for row in range(len(x)):
        total = x[row]
        for entry in range(bounds[2 * row], bounds[2 * row + 1]):
            total += values[entry] * x[columns[entry]]
        x[row] = total * sojourns[row] if abs(total) > NEGLIGIBLE else 0.0
    for turn in range(len(x)):
        row = unsigned(len(x) - 1 - turn)
        total = x[row]
        for entry in range(bounds[row + row + unsigned(1)], bounds[row + row + unsigned(2)]):
            total += values[entry] * x[columns[entry]]
        x[row] = total if abs(total) > NEGLIGIBLE else 0.0


@lean_kernel
def _masses(bounds: Ints, columns: Ints, values: Floats, sojourns: Floats, x: Floats) -> None:
    for row in range(len(x)):
        flow = x[row] if abs(x[row]) > NEGLIGIBLE else 0.0
        for entry in range(bounds[2 * row + 1], bounds[2 * row + 2]):
            x[columns[entry]] += flow * values[entry]
    for turn in range(len(x)):
        row = unsigned(len(x) - 1 - turn)
        x[row] = mass = x[row] * sojourns[row] if abs(x[row]) > NEGLIGIBLE else 0.0
        for entry in range(bounds[row + row], bounds[row + row + unsigned(1)]):
            x[columns[entry]] += mass * values[entry]
