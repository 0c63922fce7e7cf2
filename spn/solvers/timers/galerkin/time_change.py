"""The distribution of a reward until a condition, with the reward earned as the clock.

In time the moments obey dp/dt = A p. A mode of reward X lasts X times as long on the reward's clock y, so

    M dp/dy = A p,  with M the diagonal of the rewards,

and P(Y > y) is the mass of M p that is left. Modes that earn nothing make this a differential-algebraic
system, and an atom at 0 is exact. Those from which nothing more can be earned are dropped. Steps are the (4,
5) Padé approximation, which is L-stable: five terms (hA - θM)^-1, in three sparse factorizations.

The error is read from the changes between resolutions, as in `levels`. On this clock a fixed instant is
smeared, and at an atom of Y all resolutions would agree on the middle of the jump. The slope then grows from
each to the next, so its changes, over an eighth of y, count as well.

A comb of atoms that is finer than a resolution is smeared into a smooth density f by that one and by all the
coarser ones, which then agree. Its teeth lie less than the resolved length l apart, so it is within f l of
the smeared curve. That counts until l is below the least spacing that the comb can have. The scheme is ours.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import sparse
from scipy.interpolate import make_interp_spline, pade
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Declined, Estimate, Method
from spn.solvers.numerics.budget import Budget
from spn.solvers.timers.contract import Task
from spn.solvers.timers.galerkin.discretization import Discretization, Layout, Resolution
from spn.solvers.timers.galerkin.levels import FEWEST, Level, estimate
from spn.solvers.timers.galerkin.long_run import LongRun, starting
from spn.solvers.timers.galerkin.method import SLOWNESS, Galerkin
from spn.solvers.timers.galerkin.modes import STOPPED
from spn.solvers.timers.galerkin.survey import Survey
from spn.support.arrays import Floats
from spn.support.explanation import explain

_MOST_LEVELS = 18
_LEVELS_AHEAD = 8  # so many more cost hundreds of times as much
_FIRST_STEPS, _MORE_STEPS = 24, 1.3
_SPAN = 4  # one run of steps serves the y down to this fraction of its end
_LEAST_BLOCK = 200  # unknowns; a smaller one costs more to call than to solve
_SLOPE_SPAN = 8  # a slope counts over this fraction of y
_ROUNDING = 2e-13  # of a step, relative to the mass left: the residues are up to 1e3


class TimeChange:
    """The systems of one reward at ever finer resolutions. They serve all the levels that are asked for."""

    def __init__(self, task: Task, *, sharp: bool, spacing: float) -> None:
        """`sharp` says that Y may have atoms above 0, or peaks that are nearly such. They are `spacing` apart
        or more, which is infinite where they form no comb."""
        self._galerkin, self._sharp, self.spacing = Galerkin(task), sharp, spacing
        self.systems: list[_Transformed] = []

    def survivals(self, levels: Floats, count: int, budget: Budget) -> tuple[Estimate, Floats, Floats]:
        """P(Y > level) from so many resolutions; a comb's share of its error; and the resolved lengths."""
        survey, analysis = self._galerkin.explored(budget)
        assert isinstance(analysis, LongRun)
        if survey.hides_a_tie or survey.keeps_a_phase:
            raise Declined("its timers keep a tie or a phase that polynomials cannot show")
        clocks = (clock for mode in survey.modes.all for clock in mode.clocks)
        kinked = survey.kinked or any(clock.width < math.inf for clock in clocks)
        while len(self.systems) < count:
            self.systems.append(_Transformed(survey, analysis, len(self.systems), kinked, budget))
        systems = self.systems[count - FEWEST - 1 : count]
        found = [system.level(levels, budget) for system in systems]
        value, error = estimate(found, 0.0, SLOWNESS[1] if kinked else 0.0)
        lengths = np.array([systems[-1].resolved(level) if level else 0.0 for level in levels])
        slopes = np.max([np.abs(own.value[1]) for own in found], axis=0)
        density = slopes * _SLOPE_SPAN / np.maximum(levels, 1e-300)
        comb = np.where(lengths > self.spacing, density * lengths, 0.0)
        return Estimate(value[0], comb + (error.max(axis=0) if self._sharp else error[0])), comb, lengths


class Tails(Method):
    """P(Y > level), or 1 less that, from the finest resolution so far on."""

    def __init__(self, change: TimeChange, levels: Floats, *, upper: bool) -> None:
        self._change, self._levels, self._upper = change, levels, upper
        self._count, self._cost = max(FEWEST + 1, len(change.systems)), 0.0
        self._found = np.zeros((4, len(levels)))
        self._value, self._error, self._comb, self._lengths = self._found

    def forecast(self, wanted: Floats) -> float:
        """Where a comb stays smeared and too large at all resolutions within reach, no other is tried."""
        gain = _MORE_STEPS ** min(_MOST_LEVELS - self._count, _LEVELS_AHEAD)
        hopeless = (self._comb > gain * wanted) & (self._lengths > gain * self._change.spacing)
        if self._cost and (self._count >= _MOST_LEVELS or (hopeless | np.isinf(wanted)).all()):
            return math.inf
        return self._cost

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        due = (self._error + EPSILON > wanted) | (not self._cost)  # levels far apart take a run of steps each
        found, comb, lengths = self._change.survivals(self._levels[due], self._count, budget)
        self._found[:, due] = *found, comb, lengths
        self._count, self._cost = self._count + 1, 2 * budget.spent + 1
        value, error = self._value.copy(), self._error.copy()
        return Estimate(value, error) if self._upper else Estimate(1 - value, error + EPSILON)


class _Transformed:
    def __init__(self, survey: Survey, analysis: LongRun, count: int, kinked: bool, budget: Budget) -> None:
        resolution = Resolution.at(count, survey.dimension, kinked=kinked)
        with np.errstate(all="ignore"):
            discretization, modes = Discretization(survey, resolution, budget), survey.modes
            layout = Layout(discretization, range(len(modes.all)))
            matrix, rows = analysis.assembled(discretization, layout)
        rewards = np.array(
            [0.0 if m is STOPPED else modes.markings.reading(m.marking)[0][0] for m in modes.all]
        )
        kept = np.repeat(_can_earn(survey, rewards), np.diff(layout.bounds))
        # One last unknown gathers what passes into the cells of degree 0.
        self._matrix = sparse.vstack([matrix[kept][:, kept], abs(rows[[-1]][:, kept])], "csc")
        self._matrix.resize((kept.sum() + 1,) * 2)
        self._rewards = np.r_[np.repeat(rewards, np.diff(layout.bounds))[kept], 1.0]
        self._start = np.r_[starting(discretization, layout, analysis.start)[kept], 0.0]
        self._masses = np.flatnonzero(np.isin(np.flatnonzero(kept), layout.masses))
        self._steps, self._curves = round(_FIRST_STEPS * _MORE_STEPS**count), dict[float, Floats]()
        elements = {element for space in set(discretization.spaces) for element in space.elements}
        self._fineness = max(1, sum(element.size for element in elements))
        self._blur = rewards.max() * max((element.blur for element in elements), default=0.0)
        explain(
            f"change of time at degree {resolution.degree}", modes=len(modes.all), unknowns=int(kept.sum())
        )

    def level(self, levels: Floats, budget: Budget) -> Level:
        """A row for the survivals, and one for their slopes times an eighth of the level."""
        value, tail, noise = np.zeros((2, len(levels))), np.zeros(len(levels)), np.zeros(len(levels))
        for column in np.argsort(-levels):
            level = levels[column]
            if level == 0:
                value[0, column], tail[column] = self._at_zero(budget)
                noise[column] = _ROUNDING * abs(value[0, column])
                continue
            end = self._end(level)
            if end not in self._curves:
                self._curves[end] = self._curve(end, budget)
            curve, position = self._curves[end], level / end * self._steps
            near = np.arange(10) + min(max(0, int(position) - 5), len(curve) - 10)
            local = make_interp_spline(near + 1, curve[near, 0], k=9)
            value[:, column] = local(position), local(position, 1) * position / _SLOPE_SPAN
            tail[column], noise[column] = (
                abs(curve[near[-1], 1]),
                _ROUNDING * self._steps * abs(curve[near[0], 0]),
            )
        return Level(value, noise, tail, np.zeros(len(levels), np.bool_), None, self._fineness)

    def resolved(self, level: float) -> float:
        """The least spacing of teeth that it keeps near a level.

        A step h damps the frequency ω by about 2e-9 (ωh)^10, so over up to 3,000 steps it keeps ωh < 3, which
        is a spacing of 2h. A cell keeps a wave through many passes with some four unknowns for each period.
        """
        return 2 * self._end(level) / self._steps + 4 * self._blur

    def _end(self, level: float) -> float:
        """Of the run of steps that serves a level."""
        return next((end for end in self._curves if end / _SPAN <= level <= end), level)

    def _at_zero(self, budget: Budget) -> tuple[float, float]:
        """The mass that comes to modes that earn."""
        idle, start = self._rewards == 0, self._start
        if idle.any():
            staying = _Factors(self._matrix[idle][:, idle], budget).solve(-start[idle])
            start = np.where(idle, 0.0, start + self._matrix[:, idle] @ staying)
        return start[self._masses].sum(), abs(start[-1])

    def _curve(self, end: float, budget: Budget) -> Floats:
        """After each step, and a few beyond the end: the survival, and the mass of degree 0."""
        rewards, scaled = sparse.diags_array(self._rewards), end / self._steps * self._matrix
        terms = [(residue, _Factors(scaled - pole * rewards, budget)) for pole, residue in _fractions()]
        budget.spend((self._steps + 5) * sum(factors.cost for _, factors in terms))
        state, curve = self._start, np.empty((self._steps + 5, 2))
        for row in curve:
            state = self._rewards * sum((residue * factors.solve(state)).real for residue, factors in terms)
            row[:] = state[self._masses].sum(), state[-1]
        return curve


class _Factors:
    """Sparse LU of the diagonal blocks of a block triangular form, so that nothing fills in between them.

    A clock that never restarts, as that of a horizon, makes a block of each of its cells.
    """

    def __init__(self, matrix: sparse.sparray, budget: Budget) -> None:
        size = matrix.shape[0]
        budget.foresee(matrix.nnz * math.sqrt(size) * 3)
        self._order = np.argsort(
            csgraph.connected_components(matrix != 0, connection="strong")[1], kind="stable"
        )
        ordered = sparse.csr_array(matrix)[self._order][:, self._order]
        rows, columns = ordered.nonzero()
        reach = np.arange(size)
        np.maximum.at(reach, rows, columns)
        self._blocks, start, self.cost = [], 0, 0.0
        for end in (np.flatnonzero(np.maximum.accumulate(reach) == np.arange(size)) + 1).tolist():
            if end - start >= _LEAST_BLOCK or end == size:
                block = sparse.csc_array(ordered[start:end, start:end])
                factors = splu(block, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1)
                self._blocks.append((slice(start, end), ordered[start:end, :start], factors))
                budget.spend(3e5 + 30 * factors.nnz + factors.nnz**2 / (end - start) / 2)
                start, self.cost = end, self.cost + 30_000 + 4 * factors.nnz
                budget.hold(15 * self.cost)

    def solve(self, rhs: Floats) -> np.ndarray:
        found = rhs[self._order].astype(self._blocks[0][1].dtype)
        for block, inflow, factors in self._blocks:
            found[block] = factors.solve(found[block] - inflow @ found[: block.start])
        found[self._order] = found.copy()
        return found


def _can_earn(survey: Survey, rewards: Floats) -> np.ndarray:
    sources: dict[int, set[int]] = {}
    for number in range(len(rewards)):
        for event in survey.modes.events[number].values():
            for move in event.moves:
                sources.setdefault(move.target, set()).add(number)
    able, waiting = rewards > 0, np.flatnonzero(rewards > 0).tolist()
    while waiting:
        fresh = [source for source in sources.get(waiting.pop(), ()) if not able[source]]
        able[fresh] = True
        waiting += fresh
    return able


@cache
def _fractions() -> list[tuple[complex, complex]]:
    """Poles and residues of the approximation to exp. A complex one stands for its conjugate too."""
    above, below = pade([1 / math.factorial(k) for k in range(10)], 5, 4)
    poles = [pole if pole.imag > 1e-9 else pole.real for pole in below.roots if pole.imag > -1e-9]
    residues = [above(pole) / below.deriv()(pole) * (2 if pole.imag else 1) for pole in poles]
    at_zero = sum((-residue / pole).real for pole, residue in zip(poles, residues, strict=True))
    return [(pole, residue / at_zero) for pole, residue in zip(poles, residues, strict=True)]
