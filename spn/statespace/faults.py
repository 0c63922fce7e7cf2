"""Saying what went wrong where a kernel only reported that something did."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from spn.net.decimals import whole
from spn.net.expressions import Query
from spn.net.flat import MAX_TOKENS, Arc, FlatNet, Transition
from spn.net.text import number_text
from spn.statespace.firing import LARGEST
from spn.statespace.program import exponential_rate
from spn.support.errors import SpnError, listing


def firing_fault(net: FlatNet, transition: int, marking: Sequence[int]) -> SpnError:
    faulty = net.transitions[transition]
    what, advice = _cause(net, faulty, marking)
    where = net.marking_text(marking)
    return SpnError(
        f"transition `{faulty.name}` has {what} in the marking {where}; {advice}", faulty.location
    )


def _cause(net: FlatNet, transition: Transition, marking: Sequence[int]) -> tuple[str, str]:
    whole_number = "it must be a whole number from 0 on"
    if what := _bad_multiplicity(
        net, (*transition.inputs, *transition.reads, *transition.inhibitors), marking
    ):
        return what, whole_number
    if transition.guard and math.isnan(net.value(transition.guard, marking)):
        return "an undefined `when` (as 0/0 is)", "test for that case first"
    intensity = net.value(exponential_rate(transition) or transition.intensity, marking)
    if not 0 <= intensity <= LARGEST:
        word = "rate" if exponential_rate(transition) else "weight"
        return f"the {word} {number_text(intensity)}", "keep it from 0 to 1e100, with a `when` or max(0, ...)"
    if what := _bad_multiplicity(net, transition.outputs, marking):
        return what, whole_number
    after = list(marking)
    for sign, arcs in ((-1, transition.inputs), (1, transition.outputs)):
        for arc in arcs:
            after[arc.place] += sign * round(net.value(arc.multiplicity, marking))
    for place, update in transition.updates:
        if not _is_count(tokens := net.value(update, after)):
            return f"the update {net.places[place]} = {number_text(tokens)}", whole_number
    for name, tokens in zip(net.places, after, strict=True):
        if tokens > MAX_TOKENS:
            return f"filled `{name}` past 2^53 tokens", "the net may be unbounded, so bound that place"
    return "an infinite rate", "`servers inf` needs an input arc that limits it"


def _bad_multiplicity(net: FlatNet, arcs: Iterable[Arc], marking: Sequence[int]) -> str | None:
    for arc in arcs:
        if not _is_count(count := net.value(arc.multiplicity, marking)):
            return f"the multiplicity {number_text(count)} on `{net.places[arc.place]}`"
    return None


def _is_count(value: float) -> bool:
    count = whole(value)
    return count is not None and 0 <= count <= MAX_TOKENS


def query_fault(net: FlatNet, query: Query, marking: Sequence[int]) -> SpnError:
    measure = next(name for name in net.measures if query in net.structure.queries_by_measure[name])
    return SpnError(
        f"measure `{measure}` reads an infinite or undefined value, or one above 1e100, in"
        f" the marking {net.marking_text(marking)};"
        " cover that case with if(...)",
        query.location,
    )


def timeless_trap(net: FlatNet, transitions: Iterable[int], marking: Sequence[int]) -> SpnError:
    looping = [net.transitions[t] for t in sorted(set(transitions))]
    names = listing([f"`{t.name}`" for t in looping], 12)
    return SpnError(
        f"time stops in the marking {net.marking_text(marking)}: {names} can fire for ever with no delay;"
        " give the cycle an exit, or one of them a delay",
        looping[0].location,
    )
