"""The arrays that the simulation's kernels work on."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spn.support.arrays import Floats, Ints

Records = NDArray[Any]
Record = Any

# The groups of items. The first three are also rows of `State.lists`, which hold those that are stale.
IMMEDIATES, TIMED, WATCHES, READY, DUE = range(5)
IDLE, RUNNING, PAUSED = range(3)
# Kinds of watch, in the order in which they are stored.
INTEGRAL, UNTIL, EVENTUALLY, REACHED, MEAN, FIRINGS = range(6)
# Why `advance` returns. The last three also stand for a step that fired nothing.
FULL, SLICE_OVER, INSPECT, RUN_OVER, FIRING_ERROR, WATCH_ERROR = range(-1, -7, -1)
# How a forced run forces its target: an exponential firing early or late, a contest, or an extreme delay.
HASTEN, HOLD, CHOOSE, DRAW = range(4)
CHANCES = ("enabled_steps", "firings", "contests", "draws")
"""The fields that count an item's chances for each of these, over all runs."""
# The stages of a forced run.
PLAIN, WAITING, HOLDING, BIASING = range(4)

FIRING_WORK = 6
"""Work is counted in tests of a simple transition."""

BATCHES = 8
"""A long run has this many batches after one that serves as a check."""


def _record(whole: str, real: str) -> np.dtype[Any]:
    return np.dtype(
        [*((name, np.int64) for name in whole.split()), *((name, float) for name in real.split())]
    )


ITEM = _record(
    # A transition, or after those a watch. `leaf` is its place in a tree or among the ready ones.
    "group stale cost leaf fired"
    # A timer: rows of `Tables.parts`, and entries of `Tables.resets`.
    " status age_memory first_part last_part first_reset end_reset any_age armed_at"
    # For forced runs: rows of `Tables.extremes`, and whether plain runs seldom get to it.
    f" first_extreme end_extreme novel {' '.join(CHANCES)}",
    # A timer is due at high + low + tiny, or has that long to go if it is paused. Biased steps go by `bias`.
    "strength priority high low tiny bias",
)
WATCH = _record(
    "kind reward condition transition column open certain",
    # A `time_to` that is known to be infinite has that `verdict`, and is watched no more.
    "level total verdict lowest highest",
)
RUN = _record(
    "number row rows active culprit work began inspect_at patience aided steps still"
    " integrals output open timers keeping lead leading bias_at biased least_biased most_biased late_deaths"
    " forcing target manner countdown moves episode_end forced_timer forced_at",
    # The clock is high + low since the origin, plus `late`; see `runs`.
    "high low origin_high origin_low late scale batch lead_time chance_from"
    " wait_share weight held bias_share",
)


class Tables(NamedTuple):
    """What no run changes."""

    initial: Ints
    first_reader: Ints
    readers: Ints
    """The items that read each place."""
    resets: Ints
    exponentials: Ints
    timers: Ints
    """Like `exponentials`, the transition at each leaf of its tree."""
    parts: Floats
    extremes: Floats
    """Rows of a fixed delay, a continuous one to add, and the probability of one as extreme."""
    targets: Floats
    """Rows of an item, a manner, and its chances in a run. The runs are forced runs if there are any."""


class State(NamedTuple):
    run: Records
    items: Records
    watches: Records
    marking: Ints
    after: Ints
    stack: Floats
    bits: Ints
    key: Ints
    lists: Ints
    sizes: Ints
    rates: Floats
    """A binary tree of sums."""
    dues: Floats
    """A binary tree of minima."""
    times: Floats
    rows: Floats
    """One for each finished run. The last column is its duration, or for a long run that of a batch."""
    odds: Floats
    """For each row of a forced run its weight, and the time that a forced delay had yet to run."""
