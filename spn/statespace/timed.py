"""The timed firing rule: what a firing does to the timers, and which of several that are due fires.

`firing` says what a firing does to the marking. On top of that:

1. The firing discards the transition's own timer and those that it `resets`, whatever their memory.
2. Every other running timer is tested twice: once the inputs are taken, and once the outputs are put. One
   that is disabled at either test stops. It keeps its age if it has `memory age`, and is lost otherwise.
3. Of the timers that are due at one instant, those of the highest priority compete by their weights, or
   evenly if no weight is above 0. The others stay due, unless the winner's firing stops them.
4. A transition has a timer for each unit of its `degree`. Where that falls at either test, the youngest
   stop, or with `drops oldest` the oldest. The last to pause is the first to resume, and a new one starts
   only when none is paused.
5. A delay that reads the marking does so right after the firing that starts its timer, even if that marking
   is vanishing. A timer that starts before the immediate firings of time 0 are over has the `first` delay.
6. A timer uses up its delay at its `speed`, which is read in tangible markings. At 0 it stays enabled, but
   it cannot fire, even if nothing is left of its delay.

The simulator compiles these functions into its kernels; the numerical methods call them as they are.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, TypeVar

from spn.jit.kernels import allow_in_kernels, inner_kernel
from spn.net import decimals
from spn.net.flat import FlatNet, Transition
from spn.statespace.firing import INPUTS, OPERAND, PLACE, READS, SERVERS, NetArrays, value
from spn.support.arrays import Floats, Ints
from spn.support.errors import LimitError

MOST_TIMERS = 4096
"""Of one transition at once."""

Key = TypeVar("Key")


def too_many_timers(t: Transition, advice: str = "") -> LimitError:
    return LimitError(
        f"`{t.name}` may have over {MOST_TIMERS:,} timers at once; give it fewer servers, or bound its input"
        f" with an inhibitor arc{advice}",
        t.location,
    )


@inner_kernel
def degree(net: NetArrays, t: int, marking: Ints, stack: Floats) -> float:
    """How often an enabled transition's input arcs are satisfied, up to its servers."""
    most = net.constants[net.transitions[t, SERVERS]]
    for arc in range(net.transitions[t, INPUTS], net.transitions[t, READS] if most > 1 else 0):
        count = decimals.count(value(net, net.arcs[arc, OPERAND], marking, stack))
        if count > 0:
            most = min(most, marking[net.arcs[arc, PLACE]] // count)
    return most


def discarded_by(net: FlatNet, transition: int) -> tuple[int, ...]:
    """The transitions whose timers its firing discards."""
    resets = net.transitions[transition].resets
    return (*resets, transition) if net.delays[transition] else resets


def keeps_age(stays_enabled: Any, age_memory: Any) -> Any:
    """For a running timer that is not discarded. It takes truth values, or arrays of them."""
    return stays_enabled | age_memory


def leader(priority: float, weight: float, best: float, heaviest: float) -> tuple[float, float]:
    """The best priority and the greatest weight that has it, with one more rival. Start from (-inf, 0)."""
    if priority > best:
        return priority, weight
    return best, max(heaviest, weight) if priority == best else heaviest


def tie_weight(priority: float, weight: float, best: float, heaviest: float) -> float:
    """A rival's chance to fire, relative to the leader's."""
    if priority < best:
        return 0.0
    return weight / heaviest if heaviest > 0 else 1.0


def tie_weights(due: Mapping[Key, tuple[float, float]]) -> dict[Key, float]:
    """From the priority and the weight of each timer that is due, the `tie_weight` of those that may fire."""
    best, heaviest = -math.inf, 0.0
    for rival in due.values():
        best, heaviest = leader(*rival, best, heaviest)
    return {key: share for key, rival in due.items() if (share := tie_weight(*rival, best, heaviest))}


allow_in_kernels(keeps_age, leader, tie_weight)
