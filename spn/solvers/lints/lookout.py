"""Looking for pitfalls among the first markings of a net, and only where its text allows one."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from weakref import WeakKeyDictionary

from spn.net.expressions import PARAMETERS, Expr, Parameter, leaves
from spn.net.flat import FlatNet, Structure
from spn.solvers.contract import Estimate
from spn.solvers.lints.lost_timers import guarded_timers, lost_timer_notes
from spn.solvers.lints.standstill import has_long_run_zero, standstill_notes
from spn.solvers.lints.unseen import suspect_measures, unseen_notes
from spn.statespace.program import compile_net
from spn.statespace.reachability import Graph, explore
from spn.support.errors import SpnError
from spn.support.limits import Limits

_WORK = 2e6  # markings times transitions times places: a few milliseconds
_FEWEST_MARKINGS, _MOST_MARKINGS = 10, 5000
_THOROUGH = 50  # times as many, for `spn check`
_LIMITS = Limits(markings=2_000_000, memory_gb=0.25)
_MOST_KEPT = 64

_known: WeakKeyDictionary[Structure, dict[Hashable, tuple[str, ...]]] = WeakKeyDictionary()
_shaping: WeakKeyDictionary[Structure, tuple[str, ...]] = WeakKeyDictionary()


def pitfalls(
    net: FlatNet, found: Mapping[str, Estimate] | None = None, whole: Graph | None = None
) -> tuple[str, ...]:
    """`found` holds the measures of a solve, and `whole` the reachability graph, where either is at hand."""
    suspects, timers = suspect_measures(net, found or {}), guarded_timers(net)
    zeros = has_long_run_zero(net, found or {})
    if not (suspects or timers or zeros):
        return ()
    known = _known.setdefault(net.structure, {})
    key = (_shape(net), *suspects.items(), found is None, whole is None, zeros)
    if (notes := known.get(key)) is None:
        size = len(net.transitions) * (len(net.places) + len(timers))
        most = int(min(max(_WORK / max(size, 1), _FEWEST_MARKINGS), _MOST_MARKINGS)) * (
            _THOROUGH if found is None else 1
        )
        first, lost = None, []
        with suppress(SpnError):  # a fault of the net is the solver's to report, if its timing lets it happen
            first = explore(compile_net(net), _LIMITS, labelled=True, most=most)
            lost = lost_timer_notes(first, timers)
            lost += standstill_notes(net, first) if zeros else []
        if len(known) >= _MOST_KEPT:
            known.clear()
        notes = known[key] = (*unseen_notes(net, suspects, whole or first), *lost)
    return notes


def _shape(net: FlatNet) -> Hashable:
    """Alike for parameters that differ only in the size of rates and weights. A 0 or a 1 may remove arcs."""
    if net.structure not in _shaping:
        read = (leaf for part in _shaping_parts(net) if part for leaf in leaves(part, PARAMETERS))
        _shaping[net.structure] = tuple({leaf.name for leaf in read if isinstance(leaf, Parameter)})
    values = tuple(net.parameters[name] for name in _shaping[net.structure])
    return net.initial, values, tuple(x if x in (0, 1) else None for x in net.parameters.values())


def _shaping_parts(net: FlatNet) -> Iterator[Expr | None]:
    for transition in net.transitions:
        yield from (transition.guard, transition.priority, *(tokens for _, tokens in transition.updates))
        for arcs in (transition.inputs, transition.outputs, transition.reads, transition.inhibitors):
            yield from (arc.multiplicity for arc in arcs)
    for queries in net.structure.queries_by_measure.values():
        yield from (part for query in queries for part in (query.reward, query.condition))
