"""Notes on nets that follow the rules, but hardly their author's intent.

They are looked for among the first markings of a net, and only where its text or its result allows one:

- a condition that holds only in vanishing markings, which no measure sees;
- a timer that runs before and after a firing, but starts again because its guard fails in between, with the
  firing's inputs taken or in a vanishing marking. One that an arc or `resets` discards is left alone;
- a long run that is all zeros because nothing happens in it;
- a transition with `servers` that loses some of its timers and not all, and does not say which.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from spn.net.expressions import (
    MARKING,
    ONE,
    PARAMETERS,
    ZERO,
    Apply,
    Expr,
    Parameter,
    Query,
    Tokens,
    leaves,
    once,
)
from spn.net.flat import FlatNet, Structure, quoted
from spn.net.operators import COMPARISONS
from spn.solvers.analysis import facts_of
from spn.solvers.contract import Estimate
from spn.solvers.transforms.rewriting import drops_matter
from spn.statespace.firing import GUARD
from spn.statespace.program import Program, compile_net, exponential_rate
from spn.statespace.reachability import Graph, explore
from spn.statespace.survey import timer_masks, values_in
from spn.support.arrays import Bools, Ints
from spn.support.errors import SpnError, listing
from spn.support.limits import Limits

_WORK = 2e6  # markings times transitions times places: a few milliseconds
_FEWEST_MARKINGS, _MOST_MARKINGS = 10, 5000
_THOROUGH = 50  # times as many, for `spn check`
_LIMITS = Limits(markings=2_000_000, memory_gb=0.25)
_MOST_KEPT = 64

_VALUES_AT_ONCE = 4_000_000
_LONGEST_SEQUENCE = 30  # of immediate firings
_ROUNDS = 50  # of races between timers, one after another


def lints(
    net: FlatNet, found: Mapping[str, Estimate] | None = None, whole: Graph | None = None
) -> tuple[str, ...]:
    """`found` holds the measures of a solve, and `whole` the reachability graph, where either is at hand."""
    suspects, timers = _suspect_measures(net, found or {}), _guarded_timers(net)
    zeros = _has_long_run_zero(net, found or {})
    served = tuple(n for n, t in enumerate(net.transitions) if t.delay and t.servers != ONE and not t.drops)
    if not (suspects or timers or zeros or served):
        return ()
    known = facts_of(net).lints
    key = (
        _values_read(net),
        *(net.value(net.transitions[n].servers) for n in served),
        *suspects.items(),
        found is None,
        whole is None,
        zeros,
    )
    if (notes := known.get(key)) is None:
        size = len(net.transitions) * (len(net.places) + len(timers))
        most = int(min(max(_WORK / max(size, 1), _FEWEST_MARKINGS), _MOST_MARKINGS)) * (
            _THOROUGH if found is None else 1
        )
        first, lost = None, []
        with suppress(
            SpnError
        ):  # an error in the net is the solver's to report, if its timing lets it happen
            first = explore(compile_net(net), _LIMITS, labelled=True, most=most)
            lost = _lost_timer_notes(first, timers)
            lost += _standstill_notes(net, first) if zeros else []
        lost += _drops_notes(net, served, most)
        if len(known) >= _MOST_KEPT:
            known.clear()
        notes = known[key] = (*_unseen_notes(net, suspects, whole or first), *lost)
    return notes


def _values_read(net: FlatNet) -> Hashable:
    """The parameters that the queries read; and of the others, a 0 or a 1 may remove arcs."""
    values = tuple(net.parameters[name] for name in net.structure.derived(_in_queries))
    return values, tuple(x if x in (0, 1) else None for x in net.parameters.values())


def _in_queries(structure: Structure) -> set[str]:
    queries = (query for queries in structure.queries_by_measure.values() for query in queries)
    parts = (part for query in queries for part in (query.reward, query.condition) if part)
    return {leaf.name for part in parts for leaf in leaves(part, PARAMETERS) if isinstance(leaf, Parameter)}


def _suspect_measures(net: FlatNet, found: Mapping[str, Estimate]) -> dict[str, bool]:
    """Those whose result does not clear them, and whether it is exactly that of an unseen condition."""
    if not net.structure.declares_measures or all(t.kind != "imm" for t in net.transitions):
        return {}
    suspects = {}
    for name, measure in net.measures.items():
        if name not in found or not isinstance(measure, Query) or measure.kind == "accumulated_until":
            suspects[name] = False
        elif measure.transition is None:
            value, error = found[name]
            timing = measure.kind == "time_to"
            if not np.count_nonzero(np.isfinite(value + error) if timing else np.abs(value) > error):
                never = np.isinf(value) if timing else value == 0
                suspects[name] = bool(never.all() and not error.any())
    return suspects


def _unseen_notes(net: FlatNet, suspects: Mapping[str, bool], graph: Graph | None) -> list[str]:
    """A part of the graph proves nothing by itself: the result or the net's text must bear it out."""
    by_measure = net.structure.queries_by_measure
    parts = [
        (name, query, role, part)
        for name in suspects
        for query in by_measure[name]
        for role, part in enumerate((query.reward, query.condition))
        if part is not None and part.reads & MARKING
    ]
    if not parts:
        return []
    fleeting = lasting = np.zeros(len(parts), np.bool_)
    if graph is not None:
        fleeting, lasting = _where_held(graph, [graph.program.operands(q)[role] for _, q, role, _ in parts])
    complete, triggers = graph is not None and graph.expanded == graph.size, _triggers(net)
    names = [
        f"`{name}`"
        for (name, _, _, part), briefly, for_a_time in zip(parts, fleeting, lasting, strict=True)
        if not for_a_time
        and (briefly if complete else (briefly and suspects[name]) or _needs(part, triggers, net))
    ]
    if not names:
        return []
    return [
        f"a condition or reward in {listing(list(dict.fromkeys(names)))} holds only in vanishing markings,"
        " which measures do not see; count a transition's firings, or test a place that keeps its token"
    ]


def _where_held(graph: Graph, operands: list[int]) -> np.ndarray:
    """For each operand, whether it is other than 0 in a vanishing marking, and whether in a tangible one."""
    held, size = np.zeros((2, len(operands)), np.bool_), 1 + _VALUES_AT_ONCE // len(operands)
    for start in range(0, graph.expanded, size):
        rows = slice(start, min(start + size, graph.expanded))
        holds = values_in(graph.program, graph.layout, graph.packed[rows], operands) != 0
        held |= [(holds & kind).any(axis=1) for kind in (graph.vanishing[rows], ~graph.vanishing[rows])]
        if held[1].all():
            break
    return held


def _triggers(net: FlatNet) -> set[int]:
    """The places in which a token is enough to enable an immediate transition."""
    return {
        arcs[0].place
        for t in net.transitions
        if t.kind == "imm" and len(arcs := t.inputs + t.reads) == 1 and arcs[0].multiplicity == ONE
        if not (t.guard or t.inhibitors or t.intensity.reads & MARKING) and net.value(t.intensity) > 0
    }


@once
def _needs(expression: Expr, places: set[int], net: FlatNet) -> bool:
    """Whether its form shows that it is 0 while all these places are empty."""
    match expression:
        case Tokens(place):
            return place in places
        case Apply("and" | "*", args):
            return any(_needs(argument, places, net) for argument in args)
        case Apply("or" | "+", args):
            return all(_needs(argument, places, net) for argument in args)
        case Apply(op, (left, right)) if op in COMPARISONS and not right.reads & MARKING:
            return not net.value(Apply(op, (ZERO, right))) and _needs(left, places, net)
    return False


def _guarded_timers(net: FlatNet) -> tuple[int, ...]:
    return tuple(
        index
        for index, t in enumerate(net.transitions)
        if t.delay and t.guard and t.guard.reads & MARKING and not (t.age_memory or exponential_rate(t))
    )


def _lost_timer_notes(graph: Graph, timers: tuple[int, ...]) -> list[str]:
    if not timers:
        return []
    program, labels, targets = replace(graph.program, timers=timers), graph.labels, graph.targets
    assert labels is not None
    enabled, midway = timer_masks(replace(graph, program=program))
    by_arcs, midway_by_arcs = timer_masks(replace(graph, program=_unguarded(program)))
    sources, transitions = np.repeat(np.arange(graph.size), np.diff(graph.starts)), program.net.transitions
    losses = []
    for column, timer in enumerate(timers):
        resetting = np.array([timer in transition.resets for transition in transitions])
        allowed = midway_by_arcs[:, column] & by_arcs[targets, column] & ~resetting[labels]
        kept = allowed & midway[:, column] & enabled[targets, column]
        running = enabled[:, column] & ~graph.vanishing
        aged = _spread(running, sources[kept], targets[kept], graph.vanishing)
        resumes = _spread(running, targets[allowed], sources[allowed], graph.vanishing)
        lost = np.flatnonzero(allowed & ~kept & aged[sources] & resumes[targets])
        if len(lost):
            losses.append(f"`{transitions[timer].name}` when `{transitions[labels[lost[0]]].name}` fires")
    if not losses:
        return []
    return [
        f"a timer is lost and starts again: {listing(losses, 4)}. It is enabled before and after, but its"
        " guard fails in between, with the inputs taken or in a vanishing marking; let the guard test a place"
        " that keeps its token, or say with `resets` that this is meant"
    ]


def _unguarded(program: Program) -> Program:
    table, constants = program.arrays.transitions.copy(), program.arrays.constants
    table[list(program.timers), GUARD] = len(constants)
    return replace(
        program, arrays=program.arrays._replace(transitions=table, constants=np.append(constants, 1.0))
    )


def _spread(marked: Bools, tails: Ints, heads: Ints, vanishing: Bools) -> Bools:
    """Marks also the vanishing markings to which these arcs lead, through no tangible one."""
    marked, tails, heads = marked.copy(), tails[vanishing[heads]], heads[vanishing[heads]]
    for _ in range(_LONGEST_SEQUENCE):
        fresh = heads[marked[tails] & ~marked[heads]]
        if not len(fresh):
            break
        marked[fresh] = True
    return marked


def _drops_notes(net: FlatNet, served: tuple[int, ...], most: int) -> list[str]:
    unsaid = [net.transitions[number] for number in served if drops_matter(net, number, most)]
    if not unsaid:
        return []
    return [
        f"another firing can stop some timers of {quoted(unsaid)} while others go on, and the youngest then"
        " go first; write `drops oldest` if tokens leave in the order in which they came, or else"
        " `drops youngest`"
    ]


def _has_long_run_zero(net: FlatNet, found: Mapping[str, Estimate]) -> bool:
    return any(
        any(
            query.kind in ("steady", "throughput", "frequency")
            for query in net.structure.queries_by_measure[name]
        )
        and not np.any(np.abs(estimate.value) > estimate.error)
        for name, estimate in found.items()
    )


def _standstill_notes(net: FlatNet, graph: Graph) -> list[str]:
    dead = np.flatnonzero(np.diff(graph.starts[: graph.expanded + 1]) == 0)
    if not len(dead) or graph.expanded < graph.size:
        return []
    if graph.size == 1:
        if any(net.initial):
            return [
                "no transition is enabled at the start, so nothing ever happens; check the tokens and arcs"
            ]
        return ["no place has a token, so nothing ever happens; give one some, as in `place up = 1`"]
    if not _surely_ends(net, graph, dead):
        return []
    example = (", such as " if len(dead) > 1 else " ") + net.marking_text(graph.marking(dead[0]))
    return [
        f"the net surely ends in a deadlock{example}, and its long run is spent there;"
        " prob, time_to and accumulated_until tell of the way there"
    ]


def _surely_ends(net: FlatNet, graph: Graph, dead: np.ndarray) -> bool:
    """Whether every marking has a chance to reach a deadlock, whichever timer wins a race of several."""
    from scipy.sparse import csgraph, csr_array

    assert graph.labels is not None
    size, targets = graph.size, graph.targets[: graph.starts[graph.size]]
    sources = np.repeat(np.arange(size), np.diff(graph.starts[: size + 1]))
    timed = np.array([transition.kind == "gen" for transition in net.transitions])[
        graph.labels[: len(targets)]
    ]
    possible = ~timed | (np.bincount(sources, timed, size) == 1)[sources]
    ending = np.isin(np.arange(size), dead)
    for _ in range(_ROUNDS):
        seeds = np.flatnonzero(ending)  # an extra marking leads to each of them
        arcs = np.r_[targets[possible], np.full(len(seeds), size)], np.r_[sources[possible], seeds]
        backward = csr_array((np.ones(len(arcs[0])), np.array(arcs, np.int32)), shape=(size + 1, size + 1))
        ending[csgraph.breadth_first_order(backward, size, return_predecessors=False)[1:]] = True
        cornered = np.bincount(sources, ~ending[targets], size) == 0
        if not np.any(cornered & ~ending):
            break
        ending |= cornered
    return bool(ending.all())
