"""A `gen` with K servers as K copies with a timer each. The copies are alike, so the solvers count them.

If no other transition takes from its input places, timers end one by one as they expire, or all at once. A
copy then only needs to be idle or busy, and an immediate transition makes one busy while work is waiting.

Otherwise the youngest timers must go first, so the copies hold the ranks 1 to K by age, and one runs while
its rank is at most the degree. The copy that fires must close the gap in the ranks already while its inputs
are taken, or the youngest would be lost then. So it takes K + 1 - rank tokens from a place `gap` of K + 1,
which leaves its rank there. All read their ranks through that place, until an immediate transition stores
them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from spn.net.expressions import MARKING, ONE, Expr, Number, Tokens
from spn.net.flat import Arc, FlatNet, Transition
from spn.solvers.transforms.rewriting.editor import Editor, all_of, apply, arcs


def without_servers(net: FlatNet, counts: Mapping[int, int]) -> FlatNet:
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
