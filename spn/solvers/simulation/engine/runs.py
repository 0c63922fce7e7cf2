"""The kernel that makes runs. It can stop after any firing, and go on from there."""

from __future__ import annotations

import math

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel
from spn.solvers.simulation.engine.clocks import add, gap, is_tiny, move_clock, next_due, note_chance
from spn.solvers.simulation.engine.enabling import (
    by_kick,
    by_priority,
    by_rate,
    fire,
    make_stale,
    retest,
    start_kicks,
)
from spn.solvers.simulation.engine.forcing import HELD_BACK, NOT_EXPONENTIAL, force_choice, force_race
from spn.solvers.simulation.engine.layout import (
    DUE,
    EVENTUALLY,
    FIRING_FAULT,
    FULL,
    IDLE,
    INSPECT,
    REACHED,
    READY,
    RUN_OVER,
    SLICE_OVER,
    UNTIL,
    WATCH_FAULT,
    Record,
    State,
    Tables,
)
from spn.solvers.simulation.engine.probes import aim_probe
from spn.solvers.simulation.engine.sampling import LONGEST, SHORTEST, reseed, uniform
from spn.solvers.simulation.engine.watching import close_run, observe, open_batches, record
from spn.statespace.firing import DISABLED, NetArrays

# A firing that is yet to be chosen: from the ready or due transitions, or from the exponential ones.
_LISTED, _EXPONENTIAL = NOT_EXPONENTIAL, -8


@inner_kernel
def _begin(tables: Tables, state: State, run: Record) -> None:
    reseed(state.bits, state.key, run.number)
    for place in range(len(tables.initial)):
        state.marking[place] = state.after[place] = tables.initial[place]
    for node in range(len(state.rates)):
        state.rates[node] = 0.0
    for node in range(len(state.dues)):
        state.dues[node] = math.inf
    for row in range(len(state.sizes)):
        state.sizes[row] = 0
    for index in range(len(state.items)):
        item = state.items[index]
        item.stale, item.fired, item.status, item.strength = 0, 0, IDLE, DISABLED
        make_stale(state, index)
    run.open = run.output = run.timers = run.steps = run.still = run.kicks = run.aided = 0
    for index in range(len(state.watches)):
        watch = state.watches[index]
        watch.verdict = 0.0 if run.keeping else watch.verdict
        watch.level, watch.total = 0.0, watch.verdict
        watch.open = watch.kind <= REACHED and watch.verdict == 0
        run.open += watch.open and watch.kind in (UNTIL, EVENTUALLY)
    run.high = run.low = run.origin_high = run.origin_low = run.late = run.batch = run.lead_time = 0.0
    run.active, run.leading, run.began, run.inspect_at = 1, run.lead > 0, run.work, run.patience
    run.work += 8 + (len(tables.initial) + len(state.items)) // 4
    if run.kick_at == 0:
        start_kicks(state, run)
    if len(tables.targets):
        aim_probe(tables, state)


@inner_kernel
def _kick(
    net: NetArrays, state: State, run: Record, chosen: int, wait: float, until_due: float
) -> tuple[int, float]:
    """Perhaps a lull until a timer is due, or a transition out of its turn. Gives the firing and the wait."""
    run.kicks -= 1
    luck, timing = uniform(state.bits), until_due < math.inf
    if timing and uniform(state.bits) < run.lulls:
        return _LISTED, until_due
    kicked = by_kick(net, state, run) if luck < 0.85 else -1
    if kicked < 0:
        return chosen, wait
    # A late one leaves the timers at unlikely ages.
    return kicked, until_due * uniform(state.bits) if timing and luck < 0.25 else min(wait, SHORTEST)


@inner_kernel
def _pass_time(net: NetArrays, tables: Tables, state: State, run: Record) -> int:
    """In a tangible marking, go to the next firing. Gives its transition or its kind, or a reason to stop."""
    chosen, wait, high, low, tiny = _LISTED, math.inf, math.inf, 0.0, 0.0
    if state.dues[1] < math.inf:
        timer = state.items[next_due(tables, state, run)]
        high, low, tiny = timer.high, timer.low, timer.tiny
        wait = gap((high - run.high) + (low - run.low), tiny, 0.0, high)
        if wait <= 0:
            return _LISTED
    until_due, kicking = wait, run.kicks > 0
    if state.rates[1] > 0:
        note_chance(run, SHORTEST)
        delay = min(max(-math.log(uniform(state.bits)) / state.rates[1], SHORTEST), LONGEST)
        if delay < wait:
            chosen, wait = _EXPONENTIAL, delay
        if run.forcing:
            chosen, wait = force_race(tables, state, chosen == _EXPONENTIAL, wait, until_due)
    if kicking:
        chosen, wait = _kick(net, state, run, chosen, wait, until_due)
    if chosen != _LISTED:
        tiny = wait if is_tiny(run, wait) else 0.0
        high, low = add(run.high, run.low, wait - tiny)
    if run.leading and ((run.steps >= 2 * run.lead and not kicking) or wait == math.inf):
        open_batches(state, run)
    if not observe(net, state, run) or not (run.leading or record(net, state, run, high, low, tiny)):
        return WATCH_FAULT
    if wait == math.inf or (run.open == 0 and run.output == len(state.times)):
        run.late_deaths += wait == math.inf and run.steps > 2 * run.lead
        return RUN_OVER
    if run.leading and run.lead <= run.steps < 2 * run.lead:
        run.batch += wait
    for index in range(np.uint64(run.integrals)):
        state.watches[index].total += state.watches[index].level * wait
    move_clock(tables, state, run, high, low, tiny)
    if chosen == _LISTED:
        for position in range(state.sizes[DUE]):
            timer = state.items[state.lists[DUE, position]]
            timer.high, timer.low, timer.tiny = high, low, 0.0
    run.steps += 1
    if run.kick_at > 0 and run.steps == 2 * run.lead:
        start_kicks(state, run)
    run.still = 0
    return chosen


@lean_kernel
def advance(net: NetArrays, tables: Tables, state: State, until_work: int) -> int:
    """Make runs until there is a reason to return, and give it."""
    run = state.run[0]
    while run.work < until_work:
        if not run.active:
            if run.row == run.rows:
                return FULL
            _begin(tables, state, run)
        elif run.work - run.began >= run.inspect_at:
            return INSPECT
        for group in range(2):  # timed transitions are tested only where no immediate one is enabled
            if not retest(net, tables, state, run, group):
                return FIRING_FAULT
            if state.sizes[READY]:
                break
        chosen = _LISTED if state.sizes[READY] else _pass_time(net, tables, state, run)
        if chosen == _LISTED:
            row = READY if state.sizes[READY] else DUE
            chosen = by_priority(state, run, row)
            if run.forcing and state.sizes[row] > 1:
                chosen = force_choice(state, row, chosen)
            run.still += 1
        elif chosen == _EXPONENTIAL:
            chosen = by_rate(tables, state)
        if chosen == RUN_OVER:
            close_run(state, run)
        elif chosen < 0:
            if chosen != HELD_BACK:
                return chosen
        elif not fire(net, tables, state, run, chosen):
            return FIRING_FAULT
    return SLICE_OVER
