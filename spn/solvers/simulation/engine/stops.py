"""The messages for runs that cannot go on."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from spn.net.expressions import Query
from spn.net.flat import FlatNet, quoted
from spn.solvers.simulation.engine.inspection import Stop
from spn.statespace.errors import firing_error, query_error, timeless_trap
from spn.support.errors import LimitError, SpnError, listing

_MOST_NAMES = 8


def explained(net: FlatNet, queries: Sequence[Query], stop: Stop) -> SpnError:
    if stop.reason == "costly":
        return LimitError(f"a run of over {stop.firings:,} firings is too long for its share of the work")
    first, marking = stop.culprits[0], net.marking_text(stop.marking)
    if stop.reason == "firing":
        return firing_error(net, first, stop.marking)
    if stop.reason == "watch":
        return query_error(net, queries[first], stop.marking)
    if stop.reason == "trap":
        return timeless_trap(net, stop.culprits, stop.marking)
    if stop.reason == "unreached":
        return LimitError(
            f"a run has not met the condition of {measures_reading(net, [queries[i] for i in stop.culprits])}"
            f" after {stop.firings:,} firings, at time {stop.time:.3g}, and may never; ask for reached(...)"
            " up to a time, use --method auto, or allow longer runs with --effort",
            queries[first].location,
        )
    culprits = net.written_transitions(stop.culprits)
    names, location = quoted(culprits), next((t.location for t in culprits), None)
    if stop.reason == "timeless":
        return LimitError(
            f"time stops at {stop.time:g}, in the marking {marking}: {names} fired again and again with no"
            f" delay, {stop.firings:,} firings in all; give the cycle an exit, or one of them a delay"
            " (if it does end, raise --effort)",
            location,
        )
    return LimitError(
        f"a run is not getting to its end: after {stop.firings:,} firings, mostly of {names}, it is at time"
        f" {stop.time:.3g} in the marking {marking}; bound the places or rates that grow, ask for an earlier"
        " time, or allow longer runs with --effort",
        location,
    )


def measures_reading(net: FlatNet, queries: Sequence[Query]) -> str:
    wanted, by_measure = set(map(id, queries)), net.structure.queries_by_measure
    return _listed(name for name in net.measures if not wanted.isdisjoint(map(id, by_measure[name])))


def _listed(names: Iterable[str]) -> str:
    quoted = [f"`{name}`" for name in names]
    return listing(quoted, _MOST_NAMES)
