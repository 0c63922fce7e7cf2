"""One-number queries as ratios of long-run means per regeneration.

In a closed class, a time average is the mean reward over the mean time. The transient markings are made
into one more class by starting again whenever they are left: what a passage earns is then the mean reward
over the mean number of restarts, which stays well conditioned however rare they are.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from spn.net.expressions import Query
from spn.solvers.contract import Declined, Estimate
from spn.solvers.ctmc.linear.gth import occupation, shares_of
from spn.solvers.ctmc.linear.policy import Eliminated, stages
from spn.solvers.numerics.budget import Budget, OutOfReach
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.numerics.graphs import dijkstra
from spn.solvers.numerics.matrix import arcs_from, from_sparse
from spn.solvers.timers.regenerative.process import ENTRY_ROUNDINGS, Posed, Process
from spn.solvers.timers.regenerative.quadrature import Squaring, squaring_cost
from spn.solvers.timers.timed_net import NO_TIMER
from spn.support.arrays import Bools, Floats, Ints


class Means(NamedTuple):
    """What is earned from one regeneration to the next in the long run, by closed class and by reward."""

    value: Floats
    error: Floats
    endless: Means | None = None
    """The multiples of infinity, from delays with no finite mean."""


MeansOf = Callable[[Process, Ints], Means]
"""Is given closed classes with rewards that are not negative, of which the first is the time."""


class LongRun:
    def __init__(self, posed: Posed, queries: list[Query]) -> None:
        process, self._kinds = posed.process, np.array([query.kind for query in queries])
        self._stops = posed.stop is not None
        if not self._stops and sum(law.excess(0.0) == math.inf for law in process.laws) > 1:
            raise Declined("two delays have infinite means, whose shares depend on their tails")
        if posed.stop is not None:
            process = process.merging(~posed.stop)
            process.rates[:-1, self._kinds == "time_to"] = 1.0
        self.process = process
        arcs = csr_array(process.keep + process.leave + process.fire)
        starts = np.flatnonzero(process.initial)
        reached = np.isfinite(dijkstra(arcs, indices=starts, unweighted=True, min_only=True))
        count, parts = csgraph.connected_components(arcs, connection="strong")
        sources = np.repeat(parts, np.diff(arcs.indptr))
        left = np.bincount(sources[sources != parts[arcs.indices]], minlength=count) > 0
        self._transient: Bools = reached & left[parts]
        self._closed = np.flatnonzero(reached & ~left[parts])
        self._classes = np.unique(parts[self._closed], return_inverse=True)[1]
        self._count = int(self._classes.max()) + 1

    def parts(self) -> list[Process]:
        """The processes that `solve` may ask about."""
        steady = not self._stops
        passage = self._transient.any() and (self._stops or self._count > 1)
        earning = steady or "accumulated_until" in self._kinds
        return ([self._recurrent] if earning else []) + ([self._restarting] if passage else [])

    @cached_property
    def _recurrent(self) -> Process:
        return self.process.within(self._closed)

    @cached_property
    def _restarting(self) -> Process:
        return self.process.merging(self._transient, self.process.initial[self._transient])

    def solve(self, means_of: MeansOf) -> Estimate:
        with np.errstate(all="ignore"):
            value, error = self._passages(means_of) if self._stops else self._steady(means_of)
        unknown = np.isnan(error) | (np.isnan(value) & (error > 0))
        return Estimate(np.where(unknown, 0.0, value)[None], np.where(unknown, math.inf, error)[None])

    def _steady(self, means_of: MeansOf) -> Estimate:
        value, error = self._class_means(means_of, np.ones(len(self._kinds), np.bool_))
        if (value == value[0]).all():
            return Estimate(value[0], error.max(axis=0))
        nothing = np.zeros(len(self._kinds), np.bool_)
        found, doubt = self._totals(means_of, nothing, np.hstack([value, np.nan_to_num(error, posinf=0.0)]))
        columns = len(self._kinds)
        inherited = np.where(np.isfinite(error).all(axis=0), (found + doubt)[columns:], math.inf)
        return Estimate(found[:columns], doubt[:columns] + inherited)

    def _class_means(self, means_of: MeansOf, asked: Bools) -> Estimate:
        """The time averages by class. A reward that is constant in a class is exact there."""
        process = self._recurrent
        least, most = self._ranges(process.rates)
        varied = (least < most) | (self._ranges(process.impulses)[1] > 0)
        value, error, columns = least, np.zeros_like(least), asked & varied.any(axis=0)
        if columns.any():
            rewards = process.rates[:, columns], process.impulses[:, columns]
            means = means_of(_unsigned(process, *rewards), self._classes)
            found = _ratios(means, 0)
            if means.endless is not None:
                found = Estimate(*np.where(means.endless.value[:, :1] > 0, _ratios(means.endless, 0), found))
            for whole, part in zip((value, error), _signed(found), strict=True):
                whole[:, columns] = np.where(varied[:, columns], part, whole[:, columns])
        return Estimate(value, error)

    def _ranges(self, table: Floats) -> tuple[Floats, Floats]:
        order = np.argsort(self._classes, kind="stable")
        firsts = np.searchsorted(self._classes[order], np.arange(self._count))
        return np.minimum.reduceat(table[order], firsts), np.maximum.reduceat(table[order], firsts)

    def _passages(self, means_of: MeansOf) -> Estimate:
        process, kinds = self.process, self._kinds
        stopped = np.zeros(self._count, np.bool_)
        stopped[self._classes[self._closed == process.size - 1]] = True
        chance = kinds == "eventually"
        value, error = np.where(chance, float(stopped.any()), 0.0), np.zeros(len(kinds))
        open_ = ~chance | (stopped.any() and not stopped.all())
        if not stopped.all():
            means, doubts = self._class_means(means_of, ~chance)
            least, most = self._ranges(self._recurrent.rates)
            mixed = (least < 0) & (most > 0)
            gains = np.where(mixed, means > doubts, most > 0).any(axis=0)
            losses = np.where(mixed, means < -doubts, least < 0).any(axis=0)
            unsure = (mixed & ~(np.abs(means) > doubts)).any(axis=0)
            value[gains], value[losses], value[gains & losses], error[unsure] = (
                np.inf,
                -np.inf,
                np.nan,
                np.inf,
            )
            open_ &= ~(gains | losses | unsure)
        integrals, chances = open_ & ~chance, open_ & chance
        if open_.any():
            worth = np.repeat(stopped[:, None], np.count_nonzero(chances), axis=1).astype(float)
            order = np.r_[np.flatnonzero(integrals), np.flatnonzero(chances)]
            value[order], error[order] = self._totals(means_of, integrals, worth)
        return Estimate(np.where(chance, value.clip(0, 1), value), error)

    def _totals(self, means_of: MeansOf, columns: Bools, worth: Floats) -> Estimate:
        """What these rewards earn over the passage, then the mean `worth` of the class that it ends in."""
        process, inside, rates = self.process, self._transient, self.process.rates[:, columns]
        ends = np.zeros((process.size, worth.shape[1]))
        ends[self._closed] = worth[self._classes]
        at_once = np.r_[np.zeros(rates.shape[1]), process.initial @ ends]
        # Both factors of each product carry their own roundings.
        rounding = (
            2 * ENTRY_ROUNDINGS * UNIT * np.r_[np.zeros(rates.shape[1]), process.initial @ np.abs(ends)]
        )
        if not inside.any():
            return Estimate(at_once, rounding)
        flows = np.hstack([rates, (process.keep + process.leave) @ ends])[inside]
        impulses = np.hstack([process.impulses[:, columns], process.fire @ ends])[inside]
        flows, impulses = (np.pad(table, ((0, 1), (1, 0))) for table in (flows, impulses))
        flows[-1, 0] = 1.0  # the time spent in restarting, which is a multiple of the restarts
        means = means_of(_unsigned(self._restarting, flows, impulses), np.zeros(len(flows), np.int64))
        found = _ratios(means, 1)
        if means.endless is not None:
            found = Estimate(*np.where(means.endless.value > 0, [[[math.inf]], [[0.0]]], found))
        value, error = (table[0, 1:] for table in _signed(found))
        idle = ~np.vstack([flows, impulses])[:, 1:].any(axis=0)
        return Estimate(at_once + np.where(idle, 0.0, value), rounding + np.where(idle, 0.0, error))


def _unsigned(process: Process, rates: Floats, impulses: Floats) -> Process:
    """With the rewards: the time, the gains, and the losses."""
    ones = np.ones((process.size, 1))
    return process.earning(
        np.hstack([ones, rates.clip(0), (-rates).clip(0)]),
        np.hstack([0 * ones, impulses.clip(0), (-impulses).clip(0)]),
    )


def _signed(parts: Estimate) -> Estimate:
    (gains, losses), errors = (np.split(table[:, 1:], 2, axis=1) for table in parts)
    return Estimate(gains - losses, np.where(np.isinf(gains) & np.isinf(losses), math.inf, sum(errors)))


def _ratios(means: Means, column: int) -> Estimate:
    """If a is known to da and b to db, then a / b is known to (da + |a / b| db) / (b - db)."""
    below, doubt = means.value[:, column, None], means.error[:, column, None]
    value = means.value / below
    error = (means.error + np.abs(value) * doubt) / (below - doubt) + 8 * UNIT * np.abs(value)
    return Estimate(value, np.where(below > doubt, error, math.inf))


# Long-run means from the embedded chain, built in full and eliminated (Choi, Kulkarni and Trivedi, 1994).
#
# Nothing is subtracted, so by the Markov chain tree theorem a mean's relative error is at most that of the
# chain's entries times twice the number of states.

_DOUBTFUL = 1e-130  # below this, what was dropped as negligible may be much of an entry
_LARGEST_BLOCK = 4000


def embedded_cost(process: Process) -> float:
    untimed = np.count_nonzero(process.timers == NO_TIMER)
    cost = 3e6 + 500.0 * process.leave.nnz + (0.0 if untimed < 300 else float(untimed) ** 2)
    for law, states in process.blocks:
        if len(states) > _LARGEST_BLOCK:
            return math.inf
        columns = len(np.unique(process.leave[states].indices)) + process.rates.shape[1]
        cost += squaring_cost(law, len(states), columns, float(process.exits[states].max()))
    return cost + float(np.count_nonzero(process.entered & (process.timers != NO_TIMER))) ** 3 / 2


def embedded_means(process: Process, classes: Ints, budget: Budget) -> Means:
    """`process` consists of closed classes, and its rewards are not negative."""
    stays = np.where(process.timers == NO_TIMER, 1 / process.exits.clip(1e-300), 0.0)
    earned, endless, fit, rounding = stays[:, None] * process.rates, np.zeros_like(process.rates), 0.0, 0.0
    sources, targets = (
        np.repeat(np.arange(process.size), np.diff(process.leave.indptr)),
        process.leave.indices,
    )
    steps = [(sources, targets, stays[sources] * process.leave.data)]
    doubtful = []
    for law, states in process.blocks:
        size, keep = len(states), np.zeros((len(states), len(states)))
        (kept, moves), (ends, leave), (fired, fire) = (
            _rows(arcs, states) for arcs in (process.keep, process.leave, process.fire)
        )
        keep[:, np.searchsorted(states, kept)] = moves
        chain = Squaring(keep, leave, process.rates[states], budget)
        mean, lasting, misfit = chain.over(law)
        fit, rounding = max(fit, misfit), max(rounding, chain.rounding)
        entered, onward = process.entered[states], np.r_[fired, ends]
        reach = np.isfinite(dijkstra(keep, unweighted=True)) if moves.any() else np.eye(size, dtype=np.bool_)
        rows, led = np.nonzero(reach[entered] @ (np.hstack([fire, leave]) > 0).astype(float))
        chances = np.hstack([mean[entered, :size] @ fire, mean[entered, size : size + len(ends)]])
        steps.append((states[entered][rows], onward[led], chances[rows, led]))
        doubtful.append(steps[-1][2] <= _DOUBTFUL)
        earned[states] = mean[:, size + len(ends) :] + mean[:, :size] @ process.impulses[states]
        if lasting is not None:
            endless[states] = lasting[:, len(ends) :]
    entries, number = np.flatnonzero(process.entered), process.entered.cumsum() - 1
    sources, targets, chances = map(np.concatenate, zip(*steps, strict=True))
    moving = process.entered[sources] & (sources != targets)
    arcs = number[sources[moving]], number[targets[moving]], chances[moving]
    faint = np.concatenate([np.zeros(len(steps[0][0]), np.bool_), *doubtful])[moving]
    value, error = _means(*arcs, faint, classes[entries], np.hstack([earned, endless])[entries], budget)
    peaks = (process.rates * earned[:, :1].max() + process.impulses).max(axis=0)
    with np.errstate(all="ignore"):
        # By the tree theorem each of n shares is a ratio of sums of products of n - 1 entries. A relative
        # change e of the rates also changes exp(-x) by x e, and x is at most log(peak / value).
        decay = np.nan_to_num(np.log(np.tile(peaks, 2) / value), posinf=0.0).clip(0, 700)
        error += value * ((2 * len(entries) + 1) * fit + rounding * (2 * process.size + decay))
    columns = len(peaks)
    error[:, :columns] += _DOUBTFUL * peaks
    error[np.isnan(error)] = math.inf
    lasting_means = Means(value[:, columns:], error[:, columns:]) if endless.any() else None
    return Means(value[:, :columns], error[:, :columns], lasting_means)


def _rows(arcs: csr_array, states: Ints) -> tuple[Ints, Floats]:
    """The columns in which these rows have entries, and the rows on those columns."""
    rows, at = arcs_from(from_sparse(arcs), states)
    columns, positions = np.unique(arcs.indices[at], return_inverse=True)
    dense = np.zeros((len(states), len(columns)))
    np.add.at(dense, (rows, positions), arcs.data[at])
    return columns, dense


def _means(
    sources: Ints, targets: Ints, chances: Floats, faint: Bools, classes: Ints, table: Floats, budget: Budget
) -> tuple[Floats, Floats]:
    """Arcs too `faint` to be computed get two very unlike sets of values, and must not matter."""

    def solved(rates: Floats) -> tuple[Floats, Floats]:
        some = rates > 0
        chain = from_sparse(csr_array((rates[some], (sources[some], targets[some])), (len(classes),) * 2))
        states = np.arange(chain.size, dtype=np.int32)
        stage = next(stages(chain, states, (classes + 1).astype(np.int32), budget, 0), None)
        if not isinstance(stage, Eliminated):
            raise OutOfReach
        groups = classes[stage.order]
        shares = shares_of(*occupation(stage.factors, np.zeros(chain.size)), groups)
        means = np.zeros((groups.max() + 1, table.shape[1]))
        np.add.at(means, groups, shares[:, None] * table[stage.order])
        return means, stage.factors.relative_error * means

    value, error = solved(chances + _DOUBTFUL * faint)
    if faint.any():
        other = np.where(faint, 10.0 ** np.random.default_rng(0).uniform(-300, -160, len(faint)), chances)
        change = np.abs(solved(other)[0] - value)
        error += np.where(change > 1e-3 * value + 1e-100 * table.max(axis=0), math.inf, change)
    return value, error
