"""The plan of one step of the lattice, which serves every step size.

A node of the lattice is a form (a stage, a marking and which timers exist) with the timers' ages. At a
deciding form the ages settle which timers expire. At a moving form the net then moves, in a way that
no age affects: its outcomes come from the graph of states, once for all ages.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spn.solvers.numerics.budget import PER_SITUATION, Allowance
from spn.solvers.timers.lattice import step_state
from spn.solvers.timers.lattice.step_graph import StepGraph
from spn.solvers.timers.lattice.step_state import IN_CELL, LATER, NOW, Slot, State
from spn.solvers.timers.lattice.within_step import Rules
from spn.support.arrays import Ints

# The stages of a step, in order. A step begins and ends on a lattice point, where measures are read.
ATOMS_AFTER, FIRE_AFTER, CLOCKS, HAZARDS, CELL, CLOCK_ATOMS, ATOMS, FIRE = range(8)
STAGES = 8
# What an exit does to the age in one column.
CLEAR, KEEP, OLDER, FIRST = range(4)

_MOVING_STAGES = {FIRE_AFTER: step_state.AFTER_POINT, CELL: step_state.EARLY, FIRE: step_state.UP_TO_POINT}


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


def scheme_of(rules: Rules, counted: list[int], allowance: Allowance) -> Scheme:
    """Form 0 is the start."""
    return _Planner(rules, counted, allowance).scheme()


class _Planner:
    def __init__(self, rules: Rules, counted: list[int], allowance: Allowance) -> None:
        self.rules, self.allowance = rules, allowance
        self.graph = StepGraph(rules, counted, allowance)
        self.numbers: dict[Form, int] = {}
        self.forms: list[Form] = []
        self.exits: list[tuple[int, dict[int, int]]] = []
        self.endings: dict[int, int] = {}

    def scheme(self) -> Scheme:
        initial = self.rules.initial(step_state.UP_TO_POINT)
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
        in_cell, roles = end.stage == step_state.LATE, self.rules.roles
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
        stage = {step_state.AFTER_POINT: CLOCKS, step_state.LATE: CLOCK_ATOMS}.get(end.stage, ATOMS_AFTER)
        self.exits.append((self._number(Form(stage, end.marking, settled.slots)), actions))

    def _add_decisions(self, form: Form) -> None:
        tested = self._tested(form)
        self.allowance.spend(PER_SITUATION * 2.0 ** len(tested))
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
