"""How a probe forces a race or a choice. See `probes`."""

from __future__ import annotations

import math

from spn.jit.kernels import lean_kernel
from spn.solvers.simulation.engine.clocks import elapsed
from spn.solvers.simulation.engine.enabling import by_rate
from spn.solvers.simulation.engine.layout import (
    CHOOSE,
    HASTEN,
    HOLD,
    HOLDING,
    WAITING,
    WILD,
    State,
    Tables,
)
from spn.solvers.simulation.engine.probes import count_move, is_its_turn, turn_wild
from spn.solvers.simulation.engine.sampling import LONGEST, SHORTEST, uniform
from spn.statespace.timed import tie_weight

NOT_EXPONENTIAL, HELD_BACK = -7, -9
"""In place of an exponential transition: none came before the next timer, or its firing was suppressed."""


@lean_kernel
def force_race(tables: Tables, state: State, raced: bool, wait: float, until_due: float) -> tuple[int, float]:
    """Gives the exponential transition to fire, and the wait. `raced` says that one came first by itself."""
    run, bits, rate = state.run[0], state.bits, state.rates[1]
    chosen = by_rate(tables, state) if raced else NOT_EXPONENTIAL
    target = state.items[run.target]
    if run.forcing == WAITING and run.manner == HOLD and chosen == run.target and is_its_turn(run):
        run.forcing = HOLDING
    if run.forcing == HOLDING:
        run.work += 1  # though nothing may fire
        hazard = max(target.strength, 0.0) * wait
        run.weight, run.held = run.weight * math.exp(-hazard), run.held - hazard
        if run.held <= 0 or hazard == 0:
            turn_wild(run)
        return HELD_BACK if chosen == run.target else chosen, wait
    hastened = run.forcing == WAITING and run.manner == HASTEN and target.strength > 0 and is_its_turn(run)
    if not hastened and run.forcing != WILD:
        return chosen, wait
    span, pending = until_due, len(state.times) - run.output
    if pending and (run.open == 0 or uniform(bits) < 0.5):  # or it would tell on no output
        time = state.times[run.output + int(uniform(bits) * pending) if hastened else len(state.times) - 1]
        span = min(span, max(time - elapsed(run), SHORTEST))
    within = -math.expm1(-rate * span)
    early = min(max(-math.log1p(-uniform(bits) * within) / rate, SHORTEST), LONGEST)
    if hastened:
        run.weight *= within * target.strength / rate
        turn_wild(run)
        return run.target, early
    wild, total = uniform(bits) < run.boldness, 0.0
    for t in tables.exponentials:
        if state.items[t].strength > 0:
            total += state.items[t].appeal
            if wild and uniform(bits) * total < state.items[t].appeal:
                chosen, wait = t, early
    run.work += len(tables.exponentials) // 4
    boost = 0.0
    if chosen >= 0 and wait <= span:
        boost = state.items[chosen].appeal / total / (within * state.items[chosen].strength / rate)
    run.weight /= 1 - run.boldness + run.boldness * boost
    count_move(run, wild)
    return chosen, wait


@lean_kernel
def force_choice(state: State, row: int, chosen: int) -> int:
    """One of a list of ready or due transitions, of which `chosen` won by itself."""
    run, bits, winner = state.run[0], state.bits, state.items[chosen]
    wild = run.forcing == WILD and uniform(bits) < run.boldness
    weights, appeals, rivals, aimed = 0.0, 0.0, 0, False
    for position in range(state.sizes[row]):
        t = state.lists[row, position]
        item = state.items[t]
        if tie_weight(item.priority, item.strength, winner.priority, winner.strength) > 0:
            weights, appeals, rivals = weights + item.strength, appeals + item.appeal, rivals + 1
            aimed |= t == run.target
            if wild and uniform(bits) * appeals < item.appeal:
                chosen = t
    if run.forcing == WAITING and run.manner == CHOOSE and aimed and is_its_turn(run):
        run.weight *= state.items[run.target].strength / weights if weights else 1 / rivals
        turn_wild(run)
        return run.target
    if run.forcing == WILD and rivals > 1:
        share = state.items[chosen].strength / weights if weights else 1 / rivals
        run.weight /= 1 - run.boldness + run.boldness * state.items[chosen].appeal / appeals / share
        count_move(run, wild)
    return chosen
