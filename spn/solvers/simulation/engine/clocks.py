"""Instants, and the timers that wait for them.

An instant is an unevaluated sum high + low + tiny. The first two make one number of twice the usual
precision, so that no number of steps or pauses adds rounding to that of the delays as written, and
two of them within `SAME_INSTANT` are equal. A delay so short that this would swallow it goes into `tiny`,
which is kept relative to the present and compared on its own scale.
"""

from __future__ import annotations

import math

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel
from spn.solvers.distributions.instants import SAME_INSTANT
from spn.solvers.simulation.engine.layout import DUE, IDLE, PAUSED, RUNNING, Record, State, Tables
from spn.solvers.simulation.engine.probes import force_delay
from spn.solvers.simulation.engine.sampling import SHORTEST, draw
from spn.support.arrays import Floats

_TINY_FIXED = 10 * SAME_INSTANT
_TINY_CONTINUOUS = 1000 * SAME_INSTANT


@inner_kernel
def add(high: float, low: float, x: float) -> tuple[float, float]:
    total = high + x
    share = total - high
    low += (high - (total - share)) + (x - share)
    high = total + low
    return high, low - (high - total)


@inner_kernel
def gap(coarse: float, tiny: float, other_tiny: float, scale: float) -> float:
    """How much later one instant is than another, given the difference of their coarse parts."""
    fine = tiny - other_tiny
    if abs(coarse) > SAME_INSTANT * scale:
        return coarse + fine if abs(coarse + fine) > SAME_INSTANT * scale else 0.0
    return fine if abs(fine) > SAME_INSTANT * (abs(tiny) + abs(other_tiny)) else 0.0


@inner_kernel
def elapsed(run: Record) -> float:
    return run.origin_high + run.high + run.late


@inner_kernel
def is_tiny(run: Record, continuous: float) -> bool:
    return continuous < _TINY_CONTINUOUS * (abs(run.origin_high) + run.high + run.scale)


@inner_kernel
def note_chance(run: Record, delay: float) -> None:
    """Chance may tell from this long after the present. Before that, all runs are the same."""
    run.chance_from = min(run.chance_from, elapsed(run) + delay)


@lean_kernel
def _set_due(dues: Floats, leaf: int, due: float) -> None:
    node = np.uint64(leaf + len(dues) // 2)
    while node:
        dues[node] = due
        due = min(due, dues[node ^ np.uint64(1)])
        node >>= np.uint64(1)


@inner_kernel
def start_timer(tables: Tables, state: State, run: Record, timer: Record) -> None:
    """Resume a paused timer, or draw for an idle one."""
    if timer.status == IDLE:
        if run.timers == 0:  # nothing refers to the origin, and a nearer one keeps more digits
            high, low = add(run.origin_high, run.origin_low + run.low, run.high)
            run.origin_high, run.origin_low, run.high, run.low = high, low, 0.0, 0.0
        run.timers += 1
        fixed, more = draw(tables.parts, timer.first_part, timer.last_part, state.bits)
        timer.draws += 1
        if run.forcing:
            fixed, more = force_delay(tables, state, tables.timers[timer.leaf], fixed, more)
        if timer.first_part < timer.last_part or more > 0:
            note_chance(run, 0.0 if timer.first_part < timer.last_part else fixed + SHORTEST)
        tiny = 0.0
        if fixed < _TINY_FIXED * run.high:
            fixed, tiny = 0.0, fixed
        if is_tiny(run, more):
            more, tiny = 0.0, tiny + more
        timer.high, timer.low = add(fixed, 0.0, more)
        timer.tiny, timer.armed_at = tiny, run.steps
    timer.high, timer.low = add(run.high, run.low + timer.low, timer.high)
    timer.status = RUNNING
    _set_due(state.dues, timer.leaf, timer.high + timer.tiny)


@lean_kernel
def stop_timer(dues: Floats, run: Record, timer: Record, pause: int) -> None:
    if timer.status == RUNNING:
        _set_due(dues, timer.leaf, math.inf)
        timer.high, timer.low = add(timer.high, timer.low - run.low, -run.high)
    if not pause:
        run.timers -= 1
    timer.status = PAUSED if pause else IDLE


@inner_kernel
def next_due(tables: Tables, state: State, run: Record) -> int:
    """List in DUE the running timers that are due first, and give one of them. There must be one."""
    dues, leaves = state.dues, len(state.dues) // 2
    bound = dues[1] + 8 * SAME_INSTANT * (abs(dues[1]) + run.high + abs(run.late))
    node, count, first = 1, 0, 0
    while node:
        if dues[node] <= bound:
            if node < leaves:
                node *= 2
                continue
            t = tables.timers[node - leaves]
            a, b = state.items[t], state.items[first]
            later = gap((a.high - b.high) + (a.low - b.low), a.tiny, b.tiny, a.high) if count else -1.0
            if later < 0:
                first, count = t, 0
            if later <= 0:
                state.lists[DUE, count] = t
                count += 1
        while node & 1:
            node >>= 1
        node += node > 0
    state.sizes[DUE] = count
    run.work += count
    return first


@inner_kernel
def move_clock(tables: Tables, state: State, run: Record, high: float, low: float, tiny: float) -> None:
    run.high, run.low = high, low
    if tiny != 0:
        run.late += tiny
        run.work += len(tables.timers)
        for leaf in range(len(tables.timers)):
            timer = state.items[tables.timers[leaf]]
            if timer.status == RUNNING:
                timer.tiny -= tiny
                _set_due(state.dues, leaf, timer.high + timer.tiny)
