"""Queries over time.

Each epoch of the calendar has linear equations for the moments. They are solved by time steps, or where they
are small and constant by the matrix exponential.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spn.net.expressions import Query
from spn.solvers.distributions.instants import SAME_INSTANT
from spn.solvers.numerics.budget import Budget, OutOfReach
from spn.solvers.numerics.krylov import Vector, gmres
from spn.solvers.timers.galerkin.branches import FADED, Lifetime
from spn.solvers.timers.galerkin.discretization import Block, Discretization, Element, Layout, Sum
from spn.solvers.timers.galerkin.levels import ROUNDING, Level
from spn.solvers.timers.galerkin.linear import Sweep, System, factored, gauss_seidel
from spn.solvers.timers.galerkin.long_run import starting
from spn.solvers.timers.galerkin.modes import (
    ANCHOR,
    NO_AXIS,
    SPONTANEOUS,
    STOPPED,
    Cause,
    Epoch,
    Mode,
    Modes,
    Stage,
    calendar_of,
)
from spn.support import progress
from spn.support.arrays import Floats

# The equations of one epoch: y' = (A + sum_k g_k(t) B_k) y.
#
# A mode's moments are y times the survival of its anchored timers, which is known, so A does not depend on
# the time. A move that ends an anchored timer brings that timer's density or survival as its g_k. Such
# moves leave fewer anchored timers, so the modes fall into layers, each driven by those before it. A last
# layer gathers the integrals that the queries ask for.


class Coefficient(NamedTuple):
    """A product of functions of the time since the epoch began."""

    expiring: Lifetime | None = None
    surviving: tuple[Lifetime, ...] = ()
    parking: tuple[Element, int, float] | None = None
    """The moments on one cell of a unit of probability, whose x grows at this speed."""

    @property
    def functions(self) -> int:
        """How many it stands for. Its matrix has so many columns for each unknown."""
        return self.parking[0].order if self.parking else 1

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
        sums: dict[Coefficient, Sum] = defaultdict(lambda: Sum(discretization.budget))
        for position, number in enumerate(epoch.numbers):
            self._add_moves(sums, number)
            self._add_integrals(sums, number, position)
        self.matrix = sums.pop(CONSTANT, Sum(discretization.budget)).matrix(self.size, self.size)
        self.varying = {key: own.matrix(self.size, self.size * key.functions) for key, own in sums.items()}
        parked = [key.parking[0].cuts / key.parking[2] for key in self.varying if key.parking]
        self.kinks: Floats = np.unique(np.concatenate([[], *parked]))
        """Times at which a coefficient jumps."""
        self.quiet = max((key.end for key in self.varying), default=0.0)
        """From this time on the coefficients have faded, and only A is left."""

        stages = [{clock.stage for clock in self._modes.all[number].clocks} for number in epoch.numbers]
        self._stages = set[Stage]().union(*stages)
        survey = discretization.survey
        carrying = [bool(survey.rings) or not own.isdisjoint(survey.rhythms) for own in stages]
        self.rhythmic = layout.masses[np.array(carrying)[layout.owners]]
        """The probabilities of the cells that carry a rhythm."""

    def longest_step(self, degree: int) -> float:
        survey, harmonics = self._discretization.survey, self._discretization.resolution.harmonics
        rhythms = survey.rings.union(*(survey.rhythms.get(stage, ()) for stage in self._stages))
        return min((rhythm.widest(harmonics, degree) for rhythm in rhythms), default=math.inf)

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
                key = Coefficient(self._expiring(mode, cause), self._lifetimes(move.unanchored))
                row, column = offsets[move.target], offsets[number]
                if move.parked == NO_AXIS:
                    sums[key].add(discretization.moving(number, cause, move), row, column, weight)
                    continue
                element = discretization.spaces[move.target].elements[move.parked]
                for index in np.flatnonzero(element.used).tolist():
                    cell, degree = divmod(index, element.order)
                    rows, columns, values = discretization.moving(number, cause, move, index)
                    own = sums[key._replace(parking=(element, cell, move.parked_speed))]
                    block = Block(rows, columns * element.order + degree, values)
                    own.add(block, row, column * element.order, weight)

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
            self._discretization.budget.spend(200_000 * (2 + len(self.varying)))
            own = cells[(cells >= start) & (cells < stop)] - start
            dimension = max(layout.dimensions[first:last], default=0)
            system = System(
                self.matrix[start:stop, start:stop], own, self.bounds[first : last + 1] - start, dimension
            )
            drives = [
                (key, matrix[start:stop, : start * key.functions])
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
        entries, alive = Sum(discretization.budget), self._alive(width)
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


# Time steps within an epoch, by discontinuous Galerkin at Gauss nodes.
#
# With s nodes a step is L-stable and has order 2s - 1 at its end; for constant coefficients it is the
# Radau IIA step. The jump at its start, which has order s, sets its length, relative to each mode's size.
# The nodes' matrix is diagonalized, so a step solves s / 2 complex systems for each layer.

_PER_STEP, _PER_DRIVE, _PER_LIFETIME = 60_000, 20_000, 80_000
_LAST = 0.01
_MOST_FACTORED = 250
_KEPT_BYTES = 2e8


class Control(NamedTuple):
    nodes: int
    jump: float
    """The largest jump of a mode, relative to its size."""
    floor: float
    """A probability that is not worth following."""
    opening: float
    """The most of its span that an epoch's first step may take. Steps are this times a power of 2."""

    @classmethod
    def at(cls, level: int, dimension: int, smallest: float) -> Control:
        """Nodes and steps change too, or levels that accept the same steps would share their error."""
        jump = max(10.0 ** -(1.5 + level * (0.4 if dimension <= 1 else 0.33)), 1e-7)
        nodes = (4 if dimension <= 2 else 3) + (level and 1 + (level - 1) % 3)
        return cls(nodes, jump, 0.01 * jump**2 * max(smallest, 1e-30), 0.6 ** (level + 1))


class _Scheme(NamedTuple):
    nodes: Floats
    weights: Floats
    start: Floats
    end: Floats
    shifts: list[complex]
    split: Vector
    join: Vector


@cache
def _scheme(count: int) -> _Scheme:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    cardinal = np.linalg.inv(np.polynomial.legendre.legvander(nodes, count - 1))
    start, end = np.polynomial.legendre.legvander([-1.0, 1.0], count - 1) @ cardinal
    slopes = 2 * np.polynomial.legendre.legval(nodes, np.polynomial.legendre.legder(cardinal)).T
    shifts, vectors = np.linalg.eig(slopes + np.outer(start / (weights / 2), start))
    upper = shifts.imag >= 0
    split, join = np.linalg.inv(vectors)[upper], (vectors * np.where(shifts.imag, 2, 1))[:, upper]
    return _Scheme((nodes + 1) / 2, weights / 2, start, end, shifts[upper].tolist(), split, join)


class Stepper:
    def __init__(self, flow: Flow, control: Control, budget: Budget) -> None:
        self._flow, self._control, self._budget = flow, control, budget
        self._layers, self._scheme = flow.layers(), _scheme(control.nodes)
        self._direct = [
            layer.system.dimension <= 1 or layer.system.size <= _MOST_FACTORED for layer in self._layers
        ]
        self._sweeps: dict[tuple[int, float], list[Sweep]] = {}
        self._most_kept = len(self._layers) * max(
            2, int(_KEPT_BYTES / (100 * control.nodes * (flow.matrix.nnz + 1)))
        )
        self._first = self._next = math.inf
        longest = flow.longest_step(control.nodes - 1)
        self._longest = self._rounded(longest) if longest < math.inf else longest
        self.steps = 0

    def advanced(self, vector: Floats, now: float, end: float, dense: float) -> tuple[Floats, float]:
        """Gives the time reached too. `dense` is the work of the matrix exponential, which may take over."""
        flow, budget, began = self._flow, self._budget, self._budget.spent
        for stop in (*flow.kinks[(flow.kinks > now) & (flow.kinks < end)], end):
            for vector, now in self._steps(vector, now, stop):  # noqa: B020
                least = _PER_STEP * len(self._layers) / self._limit(vector)  # for a unit of time
                budget.foresee(least * ((end if dense == math.inf else min(end, flow.quiet)) - now))
                far = flow.quiet <= now < end - 4 * self._next
                if far and max(budget.spent - began, least * (end - now)) > dense:
                    return vector, now
        return vector, now

    def _limit(self, vector: Floats) -> float:
        """Longer steps would damp a rhythm, and a faint one would not show in the jump."""
        if self._longest == math.inf or np.abs(vector[self._flow.rhythmic]).sum() <= self._control.floor:
            return math.inf
        return self._longest

    def _steps(self, vector: Floats, now: float, end: float) -> Iterator[tuple[Floats, float]]:
        """Steps come from a ladder, but for the last, so that their factors can be used again."""
        proposal, refusals = self._next if now else min(4 * self._first, self._control.opening * end), 0
        closing = False
        while now < end:
            proposal = min(proposal, self._limit(vector))
            length = min(proposal, end - now) if end - now > 1.1 * proposal else end - now
            following, excess = self._step(vector, now, length)
            factor = 0.9 * max(excess, 1e-9) ** (-1 / self._control.nodes)
            if excess > 1 and length > 4e-15 * now + 1e-200:
                refusals += 1
                proposal = self._rounded(length * min(0.6, max(factor, 1 / 16)) / 4 ** min(refusals // 2, 8))
                continue
            if length == end - now and excess > _LAST and not closing:
                # A mode that is quickly left shows the error of the last step alone, and at its lower order.
                proposal, closing = 0.75 * length, True
                continue
            if not np.isfinite(following).all():
                raise OutOfReach
            self._first = self._first if now else length
            vector, now, refusals = following, end if length == end - now else now + length, 0
            self.steps += 1
            progress.report("stepping through time", self.steps)
            proposal = max(self._rounded(length * min(1.3 * factor, 16)), proposal if now == end else length)
            self._next = proposal
            yield vector, now

    def _rounded(self, length: float) -> float:
        return math.ldexp(self._control.opening, math.frexp(length / self._control.opening)[1] - 1)

    def _step(self, vector: Floats, now: float, length: float) -> tuple[Floats, float]:
        """The vector at the end, and how many times the step's error exceeds what is allowed."""
        scheme, control = self._scheme, self._control
        coefficients, excess = self._coefficients(now, length)
        if excess > 1 and length > 4e-15 * now + 1e-200:
            return vector, excess
        values = np.repeat(vector[:, None], control.nodes, axis=1)
        changes = np.zeros_like(values)
        for position, (span, system, drives) in enumerate(self._layers):
            self._budget.spend(_PER_STEP + 30 * control.nodes * system.size)
            slopes = np.repeat((system.matrix @ vector[span])[:, None], control.nodes, axis=1)
            for key, matrix in drives:
                if key in coefficients:
                    self._budget.spend(_PER_DRIVE + control.nodes * matrix.nnz)
                    driving = values[: span.start, None] * coefficients[key]
                    slopes += matrix @ driving.reshape(-1, control.nodes)
            if slopes.any():
                parts = self._solved(position, length, scheme.split @ slopes.T, vector[span])
                changes[span] = (scheme.join @ parts).real.T
                values[span] += changes[span]
        following, firsts = vector + changes @ scheme.end, self._flow.bounds[:-2]
        jumps, before, after = (
            np.add.reduceat(np.abs(v[:-1]), firsts) for v in (changes @ scheme.start, vector, following)
        )
        worst = float((jumps / (control.jump * np.maximum(before, after) + control.floor)).max())
        return following, worst if np.isfinite(worst) else 1e9

    def _coefficients(self, now: float, length: float) -> tuple[dict[Coefficient, Floats], float]:
        """Those that are not 0, at the nodes; and how badly they miss the cdf's mass in the step."""
        nodes, weights = now + length * self._scheme.nodes, length * self._scheme.weights
        edges, known, found, excess = np.array([now, now + length]), dict[Any, Floats](), {}, 0.0
        for key in (CONSTANT, *self._flow.varying):
            product = np.ones(len(nodes))
            if key.parking:
                element, cell, speed = key.parking
                if not element.cuts[cell] <= speed * (now + length / 2) < element.cuts[cell + 1]:
                    continue
                if key.parking not in known:
                    known[key.parking] = element.at(cell, speed * nodes)
                product = known[key.parking]
            if life := key.expiring:
                if (life,) not in known:
                    density, amiss = life.fitted(edges, nodes[None], weights[None])
                    known[life,] = density[0]
                    allowed = self._control.jump**2 * (density[0] @ weights) + self._control.floor
                    excess = max(excess, math.sqrt(amiss[0] / allowed))
                product = product * known[life,]
            for life in key.surviving:
                if life not in known:
                    known[life] = life.survival(nodes)
                product = product * known[life]
            if product.any():
                found[key] = product
        self._budget.spend(_PER_LIFETIME * len(known) + 5_000 * len(found))
        return found, excess

    def _solved(self, position: int, length: float, sides: Vector, vector: Floats) -> Vector:
        system, key = self._layers[position].system, (position, float(f"{length:.14e}"))
        if not system.matrix.nnz:
            return sides * (length / np.array(self._scheme.shifts))[:, None]
        sweeps = self._sweeps.pop(key, None) or [
            factored(system, shift / length, 0.0, self._budget)
            if self._direct[position]
            else gauss_seidel(system, shift / length, self._budget)
            for shift in self._scheme.shifts
        ]
        self._sweeps[key] = sweeps
        if len(self._sweeps) > self._most_kept:
            del self._sweeps[next(iter(self._sweeps))]
        parts = []
        for sweep, side in zip(sweeps, sides, strict=True):
            part: Vector | None = sweep(side, 0 * side)
            if not self._direct[position]:
                part = self._iterated(system, sweep, side, vector)
            if part is None:
                if not system.factorable:
                    raise OutOfReach
                self._direct[position], self._sweeps = True, {}
                return self._solved(position, length, sides, vector)
            parts.append(part)
        return np.array(parts)

    def _iterated(self, system: System, sweep: Sweep, side: Vector, vector: Floats) -> Vector | None:
        accuracy, nothing = max(1e-4 * self._control.jump**2, 1e-14), 0 * side
        guess = sweep(side, sweep(side, nothing))
        for _ in range(2 if system.factorable else 20):
            better = sweep(side, guess)
            scales = system.scales(np.abs(better) + np.abs(vector), self._control.floor)
            residual = (better - guess) / scales
            norm = float(np.linalg.norm(residual))
            if norm <= accuracy:
                return better
            step, done = gmres(
                lambda v, scales=scales: v - sweep(nothing, v * scales) / scales,  # type: ignore[misc]
                residual, accuracy / norm, self._budget,
            )  # fmt: skip
            guess = guess + step * scales
            if done:
                return guess
        return None


# The matrix exponential of a small epoch, by scaling and squaring.
#
# Squaring doubles any loss of probability, which would ruin a fast rate beside a long epoch. So after each
# squaring the columns are made to hold their probability again. Where no entry off the diagonal is
# negative, as between the instants of a calendar, every entry then keeps its digits, however small.

_TERMS, _FEWEST_SQUARINGS = 12, 6


def squarings(flow: Flow, length: float) -> int:
    """So many that the series' first neglected term is below 1e-18."""
    size = flow.layout.size
    norm = float(abs(flow.matrix[:size, :size]).sum(axis=0).max()) if flow.matrix.nnz else 0.0
    return max(_FEWEST_SQUARINGS, math.ceil(math.log2(max(8 * norm * length, 1.0))))


def work_of(size: int, count: int) -> float:
    return (_TERMS + count) * (25_000 + 0.1 * size**3 + 5 * size**2)


def exponential(flow: Flow, length: float, count: int) -> Floats:
    step, identity = flow.matrix.toarray() * (length / 2**count), np.eye(flow.size)
    power = identity
    for term in range(_TERMS, 0, -1):
        power = identity + step @ power / term
    for _ in range(count):
        power = squared(flow, power)
    return power


def squared(flow: Flow, matrix: Floats) -> Floats:
    masses, size, cells = flow.layout.masses, flow.layout.size, flow.layout.cells
    power = matrix @ matrix
    held = power[masses, :size].sum(axis=0)
    power[:size, :size] -= power[:size, cells] * ((held - (cells == np.arange(size))) / held[cells])
    return power


# Queries over time: the moments are carried from epoch to epoch, and to each output time exactly.

_MOST_DENSE = 1_500
_PER_EPOCH = 15_000
_STEPS_EXPECTED = 12


class OverTime:
    def __init__(self, modes: Modes, queries: Sequence[Query], times: Floats) -> None:
        self._modes, self._queries, self._times = modes, queries, times
        self._calendar = calendar_of(modes)
        self._ticks = [modes.branches.ticks(time) for time in times.tolist()]
        epochs, again = self._calendar.epochs, self._calendar.again
        self._period = math.inf if again is None else sum(epoch.width for epoch in epochs[again:])

    def level(self, discretization: Discretization, control: Control) -> Level:
        calendar, branches = self._calendar, self._modes.branches
        march = _March(discretization, self, control)
        flow = march.flow(0)
        vector = np.r_[
            starting(discretization, flow.layout, calendar.start), np.zeros(len(self._queries) + 1)
        ]
        for column, query in enumerate(self._queries):
            if query.transition in calendar.start.firings:
                vector[flow.layout.size + column] = calendar.start.firings[query.transition]
        values, sizes = np.empty((2, len(self._ticks), len(self._queries)))
        entries, rounds = np.empty((2, len(self._ticks), 1))
        index, began, elapsed = 0, 0, 0
        for row, time in enumerate(self._ticks):
            while (
                began + (epoch := calendar.epochs[index]).width - time <= SAME_INSTANT * time and epoch.jumps
            ):
                periods = (
                    int((time - began) // self._period) if index == calendar.again and not elapsed else 0
                )
                if periods > 1 and (skipped := march.skipped(vector, periods - 1)) is not None:
                    vector, began = skipped, began + (periods - 1) * int(self._period)
                vector = march.jump(index) @ march.advanced(index, vector, elapsed, int(epoch.width))
                index, began, elapsed = self.following(index), began + int(epoch.width), 0
                progress.report("following the calendar", branches.time(began), self._times[-1])
            reached = max(time - began, elapsed)
            vector, elapsed = march.advanced(index, vector, elapsed, reached), reached
            discretization.budget.spend(60_000 + 200 * len(epoch.numbers) + 3 * len(vector))
            values[row], sizes[row], entries[row] = march.flow(index).read(vector, branches.time(elapsed))
            rounds[row] = march.rounds
        kinds = np.array([query.kind for query in self._queries])
        largest = np.where(kinds == "accumulated", self._times[:, None], 1.0) * march.largest
        largest = np.where(kinds == "firings", np.where(sizes > 0, np.maximum(values, 1.0), 0.0), largest)
        sizes = np.where(march.mixed & (kinds == "accumulated"), largest, sizes)
        noise = ROUNDING * (1 + rounds / 8) * sizes
        return Level(values, noise, (entries + march.faded) * largest, np.zeros(len(kinds), np.bool_))

    def following(self, index: int) -> int:
        return index + 1 if index + 1 < len(self._calendar.epochs) else self._calendar.again or 0


class _March:
    """One level's flows and propagators, made as they are needed."""

    def __init__(self, discretization: Discretization, analysis: OverTime, control: Control) -> None:
        self._discretization, self._analysis, self._control = discretization, analysis, control
        self._budget, self._calendar = discretization.budget, analysis._calendar
        self.flow, self.jump, self._stepper = cache(self._flow), cache(self._jump), cache(self._new_stepper)
        self._exponentials: dict[tuple[int, float], Floats] = {}
        self._stepped: Counter[tuple[int, float]] = Counter()
        self._powers: list[Floats] = []
        self._repeats = max(1.0, analysis._ticks[-1] / analysis._period)
        self.rounds = 0.0
        """How many times the vector has been rounded."""
        self.faded = 0.0
        """The most probability that was left in the tails of anchored timers."""
        modes, queries = discretization.modes, analysis._queries
        if queries[0].kind == "reached":
            rewards = np.full((1, len(queries)), float(any(mode.marking < 0 for mode in modes.all)))
        else:
            rewards = np.array([modes.markings.reading(mode.marking)[0] for mode in modes.all])
        self.largest = np.abs(rewards).max(axis=0)
        self.mixed = (rewards > 0).any(axis=0) & (rewards < 0).any(axis=0)

    def _flow(self, index: int) -> Flow:
        self._budget.spend(600_000)
        return Flow(self._discretization, self._calendar.epochs[index], self._analysis._queries)

    def _jump(self, index: int) -> csr_array | Floats:
        matrix = self.flow(index).jump(self.flow(self._analysis.following(index)))
        return matrix.toarray() if matrix.shape[0] * matrix.shape[1] < 10_000 else matrix

    def _new_stepper(self, index: int) -> Stepper:
        return Stepper(self.flow(index), self._control, self._budget)

    def advanced(self, index: int, vector: Floats, start: int, end: int) -> Floats:
        if start == end:
            return vector
        self._budget.spend(_PER_EPOCH)
        time, flow = self._discretization.modes.branches.time, self.flow(index)
        now, length = time(start), time(end - start)
        dense = work_of(flow.size, 20) if flow.size <= _MOST_DENSE else math.inf
        known = (index, length) in self._exponentials
        if now < flow.quiet or not (known or dense < self._stepping_work(index, start, end)):
            # How many steps a span takes shows only on the way, so they stop once they have cost as much.
            stepper, spent = self._stepper(index), self._budget.spent
            steps, (vector, now) = stepper.steps, stepper.advanced(vector, now, time(end), dense)
            self._stepped[index, length] += int(self._budget.spent - spent)
            self.rounds += 8 * (stepper.steps - steps)
            if not (length := time(end) - now):
                return vector
        self._budget.spend(len(vector) ** 2)
        self.rounds += 4
        self.faded += FADED * len(flow.varying)
        return self._exponential(index, length) @ vector

    def _stepping_work(self, index: int, start: int, end: int) -> float:
        """What steps over this span are expected to cost, or already have."""
        length = self._discretization.modes.branches.time(end - start)
        whole = end - start == self._calendar.epochs[index].width and index >= (self._calendar.again or 0)
        steps = max(
            2 if start else _STEPS_EXPECTED, length / self.flow(index).longest_step(self._control.nodes - 1)
        )
        steps *= self._repeats if whole else 1
        expected = steps * (200_000 + 30 * self._control.nodes * self.flow(index).matrix.nnz) + 2e6
        return max(expected, self._stepped[index, length])

    def _exponential(self, index: int, length: float) -> Floats:
        if (index, length) not in self._exponentials:
            flow = self.flow(index)
            count = squarings(flow, length) + self._discretization.resolution.degree % 3  # so rounding shows
            self._budget.spend(work_of(flow.size, count))
            if len(self._exponentials) * flow.size**2 > 3e7:
                self._exponentials.clear()
            self._exponentials[index, length] = exponential(flow, length, count)
        return self._exponentials[index, length]

    def skipped(self, vector: Floats, periods: int) -> Floats | None:
        """Whole periods at once, by powers of one period's matrix; None if marching is quicker."""
        indices = range(self._calendar.again or 0, len(self._calendar.epochs))
        size = max(self.flow(index).size for index in indices)
        if any(self.flow(index).varying for index in indices) or size > _MOST_DENSE or periods < 8 + size:
            return None
        self._budget.spend(work_of(size, (0 if self._powers else 2 * len(indices)) + periods.bit_length()))
        if not self._powers:
            period = np.eye(len(vector))
            for index in indices:
                period = self.jump(index) @ (
                    self._exponential(
                        index, self._discretization.modes.branches.time(self._calendar.epochs[index].width)
                    )
                    @ period
                )
            self._powers.append(period)
        for bit in range(periods.bit_length()):
            if bit == len(self._powers):
                self._powers.append(squared(self.flow(indices[0]), self._powers[-1]))
            vector = self._powers[bit] @ vector if periods >> bit & 1 else vector
        self.rounds += 4 * (len(indices) + periods.bit_length())
        return vector
