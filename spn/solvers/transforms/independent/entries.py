"""The rate at which independent parts enter a condition, from the marginals of each.

No two parts move at one random instant. So the rate is a sum over the moves of each part, from one of its
classes to another: the flow of the move, times the chance that the other parts make it an entry (Birnbaum's
importance; Vesely, 1970). One diagram gives the whole sum. Above the part that moves it is the condition's
own, and below it follows two of those nodes at once, the one before the move and the one after.

The flow of a move that exponential transitions make is the mean of a rate, which the part's graph gives.
That of any other move is the slope of the count of its entries.

Fixed delays may move several parts at one known instant. That does no harm if none of those moves can be an
entry by itself, as a proof test cannot, for then they are none together.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spn.net.expressions import Apply, Expr, Query, Tokens
from spn.solvers.distributions.laws import law_of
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
_MOST_TESTS = 512  # in the formula of one flow


def entering(product: Product, *, long_run: bool) -> Product:
    """From the product of a condition, the one whose mean is the rate of its entries."""
    known: dict[Hashable, _Moves] = {}
    for factor in product.factors:
        if (key := product.kind(factor)) not in known:
            known[key] = _moves_of(factor)
    moves = [known[product.kind(factor)] for factor in product.factors]
    telling = _telling(_entries_diagram(product.diagram, [own.pairs for own in moves]))
    moves = [own.only(kept) for own, kept in zip(moves, telling, strict=True)]
    # The one part with a clock meets the others at their limits, whenever it moves.
    lone_clock = long_run and sum(not factor.converges for factor in product.factors) < 2
    factors = []
    for factor, own in zip(product.factors, moves, strict=True):
        assert factor.graph is not None
        if own.scheduled.any() and not lone_clock:
            raise Inseparable("a fixed delay of a part may enter the condition at a known instant")
        if own.atomic.any() and may_tie(factor.graph.program.net):
            raise Inseparable("the timers of a part may tie as it enters the condition")
        factors.append(replace(factor, flows=[_flow(product, factor, own, k) for k in range(len(own.pairs))]))
    reordered = product.reordered
    return replace(
        product,
        factors=factors,
        diagram=_entries_diagram(product.diagram, [own.pairs for own in moves]),
        pace=sum(float(own.rates.max(initial=0.0)) + own.pace * own.timed.any() for own in moves),
        reordered=reordered and (lambda order: entering(reordered(order), long_run=long_run)),
    )


class _Moves(NamedTuple):
    """The arrays start with an axis for the moves."""

    pairs: Ints
    rates: Floats
    """At which exponential transitions make each, by tangible marking."""
    timed: Bools
    """Whether a timer may make it."""
    atomic: Bools
    """One with atoms."""
    scheduled: Bools
    """One whose atoms may fall at known instants."""
    pace: float
    """About how often the timers can fire."""

    def only(self, kept: Bools) -> _Moves:
        flags = self.timed[kept], self.atomic[kept], self.scheduled[kept]
        return _Moves(self.pairs[kept], self.rates[kept], *flags, self.pace)


def _moves_of(factor: Factor) -> _Moves:
    graph, classes = factor.graph, factor.classes
    if graph is None or classes is None or graph.labels is None:
        raise Inseparable
    net, timers = graph.program.net, graph.program.timers
    if any(may_be_instant(net, timer) for timer in timers):
        raise Inseparable("a delay of a part may be 0")
    atomic = [timer for timer in timers if may_have_atoms(net, timer)]
    scheduled = factor.periodic.scheduled if factor.periodic else atomic
    causes = (
        ~np.isin(graph.labels, timers),
        *(np.isin(graph.labels, own) for own in (timers, atomic, scheduled)),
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


def _flow(product: Product, factor: Factor, moves: _Moves, k: int) -> Expr:
    """Its rate, as a formula of the fewest places that tell it; or the query of its entries."""
    if moves.timed[k]:
        return Query("entries", *(factor.conditions[c] for c in moves.pairs[k]))
    graph, net = factor.graph, product.parts.net
    assert graph is not None
    places = product.parts.dependence.split(factor.nodes)[0]
    table = np.c_[graph.markings(np.flatnonzero(~graph.vanishing)), moves.rates[k]]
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
        return Query("entries", *(factor.conditions[c] for c in moves.pairs[k]))
    return apply("+", *terms)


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
