"""The one-step kernel: where each moving form leads, and what it earns on the way.

Take the step graph's rates as a matrix A, with each position still to come as a rate of 1 that is not
subtracted on the diagonal. Then exp(A) integrates over every placing of the positions in the cell (as
in Van Loan's block exponentials). It is summed by uniformization, which never subtracts, so that small
chances keep their digits. What the sum leaves out is counted.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spn.jit.kernels import lean_kernel
from spn.solvers.numerics.budget import Allowance
from spn.solvers.timers.lattice.ages import FAINT, NEGLIGIBLE
from spn.solvers.timers.lattice.scheme import CELL, Scheme
from spn.solvers.timers.lattice.step_graph import Reduced
from spn.support import progress
from spn.support.arrays import Floats, Ints
from spn.support.growing import grown, resize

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


def one_step_kernel(
    scheme: Scheme, reduced: Reduced, earnings: Floats, allowance: Allowance
) -> OneStepKernel:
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
    rows, ends, chances, gains, complete = _cross_cell(cell, entries[in_cell], floor, allowance)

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
    cell: _Cell, entries: Ints, floor: float, allowance: Allowance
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
            allowance.hold(64 * room)
            for array in (rows, ends, chances):
                resize(array, room)
        _uniformize(cell, entries, pace, floor, worth, *scratch, rows, ends, chances, gains, cursor)
        allowance.spend(2 * cursor[_WORK])
        progress.report("crossing a cell", int(cursor[_DONE]), len(entries))
    used = cursor[_USED]
    return rows[:used], ends[:used], chances[:used], gains, not cursor[_DROPPED]


def _worth(pace: float, most: int) -> Floats:
    """Row 0 has the Poisson weights. Row j + 1 has what a unit at term n, with j positions left, ends as."""
    terms = np.arange(int(pace + 18 * math.sqrt(pace) + 34) + most)  # the rest is FAINT
    logs = terms * math.log(pace) - np.r_[0.0, np.log(terms[1:]).cumsum()]
    worth = np.zeros((most + 2, len(terms) + 1))
    worth[0, :-1] = np.exp(logs - logs.max())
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
