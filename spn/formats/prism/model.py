"""A CTMC in the PRISM language: a variable for each place and a command for each transition."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from spn.formats.names import Names, renaming_notes
from spn.formats.prism.bounds import token_bounds
from spn.formats.prism.explicit import ExplicitChain, explicit_chain, exportable_program
from spn.formats.prism.properties import heading, properties_of
from spn.formats.prism.terms import RESERVED, Terms, real_text
from spn.net.evaluation import whole
from spn.net.expressions import ONE, ZERO, Apply, Expr, Number, Query, Tokens
from spn.net.flat import Arc, FlatNet, Transition
from spn.net.model import Net, Params, flatten
from spn.statespace.program import exponential_rate
from spn.support.arrays import Bools
from spn.support.errors import LimitError, SpnError
from spn.support.limits import Limits

MAX_LISTED_STATES = 20_000  # a checker tries every command in every state
_MAX_TOKENS = 2**31 - 1


def write(net: Net, params: Params | None, limits: Limits, notes: list[str]) -> str:
    flat = flatten(net, params)
    program = exportable_program(flat)
    if program.arrays.immediates or not flat.places:
        lines = _listed(explicit_chain(program, limits, notes))
    else:
        lines = _Model(flat, notes).lines(token_bounds(program, limits))
    return "\n".join(lines) + "\n"


class _Model:
    def __init__(self, net: FlatNet, notes: list[str]) -> None:
        self.net = net
        names = Names(RESERVED)
        self.variables = names.all(net.places)
        self.module = names.new("net")
        self.terms = Terms(self.variables)
        notes += renaming_notes(
            pair for pair in zip(net.places, self.variables, strict=True) if "[" not in pair[0]
        )
        self.properties = properties_of(net, Names(RESERVED), notes)

    def lines(self, bounds: Sequence[int]) -> Iterator[str]:
        yield from heading(self.net, self.properties.comments)
        yield from ("", "ctmc", "", f"module {self.module}")
        for variable, bound, tokens in zip(self.variables, bounds, self.net.initial, strict=True):
            if bound > _MAX_TOKENS:
                raise SpnError(
                    f"place `{variable}` reaches {bound:,} tokens, but PRISM counts to {_MAX_TOKENS:,}"
                )
            yield f"  {variable} : [0..{max(1, bound)}] init {tokens};"
        yield ""
        # Commands have no action names, which would send Storm through its slower code for synchronising.
        guards = []
        for transition in self.net.transitions:
            guard, rate = self._guard_and_rate(transition)
            guards.append(f"({guard})")
            name = transition.name.encode("ascii", "backslashreplace").decode()
            yield f"  [] {guard} -> {rate} : {self._updates(transition)};  // {name}"
        yield f"  [] !({_any(guards)}) -> 1 : true;  // Storm gives no reward in a state without a command"
        yield "endmodule"
        for name, query in self.properties.queries.items():
            yield ""
            yield from self._structure(name, query)

    def _structure(self, name: str, query: Query) -> Iterator[str]:
        guard, reward = "true", self.terms.number(self.net.resolved(query.reward or ONE)).operand
        if query.transition is not None:
            guard, reward = self._guard_and_rate(self.net.transitions[query.transition])
        if query.condition is not None:
            condition = self.terms.truth(self.net.resolved(query.condition))
            yield f'label "{name}" = {condition.text};'
            guard = condition.operand if query.kind in ("reached", "eventually") else f"!{condition.operand}"
        yield from (f'rewards "{name}"', f"  {guard} : {reward};", "endrewards")

    def _guard_and_rate(self, transition: Transition) -> tuple[str, str]:
        taken = self._totals(transition.inputs)
        needed = [*taken.items(), *self._counts(transition.reads)]
        tests: list[Expr] = [Apply(">=", (self._tokens(place), count)) for place, count in needed]
        for place, count in self._counts(transition.inhibitors):
            below = Apply("<", (self._tokens(place), count))
            tests.append(
                below if isinstance(count, Number) else Apply("or", (below, Apply("==", (count, ZERO))))
            )
        rate = self.net.resolved(exponential_rate(transition) or ONE)
        tests += [self.net.resolved(transition.guard or ONE), rate]
        texts = [self.terms.truth(test) for test in tests]
        guard = " & ".join(term.operand for term in texts if term.text != "true") or "true"
        return guard, self.terms.number(self._served(rate, transition, taken)).operand

    def _served(self, rate: Expr, transition: Transition, taken: Mapping[int, Expr]) -> Expr:
        servers = self.net.value(transition.servers)
        if servers == 1:
            return rate
        # Where no arc limits infinite servers the net is faulty, so any large number will do.
        most = Number(min(servers, _MAX_TOKENS))
        degrees: list[Expr] = [] if servers == math.inf and taken else [Number(servers)]
        for place, count in taken.items():
            tokens = self._tokens(place)
            times = tokens if count == ONE else Apply("floor", (Apply("/", (tokens, count)),))
            degrees.append(times if isinstance(count, Number) else Apply("if", (count, times, most)))
        return Apply("*", (rate, Apply("min", tuple(degrees))))

    def _updates(self, transition: Transition) -> str:
        taken, given = self._totals(transition.inputs), self._totals(transition.outputs)
        after = {
            place: _moved(self._tokens(place), taken.get(place, ZERO), given.get(place, ZERO))
            for place in taken | given
        }
        after |= {place: _read_in(self.net.resolved(tokens), after) for place, tokens in transition.updates}
        changes = [
            f"({self.variables[place]}' = {self.terms.integer(tokens).text})"
            for place, tokens in after.items()
            if tokens != self._tokens(place)
        ]
        return " & ".join(changes) or "true"

    def _tokens(self, place: int) -> Tokens:
        return Tokens(place, self.net.places[place])

    def _counts(self, arcs: Iterable[Arc]) -> Iterator[tuple[int, Expr]]:
        """Rounded, as the firing rule rounds 0.1 * 30 to 3."""
        for arc in arcs:
            count = self.net.resolved(arc.multiplicity)
            if isinstance(count, Number):
                count = count if (tokens := whole(count.value)) is None else Number(float(tokens))
            elif self.terms.number(count).sort == "real":
                count = Apply("floor", (Apply("+", (count, Number(0.5))),))
            if count != ZERO:
                yield arc.place, count

    def _totals(self, arcs: Iterable[Arc]) -> dict[int, Expr]:
        totals: dict[int, Expr] = {}
        for place, count in self._counts(arcs):
            totals[place] = _moved(totals[place], ZERO, count) if place in totals else count
        return totals


def _moved(tokens: Expr, taken: Expr, given: Expr) -> Expr:
    if isinstance(taken, Number) and isinstance(given, Number):
        change = given.value - taken.value
        if isinstance(tokens, Number):
            return Number(tokens.value + change)
        taken, given = Number(max(0.0, -change)), Number(max(0.0, change))
    left = tokens if taken == ZERO else Apply("-", (tokens, taken))
    return left if given == ZERO else Apply("+", (left, given))


def _read_in(expression: Expr, marking: Mapping[int, Expr]) -> Expr:
    if isinstance(expression, Apply):
        return Apply(expression.op, tuple(_read_in(argument, marking) for argument in expression.args))
    return marking.get(expression.place, expression) if isinstance(expression, Tokens) else expression


def _listed(explicit: ExplicitChain) -> Iterator[str]:
    """The chain without its vanishing markings, over one variable that numbers the states."""
    chain = explicit.chain
    if chain.size > MAX_LISTED_STATES:
        raise LimitError(
            f"a net with immediate transitions is listed state by state, and {chain.size:,} states are too many"
            f" for the PRISM language (the limit is {MAX_LISTED_STATES:,}); export to .drn or .pnpro for Storm"
        )
    yield from explicit.heading
    yield from ("", "ctmc", "", "module chain", f"  s : [0..{max(1, chain.size - 1)}];", "")
    for state, row in enumerate(explicit.rows()):
        arcs = " + ".join(f"{real_text(rate)} : (s' = {target})" for target, rate in row)
        yield f"  [] s = {state} -> {arcs or '1 : true'};"
    yield from ("endmodule", "", f"init {_states(chain.initial > 0)} endinit")
    for name, reward in explicit.rewards.items():
        yield ""
        if name in explicit.labels:
            yield f'label "{name}" = {_states(explicit.labels[name])};'
        yield f'rewards "{name}"'
        for value in np.unique(reward[reward != 0]).tolist() or [0.0]:
            yield f"  {_states(reward == value)} : {real_text(value)};"
        yield "endrewards"


def _states(holds: Bools) -> str:
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2).tolist()
    return _any([f"s = {a}" if b == a + 1 else f"(s >= {a} & s < {b})" for a, b in edges])


def _any(tests: Sequence[str]) -> str:
    """Halved again and again, since parsers recurse on a long chain."""
    if len(tests) <= 8:
        return " | ".join(tests) or "false"
    return f"({_any(tests[: len(tests) // 2])}) | ({_any(tests[len(tests) // 2 :])})"
