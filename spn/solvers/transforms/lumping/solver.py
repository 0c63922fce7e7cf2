"""Counting the exchangeable members of a family, in place of telling them apart.

Markings that differ by a permutation of the members have the same future up to that permutation, so
their orbits are an ordinary lumping (Kemeny and Snell; the symbolic markings of Chiola, Dutheillet,
Franceschinis and Haddad). An orbit is known by how many members are in each local state. `counting` makes
a net of those counts, in which a member's transition has its rate or weight times the count. That is
exact and adds no error, and any solver takes it. Members that hold general timers are left as they are.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

from spn.net.expressions import RESULTS, Apply, Expr, Query, Tokens, once
from spn.net.flat import FlatNet
from spn.solvers.contract import Problem
from spn.solvers.transforms.lumping.families import Family, families
from spn.solvers.transforms.lumping.net import counted, local_starts
from spn.solvers.transforms.normal_form import NormalForm
from spn.solvers.transforms.subnets import net_with, places_in, rewritten
from spn.statespace.program import compile_net
from spn.statespace.reachability import explore
from spn.support.errors import LimitError

SMALL_CHAIN = 1000
"""Markings that are solved in less time than it takes to make the counting net."""


def lumped(problem: Problem) -> tuple[FlatNet, dict[str, int]]:
    """A net with the same measures, and its sizes for `--explain`. The problem's own if nothing is gained."""
    net = problem.net
    if not (found := families(net, ())) or _is_small_chain(problem, found):
        return net, {}
    net = _asking_of_the_first(net, [part for family in found for part in _by_start(net, family)])
    chosen = [family for family in families(net, net.queries) if _is_markovian(net, family)]
    if not (reduced := counted(net, chosen, problem.limits)):
        return net, {}
    members = sum(reduced.net.initial[place] for places in reduced.counts for place in places)
    return reduced.net, {"members": members, "local_states": sum(map(len, reduced.counts))}


def _is_small_chain(problem: Problem, found: Sequence[Family]) -> bool:
    if any(2 ** len(family.places) > SMALL_CHAIN for family in found):
        return False
    program = compile_net(problem.net)
    try:
        most = min(SMALL_CHAIN, problem.limits.markings)
        return not program.timers and bool(explore(program, replace(problem.limits, markings=most)))
    except LimitError:
        return False


def _is_markovian(net: FlatNet, family: Family) -> bool:
    delays = (net.delays[t] for t in family.transitions[0])
    return bool(family.places[0]) and all(delay is None or delay.kind == "exponential" for delay in delays)


def _by_start(net: FlatNet, family: Family) -> list[Family]:
    """The families of two or more members that start alike."""
    groups = defaultdict(list)
    for start, *member in zip(local_starts(net, family), *family, strict=True):
        groups[start].append(member)
    return [Family(*zip(*members, strict=True)) for members in groups.values() if len(members) > 1]


def _asking_of_the_first(net: FlatNet, found: Sequence[Family]) -> FlatNet:
    """Members that start alike give one answer, so a query of each becomes one query of the first."""
    if len(net.queries) < 2:
        return net
    form, kept = NormalForm(net, ()), dict[int, Query]()
    renamed: dict[Query, Query] = {}
    for query in net.queries:
        moved = query
        for family in found:
            moved = _renamed(net, moved, family)
        renamed[query] = kept.setdefault(form.query(moved), moved)
    if all(old is new for old, new in renamed.items()):
        return net

    @once
    def measure(expression: Expr) -> Expr:
        if isinstance(expression, Apply) and expression.reads & RESULTS:
            return replace(expression, args=tuple(map(measure, expression.args)))
        return renamed[expression] if isinstance(expression, Query) else expression

    return net_with(net, replace(net.structure, measures={n: measure(e) for n, e in net.measures.items()}))


def _renamed(net: FlatNet, query: Query, family: Family) -> Query:
    """Any permutation would be right. This one puts first the members that are read more or less often."""
    mentions = Counter(places_in(query))
    uses = [
        (query.transition in transitions, *(mentions.get(place, 0) for place in places))
        for places, transitions in zip(*family, strict=True)
    ]
    frequency = Counter(uses)
    order = sorted(range(len(uses)), key=lambda m: (frequency[uses[m]], uses[m]))
    if order == list(range(len(uses))):
        return query
    places, transitions = (
        {old: new for first, m in enumerate(order) for old, new in zip(side[m], side[first], strict=True)}
        for side in family
    )

    def tokens(leaf: Tokens) -> Expr:
        place = places.get(leaf.place, leaf.place)
        return Tokens(place, net.places[place])

    moved = rewritten(query, tokens)
    assert isinstance(moved, Query)
    return replace(moved, transition=transitions.get(moved.transition, moved.transition))  # type: ignore[arg-type]
