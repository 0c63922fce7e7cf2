"""The distribution of a reward until a condition, with the reward earned as the clock.

In time the moments obey dp/dt = A p. A mode of reward X lasts X times as long on the reward's clock y, so

    M dp/dy = A p,  with M the diagonal of the rewards,

and P(Y > y) is the mass of M p that is left. Modes that earn nothing make this a differential-algebraic
system, and an atom at 0 is exact. Those from which nothing more can be earned are dropped. Steps are the (4,
5) Padé approximation, which is L-stable: five terms (hA - θM)^-1, in three sparse factorizations.

The error is read from the changes between resolutions, as in `levels`. On this clock a fixed instant is
smeared, and at an atom of Y all resolutions would agree on the middle of the jump. The slope then grows from
each to the next, so its changes, over an eighth of y, count as well. The scheme is ours.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import sparse
from scipy.interpolate import make_interp_spline, pade
from scipy.sparse.linalg import splu

from spn.solvers.contract import Estimate
from spn.solvers.numerics.budget import Allowance
from spn.solvers.timers.contract import Task
from spn.solvers.timers.galerkin.assembly import Discretization, Layout
from spn.solvers.timers.galerkin.clocks import STOPPED
from spn.solvers.timers.galerkin.levels import FEWEST, Level, estimate
from spn.solvers.timers.galerkin.long_run import LongRun, starting
from spn.solvers.timers.galerkin.meshes import Resolution
from spn.solvers.timers.galerkin.method import SLOWNESS, Galerkin
from spn.solvers.timers.galerkin.survey import Survey
from spn.support.arrays import Floats
from spn.support.explanation import explain

_MOST_LEVELS = 18
_FIRST_STEPS, _MORE_STEPS = 24, 1.3
_SPAN = 4  # one run of steps serves the y down to this fraction of its end
_ROUNDING = 2e-13  # of a step, relative to the mass left: the residues are up to 1e3


class TimeChange:
    def __init__(self, task: Task, *, sharp: bool) -> None:
        """`sharp` says that Y may have atoms above 0, or peaks that are nearly such."""
        self._galerkin, self._sharp = Galerkin(task), sharp
        self._systems: list[_Transformed] = []

    def survivals(self, levels: Floats, allowance: Allowance) -> Iterator[Estimate]:
        """Ever better P(Y > level), from the finest resolution so far on. Raises `OutOfReach`."""
        survey, analysis = self._galerkin.explored(allowance)
        assert isinstance(analysis, LongRun)
        clocks = (clock for mode in survey.modes.all for clock in mode.clocks)
        kinked = survey.kinked or any(clock.width < math.inf for clock in clocks)
        for count in range(max(FEWEST + 1, len(self._systems)), 0 if survey.hides_a_tie else _MOST_LEVELS):
            while len(self._systems) < count:
                self._systems.append(_Transformed(survey, analysis, len(self._systems), kinked, allowance))
            found = [system.level(levels, allowance) for system in self._systems[count - 4 : count]]
            value, error = estimate(found, 0.0, SLOWNESS[1] * kinked)
            yield Estimate(value[0], error.max(axis=0) if self._sharp else error[0])


class _Transformed:
    def __init__(
        self, survey: Survey, analysis: LongRun, count: int, kinked: bool, allowance: Allowance
    ) -> None:
        resolution = Resolution.at(count, survey.dimension, kinked=kinked)
        with np.errstate(all="ignore"):
            discretization, modes = Discretization(survey, resolution, allowance), survey.modes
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
        explain(
            f"change of time at degree {resolution.degree}", modes=len(modes.all), unknowns=int(kept.sum())
        )

    def level(self, levels: Floats, allowance: Allowance) -> Level:
        """A row for the survivals, and one for their slopes times an eighth of the level."""
        value, tail, noise = np.zeros((2, len(levels))), np.zeros(len(levels)), np.zeros(len(levels))
        for column in np.argsort(-levels):
            level = levels[column]
            if level == 0:
                value[0, column], tail[column] = self._at_zero(allowance)
                noise[column] = _ROUNDING * abs(value[0, column])
                continue
            end = next((end for end in self._curves if end / _SPAN <= level <= end), level)
            if end not in self._curves:
                self._curves[end] = self._curve(end, allowance)
            curve, position = self._curves[end], level / end * self._steps
            near = np.arange(10) + min(max(0, int(position) - 5), len(curve) - 10)
            local = make_interp_spline(near + 1, curve[near, 0], k=9)
            value[:, column] = local(position), local(position, 1) * position / 8
            tail[column], noise[column] = (
                abs(curve[near[-1], 1]),
                _ROUNDING * self._steps * abs(curve[near[0], 0]),
            )
        return Level(value, noise, tail, np.zeros(len(levels), np.bool_), None, self._fineness)

    def _at_zero(self, allowance: Allowance) -> tuple[float, float]:
        """The mass that comes to modes that earn."""
        idle, start = self._rewards == 0, self._start
        if idle.any():
            staying = self._factored(self._matrix[idle][:, idle], allowance).solve(-start[idle])
            start = np.where(idle, 0.0, start + self._matrix[:, idle] @ staying)
        return start[self._masses].sum(), abs(start[-1])

    def _curve(self, end: float, allowance: Allowance) -> Floats:
        """After each step, and a few beyond the end: the survival, and the mass of degree 0."""
        rewards, scaled = sparse.diags_array(self._rewards), end / self._steps * self._matrix
        terms = [
            (residue, self._factored(scaled - pole * rewards, allowance)) for pole, residue in _fractions()
        ]
        allowance.spend((self._steps + 5) * sum(30_000 + 4 * factors.nnz for _, factors in terms))
        state, curve = self._start, np.empty((self._steps + 5, 2))
        for row in curve:
            state = self._rewards * sum((residue * factors.solve(state)).real for residue, factors in terms)
            row[:] = state[self._masses].sum(), state[-1]
        return curve

    def _factored(self, matrix: sparse.sparray, allowance: Allowance) -> sparse.linalg.SuperLU:
        size = matrix.shape[0]
        allowance.foresee(matrix.nnz * math.sqrt(size) * 10)
        factors = splu(sparse.csc_array(matrix))
        allowance.hold(3 * 20 * factors.nnz)
        allowance.spend(3e5 + 30 * factors.nnz + factors.nnz**2 / size / 2)
        return factors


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
    residues = [above(pole) / below.deriv()(pole) * (1 + bool(pole.imag)) for pole in poles]
    at_zero = sum((-residue / pole).real for pole, residue in zip(poles, residues, strict=True))
    return [(pole, residue / at_zero) for pole, residue in zip(poles, residues, strict=True)]
