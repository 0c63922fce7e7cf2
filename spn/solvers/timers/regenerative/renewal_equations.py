"""Curves for any delay: the Markov renewal equations, by Galerkin's method in time (Brunner, 2004).

The flow y into each marking with a fresh timer obeys y(t) = integral of y(t - a) K(da), where K takes
mass through its subordinated chain to the next regeneration. Only y is approximated: by a polynomial in each
cell of time. Cells divide every atom and edge of the delays, so that no kink lies within one.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse import csr_array

from spn.jit.kernels import lean_kernel
from spn.solvers.distributions.laws import Law, Piece
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.numerics.poisson import poisson_jumps, right_edge
from spn.solvers.timers.regenerative.over_time import Horizon, instants_of
from spn.solvers.timers.regenerative.quadrature import panels_of
from spn.solvers.timers.regenerative.renewal_kernel import timed_kernel, untimed_kernel
from spn.solvers.timers.timed_net import NO_TIMER
from spn.support.arrays import Floats, Ints

_SETTLED = 1e-13
_MOST_SWEEPS = 400
_USUAL_SWEEPS = 12
_INVERTED = 800  # unknowns in a cell, at most
_FADED = 1e-200  # smaller entries are dropped, as subnormal numbers are slow


class Curves(NamedTuple):
    value: Floats
    local: Floats
    """What the last terms say of the polynomial's error in the cell that was read."""
    rounding: Floats
    cut: Floats
    """From the ages and jumps that were not followed."""


class _Part(NamedTuple):
    """The markings whose timers have one law, or none."""

    law: Law | None
    states: Ints
    rate: float
    cells: int
    powers: int
    near: int
    """The powers that count within one cell."""


class RenewalEquations:
    def __init__(self, horizon: Horizon, cell: Fraction, terms: int, tail: float) -> None:
        self._horizon, self._cell, self._terms, self._tail = horizon, cell, terms, tail
        process, self._parts = horizon.process, []
        self._cells = int(instants_of(horizon.times[-1:])[0][1] / cell) + 1
        laws = {id(law): law for law, _ in process.blocks}
        for law in (None, *laws.values()):
            timers = [t for t, own in enumerate(process.laws) if own is law] or [NO_TIMER]
            if len(states := np.flatnonzero(np.isin(process.timers, timers))):
                rate = float(process.exits[states].max())
                cells = min(self._cells, int(law.outlasted_by(tail) / cell) + 1) if law else 1
                powers, near = (_powers(rate * cell * count, tail) for count in (cells, 1))
                self._parts.append(_Part(law, states, rate or 1e-300, cells, powers, near))
        self._inverting = process.size * terms <= min(_INVERTED, 8 * self._cells)

    def _costs(self) -> tuple[float, float, float]:
        """Of the kernels, of the history in one cell, and of one sweep within it."""
        process, width = self._horizon.process, self._terms + 1
        arcs, kernels, history = np.diff(process.keep.indptr), 0.0, 1e5
        sweep = 6e4 + width * (process.leave.nnz + process.fire.nnz + 15.0 * process.size)
        for law, states, _, cells, powers, near in self._parts:
            power = width * (0.6 * arcs[states].sum() + 3 * len(states))
            kernels += 2e6 + (cells + 500 * len(law.pieces if law else ())) * (2e3 * powers + 2e4)
            history += 3e4 + powers * (power + cells * width * width * (2 + len(states) / 6))
            sweep += 3e4 + near * (power + width * width * len(states) / 6)
        return kernels, history, sweep

    def cost(self) -> float:
        kernels, history, sweep = self._costs()
        unknowns, cells = self._horizon.process.size * self._terms, min(float(self._cells), 1e30)
        if self._inverting:
            return (
                kernels + unknowns * (sweep + unknowns**2 / 5) + cells * (history + 3 * sweep + unknowns**2)
            )
        return kernels + cells * (history + _USUAL_SWEEPS * sweep)

    def curves(self, allowance: Allowance) -> Curves:
        allowance.foresee(self.cost() / 2)
        process, times, integrals = self._horizon
        terms, cell, (kernels, history, self._sweep_cost) = self._terms, float(self._cell), self._costs()
        held = sum((p.cells + 1) * (2 * len(p.states) + 6 * (terms + 1) * p.powers) for p in self._parts)
        allowance.hold(8 * (terms + 1) * (held + 4 * sum(len(p.states) * p.powers for p in self._parts)))
        allowance.spend(kernels)
        self._allowance = allowance
        self._memories = [_Memory(self._horizon, part, cell, terms) for part in self._parts]
        carried = sparse.diags_array((process.timers == NO_TIMER).astype(float))
        self._onward = csr_array(sparse.vstack([process.fire + carried, process.leave]).T)
        self._inverse = self._inverted() if self._inverting else None

        found = Curves(*np.zeros((4, len(times), len(integrals))))
        earned, entering = np.zeros(len(integrals)), np.zeros((process.size, terms + 1))
        fit = max((panels_of(p).error(part.rate) for part in self._parts for p in _pieces(part)), default=0.0)
        index, instants, entries, relative = 0, instants_of(times), 0.0, 0.0
        for now in range(self._cells):
            allowance.spend(history)
            earlier = np.zeros((2, process.size, terms + 1))
            for memory in self._memories:
                earlier[:, memory.states] = memory.recall()
            source = self._onward @ earlier.reshape(-1, terms + 1)
            source[:, terms] += process.initial * (now == 0)
            entering, current, doubt = self._settled(source, entering)
            for memory in self._memories:
                memory.store(entering)
            fired, stayed = earlier + current
            started = float(np.abs(entering[:, [0, terms]]).sum())
            entries, relative = entries + started, relative + doubt + (1 + started) * (fit + 200 * UNIT)
            flows = process.rates.T @ stayed + process.impulses.T @ fired
            earned = earned + flows[:, terms]
            while index < len(times) and instants[index][1] < (now + 1) * self._cell:
                at = max(float(instants[index][0] / self._cell - now), 0.0)
                value, found.local[index], size = self._read(flows[:, :terms], at)
                found.value[index] = value + integrals * earned
                found.rounding[index] = relative * (size + integrals * np.abs(earned))
                found.cut[index], index = 3 * self._tail * entries, index + 1
            earned = earned + flows[:, 0]
        return found._replace(cut=found.cut * self._horizon.most())

    def _read(self, moments: Floats, at: float) -> tuple[Floats, Floats, Floats]:
        """Each reward's rate at a share of the cell, or its integral so far; an error; and a size."""
        integrals, series = self._horizon.integrals, moments * (2 * np.arange(self._terms) + 1)
        summed = legendre.legval(2 * at - 1, legendre.legint(series.T, lbnd=-1)) / 2
        value = np.where(integrals, summed, legendre.legval(2 * at - 1, series.T) / float(self._cell))
        sizes = np.abs(series) * np.where(integrals, at and 1.0, 1 / float(self._cell))[:, None]
        last, before = sizes[:, -2:].sum(axis=1), sizes[:, -4:-2].sum(axis=1)
        # Beside a power t^a the terms fall only as their number to the power -2a - 1.
        power = min([1.0, *(a for part in self._parts for piece in _pieces(part) for a in piece.powers)])
        return value, last * np.where(last < before / 10, 1, self._terms / power), sizes.sum(axis=1)

    def _within(self, entering: Floats) -> Floats:
        """What fires and stays in a cell, of what enters in it."""
        self._allowance.spend(self._sweep_cost)
        current = np.empty((2, *entering.shape))
        for memory in self._memories:
            current[:, memory.states] = memory.at_once(entering)
        return current

    def _inverted(self) -> Floats:
        size, terms = self._horizon.process.size, self._terms
        units = np.pad(np.eye(size * terms).reshape(-1, size, terms), ((0, 0), (0, 0), (0, 1)))
        images = [
            (self._onward @ self._within(unit).reshape(-1, terms + 1))[:, :terms].ravel() for unit in units
        ]
        return np.linalg.inv(np.eye(len(units)) - np.array(images).T)

    def _settled(self, source: Floats, guess: Floats) -> tuple[Floats, Floats, float]:
        """The flow that enters in a cell, what comes of it there, and its relative error."""
        terms, entering = self._terms, guess.copy()
        entering[:, terms] = source[:, terms]
        floor = self._tail / len(source)
        for sweep in range(1, _MOST_SWEEPS):
            current = self._within(entering)
            change = source + self._onward @ current.reshape(-1, terms + 1) - entering
            if (np.abs(change).max(axis=1) <= _SETTLED * np.abs(entering).max(axis=1) + floor / sweep).all():
                return entering, current, _SETTLED * (1 + abs(float(entering[:, 0].sum())))
            if self._inverse is not None:
                change[:, :terms] = (self._inverse @ change[:, :terms].ravel()).reshape(-1, terms)
            entering += change
        return 0 * entering, 0 * current, math.inf


def _pieces(part: _Part) -> tuple[Piece, ...]:
    return part.law.pieces if part.law else ()


def _powers(mean: float, tail: float) -> int:
    if not 0 < mean < 50:
        return int(min(right_edge(mean, tail), 1e30)) + 1 if mean else 1
    return len(poisson_jumps(mean, tail).chances)


class _Memory:
    """What entered a part in the last cells, kept twice over so that the latest are always side by side."""

    def __init__(self, horizon: Horizon, part: _Part, cell: float, terms: int) -> None:
        law, self.states, rate, self._cells, powers, near = part
        process, width = horizon.process, terms + 1
        if law is None:
            kernel = untimed_kernel(cell, rate, powers, terms)
        else:
            kernel = timed_kernel(law, cell, self._cells, rate, powers, terms)
        self._near = kernel[0, :, :near].reshape(width, -1).copy()
        self._far = kernel[:0:-1].reshape(self._cells * width, -1).copy()
        stays = sparse.diags_array(1 - process.exits[self.states] / rate)
        jump = csr_array((process.keep[self.states][:, self.states] / rate + stays).T)
        self._jump = jump.indptr.astype(np.uint32), jump.indices.astype(np.uint32), jump.data
        self._history, self._stored = np.zeros((2 * self._cells, width, len(self.states))), 0

    def store(self, entering: Floats) -> None:
        self._history[self._stored % self._cells :: self._cells] = entering[self.states].T
        self._stored += 1

    def recall(self) -> Floats:
        end, count = self._stored % self._cells + self._cells, min(self._stored, self._cells)
        latest = self._history[end - count : end].reshape(-1, len(self.states))
        return self._summed(latest.T @ self._far[len(self._far) - len(latest) :])

    def at_once(self, entering: Floats) -> Floats:
        return self._summed(entering[self.states] @ self._near)

    def _summed(self, by_power: Floats) -> Floats:
        size, width = len(self.states), len(self._near)
        sums = np.zeros((2, size, 2 * width))
        last = _horner(*self._jump, by_power.reshape(size, -1, 2 * width), sums)
        return sums[last].reshape(size, 2, width).transpose(1, 0, 2)


@lean_kernel
def _horner(starts: Ints, columns: Ints, values: Floats, by_power: Floats, sums: Floats) -> int:
    """Gives which of the two tables holds the result."""
    size, powers, width = by_power.shape
    side = 0
    for power in range(powers - 1, -1, -1):
        old, new, side = sums[side], sums[1 - side], 1 - side
        for row in range(size):
            for j in range(width):
                new[row, j] = by_power[row, power, j] if abs(by_power[row, power, j]) > _FADED else 0.0
            for entry in range(starts[row], starts[row + 1]):
                value, column = values[entry], columns[entry]
                for j in range(width):
                    new[row, j] += value * old[column, j]
    return side
