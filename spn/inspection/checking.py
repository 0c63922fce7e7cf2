"""`spn.check`: a net's markings, deadlocks, bounds and invariants, and the solvers that apply."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from spn.inspection.report import Deadlock, Invariant, Report
from spn.net.expressions import Apply, Expr
from spn.net.flat import FlatNet, unused_parameters
from spn.net.model import Net, Params, flatten
from spn.net.statements import CLAUSES
from spn.render.origin import reported
from spn.solvers.ctmc.linear.scc import classify
from spn.solvers.lints import lints
from spn.solvers.transforms.rewriting import lowered
from spn.solving.front import METHODS
from spn.statespace.chain import Chain
from spn.statespace.covering import plainly_bounded, self_covering
from spn.statespace.invariants import constant_changes, incidence, minimal_semiflows, starved
from spn.statespace.program import Program, compile_net
from spn.statespace.reachability import Graph, explore
from spn.statespace.space import readings, state_space
from spn.support.errors import LimitError, SpnError, listing
from spn.support.limits import Limits

_FIRST_MARKINGS = 100_000
_READINGS_AT_ONCE = 4_000_000
_MOST_WEIGHT_BITS = 1000  # far past any count of tokens, and still printable

_TIMING_NOTE = (
    "reachability ignores timing: a general transition counts as able to fire whenever it is enabled, so"
    " the delays may rule out some of these markings and deadlocks, and keep more transitions from firing"
)


@reported("Check")
def check(net: Net, *, params: Params | None = None, limits: Limits | None = None) -> Report:
    """Inspect a net without solving it.

    A net that passes the `limits` still gets what its structure shows. An error that would stop a solver,
    such as a negative rate or a cycle of immediate transitions with no exit, is an `SpnError`.

    `params` overrides parameters by name. The `CheckReport` has the keys of `spn check --format json` as
    attributes.

    >>> spn.check(spn.load("philosophers"), params={"n": 2}).deadlocks
    1
    """
    if limits is not None and not isinstance(limits, Limits):
        raise SpnError(f"limits must be a spn.Limits, not {limits!r}")
    flat, limits = flatten(net, params), limits or Limits()
    program = compile_net(flat)
    _check_delays(program)
    invariants, complete = _invariants(flat)
    notes, why_not, graph, behaviour = [], {}, None, None
    covering = None if plainly_bounded(flat) else self_covering(flat)
    unbounded = tuple(flat.places[place] for place in (covering.places if covering else ()))
    if covering:
        firings = listing([flat.transitions[t].name for t in covering.transitions])
        notes.append(
            f"the net has no bound: firing {firings} can be repeated, and adds to {listing(list(unbounded))}"
        )
    else:
        try:
            graph = explore(program, limits, labelled=True)
            behaviour = _explored(graph, limits) | _recurrence(graph)
        except LimitError as error:
            notes.append(error.message)
            why_not = dict.fromkeys(("ctmc", "timers"), "the state space passes a limit")
    if behaviour is None:
        behaviour = _from_structure(flat, invariants) | {"deadlock_example": _early_deadlock(program, limits)}
        if behaviour["deadlock_example"]:
            behaviour |= {"live": False, "reversible": False}
    cycles, all_cycles = _transition_invariants(flat)
    if program.timers:
        notes.append(_TIMING_NOTE)
        if "timers" in why_not:
            why_not["timers"] += " (try it if the delays keep the net small)"
    if not flat.markovian:
        general = (t for t in flat.transitions if any(_is_general(call) for call in (t.delay, t.first)))
        why_not["ctmc"] = "these have general delays: " + listing([t.name for t in general])
    if graph and any(t.speed or t.delay_reads_marking or t.drops == "oldest" for t in flat.transitions):
        try:
            lowered(flat, limits, wholly=True)  # raises for a delay or a speed that no timer can have
        except LimitError as error:
            why_not = dict.fromkeys(("ctmc", "timers"), error.message) | why_not
    return Report(
        name=flat.name,
        places=len(flat.places),
        transitions={kind: sum(t.kind == kind for t in flat.transitions) for kind in CLAUSES},
        invariants=invariants,
        invariants_complete=complete,
        transition_invariants=cycles,
        transition_invariants_complete=all_cycles,
        unbounded=unbounded,
        unused_parameters=tuple(unused_parameters(flat)),
        solvers={method: method not in why_not for method in METHODS},
        why_not=why_not,
        notes=(*notes, *lints(flat, whole=graph)),
        **behaviour,
    )


def _is_general(call: Expr | None) -> bool:
    return isinstance(call, Apply) and call.op != "exponential"


def _check_delays(program: Program) -> None:
    if program.timers:
        from spn.solvers.distributions.laws import law_of

        for delay in dict.fromkeys(program.net.all_delays):
            law_of(delay)


def _invariants(net: FlatNet) -> tuple[tuple[Invariant, ...], bool]:
    flows, complete = minimal_semiflows(incidence(net))
    invariants = tuple(
        Invariant(
            {net.places[p]: w for p, w in flow.items()}, sum(w * net.initial[p] for p, w in flow.items())
        )
        for flow in flows
        if max(flow.values()).bit_length() <= _MOST_WEIGHT_BITS
    )
    return invariants, complete and len(invariants) == len(flows)


def _transition_invariants(net: FlatNet) -> tuple[tuple[dict[str, int], ...], bool]:
    """Among the transitions whose changes are constant."""
    fixed = {
        t.name: row
        for t, (row, varying) in zip(net.transitions, constant_changes(net), strict=True)
        if not varying
    }
    (flows, complete), names = minimal_semiflows(list(fixed.values())), list(fixed)
    kept = [flow for flow in flows if max(flow.values()).bit_length() <= _MOST_WEIGHT_BITS]
    return tuple({names[t]: count for t, count in flow.items()} for flow in kept), complete and kept == flows


def _recurrence(graph: Graph) -> dict[str, Any]:
    """A transition is live if it fires in every class of markings that the net cannot leave."""
    assert graph.labels is not None
    transitions, everywhere = graph.program.net.transitions, np.ones(graph.size)
    arcs = Chain(graph.starts, graph.targets, graph.intensities, everywhere)
    classes, closed, _ = classify(arcs, everywhere == 0)
    sources = np.repeat(classes, np.diff(graph.starts))
    within = sources > 0
    pairs = np.unique(sources[within].astype(np.int64) * len(transitions) + graph.labels[within])
    firing_in = np.bincount(pairs % max(1, len(transitions)), minlength=len(transitions))
    mortal = tuple(transitions[t].name for t in np.flatnonzero(firing_in < closed))
    return {"live": not mortal, "not_live": mortal, "reversible": bool((classes == 1).all())}


def _explored(graph: Graph, limits: Limits) -> dict[str, Any]:
    program, net = graph.program, graph.program.net
    # These two raise for a cycle of immediate transitions with no exit, and for a reward that is no number.
    packed = state_space(graph, (), limits).packed if graph.vanishing.any() else graph.packed
    size = 1 + _READINGS_AT_ONCE // (1 + len(net.queries))
    for start in range(0, len(packed), size):
        readings(program, graph.layout, packed[start : start + size])
    dead = np.flatnonzero(np.diff(graph.starts) == 0)
    return {
        "markings": len(packed),
        "vanishing": graph.size - len(packed),
        "deadlocks": len(dead),
        "deadlock_example": _deadlock(graph, int(dead[0])) if len(dead) else None,
        "never_fire": tuple(net.transitions[t].name for t in np.flatnonzero(~graph.fires)),
        "bounds": dict(zip(net.places, graph.bounds.tolist(), strict=True)),
    }


def _early_deadlock(program: Program, limits: Limits) -> Deadlock | None:
    """One among the first markings of a net that has too many."""
    try:
        graph = explore(program, limits, labelled=True, most=1 + min(_FIRST_MARKINGS, limits.markings // 4))
    except LimitError:
        return None
    dead = np.flatnonzero(np.diff(graph.starts[: graph.expanded + 1]) == 0)
    return _deadlock(graph, int(dead[0])) if len(dead) else None


def _deadlock(graph: Graph, state: int) -> Deadlock:
    """The search is breadth-first, so the first arc into a marking ends a shortest path to it."""
    assert graph.labels is not None
    net = graph.program.net
    marking = {place: n for place, n in zip(net.places, graph.marking(state), strict=True) if n}
    newest = np.maximum.accumulate(graph.targets[: graph.starts[state]])
    path = []
    while state:
        arc = newest.searchsorted(np.int32(state))
        path.append(net.transitions[graph.labels[arc]].name)
        state = int(graph.starts.searchsorted(arc, "right")) - 1
    return Deadlock(marking, tuple(reversed(path)))


def _from_structure(net: FlatNet, invariants: Sequence[Invariant]) -> dict[str, Any]:
    bounds: dict[str, int] = {}
    for invariant in invariants:
        for place, weight in invariant.weights.items():
            bounds[place] = min(bounds.get(place, invariant.total), invariant.total // weight)
    return dict.fromkeys(("markings", "vanishing", "deadlocks")) | {
        "never_fire": tuple(net.transitions[t].name for t in starved(net)),
        "bounds": {place: bounds.get(place) for place in net.places},
    }
