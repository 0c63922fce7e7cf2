"""The lattice as a method: which steps may be used, the results at each, and their extrapolation to 0."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from spn.net.distributions import Distribution
from spn.solvers.arithmetic import EPSILON
from spn.solvers.contract import Declined, Estimate, Method
from spn.solvers.distributions.instants import SAME_INSTANT
from spn.solvers.distributions.laws import Law, Piece
from spn.solvers.numerics.budget import PER_ARC_BUILT, PER_SITUATION, WORK, Budget
from spn.solvers.numerics.richardson import FEWEST_RESULTS, error_powers, extrapolate
from spn.solvers.timers.contract import Task
from spn.solvers.timers.lattice.chain import SOLVING_PER_ARC, LatticeChain, Tables, build, follow
from spn.solvers.timers.lattice.phase_type import phase_timers
from spn.solvers.timers.lattice.scheme import (
    FAINT,
    FIRES,
    NEGLIGIBLE,
    OneStepKernel,
    Scheme,
    age_table,
    last_age,
    lattice_index,
    one_step_kernel,
    scheme_of,
)
from spn.solvers.timers.lattice.within_step import STOPPED, UNEXPLORED, Drifting, Phases, Reduced, Role, Rules
from spn.solvers.timers.timed_net import TimedNet, Timer
from spn.statespace.reachability import explore
from spn.statespace.space import counted_transitions
from spn.support.arrays import Bools, Floats
from spn.support.errors import LimitError, SpnError

# Step sequences: ever finer steps, each of which divides every atom, edge and output time.

_MOST_PARTS = 1_000_000  # of the shortest instant; no finer lattice is affordable


def divisions(index: int) -> int:
    """Of the first step: Bulirsch's 1, 2, 3, 4, 6, 8, 12, ..., which keeps extrapolation stable."""
    return 1 if index == 0 else (2 if index % 2 else 3) << (index - 1) // 2


def breakpoints(law: Law, span: float) -> list[float]:
    """The atoms and edges that a timer meets up to the age `span`."""
    edges = [edge for piece in law.pieces for edge in (piece.low, piece.high)]
    points = (*edges, *(delay for delay, _ in law.atoms))
    return [point for point in points if 0 < point <= span * (1 + SAME_INSTANT)]


def first_step(instants: Iterable[float], longest: float) -> float | None:
    """The longest step, up to `longest`, that divides all the instants. They need only rational ratios."""
    points = sorted(set(instants))
    if not points:
        return longest if longest < math.inf else 1.0
    parts = 1
    for point in points:
        if lattice_index(point, points[0] / parts) is None:
            parts *= Fraction(point * parts / points[0]).limit_denominator(_MOST_PARTS // parts).denominator
            if lattice_index(point, points[0] / parts) is None:
                return None
    return points[0] / (parts * max(1, math.ceil(points[0] / parts / longest * (1 - 1e-9))))


# The longest step that shows the shape of every delay, and every exponential rate.
#
# Results at longer steps can agree with each other and be wrong: a peak or a stay that is much shorter
# than a cell looks the same from all of them.

# The most exponential firings that a step may be expected to hold.
_PACE = 2.0
# Two cells at an edge are sampled in sixteenths. Eighth differences of the logarithm of the mass then stay
# under the bound for a smooth density, and pass it for a peak that has 1e-5 of a cell's mass.
_SAMPLES, _ORDER, _ROUGH = 16, 8, 1e-5
_LEAST_MASS = 1e-20  # below it a density's integral has no digits
_MOST_HALVINGS = 12


def step_for_shape(timer: Timer, span: float) -> float:
    """For the ages below `span`. 0 where no affordable step shows the shape."""
    pieces = [piece for piece in timer.law.pieces if piece.low < span]
    step = min([math.inf, *(piece.width / 2 for piece in pieces)])
    # A piece has one mode, which its width measures. That of a formula may be a spike at an edge.
    formulas = pieces if _has_formula(timer.delay) else []
    for halvings in range(_MOST_HALVINGS):
        if not any(_spiked(piece, step / 2**halvings) for piece in formulas):
            return step / 2**halvings
    return 0.0


def step_for_rates(net: TimedNet, phases: dict[int, Phases], stop: Bools | None) -> float:
    graph = net.graph
    assert graph.labels is not None
    exponential = ~np.isin(graph.labels, [timer.transition for timer in net.timers])
    rates = np.bincount(net.sources, np.where(exponential, graph.intensities, 0.0), graph.size).astype(float)
    for timer, own in phases.items():
        rates[net.enabled[:, timer]] += own.rate
    fastest = rates[~(graph.vanishing if stop is None else graph.vanishing | stop)].max(initial=0.0)
    return _PACE / float(fastest) if fastest else math.inf


def _has_formula(delay: Distribution) -> bool:
    return delay.kind in ("density", "aged") or any(map(_has_formula, delay.parts))


def _spiked(piece: Piece, step: float) -> bool:
    """Whether the mass near an edge is more than the edge's power times something smooth."""
    depths = np.arange(1, 2 * _SAMPLES + 1) * min(step, (piece.high - piece.low) / 4) / _SAMPLES
    sides = piece.between(piece.low, piece.low + depths), piece.between(piece.high - depths, piece.high)
    for masses, power in zip(sides, piece.powers, strict=True):
        logs = np.log(np.where(masses > _LEAST_MASS * piece.mass, masses, math.nan)) - power * np.log(depths)
        if (np.abs(np.diff(logs, _ORDER)) > _ROUGH).any():
            return True
    return False


# A task's results on the lattice of one step, with the errors that a finer step would not show.

# Work, measured: the calls that any solve makes, a step however small, and a row of a table for each piece.
PER_SOLVE, PER_STEP, PER_ROW = 2e6, 100, 100
_BYTES_PER_ARC_SOLVED = 120
_BYTES_PER_ROW = 200
# In the long run, a misplaced chance is taken to matter for so many steps.
_MEMORY = 1e12
_PASSAGES = ("time_to", "accumulated_until")


class Unexplored(Exception):
    """The timers can lead to a marking that the search did not get to."""


class Results(NamedTuple):
    """By time and query."""

    values: Floats
    noise: Floats
    """Their errors from rounding, negligible chances and linear solves."""


class Discretization:
    def __init__(self, task: Task, net: TimedNet) -> None:
        self.task, self.net, self.queries = task, net, task.queries
        self.rewards = [net.readings[member][0] for member in task.members]
        self.stop = net.readings[task.members[0]][1]
        self.phases = phase_timers(net)
        self.horizon = math.inf if task.times is None else float(task.times[-1])
        self.spans: dict[int, float] = {}
        """For each timer that has an age, the oldest that its table needs."""
        self._cut_tails = 0
        for number, timer in enumerate(net.timers):
            if number not in self.phases:
                oldest = min(self.horizon, float(net.oldest[number]))
                self.spans[number] = min(oldest, last_age(timer.law))
                self._cut_tails += self.spans[number] < oldest
        self.planned = 0.0
        """The work that went into the schemes, which finer steps need not spend again."""
        self._schemes: dict[tuple[Role, ...], Scheme] = {}

    def is_clock(self, timer: int) -> bool:
        """A clock's atom may fall at any age of the other timers, which costs too much if they are many."""
        net, law = self.net, self.net.timers[timer].law
        if not net.started_once[timer] or min(self.horizon, law.high) == math.inf:
            return False
        return not law.atoms or net.enabled[:, ~net.started_once].sum(axis=1).max() <= 2

    def solve(self, step: float, wanted: Floats, budget: Budget) -> Results:
        times, limits = self.task.times, self.task.limits
        budget.spend(PER_SOLVE)
        tables = [self._table(timer, step, budget) for timer in range(len(self.net.timers))]
        roles = tuple(self._role(timer, table) for timer, table in enumerate(tables))
        scheme, packed = self._scheme(roles, budget), Tables.of(tables)
        reduced = scheme.graph.reduced(np.r_[1.0, step, packed.rows[packed.firsts, :2].ravel()], limits)
        kernel = one_step_kernel(scheme, reduced, self._earnings(reduced, step), budget)
        # One-number queries step until the clocks have run out, and leave the rest to the chain's solver.
        clocks = packed.oldest[np.array([role.clock for role in roles], np.bool_)]
        readings_at = clocks.max(initial=0, keepdims=True) if times is None else np.rint(times / step)
        recorded, rows = np.unique(readings_at.astype(np.int64), return_inverse=True)
        steps = int(recorded[-1])
        per_arc = steps + SOLVING_PER_ARC if times is None else steps
        lattice, ages = build(scheme.forms, kernel, packed, per_arc, budget)
        if UNEXPLORED in scheme.markings[np.bincount(lattice.forms, minlength=len(scheme.markings)) > 0]:
            raise Unexplored
        budget.spend(per_arc * float(len(lattice.targets) + len(lattice.forms)))
        budget.spend(steps * (PER_STEP + len(scheme.markings)))
        readings, mass = follow(lattice, scheme.forms, packed, self._shown(scheme), kernel.earned, recorded)
        values, noise = readings[rows], np.zeros(self.task.shape)
        if times is None:
            budget.hold(_BYTES_PER_ARC_SOLVED * len(lattice.targets))
            kinds, chain = [query.kind for query in self.queries], LatticeChain(lattice, ages, mass, step)
            found = np.array(
                chain.answers(kinds, kernel.earned, scheme.markings == STOPPED, wanted[0], limits)
            )
            values, noise = found[:, 0].T + np.where(np.isin(kinds, _PASSAGES), values, 0.0), found[:, 1].T
        noise += self._unseen(values, kernel, step, steps + int(packed.oldest.max(initial=0)))
        return Results(values, noise)

    def _table(self, timer: int, step: float, budget: Budget) -> Floats | None:
        if timer in self.phases:
            return None
        law, rows = self.net.timers[timer].law, self.spans[timer] / step
        budget.hold(rows * _BYTES_PER_ROW)
        budget.spend(rows * PER_ROW * (1 + len(law.pieces)))
        return age_table(law, step, self.spans[timer])

    def _role(self, timer: int, table: Floats | None) -> Role:
        if table is None:
            return Role(self.phases[timer])
        law, clock = self.net.timers[timer].law, self.is_clock(timer)
        atoms = dict(law.atoms)
        at_once, may_be_short = atoms.pop(0.0, 0.0), bool(table[0, FIRES] and law.pieces and not clock)
        return Role(None, clock, bool(law.pieces), bool(atoms), at_once, may_be_short)

    def _scheme(self, roles: tuple[Role, ...], budget: Budget) -> Scheme:
        if roles not in self._schemes:
            stop, before = None if self.stop is None else self.stop.tolist(), budget.spent
            rules = Rules(self.net, roles, stop, anchored=self.task.times is not None)
            self._schemes[roles] = scheme_of(rules, counted_transitions(self.queries), budget)
            self.planned += budget.spent - before
        return self._schemes[roles]

    def _earnings(self, reduced: Reduced, step: float) -> Floats:
        counted = counted_transitions(self.queries)
        earnings = np.zeros((len(reduced.markings), 2, len(self.queries)))
        for column, (query, reward) in enumerate(zip(self.queries, self.rewards, strict=True)):
            if query.transition is not None:
                earnings[:, :, column] = reduced.firings[:, :, counted.index(query.transition)]
            elif query.kind != "mean":
                rate = 1.0 if query.kind == "time_to" else reward[np.maximum(reduced.markings, 0)]
                earnings[:, 0, column] = np.where(reduced.markings >= 0, step * rate, 0.0)
        return earnings

    def _shown(self, scheme: Scheme) -> Floats:
        shown = np.zeros((len(scheme.markings), len(self.queries)))
        for column, (query, reward) in enumerate(zip(self.queries, self.rewards, strict=True)):
            if query.kind == "mean":
                shown[:, column] = reward[np.maximum(scheme.markings, 0)]
            elif query.kind == "reached":
                shown[:, column] = scheme.markings == STOPPED
        return shown

    def _unseen(self, values: Floats, kernel: OneStepKernel, step: float, steps: int) -> Floats:
        """The errors from rounding and from misplaced chances, which all steps may share."""
        errors = np.empty(values.shape)
        # misplaced = lost + 100 NEGLIGIBLE tails + nodes FAINT is the chance that one step goes astray: the
        # kernel's series is cut; a tail is cut, which weighs up to 100 times more where a timer's first cell
        # holds most of its mass; and each node, of which 1e9 fit no memory, is lifted to FAINT.
        misplaced = kernel.lost + 100 * NEGLIGIBLE * self._cut_tails + 1e9 * FAINT
        for column, (query, reward) in enumerate(zip(self.queries, self.rewards, strict=True)):
            value, most = values[:, column], float(np.abs(kernel.earned[:, column]).max())
            size = np.where(np.isfinite(value), np.abs(value), 0.0)
            # `stake` is how much one run can differ from another, and `chances` how often it can go astray.
            if query.kind in ("mean", "steady", "throughput"):
                stake = max(float(np.abs(reward).max()), most / step)
            else:
                stake = 1.0 if query.kind in ("reached", "eventually") else most * (steps + 1)
            chances = steps + 1.0 if query.over_time else _MEMORY
            if query.kind in _PASSAGES and most:
                chances += size[0] / most
            cancelled = stake if reward.min() < 0 < reward.max() else 0.0
            astray = 2 * misplaced * chances * (size + stake)
            # With every possible outcome kept, a 0 or an infinity is a fact of the net's structure.
            if kernel.complete:
                astray[(value == 0) | np.isinf(value)] = 0.0
            else:
                astray[np.isinf(value)] = math.inf
            # No step subtracts, so each adds one rounding; 32 more cover the tables and the kernel.
            errors[:, column] = EPSILON * (steps + 32) * (size + cancelled) + astray
        return errors


# Guessing a lattice's work before any of it is built.

# Fitted to the shipped and reference nets, whose work they give within a factor of about five.
_ARCS_PER_AGE = 4
_STATES_PER_FIRING = 4


def planning_work(lattice: Discretization) -> float:
    """Each running timer may be fresh or not and expire or not, and one that can pause counts again."""
    net = lattice.net
    firings = np.diff(net.graph.starts)
    running = np.where(net.graph.vanishing, 0, net.enabled.sum(axis=1))[: len(firings)]
    states = _STATES_PER_FIRING * (firings * 2.5 ** np.minimum(running + net.pauses.sum(), 100)).sum()
    return PER_SITUATION * float(states)


def solving_work(lattice: Discretization, step: float) -> tuple[float, float]:
    """A guess that takes the ages in a marking to be independent, and one that counts only the longest."""
    net, over_time = lattice.net, lattice.task.times is not None
    rows = np.ones(len(net.timers))
    for timer, span in lattice.spans.items():
        rows[timer] = 1 if lattice.is_clock(timer) else 1 + span / step
    # A timer that always has another's age adds nothing; of two that have each other's, the first counts.
    rows[(net.same_age & ~np.triu(net.same_age.T)).any(axis=1)] = 1
    for timer, phases in lattice.phases.items():
        rows[timer] = phases.length
    alive = ~net.graph.vanishing if lattice.stop is None else ~(net.graph.vanishing | lattice.stop)
    held = (net.enabled | net.pauses)[alive]
    clocked = [span for timer, span in lattice.spans.items() if lattice.is_clock(timer)]
    steps = (lattice.horizon if over_time else max(clocked, default=0.0)) / step
    fixed = PER_SOLVE + PER_STEP * steps + PER_ROW * sum(lattice.spans.values()) / step
    per_age = _ARCS_PER_AGE * (PER_ARC_BUILT + steps + (0 if over_time else SOLVING_PER_ARC))
    ages = (np.exp(np.minimum(held @ np.log(rows), 100)) * (1 + held.sum(axis=1))).sum()
    return fixed + per_age * float(ages), fixed + per_age * float(rows.max(initial=1))


# When the lattice applies, and its results extrapolated to step 0.

_MOST_STEPS, _MOST_FORCED_STEPS = 40, 4
# A net may be bounded by its timing alone. These parts of it are tried, to see whether it stays in them.
_PARTS = (16, 128, 1024)
_AMPLIFIED = 30  # an error within so many times the noise of one result falls no further


def _attempts(task: Task, forced: float | None) -> Iterator[tuple[Discretization, float]]:
    """A first step for the whole graph, or else for each of its growing parts."""
    task.decline_speeds()
    whole = task.graph()
    parts = (TimedNet(explore(task.program, task.limits, labelled=True, most=most)) for most in _PARTS)
    with suppress(LimitError):  # a part may pass a small limit on markings
        for net in parts if whole is None else [whole]:
            lattice = Discretization(task, net)
            yield lattice, _first_step(lattice, forced)
    raise Declined("the timers reach too many markings")


def _first_step(lattice: Discretization, forced: float | None) -> float:
    timers, times = lattice.net.timers, lattice.task.times
    if forced is not None:
        _check_forced(lattice, forced)
    instants = [] if times is None else times[times > 0].tolist()
    longest = min(forced or math.inf, step_for_rates(lattice.net, lattice.phases, lattice.stop))
    for timer, span in lattice.spans.items():
        instants += breakpoints(timers[timer].law, span)
        longest = min(longest, step_for_shape(timers[timer], span))
    if math.inf in lattice.spans.values():
        raise Declined("a delay's tail is too heavy for a table of ages")
    if not longest:
        raise Declined("a density has a spike that no step shows")
    step = first_step(instants, longest)
    if step is None:
        raise Declined("no step divides all the fixed delays, edges and output times")
    if _first_work(lattice, step)[1] > WORK * lattice.task.limits.effort:
        raise Declined(f"the step would be {step:.3g}, which is too short for these delays and times")
    return step


def _check_forced(lattice: Discretization, step: float) -> None:
    laws = [lattice.net.timers[timer].law for timer in lattice.spans]
    scales = [delay for law in laws for delay, _ in law.atoms if delay]
    longest = min(scales + [piece.width / 2 for law in laws for piece in law.pieces], default=math.inf)
    if step > longest * (1 + 1e-9):
        raise SpnError(f"a timer step of {step:g} hides the shape of a delay; use {longest:.3g} or less")


def _first_work(lattice: Discretization, step: float) -> tuple[float, float]:
    """Up to the first estimate: a likely figure, and a low one."""
    likely, low = np.sum([solving_work(lattice, step / divisions(k)) for k in range(FEWEST_RESULTS)], axis=0)
    return likely + planning_work(lattice), low


class LatticeMethod(Method):
    def __init__(self, task: Task, step: float | None = None) -> None:
        """Declines unless an affordable step divides all atoms, edges and output times, and shows the rest.

        With a `step`, the first one is no longer than that, and at most three finer ones follow.
        """
        self._attempts = _attempts(task, step)
        self._lattice, self._step = next(self._attempts)
        self._most = _MOST_STEPS if step is None else _MOST_FORCED_STEPS
        self._results: list[Results] = []
        self._costs: list[tuple[float, float]] = []
        """The work and the memory of each step."""
        self._error = np.full(task.shape, math.inf)

    def forecast(self, wanted: Floats) -> float:
        count, limits = len(self._costs), self._lattice.task.limits
        if count < FEWEST_RESULTS:
            # Ages are often tied in ways that the guess misses, so it must not rule out a try.
            likely, low = _first_work(self._lattice, self._step)
            return max(min(likely, WORK * limits.effort / 4), low)
        # Costs grow as a power of the step, which the last two show.
        power = math.log(divisions(count) / divisions(count - 1), divisions(count - 1) / divisions(count - 2))
        work, memory = (now * (now / then) ** power for then, now in zip(*self._costs[-2:], strict=True))
        gains = self._error > np.maximum(wanted, _AMPLIFIED * self._results[-1].noise)
        return work if gains.any() and count < self._most and memory <= limits.memory_bytes else math.inf

    def refine(self, wanted: Floats, budget: Budget) -> Estimate:
        self._add_result(wanted, budget)
        while len(self._results) < FEWEST_RESULTS:
            self._add_result(wanted, budget)
        found = self._extrapolated()
        self._error = found.error
        return found

    def _add_result(self, wanted: Floats, budget: Budget) -> None:
        step, spent = self._step / divisions(len(self._results)), budget.spent - self._lattice.planned
        try:
            self._results.append(self._lattice.solve(step, wanted, budget))
            self._costs.append((budget.spent - self._lattice.planned - spent, 1 + budget.most_held))
        except Unexplored:
            self._results, self._costs = [], []
            self._lattice, self._step = next(self._attempts)
        except Drifting:
            raise Declined("one free-running clock pauses a timer and another resumes it") from None

    def _extrapolated(self) -> Estimate:
        net = self._lattice.net
        pieces = {timer: net.timers[timer].law.pieces for timer in self._lattice.spans}
        edges = [power for own in pieces.values() for piece in own for power in piece.powers]
        least = {timer: min(min(piece.powers) for piece in own) for timer, own in pieces.items() if own}
        racing = [least[one] + least[other] for one in least for other in least if net.together[one, other]]
        return extrapolate(
            [1 / divisions(index) for index in range(len(self._results))],
            np.array([results.values for results in self._results]),
            np.array([results.noise for results in self._results]),
            error_powers(edges, racing),
        )
