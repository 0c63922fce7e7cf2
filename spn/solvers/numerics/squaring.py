"""Scaling and squaring for a chain: exp(2hQ) = exp(hQ)², so the work grows with the logarithm of the time.

Write X(t) = [E(t) | G(t)], where E = exp(Qt), and G integrates E times some columns: first the rates that
leave the chain, then rewards. Then X(s + t) = E(s) X(t) + [0 | G(s)]. The first X comes from uniformization
over a short step. Nothing is subtracted, and the probabilities in each row are scaled back to a sum of 1, so
every entry keeps a relative error, however stiff the chain is.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from spn.solvers.numerics.compensated import UNIT
from spn.support.arrays import Floats, Ints
from spn.support.threads import in_parallel

FAINT = 1e-150
"""Smaller probabilities are dropped. No product of two larger ones is subnormal, which would be slow."""

SPARSE_FROM = 400
"""From about so many states on, a term of the series is cheaper with a sparse matrix."""

_ROWS_PER_TASK = 256  # fixed, so that rounding does not depend on the number of threads
_POWERS_HELD = 2**20  # entries, between two weighings


class Doubling:
    """The matrices X of one chain. `arcs` are the sources, targets and rates of the moves within it."""

    def __init__(
        self, arcs: tuple[Ints, Ints, Floats], exits: Floats, leaks: Floats, rewards: Floats
    ) -> None:
        self.size, self.columns = len(exits), np.hstack([leaks, rewards])
        self.width, self.stochastic = self.size + self.columns.shape[1], self.size + leaks.shape[1]
        """Of X, and of its part that holds probabilities."""
        sources, targets = self.columns.nonzero()
        diagonal = np.arange(self.width)
        self._rows = np.concatenate([arcs[0], sources, diagonal])
        self._targets = np.concatenate([arcs[1], targets + self.size, diagonal])
        self._rates = np.concatenate(
            [arcs[2], self.columns[sources, targets], -exits, np.zeros(self.width - self.size)]
        )

    def rounding(self, terms: int, doublings: int) -> float:
        """An estimate of the relative change of the rates that would do what rounding does.

        Each term of the series rounds once. An entry of a square is a sum of n products, whose roundings are
        taken to add in squares, to sqrt(n), and one more. Scaling its row back to 1 does as much again.
        """
        return UNIT * (terms + (doublings + 1) * 2 * (math.sqrt(self.stochastic) + 1))

    def series(self, step: float, weights: Floats, start: Floats | None = None) -> Floats:
        """For each row of weights, that sum of the powers of the chain uniformized at 1 / step.

        With the Poisson weights of mean t / step it is X(t), or the rows of `start` times X(t).
        """
        jump, terms = self._jump(step), weights.shape[1]
        count = self.size if start is None else len(start)
        sums = np.zeros((len(weights), count, self.width))

        def expand(first: int) -> None:
            power = np.eye(min(_ROWS_PER_TASK, count - first), self.width, first)
            if start is not None:
                power[:, : self.size] = start[first : first + len(power)]
                power[:, self.size :] = 0.0
            powers = np.empty((min(terms, 1 + _POWERS_HELD // power.size), *power.shape))
            for begin in range(0, terms, len(powers)):
                chunk = weights[:, begin : begin + len(powers)]
                for index in range(chunk.shape[1]):
                    powers[index], power = power, self._flushed(power @ jump)
                sums[:, first : first + len(power)] += np.tensordot(chunk, powers[: chunk.shape[1]], 1)

        in_parallel(expand, range(0, count, _ROWS_PER_TASK))
        return self._flushed(sums)

    def then(self, flow: Floats, later: Floats, masses: Floats | None = None) -> Floats:
        """X(s + t) from X(s) and X(t). `later` may be a stack of sums of X, each with that total weight."""
        if later.ndim == 2 and len(flow) > _ROWS_PER_TASK:
            joined = np.empty_like(flow)
            bands = [slice(first, first + _ROWS_PER_TASK) for first in range(0, len(flow), _ROWS_PER_TASK)]
            in_parallel(lambda rows: np.matmul(flow[rows, : self.size], later, out=joined[rows]), bands)
        else:
            joined = flow[:, : self.size] @ later
        earlier = flow[:, self.size :]
        joined[..., self.size :] += earlier if masses is None else masses[..., None, None] * earlier
        return self._flushed(joined)

    def doubled(self, flow: Floats) -> Floats:
        flow = self.then(flow, flow)
        chances = flow[:, : self.stochastic]
        chances /= chances.sum(axis=1, keepdims=True)  # else the error in the row sums would double too
        return flow

    def _jump(self, step: float) -> Any:
        """I + step A, where A has the rows [Q | columns], and rows of zeros below them."""
        entries = step * self._rates
        entries[-self.width :] += 1.0
        if self.size < SPARSE_FROM:
            return np.bincount(self._rows * self.width + self._targets, entries).reshape(self.width, -1)
        from scipy.sparse import csc_array

        return csc_array((entries, (self._rows, self._targets)))

    def _flushed(self, flows: Floats) -> Floats:
        chances = flows[..., : self.stochastic]
        chances[np.abs(chances) < FAINT] = 0.0
        return flows
