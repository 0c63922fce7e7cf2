"""Saying what went wrong where a kernel only reported that something did.

A kernel may have run a transformed net. So its marking is taken back to the net as written, and the cause is
sought there.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from spn.net.decimals import count
from spn.net.expressions import Query
from spn.net.flat import MAX_TOKENS, Arc, FlatNet, Transition, quoted
from spn.net.text import number_text
from spn.statespace.firing import LARGEST
from spn.statespace.program import exponential_rate
from spn.support.errors import SpnError

_WHOLE = "it must be a whole number from 0 on"


def firing_error(net: FlatNet, transition: int, marking: Sequence[int]) -> SpnError:
    suspects = [*net.written_transitions([transition]), *net.as_written.transitions]
    found = chain(_in_transitions(net, suspects, marking), _in_measures(net, net.queries, marking))
    return next(found, None) or _out_of_range(net, marking)


def query_error(net: FlatNet, query: Query, marking: Sequence[int]) -> SpnError:
    return next(_in_measures(net, [query], marking), None) or _out_of_range(net, marking)


def timeless_trap(net: FlatNet, transitions: Iterable[int], marking: Sequence[int]) -> SpnError:
    looping = net.written_transitions(sorted(set(transitions)))
    return SpnError(
        f"time stops in the marking {net.marking_text(marking)}: {quoted(looping, 12)} can fire for ever"
        " with no delay; give the cycle an exit, or one of them a delay",
        next((t.location for t in looping), None),
    )


def _as_written(net: FlatNet, marking: Sequence[int]) -> list[int]:
    """Places that a transformation left out have their first tokens."""
    known, written = net.written_marking(marking), net.as_written
    return [known.get(name, first) for name, first in zip(written.places, written.initial, strict=True)]


def _in_transitions(
    net: FlatNet, suspects: Iterable[Transition], marking: Sequence[int]
) -> Iterator[SpnError]:
    written, tokens = net.as_written, _as_written(net, marking)
    for t in suspects:
        if _is_allowed(written, t, tokens) and (cause := _cause(written, t, tokens)):
            where = net.marking_text(marking)
            yield SpnError(
                f"transition `{t.name}` has {cause[0]} in the marking {where}; {cause[1]}", t.location
            )


def _in_measures(net: FlatNet, suspects: Sequence[Query], marking: Sequence[int]) -> Iterator[SpnError]:
    written, tokens = net.as_written, _as_written(net, marking)
    lines = {query.location for query in suspects}
    asked = [(name, q) for name, queries in written.structure.queries_by_measure.items() for q in queries]
    for name, query in sorted(asked, key=lambda pair: pair[1].location not in lines):
        parts = (part for part in query.parts if part is not query.level)
        if not all(abs(written.value(part, tokens)) <= LARGEST for part in parts):
            yield SpnError(
                f"measure `{name}` reads an infinite or undefined value, or one above 1e100, in"
                f" the marking {net.marking_text(marking)}; cover that case with if(...)",
                query.location,
            )


def _out_of_range(net: FlatNet, marking: Sequence[int]) -> SpnError:
    """The user's values are in range, but not a sum or product that a transformation made of them."""
    return SpnError(
        f"rates or rewards add up to more than 1e100 in the marking {net.marking_text(marking)};"
        " use larger units",
        net.measure_location(net.measures),
    )


def _is_allowed(net: FlatNet, t: Transition, marking: Sequence[int]) -> bool:
    """Whether no valid arc or guard disables it."""
    counts = [
        [(arc.place, count(net.value(arc.multiplicity, marking))) for arc in arcs]
        for arcs in (t.inputs, t.reads, t.inhibitors)
    ]
    taken, read, inhibiting = counts
    return (
        all(sum(n for p, n in taken if p == place) <= marking[place] for place, _ in taken)
        and all(n <= marking[place] for place, n in read)
        and not any(0 < n <= marking[place] for place, n in inhibiting)
        and not (t.guard and net.value(t.guard, marking) == 0)
    )


def _cause(net: FlatNet, t: Transition, marking: Sequence[int]) -> tuple[str, str] | None:
    """What is wrong with it, and what to do."""
    if what := _bad_multiplicity(net, (*t.inputs, *t.reads, *t.inhibitors), marking):
        return what, _WHOLE
    if t.guard and math.isnan(net.value(t.guard, marking)):
        return "an undefined `when` (as 0/0 is)", "test for that case first"
    rate = exponential_rate(t)
    intensity = net.value(rate or t.intensity, marking)
    if not 0 <= intensity <= LARGEST:
        word = "rate" if rate else "weight"
        return f"the {word} {number_text(intensity)}", "keep it from 0 to 1e100, with a `when` or max(0, ...)"
    if intensity == 0 and (rate or t.kind == "imm"):
        return None
    takes = [(arc.place, count(net.value(arc.multiplicity, marking))) for arc in t.inputs]
    servers = min([net.value(t.servers), *(marking[place] // n for place, n in takes if n)])
    if rate and intensity * servers > LARGEST:
        return "an infinite rate", "`servers inf` needs an input arc that limits it"
    if what := _bad_multiplicity(net, t.outputs, marking):
        return what, _WHOLE
    after = list(marking)
    for sign, arcs in ((-1, t.inputs), (1, t.outputs)):
        for arc in arcs:
            after[arc.place] += sign * count(net.value(arc.multiplicity, marking))
    for place, update in t.updates:
        if count(tokens := net.value(update, after)) < 0:
            return f"the update {net.places[place]} = {number_text(tokens)}", _WHOLE
    for name, tokens in zip(net.places, after, strict=True):
        if tokens > MAX_TOKENS:
            return f"filled `{name}` past 2^53 tokens", "the net may be unbounded, so bound that place"
    return None


def _bad_multiplicity(net: FlatNet, arcs: Iterable[Arc], marking: Sequence[int]) -> str | None:
    for arc in arcs:
        if count(tokens := net.value(arc.multiplicity, marking)) < 0:
            return f"the multiplicity {number_text(tokens)} on `{net.places[arc.place]}`"
    return None
