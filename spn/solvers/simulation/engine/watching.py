"""Reading the queries off a run as it goes."""

from __future__ import annotations

import math

import numpy as np

from spn.jit.kernels import inner_kernel
from spn.solvers.simulation.engine.clocks import elapsed, gap
from spn.solvers.simulation.engine.layout import (
    BATCHES,
    EVENTUALLY,
    FIRINGS,
    INTEGRAL,
    MEAN,
    REACHED,
    RUNNING,
    UNTIL,
    WAITING,
    WATCHES,
    Record,
    State,
)
from spn.solvers.simulation.engine.sampling import uniform
from spn.statespace.firing import NetArrays, value

_MOST_PATIENCE = 30_000_000


@inner_kernel
def observe(net: NetArrays, state: State, run: Record) -> bool:
    """Update the stale watches, in a marking in which time passes. False on a fault."""
    for position in range(state.sizes[WATCHES]):
        index = state.lists[WATCHES, position]
        item, watch = state.items[np.uint64(index)], state.watches[np.uint64(index - len(net.transitions))]
        item.stale = 0
        if not watch.open or (watch.kind in (INTEGRAL, REACHED) and run.output == len(state.times)):
            continue
        run.work += item.cost
        holds = 0.0 if watch.kind == INTEGRAL else value(net, watch.condition, state.marking, state.stack)
        watch.level = value(net, watch.reward, state.marking, state.stack) if holds == 0 else 0.0
        if holds != holds or not math.isfinite(watch.level):
            run.culprit = index - len(net.transitions)
            return False
        if holds == 0:
            watch.lowest, watch.highest = min(watch.lowest, watch.level), max(watch.highest, watch.level)
        else:
            watch.open = 0
            if watch.kind != UNTIL:
                watch.total = 1.0
            if watch.kind != REACHED:
                run.open -= 1
                watch.certain = run.chance_from > elapsed(run) * (1 + 1e-9)
    state.sizes[WATCHES] = 0
    return True


@inner_kernel
def record(net: NetArrays, state: State, run: Record, high: float, low: float, tiny: float) -> bool:
    """Note the outputs that come before the next firing, which is at this instant. False on a fault."""
    while run.output < len(state.times):
        time = state.times[run.output]
        coarse = ((time - run.origin_high) - high) - (run.origin_low + low)
        if gap(coarse, -run.late, tiny, time) >= 0:
            break
        since = max(time - elapsed(run), 0.0)
        for index in range(len(state.watches)):
            watch = state.watches[index]
            if watch.kind == MEAN:
                reading = value(net, watch.reward, state.marking, state.stack)
                if not math.isfinite(reading):
                    run.culprit = index
                    return False
            elif watch.kind == FIRINGS:
                reading = float(state.items[watch.transition].fired)
            elif watch.kind == INTEGRAL:
                reading = watch.total + watch.level * since
            elif watch.kind == REACHED:
                reading = watch.total
            else:
                continue
            state.rows[run.row, watch.column + run.output] = reading
            run.work += state.items[index + len(net.transitions)].cost
        run.output += 1
    return True


@inner_kernel
def open_batches(state: State, run: Record) -> None:
    """End a long run's lead, and restart its clock. Random lengths keep batches out of step with a cycle."""
    bits, run.lead_time = state.bits, elapsed(run)
    run.batch = (run.batch if run.batch > 0 else max(elapsed(run), 1.0)) * (1 + uniform(bits) / 2)
    offset = (uniform(bits) + uniform(bits) + uniform(bits)) / 3
    for batch in range(BATCHES + 2):
        state.times[batch] = (1 + offset + batch) * run.batch
    for index in range(run.integrals):
        state.watches[index].total = 0.0
    run.origin_high, run.origin_low, run.late, run.leading = -run.high, -run.low, 0.0, 0


@inner_kernel
def close_run(state: State, run: Record) -> None:
    """Watches that are still open are in a dead marking."""
    for index in range(len(state.watches)):
        watch = state.watches[index]
        if watch.kind == UNTIL and watch.open and watch.level != 0:
            watch.total = watch.level * math.inf
            if watch.reward >= 0:
                watch.verdict = watch.total
        if watch.kind in (UNTIL, EVENTUALLY):
            state.rows[run.row, watch.column] = watch.total
    state.rows[run.row, state.rows.shape[1] - 1] = run.batch if run.lead else elapsed(run)
    for index in range(len(state.items)):
        item = state.items[index]
        item.firings += item.fired
        item.enabled_steps += (run.steps + 1) * (item.strength > 0)
    if len(state.odds):
        state.odds[run.row, 0] = 0.0 if run.forcing == WAITING else run.weight
        timer = state.items[run.forced_timer]
        lasts = run.forced_timer >= 0 and timer.status == RUNNING and timer.armed_at == run.forced_at
        state.odds[run.row, 1] = timer.high + run.origin_high - state.times[-1] if lasts and run.lead else 0.0
    if not run.aided:  # runs this long end by themselves, and need no inspection
        run.patience = max(run.patience, min(run.work - run.began, _MOST_PATIENCE))
    run.row += 1
    run.number += 1
    run.active = 0
