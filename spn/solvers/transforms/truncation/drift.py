"""Whether an open place drains when it is very full: Neuts's mean drift condition.

The place is pinned at a level, by immediate transitions that undo each gain and each loss. Their
throughputs are its long-run inflow and outflow there. Other open places lose what passes their room.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from spn.net.expressions import ONE, Apply, Expr, Number, Query, Tokens
from spn.net.flat import Arc, Transition
from spn.solvers.contract import Problem, Solution
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.subnets import net_with
from spn.solvers.transforms.truncation.cut import Cut
from spn.solvers.transforms.urgent import urgent
from spn.support.errors import SpnError
from spn.support.explanation import explained

_MOST_MARKINGS = 500_000
_RTOL = 1e-5
_LEAST_SLACK = 1e-6  # a load closer to 1 needs a cut that is out of reach
_EFFORT = 0.1


class Drift(NamedTuple):
    """Tokens in a unit of time; undefined where the pinned net could not be solved."""

    level: int
    inflow: float
    outflow: float
    error: float

    @property
    def drains(self) -> bool:
        return self.inflow + self.error < self.outflow * (1 - _LEAST_SLACK) or self.inflow == self.error == 0


def room_beside(cut: Cut, place: int) -> dict[int, int]:
    """For the other open places. It is ample, since what they lose is missing from the inflow."""
    others = [other for other in cut.sizes if other != place]
    return {other: max(2 * cut.sizes[other], 256 // len(others) ** 3) for other in others}


def drift(problem: Problem, solver: Callable[[Problem], Solution], cut: Cut, place: int, level: int) -> Drift:
    net, jump = cut.net, min(cut.sizes[place], level)
    tokens = Tokens(place, net.places[place])

    def clamped(op: str, at: Tokens, bound: int) -> tuple[int, Expr]:
        return at.place, Apply(op, (at, Number(float(bound))))

    one = (Arc(place, ONE),)
    pins = [
        replace(_pin(">", tokens, level), inputs=one, updates=(clamped("min", tokens, level + jump),)),
        replace(_pin("<", tokens, level), outputs=one, updates=(clamped("max", tokens, level - jump),)),
    ]
    for other, size in room_beside(cut, place).items():
        held = Tokens(other, net.places[other])
        pins.append(replace(_pin(">", held, size), updates=(clamped("min", held, size),)))
    places = list(net.structure.places)
    places[place] = replace(places[place], tokens=Number(float(level)))
    flows = {name: Query("throughput", transition=len(net.transitions) + k) for k, name in enumerate("io")}
    structure = replace(
        net.structure, places=tuple(places), transitions=(*net.transitions, *pins), measures=flows
    )
    limits = problem.limits
    limits = replace(limits, markings=min(limits.markings, _MOST_MARKINGS), effort=limits.effort * _EFFORT)
    pinned = replace(problem, net=net_with(net, structure), tolerance=Tolerance(rtol=_RTOL), limits=limits)
    try:
        with explained(f"drift of {tokens.name}", tokens=level):
            inflow, outflow = map(solver(pinned).measures.__getitem__, flows)
    except SpnError:
        return Drift(level, math.nan, math.nan, math.nan)
    return Drift(level, inflow.value[0], outflow.value[0], inflow.error[0] + outflow.error[0])


def _pin(comparison: str, tokens: Tokens, level: int) -> Transition:
    return urgent(f"pin {tokens.name}", Apply(comparison, (tokens, Number(float(level)))))
