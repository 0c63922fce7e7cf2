"""Where an open net is truncated, and the bounded nets that result.

Each open place has a size. The load of a marking is the sum of their tokens over their sizes, and the
boundary lies at a load of 1. There one transition of each self-covering sequence is held back. The truncated
net then visits only markings of the whole one, and keeps its invariants. Every firing that is held back is
counted.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from spn.net.expressions import ONE, ZERO, Expr, Number, Query, Tokens
from spn.net.flat import Arc, FlatNet, Place, Transition
from spn.solvers.transforms.lumping.families import families
from spn.solvers.transforms.subnets import net_with, urgent
from spn.solvers.transforms.truncation.regions import any_of, call, rule_of
from spn.statespace.covering import Covering, changes, self_covering
from spn.statespace.program import exponential_rate
from spn.support.errors import listing

FIRST_SIZE = 16


@dataclass
class Boundary:
    net: FlatNet
    sizes: dict[int, int] = field(default_factory=dict)
    sources: set[int] = field(default_factory=set)
    """Held back at a load of 1."""
    movers: set[tuple[int, int]] = field(default_factory=set)
    """Transitions that move tokens among open places, each held back while that place is at its size."""

    def __str__(self) -> str:
        return listing([f"{self.net.places[place]} = {size:,}" for place, size in self.sizes.items()], 6)

    def close(self, entries: int) -> bool:
        """Holds back each sequence that a search of this size still finds. Says whether there was one."""
        found = False
        while (covering := self_covering(self.holding({}), entries)) and self.hold(covering):
            found = True
        return found

    def hold(self, covering: Covering) -> bool:
        """Opens its places and holds it back, and its like in a family. Says whether that was news."""
        known = len(self.sizes), len(self.sources)
        own = [t for t in covering.transitions if t < len(self.net.transitions)]
        self._hold(own, covering.places)
        for family in families(self.net, ()):
            for places, transitions in zip(*family, strict=True):
                for others in zip(*family, strict=True) if set(transitions) & set(own) else ():
                    p, t = (_swap(*pair) for pair in zip((places, transitions), others, strict=True))
                    self._hold([t.get(k, k) for k in own], [p.get(k, k) for k in covering.places], True)
        return known != (len(self.sizes), len(self.sources))

    def _hold(self, transitions: list[int], places: list[int], mirrored: bool = False) -> None:
        fresh = [place for place in places if place not in self.sizes]
        self.sizes |= {place: max(FIRST_SIZE, 4 * self.net.initial[place]) for place in fresh}
        timed = [t for t in transitions if self.net.transitions[t].kind != "imm"]
        for t in timed:
            change, inputs = changes(self.net, t), self.net.transitions[t].inputs
            if inputs and all(arc.place in self.sizes and change[arc.place] < 0 for arc in inputs):
                self.movers |= {(t, place) for place in places if change[place] > 0}
        if not ((fresh or mirrored) and self.sources.intersection(transitions)):
            filling = [t for t in transitions if not set(places).isdisjoint(self._filled(t))]
            # One that takes nothing is the least likely to be needed for leaving the boundary again.
            free = [t for t in timed or filling if t not in self.sources] or transitions
            self.sources.add(min(free, key=lambda t: bool(-changes(self.net, t))))

    def _filled(self, t: int) -> list[int]:
        return [*+changes(self.net, t), *(place for place, _ in self.net.transitions[t].updates)]

    @property
    def flag(self) -> Tokens:
        """A place that the truncated nets add. It gets a token when a firing is held back."""
        return Tokens(len(self.net.places), "held back")

    def holding(self, measures: Mapping[str, Expr]) -> FlatNet:
        """The net that goes on after it has held a firing back.

        An exponential transition is disabled. Any other fires, so that its clock keeps time or its vanishing
        sequence goes on; a counter for each open place then takes the flag's token.
        """
        transitions = list(self.net.transitions)
        for t, test in self._tests().items():
            own = transitions[t]
            transitions[t] = (
                _guarded(own, call("not", test)) if exponential_rate(own) else self._held(own, test)
            )
        if not self._flags:
            return self._net(transitions, measures, flagged=False)
        taking = (Arc(self.flag.place, ONE),)
        counters = [replace(urgent(self.flag.name, self._fullest(p)), inputs=taking) for p in self.sizes]
        return self._net(transitions + counters, measures, flagged=True)

    def held_back(self, place: int, query: Query, until: Expr | None) -> Expr:
        """For `holding`: the firings held back while this place is the fullest, in the span of a query."""
        kinds = ("accumulated", "firings") if query.over_time else ("steady", "throughput")
        by_reward, by_firings = ("accumulated_until",) * 2 if until else kinds
        terms: list[Expr] = []
        exponential = {
            t: test for t, test in self._tests().items() if exponential_rate(self.net.transitions[t])
        }
        if exponential:
            rates = [
                call("if", test, rule_of(self.net, self.net.transitions[t]).rate, ZERO)
                for t, test in exponential.items()
            ]
            terms.append(Query(by_reward, call("if", self._fullest(place), call("+", *rates), ZERO), until))
        if self._flags:
            counter = len(self.net.transitions) + list(self.sizes).index(place)
            terms.append(Query(by_firings, until and ZERO, until, counter))
        return call("+", *terms)

    def stopping(self, measures: Mapping[str, Expr]) -> FlatNet:
        """The net that stops where it would hold a firing back.

        After a mean time of 1 the flag gets a second token, so the time with one token is a probability.
        """
        tests, going = self._tests(), call("not", self.flag)
        transitions = [
            _guarded(self._held(own, tests[t]) if t in tests else own, going)
            for t, own in enumerate(self.net.transitions)
        ]
        last = urgent(self.flag.name, call("==", self.flag, ONE))
        last = replace(last, kind="exp", priority=ONE, outputs=(Arc(self.flag.place, ONE),))
        return self._net([*transitions, last], measures, flagged=True)

    def stops(self, place: int, until: Expr | None, worth: Expr) -> Expr:
        """For `stopping`: the mean `worth` of the markings in which it stops with this place the fullest."""
        counts = call("if", call("and", call("==", self.flag, ONE), self._fullest(place)), worth, ZERO)
        ends = call("if", self.flag, call(">", self.flag, ONE), until or ZERO)
        return Query("accumulated_until", counts, ends)

    @property
    def _flags(self) -> bool:
        return not all(exponential_rate(self.net.transitions[t]) for t in self._tests())

    def _tests(self) -> dict[int, Expr]:
        """When each transition is held back."""
        full = call(">=", call("+", *map(self._part, self.sizes)), ONE)
        tests = {t: [full] for t in sorted(self.sources)}
        for t, place in sorted(self.movers):
            tests.setdefault(t, []).append(call(">=", self._part(place), ONE))
        return {t: any_of(some) for t, some in tests.items()}

    def _part(self, place: int) -> Expr:
        return call("/", Tokens(place, self.net.places[place]), Number(float(self.sizes[place])))

    def _fullest(self, place: int) -> Expr:
        return call(
            "and", ONE, *(call(">=", self._part(place), self._part(p)) for p in self.sizes if p != place)
        )

    def _held(self, t: Transition, test: Expr) -> Transition:
        """It changes no place. An immediate still changes the bounded ones, or its cycle might not end."""

        def kept(place: int) -> bool:
            return t.kind != "imm" or place in self.sizes

        outputs = [
            Arc(a.place, call("if", test, ZERO, a.multiplicity)) if kept(a.place) else a for a in t.outputs
        ]
        outputs += [Arc(a.place, call("if", test, a.multiplicity, ZERO)) for a in t.inputs if kept(a.place)]
        # Updates read the marking after the arcs, so the flag tells them what the test gave before.
        updates = [(p, call("if", self.flag, Tokens(p, ""), e) if kept(p) else e) for p, e in t.updates]
        return replace(t, outputs=(*outputs, Arc(self.flag.place, test)), updates=tuple(updates))

    def _net(self, transitions: list[Transition], measures: Mapping[str, Expr], *, flagged: bool) -> FlatNet:
        places = self.net.structure.places + ((Place(self.flag.name, ZERO, None),) if flagged else ())
        structure = replace(
            self.net.structure, places=places, transitions=tuple(transitions), measures=measures
        )
        return net_with(self.net, structure)


def volume(sizes: Mapping[int, float]) -> float:
    """About how many ways the open places can be filled below a load of 1."""
    return math.prod(size / k for k, size in enumerate(sizes.values(), 1))


def _guarded(t: Transition, test: Expr) -> Transition:
    return replace(t, guard=call("and", test, t.guard or ONE))


def _swap(some: tuple[int, ...], others: tuple[int, ...]) -> dict[int, int]:
    return dict(zip(some + others, others + some, strict=True))
