"""The lattice as a Markov chain: its nodes and arcs, and its solution over time and in the long run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel
from spn.solvers.contract import Estimate
from spn.solvers.ctmc.queries import ChainQuery
from spn.solvers.ctmc.solver import ChainMethod
from spn.solvers.numerics.budget import PER_ARC_BUILT, Budget
from spn.solvers.timers.lattice.scheme import (
    ATOMS,
    ATOMS_AFTER,
    CELL,
    CLEAR,
    CLOCK_ATOMS,
    CLOCKS,
    DUE,
    FAINT,
    FIRES,
    FIRST,
    HAZARDS,
    LASTS,
    NOT_DUE,
    OLDER,
    STAGES,
    Forms,
    OneStepKernel,
)
from spn.statespace.chain import Chain
from spn.statespace.packing import move_slots, number, table_size, tag_of
from spn.support import progress
from spn.support.arrays import Bools, Floats, Ints
from spn.support.growing import grown, resize
from spn.support.limits import Limits

_EXPANDED, _NODES, _ARCS, _WEIGHTS = range(4)
_ARCS_PER_SLICE = 2_000_000


class Tables(NamedTuple):
    """The age tables of all timers, one after another."""

    rows: Floats
    firsts: Ints
    oldest: Ints
    """The age of each timer's last row, which serves all later ages too."""

    @classmethod
    def of(cls, tables: list[Floats | None]) -> Tables:
        filled = [np.zeros((1, 4)) if table is None else table for table in tables]
        lengths = np.array([len(table) for table in filled], np.int64)
        return cls(np.vstack([np.empty((0, 4)), *filled]), lengths.cumsum() - lengths, lengths - 1)


class Lattice(NamedTuple):
    """The nodes are sorted by stage. Arc k of a node has the weight at its `first_weights` + k.

    `weights` has an entry for each exit, which clocks set anew at each step; then the outcomes of the
    moving forms, which their nodes share; then the decisions of single nodes.
    """

    stage_starts: Ints
    forms: Ints
    first_arcs: Ints
    arc_counts: Ints
    first_weights: Ints
    targets: Ints
    weights: Floats
    start: int


class _Growing(NamedTuple):
    counts: Ints
    nodes: Ints
    """A row is a form and then the ages."""
    table: Ints
    starts: Ints
    first_weights: Ints
    targets: Ints
    weights: Floats


def build(
    forms: Forms, kernel: OneStepKernel, tables: Tables, work_per_arc: float, budget: Budget
) -> tuple[Lattice, Ints]:
    """Also gives each node's total age. Stops as soon as the arcs could not be used `work_per_arc` times."""
    room = max(int(np.diff(kernel.starts).max()), 2 ** (forms.tested.shape[1] - 1)) + 1
    budget.hold(64.0 * room)
    rows, width, shared = 2 * room + 1024, 1 + forms.holders.shape[1], len(forms.exit_forms)
    found = _Growing(
        counts=np.array([0, 1, 0, shared + len(kernel.chances)]),
        nodes=np.zeros((rows, width), np.int64),
        table=np.zeros(table_size(rows), np.uint64),
        starts=np.zeros(rows + 1, np.int64),
        first_weights=np.empty(rows, np.int64),
        targets=np.empty(rows, np.uint32),
        weights=np.r_[np.zeros(shared), kernel.chances, np.zeros(rows)],
    )
    ages, counts = np.empty((2, width), np.int64), found.counts
    while counts[_EXPANDED] < counts[_NODES]:
        before, affordable = int(counts[_ARCS]), budget.left / (PER_ARC_BUILT + work_per_arc)
        pause_at = min(before + _ARCS_PER_SLICE, int(affordable) + 1)
        _expand(forms, kernel.starts, kernel.exits, tables, found, room, pause_at, ages)
        budget.spend(PER_ARC_BUILT * (counts[_ARCS] - before))
        budget.foresee(work_per_arc * float(counts[_ARCS] + counts[_NODES]))
        found = _with_room(found, room, budget)
        progress.report("building the lattice", int(counts[_NODES]))
    return _sorted(found, forms)


def _with_room(found: _Growing, room: int, budget: Budget) -> _Growing:
    rows, arcs, weights = (
        grown(len(array)) if found.counts[used] + room > len(array) else len(array)
        for array, used in ((found.nodes, _NODES), (found.targets, _ARCS), (found.weights, _WEIGHTS))
    )
    # Sorting and stepping need about 80 more bytes for each node.
    budget.hold(rows * (8 * found.nodes.shape[1] + 96) + 8 * table_size(rows) + 8 * arcs + 8 * weights)
    for array, size in zip(
        (found.nodes, found.starts, found.first_weights, found.targets, found.weights),
        (rows, rows + 1, rows, arcs, weights),
        strict=True,
    ):
        resize(array, size)
    if table_size(rows) == len(found.table):
        return found
    table = np.zeros(table_size(rows), np.uint64)
    move_slots(found.table, table)
    return found._replace(table=table)


def _sorted(found: _Growing, forms: Forms) -> tuple[Lattice, Ints]:
    _, size, arcs, weights = found.counts
    nodes = found.nodes[:size]
    stages = forms.stages.astype(np.uint8)[nodes[:, 0]]
    order, renumbered = np.argsort(stages, kind="stable"), np.empty(size, np.uint32)
    renumbered[order] = np.arange(size)
    lattice = Lattice(
        stage_starts=np.r_[0, np.bincount(stages, minlength=STAGES).cumsum()],
        forms=nodes[order, 0].astype(np.uint32),
        first_arcs=found.starts[order].astype(np.uint32),
        arc_counts=np.diff(found.starts[: size + 1])[order].astype(np.uint32),
        first_weights=found.first_weights[order].astype(np.uint32),
        targets=renumbered[found.targets[:arcs]],
        weights=found.weights[:weights],
        start=int(renumbered[0]),
    )
    return lattice, nodes[:, 1:].sum(axis=1)[order]


@inner_kernel
def _add_arc(forms: Forms, tables: Tables, found: _Growing, through: int, ages: Ints) -> None:
    """Row 1 of `ages` is the source's; row 0 becomes the target."""
    form = forms.exit_forms[through]
    for column in range(forms.holders.shape[1]):
        action, age = forms.exit_actions[through, column], ages[1, column + 1]
        if action == OLDER and age < tables.oldest[forms.holders[form, column]]:
            age += 1
        ages[0, column + 1] = 0 if action == CLEAR else 1 if action == FIRST else age
    # Most ages have no atom, and then deciding on atoms needs no node.
    while forms.stages[form] == ATOMS or forms.stages[form] == ATOMS_AFTER:
        chance = 0.0
        for timer in forms.tested[form]:
            if timer >= 0:
                chance += tables.rows[tables.firsts[timer] + ages[0, forms.columns[timer] + 1], DUE]
        if chance > 0:
            break
        form = forms.exit_forms[forms.first_exits[form]]
    ages[0, 0] = form
    row, counts = np.int64(0), found.counts
    target = number(found.table, found.nodes, counts[_NODES], ages, row, tag_of(ages, row))
    counts[_NODES] += target == counts[_NODES]
    found.targets[counts[_ARCS]] = target
    counts[_ARCS] += 1


@inner_kernel
def _decision(forms: Forms, tables: Tables, node: Ints, subset: int) -> float:
    """The chance that, of the tested timers, just those of the subset expire."""
    form, chance = node[0], 1.0
    expires, lasts = (FIRES, LASTS) if forms.stages[form] == HAZARDS else (DUE, NOT_DUE)
    for bit in range(forms.tested.shape[1]):
        timer = forms.tested[form, bit]
        if timer < 0:
            break
        row = tables.firsts[timer] + node[forms.columns[timer] + 1]
        chance *= tables.rows[row, expires if subset >> bit & 1 else lasts]
    return chance


@lean_kernel
def _expand(
    forms: Forms,
    outcome_starts: Ints,
    outcome_exits: Ints,
    tables: Tables,
    found: _Growing,
    room: int,
    pause_at: int,
    ages: Ints,
) -> None:
    counts = found.counts
    while counts[_EXPANDED] < counts[_NODES]:
        if counts[_NODES] + room > len(found.nodes) or counts[_ARCS] + room > len(found.targets):
            return
        if counts[_WEIGHTS] + room > len(found.weights):
            return
        source = counts[_EXPANDED]
        node = found.nodes[source]
        form, stage = node[0], forms.stages[node[0]]
        for column in range(len(node)):
            ages[1, column] = node[column]
        subsets = 1
        for timer in forms.tested[form]:
            subsets <<= timer >= 0
        by_clock, decides = stage in (CLOCKS, CLOCK_ATOMS), subsets > 1
        first = forms.first_exits[form] if decides else outcome_starts[form]
        found.first_weights[source] = (
            first if by_clock else counts[_WEIGHTS] if decides else len(forms.exit_forms) + first
        )
        for arc in range(first, first + subsets if decides else outcome_starts[form + 1]):
            if decides and not by_clock:
                chance = _decision(forms, tables, node, arc - first)
                if chance <= 0:
                    continue
                found.weights[counts[_WEIGHTS]] = chance
                counts[_WEIGHTS] += 1
            _add_arc(forms, tables, found, arc if decides else outcome_exits[arc], ages)
        found.starts[source + 1] = counts[_ARCS]
        counts[_EXPANDED] += 1
        if counts[_ARCS] >= pause_at:
            return


# Moving probability through the lattice, step by step.

_WORK_PER_SLICE = 100_000_000


class Trajectory(NamedTuple):
    readings: Floats
    """By recorded step and query."""
    mass: Floats
    """By node, after the last step."""


def follow(
    lattice: Lattice, forms: Forms, tables: Tables, shown: Floats, earned: Floats, recorded: Ints
) -> Trajectory:
    """A reading is what the forms visited so far have `earned`, plus what is `shown` by those held now."""
    mass, readings = np.zeros(len(lattice.forms)), np.zeros((len(recorded), shown.shape[1]))
    mass[lattice.start] = 1.0
    clocked = np.flatnonzero((forms.stages == CLOCKS) | (forms.stages == CLOCK_ATOMS))
    scratch = np.empty(np.diff(lattice.stage_starts).max()), np.zeros((2, len(forms.stages)))
    cursor, last = np.zeros(2, np.int64), int(recorded[-1])
    stride = max(1, _WORK_PER_SLICE // (len(lattice.targets) + len(forms.exit_forms) + 50))
    while cursor[0] <= last:
        until = min(last, int(cursor[0]) + stride)
        _step(
            lattice, forms, tables, clocked, shown, earned, recorded, until, mass, *scratch, readings, cursor
        )
        progress.report("stepping through time", until, max(1, last))
    return Trajectory(readings, mass)


@inner_kernel
def _set_clocks(lattice: Lattice, forms: Forms, tables: Tables, clocked: Ints, step: int) -> None:
    for form in clocked:
        first, subsets = forms.first_exits[form], 1
        atoms = forms.stages[form] == CLOCK_ATOMS
        lattice.weights[first] = 1.0
        for timer in forms.tested[form]:
            if timer < 0:
                break
            row = tables.firsts[timer] + min(step if atoms else step - 1, tables.oldest[timer])
            for subset in range(first, first + subsets):
                lattice.weights[subset + subsets] = (
                    lattice.weights[subset] * tables.rows[row, DUE if atoms else FIRES]
                )
                lattice.weights[subset] *= tables.rows[row, NOT_DUE if atoms else LASTS]
            subsets *= 2


@lean_kernel
def _step(
    lattice: Lattice,
    forms: Forms,
    tables: Tables,
    clocked: Ints,
    shown: Floats,
    earned: Floats,
    recorded: Ints,
    until: int,
    mass: Floats,
    moving: Floats,
    by_form: Floats,
    readings: Floats,
    cursor: Ints,
) -> None:
    """Step 0 is the instant of time 0. `cursor` has the next step and the next record."""
    targets, weights = lattice.targets, lattice.weights
    for step in range(cursor[0], until + 1):
        if step:
            _set_clocks(lattice, forms, tables, clocked, step)
        for stage in range(0 if step else STAGES - 1, STAGES):
            first, end = np.uint64(lattice.stage_starts[stage]), np.uint64(lattice.stage_starts[stage + 1])
            for node in range(first, end):
                moving[node - first], mass[node] = mass[node], 0.0
            for node in range(first, end):
                held = moving[node - first]
                if held > 0:
                    held = max(held, FAINT)
                    by_form[0, lattice.forms[node]] += held
                    arc, weight = np.uint64(lattice.first_arcs[node]), np.uint64(lattice.first_weights[node])
                    for k in range(np.uint64(lattice.arc_counts[node])):
                        mass[targets[arc + k]] += held * weights[weight + k]
        if step == recorded[cursor[1]]:
            for node in range(np.uint64(lattice.stage_starts[CELL + 1])):
                by_form[1, lattice.forms[node]] += mass[node]
            for form in range(len(shown)):
                for query in range(shown.shape[1]):
                    reading = by_form[0, form] * earned[form, query] + by_form[1, form] * shown[form, query]
                    readings[cursor[1], query] += reading
                by_form[1, form] = 0.0
            cursor[1] += 1
    cursor[0] = until + 1


# One-number queries, put to the lattice as a Markov chain.

SOLVING_PER_ARC = 1500
_EFFORT = 1e11  # the work that the chain's solver counts as an effort of 1
# Relative errors of a solve. Later refinements use it too, so it is good even while little is wanted.
_USUAL, _FINEST = 1e-10, 1e-13
_AMPLIFICATION = 1e3  # of noise, by a full table of extrapolation


class LatticeChain:
    """Only mean stays matter in the long run, so a node's stay is its share of the way round a step."""

    def __init__(self, lattice: Lattice, total_ages: Ints, initial: Floats, step: float) -> None:
        stages = np.repeat(np.arange(STAGES, dtype=np.int8), np.diff(lattice.stage_starts))
        # Youngest first, so that one sweep of an iterative method follows a timer through its life.
        order = np.lexsort((stages, total_ages))
        renumbered = np.empty(len(order), np.int32)
        renumbered[order] = np.arange(len(order))
        counts = lattice.arc_counts[order].astype(np.int64)
        sources = np.repeat(np.arange(len(order), dtype=np.int32), counts)
        within = np.arange(len(sources)) - (counts.cumsum() - counts)[sources]
        targets = renumbered[lattice.targets[lattice.first_arcs[order][sources] + within]]
        chances = lattice.weights[lattice.first_weights[order][sources] + within]
        stages = stages[order]
        passed = (stages[targets] - stages[sources] - 1) % STAGES + 1
        self.forms = lattice.forms[order]
        self.stays = np.bincount(sources, chances * passed, len(order)) * (step / STAGES)
        kept = (chances > 0) & (sources != targets)
        sources = sources[kept]
        starts = np.searchsorted(sources, np.arange(len(order) + 1))
        self.chain = Chain(starts, targets[kept], chances[kept] / self.stays[sources], initial[order])

    def answers(
        self, kinds: Sequence[str], earned: Floats, stopped: Bools, wanted: Floats, limits: Limits
    ) -> list[Estimate]:
        """`earned` and `stopped` are by form, and `wanted` has an absolute error for each query."""
        stop, chain_queries = stopped[self.forms], []
        for kind, gains in zip(kinds, earned.T, strict=True):
            reward = gains[self.forms] / self.stays
            if kind in ("steady", "throughput"):
                chain_queries.append(ChainQuery("steady", reward))
            elif kind == "eventually":
                chain_queries.append(ChainQuery("eventually", None, stop))
            else:
                chain_queries.append(ChainQuery("accumulated_until", reward, stop))

        modest = replace(limits, effort=max(0.02, 3 * SOLVING_PER_ARC * len(self.chain.targets) / _EFFORT))
        method, unlimited = (
            ChainMethod(self.chain, chain_queries, np.empty(0), _USUAL, modest),
            Budget(np.inf, 0),
        )
        found = method.refine(np.full(len(chain_queries), np.inf), unlimited)
        size = np.where(np.isfinite(found.value), np.abs(found.value), 1.0)
        needs = np.clip(wanted / _AMPLIFICATION, _FINEST * size, _USUAL * size)
        value, error = method.refine(needs, unlimited) if (found.error > needs).any() else found
        return [Estimate(value[k : k + 1], error[k : k + 1]) for k in range(len(chain_queries))]
