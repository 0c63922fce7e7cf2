"""The arrays that the simulation's kernels work on."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spn.support.arrays import Floats, Ints

Records = NDArray[Any]
Record = Any

# Rows of `State.lists`. The first four hold the stale items of each group: those that are tested in every
# marking, those that are tested only in tangible ones, speeds, and watches. A row for each hub follows DUE.
AT_ONCE, TANGIBLE, SPEEDS, WATCHES, READY, DUE = range(6)
# Kinds of watch, in the order in which they are stored.
INTEGRAL, UNTIL, EVENTUALLY, REACHED, MEAN, FIRINGS = range(6)
# Why a kernel returns. Any of these may stand in place of a transition.
FULL, SLICE_OVER, INSPECT, RUN_OVER, NEEDS_LAW, NEEDS_ROOM = range(-1, -7, -1)
FIRING_ERROR, WATCH_ERROR, SPEED_ERROR, TOO_MANY_TIMERS = range(-7, -11, -1)
# Columns of `Tables.laws`: rows of `Tables.parts`, and rows of `Tables.knots`.
FIRST_PART, LAST_PART, FIRST_KNOT, FIRST_MARK, TAIL_MARK, END_MARK = range(6)
# Columns of `Tables.arguments`, whose operands follow.
ARGUMENTS, IS_FIXED, OPERANDS = range(3)

FIRING_WORK = 6
"""Work is counted in tests of a simple transition."""

BATCHES = 8
"""A long run has this many batches after one that serves as a check."""


def record(whole: str, real: str) -> np.dtype[Any]:
    return np.dtype(
        [*((name, np.int64) for name in whole.split()), *((name, float) for name in real.split())]
    )


TERM = record("place", "sign offset cap")
"""The number sign * tokens + offset, kept from 0 to cap."""
ITEM = record(
    # A transition, or after those a speed or a watch. Spans of `Tables.moves` and `Tables.links` tell what a
    # `simple` firing changes, the items that this makes stale, the timers that it may stop, and for a `quick`
    # one, which touches only rates, the nodes above those.
    "quick first_move end_move first_link first_test first_node end_node leaf simple first_reset end_reset"
    # If it is `tabled`, its value is `factor` times its terms, of which there are two at least.
    " tabled first_term end_term kind group start cost"
    # While the place `gate` is empty, it does not listen to the row `hub`.
    " hub gate"
    # A law is a row of `Tables.laws`, or the complement (~) of one of `Tables.arguments`. A `gen` and the
    # item
    # of its speed are each other's `partner`.
    " law first_law age_memory drops_oldest partner operand",
    "factor priority weight",
)
STATUS = record(
    # Its timers form a list from `head`, in which those that go last come first. The first `active` of them
    # are enabled, up to `edge`. `spot` is its position among the ready ones, and `hub_spot` in its hub's row.
    "stale fired spot hub_spot head edge active",
    "strength speed",
)
TIMER = record(
    # `owner` is -1 if it is unused. For splitting, it has passed the marks of its law before `mark`.
    "owner next previous running law mark probed",
    # It is due at high + low + tiny, or has that much of its delay to go. At `since` it had the age `age`.
    "high low tiny age since_high since_low born hazard",
)
WATCH = record(
    "kind reward condition transition column cost certain",
    # A `time_to` that is known to be infinite has that `verdict`, and is watched no more.
    "verdict lowest highest",
)
READING = record("open", "level total since_high since_low")
NOW = record(
    "timers free steps still output open leading opening inspect_at last",
    # The clock is high + low since the origin, plus `late`; see `runs`. `spent` is all the time that has
    # passed.
    "high low origin_high origin_low late spent_high spent_low batch warmed",
)
RUN = record(
    "number row rows active culprit work began patience aided keeping lead late_deaths", "scale chance_from"
)


class Tables(NamedTuple):
    """What no run changes."""

    fresh: Ints
    """`State.words` at the start of a run."""
    items: Records
    terms: Records
    moves: Ints
    """Rows of a place and the change in its tokens."""
    links: Ints
    """An item, or the complement of a hub's row. It begins with the readers of each place."""
    first_reader: Ints
    starts: Ints
    """Of each row of `State.lists`."""
    exponentials: Ints
    """The transition at each leaf of the tree of rates."""
    shifts: Floats
    """If those are few and all quick: what each adds to the terms of each, and then a row of zeros."""
    laws: Ints
    parts: Floats
    knots: Floats
    """Rows of an age and its cumulative hazard."""
    arguments: Ints
    """A row for each delay that reads the marking."""
    known: Floats
    """Sorted rows of such a delay, the values of its arguments, and the law that they give."""


class State(NamedTuple):
    words: Ints
    """The state of one run, so that one copy clones it. The arrays down to `dues` lie in it."""
    now: Records
    statuses: Records
    timers: Records
    readings: Records
    marking: Ints
    after: Ints
    lists: Ints
    sizes: Ints
    rates: Floats
    """A tree of sums, in which node n has the children 4n to 4n + 3."""
    dues: Floats
    """A binary tree of minima."""
    run: Records
    watches: Records
    overdue: Ints
    """For each transition, the long runs in which one of its timers lasted from the warm-up to the end."""
    stack: Floats
    sought: Floats
    lanes: Floats
    bits: Ints
    key: Ints
    times: Floats
    rows: Floats
    """One for each finished run. The last column is its duration, or for a long run that of a batch."""
