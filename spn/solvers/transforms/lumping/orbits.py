"""Lumping by orbits: the search keeps one marking of those that differ by a permutation of indices.

This is the symbolic reachability graph of Chiola, Dutheillet, Franceschinis and Haddad, for Markovian nets
whose members meet in pairs or in a ring and so cannot be counted. Each successor is replaced by its image
under one of the permutations that `groups` proves, which `representatives` chooses.

A query must not tell a marking from its image. One that does is asked of all its images together, and
divided by their number. That is its own value if it has no condition and the initial marking is symmetric.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spn.net.expressions import RESULTS, Apply, Expr, Number, Query, Tokens, distinct_terms, once
from spn.net.flat import FlatNet
from spn.solvers.contract import Problem
from spn.solvers.transforms.lumping.families import NormalForm, has_lookalikes
from spn.solvers.transforms.lumping.groups import Block, Permutation, Symmetries, labels_of
from spn.solvers.transforms.lumping.solver import is_small_chain
from spn.solvers.transforms.subnets import net_with, rewritten
from spn.statespace.program import Program
from spn.statespace.reachability import Graph

SMALL_CHAIN = 10_000
"""Markings that are solved in less time than it takes to find the permutations."""

_LEAST_ORDER = 6  # permutations; with fewer, sorting each successor costs more than the smaller chain saves
_MOST_TERMS = 300_000  # of all the images of the queries


class Orbits(NamedTuple):
    net: FlatNet
    """With the same measures, over queries that no permutation changes."""
    explorer: Callable[[Problem, Program], Graph]
    facts: dict[str, int]


def by_orbits(problem: Problem) -> Orbits | None:
    """None if there is too little to gain."""
    net = problem.net
    if not (net.markovian and all(query.plain for query in net.queries) and has_lookalikes(net)):
        return None
    labels = labels_of(net)
    if len({indices for _, indices in labels}) < 3 or is_small_chain(problem, SMALL_CHAIN):
        return None
    symmetries = Symmetries(net, labels, [query for query in net.queries if query.condition is not None])
    blocks = symmetries.blocks()
    averages = _averages(net, symmetries.form, blocks)
    images = ([net.initial[place] for place in each.places] for block in blocks for each in block.generators)
    if averages != {} and any(image != list(net.initial) for image in images):
        blocks = symmetries.blocks(net.initial)
        averages = _averages(net, symmetries.form, blocks)
    if averages is None:
        return None
    from spn.solvers.transforms.lumping.representatives import explore_orbits, group_of, represent

    if (group := group_of(labels, blocks)) is None:
        return None
    start = np.empty(len(labels), np.int64)
    represent(group, np.array(net.initial, np.int64), start)

    @once
    def measure(expression: Expr) -> Expr:
        if isinstance(expression, Apply) and expression.reads & RESULTS:
            return replace(expression, args=tuple(map(measure, expression.args)))
        return averages.get(expression, expression) if isinstance(expression, Query) else expression

    places = (replace(p, tokens=Number(float(n))) for p, n in zip(net.structure.places, start, strict=True))
    measures = {name: measure(value) for name, value in net.measures.items()}
    return Orbits(
        net_with(net, replace(net.structure, places=tuple(places), measures=measures)),
        lambda problem, program: explore_orbits(group, program, problem.limits),
        {"colours": len(group.order), "rings": len(group.rings)},
    )


def _averages(net: FlatNet, form: NormalForm, blocks: Sequence[Block]) -> Mapping[Query, Expr] | None:
    """What stands for each query that some permutation changes. None if the permutations are not worth it."""
    if sum(block.log_order for block in blocks) < math.log(_LEAST_ORDER - 0.5):
        return None

    def moved(query: Query, by: Permutation) -> Query:
        def tokens(leaf: Tokens) -> Expr:
            return Tokens(by.places[leaf.place], net.places[by.places[leaf.place]])

        image = rewritten(query, tokens)
        assert isinstance(image, Query)
        return (
            image if query.transition is None else replace(image, transition=by.transitions[query.transition])
        )

    known: dict[int, Expr | None] = {}
    terms = 0
    for query in net.queries:
        if form.query(query) in known:
            continue
        orbit, waiting = {form.query(query): query}, [query]
        while waiting:
            last = waiting.pop()
            for image in (moved(last, each) for block in blocks for each in block.generators):
                if orbit.setdefault(form.query(image), image) is image:
                    waiting.append(image)
                    terms += distinct_terms(query.reward) if query.reward else 1
            if terms > _MOST_TERMS:
                return None
        known |= dict.fromkeys(orbit, _average(list(orbit.values())))
    return {query: average for query in net.queries if (average := known[form.query(query)])}


def _average(images: Sequence[Query]) -> Expr | None:
    if len(images) == 1:
        return None
    first, rewards = images[0], tuple(image.reward for image in images if image.reward)
    total = (
        replace(first, reward=Apply("+", rewards)) if first.transition is None else Apply("+", tuple(images))
    )
    return Apply("/", (total, Number(float(len(images)))))
