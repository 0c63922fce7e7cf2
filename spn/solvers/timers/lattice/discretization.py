"""A task's results on the lattice of one step, with the errors that a finer step would not show."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spn.solvers.arithmetic import EPSILON
from spn.solvers.numerics.budget import Allowance
from spn.solvers.timers.contract import Task
from spn.solvers.timers.lattice.ages import FAINT, FIRES, NEGLIGIBLE, age_table, last_age
from spn.solvers.timers.lattice.long_run import SOLVING_PER_ARC, LatticeChain
from spn.solvers.timers.lattice.nodes import Tables, build
from spn.solvers.timers.lattice.one_step import OneStepKernel, one_step_kernel
from spn.solvers.timers.lattice.phase_type import phase_timers
from spn.solvers.timers.lattice.scheme import Scheme, scheme_of
from spn.solvers.timers.lattice.step_graph import Reduced
from spn.solvers.timers.lattice.step_state import STOPPED, UNEXPLORED, Role
from spn.solvers.timers.lattice.stepping import follow
from spn.solvers.timers.lattice.within_step import Rules
from spn.solvers.timers.timed_net import TimedNet
from spn.statespace.space import counted_transitions
from spn.support.arrays import Floats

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
        self._schemes: dict[tuple[Role, ...], Scheme] = {}

    def is_clock(self, timer: int) -> bool:
        """A clock's atom may fall at any age of the other timers, which costs too much if they are many."""
        net, law = self.net, self.net.timers[timer].law
        if not net.started_once[timer] or min(self.horizon, law.high) == math.inf:
            return False
        return not law.atoms or net.enabled[:, ~net.started_once].sum(axis=1).max() <= 2

    def solve(self, step: float, wanted: Floats, allowance: Allowance) -> Results:
        times, limits = self.task.times, self.task.limits
        allowance.spend(PER_SOLVE)
        tables = [self._table(timer, step, allowance) for timer in range(len(self.net.timers))]
        roles = tuple(self._role(timer, table) for timer, table in enumerate(tables))
        scheme, packed = self._scheme(roles, allowance), Tables.of(tables)
        reduced = scheme.graph.reduced(np.r_[1.0, step, packed.rows[packed.firsts, :2].ravel()], limits)
        kernel = one_step_kernel(scheme, reduced, self._earnings(reduced, step), allowance)
        # One-number queries step until the clocks have run out, and leave the rest to the chain's solver.
        clocks = packed.oldest[np.array([role.clock for role in roles], np.bool_)]
        readings_at = clocks.max(initial=0, keepdims=True) if times is None else np.rint(times / step)
        recorded, rows = np.unique(readings_at.astype(np.int64), return_inverse=True)
        steps = int(recorded[-1])
        per_arc = steps + SOLVING_PER_ARC * (times is None)
        lattice, ages = build(scheme.forms, kernel, packed, per_arc, allowance)
        if UNEXPLORED in scheme.markings[np.bincount(lattice.forms, minlength=len(scheme.markings)) > 0]:
            raise Unexplored
        allowance.spend(per_arc * float(len(lattice.targets) + len(lattice.forms)))
        allowance.spend(steps * (PER_STEP + len(scheme.markings)))
        readings, mass = follow(lattice, scheme.forms, packed, self._shown(scheme), kernel.earned, recorded)
        values, noise = readings[rows], np.zeros(self.task.shape)
        if times is None:
            allowance.hold(_BYTES_PER_ARC_SOLVED * len(lattice.targets))
            kinds, chain = [query.kind for query in self.queries], LatticeChain(lattice, ages, mass, step)
            found = np.array(
                chain.answers(kinds, kernel.earned, scheme.markings == STOPPED, wanted[0], limits)
            )
            values, noise = found[:, 0].T + values * np.isin(kinds, _PASSAGES), found[:, 1].T
        noise += self._unseen(values, kernel, step, steps + int(packed.oldest.max(initial=0)))
        return Results(values, noise)

    def _table(self, timer: int, step: float, allowance: Allowance) -> Floats | None:
        if timer in self.phases:
            return None
        law, rows = self.net.timers[timer].law, self.spans[timer] / step
        allowance.hold(rows * _BYTES_PER_ROW)
        allowance.spend(rows * PER_ROW * (1 + len(law.pieces)))
        return age_table(law, step, self.spans[timer])

    def _role(self, timer: int, table: Floats | None) -> Role:
        if table is None:
            return Role(self.phases[timer])
        law, clock = self.net.timers[timer].law, self.is_clock(timer)
        atoms = dict(law.atoms)
        at_once, may_be_short = atoms.pop(0.0, 0.0), bool(table[0, FIRES] and law.pieces and not clock)
        return Role(None, clock, bool(law.pieces), bool(atoms), at_once, may_be_short)

    def _scheme(self, roles: tuple[Role, ...], allowance: Allowance) -> Scheme:
        if roles not in self._schemes:
            stop, before = None if self.stop is None else self.stop.tolist(), allowance.spent
            rules = Rules(self.net, roles, stop, anchored=self.task.times is not None)
            self._schemes[roles] = scheme_of(rules, counted_transitions(self.queries), allowance)
            allowance.planned += allowance.spent - before
        return self._schemes[roles]

    def _earnings(self, reduced: Reduced, step: float) -> Floats:
        counted = counted_transitions(self.queries)
        earnings = np.zeros((len(reduced.markings), 2, len(self.queries)))
        for column, (query, reward) in enumerate(zip(self.queries, self.rewards, strict=True)):
            if query.transition is not None:
                earnings[:, :, column] = reduced.firings[:, :, counted.index(query.transition)]
            elif query.kind != "mean":
                rate = 1.0 if query.kind == "time_to" else reward[np.maximum(reduced.markings, 0)]
                earnings[:, 0, column] = step * rate * (reduced.markings >= 0)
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
        # A timer's first cell may hold most of its mass, and every node is lifted to FAINT.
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
            errors[:, column] = EPSILON * (steps + 32) * (size + cancelled) + astray
        return errors
