"""Time steps within an epoch, by discontinuous Galerkin at Gauss nodes.

With s nodes a step is L-stable and has order 2s - 1 at its end; for constant coefficients it is the
Radau IIA step. The jump at its start, which has order s, sets its length, relative to each mode's size.
The nodes' matrix is diagonalized, so a step solves s / 2 complex systems for each layer.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from spn.solvers.numerics.budget import Allowance, OutOfReach
from spn.solvers.numerics.krylov import Vector, gmres
from spn.solvers.timers.galerkin.flows import Coefficient, Flow
from spn.solvers.timers.galerkin.linear import Sweep, System, factored, gauss_seidel
from spn.support import progress
from spn.support.arrays import Floats

_PER_STEP, _PER_DRIVE, _PER_LIFETIME = 60_000, 20_000, 80_000
_LAST = 0.01
_SMALL = 250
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
    def __init__(self, flow: Flow, control: Control, allowance: Allowance) -> None:
        self._flow, self._control, self._allowance = flow, control, allowance
        self._layers, self._scheme = flow.layers(), _scheme(control.nodes)
        self._direct = [layer.system.dimension <= 1 or layer.system.size <= _SMALL for layer in self._layers]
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
        flow, allowance, began = self._flow, self._allowance, self._allowance.spent
        for stop in (*flow.kinks[(flow.kinks > now) & (flow.kinks < end)], end):
            for vector, now in self._steps(vector, now, stop):  # noqa: B020
                least = _PER_STEP * len(self._layers) / self._limit(vector)  # for a unit of time
                allowance.foresee(least * ((end if dense == math.inf else min(end, flow.quiet)) - now))
                far = flow.quiet <= now < end - 4 * self._next
                if far and max(allowance.spent - began, least * (end - now)) > dense:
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
            self._allowance.spend(_PER_STEP + _PER_DRIVE * len(drives) + 30 * control.nodes * system.size)
            slopes = np.repeat((system.matrix @ vector[span])[:, None], control.nodes, axis=1)
            for key, matrix in drives:
                if key not in coefficients or coefficients[key].any():
                    self._allowance.spend(control.nodes * matrix.nnz)
                    slopes += matrix @ values[: span.start] * coefficients.get(key, 1.0)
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
        """Their values at the nodes, and how badly these miss the mass that the cdf has in the step."""
        nodes, weights = now + length * self._scheme.nodes, length * self._scheme.weights
        edges, known, found, excess = np.array([now, now + length]), dict[Any, Floats](), {}, 0.0
        for key in self._flow.varying:
            product = np.ones(len(nodes))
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
            if key.parking:
                element, index = key.parking
                if element not in known:
                    known[element] = element.at(nodes)
                product = product * known[element][:, index]
            found[key] = product
        self._allowance.spend(_PER_LIFETIME * len(known) + 5_000 * len(found))
        return found, excess

    def _solved(self, position: int, length: float, sides: Vector, vector: Floats) -> Vector:
        system, key = self._layers[position].system, (position, float(f"{length:.14e}"))
        if not system.matrix.nnz:
            return sides * (length / np.array(self._scheme.shifts))[:, None]
        sweeps = self._sweeps.pop(key, None) or [
            factored(system, shift / length, 0.0, self._allowance)
            if self._direct[position]
            else gauss_seidel(system, shift / length, self._allowance)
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
                residual, accuracy / norm, self._allowance,
            )  # fmt: skip
            guess = guess + step * scales
            if done:
                return guess
        return None
