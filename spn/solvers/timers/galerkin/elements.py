"""One clock's stage in upwind discontinuous Galerkin form, weighted by the survival S of its timers.

On a cell the density is S(x) / Z * sum_j c_j P_j(x), where Z is the integral of S over the cell and the
polynomials P_j are orthonormal under the weight S / Z. So c_j is a moment of the density, and c_0 is
the cell's probability. With f = -S', the moments move by

    Z dc_i/dt = sum_j c_j (integral of (S P_i' - f P_i) P_j - S P_i P_j at the right end) + Z P_i * inflow.

The weight is ours; the rest is the textbook scheme (Reed and Hill; Lesaint and Raviart). It makes a
timer that nothing disturbs exact at any degree, in its far tail too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spn.solvers.timers.galerkin.lifetimes import Lifetime, gauss
from spn.solvers.timers.galerkin.meshes import Mesh, Resolution
from spn.support.arrays import Floats, Ints


class Factor(NamedTuple):
    """A linear map from one axis, or none, to at most two. Its entries are sorted by their source."""

    starts: Ints
    targets: Ints
    """Two columns."""
    values: Floats

    @classmethod
    def of(cls, size: int, sources: Ints, targets: Sequence[Ints], values: Floats) -> Factor:
        sources, values, *columns = (a.ravel() for a in np.broadcast_arrays(sources, values, *targets))
        kept = np.flatnonzero(values)
        kept = kept[np.argsort(sources[kept], kind="stable")]
        table = np.zeros((len(kept), 2), np.int64)
        for position, column in enumerate(columns):
            table[:, position] = column[kept]
        return cls(np.searchsorted(sources[kept], np.arange(size + 1)), table, values[kept])


class Element:
    """The unknown of degree j on cell c has the index c * order + j."""

    def __init__(self, lifetimes: dict[int, Lifetime], mesh: Mesh, resolution: Resolution) -> None:
        self._lifetimes, self.cuts, self.deep = lifetimes, mesh.cuts, mesh.deep
        self.order, self.cells = resolution.degree + 1, len(mesh.cuts) - 1
        self.size = self.order * self.cells
        self.used = np.ones((self.cells, self.order), np.bool_)
        self.used[-1, 1:] = not mesh.deep
        self._widths = np.diff(self.cuts)
        edges = self._panels(())
        nodes, weights = gauss(edges)
        cell, firsts = self._cell(edges[:-1]), np.searchsorted(edges, self.cuts[:-1])
        alive, densities = self._weights(edges, nodes, weights)
        self._areas = np.add.reduceat(alive.sum(axis=1), firsts)
        alive, expiring = (w / self._areas[cell, None] for w in (alive, sum(densities.values(), 0 * alive)))
        values, slopes = self._orthonormalise(nodes, alive, cell, firsts)
        tested = alive[..., None] * slopes - expiring[..., None] * values
        every = np.arange(self.cells)
        self._left, self._right = (
            self._polynomials(x[:, None], every)[:, 0] for x in (self.cuts[:-1], self.cuts[1:])
        )
        self.survivals = math.prod(
            (life.survival(self.cuts) for life in lifetimes.values()), start=np.ones(self.cells + 1)
        )
        self._outflow = self._right * (self.survivals[1:] / self._areas)[:, None]
        self._within = np.add.reduceat(tested.transpose(0, 2, 1) @ values, firsts)
        self._within -= self._right[:, :, None] * self._outflow[:, None, :]
        self._index = np.arange(self.size).reshape(self.cells, self.order)
        self.blur = float(self._widths[self.survivals[1:] > 0.1].max(initial=0.0)) / self.order
        """About the least difference in x that it can tell, on the way to where most timers expire."""
        self.mean = float(self._areas.sum())

    def transport(self, *, ending: bool, over_time: bool) -> Factor:
        """Where the stage cannot end, what the polynomials leak through its end stays in the last cell.

        At the very end it is nearest to the truth, but it undoes the damping that keeps the scheme stable.
        So over time it is spread over the cell.
        """
        within, index = self._within.copy(), self._index
        if not ending:
            within[-1] += np.outer(np.eye(self.order)[0] if over_time else self._right[-1], self._outflow[-1])
        blocks = np.concatenate([within, self._left[1:, :, None] * self._outflow[:-1, None, :]])
        sources, targets = np.r_[index, index[:-1]], np.r_[index, index[1:]]
        return Factor.of(self.size, sources[:, None, :], [targets[:, :, None]], blocks)

    def start(self) -> Factor:
        return Factor.of(1, np.zeros(1, np.int64), [self._index[0]], self._left[0])

    def outflow(self, cell: int) -> Factor:
        return Factor.of(self.size, self._index[cell], [], self._outflow[cell])

    def at(self, x: Floats) -> Floats:
        """The moments of a unit of probability at each x."""
        cell, moments = self._cell(x), np.zeros((len(x), self.cells, self.order))
        moments[np.arange(len(x)), cell] = self._polynomials(x[:, None], cell)[:, 0]
        return moments.reshape(len(x), -1)

    def transfer(self, expiring: int | None, targets: Sequence[Element]) -> Factor:
        """Moments in the targets' bases: of the density, or of the rate at which one timer expires."""
        if expiring is None and not targets:
            return Factor.of(self.size, self._index[:, 0], [], np.ones(1))
        edges = self._panels(targets)
        nodes, weights = gauss(edges)
        alive, densities = self._weights(edges, nodes, weights)
        cells = [element._cell(edges[:-1]) for element in (self, *targets)]
        weight = (alive if expiring is None else densities[expiring]) / self._areas[cells[0], None]
        bases = [
            element._polynomials(nodes, cell) for element, cell in zip((self, *targets), cells, strict=True)
        ]
        axes = "ijk"[: len(bases)]
        blocks = np.einsum(f"pn,{','.join('pn' + axis for axis in axes)}->p{axes}", weight, *bases)
        firsts = np.flatnonzero(np.diff(sum(cells), prepend=-1))
        indices = [
            np.expand_dims(element._index[cell[firsts]], [1 + a for a in range(len(axes)) if a != axis])
            for axis, (element, cell) in enumerate(zip((self, *targets), cells, strict=True))
        ]
        return Factor.of(self.size, indices[0], indices[1:], np.add.reduceat(blocks, firsts))

    def _panels(self, others: Sequence[Element]) -> Floats:
        points = [
            self.cuts,
            *(other.cuts for other in others),
            *(life.landmarks for life in self._lifetimes.values()),
        ]
        edges = np.unique(np.concatenate(points))
        return edges[(edges >= 0) & (edges <= self.cuts[-1])]

    def _cell(self, x: Floats) -> Ints:
        return np.minimum(np.searchsorted(self.cuts, x, "right") - 1, self.cells - 1)

    def _weights(self, edges: Floats, nodes: Floats, weights: Floats) -> tuple[Floats, dict[int, Floats]]:
        """Quadrature weights times the survival, and times the rate at which each timer expires first."""
        survivals = {position: life.survival(nodes) for position, life in self._lifetimes.items()}
        expiring = {
            position: math.prod(
                (survival for other, survival in survivals.items() if other != position),
                start=weights * life.fitted(edges, nodes, weights)[0],
            )
            for position, life in self._lifetimes.items()
        }
        return math.prod(survivals.values(), start=weights), expiring

    def _orthonormalise(
        self, nodes: Floats, weights: Floats, cell: Ints, firsts: Ints
    ) -> tuple[Floats, Floats]:
        """Stieltjes's procedure. Gives the polynomials and their slopes at the nodes."""
        u = (nodes - self.cuts[cell, None]) / self._widths[cell, None]
        self._centres, self._norms = np.zeros((2, self.cells, self.order))
        values, slopes = np.zeros((2, *nodes.shape, self.order))
        values[..., 0] = 1.0
        for j in range(self.order - 1):
            self._centres[:, j] = np.add.reduceat((weights * u * values[..., j] ** 2).sum(axis=1), firsts)
            shifted, last = u - self._centres[cell, j, None], self._norms[cell, j, None]
            new = shifted * values[..., j] - last * values[..., j - 1]
            self._norms[:, j + 1] = np.sqrt(np.add.reduceat((weights * new**2).sum(axis=1), firsts))
            scale = self._scale(cell, j + 1)
            slopes[..., j + 1] = (
                values[..., j] + shifted * slopes[..., j] - last * slopes[..., j - 1]
            ) * scale
            values[..., j + 1] = new * scale
        return values, slopes / self._widths[cell, None, None]

    def _polynomials(self, x: Floats, cell: Ints) -> Floats:
        """Each row of `x` lies in one cell. The degree is the last axis."""
        u = (x - self.cuts[cell, None]) / self._widths[cell, None]
        values = np.zeros((*x.shape, self.order))
        values[..., 0] = 1.0
        for j in range(self.order - 1):
            new = (u - self._centres[cell, j, None]) * values[..., j] - self._norms[cell, j, None] * values[
                ..., j - 1
            ]
            values[..., j + 1] = new * self._scale(cell, j + 1)
        return values

    def _scale(self, cell: Ints, degree: int) -> Floats:
        norms = np.where(self.used[:, degree] & (self._norms[:, degree] > 0), self._norms[:, degree], np.inf)
        return 1 / norms[cell, None]
