"""Probes: runs that are forced into something unlikely, and that keep account of how unlikely it is.

A probe has a target, which is a transition and a manner of forcing it, and takes one of the target's chances
at random. Its weight is the chances in a plain run times the probability of what it forced: how often a
plain run would do that. An episode of wild moves may follow, for what takes several unlikely steps. There the
weight is multiplied by the likelihood ratio, as in importance sampling by balanced failure biasing.
"""

from __future__ import annotations

from spn.jit.kernels import inner_kernel, lean_kernel
from spn.solvers.simulation.engine.layout import DRAW, HOLD, PLAIN, WAITING, WILD, Record, State, Tables
from spn.solvers.simulation.engine.sampling import uniform

_MOST_WILD_MOVES, _MOST_WILD_STEPS = 64.0, 1024
_LONGEST_HOLD = 30.0  # mean delays: e^-30 is 1e-13
_TASTES, _OF_TARGET, _OF_NOVEL = 30.0, 5.0, 300.0  # factors of appeal, tried on benchmarks/rare_events.py


@lean_kernel
def aim_probe(tables: Tables, state: State) -> None:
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
    run.wild = int(_MOST_WILD_MOVES ** uniform(bits)) if uniform(bits) < 0.6 else 0
    run.boldness = 0.9 * (uniform(bits) if uniform(bits) < 0.7 else 300.0 ** -uniform(bits))
    for index in range(len(state.items)):
        item = state.items[index]
        item.appeal = _TASTES ** uniform(bits) * (_OF_NOVEL if item.novel else 1.0)
    if run.manner != HOLD:
        state.items[run.target].appeal *= _OF_TARGET


@inner_kernel
def is_its_turn(run: Record) -> bool:
    """Called at each chance of the target. A long run is left alone until its lead is over."""
    run.countdown -= not run.leading
    return run.countdown == 0


@inner_kernel
def turn_wild(run: Record) -> None:
    run.forcing, run.wild_until = WILD if run.wild else PLAIN, run.steps + _MOST_WILD_STEPS


@inner_kernel
def count_move(run: Record, wild: bool) -> None:
    run.wild -= wild
    if run.wild == 0 or run.steps > run.wild_until:
        run.forcing = PLAIN


@lean_kernel
def force_delay(tables: Tables, state: State, t: int, fixed: float, more: float) -> tuple[float, float]:
    """The delay that was drawn, or one of the timer's extremes."""
    run, timer = state.run[0], state.items[t]
    count = timer.end_extreme - timer.first_extreme
    if run.forcing == WAITING and run.manner == DRAW and t == run.target and is_its_turn(run):
        turn_wild(run)
    elif run.forcing == WILD and count and timer.novel and uniform(state.bits) < run.boldness:
        count_move(run, True)
    else:
        return fixed, more
    extreme = timer.first_extreme + int(uniform(state.bits) * count)
    run.weight *= tables.extremes[extreme, 2]
    run.forced_timer, run.forced_at = t, run.steps
    return tables.extremes[extreme, 0], tables.extremes[extreme, 1]
