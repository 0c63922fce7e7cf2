"""What depends on what in a net: its cones of influence, and its components.

A place depends on the transitions that change it and on what their arcs to it read. A transition depends
on the places that its enabling, rate, weight, delay and speed read, and a timer on whatever resets it. A cone
is closed under this relation, so no firing outside it changes a marking or a timer inside. Priorities and
weights outside it only interleave other firings with its own, and leave the odds among its own as they were.
So a cone, taken as a net, behaves exactly as it does within the whole, unless time stops outside it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import TypeVar

from spn.net.expressions import MARKING, PARAMETERS, Apply, Expr, Parameter, Query, leaves
from spn.net.flat import Structure, Transition
from spn.solvers.transforms.subnets import places_in
from spn.statespace.program import exponential_rate

Nodes = frozenset[int]
"""Places by their numbers, and then transitions by theirs plus the number of places."""
Item = TypeVar("Item")


def dependence_of(structure: Structure) -> Dependence:
    return structure.derived(Dependence)


class Dependence:
    """It holds for all values of the parameters."""

    def __init__(self, structure: Structure) -> None:
        self.places, self._transitions = len(structure.places), structure.transitions
        self.size = self.places + len(self._transitions)
        self.timers: Nodes = frozenset(n for n, t in self._numbered() if _is_general(t))
        self.upstream: list[set[int]] = [set() for _ in range(self.size)]
        for node, t in self._numbered():
            arcs = (*t.inputs, *t.reads, *t.inhibitors)
            self.upstream[node].update(arc.place for arc in arcs)
            read = t.guard, t.intensity, t.delay, t.first, t.speed, *(arc.multiplicity for arc in arcs)
            self.upstream[node].update(places_in(*read))
        watched = {place for timer in self.timers for place in self.upstream[timer]}
        for node, t in self._numbered():
            self._add_effects(node, t, watched)
        self.downstream: list[set[int]] = [set() for _ in range(self.size)]
        for node, sources in enumerate(self.upstream):
            for source in sources:
                self.downstream[source].add(node)
        self._cones: dict[int, Nodes] = {}

    def _numbered(self) -> Iterable[tuple[int, Transition]]:
        return enumerate(self._transitions, self.places)

    def _add_effects(self, node: int, t: Transition, watched: set[int]) -> None:
        """A loop that gives back what it takes changes nothing, but for restarting timers."""
        taken, given = Counter(t.inputs), Counter(t.outputs)
        for arc in (*t.inputs, *t.outputs):
            if taken[arc] != given[arc] or arc.place in watched:
                self.upstream[arc.place].update((node, *places_in(arc.multiplicity)))
        for place, tokens in t.updates:
            self.upstream[place].update((node, *places_in(tokens)))
        for other in t.resets:
            if self.places + other in self.timers:
                self.upstream[self.places + other].add(node)

    def seeds(self, *expressions: Expr | None) -> list[int]:
        """The nodes that these expressions or queries read themselves, in order."""
        counted = [e.transition for e in expressions if isinstance(e, Query) and e.transition is not None]
        return list(dict.fromkeys((*places_in(*expressions), *(self.places + t for t in counted))))

    def cone(self, seeds: Sequence[int]) -> Nodes:
        if not seeds:
            return frozenset()
        if seeds[0] not in self._cones:
            found = frozenset(_reach(seeds[:1], self.upstream))
            # The nodes that it reaches in turn have the same cone.
            self._cones.update(dict.fromkeys(_reach(seeds[:1], self.downstream, found), found))
        first = self._cones[seeds[0]]
        return first if first.issuperset(seeds) else frozenset(_reach(seeds, self.upstream))

    def with_watchers(self, cone: Nodes) -> Nodes:
        """With the `exp` transitions that only read it. They add no marking, and their errors then show."""
        near = (node for place in cone for node in self._readers.get(place, ()))
        watchers = [node for node in near if node not in cone and self.upstream[node] <= cone]
        return cone.union(watchers) if watchers else cone

    @cached_property
    def _readers(self) -> dict[int, list[int]]:
        """Each `exp` transition, under the least read of the places that it reads."""
        found: dict[int, list[int]] = {}
        for node, t in self._numbered():
            if t.kind == "exp" and self.upstream[node]:
                found.setdefault(min(self.upstream[node], key=lambda p: len(self.downstream[p])), []).append(
                    node
                )
        return found

    def split(self, nodes: Nodes) -> tuple[list[int], list[int]]:
        """The places and the transitions."""
        ordered = sorted(nodes)
        places = [node for node in ordered if node < self.places]
        return places, [node - self.places for node in ordered[len(places) :]]

    @cached_property
    def constants(self) -> Nodes:
        """The places that never change."""
        return frozenset(place for place in range(self.places) if not self.upstream[place])

    @cached_property
    def irreducible(self) -> bool:
        """Whether all that changes depends on all else, so that every query needs the whole net."""
        moving = [node for node in range(self.size) if node not in self.constants]
        cone = self.cone(moving[:1])
        return all(self._cones.get(node) is cone for node in moving)

    @cached_property
    def switches(self) -> list[Expr]:
        """The constant rates and weights that read parameters. Only by being 0 do they shape the graph."""
        return [t.intensity for t in self._transitions if t.intensity.reads == PARAMETERS]

    @cached_property
    def shaping(self) -> list[str]:
        """The parameters that the firing rule reads anywhere else."""
        read: list[Expr] = []
        for t in self._transitions:
            read += [arc.multiplicity for arc in (*t.inputs, *t.outputs, *t.reads, *t.inhibitors)]
            read += [*(e for _, e in t.updates), t.priority, *filter(None, [t.guard, t.speed])]
            read += [t.intensity] if t.intensity.reads & MARKING else []
        return sorted(
            {leaf.name for e in read for leaf in leaves(e, PARAMETERS) if isinstance(leaf, Parameter)}
        )

    @cached_property
    def calendar(self) -> Nodes:
        """The nodes that depend on no random delay."""
        random = [n for n, t in self._numbered() if t.kind != "imm" and _family(t) != "det"]
        return frozenset(range(self.size)) - _reach(random, self.downstream)

    @cached_property
    def sinks(self) -> Nodes:
        """The places that change, and on which nothing else depends."""
        return frozenset(p for p in range(self.places) if self.upstream[p] and self.downstream[p] <= {p})

    @cached_property
    def components(self) -> list[Nodes]:
        """Nets that share only constant places."""
        moving = [node for node in range(self.size) if node not in self.constants]
        groups = self.groups([[node] for node in moving], self.constants)
        return [self.cone([moving[k] for k in group]) for group in groups]

    @cached_property
    def _component_of(self) -> dict[int, Nodes]:
        return {node: whole for whole in self.components for node in whole if node not in self.constants}

    def components_of(self, nodes: Nodes) -> set[Nodes]:
        return {self._component_of[node] for node in nodes - self.constants}

    def groups(self, items: Sequence[Sequence[int]], shared: Nodes) -> list[list[int]]:
        """The positions of these lists of seeds, in the smallest groups whose cones meet only in `shared`."""
        leader, owner = list(range(len(items))), dict[int, int]()

        def leader_of(k: int) -> int:
            while leader[k] != k:
                leader[k] = leader[leader[k]]
                k = leader[k]
            return k

        for k, seeds in enumerate(items):
            # What reads only shared nodes goes with whatever reads the same ones.
            waiting = [seed for seed in seeds if seed not in shared] or list(seeds)
            while waiting:
                node = waiting.pop()
                if node in owner:
                    first, second = sorted((leader_of(k), leader_of(owner[node])))
                    leader[second] = first
                else:
                    owner[node] = k
                    waiting += self.upstream[node] - shared
        found: dict[int, list[int]] = {}
        for k in range(len(items)):
            found.setdefault(leader_of(k), []).append(k)
        return list(found.values())


def by_largest_cone(
    items: Sequence[tuple[Nodes, Item]], sort: Callable[[Nodes], Hashable] = lambda _: None
) -> dict[Nodes, list[Item]]:
    """Each item goes to a cone among these that holds its own, is of the same sort, and lies in no other."""
    holding: dict[int, list[Nodes]] = {}
    host: dict[Nodes, Nodes] = {}
    for cone in sorted(dict.fromkeys(cone for cone, _ in items), key=len, reverse=True):
        rivals = min((holding.get(node, []) for node in cone), key=len, default=list(host.values())[:1])
        host[cone] = next((other for other in rivals if cone <= other and sort(cone) == sort(other)), cone)
        for node in cone if host[cone] is cone else ():
            holding.setdefault(node, []).append(cone)
    found: dict[Nodes, list[Item]] = {}
    for cone, item in items:
        found.setdefault(host[cone], []).append(item)
    return found


def _reach(seeds: Iterable[int], edges: Sequence[set[int]], within: Nodes | None = None) -> set[int]:
    found = set(seeds)
    waiting = list(found)
    while waiting:
        ends = edges[waiting.pop()]
        fresh = (ends if within is None else ends & within) - found
        found |= fresh
        waiting += fresh
    return found


def _family(transition: Transition) -> str | None:
    return transition.delay.op if isinstance(transition.delay, Apply) else None


def _is_general(transition: Transition) -> bool:
    return bool(transition.delay) and not exponential_rate(transition)
