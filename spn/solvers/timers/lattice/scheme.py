"""One step of the lattice: the hazards by age, the plan of the step, and its kernel."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spn.jit.kernels import lean_kernel
from spn.solvers.distributions.instants import SAME_INSTANT
from spn.solvers.distributions.laws import Law, Piece
from spn.solvers.numerics import poisson
from spn.solvers.numerics.budget import PER_SITUATION, Budget
from spn.solvers.timers.lattice.within_step import (
    AFTER_POINT,
    EARLY,
    IN_CELL,
    LATE,
    LATER,
    NOW,
    UP_TO_POINT,
    Reduced,
    Rules,
    Slot,
    State,
    StepGraph,
)
from spn.support import progress
from spn.support.arrays import Floats, Ints
from spn.support.growing import grown, resize

# A delay's law as a table of hazards over its age, counted in steps.
#
# Every atom and edge lies on a lattice point, so each entry is a ratio of the law's own probabilities.

# Columns of a table. The chances of firing and of not firing are both kept, so that neither loses digits.
FIRES, LASTS, DUE, NOT_DUE = range(4)

NEGLIGIBLE = 1e-32
"""A chance that may be misplaced, where keeping it would cost much. It leaves 1e-12 its digits."""
FAINT = 1e-60
"""What is possible has at least this chance, so that no 0 comes from underflow. Five may be multiplied."""


def lattice_index(instant: float, step: float) -> int | None:
    """The lattice point that an instant lies on, if any."""
    steps = instant / step
    return round(steps) if abs(steps - round(steps)) <= SAME_INSTANT * steps else None


@lru_cache(maxsize=256)
def last_age(law: Law) -> float:
    """Where its atoms and edges are past, and each unbounded piece has a NEGLIGIBLE share left."""
    tails = [piece for piece in law.pieces if piece.high == math.inf]
    ends = [Law((), (piece,)).outlasted_by(NEGLIGIBLE * piece.mass) for piece in tails]
    return max([law.last_breakpoint, *ends])


def age_table(law: Law, step: float, span: float) -> Floats:
    """Row a says whether a timer of age a fires in the next cell, and whether one that reaches a is due.

    It covers the ages up to `span`. The last row serves all later ones, as an exponential tail.
    """
    rows = math.ceil(span / step * (1 - SAME_INSTANT)) + 1
    grid = step * np.arange(rows + 1, dtype=np.float64)
    # For each row its atom and its cell, and at the end all that is later.
    masses = np.zeros(2 * rows + 1)
    for piece in law.pieces:
        own = _cell_masses(piece, grid)
        masses[1::2] += own[:-1]
        masses[-1] += own[-1]
    for delay, mass in law.atoms:
        index = lattice_index(delay, step)
        if index != 0:  # an atom at 0 is drawn as the timer starts
            masses[-1 if index is None or index >= rows else 2 * index] += mass
    alive = np.cumsum(masses[::-1])[::-1]
    before, after, following = alive[:-1:2], alive[1::2], alive[2::2]
    return np.column_stack(
        [
            _ratio(masses[1::2], after, 1.0),
            _ratio(following, after, 0.0),
            _ratio(masses[:-1:2], before, 0.0),
            _ratio(after, before, 1.0),
        ]
    )


def _cell_masses(piece: Piece, grid: Floats) -> Floats:
    """One for each cell, and one for all beyond. Those within the piece are above 0."""
    points, step = np.r_[grid, math.inf], grid[1]
    for edge in (piece.low, piece.high):
        if edge < grid[-1] + step / 2 and (index := lattice_index(edge, step)) is not None:
            points[index] = edge
    inside = (points[1:] > piece.low) & (points[:-1] < piece.high)
    return np.where(inside, np.maximum(piece.between(points[:-1], points[1:]), 1e-300), 0.0)


def _ratio(part: Floats, total: Floats, otherwise: float) -> Floats:
    ratio = np.divide(part, total, out=np.full(len(part), otherwise), where=total > 0)
    return np.where(part > 0, np.maximum(ratio, FAINT), ratio)


# The plan of one step of the lattice, which serves every step size.
#
# A node of the lattice is a form (a stage, a marking and which timers exist) with the timers' ages. At a
# deciding form the ages settle which timers expire. At a moving form the net then moves, in a way that
# no age affects: its outcomes come from the graph of states, once for all ages.

# The stages of a step, in order. A step begins and ends on a lattice point, where measures are read.
ATOMS_AFTER, FIRE_AFTER, CLOCKS, HAZARDS, CELL, CLOCK_ATOMS, ATOMS, FIRE = range(8)
STAGES = 8
# What an exit does to the age in one column.
CLEAR, KEEP, OLDER, FIRST = range(4)

_MOVING_STAGES = {FIRE_AFTER: AFTER_POINT, CELL: EARLY, FIRE: UP_TO_POINT}


class Form(NamedTuple):
    stage: int
    marking: int
    slots: tuple[Slot, ...]


class Forms(NamedTuple):
    """The forms as arrays. A deciding form has an exit for each subset of its tested timers."""

    stages: Ints
    tested: Ints
    """A row of timers for each form, padded with -1."""
    first_exits: Ints
    holders: Ints
    """For each form and column of ages, the timer whose age is there, or -1."""
    columns: Ints
    """For each timer, the column of its age."""
    exit_forms: Ints
    exit_actions: Ints


@dataclass(frozen=True, eq=False)
class Scheme:
    graph: StepGraph
    forms: Forms
    markings: Ints
    entries: Ints
    """For each moving form, its state in the graph; -1 for the others."""
    exits: Ints
    """For each state, the exit that it is; -1 for most."""


def scheme_of(rules: Rules, counted: list[int], budget: Budget) -> Scheme:
    """Form 0 is the start."""
    return _Planner(rules, counted, budget).scheme()


class _Planner:
    def __init__(self, rules: Rules, counted: list[int], budget: Budget) -> None:
        self.rules, self.budget = rules, budget
        self.graph = StepGraph(rules, counted, budget)
        self.numbers: dict[Form, int] = {}
        self.forms: list[Form] = []
        self.exits: list[tuple[int, dict[int, int]]] = []
        self.endings: dict[int, int] = {}

    def scheme(self) -> Scheme:
        initial = self.rules.initial(UP_TO_POINT)
        self.forms.append(Form(FIRE, 0, ()))
        entries, first_exits = [self._enter(initial)], [0]
        while len(entries) < len(self.forms):
            form = self.forms[len(entries)]
            first_exits.append(len(self.exits))
            if form.stage in _MOVING_STAGES:
                entries.append(self._enter(State(_MOVING_STAGES[form.stage], form.marking, form.slots)))
            else:
                entries.append(-1)
                self._add_decisions(form)
        exits = np.full(len(self.graph.states), -1)
        exits[list(self.endings)] = list(self.endings.values())
        markings = np.array([form.marking for form in self.forms])
        return Scheme(self.graph, self._arrays(first_exits), markings, np.array(entries), exits)

    def _enter(self, state: State) -> int:
        entry, endings = self.graph.enter(state)
        for number in endings:
            self.endings[number] = len(self.exits)
            self._add_ending(self.graph.states[number])
        return entry

    def _add_ending(self, end: State) -> None:
        in_cell, roles = end.stage == LATE, self.rules.roles
        slots, actions = [], {}
        for slot in end.slots:
            older = in_cell and slot.aged
            actions[slot.timer] = (FIRST if older else CLEAR) if slot.fresh else (OLDER if older else KEEP)
            role = roles[slot.timer]
            # One that sat out the threshold keeps its age, and must not face that age's hazard again.
            sat_out = in_cell and role.continuous and slot.expiry == LATER and not (slot.fresh or slot.aged)
            slots.append(
                slot._replace(fresh=False, aged=slot.aged and role.atomic, spared=slot.spared or sat_out)
            )
        settled = self.rules.normal(State(end.stage, end.marking, tuple(slots)), between_steps=True)
        stage = {AFTER_POINT: CLOCKS, LATE: CLOCK_ATOMS}.get(end.stage, ATOMS_AFTER)
        self.exits.append((self._number(Form(stage, end.marking, settled.slots)), actions))

    def _add_decisions(self, form: Form) -> None:
        tested = self._tested(form)
        self.budget.spend(PER_SITUATION * 2.0 ** len(tested))
        for subset in range(2 ** len(tested)):
            slots = {slot.timer: slot for slot in form.slots}
            for bit, timer in enumerate(tested):
                expiry = (IN_CELL if form.stage in (CLOCKS, HAZARDS) else NOW) if subset >> bit & 1 else LATER
                slots[timer] = slots[timer]._replace(expiry=expiry, aged=False)
            decided = Form(form.stage + 1, form.marking, tuple(slots.values()))
            self.exits.append((self._number(decided), dict.fromkeys(slots, KEEP)))

    def _tested(self, form: Form) -> list[int]:
        roles, stage = self.rules.roles, form.stage
        if stage in _MOVING_STAGES:
            return []
        waiting = [
            s
            for s in form.slots
            if s.expiry == LATER and roles[s.timer].clock == (stage in (CLOCKS, CLOCK_ATOMS))
        ]
        if stage in (CLOCKS, HAZARDS):
            return [slot.timer for slot in waiting if roles[slot.timer].continuous and not slot.spared]
        return [s.timer for s in waiting if s.aged and (stage == ATOMS_AFTER or (s.offset or 0) <= 0)]

    def _idle(self, form: Form) -> bool:
        if form.stage in (FIRE, FIRE_AFTER):
            running = self.rules.running(form.marking)
            due = [slot for slot in form.slots if slot.expiry == NOW and slot.timer in running]
            return not any(form.stage == FIRE_AFTER or (slot.offset or 0) <= 0 for slot in due)
        return form.stage != CELL and not self._tested(form)

    def _number(self, form: Form) -> int:
        """That of the first form from this one on at which something can happen."""
        while self._idle(form):
            form = form._replace(stage=(form.stage + 1) % STAGES)
        if form not in self.numbers:
            self.numbers[form] = len(self.forms)
            self.forms.append(form)
        return self.numbers[form]

    def _held(self, form: Form) -> list[int]:
        """The timers whose ages matter."""
        roles = self.rules.roles
        return [
            s.timer
            for s in form.slots
            if s.expiry == LATER and not (roles[s.timer].phases or roles[s.timer].clock)
        ]

    def _arrays(self, first_exits: list[int]) -> Forms:
        held, tested = [self._held(form) for form in self.forms], [self._tested(form) for form in self.forms]
        columns = _columns(held, len(self.rules.roles))
        holders = np.full((len(self.forms), max(columns, default=0) + 1), -1)
        padded = np.full((len(self.forms), max(map(len, tested)) + 1), -1)
        for number in range(len(self.forms)):
            for timer in held[number]:
                holders[number, columns[timer]] = timer
            padded[number, : len(tested[number])] = tested[number]
        actions = np.full((len(self.exits), holders.shape[1]), CLEAR)
        for number, (target, by_timer) in enumerate(self.exits):
            for timer in held[target]:
                actions[number, columns[timer]] = by_timer[timer]
        return Forms(
            stages=np.array([form.stage for form in self.forms]),
            tested=padded,
            first_exits=np.array(first_exits),
            holders=holders,
            columns=np.array(columns, np.int64),
            exit_forms=np.array([target for target, _ in self.exits]),
            exit_actions=actions,
        )


def _columns(held: list[list[int]], timers: int) -> list[int]:
    """Timers that never hold ages at once share a column."""
    beside: list[set[int]] = [set() for _ in range(timers)]
    for group in set(map(tuple, held)):
        for timer in group:
            beside[timer].update(group)
    columns: list[int] = []
    for timer in range(timers):
        taken = {columns[other] for other in beside[timer] if other < timer}
        columns.append(min(set(range(len(taken) + 1)) - taken))
    return columns


# The one-step kernel: where each moving form leads, and what it earns on the way.
#
# Take the step graph's rates as a matrix A, with each position still to come as a rate of 1 that is not
# subtracted on the diagonal. Then exp(A) integrates over every placing of the positions in the cell (as
# in Van Loan's block exponentials). It is summed by uniformization, which never subtracts, so that small
# chances keep their digits. What the sum leaves out is counted.

# Up to so many markings every possible outcome is kept, though they may grow as the square.
_FEW_MARKINGS = 100
_WORK_PER_SLICE = 50_000_000
_DONE, _USED, _WORK, _DROPPED = range(4)


class OneStepKernel(NamedTuple):
    starts: Ints
    """By form; the rows of deciding forms are empty."""
    exits: Ints
    chances: Floats
    earned: Floats
    """By form and query."""
    lost: float
    """The most chance that any form leaves out."""
    complete: bool
    """Whether every possible outcome has a chance above 0."""


class _Cell(NamedTuple):
    starts: Ints
    targets: Ints
    rates: Floats
    leaving: Floats
    positions: Ints
    exits: Ints
    earnings: Floats
    """By state: rates of earning while time passes, and earnings as a position is used."""


def one_step_kernel(scheme: Scheme, reduced: Reduced, earnings: Floats, budget: Budget) -> OneStepKernel:
    chain, positions = reduced.chain, reduced.positions
    entries = np.searchsorted(reduced.states, scheme.entries)
    exits, sources = scheme.exits[reduced.states], np.repeat(np.arange(chain.size), np.diff(chain.starts))
    in_cell = np.flatnonzero(scheme.forms.stages == CELL)
    doors = np.flatnonzero((scheme.entries >= 0) & (scheme.forms.stages != CELL))
    door_of = np.full(chain.size, -1)
    door_of[entries[doors]] = doors
    instant = door_of[sources] >= 0

    timed = ~instant & (positions[sources] == positions[chain.targets])
    leaving = np.bincount(sources[timed], chain.rates[timed], chain.size).astype(float)
    cell = _Cell(chain.starts, chain.targets, chain.rates, leaving, positions, exits, earnings)
    floor = FAINT if len(np.unique(reduced.markings)) <= _FEW_MARKINGS else NEGLIGIBLE
    rows, ends, chances, gains, complete = _cross_cell(cell, entries[in_cell], floor, budget)

    earned = np.zeros((len(entries), earnings.shape[2]))
    earned[in_cell], earned[doors] = gains[:, :-1], earnings[entries[doors], 0]
    forms = np.r_[in_cell[rows], door_of[sources[instant]]]
    ends, chances = np.r_[ends, exits[chain.targets[instant]]], np.r_[chances, chain.rates[instant]]
    chances /= np.bincount(forms, chances)[forms]
    order = np.argsort(forms, kind="stable")
    return OneStepKernel(
        np.searchsorted(forms[order], np.arange(len(entries) + 1)),
        ends[order],
        chances[order],
        earned,
        float(gains[:, -1].max()),
        complete,
    )


def _cross_cell(
    cell: _Cell, entries: Ints, floor: float, budget: Budget
) -> tuple[Ints, Ints, Floats, Floats, bool]:
    """The outcomes as rows of `entries`, exits and chances; by entry, the earnings and then the chance lost;
    and whether all outcomes are there."""
    pace, size = max(1e-3, cell.leaving.max()), len(cell.leaving)
    worth = _worth(pace, int(cell.positions.max()))
    rows, ends, chances = np.empty(2 * size, np.int64), np.empty(2 * size, np.int64), np.empty(2 * size)
    gains, cursor = np.zeros((len(entries), cell.earnings.shape[2] + 1)), np.zeros(4, np.int64)
    scratch = np.zeros((3, size)), np.full((4, size), -1)
    while cursor[_DONE] < len(entries):
        if cursor[_USED] + size > len(ends):
            room = grown(len(ends))
            budget.hold(64 * room)
            for array in (rows, ends, chances):
                resize(array, room)
        _uniformize(cell, entries, pace, floor, worth, *scratch, rows, ends, chances, gains, cursor)
        budget.spend(2 * cursor[_WORK])
        progress.report("crossing a cell", int(cursor[_DONE]), len(entries))
    used = cursor[_USED]
    return rows[:used], ends[:used], chances[:used], gains, not cursor[_DROPPED]


def _worth(pace: float, most: int) -> Floats:
    """Row 0 has the Poisson weights. Row j + 1 has what a unit at term n, with j positions left, ends as."""
    terms = int(pace + 18 * math.sqrt(pace) + 34) + most  # the rest is FAINT
    worth = np.zeros((most + 2, terms + 1))
    worth[0, :-1] = poisson.table(np.array(pace), terms)
    worth[0] /= worth[0].sum()
    worth[1] = worth[0, ::-1].cumsum()[::-1]
    for left in range(1, most + 1):
        worth[left + 1, :-1] = left / pace * worth[left, ::-1].cumsum()[-2::-1]
    return np.maximum(worth, FAINT**2)


@lean_kernel
def _uniformize(
    cell: _Cell,
    entries: Ints,
    pace: float,
    floor: float,
    worth: Floats,
    mass: Floats,
    lists: Ints,
    rows: Ints,
    ends: Ints,
    chances: Floats,
    gains: Floats,
    cursor: Ints,
) -> None:
    """Rows 0 and 1 of `mass` and `lists` are sparse vectors for even and odd terms; row 2 is the result.

    Row 3 of `lists` has the last entry that reached each state. With a `floor` of FAINT, a first visit is
    always followed up.
    """
    work, lost = 0, gains.shape[1] - 1
    while cursor[_DONE] < len(entries) and cursor[_USED] + len(cell.exits) <= len(ends):
        row = cursor[_DONE]
        lists[0, 0], mass[0, entries[row]] = entries[row], 1.0
        count, reached, term = 1, 0, 0
        while count:
            now, then, following = term & 1, 1 - (term & 1), 0
            column = min(term, worth.shape[1] - 2)
            for item in range(count):
                state = lists[now, item]
                held, left = mass[now, state], cell.positions[state]
                mass[now, state] = 0.0
                unseen = lists[3, state] != row
                if held * worth[left + 1, column] <= floor and not (unseen and floor == FAINT):
                    gains[row, lost] += held * worth[left + 1, column]
                    cursor[_DROPPED] |= unseen
                    continue
                held, lists[3, state] = max(held, FAINT), row
                if cell.exits[state] >= 0:
                    if mass[2, state] == 0:
                        lists[2, reached] = state
                        reached += 1
                    mass[2, state] += held * worth[0, column]
                for query in range(lost):
                    gain = cell.earnings[state, 0, query] * worth[left + 1, column + 1]
                    gain += cell.earnings[state, 1, query] * worth[max(left, 1), column + 1]
                    gains[row, query] += held * gain / pace
                first, end = cell.starts[state], cell.starts[state + 1]
                work += 3 + end - first
                for arc in range(first, end + 1):
                    target = np.int64(cell.targets[arc]) if arc < end else state
                    share = held * (cell.rates[arc] if arc < end else pace - cell.leaving[state]) / pace
                    if share > 0:
                        if mass[then, target] == 0:
                            lists[then, following] = target
                            following += 1
                        mass[then, target] += share
            count, term = following, term + 1
        for item in range(reached):
            state, used = lists[2, item], cursor[_USED]
            rows[used], ends[used], chances[used] = row, cell.exits[state], max(mass[2, state], FAINT)
            cursor[_USED] += 1
            mass[2, state] = 0.0
        cursor[_DONE] += 1
        if work > _WORK_PER_SLICE:
            break
    cursor[_WORK] = work
