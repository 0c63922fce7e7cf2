"""Firing a transition, and testing again only what that may have changed."""

from __future__ import annotations

import numpy as np

from spn.jit.kernels import inner_kernel
from spn.solvers.simulation.engine.clocks import note_chance, start_timer, stop_timer
from spn.solvers.simulation.engine.layout import (
    FIRING_WORK,
    IDLE,
    IMMEDIATES,
    READY,
    RUNNING,
    Record,
    State,
    Tables,
)
from spn.solvers.simulation.engine.sampling import uniform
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
)
from spn.statespace.timed import keeps_age, leader, tie_weight
from spn.support.arrays import Floats

_U = np.uint64


@inner_kernel
def make_stale(state: State, index: int) -> None:
    """With no branch, which would be hard to predict: an item listed already is written past the end."""
    item = state.items[_U(index)]
    group = _U(item.group)
    state.lists[group, _U(state.sizes[group])] = index
    state.sizes[group] += 1 - item.stale
    item.stale = 1


@inner_kernel
def retest(net: NetArrays, tables: Tables, state: State, run: Record, group: int) -> bool:
    """Bring a group's stale transitions up to date. False on a fault."""
    for position in range(_U(state.sizes[group])):
        t = state.lists[group, position]
        item = state.items[_U(t)]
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
    node = _U(leaf + len(rates) // 2)
    if rates[node] != rate:
        while node:
            rates[node] = rate
            rate += rates[node ^ _U(1)]
            node >>= _U(1)


@inner_kernel
def by_rate(tables: Tables, state: State) -> int:
    rates, node = state.rates, _U(1)
    leaves, share = _U(len(rates) // 2), uniform(state.bits) * rates[1]
    while node < leaves:
        node += node
        left = rates[node]
        right = (share >= left) & (rates[node + _U(1)] > 0)
        share -= left * right
        node += _U(right)
    return tables.exponentials[node - leaves]


@inner_kernel
def by_priority(state: State, run: Record, row: int) -> int:
    """One of a list: by the rule for ties, and in a kick by appeal."""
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
            weight = item.appeal if run.kicks else weight
            item.contests += 1
            if total > 0:
                note_chance(run, 0.0)
            if total == 0 or uniform(state.bits) * (total + weight) < weight:
                chosen = listed[row, position]
            total += weight
    return chosen


@inner_kernel
def by_kick(net: NetArrays, state: State, run: Record) -> int:
    """One of those that could fire now, however unlikely, or of a long run's overdue timers; or -1."""
    chosen, total = -1, 0.0
    run.work += len(net.transitions) // 4
    for t in range(len(net.transitions)):
        item = state.items[t]
        overdue = item.status == RUNNING and 0 < run.lead < run.steps - item.armed_at
        if item.strength != DISABLED and (item.any_age or overdue):
            total += item.appeal
            if uniform(state.bits) * total < item.appeal:
                chosen = t
    return chosen


@inner_kernel
def start_kicks(state: State, run: Record) -> None:
    """Each run has its own tastes, so that its kicks lead far in one direction."""
    run.kicks = int(run.least_kicks * (run.most_kicks / run.least_kicks) ** uniform(state.bits)) + 1
    run.lulls = 0.9 * uniform(state.bits)
    for index in range(len(state.items)):
        state.items[index].appeal = 30.0 ** uniform(state.bits)


@inner_kernel
def fire(net: NetArrays, tables: Tables, state: State, run: Record, t: int) -> bool:
    """False on a fault, which leaves the marking as it was."""
    marking, after, table, fired = state.marking, state.after, net.transitions, state.items[_U(t)]
    fired.fired += 1
    run.work += FIRING_WORK
    for entry in range(fired.first_reset, fired.end_reset):
        timer = state.items[tables.resets[entry]]
        if timer.status != IDLE:
            stop_timer(state.dues, run, timer, 0)
            make_stale(state, tables.resets[entry])
    take(net, t, marking, after, state.stack)
    first, end = table[_U(t), INPUTS], table[_U(t), READS]
    for phase in range(2):
        if phase:
            if not put(net, t, marking, after, state.stack):
                run.culprit = t
                return False
            first, end = table[_U(t), OUTPUTS], table[_U(t), END]
        for arc in range(_U(first), _U(end)):
            place = _U(net.arcs[arc, PLACE])
            for entry in range(_U(tables.first_reader[place]), _U(tables.first_reader[place + _U(1)])):
                reader = tables.readers[entry]
                make_stale(state, reader)
                item = state.items[_U(reader)]
                if item.status == RUNNING:
                    run.work += item.cost
                    enabled = intensity(net, reader, after, state.stack) != DISABLED
                    if not enabled:
                        stop_timer(state.dues, run, item, keeps_age(enabled, item.age_memory))
    copy_changes(net, t, after, marking)
    return True
