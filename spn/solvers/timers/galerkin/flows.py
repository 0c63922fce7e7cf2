"""The equations of one epoch: y' = (A + sum_k g_k(t) B_k) y.

A mode's moments are y times the survival of its anchored timers, which is known, so A does not depend on
the time. A move that ends an anchored timer brings that timer's density or survival as its g_k. Such
moves leave fewer anchored timers, so the modes fall into layers, each driven by those before it. A last
layer gathers the integrals that the queries ask for.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spn.net.expressions import Query
from spn.solvers.timers.galerkin.assembly import Discretization, Layout, Sum
from spn.solvers.timers.galerkin.clocks import ANCHOR, NO_AXIS, SPONTANEOUS, STOPPED, Cause, Mode, Stage
from spn.solvers.timers.galerkin.elements import Element
from spn.solvers.timers.galerkin.epochs import Epoch
from spn.solvers.timers.galerkin.lifetimes import Lifetime
from spn.solvers.timers.galerkin.linear import System
from spn.support.arrays import Floats


class Coefficient(NamedTuple):
    """A product of functions of the time since the epoch began."""

    expiring: Lifetime | None = None
    surviving: tuple[Lifetime, ...] = ()
    parking: tuple[Element, int] | None = None

    @property
    def end(self) -> float:
        lives = filter(None, (self.expiring, *self.surviving))
        return min((life.end for life in lives), default=math.inf)


CONSTANT = Coefficient()


class Layer(NamedTuple):
    span: slice
    system: System
    drives: list[tuple[Coefficient, csr_array]]
    """Its rows, in the columns of earlier layers."""


class Flow:
    """The vector holds the modes' unknowns, each query's integral, and the entries to cells of degree 0."""

    def __init__(self, discretization: Discretization, epoch: Epoch, queries: Sequence[Query]) -> None:
        self._discretization, self._modes, self._epoch, self._queries = (
            discretization,
            discretization.modes,
            epoch,
            queries,
        )
        self.layout = layout = Layout(discretization, epoch.numbers)
        self.size = layout.size + len(queries) + 1
        self.bounds = np.r_[layout.bounds, layout.size + 1 + np.arange(len(queries) + 1)]
        self._weights = [self._lifetimes(self._modes.all[number].anchored) for number in epoch.numbers]
        self._rewards = np.array([self._reward(self._modes.all[number]) for number in epoch.numbers])
        self._instant = np.array([query.kind in ("mean", "reached") for query in queries])
        self.largest = np.abs(self._rewards).max(axis=0)
        sums: dict[Coefficient, Sum] = defaultdict(lambda: Sum(discretization.allowance))
        for position, number in enumerate(epoch.numbers):
            self._add_moves(sums, number)
            self._add_integrals(sums, number, position)
        self.matrix = sums.pop(CONSTANT, Sum(discretization.allowance)).matrix(self.size, self.size)
        self.varying = {key: entries.matrix(self.size, self.size) for key, entries in sums.items()}
        parked = [key.parking[0].cuts for key in self.varying if key.parking]
        self.kinks: Floats = np.unique(np.concatenate([[], *parked]))
        """Times at which a coefficient jumps."""
        self.quiet = max((key.end for key in self.varying), default=0.0)
        """From this time on the coefficients have faded, and only A is left."""

        stages = [{clock.stage for clock in self._modes.all[number].clocks} for number in epoch.numbers]
        self._stages = set[Stage]().union(*stages)
        carrying = [not own.isdisjoint(discretization.survey.rhythms) for own in stages]
        self.rhythmic = layout.masses[np.array(carrying)[layout.owners]]
        """The probabilities of the cells that carry a rhythm."""

    def longest_step(self, degree: int) -> float:
        return min((self._discretization.widest(stage, degree) for stage in self._stages), default=math.inf)

    def _lifetimes(self, ages: tuple[tuple[int, ...], ...]) -> tuple[Lifetime, ...]:
        return tuple(self._discretization.survey.lifetimes(ages).values())

    def _reward(self, mode: Mode) -> list[float]:
        if self._queries[0].kind == "reached":
            return [float(mode is STOPPED)] * len(self._queries)
        return self._modes.markings.reading(mode.marking)[0]

    def _expiring(self, mode: Mode, cause: Cause) -> Lifetime | None:
        return self._lifetimes((mode.anchored[cause.position],))[0] if cause.axis == ANCHOR else None

    def _add_moves(self, sums: dict[Coefficient, Sum], number: int) -> None:
        discretization, offsets, mode = self._discretization, self.layout.offsets, self._modes.all[number]
        for block, weight in discretization.staying(number):
            sums[CONSTANT].add(block, offsets[number], offsets[number], weight)
        for cause, moves, _ in self._modes.events[number].values():
            for move, weight in moves.items():
                parkings: list[tuple[Element, int] | None] = [None]
                if move.parked != NO_AXIS:
                    element = discretization.spaces[move.target].elements[move.parked]
                    parkings = [(element, index) for index in np.flatnonzero(element.used).tolist()]
                for parking in parkings:
                    block = discretization.moving(number, cause, move, parking[1] if parking else 0)
                    key = Coefficient(self._expiring(mode, cause), self._lifetimes(move.unanchored), parking)
                    sums[key].add(block, offsets[move.target], offsets[number], weight)

    def _add_integrals(self, sums: dict[Coefficient, Sum], number: int, position: int) -> None:
        discretization, mode, offset = (
            self._discretization,
            self._modes.all[number],
            self.layout.offsets[number],
        )
        alive = Coefficient(None, self._weights[position])
        for column, query in enumerate(self._queries):
            row, reward = self.layout.size + column, self._rewards[position, column]
            if query.kind == "accumulated" and reward:
                sums[alive].add(discretization.rate(number, SPONTANEOUS), row, offset, reward)
            for cause, _, firings in self._modes.events[number].values():
                if query.transition in firings:
                    others = tuple(age for at, age in enumerate(mode.anchored) if cause != (ANCHOR, at))
                    key = Coefficient(self._expiring(mode, cause), self._lifetimes(others))
                    sums[key].add(discretization.rate(number, cause), row, offset, firings[query.transition])
        for block in discretization.deepening(number):
            sums[alive].add(block, self.size - 1, offset, 1.0)

    def layers(self) -> list[Layer]:
        layout, counts = (
            self.layout,
            [len(self._modes.all[number].anchored) for number in self._epoch.numbers],
        )
        lengths = [len(list(run)) for _, run in groupby(counts)] if self.varying else [len(counts)]
        cells = np.r_[layout.masses, layout.size : self.size]
        edges, layers = np.cumsum([0, *lengths, self.size - layout.size]), []
        for first, last in pairwise(edges):
            start, stop = self.bounds[first], self.bounds[last]
            self._discretization.allowance.spend(200_000 * (2 + len(self.varying)))
            own = cells[(cells >= start) & (cells < stop)] - start
            dimension = max(layout.dimensions[first:last], default=0)
            system = System(
                self.matrix[start:stop, start:stop], own, self.bounds[first : last + 1] - start, dimension
            )
            drives = [
                (key, matrix[start:stop, :start])
                for key, matrix in ((CONSTANT, self.matrix), *self.varying.items())
            ]
            layers.append(Layer(slice(start, stop), system, [drive for drive in drives if drive[1].nnz]))
        return layers

    def _alive(self, elapsed: float) -> Floats:
        survivals = {life: float(life.survival(elapsed)) for life in set().union(*self._weights)}
        products = {own: math.prod(survivals[life] for life in own) for own in set(self._weights)}
        return np.array([products[own] for own in self._weights])

    def read(self, vector: Floats, elapsed: float) -> tuple[Floats, Floats, float]:
        """The queries' values, the sizes of their terms, and the entries into cells of degree 0."""
        alive, integrals = self._alive(elapsed), vector[self.layout.size : -1]
        probabilities = alive * self.layout.probabilities(vector)
        sizes = alive * np.add.reduceat(np.abs(vector[: self.layout.size]), self.layout.bounds[:-1])
        return (
            np.where(self._instant, probabilities @ self._rewards, integrals),
            np.where(self._instant, sizes @ np.abs(self._rewards), np.abs(integrals)),
            abs(vector[-1]),
        )

    def jump(self, following: Flow) -> csr_array:
        """From the vector at this epoch's end to that at the start of the next."""
        discretization, width = self._discretization, self._modes.branches.time(self._epoch.width)
        entries, alive = Sum(discretization.allowance), self._alive(width)
        for (number, (cause, moves, firings)), survival in zip(self._epoch.jumps.items(), alive, strict=True):
            offset = self.layout.offsets[number]
            for move, weight in moves.items():
                row = following.layout.offsets[move.target]
                entries.add(discretization.moving(number, cause, move), row, offset, weight * survival)
            for column, query in enumerate(self._queries):
                if query.transition in firings:
                    row = following.layout.size + column
                    entries.add(
                        discretization.rate(number, cause), row, offset, firings[query.transition] * survival
                    )
        for column in range(len(self._queries) + 1):
            entries.add(discretization.unit, following.layout.size + column, self.layout.size + column, 1.0)
        return entries.matrix(following.size, self.size)
