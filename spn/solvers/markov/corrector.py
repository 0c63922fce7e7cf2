"""Corrections that shrink a residual, found with more effort each time that they fail to."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from spn.solvers.markov.krylov import Relaxation
from spn.solvers.markov.matrix import Matrices
from spn.solvers.markov.work import Work
from spn.support.arrays import Floats

if TYPE_CHECKING:
    from spn.solvers.markov.clusters import Clusters

_PROGRESS = 0.7
_GAIN_PER_ROUND = 1e-3


class Splitting:
    """A chain's clusters, looked for only once iteration has stalled, and then shared by all its solves."""

    def __init__(self, matrices: Matrices, exits: Floats, work: Work) -> None:
        self.matrices, self.exits, self.work = matrices, exits, work
        self.in_use: Clusters | None = None

    @cached_property
    def clusters(self) -> Clusters | None:
        from spn.solvers.markov.clusters import find_clusters

        return find_clusters(self.matrices, self.exits, self.work)


class Corrector:
    def __init__(self, splitting: Splitting, *, forward: bool) -> None:
        matrix = splitting.matrices.by_target if forward else splitting.matrices.by_source
        self._relaxation = Relaxation(matrix, splitting.exits, splitting.work, forward=forward)
        self._splitting, self._forward = splitting, forward
        self._smallest, self._failures = math.inf, 0

    def persists(self, size: float) -> bool:
        """Takes note of the residual's size. False once there is nothing more to try."""
        failed, self._smallest = not size < _PROGRESS * self._smallest, min(size, self._smallest)
        if not failed:
            return True
        self._failures += 1
        if self._failures % 3 and (clusters := self._splitting.clusters):
            clusters.sharpen()
            self._splitting.in_use = clusters
            return True
        return self._relaxation.harden()

    def corrections(
        self, residual: Floats, enough: Callable[[float], float], reserve: float
    ) -> Iterator[Floats]:
        """The caller brings `residual` up to date after each."""
        clusters = self._splitting.in_use
        if clusters is None:
            yield self._relaxation.solve(residual, enough, reserve)
            return
        aim = _GAIN_PER_ROUND * min(self._smallest, float(np.abs(residual).sum()))
        yield clusters.correction(residual, forward=self._forward)
        for _ in range(
            2
        ):  # the residual can be huge where two clusters meet, and one solve goes only so deep
            yield self._relaxation.solve(residual, lambda _: aim, reserve)
