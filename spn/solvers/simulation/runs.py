"""The kernel that makes runs: its clock and timers, its firings, and what it reads off for the queries.

An instant is an unevaluated sum high + low + tiny. The first two make one number of twice the usual
precision, so that no number of steps or pauses adds rounding to that of the delays as written, and
two of them within `SAME_INSTANT` are equal. A delay so short that this would swallow it goes into `tiny`,
which is kept relative to the present and compared on its own scale.

A firing tests again only the items that read what it changed. Rates lie in a tree of sums and timers in a
tree of minima, so its cost grows with the logarithm of the net's size. `spn.statespace.timed` has the rule
for timers.
"""

from __future__ import annotations

import math

import numpy as np

from spn.jit.intrinsics import out_of_line
from spn.jit.kernels import inner_kernel, lean_kernel, unsigned
from spn.solvers.distributions.instants import SAME_INSTANT
from spn.solvers.simulation.layout import (
    ARGUMENTS,
    BATCHES,
    DUE,
    EVENTUALLY,
    FIRING_ERROR,
    FIRING_WORK,
    FIRINGS,
    FIRST_PART,
    FULL,
    INSPECT,
    INTEGRAL,
    IS_FIXED,
    LAST_PART,
    MEAN,
    NEEDS_LAW,
    NEEDS_ROOM,
    OPERANDS,
    REACHED,
    READY,
    RUN_OVER,
    SLICE_OVER,
    SPEED_ERROR,
    SPEEDS,
    TOO_MANY_TIMERS,
    UNTIL,
    WATCH_ERROR,
    WATCHES,
    Record,
    State,
    Tables,
)
from spn.solvers.simulation.sampling import LONGEST, SHORTEST, draw, exponential, reseed, uniform
from spn.statespace.firing import (
    END,
    EXPONENTIAL,
    GENERAL,
    INPUTS,
    INTENSITY,
    INVALID,
    KIND,
    LARGEST,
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
from spn.statespace.timed import MOST_TIMERS, degree, leader, tie_weight
from spn.support.arrays import Floats, Ints

_TINY_FIXED = 10 * SAME_INSTANT
_TINY_CONTINUOUS = 1000 * SAME_INSTANT
_MOST_PATIENCE = 30_000_000
_ONE, _TWO, _THREE, _FOUR = map(unsigned, (1, 2, 3, 4))
_TERM, _CAP, _FACTOR, _SUM, _FIRED = range(5)  # rows of `State.lanes`

LISTED = -20
"""In place of a transition: one of the ready ones or of the due timers, which is yet to be chosen."""


# The clock.


@inner_kernel
def add(high: float, low: float, x: float) -> tuple[float, float]:
    total = high + x
    share = total - high
    low += (high - (total - share)) + (x - share)
    high = total + low
    return high, low - (high - total)


@inner_kernel
def _gap(coarse: float, tiny: float, other_tiny: float, scale: float) -> float:
    """How much later one instant is than another, given the difference of their coarse parts."""
    fine = tiny - other_tiny
    if abs(coarse) > SAME_INSTANT * scale:
        return coarse + fine if abs(coarse + fine) > SAME_INSTANT * scale else 0.0
    return fine if abs(fine) > SAME_INSTANT * (abs(tiny) + abs(other_tiny)) else 0.0


@inner_kernel
def elapsed(now: Record) -> float:
    return now.origin_high + now.high + now.late


@inner_kernel
def since(now: Record, stamped: Record) -> float:
    return (now.spent_high - stamped.since_high) + (now.spent_low - stamped.since_low)


@inner_kernel
def _is_tiny(run: Record, now: Record, continuous: float) -> bool:
    return continuous < _TINY_CONTINUOUS * (abs(now.origin_high) + now.high + run.scale)


@inner_kernel
def instant_after(run: Record, now: Record, wait: float) -> tuple[float, float, float]:
    tiny = wait if _is_tiny(run, now, wait) else 0.0
    high, low = add(now.high, now.low, wait - tiny)
    return high, low, tiny


@inner_kernel
def comes_before(now: Record, time: float, high: float, low: float, tiny: float) -> bool:
    """Whether an output's time is earlier than an instant."""
    return _gap(((time - now.origin_high) - high) - (now.origin_low + low), -now.late, tiny, time) < 0


@inner_kernel
def move_clock(
    tables: Tables, state: State, now: Record, wait: float, high: float, low: float, tiny: float
) -> None:
    """The timers in the row DUE are then due at once."""
    now.high, now.low, now.steps, now.still = high, low, now.steps + 1, 0
    now.spent_high, now.spent_low = add(now.spent_high, now.spent_low, wait)
    if tiny != 0:
        now.late += tiny
        _bring_nearer(state.timers, state.dues, tiny)
        state.run[0].work += len(state.timers)
    for position in range(unsigned(state.sizes[DUE] if state.sizes[DUE] > 1 else 0)):
        timer = state.timers[state.lists[unsigned(tables.starts[DUE]) + position]]
        timer.high, timer.low, timer.tiny = high, low, 0.0


@lean_kernel
def _bring_nearer(timers: Record, dues: Floats, tiny: float) -> None:
    for slot in range(len(timers)):
        timer = timers[slot]
        if timer.running:
            timer.tiny -= tiny
            _set_due(dues, slot, timer.high + timer.tiny)


# Timers.


@inner_kernel
def _set_due(dues: Floats, slot: int, due: float) -> None:
    node = unsigned(slot) + (unsigned(len(dues)) >> _ONE)
    while node:
        dues[node] = due
        other = dues[node ^ _ONE]
        due = other if other < due else due
        node >>= _ONE


@inner_kernel
def set_delay(run: Record, now: Record, timer: Record, fixed: float, more: float) -> None:
    tiny = 0.0
    if fixed < _TINY_FIXED * now.high:
        fixed, tiny = 0.0, fixed
    if _is_tiny(run, now, more):
        more, tiny = 0.0, tiny + more
    high = fixed + more
    timer.high, timer.low, timer.tiny = high, min(fixed, more) - (high - max(fixed, more)), tiny


@inner_kernel
def arm(dues: Floats, now: Record, timer: Record, slot: int, speed: float) -> None:
    """Let a timer run, unless its speed is 0."""
    if speed != 1:
        if speed == 0:
            return
        timer.high, timer.low, timer.tiny = (
            min(timer.high / speed, LONGEST),
            timer.low / speed,
            timer.tiny / speed,
        )
    _set_due(dues, slot, now.high + (timer.high + timer.tiny))  # near enough to find it
    timer.high, timer.low = add(now.high, now.low + timer.low, timer.high)
    timer.running, timer.since_high, timer.since_low = 1, now.spent_high, now.spent_low


@inner_kernel
def suspend(dues: Floats, now: Record, timer: Record, slot: int, speed: float) -> None:
    if timer.running:
        _set_due(dues, slot, math.inf)
        high, low = add(timer.high, timer.low - now.low, -now.high)
        timer.high, timer.low, timer.tiny = high * speed, low * speed, timer.tiny * speed
        timer.running, timer.age = 0, timer.age + since(now, timer) * speed
        timer.since_high, timer.since_low = now.spent_high, now.spent_low


@inner_kernel
def _discard(timers: Record, dues: Floats, now: Record, status: Record, slot: int) -> None:
    timer = timers[unsigned(slot)]
    if timer.running:
        _set_due(dues, slot, math.inf)
    if timer.previous >= 0:
        timers[timer.previous].next = timer.next
    else:
        status.head = timer.next
    if timer.next >= 0:
        timers[timer.next].previous = timer.previous
    if status.edge == slot:
        status.edge = timer.previous
    timer.owner, timer.running, timer.next = -1, 0, now.free
    now.free, now.timers = slot, now.timers - 1


@lean_kernel
def _stop_beyond(timers: Record, dues: Floats, now: Record, status: Record, most: float, pause: int) -> None:
    out_of_line()
    while status.active > most:
        slot = status.edge
        status.active -= 1
        if pause:
            suspend(dues, now, timers[slot], slot, status.speed)
            status.edge = timers[slot].previous
        else:
            _discard(timers, dues, now, status, slot)


@lean_kernel
def _look_up(known: Floats, sought: Floats) -> int:
    low, high, last = 0, len(known), len(sought) - 1
    while low < high:
        middle, column = (low + high) // 2, 0
        while column < last and known[middle, column] == sought[column]:
            column += 1
        if column == last:
            return int(known[middle, last])
        if known[middle, column] < sought[column]:
            low = middle + 1
        else:
            high = middle
    return NEEDS_LAW


@inner_kernel
def _law_here(net: NetArrays, tables: Tables, state: State, delay: int) -> int:
    """For a delay that reads the marking. It leaves the values of its arguments in `sought`."""
    sought, row = state.sought, tables.arguments
    sought[0] = delay
    for column in range(1, len(sought) - 1):
        used = column <= row[delay, ARGUMENTS]
        x = value(net, row[delay, OPERANDS + column - 1], state.marking, state.stack) if used else 0.0
        sought[column] = x if x == x else -LONGEST
    state.run[0].work += 4 * len(sought)
    return 0 if row[delay, IS_FIXED] and 0 <= sought[1] < math.inf else _look_up(tables.known, sought)


@inner_kernel
def _start_up_to(net: NetArrays, tables: Tables, state: State, t: int, wanted: float) -> int:
    """Resume a transition's paused timers, and then draw new ones. Gives 0, or a reason to return."""
    run, now, timers = state.run[0], state.now[0], state.timers
    item, status = tables.items[unsigned(t)], state.statuses[unsigned(t)]
    if wanted > MOST_TIMERS:
        return TOO_MANY_TIMERS
    while status.active < wanted:
        slot = timers[status.edge].next if status.edge >= 0 else status.head
        if slot >= 0:
            status.edge = slot
        else:
            slot, law = now.free, item.first_law if now.opening else item.law
            if law < 0:
                law = _law_here(net, tables, state, ~law)
            if slot < 0 or law < 0:
                return min(law, 0) or NEEDS_ROOM
            if now.timers == 0:  # nothing refers to the origin, and a nearer one keeps more digits
                high, low = add(now.origin_high, now.origin_low + now.low, now.high)
                now.origin_high, now.origin_low, now.high, now.low = high, low, 0.0, 0.0
            timer = timers[unsigned(slot)]
            now.free, now.timers = timer.next, now.timers + 1
            first, last = tables.laws[unsigned(law), FIRST_PART], tables.laws[unsigned(law), LAST_PART]
            fixed, more = draw(tables.parts, first, last, state.bits) if law else (state.sought[1], 0.0)
            if first < last or more > 0:  # chance may tell from then on; before, all runs are the same
                ahead = fixed + SHORTEST if first == last and item.partner < 0 else 0.0
                run.chance_from = min(run.chance_from, elapsed(now) + ahead)
            set_delay(run, now, timer, fixed, more)
            timer.owner, timer.law, timer.mark, timer.age, timer.born = t, law, -1, 0.0, now.spent_high
            if status.edge < 0:
                timer.previous, timer.next, status.head, status.edge = -1, -1, slot, slot
            elif item.drops_oldest:
                timer.previous, timer.next, timers[status.head].previous, status.head = (
                    -1,
                    status.head,
                    slot,
                    slot,
                )
            else:
                timer.previous, timer.next, timers[status.edge].next, status.edge = (
                    status.edge,
                    -1,
                    slot,
                    slot,
                )
        status.active += 1
        run.work += 4
        arm(state.dues, now, timers[unsigned(slot)], slot, status.speed)
    return 0


@lean_kernel
def _change_speed(timers: Record, dues: Floats, now: Record, status: Record, speed: float) -> None:
    out_of_line()
    slot = status.edge
    while slot >= 0:
        suspend(dues, now, timers[slot], slot, status.speed)
        arm(dues, now, timers[slot], slot, speed)
        slot = timers[slot].previous
    status.speed = speed


@lean_kernel
def _list_ties(timers: Record, dues: Floats, lists: Ints, start: int, bound: float) -> int:
    out_of_line()
    node, count, leaves = 1, 0, len(dues) // 2
    while node:
        if dues[node] <= bound:
            if node < leaves:
                node *= 2
                continue
            a, b = timers[node - leaves], timers[lists[start] if count else 0]
            later = _gap((a.high - b.high) + (a.low - b.low), a.tiny, b.tiny, a.high) if count else -1.0
            if later <= 0:
                count = count + 1 if later == 0 else 1
                lists[start + count - 1] = node - leaves
        while node & 1:
            node >>= 1
        node += node > 0
    return count


@inner_kernel
def next_due(tables: Tables, state: State, now: Record) -> tuple[float, float, float, float]:
    """List in DUE the timers that are due first. Gives the wait for them, and their instant."""
    dues, start = state.dues, tables.starts[DUE]
    if dues[1] == math.inf:
        state.sizes[DUE] = 0
        return math.inf, math.inf, 0.0, 0.0
    node, leaves, second = _ONE, unsigned(len(dues)) >> _ONE, math.inf
    while node < leaves:
        node += node
        left, right = dues[node], dues[node + _ONE]
        later = left if left > right else right
        second = later if later < second else second
        node += unsigned(right < left)
    state.lists[unsigned(start)], state.sizes[DUE] = node - leaves, 1
    bound = dues[1] + 8 * SAME_INSTANT * (abs(dues[1]) + now.high + abs(now.late))
    if second <= bound:
        state.sizes[DUE] = _list_ties(state.timers, dues, state.lists, start, bound)
    timer = state.timers[unsigned(state.lists[unsigned(start)])]
    wait = _gap((timer.high - now.high) + (timer.low - now.low), timer.tiny, 0.0, timer.high)
    return wait, timer.high, timer.low, timer.tiny


# Testing transitions, and choosing one.


@inner_kernel
def _term(term: Record, marking: Ints) -> float:
    x = term.sign * marking[unsigned(term.place)] + term.offset
    x = x if x > 0.0 else 0.0
    return x if x < term.cap else term.cap


@inner_kernel
def _product(terms: Record, item: Record, marking: Ints) -> float:
    row = unsigned(item.first_term)
    found = item.factor * _term(terms[row], marking) * _term(terms[row + _ONE], marking)
    row += _TWO
    while row < unsigned(item.end_term):
        found *= _term(terms[row], marking)
        row += _ONE
    return found


@lean_kernel
def _by_the_rule(net: NetArrays, t: int, marking: Ints, stack: Floats) -> float:
    out_of_line()
    strength = intensity(net, t, marking, stack)
    if strength >= 0 and net.transitions[t, KIND] == GENERAL:
        return degree(net, t, marking, stack)
    return strength if strength >= INVALID else 0.0


@inner_kernel
def _tested(net: NetArrays, tables: Tables, state: State, t: int, marking: Ints) -> float:
    """A rate, a weight, or the number of a `gen`'s timers. It is 0 if disabled, and may be INVALID."""
    item = tables.items[unsigned(t)]
    return (
        _product(tables.terms, item, marking) if item.tabled else _by_the_rule(net, t, marking, state.stack)
    )


@inner_kernel
def _add_up(rates: Floats, node: int) -> None:
    """Sums are made anew and never corrected, so a huge rate leaves no rounding behind."""
    child = node * _FOUR
    rates[node] = (rates[child] + rates[child + _ONE]) + (rates[child + _TWO] + rates[child + _THREE])


@inner_kernel
def _enlist(tables: Tables, state: State, row: int, t: int, spot: int, wanted: bool) -> int:
    """Add to a row or take from it. Gives the new spot."""
    start, size = tables.starts[unsigned(row)], state.sizes[unsigned(row)]
    state.sizes[unsigned(row)] = size + 1 if wanted else size - 1
    if wanted:
        state.lists[unsigned(start + size)] = t
        return size
    last = state.lists[unsigned(start + spot)] = state.lists[unsigned(start + size - 1)]
    if row == READY:
        state.statuses[unsigned(last)].spot = spot
    else:
        state.statuses[last].hub_spot = spot
    return -1


@inner_kernel
def _make_stale(tables: Tables, state: State, index: int) -> None:
    """With no branch, which would be hard to predict: an item listed already is written past the end."""
    item, status = tables.items[unsigned(index)], state.statuses[unsigned(index)]
    size = state.sizes[unsigned(item.group)]
    state.lists[unsigned(item.start + size)] = index
    state.sizes[unsigned(item.group)] = size + 1 - status.stale
    status.stale = 1


@inner_kernel
def refresh(net: NetArrays, tables: Tables, state: State) -> int:
    """Bring the stale transitions up to date. Gives 0, or a reason to return, after which it can go on."""
    run, now = state.run[0], state.now[0]
    for group in range(WATCHES):
        while state.sizes[group]:
            t = state.lists[unsigned(tables.starts[group] + state.sizes[group] - 1)]
            item, status = tables.items[unsigned(t)], state.statuses[unsigned(t)]
            run.culprit = t
            if group == SPEEDS:
                paced = state.statuses[item.partner]
                speed = value(net, item.operand, state.marking, state.stack) if paced.active else 1.0
                if not 0 <= speed <= LARGEST:
                    run.culprit = item.partner
                    return SPEED_ERROR
                if speed != paced.speed:
                    _change_speed(state.timers, state.dues, now, paced, speed)
                strength = 0.0
            else:
                strength = _tested(net, tables, state, t, state.marking)
                if strength < 0:
                    return FIRING_ERROR
                if item.kind == GENERAL:
                    reason = _start_up_to(net, tables, state, t, strength)
                    if reason:
                        return reason
                    if item.partner >= 0:
                        _make_stale(tables, state, item.partner)
                    plain = item.tabled or strength == 0
                    strength = (
                        item.weight
                        if plain
                        else value(net, net.transitions[t, INTENSITY], state.marking, state.stack)
                    )
                elif item.kind == EXPONENTIAL:
                    node = unsigned(item.leaf)
                    state.rates[node] = strength
                    while node > _ONE:
                        node >>= _TWO
                        _add_up(state.rates, node)
                elif (strength > 0) != (status.spot >= 0):
                    status.spot = _enlist(tables, state, READY, t, status.spot, strength > 0)
                if item.hub >= 0 and (state.marking[item.gate] > 0) != (status.hub_spot >= 0):
                    status.hub_spot = _enlist(
                        tables, state, item.hub, t, status.hub_spot, status.hub_spot < 0
                    )
            status.strength, status.stale = strength, 0
            state.sizes[group] -= 1
            run.work += item.cost
        if state.sizes[READY]:
            return 0
    now.opening = 0
    return 0


@inner_kernel
def by_rate(tables: Tables, state: State) -> int:
    rates, leaves = state.rates, unsigned(len(state.rates)) >> _ONE
    while True:
        node, share = _ONE, uniform(state.bits) * rates[1]
        while node < leaves:
            node *= _FOUR
            a, b, c = rates[node], rates[node + _ONE], rates[node + _TWO]
            first, second, third = share >= a, share >= a + b, share >= a + b + c
            share -= a * first + b * second + c * third
            node += unsigned(first) + unsigned(second) + unsigned(third)
        if rates[node] > 0:  # only rounding can lead to another
            return tables.exponentials[node - leaves]


@inner_kernel
def rival(tables: Tables, state: State, row: int, position: int) -> int:
    """The transition at a position of READY or DUE."""
    entry = state.lists[unsigned(tables.starts[row] + position)]
    return state.timers[unsigned(entry)].owner if row == DUE else entry


@inner_kernel
def leaders(tables: Tables, state: State, row: int) -> tuple[float, float]:
    best, heaviest = -np.inf, 0.0
    for position in range(state.sizes[row]):
        t = unsigned(rival(tables, state, row, position))
        best, heaviest = leader(tables.items[t].priority, state.statuses[t].strength, best, heaviest)
    return best, heaviest


@inner_kernel
def by_priority(tables: Tables, state: State, row: int) -> int:
    """A position in READY or DUE, by the rule for ties."""
    chosen, total, run = 0, 0.0, state.run[0]
    if state.sizes[row] > 1:
        run.work += state.sizes[row]
        best, heaviest = leaders(tables, state, row)
        for position in range(state.sizes[row]):
            t = unsigned(rival(tables, state, row, position))
            weight = tie_weight(tables.items[t].priority, state.statuses[t].strength, best, heaviest)
            if weight > 0:
                if total > 0:
                    run.chance_from = min(run.chance_from, elapsed(state.now[0]))
                if total == 0 or uniform(state.bits) * (total + weight) < weight:
                    chosen = position
                total += weight
    return chosen


# Firing.


@inner_kernel
def _move(tables: Tables, state: State, item: Record, times: int) -> None:
    row = unsigned(item.first_move)
    while row < unsigned(item.end_move):
        place = unsigned(tables.moves[row, 0])
        state.marking[place] = state.after[place] = state.marking[place] + tables.moves[row, 1] * times
        row += _ONE


@inner_kernel
def _disturb(tables: Tables, state: State, first: int, end: int) -> None:
    for link in range(unsigned(first), unsigned(end)):
        index = tables.links[link]
        if index >= 0:
            _make_stale(tables, state, index)
        else:
            for position in range(state.sizes[~index]):
                _make_stale(tables, state, state.lists[tables.starts[~index] + position])


@inner_kernel
def _test_timers(net: NetArrays, tables: Tables, state: State, first: int, end: int) -> None:
    for link in range(unsigned(first), unsigned(end)):
        t = tables.links[link]
        if t >= 0 and state.statuses[unsigned(t)].active:
            item, status = tables.items[unsigned(t)], state.statuses[unsigned(t)]
            most = _tested(net, tables, state, t, state.after)
            state.run[0].work += item.cost
            if 0 <= most < status.active:
                _stop_beyond(state.timers, state.dues, state.now[0], status, most, item.age_memory)


@inner_kernel
def fire(net: NetArrays, tables: Tables, state: State, t: int, slot: int) -> bool:
    """`slot` is the timer that has expired, or -1. False on an error, which leaves the marking as it was."""
    item, status, now = tables.items[unsigned(t)], state.statuses[unsigned(t)], state.now[0]
    status.fired, now.last = status.fired + 1, t
    state.run[0].work += FIRING_WORK
    if slot >= 0:
        status.active -= 1
        _discard(state.timers, state.dues, now, status, slot)
        _make_stale(tables, state, t)
    for link in range(item.first_reset, item.end_reset):
        reset = state.statuses[tables.links[link]]
        while reset.head >= 0:
            _discard(state.timers, state.dues, now, reset, reset.head)
        reset.active = 0
        _make_stale(tables, state, tables.links[link])
    if item.simple:
        _move(tables, state, item, 1)
        _disturb(tables, state, item.first_link, item.first_test)
        _test_timers(net, tables, state, item.first_test, item.first_node)
        return True
    take(net, t, state.marking, state.after, state.stack)
    first, end = net.transitions[t, INPUTS], net.transitions[t, READS]
    for phase in range(2):
        if phase:
            if not put(net, t, state.marking, state.after, state.stack):
                state.run[0].culprit = t
                return False
            first, end = net.transitions[t, OUTPUTS], net.transitions[t, END]
        for arc in range(first, end):
            place = net.arcs[arc, PLACE]
            _disturb(tables, state, tables.first_reader[place], tables.first_reader[place + 1])
            _test_timers(net, tables, state, tables.first_reader[place], tables.first_reader[place + 1])
    copy_changes(net, t, state.after, state.marking)
    return True


@inner_kernel
def _shifted(shifts: Floats, lanes: Floats, fired: int, term: int) -> float:
    x = lanes[_TERM, term] = lanes[_TERM, term] + shifts[fired, term]
    x, cap = x if x > 0.0 else 0.0, lanes[_CAP, term]
    return x if x < cap else cap


@lean_kernel
def _dash(
    shifts: Floats, lanes: Floats, rates: Floats, bits: Ints, room: float, most: int
) -> tuple[int, float, float]:
    """The direct method for a few transitions, which are all quick. It works out every rate at every step.

    It keeps the terms themselves, and adds a row of `shifts` to them, so that no address that it writes to
    depends on the firing. Gives the steps, the time that has passed, and the next wait, or else 0.
    """
    out_of_line()
    count, width = unsigned(len(shifts) - 1), unsigned(shifts.shape[1] // (len(shifts) - 1))
    fired, passed, steps, first = count, 0.0, 0, unsigned(len(rates)) >> _ONE
    while True:
        total, term = 0.0, unsigned(0)
        for k in range(count):
            rate = (
                lanes[_FACTOR, k]
                * _shifted(shifts, lanes, fired, term)
                * _shifted(shifts, lanes, fired, term + _ONE)
            )
            term, end = term + _TWO, term + width
            while term < end:
                rate *= _shifted(shifts, lanes, fired, term)
                term += _ONE
            total += rate
            rates[first + k], lanes[_SUM, k] = rate, total
        if steps >= most:
            return steps, passed, 0.0
        share, wait, fired = uniform(bits) * total, exponential(bits) / total, unsigned(0)
        if not passed + wait < room:
            return steps, passed, wait
        for k in range(count - _ONE):
            fired += unsigned(lanes[_SUM, k] <= share)
        lanes[_FIRED, fired] += 1
        passed, steps = passed + wait, steps + 1


@inner_kernel
def _dashed(tables: Tables, state: State, room: float, most_work: int) -> tuple[float, float]:
    """Gives the time that has passed in a dash, and the next wait."""
    lanes, count = state.lanes, len(tables.exponentials)
    width = tables.shifts.shape[1] // count
    for k in range(count):
        item = tables.items[tables.exponentials[k]]
        lanes[_FACTOR, k], lanes[_FIRED, k] = item.factor, 0.0
        for lane in range(k * width, (k + 1) * width):
            row = item.first_term + lane - k * width
            lanes[_TERM, lane] = lanes[_CAP, lane] = 1.0
            if row < item.end_term:
                term = tables.terms[row]
                lanes[_TERM, lane], lanes[_CAP, lane] = (
                    term.sign * state.marking[term.place] + term.offset,
                    term.cap,
                )
    steps, passed, wait = _dash(
        tables.shifts, lanes, state.rates, state.bits, room, most_work // (4 + count // 2)
    )
    for k in range(count):
        state.statuses[tables.exponentials[k]].fired += int(lanes[_FIRED, k])
        _move(tables, state, tables.items[tables.exponentials[k]], int(lanes[_FIRED, k]))
    for node in range(len(state.rates) // 4 - 1, 0, -1):
        _add_up(state.rates, unsigned(node))
    state.run[0].work += steps * (4 + count // 2)
    state.now[0].steps += steps
    return passed, wait


@inner_kernel
def _sprint(tables: Tables, state: State, room: float, most_work: int) -> tuple[int, float, float]:
    """Gillespie's direct method, for as long as firings touch only rates and take less time than `room`.

    Gives the next exponential transition if it was chosen, the time that has passed, and the next wait.
    """
    rates, links, passed, work, steps = state.rates, tables.links, 0.0, 0, 0
    if len(tables.shifts) and min(room * rates[1], most_work / 16) > len(rates):
        passed, wait = _dashed(tables, state, room, most_work)
        if wait > 0:
            return LISTED, passed, wait
        most_work = 0
    while True:
        wait, chosen = exponential(state.bits) / rates[1], LISTED
        if not passed + wait < room:
            break
        chosen = by_rate(tables, state)
        item = tables.items[unsigned(chosen)]
        if not item.quick or work >= most_work:
            break
        _move(tables, state, item, 1)
        link = unsigned(item.first_link)
        while link < unsigned(item.first_node):
            other = tables.items[unsigned(links[link])]
            rates[unsigned(other.leaf)] = _product(tables.terms, other, state.marking)
            link += _ONE
        while link < unsigned(item.end_node):
            _add_up(rates, unsigned(links[link]))
            link += _ONE
        state.statuses[unsigned(chosen)].fired += 1
        passed, steps, work = (
            passed + wait,
            steps + 1,
            work + FIRING_WORK + (item.end_node - item.first_link) // 2,
        )
    state.run[0].work += work
    state.now[0].steps += steps
    return chosen, passed, wait


# Reading the queries off a run as it goes.


@inner_kernel
def earned(now: Record, reading: Record) -> float:
    return reading.total + reading.level * since(now, reading)


@inner_kernel
def observe(net: NetArrays, tables: Tables, state: State) -> bool:
    """Update the stale watches, in a marking in which time passes. False on an error."""
    run, now = state.run[0], state.now[0]
    for position in range(unsigned(state.sizes[WATCHES])):
        index = unsigned(state.lists[unsigned(tables.starts[WATCHES]) + position])
        item = tables.items[index]
        watch, reading = state.watches[unsigned(item.partner)], state.readings[unsigned(item.partner)]
        state.statuses[index].stale = 0
        if not reading.open or (watch.kind in (INTEGRAL, REACHED) and now.output == len(state.times)):
            continue
        run.work += item.cost
        operand = watch.reward if watch.kind == INTEGRAL else watch.condition
        level = (
            _product(tables.terms, item, state.marking)
            if item.tabled
            else value(net, operand, state.marking, state.stack)
        )
        holds = 0.0
        if watch.kind != INTEGRAL:
            earning = watch.kind == UNTIL and level == 0
            holds, level = level, value(net, watch.reward, state.marking, state.stack) if earning else 0.0
        if holds != holds or not math.isfinite(level):
            run.culprit = item.partner
            return False
        reading.total, reading.level = earned(now, reading), level
        reading.since_high, reading.since_low = now.spent_high, now.spent_low
        if holds == 0:
            if not watch.lowest <= level <= watch.highest:
                watch.lowest, watch.highest = min(watch.lowest, level), max(watch.highest, level)
        else:
            reading.open, reading.total = 0, reading.total if watch.kind == UNTIL else 1.0
            if watch.kind != REACHED:
                now.open -= 1
                watch.certain = run.chance_from > elapsed(now) * (1 + 1e-9)
    state.sizes[WATCHES] = 0
    return True


@inner_kernel
def _record(net: NetArrays, tables: Tables, state: State, high: float, low: float, tiny: float) -> bool:
    """Note the outputs that come before the next firing, which is at this instant. False on an error."""
    run, now = state.run[0], state.now[0]
    while now.output < len(state.times) and comes_before(now, state.times[now.output], high, low, tiny):
        for index in range(len(state.watches)):
            watch, reading = state.watches[index], state.readings[index]
            if watch.kind == MEAN:
                seen = value(net, watch.reward, state.marking, state.stack)
                if not math.isfinite(seen):
                    run.culprit = index
                    return False
            elif watch.kind == FIRINGS:
                seen = float(state.statuses[watch.transition].fired)
            elif watch.kind == INTEGRAL:
                seen = earned(now, reading) + reading.level * max(state.times[now.output] - elapsed(now), 0.0)
            elif watch.kind == REACHED:
                seen = reading.total
            else:
                continue
            state.rows[run.row, watch.column + now.output] = seen
            run.work += watch.cost
        now.output += 1
    return True


@lean_kernel
def _open_batches(now: Record, readings: Record, times: Floats, bits: Ints) -> None:
    """End a long run's lead, and restart its clock. Random lengths keep batches out of step with a cycle."""
    length = now.spent_high - now.warmed if now.warmed else 0.0
    now.batch = (length if length > 0 else max(elapsed(now), 1.0)) * (1 + uniform(bits) / 2)
    offset = (uniform(bits) + uniform(bits) + uniform(bits)) / 3
    for batch in range(BATCHES + 2):
        times[batch] = (1 + offset + batch) * now.batch
    for index in range(len(readings)):
        reading = readings[index]
        reading.total, reading.since_high, reading.since_low = 0.0, now.spent_high, now.spent_low
    now.origin_high, now.origin_low, now.late = -now.high, -now.low, 0.0
    now.leading, now.warmed = 0, now.spent_high


@lean_kernel
def count_overdue(timers: Record, now: Record, overdue: Ints) -> None:
    for slot in range(len(timers)):
        timer = timers[slot]
        if timer.owner >= 0 and timer.born <= now.warmed and (timer.running or timer.since_high > now.warmed):
            overdue[timer.owner] += 1


@inner_kernel
def _close_run(state: State) -> None:
    """Watches that are still open are in a dead marking."""
    run, now = state.run[0], state.now[0]
    for index in range(len(state.watches)):
        watch, reading = state.watches[index], state.readings[index]
        if watch.kind == UNTIL and reading.open and reading.level != 0:
            reading.total = reading.level * math.inf
            if watch.reward >= 0:
                watch.verdict = reading.total
        if watch.kind in (UNTIL, EVENTUALLY):
            state.rows[run.row, watch.column] = reading.total
    state.rows[run.row, state.rows.shape[1] - 1] = now.batch if run.lead else elapsed(now)
    if run.lead:
        count_overdue(state.timers, now, state.overdue)
    if not run.aided:  # runs this long end by themselves, and need no inspection
        run.patience = max(run.patience, min(run.work - run.began, _MOST_PATIENCE))
    run.row, run.number, run.active = run.row + 1, run.number + 1, 0


# The kernel that makes runs. It can stop after any firing, and go on from there.


@lean_kernel
def copy_words(source: Ints, start: int, target: Ints, to: int, count: int) -> None:
    for word in range(unsigned(count)):
        target[unsigned(to) + word] = source[unsigned(start) + word]


@inner_kernel
def begin(tables: Tables, state: State) -> None:
    run, now = state.run[0], state.now[0]
    reseed(state.bits, state.key, run.number)
    copy_words(tables.fresh, 0, state.words, 0, len(state.words))
    for index in range(len(state.watches)):
        watch, reading = state.watches[index], state.readings[index]
        reading.total = 0.0 if run.keeping else watch.verdict
        reading.open = watch.kind <= REACHED and reading.total == 0
        now.open += reading.open and watch.kind in (UNTIL, EVENTUALLY)
    run.active, run.aided, run.began, now.leading, now.inspect_at = 1, 0, run.work, run.lead > 0, run.patience
    run.work += 8 + len(state.words) // 32


@inner_kernel
def _pass_time(net: NetArrays, tables: Tables, state: State, until_work: int) -> int:
    """In a tangible marking, go to the next firing. Gives its transition, LISTED, or a reason to stop."""
    run, now, chosen = state.run[0], state.now[0], LISTED
    wait, high, low, tiny = next_due(tables, state, now)
    if wait <= 0:
        return LISTED
    if state.sizes[WATCHES] and not observe(net, tables, state):
        return WATCH_ERROR
    if now.leading:
        if now.steps == run.lead:
            now.warmed = now.spent_high
        if now.steps >= 2 * run.lead or (wait == math.inf and state.rates[1] == 0):
            _open_batches(now, state.readings, state.times, state.bits)
    pending, room = now.output < len(state.times), math.inf
    if pending and not now.leading:
        room = state.times[unsigned(now.output)] * (1 - 1e-11) - elapsed(now)
    if state.rates[1] > 0 and (pending or now.open):
        if run.chance_from > elapsed(now):
            run.chance_from = elapsed(now) + SHORTEST
        most_work = 0 if now.leading else until_work - run.work - 1
        chosen, passed, delay = _sprint(
            tables, state, min(room, wait - 1e-11 * high if high < math.inf else wait), most_work
        )
        if passed > 0:
            now.high, now.low = add(now.high, now.low, passed)
            now.spent_high, now.spent_low = add(now.spent_high, now.spent_low, passed)
            wait, room = wait - passed, room - passed
        if delay < wait:
            wait, state.sizes[DUE] = min(max(delay, SHORTEST), LONGEST), 0
            high, low, tiny = instant_after(run, now, wait)
            if chosen == LISTED:
                chosen = by_rate(tables, state)
    if wait >= room and pending and not now.leading and not _record(net, tables, state, high, low, tiny):
        return WATCH_ERROR
    if wait == math.inf or (now.open == 0 and now.output == len(state.times)):
        run.late_deaths += wait == math.inf and now.steps > 2 * run.lead
        return RUN_OVER
    move_clock(tables, state, now, wait, high, low, tiny)
    return chosen


@lean_kernel
def advance(net: NetArrays, tables: Tables, state: State, until_work: int) -> int:
    """Make runs until there is a reason to return, and give it."""
    run, now = state.run[0], state.now[0]
    while run.work < until_work:
        if not run.active:
            if run.row == run.rows:
                return FULL
            begin(tables, state)
        elif run.work - run.began >= now.inspect_at:
            return INSPECT
        reason = refresh(net, tables, state)
        if reason:
            return reason
        row, slot = READY if state.sizes[READY] else DUE, -1
        chosen = (
            LISTED
            if row == READY
            else _pass_time(net, tables, state, min(until_work, run.began + now.inspect_at))
        )
        if chosen == LISTED:
            chosen = state.lists[unsigned(tables.starts[row] + by_priority(tables, state, row))]
            if row == DUE:
                slot, chosen = chosen, state.timers[unsigned(chosen)].owner
            now.still += 1
        if chosen == RUN_OVER:
            _close_run(state)
        elif chosen < 0:
            return chosen
        elif not fire(net, tables, state, chosen, slot):
            return FIRING_ERROR
    return SLICE_OVER
