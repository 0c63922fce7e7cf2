"""The kernel that makes runs: its clock and timers, its firings, and what it reads off for the queries.

An instant is an unevaluated sum high + low + tiny. The first two make one number of twice the usual
precision, so that no number of steps or pauses adds rounding to that of the delays as written, and
two of them within `SAME_INSTANT` are equal. A delay so short that this would swallow it goes into `tiny`,
which is kept relative to the present and compared on its own scale.
"""

from __future__ import annotations

import math

import numpy as np

from spn.jit.kernels import inner_kernel, lean_kernel, unsigned
from spn.solvers.distributions.instants import SAME_INSTANT
from spn.solvers.simulation.forcing import (
    HELD_BACK,
    NOT_EXPONENTIAL,
    aim_forcing,
    force_choice,
    force_delay,
    force_race,
)
from spn.solvers.simulation.layout import (
    BATCHES,
    DUE,
    EVENTUALLY,
    FIRING_ERROR,
    FIRING_WORK,
    FIRINGS,
    FULL,
    IDLE,
    IMMEDIATES,
    INSPECT,
    INTEGRAL,
    MEAN,
    PAUSED,
    REACHED,
    READY,
    RUN_OVER,
    RUNNING,
    SLICE_OVER,
    UNTIL,
    WAITING,
    WATCH_ERROR,
    WATCHES,
    Record,
    State,
    Tables,
)
from spn.solvers.simulation.sampling import LONGEST, SHORTEST, draw, reseed, uniform
from spn.statespace.firing import (
    DISABLED,
    END,
    INPUTS,
    INVALID,
    OUTPUTS,
    PLACE,
    READS,
    NetArrays,
    copy_changes,
    intensity,
    put,
    take,
    value,
)
from spn.statespace.timed import keeps_age, leader, tie_weight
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


# Firing a transition, and testing again only what that may have changed.


@inner_kernel
def make_stale(state: State, index: int) -> None:
    """With no branch, which would be hard to predict: an item listed already is written past the end."""
    item = state.items[unsigned(index)]
    group = unsigned(item.group)
    state.lists[group, unsigned(state.sizes[group])] = index
    state.sizes[group] += 1 - item.stale
    item.stale = 1


@inner_kernel
def retest(net: NetArrays, tables: Tables, state: State, run: Record, group: int) -> bool:
    """Bring a group's stale transitions up to date. False on an error."""
    for position in range(unsigned(state.sizes[group])):
        t = state.lists[group, position]
        item = state.items[unsigned(t)]
        strength = intensity(net, t, state.marking, state.stack)
        item.stale = 0
        run.work += item.cost
        if strength == INVALID:
            run.culprit = t
            return False
        if item.first_part >= 0:
            if strength != DISABLED and item.status != RUNNING:
                start_timer(tables, state, run, item)
        elif group != IMMEDIATES:
            _set_rate(state.rates, item.leaf, max(strength, 0.0))
            item.enabled_steps += run.steps * (np.int64(item.strength > 0) - np.int64(strength > 0))
        elif strength != DISABLED and item.strength == DISABLED:
            item.leaf = state.sizes[READY]
            state.lists[READY, item.leaf] = t
            state.sizes[READY] += 1
        elif strength == DISABLED and item.strength != DISABLED:
            state.sizes[READY] -= 1
            last = state.lists[READY, item.leaf] = state.lists[READY, state.sizes[READY]]
            state.items[last].leaf = item.leaf
        item.strength = strength
    state.sizes[group] = 0
    return True


@inner_kernel
def _set_rate(rates: Floats, leaf: int, rate: float) -> None:
    """Sums are made anew and never corrected, so a huge rate leaves no rounding behind."""
    node = unsigned(leaf + len(rates) // 2)
    if rates[node] != rate:
        while node:
            rates[node] = rate
            rate += rates[node ^ unsigned(1)]
            node >>= unsigned(1)


@inner_kernel
def by_rate(tables: Tables, state: State) -> int:
    rates, node = state.rates, unsigned(1)
    leaves, share = unsigned(len(rates) // 2), uniform(state.bits) * rates[1]
    while node < leaves:
        node += node
        left = rates[node]
        right = (share >= left) & (rates[node + unsigned(1)] > 0)
        share -= left * right
        node += unsigned(right)
    return tables.exponentials[node - leaves]


@inner_kernel
def by_priority(state: State, run: Record, row: int) -> int:
    """One of a list: by the rule for ties, and in a biased step by bias."""
    size, listed = state.sizes[row], state.lists
    chosen = listed[row, 0]
    if size == 1:
        return chosen
    run.work += size
    best, heaviest = -np.inf, 0.0
    for position in range(size):
        item = state.items[listed[row, position]]
        best, heaviest = leader(item.priority, item.strength, best, heaviest)
    total = 0.0
    for position in range(size):
        item = state.items[listed[row, position]]
        weight = tie_weight(item.priority, item.strength, best, heaviest)
        if weight > 0:
            weight = item.bias if run.biased else weight
            item.contests += 1
            if total > 0:
                note_chance(run, 0.0)
            if total == 0 or uniform(state.bits) * (total + weight) < weight:
                chosen = listed[row, position]
            total += weight
    return chosen


@inner_kernel
def by_bias(net: NetArrays, state: State, run: Record) -> int:
    """One of those that could fire now, however unlikely, or of a long run's overdue timers; or -1."""
    chosen, total = -1, 0.0
    run.work += len(net.transitions) // 4
    for t in range(len(net.transitions)):
        item = state.items[t]
        overdue = item.status == RUNNING and 0 < run.lead < run.steps - item.armed_at
        if item.strength != DISABLED and (item.any_age or overdue):
            total += item.bias
            if uniform(state.bits) * total < item.bias:
                chosen = t
    return chosen


@inner_kernel
def start_biasing(state: State, run: Record) -> None:
    """Each run has its own biases, so that its biased steps lead far in one direction."""
    run.biased = int(run.least_biased * (run.most_biased / run.least_biased) ** uniform(state.bits)) + 1
    run.wait_share = 0.9 * uniform(state.bits)
    for index in range(len(state.items)):
        state.items[index].bias = 30.0 ** uniform(state.bits)


@inner_kernel
def fire(net: NetArrays, tables: Tables, state: State, run: Record, t: int) -> bool:
    """False on an error, which leaves the marking as it was."""
    marking, after, table, fired = state.marking, state.after, net.transitions, state.items[unsigned(t)]
    fired.fired += 1
    run.work += FIRING_WORK
    for entry in range(fired.first_reset, fired.end_reset):
        timer = state.items[tables.resets[entry]]
        if timer.status != IDLE:
            stop_timer(state.dues, run, timer, 0)
            make_stale(state, tables.resets[entry])
    take(net, t, marking, after, state.stack)
    first, end = table[unsigned(t), INPUTS], table[unsigned(t), READS]
    for phase in range(2):
        if phase:
            if not put(net, t, marking, after, state.stack):
                run.culprit = t
                return False
            first, end = table[unsigned(t), OUTPUTS], table[unsigned(t), END]
        for arc in range(unsigned(first), unsigned(end)):
            place = unsigned(net.arcs[arc, PLACE])
            for entry in range(
                unsigned(tables.first_reader[place]), unsigned(tables.first_reader[place + unsigned(1)])
            ):
                reader = tables.readers[entry]
                make_stale(state, reader)
                item = state.items[unsigned(reader)]
                if item.status == RUNNING:
                    run.work += item.cost
                    enabled = intensity(net, reader, after, state.stack) != DISABLED
                    if not enabled:
                        stop_timer(state.dues, run, item, keeps_age(enabled, item.age_memory))
    copy_changes(net, t, after, marking)
    return True


# Reading the queries off a run as it goes.

_MOST_PATIENCE = 30_000_000


@inner_kernel
def observe(net: NetArrays, state: State, run: Record) -> bool:
    """Update the stale watches, in a marking in which time passes. False on an error."""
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
    """Note the outputs that come before the next firing, which is at this instant. False on an error."""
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


# The kernel that makes runs. It can stop after any firing, and go on from there.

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
    run.open = run.output = run.timers = run.steps = run.still = run.biased = run.aided = 0
    for index in range(len(state.watches)):
        watch = state.watches[index]
        watch.verdict = 0.0 if run.keeping else watch.verdict
        watch.level, watch.total = 0.0, watch.verdict
        watch.open = watch.kind <= REACHED and watch.verdict == 0
        run.open += watch.open and watch.kind in (UNTIL, EVENTUALLY)
    run.high = run.low = run.origin_high = run.origin_low = run.late = run.batch = run.lead_time = 0.0
    run.active, run.leading, run.began, run.inspect_at = 1, run.lead > 0, run.work, run.patience
    run.work += 8 + (len(tables.initial) + len(state.items)) // 4
    if run.bias_at == 0:
        start_biasing(state, run)
    if len(tables.targets):
        aim_forcing(tables, state)


@inner_kernel
def _biased_step(
    net: NetArrays, state: State, run: Record, chosen: int, wait: float, until_due: float
) -> tuple[int, float]:
    """Perhaps a wait until a timer is due, or a transition out of its turn. Gives the firing and the wait."""
    run.biased -= 1
    luck, timing = uniform(state.bits), until_due < math.inf
    if timing and uniform(state.bits) < run.wait_share:
        return _LISTED, until_due
    biased = by_bias(net, state, run) if luck < 0.85 else -1
    if biased < 0:
        return chosen, wait
    # A late one leaves the timers at unlikely ages.
    return biased, until_due * uniform(state.bits) if timing and luck < 0.25 else min(wait, SHORTEST)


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
    until_due, biasing = wait, run.biased > 0
    if state.rates[1] > 0:
        note_chance(run, SHORTEST)
        delay = min(max(-math.log(uniform(state.bits)) / state.rates[1], SHORTEST), LONGEST)
        if delay < wait:
            chosen, wait = _EXPONENTIAL, delay
        if run.forcing:
            chosen = by_rate(tables, state) if chosen == _EXPONENTIAL else NOT_EXPONENTIAL
            chosen, wait = force_race(tables, state, chosen, wait, until_due, elapsed(run))
    if biasing and wait > run.batch > 0:  # a stay that outlasts a batch is what the bias is there to find
        run.biased, biasing = 0, False
    if biasing:
        chosen, wait = _biased_step(net, state, run, chosen, wait, until_due)
    if chosen != _LISTED:
        tiny = wait if is_tiny(run, wait) else 0.0
        high, low = add(run.high, run.low, wait - tiny)
    if run.leading and ((run.steps >= 2 * run.lead and not biasing) or wait == math.inf):
        open_batches(state, run)
    if not observe(net, state, run) or not (run.leading or record(net, state, run, high, low, tiny)):
        return WATCH_ERROR
    if wait == math.inf or (run.open == 0 and run.output == len(state.times)):
        # To a biased run, a stay that outlasts all its batches is as good as a dead marking.
        dead = wait == math.inf or (run.bias_at > 0 and wait > state.times[len(state.times) - 1])
        run.late_deaths += dead and run.steps > 2 * run.lead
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
    if run.bias_at > 0 and run.steps == 2 * run.lead:
        start_biasing(state, run)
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
                return FIRING_ERROR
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
            return FIRING_ERROR
    return SLICE_OVER
