"""Delays that read the marking, and speeds, written out as far as plain transitions can say them.

A delay that reads the marking becomes a copy of its transition for each distribution that it can start with.
Each copy needs a flag of its own. An immediate transition sets one as the timer starts, before any other can
change the marking, and it is cleared when the timer expires or is lost.

A speed that is the same wherever the timer runs stretches the delay. A speed of 0 becomes a guard, with age
memory; where the timer should be lost and not paused, an immediate transition resets it. What is left is a
speed above 0 whose highest value is 1, which Galerkin's method and the Erlang phases take.

The distributions and the speeds that occur are read from the markings of the timer's cone. Where those are
too many, a last copy keeps the delay as it is written, and the speed stays too. Truncation and lumping take
such a net, and it is written out wholly once they have made it small.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from spn.net.distributions import Distribution, argument_roles
from spn.net.expressions import MARKING, ONE, ZERO, Apply, Expr, Query, Tokens, X
from spn.net.flat import FlatNet, Transition, quoted
from spn.net.text import number_text
from spn.solvers.distributions.densities import density_at
from spn.solvers.distributions.laws import law_of
from spn.solvers.transforms.dependence import Nodes, dependence_of
from spn.solvers.transforms.editor import Editor, all_of, apply, arcs
from spn.solvers.transforms.subnets import readings_of, subnet
from spn.statespace.firing import LARGEST
from spn.statespace.machine import levels
from spn.statespace.program import compile_net, exponential_rate
from spn.statespace.reachability import Graph, explore
from spn.statespace.survey import values_in
from spn.support.arrays import Floats, Ints
from spn.support.errors import LimitError, SpnError
from spn.support.limits import Limits

MAX_DELAYS = 300
"""The distributions of one transition."""

_FIRST_LOOK, _LAST_LOOK = 20_000, 2_000_000  # markings of a cone
_FEW_DELAYS = 16  # more among the first markings suggest that they have no end
# The power of the unit of time in each number of a distribution. A row repeats as often as is needed.
_POWERS = {
    **dict.fromkeys(("det", "uniform", "normal", "triangular", "pert", "empirical", "density"), (1,)),
    **dict.fromkeys(("shifted", "aged", "truncated"), (1,)),
    "exponential": (-1,),
    "erlang": (0, -1),
    "gamma": (0, -1),
    "weibull": (0, 1),
    "lognormal": (0,),
    "pareto": (0, 1),
    "beta": (0, 0, 1, 1),
    "mixture": (0,),
}


def has_speed(t: Transition) -> bool:
    """That of an exponential delay is in its rate."""
    return bool(t.delay and t.speed) and not exponential_rate(t)


def may_have_atoms(net: FlatNet, number: int) -> bool:
    """A delay that reads the marking may."""
    t, delay = net.transitions[number], net.delays[number]
    return bool(t.delay) and not exponential_rate(t) and (delay is None or bool(law_of(delay).atoms))


def aged_out(net: FlatNet, limits: Limits, *, wholly: bool) -> FlatNet:
    """For a net without `servers` and `first`. It is the same object if there is nothing to do.

    With `wholly` it raises `LimitError` where it cannot finish.
    """
    return _with_plain_speeds(_with_constant_delays(net, limits, wholly), limits, wholly)


# What a timer reads, in the markings of its cone.


class _Seen(NamedTuple):
    graph: Graph
    number: int
    """The timer's, in the graph's net."""
    states: Ints
    values: Floats
    """A row for each expression, and a column for each of those states."""

    @property
    def complete(self) -> bool:
        return self.graph.expanded == self.graph.size


def _survey(
    net: FlatNet, asked: Mapping[int, Sequence[Expr]], limits: Limits, wholly: bool
) -> Iterator[tuple[int, _Seen]]:
    """For each timer, some expressions in the markings where the first of them holds."""
    dependence, cones = dependence_of(net.structure), dict[Nodes, list[int]]()
    for number in asked:
        cones.setdefault(dependence.cone([dependence.places + number]), []).append(number)
    for cone, numbers in cones.items():
        places, transitions = dependence.split(cone)
        measures = {f"{n} {k}": Query("mean", e) for n in numbers for k, e in enumerate(asked[n])}
        program = compile_net(subnet(net, places, transitions, measures))
        try:
            graph = explore(program, limits, most=_LAST_LOOK if wholly else _FIRST_LOOK)
        except SpnError:
            if wholly:
                raise
            continue  # it may lie beyond a boundary, or be a limit that lumping keeps
        if wholly and graph.expanded < graph.size:
            raise _declined(net, numbers[0], f"reads over {_LAST_LOOK:,} markings")
        by_measure = program.net.structure.queries_by_measure
        for n in numbers:
            operands = [program.operands(by_measure[f"{n} {k}"][0])[0] for k in range(len(asked[n]))]
            table = values_in(program, graph.layout, graph.packed[: graph.expanded], operands)
            states = np.flatnonzero(table[0])
            yield n, _Seen(graph, transitions.index(n), states, table[1:, states])


def _declined(net: FlatNet, number: int, what: str) -> LimitError:
    return LimitError(
        f"the timer of {quoted(net.written_transitions([number]))} {what}; use --method simulate",
        net.transitions[number].location,
    )


def _flagged(editor: Editor, number: int, tests: Sequence[Expr], *, resets: bool = False) -> list[Tokens]:
    """For each test, a place with a token from when the timer starts with that test true until it is lost.

    Some test must hold at every start, and the timer's firing must take the token.
    """
    t = editor.net.transitions[number]
    flags, enabled = [editor.place(f"{t.name} runs {k}") for k in range(1, len(tests) + 1)], editor.enabled(t)
    idle = all_of(enabled, apply("not", apply("+", *flags)))
    for flag, test in zip(flags, tests, strict=True):
        guard = all_of(test, idle)
        editor.new(f"{t.name} starts", "imm", outputs=arcs(flag), guard=guard, priority=editor.urgent)
    editor.clear_when_lost(number, flags, resets=(number,) if resets else ())
    return flags


# A copy for each distribution.


def _with_constant_delays(net: FlatNet, limits: Limits, wholly: bool) -> FlatNet:
    readings = {n: readings_of(t.delay) for n, t in enumerate(net.transitions) if t.delay_reads_marking}
    if not readings:
        return net
    probe, asked = Editor(net), {}
    for number, own in readings.items():  # a timer starts just where it is enabled and has no flag yet
        (flag,) = _flagged(probe, number, [ONE])
        probe.extend(number, inputs=arcs(flag))
        asked[number] = [all_of(apply("not", flag), probe.enabled(net.transitions[number])), *own]
    editor, planned = Editor(net), {}
    for number, seen in _survey(probe.built({}), asked, limits, wholly):
        cases, rest = _cases(net, number, seen, wholly)
        matches: dict[Distribution, list[Expr]] = {}
        for row, delay in cases.items():
            same = (apply("==", *pair) for pair in zip(readings[number], row, strict=True))
            matches.setdefault(delay, []).append(all_of(*same))
        delays: list[Expr | None] = [stretched(delay, 1.0) for delay in matches]
        tests = [apply("or", *own, ZERO) for own in matches.values()]
        if rest and not cases:
            continue
        if rest:
            delays.append(net.transitions[number].delay)
            tests.append(apply("not", apply("or", *tests, ZERO)))
        planned[number] = delays, _flagged(editor, number, tests) if len(tests) > 1 else []
    copies = {}
    for number, (delays, flags) in planned.items():
        t = editor.transitions[number]
        made = [
            replace(t, delay=delay, inputs=(*t.inputs, *arcs(*flags[k : k + 1])))
            for k, delay in enumerate(delays)
        ] or [replace(t, delay=apply("exponential", 1), speed=None, guard=ZERO)]
        editor.transitions[number] = made[0]
        copies[number] = [number, *map(editor.add, made[1:])]
    return editor.built_with_copies(copies) if copies else net


def _cases(
    net: FlatNet, number: int, seen: _Seen, wholly: bool
) -> tuple[dict[tuple[float, ...], Distribution], bool]:
    """The distribution for each set of readings, and whether there may be others."""
    rows, firsts = np.unique(seen.values.T, axis=0, return_index=True)
    if len(rows) > (MAX_DELAYS if seen.complete else _FEW_DELAYS):
        if wholly:
            raise _declined(net, number, f"starts with over {MAX_DELAYS:,} distributions")
        return {}, True
    cone, cases = seen.graph.program.net, {}
    call = cone.transitions[seen.number].delay
    assert call is not None
    for row, state in zip(rows.tolist(), seen.states[firsts].tolist(), strict=True):
        try:
            law_of(delay := cone.delay_in(call, seen.graph.marking(state)))
            cases[tuple(row)] = delay
        except SpnError as error:
            if wholly and net.queries and all(query.condition for query in net.queries):
                raise LimitError(error.message, error.location) from None  # runs may end before it
            if wholly:
                raise
    return cases, not seen.complete or len(cases) < len(rows)


def stretched(delay: Distribution, factor: float) -> Expr:
    """The law of `factor` times the delay."""
    powers = cycle(_POWERS[delay.kind])
    numbers = [
        x * factor if k > 0 else x / factor if k else x for x, k in zip(delay.numbers, powers, strict=False)
    ]
    if delay.kind == "lognormal":
        numbers[0] += math.log(factor)
    given: dict[str, Iterator[Expr | float]] = {"DIST": (stretched(part, factor) for part in delay.parts)}
    if density := delay.density:
        given["EXPR"] = iter([density if factor == 1 else density_at(density, apply("/", X, factor))])
    rest, count = iter(numbers), len(numbers) + len(delay.parts) + len(given) - 1
    args = (apply("+", next(given.get(role, rest))) for role in argument_roles(delay.kind, count) or ())
    return Apply(delay.kind, tuple(args), delay.location)


# Speeds.


def _with_plain_speeds(net: FlatNet, limits: Limits, wholly: bool) -> FlatNet:
    speeds = {n: t.speed for n, t in enumerate(net.transitions) if t.speed and has_speed(t) and net.delays[n]}
    if not speeds:
        return net
    editor = Editor(net)
    found = {n: np.array([net.value(speed)]) for n, speed in speeds.items() if not speed.reads & MARKING}
    asked = {n: [editor.enabled(net.transitions[n]), speed] for n, speed in speeds.items() if n not in found}
    for number, seen in _survey(net, asked, limits, wholly):
        lasting = ~seen.graph.vanishing[seen.states]
        states, values = seen.states[lasting], seen.values[0, lasting]
        bad = np.flatnonzero(~((values >= 0) & (values <= LARGEST)))
        if len(bad) and wholly:
            raise _bad_speed(seen, int(states[bad[0]]), values[bad[0]])
        if seen.complete and not len(bad):
            found[number] = levels(values)[0]
    found = {n: own for n, own in found.items() if not (len(own) > 1 and own[0] > 0 and own[-1] == 1)}
    flags = {
        number: _flagged(editor, number, [ONE], resets=True)
        for number, own in found.items()
        if own.any() and not own.all() and not net.transitions[number].age_memory
    }
    for number, own in found.items():
        t, speed, delay = editor.transitions[number], speeds[number], net.delays[number]
        assert delay is not None
        fastest, pauses = float(own.max(initial=0.0)), not own.all()
        editor.transitions[number] = replace(
            t,
            delay=stretched(delay, 1 / (fastest or 1.0)),
            speed=apply("/", speed, fastest) if np.count_nonzero(own) > 1 else None,
            guard=all_of(t.guard, apply(">", speed, 0)) if pauses else t.guard,
            age_memory=t.age_memory or pauses,
            inputs=(*t.inputs, *arcs(*flags.get(number, ()))),
        )
    return editor.built(net.measures) if found else net


def _bad_speed(seen: _Seen, state: int, speed: float) -> SpnError:
    net = seen.graph.program.net
    t = net.transitions[seen.number]
    return SpnError(
        f"transition `{t.name}` has the speed {number_text(speed)} in the marking"
        f" {net.marking_text(seen.graph.marking(state))}; keep it from 0 to 1e100, with max(0, ...)",
        t.location,
    )
