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
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spn.solvers.contract import Estimate, Method
from spn.solvers.distributions.instants import common_divisor, exact
from spn.solvers.distributions.laws import Law
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.timers.regenerative.process import Horizon, OverTime, Process, instants_of
from spn.solvers.timers.regenerative.renewal_equations import (
    PER_GENERATION,
    Earnings,
    ExplicitEquations,
    ImplicitEquations,
    Impulses,
    Readings,
    reading_cost,
)
from spn.solvers.timers.regenerative.renewal_kernel import MOST_EXPLICIT, Grid, Part, exact_delays
from spn.solvers.timers.timed_net import NO_TIMER
from spn.support.arrays import Floats, Ints

_GRIDS = ((1, 6), (1, 8), (2, 10))  # of a step: the parts into which its cell is cut, and the terms
_JUMPS, _MOST_JUMPS = 3, 300  # in a first cell: at early times, and ever
_SPAN = 12  # of the times that share their cells
_FIRST_TAIL, _LEAST_TAIL = 1e-14, 1e-35
_FIRST_ATOM_WORK = 3e7
_MOST_BEYOND = 1e-5  # a projection that loses more is not worth its other grids
_CHEAP = 1e8  # work that is not worth saving
_MOST_CELLS = 1e12  # so that a float tells a place within the last
_BINS = 2**17  # of the atoms, for their characteristic function
_CELLS, _CUT, _BEYOND, _SPILL = range(4)  # the causes of error


class _Setting(NamedTuple):
    projection: int
    tail: float
    longest: float
    """Of a cell."""
    atom_work: float
    """For following impulses at exact instants."""
    busy: float | None = None
    """The share of the cells that had a flow in the last step."""
    impulses: Impulses | None = None
    """Those of the last step, if they still serve."""


class _Curves(NamedTuple):
    value: Floats
    cells: Floats
    """The error from the polynomials."""
    cut: Floats
    """From the ages, jumps and flows that were not followed."""
    spill: Floats
    """From the impulses that were left to the cells."""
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
            start = np.where(problem.whole.integrals, 0.0, process.initial @ process.rates)[None]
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

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        with np.errstate(all="ignore"):
            if (run := self._next(wanted)) and (found := run.refine(budget)):
                self._keep(*found)
        self._told = True
        return Estimate(*np.array(self._best))


class _Run:
    """Some of the times. A step takes shorter cells, longer tails or more markings, whichever erred most."""

    def __init__(self, problem: OverTime, horizons: list[Horizon], rows: Ints) -> None:
        self._problem, self._horizons, self.rows = problem, horizons, rows
        self._errors = np.zeros((4, len(problem.whole.times), len(problem.owners)))
        """By cause, time and reward, where they are above the rounding."""
        self._done: _Step | None = None
        self._planned: object = None
        self._anchors: list[int] = []
        """The times at which a cell of the present length has ended."""
        self._prepare(_Setting(0, _FIRST_TAIL, math.inf, _FIRST_ATOM_WORK), rows, int(rows[-1]))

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
        gains = np.where((best.error > wanted)[:, owners], self._errors, 0.0)
        if not gains.any():
            self._planned, self.cost = None, math.inf
            return
        shares = (gains / np.maximum(wanted, 1e-14 * np.abs(best.value) + 1e-100)[:, owners]).max(axis=2)
        cause, worst = (int(index) for index in np.unravel_index(shares.argmax(), shares.shape))
        setting, rows = done.reached, np.flatnonzero(shares.any(axis=0))
        if cause == _CUT:
            setting = setting._replace(tail=setting.tail * 1e-8, impulses=None)
        elif cause == _BEYOND:
            setting = setting._replace(projection=setting.projection + 1, impulses=None)
        elif cause == _SPILL and done.more_atom_work:
            setting = setting._replace(atom_work=done.more_atom_work, impulses=None)
        elif done.aligned or cause == _SPILL or worst in self._anchors or len(rows) > 8:
            setting = setting._replace(longest=setting.longest / (4 if done.cheap else 2))
        self._prepare(setting, rows, worst)

    def refine(self, budget: Budget) -> tuple[Ints, Estimate] | None:
        step, rows, problem = self._step, self._rows, self._problem
        whole = step.setting.projection + 1 == len(self._horizons)
        budget.foresee(self.cost / 2)
        found = step.curves(budget, math.inf if whole else _MOST_BEYOND)
        if found is None:
            self._done = None
            larger = step.setting._replace(projection=step.setting.projection + 1, impulses=None)
            self._prepare(larger, rows, self._anchor)
            return None
        same = self._done is not None and self._done.setting.longest == step.setting.longest
        self._done, self._anchors = step, [*(self._anchors if same else ()), self._anchor]
        own, beyond = slice(len(problem.owners)), np.zeros((len(rows), len(problem.owners)))
        cut = found.cut[:, own]
        if not whole:  # the last reward is the probability of having gone beyond the projection
            most = problem.whole.most()[rows]
            cut = cut + found.cut[:, -1:] * most
            beyond = (np.abs(found.value) + found.cells + found.spill)[:, -1:] * most
        if step.setting.tail <= _LEAST_TAIL:
            cut = np.zeros_like(cut)
        errors = np.array([found.cells[:, own], cut, beyond, found.spill[:, own]])
        self._errors[:, rows] = np.where(errors > found.rounding[:, own], errors, 0.0)
        error = found.cells + found.cut + found.spill + found.rounding
        self._errors[_CELLS, rows[~np.isfinite(error).all(axis=1)]] = 1e100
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
    on_atoms, free = (_Step(horizon, setting, own, anchor) for own in (dividing(atoms), cell))
    return min((aligned, 1), (on_atoms, 3), (free, 4), key=lambda pair: pair[0].cost * pair[1])[0]


class _Step:
    """Three grids. Unless their cells are `aligned` with every atom and edge, one ends at `anchor`."""

    def __init__(self, horizon: Horizon, setting: _Setting, cell: Fraction, anchor: Fraction | None) -> None:
        self.horizon, self.setting, self.cell, self.aligned = horizon, setting, cell, anchor is None
        self.reached = setting._replace(longest=float(cell))
        """The setting, with what this step has learnt."""
        process, self._last = horizon.process, float(horizon.times[-1])
        self._grids = [Grid(cell / cuts, -(anchor or 0) * cuts / cell % 1, terms) for cuts, terms in _GRIDS]
        self._parts = list(_parts_of(horizon, float(cell), setting.tail))
        self._between = [part for part in self._parts if any(delay % cell for delay in part.exact_delays)]
        """The parts with atoms that the cells do not divide."""
        starting = [part for part in self._parts if process.initial[part.states].any()]
        self._apart = bool(self._between) and any(len(part.delays) for part in starting)
        """Whether impulses leave the grid."""
        self._impulses = (
            setting.impulses if setting.impulses and setting.impulses.until >= self._last else None
        )
        self.more_atom_work = 0.0
        """Set where that is likelier to help than shorter cells."""
        self._cycle = max((law.median for law, _ in process.blocks), default=math.inf)

    @cached_property
    def cost(self) -> float:
        size = self.horizon.process.size
        if self._last / self.cell > _MOST_CELLS or (self._apart and size > MOST_EXPLICIT):
            return math.inf
        if not self._apart:
            return self.cost_of_grids
        if self._impulses:
            return (
                self.cost_of_grids
                + 1000 * len(self._impulses.spilled.ticks)
                + 200 * len(self._impulses.exact.ticks)
            )
        spilling = any(len(part.delays) > 1 for part in self._parts)
        generations = 0.0 if spilling else len(self._parts) * self._last / self._cycle
        return self.cost_of_grids + self.setting.atom_work + _FIRST_ATOM_WORK + PER_GENERATION * generations

    @cached_property
    def cost_of_grids(self) -> float:
        return sum(part.cost for part in self._parts) + sum(self._form(grid)[0] for grid in self._grids)

    @cached_property
    def cheap(self) -> bool:
        """Whether most of its work does not depend on the cells' length."""
        shorter = _Step(self.horizon, self.reached, self.cell / 4, None if self.aligned else Fraction(0))
        return shorter.cost < max(4 * _CHEAP, 2 * self.cost)

    def _form(self, grid: Grid) -> tuple[float, type[ExplicitEquations | ImplicitEquations]]:
        """The cheaper, after its work."""
        (process, times, integrals), cell = self.horizon, float(grid.cell)

        def cost(form: type[ExplicitEquations | ImplicitEquations], busy: float) -> float:
            recent = ((part, busy * part.reach / cell + 2) for part in self._parts)
            reading = sum(reading_cost(part, grid, cells, len(integrals)) for part, cells in recent)
            solving = form(process, self._parts, grid, self.setting.tail).costs(busy * self._last / cell + 2)
            return sum(solving) + reading * (len(times) + 1)

        explicit_only = self._apart or any(part.by_entries for part in self._parts)
        explicit = cost(ExplicitEquations, self._busy) if process.size <= MOST_EXPLICIT else math.inf
        implicit = math.inf if explicit_only else cost(ImplicitEquations, 1.0)
        return (explicit, ExplicitEquations) if explicit < implicit else (implicit, ImplicitEquations)

    @cached_property
    def _busy(self) -> float:
        """The share of the cells with a flow. Each cycle has a burst, which widens as their count's root."""
        if self.setting.busy is not None or self._cycle == math.inf:
            return self.setting.busy or 1.0
        process, cycles = self.horizon.process, 1 + self._last / self._cycle
        slowest = [
            process.exits[part.states].min() for part in self._parts if not part.law and not part.final
        ]
        burst = sum(30 / rate if rate else math.inf for rate in slowest)
        burst += sum(np.diff(part.spans).sum() for part in self._parts if part.law)
        burst += sum(np.ptp(part.delays) for part in self._parts if len(part.delays))
        return min(1.0, float(burst * min(cycles, 3 * math.sqrt(cycles)) + 4 * self.cell) / self._cycle)

    def curves(self, budget: Budget, most_beyond: float) -> _Curves | None:
        """None if the last reward is above `most_beyond`."""
        (process, times, integrals), tail, parts = self.horizon, self.setting.tail, self._parts
        count, rewards = len(times), len(integrals)
        budget.hold(
            sum(8 * part.powers * (200 * part.segments + 4 * len(part.states) * rewards) for part in parts)
        )
        budget.spend(sum(part.cost for part in parts))
        earnings, impulses, known = (
            [Earnings(part, integrals) for part in parts],
            None,
            np.zeros((count, rewards)),
        )
        if self._apart:
            impulses = self._impulses or Impulses(self.horizon, parts, self.setting.atom_work, tail, budget)
            known = impulses.rewards(earnings, times, budget)
        comb = _Comb(self.horizon, self._between, self._grids[-1], impulses)

        def read(grid: Grid, parts: list[Part], instants: list[Fraction]) -> Readings:
            equations = self._form(grid)[1](process, parts, grid, tail)
            readings = Readings(earnings, grid, instants, rewards)
            for batch in equations.flows(int(readings.cells.max()) + 1, impulses, budget):
                readings.add(*batch, budget)
            readings.lost, readings.doubt = equations.lost, equations.doubt
            return readings

        def sums(readings: Readings) -> Floats:
            return np.asarray(readings.by_term.sum(axis=1).reshape(-1, count, rewards))

        coarse = sums(read(self._grids[0], parts, comb.instants + comb.beside))
        if (known + coarse[0])[:, -1].max() > most_beyond:
            return None
        middle, finest = (read(grid, parts, comb.instants) for grid in self._grids[1:])
        first, second, third = (known + comb.centred(own) for own in (coarse, sums(middle), sums(finest)))

        # Beside a power t^a of the time, the terms fall only as their number to the power -2a - 1.
        power = min([1.0, *(a for law, _ in process.blocks for piece in law.pieces for a in piece.powers)])
        grid = self._grids[-1]
        sizes = np.abs(comb.centred(finest.by_term.reshape(-1, count, grid.width, rewards))[:, : grid.terms])
        last, before = sizes[:, -2:].sum(axis=1), sizes[:, -4:-2].sum(axis=1)
        cells = last * np.where(last < before / 10, 1, grid.terms / power)
        # A kink within a cell leaves an error of that power of the cell, which varies with its place there.
        changes = np.maximum(np.abs(third - second), np.abs(second - first) / (16 if self.aligned else 1))
        cells += changes * (2 if self.aligned else 2 / min(2 * power, 1.0))
        if comb.beside:
            bend = coarse[-2] - 2 * coarse[0] + coarse[-1]
            if comb.avoidable:
                others = [part.without_atoms() if part in comb.parts else part for part in parts]
                plain = sums(read(self._grids[0], others, comb.instants + comb.beside))
                bend -= plain[-2] - 2 * plain[0] + plain[-1]
            cells += np.abs(bend)
        spill = comb.spill(finest.nearby[:count] / (3 * float(grid.cell)))

        # Each regeneration brings the tables' relative error, and each cell a sum of some terms. It leaves
        # out a tail of the ages, one of the jumps, and segments of age with a thousandth of one each.
        entries = 1 + finest.entries + (impulses.exact.masses.sum() if impulses else 0.0)
        relative = finest.doubt + entries * max(part.fit for part in parts) + 16 * UNIT * finest.count
        tails = 2 + max(part.segments for part in parts) / 1000
        lost = tails * tail * entries + finest.lost + (impulses.lost if impulses else 0.0)
        # Impulses from a comb leave the cells idle only until they are spilled, or fall on the grid.
        busy = (
            None if impulses and comb.parts else min(1.0, (finest.count + 1) * float(grid.cell) / self._last)
        )
        self.reached = self.reached._replace(busy=busy, impulses=impulses)
        if impulses and (comb.out_of_reach or impulses.needed < self.cost_of_grids):
            self.more_atom_work = impulses.needed and max(impulses.needed, 3 * self.setting.atom_work)
        rounding = relative * (finest.size[:count] + known)
        return _Curves(third, cells, lost * self.horizon.most(), spill, rounding)


def _parts_of(horizon: Horizon, cell: float, tail: float) -> Iterator[Part]:
    process, times, integrals = horizon
    untimed = process.timers == NO_TIMER
    final = untimed & (process.exits == 0) & ~process.rates[:, integrals].any(axis=1)
    for chosen in (untimed & ~final, final):
        if chosen.any():
            yield Part(process, None, np.flatnonzero(chosen), 1.01 * cell, tail, final=chosen is final)
    for law in {id(law): law for law, _ in process.blocks}.values():
        states = np.sort(np.concatenate([states for own, states in process.blocks if own is law]))
        yield Part(process, law, states, float(times[-1]) + 2 * cell, tail)


def _longest_cell(process: Process, time: float) -> float:
    laws = [law for law, _ in process.blocks]
    longest, stretch = time / 2, _stretch(process, laws)

    def spread(reach: float) -> float:
        """Variances add. A path that has drawn only from densities as short as this has drawn so often."""
        return max(1.0, math.sqrt(time / (reach + stretch)) / 2)

    if process.size > MOST_EXPLICIT:  # each sweep follows the jumps within a cell
        longest = min(longest, _JUMPS / max(float(process.exits.max()), 1e-300))
    elif fastest := float(process.leave.sum(axis=1).max()):  # no flow that leaves has a higher density
        longest = min(longest, min(_JUMPS * spread(10 / fastest), _MOST_JUMPS) / fastest)
    longest = min([longest, *(2 * piece.width * spread(law.reach) for law in laws for piece in law.pieces)])
    if stretch < math.inf:
        return longest
    # Each cycle of atoms has a law whose median is at least this long.
    medians = sorted({law.median for law in laws if law.atoms}, reverse=True)
    acyclic = (m for m in medians if _stretch(process, [law for law in laws if law.median < m]) < math.inf)
    return min(longest, next(acyclic))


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
        self._horizon, (process, times, integrals), self._cell = horizon, horizon, float(grid.cell)
        laws, unseen = [law for law, _ in process.blocks], grid.terms / self._cell
        self.parts = [part for part in parts if part.law and len(part.law.atoms) > 1]
        combs = [part.law for part in self.parts if part.law]
        asked = [time for time, _ in instants_of(times)]

        self._spilled = float(impulses.spilled.masses.sum()) if impulses else 0.0
        self._tooth, self._noise, middles = math.pi / unseen, 1 / math.sqrt(unseen), []
        self.out_of_reach = False
        """Whether the sawtooth is so fine that shorter cells would not show it either."""
        if impulses and self._spilled:
            if not process.exits.any() and not any(law.pieces for law in laws):
                # Nothing happens between two ticks, and halfway between them their sawtooth is 0.
                ticks = (int(latest / impulses.tick) for _, latest in instants_of(times))
                middles = [(tick + Fraction(1, 2)) * impulses.tick for tick in ticks]
            for law in combs:
                others = _stretch(process, [other for other in laws if other is not law])
                draws = math.ceil((times[0] - others) / (others + law.high)) if others < math.inf else 0
                spacing, frequencies, strengths = _spectrum(law, unseen)
                strengths = strengths ** max(draws, impulses.draws[id(law)])
                teeth = (math.pi * strengths / frequencies)[
                    : -1 if middles and spacing == impulses.tick else None
                ]
                if (tooth := float(teeth.max(initial=0.0))) < self._tooth:
                    self._tooth, self.out_of_reach = (
                        tooth,
                        tooth > 0 and frequencies[teeth.argmax()] > 30 * unseen,
                    )
                self._noise = min(
                    self._noise, math.sqrt((strengths[:-1] ** 2).sum() / len(strengths) / unseen)
                )
        self.instants = asked + middles
        """The times asked, and then any middles between ticks."""
        self._at_middles = ~(integrals & process.rates.any(axis=0)) if middles else np.zeros(1, np.bool_)

        # After four densities a path keeps no comb, since the cells are shorter than their spread.
        stays = process.exits[(process.timers == NO_TIMER) & (process.exits > 0)]
        longest = max([10 / stays.min(initial=math.inf), *(law.reach for law in laws if law.pieces)])
        spectra = [
            _spectrum(law, unseen) for law in combs if times[0] <= 4 * (longest + _stretch(process, laws))
        ]
        bends = [(strengths / w**2).max() for spacing, w, strengths in spectra if spacing < grid.cell]
        # The integral of a sawtooth has the harmonics 2 / (n w)^2, which sum to 3.3 / w^2.
        shift = Fraction(math.sqrt(2 * 3.3 * max(bends, default=0.0)))
        self.beside = [time + step for step in (-shift, shift) for time in asked] if shift else []
        """The times whose second difference is the second error."""
        drawn = impulses and any(np.isin(part.states, impulses.exact.states).any() for part in self.parts)
        self.avoidable = len(laws) > len(combs) and not drawn
        """Whether the curvature of the paths that never draw from a comb can be taken away."""

    def centred(self, readings: Floats) -> Floats:
        return np.where(self._at_middles, readings[1], readings[0]) if self._at_middles.any() else readings[0]

    def spill(self, flow: Floats) -> Floats:
        """The error from the spilled paths. `flow` is the rate of regenerations at each time."""
        process, _, integrals = self._horizon
        rates, impulses = process.rates.max(axis=0), process.impulses.max(axis=0)
        mass = 2 * self._tooth * flow + 3 * self._noise * np.sqrt(flow)
        jumps = np.where(integrals, self._cell * rates, rates) + impulses
        return np.minimum(mass[:, None] * jumps, self._spilled * self._horizon.most())


def _spectrum(law: Law, least: float) -> tuple[Fraction, Floats, Floats]:
    """The spacing of which the atoms are whole numbers apart, frequencies from `least` on, and |phi| there.

    The last frequency is that of the spacing. If it is below `least`, some multiple of it is near that.
    """
    spacing, frequencies, strengths = _whole_spectrum(law)
    chosen = frequencies >= min(least, frequencies[-1])
    return spacing, np.maximum(frequencies[chosen], least), strengths[chosen]


@lru_cache(maxsize=8)
def _whole_spectrum(law: Law) -> tuple[Fraction, Floats, Floats]:
    """By a Fourier transform of the atoms in bins. Finer combs than those are sought at round spacings."""
    offsets = [delay - exact_delays(law)[0] for delay in exact_delays(law)]
    spacing, chances = common_divisor(offsets), np.array([chance for _, chance in law.atoms])
    width, chances = max(spacing, offsets[-1] / _BINS), chances / chances.sum()
    bins = np.bincount([round(offset / width) for offset in offsets], chances)
    binned = np.abs(np.fft.rfft(bins, 2 ** (4 * len(bins)).bit_length()))
    rounds = (spacing * first * 10**power for power in range(15, -1, -1) for first in (5, 2, 1))
    finer = np.array([math.tau / own for own in rounds if own < 2 * width])
    direct = np.abs(np.exp(1j * np.outer(finer, np.array(offsets, float))) @ chances)
    return spacing, np.r_[np.linspace(0, math.pi / width, len(binned)), finer], np.r_[binned, direct]
