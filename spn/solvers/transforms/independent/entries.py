"""The rate at which independent parts enter a condition, from the marginals of each.

No two parts move at one random instant. So the rate is a sum over the moves of each part, from one of its
classes to another: the flow of the move, times the chance that the other parts make it an entry (Birnbaum's
importance; Vesely, 1970). One diagram gives the whole sum. Above the part that moves it is the condition's
own, and below it follows two of those nodes at once, the one before the move and the one after.

The flow of a move that exponential transitions make is the mean of a rate, which the part's graph gives.
That of any other move is the slope of the count of its entries.

Fixed delays may make several parts jump at one known instant. If none of those jumps can be an entry by
itself, as a proof test cannot, they are none together. Otherwise each such instant adds the chance of an
entry in it. That is the mean of a second diagram, over each part's class before the instant and after it.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from spn.net.expressions import Apply, Expr, Query, Tokens
from spn.solvers.contract import Estimate
from spn.solvers.distributions.instants import SAME_INSTANT
from spn.solvers.distributions.laws import law_of
from spn.solvers.tolerance import Tolerance
from spn.solvers.transforms.ageing import may_have_atoms
from spn.solvers.transforms.editor import all_of, apply
from spn.solvers.transforms.independent import Inseparable
from spn.solvers.transforms.independent.diagram import Diagram
from spn.solvers.transforms.independent.factors import Factor, Product
from spn.solvers.transforms.observers import may_be_instant, may_tie
from spn.statespace.reachability import Graph
from spn.statespace.vanishing import Trapped, tangible_chain
from spn.support.arrays import Bools, Floats, Ints
from spn.support.limits import Limits

_WIDEST = 2_000_000  # edges in a level
_MOST_MOVES = 256  # of one part
_MOST_INSTANTS = 50_000
_JUST_BEFORE = 1e-11  # of an instant; well past the tie rule
_MOST_TESTS = 512  # in the formula of one flow


def entering(product: Product, *, long_run: bool) -> Product:
    """From the product of a condition, the one whose mean is the rate of its entries."""
    known: dict[Hashable, _Moves] = {}
    for factor in product.factors:
        if (key := product.kind(factor)) not in known:
            known[key] = _moves_of(factor)
    moves = [known[product.kind(factor)] for factor in product.factors]
    telling = _telling(_entries_diagram(product.diagram, [own.pairs for own in moves]))
    # The one part with a clock meets the others at their limits, so its jumps count as a flow.
    as_flows = long_run and sum(not factor.converges for factor in product.factors) < 2
    jumping = not as_flows and any(
        own.scheduled[kept].any() for own, kept in zip(moves, telling, strict=True)
    )
    factors, pairs, pace = [], [], 0.0
    for factor, own, kept in zip(product.factors, moves, telling, strict=True):
        assert factor.graph is not None
        counted, atomic = (own.timed | own.scheduled & as_flows), own.atomic | own.scheduled & as_flows
        if (atomic & kept).any() and may_tie(factor.graph.program.net):
            if as_flows and not (own.atomic & kept).any():
                return entering(product, long_run=False)
            raise Inseparable("the timers of a part may tie as it enters the condition")
        if jumping and (
            (own.timed & own.scheduled & kept).any() or (own.scheduled.any() and not factor.periodic)
        ):
            raise Inseparable(
                "a timer of a part may enter the condition both at known instants and at others"
            )
        flowing = np.flatnonzero(kept & (counted | own.rates.any(axis=1)))
        flows = [_flow(product, factor, own.pairs[k], None if counted[k] else own.rates[k]) for k in flowing]
        jumps = _in_a_row(own.pairs[own.scheduled]) if jumping else []
        factors.append(replace(factor, flows=flows, jumps=jumps))
        pairs.append(own.pairs[flowing])
        pace += own.rates[kept].max(initial=0.0) + (
            own.pace if (own.timed | own.scheduled)[kept].any() else 0.0
        )
    reordered = product.reordered
    return replace(
        product,
        factors=factors,
        diagram=_entries_diagram(product.diagram, pairs),
        at_instants=_jumps_diagram(product.diagram, factors) if jumping else None,
        pace=pace,
        reordered=reordered and (lambda order: entering(reordered(order), long_run=long_run)),
    )


class _Moves(NamedTuple):
    """The arrays start with an axis for the moves."""

    pairs: Ints
    rates: Floats
    """At which exponential transitions make each, by tangible marking."""
    timed: Bools
    """Whether a timer may make it at a random instant."""
    atomic: Bools
    """Whether that may be one with atoms."""
    scheduled: Bools
    """Whether a timer may make it at a known instant."""
    pace: float
    """About how often the timers can fire."""


def _moves_of(factor: Factor) -> _Moves:
    graph, classes = factor.graph, factor.classes
    if graph is None or classes is None or graph.labels is None:
        raise Inseparable
    net, timers = graph.program.net, graph.program.timers
    if any(may_be_instant(net, timer) for timer in timers):
        raise Inseparable("a delay of a part may be 0")
    atomic = [timer for timer in timers if may_have_atoms(net, timer)]
    scheduled = factor.periodic.scheduled if factor.periodic else atomic
    punctual = factor.periodic.punctual if factor.periodic else []
    loose = [[timer for timer in own if timer not in punctual] for own in (timers, atomic)]
    causes = (
        ~np.isin(graph.labels, timers),
        *(np.isin(graph.labels, own) for own in (*loose, scheduled)),
    )
    classes, count = classes[~graph.vanishing], len(factor.conditions)
    arcs = [_class_changes(graph, classes, cause) for cause in causes]
    codes = [classes[sources] * count + entered for sources, entered, _ in arcs]
    every = np.unique(np.concatenate(codes))
    if len(every) > _MOST_MOVES:
        raise Inseparable
    rates = np.zeros((len(every), len(classes)))
    np.add.at(rates, (np.searchsorted(every, codes[0]), arcs[0][0]), arcs[0][2])
    pace = sum(1 / law_of(delay).median for timer in timers if (delay := net.delays[timer]))
    timed, by_atoms, at_instants = (np.isin(every, own) for own in codes[1:])
    return _Moves(np.column_stack(np.divmod(every, count)), rates, timed, by_atoms, at_instants, pace)


class _Network(NamedTuple):
    starts: Ints
    targets: Ints
    intensities: Floats
    vanishing: Bools


def _class_changes(graph: Graph, classes: Ints, causes: Bools) -> tuple[Ints, Ints, Floats]:
    """Where these arcs lead to another class once time passes: from which tangible marking, and how fast."""
    sources = np.repeat(np.arange(graph.size), np.diff(graph.starts))
    kept = causes | graph.vanishing[sources]
    starts = np.searchsorted(sources[kept], np.arange(graph.size + 1))
    rates = np.where(graph.intensities > 0, graph.intensities, 1.0)  # a timer may have the weight 0
    network = _Network(starts, graph.targets[kept], rates[kept], graph.vanishing)
    try:
        chain = tangible_chain(network, np.zeros((graph.size, 0)), Limits())
    except Trapped:
        raise Inseparable from None
    sources = np.repeat(np.arange(chain.size), np.diff(chain.starts))
    changes = classes[sources] != classes[chain.targets]
    return sources[changes], classes[chain.targets[changes]], chain.rates[changes]


def _flow(product: Product, factor: Factor, pair: Ints, rates: Floats | None) -> Expr:
    """A formula of the fewest places that tell a move's rates; without those, the query of its entries."""
    if rates is None:
        return _counted(factor, pair)
    graph, net = factor.graph, product.parts.net
    assert graph is not None
    places = product.parts.dependence.split(factor.nodes)[0]
    table = np.c_[graph.markings(np.flatnonzero(~graph.vanishing)), rates]
    needed = list(range(len(places)))
    for column in range(len(places)):
        fewer = [other for other in needed if other != column]
        rows = np.unique(table[:, [*fewer, -1]], axis=0)
        needed = needed if (rows[1:, :-1] == rows[:-1, :-1]).all(axis=1).any() else fewer
    terms = []
    for *tokens, rate in np.unique(table[table[:, -1] > 0][:, [*needed, -1]], axis=0).tolist():
        # In the graph a counter has stopped at its cap.
        tests = (
            apply(">=" if count == graph.bounds[c] else "==", Tokens(places[c], net.places[places[c]]), count)
            for c, count in zip(needed, tokens, strict=True)
        )
        terms.append(Apply("*", (apply("+", rate), all_of(*tests))))
    if len(terms) > _MOST_TESTS:
        raise Inseparable
    return apply("+", *terms)


def _counted(factor: Factor, pair: Iterable[int]) -> Query:
    before, after = (factor.conditions[c] for c in pair)
    return Query("entries", before, after)


def _entries_diagram(diagram: Diagram, moves: list[Ints]) -> Diagram:
    """A node is the condition's node before a move and that after it, which is -1 until there is one."""
    levels, before, after = [], np.zeros(1, np.int64), np.full(1, -1)
    for level, pairs in zip(diagram.levels, moves, strict=True):
        if len(before) * (level.shape[1] + len(pairs)) > _WIDEST:
            raise Inseparable
        own, unmoved = level[before].astype(np.int64), (after < 0)[:, None]
        first = np.c_[own, own[:, pairs[:, 0]]]
        # A second move, like one that has made no difference, leads to a node that is 0.
        moved = np.where(unmoved, own[:, pairs[:, 1]], own[:, pairs[:, 0]])
        second = np.c_[np.where(unmoved, -1, level[after]), moved]
        width = int(level.max()) + 2
        codes, edges = np.unique(
            np.where(first == second, 1, first * width + second + 1), return_inverse=True
        )
        levels.append(edges.reshape(first.shape))
        before, after = codes // width, codes % width - 1
    values = (after >= 0) & (diagram.values[before] == 0) & (diagram.values[after] != 0)
    return Diagram(levels, values.astype(float), [len(pairs) for pairs in moves])


def _telling(diagram: Diagram) -> list[Bools]:
    """For each part, the moves that can be an entry."""
    can, found = diagram.values != 0, []
    for level, flows in zip(reversed(diagram.levels), reversed(diagram.flows), strict=True):
        found.append(can[level][:, level.shape[1] - flows :].any(axis=0))
        can = can[level].any(axis=1)
    return found[::-1]


# Entries at known instants.


def _in_a_row(pairs: Ints) -> list[tuple[int, int]]:
    """The moves that any number of these make in one instant."""
    found = {(a, b) for a, b in pairs.tolist()}
    while more := {(a, d) for a, b in found for c, d in found if b == c and a != d} - found:
        found |= more
    return sorted(found)


def _jumps_diagram(diagram: Diagram, factors: list[Factor]) -> Diagram:
    """A part's edges are for staying in each class, and then for each jump."""
    levels, before, after = [], np.zeros(1, np.int64), np.zeros(1, np.int64)
    for level, factor in zip(diagram.levels, factors, strict=True):
        old, new = np.array([*((c, c) for c in range(level.shape[1])), *factor.jumps]).T
        if len(before) * len(old) > _WIDEST:
            raise Inseparable
        width = np.int64(level.max()) + 1
        codes, edges = np.unique(level[before][:, old] * width + level[after][:, new], return_inverse=True)
        levels.append(edges.reshape(len(before), len(old)))
        before, after = np.divmod(codes, width)
    return Diagram(levels, ((diagram.values[before] == 0) & (diagram.values[after] != 0)).astype(float))


def joined_instants(given: Iterable[Iterable[Fraction]]) -> tuple[Floats, list[Ints]]:
    """The instants of all parts, and the positions of each part's own among them."""
    own = [np.array(list(each), float) for each in given]
    instants = np.unique(np.concatenate(own))
    gaps = np.diff(instants, append=np.inf) / instants
    if len(instants) > _MOST_INSTANTS or ((gaps > SAME_INSTANT) & (gaps < 10 * _JUST_BEFORE)).any():
        raise Inseparable("the parts jump too often")
    instants = instants[gaps > SAME_INSTANT]
    return instants, [np.unique(np.searchsorted(instants, each)) for each in own]


def jumps_at(product: Product, factor: Factor, times: Floats, own: Ints, accuracy: Tolerance) -> Estimate:
    """The chance of each of a part's edges in `at_instants`, at each time. It jumps only at its `own`."""

    def asked(queries: list[Query], times: Floats) -> Floats:
        distinct, positions = np.unique(times, return_inverse=True)
        return np.array(product.ask(factor, queries, accuracy, distinct))[..., positions]

    classes, found = (
        len(factor.conditions),
        np.zeros((2, len(factor.conditions) + len(factor.jumps), len(times))),
    )
    found[:, :classes] = asked([Query("mean", c) for c in factor.conditions], times)
    if factor.jumps and len(own):
        moments = _JUST_BEFORE * times[own]
        counts = asked(
            [_counted(factor, pair) for pair in factor.jumps], np.r_[times[own], times[own] - moments]
        )
        after, before = np.split(counts, 2, axis=-1)
        found[0][classes:, own] = after[0] - before[0]
        found[1][classes:, own] = after[1] + before[1] + (product.pace or 0.0) * moments
    for row, (_, entered) in enumerate(factor.jumps, classes):
        found[:, entered] += -found[0, row], found[1, row]
    return Estimate(*found)
