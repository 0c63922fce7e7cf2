"""The kernel of importance splitting: one run grows into a tree of clones, which go where runs seldom do.

**Splitting** is RESTART (Villén-Altamirano) with a continuum of thresholds. Each state has an importance I >=
1, and a path in it has the weight 1 / I. A path has a label, and lives while that is below I. The run itself,
the trunk, has a label below 1, and so never dies. When I rises from a to b, a path gets (b - a) / a clones on
average, with labels spread over [a, b). So the labels of the paths in any state cover [0, I) with the density
that plain runs have there, and every weighted sum is unbiased, whatever the importances are. A clone draws
its timers again, given their ages. Where clones would be too many, fewer are made, with a greater `mass`.

**Forcing.** A step that multiplies I by thousands is too rare to wait for. So a path that takes a step by
itself covers only the labels up to `_NATURAL` times a. The rest come from ghosts. During each stay, a ghost
fires one enabled transition at a moment drawn by its hazard, and has as its `odds` the hazard that the stay
has accumulated. It lives only until the next marking in which time passes, where it leaves `odds` times the
clones that a real firing would. Unlikely choices among immediate transitions or tied timers get ghosts
likewise.

**Ticks.** A state is looked at also when a timer's age passes a mark, or the clock a stage, since a wait can
be the rare thing. The importance of a state is the greatest of its cells', one for each feature (see
`importance`).

**Windows.** For the long run, a tree has a warm-up, a batch as a check, and two halves. They are measured in
a *pace*, which is time, except that a very long stay counts for less and a very short one for more. So a rare
stop counts in full, however long. At the end, rare paths cool down without clones, which shows those that
never return.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from spn.jit.intrinsics import out_of_line
from spn.jit.kernels import inner_kernel, lean_kernel, unsigned, wrapping
from spn.solvers.simulation.layout import (
    DUE,
    END_MARK,
    EVENTUALLY,
    FIRING_ERROR,
    FIRINGS,
    FIRST_KNOT,
    FIRST_MARK,
    FULL,
    INSPECT,
    MEAN,
    NEEDS_ROOM,
    REACHED,
    READY,
    SLICE_OVER,
    TAIL_MARK,
    UNTIL,
    WATCH_ERROR,
    Record,
    Records,
    State,
    Tables,
    record,
)
from spn.solvers.simulation.runs import (
    LISTED,
    arm,
    begin,
    by_priority,
    by_rate,
    comes_before,
    copy_words,
    count_overdue,
    elapsed,
    fire,
    instant_after,
    leaders,
    move_clock,
    next_due,
    observe,
    refresh,
    rival,
    set_delay,
    since,
    suspend,
)
from spn.solvers.simulation.sampling import LONGEST, SHORTEST, exponential, uniform
from spn.statespace.firing import NetArrays, value
from spn.statespace.timed import tie_weight
from spn.support.arrays import Floats, Ints

ARRIVING, STAYING, LEAVING, FIRING, OVER = range(5)
# Kinds of feature: none but the level, a place, an expression, a transition's oldest timer, a counted firing,
# the transition that fired last, a hash of the places before it, and the stage and ages at the last firing.
LEVEL, PLACE, GAUGE, AGE, COUNTED, LAST, JOINT, ENTRY = range(8)
BINS, FEATURES = 1 << 12, 1 << 20
"""A cell's key has the digits stage, level, feature and bin, in these bases."""
WARM_UP, CHECK, FIRST_HALF, SECOND_HALF, COOLING, LATE = range(6)
"""The buckets of a window. Otherwise a bucket ends at each output time."""
OTHER, ENDED = -2, -1
"""Two tallies follow those of the watches: the time in a window, or else the paths that have not met the
condition; and the paths that end."""

PATH = record(
    # `slot` is the timer that fires or ticks next, or the complement of a transition that has none. The path
    # left the trunk in the stage `began`, and was last common at the pace `left_at`. `risen` and `cooled` are
    # the steps at which it last became rarer and began to cool down. It is `astray` in a cell that is new.
    "phase chosen slot stage began steps risen cooled generation choices redraw cut astray"
    " entry_stage entry_age",
    # A ghost's label is infinite. For another path `odds` is 0 if ghosts stand in for its last step, or else
    # 1.
    "importance label mass odds pace left_at wait high low tiny",
)
FRAME = record("left count cell", "low high mass score")
CELL = record("key", "importance flux visits hint credit")
AIM = record("", "usual low high worth")
"""For a watch and a bucket: what to subtract from its reward, the range in which a path's total scores
nothing, and the worth of a score as credit."""
STEERING = record("body", "probing started expired probes clones")
PLAN = record(
    # `longest` bounds a path's steps. Clones are thinned past the work `allowed` in a tree, or `crowded` in
    # all.
    "depth cells level scouting squared longest traps allowed cost",
    "trunk crowded batch least_pace length score score_before score_squares",
)

_NATURAL, _UNLIKELY, _MOST_CLONES, _MOST_GENERATIONS = 4.0, 0.05, 64.0, 3
_RARE_ATOM = 0.1  # of the hazard; a smaller one is forced, as a continuous delay is
_AWAY = 32.0  # the importance from which a path counts as rare
_LEAST_COOLING, _MOST_COOLING, _MOST_TRAPS = 5000, 100_000, 2
_TICK = -21
_GOLDEN = unsigned(0x9E3779B97F4A7C15)


class Tree(NamedTuple):
    path: Records
    sums: Floats
    """Each watch's total along the path. Like `path` and `counted`, it lies in `State.words`."""
    counted: Floats
    plan: Records
    frames: Records
    saved: Ints
    """`State.words` for each frame."""
    features: Ints
    """Rows of a kind, an index, and the tokens with which a place has no cell."""
    cells: Records
    found: Ints
    stages: Floats
    passing: Floats
    """Summed up, the credit of each stage."""
    aims: Records
    steering: Records
    doubts: Floats
    """For each watch, the weight of the paths whose end is unknown."""


# Hazards.


@lean_kernel
def _across(knots: Floats, first: int, end: int, column: int, x: float) -> tuple[float, float]:
    """The hazard at an age (column 0) or the age at a hazard, and the size of the atom that lies there."""
    out_of_line()
    low, count = first, end - first
    while count > 1:
        low += (count >> 1) * (knots[unsigned(low + (count >> 1)), column] <= x)
        count -= count >> 1
    a, b = knots[low, column], knots[low, 1 - column]
    if x < a or low == end - 1:
        return b, 0.0
    span, rise = knots[low + 1, column] - a, knots[low + 1, 1 - column] - b
    return b + rise * ((x - a) / span), 0.0 if rise else span


@inner_kernel
def _age(state: State, timer: Record) -> float:
    return timer.age + (
        since(state.now[0], timer) * state.statuses[timer.owner].speed if timer.running else 0.0
    )


@inner_kernel
def _hazard(tables: Tables, timer: Record, age: float) -> float:
    """What the timer is known to have outlasted."""
    hazard = _across(
        tables.knots, tables.laws[timer.law, FIRST_KNOT], tables.laws[timer.law, FIRST_MARK], 0, age
    )[0]
    return max(hazard, tables.knots[timer.mark - 1, 1]) if timer.mark > 0 else hazard


@inner_kernel
def _is_random(tables: Tables, timer: Record) -> bool:
    """`probed` is -1 for a timer that a tick has shown to be due at once."""
    return timer.probed >= 0 and tables.laws[timer.law, FIRST_KNOT] < tables.laws[timer.law, FIRST_MARK]


@inner_kernel
def _next_tick(tables: Tables, state: State, tree: Tree) -> tuple[float, int]:
    """Draws the timers that are new, or all for a clone. Gives the wait for a tick, and its timer or -1."""
    run, now, path = state.run[0], state.now[0], tree.path[0]
    wait, ticking = tree.stages[path.stage] - elapsed(now) if path.stage < len(tree.stages) else math.inf, -1
    for slot in range(len(state.timers)):
        timer = state.timers[slot]
        if timer.owner < 0:
            continue
        age, speed, new = _age(state, timer), state.statuses[timer.owner].speed, timer.mark < 0
        if new:
            timer.mark, timer.probed, timer.hazard = 0, 0, math.inf
            tree.steering[timer.owner].started += path.mass / path.importance
        law = tables.laws[timer.law]
        if (new or path.redraw) and _is_random(tables, timer):
            timer.hazard = _hazard(tables, timer, age * (1 + 1e-12)) + exponential(state.bits)
            delay, atom = _across(tables.knots, law[FIRST_KNOT], law[FIRST_MARK], 1, timer.hazard)
            running, left, timer.probed = (
                timer.running,
                min(max(delay - age, SHORTEST), LONGEST),
                atom < _RARE_ATOM,
            )
            suspend(state.dues, now, timer, slot, speed)
            set_delay(run, now, timer, left if atom else 0.0, 0.0 if atom else left)
            if running:
                arm(state.dues, now, timer, slot, speed)
            run.work += 24
        mark = timer.mark or law[FIRST_MARK if tree.steering[timer.owner].body else TAIL_MARK]
        if (
            timer.running
            and timer.probed >= 0
            and mark < law[END_MARK]
            and (tables.knots[mark, 0] - age) / speed < wait
        ):
            wait, ticking = (tables.knots[mark, 0] - age) / speed, slot
    path.redraw = 0
    run.work += len(state.timers)
    return max(wait, 0.0), ticking


# Importance.


@wrapping
@lean_kernel
def _find_cell(cells: Records, plan: Record, key: int) -> int:
    """It is added if need be. Gives -1 if the table is too full for that."""
    mask = len(cells) - 1
    slot = int((unsigned(key) * _GOLDEN) >> unsigned(40)) & mask
    while cells[unsigned(slot)].key != key:
        if cells[slot].key < 0:
            if 2 * plan.cells > mask:
                return -1
            cells[slot].key, plan.cells = key, plan.cells + 1
        else:
            slot = (slot + 1) & mask
    return slot


@lean_kernel
def store_cells(cells: Records, plan: Records, keys: Ints, importances: Floats) -> None:
    for k in range(len(keys)):
        cells[_find_cell(cells, plan[0], keys[k])].importance = importances[k]


@inner_kernel
def _bin(x: float) -> int:
    if x <= 128:
        return math.ceil(x)
    return 128 + int(64 * math.log2(x / 128)) if x < 1e18 else BINS - 1


@inner_kernel
def _importance(net: NetArrays, tables: Tables, state: State, tree: Tree) -> tuple[float, int, int]:
    """Lists the state's cells in `found`. Gives its importance, the deciding cell, and their number."""
    path, plan = tree.path[0], tree.plan[0]
    level = _bin(value(net, plan.level, state.marking, state.stack))
    best, leading, count, joint, oldest, path.astray = 1.0, -1, 0, 0, 0, 0
    for feature in range(len(tree.features)):
        kind, index, stage, x = tree.features[feature, 0], tree.features[feature, 1], path.stage, 0
        if kind == PLACE:
            x = _bin(state.marking[index])
            joint = (joint * 61 + x) % (BINS - 3)
        elif kind == GAUGE:
            x = _bin(abs(value(net, index, state.marking, state.stack)))
        elif kind == COUNTED:
            x = int(state.statuses[state.watches[index].transition].fired > tree.counted[index])
        elif kind == AGE:
            slot, stage = state.statuses[index].head, len(tree.stages) + 1  # it has no stage
            while slot >= 0:
                timer = state.timers[slot]
                x, slot = max(x, timer.mark - tables.laws[timer.law, FIRST_MARK]), timer.next
            oldest = max(oldest, x if tree.steering[index].body else 0)
        elif kind == ENTRY:  # a timer that has started late may be what it takes, long after its start
            if path.chosen != _TICK:
                path.entry_stage, path.entry_age = path.stage, oldest
            stage, x = path.entry_stage, path.entry_age
        elif kind != LEVEL:
            x = joint if kind == JOINT else (state.now[0].last + 1) % BINS
        if x != tree.features[feature, 2]:
            cell = _find_cell(tree.cells, plan, ((stage * BINS + level) * FEATURES + feature) * BINS + x)
            own = tree.cells[unsigned(cell)].importance if cell >= 0 else 0.0
            if own == 0:  # in a cell that is new, a path keeps the importance that it has
                own, path.astray = path.importance, 1
            if own > best:
                best, leading = own, cell
            tree.found[unsigned(count)] = cell
            count += cell >= 0
    return best, leading, count


# The stack of clones that are yet to run.


@inner_kernel
def _push(state: State, tree: Tree, count: int) -> Record:
    plan, size = tree.plan[0], len(state.words)
    copy_words(state.words, 0, tree.saved, plan.depth * size, size)
    frame = tree.frames[plan.depth]
    frame.left, frame.count, frame.cell, frame.score = count, count, -1, plan.score
    plan.depth += 1
    return frame


@inner_kernel
def _resume(state: State, tree: Tree) -> None:
    """Go on with the next clone, or after the last with the path that they came from."""
    run, plan, path, size = state.run[0], tree.plan[0], tree.path[0], len(state.words)
    if plan.depth == 0:
        plan.score_squares += (plan.score - plan.score_before) ** 2
        run.row, run.number, run.active, plan.score_before = run.row + 1, run.number + 1, 0, plan.score
        return
    frame = tree.frames[plan.depth - 1]
    if frame.left == 0 or frame.left < frame.count:
        copy_words(tree.saved, (plan.depth - 1) * size, state.words, 0, size)
    run.work += 4 + size // 16
    if frame.left:
        frame.left -= 1
        path.label = frame.low + (frame.high - frame.low) * (frame.left + uniform(state.bits)) / frame.count
        path.mass, path.redraw, path.phase = frame.mass, 1, STAYING
        path.began = path.stage if path.began < 0 else path.began
    else:
        plan.depth -= 1
        if frame.cell >= 0:
            tree.cells[frame.cell].credit += plan.score - frame.score


@inner_kernel
def _split(net: NetArrays, tables: Tables, state: State, tree: Tree) -> None:
    run, path, plan = state.run[0], tree.path[0], tree.plan[0]
    old, ghost, cooling = path.importance, path.label == math.inf, path.cooled > 0
    new, leading, count = _importance(net, tables, state, tree)
    new = min(new, old) if cooling else new
    low, high = old * _NATURAL if ghost else old, new if path.odds > 0 else min(new, old * _NATURAL)
    expected, alive = max(high - low, 0.0) / old * (path.odds if ghost else 1.0), path.label < new
    # The later steps of a long stay count for less, or few paths would be let into it.
    path.risen = path.steps if new > 2 * old or new < _AWAY else path.risen
    flux = path.mass * (alive + expected) / new
    if path.steps - path.risen > plan.trunk:
        flux *= math.sqrt(plan.trunk / (path.steps - path.risen))
    for position in range(0 if cooling else count):
        cell = tree.cells[tree.found[position]]
        cell.flux += flux
        cell.visits += alive + min(expected, 1.0)
        cell.hint += path.mass * path.odds / old if ghost else 0.0
    if ghost and path.chosen >= 0:
        tree.steering[path.chosen].clones += min(expected, 1.0)
    share = min(plan.allowed / (run.work - run.began), plan.crowded / run.work, 1.0)
    share = min(share * share, _MOST_CLONES / expected)
    clones = int(expected * share + uniform(state.bits)) if expected else 0
    path.left_at = path.pace if min(old, new) < _AWAY else path.left_at
    path.importance, path.phase = new, STAYING if alive else OVER
    run.work += plan.cost + 2 * count
    if clones:
        frame = _push(state, tree, clones)
        frame.low, frame.high, frame.mass, frame.cell = low, high, path.mass / share, leading
        path.phase = OVER


# Scores.


@inner_kernel
def _beyond(aim: Record, total: float, squared: int) -> float:
    excess = max(total - aim.high, 0.0) + min(total - aim.low, 0.0)
    return excess * excess + 2 * abs(excess) * (aim.high - aim.low) if squared else excess


@lean_kernel
def _score(
    rows: Floats,
    row: int,
    aims: Records,
    plan: Record,
    path: Record,
    passing: Floats,
    index: int,
    bucket: int,
    before: float,
    gain: float,
) -> None:
    """A scout scores only rare paths, and only as far as they go beyond all plain runs."""
    out_of_line()
    aim, index = aims[index, bucket], index % len(aims)
    if gain == 0 or path.label == math.inf:
        return
    if plan.scouting and index < len(aims) + OTHER:
        rare = path.importance >= _AWAY
        gain = _beyond(aim, before + gain, plan.squared) - _beyond(aim, before, plan.squared) if rare else 0.0
    gain *= path.mass / path.importance
    rows[row, index * aims.shape[1] + bucket] += gain
    if aim.worth:
        credit = abs(gain) * aim.worth
        plan.score += credit
        passing[path.began if path.began >= 0 else path.stage] += credit
        passing[path.stage + 1] -= credit


@inner_kernel
def _gain(state: State, tree: Tree, index: int, gain: float) -> None:
    if gain != 0:
        before = tree.sums[index]
        _score(
            state.rows,
            state.run[0].row,
            tree.aims,
            tree.plan[0],
            tree.path[0],
            tree.passing,
            index,
            state.now[0].output,
            before,
            gain,
        )
        tree.sums[index] = before + gain


@inner_kernel
def _end(state: State, tree: Tree) -> None:
    """Its watches are closed, or its marking is dead."""
    run, path = state.run[0], tree.path[0]
    _gain(state, tree, ENDED, 1.0)
    if state.watches[0].kind == EVENTUALLY and state.readings[0].total == 0 and not tree.plan[0].batch:
        _gain(state, tree, OTHER, 1.0)
    run.patience = run.patience if run.aided else max(run.patience, 20 * path.steps)
    path.phase, run.aided = OVER, 0


@inner_kernel
def _remaining(state: State, lasting: float) -> float:
    """The longest wait for a timer that has run for this long at least. Infinite if there is none."""
    wait, now = 0.0, state.now[0]
    for slot in range(len(state.timers)):
        timer = state.timers[slot]
        if timer.running and now.spent_high - timer.born >= lasting:
            wait = max(wait, timer.high - now.high)
    return wait or math.inf


@inner_kernel
def _strand(state: State, tree: Tree, dead: bool) -> None:
    """A path in a window has not come back. It stays until a timer expires, or for all we know for ever."""
    now, path, plan = state.now[0], tree.path[0], tree.plan[0]
    time = now.spent_high - now.warmed
    left = math.inf if dead else _remaining(state, time / 2)
    if left == math.inf and not dead and path.steps - path.cooled < _MOST_COOLING:
        return
    for index in range(len(state.watches)):
        aim = tree.aims[index, LATE]
        rate = state.readings[index].level - aim.usual if dead else tree.sums[index] / time
        if left < math.inf and state.watches[index].kind not in (UNTIL, EVENTUALLY):
            _gain(state, tree, index, rate * left)
        # One that has gone where none was before may only be ahead of a place that fills up.
        elif not (
            plan.scouting and (dead or path.astray) and 2 * aim.low <= rate * plan.length <= 2 * aim.high
        ):
            tree.doubts[index] += path.mass / path.importance
    _gain(state, tree, OTHER, left if left < math.inf else 0.0)
    plan.traps += left == math.inf and not dead
    path.phase = OVER


# The steps of a path.


@inner_kernel
def _choose(tables: Tables, state: State, tree: Tree, row: int) -> None:
    """One of the ready transitions or due timers, and perhaps an unlikely one for a ghost."""
    path, size = tree.path[0], state.sizes[row]
    position, other, total, share, unlikely = by_priority(tables, state, row), 0, 0.0, 0.0, 0
    if size > 1 and path.odds > 0 and path.generation < _MOST_GENERATIONS and not path.cooled:
        best, heaviest = leaders(tables, state, row)
        odds = path.odds
        for turn in range(2 * size):
            t = rival(tables, state, row, turn % size)
            weight = tie_weight(tables.items[t].priority, state.statuses[t].strength, best, heaviest)
            if turn < size:
                total += weight
            elif 0 < weight < _UNLIKELY * total:
                unlikely += 1
                path.odds = 0.0 if turn - size == position else path.odds
                if uniform(state.bits) * unlikely < 1:
                    other, share = turn - size, odds * weight / total
    path.choices += unlikely > 0
    path.slot, path.phase = state.lists[tables.starts[row] + position], FIRING
    if unlikely and uniform(state.bits) * path.choices < 1:  # so that a long instant has few ghosts
        path.slot = path.slot if row == DUE else ~path.slot
        _push(state, tree, 0)
        path.label, path.odds, path.generation = (
            math.inf,
            share * unlikely * path.choices,
            path.generation + 1,
        )
        path.slot = state.lists[tables.starts[row] + other]
    path.slot = path.slot if row == DUE else ~path.slot


@inner_kernel
def _probing(tables: Tables, state: State, tree: Tree, k: int) -> float:
    """The weight with which a ghost picks the k-th of the exponential transitions and the timers."""
    count = len(tables.exponentials)
    if k < count:
        return (
            tree.steering[tables.exponentials[k]].probing
            if state.rates[len(state.rates) // 2 + k] > 0
            else 0.0
        )
    timer = state.timers[k - count]
    return tree.steering[timer.owner].probing if timer.running and _is_random(tables, timer) else 0.0


@inner_kernel
def _haunt(tables: Tables, state: State, tree: Tree) -> None:
    """Send a ghost ahead, which leaves during the stay that has just been drawn."""
    path, count, total = tree.path[0], len(tables.exponentials), 0.0
    for k in range(count + len(state.timers)):
        total += _probing(tables, state, tree, k)
    state.run[0].work += count // 2
    pick, k = uniform(state.bits) * max(total, 1.0), -1
    while pick >= 0 and k + 1 < count + len(state.timers):
        k += 1
        pick -= _probing(tables, state, tree, k)
    if pick >= 0:
        return
    if k < count:
        t, slot = tables.exponentials[k], ~tables.exponentials[k]
        exposure, wait = state.rates[len(state.rates) // 2 + k] * path.wait, path.wait * uniform(state.bits)
    else:
        slot, timer = k - count, state.timers[k - count]
        t, age, speed = timer.owner, _age(state, timer), state.statuses[timer.owner].speed
        first = _hazard(tables, timer, age * (1 + 1e-12))
        exposure = _hazard(tables, timer, (age + path.wait * speed) * (1 - 1e-12)) - first
        law = tables.laws[timer.law]
        delay, atom = _across(
            tables.knots, law[FIRST_KNOT], law[FIRST_MARK], 1, first + exposure * uniform(state.bits)
        )
        if atom:  # the path shows it only if it has outlasted it
            exposure *= math.expm1(atom) / atom if atom < _RARE_ATOM else 0.0
        wait = (delay - age) / speed
        state.run[0].work += 24
    tree.steering[t].probes += 1
    if exposure > 0:
        _push(state, tree, 0)
        path.label, path.odds = math.inf, exposure * max(total, 1.0) / tree.steering[t].probing
        path.chosen, path.slot, path.generation, path.wait, state.sizes[DUE] = (
            t,
            slot,
            1,
            max(wait, SHORTEST),
            0,
        )
        path.high, path.low, path.tiny = instant_after(state.run[0], state.now[0], path.wait)


@inner_kernel
def _stay(tables: Tables, state: State, tree: Tree) -> None:
    """Score what the last instant brought, and draw the next."""
    run, now, path, plan = state.run[0], state.now[0], tree.path[0], tree.plan[0]
    watching = now.open > 0
    for index in range(len(state.watches)):
        watch, reading = state.watches[index], state.readings[index]
        if watch.kind in (EVENTUALLY, REACHED, FIRINGS):
            count = float(state.statuses[watch.transition].fired) if watch.kind == FIRINGS else reading.total
            _gain(state, tree, index, count - tree.counted[index])
            tree.counted[index] = count
        watching |= now.output < len(state.times) and (reading.open > 0 or watch.kind >= MEAN)
    if not watching:
        return _end(state, tree)
    tick, ticking = _next_tick(tables, state, tree)
    path.wait, path.high, path.low, path.tiny = next_due(tables, state, now)
    path.chosen, path.odds, path.generation, path.choices, path.phase = LISTED, 1.0, 0, 0, LEAVING
    wait = (
        min(max(exponential(state.bits) / state.rates[1], SHORTEST), LONGEST)
        if state.rates[1] > 0
        else math.inf
    )
    if (
        path.steps > plan.longest
    ):  # it is taken to stay for a timer, or for a transition that it has never fired
        unseen = 0.0
        for t in tables.exponentials:
            unseen += state.rates[tables.items[t].leaf] * (state.statuses[t].fired == 0)
        wait = _remaining(state, now.spent_high / 2)
        wait, path.cut = wait if wait < math.inf else 1 / unseen if unseen else now.spent_high, 1
    elif (
        tick < wait and tick < path.wait * (1 - 1e-12) - 1e-12 * now.high and min(wait, path.wait) < math.inf
    ):
        wait, path.chosen, path.slot = tick, _TICK, ticking
    elif wait < path.wait:
        path.chosen, path.odds = by_rate(tables, state), 0.0
        path.slot = ~path.chosen
    elif state.sizes[DUE] == 1 and state.timers[state.lists[tables.starts[DUE]]].probed > 0:
        path.odds = 0.0
    if path.chosen != LISTED or path.cut:
        path.wait, state.sizes[DUE] = wait, 0
        path.high, path.low, path.tiny = instant_after(run, now, wait)
    if 0 < path.wait < math.inf and not (path.cooled or path.cut):
        _haunt(tables, state, tree)
    return None


@inner_kernel
def _pass_edge(state: State, tree: Tree) -> None:
    """Into the next bucket of a window."""
    now, path, plan = state.now[0], tree.path[0], tree.plan[0]
    if now.output == COOLING:
        if path.label < 1:
            count_overdue(state.timers, now, state.overdue)
        rare = _AWAY <= path.label < math.inf and plan.traps < _MOST_TRAPS
        if rare and path.left_at < state.times[WARM_UP] and state.watches[0].kind not in (UNTIL, EVENTUALLY):
            # It is in a rare closed class, which would be weighed wrongly if its pace were not its time.
            stretched = now.spent_high - now.warmed > 20 * plan.batch and not plan.scouting
            tree.doubts[0] += path.mass / path.importance if stretched else 0.0
            rare = False
        path.cooled, path.phase = path.steps + 1, path.phase if rare else OVER
    if now.output in (CHECK, COOLING):
        now.warmed = now.spent_high
        for index in range(len(tree.sums)):
            tree.sums[index] = 0.0


@inner_kernel
def _leave(net: NetArrays, tables: Tables, state: State, tree: Tree) -> bool:
    """Score the stay, and move the clock to its end. False on an error."""
    run, now, path, plan = state.run[0], state.now[0], tree.path[0], tree.plan[0]
    dead, done = path.wait == math.inf, 0.0
    pace = math.inf if dead else min(max(path.wait, plan.least_pace), plan.batch / 2)
    stretch, end = 1.0 if dead or not pace else path.wait / pace, path.pace + pace
    if dead and now.open == 0 and plan.batch and path.left_at > state.times[WARM_UP]:
        _strand(state, tree, True)
    while path.phase == LEAVING:
        if plan.batch:
            crossing = end > state.times[now.output] and not (dead and now.open)
            part = (min(end, state.times[now.output]) - path.pace) * stretch
            path.pace = min(end, state.times[now.output])
        else:
            crossing = now.output < len(state.times) and comes_before(
                now, state.times[now.output], path.high, path.low, path.tiny
            )
            part = max(state.times[now.output] - elapsed(now) - done, 0.0) if crossing else path.wait - done
        if dead and not crossing:
            for index in range(len(state.watches)):
                watch, reading = state.watches[index], state.readings[index]
                if watch.kind == UNTIL and reading.open and reading.level != 0 and path.label < math.inf:
                    watch.verdict = reading.level * math.inf
            _end(state, tree)
            break
        for index in range(len(state.watches)):
            watch, aim = state.watches[index], tree.aims[index, now.output]
            if watch.kind == MEAN and crossing:
                level, tree.sums[index] = value(net, watch.reward, state.marking, state.stack), 0.0
                if not math.isfinite(level):
                    run.culprit = index
                    return False
                watch.lowest, watch.highest = min(watch.lowest, level), max(watch.highest, level)
            else:
                level = state.readings[index].level
            if watch.kind != MEAN or crossing:
                _gain(state, tree, index, (level - aim.usual) * (1.0 if watch.kind == MEAN else part))
        missed = crossing and state.watches[0].kind == REACHED and state.readings[0].open
        _gain(state, tree, OTHER, part if plan.batch else 1.0 if missed else 0.0)
        run.work += 2 + len(state.watches)
        if not crossing:
            break
        now.output, done = now.output + 1, done + part
        if plan.batch:
            _pass_edge(state, tree)
            path.phase = OVER if dead and path.cooled else path.phase
    if path.cut:
        tree.doubts[0] += 0.0 if plan.scouting else path.mass / path.importance
    if path.cut or (now.open == 0 and now.output == len(state.times)):
        path.phase = OVER
    if path.phase == LEAVING:
        move_clock(tables, state, now, path.wait, path.high, path.low, path.tiny)
        path.phase = FIRING if path.chosen >= 0 else ARRIVING
        if path.chosen == _TICK and path.slot < 0:
            path.stage += 1
        elif path.chosen == _TICK:
            timer = state.timers[path.slot]
            mark = (
                timer.mark
                or tables.laws[timer.law, FIRST_MARK if tree.steering[timer.owner].body else TAIL_MARK]
            )
            if timer.hazard > tables.knots[mark, 1]:
                timer.mark = mark + 1
            else:
                timer.probed = -1
    return True


@inner_kernel
def _plant(tables: Tables, state: State, tree: Tree) -> None:
    begin(tables, state)
    path, batch, bits = tree.path[0], tree.plan[0].batch, state.bits
    path.importance, path.mass, path.odds, path.label, path.began, path.chosen = (
        1.0,
        1.0,
        1.0,
        0.0,
        -1,
        LISTED,
    )
    if batch:  # a random start keeps the window out of step with a cycle
        start = (2 + (uniform(bits) + uniform(bits) + uniform(bits)) / 3) * batch
        for bucket, batches in enumerate((0.0, 1.0, 5.0, 9.0, 11.0, math.inf)):
            state.times[bucket] = start + batches * batch


@lean_kernel
def grow(net: NetArrays, tables: Tables, state: State, tree: Tree, until_work: int) -> int:
    """Grow trees until there is a reason to return, and give it. Each adds up a row of scores."""
    run, now, path, plan = state.run[0], state.now[0], tree.path[0], tree.plan[0]
    while run.work < until_work:
        if not run.active:
            if run.row == run.rows:
                return FULL
            _plant(tables, state, tree)
        if plan.depth + 2 > len(tree.frames):
            return NEEDS_ROOM
        if path.phase == ARRIVING:
            if 10 * path.steps >= now.inspect_at and now.open and now.output == len(state.times):
                return INSPECT
            reason = refresh(net, tables, state)
            if reason:
                return reason
            path.steps += 1
            if state.sizes[READY] or next_due(tables, state, now)[0] <= 0:
                _choose(tables, state, tree, READY if state.sizes[READY] else DUE)
                now.still += 1
                if now.still > plan.longest:
                    tree.doubts[0] += 0.0 if plan.scouting else path.mass / path.importance
                    path.phase = OVER
            elif not observe(net, tables, state):
                return WATCH_ERROR
            else:
                _split(net, tables, state, tree)
                if (
                    path.phase == STAYING
                    and now.output == LATE
                    and plan.batch
                    and path.steps > max(3 * path.cooled, _LEAST_COOLING)
                ):
                    _strand(state, tree, False)
        if path.phase == STAYING:
            _stay(tables, state, tree)
        if path.phase == LEAVING and not _leave(net, tables, state, tree):
            return WATCH_ERROR
        if path.phase == FIRING:
            t = state.timers[path.slot].owner if path.slot >= 0 else ~path.slot
            tree.steering[t].expired += path.mass / path.importance if path.label < math.inf else 0.0
            if not fire(net, tables, state, t, max(path.slot, -1)):
                return FIRING_ERROR
            path.phase = ARRIVING
        if path.phase == OVER:
            _resume(state, tree)
    return SLICE_OVER
