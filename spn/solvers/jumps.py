"""The instants at which a net's curves may jump, for a plot.

They are sums of fixed delays, but most sums never occur: a short test that follows a long interval cannot
follow itself. So the markings near the start are searched for the timers that each firing may start, and only
such chains are summed. A timer counts as started unless the firing surely leaves it running.
"""

from __future__ import annotations

import numpy as np

from spn.net.expressions import MARKING, Expr
from spn.net.flat import FlatNet, Transition
from spn.solvers.transforms.parts import FIRST_LOOK
from spn.solvers.transforms.subnets import places_in
from spn.statespace.program import compile_net
from spn.statespace.reachability import explore
from spn.support.arrays import Floats
from spn.support.limits import Limits


def chained_sums(net: FlatNet, least_mass: float, horizon: float, most: int) -> Floats:
    """Of the delays that have at least this probability. It stops once it has over `most` instants."""
    from spn.solvers.distributions.laws import law_of

    def atoms(call: Expr | None) -> list[float]:
        known = call and not call.reads & MARKING and net.delay_in(call, net.initial)
        return [delay for delay, mass in law_of(known).atoms if mass >= least_mass] if known else []

    delays = {k: atoms(t.delay) for k, t in enumerate(net.transitions) if t.delay}
    starts, fired = _starts(net, set(delays)), set[tuple[int, float]]()
    newest = {(k, time) for k in delays for time in (*delays[k], *atoms(net.transitions[k].first))}
    instants = {0.0}
    while (newest := {end for end in newest - fired if end[1] <= horizon}) and len(instants) <= most:
        fired, instants = fired | newest, instants | {time for _, time in newest}
        begun = {(then, time) for timer, time in newest for then in starts[timer]}
        newest = {(timer, float(f"{time + delay:.12g}")) for timer, time in begun for delay in delays[timer]}
    return np.array(sorted(instants))


def _starts(net: FlatNet, timers: set[int]) -> dict[int, set[int]]:
    """For each timer, those that its firing and the immediate firings after it may start."""
    graph = explore(compile_net(net), Limits(), labelled=True, most=FIRST_LOOK)
    assert graph.labels is not None
    pairs = list(zip(graph.labels.tolist(), graph.targets.tolist(), strict=True))
    arcs = [pairs[graph.starts[state] : graph.starts[state + 1]] for state in range(graph.expanded)]
    enabled = [timers & {fired for fired, _ in leaving} for leaving in arcs]
    read = {timer: _places_read(net.transitions[timer]) for timer in timers}
    disturbed = []
    for number, t in enumerate(net.transitions):
        changed = {arc.place for arc in (*t.inputs, *t.outputs)} | {place for place, _ in t.updates}
        disturbed.append({timer for timer in timers if timer in (number, *t.resets) or read[timer] & changed})
    found = {timer: set[int]() for timer in timers}
    for source, leaving in enumerate(arcs):
        for timer, target in (arc for arc in leaving if arc[0] in timers):
            touched, reached = set(disturbed[timer]), [target]
            for state in reached:
                for fired, further in arcs[state] if state < len(arcs) and graph.vanishing[state] else ():
                    touched |= disturbed[fired]
                    reached += [] if further in reached else [further]
            after = set().union(*(enabled[state] for state in reached if state < len(arcs)))
            found[timer] |= after - (enabled[source] - touched)
    return found


def _places_read(t: Transition) -> set[int]:
    arcs = (*t.inputs, *t.inhibitors, *t.reads)
    return {*(arc.place for arc in arcs), *places_in(t.guard, t.servers, *(arc.multiplicity for arc in arcs))}
