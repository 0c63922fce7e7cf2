"""Curves for any delay: choosing the grids for the Markov renewal equations, and the error of their result.

A step solves on three grids, and the error starts from their differences. Agreement proves nothing about
what none of them can show, so each such feature is either ruled out beforehand or has a term of its own.

- A front or a phase. No cell is longer than the spread that the narrowest density has built up by the time
  asked, than the shortest cycle of fixed delays, or than a few of the shortest exponential stays.
- A kink at the time asked. A cell ends there, and the cells divide the fixed delays where they can. What the
  last terms of the polynomials contribute is counted as error.
- A comb of atoms that is finer than the cells. Its size follows from the atoms' characteristic function.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spn.solvers.contract import Estimate, Method
from spn.solvers.distributions.instants import exact
from spn.solvers.distributions.laws import Law
from spn.solvers.numerics.budget import Allowance
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.timers.regenerative.over_time import Horizon, OverTime, common_divisor, instants_of
from spn.solvers.timers.regenerative.process import Process
from spn.solvers.timers.regenerative.renewal_equations import (
    MOST_EXPLICIT,
    PER_CHILD,
    Earnings,
    ExplicitEquations,
    ImplicitEquations,
    Impulses,
    Readings,
    reading_cost,
)
from spn.solvers.timers.regenerative.renewal_kernel import Grid, Part, exact_delays
from spn.solvers.timers.timed_net import NO_TIMER
from spn.support.arrays import Floats, Ints

_GRIDS = ((1, 6), (1, 8), (2, 10))  # of a step: the parts into which its cell is cut, and the terms
_JUMPS = 3  # in a first cell, at most
_SPAN = 12  # of the times that share their cells
_FIRST_TAIL, _LEAST_TAIL = 1e-14, 1e-35
_FIRST_CHILDREN = 5e5  # of impulses
_MOST_BEYOND = 1e-5  # a projection that loses more is not worth its other grids
_CHEAP = 1e8  # work that is not worth saving
_MOST_CELLS = 1e12  # so that a float tells a place within the last
_BINS = 2**17  # of the atoms, for their characteristic function


class _Setting(NamedTuple):
    projection: int
    tail: float
    longest: float
    """Of a cell."""
    children: float
    busy: float | None
    """The share of the cells that had a flow in the last step."""


class _Curves(NamedTuple):
    value: Floats
    cells: Floats
    """The error from the polynomials."""
    cut: Floats
    """From the ages, jumps and flows that were not followed."""
    rounding: Floats


class RenewalMethod(Method):
    """Early times get shorter cells, so the times are refined in runs, one run in each step."""

    def __init__(self, problem: OverTime) -> None:
        times, horizons = problem.whole.times, list(problem.projections())
        shape = len(times), problem.queries
        self._best = Estimate(np.zeros(shape), np.full(shape, math.inf))
        self._runs, self._told, last = [], False, len(times)
        while last and times[last - 1]:
            first = int(np.searchsorted(times, times[last - 1] / _SPAN))
            self._runs.append(_Run(problem, horizons, np.arange(first, last)))
            last = first
        if last:
            process, rows = problem.whole.process, np.zeros(1, np.int64)
            start = (process.initial @ process.rates * ~problem.whole.integrals)[None]
            self._keep(rows, problem.solve(problem.whole, Estimate(start, 1e-14 * start), rows))

    def _keep(self, rows: Ints, found: Estimate) -> None:
        """A finer grid replaces a coarser one that it contradicts."""
        value, error = (table[rows] for table in self._best)
        better = (found.error < error) | (np.abs(found.value - value) > found.error + error)
        for best, new in zip(self._best, found, strict=True):
            best[rows] = np.where(better, new, best[rows])

    def _next(self, wanted: Floats) -> _Run | None:
        """The cheapest of those with no result, or else of those that miss what is wanted."""
        errors = self._best.error
        for run in self._runs:
            run.plan(self._best, np.where(np.isfinite(errors), wanted, 0.0))
        able = [run for run in self._runs if run.cost < math.inf and errors[run.rows].any()]
        needy = [run for run in able if (errors > wanted)[run.rows].any()]
        unknown = [run for run in able if np.isinf(errors[run.rows]).all()]
        return min(unknown or needy, key=lambda run: run.cost, default=None)

    def forecast(self, wanted: Floats) -> float:
        if not self._runs and not self._told:
            return 0.0
        return run.cost if (run := self._next(wanted)) else math.inf

    def refine(self, wanted: Floats, allowance: Allowance) -> Estimate:
        with np.errstate(all="ignore"):
            if (run := self._next(wanted)) and (found := run.refine(allowance)):
                self._keep(*found)
        self._told = True
        return Estimate(*np.array(self._best))


class _Run:
    """Some of the times. A step takes shorter cells, longer tails or more markings, whichever erred most."""

    def __init__(self, problem: OverTime, horizons: list[Horizon], rows: Ints) -> None:
        self._problem, self._horizons, self.rows = problem, horizons, rows
        self._errors = np.zeros((3, len(problem.whole.times), len(problem.owners)))
        """By cause, time and reward, where they are above the rounding."""
        self._done: _Step | None = None
        self._planned: object = None
        self._anchors: list[int] = []
        """The times at which a cell of the present length has ended."""
        self._prepare(_Setting(0, _FIRST_TAIL, math.inf, _FIRST_CHILDREN, None), rows, int(rows[-1]))

    def _prepare(self, setting: _Setting, rows: Ints, anchor: int) -> None:
        if self._planned == (planned := (setting, rows.tolist(), anchor)):
            return
        horizon, self._rows, self._anchor = self._horizons[setting.projection], rows, anchor
        self._planned = planned
        at, horizon = exact(float(horizon.times[anchor])), horizon._replace(times=horizon.times[rows])
        with np.errstate(all="ignore"):
            self._step = _step_for(horizon, setting, at)
            self.cost = self._step.cost

    def plan(self, best: Estimate, wanted: Floats) -> None:
        if self._done is None:
            return
        owners, done = self._problem.owners, self._done
        gains = self._errors * (best.error > wanted)[:, owners]
        if not gains.any():
            self._planned, self.cost = None, math.inf
            return
        shares = (gains / np.maximum(wanted, 1e-14 * np.abs(best.value) + 1e-100)[:, owners]).max(axis=2)
        cause, worst = (int(index) for index in np.unravel_index(shares.argmax(), shares.shape))
        setting, rows = done.reached, np.flatnonzero(shares.any(axis=0))
        if cause == 1:
            setting = setting._replace(tail=setting.tail * 1e-8)
        elif cause == 2:
            setting = setting._replace(projection=setting.projection + 1)
        elif done.aligned or worst in self._anchors or len(rows) > 8:
            setting = setting._replace(longest=setting.longest / (4 if done.cost < _CHEAP else 2))
        self._prepare(setting, rows, worst)

    def refine(self, allowance: Allowance) -> tuple[Ints, Estimate] | None:
        step, rows, problem = self._step, self._rows, self._problem
        whole = step.setting.projection + 1 == len(self._horizons)
        allowance.foresee(self.cost / 2)
        found = step.curves(allowance, math.inf if whole else _MOST_BEYOND)
        if found is None:
            self._done = None
            self._prepare(step.setting._replace(projection=step.setting.projection + 1), rows, self._anchor)
            return None
        same = self._done is not None and self._done.setting.longest == step.setting.longest
        self._done, self._anchors = step, [*(self._anchors if same else ()), self._anchor]
        own, most = slice(len(problem.owners)), problem.whole.most()[rows] * (not whole)
        cut = (found.cut[:, own] + found.cut[:, -1:] * most) * (step.setting.tail > _LEAST_TAIL)
        errors = np.array([found.cells[:, own], cut, (np.abs(found.value) + found.cells)[:, -1:] * most])
        self._errors[:, rows] = np.where(errors > found.rounding[:, own], errors, 0.0)
        error = found.cells + found.cut + found.rounding
        self._errors[0, rows[~np.isfinite(error).all(axis=1)]] = 1e100
        return rows, problem.solve(step.horizon, Estimate(found.value, error), rows)


def _step_for(horizon: Horizon, setting: _Setting, anchor: Fraction) -> _Step:
    """Cells that divide every atom and edge converge fastest. Failing that, they should divide the atoms."""
    laws, last = [law for law, _ in horizon.process.blocks], 2 * float(horizon.times[-1])
    longest = Fraction(min(setting.longest, _longest_cell(horizon.process, float(horizon.times[0]))))
    atoms = [delay for law in laws for delay in exact_delays(law) if delay <= last]
    edges = [exact(edge) for law in laws for p in law.pieces for edge in (p.low, p.high) if 0 < edge <= last]
    fixed = sorted(exact_delays(law)[0] for law in laws if len(law.atoms) == 1 and law.atoms[0][0] <= last)

    def dividing(spans: list[Fraction]) -> Fraction:
        divisor = common_divisor(spans) if spans else longest
        return divisor / math.ceil(divisor / longest * (1 - 1e-9))

    aligned = _Step(horizon, setting, dividing(atoms + edges), None)
    if aligned.cost < _CHEAP or aligned.cell > longest / 4:
        return aligned
    cell = next(cell for cell in map(dividing, (atoms, fixed, fixed[-1:], [])) if cell > longest / 4)
    steps = aligned, _Step(horizon, setting, cell, anchor), _Step(horizon, setting, dividing(atoms), anchor)
    return steps[int(np.argmin([step.cost * weight for step, weight in zip(steps, (1, 4, 3), strict=True)]))]


class _Step:
    """Three grids. Unless their cells are `aligned` with every atom and edge, one ends at `anchor`."""

    def __init__(self, horizon: Horizon, setting: _Setting, cell: Fraction, anchor: Fraction | None) -> None:
        self.horizon, self.setting, self.cell, self.aligned = horizon, setting, cell, anchor is None
        self.reached = setting._replace(longest=float(cell))
        """The setting, with what this step has learnt."""
        process, self._last = horizon.process, float(horizon.times[-1])
        self._grids = [Grid(cell / cuts, -(anchor or 0) * cuts / cell % 1, terms) for cuts, terms in _GRIDS]
        self._parts = []
        for law in (None, *{id(law): law for law, _ in process.blocks}.values()):
            timers = [timer for timer, own in enumerate(process.laws) if own is law] or [NO_TIMER]
            if len(states := np.flatnonzero(np.isin(process.timers, timers))):
                reach = self._last + 2 * float(cell) if law else 1.01 * float(cell)
                self._parts.append(Part(process, law, states, reach, setting.tail))
        atomic = [part for part in self._parts if len(part.delays)]
        self._between = [
            part
            for part in atomic
            if any(delay % cell for delay in exact_delays(part.law)[: len(part.delays)])
        ]
        """The parts with atoms that the cells do not divide."""
        self._apart = bool(self._between) and any(process.initial[part.states].any() for part in atomic)
        """Whether impulses leave the grid."""

    @cached_property
    def _equations(self) -> list[tuple[float, ExplicitEquations | ImplicitEquations]]:
        """For each grid the cheaper form, after its work."""
        process, times, integrals = self.horizon
        if self._last / self.cell > _MOST_CELLS or (self._apart and process.size > MOST_EXPLICIT):
            return []
        chosen = []
        for grid in self._grids:
            cells, forms = self._last / float(grid.cell) + 2, []
            kinds = [ExplicitEquations] * (process.size <= MOST_EXPLICIT) + [ImplicitEquations] * (
                not self._apart
            )
            for kind in kinds:
                equations = kind(process, self._parts, grid, self.setting.tail)
                busy = cells * (self._busy if kind is ExplicitEquations else 1.0)
                recent = [min(busy, part.reach / float(grid.cell) * busy / cells + 2) for part in self._parts]
                reading = sum(
                    reading_cost(part, grid, own, len(integrals))
                    for part, own in zip(self._parts, recent, strict=True)
                )
                forms.append((sum(equations.costs(busy)) + reading * (len(times) + 1), equations))
            chosen.append(min(forms, key=lambda form: form[0]))
        return chosen

    @cached_property
    def _busy(self) -> float:
        """The share of the cells with a flow. Each cycle has a burst, which widens as their count's root."""
        if self.setting.busy is not None:
            return self.setting.busy
        exits, cycle = (
            self.horizon.process.exits,
            max(part.law.median if part.law else 0.0 for part in self._parts),
        )
        stays = 30 / exits[exits > 0].min(initial=math.inf)
        burst = stays + sum(
            np.diff(part.spans).sum() + np.ptp(part.delays if len(part.delays) else 0)
            for part in self._parts
            if part.law
        )
        return (
            min(1.0, (burst * math.sqrt(1 + self._last / cycle) + 3 * float(self.cell)) / cycle)
            if cycle
            else 1.0
        )

    @cached_property
    def cost(self) -> float:
        if not self._equations:
            return math.inf
        tables = sum(
            part.powers * (1500 * part.segments + 30 * len(part.states) + 3e4) for part in self._parts
        )
        cycle = max(part.law.median if part.law else 0.0 for part in self._parts)
        impulses = PER_CHILD * self.setting.children + 2e5 * self._last / cycle if self._apart else 0.0
        return float(tables + impulses + sum(cost for cost, _ in self._equations))

    def curves(self, allowance: Allowance, most_beyond: float) -> _Curves | None:
        """None if the last reward is above `most_beyond`."""
        (process, times, integrals), tail, count = self.horizon, self.setting.tail, len(self.horizon.times)
        allowance.hold(
            sum(
                8 * part.powers * (200 * part.segments + 4 * len(part.states) * len(integrals))
                for part in self._parts
            )
        )
        allowance.spend(
            sum(part.powers * (1500 * part.segments + 30 * len(part.states) + 3e4) for part in self._parts)
        )
        earnings, impulses = [Earnings(part, integrals) for part in self._parts], None
        known = np.zeros((count, len(integrals)))
        if self._apart:
            impulses = Impulses(self.horizon, self._parts, self.setting.children, tail, allowance)
            known = impulses.rewards(earnings, times, allowance)
        comb = _Comb(self.horizon, self._between, self._grids[-1], impulses)

        values = []
        for grid, (_, equations) in zip(self._grids, self._equations, strict=True):
            instants = comb.instants(grid is self._grids[-1])
            readings = Readings(earnings, grid, instants, len(integrals))
            for batch in equations.flows(int(readings.cells.max()) + 1, impulses, allowance):
                readings.add(*batch, allowance)
            by_term = readings.by_term.reshape(-1, count, grid.width, len(integrals))
            values.append(known + comb.centred(by_term).sum(axis=1))
            if values[0][:, -1].max() > most_beyond:
                return None

        # Beside a power t^a of the time, the terms fall only as their number to the power -2a - 1.
        power = min([1.0, *(a for law, _ in process.blocks for piece in law.pieces for a in piece.powers)])
        sizes = np.abs(comb.centred(by_term)[:, : grid.terms])
        last, before = sizes[:, -2:].sum(axis=1), sizes[:, -4:-2].sum(axis=1)
        cells = last * np.where(last < before / 10, 1, grid.terms / power)
        # A kink within a cell leaves an error of the first order, which rises and falls with its place there.
        first, second, third = values
        changes = np.maximum(np.abs(third - second), np.abs(second - first) / (16 if self.aligned else 1))
        cells += changes * (2 if self.aligned else 2 / min(2 * power, 1.0))
        cells += comb.error(by_term.sum(axis=2), readings.nearby[:count] / (3 * float(grid.cell)))

        entries = 1 + readings.entries + (impulses.exact.masses.sum() if impulses else 0.0)
        relative = (
            equations.doubt + entries * max(part.fit for part in self._parts) + 16 * UNIT * readings.count
        )
        lost = 6 * tail * entries + equations.lost + (impulses.lost if impulses else 0.0)
        self.reached = self.reached._replace(
            busy=min(1.0, (readings.count + 1) * float(grid.cell) / self._last),
            children=self.setting.children * (8 if impulses and impulses.out_of_work else 1),
        )
        return _Curves(third, cells, lost * self.horizon.most(), relative * (readings.size[:count] + known))


def _longest_cell(process: Process, time: float) -> float:
    laws, fastest = [law for law, _ in process.blocks], float(process.exits.max())
    longest, stretch = min(time / 2, _JUMPS / fastest if fastest else math.inf), _stretch(process, laws)
    for law in laws:
        for piece in law.pieces:
            # Variances add, and by now every path has drawn from so many densities.
            longest = min(longest, 2 * piece.width * max(1.0, math.sqrt(time / (law.reach + stretch)) / 2))
    if stretch == math.inf:
        # Each cycle of atoms has a law at least this long.
        medians = sorted({law.median for law in laws if law.atoms}, reverse=True)
        acyclic = (
            m for m in medians if _stretch(process, [law for law in laws if law.median < m]) < math.inf
        )
        longest = min(longest, next(acyclic))
    return longest


def _stretch(process: Process, laws: list[Law]) -> float:
    """The longest time for which a path can draw only atoms of these laws. Infinite if no end is found."""
    delays, lengths = np.zeros(process.size), np.zeros(process.size)
    for law, states in process.blocks:
        if law.atoms and any(law is own for own in laws):
            delays[states] = law.atoms[-1][0]

    def onward(arcs: csr_array) -> Floats:
        ahead = np.zeros(process.size)
        np.maximum.at(ahead, np.repeat(np.arange(process.size), np.diff(arcs.indptr)), lengths[arcs.indices])
        return ahead

    for _ in range(40):
        longer = np.where(delays > 0, np.maximum(delays + onward(process.fire), onward(process.keep)), 0.0)
        if (longer == lengths).all():
            return float(lengths.max())
        lengths = longer
    return math.inf


class _Comb:
    """What atoms between the cells' edges do at frequencies w that the grid cannot show.

    Let phi be the characteristic function of a law's atoms. A comb of spacing 2 pi / w has the strength
    |phi(w)|, and |phi(w)|^k after k draws. Against the smooth curve that the cells give, it is

    - a sawtooth of height  |phi|^k (pi / w) flow,  on the paths that drew only atoms and were spilled;
    - the integral of one, |phi| (3.3 / w^2) curvature, on the paths that drew from a density as well.

    The atoms that form no comb are noise, of the size  rms(|phi|^k) sqrt(flow / w)  at the first unseen w.
    Each is taken twice, and the noise three times.
    """

    def __init__(self, horizon: Horizon, parts: list[Part], grid: Grid, impulses: Impulses | None) -> None:
        self._horizon, (process, times, integrals) = horizon, horizon
        self._instants, self._cell = [time for time, _ in instants_of(times)], float(grid.cell)
        laws, least = [law for law, _ in process.blocks], grid.terms / float(grid.cell)
        self._spilled = float(impulses.spilled.masses.sum()) if impulses else 0.0
        self._middles: list[Fraction] = []
        self._constant = ~(integrals & process.rates.any(axis=0))
        if impulses and self._spilled and not process.exits.any() and not any(law.pieces for law in laws):
            # Nothing happens between two ticks, and halfway between them their sawtooth is 0.
            ticks = (int(latest / impulses.tick) for _, latest in instants_of(times))
            self._middles = [(tick + Fraction(1, 2)) * impulses.tick for tick in ticks]
        self._tooth, self._noise, bends = math.pi / least, 1 / math.sqrt(least), [0.0]
        for part in parts:
            assert part.law is not None
            if len(part.law.atoms) == 1:
                continue
            spacing, frequencies, strengths = _spectrum(part.law)
            unseen = frequencies >= min(least, frequencies[-1])
            frequencies, strengths = np.maximum(frequencies[unseen], least), strengths[unseen]
            if spacing < grid.cell:
                bends.append(float((strengths / frequencies**2).max()))
            if impulses and self._spilled:
                others = _stretch(process, [law for law in laws if law is not part.law])
                draws = math.ceil((times[0] - others) / (others + part.law.high)) if others < math.inf else 0
                strengths = strengths ** max(draws, impulses.draws[part])
                own = frequencies <= math.pi / spacing
                teeth = (math.pi * strengths / frequencies)[
                    own if self._middles and spacing == impulses.tick else ...
                ]
                self._tooth = min(self._tooth, float(teeth.max(initial=0.0)))
                self._noise = min(
                    self._noise, math.sqrt((strengths[own] ** 2).sum() / max(own.sum(), 1) / least)
                )
        # After four densities a path keeps no comb, since the cells are shorter than their spread.
        stays = process.exits[(process.timers == NO_TIMER) & (process.exits > 0)]
        longest = max([10 / stays.min(initial=math.inf), *(law.reach for law in laws if law.pieces)])
        smooth = max(bends) == 0 or times[0] > 4 * (longest + _stretch(process, laws))
        self._shift = Fraction(0 if smooth else math.sqrt(2 * 3.3 * max(bends)))

    def instants(self, finest: bool) -> list[Fraction]:
        """The times asked, then any middles between ticks, and then any for the curvature."""
        shifts = (-self._shift, self._shift) if finest and self._shift else ()
        return self._instants + self._middles + [time + shift for shift in shifts for time in self._instants]

    def centred(self, readings: Floats) -> Floats:
        return np.asarray(
            np.where(self._constant, readings[1], readings[0]) if self._middles else readings[0]
        )

    def error(self, readings: Floats, flow: Floats) -> Floats:
        """`flow` is the rate of regenerations at each time."""
        process, _, integrals = self._horizon
        error = np.abs(readings[-2] - 2 * readings[0] + readings[-1]) if self._shift else 0 * readings[0]
        if self._spilled:
            jumps = np.where(integrals, self._cell, 1.0) * process.rates.max(axis=0) + process.impulses.max(
                axis=0
            )
            mass = 2 * self._tooth * flow + 3 * self._noise * np.sqrt(flow)
            error += np.minimum(mass[:, None] * jumps, self._spilled * self._horizon.most())
        return np.asarray(error)


@lru_cache(maxsize=8)
def _spectrum(law: Law) -> tuple[Fraction, Floats, Floats]:
    """A spacing of which the atoms are whole numbers apart, or nearly, and |phi| over its one period."""
    offsets = [delay - exact_delays(law)[0] for delay in exact_delays(law)]
    spacing = max(common_divisor(offsets), offsets[-1] / _BINS)
    masses = np.bincount([round(offset / spacing) for offset in offsets], [mass for _, mass in law.atoms])
    size = 2 ** (4 * len(masses)).bit_length()
    half = np.abs(np.fft.rfft(masses / masses.sum(), size))
    return spacing, np.linspace(0, math.tau / spacing, size + 1), np.r_[half, half[-2::-1]]
