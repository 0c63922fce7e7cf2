"""A heavy tail as a sum of exponentials, so that a large subordinated chain need not be followed to its end.

Against a density exp(-mt) the transition matrix integrates to the inverse of m - Q, which is one sweep where
the chain has no cycle, as when units only fail or customers only arrive. The sum is fitted by least squares
to a relative error, which every entry of the integral inherits. Such fits are well known (Feldmann and
Whitt, 1998); ours has weights of either sign, and so gains more digits.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lstsq
from scipy.sparse import csgraph, csr_array

from spn.jit.kernels import lean_kernel
from spn.solvers.distributions.laws import Law
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.timers.regenerative.quadrature import panels_of
from spn.support.arrays import Floats, Ints

_SPACINGS = (0.2, 0.15, 0.11)  # of the rates' logarithms: for a pareto, a lognormal, a lighter tail
_FIT = 1e-12
_WIDEST = 150  # doublings of time
_TOGETHER = 16  # rates in one sweep
_FADED = 1e-200  # smaller entries are dropped, as subnormal numbers are slow


class Exponentials(NamedTuple):
    """The density at a time s after the tail's start is the sum of weights exp(-rates s)."""

    rates: Floats
    weights: Floats
    error: float
    """Relative."""
    cancellation: float
    """How much larger the terms are than their sum."""
    left_out: tuple[float, float]
    """The probability and the mean time of the delays to which it is not fitted."""


@lru_cache(maxsize=64)
def _end(law: Law, start: float, tail: float) -> float:
    ends = start * 2.0 ** np.arange(2, _WIDEST)
    return float(ends[np.argmax((ends * law.survival(ends) <= tail * law.median) | (ends == ends[-1]))])


def tail_jumps(law: Law, start: float, tail: float) -> float:
    """As many jumps of uniformization take about as long."""
    return 40 + 3 * math.log(_end(law, start, tail) / start) if law.high == math.inf else math.inf


@lru_cache(maxsize=64)
def exponentials(law: Law, start: float, tail: float) -> Exponentials | None:
    """None if no sum fits. The law has no atom or edge from `start` on."""
    span = _end(law, start, tail) - start

    def terms(rates: Floats, times: Floats) -> Floats:
        density = sum(piece.pdf(start + times) for piece in law.pieces)
        return np.asarray(np.exp(-np.outer(times, rates)) / np.maximum(density, 1e-290)[:, None])

    def grid(spacing: float) -> Floats:
        return np.r_[0.0, np.exp(np.arange(math.log(start / 1000), math.log(span), spacing)), span]

    # The panels crowd wherever the density has a narrow feature.
    marks = np.concatenate([p.low + p.unit * p.starts - start for p in map(panels_of, law.pieces)])
    for spacing in _SPACINGS:
        rates = np.exp(np.arange(math.log(0.5 / span), math.log(40 / start), spacing))
        system = terms(rates, grid(spacing / 3))
        scales, weights = system.max(axis=0), np.zeros(len(rates))
        for _ in range(2):
            weights += lstsq(system / scales, 1 - system @ weights, 1e-15, lapack_driver="gelsy")[0] / scales
        checks = terms(rates, np.r_[grid(spacing / 7), marks[(marks > 0) & (marks < span)]])
        if (misfit := float(np.abs(checks @ weights - 1).max())) <= _FIT:
            later, end = np.abs(weights) / rates * np.exp(-rates * span), start + span
            chance = float(law.survival(end))
            left_out = chance + later.sum(), chance * end + 2 * law.excess(end) + later @ (end + 1 / rates)
            return Exponentials(rates, weights, 2 * misfit, float((checks @ np.abs(weights)).max()), left_out)
    return None


def sweeping_order(moves: csr_array) -> Ints | None:
    """Each state before those that it leads to. None if there is a cycle."""
    count, labels = csgraph.connected_components(moves, connection="strong")
    onward = labels[moves.indices] < np.repeat(labels, np.diff(moves.indptr))
    return np.argsort(-labels) if count == len(labels) and onward.all() else None


class Resolvents:
    """A chain with no cycle, integrated against a sum of exponentials and against its survival function."""

    def __init__(self, moves: csr_array, exits: Floats, tail: Exponentials, allowance: Allowance) -> None:
        order = sweeping_order(moves)
        assert order is not None
        self._allowance, self._exits = allowance, exits
        self._forward, self._backward = (
            (
                states.astype(np.uint32),
                arcs.indptr.astype(np.uint32),
                arcs.indices.astype(np.uint32),
                arcs.data,
            )
            for states, arcs in ((order, csr_array(moves.T)), (order[::-1], moves))
        )
        spare = -len(tail.rates) % _TOGETHER
        self._rates = np.pad(tail.rates, (0, spare), "edge").reshape(-1, _TOGETHER)
        self._weights = np.pad(tail.weights, (0, spare)).reshape(-1, _TOGETHER)
        self.cost = self._rates.size * (0.5 * moves.nnz + 3 * len(exits))
        roundings = max(_roundings(*own[:3], np.zeros(len(exits))) for own in (self._forward, self._backward))
        self.error = tail.error + tail.cancellation * UNIT * (roundings + self._rates.size)
        """Relative."""

    def forward(self, mass: Floats) -> Floats:
        """Where the mass is when the timer fires, and how long it stays in each state."""
        sums, scratch = np.zeros((len(mass), 2)), np.empty((len(mass), _TOGETHER))
        self._allowance.spend(self.cost)
        for rates, weights in zip(self._rates, self._weights, strict=True):
            _sweep(*self._forward, self._exits, rates, mass, mass, 0.0, scratch)
            sums += scratch @ np.column_stack([weights, weights / rates])
        return sums.T

    def backward(self, impulses: Floats, earning: Floats) -> Floats:
        earned, scratch = np.zeros(len(earning)), np.empty((len(earning), _TOGETHER))
        self._allowance.spend(self.cost)
        for rates, weights in zip(self._rates, self._weights, strict=True):
            _sweep(*self._backward, self._exits, rates, impulses, earning, 1.0, scratch)
            earned += scratch @ weights
        return earned


@lean_kernel
def _sweep(
    order: Ints,
    starts: Ints,
    columns: Ints,
    values: Floats,
    exits: Floats,
    rates: Floats,
    first: Floats,
    second: Floats,
    share: float,
    x: Floats,
) -> None:
    """Solves (m - Q) x = first + share second / m for each rate m."""
    for index in range(len(order)):
        row = order[index]
        source, later, leaving = first[row], share * second[row], exits[row]
        for j in range(len(rates)):
            x[row, j] = source + later / rates[j]
        for entry in range(starts[row], starts[row + 1]):
            value, column = values[entry], columns[entry]
            for j in range(len(rates)):
                x[row, j] += value * x[column, j]
        for j in range(len(rates)):
            x[row, j] = x[row, j] / (rates[j] + leaving) if abs(x[row, j]) > _FADED else 0.0


@lean_kernel
def _roundings(order: Ints, starts: Ints, columns: Ints, counts: Floats) -> float:
    """The most that a sweep makes along any path."""
    most = 0.0
    for index in range(len(order)):
        row = order[index]
        for entry in range(starts[row], starts[row + 1]):
            counts[row] = max(counts[row], counts[columns[entry]])
        counts[row] += 3 + starts[row + 1] - starts[row]
        most = max(most, counts[row])
    return most
