"""Bounds on token counts: from the structure of the net where it proves them, else by exploring."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import linprog

from spn.net.decimals import whole
from spn.net.expressions import MARKING
from spn.net.flat import FlatNet
from spn.statespace.program import Program
from spn.statespace.reachability import explore
from spn.support.arrays import Floats
from spn.support.errors import LimitError
from spn.support.limits import Limits

_QUICK_MARKINGS = 100_000
_LARGEST_PROGRAM = 1_000_000  # places times transitions


def token_bounds(program: Program, limits: Limits) -> list[int]:
    """Exploring is exact and finds a faulty net out, so it comes first where it is quick."""
    quick = Limits(markings=min(limits.markings, _QUICK_MARKINGS), memory_gb=limits.memory_gb)
    try:
        return explore(program, quick).bounds.tolist()
    except LimitError:
        return structural_bounds(program.net) or explore(program, limits).bounds.tolist()


def structural_bounds(net: FlatNet) -> list[int] | None:
    """The most that the state equation allows, which covers every place invariant."""
    if len(net.places) * len(net.transitions) > _LARGEST_PROGRAM or (change := _incidence(net)) is None:
        return None
    initial, caps = np.array(net.initial, float), _inhibitor_caps(net, change)
    capped = np.isfinite(caps)
    rows, room = np.vstack([-change, change[capped]]), np.concatenate([initial, (caps - initial)[capped]])
    bounds = []
    for place, tokens in enumerate(initial):
        most = linprog(-change[place], A_ub=rows, b_ub=room)
        if most.status != 0:
            return None
        bounds.append(math.floor(tokens - most.fun + 1e-3))
    return bounds


def _incidence(net: FlatNet) -> Floats | None:
    """None unless every firing has one fixed effect."""
    change = np.zeros((len(net.places), len(net.transitions)))
    for column, transition in enumerate(net.transitions):
        for sign, arcs in ((-1, transition.inputs), (1, transition.outputs)):
            for arc in arcs:
                count = None if arc.multiplicity.reads & MARKING else whole(net.value(arc.multiplicity))
                if count is None or count < 0:
                    return None
                change[arc.place, column] += sign * count
    return None if any(transition.updates for transition in net.transitions) else change


def _inhibitor_caps(net: FlatNet, change: Floats) -> Floats:
    """A place is capped if it inhibits every transition that adds to it."""
    caps = np.array(net.initial, float)
    for place, column in zip(*np.nonzero(change > 0), strict=True):
        arcs = [arc for arc in net.transitions[column].inhibitors if arc.place == place]
        counts = [net.value(arc.multiplicity) for arc in arcs if not arc.multiplicity.reads & MARKING]
        stop = min((count for count in counts if count > 0), default=math.inf)
        caps[place] = max(caps[place], stop - 1 + change[place, column])
    return caps
