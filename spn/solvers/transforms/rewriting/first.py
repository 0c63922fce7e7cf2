"""A `gen` with `first` as two copies: one with the first delay while a flag is set, and one for afterwards.

The flag is set if the timer runs once the immediate transitions of time 0 are over. It goes when the early
copy fires, and when its timer is lost. A transition that resets it, or that disables it only while its own
inputs are taken, tells so by a token in a place `lost`. It never reads the flag, and so does not come to
depend on it.
"""

from __future__ import annotations

from dataclasses import replace

from spn.net.expressions import ONE, ZERO, Expr, Tokens
from spn.net.flat import Arc, FlatNet, Transition
from spn.solvers.transforms.rewriting.editor import Editor, all_of, apply, arcs
from spn.solvers.transforms.subnets import places_in, rewritten


def without_first(net: FlatNet) -> FlatNet:
    editor = Editor(net)
    last, urgent = editor.outermost_priorities()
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
            _forget_when_lost(editor, number, flags[number], over, urgent)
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


def _forget_when_lost(editor: Editor, number: int, flag: Tokens, over: Expr, urgent: Expr) -> None:
    t = editor.net.transitions[number]
    runs = ONE if t.age_memory else editor.enabled(t)
    if runs != ONE:
        stopped = all_of(over, apply("not", runs))
        editor.new(f"{t.name} is disabled", "imm", inputs=arcs(flag), guard=stopped, priority=urgent)
    read = set(places_in(runs))
    losses = {}
    for other, u in enumerate(editor.net.transitions):
        taken, given = editor.taken(u), {arc.place for arc in u.outputs} | {place for place, _ in u.updates}
        if other != number and number in u.resets:
            losses[other] = over
        elif other != number and read & taken.keys() and read & given:
            losses[other] = all_of(over, runs, apply("not", _with_taken(runs, taken)))
    if losses:
        lost = editor.place(f"{t.name} lost")
        editor.new(
            f"{t.name} is lost", "imm", inputs=arcs(lost), updates=((flag.place, ZERO),), priority=urgent
        )
        for other, count in losses.items():
            editor.extend(other, outputs=[Arc(lost.place, count)])


def _with_taken(test: Expr, taken: dict[int, Expr]) -> Expr:
    return rewritten(test, lambda leaf: apply("-", leaf, taken[leaf.place]) if leaf.place in taken else leaf)
