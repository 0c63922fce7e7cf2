"""Long-run means on large chains, without the embedded matrix (German, 2001).

A step P of the embedded chain is applied to a vector by uniformization, and GMRES solves for the visits x
between two returns to an anchor state. Nothing rests on its convergence. Let A be I - P without the arcs into
the anchor, c a reward, and g a guess of its mean. For any h, with the residual s = c - g - A h,

    x (c - g) = h(anchor) + x s.

The computed visits stand in for x. The inverse of A has no negative entry, so a second solve, with the size
of their residual as its source, bounds their error state by state. Its own residual counts in full, times the
most steps to the anchor. The error of a mean is thus a product of residuals, and tiny means keep their
digits. Weighting residuals by the dual solution h is textbook; this use of it is ours.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lstsq
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import splu

from spn.jit.kernels import lean_kernel
from spn.solvers.distributions.laws import Law
from spn.solvers.numerics.budget import Budget
from spn.solvers.numerics.compensated import UNIT
from spn.solvers.numerics.graphs import dijkstra
from spn.solvers.numerics.krylov import gmres
from spn.solvers.numerics.poisson import poisson_jumps, right_edge
from spn.solvers.numerics.uniformization import Uniformized
from spn.solvers.timers.regenerative.long_run import Means
from spn.solvers.timers.regenerative.process import ENTRY_ROUNDINGS, Process
from spn.solvers.timers.regenerative.quadrature import jumps_within, panels_of
from spn.solvers.timers.timed_net import NO_TIMER
from spn.support.arrays import Floats, Ints
from spn.support.progress import report

# Solving for the visits, and the errors of the means.

_ROUGH_TAIL = 1e-6  # of the jumps in a delay, within GMRES; refinement makes up for it
_KRYLOV = 40
_MOST_ROUNDS = 12
_USUAL_STEPS = 15  # of GMRES in one solve


@dataclass
class Start:
    """What one level of accuracy leaves to the next."""

    anchors: Ints | None = None
    visits: Floats | None = None
    longest: Floats | None = None
    """For each class, a bound on the mean number of steps to its anchor."""


class _Visits(NamedTuple):
    value: Floats
    error: Floats
    """State by state, but for `stray`."""
    stray: Floats
    """For each class, a further error that may be anywhere in it."""


def iteration_cost(process: Process, tail: float) -> float:
    solves = 3 + process.rates.shape[1]
    return 3e7 + solves * (_USUAL_STEPS * step_cost(process, _ROUGH_TAIL) + 2 * step_cost(process, tail))


class Iteration:
    """`process` consists of closed classes, and `tail` is the share of the jumps in a delay to leave out."""

    def __init__(self, process: Process, classes: Ints, tail: float, start: Start, budget: Budget) -> None:
        budget.hold(8 * process.size * (_KRYLOV + 30) + 80 * (process.keep.nnz + process.leave.nnz))
        self._process, self._classes, self._start, self._budget = process, classes, start, budget
        self._total = csr_array((np.ones(process.size), (classes, np.arange(process.size))))
        self._step = Step(process, tail, budget)
        self._rough = self._step.shortened(_ROUGH_TAIL)
        self._near = Preconditioner(process, budget)
        self._source, self._products = np.zeros(process.size), itertools.count(1)

    def means(self, aim: float) -> Means:
        """Tries for this relative error. The rewards are not negative."""
        visits, process = self._visits(aim), self._process
        value, error = np.zeros((2, self._total.shape[0], process.rates.shape[1]))
        for column, (rates, impulses) in enumerate(zip(process.rates.T, process.impulses.T, strict=True)):
            if rates.any() or impulses.any():
                value[:, column], error[:, column] = self._mean(visits, rates, impulses, aim)
        return Means(value, error + 4 * UNIT * np.abs(value))

    def _mean(self, visits: _Visits, rates: Floats, impulses: Floats, aim: float) -> tuple[Floats, Floats]:
        step, total, most = self._step, self._total, np.abs(visits.value) + visits.error
        earned, count = step.earned(rates, impulses), total @ visits.value
        mean, astray = total @ (visits.value * earned) / count, total @ visits.error + visits.stray
        cut, overrun = (total @ (most * part) + visits.stray * part.max() for part in step.left_out)

        def weighed(weights: Floats, sizes: Floats) -> Floats:
            return np.asarray(total @ (weights * np.abs(sizes)) + visits.stray * self._largest(sizes))

        floor = step.error * weighed(most, earned) + overrun * rates.max() + cut * impulses.max()
        gaps = earned - mean[self._classes]
        doubt = weighed(visits.error, gaps)
        if not (doubt <= np.maximum(aim * mean * count, floor)).all():
            worth, rest = self._solve(gaps, float(np.min(aim * np.abs(mean) * count / astray)), forward=False)
            shift = total @ (self._source * worth + visits.value * rest) / count
            sharper = weighed(visits.error, rest) + astray * np.abs(shift) + 2 * cut * self._largest(worth)
            # The true visits are no fewer after a step than before it.
            sharper += step.error * weighed(most, np.abs(gaps) + 2 * np.abs(worth))
            mean, doubt = np.where(sharper < doubt, [mean + shift, sharper], [mean, doubt])
        # |mean - g| <= (|x s| + rounding and tails) / (the least that the visits can sum to).
        return mean, np.where(count > astray, (doubt + floor) / (count - astray), math.inf)

    def _largest(self, vector: Floats) -> Floats:
        largest = np.zeros(self._total.shape[0])
        np.maximum.at(largest, self._classes, np.abs(vector))
        return largest

    def _visits(self, aim: float) -> _Visits:
        start, step, total = self._start, self._step, self._total
        if start.anchors is None:
            start.anchors, start.visits = self._first_visits()
        else:
            self._anchor(start.anchors)
        if start.longest is None or np.isinf(start.longest).any():
            start.longest = self._longest()
        visits, residual = self._solve(self._source, 1e-4 * aim, forward=True, start=start.visits)
        start.visits = visits
        # A step moves the sizes of the visits to no more than they are, but for their negative part.
        slack = np.abs(residual) + 2 * step.error * (np.abs(visits) + np.abs(residual))
        cut = total @ (np.abs(visits) * step.left_out[0] + 4 * step.error * (-visits).clip(0))
        enough = max(float(cut.min()), 1e-3 * aim * float(slack.sum()))
        error, rest = self._solve(slack, enough, forward=True)
        error = np.abs(error)
        stray = total @ (np.abs(rest) + 2 * (step.error + step.left_out[0]) * error) + 2 * cut
        return _Visits(visits, error, stray * start.longest)

    def _first_visits(self) -> tuple[Ints, Floats]:
        """Anchors each class at a state that is visited often, since the error grows with the way to it."""
        visits = self._rough.forward(self._near.guess())
        for _ in range(4):
            scores = np.where(self._process.entered, np.nan_to_num(np.abs(visits)), -1.0)
            order = np.lexsort((-scores, self._classes))
            anchors = order[np.searchsorted(self._classes[order], np.arange(self._total.shape[0]))]
            self._anchor(anchors)
            visits = self._correction(self._rough, self._source, _ROUGH_TAIL, forward=True)
            if np.abs(visits).max() < 10:
                break
        return anchors, visits

    def _anchor(self, anchors: Ints) -> None:
        self._source = np.zeros(self._process.size)
        self._source[anchors] = 1.0
        self._near.anchor(anchors)

    def _longest(self) -> Floats:
        """If A w is at least m > 0 everywhere, no mean number of steps to the anchor is above max w / m."""
        steps, rest = self._solve(np.ones(self._process.size), 0.3, forward=False)
        largest = self._largest(steps)
        least = 1 - self._largest(rest) - 2 * (self._step.error + self._step.left_out[0].max()) * largest
        return np.where(least > 0, largest / least, math.inf)

    def _system(self, step: Step, vector: Floats, forward: bool) -> Floats:
        free = 1 - self._source
        return vector - (free * step.forward(vector) if forward else step.backward(free * vector))

    def _solve(
        self, source: Floats, enough: float, *, forward: bool, start: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """A solution and its residual, refined until that is small enough or gains no more."""
        rough, order, stalls = self._rough, 1 if forward else np.inf, 0
        solution = 0 * source if start is None else start
        residual = source if start is None else source - self._system(self._step, start, forward)
        size = float(np.linalg.norm(residual, order))
        for turn in range(_MOST_ROUNDS):
            if not size > max(enough, 16 * UNIT * float(np.linalg.norm(solution, order))) or stalls == 2:
                break
            gain = max(0.1 * enough / size, 1e-10 if rough is self._step else _ROUGH_TAIL)
            trial = solution + size * self._correction(rough, residual / size, gain, forward=forward)
            after = source - self._system(self._step, trial, forward)
            new = float(np.linalg.norm(after, order))
            if not new < size / 2:
                rough, stalls = self._step, stalls + 1
            if new < size or (turn == 0 and start is None and new < math.inf):
                solution, residual, size = trial, after, new
        return solution, residual

    def _correction(self, step: Step, source: Floats, gain: float, *, forward: bool) -> Floats:
        near = self._near.forward if forward else self._near.backward

        def product(vector: Floats) -> Floats:
            self._budget.spend(1e5)
            report("steps of the embedded chain", next(self._products))
            return self._system(step, near(vector), forward)

        found, done = gmres(product, source, gain, self._budget, _KRYLOV)
        if not done and (size := float(np.linalg.norm(rest := source - product(found)))) > 0:
            found += gmres(product, rest, gain * float(np.linalg.norm(source)) / size, self._budget, _KRYLOV)[
                0
            ]
        return near(found)


# One step of the embedded chain, applied to a vector by following each subordinated chain.

_LEAST_TAIL = 1e-50  # the Poisson weights leave out less


class _Subordinated:
    """How to follow one subordinated chain until no more than `tail` is left."""

    def __init__(self, process: Process, law: Law, states: Ints, tail: float) -> None:
        self.law, self.states, self.tail = law, states, tail
        self.moves, self.exits = process.keep[states][:, states], process.exits[states]
        self.rate = max(float(self.exits.max()), 1e-6 / law.median)
        self.leak = float(process.leave.sum(axis=1)[states].min())
        longest = min(law.outlasted_by(tail), -math.log(tail) / self.leak if self.leak else math.inf)
        self.jumps = right_edge(self.rate * longest, tail)
        starts = max(2 * law.last_breakpoint, 2 * law.median, 8 / self.rate) * 4.0 ** np.arange(4)
        self.starts = [start for start in starts.tolist() if 2 * self._with_tail(start) < self.jumps]
        """Times from which it would pay to take the delay as a sum of exponentials."""
        if self.starts and topological_order(self.moves) is None:
            self.starts = []

    def _with_tail(self, start: float) -> float:
        return 2 * right_edge(self.rate * start, self.tail) + 2 * tail_jumps(self.law, start, self.tail)

    def cost(self, jumps: float | None = None) -> float:
        jumps = jumps or (self._with_tail(self.starts[0]) if self.starts else self.jumps)
        return jumps * (1.5 * self.moves.nnz + 4.5 * len(self.states) + 20) + 3e4


def step_cost(process: Process, tail: float) -> float:
    timed = sum(_Subordinated(process, law, states, tail).cost() for law, states in process.blocks)
    return timed + 2e5 + 30.0 * process.size + 6 * process.leave.nnz


class _Block:
    """A timer that outlasts all the jumps that are followed fires then, so that no mass is lost."""

    def __init__(self, chain: _Subordinated, budget: Budget) -> None:
        law, rate, tail, count = chain.law, chain.rate, chain.tail, chain.jumps
        self.states, self._uniformized = chain.states, Uniformized(chain.moves, chain.exits, rate, budget)
        self._late, self.error, self.left_out = None, 0.0, np.full(2, _LEAST_TAIL)
        for start in chain.starts:
            budget.spend(3e7)
            if fitted := exponentials(law, start, tail):
                count, first = right_edge(rate * start, tail), poisson_jumps(rate * start, tail)
                resolvents = Resolvents(chain.moves, chain.exits, fitted, budget)
                self._late = resolvents, first.chances, float(law.survival(start)) * first.above / rate
                self.error = resolvents.error + first.error
                self.left_out += fitted.left_out + tail * np.array([1.0, start + law.excess(start)])
                law = Law(law.atoms, tuple(replace(p, high=min(p.high, start)) for p in law.pieces))
                break
        budget.foresee(chain.cost(count))
        budget.hold(200 * count)
        budget.spend(4e6 * len(law.pieces) + 1000 * count)
        self._jumps = jumps = jumps_within(law, rate, int(count) + 1).cut(tail)
        self.error += jumps.error + (count if self._late else len(jumps.chances)) * self._uniformized.rounding
        still = (1 - min(1.0, chain.leak / rate)) ** (len(jumps.chances) - 1)
        overrun = min(jumps.excess / rate, jumps.chances[-1] / chain.leak if chain.leak else math.inf)
        self.left_out += still * np.array([jumps.chances[-1], overrun])
        self.left_out[1] += _LEAST_TAIL * count / rate

    @property
    def cost(self) -> float:
        late = self._late[0].cost + len(self._late[1]) * self._uniformized.cost if self._late else 0.0
        return len(self._jumps.chances) * self._uniformized.cost + late

    def shortened(self, tail: float) -> _Block:
        other = copy.copy(self)
        other._jumps = self._jumps.cut(tail)
        return other

    def forward(self, entering: Floats) -> Floats:
        """Where the mass is when the timer fires, and how long it stays in each state."""
        sums = self._uniformized.forward(
            entering, self._jumps.chances, self._jumps.above / self._uniformized.rate
        )
        if self._late:
            resolvents, chances, stays = self._late
            reached, stayed = self._uniformized.forward(entering, chances, stays)
            sums += resolvents.forward(reached)
            sums[1] += stayed
        return sums

    def earned(self, rates: Floats, impulses: Floats) -> Floats:
        earned = self._uniformized.backward(
            impulses, self._jumps.chances, rates, self._jumps.above / self._uniformized.rate
        )
        if self._late:
            resolvents, chances, stays = self._late
            earned += self._uniformized.backward(resolvents.backward(impulses, rates), chances, rates, stays)
        return earned


class Step:
    def __init__(self, process: Process, tail: float, budget: Budget) -> None:
        self._process = process
        self._blocks = [_Block(_Subordinated(process, *block, tail), budget) for block in process.blocks]
        self._stays = np.where(process.timers == NO_TIMER, 1 / process.exits.clip(1e-300), 0.0)
        self.left_out = np.zeros((2, process.size))
        """By marking, bounds on the chance that a delay is not followed to its end, and on the time lost."""
        for block in self._blocks:
            self.left_out[:, block.states] = block.left_out[:, None]
        degree = np.bincount(np.r_[process.leave.indices, process.fire.indices]).max()
        self.error = max((block.error for block in self._blocks), default=0.0) + UNIT * (
            ENTRY_ROUNDINGS + degree
        )
        """Relative, of a step of a vector with no negative entry."""

    def shortened(self, tail: float) -> Step:
        """The same, if leaving out this tail saves little."""
        other = copy.copy(self)
        other._blocks = [block.shortened(tail) for block in self._blocks]
        short, long = (sum(block.cost for block in step._blocks) for step in (other, self))
        return other if 3 * short < long else self

    def forward(self, entering: Floats) -> Floats:
        fired, stayed = np.zeros(len(entering)), self._stays * entering
        for block in self._blocks:
            fired[block.states], stayed[block.states] = block.forward(entering[block.states])
        return np.asarray(fired @ self._process.fire + stayed @ self._process.leave)

    def backward(self, worth: Floats) -> Floats:
        return self.earned(self._process.leave @ worth, self._process.fire @ worth)

    def earned(self, rates: Floats, impulses: Floats) -> Floats:
        """Until the next regeneration, from each marking."""
        earned = self._stays * rates
        for block in self._blocks:
            earned[block.states] = block.earned(rates[block.states], impulses[block.states])
        return earned


# A heavy tail as a sum of exponentials, so that a large subordinated chain need not be followed to its end.
#
# Against a density exp(-mt) the transition matrix integrates to the inverse of m - Q, which is one pass
# where the chain has no cycle, as when units only fail or customers only arrive. The sum is fitted by least
# squares to a relative error, which every entry of the integral inherits. Such fits are well known (Feldmann
# and Whitt, 1998); ours has weights of either sign, and so gains more digits.

_SPACINGS = (0.2, 0.15, 0.11)  # of the rates' logarithms: for a pareto, a lognormal, a lighter tail
_FIT = 1e-12
_MOST_DOUBLINGS = 150  # of time
_TOGETHER = 16  # rates in one pass
_FADED = 1e-200  # smaller entries are dropped, as subnormal numbers are slow


class Exponentials(NamedTuple):
    """The density at a time s after the tail's start is the sum of weights exp(-rates s)."""

    rates: Floats
    weights: Floats
    error: float
    """Relative."""
    cancellation: float
    """How much larger the terms are than their sum."""
    left_out: tuple[float, float]
    """The probability and the mean time of the delays to which it is not fitted."""


@lru_cache(maxsize=64)
def _end(law: Law, start: float, tail: float) -> float:
    ends = start * 2.0 ** np.arange(2, _MOST_DOUBLINGS)
    return float(ends[np.argmax((ends * law.survival(ends) <= tail * law.median) | (ends == ends[-1]))])


def tail_jumps(law: Law, start: float, tail: float) -> float:
    """As many jumps of uniformization take about as long."""
    return 40 + 3 * math.log(_end(law, start, tail) / start) if law.high == math.inf else math.inf


@lru_cache(maxsize=64)
def exponentials(law: Law, start: float, tail: float) -> Exponentials | None:
    """None if no sum fits. The law has no atom or edge from `start` on."""
    span = _end(law, start, tail) - start

    def terms(rates: Floats, times: Floats) -> Floats:
        density = sum(piece.pdf(start + times) for piece in law.pieces)
        return np.asarray(np.exp(-np.outer(times, rates)) / np.maximum(density, 1e-290)[:, None])

    def grid(spacing: float) -> Floats:
        return np.r_[0.0, np.exp(np.arange(math.log(start / 1000), math.log(span), spacing)), span]

    # The panels crowd wherever the density has a narrow feature.
    marks = np.concatenate([p.low + p.unit * p.starts - start for p in map(panels_of, law.pieces)])
    for spacing in _SPACINGS:
        rates = np.exp(np.arange(math.log(0.5 / span), math.log(40 / start), spacing))
        system = terms(rates, grid(spacing / 3))
        scales, weights = system.max(axis=0), np.zeros(len(rates))
        for _ in range(2):
            weights += lstsq(system / scales, 1 - system @ weights, 1e-15, lapack_driver="gelsy")[0] / scales
        checks = terms(rates, np.r_[grid(spacing / 7), marks[(marks > 0) & (marks < span)]])
        if (misfit := float(np.abs(checks @ weights - 1).max())) <= _FIT:
            later, end = np.abs(weights) / rates * np.exp(-rates * span), start + span
            chance = float(law.survival(end))
            left_out = chance + later.sum(), chance * end + 2 * law.excess(end) + later @ (end + 1 / rates)
            return Exponentials(rates, weights, 2 * misfit, float((checks @ np.abs(weights)).max()), left_out)
    return None


def topological_order(moves: csr_array) -> Ints | None:
    """Each state before those that it leads to. None if there is a cycle."""
    count, labels = csgraph.connected_components(moves, connection="strong")
    onward = labels[moves.indices] < np.repeat(labels, np.diff(moves.indptr))
    return np.argsort(-labels) if count == len(labels) and onward.all() else None


class Resolvents:
    """A chain with no cycle, integrated against a sum of exponentials and against its survival function."""

    def __init__(self, moves: csr_array, exits: Floats, tail: Exponentials, budget: Budget) -> None:
        order = topological_order(moves)
        assert order is not None
        self._budget, self._exits = budget, exits
        self._forward, self._backward = (
            (
                states.astype(np.uint32),
                arcs.indptr.astype(np.uint32),
                arcs.indices.astype(np.uint32),
                arcs.data,
            )
            for states, arcs in ((order, csr_array(moves.T)), (order[::-1], moves))
        )
        spare = -len(tail.rates) % _TOGETHER
        self._rates = np.pad(tail.rates, (0, spare), "edge").reshape(-1, _TOGETHER)
        self._weights = np.pad(tail.weights, (0, spare)).reshape(-1, _TOGETHER)
        self.cost = self._rates.size * (0.5 * moves.nnz + 3 * len(exits))
        roundings = max(_roundings(*own[:3], np.zeros(len(exits))) for own in (self._forward, self._backward))
        self.error = tail.error + tail.cancellation * UNIT * (roundings + self._rates.size)
        """Relative."""

    def forward(self, mass: Floats) -> Floats:
        """Where the mass is when the timer fires, and how long it stays in each state."""
        sums, scratch = np.zeros((len(mass), 2)), np.empty((len(mass), _TOGETHER))
        self._budget.spend(self.cost)
        for rates, weights in zip(self._rates, self._weights, strict=True):
            _substitute(*self._forward, self._exits, rates, mass, mass, 0.0, scratch)
            sums += scratch @ np.column_stack([weights, weights / rates])
        return sums.T

    def backward(self, impulses: Floats, earning: Floats) -> Floats:
        earned, scratch = np.zeros(len(earning)), np.empty((len(earning), _TOGETHER))
        self._budget.spend(self.cost)
        for rates, weights in zip(self._rates, self._weights, strict=True):
            _substitute(*self._backward, self._exits, rates, impulses, earning, 1.0, scratch)
            earned += scratch @ weights
        return earned


@lean_kernel
def _substitute(
    order: Ints,
    starts: Ints,
    columns: Ints,
    values: Floats,
    exits: Floats,
    rates: Floats,
    first: Floats,
    second: Floats,
    share: float,
    x: Floats,
) -> None:
    """Solves (m - Q) x = first + share second / m for each rate m."""
    for index in range(len(order)):
        row = order[index]
        source, later, leaving = first[row], share * second[row], exits[row]
        for j in range(len(rates)):
            x[row, j] = source + later / rates[j]
        for entry in range(starts[row], starts[row + 1]):
            value, column = values[entry], columns[entry]
            for j in range(len(rates)):
                x[row, j] += value * x[column, j]
        for j in range(len(rates)):
            x[row, j] = x[row, j] / (rates[j] + leaving) if abs(x[row, j]) > _FADED else 0.0


@lean_kernel
def _roundings(order: Ints, starts: Ints, columns: Ints, counts: Floats) -> float:
    """The most that a substitution makes along any path."""
    most = 0.0
    for index in range(len(order)):
        row = order[index]
        for entry in range(starts[row], starts[row + 1]):
            counts[row] = max(counts[row], counts[columns[entry]])
        counts[row] += 3 + starts[row + 1] - starts[row]
        most = max(most, counts[row])
    return most


# A cheap approximate inverse for the embedded chain's equations. Nothing here is trusted.
#
# If each delay were exponential, with a rate m, then I - P would be (m - Q)^-1 (-G), where Q holds the
# subordinated chains and G generates the whole net. That chain has the same slow modes as the true one.

_WIDEST = 700  # a grid of 100,000 markings in two dimensions is narrower, and one in three is wider
_SWEEPS = 3
_LEAK = 1e-13  # keeps the factors finite, wherever the anchors are


class Preconditioner:
    def __init__(self, process: Process, budget: Budget) -> None:
        self._budget, rates = budget, np.zeros(process.size)
        for law, states in process.blocks:
            rates[states] = 1 / min(law.excess(0.0), law.outlasted_by(1e-5))
        self._within = csr_array(sparse.diags_array(process.exits + rates) - process.keep)
        self._onward = csr_array(process.leave + sparse.diags_array(rates) @ process.fire)
        self._narrow = _width(csr_array(process.keep + self._onward)) <= _WIDEST

    def guess(self) -> Floats:
        """Roughly the share of the regenerations in each marking, by inverse iteration."""
        self.anchor(np.empty(0, np.int64))
        mass, exits = np.ones(self._within.shape[0]), self._within.diagonal()
        for _ in range(2 if self._narrow else 10):
            mass = np.abs(self._solve(mass * exits, True))
            mass /= mass.sum()
        return np.asarray(mass @ self._onward)

    def anchor(self, anchors: Ints) -> None:
        free = np.ones(self._within.shape[0])
        free[anchors] = 0.0
        leak = sparse.diags_array(_LEAK * self._within.diagonal())
        system = csr_array(self._within + leak - self._onward @ sparse.diags_array(free))
        self._solve = self._factored(system) if self._narrow else self._swept(system)

    def forward(self, source: Floats) -> Floats:
        return np.asarray(self._solve(source, True) @ self._within)

    def backward(self, source: Floats) -> Floats:
        return self._solve(self._within @ source, False)

    def _factored(self, system: csr_array) -> Callable[[Floats, bool], Floats]:
        factors = splu(system.tocsc(), diag_pivot_thresh=0.0)
        self._budget.spend(100 * factors.nnz)

        def solve(source: Floats, forward: bool) -> Floats:
            self._budget.spend(5 * factors.nnz)
            return np.asarray(factors.solve(source, "T" if forward else "N"))

        return solve

    def _swept(self, system: csr_array) -> Callable[[Floats, bool], Floats]:
        diagonal, matrices = system.diagonal(), (system, csr_array(system.T))

        def solve(source: Floats, forward: bool) -> Floats:
            matrix, solution = matrices[forward], np.zeros(len(source))
            self._budget.spend(4 * _SWEEPS * matrix.nnz)
            arrays = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data
            _gauss_seidel(*arrays, diagonal, source, solution)
            return solution

        return solve


def _width(arcs: csr_array) -> int:
    """The most markings at one distance from the first, leaving out the few that very many arcs meet in."""
    arcs = csr_array(arcs + arcs.T)
    plain = np.flatnonzero(np.diff(arcs.indptr) < _WIDEST)
    arcs = arcs[plain][:, plain]
    parts = csgraph.connected_components(arcs, directed=False)[1]
    firsts = np.unique(parts, return_index=True)[1]
    levels = dijkstra(arcs, indices=firsts, unweighted=True, min_only=True).astype(np.int64)
    widest = np.unique(parts * np.int64(len(plain)) + levels, return_counts=True)[1].max(initial=0)
    return int(widest)


@lean_kernel
def _gauss_seidel(
    starts: Ints, columns: Ints, values: Floats, diagonal: Floats, source: Floats, x: Floats
) -> None:
    """Symmetric Gauss-Seidel."""
    for sweep in range(2 * _SWEEPS):
        for index in range(len(x)):
            row = len(x) - 1 - index if sweep % 2 else index
            total = source[row]
            for entry in range(starts[row], starts[row + 1]):
                total -= values[entry] * x[columns[entry]]
            x[row] += total / diagonal[row]
