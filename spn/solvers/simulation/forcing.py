"""Forced runs: they are forced into something unlikely, and that keep account of how unlikely it is.

A forced run has a target, which is a transition and a manner of forcing it, and takes one of the target's
chances at random. Its weight is the chances in a plain run times the probability of what it forced: how often
a plain run would do that. An episode of biased moves may follow, for what takes several unlikely steps. There
the weight is multiplied by the likelihood ratio, as in importance sampling by balanced failure biasing.
"""

from __future__ import annotations

import math

from spn.jit.kernels import inner_kernel, lean_kernel
from spn.solvers.simulation.layout import (
    BIASING,
    CHOOSE,
    DRAW,
    HASTEN,
    HOLD,
    HOLDING,
    PLAIN,
    WAITING,
    Record,
    State,
    Tables,
)
from spn.solvers.simulation.sampling import LONGEST, SHORTEST, uniform
from spn.statespace.timed import tie_weight

_MOST_EPISODE_MOVES, _MOST_EPISODE_STEPS = 64.0, 1024
_LONGEST_HOLD = 30.0  # mean delays: e^-30 is 1e-13
_BIASES, _OF_TARGET, _OF_NOVEL = 30.0, 5.0, 300.0  # factors of bias, tried on benchmarks/rare_events.py


@lean_kernel
def aim_forcing(tables: Tables, state: State) -> None:
    run, bits = state.run[0], state.bits
    slot = run.number % len(tables.targets)
    run.target, run.manner, chances = (
        int(tables.targets[slot, 0]),
        int(tables.targets[slot, 1]),
        tables.targets[slot, 2],
    )
    run.forcing, run.weight, run.forced_timer = WAITING, chances, -1
    run.countdown = 1 + int(uniform(bits) * chances)
    run.held = _LONGEST_HOLD * uniform(bits) ** 2
    run.moves = int(_MOST_EPISODE_MOVES ** uniform(bits)) if uniform(bits) < 0.6 else 0
    run.bias_share = 0.9 * (uniform(bits) if uniform(bits) < 0.7 else 300.0 ** -uniform(bits))
    for index in range(len(state.items)):
        item = state.items[index]
        item.bias = _BIASES ** uniform(bits) * (_OF_NOVEL if item.novel else 1.0)
    if run.manner != HOLD:
        state.items[run.target].bias *= _OF_TARGET


@inner_kernel
def is_its_turn(run: Record) -> bool:
    """Called at each chance of the target. A long run is left alone until its lead is over."""
    run.countdown -= not run.leading
    return run.countdown == 0


@inner_kernel
def start_episode(run: Record) -> None:
    run.forcing, run.episode_end = BIASING if run.moves else PLAIN, run.steps + _MOST_EPISODE_STEPS


@inner_kernel
def count_move(run: Record, biased: bool) -> None:
    run.moves -= biased
    if run.moves == 0 or run.steps > run.episode_end:
        run.forcing = PLAIN


@lean_kernel
def force_delay(tables: Tables, state: State, t: int, fixed: float, more: float) -> tuple[float, float]:
    """The delay that was drawn, or one of the timer's extremes."""
    run, timer = state.run[0], state.items[t]
    count = timer.end_extreme - timer.first_extreme
    if run.forcing == WAITING and run.manner == DRAW and t == run.target and is_its_turn(run):
        start_episode(run)
    elif run.forcing == BIASING and count and timer.novel and uniform(state.bits) < run.bias_share:
        count_move(run, True)
    else:
        return fixed, more
    extreme = timer.first_extreme + int(uniform(state.bits) * count)
    run.weight *= tables.extremes[extreme, 2]
    run.forced_timer, run.forced_at = t, run.steps
    return tables.extremes[extreme, 0], tables.extremes[extreme, 1]


# How a forced run forces a race or a choice.

NOT_EXPONENTIAL, HELD_BACK = -7, -9
"""In place of an exponential transition: none came before the next timer, or its firing was suppressed."""


@lean_kernel
def force_race(
    tables: Tables, state: State, chosen: int, wait: float, until_due: float, now: float
) -> tuple[int, float]:
    """Gives the exponential transition to fire, and the wait. `chosen` came first by itself, if one did."""
    run, bits, rate = state.run[0], state.bits, state.rates[1]
    target = state.items[run.target]
    if run.forcing == WAITING and run.manner == HOLD and chosen == run.target and is_its_turn(run):
        run.forcing = HOLDING
    if run.forcing == HOLDING:
        run.work += 1  # though nothing may fire
        hazard = max(target.strength, 0.0) * wait
        run.weight, run.held = run.weight * math.exp(-hazard), run.held - hazard
        if run.held <= 0 or hazard == 0:
            start_episode(run)
        return HELD_BACK if chosen == run.target else chosen, wait
    hastened = run.forcing == WAITING and run.manner == HASTEN and target.strength > 0 and is_its_turn(run)
    if not hastened and run.forcing != BIASING:
        return chosen, wait
    span, pending = until_due, len(state.times) - run.output
    if pending and (run.open == 0 or uniform(bits) < 0.5):  # or it would tell on no output
        time = state.times[run.output + int(uniform(bits) * pending) if hastened else len(state.times) - 1]
        span = min(span, max(time - now, SHORTEST))
    within = -math.expm1(-rate * span)
    early = min(max(-math.log1p(-uniform(bits) * within) / rate, SHORTEST), LONGEST)
    if hastened:
        run.weight *= within * target.strength / rate
        start_episode(run)
        return run.target, early
    biased, total = uniform(bits) < run.bias_share, 0.0
    for t in tables.exponentials:
        if state.items[t].strength > 0:
            total += state.items[t].bias
            if biased and uniform(bits) * total < state.items[t].bias:
                chosen, wait = t, early
    run.work += len(tables.exponentials) // 4
    boost = 0.0
    if chosen >= 0 and wait <= span:
        boost = state.items[chosen].bias / total / (within * state.items[chosen].strength / rate)
    run.weight /= 1 - run.bias_share + run.bias_share * boost
    count_move(run, biased)
    return chosen, wait


@lean_kernel
def force_choice(state: State, row: int, chosen: int) -> int:
    """One of a list of ready or due transitions, of which `chosen` won by itself."""
    run, bits, winner = state.run[0], state.bits, state.items[chosen]
    biased = run.forcing == BIASING and uniform(bits) < run.bias_share
    weights, biases, rivals, aimed = 0.0, 0.0, 0, False
    for position in range(state.sizes[row]):
        t = state.lists[row, position]
        item = state.items[t]
        if tie_weight(item.priority, item.strength, winner.priority, winner.strength) > 0:
            weights, biases, rivals = weights + item.strength, biases + item.bias, rivals + 1
            aimed |= t == run.target
            if biased and uniform(bits) * biases < item.bias:
                chosen = t
    if run.forcing == WAITING and run.manner == CHOOSE and aimed and is_its_turn(run):
        run.weight *= state.items[run.target].strength / weights if weights else 1 / rivals
        start_episode(run)
        return run.target
    if run.forcing == BIASING and rivals > 1:
        share = state.items[chosen].strength / weights if weights else 1 / rivals
        run.weight /= 1 - run.bias_share + run.bias_share * state.items[chosen].bias / biases / share
        count_move(run, biased)
    return chosen
