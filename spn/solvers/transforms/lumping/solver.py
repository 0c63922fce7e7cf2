"""Lumping: the exchangeable members of a family are counted, in place of being told apart.

Markings that differ by a permutation of the members have the same future up to that permutation, so
their orbits are an ordinary lumping (Kemeny and Snell; the symbolic markings of Chiola, Dutheillet,
Franceschinis and Haddad). An orbit is known by how many members are in each local state. `lumped_net` makes
a net of those counts, in which a member's transition has its rate or weight times the count. That is
exact and adds no error, and any solver takes it. Members that hold general timers are left as they are.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from spn.net.expressions import RESULTS, Apply, Expr, Number, Query, Tokens, once
from spn.net.flat import FlatNet, Place, Transition
from spn.solvers.contract import Problem
from spn.solvers.transforms.lumping.families import Family, NormalForm, families
from spn.solvers.transforms.lumping.rules import (
    BEYOND,
    Abstraction,
    Counters,
    NotLumpable,
    Rule,
    State,
    View,
    folded,
)
from spn.solvers.transforms.subnets import net_with, places_in, rewritten, urgent
from spn.statespace.program import compile_net, exponential_rate
from spn.statespace.reachability import explore
from spn.support.errors import LimitError
from spn.support.limits import Limits

SMALL_CHAIN = 1000
"""Markings that are solved in less time than it takes to make the lumped net."""


def lumped(problem: Problem) -> tuple[FlatNet, dict[str, int]]:
    """A net with the same measures, and its sizes for `--explain`. The problem's own if nothing is gained."""
    net = problem.net
    found = families(net, ())
    few = all(2 ** len(family.places) <= SMALL_CHAIN for family in found)
    if not found or (few and is_small_chain(problem, SMALL_CHAIN)):
        return net, {}
    net = _asking_of_the_first(net, [part for family in found for part in _by_start(net, family)])
    chosen = [family for family in families(net, net.queries) if _is_markovian(net, family)]
    if not (reduced := lumped_net(net, chosen, problem.limits)):
        return net, {}
    members = sum(reduced.net.initial[place] for places in reduced.counts for place in places)
    return reduced.net, {"members": members, "local_states": sum(map(len, reduced.counts))}


def is_small_chain(problem: Problem, markings: int) -> bool:
    program = compile_net(problem.net)
    try:
        most = min(markings, problem.limits.markings)
        return not program.timers and bool(explore(program, replace(problem.limits, markings=most)))
    except LimitError:
        return False


def _is_markovian(net: FlatNet, family: Family) -> bool:
    own = (net.transitions[t] for t in family.transitions[0])
    return bool(family.places[0]) and all(t.delay is None or exponential_rate(t) for t in own)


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


# The lumped net: a place for each local state of a family, which holds the members in that state.
#
# Most members have a few local states, found from their own arcs. Where only the rest of the net keeps
# them few, the lumped net is explored with some of them, stopped wherever a member enters another, and
# made again until none does.

_LOOKAHEAD = 32  # local states tried beyond those known to be reached; most members have fewer in all
_MOST_STATES = 1000  # of one member; and 8 n^2 for n members, since a small family gains little
_MOST_TRANSITIONS = 30_000  # made in all rounds; a few seconds


class Lumped(NamedTuple):
    net: FlatNet
    counts: list[list[int]]
    """For each family that was lumped, the places of its local states."""


def lumped_net(net: FlatNet, families: Sequence[Family], limits: Limits) -> Lumped | None:
    """Members hold no general timer. A family that cannot be lumped stays as it is; None if all do."""
    left = list(families)
    while left:
        try:
            return _Builder(net, left).complete(limits)
        except NotLumpable as failure:
            del left[failure.family]
    return None


class _Builder:
    def __init__(self, net: FlatNet, families: Sequence[Family]) -> None:
        self.net, self.families = net, families
        self.shared = Abstraction(net, families, None)
        held = {t for family in families for member in family.transitions for t in member}
        self.rules = [Rule(t, self.shared) for t in range(len(net.transitions)) if t not in held]
        for f, family in enumerate(families):
            acting = Abstraction(net, families, (f, 0))
            self.rules += [Rule(t, acting) for t in family.transitions[0]]
        self.moves = [
            [move for rule in self.rules for move in (rule.own, rule.others[f]) if move and move.family == f]
            for f in range(len(families))
        ]
        watchers = [rule for rule in self.rules if rule.watches_members()]
        self.watched = bool(watchers)
        for rule in self.rules:
            for move in rule.others:
                if move.inputs and any(watcher is not rule for watcher in watchers):
                    raise NotLumpable(move.family)
        self.starts = [Counter(local_starts(net, family)) for family in families]
        self.made = 0

    def complete(self, limits: Limits) -> Lumped:
        reached, cap = [list(starts) for starts in self.starts], 1
        while True:
            places, counters = self._places([self._near(f, some, cap) for f, some in enumerate(reached)], cap)
            unknown = [
                tokens
                for members, known in zip(counters.members, counters.known, strict=True)
                for tokens in islice(members.values(), len(known), None)
            ]
            if unknown and sum(len(family.places) for family in self.families) == 2:
                raise NotLumpable(0)  # a lone pair halves the markings at best, which repays no trial search
            net = self._net(places, counters)
            bounds = explore(compile_net(_halting(net, unknown)), limits).bounds if unknown else ()
            if not any(bounds[tokens.place] for tokens in unknown):
                return Lumped(net, [[t.place for t in members.values()] for members in counters.members])
            for f, members in enumerate(counters.members):
                entered = [state for state, tokens in members.items() if bounds[tokens.place]]
                reached[f] = [state for state in entered if state != BEYOND]
                cap *= 2 if BEYOND in entered else 1
                if len(entered) > min(_MOST_STATES, 8 * len(self.families[f].places) ** 2):
                    raise NotLumpable(f)

    def _following(self, family: int, state: State, cap: int) -> Iterator[State]:
        for move in self.moves[family]:
            if (cap + 1) ** len(move.open_settings) > _MOST_STATES:
                raise NotLumpable(family)
            if step := move.step(state):
                yield from move.ends(step.after, cap)

    def _near(self, family: int, reached: list[State], cap: int) -> list[State]:
        """Those reached, and as many more as are nearest to them."""
        states, most = list(reached), len(reached) + max(_LOOKAHEAD, len(reached))
        for state in states:  # grows as it is read
            fresh = dict.fromkeys(s for s in self._following(family, state, cap) if s not in states)
            states += islice(fresh, most - len(states))
        return states

    def _places(self, known: list[list[State]], cap: int) -> tuple[list[Place], Counters]:
        places: list[Place] = []

        def add(
            name: str, tokens: int, family: tuple[tuple[str, ...], ...] = (), state: State = ()
        ) -> Tokens:
            places.append(Place(name, Number(float(tokens)), None, family, state))
            return Tokens(len(places) - 1, name)

        net, owners = self.net, self.shared.owners
        shared = {p: add(name, net.initial[p]) for p, name in enumerate(net.places) if p not in owners}
        members, flags = [], []
        for f, states in enumerate(known):
            entered = [after for state in states for after in self._following(f, state, cap)]
            if any(move.open_settings for move in self.moves[f]):
                entered.append(BEYOND)
            every = dict.fromkeys(states + entered)
            names = tuple(tuple(net.places[p] for p in member) for member in self.families[f].places)
            members.append(
                {s: add(f"members like {self._text(f, s)}", self.starts[f][s], names, s) for s in every}
            )
            steps = [move.step(state) for move in self.moves[f] for state in states if self.watched]
            midway = dict.fromkeys(step.midway for step in steps if step)
            flags.append({s: add(f"none passing {self._text(f, s)}", 1) for s in midway})
        return places, Counters(shared, members, known, flags, cap)

    def _text(self, family: int, state: State) -> str:
        pairs = zip(self.families[family].places[0], state, strict=False)
        return "(" + " ".join(f"{self.net.places[place]}={tokens}" for place, tokens in pairs if tokens) + ")"

    def _net(self, places: list[Place], counters: Counters) -> FlatNet:
        transitions: list[Transition] = []
        numbers: dict[int, int] = {}
        for rule in self.rules:
            if rule.own is None:
                numbers[rule.index] = len(transitions)
            transitions += rule.transitions(counters)
            if self.made + len(transitions) > _MOST_TRANSITIONS + len(self.net.transitions):
                raise NotLumpable(max(range(len(self.families)), key=lambda f: len(counters.known[f])))
        self.made += len(transitions)
        for k, t in enumerate(transitions):
            if t.resets:
                transitions[k] = replace(t, resets=tuple(numbers[r] for r in t.resets if r in numbers))
        census = [
            [(state, members[state]) for state in known]
            for members, known in zip(counters.members, counters.known, strict=True)
        ]
        view = View(counters.shared, census)  # type: ignore[arg-type]
        measures = {name: self._measure(e, view, numbers) for name, e in self.net.measures.items()}
        structure = replace(
            self.net.structure, places=tuple(places), transitions=tuple(transitions), measures=measures
        )
        return FlatNet(self.net.name, structure, self.net.parameters, measures)

    @once
    def _measure(self, expression: Expr, view: View, numbers: dict[int, int]) -> Expr:
        if isinstance(expression, Query):
            parts = expression.reward, expression.condition
            reward, condition = (part and view.value(self.shared.of(part)) for part in parts)
            transition = None if expression.transition is None else numbers[expression.transition]
            return replace(expression, reward=reward, condition=condition, transition=transition)
        if isinstance(expression, Apply) and expression.reads & RESULTS:
            return replace(expression, args=tuple(self._measure(a, view, numbers) for a in expression.args))
        return expression


def local_starts(net: FlatNet, family: Family) -> list[State]:
    return [tuple(net.initial[place] for place in places) for places in family.places]


def _halting(net: FlatNet, places: Sequence[Tokens]) -> FlatNet:
    """Nothing more happens once one of these places has a token."""
    halt = urgent("halt", folded("+", *places))
    structure = replace(net.structure, transitions=(*net.transitions, halt), measures={})
    return FlatNet(net.name, structure, net.parameters, {})
