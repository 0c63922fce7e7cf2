"""`servers` and `first` on a `gen`, written out as plain transitions, so that no solver need know them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from spn.net.expressions import MARKING, ONE, Expr, Number, Query, Tokens
from spn.net.flat import Arc, FlatNet, Transition
from spn.solvers.transforms.ageing import aged_out
from spn.solvers.transforms.editor import Editor, all_of, apply, arcs, with_taken
from spn.statespace.invariants import place_bound
from spn.statespace.program import compile_net, exponential_rate
from spn.statespace.reachability import explore
from spn.statespace.survey import values_in
from spn.statespace.timed import MOST_TIMERS, too_many_timers
from spn.support.errors import LimitError, SpnError
from spn.support.limits import Limits

_MOST_MARKINGS = 200_000  # looked at for a bound on the degree
_FIRST_MARKINGS = 200
_FEW_SERVERS = 16


def needs_lowering(net: FlatNet) -> bool:
    return any(t.first or _has_servers(net, t) for t in net.transitions if t.delay)


def lowered(net: FlatNet, limits: Limits, *, wholly: bool = False) -> FlatNet:
    """A net with the same measures, in which each transition has one timer. See `aged_out` for the rest."""
    if needs_lowering(net):
        for number, t in enumerate(net.transitions):
            if t.drops == "oldest" and drops_matter(net, number, _MOST_MARKINGS) is not False:
                raise LimitError(
                    f"`{t.name}` drops its oldest timer, which only a simulation can", t.location
                )
        counts = _degrees(net, limits)
        for number, count in counts.items():
            if count > MOST_TIMERS:
                raise too_many_timers(net.transitions[number], ", or use --method simulate")
        net = _plain(net, {number: int(count) for number, count in counts.items()})
    return aged_out(net, limits, wholly=wholly)


def drops_matter(net: FlatNet, number: int, most: int) -> bool | None:
    """Whether a firing stops some of a transition's timers and not all. None if so many markings do not tell.

    With age memory it matters too if all stop, since some may go on before the others.
    """
    t = net.transitions[number]
    if not (_has_servers(net, t) and _preempted(editor := Editor(net), number)):
        return False
    count = apply("if", editor.enabled(t), editor.degree(t, t.servers), 0)
    midway = [with_taken(count, taken) if (taken := editor.taken(u)) else count for u in net.transitions]
    distinct = {e: str(k) for k, e in enumerate(dict.fromkeys([count, *midway]))}
    program = compile_net(editor.built({name: Query("mean", e) for e, name in distinct.items()}))
    operands = [program.operands(query)[0] for query in program.net.queries]
    for size in sorted({min(most, _FIRST_MARKINGS), most}):
        try:
            graph = explore(program, Limits(), labelled=True, most=size)
        except SpnError:
            return None
        assert graph.labels is not None
        counts = values_in(program, graph.layout, graph.packed, operands)
        sources = np.repeat(np.arange(graph.size), np.diff(graph.starts))
        rows = np.array([int(distinct[e]) for e in midway])[graph.labels]
        before = counts[0, sources] - (graph.labels == number)
        left = np.minimum(counts[rows, sources], counts[0, graph.targets])
        spared = np.array([number not in u.resets for u in net.transitions])[graph.labels]
        if np.any(spared & (left < before) & ((before > 1) if t.age_memory else (left > 0))):
            return True
        if graph.expanded == graph.size:
            return False
    return None


def with_few_servers(net: FlatNet) -> FlatNet:
    """Written out with a few timers at most for each transition, for a rough look at its delays."""
    degrees = _degrees(net, Limits()) if needs_lowering(net) else {}
    return _plain(net, {number: int(min(degree, _FEW_SERVERS)) for number, degree in degrees.items()})


def _has_servers(net: FlatNet, t: Transition) -> bool:
    """Exponential timers need no copies: their rates add up."""
    return bool(t.delay) and net.value(t.servers) != 1 and not exponential_rate(t)


def _plain(net: FlatNet, counts: dict[int, int]) -> FlatNet:
    net = _without_servers(net, counts) if counts else net
    return _without_first(net) if any(t.first for t in net.transitions) else net


def _degrees(net: FlatNet, limits: Limits) -> dict[int, float]:
    """The most timers that each may have, by the markings where they are few, or else by the structure."""
    served = {number: t for number, t in enumerate(net.transitions) if _has_servers(net, t)}
    try:
        graph = explore(compile_net(net), limits, most=_MOST_MARKINGS) if served else None
    except SpnError:  # it is the solver's to report, if the timing lets it happen
        graph = None
    editor, degrees = Editor(net), {}
    for number, t in served.items():
        most = net.value(t.servers)
        for place, count in editor.taken(t).items():
            each = 0 if count.reads & MARKING else round(net.value(count))
            if each > 0 and not (graph and graph.bounds[place] // each >= most):
                bound = (
                    graph.bounds[place] if graph and graph.expanded == graph.size else place_bound(net, place)
                )
                most = most if bound is None else min(most, float(bound // each))
        degrees[number] = max(1.0, round(most, 0))
    return degrees


# A `gen` with K servers as K copies with a timer each. The copies are alike, so the solvers count them.
#
# If no other transition takes from its input places, timers end one by one as they expire, or all at once. A
# copy then only needs to be idle or busy, and an immediate transition makes one busy while work is waiting.
#
# Otherwise the youngest timers must go first, so the copies hold the ranks 1 to K by age, and one runs while
# its rank is at most the degree. The copy that fires must close the gap in the ranks already while its inputs
# are taken, or the youngest would be lost then. So it takes K + 1 - rank tokens from a place `gap` of K + 1,
# which leaves its rank there. All read their ranks through that place, until an immediate transition stores
# them.


def _without_servers(net: FlatNet, counts: Mapping[int, int]) -> FlatNet:
    """`counts` has the number of copies for each such transition."""
    editor, copies = Editor(net), {}
    urgent = editor.outermost_priorities()[1]
    for number, count in counts.items():
        t = replace(net.transitions[number], servers=ONE)
        made = (
            [t]
            if count == 1
            else (_ranked if _preempted(editor, number) else _slots)(editor, t, count, urgent)
        )
        editor.transitions[number] = made[0]
        copies[number] = [number, *map(editor.add, made[1:])]
    return editor.built_with_copies(copies)


def _preempted(editor: Editor, number: int) -> bool:
    """Whether its degree may fall other than by its own firing."""
    own = editor.taken(editor.net.transitions[number])
    if any(count.reads & MARKING for count in own.values()):
        return True
    for other, t in enumerate(editor.net.transitions):
        if any(place in own for place, _ in t.updates) or (other != number and own.keys() & editor.taken(t)):
            return True
    return False


def _slots(editor: Editor, t: Transition, count: int, urgent: Expr) -> list[Transition]:
    degree = editor.degree(t, Number(float(count)))
    at_first = round(editor.net.value(degree, editor.net.initial))
    running, made = editor.place(f"{t.name} running", at_first), []
    for k in range(count):
        busy = editor.place(f"{t.name} server {k + 1}", int(k < at_first))
        editor.new(
            f"{t.name} starts {k + 1}",
            "imm",
            inhibitors=arcs(busy),
            outputs=arcs(busy, running),
            guard=apply("<", running, degree),
            priority=urgent,
        )
        made.append(replace(t, inputs=(*t.inputs, *arcs(busy, running))))
    return made


def _ranked(editor: Editor, t: Transition, count: int, urgent: Expr) -> list[Transition]:
    degree, gap = editor.degree(t, Number(float(count))), editor.place(f"{t.name} gap", count + 1)
    ranks = [editor.place(f"{t.name} rank {k}", k) for k in range(1, count + 1)]

    def now(rank: Tokens) -> Expr:
        return apply("if", apply("==", rank, gap), count, apply("-", rank, apply(">", rank, gap)))

    stored = (*((rank.place, now(rank)) for rank in ranks), (gap.place, Number(count + 1.0)))
    editor.new(
        f"{t.name} closes ranks", "imm", guard=apply("<=", gap, count), updates=stored, priority=urgent
    )
    return [
        replace(
            t,
            inputs=(*t.inputs, Arc(gap.place, apply("max", 0, apply("-", gap, rank)))),
            guard=all_of(apply("<=", now(rank), degree), t.guard),
        )
        for rank in ranks
    ]


# A `gen` with `first` as two copies: one with the first delay while a flag is set, and one for afterwards.
#
# The flag is set if the timer runs once the immediate transitions of time 0 are over. It goes when the early
# copy fires, and when its timer is lost.


def _without_first(net: FlatNet) -> FlatNet:
    editor = Editor(net)
    last = editor.outermost_priorities()[0]
    tangible = not any(
        t.kind == "imm" and net.value(editor.enabled(t), net.initial) != 0 for t in net.transitions
    )
    flags = {}
    for number, t in enumerate(net.transitions):
        if t.first:
            runs = editor.enabled(t)
            known = tangible or runs == ONE
            flags[number] = editor.place(f"{t.name} is new", not known or net.value(runs, net.initial) != 0)
            over = ONE if known else _opening(editor, t, flags[number], last)
            editor.clear_when_lost(number, [flags[number]], over)
    copies = {}
    for number, flag in flags.items():
        t = replace(editor.transitions[number], first=None)
        early = replace(t, delay=net.transitions[number].first, inputs=(*t.inputs, *arcs(flag)))
        editor.transitions[number] = replace(t, inhibitors=(*t.inhibitors, *arcs(flag)))
        copies[number] = [number, editor.add(early)]
    return editor.built_with_copies(copies)


def _opening(editor: Editor, t: Transition, flag: Tokens, last: Expr) -> Expr:
    """Sets the flag after all other immediate transitions, and gives the test that it has."""
    opening = editor.place(f"{t.name} at time 0", 1)
    updates = ((flag.place, editor.enabled(t)),)
    editor.new(f"{t.name} begins", "imm", inputs=arcs(opening), updates=updates, priority=last)
    return apply("not", opening)
