"""Moving probability through the lattice, step by step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel
from spn.solvers.timers.lattice.ages import DUE, FAINT, FIRES, LASTS, NOT_DUE
from spn.solvers.timers.lattice.nodes import Lattice, Tables
from spn.solvers.timers.lattice.scheme import CELL, CLOCK_ATOMS, CLOCKS, STAGES, Forms
from spn.support import progress
from spn.support.arrays import Floats, Ints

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
